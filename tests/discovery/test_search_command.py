"""The `search` command: its options, its text and JSON, and the files that it writes."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from scarfinder.cli import main
from scarfinder.discovery import dmrgs_search
from scarfinder.interchange.state_files import read_state, write_state
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.mps import MPS


@pytest.fixture(scope="module")
def search():
    """Every test shares one worker, to save its start-up time."""
    with ThreadPoolExecutor(1) as executor:
        yield functools.partial(dmrgs_search.search_states, executor=executor)


@pytest.fixture
def run(search, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dmrgs_search, "search_states", search)
    return lambda line: CliRunner().invoke(main, ["search", *line.split()], catch_exceptions=False)


@pytest.mark.slow
def test_the_cluster_models_scar_is_recovered_and_written(run, cases):
    data = json.loads(run("cluster --set beta=0.3 --energy 0 --length 20 --starts 6 --json").stdout)
    exact = build_claim_mps(load_claim(cases / "true/cluster.toml", {"beta": "0.3"}), 20)
    (state,) = data["states"]
    assert data["starts"] == 6
    assert data["seconds"] > 0
    assert state["hits"] == len(data["converged"])
    assert all(abs(hit["energy"]) < 1e-9 and 0 <= hit["variance"] < 1e-18 for hit in data["converged"])
    assert 1 - read_state(state["file"]).fidelity(exact) ** 2 < 1e-12


@pytest.mark.slow
def test_the_text_names_the_state_and_warns_when_it_is_off_target(run):
    result = run("pxp --energy 1.2 --length 16 --starts 8")
    assert "1.414213562" in result.stdout
    assert "(off target)" in result.stdout
    assert "away from the target 1.2" in result.stderr
    result = run("pxp --energy sqrt(2)*L/16 --length 16 --starts 8")
    assert "1.414213562" in result.stdout
    assert "target" not in result.output


def test_a_search_with_no_converged_start_exits_with_status_zero(run):
    result = run("ising-mixed --energy 0 --length 12 --starts 3")
    assert result.exit_code == 0
    assert "0 of 3 starts converged" in result.stdout


@pytest.mark.parametrize("initial", ["10 --length 8", "neel.npz"])
def test_an_initial_state_converges_to_the_level_that_it_overlaps(run, initial):
    write_state(MPS.product(np.eye(2)[[1, 0] * 4]), "neel.npz")
    levels = np.linalg.eigvalsh(
        hamiltonian.build_sparse_hamiltonian(load_model("pxp"), 8, "ring")[1].toarray()
    )
    data = json.loads(run(f"pxp --energy -3.7 --boundary ring --chi 24 --json --initial {initial}").stdout)
    assert data["starts"] == 1
    assert data["converged"][0]["energy"] == pytest.approx(levels[1])


def test_a_bare_vector_is_read_in_the_given_order(run):
    np.save("neel.npy", MPS.product(np.eye(2)[[0, 1] * 4]).to_vector())
    options = (
        "pxp --energy -3.7 --boundary ring --chi 24 --json --initial neel.npy --length 8 --order up-down"
    )
    levels = np.linalg.eigvalsh(
        hamiltonian.build_sparse_hamiltonian(load_model("pxp"), 8, "ring")[1].toarray()
    )
    assert json.loads(run(options).stdout)["converged"][0]["energy"] == pytest.approx(levels[1])


def test_no_existing_state_file_is_replaced(run):
    options = "pxp --energy sqrt(2) --length 8 --json"
    path = Path(json.loads(run(f"{options} --starts 8").stdout)["states"][0]["file"])
    original = path.read_bytes()
    refined = json.loads(run(f"{options} --initial {path}").stdout)["states"][0]["file"]
    assert path.read_bytes() == original
    assert read_state(refined).fidelity(read_state(path)) == pytest.approx(1)
    path.write_text("the user's file")
    rewritten = json.loads(run(f"{options} --starts 8").stdout)["states"][0]["file"]
    assert path.read_text() == "the user's file"
    assert Path(rewritten).read_bytes() == original


@pytest.mark.slow
def test_a_tenpy_model_is_searched_as_an_object_and_from_a_file(search, run):
    pytest.importorskip("h5py")
    aklt = pytest.importorskip("tenpy.models.aklt").AKLTChain({"L": 8, "bc_MPS": "finite"})
    from tenpy.tools import hdf5_io

    hdf5_io.save({"H": aklt.H_MPO}, "aklt.h5")
    result = search(aklt, energy=-14 / 3, starts=3, chi=2)
    assert result.converged
    assert result.best.energy == pytest.approx(-14 / 3)
    assert result.best.state.bond_dimensions == [2] * 7
    data = json.loads(run("aklt.h5 --energy -14/3 --starts 3 --chi 2 --json").stdout)
    assert data["best"]["energy"] == pytest.approx(-14 / 3)


@pytest.mark.slow
def test_time_alone_bounds_a_search(search, monkeypatch):
    monkeypatch.setattr(dmrgs_search, "DEFAULT_STARTS", 1)
    assert search("aklt", energy=0, length=4).starts == 1
    assert search("aklt", energy=0, length=4, time=2).starts > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--energy 0", "give the length"),
        ("--energy zero --length 8", "energy"),
        ("--energy I --length 8", "not real"),
        ("--energy 0 --length 5000", "limit of 1000"),
        ("--energy 0 --length 8 --starts 0", "at least 1"),
        ("--energy 0 --length 8 --time nan", "positive number"),
        ("--energy 0 --length 8 --seed -1", "non-negative"),
        ("--energy 0 --length 8 --initial 12", "from 0 to 1"),
        ("--energy 0 --length 8 --initial 11", "outside the constraint"),
        ("--energy 0 --length 8 --initial missing.npz", "cannot be read"),
        ("--energy 0 --length 8 --legs lpr", "--initial, which is not given"),
        ("--energy 0 --length 8 --initial 10 --order levels", "this is a pattern"),
        ("--energy 0 --length 8 --forbid 11", "TeNPy MPO"),
    ],
)
def test_invalid_options_are_rejected_and_write_nothing(run, tmp_path, options, message):
    result = run(f"pxp {options}")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
