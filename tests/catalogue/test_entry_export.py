"""Exporting entries, and adding published claims."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.identity import compute_state_id
from scarfinder.catalogue.store import Store
from scarfinder.certify.certificate import verify
from scarfinder.interchange.state_files import read_state
from scarfinder.model.io import load_claim
from scarfinder.spectra import hamiltonian as hamiltonian_module


def test_a_bundle_is_self_contained(run_catalogue, results_directory, sample_ids, tmp_path, monkeypatch):
    entry_id = sample_ids["spin1"]
    monkeypatch.chdir(tmp_path)
    assert len(run_catalogue("export", entry_id, "--out", results_directory, "--json").data["files"]) == 7
    shutil.rmtree(results_directory)
    bundle = tmp_path / entry_id
    assert verify(bundle / f"{entry_id}.json").valid
    assert compute_state_id(load_claim(bundle / f"{entry_id}.toml")) == entry_id
    assert entry_id in (bundle / f"{entry_id}.bib").read_text()
    subprocess.run([sys.executable, bundle / f"{entry_id}.py"], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("name", "options", "parameters", "energy"),
    [
        ("gamma12", "", {}, 2**0.5),
        ("tower", "--member 2", {}, -0.9 * 8 + 2 * 2),
        ("formula", "--set beta=0.7", {"beta": "0.7"}, 0),
    ],
)
def test_a_numeric_export_is_the_eigenstate(
    run_catalogue, results_directory, sample_ids, tmp_path, name, options, parameters, energy
):
    run_catalogue(
        "export",
        sample_ids[name],
        "--out",
        results_directory,
        "--length",
        8,
        "-o",
        tmp_path / "state.npz",
        *options.split(),
    )
    model = (
        Store(results_directory)
        .get_entry(sample_ids[name])
        .load_claim()
        .model.with_symbols(())
        .with_parameters(parameters)
    )
    basis, hamiltonian = hamiltonian_module.build_sparse_hamiltonian(model, 8, "open")
    vector = read_state(tmp_path / "state.npz").amplitudes(basis)
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert np.allclose(hamiltonian @ vector, energy * vector)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--format nunpy", 'did you mean "numpy"'),
        ("--format numpy", "give the length"),
        ("--format numpy --length 7", "7"),
        ("--format certificate --length 8", "every length"),
        ("--model pxp", "not both"),
        ("--format certificate -o results/proofs", "catalogue's own files"),
    ],
)
def test_invalid_export_options_are_rejected(
    run_catalogue, results_directory, sample_ids, monkeypatch, options, cause
):
    monkeypatch.chdir(results_directory.parent)
    assert (
        cause
        in run_catalogue(
            "export", sample_ids["ring"], "--out", results_directory, *options.split(), status=2
        ).stderr
    )
    assert [path.name for path in results_directory.parent.iterdir()] == ["results"]


def test_a_filtered_export_skips_entries_without_that_length(run_catalogue, results_directory, sample_ids):
    data = run_catalogue(
        "export", "--out", results_directory, "--model", "pxp*", "--length", 7, "--json"
    ).data
    assert [path.name for path in (results_directory / "export").glob("[!.]*")] == [
        f"{sample_ids['spin1']}-L7.npz"
    ]
    assert {problem["id"] for problem in data["problems"]} == {
        sample_ids[n] for n in ("ring", "gamma11", "gamma12")
    }


def test_published_partners_are_proved_cited_and_linked(run_catalogue, cases, tmp_path, sample_ids):
    claims = [cases / "true" / f"pxp-gamma{label}.toml" for label in (11, 12)]
    run_catalogue("add", *claims, "--cite", "arXiv:1810.00888", "--out", tmp_path)
    (group,) = Catalogue(tmp_path).groups()
    assert {entry.id for entry in group} == {sample_ids["gamma11"], sample_ids["gamma12"]}
    assert {(entry.found_by, entry.citations) for entry in group} == {("literature", ("arXiv:1810.00888",))}


def test_a_reading_list_cites_stored_states_and_stores_no_false_claim(
    run_catalogue, cases, results_directory, sample_ids
):
    shutil.copytree(cases, results_directory / "cases")
    reading_list = results_directory / "reading.toml"
    reading_list.write_text(
        '[[state]]\nclaim = "cases/true/spin1.toml"\ncitations = "a review"\n'
        '[[state]]\nclaim = "cases/false/wrong-energy.toml"\ncitations = "an erratum"\n'
    )
    true_row, false_row = run_catalogue(
        "add", reading_list, "--out", results_directory, "--json", status=1
    ).data["claims"]
    assert (true_row["id"], true_row["new"], false_row["result"], false_row["id"]) == (
        sample_ids["spin1"],
        False,
        "refuted",
        None,
    )
    entries = {entry.id: entry for entry in Store(results_directory).list_entries()}
    assert entries[sample_ids["spin1"]].found_by == "dmrgs"
    assert "a review" in entries[sample_ids["spin1"]].citations
    assert len(entries) == 6
    assert not any("an erratum" in entry.citations for entry in entries.values())


def test_an_invalid_reading_list_is_refused_before_any_work(run_catalogue, cases, tmp_path):
    reading_list = tmp_path / "reading.toml"
    reading_list.write_text('[[state]]\nclaim = "x.toml"\ncitation = "a paper"\n')
    result = run_catalogue(
        "add", cases / "true" / "spin1.toml", reading_list, "--out", tmp_path / "out", status=2
    )
    assert "state[0]" in result.stderr
    assert 'did you mean "citations"' in result.stderr
    assert not (tmp_path / "out").exists()
