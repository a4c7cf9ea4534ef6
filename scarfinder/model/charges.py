"""The conserved charges of a model that are sums of diagonal one-site operators, found exactly.

A charge assigns an integer weight to each level at each j, periodically in j. It is conserved if no
off-diagonal matrix element of Π H Π changes its total, which is a linear condition on the weights. An element
counts only if the contributions of all terms neither cancel nor are projected out.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import sympy as sp
from flint import fmpq, fmpz_mat, nmod
from sympy.matrices.normalforms import smith_normal_decomp

from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import Echelon, Vector, compute_null_space, sum_by_key
from scarfinder.exact.predicates import is_zero
from scarfinder.model import limits
from scarfinder.model.automaton import (
    NoConfigurationError,
    RandomProductStates,
    Transitions,
    build_bond_automaton,
)
from scarfinder.model.model import Model
from scarfinder.model.terms import find_shortest_period

type Weights = dict[tuple[int, int], int]  # by (j modulo the period, level)


@dataclass(frozen=True)
class Charge:
    """A conserved sum over j of values[j % len(values)][level at j].

    Attributes:
        values: The weight of each level, for each j of one period.
        text: The summand as an operator expression, up to a constant.
        modulus: The prime modulo which the sum is conserved, or 0 if it is conserved exactly.
    """

    values: tuple[tuple[int, ...], ...]
    text: str
    modulus: int = 0


def compute_charge_lattice(changes: list[list[int]], size: int) -> list[tuple[list[int], int]]:
    """Return generators of the integer weight vectors that are orthogonal to `changes`, by Smith normal form.

    Args:
        changes: For each transition, the change of each of `size` occupation numbers.
        size: The length of each vector.

    Returns:
        Pairs (weights, modulus). The vectors that are orthogonal only modulo `modulus` come first. The
        exactly orthogonal vectors follow, LLL-reduced and with the modulus 0.
    """
    if not size:
        return []
    zero_rows = [[0] * size] * size
    lattice = fmpz_mat([*changes, *zero_rows]).hnf().tolist()[:size]
    normal_form, _, columns = smith_normal_decomp(sp.Matrix([list(map(int, row)) for row in lattice]))
    charges = [
        (list(map(int, columns.col(index))), abs(int(normal_form[index, index]))) for index in range(size)
    ]
    modular_charges = [(weights, modulus) for weights, modulus in charges if modulus > 1]
    exact_weights = [weights for weights, modulus in charges if modulus == 0]
    reduced_weights = fmpz_mat(exact_weights).lll().tolist() if exact_weights else []
    return modular_charges + [(list(map(int, weights)), 0) for weights in reduced_weights]


def _list_count_changes(model: Model, period: int) -> list[Weights]:
    """Return the distinct changes that bulk transitions make to the count of each (j mod period, level).

    Disorder terms take their seeded coefficients, which are generic.
    """
    margin = period * math.ceil(2 * model.width / period)
    length = 2 * margin + period
    # The matrix elements of all terms, grouped by the sites and levels that they change.
    elements: dict[Transitions, list[tuple[Transitions, sp.Expr]]] = defaultdict(list)
    for term, j in replace(model, left=(), right=()).iter_placements(length, "open"):
        if not margin - term.width < j + term.first < margin + period:
            continue
        for block in term.phases[j % len(term.phases)]:
            sites = [j + offset for offset in block.sites]
            for (bra, ket), value in block.entries.items():
                transitions = tuple(zip(sites, zip(bra, ket, strict=True), strict=True))
                changed = tuple((site, levels) for site, levels in transitions if levels[0] != levels[1])
                if changed and margin <= changed[0][0] < margin + period:
                    elements[changed].append((transitions, value))

    states = RandomProductStates(model, length, "open")
    changes = {}
    for changed, contributions in elements.items():
        change = Counter((site % period, final) for site, (final, _) in changed)
        change.subtract((site % period, initial) for site, (_, initial) in changed)
        key = frozenset(change.items())
        if key not in changes:
            summands = (
                value * states.compute_matrix_element(transitions) for transitions, value in contributions
            )
            amplitude = sp.expand(sp.Add(*summands))
            if not (amplitude.is_number and is_zero(amplitude)):
                changes[key] = dict(change)
    return list(changes.values())


def _iter_candidate_operators(model: Model, period: int) -> Iterator[tuple[str, Weights]]:
    """Yield (text, weights) for diagonal one-site operators that span all charges of this `period` in j.

    Uniform operators precede staggered ones, and Sz, n and N precede the projectors on single levels.
    """
    levels = range(model.levels)
    on_site_operators = []
    for part_index, part in enumerate(model.site.parts):
        name = {"spin": "Sz", "levels": "n" if part.levels == 2 else "Sz"}.get(part.kind, "N")
        text = f"{name}[j, {part.name}]" if part.name else f"{name}[j]"
        on_site_operators.append((text, [model.site.get_part_levels(level)[part_index] for level in levels]))
    for level in levels:
        on_site_operators.append((f"ketbra({level}, {level})[j]", [int(other == level) for other in levels]))

    modulations = [("{}", [1] * period)]
    if period % 2 == 0:
        modulations.append(("(-1)**j*{}", [1, -1] * (period // 2)))
    for residue in range(period):
        indicator = [int(j == residue) for j in range(period)]
        modulations.append((f"({{}} at j = {residue} mod {period})", indicator))

    for template, factors in modulations:
        for text, values in on_site_operators:
            weights = {(j, level): factors[j] * values[level] for j in range(period) for level in levels}
            yield template.format(text), weights


def _solve_conservation(
    model: Model, period: int, changes: list[Weights], to_field: Callable[[int], Scalar]
) -> list[Vector]:
    """Return a basis of the nontrivial combinations of `_iter_candidate_operators` that are conserved.

    Args:
        model: The Hamiltonian.
        period: The period in j of the candidate operators.
        changes: The result of `_list_count_changes`.
        to_field: Maps an integer into the field of coefficients: the rationals, or the integers modulo a
            prime.

    Returns:
        Sparse vectors of coefficients, keyed by the text of each candidate operator.
    """

    def to_vector(values: Mapping[Any, int]) -> Vector:
        return sum_by_key((key, to_field(value)) for key, value in values.items())

    # The trivial charges: constants, and the counts of levels that are forbidden outright.
    span = Echelon()
    forbidden_levels = [level for pattern in model.forbid if len(pattern) == 1 for level in pattern[0]]
    for j in range(period):
        span.add(to_vector({(j, level): 1 for level in range(model.levels)}))
        for level in forbidden_levels:
            span.add(to_vector({(j, level): 1}))

    columns = {}
    for text, weights in _iter_candidate_operators(model, period):
        new_row, _ = span.add(to_vector(weights))
        if new_row:
            totals = (sum(weights[key] * count for key, count in change.items()) for change in changes)
            columns[text] = to_vector(dict(enumerate(totals)))
    return compute_null_space(columns, to_field(1))


def _build_charge(model: Model, period: int, coefficients: dict[str, int], modulus: int) -> Charge:
    """Return the Charge that combines the candidate operators of `period` with `coefficients`, by text.

    The overall sign makes the first coefficient positive. A nonzero `modulus` reduces the weights.
    """
    candidates = dict(_iter_candidate_operators(model, period))
    names = [name for name in candidates if name in coefficients]
    sign = 1 if coefficients[names[0]] > 0 else -1
    totals = sum_by_key(
        (key, sign * coefficients[name] * weight)
        for name in names
        for key, weight in candidates[name].items()
    )
    rows = [[totals.get((j, level), 0) for level in range(model.levels)] for j in range(period)]
    values = tuple(tuple(weight % modulus if modulus else weight for weight in row) for row in rows)
    text = " + ".join(f"{sign * coefficients[name]}*{name}" for name in names)
    text = f" {text}".replace("+ -", "- ").replace(" 1*", " ").strip()
    return Charge(find_shortest_period(values), text, modulus)


def _reduce_modulo_prime(charge: Charge, period: int, prime: int) -> Vector:
    """Return the weights of `charge` over `period` sites modulo `prime`, relative to that of level 0."""
    rows = charge.values * (period // len(charge.values))
    return sum_by_key(
        ((j, level), nmod(weight - row[0], prime))
        for j, row in enumerate(rows)
        for level, weight in enumerate(row)
    )


@lru_cache(maxsize=64)
def find_conserved_charges(model: Model, period: int = 2) -> tuple[Charge, ...]:
    """Return a basis of the charges of the bulk whose period divides lcm(`period`, the model's period).

    The exactly conserved charges come first, and then those conserved only modulo a prime.
    """
    period = math.lcm(period, model.ring_period)
    changes = _list_count_changes(model, period)
    exact_charges = []
    for solution in _solve_conservation(model, period, changes, fmpq):
        denominator = math.lcm(*(int(value.q) for value in solution.values()))
        coefficients = {name: int(value * denominator) for name, value in solution.items()}
        exact_charges.append(_build_charge(model, period, coefficients, 0))

    # The Smith normal form gives the primes. Solving modulo each one expresses its charges in operators.
    keys = sorted({key for change in changes for key, count in change.items() if count})
    lattice = compute_charge_lattice([[change.get(key, 0) for key in keys] for change in changes], len(keys))
    modular_charges = []
    for prime in sp.primefactors(math.prod(modulus or 1 for _, modulus in lattice)):
        candidates = [
            _build_charge(model, period, {name: int(value) for name, value in solution.items()}, prime)
            for solution in _solve_conservation(model, period, changes, partial(nmod, mod=prime))
        ]
        span = Echelon()
        for charge in exact_charges:
            span.add(_reduce_modulo_prime(charge, period, prime))
        independent = [
            charge for charge in candidates if span.add(_reduce_modulo_prime(charge, period, prime))[0]
        ]
        modular_charges += independent[: len(candidates) - len(exact_charges)]
    return (*exact_charges, *modular_charges)


def is_fixed_by_constraint(charge: Charge, model: Model) -> bool:
    """Return whether `charge` has one value on all allowed configurations, as under Gauss's law.

    This is tested on one ring of at least 4 * `model.width` sites; False if it has no configuration.
    """
    step = math.lcm(len(charge.values), model.ring_period, 2)
    try:
        tables = build_bond_automaton(model, step * math.ceil(4 * model.width / step), "ring")
    except NoConfigurationError:
        return False
    reachable = {(0, 0)}  # (label of the automaton, charge so far)
    for j, table in enumerate(tables):
        limits.add_steps(len(reachable) * model.levels)
        weights = charge.values[j % len(charge.values)]
        reachable = {
            (next_label, total + weights[level])
            for label, total in reachable
            for level, next_label in enumerate(table[label].tolist())
            if next_label >= 0
        }
    return len({total % charge.modulus if charge.modulus else total for _, total in reachable}) == 1
