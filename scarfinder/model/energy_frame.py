"""The exact split of a Hamiltonian into its constant and its unit: H = constant(L) + unit · H_normalised.

Floating point cannot resolve a spectrum under a constant 1e12 times its width, so all numerics work on
H_normalised, and their results are mapped back. Models that differ by a constant and a positive factor have
the same H_normalised.

To find the constant however it is written, the terms are grouped by slot, which is their list, range of sites
and j modulo the period. The diagonal of each slot is written as a polynomial in one-site projectors.
H_normalised is traceless; under a constraint, its diagonal element on the reference configuration (every site
in the level that the patterns use least) is zero instead. The unit is the magnitude of a large element.
"""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import sympy as sp

from scarfinder.exact.balls import estimate
from scarfinder.exact.predicates import is_zero
from scarfinder.exact.recognition import match_fraction
from scarfinder.model.claim import LENGTH, SECTIONS, Claim
from scarfinder.model.claim_tensors import Choices, Option, count_sites
from scarfinder.model.model import Model
from scarfinder.model.operators import Block, Operator, Word, add_blocks, shift_operator
from scarfinder.model.syntax import Pattern
from scarfinder.model.terms import Term, find_shortest_period
from scarfinder.tolerances import CANCELLATION_TOLERANCE

_TERM_LISTS = ("bulk", "left", "right")
_MAX_MONOMIALS = 4_096  # of one matrix element; a longer string of reference levels is not expanded
_MAX_UNIT_CANDIDATES = 8
_MAX_SCALE_RATIO = 64  # magnitudes within this factor count as comparable

type Monomial = tuple[tuple[int, int], ...]  # a product of projectors (site, level), sorted by site
type LevelSets = dict[int, frozenset[int]]  # by site


class _Slot(NamedTuple):
    """Identifies the operators that occur at the same positions of every chain, and so may be added.

    Attributes:
        term_list: "bulk", "left" or "right".
        first: The offset from j of the first site; 0 in the bulk.
        last: The offset from j of the last site.
        residue: j modulo the model's period.
    """

    term_list: str
    first: int
    last: int
    residue: int


type DiagonalKey = tuple[_Slot, Monomial]
type Diagonal = dict[DiagonalKey, sp.Expr]  # the coefficient of each monomial


@dataclass(frozen=True)
class EnergyFrame:
    """The map between the energies of a model and those of its normalised form.

    Attributes:
        model: The user's model.
        normalised_model: (H - constant) / unit, for numerics. It has no file, and so no certificate.
        unit: The positive scale factor.
        density: The constant per site.
        edge_constants: The constant of an open chain minus density * L, indexed by L modulo the length of
            this tuple. It is valid for L >= model.width.
    """

    model: Model
    normalised_model: Model
    unit: sp.Expr
    density: sp.Expr
    edge_constants: tuple[sp.Expr, ...]

    @property
    def scale(self) -> float:
        """The unit as a float. It converts differences of energies, and its square converts variances."""
        return _to_float(self.unit)

    def compute_constant(self, length: int, boundary: str) -> sp.Expr:
        """Return the exact constant of the Hamiltonian on `length` sites, in the model's units."""
        edge_constant = self.edge_constants[length % len(self.edge_constants)] if boundary == "open" else 0
        return self.density * length + edge_constant

    def to_model_energy(self, energy: float, length: int, boundary: str) -> float:
        """Return constant + unit * `energy`, for an `energy` of the normalised model on `length` sites."""
        return _to_float(self.compute_constant(length, boundary) + self.unit * sp.Rational(energy))

    def to_normalised_energy(self, energy: float | sp.Expr, length: int, boundary: str) -> float:
        """Return (`energy` - constant) / unit on `length` sites. A float is read as its shortest decimal."""
        exact = energy if isinstance(energy, sp.Expr) else sp.Rational(repr(float(energy)))
        return _to_float((exact - self.compute_constant(length, boundary)) / self.unit)

    def to_model_claims(self, claim: Claim) -> list[Claim]:
        """Convert a `claim` about the normalised model to claims about the user's model.

        There are several only if the constant of an open chain alternates with L, as that of (-1)**j does.
        Each then covers one residue of the number of cells.
        """
        claim = _map_energies(claim, lambda energy: sp.expand(self.unit * energy))
        cell_counts = range(len(self.edge_constants))
        constants = find_shortest_period(
            tuple(self._compute_linear_constant(claim, cell_count) for cell_count in cell_counts)
        )
        return [
            replace(
                claim,
                model=self.model,
                energy=sp.expand(claim.energy + constant),
                cell=claim.cell * len(constants),
                tail=claim.cell * extra_cell_count + claim.tail,
                from_length=max(claim.from_length, self.model.width),
            )
            for extra_cell_count, constant in enumerate(constants)
        ]

    def to_normalised_claim(self, claim: Claim) -> Claim:
        """Convert a `claim` about the user's model to one about the normalised model."""

        def divide_by_unit(energy: sp.Expr) -> sp.Expr:
            expanded = sp.expand(energy)
            return sum(_divide(expanded.coeff(LENGTH, power), self.unit) * LENGTH**power for power in (0, 1))

        energy = sp.expand(claim.energy - self._compute_linear_constant(claim, 0))
        return _map_energies(replace(claim, model=self.normalised_model, energy=energy), divide_by_unit)

    def _compute_linear_constant(self, claim: Claim, cell_count: int) -> sp.Expr:
        """Return the constant of H as the expression a + density * L, in the units of the model file.

        On an open chain, a is the edge constant at the length that `claim` has with `cell_count` cells.
        """
        length = count_sites(claim.head + claim.tail) + cell_count * count_sites(claim.cell)
        return self.compute_constant(length, claim.boundary) + self.density * (LENGTH - length)


class _ProjectorBasis:
    """Writes the diagonal of an operator as a polynomial in one-site projectors, to expose its constant.

    The variables are the projectors on each level of each site, except one reference level, whose projector
    is 1 minus the others. Without a constraint, each diagonal operator is exactly one such polynomial. The
    projector on a forbidden pattern is a polynomial that vanishes, and is used to eliminate its leading
    monomial. The result is unique if some level occurs in no pattern; otherwise a few identities of the
    constraint may be missed.
    """

    def __init__(self, level_count: int, forbid: tuple[Pattern, ...]) -> None:
        self._levels = frozenset(range(level_count))
        self._is_constrained = bool(forbid)
        # A pattern that starts or ends with a wildcard does not apply at the ends of an open chain.
        self._patterns: list[LevelSets] = [
            {site: matching for site, matching in enumerate(pattern) if matching != self._levels}
            for pattern in forbid
            if self._levels not in (pattern[0], pattern[-1])
        ]
        occurrences = Counter(
            level for pattern in self._patterns for matching in pattern.values() for level in matching
        )
        self._reference_level = min(range(level_count), key=lambda level: occurrences[level])
        self._normal_forms: dict[Monomial, Counter[Monomial]] = {}

    def split_block(self, block: Block) -> tuple[list[tuple[Monomial, sp.Expr]], Block]:
        """Split `block` into its diagonal and a Block of the other elements.

        The diagonal is a list of (monomial, coefficient) pairs. Elements with a forbidden bra or ket are
        dropped. A diagonal element that could expand to more than `_MAX_MONOMIALS` monomials stays in the
        Block.
        """
        polynomial = []
        other_entries = {}
        for (bra, ket), value in block.entries.items():
            if self._is_forbidden(block.sites, bra) or self._is_forbidden(block.sites, ket):
                continue
            if bra != ket or len(self._levels) ** ket.count(self._reference_level) > _MAX_MONOMIALS:
                other_entries[bra, ket] = value
                continue
            level_sets = {site: frozenset([level]) for site, level in zip(block.sites, ket, strict=True)}
            for monomial, sign in self._expand_projector(level_sets):
                for reduced, multiplicity in self._reduce_monomial(monomial).items():
                    if multiplicity:
                        polynomial.append((reduced, sign * multiplicity * value))
        return polynomial, Block(block.sites, other_entries)

    def compute_mean(self, monomial: Monomial) -> sp.Expr:
        """Return the mean of `monomial` over all configurations, or 0 if the model has a constraint.

        The constrained mean is irrational, so the value on the reference configuration replaces it.
        """
        return sp.S.Zero if self._is_constrained else sp.Rational(1, len(self._levels) ** len(monomial))

    def _is_forbidden(self, sites: Word, word: Word) -> bool:
        """Return whether the levels `word` on `sites` contain a forbidden pattern."""
        level_by_site = dict(zip(sites, word, strict=True))
        return any(
            all(level_by_site.get(start + offset) in matching for offset, matching in pattern.items())
            for pattern in self._patterns
            for start in sites
        )

    def _expand_projector(self, level_sets: LevelSets) -> list[tuple[Monomial, int]]:
        """Return as (monomial, sign) pairs the projector on the allowed `level_sets` of several sites."""
        factors: list[list[tuple[Monomial, int]]] = []
        for site, matching in sorted(level_sets.items()):
            if self._reference_level in matching:  # 1 minus the projectors on the other levels
                others = [(((site, level),), -1) for level in self._levels - matching]
                factors.append([((), 1), *others])
            else:
                factors.append([(((site, level),), 1) for level in matching])
        return [
            (sum((monomial for monomial, _ in summands), ()), math.prod(sign for _, sign in summands))
            for summands in product(*factors)
        ]

    def _get_leading_levels(self, matching: frozenset[int]) -> frozenset[int]:
        """Return the levels that a leading monomial may have on a site where a pattern has `matching`."""
        return frozenset([max(self._levels - matching)]) if self._reference_level in matching else matching

    def _reduce_monomial(self, monomial: Monomial) -> Counter[Monomial]:
        """Return the cached normal form of `monomial` modulo the constraint, as integer coefficients."""
        if monomial not in self._normal_forms:
            self._normal_forms[monomial] = self._compute_normal_form(monomial)
        return self._normal_forms[monomial]

    def _compute_normal_form(self, monomial: Monomial) -> Counter[Monomial]:
        """Return `monomial` modulo the constraint, as integer coefficients by monomial.

        It is rewritten recursively with the first pattern whose leading monomial divides it.
        """
        level_by_site = dict(monomial)
        for pattern, start in product(self._patterns, level_by_site):
            shifted = {start + offset: matching for offset, matching in pattern.items()}
            if all(level_by_site.get(site) in self._get_leading_levels(shifted[site]) for site in shifted):
                level_sets = {site: frozenset([level]) for site, level in monomial}
                level_sets |= {
                    site: matching for site, matching in shifted.items() if self._reference_level in matching
                }
                relation = dict(self._expand_projector(level_sets))  # zero inside the constraint
                leading_sign = relation.pop(monomial)
                normal_form = Counter[Monomial]()
                for lower, sign in relation.items():
                    for reduced, multiplicity in self._reduce_monomial(lower).items():
                        normal_form[reduced] -= leading_sign * sign * multiplicity
                return normal_form
        return Counter({monomial: 1})


def _map_energies(claim: Claim, convert: Callable[[sp.Expr], sp.Expr]) -> Claim:
    """Return `claim` with the linear map `convert` applied to its energy, spacing and choices' energies."""
    sections: dict[str, Any] = {
        section: tuple(
            Choices(tuple(Option(option.tensor, convert(option.energy)) for option in tensor.options))
            for tensor in getattr(claim, section)
        )
        for section in SECTIONS
    }
    tower = replace(claim.tower, spacing=convert(claim.tower.spacing)) if claim.tower else None
    return replace(claim, energy=convert(claim.energy), tower=tower, **sections)


def _build_monomial_block(monomial: Monomial, coefficient: sp.Expr) -> Block:
    """Return `coefficient` times the product of projectors `monomial`, as a Block."""
    word = tuple(level for _, level in monomial)
    return Block(tuple(site for site, _ in monomial), {(word, word): coefficient})


def _shift_monomial(monomial: Monomial, offset: int) -> Monomial:
    return tuple((site + offset, level) for site, level in monomial)


def _to_float(value: sp.Expr) -> float:
    return float(estimate(value).real)


def _simplify_scalar(value: sp.Expr) -> sp.Expr:
    """Return `value` expanded, so that equal terms cancel, or 0 if it is a sum that equals zero."""
    if value.is_Rational:
        return value
    value = sp.expand(value)
    return sp.S.Zero if value.is_number and value.is_Add and is_zero(value) else value


@lru_cache(maxsize=65536)
def _divide(value: sp.Expr, unit: sp.Expr) -> sp.Expr:
    """Return value / unit. For a `unit` that is a sum, return the shorter of two simplified forms."""
    if not unit.is_Add:
        return _simplify_scalar(value / unit)
    cancelled = _simplify_scalar(sp.cancel(value / unit))
    rationalised = _simplify_scalar(value * _invert_unit(unit))
    return min(cancelled, rationalised, key=sp.count_ops)


@lru_cache(maxsize=64)
def _invert_unit(unit: sp.Expr) -> sp.Expr:
    """Return 1 / unit with a rational denominator, where SymPy can find one."""
    return sp.radsimp(1 / unit)


def _divide_operator(operator: Operator, unit: sp.Expr) -> Operator:
    """Return `operator` with each matrix element divided by `unit` and simplified."""
    return add_blocks(
        Block(block.sites, {words: _divide(value, unit) for words, value in block.entries.items()})
        for block in operator
    )


def _iter_blocks(model: Model) -> Iterator[tuple[_Slot, Block]]:
    """Yield each block of the bulk and edge terms with its slot. Bulk terms are shifted to start at j."""
    for term_list in _TERM_LISTS:
        for term in getattr(model, term_list):
            shift = term.first if term_list == "bulk" else 0
            for residue in range(1 if term_list == "left" else model.period):
                slot = _Slot(term_list, term.first - shift, term.last - shift, residue)
                for block in shift_operator(term.phases[(residue - shift) % len(term.phases)], -shift):
                    yield slot, block


def _collect_diagonal(summands: Iterable[tuple[DiagonalKey, sp.Expr]]) -> Diagonal:
    """Add the coefficients in `summands` that have equal keys, and drop the totals that are zero."""
    coefficients = defaultdict(list)
    for key, coefficient in summands:
        coefficients[key].append(coefficient)
    totals = {key: _simplify_scalar(sp.Add(*values)) for key, values in coefficients.items()}
    return {key: total for key, total in totals.items() if total != 0}


def _iter_trimmed_monomials(diagonal: Diagonal, period: int) -> Iterator[tuple[DiagonalKey, sp.Expr]]:
    """Yield the summands of `diagonal` with each slot reduced to the sites that its monomial spans.

    A trimmed bulk monomial fits at more positions of an open chain, so left and right summands are added that
    subtract it there. `period` is the model's period in j.
    """
    for (slot, monomial), coefficient in diagonal.items():
        start, end = monomial[0][0], monomial[-1][0]
        if slot.term_list != "bulk":
            yield (slot._replace(first=start, last=end), monomial), coefficient
            continue
        residue = (slot.residue + start) % period
        width = end - start + 1
        yield (_Slot("bulk", 0, width - 1, residue), _shift_monomial(monomial, -start)), coefficient
        for first in range(residue, start, period):
            left_slot = _Slot("left", first, first + width - 1, 0)
            yield (left_slot, _shift_monomial(monomial, first - start)), -coefficient
        for first in range(2 - width - (slot.last - end), 2 - width):
            right_slot = _Slot("right", first, first + width - 1, (residue - first) % period)
            yield (right_slot, _shift_monomial(monomial, first - start)), -coefficient


def _find_max_magnitude(values: list[sp.Expr]) -> float:
    """Return the largest absolute value among the non-symbolic `values`; 0.0 if there is none."""
    return max((float(abs(estimate(value))) for value in values if value.is_number), default=0.0)


def _list_bulk_coefficients(diagonal: Diagonal) -> list[sp.Expr]:
    return [coefficient for (slot, _), coefficient in diagonal.items() if slot.term_list == "bulk"]


def _list_bulk_elements(operators: dict[_Slot, Operator]) -> list[sp.Expr]:
    """Return the distinct values of the matrix elements of the `operators` in the bulk."""
    blocks = (block for slot, operator in operators.items() if slot.term_list == "bulk" for block in operator)
    return list(dict.fromkeys(value for block in blocks for value in block.entries.values()))


def _cancel_across_widths(diagonal: Diagonal, period: int, off_diagonal_elements: list[sp.Expr]) -> Diagonal:
    """Return an equal diagonal in which monomials cancel between terms of different widths.

    c*P[j]*Id[j+1] and c*n[j] cancel in the bulk, for example. `_iter_trimmed_monomials` is applied to the
    translates of a monomial if that leaves fewer of them, or if their coefficients far exceed the scale of
    the trimmed Hamiltonian.

    Args:
        diagonal: The coefficients of the non-constant monomials.
        period: The model's period in j.
        off_diagonal_elements: The other matrix elements of the bulk, which contribute to that scale.
    """
    translates: dict[Monomial, Diagonal] = defaultdict(dict)
    for (slot, monomial), coefficient in diagonal.items():
        translates[_shift_monomial(monomial, -monomial[0][0])][slot, monomial] = coefficient
    trimmed = {
        shape: _collect_diagonal(_iter_trimmed_monomials(group, period))
        for shape, group in translates.items()
    }
    trimmed_coefficients = [value for group in trimmed.values() for value in _list_bulk_coefficients(group)]
    scale = _find_max_magnitude(off_diagonal_elements + trimmed_coefficients)
    result: Diagonal = {}
    for shape, group in translates.items():
        is_large = _find_max_magnitude(_list_bulk_coefficients(group)) > _MAX_SCALE_RATIO * scale
        result |= trimmed[shape] if len(trimmed[shape]) < len(group) or is_large else group
    return result


def _list_component_magnitudes(value: sp.Expr) -> list[sp.Expr]:
    """Return the exact magnitudes of the non-negligible real and imaginary parts of `value`.

    A value with both parts and an exp or a root gives its modulus instead. Results that SymPy leaves
    unevaluated are omitted.
    """
    approximation = estimate(value)
    real, imaginary = abs(approximation.real), abs(approximation.imag)
    if real * imaginary < CANCELLATION_TOLERANCE**2 * abs(approximation) ** 2:
        components = [value if real > imaginary else value / sp.I]
    elif value.has(sp.exp, sp.CRootOf):
        components = [sp.Abs(value)]
    else:
        components = list(value.as_real_imag())
    return [
        component if _to_float(component) > 0 else -component
        for component in components
        if not component.has(sp.Abs, sp.re, sp.im)
    ]


def _is_nearly_rational(value: float) -> bool:
    """Return whether `value` is within rounding error of a fraction with a denominator up to 10,000."""
    return match_fraction(value, CANCELLATION_TOLERANCE * abs(value), 10_000) is not None


def _choose_unit(elements: list[sp.Expr]) -> sp.Expr:
    """Return a positive unit of energy for the matrix `elements`; 1 if all are zero or symbolic.

    The candidates are the largest magnitudes of their real and imaginary parts. The unit is the candidate of
    which most candidates are rational multiples. If that is a sum and fewer than half are, its largest
    summand is returned, since dividing by the sum would lengthen the others.
    """
    magnitudes = {
        _simplify_scalar(magnitude)
        for value in elements
        if value.is_number
        for magnitude in _list_component_magnitudes(value)
    }
    largest = sorted(magnitudes - {0}, key=lambda value: (-_to_float(value), sp.default_sort_key(value)))
    candidates = [
        value
        for value in largest[:_MAX_UNIT_CANDIDATES]
        if _MAX_SCALE_RATIO * _to_float(value) > _to_float(largest[0])
    ]
    multiple_counts = {
        unit: sum(_is_nearly_rational(_to_float(other / unit)) for other in candidates) for unit in candidates
    }
    unit = max(candidates, key=multiple_counts.__getitem__, default=sp.S.One)
    if unit.is_Add and 2 * multiple_counts[unit] < len(candidates):
        summands = (magnitude for summand in unit.args for magnitude in _list_component_magnitudes(summand))
        return max(summands, key=_to_float, default=unit)
    return unit


def _build_terms(
    term_list: str, blocks: dict[_Slot, list[Block]], period: int, unit: sp.Expr
) -> tuple[Term, ...]:
    """Return the nonzero terms of `term_list`, one for each range of sites in `blocks`, divided by `unit`."""
    terms: list[Term] = []
    residues = range(1 if term_list == "left" else period)
    for first, last in sorted({(slot.first, slot.last) for slot in blocks if slot.term_list == term_list}):
        phases = tuple(
            _divide_operator(add_blocks(blocks.get(_Slot(term_list, first, last, residue), [])), unit)
            for residue in residues
        )
        if any(phases):
            terms.append(Term(f"{term_list}[{len(terms)}]", "", first, last, find_shortest_period(phases)))
    return tuple(terms)


def _sum_open_chain_constants(constants: dict[_Slot, sp.Expr], period: int, length: int) -> sp.Expr:
    """Return the sum of `constants`, each times the occurrences of its slot on `length` open sites.

    `period` is the model's period in j.
    """
    edge_positions = {"left": [0], "right": [length - 1]}
    summands = []
    for slot, constant in constants.items():
        positions = edge_positions.get(slot.term_list, range(length - slot.last))
        summands.append(constant * sum(j % period == slot.residue for j in positions))
    return sp.Add(*summands)


def _build_normalised_model(model: Model, blocks: dict[_Slot, list[Block]], unit: sp.Expr) -> Model:
    """Return `model` with `blocks` as its terms, and with these and its disorder divided by `unit`.

    Its `data` is a digest that identifies it in checkpoints. That is no valid model file, so a claim must
    pass through `EnergyFrame.to_model_claims` before it is saved or proved.
    """
    terms = {term_list: _build_terms(term_list, blocks, model.period, unit) for term_list in _TERM_LISTS}
    terms["bulk"] = terms["bulk"] or (Term("bulk[0]", "", 0, 0, ((),)),)
    terms["disorder"] = tuple(
        replace(term, text="", entry="", phases=tuple(_divide_operator(phase, unit) for phase in term.phases))
        for term in model.disorder
    )
    data = {"plain_terms": hashlib.sha256(repr((terms, model.site, model.forbid)).encode()).hexdigest()}
    if "disorder_seed" in model.data:
        data["disorder_seed"] = model.data["disorder_seed"]
    return replace(
        model,
        data=data,
        bulk=terms["bulk"],
        left=terms["left"],
        right=terms["right"],
        disorder=terms["disorder"],
    )


@lru_cache(maxsize=64)
def compute_energy_frame(model: Model) -> EnergyFrame:
    """Split `model` into its constant, its unit and its normalised Hamiltonian.

    Symbolic parameters stay symbolic, in the constant too. The unit is always a number.
    """
    basis = _ProjectorBasis(model.levels, model.forbid)
    period = model.period
    diagonal_summands = []
    off_diagonal_blocks: dict[_Slot, list[Block]] = defaultdict(list)
    for slot, block in _iter_blocks(model):
        polynomial, off_diagonal_block = basis.split_block(block)
        diagonal_summands += [((slot, monomial), coefficient) for monomial, coefficient in polynomial]
        off_diagonal_blocks[slot].append(off_diagonal_block)
    off_diagonal = {
        slot: _divide_operator(add_blocks(blocks), sp.S.One) for slot, blocks in off_diagonal_blocks.items()
    }
    off_diagonal_elements = _list_bulk_elements(off_diagonal)

    constants: dict[_Slot, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    diagonal: Diagonal = {}
    for (slot, monomial), coefficient in _collect_diagonal(diagonal_summands).items():
        if monomial:
            diagonal[slot, monomial] = coefficient
        else:
            constants[slot] = coefficient
    diagonal = _cancel_across_widths(diagonal, period, off_diagonal_elements)

    # Move the mean of each monomial into the constant.
    blocks = defaultdict(list, {slot: list(operator) for slot, operator in off_diagonal.items()})
    for (slot, monomial), coefficient in diagonal.items():
        mean = coefficient * basis.compute_mean(monomial)
        constants[slot] += mean
        blocks[slot] += [_build_monomial_block(monomial, coefficient), _build_monomial_block((), -mean)]

    unit = _choose_unit(off_diagonal_elements or _list_bulk_coefficients(diagonal))
    bulk_constants = [constant for slot, constant in constants.items() if slot.term_list == "bulk"]
    density = _simplify_scalar(sp.Add(*bulk_constants) / period)
    edge_constants = tuple(
        _simplify_scalar(_sum_open_chain_constants(constants, period, length) - density * length)
        for length in range(period * model.width, period * (model.width + 1))
    )
    return EnergyFrame(model, _build_normalised_model(model, blocks, unit), unit, density, edge_constants)
