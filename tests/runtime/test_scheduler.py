"""The schedulers: tasks beside a stream, deadlines, fairness and credit."""

import math
import operator
import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from in_process import InProcess

from scarfinder.runtime.jobs import DEADLINE_ERROR, Job
from scarfinder.runtime.scheduler import STREAM_QUEUE, DeterministicScheduler, TimedScheduler
from scarfinder.runtime.workers import Workers


def test_a_blocked_task_delays_neither_the_stream_nor_other_tasks(tmp_path):
    """The first task's job cannot end until the second task, which the stream adds, has opened a pipe."""
    pipe, log = tmp_path / "pipe", []
    os.mkfifo(pipe)

    def read_pipe():
        outcome = yield Job("read", Path.read_text, (pipe,))
        log.append(outcome.value)

    def write_pipe(number):
        doubled = yield Job("double", operator.mul, (number, 2))
        yield Job("write", Path.write_text, (pipe, str(doubled.value)))

    def handle_outcome(outcome):
        log.append(outcome.value)
        if outcome.value == 21:
            scheduler.add_task(write_pipe(outcome.value))

    with Workers(2) as workers:
        scheduler = TimedScheduler(workers, None, time.monotonic() + 120)
        scheduler.add_task(read_pipe())
        scheduler.run((Job(str(n), operator.add, (n, 1)) for n in range(21)), handle_outcome)
    assert sorted(map(str, log)) == sorted(map(str, [*range(1, 22), "42"]))


@pytest.mark.parametrize("scheduler_type", [TimedScheduler, DeterministicScheduler])
def test_at_the_deadline_every_task_receives_an_error_and_ends(scheduler_type):
    errors = []

    def sleep_twice():
        for _ in range(2):
            outcome = yield Job("sleep", time.sleep, (600,))
            errors.append(outcome.error)

    with Workers(1) as workers:
        scheduler = scheduler_type(workers, None, time.monotonic() + 0.3)
        scheduler.add_task(sleep_twice())
        scheduler.add_task(sleep_twice())
        scheduler.run([Job("stream", time.sleep, (600,))], errors.append)
    assert errors == [DEADLINE_ERROR] * 4
    assert not scheduler.failure_counts


def test_failures_are_counted_by_kind_of_job():
    def divide_by_zero():
        yield Job("a", operator.truediv, (1, 0), kind="fit")

    stream = [Job("b", operator.truediv, (1, 0), kind="local"), Job("c", abs, (1,), kind="local")]
    with Workers(1) as workers:
        scheduler = TimedScheduler(workers, None, time.monotonic() + 120)
        scheduler.add_task(divide_by_zero())
        scheduler.run(stream)
    expected = {f"{kind}: ZeroDivisionError: division by zero": 1 for kind in ("fit", "local")}
    assert scheduler.failure_counts == expected


def log_name(name, log):
    """A task of one job, which appends `name` to `log`."""
    outcome = yield Job(name, str, (name,))
    log.append(outcome.value)


def record_delivery_order(workers):
    """Each outcome of the stream adds ten tasks to one queue, and a late one adds a task to a second."""
    log = []
    scheduler = DeterministicScheduler(workers, None, time.monotonic() + 120)

    def handle_outcome(outcome):
        log.append(outcome.value)
        for rank in range(10):
            scheduler.add_task(log_name(f"common {outcome.value}.{rank}", log), rank, "common")
        if outcome.value == 3:
            scheduler.add_task(log_name("rare", log), 99, "rare")

    scheduler.run((Job("n", abs, (n,)) for n in range(5)), handle_outcome)
    return log


def test_a_long_queue_starves_neither_another_queue_nor_the_stream():
    with Workers(1) as one_worker, Workers(2) as two_workers:
        log = record_delivery_order(one_worker)
        assert record_delivery_order(two_workers) == log
    assert len(log) == 56
    assert log.index(4) < 10
    assert log.index("rare") < 20


def count_stream_jobs_before_task(credit_seconds=0.0, estimated_seconds=0.0):
    """Return how many of the stream's 30 jobs finish before a task in a queue of small weight."""
    log, weights = [], {STREAM_QUEUE: 1.0, "verdicts": 0.1}
    with InProcess() as workers:
        scheduler = TimedScheduler(workers, None, math.inf, weights, {"verdicts": credit_seconds})
        scheduler.add_task(log_name("verdict", log), queue="verdicts", estimated_seconds=estimated_seconds)
        scheduler.run((Job(str(n), abs, (n,)) for n in range(30)), lambda outcome: log.append(outcome.value))
    return log.index("verdict")


def test_credit_advances_a_task_unless_its_estimate_exceeds_the_credit(monkeypatch):
    monkeypatch.setattr("scarfinder.runtime.scheduler.time", SimpleNamespace(monotonic=lambda: 0.0))
    assert count_stream_jobs_before_task() == 30
    assert count_stream_jobs_before_task(credit_seconds=2.0) == 0
    assert count_stream_jobs_before_task(credit_seconds=2.0, estimated_seconds=3.0) == 30
