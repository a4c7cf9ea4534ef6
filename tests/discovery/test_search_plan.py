"""Which method gets the next job. The results are synthetic, so no search runs."""

from collections import Counter
from itertools import islice

import pytest

from scarfinder import load_model
from scarfinder.discovery.search_jobs import SearchJobResult
from scarfinder.discovery.search_plan import SearchPlan
from scarfinder.discovery.settings import parse_settings
from scarfinder.model.energy_frame import compute_energy_frame


def create_plan(**options):
    return SearchPlan(compute_energy_frame(load_model("pxp")), parse_settings(options))


def simulate_timed_run(job_count, seconds_by_method):
    """Return the method of each job. The jobs of a method that is not in `seconds_by_method` fail."""
    plan, methods = create_plan(time=600), []
    for job in islice(plan, job_count):
        method = job.origin.found_by
        methods.append(method)
        result = (
            SearchJobResult(seconds_by_method[method], 1, 0, {}, []) if method in seconds_by_method else None
        )
        plan.record_result(method, result)
    return methods


def test_in_a_timed_run_dmrgs_joins_late_and_then_gets_its_share_of_the_seconds():
    methods = simulate_timed_run(600, {"local": 0.2, "dmrgs": 1.0})
    assert 30 < methods.index("dmrgs") < 40
    counts = Counter(methods[100:])
    assert counts["dmrgs"] / (counts["dmrgs"] + 0.2 * counts["local"]) == pytest.approx(0.28, abs=0.02)


def test_a_method_that_keeps_failing_is_dropped():
    assert simulate_timed_run(40, {"dmrgs": 1.0}) == ["local"] * 20 + ["dmrgs"] * 20


def test_starts_are_divided_exactly_and_a_larger_budget_extends_a_smaller():
    short_run, long_run = list(create_plan(starts=100)), list(create_plan(starts=300))
    assert sum(job.shape.start_count for job in short_run) == 100
    assert {job.origin.found_by for job in short_run} == {"local", "dmrgs"}
    truncated_keys = {job.key for job in short_run} - {job.key for job in long_run}
    assert len(truncated_keys) <= 2  # the last batch of each method that has batches


def test_dmrgs_alone_makes_200_starts_and_targets_both_halves_of_the_spectrum():
    starts = [job.shape for job in create_plan(method="dmrgs")]
    assert len(starts) == 200
    assert {start.chi for start in starts} == {10}
    assert min(start.offset for start in starts) < -1
    assert max(start.offset for start in starts) > 1
    assert {start.length % 4 for start in starts} == {0, 1, 2, 3}
