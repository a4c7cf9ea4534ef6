"""Job functions for the runtime tests. Workers import this module, so it has no heavy imports."""

import os
import signal
import time
from pathlib import Path


def compute_square(number):
    print("jobs may print")
    return number * number


def raise_error():
    raise ZeroDivisionError("sample error")


def kill_current_process():
    os.kill(os.getpid(), signal.SIGKILL)


def wait_for_file(path):
    while not Path(path).exists():
        time.sleep(0.005)
    return "waited"


def create_file(path):
    Path(path).touch()
    return "created"


def write_pid_and_hang(pid_file):
    Path(f"{pid_file}.part").write_text(str(os.getpid()))
    os.replace(f"{pid_file}.part", pid_file)
    time.sleep(600)


def get_identity(value):
    return id(value), value


def count_blas_threads():
    import numpy  # noqa: F401  (loads the BLAS whose threads are counted)
    from threadpoolctl import threadpool_info

    return [library["num_threads"] for library in threadpool_info()]
