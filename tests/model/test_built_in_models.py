"""Each built-in model has its known exact state and its known conserved charges."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.model.charges import find_conserved_charges
from scarfinder.model.io import load_claim, load_model
from scarfinder.model.report import describe_model
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy

CASES = Path(__file__).parents[1] / "cases"
BUILT_IN_CLAIMS = sorted(CASES.glob("built-in/*.toml"))
PUBLISHED_MODELS = sorted(CASES.glob("published/models/*.toml"))


def test_case_directories_are_not_empty():
    assert BUILT_IN_CLAIMS
    assert PUBLISHED_MODELS


@pytest.mark.parametrize("path", BUILT_IN_CLAIMS, ids=lambda path: path.stem)
def test_a_built_in_model_has_its_state(path):
    claim = load_claim(path)
    lengths = claim.lengths(8 if claim.model.levels < 4 or claim.model.forbid else 6)[-2:]
    assert lengths
    for length in lengths:
        configurations, hamiltonian = hamiltonian_module.build_sparse_hamiltonian(claim.model, length, "ring")
        for rung in (1, 2) if claim.tower else (None,):
            state = build_claim_mps(claim, length, rung=rung).normalised().amplitudes(configurations)
            assert np.linalg.norm(state) == pytest.approx(1)
            assert np.allclose(hamiltonian @ state, compute_claim_energy(claim, length, rung=rung) * state)


@pytest.mark.parametrize("path", PUBLISHED_MODELS, ids=lambda path: path.stem)
def test_a_published_model_is_built_in(path):
    built_in, published = (load_model(name) for name in (path.stem, path))
    assert built_in.forbid == published.forbid
    _, actual = hamiltonian_module.build_sparse_hamiltonian(built_in, 4, "open")
    _, expected = hamiltonian_module.build_sparse_hamiltonian(published, 4, "open")
    assert abs(actual - expected).max() < 1e-12


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("pxp", []),
        ("aklt", ["Sz[j]"]),
        ("hubbard", ["N[j, up]", "N[j, dn]"]),
        ("onsager-disordered", []),
        ({"levels": 2, "bulk": ["X[j]*X[j+1]", "Y[j]*Y[j+1]"]}, ["n[j]"]),
        ({"spin": "1/2", "bulk": ["X[j]*X[j+1]", "-Y[j]*Y[j+1]"]}, ["(-1)**j*Sz[j]"]),
        ({"spin": "1/2", "bulk": "X[j]*X[j+1]"}, ["Sz[j] 2"]),
        ({"spin": "1/2", "bulk": "X[j]*X[j+1]", "forbid": "11"}, ["Sz[j]"]),
        ({"site": "boson 3", "bulk": ["Bdag[j]*B[j+1] + hc", "B[j]**3 + hc"]}, ["N[j] 3"]),
        ({"levels": 11, "bulk": ["Sp[j]**10*Sp[j+1] + hc", "Sp[j]*Sm[j+1] + hc"]}, ["Sz[j] 11"]),
    ],
)
def test_conserved_charges_match_known_ones(model, expected):
    actual = [f"{c.text} {c.modulus or ''}".strip() for c in find_conserved_charges(load_model(model))]
    assert actual == expected


def test_a_charge_may_weight_the_parts_differently():
    model = load_model({"site": {"a": "boson 2", "m": "boson 1"}, "bulk": "B[j,a]**2*Bdag[j+1,m] + hc"})
    assert "N[j, a] + 2*N[j, m]" in [
        charge.text for charge in find_conserved_charges(model) if not charge.modulus
    ]


moves = st.tuples(*[st.text("012", min_size=2, max_size=2)] * 2)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(moves, min_size=1, max_size=4), st.sampled_from([[], ["11"], ["12", "2*2"]]))
def test_conserved_charges_match_exact_diagonalisation(moves, forbid):
    bulk = [f"ketbra('{bra}', '{ket}')[j] + hc" for bra, ket in moves]
    model = load_model({"levels": 3, "bulk": bulk, "forbid": forbid})
    configurations, hamiltonian = hamiltonian_module.build_sparse_hamiltonian(model, 6, "ring")
    counts = np.eye(3)[configurations].reshape(-1, 3, 6).sum(axis=1)  # by j mod 2 and level
    rows, columns = hamiltonian.nonzero()
    changes, charges = counts[rows] - counts[columns], find_conserved_charges(model)
    for charge in charges:
        charge_changes = changes @ np.resize(charge.values, 6)
        assert not (charge_changes % charge.modulus if charge.modulus else charge_changes).any()
    assert sum(not c.modulus for c in charges) == 4 - np.linalg.matrix_rank(np.vstack([changes, np.zeros(6)]))


def test_model_check_names_parts_levels_and_charges():
    text = describe_model("hubbard").text()
    for part in ("up: fermion, dn: fermion", "3 = |↑↓>", "of N[j, up]; of N[j, dn]", "|↑↓><↑↓| on j:  4"):
        assert part in text


def test_charge_fixed_by_gauss_law_is_not_listed():
    assert find_conserved_charges(load_model("quantum-link"))
    assert describe_model("quantum-link").data["charges"] == []
