"""The search of a family of models: `discover --tune`.

    batch ──► hits ──► new loci ──► an exact member ──► the pipeline of an ordinary model
                          └──► universal states: certified once, then searched for special quasi-particles

A locus or state is *universal* if it exists at all couplings, and otherwise *special*. A *member* is the
model at one exact point of a locus. A state's *signature* is as in `TunedHit`.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, product
from typing import NamedTuple, override

import numpy as np

from scarfinder.discovery.budget import TUNING_QUEUE_WEIGHTS, Queue, has_passed
from scarfinder.discovery.context import compute_json_digest
from scarfinder.discovery.hits import FoundBy, Omission, Origin
from scarfinder.discovery.migration import upgrade_tuned_batch_data
from scarfinder.discovery.pipeline_jobs import JobType, create_decoder
from scarfinder.discovery.results import TuningReport
from scarfinder.discovery.run import RunEnvironment, Search, SearchOutput
from scarfinder.discovery.search_plan import SearchJob
from scarfinder.discovery.settings import Settings
from scarfinder.discovery.tuned_members import MemberModel, MemberRegistry
from scarfinder.files.paths import slugify
from scarfinder.files.writing import write_new_file
from scarfinder.inverse.tuning.family import ModelFamily, format_checkpoint_identity, parse_couplings
from scarfinder.inverse.tuning.jobs import (
    compute_locus,
    find_quasi_particle_loci,
    schedule_tuned_batches,
    search_batch,
)
from scarfinder.inverse.tuning.landscape import build_axes, compute_minimum_residuals, render_landscape_svg
from scarfinder.inverse.tuning.loci import is_on_locus
from scarfinder.inverse.tuning.quasi_particles import REDUCED_MOMENTA
from scarfinder.inverse.tuning.report import (
    describe_locus_result,
    iter_excluded_coupling_sentences,
    iter_trivial_locus_sentences,
)
from scarfinder.inverse.tuning.results import (
    Landscape,
    LocusKind,
    LocusReport,
    LocusResult,
    StateKind,
    TunedBatchResult,
    TunedHit,
)
from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.runtime.jobs import Job, Outcome, SharedArgument
from scarfinder.runtime.scheduler import Task
from scarfinder.spectra.fragmentation import explain_triviality
from scarfinder.tensors.uniform_mps import Cell

# Stored checkpoints contain the prefixes, so they must not change.
JOB_TYPES: dict[Callable[..., object], JobType] = {
    compute_locus: JobType("described", create_decoder(LocusResult | None)),
    find_quasi_particle_loci: JobType("gains", create_decoder(list[LocusResult])),
    compute_minimum_residuals: JobType("landscape"),
}

_MAX_LOCI = {StateKind.ENTANGLED: 60, StateKind.PRODUCT: 12, StateKind.FROZEN: 6}
_MAX_UNIVERSAL_STATES = 4  # of each kind, that exist at every coupling
_MAX_ATTEMPTS = 3  # to describe one signature at one point, or on loci with no known equations
_TOWER_BATCH_INTERVAL = 5
_LANDSCAPE_START_FRACTION = 0.5  # of the run's time; by then the special points to include are known
_GRID_POINTS = {1: 81, 2: 17}  # along each axis, by the number of couplings
_SHORT_RUN_GRID_POINTS = {1: 25, 2: 7}
_SHORT_RUN_SECONDS = 30
_SHORT_RUN_STARTS = 2_000
_MAX_LANDSCAPE_CELLS = 2
_MAX_LANDSCAPE_CELL_SITES = 4


@dataclass(frozen=True, kw_only=True)
class _TunedSearchJob(SearchJob[TunedBatchResult]):
    """A batch of a tuned search. If it `seeks_towers`, it also tunes a chemical potential per charge."""

    seeks_towers: bool


@dataclass(eq=False)
class _KnownLocus:
    """A locus, with the signature and kind of each state on it, and the members that certify them."""

    locus: LocusResult
    signatures: list[str] = field(default_factory=list)
    state_kinds: list[StateKind] = field(default_factory=list)
    members: list[MemberModel] = field(default_factory=list)


class _HitGroup(NamedTuple):
    """The key that groups similar hits. `point` is the rounded couplings if `dimension` is 0, else None."""

    kind: LocusKind
    dimension: int
    signature: str
    point: tuple[float, ...] | None


class TunedSearch(Search[TunedBatchResult]):
    """The search for the couplings `settings.tune` at which a model has exact states."""

    def __init__(self, model: Model, settings: Settings, environment: RunEnvironment) -> None:
        self._family = ModelFamily(model, parse_couplings(model, settings.tune))
        self._tower_family = replace(self._family, with_charges=True)
        self._shared_family = SharedArgument(self._family)
        self._shared_tower_family = SharedArgument(self._tower_family)
        self._digest = compute_json_digest([model.key, format_checkpoint_identity(self._family.couplings)])
        checkpoint_identity = {"command": "tune", "tune": self._digest}
        super().__init__(model, settings, environment, TUNING_QUEUE_WEIGHTS, checkpoint_identity)
        self._members = MemberRegistry(self._context, self._family, self._callbacks)
        self._known_loci: list[_KnownLocus] = []
        self._attempt_counts: Counter[tuple[_HitGroup, tuple[str, ...] | None]] = Counter()
        self._examined_states: set[tuple[_HitGroup, str]] = set()
        self._skipped_hit_count = 0
        self._landscape: Landscape | None = None
        self._is_searchable = False
        self._remarks: list[str] = []

    @override
    def _initialise_search(self) -> Iterable[_TunedSearchJob]:
        """Return the batches, and record in `_remarks` where H is constant or diagonal.

        Return no jobs if the model is trivial at all couplings, or is too large.
        """
        family = self._family
        try:
            if reason := explain_triviality(family.generic_model):
                self._remarks = [f"At all values of {', '.join(family.names)}, {reason}"]
                return ()
            self._remarks = list(iter_excluded_coupling_sentences(family))
        except ProblemTooLargeError as error:
            self._remarks = [f"Nothing was searched: the model has {error}."]
            return ()
        self._is_searchable = True
        return self._iter_search_jobs()

    def _iter_search_jobs(self) -> Iterator[_TunedSearchJob]:
        """Yield batch jobs up to the budget of starts. If a charge is conserved, one in five seeks towers."""
        settings = self._context.settings
        remaining_starts = settings.start_budget or math.inf
        state_batches = schedule_tuned_batches(self._family, settings.chi)
        tower_batches = schedule_tuned_batches(self._tower_family, settings.chi)
        for batch_number in count(1):
            seeks_towers = batch_number % _TOWER_BATCH_INTERVAL == 0
            batch = next(tower_batches if seeks_towers else state_batches, None)
            if remaining_starts == 0 or (batch is None and not seeks_towers):
                return
            if batch is None:
                continue
            batch = replace(batch, start_count=int(min(batch.start_count, remaining_starts)))
            remaining_starts -= batch.start_count
            origin = Origin(FoundBy.LOCAL, f"towers-{batch.key}" if seeks_towers else batch.key)
            yield _TunedSearchJob(
                f"{origin.found_by}:{origin.start_id}",
                search_batch,
                (self._shared_tower_family if seeks_towers else self._shared_family, batch, settings.seed),
                timeout=self._context.budget.compute_job_timeout(),
                kind=origin.found_by,
                decode=create_decoder(TunedBatchResult, upgrade_tuned_batch_data),
                origin=origin,
                shape=batch,
                seeks_towers=seeks_towers,
            )

    def _run_job[T](
        self, name: str, function: Callable[..., T], *args: object, with_charges: bool = False
    ) -> Task[Outcome[T]]:
        """Call `function(family, *args)` on a worker, and return its outcome.

        `name` identifies `args` in the checkpoint. `with_charges` selects the family with chemical
        potentials.
        """
        kind, decode = JOB_TYPES[function]
        family = self._shared_tower_family if with_charges else self._shared_family
        timeout = self._context.budget.compute_job_timeout()
        return (yield Job(f"{kind}:{name}", function, (family, *args), timeout, kind, decode))

    @override
    def _handle_result(self, job: SearchJob[TunedBatchResult], result: TunedBatchResult | None) -> None:
        """Queue `_process_hit` for each hit in `result`, which is None if `job` failed.

        In a run with only a time limit, also queue the residual plot once half of the time has elapsed.
        """
        if result is None:
            return
        assert isinstance(job, _TunedSearchJob)
        context, budget = self._context, self._context.budget
        for index, hit in enumerate(result.hits):
            rank = list(StateKind).index(hit.kind)
            context.scheduler.add_task(self._process_hit(job, index, hit), rank, Queue.LOCI)
        is_timed = not context.settings.start_budget
        if is_timed and budget.elapsed_seconds > _LANDSCAPE_START_FRACTION * budget.seconds:
            self._enqueue_landscape()

    def _is_universal(self, dimension: int) -> bool:
        """Return whether a locus of `dimension` is the whole space of couplings."""
        return dimension == len(self._family.couplings)

    def _list_containing_loci(
        self, kind: LocusKind, dimension: int, couplings: list[float]
    ) -> list[_KnownLocus]:
        """Return the known loci of `kind` and `dimension` on which `couplings` lie."""
        return [
            known
            for known in self._known_loci
            if (known.locus.kind, known.locus.dimension) == (kind, dimension)
            and is_on_locus(self._family, known.locus, couplings)
        ]

    def _process_hit(self, job: _TunedSearchJob, index: int, hit: TunedHit) -> Task:
        """Compute and add the locus of `hit`, which is hit number `index` of `job`.

        Skip a state that is already known there, a universal tower, and a hit beyond the limits on attempts
        and loci. If the tensors of a new state are exact at all couplings, queue the search for its
        quasi-particles.
        """
        kind = LocusKind.TOWER if job.seeks_towers else LocusKind.STATE
        known = next(iter(self._list_containing_loci(kind, hit.dimension, hit.couplings)), None)
        is_universal = self._is_universal(hit.dimension)
        if job.seeks_towers and is_universal:
            return
        # Fingerprints vary along a locus, so there the signature alone identifies a state.
        if known and hit.signature in known.signatures and (hit.dimension or job.seeks_towers):
            return
        scales = (self._tower_family if job.seeks_towers else self._family).scales
        scaled_couplings = (np.array(hit.couplings) / scales)[: len(self._family.couplings)]
        point = None if hit.dimension else tuple(round(value, 3) for value in scaled_couplings)
        group = _HitGroup(kind, hit.dimension, hit.signature, point)
        known_equations = tuple(known.locus.equations or ()) if known else None
        attempt_key = (group, known_equations)
        is_examined = (group, hit.fingerprint) in self._examined_states
        if is_examined or self._attempt_counts[attempt_key] >= _MAX_ATTEMPTS:
            return
        self._examined_states.add((group, hit.fingerprint))
        if self._has_reached_limit(hit.kind, is_new_locus=known is None, is_universal=is_universal):
            self._skipped_hit_count += 1
            return
        self._attempt_counts[attempt_key] += 1
        member = known.locus.member if known else None
        name = f"{job.origin.start_id}:{index}:{compute_json_digest(member)}"
        outcome = yield from self._run_job(name, compute_locus, hit, member, with_charges=job.seeks_towers)
        if outcome.value is None:
            return
        is_new_state = self._add_locus(outcome.value, hit.signature, hit.kind, job.origin)
        if is_new_state and hit.is_constant:
            rank = list(reversed(StateKind)).index(hit.kind)
            for key, cell in outcome.value.bulks.items():
                task = self._search_quasi_particle_loci(key, cell)
                self._context.scheduler.add_task(task, rank, Queue.QUASI_PARTICLE_LOCI)

    def _has_reached_limit(self, kind: StateKind, is_new_locus: bool, is_universal: bool) -> bool:
        """Return whether a further state of `kind` would exceed a limit.

        The limit on special loci applies if `is_new_locus`, and that on universal states if `is_universal`.
        """
        special_locus_count, universal_state_count = 0, 0
        for known in self._known_loci:
            if self._is_universal(known.locus.dimension):
                universal_state_count += known.state_kinds.count(kind)
            elif kind in known.state_kinds:
                special_locus_count += 1
        if is_new_locus and special_locus_count >= _MAX_LOCI[kind]:
            return True
        return is_universal and universal_state_count >= _MAX_UNIVERSAL_STATES

    def _add_locus(self, locus: LocusResult, signature: str, kind: StateKind | None, origin: Origin) -> bool:
        """Merge `locus` into the known loci, and return whether the proofs of its state were queued.

        They are not if `locus` has no exact member, or is a curve or surface that already has a state with
        `signature`. `kind` is the state's kind, or None for a quasi-particle. Its hits get `origin`.
        """
        if matches := self._list_containing_loci(locus.kind, locus.dimension, locus.approximate_couplings):
            known = matches[0]
        else:
            known = _KnownLocus(locus)
            self._known_loci.append(known)
            self._merge_loci_without_equations(known)
        if not locus.member or (locus.dimension and signature in known.signatures):
            return False
        if not known.locus.member:
            known.locus.member = locus.member
            known.locus.approximate_couplings = locus.approximate_couplings
            known.locus.formulas = locus.formulas
        known.signatures.append(signature)
        if kind is not None:
            known.state_kinds.append(kind)
        known.members.append(self._members.add_locus(locus, locus.member, origin))
        return True

    def _merge_loci_without_equations(self, new: _KnownLocus) -> None:
        """Merge into `new` the earlier loci that lie on it, and whose own equations were not found."""
        for other in list(self._known_loci):
            locus = other.locus
            if other is new or locus.equations is not None:
                continue
            if new in self._list_containing_loci(locus.kind, locus.dimension, locus.approximate_couplings):
                new.members += other.members
                self._known_loci.remove(other)

    def _search_quasi_particle_loci(self, key: str, vacuum: Cell) -> Task:
        """Find and add the loci on which the universal bulk `vacuum` has a quasi-particle.

        One job runs for each of `REDUCED_MOMENTA`, until the search deadline. `key` is the family key of
        `vacuum`.
        """
        for momentum in REDUCED_MOMENTA:
            if has_passed(self._context.budget.search_deadline):
                return
            outcome = yield from self._run_job(
                f"{key}:{momentum}", find_quasi_particle_loci, vacuum, momentum, self._context.settings.seed
            )
            for locus in outcome.value or ():
                self._add_locus(locus, f"on {key}", None, Origin(FoundBy.LOCAL, f"gains-{momentum}"))

    def _enqueue_landscape(self) -> None:
        """Create `_landscape`, and queue a task that fills each row of its residuals.

        Do nothing if it already exists, or if more than two couplings are tuned.
        """
        family, settings = self._family, self._context.settings
        if self._landscape or len(family.couplings) not in _GRID_POINTS:
            return
        seconds = settings.time_budget or math.inf
        start_count = settings.starts or math.inf
        is_short_run = seconds < _SHORT_RUN_SECONDS or start_count < _SHORT_RUN_STARTS
        row_length = (_SHORT_RUN_GRID_POINTS if is_short_run else _GRID_POINTS)[len(family.couplings)]
        special_points = [
            known.locus.approximate_couplings
            for known in self._known_loci
            if not self._is_universal(known.locus.dimension)
        ]
        axes = build_axes(family, special_points, row_length)
        points = [point[::-1] for point in product(*axes[::-1])]  # the first coupling varies fastest
        cell_by_shape = {
            tuple(map(len, cell)): cell
            for cell in self._members.entangled_cells
            if len(cell) <= _MAX_LANDSCAPE_CELL_SITES
        }
        shapes = list(cell_by_shape)[:_MAX_LANDSCAPE_CELLS]
        cells = [cell_by_shape[shape] for shape in shapes]
        landscape = Landscape(axes, [None] * len(points))
        self._landscape = landscape

        def compute_row(row: slice) -> Task:
            name = compute_json_digest([points[row], shapes])
            outcome = yield from self._run_job(
                name, compute_minimum_residuals, points[row], cells, settings.seed
            )
            if outcome.value:
                landscape.residuals[row] = outcome.value

        for first_index in range(0, len(points), row_length):
            row = slice(first_index, first_index + row_length)
            self._context.scheduler.add_task(compute_row(row), 0, Queue.LANDSCAPE)

    def _write_plot(self, loci: Sequence[LocusReport]) -> str | None:
        """Write the residual plot with `loci` marked, and return its path, or None if there is no plot."""
        if self._landscape is None:
            return None
        name = slugify("-".join([self._family.model.name, *self._family.names]))
        path = self._context.writer.store.root / "tuning" / f"{name}-{self._digest[:6]}.svg"
        return str(write_new_file(path, render_landscape_svg(self._family, self._landscape, loci)))

    def _build_locus_reports(self) -> list[LocusReport]:
        """Return a report per locus, sorted: special first, then certified first, then entangled first."""

        def compute_sort_key(item: tuple[_KnownLocus, LocusReport]) -> tuple[object, ...]:
            known, report = item
            return (
                self._is_universal(report.dimension),
                not report.state_ids,
                StateKind.ENTANGLED not in known.state_kinds,
                -report.dimension,
                report.approximate_couplings,
            )

        items = [(known, _build_locus_report(known)) for known in self._known_loci]
        return [report for _, report in sorted(items, key=compute_sort_key)]

    @override
    def _finalise_search(self) -> SearchOutput:
        """Complete and write the residual plot, store the candidates, and return the output."""
        if self._is_searchable:
            self._enqueue_landscape()
            self._context.scheduler.run()
        family, members = self._family, self._members
        candidates = members.finish_pipelines()
        loci = self._build_locus_reports()
        # The locus of an excitation is omitted if its member gave no entry: the excitation was not new there.
        lines = [
            describe_locus_result(family, locus)
            for locus in loci
            if not locus.is_trivial and (locus.state_ids or locus.kind is LocusKind.STATE or not locus.member)
        ]
        lines += [*self._remarks, *iter_trivial_locus_sentences(loci, family.names)]
        if plot_path := self._write_plot(loci):
            lines.append(f"The least residual against {' and '.join(family.names)} is drawn in {plot_path}.")
        omitted_counts = members.count_omitted_hits()
        omitted_counts[Omission.EXCESS_LOCUS] = self._skipped_hit_count
        return SearchOutput(
            candidates=candidates,
            excitations=members.build_excitation_reports(),
            omitted_counts=omitted_counts,
            tuning=TuningReport(members.couplings_by_id, loci, self._landscape, lines, plot_path),
            tuned_parameters=family.names,
        )


def _build_locus_report(known: _KnownLocus) -> LocusReport:
    """Return the report of `known`, with the ids of its members' entries.

    For the locus of a tower or quasi-particle, entries of kind "state" are omitted from `state_ids`.
    """
    locus = known.locus
    entries = [entry for member in known.members for entry in member.entries]
    state_ids = (entry.id for entry in entries if locus.kind is LocusKind.STATE or entry.kind != "state")
    family_ids = (entry_id for member in known.members for entry_id in member.family_ids)
    return LocusReport(
        kind=locus.kind,
        dimension=locus.dimension,
        equations=locus.equations,
        approximate_couplings=locus.approximate_couplings,
        formulas=locus.formulas,
        member=locus.member,
        signatures=known.signatures,
        state_ids=list(dict.fromkeys(state_ids)),
        family_ids=list(dict.fromkeys(family_ids)),
        is_trivial=any(member.is_trivial for member in known.members),
    )
