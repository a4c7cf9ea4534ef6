"""Random P-h-P chains whose h has a zero mode: the projected product of that mode must be certified."""

import numpy as np
import pytest
import sympy as sp
from discovery_checks import check_by_diagonalisation, compute_unit_vector
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from scarfinder import discover, load_model
from scarfinder.model import basis

LENGTH = 8


@st.composite
def draw_field_with_zero_mode(draw):
    levels = draw(st.integers(3, 4))
    units = draw(st.sampled_from([[1], [1, sp.I], [1, sp.sqrt(2)]]))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))

    def draw_number(choices):
        return int(rng.choice(choices)) * units[rng.integers(len(units))]

    mode = sp.Matrix([1] + [draw_number([-2, -1, 1, 2]) for _ in range(levels - 1)])
    # Each row of `annihilator` annihilates the mode, and the signs put it in the middle of h's spectrum.
    annihilator = (-mode[1:, :]).row_join(sp.eye(levels - 1))
    mixing = sp.Matrix(levels - 1, levels - 1, lambda i, j: draw_number([-1, 0, 1]) if i < j else 0)
    core = mixing + mixing.H + sp.diag(*[(-1) ** k * int(rng.integers(1, 4)) for k in range(levels - 1)])
    assume(core.det().expand() != 0)
    return (annihilator.H * core * annihilator).expand(), np.array(mode, dtype=complex).ravel()


@pytest.mark.slow
@settings(max_examples=5)
@given(draw_field_with_zero_mode(), st.integers(0, 100))
def test_the_pipeline_certifies_the_planted_state(tmp_path_factory, planted, seed):
    field, mode = planted
    model = load_model(
        {
            "levels": len(mode),
            "forbid": ["xx"],
            "bulk": ["P[j-1] * h[j] * P[j+1]"],
            "left": ["h[j] * P[j+1]"],
            "right": ["P[j-1] * h[j]"],
            "operators": {"h": [[str(entry) for entry in row] for row in field.tolist()]},
        }
    )
    out = tmp_path_factory.mktemp("planted")
    result = discover(model, energy=0, method="dmrgs", length=12, starts=12, seed=seed, workers=1, out=out)
    overlaps = {"open": [0.0], "ring": [0.0]}
    for entry in result.states:
        check_by_diagonalisation(entry)
        if (claim := entry.load_claim()).covers(LENGTH):
            product = mode[basis.enumerate_basis(model, LENGTH, claim.boundary)].prod(axis=1)
            overlaps[claim.boundary].append(
                abs(np.vdot(product, compute_unit_vector(claim, LENGTH))) / np.linalg.norm(product)
            )
    assert min(map(max, overlaps.values())) > 1 - 1e-10
