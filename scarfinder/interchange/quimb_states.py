"""States to and from quimb, whose spin basis runs from up to down."""

from typing import Any

import numpy as np

from scarfinder.errors import InputError
from scarfinder.interchange.basis_order import UP_DOWN_ORDER, convert_level_order
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.numpy_arrays import to_numpy
from scarfinder.interchange.validation import build_validated_state, iter_standard_tensors
from scarfinder.tensors.mps import MPS

QUIMB_LEGS = "lrp"


def build_quimb_arrays(state: MPS, order: str) -> list[np.ndarray]:
    """Return the (left, right, physical) arrays for `MatrixProductState`, without the two outer legs."""
    arrays = to_numpy(state, order=order, legs=QUIMB_LEGS)
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays


def to_quimb(state: MPS, *, order: str = UP_DOWN_ORDER) -> Any:
    """Return `state` as a quimb MatrixProductState. For sites that are not spins, pass order="levels"."""
    return import_optional("quimb.tensor", "quimb").MatrixProductState(
        build_quimb_arrays(state, order), shape=QUIMB_LEGS
    )


def from_quimb(state: Any, *, order: str = UP_DOWN_ORDER) -> MPS:
    """Convert an open or cyclic quimb MatrixProductState. Sites that are not spins need order="levels"."""
    if not isinstance(state, import_optional("quimb.tensor", "quimb").MatrixProductState):
        raise InputError(f"expected a quimb MatrixProductState, not a {type(state).__name__}")
    sites = [state[state.site_tag(site)] for site in range(state.L)]
    if any(isinstance(tensor, tuple) for tensor in sites):
        raise InputError("a site has several tensors; contract them into one first")
    tensors = []
    named_arrays = [(tensor.inds, np.asarray(tensor.data)) for tensor in sites]
    for site, (physical_legs, tensor) in enumerate(iter_standard_tensors(named_arrays)):
        if physical_legs != [state.site_ind(site)]:
            raise InputError(f"site {site} has other legs than its physical leg and its two bonds")
        tensors.append(tensor)
    tensors[0] = tensors[0] * 10.0**state.exponent
    return convert_level_order(build_validated_state(tensors), order)
