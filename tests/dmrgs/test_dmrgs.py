"""Complete starts of DMRG-S, against exact diagonalisation and known exact states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.dmrgs import backends
from scarfinder.dmrgs.fingerprints import compute_fingerprint
from scarfinder.dmrgs.problem import build_sweep_problem
from scarfinder.dmrgs.recipes import RECIPES
from scarfinder.dmrgs.start import refine_state, run_start
from scarfinder.errors import InputError
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.mpo import MPO, build_hamiltonian_mpo, compute_leakage
from scarfinder.tensors.mps import MPS

PXP = load_model("pxp")


def find_first_hit(model, start_count=40, **settings):
    for index in range(start_count):
        start = run_start(model, index=index, **settings)
        if start.converged and start.on_target:
            return start
    pytest.fail(f"no hit in {start_count} starts")


def compute_exact_variance(model, start, boundary="open"):
    """Return ‖(H - E) ψ‖² by the sparse matrix, and assert that ψ lies inside the constraint."""
    configurations, matrix = hamiltonian.build_sparse_hamiltonian(model, start.state.length, boundary)
    vector = start.state.amplitudes(configurations)
    assert np.linalg.norm(vector) == pytest.approx(1, abs=1e-12)
    return np.linalg.norm(matrix @ vector - start.energy * vector) ** 2


def build_product_state(pattern, length, levels=2):
    return MPS.product(np.eye(levels)[np.resize(pattern, length)])


def perturb_state(state, size, seed=0):
    rng = np.random.default_rng(seed)
    return MPS(tuple(t + size * rng.standard_normal(t.shape) for t in state.compress().tensors))


@pytest.fixture(scope="module")
def gamma11(cases):
    return build_claim_mps(load_claim(cases / "true/pxp-gamma11.toml"), 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "length", "boundary", "target", "energy"),
    [
        ("pxp", 16, "open", 0, 0),
        ("pxp", 16, "open", 1.4, 2**0.5),
        ("pxp", 12, "ring", 0, 0),
        ("pxp-spin1", 10, "open", 0, 0),
        ("pxp-spin1", 10, "ring", 0, 0),
        ("pxp-spin2", 8, "open", 0, 0),
        ("pxp-spin3half", 11, "open", 0, 0),
        ("clock3", 10, "open", 0, 0),
        ("clock4", 9, "open", 0, 0),
        ("clock5", 8, "open", 0, 0),
        ("ppxpp", 15, "open", 1.7, 3**0.5),
        ("planted-rotated", 8, "open", 0, 0),
    ],
)
def test_random_starts_reach_an_eigenstate(name, length, boundary, target, energy):
    model = load_model(name)
    start = find_first_hit(model, 100, energy=target, length=length, boundary=boundary)
    assert start.energy == pytest.approx(energy, abs=1e-7)
    assert max(start.state.bond_dimensions) <= 10
    assert compute_exact_variance(model, start, boundary) < 1e-10


@pytest.mark.parametrize("name", ["cluster", "spin1", "clock3"])
def test_the_papers_states_are_recovered(cases, name):
    claim = load_claim(cases / f"true/{name}.toml")
    start = find_first_hit(claim.model, energy=0, length=20, chi=2)
    assert 1 - start.state.fidelity(build_claim_mps(claim, 20)) ** 2 < 1e-12


@pytest.mark.parametrize("recipe", ["paper", "simps"])
def test_the_papers_recipes_converge_inside_the_constraint(recipe):
    start = find_first_hit(PXP, energy=0, length=6, chi=6, recipe=recipe)
    assert compute_exact_variance(PXP, start) < 1e-10


def test_the_papers_recipe_moves_its_shift_to_a_level_nearby():
    levels = np.linalg.eigvalsh(hamiltonian.build_sparse_hamiltonian(PXP, 8, "open")[1].toarray())
    neel = build_product_state([1, 0], 8)
    start = run_start(PXP, energy=levels[1] - 0.2, length=8, chi=16, recipe="paper", initial=neel)
    assert start.converged
    assert start.energy == pytest.approx(levels[1], abs=1e-9)
    assert start.state.fidelity(neel) < 0.9


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
def test_a_shift_exactly_on_a_degenerate_level_projects_on_it(recipe):
    configurations, matrix = hamiltonian.build_sparse_hamiltonian(PXP, 8, "ring")
    levels, vectors = np.linalg.eigh(matrix.toarray())
    kernel, neel = vectors[:, np.abs(levels) < 1e-9], build_product_state([1, 0], 8)
    assert kernel.shape[1] > 2
    start = run_start(PXP, energy=0, length=8, boundary="ring", chi=24, recipe=recipe, initial=neel)
    assert start.converged
    assert np.linalg.norm(kernel.T @ start.state.amplitudes(configurations)) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
def test_a_real_start_becomes_complex_under_a_complex_hamiltonian(recipe):
    model = load_model({"spin": "1/2", "bulk": ["X[j] * Y[j+1] + 0.7 * Y[j] + 0.3 * Z[j] + 0.2 * X[j]"]})
    lowest = np.linalg.eigvalsh(hamiltonian.build_sparse_hamiltonian(model, 6, "open")[1].toarray())[0]
    start = run_start(
        model, energy=lowest, length=6, chi=8, recipe=recipe, initial=build_product_state([0], 6)
    )
    assert start.energy == pytest.approx(lowest)
    assert compute_exact_variance(model, start) < 1e-9
    vector = start.state.to_vector()
    assert abs(vector @ vector) < 0.99  # no phase makes it real


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
def test_a_start_converges_when_numpys_svd_fails(gamma11, recipe, monkeypatch):
    failures = []

    def raise_linalg_error(*_, **__):
        failures.append(1)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", raise_linalg_error)
    start = run_start(PXP, energy=0, length=10, chi=3, recipe=recipe, initial=perturb_state(gamma11, 0.01))
    assert len(failures) > 20
    assert start.converged
    assert compute_exact_variance(PXP, start) < 1e-10


@pytest.mark.parametrize(
    ("scale", "offset"), [("1e-30", 0), ("1e-6", 0), ("1e9", 0), ("1e80", 0), ("1", 1000)]
)
def test_a_start_is_invariant_under_scaling_and_shifting_the_hamiltonian(scale, offset):
    model = load_model({"spin": "1/2", "forbid": "11", "bulk": [f"{scale} * X[j] + {offset} * Id[j]"]})
    start = find_first_hit(model, energy=1.4 * float(scale) + 12 * offset, length=12)
    assert (start.energy - 12 * offset) / float(scale) == pytest.approx(2**0.5)
    assert 0 <= start.variance < 1e-13 * float(scale) ** 2
    assert compute_fingerprint(start.state) == compute_fingerprint(
        find_first_hit(PXP, energy=1.4, length=12).state
    )


@pytest.mark.slow
@settings(max_examples=30)
@given(
    forbid=st.sampled_from([[], ["11"], ["x*x", "xx"], ["000"], ["10"], ["xxx"]]),
    levels=st.integers(2, 3),
    fields=st.tuples(*[st.integers(-2, 2)] * 3),
    length=st.integers(3, 7),
    boundary=st.sampled_from(["open", "ring"]),
    chi=st.integers(1, 6),
    energy=st.floats(-3, 3),
)
def test_the_reported_variance_and_rank_match_the_state(
    forbid, levels, fields, length, boundary, chi, energy
):
    terms = ["Sx[j]", "{} * Sz[j] * Sz[j+1] + {} * Sy[j] + {} * Sz[j]".format(*fields)]
    model = load_model({"levels": levels, "forbid": forbid, "bulk": terms})
    start = run_start(model, energy=energy, length=length, boundary=boundary, chi=chi)
    assert start.variance >= 0
    if start.state is None:
        assert not start.converged
    else:
        assert max(start.state.bond_dimensions) <= chi
        assert start.variance == pytest.approx(
            compute_exact_variance(model, start, boundary), rel=1e-6, abs=1e-20
        )


@pytest.mark.slow
def test_a_start_that_converges_elsewhere_is_off_target():
    starts = [run_start(PXP, energy=1.2, length=16, index=index) for index in range(8)]
    converged = [start for start in starts if start.converged]
    assert converged
    for start in converged:
        assert start.energy == pytest.approx(2**0.5)
        assert not start.on_target


def test_a_chaotic_chain_gives_no_hit():
    model = load_model("ising-mixed")
    assert not any(run_start(model, energy=0, length=14, index=index).converged for index in range(10))


def test_a_start_is_deterministic_for_a_seed():
    first, again, other = (run_start(PXP, energy=0.7, length=12, seed=seed) for seed in (1, 1, 2))
    assert (first.energy, first.variance) == (again.energy, again.variance) != (other.energy, other.variance)


def test_refinement_restores_a_perturbed_state(gamma11):
    perturbed = perturb_state(gamma11, 0.03)
    assert perturbed.fidelity(gamma11) < 0.995
    assert compute_leakage(build_hamiltonian_mpo(PXP, 10, "open").automaton, perturbed) > 1e-4
    start = refine_state(PXP, perturbed, energy=0, chi=3)
    assert start.converged
    assert 1 - start.state.fidelity(gamma11) < 1e-12


def test_the_search_runs_without_numba(monkeypatch):
    monkeypatch.setattr(backends, "_import_compiled_chain", lambda: None)
    model = load_model("pxp-spin1")
    assert compute_exact_variance(model, find_first_hit(model, energy=0, length=8, chi=2)) < 1e-10


def test_a_fingerprint_is_gauge_invariant_and_distinguishes_states(gamma11):
    regauged = MPS(tuple(2j * tensor for tensor in gamma11.canonical(4).tensors))
    assert (
        compute_fingerprint(regauged)
        == compute_fingerprint(gamma11)
        != compute_fingerprint(perturb_state(gamma11, 0.01))
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recipe": "best"}, ", ".join(RECIPES)),
        ({"chi": 0}, "χ must be"),
        ({"chi": 10**6}, "limit of 256"),
        ({"length": 1}, "at least 2"),
        ({"energy": float("nan")}, "far outside the spectrum"),
        ({"energy": 1e300}, "far outside the spectrum"),
        ({"initial": build_product_state([0], 5)}, "has 5 sites"),
        ({"initial": build_product_state([1], 6)}, "outside the constraint"),
        ({"initial": MPS.product([[np.nan, 0]] * 6)}, "not finite"),
        ({"model": build_hamiltonian_mpo(PXP, 4, "open")}, "has 4 sites"),
        ({"model": MPO.from_unconstrained_tensors([np.array([[[[1.0, 1], [0, 1]]]])] * 6)}, "not Hermitian"),
    ],
)
def test_invalid_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        run_start(**{"model": PXP, "energy": 0, "length": 6} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("offset", ["0", "1e-15", "1e-9", "1e-4"])
def test_a_tiny_mean_energy_keeps_the_mpo_of_a_ring_well_conditioned(offset):
    bulk = ["P[j-1] * (Sx + Sz/2)[j] * P[j+1]", f"{offset} * Id[j]"]
    tilted = load_model({"spin": 1, "forbid": ["xx"], "bulk": bulk})
    assert max(abs(site.values).max() for site in build_sweep_problem(tilted, 12, "ring").power_tensors) < 1e6
    assert any(run_start(tilted, energy=0, length=12, boundary="ring", index=n).converged for n in range(10))
