"""Newton's method, for every system of equations that is searched or fitted, at any precision.

One Levenberg-Marquardt loop decides which steps to take and when to stop. A step is damped until it lowers
the cost, and the damping falls with the cost, so that the last steps are undamped Newton steps. The caller's
`evaluate` defines the unknowns and computes the steps.

Beyond double precision only the residual needs all the digits: a step from a Jacobian in double precision
still gains about a dozen. `refine_root` repeats such steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from flint import acb, arb

from scarfinder.tolerances import DOUBLE_PRECISION_TOLERANCE

type Stepper[X] = Callable[[float], X | None]  # damping -> the unknowns after that step, or None if it fails


class FitError(Exception):
    """A stage of the fit cannot succeed. The message gives the reason to the user."""


@dataclass(frozen=True)
class StoppingCriterion:
    """When `solve_least_squares` stops, and how it damps its steps.

    Attributes:
        target_residual: Stop once the residual's norm is at most this.
        max_steps: Stop after this many steps.
        max_stalled_steps: Stop once the cost exceeds `stall_ratio` times its value this many steps earlier.
        stall_ratio: See `max_stalled_steps`. The cost is the squared norm of the residual.
        initial_damping: The damping of the first step.
        max_attempts: Stop once a step fails to lower the cost at this many increasing dampings.
    """

    target_residual: float | arb
    max_steps: int
    max_stalled_steps: int
    stall_ratio: float
    initial_damping: float
    max_attempts: int = 8


@dataclass(frozen=True, eq=False)
class Iterate[X]:
    """The unknowns `x` with their `cost`: a squared norm of the residual, as a float or an `arb`.

    `linearise` builds the function that steps from `x`. It is called only if a step is needed.
    """

    x: X
    cost: Any
    linearise: Callable[[], Stepper[X]]


def _has_stalled(costs: Sequence[float | arb], criterion: StoppingCriterion) -> bool:
    """Return whether the last of `costs` exceeds `stall_ratio` times the cost `max_stalled_steps` earlier."""
    step_count = criterion.max_stalled_steps
    return len(costs) > step_count and costs[-1] > criterion.stall_ratio * costs[-1 - step_count]


def solve_least_squares[X](
    evaluate: Callable[[X], Iterate[X]], start: X, stopping_criterion: StoppingCriterion
) -> Iterate[X]:
    """Run Levenberg-Marquardt, and return the last iterate, which has the least cost but need not be a root.

    Args:
        evaluate: Maps values of the unknowns to their `Iterate`.
        start: The initial values of the unknowns.
        stopping_criterion: When to stop, and the initial damping.
    """
    criterion = stopping_criterion
    iterate, damping = evaluate(start), criterion.initial_damping
    costs = [iterate.cost]
    while iterate.cost > criterion.target_residual**2 and len(costs) <= criterion.max_steps:
        if _has_stalled(costs, criterion):
            break
        compute_step = iterate.linearise()
        damping = max(min(damping, 10 * float(iterate.cost)), DOUBLE_PRECISION_TOLERANCE)
        for _ in range(criterion.max_attempts):
            x = compute_step(damping)
            if x is not None and (trial := evaluate(x)).cost < iterate.cost:
                break
            damping *= 6
        else:
            break
        iterate, damping = trial, damping / 4
        costs.append(iterate.cost)
    return iterate


def solve_damped(gram: np.ndarray, right_side: np.ndarray, damping: float) -> np.ndarray | None:
    """Return the solution x of (`gram` + `damping` · 1) x = `right_side`, or None if Cholesky fails."""
    matrix = np.array(gram, order="F")
    matrix.ravel(order="F")[:: len(matrix) + 1] += damping
    posv = scipy.linalg.lapack.zposv if np.iscomplexobj(matrix) else scipy.linalg.lapack.dposv
    _, solution, error_code = posv(matrix, right_side, lower=True, overwrite_a=True)
    return None if error_code else solution


def refine_root(
    compute_residual: Callable[[list[acb]], Sequence[acb]],
    apply_inverse: Callable[[np.ndarray], np.ndarray],
    start: list[acb],
    bits: int,
) -> list[acb]:
    """Return the regular root near `start`, refined until every residual is at most 2**-`bits`.

    Args:
        compute_residual: Evaluates the equations at FLINT's working precision, which must exceed `bits`.
        apply_inverse: Applies the pseudo-inverse of the Jacobian at the root, in double precision.
        start: The unknowns, near the root.
        bits: The required precision.

    Raises:
        FitError: A step gained less than four bits, so the root is singular or inexact.
    """

    def evaluate(x: list[acb]) -> Iterate[list[acb]]:
        residual = compute_residual(x)
        scale = max((abs(entry).mid() for entry in residual), default=arb(0))

        def compute_step(_damping: float) -> list[acb]:
            # The residual is divided by `scale`, since it may be far below the range of floating point.
            changes = apply_inverse(np.array([complex(entry / scale) for entry in residual])).tolist()
            return [
                (old - acb(change) * scale).mid() if change else old
                for old, change in zip(x, changes, strict=True)
            ]

        return Iterate(x, (scale * scale).mid(), lambda: compute_step)

    target = arb(2) ** -bits
    criterion = StoppingCriterion(
        target, bits, max_stalled_steps=1, stall_ratio=1 / 256, initial_damping=0, max_attempts=1
    )
    result = solve_least_squares(evaluate, start, criterion)
    if not result.cost <= target**2:
        digits = max(0.0, -float(result.cost.log_base(10)) / 2)
        raise FitError(f"Newton's method stalls at {digits:.0f} digits: the solution is singular or inexact")
    return result.x
