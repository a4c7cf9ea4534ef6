"""The main job and the shipped catalogue, from a package installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = ("scarfinder", "discovery", "catalogue", "proofs", "pyproject.toml", "README.md", ".gitignore")
# The dependencies are the test run's own, so nothing is downloaded.
PIP = (sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation")


def run_program(*arguments, **options):
    process = subprocess.run(list(map(str, arguments)), capture_output=True, encoding="utf-8", **options)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def build_wheel(directory):
    run_program(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", directory, ROOT)
    return next(directory.glob("*.whl"))


def create_git_repository(directory):
    directory.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, directory / name)
    git = ("git", "-C", directory, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy the sources"]):
        run_program(*git, *command)
    return f"git+{directory.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [build_wheel, create_git_repository])
def test_the_installed_package_works_outside_the_checkout(source, tmp_path):
    target = tmp_path / "installed"
    run_program(*PIP, "--target", target, source(tmp_path / "source"))
    process_options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}

    def run_scarfinder(*arguments):
        return json.loads(run_program(target / "bin" / "scarfinder", *arguments, "--json", **process_options))

    shipped = run_scarfinder("catalogue", "list")["entries"]
    assert shipped
    assert all(Path(entry["certificate"]).is_relative_to(target) for entry in shipped)
    search = ("--energy", 0, "--method", "local", "--starts", 12, "--workers", 1)
    states = run_scarfinder("discover", "pxp-spin1", *search)["states"]
    assert states
    assert run_scarfinder("verify", *(state["certificate"] for state in states))["valid"]
    if source is build_wheel:  # of one model, since the whole catalogue is verified elsewhere
        assert run_scarfinder("catalogue", "verify", *(e["id"] for e in shipped if e["model"] == "clock3"))[
            "valid"
        ]
        run_scarfinder("catalogue", "site", "--model", "clock3", "--output", "site")
        assert "clock3" in (tmp_path / "site" / "index.html").read_text("utf-8")
