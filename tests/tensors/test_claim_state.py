"""Claims with a momentum or with choices: their files, and their states against sums written out."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.model.io import load_claim, save_claim
from scarfinder.tensors import mpo
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy

SPINS = {"levels": 2, "bulk": "Z[j]"}
RING = {"boundary": "ring", "energy": 0, "from_length": 1, "cell": {"0": 1}}


def create_random_table(generator, levels, span):
    words = product(map(str, range(levels)), repeat=span)
    entries = ["1", "-1", "2", "0", "w", "I"]
    return {"".join(word): generator.choice(entries, (2, 2)).tolist() for word in words}


def compute_reference_momentum_sum(claim, length, rung, choices):
    def extract_coefficients(matrix):
        return np.array([matrix.subs("w", 0), matrix.diff("w")], dtype=complex)

    levels, parities = claim.model.levels, claim.model.parities
    chain = [
        (tensor.span, {word: extract_coefficients(m) for word, m in tensor.matrices.items()})
        for tensor in claim.member(length, choices)[0]
    ]
    state, momentum = np.zeros((levels,) * length, complex), float(claim.momentum)
    for word in product(range(levels), repeat=length):
        powers, site = [np.eye(2)] + [np.zeros((2, 2))] * rung, 0
        for span, matrices in chain:
            constant, linear = matrices[word[site : site + span]]
            powers = [p @ constant + (powers[n - 1] @ linear if n else 0) for n, p in enumerate(powers)]
            site += span
        amplitude = np.trace(powers[rung])
        for _ in range(length):
            state[word] += amplitude
            exchange_count = parities[word[-1]] * sum(parities[s] for s in word[:-1])
            word, amplitude = (
                word[-1:] + word[:-1],
                amplitude * np.exp(1j * momentum) * (-1) ** exchange_count,
            )
    return state.ravel()


@pytest.mark.parametrize("model", [SPINS, {"site": "fermion", "bulk": "N[j]"}])
@pytest.mark.parametrize(
    ("head", "cell", "tail", "momentum"),
    [([2], [1], [], "pi"), ([1, 2], [1], [1], "2*pi/3"), ([], [1, 2], [], "2*pi/3"), ([], [2], [2], 0)],
)
def test_momentum_sum_is_the_sum_of_translations(model, head, cell, tail, momentum):
    generator = np.random.default_rng(len(head))
    data = {
        key: [create_random_table(generator, 2, span) for span in spans]
        for key, spans in (("head", head), ("cell", cell), ("tail", tail))
    }
    data |= {"momentum": momentum, "tower": {"symbol": "w", "spacing": 1}}
    options = [{"energy": e, **create_random_table(generator, 2, cell[0])} for e in (0, 1)]
    for first in (data["cell"][0], {"choices": options}):
        claim = parse_claim({**RING, **data, "cell": [first, *data["cell"][1:]]}, model)
        choices = next(claim.sequences(6, most=1, seed=3))
        expected = compute_reference_momentum_sum(claim, 6, 2, choices)
        assert np.linalg.norm(expected) > 1
        assert np.allclose(build_claim_mps(claim, 6, rung=2, choices=choices).to_vector(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aklt-arovas-a", "aklt-arovas-b", "spin3half-manifold"])
def test_published_claims_round_trip_and_have_no_residual(cases, tmp_path, name):
    claim = load_claim(cases / f"published/claims/{name}.toml")
    assert serialise_claim(load_claim(save_claim(claim, tmp_path / "copy.toml"))) == serialise_claim(claim)
    length = claim.lengths(10)[-1]
    hamiltonian = mpo.build_hamiltonian_mpo(claim.model, length, claim.boundary)
    sequences = list(claim.sequences(length, most=5))
    assert sequences
    for choices in sequences:
        state = build_claim_mps(claim, length, choices=choices)
        assert (
            mpo.compute_residual_norm(
                hamiltonian, state, compute_claim_energy(claim, length, choices=choices)
            )
            < 1e-11
        )


def test_momentum_decides_the_lengths_and_does_not_grow_the_bond(cases):
    claim = load_claim(cases / "published/claims/aklt-arovas-a.toml")
    assert claim.lengths(11) == [6, 8, 10]
    assert max(build_claim_mps(claim, 60).bond_dimensions) == max(build_claim_mps(claim, 20).bond_dimensions)
    assert replace(claim.drop_momentum(), momentum=sp.pi) == claim
    with pytest.raises(InputError, match="no length 7"):
        build_claim_mps(claim, 7)


def test_member_is_selected_by_choices_or_index(cases):
    claim = load_claim(cases / "published/claims/spin3half-manifold.toml")
    sequences = list(claim.sequences(7))
    assert len(sequences) == reduce(int.__mul__, claim.count_choices(7)) == 36
    assert all(claim.member(7, k) == claim.member(7, choices) for k, choices in enumerate(sequences))
    for invalid_choices in (None, 36, -1, [0, 0, 0], [0, 2, 0, 0]):
        with pytest.raises(InputError, match="one index below 36"):
            build_claim_mps(claim, 7, choices=invalid_choices)


@pytest.mark.parametrize("name", ["aklt-arovas-a", "spin3half-manifold"])
def test_momentum_and_choices_are_rejected_where_a_single_mps_is_required(cases, name):
    claim = load_claim(cases / f"published/claims/{name}.toml")
    assert not hasattr(claim.cell[-1], "matrices")
    with pytest.raises(InputError, match="cannot take"):
        claim.require_single_mps("this test")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"momentum": 1}, "fraction of 2"),
        ({"momentum": "2*pi/L"}, "fraction of 2"),
        ({"momentum": "pi/1000"}, "limit"),
        ({"momentum": 0, "boundary": "open", "left": 1, "right": 1}, "only a state on a ring"),
        ({"momentum": "pi", "head": {"0": 1}, "cell": {"00": 1}}, "none of its lengths"),
        ({"cell": {"choices": [{"0": 1}]}}, "with an energy"),
        ({"cell": {"choices": [{"0": 1, "energy": "L"}]}}, "unknown name"),
        ({"cell": {"0": 1, "choices": [{"0": 1, "energy": 0}]}}, "none of its own"),
        ({"cell": {"choices": [{"0": 1, "energy": 0}, {"00": 1, "energy": 0}]}}, "differ"),
        ({"cell": {"choices": [{"0": 1, "energy": 0}] * 65}}, "limit"),
    ],
)
def test_invalid_momentum_or_choices_are_rejected(change, cause):
    with pytest.raises(InputError, match=cause):
        parse_claim({**RING, **change}, SPINS)
