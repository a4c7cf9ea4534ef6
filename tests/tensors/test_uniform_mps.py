"""Transfer matrices against the state vectors that they represent."""

from itertools import product

import numpy as np
import pytest
from uniform_checks import multiply_matrices

from scarfinder.tensors.uniform_mps import build_transfer_matrix, canonicalise_cell, compute_transfer_moduli


def create_random_cell(bonds, seed):
    rng = np.random.default_rng(seed)
    return [
        rng.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in zip(bonds, bonds[1:] + bonds[:1], strict=True)
    ]


def compute_ring_vector(cell):
    return np.trace(multiply_matrices(cell, np.array(list(product(range(2), repeat=6)))), axis1=1, axis2=2)


def test_transfer_trace_is_the_overlap_and_canonical_form_preserves_the_state():
    ket, bra = create_random_cell([2, 3], 0), create_random_cell([3, 2], 1)
    assert np.trace(build_transfer_matrix(ket * 3, bra * 3)) == pytest.approx(
        np.vdot(compute_ring_vector(bra), compute_ring_vector(ket))
    )
    cell = canonicalise_cell(ket, 1e-9)
    assert all(np.allclose(np.einsum("asb,csb->ac", t, t.conj()), np.eye(len(t))) for t in cell)
    first, second = (
        state / np.linalg.norm(state) for state in (compute_ring_vector(ket), compute_ring_vector(cell))
    )
    assert abs(np.vdot(first, second)) == pytest.approx(1)


def test_iterative_transfer_moduli_match_dense_ones():
    cell = create_random_cell([17], 2)
    dense = np.sort(np.abs(np.linalg.eigvals(build_transfer_matrix(cell))))[::-1]
    assert compute_transfer_moduli(cell)[:2] == pytest.approx(dense[:2])
