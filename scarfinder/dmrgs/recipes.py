"""The recipes of DMRG-S: which sweeps a start makes, at which bond dimensions and shifts.

`paper` is DMRG-S as Zhang et al. (arXiv:2211.05140) give it, and `simps` their comparison: Yu, Pekker and
Clark's (K - ξ)² ψ' = (K - ξ) ψ, with ξ fixed. Both solve every step by conjugate gradient. The one departure
is that labelled bonds keep the state inside the constraint, where the paper projects after each step.

`tuned` draws many cheap random states at a small bond dimension, and grows the bond for the best of them.
`find_nearest_level` finds an energy level that need not be an exact MPS of small bond dimension.

K is the scaled Hamiltonian of `SweepProblem`, and all shifts ξ and variances are in its units. `chi` bounds
the Schmidt rank of a result. `bond_dimension` counts labelled indices, of which a state may need more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, override

import numpy as np

from scarfinder.dmrgs.backends import (
    SearchChain,
    create_chain,
    create_dense_chain,
    estimate_step_cost,
    load_chain,
)
from scarfinder.dmrgs.blocks.labels import build_labels
from scarfinder.dmrgs.initial_states import draw_independent_sites, draw_periodic_state, tile_random_cell
from scarfinder.dmrgs.labelled_mps import LabelledMPS, project_on_constraint
from scarfinder.dmrgs.problem import MAX_CHI, SweepProblem
from scarfinder.dmrgs.solvers import FixedSourceSolver, InverseIteration, IterationLimit
from scarfinder.dmrgs.sweeps import Moments, SweepCriterion, Truncation, has_stalled, sweep_until_stalled
from scarfinder.tensors.mpo import apply_mpo, shift_mpo
from scarfinder.tolerances import (
    BOND_GROWTH_VARIANCE_THRESHOLD,
    CANCELLATION_TOLERANCE,
    CONVERGED_VARIANCE_TOLERANCE,
    DMRGS_TARGET_ENERGY_TOLERANCE,
    MIN_SHIFT_INVERT_RIDGE,
    SHIFT_UPDATE_VARIANCE_THRESHOLD,
    VARIANCE_RESOLUTION,
)

if TYPE_CHECKING:
    from scarfinder.dmrgs.dense_chain import DenseChain

# The tuned recipe
_DRAW_BUDGET = 100.0  # a start makes this many draws, divided by `estimate_step_cost`
_EXTRA_DRAW_COUNT = 20  # allowed while truncation has annihilated every draw
_TUNED_STALL_RATIO = 0.8
_TUNED_MAX_SWEEPS = 200
_TUNED_MAX_STALLED_SWEEPS = 2  # tolerated once the variance is small
_TUNED_GROWTH_VARIANCE = 0.05  # a stalled draw moves to a larger bond only below this variance
_TUNED_GROWTH_RATIO = 0.25  # and continues only while each bond multiplies the variance by less than this

# The search for the nearest level
_NEAREST_INITIAL_CHI = 4  # for each label
_NEAREST_STALL_RATIO = 0.7
_NEAREST_MAX_SWEEPS = 40  # at one bond dimension
_NEAREST_GROWTH_RATIO = 0.3  # doubling the bond must multiply the variance by less than this
_NEAREST_MAX_DIRECT_SIZE = 4200  # states of a chain whose whole matrix is factorised
_NEAREST_MAX_ITERATIONS = 200  # of conjugate gradient, on a larger chain that is not truncated

# The recipes that apply (K - ξ)⁻² to the whole state in each sweep
_PUBLISHED_MAX_SWEEPS = 100
_SIMPS_SHIFT_RANGE = 0.01  # SIMPS draws its shift within this distance of the target
_GIVEN_STATE_MAX_SWEEPS = 300
_GIVEN_STATE_STALL_RATIO, _GIVEN_STATE_STALL_LAG = 0.97, 3


@dataclass(frozen=True, eq=False)
class SweepResult:
    """The `state` after sweeps at `bond_dimension`, with the `mean` and `variance` of K in it."""

    state: LabelledMPS
    bond_dimension: int
    mean: float
    variance: float


def list_bond_dimensions(problem: SweepProblem, chi: int) -> list[int]:
    """Return the ascending bond dimensions at which to sweep `problem` for a Schmidt rank of at most `chi`.

    They grow by a factor of about 1.4. All but the last are also in the list for any larger `chi`. A labelled
    bond can need more indices than the Schmidt rank, so for a small `chi` or a ring the last exceeds `chi`.
    The caller must then check the Schmidt rank of the result.
    """
    label_count = problem.label_count
    ring_dimension = math.ceil(1.6 * chi) if problem.is_ring and label_count > 1 else 0
    largest = max(chi, min(chi, 3) * label_count, ring_dimension)
    bond_dimensions = [min(max(label_count, 2), largest)]
    while bond_dimensions[-1] < largest:
        next_dimension = max(bond_dimensions[-1] + 1, round(1.4 * bond_dimensions[-1]))
        bond_dimensions.append(next_dimension if 1.15 * next_dimension < largest else largest)
    return bond_dimensions


class _TunedCriterion(SweepCriterion):
    """Stops once the variance is below `VARIANCE_RESOLUTION`, or the cost <(K - ξ)²> stalls.

    A sweep stalls if it leaves more than `stall_ratio` of the cost. The shift starts to track the energy once
    the variance is small, or after a stall at which (<K> - ξ)² exceeds a tenth of the variance.
    """

    def __init__(self, shift: float, stall_ratio: float) -> None:
        super().__init__(shift)
        self._stall_ratio = stall_ratio
        self._stalled_count = 0

    @override
    def should_stop(self, moments: Moments) -> bool:
        """Return whether the state converged, stalled or is zero.

        The call also records the cost of `moments` and updates `shift`.
        """
        mean, variance = moments
        if not VARIANCE_RESOLUTION < variance < math.inf:
            return True
        squared_offset = (mean - self.shift) ** 2
        self.costs.append(variance + squared_offset)
        if has_stalled(self.costs, self._stall_ratio):
            has_stalled_repeatedly = self._stalled_count >= _TUNED_MAX_STALLED_SWEEPS
            if not self.is_tracking and squared_offset > 0.1 * variance:
                self.is_tracking = True
            elif variance > SHIFT_UPDATE_VARIANCE_THRESHOLD or has_stalled_repeatedly:
                return True
            else:
                self._stalled_count += 1
        if self.is_tracking or variance < SHIFT_UPDATE_VARIANCE_THRESHOLD:
            self.shift, self.is_tracking = mean, True
        return False


def _run_tuned_sweeps(chain: SearchChain, shift: float, bond_dimension: int, stall_ratio: float) -> Moments:
    """Sweep `chain` in place by inverse iteration at `bond_dimension`, and return its final moments.

    `shift` and `stall_ratio` initialise the `_TunedCriterion` that stops the sweeps.
    """
    truncation = Truncation(bond_dimension)

    def run_sweep(shift: float) -> Moments:
        chain.sweep(InverseIteration(shift, repeat_count=2), truncation)
        return chain.compute_moments()

    return sweep_until_stalled(run_sweep, _TunedCriterion(shift, stall_ratio), _TUNED_MAX_SWEEPS)


def converge_chain(
    chain: SearchChain, shift: float, bond_dimension: int, stall_ratio: float = _TUNED_STALL_RATIO
) -> SweepResult:
    """Sweep `chain` in place by inverse iteration until it converges or stalls.

    Args:
        chain: A chain with its initial state loaded.
        shift: The initial shift.
        bond_dimension: The bond dimension of the sweeps.
        stall_ratio: A sweep stalls if it leaves more than this fraction of <(K - ξ)²>.

    Returns:
        The final state, or the initial one if truncation made the state zero.
    """
    initial = SweepResult(chain.get_state(), bond_dimension, *chain.compute_moments())
    moments = _run_tuned_sweeps(chain, shift, bond_dimension, stall_ratio)
    if not math.isfinite(moments.variance):
        return initial
    return SweepResult(chain.get_state(), bond_dimension, *moments)


def run_tuned_recipe(problem: SweepProblem, shift: float, chi: int, rng: np.random.Generator) -> SweepResult:
    """Run `_sweep_random_states` at a random bond dimension, then sweep its result at larger ones.

    The growth stops once the state has converged, or a larger bond dimension gains too little. The result
    need not have converged.

    Args:
        problem: The Hamiltonian.
        shift: The target eigenvalue of K.
        chi: The largest Schmidt rank sought, which bounds `list_bond_dimensions`.
        rng: The source of all random choices.
    """
    bond_dimensions = list_bond_dimensions(problem, chi)
    drawn_index = int(np.searchsorted(_compute_bond_distribution(problem), rng.random()))
    index = min(drawn_index, len(bond_dimensions) - 1)
    best = _sweep_random_states(problem, shift, bond_dimensions[index], rng)
    should_grow = best.variance < _TUNED_GROWTH_VARIANCE
    for bond_dimension in bond_dimensions[index + 1 :]:
        if best.variance <= VARIANCE_RESOLUTION or not should_grow:
            break
        previous_variance = best.variance
        best = converge_chain(load_chain(problem, best.state, bond_dimension), shift, bond_dimension)
        should_grow = best.variance < _TUNED_GROWTH_RATIO * previous_variance
    return best


@lru_cache(maxsize=8)
def _compute_bond_distribution(problem: SweepProblem) -> np.ndarray:
    """Return the cumulative probabilities of starting at each of `list_bond_dimensions(problem, MAX_CHI)`.

    The expected CPU time at the k-th bond dimension is proportional to 1/k.
    """
    costs = np.array(
        [
            estimate_step_cost(problem, bond_dimension)
            for bond_dimension in list_bond_dimensions(problem, MAX_CHI)
        ]
    )
    cumulative = np.cumsum(1 / (np.maximum(costs, _DRAW_BUDGET) * (1 + np.arange(len(costs)))))
    return cumulative / cumulative[-1]


def _sweep_random_states(
    problem: SweepProblem, shift: float, bond_dimension: int, rng: np.random.Generator
) -> SweepResult:
    """Sweep several initial states of `problem` towards `shift` at `bond_dimension`, and return the best.

    Each initial state is drawn from `rng`: a random periodic state, or a repeated cell of the best result so
    far. The first result that converges at `shift` is returned at once. Otherwise converged results rank
    first, and then the smaller <(K - ξ)²>.

    Raises:
        ArithmeticError: Truncation made every state zero.
    """
    max_cell_chi = 2 if bond_dimension < 3 * problem.label_count or problem.is_ring else 3
    bond_capacity = max_cell_chi**2 if problem.is_ring else max_cell_chi
    chain = create_chain(problem, problem.dtype, bond_dimension, bond_capacity)
    best, best_score = None, (True, True, math.inf)
    draw_count = math.ceil(_DRAW_BUDGET / estimate_step_cost(problem, bond_dimension))
    for draw_index in range(draw_count + _EXTRA_DRAW_COUNT):
        if best and draw_index >= draw_count:
            break
        tensors = tile_random_cell(problem, best.state.tensors, rng) if best and rng.random() < 0.5 else None
        if tensors is None:
            tensors = draw_periodic_state(problem, int(rng.integers(max_cell_chi)) + 1, rng)
        chain.load_projected(tensors, Truncation(bond_dimension))
        mean, variance = _run_tuned_sweeps(chain, shift, bond_dimension, _TUNED_STALL_RATIO)
        if not math.isfinite(variance):
            continue
        is_converged = variance <= VARIANCE_RESOLUTION
        is_hit = is_converged and abs(mean - shift) <= DMRGS_TARGET_ENERGY_TOLERANCE
        score = not is_hit, not is_converged, variance + (mean - shift) ** 2
        if best is None or score < best_score:
            best, best_score = SweepResult(chain.get_state(), bond_dimension, mean, variance), score
        if is_hit:
            break
    if best is None:
        raise ArithmeticError("every random state was truncated to zero")
    return best


class _NearestLevelCriterion(SweepCriterion):
    """Keeps the shift fixed until the state is near one energy level or stalls, then tracks its energy.

    It stops once the variance is below `VARIANCE_RESOLUTION`, or stalls while tracking.
    """

    @override
    def should_stop(self, moments: Moments) -> bool:
        """Record the cost of `moments`, update `shift`, and return whether to stop."""
        mean, variance = moments
        cost = variance if self.is_tracking else variance + (mean - self.shift) ** 2
        self.costs.append(cost)
        is_stalled = has_stalled(self.costs, _NEAREST_STALL_RATIO)
        if not VARIANCE_RESOLUTION < variance < math.inf or (self.is_tracking and is_stalled):
            return True
        if self.is_tracking or is_stalled or variance < SHIFT_UPDATE_VARIANCE_THRESHOLD * cost:
            self.shift = mean
            self.is_tracking = True
            self.costs = [variance]
        return False


def find_nearest_level(
    problem: SweepProblem, shift: float, chi: int, rng: np.random.Generator
) -> SweepResult:
    """Sweep a random state towards the eigenstate of `problem` nearest to `shift`.

    The Schmidt rank is at most `chi`. The eigenstate need not be an exact MPS of small bond dimension, which
    `run_tuned_recipe` requires. Each step is solved accurately. A short chain is swept untruncated. Otherwise
    the bond dimension doubles while the variance is small or falls enough. The result need not have
    converged.
    """
    is_untruncated = chi >= problem.max_schmidt_rank
    if is_untruncated:
        final_bond_dimension = problem.max_schmidt_rank * problem.label_count
    else:
        final_bond_dimension = list_bond_dimensions(problem, chi)[-1]
    solver = InverseIteration(shift, repeat_count=2, ridge=MIN_SHIFT_INVERT_RIDGE)
    bond_dimension = min(final_bond_dimension, _NEAREST_INITIAL_CHI * problem.label_count)
    if is_untruncated:
        hilbert_dimension = build_labels(problem.automaton).left.count_configurations(problem.length)
        if hilbert_dimension <= _NEAREST_MAX_DIRECT_SIZE:
            solver, bond_dimension = (
                replace(solver, max_direct_size=_NEAREST_MAX_DIRECT_SIZE),
                final_bond_dimension,
            )
        else:
            solver = replace(solver, iteration_limit=IterationLimit(_NEAREST_MAX_ITERATIONS))
    chain = create_dense_chain(problem, problem.dtype)
    tensors = draw_independent_sites(problem, min(chi, bond_dimension, problem.max_schmidt_rank), rng)
    chain.load(project_on_constraint(tensors, problem.automaton), Truncation(bond_dimension))

    def run_sweep(shift: float) -> Moments:
        chain.sweep(replace(solver, shift=shift), Truncation(bond_dimension))
        return chain.compute_moments()

    previous_variance = math.inf
    while True:
        mean, variance = sweep_until_stalled(run_sweep, _NearestLevelCriterion(shift), _NEAREST_MAX_SWEEPS)
        # A superposition of close levels has a small variance, which falls only at a larger bond dimension.
        max_variance = max(_NEAREST_GROWTH_RATIO * previous_variance, BOND_GROWTH_VARIANCE_THRESHOLD)
        if (
            variance <= VARIANCE_RESOLUTION
            or bond_dimension == final_bond_dimension
            or variance > max_variance
        ):
            return SweepResult(chain.get_state(), bond_dimension, mean, variance)
        bond_dimension, previous_variance = min(final_bond_dimension, 2 * bond_dimension), variance


class _PublishedCriterion(SweepCriterion):
    """Stops once the variance has converged, or a sweep leaves the state of `chain` unchanged.

    If `updates_shift`, the shift moves to the energy whenever the variance is small and has fallen.
    """

    def __init__(self, shift: float, chain: DenseChain, updates_shift: bool) -> None:
        super().__init__(shift)
        self._chain = chain
        self._updates_shift = updates_shift
        self._previous_variance = chain.compute_moments().variance
        self._previous_state = chain.get_state().to_mps()

    @override
    def should_stop(self, moments: Moments) -> bool:
        """Update `shift` from `moments`, and return whether the state has converged or stopped changing."""
        mean, variance = moments
        if self._updates_shift and variance < min(self._previous_variance, SHIFT_UPDATE_VARIANCE_THRESHOLD):
            self.shift = mean
        if variance < CONVERGED_VARIANCE_TOLERANCE / 2:
            return True
        state = self._chain.get_state().to_mps()
        infidelity = 1 - state.fidelity(self._previous_state)
        self._previous_state, self._previous_variance = state, variance
        return infidelity < 10 * CANCELLATION_TOLERANCE


def _run_published_recipe(
    chain: DenseChain, shift: float, truncation: Truncation, rng: np.random.Generator, is_simps: bool
) -> None:
    """Sweep `chain` in place by DMRG-S as published, or by SIMPS, with one full sweep for each iteration.

    Args:
        chain: A chain with its initial state loaded.
        shift: The target eigenvalue of K.
        truncation: The truncation at each cut.
        rng: The source of the random offset that SIMPS adds to `shift`.
        is_simps: Whether to run SIMPS.
    """
    shifted = None
    if is_simps:
        shift += rng.uniform(-1, 1) * _SIMPS_SHIFT_RANGE
        shifted = shift_mpo(chain.problem.scaled_hamiltonian, shift)

    def run_sweep(shift: float) -> Moments:
        state = chain.get_state().to_mps()
        source = state if shifted is None else apply_mpo(shifted, state)
        solver = InverseIteration(shift, ridge=MIN_SHIFT_INVERT_RIDGE, max_direct_size=0)
        chain.sweep(FixedSourceSolver(solver, source.tensors, chain), truncation)
        return chain.compute_moments()

    sweep_until_stalled(run_sweep, _PublishedCriterion(shift, chain, not is_simps), _PUBLISHED_MAX_SWEEPS)


class _GivenStateCriterion(SweepCriterion):
    """Tracks the energy once <(K - ξ)²> stalls or the variance is small, and stops at the next stall."""

    @override
    def should_stop(self, moments: Moments) -> bool:
        """Record the cost of `moments`, update `shift`, and return whether to stop."""
        mean, variance = moments
        self.costs.append(variance + (mean - self.shift) ** 2)
        is_stalled = has_stalled(self.costs, _GIVEN_STATE_STALL_RATIO, _GIVEN_STATE_STALL_LAG)
        if variance <= VARIANCE_RESOLUTION or (is_stalled and self.is_tracking):
            return True
        if not self.is_tracking and (is_stalled or variance < SHIFT_UPDATE_VARIANCE_THRESHOLD):
            self.is_tracking, self.costs = True, []
        if self.is_tracking:
            self.shift = mean
        return False


def _run_given_state_recipe(
    chain: DenseChain, shift: float, truncation: Truncation, rng: np.random.Generator
) -> None:
    """Sweep the user's state in `chain` in place towards `shift`.

    The sweeps use the published iteration under `truncation`. Small steps are solved directly. An eigenstate
    is left unchanged. `rng` is unused: all `RECIPES` share one signature.
    """
    if chain.compute_moments().variance <= VARIANCE_RESOLUTION:  # no shift changes an eigenstate
        return

    def run_sweep(shift: float) -> Moments:
        chain.sweep(FixedSourceSolver(InverseIteration(shift), chain.get_state().tensors, chain), truncation)
        return chain.compute_moments()

    sweep_until_stalled(run_sweep, _GivenStateCriterion(shift), _GIVEN_STATE_MAX_SWEEPS)


# Each sweeps a loaded chain in place. Without a given state, `tuned` is `run_tuned_recipe`.
RECIPES: dict[str, Callable[[DenseChain, float, Truncation, np.random.Generator], None]] = {
    "tuned": _run_given_state_recipe,
    "paper": partial(_run_published_recipe, is_simps=False),
    "simps": partial(_run_published_recipe, is_simps=True),
}
