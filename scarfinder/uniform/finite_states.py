"""From a converged finite MPS to the simple eigenstates in it, and to the cells that repeat in those.

In a degenerate level DMRG-S often converges to a sum of several simple eigenstates. Truncating and
converging again finds the one of largest weight; projecting that out and repeating finds the others.
An eigenstate is simple if no truncation to a smaller bond dimension converges.

Where a state repeats every n sites, the tensors n sites further on are the same ones in another gauge:
X[k] A[k + n] = A[k] X[k + 1] for some invertible matrices X. That equation is linear in X.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
)
from scarfinder.uniform.subspaces import build_gauge_matrix

type Eigensolver = Callable[[MPS, int], MPS | None]  # (initial state, chi) -> an eigenstate, or None

MAX_CELL_SITES = 8
_MAX_SUMMANDS = 4  # that are extracted from one state
_MAX_GAUGE_UNKNOWNS = 1200


def _get_max_bond_dimension(state: MPS) -> int:
    return max(state.bond_dimensions, default=1)


def minimise_bond_dimension(state: MPS, converge: Eigensolver) -> MPS:
    """Truncate `state` to χ = 1, 2, ..., and return the first eigenstate that `converge` reaches from one.

    If no truncation converges, return `state` without its negligible Schmidt values.
    """
    state = state.compress(cutoff=SEARCH_NOISE_TOLERANCE)
    for chi in range(1, _get_max_bond_dimension(state)):
        eigenstate = converge(state.compress(chi), chi)
        if eigenstate is not None:
            return eigenstate.compress(cutoff=SEARCH_NOISE_TOLERANCE)
    return state


def build_superposition(states: Sequence[MPS], weights: Sequence[complex] | np.ndarray) -> MPS:
    """Return the unnormalised MPS Σ weights[k] states[k], whose bond dimensions are the sums of theirs."""
    tensors = []
    for blocks in zip(*(state.tensors for state in states), strict=True):
        rows = np.cumsum([0] + [block.shape[0] for block in blocks])
        columns = np.cumsum([0] + [block.shape[2] for block in blocks])
        tensor = np.zeros((rows[-1], blocks[0].shape[1], columns[-1]), dtype=np.result_type(*blocks))
        for k, block in enumerate(blocks):
            tensor[rows[k] : rows[k + 1], :, columns[k] : columns[k + 1]] = block
        tensors.append(tensor)
    tensors[0] = np.tensordot(np.real_if_close(np.array([weights])), tensors[0], 1)
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return MPS(tuple(tensors))


def project_out_states(state: MPS, others: Sequence[MPS]) -> MPS:
    """Return the unnormalised component of `state` that is orthogonal to all `others`.

    All inputs must be normalised.
    """
    gram = np.array([[bra.overlap(ket) for ket in others] for bra in others])
    overlaps = np.array([bra.overlap(state) for bra in others])
    weights = np.linalg.lstsq(gram, overlaps, rcond=SOLUTION_RESIDUAL_TOLERANCE)[0]
    return build_superposition([state, *others], [1, *-weights])


def extract_simple_eigenstates(state: MPS, converge: Eigensolver) -> list[MPS]:
    """Return up to `_MAX_SUMMANDS` independent summands of the eigenstate `state`, the dominant one first.

    `converge` turns a truncated state into an eigenstate. If no truncation of `state` converges, the only
    summand is `state`.
    """
    state = state.compress(cutoff=SEARCH_NOISE_TOLERANCE)
    summands = [minimise_bond_dimension(state, converge)]
    while len(summands) < _MAX_SUMMANDS:
        remainder = project_out_states(state, summands)
        if remainder.norm() < BASIS_VECTOR_THRESHOLD:
            break
        summand = minimise_bond_dimension(remainder, converge)
        if _get_max_bond_dimension(summand) >= _get_max_bond_dimension(state):
            break
        if project_out_states(summand, summands).norm() < BASIS_VECTOR_THRESHOLD:
            break
        summands.append(summand)
    return summands


def _find_gauge_transformation(
    first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
) -> np.ndarray | None:
    """Return an invertible X[0] with X[k] second[k] = first[k] X[k + 1] for all k.

    Returns None if there is none, or if the X have more than `_MAX_GAUGE_UNKNOWNS` entries. A sum of states,
    or a ring, has several solutions, of which a generic combination is taken.
    """
    chi = len(first[0])
    unknown_count = first[-1].shape[2] ** 2 + sum(len(tensor) ** 2 for tensor in first)
    if unknown_count > _MAX_GAUGE_UNKNOWNS:
        return None
    padding = np.zeros((unknown_count, unknown_count))
    matrix = np.vstack([build_gauge_matrix(first, second, is_closed=False), padding])
    _, singular_values, vh = compute_svd(np.asarray(np.linalg.qr(matrix, mode="r")))
    # The threshold can be loose, since the local equation later polishes the cell or rejects it.
    threshold = min(SIGNIFICANCE_THRESHOLD, max(1e3 * singular_values[-1], RANK_TOLERANCE))
    null_vectors = vh[singular_values < threshold].conj()
    if not len(null_vectors):
        return None
    solution = np.random.default_rng(0).normal(size=len(null_vectors)) @ null_vectors
    gauge = solution[: chi**2].reshape(chi, chi)
    return gauge if np.linalg.cond(gauge) < 1 / DOUBLE_ROOT_TOLERANCE else None


def _extract_cell(state: MPS, start: int, site_count: int, window_size: int) -> Bulk | None:
    """Return the cell of `site_count` sites that repeats at the site `start` of `state`, or None.

    It repeats if the `window_size` tensors from `start` recur one cell later, up to a gauge. The first tensor
    of the result is that of the sites that are multiples of `site_count`.
    """
    first = state.tensors[start : start + window_size]
    second = state.tensors[start + site_count : start + site_count + window_size]
    if [tensor.shape for tensor in first] != [tensor.shape for tensor in second]:
        return None
    gauge = _find_gauge_transformation(first, second)
    if gauge is None:
        return None
    cell = [*first[: site_count - 1], first[site_count - 1] @ np.linalg.inv(gauge)]
    cell[-1] = cell[-1] * np.linalg.norm(first[site_count - 1]) / np.linalg.norm(cell[-1])
    return Bulk(tuple(cell[(site - start) % site_count] for site in range(site_count)))


def _find_cell(state: MPS, site_count: int) -> Bulk | None:
    """Return a cell of `site_count` sites that repeats somewhere in `state`, or None.

    Long windows are tried first, in the middle and then further out, since a defect may sit in the middle.
    """
    for window_size in dict.fromkeys([max(2 * site_count, 3), max(site_count + 1, 3), max(site_count, 3)]):
        stop = state.length - site_count - window_size
        for start in sorted(range(1, stop), key=lambda start: abs(2 * start - stop)):
            if cell := _extract_cell(state, start, site_count, window_size):
                return cell
    return None


def find_repeating_cells(state: MPS, period: int = 1) -> Iterator[Bulk]:
    """Yield the cells that repeat in `state`, shortest first, without testing that they are eigenstates.

    There is at most one for each multiple of `period` sites, up to `MAX_CELL_SITES` or one period.
    """
    state = state.compress(cutoff=SEARCH_NOISE_TOLERANCE)
    for site_count in range(period, max(MAX_CELL_SITES, period) + 1, period):
        if cell := _find_cell(state, site_count):
            yield cell
