"""Entries as Markdown with LaTeX mathematics, which a notebook displays."""

from collections.abc import Iterable, Sequence

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.records import FileProblem
from scarfinder.catalogue.views import wording
from scarfinder.catalogue.views.document import (
    Block,
    Fields,
    Items,
    Links,
    TerminalTensors,
    build_entry_document,
)
from scarfinder.render.document import UserText, make_heading, make_paragraph, render_markdown
from scarfinder.render.escaping import escape_markdown

_GROUP_COLUMNS = ("State", "Id", "Kind", "Energy", "Bond", "Mechanism", "Verdict", "With")


def render_entry(entry: Entry) -> str:
    """Return the document of `entry` as Markdown."""
    blocks: list[Block] = [make_heading(UserText(f"{entry.name} ({entry.id})"), level=3)]
    blocks += [make_paragraph(UserText(name), lead="Known as") for name in entry.known_as]
    for section in build_entry_document(entry, "latex"):
        blocks += [make_heading(UserText(section.title), level=4), *section.blocks]
    return "\n".join(map(_render_block, blocks))


def _render_block(block: Block) -> str:
    """Return `block` as Markdown. Raises TypeError for a block that only a terminal can show."""
    match block:
        case Fields(rows) | Links(rows):
            return _render_bullets(f"{label}: {value}" for label, value in rows)
        case Items(texts):
            return _render_bullets(texts)
        case TerminalTensors():
            raise TypeError("a document in LaTeX has no terminal tensors")
        case _:
            return render_markdown([block])


def _render_bullets(texts: Iterable[str]) -> str:
    """Return `texts` as a Markdown list, with their markup escaped."""
    return "".join(f"- {escape_markdown(text)}\n" for text in texts)


def render_group_table(groups: Sequence[Sequence[Entry]], problems: Sequence[FileProblem]) -> str:
    """Return a Markdown table with a row for each of `groups`, followed by the totals and `problems`."""
    lines = [f"| {' | '.join(_GROUP_COLUMNS)} |", "|---" * len(_GROUP_COLUMNS) + "|"]
    for entry, *other_entries in groups:
        cells = (
            entry.name,
            entry.id,
            wording.describe_kind(entry),
            wording.format_entry_energy(entry, "unicode"),
            wording.format_bond_dimensions(entry),
            entry.mechanism,
            entry.verdict,
            wording.format_partner_and_member_counts(other_entries),
        )
        lines.append(f"| {' | '.join(map(escape_markdown, cells))} |")
    problem_list = _render_bullets(f"cannot be used: {problem}" for problem in problems)
    return "\n".join([*lines, "", f"{wording.format_totals(groups)}.", "", problem_list])
