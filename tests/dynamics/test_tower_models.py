"""Towers of models other than PXP: with a constant, a blockade by interaction, fermions, parts, disorder."""

import json
import tempfile

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import example, given, settings
from hypothesis import strategies as st
from tower_checks import assert_projections_of_the_initial_state, diagonalise_tower_model

from scarfinder import InputError, analyse, load_model, tower
from scarfinder.cli import main
from scarfinder.dynamics import levels as levels_module
from scarfinder.dynamics.blockade import find_blockaded_problem
from scarfinder.dynamics.figures import iter_figures
from scarfinder.dynamics.initial_state import build_initial_state
from scarfinder.dynamics.problem import DiagonalisationLimit, TowerProblem

CONSTANTS = ("{c} * Id[j]", "{c} * P[j] + {c} * n[j]", "{c} * Z[j] * Z[j]", "{c} * (Id[j] + n[j] * n[j+1])")
SPINLESS = {"site": "fermion", "bulk": ["Cdag[j] * C[j+1] + hc", "0.7 * N[j] * N[j+1]"]}
HUBBARD = {
    "site": {"up": "fermion", "dn": "fermion"},
    "bulk": ["-(Cdag[j, up] * C[j+1, up] + Cdag[j, dn] * C[j+1, dn]) + hc", "1.5 * N[j, up] * N[j, dn]"],
}
BOSONS = {"site": "boson 2", "bulk": ["Bdag[j] * B[j+1] + hc", "0.4 * N[j] * N[j]"]}
DISORDERED = {"spin": "1/2", "forbid": ["11"], "bulk": ["X[j]"], "disorder": ["n[j] / 5"]}


def compute_reduced_results(bulk, scale, **options):
    """Return the tower of the terms `bulk`, its numerical results in the unit `scale`, and its labels."""
    with tempfile.TemporaryDirectory() as output_directory:
        result = tower({"spin": "1/2", "forbid": ["11"], "bulk": bulk}, 6, out=output_directory, **options)
        analysis = analyse(result)
    states, dynamics = result.states, analysis.tables["dynamics"]
    numbers = [
        *(value for s in states for value in (s.reduced_energy, s.overlap, s.entropy, s.variance / scale**2)),
        *(state.fsa_variance / scale**2 for state in states),
        *analysis.tables["spacings"]["spacing"] / scale,
        *dynamics["time"][::40] * scale,
        *dynamics["delta"][::40],
        *dynamics["delta_initial_exact"][::40],
        analysis.summary["ratio"],
    ]
    return result, numbers, [(state.status, state.mirrored, state.repeats) for state in states]


@pytest.mark.slow
@pytest.mark.parametrize(
    "short_chain_limit",
    [levels_module.SHORT_CHAIN_LIMIT, DiagonalisationLimit(0, 0)],
    ids=["sector", "sweeps"],
)
def test_a_tower_does_not_depend_on_the_zero_of_energy_or_its_unit(short_chain_limit, monkeypatch):
    monkeypatch.setattr(levels_module, "SHORT_CHAIN_LIMIT", short_chain_limit)
    reference, numbers, labels = compute_reduced_results(["X[j]"], 1.0)

    @settings(max_examples=5)
    @given(st.integers(-(10**6), 10**6), st.integers(-6, 6), st.sampled_from(CONSTANTS))
    @example(10**6, -6, CONSTANTS[1])
    @example(10**6, 0, CONSTANTS[0])
    def check_invariance(constant, power, form):
        scale = 10.0**power
        result, *results = compute_reduced_results(
            [f"1e{power} * X[j]", form.format(c=f"({constant})")], scale
        )
        assert results == [pytest.approx(numbers, abs=1e-8), labels]
        assert result.warnings == ()
        for state, reference_state in zip(result.states, reference.states, strict=True):
            for actual, expected in (
                (state.energy, reference_state.energy),
                (state.shift, reference_state.shift),
            ):
                assert actual == pytest.approx(6 * constant + scale * expected, rel=1e-15, abs=1e-8 * scale)

    check_invariance()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "message"), [("1e6", "below the rounding error"), ("1e-6", "too large to resolve")]
)
def test_a_variance_is_in_the_models_unit_and_an_unsuitable_one_gives_a_warning(scale, message, tmp_path):
    result = tower(
        {"spin": "1/2", "forbid": ["11"], "bulk": [f"{scale} * X[j]"]}, 6, variance=1e-6, out=tmp_path
    )
    assert message in result.warnings[0]
    assert {state.status for state in result.states} == {"converged"}


def test_the_table_keeps_its_digits_under_a_constant_and_reports_the_missing_weight(cases, tmp_path):
    options = [
        str(cases / "faults/offset.toml"),
        "--set=c=1e6",
        "--length=8",
        "--no-report",
        f"--out={tmp_path}",
    ]
    text, data = (CliRunner().invoke(main, ["tower", *options, *more]).stdout for more in ([], ["--json"]))
    missing, lowest = json.loads(data)["missing_weight"], tower("pxp", 8, out=tmp_path).states[0].energy
    assert 0 < missing == pytest.approx(1 - json.loads(data)["total_overlap"])
    assert f"{8e6 + lowest:.6f}"[:-1] in text
    assert f"weight in other levels {missing:.4f}" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bulk", "boundary"),
    [
        (["X[j]", "24 * n[j] * n[j+1]"], "ring"),
        (["X[j]", "6 * Z[j] * Z[j+1] + 12 * Z[j]"], "ring"),
        (["X[j]", "sum(24 / r**6 * n[j] * n[j+r], r, 1, 4)"], "ring"),
        (["X[j]", "sum(40 / r**6 * P[j] * P[j+r], r, 1, 3)"], "open"),
    ],
)
def test_a_blockade_by_interaction_keeps_the_levels_that_carry_the_weight(bulk, boundary, tmp_path):
    result = tower({"spin": "1/2", "bulk": bulk}, 8, boundary=boundary, out=tmp_path)
    assert_projections_of_the_initial_state(result)
    _, energies, vectors, initial = diagonalise_tower_model(result)
    dominant_energies = energies[np.abs(initial @ vectors) ** 2 > 0.01]
    tower_energies = np.array([state.energy for state in result.states])
    assert np.abs(dominant_energies[:, None] - tower_energies).min(axis=1).max() < 1e-8
    assert result.missing_weight < 0.08


def test_the_blockade_is_detected_with_an_interaction_range_longer_than_any_short_chain():
    model = load_model({"spin": "1/2", "bulk": ["X[j]", "sum(24 / r**6 * n[j] * n[j+r], r, 1, 14)"]})
    blockaded = find_blockaded_problem(
        TowerProblem(model, 30, "ring", build_initial_state(model, 30, "ring"))
    )
    assert blockaded.normalised_model.forbid == load_model("pxp").forbid


@pytest.mark.slow
def test_sweeps_find_the_tower_of_a_blockade_by_interaction(force_sweeps, cases, tmp_path):
    result = tower(cases / "faults/penalty.toml", 8, out=tmp_path)
    assert len(result.distinct) == 9
    assert result.total_overlap > 0.96
    assert_projections_of_the_initial_state(result)


@pytest.mark.parametrize(
    ("model", "length", "initial"),
    [
        (SPINLESS, 6, "10"),
        (SPINLESS, 8, "10"),
        (SPINLESS, 7, "1101000"),
        (HUBBARD, 4, None),
        (HUBBARD, 4, "↑↓ 0 ↑ 0"),
        (BOSONS, 4, "2 0"),
        ("pxp-ladder", 4, None),
        (DISORDERED, 8, None),
    ],
    ids=["odd", "even", "odd ring", "hubbard", "hubbard odd", "bosons", "ladder", "disorder"],
)
def test_any_kind_of_site_gives_exact_levels_and_dynamics(model, length, initial, tmp_path):
    result = tower(model, length, initial=initial, out=tmp_path)
    assert_projections_of_the_initial_state(result)
    basis, energies, vectors, start = diagonalise_tower_model(result)
    times, levels = np.linspace(0, 5, 4), np.abs(result.problem.initial).argmax(axis=1)
    analysis = analyse(result, times)
    evolved = (np.exp(-1j * np.outer(times, energies)) * (start @ vectors.conj())) @ vectors.T
    imbalance = np.abs(evolved) ** 2 @ (2 * (basis == levels).mean(axis=1) - 1)
    assert analysis.tables["dynamics"]["delta_initial_exact"] == pytest.approx(imbalance, abs=1e-9)
    assert ("order" in analysis.tables) == (model is DISORDERED)
    assert analysis.tables["exact"]["fidelity"].min() > 0.9999


@pytest.mark.slow
@pytest.mark.parametrize(("model", "length"), [(SPINLESS, 6), (SPINLESS, 8), (DISORDERED, 8)])
def test_sweeps_keep_the_signs_of_fermions_and_assume_no_translation(force_sweeps, model, length, tmp_path):
    result = tower(model, length, near=[-1.5, 1.5], out=tmp_path)
    assert_projections_of_the_initial_state(result)


def test_figures_are_drawn_without_the_magnon_order(tmp_path):
    name, figure = next(iter_figures([analyse(tower(SPINLESS, 6, out=tmp_path), exact=False)]))
    assert name == "tower"
    assert len(figure.axes) == 5


@pytest.mark.parametrize(
    ("text", "levels"),
    [(None, [2, 1]), ("↑ ↓", [2, 1]), ("up dn", [2, 1]), ("↑↓ 0", [3, 0]), ("updn", [3]), ("21", [2, 1])],
)
def test_levels_are_parsed_by_name(text, levels):
    state = build_initial_state(load_model(HUBBARD), 4, "ring", text)
    assert state.argmax(axis=1).tolist() == np.resize(levels, 4).tolist()


@pytest.mark.parametrize(("text", "message"), [("1,1", "even and an odd"), ("up", "the levels are 0 1")])
def test_an_initial_state_that_is_invalid_for_the_site_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        build_initial_state(load_model(SPINLESS), 4, "ring", text)
