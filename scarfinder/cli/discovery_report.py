"""The output of `discover` and `fit`, while they run and at the end.

An *object* is a group of related entries: a representative with its edge variants, partners and members.
"""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING

import click

from scarfinder.cli.common import (
    print_diagnostic,
    print_renderables,
    print_result,
    replace_control_characters,
    show_progress,
)

if TYPE_CHECKING:
    from scarfinder.catalogue.entry import Entry
    from scarfinder.discovery.results import Discovery, Progress, SearchReport

_MAX_LISTED_OBJECTS = 12  # of one model
_MAX_LISTED_CANDIDATES = 8

symbolic_option = click.option(
    "--symbolic", multiple=True, metavar="NAME", help="Also prove each state as a formula in this parameter."
)


@contextmanager
def show_discovery_progress(as_json: bool) -> Iterator[Callable[[Progress], None]]:
    """Show a progress bar, and yield the `progress` callback that updates it and prints each new verdict.

    With `as_json`, the callback also renders each new entry's proof, which the final JSON needs.
    """
    start_time = monotonic()
    with show_progress("searching", 1.0) as update:

        def handle_progress(progress: Progress) -> None:
            line = None
            if progress.filed and as_json:
                progress.filed.summary()  # caches its readable proof, so that the report does not overrun
            if entry := progress.entry:
                from scarfinder.catalogue.views.wording import format_entry_energy

                details = f"{entry.boundary}, E = {format_entry_energy(entry)}, {entry.verdict}"
                line = f"[{monotonic() - start_time:5.1f} s] certified {entry.id}: {details}"
            status = f"{progress.model}: {progress.starts:,} starts, {progress.states} certified"
            update(progress.fraction, status, line)

        yield handle_progress


def _format_related_states(group: Sequence[Entry]) -> str:
    """Return a suffix such as "; with 2 edge variants, 1 partner" for `group[1:]`, or "" if it is empty."""
    from scarfinder.render.phrases import format_count

    counts: Counter[str] = Counter()
    for entry in group[1:]:
        if entry.member_of:
            counts["member"] += 1
        else:
            counts["edge variant" if entry.family == group[0].family else "partner"] += 1
    text = ""
    if counts:
        text += "; with " + ", ".join(format_count(count, noun) for noun, count in sorted(counts.items()))
    if len({entry.boundary for entry in group if not entry.member_of}) > 1:
        text += "; on open chains and rings"
    return text


def _iter_object_lines(groups: Sequence[Sequence[Entry]], out_option: str, is_tuned: bool) -> Iterator[str]:
    """Yield, for each model, a heading and two lines for each of its first 12 objects in `groups`.

    The parameters are shown if `is_tuned` or if they differ between objects. `out_option` is appended to the
    suggested command that lists the rest.
    """
    from scarfinder.catalogue.views.wording import format_entry_line, format_model_title
    from scarfinder.render.phrases import format_count

    for model_name in dict.fromkeys(group[0].model_name for group in groups):
        model_groups = [group for group in groups if group[0].model_name == model_name]
        objects = format_count(len(model_groups), "distinct object")
        states = format_count(sum(map(len, model_groups)), "certified state")
        yield f"\n{model_name}: {objects} in {states}, the most interesting first."
        show_parameters = is_tuned or len({str(group[0].parameters) for group in model_groups}) > 1
        for number, group in enumerate(model_groups[:_MAX_LISTED_OBJECTS], start=1):
            title = f"{format_model_title(group[0])}: " if show_parameters else ""
            yield f"{number:3}. {title}{format_entry_line(group[0])}"
            yield f"     {group[0].id}{_format_related_states(group)}"
        if unlisted := model_groups[_MAX_LISTED_OBJECTS:]:
            command = f"scarfinder catalogue list --model {shlex.quote(model_name)}{out_option}"
            yield f"     and {len(unlisted)} more: {command}"


def _iter_coverage_lines(report: SearchReport) -> Iterator[str]:
    """Yield the lines that say what the search of one model covered."""
    parameters = ", ".join(f"{name} = {value}" for name, value in report.parameters.items())
    title = f"{report.model_name} ({parameters})" if parameters else report.model_name
    counts = f"{len(report.state_ids)} certified, {len(report.candidate_ids)} not certified"
    yield f"Searched {title} for {report.seconds:g} s with seed {report.settings['seed']}: {counts}."
    for row in report.coverage:
        yield f"  {row.search_name}, {'exhaustive' if row.is_exhaustive else 'not exhaustive'}: {row.scope}"
    if report.resumed_start_count:
        yield f"  {report.resumed_start_count:,} of these starts came from checkpoints"
    yield from (f"  {remark}" for remark in report.remarks)


def _join_lines(lines: Iterable[str]) -> str:
    """Return `lines` joined by newlines, with control characters replaced."""
    return replace_control_characters("\n".join(lines))


def print_discovery(result: Discovery, output_directory: str, as_json: bool) -> None:
    """Print the warnings of `result` on standard error, and then its JSON if `as_json`, or else its report.

    `output_directory` is the value of `--out`, which the suggested commands repeat.
    """
    for report in result.reports:
        failures = [f"{failure.job_count} jobs failed in {failure.error}" for failure in report.failures]
        for text in (*report.warnings, *failures):
            print_diagnostic(f"warning: {report.model_name}: {text}")
    if as_json:
        print_result(result.summary(), True)
    elif len(result.reports) == 1 and (reason := result.reports[0].trivial_reason):
        click.echo(reason)
    else:
        _print_text_report(result, output_directory)


def _print_text_report(result: Discovery, output_directory: str) -> None:
    """Print the loci of `result`, its first scar in full, all objects, the candidates, and the coverage.

    The suggested commands name `output_directory` unless it is the default.
    """
    from scarfinder.catalogue.views.terminal import build_candidate_table, build_entry_panel

    out_option = "" if output_directory == "scarfinder-results" else f" --out {shlex.quote(output_directory)}"
    tuning_lines = [line for report in result.reports if report.tuning for line in report.tuning.lines]
    if tuning_lines:
        print_renderables("", _join_lines(tuning_lines))
    final_lines = [line for report in result.reports for line in _iter_coverage_lines(report)]
    if groups := result.objects:
        featured = next((group[0] for group in groups if group[0].verdict == "scar"), groups[0][0])
        object_lines = _iter_object_lines(groups, out_option, is_tuned=bool(tuning_lines))
        print_renderables("", build_entry_panel(featured), _join_lines(object_lines))
        command = f"scarfinder catalogue show {featured.id} --proof{out_option}"
        final_lines += ["", f"To read a state's proof: {command}"]
    else:
        print_renderables("No exact state was certified.")
    if candidates := result.candidates:
        heading = "Converged, but not certified"
        if len(candidates) > _MAX_LISTED_CANDIDATES:
            heading += f" (the first {_MAX_LISTED_CANDIDATES} of {len(candidates)})"
        print_renderables("", f"{heading}:", build_candidate_table(candidates[:_MAX_LISTED_CANDIDATES]))
    print_renderables("", _join_lines(final_lines))
