"""The content of an entry as sections of blocks, which the terminal, notebook and site each format.

`Prose` and `Display` blocks contain mathematics. All strings in the other blocks are literal text, often a
user's, and each view escapes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from scarfinder.catalogue.entry import Entry, Relative
from scarfinder.catalogue.views import wording
from scarfinder.certify.verification import FERMION_CONVENTION
from scarfinder.errors import locate_errors
from scarfinder.model.claim import parse_claim
from scarfinder.render import sections
from scarfinder.render.document import DocumentBlock, UserText, make_paragraph, map_markup
from scarfinder.render.notation import Notation
from scarfinder.render.proofs.explanation import WriteUp
from scarfinder.render.statement import format_statement
from scarfinder.render.typeset import Style


@dataclass(frozen=True)
class Fields:
    """A table of (label, value) `rows`."""

    rows: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Items:
    """A list of sentences or citations."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Links:
    """Other entries, each with its relation to this one."""

    relatives: Sequence[Relative]


@dataclass(frozen=True)
class TerminalTensors:
    """The tensors of the claim in `notation`, for a terminal to lay out at its own width."""

    notation: Notation


type Block = DocumentBlock | Fields | Items | Links | TerminalTensors
type SectionKind = Literal[
    "statement", "model", "tensors", "relations", "mechanism", "proof", "appendix", "evidence", "origin",
    "relatives", "citations",
]  # fmt: skip


@dataclass(frozen=True)
class Section:
    """A part of an entry's document. Its `title` is literal text, without markup."""

    kind: SectionKind
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class _ExactContent:
    """The blocks that present the certified claim, in one style."""

    statement: Sequence[Block]
    model: Sequence[Block]
    tensors: Sequence[Block]
    argument: Sequence[Section]


def build_entry_document(entry: Entry, style: Style, write_up: WriteUp | None = None) -> list[Section]:
    """Return the non-empty sections that describe `entry`, in display order.

    Args:
        entry: The entry to describe.
        style: "latex" for typeset mathematics; "unicode" or "ascii" for a terminal.
        write_up: The readable proof, for the style "latex". If it is None, only the mechanism is named.
    """
    if write_up is not None:
        proof = [
            Section("proof", "Proof", write_up.proof),
            Section("appendix", "Appendix", write_up.appendix),
        ]
        content = _ExactContent(write_up.theorem, write_up.model, write_up.state, proof)
    else:
        with locate_errors(entry.path):
            notation = Notation(parse_claim(entry.state, entry.model), style)
        build_content = _build_latex_content if style == "latex" else _build_terminal_content
        content = build_content(entry, notation)
    description = _make_text_blocks(entry.model.get("description", ""))
    origin = f"{wording.describe_origin(entry)} {wording.format_settings(entry.provenance)}".strip()
    links = [
        *(Relative(other, "contains this state in its span") for other in entry.member_of),
        *entry.relatives,
    ]
    document = [
        Section("statement", "Proved", content.statement),
        Section("model", f"Model: {entry.model_name}", [*description, *content.model]),
        Section("tensors", "Tensors", content.tensors),
        *content.argument,
        Section(
            "evidence",
            f"Verdict: {entry.verdict} (numerical evidence)",
            _build_evidence_blocks(entry, style),
        ),
        Section("origin", "Origin", _make_text_blocks(origin)),
        Section("relatives", "Relatives", [Links(links)] if links else []),
        Section("citations", "Citations", [Items(entry.citations)] if entry.citations else []),
    ]
    return [section for section in document if section.blocks]


def _build_evidence_blocks(entry: Entry, style: Style) -> list[Block]:
    """Return the reasons for the verdict, and the stored measurements."""
    blocks: list[Block] = [Items(entry.reasons or ["No reasons are stored."])]
    if measurements := wording.list_measurements(entry, "ascii" if style == "ascii" else "unicode"):
        blocks.append(Fields(measurements))
    return blocks


def _make_text_blocks(text: str) -> list[Block]:
    """Return a paragraph of the literal `text`, or no block if it is empty."""
    return [make_paragraph(UserText(text))] if text else []


def _build_latex_content(entry: Entry, notation: Notation) -> _ExactContent:
    """Return the statement, model, tensors and mechanism of `entry`, in the LaTeX `notation`."""
    claim, typesetter = notation.claim, notation.typesetter
    model = list(sections.build_model_section(claim.model, typesetter, claim.boundary))
    statement = [make_paragraph(format_statement(claim, entry.excluded, typesetter))]
    tensors = list(sections.build_state_section(notation))
    tensors += sections.build_relations_section(notation.format_relations())
    tensors += sections.build_roots_section(typesetter)  # last, since it defines the roots named so far
    substitute = notation.symbols.substitute_roles
    return _ExactContent(
        statement=map_markup(statement, substitute),
        model=map_markup(model, substitute),
        tensors=map_markup(tensors, substitute),
        argument=[Section("mechanism", "Mechanism", _make_text_blocks(entry.mechanism))],
    )


def _build_terminal_content(entry: Entry, notation: Notation) -> _ExactContent:
    """Return the statement, model, tensors, relations and mechanism of `entry` for a terminal.

    The model is shown as its file defines it.
    """
    model, typesetter = notation.claim.model, notation.typesetter
    definitions = wording.list_model_definitions(entry)
    if not model.site.numbered:
        level_names = (f"{level}: {typesetter.format_word([level])}" for level in range(model.levels))
        definitions.insert(1, ("levels", "   ".join(level_names)))
    convention = _make_text_blocks(FERMION_CONVENTION if model.has_fermions else "")
    relations = notation.format_relations()
    return _ExactContent(
        statement=[make_paragraph(format_statement(notation.claim, entry.excluded, typesetter))],
        model=[*convention, Fields(definitions), *_make_text_blocks(" ".join(model.legacy_form_notes))],
        tensors=[TerminalTensors(notation)],
        argument=[
            Section("relations", "Relations", [Items(relations)] if relations else []),
            Section("mechanism", "Mechanism", _make_text_blocks(entry.mechanism)),
        ],
    )
