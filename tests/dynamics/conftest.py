import pytest
from in_process import InProcess

from scarfinder.dynamics import levels, report, run
from scarfinder.dynamics.problem import DiagonalisationLimit


@pytest.fixture(scope="module", autouse=True)
def workers_in_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "Workers", InProcess)
        patch.setattr(report, "Workers", InProcess)
        yield


@pytest.fixture
def force_sweeps(monkeypatch):
    """Disable exact diagonalisation, so that every state is computed by sweeps."""
    monkeypatch.setattr(levels, "SHORT_CHAIN_LIMIT", DiagonalisationLimit(0, 0))


@pytest.fixture(params=["sector", "sweeps"])
def either_method(request):
    """Run the test twice: with exact diagonalisation of the symmetry sector, and with sweeps."""
    if request.param == "sweeps":
        request.getfixturevalue("force_sweeps")
