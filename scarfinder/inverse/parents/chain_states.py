"""A claim's states on particular chains, each as one sparse matrix for every site and level.

An open chain's end vectors are multiplied in, so that every amplitude is a trace.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from scarfinder.inverse.parents.unknowns import EnergyKey
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import Tensor, has_choice
from scarfinder.model.operators import Word
from scarfinder.tensors.claim_state import resolve_symbol_values

type SparseMatrix = dict[Any, dict[Any, Any]]  # The nonzero entries, by row and then by column.
type SiteMatrices = dict[int, SparseMatrix]  # By level.

_SAMPLE_COUNT = 12  # Members of a family or a tower that are sampled. A manifold gets twice as many.


def multiply_sparse(first: SparseMatrix, second: SparseMatrix) -> SparseMatrix:
    """Return the matrix product of `first` and `second`, without its zero entries."""
    result: SparseMatrix = {}
    for row, entries in first.items():
        total: dict[Any, Any] = {}
        for inner, value in entries.items():
            for column, other in second.get(inner, {}).items():
                total[column] = total[column] + value * other if column in total else value * other
        if total := {column: value for column, value in total.items() if value}:
            result[row] = total
    return result


def compute_product_trace(first: SparseMatrix, second: SparseMatrix) -> Any:
    """Return the trace of the product of `first` and `second`."""
    return sum(
        value * second[inner][row]
        for row, entries in first.items()
        for inner, value in entries.items()
        if row in second.get(inner, ())
    )


def _map_entries(sites: list[SiteMatrices], convert: Callable[[Any], Any]) -> list[SiteMatrices]:
    """Return `sites` with `convert` applied to every matrix entry."""

    def map_matrix(matrix: SparseMatrix) -> SparseMatrix:
        return {
            row: {column: convert(value) for column, value in entries.items()}
            for row, entries in matrix.items()
        }

    return [{level: map_matrix(matrix) for level, matrix in site.items()} for site in sites]


@dataclass(frozen=True, eq=False)
class ChainState:
    """One state of a claim on one chain: Σ_t `phases[t]` T^t Tr(`sites`), where T translates to the right.

    Attributes:
        sites: The matrix of each level on each site.
        derivatives: For a tower with the symbol w, w d/dw of each site's matrices; else empty.
        phases: The coefficient of each translation.
        energy_counts: How often each unknown energy occurs in the energy of this state.
    """

    sites: list[SiteMatrices]
    derivatives: list[SiteMatrices]
    phases: list[Any]
    energy_counts: dict[EnergyKey, int]
    _product_cache: dict[tuple[int, ...], dict[Word, SparseMatrix]] = field(default_factory=dict)

    def iter_values(self) -> Iterator[Any]:
        """Yield every phase and matrix entry."""
        yield from self.phases
        for site in self.sites + self.derivatives:
            for matrix in site.values():
                for row in matrix.values():
                    yield from row.values()

    def map_values(self, convert: Callable[[Any], Any]) -> ChainState:
        """Return the state with `convert` applied to every phase and matrix entry."""
        return ChainState(
            _map_entries(self.sites, convert),
            _map_entries(self.derivatives, convert),
            list(map(convert, self.phases)),
            self.energy_counts,
        )

    def compute_word_products(self, sites: tuple[int, ...]) -> dict[Word, SparseMatrix]:
        """Return the nonzero matrix product of each word on the consecutive `sites`. The result is cached."""
        if len(sites) == 1:
            return {(level,): matrix for level, matrix in self.sites[sites[0]].items()}
        if sites not in self._product_cache:
            self._product_cache[sites] = {
                (*word, level): extended
                for word, matrix in self.compute_word_products(sites[:-1]).items()
                for level, last_matrix in self.sites[sites[-1]].items()
                if (extended := multiply_sparse(matrix, last_matrix))
            }
        return self._product_cache[sites]


def _split_tensor(tensor: Tensor) -> list[SiteMatrices]:
    """Split `tensor` into one set of matrices for each of its sites.

    An outer bond index is the tuple (row,) or (column,), and an inner one is (row, *levels of the earlier
    sites).
    """
    sites: list[SiteMatrices] = [{} for _ in range(tensor.span)]
    for word, matrix in tensor.matrices.items():
        for (row, column), value in matrix.todok().items():
            for offset, level in enumerate(word):
                entries = sites[offset].setdefault(level, {}).setdefault((row, *word[:offset]), {})
                if offset == tensor.span - 1:
                    entries[(column,)] = value
                else:
                    entries[row, *word[: offset + 1]] = sp.S.One
    return sites


def _build_site_matrices(claim: Claim, length: int, choices: tuple[int, ...]) -> list[SiteMatrices]:
    """Return the matrices of each site of the state with `choices`, with an open chain's edge vectors."""
    tensors, _ = claim.member(length, choices)
    sites = [site for tensor in tensors for site in _split_tensor(tensor)]
    if claim.left is not None and claim.right is not None:
        left: SparseMatrix = {(): {(index,): value for index, value in enumerate(claim.left)}}
        right: SparseMatrix = {(index,): {(): value} for index, value in enumerate(claim.right)}
        sites[0] = {level: multiply_sparse(left, matrix) for level, matrix in sites[0].items()}
        sites[-1] = {level: multiply_sparse(matrix, right) for level, matrix in sites[-1].items()}
    return sites


def _count_energies(claim: Claim, length: int, choices: tuple[int, ...]) -> dict[EnergyKey, int]:
    """Return the coefficient of each `EnergyKey` in the energy of `claim` with `choices` at `length`."""
    segments = [segment for segment in claim.unroll(length) if has_choice(segment.tensor)]
    option_counts: Counter[EnergyKey] = Counter(
        (segment.section, segment.tensor_index, choice)
        for segment, choice in zip(segments, choices, strict=True)
    )
    return {"constant": 1, "density": length, **option_counts}


def _build_chain_state(
    claim: Claim, length: int, choices: tuple[int, ...], values: dict[sp.Symbol, sp.Expr]
) -> ChainState:
    """Return the state of `claim` on `length` sites with `choices`, at the `values` of its symbols."""
    sites = _build_site_matrices(claim, length, choices)
    derivatives = []
    if claim.tower:
        symbol = sp.Symbol(claim.tower.symbol)
        derivatives = _map_entries(sites, lambda entry: symbol * entry.diff(symbol))
    phases = [phase.expand(complex=True) for phase in claim.compute_momentum_phases(length)]
    state = ChainState(sites, derivatives, phases, _count_energies(claim, length, choices))
    return state.map_values(lambda entry: entry.xreplace(values))


def sample_chain_states(claim: Claim, lengths: list[int], seed: int) -> list[ChainState]:
    """Return states of `claim` on the `lengths` in turn, with seeded random choices and symbol values.

    The entries are SymPy numbers. A state with a pole at the sampled values is omitted.
    """
    generator = random.Random(seed)
    values = resolve_symbol_values(claim)
    free_symbols = [sp.Symbol(name) for name in claim.symbols if name not in claim.model.symbols]
    if claim.tower:
        free_symbols.append(sp.Symbol(claim.tower.symbol))
    sample_count = _SAMPLE_COUNT if free_symbols else len(lengths)
    if claim.has_choices:
        sample_count = 2 * _SAMPLE_COUNT
    states = []
    for index in range(sample_count):
        length = lengths[index % len(lengths)]
        choices = tuple(map(generator.randrange, claim.count_choices(length)))
        for symbol in free_symbols:
            values[symbol] = sp.Rational(generator.randint(2, 7), generator.choice([-5, -3, 2, 4]))
        state = _build_chain_state(claim, length, choices, values)
        if not any(value.has(sp.zoo, sp.nan) for value in state.iter_values()):
            states.append(state)
    return states
