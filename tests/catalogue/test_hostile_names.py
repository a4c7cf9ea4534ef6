"""User-supplied strings are escaped in file names, the terminal, the notebook and LaTeX."""

import re
import subprocess

from markdown_it import MarkdownIt
from required_programs import requires_pdflatex

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.store import Store


def test_file_names_are_sanitised(hostile_entry, tmp_path):
    catalogue = Catalogue(hostile_entry.root)
    catalogue.export(hostile_entry.id, path=tmp_path / "out" / "bundle")
    catalogue.build_site(tmp_path / "out" / "site")
    Store(tmp_path / "out").add_candidate(hostile_entry.load_claim().model, "", found_by="", provenance={})
    for top, directory in (
        (hostile_entry.root.parent.parent, hostile_entry.root),
        (tmp_path, tmp_path / "out"),
    ):
        files = [path for path in top.rglob("*") if path.is_file()]
        assert len(files) > 4
        assert all(path.is_relative_to(directory) for path in files)
        assert all(re.fullmatch(r"[a-z0-9.-]+", path.name) for path in files)


def test_terminal_output_has_no_control_sequence(run_catalogue, hostile_entry):
    text = run_catalogue("show", hostile_entry.id, "--out", hostile_entry.root).stdout
    assert hostile_entry.model_name in text
    assert "\x1b" not in text


def test_notebook_output_has_no_html(hostile_entry):
    for displayed in (hostile_entry, Catalogue(hostile_entry.root), hostile_entry.load_certificate()):
        page = MarkdownIt("commonmark", {"html": True}).render(displayed._repr_markdown_())
        assert "<script" not in page
        assert "<a " not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in MarkdownIt().render(hostile_entry._repr_markdown_())


@requires_pdflatex
def test_latex_and_bibtex_execute_no_user_text(hostile_entry, tmp_path):
    catalogue = Catalogue(hostile_entry.root)
    for format in ("proof", "latex", "bibtex"):
        catalogue.export(hostile_entry.id, format=format, path=tmp_path)
    (tmp_path / "x.tex").write_text(r"\errmessage{the model's name was executed}")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}\cite{{scarfinder:{hostile_entry.id}}}"
        rf"\bibliographystyle{{plain}}\bibliography{{{hostile_entry.id}}}\end{{document}}"
    )

    def run_tex_command(*command):
        process = subprocess.run(
            command, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, timeout=120
        )
        assert process.returncode == 0, process.stdout[-2000:]

    latex = ("pdflatex", "-halt-on-error", "-no-shell-escape")
    run_tex_command(*latex, f"{hostile_entry.id}.proof.tex")
    run_tex_command(*latex, "paper")
    run_tex_command("bibtex", "paper")
    run_tex_command(*latex, "paper")
    assert "textbackslash" in (tmp_path / "paper.bbl").read_text()
    assert r"\input{x}" not in (tmp_path / f"{hostile_entry.id}.tex").read_text()
