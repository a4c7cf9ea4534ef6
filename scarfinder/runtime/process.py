"""A child Python process that runs one call at a time and can be killed at any moment.

Every job runs in such a child, locally or under a cluster worker. This gives the job one BLAS thread and a
timeout, and confines a crash to the job that caused it. The child is a fresh interpreter, not a fork or a
`multiprocessing` spawn, so it is safe beside threads and needs no `__main__` guard. Pickle is used only on
the private pipes between parent and child.
"""

import contextlib
import gc
import importlib
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import IO, Any, Self

from scarfinder.errors import InputError

_THREAD_COUNT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_PARENT_POLL_SECONDS = 0.2
_HEADER_BYTES = 8  # the length prefix of a message

_thread_state = threading.local()  # its `process` is the child that `call_in_child` uses in this thread


class ErrorKind(Enum):
    """Why a job has no value."""

    EXCEPTION = auto()
    CRASH = auto()
    TIMEOUT = auto()  # the job's own time limit expired
    DEADLINE = auto()  # the caller's deadline passed before the job finished


@dataclass(frozen=True)
class JobError:
    """The failure of one job. `str` gives its `message`."""

    kind: ErrorKind
    message: str

    @classmethod
    def from_exception(cls, exception: BaseException) -> Self:
        return cls(ErrorKind.EXCEPTION, f"{type(exception).__name__}: {exception}")

    @property
    def is_timeout(self) -> bool:
        """Whether the job was stopped by its timeout or by a deadline."""
        return self.kind in (ErrorKind.TIMEOUT, ErrorKind.DEADLINE)

    def __str__(self) -> str:
        return self.message


type Reply = tuple[Any, JobError | None]  # (value, error)


class WorkersLostError(InputError):
    """No further job can run. Unlike the failure of one job, this ends the run."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; finished jobs are saved, and the same command resumes")


class WorkerProcess:
    """The parent's handle to one child. One thread may use `call`; any thread may use `kill`."""

    def __init__(self, preload: Sequence[str] = ()) -> None:
        """Start the child, which imports the modules named in `preload` before its first call."""
        environment = os.environ | dict.fromkeys(_THREAD_COUNT_VARIABLES, "1")
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        # Set iteration order must not differ between workers, or results would depend on which ran a job.
        environment["PYTHONHASHSEED"] = "0"
        program = f"from {__name__} import serve_requests; serve_requests({os.getpid()})"
        self._is_killed = False
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", program, *preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Ctrl-C reaches only the parent, which then stops its children.
            process_group=0 if os.name == "posix" else None,
        )

    @property
    def id(self) -> int:
        return self._child.pid

    @property
    def is_alive(self) -> bool:
        return not self._is_killed and self._child.poll() is None

    def call(self, request: bytes, timeout: float | None) -> Reply:
        """Run `request`, a pickled `(function, args)`, in the child, and return (value, error).

        The child is killed after `timeout` seconds, not counting the imports that unpickling triggers. None
        means no limit. An exception, a crash or a timeout is returned as the error. After the last two, the
        child is closed.
        """
        assert self._child.stdin
        assert self._child.stdout
        timer = None
        try:
            _send_message(self._child.stdin, request)
            _receive_message(self._child.stdout)  # the child has unpickled the request
            if timeout is not None:
                timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), self.kill)
                timer.daemon = True
                timer.start()
            return pickle.loads(_receive_message(self._child.stdout))
        except EOFError, OSError:
            has_timed_out = self._is_killed and timer is not None
            self.close()
            if has_timed_out:
                return None, JobError(ErrorKind.TIMEOUT, f"timed out after {timeout:.3g} s")
            message = f"the worker crashed (exit status {self._child.returncode})"
            return None, JobError(ErrorKind.CRASH, message)
        finally:
            if timer is not None:
                timer.cancel()

    def kill(self) -> None:
        self._is_killed = True
        self._child.kill()

    def close(self) -> None:
        """Kill the child, wait for it to exit, and close its pipes."""
        self.kill()
        self._child.wait()
        for pipe in (self._child.stdin, self._child.stdout):
            if pipe is not None:
                with contextlib.suppress(OSError):
                    pipe.close()

    def __del__(self) -> None:
        if hasattr(self, "_child"):
            self.close()


def call_in_child(request: bytes, timeout: float | None) -> Reply:
    """Run `request` in the calling thread's own child process, which lives as long as the thread.

    This is the function that executors and Dask workers are given. See `WorkerProcess.call`.
    """
    process = getattr(_thread_state, "process", None)
    if process is None or not process.is_alive:
        process = _thread_state.process = WorkerProcess()
    return process.call(request, timeout)


def limit_timeout(timeout: float | None, deadline: float) -> float | None:
    """Return `timeout` in seconds, shortened so that it expires by `deadline`, a `time.monotonic` value.

    A remote job cannot be killed from this process, so its timeout must include the deadline. None means
    no limit.
    """
    seconds = min(math.inf if timeout is None else timeout, deadline - time.monotonic())
    return seconds if seconds < math.inf else None


@contextlib.contextmanager
def pause_garbage_collection() -> Iterator[None]:
    """Disable the cyclic garbage collector, which takes a fifth of the time of large imports."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def serve_requests(parent_id: int) -> None:
    """Run the child's main loop: import the modules in `sys.argv`, then answer requests on standard input."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a job that prints must not corrupt the replies
    threading.Thread(target=_wait_for_parent_and_exit, args=(parent_id,), daemon=True).start()
    with pause_garbage_collection():
        for module_name in sys.argv[1:]:
            importlib.import_module(module_name)
        gc.freeze()  # later collections skip the imported objects
    with contextlib.suppress(EOFError, OSError):
        while True:
            _handle_request(_receive_message(requests), replies)
    os._exit(0)


def _handle_request(request: bytes, replies: IO[bytes]) -> None:
    """Run the pickled call `request`, and write two messages to `replies`.

    The first is empty, and is sent once `request` is unpickled. The second is the pickled `Reply`.
    """
    try:
        try:
            function, args = pickle.loads(request)
        finally:
            _send_message(replies, b"")  # imports are done, so the parent may start the timeout
        reply = pickle.dumps((function(*args), None))
    except Exception as exception:
        reply = pickle.dumps((None, JobError.from_exception(exception)))
    _send_message(replies, reply)


def _wait_for_parent_and_exit(parent_id: int) -> None:
    """End this process as soon as its parent has exited, even during a job.

    The pipe cannot be watched instead: on Windows, a thread that waits on standard input blocks the import
    of NumPy (numpy/numpy#24290).
    """
    if sys.platform == "win32":
        import _winapi

        parent = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent_id)
        _winapi.WaitForSingleObject(parent, _winapi.INFINITE)
    else:
        initial_parent_id = os.getppid()  # an orphan is given another parent
        while os.getppid() == initial_parent_id:
            time.sleep(_PARENT_POLL_SECONDS)
    os._exit(0)


def _send_message(pipe: IO[bytes], message: bytes) -> None:
    """Write `message` to `pipe` with a length prefix, and flush it."""
    pipe.write(len(message).to_bytes(_HEADER_BYTES, "little") + message)
    pipe.flush()


def _receive_message(pipe: IO[bytes]) -> bytes:
    """Read one length-prefixed message. Raise EOFError if the pipe closes first."""
    header = pipe.read(_HEADER_BYTES)
    size = int.from_bytes(header, "little")
    message = pipe.read(size)
    if len(header) < _HEADER_BYTES or len(message) < size:
        raise EOFError
    return message
