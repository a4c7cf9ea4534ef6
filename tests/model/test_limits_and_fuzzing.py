"""Any input gives a result or an InputError, and the documented limits are enforced."""

import json
import sys
import tomllib
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.errors import InputError
from scarfinder.files import reading, toml, writing
from scarfinder.files.toml_repair import repair_toml
from scarfinder.model import limits
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.io import load_claim, load_model
from scarfinder.model.report import describe_model
from scarfinder.model.scalars import format_scalar, parse_scalar
from scarfinder.tensors.numeric import to_complex

NUMBERS = ("0", "1", "2", "0.3", "(1/3)", "I", "pi", "1e9", "1e-400", "999", "sqrt(2)", "root(x^3-2, 1)")
FUNCTIONS = ("sqrt", "exp", "cos", "sin", "cosh", "sinh", "tanh", "-")


def build_expression_strategy(*leaves):
    def extend_strategy(parts):
        binary = st.builds(
            "({} {} {})".format, parts, st.sampled_from(["+", "-", "*", "*", "/", "**"]), parts
        )
        return binary | st.builds("{}({})".format, st.sampled_from(FUNCTIONS), parts)

    return st.recursive(st.sampled_from(leaves), extend_strategy, max_leaves=7)


terms = build_expression_strategy(
    *NUMBERS, "j", "(-1)**j", "g", "Sx[j]", "Sz[j+1]", "Sp[j]", "P[j-1]", "ketbra(0,1)[j]"
)
words = st.sampled_from(
    ["0", "1", "2", "10", "x", "g", "w", "L", "ring", "open", "symbol", "Sx[j]", "\ud800"]
)
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 40)
    | st.just(10**2000)
    | st.floats()
    | st.text(max_size=6)
    | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
    max_leaves=6,
)
MODEL = {
    **{"version": 1, "name": "m", "description": "", "spin": 1, "forbid": ["xx"], "bulk": ["g * A[j]"]},
    **{"left": ["Sz[j]"], "right": [], "parameters": {"g": 2}, "operators": {"A": "Sx", "B": [[0] * 3] * 3}},
}
CLAIM = {
    **{"boundary": "open", "energy": "L", "from_length": 4, "symbols": ["g"], "left": [1], "right": ["g"]},
    **{"tower": {"symbol": "w", "spacing": 1}, "head": [{"10": [[1]]}], "cell": [{"0": [[1]], "2": [["w"]]}]},
}


@st.composite
def mutants(draw, data):
    """Draw a copy of `data` with one value, at any depth, replaced or deleted."""
    if not data or not isinstance(data, dict | list) or draw(st.integers(0, 5)) == 5:
        return draw(values | terms)
    key = draw(st.sampled_from(list(data) if isinstance(data, dict) else range(len(data))))
    changed = data.copy()
    changed[key] = draw(mutants(data[key]))
    if changed[key] is None:
        del changed[key]
    return changed


def count_accepted_inputs(strategy, read, check, example_count):
    """Call `check` on what `read` returns for each example, and return the number of those examples.

    An example that `read` refuses must give an InputError with a short message.
    """
    accepted_count = 0

    @settings(max_examples=example_count)
    @given(strategy)
    def run_example(example):
        nonlocal accepted_count
        try:
            result = read(example)
        except InputError as error:
            assert error.cause
            assert len(str(error)) < 1000
        else:
            check(result)
            accepted_count += 1

    run_example()
    return accepted_count


@pytest.mark.slow
def test_fuzzed_number_is_refused_or_round_trips():
    def check_round_trip(number):
        reread = parse_scalar(format_scalar(number))
        assert reread == number or to_complex(reread) == pytest.approx(to_complex(number), nan_ok=True)

    assert (
        count_accepted_inputs(build_expression_strategy(*NUMBERS), parse_scalar, check_round_trip, 300) >= 100
    )


@pytest.mark.slow
def test_fuzzed_model_is_refused_or_round_trips(tmp_path):
    def check_round_trip(report):
        assert report.text()
        assert json.dumps(report.data)
        path = writing.write_atomic(tmp_path / "saved.toml", toml.format_toml(report.model.data))
        assert [term.phases for term in load_model(path).terms] == [
            term.phases for term in report.model.terms
        ]

    mutated_models = mutants(MODEL).filter(lambda data: isinstance(data, dict))
    models = mutated_models | terms.map(lambda term: MODEL | {"bulk": term})
    assert count_accepted_inputs(models, describe_model, check_round_trip, 250) >= 40


@pytest.mark.slow
def test_fuzzed_claim_is_refused_or_round_trips():
    def check_round_trip(claim):
        assert serialise_claim(parse_claim(serialise_claim(claim), MODEL)) == serialise_claim(claim)

    read_claim = partial(parse_claim, model_data=MODEL)
    assert count_accepted_inputs(mutants(CLAIM), read_claim, check_round_trip, 250) >= 10


@pytest.mark.parametrize(
    ("load", "data"),
    [(load_model, MODEL), (load_claim, {"model": "pxp-spin1", **CLAIM})],
    ids=["model", "claim"],
)
def test_corrupt_file_is_read_or_refused_with_its_path(tmp_path, load, data):
    content = toml.format_toml(data).encode()
    path = writing.write_atomic(tmp_path / "corrupt.toml", content)
    assert load(path)

    def load_corrupt_file(edit):
        start, deleted_count, inserted = edit
        path.write_bytes(content[:start] + inserted + content[start + deleted_count :])
        try:
            return load(path)
        except InputError as error:
            assert error.file == str(path)
            raise

    def check_bulk(result):
        assert getattr(result, "model", result).bulk

    punctuation = st.text("[]{}\"'=,.#\\\n\0 −“”β()1", max_size=4).map(str.encode)
    edits = st.tuples(st.integers(0, 300), st.integers(0, 9), st.binary(max_size=4) | punctuation)
    assert 1 <= count_accepted_inputs(edits, load_corrupt_file, check_bulk, 125) < 125


tables = st.dictionaries(
    st.text(max_size=5),
    st.recursive(
        st.booleans()
        | st.integers()
        | st.floats(allow_nan=False, allow_infinity=False)
        | st.text(max_size=8),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
        max_leaves=8,
    ),
)


@given(tables)
def test_written_toml_reads_back_and_needs_no_repair(data):
    text = toml.format_toml(data)
    assert tomllib.loads(text) == data == tomllib.loads(repair_toml(text))


@pytest.mark.parametrize(
    "change",
    [
        {"spin": 10**6},
        {"forbid": "0" * 17},
        {"forbid": ["11"] * 201},
        {"bulk": "Sz[j] * Sz[j+16]"},
        {"bulk": "(" * 50 + "Sz[j]" + ")" * 50},
        {"bulk": "Sz[j] + " * 3000 + "1"},
        {"bulk": "1e1000000000 * Sz[j]"},
        {"bulk": "exp(exp(exp(9))) * Sz[j]"},
        {"bulk": "sqrt(1 + " * 9 + "I" + ")" * 9},
        {"bulk": "sin(" * 7 + "1" + ")" * 7},
        {"bulk": "root((x + pi + sqrt(2))**400, 1)"},
        {"bulk": "root(x**500 - 2, 1)"},
        {"bulk": "(-1)**((j + pi + sqrt(2))**300)"},
        {"bulk": "exp(Sx[j] * Sx[j+1] + Sx[j+1] * Sx[j+2] + Sx[j] + Sx[j+1])"},
        {"parameters": {"g": "a9", "a0": 99, **{f"a{k + 1}": f"a{k} * a{k}" for k in range(9)}}},
        {"name": 16**5000},
        {"bulk": "root(x**3 + sqrt(2)*1e400*x - 1e-900, 0)"},
    ],
    ids=range(17),
)
def test_a_model_that_exceeds_a_limit_is_refused(change):
    with pytest.raises(InputError, match="limit"):
        load_model(MODEL | change)


def test_all_terms_share_one_step_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STEPS", 20_000)
    term = "(Sx[j] * Sx[j+1] + Sz[j])**3"
    assert load_model(MODEL | {"bulk": [term]}).width == 2
    for _ in range(2):  # what is cached by then makes no difference
        with pytest.raises(InputError, match="bulk.*limit of 20,000 steps"):
            load_model(MODEL | {"bulk": [term] * 200})


def test_sympy_is_aborted_at_the_call_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SYMPY_CALLS", 1_000)
    tracer = sys.gettrace()
    with pytest.raises(InputError, match="root.*limit on the work"):
        parse_scalar("root(x**5 - 2997*x - 1e300, 1)")
    assert sys.gettrace() is tracer
    assert parse_scalar("sqrt(4)") == 2


@pytest.mark.parametrize(
    "change",
    [
        {"left": [1] * 129},
        {"cell": [{"0": [[1]]}] * 65},
        {"cell": {"0" * 17: [[1]]}},
        {"from_length": 10**9},
        {"symbols": [f"a{k}" for k in range(257)]},
    ],
    ids=range(5),
)
def test_a_claim_that_exceeds_a_limit_is_refused(change):
    with pytest.raises(InputError, match="limit"):
        parse_claim(CLAIM | change, MODEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("#" * 2_000_001, "larger than"), ("a." * 100_000 + "a = 1", "dots"), ("a = " + "[" * 9000, "nested")],
    ids=["size", "key", "nesting"],
)
def test_a_file_that_exceeds_a_limit_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load_model(writing.write_atomic(tmp_path / "large.toml", text))


def test_json_with_a_repeated_key_is_refused(tmp_path):
    with pytest.raises(InputError, match="twice"):
        reading.read_json(writing.write_atomic(tmp_path / "two.json", '{"energy": 0, "energy": 1}'))


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    path = writing.write_atomic(tmp_path / "kept.txt", "old")
    monkeypatch.setattr(writing.os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match="No space left"):
        writing.write_atomic(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
