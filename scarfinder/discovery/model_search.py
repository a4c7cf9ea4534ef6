"""The search of one model with fixed parameters, from random starts or from a state that the user gives.

An eigenstate of a finite chain is *unmatched* if it lies outside the span of the certified states. Unmatched
states are stored as candidates. A *container* is a tower or manifold.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import override

import numpy as np

from scarfinder.catalogue.candidate import Candidate, compute_candidate_id
from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import QUEUE_WEIGHTS, Queue, has_passed
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.hits import FoundBy, HitKind, Omission, Origin, SearchHit
from scarfinder.discovery.migration import decode_search_result, iter_legacy_hits
from scarfinder.discovery.pipeline import HitPipeline
from scarfinder.discovery.run import RunEnvironment, Search, SearchOutput
from scarfinder.discovery.search_jobs import ChainStart, FiniteState, SearchJobResult, refine_given_state
from scarfinder.discovery.search_plan import SearchJob, SearchPlan
from scarfinder.discovery.settings import Settings
from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.model.claim import Claim
from scarfinder.model.model import Model
from scarfinder.runtime.scheduler import Task
from scarfinder.spectra.fragmentation import SectorCounts, explain_triviality, list_enumerated_periods
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy
from scarfinder.tensors.mpo import build_constraint_mpo, compute_leakage
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.span import is_mps_in_span
from scarfinder.tolerances import CONVERGED_STATE_SPAN_TOLERANCE, ENERGY_DENSITY_TOLERANCE
from scarfinder.uniform.excitations.membership import contains_state
from scarfinder.uniform.finite_states import MAX_CELL_SITES

_MAX_UNMATCHED_STATES = 12
_MAX_BUFFERED_STATES = 60  # bounds the memory of a long run
_MIN_GIVEN_STATE_LENGTH = 8  # a cell must repeat between the edges
_MAX_LEAKAGE = 0.5  # the weight of a given state outside the constraint


class UnmatchedStates:
    """A buffer of the least entangled distinct finite states, to be compared with the certified ones."""

    def __init__(self, context: DiscoveryContext) -> None:
        self._context = context
        self._states: dict[str, tuple[FiniteState, Origin]] = {}  # by fingerprint

    def add_state(self, state: FiniteState, origin: Origin) -> None:
        """Buffer `state` unless it is a duplicate. On overflow, drop the last state in sort order."""
        self._states.setdefault(state.fingerprint, (state, origin))
        if len(self._states) > _MAX_BUFFERED_STATES:
            dropped_state, _ = max(reversed(self._states.values()), key=_compute_sort_key)
            del self._states[dropped_state.fingerprint]

    def list_unmatched(self, claims: Sequence[Claim]) -> list[tuple[FiniteState, Origin]]:
        """Return up to 12 buffered states outside the span of `claims` and of certified containers."""
        return list(islice(self._iter_unmatched(claims), _MAX_UNMATCHED_STATES))

    def _iter_unmatched(self, claims: Sequence[Claim]) -> Iterator[tuple[FiniteState, Origin]]:
        """Yield the buffered states that do not match `claims`, in the order of `_compute_sort_key`.

        Skip a state that has a bulk other than a certified isolated one. After the report deadline, count the
        remaining states as unfinished, and do not compare them.
        """
        if not self._states:
            return
        context = self._context
        single_state_claims = [
            context.frame.to_normalised_claim(claim)
            for claim in claims
            if not (claim.tower or claim.has_choices or claim.model.symbols)
        ]
        for state, origin in sorted(self._states.values(), key=_compute_sort_key):
            if not all(map(self._is_certified_isolated_bulk, state.bulk_keys)):
                continue  # an uncertified bulk is a candidate itself, and `claims` do not span a family
            if has_passed(context.budget.report_deadline):
                context.hits.omitted_counts[Omission.UNFINISHED] += 1
            elif not self._is_matched(state, single_state_claims):
                yield state, origin

    def _is_certified_isolated_bulk(self, key: str) -> bool:
        """Return whether the hit `key` is a certified entangled bulk with no continuous parameters."""
        hit = self._context.hits.by_key.get(key)
        return hit is not None and bool(hit.entries) and hit.kind is HitKind.ENTANGLED and not hit.is_family

    def _is_matched(self, state: FiniteState, claims: Sequence[Claim]) -> bool:
        """Return whether `state` lies in the span of `claims`, or in a certified tower or manifold.

        `claims` are single states of the normalised model.
        """
        mps = MPS(tuple(state.tensors)).normalised()
        degenerate_states = []
        for claim in claims:
            if claim.boundary != state.boundary or not claim.covers(mps.length):
                continue
            energy_difference = abs(compute_claim_energy(claim, mps.length) - state.normalised_energy)
            if energy_difference <= ENERGY_DENSITY_TOLERANCE * mps.length:
                with suppress(ZeroDivisionError):  # the claim's state vanishes at this length
                    degenerate_states.append(build_claim_mps(claim, mps.length).normalised())
        if is_mps_in_span(mps, degenerate_states, CONVERGED_STATE_SPAN_TOLERANCE):
            return True
        model = self._context.frame.normalised_model
        return any(
            contains_state(model, hit.excitation, mps)
            for hit in self._context.hits.containers
            if hit.entries and hit.excitation
        )


def _compute_sort_key(item: tuple[FiniteState, Origin]) -> tuple[bool, int]:
    """Return (has a known bulk, bond dimension) for a buffered state.

    States with a known bulk sort last, since most of them will be certified.
    """
    state, _ = item
    return bool(state.bulk_keys), max(map(len, state.tensors))


def explain_unmatched_state(state: FiniteState) -> str:
    """Return the reason that is stored with the candidate for the unmatched `state`."""
    if state.bulk_keys:
        return "its bulk is certified, but no edge or defect that holds at every length gives this state"
    if state.cell:
        return "a cell repeats in it, but does not solve the local eigenstate equation"
    return f"no cell of up to {MAX_CELL_SITES} sites repeats in it: it may be exact at this length alone"


class ModelSearch(Search[SearchJobResult]):
    """The search of a model with fixed parameters, by the local solver and DMRG-S."""

    def __init__(self, model: Model, settings: Settings, environment: RunEnvironment) -> None:
        super().__init__(model, settings, environment, QUEUE_WEIGHTS, {"command": "discover"})
        self._pipeline = HitPipeline(self._context, self._callbacks)
        self._unmatched_states = UnmatchedStates(self._context)
        self._plan: SearchPlan | None = None
        self._trivial_reason: str | None = None
        self._sectors: SectorCounts | None = None

    @override
    def _initialise_search(self) -> Iterable[SearchJob[SearchJobResult]]:
        """Return the search plan, or no jobs if the model is trivial.

        If the local solver is used, also queue `_analyse_fragmentation`, and add the hits of older
        checkpoints.
        """
        context = self._context
        self._trivial_reason = explain_triviality(context.frame.normalised_model)
        if self._trivial_reason:
            return ()
        if context.settings.uses_local_solver:
            context.scheduler.add_task(self._analyse_fragmentation(), -1, Queue.CLASSIFICATION)
            for hit in iter_legacy_hits(self._journal, context.frame, context.settings):
                self._add_hit(hit)
        self._plan = SearchPlan(context.frame, context.settings)
        return self._plan

    def _analyse_fragmentation(self) -> Task:
        """Run `_add_frozen_hits`, and then `_count_krylov_sectors`, as one task."""
        yield from self._add_frozen_hits()
        yield from self._count_krylov_sectors()

    def _add_frozen_hits(self) -> Task:
        """Enumerate the frozen configurations of small period, and add each to the pipeline as a hit."""
        frozen_bulks = yield from self._context.run_job("", pipeline_jobs.list_frozen_bulks)
        for key, tensors in (frozen_bulks.value or {}).items():
            self._pipeline.add_hit(SearchHit.from_bulk(key, tensors, Origin(FoundBy.LOCAL, "frozen")))

    def _count_krylov_sectors(self) -> Task:
        """Store the numbers of Krylov sectors in `_sectors`, or None if the model is not fragmented."""
        sectors = yield from self._context.run_job("", pipeline_jobs.count_sectors)
        self._sectors = sectors.value

    @override
    def _handle_result(self, job: SearchJob[SearchJobResult], result: SearchJobResult | None) -> None:
        """Record the cost of `job`, add the bulks of `result` as hits, and buffer its finite states.

        `result` is None if `job` failed. A finite state whose cell has a defect also gives a reducible hit.
        """
        if self._plan is not None:
            self._plan.record_result(job.origin.found_by, result)
        if result is None:
            return
        if isinstance(job.shape, ChainStart) and result.target_energy is not None:
            self._tallies[job.origin.found_by].add_target_energy(result.target_energy)
        self._context.hits.omitted_counts[HitKind.CONFINED] += result.confined_count or 0
        for key, tensors in result.bulks.items():
            self._add_hit(SearchHit.from_bulk(key, tensors, job.origin))
        for state in result.states:
            self._unmatched_states.add_state(state, job.origin)
            if state.is_reducible and state.cell:
                key = f"reducible-{state.fingerprint}"
                self._add_hit(SearchHit(key, HitKind.REDUCIBLE, job.origin, state.cell))

    def _add_hit(self, hit: SearchHit) -> None:
        """Pass `hit` to the pipeline, unless it is a frozen cell of a size in `_add_frozen_hits`."""
        context = self._context
        if (
            hit.kind is HitKind.FROZEN
            and context.settings.uses_local_solver
            and len(hit.tensors) in list_enumerated_periods(context.frame.normalised_model)
        ):
            return
        self._pipeline.add_hit(hit)

    @override
    def _finalise_search(self) -> SearchOutput:
        """Store the uncertified hits and the unmatched finite states as candidates, and return the output."""
        candidates = self._pipeline.finish()
        claims = list(self._pipeline.certifier.claims.values())
        for state, origin in self._unmatched_states.list_unmatched(claims):
            candidates.append(self._store_unmatched_state(state, origin))
        return SearchOutput(
            candidates=candidates,
            excitations=self._pipeline.excitation_search.build_reports(),
            omitted_counts=self._context.hits.omitted_counts,
            trivial_reason=self._trivial_reason,
            sectors=self._sectors,
        )

    def _choose_candidate_key(self, state: FiniteState) -> str:
        """Return the fingerprint of `state` as its candidate key, so that a later run replaces it."""
        return state.fingerprint

    def _store_unmatched_state(self, state: FiniteState, origin: Origin) -> Candidate:
        """Store `state`, which lies in the span of no certified claim, as a candidate, and return that."""
        return self._context.writer.store.add_candidate(
            self._context.model,
            explain_unmatched_state(state),
            found_by=origin.found_by.value,
            provenance=self._context.build_provenance(origin),
            energy=state.energy,
            boundary=state.boundary,
            tensors=state.tensors,
            key=self._choose_candidate_key(state),
        )


def _validate_and_normalise_state(
    model: Model, state: MPS, boundary: str, state_file: PathLike | None
) -> MPS:
    """Return `state` with unit norm.

    Raises:
        InputError: If `state` has fewer than 8 sites, is zero or not finite, or disagrees with `model` on a
            chain with `boundary`: in its number of levels, its length or the constraint. It names
            `state_file`.
    """
    if state.levels != model.levels:
        cause = f"the state has {state.levels} levels a site, and the model has {model.levels}"
        raise InputError(cause, state_file)
    if state.length < _MIN_GIVEN_STATE_LENGTH:
        cause = f"a fit needs at least {_MIN_GIVEN_STATE_LENGTH} sites, and the state has {state.length}"
        raise InputError(cause, state_file)
    if not all(np.isfinite(tensor).all() for tensor in state.tensors) or not state.norm():
        raise InputError("the state is zero, or has entries that are not finite", state_file)
    model.check_chain(state.length, boundary)
    state = state.normalised()
    automaton = build_constraint_mpo(model, state.length, boundary).automaton
    if compute_leakage(automaton, state) > _MAX_LEAKAGE:
        cause = "most of the state lies outside the model's constraint; are its levels in the opposite order?"
        raise InputError(cause, state_file)
    return state


class GivenStateSearch(ModelSearch):
    """The pipeline for one approximate eigenstate `state`, read from `state_file` if that is given."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        environment: RunEnvironment,
        state: MPS,
        boundary: str,
        state_file: PathLike | None,
    ) -> None:
        self._state = _validate_and_normalise_state(model, state, boundary, state_file)
        self._boundary = boundary
        super().__init__(model, settings, environment)
        self._input_candidate_ids = set()
        if state_file is not None:
            for candidate in environment.writer.store.list_candidates():
                tensors_path = candidate.tensors
                if tensors_path and tensors_path.exists() and tensors_path.samefile(state_file):
                    self._input_candidate_ids.add(candidate.id)

    @override
    def _initialise_search(self) -> Iterable[SearchJob[SearchJobResult]]:
        """Return the only search job, which converges the given state to an eigenstate."""
        content = b"".join(tensor.tobytes() for tensor in self._state.tensors)
        digest = hashlib.sha256(content).hexdigest()[:16]
        origin = Origin(FoundBy.GIVEN, f"{self._boundary}-{digest}")
        job = SearchJob(
            f"{origin.found_by}:{origin.start_id}",
            refine_given_state,
            (self._context.frame, self._state, self._boundary),
            kind=origin.found_by,
            decode=partial(decode_search_result, self._context.frame),
            origin=origin,
            shape=None,
        )
        return [job]

    @override
    def _choose_candidate_key(self, state: FiniteState) -> str:
        """Return a key that does not replace the candidate whose tensors are this run's input."""
        if compute_candidate_id(self._context.model, state.fingerprint) in self._input_candidate_ids:
            return f"{state.fingerprint}-refined"
        return state.fingerprint
