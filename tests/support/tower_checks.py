"""Comparison of a tower with the dense diagonalisation of its Hamiltonian."""

import numpy as np
import pytest

from scarfinder import MPS
from scarfinder.spectra import hamiltonian


def diagonalise_tower_model(result):
    """Return the basis, eigenvalues, eigenvectors and initial state of the chain of the tower `result`."""
    problem = result.problem
    basis, matrix = hamiltonian.build_sparse_hamiltonian(problem.model, problem.length, problem.boundary)
    return basis, *np.linalg.eigh(matrix.toarray()), MPS.product(problem.initial).amplitudes(basis)


def assert_projections_of_the_initial_state(result):
    """Assert that each state of the tower `result` is the initial state's projection on an exact level."""
    assert result.states
    basis, energies, vectors, initial = diagonalise_tower_model(result)
    for state in result.states:
        level = vectors[:, np.abs(energies - state.energy) < 1e-7 * result.problem.unit]
        projection = level @ (level.conj().T @ initial)
        assert state.overlap == pytest.approx(np.vdot(projection, projection).real, rel=1e-3)
        projection /= np.linalg.norm(projection)
        assert abs(np.vdot(projection, state.mps().amplitudes(basis))) > 1 - 1e-5
        amplitudes = np.zeros((result.problem.model.levels,) * result.length, complex)
        amplitudes[tuple(basis.T)] = projection
        weights = (
            np.linalg.svd(amplitudes.reshape(np.prod(amplitudes.shape[: result.length // 2]), -1))[1] ** 2
        )
        assert state.entropy == pytest.approx(-weights @ np.log(weights + 1e-300), abs=2e-3)
        assert state.leakage < 1e-14
