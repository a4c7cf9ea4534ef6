"""A Dask scheduler that is unreachable, killed or unresponsive. Every node runs on loopback."""

import itertools
import re
import shlex
import signal
import socket
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
from dask_node import start_dask_node

from scarfinder.errors import InputError
from scarfinder.runtime import cluster
from scarfinder.runtime.jobs import Job, run_jobs
from scarfinder.runtime.journal import Journal
from scarfinder.runtime.workers import Workers


@pytest.mark.slow
def test_the_documented_dask_commands_bind_to_loopback():
    """The commands are parsed by Dask, so that its defaults apply, and are not run."""
    from distributed.cli import dask_scheduler, dask_worker

    text = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    parsers = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}
    commands = re.findall(r"^dask (\w+) (.*) &$", text, re.MULTILINE)
    assert {name for name, _ in commands} == set(parsers)
    for name, arguments in commands:
        options = parsers[name].make_context(name, shlex.split(arguments)).params
        assert options["host"] == "127.0.0.1"
        assert options["dashboard_address"].startswith("127.0.0.1:")
    (slurm_worker_arguments,) = re.findall(r"worker_extra_args=(.*)", text)
    assert '"--dashboard-address", "127.0.0.1:0"' in slurm_worker_arguments


def test_a_scheduler_that_is_unreachable_is_reported(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_SECONDS", 0.2)
    with socket.socket() as unresponsive:
        unresponsive.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach the Dask scheduler"):
            Workers(scheduler=f"tcp://127.0.0.1:{unresponsive.getsockname()[1]}")


@pytest.mark.slow
@pytest.mark.parametrize("stop_signal", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "suspended"])
def test_a_lost_scheduler_stops_the_run_and_it_resumes(stop_signal, tmp_path, monkeypatch):
    def create_jobs():
        return (Job(str(n), abs, (-n,)) for n in itertools.count())

    with ExitStack() as stack:
        start_node = partial(start_dask_node, stack, tmp_path)
        scheduler = start_node("scheduler")
        address = scheduler.stdout.readline().strip()
        start_node("worker", address).stdout.readline()
        with pytest.raises(InputError, match="was lost.*resumes"), Workers(scheduler=address) as workers:
            for outcome in run_jobs(create_jobs(), workers, Journal(tmp_path, {})):
                assert outcome.error is None
                if outcome.value == 3:
                    monkeypatch.setattr(cluster, "_RESPONSE_TIMEOUT_SECONDS", 1.0)
                    monkeypatch.setattr(cluster, "_CLOSE_TIMEOUT_SECONDS", 0.1)
                    scheduler.send_signal(stop_signal)
    with Workers(1) as workers:
        outcomes = list(run_jobs(itertools.islice(create_jobs(), 40), workers, Journal(tmp_path, {})))
    assert [outcome.value for outcome in outcomes] == list(range(40))
    assert all(outcome.resumed for outcome in outcomes[:4])


@pytest.mark.slow
@pytest.mark.parametrize("is_lost", [True, False])
def test_a_broken_connection_is_the_jobs_error_only_if_the_scheduler_responds(is_lost, tmp_path, monkeypatch):
    async def raise_connection_reset(*args, **kwargs):
        if is_lost:
            monkeypatch.setattr(cluster, "_RESPONSE_TIMEOUT_SECONDS", 0.5)
            monkeypatch.setattr(cluster, "_CLOSE_TIMEOUT_SECONDS", 0.1)
            scheduler.send_signal(signal.SIGSTOP)
        raise ConnectionResetError("reset by peer")

    monkeypatch.setattr("distributed.Client._gather", raise_connection_reset)
    with ExitStack() as stack:
        scheduler = start_dask_node(stack, tmp_path, "scheduler")
        address = scheduler.stdout.readline().strip()
        start_dask_node(stack, tmp_path, "worker", address).stdout.readline()
        if is_lost:
            stack.enter_context(pytest.raises(InputError, match="was lost"))
        with Workers(scheduler=address) as workers:
            outcomes = list(run_jobs([Job("1", abs, (-1,))], workers))
        assert not is_lost
        assert str(outcomes[0].error) == "ConnectionResetError: reset by peer"
