"""Time `discover`, with its default options, on models with a planted state of large bond dimension.

    python benchmarks/planted.py [--kinds dense3 so7] [--seeds 10] [--bond 8] [--workers 1]

Each seed generates a new model, and seeds the search, which is given the model alone. The time runs until an
entry is stored whose bulk is the planted one.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from scarfinder import discover

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.planted_large_chi import KINDS, is_planted

MIXED = "mixed"  # cycles through the kinds, so that ten seeds use the first ten


class _PlantedStateFound(Exception):
    """Raised by the progress callback to end the search."""


def measure_discovery_seconds(kind: str, chi: int, seed: int, workers: int | None) -> float | None:
    """Return the wall time until the planted state is stored, or None if `discover` ends without it."""
    data, planted = KINDS[kind](np.random.default_rng([seed, chi]), chi)
    start_time, elapsed_times = time.monotonic(), []

    def handle_progress(progress) -> None:
        if progress.filed and is_planted(progress.filed.load_claim(), planted):
            elapsed_times.append(time.monotonic() - start_time)
            raise _PlantedStateFound

    with tempfile.TemporaryDirectory() as output_directory:
        try:
            result = discover(
                data, seed=seed, workers=workers, out=output_directory, progress=handle_progress
            )
        except _PlantedStateFound:
            return elapsed_times[0]
        for reason in [candidate.reason for candidate in result.candidates] + result.searched[0]["failures"]:
            print(f"    {reason}")
    return None


def get_cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=[MIXED, *KINDS], default=[MIXED])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--bond", type=int, default=8)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for name in options.kinds:
        durations = []
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            kind = list(KINDS)[seed % len(KINDS)] if name == MIXED else name
            cpu_start = get_cpu_seconds()
            seconds = measure_discovery_seconds(kind, options.bond, seed, options.workers)
            outcome = "not stored"
            if seconds is not None:
                durations.append(seconds)
                outcome = f"stored after {seconds:.1f} s"
            print(
                f"{kind:14} seed {seed:<3} {outcome} ({get_cpu_seconds() - cpu_start:.0f} CPU s)", flush=True
            )
        median = f", median {np.median(durations):.1f} s" if durations else ""
        print(f"{name}: {len(durations)} of {options.seeds}{median}", flush=True)


if __name__ == "__main__":
    main()
