"""True claims are proved, false ones are refuted for the right reason, and brute force agrees."""

from collections import Counter
from pathlib import Path

import pytest
import sympy as sp
from exact_brute_force import compute_failures, find_failing_length
from sample_claims import (
    FIELD,
    KINDS,
    build_claim,
    build_vacuum_claim,
    generate_random_claim,
    load_edited_claim,
)

from scarfinder import family_claim, load_claim, narrow, prove, verify
from scarfinder.certify import decision as decision_module
from scarfinder.model.scalars import parse_scalar

CASES = Path(__file__).parents[1] / "cases"
EXPECTED_FAILURES = {
    "almost": ("eigenvalue", 6),
    "fails-at-23": ("eigenvalue", 23),
    "outside-constraint": ("constraint", 6),
    "wrong-edge": ("eigenvalue", 6),
    "wrong-energy": ("eigenvalue", 6),
    "wrong-spacing": ("eigenvalue", 8),
    "zero-state": ("zero", 6),
    "zero-trace": ("zero", 6),
}


def assert_proved(claim):
    """Assert that `claim` is proved and that its certificate verifies, and return the certificate."""
    decision = prove(claim)
    assert decision.result == "proved", decision.reason
    assert verify(decision.certificate)
    return decision.certificate


def assert_matches_brute_force(counterexample, claim):
    """Assert that brute force on `claim` gives the residual that `counterexample` states."""
    placement = None
    if counterexample.kind == "disorder":
        (term,) = (term for term in claim.model.disorder if counterexample.term.startswith(term.location))
        placement = term, counterexample.site
    if counterexample.kind == "zero":
        sequences = list(claim.sequences(counterexample.length))
        assert sequences
        assert all(
            compute_failures(claim, counterexample.length, None, choices) is None for choices in sequences
        )
    else:
        residuals = compute_failures(claim, counterexample.length, None, counterexample.choices, placement)
        residual = parse_scalar(counterexample.residual, {"w": sp.Symbol("w")})
        difference = residuals[tuple(map(int, counterexample.configuration))] - residual
        assert abs(difference.subs("w", 3).evalf(30)) < 1e-20


@pytest.fixture(params=["local identity first", "closed span alone"])
def either_method(request, monkeypatch):
    if request.param == "closed span alone":
        monkeypatch.setattr(decision_module, "find_telescoping_witnesses", lambda chain: None)


@pytest.mark.parametrize("path", sorted((CASES / "true").glob("*.toml")), ids=lambda path: path.stem)
def test_true_claims_are_proved(path, either_method, tmp_path):
    assert verify(assert_proved(path).save(tmp_path / "certificate.json"))


@pytest.mark.parametrize("name", EXPECTED_FAILURES)
def test_false_claims_are_refuted_for_their_reason(name):
    path = CASES / "false" / f"{name}.toml"
    decision = prove(path)
    assert (decision.result, decision.certificate) == ("refuted", None)
    assert (decision.counterexample.kind, decision.counterexample.length) == EXPECTED_FAILURES[name]
    if decision.counterexample.length < 10:
        assert_matches_brute_force(decision.counterexample, load_claim(path))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_claims_agree_with_brute_force(kind, monkeypatch):
    results = Counter()
    for seed in range(30 if kind else 150):
        claim = decision_module.normalise_claim(generate_random_claim(seed, kind))
        failing_length, decisions = find_failing_length(claim, 8), [prove(claim)]
        if decisions[0].result == "proved":
            with monkeypatch.context() as patch:
                patch.setattr(decision_module, "find_telescoping_witnesses", lambda chain: None)
                decisions.append(prove(claim))
        results[decisions[-1].result] += 1
        if (counterexample := decisions[-1].counterexample) and counterexample.length <= 8:
            assert counterexample.length == failing_length, seed
            assert_matches_brute_force(counterexample, claim)
        else:
            assert failing_length is None, seed
            assert decisions[-1].result != "undecided" or "never zero" in decisions[-1].reason
    assert results["proved"]
    assert results["refuted"] > 10
    assert results["undecided"] <= 3


def load_symbolic_claim(tmp_path, name, symbols):
    """Return the true claim `name`, on its built-in model, with `symbols` left symbolic."""
    path = tmp_path / "claim.toml"
    text = (CASES / "true" / f"{name}.toml").read_text().replace("../models/", "").replace('.toml"', '"')
    path.write_text(f"symbols = {symbols}\n{text}")
    return load_claim(path)


@pytest.mark.parametrize(
    ("name", "values", "excluded"),
    [
        ("cluster", {"alpha": 5, "beta": 2}, ("exp(beta) + 1",)),  # the state is zero at beta = i pi
        ("xy-tower", {"J": 2, "J3": 7, "h": -3, "D": 5}, ()),
    ],
)
def test_symbolic_parameters(tmp_path, name, values, excluded):
    certificate = assert_proved(load_symbolic_claim(tmp_path, name, list(values)))
    assert set(certificate.claim.symbols) == set(values)
    assert certificate.excluded == excluded
    assert compute_failures(certificate.claim, certificate.claim.from_length, values) == {}


@pytest.mark.parametrize("boundary", ["open", "ring"])
@pytest.mark.parametrize(
    "name", [*(f"clock{n}" for n in range(2, 9)), *(f"pxp-spin{s}" for s in range(1, 6))]
)
def test_the_families_of_zero_modes(name, boundary):
    claim = assert_proved(family_claim(name, boundary)).claim
    assert claim.energy == 0
    assert claim.bond_dimensions == [2]


def test_a_claim_that_holds_at_the_file_s_value_alone_is_refuted_as_a_formula():
    model = {"spin": "1/2", "bulk": ["n[j] + g * X[j]"], "parameters": {"g": 0}}
    assert_proved(build_claim(model, [{"0": [[1]]}]))
    assert prove(build_claim(model, [{"0": [[1]]}], symbols=["g"])).result == "refuted"


@pytest.mark.parametrize(("entry", "excluded"), [("a", {"a"}), ("(a - 1) / (a + 2)", {"a - 1", "a + 2"})])
def test_values_at_which_a_family_vanishes_or_has_a_pole_are_excluded(entry, excluded):
    assert set(assert_proved(build_vacuum_claim([[entry]], symbols=["a"])).excluded) == excluded


UNSIMPLIFIED_ZEROS = [
    "exp(1/4)**2 - exp(1/2)",
    "sqrt(2)*sqrt(3) - sqrt(6)",
    "sqrt(3 + 2*sqrt(2)) - 1 - sqrt(2)",
    "cos(1)**2 + sin(1)**2 - 1",
    "cosh(1/3)*2 - exp(1/3) - exp(-1/3)",
    "root(x**3 - x - 1, 1.32)**3 - root(x**3 - x - 1, 1.32) - 1",
    "cos(2*pi/7) + cos(4*pi/7) + cos(6*pi/7) + 1/2",
    "exp(1/(sqrt(2) + 1)) - exp(sqrt(2) - 1)",
]


@pytest.mark.parametrize("zero", UNSIMPLIFIED_ZEROS)
def test_an_unsimplified_zero_neither_refutes_a_true_claim_nor_proves_a_false_one(zero):
    is_decidable = zero != UNSIMPLIFIED_ZEROS[-1]
    true_claim, zero_state_claim = (
        build_claim(FIELD, [{"0": [[1]], "1": [[zero]]}]),
        build_vacuum_claim([[zero]]),
    )
    assert prove(true_claim).result in (["proved"] if is_decidable else ["proved", "undecided"])
    assert prove(zero_state_claim).result in (["refuted"] if is_decidable else ["refuted", "undecided"])


@pytest.mark.slow
def test_a_state_that_vanishes_at_one_long_length_is_not_proved():
    amplitude_is_length_minus_40 = build_vacuum_claim([[1, 1], [0, 1]], left=[1, -40], right=[0, 1])
    assert prove(amplitude_is_length_minus_40).counterexample.summary()["length"] == 40
    far = build_vacuum_claim([[1, 1], [0, 1]], left=[1, -(10**9)], right=[0, 1])
    assert prove(far).result != "proved"


@pytest.mark.parametrize("matrix", [[[1, 1], [0, 1]], [[1, 1], [1, 0]]], ids=["polynomial", "Fibonacci"])
def test_amplitudes_that_are_not_geometric_are_proved_nonzero(matrix):
    assert_proved(build_vacuum_claim(matrix, left=[1, 1], right=[1, 1]))


def test_narrowing_keeps_the_lengths_that_hold():
    odd_rings_vanish = build_vacuum_claim([[1, 0], [0, -1]], boundary="ring")
    assert prove(odd_rings_vanish).counterexample.kind == "zero"
    assert narrow(odd_rings_vanish).certificate.claim.lengths(9) == [2, 4, 6, 8]
    assert narrow(load_edited_claim(CASES / "true" / "pxp-gamma12.toml", energy="1")).result == "refuted"


def test_the_sample_claims_are_present():
    assert list((CASES / "true").glob("*.toml"))
    assert {path.stem for path in (CASES / "false").glob("*.toml")} == EXPECTED_FAILURES.keys()


def test_a_timeout_is_undecided():
    assert prove(CASES / "true" / "aklt-tower.toml", time_limit=1e-9).result == "undecided"
