"""The compiled and dense chains, their local solvers, and the cache of compiled code."""

import errno
import importlib.util
import os
import sys

import numpy as np
import pytest

from scarfinder.dmrgs.compiled_chain import CompiledChain
from scarfinder.dmrgs.dense_chain import DenseChain
from scarfinder.dmrgs.initial_states import draw_independent_sites
from scarfinder.dmrgs.labelled_mps import project_on_constraint
from scarfinder.dmrgs.problem import build_sweep_problem
from scarfinder.dmrgs.solvers import FixedSourceSolver, InverseIteration, IterationLimit
from scarfinder.dmrgs.sweeps import Truncation, has_stalled
from scarfinder.model.io import load_model
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.mpo import apply_mpo, shift_mpo

CHAINS = [("pxp", "open"), ("pxp", "ring"), ("clock3", "open"), ("ppxpp", "open"), ("cluster", "ring")]
LENGTH, BOND_CAPACITY = 8, 8


def load_both_chains(name, boundary):
    """Return the problem, a random state, and a compiled and a dense chain with that state loaded."""
    problem = build_sweep_problem(load_model(name), LENGTH, boundary)
    tensors = draw_independent_sites(problem, 2, np.random.default_rng(0))
    chains = CompiledChain(problem, problem.dtype, BOND_CAPACITY), DenseChain(problem, problem.dtype)
    for chain in chains:
        chain.load_projected(tensors, Truncation(BOND_CAPACITY))
    return problem, project_on_constraint(tensors, problem.automaton).to_mps(), chains


@pytest.mark.parametrize(("name", "boundary"), CHAINS)
def test_both_backends_load_the_state_and_give_its_exact_moments(name, boundary):
    problem, state, chains = load_both_chains(name, boundary)
    configurations, matrix = hamiltonian.build_sparse_hamiltonian(load_model(name), LENGTH, boundary)
    vector = state.normalised().amplitudes(configurations)
    image = (matrix @ vector - problem.mean * vector) / problem.unit
    for chain in chains:
        assert chain.get_state().to_mps().fidelity(state) == pytest.approx(1, abs=1e-12)
        mean = np.vdot(vector, image).real
        assert chain.compute_moments() == pytest.approx((mean, np.vdot(image, image).real - mean**2))


@pytest.mark.parametrize(("name", "boundary"), CHAINS)
def test_both_backends_give_the_same_moments_after_a_sweep(name, boundary):
    problem, _, chains = load_both_chains(name, boundary)
    chi, tensors = problem.label_count + 1, draw_independent_sites(problem, 4, np.random.default_rng(1))
    for chain in chains:
        chain.load_projected(tensors, Truncation(chi))
        chain.sweep(InverseIteration(0.4, repeat_count=2), Truncation(chi))
    assert chains[0].compute_moments() == pytest.approx(chains[1].compute_moments(), rel=1e-5)


@pytest.mark.parametrize("max_direct_size", [0, 10**6], ids=["conjugate gradient", "direct"])
@pytest.mark.parametrize("power", [2, 1], ids=["paper", "simps"])
def test_an_iteration_at_full_bond_applies_the_inverse(max_direct_size, power):
    model, shift = load_model("pxp"), 0.3
    problem = build_sweep_problem(model, 6, "open")
    start = project_on_constraint(
        draw_independent_sites(problem, 8, np.random.default_rng(1)), problem.automaton
    )
    source = (
        start.to_mps()
        if power == 2
        else apply_mpo(shift_mpo(problem.scaled_hamiltonian, shift), start.to_mps())
    )
    chain = DenseChain(problem, problem.dtype)
    solver = InverseIteration(
        shift, ridge=0.0, max_direct_size=max_direct_size, iteration_limit=IterationLimit(500)
    )
    chain.load(start, Truncation(16))
    chain.sweep(FixedSourceSolver(solver, source.tensors, chain), Truncation(16))
    configurations, matrix = hamiltonian.build_sparse_hamiltonian(model, 6, "open")
    distance = matrix.toarray() - problem.to_energy(shift) * np.eye(len(configurations))
    expected = np.linalg.solve(
        np.linalg.matrix_power(distance, power), start.to_mps().amplitudes(configurations)
    )
    overlap = np.vdot(
        expected / np.linalg.norm(expected), chain.get_state().to_mps().amplitudes(configurations)
    )
    assert abs(overlap) == pytest.approx(1, abs=1e-9)


def test_a_bond_above_the_capacity_is_rejected():
    _, _, (compiled, _) = load_both_chains("pxp", "open")
    with pytest.raises(ValueError, match="does not fit"):
        compiled.sweep(InverseIteration(0.0), Truncation(BOND_CAPACITY + 1))


@pytest.fixture
def import_kernel(tmp_path, monkeypatch):
    """Return a function that imports a small kernel from a directory that cannot have a __pycache__."""
    import numba

    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "__pycache__").touch()
    source = tmp_path / "small_kernel.py"
    source.write_text(
        "from scarfinder.dmrgs.kernels import compile_entry_point\n"
        "@compile_entry_point\ndef double_value(x): return 2 * x\n"
    )

    def import_module():
        spec = importlib.util.spec_from_file_location(source.stem, source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, source.stem, module)
        spec.loader.exec_module(module)
        return module.double_value

    return import_module


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache directory is set as Linux sets it")
def test_a_read_only_installation_compiles_once_into_the_users_cache(import_kernel):
    assert import_kernel()(2) == 4
    again = import_kernel()
    assert again(3) == 6
    assert again.__wrapped__.stats.cache_hits
    assert not again.__wrapped__.stats.cache_misses


def test_the_kernel_runs_where_no_cache_can_be_made(import_kernel, tmp_path):
    (tmp_path / "cache").touch()
    assert import_kernel()(2) == 4


def test_the_kernel_runs_when_the_cache_fills_the_disk(import_kernel, monkeypatch):
    def raise_disk_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    double_value = import_kernel()
    monkeypatch.setattr(os, "replace", raise_disk_full)
    assert double_value(2) == 4


@pytest.mark.parametrize(
    ("costs", "lag", "expected"),
    [([1.0], 1, False), ([1.0, 0.4], 1, False), ([1.0, 0.6], 1, True), ([1.0, 0.6, 0.4], 2, False)],
)
def test_a_cost_stalls_if_it_exceeds_the_ratio_to_an_earlier_one(costs, lag, expected):
    assert has_stalled(costs, 0.5, lag) == expected
