"""Charges and rotations, found in any basis, and the starts that use them."""

import numpy as np
import pytest
from planted_models import rotate_model
from uniform_checks import measure_ring_energy

from scarfinder import load_model
from scarfinder.fit.bulk import fit_bulk
from scarfinder.spectra import hamiltonian
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.numeric import compute_energy_unit
from scarfinder.uniform.reduction import find_distinct_blocks
from scarfinder.uniform.starts import Batch, find_ring_densities, run_batch
from scarfinder.uniform.symmetric_ansatz import build_symmetric_model

EXCHANGE = "(Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1] + Sz[j]*Sz[j+1])"


def load_rotated_model(data):
    return rotate_model(load_model(data), np.random.default_rng(1), complex_values=True)[0]


@pytest.mark.parametrize(
    ("data", "moduli"),
    [
        ({"spin": 1, "bulk": EXCHANGE}, [0]),
        ({"spin": 1, "bulk": f"{EXCHANGE} + {EXCHANGE}**2"}, [0, 0]),
        ({"spin": "1/2", "bulk": ["X[j]*X[j+1] + Y[j]*Y[j+1]/2", "Z[j]/3"]}, [2]),
        ({"spin": "1/2", "bulk": ["Sp[j]*Sp[j+1]*Sp[j+2] + Sm[j]*Sm[j+1]*Sm[j+2]", "Z[j]"]}, [3]),
        ({"spin": "1/2", "bulk": ["Z[j]*Z[j+1]", "X[j] + Z[j]/2"]}, []),
    ],
)
@pytest.mark.parametrize("load", [load_model, load_rotated_model])
def test_the_charges_are_found_in_any_basis_and_are_conserved(data, moduli, load):
    model = load(data)
    symmetry = find_onsite_symmetry(model)
    assert symmetry.moduli.tolist() == moduli
    matrix = hamiltonian.build_sparse_hamiltonian(model, 5, "ring")[1].toarray()
    basis = np.eye(model.levels) if symmetry.bases is None else symmetry.bases[0]
    for charge, modulus in zip(symmetry.charges, symmetry.moduli, strict=True):
        site_unitary = basis * np.exp(2j * np.pi * charge[0] / (modulus or 7.3)) @ basis.conj().T
        chain_unitary = np.kron(
            np.kron(np.kron(site_unitary, site_unitary), np.kron(site_unitary, site_unitary)), site_unitary
        )
        assert np.allclose(chain_unitary @ matrix, matrix @ chain_unitary)


def test_ring_densities_include_the_aklt_ground_state_and_ferromagnet():
    model = load_model({"spin": 1, "bulk": f"{EXCHANGE} + {EXCHANGE}**2 / 3"})
    densities = np.array(find_ring_densities(build_symmetric_model(model), 1)) * float(
        compute_energy_unit(model)
    )
    assert densities[:2] == pytest.approx([-2 / 3, 4 / 3])
    assert len(densities) < 8
    chaotic = load_model({"spin": "1/2", "bulk": ["Z[j]*Z[j+1]", "X[j] + Z[j]/5"]})
    assert not find_ring_densities(build_symmetric_model(chaotic), 1)


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", ["charged", "from_rings"])
def test_the_ground_state_of_five_levels_and_bond_three_is_found(ansatz):
    weights = {4: "-1/420", 3: "-1/45", 2: "1/180", 1: "17/35"}
    model = load_model({"spin": 2, "bulk": " + ".join(f"({w})*{EXCHANGE}**{n}" for n, w in weights.items())})
    bulks = run_batch(model, Batch(1, 1, 3, False, None, start_count=40, **{ansatz: True}), 0)
    assert min(measure_ring_energy(model, bulk, 4, 1e-4) for bulk in bulks) == pytest.approx(-4)


def test_a_rotating_frame_finds_a_seven_site_helix_in_a_random_basis():
    model = load_rotated_model(
        {"spin": "1/2", "bulk": "X[j]*X[j+1] + Y[j]*Y[j+1] + cos(4*pi/7) * Z[j]*Z[j+1]"}
    )
    blocks = find_distinct_blocks(
        model, run_batch(model, Batch(7, 1, 1, True, None, start_count=18, rotation_order=7), 0)
    )
    helix = next(bulk for bulk in blocks.values() if bulk.site_count == 7)
    assert measure_ring_energy(model, helix, 7) == pytest.approx(7 * np.cos(4 * np.pi / 7))
    assert fit_bulk(model, helix, ["ring"]).claims
