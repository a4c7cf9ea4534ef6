"""The local solver and the exact fit, on models whose state neither of them is given."""

import numpy as np
import pytest
import sympy as sp
from planted_models import build_planted_model, sample_cell
from uniform_checks import assert_eigenstate

from scarfinder import load_claim, load_model, narrow, prove, state_at
from scarfinder.fit.bulk import fit_bulk
from scarfinder.fit.symbolic.lifting import lift_to_formula
from scarfinder.fit.symbolic.widening import widen_to_family
from scarfinder.model.claim import parse_claim, serialise_claim
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.reduction import find_distinct_blocks, find_irreducible_blocks, is_same_state
from scarfinder.uniform.starts import Batch, run_batch

SPIN_1 = np.array([[[1, 0], [0, 0]], np.zeros((2, 2)), [[-1, -1], [1, 1]]], float).swapaxes(0, 1)


def apply_random_gauge(tensor, seed):
    """Return `tensor`, of shape (left, level, right), conjugated by a well-conditioned random matrix."""
    gauge = np.random.default_rng(seed).normal(size=(len(tensor),) * 2) + 2 * np.eye(len(tensor))
    return np.einsum("ab,bsc,cd->asd", gauge, tensor, np.linalg.inv(gauge))


@pytest.mark.parametrize(
    ("level_count", "bond", "width", "options"),
    [
        (3, 2, 2, {"density": "sqrt(2)", "scale": "1000"}),
        pytest.param(2, 2, 3, {"complex_values": True, "density": "-1/3"}, marks=pytest.mark.slow),
        (4, 1, 2, {"edges": True, "scale": "pi"}),
    ],
)
def test_planted_state_is_found_fitted_and_proved(level_count, bond, width, options):
    rng = np.random.default_rng(1)
    is_complex = options.get("complex_values", False)
    model, planted = build_planted_model(
        rng, sample_cell(rng, level_count, [bond], is_complex), width, **options
    )
    bulks = find_distinct_blocks(
        model, run_batch(model, Batch(1, 1, bond, is_complex, None, start_count=30), 0)
    )
    bulk = next(bulk for bulk in bulks.values() if is_same_state(bulk, planted))
    claims = {claim.boundary: claim for claim in fit_bulk(model, bulk).claims}
    assert claims.keys() == {"open", "ring"}
    for claim in claims.values():
        proved = narrow(claim).certificate.claim
        assert_eigenstate(proved, proved.lengths(10)[0])


def test_chaotic_chain_has_no_solution():
    assert run_batch(load_model("ising-mixed"), Batch(1, 1, 2, False, None, start_count=20), 0) == []


def test_padded_summed_and_blocked_solutions_reduce_to_one_state():
    model = load_model("pxp-spin1")
    direct_sum = np.zeros((5, 3, 5))
    direct_sum[:2, :, :2] = SPIN_1
    direct_sum[2:4, :, 2:4] = apply_random_gauge(SPIN_1, 1)
    [block] = find_irreducible_blocks(model, Bulk((apply_random_gauge(direct_sum, 2),) * 2))
    assert block.bond_dimensions == [2]
    assert is_same_state(block, Bulk((SPIN_1,)))


def test_every_gauge_gives_the_same_exact_tensors():
    model = load_model("pxp-spin1")
    blocks = [
        find_irreducible_blocks(model, Bulk((apply_random_gauge(SPIN_1, seed),)))[0] for seed in range(3)
    ]
    first, *others = ([serialise_claim(claim) for claim in fit_bulk(model, block).claims] for block in blocks)
    assert first
    assert others == [first, first]


def test_cubic_number_field_is_recognised():
    operators = {"a": "ketbra(0, 1) - r * ketbra(0, 0)", "b": "ketbra(1, 0) - r * ketbra(0, 0)"}
    terms = {"bulk": "(b * a)[j] * (Z[j+1] + X[j+2])", "parameters": {"r": "root(x**3 - x - 1, 1.32)"}}
    model = load_model({"levels": 2, "operators": operators, **terms})
    [bulk] = find_irreducible_blocks(model, Bulk((np.array([1, 1.324717957]).reshape(1, 2, 1),)))
    [claim] = fit_bulk(model, bulk, ["ring"]).claims
    assert prove(claim).result == "proved"
    assert_eigenstate(claim, 6)


def test_member_is_widened_to_its_family():
    model = load_model({"spin": "1/2", "bulk": "X[j]*X[j+1] + Y[j]*Y[j+1] + Z[j]*Z[j+1]"})
    member = parse_claim({"boundary": "ring", "energy": "L", "cell": [{"0": [[1]], "1": [[2]]}]}, model.data)
    family = widen_to_family(member)
    assert len(family.symbols) == 1
    assert prove(family).result == "proved"


def test_formula_is_valid_at_another_value_of_its_parameter(cases):
    path = cases / "true" / "cluster.toml"
    formula = lift_to_formula(load_claim(path), ["beta"])
    assert prove(formula).result == "proved"
    expected = state_at(load_claim(path, {"beta": "7/5"}), 8)
    assert state_at(formula, 8, values={"beta": "7/5"}).fidelity(expected) == pytest.approx(1)
    assert state_at(load_claim(path), 8).fidelity(expected) < 0.99


def test_energy_with_a_square_root_of_the_parameter_is_lifted():
    terms = {"bulk": "P[j-1] * h[j] * P[j+1]", "left": "h[j] * P[j+1]", "right": "P[j-1] * h[j]"}
    tables = {"parameters": {"g": "1/2"}, "operators": {"h": "Sx + g * Sz"}}
    model = load_model({"spin": 1, "forbid": "xx", **terms, **tables})
    first_tensor = {"0": [[0, 0], [2, 0]], "1": [[1, 0], [0, 1]], "2": [[0, 1], [0, 0]]}
    data = {
        "boundary": "open",
        "energy": "-sqrt(5)/2",
        "left": [4, "-sqrt(10) - sqrt(2)"],
        "cell": [first_tensor, {"0": [[1, 0], [0, -1]]}],
        "tail": [first_tensor],
        "right": [2, "-sqrt(10) + sqrt(2)"],
    }
    formula = lift_to_formula(parse_claim(data, model.data), ["g"])
    assert str(formula.energy) == "-sqrt(g**2 + 1)"
    assert prove(formula).result == "proved"


@pytest.mark.parametrize("field", ["a * X[j] + b * Z[j]", "(a + b**2) * X[j] / (1 + a*b)"])
def test_formula_in_two_parameters(field):
    """The polarised state of a ferromagnet is aligned with any field."""
    heisenberg = "X[j]*X[j+1] + Y[j]*Y[j+1] + Z[j]*Z[j+1] - 1"
    model = load_model({"spin": "1/2", "bulk": [heisenberg, field], "parameters": {"a": 3, "b": 4}})
    _, one_site_matrix = build_sparse_hamiltonian(load_model(model.data | {"bulk": field}), 1, "open")
    energies, vectors = np.linalg.eigh(one_site_matrix.toarray())
    cell = [{"0": [[1]], "1": [[str(sp.nsimplify(vectors[1, 0] / vectors[0, 0]))]]}]
    member = parse_claim(
        {"boundary": "ring", "energy": f"{sp.nsimplify(energies[0])} * L", "cell": cell}, model.data
    )
    formula = lift_to_formula(member, ["a", "b"])
    assert set(formula.symbols) == {"a", "b"}
    assert prove(formula).result == "proved"
