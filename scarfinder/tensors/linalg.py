"""Matrix decompositions that tolerate ill-conditioned input, and the grouping of degenerate eigenvalues."""

import numpy as np
import scipy.linalg

from scarfinder.tolerances import LINEAR_DEPENDENCE_TOLERANCE, MIN_DIVISOR_THRESHOLD

_MAX_MIXING_COEFFICIENT = 30.0


def compute_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD (u, values, vh). If LAPACK's gesdd does not converge, the slower gesvd is used."""
    try:
        u, values, vh = np.linalg.svd(matrix, full_matrices=False)
        return u, values, vh
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)


def compute_null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return an orthonormal basis, as columns, of the approximate null space of `matrix`.

    It is spanned by the right singular vectors whose singular values are at most the absolute `tolerance`.
    """
    rows, columns = matrix.shape
    square = (
        np.linalg.qr(matrix, mode="r") if rows > columns else np.pad(matrix, ((0, columns - rows), (0, 0)))
    )
    _, values, vh = compute_svd(np.asarray(square))
    return vh[values <= tolerance].conj().T


def compute_truncation_rank(values: np.ndarray, chi: int | None, cutoff: float) -> int:
    """Return how many of the descending singular `values` exceed `cutoff` times the largest.

    The result is at least 1, and at most `chi` unless that is None.
    """
    rank = max(1, int(np.count_nonzero(values > cutoff * values[0])))
    return rank if chi is None else min(rank, chi)


def find_level_starts(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the index at which each group of degenerate values starts in the ascending `values`.

    The first index is 0, and each gap above `tolerance` starts a new group.
    """
    return np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)


def group_degenerate_indices(values: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Return the indices of each level of the ascending `values`, split at gaps above `tolerance`."""
    return np.split(np.arange(len(values)), find_level_starts(values, tolerance))[1:]


def find_shared_levels(first: np.ndarray, second: np.ndarray, tolerance: float) -> list[float]:
    """Return the distinct values that the ascending spectra `first` and `second` share within `tolerance`."""
    shared = first[np.searchsorted(second, first - tolerance) < np.searchsorted(second, first + tolerance)]
    return shared[find_level_starts(shared, tolerance)].tolist()


def cast_to_real_if_exact(array: np.ndarray) -> np.ndarray:
    """Return the real part of `array` if its imaginary part is exactly zero, else `array` itself."""
    return np.ascontiguousarray(array.real) if np.iscomplexobj(array) and not array.imag.any() else array


def select_independent_columns(
    matrix: np.ndarray, tolerance: float = LINEAR_DEPENDENCE_TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """Compute an interpolative decomposition by pivoted QR. Unlike an SVD, it preserves sparsity.

    Args:
        matrix: Shape (rows, columns).
        tolerance: A normalised column this close to the span of the others is dependent.

    Returns:
        Column indices `selected`, and `mixing` of shape (selected, columns), such that
        `matrix = matrix[:, selected] @ mixing`.
    """
    row_scales = np.abs(matrix).max(axis=1, initial=0)
    nonzero_columns = np.flatnonzero(matrix.any(axis=0))
    mixing = np.zeros((len(nonzero_columns), matrix.shape[1]), dtype=matrix.dtype)
    mixing[np.arange(len(nonzero_columns)), nonzero_columns] = 1
    if len(nonzero_columns) <= 1:
        return nonzero_columns, mixing
    # Equilibrate the rows and columns, since the rank does not depend on their scales.
    scaled = matrix[np.ix_(np.flatnonzero(row_scales), nonzero_columns)] / row_scales[row_scales > 0, None]
    norms = np.linalg.norm(scaled, axis=0)
    triangle, order = scipy.linalg.qr(scaled / norms, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(np.diagonal(triangle)) > tolerance))
    if rank == len(nonzero_columns):
        return nonzero_columns, mixing
    for _ in order:
        weights = scipy.linalg.solve_triangular(
            triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False
        )
        weights[np.abs(weights) < tolerance / 100] = 0
        selected, dependent = order[:rank].copy(), order[rank:].copy()
        unscaled = weights * norms[dependent] / norms[selected, None]
        # Expressing a large column through a tiny one would magnify rounding errors, so swap the two.
        magnitudes = np.abs(unscaled) * (np.abs(weights) > MIN_DIVISOR_THRESHOLD)
        if magnitudes.max() <= _MAX_MIXING_COEFFICIENT:
            break
        small, large = np.unravel_index(magnitudes.argmax(), magnitudes.shape)
        order[small], order[rank + large] = dependent[large], selected[small]
        triangle = scipy.linalg.qr((scaled / norms)[:, order], mode="r", check_finite=False)[0]
    mixing = mixing[selected]
    mixing[:, nonzero_columns[dependent]] = unscaled
    return nonzero_columns[selected], mixing


def diagonalise_hermitian(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues of the Hermitian `matrix`, and its eigenvectors as columns."""
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # Divide and conquer failed. QR iteration is slower but more robust.
        return scipy.linalg.eigh(matrix, driver="ev")


def factor_pseudo_inverse(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse of `matrix`, shape (m, n), as two factors (n, rank) and (rank, m).

    Singular values below `tolerance` times the larger of 1 and the largest one are dropped. The rows of the
    second factor are the adjoints of an orthonormal basis of the range of `matrix`.
    """
    u, singular_values, vh = compute_svd(matrix)
    is_retained = singular_values > tolerance * max(1, singular_values.max(initial=0))
    return vh[is_retained].conj().T / singular_values[is_retained], u[:, is_retained].conj().T
