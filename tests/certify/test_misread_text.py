"""The printed theorem says what was checked, and a certificate of misread text is invalid.

The files in misread/ all verified with the release that wrote them.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from certificate_samples import VACUUM, load_frozen_certificate
from sample_claims import FIELD, build_claim

from scarfinder import Certificate, checker_script, prove, verify
from scarfinder.certify.certificate import format_kernel_statement

SAMPLES = Path(__file__).parent / "misread"


def load_sample(name, version):
    """Return the sample certificate `name`, rewritten in format version 1 if `version` is 1."""
    data = json.loads((SAMPLES / f"{name}.json").read_text("utf-8"))
    if version == 2:
        return Certificate(data)
    (eigenstate,), (nonzero,) = data["witness"]["eigenstate"], data["witness"]["nonzero"]
    eigenstate["cells"] = eigenstate.pop("length")
    nonzero = {key: nonzero[key] for key in ("before", "loop", "after", "ratio")} | {"order": 1}
    numbers = {"generators": [], "inverses": [], "sample": {}}
    witness = {"numbers": numbers, "eigenstate": [eigenstate], "nonzero": [nonzero]}
    text = {key: data[key] for key in ("format", "model", "claim", "excluded")}
    return Certificate(text | {"version": 1, "witness": witness})


def run_checker(tmp_path, certificate, *arguments):
    script = tmp_path / "check.py"
    script.write_text(checker_script(certificate), "utf-8")
    command = [sys.executable, "-I", "-S", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, encoding="utf-8")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("tiny-forbid", "cannot decide whether"),
        ("sum-in-forbid", "forbid[0] is one constraint on its whole sum"),
        ("shadowed-operator", "parameter"),
    ],
)
def test_a_certificate_of_misread_text_is_invalid(name, reason, version):
    verification = verify(load_sample(name, version))
    assert not verification.valid
    assert reason in verification.reason


@pytest.mark.parametrize("version", [1, 2])
def test_a_certificate_with_n_on_a_boson_states_what_n_meant(version):
    verification = verify(load_sample("boson-n", version))
    assert verification.valid
    assert "1 - P" in verification.statement


def test_exchanged_parameter_names_are_rejected(tmp_path):
    assert "generator named t has the value m" in verify(SAMPLES / "swapped-names.json").reason
    run = run_checker(tmp_path, Certificate(load_frozen_certificate("ring")), SAMPLES / "swapped-names.json")
    assert run.returncode == 1
    assert "is not the symbol" in run.stderr


def test_a_constant_cannot_take_the_name_of_a_parameter():
    data = json.loads(json.dumps(load_frozen_certificate("ring")).replace("g0", "Omega"))
    assert "generator named Omega has the value sqrt(2)" in verify(Certificate(data)).reason


def test_parameters_named_like_generators_keep_their_names(tmp_path):
    """The stored file calls sqrt(3) g1, and the parameter g1 g2."""
    stored = Certificate.load(SAMPLES / "automatic-names.json")
    assert stored.data["meaning"]["values"]["g2"]["base"] == "g1"
    fresh = prove(stored.claim).certificate
    assert fresh.data["meaning"]["values"]["g2"]["base"] == "g2"
    for text in (
        format_kernel_statement(stored),
        format_kernel_statement(fresh),
        run_checker(tmp_path, stored).stdout,
    ):
        assert "(1*g1)|1><1|" in text
        assert "(1*g2)|11><11|" in text
        assert "Let g0" not in text
        assert "Let u0" not in text


def test_the_counters_of_the_theorem_are_not_named_like_parameters(tmp_path):
    path = SAMPLES / "name-clash.json"
    for text in (format_kernel_statement(path), run_checker(tmp_path, path).stdout):
        assert "(-1)^t' T^t' on that, for t' < L" in text
        assert "L = 6 + 2*m', for m' = 0" in text


def test_the_symbols_of_the_theorem_differ_from_fixed_parameters():
    model = {"spin": "1/2", "bulk": ["E * H * n[j]"], "parameters": {"E": 1, "H": 2}}
    text = format_kernel_statement(prove(build_claim(model, [VACUUM], symbols=["E"])).certificate)
    assert "H' acts on it as E' = 0" in text


def test_a_tower_whose_symbol_no_tensor_has_is_not_stated(tmp_path):
    path = SAMPLES / "empty-tower.json"
    assert Certificate.load(path).claim.tower is None
    for text in (verify(path).statement, format_kernel_statement(path), run_checker(tmp_path, path).stdout):
        assert "17" not in text


@pytest.mark.parametrize("entry", ["1", "(w + 1)**2 - w**2 - 2*w"])
def test_a_proof_states_no_spacing_for_a_symbol_that_cancels(entry):
    decision = prove(build_claim(FIELD, [{"0": [[entry]]}], tower={"symbol": "w", "spacing": 17}))
    assert decision.result == "proved"
    assert "17" not in decision.reason + format_kernel_statement(decision.certificate)
