"""The job that a worker runs: one more sweep of one state, from its starting state or its checkpoint.

A lost worker therefore loses one sweep. The worker caches the chain of its last job, and builds it again only
if another worker has advanced the state meanwhile.

A chain is a `BlockChain`: an MPS with its environments. Energies are reduced: (E - centre) / unit, as
`TowerProblem` defines them.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from scarfinder.dmrgs.blocks.chain import BlockChain
from scarfinder.dynamics.checkpoint import CheckpointRecord, load_state, serialise_checkpoint
from scarfinder.dynamics.convergence import (
    ConvergenceGoal,
    apply_energy_filter,
    get_termination_status,
    measure_chain,
    run_next_sweep,
    should_keep_penalty,
)
from scarfinder.dynamics.levels import StartingState
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.symmetries import build_penalised_operators, find_momentum
from scarfinder.files.writing import replace_file
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.mps import MPS, compute_entropy
from scarfinder.tolerances import DYNAMICS_ZERO_TOLERANCE

_INITIAL_CHI = 32
_MIN_THREADED_CHI = 200  # smaller matrices gain nothing from BLAS threads
_cached_chains: dict[CheckpointRecord, BlockChain] = {}  # at most one


class ResumePoint(NamedTuple):
    """A checkpoint's `record`, and its `archive` as a path or as bytes."""

    record: CheckpointRecord
    archive: Path | bytes


class SweepOutput(NamedTuple):
    """The `record` after a job, and the new `archive` unless the worker wrote it to a file."""

    record: CheckpointRecord
    archive: bytes | None


@dataclass(frozen=True, eq=False)
class SweepRequest:
    """The arguments of one sweep.

    Attributes:
        start: The state to sweep.
        shift: The energy about which a starting state is filtered.
        sharpness: The s of that filter, exp(-s (H - shift)²), or 0 for no filter.
        is_zero_mode: Whether symmetry fixes the energy at zero.
        goal: The target variance and the largest bond dimension.
        output_path: Where to write the checkpoint. If it is None, the archive is returned instead.
        thread_count: The number of BLAS threads for a large bond dimension.
        timeout: The seconds after which the sweep stops early.
    """

    start: StartingState | ResumePoint
    shift: float
    sharpness: float
    is_zero_mode: bool
    goal: ConvergenceGoal
    output_path: Path | None
    thread_count: int
    timeout: float


def run_sweep_job(problem: TowerProblem, request: SweepRequest) -> SweepOutput:
    """Sweep the state of `request` once, unless it has converged, stalled or timed out, and checkpoint it.

    The checkpoint is written to `request.output_path`, or returned as bytes if that is None. Its record is
    final if the state has converged, stalled or timed out. Otherwise the chain may be cached for the next job
    on `problem`.
    """
    start_time, deadline = time.process_time(), time.monotonic() + request.timeout
    start, goal = request.start, request.goal
    is_large = isinstance(start, ResumePoint) and start.record.history[-1].chi >= _MIN_THREADED_CHI
    with threadpool_limits(request.thread_count if is_large else 1):
        if isinstance(start, ResumePoint):
            chain, record = _resume_chain(problem, start), start.record
        else:
            chain, record = _create_first_chain(problem, start, request)
        history, is_penalised = record.history, record.penalised
        if get_termination_status(history, goal) is None and time.monotonic() < deadline:
            has_momentum = record.momentum is not None
            chi = run_next_sweep(chain, goal, history, deadline, request.is_zero_mode, has_momentum)
            cpu_seconds = history[-1].seconds + time.process_time() - start_time
            history += (measure_chain(chain, chi, cpu_seconds),)
            is_penalised = is_penalised and should_keep_penalty(chain, history, goal)
        has_same_operators = is_penalised == record.penalised
        record = replace(record, history=history, entropy=None, leakage=None, penalised=is_penalised)
        state = MPS(tuple(chain.to_tensors(history[-1].chi)))
        if get_termination_status(history, goal) or time.monotonic() >= deadline:
            del chain
            state = state.canonical(0)
            entropy, leakage = compute_entropy_and_leakage(state, problem.automaton)
            record = replace(record, entropy=entropy, leakage=leakage)
        elif has_same_operators:
            _cached_chains[record] = chain
    archive = serialise_checkpoint(record, state.tensors)
    if request.output_path is None:
        return SweepOutput(record, archive)
    replace_file(request.output_path, archive)
    return SweepOutput(record, None)


def _resume_chain(problem: TowerProblem, start: ResumePoint) -> BlockChain:
    """Return the cached chain of `start`, or else build it from the archive. The cache is emptied."""
    record = start.record
    chain = _cached_chains.pop(record, None)
    _cached_chains.clear()
    if chain is None:
        operators = build_penalised_operators(problem, record.momentum if record.penalised else None)
        chain = problem.create_chain(load_state(start.archive).tensors, record.history[-1].chi, operators)
    return chain


def _create_first_chain(
    problem: TowerProblem, start: StartingState, request: SweepRequest
) -> tuple[BlockChain, CheckpointRecord]:
    """Return a chain with `start` loaded at its initial bond dimension, and the first checkpoint record.

    The energy filter of `request` is applied if it has one; otherwise a momentum penalty may be added. The
    chain cache is emptied.
    """
    _cached_chains.clear()
    state, goal, label_count = start.state, request.goal, problem.labels.max_label_count
    variance = start.record.start_variance if start.record else problem.compute_variance(state)
    # An exact level, or a state that meets the target already, is truncated only by the largest bond.
    if start.record or variance <= max(goal.variance, DYNAMICS_ZERO_TOLERANCE):
        chi = min(goal.chi, label_count * max(state.bond_dimensions))
    else:
        chi = min(goal.chi, max(_INITIAL_CHI, 2 * label_count))
    # A filter starts from the initial state, which need not have the momentum of its levels.
    needs_penalty = chi < goal.chi and variance > goal.variance and not request.sharpness
    momentum = find_momentum(problem, state) if needs_penalty else None
    chain = problem.create_chain(state.tensors, chi, build_penalised_operators(problem, momentum))
    if request.sharpness and variance > goal.variance:
        apply_energy_filter(chain, request.shift, request.sharpness, chi)
    history = (measure_chain(chain, chi, 0.0),)
    return chain, CheckpointRecord(history, variance, momentum=momentum, penalised=momentum is not None)


def compute_entropy_and_leakage(state: MPS, automaton: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the half-chain entropy of the right-orthonormal `state`, and its weight outside the constraint.

    `automaton` has, for each site, the next label by (label, level), or -1. The weight is accumulated over
    rejected configurations, instead of subtracted from 1, so that it has no cancellation error.
    """
    entropy = leakage = 0.0
    densities = [np.ones((1, 1))]  # by label; after the first site, the last is that of rejected prefixes
    for site, (tensor, table) in enumerate(zip(state.tensors, automaton, strict=True)):
        if site == state.length // 2:
            entropy = compute_entropy(compute_svd(np.sum(densities, axis=0))[1] ** 0.5)
        next_densities = np.zeros((table.max() + 2, tensor.shape[2], tensor.shape[2]), tensor.dtype)
        transitions = np.vstack([table, [-1] * state.levels])[: len(densities)]
        for level, targets in enumerate(transitions.T):
            for target in set(targets.tolist()):  # summing merged labels first saves matrix products
                density = sum(densities[label] for label in np.flatnonzero(targets == target))
                next_densities[target] += tensor[:, level].conj().T @ density @ tensor[:, level]
        densities = list(next_densities)
        leakage = float(np.trace(next_densities[-1]).real)
    return entropy, max(0.0, leakage)
