"""The report of `scarfinder model check`: how a model file was read, as JSON and as text."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

from scarfinder.errors import InputError
from scarfinder.exact.predicates import is_real
from scarfinder.model import limits
from scarfinder.model.automaton import count_configurations
from scarfinder.model.charges import Charge, find_conserved_charges, is_fixed_by_constraint
from scarfinder.model.definitions import TERM_KEYS
from scarfinder.model.diagnostics import list_model_warnings
from scarfinder.model.io import ModelLike, load_model
from scarfinder.model.model import BOUNDARIES, Model
from scarfinder.model.operators import Operator, Word
from scarfinder.model.scalars import format_scalar
from scarfinder.model.syntax import format_pattern, format_word
from scarfinder.model.terms import Term, format_site, list_distinct_elements

_MAX_PRINTED_ELEMENTS = 12  # of one term, in the text
_MAX_PRINTED_CHARACTERS = 80  # of one matrix element
_MIN_SAMPLE_LENGTH = 12  # sites of the chain whose configurations are counted


class ConfigurationCount(NamedTuple):
    """The number of allowed configurations of one chain."""

    length: int
    boundary: str
    configuration_count: int


class PartData(TypedDict):
    """The JSON data of one part of the site."""

    name: str
    kind: str
    levels: int


class ChargeData(TypedDict):
    """The JSON data of a Charge. `modulus` is None if the charge is conserved exactly."""

    operator: str
    modulus: int | None
    values: list[list[int]]


class ConfigurationCountData(TypedDict):
    """The JSON data of a ConfigurationCount."""

    length: int
    boundary: str
    count: int


class ElementData(TypedDict):
    """The JSON data of one matrix element. `sites` are offsets from j."""

    sites: list[int]
    bra: str
    ket: str
    value: str


class TermSummary(TypedDict):
    """The JSON data of a Term. `place` is its location, and `open_chain` its range of j as text."""

    place: str
    text: str
    first: int
    last: int
    open_chain: str
    phases: list[list[ElementData]]


class ReportData(TypedDict):
    """The JSON data of a ModelReport."""

    name: str
    description: str
    levels: int
    spin: str | None
    parts: list[PartData]
    level_names: list[str]
    fermions: bool
    charges: list[ChargeData] | None
    forbid: list[str]
    parameters: dict[str, str]
    real: bool
    period: int
    width: int
    configurations: list[ConfigurationCountData]
    terms: list[TermSummary]
    warnings: list[str]


@dataclass(frozen=True)
class ModelReport:
    """How a model was read. `data` is the report as JSON, and `text()` as it is printed.

    Attributes:
        model: The model.
        charges: The conserved charges that the constraint alone does not fix; None if finding them would
            exceed the work limit.
        configuration_counts: The dimension of the Hilbert space of a short open chain and ring.
        warnings: Likely mistakes in the file.
    """

    model: Model
    charges: list[Charge] | None
    configuration_counts: list[ConfigurationCount]
    warnings: list[str]

    @cached_property
    def data(self) -> ReportData:
        """The report as JSON data, with every matrix element."""
        model = self.model
        return {
            "name": model.name,
            "description": model.description,
            "levels": model.levels,
            "spin": None if model.spin is None else str(model.spin),
            "parts": [
                {"name": part.name, "kind": part.text, "levels": part.levels} for part in model.site.parts
            ],
            "level_names": list(model.level_names),
            "fermions": model.has_fermions,
            "charges": None if self.charges is None else list(map(_serialise_charge, self.charges)),
            "forbid": [format_pattern(pattern, model.levels) for pattern in model.forbid],
            "parameters": {name: format_scalar(value) for name, value in model.parameters.items()},
            "real": _has_real_elements(model),
            "period": model.period,
            "width": model.width,
            "configurations": [
                {"length": length, "boundary": boundary, "count": count}
                for length, boundary, count in self.configuration_counts
            ],
            "terms": [_serialise_term(key, term, model.levels) for key, term in _iter_terms(model)],
            "warnings": list(self.warnings),
        }

    def text(self) -> str:
        """Return the report as `model check` prints it, with the first matrix elements of each term."""
        model = self.model
        lines = [": ".join(filter(None, (model.name, model.description)))]
        lines += [f"  {label:16}{value}" for label, value in _iter_summary_rows(self)]
        for key, term in _iter_terms(model):
            lines += ["", *_iter_term_lines(key, term, model)]
        if self.warnings:
            lines += ["", *(f"Note: {warning}" for warning in self.warnings)]
        return "\n".join(lines)


def describe_model(model: ModelLike, overrides: Mapping[str, object] | None = None) -> ModelReport:
    """Load `model` with the parameter values `overrides`, and return the report of how it was read."""
    loaded = load_model(model, overrides)
    return ModelReport(
        model=loaded,
        charges=_find_unfixed_charges(loaded),
        configuration_counts=list(_iter_configuration_counts(loaded)),
        warnings=list_model_warnings(loaded),
    )


def _find_unfixed_charges(model: Model) -> list[Charge] | None:
    """Return the conserved charges that the constraint does not fix, or None if a work limit is exceeded."""
    try:
        with limits.count_steps():
            charges = find_conserved_charges(model)
            return [charge for charge in charges if not is_fixed_by_constraint(charge, model)]
    except InputError:
        return None


def _iter_configuration_counts(model: Model) -> Iterator[ConfigurationCount]:
    """Yield the number of configurations of a short open chain and of a ring of the same length.

    The ring is omitted if its automaton exceeds the size limit.
    """
    length = model.period * math.ceil(max(_MIN_SAMPLE_LENGTH, model.width) / model.period)
    for boundary in BOUNDARIES:
        try:
            yield ConfigurationCount(length, boundary, count_configurations(model, length, boundary))
        except InputError:
            if boundary == "open":
                raise


def _has_real_elements(model: Model) -> bool:
    """Return whether every non-symbolic matrix element of `model` is real."""
    return all(is_real(value) for value in list_distinct_elements(model.terms) if value.is_number)


def _iter_terms(model: Model) -> Iterator[tuple[str, Term]]:
    """Yield each term of `model` with the key of its list, such as "bulk"."""
    for key in TERM_KEYS:
        for term in getattr(model, key):
            yield key, term


def _format_open_chain_range(key: str, term: Term) -> str:
    """Return the values of j at which an open chain has `term`, which is in the list `key`."""
    if key == "left":
        return "j = 0"
    if key == "right":
        return "j = L-1"
    return f"j = {-term.first} ... L{-1 - term.last:+}".removesuffix("+0")


def _serialise_charge(charge: Charge) -> ChargeData:
    values = list(map(list, charge.values))
    return {"operator": charge.text, "modulus": charge.modulus or None, "values": values}


def _serialise_elements(operator: Operator, level_count: int) -> list[ElementData]:
    """Return the JSON data of each matrix element of `operator`, on sites with `level_count` levels."""
    return [
        {
            "sites": list(block.sites),
            "bra": format_word(bra, level_count),
            "ket": format_word(ket, level_count),
            "value": format_scalar(value),
        }
        for block in operator
        for (bra, ket), value in block.entries.items()
    ]


def _serialise_term(key: str, term: Term, level_count: int) -> TermSummary:
    """Return the JSON data of `term` of the list `key`, on sites with `level_count` levels."""
    return {
        "place": term.location,
        "text": " ".join(term.text.split()),
        "first": term.first,
        "last": term.last,
        "open_chain": _format_open_chain_range(key, term),
        "phases": [_serialise_elements(phase, level_count) for phase in term.phases],
    }


def _has_named_levels(model: Model) -> bool:
    """Return whether the labels of the levels differ from their numbers."""
    return model.level_names != tuple(map(str, range(model.levels)))


def _format_named_word(word: Word, model: Model) -> str:
    """Return `word` with each level written as its label."""
    if not _has_named_levels(model):
        return format_word(word, model.levels)
    return " ".join(model.level_names[level] for level in word)


def _describe_site(model: Model) -> str:
    """Return the text of the row "Sites": the parts of the model's site and the range of its levels."""
    level_range = f"levels 0 to {model.levels - 1}"
    parts = model.site.parts
    if len(parts) == 1 and not parts[0].name and parts[0].kind == "levels":
        return level_range
    description = ", ".join(f"{part.name}: {part.text}" if part.name else part.text for part in parts)
    if model.spin is not None:
        description += f", from m = -{model.spin} up"
    return f"{description}; {level_range}"


def _describe_charges(report: ModelReport) -> str:
    """Return the text of the row "Conserved": the charges of `report`, or why none is listed."""
    if report.charges is None:
        return "not computed: the model is too large"
    if not report.charges:
        exception = ", but what the constraint fixes" if report.model.forbid else ""
        return f"no sum of diagonal operators{exception}"
    return "the sum over j of " + "; of ".join(
        f"{charge.text} modulo {charge.modulus}" if charge.modulus else charge.text
        for charge in report.charges
    )


def _iter_summary_rows(report: ModelReport) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each row of the table at the top of the report."""
    model = report.model
    yield "Sites", _describe_site(model)
    if _has_named_levels(model):
        yield "Levels", "  ".join(f"{level} = |{name}>" for level, name in enumerate(model.level_names))
    if model.has_fermions:
        yield (
            "Fermions",
            "created in the order of sites, then of parts; the elements below include their signs",
        )
    patterns = [format_pattern(pattern, model.levels) for pattern in model.forbid]
    yield "Forbidden", ", ".join(patterns) or "nothing"
    chains = {"open": "an open chain", "ring": "a ring"}
    counts = [
        f"{count:,} on {chains[boundary]} of {length}"
        for length, boundary, count in report.configuration_counts
    ]
    yield "Configurations", "; ".join(counts)
    parameters = [f"{name} = {format_scalar(value)}" for name, value in model.parameters.items()]
    yield "Parameters", ", ".join(parameters) or "none"
    number_kind = "real" if _has_real_elements(model) else "complex"
    yield "Hamiltonian", f"Hermitian, {number_kind}, range {model.width}, period {model.period}"
    yield "Conserved", _describe_charges(report)


def _iter_term_lines(key: str, term: Term, model: Model) -> Iterator[str]:
    """Yield the lines for one `term` of the list `key`: its text, its range of j and its first elements."""
    yield f"{term.location} = {' '.join(term.text.split())}"
    suffix = ", each with any real coefficient" if key == "disorder" else ""
    yield f"  on an open chain at {_format_open_chain_range(key, term)}{suffix}"
    for residue, operator in enumerate(term.phases):
        if len(term.phases) > 1:
            yield f"  where j mod {len(term.phases)} = {residue}:"
        elements = [(block.sites, *entry) for block in operator for entry in block.entries.items()]
        for sites, (bra, ket), value in elements[:_MAX_PRINTED_ELEMENTS]:
            ketbra = f"|{_format_named_word(bra, model)}><{_format_named_word(ket, model)}|"
            label = f"{ketbra} on {', '.join(map(format_site, sites))}" if sites else "identity"
            text = format_scalar(value)
            if len(text) > _MAX_PRINTED_CHARACTERS:
                text = text[:_MAX_PRINTED_CHARACTERS] + "..."
            yield f"    {label}:  {text}"
        if len(elements) > _MAX_PRINTED_ELEMENTS:
            yield f"    and {len(elements) - _MAX_PRINTED_ELEMENTS} more elements"
