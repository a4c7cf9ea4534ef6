"""`discover` and `fit_state`.

Heavy modules are imported late, so that the workers start while this process is still loading them.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from scarfinder.files.paths import PathLike
from scarfinder.runtime.process import pause_garbage_collection
from scarfinder.runtime.workers import Workers

if TYPE_CHECKING:
    from scarfinder.discovery.results import Discovery, Progress
    from scarfinder.model.io import ModelLike
    from scarfinder.tensors.mps import MPS

# An alias is evaluated lazily, so the signatures can be inspected without these imports.
type ModelSource = ModelLike
type StateSource = MPS | PathLike
type ProgressCallback = Callable[[Progress], None]
type DiscoveryResult = Discovery

_PRELOAD = ("scarfinder.discovery.search_jobs", "scarfinder.discovery.pipeline_jobs")


def discover(
    model: ModelSource,
    *,
    energy: float | str | None = None,
    boundary: str | None = None,
    method: str | None = None,
    length: int | None = None,
    chi: int | None = None,
    starts: int | None = None,
    time: float | None = None,
    seed: int | None = None,
    symbolic: Sequence[str] | str = (),
    tune: Sequence[str] | str = (),
    overrides: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    out: PathLike = "scarfinder-results",
    progress: ProgressCallback | None = None,
) -> DiscoveryResult:
    """Find a model's exact eigenstates of low bond dimension, certify them, and store them under `out`.

    The same call again resumes or extends the search. An option left at None takes its value from the
    campaign file, if `model` is one, and otherwise its default.

    Args:
        model: A model, its file or built-in name, or a campaign file.
        energy: The target energy, a number or an expression. By default all energies are scanned.
        boundary: "open" or "ring". By default both.
        method: "auto" (the default), "local" or "dmrgs".
        length: The number of sites for DMRG-S. By default it cycles through several.
        chi: The largest bond dimension, by default 10.
        starts: The number of random starts, over all methods.
        time: The time limit in seconds.
        seed: The seed of the random starts, by default 0.
        symbolic: Parameters in which each state is also proved as a formula.
        tune: Parameters to solve for, each as "NAME" or "NAME=LOW:HIGH".
        overrides: Values for parameters of the model.
        workers: The number of processes, by default one per core.
        scheduler: The address of a Dask scheduler to run on.
        executor: An executor to run on.
        out: The results directory.
        progress: Called with a `Progress` as starts finish and states are certified.

    Returns:
        A `Discovery`, with the certified states, the candidates and what was searched.
    """
    start_time = monotonic()
    options = {
        "energy": energy,
        "boundary": boundary,
        "method": method,
        "length": length,
        "chi": chi,
        "starts": starts,
        "time": time,
        "seed": seed,
        "symbolic": symbolic,
        "tune": tune,
    }
    with Workers(workers, scheduler, executor, preload=_PRELOAD) as pool:
        with pause_garbage_collection():
            from scarfinder.catalogue.store import Store
            from scarfinder.catalogue.writer import EntryWriter
            from scarfinder.discovery.campaigns import is_campaign, read_campaign
            from scarfinder.discovery.model_search import ModelSearch
            from scarfinder.discovery.results import Discovery
            from scarfinder.discovery.run import RunEnvironment
            from scarfinder.discovery.settings import parse_settings
            from scarfinder.model.io import load_model

        campaign_path = Path(model) if isinstance(model, str | os.PathLike) and is_campaign(model) else None
        if campaign_path:
            searches = read_campaign(campaign_path, options, overrides or {})
        else:
            loaded_model, settings = load_model(model, overrides), parse_settings(options)
            settings.validate_for_model(loaded_model)
            searches = [(loaded_model, settings)]
        store = Store(out)
        results: list[Discovery] = []
        for loaded_model, settings in searches:
            # Each search of a campaign has its own time limit.
            search_start_time = monotonic() if campaign_path else start_time
            environment = RunEnvironment(pool, EntryWriter(out), progress, search_start_time)
            if settings.tune:
                from scarfinder.discovery.tuned_search import TunedSearch

                results.append(TunedSearch(loaded_model, settings, environment).run())
            else:
                results.append(ModelSearch(loaded_model, settings, environment).run())
            report_name = campaign_path.stem if campaign_path else loaded_model.name
            store.record_search(report_name, [record for result in results for record in result.searched])
    entry_ids = dict.fromkeys(entry.id for result in results for entry in result.states)
    return Discovery(
        states=[store.get_entry(entry_id) for entry_id in entry_ids],
        candidates=[candidate for result in results for candidate in result.candidates],
        starts=sum(result.starts for result in results),
        seconds=monotonic() - start_time,
        searched=[record for result in results for record in result.searched],
        reports=[report for result in results for report in result.reports],
    )


def fit_state(
    model: ModelSource,
    state: StateSource,
    *,
    boundary: str = "open",
    order: str | None = None,
    name: str | None = None,
    legs: str | None = None,
    length: int | None = None,
    symbolic: Sequence[str] | str = (),
    overrides: Mapping[str, object] | None = None,
    workers: int | None = None,
    out: PathLike = "scarfinder-results",
    progress: ProgressCallback | None = None,
) -> DiscoveryResult:
    """Compress, fit and prove a numerical eigenstate of `model`, and store the results under `out`.

    Args:
        model: A model, or its file or built-in name.
        state: An approximate eigenstate of at least 8 sites, as an MPS or the path of a file with one.
        boundary: The boundary of `state`, "open" or "ring". Claims are fitted on both.
        order, name, legs, length: How to interpret the file `state`, as for `read_state`.
        symbolic, overrides, workers, out, progress: As for `discover`.

    Returns:
        A `Discovery`, which has no states and no candidates if `state` does not converge to an eigenstate.
    """
    start_time = monotonic()
    with Workers(workers, preload=_PRELOAD) as pool:
        from scarfinder.catalogue.writer import EntryWriter
        from scarfinder.discovery.model_search import GivenStateSearch
        from scarfinder.discovery.run import RunEnvironment
        from scarfinder.discovery.settings import parse_settings
        from scarfinder.interchange.state_files import read_state
        from scarfinder.model.io import load_model

        loaded_model = load_model(model, overrides)
        settings = parse_settings({"starts": 1, "method": "dmrgs", "symbolic": symbolic})
        settings.validate_for_model(loaded_model)
        state_file = None
        if isinstance(state, str | os.PathLike):
            state_file = state
            state = read_state(state_file, loaded_model, order=order, name=name, legs=legs, length=length)
        environment = RunEnvironment(pool, EntryWriter(out), progress, start_time)
        return GivenStateSearch(loaded_model, settings, environment, state, boundary, state_file).run()
