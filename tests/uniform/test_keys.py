"""The keys of families and batches, whose spelling checkpoints depend on."""

import numpy as np
import pytest

from scarfinder import load_model
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.fingerprints import FamilyKey, compute_family_key
from scarfinder.uniform.starts import Batch


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("frozen--477-0-1", FamilyKey("frozen", False, "-477-0-1")),
        ("product-family-14d0a28b0dfd", FamilyKey("product", True, "14d0a28b0dfd")),
        ("entangled-14d0a28b0dfd", FamilyKey("entangled", False, "14d0a28b0dfd")),
    ],
)
def test_a_family_key_round_trips_through_its_text(text, expected):
    assert FamilyKey.parse(text) == expected
    assert str(expected) == text


def test_two_directions_of_a_ferromagnet_share_a_family_key():
    model = load_model({"spin": "1/2", "bulk": "S[j].S[j+1]"})
    first, second = (
        compute_family_key(model, Bulk((np.array(amplitudes).reshape(1, 2, 1),)))
        for amplitudes in ([0.6, 0.8], [0.8, 0.6j])
    )
    assert first == second
    assert (first.kind, first.is_family) == ("product", True)


@pytest.mark.parametrize(
    ("batch", "expected"),
    [
        (Batch(2, 1, 3, False, 0.0, 8, 16, charged=True), "local-2-1-3-real-charged-0-8+16"),
        (Batch(7, 1, 1, True, None, rotation_order=7), "local-7-1-1-complex-turned7-any-0+1"),
        (Batch(1, 1, 10, False, None, 2, from_supports=True), "local-1-1-10-supports-any-2+1"),
    ],
)
def test_a_batch_has_its_checkpoint_key(batch, expected):
    assert batch.key == expected
