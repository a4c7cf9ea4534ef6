"""Numerical evaluation of SymPy numbers in ball arithmetic (FLINT's Arb).

`evaluate_ball` works at FLINT's current precision. The other functions raise the precision until the ball is
small, so cancellation costs no digits. They give 0 for a number whose ball still contains zero at
MAX_PRECISION_BITS, so exact decisions belong to `predicates`.
"""

import math
import operator
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce

import mpmath
import sympy as sp
from flint import acb, arb, ctx, fmpq

from scarfinder.exact.roots import to_root, to_sympy_float

MIN_PRECISION_BITS = 128
MAX_PRECISION_BITS = 1 << 14  # five times the digits that a number in a file may have
_GUARD_BITS = 16  # of accuracy, beyond the digits that were requested
_ROUNDING_BITS = 32  # of working precision that an evaluation may lose
_BALL_FUNCTIONS = {
    sp.exp: acb.exp,
    sp.log: acb.log,
    sp.cos: acb.cos,
    sp.sin: acb.sin,
    sp.tan: acb.tan,
    sp.cosh: acb.cosh,
    sp.sinh: acb.sinh,
    sp.tanh: acb.tanh,
    sp.conjugate: acb.conjugate,
    sp.Abs: lambda ball: acb(abs(ball)),
    sp.re: lambda ball: acb(ball.real),
    sp.im: lambda ball: acb(ball.imag),
}


def evaluate_ball(value: sp.Expr, symbols: Mapping[sp.Expr, acb] | None = None) -> acb:
    """Return a ball around `value` at the working precision, with principal branches.

    Args:
        value: A number, or an expression in the keys of `symbols`.
        symbols: A ball for each free symbol of `value`.
    """
    if not symbols or not value.free_symbols:
        return _evaluate_constant(value, ctx.prec)
    if value.is_Symbol:
        return symbols[value]
    return _apply_operation(value, [evaluate_ball(argument, symbols) for argument in value.args])


@lru_cache(maxsize=65536)
def _evaluate_constant(value: sp.Expr, bits: int) -> acb:
    """Return a ball around the number `value`. `bits` is the working precision, which keys the cache."""
    if value.is_Rational or value.is_Float:
        rational = sp.Rational(value)
        return acb(fmpq(int(rational.p), int(rational.q)))
    if isinstance(value, sp.CRootOf):
        return to_root(value).compute_ball()
    if value is sp.I:
        return acb(0, 1)
    if value is sp.pi:
        return acb.pi()
    if value is sp.E:
        return acb(1).exp()
    if value in (sp.zoo, sp.nan, sp.oo, -sp.oo):
        return acb("nan")
    return _apply_operation(value, [_evaluate_constant(argument, bits) for argument in value.args])


def _apply_operation(value: sp.Expr, arguments: list[acb]) -> acb:
    """Apply the outermost operation of `value` to `arguments`, the balls of `value.args`."""
    if value.is_Add:
        return reduce(operator.add, arguments)
    if value.is_Mul:
        return reduce(operator.mul, arguments)
    if value.is_Pow and value.exp.is_Integer:
        return arguments[0] ** int(value.exp)
    if value.is_Pow:
        return _round_to_branch_cut(value.base, arguments[0]) ** arguments[1]
    if value.func not in _BALL_FUNCTIONS:
        raise TypeError(f"{value} has no numerical value")
    return _BALL_FUNCTIONS[value.func](arguments[0])


def _round_to_branch_cut(base: sp.Expr, ball: acb) -> acb:
    """Return `ball`, the value of `base`, without its imaginary part if it is numerically a negative real.

    Otherwise rounding error would straddle the cut, and a fractional power would cover both branches.
    """
    if not ball.real < 0 or ball.imag.is_zero():
        return ball
    if base.is_number:
        is_on_axis = 0 in ball.imag and _is_numerically_real(base)
    else:  # the symbols' values are known only to the working precision
        is_on_axis = not abs(ball.imag) > -ball.real * arb(2) ** (_ROUNDING_BITS - ctx.prec)
    return acb(ball.real) if is_on_axis else ball


@lru_cache(maxsize=4096)
def _is_numerically_real(number: sp.Expr) -> bool:
    """Return whether the imaginary part of `number` may be zero at every precision that is tried."""
    for bits in iter_precisions():
        with ctx.workprec(bits):
            if 0 not in evaluate_ball(number).imag:
                return False
    return True


def iter_precisions(min_bits: int = 0) -> Iterator[int]:
    """Yield increasing working precisions of at least `min_bits` bits, up to MAX_PRECISION_BITS or more."""
    max_bits = max(MAX_PRECISION_BITS, 2 * min_bits)
    bits = MIN_PRECISION_BITS
    while bits < max_bits:
        if bits >= min_bits:
            yield bits
        bits *= 4
    yield max_bits


@lru_cache(maxsize=65536)
def compute_enclosure(number: sp.Expr, digits: int = 15) -> acb:
    """Return a ball around `number`, of relative radius below 10**-digits if the precision limit allows.

    If the ball contains zero at that precision, the result is exactly 0, which is not proved.

    Raises:
        ZeroDivisionError: `number` is not finite.
    """
    accuracy_bits = math.ceil(digits * math.log2(10)) + _GUARD_BITS
    for bits in iter_precisions(accuracy_bits + _ROUNDING_BITS):
        with ctx.workprec(bits):
            ball = evaluate_ball(number)
        if ball.is_finite() and ball.rel_accuracy_bits() >= accuracy_bits:
            return ball
    if not ball.is_finite():
        raise ZeroDivisionError("a number is not finite")
    return acb(0) if 0 in ball else ball


def estimate(number: sp.Expr, digits: int = 15) -> mpmath.mpc:
    """Return `number` to `digits` significant digits. A real or imaginary part below the error is zero."""

    def convert_part(part: arb) -> mpmath.mpf:
        mantissa, exponent = (0, 0) if 0 in part else part.mid().man_exp()
        return mpmath.mpf((int(mantissa), int(exponent)))

    ball = compute_enclosure(number, digits)
    with mpmath.workdps(digits + 5):
        return mpmath.mpc(convert_part(ball.real), convert_part(ball.imag))


def approximate(value: sp.Expr, digits: int = 20) -> sp.Expr:
    """Return `value` in SymPy floats of `digits` significant digits. Free symbols stay symbolic."""
    if value.free_symbols:
        return value.evalf(digits)
    return to_sympy_float(compute_enclosure(value, digits), mpmath.libmp.dps_to_prec(digits))
