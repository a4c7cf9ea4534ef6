"""The test of whether states lie in the linear span of other states."""

from collections.abc import Sequence

import numpy as np

from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import SOLUTION_RESIDUAL_TOLERANCE


def is_in_span(vectors: np.ndarray, basis: np.ndarray, tolerance: float) -> bool:
    """Return whether all `vectors` lie in the span of `basis`.

    Args:
        vectors: One vector, or columns of shape (dimension, count).
        basis: Orthonormal columns of shape (dimension, rank).
        tolerance: The bound on the Frobenius norm of the component of `vectors` outside the span.
    """
    outside = vectors - basis @ (basis.conj().T @ vectors)
    return bool(np.linalg.norm(outside) < tolerance)


def is_mps_in_span(state: MPS, spanning_states: Sequence[MPS], tolerance: float) -> bool:
    """Return whether the normalised `state` is a linear combination of the normalised `spanning_states`.

    The states are mapped to short vectors with the same Gram matrix, so the cost is that of their overlaps.

    Args:
        state: The state to test.
        spanning_states: States on the same chain. They may be linearly dependent.
        tolerance: The bound on the norm of the component outside the span. Overlaps resolve 1e-7 at best.
    """
    if not spanning_states:
        return False
    states = [*spanning_states, state]
    weights, eigenvectors = np.linalg.eigh([[bra.overlap(ket) for ket in states] for bra in states])
    coordinates = np.sqrt(weights.clip(min=0))[:, None] * eigenvectors.conj().T
    directions, singular_values, _ = np.linalg.svd(coordinates[:, :-1], full_matrices=False)
    is_independent = singular_values**2 > SOLUTION_RESIDUAL_TOLERANCE * singular_values[0] ** 2
    return is_in_span(coordinates[:, -1], directions[:, is_independent], tolerance)
