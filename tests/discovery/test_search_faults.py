"""After any interruption or failure, a search ends with the results of an uninterrupted one."""

import json
import resource
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import psutil
import pytest
from dask_node import start_dask_node

from scarfinder.discovery.dmrgs_search import search_states

SEARCH = {"energy": 0, "length": 10, "chi": 4}
COMMAND = [sys.executable, "-m", "scarfinder", "search", "pxp", "--energy=0", "--length=10", "--chi=4"]
STARTS = 24


def list_first_converged(result):
    """Return the converged starts among the first `STARTS`."""
    return [each for each in result.converged if each.start < STARTS]


def count_checkpoint_lines(directory):
    return sum(log.read_bytes().count(b"\n") for log in directory.glob("checkpoints/*/*.log"))


@pytest.fixture(scope="module")
def executor():
    """Its thread keeps one child, so the tests do not each wait for a worker to start."""
    with ThreadPoolExecutor(1) as pool:
        yield pool


@pytest.fixture(scope="module")
def expected_starts(executor):
    starts = list_first_converged(search_states("pxp", starts=STARTS, executor=executor, **SEARCH))
    assert len(starts) >= 5
    return starts


@pytest.mark.slow
def test_the_results_do_not_depend_on_the_number_of_workers(expected_starts):
    starts = list_first_converged(search_states("pxp", starts=STARTS, workers=2, **SEARCH))
    assert starts == expected_starts
    assert all(
        (a.state.to_vector() == b.state.to_vector()).all()
        for a, b in zip(starts, expected_starts, strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)], ids=["ctrl-c", "kill"]
)
def test_a_stopped_search_resumes(stop, status, executor, expected_starts, tmp_path):
    with subprocess.Popen(
        [*COMMAND, "--starts=1000000", "--workers=1", f"--out={tmp_path}"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as process:
        while (saved := count_checkpoint_lines(tmp_path)) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]  # the pipe closes once the worker has exited too
    assert process.returncode == status
    result = search_states("pxp", starts=saved + STARTS, executor=executor, out=tmp_path, **SEARCH)
    assert result.resumed >= saved
    assert list_first_converged(result) == expected_starts


@pytest.mark.slow
def test_a_full_disk_loses_nothing_that_was_saved(executor, expected_starts, tmp_path):
    process = subprocess.run(
        [*COMMAND, f"--starts={STARTS}", "--workers=1", f"--out={tmp_path}", "--json"],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(
            resource.RLIMIT_FSIZE, (5000, 5000)
        ),  # truncates a checkpoint line
    )
    assert process.returncode == 2
    assert "run the same command again" in json.loads(process.stdout)["error"]
    saved = count_checkpoint_lines(tmp_path)
    result = search_states("pxp", starts=STARTS, executor=executor, out=tmp_path, **SEARCH)
    assert 0 < saved == result.resumed < STARTS
    assert list_first_converged(result) == expected_starts


@pytest.mark.slow
def test_a_crashed_worker_fails_only_its_start(executor, expected_starts, tmp_path):
    others = set(psutil.Process().children())

    def kill_worker(result):
        if result.starts == 1 and not result.failed:
            (worker,) = set(psutil.Process().children()) - others
            worker.suspend()  # so that it has received a start when it is killed
            threading.Timer(0.5, worker.kill).start()

    result = search_states("pxp", starts=STARTS, workers=1, out=tmp_path, progress=kill_worker, **SEARCH)
    ((failed_index, reason),) = result.failed.items()
    assert "crashed" in reason
    assert any(reason in warning for warning in result.warnings())
    assert list_first_converged(result) == [each for each in expected_starts if each.start != failed_index]
    resumed = search_states("pxp", starts=STARTS, executor=executor, out=tmp_path, **SEARCH)
    assert resumed.resumed == STARTS - 1
    assert list_first_converged(resumed) == expected_starts


@pytest.mark.slow
def test_more_starts_extend_a_search(executor, expected_starts, tmp_path):
    search_states("pxp", starts=7, executor=executor, out=tmp_path, **SEARCH)
    result = search_states("pxp", starts=STARTS, executor=executor, out=tmp_path, **SEARCH)
    assert (result.resumed, count_checkpoint_lines(tmp_path)) == (7, STARTS)
    assert list_first_converged(result) == expected_starts


@pytest.mark.slow
def test_a_larger_bond_extends_a_search_and_keeps_its_hits(executor, tmp_path):
    settings = {"energy": 0, "length": 20, "starts": STARTS, "executor": executor}
    small = search_states("pxp", chi=3, out=tmp_path, **settings)
    extended = search_states("pxp", chi=8, out=tmp_path, **settings)
    fresh = search_states("pxp", chi=8, **settings)
    assert len(small.converged) < extended.resumed < STARTS
    by_index = {each.start: each for each in fresh.converged + small.converged}
    assert by_index
    assert extended.converged == [by_index[start] for start in sorted(by_index)]


@pytest.mark.slow
def test_concurrent_searches_share_a_directory(executor, expected_starts, tmp_path):
    barrier = threading.Barrier(3, timeout=300)

    def run_search(seed):
        def wait_for_others(result):
            if result.starts == 1:
                barrier.wait()

        return search_states(
            "pxp",
            starts=STARTS,
            seed=seed,
            executor=executor,
            out=tmp_path,
            progress=wait_for_others,
            **SEARCH,
        )

    with ThreadPoolExecutor(3) as threads:
        first, same_seed, other = threads.map(run_search, [0, 0, 1])
    assert (
        list_first_converged(first)
        == list_first_converged(same_seed)
        == expected_starts
        != list_first_converged(other)
    )
    for seed, before in [(0, first), (1, other)]:
        resumed = search_states("pxp", starts=STARTS, seed=seed, executor=executor, out=tmp_path, **SEARCH)
        assert resumed.resumed == STARTS
        assert list_first_converged(resumed) == list_first_converged(before)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(expected_starts, tmp_path):
    pytest.importorskip("distributed")
    with ExitStack() as stack:
        start = partial(start_dask_node, stack, tmp_path)
        address = start("scheduler").stdout.readline().strip()
        nodes = [start(name, address) for name in ("first", "second")]
        assert all(node.stdout.readline().startswith("tcp://127.0.0.1:") for node in nodes)
        child_counts = []

        def kill_one(result):
            if result.starts == 6:
                child_counts.extend(len(psutil.Process(node.pid).children()) for node in nodes)
                nodes[0].kill()

        result = search_states(
            "pxp", starts=STARTS, scheduler=address, out=tmp_path / "out", progress=kill_one, **SEARCH
        )
        assert child_counts == [1, 1]
        assert nodes[0].wait() == -9
    assert (result.starts, result.failed) == (STARTS, {})
    assert list_first_converged(result) == expected_starts
    assert count_checkpoint_lines(tmp_path / "out") == STARTS
    assert not list(tmp_path.glob("second/**/*.log"))
