"""The check that a model's Hamiltonian is Hermitian. It is exact, so no scale or constant can hide an error.

A single term need not be Hermitian: its anti-Hermitian part may cancel against other terms, or be projected
out by the constraint. What remains of Π (H - H†) Π is tested between random product states.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import mpmath
import sympy as sp

from scarfinder.errors import InputError, quote_value
from scarfinder.exact.balls import estimate
from scarfinder.exact.predicates import conjugate, is_zero
from scarfinder.model import limits
from scarfinder.model.automaton import NoConfigurationError, RandomProductStates, Transitions
from scarfinder.model.diagnostics import find_rounded_decimals
from scarfinder.model.model import BOUNDARIES, Model
from scarfinder.model.operators import Block, Word
from scarfinder.model.syntax import format_word
from scarfinder.model.terms import Term, format_site


class _TermElement(NamedTuple):
    """The matrix element |bra><ket| of one block of a term."""

    term: Term
    block: Block
    bra: Word
    ket: Word


def _subtract_block_adjoint(block: Block) -> Block:
    """Return `block` minus its adjoint, with only the nonzero elements."""
    entries = {}
    for (bra, ket), value in block.entries.items():
        difference = value - conjugate(block.entries.get((ket, bra), sp.S.Zero))
        if not is_zero(difference):
            entries[bra, ket] = difference
            entries[ket, bra] = -conjugate(difference)
    return Block(block.sites, entries)


def _subtract_adjoints(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Return each of `terms` minus its adjoint, without empty blocks."""
    differences = []
    for term in terms:
        phases = tuple(
            tuple(block for block in map(_subtract_block_adjoint, phase) if block.entries)
            for phase in term.phases
        )
        differences.append(replace(term, phases=phases))
    return tuple(differences)


def _find_non_hermitian_element(difference: Model, length: int, boundary: str) -> _TermElement | None:
    """Return the largest element of the model `difference`, H - H†, that survives the projector Π.

    The chain has `length` sites and the given `boundary`. Returns None if Π (H - H†) Π is zero on it.
    """
    summands: dict[Transitions, list[sp.Expr]] = defaultdict(list)
    elements: dict[Transitions, _TermElement] = {}
    # Either parity can be used, since an element and its adjoint take the same sign at the seam.
    for term, j in difference.iter_placements(length, boundary, parity=1):
        for block in term.phases[j % len(term.phases)]:
            limits.add_steps(10 * len(block.entries))
            sites = [(j + offset) % length for offset in block.sites]
            for (bra, ket), value in block.entries.items():
                transitions = tuple(sorted(zip(sites, zip(bra, ket, strict=True), strict=True)))
                summands[transitions].append(value)
                elements.setdefault(transitions, _TermElement(term, block, bra, ket))
    totals = {transitions: sp.Add(*values) for transitions, values in summands.items()}
    totals = {transitions: total for transitions, total in totals.items() if not is_zero(total)}
    if not totals:
        return None
    states = RandomProductStates(difference, length, boundary)
    projected = {
        transitions: total * states.compute_matrix_element(transitions)
        for transitions, total in totals.items()
    }
    if is_zero(sp.Add(*projected.values())):
        return None
    surviving = (transitions for transitions, value in projected.items() if value)
    return elements[max(surviving, key=lambda transitions: abs(estimate(totals[transitions])))]


def _create_hermiticity_error(model: Model, boundary: str, element: _TermElement) -> InputError:
    """Return the error that names the non-Hermitian `element` of `model` and the `boundary`, with advice."""
    instance, block, bra, ket = element
    location = instance.original_location or instance.location
    term = next(term for term in model.terms if term.location == location)
    bra_text, ket_text = format_word(bra, model.levels), format_word(ket, model.levels)
    element_text = f"|{bra_text}><{ket_text}| on {', '.join(map(format_site, block.sites))}"
    if bra != ket:
        magnitude = mpmath.nstr(abs(estimate(block.entries[bra, ket])), 2)
        reverse_text = f"|{ket_text}><{bra_text}|"
        problem = f"its element {element_text} differs from the conjugate of {reverse_text} by {magnitude}"
    elif block.sites:
        problem = f"its element {element_text} is not real"
    else:
        problem = "its constant is not real"

    if term in model.disorder:
        advice = "a term of disorder must be Hermitian alone"
    elif rounded_decimals := find_rounded_decimals(model):
        decimal, exact_value = rounded_decimals[0]
        advice = f"numbers are exact here, so write {exact_value} for {decimal}"
    elif bra != ket:
        advice = "no other term supplies its conjugate; + hc adds it"
    else:
        advice = "no other term supplies its conjugate"
    chain = "an open chain" if boundary == "open" else "a ring"
    return InputError(
        f"the Hamiltonian is not Hermitian on {chain}: {problem}, and {advice}",
        model.source,
        f"{term.location} = {quote_value(term.text)}",
    )


def check_hermitian(model: Model) -> None:
    """Raise InputError, naming a matrix element, unless `model` is Hermitian on open chains and on rings."""
    with limits.count_steps():
        difference = replace(
            model,
            bulk=_subtract_adjoints(model.bulk),
            left=_subtract_adjoints(model.left),
            right=_subtract_adjoints(model.right),
            disorder=_subtract_adjoints(model.disorder),
        )
        if not any(phase for term in difference.terms for phase in term.phases):
            return
        # Long enough for each edge term to fit, and for every j of a period to occur away from both edges.
        edge_ranges = [max(term.last, -term.first) + 1 for term in model.left + model.right]
        max_range = max([model.width, *edge_ranges])
        min_length = model.period * (1 + math.ceil(2 * max_range / model.period))
        for boundary in BOUNDARIES:
            length_count = model.period if boundary == "open" else 1
            for length in range(min_length, min_length + length_count):
                with suppress(NoConfigurationError):
                    if element := _find_non_hermitian_element(difference, length, boundary):
                        raise _create_hermiticity_error(model, boundary, element)
