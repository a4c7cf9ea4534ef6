"""Witnesses that ψ ≠ 0 from overlaps that are not geometric: polynomial ones, and those that grow.

A test state is a word `before`, m copies of a `loop`, and a word `after`. Its overlaps with ψ obey a linear
recurrence in m, from which section 7 of the kernel can show that none is zero. An exclusion is a factor in
the claim's symbols that the theorem must assume to be nonzero.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice, pairwise, product

import mpmath
from msgspec.structs import replace

from scarfinder import kernel
from scarfinder.certify.prover.chain import (
    ChainTensor,
    ExactChain,
    compute_trace,
    contract_tensors,
    create_identity,
    multiply_word,
)
from scarfinder.certify.prover.encoding import OverlapWitness, encode_numbers
from scarfinder.certify.theorem import encode_word
from scarfinder.exact.extension import Scalar
from scarfinder.exact.field import Field
from scarfinder.exact.linear import ONE, ZERO, Echelon, Vector, add_scaled, scale_vector, sum_by_key
from scarfinder.model import limits
from scarfinder.model.operators import Word
from scarfinder.tolerances import HIGH_PRECISION_SIGN_THRESHOLD

_WORDS_PER_PART = 3  # candidates for each of `before`, the loop and `after`
_LOOP_CELL_COUNTS = (1, 2, 3, 4, 6, 8, 12, 24)  # a longer loop widens the gap to the second eigenvalue
_FEW_SKIPPED_SITES = 12  # witnesses that skip at most this many sites are tried first
_DEFECT_WORD_COUNT = 12  # candidates for a momentum's tail and head, with each loop
_GROWTH_MARGIN = 1.0001  # by which an inequality must hold here, for the kernel's balls to confirm it


@dataclass(frozen=True)
class WitnessCandidate:
    """A witness that ψ ≠ 0 at `lengths`, and the number of factors in the symbols that it must exclude."""

    lengths: kernel.Progression
    witness: OverlapWitness
    exclusion_count: int


@dataclass(frozen=True)
class PolynomialCriterion:
    """From `skip` on, overlap m is a constant times ratio**m Σ_i binomial(m, i) differences[i]."""

    skip: int
    differences: list[Scalar]
    ratio: Scalar


@dataclass(frozen=True)
class GrowthCriterion:
    """From `skip` on, the overlaps obey `recurrence`, and each is more than `growth` times the last."""

    skip: int
    recurrence: list[Scalar]
    growth: Fraction


type Criterion = PolynomialCriterion | GrowthCriterion


def count_exclusions(chain: ExactChain, *values: Scalar) -> int:
    """Return how many factors of `values` vanish for some values of the claim's symbols."""
    if not chain.claim.symbols:
        return 0
    tower_symbol = chain.claim.tower.symbol if chain.claim.tower else None
    return sum(chain.field.count_vanishing_factors(value, tower_symbol) for value in values)


def encode_overlap_witness(
    field: Field, before: Word, loop: Vector, after: Word, criterion: Criterion | None = None
) -> OverlapWitness:
    """Return a test state and the criterion that its overlaps meet, as a certificate stores them.

    Args:
        field: The field of the weights and of the numbers in `criterion`.
        before, after: The words that precede and follow the copies of `loop`.
        loop: {word: weight}. It is cleared of denominators together with the criterion's ratio.
        criterion: None for one configuration, whose `loop` is empty.
    """
    ratio = criterion.ratio if isinstance(criterion, PolynomialCriterion) else ONE
    _, (ratio_text, *weight_texts) = encode_numbers(field, [ratio, *loop.values()])
    loop_texts = dict(zip(map(encode_word, loop), weight_texts, strict=True))
    witness = OverlapWitness(encode_word(before), loop_texts, encode_word(after), skip=0)
    match criterion:
        case PolynomialCriterion(skip, differences, _):
            _, difference_texts = encode_numbers(field, differences)
            return replace(witness, skip=skip, differences=difference_texts, ratio=ratio_text)
        case GrowthCriterion(skip, recurrence, growth):
            _, recurrence_texts = encode_numbers(field, recurrence)
            return replace(witness, skip=skip, recurrence=recurrence_texts, growth=str(growth))
    return witness


def _find_recurrence(terms: Sequence[Scalar], max_order: int) -> list[Scalar]:
    """Return the shortest monic p with Σ p_i terms[m + i] = 0, of order at most `max_order`."""
    shifted_sequences = Echelon()
    for order in range(max_order + 1):
        shifted = sum_by_key(enumerate(terms[order : order + max_order]))
        new_row, coefficients = shifted_sequences.add(shifted, {order: ONE})
        if not new_row:
            break
    return [coefficients.get(index, ZERO) for index in range(order + 1)]


def _compute_positive_differences(
    field: Field, terms: Sequence[Scalar], ratio: Scalar
) -> list[Scalar] | None:
    """Return the forward differences at m = 0 of terms[m] / (ratio**m terms[0]).

    Returns None unless each is zero or a constant with a positive real part.
    """
    if not terms[0]:
        return None
    values = [term / ratio**m / terms[0] for m, term in enumerate(terms)]
    differences = []
    while values:
        difference = values[0]
        if difference and not field.is_constant(difference):
            return None
        if difference and not field.approximate(difference).real > HIGH_PRECISION_SIGN_THRESHOLD:
            return None
        differences.append(difference)
        values = [second - first for first, second in pairwise(values)]
    return differences


def _find_growth_rate(field: Field, recurrence: Sequence[Scalar]) -> Fraction | None:
    """Return a short fraction ρ for which |p_(t-1)| ρ**(t-1) exceeds the other |p_i| ρ**i together, or None.

    `recurrence` is p_0, ..., p_t, which are constants of `field`. Only four values of ρ are tried.
    """
    moduli = [abs(field.approximate(value)) for value in recurrence]
    mantissa, exponent = mpmath.frexp(moduli[-2])
    rounded_modulus = Fraction(round(float(mantissa) * 16), 16) * Fraction(2) ** int(exponent)
    for eighths in (4, 6, 2, 7):
        rate = rounded_modulus * Fraction(eighths, 8)
        float_rate = mpmath.mpf(rate.numerator) / rate.denominator
        weights = [modulus * float_rate**power for power, modulus in enumerate(moduli)]
        if rate and 2 * weights[-2] > _GROWTH_MARGIN * sum(weights):
            return rate
    return None


def _is_growing(field: Field, terms: Sequence[Scalar], rate: Fraction) -> bool:
    """Return whether terms[0] ≠ 0, and each later term exceeds `rate` times the last in modulus."""
    moduli = [abs(field.approximate(term)) for term in terms]
    return bool(terms[0]) and all(
        second * rate.denominator > _GROWTH_MARGIN * rate.numerator * first
        for first, second in pairwise(moduli)
    )


def _find_criterion(field: Field, terms: list[Scalar], max_order: int, skip_count: int) -> Criterion | None:
    """Return a criterion that proves a sequence nonzero from some term on, or None if none is found.

    Args:
        terms: The first 3 * `max_order` terms of a sequence that obeys a recurrence of at most that order.
        skip_count: How many starting terms to try.
    """
    # The first terms may contain a nilpotent part, which the kernel's criteria do not allow for.
    first_skip = 0
    while first_skip < max_order and not _find_recurrence(terms[first_skip:], max_order)[0]:
        first_skip += 1
    recurrence = _find_recurrence(terms[first_skip:], max_order)
    order = len(recurrence) - 1
    if not 1 <= order <= kernel.MAX_RECURRENCE_ORDER or not recurrence[-2]:
        return None
    ratio = -recurrence[-2] / order
    is_polynomial = all(  # the characteristic polynomial is (x - ratio)**order
        coefficient == math.comb(order, power) * (-ratio) ** (order - power)
        for power, coefficient in enumerate(recurrence)
    )
    growth = None
    if not is_polynomial:
        growth = _find_growth_rate(field, recurrence) if all(map(field.is_constant, terms)) else None
        if growth is None:
            return None
    recent_terms = terms[first_skip : first_skip + order]
    for skip in range(first_skip, first_skip + skip_count):
        if growth is not None:
            if _is_growing(field, recent_terms, growth):
                return GrowthCriterion(skip, recurrence, growth)
        elif differences := _compute_positive_differences(field, recent_terms, ratio):
            return PolynomialCriterion(skip, differences, ratio)
        elif first_term := recent_terms[0]:
            quotients = (term / ratio**m / first_term for m, term in enumerate(recent_terms))
            if not all(map(field.is_constant, quotients)):
                return None
        pairs = zip(recurrence, recent_terms, strict=False)  # omits the leading coefficient, 1
        next_term = -sum((coefficient * term for coefficient, term in pairs), ZERO)
        recent_terms = [*recent_terms[1:], next_term]
    return None


class _LoopSequence:
    """The matrices start * loop**m of test states that begin with `before`, for enough m to fix a recurrence.

    Args:
        start: The matrix of the word `before`.
        loop: {word: weight}, on a whole number of cells.

    Attributes:
        order: A bound on the order of the recurrence that `matrices` obey.
    """

    def __init__(self, chain: ExactChain, before: Word, start: Vector, loop: Vector) -> None:
        self.chain = chain
        self.before = before
        self.loop = scale_vector(loop, chain.field.compute_common_denominator(loop.values()))
        self.loop_length = len(next(iter(loop)))
        self._tensors = chain.cell * (self.loop_length // chain.cell_site_count)
        self.matrices = [start]
        span = Echelon()
        while len(self.matrices) <= chain.cell[0].rows and span.add(self.matrices[-1])[0]:
            self._append_matrix()
        self.order = len(self.matrices) - 1
        while len(self.matrices) < 3 * self.order:
            self._append_matrix()

    def _append_matrix(self) -> None:
        """Append the last of `matrices` times the loop's matrix."""
        self.chain.deadline.check()
        total: Vector = {}
        for word, weight in self.loop.items():
            add_scaled(total, weight, multiply_word(self.matrices[-1], self._tensors, word))
        self.matrices.append(total)

    def find_witness(
        self, end_tensors: Sequence[ChainTensor], after: Word, max_skipped_sites: int = limits.MAX_LENGTH
    ) -> WitnessCandidate | None:
        """Return a witness from the test states that end with the word `after` on `end_tensors`, or None.

        Args:
            max_skipped_sites: Roughly how many sites it may skip. Each skipped length needs its own witness.
        """
        field = self.chain.field
        overlaps = [compute_trace(multiply_word(matrix, end_tensors, after)) for matrix in self.matrices]
        criterion = _find_criterion(field, overlaps, self.order, max_skipped_sites // self.loop_length + 2)
        if criterion is None:
            return None
        witness = encode_overlap_witness(field, self.before, self.loop, after, criterion)
        ratio = criterion.ratio if isinstance(criterion, PolynomialCriterion) else ONE
        last_nonzero_overlap = next(filter(None, reversed(overlaps)))
        cleared_ratio = ratio * field.compute_common_denominator([ratio])
        exclusion_count = count_exclusions(self.chain, cleared_ratio, last_nonzero_overlap)
        first_length = len(self.before + after) + criterion.skip * self.loop_length
        return WitnessCandidate(kernel.Progression(first_length, self.loop_length), witness, exclusion_count)


def iter_recurrence_witnesses(chain: ExactChain, cell_count: int, period: int) -> Iterator[WitnessCandidate]:
    """Yield witnesses from words u w...w v, for chains of `cell_count` cells modulo the size of w.

    Args:
        period: The common period of the other witnesses, in cells. A loop of that size is tried first.
    """

    def list_first_products(matrix: Vector, tensors: Sequence[ChainTensor]) -> list[tuple[Word, Vector]]:
        return list(islice(chain.iter_products(matrix, tensors), _WORDS_PER_PART))

    loop_cell_counts = sorted(_LOOP_CELL_COUNTS, key=lambda count: count != period)
    for loop_cells, prefix_cells in product(loop_cell_counts, range(3)):
        prefix_tensors = chain.head + chain.cell * prefix_cells
        end_tensors = chain.cell * ((cell_count - prefix_cells) % loop_cells) + chain.tail
        for before, start in list_first_products(chain.create_initial_matrix(), prefix_tensors):
            for word, _ in list_first_products(start, chain.cell * loop_cells):
                sequence = _LoopSequence(chain, before, start, {word: ONE})
                for after, _ in list_first_products(sequence.matrices[sequence.order], end_tensors):
                    if candidate := sequence.find_witness(end_tensors, after):
                        yield candidate


def find_fixed_point_loop(chain: ExactChain, matrix: Vector, tensors: Sequence[ChainTensor]) -> Vector | None:
    """Return {word: weight} on `tensors` whose combined matrix M obeys `matrix` M = `matrix`, or None."""
    span = Echelon()
    for word, image in chain.iter_products(matrix, tensors):
        span.add(image, {word: -ONE})
        remainder, weights = span.reduce(matrix)
        if not remainder:
            return weights
    return None


def _find_identity_loop(chain: ExactChain, cell_count: int) -> Vector | None:
    """Return {word: weight} on which `cell_count` cells multiply to the identity from any site, or None."""
    mps = ExactChain(chain.claim.drop_momentum(), chain.deadline, chain.field).mps
    site_tensors = mps.cell
    # A bond inside a tensor of several sites is redundant: it matters only through the rest of that tensor.
    remainders: list[Vector] = [mps.create_identity(site_tensors[:1])]
    for tensor in reversed(site_tensors):
        is_outer_bond = all(isinstance(row, int) for row, _, _ in tensor.entries)
        if is_outer_bond:
            remainders.insert(0, mps.create_identity([tensor]))
        else:
            remainders.insert(0, contract_tensors(tensor.entries, remainders[0]))
    # One tensor on the bond (site in the cell, that site's bond), transposed so that it acts from the right.
    transposed_entries = {
        (((site + 1) % len(site_tensors), column), word, (site, row)): value
        for site, tensor in enumerate(site_tensors)
        for (row, word, column), value in tensor.entries.items()
    }
    transposed_tensor = ChainTensor("", 1, 0, 0, transposed_entries, {})
    start = {
        ((site, word, column), (site, row)): value
        for site, remainder in enumerate(remainders[:-1])
        for (row, word, column), value in remainder.items()
    }
    weights = find_fixed_point_loop(chain, start, [transposed_tensor] * (cell_count * len(site_tensors)))
    return weights and {word[::-1]: weight for word, weight in weights.items()}


def iter_momentum_witnesses(
    chain: ExactChain, length: int, find_configuration: Callable[[int], Word | None]
) -> Iterator[WitnessCandidate]:
    """Yield witnesses for a state with a momentum, for long rings of `length` sites modulo the loop.

    A test state is a word on the tail, the head and some cells, followed by copies of a loop. If the loop is
    the identity on the cells, the overlaps are linear in its copies, since the head has that many positions.
    A loop of one word reads better, and mostly works as well.

    Args:
        find_configuration: Gives a configuration of a given length on which ψ is not zero, or None.
    """
    summed = chain.summed_chain
    identity = create_identity(chain.cell[0].rows)
    left_matrix = summed.head[0].multiply_word(summed.create_initial_matrix(), ())

    def list_loops(cell_count: int, is_single_word: bool) -> list[Vector]:
        if not is_single_word:
            loop = _find_identity_loop(chain, cell_count)
            return [loop] if loop else []
        products = islice(chain.iter_products(identity, chain.cell * cell_count), 4 * _WORDS_PER_PART)
        return [{word: ONE} for word, matrix in products if compute_trace(matrix)][:_WORDS_PER_PART]

    def iter_prefixes(cell_count: int) -> Iterator[Word]:
        tensors = chain.tail + chain.head + chain.cell * cell_count
        for word, _ in islice(chain.iter_products(identity, tensors, prune=False), _DEFECT_WORD_COUNT):
            yield word
        prefix_length = chain.get_length(cell_count)
        configuration = find_configuration(prefix_length) if prefix_length else None
        if configuration:
            yield from dict.fromkeys(
                configuration[cut:] + configuration[:cut] for cut in range(prefix_length)
            )

    loop_cell_counts = sorted({math.lcm(count, chain.cell_count_step) for count in _LOOP_CELL_COUNTS[:-2]})
    attempts = [(_FEW_SKIPPED_SITES, True, loop_cell_counts[0])]
    attempts += product((_FEW_SKIPPED_SITES, limits.MAX_LENGTH), (False, True), loop_cell_counts)
    for max_skipped_sites, is_single_word, loop_cells in attempts:
        for loop, extra_cells in product(list_loops(loop_cells, is_single_word), (0, loop_cells)):
            for before in iter_prefixes(chain.get_cell_count(length) % loop_cells + extra_cells):
                start = multiply_word(left_matrix, summed.cell * len(before), before)
                sequence = _LoopSequence(summed, before, start, loop)
                if candidate := sequence.find_witness(summed.tail, (), max_skipped_sites):
                    yield candidate
