"""ψ and H on one chain, evaluated configuration by configuration from their definitions.

This is the second derivation of each counterexample. It reads the kernel's parsed data, but on purpose it
shares none of the code by which the kernel applies H.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from scarfinder import kernel
from scarfinder.model.operators import Word


class DisorderTerm(NamedTuple):
    """One copy of a disorder term: its index among the theorem's terms, and the first site that it spans."""

    term_index: int
    first_site: int


class MatrixElement(NamedTuple):
    """A matrix element of one term of H between a given word and `other_word`.

    Attributes:
        source: The disorder term that has it, or None for the rest of H.
    """

    source: DisorderTerm | None
    other_word: Word
    value: Any


class DirectEvaluator:
    """Amplitudes and residuals on the chain of `length` sites, in the field or ring that `chain` uses."""

    def __init__(self, chain: kernel.Chain, length: int) -> None:
        self.chain = chain
        self.ring = chain.ring
        self.length = length
        self._names = chain.list_tensor_names(length)
        self._boundaries = [0, *accumulate(chain.tensors[name].site_count for name in self._names)]
        self._matrices: dict[tuple[str, Word], kernel.Table] = defaultdict(dict)
        for name, tensor in chain.tensors.items():
            for (row, word, column), value in tensor.entries.items():
                self._matrices[name, word][row, (), column] = value
        self._get_cached_trace = cache(self._compute_trace)
        self.compute_amplitude = cache(self._compute_amplitude)

    def _compute_trace(self, word: Word) -> Any:
        """Return the trace of the product of the tensors' matrices for `word`."""
        segments = zip(self._names, pairwise(self._boundaries), strict=True)
        product, *factors = (self._matrices[name, word[start:end]] for name, (start, end) in segments)
        for factor in factors:
            if not product:
                break
            product = self.ring.sum_products(kernel.contract_tensors(product, factor))
        diagonal = (value for (row, _, column), value in product.items() if row == column)
        return self.ring.compute_dot((value, self.ring.one) for value in diagonal)

    def _compute_amplitude(self, word: Word) -> Any:
        """Return ψ(word): the trace, or with a momentum the sum over its translations."""
        chain = self.chain
        if chain.momentum_phase is None:
            return self._get_cached_trace(word)
        pairs = []
        for shift in range(self.length):
            weight = chain.momentum_phase**shift
            if chain.get_parity(word[:shift]) and chain.get_parity(word[shift:]):
                weight = -weight
            pairs.append((self._get_cached_trace(word[shift:] + word[:shift]), weight))
        return self.ring.compute_dot(pairs)

    def is_forbidden(self, word: Word) -> bool:
        """Return whether the configuration `word` has a forbidden pattern, on a ring also across its ends."""
        levels = [index % self.chain.level_count for index in word]
        for pattern in self.chain.forbidden_patterns:
            for start in range(len(word) if self.chain.is_ring else len(word) - len(pattern) + 1):
                if all(
                    levels[site % len(word)] in level_set for site, level_set in enumerate(pattern, start)
                ):
                    return True
        return False

    def _list_term_starts(self, term: kernel.TermData) -> range:
        """Return the first sites of all the copies of `term`."""
        starts = range(self.length if self.chain.is_ring else self.length - term.width + 1)
        if term.placement == "left":
            return starts[:1]
        return starts[-1:] if term.placement == "right" else starts

    def iter_elements(self, word: Word, is_ket: bool = False) -> Iterator[MatrixElement]:
        """Yield each term's matrix elements that have `word` as the bra, or with `is_ket` as the ket."""
        chain, length = self.chain, self.length
        given_side, other_side = (1, 0) if is_ket else (0, 1)  # indices in a transition (bra, ket)
        for term_index, term in enumerate(chain.terms):
            for start in self._list_term_starts(term):
                source = DisorderTerm(term_index, start) if term.placement == "disorder" else None
                sites = [(start + offset) % length for offset in range(term.width)]
                levels = [word[site] % chain.level_count for site in sites]
                for transitions, value in term.get_elements(start).items():
                    pairs = zip(transitions, levels, strict=True)
                    if any(transition and transition[given_side] != level for transition, level in pairs):
                        continue
                    other_word = list(word)
                    for site, transition in zip(sites, transitions, strict=True):
                        if transition:
                            other_word[site] += transition[other_side] - transition[given_side]
                    is_crossing = chain.get_parity_change(transitions[: length - start])
                    is_negated = is_crossing and not chain.get_parity(word)
                    yield MatrixElement(source, tuple(other_word), -value if is_negated else value)

    def compute_residuals(
        self, bra: Word, choice_energies: Iterable[Any] = ()
    ) -> dict[DisorderTerm | None, Any]:
        """Return {source: nonzero amplitude on the configuration `bra`}, which is empty for a true claim.

        The key None has the amplitude of (ΠHΠ - E)ψ, or of ψ if `bra` is forbidden. A `DisorderTerm` has the
        amplitude of that term applied to ψ.

        Args:
            choice_energies: What the choices in `bra` add to E.
        """
        chain = self.chain
        amplitude = self.compute_amplitude(bra)
        if self.is_forbidden(bra):
            return {None: amplitude} if amplitude else {}
        energies = [chain.energy_constant, *[chain.energy_density] * self.length, *choice_energies]
        products: list[Any] = [(None, self.ring.differentiate(amplitude), -chain.tower_spacing)]
        products += [(None, amplitude, -energy) for energy in energies]
        for source, ket, value in self.iter_elements(bra):
            if not self.is_forbidden(ket):
                products.append((source, self.compute_amplitude(ket), value))
        return self.ring.sum_products(products)
