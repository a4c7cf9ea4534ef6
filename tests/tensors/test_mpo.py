"""MPOs and sparse matrices against Hamiltonians written out with Kronecker products."""

from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.model import automaton, basis
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors import mpo
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy
from scarfinder.tensors.mps import MPS

CASES = Path(__file__).parents[1] / "cases"
PAULI = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, 1j], [-1j, 0]]),
    "Z": np.diag([-1, 1]),
    "P": np.diag([1, 0]),
}


def is_allowed(word, patterns, ring):
    text = "".join(map(str, word))
    starts = {p: range(len(word) if ring else len(word) - len(p) + 1) for p in patterns}
    return not any(
        all(expected in ("*", (text * 2)[start + k]) for k, expected in enumerate(pattern))
        for pattern in patterns
        for start in starts[pattern]
    )


terms = st.lists(
    st.tuples(
        st.integers(-3, 3),
        st.booleans(),
        st.dictionaries(st.integers(-1, 2), st.sampled_from("XYZP"), min_size=1, max_size=3),
    ),
    min_size=1,
    max_size=3,
)
patterns = st.lists(st.sampled_from(["11", "1*1", "101", "0110", "111", "1**1", "010"]), max_size=2)


@pytest.mark.slow
@settings(max_examples=40)
@given(terms, patterns, st.booleans())
def test_random_models_match_kronecker_products(terms, patterns, ring):
    length, boundary = 6, "ring" if ring else "open"
    bulk = [
        f"{weight} * {'(-1)**j' if staggered else 1} * "
        + " * ".join(f"{n}[j+{k}]" for k, n in factors.items())
        for weight, staggered, factors in terms
    ]
    model = load_model({"spin": "1/2", "bulk": bulk, "forbid": patterns})
    expected = np.zeros((64, 64), dtype=complex)
    for weight, staggered, factors in terms:
        for j in range(length) if ring else range(-min(factors), length - max(factors)):
            factors_by_site = {(j + k) % length: PAULI[name] for k, name in factors.items()}
            sign = (-1) ** j if staggered else 1
            expected += (
                weight * sign * reduce(np.kron, [factors_by_site.get(k, np.eye(2)) for k in range(length)])
            )
    allowed = np.array([is_allowed(word, patterns, ring) for word in product((0, 1), repeat=length)])
    expected *= np.outer(allowed, allowed)

    assert automaton.count_configurations(model, length, boundary) == allowed.sum()
    sparse = hamiltonian_module.build_sparse_hamiltonian(model, length, boundary)[1]
    assert np.allclose(sparse.toarray(), expected[np.ix_(allowed, allowed)])
    hamiltonian = mpo.build_hamiltonian_mpo(model, length, boundary)
    assert np.allclose(hamiltonian.to_matrix(), expected)
    shifted, expected_shifted = mpo.shift_mpo(hamiltonian, 0.7), expected - 0.7 * np.diag(allowed)
    assert np.allclose(mpo.multiply_mpos(shifted, shifted).to_matrix(), expected_shifted @ expected_shifted)


@pytest.mark.parametrize("scale", ["1e-9", "1", "1e9"])
def test_mpo_is_compact_at_any_scale_and_length(scale):
    model = load_model({"spin": "1/2", "forbid": "11", "bulk": f"{scale} * X[j]"})
    assert max(mpo.build_hamiltonian_mpo(model, 60, "open").bond_dimensions) == 6


@pytest.mark.parametrize("path", sorted((CASES / "true").glob("*.toml")), ids=lambda path: path.stem)
def test_true_claims_have_no_residual(path):
    claim = load_claim(path)
    length, level = claim.lengths(16)[-1], 2 if claim.tower else None
    state = build_claim_mps(claim, length, rung=level)
    hamiltonian = mpo.build_hamiltonian_mpo(claim.model, length, claim.boundary)
    energy = compute_claim_energy(claim, length, rung=level)
    assert mpo.compute_residual_norm(hamiltonian, state, energy) < 1e-11
    assert mpo.compute_residual_norm(hamiltonian, state, energy + 0.5) == pytest.approx(0.5)
    assert mpo.compute_leakage(hamiltonian.automaton, state) < 1e-24


def test_state_operations_match_the_vector():
    generator = np.random.default_rng(0)
    configurations = basis.enumerate_basis(load_model("pxp-spin1"), 5, "ring")
    amplitudes = generator.normal(size=(len(configurations), 2)) @ [1, 1j]
    state = MPS.from_amplitudes(configurations, amplitudes, 3)
    vector = state.to_vector()
    assert np.allclose(state.amplitudes(configurations), amplitudes)
    assert state.norm() == pytest.approx(np.linalg.norm(amplitudes))
    expected = np.linalg.svd(vector.reshape(9, 27), compute_uv=False) / np.linalg.norm(vector)
    values = state.schmidt_values(2)
    assert np.allclose(values, expected[: len(values)])
    assert np.allclose(state.compress().to_vector() * state.norm(), vector)
    assert max(state.compress(chi=2).bond_dimensions) == 2
