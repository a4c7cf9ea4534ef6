"""Ambiguous text is refused, and unambiguous text is read as its author means it."""

import tomllib

import numpy as np
import pytest
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.files.toml import read_toml
from scarfinder.files.toml_repair import escape_backslashes
from scarfinder.model import basis
from scarfinder.model.diagnostics import list_model_warnings
from scarfinder.model.io import load_claim, load_model, load_stored_model, save_claim
from scarfinder.model.scalars import format_scalar, parse_scalar
from scarfinder.spectra import hamiltonian

KONDO_SITE = {"up": "fermion", "dn": "fermion", "f": "spin 1/2"}


def build_matrix(model, length=3):
    return hamiltonian.build_sparse_hamiltonian(load_model(model), length, "open")[1].toarray()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tiny-forbid.model", r"forbid\[0\].*cannot decide"),
        ("shadowed-operator.model", r'bulk\[0\].*"N" is both a parameter and an operator'),
        ("boson-n.model", r"bulk\[0\].*write N .* or 1 - P"),
        ("cross", "is a vector"),
        ("seed", r"move disorder_seed above \[parameters\]"),
    ],
)
def test_ambiguous_case_is_refused(cases, name, cause):
    with pytest.raises(InputError, match=cause):
        load_model(cases / "reading" / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "length", "energy"),
    [("chirality", 3, -(3**0.5) / 4), ("kondo", 2, -2.30731350), ("power-law", 6, -6.98699608)],
)
def test_case_has_its_ground_state_energy(cases, name, length, energy):
    matrix = build_matrix(cases / "reading" / f"{name}.toml", length)
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(energy, abs=1e-8)


def test_sum_in_forbid_is_one_constraint(cases):
    model = load_model(cases / "reading" / "sum-in-forbid.model.toml")
    configurations = basis.enumerate_basis(model, 4, "open")
    assert len(configurations) == 19
    assert set(configurations.sum(axis=1)) == {4}
    assert "whole sum" in model.changed_interpretations[0]
    assert any("forbid[0] is one constraint" in note for note in list_model_warnings(model))


TINY = "(cosh(exp(-1000)**6) - 1)"


@pytest.mark.parametrize(
    "change",
    [
        {"forbid": f"n[j] * n[j+1] + {TINY} * X[j]"},
        {"forbid": f"(1 + {TINY}) * n[j] - n[j+1]"},
        {"bulk": f"X[j] + I * {TINY} * Z[j]"},
    ],
)
def test_tiny_coefficient_is_not_zero(change):
    with pytest.raises(InputError, match="cannot decide"):
        load_model({"spin": "1/2", "bulk": "X[j]"} | change)


def test_disguised_zero_forbids_nothing():
    assert (
        load_model({"spin": 1, "bulk": "Sx[j]", "forbid": "(cos(1)**2 + sin(1)**2 - 1) * n[j]"}).forbid == ()
    )


@pytest.mark.parametrize(
    "data",
    [
        {"site": "boson 2", "bulk": "h[j]", "operators": {"h": "N*(N - 1)"}, "parameters": {"N": 2}},
        {"site": "fermion", "bulk": "(Cdag * C + hc)[j]", "parameters": {"C": 2}},
        {"spin": 1, "bulk": "(S**2)[j]", "parameters": {"S": 1}},
        {"spin": 1, "bulk": "T[j] * T[j+1]", "operators": {"T": "2*S"}, "parameters": {"S": 1}},
        {"spin": 1, "bulk": "Sz[j] + hc", "parameters": {"hc": 1}},
        {"spin": 1, "bulk": "(Sz - hc)[j]", "operators": {"hc": "Sx"}},
        {"spin": 1, "bulk": "sum(Sz[j] + hc, hc, 1, 2)"},
        {"site": "boson 2", "bulk": "sum((N*(N - 1))[j+N], N, 0, 1)"},
        {"spin": 1, "bulk": "h[j]", "operators": {"h": "sum(A*Sz, A, 1, 2)", "A": "Sz"}},
        {"site": {"a": "spin 1/2", "b": "spin 1/2"}, "bulk": "sum(Z[j, a], a, 0, 1)"},
    ],
)
def test_shadowed_name_is_refused_in_stored_models_too(data):
    with pytest.raises(InputError, match="is both .* rename"):
        load_stored_model(data)


@pytest.mark.parametrize(
    ("data", "same_as", "note"),
    [
        ({"site": "boson 2", "bulk": "n[j]"}, {"bulk": "1 - P[j]"}, "n is the projector"),
        ({"site": "boson 2", "bulk": "n[j]", "operators": {"n": "2*n"}}, {"bulk": "2 - 2*P[j]"}, "1 - P"),
        ({"site": "spin 1", "bulk": "(S * Sz)[j]", "parameters": {"S": 3}}, {"bulk": "3*Sz[j]"}, "S is the"),
        ({"site": "spin 1", "bulk": "(4 - hc)*Sz[j]", "parameters": {"hc": 3}}, {"bulk": "Sz[j]"}, "hc is"),
        (
            {"site": "spin 1", "bulk": "sum(r*Sz[j], r, 1, r)", "parameters": {"r": 2}},
            {"bulk": "3*Sz[j]"},
            "r is the index",
        ),
        ({"site": "spin 1", "disorder": "sum(Sz[j+r], r, 0, 1)"}, {"disorder": ["Sz[j]", "Sz[j+1]"]}, "own"),
        (
            {"site": "spin 1", "disorder": "Sz[j]", "parameters": {"disorder_seed": 4}},
            {"disorder": "Sz[j]"},
            "does not seed",
        ),
    ],
)
def test_legacy_form_is_refused_in_a_file_and_read_in_a_stored_model(data, same_as, note):
    with pytest.raises(InputError, match="ambiguous|rename|move"):
        load_model(data)
    stored = load_stored_model(data)
    assert np.allclose(build_matrix(stored), build_matrix({"site": data["site"], **same_as}))
    assert note in stored.legacy_form_notes[0]


def test_model_file_of_a_catalogue_may_use_boson_n(cases, tmp_path):
    path = tmp_path / "models" / "boson-n-0123456789ab.toml"
    path.parent.mkdir()
    path.write_bytes((cases / "reading" / "boson-n.model.toml").read_bytes())
    assert load_model(path, {"U": 2}).legacy_form_notes == (
        "On a boson, n is the projector 1 - P, not the number N.",
    )


@pytest.mark.parametrize(
    "data",
    [
        {"site": "boson 1", "bulk": "n[j]"},
        {"site": "boson 2", "bulk": "n[j]", "operators": {"n": "N"}},
        {"site": {"s": "spin 1", "b": "boson 2"}, "bulk": "h[j, s]", "operators": {"h": "n"}},
    ],
)
def test_unambiguous_n_is_accepted(data):
    assert build_matrix(data, 1).any()


@pytest.mark.parametrize("heading", ["parameters", "operators", "site"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("version", 1),
        ("name", "spin-1"),
        ("description", "g"),
        ("disorder_seed", 4),
        ("disorder", ["g"]),
        ("levels", 2),
        ("forbid", "11"),
        ("left", "X[j]"),
    ],
)
def test_top_level_key_under_a_heading_is_refused(heading, key, value):
    data = {"bulk": "g * X[j, a]", "site": {"a": "spin 1/2"}, "parameters": {"g": 1}, "operators": {}}
    with pytest.raises(InputError, match=rf"move {key} above \[{heading}\]"):
        load_model(data | {heading: data[heading] | {key: value}})


@pytest.mark.parametrize("table", ["[tower]\nsymbol = 'w'", "[[head]]", "[[cell.choices]]\nenergy = 0"])
@pytest.mark.parametrize("line", ["from_length = 9", "momentum = 0", "symbols = 'g'", "version = 1"])
def test_top_level_key_under_a_heading_of_a_claim_is_refused(tmp_path, table, line):
    path = tmp_path / "claim.toml"
    path.write_text(f"model = 'pxp'\nboundary = 'ring'\nenergy = 0\n[[cell]]\n{table}\n{line}\n")
    with pytest.raises(InputError, match=f"move {line.split()[0]} above"):
        load_claim(path)


CHIRALITY = " + ".join(
    f"S{a}[j] * (S{b}[j+1]*S{c}[j+2] - S{c}[j+1]*S{b}[j+2])" for a, b, c in ("xyz", "yzx", "zxy")
)


@pytest.mark.parametrize(
    "text",
    [
        "S[j] · S[j+1] × S[j+2]",
        "S[j] × S[j+1] · S[j+2]",
        "S[j].(S[j+1] ⨯ S[j+2])",
        "-1/2 × S[j+1] · (S[j] × (2 × S[j+2]))",
        "sum(S[j] · S[j+r] × S[j+2*r], r, 1, 1)",
    ],
)
def test_cross_product_gives_the_scalar_chirality(text):
    expected = build_matrix({"spin": "1/2", "bulk": CHIRALITY})
    assert np.allclose(build_matrix({"spin": "1/2", "bulk": text}), expected)


@pytest.mark.parametrize(
    "text",
    [
        "S[j] × 2 * S[j+1]",
        "S[j]/2 × S[j+1]",
        "S[j] × S[j+1] × S[j+2] · S[j]",
        "0·5 * Sz[j]",
        "g∗*2 * Sz[j]",
        "(g* + g) * Sz[j]",
        "√g² * Sz[j]",
        "ketbra(00, 01)[j] + hc",
    ],
)
def test_ambiguous_notation_is_refused(text):
    with pytest.raises(InputError, match="is ambiguous"):
        load_model({"spin": "1/2", "bulk": text, "parameters": {"g": -2}})


@pytest.mark.parametrize(
    ("text", "value"), [("4^1⁄2", 2), ("2·10³", 2000), ("3 · 5", 15), ("2 × 10^-1", "1/5")]
)
def test_pasted_number_has_its_value(text, value):
    assert parse_scalar(text) == sp.Rational(value)


def test_doubled_pasted_sign_is_no_power():
    with pytest.raises(InputError, match="expected a value"):
        parse_scalar("2·*3")


def test_name_with_a_superscript_is_refused():
    with pytest.raises(InputError, match="is not a name"):
        load_model({"spin": 1, "bulk": "J² * Sz[j]", "parameters": {"J": 1, "J²": 3}})


def test_spin_without_a_part_is_the_electrons():
    expected = build_matrix({"site": KONDO_SITE, "bulk": "(N[j, up] - N[j, dn]) / 2"}, 1)
    assert np.allclose(build_matrix({"site": KONDO_SITE, "bulk": "Sz[j]"}, 1), expected)
    with pytest.raises(InputError, match="several parts have S;"):
        load_model({"site": {"up": "fermion", "dn": "fermion", "S": "spin 1/2"}, "bulk": "S[j].S[j, S]"})


@pytest.mark.parametrize("exponent", [1.13, -2.987654321, 1 / 7, 0.001])
@pytest.mark.parametrize("base", ["12", "(9/20)", "sqrt(18)", "(-12)", "(12*pi)", "(1 + sqrt(2))", "(-12*I)"])
def test_power_with_a_decimal_exponent_is_the_principal_value(base, exponent):
    value = parse_scalar(f"{base}**({exponent})")
    assert complex(value) == pytest.approx(complex(parse_scalar(base)) ** exponent)
    assert complex(parse_scalar(format_scalar(value))) == pytest.approx(complex(value))


def test_backslash_path_names_the_model(cases):
    claim = load_claim(cases / "reading" / "backslash-path.toml")
    assert claim.input_files[1] == str(cases / "reading" / "models" / "exchange.toml")


@pytest.mark.parametrize("quote", ['"', '"""'])
@pytest.mark.parametrize(
    "text", [r"models\exchange.toml", r"a\x41\new.toml", r"\eta \beta", r"\xi", r"C:\Users"]
)
def test_backslash_outside_toml_1_0_is_literal(tmp_path, text, quote):
    source = f"key = {quote}{text}{quote}  # \\e\n"
    # No sequence is left that TOML 1.0 and 1.1 read differently.
    assert escape_backslashes(source) == source.replace(text, text.replace("\\", "\\\\"))
    (tmp_path / "file.toml").write_text(source)
    assert read_toml(tmp_path / "file.toml") == {"key": text}


def test_valid_escapes_are_unchanged():
    source = 'a = "x\\ny \\"q\\" \\\\e \\u00e9"\nb = \'\\e\'\nc = """one \\\n  two"""\n'
    assert escape_backslashes(source) == source
    assert tomllib.loads(escape_backslashes(r'a = "\eta \"q\""')) == {"a": r'\eta "q"'}


def test_saving_a_claim_keeps_a_users_model_file(cases, tmp_path):
    claim = load_claim(cases / "true" / "pxp-ring.toml")
    (tmp_path / "state.model.toml").write_text("# mine\n")
    with pytest.raises(InputError, match="state.model.toml"):
        save_claim(claim, tmp_path / "state.toml")
    assert (tmp_path / "state.model.toml").read_text() == "# mine\n"
