"""Certifying the states that a tuned search finds.

Here a *member* is one model of a `ModelFamily`, at exact values of the couplings. Each has its own
`HitPipeline`. A locus is *universal* if it is the whole space of couplings, and otherwise *special*.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from scarfinder.catalogue.candidate import Candidate
from scarfinder.catalogue.entry import Entry
from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import Queue
from scarfinder.discovery.certification import Certifier, EntryCallbacks
from scarfinder.discovery.context import DiscoveryContext, compute_json_digest
from scarfinder.discovery.excitation_search import ExcitationSearch
from scarfinder.discovery.hits import HitKind, Omission, Origin, SearchHit
from scarfinder.discovery.pipeline import HitPipeline
from scarfinder.discovery.results import ProbeReport
from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.results import LocusResult
from scarfinder.model.claim import serialise_claim
from scarfinder.runtime.scheduler import Task
from scarfinder.spectra.fragmentation import explain_triviality
from scarfinder.tensors.uniform_mps import Cell


@dataclass(eq=False)
class MemberModel:
    """The model at one point of a family.

    Attributes:
        couplings: The exact value of each tuned parameter, as text.
        context: The context of its tasks.
        pipeline: The pipeline of its hits.
        is_trivial: Whether H is diagonal in a product basis there.
        formulas: The formulas of a locus through it, along which its states are lifted.
        entries: The entries certified there, those of whole loci included.
        family_ids: The ids of the entries that are proved on a whole locus.
        hit_keys: The keys of the bulks that have been added.
        lifted_shapes: The (boundary, bond dimensions, kind) of each state that has been lifted.
    """

    couplings: dict[str, str]
    context: DiscoveryContext
    pipeline: HitPipeline
    is_trivial: bool
    formulas: Mapping[str, str] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    family_ids: list[str] = field(default_factory=list)
    hit_keys: set[str] = field(default_factory=set)
    lifted_shapes: set[tuple[str, tuple[int, ...], str]] = field(default_factory=set)


class MemberRegistry:
    """The members of `family` at which states are certified.

    Attributes:
        couplings_by_id: The couplings of each certified entry.
        entangled_cells: The entangled bulks on special loci, whose shapes the landscape plot includes.
    """

    def __init__(self, context: DiscoveryContext, family: ModelFamily, callbacks: EntryCallbacks) -> None:
        self.couplings_by_id: dict[str, dict[str, str]] = {}
        self.entangled_cells: list[Cell] = []
        self._context = context
        self._family = family
        self._callbacks = callbacks
        self._members: dict[tuple[str, bool], MemberModel] = {}

    def _get_or_create_member(self, couplings: dict[str, str], is_universal: bool) -> MemberModel:
        """Return the cached member for (`couplings`, `is_universal`), and create it on the first call.

        `is_universal` only separates the entries of universal loci from those of special loci at the same
        couplings.
        """
        key = compute_json_digest(couplings), is_universal
        if key not in self._members:
            context = self._context.create_member_context(self._family.build_model(couplings))
            callbacks = EntryCallbacks(
                lambda entry: self._handle_stored_state(self._members[key], entry), self._callbacks.on_verdict
            )
            is_trivial = explain_triviality(context.frame.normalised_model) is not None
            self._members[key] = MemberModel(couplings, context, HitPipeline(context, callbacks), is_trivial)
        return self._members[key]

    def add_locus(self, locus: LocusResult, couplings: dict[str, str], origin: Origin) -> MemberModel:
        """Queue the work on the cells of `locus` at the exact `couplings`, and return the member there.

        Each new bulk enters the member's pipeline as a hit from `origin`, and each vacuum is searched for
        excitations. On a universal locus, each cell instead gets one claim and no search for excitations.
        Nothing is queued if the model is trivial at `couplings`.
        """
        is_universal = locus.dimension == len(self._family.couplings)
        member = self._get_or_create_member(couplings, is_universal)
        member.formulas = member.formulas or locus.formulas
        if member.is_trivial:
            return member
        scheduler = self._context.scheduler
        for key, cell in (locus.bulks | locus.vacua).items():
            if key in member.hit_keys:
                continue
            member.hit_keys.add(key)
            hit = SearchHit.from_bulk(key, cell, origin)
            if is_universal:
                scheduler.add_task(self._certify_one_claim(member, hit), 1, hit.kind)
            elif key in locus.vacua:
                scheduler.add_task(self._search_excitations(member, hit), 0, Queue.CLASSIFICATION)
            else:
                if hit.kind in (HitKind.ENTANGLED, HitKind.FAMILY, HitKind.CLUSTERS):
                    self.entangled_cells.append(cell)
                member.pipeline.add_hit(hit)
        return member

    def _certify_one_claim(self, member: MemberModel, hit: SearchHit) -> Task:
        """Fit `hit` on one boundary, a ring if the settings allow it, and certify its first claim."""
        boundary = self._context.settings.boundaries[-1]
        fit = yield from member.context.run_job(
            f"{hit.job_name}:{boundary}", pipeline_jobs.fit_cell, hit.tensors, (boundary,)
        )
        if fit.value and fit.value.claims:
            yield from member.pipeline.certifier.certify(hit, fit.value.claims[0])

    def _search_excitations(self, member: MemberModel, vacuum: SearchHit) -> Task:
        """Set the energy density of `vacuum`, and queue its probes in the model of `member`.

        The excitations enter the member's pipeline, except magnon bands, which are exact at every coupling.

        The density is in the units of the member's normalised model.
        """

        def add_unless_band(hit: SearchHit) -> None:
            if hit.kind is not HitKind.BAND:
                member.pipeline.add_hit(hit)

        outcome = yield from member.context.run_job(
            vacuum.job_name, pipeline_jobs.classify_bulk, vacuum.tensors
        )
        if outcome.value:
            vacuum.energy_density = outcome.value.energy_density
            ExcitationSearch(member.context, add_unless_band).add_bulk(vacuum)

    def _record_entry(self, member: MemberModel, entry: Entry) -> None:
        """Append `entry` to `member.entries`, and record the member's couplings in `couplings_by_id`."""
        self.couplings_by_id[entry.id] = member.couplings
        member.entries.append(entry)

    def _handle_stored_state(self, member: MemberModel, entry: Entry) -> None:
        """Record the new `entry` of `member`, and call `on_stored`.

        If `member.formulas` parametrise a locus, also queue `_generalise_to_locus`.
        """
        self._record_entry(member, entry)
        if member.formulas:
            task = self._generalise_to_locus(member, entry)
            self._context.scheduler.add_task(task, len(member.entries), Queue.FORMULAS)
        self._callbacks.on_stored(entry)

    def _generalise_to_locus(self, member: MemberModel, entry: Entry) -> Task:
        """Fit the tensors of `entry` as formulas in the free couplings of the locus, and certify the fit.

        The other couplings are given by `member.formulas`. Skip `entry` unless its claim is a single MPS, and
        is the first of `member` with its boundary, bond dimensions and kind. A failure is not reported.
        """

        def handle_stored_family(family_entry: Entry) -> None:
            self._record_entry(member, family_entry)
            member.family_ids.append(family_entry.id)
            self._callbacks.on_stored(family_entry)

        claim = member.pipeline.certifier.claims[entry.id]
        shape = claim.boundary, tuple(claim.bond_dimensions), entry.kind
        if shape in member.lifted_shapes or not claim.is_single_mps:
            return
        member.lifted_shapes.add(shape)
        model = self._family.build_model({**member.couplings, **member.formulas})
        context = self._context.create_member_context(model)
        free_names = [name for name in self._family.names if name not in member.formulas]
        formula = yield from context.run_claim_job(
            pipeline_jobs.lift_claim, serialise_claim(claim), free_names
        )
        if formula.value:
            certifier = Certifier(context, EntryCallbacks(handle_stored_family, self._callbacks.on_verdict))
            origin = member.pipeline.certifier.origins[entry.id]
            yield from certifier.certify(
                SearchHit(f"along-{entry.id}", HitKind.ENTANGLED, origin), formula.value
            )

    def finish_pipelines(self) -> list[Candidate]:
        """Finish the pipeline of every member, and return all their candidates."""
        return [candidate for member in self._members.values() for candidate in member.pipeline.finish()]

    def build_excitation_reports(self) -> list[ProbeReport]:
        """Return the reports of the excitation search in every member's pipeline."""
        searches = (member.pipeline.excitation_search for member in self._members.values())
        return [report for search in searches for report in search.build_reports()]

    def count_omitted_hits(self) -> Counter[HitKind | Omission]:
        """Return the number of omitted hits and claims, by kind or cause, over all members."""
        return sum((member.context.hits.omitted_counts for member in self._members.values()), Counter())
