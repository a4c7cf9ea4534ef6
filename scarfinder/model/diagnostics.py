"""Warnings about likely mistakes in valid models and claims, such as rounded decimals and unused names."""

import math
import os
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from difflib import get_close_matches

import sympy as sp

from scarfinder.exact.recognition import (
    SimpleForm,
    match_fraction,
    match_pi_multiple,
    match_quadratic_root,
    match_simple_real,
    match_square_root,
)
from scarfinder.files.reading import is_unicode
from scarfinder.model.claim import Claim
from scarfinder.model.constraints import is_constraint_expression
from scarfinder.model.definitions import TERM_KEYS, find_free_names, to_list
from scarfinder.model.model import Model
from scarfinder.model.site import build_site_operators
from scarfinder.model.syntax import GREEK_LOOKALIKES, Node, parse_value
from scarfinder.model.terms import Term, list_distinct_elements

_MIN_SIGNIFICANT_DIGITS = 4
_MAX_SIGNIFICANT_DIGITS = 15  # the later digits of a computed float are rounding error
_INVERSE_FALSE_MATCH_RATE = 300  # one random decimal in this many matches each form of simple number
_MAX_CANDIDATE_COUNT = 10**6
_MAX_DECIMALS_CHECKED = 100

# Cyrillic letters, Greek letters and digits, mapped to the Latin letters that they resemble.
_LOWERCASE_HOMOGLYPHS = str.maketrans(
    "авекмнорстухіјѕһԁαβεζηικνορτυχγω01", "abekmhopctyxijshdabezhikvoptyxywol"
)
_UPPERCASE_HOMOGLYPHS = str.maketrans("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧI", "ABEZHlKMNOPTYXl")


def list_model_warnings(model: Model) -> list[str]:
    """Return one sentence for each sign that `model` is not the Hamiltonian that its author intended.

    `model check`, `prove` and the searching commands print them as notes.
    """
    decimal_warnings = [
        f"{decimal[:40]} is read exactly, and is not {exact_value}. If you mean {exact_value}, write that: "
        "an exact state may need it."
        for decimal, exact_value in find_rounded_decimals(model)
    ]
    other_warnings = [*_iter_file_warnings(model), *_iter_term_warnings(model), *_iter_edge_warnings(model)]
    return [*model.legacy_form_notes, *model.warnings, *decimal_warnings, *sorted(other_warnings)]


def _iter_expression_trees(model: Model) -> Iterator[Node]:
    """Return the syntax tree of each expression in the model's file, including the entries of matrices."""
    values = [model.data.get(key, []) for key in TERM_KEYS]
    values += [list(model.data.get(key, {}).values()) for key in ("parameters", "operators")]
    values += filter(is_constraint_expression, to_list(model.data.get("forbid", [])))
    return map(parse_value, sp.flatten(values))


def _iter_file_warnings(model: Model) -> Iterator[str]:
    """Yield warnings about the file's encoding, unused definitions and replaced built-in operators."""
    if model.source and os.path.isfile(model.source) and not is_unicode(model.source):
        yield "The file is not UTF-8, and was read as Windows-1252. If letters look wrong, save it as UTF-8."
    used_names = set().union(*map(find_free_names, _iter_expression_trees(model)))
    operators = model.data.get("operators", {})
    for name in [*model.data.get("parameters", {}), *operators]:
        if name.translate(GREEK_LOOKALIKES) not in used_names:
            yield f"{name} is defined but never used."
    built_in_names = {name for name, _ in build_site_operators(model.site)} - {"S"}
    for name in operators.keys() & built_in_names:
        yield f"The file's {name} replaces the built-in operator of that name."


def _contains_sum_call(node: Node) -> bool:
    return any(descendant.is_call("sum") for descendant in node.iter_nodes())


def _iter_term_warnings(model: Model) -> Iterator[str]:
    """Yield a warning for each zero term, and for each sum(...) that is read as one term or one constraint.

    An open chain omits such a sum wherever any of its summands does not fit.
    """
    for term in model.terms:
        if not any(term.phases):
            yield f"{term.location} is zero."
    for term in model.bulk + model.disorder:
        node = parse_value(term.text or 0)
        if node.kind == "sum" and _contains_sum_call(node):
            yield f"{term.location} is one term, so an open chain has it only where its whole sum(...) fits."
    for index, text in enumerate(to_list(model.data.get("forbid", []))):
        if is_constraint_expression(text) and _contains_sum_call(parse_value(text)):
            yield f"forbid[{index}] is one constraint: on an open chain, only where its whole sum(...) fits."


def _find_changed_offsets(term: Term) -> set[int]:
    """Return the offsets from j of the sites whose level some matrix element of `term` changes."""
    return {
        offset
        for phase in term.phases
        for block in phase
        for bra, ket in block.entries
        for offset, final, initial in zip(block.sites, bra, ket, strict=True)
        if final != initial
    }


def _iter_edge_warnings(model: Model) -> Iterator[str]:
    """Yield a warning for each end of an open chain with no edge term and a site that no bulk term changes.

    Nothing is yielded if the bulk is diagonal.
    """
    changes = [(term, _find_changed_offsets(term)) for term in model.bulk + model.disorder]
    if not any(offsets for _, offsets in changes):
        return
    if not model.left and not any(term.first in offsets for term, offsets in changes):
        yield "On an open chain no term changes the first site. If one should, give it under left."
    if not model.right and not any(term.last in offsets for term, offsets in changes):
        yield "On an open chain no term changes the last site. If one should, give it under right."


def _list_simple_forms(value: float, candidate_count: int) -> list[tuple[SimpleForm, int]]:
    """Return (matcher, bound) pairs for `match_simple_real`: fractions, square roots and multiples of pi.

    Each bound on the integers admits about `candidate_count` numbers of the magnitude of `value`. Quadratic
    irrationals are added for the largest `candidate_count`.
    """
    ratios = ((match_fraction, value), (match_square_root, value**2), (match_pi_multiple, value / math.pi))
    forms: list[tuple[SimpleForm, int]] = [
        (form, math.isqrt(int(candidate_count / ratio))) for form, ratio in ratios
    ]
    if candidate_count == _MAX_CANDIDATE_COUNT and max(value, 1 / value) < 100:
        forms.append((match_quadratic_root, 50))
    return forms


def recognise_rounded_decimal(decimal: str) -> sp.Expr | None:
    """Return the closed form, such as 1/3, of which the positive literal `decimal` is a rounding.

    Returns None if there is none, or if the two are equal. A number is returned only if it is much shorter
    than the digits that it matches, so that a match is rarely accidental.

    The candidates are fractions, their square roots, rational multiples of pi and quadratic irrationals.
    """
    mantissa, _, exponent = decimal.lower().partition("e")
    digit_count = min(len(mantissa.replace(".", "").strip("0")), _MAX_SIGNIFICANT_DIGITS)
    if digit_count < _MIN_SIGNIFICANT_DIGITS or len(exponent) > 4:
        return None
    candidate_count = min(10**digit_count // _INVERSE_FALSE_MATCH_RATE, _MAX_CANDIDATE_COUNT)
    for text, power_of_ten in dict.fromkeys([(decimal, 0), (mantissa, int(exponent or 0))]):
        value = float(text)
        if not 1 / _MAX_CANDIDATE_COUNT < value < _MAX_CANDIDATE_COUNT:
            continue
        last_digit_unit = 10.0 ** (Decimal(text).adjusted() + 1 - digit_count)
        number = match_simple_real(value, 0.999 * last_digit_unit, _list_simple_forms(value, candidate_count))
        if number is not None:
            return None if number == sp.Rational(text) else number * sp.Integer(10) ** power_of_ten
    return None


def _iter_decimals(node: Node) -> Iterator[str]:
    """Yield the decimal literals in `node`, except in the guess of a root(...), which is approximate."""
    if node.kind == "number" and "." in node.text:
        yield node.text
    for child in node.children[:1] if node.is_call("root") else node.children:
        yield from _iter_decimals(child)


def find_rounded_decimals(model: Model) -> list[tuple[str, sp.Expr]]:
    """Return (literal, number) for each decimal in the model's file that `recognise_rounded_decimal` matches.

    Decimals are read exactly, so a state that needs 1/3 is refuted for 0.3333333333333333.
    """
    literals = dict.fromkeys(text for node in _iter_expression_trees(model) for text in _iter_decimals(node))
    return [
        (decimal, number)
        for decimal in list(literals)[:_MAX_DECIMALS_CHECKED]
        if (number := recognise_rounded_decimal(decimal)) is not None
    ]


def find_unused_symbols(claim: Claim) -> tuple[str, ...]:
    """Return the claim's `symbols` on which neither its state, its energy nor its Hamiltonian depends."""
    model = claim.model
    values = [claim.energy, *(claim.left or ()), *(claim.right or ())]
    values += list_distinct_elements(model.terms if claim.boundary == "open" else model.bulk + model.disorder)
    if claim.tower:
        values.append(claim.tower.spacing)
    for tensor in claim.head + claim.cell + claim.tail:
        for option in tensor.options:
            values += [option.energy, *option.tensor.matrices.values()]
    used_names = {symbol.name for value in values for symbol in value.free_symbols}
    return tuple(name for name in claim.symbols if name not in used_names)


def _get_greek_name(character: str) -> str:
    """Return the name of a Greek letter, such as "DELTA"; any other `character` is returned unchanged."""
    name = unicodedata.name(character, "")
    return name.split()[-1].replace("LAMDA", "LAMBDA") if name.startswith("GREEK") else character


def _list_spellings(name: str) -> list[str]:
    """Return the sorted, case-folded alphanumeric variants of `name`, for fuzzy matching.

    Greek letters are spelled out, or replaced like other homoglyphs by the Latin letters that they resemble.
    """
    stripped = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name)))
    with_greek_names = "".join(map(_get_greek_name, stripped))
    variants = (with_greek_names, stripped, stripped.translate(_UPPERCASE_HOMOGLYPHS))
    latin_variants = (variant.casefold().translate(_LOWERCASE_HOMOGLYPHS) for variant in variants)
    return sorted({with_greek_names.casefold(), *latin_variants})


def find_similar_parameter(name: str, model: Model) -> str | None:
    """Return the non-symbolic parameter of `model` that `name` probably misspells, or None."""
    if name in model.parameters:
        return None
    candidates = [parameter for parameter in model.parameters if parameter not in model.symbols]
    parameter_by_spelling = {
        spelling: parameter for parameter in reversed(candidates) for spelling in _list_spellings(parameter)
    }
    spellings = _list_spellings(name)
    matches = [spelling for spelling in spellings if spelling in parameter_by_spelling]
    for spelling in spellings:
        matches += get_close_matches(spelling, parameter_by_spelling, n=1)
    return parameter_by_spelling[matches[0]] if matches else None
