"""The decision procedure for the eigenvalue equation, on the kernel's weighted automaton.

The span of the vectors that the automaton reaches is grown until it closes, or until a configuration has a
nonzero output (Schützenberger; Tzeng). Such a configuration is called a failure.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import count, islice

from scarfinder.certify.prover.chain import ExactChain
from scarfinder.certify.prover.definition import DirectEvaluator
from scarfinder.certify.prover.encoding import (
    DirectWitness,
    EigenstateWitness,
    SpanRule,
    SpanWitness,
    encode_numbers,
)
from scarfinder.certify.prover.tree_search import SearchLimitError, iter_leaves
from scarfinder.exact.linear import ONE, Echelon, Vector
from scarfinder.kernel import Automaton, AutomatonNode
from scarfinder.model.operators import Word


def iter_momentum_failures(chain: ExactChain, length: int, max_words: int | None = None) -> Iterator[Word]:
    """Yield failures of `chain`, which has a momentum, among the words of `length` sites in ψ or Hψ.

    On a short ring that is cheaper than the automaton. Words that differ by a translation by the period of H
    have the same residual up to a phase, so only one of them is tested.

    Args:
        max_words: How many words of the support of ψ to start from; by default all.

    Raises:
        SearchLimitError: The support is too large to enumerate.
    """
    evaluator = DirectEvaluator(chain.kernel_chain, length)
    seen: set[Word] = set()
    for word in islice(chain.iter_support(length), max_words):
        for shift in range(chain.period):
            ket = word[shift:] + word[:shift]
            bras = [ket, *(element.other_word for element in evaluator.iter_elements(ket, is_ket=True))]
            for bra in bras:
                if bra not in seen:
                    seen.update(bra[cut:] + bra[:cut] for cut in range(0, length, chain.period))
                    chain.deadline.check()
                    if evaluator.compute_residuals(bra):
                        yield bra


def iter_failures(chain: ExactChain, length: int, steps_per_site: int | None = None) -> Iterator[Word]:
    """Yield configurations of `length` sites at which the claim fails: at least one, if there is any.

    The search is depth first, which finds most failures at once.

    Raises:
        SearchLimitError: `steps_per_site` is given, and the search took more than that many times `length`.
    """
    if chain.phase is not None:
        try:
            yield from iter_momentum_failures(chain, length)
            return
        except SearchLimitError:
            if steps_per_site:
                raise
    automaton = Automaton(chain.mps, chain.summed_chain.get_cell_count(length), has_loop=False)
    step_counter = count(1)

    def expand(_: int, node: AutomatonNode, vector: Vector) -> list[tuple[Word, AutomatonNode, Vector]]:
        if steps_per_site and next(step_counter) > steps_per_site * length:
            raise SearchLimitError
        edges = list(automaton.iter_edges(node, vector))
        # An edge with a text label begins a disorder term and reads no site, so follow it one step further.
        for label, next_node, image in list(edges):
            if isinstance(label, str):
                edges += automaton.iter_edges(next_node, image)
        return [
            ((label,), next_node, image) for label, next_node, image in edges if not isinstance(label, str)
        ]

    for initial_node, initial_vector in automaton.list_initial_states():
        for word, node, vector in iter_leaves(initial_node, initial_vector, length, expand, chain.deadline):
            if automaton.compute_output(node, vector):
                yield word


def find_span_witnesses(chain: ExactChain, on_failure: Callable[[Word], None]) -> list[EigenstateWitness]:
    """Return a closed span, and a direct check of each length that is too short for it.

    The span is smallest if it may include chains shorter than the claim covers, so that is tried first.

    Args:
        on_failure: Called with each failure, shortest first. If it ever returns, the witnesses are invalid.
    """
    summed = chain.summed_chain
    cell_count = 0
    if chain.is_ring:  # a pattern across the boundary bond must end before the automaton's loop
        min_length = len(chain.mps.tail) + chain.kernel_chain.max_pattern_length - 1
        while summed.get_length(cell_count) < min_length:
            cell_count += 1
    short_lengths = range(chain.lengths.first, summed.get_length(cell_count), chain.lengths.step)
    for length in short_lengths:
        for word in iter_failures(chain, length):
            on_failure(word)
    while True:
        rules: list[SpanRule] = []
        for word in _close_span(chain, cell_count, rules):
            if len(word) < chain.lengths.first:
                cell_count = min(summed.first_cell_count, 2 * cell_count + 1)
                break
            on_failure(word)
        else:
            return [SpanWitness(cell_count, rules), *map(DirectWitness, short_lengths)]


def _close_span(chain: ExactChain, cell_count: int, rules: list[SpanRule]) -> Iterator[Word]:
    """Grow the span on chains of `cell_count` cells or more, breadth first, and yield each failure.

    Args:
        rules: An empty list, to which the rule of each basis vector is appended.
    """
    automaton = Automaton(chain.mps, cell_count, has_loop=True)
    basis: list[tuple[Word, AutomatonNode, Vector]] = [
        ((), *state) for state in automaton.list_initial_states()
    ]
    # A row's augmented part gives it as a combination of basis vectors, by their indices.
    spans: dict[AutomatonNode, Echelon] = defaultdict(Echelon)
    for index, (_, node, vector) in enumerate(basis):
        spans[node].add(vector, {index: ONE})
    for word, node, vector in basis:  # `basis` grows during the loop
        rule: SpanRule = {}
        for label, next_node, image in automaton.iter_edges(node, vector):
            next_word = word if isinstance(label, str) else (*word, label)
            if automaton.is_final(next_node):
                if automaton.compute_output(next_node, image):
                    yield next_word
            elif image:
                new_row, dependency = spans[next_node].add(image, {len(basis): ONE})
                if new_row:
                    rule[str(label)] = "new"
                    basis.append((next_word, next_node, image))
                else:
                    del dependency[len(basis)]
                    rule[str(label)] = _encode_combination(chain, dependency)
        rules.append(rule)


def _encode_combination(chain: ExactChain, dependency: Vector) -> dict[str, str]:
    """Return the weights of a vector v as a rule stores them, given v + Σ dependency[i] basis[i] = 0."""
    indices = sorted(dependency)
    scale, texts = encode_numbers(chain.field, [-dependency[index] for index in indices])
    weights = dict(zip(map(str, indices), texts, strict=True))
    if scale != "1":
        weights["scale"] = scale
    return weights
