"""Numbers are read exactly in every format, and rounded decimals and misspelled names get a warning."""

import random
from decimal import Decimal

import numpy as np
import pytest
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.files.reading import parse_json, read_json
from scarfinder.files.writing import write_atomic
from scarfinder.model.claim import parse_claim
from scarfinder.model.diagnostics import (
    find_similar_parameter,
    find_unused_symbols,
    list_model_warnings,
    recognise_rounded_decimal,
)
from scarfinder.model.io import load_claim, load_model
from scarfinder.model.report import describe_model
from scarfinder.model.scalars import parse_scalar
from scarfinder.spectra import hamiltonian

FIELD = {"levels": 2, "bulk": "g * X[j]", "parameters": {"g": 1}}


@pytest.mark.parametrize(
    "text", ["1.0000000000000001", "0.1", "1e400", "1e-400", "9007199254740993.0", "1E+23"]
)
def test_a_decimal_is_exact_in_every_format(tmp_path, text):
    toml = write_atomic(tmp_path / "m.toml", f'levels = 2\nbulk = "g * X[j]"\n[parameters]\ng = {text}')
    models = [
        load_model(toml),
        load_model(FIELD, {"g": text}),
        load_model(FIELD, {"g": Decimal(text)}),
        load_model(FIELD | {"parameters": parse_json(f'{{"g": {text}}}')}),
    ]
    assert {model.parameters["g"] for model in models} == {sp.Rational(text)}


def test_json_decimal_near_one_is_not_rounded(cases):
    assert load_model(read_json(cases / "faults/bare-decimal.json")["model"]).parameters["Delta"] > 1


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.1, "1/10"),
        (np.float32(0.1), "1/10"),
        (np.longdouble("0.1"), "1/10"),
        (np.complex64(0.1), "1/10"),
        (sp.Float(1 / 3), "0.3333333333333333"),
        (sp.Float("1.00000000000000000001", 30), "1.00000000000000000001"),
    ],
)
def test_a_float_is_read_as_its_shortest_decimal(value, text):
    assert load_model(FIELD, {"g": value}).parameters["g"] == sp.Rational(text) == parse_scalar(value)


@pytest.mark.parametrize(
    "value", [float("nan"), float("inf"), True, None, parse_json("1e99999999999999999999")]
)
def test_non_numeric_override_is_refused(value):
    with pytest.raises(InputError):
        load_model(FIELD, {"g": value})


@pytest.mark.parametrize("coupling", ["1e400", "1e-400", "exp(900)"])
def test_numerics_refuse_couplings_outside_the_float_range(coupling):
    with pytest.raises(InputError, match=r"bulk\[0\].*limits of floating point"):
        hamiltonian.build_sparse_hamiltonian(load_model(FIELD, {"g": coupling}), 4, "ring")


@pytest.mark.parametrize(
    ("decimal", "simple"),
    [
        ("0.3333333333333333", "1/3"),
        ("0.6667", "2/3"),
        ("0.30000000000000004", "3/10"),
        ("0.7071067811865475", "sqrt(2)/2"),
        ("1.0471975511965976", "pi/3"),
        ("1.618033988749895", "1/2 + sqrt(5)/2"),
        ("3.33333333e-20", "1/3e19"),
    ],
)
def test_a_rounded_number_is_recognised(decimal, simple):
    assert recognise_rounded_decimal(decimal) == parse_scalar(simple)


def test_generic_decimals_get_no_suggestion():
    generator = random.Random(0)
    random_decimals = [f"{generator.uniform(0.1, 3):.{digits}f}" for digits in (4, 6, 8, 12, 16) * 20]
    assert sum(recognise_rounded_decimal(decimal) is not None for decimal in random_decimals) <= 2
    assert not any(map(recognise_rounded_decimal, ["0.3", "0.333", "0.015625", "1.25000000", "0.000000"]))
    assert not list_model_warnings(load_model(FIELD, {"g": "root(x**2 - 2, 1.41421356)"}))


def test_model_check_suggests_the_third(cases):
    assert "If you mean 1/3" in describe_model(cases / "faults/rounded-third.toml").text()


def test_a_rounded_matrix_is_refused_with_its_element(cases):
    with pytest.raises(InputError, match=r"\|[01]><[01]\| on j differs .* by 1.0e-16.* write sqrt\(2\)/2"):
        load_model(cases / "faults/rounded-matrix.toml")


@pytest.mark.parametrize("unit", ["1e-300", "1", "1e300"])
@pytest.mark.parametrize(
    "large", ["1e200 * Id[j]", "1e200 * I * (Z[j] - Z[j+1])", "1e200 * I * n[j] * n[j+1]"]
)
def test_large_terms_do_not_mask_a_non_hermitian_term(unit, large):
    edges = {"left": "-1e200 * I * Z[j]", "right": "1e200 * I * Z[j]"} if "Z" in large else {}
    data = {"levels": 2, "forbid": "11", "bulk": [f"{unit} * X[j]", large], **edges}
    assert load_model(data).levels == 2
    with pytest.raises(InputError, match="not Hermitian"):
        load_model(data | {"bulk": [*data["bulk"], f"{unit} * 1e-80 * I * Z[j]"]})


@pytest.mark.parametrize("line", ["J' = 1", '"J\'" = 1', "J′ = 1", "J* = 1", 'g = "2 * J\'"'])
def test_a_primed_name_gets_the_rule_for_names(tmp_path, line):
    path = write_atomic(tmp_path / "m.toml", f'levels = 2\nbulk = "X[j]"\n[parameters]\n{line}\n')
    with pytest.raises(InputError, match="letters, digits and _"):
        load_model(path)


def test_an_unused_symbol_is_found_with_its_parameter(cases):
    claim = load_claim(cases / "faults/unused-symbol.toml")
    assert find_unused_symbols(claim) == ("delta",)
    assert find_similar_parameter("delta", claim.model) == "Delta"
    data = {"boundary": "ring", "energy": "a", "symbols": list("abcg"), "cell": {"0": "b + c - c"}}
    assert find_unused_symbols(parse_claim(data, FIELD)) == ("c",)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("δ", "Delta"),
        ("Detla", "Delta"),
        ("omega", "Ω"),
        ("J_2", "J2"),
        ("ј2", "J2"),
        ("H", "h"),
        ("w", "Ω"),
        ("q", None),
    ],
)
def test_parameter_is_matched_by_case_spelling_and_homoglyphs(name, meant):
    model = load_model(FIELD | {"parameters": dict.fromkeys(["g", "Delta", "Ω", "J2", "h"], 1)})
    assert find_similar_parameter(name, model) == meant
