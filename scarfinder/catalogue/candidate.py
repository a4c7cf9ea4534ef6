"""The public `Candidate`, a state that converged but was not certified, and its files."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from scarfinder.catalogue.layout import compute_digest, make_id
from scarfinder.catalogue.records import (
    Document,
    check_file_name,
    convert_value,
    read_record,
    to_serialisable,
)
from scarfinder.errors import locate_errors
from scarfinder.files.toml import format_toml
from scarfinder.files.writing import replace_file

if TYPE_CHECKING:
    import numpy as np

    from scarfinder.model.model import Model

_CANDIDATE_VERSION = 1


@dataclass(frozen=True)
class Candidate:
    """A numerical state about which nothing is proved.

    Attributes:
        path: Its TOML file.
        id: The model's name and a hash that identifies the candidate.
        reason: Why it was not certified.
        found_by: The search method.
        energy: A number or an exact formula, if known.
        boundary: "open" or "ring", if known.
        bond_dimensions: The left bond dimension of each stored tensor; empty if none was stored.
        model: The data of the model file.
        provenance: The seed and the settings of the search.
    """

    path: Path
    id: str
    reason: str
    found_by: str
    energy: float | str | None
    boundary: str | None
    bond_dimensions: list[int]
    model: Document
    provenance: Document

    @property
    def tensors(self) -> Path | None:
        """The path of a NumPy archive of (left, level, right) arrays in site order, or None."""
        return self.path.with_suffix(".npz") if self.bond_dimensions else None

    def summary(self) -> Document:
        """Return the object that `--json` prints."""
        return {
            "id": self.id,
            "model": self.model.get("name", "model"),
            "reason": self.reason,
            "energy": self.energy,
            "boundary": self.boundary,
            "bond_dimensions": self.bond_dimensions,
            "found_by": self.found_by,
            "path": str(self.path),
            "tensors": self.tensors and str(self.tensors),
        }


class CandidateDescription(msgspec.Struct, kw_only=True):
    """The keys of a candidate's file that its writer supplies. `Candidate` documents them."""

    reason: str
    found_by: str
    energy: int | float | str | None = None
    boundary: str | None = None
    provenance: Document
    bond_dimensions: list[int]


class _CandidateFile(CandidateDescription, kw_only=True):
    """The schema of a candidate's TOML file."""

    version: int
    id: str
    model: Document


def read_candidate(path: Path) -> Candidate:
    """Return the candidate in the TOML file `path`. Raises InputError if that is corrupt."""
    record = read_record(path, _CandidateFile, _CANDIDATE_VERSION)
    check_file_name(path, record.id)
    with locate_errors(path):
        convert_value(record.model.get("name", ""), str, "model.name")
    return Candidate(
        path=path,
        id=record.id,
        reason=record.reason,
        found_by=record.found_by,
        energy=record.energy,
        boundary=record.boundary,
        bond_dimensions=record.bond_dimensions,
        model=record.model,
        provenance=record.provenance,
    )


def compute_candidate_id(model: Model, key: object) -> str:
    """Return the id of the candidate of `model` that the serialisable `key` identifies."""
    return make_id(model.name, compute_digest(model.key, json.dumps(to_serialisable(key), sort_keys=True)))


def write_candidate(
    directory: Path,
    model: Model,
    description: CandidateDescription,
    tensors: Sequence[np.ndarray],
    key: object,
) -> Candidate:
    """Write a candidate's files into `directory`, replacing any with the same id, and return the candidate.

    Args:
        directory: The store's directory of candidates.
        model: The model that was searched.
        description: The reason and the other fields.
        tensors: Arrays of shape (left, level, right). If there are none, no archive is written.
        key: A serialisable value from which the id is derived. If it is None, `description` is used.
    """
    fields = to_serialisable(msgspec.structs.asdict(description))
    candidate_id = compute_candidate_id(model, fields if key is None else key)
    path = directory / f"{candidate_id}.toml"
    if len(tensors):
        replace_file(path.with_suffix(".npz"), _encode_tensors(tensors))
    document = {"version": _CANDIDATE_VERSION, "id": candidate_id, **fields, "model": model.data}
    replace_file(path, format_toml(document))
    return read_candidate(path)


def _encode_tensors(tensors: Sequence[np.ndarray]) -> bytes:
    """Return the bytes of a NumPy archive with `tensors` as site_0, site_1, ..., and the format version."""
    import numpy as np

    stream = io.BytesIO()
    arrays: Document = {f"site_{site}": tensor for site, tensor in enumerate(tensors)}
    np.savez(stream, version=_CANDIDATE_VERSION, **arrays)
    return stream.getvalue()
