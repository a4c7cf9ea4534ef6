"""The time and memory of the PXP tower on rings of 24, 60 and 80 sites. Run it on an idle machine.

Each run is the command as a user types it, in a fresh results directory. The memory is the peak of the sum
over the command and its workers. Prints one line per run.
"""

import argparse
import contextlib
import json
import math
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import psutil

FULL_TOWER_LENGTH = 24
SCAR_OPTIONS = ("--energy=-1.33", "--variance=1e-6", "--no-report")
SCAR_LIMITS = {40: (800, 8), 60: (1400, 8), 80: (1800, 20)}  # length: (chi, gigabytes)


def run_tower_command(*options: str) -> tuple[dict[str, Any], str]:
    """Run `scarfinder tower pxp` with `options`. Return its JSON, and its time and memory as text."""
    usage_before, start_time, peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic(), 0
    with tempfile.TemporaryDirectory() as directory, tempfile.TemporaryFile() as output:
        command = [sys.executable, "-m", "scarfinder", "tower", "pxp", "--json", *options]
        process = psutil.Popen(command, cwd=directory, stdout=output)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                total_bytes = sum(each.memory_info().rss for each in (process, *process.children()))
                peak_bytes = max(peak_bytes, total_bytes)
            time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(f"{command} failed")
        output.seek(0)
        data = json.load(output)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_seconds = usage.ru_utime + usage.ru_stime - usage_before.ru_utime - usage_before.ru_stime
    return data, f"{time.monotonic() - start_time:.1f} s, {cpu_seconds:.1f} CPU s, {peak_bytes / 1e9:.2f} GB"


def measure_full_tower() -> Iterator[str]:
    """Yield the cost of all states of the shortest ring, without the report and with it."""
    for flag in ("--no-report", "--report"):
        data, cost = run_tower_command(f"--length={FULL_TOWER_LENGTH}", flag)
        yield f"{flag}: {cost}, mean variance {data['mean_variance']:.1e}"


def measure_single_scar(length: int, timeout: float) -> Iterator[str]:
    """Yield the cost and the result of the scar near E = -1.33 on `length` sites, within `timeout`."""
    chi, gigabytes = SCAR_LIMITS[length]
    limits = f"--chi={chi}", f"--memory={gigabytes}", f"--time={timeout}"
    data, cost = run_tower_command(f"--length={length}", *limits, *SCAR_OPTIONS)
    for state in data["states"]:
        yield (
            f"{cost}; {state['status']} at chi {state['chi']}, E = {state['energy']:.6f}, "
            f"variance {state['variance']:.1e}, overlap {state['overlap']:.4f}"
        )
    yield f"the paper's fit for the total overlap is {math.exp(0.739 - 0.044 * length):.3f}"


def main() -> None:
    """Run the benchmark of each requested length, and print its lines."""
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [FULL_TOWER_LENGTH, *SCAR_LIMITS]
    parser.add_argument("--lengths", nargs="+", type=int, choices=choices, default=[24, 60, 80])
    parser.add_argument("--seconds", type=float, default=3600, help="the time for each long ring")
    options = parser.parse_args()
    for length in options.lengths:
        is_full = length == FULL_TOWER_LENGTH
        for line in measure_full_tower() if is_full else measure_single_scar(length, options.seconds):
            print(f"L = {length}: {line}", flush=True)


if __name__ == "__main__":
    main()
