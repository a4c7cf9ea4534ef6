"""The local equation of a tower, and Newton's method on it.

The generating state of a tower has tensors A(w) = A₀ + w A₁ + ..., and its coefficient of wⁿ lies n spacings
Δ above the bulk A₀. It therefore solves the local equation at every w, with Ȧ = e A + Δ w dA/dw. This needs
no conserved charge and no choice of basis. Each cell has the tensors of the previous one with w replaced by
z·w, so a helix of any pitch has the unknowns of one cell. With several ladder operators, each has its own w,
Δ and z.

The equation is imposed on a grid of roots of unity that separates all powers of w that can occur. At each
grid point the tensors are linear in their polynomial coefficients, which are the unknowns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, product
from typing import Any

import numpy as np
import scipy.sparse

from scarfinder.model.basis import count_words, list_allowed_words
from scarfinder.model.operators import Word
from scarfinder.tolerances import CANCELLATION_TOLERANCE
from scarfinder.uniform.excitations.blocks import SiteBlock
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian
from scarfinder.uniform.newton import Iterate, Stepper, StoppingCriterion, solve_damped, solve_least_squares
from scarfinder.uniform.polynomials import Monomial, PolynomialSystem, Unknowns

_STOPPING_CRITERION = StoppingCriterion(
    target_residual=CANCELLATION_TOLERANCE,
    max_steps=70,
    max_stalled_steps=3,
    stall_ratio=0.8,
    initial_damping=0.03,
)


def list_monomial_exponents(ladder_count: int, degree: int) -> np.ndarray:
    """Return the exponents of all monomials up to total `degree`, with shape (monomial, ladder_count).

    The constant comes first, followed by the linear monomial of each ladder.
    """
    exponents = [
        powers for powers in product(range(degree + 1), repeat=ladder_count) if sum(powers) <= degree
    ]
    return np.array(sorted(exponents, key=lambda powers: (sum(powers), powers[::-1])))


@dataclass(frozen=True, eq=False)
class TowerStart:
    """An initial guess for the coefficients of A(w).

    Attributes:
        tensors: Shape (site, monomial, allowed level, bond, bond), with all bonds padded to one dimension.
        is_free: A boolean array of the same shape that marks the unknown entries.
        constraints: Arrays of that shape whose dot products with `tensors` must not change. Without them the
            solver would converge to the unexcited bulk.
    """

    tensors: np.ndarray
    is_free: np.ndarray
    constraints: np.ndarray


@lru_cache(maxsize=16)
def _build_polynomial_system(hamiltonian: BlockHamiltonian, cell_size: int) -> PolynomialSystem:
    """Return the local equation of `hamiltonian` at one value of w, for a cell of `cell_size` sites.

    Its variables are A, Ȧ and B, each ordered by site and then by word. A and B have variables beyond the
    cell, since w has another phase there.
    """
    model, window = hamiltonian.model, hamiltonian.window
    variable_indices, row_indices = count(), count()

    def allocate_variables(site_count: int, width: int) -> list[dict[Word, int]]:
        return [
            {word: next(variable_indices) for word in list_allowed_words(model, width)}
            for _ in range(site_count)
        ]

    tensors = allocate_variables(cell_size + window - 1, 1)
    energy_tensors = allocate_variables(cell_size, 1)
    currents = allocate_variables(cell_size + 1, window - 1)
    allowed = list_allowed_words(model, window)
    forbidden = sorted({prefix + last for prefix in currents[0] for last in tensors[0]} - set(allowed))

    def get_factors(site: int, word: Word) -> tuple[int, ...]:
        return tuple(tensors[site + offset][(level,)] for offset, level in enumerate(word))

    monomials: list[Monomial] = []
    for site in range(cell_size):
        products = [get_factors(site, word) for word in allowed]
        rows = [next(row_indices) for _ in allowed]
        identity = SiteBlock(model, site, site + window, 1, 1).with_unknown_values()
        matrix = hamiltonian.apply_windows(identity, range(site, site + 1)).values
        monomials += [(rows[bra], products[ket], value) for (bra, ket), value in matrix.todok().items()]
        for row, word, factors in zip(rows, allowed, products, strict=True):
            monomials.append((row, (energy_tensors[site][word[:1]], *factors[1:]), -1))
            monomials.append((row, (currents[site][word[:-1]], factors[-1]), -1))
            monomials.append((row, (factors[0], currents[site + 1][word[1:]]), 1))
        monomials += [(next(row_indices), get_factors(site, word), 1) for word in forbidden]
    return PolynomialSystem(next(variable_indices), next(row_indices), monomials)


def _build_evaluation_matrices(
    hamiltonian: BlockHamiltonian,
    cell_size: int,
    density: float,
    ladders: Sequence[tuple[float, complex]],
    degree: int,
) -> np.ndarray:
    """Return, for each grid point, the matrix from the polynomial coefficients to the values of A, Ȧ and B.

    Args:
        hamiltonian: Supplies the window and the allowed words.
        cell_size: The number of sites of the cell.
        density: The energy per site of the bulk A₀, in the Hamiltonian's unit.
        ladders: The spacing Δ and the phase z per cell of each ladder operator.
        degree: The total degree of A(w).

    Returns:
        Shape (grid point, variable of `_build_polynomial_system`, coefficient of A(w) and then of B(w)).
    """
    window = hamiltonian.window
    spacings, phases = map(np.array, zip(*ladders, strict=True))
    grid_size = window * degree + 1
    points = np.exp(2j * np.pi / grid_size * np.array(list(product(range(grid_size), repeat=len(ladders)))))
    tensor_exponents = list_monomial_exponents(len(ladders), degree)
    current_exponents = list_monomial_exponents(len(ladders), degree * (window - 1))

    def evaluate_monomials(
        site_count: int, width: int, exponents: np.ndarray, factors: Any = 1
    ) -> np.ndarray:
        values = np.zeros((len(points), site_count, cell_size, len(exponents)), dtype=complex)
        for site in range(site_count):
            rotated = points * phases ** (site // cell_size)
            values[:, site, site % cell_size] = factors * (rotated[:, None] ** exponents).prod(axis=2)
        return np.kron(
            values.reshape(len(points), site_count, -1), np.eye(count_words(hamiltonian.model, width))
        )

    tensor_rows = evaluate_monomials(cell_size + window - 1, 1, tensor_exponents)
    energy_rows = evaluate_monomials(cell_size, 1, tensor_exponents, density + tensor_exponents @ spacings)
    upper = np.hstack([tensor_rows, energy_rows])
    lower = evaluate_monomials(cell_size + 1, window - 1, current_exponents)
    matrices = np.pad(upper, ((0, 0), (0, lower.shape[1]), (0, lower.shape[2])))
    matrices[:, upper.shape[1] :, upper.shape[2] :] = lower
    return matrices


class TowerEquation:
    """The local equation of a tower as a least-squares problem in the free entries of A(w) and in B(w)."""

    def __init__(
        self,
        hamiltonian: BlockHamiltonian,
        density: float,
        ladders: Sequence[tuple[float, complex]],
        degree: int,
        start: TowerStart,
    ) -> None:
        """Set up the equation.

        Args:
            hamiltonian: Supplies the terms and the energy unit.
            density: The energy per site of the bulk A₀.
            ladders: The spacing Δ and the phase z per cell of each ladder operator.
            degree: The total degree of A(w).
            start: The initial guess and the linear constraints.
        """
        cell_size = len(start.tensors)
        matrix_shape = start.tensors.shape[-2:]
        entry_count = start.tensors.size
        self.start = start
        self._system = _build_polynomial_system(hamiltonian, cell_size)
        self._evaluators = _build_evaluation_matrices(hamiltonian, cell_size, density, ladders, degree)
        self._adjoints = [scipy.sparse.csr_array(matrix.conj().T) for matrix in self._evaluators]
        self._initial = np.zeros((self._evaluators.shape[2], *matrix_shape), dtype=complex)
        self._initial.ravel()[:entry_count] = start.tensors.ravel()
        self._free_indices = np.r_[np.flatnonzero(start.is_free), entry_count : self._initial.size]
        current_count = self._initial.size - entry_count
        self._constraints = np.pad(start.constraints[:, start.is_free], ((0, 0), (0, current_count)))
        self._all_entries = Unknowns(np.ones((self._system.variable_count, *matrix_shape), dtype=bool))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self._free_indices)

    def _to_coefficients(self, x: np.ndarray) -> np.ndarray:
        """Return all coefficient matrices of A(w) and B(w), with the unknowns set to `x`."""
        coefficients = self._initial.copy()
        coefficients.ravel()[self._free_indices] = x
        return coefficients

    def _compute_normal_equations(self, products: list, residuals: list) -> tuple[np.ndarray, np.ndarray]:
        """Return J†J and J†r in the unknowns, averaged over each grid point's `products` and `residuals`."""
        size, variable_count = self._initial.size, self._system.variable_count
        gram = np.zeros((size, size), dtype=complex)
        gradient = np.zeros(size, dtype=complex)
        for adjoint, point_products, residual in zip(self._adjoints, products, residuals, strict=True):
            point_gram, point_gradient = self._system.build_normal_equations(
                point_products, residual, self._all_entries
            )
            one_sided = (adjoint @ point_gram.reshape(variable_count, -1)).reshape(size, -1)
            gram += (adjoint @ one_sided.T.conj().reshape(variable_count, -1)).reshape(size, size)
            gradient += (adjoint @ point_gradient.reshape(variable_count, -1)).ravel()
        free = self._free_indices
        return gram[np.ix_(free, free)] / len(products), gradient[free] / len(products)

    def evaluate_iterate(self, x: np.ndarray) -> Iterate[np.ndarray]:
        """Return the `Iterate` at the unknowns `x`. Its cost is the squared residual with constraints."""
        point_values = np.tensordot(self._evaluators, self._to_coefficients(x), 1)
        products = list(map(self._system.evaluate_products, point_values))
        residuals = list(map(self._system.compute_residual, products))
        violation = self._constraints @ (x - self._initial.ravel()[self._free_indices])

        def linearise_equation() -> Stepper[np.ndarray]:
            gram, gradient = self._compute_normal_equations(products, residuals)
            gram = gram + self._constraints.conj().T @ self._constraints
            gradient = gradient + self._constraints.conj().T @ violation

            def apply_step(damping: float) -> np.ndarray | None:
                step = solve_damped(gram, gradient, damping)
                return None if step is None else x - step

            return apply_step

        cost = np.linalg.norm(residuals) ** 2 / len(products) + np.linalg.norm(violation) ** 2
        return Iterate(x, float(cost), linearise_equation)

    def solve_tensors(self) -> tuple[np.ndarray, float]:
        """Run Levenberg-Marquardt from `start`, whether or not it converges.

        Returns:
            The coefficients of A(w), with the shape of `start.tensors`, and the norm of the residual.
        """
        result = solve_least_squares(
            self.evaluate_iterate, self._initial.ravel()[self._free_indices], _STOPPING_CRITERION
        )
        entries = self._to_coefficients(result.x).ravel()[: self.start.tensors.size]
        return entries.reshape(self.start.tensors.shape), result.cost**0.5
