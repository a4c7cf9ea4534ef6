"""Recognising simple numbers from floats."""

import pytest
import sympy as sp

from scarfinder.exact.recognition import (
    match_cosine,
    match_fraction,
    match_pi_multiple,
    match_quadratic_root,
    match_simple_complex,
    match_simple_real,
    match_square_root,
)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("form", "number", "bound"),
    [
        (match_fraction, sp.Rational(1000, 7), 7),
        (match_square_root, sp.sqrt(sp.Rational(2, 3)), 3),
        (match_pi_multiple, 5 * sp.pi / 12, 12),
        (match_cosine, sp.cos(sp.pi / 7), 7),
        (match_quadratic_root, (1 + sp.sqrt(5)) / 2, 50),
        (match_quadratic_root, (17 + sp.sqrt(101)) / 94, 300),
    ],
)
def test_a_form_is_found_within_the_tolerance_and_not_beyond(form, number, bound, sign):
    value = float(sign * number)
    assert sp.expand(form(value + 1e-13, 1e-11, bound) - sign * number) == 0
    assert form(value + 1e-10, 1e-11, bound) is None


def test_the_first_form_that_matches_wins_and_zero_is_a_match():
    forms = [(match_fraction, 7), (match_pi_multiple, 1)]
    assert match_simple_real(3.1416, 0.01, forms) == sp.Rational(22, 7)
    assert match_simple_real(3.1416, 0.001, forms) == sp.pi
    assert match_simple_complex(-(0.5**0.5) * 1j, 1e-9) == -sp.I / sp.sqrt(2)
    assert match_simple_complex(1 + 0.123456j, 1e-9) is None
