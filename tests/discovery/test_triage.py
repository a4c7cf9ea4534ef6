"""Models and hits that are reported without a fit, warnings, and work that the deadline interrupts."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner
from in_process import InProcess

from scarfinder import MPS, describe_model, load_claim, write_state
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.cli import main
from scarfinder.discovery import dmrgs_search
from scarfinder.discovery.budget import Budget
from scarfinder.discovery.certification import EntryCallbacks
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.hits import FoundBy, Origin, SearchHit
from scarfinder.discovery.model_search import ModelSearch
from scarfinder.discovery.pipeline import HitPipeline
from scarfinder.discovery.settings import Settings
from scarfinder.runtime.scheduler import TimedScheduler
from scarfinder.runtime.workers import Workers
from scarfinder.tensors.claim_state import build_claim_mps


def run_discover(tmp_path, model, *options):
    result = CliRunner().invoke(
        main, ["discover", str(model), *options, "--workers", "1", "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    return result


def test_a_diagonal_model_gives_one_sentence(tmp_path, cases):
    (line,) = run_discover(tmp_path, cases / "faults" / "trivial.toml").stdout.splitlines()
    assert "every configuration is an eigenstate" in line


@pytest.mark.slow
def test_a_fragmented_chain_is_summarised(tmp_path, cases):
    arguments = (
        cases / "faults" / "dipole.toml",
        "--method",
        "local",
        "--starts",
        "24",
        "--boundary",
        "ring",
    )
    data = json.loads(run_discover(tmp_path, *arguments, "--json").stdout)
    record = data["searched"][0]
    assert record["sectors"]["frozen"] > 2000
    assert record["left_out"]["confined"] > 0
    assert 0 < len(data["states"]) <= 20
    assert not record["failures"]
    assert "The chain is fragmented" in run_discover(tmp_path, *arguments).stdout


@pytest.mark.slow
def test_a_rounded_coefficient_gives_a_warning(tmp_path, cases):
    result = run_discover(
        tmp_path, cases / "faults" / "rounded-third.toml", "--starts", "1", "--method", "dmrgs", "--json"
    )
    (warning,) = json.loads(result.stdout)["warnings"]
    assert "1/3" in warning
    assert warning in result.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "discover m.toml --starts 1 --method local",
        "fit m.toml s.npz",
        "search m.toml --energy 0 --length 4 --starts 1",
    ],
    ids=["discover", "fit", "search"],
)
def test_the_notes_of_model_check_are_printed(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("scarfinder.discovery.api.Workers", InProcess)
    monkeypatch.setattr(dmrgs_search, "Workers", InProcess)
    monkeypatch.setattr(ModelSearch, "_handle_result", lambda *_: None)
    Path("m.toml").write_text('spin = "1/2"\nbulk = ["Z[j]*Z[j+1] + hc"]\n[parameters]\ng = 1')
    write_state(MPS.product([[1, 0]] * 8), "s.npz")
    expected = describe_model("m.toml").data["warnings"]
    result = CliRunner().invoke(main, [*arguments.split(), "--json"], catch_exceptions=False)
    assert len(expected) >= 2
    assert json.loads(result.stdout)["warnings"][: len(expected)] == expected
    assert [note for note in expected if note not in result.stderr] == []


def test_a_hit_that_the_deadline_interrupts_becomes_a_candidate(tmp_path, cases):
    claim = load_claim(cases / "true" / "pxp-gamma11.toml")
    cell = list(build_claim_mps(claim, 12).tensors[4:6])
    with Workers(1) as workers:
        scheduler = TimedScheduler(workers, None, deadline=time.monotonic())
        context = DiscoveryContext(claim.model, Settings(), scheduler, Budget(0), EntryWriter(tmp_path))
        pipeline = HitPipeline(context, EntryCallbacks(print, print))
        pipeline.add_hit(SearchHit.from_bulk("entangled-1", cell, Origin(FoundBy.LOCAL, "a")))
        scheduler.run()
    (candidate,) = pipeline.finish()
    assert "the time ran out" in candidate.reason
    assert candidate.tensors.is_file()


def test_the_entry_points_import_no_numerical_library_before_the_workers_start():
    program = "import sys, scarfinder.discovery.api, scarfinder.discovery.dmrgs_search; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "scarfinder.discovery.api" in modules
    assert {"numpy", "sympy"}.isdisjoint(modules)


@pytest.mark.parametrize("seconds", [0.1, 5, 27, 30, 60, 3600])
def test_the_deadlines_are_ordered_and_overrun_the_limit_only_slightly(seconds):
    budget = Budget(0, seconds)
    assert (
        0
        < budget.search_deadline
        < budget.job_deadline
        < budget.report_deadline
        < seconds + max(4, seconds / 20)
    )
