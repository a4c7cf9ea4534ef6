"""The steps that classify, fit and prove a hit.

    add_hit ──► _classify_hit ──► _fit_hit ──► _certify_claim
                    ├──► symmetry images ──► add_hit
                    └──► excitation search ──► add_hit

The first claim of a fit on each boundary is *primary*, and is proved first. The others are *variants*. Each
step is a task in one of the queues of budget.py. A task's `yield from` waits for a job on a worker.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from scarfinder.catalogue.candidate import Candidate
from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import DEFAULT_JOB_TIME_FRACTION, Queue, has_passed
from scarfinder.discovery.certification import Certifier, EntryCallbacks
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.excitation_search import ExcitationSearch
from scarfinder.discovery.hits import (
    BULK_KINDS,
    CONTAINER_KINDS,
    HIGH_PRIORITY_KINDS,
    TRIVIAL_KINDS,
    Failure,
    FailureKind,
    FoundBy,
    HitKind,
    Omission,
    SearchHit,
)
from scarfinder.discovery.pipeline_jobs import ClaimData
from scarfinder.fit.outcome import EncodedFit, FitStatus
from scarfinder.model.claim import LENGTH, parse_claim
from scarfinder.runtime.scheduler import Task
from scarfinder.tensors.claim_state import compute_claim_energy
from scarfinder.tensors.numeric import compute_energy_scale
from scarfinder.tolerances import USER_TARGET_ENERGY_TOLERANCE

_MAX_TARGET_LENGTH = 40  # a claim's energy is compared with the target at the lengths up to this
_WIDENING_TIME_FRACTION = 0.07  # small, since a member can be stored if its family is not found
_LATE_FIT_TIME_FRACTION = 1 / 8
_EARLY_FITS_PER_KIND = 3  # the first fits of a kind, which get the default timeout
_MAX_PRIORITY_VARIANTS = 8  # a hit with more claims is often a member of a manifold that is not yet found
_MAX_QUASI_PARTICLES_PER_BULK = 6  # an integrable or fragmented chain has one of every width
_SIMPLE_BULK_RANK_PENALTY = 2
_LAST_RANK = 1_000

type _Stage = Literal["fit", "formula"]  # part of the id of a stored candidate


class _SymmetryLink(NamedTuple):
    """Two bulks, of which `image` is the image of `source` under the named `symmetry`."""

    source: SearchHit
    image: SearchHit
    symmetry: str


class HitPipeline:
    """The tasks that turn the hits of one model into entries.

    Call `add_hit` for each hit, run the context's scheduler, and then call `finish`.
    """

    def __init__(self, context: DiscoveryContext, callbacks: EntryCallbacks) -> None:
        self.certifier = Certifier(context, callbacks)
        self.excitation_search = ExcitationSearch(context, self.add_hit)
        self._context = context
        self._hits = context.hits
        self._symmetry_links: list[_SymmetryLink] = []
        self._hits_to_fit: list[SearchHit] = []
        self._failed_widenings: set[SearchHit] = set()

    def add_hit(self, hit: SearchHit) -> SearchHit:
        """Register `hit`, and return the first hit with its key.

        A new bulk is queued for classification, and any other new hit for its fit. A duplicate is fitted only
        if the first hit fails.
        """
        first = self._hits.register_hit(hit)
        if first is not hit:
            self._retry_with_duplicate(first)
        elif hit.kind in BULK_KINDS:
            self._context.scheduler.add_task(self._classify_hit(hit), hit.index, Queue.CLASSIFICATION)
        else:
            self._enqueue_fit(hit)
        return first

    def _classify_hit(self, hit: SearchHit) -> Task:
        """Set the kind and energy density of the bulk `hit`, and queue its fit and its probes.

        Unless it is frozen, confined or itself a symmetry image, also add its symmetry images as hits.

        The density is in the units of the normalised model.
        """
        context = self._context
        outcome = yield from context.run_job(hit.job_name, pipeline_jobs.classify_bulk, hit.tensors)
        properties = outcome.value
        if properties and properties.is_confined and hit.kind is not HitKind.FROZEN:
            hit.kind = HitKind.CONFINED
        self._enqueue_fit(hit)
        if properties and context.settings.uses_local_solver:
            hit.energy_density = properties.energy_density
            self.excitation_search.add_bulk(hit)
        if hit.parent is None and hit.kind not in TRIVIAL_KINDS:
            images = yield from context.run_job(hit.job_name, pipeline_jobs.find_symmetry_images, hit.tensors)
            for key, image in (images.value or {}).items():
                origin = replace(hit.origin, symmetry=image.symmetry)
                image_hit = self.add_hit(SearchHit.from_bulk(key, image.tensors, origin, parent=hit))
                self._symmetry_links.append(_SymmetryLink(hit, image_hit, image.symmetry))

    def _enqueue_fit(self, hit: SearchHit) -> None:
        """Queue the fit of `hit`, unless its kind has reached its limit."""
        if self._hits.try_reserve_fit(hit):
            queue = self._context.choose_fit_queue(hit.kind) if hit.kind in HIGH_PRIORITY_KINDS else hit.kind
            self._enqueue_task(hit, self._fit_unless_redundant(hit), self._compute_fit_rank(hit), queue)
            self._hits_to_fit.append(hit)

    def _compute_fit_rank(self, hit: SearchHit) -> float:
        """Return the rank of the fit of `hit` within its queue, where the lowest rank runs first.

        Symmetry images come last. An excitation's rank is the number of earlier ones of its kind on its bulk,
        plus a penalty if that bulk is simple.
        """
        if hit.parent is None:
            return 0
        if hit.excitation is None:
            return _LAST_RANK
        return len(self._list_siblings(hit)) + (_SIMPLE_BULK_RANK_PENALTY if hit.parent.is_simple else 0)

    def _list_siblings(self, hit: SearchHit) -> list[SearchHit]:
        """Return the hits queued for a fit that have the parent and the kind of `hit`."""
        return [other for other in self._hits_to_fit if other.parent is hit.parent and other.kind is hit.kind]

    def _enqueue_task(self, hit: SearchHit, task: Task, rank: float, queue: str) -> None:
        """Add `task`, a step of `hit`, to `queue` at `rank`. When it ends, call `_retry_with_duplicate`."""

        def run_then_retry() -> Task:
            yield from task
            hit.pending_task_count -= 1
            self._retry_with_duplicate(hit)

        hit.pending_task_count += 1
        self._context.scheduler.add_task(run_then_retry(), rank, queue)

    def _retry_with_duplicate(self, hit: SearchHit) -> None:
        """Queue the fit of an untried duplicate of `hit`, and clear `hit.fit_failure`.

        Do so only if `hit` has no entry and no pending task, and has failed for a reason other than time.
        """
        failure = hit.fit_failure
        if failure is None or failure.kind in (FailureKind.DEADLINE, FailureKind.TIMEOUT):
            return
        if hit.entries or hit.pending_task_count:
            return
        for duplicate in hit.duplicates:
            if duplicate.fit_failure is None:
                duplicate.fit_failure = failure  # marks the duplicate as tried
                hit.fit_failure = None
                self._enqueue_task(hit, self._fit_hit(hit, duplicate), _LAST_RANK, hit.kind)
                return

    def _fit_unless_redundant(self, hit: SearchHit) -> Task:
        """Fit `hit`, unless its bulk has enough quasi-particles or a tower or manifold contains it.

        A contained hit is fitted later at low priority, since it may have edges that its container lacks.
        """
        if hit.kind is HitKind.TOWER:  # any superposition of a manifold's choices is a tower
            hit.container = self._hits.find_manifold_with_parent(hit.parent)
        if hit.container or (yield from self._context.find_containing_family(hit)):
            self._enqueue_task(hit, self._fit_hit(hit, hit), 0, Queue.CONTAINED_HITS)
        elif hit.kind is HitKind.QUASI_PARTICLE and self._has_enough_certified_siblings(hit):
            self._hits.omitted_counts[hit.kind] += 1
        else:
            yield from self._fit_hit(hit, hit)

    def _has_enough_certified_siblings(self, hit: SearchHit) -> bool:
        """Return whether the bulk of the quasi-particle `hit` has reached its limit of certified ones."""
        certified_count = sum(bool(sibling.entries) for sibling in self._list_siblings(hit))
        return certified_count >= _MAX_QUASI_PARTICLES_PER_BULK

    def _fit_hit(self, hit: SearchHit, source: SearchHit) -> Task:
        """Fit `source` on each boundary of the settings, and queue the proofs for `hit`.

        `source` supplies the numerical data, and is `hit` or a duplicate of it.
        """
        boundaries = self._context.settings.boundaries
        if hit.kind is HitKind.MANIFOLD:
            # The edges of a manifold can take far longer than its ring, so the ring is a job of its own.
            for boundary in reversed(boundaries):
                yield from self._fit_on_boundaries(hit, source, (boundary,))
        else:
            yield from self._fit_on_boundaries(hit, source, boundaries)

    def _choose_fit_time_fraction(self, hit: SearchHit) -> float:
        """Return the fraction of the run's time limit that the fit of `hit` may take.

        It is 1/3 for the first three hits of each kind whose bulk is not simple, and otherwise 1/8.
        """
        same_kind = [
            other
            for other in self._hits_to_fit
            if other.kind is hit.kind and not (other.parent or other).is_simple
        ]
        is_early = hit in same_kind[:_EARLY_FITS_PER_KIND]
        return DEFAULT_JOB_TIME_FRACTION if is_early else _LATE_FIT_TIME_FRACTION

    def _fit_on_boundaries(self, hit: SearchHit, source: SearchHit, boundaries: tuple[str, ...]) -> Task:
        """Run one job that fits `source` on `boundaries`, and queue the proofs of its claims for `hit`.

        A failure is recorded in `hit.fit_failure`. A hit of the local solver or of a probe is counted as
        omitted if none of its claims has the target energy.
        """
        function: Callable[..., EncodedFit]
        if source.excitation is not None:
            function = pipeline_jobs.fit_excitation
        elif hit.kind is HitKind.REDUCIBLE:
            function = pipeline_jobs.fit_reducible_cell
        else:
            function = pipeline_jobs.fit_cell
        outcome = yield from self._context.run_job(
            f"{source.job_name}:{'+'.join(boundaries)}",
            function,
            source.excitation or source.tensors,
            boundaries,
            time_fraction=self._choose_fit_time_fraction(hit),
        )
        if outcome.error:
            hit.fit_failure = Failure.from_job_error("fit", outcome.error)
            return
        fit = outcome.get_value()
        ignores_target = hit.origin.found_by in (FoundBy.LOCAL, FoundBy.EXCITATIONS)
        if ignores_target and fit.claims and not any(map(self._is_on_target, fit.claims)):
            self._hits.omitted_counts[Omission.OFF_TARGET] += 1
            return
        if fit.reason:
            is_mismatch = fit.status is FitStatus.BOUNDARY_MISMATCH
            kind = FailureKind.BOUNDARY_MISMATCH if is_mismatch else FailureKind.OTHER
            hit.fit_failure = Failure(fit.reason, kind)
        self._enqueue_proofs(hit, _sort_claims_by_priority(fit.claims))

    def _enqueue_proofs(self, hit: SearchHit, claims: Sequence[ClaimData]) -> None:
        """Queue the proofs of the first `hit.max_entries` of `claims`, and count the rest as omitted.

        `claims` must begin with one primary claim for each boundary. For a bulk with continuous parameters,
        the family of each claim is queued too.
        """
        self._hits.omitted_counts[Omission.VARIANT] += len(claims[hit.max_entries :])
        primary_count = len({claim["boundary"] for claim in claims})
        has_few_variants = hit.is_high_priority and len(claims) <= _MAX_PRIORITY_VARIANTS
        for index, claim in enumerate(claims[: hit.max_entries]):
            is_primary = index < primary_count
            if is_primary:
                rank = index if hit.kind in CONTAINER_KINDS else index + primary_count
                self._enqueue_task(hit, self._certify_claim(hit, claim, is_primary), rank, Queue.FIRST_PROOFS)
            if hit.is_family and hit.kind is not HitKind.CONFINED:
                self._enqueue_task(hit, self._certify_family(hit, claim, is_primary), index, Queue.WIDENING)
            elif not is_primary:
                queue = Queue.VARIANT_PROOFS if has_few_variants else Queue.LOW_PRIORITY_PROOFS
                self._enqueue_task(hit, self._certify_claim(hit, claim, is_primary), index, queue)

    def _is_on_target(self, claim_data: ClaimData) -> bool:
        """Return whether the claim has the target energy at some length up to 40.

        If its energy depends on the length and the settings give one, only that length is tested. The result
        is True for a tower or manifold, and if there is no target.
        """
        settings, frame = self._context.settings, self._context.frame
        if settings.energy is None:
            return True
        claim = parse_claim(claim_data, frame.model.data)
        if claim.tower or claim.has_choices:
            return True
        normalised_claim = frame.to_normalised_claim(claim)
        lengths = claim.lengths(_MAX_TARGET_LENGTH)
        if settings.length and claim.energy.has(LENGTH):
            lengths = [settings.length]
        tolerance = USER_TARGET_ENERGY_TOLERANCE * compute_energy_scale(frame.normalised_model)
        for length in lengths:
            target = frame.to_normalised_energy(settings.energy, length, claim.boundary)
            if abs(compute_claim_energy(normalised_claim, length) - target) <= tolerance:
                return True
        return False

    def _certify_claim(self, hit: SearchHit, claim: ClaimData, is_primary: bool) -> Task:
        """Prove and store `claim` for `hit`, and queue its formula, or else record the failure.

        A claim inside a certified tower or manifold is only counted as omitted, unless it `is_primary` for a
        bulk that had no known container when it was fitted. So is a claim that is refuted in a model with
        disorder.
        """
        is_distinct_object = is_primary and hit.kind in BULK_KINDS and not hit.container
        if not is_distinct_object and (yield from self.certifier.is_in_certified_container(claim)):
            self._hits.omitted_counts[Omission.MEMBER] += 1
            return
        failure = yield from self.certifier.certify(hit, claim)
        if failure is None:
            self._enqueue_formula(hit, claim)
        elif failure.kind is FailureKind.REFUTED and self._context.model.disorder:
            self._hits.omitted_counts[Omission.FRAGILE] += 1
        elif hit.fit_failure is None:
            hit.fit_failure = failure

    def _certify_family(self, hit: SearchHit, claim: ClaimData, is_primary: bool) -> Task:
        """Widen `claim` to its continuous family, and certify that for `hit`.

        If that fails, certify `claim` itself, unless it `is_primary` and so has a task of its own.
        """
        is_family_certified = False
        if hit not in self._failed_widenings:
            family = yield from self._context.run_claim_job(
                pipeline_jobs.widen_claim, claim, time_fraction=_WIDENING_TIME_FRACTION
            )
            if family.error:
                self._failed_widenings.add(hit)
            if family.value:
                failure = yield from self.certifier.certify(hit, family.value)
                is_family_certified = failure is None
        if is_primary:
            return
        if is_family_certified:
            self._enqueue_formula(hit, claim)
        else:
            yield from self._certify_claim(hit, claim, is_primary)

    def _enqueue_formula(self, hit: SearchHit, claim: ClaimData) -> None:
        """Queue `_certify_formula` for `claim`, if the settings have `symbolic` parameters."""
        if self._context.settings.symbolic:
            self._enqueue_task(hit, self._certify_formula(hit, claim), len(hit.entries), Queue.FORMULAS)

    def _certify_formula(self, hit: SearchHit, claim: ClaimData) -> Task:
        """Fit and certify `claim` as a formula in the `symbolic` parameters, or set `hit.formula_failure`."""
        names = self._context.settings.symbolic
        formula = yield from self._context.run_claim_job(pipeline_jobs.lift_claim, claim, names)
        if not formula.value:
            cause = str(formula.error or "no fit")
        elif failure := (yield from self.certifier.certify(hit, formula.value)):
            cause = failure.reason
        else:
            return
        hit.formula_failure = Failure(f"certified, but not as a formula in {', '.join(names)}: {cause}")

    def finish(self) -> list[Candidate]:
        """Link the entries of symmetry partners, and store the failed or unfinished hits as candidates.

        An earlier run's candidate is removed if its hit has no failure in this run. After the report
        deadline, links are skipped and failed hits are only counted.

        Returns:
            The candidates that were stored.
        """
        store, deadline = self._context.writer.store, self._context.budget.report_deadline
        for source, image, symmetry in self._symmetry_links:
            if source.entries and image.entries and not has_passed(deadline):
                store.link_relatives(source.entries[0].id, image.entries[0].id, f"partner under {symmetry}")
        candidates = []
        for hit in sorted(self._hits_to_fit, key=lambda hit: (bool(hit.entries), hit.index)):
            failure_kind = hit.fit_failure.kind if hit.fit_failure else None
            is_redundant = hit.kind in TRIVIAL_KINDS or (hit.container and hit.container.entries)
            if is_redundant and failure_kind is FailureKind.DEADLINE:
                if not hit.entries:
                    self._hits.omitted_counts[Omission.MEMBER if hit.container else hit.kind] += 1
                continue
            if hit.entries and failure_kind is FailureKind.BOUNDARY_MISMATCH:
                hit.fit_failure = None
            candidates += self._update_candidate(hit, "fit", hit.fit_failure)
            candidates += self._update_candidate(hit, "formula", hit.formula_failure)
        return candidates

    def _update_candidate(self, hit: SearchHit, stage: _Stage, failure: Failure | None) -> list[Candidate]:
        """Store the `failure` of `hit` at `stage` as a candidate, and return it in a list of one.

        If `failure` is None, remove any stored candidate for that stage, and return []. After the report
        deadline, count the hit as unfinished, and return [].
        """
        context = self._context
        key = [hit.key, stage, *context.settings.boundaries]
        if failure is None:
            context.writer.store.remove_candidate(context.model, key)
            return []
        if has_passed(context.budget.report_deadline):
            self._hits.omitted_counts[Omission.UNFINISHED] += 1
            return []
        reason = failure.reason
        if hit.entries and stage == "fit":
            reason = f"some of its edges or translations are missing: {reason}"
        elif hit.excitation is not None:
            reason = f"{hit.excitation.summary}: {reason}"
        candidate = context.writer.store.add_candidate(
            context.model,
            reason,
            found_by=hit.origin.found_by.value,
            provenance=context.build_provenance(hit.origin),
            tensors=hit.tensors,
            key=key,
        )
        return [candidate]


def _sort_claims_by_priority(claims: Sequence[ClaimData]) -> list[ClaimData]:
    """Return `claims` reordered: the first on each boundary, then the first of each energy, then the rest."""
    boundary_counts: Counter[str] = Counter()
    energy_counts: Counter[tuple[str, str]] = Counter()
    sort_keys = []
    for claim in claims:
        boundary, energy = claim["boundary"], claim["energy"]
        sort_keys.append((boundary_counts[boundary] > 0, energy_counts[boundary, energy]))
        boundary_counts[boundary] += 1
        energy_counts[boundary, energy] += 1
    return [claims[index] for index in sorted(range(len(claims)), key=sort_keys.__getitem__)]
