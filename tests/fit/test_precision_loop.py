"""Number recognition, and the loop that raises the precision until it succeeds."""

import pytest
import sympy as sp
from flint import ctx

from scarfinder.exact.recognition import MAX_POLYNOMIAL_DEGREE, PRECISIONS, NumberField, evaluate_midpoint
from scarfinder.fit.precision import RecognitionError, recognise_entries, refine_and_recognise
from scarfinder.model.limits import MAX_ROOT_DEGREE
from scarfinder.uniform.newton import FitError


def recognise_number(number):
    """Return `number` as recognised from its numerical value, and the precision at which that succeeded."""

    def recognise_at(precision):
        assert ctx.prec > precision.bits
        return recognise_entries(NumberField(precision), [evaluate_midpoint(number)])[0], precision

    return refine_and_recognise(PRECISIONS[:2], recognise_at)


@pytest.mark.parametrize(
    ("number", "precision_index"), [(1 + sp.sqrt(5) / 3, 0), (sp.Rational(3**80, 2**125 + 1), 1)]
)
def test_number_is_recognised_at_the_lowest_precision_that_suffices(number, precision_index):
    assert recognise_number(number) == (number, PRECISIONS[precision_index])


def test_transcendental_number_fails_with_the_highest_precision_in_the_message():
    with pytest.raises(RecognitionError, match="192 digits"):
        recognise_number(sp.pi)


def test_other_fit_errors_are_not_retried():
    attempted = []

    def raise_stall(precision):
        attempted.append(precision)
        raise FitError("Newton's method stalls")

    with pytest.raises(FitError, match="stalls"):
        refine_and_recognise(PRECISIONS, raise_stall)
    assert attempted == [PRECISIONS[0]]


def test_every_recognised_root_can_be_written_in_a_claim_file():
    assert MAX_POLYNOMIAL_DEGREE <= MAX_ROOT_DEGREE
