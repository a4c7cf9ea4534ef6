"""Gauges and edges, each alone, against exact diagonalisation."""

from itertools import product

import pytest
from uniform_checks import measure_eigenvalue, measure_ring_energy, multiply_matrices

from scarfinder import load_model
from scarfinder.fit.pinning import pin_solution
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.edges import find_all_edges
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.gauge import find_fixed_gauges
from scarfinder.uniform.reduction import find_distinct_blocks, find_primitive_cell, is_same_state
from scarfinder.uniform.solver import fit_point
from scarfinder.uniform.starts import Batch, run_batch

PXP = load_model("pxp")


@pytest.fixture(scope="module")
def pxp_bulk():
    (bulk,) = find_distinct_blocks(
        PXP, run_batch(PXP, Batch(2, 2, 2, False, 0.0, start_count=12), 0)
    ).values()
    return bulk


def test_a_fixed_and_pinned_gauge_represents_the_same_state(pxp_bulk):
    pinned = pin_solution(PXP, find_fixed_gauges(find_primitive_cell(pxp_bulk))[0]).point.to_bulk()
    assert measure_ring_energy(PXP, pinned, 10) == pytest.approx(0, abs=1e-9)
    assert any(is_same_state(Bulk(pinned.tensors[::step]), pxp_bulk) for step in (1, -1))


def test_every_pair_of_edges_is_an_eigenstate_of_the_open_chain(pxp_bulk):
    point, energies = fit_point(get_local_equation(PXP, 2), pxp_bulk), set()
    lefts, rights = (
        [edge for edge in side if not edge.edge_equation.depth] for side in find_all_edges(point)
    )
    for left, right in product(lefts, rights):
        start = left.edge_equation.bond_index
        basis, matrix = hamiltonian.build_sparse_hamiltonian(
            PXP, 10 + (right.edge_equation.bond_index - start) % 2, "open"
        )
        cell = pxp_bulk.tensors[start:] + pxp_bulk.tensors[:start]
        energy = measure_eigenvalue(
            matrix, multiply_matrices(cell, basis) @ right.vectors[0] @ left.vectors[0]
        )
        assert energy == pytest.approx(
            (left.energy + right.energy) * float(point.equation.energy_unit), abs=1e-7
        )
        energies.add(round(energy**2, 6))
    assert energies >= {0, 2}
