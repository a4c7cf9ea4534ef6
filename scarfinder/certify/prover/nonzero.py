"""The search for witnesses that ψ ≠ 0 at every length, or for a length at which ψ = 0.

In general this contains Skolem's problem, which is open, so the search may end with neither. Test states
whose overlaps are a geometric sequence are tried first, and then those of `recurrences`, which defines
test states and exclusions.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice

from scarfinder import kernel
from scarfinder.certify.prover.chain import ChainTensor, ExactChain, compute_trace
from scarfinder.certify.prover.definition import DirectEvaluator
from scarfinder.certify.prover.encoding import OverlapWitness
from scarfinder.certify.prover.recurrences import (
    PolynomialCriterion,
    WitnessCandidate,
    count_exclusions,
    encode_overlap_witness,
    find_fixed_point_loop,
    iter_momentum_witnesses,
    iter_recurrence_witnesses,
)
from scarfinder.certify.prover.tree_search import SearchLimitError
from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import ONE, Vector, estimate_division_cost, find_proportionality_factor
from scarfinder.model.operators import Word

_MAX_PERIOD_CELLS = 6000  # the common period of all the witnesses
_CANDIDATE_COUNT = 8  # words that are tried for each part of a test state
_LOOP_WORD_COUNT = 40  # words that are tried as a loop
_SHORT_CELL_COUNT = 4  # in `before` and the loop together, up to which the best witness is chosen
_SMALL_BOND_DIMENSION = 4  # above this, only the shortest loops of one word are tried
_ZERO_SEARCH_LENGTH_COUNT = 64  # lengths that are searched for ψ = 0 when no witness is found


@dataclass(frozen=True)
class NonzeroProof:
    """The result of `prove_nonzero`. Both fields are None if the search was inconclusive.

    Attributes:
        witnesses: Witnesses that together cover every length.
        zero_length: The least length at which ψ = 0.
    """

    witnesses: list[OverlapWitness] | None = None
    zero_length: int | None = None


@dataclass(frozen=True)
class _GeometricLoop:
    """A word `before` with its `matrix`, and a loop {word: weight} that multiplies the matrix by `ratio`."""

    before: Word
    matrix: Vector
    weights: Vector
    ratio: Scalar


def _find_best_suffix(
    chain: ExactChain, matrix: Vector, tensors: list[ChainTensor]
) -> tuple[int, Word] | None:
    """Return (exclusion count, word) for a word on `tensors` that gives `matrix` a nonzero trace, or None.

    Of the first few such words, it is one whose amplitude excludes the fewest values of the symbols.
    """
    candidates = []
    for word, product in chain.iter_products(matrix, tensors):
        if amplitude := compute_trace(product):
            exclusion_count = count_exclusions(chain, amplitude)
            candidates.append((exclusion_count, word))
            if exclusion_count == 0 or len(candidates) == _CANDIDATE_COUNT:
                break
    return min(candidates, default=None)


def find_nonzero_configuration(chain: ExactChain, length: int) -> Word | None:
    """Return a configuration of `length` sites with a nonzero amplitude, or None if ψ = 0 in the field."""
    if chain.phase is not None:
        with suppress(SearchLimitError):
            compute_amplitude = DirectEvaluator(chain.kernel_chain, length).compute_amplitude
            words = filter(compute_amplitude, chain.iter_support(length))
            candidates = islice(words, _CANDIDATE_COUNT if chain.claim.symbols else 1)
            return min(
                candidates, key=lambda word: count_exclusions(chain, compute_amplitude(word)), default=None
            )
    summed = chain.summed_chain
    tensors = summed.get_tensors(summed.get_cell_count(length))
    best = _find_best_suffix(summed, summed.create_initial_matrix(), tensors)
    return None if best is None else best[1]


def find_first_zero_length(chain: ExactChain, stop_length: int) -> int | None:
    """Return the least length of the claim below `stop_length` at which ψ = 0, or None."""
    lengths = range(chain.lengths.first, stop_length, chain.lengths.step)
    return next((length for length in lengths if find_nonzero_configuration(chain, length) is None), None)


class _GeometricSearch:
    """Finds test states whose overlaps are c λ**m, because the loop multiplies the product so far by λ."""

    def __init__(self, chain: ExactChain) -> None:
        self.chain = chain
        self._get_cached_loops = cache(self._find_loops)

    def _find_loops(self, prefix_cells: int, loop_cells: int, is_single_word: bool) -> list[_GeometricLoop]:
        """Return loops on `loop_cells` cells for a few words on the head and `prefix_cells` cells.

        Of the first 2·`_CANDIDATE_COUNT` words, those whose products have the lowest total
        `estimate_division_cost` are used.
        """
        chain = self.chain
        products = chain.iter_products(chain.create_initial_matrix(), chain.head + chain.cell * prefix_cells)
        prefixes = sorted(
            islice(products, 2 * _CANDIDATE_COUNT),
            key=lambda prefix: sum(map(estimate_division_cost, prefix[1].values())),
        )
        find_loop = self._find_single_word_loop if is_single_word else self._find_combined_loop
        prefix_count = _CANDIDATE_COUNT if is_single_word else _CANDIDATE_COUNT // 2
        loops = (
            find_loop(before, matrix, chain.cell * loop_cells) for before, matrix in prefixes[:prefix_count]
        )
        return [loop for loop in loops if loop is not None]

    def _find_single_word_loop(
        self, before: Word, matrix: Vector, tensors: list[ChainTensor]
    ) -> _GeometricLoop | None:
        """Return a word on `tensors` that only rescales `matrix`, with the fewest exclusions, or None."""
        loops = []
        products = self.chain.iter_products(matrix, tensors, prune=False)
        for word, product in islice(products, _LOOP_WORD_COUNT):
            if ratio := find_proportionality_factor(product, matrix):
                loops.append(_GeometricLoop(before, matrix, {word: ONE}, ratio))
        return min(loops, key=lambda loop: count_exclusions(self.chain, loop.ratio), default=None)

    def _find_combined_loop(
        self, before: Word, matrix: Vector, tensors: list[ChainTensor]
    ) -> _GeometricLoop | None:
        """Return a combination of words on `tensors` that leaves `matrix` unchanged, or None."""
        weights = find_fixed_point_loop(self.chain, matrix, tensors)
        return None if weights is None else _GeometricLoop(before, matrix, weights, ONE)

    def iter_witnesses(
        self, cell_count: int, sizes: range, is_single_word: bool
    ) -> Iterator[WitnessCandidate]:
        """Yield witnesses for long chains of `cell_count` cells modulo the loop.

        Args:
            sizes: The numbers of cells to try for `before` and the loop together.
            is_single_word: Whether a loop is one word, or a linear combination.
        """
        chain = self.chain
        prefix_cell_counts = sorted({0, 1, 2, 3, chain.cell[0].rows})
        for size, prefix_cells in itertools.product(sizes, prefix_cell_counts):
            loop_cells = size - prefix_cells
            if loop_cells <= 0:
                continue
            for loop in self._get_cached_loops(prefix_cells, loop_cells, is_single_word):
                min_suffix_cells = (cell_count - prefix_cells) % loop_cells
                for suffix_cells in range(min_suffix_cells, 3 * loop_cells, loop_cells):
                    suffix_tensors = chain.cell * suffix_cells + chain.tail
                    if suffix := _find_best_suffix(chain, loop.matrix, suffix_tensors):
                        yield self._create_candidate(loop, *suffix)
                        break

    def _create_candidate(
        self, loop: _GeometricLoop, suffix_exclusion_count: int, after: Word
    ) -> WitnessCandidate:
        """Return the witness whose test states are `loop.before`, copies of the loop, and the word `after`.

        `suffix_exclusion_count` is the number of exclusions that the first overlap needs.
        """
        field = self.chain.field
        criterion = PolynomialCriterion(skip=0, differences=[ONE], ratio=loop.ratio)
        witness = encode_overlap_witness(field, loop.before, loop.weights, after, criterion)
        cleared_ratio = loop.ratio * field.compute_common_denominator([loop.ratio, *loop.weights.values()])
        exclusion_count = suffix_exclusion_count + count_exclusions(self.chain, cleared_ratio)
        lengths = kernel.Progression(len(loop.before + after), len(next(iter(loop.weights))))
        return WitnessCandidate(lengths, witness, exclusion_count)


def _select_best_witness(candidates: Iterable[WitnessCandidate]) -> WitnessCandidate | None:
    """Return the first of `candidates` that excludes the fewest values, stopping at one with none."""
    best = None
    for candidate in candidates:
        if best is None or candidate.exclusion_count < best.exclusion_count:
            best = candidate
        if best.exclusion_count == 0:
            break
    return best


def _find_witness(
    chain: ExactChain, search: _GeometricSearch, length: int, period: int
) -> WitnessCandidate | None:
    """Return a witness for all sufficiently large lengths that equal `length` modulo its loop's, or None.

    A loop of one word gives the most readable proof, but at a large bond dimension it is rare and slow to
    find.

    Args:
        period: The common period of the witnesses found so far, in cells.
    """
    if chain.phase is not None:
        candidates = iter_momentum_witnesses(chain, length, partial(find_nonzero_configuration, chain))
        return _select_best_witness(islice(candidates, _CANDIDATE_COUNT))
    chi = chain.cell[0].rows
    cell_count = chain.get_cell_count(length)
    short_sizes = range(1, _SHORT_CELL_COUNT + 1)
    single_word_sizes = short_sizes if chi <= _SMALL_BOND_DIMENSION else range(1, 3)
    best = _select_best_witness(
        itertools.chain(
            search.iter_witnesses(cell_count, single_word_sizes, is_single_word=True),
            search.iter_witnesses(cell_count, short_sizes, is_single_word=False),
        )
    )
    if best is not None:
        return best
    if find_first_zero_length(chain, chain.lengths.first + 2 * _SHORT_CELL_COUNT * chain.lengths.step):
        return None
    long_sizes = range(_SHORT_CELL_COUNT + 1, max(8, 2 * chi + 1))
    remaining_candidates = itertools.chain(
        iter_recurrence_witnesses(chain, cell_count, period),
        search.iter_witnesses(cell_count, long_sizes, is_single_word=False),
    )
    return next(remaining_candidates, None)


def _find_periodic_witnesses(chain: ExactChain) -> list[WitnessCandidate] | None:
    """Return witnesses that cover all but finitely many of the claim's lengths, or None."""
    first_length, step = chain.lengths
    search = _GeometricSearch(chain)
    candidates: list[WitnessCandidate] = []
    while True:
        progressions = [candidate.lengths for candidate in candidates]
        period = math.lcm(step, *(progression.step for progression in progressions))
        if period > _MAX_PERIOD_CELLS * chain.cell_site_count:
            return None
        for length in range(first_length, first_length + period, step):
            if all((length - progression.first) % progression.step for progression in progressions):
                break
        else:
            return candidates
        candidate = _find_witness(chain, search, length, period // chain.cell_site_count)
        if candidate is None:
            return None
        candidates.append(candidate)


def prove_nonzero(chain: ExactChain) -> NonzeroProof:
    """Search for witnesses that ψ ≠ 0 at every length of the claim, or for a length at which ψ = 0."""
    first_length, step = chain.lengths
    if find_nonzero_configuration(chain, first_length) is None:
        return NonzeroProof(zero_length=first_length)
    candidates = _find_periodic_witnesses(chain)
    if candidates is None:
        stop_length = first_length + _ZERO_SEARCH_LENGTH_COUNT * step
        return NonzeroProof(zero_length=find_first_zero_length(chain, stop_length))
    witnesses = [candidate.witness for candidate in candidates]
    for length in range(first_length, max(candidate.lengths.first for candidate in candidates), step):
        if not any(candidate.lengths.contains(length) for candidate in candidates):
            word = find_nonzero_configuration(chain, length)
            if word is None:
                return NonzeroProof(zero_length=length)
            cut = length - len(chain.mps.tail)
            witnesses.append(encode_overlap_witness(chain.field, word[:cut], {}, word[cut:]))
    return NonzeroProof(witnesses)
