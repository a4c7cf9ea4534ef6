"""The local equation in double precision: from random or given tensors to a solution near them.

Tensors are kept isometric, Σ A A† = 1, so that the solver can neither shrink them to zero nor drift along
their gauge.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.uniform_mps import Bulk, canonicalise_cell
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_PRECISION_TOLERANCE,
    DOUBLE_ROOT_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
)
from scarfinder.uniform.elimination import CurrentElimination, WindowSystem
from scarfinder.uniform.equation import EquationPoint, LocalEquation, get_local_equation
from scarfinder.uniform.newton import Iterate, Stepper, StoppingCriterion, solve_damped, solve_least_squares
from scarfinder.uniform.polynomials import PolynomialSystem, Unknowns

SEARCH_CRITERION = StoppingCriterion(
    target_residual=SOLUTION_RESIDUAL_TOLERANCE / 10,
    max_steps=150,
    max_stalled_steps=5,
    stall_ratio=0.93,
    initial_damping=0.1,
)
POLISH_CRITERION = StoppingCriterion(
    target_residual=DOUBLE_PRECISION_TOLERANCE,
    max_steps=80,
    max_stalled_steps=4,
    stall_ratio=0.7,
    initial_damping=SIGNIFICANCE_THRESHOLD,
)
_LINEAR_CRITERION = StoppingCriterion(
    target_residual=DOUBLE_PRECISION_TOLERANCE,
    max_steps=3,
    max_stalled_steps=1,
    stall_ratio=0.5,
    initial_damping=SOLUTION_RESIDUAL_TOLERANCE,
)
_MAX_RETRY_RESIDUAL = 0.3  # polishing that stalls below this continues with the search's criterion


def minimise_residual(
    system: PolynomialSystem,
    values: np.ndarray,
    unknowns: Unknowns,
    stopping_criterion: StoppingCriterion,
    add_penalty: Callable[[np.ndarray, np.ndarray], None] | None = None,
    retract: Callable[[np.ndarray], None] | None = None,
) -> tuple[np.ndarray, float]:
    """Run Levenberg-Marquardt on `system`, with B eliminated if `CurrentElimination.try_create` allows it.

    Args:
        system: The equations.
        values: The starting point, shape (variable, χ, χ).
        unknowns: The entries that may change.
        stopping_criterion: When to stop.
        add_penalty: Given J†J and the values, adds to J†J a penalty on steps that leave a manifold.
        retract: Moves the values back onto that manifold after each step. Both mutate their first argument.

    Returns:
        The values with the least residual that was reached, and the norm of that residual.
    """
    eliminates_current = CurrentElimination.try_create(system, values, unknowns) is not None

    def evaluate(iterate_values: np.ndarray) -> Iterate[np.ndarray]:
        build_normal_equations: Callable[[], tuple[np.ndarray, np.ndarray]]
        if eliminates_current and isinstance(system, WindowSystem):
            elimination = CurrentElimination(system, iterate_values, unknowns)
            iterate_values = elimination.values
            residual, step_unknowns = elimination.residual, elimination.unknowns
            build_normal_equations = elimination.build_normal_equations
        else:
            products = system.evaluate_products(iterate_values)
            residual, step_unknowns = system.compute_residual(products), unknowns
            build_normal_equations = partial(system.build_normal_equations, products, residual, unknowns)

        def linearise() -> Stepper[np.ndarray]:
            gram, gradient = build_normal_equations()
            if add_penalty:
                add_penalty(gram, iterate_values)

            def compute_step(damping: float) -> np.ndarray | None:
                change = solve_damped(gram, -gradient, damping)
                if change is None:
                    return None
                next_values = iterate_values + step_unknowns.expand(change)
                if retract:
                    retract(next_values)
                return next_values

            return compute_step

        return Iterate(iterate_values, float(np.vdot(residual, residual).real), linearise)

    result = solve_least_squares(evaluate, values, stopping_criterion)
    return result.x, result.cost**0.5


def find_null_directions(gram: np.ndarray, entry_count: int, threshold: float) -> np.ndarray:
    """Return the null vectors of `gram` = J†J that change its first `entry_count` unknowns.

    Eigenvalues below `threshold` count as zero. The result has shape (unknown, direction), and its columns
    are orthonormal on those first unknowns.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    cutoff = max(threshold, 10 * DOUBLE_PRECISION_TOLERANCE * eigenvalues[-1])
    null_vectors = eigenvectors[:, eigenvalues < cutoff]
    _, singular_values, vh = np.linalg.svd(null_vectors[:entry_count], full_matrices=False)
    is_significant = singular_values > BASIS_VECTOR_THRESHOLD
    return null_vectors @ vh[is_significant].conj().T / singular_values[is_significant]


def make_isometric(point: EquationPoint) -> None:
    """Overwrite each tensor of `point` with the nearest one that has Σ A A† = 1."""
    for k in range(len(point.bond_dimensions)):
        tensor = point.get_tensor(k)
        u, _, vh = compute_svd(tensor.reshape(len(tensor), -1))
        tensor[:] = (u @ vh).reshape(tensor.shape)


def add_gauge_penalty(point: EquationPoint, gram: np.ndarray) -> None:
    """Add a multiple of the quadratic form |Σ dA A†|² at `point` to `gram` = J†J, in place.

    It penalises steps dA that change the gauge, the scale or the isometry of the tensors.
    """
    is_eliminated = (
        len(gram) < point.values[:-1].size and point.pattern is None and point.equation.is_single_window
    )
    # With B eliminated the penalty must dominate J†J, since dense terms would outweigh a mild one.
    weight = 100 * max(1, np.abs(gram).max()) if is_eliminated else 4
    first = 0
    for k in range(len(point.bond_dimensions)):
        tensor = point.get_tensor(k)
        row_count, word_count, column_count = tensor.shape
        flat = tensor.reshape(row_count, -1)
        projector = (flat.T @ flat.conj()).reshape(word_count, 1, column_count, word_count, 1, column_count)
        block = projector * (weight * np.eye(row_count))[:, None, None, :, None]
        block = block.reshape(flat.size, -1)
        if point.pattern is not None:
            is_free = point.pattern[point.equation.get_tensor_slice(k), :row_count, :column_count].ravel()
            block = block[is_free][:, is_free]
        gram[first : first + len(block), first : first + len(block)] += block
        first += len(block)


def minimise_isometric(
    point: EquationPoint, fixed_scalars: Iterable[int], stopping_criterion: StoppingCriterion
) -> tuple[np.ndarray, float]:
    """Minimise the residual over isometric tensors from `point`, and return (values, norm of the residual).

    The variable indices in `fixed_scalars` keep their values.
    """
    return minimise_residual(
        point.equation.system,
        point.values,
        point.get_unknowns(fixed_scalars),
        stopping_criterion,
        add_penalty=lambda gram, values: add_gauge_penalty(point.with_values(values), gram),
        retract=lambda values: make_isometric(point.with_values(values)),
    )


def solve_isometric(
    point: EquationPoint,
    fixed_scalars: Iterable[int] = (),
    stopping_criterion: StoppingCriterion = SEARCH_CRITERION,
) -> EquationPoint | None:
    """Return the solution that `minimise_isometric` reaches from `point`, or None if it reaches none."""
    values, residual_norm = minimise_isometric(point, fixed_scalars, stopping_criterion)
    return point.with_values(values) if residual_norm < SOLUTION_RESIDUAL_TOLERANCE else None


def _create_zero_point(
    equation: LocalEquation, bond_dimensions: Sequence[int], complex_tensors: bool
) -> EquationPoint:
    """Return a point whose values are all zero. They are complex if `complex_tensors` or `equation` is."""
    dtype = float if equation.system.is_real and not complex_tensors else complex
    values = np.zeros((equation.variable_count, max(bond_dimensions), max(bond_dimensions)), dtype=dtype)
    return EquationPoint(equation, tuple(bond_dimensions), values)


def sample_gaussian(rng: np.random.Generator, shape: tuple[int, ...], complex_values: bool) -> np.ndarray:
    """Return standard normal numbers of `shape`, with standard normal imaginary parts if `complex_values`."""
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_values else values


def sample_point(
    equation: LocalEquation,
    bond_dimensions: Sequence[int],
    complex_tensors: bool,
    rng: np.random.Generator,
    pattern: np.ndarray | None = None,
) -> EquationPoint:
    """Return a point of `equation` with random isometric tensors, B = 0, and e at infinite temperature.

    `bond_dimensions` and `pattern` are as in `EquationPoint`. The tensors are complex if `complex_tensors` is
    true or the equation is complex.
    """
    point = _create_zero_point(equation, bond_dimensions, complex_tensors)
    for k in range(len(bond_dimensions)):
        tensor = point.get_tensor(k)
        tensor[:] = sample_gaussian(rng, tensor.shape, np.iscomplexobj(tensor))
    if pattern is not None:
        point = replace(point, values=point.values * pattern, pattern=pattern)
    make_isometric(point)
    np.fill_diagonal(point.values[equation.density_index], equation.central_density)
    return point


def embed_bulk(equation: LocalEquation, bulk: Bulk) -> EquationPoint:
    """Return the point whose tensors A are those of `bulk`, in its gauge, with B and all scalars zero."""
    span = equation.sites_per_tensor
    tensors = [bulk.tensors[k % bulk.site_count] for k in range(equation.site_count)]
    bond_dimensions = [len(tensor) for tensor in tensors[::span]]
    point = _create_zero_point(equation, bond_dimensions, any(map(np.iscomplexobj, tensors)))
    for k, table in enumerate(equation.tensor_indices):
        for word_index, word in enumerate(table):
            factors = (tensors[k * span + site][:, level] for site, level in enumerate(word))
            point.get_tensor(k)[:, word_index] = reduce(np.matmul, factors)
    return point


def fit_point(equation: LocalEquation, bulk: Bulk) -> EquationPoint:
    """Return the point with the tensors of `bulk` unchanged, and a least-squares fit of B and e."""
    point = embed_bulk(equation, bulk)
    unknowns = point.get_unknowns(tensor_mask=False)
    values, _ = minimise_residual(equation.system, point.values, unknowns, _LINEAR_CRITERION)
    return point.with_values(values)


def solve_near_bulk(equation: LocalEquation, bulk: Bulk) -> EquationPoint | None:
    """Return the solution of `equation` that polishing reaches from the nearly isometric `bulk`.

    Returns None if the residual stays above `SOLUTION_RESIDUAL_TOLERANCE`, or if no isometry has the shape of
    a tensor.
    """
    point = fit_point(equation, bulk)
    for k, table in enumerate(equation.tensor_indices):
        if point.get_bond_dimension(k) > point.get_bond_dimension(k + 1) * len(table):
            return None  # no isometry has this shape
    make_isometric(point)
    values, residual_norm = minimise_isometric(point, (), POLISH_CRITERION)
    if SOLUTION_RESIDUAL_TOLERANCE < residual_norm < _MAX_RETRY_RESIDUAL:
        values, residual_norm = minimise_isometric(point.with_values(values), (), SEARCH_CRITERION)
    return point.with_values(values) if residual_norm < SOLUTION_RESIDUAL_TOLERANCE else None


def polish_bulk(model: Model, bulk: Bulk) -> Bulk | None:
    """Return the solution of the local equation of `model` near `bulk`, which may be in any gauge.

    Returns None if `bulk` is nilpotent, if the solver does not converge, or if the equation is too large.
    """
    cell = canonicalise_cell(bulk.tensors, DOUBLE_ROOT_TOLERANCE)
    if not cell:
        return None
    try:
        point = solve_near_bulk(get_local_equation(model, bulk.site_count), Bulk(tuple(cell)))
    except ProblemTooLargeError:
        return None
    return point.to_bulk() if point else None
