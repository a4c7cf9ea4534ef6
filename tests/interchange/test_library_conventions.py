"""Inputs that depend on a convention of TeNPy, QuSpin, quimb or ITensor, compared with that library."""

import json
import re
from itertools import permutations

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.sparse
from quspin import basis as bases
from quspin.operators import hamiltonian
from tenpy.algorithms import dmrg
from tenpy.algorithms.exact_diag import ExactDiag
from tenpy.models.aklt import AKLTChain
from tenpy.models.hubbard import FermiHubbardChain
from tenpy.models.lattice import Chain, IrregularLattice, Lattice
from tenpy.models.model import CouplingModel, MPOModel, NearestNeighborModel
from tenpy.models.pxp import PXPChain
from tenpy.models.spins import SpinModel
from tenpy.models.tj_model import tJChain
from tenpy.models.xxz_chain import XXZChain
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import (
    BosonSite,
    FermionSite,
    GroupedSite,
    SpinHalfFermionSite,
    SpinHalfSite,
    SpinSite,
)
from tenpy.tools import hdf5_io

import scarfinder
from scarfinder import MPS, InputError, load_model, read_state, state_at
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors.mpo import build_hamiltonian_mpo, compute_residual_norm

pytestmark = pytest.mark.filterwarnings("ignore:decimals were made exact")
UNCHECKED = {"check_symm": False, "check_herm": False, "check_pcon": False}
ELECTRON_MODELS = {
    order: {"site": dict.fromkeys(order.split(), "fermion"), "bulk": "Sx[j] + Sz[j]/3"}
    for order in ("up dn", "dn up")
}


def compute_spectrum(model, length, boundary):
    return np.linalg.eigvalsh(
        hamiltonian_module.build_sparse_hamiltonian(model, length, boundary)[1].toarray()
    )


def compute_tenpy_spectrum(model):
    solver = ExactDiag(model, max_size=1e8)
    solver.build_full_H_from_mpo()
    return np.linalg.eigvalsh(solver.full_H.to_ndarray())


def create_tenpy_model(lattice, *couplings):
    """Return a model with `couplings`: each a strength, (operator, cell, u) triples and an op_string."""
    model = CouplingModel(lattice)
    for strength, operators, string in couplings:
        if len(operators) == 1:
            model.add_onsite(strength, operators[0][2], operators[0][0])
        elif len(operators) == 2:
            (left, _, u), (right, distance, v) = operators
            model.add_coupling(strength, u, left, v, right, distance, op_string=string, plus_hc=True)
        else:
            triples = [(name, [cell], u) for name, cell, u in operators]
            model.add_multi_coupling(strength, triples, op_string=string, plus_hc=True)
    model.H_MPO = model.calc_H_MPO()
    return model


def create_mixed_lattice(cell_count):
    return Lattice([cell_count], [SpinHalfSite(None), SpinSite(1, None)], bc="open", bc_MPS="finite")


def create_bonds(value, length):
    return [[value, j, (j + 1) % length] for j in range(length)]


def create_fields(value, length):
    return [[value, j] for j in range(length)]


def create_bond_model():
    chain = FermiHubbardChain({"L": 4, "U": 2, "mu": 0.5})
    model = NearestNeighborModel(chain.lat, chain.H_bond)
    model.H_MPO = chain.H_MPO
    return model


TENPY_MODELS = {
    "string between unlike sites": lambda: create_tenpy_model(
        create_mixed_lattice(3),
        (1, [("Sz", 0, 1), ("Sz", 1, 1)], "Sz"),
        (1, [("Sx", 0, 0), ("Sx", 0, 1)], None),
    ),
    "string in a multi-site coupling": lambda: create_tenpy_model(
        Chain(7, SpinHalfSite(None)),
        (1, [("Sp", 0, 0), ("Sx", 2, 0), ("Sm", 4, 0)], "Sigmaz"),
        (0.3, [("Sx", 0, 0)], None),
    ),
    "grouped site": lambda: create_tenpy_model(
        Chain(3, GroupedSite([FermionSite(None), SpinHalfSite(None), FermionSite(None)], "fsg")),
        (-1, [("Cdf Sps", 0, 0), ("Cg", 1, 0)], None),
        (0.5, [("Cdg", 0, 0), ("Cg", 1, 0)], None),
        (0.7, [("Nf Szs", 0, 0)], None),
        (0.4, [("Sxs", 0, 0)], None),
    ),
    "t-J": lambda: tJChain({"L": 5, "t": 1, "J": 0.4}),
    "AKLT": lambda: AKLTChain({"L": 5}),
    "fermion bonds": create_bond_model,
}


@pytest.mark.parametrize("name", TENPY_MODELS)
def test_tenpy_model_keeps_its_spectrum(name):
    source = TENPY_MODELS[name]()
    actual = compute_spectrum(scarfinder.model_from_tenpy(source), source.lat.Ls[0], "open")
    assert actual == pytest.approx(compute_tenpy_spectrum(MPOModel(source.lat, source.H_MPO)), abs=1e-9)


@pytest.mark.parametrize("removed", [[[3, 1]], [[0, 0]], [[1, 0], [2, 1]]])
def test_incomplete_unit_cell_is_rejected(removed):
    lattice = IrregularLattice(create_mixed_lattice(4), remove=removed)
    with pytest.raises(InputError, match="incomplete unit cell"):
        scarfinder.model_from_tenpy(create_tenpy_model(lattice, (1, [("Sx", 0, 0), ("Sx", 0, 1)], None)))


def test_mpo_that_differs_from_the_terms_is_rejected():
    source = create_tenpy_model(create_mixed_lattice(3), (1, [("Sx", 0, 0), ("Sx", 0, 1)], None))
    source.add_onsite(1, 0, "Sz")
    with pytest.raises(InputError, match="differs from the sum"):
        scarfinder.model_from_tenpy(source)


@pytest.mark.parametrize("field", [0, 0.3])
def test_constraint_that_removes_all_dynamics_is_rejected(field):
    source = PXPChain({"L": 8, "J": 1.0, "bc_x": "periodic", "bc_MPS": "finite", "conserve": None})
    source.manually_call_init_H = True
    source.add_onsite(field, 0, "Sz")
    source.H_MPO = source.calc_H_MPO()
    with pytest.raises(InputError, match="removes every"):
        scarfinder.model_from_tenpy(source, forbid=["11"])
    with pytest.raises(InputError, match="removes every"):
        scarfinder.from_tenpy_mpo(source, forbid=["11"], boundary="ring")
    spectrum = compute_spectrum(scarfinder.model_from_tenpy(source, forbid=["00"]), 8, "ring")
    assert spectrum[0] < -4


@pytest.mark.parametrize(("lattice", "cell_count"), [("Chain", 7), ("Ladder", 4)])
def test_simulation_file_of_a_folded_ring_is_unfolded(tmp_path, lattice, cell_count):
    parameters = {
        "L": cell_count,
        "lattice": lattice,
        "bc_x": "periodic",
        "order": "folded",
        "conserve": None,
    }
    model = SpinModel(parameters)
    expected = MPS.product(np.random.default_rng(0).normal(size=(model.lat.N_sites, 2)))
    results = {
        "psi": scarfinder.to_tenpy(expected, model),
        "simulation_parameters": {"model_class": "SpinModel", "model_params": model.options.as_dict()},
    }
    hdf5_io.save(results, path := str(tmp_path / "run.h5"))
    assert read_state(path).fidelity(expected) == pytest.approx(1)
    results["simulation_parameters"]["model_params"]["order"] = "custom"
    hdf5_io.save(results, path)
    with pytest.raises(InputError, match="cannot be rebuilt"):
        read_state(path)


def test_checkpoint_with_an_active_mixer_is_read(tmp_path):
    model = XXZChain({"L": 6})
    initial_state = TenpyMPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    engine = dmrg.TwoSiteDMRGEngine(initial_state, model, {"mixer": True, "trunc_params": {"chi_max": 8}})
    engine.mixer_activate()
    engine.sweep()
    assert any(values.ndim == 2 for values in engine.psi._S)
    hdf5_io.save({"psi": engine.psi}, path := str(tmp_path / "psi.h5"))
    for state in (scarfinder.from_tenpy(engine.psi), read_state(path)):
        actual = model.H_MPO.expectation_value(scarfinder.to_tenpy(state, model))
        assert actual == pytest.approx(model.H_MPO.expectation_value(engine.psi), abs=1e-6)


def test_to_tenpy_keeps_the_unit_cell_width():
    model = SpinModel({"lattice": "Ladder", "L": 4, "conserve": "Sz"})
    expected = TenpyMPS.from_lat_product_state(model.lat, [["up", "down"]])
    for sites in (model, model.lat, model.H_MPO):
        actual = scarfinder.to_tenpy(scarfinder.from_tenpy(expected, model), sites)
        assert abs(expected.overlap(actual)) == pytest.approx(1)


@pytest.mark.parametrize("name", ["t-J", "grouped site"])
def test_eigenstate_round_trips_through_composite_tenpy_sites(tmp_path, name):
    source = TENPY_MODELS[name]()
    model = scarfinder.model_from_tenpy(source)
    configurations, matrix = hamiltonian_module.build_sparse_hamiltonian(model, source.lat.N_sites, "open")
    charges = np.array(model.parities)[configurations].sum(axis=1), (configurations == 2).sum(axis=1)
    sector = (charges[0] == 3) & (charges[1] == 2) if name == "t-J" else np.full(len(configurations), True)
    energies, vectors = np.linalg.eigh(matrix[sector][:, sector].toarray())
    state = MPS.from_amplitudes(configurations[sector], vectors[:, 0], model.levels)
    psi = scarfinder.to_tenpy(state, source)
    assert source.H_MPO.expectation_value(psi) == pytest.approx(energies[0])
    hdf5_io.save({"psi": psi}, path := str(tmp_path / "psi.h5"))
    assert read_state(path, model).fidelity(state) == pytest.approx(1)


@pytest.mark.parametrize("order", ELECTRON_MODELS)
def test_tenpy_electron_labels_follow_the_names_of_the_parts(tmp_path, order):
    model = load_model(ELECTRON_MODELS[order])
    chain = FermiHubbardChain({"L": 2, "cons_N": None, "cons_Sz": None})
    full_plus_up = np.zeros(4)
    full_plus_up[[chain.lat.site(0).state_labels[label] for label in ("full", "up")]] = 0.6, 0.8
    psi = TenpyMPS.from_product_state(chain.lat.mps_sites(), [full_plus_up, "down"], unit_cell_width=2)
    hdf5_io.save({"psi": psi}, path := str(tmp_path / "psi.h5"))
    state = read_state(path, model)
    up, down = (model.level_names.index(arrow) for arrow in "↑↓")
    sign = 1 if order == "up dn" else -1  # TeNPy's "full" is Cdag[up] Cdag[dn] on the vacuum.
    assert state.amplitudes([[up, down], [3, down]]) == pytest.approx([0.8, 0.6 * sign])
    written = scarfinder.write_state(state, tmp_path / "out.tenpy.h5", model=model)
    assert abs(hdf5_io.load(str(written))["psi"].overlap(psi)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("tag", "model", "expected"),
    [
        ("Elec", None, [2, 0, 1]),
        ("Electron", ELECTRON_MODELS["dn up"], [1, 0, 2]),
        ("tJ", ELECTRON_MODELS["up dn"], [2, 0, 1]),
    ],
)
def test_itensor_electron_tags_are_recognised(tmp_path, tag, model, expected):
    up_empty_down = MPS.product(np.eye(3 if tag == "tJ" else 4)[[1, 0, 2]])
    path = scarfinder.write_state(up_empty_down, tmp_path / "psi.itensor.h5", order="levels")
    with h5py.File(path, "r+") as file:
        for site in range(1, 4):
            tags = file[f"psi/MPS[{site}]/inds/index_{min(site, 2)}/tags"]
            del tags["tags"]
            tags["tags"] = f"{tag},Site,n={site}"
    assert abs(read_state(path, model).amplitudes([expected])[0]) == pytest.approx(1)


def test_bare_arrays_need_an_order_even_if_their_legs_are_unambiguous(tmp_path):
    psi = qtn.MPS_rand_state(6, 3, seed=0)
    psi.permute_arrays("lpr")
    np.savez(path := tmp_path / "psi.npz", *psi.arrays)
    for read in (
        lambda **layout: read_state(path, **layout),
        lambda **layout: scarfinder.from_numpy(psi.arrays, **layout),
    ):
        with pytest.raises(InputError, match="give --order"):
            read()
        assert read(order="up-down").fidelity(scarfinder.from_quimb(psi)) == pytest.approx(1)


def test_arrays_of_to_numpy_record_their_layout():
    state = scarfinder.from_quimb(qtn.MPS_rand_state(6, 2, seed=0))
    for layout in ({}, {"legs": "plr", "order": "up-down"}):
        assert scarfinder.from_numpy(scarfinder.to_numpy(state, **layout)).fidelity(state) == pytest.approx(1)


def test_constraint_determines_the_order_of_bare_arrays(cases, tmp_path):
    state = state_at(scarfinder.load_claim(cases / "true" / "pxp-gamma12.toml"), 8)
    for order in ("levels", "up-down"):
        np.savez(path := tmp_path / "psi.npz", *scarfinder.to_numpy(state, order=order))
        assert read_state(path, "pxp").fidelity(state) == pytest.approx(1)


def test_bare_vector_of_fermions_in_quspin_order_is_rejected(tmp_path):
    np.save(path := tmp_path / "psi.npy", np.arange(16.0))
    with pytest.raises(InputError, match="from_quspin"):
        read_state(path, ELECTRON_MODELS["up dn"], order="up-down", length=2)


HOPPING = [["+-|", create_bonds(1, 3)], ["-+|", create_bonds(-1, 3)]]
QUSPIN_MODELS = {
    "constant": lambda: (
        [["zz", create_bonds(1, 6)], ["x", create_fields(0.5, 6)], ["I", [[3.0, 2]]]],
        bases.spin_basis_1d(6),
    ),
    "two fermion factors": lambda: (
        [
            *HOPPING,
            ["|+-", create_bonds(0.5, 3)],
            ["|-+", create_bonds(-0.5, 3)],
            ["n|n", create_bonds(2, 3)],
        ],
        bases.tensor_basis(bases.spinless_fermion_basis_1d(3), bases.spinless_fermion_basis_1d(3)),
    ),
    "fermion and spin factors": lambda: (
        [*HOPPING, ["n|z", create_bonds(0.7, 3)], ["|+", create_fields(1, 3)], ["|-", create_fields(1, 3)]],
        bases.tensor_basis(bases.spinless_fermion_basis_general(3), bases.spin_basis_1d(3, S="1")),
    ),
}


@pytest.mark.parametrize("name", QUSPIN_MODELS)
def test_quspin_model_keeps_its_spectrum_and_eigenstates(name):
    static, basis = QUSPIN_MODELS[name]()
    length = 6 if name == "constant" else 3
    energies, vectors = hamiltonian(static, [], basis=basis, **UNCHECKED).eigh()
    model = scarfinder.model_from_quspin(static, basis)
    assert compute_spectrum(model, length, "ring") == pytest.approx(energies, abs=1e-9)
    for index in (0, 5, 20):
        state = scarfinder.from_quspin(vectors[:, index], basis)
        assert (
            compute_residual_norm(build_hamiltonian_mpo(model, length, "ring"), state, energies[index]) < 1e-6
        )


@pytest.mark.parametrize(
    ("static", "basis", "message"),
    [
        ([["zz", create_bonds(1, 4)]], bases.boson_basis_general(4, sps=3), "ambiguous"),
        ([scipy.sparse.eye(16)], bases.spin_basis_1d(4), r"static\[0\].*matrix"),
        ([np.eye(2)], bases.spin_basis_1d(1), r"static\[0\].*matrix"),
        (scipy.sparse.eye(16), bases.spin_basis_1d(4), "static operator list"),
        ([["z", [1.0, 0]]], bases.spin_basis_1d(4), "coefficient and site indices"),
        ([["z", [[1.0, 0.5]]]], bases.spin_basis_1d(4), "coefficient and site indices"),
        ([["n|", [[1.0, 4]]]], bases.spinful_fermion_basis_1d(4), "site from 0 to 3"),
        (
            [["z|", [[1.0, 0]]]],
            bases.tensor_basis(bases.spin_basis_1d(3), bases.spin_basis_1d(1)),
            "equal lengths",
        ),
        ([["+|-", create_bonds(1, 3)]], QUSPIN_MODELS["two fermion factors"]()[1], "fermion parity"),
    ],
)
def test_unreadable_operator_list_is_rejected(static, basis, message):
    with pytest.raises(InputError, match=message):
        scarfinder.model_from_quspin(static, basis)


@pytest.mark.parametrize("string", ["z", "zz", "zzz"])
def test_cosine_coupling_of_pauli_matrices_is_exact(string):
    couplings = [[np.cos(2 * np.pi / 7), *((j + k) % 8 for k in range(len(string)))] for j in range(8)]
    (term,) = scarfinder.model_from_quspin([[string, couplings]], bases.spin_basis_1d(8)).data["bulk"]
    assert re.match(rf"{2 ** len(string)}\*cos\(2\*pi/7\)", term)


@pytest.mark.parametrize(
    "basis",
    [
        bases.spin_basis_general(32, Nup=1),
        bases.spin_basis_general(70, Nup=1),
        bases.spin_basis_1d(32, Nup=1),
        bases.spin_basis_1d(40, Nup=1, kblock=0),
        bases.spin_basis_general(40, Nup=1, translation=((np.arange(40) + 1) % 40, 0)),
    ],
)
def test_small_sector_of_a_long_chain_is_expanded(basis):
    state = scarfinder.from_quspin(np.ones(basis.Ns) / np.sqrt(basis.Ns), basis)
    assert state.amplitudes(np.eye(basis.N, dtype=int)) == pytest.approx(np.full(basis.N, basis.N**-0.5))


@pytest.mark.parametrize(
    "data",
    [
        {
            "site": {"up": "fermion", "dn": "fermion"},
            "bulk": "Cdag[j, up]*C[j+1, dn] + C[j, up]*C[j+1, up] + hc",
        },
        {"site": {"a": "spin 1/2", "b": "spin 1/2"}, "bulk": "X[j, a]*Z[j+1, b] + Z[j, a] + X[j, b]/3"},
        {"site": {"f": "fermion", "s": "spin 1"}, "bulk": "C[j, f]*Sp[j, s]*C[j+1, f] + Sp[j, s] + hc"},
    ],
)
def test_vector_of_model_to_quspin_has_the_sites_of_the_model(data):
    model = load_model(data)
    operator = scarfinder.model_to_quspin(model, 3)
    energies, vectors = operator.eigh()
    state = scarfinder.from_quspin(vectors[:, 0], operator.basis)
    assert (state.length, state.levels) == (3, model.levels)
    assert compute_residual_norm(build_hamiltonian_mpo(model, 3, "open"), state, energies[0]) < 1e-6


def test_arrays_whose_leg_order_changes_the_physical_dimension_are_rejected():
    with pytest.raises(InputError, match="--legs lrp or plr"):
        scarfinder.from_numpy([np.ones((2, 3))] * 2, order="levels")


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_coupling_that_is_not_finite_is_rejected(value):
    with pytest.raises(InputError, match="not a finite number"):
        scarfinder.model_from_quspin([["z", create_fields(value, 4)]], bases.spin_basis_1d(4))


@pytest.mark.parametrize("legs", list(map("".join, permutations("lpr"))))
@pytest.mark.parametrize("shape", ["open", "no outer legs", "ring"])
def test_bare_arrays_are_read_correctly_or_need_their_legs(legs, shape):
    generator = np.random.default_rng(0)
    tensors = [generator.normal(size=(3, 2, 3)) for _ in range(4)]
    if shape != "ring":
        tensors[0], tensors[-1] = tensors[0][:1], tensors[-1][:, :, :1]
    expected = np.einsum("asb,btc,cud,dva->stuv", *tensors).ravel()
    arrays = [np.einsum(f"lpr->{legs}", tensor) for tensor in tensors]
    if shape == "no outer legs":
        arrays = [array.squeeze() for array in arrays]
    # Exchanging l and r keeps the shapes, unless an outer leg or the position of p distinguishes them.
    is_ambiguous = shape == "ring" or (shape == "no outer legs" and legs[1] != "p")
    if is_ambiguous:
        with pytest.raises(InputError, match=f"--legs .*{legs}"):
            scarfinder.from_numpy(arrays, order="levels")
    state = scarfinder.from_numpy(arrays, order="levels", legs=legs if is_ambiguous else None)
    assert state.to_vector() == pytest.approx(expected)


def test_leg_order_that_gives_the_zero_state_is_excluded():
    first, middle, last = np.zeros((3, 2)), np.zeros((3, 3, 2)), np.zeros((3, 2))
    first[0, 1] = middle[0, 1, 0] = last[1, 0] = 1
    state = scarfinder.from_numpy([first, middle, last], order="levels")
    assert state.amplitudes([[1, 0, 0]]) == pytest.approx([1])


def test_amplitudes_with_one_axis_per_site_are_not_read_as_site_tensors():
    with pytest.raises(InputError, match="flatten the amplitudes"):
        scarfinder.from_numpy(np.ones((2, 2, 2, 2)), order="levels")


def save_tenpy_product_state(path, site, labels):
    psi = TenpyMPS.from_product_state([site] * len(labels), labels, unit_cell_width=len(labels))
    hdf5_io.save({"psi": psi}, str(path))
    return path


@pytest.mark.parametrize(
    ("site", "labels", "operator", "expected"),
    [(BosonSite(2), ["2", "0"], "N", [2, 0]), (SpinSite(1), ["up", "0.0"], "Sz", [1, 0])],
)
def test_convert_without_a_model_keeps_spins_and_bosons(tmp_path, site, labels, operator, expected):
    source = save_tenpy_product_state(tmp_path / "source.h5", site, labels)
    itensor_path = scarfinder.convert(source, tmp_path / "psi.itensor.h5").path
    psi = hdf5_io.load(str(scarfinder.convert(itensor_path, tmp_path / "psi.tenpy.h5").path))["psi"]
    assert type(psi.sites[0]) is type(site)
    assert psi.expectation_value(operator) == pytest.approx(expected)
    quimb_order = scarfinder.convert(source, tmp_path / "psi.quimb.npz").order
    assert quimb_order == ("levels" if operator == "N" else "up-down")


@pytest.mark.parametrize(
    ("site", "labels", "model"),
    [
        (SpinHalfFermionSite(), ["up", "full"], ELECTRON_MODELS["up dn"]),
        (FermionSite(), ["empty", "full"], {"site": "fermion", "bulk": "N[j]"}),
    ],
)
def test_convert_of_fermions_needs_a_model(tmp_path, site, labels, model):
    tenpy_path = save_tenpy_product_state(tmp_path / "source.h5", site, labels)
    notes = {"model": json.dumps(model)}
    numpy_path = scarfinder.write_state(read_state(tenpy_path), tmp_path / "source.npz", notes=notes)
    for source in (tenpy_path, numpy_path):
        for output in ("psi.tenpy.h5", "psi.itensor.h5"):
            with pytest.raises(InputError, match="give --model"):
                scarfinder.convert(source, tmp_path / output)
        written = scarfinder.convert(source, tmp_path / "psi.tenpy.h5", model=model).path
        psi = hdf5_io.load(str(written))["psi"]
        assert type(psi.sites[0]) is type(site)
        operator = "N" if isinstance(site, FermionSite) else "Nu"
        assert psi.expectation_value(operator) == pytest.approx([0, 1] if operator == "N" else [1, 1])
