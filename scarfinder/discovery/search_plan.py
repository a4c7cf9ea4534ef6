"""The order of the search jobs: how the local solver and DMRG-S share a run's starts or its time."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

from scarfinder.discovery.hits import FoundBy, Origin
from scarfinder.discovery.migration import decode_search_result
from scarfinder.discovery.search_jobs import ChainStart, SearchJobResult, run_dmrgs, run_local_solver
from scarfinder.discovery.settings import Settings
from scarfinder.model.energy_frame import EnergyFrame
from scarfinder.model.model import Model
from scarfinder.runtime.jobs import Job, SharedArgument
from scarfinder.uniform.schedule import schedule_batches
from scarfinder.uniform.starts import Batch

_METHOD_SHARES = {
    "auto": {FoundBy.LOCAL: 0.72, FoundBy.DMRGS: 0.28},
    "local": {FoundBy.LOCAL: 1.0},
    "dmrgs": {FoundBy.DMRGS: 1.0},
}
_DELAY_SECONDS = {FoundBy.LOCAL: 0.0, FoundBy.DMRGS: 10.0}  # of searching, before a method joins a timed run
_PRIOR_JOB_SECONDS = 0.25  # the estimate for a method's first job, and the charge for a failed one
_SCAN_WIDTH = 0.8  # in standard deviations of the spectrum: scars lie inside, and ground states outside
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MAX_CONSECUTIVE_FAILURES = 20  # after which a method is dropped
_OPEN_STARTS_PER_RING = 7  # a ring costs several times more


@dataclass(frozen=True, kw_only=True)
class SearchJob[T](Job[T]):
    """A job that searches for hits, which get its `origin`. `shape` is None for a user's state."""

    origin: Origin
    shape: Batch | ChainStart | None


def list_chains(model: Model, settings: Settings) -> list[tuple[int, str]]:
    """Return the (length, boundary) pairs through which DMRG-S cycles.

    The length varies, since some states exist at one residue of it only.
    """
    if settings.length is not None:
        open_lengths, ring_lengths = [settings.length], [settings.length]
    else:
        base_length = 4 * math.ceil(max(12, 3 * model.width, 4 * model.period) / 4)
        open_lengths = [base_length + extra for extra in (4, 0, 4, 6, 0, 5, 3)]
        ring_lengths = [
            model.period * math.ceil((base_length + extra) / model.period) for extra in (4, 4, 8, 6, 7)
        ]
    if settings.boundary == "ring":
        return [(length, "ring") for length in ring_lengths]
    chains = [(length, "open") for length in open_lengths]
    if settings.boundary is None and ring_lengths[0] % model.period == 0 and ring_lengths[0] >= model.width:
        return chains * (_OPEN_STARTS_PER_RING // len(chains)) + [(ring_lengths[0], "ring")]
    return chains


def _iter_chain_starts(frame: EnergyFrame, settings: Settings) -> Iterator[ChainStart]:
    """Yield infinitely many starts of DMRG-S for the model of `frame`, on the chains of `list_chains`.

    If `settings` have no energy, a third of them target the zero of the normalised model, where a symmetry
    may protect many states. The rest follow a low-discrepancy sequence over the density of states.
    """
    density_of_states = NormalDist(0, _SCAN_WIDTH)
    chains = list_chains(frame.normalised_model, settings)
    for index, (length, boundary) in enumerate(itertools.cycle(chains)):
        start = ChainStart(length, boundary, settings.chi, index)
        if settings.energy is not None:
            normalised_energy = frame.to_normalised_energy(settings.energy, length, boundary)
            yield replace(start, energy=settings.energy, normalised_energy=normalised_energy)
        elif index % 3 == 0:
            yield replace(start, energy=frame.to_model_energy(0.0, length, boundary), normalised_energy=0.0)
        else:
            quantile = 0.01 + 0.98 * ((0.5 + (index - 1) * _INVERSE_GOLDEN_RATIO) % 1)
            yield replace(start, offset=round(density_of_states.inv_cdf(quantile), 4))


def _schedule_local_batches(frame: EnergyFrame, settings: Settings) -> Iterator[Batch]:
    """Return an iterator over the local solver's batches for the model of `frame` and for `settings`.

    A target energy of 0 fixes their energy density. No other target gives one density for all lengths.
    """
    density = frame.to_normalised_energy(0, 1, "ring") if settings.energy == 0 else None
    return schedule_batches(
        frame.normalised_model, settings.chi, density, by_starts=settings.start_budget is not None
    )


@dataclass
class _MethodState:
    """One search method, with its `share` of the budget and what it has used so far."""

    method: FoundBy
    function: Callable[..., SearchJobResult]
    shapes: Iterator[Batch | ChainStart]
    share: float
    start_count: int = 0
    issued_job_count: int = 0
    finished_job_count: int = 0
    seconds: float = 0.0
    consecutive_failure_count: int = 0

    def compute_start_load(self) -> float:
        """Return the number of issued starts divided by `share`. The method of least load runs next."""
        return self.start_count / self.share

    def compute_time_load(self) -> float:
        """Return the CPU seconds divided by `share`, plus the method's initial delay.

        Unfinished jobs count at the mean cost. The method of least load runs next.
        """
        mean_seconds = (self.seconds + _PRIOR_JOB_SECONDS) / (self.finished_job_count + 1)
        unfinished_seconds = mean_seconds * (self.issued_job_count - self.finished_job_count)
        return _DELAY_SECONDS[self.method] + (self.seconds + unfinished_seconds) / self.share


class SearchPlan:
    """An iterator over the search jobs of one model. It ends when the starts or the methods are exhausted.

    With a budget of starts, each method gets its share of them, in an order that depends on no measurement.
    With only a time limit, each gets its share of the CPU time, as reported to `record_result`.
    """

    def __init__(self, frame: EnergyFrame, settings: Settings) -> None:
        self._shared_frame = SharedArgument(frame)
        self._decode = partial(decode_search_result, frame)
        self._seed = settings.seed
        self._start_budget = settings.start_budget
        self._issued_start_count = 0
        self._methods: dict[FoundBy, _MethodState] = {}
        for method, share in _METHOD_SHARES[settings.method].items():
            if method is FoundBy.LOCAL:
                state = _MethodState(
                    method, run_local_solver, _schedule_local_batches(frame, settings), share
                )
            else:
                state = _MethodState(method, run_dmrgs, _iter_chain_starts(frame, settings), share)
            self._methods[method] = state

    def __iter__(self) -> SearchPlan:
        return self

    def __next__(self) -> SearchJob[SearchJobResult]:
        """Return the next job of the method that has used the least of its share."""
        is_timed = self._start_budget is None
        compute_load = _MethodState.compute_time_load if is_timed else _MethodState.compute_start_load
        while self._methods and self._issued_start_count != self._start_budget:
            state = min(self._methods.values(), key=compute_load)
            if (shape := next(state.shapes, None)) is not None:
                return self._create_job(state, shape)
            del self._methods[state.method]
        raise StopIteration

    def _create_job(self, state: _MethodState, shape: Batch | ChainStart) -> SearchJob[SearchJobResult]:
        """Return the job for `shape`, and add its starts to the counts of the plan and of the method `state`.

        A batch is truncated to the remaining starts of the run, and of the method's share if any remain.
        """
        if self._start_budget is not None and isinstance(shape, Batch):
            available = self._start_budget - self._issued_start_count
            remaining_quota = math.ceil(state.share * self._start_budget) - state.start_count
            if remaining_quota > 0:
                available = min(available, remaining_quota)
            shape = replace(shape, start_count=min(shape.start_count, available))
        self._issued_start_count += shape.start_count
        state.start_count += shape.start_count
        state.issued_job_count += 1
        return SearchJob(
            f"{state.method}:{shape.key}",
            state.function,
            (self._shared_frame, shape, self._seed),
            kind=state.method,
            decode=self._decode,
            origin=Origin(state.method, shape.key),
            shape=shape,
        )

    def record_result(self, method: FoundBy, result: SearchJobResult | None) -> None:
        """Add the CPU time of a finished job to `method`. `result` is None if the job failed.

        After 20 consecutive failures, the method gets no more jobs.
        """
        if (state := self._methods.get(method)) is None:
            return
        state.finished_job_count += 1
        if result is None:
            state.seconds += _PRIOR_JOB_SECONDS
            state.consecutive_failure_count += 1
        else:
            state.seconds += result.seconds
            state.consecutive_failure_count = 0
        if state.consecutive_failure_count >= _MAX_CONSECUTIVE_FAILURES:
            del self._methods[method]
