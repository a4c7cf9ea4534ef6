"""Apply a function to many entries on worker processes. An invalid entry does not stop the others."""

from collections.abc import Callable, Iterator, Sequence
from itertools import batched

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.records import FileProblem
from scarfinder.errors import InputError

type ProgressCallback = Callable[[int, int], None]
"""Receives the number of finished entries and the total."""

_MIN_ENTRIES_PER_WORKER = 8  # fewer take less time than starting a process
_BATCH_SIZE = 4  # Consecutive entries share a model, which one worker then parses once.


def map_entries[Result](
    function: Callable[[Entry], Result],
    entries: Sequence[Entry],
    worker_count: int,
    on_progress: ProgressCallback | None = None,
) -> Iterator[tuple[Entry, Result | FileProblem]]:
    """Yield each of `entries` in order, with `function(entry)` or, on InputError, a FileProblem.

    Args:
        function: A picklable function.
        entries: The entries to process.
        worker_count: The largest number of processes. Few entries are processed in the calling process.
        on_progress: Called after each entry with the number of finished entries and the total.
    """
    worker_count = min(worker_count, len(entries) // _MIN_ENTRIES_PER_WORKER)
    if worker_count > 1:
        results = _map_on_workers(function, entries, worker_count)
    else:
        results = (_apply_to_batch(function, [entry])[0] for entry in entries)
    for finished_count, (entry, result) in enumerate(zip(entries, results, strict=True), 1):
        if on_progress:
            on_progress(finished_count, len(entries))
        yield entry, result


def _map_on_workers[Result](
    function: Callable[[Entry], Result], entries: Sequence[Entry], worker_count: int
) -> Iterator[Result | FileProblem]:
    """Yield the result of `function` for each of `entries` in order, from `worker_count` processes.

    Raises RuntimeError if a worker crashes, or if `function` raises anything but InputError.
    """
    from scarfinder.runtime.jobs import Job, run_jobs
    from scarfinder.runtime.workers import Workers

    batches = batched(entries, _BATCH_SIZE, strict=False)
    jobs = (Job(batch[0].id, _apply_to_batch, (function, batch)) for batch in batches)
    with Workers(worker_count) as workers:
        for outcome in run_jobs(jobs, workers):
            if outcome.error is not None:
                raise RuntimeError(f"the batch of entries from {outcome.job.key} failed: {outcome.error}")
            yield from outcome.get_value()


def _apply_to_batch[Result](
    function: Callable[[Entry], Result], entries: Sequence[Entry]
) -> list[Result | FileProblem]:
    """Return `function(entry)` for each of `entries`, or a FileProblem where that raises InputError."""
    results: list[Result | FileProblem] = []
    for entry in entries:
        try:
            results.append(function(entry))
        except InputError as error:
            results.append(FileProblem.from_error(entry.path, error))
    return results
