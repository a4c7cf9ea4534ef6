"""From a claim to an entry: prove it, store it immediately, and compute its verdict in a later task.

A *container* is a tower or manifold, whose span may contain other states. A *variant* is a further entry of
the same hit, with other edges or a translated cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import batched

from scarfinder.catalogue.entry import MISSING_EVIDENCE_PREFIX, Entry
from scarfinder.certify.certificate import Certificate
from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import DEFAULT_JOB_TIME_FRACTION, Queue, has_passed
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.hits import (
    CONTAINER_KINDS,
    HIGH_PRIORITY_KINDS,
    Failure,
    FailureKind,
    Origin,
    SearchHit,
)
from scarfinder.discovery.pipeline_jobs import ClaimData, ProofResult
from scarfinder.errors import InputError
from scarfinder.model.claim import Claim, serialise_claim
from scarfinder.runtime.scheduler import Task

_SPAN_TIME_FRACTION = 0.1  # for one job that compares spans
_COMPARISONS_PER_JOB = 16
_INHERITED_VERDICTS = ("scar", "frozen")  # not "ground state", which other edges or a symmetry can change


@dataclass(frozen=True)
class EntryCallbacks:
    """The functions that a `Certifier` calls for each distinct entry.

    Attributes:
        on_stored: Called when the entry has been stored.
        on_verdict: Called when its verdict job has ended, even by failing, or at once if it has evidence.
    """

    on_stored: Callable[[Entry], None]
    on_verdict: Callable[[Entry], None]


class Certifier:
    """Proves the claims of one model and stores them.

    Attributes:
        claims: The certified claims, by entry id.
        origins: The origin of the hit that gave each of them.
    """

    def __init__(self, context: DiscoveryContext, callbacks: EntryCallbacks) -> None:
        self.claims: dict[str, Claim] = {}
        self.origins: dict[str, Origin] = {}
        self._context = context
        self._writer = context.writer
        self._callbacks = callbacks
        self._proofs: dict[str, ProofResult] = {}  # by entry id
        self._container_claims: list[ClaimData] = []
        self._compared_id_pairs: set[tuple[str, str]] = set()

    def is_in_certified_container(self, claim: ClaimData) -> Task[bool]:
        """Return whether a tower or manifold certified in this run contains the states of `claim`.

        A comparison that fails or times out gives False.
        """
        containers = [each for each in self._container_claims if each["boundary"] == claim["boundary"]]
        if not containers:
            return False
        outcome = yield from self._context.run_claim_job(
            pipeline_jobs.is_claim_contained, claim, containers, time_fraction=_SPAN_TIME_FRACTION
        )
        return bool(outcome.value)

    def certify(self, hit: SearchHit, claim: ClaimData) -> Task[Failure | None]:
        """Prove `claim`, store its entry, and append that to `hit.entries`.

        For an entry that is new to this run, also queue its verdict and its comparison with other entries'
        spans.

        Returns:
            None on success, or else why the claim was not proved or not stored.
        """
        # Dense terms make a proof slow, and a hit has no result until its first proof is done.
        is_first_proof = hit.kind in HIGH_PRIORITY_KINDS and not hit.entries
        time_fraction = 1.0 if is_first_proof else DEFAULT_JOB_TIME_FRACTION
        outcome = yield from self._context.run_claim_job(
            pipeline_jobs.prove_claim, claim, time_fraction=time_fraction
        )
        if outcome.error:
            return Failure.from_job_error("proof", outcome.error)
        proof = outcome.get_value()
        if proof.certificate is None:
            kind = FailureKind.REFUTED if proof.result == "refuted" else FailureKind.OTHER
            return Failure(str(proof.reason), kind)
        certificate = Certificate(proof.certificate)
        try:
            entry = self._writer.add_entry(
                certificate,
                found_by=hit.origin.found_by.value,
                provenance=self._context.build_provenance(hit.origin),
                evidence=_build_provisional_evidence(self._find_verdict_source(hit)),
                family=hit.key,
                properties=proof.properties,
                link_members=False,
            )
        except InputError as error:
            if error.file:  # an I/O error ends the run; a state that exceeds a size limit does not
                raise
            return Failure(f"it could not be stored: {error}")
        if all(entry.id != known.id for known in hit.entries):
            hit.entries.append(entry)
            self._writer.store.link_relatives(hit.entries[0].id, entry.id, "boundary partner")
        if entry.id not in self.claims:
            self.claims[entry.id] = certificate.claim
            self._proofs[entry.id] = proof
            self.origins[entry.id] = hit.origin
            if hit.kind in CONTAINER_KINDS:
                self._container_claims.append(claim)
            self._context.scheduler.add_task(
                self._record_containment(entry), len(hit.entries), Queue.CONTAINMENT
            )
            self._callbacks.on_stored(entry)
            if entry.has_evidence:
                self._callbacks.on_verdict(entry)
            else:
                self._enqueue_verdict(hit, entry)
        return None

    def _enqueue_verdict(self, hit: SearchHit, entry: Entry) -> None:
        """Queue the verdict of `entry`, the newest entry of `hit`.

        The first entry of a high-priority hit on each boundary has priority over variants and simple states.
        """
        rank = len(hit.entries)
        queue: str
        if not hit.is_high_priority:
            queue = Queue.SIMPLE_STATE_VERDICTS
        elif any(other.boundary == entry.boundary for other in hit.entries[:-1]):
            queue = Queue.VARIANT_VERDICTS
        else:
            queue = self._context.choose_verdict_queue()
            rank = HIGH_PRIORITY_KINDS.index(hit.kind)
            if len(hit.entries) > 1:
                rank += len(HIGH_PRIORITY_KINDS)
        self._context.scheduler.add_task(self._compute_verdict(hit, entry), rank, queue)

    def _record_containment(self, entry: Entry) -> Task:
        """Record in the catalogue which entries contain `entry` in their span, and which it contains."""
        others = [
            other
            for other in self._writer.list_containment_candidates(entry)
            if (other.id, entry.id) not in self._compared_id_pairs
        ]
        self._compared_id_pairs.update((entry.id, other.id) for other in others)
        for group in batched(others, _COMPARISONS_PER_JOB, strict=False):
            claims = [(each.state, each.model) for each in (entry, *group)]
            outcome = yield from self._context.run_claim_job(
                pipeline_jobs.compare_spans, claims, time_fraction=_SPAN_TIME_FRACTION
            )
            if outcome.value is None:
                continue
            for other, (is_inside_other, contains_other) in zip(group, outcome.value, strict=True):
                self._writer.record_containment(entry.id, other.id, is_inside_other, contains_other)

    def _compute_verdict(self, hit: SearchHit, entry: Entry) -> Task:
        """Compute and store the evidence of `entry`, which includes its verdict, and call `on_verdict`.

        If `entry` is the first entry of `hit`, the other entries of `hit` that lack evidence may inherit the
        verdict.
        """
        claim = serialise_claim(self.claims[entry.id])
        outcome = yield from self._context.run_claim_job(pipeline_jobs.compute_verdict, claim)
        entry_index = [known.id for known in hit.entries].index(entry.id)
        if outcome.value is not None:
            self._store_evidence(hit, entry_index, outcome.value)
        self._callbacks.on_verdict(hit.entries[entry_index])
        if entry_index == 0 and (source := self._find_verdict_source(hit)):
            for index, partner in enumerate(hit.entries):
                if not partner.has_evidence and not has_passed(self._context.budget.job_deadline):
                    self._store_evidence(hit, index, _build_provisional_evidence(source))

    def _store_evidence(self, hit: SearchHit, entry_index: int, evidence: dict[str, object]) -> None:
        """Rewrite the stored entry `hit.entries[entry_index]` with `evidence`, and update that list item."""
        entry_id = hit.entries[entry_index].id
        properties = self._proofs[entry_id].properties
        hit.entries[entry_index] = self._writer.rewrite_entry(entry_id, evidence, properties)

    def _find_verdict_source(self, hit: SearchHit) -> Entry | None:
        """Return the entry whose verdict the entries of `hit` inherit until they have their own, or None.

        It is the first entry of `hit`, or of the bulk of which `hit` is a symmetry image, if its computed
        verdict is "scar" or "frozen". A run without a time limit computes every verdict, so it always gives
        None.
        """
        if not self._context.settings.time_budget:
            return None
        partners = hit.entries[:1]
        if hit.parent and hit.excitation is None:  # a symmetry image
            partners += hit.parent.entries[:1]
        return next(
            (each for each in partners if each.verdict in _INHERITED_VERDICTS and each.has_evidence), None
        )


def _build_provisional_evidence(verdict_source: Entry | None) -> dict[str, object]:
    """Return placeholder evidence, which states that the entry's own has not been computed.

    It has the verdict of `verdict_source`, or no verdict if that is None.
    """
    if verdict_source is None:
        return {
            "reasons": [f"{MISSING_EVIDENCE_PREFIX} before the run ended. The same command again gathers it."]
        }
    reason = (
        f"{MISSING_EVIDENCE_PREFIX} for this state. The verdict is that of its partner {verdict_source.id}."
    )
    return {"verdict": verdict_source.verdict, "reasons": [reason]}
