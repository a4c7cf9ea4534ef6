"""Checkpoints and saved states of version 1, which every later release must open.

The strings in their keys are pinned too, since a change to one makes stored results unreachable.
"""

import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest

from scarfinder.discovery import pipeline_jobs, tuned_search
from scarfinder.discovery.api import discover
from scarfinder.discovery.certification import Certifier
from scarfinder.discovery.dmrgs_search import search_states
from scarfinder.discovery.excitation_search import ExcitationSearch
from scarfinder.discovery.migration import iter_legacy_hits, upgrade_tuned_batch_data
from scarfinder.discovery.model_search import ModelSearch
from scarfinder.discovery.search_jobs import SCHEDULE_VERSION
from scarfinder.discovery.settings import Settings
from scarfinder.dynamics.run import tower
from scarfinder.fit.outcome import EncodedFit, FitStatus
from scarfinder.interchange.state_files import read_state
from scarfinder.inverse.tuning.family import format_checkpoint_identity, parse_couplings
from scarfinder.inverse.tuning.results import StateKind, TunedBatchResult, TunedHit
from scarfinder.model.claim import serialise_claim
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.io import load_claim, load_model
from scarfinder.runtime.journal import Journal

FROZEN_SAMPLES = Path(__file__).parent / "version-1"


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(FROZEN_SAMPLES, tmp_path / "results")


def test_a_search_resumes_and_its_saved_states_open(out):
    saved = [read_state(path) for path in (out / "states").rglob("*.npz")]
    result = search_states("pxp-spin1", energy=0, length=8, starts=2, workers=1, out=out)
    assert result.resumed == 2
    assert result.converged
    assert saved
    for state in saved:
        assert state.norm() == pytest.approx(1)
        assert state.length == 8


@pytest.mark.slow
def test_a_discovery_resumes(out):
    result = discover("pxp-spin1", energy=0, method="dmrgs", starts=1, boundary="open", workers=1, out=out)
    assert result.searched[0]["resumed"] == 1
    assert "pxp-spin1-e7dbee9b6a59" in [entry.id for entry in result.states]


@pytest.mark.slow
def test_a_tower_in_the_batches_of_release_0_1_is_certified(tmp_path, monkeypatch):
    """The checkpoint has only the searches of `discover xy-spin1 --method local --chi 2 --starts 30`."""
    monkeypatch.setattr(ExcitationSearch, "add_bulk", lambda *_: None)  # which would find the tower again
    monkeypatch.setattr(Certifier, "_compute_verdict", lambda *_: iter(()))
    monkeypatch.setattr(ModelSearch, "_analyse_fragmentation", lambda _: iter(()))
    out = shutil.copytree(FROZEN_SAMPLES.with_name("version-1-batches"), tmp_path / "results")
    result = discover("xy-spin1", method="local", chi=2, starts=1, boundary="ring", workers=1, out=out)
    (record,) = result.searched
    assert (result.starts, record["resumed"], record["failures"]) == (1, 0, [])
    assert "xy-spin1-c8d1c822dc5f" in record["states"]


def test_legacy_hits_come_from_the_batches_of_other_schedules_that_the_settings_allow(tmp_path):
    journal, frame = Journal(tmp_path, {}), compute_energy_frame(load_model("pxp"))
    result = {"bulks": {"product-1": [np.ones((1, 2, 1))]}}
    small, large = "local-1-1-projected-real-0-0+8", "local-7-1-3-complex-turned7-any-0+8"
    for key in [
        f"local:{small}",
        f"local:{large}",
        "dmrgs:dmrgs-16-open-10-energy0.0-0",
        f"fit_cell:{small}",
    ]:
        journal.record(key, result)
    journal.record("local:local-1-1-2-real-0-0+12", result | {"schedule": SCHEDULE_VERSION})
    cases = [(Settings(), [small, large]), (Settings(chi=2), [small]), (Settings(energy=0), [small])]
    for settings, expected in cases:
        assert [hit.origin.start_id for hit in iter_legacy_hits(journal, frame, settings)] == expected


@pytest.mark.parametrize(
    ("claims", "reason", "expected"),
    [
        ([], "the tower is no eigenstate with these boundaries", FitStatus.BOUNDARY_MISMATCH),
        ([], "the band was not recognised", FitStatus.FAILED),
        ([], None, FitStatus.FAILED),
        ([{}], "an edge was not recognised", FitStatus.PARTIAL),
        ([{}], None, FitStatus.COMPLETE),
    ],
)
def test_the_status_of_a_fit_is_derived_only_if_it_is_not_stored(tmp_path, claims, reason, expected):
    current_data = Journal(tmp_path, {}).record("fit", EncodedFit(claims, reason, FitStatus.PARTIAL))
    for function in (pipeline_jobs.fit_cell, pipeline_jobs.fit_reducible_cell, pipeline_jobs.fit_excitation):
        decode = pipeline_jobs.JOB_TYPES[function].decode
        assert decode({"claims": claims, "reason": reason}).status is expected
        assert decode(current_data).status is FitStatus.PARTIAL


@pytest.mark.parametrize(
    ("certificate", "reason", "expected"),
    [
        ({}, None, "proved"),
        (None, "the fit was refuted: it fails on 8 sites", "refuted"),
        (None, "the fit was undecided: no current was found", "undecided"),
    ],
)
def test_the_result_of_a_proof_is_derived_if_it_is_not_stored(certificate, reason, expected):
    decode = pipeline_jobs.JOB_TYPES[pipeline_jobs.prove_claim].decode
    assert decode({"certificate": certificate, "reason": reason}).result == expected


def test_a_refutation_is_stored_independently_of_its_wording(tmp_path, cases):
    claim = load_claim(cases / "true" / "pxp-gamma11.toml")
    false_claim = serialise_claim(claim) | {"energy": "1"}
    proof = pipeline_jobs.prove_claim(compute_energy_frame(claim.model), false_claim)
    data = Journal(tmp_path, {}).record("proof", proof) | {"reason": "another wording"}
    assert pipeline_jobs.JOB_TYPES[pipeline_jobs.prove_claim].decode(data).result == "refuted"


def test_the_kind_of_a_tuned_hit_is_derived_only_if_it_is_not_stored(tmp_path):
    signatures = ["entangled 2 2", "product 1", "frozen 0 1", "another wording"]
    hits = [
        TunedHit(0, text, False, [1.0], [np.ones((1, 2, 1))], "a", StateKind.PRODUCT) for text in signatures
    ]
    data = Journal(tmp_path, {}).record("batch", TunedBatchResult(0.1, 4, 4, hits))
    for hit_data in data["sightings"][:3]:
        del hit_data["kind"]
    result = msgspec.convert(upgrade_tuned_batch_data(data), TunedBatchResult)
    assert [hit.kind for hit in result.hits] == [*StateKind, StateKind.PRODUCT]


@pytest.mark.slow
def test_a_tower_is_read_and_not_computed_again(out):
    messages = []
    result = tower("pxp", 6, workers=1, out=out, progress=lambda *line: messages.append(line))
    assert (len(result.states), result.warnings, messages) == (7, (), [])


def test_job_key_prefixes_are_those_of_stored_checkpoints():
    expected = (
        "frozen_search census recognised partners probed holder fit_cell fit_reducible_cell fit_excitation "
        "widened lifted certified held nested evidence"
    )
    assert [job_type.key_prefix for job_type in pipeline_jobs.JOB_TYPES.values()] == expected.split()
    tuning_prefixes = [job_type.key_prefix for job_type in tuned_search.JOB_TYPES.values()]
    assert tuning_prefixes == ["described", "gains", "landscape"]


@pytest.mark.parametrize(
    ("tune", "expected"),
    [
        (["a"], "(Coupling(name='a', low=-inf, high=inf),)"),
        (
            ["a=-1/2:", "v=0:3"],
            "(Coupling(name='a', low=-0.5, high=inf), Coupling(name='v', low=0.0, high=3.0))",
        ),
    ],
)
def test_couplings_are_identified_as_in_stored_checkpoints(tune, expected):
    model = load_model({"spin": "1/2", "bulk": ["a*X[j]", "v*Z[j]*Z[j+1]"], "parameters": {"a": 1, "v": 1}})
    couplings = parse_couplings(model, tune)
    assert format_checkpoint_identity(couplings) == expected
