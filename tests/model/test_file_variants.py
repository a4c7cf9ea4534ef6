"""Variants of a file's encoding and spelling give the same model; ambiguous ones an error with the cause."""

import json
import tomllib
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner

from scarfinder.cli import main
from scarfinder.errors import InputError
from scarfinder.model.builtin import list_built_in_names
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_claim, load_model, save_claim
from scarfinder.model.report import describe_model

CLEAN = """\
description = "Détuned – chain"
spin = "1/2"
forbid = ["11"]
bulk = ["g * X[j] - h**2 * A[j] * Z[j+1]"]

[parameters]
g = -0.5
h = "sqrt(2)"

[operators]
A = [[1, 0], [0, -3]]
"""


def get_hamiltonian_data(model):
    return model.levels, model.forbid, [(term.first, term.last, term.phases) for term in model.terms]


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8", loader=load_model):
        (tmp_path / "typed.toml").write_bytes(text.encode(encoding))
        return loader(tmp_path / "typed.toml")

    return from_text


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end), encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("encoding", "comment"), [("cp1251", "Ђ цепочка"), ("cp932", "、鎖"), ("cp850", "ü")]
)
def test_comments_in_other_code_pages(load, encoding, comment):
    ascii_text = CLEAN.partition("\n")[2]
    report = load(f"# {comment}\n{ascii_text}", encoding, describe_model)
    assert "Windows-1252" in report.text()
    assert report.model == load(ascii_text)


def test_mixed_encodings_are_refused(tmp_path):
    path = tmp_path / "typed.toml"
    path.write_bytes(b"# caf\xe9\n" + CLEAN.replace("-", "\u2212").encode())
    with pytest.raises(InputError, match="mixes two encodings"):
        load_model(path)


@pytest.mark.parametrize(
    "changes",
    [
        {'"1/2"': "0.5"},
        {'"1/2"': "1/2"},
        {'spin = "1/2"': 'levels = "2"'},
        {'["11"]': '"11"', '["g': '"g', '1]"]': '1]"'},
        {'"11"': '"1 1"'},
        {"**": "^"},
        {"description": "```toml\ndescription", "-3]]\n": "-3]]\n```"},
        {"**2": "²", " * ": " · "},
        {"-": "\u2212"},
        {" ": "\u00a0"},
        {"-0.5": "-.5"},
        {"-0.5": "-1/2  # a comment"},
        {'"sqrt(2)"': "root(x^2 - 2, 1)"},
        {'"11"': "“11”", '"1/2"': "‘1/2’"},
        {"Détuned": r"\alpha"},
        {"g ": "Ω ", "h*": "β*", "h =": '"β" ='},
        {"g *": "\u00b5 *", "g =": "\u03bc =", "h*": "Δ*", "h =": "\u2206 ="},
        {'[parameters]\ng = -0.5\nh = "sqrt(2)"': "parameters = {λ = -1/2, h = sqrt(2)}", "g *": "λ *"},
        *({"g ": f"{name} "} for name in ("lambda", "gamma", "beta", "S", "N", "E", "X", "n", "x", "e", "i")),
    ],
    ids=ascii,
)
def test_equivalent_spelling_gives_the_same_model(load, changes):
    text = CLEAN
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    assert get_hamiltonian_data(load(text)) == get_hamiltonian_data(load(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-0.5", "-0,5", "line 7.*a decimal takes a point"),
        ("-0.5", '"0,5"', "parameters.g.*a decimal takes a point"),
        ('"11"', '"11 101"', "several patterns"),
        ('"11"', "1, 1", "in quotes"),
        ('"11"', '"12"', "not a level from 0 to 1"),
        ("g * X[j]", "2 X[j]", r"write \* between factors"),
        ("g * X[j]", "X", "needs a site"),
        ("g * X[j]", "X[i]", "a site is written j"),
        ("g * X[j]", "I[j]", "the identity is Id"),
        ("g * X[j]", "(j % 2) * X[j]", "for a period"),
        ("g * X[j]", "G * X[j]", 'did you mean "g"'),
        ("g * X[j]", "X[j] / (h**2 - 2)", "division by zero"),
        ("g * X[j]", "X[j] / (cos(1)**2 + sin(1)**2 - 1)", "division by zero"),
        ("g * X[j]", "root(x**2 + 1, 0) * X[j]", "equally near"),
        ('["g * X[j] - h**2 * A[j] * Z[j+1]"]', "X[j]", "put a term in quotes"),
        ("g = -0.5", "g = 1\ng = 2", "given twice"),
        ("g = -0.5", 'g = "2*g"', 'unknown name "g"'),
        ('g = -0.5\nh = "sqrt(2)"', 'g = "h"\nh = "g"', "circular definition"),
        ("g = -0.5", "I = 1", "imaginary unit"),
        ("g = -0.5", 'g = 1\nleft = "X[j]"', r"move left above \[parameters\]"),
        ('spin = "1/2"', 'spin = "1/2"\nlevels = 3', "disagree"),
        ('spin = "1/2"', 'spin = "1/2"\nleft = "X[j-1]"', "no site to its left"),
        ('spin = "1/2"', 'spin = "1/2"\nversion = 2', "later scarfinder"),
        (
            'h = "sqrt(2)"\n\n[operators]\n',
            'h = 1\nn = 2\n[operators]\nB = "n * X"\n',
            "both a parameter and",
        ),
    ],
)
def test_invalid_model_is_refused_with_its_cause(load, old, new, cause):
    with pytest.raises(InputError, match=f"typed.toml.*{cause}"):
        load(CLEAN.replace(old, new))


def test_python_numbers_and_numpy_arrays_are_accepted(load):
    data = tomllib.loads(CLEAN) | {"operators": {"A": np.diag([1, -3 + 0j])}, "spin": Fraction(1, 2)}
    assert get_hamiltonian_data(
        load_model(data, {"g": np.float64(-0.5), "h": sp.sqrt(2)})
    ) == get_hamiltonian_data(load(CLEAN))


BAD = {
    "code": '"print" is not allowed',
    "huge-power": "size limit",
    "not-hermitian": '"Sp[j] * Sm[j+1]": the Hamiltonian is not Hermitian',
    "nothing-allowed": "leaves no configuration",
    "on-site-product": '"Sx[j] * Sz[j]": the Hamiltonian is not Hermitian',
    "pauli-on-spin1": "two levels only, and this model has 3; use Sx",
    "typo": 'unknown key "forbidd"; did you mean "forbid"',
}


def test_each_bad_case_is_refused_for_its_reason(cases):
    assert {path.stem for path in (cases / "bad").glob("*.toml")} == set(BAD)
    for name, cause in BAD.items():
        result = CliRunner().invoke(main, ["model", "check", str(cases / "bad" / f"{name}.toml")])
        assert result.exit_code == 2
        assert cause in result.stderr
        assert f"{name}.toml" in result.stderr


CLAIM = 'model = "pxp"\nboundary = "open"\nenergy = 0\nleft = [1]\nright = [1]\n\n[[cell]]\n0 = [[-1]]\n'


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[[cell]]", "[cell]"),
        ("[[-1]]", "\u22121"),
        ("right = [1]", "right = [[1]]"),
        ("left = [1]", "left = 1.0"),
        ("energy = 0", 'energy = "0.0 * L"'),
        ('"pxp"', r'"theory\new.toml"'),
        ('"pxp"', r'".\theory\new.toml"'),
        ('"pxp"', r'"theory\..\theory\new.toml"'),
    ],
)
def test_equivalent_spelling_gives_the_same_claim(load, cases, tmp_path, old, new):
    (tmp_path / "theory").mkdir()
    (tmp_path / "theory" / "new.toml").write_bytes((cases / "models" / "pxp.toml").read_bytes())
    expected = load(CLAIM, loader=load_claim)
    assert load(CLAIM.replace(old, new), loader=load_claim) == expected


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("energy = 0", 'energy = "L**2"', "linear in L"),
        ("[[-1]]", '[["L"]]', 'cell.0..0: unknown name "L"'),
        ("[[-1]]", "[[1, 0]]", "bond"),
        ("[[-1]]", "[1, 0]", "a row in"),
        ("[[-1]]", "[[1]]\n00 = [[1]]", "different numbers of sites"),
        ("[[-1]]", "[[1]]\nfrom_length = 9", "move from_length above"),
        ('"open"', '"ring"', "a ring takes neither"),
        ('"pxp"', '"pxpp"', "neither a file nor a built-in"),
        ('model = "pxp"', 'bulk = "X[j]"', "this is a model"),
    ],
)
def test_invalid_claim_is_refused_with_its_cause(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(CLAIM.replace(old, new), loader=load_claim)


def test_a_claim_about_no_length_is_refused():
    data = {"boundary": "ring", "energy": 5, "cell": {"00": 1}, "tail": {"0": 1}}
    assert parse_claim(data, load_model("pxp").data).lengths(9) == [7, 9]
    with pytest.raises(InputError, match="none of its lengths"):
        parse_claim(data, load_model("cluster").data)


def test_two_digit_level_is_distinguished_from_two_sites():
    model = {"levels": 12, "bulk": "Sz[j]", "forbid": ["11", "11 0", "10 "]}
    assert describe_model(model).data["forbid"] == ["1 1", "11 0", "10"]

    def parse_cell(table):
        return parse_claim({"boundary": "ring", "energy": 0, "cell": table}, model)

    assert parse_cell({"1 0": 1}).cell == (Tensor.from_matrices({(1, 0): [[1]]}),)
    assert set(parse_cell({"0": 1, "10": 1}).cell[0].matrices) == {(0,), (10,)}
    assert parse_cell(serialise_claim(parse_cell({"10 ": 7}))["cell"]).cell[0].matrices[(10,)][0] == 7
    with pytest.raises(InputError, match="one level or two sites"):
        parse_cell({"10": 1})


def test_saved_claims_read_back(cases, tmp_path):
    paths = sorted((cases / "true").glob("*.toml"))
    assert len(paths) >= 10
    for path in paths:
        claim = load_claim(path)
        assert load_claim(save_claim(claim, tmp_path / path.name)) == claim


def test_the_built_in_models_are_those_of_the_cases(cases):
    paths = sorted((cases / "models").glob("*.toml"))
    assert len(paths) >= 10
    for path in paths:
        assert get_hamiltonian_data(load_model(path.stem)) == get_hamiltonian_data(load_model(path))
    listed = json.loads(CliRunner().invoke(main, ["model", "list", "--json"]).stdout)["models"]
    assert [model["name"] for model in listed[:-2]] == list_built_in_names()
    assert not describe_model("cluster").data["warnings"]


def test_model_check_prints_elements_and_warnings(tmp_path):
    text = 'spin = 0.5\nforbid = "1*X"\nbulk = ["(-1)^j * P[j-1]*Y[j]", "0*Z[j]"]\n[parameters]\nh = 1\n'
    (tmp_path / "mistakes.toml").write_text(text)
    output = (
        CliRunner().invoke(main, ["model", "check", str(tmp_path / "mistakes.toml"), "--set", "h=0.3"]).stdout
    )
    for part in (
        *("1*1", "h = 3/10", "complex, range 3, period 2", "j = 1 ... L-1", "|00><01| on j-1, j:  I"),
        *("h is defined but never used", "bulk[1] is zero", "no term changes the first site"),
    ):
        assert part in output
    assert "the last site" not in output


def test_model_new_writes_a_valid_model_and_overwrites_nothing(tmp_path):
    for name, options, equivalent in (("mine", [], "pxp-spin1"), ("copy", ["--like", "clock5"], "clock5")):
        command = ["model", "new", str(tmp_path / name), *options]
        assert CliRunner().invoke(main, command).exit_code == 0
        model = load_model(tmp_path / f"{name}.toml")
        assert model.name == name
        assert get_hamiltonian_data(model) == get_hamiltonian_data(load_model(equivalent))
        assert CliRunner().invoke(main, command).exit_code == 2
