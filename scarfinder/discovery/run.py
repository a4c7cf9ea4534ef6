"""The run of one search: its checkpoint, scheduler, progress and report.

`Search.run` is the same for a model, a given state and a tuned family. They differ only in their stream of
search jobs and in what they do with each result.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, cast

from scarfinder.catalogue.candidate import Candidate
from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.groups import group_entries
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.discovery.budget import QUEUE_CREDIT_SECONDS, Budget
from scarfinder.discovery.certification import EntryCallbacks
from scarfinder.discovery.context import DiscoveryContext
from scarfinder.discovery.hits import FoundBy, HitKind, Omission
from scarfinder.discovery.results import (
    Discovery,
    FailureCount,
    MethodTally,
    ProbeReport,
    Progress,
    SearchReport,
    TuningReport,
    describe_coverage,
    list_remarks,
)
from scarfinder.discovery.search_plan import SearchJob
from scarfinder.discovery.settings import Settings
from scarfinder.model.diagnostics import list_model_warnings
from scarfinder.model.model import Model
from scarfinder.runtime.jobs import Outcome
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.scheduler import DeterministicScheduler, TimedScheduler
from scarfinder.runtime.workers import Workers
from scarfinder.spectra.fragmentation import SectorCounts

_MAX_REPORTED_FAILURES = 10


@dataclass(frozen=True)
class RunEnvironment:
    """The workers, catalogue writer and progress callback of a run, and its `time.monotonic` start time."""

    workers: Workers
    writer: EntryWriter
    on_progress: Callable[[Progress], None] | None
    start_time: float


class BatchResult(Protocol):
    """The fields that the result of every search job has: its CPU time and its numbers of starts."""

    @property
    def seconds(self) -> float: ...

    @property
    def start_count(self) -> int: ...

    @property
    def converged_count(self) -> int: ...


@dataclass(frozen=True)
class SearchOutput:
    """The data from which `Search` builds its result.

    `tuned_parameters` are omitted from the report's parameters. The other fields are as in `SearchReport` and
    `Discovery`.
    """

    candidates: list[Candidate]
    excitations: list[ProbeReport]
    omitted_counts: Counter[HitKind | Omission]
    trivial_reason: str | None = None
    sectors: SectorCounts | None = None
    tuning: TuningReport | None = None
    tuned_parameters: Collection[str] = ()


class Search[R: BatchResult](ABC):
    """One search, whose jobs have results of type R. Subclasses implement the three steps of `run`."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        environment: RunEnvironment,
        queue_weights: Mapping[str, float],
        checkpoint_identity: Mapping[str, str],
    ) -> None:
        """Open or create the checkpoint, and create the scheduler with `queue_weights`.

        The checkpoint is identified by the model, the seed and `checkpoint_identity`. The scheduler is
        deterministic if `settings` limit the number of starts.
        """
        journal_settings = {"model": model.key, "seed": settings.seed, **checkpoint_identity}
        self._journal = Journal(environment.writer.store.root / "checkpoints", journal_settings)
        budget = Budget(environment.start_time, settings.time_budget or math.inf)
        scheduler_type = TimedScheduler if settings.start_budget is None else DeterministicScheduler
        scheduler = scheduler_type(
            environment.workers, self._journal, budget.job_deadline, queue_weights, QUEUE_CREDIT_SECONDS
        )
        self._context = DiscoveryContext(model, settings, scheduler, budget, environment.writer)
        self._callbacks = EntryCallbacks(self._handle_stored_entry, self._report_progress)
        self._on_progress = environment.on_progress
        self._tallies: dict[FoundBy, MethodTally] = defaultdict(MethodTally)
        self._resumed_start_count = 0
        self._entry_ids: dict[str, None] = {}  # an ordered set

    def run(self) -> Discovery:
        """Run the search jobs, and every task that follows from them, until the work or the budget ends."""
        search_jobs = self._initialise_search()
        self._context.scheduler.run(search_jobs, self._handle_outcome, self._context.budget.search_deadline)
        return self._build_result(self._finalise_search())

    @abstractmethod
    def _initialise_search(self) -> Iterable[SearchJob[R]]:
        """Queue the initial tasks, and return the stream of search jobs."""

    @abstractmethod
    def _handle_result(self, job: SearchJob[R], result: R | None) -> None:
        """Queue the tasks for the hits in `result`, which is None if `job` failed."""

    @abstractmethod
    def _finalise_search(self) -> SearchOutput:
        """Store the candidates, and return the data for the report. Call it after all tasks end."""

    @property
    def _start_count(self) -> int:
        return sum(tally.start_count for tally in self._tallies.values())

    def _handle_outcome(self, outcome: Outcome[R]) -> None:
        """Count the starts of a finished search job, and pass its result to `_handle_result`."""
        job, result = cast(SearchJob[R], outcome.job), outcome.value
        if result is not None:
            tally = self._tallies[job.origin.found_by]
            tally.add_starts(job.shape, result.start_count, result.converged_count, result.seconds)
            if outcome.resumed:
                self._resumed_start_count += result.start_count
            self._report_progress()
        self._handle_result(job, result)

    def _handle_stored_entry(self, entry: Entry) -> None:
        """Record `entry` as a result of this search, and report it to the progress callback."""
        self._entry_ids[entry.id] = None
        self._report_progress(stored_entry=entry)

    def _report_progress(
        self, entry_with_verdict: Entry | None = None, stored_entry: Entry | None = None
    ) -> None:
        """Pass a `Progress` to the user's callback, if there is one.

        `entry_with_verdict` has just received its verdict, and `stored_entry` has just been stored.
        """
        if self._on_progress is None:
            return
        context = self._context
        time_fraction = context.budget.elapsed_seconds / context.budget.seconds
        start_fraction = self._start_count / (context.settings.start_budget or math.inf)
        progress = Progress(
            model=context.model.name,
            fraction=min(1.0, max(time_fraction, start_fraction)),
            starts=self._start_count,
            states=len(self._entry_ids),
            entry=entry_with_verdict,
            filed=stored_entry,
        )
        self._on_progress(progress)

    def _build_result(self, output: SearchOutput) -> Discovery:
        """Return the `Discovery` for `output`, with its entries reloaded and grouped by object."""
        context = self._context
        groups = group_entries(map(context.writer.store.get_entry, self._entry_ids))
        entries = [entry for group in groups for entry in group]
        parameters = context.model.data.get("parameters", {})
        methods = {method: tally.build_report() for method, tally in self._tallies.items()}
        omitted_counts = {cause: count for cause, count in output.omitted_counts.items() if count}
        failures = context.scheduler.failure_counts.most_common(_MAX_REPORTED_FAILURES)
        report = SearchReport(
            model_name=context.model.name,
            parameters={
                name: str(value) for name, value in parameters.items() if name not in output.tuned_parameters
            },
            settings=context.settings.to_dict(),
            warnings=list_model_warnings(context.model),
            trivial_reason=output.trivial_reason,
            sectors=output.sectors,
            methods=methods,
            resumed_start_count=self._resumed_start_count,
            excitations=output.excitations,
            omitted_counts=omitted_counts,
            tuning=output.tuning,
            failures=[FailureCount(error, job_count) for error, job_count in failures],
            state_ids=[entry.id for entry in entries],
            object_count=len(groups),
            candidate_ids=[candidate.id for candidate in output.candidates],
            seconds=round(context.budget.elapsed_seconds, 1),
            coverage=describe_coverage(methods, output.excitations),
            remarks=list_remarks(output.trivial_reason, output.sectors, omitted_counts),
        )
        seconds = context.budget.elapsed_seconds
        return Discovery(entries, output.candidates, self._start_count, seconds, [report.to_dict()], [report])
