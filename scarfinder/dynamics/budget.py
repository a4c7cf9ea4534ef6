"""Enforcement of a run's time and memory limits.

Every stage whose cost grows with the model runs in a worker process. The calling process polls the clock and
the workers' resident memory, and kills a job that exceeds either limit.
"""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from scarfinder.errors import InputError
from scarfinder.runtime.jobs import Job, JobRunner, Outcome
from scarfinder.runtime.workers import Workers

PROCESS_BYTES = 130e6  # of Python with the package's libraries
GRACE_SECONDS = 1.0  # after the time limit, for jobs that are saving their results
_SWEEP_TIME_FRACTION = 0.9  # of the time limit; the rest is for measuring and saving the states
_POLL_SECONDS = 0.02
_CGROUP_LIMIT_PATHS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TimeLimitError(Exception):
    """The time limit passed before a stage was complete. The message is a warning for the user."""

    def __init__(self, stage: str) -> None:
        super().__init__(
            f"ran out of time in {stage}, and states that were not measured are omitted; "
            "a run with a longer time limit resumes from the checkpoints"
        )


class MemoryLimitError(InputError):
    """The resident memory of the run exceeds its limit."""


class TowerBudget:
    """The time and memory that a run may use, counted from the creation of this object.

    Attributes:
        sweep_deadline: The value of `time.monotonic` at which sweeps stop and save their states.
        deadline: The value of `time.monotonic` at which unfinished jobs are killed.
        has_memory_limit: Whether the user set the memory limit.
        worker_bytes: The memory available to the workers, in bytes.
    """

    def __init__(self, time_limit: float | None, memory: float | None) -> None:
        """Start the clock. `time_limit` is in seconds, or None for no limit.

        `memory` is in gigabytes, or None for the available memory.
        """
        seconds = math.inf if time_limit is None else time_limit
        self.sweep_deadline = time.monotonic() + _SWEEP_TIME_FRACTION * seconds
        self.deadline = time.monotonic() + seconds + GRACE_SECONDS
        self.has_memory_limit = memory is not None
        self.worker_bytes = _measure_free_bytes() if memory is None else memory * 1e9 - PROCESS_BYTES
        self._initial_rss = psutil.Process().memory_info().rss

    def check_time(self, stage: str) -> None:
        """Raise TimeLimitError, naming `stage`, if the deadline has passed."""
        if time.monotonic() >= self.deadline:
            raise TimeLimitError(stage)

    def check_memory(self, stage: str, workers: Workers) -> None:
        """Raise MemoryLimitError, naming `stage`, if the run's resident memory exceeds `worker_bytes`.

        It counts the local processes of `workers` and the growth of this process. Without local workers it
        never raises.
        """
        process_ids = workers.process_ids
        used_bytes = max(0, psutil.Process().memory_info().rss - self._initial_rss)
        for process_id in process_ids:
            with contextlib.suppress(psutil.NoSuchProcess):
                used_bytes += psutil.Process(process_id).memory_info().rss
        if process_ids and used_bytes > self.worker_bytes:
            gigabytes = (self.worker_bytes + PROCESS_BYTES) / 1e9
            cause = f"{stage} needs more than the limit of {gigabytes:,.2f} GB of memory"
            raise MemoryLimitError(cause, place="memory")

    def wait_for_outcomes(self, stage: str, workers: Workers, runner: JobRunner) -> list[Outcome]:
        """Block until at least one job of `runner` has finished in time.

        The result lists the outcomes of the jobs that finished in time.

        Raises:
            TimeLimitError: The deadline passed. The message names `stage`.
            MemoryLimitError: `workers` exceeded the memory limit. The message names `stage`.
        """
        while True:
            outcomes = runner.wait(_POLL_SECONDS)
            if finished := [outcome for outcome in outcomes if not outcome.has_missed_deadline]:
                return finished
            if outcomes:
                raise TimeLimitError(stage)
            self.check_time(stage)
            self.check_memory(stage, workers)

    def run_job[T](self, stage: str, workers: Workers, function: Callable[..., T], *arguments: object) -> T:
        """Return `function(*arguments)`, computed by one of `workers` within the limits.

        `stage` is the name of the job in error messages.

        Raises:
            TimeLimitError: The job was killed at the deadline.
            InputError: `function` raised it, the job failed, or the job was killed at the memory limit.
        """
        with JobRunner(workers) as runner:
            runner.submit(Job(stage, _call_returning_input_error, (function, *arguments)), self.deadline)
            (outcome,) = self.wait_for_outcomes(stage, workers, runner)
        if outcome.error is not None:
            raise InputError(f"{stage} failed ({outcome.error}); the same command tries it again")
        value = outcome.get_value()
        if isinstance(value, InputError):
            raise value
        return value


def _call_returning_input_error[T](function: Callable[..., T], *arguments: object) -> T | InputError:
    """Return `function(*arguments)`, or the InputError that it raises.

    A worker reports a raised exception only as text, whereas a returned one keeps its type.
    """
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _measure_free_bytes() -> float:
    """Return the available memory in bytes, capped by the control group's limit, which psutil ignores."""
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMIT_PATHS:
        with contextlib.suppress(OSError, ValueError):  # no such control group, or no limit
            limits.append(int(Path(path).read_text()))
    return min(limits)
