"""`search_states`: many seeded starts of DMRG-S at one energy on one chain, with no fit or proof.

A *generic level* is an energy level whose state is not an exact MPS of small bond dimension. Heavy modules
are imported late, so that the workers start while this process is still loading them.
"""

import hashlib
import itertools
import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import TYPE_CHECKING, Any, Self

import msgspec

from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.files.paths import PathLike, slugify
from scarfinder.files.writing import write_new_file
from scarfinder.runtime.jobs import Job, Outcome, SharedArgument, run_jobs
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.process import pause_garbage_collection
from scarfinder.runtime.workers import Workers, count_available_cores
from scarfinder.tolerances import CONVERGED_ENERGY_TOLERANCE

if TYPE_CHECKING:
    import numpy as np

    from scarfinder.model.io import ModelLike
    from scarfinder.model.model import Model
    from scarfinder.tensors.mpo import MPO
    from scarfinder.tensors.mps import MPS

# An alias is evaluated lazily, so the signatures can be inspected without these imports.
type HamiltonianSource = ModelLike | MPO
type InitialState = MPS | None

MAX_STATE_FILES = 20  # a degenerate level has infinitely many superpositions of its simple states
DEFAULT_STARTS = 200
_MAX_GENERIC_STARTS = 8
_GENERIC_TRIAL_STARTS = 2  # the other generic starts run only if one of these converges
_GENERIC_TIME_FRACTION = 0.6  # of a time limit, after which the generic starts run
_PRELOAD = ("scarfinder.dmrgs.start",)
_STARTS_VERSION = 1  # must increase when a seed gives different results, to separate the checkpoints


class StartRecord(msgspec.Struct, frozen=True):
    """One start as a checkpoint stores it. See `SearchStart`.

    Attributes:
        tensors: One (left, level, right) array per site, or None.
        is_capped: Whether the start reached χ. If not, any larger χ gives the same result.
    """

    converged: bool
    energy: float
    variance: float
    on_target: bool
    tensors: list[Any] | None = msgspec.field(name="state")
    is_capped: bool = msgspec.field(name="capped")
    fingerprint: str | None = msgspec.field(name="mark")


@dataclass(frozen=True, slots=True)
class SearchStart:
    """The result of one start.

    Attributes:
        start: The index of the start.
        converged: Whether it reached an eigenstate.
        energy: The expectation value of H.
        variance: ‖(H - energy) ψ‖².
        on_target: Whether `energy` is near the target.
        bond_dimension: The largest bond dimension of `state`, or None if there is no state.
        mark: The fingerprint of `state`, a hash that is equal for equal states.
    """

    start: int
    converged: bool
    energy: float
    variance: float
    on_target: bool
    bond_dimension: int | None
    mark: str | None
    _journal_key: str = field(repr=False, compare=False)
    _journal: Journal = field(repr=False, compare=False)

    @classmethod
    def from_outcome(cls, index: int, outcome: Outcome[StartRecord], journal: Journal) -> Self:
        """Return start number `index` from its successful `outcome`. Its tensors stay in `journal`."""
        record = outcome.get_value()
        return cls(
            index,
            record.converged,
            record.energy,
            record.variance,
            record.on_target,
            max(map(len, record.tensors)) if record.tensors else None,
            record.fingerprint,
            outcome.job.key,
            journal,
        )

    @property
    def state(self) -> MPS | None:
        """The normalised state, read from the checkpoint. None for a random start far from convergence."""
        from scarfinder.tensors.mps import MPS

        tensors = msgspec.convert(self._journal[self._journal_key], StartRecord).tensors
        return None if tensors is None else MPS(tuple(tensors))


@dataclass
class SearchResult:
    """The starts of one search.

    Attributes:
        target: The target energy.
        converged: The starts that converged, in order.
        best: The best start, even if none converged: converged first, then on target, then of least variance.
        starts: The number of finished starts.
        resumed: The number of finished starts that came from the checkpoint.
        failed: The error of each start that crashed, by index. A resumed run retries these.
        seconds: The elapsed time.
        files: The file of each state that was written, by fingerprint.
        unit: The standard deviation of the spectrum, divided by the square root of the length.
        notes: Warnings that do not follow from the other fields.
    """

    target: float
    converged: list[SearchStart] = field(default_factory=list)
    best: SearchStart | None = None
    starts: int = 0
    resumed: int = 0
    failed: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0
    files: dict[str | None, Path] = field(default_factory=dict)
    unit: float = 1.0
    notes: list[str] = field(default_factory=list)

    def add_start(self, index: int, outcome: Outcome[StartRecord], journal: Journal) -> None:
        """Record the `outcome` of start number `index`, whose state is in `journal`."""
        if outcome.error is not None:
            self.failed[index] = str(outcome.error)
            return
        self.starts += 1
        self.resumed += outcome.resumed
        self._insert_start(SearchStart.from_outcome(index, outcome, journal))

    def list_starts_to_repeat(self, spans_hilbert_space: bool) -> list[int]:
        """Return the indices of the starts to repeat with the recipe for generic levels.

        Unconverged starts come first. The list is empty if a start has converged on target. If χ is large
        enough for every state (`spans_hilbert_space`), that requires the target energy itself, not merely a
        nearby one.
        """
        if spans_hilbert_space:
            is_hit = any(
                self._compute_target_distance(each) <= CONVERGED_ENERGY_TOLERANCE for each in self.converged
            )
        else:
            is_hit = any(each.on_target for each in self.converged)
        if is_hit:
            return []
        converged_indices = [each.start for each in self.converged]
        unconverged_indices = sorted(set(range(self.starts)) - {*converged_indices, *self.failed})
        return unconverged_indices + converged_indices[::-1]

    def add_repeated_start(self, index: int, outcome: Outcome[StartRecord], journal: Journal) -> bool:
        """Record the `outcome` of a repetition of start `index`, and return whether it converged.

        It replaces a converged first attempt only if it converged nearer to the target. Its state is in
        `journal`. A job that failed adds a line to `notes`.
        """
        if outcome.error is not None:
            self.notes.append(f"start {index} failed in its search for a generic level: {outcome.error}")
            return False
        repeated = SearchStart.from_outcome(index, outcome, journal)
        original = next((each for each in self.converged if each.start == index), None)
        if original is None or (
            repeated.converged
            and self._compute_target_distance(repeated)
            < self._compute_target_distance(original) - CONVERGED_ENERGY_TOLERANCE
        ):
            self.converged = [each for each in self.converged if each is not original]
            if self.best is original:
                self.best = None
            self._insert_start(repeated)
            self.converged.sort(key=lambda each: each.start)
        return repeated.converged

    def _compute_target_distance(self, start: SearchStart) -> float:
        """Return the distance of the energy of `start` from the target, in units of `unit`."""
        return abs(start.energy - self.target) / self.unit

    def _insert_start(self, start: SearchStart) -> None:
        """Append `start` to `converged` if it converged, and make it `best` if it ranks before `best`.

        Converged starts rank first, then those on target, then those of lower variance.
        """
        if start.converged:
            self.converged.append(start)
        self.best = min(
            self.best or start,
            start,
            key=lambda each: (not each.converged, not each.on_target, each.variance),
        )

    def distinct(self) -> list[list[SearchStart]]:
        """Return the converged starts, grouped by the fingerprint of their state.

        The groups are sorted: on target first, then by increasing bond dimension, then by decreasing size.
        """
        groups: dict[str | None, list[SearchStart]] = {}
        for start in self.converged:
            groups.setdefault(start.mark, []).append(start)
        return sorted(
            groups.values(), key=lambda group: (not group[0].on_target, group[0].bond_dimension, -len(group))
        )

    def write_states(self, directory: Path, model_name: str) -> None:
        """Write up to 20 distinct states to `directory` as .npz files, and record their paths in `files`.

        If no start converged, write the state of `best`, if it has one. File names begin with `model_name`.
        No existing file is replaced.
        """
        from scarfinder.interchange.state_files import write_state

        starts = [group[0] for group in self.distinct()[:MAX_STATE_FILES]]
        if not starts and self.best:
            starts = [self.best]
        for start in starts:
            if (state := start.state) is None:
                continue
            name = f"{slugify(model_name)}-{state.length}-{start.mark}.npz"
            notes = {"energy": start.energy, "variance": start.variance}
            with TemporaryDirectory() as temporary_directory:
                content = write_state(state, Path(temporary_directory) / name, notes=notes).read_bytes()
            self.files[start.mark] = write_new_file(directory / name, content)

    def warnings(self) -> list[str]:
        """Return `notes`, and a warning each for starts that ended off target and for starts that failed."""
        from scarfinder.dmrgs.problem import format_energy

        warnings = list(self.notes)
        format_value = partial(format_energy, unit=self.unit, decimal_count=5)
        if off_target_energies := [each.energy for each in self.converged if not each.on_target]:
            nearest = min(off_target_energies, key=lambda energy: abs(energy - self.target))
            warnings.append(
                f"{len(off_target_energies)} of the {len(self.converged)} converged starts ended away from "
                f"the target {format_value(self.target)}, the nearest at {format_value(nearest)}"
            )
        elif self.best and not self.best.on_target:
            warnings.append(
                f"the best start ended at {format_value(self.best.energy)}, "
                f"away from the target {format_value(self.target)}"
            )
        if self.failed:
            index, error = next(iter(self.failed.items()))
            warnings.append(
                f"{len(self.failed)} of the starts failed, the first being start {index}: {error}"
            )
        return warnings

    def summary(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        return {
            "target": self.target,
            "converged": [self._describe_start(start) for start in self.converged],
            "states": [self._describe_start(group[0]) | {"hits": len(group)} for group in self.distinct()],
            "best": self.best and self._describe_start(self.best) | {"converged": self.best.converged},
            "starts": self.starts,
            "resumed": self.resumed,
            "failed": len(self.failed),
            "seconds": self.seconds,
            "warnings": self.warnings(),
        }

    def _describe_start(self, start: SearchStart) -> dict[str, object]:
        """Return the JSON object of `start` for `summary`, with the path of its state's file or None."""
        path = self.files.get(start.mark)
        return {
            "start": start.start,
            "energy": start.energy,
            "variance": start.variance,
            "on_target": start.on_target,
            "bond_dimension": start.bond_dimension,
            "file": None if path is None else str(path),
        }


@dataclass(frozen=True)
class _StartSettings:
    """The arguments that all the starts of one search share."""

    hamiltonian: Model | MPO
    energy: float
    length: int
    boundary: str
    chi: int
    recipe: str
    seed: int
    initial: MPS | None


def search_states(
    model: HamiltonianSource,
    *,
    energy: float | str,
    length: int | None = None,
    boundary: str = "open",
    chi: int = 10,
    starts: int | None = None,
    time: float | None = None,
    seed: int = 0,
    recipe: str = "tuned",
    initial: InitialState = None,
    overrides: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: Callable[[SearchResult], None] | None = None,
) -> SearchResult:
    """Search for eigenstates near `energy` with Schmidt ranks of at most `chi`, by DMRG-S (arXiv:2211.05140).

    The search ends after `starts` starts or `time` seconds, whichever comes first. The default is 200 random
    starts, or one from `initial`.

    Args:
        model: A model, its file or built-in name, or an MPO of this package or of TeNPy.
        energy: The target, a number or an expression such as "sqrt(2)" or "L/4".
        length: The number of sites. An MPO or an `initial` state has its own.
        boundary: "open" or "ring".
        chi: The largest bond dimension.
        starts: The number of starts.
        time: The time limit in seconds.
        seed: The seed of the random starts.
        recipe: The variant of the method: "tuned", "paper" or "simps".
        initial: The state to start from.
        overrides: Values for parameters of the model.
        workers: The number of processes, by default one per core.
        scheduler: The address of a Dask scheduler to run on.
        executor: An executor to run on.
        out: A results directory for the checkpoint and the distinct states. With it, a later call resumes
            or extends the search.
        progress: Called with the result so far after each start.
    """
    start_time = monotonic()
    _validate_budget_and_seed(starts, time, seed)
    start_count = resolve_start_count(starts, time, initial)
    if start_count is not None and workers is None and scheduler is None and executor is None:
        workers = min(start_count, count_available_cores())
    with Workers(workers, scheduler, executor, preload=_PRELOAD) as pool:
        with pause_garbage_collection():
            from scarfinder.dmrgs.problem import build_sweep_problem
            from scarfinder.dmrgs.start import validate_start_settings

        hamiltonian = _load_hamiltonian(model, overrides)
        if length is None:
            length = getattr(initial or hamiltonian, "length", None)
        if length is None:
            raise InputError("give the length of the chain")
        target = _parse_energy(energy, length)
        problem = build_sweep_problem(hamiltonian, length, boundary)
        validate_start_settings(problem, target, chi, recipe, initial)
        settings = _StartSettings(hamiltonian, target, length, boundary, chi, recipe, seed, initial)
        deadline = start_time + (time or math.inf)
        runner = _StartRunner(settings, pool, _open_journal(out, settings), deadline)
        result = SearchResult(target, unit=problem.unit, notes=_list_warnings(hamiltonian))
        # The tuned recipe skips levels that are not exact states. If its starts miss the target, a few are
        # repeated with the slower recipe for generic levels.
        is_generic_pass_pending = recipe == "tuned" and initial is None
        generic_pass_time = start_time + _GENERIC_TIME_FRACTION * (time or math.inf)
        with closing(runner.iter_run_starts(start_count, result)) as finished_starts:
            for _ in finished_starts:
                if progress:
                    progress(result)
                is_last_start = result.starts + len(result.failed) == start_count
                if is_generic_pass_pending and (is_last_start or monotonic() >= generic_pass_time):
                    is_generic_pass_pending = False
                    runner.run_generic_starts(result, spans_hilbert_space=chi >= problem.max_schmidt_rank)
    if out is not None:
        result.write_states(Path(out) / "states", getattr(hamiltonian, "name", "mpo"))
    result.seconds = monotonic() - start_time
    return result


def resolve_start_count(starts: int | None, time: float | None, initial: MPS | None) -> int | None:
    """Return the number of starts that `search_states` makes, or None if only `time` limits it.

    That is `starts` if given, else 1 with an `initial` state, else `DEFAULT_STARTS` if there is no `time`.
    """
    if starts is None and initial is not None:
        return 1
    return DEFAULT_STARTS if starts is None and time is None else starts


def _validate_budget_and_seed(starts: int | None, time: float | None, seed: int) -> None:
    """Raise InputError unless `starts` and `time` are positive or None, and `seed` is non-negative."""
    if starts is not None and starts < 1:
        raise InputError(f"the number of starts must be at least 1, not {starts}")
    if time is not None and not 0 < time < math.inf:
        raise InputError(f"the time must be a positive number of seconds, not {time:g}")
    if seed < 0:
        raise InputError(f"the seed must be a non-negative integer, not {seed}")


def _parse_energy(energy: float | str, length: int) -> float:
    """Return `energy` as a float. It is a real number, or an expression in which L is `length`."""
    from sympy import Integer

    from scarfinder.model.scalars import parse_scalar
    from scarfinder.tensors.numeric import to_complex

    if not isinstance(energy, str):
        return float(energy) + 0.0  # -0.0 must name the same checkpoint as 0.0
    with locate_errors(place="energy"):
        value = to_complex(parse_scalar(energy, {"L": Integer(length)}))
        if value.imag:
            raise InputError(f"{quote_value(energy)} is not real")
    return value.real


def _load_hamiltonian(model: HamiltonianSource, overrides: Mapping[str, object] | None) -> Model | MPO:
    """Return `model` as a `Model` with `overrides` applied, or as an `MPO`.

    An `MPO` is returned unchanged, and a TeNPy model or MPO is converted. Both reject `overrides`.
    """
    from scarfinder.model.io import load_model
    from scarfinder.tensors.mpo import MPO

    if type(model).__module__.startswith("tenpy.") or hasattr(model, "H_MPO"):
        from scarfinder.interchange.tenpy_objects import from_tenpy_mpo

        model = from_tenpy_mpo(model)
    if not isinstance(model, MPO):
        loaded_model = load_model(model, overrides)
        loaded_model.check_floating_point()
        return loaded_model
    if overrides:
        raise InputError(f"an MPO has no parameter {quote_value(next(iter(overrides)))}")
    return model


def _list_warnings(hamiltonian: Model | MPO) -> list[str]:
    """Return the warnings of `model check` for a model, and no warnings for an MPO."""
    from scarfinder.model.diagnostics import list_model_warnings
    from scarfinder.model.model import Model

    return list_model_warnings(hamiltonian) if isinstance(hamiltonian, Model) else []


def _hash_arrays(arrays: Iterable[np.ndarray]) -> str:
    """Return the hexadecimal SHA-256 hash of the dtypes, shapes and contents of `arrays`."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _open_journal(out: PathLike | None, settings: _StartSettings) -> Journal:
    """Open the checkpoint for `settings` under the results directory `out`.

    If `out` is None, it is in a temporary directory that is deleted with the journal, so that the states
    never fill the memory. Its identity omits χ and the number of starts, so that raising either extends a
    search.
    """
    from scarfinder.tensors.mpo import MPO

    hamiltonian = settings.hamiltonian
    if isinstance(hamiltonian, MPO):
        model_key = _hash_arrays(hamiltonian.tensors + hamiltonian.automaton)
    else:
        model_key = hamiltonian.key
    identity = {
        "search": _STARTS_VERSION,
        "model": model_key,
        "initial": settings.initial and _hash_arrays(settings.initial.tensors),
        "energy": settings.energy,
        "length": settings.length,
        "boundary": settings.boundary,
        "recipe": settings.recipe,
        "seed": settings.seed,
    }
    if out is not None:
        return Journal(Path(out) / "checkpoints", identity)
    directory = tempfile.mkdtemp(prefix="scarfinder-")
    journal = Journal(directory, identity)
    weakref.finalize(journal, shutil.rmtree, directory, ignore_errors=True)
    return journal


class _StartRunner:
    """Runs starts with `settings` on `workers` until `deadline`, and records them in `journal`."""

    def __init__(self, settings: _StartSettings, workers: Workers, journal: Journal, deadline: float) -> None:
        self._shared_settings = SharedArgument(settings)
        self._chi = settings.chi
        self._journal = journal
        self._run_jobs = partial(run_jobs, workers=workers, journal=journal, deadline=deadline)

    def iter_run_starts(self, start_count: int | None, result: SearchResult) -> Generator[None]:
        """Run `start_count` starts, or until the deadline if None. Yield after adding each to `result`."""
        indices = itertools.count() if start_count is None else range(start_count)
        jobs = (self._create_job(self._choose_key(index), index, is_generic=False) for index in indices)
        with closing(self._run_jobs(jobs)) as outcomes:
            for outcome in outcomes:
                result.add_start(outcome.job.args[1], outcome, self._journal)
                yield

    def run_generic_starts(self, result: SearchResult, spans_hilbert_space: bool) -> None:
        """Repeat up to 8 starts with the recipe for generic levels, and add them to `result`.

        Do nothing if `result` has reached its target; see `list_starts_to_repeat` for `spans_hilbert_space`.
        Stop after two starts if neither converges.
        """
        indices = result.list_starts_to_repeat(spans_hilbert_space)
        for group in (indices[:_GENERIC_TRIAL_STARTS], indices[_GENERIC_TRIAL_STARTS:_MAX_GENERIC_STARTS]):
            jobs = (
                self._create_job(f"{index}/{self._chi}/generic", index, is_generic=True) for index in group
            )
            converged_count = 0
            for outcome in self._run_jobs(jobs):
                converged_count += result.add_repeated_start(outcome.job.args[1], outcome, self._journal)
            if not converged_count:
                return

    def _choose_key(self, index: int) -> str:
        """Return the checkpoint key of start `index`.

        It is the key of an earlier run at a smaller χ, if the start converged there or ended without reaching
        that χ. Otherwise it is the key for this run's χ.
        """
        for chi in range(1, self._chi):
            if (key := f"{index}/{chi}") in self._journal:
                record = msgspec.convert(self._journal[key], StartRecord)
                if record.converged or not record.is_capped:
                    return key
        return f"{index}/{self._chi}"

    def _create_job(self, key: str, index: int, is_generic: bool) -> Job[StartRecord]:
        """Return the job that calls `_run_start` for start `index`, under the checkpoint key `key`."""
        decode = partial(msgspec.convert, type=StartRecord)
        return Job(key, _run_start, (self._shared_settings, index, is_generic), decode=decode)


def _run_start(settings: _StartSettings, index: int, is_generic: bool) -> StartRecord:
    """Run start number `index` on a worker, with the recipe for generic levels if `is_generic`."""
    from scarfinder.dmrgs.fingerprints import compute_fingerprint
    from scarfinder.dmrgs.start import run_start

    start = run_start(
        settings.hamiltonian,
        energy=settings.energy,
        length=settings.length,
        boundary=settings.boundary,
        chi=settings.chi,
        recipe=settings.recipe,
        seed=settings.seed,
        index=index,
        initial=settings.initial,
        generic=is_generic,
    )
    return StartRecord(
        converged=start.converged,
        energy=start.energy,
        variance=start.variance,
        on_target=start.on_target,
        tensors=None if start.state is None else list(start.state.tensors),
        is_capped=start.capped,
        fingerprint=None if start.state is None else compute_fingerprint(start.state),
    )
