"""`discover` and `fit` find the same states whatever the zero of energy and its unit."""

import pytest
import sympy as sp
from discovery_checks import contains_claim_state
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder import discover, fit_state, load_claim, load_model, verify
from scarfinder.model.claim import LENGTH
from scarfinder.tensors.claim_state import build_claim_mps

# With the energy that each adds to a ring, and to an open chain, in units of c.
CONSTANTS = {
    "c*Id[j]": (LENGTH, LENGTH),
    "c*(P[j] + n[j])*Id[j+1]": (LENGTH, LENGTH - 1),
    "c*(P[j]*P[j+1] + n[j] + n[j+1])": (LENGTH, LENGTH - 1),
}
SEARCH = {"starts": 150, "seed": 2, "method": "local", "chi": 2}


def load_shifted_model(constant, c, unit):
    bulk, parameters = ["u*X[j]", constant], {"c": c, "u": unit}
    return load_model({"spin": "1/2", "forbid": ["11"], "bulk": bulk, "parameters": parameters})


def list_normalised_states(result, unit=1, constants=(0, 0)):
    """Return each state as text, with `constants` (ring, open) subtracted from its energy, in `unit`."""
    claims = [(entry.load_claim(), entry.verdict) for entry in result.states]
    return sorted(
        repr(
            (c.cell, c.left, c.right, sp.expand((c.energy - constants[c.boundary == "open"]) / unit), verdict)
        )
        for c, verdict in claims
    )


@pytest.fixture(scope="module")
def original(tmp_path_factory, executor):
    return discover(
        load_shifted_model("0", 0, 1), **SEARCH, executor=executor, out=tmp_path_factory.mktemp("original")
    )


@pytest.mark.slow
@settings(max_examples=2, deadline=None, derandomize=True)
@given(
    constant=st.sampled_from(sorted(CONSTANTS)),
    c=st.sampled_from(["1e6", "-1e6*sqrt(3)/2", "1000*pi"]),
    unit=st.sampled_from(["1e-6", "1e6", "exp(1)/100"]),
)
def test_discover_gives_the_same_states(tmp_path_factory, executor, original, constant, c, unit):
    model = load_shifted_model(constant, c, unit)
    result = discover(model, **SEARCH, executor=executor, out=tmp_path_factory.mktemp("shifted"))
    constants = [model.parameters["c"] * count for count in CONSTANTS[constant]]
    assert len(original.states) >= 5
    assert list_normalised_states(result, model.parameters["u"], constants) == list_normalised_states(
        original
    )
    assert verify(result.states[0].certificate).valid


@pytest.mark.slow
def test_a_target_is_reached_with_a_large_constant(tmp_path, executor, cases):
    options = {"method": "dmrgs", "length": 16, "starts": 8, "seed": 1, "boundary": "open"}
    model = load_model(cases / "faults" / "offset.toml", {"c": "1e6"})
    result = discover(model, energy="16e6 + sqrt(2)", **options, executor=executor, out=tmp_path)
    assert 10**6 * LENGTH + sp.sqrt(2) in [entry.load_claim().energy for entry in result.states]


@pytest.mark.slow
def test_fit_ignores_the_constant_and_the_unit(tmp_path, cases):
    expected = load_claim(cases / "true" / "pxp-gamma12.toml")
    model = load_shifted_model("c*(P[j] + n[j])", "1e6*pi", "1e-6")
    result = fit_state(model, build_claim_mps(expected, 16), boundary="open", workers=1, out=tmp_path)
    assert contains_claim_state(result, expected, 12)
