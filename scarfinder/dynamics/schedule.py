"""Scheduling the states of a tower on workers, one sweep a job, and tracking their checkpoints.

A level is an energy level of the tower. The mirror is an on-site symmetry that maps the energy E to -E.
Energies are reduced: (E - centre) / unit, as `TowerProblem` defines them.
"""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from scarfinder.dmrgs.problem import format_energy
from scarfinder.dynamics.budget import MemoryLimitError, TimeLimitError, TowerBudget
from scarfinder.dynamics.checkpoint import (
    CheckpointRecord,
    CorruptCheckpointError,
    load_state,
    serialise_checkpoint,
)
from scarfinder.dynamics.checkpoint_store import CheckpointStore, ShiftSource
from scarfinder.dynamics.convergence import find_overlap_drift, get_termination_status
from scarfinder.dynamics.levels import (
    StartingState,
    TowerLevel,
    get_computed_level,
    plan_tower,
    select_level_indices,
)
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.result import StateStatus, TowerState
from scarfinder.dynamics.setup import TowerSetup
from scarfinder.dynamics.sweep_job import ResumePoint, SweepOutput, SweepRequest, run_sweep_job
from scarfinder.errors import InputError
from scarfinder.files.writing import replace_file
from scarfinder.runtime.jobs import Job, JobHandle, JobRunner, Outcome, SharedArgument
from scarfinder.runtime.workers import Workers
from scarfinder.tolerances import DYNAMICS_ZERO_TOLERANCE

type ProgressCallback = Callable[[int, int, str], None]  # finished states, all states, a message

# The more accurate a shift, the narrower its energy filter. Forward scattering states need none.
_FILTER_SHARPNESS: dict[ShiftSource, float] = {"fsa": 0.0, "shorter": 15.0, "given": 4.0}
_MAX_UNCHECKED_CHI = 400  # a chain that is untruncated at this bond dimension needs little memory
_PROGRESS_INTERVAL_SECONDS = 5.0
_SWEEPS_PER_STATE = 4  # the cost of all sweeps of a state, in sweeps at the largest bond dimension


@dataclass(frozen=True)
class TowerResources:
    """The `workers` and the `budget` of a run. `is_remote` says that the workers are a cluster's."""

    workers: Workers
    is_remote: bool
    budget: TowerBudget

    def check_memory_estimate(self, setup: TowerSetup) -> None:
        """Raise InputError if `setup.state_bytes` exceeds the workers' memory.

        Unless the user set a memory limit, the check is skipped for a cluster and for a small untruncated
        chain.
        """
        is_small = setup.goal.is_exact and setup.goal.chi <= _MAX_UNCHECKED_CHI
        # The memory of a cluster's workers is not this machine's.
        is_checked = self.budget.has_memory_limit or not (is_small or self.is_remote)
        if is_checked and setup.state_bytes > self.budget.worker_bytes:
            raise InputError(
                f"one state at chi {setup.goal.chi} needs about {setup.state_bytes / 1e9:,.2f} GB of "
                f"memory, and there is {max(0, self.budget.worker_bytes) / 1e9:,.2f} GB; choose a smaller chi"
            )

    def count_threads(self, job_count: int) -> int:
        """Return the BLAS threads of each of `job_count` concurrent jobs. A cluster's jobs get one."""
        return 1 if self.is_remote else self.workers.count // job_count

    def count_concurrent_jobs(self, setup: TowerSetup) -> int:
        """Return how many sweeps the workers and the memory allow at once."""
        if self.is_remote:
            return self.workers.count
        return max(1, int(min(self.workers.count, self.budget.worker_bytes / setup.state_bytes)))


class _SavedState(NamedTuple):
    """A level's latest checkpoint: its `record` and its `path`."""

    record: CheckpointRecord
    path: Path


class TowerScheduler:
    """Computes the requested states of one tower. A mirror image is derived from its partner.

    Attributes:
        warnings: The messages about corrupt checkpoints, failed jobs and the time limit.
    """

    def __init__(
        self,
        problem: TowerProblem,
        shared_problem: SharedArgument,
        setup: TowerSetup,
        shift_source: ShiftSource,
        store: CheckpointStore,
        resources: TowerResources,
        progress: ProgressCallback | None,
    ) -> None:
        """Prepare the run.

        Args:
            problem: The chain and the initial state.
            shared_problem: `problem` as it was sent to the set-up job, whose worker has cached its operators.
            setup: The goal, the mirror and the cost estimates.
            shift_source: Where the shifts come from. The mirror is not used for given shifts.
            store: The levels and their checkpoints.
            resources: The workers and the limits.
            progress: The callback for progress messages, or None.
        """
        self.warnings: list[str] = []
        self._problem, self._shared_problem = problem, shared_problem
        self._setup, self._goal = setup, setup.goal
        self._shift_source = shift_source
        self._mirror = None if shift_source == "given" else setup.mirror
        self._store, self._resources, self._progress = store, resources, progress
        # The next three are keyed by a level's name. None means that it has no readable checkpoint.
        self._saved: dict[str, _SavedState | None] = {}
        self._starting_states: dict[str, StartingState] = {}
        self._finished_names: set[str] = set()
        self._computed_level_count = 0
        self._last_report_time = time.monotonic()

    def compute_states(self, near: Sequence[float]) -> list[TowerState]:
        """Compute or resume the states nearest to the reduced energies `near`, and return them.

        If `near` is empty, all states are selected.

        Checkpoints are written to the store. A state that fails, or has no final checkpoint at the deadline,
        is omitted, with a message in `warnings`.
        """
        try:
            if self._should_plan(self._load_pending_levels(near)):
                self._run_plan(near)
            self._run_sweeps(self._load_pending_levels(near))
        except TimeLimitError as error:
            self.warnings.append(str(error))
        states = []
        for index in select_level_indices(self._store.levels, near):
            saved = self._saved.get(self._get_computed_level(index).name)
            if saved and saved.record.is_final:
                states.append(self._build_state(index, saved))
        return states

    def _get_computed_level(self, index: int) -> TowerLevel:
        """Return the level at `index`, or the mirror image from which it is derived."""
        return get_computed_level(self._store.levels, index, self._mirror is not None)

    def _load_pending_levels(self, near: Sequence[float]) -> list[TowerLevel]:
        """Return the levels that `near` selects and that are not finished.

        The checkpoints of all selected levels are loaded first.

        The returned levels are sorted by |shift|, since those at the centre take longest. The call also sets
        the total for progress messages.
        """
        computed_levels = {
            self._get_computed_level(index) for index in select_level_indices(self._store.levels, near)
        }
        self._computed_level_count = len(computed_levels)
        for level in computed_levels:
            if level.name not in self._saved:
                self._load_checkpoint(level)
        pending = [level for level in computed_levels if level.name not in self._finished_names]
        return sorted(pending, key=lambda level: (abs(level.shift), level))

    def _load_checkpoint(self, level: TowerLevel) -> None:
        """Register the readable checkpoint of `level` with the largest bond dimension, or None, in `_saved`.

        The level is marked finished if it has converged or stalled for this goal. Each corrupt file adds a
        warning.
        """
        self._resources.budget.check_time("loading the checkpoints")
        self._saved[level.name] = None
        for path in self._store.list_checkpoints(level, self._goal.chi):
            try:
                record = self._store.load_record(path)
                load_state(path)  # loading the tensors verifies their checksums
            except CorruptCheckpointError as error:
                self.warnings.append(f"{error}, so it was not used")
                continue
            self._saved[level.name] = _SavedState(record, path)
            if record.is_final and get_termination_status(record.history, self._goal):
                self._finished_names.add(level.name)
            return

    def _should_plan(self, pending: Sequence[TowerLevel]) -> bool:
        """Return whether the levels are unknown, or one of `pending` needs a state from `plan_tower`."""
        if self._shift_source != "fsa":
            return False
        if self._store.needs_spectrum or not self._store.levels:
            return True
        # A level that is known exactly is diagonalised again, instead of resumed by sweeps.
        return any(
            self._saved[level.name] is None or level.is_added or level.energy != level.shift
            for level in pending
        )

    def _run_plan(self, near: Sequence[float]) -> None:
        """Run `plan_tower` for `near` on a worker, and store its levels and starting states.

        Exact states that fit the largest bond dimension are written as final checkpoints.
        """
        resources = self._resources
        plan = resources.budget.run_job(
            "forward scattering",
            resources.workers,
            plan_tower,
            self._shared_problem,
            near,
            self._mirror is not None,
            self._goal.variance,
            {name for name, saved in self._saved.items() if saved},
            resources.count_threads(1),
        )
        self._store.record_plan(plan)
        self._starting_states = plan.starting_states
        for level in self._load_pending_levels(near):
            start = self._starting_states.get(level.name)
            if start and start.record and start.record.history[-1].chi <= self._goal.chi:
                record = start.record
                if saved := self._saved[level.name]:
                    record = replace(record, history=(*saved.record.history, record.history[-1]))
                archive = serialise_checkpoint(record, start.state.tensors)
                self._record_output(level, SweepOutput(record, archive))

    def _run_sweeps(self, pending: list[TowerLevel]) -> None:
        """Sweep the `pending` levels until each is final or fails. The list is consumed.

        A level returns to the front of the queue after each sweep, so that its worker can reuse its chain. At
        the memory limit the newest job is cancelled, and fewer run at once from then on.

        Raises:
            TimeLimitError: The deadline passed.
            MemoryLimitError: A single job exceeded the memory limit.
        """
        if not pending:
            return
        resources, budget = self._resources, self._resources.budget
        self._report_estimate(len(pending))
        running: dict[str, tuple[TowerLevel, JobHandle]] = {}
        max_job_count = len(pending)
        with JobRunner(resources.workers) as runner:
            try:
                while pending or running:
                    budget.check_time("the sweeps")
                    capacity = resources.count_concurrent_jobs(self._setup)
                    job_count = min(capacity, len(pending) + len(running), max_job_count)
                    while pending and len(running) < job_count:
                        level = pending.pop(0)
                        job = self._create_job(level, resources.count_threads(job_count))
                        running[job.key] = level, runner.submit(job, budget.deadline)
                    try:
                        outcomes = budget.wait_for_outcomes("a sweep", resources.workers, runner)
                    except MemoryLimitError:
                        if len(running) == 1:
                            raise
                        _, (level, handle) = running.popitem()
                        self._cancel_job(runner, handle, level)
                        pending.insert(0, level)
                        max_job_count = len(running)
                        continue
                    for outcome in outcomes:
                        level, _ = running.pop(outcome.job.key)
                        if self._handle_outcome(level, outcome):
                            pending.insert(0, level)
            finally:
                for level, handle in running.values():
                    self._cancel_job(runner, handle, level)

    def _create_job(self, level: TowerLevel, thread_count: int) -> Job:
        """Return the job for the next sweep of `level`, with `thread_count` BLAS threads.

        It starts from the checkpoint, or else removes and uses the level's starting state, or else uses the
        initial state. A cluster's job includes the checkpoint's bytes, since its workers share no disk.
        """
        is_remote, saved = self._resources.is_remote, self._saved[level.name]
        start: StartingState | ResumePoint
        if saved is None:
            start = self._starting_states.pop(level.name, None) or StartingState(self._problem.initial_mps)
        else:
            start = ResumePoint(saved.record, saved.path.read_bytes() if is_remote else saved.path)
        levels = self._store.levels
        is_zero_mode = self._mirror is not None and 2 * levels.index(level) + 1 == len(levels)
        request = SweepRequest(
            start=start,
            shift=0.0 if is_zero_mode else level.shift,
            sharpness=_FILTER_SHARPNESS[self._shift_source],
            is_zero_mode=is_zero_mode,
            goal=self._goal,
            output_path=None if is_remote else self._store.get_path(level, self._goal.chi),
            thread_count=thread_count,
            timeout=self._resources.budget.sweep_deadline - time.monotonic(),
        )
        return Job(level.name, run_sweep_job, (self._shared_problem, request))

    def _cancel_job(self, runner: JobRunner, handle: JobHandle, level: TowerLevel) -> None:
        """Kill the job of `level`, and register a checkpoint that it had written but not yet reported."""
        runner.cancel(handle)
        path = self._store.get_path(level, self._goal.chi)
        with contextlib.suppress(CorruptCheckpointError):  # it had written none
            self._saved[level.name] = _SavedState(self._store.load_record(path), path)

    def _handle_outcome(self, level: TowerLevel, outcome: Outcome) -> bool:
        """Record the `outcome` of a sweep of `level`, and return whether it needs another.

        A failed job adds a warning, and is not retried.
        """
        if outcome.error is None:
            self._record_output(level, outcome.get_value())
            return level.name not in self._finished_names
        index = self._store.levels.index(level)
        self.warnings.append(f"state {index} failed ({outcome.error}); the same command tries it again")
        self._report_progress(self.warnings[-1])
        return False

    def _record_output(self, level: TowerLevel, output: SweepOutput) -> None:
        """Register `output` as the checkpoint of `level`, and write its archive if the worker has not.

        Progress is reported for a final record, and otherwise at most every `_PROGRESS_INTERVAL_SECONDS`.
        """
        problem, record, path = self._problem, output.record, self._store.get_path(level, self._goal.chi)
        if output.archive is not None:
            replace_file(path, output.archive)
        self._saved[level.name] = _SavedState(record, path)
        if record.is_final:
            self._finished_names.add(level.name)
        if record.is_final or time.monotonic() >= self._last_report_time + _PROGRESS_INTERVAL_SECONDS:
            last = record.history[-1]
            sweep = "" if record.is_final else f", sweep {len(record.history) - 1}"
            self._report_progress(
                f"state {self._store.levels.index(level)}{sweep}: "
                f"E = {format_energy(problem.to_model_energy(last.energy), problem.unit, 7)}, "
                f"variance {last.variance * problem.unit**2:.1e}, chi {last.chi}"
            )

    def _build_state(self, index: int, saved: _SavedState) -> TowerState:
        """Return the state of level `index` in the model's units.

        `saved` is the final checkpoint of that level or of its mirror image.
        """
        record, problem, level = saved.record, self._problem, self._store.levels[index]
        assert record.entropy is not None
        assert record.leakage is not None
        sign = 1 if self._get_computed_level(index) == level else -1
        converted = record.rescale_energies(sign * problem.unit, problem.centre)
        return TowerState(
            n=index,
            history=converted.history,
            entropy=record.entropy,
            leakage=record.leakage,
            status=self._classify_record(record),
            shift=problem.to_model_energy(level.shift),
            fsa_variance=converted.start_variance if self._shift_source == "fsa" else None,
            path=saved.path,
            mirror=None if sign == 1 else self._mirror,
            reduced_energy=sign * record.history[-1].energy,
            is_added=level.is_added,
        )

    def _classify_record(self, record: CheckpointRecord) -> StateStatus:
        """Return the status of the final `record`: "converged", "stalled", "unfinished" or "unresolved".

        It is "unresolved" if the variance has converged but the overlap drifts, or if the state is a
        truncated one at the centre of a symmetric spectrum. That level is degenerate, and truncated sweeps
        lose weight to its other states.
        """
        status, last = get_termination_status(record.history, self._goal), record.history[-1]
        if status != "converged":
            return status or "unfinished"
        is_zero_mode = self._setup.mirror is not None and last.energy**2 <= last.variance
        is_truncated = not self._goal.is_exact and last.variance > DYNAMICS_ZERO_TOLERANCE
        if (is_zero_mode and is_truncated) or find_overlap_drift(record.history):
            return "unresolved"
        return status

    def _report_estimate(self, pending_count: int) -> None:
        """Report the estimated memory and time of `pending_count` states."""
        setup = self._setup
        job_count = min(self._resources.count_concurrent_jobs(setup), pending_count)
        total_seconds = _SWEEPS_PER_STATE * setup.sweep_seconds * math.ceil(pending_count / job_count)
        self._report_progress(
            f"{pending_count} to compute, {len(self._finished_names)} already done; "
            f"{job_count} at a time, each in up to {setup.state_bytes / 1e9:.2f} GB. "
            f"A sweep at chi {setup.goal.chi} takes about {_format_duration(setup.sweep_seconds)}, "
            f"and the run about {_format_duration(total_seconds)} if all states need it"
        )

    def _report_progress(self, message: str) -> None:
        self._last_report_time = time.monotonic()
        if self._progress is not None:
            self._progress(len(self._finished_names), self._computed_level_count, message)


def _format_duration(seconds: float) -> str:
    """Return `seconds` rounded to whole hours, minutes or seconds, with the unit."""
    if seconds > 7200:
        return f"{round(seconds / 3600)} h"
    if seconds > 120:
        return f"{round(seconds / 60)} min"
    return f"{max(1, round(seconds))} s"
