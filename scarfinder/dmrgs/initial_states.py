"""Random initial states, as (left, level, right) tensors. They depend only on the shape of the chain."""

import math
from collections.abc import Sequence

import numpy as np

from scarfinder.dmrgs.problem import SweepProblem
from scarfinder.tensors.mps import MPS

_PERIODS = (1, 2, 1, 2, 0, 3, 4, 4)  # unit-cell lengths; 0 means independent sites
_MATCHED_SITE_COUNT = 6  # the sites over which a state is overlapped with its translate


def draw_tensor(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return a Gaussian random array of `shape`, complex if `dtype` is."""
    tensor = rng.standard_normal(shape)
    return tensor + 1j * rng.standard_normal(shape) if dtype.kind == "c" else tensor


def draw_independent_sites(problem: SweepProblem, chi: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return an unnormalised MPS of bond dimension `chi`, with an independent Gaussian tensor on each site.

    It has the length, levels and dtype of `problem`, and ignores the constraint.
    """
    sites = draw_tensor(rng, (problem.length, chi, problem.level_count, chi), problem.dtype)
    return _tile_open_chain(list(sites), problem.length, rng)


def draw_periodic_state(problem: SweepProblem, chi: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return an unnormalised MPS that repeats a random unit cell of bond dimension `chi`.

    If `problem` is a ring, the product of cells is traced, which squares the bond dimension. With probability
    1/8 the result is that of `draw_independent_sites` instead, with no trace.
    """
    period = _draw_period(problem, rng)
    if not period:
        return draw_independent_sites(problem, chi, rng)
    cell = draw_tensor(rng, (period, chi, problem.level_count, chi), problem.dtype)
    # Uneven weights for the levels reach states in which some are rare, such as a frozen sublattice.
    cell *= np.exp(rng.integers(4) * rng.standard_normal((period, 1, problem.level_count, 1)))
    if not problem.is_ring:
        return _tile_open_chain(list(cell), problem.length, rng)
    doubled = np.einsum("ij,kasb->kiasjb", np.eye(chi), cell).reshape(period, chi**2, problem.level_count, -1)
    trace_vector = np.eye(chi).ravel()
    tensors = [doubled[site % period] for site in range(problem.length)]
    return _attach_boundary_vectors(tensors, trace_vector, trace_vector)


def tile_random_cell(
    problem: SweepProblem, tensors: Sequence[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray] | None:
    """Extract a unit cell of random length and position from a state, and repeat it along the chain.

    A stalled state is often exact but for a few domain walls, which sweeps cannot remove.

    Args:
        problem: Supplies the length and the period of the Hamiltonian.
        tensors: The right-orthonormal tensors of the state.
        rng: The source of the cell's length and position, and of the boundary vectors.

    Returns:
        The unnormalised tensors, or None if the chain is too short to extract a cell.
    """
    period = _draw_period(problem, rng) or 2
    position_count = problem.length - period - _MATCHED_SITE_COUNT
    if position_count < 3:
        return None
    first = int(rng.integers(2, position_count))
    last = first + _MATCHED_SITE_COUNT
    # The overlap of the state with its translate by one cell is the gauge change that closes the cell.
    gauge = rng.standard_normal((len(tensors[last + period]), len(tensors[last])))
    for site in reversed(range(first, last)):
        translated, tensor = tensors[site + period], tensors[site]
        gauge = (translated @ gauge).reshape(len(translated), -1) @ tensor.reshape(len(tensor), -1).conj().T
    cell = list(tensors[first : first + period])
    cell[-1] = cell[-1] @ (gauge / (np.linalg.norm(gauge) or 1.0))
    offset = int(rng.integers(period)) if problem.period == 1 else -first % period
    return _tile_open_chain(cell[offset:] + cell[:offset], problem.length, rng)


def add_noise(state: MPS, rng: np.random.Generator) -> MPS:
    """Return `state` with a random operator near the identity applied to each site, unnormalised.

    The noise scales as 1/√L, so the overlap with `state` stays of order 1.
    """
    level_count = state.levels
    noise = rng.standard_normal((state.length, level_count, level_count)) / math.sqrt(
        level_count * state.length
    )
    pairs = zip(noise, state.tensors, strict=True)
    return MPS(tuple((np.eye(level_count) + site_noise) @ tensor for site_noise, tensor in pairs))


def _draw_period(problem: SweepProblem, rng: np.random.Generator) -> int:
    """Return a random unit-cell length, or 0 for independent sites.

    With probability 1/2 the length is replaced by its least common multiple with `problem.period`.
    """
    period = _PERIODS[rng.integers(len(_PERIODS))]
    return math.lcm(period, problem.period) if rng.random() < 0.5 else period


def _tile_open_chain(cell: list[np.ndarray], length: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Repeat `cell` over `length` sites, between random boundary vectors."""
    tensors = [cell[site % len(cell)] for site in range(length)]
    left = draw_tensor(rng, tensors[0].shape[:1], cell[0].dtype)
    right = draw_tensor(rng, tensors[-1].shape[2:], cell[0].dtype)
    return _attach_boundary_vectors(tensors, left, right)


def _attach_boundary_vectors(
    tensors: list[np.ndarray], left: np.ndarray, right: np.ndarray
) -> list[np.ndarray]:
    """Contract `left` and `right` into the end tensors of the list `tensors`, in place, and return it."""
    tensors[0] = (left @ tensors[0].reshape(len(left), -1)).reshape(1, *tensors[0].shape[1:])
    tensors[-1] = (tensors[-1] @ right)[:, :, None]
    return tensors
