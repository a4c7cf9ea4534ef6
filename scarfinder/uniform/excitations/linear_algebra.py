"""Null spaces, least squares and sparse bases, at the tolerances of the excitation problems."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from scarfinder.tensors.linalg import compute_null_space, group_degenerate_indices
from scarfinder.tolerances import (
    EXCITATION_RESIDUAL_TOLERANCE,
    GRAM_EIGENVALUE_TOLERANCE,
    MULTIPLET_ENERGY_TOLERANCE,
    NORMAL_EQUATIONS_RIDGE,
    ZERO_ENTRY_TOLERANCE,
)
from scarfinder.uniform.subspaces import compute_column_space, compute_echelon_basis, project_out

_SKETCH_ENTRIES_PER_ROW = 8  # with fewer, the sketch of a sparse matrix loses rank by chance
_REFINEMENT_STEPS = 3  # of iterative refinement, which regains the digits that normal equations lose


def compute_kernel(matrix: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the null space of `matrix`, which may have no rows."""
    return (
        compute_null_space(matrix, EXCITATION_RESIDUAL_TOLERANCE) if matrix.size else np.eye(matrix.shape[1])
    )


def compute_gram_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangle of M†M for the dense `matrix` M, at half the cost of the full product."""
    rank_update = scipy.linalg.blas.zherk if np.iscomplexobj(matrix) else scipy.linalg.blas.dsyrk
    return rank_update(1.0, matrix.T).conj()


def compute_gram_kernel(gram: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the null space of the positive semidefinite matrix `gram`.

    Only its upper triangle is read. The pivoted Cholesky factorisation is far faster than an SVD.
    """
    if not gram.size or gram.diagonal().real.max() < GRAM_EIGENVALUE_TOLERANCE:
        return np.eye(len(gram))
    factorise = scipy.linalg.lapack.zpstrf if np.iscomplexobj(gram) else scipy.linalg.lapack.dpstrf
    upper, permutation, rank, _ = factorise(gram, tol=GRAM_EIGENVALUE_TOLERANCE)
    dependent = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:], check_finite=False)
    vectors = np.vstack([-dependent, np.eye(len(gram) - rank)])[np.argsort(permutation)]
    return np.linalg.qr(vectors)[0]


def build_sketch_matrix(row_count: int, column_count: int) -> Any:
    """Build a sparse random S such that S·M has the kernel of a (row_count, column_count) matrix M.

    S has about 1.25 `column_count` rows. It is the identity if M has no more rows than that.
    """
    sketch_rows = column_count + column_count // 4 + 24
    if row_count <= sketch_rows:
        return scipy.sparse.eye_array(row_count, format="csr")
    rng = np.random.default_rng(0)
    entry_count = row_count * _SKETCH_ENTRIES_PER_ROW
    indices = (rng.integers(sketch_rows, size=entry_count), np.arange(entry_count) % row_count)
    values = rng.standard_normal(entry_count) / _SKETCH_ENTRIES_PER_ROW**0.5
    return scipy.sparse.csr_array((values, indices), (sketch_rows, row_count))


def build_least_squares_solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise the sparse `matrix` M, and return a function from b to an x that minimises |M·x - b|.

    M may be rank deficient. The component of x in its kernel is then arbitrary.
    """
    matrix = scipy.sparse.csc_array(matrix)
    norms = scipy.sparse.linalg.norm(matrix, axis=0)
    scales = 1 / np.where(norms > NORMAL_EQUATIONS_RIDGE**0.5 * norms.max(initial=0), norms, np.inf)
    scaled = matrix @ scipy.sparse.diags_array(scales)
    adjoint = scaled.conj().T
    gram = adjoint @ scaled + NORMAL_EQUATIONS_RIDGE * scipy.sparse.eye_array(len(norms))
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(gram, dtype=complex))

    def solve_for_target(target: np.ndarray) -> np.ndarray:
        x = np.zeros(len(norms), dtype=complex)
        for _ in range(_REFINEMENT_STEPS):
            x += factors.solve(np.asarray(adjoint @ (target - scaled @ x), dtype=complex))
        return scales * (x if np.iscomplexobj(scaled) or np.iscomplexobj(target) else x.real)

    return solve_for_target


def iter_eigenspaces(hermitian: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each distinct eigenvalue of `hermitian`, ascending, with orthonormal eigenvector columns."""
    eigenvalues, eigenvectors = np.linalg.eigh(hermitian)
    for indices in group_degenerate_indices(eigenvalues, MULTIPLET_ENERGY_TOLERANCE):
        yield float(np.median(eigenvalues[indices])), eigenvectors[:, indices]


def orthonormalise_columns(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the span of `columns`, ignoring those of negligible relative norm."""
    norms = np.linalg.norm(columns, axis=0)
    is_nonzero = norms > ZERO_ENTRY_TOLERANCE * norms.max(initial=0)
    return compute_column_space(columns[:, is_nonzero] / norms[is_nonzero], EXCITATION_RESIDUAL_TOLERANCE)


def find_new_directions(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns for the part of `columns`, of order one, outside the orthonormal `basis`."""
    return compute_column_space(project_out(basis, columns), EXCITATION_RESIDUAL_TOLERANCE**0.5)


def _drop_small_entries(rows: np.ndarray) -> np.ndarray:
    """Return `rows` with zero for each entry that is negligible beside the largest of its row."""
    row_maxima = np.abs(rows).max(axis=-1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > ZERO_ENTRY_TOLERANCE * row_maxima, rows, 0)


def normalise_first_entry(vector: np.ndarray) -> np.ndarray:
    """Scale `vector` so that its first nonzero entry is exactly 1, which complex division does not ensure."""
    first = np.flatnonzero(vector)[0]
    return np.where(np.arange(len(vector)) == first, 1, vector / vector[first])


def _find_sparsifying_pivot(vector: np.ndarray, row: np.ndarray) -> int | None:
    """Return the index whose elimination by `row` adds the most zeros to `vector`, or None if none does."""
    shared = np.flatnonzero((vector != 0) & (row != 0))
    fill_in = np.count_nonzero(row) - len(shared)
    if len(shared) <= fill_in:
        return None
    ratios = vector[shared] / row[shared]
    cancelled_counts = (np.abs(ratios[:, None] / ratios - 1) < EXCITATION_RESIDUAL_TOLERANCE).sum(axis=1)
    return int(shared[cancelled_counts.argmax()]) if cancelled_counts.max() > fill_in else None


def _reduce_support(vector: np.ndarray, subspace: np.ndarray) -> np.ndarray:
    """Return `vector` plus a combination of the orthonormal columns `subspace` that makes it sparse.

    The result has at least one zero for each column, and its first nonzero entry is 1. Pivots are exchanged
    greedily while that adds zeros.
    """
    rows, pivots = compute_echelon_basis(subspace)
    tableau = _drop_small_entries(np.vstack([rows, vector - vector[pivots] @ rows]))
    has_improved = True
    while has_improved:
        has_improved = False
        for row_index in range(len(rows)):
            pivot = _find_sparsifying_pivot(tableau[-1], tableau[row_index])
            if pivot is None:
                continue
            pivot_row = tableau[row_index] / tableau[row_index, pivot]
            affected = np.flatnonzero(tableau[:, pivot])
            eliminated = tableau[affected] - np.outer(tableau[affected, pivot], pivot_row)
            tableau[affected] = _drop_small_entries(eliminated)
            tableau[row_index] = pivot_row
            has_improved = True
    return normalise_first_entry(tableau[-1])


def compute_sparse_basis(solutions: np.ndarray, trivial: np.ndarray) -> list[np.ndarray]:
    """Return sparse vectors that span the columns of `solutions` modulo the columns of `trivial`.

    The result depends on the two spans alone, and prefers nonzero entries at high indices. Each vector has
    minimal support in the sum of the spans. It is therefore fixed by its zeros and its first entry, which is
    1, and its entries lie in the number field of the equations.
    """
    trivial_basis = orthonormalise_columns(trivial)
    quotient = find_new_directions(trivial_basis, orthonormalise_columns(solutions))
    rows, pivots = compute_echelon_basis(trivial_basis)
    basis = compute_echelon_basis(orthonormalise_columns(quotient - rows.T @ quotient[pivots]))[0]
    for index, vector in enumerate(basis):
        others = orthonormalise_columns(project_out(trivial_basis, np.delete(basis, index, axis=0).T))
        basis[index] = _reduce_support(vector, np.hstack([trivial_basis, others]))
    return list(basis)
