"""Entries in a line, in the terminal and in a notebook."""

import subprocess
import sys
from dataclasses import replace

import pytest

from scarfinder import load_claim, prove, to_latex
from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.views import wording
from scarfinder.catalogue.views.terminal import format_matrix_lines
from scarfinder.catalogue.views.wording import format_bibtex


def test_show_names_the_matrices_as_the_paper_does(run_catalogue, results_directory, sample_ids):
    text = run_catalogue("show", sample_ids["spin1"], "--out", results_directory).stdout
    assert all(part in text for part in ("A[0] = B", "A[2] = -D", "D² = 0", "BDB = BBB"))
    text = run_catalogue("show", sample_ids["gamma12"], "--out", results_directory).stdout
    assert all(part in text for part in ("L = 6, 8, 10", "energy √2", "⎣ √2  0  √2 ⎦", "B[1] C[1] = 0"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "line", "parts"),
    [
        (
            "aklt-arovas-a",
            "quasi-particle at momentum π, E = 5/3",
            ["sum over translations", "exp(i k t) T^t"],
        ),
        ("spin3half-manifold", "manifold of dimension ", ["every sequence of choices", "ε(C(2)) = -1/2"]),
    ],
)
def test_every_view_names_a_quasi_particle_or_manifold_as_such(
    run_catalogue, cases, tmp_path, store_claim, case, line, parts
):
    entry = store_claim(tmp_path, load_claim(cases / "published" / "claims" / f"{case}.toml"))
    assert wording.format_entry_line(entry).startswith(line)
    text = " ".join(run_catalogue("show", entry.id, "--out", tmp_path).stdout.split())
    assert all(part in text for part in parts)
    Catalogue(tmp_path).build_site(tmp_path / "site")
    page = (tmp_path / "site" / "entries" / f"{entry.id}.html").read_text("utf-8")
    assert all(parts[0] in view for view in (page, entry._repr_markdown_(), entry.read("latex")))
    assert entry.kind in format_bibtex(entry)
    assert entry.kind in to_latex(entry.load_claim())


def test_a_narrow_terminal_breaks_no_matrix_and_no_id(
    run_catalogue, results_directory, sample_ids, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "60")
    for arguments in (["list"], ["show", sample_ids["formula"]]):
        text = run_catalogue(*arguments, "--out", results_directory).stdout
        assert max(map(len, text.splitlines())) <= 60
        assert sample_ids["formula"] in text
        assert all(line.count("⎡") == line.count("⎤") for line in text.splitlines())


def test_matrix_columns_are_aligned():
    assert format_matrix_lines("A", [["1", "-√2"], ["10", "0"]]) == ["A = ⎡  1  -√2 ⎤", "    ⎣ 10    0 ⎦"]


@pytest.mark.parametrize(
    ("energy", "spacing", "expected"),
    [("0", "2", "2*n"), ("L", "-1", "L - n"), ("L", "-a + b", "L + (-a + b)*n"), ("1", "1/3", "1 + (1/3)*n")],
)
def test_a_towers_energy_is_parenthesised_correctly(results_directory, sample_ids, energy, spacing, expected):
    entry = Store(results_directory).get_entry(sample_ids["tower"])
    state = {**entry.state, "tower": {"symbol": "w", "spacing": spacing}}
    assert wording.format_entry_energy(replace(entry, energy=energy, state=state)) == expected


def test_the_one_line_summary_of_an_entry(results_directory, sample_ids):
    entry = replace(Store(results_directory).get_entry(sample_ids["gamma12"]), known_as=("Γ₁₂",))
    assert (
        wording.format_entry_line(entry)
        == "state, E = √2, bond 2, 3, open chain of L = 6, 8, 10, ...: scar (Γ₁₂)"
    )


def test_a_notebook_displays_mathematics(results_directory, sample_ids):
    catalogue = Catalogue(results_directory)
    ring, formula, tower = (
        catalogue.get(sample_ids[name])._repr_markdown_() for name in ("ring", "formula", "tower")
    )
    assert r"\begin{pmatrix} 0 & 0 & 0 \\ \sqrt{2} & 0 & \sqrt{2}" in ring
    assert r"all values of $\beta$" in formula
    assert r"coefficient of $w^{n}$" in tower
    assert r"\begin{pmatrix}" in catalogue.get(sample_ids["ring"]).load_certificate()._repr_markdown_()
    decision = prove(catalogue.get(sample_ids["ring"]).load_claim())
    assert r"\begin{pmatrix}" in decision._repr_markdown_()
    assert "pmatrix" in decision.certificate._repr_latex_()
    assert catalogue._repr_markdown_().count("| scar |") == 4


def test_the_list_command_imports_neither_sympy_nor_numpy(results_directory):
    script = (
        "import sys; from scarfinder.cli import main; "
        "main(['catalogue', 'list', '--no-shipped', '--out', sys.argv[1]], standalone_mode=False); "
        "print({'sympy', 'numpy'} & set(sys.modules))"
    )
    text = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", script, results_directory], encoding="utf-8"
    )
    assert "√2" in text
    assert text.endswith("set()\n")
