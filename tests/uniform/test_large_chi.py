"""States of large bond dimension: found from their supports, refined with B eliminated, and fitted."""

from itertools import islice

import numpy as np
import pytest
from planted_large_chi import KINDS, build_dense_model, build_telescoping_model, is_planted

from scarfinder import load_model, prove
from scarfinder.fit.bulk import fit_bulk
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.elimination import CurrentElimination
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.reduction import find_distinct_blocks, is_same_state
from scarfinder.uniform.schedule import schedule_batches
from scarfinder.uniform.solver import fit_point, sample_gaussian
from scarfinder.uniform.starts import Batch, run_batch

AS_WRITTEN, MINIMAL_RANK, RING = range(3)


def run_support_attempt(model, attempt_index):
    return run_batch(model, Batch(1, 1, 10, False, None, attempt_index, from_supports=True), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "attempt_index"), [("cluster", RING), ("so7", AS_WRITTEN)])
def test_a_state_of_bond_eight_is_found_fitted_and_proved(kind, attempt_index):
    data, tensor = KINDS[kind](np.random.default_rng(0), 8)
    model = load_model(data)
    (bulk,) = find_distinct_blocks(model, run_support_attempt(model, attempt_index)).values()
    (claim,) = fit_bulk(model, bulk, ["ring"]).claims
    assert is_planted(claim, tensor)
    if kind == "cluster":
        assert prove(claim).result == "proved"


def test_rank_minimisation_finds_a_support_under_telescoping_terms():
    data, tensor = build_telescoping_model(np.random.default_rng(0), 5, levels=4)
    model = load_model(data)
    assert run_support_attempt(model, AS_WRITTEN) == []
    assert is_same_state(run_support_attempt(model, MINIMAL_RANK)[0], Bulk((tensor,)))


def test_a_chaotic_window_has_no_support():
    model = load_model({"spin": "1", "bulk": ["Sx[j]*Sz[j+1]*Sx[j+2]", "Sy[j]*Sy[j+1]/3", "(Sz + Sx/2)[j]"]})
    assert not any(
        run_support_attempt(model, attempt_index) for attempt_index in (AS_WRITTEN, MINIMAL_RANK, RING)
    )


def test_the_correction_with_the_current_eliminated_undoes_a_small_change():
    rng = np.random.default_rng(0)
    data, tensor = build_dense_model(rng, 5, levels=6)
    point = fit_point(get_local_equation(load_model(data), 1), Bulk((tensor / 4,)))
    system, unknowns = point.equation.system, point.get_unknowns()
    perturbed = point.values + 1e-7 * unknowns.expand(sample_gaussian(rng, unknowns.indices.shape, False))
    residual = system.compute_residual(system.evaluate_products(perturbed))
    elimination = CurrentElimination.try_create(system, point.values, unknowns)
    perturbed -= elimination.solve_linearised_system(residual.ravel()).reshape(perturbed.shape)
    assert point.with_values(perturbed).residual_norm < 1e-4 * np.linalg.norm(residual)


def test_supports_come_first_only_where_the_terms_are_dense():
    data, _ = build_dense_model(np.random.default_rng(0), 5, levels=6)
    assert next(schedule_batches(load_model(data), 10)).from_supports
    data, _ = KINDS["cluster"](np.random.default_rng(0), 4)
    uses_supports = [batch.from_supports for batch in islice(schedule_batches(load_model(data), 10), 100)]
    assert any(uses_supports)
    assert not any(uses_supports[:20])
