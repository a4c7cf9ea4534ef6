"""Manifolds from flat bands, against exact diagonalisation."""

import numpy as np
import pytest
from excitation_checks import (
    assert_spans,
    count_independent_states,
    create_product_bulk,
    extract_bulk,
    find_excitations,
    fit_all,
    load_published_claim,
)

from scarfinder import load_model, prove
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations import manifolds
from scarfinder.uniform.excitations.membership import contains_bulk, contains_state
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.results import ProbeKind
from scarfinder.uniform.excitations.search import run_probe

KIND = ProbeKind.MANIFOLDS
LADDER = {
    "site": {"a": "spin 1/2", "b": "spin 1/2"},
    "bulk": ["(S[j,a] + S[j,b]).(S[j+1,a] + S[j+1,b])", "7/5*S[j,a].S[j,b]"],
}
SAWTOOTH = {"spin": "1/2", "bulk": ["2*S[j].S[j+1]", "(1 + (-1)**j)/2 * S[j].S[j+2]"]}


@pytest.mark.slow
def test_spin_three_halves_manifold_is_found_from_any_member():
    expected = load_published_claim("spin3half-manifold")
    model = expected.model
    members = [extract_bulk(expected, choices=choices) for choices in ((0,), (1,), (0, 1))]
    found = [find_excitations(model, member, KIND, 2)[0] for member in members]
    assert len({manifold.key for manifold in found}) == 1
    assert len(found[2].bulk) == 2
    assert [contains_bulk(model, found[0], member) for member in members] == [True] * 3
    assert contains_state(model, found[0], build_claim_mps(expected, 15, choices=77))
    non_member = Bulk((members[0].tensors[0], members[0].tensors[1][:, ::-1] * [1, 2]))
    assert not contains_bulk(model, found[0], non_member)
    claims = fit_all(model, found[2:], ("open", "ring"))
    assert {prove(claim).result for claim in claims} == {"proved"}
    assert_spans(claims, expected, 9)
    assert count_independent_states(claims, 9, "open") == 3 * 2**3 * 3


@pytest.mark.slow
def test_localised_magnons_of_the_sawtooth_chain_are_hard_dimers():
    model = load_model(SAWTOOTH)
    claims = fit_all(model, find_excitations(model, create_product_bulk(model, 0), KIND, 3), ("open", "ring"))
    # The counts are Lucas numbers on rings, and Fibonacci numbers on open chains.
    assert [count_independent_states(claims, length, "ring") for length in (8, 10)] == [7, 11]
    assert [count_independent_states(claims, length, "open") for length in (10, 11)] == [5, 8]


@pytest.mark.slow
def test_interacting_localised_states_are_padded():
    """A singlet on a rung decouples both of its bonds, so two adjacent singlets decouple only three."""
    model = load_model(LADDER)
    ring, chain = fit_all(
        model, find_excitations(model, create_product_bulk(model, 0), KIND, 1), ("ring", "open")
    )
    assert count_independent_states([ring], 5) == 11
    assert prove(chain).result == "proved"


def test_localised_state_that_only_some_bond_states_reach():
    """The bulk has one singlet on any of three rungs in four, and no second singlet may follow it."""
    singlet, up, zero = np.array([0, 1, -1, 0]) / 2**0.5, np.eye(4)[3], np.zeros(4)
    matrices = ([[singlet, up]], [[up, zero], [singlet, up]], [[up], [singlet]], [[up]])
    model = load_model(LADDER)
    bulk = Bulk([np.swapaxes(matrix, 1, 2) for matrix in matrices])
    assert any(contains_bulk(model, manifold, bulk) for manifold in find_excitations(model, bulk, KIND, 1))


@pytest.mark.slow
def test_defect_closes_a_ring_of_odd_length():
    """Excited sites never move, and are two or three sites apart."""
    model = load_model(
        {"levels": 3, "forbid": ["11", "12", "21", "22", "000"], "bulk": "ketbra(1,2)[j] + hc"}
    )
    bulk = Bulk((np.array([1.0, 0, 0]).reshape(1, 3, 1), np.array([0, 1.0, 1]).reshape(1, 3, 1)))
    claims = fit_all(model, find_excitations(model, bulk, KIND, 1))
    assert count_independent_states(claims, 8) == 2 * 2**4
    assert count_independent_states(claims, 9) >= 2**4


def test_dispersive_band_gives_no_manifold():
    model = load_model({"spin": "1/2", "bulk": "S[j].S[j+1]"})
    result = run_probe(model, create_product_bulk(model, 0), Probe(KIND, 4, 0.0))
    assert result.excitations == []
    assert result.coverage.exhaustive


def test_flat_band_beyond_the_bond_limit_makes_the_search_not_exhaustive(monkeypatch):
    monkeypatch.setattr(manifolds, "MAX_EXTRA_BOND", 0)
    model = load_model(SAWTOOTH)
    result = run_probe(model, create_product_bulk(model, 0), Probe(KIND, 3, 0.0))
    assert result.excitations == []
    assert not result.coverage.exhaustive
