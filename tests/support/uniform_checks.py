"""Checks of bulks and claims against exact diagonalisation."""

from functools import reduce

import numpy as np
import pytest

from scarfinder import state_at
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.claim_state import compute_claim_energy


def multiply_matrices(cell, configurations):
    """Return the products of `cell` on `configurations`, shape (configuration, χ, χ)."""
    factors = (cell[k % len(cell)].swapaxes(0, 1)[levels] for k, levels in enumerate(configurations.T))
    return reduce(np.matmul, factors)


def measure_eigenvalue(matrix, state, tolerance=1e-7):
    """Assert that `state` is a nonzero eigenvector of `matrix` to `tolerance`, and return its energy."""
    assert np.linalg.norm(state) > 1e-6
    state = state / np.linalg.norm(state)
    energy = np.vdot(state, matrix @ state).real
    assert np.linalg.norm(matrix @ state - energy * state) < tolerance
    return energy


def measure_ring_energy(model, bulk, length, tolerance=1e-7):
    """Assert that `bulk` is an eigenstate of `model` on a ring of `length` sites, and return its energy."""
    basis, matrix = hamiltonian.build_sparse_hamiltonian(model, length, "ring")
    return measure_eigenvalue(
        matrix, np.trace(multiply_matrices(bulk.tensors, basis), axis1=1, axis2=2), tolerance
    )


def assert_eigenstate(claim, length):
    """Assert that `claim` is an eigenstate at its stated energy on the chain of `length` sites."""
    basis, matrix = hamiltonian.build_sparse_hamiltonian(claim.model, length, claim.boundary)
    state = state_at(claim, length).amplitudes(basis)
    assert np.linalg.norm(state) == pytest.approx(1)
    assert (
        np.linalg.norm(matrix @ state - compute_claim_energy(claim, length) * state)
        < 1e-9 * abs(matrix).max()
    )
