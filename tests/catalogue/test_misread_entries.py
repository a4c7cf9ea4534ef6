"""Entries that version 0.1 stored for model text that it misinterpreted, or that new files may not use."""

import shutil

import pytest

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.identity import compute_state_id

CAUSES = {"tiny-forbid": "forbid[0]", "sum-in-forbid": "sum(", "shadowed-operator": "and an operator"}


@pytest.fixture
def misread_directory(version_1_directory, tmp_path):
    return shutil.copytree(version_1_directory.with_name("version-2-misread"), tmp_path / "stored")


def test_a_misread_entry_is_invalid_with_its_reason(run_catalogue, misread_directory):
    for command, status in (("list", 0), ("verify", 1), ("site", 0), ("export", 0), ("refresh", 1)):
        data = run_catalogue(command, "--out", misread_directory, "--json", status=status).data
        causes = {problem["id"].rpartition("-model")[0]: problem["cause"] for problem in data["problems"]}
        assert set(causes) == set(CAUSES)
        for name, cause in CAUSES.items():
            assert cause in causes[name]
        assert [row["id"][:7] for row in data["entries"] if row.get("valid", True)] == ["boson-n"]
    for name, cause in CAUSES.items():
        assert cause in run_catalogue("show", name, "--out", misread_directory, status=2).stderr


def test_an_entry_with_n_on_a_boson_keeps_its_id_and_states_what_n_means(run_catalogue, misread_directory):
    catalogue = Catalogue(misread_directory)
    entry = catalogue.get("boson-n")
    assert compute_state_id(entry.load_claim()) == entry.id
    site = catalogue.build_site(misread_directory / "site").index.parent
    views = [
        run_catalogue("show", entry.id, "--out", misread_directory).stdout,
        entry._repr_markdown_(),
        (site / "entries" / f"{entry.id}.html").read_text("utf-8"),
    ]
    for view in views:
        assert "On a boson" in " ".join(view.split())
