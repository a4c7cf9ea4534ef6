"""Classical models, frozen configurations and small Krylov sectors."""

import numpy as np
import pytest

from scarfinder import load_claim, load_model
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.spectra import fragmentation, hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps


def build_product_cell(*vectors):
    return [np.array(vector, float)[None, :, None] for vector in vectors]


@pytest.mark.parametrize(
    ("data", "trivial"),
    [
        ({"spin": "1/2", "forbid": ["11"], "bulk": ["n[j]*X[j+1]", "Z[j]"]}, True),
        ({"spin": 1, "bulk": ["(Sx + Sy)[j] * (Sx + Sy)[j+1]**2", "Sx[j] + Sy[j]"]}, True),
        ({"spin": "1/2", "bulk": ["X[j] + (-1)**j * Z[j]"]}, True),
        ({"spin": "1/2", "bulk": ["X[j]*X[j+1]", "1e-9*Z[j]"]}, False),
        ({"spin": "1/2", "bulk": ["X[j]*X[j+1] + Y[j]*Y[j+1]"]}, False),
        ({"spin": "1/2", "bulk": ["Z[j]*Z[j+1]"], "disorder": ["X[j]"]}, False),
        ({"spin": "1/2", "forbid": ["11"], "bulk": ["X[j]"]}, False),
    ],
)
def test_a_classical_model_is_recognised_in_any_basis(data, trivial):
    assert (
        bool(fragmentation.explain_triviality(compute_energy_frame(load_model(data)).normalised_model))
        == trivial
    )


@pytest.mark.parametrize(
    ("name", "has_frozen_cells"),
    [("faults/dipole.toml", True), ("models/pxp.toml", False), ("published/models/dh.toml", True)],
)
def test_the_frozen_cells_are_those_of_the_matrix(cases, name, has_frozen_cells):
    model = load_model(cases / name)
    rows, matrix = hamiltonian.build_sparse_hamiltonian(model, 8, "ring")
    is_mobile = np.abs(matrix).sum(axis=1) - np.abs(matrix.diagonal()) > 1e-12
    frozen = {tuple(row) for row in rows[~is_mobile].tolist() if row[:4] == row[4:]}
    cells = [cell * (8 // len(cell)) for cell in fragmentation.iter_frozen_cells(model) if 4 % len(cell) == 0]
    assert {cell[k:] + cell[:k] for cell in cells for k in range(4)} == frozen
    assert bool(frozen) == has_frozen_cells


def test_states_of_small_sectors_are_distinguished_from_mobile_ones(cases):
    dipole = load_model(cases / "faults" / "dipole.toml")
    assert fragmentation.is_confined(dipole, build_product_cell([1, 0, 0], [1, 0, 0], [0, 0, 1], [0, 0, 1]))
    assert fragmentation.is_confined(dipole, build_product_cell([1, 1, 0], [1, 0, 0]))
    dimers = build_claim_mps(claim := load_claim(cases / "true" / "pxp-gamma11.toml"), 12).tensors[4:6]
    assert not fragmentation.is_confined(claim.model, dimers)
    nearly_frozen = build_product_cell([1, 0.01])
    assert not fragmentation.is_confined(
        load_model(cases / "published" / "models" / "j1j2-dm.toml"), nearly_frozen
    )
