"""Time and memory limits, completeness of the listed levels, convergence labels, and report directories."""

import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from tower_checks import diagonalise_tower_model

from scarfinder import InputError, analyse, tower, write_report
from scarfinder.cli import main
from scarfinder.dynamics import budget, levels, report, run, subspace
from scarfinder.dynamics.checkpoint import load_record, serialise_checkpoint
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.workers import Workers


@pytest.fixture
def worker_processes(monkeypatch):
    monkeypatch.setattr(run, "Workers", Workers)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_FIGURE_FORMATS", ())


def run_command(output_directory, *arguments):
    result = CliRunner().invoke(main, ["tower", *arguments, "--json", f"--out={output_directory}"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.slow
def test_the_time_limit_interrupts_the_setup(worker_processes, cases, tmp_path):
    data = run_command(tmp_path, str(cases / "misread/long-range.toml"), "--length=32", "--time=0.1")
    assert data["states"] == []
    assert not data["converged"]
    assert "ran out of time in the set-up" in data["warnings"][0]
    assert not (tmp_path / "towers").exists()


@pytest.mark.slow
def test_the_memory_limit_interrupts_the_setup(worker_processes, cases, tmp_path):
    with pytest.raises(InputError, match=r"set-up needs more than the limit of 0\.30 GB"):
        tower(cases / "misread/long-range.toml", 32, memory=0.3, out=tmp_path)


@pytest.mark.slow
def test_a_job_is_killed_at_the_deadline():
    with Workers(1) as pool:
        with pytest.raises(budget.TimeLimitError, match="a stage"):
            budget.TowerBudget(0.01, None).run_job("a stage", pool, time.sleep, 3600)
        assert pool.process_ids == []


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--time", "--memory"])
def test_the_limits_interrupt_the_report(option, monkeypatch, tmp_path):
    run_command(tmp_path, "pxp", "--length=6", "--no-report")
    monkeypatch.setattr(report, "Workers", Workers)
    limits = budget.TowerBudget(-1.0, None) if option == "--time" else budget.TowerBudget(None, 0.14)
    monkeypatch.setattr(budget, "TowerBudget", lambda *_: limits)
    data = run_command(tmp_path, "pxp", "--length=6")
    assert len(data["states"]) == 7
    assert data["warnings"] == [f"no report was written, since it needs a larger {option}"]
    assert not (tmp_path / "towers").exists()


@pytest.mark.parametrize(
    ("model", "length", "boundary"),
    [("hubbard-flux", 4, "ring"), ("hubbard", 4, "open"), ("pxp", 12, "open")],
)
def test_levels_of_large_overlap_are_added_where_forward_scattering_is_inaccurate(
    model, length, boundary, cases, tmp_path
):
    source = cases / "misread/hubbard-flux.toml" if model == "hubbard-flux" else model
    result = tower(source, length, boundary=boundary, out=tmp_path)
    _, energies, vectors, initial = diagonalise_tower_model(result)
    weights = np.abs(initial @ vectors.conj()) ** 2
    level_weights = np.isclose(energies[:, None], energies, rtol=0, atol=1e-9) @ weights
    distances = np.abs(energies[level_weights >= 0.01, None] - [state.energy for state in result.states])
    assert distances.min(axis=1).max() < 1e-8


def test_the_dominant_levels_of_a_hubbard_ring_with_flux_are_listed(cases, tmp_path):
    result = tower(cases / "misread/hubbard-flux.toml", 6, out=tmp_path)
    overlaps = {round(state.energy, 4): round(state.overlap, 3) for state in result.states}
    assert (overlaps[-1.6272], overlaps[-3.4078]) == (0.182, 0.123)
    assert result.total_overlap == pytest.approx(1, abs=1e-7)


def test_levels_outside_the_tower_sum_to_the_missing_weight(tmp_path):
    for _ in ("computed", "resumed"):
        data = run_command(tmp_path, "pxp", "--length=12", "--no-report")
        assert len(data["states"]) == 13
        other_weight = sum(level["overlap"] for level in data["other_levels"])
        assert other_weight == pytest.approx(data["missing_weight"], abs=1e-7)
    text = (
        CliRunner().invoke(main, ["tower", "pxp", "--length=12", "--no-report", f"--out={tmp_path}"]).stdout
    )
    assert text.count("outside the tower") == 2
    assert f"in {len(data['other_levels']) - 2} more levels" in text


def test_a_checkpoint_that_lacks_added_levels_is_completed(monkeypatch, tmp_path):
    record = Journal.record
    with monkeypatch.context() as patch:
        patch.setattr(levels, "_MAX_COMPLETE_LEVEL_COUNT", 0)
        patch.setattr(levels, "_MIN_ADDED_OVERLAP", 2.0)
        patch.setattr(
            Journal,
            "record",
            lambda journal, _, value: record(journal, "levels", [level[:3] for level in value[0]]),
        )
        incomplete = tower("hubbard", 4, out=tmp_path)
    assert len(tower("hubbard", 4, out=tmp_path).states) > len(incomplete.states)


@pytest.mark.slow
def test_a_truncated_state_in_the_degenerate_level_is_not_converged(force_sweeps, tmp_path):
    result = tower("pxp", 14, near=[-1.3, 0], chi=32, variance=1e-3, out=tmp_path)
    assert [state.status for state in result.states] == ["converged", "unresolved"]
    assert not result.converged
    assert "lower bound" in result.warnings[0]


def test_a_state_whose_overlap_drifts_is_not_converged(tmp_path):
    (state,) = tower("pxp", 8, near=[-1.3], out=tmp_path).states
    record = load_record(state.path)[0]
    first, last = record.history
    history = first, replace(last, variance=1e-4, overlap=3 * last.overlap), last
    state.path.write_bytes(serialise_checkpoint(replace(record, history=history), state.mps().tensors))
    options = ["--length=8", "--energy=-1.3", "--no-report", f"--out={tmp_path}"]
    text = CliRunner().invoke(main, ["tower", "pxp", *options]).stdout
    assert f"({last.overlap:.4e})" in text
    assert "unresolved" in text
    assert "Not converged" in text


def test_the_shared_basis_grows_until_it_spans_every_state(monkeypatch, tmp_path):
    monkeypatch.setattr(subspace, "_INITIAL_SHARED_CHI", 2)
    assert analyse(tower("pxp", 8, out=tmp_path), exact=False).summary["lost_weight"] <= 1e-3


@pytest.mark.parametrize("options", [["--chi=4", "--no-exact"], ["--variance=1e-2"], ["--time=1e-9"]])
def test_a_less_accurate_run_keeps_an_earlier_report(
    options, force_sweeps, no_figures, monkeypatch, tmp_path
):
    monkeypatch.setattr(budget, "GRACE_SECONDS", 1e6)
    directory = Path(run_command(tmp_path, "pxp", "--length=8")["files"][0]).parent
    expected = read_files(directory)
    assert "states.csv" in expected
    (tmp_path / "checkpoints").rename(tmp_path / "moved")
    assert Path(run_command(tmp_path, "pxp", "--length=8", *options)["files"][0]).parent != directory
    assert read_files(directory) == expected


@pytest.mark.slow
@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_report_removes_stale_tables_and_keeps_the_users_files(has_manifest, tmp_path):
    result, directory = tower("pxp", 6, out=tmp_path), tmp_path / "report"
    assert directory / "exact.csv" in write_report([analyse(result, exact=True)], directory, [])
    (directory / "notes.csv").write_text("user data")
    if not has_manifest:
        (directory / ".scarfinder-manifest").unlink()
    paths = write_report([analyse(result, exact=False)], directory, [])
    assert set(directory.glob("*.csv")) == {*paths, directory / "notes.csv"}


@pytest.mark.slow
def test_a_report_does_not_replace_a_users_file(tmp_path):
    (tmp_path / "states.csv").write_text("user data")
    with pytest.raises(InputError, match="did not write"):
        write_report([analyse(tower("pxp", 6, out=tmp_path), exact=False)], tmp_path, [])
    assert (tmp_path / "states.csv").read_text() == "user data"


@pytest.mark.slow
def test_fewer_sweeps_run_at_once_after_the_memory_limit_is_exceeded(worker_processes, monkeypatch, tmp_path):
    exceeded_stages = []

    def raise_once(self, stage, workers):
        if len(workers.process_ids) == 2 and not exceeded_stages:
            exceeded_stages.append(stage)
            raise budget.MemoryLimitError("over the limit")

    monkeypatch.setattr(budget.TowerBudget, "check_memory", raise_once)
    result = tower("pxp", 8, shifts=[-2.6, -1.3], workers=2, out=tmp_path)
    assert exceeded_stages == ["a sweep"]
    assert [state.status for state in result.states] == ["converged", "converged"]
