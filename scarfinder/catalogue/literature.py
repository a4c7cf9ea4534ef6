"""Add published states: prove each claim, compute its verdict, and store it with its citations.

A *reading list* is a TOML file that names many claim files, with their citations and their published names.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from scarfinder.catalogue.entry import LITERATURE, Entry
from scarfinder.catalogue.groups import SAME_BULK, group_entries
from scarfinder.catalogue.integrity import find_entry_problem, is_file_intact
from scarfinder.catalogue.layout import ENTRY_VERSION, get_model_slug, is_id
from scarfinder.catalogue.records import Document
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.writer import EntryWriter, normalise_texts
from scarfinder.certify.decision import Decision, prove
from scarfinder.errors import InputError, check_version, locate_errors, reject_unknown_keys
from scarfinder.files.paths import PathLike
from scarfinder.files.toml import read_toml
from scarfinder.files.toml_repair import restore_windows_path
from scarfinder.model.claim import Claim
from scarfinder.model.definitions import to_list
from scarfinder.model.io import load_claim
from scarfinder.spectra.evidence import compute_evidence
from scarfinder.spectra.long_chains import evaluate_cell
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.partners import iter_symmetry_images
from scarfinder.uniform.reduction import is_same_state

_MAX_PARTNER_BOND_DIMENSION = (
    12  # The partner test diagonalises a dense transfer matrix for each symmetry image.
)


@dataclass(frozen=True)
class Addition:
    """The result of adding one claim.

    Attributes:
        source: The claim's file, or its model's name.
        decision: The result of the proof.
        entry: The stored entry, or None if the claim was not proved.
        new: Whether this call created the entry.
    """

    source: str
    decision: Decision
    entry: Entry | None
    new: bool

    def summary(self) -> Document:
        """Return the object that `catalogue add --json` prints for the claim."""
        entry_id = self.entry and self.entry.id
        return {"source": self.source, **self.decision.summary(), "id": entry_id, "new": self.new}


@dataclass(frozen=True)
class _PublishedState:
    """A `claim` with its `citations` and `known_as` names. `source` is its file or its model's name."""

    source: str
    claim: Claim
    citations: list[str] = field(default_factory=list)
    known_as: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _ReadingList:
    """Published `states`, and `sources` as (model name, citations)."""

    states: list[_PublishedState]
    sources: list[tuple[str, list[str]]] = field(default_factory=list)


def add_claims(
    claims: Iterable[Claim | PathLike] | Claim | PathLike,
    out: PathLike = "scarfinder-results",
    *,
    citations: Iterable[str] = (),
    time_limit: float | None = None,
) -> list[Addition]:
    """Prove published claims, and store each proved one as an entry from the literature.

    A state that is already stored keeps its `found_by` and `provenance`, and gains the citations and names.

    Args:
        claims: One or more of a Claim, a claim file, or a reading list. A reading list has [[state]] tables
            with `claim`, `citations` and `known_as`, and [[source]] tables with `model` and `citations`.
        out: The results directory.
        citations: Citations for every claim.
        time_limit: The seconds allowed for each proof, or None for no limit.

    Returns:
        One `Addition` for each claim, in order, whether or not it was proved.
    """
    inputs = list(claims) if isinstance(claims, Iterable) and not isinstance(claims, str) else [claims]
    citations = normalise_texts(citations)
    reading_lists = list(map(_load_reading_list, inputs))  # Invalid input is rejected before any work.
    states = [state for reading_list in reading_lists for state in reading_list.states]
    writer = EntryWriter(out)
    _check_inputs(writer.store, [state.claim for state in states])
    for reading_list in reading_lists:
        for model_name, sources in reading_list.sources:
            writer.store.add_sources(model_name, sources)
    additions = [_add_state(writer, state, citations, time_limit) for state in states]
    # The entries are read again, since a later claim may have added links to an earlier one.
    return [
        replace(addition, entry=addition.entry and writer.store.get_entry(addition.entry.id))
        for addition in additions
    ]


def _check_inputs(store: Store, claims: Iterable[Claim]) -> None:
    """Raise InputError if storing `claims` could overwrite or move a file that they were read from.

    That is possible for a file in `store` unless it is the unedited file of an entry in the current format.
    """
    for path in (Path(name).resolve() for claim in claims for name in claim.input_files):
        if not (store.contains(path) and is_id(path.stem)):
            continue
        is_safe = any(
            entry.version == ENTRY_VERSION
            and stored_path.resolve() == path
            and is_file_intact(entry, file_kind)
            for entry in store.list_entries(get_model_slug(path.stem))
            for file_kind, stored_path in entry.files.items()
        )
        if not is_safe:
            raise InputError("storing the claim could overwrite this input; copy it elsewhere first", path)


def _load_reading_list(source: Claim | PathLike) -> _ReadingList:
    """Return the reading list in the file `source`. A Claim or a claim file gives a list of one state."""
    if isinstance(source, Claim):
        return _ReadingList([_PublishedState(source.model.name, source)])
    document = read_toml(source)
    if not {"state", "source"} & set(document):
        return _ReadingList([_PublishedState(str(source), load_claim(source))])
    with locate_errors(source):
        check_version(document)
        reject_unknown_keys(document, ("version", "state", "source"))
        state_tables = list(_iter_tables(document, "state", "claim", ("citations", "known_as")))
        source_tables = list(_iter_tables(document, "source", "model", ("citations",)))
    states = []
    for name, texts in state_tables:
        path = _resolve_path(Path(source).parent, name)
        states.append(_PublishedState(str(path), load_claim(path), texts["citations"], texts["known_as"]))
    return _ReadingList(states, [(name, texts["citations"]) for name, texts in source_tables])


def _resolve_path(directory: Path, name: str) -> Path:
    """Return the file `name` relative to `directory`, accepting a Windows path."""
    return directory / (name if os.path.isfile(directory / name) else restore_windows_path(name))


def _iter_tables(
    document: Document, heading: str, required_key: str, list_keys: tuple[str, ...]
) -> Iterator[tuple[str, dict[str, list[str]]]]:
    """Validate each [[heading]] table, and yield its `required_key` and the strings of its `list_keys`."""
    for index, table in enumerate(to_list(document.get(heading, []))):
        with locate_errors(place=f"{heading}[{index}]"):
            if not isinstance(table, dict) or not isinstance(table.get(required_key), str):
                raise InputError(f'expected a [[{heading}]] table with {required_key} = "..."')
            reject_unknown_keys(table, (required_key, *list_keys))
            lists = {key: to_list(table.get(key, [])) for key in list_keys}
            if not all(isinstance(item, str) for items in lists.values() for item in items):
                raise InputError("each citation and each name must be a string in quotes")
        yield table[required_key], {key: normalise_texts(items) for key, items in lists.items()}


def _add_state(
    writer: EntryWriter, state: _PublishedState, citations: list[str], time_limit: float | None
) -> Addition:
    """Prove `state` within `time_limit` seconds and, if it is proved, store it with `writer`.

    Its entry gains the state's names, the state's citations and `citations`, whether or not it is new.
    """
    # A stored state is proved too, since the claim's energy or its shortest lengths may be wrong.
    decision = prove(state.claim, time_limit=time_limit)
    if decision.certificate is None:
        return Addition(state.source, decision, None, new=False)
    claim = decision.certificate.claim
    entry = writer.find_entry(claim)
    is_new = entry is None
    if entry is None:
        evidence = compute_evidence(claim).data
        entry = writer.add_entry(decision.certificate, found_by=LITERATURE, provenance={}, evidence=evidence)
        _link_partners(writer.store, entry, claim)
    writer.add_citations(claim, [*state.citations, *citations], state.known_as)
    return Addition(state.source, decision, entry, new=is_new)


def _link_partners(store: Store, entry: Entry, claim: Claim) -> None:
    """Link `entry` in `store` to each leading entry whose bulk is a symmetry image of that of `claim`.

    Nothing is linked unless `claim` is a single MPS with bond dimensions up to _MAX_PARTNER_BOND_DIMENSION.
    The test is numerical, and affects only how entries are grouped.
    """
    if max(entry.bond_dimensions) > _MAX_PARTNER_BOND_DIMENSION or not claim.is_single_mps:
        return
    bulk = _evaluate_bulk(claim)
    comparable = [other for other in store.list_entries(entry.model_name) if _may_be_partner(entry, other)]
    for leading_entry, *_ in group_entries(comparable):
        other_bulk = _evaluate_bulk(leading_entry.load_claim())
        for symmetry_names, cell in iter_symmetry_images(claim.model, bulk):
            translations = (Bulk((*cell[shift:], *cell[:shift])) for shift in range(len(cell)))
            if any(is_same_state(translation, other_bulk) for translation in translations):
                relation = f"partner under {' and '.join(symmetry_names)}" if symmetry_names else SAME_BULK
                store.link_relatives(entry.id, leading_entry.id, relation)
                break


def _may_be_partner(entry: Entry, other: Entry) -> bool:
    """Return whether `other` is a different, valid entry that could be a partner of `entry`.

    They must have the same model, symbols, kind, momentum and smallest bond dimension.
    """
    return (
        other.id != entry.id
        and (other.model, other.symbols, other.kind) == (entry.model, entry.symbols, entry.kind)
        and other.momentum == entry.momentum
        # A reducible cell overlaps fully with any one of its blocks.
        and min(other.bond_dimensions) == min(entry.bond_dimensions)
        and not find_entry_problem(other)
    )


def _evaluate_bulk(claim: Claim) -> Bulk:
    """Return the numeric cell of `claim`. A tower gives its generating state, at a sample value."""
    if claim.tower:  # The lowest rung does not identify a tower, since many towers share one.
        claim = replace(claim, tower=None, symbols=(*claim.symbols, claim.tower.symbol))
    return Bulk(evaluate_cell(claim))
