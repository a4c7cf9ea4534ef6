"""Weighted fair scheduling of multi-step tasks and one stream of independent jobs.

A task is a generator that yields a job and is sent that job's outcome, so a procedure of several steps
reads from top to bottom. Each task belongs to a named queue, and the stream is a queue too. A free worker
goes to the queue with the least load: its charged time divided by its weight. No queue can therefore
starve another, and the first task of one queue runs before the second of any. Within a queue, the task of
the lowest rank runs first.
"""

import heapq
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import override

from scarfinder.runtime.jobs import Job, JobHandle, JobRunner, OrderedJobStream, Outcome
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.workers import Workers

type Task[T = None] = Generator[Job, Outcome, T]

STREAM_QUEUE = "stream"

_DISPATCH_CHARGE_SECONDS = 0.02  # for each job, so that a batch of free workers is shared among the queues
_PRIOR_JOB_SECONDS = 0.7  # the estimated cost of a queue's first job
_CREDIT_DISCOUNT = 0.97  # less than 1, so that the weights still order the queues that have credit
_MAX_STREAM_GRACE_SECONDS = 2.0
_DETERMINISTIC_TASK_COUNT = 8  # running at once; the number of workers must not change the results


@dataclass(order=True)
class _QueuedTask:
    """A task with its next `job`, which is None until the task's generator is first advanced."""

    rank: float
    sequence_number: int
    queue: str = field(compare=False)
    generator: Task = field(compare=False)
    estimated_seconds: float = field(compare=False)
    job: Job | None = field(compare=False, default=None)


# An outcome, with the task that waits for it, or with None if its job came from the stream.
type _Delivery = tuple[_QueuedTask | None, Outcome]


class Scheduler(ABC):
    """The task queues, and the delivery of outcomes. Subclasses decide which job runs next.

    Attributes:
        failure_counts: The number of failed jobs for each text "job kind: error". Timeouts are not counted.
    """

    def __init__(
        self,
        workers: Workers,
        journal: Journal | None,
        deadline: float,
        weights: Mapping[str, float] | None = None,
        credit_seconds: Mapping[str, float] | None = None,
    ) -> None:
        """Create a scheduler with empty queues.

        Args:
            workers: The pool that runs the jobs.
            journal: The checkpoint of their values, or None.
            deadline: The `time.monotonic` value from which every job fails with `DEADLINE_ERROR`.
            weights: The share of the workers for each queue, by default 1.
            credit_seconds: For each queue, the initial time that is almost free of charge, by default 0.
        """
        self.failure_counts: Counter[str] = Counter()
        self._workers = workers
        self._journal = journal
        self._deadline = deadline
        self._weights = weights or {}
        self._credit_seconds = credit_seconds or {}
        self._queues: dict[str, list[_QueuedTask]] = defaultdict(list)  # heaps
        self._running: dict[JobHandle, _QueuedTask | None] = {}  # in the order of dispatch
        self._sequence_numbers = itertools.count()
        self._charged_seconds: dict[str, float] = defaultdict(float)
        self._job_counts: Counter[str] = Counter()

    def add_task(
        self, task: Task, rank: float = 0, queue: str = "tasks", estimated_seconds: float = 0.0
    ) -> None:
        """Add `task` to `queue`, in which the lowest `rank` runs first.

        `estimated_seconds` is the expected cost of each of its jobs. `TimedScheduler` includes it in the
        queue's load, which delays an expensive task.
        """
        queued = _QueuedTask(rank, next(self._sequence_numbers), queue, task, estimated_seconds)
        heapq.heappush(self._queues[queue], queued)

    def run(
        self,
        stream: Iterable[Job] = (),
        handle_stream_outcome: Callable[[Outcome], None] = lambda outcome: None,
        stream_deadline: float = math.inf,
    ) -> None:
        """Run until the stream has ended and every task has finished.

        Args:
            stream: Independent jobs, read lazily. It may be infinite.
            handle_stream_outcome: Called with the outcome of each of them. It may add tasks.
            stream_deadline: The `time.monotonic` value at which the stream ends.
        """
        with JobRunner(self._workers, self._journal) as runner:
            for task, outcome in self._execute_jobs(runner, stream, min(stream_deadline, self._deadline)):
                if outcome.error and not outcome.error.is_timeout:
                    self.failure_counts[f"{outcome.job.kind}: {outcome.error}"] += 1
                if task is not None:
                    self._resume_task(task, outcome)
                elif not outcome.has_missed_deadline:
                    handle_stream_outcome(outcome)

    @abstractmethod
    def _execute_jobs(
        self, runner: JobRunner, stream: Iterable[Job], stream_deadline: float
    ) -> Iterator[_Delivery]:
        """Dispatch jobs to `runner` and yield their outcomes, until no work is left."""

    @abstractmethod
    def _compute_load(self, queue: str) -> float:
        """Return the charged time of `queue`, including the estimated cost of its next job, per weight."""

    def _select_next_queue(self, include_stream: bool) -> str | None:
        """Return the queue of least load among those with waiting tasks, or None if there is none.

        With `include_stream`, `STREAM_QUEUE` is a candidate too.
        """
        queues = [queue for queue, tasks in self._queues.items() if tasks]
        if include_stream:
            queues.append(STREAM_QUEUE)
        return min(queues, key=self._compute_load, default=None)

    def _dispatch_task(self, runner: JobRunner, queue: str) -> None:
        """Pop the first task of `queue`, and submit its next job to `runner`, if it yields one."""
        task = heapq.heappop(self._queues[queue])
        job = task.job or next(task.generator, None)
        if job is not None:
            self._add_dispatch_charge(queue)
            self._running[runner.submit(job, self._deadline)] = task

    def _add_dispatch_charge(self, queue: str) -> None:
        """Count one dispatched job for `queue`, and charge it a fixed time."""
        self._charged_seconds[queue] += _DISPATCH_CHARGE_SECONDS
        self._job_counts[queue] += 1

    def _resume_task(self, task: _QueuedTask, outcome: Outcome) -> None:
        """Send `outcome` to `task`, and queue the task again if it yields another job."""
        try:
            task.job = task.generator.send(outcome)
        except StopIteration:
            return
        heapq.heappush(self._queues[task.queue], task)


class TimedScheduler(Scheduler):
    """Charges each queue the measured time of its jobs, and delivers outcomes as they arrive."""

    @override
    def _execute_jobs(
        self, runner: JobRunner, stream: Iterable[Job], stream_deadline: float
    ) -> Iterator[_Delivery]:
        """Keep the workers of `runner` busy, and yield each (task, outcome) as its job finishes.

        The task is None for a job of `stream`. None of those starts after `stream_deadline`, and any still
        running is killed at most 2 s later.
        """
        # A killed worker must import the package again, so the stream's last jobs get some time to finish.
        kill_time = stream_deadline
        if stream_deadline < self._deadline:
            kill_time += min(_MAX_STREAM_GRACE_SECONDS, (self._deadline - stream_deadline) / 4)
        stream_jobs = iter(stream)
        has_stream_jobs = True
        last_charge_time = time.monotonic()
        while True:
            now, worker_count = time.monotonic(), self._workers.count
            for task in itertools.islice(self._running.values(), worker_count):
                self._charged_seconds[task.queue if task else STREAM_QUEUE] += now - last_charge_time
            last_charge_time = now
            # There are a few more jobs than workers, so that none idles while this process stores a result.
            while len(self._running) <= worker_count + worker_count // 4:
                queue = self._select_next_queue(include_stream=has_stream_jobs and now < stream_deadline)
                if queue is None:
                    break
                if queue != STREAM_QUEUE:
                    self._dispatch_task(runner, queue)
                elif (job := next(stream_jobs, None)) is not None:
                    self._add_dispatch_charge(STREAM_QUEUE)
                    self._running[runner.submit(job, kill_time)] = None
                else:
                    has_stream_jobs = False
            if not self._running:
                return
            runner.wait()
            finished = [(handle, handle.outcome) for handle in self._running if handle.outcome is not None]
            for handle, outcome in finished:
                yield self._running.pop(handle), outcome

    @override
    def _compute_load(self, queue: str) -> float:
        """Return the charged seconds of `queue`, plus its next job's cost, less credit, per weight."""
        # Without the cost of the next job, every queue would run one job before the stream's second.
        charged_seconds = self._charged_seconds[queue]
        next_job_seconds = (charged_seconds + _PRIOR_JOB_SECONDS) / (self._job_counts[queue] + 1)
        if tasks := self._queues.get(queue):
            next_job_seconds = max(next_job_seconds, tasks[0].estimated_seconds)
        total_seconds = charged_seconds + next_job_seconds
        discount = _CREDIT_DISCOUNT * min(total_seconds, self._credit_seconds.get(queue, 0.0))
        return (total_seconds - discount) / self._weights.get(queue, 1.0)


class DeterministicScheduler(Scheduler):
    """Makes no decision from a measured time, so the order of outcomes is the same on every machine.

    Each job is charged equally. Outcomes are delivered in the order of dispatch, alternating between the
    oldest job of a task and the oldest job of the stream.
    """

    @override
    def _execute_jobs(
        self, runner: JobRunner, stream: Iterable[Job], stream_deadline: float
    ) -> Iterator[_Delivery]:
        """Run up to 8 tasks at once on `runner`, and yield each (task, outcome) in a reproducible order.

        The task is None for a job of `stream`, which ends at `stream_deadline`.
        """
        ordered_stream = OrderedJobStream(runner, stream, stream_deadline)
        while True:
            while len(self._running) < _DETERMINISTIC_TASK_COUNT and (
                queue := self._select_next_queue(include_stream=False)
            ):
                self._dispatch_task(runner, queue)
            if self._running:
                oldest = next(iter(self._running))
                task_outcome = ordered_stream.wait_for_outcome(oldest)
                yield self._running.pop(oldest), task_outcome
            if (stream_outcome := ordered_stream.read_outcome()) is not None:
                yield None, stream_outcome
            elif not self._running and not any(self._queues.values()):
                return

    @override
    def _compute_load(self, queue: str) -> float:
        """Return the fixed charges for the jobs of `queue`, including its next one, divided by its weight."""
        return (self._charged_seconds[queue] + _DISPATCH_CHARGE_SECONDS) / self._weights.get(queue, 1.0)
