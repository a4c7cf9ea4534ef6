"""The checkpoint journal: encoding, truncation and format versions."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.errors import InputError
from scarfinder.runtime.journal import Journal, compute_journal_path


def test_arrays_are_stored_exactly_and_arbitrary_objects_are_rejected(tmp_path):
    array = (np.arange(6).reshape(2, 3) / 7 + 1j).T
    Journal(tmp_path, {}).record("tab\tand\nline", {"state": (array,), "z": 1j, "n": np.int64(3)})
    value = Journal(tmp_path, {})["tab\tand\nline"]
    assert np.array_equal(value["state"][0], array)
    assert (value["z"], value["n"]) == (1j, 3)
    with pytest.raises(TypeError):
        Journal(tmp_path, {}).record("objects", np.array([object()]))


def test_a_struct_is_stored_under_its_encoded_field_names(tmp_path):
    class Sample(msgspec.Struct):
        energy: float
        tensors: list[np.ndarray] = msgspec.field(name="state")

    data = Journal(tmp_path, {}).record("sample", Sample(np.float64(0.1), [np.eye(2)]))
    assert list(data) == ["energy", "state"]
    restored = msgspec.convert(data, Sample)
    assert restored.energy == 0.1
    assert np.array_equal(restored.tensors, [np.eye(2)])


@settings(max_examples=25)
@given(st.floats(0, 1))
def test_a_truncated_log_keeps_its_complete_lines(tmp_path_factory, fraction):
    directory = tmp_path_factory.mktemp("journal")
    journal = Journal(directory, {})
    for n in range(5):
        journal.record(str(n), [n] * n)
    (log,) = journal.path.glob("*.log")
    truncated = log.read_bytes()[: round(fraction * log.stat().st_size)]
    log.write_bytes(truncated)
    Journal(directory, {}).record("later", 1)
    reopened = Journal(directory, {})
    expected = {str(n): [n] * n for n in range(truncated.count(b"\n"))} | {"later": 1}
    assert {key: reopened[key] for key in reopened} == expected


def test_computing_the_path_creates_nothing(tmp_path):
    path = compute_journal_path(tmp_path, {"seed": 1})
    assert not path.exists()
    assert Journal(tmp_path, {"seed": 1}).path == path


def test_a_later_format_version_is_rejected(tmp_path):
    (Journal(tmp_path, {}).path / "settings.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="version 2"):
        Journal(tmp_path, {})
