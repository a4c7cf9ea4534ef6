"""Features of long rings, tested on short ones: the momentum penalty, hybridised levels and clusters."""

import shutil
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from dask_node import start_dask_node

from scarfinder import MPS, load_model, tower
from scarfinder.dynamics import budget, convergence, run, schedule, sweep_job
from scarfinder.dynamics.checkpoint import load_record
from scarfinder.dynamics.forward_scattering import compute_forward_scattering
from scarfinder.dynamics.initial_state import build_initial_state
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.symmetries import build_penalised_operators, build_translation_mpo, find_momentum
from scarfinder.model import basis
from scarfinder.runtime.workers import Workers


def build_ring_problem(model, length):
    model = load_model(model)
    return TowerProblem(model, length, "ring", build_initial_state(model, length, "ring"))


@pytest.mark.parametrize("step", [1, 2])
def test_the_translation_moves_every_configuration(step):
    problem = build_ring_problem("pxp", 6)
    configurations = basis.enumerate_basis(problem.model, 6, "ring")
    sources, targets = (
        rows @ 2 ** np.arange(6)[::-1] for rows in (configurations, np.roll(configurations, step, 1))
    )
    expected = np.zeros((64, 64))
    expected[targets, sources] = 1
    assert build_translation_mpo(problem, step).to_matrix() == pytest.approx(expected)


def test_the_penalty_is_the_squared_distance_from_the_momentum_of_the_state():
    problem, rng = build_ring_problem("pxp", 8), np.random.default_rng(0)
    fsa = compute_forward_scattering(problem)
    assert [find_momentum(problem, fsa.build_state(n)) for n in range(3)] == [(1, 1), (1, -1), (1, 1)]
    tensors = [rng.normal(size=(3 if k else 1, 2, 3 if k < 7 else 1)) for k in range(8)]
    chain = problem.create_chain(
        tensors, 100, build_penalised_operators(problem, find_momentum(problem, fsa.build_state(1)))
    )
    state, configurations = MPS(tuple(chain.to_tensors(100))), basis.enumerate_basis(problem.model, 8, "ring")
    error = state.amplitudes(configurations) + state.amplitudes(np.roll(configurations, 1, 1))
    assert chain.theta @ chain.build_operator((0, 0, 0, 1.0))(chain.theta) == pytest.approx(error @ error)


@pytest.mark.parametrize(
    "model",
    [
        {"spin": "1/2", "forbid": ["11"], "bulk": ["X[j]"], "disorder": ["n[j] / 100"]},
        {"site": "fermion", "bulk": ["Cdag[j] * C[j+1] + hc"]},
    ],
    ids=["disorder", "fermions"],
)
def test_no_translation_is_imposed_that_h_does_not_have(model):
    problem = build_ring_problem(model, 8)
    assert find_momentum(problem, MPS.product(np.eye(2)[[0] * 8])) is None


@pytest.mark.slow
def test_a_state_with_a_momentum_penalty_ends_on_the_exact_level(monkeypatch, request, tmp_path):
    (exact,) = tower("pxp", 16, near=[-1.3], out=tmp_path / "exact").states
    request.getfixturevalue("force_sweeps")
    monkeypatch.setattr(sweep_job, "_INITIAL_CHI", 16)
    term_counts = []

    def record_term_count(chain, *arguments):
        term_counts.append(chain.operators.term_count)
        return convergence.run_next_sweep(chain, *arguments)

    monkeypatch.setattr(sweep_job, "run_next_sweep", record_term_count)
    messages = []
    (state,) = tower(
        "pxp", 16, near=[-1.3], out=tmp_path, progress=lambda *event: messages.append(event[2])
    ).states
    assert term_counts[0] == 4
    assert term_counts[-1] == 3
    assert state.status == "converged"
    assert state.mps().fidelity(exact.mps()) > 1 - 1e-6
    assert "GB" in messages[0]
    assert "takes about" in messages[0]
    assert "variance" in messages[-1]


def test_levels_are_merged_only_while_the_target_variance_cannot_resolve_them(tmp_path):
    options = {"boundary": "open", "near": [-2.6], "out": tmp_path}
    (merged,), (single,) = (tower("pxp", 12, variance=v, **options).states for v in (5e-3, 1e-10))
    assert 1e-6 < merged.variance <= 5e-3
    assert single.variance < 1e-20
    assert merged.overlap > 1.01 * single.overlap
    assert merged.mps().fidelity(single.mps()) > 0.7


@pytest.mark.slow
def test_a_run_resumes_after_its_time_limit(force_sweeps, monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "GRACE_SECONDS", 1e6)
    first = tower("pxp", 12, near=[-1.3], time_limit=1e-9, out=tmp_path)
    assert first.states[0].status == "unfinished"
    assert "ran out of time" in first.warnings[0]
    assert tower("pxp", 12, near=[-1.3], out=tmp_path).states[0].status == "converged"


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_levels(monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    # A repeated sweep rounds differently, so the target variance must resolve the closest levels.
    options = {"shifts": [-2.7, -1.3], "variance": 1e-12}
    local_result = tower("pxp", 12, out=tmp_path / "local", **options)
    monkeypatch.setattr(run, "Workers", Workers)
    monkeypatch.setattr(schedule, "_PROGRESS_INTERVAL_SECONDS", 0.0)
    with ExitStack() as stack:
        start = partial(start_dask_node, stack, tmp_path)
        address = start("scheduler").stdout.readline().strip()
        nodes, started_states = [start(name, address) for name in ("first", "second")], set()
        assert all(node.stdout.readline().startswith("tcp://127.0.0.1:") for node in nodes)

        def kill_first_worker(finished_count, total_count, message):
            started_states.add(message.partition(", sweep 1:")[0] if ", sweep 1:" in message else None)
            if len(started_states - {None}) == 2:
                nodes[0].kill()

        result = tower(
            "pxp", 12, scheduler=address, out=tmp_path / "out", progress=kill_first_worker, **options
        )
        assert nodes[0].wait(10) == -9
    assert result.warnings == ()
    assert len(result.states) == 2
    assert all(len(state.history) > 2 for state in result.states)
    for state, expected in zip(result.states, local_result.states, strict=True):
        assert state.energy == pytest.approx(expected.energy, abs=1e-7)
        assert state.path.is_relative_to(tmp_path / "out")
        assert state.mps().fidelity(expected.mps()) > 1 - 1e-6


def test_a_checkpoint_of_version_2_resumes(force_sweeps, tmp_path):
    output_directory = shutil.copytree(Path(__file__).with_name("version-2"), tmp_path / "out")
    (path,) = output_directory.rglob("*.npz")
    saved = load_record(path)[0]
    (state,) = tower("pxp", 12, near=[-1.3], out=output_directory).states
    assert saved.penalised
    assert state.history[: len(saved.history)] == saved.history
    assert state.status == "converged"
    assert state.energy == pytest.approx(-1.34188, abs=1e-5)


def test_a_given_shift_is_named_in_reduced_units_and_found_under_its_legacy_name(tmp_path):
    model = {"spin": "1/2", "forbid": ["11"], "bulk": ["X[j]", "2 * n[j] * n[j+2]"]}
    result = tower(model, 6, shifts=[3.0], out=tmp_path)
    (state,) = result.states
    shift = result.problem.to_reduced_energy(3.0)
    assert state.path.name.startswith(f"reduced-shift{shift:.12g}-chi")
    bond_suffix = state.path.name.rpartition("-")[2]
    legacy_path = state.path.rename(state.path.with_name(f"shift{shift / 2:.12g}-{bond_suffix}"))
    (resumed,) = tower(model, 6, shifts=[3.0], out=tmp_path).states
    assert resumed.path == legacy_path
    assert resumed.history == state.history
