"""An exact field that contains a given set of scalars.

Its generators are principal powers (see `atoms`). Symbols, pi and exponentials are free variables. Roots are
algebraic, each with its minimal polynomial over the earlier generators, so that sqrt(2)*sqrt(3) = sqrt(6).
An element that is zero here is zero as a complex number. The converse holds for algebraic numbers, but is
in general an open problem (is there a relation between pi and e?), so only a ball shows that a value is not
zero.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import mpmath
import sympy as sp
from flint import acb, ctx, fmpq

from scarfinder.exact.atoms import Atom, Formula, Tree, rewrite_as_atoms
from scarfinder.exact.balls import estimate, evaluate_ball, iter_precisions
from scarfinder.exact.extension import (
    Extension,
    FieldElement,
    FieldError,
    Polynomial,
    Scalar,
    compute_extended_gcd,
)

MAX_DEGREE = 256  # of a root's polynomial, and of the norms that are factored to find relations
MAX_POWER = 2_000  # of a generator; exponentials further apart than this get a generator each
_APPROXIMATION_DIGITS = 120
_LARGE_CYCLOTOMIC_DEGREE = 8  # from this degree on, the root of unity is the first generator
_MAX_SQUARE_ROOTS = 4096  # products of square roots of integers that are tabulated
_MAX_SHIFT_ATTEMPTS = 5  # to make a norm square-free

type _AtomMultiples = dict[tuple[sp.Expr, sp.Expr], set[sp.Rational]]  # by (base, unit)


@dataclass(frozen=True)
class Generator:
    """A generator of a field.

    Attributes:
        factor: The coefficients of its minimal polynomial, by increasing power, if that is a proper factor
            of the polynomial that defines `atom`. Otherwise None.
    """

    atom: Atom
    factor: tuple[Scalar, ...] | None = None

    @property
    def value(self) -> sp.Expr:
        return self.atom.value


def _collect_multiples(tree: Tree, multiples: _AtomMultiples) -> None:
    """Add the atoms of `tree` to `multiples`, each after the atoms of its own base and unit."""
    if isinstance(tree, Formula):
        for operand in tree.operands:
            _collect_multiples(operand, multiples)
    elif isinstance(tree, Atom):
        if (tree.base, tree.unit) not in multiples:
            if tree.base is not sp.E and rewrite_as_atoms(tree.base) != Atom(tree.base, tree.unit, sp.S.One):
                _collect_multiples(rewrite_as_atoms(tree.base), multiples)
            _collect_multiples(rewrite_as_atoms(tree.unit), multiples)
        multiples.setdefault((tree.base, tree.unit), set()).add(tree.multiple)


def _choose_generators(scalars: Iterable[sp.Expr]) -> list[Atom]:
    """Return atoms of which all of `scalars` are rational functions, in the order to adjoin them."""
    multiples_by_power: _AtomMultiples = {}
    for scalar in sorted({value for value in scalars if not value.is_Rational}, key=sp.default_sort_key):
        _collect_multiples(rewrite_as_atoms(scalar), multiples_by_power)
    atoms = []
    for (base, unit), multiples in multiples_by_power.items():
        first_power = Atom(base, unit, sp.S.One)
        if not first_power.is_algebraic:
            atoms += [Atom(base, unit, divisor) for divisor in _find_common_divisors(multiples)]
            continue
        if isinstance(base, sp.CRootOf):
            atoms.append(first_power)
        degree = math.lcm(*(multiple.q for multiple in multiples))
        if degree > 1:
            atoms.append(Atom(base, unit, sp.Rational(1, degree)))
    return sorted(atoms, key=_get_adjunction_rank)


def _find_common_divisors(multiples: set[sp.Rational]) -> list[sp.Rational]:
    """Return few positive rationals such that each of `multiples` is n times one, with |n| ≤ MAX_POWER."""
    divisors: list[sp.Rational] = []
    for multiple in sorted({abs(multiple) for multiple in multiples} - {0}):
        divisor = sp.gcd(divisors[-1], multiple) if divisors else None
        if divisor and multiple / divisor <= MAX_POWER:
            divisors[-1] = divisor
        else:
            divisors.append(multiple)
    return divisors


def _get_adjunction_rank(atom: Atom) -> sp.Expr:
    """Return the sort key that orders the generators.

    SymPy writes cos(pi/30) in nested radicals. Over the cyclotomic field each of them is a linear factor of
    a quadratic, whereas factoring the cyclotomic polynomial over the radicals takes minutes.
    """
    if _is_root_of_unity(atom) and sp.totient(2 * atom.multiple.q) >= _LARGE_CYCLOTOMIC_DEGREE:
        return sp.S.Zero
    return atom.base if _is_integer_square_root(atom) else sp.oo


def _is_root_of_unity(atom: Atom) -> bool:
    return bool(atom.base == -1 and atom.unit == 1)


def _is_integer_square_root(atom: Atom) -> bool:
    return atom.base.is_Integer and atom.base > 0 and atom.unit == 1 and atom.multiple == sp.S.Half


def _find_cyclotomic_square_roots(root: Scalar, order: int) -> dict[int, Scalar]:
    """Return {d: sqrt(d)} for each square-free d > 0 whose square root is a polynomial in `root`.

    Args:
        root: exp(2 pi i / order).
        order: The multiplicative order of `root`.
    """
    factors = {-1: root ** (order // 4)} if order % 4 == 0 else {}
    if order % 8 == 0:
        factors[2] = root ** (order // 8) - root ** (3 * order // 8)
    for prime in sp.primefactors(order):
        if prime > 2:  # the quadratic Gauss sum is sqrt(p) for p = 1 mod 4, and i sqrt(p) otherwise
            gauss_sum = sum(root ** (order // prime * (k * k % prime)) for k in range(prime))
            factors[prime if prime % 4 == 1 else -prime] = gauss_sum
    roots: dict[int, Scalar] = {1: fmpq(1)}  # principal roots, of negative integers too
    for factor, factor_root in factors.items():
        for square, square_root in list(roots.items()):
            sign = -1 if factor < 0 and square < 0 else 1
            roots[factor * square] = sign * factor_root * square_root
    return {square: square_root for square, square_root in roots.items() if square > 0}


class Field:
    """The field generated by the atoms of some scalars. Its elements support + - * / ** and ==.

    Args:
        scalars: SymPy expressions. `convert` accepts any rational function of their atoms.
        check_deadline: Called between arithmetic operations. It may raise, to abort a long calculation.

    Attributes:
        inverses: The inverses of the algebraic numbers by which the converted scalars divide.

    Raises:
        FieldError: A root has too high a degree, or cannot be separated from its conjugates.
    """

    def __init__(self, scalars: Iterable[sp.Expr], check_deadline: Callable[[], None] = lambda: None) -> None:
        atoms = _choose_generators(scalars)
        self.extension = Extension(len(atoms), check_deadline)
        self.generators: list[Generator] = []
        self.inverses: list[Scalar] = []
        self._generator_elements: list[Scalar] = []
        # A variable is its generator times this polynomial, which keeps denominators out of its relation.
        self._variable_scales: dict[int, Polynomial] = {}
        self._algebraic_variables: set[int] = set()  # indices of the variables that are algebraic numbers
        self._square_roots: dict[int, Scalar] = {1: fmpq(1)}  # of the integers that have one in the field
        self._converted: dict[sp.Expr, Scalar] = {}
        for atom in atoms:
            self._adjoin(atom)

    def convert(self, value: sp.Expr) -> Scalar:
        """Return the element that equals `value`. Raises FieldError if there is none."""
        if value not in self._converted:
            try:
                self._converted[value] = self._evaluate_tree(rewrite_as_atoms(value))
            except ZeroDivisionError:
                raise FieldError("the claim or the model divides by an expression that is zero") from None
        return self._converted[value]

    def _evaluate_tree(self, tree: Tree) -> Scalar:
        """Return the element that equals `tree`. Raises FieldError if an atom is outside the field."""
        if isinstance(tree, Formula):
            operands = map(self._evaluate_tree, tree.operands)
            base = sum(operands, fmpq(0)) if tree.is_sum else math.prod(operands, start=fmpq(1))
            return self._raise_to_power(base, tree.exponent)
        if not isinstance(tree, Atom):
            return fmpq(tree.p, tree.q)
        if tree.is_integer_power:
            return self._raise_to_power(self.convert(tree.base), int(tree.multiple))
        for generator, element in zip(self.generators, self._generator_elements, strict=True):
            exponent = tree.find_exponent_over(generator.atom, MAX_POWER)
            if exponent is not None:
                return self._raise_to_power(element, exponent)
        raise FieldError(f"a power of {tree.base} is outside the field, or past its limit of {MAX_POWER}")

    def _raise_to_power(self, value: Scalar, exponent: int) -> Scalar:
        """Return value**exponent, and record in `inverses` an algebraic number that this inverts."""
        if exponent < 0 and isinstance(value, FieldElement) and self.is_algebraic(value):
            inverse = 1 / value
            if inverse not in self.inverses:
                self.inverses.append(inverse)
        return value**exponent

    def _adjoin(self, atom: Atom) -> None:
        """Append `atom` to the generators, with its relation if it is algebraic over the earlier ones."""
        extension = self.extension
        index = extension.get_variable_index(len(self.generators))
        scale = extension.one
        self.generators.append(Generator(atom))
        self._generator_elements.append(None)
        self.convert(atom.unit)  # records what the exponent divides by
        if atom.is_algebraic:
            relation, scale = self._build_defining_polynomial(atom, extension.variables[index])
            if atom.multiple == 1 or (atom.base.is_number and self.is_algebraic(self.convert(atom.base))):
                minimal = self._find_minimal_polynomial(atom, index, relation)
                if minimal != relation:
                    self.generators[-1] = Generator(atom, tuple(extension.get_coefficients(minimal, index)))
                relation = minimal
                self._algebraic_variables.add(index)
            extension.add_relation(index, relation)
            self._variable_scales[index] = scale
        elif atom.base is not sp.E and atom.unit != 1:
            self.convert(atom.base)
        element = extension.create_fraction(extension.reduce(extension.variables[index]), scale)
        self._generator_elements[-1] = element
        if _is_root_of_unity(atom) and len(self.generators) == 1:
            self._square_roots = _find_cyclotomic_square_roots(element, 2 * atom.multiple.q)

    def _build_defining_polynomial(self, atom: Atom, variable: Polynomial) -> tuple[Polynomial, Polynomial]:
        """Return a monic polynomial in `variable`, and the scale s such that s * atom is a root of it."""
        if atom.multiple == 1:
            coefficients = reversed(atom.base.poly.monic().all_coeffs())
            relation = sum(fmpq(value.p, value.q) * variable**n for n, value in enumerate(coefficients))
            return relation, self.extension.one
        degree = atom.multiple.q
        if degree > MAX_DEGREE:
            raise FieldError(f"a root of degree {degree} is past the limit of {MAX_DEGREE}")
        numerator, denominator = self.extension.split_fraction(self.convert(atom.base))
        return variable**degree - numerator * denominator ** (degree - 1), denominator

    def _find_minimal_polynomial(self, atom: Atom, index: int, relation: Polynomial) -> Polynomial:
        """Return the factor of `relation`, over the earlier generators, that has `atom` as a root.

        Past MAX_DEGREE it is the factor over the rationals, which may be reducible.

        Args:
            index: The index of the variable that represents `atom`.
        """
        extension = self.extension
        variable = extension.variables[index]
        if not _is_integer_square_root(atom) or len(self._square_roots) > _MAX_SQUARE_ROOTS:
            return self._factor_over_extension(self._find_vanishing_factor(relation, {}), index)
        radicand = int(atom.base)
        for square, root in self._square_roots.items():
            product_root = math.isqrt(square * radicand)
            if product_root**2 == square * radicand:
                numerator, _ = extension.split_fraction(root * fmpq(product_root, square))
                return variable - numerator
        new_root = extension.create_fraction(variable, extension.one)
        self._square_roots |= {
            square * radicand: new_root * root for square, root in self._square_roots.items()
        }
        return relation

    def _factor_over_extension(self, relation: Polynomial, index: int) -> Polynomial:
        """Return the irreducible factor of `relation` that vanishes at the generator of the variable `index`.

        This is Trager's method: factor the norm over the rationals, after a shift that makes it square-free.
        """
        extension = self.extension
        variable = extension.variables[index]
        earlier_relations = {
            other: other_relation
            for other, other_relation in extension.relations.items()
            if other in self._algebraic_variables and other_relation.degrees()[other] > 1
        }
        norm_degree = relation.degrees()[index]
        for other, other_relation in earlier_relations.items():
            norm_degree *= other_relation.degrees()[other]
        if not earlier_relations or norm_degree > MAX_DEGREE:
            return relation
        for attempt in range(1, _MAX_SHIFT_ATTEMPTS + 1):
            shift = sum(
                extension.variables[other] * (attempt + rank) ** attempt
                for rank, other in enumerate(earlier_relations)
            )
            substitution = list(extension.variables)
            substitution[index] = variable - shift
            norm = relation.compose(*substitution)
            for other, other_relation in earlier_relations.items():
                extension.check_deadline()
                norm = norm.resultant(other_relation, other)
            if not norm.gcd(norm.derivative(index)).is_constant():
                continue
            factor = self._find_vanishing_factor(norm, {index: variable + shift})
            if factor.degrees()[index] == norm_degree:
                break
            remainder = extension.context.constant(0)  # of factor(variable + shift), modulo `relation`
            for coefficient in reversed(extension.get_coefficients(factor, index)):
                remainder = extension.reduce((remainder * (variable + shift) + coefficient) % relation)
            divisor, _ = compute_extended_gcd(
                extension.get_coefficients(relation, index), extension.get_coefficients(remainder, index)
            )
            return sum(extension.split_fraction(value)[0] * variable**n for n, value in enumerate(divisor))
        return relation

    def _find_vanishing_factor(
        self, polynomial: Polynomial, substitutions: dict[int, Polynomial]
    ) -> Polynomial:
        """Return the monic factor of `polynomial` over the rationals that is zero at the generators.

        Args:
            substitutions: {variable index: the polynomial whose value replaces that of its generator}.
        """
        factors = [factor / factor.leading_coefficient() for factor, _ in polynomial.factor()[1]]
        if len(factors) == 1:
            return polynomial / polynomial.leading_coefficient()
        for bits in iter_precisions():
            with ctx.workprec(bits):
                overrides = {index: self._evaluate_ball(value, {}) for index, value in substitutions.items()}
                factors = [factor for factor in factors if 0 in self._evaluate_ball(factor, overrides)]
            if len(factors) == 1:
                return factors[0]
        raise FieldError("some roots in the claim or the model lie too close together to tell apart")

    def _evaluate_ball(self, polynomial: Polynomial, overrides: dict[int, acb]) -> acb:
        """Return `polynomial` at the generators' values, but for the variables in `overrides`."""
        indices = [index for index, degree in enumerate(polynomial.degrees()) if degree > 0]
        balls = {index: evaluate_ball(self._get_generator(index).value) for index in indices} | overrides
        total = acb(0)
        for exponents, coefficient in polynomial.terms():
            factors = (balls[index] ** int(exponent) for index, exponent in enumerate(exponents) if exponent)
            total += math.prod(factors, start=acb(coefficient))
        return total

    def _get_generator(self, variable_index: int) -> Generator:
        """Return the generator that the variable of index `variable_index` represents."""
        return self.generators[self.extension.get_variable_index(variable_index)]

    def _find_variables(self, value: Scalar) -> set[int]:
        """Return the indices of the variables that occur in `value`."""
        polynomials = self.extension.split_fraction(value)
        return {index for part in polynomials for index, degree in enumerate(part.degrees()) if degree > 0}

    def approximate(self, value: Scalar) -> mpmath.mpc:
        """Return the constant `value` to 120 digits."""
        return estimate(self.to_sympy(value), _APPROXIMATION_DIGITS)

    def is_algebraic(self, value: Scalar) -> bool:
        """Return whether `value` is made of algebraic numbers alone."""
        return self._find_variables(value) <= self._algebraic_variables

    def is_constant(self, value: Scalar) -> bool:
        """Return whether `value` is free of symbols."""
        return all(self._get_generator(index).value.is_number for index in self._find_variables(value))

    def count_vanishing_factors(self, value: Scalar, series_symbol: str | None = None) -> int:
        """Count the distinct factors of the numerator of `value` that have symbols and can be zero.

        A polynomial in the symbol named `series_symbol` is first replaced by its lowest coefficient.
        """
        extension = self.extension
        numerator, _ = extension.split_fraction(value)
        for generator_index, generator in enumerate(self.generators):
            if series_symbol and generator.atom.base == sp.Symbol(series_symbol) and value:
                coefficients = extension.get_coefficients(
                    numerator, extension.get_variable_index(generator_index)
                )
                numerator, _ = extension.split_fraction(next(filter(None, coefficients)))
        count = 0
        for polynomial, _ in numerator.factor()[1]:
            factor = extension.create_fraction(polynomial, extension.one)
            if not self.is_constant(factor) and not isinstance(self.to_sympy(factor), sp.exp):
                count += 1
        return count

    def compute_common_denominator(self, values: Iterable[Scalar]) -> Scalar:
        """Return the denominator that `clear_denominators` takes out of `values`, as an element."""
        return self.extension.create_fraction(self.clear_denominators(list(values))[0], self.extension.one)

    def _split_in_generators(self, value: Scalar) -> tuple[Polynomial, Polynomial]:
        """Return the numerator and denominator of `value`, with each variable its unscaled generator."""
        numerator, denominator = self.extension.split_fraction(value)
        if all(scale.is_one() for scale in self._variable_scales.values()):
            return numerator, denominator
        variables = enumerate(self.extension.variables)
        numerator = numerator.compose(*(x * self._variable_scales.get(index, 1) for index, x in variables))
        divisor = numerator.gcd(denominator)
        return numerator / divisor, denominator / divisor

    def clear_denominators(self, values: Sequence[Scalar]) -> list[Polynomial]:
        """Return [q, q * values[0], ...] as polynomials in the generators; q has no algebraic generator."""
        fractions = [self._split_in_generators(value) for value in values]
        multiple = self.extension.one
        for _, denominator in fractions:
            if not denominator.is_one():
                multiple = multiple * (denominator / multiple.gcd(denominator))
        return [multiple] + [numerator * (multiple / denominator) for numerator, denominator in fractions]

    def to_sympy(self, value: Scalar) -> sp.Expr:
        """Return the element `value` as a SymPy expression."""
        if not isinstance(value, FieldElement):
            return sp.Rational(int(fmpq(value).p), int(fmpq(value).q))
        variable_values = [generator.value for generator in reversed(self.generators)]

        def convert_terms(polynomial: Polynomial) -> list[sp.Expr]:
            terms = []
            for exponents, coefficient in polynomial.terms():
                powers = (base ** int(n) for base, n in zip(variable_values, exponents, strict=True) if n)
                terms.append(sp.Mul(self.to_sympy(coefficient), *powers))
            return terms

        numerator_terms, denominator_terms = map(convert_terms, self._split_in_generators(value))
        if len(denominator_terms) == 1:
            return sp.Add(*(term / denominator_terms[0] for term in numerator_terms))
        return sp.Add(*numerator_terms) / sp.Add(*denominator_terms)
