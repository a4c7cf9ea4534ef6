"""Links from members to their containers, lookup by name, and the sources of models."""

import json
from dataclasses import replace

import pytest
import sympy as sp

from scarfinder import add_claims
from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.errors import InputError
from scarfinder.interchange.state_files import read_state
from scarfinder.model.claim import LENGTH, parse_claim, serialise_claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_claim, load_model
from scarfinder.tensors.claim_state import build_claim_mps


@pytest.fixture(scope="module")
def tower(cases):
    return load_claim(cases / "true" / "xy-tower.toml")


@pytest.fixture(scope="module")
def vacuum(tower):
    return replace(tower, tower=None, cell=(Tensor.from_matrices({(0,): [[1]]}),))


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_member_is_linked_to_its_tower_in_either_order(tmp_path, tower, vacuum, store_claim, order):
    stored_ids = {number: store_claim(tmp_path, (tower, vacuum)[number]).id for number in order}
    ((leader, member),) = Catalogue(tmp_path).groups()
    assert (leader.id, leader.kind, leader.member_of) == (stored_ids[0], "tower", ())
    assert (member.id, member.kind, member.member_of) == (stored_ids[1], "state", (leader.id,))


def test_linking_a_member_does_not_migrate_its_version_1_container(
    results_directory, version_1_directory, vacuum, sample_ids, store_claim
):
    assert store_claim(results_directory, vacuum).member_of == (sample_ids["tower"],)
    assert Catalogue(results_directory).get(sample_ids["tower"]).version == 1
    assert Catalogue(results_directory).verify().valid
    assert len(Catalogue(results_directory).groups()) == len(Catalogue(version_1_directory).groups())


def shift_and_scale_energy(claim, constant, unit):
    model = dict(claim.model.data)
    for key in ("bulk", "left", "right"):
        model[key] = [f"{unit} * ({term})" for term in model.get(key, [])]
    model["bulk"].append(f"{constant} * (P[j] + n[j])")
    energy = sp.Rational(unit) * claim.energy + sp.Rational(constant) * LENGTH
    return parse_claim(serialise_claim(replace(claim, energy=energy)), load_model(model).data)


def test_partners_verdicts_and_filters_do_not_depend_on_the_zero_of_energy(cases, tmp_path):
    claims = [load_claim(cases / "true" / f"pxp-gamma{label}.toml") for label in (11, 12)]
    add_claims([shift_and_scale_energy(claim, "1e6", "1e-6") for claim in claims], tmp_path)
    catalogue = Catalogue(tmp_path)
    (group,) = catalogue.groups()
    assert [entry.verdict for entry in group] == ["scar", "scar"]
    found = [
        catalogue.entries(energy=f"1000000*L + {rest}") for rest in ("0", "1.41e-6", "sqrt(2)/10**6", "1e-9")
    ]
    assert found == [group[:1], group[1:], group[1:], []]


def test_every_name_leads_to_its_entry(run_catalogue, results_directory, cases, sample_ids):
    reading_list = results_directory / "reading.toml"
    claim = json.dumps(str(cases / "true" / "pxp-gamma12.toml"))
    reading_list.write_text(
        f'[[state]]\nclaim = {claim}\nknown_as = "Γ₁₂"\n[[source]]\nmodel = "pxp"\ncitations = "a source"\n',
        "utf-8",
    )
    run_catalogue("add", reading_list, "--out", results_directory)
    catalogue = Catalogue(results_directory)
    for name in ("pxp-open-e-sqrt2-9982", "e-sqrt2", "Γ₁₂", "gamma12", "Gamma 12"):
        assert catalogue.get(name).id == sample_ids["gamma12"]
    entries = catalogue.entries()
    assert len(entries) == len(sample_ids)
    assert [catalogue.get(entry.name) for entry in entries] == entries
    assert run_catalogue("verify", "gamma12", "--out", results_directory).stdout.startswith("1 of 1")
    assert (
        sample_ids["gamma12"]
        in run_catalogue("show", "gamma12", "--bibtex", "--out", results_directory).stdout
    )
    with pytest.raises(InputError, match='did you mean "pxp-open-e-sqrt2-9982"'):
        catalogue.get("pxp-open-e-sqrt3-9982")

    EntryWriter(results_directory).store.record_search(
        "scan", [{"model": "pxp", "seconds": 1.5}, {"model": "cluster"}]
    )
    (model,) = run_catalogue("models", "--model", "pxp", "--out", results_directory, "--json").data["models"]
    assert model["sources"][0] == "a source"
    assert "1810.00888" in model["sources"][1]
    assert (model["states"], model["entries"]) == ([sample_ids["gamma12"]], 3)  # the named one leads
    assert model["searched"] == [{"model": "pxp", "seconds": 1.5}]


def test_a_corrupt_search_record_is_reported_and_affects_no_entry(results_directory):
    EntryWriter(results_directory).store.record_search("scan", [{"seconds": 1}])
    catalogue = Catalogue(results_directory)
    assert [problem.path.name for problem in catalogue.problems()] == ["scan.json"]
    assert catalogue.verify().valid
    assert [model.searched for model in catalogue.models()] == [[]] * 4


@pytest.mark.slow
def test_a_manifold_is_stored_once_and_grouped_with_its_members(run_catalogue, cases, tmp_path):
    manifold = load_claim(cases / "published" / "claims" / "spin3half-manifold.toml")
    reordered = replace(manifold.head[0], options=manifold.head[0].options[::-1])
    tensors, energy = manifold.member(5, 0)
    member = replace(manifold, head=tensors[:1], cell=tensors[1:3], tail=tensors[3:])
    member = replace(member, energy=energy + (LENGTH - 5) / 4)
    added = add_claims([member, manifold, replace(manifold, head=(reordered,))], tmp_path)
    assert [addition.new for addition in added] == [True, True, False]
    ((leader, member_entry),) = Catalogue(tmp_path).groups()
    assert (leader.kind, leader.dimension, leader.verdict) == ("manifold", "9*2**((L - 3)/2)", "scar")
    assert member_entry.member_of == (leader.id,)
    assert Catalogue(tmp_path).entries(kind="manifold") == [leader]
    run_catalogue(
        "export", leader.name, "--length", 5, "--member", 0, "-o", tmp_path / "state.npz", "--out", tmp_path
    )
    assert read_state(tmp_path / "state.npz").fidelity(build_claim_mps(member, 5)) == pytest.approx(1)


def test_a_state_is_stored_once_with_or_without_its_momentum(cases, tmp_path, store_claim):
    without_momentum = load_claim(cases / "published" / "claims" / "w-parent-w.toml")
    data = {
        **serialise_claim(without_momentum),
        "momentum": "0",
        "head": [{"1": [[1]]}],
        "cell": [{"0": [[1]]}],
    }
    with_momentum = parse_claim(data, without_momentum.model.data)
    for directory, claims in (
        ("a", (without_momentum, with_momentum)),
        ("b", (with_momentum, without_momentum)),
    ):
        assert len({store_claim(tmp_path / directory, claim).id for claim in claims}) == 1
    assert Catalogue(tmp_path / "b").verify().passed[0].kind == "quasi-particle"
