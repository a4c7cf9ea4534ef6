"""Verification of a catalogue with truncated, edited or forged files."""

import json
from dataclasses import replace

import pytest

from scarfinder.catalogue import parallel
from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.entry_file import format_entry, read_entry
from scarfinder.catalogue.integrity import add_checksums
from scarfinder.catalogue.layout import ASSOCIATED_FILE_KINDS
from scarfinder.catalogue.store import Store
from scarfinder.errors import InputError
from scarfinder.model.io import load_model
from scarfinder.model.lengths import Lengths


def get_stored_files(entry):
    return {"entry": entry.path, **entry.files}


def write_forged_entry(entry, texts=None, **changes):
    """Apply `changes` and `texts` to `entry`, with new checksums, so that only `verify` detects them."""
    texts = {**{name: entry.read(name) for name in ASSOCIATED_FILE_KINDS}, **(texts or {})}
    forged = add_checksums(replace(entry, **changes), texts)
    for name, path in forged.files.items():
        path.write_text(texts[name], encoding="utf-8")
    forged.path.write_text(format_entry(forged), encoding="utf-8")


def test_a_version_1_directory_verifies(run_catalogue, results_directory, sample_ids):
    data = run_catalogue("verify", "--out", results_directory, "--json").data
    assert data["valid"]
    assert {entry["id"] for entry in data["entries"]} == set(sample_ids.values())


@pytest.mark.slow
def test_several_workers_reach_the_same_result(results_directory, sample_ids, monkeypatch):
    monkeypatch.setattr(parallel, "_MIN_ENTRIES_PER_WORKER", 1)
    write_forged_entry(Store(results_directory).get_entry(sample_ids["ring"]), energy="1")
    outcome = Catalogue(results_directory).verify(sample_ids["ring"], sample_ids["spin1"], workers=2)
    assert [entry.id for entry in outcome.passed] == [sample_ids["spin1"]]
    assert [problem.id for problem in outcome.problems] == [sample_ids["ring"]]


def test_crlf_line_endings_do_not_change_the_checksums(results_directory, sample_ids):
    for path in get_stored_files(Store(results_directory).get_entry(sample_ids["spin1"])).values():
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert Catalogue(results_directory).verify(sample_ids["spin1"]).valid


@pytest.mark.parametrize("part", ["entry", *ASSOCIATED_FILE_KINDS])
def test_a_truncated_file_is_reported_by_name_and_the_others_still_open(
    run_catalogue, results_directory, sample_ids, part
):
    path = get_stored_files(Store(results_directory).get_entry(sample_ids["spin1"]))[part]
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    listed = run_catalogue("list", "--out", results_directory, "--json")
    assert path.name in listed.stderr
    assert [problem["id"] for problem in listed.data["problems"]] == [sample_ids["spin1"]]
    assert {entry["id"] for entry in listed.data["entries"]} == set(sample_ids.values()) - {
        sample_ids["spin1"]
    }
    assert (
        path.name in run_catalogue("show", sample_ids["spin1"], "--out", results_directory, status=2).stderr
    )
    assert (
        f"INVALID {sample_ids['spin1']}"
        in run_catalogue("verify", sample_ids["spin1"], "--out", results_directory, status=1).stdout
    )
    assert "Tensors" in run_catalogue("show", sample_ids["ring"], "--out", results_directory).stdout


def test_every_truncation_of_an_entry_is_detected(results_directory, sample_ids):
    path = Store(results_directory).get_entry(sample_ids["tower"]).path
    content = path.read_bytes()
    line_ends = [position for position, byte in enumerate(content[:-1]) if byte == ord("\n")]
    for size in {*line_ends, *range(0, len(content) - 1, 37), len(content) - 2}:
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=path.name):
            read_entry(path, results_directory)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('verdict = "scar"', 'verdict = "frozen"'),
        ('energy = "0"', 'energy = "1"'),
        ("step = 1", "step = 0"),
        ("bond_dimensions = [2]", 'bond_dimensions = "2"'),
        ("[[1, 0], [0, 0]]", "[[1, 0], [0, 1]]"),
        ("[hashes]", '[[relatives]]\nid = "../x"\nrelation = ""\n[hashes]'),
        ('\nmodel = "', '\nmodel = "../'),
    ],
)
def test_an_edited_entry_is_not_listed(results_directory, sample_ids, old, new):
    path = Store(results_directory).get_entry(sample_ids["spin1"]).path
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    catalogue = Catalogue(results_directory)
    assert [problem.id for problem in catalogue.problems()] == [sample_ids["spin1"]]
    assert len(catalogue.entries()) == 5


def test_a_citation_may_be_added_by_hand(results_directory, sample_ids):
    path = Store(results_directory).get_entry(sample_ids["spin1"]).path
    path.write_text(path.read_text("utf-8").replace("citations = [", 'citations = ["mine", '), "utf-8")
    assert Catalogue(results_directory).get(sample_ids["spin1"]).citations[0] == "mine"


@pytest.mark.parametrize(
    "changes",
    [
        {"energy": "1"},
        {"boundary": "ring"},
        {"lengths": Lengths(2, 1)},
        {"bond_dimensions": [1]},
        {"excluded": ("a",)},
        {"fingerprint": "0" * 64},
        {"model": {"name": "pxp-spin1", "spin": 1, "bulk": ["Sx[j]"]}},
        {"state": {"boundary": "ring", "energy": "0", "cell": [{"0": [[1]]}]}},
        {"id": "pxp-spin1-000000000000"},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_an_entry_must_state_what_its_certificate_proves(results_directory, sample_ids, changes):
    write_forged_entry(Store(results_directory).get_entry(sample_ids["spin1"]), **changes)
    catalogue = Catalogue(results_directory)
    assert not catalogue.problems()
    (problem,) = catalogue.verify(changes.get("id", sample_ids["spin1"])).problems
    assert "not what the certificate proves" in problem.cause


def test_a_forged_claim_or_certificate_fails(results_directory, sample_ids):
    store = Store(results_directory)
    entry = store.get_entry(sample_ids["spin1"])
    texts = {name: entry.read(name) for name in ASSOCIATED_FILE_KINDS}
    false_certificate = json.loads(texts["certificate"])
    false_certificate["claim"]["energy"] = "1"
    for change in (
        {"claim": texts["claim"].replace('energy = "0"', 'energy = "1"')},
        {"certificate": json.dumps(false_certificate)},
        {"certificate": store.get_entry(sample_ids["ring"]).read("certificate")},
    ):
        write_forged_entry(entry, {**texts, **change})
        assert not Catalogue(results_directory).problems()
        assert not Catalogue(results_directory).verify(entry.id).valid
        with pytest.raises(InputError):
            Catalogue(results_directory).export(entry.id, path=results_directory / "export")


def test_a_model_made_in_python_verifies(tmp_path, spin1_claim, store_claim):
    data = {key: value for key, value in spin1_claim.model.data.items() if key != "name"}
    store_claim(tmp_path, replace(spin1_claim, model=load_model({**data, "parameters": {"g": 0.25}})))
    assert len(Catalogue(tmp_path).verify().passed) == 1


def test_verify_rejects_a_missing_directory(run_catalogue, tmp_path):
    assert (
        "no such results directory" in run_catalogue("verify", "--out", tmp_path / "reslts", status=2).stderr
    )


def test_refresh_repairs_all_but_the_certificate(run_catalogue, results_directory, sample_ids):
    before = Store(results_directory).get_entry(sample_ids["gamma12"])
    for name in ("claim", "evidence"):
        before.files[name].unlink()
    before.path.write_text(before.path.read_text("utf-8").replace('"scar"', '"frozen"'), "utf-8")
    run_catalogue("refresh", sample_ids["gamma12"], "--out", results_directory)
    after = Catalogue(results_directory).verify(sample_ids["gamma12"]).passed[0]
    assert (after.verdict, after.citations, after.relatives) == ("scar", before.citations, before.relatives)

    after.certificate.write_text(
        Store(results_directory).get_entry(sample_ids["gamma11"]).read("certificate")
    )
    assert (
        "a state other than"
        in run_catalogue("refresh", sample_ids["gamma12"], "--out", results_directory, status=1).stderr
    )


@pytest.mark.parametrize("command", ["list", "site"])
def test_an_intact_certificate_that_fails_does_not_stop_the_other_entries(
    run_catalogue, results_directory, sample_ids, command
):
    entry = Store(results_directory).get_entry(sample_ids["gamma11"])
    certificate = json.loads(entry.read("certificate"))
    certificate["claim"]["energy"] = "1"
    write_forged_entry(entry, {"certificate": json.dumps(certificate)})
    data = run_catalogue(command, "--model", "pxp", "--out", results_directory, "--json").data
    assert [problem["id"] for problem in data["problems"]] == [entry.id]
    assert {row["id"] for row in data["entries"]} == {sample_ids["ring"], sample_ids["gamma12"]}
