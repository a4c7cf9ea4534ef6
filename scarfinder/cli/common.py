"""Options and output that the commands share."""

import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from scarfinder.errors import InputError, quote_value

if TYPE_CHECKING:
    from rich.console import RenderableType

EXIT_SUCCESS, EXIT_REFUTED, EXIT_BAD_INPUT, EXIT_UNDECIDED = 0, 1, 2, 3


def _parse_overrides(
    _context: click.Context, _option: click.Parameter, settings: tuple[str, ...]
) -> dict[str, str]:
    """Return the NAME=VALUE `settings` of --set as a dictionary. Raises InputError for one without "=".

    This is a Click callback, which does not use `_context` and `_option`.
    """
    overrides = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"expected NAME=VALUE, not {quote_value(setting)}", place="--set")
        overrides[name.strip()] = value.strip()
    return overrides


overrides_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_overrides,
    help="Override a parameter of the model.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
out_option = click.option(
    "--out", default="scarfinder-results", show_default=True, metavar="DIR", help="The results directory."
)


@contextmanager
def configure_terminal() -> Iterator[None]:
    """Within the block, escape unencodable output and print each warning as one line on standard error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows pipe uses a code page. An escape distinguishes Ω from Δ, and "?" would not.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print_diagnostic(f"warning: {message}")
        yield


def replace_control_characters(text: str) -> str:
    """Return `text` with "?" for each unprintable character except newline and tab."""
    return "".join(char if char in "\n\t" or char.isprintable() else "?" for char in text)


def print_result(data: dict[str, Any], as_json: bool, text: str | Callable[[], str] = "") -> None:
    """Print `data` as versioned JSON if `as_json` is set, and otherwise `text`, which may be a function."""
    if as_json:
        click.echo(json.dumps({"version": 1, **data}, indent=2, default=str))
    else:
        click.echo(replace_control_characters(text() if callable(text) else text))


def print_renderables(*renderables: RenderableType) -> None:
    """Print Rich `renderables` on standard output, 160 columns wide in a pipe. Strings are not markup."""
    from rich.console import Console

    is_piped = not sys.stdout.isatty() and "COLUMNS" not in os.environ
    console = Console(width=160 if is_piped else None, markup=False, highlight=False, emoji=False)
    for renderable in renderables:
        console.print(renderable)


def print_diagnostic(text: str) -> None:
    """Print a progress message or a warning on standard error."""
    click.echo(replace_control_characters(text), err=True)


def report_error(error: InputError, as_json: bool) -> None:
    """Print `error` on standard error and, with `as_json`, as JSON on standard output."""
    print_diagnostic(f"error: {error}")
    if as_json:
        data = {"error": str(error), "file": error.file, "place": error.place, "cause": error.cause}
        print_result(data, as_json=True)


@contextmanager
def show_progress(title: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show a progress bar up to `total` on standard error, if that is a terminal.

    Yields the function update(done, status="", line=None). A `line` is printed even without a terminal.
    """
    if not sys.stderr.isatty():
        yield lambda done, status="", line=None: print_diagnostic(line) if line else None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    title_column = TextColumn("{task.description}", markup=False)
    status_column = TextColumn("{task.fields[status]}", markup=False)
    columns = (title_column, BarColumn(), TimeElapsedColumn(), status_column)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(replace_control_characters(title), total=total, status="")

        def update_bar(done: float, status: str = "", line: str | None = None) -> None:
            bar.update(task, completed=done, status=replace_control_characters(status))
            if line:
                bar.console.print(replace_control_characters(line), markup=False, highlight=False)

        yield update_bar
