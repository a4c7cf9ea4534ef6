"""Entries and candidates as Rich renderables, which the command line prints.

The tables need no SymPy, so the modules for the view of one entry are imported late.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from scarfinder.catalogue.candidate import Candidate
from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.views import wording
from scarfinder.render.escaping import escape_terminal
from scarfinder.render.typeset import Style, Typesetter

if TYPE_CHECKING:
    from scarfinder.catalogue.views.document import Block
    from scarfinder.render.notation import NamedValue, Notation

_VERDICT_STYLES = {"scar": "bold green", "unclear": "yellow"}
_SECTION_INDENT = 2  # characters
_MATRIX_SEPARATOR = "   "
_GROUP_COLUMNS = (
    *("id", "name", "known as", "parameters", "kind", "chain"),
    *("energy", "bond", "verdict", "mechanism", "more"),
)
_OPTIONAL_COLUMNS = ("mechanism", "known as", "name", "parameters", "kind")  # dropped in this order
_UNWRAPPED_COLUMNS = ("id", "name", "chain", "verdict")


def _make_text(value: object, style: str = "") -> Text:
    """Return `value` as text in which neither markup nor control characters are interpreted."""
    return Text(escape_terminal(value), style)


def _choose_math_style(options: ConsoleOptions) -> Style:
    """Return "ascii" if the console of `options` cannot encode other characters, and otherwise "unicode"."""
    return "ascii" if options.ascii_only else "unicode"


def format_matrix_lines(name: str, rows: Sequence[Sequence[str]], ascii_only: bool = False) -> list[str]:
    """Return "name = " and the matrix `rows` in brackets, as lines of equal width."""
    column_widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if ascii_only or len(rows) == 1:
        brackets = [("[", "]")] * len(rows)
    else:
        brackets = [("⎡", "⎤"), *[("⎢", "⎥")] * (len(rows) - 2), ("⎣", "⎦")]
    label = f"{name} = "
    lines = []
    for index, (row, (opening, closing)) in enumerate(zip(rows, brackets, strict=True)):
        prefix = label if index == (len(rows) - 1) // 2 else " " * len(label)
        values = "  ".join(value.rjust(width) for value, width in zip(row, column_widths, strict=True))
        lines.append(f"{prefix}{opening} {values} {closing}")
    return lines


def _iter_definition_lines(
    definitions: Sequence[NamedValue], typesetter: Typesetter, width: int
) -> Iterator[str]:
    """Yield lines that show `definitions` side by side, as many as fit in `width` characters.

    A matrix that is wider than that is listed by its nonzero elements.
    """
    pending_lines: list[str] = []
    for name, value in definitions:
        if isinstance(value, str):
            lines = [f"{name} = {value}"]
        else:
            rows = [list(map(typesetter.format_number, row)) for row in value]
            lines = format_matrix_lines(name, rows, typesetter.style == "ascii")
            if len(lines[0]) > width:
                if pending_lines:
                    yield from [*pending_lines, ""]
                yield from _iter_nonzero_elements(name, rows)
                pending_lines = []
                continue
        if not pending_lines:
            pending_lines = lines
        elif (
            len(lines) <= len(pending_lines) and len(pending_lines[0] + _MATRIX_SEPARATOR + lines[0]) <= width
        ):
            pending_lines = _join_side_by_side(pending_lines, lines)
        else:
            yield from [*pending_lines, ""]
            pending_lines = lines
    yield from pending_lines


def _iter_nonzero_elements(name: str, rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield "name [row, column] = value" for each nonzero element of the matrix `rows`."""
    for row_index, row in enumerate(rows):
        for column_index, value in enumerate(row):
            if value != "0":
                yield f"{name} [{row_index}, {column_index}] = {value}"


def _join_side_by_side(left_lines: list[str], right_lines: list[str]) -> list[str]:
    """Return `left_lines` with `right_lines` beside them, centred vertically.

    There must be at least as many `left_lines` as `right_lines`.
    """
    padded = [""] * ((len(left_lines) - len(right_lines)) // 2) + right_lines
    padded += [""] * (len(left_lines) - len(padded))
    width = max(map(len, padded))
    return [
        left + _MATRIX_SEPARATOR + right.ljust(width) for left, right in zip(left_lines, padded, strict=True)
    ]


def _iter_tensor_lines(notation: Notation, width: int) -> Iterator[str]:
    """Yield the formula for the state's amplitudes and then its matrices, within `width` characters."""
    claim, typesetter = notation.claim, notation.typesetter
    if claim.momentum is None:
        yield f"amplitude = {notation.format_amplitude()}"
    else:
        shift, translation = typesetter.format_role("t"), typesetter.format_role("T")
        momentum = f"{typesetter.format_role('k')} = {typesetter.format_number(claim.momentum)}"
        summand = f"{notation.format_phase(shift)} {translation}^{shift} {notation.format_amplitude()}"
        yield f"state = the sum over {shift} of {summand}, with {momentum}"
        yield f"{translation} moves every site one to the right"
    if claim.has_choices:
        energy = typesetter.format_role("epsilon")
        yield f"each tensor takes any of its choices (1), (2), ..., which adds its energy {energy}"
    tables = [notation.list_choice_energies(), *notation.build_cell_tables(), *notation.build_end_tables()]
    for table in tables:
        if table:
            yield ""
            yield from (line.rstrip() for line in _iter_definition_lines(table, typesetter, width))


def _build_field_table(rows: Iterable[tuple[str, str]]) -> Table:
    """Return a two-column grid of the (label, value) `rows`."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(_make_text(label), _make_text(value))
    return table


def _render_block(block: Block, width: int) -> RenderableType:
    """Return the document `block` as a Rich renderable, for a console of `width` characters."""
    from scarfinder.catalogue.views.document import Fields, Items, Links, TerminalTensors
    from scarfinder.render.document import Prose

    match block:
        case Prose():
            return _make_text(block.join_parts(str))
        case Fields(rows) | Links(rows):
            return _build_field_table(rows)
        case Items(texts):
            return Group(*map(_make_text, texts))
        case TerminalTensors(notation):
            return Group(*map(_make_text, _iter_tensor_lines(notation, width)))
        case _:
            raise TypeError("a terminal document has no displayed equations")


def _build_section(title: Text, contents: Iterable[RenderableType]) -> Group:
    """Return a blank line, `title`, and the indented `contents`."""
    return Group("", title, Padding(Group(*contents), (0, 0, 0, _SECTION_INDENT), expand=False))


def _shorten_path(path: Path) -> str:
    """Return `path` relative to the working directory if it is inside it, and otherwise unchanged."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


@dataclass(frozen=True)
class _EntryPanel:
    """The document of `entry`, laid out when the console's width and encoding are known."""

    entry: Entry

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        from scarfinder.catalogue.views.document import build_entry_document

        entry, style = self.entry, _choose_math_style(options)
        yield Text.assemble(_make_text(entry.id, "bold cyan"), "  ", _make_text(entry.name, "bold"))
        yield _make_text("; ".join([wording.describe_kind(entry, style), *entry.known_as]))
        width = options.max_width - _SECTION_INDENT
        for section in build_entry_document(entry, style):
            title = _make_text(section.title, "bold")
            if section.kind == "evidence" and entry.verdict in _VERDICT_STYLES:
                title.highlight_words([entry.verdict], _VERDICT_STYLES[entry.verdict])
            yield _build_section(title, (_render_block(block, width) for block in section.blocks))
        files = {"entry": entry.path, "claim": entry.claim, "certificate": entry.certificate}
        table = _build_field_table((label, _shorten_path(path)) for label, path in files.items())
        yield _build_section(_make_text("Files", "bold"), [table])


def build_entry_panel(entry: Entry) -> RenderableType:
    """Return the full view of `entry`, as `catalogue show` prints it."""
    return _EntryPanel(entry)


def _create_table(columns: Iterable[str]) -> Table:
    """Return an empty table with the headings `columns`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(column, overflow="fold", no_wrap=column in _UNWRAPPED_COLUMNS)
    return table


@dataclass(frozen=True)
class _GroupTable:
    """The table of `build_group_table`, which drops optional columns until it fits the console."""

    groups: Sequence[Sequence[Entry]]
    is_collapsed: Callable[[Entry], bool]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        style = _choose_math_style(options)
        rows = [row for group in self.groups for row in self._iter_rows(group, style)]
        column_widths = {
            column: max(len(column), *(len(row[column]) for row in rows)) + 2
            for column in _GROUP_COLUMNS
            if any(row[column].plain for row in rows)
        }
        for column in _OPTIONAL_COLUMNS:
            if sum(column_widths.values()) > options.max_width:
                column_widths.pop(column, None)
        table = _create_table(column_widths)
        for row in rows:
            table.add_row(*(row[column] for column in column_widths))
        yield table

    def _iter_rows(self, group: Sequence[Entry], style: Style) -> Iterator[dict[str, Text]]:
        """Yield the cells, by column, of the leading entry of `group` and of each that is not collapsed."""
        leading_entry, *other_entries = group
        visible_entries = [entry for entry in other_entries if not self.is_collapsed(entry)]
        collapsed_count = len(other_entries) - len(visible_entries)
        format_number = wording.create_typesetter(leading_entry, style).format_number
        parameters = (f"{name}={format_number(value)}" for name, value in leading_entry.parameters.items())
        yield _build_cells(leading_entry, style) | {
            "parameters": _make_text(" ".join(parameters)),
            "more": _make_text(f"+{collapsed_count}" if collapsed_count else ""),
        }
        for entry in visible_entries:
            cells = _build_cells(entry, style)
            cells |= {"id": _make_text(f"  {entry.id}", "dim"), "name": _make_text(entry.name, "dim")}
            if entry.member_of:
                cells["kind"] = _make_text("member")
            yield cells


def _build_cells(entry: Entry, style: Style) -> dict[str, Text]:
    """Return the table cells of `entry`, by column. The columns "parameters" and "more" are left empty."""
    return {
        "id": _make_text(entry.id),
        "name": _make_text(entry.name),
        "known as": _make_text(", ".join(entry.known_as)),
        "parameters": _make_text(""),
        "kind": _make_text("" if entry.kind == "state" else entry.kind),
        "chain": _make_text(entry.boundary),
        "energy": _make_text(wording.format_entry_energy(entry, style)),
        "bond": _make_text(wording.format_bond_dimensions(entry).replace(" ", "")),
        "verdict": _make_text(entry.verdict, _VERDICT_STYLES.get(entry.verdict, "")),
        "mechanism": _make_text(entry.mechanism),
        "more": _make_text(""),
    }


def build_group_table(
    groups: Sequence[Sequence[Entry]], is_collapsed: Callable[[Entry], bool]
) -> RenderableType:
    """Return a table with a row for each group's leading entry, and an indented row for each other entry.

    The other entries for which `is_collapsed` is true are only counted.
    """
    return _GroupTable(groups, is_collapsed)


def build_candidate_table(candidates: Iterable[Candidate]) -> RenderableType:
    """Return a table with the id, energy and reason of each of `candidates`."""
    table = _create_table(("id", "energy", "reason"))
    for candidate in candidates:
        energy = f"{candidate.energy:.8g}" if isinstance(candidate.energy, float) else candidate.energy
        cells = (candidate.id, "" if energy is None else energy, candidate.reason)
        table.add_row(*map(_make_text, cells))
    return table
