"""`scarfinder tower`: the eigenstates that overlap an initial state, with their tables and figures."""

import hashlib
import math
import time
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from scarfinder.cli.common import (
    json_option,
    out_option,
    overrides_option,
    print_diagnostic,
    print_result,
    show_progress,
)
from scarfinder.errors import InputError, quote_value

if TYPE_CHECKING:
    from scarfinder.dynamics.result import Tower, TowerState

# The part of --time that is reserved for the report
_REPORT_TIME_FRACTION = 0.25
_MAX_REPORT_SECONDS = 120.0
_MIN_PRINTED_OVERLAP = 0.01  # of a level outside the tower; the JSON includes smaller overlaps too


@click.command("tower")
@click.argument("model")
@click.option(
    "--length", "lengths", type=int, required=True, multiple=True, metavar="L",
    help="The number of sites. Repeat it for finite-size plots.",
)  # fmt: skip
@click.option("--boundary", type=click.Choice(["ring", "open"]), default="ring", show_default=True)
@click.option(
    "--initial", metavar="STATE",
    help='neel (the default), nematic, levels ("100", "up dn"), or amplitudes ("1,0,-1; 1,0,1").',
)  # fmt: skip
@click.option("--chi", type=int, help="The largest bond dimension.  [default: 400]")
@click.option(
    "--variance", type=float,
    help="The target.  [default: 1e-10 on short chains, else 5e-7, times the largest hopping squared]",
)  # fmt: skip
@click.option(
    "--shifts", default="fsa", show_default=True, metavar="FROM",
    help="Initial shifts: fsa, shorter (chains), a list such as -1.3,0, or a scan such as -10:0:0.25.",
)  # fmt: skip
@click.option("--energy", "near", type=float, multiple=True, metavar="E", help="Only the level nearest to E.")
@click.option("--time", "time_limit", type=float, metavar="SECONDS", help="Stop each length after this long.")
@click.option("--workers", type=int, help="The cores to use.  [default: all]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option("--memory", type=float, metavar="GB", help="The memory to use.  [default: what is free]")
@click.option(
    "--exact/--no-exact", default=None, help="Compare with exact diagonalisation.  [default: if quick]"
)
@click.option("--report/--no-report", default=True, help="Write CSV tables and figures (the default).")
@overrides_option
@out_option
@json_option
def command(
    model: str,
    lengths: tuple[int, ...],
    shifts: str,
    exact: bool | None,
    report: bool,
    time_limit: float | None,
    overrides: dict[str, str],
    as_json: bool,
    **options: Any,
) -> None:
    """Compute the scar tower that overlaps an initial product state.

    The same command resumes an interrupted run; a larger --chi or a smaller --variance extends it.
    """
    from scarfinder.dynamics.budget import MemoryLimitError, TimeLimitError, TowerBudget
    from scarfinder.dynamics.report import write_report_within_budget
    from scarfinder.dynamics.run import tower
    from scarfinder.model.diagnostics import list_model_warnings
    from scarfinder.model.io import load_model

    loaded_model, parsed_shifts = load_model(model, overrides), _parse_shifts(shifts)
    for warning in list_model_warnings(loaded_model):
        print_diagnostic(f"warning: {warning}")
    start_time, sweep_seconds = time.monotonic(), time_limit
    if report and time_limit is not None and time_limit > 0:
        sweep_seconds = time_limit - min(_REPORT_TIME_FRACTION * time_limit, _MAX_REPORT_SECONDS)
    options |= {"shifts": parsed_shifts, "time_limit": sweep_seconds}
    towers = []
    for length in sorted(set(lengths)):
        with show_progress(f"L = {length}", total=1) as update:

            def report_progress(finished_count: int, total_count: int, message: str) -> None:
                update(finished_count / total_count, f"{finished_count} of {total_count}", message)

            towers.append(tower(loaded_model, length, progress=report_progress, **options))
        for warning in towers[-1].warnings:
            print_diagnostic(f"warning: L = {length}: {warning}")
    data = towers[-1].to_data() | {"shorter": [result.to_data() for result in towers[:-1]]}
    text = "\n\n".join(map(_format_table, towers))
    if report:
        data |= {"summary": {}, "files": []}
    if report and (nonempty_towers := [result for result in towers if result.states]):
        result_options = shifts, options["near"], options["chi"], options["variance"], exact
        directory = Path(options["out"]) / "towers" / _format_directory_name(towers, result_options)
        deadline = start_time + (math.inf if time_limit is None else time_limit) * len(towers)
        budget = TowerBudget(deadline - time.monotonic(), options["memory"])
        try:
            summary, paths = write_report_within_budget(
                nonempty_towers, exact, directory, budget, options["workers"]
            )
        except (TimeLimitError, MemoryLimitError) as error:
            option = "--time" if isinstance(error, TimeLimitError) else "--memory"
            warning = f"no report was written, since it needs a larger {option}"
            data["warnings"] = [*towers[-1].warnings, warning]
            print_diagnostic(f"warning: {warning}")
        else:
            data |= {"summary": summary if towers[-1].states else {}, "files": paths}
            text += f"\n\nTables and figures: {directory}"
    print_result(data, as_json, text)


def _parse_shifts(text: str) -> str | list[float]:
    """Parse the `text` of --shifts: a method's name, a comma-separated list of energies, or FIRST:LAST:STEP.

    A name is returned unchecked. A scan includes LAST, and is capped at `MAX_SHIFTS` + 1 energies, which
    `tower` rejects. Other text raises InputError.
    """
    from scarfinder.dynamics.run import MAX_SHIFTS

    if text.isalpha():
        return text
    try:
        numbers = [Decimal(word) for word in text.replace("−", "-").split(":" if ":" in text else ",")]
        if ":" not in text:
            return [float(number) for number in numbers]
        first, last, step = numbers
        shift_count = math.floor(max(-1.0, min(float((last - first) / step), MAX_SHIFTS))) + 1
        return [float(first + index * step) for index in range(shift_count)]
    except ValueError, ArithmeticError:
        raise InputError(
            f"expected E,E,... or FIRST:LAST:STEP, not {quote_value(text)}", place="--shifts"
        ) from None


def _format_directory_name(towers: Sequence[Tower], result_options: tuple[object, ...]) -> str:
    """Return the name of the report's directory: the model, boundary and largest length, and a digest.

    The digest covers the problem, the lengths of `towers` and `result_options`, so that different runs never
    share a directory. The name ends in "-partial" if a state is missing or unfinished.
    """
    from scarfinder.files.paths import slugify

    problem = towers[-1].problem
    settings = (
        problem.model.key,
        problem.initial.tolist(),
        [result.length for result in towers],
        result_options,
    )
    digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:6]
    statuses = {state.status for result in towers for state in result.states}
    is_finished = all(result.is_complete for result in towers) and "unfinished" not in statuses
    name = f"{slugify(problem.model.name)}-{problem.boundary}-L{problem.length}-{digest}"
    return name if is_finished else f"{name}-partial"


def _format_table(result: Tower) -> str:
    """Format `result` as a table of its states, the other levels of large overlap, and the totals."""
    problem = result.problem
    title = f"{problem.model.name}, {problem.boundary}, L = {result.length}"
    if not result.states:
        return f"{title}\nNo state was computed in {result.seconds:.1f} s"
    decimal_count = max(0, 8 - round(math.log10(problem.unit)))
    width = max(14, *(len(f"{state.energy:.{decimal_count}f}") for state in result.states))

    def format_energy(energy: float) -> str:
        return f"{round(energy, decimal_count) + 0.0:{width}.{decimal_count}f}"

    lines = [
        title,
        f"{'n':>4} {'energy':>{width}} {'variance':>9} {'overlap':>12} {'entropy':>8} "
        f"{'leakage':>8} {'chi':>5}",
    ]
    for state in result.states:
        overlap = f"{state.overlap:.4e}" if state.status == "converged" else f"({state.overlap:.4e})"
        lines.append(
            f"{state.n:4} {format_energy(state.energy)} {state.variance:9.1e} {overlap:>12} "
            f"{state.entropy:8.4f} {state.leakage:8.0e} {state.chi:5}  {_format_remarks(state)}".rstrip()
        )
    for level in result.other_levels:
        if level.overlap >= _MIN_PRINTED_OVERLAP:
            lines.append(
                f"{'':4} {format_energy(level.energy)} {'':9} {level.overlap:12.4e}  outside the tower"
            )
    if small := [level.overlap for level in result.other_levels if level.overlap < _MIN_PRINTED_OVERLAP]:
        lines.append(
            f"{'':4} {'':{width}} {'':9} {sum(small):12.4e}  in {len(small)} more levels; see --json"
        )
    missing_label = "weight in other levels" if result.other_levels else "weight not found"
    lines.append(
        f"{'Total' if result.converged else 'Not converged: total'} overlap {result.total_overlap:.4f}, "
        f"{missing_label} {result.missing_weight:.4f}, "
        f"mean variance {result.mean_variance:.1e}, {result.seconds:.1f} s"
    )
    return "\n".join(lines)


def _format_remarks(state: TowerState) -> str:
    """Return whether `state` is mirrored, has not converged or is a duplicate, separated by commas."""
    remarks = []
    if state.mirrored:
        remarks.append("mirrored")
    if state.status != "converged":
        remarks.append(state.status)
    if state.repeats is not None:
        remarks.append(f"same as {state.repeats}")
    return ", ".join(remarks)
