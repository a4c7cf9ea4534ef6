"""Damped Gauss-Newton iteration with the couplings among the unknowns.

The residual is linear in the weights, and the weights are functions of the couplings. The other unknowns,
the *state unknowns*, may be complex while the couplings must stay real. Each step therefore eliminates the
state unknowns first, and takes the real part of the remaining Schur complement.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import sympy as sp
from flint import acb

from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.tolerances import SOLUTION_RESIDUAL_TOLERANCE, TRIPLE_ROOT_TOLERANCE
from scarfinder.uniform.newton import (
    FitError,
    Iterate,
    Stepper,
    StoppingCriterion,
    solve_damped,
    solve_least_squares,
)
from scarfinder.uniform.solver import POLISH_CRITERION, SEARCH_CRITERION

# Returns J†J and J†r, with the state unknowns first and the weights last.
type NormalEquationsBuilder = Callable[[], tuple[np.ndarray, np.ndarray]]

_RANDOM_START_CRITERION = replace(SEARCH_CRITERION, max_steps=70, stall_ratio=0.88)
_CONTINUATION_CRITERION = replace(POLISH_CRITERION, max_stalled_steps=3, stall_ratio=0.5)
_MIN_PENALTY_RADIUS = 0.8  # in units of the scales, for a start near the centre
_LOW_MOBILITY = 0.03  # of couplings that should stay near their initial values


@dataclass(frozen=True, eq=False)
class TunedSolution(ABC):
    """An exact or approximate solution of an eigenvalue equation, with the `couplings` as unknowns."""

    family: ModelFamily
    couplings: np.ndarray

    @abstractmethod
    def evaluate_residual(self, weights: np.ndarray) -> tuple[float, NormalEquationsBuilder]:
        """Return the squared residual at `weights`, and a function that builds its normal equations."""

    @abstractmethod
    def apply_step(self, step: np.ndarray) -> Self:
        """Return a copy with `step` added to the state unknowns."""

    def is_generic(self) -> bool:
        """Return whether a solution that was continued along its locus has not degenerated."""
        return True

    def refine_couplings(self, bits: int, exact_couplings: Mapping[int, sp.Expr]) -> list[acb]:
        """Return the couplings to `bits` binary digits, with `exact_couplings`, by index, held fixed.

        Raises:
            FitError: If the solution cannot be refined.
        """
        raise FitError("this equation is available in double precision only")

    def minimise_residual(
        self,
        stopping_criterion: StoppingCriterion,
        mobility: np.ndarray | float = 1.0,
        penalty_radius: float = math.inf,
    ) -> tuple[Self, float]:
        """Iterate from this point, and return the last iterate and its residual norm.

        Args:
            stopping_criterion: When the iteration ends.
            mobility: A factor on the step of each coupling. A coupling of mobility 0 is held fixed.
            penalty_radius: If finite, the couplings stay in range, and the residual is magnified beyond this
                distance from the centre, in units of the scales. Without it, most random starts diverge to
                infinite couplings, where a single term remains and has eigenstates of its own.
        """
        family = self.family
        step_units = family.scales * mobility

        def evaluate(solution: TunedSolution) -> Iterate[TunedSolution]:
            weights = family.compute_weights(solution.couplings)
            if weights is None:
                return Iterate(solution, math.inf, lambda: lambda damping: None)
            displacement = (solution.couplings - family.centre) / family.scales / penalty_radius
            penalty = (1 + displacement @ displacement) ** 0.5
            cost, build_normal_equations = solution.evaluate_residual(penalty * weights)

            def linearise() -> Stepper[TunedSolution]:
                weight_jacobian = penalty * family.compute_weight_jacobian(solution.couplings, weights)
                weight_jacobian += np.outer(weights, displacement / family.scales / penalty_radius / penalty)
                system = (*build_normal_equations(), weight_jacobian * step_units)

                def compute_step(damping: float) -> TunedSolution | None:
                    if (eliminated := _eliminate_state_unknowns(*system, damping)) is None:
                        return None
                    response, reduced_system = eliminated
                    step = solve_damped(reduced_system[:, :-1], -reduced_system[:, -1], damping)
                    if step is None:
                        return None
                    couplings = solution.couplings + step_units * step
                    if penalty_radius < math.inf:  # the state unknowns respond to the clipped step
                        couplings = family.clip_couplings(couplings)
                        step = (couplings - solution.couplings) / step_units
                    return replace(solution.apply_step(-response @ np.append(step, 1)), couplings=couplings)

                return compute_step

            return Iterate(solution, cost, linearise)

        last: Iterate[TunedSolution] = solve_least_squares(evaluate, self, stopping_criterion)
        return cast(Self, last.x), last.cost**0.5

    def solve_in_range(self) -> Self | None:
        """Iterate from this random start with the couplings clipped to their range, and return the solution.

        Return None if the iteration does not converge.
        """
        distance = np.linalg.norm((self.couplings - self.family.centre) / self.family.scales)
        penalty_radius = max(_MIN_PENALTY_RADIUS, 2 * distance)
        solution, residual = self.minimise_residual(_RANDOM_START_CRITERION, penalty_radius=penalty_radius)
        return solution if residual < SOLUTION_RESIDUAL_TOLERANCE else None

    def polish_solution(self) -> Self | None:
        """Iterate to full double precision, and return the solution, or None if it does not converge."""
        solution, residual = self.minimise_residual(POLISH_CRITERION)
        return solution if residual < SOLUTION_RESIDUAL_TOLERANCE else None

    def solve_near_couplings(self, couplings: np.ndarray, is_fixed: np.ndarray | None = None) -> Self | None:
        """Iterate from this state at `couplings`, and return the solution, or None if it does not converge.

        The couplings in the Boolean mask `is_fixed` do not change. If it is None, all may change, but in
        small steps.
        """
        mobility = _LOW_MOBILITY if is_fixed is None else np.where(is_fixed, 0.0, 1.0)
        start = replace(self, couplings=couplings)
        solution, residual = start.minimise_residual(_CONTINUATION_CRITERION, mobility)
        return solution if residual < SOLUTION_RESIDUAL_TOLERANCE else None

    def compute_tangents(self) -> np.ndarray:
        """Return the changes of the couplings under which this solution persists to first order.

        They are orthonormal columns, of shape (coupling, tangent), in units of the scales.
        """
        weights = self.family.compute_weights(self.couplings)
        assert weights is not None  # H is not diagonal at a solution
        weight_jacobian = self.family.compute_weight_jacobian(self.couplings, weights) * self.family.scales
        _, build_normal_equations = self.evaluate_residual(weights)
        eliminated = _eliminate_state_unknowns(
            *build_normal_equations(), weight_jacobian, SOLUTION_RESIDUAL_TOLERANCE
        )
        if eliminated is None:
            return np.eye(len(self.couplings))
        _, reduced_system = eliminated
        curvatures, directions = np.linalg.eigh(reduced_system[:, :-1])
        return directions[:, curvatures < TRIPLE_ROOT_TOLERANCE]


def _eliminate_state_unknowns(
    gram: np.ndarray, gradient: np.ndarray, weight_jacobian: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Reduce the normal equations to the couplings, or return None if the damped system is singular.

    Args:
        gram: J†J over the state unknowns and then the weights.
        gradient: J†r in the same order.
        weight_jacobian: dw/dθ, of shape (weight, coupling).
        damping: The Levenberg-Marquardt damping of the state unknowns.

    Returns:
        The response of the state unknowns, of shape (state unknown, coupling + 1), and the real Schur
        complement, of shape (coupling, coupling + 1). The last column of each belongs to the gradient.
    """
    state_count = len(gram) - len(weight_jacobian)
    right_side = np.column_stack([gram[:, state_count:] @ weight_jacobian, gradient])
    response = solve_damped(gram[:state_count, :state_count], right_side[:state_count], damping)
    if response is None:
        return None
    direct = weight_jacobian.conj().T @ right_side[state_count:]
    return response, (direct - right_side[:state_count, :-1].conj().T @ response).real
