"""Verify entries in full: the certificate, and that the entry and its claim file state what it proves."""

import json
from collections.abc import Sequence

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.identity import compute_fingerprint, matches_stored_fingerprint
from scarfinder.catalogue.integrity import verify_checksums
from scarfinder.catalogue.layout import get_id_digits, make_id
from scarfinder.catalogue.parallel import ProgressCallback, map_entries
from scarfinder.catalogue.records import Document, FileProblem
from scarfinder.catalogue.results import Audit
from scarfinder.certify.certificate import Certificate, check_certificate
from scarfinder.certify.verification import remove_unused_symbols
from scarfinder.errors import InputError, locate_errors
from scarfinder.files.toml import read_toml
from scarfinder.kernel import VerificationError
from scarfinder.model.claim import Claim, parse_claim, serialise_claim
from scarfinder.model.io import load_stored_claim
from scarfinder.model.lengths import Lengths
from scarfinder.model.model import Model


def verify_entries(
    entries: Sequence[Entry], worker_count: int, on_progress: ProgressCallback | None
) -> Audit:
    """Run `verify_entry` on each of `entries`, on at most `worker_count` processes."""
    audit = Audit(passed=[], problems=[])
    for entry, result in map_entries(verify_entry, entries, worker_count, on_progress):
        if isinstance(result, FileProblem):
            audit.problems.append(result)
        else:
            audit.passed.append(entry)
    return audit


def verify_entry(entry: Entry) -> None:
    """Raise InputError for a fault in the certificate, claim file, statement or checksums of `entry`."""
    certificate = entry.load_certificate()
    try:
        certified = remove_unused_symbols(check_certificate(certificate).meaning.claim)
    except VerificationError as error:
        raise InputError(str(error), entry.certificate, error.step) from None
    with locate_errors(entry.claim):
        if not _is_verbatim_copy(entry, certificate):
            _check_claim(load_stored_claim(entry.claim), certified)
    with locate_errors(entry.path):
        _check_statement(entry, certificate, certified)
    verify_checksums(entry)


def _require_equal(field: str, stated: object, certified: object) -> None:
    """Raise InputError at `field` unless the `stated` value equals the `certified` one."""
    if stated != certified:
        raise InputError("this is not what the certificate proves", place=field)


def _is_verbatim_copy(entry: Entry, certificate: Certificate) -> bool:
    """Return whether the claim and model files of `entry` have exactly the data of `certificate`."""
    model_path = entry.files["model"]
    reference = f"../{model_path.parent.name}/{model_path.name}"
    certified = ({**certificate.data["claim"], "model": reference}, certificate.data["model"])
    stored = (read_toml(entry.claim), read_toml(model_path))
    return _to_canonical_json(stored) == _to_canonical_json(certified)


def _to_canonical_json(data: object) -> str:
    """Return `data` as text for comparison. Unlike ==, it distinguishes 1 from 1.0 and from True."""
    return json.dumps(data, sort_keys=True, default=repr)


def _normalise_model_data(model: Model) -> Document:
    """Return the model's data as its file would give it: with a name, and with decimals as strings."""
    return json.loads(json.dumps({"name": model.name, **model.data}), parse_float=str)


def _check_claim(claim: Claim, certified: Claim) -> None:
    """Raise InputError unless `claim` equals `certified` once both are serialised by this release."""
    _require_equal("model", _normalise_model_data(claim.model), _normalise_model_data(certified.model))
    stated = serialise_claim(remove_unused_symbols(claim))
    proved = serialise_claim(certified)
    for key in sorted({*stated, *proved}):
        _require_equal(key, stated.get(key), proved.get(key))


def _check_statement(entry: Entry, certificate: Certificate, certified: Claim) -> None:
    """Raise InputError unless the exact fields and the id of `entry` follow from the claim `certified`."""
    _require_equal("model", entry.model, certified.model.data)
    if _to_canonical_json(entry.state) != _to_canonical_json(certificate.data["claim"]):
        _check_claim(parse_claim(entry.state, entry.model), certified)
    _require_equal("energy", entry.energy, entry.state.get("energy"))
    _require_equal("boundary", entry.boundary, certified.boundary)
    _require_equal("lengths", entry.lengths, Lengths.from_claim(certified))
    _require_equal("bond_dimensions", entry.bond_dimensions, certified.bond_dimensions)
    _require_equal("excluded", list(entry.excluded), list(certificate.excluded))
    has_valid_fingerprint = matches_stored_fingerprint(entry, certified, compute_fingerprint(certified))
    _require_equal("hashes.state", has_valid_fingerprint, True)
    digit_count = len(get_id_digits(entry.id))
    _require_equal("id", entry.id, make_id(certified.model.name, entry.fingerprint, digit_count))
