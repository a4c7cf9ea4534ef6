"""Entries of every format version open completely, and migrate to the current one."""

import json
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from store_samples import FROZEN_DIRECTORIES

from scarfinder import refresh_entries
from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.entry_file import format_entry, read_entry
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.files.paths import get_shipped_directory
from scarfinder.files.toml import format_toml

DOCUMENTED_KEYS = {
    *("id", "model", "parameters", "verdict", "energy", "boundary", "lengths", "bond_dimensions", "symbols"),
    *("tower", "mechanism", "found_by", "relatives", "citations", "entry", "claim", "certificate", "proof"),
}


def test_every_format_version_has_a_frozen_directory():
    assert [directory.name for directory in FROZEN_DIRECTORIES] == ["version-1", "version-2"]


@pytest.mark.slow
def test_every_published_id_opens():
    published_ids = (Path(__file__).parent / "published-ids.txt").read_text().split()
    store = Store(get_shipped_directory("catalogue").parent)
    entries = [store.get_entry(entry_id) for entry_id in published_ids]
    assert len(set(published_ids)) == 703
    assert all(entry.certificate.is_file() for entry in entries)
    assert len({entry.name for entry in store.list_entries()}) == len(store.list_entries())


@pytest.mark.parametrize("directory", FROZEN_DIRECTORIES, ids=lambda directory: directory.name)
def test_each_frozen_directory_verifies_and_its_json_names_existing_files(run_catalogue, directory):
    rows = run_catalogue("list", "--out", directory, "--json").data["entries"]
    assert rows
    assert len(run_catalogue("verify", "--out", directory, "--json").data["entries"]) == len(rows)
    for row in rows:
        assert set(row) >= DOCUMENTED_KEYS
        assert all(Path(row[key]).is_file() for key in ("entry", "claim", "certificate"))
        proof = Path(row["proof"])
        assert proof.read_text("utf-8").startswith("# ")
        assert proof.with_suffix(".tex").is_file()


def test_proofs_are_rendered_without_a_writable_cache(results_directory, sample_ids, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a file"))  # where no cache can be made
    entry = Catalogue(results_directory).get(sample_ids["spin1"])
    assert set(entry.companions) == {"certificate", "claim", "model", "markdown", "latex", "evidence"}
    assert entry.read("markdown") == entry.proof.read_text("utf-8")
    assert "\\begin{document}" in entry.read("latex")


def test_refreshing_moves_every_entry_and_loses_nothing(results_directory):
    before = Catalogue(results_directory).entries()
    assert len(before) == 6
    assert refresh_entries(results_directory)[1] == []
    after = Catalogue(results_directory)
    assert after.verify().valid
    assert not after.problems()
    for old in before:
        new = after.get(old.id)
        assert (new.version, new.load_certificate().data["version"]) == (2, 2)
        assert new.path == results_directory / "catalogue" / old.model_name / old.path.name
        changed = {name: getattr(new, name) for name in ("version", "seals", "relations")}
        assert replace(old, **changed) == new
    stored = {path for entry in after.entries() for path in (entry.path, *entry.files.values())}
    assert {path for path in results_directory.rglob("*.*") if path.name != ".lock"} == stored


def test_an_interrupted_migration_lists_each_entry_once(results_directory, version_1_directory, sample_ids):
    refresh_entries(results_directory, sample_ids["ring"])
    old = Store(version_1_directory).get_entry(sample_ids["ring"])
    shutil.copy(old.path, results_directory / "catalogue")
    assert len(Catalogue(results_directory).entries()) == len(Store(results_directory).list_entries()) == 6
    assert Catalogue(results_directory).verify().valid


@pytest.mark.parametrize("digits", ["0.50000000000000001", "1e999"])
def test_a_number_that_a_float_would_change_is_refused(results_directory, sample_ids, digits):
    path = Store(results_directory).get_entry(sample_ids["gamma12"]).path
    path.write_text(path.read_text("utf-8").replace("[0.5,", f"[{digits},"), "utf-8")
    (problem,) = Catalogue(results_directory).problems()
    assert "cannot be read exactly" in problem.cause


def test_an_unused_symbol_is_removed_from_the_statement(run_catalogue, tmp_path):
    """One entry lists the unused "delta", and the other an unused symbol before a used one."""
    directory = shutil.copytree(
        FROZEN_DIRECTORIES[0].with_name("version-1-unused-symbol"), tmp_path / "results"
    )
    for _ in ("as it was stored", "and once refreshed"):
        catalogue = Catalogue(directory)
        assert sorted(entry.symbols for entry in catalogue.entries()) == [[], ["a"]]
        assert catalogue.verify().valid
        for entry in catalogue.entries():
            assert list(entry.load_claim().symbols) == entry.symbols == entry.state.get("symbols", [])
            output = run_catalogue("show", entry.id, "--out", directory).stdout + entry.read("markdown")
            assert "delta" not in output + json.dumps(entry.details()["state"])
            assert EntryWriter(directory).find_entry(entry.load_claim()).id == entry.id
        assert len(refresh_entries(directory)[0]) == 2


def test_amending_a_version_1_entry_moves_it_with_nothing_lost(results_directory, sample_ids):
    store = Store(results_directory)
    before = store.get_entry(sample_ids["spin1"])
    texts = {kind: before.read(kind) for kind in before.files}
    after = store.amend_entry(before.id, citations=["a paper"])
    assert after == store.get_entry(before.id)
    assert after == replace(before, version=2, seals=after.seals, citations=(*before.citations, "a paper"))
    assert {kind: after.read(kind) for kind in after.files} == texts
    assert [path.parent.name for path in results_directory.rglob(f"{before.id}.toml")] == [
        "pxp-spin1",
        "claims",
    ]
    assert before.files == after.files
    assert Catalogue(results_directory).verify(before.id).valid


def test_moving_a_corrupt_entry_does_not_make_it_valid(results_directory, sample_ids):
    Store(results_directory).get_entry(sample_ids["spin1"]).claim.write_text("edited")
    Store(results_directory).amend_entry(sample_ids["spin1"], citations=["a paper"])
    assert [problem.id for problem in Catalogue(results_directory).problems()] == [sample_ids["spin1"]]


def test_shipped_files_are_written_again_byte_for_byte():
    root = get_shipped_directory("catalogue").parent
    entry_paths = sorted(root.glob("catalogue/*/*.toml"))[::25]
    model_paths = list(root.glob("catalogue/*/models/*.toml"))
    assert len(entry_paths) > 50
    assert len(model_paths) > 50
    for path in entry_paths:
        assert format_entry(read_entry(path, root)) == path.read_text("utf-8")
    for path in model_paths:
        assert format_toml(tomllib.loads(text := path.read_text("utf-8"))) == text
