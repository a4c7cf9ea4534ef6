"""Towers solved for from their first rungs, against exact diagonalisation."""

import numpy as np
import pytest
import sympy as sp
from excitation_checks import (
    CASES,
    HUBBARD,
    assert_spans,
    count_independent_states,
    create_product_bulk,
    extract_bulk,
    find_excitations,
    fit_all,
    load_published_claim,
    rotate_sites,
)

from scarfinder import load_claim, load_model, prove
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.background import Vacuum
from scarfinder.uniform.excitations.membership import contains_bulk
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.results import ExcitationKind, ProbeKind
from scarfinder.uniform.excitations.search import run_probe
from scarfinder.uniform.excitations.solver import ExcitationProblem
from scarfinder.uniform.excitations.tower_equation import TowerEquation
from scarfinder.uniform.excitations.tower_search import find_first_rungs
from scarfinder.uniform.excitations.tower_start import TowerAnsatz, create_tower_start

KIND = ProbeKind.TOWERS


@pytest.mark.parametrize(
    ("name", "width", "max_period", "length"),
    [
        pytest.param("dh-tower", 2, 1, 9, marks=pytest.mark.slow),
        pytest.param("aklt2-tower", 1, 2, 4, marks=pytest.mark.slow),
        pytest.param("helix5-tower", 1, 5, 10, marks=pytest.mark.slow),
        ("onsager2-tower", 2, 2, 8),
        ("xy-bond-tower", 2, 2, 6),
        ("gen-aklt-tower", 1, 2, 6),
    ],
)
def test_published_tower_is_found_from_its_lowest_state(name, width, max_period, length):
    expected = load_published_claim(name)
    model = expected.model
    bulk = extract_bulk(expected, 1) if "aklt" in name else create_product_bulk(model, 0)
    towers = find_excitations(model, bulk, KIND, width, max_period)
    assert {contains_bulk(model, tower, bulk) for tower in towers} == {True}
    assert_spans([claim for claim in fit_all(model, towers) if not claim.symbols], expected, length)


@pytest.mark.slow
def test_tower_without_a_conserved_charge_gives_its_family_in_a_rotated_basis():
    original = load_published_claim("dh-tower").model
    model, bulk = rotate_sites(original, create_product_bulk(original, 0))
    [family] = fit_all(model, find_excitations(model, bulk, KIND, 2, 1)[:1])
    assert prove(family).result == "proved"
    assert family.tower.spacing == sp.Rational(3, 10)
    assert len(family.symbols) == 1
    assert family.bond_dimensions == [2]


def test_two_ladders_give_one_family():
    swap = " + ".join(f"ketbra({a},{b})[j]*ketbra({b},{a})[j+1]" for a in range(3) for b in range(3))
    model = load_model({"levels": 3, "bulk": [swap, "ketbra(1,1)[j]/5 + 3*ketbra(2,2)[j]/10"]})
    family, *towers = find_excitations(model, create_product_bulk(model, 0), KIND, 1, 1)
    assert family.count == 2
    assert sorted(round(tower.energy, 9) for tower in towers) == [0.2, 0.3]
    claim = fit_all(model, [family])[0]
    assert len(claim.symbols) == 1
    assert claim.tower.spacing == sp.Rational(1, 10)
    assert prove(claim).result == "proved"


@pytest.mark.parametrize("attempt", [0, 1])
def test_blocks_that_must_not_be_adjacent_need_an_extra_bond_state(attempt):
    model = load_model("domain-wall")
    bulk = create_product_bulk(model, 1)
    assert find_excitations(model, bulk, KIND, 1) == []
    claims = fit_all(
        model, find_excitations(model, bulk, KIND, 1, extra_bond=1, attempt=attempt), ("ring", "open")
    )
    assert count_independent_states(claims, 10, "ring") >= 4
    assert count_independent_states(claims, 10, "open") >= 4


def test_tower_has_the_same_key_from_both_ends():
    model = load_model("xy-spin1")
    [from_lowest] = find_excitations(model, create_product_bulk(model, 0), KIND, 1)
    [from_highest] = find_excitations(model, create_product_bulk(model, 2), KIND, 1)
    assert from_lowest.key == from_highest.key
    assert not contains_bulk(model, from_lowest, create_product_bulk(model, 1))


@pytest.mark.parametrize("name", ["fermion-pairs-pairs", "onsager-disordered-pairs"])
def test_pair_towers_are_found_for_fermions_and_under_disorder(name):
    expected = load_claim(CASES / "built-in" / f"{name}.toml")
    towers = find_excitations(expected.model, create_product_bulk(expected.model, 0), KIND, 2)
    assert_spans(fit_all(expected.model, towers, (expected.boundary,)), expected, 8)


@pytest.mark.slow
def test_electrons_form_a_band_on_top_of_eta_pairs():
    model = load_model(HUBBARD)
    [band] = find_excitations(model, create_product_bulk(model, 0), ProbeKind.QUASI_PARTICLES_ON_TOWERS, 1)
    assert band.kind is ExcitationKind.BAND
    claims = fit_all(model, [band])
    assert None not in [claim.tower for claim in claims]
    assert None not in [claim.momentum for claim in claims]
    assert count_independent_states(claims, 4) >= 12


def test_chaotic_perturbation_leaves_no_tower():
    model = load_model({"spin": "1/2", "bulk": ["S[j].S[j+1]", "Sz[j]*Sz[j+1]/3 + Sz[j]*Sz[j+2]/7"]})
    bulk = create_product_bulk(model, 0)
    for probe in (Probe(KIND, 1, 0.0, 4), Probe(KIND, 1, 0.0, 2, extra_bond=1, attempt=1)):
        result = run_probe(model, bulk, probe)
        assert result.coverage.reason is None
        assert result.excitations == []


@pytest.mark.parametrize(("cell_size", "expected_period"), [(1, 12), (3, 8)])
def test_tower_probe_reports_only_the_momenta_that_it_searched(cell_size, expected_period):
    """A tower's cell has at most 24 sites, which limits the period of its momentum."""
    model = load_model({"spin": "1/2", "bulk": "X[j]*n[j+1] + 2*n[j]*X[j+1]"})
    bulk = Bulk(create_product_bulk(model, 0).tensors * cell_size)
    coverage = run_probe(model, bulk, Probe(KIND, 1, 0.0, 12)).coverage
    assert coverage.exhaustive
    assert coverage.max_period == expected_period


def test_jacobian_gives_the_gradient_of_the_cost():
    """The problem has a constraint, a cell of two sites and an extra bond state."""
    model = load_model({"spin": "1/2", "forbid": "11", "bulk": ["Sp[j]*Sm[j+1] + hc", "(-1)**j * n[j]/3"]})
    vacuum = Vacuum.from_cell(model, create_product_bulk(model, 0).tensors)
    rung = find_first_rungs(ExcitationProblem(vacuum, vacuum, 1), 3)[-1][0]
    rng = np.random.default_rng(0)
    start = create_tower_start(vacuum, [rung], TowerAnsatz(2, extra_bond=1), rng)
    equation = TowerEquation(vacuum.hamiltonian, vacuum.density, [(rung.energy, 1j)], 2, start)
    x = rng.normal(size=equation.size) + 1j * rng.normal(size=equation.size)
    iterate, damping = equation.evaluate_iterate(x), 1e9
    step = iterate.linearise()(damping) - x  # at this damping, the step is the gradient over the damping
    decrease = iterate.cost - equation.evaluate_iterate(x + step).cost
    assert decrease == pytest.approx(2 * damping * np.vdot(step, step).real, rel=1e-3)


def test_tower_whose_rungs_no_one_site_operator_counts():
    """The ferromagnet in a field, conjugated by CZ on each bond, has the cluster state as vacuum."""
    exchange = "Z[j-1] * (X[j]*X[j+1] + Y[j]*Y[j+1]) * Z[j+2] + Z[j]*Z[j+1]"
    model = load_model({"spin": "1/2", "bulk": [exchange, "3/10 * Z[j-1]*X[j]*Z[j+1]"]})
    cluster = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]]], dtype=float)
    [claim] = fit_all(model, find_excitations(model, Bulk((cluster,)), KIND, 1, 1))
    assert count_independent_states([claim], 8) == 9
