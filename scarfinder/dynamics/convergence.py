"""DMRG-S for one state of a tower: each sweep's bond dimension, shift and solver, and when to stop.

A state is swept one job at a time, so every decision is a function of its `history`.

The `history` is the list of `SweepRecord`, one for the starting state and one for each sweep. The overlap is
that with the initial product state. Energies are reduced: (E - centre) / unit, as `TowerProblem` defines
them.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scarfinder.dmrgs.blocks.chain import BlockChain
from scarfinder.dmrgs.solvers import IterationLimit, expand_shifted_square, solve_block_step
from scarfinder.dmrgs.sweeps import LEFT, RIGHT, LocalSolver, Truncation, has_stalled
from scarfinder.tolerances import (
    DENSITY_MATRIX_PERTURBATION_WEIGHT,
    DYNAMICS_ZERO_TOLERANCE,
    ITERATION_GAIN_THRESHOLD,
    MIN_TARGET_VARIANCE,
    SINGLE_LEVEL_VARIANCE_THRESHOLD,
)

# The bond dimension
_CHI_GROWTH = 1.42  # the usual and largest factor by which it grows
_MIN_CHI_GROWTH = 1.1
_LARGE_CHI_THRESHOLD = 128  # from here on, a larger bond gains more than a second sweep does
_VARIANCE_EXPONENT = 2.3  # the variance falls about as this power of the bond dimension
_SLOW_SWEEP_RATIO = 0.6  # a sweep that leaves more than this fraction of the variance is slow

# Termination, at the largest bond dimension
_STALL_RATIO = 0.75
_MAX_STALLED_SWEEPS = 4
_MAX_STALLED_SWEEPS_IF_EXACT = 12
_EARLY_STALL_RATIO, _EARLY_STALL_LAG = 0.9, 2  # if the bond truncates and the target is far
_MAX_SWEEPS = 60

# The overlap with the initial state
_MAX_OVERLAP_BIAS = 0.005  # relative, caused by taking the initial state as the source
_OVERLAP_LOSS_RATIO = 0.97  # a sweep that leaves less than this fraction is losing overlap
_DEGENERATE_OVERLAP_WEIGHT = 0.3  # scales the ridge so that it causes about a tenth of the variance
_MAX_OVERLAP_DRIFT = 0.1  # relative, over the last decade of the variance

# Conjugate gradient. An accuracy is the number of iterations times the energy width that they resolve.
_LOW_ACCURACY = 0.4
_MEDIUM_ACCURACY = 1.2
_HIGH_ACCURACY = 8.0
_BASE_ITERATIONS = 20
_MAX_ITERATIONS = 6000

_MIN_FILTER_STEPS = 30
_MOMENTUM_PENALTY_WEIGHT = 0.05  # a larger one slows the convergence of the rest
_MAX_ASYMMETRY_RATIO = 50  # to the target variance; a smaller asymmetry does not limit the variance


@dataclass(frozen=True)
class SweepRecord:
    """The measurements of a state after one sweep. The field names are keys of a stored checkpoint.

    Attributes:
        chi: The bond dimension.
        energy: The expectation of H.
        variance: The variance of H.
        overlap: The squared overlap with the initial product state.
        seconds: The CPU time spent on the state so far.
    """

    chi: int
    energy: float
    variance: float
    overlap: float
    seconds: float


@dataclass(frozen=True)
class ConvergenceGoal:
    """When the sweeps of a state stop.

    Attributes:
        variance: The target variance, in reduced units.
        chi: The largest bond dimension.
        is_exact: Whether `chi` is large enough to represent any state of the chain.
    """

    variance: float
    chi: int
    is_exact: bool


def get_termination_status(
    history: Sequence[SweepRecord], goal: ConvergenceGoal
) -> Literal["converged", "stalled"] | None:
    """Return whether the sweeps in `history` should stop, and why.

    The result is "converged" if the last variance meets `goal`, "stalled" if sweeps at `goal.chi` have
    stopped lowering it or number `_MAX_SWEEPS`, and None if another sweep is needed.
    """
    if history[-1].variance <= goal.variance:
        return "converged"
    variances = [sweep.variance for sweep in history if sweep.chi >= goal.chi]
    is_far = not goal.is_exact and history[-1].variance > _CHI_GROWTH * goal.variance
    # The first sweep at a new bond dimension only adds the new indices, and is not counted.
    if is_far and has_stalled(variances[1:], _EARLY_STALL_RATIO, _EARLY_STALL_LAG):
        return "stalled"
    best_variances = list(itertools.accumulate(variances, min))
    lag = _MAX_STALLED_SWEEPS_IF_EXACT if goal.is_exact else _MAX_STALLED_SWEEPS
    if has_stalled(best_variances, _STALL_RATIO, lag) or len(variances) >= _MAX_SWEEPS:
        return "stalled"
    return None


def find_overlap_drift(history: Sequence[SweepRecord], unit: float = 1.0) -> SweepRecord | None:
    """Return the record in `history` from which the overlap has drifted, or None if it has converged.

    The overlap has drifted if it has halved since the variance became small, or has changed by a tenth while
    the variance fell by its last factor of 10. `unit` is the reduced energy unit, in the units of `history`.
    """
    last = history[-1]
    single_level_sweeps = [
        sweep for sweep in history[1:] if sweep.variance <= SINGLE_LEVEL_VARIANCE_THRESHOLD * unit**2
    ]
    peak = max(single_level_sweeps, key=lambda sweep: sweep.overlap, default=last)
    if last.overlap < peak.overlap / 2:
        return peak
    earlier = next((sweep for sweep in history[1:] if sweep.variance <= 10 * last.variance), last)
    has_changed = abs(last.overlap - earlier.overlap) > _MAX_OVERLAP_DRIFT * last.overlap
    return earlier if has_changed and last.variance > DYNAMICS_ZERO_TOLERANCE * unit**2 else None


def measure_chain(chain: BlockChain, chi: int, seconds: float) -> SweepRecord:
    """Return the energy, variance and overlap of the state of `chain`, truncated to bond dimension `chi`.

    The chain is not modified. `seconds` is copied to the record.
    """
    theta = chain.truncate_theta(chi)
    energy = _compute_expectation(chain, (0.0, 1.0), theta)
    variance = max(0.0, _compute_expectation(chain, expand_shifted_square(energy), theta))
    overlap = float(abs(np.vdot(chain.project_reference(), theta)) ** 2)
    return SweepRecord(chi, energy, variance, overlap, seconds)


def choose_next_chi(history: Sequence[SweepRecord], goal: ConvergenceGoal) -> int:
    """Return the bond dimension of the sweep after `history`, between the last one and `goal.chi`.

    A small one grows after a repeated sweep that was slow. A large one grows after every sweep, by the factor
    that `goal.variance` is estimated to need, up to `_CHI_GROWTH`.
    """
    last = history[-1]
    if last.chi >= _LARGE_CHI_THRESHOLD and len(history) > 1:
        needed_growth = _MIN_CHI_GROWTH * (last.variance / goal.variance) ** (1 / _VARIANCE_EXPONENT)
        growth = min(_CHI_GROWTH, needed_growth)
    else:  # the first sweep at a bond dimension only adds indices, so the second one decides
        is_repeated = len(history) >= 3 and history[-2].chi == last.chi
        is_slow = has_stalled([sweep.variance for sweep in history], _SLOW_SWEEP_RATIO)
        growth = _CHI_GROWTH if is_repeated and is_slow else 1
    return max(last.chi, min(goal.chi, math.ceil(growth * last.chi)))


def should_keep_penalty(chain: BlockChain, history: Sequence[SweepRecord], goal: ConvergenceGoal) -> bool:
    """Return whether the sweep after `history` should keep the momentum penalty of `chain`.

    The penalty is dropped once its expectation is negligible beside `goal.variance`, or the bond dimension
    nears `goal.chi`, where its extra two thirds of time and memory cost most.
    """
    if choose_next_chi(history, goal) * _CHI_GROWTH > goal.chi:
        return False
    return (
        _compute_expectation(chain, (0.0, 0.0, 0.0, 1.0), chain.theta) > _MAX_ASYMMETRY_RATIO * goal.variance
    )


def apply_energy_filter(chain: BlockChain, shift: float, sharpness: float, chi: int) -> None:
    """Apply approximately exp(-`sharpness` (H - `shift`)²) to `chain` in place, at bond dimension `chi`.

    The filter is a product of many broad steps. It therefore selects the nearest peak of the initial state's
    spectral weight, rather than the nearest level.
    """
    step_count = max(_MIN_FILTER_STEPS, 3 * chain.length)
    step_index = 0
    coefficients = expand_shifted_square(shift, step_count / sharpness)

    def solve_step(chain: BlockChain) -> np.ndarray:
        nonlocal step_index
        step_index += 1
        chain.correction = None  # deflation would apply more than one filter step
        max_iterations = _BASE_ITERATIONS if step_index <= step_count else 0
        limit = IterationLimit(max_iterations, ITERATION_GAIN_THRESHOLD / _BASE_ITERATIONS)
        return solve_block_step(chain, coefficients, False, limit)

    while step_index < step_count:
        _sweep_to_opposite_end(
            chain, solve_step, Truncation(chi, perturbation=DENSITY_MATRIX_PERTURBATION_WEIGHT)
        )


def run_next_sweep(
    chain: BlockChain,
    goal: ConvergenceGoal,
    history: Sequence[SweepRecord],
    deadline: float,
    is_zero_mode: bool,
    has_momentum: bool,
) -> int:
    """Sweep `chain` once in one direction, with settings chosen from `history`. Return the bond dimension.

    Args:
        chain: The state, which is updated.
        goal: The target variance and the largest bond dimension.
        history: The sweeps so far.
        deadline: The value of `time.monotonic` at which the sweep stops early.
        is_zero_mode: Whether symmetry fixes the energy at zero. Otherwise the shift tracks the energy.
        has_momentum: Whether a momentum penalty applies, or applied in earlier sweeps.
    """
    last, chi = history[-1], choose_next_chi(history, goal)
    variance = max(last.variance, MIN_TARGET_VARIANCE)
    # With the initial state as its source, a step minimises (variance + ridge) / overlap, which preserves the
    # overlap. It also mixes in the states with the rest of the initial state, by about ridge / stiffness.
    stiffness = last.overlap * (1 + last.energy**2)
    is_penalised = chain.operators.term_count > 3
    penalty = (_MOMENTUM_PENALTY_WEIGHT,) if is_penalised else ()
    # Overlap is lost mostly to other momenta, so a penalised state seldom needs the initial state as source.
    is_losing_overlap = (
        len(history) > 1 and last.overlap < _OVERLAP_LOSS_RATIO * history[-2].overlap and not is_penalised
    )
    max_iterations = _BASE_ITERATIONS * 2 ** _count_slow_sweeps(history, min(_LARGE_CHI_THRESHOLD, goal.chi))

    def solve_step(chain: BlockChain) -> np.ndarray:
        is_complete = chain.is_complete()
        needs_reference = is_zero_mode or is_losing_overlap or not has_momentum or is_complete
        use_reference = needs_reference and variance <= _MAX_OVERLAP_BIAS * stiffness
        if is_zero_mode:
            shift = 0.0
        elif variance > SINGLE_LEVEL_VARIANCE_THRESHOLD:
            shift = _compute_expectation(chain, (0.0, 1.0), chain.theta)
        else:
            shift = last.energy
        if use_reference and (is_zero_mode or is_complete):
            # Within a degenerate level only the overlap distinguishes states. To reach the initial state's
            # projection, weigh it as much as the variance allows, and less when that limits the variance.
            weight = _DEGENERATE_OVERLAP_WEIGHT * 0.25 ** _count_slow_sweeps(history, goal.chi)
            ridge = max(variance, weight * (variance * stiffness) ** 0.5)
            accuracy = _HIGH_ACCURACY if is_complete else _MEDIUM_ACCURACY
            limit = _choose_iteration_limit(accuracy, ridge, _MAX_ITERATIONS)
        else:
            ridge = variance
            limit = _choose_iteration_limit(_LOW_ACCURACY, ridge, max_iterations)
        return solve_block_step(chain, expand_shifted_square(shift, ridge) + penalty, use_reference, limit)

    truncation = Truncation(chi, perturbation=DENSITY_MATRIX_PERTURBATION_WEIGHT * variance)
    _sweep_to_opposite_end(chain, solve_step, truncation, deadline)
    return chi


def _sweep_to_opposite_end(
    chain: BlockChain, solver: LocalSolver, truncation: Truncation, deadline: float = math.inf
) -> None:
    """Sweep `chain` once with `solver` and `truncation`.

    The direction is leftwards if `chain` is at its right end, and rightwards otherwise. The sweep stops early
    once `time.monotonic()` reaches `deadline`.
    """
    direction = LEFT if chain.is_side_complete(RIGHT) else RIGHT
    chain.move_cut(direction, truncation)
    chain.run_half_sweep(direction, solver, truncation, deadline)


def _count_slow_sweeps(history: Sequence[SweepRecord], min_chi: int) -> int:
    """Count the slow sweeps in `history` at bond dimension `min_chi` or more.

    A sweep is slow if more than the fraction `_SLOW_SWEEP_RATIO` of the variance remains after it.
    """
    variances = [sweep.variance for sweep in history if sweep.chi >= min_chi]
    return sum(has_stalled(pair, _SLOW_SWEEP_RATIO) for pair in itertools.pairwise(variances))


def _choose_iteration_limit(accuracy: float, squared_width: float, max_iterations: int) -> IterationLimit:
    """Return the conjugate gradient limit that resolves the energy width w = √`squared_width`.

    It allows about `accuracy` / w iterations, and at most `max_iterations`.
    """
    width = squared_width**0.5
    iterations = min(max_iterations, _MAX_ITERATIONS, int(10 + accuracy / width))
    return IterationLimit(iterations, ITERATION_GAIN_THRESHOLD * width / accuracy**2)


def _compute_expectation(chain: BlockChain, coefficients: Sequence[float], theta: np.ndarray) -> float:
    """Return <`theta`|O|`theta`>, where O combines the terms 1, H, H², ... of `chain` with `coefficients`."""
    return float(np.vdot(theta, chain.build_operator(coefficients)(theta)).real)
