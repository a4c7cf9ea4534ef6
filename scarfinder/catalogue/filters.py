"""Select entries by model, kind, bond dimension, energy, mechanism, verdict, boundary, method or words."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import partial

from scarfinder.catalogue.entry import KINDS, VERDICTS, Entry
from scarfinder.catalogue.names import build_search_text
from scarfinder.errors import InputError, format_suggestion, locate_errors, quote_value

type Predicate = Callable[[Entry], bool]


@dataclass(frozen=True)
class EntryFilter:
    """The conditions that an entry must meet. A field that is None matches every entry.

    Attributes:
        model: A model's name, in which * matches any text.
        bond: The smallest bond dimension in the cell: 2, "2-4", "-4" or "3-".
        energy: An exact value such as "sqrt(2)" or "L/4", or a decimal, which matches to its last digit.
        mechanism: A part of the mechanism's name.
        verdict: One of VERDICTS.
        boundary: "open" or "ring".
        found_by: A part of the method's name.
        search: Words that must all occur in the id, the names, the model's description or the citations.
        kind: One of KINDS.
    """

    model: str | None = None
    bond: int | str | None = None
    energy: float | str | None = None
    mechanism: str | None = None
    verdict: str | None = None
    boundary: str | None = None
    found_by: str | None = None
    search: str | None = None
    kind: str | None = None

    def build_predicate(self) -> Predicate:
        """Return a function that tests an entry. Raises InputError at once for an invalid field."""
        predicates = []
        for field, value in vars(self).items():
            if value is not None:
                with locate_errors(place=field):
                    predicates.append(_PREDICATE_BUILDERS[field](str(value).strip()))
        return lambda entry: all(predicate(entry) for predicate in predicates)


def _build_model_predicate(pattern: str) -> Predicate:
    """Return a test of whether the model's name equals or matches the glob `pattern`, ignoring case."""
    pattern = pattern.casefold()
    return lambda entry: (name := entry.model_name.casefold()) == pattern or fnmatchcase(name, pattern)


def _build_bond_predicate(text: str) -> Predicate:
    """Return a test of whether the smallest bond dimension is the number, or in the range, `text`."""
    match = re.fullmatch(r"([0-9]{0,9})\s*(-?)\s*([0-9]{0,9})", text)
    lower, hyphen, upper = match.groups() if match else ("", "", "")
    if not (lower or upper) or (upper and not hyphen):
        raise InputError(
            f"expected a bond dimension such as 2, or a range such as 2-4, not {quote_value(text)}"
        )
    minimum = int(lower or 0)
    maximum = (int(upper) if upper else math.inf) if hyphen else minimum
    return lambda entry: minimum <= min(entry.bond_dimensions) <= maximum


def _build_energy_predicate(text: str) -> Predicate:
    """Return a test of whether the energy equals `text`: exactly, or to the last digit of a decimal."""
    import sympy as sp

    from scarfinder.exact.balls import approximate
    from scarfinder.model.claim import LENGTH
    from scarfinder.model.scalars import parse_scalar

    def parse_energy(formula: str) -> sp.Expr:
        """Parse `formula`, treating its unknown names as symbols and L as the chain length."""
        names = set(re.findall(r"\b[^\W\d]\w*\b(?!\s*\()", formula)) - {"I", "pi", "x"}
        return parse_scalar(formula, {**{name: sp.Symbol(name) for name in names}, "L": LENGTH})

    expected = parse_energy(text)
    decimals = re.findall(r"[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?", text)
    last_exponent = min((int(Decimal(digits).as_tuple().exponent) for digits in decimals), default=None)
    tolerance = 0 if last_exponent is None or expected == 0 else sp.Integer(10) ** last_exponent / 2

    def matches_energy(entry: Entry) -> bool:
        """Return whether the energy of `entry` has the expected constant and slope in L."""
        try:
            difference = sp.expand(parse_energy(entry.energy) - expected)
        except InputError:
            return False
        slope_and_offset = (difference.coeff(LENGTH, 1), difference.subs(LENGTH, 0))
        return all(part.is_number and abs(approximate(part)) <= tolerance for part in slope_and_offset)

    return matches_energy


def _build_choice_predicate(field: str, choices: tuple[str, ...], text: str) -> Predicate:
    """Return a test of whether the entry's `field` equals `text`.

    Raises InputError unless `text` is one of `choices`, ignoring case and separators.
    """
    words = _normalise_separators(text)
    expected = next((choice for choice in choices if _normalise_separators(choice) == words), None)
    if expected is None:
        hint = format_suggestion(words, choices)
        raise InputError(f"expected one of {', '.join(choices)}, not {quote_value(text)}{hint}")
    return lambda entry: getattr(entry, field) == expected


def _build_substring_predicate(field: str, text: str) -> Predicate:
    """Return a test of whether `text` occurs in the entry's `field`."""
    return lambda entry: _normalise_separators(text) in _normalise_separators(getattr(entry, field))


def _build_search_predicate(text: str) -> Predicate:
    """Return a test of whether every word of `text` occurs in the entry's search text."""
    return lambda entry: all(word in build_search_text(entry) for word in text.casefold().split())


def _normalise_separators(text: str) -> str:
    """Return `text` case-folded with spaces for hyphens and underscores, so that ground-state matches."""
    return re.sub(r"[-_\s]+", " ", text.casefold())


_PREDICATE_BUILDERS: dict[str, Callable[[str], Predicate]] = {
    "model": _build_model_predicate,
    "bond": _build_bond_predicate,
    "energy": _build_energy_predicate,
    "mechanism": partial(_build_substring_predicate, "mechanism"),
    "verdict": partial(_build_choice_predicate, "verdict", VERDICTS),
    "boundary": partial(_build_choice_predicate, "boundary", ("open", "ring")),
    "found_by": partial(_build_substring_predicate, "found_by"),
    "search": _build_search_predicate,
    "kind": partial(_build_choice_predicate, "kind", KINDS),
}
