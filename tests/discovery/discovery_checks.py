"""Exact diagonalisation of what the pipeline certifies."""

from itertools import product

import numpy as np

from scarfinder import verify
from scarfinder.model import automaton, basis
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy

MAX_DIMENSION = 60_000


def compute_unit_vector(claim, length, rung=None, choices=None):
    """Return the normalised amplitudes of `claim` on the allowed configurations, or None if they vanish."""
    state = build_claim_mps(claim, length, rung=rung, choices=choices)
    amplitudes = state.amplitudes(basis.enumerate_basis(claim.model, length, claim.boundary))
    if state.norm() < 1e-10:
        return None
    assert np.isclose(np.linalg.norm(amplitudes), state.norm()), "the state leaks out of the constraint"
    return amplitudes / state.norm()


def iter_eigenstates(claim, length, rung_count=5):
    """Yield (vector, energy) for the state of `claim`, a tower's lowest rungs, or 32 states of a manifold."""
    for rung, choices in product(range(rung_count) if claim.tower else [None], claim.sequences(length, 32)):
        if (state := compute_unit_vector(claim, length, rung, choices)) is not None:
            yield state, compute_claim_energy(claim, length, rung=rung, choices=choices)


def check_by_diagonalisation(entry):
    """Verify the certificate of `entry`, and check its states against the matrix of H at two lengths."""
    assert verify(entry.certificate).valid
    claim = entry.load_claim()
    model = claim.model.with_symbols(())
    lengths = [
        n
        for n in claim.lengths(30)
        if automaton.count_configurations(model, n, claim.boundary) <= MAX_DIMENSION
    ]
    checked_count = 0
    for length in lengths[:2]:
        hamiltonian = hamiltonian_module.build_sparse_hamiltonian(model, length, claim.boundary)[1]
        for state, energy in iter_eigenstates(claim, length, 3):
            assert np.linalg.norm(hamiltonian @ state - energy * state) < 1e-9
            checked_count += 1
    assert checked_count, f"{entry.id} has no length short enough to check"


def contains_claim_state(result, expected_claim, length):
    """Return whether the state of `expected_claim` on `length` sites is one of those in `result`."""
    claims = (entry.load_claim() for entry in result.states if entry.boundary == expected_claim.boundary)
    expected = build_claim_mps(expected_claim, length)
    single_states = (
        claim for claim in claims if claim.covers(length) and claim.is_single_mps and not claim.tower
    )
    return any(build_claim_mps(claim, length).fidelity(expected) > 1 - 1e-10 for claim in single_states)
