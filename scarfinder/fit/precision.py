"""Refine, then recognise: the loop that every fit uses to turn a numerical solution into exact numbers.

An *attempt* refines a solution to one precision with Newton's method, and recognises its entries and
energies. If a number is not recognised, the attempt is repeated at the next precision.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import sympy as sp
from flint import acb

from scarfinder.exact.recognition import NumberField, Precision, recognise_linear_combination
from scarfinder.fit.coefficients import find_energy_factors, find_model_generators
from scarfinder.model.model import Model
from scarfinder.uniform.newton import FitError


class RecognitionError(FitError):
    """A number was not recognised. A higher precision may succeed."""


class PrecisionLevel(Protocol):
    """The settings of one attempt."""

    def set_working_precision(self) -> AbstractContextManager:
        """Return a context in which FLINT computes at this level's precision."""


def refine_and_recognise[Level: PrecisionLevel, Result](
    levels: Sequence[Level],
    attempt: Callable[[Level], Result],
    retry_on: type[FitError] = RecognitionError,
) -> Result:
    """Call `attempt` at the working precision of each of `levels` in turn, and return its first result.

    Args:
        levels: At least one precision, ascending.
        attempt: Refines and recognises at the level that it is given.
        retry_on: The exception after which the next level is tried. That of the last level propagates.
    """
    for level in levels[:-1]:
        try:
            with level.set_working_precision():
                return attempt(level)
        except retry_on:
            continue
    with levels[-1].set_working_precision():
        return attempt(levels[-1])


def create_number_field(model: Model, precision: Precision, hints: Iterable[sp.Expr] = ()) -> NumberField:
    """Return the field of rationals at `precision`, to be extended as numbers are recognised.

    The irrationals in `hints` and in the coefficients of `model` are the first candidates for extending it.
    """
    return NumberField(precision, [*hints, *find_model_generators(model)])


def recognise_entries(field: NumberField, values: Sequence[acb]) -> list[sp.Expr]:
    """Return an exact number for each of `values`. `field` is extended in place as needed.

    Raises:
        RecognitionError: If any value is not recognised.
    """
    numbers = field.recognise(values)
    if numbers is None:
        digits = field.precision.digits
        raise RecognitionError(
            f"the entries, known to {digits} digits, are in no number field of small degree"
        )
    return numbers


def recognise_energy(model: Model, value: acb, unit: sp.Expr, fields: Iterable[NumberField]) -> sp.Expr:
    """Return the exact energy `value`·`unit`, as the energy scales of `model` times elements of `fields`.

    Raises:
        RecognitionError: If it is not recognised.
    """
    energy = recognise_linear_combination(value, unit, find_energy_factors(model), fields)
    if energy is None:
        raise RecognitionError("the tensors were recognised, but their energy was not")
    return energy
