"""The state that the tasks of one run share, and the construction of their jobs."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from scarfinder.catalogue.writer import EntryWriter
from scarfinder.discovery import pipeline_jobs
from scarfinder.discovery.budget import DEFAULT_JOB_TIME_FRACTION, Budget, Queue
from scarfinder.discovery.hits import BULK_KINDS, HitRegistry, Origin, SearchHit
from scarfinder.discovery.settings import Settings
from scarfinder.model.energy_frame import EnergyFrame, compute_energy_frame
from scarfinder.model.model import Model
from scarfinder.runtime.jobs import Job, Outcome, SharedArgument
from scarfinder.runtime.scheduler import Scheduler, Task


def compute_json_digest(data: object, digit_count: int = 16) -> str:
    """Return the first `digit_count` hexadecimal digits of the SHA-256 hash of the JSON `data`."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:digit_count]


@dataclass
class FirstResultFlags:
    """Whether the run's first fit and first verdict have been queued. They precede all other work."""

    has_fit: bool = False
    has_verdict: bool = False


@dataclass(eq=False)
class DiscoveryContext:
    """One model, with its hits, and the settings, scheduler, budget and catalogue of its run.

    `key_prefix` separates the jobs of several models that share a checkpoint.
    """

    model: Model
    settings: Settings
    scheduler: Scheduler
    budget: Budget
    writer: EntryWriter
    hits: HitRegistry = field(default_factory=HitRegistry)
    key_prefix: str = ""
    first_result_flags: FirstResultFlags = field(default_factory=FirstResultFlags)

    @cached_property
    def frame(self) -> EnergyFrame:
        """The normalised model, with the conversions of energies and claims to and from `model`."""
        return compute_energy_frame(self.model)

    @cached_property
    def shared_frame(self) -> SharedArgument:
        """`frame`, pickled once for use as the first argument of every job."""
        return SharedArgument(self.frame)

    def create_member_context(self, model: Model) -> DiscoveryContext:
        """Return a context for another `model` in the same run, with its own hits and checkpoint keys.

        A tuned search has one for each set of couplings at which it certifies states.
        """
        return replace(self, model=model, hits=HitRegistry(), key_prefix=f"{compute_json_digest(model.key)}:")

    def choose_fit_queue(self, default_queue: str) -> str:
        """Return `Queue.FIRST_RESULT` on the first call of the run, and `default_queue` afterwards."""
        queue = default_queue if self.first_result_flags.has_fit else Queue.FIRST_RESULT
        self.first_result_flags.has_fit = True
        return queue

    def choose_verdict_queue(self) -> str:
        """Return `Queue.FIRST_RESULT` on the first call of the run, and `Queue.VERDICTS` afterwards."""
        queue = Queue.VERDICTS if self.first_result_flags.has_verdict else Queue.FIRST_RESULT
        self.first_result_flags.has_verdict = True
        return queue

    def build_provenance(self, origin: Origin) -> dict[str, object]:
        """Return the `provenance` table of an entry or candidate: the given settings, and its `origin`."""
        details = {"start": origin.start_id, "symmetry": origin.symmetry, "probe": origin.probe_key}
        provenance = {**self.settings.to_dict(), **details}
        return {name: value for name, value in provenance.items() if value not in (None, [])}

    def run_job[T](
        self,
        name: str,
        function: Callable[..., T],
        *args: object,
        time_fraction: float = DEFAULT_JOB_TIME_FRACTION,
    ) -> Task[Outcome[T]]:
        """Call `function(frame, *args)` on a worker, and return its outcome. Use it with `yield from`.

        Args:
            name: Identifies `args` in the checkpoint.
            function: One of `pipeline_jobs.JOB_TYPES`.
            args: Its arguments after the energy frame.
            time_fraction: The part of the run's time that the job may take.
        """
        kind, decode = pipeline_jobs.JOB_TYPES[function]
        timeout = self.budget.compute_job_timeout(time_fraction)
        key = f"{kind}:{self.key_prefix}{name}"
        return (yield Job(key, function, (self.shared_frame, *args), timeout, kind, decode))

    def run_claim_job[T](
        self, function: Callable[..., T], *args: object, time_fraction: float = DEFAULT_JOB_TIME_FRACTION
    ) -> Task[Outcome[T]]:
        """Like `run_job`, but for `args` that are JSON data, such as claims, whose hash is the `name`."""
        return self.run_job(compute_json_digest(args, 24), function, *args, time_fraction=time_fraction)

    def find_containing_family(self, hit: SearchHit) -> Task[SearchHit | None]:
        """Return a tower or manifold found so far whose span contains the bulk `hit`, or None.

        The result is cached in `hit.container`, and only new containers are compared on a later call. The
        result is None if `hit` is not a bulk, or if a tower or manifold was found by a probe on `hit` itself.
        """
        containers = self.hits.containers
        if hit.kind not in BULK_KINDS or any(container.parent is hit for container in containers):
            return None
        container_count = len(containers)
        if hit.container is None and (new_containers := containers[hit.compared_container_count :]):
            name = f"{hit.job_name}:{'+'.join(container.key for container in new_containers)}"
            excitations = [container.excitation for container in new_containers]
            outcome = yield from self.run_job(
                name, pipeline_jobs.find_container_index, hit.tensors, excitations
            )
            hit.compared_container_count = container_count
            if outcome.value is not None:
                hit.container = new_containers[outcome.value]
        return hit.container
