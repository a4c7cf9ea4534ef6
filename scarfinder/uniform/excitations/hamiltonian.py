"""The projected Hamiltonian Π H Π as a linear map on blocks.

Each move (a group of matrix elements) is assigned to the window that starts on the first site that it reads.

A state that is an eigenstate for all disorder is annihilated by each disorder term h, and so by h². The sum
of those squares is a term of a clean chain, and it is added to H with the weight `disorder_penalty`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from scarfinder.model.basis import enumerate_words
from scarfinder.model.connections import IndexedBasis, Move, build_moves
from scarfinder.model.model import Model
from scarfinder.model.terms import Term
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.numeric import compute_energy_unit, to_complex
from scarfinder.uniform.excitations.blocks import SiteBlock, build_sparse_matrix

# Dyadic, so equal at every precision, and in no simple ratio to any coupling.
DISORDER_PENALTIES = (0.8291015625, 1.3173828125)


@dataclass(frozen=True)
class ChainEnds:
    """The first site of a chain and the site after its last. None means that the chain has no such end."""

    left: int | None = None
    right: int | None = None

    def contains_term(self, term: Term, j: int) -> bool:
        """Return whether every site of `term`, at position `j`, is inside the chain."""
        is_inside_left = self.left is None or j + term.first >= self.left
        is_inside_right = self.right is None or j + term.last < self.right
        return is_inside_left and is_inside_right


INFINITE_CHAIN = ChainEnds()


class _MatrixElements(NamedTuple):
    """An operator on the allowed words of some sites, in coordinate format."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _get_site_range(moves: Sequence[Move]) -> range:
    """Return the smallest range of sites that contains all sites that `moves` read."""
    return range(min(move.first for move in moves), max(move.last for move in moves) + 1)


class BlockHamiltonian:
    """A model's Hamiltonian, divided by its energy unit, as an operator on `SiteBlock`s.

    Attributes:
        convert_number: Converts an exact matrix element to the number type of the blocks.
        disorder_penalty: The weight of the squared disorder terms.
        unit: The energy unit.
        window: The largest number of sites that a move or a forbidden pattern reads, at least 2.
    """

    def __init__(
        self,
        model: Model,
        convert_number: Callable[[sp.Expr], Any] = to_complex,
        disorder_penalty: float = DISORDER_PENALTIES[0],
    ) -> None:
        self.model = model
        self.convert_number = convert_number
        self.disorder_penalty = disorder_penalty
        self.unit = compute_energy_unit(model)
        self._moves_by_term = {
            id(term): [build_moves(model, term, j, 1 / self.unit) for j in range(len(term.phases))]
            for term in model.terms
        }
        widths = [2, *map(len, model.forbid)]
        for term in model.bulk:
            for moves in self._moves_by_term[id(term)]:
                widths += [len(_get_site_range([move])) for move in moves]
        for term in model.disorder:
            widths += [len(_get_site_range(moves)) for moves in self._moves_by_term[id(term)] if moves]
        self.window = max(widths)
        self._operator_cache: dict[tuple, list[_MatrixElements]] = {}

    def _get_moves(self, term: Term, j: int) -> list[Move]:
        """Return the moves of `term` at position `j`."""
        phase = j % len(term.phases)
        return [move.shift(j - phase) for move in self._moves_by_term[id(term)][phase]]

    def _iter_move_groups(self, sites: range) -> Iterator[tuple[Term, int, list[Move], bool]]:
        """Yield (term, j, moves, is_disorder) for each group of moves near `sites` that shares a window.

        A group is one move of a bulk term, or all moves of a disorder term.
        """
        for terms, is_disorder in ((self.model.bulk, False), (self.model.disorder, True)):
            for term in terms:
                margin = 2 * self.window + term.width
                for j in range(sites.start - term.first - margin, sites.stop - term.first + margin):
                    moves = self._get_moves(term, j)
                    if not is_disorder:
                        yield from ((term, j, [move], False) for move in moves)
                    elif moves:
                        yield term, j, moves, True

    def _get_edge_moves(self, ends: ChainEnds) -> list[Move]:
        """Return the moves of the model's `left` and `right` terms, at those `ends` that exist."""
        moves = []
        if ends.left is not None:
            moves += [move for term in self.model.left for move in self._get_moves(term, ends.left)]
        if ends.right is not None:
            moves += [move for term in self.model.right for move in self._get_moves(term, ends.right - 1)]
        return moves

    def compute_min_edge_width(self, ends: ChainEnds) -> int:
        """Return the smallest width of a block at the single end in `ends` such that H is uniform beyond it.

        Every window that does not overlap such a block has exactly the terms of the infinite chain.
        """
        end = ends.right if ends.left is None else ends.left
        assert end is not None
        overlap = self.window - 1
        missing = [
            _get_site_range(moves)
            for term, j, moves, _ in self._iter_move_groups(range(end, end))
            if not ends.contains_term(term, j)
        ]
        added = [_get_site_range([move]) for move in self._get_edge_moves(ends)]
        if ends.left is None:
            widths = [end - sites.start - overlap for sites in missing + added]
        else:
            widths = [sites.start + 1 - end for sites in missing]
            widths += [sites.stop - overlap - end for sites in added]
        return max([1, *widths])

    def _build_matrix_elements(self, moves: Sequence[Move], start: int, width: int) -> _MatrixElements:
        """Return the sum of `moves` as a matrix on the allowed words of `width` sites from `start`."""
        basis = IndexedBasis(enumerate_words(self.model, width), self.model.levels)
        parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for move in moves:
            elements = [(bra, ket, value) for bra, kets in move.elements.items() for ket, value in kets]
            bras = np.array([bra for bra, _, _ in elements], dtype=int)
            kets = np.array([ket for _, ket, _ in elements], dtype=int)
            values = cast_to_real_if_exact(np.array([self.convert_number(value) for _, _, value in elements]))
            rows, element_indices, columns = basis.get_connections(
                [site - start for site in move.sites], bras, kets
            )
            parts.append((values[element_indices], rows, columns))
        return _MatrixElements(*map(np.concatenate, zip(*parts, strict=True)))

    def _build_operators(self, block: SiteBlock, windows: range, ends: ChainEnds) -> list[_MatrixElements]:
        """Return the operators, on the sites of `block`, of the terms in the windows that start on `windows`.

        The first is the sum of all terms without disorder, and each further one is a disorder term. `ends`
        excludes the terms beyond the chain, and adds the edge terms.
        """
        first_start = windows.start if ends.left is None else -np.inf  # Π may read sites beyond the end
        clean_moves = self._get_edge_moves(ends) if block.start == ends.left else []
        if ends.right is not None:
            clean_moves += [move for move in self._get_edge_moves(ends) if move.first in windows]
        disorder_groups = []
        for term, j, moves, is_disorder in self._iter_move_groups(windows):
            if ends.contains_term(term, j) and first_start <= _get_site_range(moves).start < windows.stop:
                if is_disorder:
                    disorder_groups.append(moves)
                else:
                    clean_moves += moves
        groups = (clean_moves, *disorder_groups)
        return [self._build_matrix_elements(moves, block.start, block.width) for moves in groups]

    def _get_operators(self, block: SiteBlock, windows: range, ends: ChainEnds) -> list[_MatrixElements]:
        """Return `_build_operators`, cached modulo translations by the model's period."""
        origin = block.start - block.start % self.model.period
        relative_ends = [None if end is None else end - origin for end in (ends.left, ends.right)]
        key = (block.start - origin, block.width, windows.start - origin, len(windows), *relative_ends)
        if key not in self._operator_cache:
            self._operator_cache[key] = self._build_operators(block, windows, ends)
        return self._operator_cache[key]

    def apply_windows(self, block: SiteBlock, windows: range, ends: ChainEnds = INFINITE_CHAIN) -> SiteBlock:
        """Return `block` acted on by the terms of the windows that start on the sites `windows`.

        `block` must cover all sites of those windows that are inside the chain with these `ends`. Each
        disorder term is applied twice, and weighted by `disorder_penalty`.
        """
        bond_indices = np.arange(block.left_bond * block.right_bond)

        def build_matrix(elements: _MatrixElements) -> Any:
            rows = elements.rows[:, None] * len(bond_indices) + bond_indices
            columns = elements.columns[:, None] * len(bond_indices) + bond_indices
            values = elements.values if self.convert_number is to_complex else elements.values.astype(object)
            return build_sparse_matrix(values[:, None], rows, columns, (block.size, block.size))

        clean, *disorder = map(build_matrix, self._get_operators(block, windows, ends))
        image = clean @ block.values
        for matrix in disorder:
            image = image + matrix @ (matrix @ block.values) * self.disorder_penalty
        return block.with_values(image)


@lru_cache(maxsize=8)
def get_block_hamiltonian(model: Model, disorder_penalty: float = DISORDER_PENALTIES[0]) -> BlockHamiltonian:
    """Return the cached floating-point `BlockHamiltonian` of `model`."""
    return BlockHamiltonian(model, disorder_penalty=disorder_penalty)


def get_penalised_hamiltonians(model: Model) -> list[BlockHamiltonian]:
    """Return the Hamiltonians that an excitation must solve with one energy: two under disorder, else one.

    A common eigenstate of two different disorder penalties is annihilated by every disorder term.
    """
    penalties = DISORDER_PENALTIES if model.disorder else DISORDER_PENALTIES[:1]
    return [get_block_hamiltonian(model, penalty) for penalty in penalties]
