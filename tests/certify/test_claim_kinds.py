"""Claims with a momentum or with choices, of fermions, and under disorder."""

from dataclasses import replace

import pytest
import sympy as sp
from certificate_samples import (
    CASES,
    FREE_FERMIONS,
    HEISENBERG,
    PARTICLE,
    VACUUM,
    W_CELL,
    W_RING_KEYS,
    build_magnon_claim,
)
from exact_brute_force import find_failing_length
from sample_claims import FIELD, build_claim, generate_random_claim

from scarfinder import load_claim, narrow, prove
from scarfinder.certify.decision import normalise_claim
from scarfinder.model.claim_tensors import Tensor

KNOWN_CLAIM_PATHS = [
    *sorted((CASES / "published" / "claims").glob("*.toml")),
    *sorted((CASES / "built-in").glob("*.toml")),
]


def multiply_tensors(first, second):
    return Tensor.from_matrices(
        {u + v: a * b for u, a in first.matrices.items() for v, b in second.matrices.items()}
    )


@pytest.mark.parametrize("path", KNOWN_CLAIM_PATHS, ids=lambda path: path.stem)
def test_a_known_state_is_proved_and_a_falsified_copy_is_refuted(path):
    claim = load_claim(path)
    assert prove(claim).result == "proved"
    assert (
        prove(replace(claim, energy=claim.energy + sp.Rational(1, 1000))).counterexample.kind == "eigenvalue"
    )


def test_the_known_claims_are_present():
    assert {path.parent.name for path in KNOWN_CLAIM_PATHS} == {"claims", "built-in"}


def test_a_quasi_particle_is_proved_for_each_form_of_its_cell_and_head():
    trace = load_claim(CASES / "published" / "claims" / "aklt-arovas-a.toml").drop_momentum()
    (a,), (d,) = trace.cell, trace.head
    forms = [
        {"cell": (a, a)},
        {"cell": (multiply_tensors(a, a),)},
        {"head": (a, d), "tail": (a,)},
        {"head": (multiply_tensors(d, a),)},
    ]
    for form in forms:
        assert prove(replace(replace(trace, **form), momentum=sp.pi)).result == "proved"
    assert prove(trace).result == prove(replace(trace, momentum=sp.S.Zero)).result == "refuted"


def test_the_direction_of_a_translation():
    chiral = {"spin": "1/2", "bulk": ["I * Sp[j+1] * Sm[j] + hc"]}
    for energy, result in ((2, "proved"), (-2, "refuted")):
        claim = build_claim(
            chiral, [VACUUM], boundary="ring", head=[PARTICLE], momentum="pi/2", energy=energy
        )
        assert prove(claim).result == result
        assert (find_failing_length(claim, 8) is None) == (energy == 2)


def test_a_sum_that_vanishes_at_one_length_is_refuted_there_and_narrowed_past_it():
    """The amplitude of 00...0 is L times 9 - L."""
    cell, head = [{"0": [[1, 1], [0, 1]]}], [{"0": [[8, 0], [-1, 0]]}]
    claim = build_claim(FIELD, cell, boundary="ring", head=head, momentum="0", from_length=6)
    assert (prove(claim).counterexample.kind, prove(claim).counterexample.length) == ("zero", 9)
    assert narrow(claim).certificate.claim.lengths(12) == [10, 11, 12]


def test_a_momentum_with_symbols_and_with_a_tower():
    decision = prove(build_magnon_claim([VACUUM], [PARTICLE], "2*pi/7", symbols=["g"]))
    assert decision.result == "proved"
    assert "L = 7, 14, 21" in decision.reason
    wrong = build_magnon_claim(
        [{"0": [[1]], "1": [["w"]]}], [PARTICLE], "pi", tower={"symbol": "w", "spacing": 2}
    )
    assert prove(wrong).result == "refuted"


def test_a_refutation_names_the_sequence_of_choices():
    tensor = {"choices": [{"energy": 0, **VACUUM}, {"energy": 2, **PARTICLE}]}
    counterexample = prove(build_claim(FIELD, [tensor], from_length=3)).counterexample
    assert (counterexample.length, counterexample.configuration) == (
        3,
        "".join(map(str, counterexample.choices)),
    )
    assert 1 in counterexample.choices


def test_choices_need_one_sequence_that_is_not_zero():
    tensor = {"choices": [{"energy": 5, "0": [[0]]}, {"energy": 1, **PARTICLE}]}
    assert prove(build_claim(FIELD, [tensor])).result == "proved"
    assert prove(build_claim(FIELD, [tensor], right=[0])).counterexample.kind == "zero"


def test_a_momentum_with_choices_is_refuted_or_undecided():
    head = [{"choices": [{"energy": 0, **VACUUM}, {"energy": 1, **PARTICLE}]}]
    assert prove(build_claim(FIELD, [VACUUM], boundary="ring", head=head, momentum="0")).result == "undecided"
    for seed in range(4, 8):
        claim = normalise_claim(generate_random_claim(seed, "momentum choices"))
        counterexample = prove(claim).counterexample
        assert find_failing_length(claim, 6) == (
            counterexample.length if counterexample and counterexample.length <= 6 else None
        ), seed


def test_the_boundary_bond_sign_follows_the_fermion_parity():
    """One hole in a full band: a ring of L sites has L - 1 fermions, so only even rings have no sign."""
    hole = {"head": [{"1": [[0, 0], [1, 0]], "0": [[0, 0], [0, 1]]}], "boundary": "ring", "energy": 2}
    cell = [{"1": [[1, 0], [0, 1]], "0": [[0, 1], [0, 0]]}]
    assert (
        prove(build_claim({"site": "boson 1", "bulk": ["Bdag[j]*B[j+1] + hc"]}, cell, **hole)).result
        == "proved"
    )
    assert prove(build_claim(FREE_FERMIONS, cell, **hole)).counterexample.length == 5
    assert narrow(build_claim(FREE_FERMIONS, cell, **hole)).certificate.claim.lengths(9) == [4, 6, 8]


def test_eta_pairs_need_their_alternating_sign():
    claim = load_claim(CASES / "built-in" / "hubbard-eta.toml")
    assert prove(replace(claim, cell=claim.cell[:1] * 2)).counterexample.kind == "eigenvalue"


@pytest.mark.parametrize("boundary", ["open", "ring"])
def test_terms_of_the_disorder_that_cancel_only_in_their_sum_are_refuted(boundary):
    current = "I * Sp[j] * Sm[j+1] + hc" if boundary == "ring" else "Z[j] * Z[j+1] - 1"
    state = W_RING_KEYS if boundary == "ring" else {"left": [1, 0], "right": [0, 1]}
    if boundary == "ring":
        assert prove(build_claim({**FIELD, "bulk": [current]}, W_CELL, **state)).result == "proved"
    counterexample = prove(
        build_claim({**FIELD, "disorder": [current]}, W_CELL, energy=1, **state)
    ).counterexample
    assert counterexample.kind == "disorder"
    assert counterexample.term.startswith("disorder[0]")
    singlets = {**HEISENBERG, "bulk": ["n[j]"], "disorder": ["S[j].S[j+1] - 1/4"]}
    assert prove(build_claim(singlets, W_CELL, energy=1, **state)).result == "proved"


GENERIC = {"0": [[1, 2], [3, 1]], "1": [[2, -1], [1, 3]]}
PAIRED = {"00": [[1, 2], [3, 1]], "01": [[2, -1], [1, 3]], "10": [[1, 1], [-2, 3]], "11": [[3, 1], [2, 2]]}


@pytest.mark.parametrize("cell", [[GENERIC], [GENERIC, {**GENERIC, "0": [[1, 1], [2, -3]]}], [PAIRED]])
def test_a_sum_over_generic_matrices_is_not_zero(cell):
    """No single word will do, since its matrices have two eigenvalues. H is a constant, so ψ ≠ 0 is all."""
    head = [{"00": [[1, 0], [2, 1]], "11": [[0, 1], [1, 5]]}]
    claim = build_claim(
        {"levels": 2, "bulk": ["Id[j]"]}, cell, boundary="ring", head=head, momentum="0", energy="L"
    )
    assert prove(claim).result == "proved"


def test_a_quasi_particle_that_vanishes_on_a_short_ring_is_narrowed():
    claim = replace(load_claim(CASES / "published" / "claims" / "aklt-arovas-b.toml"), from_length=5)
    assert prove(claim).counterexample.length == 6
    assert narrow(claim).certificate.claim.lengths(12) == [8, 10, 12]


@pytest.mark.slow
@pytest.mark.parametrize("fraction", ["1/15", "1/24", "1/40", "1/60", "1/120", "7/120", "1/113"])
@pytest.mark.parametrize(("spin", "hopping"), [("1/2", 1), ("3/2", 3)])
def test_a_magnon_is_decided_at_a_momentum_of_high_order(fraction, spin, hopping):
    """SymPy writes most of these cosines in nested radicals."""
    model = {"spin": spin, "bulk": ["Sp[j]*Sm[j+1] + hc"]}
    energy = f"{2 * hopping}*cos(2*pi*{fraction})"
    claim = build_claim(
        model, [VACUUM], boundary="ring", head=[PARTICLE], momentum=f"2*pi*{fraction}", energy=energy
    )
    assert prove(claim).result == "proved"
    assert prove(replace(claim, energy=-claim.energy)).result == "refuted"
