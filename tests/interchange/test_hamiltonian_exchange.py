"""Hamiltonians imported from and exported to TeNPy and QuSpin, compared with the spectra that those give."""

import random

import numpy as np
import pytest
from quspin import basis as bases
from quspin.basis import (
    boson_basis_1d,
    spin_basis_1d,
    spinful_fermion_basis_1d,
    spinless_fermion_basis_1d,
    spinless_fermion_basis_general,
)
from quspin.operators import hamiltonian
from tenpy.models.fermions_spinless import FermionModel
from tenpy.models.hubbard import BoseHubbardChain, FermiHubbardChain
from tenpy.models.lattice import Chain, Ladder
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.models.spins import SpinChain, SpinModel
from tenpy.networks.site import FermionSite, SpinHalfSite

import scarfinder
from scarfinder.errors import InputError
from scarfinder.interchange.hamiltonians.quspin_models import model_from_quspin, model_to_quspin
from scarfinder.interchange.hamiltonians.tenpy_models import model_from_tenpy, model_to_tenpy
from scarfinder.model import automaton
from scarfinder.model.io import load_model
from scarfinder.spectra import hamiltonian as hamiltonian_module
from scarfinder.tensors.mpo import build_hamiltonian_mpo, compute_residual_norm

pytestmark = pytest.mark.filterwarnings("ignore:decimals were made exact")
RING = {"lattice": "Chain", "bc_x": "periodic"}
UNCHECKED = {"check_symm": False, "check_herm": False, "check_pcon": False}


def compute_spectrum(model, length, boundary):
    return np.linalg.eigvalsh(
        hamiltonian_module.build_sparse_hamiltonian(model, length, boundary)[1].toarray()
    )


def compute_tenpy_spectrum(model):
    operator = model.H_MPO
    total = np.eye(operator.get_W(0).get_leg("wL").ind_len)[operator.IdL[0]][None, None]
    for site in range(operator.L):
        w = operator.get_W(site).transpose(["wL", "p", "p*", "wR"]).to_ndarray()
        total = np.tensordot(total, w, 1).swapaxes(1, 2).reshape(len(total) * w.shape[1], -1, w.shape[3])
    matrix = total[:, :, operator.IdR[-1]]
    return np.linalg.eigvalsh(matrix + matrix.conj().T * operator.explicit_plus_hc)


def assert_spectra_equal(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10, strict=True)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (
            SpinChain,
            {"L": 5, "S": 1, "Jz": 1 / 3, "hx": 0.3, "D": 0.1, "E": 0.2, "muJ": 0.7, "conserve": None},
        ),
        (SpinChain, {"L": 7, "Jz": np.array([1, 0.5]), "hz": np.array([0.4, *[0.1] * 5, -1])}),
        (SpinModel, {**RING, "L": 6, "order": "folded", "hz": np.array([1, 0, 0.25])}),
        (SpinModel, {"lattice": "Ladder", "L": 4, "Jz": 0.5**0.5, "bc_x": "periodic"}),
        (FermiHubbardChain, {"L": 4, "U": 4, "mu": 0.3, "V": 0.2}),
        (FermiHubbardChain, {"L": 4, "U": 2.0, "explicit_plus_hc": True}),
        (
            FermionModel,
            {**RING, "L": 6, "order": "folded", "J": np.array([np.exp(0.3j)]), "explicit_plus_hc": True},
        ),
        (BoseHubbardChain, {"L": 4, "n_max": 2, "U": 0.7, "mu": 0.2, "V": 0.1}),
    ],
)
def test_tenpy_model_round_trip_preserves_the_spectrum(tmp_path, kind, options):
    tenpy_model = kind(dict(options))
    chain = tenpy_model.lat.N_sites, "ring" if "bc_x" in options else "open"
    model = load_model(scarfinder.save_model(model_from_tenpy(tenpy_model), tmp_path / "model.toml"))
    expected = compute_tenpy_spectrum(tenpy_model)
    assert_spectra_equal(compute_spectrum(model, *chain), expected)
    assert_spectra_equal(compute_tenpy_spectrum(model_to_tenpy(model, *chain)), expected)


def test_unlike_tenpy_sites_become_parts_of_one_site():
    terms = CouplingModel(Ladder(3, [FermionSite(None), SpinHalfSite(None)], bc="periodic", bc_MPS="finite"))
    terms.add_multi_coupling(0.7, [("Cd", [0], 0), ("Sp", [0], 1), ("C", [1], 0)], plus_hc=True)
    terms.add_onsite(0.3, 1, "Sx")
    model = model_from_tenpy(terms)
    assert model.data["site"] == {"a": "fermion", "b": "spin 1/2"}
    assert_spectra_equal(
        compute_spectrum(model, 3, "ring"), compute_tenpy_spectrum(MPOModel(terms.lat, terms.calc_H_MPO()))
    )


def create_bonds(value, length, distance=1, ring=True):
    return [[value, j, (j + distance) % length] for j in range(length if ring else length - distance)]


def create_fields(value, length):
    return [[value, j] for j in range(length)]


@pytest.mark.parametrize(
    ("basis", "static", "boundary"),
    [
        *(
            (
                spin_basis_1d(6, pauli=pauli),
                [
                    ["+-", create_bonds(0.5, 6)],
                    ["-+", create_bonds(0.5, 6)],
                    ["xy", create_bonds(1 / 3, 6, 2)],
                    ["z", create_fields(1, 6)],
                ],
                "ring",
            )
            for pauli in (0, 1, -1)
        ),
        (
            spin_basis_1d(5, S="1"),
            [["zz", create_bonds(1, 5, ring=False)], ["+", [[0.3, 0]]], ["-", [[0.3, 0]]]],
            "open",
        ),
        (
            boson_basis_1d(4, sps=3),
            [["+-", create_bonds(1j, 4)], ["-+", create_bonds(-1j, 4)], ["zn", create_bonds(0.2, 4, 0)]],
            "ring",
        ),
        (
            spinless_fermion_basis_1d(6),
            [
                ["+-", create_bonds(1, 6, 2)],
                ["-+", create_bonds(-1, 6, 2)],
                ["++", create_bonds(1, 6)],
                ["--", create_bonds(-1, 6)],
                ["zz", create_bonds(0.3, 6)],
            ],
            "ring",
        ),
        (
            spinful_fermion_basis_1d(4),
            [
                ["+-|", create_bonds(1, 4)],
                ["-+|", create_bonds(-1, 4)],
                ["+|-", create_bonds(0.4, 4)],
                ["-|+", create_bonds(-0.4, 4)],
                ["n|n", create_bonds(3, 4, 0)],
            ],
            "ring",
        ),
    ],
)
def test_quspin_round_trip_preserves_the_spectrum(basis, static, boundary):
    energies, vectors = hamiltonian(static, [], basis=basis, **UNCHECKED).eigh()
    model = model_from_quspin(static, basis)
    assert_spectra_equal(compute_spectrum(model, basis.L, boundary), energies)
    assert_spectra_equal(model_to_quspin(model, basis.L, boundary).eigvalsh(), energies)
    state = scarfinder.from_quspin(vectors[:, 3], basis)
    assert compute_residual_norm(build_hamiltonian_mpo(model, basis.L, boundary), state, energies[3]) < 1e-6


def test_quspin_majoranas_and_double_occupancy_option_are_read():
    basis = spinless_fermion_basis_general(5)
    static = [["xy", create_bonds(1j, 5)], ["xx", create_bonds(0.3j, 5)], ["n", create_fields(0.7, 5)]]
    energies, vectors = hamiltonian(static, [], basis=basis, **UNCHECKED).eigh()
    operator = build_hamiltonian_mpo(model_from_quspin(static, basis), 5, "ring")
    assert compute_residual_norm(operator, scarfinder.from_quspin(vectors[:, 0], basis), energies[0]) < 1e-6
    static = [["+-|", create_bonds(1, 4)], ["-+|", create_bonds(-1, 4)]]
    for allowed in (True, False):
        model = model_from_quspin(static, spinful_fermion_basis_1d(4, Nf=(1, 1), double_occupancy=allowed))
        assert automaton.count_configurations(model, 4, "ring") == (3 + allowed) ** 4


def test_vector_of_one_sector_is_expanded():
    basis = spin_basis_1d(8, Nup=1)
    state = scarfinder.from_quspin(np.arange(1, 9), basis)
    assert np.allclose(state.amplitudes(np.eye(8, dtype=int)), np.arange(1, 9))


MIXED = {
    "site": {"f": "fermion", "s": "spin 1", "g": "fermion"},
    "forbid": ["N[j, f] * N[j+1, g]"],
    "bulk": ["I * Cdag[j, f] * Sp[j, s] * C[j+1, g] + C[j, f] * C[j+1, f] + hc", "Sx[j, s] * N[j, g] + 2"],
}


@pytest.mark.parametrize(("model", "length"), [("pxp", 7), ("clock3", 5), (MIXED, 2)])
@pytest.mark.parametrize("boundary", ["open", "ring"])
def test_exported_model_includes_the_constraint(model, length, boundary):
    expected = compute_spectrum(load_model(model), length, boundary)
    assert_spectra_equal(model_to_quspin(model, length, boundary).eigvalsh(), expected)
    full = compute_tenpy_spectrum(model_to_tenpy(model, length, boundary))
    assert_spectra_equal(full, np.sort([*expected, *[0] * (len(full) - len(expected))]))


def test_each_decimal_is_reported():
    with pytest.warns(UserWarning, match=r"0\.3333333333333333 as 1/3, 0\.7071067811865476 as sqrt\(2\)/2"):
        model = model_from_quspin(
            [["zz", create_bonds(1 / 3, 6)], ["x", create_fields(0.5**0.5, 6)]], spin_basis_1d(6, pauli=0)
        )
    assert model.data["bulk"] == ["sqrt(2)/2*Sx[j]", "1/3*Sz[j]*Sz[j+1]"]
    assert "1/3" in model.description


def test_aperiodic_term_is_rejected_by_name():
    with pytest.raises(InputError, match='"Sz_0".* does not repeat'):
        model_from_tenpy(SpinChain({"L": 10, "hz": np.random.default_rng(0).normal(size=10)}))
    with pytest.raises(InputError, match='"x on 5".* does not repeat'):
        model_from_quspin([["zz", create_bonds(1, 12, ring=False)], ["x", [[1, 5]]]], spin_basis_1d(12))
    terms = CouplingModel(Chain(6, SpinHalfSite(None), bc="open", bc_MPS="finite"))
    terms.add_exponentially_decaying_coupling(1, 0.5, "Sz", "Sz")
    with pytest.raises(InputError, match="Sz Sz.* no finite range"):
        model_from_tenpy(terms)


def test_eta_tower_of_imported_hubbard_chain_is_certified(tmp_path):
    tenpy_model = FermiHubbardChain({"L": 6, "U": 3.5})
    scarfinder.save_model(model_from_tenpy(tenpy_model), tmp_path / "hubbard.toml")
    (tmp_path / "eta.toml").write_text(
        'model = "hubbard.toml"\nboundary = "open"\nenergy = 0\nleft = [1]\nright = [1]\n'
        '[tower]\nsymbol = "w"\nspacing = 3.5\n[[cell]]\n0 = 1\n3 = "w"\n[[cell]]\n0 = 1\n3 = "-w"\n'
    )
    claim = scarfinder.load_claim(tmp_path / "eta.toml")
    assert scarfinder.verify(scarfinder.prove(claim).certificate).valid
    psi = scarfinder.to_tenpy(scarfinder.state_at(claim, 6, member=2), tenpy_model)
    assert tenpy_model.H_MPO.expectation_value(psi) == pytest.approx(7)
    assert abs(tenpy_model.H_MPO.variance(psi)) < 1e-9


SPIN, BOSON, FERMION = (
    {"+": a, "-": b, c: d} for a, b, c, d in map(str.split, ["Sp Sm z Sz", "Bdag B n N", "Cdag C n N"])
)
KINDS = {
    "spin 1": (SPIN, 1, 4, lambda modes: bases.spin_basis_1d(modes, S="1")),
    "ladder": (SPIN, 2, 3, lambda modes: bases.spin_basis_1d(modes, pauli=0)),
    "boson 2": (BOSON, 1, 4, lambda modes: bases.boson_basis_1d(modes, sps=3)),
    "fermion": (FERMION, 1, 6, bases.spinless_fermion_basis_1d),
    "two fermions": (FERMION, 2, 3, bases.spinless_fermion_basis_1d),
}
SITES = {"ladder": dict.fromkeys("ab", "spin 1/2"), "two fermions": dict.fromkeys("ab", "fermion")}


def create_random_terms(operator_names, parts, generator):
    """Each is a coefficient and factors (character, offset, part), in no order."""
    terms = []
    while len(terms) < 5:
        factors = [
            (generator.choice(list(operator_names)), generator.randrange(3), generator.randrange(parts))
            for _ in range(generator.randint(1, 4))
        ]
        if operator_names is not FERMION or sum(character != "n" for character, _, _ in factors) % 2 == 0:
            terms.append((complex(generator.randint(1, 9), generator.randint(-9, 9)) / 8, factors))
    return terms


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("boundary", ["open", "ring"])
@pytest.mark.parametrize("longer", [0, 1])
def test_spectrum_of_random_model_matches_quspin(kind, boundary, longer):
    operator_names, parts, length, basis = KINDS[kind]
    length += longer
    bulk, static = [], []
    for value, factors in create_random_terms(
        operator_names, parts, random.Random(f"{kind} {boundary} {length}")
    ):
        names = [
            f"{operator_names[character]}[j+{k}{', ' + 'ab'[part] if parts > 1 else ''}]"
            for character, k, part in factors
        ]
        bulk.append(f"({value.real} + {value.imag}*I) * {' * '.join(names)} + hc")
        offsets = [offset for _, offset, _ in factors]
        starts = range(length) if boundary == "ring" else range(-min(offsets), length - max(offsets))
        rows = [
            [value, *((j + offset) % length * parts + part for _, offset, part in factors)] for j in starts
        ]
        static.append(["".join(character for character, _, _ in factors), rows])
    checks = {"check_symm": False, "check_herm": False, "check_pcon": False}
    half = hamiltonian(static, [], basis=basis(length * parts), **checks).toarray()
    expected = np.linalg.eigvalsh(half + half.conj().T)
    model = load_model({"site": SITES.get(kind, kind), "bulk": bulk})
    assert np.ptp(expected) > 0.1
    for matrix in (
        hamiltonian_module.build_sparse_hamiltonian(model, length, boundary)[1].toarray(),
        build_hamiltonian_mpo(model, length, boundary).to_matrix(),
    ):
        assert np.abs(np.linalg.eigvalsh(matrix) - expected).max() < 1e-10
