"""The schema of an entry's TOML file, and conversion between that file and an `Entry`."""

from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from scarfinder.catalogue.entry import CLAIM_SECTIONS, Entry, Relative, StoredRelation
from scarfinder.catalogue.layout import (
    ASSOCIATED_FILE_KINDS,
    CHECKSUM_DIGIT_COUNT,
    ENTRY_VERSION,
    ID_PATTERN,
    StoreLayout,
)
from scarfinder.catalogue.records import (
    Document,
    check_file_name,
    convert_value,
    read_record,
    to_serialisable,
)
from scarfinder.errors import InputError, locate_errors
from scarfinder.files.toml import format_toml
from scarfinder.model.lengths import Lengths

type _Id = Annotated[str, Meta(pattern=rf"^{ID_PATTERN}\Z")]
type _Name = Annotated[str, Meta(pattern=r"^[a-z0-9][a-z0-9-]*\Z")]
type _Checksum = Annotated[str, Meta(pattern=rf"^[0-9a-f]{{{CHECKSUM_DIGIT_COUNT}}}\Z")]
type _Positive = Annotated[int, Meta(ge=1)]
type _Scalar = int | str
type _Number = int | float  # An integer must stay one, since the entry's checksum depends on its text.

_FINGERPRINT_KEY = "state"  # in the table `hashes`, whose other keys are checksums


class _LengthsTable(Struct):
    """The table `lengths`: the claim covers L = `first` + n * `step`."""

    first: int
    step: _Positive


class _RelationTable(Struct):
    """One table of `relations`; see `StoredRelation`."""

    text: str
    latex: str


class _RelativeTable(Struct):
    """One table of `relatives`; see `Relative`."""

    id: _Id
    relation: str


class _EvidenceTable(Struct):
    """The table `evidence`. `Entry` documents its keys."""

    reasons: tuple[str, ...]
    entanglement_spectrum: tuple[_Number, ...]
    correlation_length: _Number | None = None


class _EntryFile(Struct, kw_only=True, omit_defaults=True):
    """The keys of the file, in the order in which they are written. `Entry` documents them."""

    version: int
    id: str
    name: _Name | None = None
    known_as: tuple[str, ...] = ()
    boundary: str
    energy: str
    dimension: str | None = None
    bond_dimensions: Annotated[list[_Positive], Meta(min_length=1)]
    excluded: tuple[str, ...]
    mechanism: str
    verdict: str
    found_by: str
    family: str | None = None
    member_of: tuple[_Id, ...] = ()
    citations: tuple[str, ...]
    lengths: _LengthsTable
    model: Document
    state: Document
    relations: list[_RelationTable]
    evidence: _EvidenceTable
    provenance: Document
    relatives: list[_RelativeTable]
    hashes: dict[str, str]  # last, so that any truncation removes a required key


class _ModelTable(Struct):
    """The keys of `model` that are read without parsing the model."""

    name: str = ""
    description: str = ""
    parameters: Document = {}
    operators: Document = {}


class _TowerTable(Struct):
    """The table `state.tower`: the generating `symbol`, and the energy `spacing` of the rungs."""

    symbol: str
    spacing: str


class _StateTable(Struct):
    """The keys of `state` that are read without parsing the claim."""

    cell: list[Document]
    head: list[Document] = []
    tail: list[Document] = []
    symbols: list[str] = []
    momentum: _Scalar | None = None
    left: list[_Scalar] = []
    right: list[_Scalar] = []
    tower: _TowerTable | None = None


def format_entry(entry: Entry) -> str:
    """Return the text of the TOML file of `entry`."""
    record = _EntryFile(
        version=entry.version,
        id=entry.id,
        name=entry.name,
        known_as=entry.known_as,
        boundary=entry.boundary,
        energy=entry.energy,
        dimension=entry.dimension,
        bond_dimensions=entry.bond_dimensions,
        excluded=entry.excluded,
        mechanism=entry.mechanism,
        verdict=entry.verdict,
        found_by=entry.found_by,
        family=entry.family,
        member_of=entry.member_of,
        citations=entry.citations,
        lengths=_LengthsTable(entry.lengths.first, entry.lengths.step),
        model=entry.model,
        state=entry.stored_state,
        relations=[_RelationTable(*relation) for relation in entry.relations],
        evidence=_EvidenceTable(entry.reasons, entry.entanglement_spectrum, entry.correlation_length),
        provenance=entry.provenance,
        relatives=[_RelativeTable(*relative) for relative in entry.relatives],
        hashes={_FINGERPRINT_KEY: entry.fingerprint, **entry.seals},
    )
    return format_toml(msgspec.to_builtins(record, enc_hook=to_serialisable))


def read_entry(path: Path, root: Path) -> Entry:
    """Return the entry in the file `path` of the results directory `root`, exactly as it is stored.

    Raises:
        InputError: The file is corrupt, in the wrong directory, or of a later version.
    """
    record = read_record(path, _EntryFile, ENTRY_VERSION)
    check_file_name(path, record.id)
    with locate_errors(path):
        convert_value(record.model, _ModelTable, "model")
        _check_state(record.state)
        checksums = _extract_checksums(record.hashes)
    expected_path = StoreLayout(root, record.version).get_entry_path(record.id)
    if path != expected_path:
        raise InputError(f"this entry belongs at {expected_path.relative_to(root).as_posix()}", path)
    return Entry(
        root=root,
        version=record.version,
        id=record.id,
        name=record.name or "",
        known_as=record.known_as,
        boundary=record.boundary,
        energy=record.energy,
        dimension=record.dimension,
        bond_dimensions=record.bond_dimensions,
        excluded=record.excluded,
        mechanism=record.mechanism,
        verdict=record.verdict,
        found_by=record.found_by,
        family=record.family,
        member_of=record.member_of,
        citations=record.citations,
        lengths=Lengths(record.lengths.first, record.lengths.step),
        model=record.model,
        state=record.state,
        relations=tuple(StoredRelation(table.text, table.latex) for table in record.relations),
        reasons=record.evidence.reasons,
        entanglement_spectrum=record.evidence.entanglement_spectrum,
        correlation_length=record.evidence.correlation_length,
        provenance=record.provenance,
        relatives=tuple(Relative(table.id, table.relation) for table in record.relatives),
        fingerprint=record.hashes[_FINGERPRINT_KEY],
        seals=checksums,
    )


def _extract_checksums(hashes: dict[str, str]) -> dict[str, str]:
    """Return the table `hashes` without the fingerprint.

    Raises InputError if a checksum is missing or malformed.
    """
    for key in (_FINGERPRINT_KEY, *ASSOCIATED_FILE_KINDS, "entry"):
        if key not in hashes:
            raise InputError(f"corrupt or truncated file: `{key}` is missing", place="hashes")
    checksums = {key: value for key, value in hashes.items() if key != _FINGERPRINT_KEY}
    return convert_value(checksums, dict[str, _Checksum], "hashes")


def _check_state(state: Document) -> None:
    """Raise InputError unless `state` has the types of a claim, with a matrix for each word of a tensor."""
    convert_value(state, _StateTable, "state")
    for section in CLAIM_SECTIONS:
        for index, tensor in enumerate(state.get(section, [])):
            key_path = f"state.{section}[{index}]"
            for choice in convert_value(tensor.get("choices", [tensor]), list[Document], key_path):
                matrices = dict(choice)
                convert_value([matrices.pop("energy", 0)], list[_Scalar], key_path)
                convert_value(matrices, dict[str, list[list[_Scalar]]], key_path)
