"""H = constant + unit · H_normalised, and H_normalised does not depend on the constant or the unit."""

import json

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder.certify.decision import narrow
from scarfinder.model.claim import LENGTH, parse_claim
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.io import load_claim, load_model
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian

BASES = {
    "pxp": {
        "spin": "1/2",
        "forbid": ["11"],
        "bulk": ["P[j-1]*X[j]*P[j+1]", "n[j]*n[j+2]/3"],
        "left": ["X[j]"],
    },
    "xyz": {"spin": 1, "bulk": ["Sx[j]*Sx[j+1] + sqrt(2)*Sz[j]*Sz[j+1]", "(-1)**j*Sz[j]", "Sy[j]/5"]},
    "holes": {"spin": "1/2", "forbid": ["00"], "bulk": ["X[j]", "Z[j]*Z[j+2]"]},
    "runs": {"spin": "1/2", "forbid": ["000", "111"], "bulk": ["X[j]", "Z[j]/2"]},
}
CONSTANT_TERMS = [
    {"bulk": ["c*Id[j]"]},
    {"bulk": ["c*(P[j] + n[j])"]},
    {"bulk": ["c*P[j]", "c*n[j+1]"]},
    {"bulk": ["c*Sx[j]**2", "c*Sy[j]**2", "c*Sz[j]**2"]},
    {"bulk": ["c*Id[j]*Id[j+3]"], "left": ["c*P[j]", "c*n[j]"]},
    {"bulk": ["c*(2 + (-1)**j)*Id[j]*Id[j+1]"], "right": ["c*cos(2*pi*j/3)*Id[j]"]},
]
CONSTRAINT_IDENTITIES = {
    "pxp": {"bulk": ["c*(P[j]*P[j+1] + n[j] + n[j+1])", "c*n[j]*X[j+1]"]},
    "holes": {"bulk": ["c*(n[j]*n[j+1] + P[j] + P[j+1])"]},
    "runs": {"bulk": ["c*(Z[j]*Z[j+1] + Z[j+1]*Z[j+2] + Z[j]*Z[j+2])"]},
}
ACROSS_WIDTHS = {"bulk": ["c*(-1)**j*Id[j-2]*P[j]*Id[j+1]", "c*(-1)**j*n[j]"]}


def load_rescaled_model(base, extra, constant, unit="1"):
    """Load `base` times `unit`, plus the terms `extra`, whose parameter c has the value `constant`."""
    data = {**base, "parameters": {"c": constant, "u": unit}}
    for side in ("bulk", "left", "right"):
        data[side] = [f"u*({term})" for term in base.get(side, [])] + extra.get(side, [])
    return load_model(data)


def assert_same_operator(model):
    frame = compute_energy_frame(model)
    for length, boundary in ((5, "open"), (6, "open"), (6, "ring")):
        matrix, normalised = (
            build_sparse_hamiltonian(m, length, boundary)[1].toarray()
            for m in (model, frame.normalised_model)
        )
        expected = frame.scale * normalised + frame.to_model_energy(0.0, length, boundary) * np.eye(
            len(normalised)
        )
        assert np.abs(matrix - expected).max() < 1e-9


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(sorted(BASES)),
    st.sampled_from(CONSTANT_TERMS),
    st.sampled_from(["1000000", "-1e6*sqrt(3)", "1000*pi", "exp(1)/7", "0.001"]),
    st.sampled_from(["1", "1e-6", "1e6", "pi/1000", "sqrt(2)", "1 + sqrt(5)"]),
)
def test_normalised_model_is_independent_of_constant_and_unit(name, extra, constant, unit):
    frame, original = (
        compute_energy_frame(load_rescaled_model(BASES[name], extra, constant, unit)),
        compute_energy_frame(load_model(BASES[name])),
    )
    assert frame.normalised_model == original.normalised_model
    assert sp.expand(frame.unit - original.unit * frame.model.parameters["u"]) == 0


@pytest.mark.parametrize("name", ["pxp", "holes"])
def test_an_identity_of_the_constraint_is_a_constant(name):
    frame = compute_energy_frame(load_rescaled_model(BASES[name], CONSTRAINT_IDENTITIES[name], "1e6*pi"))
    assert frame.normalised_model == compute_energy_frame(load_model(BASES[name])).normalised_model


@pytest.mark.parametrize("name", BASES)
def test_the_split_is_exact(name):
    for extra in [*CONSTANT_TERMS[3:], ACROSS_WIDTHS, CONSTRAINT_IDENTITIES.get(name, {})]:
        assert_same_operator(load_rescaled_model(BASES[name], extra, "1000*sqrt(2)", "3/7"))


def test_entries_of_different_widths_cancel_in_the_bulk():
    normalised = compute_energy_frame(
        load_rescaled_model(BASES["xyz"], ACROSS_WIDTHS, "1e6")
    ).normalised_model
    blocks = [block for term in normalised.bulk for phase in term.phases for block in phase]
    assert max(abs(value) for block in blocks for value in block.entries.values()) < 100


def test_claim_converts_to_the_users_model_at_each_parity():
    frame = compute_energy_frame(
        load_rescaled_model(
            {"spin": "1/2", "bulk": ["X[j]"]}, {"bulk": ["c*(1+(-1)**j)*Id[j]"]}, "pi", "1e-6"
        )
    )
    data = {"boundary": "open", "energy": "L", "left": [1], "right": [1], "cell": [{"0": [[1]], "1": [[1]]}]}
    normalised = parse_claim(data, {"spin": "1/2", "bulk": ["X[j]"]})
    claims = frame.to_model_claims(normalised)
    assert sorted(length for claim in claims for length in claim.lengths(7)) == [2, 3, 4, 5, 6, 7]
    assert all(narrow(claim).certificate is not None for claim in claims)
    assert all(frame.to_normalised_claim(claim).energy == LENGTH for claim in claims)


def test_the_energies_of_choices_are_scaled(cases):
    claim = load_claim(cases / "published" / "claims" / "spin3half-manifold.toml")
    frame = compute_energy_frame(load_rescaled_model(claim.model.data, CONSTANT_TERMS[0], "pi", "1000"))
    (scaled,) = frame.to_model_claims(compute_energy_frame(claim.model).to_normalised_claim(claim))
    assert [option.energy for option in scaled.head[0].options] == [1000, 0, -1000]
    assert scaled.energy == sp.pi * LENGTH


def test_checkpoint_key_is_pinned():
    site = {"up": "fermion", "dn": "fermion"}
    model = load_model({"site": site, "bulk": ["Cdag[j,up]*C[j+1,up] + hc"], "disorder": "N[j]"})
    assert json.loads(compute_energy_frame(model).normalised_model.key) == [
        {"plain_terms": "c40590991ba46e5812af7ee03c62fb1c02ee11ea826a7a080fdde415976cfbfa"},
        [],
        "Site(parts=(Part(name='up', kind='fermion', levels=2), Part(name='dn', kind='fermion', levels=2)), "
        "numbered=False)",
        0,
    ]
