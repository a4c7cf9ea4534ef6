"""Each kind of object is found with no hints, and is checked against exact diagonalisation."""

import numpy as np
import pytest
from discovery_checks import check_by_diagonalisation, iter_eigenstates

from scarfinder import discover, load_claim, load_model

SEARCH = {"method": "local", "starts": 16, "boundary": "ring"}
HUBBARD = {
    "site": {"up": "fermion", "dn": "fermion"},
    "bulk": ["-(Cdag[j, up]*C[j+1, up] + Cdag[j, dn]*C[j+1, dn]) + hc", "4*N[j, up]*N[j, dn]"],
}
# The random field vanishes on the levels m = ±1, of which the tower consists.
DISORDERED = {
    "spin": 1,
    "bulk": ["Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1]", "3/10*Sz[j]"],
    "disorder": ["1 - Sz[j]**2"],
}


# Levels 0 and 1 can be chosen freely, since the off-diagonal terms need a 2.
FREE_CHOICES = {
    "levels": 3,
    "bulk": ["ketbra(1, 1)[j]", 'ketbra("20", "02")[j] + ketbra("21", "22")[j] + hc'],
}


class EntryFoundError(Exception):
    pass


def discover_first_entry(model, is_expected, tmp_path, executor):
    """Stop a search at the first entry that `is_expected`, and check and return that entry."""

    def handle_progress(progress):
        if progress.filed and is_expected(progress.filed):
            raise EntryFoundError(progress.filed)

    with pytest.raises(EntryFoundError) as stop:
        discover(model, **SEARCH, executor=executor, out=tmp_path, progress=handle_progress)
    entry = stop.value.args[0]
    check_by_diagonalisation(entry)
    return entry


def contains_claim_span(entry, expected, length):
    """Return whether the states of `entry` span those of the claim `expected` on `length` sites."""
    span = np.array([state for state, _ in iter_eigenstates(entry.load_claim(), length)]).T
    expected_states = np.array([state for state, _ in iter_eigenstates(expected, length)]).T
    return np.abs(span @ np.linalg.lstsq(span, expected_states)[0] - expected_states).max() < 1e-9


@pytest.mark.slow
def test_a_quasi_particle_is_found_and_the_summary_lists_every_state_once(tmp_path, executor, cases):
    expected = load_claim(cases / "published" / "claims" / "w-parent-w.toml")
    result = discover(expected.model, **SEARCH, executor=executor, out=tmp_path)
    assert any(
        contains_claim_span(entry, expected, 8) for entry in result.states if entry.kind == "quasi-particle"
    )
    summary = result.summary()
    listed = [entry_id for each in summary["objects"] for entry_id in (each["id"], *each["folded"])]
    assert sorted(listed) == sorted(state["id"] for state in summary["states"])
    assert any(row["exhaustive"] for row in summary["searched"][0]["coverage"])
    (record,) = summary["searched"]
    assert any("momenta 2πp/q with q ≤ " in row["scope"] for row in record["coverage"])
    assert list(record["methods"]) == ["local"]
    assert all(record["left_out"].values())
    assert sum(tally["starts"] for tally in record["methods"].values()) == summary["starts"]
    assert (summary["starts"], record["failures"]) == (SEARCH["starts"], [])


@pytest.mark.slow
def test_a_manifold_is_found(tmp_path, executor):
    entry = discover_first_entry(
        load_model(FREE_CHOICES), lambda entry: entry.kind == "manifold", tmp_path, executor
    )
    assert entry.load_claim().count_choices(5) == (2,) * 5


@pytest.mark.slow
@pytest.mark.parametrize(("data", "spacing"), [(HUBBARD, "4"), (DISORDERED, "3/5")])
def test_towers_are_found_with_fermions_and_under_disorder(tmp_path, executor, data, spacing):
    def is_expected(entry):
        return entry.tower and entry.tower["spacing"].lstrip("-") == spacing

    assert discover_first_entry(load_model(data), is_expected, tmp_path, executor).boundary == "ring"
