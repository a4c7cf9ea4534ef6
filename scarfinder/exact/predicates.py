"""Exact tests for zero and for realness, and complex conjugation, which needs them at branch cuts.

Whether a transcendental number is zero is an open problem, so each test gives a proved answer or raises
InputError. No tolerance is involved.
"""

from contextlib import suppress
from functools import lru_cache

import sympy as sp
from flint import ctx

from scarfinder.errors import InputError, quote_value
from scarfinder.exact.balls import MIN_PRECISION_BITS, compute_enclosure, evaluate_ball, iter_precisions
from scarfinder.exact.extension import FieldError
from scarfinder.exact.field import Field
from scarfinder.exact.roots import to_root


@lru_cache(maxsize=65536)
def is_zero(number: sp.Expr) -> bool:
    """Return whether `number` is exactly zero.

    False is proved by a ball that excludes zero, and True by arithmetic in the exact field.

    Raises:
        InputError: Neither proof was found.
    """
    if number.is_Rational:
        return bool(number == 0)
    _require_known_branches(number)
    for attempt, bits in enumerate(iter_precisions()):
        with ctx.workprec(bits):
            if 0 not in evaluate_ball(number):
                return False
        if attempt == 1:  # the field costs more than the first two balls, and less than the later ones
            with suppress(FieldError, InputError):  # past the field's limits, a finer ball may still decide
                if not Field([number]).convert(number):
                    return True
    raise InputError(
        f"cannot decide whether {quote_value(number)} is zero; write constants that are equal in the same "
        "form, and a tiny one without cancellation"
    )


def _require_known_branches(number: sp.Expr) -> None:
    """Raise InputError unless each fractional power in `number` is on a proved side of its branch cut."""
    for power in number.atoms(sp.Pow):
        if power.exp.is_Integer or power.base.is_Rational:
            continue
        with ctx.workprec(MIN_PRECISION_BITS):
            base = evaluate_ball(power.base)
        if not base.real > 0 and 0 in base.imag and not base.imag.is_zero():
            is_real(power.base)  # either answer settles the side


def is_real(number: sp.Expr) -> bool:
    """Return whether `number` is exactly real. Raises InputError if that cannot be decided."""
    return number.is_Rational or is_zero(number - conjugate(number))


@lru_cache(maxsize=65536)
def conjugate(value: sp.Expr) -> sp.Expr:
    """Return the complex conjugate of `value`, in the functions that it uses, with every symbol real.

    Raises:
        ValueError: `value` has a fractional power of an expression whose sign depends on the symbols.
        InputError: It cannot be decided whether the base of a fractional power is a negative real.
    """
    if value is sp.I:
        return -sp.I
    if isinstance(value, sp.CRootOf):
        return to_root(value)._eval_conjugate()
    arguments = [conjugate(argument) for argument in value.args]
    if value.is_Pow and not value.exp.is_Integer and _is_negative(value.base):
        exponent = arguments[1]
        return (-value.base) ** exponent * sp.S.NegativeOne**-exponent
    return value.func(*arguments) if arguments != list(value.args) else value


def _is_negative(base: sp.Expr) -> bool:
    """Return whether `base` is a negative real, for all real values of its symbols if it has any."""
    if base.is_number:
        return is_real(base) and not is_zero(base) and bool(compute_enclosure(base).real < 0)
    real_base = base.xreplace({symbol: sp.Dummy(real=True) for symbol in base.free_symbols})
    if not (real_base.is_nonnegative or real_base.is_negative):
        raise ValueError(f"the sign of {base} is not known")
    return bool(real_base.is_negative)
