"""Containment in spans, a manifold's dimension, and the ids of manifolds and quasi-particles."""

import copy
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import sympy as sp

from scarfinder.catalogue.identity import compute_state_id
from scarfinder.catalogue.probes import compute_probe_overlaps, hash_to_integer
from scarfinder.catalogue.samples import draw_samples
from scarfinder.catalogue.spans import fit_dimension_formula, is_contained_in
from scarfinder.files.toml import read_toml
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_claim, load_model
from scarfinder.tensors.claim_state import build_claim_mps

SPINS = {"spin": "1/2", "bulk": ["Z[j] * Z[j+1]"]}
UP, DOWN = {"1": [[1]]}, {"0": [[1]]}


def make_claim(model, cell, boundary="ring", **fields):
    return parse_claim({"boundary": boundary, "energy": "0", "cell": cell, **fields}, load_model(model).data)


def make_choices(*tensors):
    return {"choices": [{"energy": "0", **tensor} for tensor in tensors]}


@pytest.fixture(scope="module")
def load_published_claim(cases):
    return lambda name: load_claim(cases / "published" / "claims" / f"{name}.toml")


@pytest.fixture(scope="module")
def manifold(load_published_claim):
    return load_published_claim("spin3half-manifold")


def edit_claim(claim, change):
    data = copy.deepcopy(serialise_claim(claim))
    change(data)
    return parse_claim(data, claim.model.data)


def make_member(manifold, head, cell, tail):
    """Return the member of `manifold` with the choice indices `head`, `cell` and `tail` in those sections."""
    sections = {
        part: tuple(
            tensor.options[min(choice_index, len(tensor.options) - 1)].tensor
            for tensor in getattr(manifold, part)
        )
        for part, choice_index in (("head", head), ("cell", cell), ("tail", tail))
    }
    return replace(manifold, **sections)


def test_members_lie_within_their_manifold_and_perturbed_states_do_not(manifold):
    member = make_member(manifold, 0, 1, 2)
    assert is_contained_in(member, manifold)
    assert not is_contained_in(manifold, member)
    assert is_contained_in(replace(member, cell=member.cell + make_member(manifold, 0, 0, 0).cell), manifold)
    for error in ("1/1000", "1"):
        perturbed = edit_claim(
            member, lambda data, error=error: data["cell"][1]["3"][0].__setitem__(0, error)
        )
        assert not is_contained_in(perturbed, manifold)
    fewer = edit_claim(manifold, lambda data: data["head"][0]["choices"].pop())
    assert is_contained_in(fewer, manifold)
    assert not is_contained_in(manifold, fewer)


def test_containment_requires_the_same_hamiltonian_and_boundary(manifold):
    member = make_member(manifold, 0, 0, 0)
    assert not is_contained_in(replace(member, model=load_model({**member.model.data, "left": []})), manifold)
    ring = replace(member, boundary="ring", left=None, right=None)
    assert not is_contained_in(ring, manifold)


@pytest.mark.parametrize("scale", ["1", "1000", "I/10**9"])
def test_rungs_lie_within_their_tower_whatever_the_scale_of_its_symbol(scale):
    tower = make_claim(
        SPINS,
        [{"0": [[1]], "1": [[f"{sign}{scale}*w"]]} for sign in "+-"],
        tower={"symbol": "w", "spacing": "0"},
    )
    magnon, other = (make_claim(SPINS, [DOWN], head=[UP], momentum=k) for k in ("pi", "0"))
    assert all(
        is_contained_in(rung, tower) for rung in (make_claim(SPINS, [DOWN]), make_claim(SPINS, [UP]), magnon)
    )
    assert not any(is_contained_in(state, tower) for state in (other, make_claim(SPINS, [UP, DOWN])))


def test_a_family_contains_its_members_and_their_limits_only():
    family = make_claim(SPINS, [{"0": [[1]], "1": [["a"]]}, {"0": [[1]], "1": [["1/a"]]}], symbols=["a"])

    def make_product_state(first, second):
        return make_claim(SPINS, [{"0": [[1]], "1": [[first]]}, {"0": [[1]], "1": [[second]]}])

    assert is_contained_in(make_product_state("sqrt(2)", "1/sqrt(2)"), family)
    assert is_contained_in(make_claim(SPINS, [UP, DOWN]), family)
    assert not is_contained_in(make_product_state("2", "2"), family)
    assert not is_contained_in(make_claim(SPINS, [UP]), family)


def test_model_parameters_are_not_summed_over(cases):
    path = cases / "true" / "cluster.toml"
    case, other = load_claim(path), load_claim(path, {"beta": 2})
    formula = parse_claim({**read_toml(path), "symbols": ["beta"]}, case.model.data)
    assert is_contained_in(other, formula)
    assert not is_contained_in(formula, other)
    assert not is_contained_in(replace(case, model=other.model), formula)


BLOCKADE = make_choices({"0": [[1, 0], [1, 0]]}, {"1": [[0, 1], [0, 0]]})
ONE_WALL = make_choices({"0": [[1, 0], [0, 0]]}, {"1": [[0, 1], [0, 1]]})
ENDS = {"boundary": "open", "left": [1, 0], "right": [1, 1]}
MANIFOLDS = {
    "free": ([make_choices(UP, DOWN), DOWN], {}),
    "redundant": ([make_choices(UP, DOWN, {"0": [[1]], "1": [[1]]}), DOWN], {}),
    "fibonacci": ([BLOCKADE], ENDS),
    "lucas": ([BLOCKADE], {}),
    "linear": ([ONE_WALL], ENDS),
    "edge": ([DOWN], {"boundary": "open", "left": [1], "right": [1], "head": [make_choices(UP, DOWN)]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_dimension_is_the_rank_of_all_members(name):
    cell, fields = MANIFOLDS[name]
    claim = make_claim(SPINS, cell, **fields)
    formula = sp.parse_expr(fit_dimension_formula(claim))
    for length in (6, 8):
        members = [
            build_claim_mps(claim, length, choices=choices).to_vector() for choices in claim.sequences(length)
        ]
        assert sp.expand(formula.subs("L", length)) == np.linalg.matrix_rank(members)


def test_the_dimension_of_the_spin_three_halves_manifold(manifold, load_published_claim):
    assert fit_dimension_formula(manifold) == "9*2**((L - 3)/2)"  # 144 on 11 sites
    assert fit_dimension_formula(load_published_claim("aklt-arovas-a")) is None


@pytest.mark.slow
def test_a_manifolds_id_depends_only_on_its_span(manifold):
    def mix_choices(data):
        first, second = (choice for choice in data["cell"][1]["choices"])
        for key in "0123":
            first[key] = [
                [f"3*({a}) + I*({b})" for a, b in zip(*rows, strict=True)]
                for rows in zip(first[key], second[key], strict=True)
            ]

    def change_gauge(data):
        data["cell"][0]["0"] = [[1, 5], [0, "sqrt(2)"]]
        inverse = sp.Matrix([[1, 5], [0, sp.sqrt(2)]]).inv()
        for choice, option in zip(data["cell"][1]["choices"], manifold.cell[1].options, strict=True):
            for (level,), matrix in option.tensor.matrices.items():
                choice[str(level)] = [list(map(str, row)) for row in (inverse * matrix).tolist()]

    same = [
        edit_claim(manifold, change)
        for change in (mix_choices, change_gauge, lambda d: d["head"][0]["choices"].reverse())
    ]
    same.append(replace(manifold, head=manifold.head + manifold.cell, from_length=9))
    assert {compute_state_id(claim) for claim in same} == {"pxp-spin3half-ca695cbd16e5"}
    different = [
        edit_claim(manifold, lambda d, p=part: d[p][-1]["choices"].pop()) for part in ("head", "cell", "tail")
    ]
    assert len({compute_state_id(claim) for claim in (manifold, *different)}) == 4


def test_a_quasi_particles_id_depends_only_on_its_state(load_published_claim):
    arovas = load_published_claim("aklt-arovas-a")
    (head,), (cell,) = arovas.drop_momentum().head, arovas.drop_momentum().cell
    # At momentum pi, the background on two sites sums to zero.
    background = {u + v: a * b for u, a in cell.matrices.items() for v, b in cell.matrices.items()}
    shifted = Tensor.from_matrices(
        {word: m + sp.I * head.matrices.get(word, 0 * m) for word, m in background.items()}
    )
    same = [
        replace(arovas, head=(shifted,)),
        replace(arovas, head=(cell, head)),
        replace(arovas, momentum=-sp.pi),
    ]
    assert {compute_state_id(claim) for claim in same} == {compute_state_id(arovas)} == {"aklt-d390fb39692b"}
    magnons = [make_claim(SPINS, [DOWN], head=[UP], momentum=k) for k in ("0", "pi", "pi/2", "-pi/2")]
    assert len({compute_state_id(claim) for claim in magnons}) == 4


FERMIONS = {"name": "chain", "site": "fermion", "bulk": ["Cdag[j]*C[j+1] + hc"]}


def test_fermions_and_their_spin_equivalent_have_different_ids():
    spins = {"name": "chain", "spin": "1/2", "bulk": ["Sp[j]*Sm[j+1] + hc"]}
    for fields in ({}, {"boundary": "open", "left": [1], "right": [1]}):
        assert compute_state_id(make_claim(FERMIONS, [DOWN], **fields)) != compute_state_id(
            make_claim(spins, [DOWN], **fields)
        )


@pytest.mark.parametrize("momentum", ["0", "pi"])
@pytest.mark.parametrize("head", [{"11": [[1]], "10": [[2]]}, {"101": [[1]], "110": [[3]], "111": [[1]]}])
def test_overlaps_with_a_momentum_have_the_signs_of_fermions(momentum, head):
    claim = make_claim(FERMIONS, [{"0": [[1]], "1": [["1/2"]]}], head=[head], momentum=momentum)
    vector = build_claim_mps(claim, 6).to_vector()
    probes = np.array(
        [[[hash_to_integer(k, site, s) for s in (0, 1)] for k in (0, 1)] for site in range(6)], float
    )
    first, second = (reduce(np.kron, probes[:, k]) @ vector for k in (0, 1))
    denominator, numerator = compute_probe_overlaps(claim, [6], {})[0][0]
    sampled = draw_samples(claim, (), 1).compute_overlaps(list(probes[:, None] / 2**47))[0]
    assert [complex(numerator / denominator), sampled[1] / sampled[0]] == pytest.approx([second / first] * 2)


def test_disorder_counts_in_an_id_but_not_its_scale_or_its_draw():
    def compute_id_with(**fields):
        return compute_state_id(make_claim({**FERMIONS, **fields}, [DOWN]))

    same = [{"disorder": ["N[j]"]}, {"disorder": ["-3*N[j+1]"], "disorder_seed": 5}]
    assert compute_id_with(**same[0]) == compute_id_with(**same[1])
    assert (
        len({compute_id_with(), compute_id_with(**same[0]), compute_id_with(disorder=["N[j]*N[j+1]"])}) == 3
    )
