"""The time until the states that `discover` has certified, with default options, span each known state.

The search is given nothing: the claims only decide when to stop it. Claims on one model share a run. Prints a
Markdown table of wall seconds, with the CPU seconds of each whole run. A dash is a miss.

    python benchmarks/published.py                                  the published states, five seeds
    python benchmarks/published.py tests/cases/further/claims       the further ones
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from brute_force_span import BruteForceSpan, choose_length

from scarfinder import Claim, Model, Progress, discover, load_claim

PUBLISHED_CLAIMS = Path(__file__).parents[1] / "tests" / "cases" / "published" / "claims"


class _AllFound(Exception):
    """Stops the search once every claim is spanned."""


def measure_seconds_to_span(claims: dict[str, Claim], **options: Any) -> dict[str, float]:
    """Run `discover` with `options`, and return the wall seconds until each of `claims` was spanned.

    A claim that is never spanned has no item in the result.
    """
    spans = {name: BruteForceSpan(claim, choose_length(claim)) for name, claim in claims.items()}
    targets = {name: spans[name].compute_states(claim) for name, claim in claims.items()}
    seconds: dict[str, float] = {}
    start_time = time.monotonic()

    def handle_progress(progress: Progress) -> None:
        elapsed = time.monotonic() - start_time
        if not progress.filed:
            return
        for name in claims.keys() - seconds.keys():
            spans[name].add_claim(progress.filed.load_claim(), targets[name])
            if spans[name].contains_states(targets[name]):
                seconds[name] = elapsed
        if len(seconds) == len(claims):
            raise _AllFound

    model = next(iter(claims.values())).model
    with tempfile.TemporaryDirectory() as output_directory, suppress(_AllFound):
        discover(model, out=output_directory, progress=handle_progress, **options)
    return seconds


def get_cpu_seconds() -> float:
    """Return the user and system time of this process and of its finished children."""
    return sum(os.times()[:4])


def main() -> None:
    """Parse the command line, run each model on each seed, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "claims", nargs="*", type=Path, default=[PUBLISHED_CLAIMS], help="files or directories"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--time", type=float, help="the time limit of each run, in seconds")
    arguments = parser.parse_args()
    claims_by_model: dict[Model, dict[str, Claim]] = defaultdict(dict)
    for source in arguments.claims:
        for path in sorted(source.glob("*.toml")) if source.is_dir() else [source]:
            claim = load_claim(path)
            claims_by_model[claim.model][path.stem] = claim
    print("| Claim | Seconds, by seed | CPU seconds |\n|---|---|---|")
    for claims in claims_by_model.values():
        runs, cpu_times = [], []
        for seed in arguments.seeds:
            cpu_start = get_cpu_seconds()
            runs.append(
                measure_seconds_to_span(claims, seed=seed, workers=arguments.workers, time=arguments.time)
            )
            cpu_times.append(f"{get_cpu_seconds() - cpu_start:.0f}")
        for name in claims:
            wall_times = ", ".join(f"{run[name]:.1f}" if name in run else "-" for run in runs)
            print(f"| {name} | {wall_times} | {', '.join(cpu_times)} |", flush=True)


if __name__ == "__main__":
    main()
