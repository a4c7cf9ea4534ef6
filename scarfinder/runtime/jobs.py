"""Jobs, and the runner that executes them on workers with checkpoints and deadlines.

`JobRunner` is the only code that submits work to a pool. `run_jobs` uses it for an ordered stream of jobs,
and the scheduler for multi-step tasks. Every deadline is a value of `time.monotonic`.
"""

import functools
import itertools
import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Self

from scarfinder.runtime.journal import Journal
from scarfinder.runtime.process import ErrorKind, JobError, Reply, WorkersLostError
from scarfinder.runtime.workers import Workers

POLL_SECONDS = 0.2  # the longest wait before the worker count is read again
DEADLINE_ERROR = JobError(ErrorKind.DEADLINE, "the time ran out")

_UNFINISHED_JOBS_PER_WORKER = 3  # enough that a worker never waits for the caller
_BUFFERED_JOBS_PER_WORKER = 128  # bounds the memory of finished jobs that wait behind a slow one
_runner_numbers = itertools.count()


@dataclass(frozen=True)
class Job[T = Any]:
    """A call of an importable function.

    Attributes:
        key: The job's key in a journal.
        function: The function to call on a worker.
        args: Its positional arguments, which must be picklable.
        timeout: The time limit in seconds, or None.
        kind: The label under which a scheduler counts failures.
        decode: Converts the data read from a journal back to the function's result type.
    """

    key: str
    function: Callable[..., T]
    args: tuple[Any, ...] = ()
    timeout: float | None = None
    kind: str = "job"
    decode: Callable[[Any], T] = lambda data: data


@dataclass(frozen=True)
class Outcome[T = Any]:
    """The `value` of a job, or the `error` that left it None. `resumed` means that a journal supplied it."""

    job: Job[T]
    value: T | None = None
    error: JobError | None = None
    resumed: bool = False

    def get_value(self) -> T:
        """Return `value`, asserting that it is not None."""
        assert self.value is not None, self.error
        return self.value

    @property
    def has_missed_deadline(self) -> bool:
        """Whether the caller's deadline, as opposed to the job's own timeout, ended the job."""
        return self.error is not None and self.error.kind is ErrorKind.DEADLINE


class SharedArgument:
    """A wrapper for an argument that many jobs have in common, such as a model.

    It is pickled once here and unpickled once in each worker. The job's function receives the bare value.
    """

    def __init__(self, value: object) -> None:
        self._pickled = pickle.dumps(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_shared_argument, (self._pickled,)


@functools.lru_cache(maxsize=8)
def _load_shared_argument(pickled: bytes) -> object:
    """Unpickle the value of a `SharedArgument`, with a cache in each worker process."""
    return pickle.loads(pickled)


@dataclass(eq=False)
class JobHandle:
    """A submitted job. `outcome` is None until it finishes, fails or misses its `deadline`."""

    job: Job
    deadline: float
    outcome: Outcome | None = None


class JobRunner:
    """Runs jobs on `workers`, and reads and records their values in `journal` if there is one.

    A value is recorded as soon as its job ends. Errors are not recorded, so a resumed run retries those
    jobs. Runners may share workers, and the jobs of the newest runner start first. Use it as a context
    manager, which kills the unfinished jobs on exit.
    """

    def __init__(self, workers: Workers, journal: Journal | None = None) -> None:
        self.workers = workers
        self._journal = journal
        self._background_priority = 2 * next(_runner_numbers)
        self._futures: dict[JobHandle, Future[Reply]] = {}  # of the unfinished jobs
        self._new_outcomes: list[Outcome] = []
        self._fatal_error: Exception | None = None
        self._condition = threading.Condition()

    def submit(self, job: Job, deadline: float = math.inf, *, is_background: bool = False) -> JobHandle:
        """Start `job`, unless the journal has its value, and return its handle.

        At `deadline` the job is killed and fails with `DEADLINE_ERROR`. A job with `is_background` starts
        only when no other job of this runner is waiting.
        """
        handle = JobHandle(job, deadline)
        if time.monotonic() >= deadline:
            self._set_outcome(handle, Outcome(job, error=DEADLINE_ERROR))
        elif self._journal is not None and job.key in self._journal:
            self._set_outcome(handle, Outcome(job, job.decode(self._journal[job.key]), resumed=True))
        else:
            request = pickle.dumps((job.function, job.args))
            priority = self._background_priority + (0 if is_background else 1)
            future = self.workers.submit(request, job.timeout, deadline, priority)
            with self._condition:
                self._futures[handle] = future
            future.add_done_callback(functools.partial(self._handle_reply, handle))
        return handle

    def wait(self, timeout: float = POLL_SECONDS) -> list[Outcome]:
        """Return the outcomes that are new since the last call, waiting up to `timeout` seconds for one.

        Raises:
            InputError: If the workers are lost, or the journal cannot be written.
        """
        with self._condition:
            next_deadline = min((handle.deadline for handle in self._futures), default=math.inf)
            self._condition.wait_for(
                lambda: self._new_outcomes or self._fatal_error,
                min(timeout, next_deadline - time.monotonic(), threading.TIMEOUT_MAX),
            )
        self._cancel_expired_jobs(time.monotonic())
        with self._condition:
            if self._fatal_error is not None:
                raise self._fatal_error
            outcomes, self._new_outcomes = self._new_outcomes, []
        return outcomes

    def cancel(self, handle: JobHandle) -> None:
        """Kill the job of `handle` if it is unfinished. `wait` will not return an outcome for it."""
        with self._condition:
            future = self._futures.pop(handle, None)
            self._new_outcomes = [outcome for outcome in self._new_outcomes if outcome is not handle.outcome]
        if future is not None:
            self.workers.cancel(future)

    def close(self) -> None:
        """Kill all unfinished jobs."""
        self._cancel_expired_jobs(math.inf)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _set_outcome(self, handle: JobHandle, outcome: Outcome) -> None:
        """Mark `handle` as finished with `outcome`, and wake any thread in `wait`."""
        with self._condition:
            self._futures.pop(handle, None)
            handle.outcome = outcome
            self._new_outcomes.append(outcome)
            self._condition.notify_all()

    def _cancel_expired_jobs(self, cutoff_time: float) -> None:
        """Kill the unfinished jobs with a deadline up to `cutoff_time`, and give them `DEADLINE_ERROR`."""
        with self._condition:
            expired = {
                handle: future for handle, future in self._futures.items() if handle.deadline <= cutoff_time
            }
            for handle in expired:
                self._set_outcome(handle, Outcome(handle.job, error=DEADLINE_ERROR))
        # Waiting jobs are cancelled first, or a worker freed by a kill would start one of them.
        for future in sorted(expired.values(), key=lambda future: future.running()):
            self.workers.cancel(future)

    def _handle_reply(self, handle: JobHandle, future: Future[Reply]) -> None:
        """Set the outcome of `handle` from the finished `future`, or save a fatal error for `wait` to raise.

        This runs in the pool's thread, so a busy caller cannot delay the checkpoint.
        """
        with self._condition:
            if handle not in self._futures:  # it was cancelled
                return
            try:
                self._set_outcome(handle, self._record_outcome(handle, future))
            except Exception as error:  # raised again by `wait`, in the caller's thread
                self._fatal_error = error
                self._condition.notify_all()

    def _record_outcome(self, handle: JobHandle, future: Future[Reply]) -> Outcome:
        """Return the outcome of the finished `future` of `handle`, and write its value to the journal.

        A failed job is not written, and its error becomes `DEADLINE_ERROR` if its deadline has passed.
        """
        job = handle.job
        try:
            value, error = future.result()
        except WorkersLostError:
            raise
        except Exception as exception:
            value, error = None, JobError.from_exception(exception)
        if error is not None:
            return Outcome(job, error=DEADLINE_ERROR if time.monotonic() >= handle.deadline else error)
        if self._journal is not None:
            # The round trip makes a fresh value identical to a resumed one.
            value = job.decode(self._journal.record(job.key, value))
        return Outcome(job, value)


class OrderedJobStream:
    """Submits `jobs` to `runner` ahead of their consumer, and returns their outcomes in order.

    `jobs` is read lazily and may be infinite. No job is submitted after `deadline`.
    """

    def __init__(self, runner: JobRunner, jobs: Iterable[Job], deadline: float) -> None:
        self._runner = runner
        self._jobs = iter(jobs)
        self._deadline = deadline
        self._unread: deque[JobHandle] = deque()
        self._unfinished: list[JobHandle] = []

    def prefetch_jobs(self) -> None:
        """Submit further jobs, until the limit on unfinished or on unread jobs is reached."""
        worker_count = self._runner.workers.count
        self._unfinished = [handle for handle in self._unfinished if handle.outcome is None]
        while (
            len(self._unfinished) < _UNFINISHED_JOBS_PER_WORKER * worker_count
            and len(self._unread) < _BUFFERED_JOBS_PER_WORKER * worker_count
            and time.monotonic() < self._deadline
            and (job := next(self._jobs, None)) is not None
        ):
            handle = self._runner.submit(job, self._deadline, is_background=True)
            self._unread.append(handle)
            if handle.outcome is None:
                self._unfinished.append(handle)

    def wait_for_outcome(self, handle: JobHandle) -> Outcome:
        """Wait for `handle`, any job of the same runner, and return its outcome. Prefetch jobs meanwhile."""
        self._runner.wait(0)
        self.prefetch_jobs()
        while handle.outcome is None:
            self._runner.wait()
            self.prefetch_jobs()
        return handle.outcome

    def read_outcome(self) -> Outcome | None:
        """Wait for the next outcome, skipping jobs that missed the deadline. Return None at the end."""
        self.prefetch_jobs()
        while self._unread:
            outcome = self.wait_for_outcome(self._unread[0])
            self._unread.popleft()
            if not outcome.has_missed_deadline:
                return outcome
        return None


def run_jobs[T](
    jobs: Iterable[Job[T]], workers: Workers, journal: Journal | None = None, deadline: float | None = None
) -> Generator[Outcome[T]]:
    """Run `jobs` on `workers`, and yield their outcomes in the given order.

    `jobs` is read lazily and may be infinite. At `deadline`, or when the generator is closed, the
    unfinished jobs are killed and yield nothing. See `JobRunner` for the use of `journal`.
    """
    with JobRunner(workers, journal) as runner:
        stream = OrderedJobStream(runner, jobs, math.inf if deadline is None else deadline)
        while (outcome := stream.read_outcome()) is not None:
            yield outcome
