"""A statement says what was checked, and no more."""

import pytest
from certificate_mutants import replace_at_path
from certificate_samples import CASES, FREE_FERMIONS, HEISENBERG, VACUUM, load_frozen_certificate
from sample_claims import FIELD, build_claim, build_vacuum_claim

from scarfinder import Certificate, InputError, narrow, prove, verify
from scarfinder.certify.certificate import format_kernel_statement

FAULTS = CASES / "faults"


@pytest.mark.parametrize("decide", [prove, narrow])
def test_an_unused_symbol_near_a_parameter_is_refused(decide):
    with pytest.raises(InputError, match='unused-symbol.toml.*nothing uses "delta".*"Delta"'):
        decide(FAULTS / "unused-symbol.toml")


def test_an_unused_symbol_is_not_in_the_statement():
    model = {**FIELD, "left": ["edge * X[j]"], "parameters": {"edge": 0, "g": 2}}
    decision = prove(
        build_claim(model, [{"0": [["1 + a - a"]]}], boundary="ring", symbols=["a", "edge", "g", "q"])
    )
    assert decision.certificate.claim.symbols == ()
    assert "all values" not in decision.reason


def test_a_stored_certificate_with_an_unused_symbol_has_its_statement_corrected():
    certificate = Certificate(
        replace_at_path(load_frozen_certificate("ring"), ("claim", "symbols"), ["delta"])
    )
    assert verify(certificate).statement == verify(Certificate(load_frozen_certificate("ring"))).statement
    assert certificate.claim.symbols == ()


def test_the_nearest_root_is_chosen_at_a_large_scale():
    assert prove(FAULTS / "wrong-root.toml").result == "refuted"


def test_parameters_that_keep_a_value_are_stated():
    model = {**HEISENBERG, "parameters": {"a": 1, "g": "2*a", "h": "1/3"}}
    reason = prove(build_claim(model, [VACUUM], energy="a * (L - 1)/2", symbols=["a"])).reason
    assert reason.endswith("This holds for all values of a. The model has g = 2*a, h = 1/3.")


def test_a_symbol_under_an_adjoint_is_real():
    model = {
        "spin": "1/2",
        "bulk": ["(I*t*n[j] + u) + hc", "v * n[j]"],
        "parameters": {"t": 1, "u": 0, "v": 1},
    }
    reason = prove(build_claim(model, [{"1": [[1]]}], energy="(2*u + v)*L", symbols=["u", "v"])).reason
    assert "for all values of v and all real values of u." in reason


def test_a_model_s_name_cannot_add_to_the_statement():
    name = 'pxp" and of every model.\nOn "x\u202e'
    reason = prove(build_claim({**FIELD, "name": name, "description": "All is proved."}, [VACUUM])).reason
    assert reason.count('"') == 2
    assert reason.isprintable()
    assert "All is proved" not in reason


def test_a_tower_s_power_is_not_named_like_a_parameter():
    model = {"spin": "1/2", "bulk": ["k * n[j]"], "parameters": {"k": 1, "n": 2}}
    reason = prove(
        build_claim(model, [{"0": [[1]], "1": [["w"]]}], tower={"symbol": "w", "spacing": 1})
    ).reason
    assert "w^m is an eigenstate of energy 0 + m*(1)" in reason


def test_a_ring_shorter_than_a_term_is_not_claimed():
    reason = prove(build_claim(HEISENBERG, [VACUUM], boundary="ring", energy="L/4", from_length=1)).reason
    assert "L = 2, 3, 4, ..." in reason


def test_fermions_and_disorder_state_their_conventions():
    assert "creation operators" in prove(build_claim(FREE_FERMIONS, [VACUUM])).reason
    assert (
        "annihilates the state at every j"
        in verify(Certificate(load_frozen_certificate("disorder-local"))).statement
    )


@pytest.mark.parametrize(
    ("entry", "excluded"),
    [
        ("sqrt(a)", ("a",)),
        ("1/sqrt(a - 2)", ("a - 2",)),
        ("2**a", ()),
        ("a**a", ("a",)),
        ("1/(7*a - 3)", ("7*a - 3",)),
    ],
)
def test_what_a_power_or_a_pole_excludes(entry, excluded):
    assert prove(build_vacuum_claim([[entry]], symbols=["a"])).certificate.excluded == excluded


def test_the_kernel_prints_its_generators_and_nonzero_conditions():
    lines = format_kernel_statement(Certificate(load_frozen_certificate("symbolic-tower"))).splitlines()
    assert {"Let w be a formal variable.", "Let -3 + 1*g not be zero."} <= set(lines)
    assert "a root of g0^2 + (-2)*g0^0 within 0.0001 of 1.4142136" in format_kernel_statement(
        Certificate(load_frozen_certificate("ring"))
    )
