"""The set-up of a tower run: the goal, the symmetry, and estimates of the memory and time of one state.

The goal is the target variance and the largest bond dimension. The mirror is an on-site symmetry that maps
the energy E to -E.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scarfinder.dmrgs.blocks.operators import OperatorBases
from scarfinder.dynamics import levels
from scarfinder.dynamics.budget import PROCESS_BYTES
from scarfinder.dynamics.convergence import ConvergenceGoal
from scarfinder.dynamics.migration import is_version_1_reliable
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.symmetries import MirrorSymmetry, find_mirror
from scarfinder.errors import InputError
from scarfinder.tolerances import LONG_CHAIN_TARGET_VARIANCE, MIN_TARGET_VARIANCE, SHORT_CHAIN_TARGET_VARIANCE

DEFAULT_CHI = 400
_MAX_SHORT_CHAIN_CHI = 256  # a chain that is untruncated at this bond dimension gets the finer target
_ENVIRONMENT_COPIES = 6  # of an enlarged environment: both sides, their rotations, the contraction's operands
_STATE_COPIES = 3  # of the dense tensors, while they are saved or measured
_STEP_FLOPS = 14  # for each entry of an enlarged environment and each of its rows, measured on PXP


@dataclass(frozen=True, eq=False)
class TowerSetup:
    """The properties of a problem that the scheduling process needs, computed by a worker.

    Attributes:
        goal: The target variance and the largest bond dimension.
        normalised_centre: `TowerProblem.normalised_centre`.
        mirror: The symmetry that takes E to -E, if there is one.
        state_bytes: The estimated peak memory of one worker at the largest bond dimension.
        sweep_seconds: The estimated duration of one sweep at that bond dimension.
        may_diagonalise: Whether the chain has few enough configurations for exact diagonalisation.
        is_version_1_reliable: Whether checkpoints of format version 1 can be resumed.
    """

    goal: ConvergenceGoal
    normalised_centre: float
    mirror: MirrorSymmetry | None
    state_bytes: float
    sweep_seconds: float
    may_diagonalise: bool
    is_version_1_reliable: bool


class _ChainSizes(NamedTuple):
    """The estimated sizes of a `BlockChain`.

    Attributes:
        bond_dimensions: The bond dimension at each cut.
        environment_entries: The number of entries of the environment at each cut.
        growth: The factor by which adding one site enlarges a basis.
    """

    bond_dimensions: np.ndarray
    environment_entries: np.ndarray
    growth: float


def compute_setup(problem: TowerProblem, chi: int | None, variance: float | None) -> TowerSetup:
    """Build the operators of `problem`, and return its goal, mirror and cost estimates.

    `chi` and `variance` are as in `tower`, where None selects the default.
    """
    goal = _choose_goal(problem, chi, variance)
    return TowerSetup(
        goal=goal,
        state_bytes=estimate_state_bytes(problem, goal.chi),
        normalised_centre=problem.normalised_centre,
        mirror=find_mirror(problem),
        sweep_seconds=_estimate_sweep_seconds(problem, goal.chi),
        may_diagonalise=0 < problem.hilbert_dimension <= levels.SHORT_CHAIN_LIMIT.dimension,
        is_version_1_reliable=is_version_1_reliable(problem),
    )


def _choose_goal(problem: TowerProblem, chi: int | None, variance: float | None) -> ConvergenceGoal:
    """Return the goal for the user's `chi` and `variance` (in the model's units).

    For either parameter, None selects the default. The bond dimension is capped where nothing is truncated,
    and the variance is at least `MIN_TARGET_VARIANCE`.

    Raises:
        InputError: `chi` is less than the number of states of the constraint's automaton.
    """
    labels = problem.labels
    if chi is not None and chi < labels.max_label_count:
        raise InputError(f"the constraint needs at least {labels.max_label_count}", place="chi")
    max_chi = max(labels.max_label_count, min(chi or DEFAULT_CHI, labels.untruncated_chi))
    if variance is not None:
        target = max(variance / problem.unit**2, MIN_TARGET_VARIANCE)
    elif labels.untruncated_chi <= _MAX_SHORT_CHAIN_CHI:
        target = SHORT_CHAIN_TARGET_VARIANCE
    else:
        target = LONG_CHAIN_TARGET_VARIANCE
    return ConvergenceGoal(target, max_chi, is_exact=max_chi >= labels.untruncated_chi)


def estimate_state_bytes(problem: TowerProblem, chi: int) -> float:
    """Estimate the peak memory, in bytes, of a worker that sweeps one state of `problem`.

    The state has bond dimension `chi`.
    """
    bond_dimensions, environment_entries, growth = _estimate_chain_sizes(problem, chi)
    state_entries = problem.model.levels * bond_dimensions[1:] @ bond_dimensions[:-1]
    working_entries = _ENVIRONMENT_COPIES * growth**2 * environment_entries.max()
    entries = environment_entries.sum() + working_entries + _STATE_COPIES * state_entries
    return PROCESS_BYTES + _get_dtype(problem).itemsize * float(entries)


def _estimate_sweep_seconds(problem: TowerProblem, chi: int) -> float:
    """Return the approximate seconds of a sweep at `chi` on one core, by timing a matrix product."""
    bond_dimensions, environment_entries, growth = _estimate_chain_sizes(problem, chi)
    matrix, durations = np.ones((300, 300), _get_dtype(problem)), []
    for _ in range(5):
        start_time = time.process_time()
        matrix @ matrix
        durations.append(time.process_time() - start_time)
    seconds_per_flop = float(np.median(durations)) / (2 * len(matrix) ** 3)
    return _STEP_FLOPS * growth**3 * float(environment_entries @ bond_dimensions) * seconds_per_flop


def _get_dtype(problem: TowerProblem) -> np.dtype:
    return np.result_type(problem.block_operators.dtype, problem.initial)


def _estimate_chain_sizes(problem: TowerProblem, chi: int) -> _ChainSizes:
    """Estimate the sizes of a chain of `problem`.

    Every bond is assumed to have the largest possible dimension up to `chi`.
    """
    left, right, length = problem.labels.left, problem.labels.right, problem.length
    bond_dimensions = [
        min(chi, left.count_configurations(cut), right.count_configurations(length - cut))
        for cut in range(length + 1)
    ]
    bases = problem.block_operators.left
    entries = [
        _estimate_environment_entries(bases, cut, bond_dimension)
        for cut, bond_dimension in enumerate(bond_dimensions)
    ]
    growth = left.count_configurations(length // 2 + 1) / left.count_configurations(length // 2)
    return _ChainSizes(np.array(bond_dimensions, float), np.array(entries), min(problem.model.levels, growth))


def _estimate_environment_entries(bases: OperatorBases, position: int, chi: int) -> float:
    """Estimate the number of entries of the environment of `position` sites in `bases`.

    The bond dimension is `chi`. Each label (state of the constraint's automaton) gets a share of `chi` in
    proportion to its configurations.
    """
    total = bases.automaton.count_configurations(position)
    sizes = [chi * (count / total) for count in bases.automaton.counts[position]]
    channels = bases.channels[position].items()
    operator_entries = sum(len(terms[0]) * sizes[a] * sizes[b] for (a, b), terms in channels)
    return operator_entries + 2 * chi**2  # with the isometries
