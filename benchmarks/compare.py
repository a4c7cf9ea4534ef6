"""CPU seconds per hit at E = 0 on open chains: scarfinder's three recipes beside TeNPy and quimb.

Each row runs in a fresh process with one BLAS thread, for a fixed number of CPU seconds. Finished rows
are stored, so the same command resumes. Prints a Markdown table.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import rows
from peers import PeerSettings

from scarfinder.runtime.jobs import Job, run_jobs
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.workers import Workers

METHODS = ("tuned", "paper", "simps", "tenpy", "quimb")
MODELS = ("pxp", "pxp-spin1", "pxp-spin2", "clock3")
LENGTHS = (12, 20, 40)
SCANNED_SETTINGS = [
    *(PeerSettings(chi, is_periodic=True) for chi in (2, 3, 4, 10)),
    PeerSettings(3, is_periodic=False),
    PeerSettings(3, is_periodic=True, penalty=1.0),
]


class BenchmarkCase(NamedTuple):
    """The arguments of `rows.measure_method`."""

    method: str
    model: str
    length: int
    seconds: float
    settings: PeerSettings | None


def _iter_cases(options: argparse.Namespace) -> Iterator[BenchmarkCase]:
    """Yield a case for each row of the table that the command-line `options` ask for."""
    for length, model, method in itertools.product(options.lengths, options.models, options.methods):
        if not options.settings:
            yield BenchmarkCase(method, model, length, options.seconds, None)
        elif method in ("tenpy", "quimb"):
            for settings in SCANNED_SETTINGS:
                yield BenchmarkCase(method, model, length, options.seconds, settings)


def _format_row(case: BenchmarkCase, result: rows.Measurement) -> str:
    """Return the Markdown row of `case` and its `result`."""
    method, model, length, _, settings = case
    start_count, hit_count, seconds, megabytes = result
    if settings:
        method += f", χ = {settings.chi}, {'periodic' if settings.is_periodic else 'independent'}"
        method += f", penalty {settings.penalty:g}"
    rate = f"{hit_count} of {start_count}" + (f" ({hit_count / start_count:.0%})" if hit_count else "")
    cost = f"{seconds / hit_count:.3g}" if hit_count else f"> {seconds:.0f}"
    return f"| {model} | {length} | {method} | {rate} | {cost} | {megabytes:.0f} |"


def main() -> None:
    """Measure each requested row, or load it from the journal, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--lengths", nargs="+", type=int, default=LENGTHS)
    parser.add_argument("--seconds", type=float, default=15.0, help="CPU seconds for each row")
    parser.add_argument("--settings", action="store_true", help="scan the peers' settings instead")
    parser.add_argument("--out", default="scarfinder-results/benchmarks", help="where finished rows are kept")
    options = parser.parse_args()
    journal = Journal(options.out, {"benchmark": "compare"})
    print("| Model | L | Method | Hits of starts | CPU seconds a hit | Peak MB |\n|---|--:|---|--:|--:|--:|")
    for case in _iter_cases(options):
        with Workers(1) as workers:  # a new process, so that the peak memory is this row's alone
            (outcome,) = run_jobs([Job(repr(case), rows.measure_method, tuple(case))], workers, journal)
        if outcome.error:
            print(f"{case[:3]} failed: {outcome.error}", flush=True)
        else:
            print(_format_row(case, rows.Measurement(*outcome.value)), flush=True)


if __name__ == "__main__":
    main()
