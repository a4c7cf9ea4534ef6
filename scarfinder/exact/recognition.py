"""Recognising exact numbers from approximate values. Each result is a guess, which the prover later tests.

High-precision numbers are recognised as elements of one algebraic number field, which grows as they require.
Each step is a search for an integer relation by LLL lattice reduction.

A float is matched to a simple form such as 1/3, √2 or π/4 by the `match_` functions. Any float is near some
fraction, so the caller chooses the forms, the bound on their integers and the absolute tolerance.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from fractions import Fraction

import mpmath
import sympy as sp
from flint import acb, arb, ctx, fmpz, fmpz_mat, fmpz_poly

from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.roots import compute_root_balls, create_exact_root

GUARD_BITS = 64  # the unit of the safety margin between the working precision and the precision of a result
MAX_POLYNOMIAL_DEGREE = 32  # the largest degree of `root(...)` that a claim file accepts

type SimpleForm = Callable[[float, float, int], sp.Expr | None]  # (value, tolerance, bound on the integers)


@dataclass(frozen=True)
class Precision:
    """The precision and the lattice size of one attempt at recognition.

    Attributes:
        bits: The number of bits to which the values are known.
        max_lattice_dimension: The largest number of terms in an integer relation.
    """

    bits: int
    max_lattice_dimension: int

    @property
    def digits(self) -> int:
        """The approximate number of decimal digits in `bits`."""
        return self.bits * 3 // 10

    def set_working_precision(self) -> AbstractContextManager:
        """Return a context in which FLINT computes with `bits` plus guard bits."""
        return ctx.workprec(self.bits + 2 * GUARD_BITS)


# Most states need only the first. The last is for small fields whose elements have hundreds of digits.
PRECISIONS = (Precision(200, 9), Precision(640, 18), Precision(2000, 36), Precision(6000, 12))


def evaluate_midpoint(value: sp.Expr) -> acb:
    """Evaluate the exact number `value` at the working precision, as a ball of radius zero."""
    return evaluate_ball(value).mid()


def is_numerically_zero(value: acb | arb, bits: int) -> bool:
    """Return whether `value`, of order one and known to `bits` bits, is zero in 7/8 of them."""
    return bool(abs(value).mid() < arb(2) ** (-bits * 7 // 8))


def round_to_integer(value: arb) -> int:
    """Return the integer nearest to the midpoint of `value`."""
    mantissa, exponent = map(int, value.mid().man_exp())
    if exponent >= 0:
        return mantissa << exponent
    return ((mantissa >> (-exponent - 1)) + 1) >> 1


def find_integer_relation(values: Sequence[acb], bits: int) -> list[int] | None:
    """Return small integers c with Σ c[k]·values[k] = 0 and c[0] ≠ 0, or None if LLL finds none.

    `values` must be correct to `bits` bits. LLL sees only some of those, and the rest reject a chance
    relation.
    """
    lattice_bits = bits - max(40, bits // 8)
    largest = max(abs(value).mid() for value in values)
    scaled = [value * arb(2) ** lattice_bits / largest for value in values]
    count = len(values)
    lattice = fmpz_mat(
        [
            [int(row == column) for column in range(count)]
            + [round_to_integer(value.real), round_to_integer(value.imag)]
            for row, value in enumerate(scaled)
        ]
    )
    for vector in lattice.lll(delta=0.9).tolist():  # type: ignore[call-overload]
        relation = [int(entry) for entry in vector[:count]]
        height = max(map(abs, relation))
        terms = (coefficient * value for coefficient, value in zip(relation, scaled, strict=True))
        error = abs(sum(terms, acb(0))).mid()
        # With coefficients of more than half the bits, a true relation is indistinguishable from chance.
        if not error < arb(2) ** -28 * height or 2 * height.bit_length() > lattice_bits:
            return None
        if relation[0]:
            return relation
    return None


def is_algebraic(value: sp.Expr) -> bool:
    """Return whether `value` is built from rationals, i, polynomial roots, radicals and roots of unity."""
    if value.is_Rational or value is sp.I or isinstance(value, sp.CRootOf):
        return True
    if isinstance(value, sp.exp | sp.cos | sp.sin):
        angle = value.args[0] / (sp.I if isinstance(value, sp.exp) else 1)
        return bool((angle / sp.pi).is_Rational)
    if value.is_Pow:
        return bool(value.exp.is_Rational) and is_algebraic(value.base)
    return bool(value.is_Add or value.is_Mul) and all(map(is_algebraic, value.args))


def iter_algebraic_generators(value: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the algebraic irrationals in which `value` is written, such as √2 or i, innermost first."""
    if value.is_Add or value.is_Mul:
        for operand in value.args:
            yield from iter_algebraic_generators(operand)
    elif value.is_Pow:
        yield from iter_algebraic_generators(value.base)
        if is_algebraic(value) and not value.exp.is_Integer:
            yield value.base ** sp.Rational(1, value.exp.q)
    elif not value.is_Rational and is_algebraic(value):
        yield value


def _compute_rational_sqrt(value: sp.Rational) -> sp.Expr:
    """Return √`value` with small square factors extracted. SymPy's own search is slow on long integers."""
    coefficient = sp.Rational(1, value.q)
    radicand = 1 if value > 0 else -1
    for factor, exponent in fmpz(abs(value.p) * value.q).factor_smooth(24):
        if fmpz(factor).is_square():
            factor, exponent = fmpz(factor).isqrt(), 2 * exponent
        coefficient *= int(factor) ** (exponent // 2)
        radicand *= int(factor) ** (exponent % 2)
    return coefficient * sp.sqrt(radicand)


def _drop_rational_factor(value: sp.Expr) -> sp.Expr:
    """Return `value` without its leading rational coefficient."""
    return value.as_coeff_Mul()[1]


def express_in_basis(value: acb, basis: Sequence[sp.Expr], bits: int) -> sp.Expr | None:
    """Return `value`, known to `bits` bits, as a rational combination of the numbers in `basis`, or None."""
    relation = find_integer_relation([value, *map(evaluate_midpoint, basis)], bits)
    if relation is None:
        return None
    denominator, *numerators = relation
    terms = zip(numerators, basis, strict=True)
    return sp.Add(*(sp.Rational(-numerator, denominator) * element for numerator, element in terms))


def _recognise_simple_radical(value: acb, bits: int) -> sp.Expr | None:
    """Return `value` exactly if its real and imaginary parts are each ±√(p/q) or rational, else None.

    `value` is known to `bits` bits.
    """
    total = sp.S.Zero
    for part, unit in ((value.real, sp.S.One), (value.imag, sp.I)):
        if is_numerically_zero(part, bits):
            continue
        exact = express_in_basis(acb(part), [sp.S.One], bits)
        if exact is None and (square := express_in_basis(acb(part * part), [sp.S.One], bits)):
            exact = _compute_rational_sqrt(square) * (1 if part.mid() > 0 else -1)
        if not exact:
            return None
        total += exact * unit
    return total


def _select_nearest_root(coefficients: list[int], value: acb) -> sp.Expr:
    """Return the exact root nearest to `value` of the polynomial with these ascending `coefficients`."""
    distances = [abs(root - value).mid() for root in compute_root_balls(tuple(coefficients))]
    return create_exact_root(tuple(coefficients), distances.index(min(distances)))


@dataclass
class NumberField:
    """An algebraic number field that grows to contain the values it recognises.

    Call its methods inside `precision.set_working_precision()`.

    Attributes:
        hints: Generators that are likely to be needed. They are adjoined only when a value is not in the
            field.
        basis: A basis of the field over the rationals.
    """

    precision: Precision
    hints: list[sp.Expr] = field(default_factory=list)
    basis: list[sp.Expr] = field(default_factory=lambda: [sp.S.One])

    def with_precision(self, precision: Precision) -> NumberField:
        """Return an independent copy of this field that works at `precision`."""
        return replace(self, precision=precision, hints=list(self.hints), basis=list(self.basis))

    def _express_value(self, value: acb) -> sp.Expr | None:
        """Return `value` in the current basis, or None if it is outside the field or the basis too large."""
        if len(self.basis) >= self.precision.max_lattice_dimension:
            return None
        return express_in_basis(value, self.basis, self.precision.bits)

    def _find_minimal_polynomial(
        self, value: acb, basis: list[sp.Expr], max_dimension: int
    ) -> list[int] | None:
        """Return the minimal polynomial of `value` over the field with `basis`, or None if none is found.

        The result has one integer for each basis element, for each power from 0 up. Its length is at most
        `max_dimension`.
        """
        elements = list(map(evaluate_midpoint, basis))
        for degree in range(1, min(max_dimension // len(basis), MAX_POLYNOMIAL_DEGREE + 1)):
            monomials = [value**power * element for power in range(degree + 1) for element in elements]
            if relation := find_integer_relation(monomials, self.precision.bits):
                return relation
        return None

    def _adjoin_generator(self, generator: sp.Expr, degree: int | None = None) -> bool:
        """Extend the basis by the powers of `generator`, whose `degree` over the field is found if not given.

        Returns whether the field then contains it. It does not if the basis would exceed the lattice
        dimension.
        """
        max_dimension = self.precision.max_lattice_dimension
        if degree is None:
            value = evaluate_midpoint(generator)
            if self._express_value(value) is not None:
                return True
            if (generator**2).is_Rational:
                degree = 2
            elif polynomial := self._find_minimal_polynomial(value, self.basis, max_dimension):
                degree = len(polynomial) // len(self.basis) - 1
        if degree is None or degree * len(self.basis) >= max_dimension:
            return False
        self.basis = [
            _drop_rational_factor(element * generator**power)
            for power in range(degree)
            for element in self.basis
        ]
        return True

    def adjoin_hints(self) -> bool:
        """Adjoin each hint that fits within the lattice dimension, and return whether all of them did."""
        self.hints = [hint for hint in dict.fromkeys(self.hints) if not self._adjoin_generator(hint)]
        return not self.hints

    def _adjoin_quadratic_root(self, value: acb, polynomial: list[int]) -> bool:
        """Adjoin the square root of the discriminant of `value`'s quadratic minimal `polynomial`.

        Returns whether that succeeded. A nested radical is denested where that is cheap.
        """
        dimension = len(self.basis)
        elements = list(map(evaluate_midpoint, self.basis))

        def evaluate_coefficient(power: int) -> acb:
            integers = polynomial[power * dimension : (power + 1) * dimension]
            return sum(
                (integer * element for integer, element in zip(integers, elements, strict=True)), acb(0)
            )

        square = self._express_value((value + evaluate_coefficient(1) / (2 * evaluate_coefficient(2))) ** 2)
        if not square:
            return False
        if square.is_Rational:
            return self._adjoin_generator(_drop_rational_factor(_compute_rational_sqrt(square)), 2)
        content, primitive = square.as_content_primitive()
        root = sp.sqrt(sp.expand(primitive * _drop_rational_factor(_compute_rational_sqrt(content)) ** 2))
        if dimension <= 4 and len(str(root)) < 60 and (denested := sp.sqrtdenest(root)) != root:
            return all(map(self._adjoin_generator, iter_algebraic_generators(denested)))
        return self._adjoin_generator(root, 2)

    def _adjoin_quadratic_subfield(self, value: acb, coefficients: list[int]) -> bool:
        """Adjoin a quadratic subfield of the quartic `value`, so that it can be written in square roots.

        `coefficients` is its minimal polynomial over the rationals. Returns whether a subfield was adjoined.
        """
        for conjugate in compute_root_balls(tuple(coefficients)):
            if is_numerically_zero(conjugate - value, self.precision.bits // 2):
                continue
            for candidate in (value + conjugate, value * conjugate):
                polynomial = self._find_minimal_polynomial(candidate, self.basis, 3)
                if polynomial and len(polynomial) == 3:
                    return self._adjoin_quadratic_root(candidate, polynomial)
        return False

    def _extend_field(self, value: acb) -> bool:
        """Adjoin `value`, or a subfield of the field that it generates, and return whether that succeeded."""
        dimension = len(self.basis)
        polynomial = self._find_minimal_polynomial(value, self.basis, self.precision.max_lattice_dimension)
        if polynomial is None:
            return False
        degree = len(polynomial) // dimension - 1
        if degree < 2:
            return False
        if degree == 2:
            return self._adjoin_quadratic_root(value, polynomial)
        if dimension > 1:
            polynomial = self._find_minimal_polynomial(value, [sp.S.One], degree * dimension + 1)
        if polynomial is None or len(fmpz_poly(polynomial).factor()[1]) > 1:
            return False
        if dimension == 1 and degree == 4 and self._adjoin_quadratic_subfield(value, polynomial):
            return True
        return self._adjoin_generator(_drop_rational_factor(_select_nearest_root(polynomial, value)), degree)

    def _recognise_value(self, value: acb) -> sp.Expr | None:
        """Return `value` exactly, after extending the field by the hints and then as it requires, or None."""
        exact = self._express_value(value) if len(self.basis) > 1 else None
        if exact is None and self.hints:
            has_all_hints = self.adjoin_hints()
            exact = self._express_value(value)
            if not has_all_hints and self.precision in PRECISIONS[:2]:
                return exact  # a higher precision has a lattice large enough for the remaining hints
        while exact is None and self._extend_field(value):
            exact = self._express_value(value)
        return exact

    def recognise(self, values: Sequence[acb]) -> list[sp.Expr] | None:
        """Return an exact algebraic number for each of `values`, or None if any of them is not recognised.

        This extends `basis` and `hints`, even if it returns None.
        """
        numbers = [_recognise_simple_radical(value, self.precision.bits) for value in values]
        radicals = [number for number in numbers if number is not None]
        self.hints[:0] = [hint for radical in radicals for hint in iter_algebraic_generators(radical)]
        for index, value in enumerate(values):
            if numbers[index] is None:
                numbers[index] = self._recognise_value(value)
                if numbers[index] is None:
                    return None
        return numbers


def recognise_linear_combination(
    value: acb, unit: sp.Expr, factors: Sequence[sp.Expr], fields: Iterable[NumberField]
) -> sp.Expr | None:
    """Return `value`·`unit` as a sum of `factors` times elements of `fields`, or None if unrecognised.

    Args:
        value: A number of order one, known to the highest precision among `fields`.
        unit: The exact scale that `value` is measured in.
        factors: Exact numbers, possibly transcendental, of the order of `unit`.
        fields: The fields of the coefficients. Their hints are adjoined if no simple radical matches.
    """
    fields = list(fields)
    precision = max((number_field.precision for number_field in fields), key=lambda precision: precision.bits)
    if is_numerically_zero(value, precision.bits):
        return sp.S.Zero
    for factor in factors[:8]:
        coefficient = _recognise_simple_radical(value * evaluate_midpoint(unit / factor), precision.bits)
        if coefficient is not None:
            return sp.expand_mul(coefficient * factor)
    for number_field in fields:
        number_field.adjoin_hints()
    elements = [element for number_field in fields for element in number_field.basis]
    basis = list(dict.fromkeys(sp.expand_mul(factor * element) for factor in factors for element in elements))
    if len(basis) > 2 * precision.max_lattice_dimension:
        return None
    exact = express_in_basis(value, [element / unit for element in basis], precision.bits)
    return None if exact is None else sp.expand_mul(exact * unit)


def match_fraction(value: float, tolerance: float, max_denominator: int) -> sp.Expr | None:
    """Return p/q within `tolerance` of `value`, with q ≤ `max_denominator`, or None."""
    nearest = Fraction(value).limit_denominator(max_denominator)
    return sp.Rational(nearest) if abs(nearest - value) <= tolerance else None


def match_square_root(value: float, tolerance: float, max_denominator: int) -> sp.Expr | None:
    """Return ±√(p/q) within `tolerance` of `value`, with q ≤ `max_denominator`, or None."""
    square = (Fraction(value) ** 2).limit_denominator(max_denominator)
    if abs(math.sqrt(square) - abs(value)) > tolerance:
        return None
    return sp.sqrt(sp.Rational(square)) * (1 if value > 0 else -1)


def match_pi_multiple(value: float, tolerance: float, max_denominator: int) -> sp.Expr | None:
    """Return π·p/q within `tolerance` of `value`, with q ≤ `max_denominator`, or None."""
    multiple = match_fraction(value / math.pi, tolerance / math.pi, max_denominator)
    return None if multiple is None else multiple * sp.pi


def match_cosine(value: float, tolerance: float, max_denominator: int) -> sp.Expr | None:
    """Return cos(π·p/q) within `tolerance` of `value`, with q ≤ `max_denominator`, or None."""
    if abs(value) >= 1:
        return None
    multiple = Fraction(math.acos(value) / math.pi).limit_denominator(max_denominator)
    if abs(math.cos(math.pi * multiple) - value) > tolerance:
        return None
    return sp.cos(sp.pi * sp.Rational(multiple))


def match_quadratic_root(value: float, tolerance: float, max_coefficient: int) -> sp.Expr | None:
    """Return a real root within `tolerance` of `value` of an integer polynomial of degree ≤ 2, or None.

    Args:
        max_coefficient: The bound on the moduli of the polynomial's coefficients.
    """
    if abs(value) <= tolerance:
        return sp.S.Zero
    max_residual = tolerance * max_coefficient  # the error times the polynomial's slope
    polynomial = mpmath.findpoly(value, 2, maxcoeff=max_coefficient, tol=max_residual)
    roots = sp.Poly(polynomial, sp.Dummy()).real_roots(radicals=True) if polynomial else []
    return next((root for root in roots if abs(float(root) - value) <= tolerance), None)


def match_simple_real(
    value: float, tolerance: float, forms: Iterable[tuple[SimpleForm, int]]
) -> sp.Expr | None:
    """Return the first match of `value` among `forms`: (`match_` function, bound on its integers) pairs."""
    matches = (form(value, tolerance, bound) for form, bound in forms if bound > 0)
    return next((number for number in matches if number is not None), None)


def match_simple_complex(value: complex, tolerance: float) -> sp.Expr | None:
    """Return a number near `value` whose two parts are each p/q or ±√(p/q) with q ≤ 32, or None."""
    forms = ((match_fraction, 32), (match_square_root, 32))
    real = match_simple_real(value.real, tolerance, forms)
    imag = match_simple_real(value.imag, tolerance, forms)
    return None if real is None or imag is None else real + sp.I * imag
