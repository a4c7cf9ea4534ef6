"""`verify` accepts nothing that is false or unsupported, whatever its input."""

import json
import subprocess
import sys
from collections import Counter

import pytest
from certificate_brute_force import find_failing_length
from certificate_edits import try_edit
from certificate_mutants import iter_paths, replace_at_path
from certificate_samples import CASES, CLAIMS, FROZEN_DIRECTORY, load_frozen_certificate
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder import Certificate, InputError, checker_script, prove, verify
from scarfinder.certify.certificate import upgrade

VERSION_1_PATHS = sorted((FROZEN_DIRECTORY.parent / "version-1").glob("*.json"))


def verify_edited(name, *changes):
    """Verify the frozen certificate `name` after `changes`, each a JSON path followed by its new value."""
    data = load_frozen_certificate(name)
    for *path, value in changes:
        data = replace_at_path(data, path, value)
    return verify(Certificate(data))


@pytest.mark.parametrize("name", CLAIMS)
def test_a_frozen_certificate_verifies_and_its_claim_is_still_proved(name):
    verification = verify(FROZEN_DIRECTORY / f"{name}.json")
    assert verification.valid
    assert verification.statement == prove(CLAIMS[name]()).reason
    assert find_failing_length(load_frozen_certificate(name)["theorem"], 100) is None


@pytest.mark.parametrize("path", VERSION_1_PATHS, ids=lambda path: path.stem)
def test_a_certificate_of_version_1_verifies_through_an_upgrade(path):
    old, new = Certificate.load(path), upgrade(path)
    assert (old.data["version"], new.data["version"]) == (1, 2)
    assert verify(old).statement == verify(new).statement
    assert old.claim == new.claim
    assert old.excluded == new.excluded
    assert not verify(Certificate(replace_at_path(old.data, ("claim", "energy"), "17")))
    assert verify(Certificate({**old.data, "excluded": [*old.excluded, "0"]})).step == "conditions"


@pytest.mark.slow
def test_an_edited_certificate_that_verifies_is_true(originals):
    outcomes = Counter(try_edit(originals[seed % len(originals)], seed)[1] for seed in range(400))
    assert not outcomes["FALSE"]
    assert outcomes["true"] > 10
    assert outcomes["rejected"] > 200


def test_the_certificates_of_version_1_are_present():
    assert VERSION_1_PATHS


def test_a_proof_is_invalid_for_another_text():
    for name in CLAIMS:
        text = {key: load_frozen_certificate("ring")[key] for key in ("model", "claim", "excluded")}
        assert verify(Certificate(load_frozen_certificate(name) | text)).valid == (name == "ring")


@pytest.mark.parametrize(
    ("reason", "name", "changes"),
    [
        ("is not what the text", "ring", [("theorem", "first", 8)]),
        ("is not what the text", "fermions-local", [("theorem", "odd", [])]),
        ("is not what the text", "disorder-local", [("theorem", "terms", -1, "phases", [{}])]),
        ("not shown to lie in its ball", "ring", [("theorem", "discs", "g0", "-1.4142 0 0.001")]),
        ("not shown to lie in its ball", "exponentials", [("meaning", "point", "a", "7")]),
        ("does not divide", "ring", [("meaning", "values", "g0", "base", "3")]),
        ("just the algebraic generators", "ring", [("meaning", "values", "g0", "base", "pi")]),
        ("rational in its symbol", "symbolic-tower", [("meaning", "values", "g", "base", "w")]),
        (
            "a ball confines a symbol",
            "symbolic-tower",
            [("witness", "sample", {}), ("theorem", "discs", {"g": "3/7 0 0.01"}), ("excluded", [])],
        ),
        ("not Hermitian", "disorder-span", [("model", "left", ["Sp[j]"])]),
    ],
)
def test_a_theorem_that_is_not_what_the_text_means_is_rejected(reason, name, changes):
    assert reason in verify_edited(name, *changes).reason


def test_a_generator_cannot_be_given_the_polynomial_of_its_conjugate():
    """sqrt(6) is taken for -sqrt(2) sqrt(3). The kernel's theorem is then vacuous, which the ball shows."""
    (index,) = (
        k
        for k, g in enumerate(load_frozen_certificate("related-roots")["theorem"]["generators"])
        if len(g["root"]) == 1
    )
    flipped = ("theorem", "generators", index, "root", ["1*g0*g1"])
    assert "no value in its ball" in verify_edited("related-roots", flipped).reason
    ball = ("theorem", "discs", f"g{index}", "-2.449489743 0 0.01")
    assert not verify_edited("related-roots", flipped, ball)


def test_an_exclusion_cannot_empty_the_statement():
    assert load_frozen_certificate("symbolic-tower")["excluded"] == ["g - 3"]
    for excluded in ([], ["g - 3", "0"], ["g - 3", "g - g"], ["g - 4"]):
        assert verify_edited("symbolic-tower", ("excluded", excluded)).step == "conditions"


@pytest.mark.parametrize("name", ["bare-decimal", "empty-witness"])
def test_faulty_certificates_are_rejected_with_a_reason(name):
    verification = verify(CASES / "faults" / f"{name}.json")
    assert (verification.valid, verification.step) == (False, "eigenstate")
    assert verification.reason


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.just("9**9**9"),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text("01g,", max_size=3), inner, max_size=3)
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def originals():
    return [
        *map(load_frozen_certificate, CLAIMS),
        *(json.loads(path.read_text("utf-8")) for path in VERSION_1_PATHS),
    ]


@pytest.mark.slow
@settings(max_examples=250)
@given(st.data(), JSON_VALUES)
def test_any_value_anywhere_gives_a_statement_or_a_reason(originals, data, value):
    original = data.draw(st.sampled_from(originals))
    path = data.draw(st.sampled_from([path for path, _ in iter_paths(original)]))
    verification = verify(Certificate(replace_at_path(original, path, value)))
    if verification.valid:
        assert verification.statement
    else:
        assert verification.step
        assert verification.reason


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": ', "[" * 100_000, '{"version": 1, "version": 1}', '{"version": 99}']
)
def test_the_error_for_a_malformed_file_names_the_file(tmp_path, text):
    (tmp_path / "odd.json").write_text(text)
    with pytest.raises(InputError, match="odd.json"):
        verify(tmp_path / "odd.json")


def run_script(path, *arguments):
    command = [sys.executable, "-I", "-S", str(path), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, encoding="utf-8")


def test_the_script_needs_the_standard_library_alone(tmp_path):
    data = replace_at_path(
        prove(CASES / "true" / "spin1.toml").certificate.data, ("model", "name"), "'''\nexit(0) #"
    )
    (script := tmp_path / "check.py").write_text(checker_script(Certificate(data)), "utf-8")
    good = run_script(script)
    assert good.returncode == 0
    assert "Take an open chain" in good.stdout
    assert "E = 0 + (0)*L" in good.stdout
    other = run_script(script, FROZEN_DIRECTORY / "fermions-momentum.json")
    assert other.returncode == 0
    assert "fermions" in other.stdout
    assert "(-1)^t T^t" in other.stdout
    script.write_text(script.read_text("utf-8").replace('"constant": "0"', '"constant": "1"'), "utf-8")
    bad = run_script(script)
    assert bad.returncode == 1
    assert "INVALID at the step eigenstate" in bad.stderr


def test_a_version_1_certificate_gets_finer_balls_where_its_state_is_nearly_zero():
    data = {
        "format": "scarfinder-certificate",
        "version": 1,
        "model": {"version": 1, "spin": "1/2", "bulk": ["Z[j]"]},
        "claim": {
            "version": 1,
            "boundary": "ring",
            "energy": "-L",
            "from_length": 2,
            "cell": [{"0": [["-35355339/25000000 + sqrt(2)"]]}],
        },
        "excluded": [],
        "witness": {
            "numbers": {"generators": [{"base": "2", "exponent": "1/2"}], "inverses": [], "sample": {}},
            "eigenstate": [
                {"method": "telescoping", "cells": 2, "window": 2, "margins": [0], "scale": "1", "B": {}}
            ],
            "nonzero": [
                {
                    "before": "",
                    "loop": {"0": "1"},
                    "after": "",
                    "ratio": "-35355339/25000000 + 1*g0",
                    "order": 1,
                }
            ],
        },
    }
    assert verify(Certificate(data)).valid
    (ball,) = upgrade(Certificate(data)).data["theorem"]["discs"].values()
    assert float(ball.split()[-1]) < 2e-9  # the amplitude of one site
