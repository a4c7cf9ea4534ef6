"""Grouping of entries, their sort order, and readable names."""

from dataclasses import replace

import pytest

from scarfinder.catalogue.entry import Relative
from scarfinder.catalogue.groups import group_entries
from scarfinder.catalogue.layout import StoreLayout
from scarfinder.catalogue.names import make_readable_name, normalise_name
from scarfinder.catalogue.store import Store

CELL = [{"0": [[1]]}]
STATES = {
    "state": {"cell": CELL},
    "family": {"cell": CELL, "symbols": ["a"]},
    "quasi-particle": {"cell": CELL, "momentum": "2*pi/3"},
    "tower": {"cell": CELL, "tower": {"symbol": "w", "spacing": "1"}},
    "manifold": {"cell": [{"choices": CELL * 2}]},
}


@pytest.fixture
def make_entry(version_1_directory, sample_ids):
    sample = Store(version_1_directory).get_entry(sample_ids["ring"])

    def build_entry(entry_id, kind="state", partner=None, **fields):
        relatives = (Relative(partner, "partner"),) if partner else ()
        return replace(
            sample,
            id=entry_id,
            fingerprint=entry_id,
            family=None,
            state=STATES[kind],
            relatives=relatives,
            **fields,
        )

    return build_entry


def list_group_ids(*entries):
    return [[entry.id for entry in group] for group in group_entries(entries)]


def test_a_member_and_its_partners_join_the_group_of_its_container(make_entry):
    entries = (
        make_entry("edge", partner="member"),
        make_entry("member", member_of=("container",)),
        make_entry("other"),
    )
    container = make_entry("container", "manifold", verdict="unclear")
    assert list_group_ids(*entries, container) == [["other"], ["container", "edge", "member"]]
    assert len(list_group_ids(*entries)) == 2


def test_two_towers_on_one_vacuum_remain_two_groups(make_entry):
    vacuum = make_entry("vacuum", member_of=("a", "b"))
    assert list_group_ids(make_entry("a", "tower"), make_entry("b", "tower"), vacuum) == [
        ["a", "vacuum"],
        ["b"],
    ]
    linked = replace(vacuum, relatives=(Relative("b", "same bulk"),))
    assert list_group_ids(make_entry("a", "tower"), make_entry("b", "tower"), linked) == [
        ["a"],
        ["b", "vacuum"],
    ]


def test_membership_is_transitive_and_a_cycle_terminates(make_entry):
    chain = (
        make_entry("c", member_of=("b",)),
        make_entry("b", "tower", member_of=("a",)),
        make_entry("a", "manifold"),
    )
    assert list_group_ids(*chain) == [["a", "b", "c"]]
    assert (
        len(
            list_group_ids(
                make_entry("a", "tower", member_of=("b",)), make_entry("b", "tower", member_of=("a",))
            )
        )
        == 1
    )


def test_groups_are_sorted_by_verdict_and_kind(make_entry):
    order = [make_entry(kind, kind) for kind in ("manifold", "tower", "family", "quasi-particle", "state")]
    order += [
        make_entry("product", bond_dimensions=[1]),
        make_entry("frozen-manifold", "manifold", verdict="frozen"),
    ]
    assert list_group_ids(*order[::-1]) == [[entry.id] for entry in order]
    assert [entry.kind for entry in order[:5]] == [entry.id for entry in order[:5]]


@pytest.mark.parametrize(
    ("kind", "energy", "expected"),
    [
        ("state", "0", "zero-mode"),
        ("state", "-sqrt(2)", "e-minus-sqrt2"),
        ("state", "L/4 + 1", "e-l-over-4-plus-1"),
        ("state", "root(x**3 - 2*x**2 - 5*x + 1, 0.2)", "state"),
        ("quasi-particle", "1", "quasi-particle-k-2-pi-over-3"),
        ("manifold", "0", "manifold"),
    ],
)
def test_a_readable_name_has_the_kind_or_energy(make_entry, kind, energy, expected):
    entry = make_entry("pxp-0123456789ab", kind, energy=energy)
    name = f"pxp-ring-{expected}-0123"
    assert make_readable_name(entry) == name
    assert make_readable_name(entry, {name}) == f"{name}4"


def test_greek_letters_and_subscripts_are_normalised():
    assert normalise_name("Γ₁₂") == normalise_name("gamma 12") == "gamma12" != normalise_name("Γ21")
    assert normalise_name("Néel λ-state") == normalise_name("neel lambda state")


@pytest.mark.parametrize("model", ["claims", "searches", "con"])
def test_a_model_directory_avoids_reserved_names(tmp_path, model):
    path = StoreLayout(tmp_path).get_entry_path(f"{model}-0123456789ab")
    path.parent.mkdir(parents=True)
    path.touch()
    assert path.parent.name != model
    assert StoreLayout(tmp_path).list_entry_paths() == [path]
