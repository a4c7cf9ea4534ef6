"""Fixtures for tests that need stored entries. A conftest imports them with `from store_samples import *`."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from scarfinder.catalogue import catalogue
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.certify import decision
from scarfinder.cli import main
from scarfinder.model.io import load_claim, load_model

FROZEN_DIRECTORIES = sorted(path.parent for path in Path(__file__).parents[1].glob("*/version-[0-9]/proofs"))
HOSTILE_TEXT = "../../<script>alert(1)</script>\\input{x} $x$ [red]"


@pytest.fixture(scope="session")
def version_1_directory():
    """A results directory in format version 1. Every release must read it, so it is never regenerated."""
    return FROZEN_DIRECTORIES[0]


@pytest.fixture
def results_directory(tmp_path, version_1_directory):
    """A writable copy of the version 1 directory."""
    return Path(shutil.copytree(version_1_directory, tmp_path / "results"))


@pytest.fixture(scope="session")
def sample_ids():
    """The ids in the version 1 directory, by the names of the sample claims."""
    return {
        "spin1": "pxp-spin1-e7dbee9b6a59",
        "ring": "pxp-1619396fd902",
        "gamma11": "pxp-25bc5b593abf",
        "gamma12": "pxp-99825cf16104",
        "tower": "xy-spin1-1f638b041966",
        "formula": "cluster-6c8c9003fc79",
    }


@pytest.fixture(scope="session", autouse=True)
def proof_cache(tmp_path_factory):
    """A temporary directory that replaces the user's cache of readable proofs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(directory := tmp_path_factory.mktemp("cache")))
        yield directory


@pytest.fixture(autouse=True)
def shipped_directory(tmp_path, monkeypatch):
    """An empty directory that replaces the shipped catalogue, so that no test depends on its contents."""
    monkeypatch.setattr(
        catalogue, "get_shipped_directory", lambda name: tmp_path.resolve() / "shipped" / name
    )
    return tmp_path / "shipped"


@pytest.fixture(scope="session")
def spin1_claim(cases):
    return load_claim(cases / "true" / "spin1.toml")


@pytest.fixture(scope="session")
def store_claim():
    """A function that proves a claim, stores it in a results directory, and returns its entry."""

    def prove_and_store(directory, claim, **fields):
        fields = {"found_by": "local", "provenance": {"seed": 1}, "evidence": {}, **fields}
        return EntryWriter(directory).add_entry(decision.prove(claim).certificate, **fields)

    return prove_and_store


@pytest.fixture(scope="session")
def hostile_entry(tmp_path_factory, spin1_claim, store_claim):
    """An entry, alone in its directory, in which every user-supplied string is markup."""
    model = load_model(
        {**spin1_claim.model.data, "name": HOSTILE_TEXT, "description": HOSTILE_TEXT + "\x1b[2J"}
    )
    return store_claim(
        tmp_path_factory.mktemp("hostile") / "a" / "b",
        replace(spin1_claim, model=model),
        found_by=HOSTILE_TEXT,
        provenance={HOSTILE_TEXT: HOSTILE_TEXT},
        evidence={"verdict": "unclear", "reasons": [HOSTILE_TEXT]},
        citations=[f'{HOSTILE_TEXT} arXiv:2211.05140"onclick="alert(1)'],
    )


@pytest.fixture(scope="session")
def run_catalogue():
    """A function that runs `scarfinder catalogue ...`. With --json, its result has the parsed `data`."""

    def run_command(*arguments, status=0):
        result = CliRunner().invoke(main, ["catalogue", *map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        if "--json" in arguments:
            result.data = json.loads(result.stdout, parse_constant=pytest.fail)
        return result

    return run_command
