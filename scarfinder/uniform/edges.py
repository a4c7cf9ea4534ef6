"""The edges that make a bulk an eigenstate of the open chain.

Summed over the windows of a chain, the local equation leaves a current B at each end. So each end is an
eigenproblem of its own: the terms at that edge, plus or minus B, acting on a boundary vector or on a tensor
over the outermost sites. Any left solution combines with any right one, and their energies add.

Those outermost sites are the free sites, and their number is the depth. At depth 0 the only word is the empty
one, whose vector is the boundary vector. A pencil is the generalised eigenproblem M x = E N x.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count, islice

import numpy as np
import sympy as sp

from scarfinder.model.basis import ProblemTooLargeError, list_allowed_words
from scarfinder.model.connections import Move, apply_moves, build_moves, iter_disorder_moves
from scarfinder.model.operators import Word
from scarfinder.tolerances import RANK_TOLERANCE, SEARCH_NOISE_TOLERANCE, SIGNIFICANCE_THRESHOLD
from scarfinder.uniform.equation import EquationPoint, LocalEquation, build_annihilation_terms
from scarfinder.uniform.polynomials import Monomial, PolynomialSystem, Product, Unknowns
from scarfinder.uniform.subspaces import (
    compute_column_space,
    compute_echelon_basis,
    find_pencil_eigenspaces,
    project_out,
)

MAX_DEPTH = 5  # sites of a head or a tail
MAX_DEEP_SOLUTIONS = 4  # of depth above 0, at one edge: frozen regions can give exponentially many
_MAX_CHI_WITH_HEADS = 6  # above it a head takes seconds, and boundary vectors alone give many solutions
# Limits on a pencil's rows times columns squared. Heads of more than two sites seldom add a solution.
_MAX_PENCIL_COST = 1e9
_MAX_DEEP_PENCIL_COST = 6e7


@dataclass(frozen=True, eq=False)
class EdgeEquation:
    """The equation at one end of an open chain.

    Its variables are those of the bulk, then a vector for each word on the free sites, then the energy.

    Attributes:
        equation: The local equation of the bulk, with one site per tensor.
        is_left: Whether this is the left end.
        bond_index: The bond of the cell at which the chain ends.
        depth: How many of the outermost sites are free, rather than tensors of the bulk.
    """

    equation: LocalEquation
    is_left: bool
    bond_index: int
    depth: int

    @cached_property
    def word_indices(self) -> dict[Word, int]:
        """The variable index of each allowed word on the free sites.

        That variable is a row vector at the left end, and a column vector at the right end.
        """
        words = list_allowed_words(self.equation.model, self.depth)
        return {word: index for index, word in enumerate(words, self.equation.variable_count)}

    @property
    def energy_index(self) -> int:
        """The variable index of the edge's eigenvalue, which is in the energy unit of the bulk's equation."""
        return self.equation.variable_count + len(self.word_indices)

    @property
    def inner_bond_index(self) -> int:
        """The index of the cell's bond at which the free sites meet the bulk."""
        return (self.bond_index + (self.depth if self.is_left else -self.depth)) % self.equation.site_count

    def _partition_bulk_moves(self) -> tuple[list[Move], list[Move]]:
        """Return two lists of moves near this end: of bulk terms that fit on the chain, and of the rest."""
        equation, end = self.equation, self.bond_index
        model, factor = equation.model, 1 / equation.energy_unit
        inside_moves: list[Move] = []
        outside_moves: list[Move] = []
        for term in model.bulk:
            margin = (
                2 * (model.width + equation.window_size) + self.depth + max(abs(term.first), abs(term.last))
            )
            phases = [build_moves(model, term, j, factor) for j in range(len(term.phases))]
            for j in range(end - margin, end + margin):
                fits = j + term.first >= end if self.is_left else j + term.last < end
                phase = j % len(phases)
                (inside_moves if fits else outside_moves).extend(
                    move.shift(j - phase) for move in phases[phase]
                )
        return inside_moves, outside_moves

    @cached_property
    def _region(self) -> tuple[int, list[Move]]:
        """The number of sites that the eigenproblem spans, and its moves. The leftmost site is 0."""
        equation, end = self.equation, self.bond_index
        model, overlap = equation.model, equation.window_size - 1
        inside_moves, outside_moves = self._partition_bulk_moves()
        terms, j = (model.left, end) if self.is_left else (model.right, end - 1)
        edge_moves = [
            move for term in terms for move in build_moves(model, term, j, 1 / equation.energy_unit)
        ]
        if self.is_left:
            stops = [move.last + 1 for move in edge_moves] + [
                move.first + 1 + overlap for move in outside_moves
            ]
            size = max([self.depth + overlap] + [stop - end for stop in stops])
            moves = edge_moves + [move for move in inside_moves if move.first < end + size - overlap]
            return size, [move.shift(-end) for move in moves]
        size = max([self.depth + overlap] + [end - move.first for move in edge_moves + outside_moves])
        return size, [
            move.shift(size - end) for move in edge_moves + inside_moves if move.first >= end - size
        ]

    @property
    def site_count(self) -> int:
        """The number of sites that the eigenproblem spans."""
        return self._region[0]

    @property
    def uncounted_site_count(self) -> int:
        """The number of sites of the eigenproblem on which no window of the bulk starts.

        The edge's eigenvalue includes their energy, so they must not be counted at the bulk's energy density
        too.
        """
        return self.site_count - (self.equation.window_size - 1 if self.is_left else 0)

    def get_product(self, word: Word) -> Product:
        """Return the variable indices whose product is the vector of `word` on the outermost sites."""
        equation, depth = self.equation, self.depth
        if self.is_left:
            bulk_product = equation.get_product(self.bond_index + depth, word[depth:])
            return self.word_indices[word[:depth]], *bulk_product
        split = len(word) - depth
        bulk_product = equation.get_product(self.bond_index - len(word), word[:split])
        return *bulk_product, self.word_indices[word[split:]]

    def _get_current_term(self, word: Word) -> tuple[Product, sp.Expr]:
        """Return the product for `word` with B on its innermost sites, and the sign of that term."""
        currents, overlap = self.equation.current_indices, self.equation.window_size - 1
        if self.is_left:
            current = currents[(self.bond_index + len(word) - overlap) % len(currents)][word[-overlap:]]
            return (*self.get_product(word[:-overlap]), current), sp.S.One
        current = currents[(self.bond_index - len(word)) % len(currents)][word[:overlap]]
        return (current, *self.get_product(word[overlap:])), sp.S.NegativeOne

    def _iter_forbidden_words(self) -> Iterator[Word]:
        """Yield the words whose innermost site completes a forbidden pattern that may reach a free site."""
        if not self.depth:
            return
        model = self.equation.model
        pattern_width = max(map(len, model.forbid), default=1)
        for length in range(self.depth, self.depth + pattern_width - 1):
            allowed = set(list_allowed_words(model, length + 1))
            for word in list_allowed_words(model, length):
                for site_word in list_allowed_words(model, 1):
                    extended = word + site_word if self.is_left else site_word + word
                    if extended not in allowed:
                        yield extended

    def _iter_disorder_regions(self) -> Iterator[tuple[int, list[Move]]]:
        """Yield (site count, moves) for each disorder term that fits on the chain and acts on a free site.

        The sites extend from this end over the term, and the leftmost is site 0. The equation of the bulk
        covers the other disorder terms.
        """
        model, end = self.equation.model, self.bond_index
        extent = max((max(-term.first, term.last) for term in model.disorder), default=0)
        margin = self.depth + 2 * model.width + extent
        sites = range(end - margin, end + margin)
        for term, j, moves in iter_disorder_moves(model, sites, 1 / self.equation.energy_unit):
            first, last = min(move.first for move in moves), max(move.last for move in moves)
            if self.is_left and j + term.first >= end and first < end + self.depth:
                yield max(self.depth, last + 1 - end), [move.shift(-end) for move in moves]
            elif not self.is_left and j + term.last < end and last >= end - self.depth:
                size = max(self.depth, end - first)
                yield size, [move.shift(size - end) for move in moves]

    def _get_products(self, site_count: int) -> dict[Word, Product]:
        """Return the product of each allowed word on the outermost `site_count` sites."""
        return {word: self.get_product(word) for word in list_allowed_words(self.equation.model, site_count)}

    @cached_property
    def system(self) -> PolynomialSystem:
        """The polynomial system: the rows of the eigenproblem, then of forbidden words, then of disorder."""
        size, moves = self._region
        products = self._get_products(size)
        terms: list[Monomial] = []
        rows = count()
        for word, product in products.items():
            row = next(rows)
            terms.append((row, (self.energy_index, *product), sp.S.NegativeOne))
            terms.append((row, *self._get_current_term(word)))
            terms += [(row, *summand) for summand in apply_moves(moves, word, products)]
        terms += [(next(rows), self.get_product(word), sp.S.One) for word in self._iter_forbidden_words()]
        for size, moves in self._iter_disorder_regions():
            terms += build_annihilation_terms(moves, self._get_products(size), rows)
        return PolynomialSystem(self.energy_index + 1, next(rows), terms)


@lru_cache(maxsize=256)
def get_edge_equation(equation: LocalEquation, is_left: bool, bond_index: int, depth: int) -> EdgeEquation:
    """Return the `EdgeEquation` with these fields, from a cache that all solutions of `equation` share."""
    return EdgeEquation(equation, is_left, bond_index, depth)


@dataclass(frozen=True, eq=False)
class EdgeProblem:
    """An `edge_equation` at the bulk's solution `point`. It is linear in the vectors of the free sites."""

    edge_equation: EdgeEquation
    point: EquationPoint

    @property
    def bond_dimension(self) -> int:
        """The dimension of the bond at which the free sites meet the bulk."""
        return self.point.bond_dimensions[self.edge_equation.inner_bond_index]

    def _get_vector_view(self, values: np.ndarray) -> np.ndarray:
        """Return a writable view, shape (word, χ), of the free sites' vectors in all `values`."""
        matrices, size = values[self.point.equation.variable_count : -1], self.bond_dimension
        return matrices[:, 0, :size] if self.edge_equation.is_left else matrices[:, :size, 0]

    def build_values(self, vectors: np.ndarray, energy: complex) -> np.ndarray:
        """Return the values of all variables: the bulk's, `vectors` of shape (word, χ), and `energy`."""
        bulk_values = self.point.values
        shape = (self.edge_equation.energy_index + 1, *bulk_values.shape[1:])
        values = np.zeros(shape, np.result_type(bulk_values, vectors, energy))
        values[: len(bulk_values)] = bulk_values
        self._get_vector_view(values)[:] = vectors
        np.fill_diagonal(values[-1], energy)
        return values

    def get_unknowns(self, free: np.ndarray) -> Unknowns:
        """Return as `Unknowns` the energy and the vectors' entries in the mask `free`, shape (word, χ)."""
        energy_index = self.edge_equation.energy_index
        mask = np.zeros((energy_index + 1, *self.point.values.shape[1:]), dtype=bool)
        self._get_vector_view(mask)[:] = free
        return Unknowns(mask, (energy_index,))

    def find_eigenspaces(self, tolerance: float) -> list[tuple[complex, np.ndarray]]:
        """Return (energy, orthonormal columns of flattened vectors) for each eigenvalue of this edge.

        Singular values below `tolerance` count as zero.

        Raises:
            ProblemTooLargeError: The estimated cost of solving the pencil exceeds its limit.
        """
        edge = self.edge_equation
        row_count = len(list_allowed_words(edge.equation.model, edge.site_count)) * self.point.values.shape[1]
        column_count = len(edge.word_indices) * self.bond_dimension
        if row_count * column_count**2 > (_MAX_PENCIL_COST if edge.depth <= 2 else _MAX_DEEP_PENCIL_COST):
            raise ProblemTooLargeError(f"an edge of {edge.site_count} sites")
        at_zero, at_one = self._build_matrix(0.0), self._build_matrix(1.0)
        is_nonzero = at_zero.any(axis=1) | at_one.any(axis=1)
        return find_pencil_eigenspaces(at_zero[is_nonzero], (at_zero - at_one)[is_nonzero], tolerance)

    def _build_matrix(self, energy: float) -> np.ndarray:
        """Return the matrix that takes the flattened vectors to the residual at `energy`."""
        system, word_count = self.edge_equation.system, len(self.edge_equation.word_indices)
        products = system.evaluate_products(self.build_values(np.zeros(1), energy))
        derivatives = system.derivatives
        weights = derivatives.weights.tocoo()
        word_index = derivatives.variable[weights.col] - self.point.equation.variable_count
        is_vector = (word_index >= 0) & (word_index < word_count)
        slots = weights.col[is_vector]
        lefts, rights = products[derivatives.left[slots]], products[derivatives.right[slots]]
        # The vector is the outermost factor, so only the scalar energy can be on its outer side.
        if self.edge_equation.is_left:
            blocks = lefts[:, :1, :1] * rights.swapaxes(1, 2)
        else:
            blocks = lefts * rights[:, :1, :1]
        blocks = weights.data[is_vector, None, None] * blocks[:, :, : self.bond_dimension]
        matrix = np.zeros((system.row_count, word_count, *blocks.shape[1:]), dtype=blocks.dtype)
        np.add.at(matrix, (weights.row[is_vector], word_index[is_vector]), blocks)
        return matrix.swapaxes(1, 2).reshape(-1, word_count * self.bond_dimension)

    def extend_solution(self, solution: EdgeSolution) -> np.ndarray:
        """Return the flattened vectors, at this problem's depth, of a `solution` with fewer free sites."""
        values, size = solution.problem.build_values(solution.vectors, 0.0), self.bond_dimension
        vectors = []
        for word in self.edge_equation.word_indices:
            factors = [values[index] for index in solution.edge_equation.get_product(word)]
            matrix = np.linalg.multi_dot(factors)
            vectors.append(matrix[0, :size] if self.edge_equation.is_left else matrix[:size, 0])
        return np.concatenate(vectors)


@dataclass(frozen=True, eq=False)
class EdgeSolution:
    """One solution of an `EdgeProblem`.

    Attributes:
        problem: The edge equation, and the bulk at which it was solved.
        vectors: The vector of each word on the free sites, shape (word, bond).
        energy: The eigenvalue, in the energy unit of the bulk's equation.
        free: The mask of the entries of `vectors` that are not pivots of their echelon basis.
    """

    problem: EdgeProblem
    vectors: np.ndarray
    energy: complex
    free: np.ndarray

    @property
    def edge_equation(self) -> EdgeEquation:
        return self.problem.edge_equation


def _iter_new_solutions(
    problem: EdgeProblem, known: list[EdgeSolution], tolerance: float
) -> Iterator[EdgeSolution]:
    """Yield solutions of `problem` that are linearly independent of `known` and of each other.

    They are in order of energy, and at one energy the sparsest is first. Singular values below `tolerance`
    count as zero.
    """
    shape = (len(problem.edge_equation.word_indices), -1)
    earlier_vectors = [problem.extend_solution(solution) for solution in known]
    for energy, space in problem.find_eigenspaces(tolerance):
        basis, pivots = compute_echelon_basis(space)
        free = np.ones(basis.shape[1], dtype=bool)
        free[pivots] = False
        for vector in sorted(basis, key=lambda row: int((np.abs(row) > 100 * tolerance).sum())):
            normalised = np.array([row / np.linalg.norm(row) for row in earlier_vectors if row.any()])
            span = compute_column_space(normalised.reshape(-1, len(vector)).T, SEARCH_NOISE_TOLERANCE)
            if np.linalg.norm(project_out(span, vector)) > SIGNIFICANCE_THRESHOLD * np.linalg.norm(vector):
                earlier_vectors.append(vector)
                eigenvalue = energy if energy.imag else energy.real
                yield EdgeSolution(problem, vector.reshape(shape), eigenvalue, free.reshape(shape))


def find_edges(
    point: EquationPoint, is_left: bool, bond_index: int, tolerance: float = RANK_TOLERANCE
) -> list[EdgeSolution]:
    """Return independent solutions at one end of the bulk `point`, those with the fewest free sites first.

    The list need not be complete. Depths up to the range of the terms, and at least 2, are tried, and greater
    ones only until there is a solution. At a large χ, depth 1 is tried only if depth 0 has no solution. The
    search also stops at `MAX_DEEP_SOLUTIONS` solutions of depth above 0, and at a pencil that is too large.

    Args:
        point: A solution of the local equation, with one site per tensor.
        is_left: Whether to solve the left end, rather than the right.
        bond_index: The bond of the cell at which the chain ends.
        tolerance: Singular values below this count as zero.
    """
    if max(point.bond_dimensions) > _MAX_CHI_WITH_HEADS:
        default_depth, max_depth = 0, 1
    else:
        default_depth, max_depth = max(2, point.equation.window_size - 1), MAX_DEPTH
    solutions: list[EdgeSolution] = []
    for depth in range(MAX_DEPTH + 1):
        capacity = MAX_DEEP_SOLUTIONS - sum(solution.edge_equation.depth > 0 for solution in solutions)
        if capacity <= 0 or depth > (default_depth if solutions else max_depth):
            break
        problem = EdgeProblem(get_edge_equation(point.equation, is_left, bond_index, depth), point)
        new_solutions = _iter_new_solutions(problem, solutions, tolerance)
        try:
            solutions += list(islice(new_solutions, capacity if depth else None))
        except ProblemTooLargeError:
            break
    return solutions


def find_all_edges(
    point: EquationPoint, tolerance: float = RANK_TOLERANCE
) -> tuple[list[EdgeSolution], list[EdgeSolution]]:
    """Return (left solutions, right solutions) of `find_edges` for the bulk `point`, with `tolerance`.

    The left end is solved at each multiple of the model's period, and the right end at each bond. Returns
    ([], []) if the left end has no solution.
    """
    period, step = point.equation.period, point.equation.model.period
    lefts = [edge for index in range(0, period, step) for edge in find_edges(point, True, index, tolerance)]
    if not lefts:
        return [], []
    return lefts, [edge for index in range(period) for edge in find_edges(point, False, index, tolerance)]
