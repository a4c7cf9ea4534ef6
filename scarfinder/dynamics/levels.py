"""Which levels make up a tower, and the state that each starts from.

The forward scattering approximation (FSA) gives the energy levels. On a long chain its states are the
starting states. On a short one each is replaced by the exact level that it approximates, so that no sweep is
needed. Alternatively the levels are extrapolated from the towers of two shorter chains.

Energies are reduced: (E - centre) / unit, as `TowerProblem` defines them. The mirror is an on-site symmetry
that maps the energy E to -E.
"""

import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from scarfinder.dmrgs.blocks.labels import build_labels
from scarfinder.dynamics.blockade import find_blockaded_problem
from scarfinder.dynamics.checkpoint import CheckpointRecord
from scarfinder.dynamics.convergence import SweepRecord
from scarfinder.dynamics.forward_scattering import ForwardScattering, compute_forward_scattering
from scarfinder.dynamics.initial_state import compute_allowed_weight, compute_period
from scarfinder.dynamics.problem import DiagonalisationLimit, TowerProblem
from scarfinder.errors import InputError
from scarfinder.model.automaton import build_bond_automaton
from scarfinder.spectra.product_state_spectrum import ProductStateSpectrum
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import DYNAMICS_ZERO_TOLERANCE

SHORT_CHAIN_LIMIT = DiagonalisationLimit(150_000, 4_200)  # about ten seconds
_MAX_CHEAP_CHI = 64  # the tower of a chain that is untruncated at this bond dimension takes about a second
# Where forward scattering is unreliable, every level that overlaps the initial state joins the tower.
# Past this number of levels, only those with at least this overlap do.
_MAX_COMPLETE_LEVEL_COUNT, _MIN_ADDED_OVERLAP = 64, 0.01
# Forward scattering is reliable if its states have this mean fidelity with their levels, and no other level
# has this fraction of the largest overlap.
_MIN_MEAN_FIDELITY = 2 / 3
_MAX_SATELLITE_RATIO = 1 / 3
_MIN_HYBRID_RATIO = 0.01  # the overlap of a level that a scar hybridises with, relative to the scar's
_HYBRID_WEIGHT_FRACTIONS = (1.0, 0.95, 0.9, 0.8, 0.7)  # of that level's weight, tried in turn
_MERGED_VARIANCE_FRACTION = 0.96  # of the target variance, which merged levels may use


class TowerLevel(NamedTuple):
    """One level of a tower.

    Attributes:
        name: The stem of its checkpoints' file names.
        shift: The energy that its first sweep converges towards.
        energy: The best estimate of its energy: exact on a short chain, and otherwise `shift`.
        is_added: Whether it was added for its weight, and corresponds to no forward scattering state.
    """

    name: str
    shift: float
    energy: float
    is_added: bool = False


class SpectralWeight(NamedTuple):
    """An exact level: its `energy`, and the squared `overlap` of the initial state with its eigenspace."""

    energy: float
    overlap: float


@dataclass(frozen=True, eq=False)
class StartingState:
    """The `state` that a level's sweeps start from, with its final `record` if it is exact, and else None."""

    state: MPS
    record: CheckpointRecord | None = None


@dataclass(frozen=True, eq=False)
class TowerPlan:
    """The result of `plan_tower`.

    Attributes:
        levels: The tower's levels, in order of energy.
        other_levels: The exact levels outside the tower that overlap the initial state.
        starting_states: The starting state of each level to compute, by the level's name.
    """

    levels: list[TowerLevel]
    other_levels: list[SpectralWeight]
    starting_states: dict[str, StartingState]


class _ExactMatch(NamedTuple):
    """A level's index in the exact spectrum, and the amplitudes of its forward scattering `approximation`."""

    spectrum_index: int
    approximation: np.ndarray


def create_numbered_levels(shifts: Sequence[float]) -> list[TowerLevel]:
    """Return a level for each of `shifts`, named by its index."""
    return [TowerLevel(f"state{index}", shift, shift) for index, shift in enumerate(shifts)]


def select_level_indices(levels: Sequence[TowerLevel], near: Sequence[float]) -> list[int]:
    """Return the indices of the `levels` nearest to each energy in `near`, or of all if it is empty."""
    if not near or not levels:
        return list(range(len(levels)))
    energies = np.array([level.energy for level in levels])
    return sorted({int(np.argmin(np.abs(energies - energy))) for energy in near})


def get_computed_level(levels: Sequence[TowerLevel], index: int, has_mirror: bool) -> TowerLevel:
    """Return the level whose state is computed to obtain `levels[index]`.

    If `has_mirror`, a level in the upper half maps to its mirror image in the lower half. Any other maps to
    itself.
    """
    return levels[min(index, len(levels) - 1 - index) if has_mirror else index]


def plan_tower(
    problem: TowerProblem,
    near: Sequence[float],
    has_mirror: bool,
    target_variance: float,
    checkpointed_names: Collection[str],
    thread_count: int,
) -> TowerPlan:
    """Find the levels of the tower, and the starting states of those that must be computed.

    Args:
        problem: The chain and its initial state.
        near: Energies that select the nearest levels. If it is empty, all are selected.
        has_mirror: Whether the upper half of the tower is the mirror image of the lower.
        target_variance: Exact levels that this variance cannot resolve are merged.
        checkpointed_names: The levels that have checkpoints, and so need no approximate starting state.
        thread_count: The number of BLAS threads for the diagonalisation.

    Returns:
        The plan. Its `other_levels` is empty unless the chain was diagonalised.
    """

    def select_computed_levels(levels: list[TowerLevel]) -> set[TowerLevel]:
        return {get_computed_level(levels, index, has_mirror) for index in select_level_indices(levels, near)}

    start_time = time.process_time()
    blockaded = find_blockaded_problem(problem)
    fsa = compute_forward_scattering(blockaded or problem)
    levels = create_numbered_levels(fsa.energies.tolist())
    is_fsa_exact = problem.compute_variance(fsa.build_state(len(levels) // 2)) <= DYNAMICS_ZERO_TOLERANCE
    spectrum = None if is_fsa_exact else problem.build_spectrum_within(SHORT_CHAIN_LIMIT)
    if spectrum is None:
        states = {
            level.name: StartingState(fsa.build_state(levels.index(level)))
            for level in select_computed_levels(levels)
            if level.name not in checkpointed_names
        }
        return TowerPlan(levels, [], states)

    with threadpool_limits(thread_count):
        matches = _match_exact_levels(spectrum, fsa, has_mirror, has_blockade=blockaded is not None)
    computed_levels = select_computed_levels(list(matches))
    seconds = (time.process_time() - start_time) / len(computed_levels)
    tower_indices = {match.spectrum_index for match in matches.values()}
    states = {}
    for level in computed_levels:
        index, approximation = matches[level]
        vector = _merge_unresolved_levels(spectrum, index, tower_indices, target_variance)
        states[level.name] = _build_exact_state(spectrum, vector, approximation, seconds)
    other_levels = [
        SpectralWeight(float(spectrum.energies[index]), float(overlap))
        for index, overlap in enumerate(spectrum.overlaps)
        if overlap > DYNAMICS_ZERO_TOLERANCE and index not in tower_indices
    ]
    return TowerPlan(list(matches), other_levels, states)


def _match_exact_levels(
    spectrum: ProductStateSpectrum, fsa: ForwardScattering, has_mirror: bool, has_blockade: bool
) -> dict[TowerLevel, _ExactMatch]:
    """Match each state of `fsa` with an exact level of `spectrum`, maximising the total squared fidelity.

    If `fsa` is inaccurate or `has_blockade`, the other levels that overlap the initial state are added:
    all if they are few, and otherwise those of at least `_MIN_ADDED_OVERLAP`. If `has_mirror`, the upper half
    of the selection is replaced by the mirror image of the lower half.

    Returns:
        The tower's levels in order of energy, each with its match.
    """
    vectors = np.array([spectrum.space.compute_amplitudes(vector) for vector in fsa.vectors])
    states = fsa.coefficients.T @ vectors
    fidelities = spectrum.compute_fidelities(states.T).T
    fsa_indices, exact_indices = linear_sum_assignment(fidelities**2, maximize=True)
    assignment = dict(zip(exact_indices.tolist(), fsa_indices.tolist(), strict=True))
    selected = set(assignment)
    mean_fidelity = fsa.coefficients[0, fsa_indices] ** 2 @ fidelities[fsa_indices, exact_indices] ** 2
    satellite_ratio = np.delete(spectrum.overlaps, exact_indices).max(initial=0) / spectrum.overlaps.max()
    if has_blockade or mean_fidelity < _MIN_MEAN_FIDELITY or satellite_ratio > _MAX_SATELLITE_RATIO:
        added_indices = np.flatnonzero(spectrum.overlaps > DYNAMICS_ZERO_TOLERANCE)
        if len(added_indices) > _MAX_COMPLETE_LEVEL_COUNT:
            added_indices = np.flatnonzero(spectrum.overlaps >= _MIN_ADDED_OVERLAP)
        selected |= set(added_indices.tolist())
    energies = spectrum.energies
    if has_mirror:  # ties in the assignment must not break the symmetry
        lower = {index for index in selected if energies[index] < DYNAMICS_ZERO_TOLERANCE}
        selected = lower | {int(np.argmin(np.abs(energies + energies[index]))) for index in lower}
    matches = {}
    for index in sorted(selected):
        energy, fsa_index = float(energies[index]), assignment.get(index)
        if fsa_index is None:
            level = TowerLevel(f"level{index}", energy, energy, is_added=True)
            fsa_index = int(fidelities[:, index].argmax())
        else:
            level = TowerLevel(f"state{fsa_index}", float(fsa.energies[fsa_index]), energy)
        matches[level] = _ExactMatch(index, states[fsa_index])
    return matches


def _merge_unresolved_levels(
    spectrum: ProductStateSpectrum, index: int, tower_indices: set[int], target_variance: float
) -> np.ndarray:
    """Return the amplitudes of a superposition of level `index` of `spectrum` and its nearby levels.

    The superposition is normalised. Each level enters as the initial state's projection on it. Neighbours are
    added in order of overlap, with reduced weight if necessary, while the variance stays below
    `target_variance`. Levels in `tower_indices` are not merged.

    A scar that hybridises is split among such levels. Their sum has low entanglement, and is what sweeps find
    on a longer chain.
    """
    offsets, overlaps = spectrum.energies - spectrum.energies[index], spectrum.overlaps
    has_weight = overlaps >= _MIN_HYBRID_RATIO * overlaps[index]
    is_close = _MIN_HYBRID_RATIO * offsets**2 <= 2 * target_variance
    neighbours = set(np.flatnonzero(has_weight & is_close).tolist()) - tower_indices
    weights = {index: overlaps[index]}
    for neighbour in sorted(neighbours, key=lambda neighbour: -overlaps[neighbour]):
        for fraction in _HYBRID_WEIGHT_FRACTIONS:
            trial = weights | {neighbour: fraction * overlaps[neighbour]}
            variance = np.cov(offsets[list(trial)], aweights=list(trial.values()), ddof=0)
            if variance <= _MERGED_VARIANCE_FRACTION * target_variance:
                weights = trial
                break
    vector = sum(weight**0.5 * spectrum.compute_projection(level) for level, weight in weights.items())
    return vector / np.linalg.norm(vector)


def _build_exact_state(
    spectrum: ProductStateSpectrum, vector: np.ndarray, approximation: np.ndarray, seconds: float
) -> StartingState:
    """Return the eigenvector `vector` of `spectrum` as an MPS with a final checkpoint record.

    The record's history has two measurements: that of the FSA state `approximation`, and that of `vector`
    with the CPU time `seconds`. Both arguments are amplitudes in the basis of `spectrum`.
    """
    state = spectrum.to_mps(vector)

    def measure_vector(vector: np.ndarray, seconds: float) -> SweepRecord:
        vector = vector / np.linalg.norm(vector)
        image = spectrum.matrix @ vector
        energy, overlap = np.vdot(vector, image).real, abs(np.vdot(spectrum.initial, vector)) ** 2
        variance = np.linalg.norm(image - energy * vector) ** 2
        chi = max(state.bond_dimensions)
        return SweepRecord(chi, float(energy), float(variance), float(overlap), seconds)

    history = measure_vector(approximation, 0.0), measure_vector(vector, seconds)
    # The state has no amplitude at all outside the constraint.
    record = CheckpointRecord(history, history[0].variance, spectrum.compute_entropy(vector), leakage=0.0)
    return StartingState(state, record)


def choose_shorter_lengths(problem: TowerProblem) -> list[int]:
    """Return two lengths, ascending, that are shorter than that of `problem` by whole unit cells.

    They are the longest two whose untruncated bond dimension is at most `_MAX_CHEAP_CHI`, or else the
    shortest two. Lengths at which the constraint forbids the initial state are skipped.

    Raises:
        InputError: There are fewer than two such lengths.
    """
    model, initial = problem.normalised_model, problem.initial
    step = math.lcm(compute_period(initial), model.period, 2)
    lengths: list[int] = []
    for length in reversed(range(problem.length - step, 2 * model.width - 1, -step)):
        automaton = build_bond_automaton(model, length, problem.boundary)
        if len(lengths) >= 2 and build_labels(automaton).untruncated_chi > _MAX_CHEAP_CHI:
            break
        if compute_allowed_weight(automaton, initial[:length]):
            lengths.append(length)
    if len(lengths) < 2:
        raise InputError("there are no two shorter chains with this initial state; use fsa", place="shifts")
    return lengths[-2:]


def extrapolate_energies(energies_by_length: Mapping[int, Sequence[float]], length: int) -> np.ndarray:
    """Return the tower's energies on `length` sites, from those on the two lengths of `energies_by_length`.

    The number of levels is taken to be linear in L, and E / L, as a function of a level's relative position
    in the tower, to be linear in 1 / L.
    """
    (short_length, short_energies), (long_length, long_energies) = sorted(energies_by_length.items())
    added_count = round(
        (len(long_energies) - len(short_energies)) * (length - long_length) / (long_length - short_length)
    )
    level_count = len(long_energies) + added_count
    if min(len(short_energies), len(long_energies), level_count) < 2:
        raise InputError("the shorter chains have no tower to extrapolate; use fsa", place="shifts")
    positions = np.linspace(0, 1, level_count)
    long_density, short_density = (
        CubicSpline(np.linspace(0, 1, len(energies)), np.sort(energies) / site_count)(positions)
        for site_count, energies in ((long_length, long_energies), (short_length, short_energies))
    )
    correction = (
        (long_density - short_density) * (1 / length - 1 / long_length) / (1 / long_length - 1 / short_length)
    )
    return length * (long_density + correction)
