"""The local solvers. Each solves A x = b for the two-site tensor x, where A = (H - shift)² + ridge.

They differ in the source b. It is `theta` itself in inverse iteration; the previous iteration's state in
DMRG-S as published (arXiv:2211.05140); (H - shift) times that state in SIMPS; and may be the initial product
state in a tower. Up to scale, x minimises <x|A|x> at fixed <b|x>. So conjugate gradient starts at `theta`
and moves only orthogonally to b, which also removes the one nearly singular direction.

A chain is a sweep backend: an MPS with its environments. Its `theta` is the two-site tensor at its cut, as a
flat vector.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scarfinder.dmrgs.sweeps import LEFT, RIGHT
from scarfinder.tolerances import CONJUGATE_GRADIENT_TOLERANCE, SHIFT_INVERT_RIDGE

if TYPE_CHECKING:
    from scarfinder.dmrgs.blocks.chain import BlockChain
    from scarfinder.dmrgs.dense_chain import DenseChain

_SINGLE_PRECISION_DTYPES = {"f": np.dtype(np.float32), "c": np.dtype(np.complex64)}
_MIN_SINGLE_PRECISION_FLOPS = 2e7  # below this a second contraction costs more to set up than it saves
_GAIN_WINDOW = 6  # the iterations over which the decrease of the objective is averaged
_PRECONDITIONER_OFFSET = 0.05  # keeps the preconditioner finite where the diagonal vanishes


class IterationLimit(NamedTuple):
    """The stopping criteria of conjugate gradient.

    It stops after `max_iterations`, or once an iteration lowers the objective by less than the fraction
    `min_gain`, on average.
    """

    max_iterations: int
    min_gain: float = 0.0


def expand_shifted_square(shift: float, ridge: float = 0.0) -> tuple[float, float, float]:
    """Return the coefficients of 1, H and H² in (H - `shift`)² + `ridge`."""
    return shift * shift + ridge, -2.0 * shift, 1.0


@dataclass(frozen=True, slots=True)
class InverseIteration:
    """The local solver of dense and compiled chains.

    Attributes:
        shift: The shift ξ.
        repeat_count: How many times a direct solve applies A⁻¹.
        ridge: The constant that is added to (H - ξ)².
        max_direct_size: Up to this many unknowns A is factorised; beyond it, conjugate gradient is used.
        iteration_limit: The limit of conjugate gradient.
    """

    shift: float
    repeat_count: int = 1
    ridge: float = SHIFT_INVERT_RIDGE
    max_direct_size: int = 200
    iteration_limit: IterationLimit = IterationLimit(30)

    def __call__(self, chain: DenseChain, source: np.ndarray | None = None) -> np.ndarray:
        """Return the solution of A x = `source` at the cut of `chain`, up to scale.

        A direct solve applies A⁻¹ `repeat_count` times, and conjugate gradient once. If `source` is None or
        zero, `chain.theta` is used.
        """
        import scipy.linalg  # slow to import, and the compiled chain does not need it

        if source is None or not source.any():
            source = chain.theta
        operator = chain.build_operator(expand_shifted_square(self.shift, self.ridge))
        if len(source) > self.max_direct_size:
            image = operator(chain.theta)
            return _solve_projected_cg(chain.theta, image, source, operator, self.iteration_limit)
        matrix = operator.to_matrix()
        solution = source / (np.linalg.norm(source) or 1.0)
        try:
            factor = scipy.linalg.cho_factor(matrix, check_finite=False)
        except np.linalg.LinAlgError:  # the rounding errors are larger than the ridge
            values, vectors = np.linalg.eigh(matrix)
            return vectors @ (
                vectors.conj().T @ solution / np.maximum(values, self.ridge) ** self.repeat_count
            )
        for _ in range(self.repeat_count):
            solution = scipy.linalg.cho_solve(factor, solution, check_finite=False)
        return solution


class FixedSourceSolver:
    """A local solver for one sweep of a dense chain towards A⁻¹ times a fixed MPS."""

    def __init__(self, solver: InverseIteration, source: Sequence[np.ndarray], chain: DenseChain) -> None:
        """Prepare one sweep of `chain`, in which `solver` solves each step.

        `source` is the fixed MPS, as one (left, level, right) tensor for each site.
        """
        self._solver = solver
        self._source = source
        self._cut = len(source) - 1
        self._overlaps = [np.ones((1, 1))] * (len(source) + 1)  # (state's bond, source's bond), normalised
        self._update_overlaps(chain)

    def __call__(self, chain: DenseChain) -> np.ndarray:
        """Return the solution at the cut of `chain`, with the source projected on its two-site space."""
        self._update_overlaps(chain)
        source = chain.gather_allowed_entries(self._fuse_source(LEFT) @ self._fuse_source(RIGHT).T)
        return self._solver(chain, source)

    def _update_overlaps(self, chain: DenseChain) -> None:
        """Extend the overlap environments between the state and the source to the cut of `chain`."""
        while self._cut != chain.cut:
            side = LEFT if self._cut < chain.cut else RIGHT
            overlap = chain.get_site_matrix(self._cut, side).conj().T @ self._fuse_source(side)
            self._overlaps[self._cut] = overlap / (np.linalg.norm(overlap) or 1.0)
            self._cut += 1 if side == LEFT else -1

    def _fuse_source(self, side: int) -> np.ndarray:
        """Return the source's tensor on `side` of the cut, as (state's fused index, source's bond)."""
        overlap, tensor = self._overlaps[self._cut - 1 + 2 * side], self._source[self._cut - 1 + side]
        if side == LEFT:
            return (overlap @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        return (tensor @ overlap.T).reshape(len(tensor), -1).T


def solve_block_step(
    chain: BlockChain, coefficients: Sequence[float], use_reference: bool, iteration_limit: IterationLimit
) -> np.ndarray:
    """Return the normalised solution of A x = b at the cut of a block-sparse chain, by conjugate gradient.

    The diagonal of A is the preconditioner. `chain.correction`, the previous step's change of `theta`, is the
    deflation vector: the slowest errors extend over the whole chain, so each cut would otherwise find them
    again.

    Args:
        chain: The chain. Its `correction` is overwritten by this step's, and its `theta` is not modified.
        coefficients: The coefficients of 1, H, H² and any further terms in A.
        use_reference: Whether b is the chain's reference product state. Otherwise, or if that is orthogonal
            to `theta`, b is `theta`.
        iteration_limit: The limit of conjugate gradient.
    """
    theta, operator = chain.theta, chain.build_operator(coefficients)
    image = operator(theta).copy()
    if operator.flops > _MIN_SINGLE_PRECISION_FLOPS:
        # The residual is taken in double precision, so the correction needs only a few digits.
        del operator
        operator = chain.build_operator(coefficients, _SINGLE_PRECISION_DTYPES[chain.dtype.kind])
    preconditioner = 1 / (np.maximum(chain.compute_diagonal(coefficients), 0) + _PRECONDITIONER_OFFSET)
    source = chain.project_reference() if use_reference else theta
    if not np.vdot(source, theta):
        source = theta
    solution = _solve_projected_cg(
        theta, image, source, operator, iteration_limit, preconditioner, chain.correction
    )
    chain.correction = solution - theta
    return solution / np.linalg.norm(solution)


def _solve_projected_cg(
    theta: np.ndarray,
    image: np.ndarray,
    source: np.ndarray,
    operator: Callable[[np.ndarray], np.ndarray],
    iteration_limit: IterationLimit,
    preconditioner: np.ndarray | float = 1.0,
    deflation: np.ndarray | None = None,
) -> np.ndarray:
    """Return `theta` plus the correction orthogonal to `source` that minimises <x|A|x>.

    This is preconditioned, deflated conjugate gradient, in the precision of `operator`.

    Args:
        theta: The starting vector.
        image: A times `theta`.
        source: The vector b, whose overlap with the solution is held fixed.
        operator: The function that applies A.
        iteration_limit: When to stop.
        preconditioner: An approximation of the diagonal of A⁻¹.
        deflation: A direction that is minimised along first, and kept conjugate to all later ones.
    """
    dtype = getattr(operator, "dtype", theta.dtype)
    source = source / np.abs(source).max(initial=np.finfo(float).tiny)
    objective, overlap = np.vdot(theta, image).real, np.vdot(source, theta)
    residual = source * (objective / overlap.conjugate() if overlap else 0) - image
    residual_norm = np.linalg.norm(residual)
    if residual_norm == 0 or objective <= 0:
        return theta
    residual = (residual / residual_norm).astype(dtype)
    objective = objective / residual_norm**2
    correction, direction = np.zeros_like(residual), np.zeros_like(residual)
    if deflation is not None:
        deflation = deflation - theta * (np.vdot(source, deflation) / overlap)
        deflation = (deflation / (np.linalg.norm(deflation) or 1.0)).astype(dtype)
        deflation_image = operator(deflation).copy()
        deflation_curvature = float(np.vdot(deflation, deflation_image).real)
        if deflation_curvature > 0:
            step = np.vdot(deflation, residual) / deflation_curvature
            correction = step * deflation
            residual = residual - step * deflation_image
            objective -= abs(step) ** 2 * deflation_curvature
        else:
            deflation = None
    source = source.astype(dtype)
    preconditioner = np.asarray(preconditioner, np.finfo(dtype).dtype)
    dual_source = preconditioner * source
    dual_source /= np.vdot(source, dual_source).real
    gains: list[float] = []
    previous_product = first_product = np.inf
    while len(gains) < iteration_limit.max_iterations and objective > 0:
        residual -= np.vdot(dual_source, residual) * source
        preconditioned = preconditioner * residual
        product = float(np.vdot(residual, preconditioned).real)
        if not gains:
            first_product = product
        if product <= CONJUGATE_GRADIENT_TOLERANCE * first_product:
            break
        direction *= product / previous_product
        direction += preconditioned
        if deflation is not None:
            direction -= np.vdot(deflation_image, preconditioned) / deflation_curvature * deflation
        image = operator(direction)
        curvature = float(np.vdot(direction, image).real)
        if curvature <= 0:  # rounding error dominates
            break
        correction += product / curvature * direction
        residual -= product / curvature * image
        previous_product = product
        gains.append(product**2 / curvature)
        objective -= gains[-1]
        min_window_gain = _GAIN_WINDOW * iteration_limit.min_gain * objective
        if len(gains) >= _GAIN_WINDOW and sum(gains[-_GAIN_WINDOW:]) < min_window_gain:
            break
    return theta + residual_norm * correction
