"""The locus of couplings on which a solution persists: its dimension, its equations, and an exact member.

The dimension is the rank of the short steps in the couplings after which the solution still exists. Longer
steps give samples, and the polynomials of least degree that vanish on them are the equations. A *member* is
a point of the locus with exact couplings. All of this is numerical evidence until a state has been proved
there. Distances are in units of `ModelFamily.scales`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, islice, product

import numpy as np
import sympy as sp
from flint import acb, acb_mat, ctx
from scipy.linalg import qr

from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.recognition import (
    GUARD_BITS,
    PRECISIONS,
    NumberField,
    express_in_basis,
    is_numerically_zero,
    match_fraction,
    match_pi_multiple,
    match_quadratic_root,
    match_simple_real,
    match_square_root,
)
from scarfinder.fit.coefficients import find_model_generators
from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.results import Locus
from scarfinder.inverse.tuning.solver import TunedSolution
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_null_space
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    BASIS_VECTOR_THRESHOLD,
    COUPLING_TOLERANCE,
    LOCUS_SAMPLE_STEP,
    LOCUS_TANGENT_STEP,
    PIVOT_THRESHOLD,
    SEARCH_NOISE_TOLERANCE,
    SOLUTION_RESIDUAL_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.subspaces import compute_echelon_basis

# Pairs of a matcher and the largest height (size of integer coefficients) of the numbers it may return.
_FULL_PRECISION_MATCHERS = [(match_fraction, 2000), (match_pi_multiple, 2000), (match_quadratic_root, 300)]
_LOW_PRECISION_MATCHERS = [(match_fraction, 32), (match_square_root, 32), (match_pi_multiple, 32)]
_MAX_DEGREE = 6
_MAX_MONOMIALS = 160
_MAX_FAILED_EQUATIONS = 4  # polynomials that vanish only approximately; higher degrees would overfit more
_VALIDATION_SAMPLE_COUNT = 6  # beyond the number of monomials
_PIVOTING_TRIALS = 40  # to choose the couplings that serve as coordinates
_MAX_DENSE_DIMENSION = 3  # on a locus of higher dimension, a member with many zero couplings is preferred
_DENOMINATORS = (1, 2, 3, 5, 8, 16, 50)  # of the values to which a member's free couplings are rounded


def recognise_float(value: float) -> sp.Expr | None:
    """Return the fraction, multiple of π or quadratic irrational that `value` approximates, or None.

    If none matches to double precision, `value` may come from a singular solution and have few correct
    digits, so the simplest numbers are tried at a loose tolerance.
    """
    tolerance = 10 * ACCUMULATED_ROUNDING_TOLERANCE * max(1, abs(value))
    number = match_simple_real(value, tolerance, _FULL_PRECISION_MATCHERS)
    if number is not None:
        return number
    return match_simple_real(value, 3 * TRIPLE_ROOT_TOLERANCE, _LOW_PRECISION_MATCHERS)


def recognise_numbers(
    model: Model, refine: Callable[[int], Sequence[acb] | None], approximations: Sequence[float]
) -> list[sp.Expr] | None:
    """Return exact real numbers, algebraic or rational multiples of π, or None if they are not recognised.

    Args:
        model: The model whose constants may occur in the numbers.
        refine: Returns the numbers to a given count of bits, or None if they do not exist. It raises
            FitError if they cannot be refined, as at a singular solution.
        approximations: The numbers in double precision, which are used if `refine` raises.
    """
    for precision in PRECISIONS[:2]:
        try:
            values = refine(precision.bits)
        except FitError:
            numbers = [recognise_float(value) for value in approximations]
            return None if None in numbers else numbers
        if values is None:
            return None
        with precision.set_working_precision():
            angles = [express_in_basis(value, [sp.pi], precision.bits) for value in values]
            other_values = [value for value, angle in zip(values, angles, strict=True) if angle is None]
            algebraic = NumberField(precision, list(find_model_generators(model))).recognise(other_values)
        if algebraic is not None:
            return [algebraic.pop(0) if angle is None else angle for angle in angles]
    return None


def solve_equations(
    unknowns: Sequence[sp.Symbol], equations: Sequence[sp.Expr]
) -> list[dict[sp.Symbol, sp.Expr]]:
    """Return each branch of the solution of `equations` = 0 for `unknowns`.

    SymPy cannot build a number field from this package's roots, so they are replaced by symbols meanwhile.
    """
    symbol_by_root = {root: sp.Dummy() for equation in equations for root in equation.atoms(sp.CRootOf)}
    root_by_symbol = {symbol: root for root, symbol in symbol_by_root.items()}
    branches = sp.solve([equation.xreplace(symbol_by_root) for equation in equations], unknowns, dict=True)
    return [{name: value.xreplace(root_by_symbol) for name, value in branch.items()} for branch in branches]


def _move_along_locus[S: TunedSolution](solution: S, length: float, rng: np.random.Generator) -> S | None:
    """Step a distance `length` from `solution` along a random tangent, and return the solution there.

    Return None if there is no tangent, or if the solver does not converge.
    """
    tangents = solution.compute_tangents()
    direction = tangents @ rng.standard_normal(tangents.shape[1])
    step = solution.family.scales * direction * length / (np.linalg.norm(direction) or math.inf)
    return solution.solve_near_couplings(solution.couplings + step) if step.any() else None


def find_locus_directions(solution: TunedSolution) -> np.ndarray:
    """Return orthonormal columns that span the locus at `solution`, of shape (user's coupling, dimension).

    They come from finite steps, since a singular solution has tangents along which it does not persist.
    """
    family, rng = solution.family, np.random.default_rng(0)
    tangent_count, coupling_count = solution.compute_tangents().shape[1], len(family.couplings)
    steps = [np.zeros(coupling_count)]
    for _ in range(2 * tangent_count + 1 if tangent_count else 0):
        if neighbour := _move_along_locus(solution, LOCUS_TANGENT_STEP, rng):
            steps.append(((neighbour.couplings - solution.couplings) / family.scales)[:coupling_count])
    basis, singular_values, _ = np.linalg.svd(np.transpose(steps), full_matrices=False)
    return basis[:, singular_values > LOCUS_TANGENT_STEP / 8]


def _iter_locus_samples[S: TunedSolution](solution: S) -> Iterator[S]:
    """Yield `solution`, and then a finite sequence of other solutions on its locus.

    Each is one random step from an earlier sample: of three drawn at random, the farthest from the mean.
    """
    rng = np.random.default_rng(1)
    samples = [solution]
    scales = solution.family.scales
    yield solution
    for _ in range(3 * _MAX_MONOMIALS):
        centre = np.mean([sample.couplings for sample in samples], axis=0)
        choices = (samples[index] for index in rng.integers(len(samples), size=3))
        origin = max(choices, key=lambda sample: float(np.linalg.norm((sample.couplings - centre) / scales)))
        if neighbour := _move_along_locus(origin, LOCUS_SAMPLE_STEP * rng.uniform(0.3, 1.5), rng):
            samples.append(neighbour)
            yield neighbour


@lru_cache(maxsize=2 * _MAX_MONOMIALS)
def _refine_sample(sample: TunedSolution, bits: int) -> dict[sp.Expr, acb]:
    """Return the couplings of `sample` by symbol, to `bits` binary digits."""
    return dict(zip(sample.family.symbols, sample.refine_couplings(bits, {}), strict=True))


def _recognise_equation(
    monomials: Sequence[sp.Expr], coefficients: np.ndarray, samples: Sequence[TunedSolution]
) -> sp.Expr | None:
    """Return the exact equation that approximate `coefficients` of `monomials` describe, or None.

    The first coefficient is 1. The others are refined on `samples` and recognised, and the result is the
    factor of that polynomial that vanishes on the last sample. None means that a step of this failed.
    """
    family = samples[0].family

    def refine_coefficients(bits: int) -> list[acb] | None:
        # The linear solve loses digits, since the samples are close together.
        points = [_refine_sample(sample, bits + GUARD_BITS) for sample in samples[-len(monomials) :]]
        with ctx.workprec(bits + 3 * GUARD_BITS):
            test_row, *rows = ([evaluate_ball(each, point) for each in monomials] for point in points)
            matrix, right_side = acb_mat([row[1:] for row in rows]), acb_mat([[-row[0]] for row in rows])
            try:
                solution = matrix.solve(right_side).mid()
            except ZeroDivisionError:
                return None
            test_residual = test_row[0] + (acb_mat([test_row[1:]]) * solution)[0, 0]
            return solution.entries() if is_numerically_zero(test_residual, bits) else None

    numbers: list[sp.Expr] | None = []
    if len(monomials) > 1:
        numbers = recognise_numbers(family.model, refine_coefficients, coefficients[1:].tolist())
    if numbers is None:
        return None
    # On a singular locus, a power of the equation vanishes to more digits than the equation itself.
    polynomial = sp.Add(monomials[0], *map(sp.Mul, numbers, monomials[1:], strict=True))
    for power in sp.Mul.make_args(sp.factor(polynomial)):
        factor = power.base if power.is_Pow and power.exp.is_Integer else power
        if factor.free_symbols and are_expressions_zero(family, [factor], samples[-1].couplings):
            return factor
    return None


def _compute_gradients(
    family: ModelFamily, expressions: Sequence[sp.Expr], couplings: np.ndarray
) -> np.ndarray:
    """Return the gradients of `expressions` at `couplings`, per unit of `family.scales`.

    The shape is (expression, user's coupling).
    """
    symbols = family.symbols[: len(family.couplings)]
    derivatives = [expression.diff(symbol) for expression in expressions for symbol in symbols]
    gradients = family.evaluate_expressions(derivatives, couplings).real.reshape(-1, len(symbols))
    return gradients * family.scales[: len(symbols)]


def _is_independent_equation(
    family: ModelFamily,
    monomials: Sequence[sp.Expr],
    coefficients: np.ndarray,
    equations: Sequence[sp.Expr],
    couplings: np.ndarray,
) -> bool:
    """Return whether the polynomial with `monomials` and `coefficients` is independent of `equations`.

    It is if its gradient, with respect to the couplings of `family` at `couplings`, is outside the span of
    theirs.
    """
    monomial_gradients = _compute_gradients(family, monomials, couplings)
    scale = np.linalg.norm(np.abs(coefficients) @ np.abs(monomial_gradients)) or 1
    gradient = coefficients @ monomial_gradients / scale
    if equations:
        known_gradients = _compute_gradients(family, equations, couplings)
        gradient = gradient @ compute_null_space(known_gradients, SOLUTION_RESIDUAL_TOLERANCE)
    return bool(np.linalg.norm(gradient) > BASIS_VECTOR_THRESHOLD)


def _fit_equations[S: TunedSolution](
    coordinates: Sequence[sp.Expr],
    samples: list[S],
    sampler: Iterator[S],
    equation_count: int,
    tolerance: float,
) -> list[sp.Expr]:
    """Return up to `equation_count` independent exact polynomials in `coordinates` that vanish on `samples`.

    The degree rises until enough are found. `samples` is extended in place from `sampler` as it does.
    `tolerance` is the threshold on singular values for the null space.
    """
    family, monomials = samples[0].family, [sp.S.One]
    equations: list[sp.Expr] = []
    failure_count = 0
    for degree in range(1, _MAX_DEGREE + 1):
        products = (sp.Mul(*factors) for factors in combinations_with_replacement(coordinates, degree))
        # The highest degree comes first, and a repeated monomial keeps its last position.
        monomials = list(dict.fromkeys([*products, *monomials][::-1]))[::-1]
        if len(monomials) > _MAX_MONOMIALS or len(equations) == equation_count or failure_count:
            break
        while len(samples) < len(monomials) + _VALIDATION_SAMPLE_COUNT:
            if (sample := next(sampler, None)) is None:
                return equations
            samples.append(sample)
        table = np.array(
            [family.evaluate_expressions(monomials, sample.couplings).real for sample in samples]
        )
        # A coupling may be zero on the whole locus, so the column norms have a lower bound.
        typical_values = np.abs(family.evaluate_expressions(monomials, family.scales))
        column_norms = np.maximum(np.linalg.norm(table, axis=0), PIVOT_THRESHOLD * typical_values)
        null_space = compute_null_space(table / column_norms, tolerance)
        for row in compute_echelon_basis(null_space, BASIS_VECTOR_THRESHOLD)[0][::-1]:
            support = np.flatnonzero(np.abs(row) > 100 * tolerance**0.75)
            terms = [monomials[index] for index in support]
            coefficients = row[support] / column_norms[support] * column_norms[support[0]] / row[support[0]]
            is_new = _is_independent_equation(family, terms, coefficients, equations, samples[-1].couplings)
            if is_new and len(equations) < equation_count and failure_count < _MAX_FAILED_EQUATIONS:
                if (equation := _recognise_equation(terms, coefficients, samples)) is None:
                    failure_count += 1
                else:
                    equations.append(equation)
    return equations


def find_locus_equations(solution: TunedSolution, dimension: int) -> list[sp.Expr] | None:
    """Return expressions whose common zeros are the locus of `dimension` near `solution`, or None.

    They are polynomials in the couplings, or else in the functions f_k of the couplings.
    """
    family, sampler = solution.family, _iter_locus_samples(solution)
    samples = [next(sampler)]
    symbols = family.symbols[: len(family.couplings)]
    functions = [f for f in family.components if f.has(*symbols) and not f.has(sp.I)]
    coordinate_choices = [symbols]
    if not all(function.is_rational_function(*symbols) for function in functions):
        coordinate_choices.append(functions)
    codimension = len(symbols) - dimension
    # The first tolerance suits a regular solution, and the second a singular one.
    for tolerance in (SOLUTION_RESIDUAL_TOLERANCE / 100, SEARCH_NOISE_TOLERANCE):
        for coordinates in coordinate_choices:
            equations = _fit_equations(coordinates, samples, sampler, codimension, tolerance)
            if len(equations) == codimension:
                return equations
    return None


def are_expressions_zero(family: ModelFamily, expressions: Sequence[sp.Expr], couplings: np.ndarray) -> bool:
    """Return whether each of `expressions` is zero at `couplings`, within `COUPLING_TOLERANCE` in distance.

    The distance to a zero is estimated from the gradient, in units of `family.scales`.
    """
    gradient_norms = np.linalg.norm(_compute_gradients(family, expressions, couplings), axis=1)
    magnitudes = np.abs(family.evaluate_expressions(expressions, couplings))
    return bool((magnitudes <= COUPLING_TOLERANCE * gradient_norms).all())


def _is_on_branch(family: ModelFamily, formulas: Mapping[sp.Symbol, sp.Expr], couplings: np.ndarray) -> bool:
    """Return whether each symbol of `formulas` equals its formula at `couplings`."""
    return are_expressions_zero(family, [symbol - formula for symbol, formula in formulas.items()], couplings)


def choose_free_couplings(
    solution: TunedSolution, directions: np.ndarray, equations: Sequence[sp.Expr] | None
) -> tuple[tuple[int, ...], dict[sp.Symbol, sp.Expr]]:
    """Parametrise a locus, given its `directions` from `find_locus_directions` and its `equations`.

    Returns:
        The indices of the couplings that serve as coordinates, and formulas in those for the other
        couplings. There are no formulas unless the equations have total degree at most 2 in the others.
    """
    family = solution.family
    coupling_count, dimension = directions.shape

    def list_dependent_symbols(free_indices: tuple[int, ...]) -> list[sp.Symbol]:
        return [family.symbols[index] for index in range(coupling_count) if index not in free_indices]

    def compute_degree(free_indices: tuple[int, ...]) -> float:
        symbols = list_dependent_symbols(free_indices)
        if not equations or not all(equation.is_polynomial(*symbols) for equation in equations):
            return math.inf
        return math.prod(sp.total_degree(equation, *symbols) for equation in equations)

    # Pivoting under random weights gives sets of couplings that vary independently along the locus.
    volumes = {}
    log_weights = 2 * np.random.default_rng(0).standard_normal((_PIVOTING_TRIALS, coupling_count, 1))
    for weights in np.exp(log_weights):
        pivots = qr((directions * weights).T, mode="r", pivoting=True)[1][:dimension]
        volumes[tuple(sorted(pivots.tolist()))] = abs(np.linalg.det(directions[pivots]))
    min_volume = PIVOT_THRESHOLD * max(volumes.values())
    choices = sorted(
        (each for each in volumes if volumes[each] > min_volume), key=lambda each: -volumes[each]
    )
    free_indices = min(choices, key=compute_degree)
    if equations and compute_degree(free_indices) <= 2:
        dependent_symbols = list_dependent_symbols(free_indices)
        for branch in solve_equations(dependent_symbols, equations):
            if len(branch) == len(dependent_symbols) and _is_on_branch(family, branch, solution.couplings):
                return free_indices, branch
    return free_indices, {}


def _continue_solution[S: TunedSolution](solution: S, targets: Mapping[int, sp.Expr]) -> S | None:
    """Follow `solution` along its locus until each coupling in `targets`, by index, has its value there.

    Return the solution at that point, or None if the continuation fails.
    """
    is_fixed = np.array([index in targets for index in range(len(solution.couplings))])
    start = solution.couplings[is_fixed]
    end = np.array([float(targets[index]) for index in sorted(targets)])
    distance = np.abs((end - start) / solution.family.scales[is_fixed]).max(initial=0)
    # Progress and steps are fractions of the whole path.
    max_step = LOCUS_SAMPLE_STEP / max(LOCUS_SAMPLE_STEP, distance)
    progress, step = 0.0, 1.0
    while progress < 1 and step > max_step / 16:
        step = min(step, max(max_step, 1 / 40))
        couplings = solution.couplings.copy()
        couplings[is_fixed] = end if progress + step >= 1 else start + (progress + step) * (end - start)
        if next_solution := solution.solve_near_couplings(couplings, is_fixed):
            solution = next_solution
            progress += step
            step *= 2
        else:
            step /= 3
    return solution if progress >= 1 else None


def _iter_rounded_couplings(solution: TunedSolution, indices: Sequence[int]) -> Iterator[dict[int, sp.Expr]]:
    """Yield the couplings `indices` of `solution`, by index, rounded to successively finer fractions.

    The values 0 and ±1 are avoided, since they are often special points.
    """
    for denominator in _DENOMINATORS:
        values = {}
        for index in indices:
            exponent = math.floor(math.log10(solution.family.scales[index]) + 0.5)
            spacing = sp.Integer(10) ** exponent / denominator
            nearest = round(solution.couplings[index] / float(spacing))
            choices = (spacing * (nearest + offset) for offset in (0, 1, -1, 2, -2))
            values[index] = next(value for value in choices if abs(value) not in (0, 1))
        yield values


def _find_sparse_member[S: TunedSolution](solution: S) -> tuple[S, dict[int, sp.Expr]]:
    """Move as many couplings as possible to zero, the smallest first, and the other free ones to rationals.

    On a locus of many dimensions, the couplings of a generic member have a very high algebraic degree.

    Returns:
        The solution there, and the exact values of the couplings that were moved, by index.
    """
    fixed: dict[int, sp.Expr] = {}
    magnitudes = np.abs(solution.couplings / solution.family.scales)[: len(solution.family.couplings)]
    for to_zero, index in product((True, False), np.argsort(magnitudes).tolist()):
        tangents = solution.compute_tangents()
        free_directions = compute_null_space(tangents[list(fixed)], BASIS_VECTOR_THRESHOLD)
        if not np.linalg.norm(tangents[index] @ free_directions) > PIVOT_THRESHOLD:
            continue
        targets = (
            [{index: sp.S.Zero}] if to_zero else islice(_iter_rounded_couplings(solution, [index]), 1, 4)
        )
        for target in targets:
            if (moved := _continue_solution(solution, fixed | target)) and moved.is_generic():
                solution, fixed = moved, fixed | target
                break
    return solution, fixed


def _recognise_couplings(member: TunedSolution, known: Mapping[int, sp.Expr]) -> dict[int, sp.Expr] | None:
    """Return the exact value of each user's coupling of `member`, by index, or None if one is not recognised.

    `known` has the values that are already exact.
    """
    unknown_indices = [index for index in range(len(member.family.couplings)) if index not in known]
    if not unknown_indices:
        return dict(known)

    def refine(bits: int) -> list[acb]:
        couplings = member.refine_couplings(bits, known)
        return [couplings[index] for index in unknown_indices]

    numbers = recognise_numbers(member.family.model, refine, member.couplings[unknown_indices].tolist())
    return None if numbers is None else {**known, **dict(zip(unknown_indices, numbers, strict=True))}


def iter_exact_members[S: TunedSolution](
    solution: S,
    free_indices: Sequence[int],
    formulas: Mapping[sp.Symbol, sp.Expr],
    preferred_values: Sequence[sp.Expr],
) -> Iterator[tuple[S, list[sp.Expr]]]:
    """Yield solutions in range on the locus of `solution`, each with its exact couplings.

    `free_indices` and `formulas` come from `choose_free_couplings`. `preferred_values` is empty or has a
    value for each coupling, and those of the free couplings are tried first.
    """
    family = solution.family
    choices: list[dict[int, sp.Expr]] = []
    if not free_indices:
        choices.append({})
    else:
        if preferred_values:
            choices.append({index: preferred_values[index] for index in free_indices})
        elif len(free_indices) > _MAX_DENSE_DIMENSION and not formulas:
            solution, sparse_values = _find_sparse_member(solution)
            choices.append(sparse_values)
        choices += _iter_rounded_couplings(solution, free_indices)
    for known in choices:
        member = _continue_solution(solution, known) if free_indices else solution
        if member is None or not family.is_in_range(member.couplings, COUPLING_TOLERANCE):
            continue
        if not _is_on_branch(family, formulas, member.couplings):
            continue  # the continuation crossed to another branch
        substitutions = {family.symbols[index]: value for index, value in known.items()}
        for symbol, formula in formulas.items():
            known[family.symbols.index(symbol)] = sp.expand(formula.xreplace(substitutions))
        if (exact := _recognise_couplings(member, known)) is None:
            return
        if exact_member := _continue_solution(member, exact):
            yield exact_member, [exact[index] for index in sorted(exact)]


def is_on_locus(family: ModelFamily, locus: Locus, couplings: Sequence[float] | np.ndarray) -> bool:
    """Return whether `couplings` lie on `locus`. A locus without equations is known at one point only."""
    coupling_count = len(family.couplings)
    point = np.array(couplings)[:coupling_count]
    if not locus.dimension or locus.equations is None:
        distances = np.abs(point - locus.approximate_couplings)
        return bool((distances <= COUPLING_TOLERANCE * family.scales[:coupling_count]).all())
    return are_expressions_zero(family, [family.parse_expression(text) for text in locus.equations], point)
