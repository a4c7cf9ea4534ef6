"""What the parser reads, against dense matrices that are built without it."""

import numpy as np
import pytest
import sympy as sp
from dense_reference import Chain, build_site_matrices
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from scarfinder.errors import InputError
from scarfinder.model.automaton import count_configurations, has_long_configurations
from scarfinder.model.hermiticity import check_hermitian
from scarfinder.model.io import load_model
from scarfinder.model.model import parse_model
from scarfinder.model.scalars import format_scalar, parse_scalar
from scarfinder.tensors.numeric import to_complex

BOUNDARIES = ("open", "ring")
COEFFICIENTS = {
    "0.3": lambda j: 0.3,
    "(-2**2)": lambda j: -4,
    "2^-1/3": lambda j: 1 / 6,
    "I": lambda j: 1j,
    "sqrt(2)": lambda j: 2**0.5,
    "tanh(g)": lambda j: np.tanh(0.25),
    "(-1)**j": lambda j: (-1) ** j,
    "I**(j + 1)": lambda j: 1j ** (j + 1),
    "cos(pi*j/2 + 1)": lambda j: np.cos(np.pi * j / 2 + 1),
    "(-1)**(j*(j + 1)/2)": lambda j: (-1) ** (j * (j + 1) // 2),
}


@st.composite
def expressions(draw, depth=3):
    """Draw (text, the offsets that it names, its matrix as a function of a chain and j)."""
    kind = draw(st.sampled_from(["site", "number", *"+-**^" * bool(depth)]))
    if kind == "site" or (kind == "number" and draw(st.booleans())):
        name, offset = draw(st.sampled_from(sorted(build_site_matrices(3)))), draw(st.integers(-1, 2))
        return f"{name}[j{offset:+}]", {offset}, lambda chain, j: chain(name, j + offset)
    if kind == "number":
        text = draw(st.sampled_from(sorted(COEFFICIENTS)))
        return f"({text})", set(), lambda chain, j: COEFFICIENTS[text](j) * chain.one
    text, offsets, a = draw(expressions(depth - 1))
    if kind == "^":
        return f"({text})**2", offsets, lambda chain, j: a(chain, j) @ a(chain, j)
    other_text, other_offsets, b = draw(expressions(depth - 1))
    operation = {"+": np.add, "-": np.subtract, "*": np.matmul}[kind]
    return (
        f"({text} {kind} {other_text})",
        offsets | other_offsets,
        lambda chain, j: operation(a(chain, j), b(chain, j)),
    )


patterns = st.lists(st.text("01x*", min_size=2, max_size=3), max_size=2)


@pytest.mark.slow
@settings(max_examples=150)
@given(expressions(), st.integers(2, 3), patterns, st.sampled_from(BOUNDARIES))
def test_random_term_equals_its_dense_matrix(expression, levels, forbid, boundary):
    text, offsets, matrix = expression
    model = parse_model({"levels": levels, "forbid": forbid, "bulk": text, "parameters": {"g": "1/4"}})
    chain = Chain(levels, 4, boundary)
    total = sum(
        matrix(chain, j) for j in chain.list_positions(min(offsets, default=0), max(offsets, default=0))
    )
    expected = chain.project(total, forbid)
    assert count_configurations(model, 4, boundary) == len(expected)
    assume(len(expected))
    assert np.allclose(chain.build_model_matrix(model), expected)


HOPS = ["Sp[j]", "Sm[j]", "Sm[j+1]", "Sm[j]*P[j+1]", "Sp[j]*P[j+1]", "Sp[j]*n[j+1]", "I*n[j]*n[j+1]", "X[j]"]


@pytest.mark.slow
@settings(max_examples=150)
@given(st.sets(st.sampled_from(HOPS), min_size=1, max_size=4), st.sets(st.sampled_from(HOPS[:2])), patterns)
def test_a_model_is_refused_exactly_if_its_matrix_is_not_hermitian(bulk, right, forbid):
    model = parse_model({"levels": 2, "forbid": forbid, "bulk": sorted(bulk), "right": sorted(right)})
    assume(has_long_configurations(model) and count_configurations(model, 8, "ring"))
    matrices = [Chain(2, 8, boundary).build_model_matrix(model) for boundary in BOUNDARIES]
    if all(np.allclose(matrix, matrix.conj().T) for matrix in matrices):
        check_hermitian(model)
    else:
        with pytest.raises(InputError, match="not Hermitian"):
            check_hermitian(model)


def test_hermiticity_is_decided_exactly():
    hidden_zero = "(cos(1)**2 + sin(1)**2 - 1) * sqrt(2) * Sp[j]"
    assert load_model({"spin": 1, "bulk": ["Sx[j]", hidden_zero]}).levels == 3
    for terms in ({"bulk": "(1 + 1e-200) * Sp[j] + Sm[j]"}, {"bulk": "Sx[j]", "left": "Sp[j+12]"}):
        with pytest.raises(InputError, match="not Hermitian"):
            load_model({"spin": 1, **terms})


@pytest.mark.parametrize(("length", "boundary"), [(5, "open"), (6, "open"), (6, "ring")])
def test_the_cluster_chain_with_its_edges(length, boundary):
    chain = Chain(2, length, boundary)
    total = 0
    for j in range(length):
        bonds = sum(chain("Z", j) @ chain("Z", k) for k in (j - 1, j + 1) if chain.ring or 0 <= k < length)
        total += (0.3 - (-1) ** j) * (expm(-0.7 * bonds) - chain("X", j))
    assert np.allclose(chain.build_model_matrix(load_model("cluster", {"beta": 0.7})), total)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_aklt_projects_each_bond_on_spin_two(boundary):
    chain = Chain(3, 4, boundary)
    total = 0
    for j in chain.list_positions(0, 1):
        casimir = sum(np.linalg.matrix_power(chain(s, j) + chain(s, j + 1), 2) for s in ("Sx", "Sy", "Sz"))
        total += casimir @ (casimir - 2 * chain.one) / 24
    assert np.allclose(chain.build_model_matrix(load_model("aklt")), total)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("name", "levels"), [("pxp-spin1", 3), ("pxp-spin3half", 4), ("pxp-spin5half", 6)])
def test_a_blockade_is_a_projected_field(name, levels, boundary):
    chain = Chain(levels, 3, boundary)
    assert np.allclose(
        chain.build_model_matrix(load_model(name)),
        chain.project(sum(chain("Sx", j) for j in range(3)), ["xx"]),
    )


@pytest.mark.parametrize("order", range(2, 9))
def test_clock_advances_one_level_in_unit_time(order):
    generator = np.zeros((order, order), complex)
    for (bra, ket), value in load_model("clock", {"N": order}).bulk[0].phases[0][0].entries.items():
        generator[bra[1], ket[1]] = to_complex(value)
    assert np.allclose(expm(-1j * generator), np.roll(np.eye(order), 1, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "text", "weights"),
    [
        (2, "0.3*X + Z", {"X": 0.3, "Z": 1}),
        (3, "2*Sp + 1", {"Sp": 2, "Id": 1}),  # not diagonalisable
        (3, "-I*pi/5*(Sx + Sz)", {"Sx": -0.2j * np.pi, "Sz": -0.2j * np.pi}),
        (3, "Sx + P + Sz/3", {"Sx": 1, "P": 1, "Sz": 1 / 3}),  # the roots of a cubic
        (4, "0.7*I*Sy", {"Sy": 0.7j}),
    ],
)
def test_exp_of_an_operator(levels, text, weights):
    model = parse_model({"levels": levels, "bulk": f"exp({text})[j]"})
    exponent = sum(weight * build_site_matrices(levels)[name] for name, weight in weights.items())
    assert np.allclose(Chain(levels, 1, "open").build_model_matrix(model), expm(exponent))


def test_exp_over_several_sites():
    model = parse_model({"spin": 1, "bulk": "exp(Sx[j]*Sx[j+1] + Sz[j]/2 + sin(1)*Sy[j+2] - 1)"})
    chain = Chain(3, 3, "open")
    exponent = chain("Sx", 0) @ chain("Sx", 1) + chain("Sz", 0) / 2 + np.sin(1) * chain("Sy", 2) - chain.one
    assert np.allclose(chain.build_model_matrix(model), expm(exponent))


def test_a_rotated_hamiltonian_keeps_its_spectrum():
    term = "(Sx[j]*Sx[j+1] + Sz[j]*Sz[j+1] + Sy[j]/3)"
    rotations = {"R": "exp(0.7*I*Sy) * exp(I*Sz/3)", "Back": "exp(-I*Sz/3) * exp(-0.7*I*Sy)"}
    original = load_model({"spin": 1, "bulk": term})
    rotated = load_model(
        {"spin": 1, "bulk": f"R[j]*R[j+1] * {term} * Back[j]*Back[j+1]", "operators": rotations}
    )
    matrices = [Chain(3, 3, "ring").build_model_matrix(model) for model in (original, rotated)]
    assert not np.allclose(*matrices)
    assert np.allclose(*map(np.linalg.eigvalsh, matrices))


def test_the_files_operators_take_precedence_and_may_come_in_any_order():
    operators = {"A": "L * Z + 2", "L": [[0, "g"], [0, 0]], "Z": "-Z"}
    model = parse_model(
        {"spin": 0.5, "bulk": "A[j]", "operators": operators, "parameters": {"g": "h", "h": 3}}
    )
    assert Chain(2, 1, "open").build_model_matrix(model).tolist() == [[2, -3], [0, 2]]


def test_a_period_is_not_guessed_from_the_first_values():
    for coefficient in ("j", "2**j", "cos(j)", "cos(2*pi*j/25)", "exp(-1/(1 + j**2))", "(-1)**(j/1000)"):
        with pytest.raises(InputError, match="periodic"):
            parse_model({"spin": 1, "bulk": f"{coefficient} * Sz[j]"})
    with pytest.raises(InputError, match="multiple of the coefficients' period, 3"):
        parse_model({"spin": 1, "bulk": "cos(2*pi*j/3) * Sz[j]"}).check_chain(8, "ring")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2**3**2", 512),
        ("-2**2", -4),
        ("1/2/4", 0.125),
        ("1 - 2 - 3", -4),
        ("2*-3^2", -18),
        ("1.5e-1 + .5 + 2.", 2.65),
        ("√2/2 × 3² ÷ 10⁻¹", 45 * 2**0.5),
        ("sqrt(-4)", 2j),
        ("root(x**3 - x - 1, 1.32)", 1.324717957244746),
        ("root(x**3 - x - 1, -0.7 - 0.6*I)", -0.662358978622373 - 0.562279512062301j),
        ("root(x**2 - sqrt(2), -1)", -(2**0.25)),
        ("root(x**2 - root(x**3 - 2, 1), 1)", 2 ** (1 / 6)),
        ("root(8*x**3 - 2*x - 1, 0.7)", 1.324717957244746 / 2),
    ],
)
def test_numbers_have_their_usual_meaning_and_read_back(text, value):
    number = parse_scalar(text)
    assert to_complex(number) == pytest.approx(value)
    assert not number.has(sp.Float)
    assert parse_scalar(format_scalar(number)) == number


def test_the_unknown_of_root_is_not_a_parameter_called_x():
    data = {"spin": 1, "bulk": "x * Sz[j]", "parameters": {"x": "2 * r", "r": "root(x**2 - 4, 1)"}}
    assert parse_model(data).parameters["x"] == 4
    data["parameters"] = {"x": 2, "y": "x + 1", "r": "root(x**2 - y, 1.7)"}
    assert parse_model(data).parameters["r"] == sp.sqrt(3)
    with pytest.raises(InputError, match="root takes a polynomial"):
        parse_model(data, symbols=["x"])


def test_models_that_differ_in_their_labels_share_their_terms_and_keep_their_labels():
    first = load_model({"name": "a", "levels": 3, "bulk": ["7*Sx[j]"]})
    second = load_model({"bulk": ["7*Sx[j]"], "version": 1, "levels": 3, "description": "b"})
    assert first.bulk is second.bulk
    assert first != second
    assert (first.name, second.name, second.description) == ("a", "model", "b")
    assert "name" not in second.data
    with pytest.raises(InputError, match="later scarfinder"):
        load_model({**first.data, "version": 2})
