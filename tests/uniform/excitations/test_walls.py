"""Domain walls on open chains, against exact diagonalisation."""

import numpy as np
import pytest
from uniform_checks import measure_eigenvalue, multiply_matrices

from scarfinder import load_model
from scarfinder.fit.algebraic import fit_triangular_cells
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.walls import iter_wall_cells


def iter_exact_energies(cell, basis, matrix):
    """Yield the eigenvalues of `matrix` whose eigenvectors are an MPS of `cell`, in any translation."""
    for start in range(len(cell)):
        states = multiply_matrices(cell[start:] + cell[:start], basis).reshape(len(basis), -1)
        directions, singular_values, _ = np.linalg.svd(states, full_matrices=False)
        subspace = directions[:, singular_values > 1e-6]
        energies, vectors = np.linalg.eigh(subspace.conj().T @ (matrix @ subspace))
        residuals = np.linalg.norm(matrix @ subspace @ vectors - subspace @ vectors * energies, axis=0)
        yield from energies[residuals < 1e-6]


@pytest.mark.slow
def test_wall_between_two_translations_of_dimers_has_energy_sqrt_three():
    model = load_model({"spin": "1/2", "forbid": ["11", "1*1", "1**1", "1***1"], "bulk": "X[j]"})
    empty = np.eye(2)[:1, :, None]
    singlet_left, singlet_right = np.eye(2)[None] / 2**0.5, np.array([[0.0, 1], [-1, 0]])[:, :, None]
    dimers = Bulk((singlet_left, singlet_right, *[empty] * 4))
    basis, matrix = build_sparse_hamiltonian(model, 21, "open")
    walls = iter_wall_cells(model, dimers)
    energies = (energy for wall in walls for energy in iter_exact_energies(wall.tensors, basis, matrix))
    assert any(abs(energy) == pytest.approx(3**0.5) for energy in energies)


def test_magnon_of_the_aklt_state_is_a_wall_between_equal_bulks():
    model = load_model("aklt")
    tensor = np.stack([[[0, 0], [-(2**0.5), 0]], [[-1, 0], [0, 1]], [[0, 2**0.5], [0, 0]]], axis=1)
    claims = fit_triangular_cells(model, iter_wall_cells(model, Bulk((tensor,))))
    assert claims
    for claim in claims:
        length = claim.lengths(7)[-1]
        basis, matrix = build_sparse_hamiltonian(model, length, "open")
        energy = measure_eigenvalue(matrix, build_claim_mps(claim, length).amplitudes(basis))
        assert energy == pytest.approx(compute_claim_energy(claim, length))
