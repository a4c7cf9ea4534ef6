"""A Dask cluster as a pool of workers.

Dask's blocking calls never return if the scheduler stops responding. The client therefore runs on a
separate event loop, where every wait also ends when the scheduler is found to be lost.
"""

import asyncio
import contextlib
import threading
from concurrent.futures import Future

from scarfinder.errors import InputError
from scarfinder.runtime.process import Reply, WorkersLostError, call_in_child, limit_timeout

_CONNECT_TIMEOUT_SECONDS = 10.0
_POLL_SECONDS = 2.0  # between updates of the worker count, which a batch system may change
_RESPONSE_TIMEOUT_SECONDS = 45.0  # a busy scheduler responds well within this
_CLOSE_TIMEOUT_SECONDS = 2.0


class DaskPool:
    """The workers of the Dask scheduler at `address`, with the interface of `Workers`."""

    def __init__(self, address: str) -> None:
        self.count = 1
        self._address = address
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        try:
            asyncio.run_coroutine_threadsafe(self._connect_client(), self._loop).result()
        except InputError:
            self._loop.call_soon_threadsafe(self._loop.stop)
            raise

    def submit(self, request: bytes, timeout: float | None, deadline: float, priority: int) -> Future[Reply]:
        """Start the pickled call `request` on the cluster. See `Workers.submit`."""
        call = self._call_remotely(request, limit_timeout(timeout, deadline), priority)
        return asyncio.run_coroutine_threadsafe(call, self._loop)

    def cancel(self, future: Future[Reply]) -> None:
        """Stop waiting for the call of `future`. If it has started, it runs until it ends or times out."""
        future.cancel()

    def close(self) -> None:
        """Disconnect the client and stop its event loop. The cluster keeps running."""
        with contextlib.suppress(TimeoutError, OSError):
            asyncio.run_coroutine_threadsafe(self._disconnect_client(), self._loop).result(
                _CLOSE_TIMEOUT_SECONDS
            )
        self._client.status = "closed"  # otherwise Dask retries, and blocks, when Python exits
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _connect_client(self) -> None:
        """Connect the client and start the monitor. Raise InputError if the scheduler cannot be reached."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError("a scheduler needs Dask: pip install distributed") from None
        try:
            self._client = await Client(
                self._address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False, asynchronous=True
            )
            await self._update_worker_count()
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {self._address}: {error}") from None
        self._monitor = asyncio.create_task(self._poll_scheduler())

    async def _update_worker_count(self) -> None:
        """Set `count` to the total number of worker threads, or to 1 while there are none."""
        thread_counts = await asyncio.wait_for(self._client.nthreads(), _RESPONSE_TIMEOUT_SECONDS)
        self.count = max(1, sum(thread_counts.values()))

    async def _poll_scheduler(self) -> None:
        """Keep `count` up to date, and return when the scheduler is lost."""
        with contextlib.suppress(OSError):
            while self._client.status == "running":
                await self._update_worker_count()
                await asyncio.sleep(_POLL_SECONDS)

    def _check_connection(self) -> None:
        """Raise WorkersLostError if the scheduler is already known to be lost."""
        if self._monitor.done() or self._client.status != "running":
            raise self._create_lost_error()

    async def _check_scheduler_responds(self) -> None:
        """Send the scheduler a request, and raise WorkersLostError if it does not respond.

        A call can fail on the scheduler's death before the client or the monitor has noticed it.
        """
        self._check_connection()
        request = asyncio.ensure_future(self._update_worker_count())
        await asyncio.wait([request, self._monitor], return_when=asyncio.FIRST_COMPLETED)
        if request.cancel() or request.exception():
            raise self._create_lost_error()

    def _create_lost_error(self) -> WorkersLostError:
        return WorkersLostError(f"the Dask scheduler at {self._address} was lost")

    async def _call_remotely(self, request: bytes, timeout: float | None, priority: int) -> Reply:
        """Run the pickled call `request` on a Dask worker, and return its reply.

        Raises:
            WorkersLostError: If the scheduler is lost before the reply arrives.
        """
        self._check_connection()
        job = self._client.submit(call_in_child, request, timeout, pure=False, priority=priority)
        reply = asyncio.ensure_future(job)
        try:
            await asyncio.wait([reply, self._monitor], return_when=asyncio.FIRST_COMPLETED)
            if not reply.done() or reply.cancelled() or reply.exception():
                await self._check_scheduler_responds()
            return reply.result()
        finally:
            reply.cancel()
            job.release()

    async def _disconnect_client(self) -> None:
        self._monitor.cancel()
        await self._client.close()
