"""The Levenberg-Marquardt loop, and the derivatives that it is given."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from flint import acb, arb, ctx
from uniform_checks import measure_ring_energy

from scarfinder import load_model
from scarfinder.model.operators import Block
from scarfinder.model.terms import Term
from scarfinder.tensors.linalg import compute_null_space
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.equation import LocalEquation, get_local_equation
from scarfinder.uniform.newton import FitError, refine_root
from scarfinder.uniform.reduction import is_same_state
from scarfinder.uniform.refinement import Refinement
from scarfinder.uniform.solver import POLISH_CRITERION, sample_gaussian, sample_point, solve_isometric


def test_a_jacobian_in_double_precision_gives_a_thousand_digits():
    with ctx.workprec(3600):
        (root,) = refine_root(lambda x: [x[0] ** 2 - 2], lambda r: r / 8**0.5, [acb(1.41421356)], 3400)
        assert abs(root - arb(2).sqrt()) < arb(2) ** -3400


def test_a_double_root_is_reported_and_not_returned():
    with ctx.workprec(400), pytest.raises(FitError, match="stalls"):
        refine_root(lambda x: [x[0] ** 2], lambda r: r / 2e-8, [acb(1e-8)], 300)


@pytest.mark.parametrize("bonds", [(1, 2), (3, 3)])
def test_the_jacobian_and_the_normal_equations_agree_with_differences(bonds):
    rng, equation = np.random.default_rng(0), get_local_equation(load_model("pxp-spin1"), 2)
    point, system = sample_point(equation, bonds, True, rng), equation.system
    unknowns = point.get_unknowns()
    values = point.values + unknowns.expand(sample_gaussian(rng, unknowns.indices.shape, True))
    products = system.evaluate_products(values)
    step = 1e-6 * sample_gaussian(rng, unknowns.indices.shape, True)
    jacobian, residual = system.compute_jacobian(products, unknowns), system.compute_residual(products)
    forward, backward = (
        system.compute_residual(system.evaluate_products(values + unknowns.expand(s))) for s in (step, -step)
    )
    assert np.allclose((forward - backward).ravel() / 2, jacobian @ step, atol=1e-12)
    gram, gradient = system.build_normal_equations(products, residual, unknowns)
    assert np.allclose(gram, jacobian.conj().T @ jacobian)
    assert np.allclose(gradient, jacobian.conj().T @ residual.ravel())


def test_a_solution_is_an_eigenstate_of_rings_and_its_density_has_any_precision():
    model = load_model({"spin": "1/2", "bulk": "X[j] + Z[j]"})
    start = sample_point(get_local_equation(model, 1), [1], False, np.random.default_rng(0))
    point = solve_isometric(solve_isometric(start), stopping_criterion=POLISH_CRITERION)
    assert measure_ring_energy(model, point.to_bulk(), 5) == pytest.approx(5 * point.density)
    free = np.array([False, True]).reshape(2, 1, 1)
    newton = Refinement(point.equation.system, point.values, point.get_unknowns(tensor_mask=free))
    density = newton.compute_matrices(700)[point.equation.density_index][0, 0]
    unit = point.equation.energy_unit
    with ctx.workprec(800):
        assert abs((density * unit.p / unit.q) ** 2 - 2) < arb(2) ** -690


def test_with_the_current_eliminated_a_state_of_bond_five_is_found():
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(5, 4, 5))
    windows = np.einsum("asb,btc,cud->adstu", tensor, tensor, tensor).reshape(25, 64)
    complement, weights = compute_null_space(windows, 1e-8), rng.normal(size=(39, 39))
    field = np.diag(rng.normal(size=4))  # it telescopes, so B is not zero
    matrix = (
        complement @ (weights + weights.T) @ complement.T / 2
        + np.kron(field, np.eye(16))
        - np.kron(np.eye(16), field)
    )
    words = list(product(range(4), repeat=3))
    entries = {(words[row], words[column]): float(value) for (row, column), value in np.ndenumerate(matrix)}
    term = Term("planted", "", 0, 2, ((Block((0, 1, 2), entries),),))
    model = replace(load_model({"levels": 4, "bulk": "n[j]"}), bulk=(term,), data={"planted": 5})
    equation = LocalEquation(model, 1, unit=1)
    results = (solve_isometric(sample_point(equation, [5], False, rng)) for _ in range(12))
    bulk = next(filter(None, results)).to_bulk()
    assert is_same_state(bulk, Bulk((tensor,)))
    assert measure_ring_energy(model, bulk, 4) == pytest.approx(0, abs=1e-8)
