"""Numerical continuation of one solution of the sampled equations, in double and in high precision."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import mul
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp
from flint import acb, ctx

from scarfinder.exact.recognition import GUARD_BITS
from scarfinder.fit.symbolic.ansatz import ENERGY_UNKNOWN_COUNT
from scarfinder.fit.symbolic.equations import SampledEquations, get_unknown_scales
from scarfinder.tensors.linalg import compute_null_space
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    DOUBLE_PRECISION_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.newton import Iterate, StoppingCriterion, refine_root, solve_least_squares

FLOAT_EVALUATION_DIGITS = 30  # the working precision for expressions whose values are rounded to floats
_STOPPING_CRITERION = StoppingCriterion(
    target_residual=20 * DOUBLE_PRECISION_TOLERANCE,
    max_steps=30,
    max_stalled_steps=4,
    stall_ratio=0.5,
    initial_damping=10,
    max_attempts=6,
)
_MAX_RELATIVE_STEP = 0.25  # of a pinned unknown. A longer step is bisected without being tried


def select_pivots(directions: np.ndarray, candidates: Iterable[int]) -> list[int]:
    """Return those `candidates` whose row of `directions` is independent of the earlier candidates' rows.

    `directions` has shape (unknown, direction). Fixing the returned unknowns removes as many directions as
    fixing all `candidates` would.
    """
    pivots = []
    remainder = directions.copy()
    for index in candidates:
        if (norm := np.linalg.norm(remainder[index])) > TRIPLE_ROOT_TOLERANCE:
            pivots.append(index)
            unit_row = remainder[index] / norm
            remainder -= np.outer(remainder @ unit_row.conj(), unit_row)
    return pivots


def _compute_row_weights(magnitudes: np.ndarray) -> np.ndarray:
    """Return the inverse `magnitudes`, capped so that a row with only rounding errors is not amplified."""
    if magnitudes.any():
        typical = np.median(magnitudes[magnitudes > ACCUMULATED_ROUNDING_TOLERANCE * magnitudes.max()])
    else:
        typical = 1.0
    return 1 / np.maximum(magnitudes, SIGNIFICANCE_THRESHOLD * typical)


class _ScaledSystem(NamedTuple):
    """The residual and Jacobian with each row multiplied by its weight, and each unknown in its own scale."""

    residual: np.ndarray
    jacobian: np.ndarray
    row_weights: np.ndarray


@dataclass(frozen=True, eq=False)
class BranchPoint:
    """A point on a branch of solutions of `equations`, in double precision.

    Attributes:
        generators: The symbols on which the model's matrix elements depend.
        point: The value of each generator.
        x: The value of each unknown of the ansatz: the tensor entries, and then the energies.
    """

    equations: SampledEquations
    generators: tuple[sp.Symbol, ...]
    point: np.ndarray
    x: np.ndarray

    def bind_generators(self, point: np.ndarray) -> dict[sp.Expr, acb]:
        """Return the mapping from each generator to its value in `point`."""
        return {
            generator: acb(complex(value)) for generator, value in zip(self.generators, point, strict=True)
        }

    def _evaluate_elements(self, point: np.ndarray) -> np.ndarray:
        """Return the model's matrix elements at the generator values `point`, in double precision."""
        with ctx.workdps(FLOAT_EVALUATION_DIGITS):
            elements = self.equations.evaluate_elements(self.bind_generators(point))
            return np.array(list(map(complex, elements)))

    def _linearise_equations(self, x: np.ndarray, element_values: np.ndarray) -> _ScaledSystem:
        """Return the scaled residual and Jacobian at the unknowns `x`, for the given `element_values`."""
        system = self.equations.linearise(x, element_values)
        weights = _compute_row_weights(system.magnitudes)
        jacobian = weights[:, None] * system.jacobian * get_unknown_scales(x)
        return _ScaledSystem(weights * system.residual, jacobian, weights)

    def _linearise_at_solution(self) -> _ScaledSystem:
        """Return the scaled residual and Jacobian at `self.point` and `self.x`."""
        return self._linearise_equations(self.x, self._evaluate_elements(self.point))

    def compute_max_residual(self) -> float:
        """Return the largest residual of any equation, relative to that equation's magnitude."""
        return float(np.abs(self._linearise_at_solution().residual).max(initial=0))

    def compute_gauge_directions(self) -> np.ndarray:
        """Return an orthonormal basis (unknown, direction) of the changes that only rescale the state.

        The change of each unknown is in units of `get_unknown_scales(self.x)`.
        """
        amplitudes = self.equations.amplitudes
        values, gradients = amplitudes.evaluate_with_jacobian(self.x)
        factor_counts = np.array([len(factors) for factors in amplitudes.products])
        rescalings = values[:, None] * (factor_counts[:, None] == np.unique(factor_counts))
        entry_count = len(self.x) - ENERGY_UNKNOWN_COUNT
        matrix = np.hstack([(gradients * get_unknown_scales(self.x))[:, :entry_count], rescalings])
        weights = _compute_row_weights(np.linalg.norm(matrix, axis=1))
        directions = compute_null_space(weights[:, None] * matrix, RANK_TOLERANCE)
        basis = scipy.linalg.orth(directions[:entry_count], rcond=SEARCH_NOISE_TOLERANCE)
        return np.vstack([basis, np.zeros((ENERGY_UNKNOWN_COUNT, basis.shape[1]))])

    def compute_tangent_space(
        self, fixed_indices: Iterable[int], tolerance: float = RANK_TOLERANCE
    ) -> np.ndarray:
        """Return an orthonormal basis, of shape (unknown, direction), of the null space of the Jacobian.

        The unknowns at `fixed_indices` stay constant, and singular values below `tolerance` count as zero.
        The change of each unknown is in units of `get_unknown_scales(self.x)`.
        """
        constraints = np.eye(len(self.x))[sorted(fixed_indices)]
        return compute_null_space(np.vstack([self._linearise_at_solution().jacobian, constraints]), tolerance)

    def solve_at_point(
        self, point: np.ndarray, initial_guess: np.ndarray, fixed_indices: Container[int]
    ) -> BranchPoint | None:
        """Return the solution at the generator values `point`, by damped Gauss-Newton iteration.

        It starts from `initial_guess`, and the unknowns at `fixed_indices` stay constant. Negligible unknowns
        of the result are set to exactly 0. Returns None if the iteration does not converge.
        """
        free_indices = [index for index in range(len(initial_guess)) if index not in fixed_indices]
        element_values = self._evaluate_elements(point)

        def evaluate_iterate(x: np.ndarray) -> Iterate[np.ndarray]:
            residual, jacobian, _ = self._linearise_equations(x, element_values)
            target = np.concatenate([residual, np.zeros(len(free_indices))])

            def apply_step(damping: float) -> np.ndarray:
                # Weak damping keeps steps along a family short. Forming J†J would lose half of the digits.
                damping_rows = damping**0.5 / 300 * np.eye(len(free_indices))
                damped = np.vstack([jacobian[:, free_indices], damping_rows])
                scaled_step = np.linalg.lstsq(damped, target, rcond=None)[0]
                updated = x.copy()
                updated[free_indices] -= scaled_step * get_unknown_scales(x)[free_indices]
                return updated

            return Iterate(x, np.abs(residual).max(initial=0) ** 2, lambda: apply_step)

        result = solve_least_squares(evaluate_iterate, initial_guess, _STOPPING_CRITERION)
        if not result.cost < ACCUMULATED_ROUNDING_TOLERANCE**2:
            return None
        is_nonzero = np.abs(result.x) > 10 * ACCUMULATED_ROUNDING_TOLERANCE
        return replace(self, point=point, x=np.where(is_nonzero, result.x, 0))

    def continue_solution(
        self, point: np.ndarray, pinned: Mapping[int, complex], max_bisections: int = 3
    ) -> BranchPoint | None:
        """Return this solution continued to the generator values `point`, or None if that fails.

        Args:
            point: The target value of each generator.
            pinned: The target values of some unknowns, by index.
            max_bisections: The depth to which a failed step is bisected. A step that changes a pinned unknown
                by more than `_MAX_RELATIVE_STEP` is always bisected, and does not count.
        """
        start = self.x.copy()
        start[list(pinned)] = list(pinned.values())
        is_too_far = (np.abs(start - self.x) > _MAX_RELATIVE_STEP * get_unknown_scales(self.x)).any()
        if not is_too_far:
            solution = self.solve_at_point(point, start, pinned)
            if solution or not max_bisections:
                return solution
            max_bisections -= 1
        # The midpoint of two nonzero values is their geometric mean, so that the path avoids zero.
        midpoints = {}
        for index, target in pinned.items():
            value = self.x[index]
            if target and value:
                midpoints[index] = value * np.sqrt(target / value)
            else:
                midpoints[index] = (target + value) / 2
        middle = self.continue_solution((self.point + point) / 2, midpoints, max_bisections)
        return middle and middle.continue_solution(point, pinned, max_bisections)

    def select_square_system(self, unknown_indices: Sequence[int]) -> BranchPoint:
        """Return a copy with only as many equations as there are `unknown_indices`.

        Pivoted QR selects equations that are well conditioned in those unknowns, preferring those with few
        summands.
        """
        jacobian = self._linearise_at_solution().jacobian[:, unknown_indices]
        summand_counts = np.array([len(row) for row in self.equations.rows])
        _, row_order = scipy.linalg.qr(jacobian.T / np.sqrt(summand_counts), mode="r", pivoting=True)
        return replace(self, equations=self.equations.select_rows(row_order[: len(unknown_indices)]))

    def refine_unknowns(self, known: Mapping[int, acb]) -> list[acb]:
        """Return all unknowns as balls at the working precision, given the `known` ones by index.

        There must be one equation for each other unknown, as after `select_square_system`.

        Raises:
            FitError: If Newton's method stalls.
        """
        free_indices = [index for index in range(len(self.x)) if index not in known]
        start = [known.get(index, acb(complex(value))) for index, value in enumerate(self.x)]
        _, jacobian, row_weights = self._linearise_at_solution()
        inverse = np.zeros((len(start), len(free_indices)), dtype=complex)
        inverse[free_indices] = get_unknown_scales(self.x)[free_indices, None] * np.linalg.inv(
            jacobian[:, free_indices]
        )
        bits = ctx.prec
        with ctx.workprec(bits + GUARD_BITS):
            element_values = self.equations.evaluate_elements(self.bind_generators(self.point))

            def compute_residual(x: list[acb]) -> list[acb]:
                residual = self.equations.evaluate_precisely(x, element_values)
                return list(map(mul, residual, row_weights.tolist(), strict=True))

            return refine_root(compute_residual, inverse.dot, start, bits)
