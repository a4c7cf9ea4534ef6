"""Store certified states as entries: each state once, and linked to the entries that it is related to."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from scarfinder.catalogue import identity
from scarfinder.catalogue.entry import NO_READABLE_PROOF, Entry, EntryProperties, StoredRelation
from scarfinder.catalogue.integrity import add_checksums, find_entry_problem
from scarfinder.catalogue.layout import ID_DIGIT_COUNT, compute_digest, make_id
from scarfinder.catalogue.names import make_readable_name
from scarfinder.catalogue.records import (
    Document,
    UnsupportedVersionError,
    format_compact_json,
    to_serialisable,
)
from scarfinder.catalogue.spans import (
    QUICK_COST_LIMITS,
    compute_containment,
    fit_dimension_formula,
    is_contained_in,
    spans_multiple_states,
)
from scarfinder.catalogue.store import Store
from scarfinder.certify.certificate import Certificate, require_valid
from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.files.toml import format_toml
from scarfinder.model.claim import Claim, serialise_claim
from scarfinder.model.io import format_claim
from scarfinder.model.lengths import Lengths

_logger = logging.getLogger(__name__)

SPECIAL_CASE = "one is a special case of the other"
SAME_SPAN = "the same span"

_CONTAINER_KINDS = ("manifold", "tower", "family")


def compute_entry_properties(certificate: Certificate) -> EntryProperties:
    """Verify `certificate`, and return the fields of its entry that are expensive to compute.

    If rendering the proof raises any exception, a warning is logged, the mechanism is NO_READABLE_PROOF, and
    there are no relations.

    Raises:
        InputError: The certificate does not verify.
    """
    from scarfinder.render.proofs.explanation import explain
    from scarfinder.render.relations import relations

    claim = require_valid(certificate).claim
    try:
        mechanism = explain(certificate).mechanism
        equations = [(relation.text, relation.latex) for relation in relations(claim)]
    except Exception as error:  # A verified certificate must not be lost to a failure in its typesetting.
        _logger.warning("No readable proof was written for a certified state: %r", error)
        mechanism, equations = NO_READABLE_PROOF, []
    return EntryProperties(
        certificate_digest=compute_digest(certificate.text()),
        fingerprint=identity.compute_fingerprint(claim),
        mechanism=mechanism,
        relations=equations,
        dimension=fit_dimension_formula(claim),
    )


def _ensure_properties(certificate: Certificate, properties: EntryProperties | None) -> EntryProperties:
    """Return `properties` if they were computed from `certificate`, and otherwise compute them."""
    if properties is not None and properties.certificate_digest == compute_digest(certificate.text()):
        return properties
    return compute_entry_properties(certificate)


def _build_entry(
    root: Path, entry_id: str, certificate: Certificate, properties: EntryProperties, evidence: Document
) -> Entry:
    """Return the Entry `entry_id` that follows from `certificate`, `properties` and `evidence`.

    `root` is its results directory. Its names, checksums, found_by, provenance, family, links and citations
    are empty.
    """
    claim = certificate.claim
    state = serialise_claim(claim)
    correlation_length = evidence.get("correlation_length")
    if correlation_length is None and evidence.get("transfer_spectrum"):
        correlation_length = math.inf
    return Entry(
        root=root,
        id=entry_id,
        boundary=claim.boundary,
        energy=state["energy"],
        lengths=Lengths.from_claim(claim),
        bond_dimensions=claim.bond_dimensions,
        excluded=tuple(certificate.excluded),
        model=claim.model.data,
        state=state,
        mechanism=properties.mechanism,
        relations=tuple(StoredRelation(*relation) for relation in properties.relations),
        dimension=properties.dimension,
        fingerprint=properties.fingerprint,
        verdict=evidence["verdict"],
        reasons=tuple(evidence.get("reasons") or ()),
        entanglement_spectrum=tuple(to_serialisable(evidence.get("entanglement_spectrum") or ())),
        correlation_length=correlation_length,
        found_by="",
        provenance={},
        family=None,
        relatives=(),
        citations=(),
        seals={},
    )


def _format_associated_files(certificate: Certificate, evidence: Document) -> dict[str, str]:
    """Return the texts of an entry's certificate, claim, model and evidence files, by kind."""
    claim = certificate.claim
    # The name is always written, since a model without one would take that of its file.
    model_text = format_toml({"version": 1, "name": claim.model.name, **claim.model.data})
    model_reference = f"../models/{make_id(claim.model.name, compute_digest(model_text))}.toml"
    return {
        "certificate": certificate.text(),
        "claim": format_claim(claim, model_reference),
        "model": model_text,
        "evidence": format_compact_json(evidence),
    }


def _add_evidence_defaults(evidence: Mapping[str, object]) -> Document:
    """Return `evidence` with defaults for its format version and its verdict."""
    return {"version": 1, "verdict": "unclear", **evidence}


def _copy_metadata(source: Entry, entry: Entry) -> Entry:
    """Return `entry` with the metadata of `source`.

    The copied fields are name, known_as, found_by, provenance, family, relatives, member_of and citations.
    """
    return replace(
        entry,
        name=source.name,
        known_as=source.known_as,
        found_by=source.found_by,
        provenance=source.provenance,
        family=source.family,
        relatives=source.relatives,
        member_of=source.member_of,
        citations=source.citations,
    )


def normalise_texts(texts: Iterable[str]) -> list[str]:
    """Return the non-blank `texts`, stripped, with "?" for each character that UTF-8 cannot encode.

    A single string counts as one text.
    """
    if isinstance(texts, str):
        texts = [texts]
    # A command-line argument may contain surrogates, which represent undecodable bytes.
    return [text.encode(errors="replace").decode().strip() for text in texts if text.strip()]


class EntryWriter:
    """Adds, rewrites and links the entries of `results_directory`, whose `Store` is the attribute `store`."""

    def __init__(self, results_directory: PathLike) -> None:
        self.store = Store(results_directory)
        self._claim_cache: dict[tuple[str, str], Claim] = {}

    def find_entry(self, claim: Claim, properties: EntryProperties | None = None) -> Entry | None:
        """Return the valid entry that has the state of `claim` at all sufficiently large lengths.

        The gauge and the normalisation may differ. The result is None if there is no such entry, or if it is
        invalid, so that the caller stores the state again.

        Args:
            claim: The state to look up, among the entries with its model's name and its boundary.
            properties: Supplies the fingerprint of `claim`, which is otherwise computed.
        """
        fingerprint = properties.fingerprint if properties else identity.compute_fingerprint(claim)
        entries = self._list_comparable_entries(claim.model.name, claim.boundary)
        for entry in sorted(entries, key=lambda entry: entry.fingerprint != fingerprint):
            if self._matches_claim(entry, claim, fingerprint) and not find_entry_problem(entry):
                return entry
        return None

    def add_entry(
        self,
        certificate: Certificate,
        *,
        found_by: str,
        provenance: Mapping[str, object],
        evidence: Mapping[str, object],
        family: str | None = None,
        citations: Iterable[str] = (),
        properties: EntryProperties | None = None,
        link_members: bool = True,
    ) -> Entry:
        """Store the state of `certificate`, link it to related entries, and return its entry.

        If a valid entry already has the state, only `citations` are added to that entry.

        Args:
            certificate: The proof. InputError is raised unless it verifies.
            found_by: The search method.
            provenance: The seed and the settings of the search.
            evidence: The content of the evidence file, with the verdict.
            family: A key for the bulk. Entries of one model that share it count as one state.
            citations: Where the state was published.
            properties: The result of `compute_entry_properties`, or None to compute it here.
            link_members: Whether to call `link_by_containment`, which may take seconds, for a new entry.
        """
        properties = _ensure_properties(certificate, properties)
        claim = certificate.claim
        with self.store.acquire_lock():  # Otherwise two processes could both find the state missing.
            entry = self.find_entry(claim, properties)
            is_new = entry is None
            if entry is None:
                entry_id = self._choose_id(claim.model.name, properties.fingerprint)
                full_evidence = _add_evidence_defaults(evidence)
                entry = _build_entry(self.store.root, entry_id, certificate, properties, full_evidence)
                entry = replace(
                    entry, found_by=found_by, provenance=to_serialisable(provenance), family=family
                )
                entry = self._write_entry(entry, _format_associated_files(certificate, full_evidence))
        if is_new:
            for other in self._iter_special_case_relatives(claim):
                self.store.link_relatives(entry.id, other.id, SPECIAL_CASE)
            if link_members:
                self.link_by_containment(entry)
        return self.store.amend_entry(entry.id, citations=normalise_texts(citations))

    def add_citations(
        self, claim: Claim, citations: Iterable[str], known_as: Iterable[str] = ()
    ) -> list[Entry]:
        """Add `citations` to the entries of `claim`, its special cases and generalisations; return them.

        Only the entry of `claim` itself gets the names `known_as`, so that a name identifies one entry.
        """
        citations = normalise_texts(citations)
        entries = list(self._iter_special_case_relatives(claim))
        if exact_match := self.find_entry(claim):
            entries.insert(0, self.store.amend_entry(exact_match.id, known_as=normalise_texts(known_as)))
        entry_ids = dict.fromkeys(entry.id for entry in entries)
        return [self.store.amend_entry(entry_id, citations=citations) for entry_id in entry_ids]

    def rewrite_entry(
        self,
        entry_id: str,
        evidence: Mapping[str, object],
        properties: EntryProperties | None = None,
        certificate: Certificate | None = None,
    ) -> Entry:
        """Rewrite the files of the entry `entry_id` from its certificate, and return the new entry.

        The fields that `_copy_metadata` lists are kept.

        Args:
            entry_id: The id of a stored entry.
            evidence: The new content of the evidence file, with the verdict.
            properties: The result of `compute_entry_properties`, or None to compute it here.
            certificate: A replacement for the stored certificate.

        Raises:
            InputError: The certificate does not verify, or is for a different state.
        """
        stored = self.store.get_entry(entry_id)
        certificate = certificate or stored.load_certificate()
        properties = _ensure_properties(certificate, properties)
        if not identity.matches_stored_fingerprint(stored, certificate.claim, properties.fingerprint):
            raise InputError(f"the certificate is for a state other than {entry_id}", stored.certificate)
        full_evidence = _add_evidence_defaults(evidence)
        entry = _build_entry(self.store.root, entry_id, certificate, properties, full_evidence)
        entry = replace(entry, fingerprint=stored.fingerprint, stored_symbols=stored.stored_symbols)
        with self.store.acquire_lock():
            return self._write_entry(entry, _format_associated_files(certificate, full_evidence))

    def link_by_containment(self, entry: Entry) -> None:
        """Test `entry` against each of its `list_containment_candidates`, and call `record_containment`.

        This updates `member_of` and `relatives` in the stored entries. Nothing is done if `entry` is invalid.
        """
        claim = self._load_claim(entry)
        if claim is None:
            return
        for other in self.list_containment_candidates(entry):
            if other_claim := self._load_claim(other):
                self.record_containment(entry.id, other.id, *compute_containment(claim, other_claim))

    def list_containment_candidates(self, entry: Entry) -> list[Entry]:
        """Return the valid entries that could contain `entry` in their span, or lie in its span.

        They have its model's name and its boundary, and one of each pair is a manifold, a tower or a family.
        """
        return [
            other
            for other in self._list_comparable_entries(entry.model_name, entry.boundary)
            if other.id != entry.id
            and (entry.kind in _CONTAINER_KINDS or other.kind in _CONTAINER_KINDS)
            and not find_entry_problem(other)
        ]

    def record_containment(self, entry_id: str, other_id: str, is_member: bool, is_container: bool) -> None:
        """Store the result of `compute_containment` for the entries `entry_id` and `other_id`.

        If both flags are set, the entries become relatives with the relation SAME_SPAN. If one is set, the
        container's id is added to the member's `member_of`.

        Args:
            entry_id: The id of the first entry.
            other_id: The id of the second entry.
            is_member: Whether the first lies in the span of the second.
            is_container: Whether the second lies in the span of the first.
        """
        if is_member and is_container:
            self.store.link_relatives(entry_id, other_id, SAME_SPAN)
        elif is_member:
            self.store.amend_entry(entry_id, member_of=[other_id])
        elif is_container:
            self.store.amend_entry(other_id, member_of=[entry_id])

    def _write_entry(self, entry: Entry, file_texts: Mapping[str, str]) -> Entry:
        """Give `entry` a unique readable name and its checksums, write it, and return the stored entry.

        `file_texts` has the text of each associated file. If an entry with the same id is replaced, its
        metadata is kept; see `_copy_metadata`.
        """
        stored_entries = {stored.id: stored for stored in self.store.list_entries(entry.model_name)}
        if previous := stored_entries.pop(entry.id, None):
            entry = _copy_metadata(previous, entry)
        taken_names = {stored.name for stored in stored_entries.values()}
        if not entry.name or entry.name in taken_names:
            entry = replace(entry, name=make_readable_name(entry, taken_names))
        self.store.write_entry(add_checksums(entry, file_texts), file_texts)
        return self.store.get_entry(entry.id)

    def _list_comparable_entries(self, model_name: str, boundary: str) -> list[Entry]:
        """Return the stored entries of the model `model_name` with this `boundary`."""
        return [entry for entry in self.store.list_entries(model_name) if entry.boundary == boundary]

    def _load_claim(self, entry: Entry) -> Claim | None:
        """Return the claim of `entry`, or None if the entry is invalid. Each is parsed only once."""
        key = entry.id, entry.seals["claim"]
        if key not in self._claim_cache and not find_entry_problem(entry):
            self._claim_cache[key] = entry.load_claim()
        return self._claim_cache.get(key)

    def _matches_claim(self, entry: Entry, claim: Claim, fingerprint: str) -> bool:
        """Return whether `entry` has the state of `claim` at all sufficiently large lengths of `claim`.

        `fingerprint` is that of `claim`. The same model parameters must be symbolic in both.
        """
        has_equal_fingerprint = entry.fingerprint == fingerprint
        if has_equal_fingerprint and identity.is_fingerprint_conclusive(claim, min(entry.bond_dimensions)):
            return True
        lengths = Lengths.from_claim(claim)
        if not entry.lengths.contains_large_lengths(lengths):
            return False
        if entry.symbolic_parameters != set(claim.model.symbols):
            return False
        # One state has different fingerprints with and without a momentum, an unused symbol or more lengths.
        may_hash_differently = (
            (entry.momentum is None) != (claim.momentum is None)
            or bool(entry.stored_symbols)
            or entry.lengths.step < lengths.step
        )
        if not (has_equal_fingerprint or may_hash_differently):
            return False
        stored_claim = self._load_claim(entry)
        if stored_claim is None:
            return False
        return _has_same_states(stored_claim, claim, default=has_equal_fingerprint)

    def _iter_special_case_relatives(self, claim: Claim) -> Iterator[Entry]:
        """Yield the valid entries that are a special case or a generalisation of `claim`.

        A special case is the same state on a subset of the lengths, or at fixed values of symbolic model
        parameters.
        """
        lengths = Lengths.from_claim(claim)
        parameters = set(claim.model.symbols)
        for entry in self._list_comparable_entries(claim.model.name, claim.boundary):
            if entry.lengths.step == lengths.step and entry.symbolic_parameters == parameters:
                continue
            may_extend = (
                entry.lengths.contains_large_lengths(lengths) and entry.symbolic_parameters >= parameters
            )
            may_restrict = (
                lengths.contains_large_lengths(entry.lengths) and entry.symbolic_parameters <= parameters
            )
            stored_claim = self._load_claim(entry) if may_extend or may_restrict else None
            if stored_claim is None:
                continue
            general, special = (stored_claim, claim) if may_extend else (claim, stored_claim)
            if _has_same_states(general, special) and not find_entry_problem(entry):
                yield entry

    def _choose_id(self, model_name: str, fingerprint: str, digit_count: int = ID_DIGIT_COUNT) -> str:
        """Return an id that is unused, or that belongs to a corrupt entry which may be overwritten.

        It consists of `model_name` and `digit_count` digits of `fingerprint`. On a collision, more digits are
        used.

        Raises:
            UnsupportedVersionError: The id belongs to a file of a later format version.
        """
        entry_id = make_id(model_name, fingerprint, digit_count)
        try:
            existing = self.store.get_entry(entry_id)
        except UnsupportedVersionError:
            raise
        except InputError:  # absent, or corrupt and about to be replaced
            return entry_id
        if existing.fingerprint == fingerprint and find_entry_problem(existing):
            return entry_id
        return self._choose_id(model_name, fingerprint, digit_count + 1)


def _has_same_states(general: Claim, special: Claim, default: bool = False) -> bool:
    """Return whether `general` and `special` span the same states wherever `special` applies.

    `default` is the result if their spans are too large to compare.
    """
    if general.is_single_mps and special.is_single_mps:
        return identity.includes_claim(general, special)
    is_span = spans_multiple_states(general)
    if general.has_choices != special.has_choices or is_span != spans_multiple_states(special):
        return False
    if not is_contained_in(special, general, default, QUICK_COST_LIMITS):
        return False
    return not is_span or is_contained_in(general, special, default, QUICK_COST_LIMITS)
