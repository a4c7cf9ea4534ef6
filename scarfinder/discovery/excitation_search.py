"""Scheduling the search for excitations: quasi-particles, towers, manifolds and domain walls.

A *probe* is one linear problem on one bulk, or on the domain wall between two. Probes run in the order of
their estimated cost. That cost is scaled down for the shapes that most often succeed, and up for a bulk with
the kind or the energy density of earlier ones. A *confined* excitation lies in small Krylov sectors.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import Queue, has_passed
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.hits import FoundBy, HitKind, SearchHit
from scarfinder.discovery.results import BulkReport, ProbeReport
from scarfinder.runtime.scheduler import Task
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import ENERGY_DENSITY_TOLERANCE
from scarfinder.uniform.excitations.probes import TOWER_SEARCH_SECONDS, Probe, plan_probes
from scarfinder.uniform.excitations.results import ExcitationKind, FoundExcitation, ProbeCoverage, ProbeKind

_MAX_BULKS_BY_KIND = {HitKind.FROZEN: 12, HitKind.CONFINED: 2}
_MAX_BULK_PAIRS = 24
_MAX_CONFINED_PER_KIND = 2  # small sectors give unboundedly many towers and manifolds
_WALL_COST_FACTOR = 20.0
_IMAGE_COST_FACTOR = 2.0
_PROMISING_COST_FACTOR = 0.1
_MAX_PROMISING_WIDTH = 3  # sites; most known quasi-particles have at most this width
_JOB_OVERHEAD_SECONDS = 0.05
# In a run with no time limit, these give the probes about the share that they have in a timed run.
_BASE_ALLOWANCE_SECONDS = 1.0
_ALLOWANCE_SECONDS_PER_START = 0.01


@dataclass(eq=False)
class _ProbeGroup:
    """The probes of one kind on `bulk`, or on the walls from it to `right_bulk`."""

    kind: ProbeKind
    bulk: SearchHit
    right_bulk: SearchHit | None
    finished: list[ProbeCoverage] = field(default_factory=list)
    pending_widths: list[int] = field(default_factory=list)

    @property
    def bulks(self) -> list[SearchHit]:
        return [self.bulk, self.right_bulk] if self.right_bulk else [self.bulk]


class ExcitationSearch:
    """Queues probes for each bulk that it is given, and passes the excitations found to `add_hit`."""

    def __init__(self, context: DiscoveryContext, add_hit: Callable[[SearchHit], object]) -> None:
        self._context = context
        self._add_hit = add_hit
        self._bulks: list[SearchHit] = []  # the bulks between which domain walls are sought
        self._bulk_counts: Counter[HitKind] = Counter()
        self._pair_count = 0
        self._confined_keys: dict[ExcitationKind, list[str]] = defaultdict(list)
        self._groups: list[_ProbeGroup] = []
        self._allowance_seconds = math.inf
        if not context.settings.time_budget:
            start_count = context.settings.start_budget or 0
            self._allowance_seconds = _BASE_ALLOWANCE_SECONDS + _ALLOWANCE_SECONDS_PER_START * start_count

    def add_bulk(self, bulk: SearchHit) -> None:
        """Queue the probes of `bulk`, and of its domain walls to earlier bulks of the same energy density.

        This sets `bulk.is_simple`. Frozen and confined bulks beyond `_MAX_BULKS_BY_KIND` are ignored.
        """
        same_kind_count = self._bulk_counts[bulk.kind]
        if same_kind_count >= _MAX_BULKS_BY_KIND.get(bulk.kind, math.inf):
            return
        self._bulk_counts[bulk.kind] += 1
        degenerate_bulks = [
            other
            for other in self._bulks
            if abs(other.energy_density - bulk.energy_density) < ENERGY_DENSITY_TOLERANCE
        ]
        is_family_of_simple_states = bulk.is_family and any(other.is_simple for other in degenerate_bulks)
        bulk.is_simple = is_family_of_simple_states or bulk.max_bond_dimension == 1
        cost_factor = 1 + (same_kind_count + len(degenerate_bulks)) / 2
        if bulk.parent:
            cost_factor *= _IMAGE_COST_FACTOR
        if is_family_of_simple_states:
            cost_factor /= _PROMISING_COST_FACTOR
        self._enqueue_probes(bulk, None, cost_factor)
        for other in degenerate_bulks[: _MAX_BULK_PAIRS - self._pair_count]:
            self._pair_count += 1
            if "open" in self._context.settings.boundaries:  # a single wall cannot exist on a ring
                self._enqueue_probes(bulk, other, _WALL_COST_FACTOR + self._pair_count)
                self._enqueue_probes(other, bulk, _WALL_COST_FACTOR + self._pair_count)
        if bulk.kind is not HitKind.CONFINED:
            self._bulks.append(bulk)

    def _enqueue_probes(self, bulk: SearchHit, right_bulk: SearchHit | None, cost_factor: float) -> None:
        """Queue every probe of `bulk`, or of its domain walls to `right_bulk` if that is not None.

        A probe's rank in its queue is its estimated time, multiplied by `cost_factor`.
        """
        model = self._context.frame.normalised_model
        right_cell = Bulk(tuple(right_bulk.tensors)) if right_bulk else None
        queue = Queue.SIMPLE_BULK_PROBES if bulk.is_simple else Queue.PROBES
        groups: dict[ProbeKind, _ProbeGroup] = {}
        for probe in plan_probes(model, Bulk(tuple(bulk.tensors)), right_cell):
            group = groups.setdefault(probe.kind, _ProbeGroup(probe.kind, bulk, right_bulk))
            group.pending_widths.append(probe.width)
            rank = cost_factor * (probe.estimated_seconds + _JOB_OVERHEAD_SECONDS)
            if _is_promising(probe):
                rank *= _PROMISING_COST_FACTOR
            task = self._run_or_defer_probe(group, probe)
            self._context.scheduler.add_task(task, rank, queue, probe.estimated_seconds)
        self._groups += groups.values()

    def _run_or_defer_probe(self, group: _ProbeGroup, probe: Probe) -> Task:
        """Run `probe`, or move it to a low-priority queue if it seeks towers in a known entangled manifold.

        Any superposition of a manifold's choices is a tower, and on an entangled bulk the probe is slow.
        """
        seeks_towers = probe.kind in (ProbeKind.TOWERS, ProbeKind.QUASI_PARTICLES_ON_TOWERS)
        task = self._run_probe(group, probe)
        if (
            seeks_towers
            and not group.bulk.is_simple
            and self._context.hits.find_manifold_with_parent(group.bulk)
        ):
            rank = probe.estimated_seconds
            self._context.scheduler.add_task(task, rank, Queue.CONTAINED_HITS, TOWER_SEARCH_SECONDS)
        else:
            yield from task

    def _run_probe(self, group: _ProbeGroup, probe: Probe) -> Task:
        """Run `probe`, record its coverage in `group`, and pass each excitation to `add_hit`.

        Skip it if the time budget for probes is used up, or if a known manifold contains a bulk of `group`.
        """
        context, bulk, right_bulk = self._context, group.bulk, group.right_bulk
        if has_passed(context.budget.search_deadline) or probe.estimated_seconds > self._allowance_seconds:
            return
        for hit in group.bulks:
            container = yield from context.find_containing_family(hit)
            if container and container.kind is HitKind.MANIFOLD:
                return  # a probe on another member of a manifold would only find that manifold again
        self._allowance_seconds -= probe.estimated_seconds
        outcome = yield from context.run_job(
            f"{bulk.job_name}:{right_bulk.job_name if right_bulk else ''}:{probe.key}",
            pipeline_jobs.search_excitations,
            bulk.tensors,
            probe,
            context.settings.seed,
            right_bulk.tensors if right_bulk else None,
        )
        if outcome.value is None:
            return
        group.finished.append(outcome.value.coverage)
        group.pending_widths.remove(probe.width)
        origin = replace(bulk.origin, found_by=FoundBy.EXCITATIONS, probe_key=probe.key)
        for excitation in outcome.value.excitations:
            if self._try_admit_excitation(excitation):
                self._add_hit(SearchHit.from_excitation(excitation, origin, bulk))

    def _try_admit_excitation(self, excitation: FoundExcitation) -> bool:
        """Return whether `excitation` should become a hit.

        Only the first two distinct confined excitations of each kind do. Later ones are counted as omitted.
        """
        keys = self._confined_keys[excitation.kind]
        if excitation.confined and excitation.key not in keys:
            keys.append(excitation.key)
            if len(keys) > _MAX_CONFINED_PER_KIND:
                self._context.hits.omitted_counts[HitKind.CONFINED] += 1
        return excitation.key not in keys[_MAX_CONFINED_PER_KIND:]

    def build_reports(self) -> list[ProbeReport]:
        """Return a report for each kind of probe on each bulk or pair of bulks.

        A bulk inside a known tower or manifold is omitted if none of its probes of that kind finished.
        """
        return [
            ProbeReport(
                group.kind, list(map(_build_bulk_report, group.bulks)), group.finished, group.pending_widths
            )
            for group in self._groups
            if group.finished or not any(bulk.container for bulk in group.bulks)
        ]


def _is_promising(probe: Probe) -> bool:
    """Return whether `probe` has one of the small shapes at which most known excitations are found."""
    if probe.kind is ProbeKind.QUASI_PARTICLES:
        return probe.width <= _MAX_PROMISING_WIDTH and not probe.shift
    return probe.kind in (ProbeKind.TOWERS, ProbeKind.MANIFOLDS) and not probe.extra_bond


def _build_bulk_report(bulk: SearchHit) -> BulkReport:
    entry_id = bulk.entries[0].id if bulk.entries else None
    return BulkReport(bulk.key, entry_id, len(bulk.tensors), bulk.max_bond_dimension)
