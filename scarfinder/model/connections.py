"""The action of H on a configuration: the configurations that it connects to, and their matrix elements.

This is the analogue of NetKet's `get_conn`. `ConnectionTable` looks up one configuration at a time, and
stores values of any type. `IndexedBasis` does the same for a whole array of configurations, with NumPy.
`ChainOperator` and `Move` are the tables of a model's terms on a finite and on an infinite chain.

The kernel and the prover do not use this module, so that a fault in it cannot reach a certificate.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from scarfinder.model.basis import compute_digit_weights, find_sorted_indices
from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.model.terms import Term

_MAX_SMALL_TERM_DIMENSION = 64  # a term is large if its sites have more configurations than this


@dataclass(frozen=True, eq=False)
class ConnectionTable[V]:
    """The matrix elements of an operator on a few sites, indexed by the levels on one side.

    Attributes:
        sites: The site indices that the operator acts on.
        elements: From the levels of `sites` to each (connected levels, value). With bras as keys the table
            gives the rows of the operator, and with kets as keys its columns.
    """

    sites: Word
    elements: dict[Word, list[tuple[Word, V]]]

    @staticmethod
    def from_elements[W](
        sites: Iterable[int], elements: Iterable[tuple[Word, Word, W]]
    ) -> ConnectionTable[W]:
        """Return the table on `sites` of `elements`, triples (key levels, connected levels, value)."""
        grouped = defaultdict(list)
        for key_levels, connected_levels, value in elements:
            grouped[key_levels].append((connected_levels, value))
        return ConnectionTable(tuple(sites), dict(grouped))

    def get_elements(self, configuration: Sequence[int], offset: int = 0) -> Sequence[tuple[Word, V]]:
        """Return each (connected levels, value) for the levels of `configuration` on `sites` + `offset`."""
        return self.elements.get(tuple(configuration[offset + site] for site in self.sites), ())

    def iter_connections(self, configuration: Sequence[int]) -> Iterator[tuple[Word, V]]:
        """Yield each whole configuration that `configuration` connects to, with the element's value.

        The constraint is not applied, and a diagonal element yields `configuration` itself.
        """
        for connected_levels, value in self.get_elements(configuration):
            connected = list(configuration)
            for site, level in zip(self.sites, connected_levels, strict=True):
                connected[site] = level
            yield tuple(connected), value


class Connections(NamedTuple):
    """The connections between configurations, as three integer arrays of equal length.

    The matrix element number elements[k] connects the configuration of index sources[k] to the configuration
    of index targets[k].
    """

    sources: np.ndarray
    elements: np.ndarray
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class IndexedBasis:
    """An array of configurations that can be searched, and acted on by local operators.

    Attributes:
        configurations: Levels, shape (configuration, site), in lexicographic order.
        level_count: The number of levels of a site.
    """

    configurations: np.ndarray
    level_count: int

    @cached_property
    def site_weights(self) -> np.ndarray:
        """The weight of each site, when a configuration is read as a number in base `level_count`."""
        return compute_digit_weights(self.level_count, self.configurations.shape[1])

    @cached_property
    def codes(self) -> np.ndarray:
        """The integer code of each configuration, with its levels as digits. The array is ascending."""
        return self.configurations @ self.site_weights

    def find_indices(self, configurations: np.ndarray) -> np.ndarray:
        """Return the basis index of each row of `configurations`, shape (count, site), or -1 if absent."""
        return find_sorted_indices(self.codes, configurations @ self.site_weights)

    def get_connections(
        self, sites: Sequence[int], source_levels: np.ndarray, target_levels: np.ndarray
    ) -> Connections:
        """Apply every matrix element of a local operator to every configuration of the basis.

        Args:
            sites: The distinct site indices that the operator acts on.
            source_levels: The levels that each element matches, shape (element, len(sites)): its ket to
                get the operator's columns, or its bra to get the rows.
            target_levels: The levels that each element replaces them with, of the same shape.

        Returns:
            The connections, sorted by element and then by source. Those whose target is outside the basis
            are dropped, which applies the projector Π.
        """
        weights = self.site_weights[list(sites)]
        local_codes = self.configurations[:, list(sites)] @ weights
        source_codes = source_levels @ weights
        code_changes = target_levels @ weights - source_codes
        # Once sorted by their local code, the configurations that match an element are contiguous.
        order = np.argsort(local_codes, kind="stable")
        sorted_codes = local_codes[order]
        run_ends = np.searchsorted(sorted_codes, source_codes, "right")
        run_lengths = run_ends - np.searchsorted(sorted_codes, source_codes, "left")
        elements = np.repeat(np.arange(len(source_codes)), run_lengths)
        sources = order[np.arange(len(elements)) + (run_ends - np.cumsum(run_lengths))[elements]]

        targets = sources.copy()
        off_diagonal = np.flatnonzero((code_changes != 0)[elements])
        target_codes = self.codes[sources[off_diagonal]] + code_changes[elements[off_diagonal]]
        targets[off_diagonal] = find_sorted_indices(self.codes, target_codes)
        is_inside = targets >= 0
        return Connections(sources[is_inside], elements[is_inside], targets[is_inside])


class ChainOperator[V]:
    """The sum of a model's terms on one finite chain, without the projector Π, accessed row by row.

    Args:
        model: The Hamiltonian.
        length: The number of sites.
        boundary: "open" or "ring". A ring of fermions gets the sign at its seam.
        convert: Maps each exact matrix element to the value that is stored for it.
    """

    def __init__(self, model: Model, length: int, boundary: str, convert: Callable[[sp.Expr], V]) -> None:
        self._parities = model.parities if boundary == "ring" else (0,) * model.levels
        self._tables_by_parity: list[list[ConnectionTable[V]]] = []
        for parity in range(1 + max(self._parities)):
            tables = []
            for term, j in model.iter_placements(length, boundary, parity):
                for block in term.phases[j % len(term.phases)]:
                    sites = [(j + offset) % length for offset in block.sites]
                    elements = [(bra, ket, convert(value)) for (bra, ket), value in block.entries.items()]
                    tables.append(ConnectionTable.from_elements(sites, elements))
            self._tables_by_parity.append(tables)

    def iter_connections(self, bra: Word) -> Iterator[tuple[Word, V]]:
        """Yield (ket, <bra|term|ket>) for each element of each term. A ket may occur several times."""
        parity = sum(self._parities[level] for level in bra) % 2
        for table in self._tables_by_parity[parity]:
            yield from table.iter_connections(bra)


@dataclass(frozen=True, eq=False)
class Move(ConnectionTable[sp.Expr]):
    """Matrix elements of Π h Π for one term h on an infinite chain, indexed by bra.

    Attributes:
        first: The first site whose level decides whether the constraint allows these elements.
        last: The last such site.
    """

    first: int
    last: int

    def shift(self, offset: int) -> Move:
        """Return this move translated by `offset` sites."""
        sites = tuple(site + offset for site in self.sites)
        return Move(sites, self.elements, self.first + offset, self.last + offset)


def _find_dependency_range(model: Model, sites: Word, bra: Word, ket: Word) -> tuple[int, int] | None:
    """Return the first and last site that decide whether Π allows the element <bra|h|ket> on `sites`.

    Those are its own sites, and those of each forbidden pattern that just one of `bra` and `ket` could
    complete. Returns None if `bra` or `ket` itself contains a pattern, so that Π always removes the element.
    """
    first, last = min(sites, default=0), max(sites, default=0)
    extremes = [first, last]
    for pattern in model.forbid:
        for start in range(first - len(pattern) + 1, last + 1):
            overlap = [k for k, site in enumerate(sites) if 0 <= site - start < len(pattern)]
            bra_matches = all(bra[k] in pattern[sites[k] - start] for k in overlap)
            ket_matches = all(ket[k] in pattern[sites[k] - start] for k in overlap)
            if len(overlap) == len(pattern) and (bra_matches or ket_matches):
                return None
            if bra_matches != ket_matches:
                extremes += [start, start + len(pattern) - 1]
    return min(extremes), max(extremes)


def build_moves(model: Model, term: Term, j: int, factor: sp.Expr = sp.S.One) -> list[Move]:
    """Return the matrix elements of `factor` * `term` at the site `j`, as Moves with absolute site indices.

    Elements whose bra or ket contains a forbidden pattern are dropped. The others are grouped into one Move
    for each block and each result of `_find_dependency_range`.
    """
    grouped = defaultdict(list)
    rounded_factor = None
    for block in term.phases[j % len(term.phases)]:
        for (bra, ket), value in block.entries.items():
            if dependency_range := _find_dependency_range(model, block.sites, bra, ket):
                if isinstance(value, sp.Expr):
                    scaled_value = value * factor
                else:  # the model was converted to floating point
                    rounded_factor = rounded_factor or complex(factor)
                    scaled_value = value * rounded_factor
                grouped[block.sites, dependency_range].append((bra, ket, scaled_value))
    moves = [
        Move(sites, ConnectionTable.from_elements(sites, elements).elements, *dependency_range).shift(j)
        for (sites, dependency_range), elements in grouped.items()
    ]
    # All moves of a large term start on one site, or else the equation of an edge would span two windows.
    first, last = j + term.first, j + term.last
    is_large = not model.forbid and model.levels ** (last - first + 1) > _MAX_SMALL_TERM_DIMENSION
    if is_large and any((move.first, move.last) == (first, last) for move in moves):
        return [replace(move, first=first) for move in moves]
    return moves


def iter_disorder_moves(
    model: Model, sites: Iterable[int], factor: sp.Expr
) -> Iterator[tuple[Term, int, list[Move]]]:
    """Yield (term, j, moves times `factor`) for each disorder term that has moves, at each j in `sites`."""
    for j in sites:
        for term in model.disorder:
            if moves := build_moves(model, term, j, factor):
                yield term, j, moves


def apply_moves[A](
    moves: Iterable[Move], bra: Word, amplitudes: Mapping[Word, A]
) -> Iterator[tuple[A, sp.Expr]]:
    """Yield (amplitudes[ket], <bra|move|ket>) for each ket that one of `moves` connects to `bra`.

    The sum of their products is the amplitude of `bra` after the moves act. `bra` has the levels of the sites
    0, 1, .... Kets that are not keys of `amplitudes` are skipped.
    """
    for move in moves:
        for ket, value in move.iter_connections(bra):
            if ket in amplitudes:
                yield amplitudes[ket], value
