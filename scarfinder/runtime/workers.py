"""Worker pools: local processes, a Dask cluster, or a `concurrent.futures.Executor`."""

import heapq
import itertools
import os
import threading
from collections.abc import Sequence
from concurrent.futures import Executor, Future, InterpreterPoolExecutor
from typing import TYPE_CHECKING, Self

from scarfinder.errors import InputError
from scarfinder.runtime.process import (
    JobError,
    Reply,
    WorkerProcess,
    WorkersLostError,
    call_in_child,
    limit_timeout,
)

if TYPE_CHECKING:
    from scarfinder.runtime.cluster import DaskPool

MAX_WORKERS = 1024


def count_available_cores() -> int:
    """Return the number of cores that this process may use, which a batch system may restrict."""
    return os.process_cpu_count() or 1


class Workers:
    """A pool of workers for `JobRunner`. Use it as a context manager."""

    def __init__(
        self,
        count: int | None = None,
        scheduler: str | None = None,
        executor: Executor | None = None,
        *,
        preload: Sequence[str] = (),
    ) -> None:
        """Open the pool.

        Args:
            count: The number of local processes, by default one per core. With `executor`, the number of
                jobs that it can run at once.
            scheduler: The address of a Dask scheduler, whose workers are used instead of local processes.
            executor: An executor to use instead of local processes. It stays open after `close`.
            preload: Modules for local workers to import. If any are given, the processes start
                immediately, and otherwise with their first job.
        """
        if count is not None and not 1 <= count <= MAX_WORKERS:
            raise InputError(f"the number of workers must be from 1 to {MAX_WORKERS}, not {count}")
        if scheduler is not None and executor is not None:
            raise InputError("give a scheduler or an executor, not both")
        if isinstance(executor, InterpreterPoolExecutor):
            raise InputError(
                "InterpreterPoolExecutor is not supported, since a subinterpreter cannot run the daemon "
                "thread that enforces a job's timeout; use ThreadPoolExecutor instead",
                place="executor",
            )
        self._pool: _LocalPool | _ExecutorPool | DaskPool
        if scheduler is not None:
            from scarfinder.runtime import cluster  # imported late, since it loads asyncio

            self._pool = cluster.DaskPool(scheduler)
        elif executor is not None:
            count = count or getattr(executor, "_max_workers", None) or count_available_cores()
            self._pool = _ExecutorPool(executor, count)
        else:
            self._pool = _LocalPool(count or count_available_cores(), preload)

    @property
    def count(self) -> int:
        """The number of jobs that can run at once. On a Dask cluster it changes as workers join or leave."""
        return self._pool.count

    @property
    def process_ids(self) -> list[int]:
        """The ids of the live local worker processes, idle ones included. Empty for Dask or an executor."""
        return self._pool.process_ids if isinstance(self._pool, _LocalPool) else []

    def submit(self, request: bytes, timeout: float | None, deadline: float, priority: int) -> Future[Reply]:
        """Queue a call, and return the future of its (value, error).

        Args:
            request: A pickled `(function, args)`.
            timeout: The time limit of the call in seconds, or None.
            deadline: The `time.monotonic` value by which a remote call must stop by itself.
            priority: Of the waiting calls, those of the highest priority start first.
        """
        return self._pool.submit(request, timeout, deadline, priority)

    def cancel(self, future: Future[Reply]) -> None:
        """Drop the call of `future` if it is waiting, and kill it if it is running locally."""
        self._pool.cancel(future)

    def close(self) -> None:
        """Kill the local processes, or disconnect from Dask. An executor stays open."""
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _LocalPool:
    """Child processes, each fed from a shared priority queue by a thread of its own.

    Of several idle children, the one that finished last takes the next job, since its caches are the most
    likely to be warm.
    """

    def __init__(self, count: int, preload: Sequence[str]) -> None:
        self.count = count
        self._preload = preload
        # A heap of (-priority, sequence number, future, request, timeout).
        self._pending_calls: list[tuple[int, int, Future[Reply], bytes, float | None]] = []
        self._sequence_numbers = itertools.count()
        self._condition = threading.Condition()
        self._idle_indices = list(range(count))
        self._running: dict[Future[Reply], WorkerProcess] = {}
        self._processes: list[WorkerProcess | None] = [None] * count
        self._is_closed = False
        self._threads = [
            threading.Thread(target=self._run_worker, args=(index,), daemon=True) for index in range(count)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def process_ids(self) -> list[int]:
        return [process.id for process in self._processes if process is not None and process.is_alive]

    def submit(self, request: bytes, timeout: float | None, deadline: float, priority: int) -> Future[Reply]:
        """Queue `request` by `priority`. `deadline` is unused, since `cancel` can kill a local call."""
        if self._is_closed:
            raise RuntimeError("cannot submit a job to a closed worker pool")
        future: Future[Reply] = Future()
        with self._condition:
            heapq.heappush(
                self._pending_calls, (-priority, next(self._sequence_numbers), future, request, timeout)
            )
            self._condition.notify_all()
        return future

    def cancel(self, future: Future[Reply]) -> None:
        """Cancel `future` if it is waiting, or kill its process if it is running."""
        with self._condition:
            if not future.cancel() and future in self._running:
                self._running[future].kill()

    def close(self) -> None:
        """Kill the running calls, and wait until every thread has closed its process."""
        with self._condition:
            self._is_closed = True
            for process in self._running.values():
                process.kill()
            self._condition.notify_all()
        for thread in self._threads:
            thread.join()

    def _start_process(self, index: int) -> WorkerProcess:
        """Start a new child process for worker number `index`, and return it."""
        process = self._processes[index] = WorkerProcess(self._preload)
        return process

    def _run_worker(self, index: int) -> None:
        """Pass pending calls to child number `index` until the pool closes, restarting it when it dies."""

        def should_wake() -> bool:
            return self._is_closed or (bool(self._pending_calls) and self._idle_indices[-1] == index)

        process = self._start_process(index) if self._preload else None
        while True:
            try:
                with self._condition:
                    self._condition.wait_for(should_wake)
                    if self._is_closed:
                        break
                    *_, future, request, timeout = heapq.heappop(self._pending_calls)
                    if not future.set_running_or_notify_cancel():
                        continue
                    self._idle_indices.pop()
                    self._condition.notify_all()
                    if process is None or not process.is_alive:
                        process = self._start_process(index)
                    self._running[future] = process
                reply = process.call(request, timeout)
            except Exception as exception:
                reply = None, JobError.from_exception(exception)
            with self._condition:
                self._running.pop(future, None)
                self._idle_indices.append(index)
            future.set_result(reply)
        if process is not None:
            process.close()


class _ExecutorPool:
    """An executor that belongs to the caller. It has no priorities, and a running call cannot be killed."""

    def __init__(self, executor: Executor, count: int) -> None:
        self._executor = executor
        self.count = count

    def submit(self, request: bytes, timeout: float | None, deadline: float, priority: int) -> Future[Reply]:
        """Submit `request`, with `timeout` shortened to end by `deadline`. `priority` is ignored.

        Raises:
            WorkersLostError: If the executor rejects the call.
        """
        try:
            return self._executor.submit(call_in_child, request, limit_timeout(timeout, deadline))
        except Exception as exception:
            cause = f"the executor accepts no more jobs ({JobError.from_exception(exception)})"
            raise WorkersLostError(cause) from exception

    def cancel(self, future: Future[Reply]) -> None:
        future.cancel()

    def close(self) -> None:
        """Leave the executor open for its owner."""
