"""An id depends only on the state and the Hamiltonian."""

from dataclasses import replace
from itertools import product

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.catalogue.identity import compute_state_id, includes_claim
from scarfinder.files.toml import read_toml
from scarfinder.model.claim import TowerLabel, parse_claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_claim, load_model

SCALARS = st.sampled_from([1, -1, 2, sp.Rational(-1, 3), sp.sqrt(2), 1 + sp.I, sp.pi, sp.Integer(10) ** 9])


@pytest.fixture(scope="module")
def true_claims(cases):
    return {path.stem: load_claim(path) for path in (cases / "true").glob("*.toml")}


def map_matrices(tensor, function):
    return Tensor.from_matrices({word: function(matrix) for word, matrix in tensor.matrices.items()})


def merge_tensors(first, second):
    pairs = product(first.matrices.items(), second.matrices.items())
    return Tensor.from_matrices({u + v: a * b for (u, a), (v, b) in pairs})


def substitute_symbol(claim, old, new):
    return replace(
        claim, cell=tuple(map_matrices(tensor, lambda m: m.subs(old, new)) for tensor in claim.cell)
    )


def test_the_sample_states_all_differ(true_claims):
    assert len({compute_state_id(claim) for claim in true_claims.values()}) == len(true_claims) > 10


def test_ids_that_were_published_do_not_change(true_claims):
    assert compute_state_id(true_claims["spin1"]) == "pxp-spin1-e7dbee9b6a59"
    assert compute_state_id(true_claims["pxp-ring"]) == "pxp-1619396fd902"
    assert compute_state_id(true_claims["clock4-ring"]) == "clock4-2e5dcbf48958"
    assert compute_state_id(true_claims["cluster"]) == "cluster-5717ba959db4"
    assert compute_state_id(true_claims["xy-tower"]) == "xy-spin1-1f638b041966"


@pytest.mark.slow
@settings(max_examples=20)
@given(st.sampled_from(["spin1", "pxp-gamma12", "spin2-ring", "cluster"]), SCALARS, SCALARS, SCALARS)
def test_gauge_and_normalisation_do_not_matter(true_claims, name, upper, lower, scale):
    claim = true_claims[name]
    gauge = sp.Matrix([[1, upper], [0, scale]]) * sp.Matrix([[1, 0], [lower, 1]])
    inverse = gauge.adjugate() / scale
    cell = [map_matrices(claim.cell[0], lambda m: scale * gauge * m), *claim.cell[1:]]
    cell[-1] = map_matrices(cell[-1], lambda m: m * inverse)
    other = replace(claim, cell=tuple(cell))
    if claim.boundary == "open":
        left, right = sp.Matrix([claim.left]) * inverse, upper * gauge * sp.Matrix(claim.right)
        other = replace(other, left=tuple(left), right=tuple(right))
    assert compute_state_id(other) == compute_state_id(claim)


@pytest.mark.parametrize("name", ["pxp-gamma11", "pxp-ring", "xy-tower"])
def test_blocking_splitting_and_first_length_do_not_matter(true_claims, name):
    claim = true_claims[name]
    first, second = claim.cell
    variants = [
        replace(claim, cell=(merge_tensors(first, second),)),
        replace(claim, head=(first,), cell=(second, first), tail=(second,)),
        replace(claim, head=claim.cell * 3),
        replace(claim, from_length=101),
    ]
    assert {compute_state_id(variant) for variant in variants} == {compute_state_id(claim)}


def test_padding_and_an_unsimplified_zero_do_not_matter(true_claims):
    claim = true_claims["spin2-ring"]
    zero = (1 + sp.sqrt(2)) ** 2 - 3 - 2 * sp.sqrt(2)
    padded = map_matrices(
        claim.cell[0], lambda m: sp.Matrix.vstack(m.row_join(sp.ones(2, 1)), sp.Matrix([[0, 0, zero]]))
    )
    assert compute_state_id(replace(claim, cell=(padded,))) == compute_state_id(claim)


def test_a_root_is_the_number_that_it_equals(cases, true_claims):
    data = read_toml(cases / "true" / "pxp-ring.toml")
    data["cell"][1]["1"][0][0] = "root(x**4 - 2, 1.19)**2"
    assert compute_state_id(parse_claim(data, true_claims["pxp-ring"].model.data)) == compute_state_id(
        true_claims["pxp-ring"]
    )


def test_other_lengths_are_another_state_that_the_more_general_one_includes(true_claims):
    all_lengths = true_claims["spin1"]
    even = replace(all_lengths, cell=all_lengths.cell * 2)
    odd = replace(even, head=all_lengths.cell)
    assert len({compute_state_id(all_lengths), compute_state_id(even), compute_state_id(odd)}) == 3
    assert includes_claim(all_lengths, even)
    assert includes_claim(all_lengths, odd)
    assert not includes_claim(even, all_lengths)
    assert not includes_claim(even, odd)
    assert not includes_claim(replace(all_lengths, right=(sp.S.Zero, sp.S.One)), even)


def test_a_difference_at_rare_lengths_or_of_tiny_weight_is_detected(cases, true_claims):
    claim = true_claims["spin1"]
    assert compute_state_id(load_claim(cases / "false" / "fails-at-23.toml")) != compute_state_id(claim)
    matrices = claim.cell[0].matrices
    perturbed = Tensor.from_matrices(
        {(0,): sp.diag(matrices[0,], sp.Rational(1, 1000)), (2,): sp.diag(matrices[2,], 0)}
    )
    ends = (*claim.left, sp.S.One)
    assert compute_state_id(replace(claim, cell=(perturbed,), left=ends, right=ends)) != compute_state_id(
        claim
    )


def test_a_translated_ring_is_another_state(true_claims):
    claim = true_claims["pxp-ring"]
    assert compute_state_id(replace(claim, cell=claim.cell[::-1])) != compute_state_id(claim)


def test_the_hamiltonian_matters_but_not_how_it_is_written(true_claims):
    claim = true_claims["spin1"]

    def compute_id_with(**changes):
        return compute_state_id(replace(claim, model=load_model({**claim.model.data, **changes})))

    halves = ["P[j+1] * Sp[j] * P[j-1] / 2", "g * P[j-1] * Sm[j] * P[j+1]"]
    assert compute_id_with(
        bulk=halves, parameters={"g": "0.5"}, description="other words"
    ) == compute_state_id(claim)
    changed = [
        compute_id_with(bulk=["2 * P[j-1] * Sx[j] * P[j+1]"]),
        compute_id_with(bulk=[*claim.model.data["bulk"], "1e-30 * n[j]"]),
        compute_id_with(left=[]),
        compute_id_with(forbid=["xx", "x*x"]),
    ]
    assert len({*changed, compute_state_id(claim)}) == 5


def test_parameters_matter_and_a_formula_includes_its_cases(cases):
    path = cases / "true" / "cluster.toml"
    claim, other = load_claim(path), load_claim(path, {"alpha": "0.4"})
    formula = parse_claim({**read_toml(path), "symbols": ["alpha", "beta"]}, claim.model.data)
    assert len({compute_state_id(claim), compute_state_id(other), compute_state_id(formula)}) == 3
    assert includes_claim(formula, claim)
    assert includes_claim(formula, other)
    assert not includes_claim(claim, formula)
    assert not includes_claim(claim, other)


def test_a_formula_does_not_include_the_case_at_its_pole(cases):
    path = cases / "true" / "cluster.toml"
    case = load_claim(path, {"beta": 2})
    formula = parse_claim({**read_toml(path), "symbols": ["beta"]}, case.model.data)
    with_pole = replace(formula, cell=(map_matrices(formula.cell[0], lambda m: m / (sp.Symbol("beta") - 2)),))
    assert includes_claim(formula, case)
    assert not includes_claim(with_pole, case)


def test_a_tower_is_its_set_of_members(true_claims):
    tower, (w, u) = true_claims["xy-tower"], sp.symbols("w u")
    same = [substitute_symbol(tower, w, new) for new in (3 * sp.I * w, 1 / w, w**2)]
    same.append(replace(substitute_symbol(tower, w, u), tower=TowerLabel("u", tower.tower.spacing)))
    assert {compute_state_id(claim) for claim in same} == {compute_state_id(tower)}
    family = replace(tower, tower=None, symbols=("w",))
    different = [family, substitute_symbol(tower, w, 1 + w), replace(tower, cell=(tower.cell[0],) * 2)]
    assert len({compute_state_id(claim) for claim in [tower, *different]}) == 4


def test_a_family_is_not_one_of_its_members_whatever_its_symbol_is_called(true_claims):
    w, a = sp.symbols("w a")
    family = replace(true_claims["xy-tower"], tower=None, symbols=("w",))
    assert compute_state_id(replace(substitute_symbol(family, w, a), symbols=("a",))) == compute_state_id(
        family
    )
    members = [replace(substitute_symbol(family, w, value), symbols=()) for value in (1, 2)]
    assert len({compute_state_id(claim) for claim in [family, *members]}) == 3
