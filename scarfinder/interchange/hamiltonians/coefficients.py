"""The recognition of the exact number that a floating-point coefficient approximates."""

import math

import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.recognition import (
    match_cosine,
    match_fraction,
    match_pi_multiple,
    match_simple_real,
    match_square_root,
)
from scarfinder.model.scalars import format_scalar
from scarfinder.tolerances import ROUNDING_TOLERANCE

_MAX_TYPED_DIGITS = 8  # A decimal with at most this many digits is taken to be a literal.
_MAX_DENOMINATOR = 1000  # Such a fraction matches 14 random digits with a probability of about 1e-6.
_MAX_ANGLE_DENOMINATOR = 24
_MAX_PAULI_FACTORS = 6


class RationalisationWarning(UserWarning):
    """A report of the floating-point coefficients that were replaced by exact numbers."""


def _recognise_magnitude(magnitude: float) -> sp.Expr:
    """Return the positive float `magnitude` as an exact number that equals it up to rounding error.

    The forms are tried in order: a short decimal; a fraction, its square root or its multiple of π; a cosine
    times a power of 2. If none matches, the result is the rational of all its decimal digits.
    """
    tolerance, short_decimal = ROUNDING_TOLERANCE * magnitude, f"{magnitude:.{_MAX_TYPED_DIGITS}g}"
    if abs(float(short_decimal) - magnitude) <= tolerance:
        return sp.Rational(short_decimal)
    forms = [(form, _MAX_DENOMINATOR) for form in (match_fraction, match_square_root, match_pi_multiple)]
    if magnitude < _MAX_DENOMINATOR and (number := match_simple_real(magnitude, tolerance, forms)):
        return number
    for exponent in sorted(range(-_MAX_PAULI_FACTORS, _MAX_PAULI_FACTORS + 1), key=abs):
        scale = 2.0**exponent  # Each Pauli matrix or spin operator contributes a factor 2 or 1/2.
        if number := match_cosine(magnitude * scale, tolerance * scale, _MAX_ANGLE_DENOMINATOR):
            return number / sp.Integer(2) ** exponent
    return sp.Rational(repr(magnitude))


class CoefficientRecogniser:
    """Converts floats to exact numbers. `recognised` records each magnitude that was not an integer."""

    def __init__(self) -> None:
        self.recognised: dict[float, sp.Expr] = {}

    def recognise(self, value: complex) -> sp.Expr:
        """Return the exact complex number that the float `value` approximates, and record it in `recognised`.

        A negligible real or imaginary part becomes 0. A value that is not finite raises InputError.
        """
        value = complex(value)
        if not math.isfinite(abs(value)):
            raise InputError(f"the coefficient {value} is not a finite number")
        real, imaginary = (
            self._recognise_real(part) if abs(part) > ROUNDING_TOLERANCE * abs(value) else 0
            for part in (value.real, value.imag)
        )
        return real + sp.I * imaginary

    def _recognise_real(self, value: float) -> sp.Expr:
        """Return the exact real number that `value` approximates, reusing an earlier result if possible."""
        if value.is_integer():
            return sp.Integer(int(value))
        magnitude, sign = abs(value), 1 if value > 0 else -1
        # Floats that differ by rounding must give one number, or a Hermitian sum would not stay Hermitian.
        for known_magnitude, exact in self.recognised.items():
            if abs(known_magnitude - magnitude) <= ROUNDING_TOLERANCE * magnitude:
                return sign * exact
        self.recognised[magnitude] = _recognise_magnitude(magnitude)
        return sign * self.recognised[magnitude]

    def format_report(self) -> str:
        """Return the recorded conversions as text, such as "0.5 as 1/2"."""
        return ", ".join(
            f"{magnitude!r} as {format_scalar(exact)}" for magnitude, exact in sorted(self.recognised.items())
        )
