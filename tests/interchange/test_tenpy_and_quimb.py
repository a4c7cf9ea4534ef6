"""States and MPOs exchanged with TeNPy and quimb, checked under Hamiltonians built in those libraries."""

import itertools
import warnings

import numpy as np
import pytest
import quimb
import quimb.tensor as qtn
from click.testing import CliRunner
from tenpy.algorithms import dmrg
from tenpy.models.fermions_spinless import FermionModel
from tenpy.models.hubbard import FermiHubbardChain
from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.models.spins import SpinModel
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import BosonSite, ClockSite, SpinHalfSite, SpinSite
from tenpy.tools import hdf5_io

from scarfinder.cli import main
from scarfinder.errors import InputError
from scarfinder.interchange.conversion import convert, state_at
from scarfinder.interchange.hamiltonians.tenpy_models import model_from_tenpy, model_to_tenpy
from scarfinder.interchange.quimb_states import from_quimb, to_quimb
from scarfinder.interchange.state_files import read_mpo, read_state
from scarfinder.interchange.tenpy_objects import from_tenpy, from_tenpy_mpo, to_tenpy
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra import hamiltonian
from scarfinder.tensors.mpo import build_hamiltonian_mpo, compute_residual_norm
from scarfinder.tensors.mps import MPS


def create_tenpy_model(site, length, add_terms, boundary="open", explicit_plus_hc=False):
    lattice = Chain(length, site, bc="periodic" if boundary == "ring" else "open", bc_MPS="finite")
    terms = CouplingModel(lattice, explicit_plus_hc=explicit_plus_hc)
    add_terms(terms, length)
    return MPOModel(lattice, terms.calc_H_MPO())


def add_projector(site, lowest):
    projector = np.zeros((site.dim, site.dim))
    projector[site.state_labels[lowest], site.state_labels[lowest]] = 1
    site.add_op("P", projector, permute_dense=False)
    return site


def create_blockade_builder(flip):
    def add_terms(terms, length):
        terms.add_multi_coupling(1.0, [("P", [-1], 0), (flip, [0], 0), ("P", [1], 0)])
        if terms.lat.bc[0]:  # open
            terms.add_coupling_term(1.0, 0, 1, flip, "P")
            terms.add_coupling_term(1.0, length - 2, length - 1, "P", flip)

    return add_terms


def add_xy_terms(terms, length):
    terms.add_coupling(0.5, 0, "Sp", 0, "Sm", 1, plus_hc=True)
    terms.add_coupling(0.05, 0, "Sp", 0, "Sm", 3, plus_hc=True)
    terms.add_onsite(1.0, 0, "Sz")
    terms.add_onsite(0.1, 0, "Sz Sz")


def add_chiral_terms(terms, length):
    """Add complex terms that are invariant under neither a spin flip nor a reflection."""
    terms.add_coupling(0.5 + 0.25j, 0, "Sp", 0, "Sm", 1, plus_hc=True)
    terms.add_coupling(0.3, 0, "Sz Sz", 0, "Sz", 1)
    terms.add_onsite(0.7, 0, "Sz")


CHIRAL = "(1/2 + I/4)*Sp[j]*Sm[j+1] + (1/2 - I/4)*Sm[j]*Sp[j+1] + 0.3*Sz[j]**2*Sz[j+1]"


def assert_tenpy_eigenstate(model, psi, energy):
    psi.test_sanity()
    assert np.abs(psi.norm_test()).max() < 1e-10
    assert model.H_MPO.expectation_value(psi) == pytest.approx(energy, abs=1e-10)
    assert abs(model.H_MPO.variance(psi)) < 1e-10


@pytest.mark.parametrize(
    ("name", "site", "flip", "energy"),
    [
        ("pxp-gamma12", SpinHalfSite(None), "Sigmax", 2**0.5),
        ("pxp-ring-chi4", SpinHalfSite(None), "Sigmax", 0),
        ("spin1", SpinSite(1, None), "Sx", 0),
        ("spin3half-extensive", SpinSite(1.5, None), "Sx", 3),
    ],
)
def test_tenpy_file_holds_an_eigenstate_of_tenpys_hamiltonian(cases, tmp_path, name, site, flip, energy):
    claim = load_claim(cases / "true" / f"{name}.toml")
    data = hdf5_io.load(str(convert(claim, tmp_path / "psi.tenpy.h5", length=12).path))
    model = create_tenpy_model(add_projector(site, "down"), 12, create_blockade_builder(flip), claim.boundary)
    assert_tenpy_eigenstate(model, data["psi"], energy)
    assert data["energy"] == pytest.approx(energy)


def test_complex_clock_state_is_a_tenpy_eigenstate(cases, tmp_path):
    site = add_projector(ClockSite(3, None), "0")
    step = np.roll(np.eye(3), 1, axis=0)
    site.add_op("C", 2j * np.pi / 27**0.5 * (step - step.T))
    path = convert(cases / "true" / "clock3.toml", tmp_path / "psi.h5", "tenpy", length=9).path
    assert_tenpy_eigenstate(
        create_tenpy_model(site, 9, create_blockade_builder("C")), hdf5_io.load(str(path))["psi"], 0
    )


@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
def test_tower_member_is_a_tenpy_eigenstate_for_each_charge(cases, conserve):
    state = state_at(load_claim(cases / "true" / "xy-tower.toml"), 10, member=3)
    model = create_tenpy_model(SpinSite(1, conserve), 10, add_xy_terms)
    psi = to_tenpy(state, model)
    assert_tenpy_eigenstate(model, psi, (2 * 3 - 10) + 10 * 0.1)
    assert from_tenpy(psi).overlap(state) == pytest.approx(1)


def test_state_with_no_definite_charge_is_refused(cases):
    state = state_at(load_claim(cases / "true" / "spin1.toml"), 8)
    with pytest.raises(InputError, match="no definite 2\\*Sz"):
        to_tenpy(state, SpinSite(1, "Sz"))


SITES = [
    *(SpinHalfSite(conserve) for conserve in ("Sz", "parity", None)),
    SpinHalfSite("Sz", sort_charge=False),
    SpinSite(0.5, None),
    *(SpinSite(1, conserve) for conserve in ("Sz", "parity", None)),
    SpinSite(1.5, "parity"),
]


@pytest.mark.parametrize(
    ("site", "explicit_plus_hc"), list(itertools.product(SITES, (False, True))), ids=repr
)
def test_tenpy_mpo_is_the_model_files_hamiltonian(tmp_path, site, explicit_plus_hc):
    reference_model = load_model({"levels": site.dim, "bulk": [CHIRAL, "0.7*Sz[j]"]})
    tenpy_model = create_tenpy_model(site, 4, add_chiral_terms, "ring", explicit_plus_hc)
    assert tenpy_model.H_MPO.explicit_plus_hc == explicit_plus_hc
    expected = hamiltonian.build_sparse_hamiltonian(reference_model, 4, "ring")[1].toarray()
    assert np.allclose(from_tenpy_mpo(tenpy_model).to_matrix(), expected)
    if site.conserve == "parity":
        hdf5_io.save({"model": tenpy_model}, str(tmp_path / "model.h5"))
        assert np.allclose(read_mpo(tmp_path / "model.h5").to_matrix(), expected)


def test_tenpy_mpo_is_projected_on_the_constraint():
    bare = create_tenpy_model(SpinHalfSite(None), 6, lambda terms, _: terms.add_onsite(1.0, 0, "Sigmax"))
    projected = from_tenpy_mpo(bare.H_MPO, forbid=["11"], boundary="ring")
    assert np.allclose(projected.to_matrix(), build_hamiltonian_mpo(load_model("pxp"), 6, "ring").to_matrix())


def test_non_hermitian_mpo_is_rejected():
    half = create_tenpy_model(
        SpinHalfSite(None), 4, lambda terms, _: terms.add_coupling(1.0, 0, "Sp", 0, "Sm", 1)
    )
    with pytest.raises(InputError, match="not Hermitian"):
        from_tenpy_mpo(half)


@pytest.mark.slow
@pytest.mark.parametrize("conserve", ["Sz", "parity"])
def test_tenpy_ground_state_is_read_in_every_canonical_form(tmp_path, conserve):
    model = create_tenpy_model(SpinSite(1, conserve), 5, add_chiral_terms)
    psi = TenpyMPS.from_product_state(model.lat.mps_sites(), ["down", "up"] * 2 + ["down"], unit_cell_width=5)
    energy = dmrg.run(psi, model, {"trunc_params": {"chi_max": 30, "svd_min": 1e-12}})["E"]
    operator = build_hamiltonian_mpo(load_model({"spin": 1, "bulk": [CHIRAL, "0.7*Sz[j]"]}), 5, "open")
    for form in ("B", "A", "C", "G", ["A", "A", "Th", "B", "B"]):
        psi.convert_form(form)
        hdf5_io.save({"results": {"psi": psi}}, str(tmp_path / "psi.h5"))
        for state in (from_tenpy(psi), read_state(tmp_path / "psi.h5")):
            assert compute_residual_norm(operator, state, energy) < 1e-6
            assert state.norm() == pytest.approx(1)


def test_boson_occupations_become_levels():
    psi = TenpyMPS.from_product_state([BosonSite(3, "parity")] * 3, ["1", "2", "3"], unit_cell_width=3)
    assert from_tenpy(psi).amplitudes([[1, 2, 3]]) == pytest.approx([1])


def build_quimb_blockade(spin, length, boundary):
    levels = round(2 * spin + 1)
    flip = quimb.spin_operator("x", S=spin) * (2 if levels == 2 else 1)
    lowest = np.diag(np.isclose(np.asarray(quimb.spin_operator("z", S=spin)).diagonal(), -spin)).astype(float)
    total = 0
    for j in range(length):
        sites = [k % length for k in (j - 1, j, j + 1) if boundary == "ring" or 0 <= k < length]
        factors = [flip if k == j else lowest if k in sites else np.eye(levels) for k in range(length)]
        total = total + quimb.kron(*(quimb.qu(factor, sparse=True) for factor in factors))
    return total


@pytest.mark.parametrize(
    ("name", "spin", "length", "energy"),
    [("pxp-gamma12", 0.5, 10, 2**0.5), ("spin1", 1, 7, 0), ("spin3half-extensive", 1.5, 6, 1.5)],
)
def test_quimb_file_holds_an_eigenstate_of_quimbs_hamiltonian(cases, tmp_path, name, spin, length, energy):
    claim = load_claim(cases / "true" / f"{name}.toml")
    data = np.load(convert(claim, tmp_path / "psi.quimb.npz", length=length).path)
    vector = qtn.MatrixProductState([data[f"site_{k}"] for k in range(data["length"])]).to_dense()
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert (
        np.linalg.norm(build_quimb_blockade(spin, length, claim.boundary) @ vector - energy * vector) < 1e-10
    )


def test_tower_member_is_an_eigenstate_of_a_quimb_mpo(cases):
    builder = qtn.SpinHam1D(S=1)
    builder += 1, "X", "X"
    builder += 1, "Y", "Y"
    builder += 1, "Z"
    builder += 0.1, quimb.spin_operator("z", S=1) @ quimb.spin_operator("z", S=1)
    psi = to_quimb(state_at(load_claim(cases / "true" / "xy-tower.toml", {"J3": 0}), 20, member=4))
    moved = builder.build_mpo(20).apply(psi)
    assert psi.H @ moved == pytest.approx(-10)
    assert moved.H @ moved == pytest.approx(100, abs=1e-9)


@pytest.mark.parametrize(("length", "cyclic"), [(2, False), (5, False), (3, True), (5, True)])
def test_quimb_round_trip_preserves_amplitudes(length, cyclic):
    psi = qtn.MPS_rand_state(length, 3, phys_dim=3, cyclic=cyclic, dtype=complex, seed=1)
    psi[1].transpose_(*reversed(psi[1].inds))
    psi.equalize_norms_(1.0)
    assert np.allclose(from_quimb(psi).to_vector(), psi.to_dense().ravel()[::-1])
    assert np.allclose(to_quimb(from_quimb(psi)).to_dense(), psi.to_dense())


RING = {"lattice": "Chain", "bc_x": "periodic", "bc_MPS": "finite", "conserve": None}


def test_file_of_tenpy_1_1_0_is_read(cases):
    state = read_state(cases / "faults" / "tenpy-1.1.0-aklt.h5", "aklt")
    assert state.length == 12
    assert max(state.bond_dimensions) == 2
    assert compute_residual_norm(build_hamiltonian_mpo(load_model("aklt"), 12, "open"), state, 0) < 1e-6


@pytest.mark.parametrize(("bond", "cyclic"), [(2, False), (2, True), (3, False), (3, True)])
def test_quimb_arrays_are_rejected_until_their_layout_is_given(tmp_path, bond, cyclic):
    psi, path = qtn.MPS_rand_state(8, bond, cyclic=cyclic, seed=1), tmp_path / "psi.npz"
    np.savez(path, *psi.arrays)
    with pytest.raises(InputError, match=r"--legs .*lrp.*--order"):
        read_state(path)
    with warnings.catch_warnings(action="error"):
        assert read_state(path, legs="lrp", order="up-down").fidelity(from_quimb(psi)) == pytest.approx(1)


def test_vector_is_rejected_until_its_length_is_given(tmp_path):
    np.save(tmp_path / "psi.npy", np.ones(8))
    command = ["convert", str(tmp_path / "psi.npy"), "--model", "cluster", "-o", str(tmp_path / "out.npz")]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 2
    assert "of 3 sites" in result.stderr
    assert "sector" in result.stderr
    assert not CliRunner().invoke(main, [*command, "--length", "3", "--order", "levels"]).stderr
    with pytest.raises(InputError, match="sector"):
        read_state(tmp_path / "psi.npy", "cluster", length=8)


def test_dimer_energy_is_preserved_on_a_folded_ring():
    singlet = [np.eye(2)[None], np.array([[0.0, 1], [-1, 0]])[:, :, None]]
    dimers, model = MPS(singlet * 4), SpinModel({**RING, "L": 8, "order": "folded"})
    assert model.H_MPO.expectation_value(to_tenpy(dimers, model)) == pytest.approx(-3)


@pytest.mark.parametrize("kind", [SpinModel, FermionModel])
def test_folded_ring_matches_the_unfolded_ring(tmp_path, kind):
    unfolded, folded = (kind({**RING, "L": 6, "order": order}) for order in ("default", "folded"))
    matrix = from_tenpy_mpo(unfolded).to_matrix()
    assert np.allclose(from_tenpy_mpo(folded).to_matrix(), matrix)
    random = np.random.default_rng(0)
    shapes = [(1, 2, 2), *[(2, 2, 2)] * 4, (2, 2, 1)]
    state = MPS([random.normal(size=shape) for shape in shapes]).normalised()
    psi = to_tenpy(state, folded)
    assert folded.H_MPO.expectation_value(psi) == pytest.approx(
        state.to_vector() @ matrix @ state.to_vector()
    )
    hdf5_io.save({"psi": psi, "model": folded}, str(tmp_path / "run.h5"))
    for back in (from_tenpy(psi, folded), read_state(tmp_path / "run.h5")):
        assert back.overlap(state) == pytest.approx(1)
    assert np.allclose(read_mpo(tmp_path / "run.h5").to_matrix(), matrix)


@pytest.mark.parametrize("conserve", [None, "Sz"])
def test_electron_round_trip_in_both_orders(tmp_path, conserve):
    chain = FermiHubbardChain({"L": 4, "mu": 0.5, "cons_Sz": conserve})
    psi = TenpyMPS.from_product_state(chain.lat.mps_sites(), ["up", "down", "full", "up"], unit_cell_width=4)
    hdf5_io.save({"psi": psi}, path := str(tmp_path / "psi.h5"))

    def list_levels(state):
        return [int(np.abs(tensor).argmax()) for tensor in state.tensors]

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for electrons, word in (("tenpy", [1, 2, 3, 1]), ("parts", [2, 1, 3, 2])):
            assert list_levels(state := from_tenpy(psi, electrons=electrons)) == word
            assert abs(to_tenpy(state, chain, electrons=electrons).overlap(psi)) == pytest.approx(1)
        assert list_levels(read_state(path, order="levels")) == [1, 2, 3, 1]
        assert list_levels(read_state(path, {"levels": 4, "bulk": "Sx[j]"})) == [1, 2, 3, 1]
        assert list_levels(
            read_state(path, {"site": {"up": "fermion", "dn": "fermion"}, "bulk": "N[j]"})
        ) == [
            2,
            1,
            3,
            2,
        ]
        assert list_levels(from_tenpy(psi)) == list_levels(read_state(path)) == [2, 1, 3, 2]
    with pytest.raises(InputError, match="electrons is"):
        from_tenpy(psi, electrons="up")


def test_single_forbid_string_survives_a_tenpy_round_trip():
    model = load_model({"spin": "1/2", "forbid": "11", "bulk": "X[j]"})
    assert model_from_tenpy(model_to_tenpy(model, 6)).forbid == model.forbid
