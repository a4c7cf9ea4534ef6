"""Verdicts, and the sectors, symmetry blocks and level statistics behind them."""

import json
import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from evidence_cases import (
    CASES,
    EXCHANGE,
    NEXT_EXCHANGE,
    create_claim,
    create_product_cell,
    create_spin_model,
)
from hypothesis import given
from hypothesis import strategies as st

from scarfinder.model.claim import LENGTH, parse_claim, serialise_claim
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra import hamiltonian
from scarfinder.spectra.evidence import compute_evidence
from scarfinder.spectra.hamiltonian import build_hilbert_space
from scarfinder.spectra.level_statistics import (
    compute_level_statistics,
    compute_repulsion_score,
    compute_spacing_ratios,
    split_by_hidden_symmetries,
)
from scarfinder.spectra.symmetry_sectors import KrylovSector, build_krylov_sector
from scarfinder.tensors.claim_state import build_claim_mps


@pytest.mark.slow
def test_every_true_claim_is_a_scar(cases):
    paths = sorted((cases / "true").glob("*.toml"))
    verdicts = {path.stem: compute_evidence(load_claim(path)).verdict for path in paths}
    assert len(verdicts) >= 14
    assert verdicts == dict.fromkeys(verdicts, "scar")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_verdict_matches_theory(name):
    expected, build = CASES[name]
    evidence = compute_evidence(build())
    assert evidence.verdict == expected, evidence.reasons
    assert evidence.data["length"] is not None
    assert json.loads(json.dumps(evidence.data, allow_nan=False))["kind"] == "numerical"


@pytest.mark.slow
def test_evidence_matches_dense_diagonalisation_and_closed_forms(cases):
    claim = load_claim(cases / "true" / "pxp-gamma12.toml")
    data = compute_evidence(claim).data
    energies = np.linalg.eigvalsh(
        hamiltonian.build_sparse_hamiltonian(claim.model, data["length"], "open")[1].toarray()
    )
    position = data["position"]
    assert [position["lowest"], position["highest"]] == pytest.approx(energies[[0, -1]], rel=1e-5)
    assert position["fraction_below"] == pytest.approx((energies < math.sqrt(2)).mean(), abs=0.02)
    assert all(np.abs(energies - energy).min() < 1e-4 for energy in data["plot"]["energy"])
    assert data["entropy"]["neighbours"] > data["entropy"]["state"] + 1
    assert data["entanglement_spectrum"] == pytest.approx([0.5, 0.5], abs=1e-5)
    assert data["correlation_length"] == pytest.approx(2 / math.log(3), rel=1e-5)


def test_tower_verdict_uses_the_middle_rung_and_plot_marks_all_rungs(cases):
    data = compute_evidence(load_claim(cases / "true" / "xy-tower.toml")).data
    length = data["length"]
    assert data["tower_member"] == length // 2
    energies = [energy for energy, _ in data["plot"]["marked"]]
    assert energies == pytest.approx([2 * n - 0.9 * length for n in range(length + 1)])


@pytest.mark.parametrize("scale", ["1e-30", "-1e30"])
def test_verdict_is_invariant_under_scaling(cases, scale):
    claim = load_claim(cases / "true" / "spin1.toml")
    model = {**claim.model.data}
    for key in ("bulk", "left", "right"):
        model[key] = [f"{scale} * {term}" for term in model[key]]
    scaled, reference = (
        compute_evidence(parse_claim(serialise_claim(claim), model)).data,
        compute_evidence(claim).data,
    )
    assert scaled["verdict"] == "scar"
    assert scaled["levels"]["ratio"] == pytest.approx(reference["levels"]["ratio"], abs=0.01)
    assert scaled["position"]["highest"] == pytest.approx(
        abs(float(scale)) * reference["position"]["highest"], 1e-4
    )


def test_symbols_take_the_model_files_values(cases):
    claim = load_claim(cases / "true" / "clock3.toml")
    model = {**claim.model.data, "bulk": ["g * P[j-1] * C[j] * P[j+1]"], "parameters": {"g": 2}}
    evidence = compute_evidence(parse_claim({**serialise_claim(claim), "symbols": ["g"]}, model))
    assert (evidence.verdict, evidence.data["values"]) == ("scar", {"g": "2"})


def test_false_claim_gets_no_verdict(cases):
    evidence = compute_evidence(load_claim(cases / "false" / "wrong-energy.toml"))
    assert (evidence.verdict, evidence.data["position"]) == ("unclear", None)


def test_lowest_state_of_a_sector_is_no_scar():
    dimers = [{"01": [[1]], "10": [[-1]]}]
    model = create_spin_model(EXCHANGE, f"({NEXT_EXCHANGE}) / 2", "20 * Z[j]")
    evidence = compute_evidence(create_claim(model, dimers, energy="-3 * L / 2"))
    assert evidence.verdict == "unclear"
    assert "lowest state of its Krylov sector" in evidence.reasons[0]


def test_state_with_no_short_chain_is_unclear():
    model = {"levels": 12, "bulk": ["n[j] * Sx[j+5]"]}
    evidence = compute_evidence(create_claim(model, create_product_cell((1,))))
    assert evidence.verdict == "unclear"
    assert evidence.data["correlation_length"] == 0


@pytest.mark.parametrize(("name", "length", "boundary"), [("aklt", 6, "ring"), ("clock3", 7, "open")])
def test_symmetry_blocks_contain_every_eigenvalue(name, length, boundary):
    space = build_hilbert_space(load_model(name), length, boundary)
    block_eigenvalues = np.concatenate([block.eigenvalues for block in KrylovSector(space).iter_blocks()])
    exact = np.linalg.eigvalsh(space.matrix.toarray())
    distances = np.abs(exact[:, None] - block_eigenvalues)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-10


@given(st.lists(st.sampled_from(["n[j-1]*X[j]*n[j+1]", "P[j-1]*X[j]*n[j+1]", EXCHANGE, "Z[j]"]), min_size=1))
def test_krylov_sectors_are_the_components_of_h(terms):
    space = build_hilbert_space(load_model(create_spin_model(*sorted(set(terms)))), 7, "open")
    components = nx.connected_components(nx.from_scipy_sparse_array(space.matrix))
    labels = [set(space.krylov_labels[list(component)]) for component in components]
    assert sorted(map(list, labels)) == [[label] for label in range(len(space.krylov_sizes))]


def test_symmetry_in_a_rotated_basis_is_resolved():
    """The charge is the sum of (3X + 4Z)/5, which no Krylov sector shows."""
    bulk = [EXCHANGE, f"0.6 * ({NEXT_EXCHANGE})", "0.7 * A[j] * A[j+1] + 0.31 * A[j]"]
    space = build_hilbert_space(
        load_model(create_spin_model(*bulk, operators={"A": "(3*X + 4*Z) / 5"})), 10, "open"
    )
    resolved, mixed = (
        compute_level_statistics(build_krylov_sector(space, 0), 1e10, probe, 10_000)
        for probe in (True, False)
    )
    assert len(space.krylov_sizes) == 1
    assert (resolved.kind, mixed.kind) == ("chaotic", "poisson")


def test_repulsion_is_a_standard_score_for_independent_levels():
    generator = np.random.default_rng(1)
    scores = [
        compute_repulsion_score(compute_spacing_ratios([np.sort(generator.random(500))])) for _ in range(300)
    ]
    assert abs(np.mean(scores)) < 0.2
    assert 0.8 < np.std(scores) < 1.25
    matrix = generator.standard_normal((500, 500))
    assert compute_repulsion_score(compute_spacing_ratios([np.linalg.eigvalsh(matrix + matrix.T)])) > 5


SPINLESS = {"site": "fermion", "bulk": ["Cdag[j]*C[j+1] + 0.4*Cdag[j]*C[j+2] + hc", "1.3*N[j]*N[j+1]"]}
HOPPING = "-(Cdag[j, up]*C[j+1, up] + Cdag[j, dn]*C[j+1, dn]) + hc"
HUBBARD = {"site": {"up": "fermion", "dn": "fermion"}, "bulk": [HOPPING, "N[j, up]*N[j, dn]"]}
ETA = {"tower": {"symbol": "w", "spacing": "1"}}


@pytest.mark.parametrize(
    ("model", "length", "sector_count"), [(SPINLESS, 8, 7), (SPINLESS, 7, 6), (HUBBARD, 4, 21)]
)
def test_symmetry_blocks_of_a_fermion_ring_contain_every_eigenvalue(model, length, sector_count):
    space = build_hilbert_space(load_model(model), length, "ring")
    labels = np.flatnonzero(space.krylov_sizes > 1)
    assert len(labels) == sector_count
    for label in labels:
        sector = build_krylov_sector(space, int(label))
        assert [symmetry.name for symmetry in sector.group.generators] == ["translation by 1", "inversion"]
        block_eigenvalues = np.concatenate([block.eigenvalues for block in sector.iter_blocks()])
        distances = np.abs(np.linalg.eigvalsh(sector.space.matrix.toarray())[:, None] - block_eigenvalues)
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-10


def test_particle_hole_symmetry_of_fermions_is_found_by_the_probe():
    hopping = "Cdag[j]*C[j+1] + 0.4*Cdag[j]*C[j+3] + hc"
    model = load_model({"site": "fermion", "bulk": [hopping, "(N[j] - 1/2) * (N[j+1] - 1/2)"]})
    space = build_hilbert_space(model, 10, "open")
    labels = (int(space.krylov_labels[space.configurations.sum(axis=1) == number][0]) for number in (5, 4))
    assert [
        len(split_by_hidden_symmetries(build_krylov_sector(space, label).first_block)) for label in labels
    ] == [2, 1]


def test_eta_pairs_are_fixed_by_symmetry_until_that_is_broken():
    cell = create_product_cell((1, 0, 0, "w"), (1, 0, 0, "-w"))
    assert compute_evidence(create_claim(HUBBARD, cell, **ETA)).verdict == "frozen"
    hops = [f"Cdag[j, {a}]*C[j+1, {a}]*(N[j, {b}] + N[j+1, {b}])" for a, b in (("up", "dn"), ("dn", "up"))]
    correlated = f"0.4*({' + '.join(hops)}) + hc"
    hirsch = {**HUBBARD, "bulk": [*HUBBARD["bulk"], correlated]}
    assert compute_evidence(create_claim(hirsch, cell, **ETA)).verdict == "scar"


def test_disordered_chain_uses_one_seeded_realisation():
    model = {"spin": 1, "bulk": ["Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1]", "Sz[j]"], "disorder": ["1 - Sz[j]**2"]}
    tower = create_claim(
        model,
        create_product_cell((1, 0, "w"), (1, 0, "-w")),
        energy="-L",
        tower={"symbol": "w", "spacing": "2"},
    )
    evidence = compute_evidence(tower)
    assert evidence.verdict == "scar"
    assert evidence.data == compute_evidence(tower).data
    assert not any("translation" in name for name in evidence.data["levels"]["symmetries"])


def test_manifold_verdict_uses_the_member_of_median_energy(cases):
    data = compute_evidence(load_claim(cases / "published" / "claims" / "spin3half-manifold.toml")).data
    energies = [energy for energy, _ in data["plot"]["marked"]]
    assert data["verdict"] == "scar"
    assert len(set(energies)) > 2
    assert data["position"]["energy"] == np.median(energies)


@pytest.mark.parametrize("name", "ab")
def test_quasi_particle_on_a_ground_state_is_no_scar(cases, name):
    claim = load_claim(cases / "published" / "claims" / f"aklt-arovas-{name}.toml")
    evidence = compute_evidence(claim)
    assert evidence.verdict == "unclear"
    assert "zero energy density" in evidence.reasons[0]
    entropy = evidence.data["entropy"]
    assert entropy["state"] == pytest.approx(
        build_claim_mps(claim, evidence.data["length"]).entropy(), abs=1e-5
    )
    assert build_claim_mps(claim, 24).entropy() < entropy["bound"]


@pytest.mark.parametrize(("constant", "unit"), [("1e6", "1e-6"), ("-1e6", "1e6")])
def test_verdict_is_invariant_under_an_energy_shift(cases, constant, unit):
    claim = load_claim(cases / "true" / "pxp-gamma12.toml")
    model = {**claim.model.data}
    for key in ("bulk", "left", "right"):
        model[key] = [f"{unit} * {term}" for term in model[key]]
    model["bulk"] += [f"{constant} * P[j]", f"{constant} * n[j]"]
    energy = sp.Rational(unit) * claim.energy + sp.Rational(constant) * LENGTH
    shifted, reference = (
        compute_evidence(parse_claim(serialise_claim(replace(claim, energy=energy)), model)),
        compute_evidence(claim),
    )
    assert (shifted.verdict, shifted.reasons) == (reference.verdict, reference.reasons)
    energies = (np.array(shifted.data["plot"]["energy"]) - float(constant) * shifted.data["length"]) / float(
        unit
    )
    assert energies == pytest.approx(reference.data["plot"]["energy"], abs=0.01)


@pytest.mark.parametrize(
    "bulk",
    [
        ["Z[j]"],
        ["Id[j]"],
        [EXCHANGE, "Y[j]"],
        *(["n[j]*n[j+1]", f"1e-{exponent}*X[j]"] for exponent in (4, 6, 8)),
        ["n[j]*n[j+1]", "1e-3*n[j]*n[j+2]", "1e-6*Y[j]"],
    ],
)
def test_extreme_eigenvalues_match_dense_diagonalisation(bulk):
    space = build_hilbert_space(load_model(create_spin_model(*bulk)), 9, "open")
    expected = np.linalg.eigvalsh(space.matrix.toarray())[[0, -1]]
    assert space.extreme_eigenvalues == pytest.approx(expected, abs=1e-9)
