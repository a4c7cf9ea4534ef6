"""Short descriptions of entries and searches, and BibTeX records, for all views. None needs SymPy."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from scarfinder.catalogue.entry import KINDS, LITERATURE, Entry
from scarfinder.catalogue.records import Document
from scarfinder.render.escaping import escape_latex
from scarfinder.render.phrases import KIND_DESCRIPTIONS, format_count, format_energy
from scarfinder.render.symbol_table import SymbolTable
from scarfinder.render.typeset import Style, Typesetter
from scarfinder.version import VERSION

_METHOD_NAMES = {
    "dmrgs": "DMRG-S",
    "local": "the local solver",
    "excitations": "the excitation solver",
    "given": "scarfinder fit",
}
_SEARCH_TARGETS = {"local": "periodic states", "tower": "towers", "dmrgs": "finite chains, by DMRG-S"}
_MAX_SCHMIDT_WEIGHTS = 8
_MAX_BIBTEX_TITLE_PART = 200  # characters


def create_typesetter(entry: Entry, style: Style = "unicode") -> Typesetter:
    """Return a typesetter that knows the symbols of `entry`."""
    tower_symbols = [entry.tower["symbol"]] if entry.tower else []
    return Typesetter(SymbolTable(entry.model, [*entry.symbols, *tower_symbols]), style)


def format_model_title(entry: Entry) -> str:
    """Return the model's name, with the values of the parameters that the claim fixes."""
    if not entry.parameters:
        return entry.model_name
    return f"{entry.model_name} ({format_settings(entry.parameters)})"


def format_entry_energy(entry: Entry, style: Style = "ascii") -> str:
    """Return the energy as a formula, with n for a tower's member and Σε for a manifold's choices."""
    spacing = entry.tower["spacing"] if entry.tower else None
    return format_energy(create_typesetter(entry, style), entry.energy, spacing, entry.kind == "manifold")


def format_energy_equation(entry: Entry, style: Style = "unicode") -> str:
    """Return "E = " and the entry's energy."""
    return f"{create_typesetter(entry, style).format_role('E')} = {format_entry_energy(entry, style)}"


def describe_kind(entry: Entry, style: Style = "unicode") -> str:
    """Return the kind of `entry` as a phrase, such as "quasi-particle at momentum π".

    If `style` is "latex", formulas are between $ signs.
    """
    typesetter = create_typesetter(entry, style)
    phrase: str = entry.kind
    if entry.kind == "state":
        phrase = "product state" if _is_product_state(entry) else "state"
        if entry.energy == "0":
            phrase = f"zero-energy {phrase}"
    elif entry.kind == "manifold" and entry.tower:
        phrase = "manifold of towers"
    if entry.momentum is not None:
        phrase += f" at momentum {typesetter.format_inline(typesetter.format_number(entry.momentum))}"
    if entry.dimension:
        phrase += f" of dimension {typesetter.format_inline(typesetter.format_number(entry.dimension))}"
    return phrase


def _is_product_state(entry: Entry) -> bool:
    """Return whether the claim is only a cell of one-site tensors of bond dimension 1."""
    words = (word for tensor in entry.state["cell"] for word in tensor)
    return (
        max(entry.bond_dimensions) == 1
        and not {"head", "tail"} & set(entry.state)
        and all(len(word.strip()) <= 1 for word in words)
    )


def format_entry_line(entry: Entry, style: Style = "unicode") -> str:
    """Return a line such as "tower, E = 2·n, bond 2, ring of L = 4, 6, 8, ...: scar"."""
    chain = "ring" if entry.boundary == "ring" else "open chain"
    energy = format_energy_equation(entry, style)
    state = f"{describe_kind(entry, style)}, {energy}, bond {format_bond_dimensions(entry)}"
    names = f" ({', '.join(entry.known_as)})" if entry.known_as else ""
    return f"{state}, {chain} of {entry.lengths}: {entry.verdict}{names}"


def describe_origin(entry: Entry) -> str:
    """Return a sentence that says how the state was found."""
    if entry.found_by == LITERATURE:
        return "Added from the literature, then proved."
    return f"Found by {_METHOD_NAMES.get(entry.found_by, entry.found_by)}."


def format_settings(settings: Mapping[str, object]) -> str:
    """Return `settings` as "name = value, name = value"."""
    return ", ".join(f"{name} = {_format_setting(value)}" for name, value in settings.items())


def _format_setting(value: object) -> str:
    """Return `value` as text, with a dictionary in parentheses and a list in brackets."""
    if isinstance(value, dict):
        return f"({format_settings(value)})"
    return f"[{', '.join(map(_format_setting, value))}]" if isinstance(value, list) else str(value)


def list_model_definitions(entry: Entry) -> list[tuple[str, str]]:
    """Return the site, constraint, terms, operators and parameters of the model file as (label, text)."""
    model = entry.model
    site = model.get("site")
    if not site:
        site = f"spin {model['spin']}" if "spin" in model else f"{model.get('levels')} levels"
    rows = [("site", format_settings(site) if isinstance(site, dict) else site)]
    for key in ("forbid", "bulk", "disorder", "left", "right"):
        value = model.get(key, [])
        texts = [str(item) for item in (value if isinstance(value, list) else [value])]
        if key == "forbid" and texts:
            texts = [", ".join(texts)]
        rows += [(key, text) for text in texts]
    for name, definition in model.get("operators", {}).items():
        rows.append(("operator", format_settings({name: definition})))
    if entry.parameters:
        rows.append(("parameters", format_settings(entry.parameters)))
    return rows


def list_measurements(entry: Entry, style: Style = "unicode") -> list[tuple[str, str]]:
    """Return the dimension, entanglement spectrum and correlation length of `entry` as (label, text) rows.

    Unknown values are omitted. `style` applies to the formula for the dimension.
    """
    rows = []
    if entry.dimension:
        rows.append(("dimension", create_typesetter(entry, style).format_number(entry.dimension)))
    if spectrum := entry.entanglement_spectrum:
        weights = [f"{weight:.4g}" for weight in spectrum[:_MAX_SCHMIDT_WEIGHTS]]
        if len(spectrum) > _MAX_SCHMIDT_WEIGHTS:
            weights.append("...")
        rows.append(("entanglement spectrum", ", ".join(weights)))
    if (length := entry.correlation_length) is not None:
        rows.append(("correlation length", f"{length:.4g} sites" if math.isfinite(length) else "infinite"))
    return rows


def format_partner_and_member_counts(entries: Sequence[Entry]) -> str:
    """Return a phrase such as "2 partners, 3 members" for the `entries` that follow a group's first."""
    member_count = sum(bool(entry.member_of) for entry in entries)
    counts = {"partner": len(entries) - member_count, "member": member_count}
    return ", ".join(format_count(count, noun) for noun, count in counts.items() if count)


def format_bond_dimensions(entry: Entry) -> str:
    """Return the bond dimensions of the cell, or one number if they are all equal."""
    dimensions = entry.bond_dimensions
    return ", ".join(map(str, dimensions if len(set(dimensions)) > 1 else dimensions[:1]))


def format_kind_counts(groups: Sequence[Sequence[Entry]]) -> str:
    """Return a phrase such as "1 tower, 3 states" for the leading entries of `groups`."""
    counts = Counter(group[0].kind for group in groups)
    plurals = {"family": "families"}
    return ", ".join(format_count(counts[kind], kind, plurals.get(kind)) for kind in KINDS if counts[kind])


def format_totals(groups: Sequence[Sequence[Entry]]) -> str:
    """Return a phrase with the numbers of distinct states, models and entries in `groups`."""
    states = format_count(len(groups), "distinct state")
    models = format_count(len({entry.model_name for group in groups for entry in group}), "model")
    entries = format_count(sum(map(len, groups)), "entry", "entries")
    return f"{states} in {models}; {entries} with their partners and members"


def format_bibtex(entry: Entry) -> str:
    """Return a BibTeX record that cites `entry`."""
    model_title = escape_latex(format_model_title(entry)[:_MAX_BIBTEX_TITLE_PART])
    title = f"{KIND_DESCRIPTIONS[entry.kind].capitalize()} of the model {{{model_title}}}"
    if entry.known_as:
        title += f": {{{escape_latex(entry.known_as[0][:_MAX_BIBTEX_TITLE_PART])}}}"
    location = f"Entry \\texttt{{{entry.id}}} ({escape_latex(entry.name)})"
    return (
        f"@misc{{scarfinder:{entry.id},\n"
        "  key          = {scarfinder},\n"
        f"  title        = {{{title}}},\n"
        f"  howpublished = {{{location} of the scarfinder catalogue}},\n"
        f"  note         = {{With a machine-checkable certificate; scarfinder {VERSION}}},\n"
        "}\n"
    )


class Coverage(msgspec.Struct):
    """`what` a run searched for, within which `scope`, and whether that search was `exhaustive`."""

    what: str = ""
    scope: str = ""
    exhaustive: bool = False


class SearchSummary(NamedTuple):
    """A phrase for one `run` of `discover`, its `coverage`, and its `remarks`."""

    run: str
    coverage: list[Coverage]
    remarks: list[str]


class _ShapeStatistics(msgspec.Struct):
    """The number of `starts` for one ansatz: a cell of `sites` or a chain of `length`, at the bond `chi`."""

    starts: int = 0
    sites: int | None = None
    length: int | None = None
    chi: int | None = None


class _MethodStatistics(msgspec.Struct):
    """The counts of starts of one search method, for each ansatz."""

    shapes: list[_ShapeStatistics] = []


class _SearchRecord(msgspec.Struct):
    """The keys of a stored search record that are displayed. Any may be absent."""

    seconds: int | float | None = None
    parameters: Document | None = None
    candidates: list[object] = []
    coverage: list[Coverage] = []
    methods: dict[str, _MethodStatistics] = {}
    remarks: list[str] = []


def summarise_search(stored_record: Document) -> SearchSummary:
    """Return what one run of `discover` searched, from its `stored_record` in `catalogue/searches/`.

    A corrupt record gives a summary whose only remark says so.
    """
    try:
        record = msgspec.convert(stored_record, _SearchRecord)
    except msgspec.ValidationError as error:
        return SearchSummary("A run", [], [f"Its record is corrupt: {error}"])
    run = "A run" if record.seconds is None else f"A run of {record.seconds} s"
    if record.parameters:
        run += f" at {format_settings(record.parameters)}"
    if record.candidates:
        run += f", which left {format_count(len(record.candidates), 'converged state')} without a certificate"
    coverage = record.coverage or [_describe_starts(*method) for method in record.methods.items()]
    return SearchSummary(run, coverage, record.remarks)


def _describe_starts(method: str, statistics: _MethodStatistics) -> Coverage:
    """Return the coverage of `method` from the counts of starts in `statistics`."""
    shapes = statistics.shapes
    phrases = [format_count(sum(shape.starts for shape in shapes), "random start")]
    sizes_by_template = {
        "cells of {} sites": {shape.sites for shape in shapes},
        "L = {}": {shape.length for shape in shapes},
        "bond {}": {shape.chi for shape in shapes},
    }
    for template, optional_sizes in sizes_by_template.items():
        if sizes := sorted(size for size in optional_sizes if size is not None):
            phrases.append(template.format(f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0]))
    return Coverage(_SEARCH_TARGETS.get(method, method), ", ".join(phrases))
