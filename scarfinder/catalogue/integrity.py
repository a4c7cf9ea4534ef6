"""The quick checks that an entry must pass before it is presented as certified.

`Entry.seals` has a checksum of the entry's fields and of each associated file. Checksums detect a missing,
truncated, edited or exchanged file without any algebra. They do not replace `audit`, which verifies the
certificate.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.layout import compute_checksum
from scarfinder.catalogue.records import FileProblem
from scarfinder.errors import InputError, locate_errors

_REFRESH_HINT = "`scarfinder catalogue refresh` writes it again from the certificate"
_CERTIFICATE_HINT = "search for the state again, or add its claim"


def _serialise_checksum_fields(entry: Entry) -> str:
    """Return the text from which the checksum of the fields of `entry` is computed. Its form must not change.

    Names, citations, links and provenance are omitted, since they may be extended later.
    """
    fields: list[object] = [entry.lengths.first, entry.lengths.step, entry.id, entry.fingerprint]
    fields += [entry.boundary, entry.energy, entry.bond_dimensions, entry.excluded]
    fields += [entry.model, entry.stored_state, entry.mechanism, entry.relations]
    fields += [entry.verdict, entry.reasons, entry.entanglement_spectrum, entry.correlation_length]
    if entry.dimension is not None:
        fields.append(entry.dimension)
    return json.dumps(fields, sort_keys=True, default=str)


def add_checksums(entry: Entry, file_texts: Mapping[str, str]) -> Entry:
    """Return a copy of `entry` whose `seals` are the checksums of its fields and of each of `file_texts`."""
    texts = {**file_texts, "entry": _serialise_checksum_fields(entry)}
    return replace(entry, seals={key: compute_checksum(text) for key, text in texts.items()})


def is_file_intact(entry: Entry, file_kind: str) -> bool:
    """Return whether the file `entry.files[file_kind]` is readable and matches its checksum."""
    try:
        return compute_checksum(entry.read(file_kind)) == entry.seals[file_kind]
    except InputError:
        return False


def verify_checksums(entry: Entry) -> None:
    """Raise InputError, naming the file, unless `entry` and its associated files match their checksums."""
    if compute_checksum(_serialise_checksum_fields(entry)) != entry.seals["entry"]:
        raise InputError(f"edited since it was stored; {_REFRESH_HINT}", entry.path)
    for file_kind, path in entry.files.items():
        if not is_file_intact(entry, file_kind):
            fault = "truncated or edited since it was stored" if path.exists() else "missing"
            hint = _CERTIFICATE_HINT if file_kind == "certificate" else _REFRESH_HINT
            raise InputError(f"{fault}; {hint}", path)


def find_entry_problem(entry: Entry, *, checksums_only: bool = False) -> FileProblem | None:
    """Return why `entry` must not be presented as certified, or None if it passes the quick checks.

    The checksums are verified. Unless `checksums_only` is set, so is the certificate of a model whose text
    scarfinder 0.1 could misinterpret.
    """
    try:
        verify_checksums(entry)
        if not checksums_only and _may_be_misinterpreted(entry):
            _check_model_interpretation(entry)
    except InputError as error:
        return FileProblem.from_error(entry.path, error)
    return None


def _may_be_misinterpreted(entry: Entry) -> bool:
    """Return whether the model's text in `entry` has a form that scarfinder 0.1 could misinterpret.

    These are an operator in `forbid`, a name that may shadow another, and a cross product. The test is
    textual and may give false positives, so that other entries need no SymPy.
    """
    text = json.dumps({**entry.model, "name": "", "description": ""}, ensure_ascii=False, default=str)
    parameters = entry.model.get("parameters", {})
    operators = entry.model.get("operators", {})
    forbid = entry.model.get("forbid", [])
    patterns = forbid if isinstance(forbid, list) else [forbid]
    has_on_site_expression = bool(operators) or re.search(r"\)\s*\[", text) is not None
    return (
        any("[" in str(pattern) for pattern in patterns)
        or (has_on_site_expression and (bool(parameters) or "sum" in text))
        or "hc" in {*parameters, *operators}
        or "\N{MULTIPLICATION SIGN}" in text
    )


def _check_model_interpretation(entry: Entry) -> None:
    """Raise InputError if the model of `entry` is ambiguous, or was certified in a wrong interpretation."""
    from scarfinder.certify.certificate import require_valid
    from scarfinder.model.model import parse_model

    with locate_errors(entry.path):
        if parse_model(entry.model, symbols=entry.symbolic_parameters).changed_interpretations:
            require_valid(entry.certificate)
