"""Towers on short chains, against exact diagonalisation."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from tower_checks import assert_projections_of_the_initial_state, diagonalise_tower_model

from scarfinder import MPS, InputError, analyse, load_model, tower, write_report
from scarfinder.cli import main
from scarfinder.dmrgs.blocks import contraction
from scarfinder.dmrgs.sweeps import RIGHT, Truncation
from scarfinder.dynamics import forward_scattering
from scarfinder.dynamics.convergence import SweepRecord, find_overlap_drift
from scarfinder.dynamics.initial_state import build_initial_state
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.sweep_job import compute_entropy_and_leakage
from scarfinder.model.basis import enumerate_basis
from scarfinder.model.connections import IndexedBasis
from scarfinder.spectra import hamiltonian

DETUNED = {
    "spin": "1/2",
    "forbid": ["11"],
    "bulk": ["1000 * (X[j] + Y[j] / 2 + n[j] / 10 + 3)"],
}


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    return tmp_path_factory.mktemp("towers")


@pytest.fixture(scope="module")
def pxp(output_directory):
    return tower("pxp", 12, workers=1, out=output_directory)


def test_each_state_is_the_neel_states_projection_on_its_level(pxp):
    assert (len(pxp.distinct), pxp.warnings) == (13, ())
    assert sum(state.mirrored for state in pxp.states) == 6
    assert len(pxp.states) == 13
    assert all(0 <= state.variance < 1e-9 < state.fsa_variance for state in pxp.states[:6])
    assert_projections_of_the_initial_state(pxp)


@pytest.mark.slow
def test_sweeps_reach_the_same_projections(force_sweeps, tmp_path):
    result = tower("pxp", 12, out=tmp_path)
    assert (len(result.distinct), result.warnings) == (13, ())
    assert len(result.states[5].history) > 2
    assert_projections_of_the_initial_state(result)


@pytest.mark.slow
def test_the_tower_of_20_sites_is_that_of_the_papers_authors(tmp_path):
    """The table was computed from their states, at github.com/zhangshy2017/DMRG-S in data/N20close."""
    table = np.loadtxt(Path(__file__).with_name("pxp_ring_L20_tower.csv"), delimiter=",", skiprows=1)
    result = tower("pxp", 20, out=tmp_path)
    computed = np.array([(state.energy, state.overlap, state.entropy) for state in result.states[:11]])
    assert len(result.states) == 21
    assert computed[:, 0] == pytest.approx(table[:, 1], abs=1e-6)
    assert computed[:, 1] == pytest.approx(table[:, 2], rel=0.01)
    assert computed[:10, 2] == pytest.approx(table[:10, 3], abs=0.01)  # their E = 0 state differs


@pytest.mark.slow
def test_an_open_chain_with_complex_terms_an_offset_and_no_mirror(either_method, tmp_path):
    result = tower(DETUNED, 8, boundary="open", workers=1, out=tmp_path)
    assert len(result.states) == 9
    assert not any(state.mirrored for state in result.states)
    assert_projections_of_the_initial_state(result)


@pytest.mark.slow
def test_the_xy_tower_is_evenly_spaced(tmp_path):
    result = tower("xy-spin1", 12, boundary="open", initial="nematic", workers=1, out=tmp_path)
    assert [state.energy for state in result.states] == pytest.approx([2 * n - 12 + 1.2 for n in range(13)])
    assert result.total_overlap == pytest.approx(1)


@pytest.mark.slow
def test_the_deformation_raises_the_total_overlap(pxp, tmp_path):
    assert pxp.total_overlap < 0.97 < 0.998 < tower("pxp-deformed", 12, workers=1, out=tmp_path).total_overlap


def test_dynamics_agree_with_exact_evolution(pxp):
    times = np.linspace(0, 20, 9)
    analysis = analyse(pxp, times, exact=True)
    basis, energies, vectors, initial = diagonalise_tower_model(pxp)
    states = np.array([state.mps().amplitudes(basis) for state in pxp.states])
    projected = states.T @ (states.conj() @ initial)
    evolved = (np.exp(-1j * np.outer(times, energies)) * (vectors.T @ projected)) @ vectors.T
    z, weights, table = 2.0 * basis - 1, np.abs(evolved) ** 2, analysis.tables["dynamics"]
    assert table["delta"] == pytest.approx(weights @ (z @ (-1) ** np.arange(12)) / 12, abs=1e-4)
    assert table["zz"] == pytest.approx(weights @ (z[:, 0] * z[:, 1]), abs=1e-4)
    assert table["echo"] == pytest.approx(np.abs(evolved @ projected / pxp.total_overlap) ** 2, abs=1e-4)
    assert table["delta_projected_exact"] == pytest.approx(table["delta_projected"], abs=1e-4)
    assert analysis.tables["exact"]["fidelity"].min() > 0.9999
    assert analysis.summary["least_entropy"] <= analysis.summary["projected_entropy"] + 1e-9
    correlations = analysis.tables["correlations"]
    density = np.abs(states[3]) ** 2
    exact = density @ (z[:, :1] * z[:, 1:]) - (density @ z[:, 0]) * (density @ z[:, 1:])
    assert correlations["zz_connected"][correlations["n"] == 3] == pytest.approx(exact, abs=1e-4)
    lowering = np.zeros((len(basis),) * 2)
    for site in range(12):
        flipped = IndexedBasis(basis, 2).find_indices(basis ^ (np.arange(12) == site))
        lowering[flipped[flipped >= 0], flipped >= 0] -= (-1) ** site * z[flipped >= 0, site]
    lowering += np.diag(z @ (-1) ** np.arange(12) / 2)
    order = np.linalg.norm(states @ lowering.T, axis=1) ** 2 / 12**2
    assert analysis.tables["order"]["magnon_order"] == pytest.approx(order, abs=1e-5)


@pytest.mark.slow
def test_the_report_has_tables_and_figures_for_several_lengths(pxp, output_directory, tmp_path):
    analyses = [analyse(tower("pxp", 8, workers=1, out=output_directory)), analyse(pxp)]
    names = {path.name for path in write_report(analyses, tmp_path, ["png"])}
    assert {f"{name}.png" for name in ("tower", "dynamics", "convergence", "exact", "scaling")} <= names
    with open(tmp_path / "summary.csv") as file:
        shorter, longer = (float(row["total_overlap"]) for row in csv.DictReader(file))
    assert shorter > longer == pytest.approx(pxp.total_overlap)


def test_the_command_resumes_and_replaces_a_corrupt_checkpoint(pxp, output_directory):
    def run_command():
        options = [
            "--length",
            "12",
            "--workers",
            "1",
            "--no-report",
            "--json",
            "--out",
            str(output_directory),
        ]
        return json.loads(CliRunner().invoke(main, ["tower", "pxp", *options]).stdout)

    assert run_command()["states"] == [state.to_data() for state in pxp.states]
    path = pxp.states[2].path
    path.write_bytes(path.read_bytes()[:200])
    again = run_command()
    assert path.name in again["warnings"][0]
    assert again["states"][2]["energy"] == pytest.approx(pxp.states[2].energy)


@pytest.mark.slow
def test_a_larger_bond_resumes_from_a_state_that_stalled(either_method, tmp_path):
    options = {"near": [-1.3], "workers": 1, "out": tmp_path}
    small = tower("pxp", 12, chi=8, **options)
    assert small.states[0].status == "stalled"
    assert "larger chi" in small.warnings[0]
    (state,) = tower("pxp", 12, **options).states
    assert state.status == "converged"
    assert state.history[: len(small.states[0].history)] == small.states[0].history


@pytest.mark.slow
def test_two_shifts_that_reach_one_state_are_reported(tmp_path):
    result = tower("pxp", 10, shifts=[-1.4, -1.3], workers=1, out=tmp_path)
    assert len(result.distinct) == 1
    assert "found twice" in result.warnings[0]


def test_an_overlap_that_decays_while_the_variance_falls_is_drifting():
    def build_history(overlaps):
        return [SweepRecord(50, -8.0, 5e-4 / 2**k, overlap, 0.0) for k, overlap in enumerate(overlaps)]

    assert find_overlap_drift(build_history([0.0024, 0.0024, 0.0012, 0.0003]), 1.0)
    assert not find_overlap_drift(build_history([0.0020, 0.0024, 0.0024, 0.0024]), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 60, "chi": 20_000, "memory": 8}, "GB of memory"),
        ({"length": 11}, "does not divide a ring"),
        ({"length": 12, "initial": "110"}, "constraint forbids"),
        ({"length": 12, "chi": 0}, "positive"),
    ],
)
def test_invalid_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        tower("pxp", **options, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.sampled_from(["pxp", "pxp-deformed", "ppxpp", "chiral3"]),
    st.sampled_from(["ring", "open"]),
    st.integers(0, 1000),
)
def test_the_block_sparse_contraction_is_the_square_of_the_hamiltonian(name, boundary, seed):
    model, rng, length = load_model(name), np.random.default_rng(seed), 6
    problem = TowerProblem(model, length, boundary, build_initial_state(model, length, boundary))
    bonds = [1, 3, 3, 3, 3, 3, 1]
    chain = problem.create_chain(
        [rng.normal(size=(bonds[k], model.levels, bonds[k + 1])) for k in range(6)], 100
    )
    for _ in range(seed % 4):
        chain.move_cut(RIGHT, Truncation(100))
    basis, matrix = hamiltonian.build_sparse_hamiltonian(model, length, boundary)
    state, shift = MPS(tuple(chain.to_tensors(100))).amplitudes(basis), rng.normal()
    residual = (matrix @ state - problem.to_model_energy(shift) * state) / problem.unit
    value = np.vdot(chain.theta, chain.build_operator((shift**2, -2 * shift, 1.0))(chain.theta))
    assert value == pytest.approx(np.vdot(residual, residual))


@pytest.mark.slow
def test_the_contraction_of_large_blocks_is_that_of_the_sparse_matrix():
    """Only large blocks are tested for being diagonal."""
    model, rng, length = load_model("pxp"), np.random.default_rng(0), 22
    problem = TowerProblem(model, length, "ring", build_initial_state(model, length, "ring"))
    bonds = [1, *[3] * (length - 1), 1]
    chain = problem.create_chain([rng.normal(size=(bonds[k], 2, bonds[k + 1])) for k in range(length)], 100)
    while chain.cut < length // 2:
        chain.move_cut(RIGHT, Truncation(100, perturbation=1e-3))
    assert min(chain.layout.shapes[0, 0]) >= contraction._MIN_DIAGONAL_TEST_SIZE
    theta = rng.normal(size=chain.theta.shape)
    chain.theta = theta / np.linalg.norm(theta)
    basis, matrix = hamiltonian.build_sparse_hamiltonian(model, length, "ring")
    state = MPS(tuple(chain.to_tensors(1000))).amplitudes(basis)
    residual = matrix @ state - 0.7 * state
    value = np.vdot(chain.theta, chain.build_operator((0.49, -1.4, 1.0))(chain.theta))
    assert value == pytest.approx(np.vdot(residual, residual), rel=1e-11)


@pytest.mark.parametrize("boundary", ["ring", "open"])
def test_the_leakage_and_the_entropy_of_a_state_that_violates_the_constraint(boundary):
    model, rng, bonds = load_model("pxp"), np.random.default_rng(0), [1, *[4] * 7, 1]
    problem = TowerProblem(model, 8, boundary, build_initial_state(model, 8, boundary))
    state = MPS(tuple(rng.normal(size=(bonds[k], 2, bonds[k + 1])) for k in range(8))).normalised()
    weights = np.linalg.svd(state.to_vector().reshape(16, 16), compute_uv=False)[:4] ** 2
    inside = np.linalg.norm(state.amplitudes(enumerate_basis(model, 8, boundary))) ** 2
    found = compute_entropy_and_leakage(state.canonical(0), problem.automaton)
    assert found == pytest.approx((-weights @ np.log(weights), 1 - inside))


@pytest.mark.slow
def test_truncation_loses_no_forward_scattering_vector(monkeypatch):
    # This bond dimension truncates as much as the default does on a long ring.
    monkeypatch.setattr(forward_scattering, "_choose_chi", lambda length: 14)
    model = load_model("pxp")
    problem = TowerProblem(model, 32, "ring", build_initial_state(model, 32, "ring"))
    assert len(forward_scattering.compute_forward_scattering(problem).energies) == 33


@pytest.mark.slow
def test_shifts_from_shorter_chains_lead_to_the_same_tower(pxp, force_sweeps, tmp_path):
    result = tower("pxp", 12, shifts="shorter", workers=1, out=tmp_path)
    assert [state.energy for state in result.distinct] == pytest.approx(
        [state.energy for state in pxp.distinct], abs=1e-6
    )


@pytest.mark.slow
def test_a_partly_forbidden_initial_state_gets_lanczos_vectors(tmp_path):
    result = tower("pxp", 8, initial="2,1", workers=1, out=tmp_path)
    basis, matrix = hamiltonian.build_sparse_hamiltonian(result.problem.model, 8, "ring")
    ladder = forward_scattering.compute_forward_scattering(result.problem)
    vectors = np.array([vector.amplitudes(basis) for vector in ladder.vectors]).T
    assert len(vectors.T) > 3
    assert np.allclose(vectors.conj().T @ vectors, np.eye(len(vectors.T)), atol=1e-6)
    assert np.abs(np.triu(vectors.conj().T @ matrix @ vectors, 2)).max() < 1e-6


@pytest.mark.slow
def test_the_command_reports_on_several_lengths(tmp_path):
    arguments = ["tower", "pxp", "--length", "8", "--length", "10", "--workers", "1", "--out", str(tmp_path)]
    run = CliRunner().invoke(main, [*arguments, "--shifts", "-2.6:-1.3:1.3", "--json"])
    data = json.loads(run.stdout)
    assert [len(each["states"]) for each in (data, *data["shorter"])] == [2, 2]
    levels = np.linalg.eigvalsh(
        hamiltonian.build_sparse_hamiltonian(load_model("pxp"), 10, "ring")[1].toarray()
    )
    assert all(np.abs(levels - state["energy"]).min() < 1e-6 for state in data["states"])
    assert data["files"]
    assert all(Path(name).is_file() for name in data["files"])
    run = CliRunner().invoke(main, [*arguments, "--shifts", "1:2"])
    assert run.exit_code == 2
    assert "FIRST:LAST:STEP" in run.stderr
