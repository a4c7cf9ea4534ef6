"""The job runner and the worker pools: order, failures, deadlines and resuming."""

import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import InterpreterPoolExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

import pytest
import sample_jobs

from scarfinder.errors import InputError
from scarfinder.runtime.jobs import DEADLINE_ERROR, Job, JobRunner, SharedArgument, run_jobs
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.process import ErrorKind, JobError
from scarfinder.runtime.workers import Workers


@pytest.fixture(scope="module")
def workers():
    with Workers(2) as pool:
        yield pool


def create_square_jobs(numbers):
    return (Job(str(number), sample_jobs.compute_square, (number,)) for number in numbers)


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("the condition was not met within 60 s")


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_outcomes_keep_the_order_of_the_jobs(workers, tmp_path):
    flag = tmp_path / "flag"
    jobs = [Job("slow", sample_jobs.wait_for_file, (flag,)), Job("fast", sample_jobs.create_file, (flag,))]
    assert [outcome.value for outcome in run_jobs(jobs, workers)] == ["waited", "created"]


def test_a_runner_returns_each_outcome_once_as_it_finishes_and_kills_the_rest(workers, tmp_path):
    pid_file = tmp_path / "pid"
    with JobRunner(workers) as runner:
        hanging = runner.submit(Job("hangs", sample_jobs.write_pid_and_hang, (pid_file,)))
        fast = runner.submit(Job("fast", abs, (-3,)))
        assert runner.wait(120) == [fast.outcome]
        assert fast.outcome.value == 3
        wait_until(pid_file.exists)
        assert runner.wait(0) == []
        assert hanging.outcome is None
    assert hanging.outcome.error == DEADLINE_ERROR
    wait_until(lambda: not is_running(pid_file.read_text()))


def test_a_cancelled_job_is_killed_and_has_no_outcome(workers, tmp_path):
    pid_file = tmp_path / "pid"
    with JobRunner(workers) as runner:
        hanging = runner.submit(Job("hangs", sample_jobs.write_pid_and_hang, (pid_file,)))
        finished = runner.submit(Job("fast", abs, (-3,)))
        wait_until(lambda: pid_file.exists() and finished.outcome)
        runner.cancel(hanging)
        runner.cancel(finished)
        wait_until(lambda: not is_running(pid_file.read_text()))
        assert runner.wait(0) == []


def test_an_infinite_stream_is_read_lazily_and_calls_nest(workers):
    numbers = itertools.count()
    with closing(run_jobs(create_square_jobs(numbers), workers)) as outcomes:
        for number in range(5):
            (inner,) = run_jobs(create_square_jobs([next(outcomes).value]), workers)
            assert inner.value == number**4
    assert next(numbers) < 300


@pytest.mark.parametrize("pool", ["local", "threads", "processes"])
def test_an_exception_a_crash_or_a_timeout_fails_only_that_job(pool, tmp_path):
    executor = {
        "local": lambda: None,
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(1, mp_context=get_context("spawn")),
    }[pool]()
    jobs = [
        Job("raises", sample_jobs.raise_error),
        Job("crashes", sample_jobs.kill_current_process),
        Job("hangs", sample_jobs.write_pid_and_hang, (tmp_path / "pid",), timeout=0.05),
        *create_square_jobs([3]),
    ]
    journal = Journal(tmp_path, {})
    with Workers(1, executor=executor) as workers:
        raised, crashed, timed_out, succeeded = run_jobs(jobs, workers, journal)
    assert raised.error == JobError(ErrorKind.EXCEPTION, "ZeroDivisionError: sample error")
    assert crashed.error.kind is ErrorKind.CRASH
    assert timed_out.error == JobError(ErrorKind.TIMEOUT, "timed out after 0.05 s")
    assert (succeeded.value, succeeded.error, len(journal)) == (9, None, 1)
    if executor is not None:
        assert executor.submit(abs, -1).result() == 1
        executor.shutdown()


def test_the_deadline_kills_running_jobs_and_yields_finished_ones(workers, tmp_path, monkeypatch):
    pid_file, journal = tmp_path / "pid", Journal(tmp_path, {})
    clock = time.monotonic
    # The clock jumps past the deadline once one job hangs and the other has finished.
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e3 * (pid_file.exists() and "4" in journal))
    jobs = [Job("hangs", sample_jobs.write_pid_and_hang, (pid_file,)), *create_square_jobs([4])]
    assert [outcome.value for outcome in run_jobs(jobs, workers, journal, clock() + 500)] == [16]
    monkeypatch.undo()
    wait_until(lambda: not is_running(pid_file.read_text()))
    assert [outcome.value for outcome in run_jobs(create_square_jobs(range(4)), workers)] == [0, 1, 4, 9]


def test_workers_exit_with_a_killed_script_that_has_no_main_guard(tmp_path):
    pid_file, script = tmp_path / "pid", tmp_path / "script.py"
    script.write_text(
        "import sample_jobs, sys\n"
        "from scarfinder.runtime.jobs import Job, Workers, run_jobs\n"
        "list(run_jobs([Job('a', sample_jobs.write_pid_and_hang, (sys.argv[1],))], Workers(1)))\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])}
    with subprocess.Popen([sys.executable, script, pid_file], env=environment) as parent:
        try:
            wait_until(pid_file.exists)
            assert is_running(pid_file.read_text())
        finally:
            parent.kill()
    wait_until(lambda: not is_running(pid_file.read_text()))


def test_a_worker_has_one_blas_thread_and_unpickles_a_shared_argument_once(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    identity_job = Job("id", sample_jobs.get_identity, (SharedArgument(["a model"]),))
    jobs = [Job("blas", sample_jobs.count_blas_threads), identity_job, identity_job]
    with Workers(1) as workers:
        thread_counts, first, second = (outcome.value for outcome in run_jobs(jobs, workers))
    assert set(thread_counts) == {1}
    assert first == second
    assert first[1] == ["a model"]


def test_a_journal_resumes_and_extends_only_the_same_settings(workers, tmp_path):
    list(run_jobs(create_square_jobs(range(3)), workers, Journal(tmp_path, {"seed": 1})))
    outcomes = run_jobs(create_square_jobs(range(5)), workers, Journal(tmp_path, {"seed": 1}))
    assert [(outcome.value, outcome.resumed) for outcome in outcomes] == [(n * n, n < 3) for n in range(5)]
    assert len(Journal(tmp_path, {"seed": 2})) == 0


def test_fresh_and_resumed_values_are_decoded_alike(workers, tmp_path):
    job = Job("divmod", divmod, (7, 2), decode=tuple)
    fresh, resumed = (next(run_jobs([job], workers, Journal(tmp_path, {}))) for _ in range(2))
    assert (fresh.value, fresh.resumed) == ((3, 1), False)
    assert (resumed.value, resumed.resumed) == ((3, 1), True)


def test_process_ids_are_those_of_the_live_workers():
    with Workers(1) as workers:
        (outcome,) = run_jobs([Job("pid", os.getpid)], workers)
        assert workers.process_ids == [outcome.value]
    assert workers.process_ids == []


def test_an_interpreter_pool_is_rejected():
    with InterpreterPoolExecutor(1) as executor, pytest.raises(InputError, match="use ThreadPoolExecutor"):
        Workers(executor=executor)


@pytest.mark.parametrize("count", [0, -1, 10**6])
def test_an_invalid_worker_count_is_rejected(count):
    with pytest.raises(InputError, match="number of workers"):
        Workers(count)
