"""From an isolated solution to a claim: a short formula for each unknown, from its polynomial relation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from scarfinder.exact.recognition import NumberField
from scarfinder.fit.precision import create_number_field, recognise_entries, refine_and_recognise
from scarfinder.fit.symbolic.interpolation import (
    INTERPOLATION_PRECISIONS,
    BranchSampler,
    InterpolationPrecision,
    PolynomialRelation,
    find_relation,
)
from scarfinder.fit.symbolic.problem import SymbolicProblem
from scarfinder.fit.symbolic.variables import Variable, VariableKind
from scarfinder.model.claim import Claim
from scarfinder.tensors.numeric import to_complex
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE
from scarfinder.uniform.newton import FitError

type _Exponents = tuple[sp.Expr, ...]  # a rational power of each generator
type _LaurentPolynomial = Mapping[_Exponents, sp.Expr]  # with algebraic coefficients
type FormulaCache = list[tuple[complex, sp.Expr]]  # each formula with its value at one generic point


def _collect_laurent_terms(expression: sp.Expr, variables: Sequence[Variable]) -> _LaurentPolynomial:
    """Return the nonzero coefficient in `expression` of each monomial in the generators of `variables`."""
    generators = [variable.generator for variable in variables]
    coefficients: dict[_Exponents, sp.Expr] = {}
    for term in filter(None, sp.Add.make_args(sp.expand(expression))):
        coefficient, monomial = term.as_independent(*generators, as_Add=False)
        powers = monomial.as_powers_dict()
        if not set(powers) <= {*generators, sp.S.One}:
            raise FitError(f"{monomial} is not a product of powers")
        exponents = tuple(sp.Rational(powers.get(generator, 0)) for generator in generators)
        coefficients[exponents] = coefficients.get(exponents, sp.S.Zero) + coefficient
    return {exponents: coefficient for exponents, coefficient in coefficients.items() if coefficient != 0}


def _choose_divisor(polynomial: _LaurentPolynomial, variables: Sequence[Variable]) -> _Exponents:
    """Return the exponents of the monomial by which to divide `polynomial` to shorten it.

    The powers of a phase are centred on 0, which gives cosines, and those of an exponential start at 0.
    """
    exponents = []
    for variable, powers in zip(variables, zip(*polynomial, strict=True), strict=True):
        match variable.kind:
            case VariableKind.PHASE:
                exponents.append(sp.Rational(min(powers) + max(powers), 2))
            case VariableKind.EXPONENTIAL:
                exponents.append(min(powers))
            case VariableKind.POWER:
                exponents.append(sp.S.Zero)
    return tuple(exponents)


def _express_trigonometric_power(variable: Variable, exponent: sp.Expr) -> sp.Expr:
    """Return `variable.express_power(exponent)`, but with a phase written as cos + i sin."""
    if variable.kind is not VariableKind.PHASE:
        return variable.express_power(exponent)
    angle = sp.expand(exponent * variable.argument)
    return sp.cos(angle) + sp.I * sp.sin(angle)


def _express_polynomial(expression: sp.Expr, variables: Sequence[Variable], divisor: _Exponents) -> sp.Expr:
    """Return `expression` divided by the monomial `divisor`, as a function of the arguments of `variables`.

    `expression` is a Laurent polynomial in their generators. Phases are written with cos and sin or with exp,
    whichever takes fewer operations.
    """
    polynomial = _collect_laurent_terms(expression, variables)

    def build_expression(express_power: Callable[[Variable, sp.Expr], sp.Expr]) -> sp.Expr:
        terms = []
        for exponents, coefficient in polynomial.items():
            triples = zip(variables, exponents, divisor, strict=True)
            terms.append(
                coefficient
                * math.prod(express_power(variable, power - shift) for variable, power, shift in triples)
            )
        return sp.expand(sp.Add(*terms))

    return min(
        build_expression(_express_trigonometric_power),
        build_expression(Variable.express_power),
        key=sp.count_ops,
    )


def _simplify_quotient(numerator: sp.Expr, denominator: sp.Expr) -> sp.Expr:
    """Return `numerator` / `denominator`, with a monic denominator and common factors pulled out."""
    first_term = denominator.as_ordered_terms()[0]
    leading = sp.Mul(*(factor for factor in sp.Mul.make_args(first_term) if not factor.free_symbols))
    numerator, denominator = sp.expand(numerator / leading), sp.expand(denominator / leading)
    if not denominator.is_Add:
        return sp.expand(numerator / denominator)
    return sp.factor_terms(numerator) / sp.factor_terms(denominator)


def _extract_square(polynomial: sp.Expr, variables: Sequence[Variable]) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """Return (c, g, r) with `polynomial` = c·g²·r, where c is constant and r is square-free."""
    generators = [variable.generator for variable in variables]
    # SymPy's algebraic fields cannot represent a root() of a model file, so such a root stays a symbol.
    options = {} if polynomial.has(sp.CRootOf) else {"extension": True}
    constant, factors = sp.Poly(polynomial, *generators, **options).sqf_list()
    square_root = sp.Mul(*(factor.as_expr() ** (multiplicity // 2) for factor, multiplicity in factors))
    square_free = sp.Mul(*(factor.as_expr() for factor, multiplicity in factors if multiplicity % 2))
    return constant, square_root, square_free


def _solve_relation(
    coefficients: Sequence[sp.Expr],
    variables: Sequence[Variable],
    coordinates: Sequence[complex],
    estimate: complex,
) -> sp.Expr:
    """Return the root of Σ coefficients[k]·x**k, of degree 1 or 2, as a formula in the variables' arguments.

    `coefficients` are polynomials in the generators. The root is the one nearest `estimate` at `coordinates`.
    """
    if len(coefficients) == 2 and coefficients[1] == 1 and not coefficients[0].free_symbols:
        return sp.expand_mul(-coefficients[0])
    # Constant arguments become symbols, so that SymPy does not evaluate them while simplifying.
    symbolic = [replace(variable, argument=sp.Dummy("x")) for variable in variables]
    arguments = {
        dummy.argument: variable.argument for dummy, variable in zip(symbolic, variables, strict=True)
    }
    divisor = _choose_divisor(_collect_laurent_terms(coefficients[-1], symbolic), symbolic)
    denominator = _express_polynomial(coefficients[-1], symbolic, divisor)
    if len(coefficients) == 2:
        numerator = _express_polynomial(-coefficients[0], symbolic, divisor)
        return _simplify_quotient(numerator, denominator).xreplace(arguments)

    point = {
        dummy.argument: sp.Float(coordinate.real) + sp.I * coordinate.imag
        for dummy, coordinate in zip(symbolic, coordinates, strict=True)
    }
    discriminant = coefficients[1] ** 2 - 4 * coefficients[0] * coefficients[2]
    constant, square_root, square_free = _extract_square(discriminant, symbolic)
    radicand_divisor = _choose_divisor(_collect_laurent_terms(square_free, symbolic), symbolic)
    radicand = _express_polynomial(square_free, symbolic, radicand_divisor)
    # A positive radicand keeps the formula away from the branch cut.
    radicand_value = to_complex(radicand.xreplace(point))
    phase = max(
        (sp.S.One, sp.S.NegativeOne, sp.I, -sp.I), key=lambda unit: (radicand_value / complex(unit)).real
    )
    content, radicand = sp.expand(radicand / phase).as_content_primitive()
    prefactor_divisor = tuple(
        outer - inner / 2 for outer, inner in zip(divisor, radicand_divisor, strict=True)
    )
    prefactor = square_root * sp.sqrt(sp.expand(constant * phase * content))
    prefactor = _express_polynomial(prefactor, symbolic, prefactor_divisor)
    centre = _simplify_quotient(_express_polynomial(-coefficients[1], symbolic, divisor), 2 * denominator)
    offset = _simplify_quotient(prefactor, 2 * denominator) * sp.sqrt(radicand)
    root = min(
        centre + offset, centre - offset, key=lambda root: abs(to_complex(root.xreplace(point)) - estimate)
    )
    return root.xreplace(arguments)


def _recognise_relation(
    relation: PolynomialRelation, generators: Sequence[sp.Symbol], field: NumberField
) -> list[sp.Expr]:
    """Return the exact polynomial in `generators` that multiplies each power of the unknown in `relation`."""
    leading_monomial = max(relation)
    with field.precision.set_working_precision():
        numbers = recognise_entries(
            field, [(value / relation[leading_monomial]).mid() for value in relation.values()]
        )
    coefficients = [sp.S.Zero] * (leading_monomial[0] + 1)
    for (order, exponents), number in zip(relation, numbers, strict=True):
        coefficients[order] += number * math.prod(map(pow, generators, exponents, strict=True))
    return coefficients


def _find_cached_formula(cache: FormulaCache, value: complex) -> sp.Expr | None:
    """Return a formula from `cache`, or its negative, that has the nonzero `value`. None if there is none."""
    for cached_value, formula in cache:
        for sign in (1, -1):
            if abs(sign * cached_value / value - 1) < 10 * ACCUMULATED_ROUNDING_TOLERANCE:
                return sign * formula
    return None


def _fit_formulas(
    problem: SymbolicProblem, precision: InterpolationPrecision, cache: FormulaCache
) -> list[sp.Expr]:
    """Return a formula for each unknown of `problem`, interpolated at `precision`.

    Formulas are reused from `cache`, and new ones are appended to it.
    """
    branch = problem.branch
    known = {int(index): sp.S.Zero for index in np.flatnonzero(branch.x == 0)} | dict(problem.known)
    sampler = BranchSampler(branch, known)
    field = create_number_field(problem.model, precision.recognition)
    generator_formulas = {
        variable.generator: variable.express_power(sp.S.One) for variable in problem.variables
    }
    formulas = []
    for index, value in enumerate(branch.x):
        if index in known:
            formula = known[index].xreplace(generator_formulas)
        elif (formula := _find_cached_formula(cache, value)) is None:
            relation = find_relation(sampler, index, precision.max_coefficients)
            coefficients = _recognise_relation(relation, branch.generators, field)
            formula = _solve_relation(coefficients, problem.variables, problem.coordinates, value)
            cache.append((value, formula))
        formulas.append(formula)
    return formulas


def fit_formula_claim(
    problem: SymbolicProblem,
    symbols: Sequence[str] = (),
    cache: FormulaCache | None = None,
    precisions: Sequence[InterpolationPrecision] = INTERPOLATION_PRECISIONS,
) -> Claim:
    """Return the claim whose entries are formulas for the solution of `problem`.

    Args:
        problem: An isolated solution at generic coordinates.
        symbols: The names of the claim's free symbols.
        cache: Formulas shared between problems at the same coordinates, so that a common entry is fitted
            once. New formulas are appended to it.
        precisions: The interpolation settings to try in turn.

    Raises:
        FitError: If some entry has no formula at any of `precisions`.
    """
    shared = [] if cache is None else cache
    formulas = refine_and_recognise(
        precisions, lambda precision: _fit_formulas(problem, precision, shared), retry_on=FitError
    )
    return problem.build_claim(formulas, symbols)
