"""Gauge fixing: bases of the bonds in which every entry of the tensors is an invariant of the state.

From a vector v that the tensors determine, the basis is v, v·A, v·A·A, ... in word order. One more entry is
scaled to 1. Vectors from kernels and images introduce no new irrational number, so they are preferred to
eigenvectors, and are called rational here. The gauges are ranked by how simple their entries are. A small
fraction is p/q with both p and q at most 144.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from scarfinder.tensors.uniform_mps import Cell
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    PIVOT_THRESHOLD,
    RANK_TOLERANCE,
    ROUNDING_GRID_FACTOR,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)

_DENOMINATORS = np.arange(1, 145)  # of a small fraction
_MAX_WORDS = 48  # that are examined from each bond
_MAX_VECTORS = 6  # of each kind that are tried from each bond


def _is_small_fraction(values: np.ndarray) -> np.ndarray:
    """Return the mask of the real `values` that are near p/q, with both p and q at most 144."""
    bounded = np.where(np.abs(values) < 1, values, 1 / np.where(values, values, 1))
    multiples = bounded[:, None] * _DENOMINATORS
    return np.abs(multiples - np.rint(multiples)).min(axis=1) < 2 * SEARCH_NOISE_TOLERANCE


def has_only_fractions(values: np.ndarray) -> bool:
    """Return whether all real and imaginary parts of `values` are near small fractions."""
    return all(_is_small_fraction(part.ravel()).all() for part in (values.real, values.imag))


def score_gauge_complexity(values: np.ndarray) -> int:
    """Return a score for the entries `values`, which is lower if they are simpler numbers.

    A zero adds 0. A real or imaginary part adds 1 if it is a small fraction, 3 if its square is, and
    otherwise 6. Each nonzero imaginary part adds 2 more.
    """
    values = values[values != 0]
    imaginary_parts = values.imag[np.abs(values.imag) > SEARCH_NOISE_TOLERANCE * np.abs(values)]
    parts = np.concatenate([values.real, imaginary_parts])
    costs = np.where(_is_small_fraction(parts), 1, np.where(_is_small_fraction(parts**2), 3, 6))
    return int(costs.sum()) + 2 * len(imaginary_parts)


def _round_to_power_of_two(values: np.ndarray | np.floating) -> np.ndarray:
    """Return the powers of two near `values`. The offset 0.47 keeps √2 away from a rounding boundary."""
    return 2.0 ** np.floor(np.log2(values) + 0.47)


@dataclass(frozen=True, eq=False)
class FixedGauge:
    """A cell in a fixed gauge.

    Attributes:
        tensors: One array per site, shape (left, level, right).
        pinned: Masks of the same shapes: the entries that are exactly 0 or 1, by the gauge or by the state.
        norms: For the bond to the left of each site, powers of two near the lengths of its basis vectors.
            Dividing by them gives a well-conditioned gauge without rounding.
    """

    tensors: tuple[np.ndarray, ...]
    pinned: tuple[np.ndarray, ...]
    norms: tuple[np.ndarray, ...]

    def translate(self, shift: int) -> FixedGauge:
        """Return the same cell, starting at its site `shift`."""
        return FixedGauge(*(part[shift:] + part[:shift] for part in (self.tensors, self.pinned, self.norms)))

    def compute_balancing_factors(self) -> list[np.ndarray]:
        """Return, for each tensor, an array of powers of two that scale its entries to order one."""
        factors = []
        for k, tensor in enumerate(self.tensors):
            right_norms = self.norms[(k + 1) % len(self.norms)]
            ratio = np.ones(tensor.shape) * right_norms / self.norms[k][:, None, None]
            mean_row_norm = np.linalg.norm(tensor * ratio) / len(tensor) ** 0.5
            factors.append(ratio / _round_to_power_of_two(mean_row_norm))
        return factors

    @property
    def entries(self) -> np.ndarray:
        """All entries as one vector, ordered by site, level, row and column."""
        return np.concatenate([tensor.swapaxes(0, 1).ravel() for tensor in self.tensors])


def _iter_word_matrices(cell: Cell, bond_index: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (length, normalised matrix) for the words of `cell` from `bond_index`, shortest first.

    Words whose matrix vanishes are skipped, and at most `_MAX_WORDS` are queued for extension. The iterator
    is infinite unless `cell` is nilpotent.
    """
    queue = deque([(0, np.eye(len(cell[bond_index])))])
    while queue:
        length, matrix = queue.popleft()
        for factor in cell[(bond_index + length) % len(cell)].swapaxes(0, 1):
            extended = matrix @ factor
            if (norm := np.linalg.norm(extended)) > SIGNIFICANCE_THRESHOLD:
                if len(queue) < _MAX_WORDS:
                    queue.append((length + 1, extended / norm))
                yield length + 1, extended / norm


def _iter_rational_vectors(cell: Cell, bond_index: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (bond index, row vector) for the one-dimensional spaces that words from `bond_index` determine.

    Those are images and kernels of the words' matrices, and intersections of two larger ones.
    """
    subspaces_by_bond: dict[int, list[np.ndarray]] = {}
    for length, matrix in islice(_iter_word_matrices(cell, bond_index), _MAX_WORDS):
        u, singular_values, vh = np.linalg.svd(matrix)
        rank = int((singular_values > TRIPLE_ROOT_TOLERANCE).sum())
        if singular_values[rank - 1] < BASIS_VECTOR_THRESHOLD:
            continue
        image, kernel = vh[:rank], u[:, rank:].conj().T
        for index, rows in (((bond_index + length) % len(cell), image), (bond_index, kernel)):
            subspaces = subspaces_by_bond.setdefault(index, [])
            if len(rows) == 1:
                yield index, rows[0]
            elif 1 < len(rows) < rows.shape[1] and len(subspaces) < 8:
                for other in subspaces:
                    directions, cosines, _ = np.linalg.svd(rows @ other.conj().T)
                    intersects = cosines[0] > 1 - SOLUTION_RESIDUAL_TOLERANCE
                    if intersects and cosines[1] < 1 - SIGNIFICANCE_THRESHOLD:
                        yield index, directions[:, 0].conj() @ rows
                subspaces.append(rows)


def _iter_nondegenerate_eigenvectors(cell: Cell, bond_index: int) -> Iterator[list[np.ndarray]]:
    """Yield, for each of a few matrices at the bond `bond_index`, its nondegenerate left eigenvectors.

    The matrices are those of words on one `cell`, then on two cells, then integer combinations of them. A
    matrix with no such eigenvector is skipped.
    """
    cell_products = [np.eye(len(cell[bond_index]))]
    for k in range(len(cell)):
        factors = cell[(bond_index + k) % len(cell)].swapaxes(0, 1)
        extended = (loop @ factor for loop, factor in product(cell_products, factors))
        cell_products = [matrix for matrix in extended if np.linalg.norm(matrix) > SIGNIFICANCE_THRESHOLD][
            :12
        ]
    if not cell_products:
        return
    two_cell_products = [a @ b for a, b in product(cell_products[:4], repeat=2)]
    pair_sums = [
        a + sign * b for k, a in enumerate(cell_products[:4]) for b in cell_products[:k] for sign in (1, -1)
    ]
    mixtures = [
        sum((k + 1) * matrix for k, matrix in enumerate(part)) for part in (cell_products, two_cell_products)
    ]
    for matrix in (*cell_products, *two_cell_products, *pair_sums, *mixtures):
        eigenvalues, vectors = np.linalg.eig(np.transpose(matrix))
        gaps = np.sort(np.abs(eigenvalues[:, None] - eigenvalues), axis=1)[:, 1:2].min(axis=1, initial=1)
        # A defective eigenvalue splits under rounding, but its eigenvectors stay parallel.
        cosines = np.sort(np.abs(vectors.conj().T @ vectors), axis=1)[:, -2:-1].max(axis=1, initial=0)
        is_separated = gaps > PIVOT_THRESHOLD * np.linalg.norm(matrix) + SIGNIFICANCE_THRESHOLD
        is_simple = is_separated & (cosines < 1 - SIGNIFICANCE_THRESHOLD)
        if is_simple.any():
            yield list(vectors.T[is_simple])


def _find_nested_eigenvector(cell: Cell, bond_index: int) -> np.ndarray | None:
    """Return a row vector found by restricting to an eigenspace of one word after another, or None.

    This serves cells in which no word has a nondegenerate eigenvalue, such as Pauli strings.
    """
    rows = columns = np.eye(len(cell[bond_index]))
    for length, matrix in islice(_iter_word_matrices(cell, bond_index), 8 * _MAX_WORDS):
        if length % len(cell):
            continue
        restricted = rows @ matrix @ columns
        eigenvalues = np.linalg.eigvals(restricted)
        gaps = np.abs(eigenvalues - eigenvalues[np.abs(eigenvalues).argmax()])
        if ((gaps > TRIPLE_ROOT_TOLERANCE) & (gaps < PIVOT_THRESHOLD)).any() or gaps.max() < PIVOT_THRESHOLD:
            continue
        is_leading = gaps <= TRIPLE_ROOT_TOLERANCE
        shifted = restricted - eigenvalues[is_leading].mean() * np.eye(len(restricted))
        u, singular_values, vh = np.linalg.svd(shifted)
        is_null = singular_values < TRIPLE_ROOT_TOLERANCE
        left, right = u[:, is_null].conj().T, vh[is_null].conj().T
        if len(left) == is_leading.sum():
            rows, columns = left @ rows, columns @ right @ np.linalg.inv(left @ right)
        if len(rows) == 1:
            return rows[0]
    return None


class _StartingVector(NamedTuple):
    """A row `vector` at the bond `bond_index`, from which a word basis is built.

    `rank` is its position in an order that does not depend on the gauge, and breaks ties between gauges.
    """

    bond_index: int
    vector: np.ndarray
    rank: int = 0
    is_eigenvector: bool = False


def _iter_starting_vectors(cell: Cell) -> Iterator[_StartingVector]:
    """Yield a few distinct rational vectors from each bond of `cell`, and eigenvectors at its smallest."""
    for bond_index in range(len(cell)):
        selected: list[_StartingVector] = []
        for index, vector in _iter_rational_vectors(cell, bond_index):
            overlaps = (abs(np.vdot(vector, other.vector)) for other in selected if other.bond_index == index)
            if not any(overlap > 1 - 10 * RANK_TOLERANCE for overlap in overlaps):
                selected.append(_StartingVector(index, vector, len(selected)))
            if len(selected) == _MAX_VECTORS:
                break
        yield from selected
        if len(cell[bond_index]) == min(map(len, cell)):
            groups = list(islice(_iter_nondegenerate_eigenvectors(cell, bond_index), _MAX_VECTORS))
            if not groups and (nested := _find_nested_eigenvector(cell, bond_index)) is not None:
                groups = [[nested]]
            for rank, vectors in enumerate(groups, _MAX_VECTORS):
                yield from (_StartingVector(bond_index, vector, rank, True) for vector in vectors)


@dataclass(frozen=True)
class _BasisVector:
    """The starting vector times the matrix of a word."""

    direction: np.ndarray
    norm: float
    word_length: int
    parent: tuple[int, int] | None  # the row and level of the preceding tensor that produce it


def _build_word_basis(
    cell: Cell, vector: np.ndarray, level_order: list[int]
) -> list[list[_BasisVector]] | None:
    """Return a basis of each bond, by breadth-first search from `vector` at bond 0 over words.

    The levels are tried in `level_order`. Returns None if the words do not span every bond.
    """
    for threshold in (2 * PIVOT_THRESHOLD, SIGNIFICANCE_THRESHOLD):  # at first, skip nearly dependent words
        bases: list[list[_BasisVector]] = [[] for _ in cell]
        bases[0].append(_BasisVector(vector / np.linalg.norm(vector), 1.0, 0, None))
        queue = deque([(0, 0)])
        while queue:
            k, row = queue.popleft()
            source, next_basis = bases[k][row], bases[(k + 1) % len(cell)]
            for level in level_order:
                image = source.direction @ cell[k][:, level]
                norm = float(np.linalg.norm(image))
                if len(next_basis) == len(image) or norm < threshold:
                    continue
                rows = np.array([*(member.direction for member in next_basis), image / norm])
                if abs(np.asarray(np.linalg.qr(rows.T, mode="r"))[-1, -1]) > threshold:
                    queue.append(((k + 1) % len(cell), len(next_basis)))
                    next_basis.append(
                        _BasisVector(image / norm, source.norm * norm, source.word_length + 1, (row, level))
                    )
        if all(len(basis) == len(tensor) for basis, tensor in zip(bases, cell, strict=True)):
            return bases
    return None


def _select_scale_entry(
    tensors: list[np.ndarray], degrees: list[np.ndarray]
) -> tuple[int, tuple[int, ...]] | None:
    """Return (site, (row, level, column)) of the entry of `tensors` to scale to 1, or None if there is none.

    Scaling the cell by λ multiplies each entry by λ to the power given in `degrees`, which has one array of
    shape (row, 1, column) per site. Only nonzero entries of nonzero degree qualify. Entries that are not
    small are preferred, and then those of the least absolute degree.
    """
    candidates = []
    for k, (tensor, degree) in enumerate(zip(tensors, degrees, strict=True)):
        for row, level, column in np.argwhere(tensor * degree).tolist():
            is_small = abs(tensor[row, level, column]) < PIVOT_THRESHOLD
            candidates.append((is_small, abs(degree[row, 0, column]), level, row, column, k))
    if not candidates:
        return None
    _, _, level, row, column, k = min(candidates)
    return k, (row, level, column)


def _fix_gauge(
    cell: Cell, vector: np.ndarray, level_order: list[int], zero_threshold: float
) -> FixedGauge | None:
    """Return `cell` in the word basis of `vector` and `level_order`, with one entry scaled to 1.

    Entries below `zero_threshold`, in the basis of unit vectors, become 0. Returns None if the words do not
    span every bond, or if no entry can fix the scale.
    """
    bases = _build_word_basis(cell, vector, level_order)
    if bases is None:
        return None
    bond_pairs = [(k, (k + 1) % len(cell)) for k in range(len(cell))]
    frames = [np.array([member.direction for member in basis]) for basis in bases]
    norms = [np.array([member.norm for member in basis]) for basis in bases]
    lengths = [np.array([member.word_length for member in basis]) for basis in bases]
    tensors = [np.tensordot(frames[k], cell[k], 1) @ np.linalg.inv(frames[n]) for k, n in bond_pairs]
    tensors = [np.where(np.abs(tensor) > zero_threshold, tensor, 0).astype(complex) for tensor in tensors]

    # Scaling the cell by λ multiplies each entry by λ to its degree.
    degrees = [(lengths[k][:, None, None] + 1 - lengths[n]) // len(cell) for k, n in bond_pairs]
    scale_entry = _select_scale_entry(tensors, degrees)
    if scale_entry is None:
        return None
    tensors = [tensors[k] * norms[k][:, None, None] / norms[n] for k, n in bond_pairs]
    site, entry = scale_entry
    scale = tensors[site][entry] ** (-1 / degrees[site][entry[0], 0, entry[2]])
    tensors = [tensor * scale**degree for tensor, degree in zip(tensors, degrees, strict=True)]

    pinned = [tensor == 0 for tensor in tensors]
    unit_entries = [
        (k, (*member.parent, column))
        for k, n in bond_pairs
        for column, member in enumerate(bases[n])
        if member.parent
    ]
    for k, index in (scale_entry, *unit_entries):
        tensors[k][index], pinned[k][index] = 1, True
    if all((np.abs(tensor.imag) <= TRIPLE_ROOT_TOLERANCE * np.abs(tensor)).all() for tensor in tensors):
        tensors = [tensor.real for tensor in tensors]
    rounded_norms = (
        _round_to_power_of_two(norm * abs(scale) ** (length // len(cell)))
        for norm, length in zip(norms, lengths, strict=True)
    )
    return FixedGauge(tuple(tensors), tuple(pinned), tuple(rounded_norms))


def _compute_sort_key(gauge: FixedGauge) -> tuple[list[int], list[float], list[float]]:
    """Return the bond dimensions of `gauge`, and the real and imaginary parts of -entries, rounded."""
    entries = np.round(gauge.entries * ROUNDING_GRID_FACTOR, 4)
    return [len(tensor) for tensor in gauge.tensors], (-entries.real).tolist(), (-entries.imag).tolist()


def find_fixed_gauges(
    cell: Cell,
    period: int = 1,
    zero_threshold: float = TRIPLE_ROOT_TOLERANCE,
    vectors: Iterable[tuple[int, np.ndarray]] | None = None,
) -> list[FixedGauge]:
    """Return the distinct fixed gauges of a state, simplest first. They do not depend on the given gauge.

    Args:
        cell: Well-conditioned tensors, each of shape (left, level, right).
        period: Each gauge is translated by a multiple of this many sites, to a standard position.
        zero_threshold: Smaller entries become 0.
        vectors: Pairs (bond index, row vector) to start from, instead of those that the tensors determine.
    """
    site_count, ascending_levels = len(cell), list(range(cell[0].shape[1]))
    starts = _iter_starting_vectors(cell) if vectors is None else (_StartingVector(*pair) for pair in vectors)
    ranked: dict[str, tuple[tuple, FixedGauge]] = {}
    for start, level_order in product(starts, (ascending_levels, ascending_levels[::-1])):
        translated = [*cell[start.bond_index :], *cell[: start.bond_index]]
        gauge = _fix_gauge(translated, start.vector, level_order, zero_threshold)
        if gauge is None:
            continue
        shifts = {(step * period - start.bond_index) % site_count for step in range(site_count)}
        gauge = min(map(gauge.translate, shifts), key=_compute_sort_key)
        sort_key = _compute_sort_key(gauge)
        score = score_gauge_complexity(gauge.entries) * (1.5 if start.is_eigenvector else 1.0)
        priority = (score, start.rank, level_order != ascending_levels, sort_key)
        identity = repr(sort_key).replace("-0.0,", "0.0,")
        if identity not in ranked or priority < ranked[identity][0]:
            ranked[identity] = priority, gauge
    return [gauge for _, gauge in sorted(ranked.values(), key=lambda pair: pair[0])]
