"""How a search scales: with the length, the number of starts and the number of workers; and its start-up.

Prints one line per result. The workers and the start-up are timed by the wall clock: run them on an idle
machine.
"""

import argparse
import contextlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from scarfinder.dmrgs import initial_states, start
from scarfinder.dmrgs.compiled_chain import CompiledChain
from scarfinder.dmrgs.dense_chain import DenseChain
from scarfinder.dmrgs.labelled_mps import project_on_constraint
from scarfinder.dmrgs.problem import build_sweep_problem
from scarfinder.dmrgs.solvers import FixedSourceSolver, InverseIteration
from scarfinder.dmrgs.sweeps import SweepableChain, Truncation
from scarfinder.model.io import load_model
from scarfinder.tolerances import MIN_SHIFT_INVERT_RIDGE

SCARFINDER = [sys.executable, "-m", "scarfinder"]
PXP = ["pxp", "--energy=0", "--length=20"]
SPIN_1 = ["pxp-spin1", "--energy=0", "--length=12"]


def _measure_mean_sweep_seconds(length: int) -> float:
    """Return the mean seconds of all sweeps that 30 default starts make on `length` sites."""
    seconds, sweep = [], SweepableChain.sweep

    def measure_sweep(*arguments: Any) -> None:
        start_time = time.thread_time()
        sweep(*arguments)
        seconds.append(time.thread_time() - start_time)

    with patch.object(SweepableChain, "sweep", measure_sweep):
        for index in range(30):
            start.run_start(load_model("pxp"), energy=0, length=length, index=index)
    return statistics.mean(seconds)


def _measure_filled_sweep_seconds(length: int, chi: int, recipe: str) -> float:
    """Return the median seconds of the first sweeps of `recipe` from random states that fill `chi`."""
    problem = build_sweep_problem(load_model("pxp"), length, "open")
    rng, seconds = np.random.default_rng(0), []
    for _ in range(5):
        state = project_on_constraint(
            initial_states.draw_independent_sites(problem, chi, rng), problem.automaton
        )
        is_dense = recipe == "paper"
        chain = DenseChain(problem, problem.dtype) if is_dense else CompiledChain(problem, problem.dtype, chi)
        chain.load(state, Truncation(chi))
        for _ in range(3):
            start_time = time.thread_time()
            if is_dense:
                iteration = InverseIteration(0.0, ridge=MIN_SHIFT_INVERT_RIDGE, max_direct_size=0)
                chain.sweep(FixedSourceSolver(iteration, chain.get_state().tensors, chain), Truncation(chi))
            else:
                chain.sweep(InverseIteration(0.0, repeat_count=2), Truncation(chi))
            seconds.append(time.thread_time() - start_time)
    return statistics.median(seconds)


def measure_length_scaling() -> Iterator[str]:
    """Yield the milliseconds of a sweep at L = 20, 100 and 200, for each recipe and bond dimension."""
    fixed = [("tuned", 3), ("tuned", 6), ("tuned", 10), ("paper", 10)]
    sweeps = {
        f"{recipe} at χ = {chi}": partial(_measure_filled_sweep_seconds, chi=chi, recipe=recipe)
        for recipe, chi in fixed
    }
    for name, seconds in (sweeps | {"a default campaign": _measure_mean_sweep_seconds}).items():
        short, medium, long = (1e3 * seconds(sites) for sites in (20, 100, 200))
        times = f"{short:.3g}, {medium:.3g}, {long:.3g} ms"
        yield f"{name}: {times} at L = 20, 100, 200, ratio {long / short:.1f}"


@contextlib.contextmanager
def _start_search(*options: str, **environment: str) -> Iterator[psutil.Popen]:
    """Yield the running process of `scarfinder search` with `options`, then wait for it to succeed."""
    with tempfile.TemporaryDirectory() as output_directory:
        command = [*SCARFINDER, "search", *options, f"--out={output_directory}"]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
        yield process
        if process.wait():
            raise RuntimeError(f"{command} failed")


def _measure_wall_seconds(*options: str, **environment: str) -> float:
    start_time = time.monotonic()
    with _start_search(*options, **environment):
        pass
    return time.monotonic() - start_time


def _measure_peak_memory(*options: str, **environment: str) -> str:
    """Run a search, and return the peak memory of its main process and of a worker, as text."""
    peaks: dict[int, int] = {}
    with _start_search(*options, **environment) as main:
        while main.poll() is None:
            with contextlib.suppress(psutil.Error):
                for process in (main, *main.children()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            time.sleep(0.05)
    return f"main process {peaks.pop(main.pid) / 1e6:.0f} MB, worker {max(peaks.values()) / 1e6:.0f} MB"


def measure_memory() -> Iterator[str]:
    """Yield the peak memory for many starts, for a long chain, and while the kernel compiles."""
    for starts in (1000, 10000):
        yield f"spin 1, L = 12, {starts} starts: {_measure_peak_memory(*SPIN_1, f'--starts={starts}')}"
    yield f"PXP, L = 200: {_measure_peak_memory('pxp', '--energy=0', '--length=200', '--starts=20')}"
    with tempfile.TemporaryDirectory() as empty:
        yield f"while compiling: {_measure_peak_memory(*SPIN_1, '--starts=2', NUMBA_CACHE_DIR=empty)}"


def measure_worker_scaling() -> Iterator[str]:
    """Yield the wall time of one search on one worker and on two."""
    one, two = (_measure_wall_seconds(*PXP, "--starts=2000", f"--workers={count}") for count in (1, 2))
    yield f"PXP, L = 20, 2000 starts: {one:.1f} s on one worker, {two:.1f} s on two, ratio {one / two:.2f}"


def _measure_seconds_until_output(expected_text: str, *arguments: str, **environment: str) -> float:
    """Return the seconds from the launch of `scarfinder` with `arguments` until it prints `expected_text`."""
    with tempfile.TemporaryDirectory() as directory:
        start_time = time.monotonic()
        pipes: dict = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(
            [*SCARFINDER, *arguments], cwd=directory, env=os.environ | environment, **pipes
        ) as run:
            next(line for line in run.stdout or () if expected_text in line)
            seconds = time.monotonic() - start_time
            run.send_signal(signal.SIGINT)
            run.communicate()
    return seconds


def measure_startup() -> Iterator[str]:
    """Yield the time to the first output of three commands, with an empty and a warm Numba cache."""
    help_seconds = [_measure_seconds_until_output("Commands", "--help") for _ in range(9)]
    yield f"--help: {statistics.median(help_seconds):.2f} s"
    with tempfile.TemporaryDirectory() as cache:
        command = ("discover", "pxp-spin1", "--energy=0")
        first, *later = (
            _measure_seconds_until_output("certified", *command, NUMBA_CACHE_DIR=cache) for _ in range(4)
        )
        yield f"first certificate: {first:.1f} s the very first time, then {statistics.median(later):.1f} s"
        first, *later = (
            _measure_wall_seconds(*SPIN_1, "--starts=1", NUMBA_CACHE_DIR=cache) for _ in range(4)
        )
        yield f"one start of search: {first:.1f} s the very first time, then {statistics.median(later):.1f} s"


BENCHMARKS = {
    "length": measure_length_scaling,
    "memory": measure_memory,
    "workers": measure_worker_scaling,
    "startup": measure_startup,
}


def main() -> None:
    """Run each requested part of `BENCHMARKS`, and print its lines."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    threadpool_limits(1)
    for name in parser.parse_args().parts:
        for line in BENCHMARKS[name]():
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
