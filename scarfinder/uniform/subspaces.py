"""Linear algebra on subspaces: orthonormal and echelon bases, gauge changes, and rectangular pencils.

A space is an array of orthonormal columns. Tolerances are absolute, for matrices of order one.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from scarfinder.tensors.linalg import compute_null_space, compute_svd
from scarfinder.tensors.uniform_mps import Cell
from scarfinder.tolerances import SIGNIFICANCE_THRESHOLD


def compute_column_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the left singular vectors of `matrix` whose singular values exceed `tolerance`, as columns."""
    if not matrix.size:
        return matrix[:, :0]
    u, singular_values, _ = compute_svd(matrix)
    return u[:, singular_values > tolerance]


def project_out(space: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the columns of `matrix` without their components in `space`."""
    return matrix - space @ (space.conj().T @ matrix)


def build_orbit_basis(representatives: np.ndarray) -> scipy.sparse.csr_array:
    """Return the normalised sum over each orbit of a symmetry, shape (configuration, orbit).

    `representatives` has one integer per configuration, which is equal within an orbit.
    """
    _, orbits, sizes = np.unique(representatives, return_inverse=True, return_counts=True)
    return scipy.sparse.csr_array((sizes[orbits] ** -0.5, (np.arange(len(orbits)), orbits)))


def build_gauge_matrix(first_cell: Cell, second_cell: Cell, is_closed: bool = True) -> np.ndarray:
    """Return the matrix of the linear map X -> (X[k] second_cell[k] - first_cell[k] X[k + 1]) for all k.

    Its columns are the entries of one square matrix X[k] for each bond, and its null vectors are the gauge
    transformations between the two cells. If `is_closed`, the bond after the last tensor is the first bond.
    """
    bond_dimensions = [len(tensor) for tensor in first_cell]
    if not is_closed:
        bond_dimensions.append(first_cell[-1].shape[2])
    offsets = np.cumsum([0] + [chi**2 for chi in bond_dimensions])
    blocks = []
    for k, (first, second) in enumerate(zip(first_cell, second_cell, strict=True)):
        next_k = (k + 1) % len(bond_dimensions)
        left, right = np.eye(bond_dimensions[k], dtype=int), np.eye(bond_dimensions[next_k], dtype=int)
        block = np.zeros((first.size, offsets[-1]), np.result_type(first, second))
        block[:, offsets[k] : offsets[k + 1]] += np.kron(left, second.reshape(len(left), -1).T)
        block[:, offsets[next_k] : offsets[next_k + 1]] -= np.kron(first.reshape(-1, len(right)), right)
        blocks.append(block)
    return np.vstack(blocks)


def find_invariant_space(
    operators: Sequence[np.ndarray], embedding: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return orthonormal columns for the largest V that each of `operators` maps into `embedding` · V.

    Singular values of order `tolerance` count as zero.
    """
    space = np.eye(embedding.shape[1])
    while space.shape[1]:
        image = compute_column_space(embedding @ space, tolerance)
        leakage = np.vstack([project_out(image, operator @ space) for operator in operators])
        subspace = compute_null_space(leakage, 10 * tolerance)
        if subspace.shape[1] == space.shape[1]:
            break
        space = space @ subspace
    return space


def find_pencil_eigenspaces(
    first: np.ndarray, second: np.ndarray, tolerance: float
) -> list[tuple[complex, np.ndarray]]:
    """Solve `first` · x = E `second` · x for two matrices of one shape, which need not be square.

    Returns (E, orthonormal columns x) for each eigenvalue, by ascending real part. Singular values of order
    `tolerance` count as zero.
    """
    if len(first) > 3 * first.shape[1]:  # only the span of the rows matters
        first, second = np.hsplit(np.linalg.qr(np.hstack([first, second]), mode="r"), 2)
    space = find_invariant_space([first], second, tolerance)
    if not space.size:
        return []
    first, second = first @ space, second @ space
    eigenvalues = np.linalg.eigvals(np.linalg.lstsq(second, first)[0])
    eigenspaces = []
    while len(eigenvalues):
        is_close = np.abs(eigenvalues - eigenvalues[eigenvalues.real.argmin()]) < 100 * tolerance
        eigenvalue, eigenvalues = eigenvalues[is_close].mean(), eigenvalues[~is_close]
        if abs(eigenvalue.imag) < tolerance**1.5:
            eigenvalue = eigenvalue.real
        vectors = compute_null_space(first - eigenvalue * second, 10 * tolerance)
        if vectors.shape[1]:
            eigenspaces.append((complex(eigenvalue), space @ vectors))
    return eigenspaces


def compute_echelon_basis(
    space: np.ndarray, threshold: float = SIGNIFICANCE_THRESHOLD
) -> tuple[np.ndarray, list[int]]:
    """Return the reduced echelon basis of `space`, one vector per row, and its pivot coordinates.

    The basis depends on the subspace alone, and is sparse where the subspace splits over the coordinates.
    Each pivot is the first coordinate whose remaining weight exceeds `threshold` times the largest.
    """
    pivots: list[int] = []
    remainder = space.copy()
    for _ in range(space.shape[1]):
        row_norms = np.linalg.norm(remainder, axis=1)
        pivot = int(np.argmax(row_norms > threshold * row_norms.max()))
        direction = remainder[pivot] / row_norms[pivot]
        remainder -= np.outer(remainder @ direction.conj(), direction)
        pivots.append(pivot)
    basis = np.linalg.solve(space[pivots].T, space.T)
    basis[:, pivots] = np.eye(len(pivots))
    return basis, pivots
