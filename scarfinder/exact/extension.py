"""Arithmetic in a tower of algebraic extensions of a field of rational functions, on FLINT's polynomials."""

from collections.abc import Callable
from typing import Any

from flint import fmpq, fmpq_mpoly_ctx

type Scalar = Any  # a FieldElement, or FLINT's fmpq for a rational, which is twenty times faster
type Polynomial = Any  # FLINT's fmpq_mpoly


class FieldError(ArithmeticError):
    """The scalars are related in a way that the field does not know, or are past its limits."""


class Extension:
    """Generators g0, g1, ..., each a free variable or a root of a monic polynomial over the earlier ones.

    Args:
        generator_count: The number of generators. Each is free until `add_relation` is called for it.
        check_deadline: Called before each reduction. It may raise, to abort a long calculation.

    Attributes:
        variables: FLINT's variable for each generator, the last generator first, so that % reduces by a
            relation in the lexicographic order.
        relations: {variable index: its monic polynomial}, the last generator first.
    """

    def __init__(self, generator_count: int, check_deadline: Callable[[], None] = lambda: None) -> None:
        self.check_deadline = check_deadline
        names = tuple(f"g{index}" for index in reversed(range(max(generator_count, 1))))
        self.context = fmpq_mpoly_ctx.get(names, "lex")
        self.variables = list(self.context.gens())
        self.relations: dict[int, Polynomial] = {}
        self.one = self.context.constant(1)
        self._reduction_rules: list[tuple[int, int, Polynomial]] = []  # variable index, degree, relation
        self._inverses: dict[str, Scalar] = {}

    def get_variable_index(self, generator_index: int) -> int:
        """Return a generator's index in `variables`. The map is its own inverse."""
        return len(self.variables) - 1 - generator_index

    def add_relation(self, variable_index: int, relation: Polynomial) -> None:
        """Make a variable a root of `relation`, which is monic in it. Call this in the generators' order."""
        self.relations = {variable_index: relation, **self.relations}
        self._reduction_rules.insert(0, (variable_index, relation.degrees()[variable_index], relation))

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        """Return the normal form of `polynomial` modulo the relations."""
        self.check_deadline()
        degrees = polynomial.degrees()
        for variable_index, degree, relation in self._reduction_rules:
            if degrees[variable_index] >= degree:
                polynomial %= relation
                degrees = polynomial.degrees()
        return polynomial

    def create_fraction(self, numerator: Polynomial, denominator: Polynomial) -> Scalar:
        """Return numerator / denominator in lowest terms.

        Args:
            numerator: In normal form.
            denominator: Monic, and free of algebraic generators.
        """
        if denominator is not self.one:
            divisor = numerator.gcd(denominator)
            numerator, denominator = numerator / divisor, denominator / divisor
            if not denominator.is_one():
                return FieldElement(self, numerator, denominator)
        if numerator.is_constant():
            return numerator.leading_coefficient()
        return FieldElement(self, numerator, self.one)

    def split_fraction(self, value: Scalar) -> tuple[Polynomial, Polynomial]:
        """Return the numerator and the denominator of `value`."""
        if isinstance(value, FieldElement):
            return value.numerator, value.denominator
        return self.context.constant(value), self.one

    def get_coefficients(self, polynomial: Polynomial, variable_index: int) -> list[Scalar]:
        """Return the coefficients of `polynomial` by increasing power of one variable."""
        coefficients = []
        while not polynomial.is_zero():
            polynomial, remainder = divmod(polynomial, self.variables[variable_index])
            coefficients.append(self.create_fraction(remainder, self.one))
        return coefficients

    def invert(self, polynomial: Polynomial) -> Scalar:
        """Return 1 / `polynomial`, by Euclid's algorithm with the relation of its last algebraic generator.

        Raises:
            FieldError: `polynomial` is a zero divisor, because that relation is reducible.
        """
        degrees = polynomial.degrees()
        variable_index = next((index for index in self.relations if degrees[index] > 0), None)
        if variable_index is None:
            leading_coefficient = polynomial.leading_coefficient()
            return self.create_fraction(self.one / leading_coefficient, polynomial / leading_coefficient)
        key = str(polynomial)
        if key not in self._inverses:
            divisor, cofactor = compute_extended_gcd(
                self.get_coefficients(self.relations[variable_index], variable_index),
                self.get_coefficients(polynomial, variable_index),
            )
            if len(divisor) > 1:
                raise FieldError(
                    "some roots in the claim or the model are related in a way that is not known"
                )
            root = self.create_fraction(self.variables[variable_index], self.one)
            inverse = fmpq(0)
            for coefficient in reversed(cofactor):
                inverse = inverse * root + coefficient
            self._inverses[key] = inverse
        return self._inverses[key]


class FieldElement:
    """An element of an `Extension` that is not rational, and so not zero. The representation is canonical."""

    __slots__ = ("denominator", "extension", "numerator")

    def __init__(self, extension: Extension, numerator: Polynomial, denominator: Polynomial) -> None:
        self.extension = extension
        self.numerator = numerator
        self.denominator = denominator

    def __add__(self, other: Scalar) -> Scalar:
        extension = self.extension
        if not isinstance(other, FieldElement):
            return FieldElement(extension, self.numerator + self.denominator * other, self.denominator)
        if self.denominator is other.denominator or self.denominator == other.denominator:
            return extension.create_fraction(self.numerator + other.numerator, self.denominator)
        numerator = self.numerator * other.denominator + other.numerator * self.denominator
        return extension.create_fraction(numerator, self.denominator * other.denominator)

    def __mul__(self, other: Scalar) -> Scalar:
        extension = self.extension
        if not isinstance(other, FieldElement):
            return FieldElement(extension, self.numerator * other, self.denominator) if other else fmpq(0)
        denominator = other.denominator
        if self.denominator is not extension.one:
            denominator = self.denominator * denominator
        return extension.create_fraction(extension.reduce(self.numerator * other.numerator), denominator)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> FieldElement:
        return FieldElement(self.extension, -self.numerator, self.denominator)

    def __sub__(self, other: Scalar) -> Scalar:
        return self + -other

    def __rsub__(self, other: Scalar) -> Scalar:
        return -self + other

    def __truediv__(self, other: Scalar) -> Scalar:
        return self * (fmpq(1) / other)

    def __rtruediv__(self, other: Scalar) -> Scalar:
        extension = self.extension
        return (
            extension.invert(self.numerator)
            * extension.create_fraction(self.denominator, extension.one)
            * other
        )

    def __pow__(self, exponent: int) -> Scalar:
        if exponent < 0:
            return (1 / self) ** -exponent
        if exponent < 2:
            return self if exponent else fmpq(1)
        return (self * self) ** (exponent // 2) * self ** (exponent % 2)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FieldElement):
            return False
        return self.numerator == other.numerator and self.denominator == other.denominator

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"({self.numerator})/({self.denominator})"


def compute_extended_gcd(first: list[Scalar], second: list[Scalar]) -> tuple[list[Scalar], list[Scalar]]:
    """Return the monic gcd of two polynomials, and u with u * second = gcd modulo first.

    Each polynomial is the list of its coefficients by increasing power.
    """
    dividend, divisor = list(first), list(second)
    dividend_cofactor: list[Scalar] = []
    divisor_cofactor: list[Scalar] = [fmpq(1)]
    while divisor:
        scale = 1 / divisor[-1]
        divisor = [scale * value for value in divisor]
        divisor_cofactor = [scale * value for value in divisor_cofactor]
        while len(dividend) >= len(divisor):
            shift = len(dividend) - len(divisor)
            factor = dividend[-1]
            _subtract_shifted(dividend, divisor, factor, shift)
            _subtract_shifted(dividend_cofactor, divisor_cofactor, factor, shift)
            while dividend and not dividend[-1]:
                dividend.pop()
        dividend, divisor = divisor, dividend
        dividend_cofactor, divisor_cofactor = divisor_cofactor, dividend_cofactor
    return dividend, dividend_cofactor


def _subtract_shifted(target: list[Scalar], source: list[Scalar], factor: Scalar, shift: int) -> None:
    """Subtract factor * x**shift * source from the polynomial `target`, in place."""
    target += [fmpq(0)] * (shift + len(source) - len(target))
    for power, value in enumerate(source):
        target[shift + power] -= factor * value
