"""A tuned search from end to end: its certificates, its JSON, its plot, and resuming it."""

import json
from pathlib import Path

import pytest
import sympy as sp
from uniform_checks import assert_eigenstate

from scarfinder import discover, load_claim
from scarfinder.discovery.certification import Certifier
from scarfinder.discovery.excitation_search import ExcitationSearch

MODEL = {
    "name": "blockaded",
    "spin": "1/2",
    "forbid": "11",
    "bulk": ["X[j]", "a*n[j]", "v*n[j]*n[j+2]"],
    "parameters": {"a": 5, "v": 4},
}


@pytest.mark.slow
def test_a_curve_is_proved_as_a_family_and_a_second_run_resumes(tmp_path, executor, monkeypatch):
    # Probes and verdicts are those of any search, and would take most of the time.
    monkeypatch.setattr(ExcitationSearch, "add_bulk", lambda *_: None)
    monkeypatch.setattr(Certifier, "_compute_verdict", lambda *_: iter(()))
    options = {
        "tune": ["a=-9:-1", "v"],
        "chi": 2,
        "starts": 40,
        "boundary": "ring",
        "executor": executor,
        "out": tmp_path,
    }
    result = discover(MODEL, **options)
    summary = json.loads(json.dumps(result.summary()))
    (record,) = summary["searched"]
    assert summary["states"]
    assert not record["failures"]
    for state in summary["states"]:
        claim = load_claim(state["claim"])
        a, v = (sp.Rational(state["parameters"][name]) for name in "av")
        assert a * v + 3 * v**2 == 1
        assert -9 <= a <= -1
        assert claim.model.with_symbols(()).parameters == {"a": a, "v": v}
        if not claim.symbols:
            assert_eigenstate(claim, claim.lengths(16)[0])
    (curve,) = record["tuning"]["loci"]
    assert [entry.symbols for entry in result.states if entry.id in curve["families"]] == [["v"]]
    assert "a*v + 3*v**2 - 1 = 0" in record["tuning"]["lines"][0]
    assert "<svg" in Path(record["tuning"]["plot"]).read_text(encoding="utf-8")
    Path(record["tuning"]["plot"]).write_text("edited by the user")
    resumed_result = discover(MODEL, **options)
    assert Path(record["tuning"]["plot"]).read_text() == "edited by the user"
    assert "<svg" in Path(resumed_result.searched[0]["tuning"]["plot"]).read_text(encoding="utf-8")
    assert resumed_result.searched[0]["resumed"] == 40
    assert {e.id for e in resumed_result.states} == {e.id for e in result.states}
