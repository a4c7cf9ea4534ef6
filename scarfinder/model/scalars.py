"""Exact scalars: from a syntax tree to a SymPy value within the size limits, and back to text.

root(polynomial, guess) is the root nearest to the guess. It is selected with balls that enclose the roots,
so no rounding can pick another one.
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import mpmath
import sympy as sp
from flint import acb, ctx
from sympy.printing.str import StrPrinter

from scarfinder.errors import NAME_RULE, InputError, format_suggestion, quote_value
from scarfinder.exact.balls import estimate, evaluate_ball, iter_precisions
from scarfinder.exact.extension import compute_extended_gcd
from scarfinder.exact.field import MAX_DEGREE, Field
from scarfinder.exact.predicates import is_zero
from scarfinder.exact.roots import (
    Coefficients,
    Root,
    X,
    compute_root_balls,
    create_exact_root,
    get_integer_coefficients,
    to_root,
)
from scarfinder.model import limits
from scarfinder.model.syntax import GREEK_LOOKALIKES, NAME, Node, parse_value

type Names = Mapping[str, sp.Expr]  # the value of each parameter or symbol

CONSTANTS = {"I": sp.I, "pi": sp.pi, "π": sp.pi}
FUNCTIONS = ("sqrt", "exp", "cos", "sin", "cosh", "sinh", "tanh", "root")
_ELEMENTARY_FUNCTIONS = {"exp": sp.exp, "cos": sp.cos, "sin": sp.sin, "cosh": sp.cosh, "sinh": sp.sinh}
_SUPPORTED_OPERATIONS = (sp.Add, sp.Mul, sp.Pow, *_ELEMENTARY_FUNCTIONS.values())
_RESERVED_NAMES = {
    "j": "the site",
    "L": "the chain's length",
    "I": "the imaginary unit",
    "ketbra": "a function",
}
_NAME_HINTS = {"i": "; the imaginary unit is I", "e": "; write exp(1)", "E": "; write exp(1)"}
_NON_SCALAR_KINDS = {"index": "an operator on a site", "dot": "a scalar product", "text": "a word in quotes"}

_ROOT_VARIABLE = sp.Dummy("x")  # distinct from a symbolic parameter named x
_MAX_POLYNOMIAL_TERMS = 500
# The guess must be nearer to one root than to any other by min(1, their distance) divided by this.
_INVERSE_ROOT_MARGIN = 10**30


class _Size(NamedTuple):
    """The size of an exact value.

    Attributes:
        digits: An estimate of the decimal digits of its numbers once it is expanded.
        node_count: The nodes of its expression tree.
        depth: The nesting depth of functions and roots.
    """

    digits: float
    node_count: int
    depth: int


@lru_cache(maxsize=65536)
def _measure_size(value: sp.Expr) -> _Size:
    """Return the size of `value`, or raise InputError if it is infinite or uses an unsupported function."""
    if value.is_Rational:
        return _Size(math.log10(max(abs(value.p), value.q)), 1, 0)
    if value in (sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise InputError("division by zero")
    if not value.args or isinstance(value, sp.CRootOf):
        return _Size(0.5, 1, 0)
    if not isinstance(value, _SUPPORTED_OPERATIONS):
        raise InputError(f"{quote_value(value)} cannot be written with the format's functions")
    digits, node_counts, depths = zip(*map(_measure_size, value.args), strict=True)
    is_arithmetic = value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer)
    node_count = 1 + sum(node_counts)
    depth = max(depths) if is_arithmetic else max(depths) + 1
    if value.is_Add:
        return _Size(max(digits) + math.log10(len(digits)), node_count, depth)
    if value.is_Pow and value.exp.is_Rational:
        return _Size(digits[0] * float(min(max(1, abs(value.exp)), 10**9)), node_count, depth)
    return _Size(sum(digits), node_count, depth)


def check_size(value: sp.Expr) -> sp.Expr:
    """Return `value` unchanged, or raise InputError unless it is finite and within the size limits."""
    size = _measure_size(value)
    if size.digits > limits.MAX_DIGITS:
        raise limits.create_size_error()
    if size.node_count > limits.MAX_SCALAR_NODES:
        raise InputError(f"a value has more than the limit of {limits.MAX_SCALAR_NODES:,} nodes")
    if size.depth > limits.MAX_FUNCTION_DEPTH:
        raise InputError(f"functions are nested deeper than the limit of {limits.MAX_FUNCTION_DEPTH}")
    return value


def count_expanded_terms(value: sp.Expr) -> int:
    """Return an upper bound on the number of summands of `sympy.expand(value)`, capped at MAX_STEPS."""
    if value.is_Pow and value.exp.is_Rational:
        base_count = count_expanded_terms(value.base)
        exponent = min(math.ceil(abs(value.exp)), 10_000)
        return min(math.comb(base_count + exponent - 1, base_count - 1), limits.MAX_STEPS)
    counts = [] if isinstance(value, sp.CRootOf) else list(map(count_expanded_terms, value.args))
    return min(sum(counts) if value.is_Add else math.prod(counts), limits.MAX_STEPS)


def parse_scalar(value: object, names: Names | None = None) -> sp.Expr:
    """Return the exact value of a number or of an expression's text, in which `names` may appear."""
    return evaluate_scalar(parse_value(to_file_value(value)), names or {})


def to_file_value(value: Any, depth: int = 0) -> Any:
    """Convert the numbers and arrays of Python, NumPy and SymPy in `value` to the text and lists of a file.

    A float of any width becomes the shortest decimal that rounds to it, since that is what was typed.
    `depth` is the nesting depth of the recursion.
    """
    if depth > limits.MAX_NESTING:
        raise InputError("the brackets are nested too deeply")
    if isinstance(value, Mapping):
        return {key: to_file_value(item, depth + 1) for key, item in value.items()}
    # For half, single and extended precision, tolist() would change the decimal digits.
    is_non_double_float = hasattr(value, "dtype") and value.dtype.char in "efgFG"
    if isinstance(value, list | tuple) or (is_non_double_float and value.ndim):
        return [to_file_value(item, depth + 1) for item in value]
    if isinstance(value, complex) or (is_non_double_float and value.dtype.kind == "c"):
        return f"{value.real!s} + {value.imag!s}*I"
    if isinstance(value, Fraction | Decimal) or is_non_double_float:
        return str(value)
    if hasattr(value, "tolist"):
        return to_file_value(value.tolist(), depth + 1)
    return format_scalar(value) if isinstance(value, sp.Expr) else value


def normalise_name(name: object) -> str:
    """Return the `name` of a parameter, symbol, part or operator, with look-alike Greek letters normalised.

    Raises:
        InputError: If `name` is not an identifier of at most 64 characters, or is reserved.
    """
    name = name.translate(GREEK_LOOKALIKES) if isinstance(name, str) else name
    if not isinstance(name, str) or not NAME.fullmatch(name) or len(name) > 64:
        raise InputError(f"{quote_value(name)} is not a name; {NAME_RULE}")
    if name in _RESERVED_NAMES or name in CONSTANTS or name in FUNCTIONS:
        raise InputError(f'"{name}" is already {_RESERVED_NAMES.get(name, "built in")}; choose another name')
    return name


def evaluate_scalar(node: Node, names: Names) -> sp.Expr:
    """Return the exact value of the tree `node`, which may use `names` but no operator."""
    if node.kind == "number":
        return _parse_number(node.text)
    if node.kind == "name":
        if node.text in names:
            return names[node.text]
        if node.text in CONSTANTS:
            return CONSTANTS[node.text]
        hint = _NAME_HINTS.get(node.text) or format_suggestion(node.text, [*names, "pi"])
        raise InputError(f"unknown name {quote_value(node.text)}{hint}")
    if node.kind in _NON_SCALAR_KINDS:
        raise InputError(f"expected a number here, not {_NON_SCALAR_KINDS[node.kind]}")
    if node.kind == "call":
        check_call(node)
        if node.text == "root":
            polynomial = evaluate_scalar(node.children[0], {**names, "x": _ROOT_VARIABLE})
            return _evaluate_root(polynomial, evaluate_scalar(node.children[1], names))
    return combine_scalars(node, [evaluate_scalar(child, names) for child in node.children])


def _parse_number(text: str) -> sp.Expr:
    """Return the exact rational value of an integer or decimal literal, such as 1.5e-3."""
    digits, _, exponent = text.lower().partition("e")
    if len(exponent) > 6 or len(digits) + abs(int(exponent or 0)) > limits.MAX_DIGITS + 1:
        raise limits.create_size_error()
    return sp.Integer(int(text)) if text.isdigit() else sp.Rational(Fraction(text))


def check_call(node: Node) -> None:
    """Raise InputError unless `node` calls one of FUNCTIONS with the right number of arguments."""
    if node.text in ("dag", "sum"):
        raise InputError(
            f"{node.text} is allowed only in a term or an operator, as in dag(Sp[j]) or sum(n[j+r], r, 0, 2)"
        )
    if node.text not in FUNCTIONS:
        raise InputError(
            f"the call {quote_value(node.text)} is not allowed; the functions are {', '.join(FUNCTIONS)}"
        )
    expected_count = 2 if node.text == "root" else 1
    if len(node.children) != expected_count:
        noun = "argument" if expected_count == 1 else "arguments"
        raise InputError(f"{node.text} takes {expected_count} {noun}, not {len(node.children)}")


def _estimate_steps(node: Node, operand: sp.Expr) -> int:
    """Return the estimated cost of applying the operation of `node` to `operand`.

    SymPy queries the sign of a function's argument, at a cost exponential in the argument's depth.
    """
    size = _measure_size(operand)
    if node.kind in ("sum", "product", "negate") or not size.depth:
        return 2 * size.node_count
    growth = 12 if operand.is_number and estimate(operand).imag else 3
    return 4 * size.node_count * growth**size.depth


def combine_scalars(node: Node, operands: list[sp.Expr]) -> sp.Expr:
    """Apply the operation of `node` to `operands`, the values of its children, within the size limits."""
    limits.add_steps(sum(_estimate_steps(node, operand) for operand in operands))
    match node.kind, node.text:
        case "sum", _:
            return check_size(sp.Add(*operands))
        case "product", _:
            if sum(_measure_size(operand).digits for operand in operands) > 2 * limits.MAX_DIGITS:
                raise limits.create_size_error()
            return check_size(sp.Mul(*operands))
        case "negate", _:
            return -operands[0]
        case "invert", _:
            return compute_power(operands[0], sp.S.NegativeOne)
        case "power", _:
            return compute_power(*operands)
        case "call", "sqrt":
            return compute_power(operands[0], sp.S.Half)
        case "call", "tanh":  # SymPy would rewrite some values with tan or coth, which the format lacks
            sinh = apply_function("sinh", operands[0])
            cosh = apply_function("cosh", operands[0])
            return check_size(sinh * compute_power(cosh, sp.S.NegativeOne))
    return apply_function(node.text, operands[0])


def apply_function(name: str, argument: sp.Expr) -> sp.Expr:
    """Return exp, cos, sin, cosh or sinh of `argument`, selected by `name`, within the size limits."""
    if argument.is_number and abs(estimate(argument)) > limits.MAX_EXPONENT:
        raise InputError(f"the argument of {name} exceeds the size limit of {limits.MAX_EXPONENT}")
    with limits.bound_sympy_calls(f"{name}(...)"):
        return check_size(_ELEMENTARY_FUNCTIONS[name](argument))


def compute_power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return the principal value of base**exponent; raise InputError if it is undefined or too large."""
    base_size = _measure_size(base)
    if exponent.is_number:
        magnitude = abs(exponent) if exponent.is_Rational else abs(estimate(exponent))
        max_magnitude = 4 * limits.MAX_DIGITS if base.is_Rational else limits.MAX_EXPONENT
        if magnitude > max_magnitude or base_size.digits * float(magnitude) > limits.MAX_DIGITS:
            raise limits.create_size_error()
    if not (exponent.is_Integer and exponent >= 0) and base.is_number and is_zero(base):
        if not (exponent.is_Rational and exponent > 0):
            raise InputError("division by zero")
        if base != 0:
            raise InputError("the argument of a root is zero; write it as 0")
    if base.is_Rational and not exponent.is_Integer:
        limits.add_steps(100 + int(base_size.digits**2 / 10))  # SymPy factorises the base
    if exponent.is_Rational and exponent.q > limits.MAX_ROOT_DEGREE:
        with limits.bound_sympy_calls("a power"):
            return check_size(_compute_power_by_primes(base, exponent))
    if exponent.is_Rational and (base.is_Rational or (exponent.is_Integer and not base_size.depth)):
        return check_size(sp.Pow(base, exponent))
    with limits.bound_sympy_calls("a power"):
        return check_size(sp.Pow(base, exponent))


def _compute_power_by_primes(base: sp.Expr, exponent: sp.Rational) -> sp.Expr:
    """Return base**exponent as a product over primes, for an exponent p/q with a large q, such as 1.13.

    SymPy would write 12**(p/q) as the q-th root of an integer of about q digits.
    """
    prime_powers = []
    remainder = sp.S.One
    for factor in sp.Mul.make_args(base):
        radicand, multiple = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
        if radicand.is_Rational and multiple.is_Rational and radicand != 0:
            remainder *= sp.sign(radicand) ** multiple
            for prime, multiplicity in sp.factorrat(abs(radicand), limit=2**15).items():
                prime_powers.append(sp.Pow(prime, multiplicity * multiple * exponent))
        else:
            remainder *= factor
    return sp.Mul(sp.Pow(remainder, exponent), *prime_powers)


def _evaluate_root(polynomial: sp.Expr, guess: sp.Expr) -> sp.Expr:
    """Return the exact root of `polynomial` nearest to `guess`; InputError if a size limit is exceeded."""
    is_univariate = polynomial.free_symbols == {_ROOT_VARIABLE} and polynomial.is_polynomial(_ROOT_VARIABLE)
    if not is_univariate or not guess.is_number:
        raise InputError("root takes a polynomial in x and a number, as in root(x**3 - x - 1, 1.32)")
    if count_expanded_terms(polynomial) > _MAX_POLYNOMIAL_TERMS:
        raise InputError(f"root(...) has more than the limit of {_MAX_POLYNOMIAL_TERMS} terms")
    radicals = {(power.base, power.exp.q) for power in polynomial.atoms(sp.Pow) if power.exp.is_Rational}
    degrees = [degree for _, degree in radicals]
    degrees += [root.poly.degree() for root in polynomial.atoms(sp.CRootOf)]
    # An upper bound on the degree over the rationals: the radicals may depend on each other.
    degree = int(max(1, sp.degree(polynomial, _ROOT_VARIABLE))) * math.prod(degrees)
    if degree > 2 * limits.MAX_ROOT_DEGREE:
        raise _create_degree_error()
    steps = 5_000 + int(degree**3 * (7 + _measure_size(polynomial).digits / 100))
    limits.add_steps_once((polynomial, guess), steps)
    with limits.bound_sympy_calls("root(...)"):
        value = check_size(_find_nearest_root(polynomial, guess))
    for root in value.atoms(Root):  # a saved file contains the minimal polynomial
        check_size(root.expr)
    return value


def _create_degree_error() -> InputError:
    return InputError(f"root(...) exceeds the limit of degree {limits.MAX_ROOT_DEGREE}")


class _RootCandidates(NamedTuple):
    """A polynomial with algebraic coefficients, and rational polynomials that have all its roots.

    Attributes:
        coefficients: The coefficients of the polynomial, highest power first.
        root_count: The number of its distinct roots.
        norm_factors: The irreducible factors of its norm over the rationals.
    """

    coefficients: list[sp.Expr]
    root_count: int
    norm_factors: list[Coefficients]


def _factorise_norm(polynomial: sp.Expr) -> _RootCandidates:
    """Factorise the norm of `polynomial`: its product over all conjugates of its algebraic coefficients."""
    field = Field([polynomial, _ROOT_VARIABLE])
    extension = field.extension
    generator_values = [generator.value for generator in field.generators]
    x_index = extension.get_variable_index(generator_values.index(_ROOT_VARIABLE))
    norm, denominator = extension.split_fraction(field.convert(polynomial))
    ascending = extension.get_coefficients(norm, x_index)
    if len(ascending) < 2 or not denominator.is_one() or not all(map(field.is_algebraic, ascending)):
        raise InputError("root takes a polynomial in x with algebraic coefficients")
    for variable_index, relation in extension.relations.items():
        if norm.degrees()[variable_index] > 0:
            if norm.degrees()[x_index] * relation.degrees()[variable_index] > MAX_DEGREE:
                raise _create_degree_error()
            norm = norm.resultant(relation, variable_index)
    factors = [
        sp.Poly(list(map(field.to_sympy, extension.get_coefficients(factor, x_index)[::-1])), X)
        for factor, _ in norm.factor()[1]
    ]
    if any(factor.degree() > limits.MAX_ROOT_DEGREE for factor in factors):
        raise _create_degree_error()
    derivative = [power * coefficient for power, coefficient in enumerate(ascending)][1:]
    repeated_factor = compute_extended_gcd(ascending, derivative)[0]
    return _RootCandidates(
        coefficients=list(map(field.to_sympy, ascending[::-1])),
        root_count=len(ascending) - len(repeated_factor),
        norm_factors=list(map(get_integer_coefficients, factors)),
    )


@lru_cache(maxsize=256)
def _find_nearest_root(polynomial: sp.Expr, guess: sp.Expr) -> sp.Expr:
    """Return the exact root of `polynomial` nearest to `guess`, increasing the precision until it is certain.

    Raises:
        InputError: If two roots are equally near, or cannot be separated.
    """
    coefficients, root_count, norm_factors = _factorise_norm(polynomial)
    for bits in iter_precisions():
        with ctx.workprec(bits):
            target = evaluate_ball(guess)
            roots = [
                (ball, factor, index)
                for factor in norm_factors
                for index, ball in enumerate(compute_root_balls(factor))
                if 0 in _evaluate_polynomial(coefficients, ball)
            ]
            if len(roots) != root_count:
                continue
            (nearest, factor, index), *others = sorted(roots, key=lambda root: abs(root[0] - target).mid())
            margins = [
                (abs(other - target) - abs(nearest - target)) * _INVERSE_ROOT_MARGIN
                - abs(other - nearest).min(1)
                for other, _, _ in others
            ]
        if all(margin > 0 for margin in margins):
            return create_exact_root(factor, index)
        if any(margin < 0 and abs(margin.mid()) > 1000 * margin.rad() for margin in margins):
            raise InputError(f"two roots are equally near {quote_value(guess)}; give a value nearer to one")
    raise InputError("the roots of root(...) are too close together to be separated")


def _evaluate_polynomial(coefficients: list[sp.Expr], point: acb) -> acb:
    """Return a ball that encloses the polynomial with `coefficients`, highest power first, at `point`."""
    total = acb(0)
    for coefficient in coefficients:
        total = total * point + evaluate_ball(coefficient)
    return total


@lru_cache(maxsize=256)
def _format_root_guess(root: Root) -> str:
    """Return a short decimal that is much nearer to `root` than to any other root of its polynomial."""
    bits = 64
    while True:
        bits *= 2
        with ctx.workprec(bits):
            others = compute_root_balls(get_integer_coefficients(root.poly))
            ball = others.pop(root.index)
            shared_digits = [(abs(ball) / abs(other - ball)).log() / math.log(10) for other in others]
        if all(count.rad() < 0.01 for count in shared_digits):
            break
    digits = max(5, 3 + int(max(map(float, shared_digits))))
    value = estimate(root, digits + 10)
    with mpmath.workdps(digits + 10):
        real, imaginary = mpmath.nstr(value.real, digits), mpmath.nstr(abs(value.imag), digits)
    return real if root.is_real else f"{real} {'+' if root.compute_ball().imag > 0 else '-'} {imaginary}*I"


class _ScalarPrinter(StrPrinter):
    """Prints a SymPy value in the syntax of model files. SymPy dispatches on the method names."""

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_ComplexRootOf(self, root: sp.CRootOf) -> str:
        return f"root({self._print(root.poly.as_expr(X))}, {_format_root_guess(to_root(root))})"

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number)) if number._prec == 53 and float(number) == number else str(number)


def format_scalar(value: sp.Expr) -> str:
    """Return text that `parse_scalar` reads back as `value`."""
    return str(_ScalarPrinter().doprint(value))


def serialise_scalar(value: sp.Expr) -> int | str:
    """Return `value` for a file: an int if it is an integer below 2**53 in magnitude, else its text."""
    return int(value) if value.is_Integer and abs(value) < 2**53 else format_scalar(value)
