"""Listing and showing entries, in the terminal and in a notebook."""

import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.store import Store
from scarfinder.cli import catalogue as catalogue_command
from scarfinder.errors import InputError
from scarfinder.model.io import load_model


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ("--model pxp", "ring gamma11 gamma12"),
        ("--model PXP*", "ring gamma11 gamma12 spin1"),
        ("--bond 1", "tower"),
        ("--bond 2-", "ring gamma11 gamma12 spin1 formula"),
        ("--bond 3", ""),
        ("--energy 0", "ring gamma11 spin1 formula"),
        ("--energy 0.0", "ring gamma11 spin1 formula"),
        ("--energy 2/sqrt(2)", "gamma12"),
        ("--energy 1.41", "gamma12"),
        ("--energy 1.42", ""),
        ("--energy -0.9*L", "tower"),
        ("--mechanism zero-mode --model pxp*", "spin1"),
        ("--verdict ground-state", ""),
        ("--verdict scar --boundary ring", "ring"),
        ("--found-by dmrgs", "spin1"),
        ("--search 1810.00888", "ring gamma11 gamma12"),
    ],
)
def test_filters_select_the_expected_entries(run_catalogue, results_directory, sample_ids, filters, expected):
    listed = run_catalogue("list", "--out", results_directory, "--json", *filters.split()).data["entries"]
    assert {entry["id"] for entry in listed} == {sample_ids[name] for name in expected.split()}


@pytest.mark.parametrize(
    ("filters", "cause"),
    [("--bond two", "range such as"), ("--verdict scars", 'did you mean "scar"'), ("--energy 1+", "energy")],
)
def test_an_invalid_filter_is_rejected_in_an_empty_catalogue(run_catalogue, tmp_path, filters, cause):
    assert cause in run_catalogue("list", "--out", tmp_path, *filters.split(), status=2).stderr


def test_partners_count_once_and_are_listed_under_their_leader(run_catalogue, results_directory, sample_ids):
    data = run_catalogue("list", "--out", results_directory, "--json").data
    assert (data["distinct"], len(data["entries"])) == (4, 6)
    assert {entry["group"] for entry in data["entries"] if entry["model"] == "pxp"} == {sample_ids["ring"]}
    text = run_catalogue("list", "--out", results_directory).stdout
    assert f"\n{sample_ids['ring']}" in text
    assert f"\n  {sample_ids['gamma12']}" in text


def test_a_long_list_collapses_the_shipped_partners(
    run_catalogue, results_directory, shipped_directory, sample_ids, monkeypatch
):
    monkeypatch.setattr(catalogue_command, "_MAX_UNCOLLAPSED_ROWS", 3)
    shutil.copytree(results_directory, shipped_directory)
    collapsed = run_catalogue("list", "--out", shipped_directory.parent / "none").stdout
    assert sample_ids["gamma12"] not in collapsed
    assert "+2" in collapsed
    assert (
        sample_ids["gamma12"]
        in run_catalogue("list", "--out", shipped_directory.parent / "none", "--all").stdout
    )
    assert sample_ids["gamma12"] in run_catalogue("list", "--out", results_directory).stdout


def test_a_users_entry_inherits_the_shipped_citations(
    results_directory, shipped_directory, tmp_path, spin1_claim, sample_ids, store_claim
):
    shutil.copytree(results_directory, shipped_directory)
    store_claim(tmp_path / "own", spin1_claim, provenance={"seed": 99})
    renamed = store_claim(
        tmp_path / "own", replace(spin1_claim, model=load_model({**spin1_claim.model.data, "name": "mine"}))
    )
    catalogue = Catalogue(tmp_path / "own")
    entry = catalogue.get(sample_ids["spin1"])
    assert entry.provenance == {"seed": 99}
    assert "2211.05140" in entry.citations[0]
    assert [relative.id for relative in entry.relatives] == [renamed.id]
    assert [model.groups for model in catalogue.models(model="mine")] == [[[catalogue.get(renamed.id)]]]
    assert "mine" in [model.name for model in catalogue.models()]
    assert len(catalogue.groups()) == 4
    assert len(Catalogue(tmp_path / "own", shipped=False).entries()) == 2


def test_a_unique_part_of_an_id_selects_the_entry(results_directory, sample_ids):
    catalogue = Catalogue(results_directory)
    assert catalogue.get("XY").id == sample_ids["tower"]
    assert catalogue.get(sample_ids["ring"][-12:-6]).id == sample_ids["ring"]
    with pytest.raises(InputError, match="part of 4 ids"):
        catalogue.get("pxp")
    for name in ("../proofs/x", ""):
        with pytest.raises(InputError, match="there is no entry"):
            catalogue.get(name)


def test_show_prints_every_section(run_catalogue, results_directory, sample_ids):
    text = run_catalogue("show", sample_ids["gamma12"], "--out", results_directory).stdout
    for part in ("L = 6, 8, 10", "energy √2", "P[j-1] * X[j] * P[j+1]", "⎣ √2  0  √2 ⎦", "numerical"):
        assert part in text
    for part in (
        "entanglement spectrum",
        "correlation length",
        "literature",
        sample_ids["ring"],
        "1810.00888",
    ):
        assert part in text
    assert "seed = 1" in run_catalogue("show", sample_ids["spin1"], "--out", results_directory).stdout
    assert run_catalogue(
        "show", sample_ids["spin1"], "--out", results_directory, "--proof"
    ).stdout.startswith("# ")


def test_show_as_json_contains_the_state_and_the_evidence(run_catalogue, results_directory, sample_ids):
    (entry,) = run_catalogue("show", sample_ids["spin1"], "--out", results_directory, "--json").data[
        "entries"
    ]
    assert entry["state"]["cell"] == [{"0": [[1, 0], [0, 0]], "2": [[-1, -1], [1, 1]]}]
    assert sum(entry["entanglement_spectrum"]) == pytest.approx(1, abs=1e-5)
    assert entry["evidence"]["plot"]["marked"]
    assert entry["relations"]


def test_candidates_are_listed_with_their_reasons(run_catalogue, results_directory, spin1_claim):
    Store(results_directory).add_candidate(
        spin1_claim.model, "no uniform cell", found_by="dmrgs", provenance={}, energy=1.5
    )
    assert "1 uncertified candidate" in run_catalogue("list", "--out", results_directory).stdout
    assert "no uniform cell" in run_catalogue("list", "--out", results_directory, "--candidates").stdout
    assert (
        run_catalogue("list", "--out", results_directory, "--json").data["candidates"][0]["reason"]
        == "no uniform cell"
    )


def test_listing_imports_neither_sympy_nor_numpy(results_directory):
    script = (
        "import sys; from scarfinder import Catalogue; "
        "print(len(Catalogue(sys.argv[1], shipped=False).entries()), {'sympy', 'numpy'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, results_directory], text=True) == "6 set()\n"
    )
