"""`scarfinder prove` and `verify`: the time limit, the notes on the model, and the files they write."""

import json
import pickle
import time
from contextlib import closing

import pytest
from certificate_samples import FROZEN_DIRECTORY, VACUUM
from click.testing import CliRunner
from sample_claims import FIELD, build_claim

from scarfinder import prove
from scarfinder.cli import main
from scarfinder.cli import prove as prove_command
from scarfinder.runtime.process import WorkerProcess

MODEL = 'spin = "1/2"\nbulk = ["Z[j]*Z[j+1] + hc"]\n'
CLAIM = 'model = "m.toml"\nboundary = "ring"\nenergy = "2*L"\n[[cell]]\n0 = [[1]]\n'


@pytest.fixture
def claim_path(tmp_path):
    (tmp_path / "m.toml").write_text(MODEL)
    (tmp_path / "c.toml").write_text(CLAIM)
    return tmp_path / "c.toml"


def run_command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.slow
def test_prove_shows_the_notes_of_model_check(claim_path):
    check = run_command("model", "check", claim_path.with_name("m.toml"), "--json")
    expected = json.loads(check.stdout)["warnings"]
    run = run_command("prove", claim_path, "--json")
    assert run.exit_code == 0
    assert json.loads(run.stdout)["notes"] == expected
    assert "hc" in expected[0]
    assert expected[0] in run.stderr


@pytest.mark.parametrize("option", ["-o", "--markdown", "--latex", "--script"])
@pytest.mark.parametrize("name", ["m.toml", "c.toml"])
def test_prove_does_not_replace_an_input(claim_path, option, name):
    assert run_command("prove", claim_path, option, claim_path.with_name(name)).exit_code == 2
    assert claim_path.read_text() == CLAIM
    assert claim_path.with_name("m.toml").read_text() == MODEL


def test_verify_does_not_replace_its_certificate_through_a_hard_link(tmp_path):
    text = (FROZEN_DIRECTORY / "ring.json").read_text("utf-8")
    (tmp_path / "ring.json").write_text(text, "utf-8")
    (tmp_path / "link.py").hardlink_to(tmp_path / "ring.json")
    assert run_command("verify", tmp_path / "ring.json", "--script", tmp_path / "link.py").exit_code == 2
    assert (tmp_path / "link.py").read_text("utf-8") == text


@pytest.mark.slow
def test_the_time_limit_stops_a_call_that_never_checks_it():
    class BlockedWorker(WorkerProcess):
        def call(self, request, timeout):
            return super().call(pickle.dumps((time.sleep, (600,))), timeout)

    with closing(BlockedWorker()) as worker:
        decision = prove_command._decide_in_worker(worker, build_claim(FIELD, [VACUUM]), False, 0.01)
    assert (decision.result, decision.reason) == ("undecided", "the time limit was reached")


def test_the_time_limit_is_checked_while_the_number_field_is_built(monkeypatch):
    monkeypatch.setattr("scarfinder.kernel.Chain", lambda *_: pytest.fail("the field was completed"))
    assert prove(build_claim(FIELD, [{"0": [["sqrt(2)"]]}]), time_limit=1e-9).result == "undecided"
