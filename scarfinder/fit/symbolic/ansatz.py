"""The numbers of a claim as one vector of unknowns, and its amplitudes as functions of them.

Each amplitude is the trace of a product of square matrices from one table. Every tensor is padded with zeros
to one bond dimension, so that open chains and rings are treated alike. For a tower, the table contains A and
w dA/dw at a few values of w.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import acb, acb_mat
from scipy import sparse

from scarfinder.model.claim import LENGTH, Claim, TowerLabel
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.refinement import build_product_function

MAX_TENSOR_UNKNOWNS = 260
ENERGY_UNKNOWN_COUNT = 3  # the last unknowns: the energy's constant part, its density, and a tower's spacing

type MatrixProduct = tuple[int, ...]  # the index in the `MatrixTable` of each factor

_TOWER_SAMPLE_POINTS = (0.75, -1.25, 1.5, -0.875, 1.125)  # dyadic, so that their powers are exact floats
_IDENTITY_INDEX = 0  # of the matrix that pads short products


class EntryIndex(NamedTuple):
    """Identifies the coefficient of w**power in one entry of one matrix. Without a tower, `power` is 0.

    `position` is the index of the tensor in `list_tensors`.
    """

    position: int
    word: Word
    row: int
    column: int
    power: int


def list_tensors(claim: Claim) -> tuple[Tensor, ...]:
    """Return the tensors of `claim` in the order left, head, cell, tail, right.

    A boundary vector becomes a tensor on zero sites. A ring has no left and no right.
    """
    tensors = claim.head + claim.cell + claim.tail
    if claim.left is None or claim.right is None:
        return tensors
    return (
        Tensor.from_matrices({(): [list(claim.left)]}),
        *tensors,
        Tensor.from_matrices({(): list(claim.right)}),
    )


def _with_tensors(claim: Claim, tensors: Sequence[Tensor]) -> Claim:
    """Return `claim` with `tensors`, which are in the order of `list_tensors`."""
    if claim.boundary == "open":
        left, *tensors, right = tensors
        claim = replace(claim, left=tuple(left.matrices[()]), right=tuple(right.matrices[()]))
    cell_start = len(claim.head)
    cell_end = cell_start + len(claim.cell)
    head, cell, tail = tensors[:cell_start], tensors[cell_start:cell_end], tensors[cell_end:]
    return replace(claim, head=tuple(head), cell=tuple(cell), tail=tuple(tail))


def _collect_powers(entry: sp.Expr, tower: TowerLabel | None) -> dict[int, sp.Expr]:
    """Return the coefficient of each power of the symbol of `tower` in `entry`.

    Raises:
        FitError: If `entry` is not a polynomial in that symbol.
    """
    if tower is None or not entry.has(symbol := sp.Symbol(tower.symbol)):
        return {0: entry}
    if not entry.is_polynomial(symbol):
        raise FitError(f"the tower's entries are not polynomials in {symbol}")
    terms = [term.as_independent(symbol, as_Add=False) for term in sp.Add.make_args(entry)]
    if not all(monomial == 1 or monomial.as_base_exp()[0] == symbol for _, monomial in terms):
        # Expanding lengthens the coefficients, so it is done only when needed.
        return _collect_powers(sp.expand(entry), tower)
    coefficients: dict[int, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for coefficient, monomial in terms:
        coefficients[int(sp.degree(monomial, symbol))] += coefficient
    return coefficients


def _get_cell_positions(claim: Claim) -> range:
    """Return the indices of the cell's tensors in `list_tensors(claim)`."""
    start = len(claim.head) + (1 if claim.boundary == "open" else 0)
    return range(start, start + len(claim.cell))


@dataclass(frozen=True)
class Ansatz:
    """A parametrisation of the claims that have the structure of `claim`.

    Attributes:
        sources: For each position in `list_tensors`, the position whose tensor it copies, which may be
            itself.
        entries: The tensor entries that are unknowns. Only positions that are their own source have any.
        values: The value in `claim` of each of `entries`, and then of the `ENERGY_UNKNOWN_COUNT` energies.
    """

    claim: Claim
    sources: tuple[int, ...]
    entries: tuple[EntryIndex, ...]
    values: tuple[sp.Expr, ...]

    @classmethod
    def from_claim(cls, claim: Claim, *, keep_zeros: bool = True, keep_copies: bool = True) -> Ansatz:
        """Return the ansatz whose unknowns are the entries and energies of `claim`.

        Args:
            claim: A claim without choices or a momentum.
            keep_zeros: Whether entries that are zero stay zero.
            keep_copies: Whether tensors that equal one of the cell's stay equal to it.

        Raises:
            FitError: If there would be more than `MAX_TENSOR_UNKNOWNS` unknown entries.
        """
        tensors = list_tensors(claim)
        candidates = _get_cell_positions(claim) if keep_copies else ()
        sources = tuple(
            next((source for source in candidates if tensors[source] == tensor), position)
            for position, tensor in enumerate(tensors)
        )
        distinct = {position: tensors[position] for position in sorted(set(sources))}
        nonzero: dict[EntryIndex, sp.Expr] = {}
        for position, tensor in distinct.items():
            for word, matrix in tensor.matrices.items():
                for flat_index, entry in enumerate(matrix):
                    row, column = divmod(flat_index, tensor.columns)
                    for power, value in _collect_powers(entry, claim.tower).items():
                        if value != 0:
                            nonzero[EntryIndex(position, word, row, column, power)] = value
        powers = sorted({entry.power for entry in nonzero})
        all_entries = (
            EntryIndex(position, word, row, column, power)
            for position, tensor in distinct.items()
            for word in product(range(claim.model.levels), repeat=tensor.span)
            for row, column, power in product(range(tensor.rows), range(tensor.columns), powers)
        )
        entries = tuple(islice(nonzero if keep_zeros else all_entries, MAX_TENSOR_UNKNOWNS + 1))
        if len(entries) > MAX_TENSOR_UNKNOWNS:
            raise FitError(f"the state has more than {MAX_TENSOR_UNKNOWNS} entries to vary")
        spacing = claim.tower.spacing if claim.tower else sp.S.Zero
        energies = (claim.energy.xreplace({LENGTH: sp.S.Zero}), sp.diff(claim.energy, LENGTH), spacing)
        entry_values = [nonzero.get(entry, sp.S.Zero) for entry in entries]
        return cls(claim, sources, entries, (*entry_values, *energies))

    @property
    def cell_positions(self) -> range:
        """The indices of the cell's tensors in `list_tensors`."""
        return _get_cell_positions(self.claim)

    @cached_property
    def bond_labels(self) -> list[int]:
        """A label for the bond left of each position, and for the last bond.

        Bonds that must have the same basis, such as the two ends of the cell, have the same label.
        """
        identified = [(self.cell_positions.start, self.cell_positions.stop)]
        if self.claim.boundary == "ring":
            identified.append((0, len(self.sources)))
        for position, source in enumerate(self.sources):
            identified += [(source, position), (source + 1, position + 1)]
        labels = list(range(len(self.sources) + 1))
        for first, second in identified:
            labels = [labels[first] if label == labels[second] else label for label in labels]
        return labels

    def sort_cell_first(self, unknowns: Iterable[int]) -> list[int]:
        """Return the indices `unknowns` in their order, but with the entries of the cell first."""
        return sorted(
            map(int, unknowns), key=lambda index: self.entries[index].position not in self.cell_positions
        )

    def unroll_sources(self, length: int) -> list[int]:
        """Return the source position of each tensor and boundary vector on a chain of `length` sites."""
        cell = self.cell_positions
        offsets = {"head": cell.start - len(self.claim.head), "cell": cell.start, "tail": cell.stop}
        positions = [offsets[segment.section] + segment.tensor_index for segment in self.claim.unroll(length)]
        if self.claim.boundary == "open":
            positions = [0, *positions, len(self.sources) - 1]
        return [self.sources[position] for position in positions]

    def build_claim(self, values: Sequence[sp.Expr], model: Model, symbols: Sequence[str]) -> Claim:
        """Return the claim about `model`, with free `symbols`, in which the unknowns have these `values`.

        Raises:
            FitError: If all entries of a tensor are zero.
        """
        tower = self.claim.tower
        templates = list_tensors(self.claim)
        w = sp.Symbol(tower.symbol) if tower else sp.S.One
        matrices: list[dict[Word, sp.Matrix]] = [{} for _ in templates]
        for entry, value in zip(self.entries, values, strict=False):
            if value != 0:
                template = templates[entry.position]
                matrix = matrices[entry.position].setdefault(
                    entry.word, sp.zeros(template.rows, template.columns)
                )
                matrix[entry.row, entry.column] += value * w**entry.power
        if not all(matrices[source] for source in self.sources):
            raise FitError("a tensor of the state is zero")
        constant, density, spacing = values[-ENERGY_UNKNOWN_COUNT:]
        return replace(
            _with_tensors(self.claim, [Tensor.from_matrices(matrices[source]) for source in self.sources]),
            model=model,
            energy=constant + density * LENGTH,
            symbols=tuple(symbols),
            tower=TowerLabel(tower.symbol, spacing) if tower else None,
        )


class MatrixTable:
    """All matrices of an ansatz, as linear functions of its unknowns.

    Attributes:
        bond: The dimension to which every matrix is padded.
        point_count: The number of sample values of w, which is 1 without a tower.
        indices: The index of the matrix for each (tensor position, word, sample point).
        derivative_indices: The index of w dM/dw for each matrix M that depends on w.
        coefficients: (index into the flattened table, unknown, weight) for each nonzero element of
            `linear_map`.
        linear_map: The sparse matrix from the unknowns to the flattened table.
    """

    def __init__(self, ansatz: Ansatz) -> None:
        tensors = list_tensors(ansatz.claim)
        self.ansatz = ansatz
        self.bond = max(tensor.rows for tensor in tensors)
        self.point_count = len(_TOWER_SAMPLE_POINTS) if ansatz.claim.tower else 1
        self.indices: dict[tuple[int, Word, int], int] = {}
        self.derivative_indices: dict[int, int] = {}
        self.coefficients: list[tuple[int, int, float]] = []
        self._site_counts = [tensor.span for tensor in tensors]
        matrix_size = self.bond**2
        for unknown, entry in enumerate(ansatz.entries):
            offset = entry.row * self.bond + entry.column
            for point in range(self.point_count):
                weight = _TOWER_SAMPLE_POINTS[point] ** entry.power
                index = self.indices.setdefault((entry.position, entry.word, point), self.matrix_count)
                self.coefficients.append((index * matrix_size + offset, unknown, weight))
                if entry.power:
                    derivative = self.derivative_indices.setdefault(index, self.matrix_count)
                    self.coefficients.append(
                        (derivative * matrix_size + offset, unknown, entry.power * weight)
                    )
        flat_indices, unknowns, weights = zip(*self.coefficients, strict=True)
        shape = (self.matrix_count * matrix_size, len(ansatz.values))
        self.linear_map = sparse.csr_array((weights, (flat_indices, unknowns)), shape=shape)

    @property
    def matrix_count(self) -> int:
        """The number of matrices, including the identity."""
        return 1 + len(self.indices) + len(self.derivative_indices)

    def evaluate_matrices(self, x: np.ndarray) -> np.ndarray:
        """Return the table at the unknowns `x`, with shape (matrix, bond, bond)."""
        matrices = (self.linear_map @ x).reshape(-1, self.bond, self.bond)
        matrices[_IDENTITY_INDEX] = np.eye(self.bond)
        return matrices

    def find_product(self, positions: Sequence[int], configuration: Word, point: int) -> MatrixProduct | None:
        """Return the table indices of the matrices whose product is the amplitude of `configuration`.

        `positions` is as `Ansatz.unroll_sources` returns it, and `point` is the index of the sample value of
        w. Returns None if the amplitude is zero for all values of the unknowns.
        """
        factors, site = [], 0
        for position in positions:
            end = site + self._site_counts[position]
            index = self.indices.get((position, configuration[site:end], point))
            if index is None:
                return None
            factors.append(index)
            site = end
        return tuple(factors)

    def iter_derivative_terms(self, factors: MatrixProduct) -> Iterator[MatrixProduct]:
        """Yield the products whose sum is w d/dw of the product of `factors`."""
        for factor_index, index in enumerate(factors):
            if index in self.derivative_indices:
                yield (*factors[:factor_index], self.derivative_indices[index], *factors[factor_index + 1 :])


class Amplitudes:
    """The traces of many `products` of the matrices in `table`, evaluated together."""

    def __init__(self, table: MatrixTable, products: Sequence[MatrixProduct]) -> None:
        self.table = table
        self.products = products
        max_length = max(map(len, products), default=1)
        padded = [factors + (_IDENTITY_INDEX,) * (max_length - len(factors)) for factors in products]
        # The axes are (factor, product).
        self._factor_indices = np.array(padded, dtype=int).reshape(len(products), max_length).T

    @cached_property
    def _scatter_matrix(self) -> sparse.csr_array:
        """The matrix that sums an array over (factor, product) into one over (product, table index)."""
        product_count = len(self.products)
        targets = (np.arange(product_count) * self.table.matrix_count + self._factor_indices).ravel()
        shape = (product_count * self.table.matrix_count, len(targets))
        return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), shape=shape)

    def evaluate_with_jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes at the unknowns `x`, and their derivatives with shape (product, unknown)."""
        bond = self.table.bond
        # The product index is the last axis, since the matrices are too small for BLAS.
        matrices = self.table.evaluate_matrices(x).transpose(1, 2, 0).copy()
        factors = [matrices.take(indices, axis=2) for indices in self._factor_indices]
        identities = matrices.take(np.full(len(self.products), _IDENTITY_INDEX), axis=2)
        prefixes = [identities]
        for factor in factors:
            prefixes.append(np.einsum("abn,bcn->acn", prefixes[-1], factor))
        suffix = identities
        environments = np.empty((*self._factor_indices.shape, bond, bond), dtype=matrices.dtype)
        for k in reversed(range(len(factors))):
            # d tr(prefix M suffix) / dM is the transpose of suffix·prefix.
            environments[k] = np.einsum("abn,bcn->acn", suffix, prefixes[k]).T
            suffix = np.einsum("abn,bcn->acn", factors[k], suffix)
        linear_map = self.table.linear_map
        gradient = (self._scatter_matrix @ environments.reshape(-1, bond**2)).reshape(-1, linear_map.shape[0])
        return np.trace(prefixes[-1]), gradient @ linear_map

    def evaluate_precisely(self, x: Sequence[acb]) -> list[acb]:
        """Return the amplitudes at the unknowns `x`, at the working precision."""
        bond = self.table.bond
        entries = [acb(0)] * (self.table.matrix_count * bond**2)
        for flat_index, unknown, weight in self.table.coefficients:
            entries[flat_index] += weight * x[unknown]
        matrices = [acb_mat(bond, bond, entries[k : k + bond**2]) for k in range(0, len(entries), bond**2)]
        multiply = build_product_function(matrices)
        return [multiply(factors).trace() for factors in self.products]
