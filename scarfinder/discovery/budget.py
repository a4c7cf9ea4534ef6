"""The deadlines of a run, and the share of the workers that each queue of tasks gets until then."""

import math
import time
from dataclasses import dataclass
from enum import StrEnum

from scarfinder.discovery.hits import HitKind
from scarfinder.runtime.scheduler import STREAM_QUEUE


class Queue(StrEnum):
    """The scheduler's queues. The random starts are in its stream, and fits in one queue per `HitKind`."""

    FIRST_RESULT = "first result"  # the run's first fit and first verdict
    CLASSIFICATION = "classification"
    PROBES = "probes"
    SIMPLE_BULK_PROBES = "probes of simple bulks"
    CONTAINED_HITS = "family members"  # work on hits inside a known tower or manifold
    FIRST_PROOFS = "first proofs"
    VARIANT_PROOFS = "variant proofs"
    LOW_PRIORITY_PROOFS = "low-priority proofs"
    WIDENING = "widening"
    FORMULAS = "formulas"
    CONTAINMENT = "containment"
    VERDICTS = "verdicts"
    VARIANT_VERDICTS = "variant verdicts"
    SIMPLE_STATE_VERDICTS = "verdicts of simple states"
    LOCI = "loci"
    QUASI_PARTICLE_LOCI = "quasi-particle loci"
    LANDSCAPE = "landscape"


# Only queues with waiting tasks compete, so the stream gets all the time until there is a hit.
QUEUE_WEIGHTS: dict[str, float] = {
    STREAM_QUEUE: 12.0,
    Queue.FIRST_RESULT: 100.0,
    Queue.CLASSIFICATION: 16.0,
    Queue.PROBES: 7.0,
    Queue.SIMPLE_BULK_PROBES: 5.0,
    Queue.FORMULAS: 4.0,
    HitKind.TOWER: 5.0,
    HitKind.ENTANGLED: 5.0,
    HitKind.MANIFOLD: 6.0,
    HitKind.CLUSTERS: 3.0,
    HitKind.QUASI_PARTICLE: 2.5,
    HitKind.FAMILY: 1.5,
    HitKind.PRODUCT: 1.0,
    HitKind.REDUCIBLE: 0.7,
    HitKind.BAND: 0.3,
    HitKind.FROZEN: 0.3,
    HitKind.CONFINED: 0.2,
    Queue.CONTAINED_HITS: 0.8,
    Queue.FIRST_PROOFS: 40.0,  # there are at most two per fit, and a fit has no result until one is done
    Queue.VERDICTS: 2.5,
    Queue.CONTAINMENT: 2.0,
    Queue.LOW_PRIORITY_PROOFS: 1.5,
    Queue.WIDENING: 1.2,
    Queue.SIMPLE_STATE_VERDICTS: 0.8,
    Queue.VARIANT_PROOFS: 0.7,
    Queue.VARIANT_VERDICTS: 0.5,
}
TUNING_QUEUE_WEIGHTS = QUEUE_WEIGHTS | {
    STREAM_QUEUE: 20.0,
    Queue.PROBES: 2.5,
    Queue.LOCI: 6.0,
    Queue.QUASI_PARTICLE_LOCI: 3.0,
    Queue.LANDSCAPE: 6.0,
}
# Most models have few entangled states, and this credit lets those finish at once. A first verdict takes
# about a second, and later ones reuse its spectra.
QUEUE_CREDIT_SECONDS: dict[str, float] = {
    HitKind.ENTANGLED: 1.5,
    Queue.VERDICTS: 4.0,
    Queue.VARIANT_VERDICTS: 3.0,
    Queue.VARIANT_PROOFS: 1.5,
    Queue.FORMULAS: 2.0,
}

DEFAULT_JOB_TIME_FRACTION = 1 / 3  # of the run's time limit
_MIN_JOB_SECONDS = 8.0
_MAX_JOB_SECONDS = 60.0
_RESERVE_FRACTION = 0.15  # of the time limit, for fits and proofs after the search
_MAX_RESERVE_SECONDS = 10.0
_REPORT_SECONDS = 1.5  # to store the candidates and write the report
_SHORT_RUN_SECONDS = 28.0  # a shorter run may overrun slightly, since starting the workers takes seconds


@dataclass(frozen=True)
class Budget:
    """A time limit of `seconds`. `start_time` and all deadlines are `time.monotonic` values."""

    start_time: float
    seconds: float = math.inf

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self.start_time

    @property
    def search_deadline(self) -> float:
        """The time at which the random starts and the searches for excitations stop."""
        return self.start_time + self.seconds - min(_RESERVE_FRACTION * self.seconds, _MAX_RESERVE_SECONDS)

    @property
    def job_deadline(self) -> float:
        """The time at which all unfinished jobs are cancelled."""
        short_run_seconds = min(self.seconds + _REPORT_SECONDS, _SHORT_RUN_SECONDS)
        return self.start_time + max(self.seconds - _REPORT_SECONDS, short_run_seconds)

    @property
    def report_deadline(self) -> float:
        """The time after which no further candidates or symmetry links are stored."""
        return self.job_deadline + _REPORT_SECONDS

    def compute_job_timeout(self, time_fraction: float = DEFAULT_JOB_TIME_FRACTION) -> float:
        """Return `time_fraction` of the run's time limit, clamped to the range 8 to 60 seconds."""
        return min(_MAX_JOB_SECONDS, max(_MIN_JOB_SECONDS, time_fraction * self.seconds))


def has_passed(deadline: float) -> bool:
    """Return whether `time.monotonic()` has reached `deadline`."""
    return time.monotonic() >= deadline
