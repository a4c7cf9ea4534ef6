"""The `tower` function: its options, and the order of its stages.

A shift is the energy that a state's sweeps start towards. A reduced energy is (E - centre) / unit, as
`TowerProblem` defines it.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scarfinder.dynamics.budget import TimeLimitError, TowerBudget
from scarfinder.dynamics.checkpoint_store import CheckpointStore, ShiftSource
from scarfinder.dynamics.initial_state import InitialLike, build_initial_state
from scarfinder.dynamics.levels import (
    SpectralWeight,
    choose_shorter_lengths,
    extrapolate_energies,
    select_level_indices,
)
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.result import Tower, TowerState, iter_tower_warnings, mark_duplicates
from scarfinder.dynamics.schedule import ProgressCallback, TowerResources, TowerScheduler
from scarfinder.dynamics.setup import compute_setup
from scarfinder.errors import InputError, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.model.io import ModelLike, load_model
from scarfinder.runtime.jobs import SharedArgument
from scarfinder.runtime.workers import MAX_WORKERS, Workers, count_available_cores
from scarfinder.tolerances import MIN_TARGET_VARIANCE, SINGLE_LEVEL_VARIANCE_THRESHOLD

MAX_CHI = 100_000
MAX_SHIFTS = 2_000


def tower(
    model: ModelLike,
    length: int,
    *,
    boundary: str = "ring",
    initial: InitialLike = None,
    chi: int | None = None,
    variance: float | None = None,
    shifts: str | Sequence[float] = "fsa",
    near: Sequence[float] = (),
    workers: int | None = None,
    time_limit: float | None = None,
    memory: float | None = None,
    out: PathLike = "scarfinder-results",
    progress: ProgressCallback | None = None,
    scheduler: str | None = None,
) -> Tower:
    """Compute the eigenstates that overlap an initial product state (arXiv:2211.05140).

    The same call resumes a run, and one with a larger `chi` or a smaller `variance` extends it.

    Args:
        model: A `Model`, a path, a built-in name or a dictionary with a model file's keys.
        length: The number of sites.
        boundary: "ring" or "open".
        initial: "neel", "nematic", or the levels or amplitudes of a cell. The default is the Néel state.
        chi: The largest bond dimension, by default 400.
        variance: The target for each state's energy variance, in the square of the model's unit.
        shifts: "fsa" (forward scattering), "shorter" (extrapolation), or the energies to start from.
        near: Energies. If any are given, only the level nearest to each is computed.
        workers: The number of cores to use, by default all.
        time_limit: The seconds after which the run returns the states that it has measured, if any.
        memory: The gigabytes that the run may use, by default what is free.
        out: The results directory, which contains the checkpoints.
        progress: Called with the number of finished states, the number of all states, and a message.
        scheduler: The address of a Dask cluster to run on.

    Raises:
        InputError: An argument is invalid, or the run needs more than `memory`, or every state failed.
    """
    start_time = time.monotonic()
    if length < 2:
        raise InputError(f"a tower needs at least 2 sites, not {length}", place="length")
    _check_positive("chi", chi, MAX_CHI)
    _check_positive("variance", variance)
    _check_positive("workers", workers, MAX_WORKERS)
    _check_positive("time", time_limit)
    _check_positive("memory", memory)
    _check_energies(shifts, near)
    budget = TowerBudget(time_limit, memory)
    model = load_model(model)
    model.check_floating_point()
    problem = TowerProblem(model, length, boundary, build_initial_state(model, length, boundary, initial))
    worker_count = None if scheduler else min(workers or count_available_cores(), MAX_WORKERS)
    with Workers(worker_count, scheduler) as pool:
        resources = TowerResources(pool, scheduler is not None, budget)
        try:
            result = _compute_tower(problem, resources, out, chi, variance, shifts, near, progress)
        except TimeLimitError as error:
            result = Tower(problem, (), 0, (str(error),), 0.0, is_complete=False)
    warnings = (
        *_iter_target_warnings(variance, problem.unit),
        *result.warnings,
        *iter_tower_warnings(result),
    )
    return replace(result, warnings=warnings, seconds=time.monotonic() - start_time)


def _compute_tower(
    problem: TowerProblem,
    resources: TowerResources,
    results_directory: PathLike,
    chi: int | None = None,
    variance: float | None = None,
    shifts: str | Sequence[float] = "fsa",
    near: Sequence[float] = (),
    progress: ProgressCallback | None = None,
) -> Tower:
    """Compute the tower of `problem` within `resources`, with its checkpoints in `results_directory`.

    `chi`, `variance`, `shifts`, `near` and `progress` are as in `tower`. The caller sets the result's
    `seconds`, and adds the warnings about convergence.

    Raises:
        TimeLimitError: The deadline passed during the set-up or the extrapolation of the shifts.
        InputError: A state does not fit in memory, or every state failed.
    """
    shared_problem, budget = SharedArgument(problem), resources.budget
    setup = budget.run_job("the set-up", resources.workers, compute_setup, shared_problem, chi, variance)
    resources.check_memory_estimate(setup)
    problem = replace(problem, known_centre=setup.normalised_centre)
    shift_source: ShiftSource
    if not isinstance(shifts, str):
        shift_source = "given"
        reduced_shifts = sorted({problem.to_reduced_energy(float(shift)) for shift in shifts})
    elif shifts == "shorter":
        shift_source, reduced_shifts = "shorter", _extrapolate_shifts(problem, resources, results_directory)
    else:
        shift_source, reduced_shifts = "fsa", []
    store = CheckpointStore(problem, setup, shift_source, reduced_shifts, results_directory)
    scheduler = TowerScheduler(problem, shared_problem, setup, shift_source, store, resources, progress)
    reduced_near = [problem.to_reduced_energy(energy) for energy in near]
    states: list[TowerState] = []
    try:
        for state in mark_duplicates(scheduler.compute_states(reduced_near), problem.unit, budget):
            states.append(state)
    except TimeLimitError as error:
        scheduler.warnings.append(str(error))
    if not states and time.monotonic() < budget.deadline:
        raise InputError("; ".join(scheduler.warnings))
    other_levels = [
        SpectralWeight(problem.to_model_energy(energy), overlap) for energy, overlap in store.other_levels
    ]
    return Tower(
        problem=problem,
        states=tuple(states),
        levels=len(store.levels),
        warnings=tuple(scheduler.warnings),
        seconds=0.0,
        other_levels=() if reduced_near else tuple(other_levels),
        is_complete=0 < len(states) == len(select_level_indices(store.levels, reduced_near)),
    )


def _extrapolate_shifts(
    problem: TowerProblem, resources: TowerResources, results_directory: PathLike
) -> list[float]:
    """Return reduced shifts for `problem`, extrapolated from the towers of two shorter chains.

    Those towers are computed within `resources`, with their checkpoints in `results_directory`.

    Raises:
        TimeLimitError: They did not finish before the deadline.
    """
    stage = "the towers of the shorter chains"
    budget = resources.budget
    energies_by_length = {}
    for length in budget.run_job(stage, resources.workers, choose_shorter_lengths, problem):
        shorter = TowerProblem(problem.model, length, problem.boundary, problem.initial[:length])
        states = _compute_tower(shorter, resources, results_directory).states
        budget.check_time(stage)
        if any(state.status == "unfinished" for state in states):
            raise TimeLimitError(stage)
        energies_by_length[length] = [state.reduced_energy for state in states if not state.is_added]
    return extrapolate_energies(energies_by_length, problem.length).tolist()


def _check_positive(name: str, value: float | None, limit: float = math.inf) -> None:
    """Raise InputError unless `value`, of the option `name`, is None or is positive and at most `limit`."""
    if value is None:
        return
    if not value > 0:
        raise InputError(f"must be a positive number, not {value}", place=name)
    if value > limit:
        raise InputError(f"{value} exceeds the limit of {limit:,}", place=name)


def _check_energies(shifts: str | Sequence[float], near: Sequence[float]) -> None:
    """Raise InputError unless `shifts` is a known method or finite energies, and `near` is finite."""
    if isinstance(shifts, str):
        if shifts not in ("fsa", "shorter"):
            raise InputError(
                f"expected fsa, shorter or some energies, not {quote_value(shifts)}", place="shifts"
            )
    elif not 1 <= len(shifts) <= MAX_SHIFTS or not all(map(math.isfinite, shifts)):
        raise InputError(f"expected from 1 to {MAX_SHIFTS:,} finite energies", place="shifts")
    if not all(map(math.isfinite, near)):
        raise InputError("must be finite", place="energy")


def _iter_target_warnings(variance: float | None, unit: float) -> Iterator[str]:
    """Yield a warning if the user's `variance` is too small or too large beside the model's `unit`."""
    if variance is None:
        return
    if variance < MIN_TARGET_VARIANCE * unit**2:
        yield (
            f"a variance of {variance:g} is below the rounding error where H has elements of {unit:.3g}, "
            f"so the target was {MIN_TARGET_VARIANCE * unit**2:.3g}"
        )
    if variance > 10 * SINGLE_LEVEL_VARIANCE_THRESHOLD * unit**2:
        yield f"a variance of {variance:g} is too large to resolve levels if H has elements of {unit:.3g}"
