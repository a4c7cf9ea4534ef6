"""Each check of the kernel rejects something. benchmarks/certificate_checks.py shows that each is needed."""

import ast
import inspect

import pytest
from certificate_brute_force import find_failing_length
from certificate_forgeries import CLOSED_SPAN, FORGERIES, forge_certificate, iter_malformed_cases

from scarfinder import kernel


@pytest.mark.parametrize(
    "data", [forge_certificate(), forge_certificate([CLOSED_SPAN])], ids=["local identity", "closed span"]
)
def test_the_unmodified_theorem_is_proved(data):
    kernel.check(**data)
    assert find_failing_length(data["theorem"], 100) is None


@pytest.mark.parametrize(("reason", "data"), FORGERIES, ids=[reason for reason, _ in FORGERIES])
def test_a_forgery_is_rejected_for_its_reason(reason, data):
    with pytest.raises(kernel.VerificationError, match=reason):
        kernel.check(**data)


def test_malformed_data_is_rejected_for_its_reason():
    cases = list(iter_malformed_cases())
    for reason, data in cases:
        with pytest.raises(kernel.VerificationError, match=reason):
            kernel.check(**data)
    assert len(cases) > 200


def test_a_table_past_its_limit_is_rejected(monkeypatch):
    monkeypatch.setattr(kernel, "MAX_TABLE_ENTRIES", 0)
    with pytest.raises(kernel.VerificationError, match="limit on its work"):
        kernel.check(**forge_certificate())


def test_the_kernel_parses_as_python_3_9():
    tree = ast.parse(inspect.getsource(kernel), feature_version=(3, 9))
    keyword_names = {node.arg for node in ast.walk(tree) if isinstance(node, ast.keyword)}
    assert "default" in keyword_names
    assert "strict" not in keyword_names  # zip accepts it from Python 3.10 on
