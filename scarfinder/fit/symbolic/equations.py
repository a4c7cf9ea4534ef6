"""The eigenvalue equation of an ansatz on sampled configurations of short chains, one row for each.

Unlike the local equation, these polynomial equations treat boundary vectors, heads, tails and towers as they
treat the cell. They only guide a guess: the prover decides every length.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import acb
from scipy import sparse

from scarfinder.exact.balls import evaluate_ball
from scarfinder.fit.symbolic.ansatz import ENERGY_UNKNOWN_COUNT, Amplitudes, MatrixProduct, MatrixTable
from scarfinder.model import limits
from scarfinder.model.basis import violates_constraint
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.connections import ChainOperator
from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.tolerances import RANK_TOLERANCE, SEARCH_NOISE_TOLERANCE
from scarfinder.uniform.newton import FitError

# The coefficients are the model's matrix elements, and then the energy unknowns, indexed from the end.
_UNIT_INDEX = 0
_CONSTANT_INDEX, _DENSITY_INDEX, _SPACING_INDEX = range(-ENERGY_UNKNOWN_COUNT, 0)

_MIN_BULK_LENGTH = 6  # sites between head and tail. Shorter chains have spurious solutions
_TARGET_SUMMAND_COUNT = 2_500  # on one chain. Long rows are informative, so fewer of them suffice
_NEIGHBOUR_PROBABILITY = 0.6  # that a sampled configuration is replaced by one that H connects to it


class Summand(NamedTuple):
    """One term of a row: multiplier × coefficients[coefficient_index] × the trace of `product`."""

    multiplier: int
    coefficient_index: int
    product: MatrixProduct


class _ChainSampler:
    """Samples rows of the eigenvalue equation on one chain."""

    def __init__(
        self, table: MatrixTable, model: Model, length: int, element_indices: dict[sp.Expr, int]
    ) -> None:
        """Build H on `length` sites. Each new matrix element is given the next index in `element_indices`."""
        boundary = table.ansatz.claim.boundary
        self._table = table
        self._model = model
        self._length = length
        self._is_ring = boundary == "ring"
        self._positions = table.ansatz.unroll_sources(length)
        self._hamiltonian = ChainOperator(
            model, length, boundary, lambda element: element_indices.setdefault(element, len(element_indices))
        )

    def _sample_configurations(self, x: np.ndarray, count: int, rng: np.random.Generator) -> list[Word]:
        """Return `count` random configurations on which the state at `x` has a path of nonzero entries.

        For half of them, one tensor may use any entry of the ansatz, even one that is zero at `x`.
        """
        table, positions = self._table, self._positions
        is_nonzero = np.abs(table.evaluate_matrices(x)) > RANK_TOLERANCE
        is_unknown = np.abs(table.evaluate_matrices(np.ones(len(x)))) > 0
        words: dict[int, list[Word]] = defaultdict(list)
        matrix_indices: dict[int, list[int]] = defaultdict(list)
        for (position, word, point), index in table.indices.items():
            if point == 0:
                words[position].append(word)
                matrix_indices[position].append(index)
        identity = np.eye(table.bond, dtype=bool)
        configurations: list[Word] = []
        perturbed_indices = rng.integers(2 * len(positions), size=count)  # half are beyond the chain
        for perturbed, batch_size in zip(*np.unique(perturbed_indices, return_counts=True), strict=True):
            supports = [
                (is_unknown if k == perturbed else is_nonzero)[matrix_indices[position]]
                for k, position in enumerate(positions)
            ]
            # suffixes[k] says which pairs of bond states the tensors after the k-th can connect.
            suffixes = [identity]
            for support in supports[:0:-1]:
                suffixes.insert(0, support.any(axis=0) @ suffixes[0])
            prefixes = np.broadcast_to(identity, (batch_size, table.bond, table.bond))
            batch: list[Word] = [()] * batch_size
            for position, support, suffix in zip(positions, supports, suffixes, strict=True):
                extended = prefixes[:, None] @ support  # (sample, word, first bond, last bond)
                can_close = (extended & suffix.T).any(axis=(2, 3))
                chosen = (can_close + rng.random(can_close.shape)).argmax(axis=1)
                prefixes = extended[np.arange(batch_size), chosen]
                batch = [prefix + words[position][k] for prefix, k in zip(batch, chosen, strict=True)]
            configurations += batch
        return configurations

    def _build_row(self, configuration: Word, point: int) -> list[Summand]:
        """Return the summands of the amplitude of (H - E - spacing·w d/dw) ψ on `configuration`.

        `point` is the index of the sample value of w. On a forbidden configuration, the row is the amplitude
        of ψ itself.

        The list is empty if every amplitude in the row is zero for all values of the unknowns.
        """
        table = self._table
        amplitude = table.find_product(self._positions, configuration, point)
        if violates_constraint(self._model, configuration, range(self._length), self._is_ring):
            return [Summand(1, _UNIT_INDEX, amplitude)] if amplitude else []
        connections = list(self._hamiltonian.iter_connections(configuration))
        kets = {ket for ket, _ in connections}
        products = {ket: table.find_product(self._positions, ket, point) for ket in kets}
        row = [
            Summand(1, element_index, factors)
            for ket, element_index in connections
            if (factors := products[ket])
        ]
        if amplitude:
            row += [
                Summand(-1, _CONSTANT_INDEX, amplitude),
                Summand(-self._length, _DENSITY_INDEX, amplitude),
            ]
            row += [
                Summand(-1, _SPACING_INDEX, factors) for factors in table.iter_derivative_terms(amplitude)
            ]
        return row

    def sample_rows(self, x: np.ndarray, rng: np.random.Generator) -> list[list[Summand]]:
        """Return distinct nonempty rows on and next to the support of the state at the unknowns `x`."""
        rows: dict[tuple[Word, int], list[Summand]] = {}
        configurations = self._sample_configurations(x, 3 * len(x) + 60, rng)
        summand_count = 0
        for index in rng.permutation(len(configurations)):
            configuration = configurations[index]
            neighbours = [
                ket for ket, _ in self._hamiltonian.iter_connections(configuration) if ket != configuration
            ]
            if neighbours and rng.random() < _NEIGHBOUR_PROBABILITY:
                configuration = neighbours[rng.integers(len(neighbours))]
            point = int(rng.integers(self._table.point_count))
            if (configuration, point) not in rows:
                rows[configuration, point] = self._build_row(configuration, point)
                summand_count += len(rows[configuration, point])
            if summand_count > _TARGET_SUMMAND_COUNT and len(rows) > len(x) + 10:
                break
        return [row for row in rows.values() if row]


def sample_equation_rows(
    table: MatrixTable, model: Model, x: np.ndarray
) -> tuple[list[sp.Expr], list[list[Summand]]]:
    """Sample far more rows than unknowns, on at least two lengths, near the support of the state at `x`.

    Returns:
        The matrix elements of `model` that the summands refer to, and the rows.

    Raises:
        FitError: If the claim covers fewer than two short lengths.
    """
    claim = table.ansatz.claim
    min_length = max(2 * model.width, _MIN_BULK_LENGTH + count_sites(claim.head + claim.tail))
    lengths = [
        length
        for length in claim.lengths(8 * limits.MAX_RANGE)
        if length >= min_length and (claim.boundary == "open" or length % model.period == 0)
    ]
    # Each residue of the length modulo the period gives the last site another coefficient.
    residue_count = model.period // math.gcd(model.period, count_sites(claim.cell))
    lengths = lengths[: max(2, residue_count)]
    if len(lengths) < 2:
        raise FitError(f"the state has fewer than two lengths up to {8 * limits.MAX_RANGE}")
    element_indices = {sp.S.One: _UNIT_INDEX}
    samplers = [_ChainSampler(table, model, length, element_indices) for length in lengths]
    rng = np.random.default_rng(0)
    rows = [row for sampler in samplers for row in sampler.sample_rows(x, rng)]
    return list(element_indices), rows


def get_unknown_scales(x: np.ndarray) -> np.ndarray:
    """Return the unit for a change of each unknown in `x`: its modulus, or 1 if it is zero."""
    return np.where(np.abs(x) > SEARCH_NOISE_TOLERANCE, np.abs(x), 1.0)


class Linearisation(NamedTuple):
    """The residual of each row, its Jacobian (row, unknown), and each row's size if nothing cancelled."""

    residual: np.ndarray
    jacobian: np.ndarray
    magnitudes: np.ndarray


class SampledEquations:
    """Polynomial equations in the unknowns of an ansatz.

    Attributes:
        elements: The model's matrix elements, as expressions in the generators.
        rows: The summands of each equation.
        amplitudes: The distinct amplitudes that occur in them.
    """

    def __init__(
        self, table: MatrixTable, elements: Sequence[sp.Expr], rows: Sequence[list[Summand]]
    ) -> None:
        self.table = table
        self.elements = elements
        self.rows = rows
        product_indices: dict[MatrixProduct, int] = {}
        self._terms: list[tuple[int, int, int, int]] = []
        for row_index, row in enumerate(rows):
            for multiplier, coefficient_index, factors in row:
                product_index = product_indices.setdefault(factors, len(product_indices))
                self._terms.append((row_index, multiplier, coefficient_index, product_index))
        columns = np.array(self._terms, dtype=int).reshape(-1, 4).T
        self._row_indices, self._multipliers, self._coefficient_indices, self._product_indices = columns
        self._used_elements = sorted({index for _, _, index, _ in self._terms if index >= 0})
        self.amplitudes = Amplitudes(table, list(product_indices))

    def select_rows(self, row_indices: Iterable[int]) -> SampledEquations:
        """Return the system that has only the equations at `row_indices`."""
        return SampledEquations(self.table, self.elements, [self.rows[index] for index in row_indices])

    def evaluate_elements(self, generator_values: Mapping[sp.Expr, acb]) -> list[acb]:
        """Return `elements` as balls at `generator_values`, with 0 for those that no row uses."""
        values = [acb(0)] * len(self.elements)
        for index in self._used_elements:
            values[index] = evaluate_ball(self.elements[index], generator_values).mid()
        return values

    def _build_matrix(self, weights: np.ndarray) -> sparse.csr_array:
        """Return the matrix from amplitudes to rows in which each summand has its entry of `weights`."""
        shape = (len(self.rows), len(self.amplitudes.products))
        return sparse.csr_array((weights, (self._row_indices, self._product_indices)), shape=shape)

    def linearise(self, x: np.ndarray, element_values: np.ndarray) -> Linearisation:
        """Evaluate the equations and their Jacobian in double precision, at the unknowns `x`."""
        coefficients = np.concatenate([element_values, x[-ENERGY_UNKNOWN_COUNT:]])
        weights = self._multipliers * coefficients[self._coefficient_indices]
        amplitudes, gradients = self.amplitudes.evaluate_with_jacobian(x)
        matrix = self._build_matrix(weights)
        jacobian = matrix @ gradients
        for index in (_CONSTANT_INDEX, _DENSITY_INDEX, _SPACING_INDEX):
            multipliers = self._multipliers * (self._coefficient_indices == index)
            jacobian[:, index] = self._build_matrix(multipliers) @ amplitudes
        magnitudes = np.abs(amplitudes) + np.abs(gradients) @ get_unknown_scales(x)
        return Linearisation(matrix @ amplitudes, jacobian, self._build_matrix(np.abs(weights)) @ magnitudes)

    def evaluate_precisely(self, x: Sequence[acb], element_values: Sequence[acb]) -> list[acb]:
        """Return the residual of each equation at the unknowns `x`, at the working precision."""
        amplitudes = self.amplitudes.evaluate_precisely(x)
        coefficients = [*element_values, *x[-ENERGY_UNKNOWN_COUNT:]]
        residual = [acb(0)] * len(self.rows)
        for row_index, multiplier, coefficient_index, product_index in self._terms:
            residual[row_index] += multiplier * coefficients[coefficient_index] * amplitudes[product_index]
        return residual
