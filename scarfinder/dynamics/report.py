"""The report of a tower: one CSV file for each table, and one figure for each group of panels."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from scarfinder.dynamics.analysis import Analysis, analyse
from scarfinder.dynamics.budget import TowerBudget
from scarfinder.dynamics.result import Tower
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import OutputDirectory
from scarfinder.runtime.workers import Workers, count_available_cores

VERSION = 1
_FIGURE_FORMATS = ("png", "pdf")
# A report without a manifest is recognised by the start of its summary.csv, and may have these files.
_SUMMARY_HEADER = b"version,model,length,boundary,mean_variance,"
_TABLE_NAMES = (
    *("summary", "states", "history", "correlations", "order"),
    *("spectrum", "exact", "dynamics", "spacings"),
)
_FIGURE_NAMES = ("tower", "dynamics", "convergence", "exact", "scaling")


class WrittenReport(NamedTuple):
    """The `summary` of the last tower of a report, and the `paths` of its files."""

    summary: dict[str, float]
    paths: list[Path]


def write_report(
    analyses: Sequence[Analysis], folder: PathLike, formats: Sequence[str] = _FIGURE_FORMATS
) -> list[Path]:
    """Write the tables and figures of `analyses`, and return their paths.

    Args:
        analyses: The results of `analyse`. Several lengths share each file, and add finite-size plots.
        folder: The output directory. An earlier report's files in it are replaced or removed.
        formats: The file formats of the figures. If it is empty, none are drawn.

    Raises:
        InputError: A file that is not an earlier report's would be replaced. Nothing is written then.
    """
    return _write_files(_render_report(analyses, formats), folder)


def write_report_within_budget(
    towers: Sequence[Tower],
    exact: bool | None,
    output_directory: PathLike,
    budget: TowerBudget,
    thread_count: int | None,
) -> WrittenReport:
    """Analyse `towers` and render their report in a worker process, then write it to `output_directory`.

    `exact` is as in `analyse`. `thread_count` is the number of BLAS threads, or None for all cores.

    Raises:
        TimeLimitError, MemoryLimitError: The worker exceeded a limit of `budget`. Nothing is written then.
        InputError: The analysis failed, or a file that is not an earlier report's would be replaced.
    """
    with Workers(1) as workers:
        arguments = towers, exact, thread_count or count_available_cores()
        summary, contents = budget.run_job("the report", workers, _analyse_and_render, *arguments)
    return WrittenReport(summary, _write_files(contents, output_directory))


def _analyse_and_render(
    towers: Sequence[Tower], exact: bool | None, thread_count: int
) -> tuple[dict[str, float], dict[str, bytes]]:
    """Return the summary of the last of `towers`, and the content of each file of their report."""
    with threadpool_limits(thread_count):
        analyses = [analyse(tower, exact=exact) for tower in towers]
    return analyses[-1].summary, _render_report(analyses, _FIGURE_FORMATS)


def _write_files(contents: dict[str, bytes], output_directory: PathLike) -> list[Path]:
    """Write `contents`, by file name, to `output_directory`, and return the paths.

    Any other files of an earlier report there are removed.
    """
    directory = OutputDirectory(output_directory)
    summary = directory.path / "summary.csv"
    if not directory.has_manifest and summary.is_file() and summary.read_bytes().startswith(_SUMMARY_HEADER):
        directory.mark_generated(f"{name}.csv" for name in _TABLE_NAMES)
        directory.mark_generated(
            f"{name}.{extension}" for name in _FIGURE_NAMES for extension in _FIGURE_FORMATS
        )
    return directory.write(contents, remove_stale=True)


def _render_report(analyses: Sequence[Analysis], formats: Sequence[str]) -> dict[str, bytes]:
    """Return the content of each file of the report, by file name, with the figures in `formats`."""
    rows_by_table: dict[str, list[dict[str, object]]] = {"summary": []}
    for analysis in analyses:
        problem = analysis.tower.problem
        chain = {"model": _escape_formula(problem.model.name), "length": problem.length}
        summary = {"version": VERSION, **chain, "boundary": problem.boundary, **analysis.summary}
        rows_by_table["summary"].append(summary)
        for name, table in analysis.tables.items():
            rows = rows_by_table.setdefault(name, [])
            for values in zip(*(column.tolist() for column in table.values()), strict=True):
                rows.append(chain | dict(zip(table, values, strict=True)))
    contents = {f"{name}.csv": _format_csv(rows).encode() for name, rows in rows_by_table.items()}
    if formats:
        # Matplotlib is slow to import.
        from scarfinder.dynamics.figures import iter_figures, render_figure

        for name, figure in iter_figures(analyses):
            contents |= {f"{name}.{extension}": render_figure(figure, extension) for extension in formats}
    return contents


def _escape_formula(text: str) -> str:
    """Return `text` in a form that a spreadsheet does not evaluate as a formula."""
    return text if text[:1].isalnum() else f"'{text}"


def _format_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """Return `rows` as CSV, with a column for every key of any row."""
    text = io.StringIO()
    column_names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, column_names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
