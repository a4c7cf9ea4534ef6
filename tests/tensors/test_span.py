"""The span tests, against dense linear algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from scarfinder.tensors.mps import MPS
from scarfinder.tensors.span import is_in_span, is_mps_in_span


def create_state(rng):
    """Return a normalised random complex MPS of three spins."""
    shapes = [(1, 2, 2), (2, 2, 2), (2, 2, 1)]
    return MPS(tuple(rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes)).normalised()


def test_tolerance_bounds_the_norm_outside_the_span():
    basis = np.eye(3)[:, :2] * 1j
    vectors = np.array([[1, 0], [2j, 1], [0.03, 0.04]])
    assert is_in_span(vectors, basis, 0.051)
    assert not is_in_span(vectors, basis, 0.049)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_mps_distance_from_a_span_agrees_with_least_squares(seed, state_count):
    rng = np.random.default_rng(seed)
    state = create_state(rng)
    others = [create_state(rng) for _ in range(state_count)]
    others.append(others[0])
    columns = np.transpose([other.to_vector() for other in others])
    distance = np.linalg.norm(columns @ np.linalg.lstsq(columns, state.to_vector())[0] - state.to_vector())
    assert is_mps_in_span(state, others, 1.001 * distance)
    assert not is_mps_in_span(state, others, 0.999 * distance)
    assert is_mps_in_span(others[-1], others, 1e-6)


def test_no_state_is_in_an_empty_span():
    assert not is_mps_in_span(create_state(np.random.default_rng(0)), [], 1e-3)
