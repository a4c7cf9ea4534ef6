"""root(...) at any scale, balls under cancellation, exact zero tests, conjugates and null spaces."""

import pickle

import mpmath
import pytest
import sympy as sp
from flint import fmpq, fmpz_poly
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.errors import InputError
from scarfinder.exact.balls import estimate
from scarfinder.exact.field import Field
from scarfinder.exact.linear import compute_null_space
from scarfinder.exact.predicates import conjugate, is_real, is_zero
from scarfinder.exact.roots import compute_root_balls
from scarfinder.model.io import load_model
from scarfinder.model.scalars import format_scalar, parse_scalar

SHAPES = [
    "y**2 - 2",
    "y**2 + y + 3",
    "y**3 - y - 1",
    "y**4 + 3*y**2 + 1",
    "y**5 - 4*y + 2",
    "y**2 - sqrt(3)",
    "y**2 - cos(2*pi/7)",
]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sampled_from(SHAPES), st.integers(-40, 40), st.none() | st.integers(-40, 40), st.integers(0, 4))
def test_a_root_is_found_at_any_scale_and_in_any_cluster(shape, scale, centre, number):
    """The roots are centre + scale * y, for the roots y of a small polynomial."""
    roots = sp.Poly(parse_scalar(shape, {"y": sp.Symbol("y")}), sp.Symbol("y")).nroots()
    expected = complex(roots[number % len(roots)])
    shift = "0" if centre is None else f"10**{centre}"
    polynomial = shape.replace("y", f"((x - {shift}) / 10**{scale})")
    root = parse_scalar(
        f"root({polynomial}, {shift} + 10**{scale} * ({expected.real:.1f} + {expected.imag:.1f}*I))"
    )
    for value in (root, parse_scalar(format_scalar(root)), pickle.loads(pickle.dumps(root))):
        unscaled = (value - parse_scalar(shift)) / sp.Integer(10) ** scale
        assert complex(estimate(unscaled)) == pytest.approx(expected, abs=1e-12)


def test_the_root_nearest_to_a_large_guess_is_chosen(cases):
    assert load_model(cases / "faults/wrong-root.model.toml").parameters["g"] == sp.sqrt(2)


@pytest.mark.parametrize(
    "text",
    [
        "root((x - 1e36)**2 - 2, 1e36)",
        "root(x**2 - 2e-80, 0)",
        "root(x**3 - 2e60, -1e20)",
        "root(x**2 + 1e80, 7)",
    ],
)
def test_a_guess_between_two_roots_is_refused(text):
    with pytest.raises(InputError, match="equally near"):
        parse_scalar(text)


def test_roots_that_agree_to_eighty_digits_are_told_apart():
    close = [parse_scalar(f"root(x**6 - 2*(1e20*x - 1)**2, 1e-20 + {sign}e-80)") for sign in (1, -1)]
    assert float(estimate(close[0] - close[1]).real) * 1e80 == pytest.approx(2**0.5)
    assert [parse_scalar(format_scalar(root)) for root in close] == close


@settings(max_examples=40)
@given(st.lists(st.integers(-9, 9), min_size=2, max_size=9))
def test_the_root_balls_match_flint(coefficients):
    for factor, _ in fmpz_poly(coefficients).factor_squarefree()[1]:
        balls, flint_balls = (
            compute_root_balls(tuple(map(int, factor.coeffs()))),
            [z for z, _ in factor.complex_roots()],
        )
        assert all(sum(z.overlaps(w) for z in balls) == 1 for w in flint_balls)
        assert all(
            z.imag == 0 and z.overlaps(w) for z, w in zip(balls, flint_balls, strict=True) if w.imag == 0
        )


def test_a_pair_that_shares_two_hundred_digits_is_split():
    pair = [parse_scalar(f"root(x**12 - 2*(1e40*x - 1)**2, 1e-40 + {sign}e-280)") for sign in (1, -1)]
    assert float(estimate((pair[0] - pair[1]) * 10**280).real) == pytest.approx(2**0.5)


def test_sympy_roots_keep_their_value():
    for index in range(5):
        root = sp.CRootOf(sp.Symbol("x") ** 5 - sp.Symbol("x") - 1, index)
        assert complex(estimate(parse_scalar(root))) == pytest.approx(complex(root.eval_approx(15)))


def test_the_field_takes_the_right_factor_in_a_cluster():
    near, other = (parse_scalar(f"root((x - 1e150)**4 - 2, 1e150 + {sign})") for sign in (1, -1))
    field = Field([near, other, sp.sqrt(2)])
    assert field.convert(near) + field.convert(other) == 2 * 10**150
    assert (field.convert(near) - 10**150) ** 2 == field.convert(sp.sqrt(2))


def test_cancellation_costs_no_digits_and_an_unsimplified_zero_is_zero():
    assert estimate(parse_scalar("cosh(900) - sinh(900)")) / mpmath.exp(-900) == pytest.approx(1)
    assert is_zero(parse_scalar("sqrt(5 + 2*sqrt(6)) - sqrt(2) - sqrt(3)"))
    assert not is_zero(parse_scalar("sqrt(5 + 2*sqrt(6) + 1e-900) - sqrt(2) - sqrt(3)"))


@pytest.mark.parametrize(("offset", "side"), [("0", 1), ("1e-200*I", 1), ("-1e-200*I", -1)])
def test_rounding_does_not_choose_the_side_of_the_cut(offset, side):
    value = parse_scalar(f"sqrt(exp(I) + exp(-I) - 2*cos(1) - 4 + {offset})")
    assert complex(estimate(value)) == pytest.approx(2j * side)
    assert complex(estimate(conjugate(value))) == pytest.approx(-2j * side)


@pytest.mark.parametrize(
    "text",
    ["(-2)**(1/3)", "exp(I*pi/7)*sqrt(1 + I)", "root(x**3 - x - 1, I)", "sqrt(1 - sqrt(3))", "cos(1 + I)"],
)
def test_a_conjugate_is_written_in_the_formats_functions(text):
    value = parse_scalar(text)
    assert complex(estimate(parse_scalar(conjugate(value)))) == pytest.approx(
        complex(estimate(value)).conjugate()
    )
    assert not is_real(value)
    assert is_real(value * conjugate(value))


@given(st.lists(st.lists(st.integers(-2, 2), min_size=3, max_size=3), max_size=6))
def test_the_null_space_matches_sympy(columns):
    sparse = {name: {k: fmpq(v) for k, v in enumerate(column) if v} for name, column in enumerate(columns)}
    basis = [[str(vector.get(name, 0)) for name in sparse] for vector in compute_null_space(sparse)]
    assert basis == [list(map(str, vector)) for vector in sp.Matrix(columns).T.nullspace()]


TINY = "(cosh(exp(-1000)**6) - 1)"  # about 1e-5212


@pytest.mark.parametrize(
    ("predicate", "text"),
    [
        (is_zero, TINY),
        (is_zero, "exp(1/(sqrt(2) + 1)) - exp(sqrt(2) - 1)"),
        (is_real, f"1 + I*{TINY}"),
        (is_zero, f"sqrt(-1 - I*{TINY}) + I"),
        (conjugate, f"sqrt(-1 - I*{TINY})"),
    ],
)
def test_an_undecidable_zero_test_is_refused(predicate, text):
    with pytest.raises(InputError, match="cannot decide whether"):
        predicate(parse_scalar(text))


@pytest.mark.parametrize("order", [15, 21, 24, 60, 105, 120])
def test_square_roots_in_a_cyclotomic_field_have_the_principal_sign(order):
    square_roots = [sp.sqrt(square) for square in (2, 3, 5, 6, 7, 15, 21, 30, 105)]
    field = Field([sp.exp(2 * sp.pi * sp.I / order), *square_roots])
    for square_root in square_roots:
        element = field.convert(square_root)
        assert element * element == int(square_root**2)
        assert complex(field.approximate(element)) == pytest.approx(complex(square_root))
