"""The checkpoint format of probe results."""

from fractions import Fraction

import numpy as np
import pytest
from excitation_checks import create_product_bulk

from scarfinder import load_model
from scarfinder.runtime.journal import Journal
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.results import (
    FoundExcitation,
    FoundManifold,
    FoundQuasiParticle,
    FoundTower,
    FoundTowerQuasiParticle,
    ProbeKind,
    ProbeResult,
)
from scarfinder.uniform.excitations.search import run_probe

CELL = [np.array([1.0, 0.0]).reshape(1, 2, 1)]
TOWER = {
    "tensors": [np.eye(2).reshape(2, 1, 2, 1)],
    "density": 0.5,
    "spacing": 2.0,
    "period": 1,
    "ladders": 1,
}
COMMON = {"key": "key", "summary": "summary", "width": 1, "energy": 2.0, "count": 1}
ON_BULK = {"bulk": CELL, "other": None, "shift": 0}


@pytest.mark.parametrize(
    ("fields", "expected_type"),
    [
        ({"kind": "quasi-particle", "turn": "1/2", **ON_BULK}, FoundQuasiParticle),
        ({"kind": "quasi-particle", "turn": "0", **ON_BULK, "other": CELL, "shift": 1}, FoundQuasiParticle),
        ({"kind": "band", **ON_BULK}, FoundQuasiParticle),
        ({"kind": "band", "tower": TOWER}, FoundTowerQuasiParticle),
        ({"kind": "quasi-particle", "tower": TOWER}, FoundTowerQuasiParticle),
        ({"kind": "tower", "tower": TOWER}, FoundTower),
        ({"kind": "tower", "tower": TOWER, "confined": False}, FoundTower),
        ({"kind": "manifold", "bulk": CELL, "choices": TOWER["tensors"], "confined": True}, FoundManifold),
    ],
)
def test_checkpoint_data_of_each_kind_is_read_and_written_unchanged(fields, expected_type):
    data = COMMON | fields
    excitation = FoundExcitation.from_data(data)
    assert type(excitation) is expected_type
    np.testing.assert_equal(excitation.to_data(), data)


def test_probe_result_is_restored_from_a_checkpoint(tmp_path):
    model = load_model("xy-spin1")
    result = run_probe(model, create_product_bulk(model, 0), Probe(ProbeKind.QUASI_PARTICLES, 1, 0.0, 2))
    stored = Journal(tmp_path, {}).record("probe", result.to_data())
    assert stored["searched"] == {
        "kind": "quasi-particles",
        "width": 1,
        "momenta": 2,
        "bond": 1,
        "exhaustive": True,
    }
    restored = ProbeResult.from_data(stored)
    assert restored.coverage == result.coverage
    assert [excitation.reduced_momentum for excitation in restored.excitations] == [Fraction(1, 2), None]
    np.testing.assert_equal(restored.to_data(), result.to_data())
