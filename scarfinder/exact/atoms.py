"""Rewriting a scalar as a rational function of principal powers, which are called atoms.

Every constant and function of the file format is a principal power base**exponent = exp(exponent * Log base):
I is (-1)**(1/2), and cos, sin, cosh and sinh are sums of exponentials. Powers of one base whose exponents
are rational multiples of one unit, such as exp(1/4) and exp(1/2), are then visibly dependent.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from scarfinder.errors import InputError, quote_value

MAX_EXPANDED_TERMS = 5_000  # of one scalar


@dataclass(frozen=True)
class Atom:
    """The number base ** (multiple * unit). A symbol, pi or a root(...) is its own first power.

    Attributes:
        unit: The factor of the exponent that is not rational, or 1.
        multiple: The exponent's rational factor.
    """

    base: sp.Expr
    unit: sp.Expr
    multiple: sp.Rational

    @property
    def exponent(self) -> sp.Expr:
        return self.multiple * self.unit

    @property
    def value(self) -> sp.Expr:
        return self.base**self.exponent

    @property
    def is_algebraic(self) -> bool:
        """Whether it is a root of a polynomial over the atoms of its base. If not, it is a variable."""
        return self.unit == 1 and not (self.base.is_Symbol or self.base in (sp.pi, sp.E))

    @property
    def is_integer_power(self) -> bool:
        """Whether it is an integer power of a compound base, and so needs no generator of its own."""
        return self.multiple.is_Integer and self.is_algebraic and not isinstance(self.base, sp.CRootOf)

    def find_exponent_over(self, generator: Atom, max_exponent: int) -> int | None:
        """Return the integer n with self = generator**n and |n| ≤ `max_exponent`, or None."""
        if (self.base, self.unit) != (generator.base, generator.unit):
            return None
        exponent = self.multiple / generator.multiple
        return int(exponent) if exponent.is_Integer and abs(exponent) <= max_exponent else None


@dataclass(frozen=True)
class Formula:
    """The sum of `operands` if `is_sum`, and otherwise their product, raised to the integer `exponent`."""

    is_sum: bool
    operands: tuple[Tree, ...]
    exponent: int = 1


type Tree = Atom | Formula | sp.Rational


@lru_cache(maxsize=65536)
def _bound_term_count(value: sp.Expr) -> int:
    """Return an upper bound on the terms of `value` once expanded. Raises InputError past the limit."""
    counts = [] if isinstance(value, sp.CRootOf) else [_bound_term_count(argument) for argument in value.args]
    if value.is_Add:
        count = sum(counts)
    elif value.is_Mul:
        count = math.prod(counts)
    elif value.is_Pow and counts[0] > 1:
        rational_exponent, _ = sp.expand(value.exp).as_coeff_Add()
        degree = min(int(abs(rational_exponent)) + 1, MAX_EXPANDED_TERMS)
        if value.exp.is_Integer:
            degree -= 1
        count = math.comb(degree + counts[0] - 1, counts[0] - 1)
    elif isinstance(value, sp.cos | sp.sin | sp.cosh | sp.sinh):
        count = 2
    else:
        count = 1
    if count > MAX_EXPANDED_TERMS:
        raise InputError(
            f"{quote_value(value)} multiplies out to more than the limit of {MAX_EXPANDED_TERMS:,} terms"
        )
    return count


def expand_scalar(value: sp.Expr) -> sp.Expr:
    """Return sympy.expand(value), or raise InputError if that could have more than MAX_EXPANDED_TERMS."""
    _bound_term_count(value)
    return sp.expand(value)


@lru_cache(maxsize=65536)
def rewrite_as_atoms(value: sp.Expr) -> Tree:
    """Return `value` as a tree of sums, products and integer powers of atoms and rationals.

    Raises:
        InputError: `value` is too large, is not finite, or has a function that the file format lacks.
    """
    if value.is_Rational:
        return value
    _bound_term_count(value)
    if value.is_Add or value.is_Mul:
        return Formula(value.is_Add, tuple(map(rewrite_as_atoms, value.args)))
    if value.is_Symbol or value in (sp.pi, sp.E) or isinstance(value, sp.CRootOf):
        return Atom(value, sp.S.One, sp.S.One)
    if value is sp.I or value.is_Pow or isinstance(value, sp.exp):
        return _rewrite_power(*value.as_base_exp())
    if isinstance(value, sp.cos | sp.sin | sp.cosh | sp.sinh):
        rate = sp.I if isinstance(value, sp.cos | sp.sin) else sp.S.One
        positive = _rewrite_power(sp.E, rate * value.args[0])
        negative = _rewrite_power(sp.E, -rate * value.args[0])
        if isinstance(value, sp.cos | sp.cosh):
            return _create_product(sp.S.Half, Formula(True, (positive, negative)))
        difference = Formula(True, (positive, _create_product(sp.S.NegativeOne, negative)))
        return _create_product(rewrite_as_atoms(1 / (2 * rate)), difference)
    raise InputError(f"{quote_value(value)} is not a finite number made of the format's functions")


def _create_product(*factors: Tree) -> Formula:
    return Formula(False, factors)


def _rewrite_power(base: sp.Expr, exponent: sp.Expr) -> Tree:
    """Return base**exponent as a product, with an atom for each term of the expanded exponent."""
    if exponent.is_Integer and base is not sp.E:
        return Formula(False, (rewrite_as_atoms(base),), int(exponent))
    factors: list[Tree] = []
    for term in sp.Add.make_args(expand_scalar(exponent)):
        multiple, unit = term.as_coeff_Mul(rational=True)
        if (base, unit) in ((sp.E, sp.I * sp.pi), (-1, 1)):
            factors.append(Atom(sp.S.NegativeOne, sp.S.One, multiple % 2))
        elif unit != 1 or base is sp.E or (base.is_Integer and base > 0):
            factors.append(Atom(expand_scalar(base), unit, multiple))
        elif multiple.is_Integer:
            factors.append(_rewrite_power(base, multiple))
        else:
            # A positive factor may leave a principal power: sqrt(4*a + 4) is 2*sqrt(a + 1).
            content, primitive = expand_scalar(base).as_content_primitive()
            factors.append(rewrite_as_atoms(content**multiple))
            factors.append(primitive if primitive == 1 else Atom(expand_scalar(primitive), unit, multiple))
    return _create_product(*factors)
