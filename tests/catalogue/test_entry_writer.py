"""Storing states: once each, only when certified, and safely with concurrent writers."""

import copy
import errno
import multiprocessing
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

from scarfinder.catalogue import identity
from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.identity import compute_state_id
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.certify.certificate import Certificate, verify
from scarfinder.certify.decision import prove
from scarfinder.errors import InputError
from scarfinder.files.toml import read_toml
from scarfinder.files.writing import replace_file
from scarfinder.interchange.state_files import read_state
from scarfinder.model.claim import parse_claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_claim

ENTRY_FIELDS = {"found_by": "local", "provenance": {"seed": 1}, "evidence": {}}
fork = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def rescale_claim(claim, factor):
    return replace(
        claim, cell=(Tensor.from_matrices({word: factor * m for word, m in claim.cell[0].matrices.items()}),)
    )


def read_tree(root):
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def is_valid(root):
    return Catalogue(root, shipped=False).verify().valid


def test_an_entry_stores_the_state_and_its_provenance(tmp_path, spin1_claim, store_claim):
    provenance = {"seed": np.int64(7), "energy": None, "chi": [2, 4], "variance": 1e-12}
    entry = store_claim(
        tmp_path, spin1_claim, found_by="dmrgs", provenance=provenance, citations=["arXiv:2211.05140"]
    )
    assert entry == Store(tmp_path).get_entry(compute_state_id(spin1_claim))
    assert (entry.energy, entry.boundary, entry.bond_dimensions) == ("0", "open", [2])
    assert (entry.lengths.first, entry.lengths.step) == (6, 1)
    assert entry.provenance == {"seed": 7, "chi": [2, 4], "variance": 1e-12}
    assert "zero mode" in entry.mechanism
    assert entry.relations
    assert load_claim(entry.claim) == spin1_claim
    assert verify(entry.certificate).valid


def test_writing_is_reproducible_and_the_directory_is_relocatable(tmp_path, spin1_claim, store_claim):
    for name in "ab":
        store_claim(tmp_path / name, spin1_claim)
    assert read_tree(tmp_path / "a") == read_tree(tmp_path / "b")
    assert is_valid(shutil.move(tmp_path / "a", tmp_path / "elsewhere"))


def test_equivalent_claims_share_one_entry(results_directory, spin1_claim, sample_ids, store_claim):
    before = Store(results_directory).list_entries()
    for claim in (
        rescale_claim(spin1_claim, 3),
        replace(spin1_claim, cell=spin1_claim.cell * 2),
        replace(spin1_claim, from_length=9),
    ):
        assert (
            EntryWriter(results_directory).find_entry(claim).id
            == store_claim(results_directory, claim).id
            == sample_ids["spin1"]
        )
    assert Store(results_directory).list_entries() == before


def test_a_more_general_state_joins_the_group_of_its_special_case(tmp_path, spin1_claim, store_claim):
    even = store_claim(tmp_path, replace(spin1_claim, cell=spin1_claim.cell * 2))
    assert EntryWriter(tmp_path).find_entry(spin1_claim) is None
    every = store_claim(tmp_path, spin1_claim)
    assert [[e.id for e in group] for group in Catalogue(tmp_path, shipped=False).groups()] == [
        [every.id, even.id]
    ]


def test_two_states_never_share_an_entry_even_if_their_hashes_agree(
    tmp_path, cases, store_claim, monkeypatch
):
    monkeypatch.setattr(identity, "compute_digest", lambda *texts: "0123456789abcdef" * 4)
    monkeypatch.setattr(identity, "_PROBE_LENGTH_COUNT", 1)
    claims = [load_claim(cases / "true" / f"pxp-gamma{label}.toml") for label in (11, 12)]
    entries = [store_claim(tmp_path, claim) for claim in claims]
    assert entries[0].id != entries[1].id
    assert [EntryWriter(tmp_path).find_entry(claim) for claim in claims] == entries


def test_an_invalid_certificate_is_not_stored(tmp_path, spin1_claim):
    data = copy.deepcopy(prove(spin1_claim).certificate.data)
    data["claim"]["energy"] = "1"
    with pytest.raises(InputError, match="does not verify"):
        EntryWriter(tmp_path).add_entry(Certificate(data), **ENTRY_FIELDS)
    assert not read_tree(tmp_path)


def test_a_state_is_stored_even_if_typesetting_its_proof_fails(
    tmp_path, spin1_claim, store_claim, monkeypatch
):
    monkeypatch.setattr("scarfinder.render.proofs.explanation.explain", lambda certificate: 1 / 0)
    assert store_claim(tmp_path, spin1_claim).mechanism == "not written up"
    assert is_valid(tmp_path)


@pytest.mark.parametrize("written_file_count", [1, 4])
def test_a_killed_writer_leaves_no_partial_entry_and_no_lock(
    tmp_path, spin1_claim, written_file_count, monkeypatch
):
    certificate = prove(spin1_claim).certificate

    def write_until_killed():
        remaining = iter(range(written_file_count))

        def replace_file_or_exit(path, content):
            if next(remaining, None) is None:
                os._exit(9)
            replace_file(path, content)

        monkeypatch.setattr("scarfinder.catalogue.store.replace_file", replace_file_or_exit)
        EntryWriter(tmp_path).add_entry(certificate, **ENTRY_FIELDS)

    child = fork.Process(target=write_until_killed)
    child.start()
    child.join()
    store = Store(tmp_path)
    assert child.exitcode == 9
    assert (store.list_entries(), store.list_problems()) == ([], [])
    EntryWriter(tmp_path).add_entry(prove(rescale_claim(spin1_claim, 2)).certificate, **ENTRY_FIELDS)
    assert len(store.list_entries()) == 1
    assert is_valid(tmp_path)


def test_concurrent_writers_lose_no_update(tmp_path, spin1_claim):
    barrier = fork.Barrier(3)

    def run_campaign(number, certificate):
        barrier.wait()
        for repeat in range(8):
            EntryWriter(tmp_path).add_entry(certificate, **ENTRY_FIELDS, citations=[f"{number}.{repeat}"])

    children = [
        fork.Process(
            target=run_campaign, args=(number, prove(rescale_claim(spin1_claim, number)).certificate)
        )
        for number in (1, 2, 3)
    ]
    for child in children:
        child.start()
    for child in children:
        child.join()
    (entry,) = Store(tmp_path).list_entries()
    assert len(entry.citations) == 24
    assert is_valid(tmp_path)


@pytest.mark.parametrize("part", ["path", "claim", "certificate"])
def test_the_next_run_repairs_a_truncated_file(results_directory, spin1_claim, sample_ids, store_claim, part):
    path = getattr(Store(results_directory).get_entry(sample_ids["spin1"]), part)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    assert EntryWriter(results_directory).find_entry(spin1_claim) is None
    assert store_claim(results_directory, spin1_claim).id == sample_ids["spin1"]
    assert Catalogue(results_directory, shipped=False).verify(sample_ids["spin1"]).valid


def test_an_entry_of_a_later_version_is_never_replaced(
    results_directory, spin1_claim, sample_ids, store_claim
):
    path = Store(results_directory).get_entry(sample_ids["spin1"]).path
    path.write_text("version = 99\n")
    with pytest.raises(InputError, match="later scarfinder"):
        store_claim(results_directory, spin1_claim)
    assert path.read_text() == "version = 99\n"


def test_citations_go_to_the_entries_that_contain_the_published_state(
    results_directory, cases, sample_ids, store_claim
):
    writer = EntryWriter(results_directory)
    gamma11 = load_claim(cases / "true" / "pxp-gamma11.toml")
    published = replace(gamma11, left=tuple(sp.sqrt(3) * value for value in gamma11.left))
    assert [entry.id for entry in writer.add_citations(published, ["a paper"])] == [sample_ids["gamma11"]]
    assert [entry.id for entry in writer.store.list_entries() if "a paper" in entry.citations] == [
        sample_ids["gamma11"]
    ]

    cluster = cases / "true" / "cluster.toml"
    case = load_claim(cluster, {"beta": 2})
    formula = writer.find_entry(
        parse_claim({**read_toml(cluster), "symbols": ["beta"]}, load_claim(cluster).model.data)
    )
    assert writer.find_entry(case) is None
    assert [entry.id for entry in writer.add_citations(case, ["another"])] == [formula.id]
    assert writer.add_citations(load_claim(cluster, {"alpha": 2}), ["a third"]) == []


def test_a_candidate_is_stored_once_with_its_reason_and_tensors(tmp_path, spin1_claim):
    store, tensors = Store(tmp_path), [np.ones((1, 3, 2)), 1j * np.ones((2, 3, 1))]
    for reason in ("no uniform cell", "no exact numbers"):
        fields = {"found_by": "dmrgs", "provenance": {"seed": 3}, "energy": np.float64(1.5), "key": "state"}
        store.add_candidate(spin1_claim.model, reason, tensors=tensors, **fields)
    (candidate,) = Store(tmp_path).list_candidates()
    assert (candidate.reason, candidate.energy, candidate.bond_dimensions) == (
        "no exact numbers",
        1.5,
        [1, 2],
    )
    assert np.array_equal(read_state(candidate.tensors).tensors[1], tensors[1])
    assert store.list_entries() == []
    store.remove_candidate(spin1_claim.model, "state")
    assert not list((tmp_path / "candidates").iterdir())


@pytest.mark.parametrize("error_number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_can_be_written_to(
    results_directory, sample_ids, monkeypatch, error_number
):
    def raise_lock_error(*_):
        raise OSError(error_number, "no locks")

    monkeypatch.setattr("fcntl.flock", raise_lock_error)
    assert (
        "a paper" in Store(results_directory).amend_entry(sample_ids["ring"], citations=["a paper"]).citations
    )


def test_a_search_record_does_not_replace_a_users_file(tmp_path):
    path = tmp_path / "catalogue" / "searches" / "pxp.json"
    replace_file(path, "my notes")
    Store(tmp_path).record_search("pxp", [{"model": "pxp"}])
    assert path.read_text() == "my notes"
    assert Store(tmp_path).list_searches() == [{"model": "pxp"}]
