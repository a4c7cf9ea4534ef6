"""The catalogue's commands replace neither their inputs nor files that the user did not name."""

import os

import pytest

from scarfinder.catalogue.store import Store


def read_tree(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("options", "user_file"),
    [
        ("-o x.toml", "x.model.toml"),
        ("--format bibtex", "{id}.bib"),
        ("-o bundle", "bundle/{id}.md"),
        ("--length 6 -o states/", "states/{id}-L6.npz"),
    ],
)
def test_export_replaces_only_generated_files(
    run_catalogue, results_directory, sample_ids, tmp_path, monkeypatch, options, user_file
):
    monkeypatch.chdir(tmp_path)
    command = ("export", sample_ids["ring"], "--out", results_directory, *options.split())
    run_catalogue(*command)
    run_catalogue(*command)
    path = tmp_path / user_file.format(id=sample_ids["ring"])
    path.write_text("the user's text")
    before = read_tree(tmp_path)
    assert path.name in run_catalogue(*command, status=2).stderr
    assert read_tree(tmp_path) == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_export_refuses_a_link_to_a_stored_file(run_catalogue, results_directory, sample_ids, tmp_path, link):
    link(Store(results_directory).get_entry(sample_ids["ring"]).claim, tmp_path / "x.bib")
    before = read_tree(tmp_path)
    run_catalogue(
        "export", sample_ids["ring"], "--out", results_directory, "-o", tmp_path / "x.bib", status=2
    )
    assert read_tree(tmp_path) == before


@pytest.mark.parametrize("name", ["catalogue.bib", "catalogue.json", "site.css", "models/pxp.html"])
def test_site_refuses_a_directory_with_a_conflicting_user_file(
    run_catalogue, results_directory, tmp_path, name
):
    path = tmp_path / "site" / name
    path.parent.mkdir(parents=True)
    path.write_text('{"entries": []}')
    assert path.name in run_catalogue("site", tmp_path / "site", "--out", results_directory, status=2).stderr
    assert read_tree(tmp_path / "site") == {path: b'{"entries": []}'}


def test_a_site_without_a_manifest_is_rebuilt_unless_its_bibliography_was_edited(
    run_catalogue, results_directory
):
    command = ("site", "--out", results_directory, "--model", "pxp", "--boundary")
    for boundary in ("open", "ring"):
        run_catalogue(*command, boundary)
        (results_directory / "site" / ".scarfinder-manifest").unlink()
    assert len(list((results_directory / "site" / "entries").iterdir())) == 1
    with (results_directory / "site" / "catalogue.bib").open("a") as stream:
        stream.write("@misc{mine}")
    assert "catalogue.bib" in run_catalogue(*command, "ring", status=2).stderr


def test_site_is_not_built_among_the_stored_files(run_catalogue, results_directory):
    assert (
        "own files"
        in run_catalogue("site", results_directory / "catalogue", "--out", results_directory, status=2).stderr
    )


def test_add_does_not_overwrite_an_edited_claim_in_the_catalogue(run_catalogue, cases, tmp_path, sample_ids):
    run_catalogue("add", cases / "true" / "spin1.toml", "--out", tmp_path)
    claim = Store(tmp_path).get_entry(sample_ids["spin1"]).claim
    run_catalogue("add", claim, "--out", tmp_path)
    claim.write_text(claim.read_text() + "# my note\n")
    assert "overwrite this input" in run_catalogue("add", claim, "--out", tmp_path, status=2).stderr
    assert "my note" in claim.read_text()


def test_refresh_keeps_users_files_in_a_version_1_directory(run_catalogue, results_directory, sample_ids):
    entry = Store(results_directory).get_entry(sample_ids["spin1"])
    user_files = [
        entry.certificate.with_suffix(".tex"),
        entry.files["model"].with_name("pxp-spin1-mine.toml"),
    ]
    for path in user_files:
        path.write_text("the user's text")
    run_catalogue("refresh", entry.id, "--out", results_directory)
    assert [path.read_text() for path in user_files] == ["the user's text"] * 2
    assert not entry.certificate.with_suffix(".md").exists()
