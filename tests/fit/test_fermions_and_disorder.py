"""The search and the fit for fermion rings, and for disorder terms that must each annihilate the state."""

import numpy as np
import pytest
from uniform_checks import assert_eigenstate

from scarfinder import load_model, prove
from scarfinder.fit.bulk import fit_bulk
from scarfinder.uniform.reduction import find_distinct_blocks
from scarfinder.uniform.starts import Batch, run_batch

HOPPING = "Cdag[j]*C[j+1] + hc"
PAIRING = "Cdag[j]*Cdag[j+1] + hc"


def find_bulks(model, bond, start_count=16):
    """Return the distinct real one-site bulks of at most this `bond` that `start_count` starts reach."""
    solutions = run_batch(model, Batch(1, 1, bond, False, None, start_count=start_count), 0)
    return list(find_distinct_blocks(model, solutions).values())


def fit_and_check(model, bulk, boundaries=("open", "ring")):
    """Return the claims of `bulk`, asserting that each is proved and agrees with exact diagonalisation."""
    claims = fit_bulk(model, bulk, boundaries).claims
    for claim in claims:
        assert prove(claim).result == "proved"
        lengths = claim.lengths(9)[:2]
        assert lengths
        for length in lengths:
            assert_eigenstate(claim, length)
    return claims


def test_bulk_that_breaks_parity_closes_as_its_odd_part():
    model = load_model({"site": "fermion", "bulk": [HOPPING, PAIRING]})
    claims = [claim for bulk in find_bulks(model, 1) for claim in fit_and_check(model, bulk, ["ring"])]
    assert claims
    for claim in claims:
        assert claim.head
        assert claim.bond_dimensions == [2]


def test_rings_of_even_parity_use_the_twisted_trace():
    # Z X Z of the cluster chain, with X the parity of a site: Majorana fermions that pair across a site.
    model = load_model({"site": "fermion", "bulk": "(Cdag[j] - C[j]) * (Cdag[j+2] + C[j+2])"})
    bulks = [bulk for bulk in find_bulks(model, 2) if bulk.bond_dimensions == [2]]
    claims = [claim for bulk in bulks for claim in fit_and_check(model, bulk, ["ring"])]
    assert {length % 2 for claim in claims for length in claim.lengths(12)} == {0, 1}
    assert any(claim.head != claim.cell[: len(claim.head)] for claim in claims)


@pytest.mark.parametrize(
    ("disorder", "has_state"), [("X[j] - 1", True), ("X[j] - X[j+1]", True), ("X[j]", False)]
)
def test_state_is_found_only_if_each_disorder_term_annihilates_it(disorder, has_state):
    model = load_model(
        {"spin": "1/2", "bulk": ["(X[j] - 1) * Z[j+1] + Z[j] * (X[j+1] - 1)"], "disorder": disorder}
    )
    bulks = find_bulks(model, 1)
    assert bool(bulks) == has_state
    for bulk in bulks:
        assert np.allclose(*bulk.tensors[0].ravel())
        assert {claim.boundary for claim in fit_and_check(model, bulk)} == {"open", "ring"}


def test_chain_with_only_disorder_terms_keeps_its_four_edge_states():
    exchange = "(S[j].S[j+1])"
    model = load_model({"spin": 1, "disorder": f"{exchange}/2 + {exchange}**2/6 + 1/3"})
    [bulk] = find_bulks(model, 2, start_count=6)
    assert sum(claim.boundary == "open" for claim in fit_and_check(model, bulk)) == 4
