"""A claim on a chain of one length: its segments and its sum over translations."""

import numpy as np
import pytest

from scarfinder.errors import InputError
from scarfinder.model.claim import parse_claim

SPIN_MODEL = {"levels": 2, "bulk": "X[j]"}
FERMION_MODEL = {"site": "fermion", "bulk": "N[j]"}
RING = {"boundary": "ring", "energy": 0}


def test_segments_tile_the_chain():
    claim = parse_claim(
        RING | {"head": {"1": 1}, "cell": [{"01": 1}, {"0": 1}], "tail": {"11": 1}}, SPIN_MODEL
    )
    segments = claim.unroll(9)
    assert [(segment.section, segment.tensor_index, list(segment.sites)) for segment in segments] == [
        ("head", 0, [0]),
        ("cell", 0, [1, 2]),
        ("cell", 1, [3]),
        ("cell", 0, [4, 5]),
        ("cell", 1, [6]),
        ("tail", 0, [7, 8]),
    ]
    assert segments[3].tensor is claim.cell[0]
    with pytest.raises(InputError, match="no length 8"):
        claim.unroll(8)


def test_claim_without_a_momentum_has_one_translation():
    claim = parse_claim(RING | {"cell": {"1": 1}}, FERMION_MODEL)
    assert list(claim.iter_translations(3)) == [(0, 1, (0, 0, 0))]


@pytest.mark.parametrize("occupations", [(1, 0, 0, 1), (1, 1, 0, 1), (1, 1, 1, 1)])
def test_translations_carry_the_phase_and_the_fermion_sign(occupations):
    claim = parse_claim(RING | {"momentum": "pi/2", "cell": {"1": 1}}, FERMION_MODEL)
    weights = np.zeros(4, complex)
    for shift, weight, twists in claim.iter_translations(4):
        weights[shift] += complex(weight) * (-1) ** np.dot(twists, occupations)
    signs = [(-1) ** (sum(occupations[: 4 - shift]) * sum(occupations[4 - shift :])) for shift in range(4)]
    assert np.allclose(weights, 1j ** np.arange(4) * signs)
