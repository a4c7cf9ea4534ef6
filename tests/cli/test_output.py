"""Output that the commands share: encodings, progress bars and errors."""

import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from scarfinder import prove
from scarfinder.cli import main
from scarfinder.cli.common import show_progress


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_letters_outside_the_code_page_are_escaped(cases, encoding):
    run = subprocess.run(
        [sys.executable, "-m", "scarfinder", "prove", cases / "faults" / "greek.toml"],
        env=os.environ | {"PYTHONIOENCODING": encoding},
        capture_output=True,
    )
    assert run.returncode == 0
    assert not run.stderr
    assert "Ω".encode() in run.stdout or rb"\u03a9" in run.stdout


def test_the_progress_bar_on_a_terminal_keeps_markup_as_text(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with show_progress("[bold]title", total=1) as update:
        update(0.5, "[/half]", "[red]a line")
    assert "[red]a line" in capsys.readouterr().err


def test_verify_checks_the_other_files_when_one_is_missing(cases, tmp_path):
    valid_path = prove(cases / "true" / "spin1.toml").certificate.save(tmp_path / "good.json")
    run = CliRunner().invoke(main, ["verify", str(tmp_path / "missing.json"), str(valid_path), "--json"])
    assert run.exit_code == 2
    assert "missing.json" in run.stderr
    assert [row["valid"] for row in json.loads(run.stdout)["certificates"]] == [False, True]
