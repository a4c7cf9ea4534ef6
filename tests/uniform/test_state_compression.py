"""Extracting cells, simple eigenstates and symmetry partners from finite states."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scarfinder import load_claim
from scarfinder.dmrgs.start import refine_state
from scarfinder.model import basis as basis_module
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.finite_states import (
    build_superposition,
    extract_simple_eigenstates,
    find_repeating_cells,
    project_out_states,
)
from scarfinder.uniform.partners import find_symmetry_partners
from scarfinder.uniform.reduction import find_distinct_blocks, is_same_state


def build_random_chain(cell, length, rng):
    tensors = [cell[site % len(cell)] for site in range(length)]
    tensors[0] = np.tensordot(rng.normal(size=(1, len(tensors[0]))), tensors[0], 1)
    tensors[-1] = tensors[-1] @ rng.normal(size=(tensors[-1].shape[2], 1))
    return MPS(tuple(tensors))


@pytest.mark.slow
@given(st.integers(1, 4), st.integers(1, 3), st.booleans(), st.integers(0, 1000))
def test_the_cell_of_a_uniform_state_is_recovered(site_count, chi, complex_entries, seed):
    rng = np.random.default_rng(seed)
    cell = rng.normal(size=(site_count, chi, 3, chi))
    if complex_entries:
        cell = cell + 1j * rng.normal(size=cell.shape)
    recovered = next(find_repeating_cells(build_random_chain(cell, 20, rng)))
    assert recovered.site_count == site_count
    assert is_same_state(recovered, Bulk(tuple(cell)))


def test_no_cell_repeats_in_independent_sites():
    rng = np.random.default_rng(0)
    assert not list(find_repeating_cells(build_random_chain(rng.normal(size=(20, 2, 3, 2)), 20, rng)))


def test_the_remainder_is_orthogonal_and_completes_the_state():
    rng = np.random.default_rng(1)
    state, *others = (
        build_random_chain(rng.normal(size=(6, 2, 2, 2)), 6, rng).normalised() for _ in range(3)
    )
    basis = np.linalg.qr(np.array([other.to_vector() for other in others]).T)[0]
    expected = state.to_vector() - basis @ (basis.T @ state.to_vector())
    assert np.allclose(project_out_states(state, others).to_vector(), expected)


@pytest.mark.slow
def test_a_sum_of_zero_modes_is_decomposed(cases):
    claim = load_claim(cases / "true" / "pxp-ring.toml")
    first = build_claim_mps(claim, 14).normalised()
    basis = basis_module.enumerate_basis(claim.model, 14, "ring")
    shifted = MPS.from_amplitudes(basis, first.amplitudes(np.roll(basis, 1, axis=1)), 2)
    assert first.fidelity(shifted) < 0.5

    def converge(start, chi):
        end = refine_state(claim.model, start, energy=0, boundary=claim.boundary, chi=chi)
        return end.state if end.converged and end.on_target else None

    parts = extract_simple_eigenstates(build_superposition([first, shifted], [0.9, 0.4]), converge)
    assert [max(part.fidelity(expected) for part in parts) for expected in (first, shifted)] == pytest.approx(
        [1, 1]
    )


def find_claim_bulk(claim):
    blocks = find_distinct_blocks(claim.model, [next(find_repeating_cells(build_claim_mps(claim, 24)))])
    return next(iter(blocks.values()))


def test_particle_hole_partner_has_the_opposite_density(cases):
    claim = load_claim(cases / "true" / "spin3half-extensive.toml")
    bulk = find_claim_bulk(claim)
    ((name, image),) = find_symmetry_partners(claim.model, bulk).values()
    assert "particle-hole" in name
    assert not is_same_state(image, bulk)


def test_a_symmetric_state_has_no_partner(cases):
    claim = load_claim(cases / "true" / "spin1.toml")
    assert find_symmetry_partners(claim.model, find_claim_bulk(claim)) == {}
