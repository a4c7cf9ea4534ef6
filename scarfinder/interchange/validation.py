"""The validation of states and operators from other libraries, and limits on their size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from scarfinder.errors import InputError
from scarfinder.model import limits
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.mpo import MPO, add_mpos, project_onto_constraint, scale_mpo
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import CONTRACTION_EQUALITY_TOLERANCE

MAX_ENTRIES = 100_000_000  # In all the tensors of a state or an operator together.


class ZeroStateError(InputError):
    """The tensors of a state contract to the zero vector."""


def check_length(length: int) -> int:
    """Return `length`, or raise InputError if it is outside the supported range."""
    if not 1 <= length <= limits.MAX_LENGTH:
        raise InputError(f"expected from 1 to the limit of {limits.MAX_LENGTH} sites, not {length}")
    return length


class EntryBudget:
    """Counts array entries before they are allocated, so that a small file cannot exhaust the memory."""

    def __init__(self) -> None:
        self.remaining = MAX_ENTRIES

    def reserve_entries(self, entry_count: int) -> None:
        """Deduct `entry_count` from `remaining`, and raise InputError if the total exceeds `MAX_ENTRIES`."""
        self.remaining -= abs(entry_count)
        if self.remaining < 0:
            raise InputError(f"the tensors have more than the limit of {MAX_ENTRIES:,} entries")


def to_finite_array(array: object) -> np.ndarray:
    """Return `array` as finite floats, complex only if necessary. Raises InputError for any other content."""
    numbers = np.asarray(array)
    if numbers.dtype.kind not in "biufc":
        raise InputError("expected an array of real or complex numbers")
    if not np.isfinite(numbers).all():
        raise InputError("an entry is not a finite number")
    return cast_to_real_if_exact(numbers.astype(complex if numbers.dtype.kind == "c" else float))


def build_validated_state(tensors: Sequence[np.ndarray]) -> MPS:
    """Return the MPS of the (left, level, right) `tensors`. End bonds above 1 are closed with a trace.

    Raises:
        InputError: If the shapes do not match, or an entry is not finite.
        ZeroStateError: If the state is zero.
    """
    check_length(len(tensors))
    tensors = [to_finite_array(tensor) for tensor in tensors]
    check_shapes(tensors)
    state = MPS(tuple(tensors if len(tensors[0]) == 1 else _convert_ring_to_open_chain(tensors)))
    try:
        state.normalised()
    except ZeroDivisionError:
        raise ZeroStateError("the state is zero") from None
    return state


def iter_standard_tensors(
    sites: Sequence[tuple[Sequence[Any], np.ndarray]],
) -> Iterator[tuple[list[Any], np.ndarray]]:
    """Yield the names of each site's physical legs, and its tensor reshaped to (left, physical, right).

    Args:
        sites: For each site, the names of its legs and its array. Neighbours share the name of a bond.
    """
    names = [list(legs) for legs, _ in sites]
    closing_bond = [leg for leg in names[0] if leg in names[-1]] if len(sites) > 2 else []
    bonds = [
        closing_bond,
        *([leg for leg in legs if leg in next_legs] for legs, next_legs in pairwise(names)),
        closing_bond,
    ]
    for (legs, array), (left, right) in zip(sites, pairwise(bonds), strict=True):
        physical_legs = [leg for leg in legs if leg not in left + right]
        ordered = array.transpose([legs.index(leg) for leg in left + physical_legs + right])
        cuts = (0, len(left), len(left + physical_legs), len(legs))
        yield (
            physical_legs,
            ordered.reshape([math.prod(ordered.shape[start:stop]) for start, stop in pairwise(cuts)]),
        )


def check_shapes(tensors: Sequence[np.ndarray]) -> None:
    """Raise InputError unless `tensors` have three legs, one supported physical dimension and matching bonds.

    The bonds are compared cyclically, so the first left bond must equal the last right bond.
    """
    for site, tensor in enumerate(tensors):
        if tensor.ndim != 3 or not tensor.size:
            raise InputError(f"site {site} has the shape {tensor.shape}, and not (left, level, right)")
    for site, tensor in enumerate(tensors):
        if tensor.shape[1] != tensors[0].shape[1] or not 2 <= tensor.shape[1] <= limits.MAX_LEVELS:
            raise InputError(
                f"site {site} has {tensor.shape[1]} levels; all sites need the same number, "
                f"from 2 to {limits.MAX_LEVELS}, and the legs in the order (left, level, right)"
            )
        if len(tensor) != tensors[site - 1].shape[2]:
            raise InputError(
                f"site {site} starts with a bond of {len(tensor)}, "
                f"but site {(site - 1) % len(tensors)} ends with a bond of {tensors[site - 1].shape[2]}"
            )


def _convert_ring_to_open_chain(ring: list[np.ndarray]) -> list[np.ndarray]:
    """Return the trace of the tensors `ring` as an open chain, whose bonds also carry the traced index."""
    identity = np.eye(len(ring[0]))
    EntryBudget().reserve_entries(identity.size * sum(tensor.size for tensor in ring))
    tensors = [np.kron(identity[:, None], tensor) for tensor in ring]
    tensors[0] = np.tensordot(identity.reshape(1, -1), tensors[0], 1)
    tensors[-1] = tensors[-1] @ identity.reshape(-1, 1)
    return tensors


def _compute_rms_norm(operator: MPO) -> float:
    """Return the root mean square of the singular values of `operator`."""
    flat = (
        site_tensor.transpose(0, 2, 3, 1).reshape(len(site_tensor), -1, site_tensor.shape[1])
        for site_tensor in operator.tensors
    )
    return MPS(tuple(tensor / np.sqrt(operator.levels) for tensor in flat)).norm()


def _compute_distance(first: MPO, second: MPO) -> float:
    """Return the root mean square of the singular values of `first - second`."""
    return _compute_rms_norm(add_mpos(first, scale_mpo(second, -1)))


def are_operators_equal(first: MPO, second: MPO) -> bool:
    """Return whether two operators are equal up to rounding error."""
    return _compute_distance(first, second) <= CONTRACTION_EQUALITY_TOLERANCE * _compute_rms_norm(first)


def _compute_off_diagonal_norm(operator: MPO) -> float:
    """Return the root mean square of the singular values of `operator` minus its diagonal."""
    diagonal = replace(
        operator, tensors=tuple(tensor * np.eye(operator.levels) for tensor in operator.tensors)
    )
    return _compute_distance(operator, diagonal)


def check_constraint_keeps_dynamics(unprojected: MPO, projected: MPO) -> None:
    """Raise InputError if Π H Π (`projected`) is zero, or diagonal, although H (`unprojected`) is not.

    The usual cause is a `forbid` pattern that numbers the levels in the other library's order.
    """
    identity = [np.eye(projected.levels)[None, None]] * projected.length
    projector_norm = _compute_rms_norm(project_onto_constraint(identity, projected.automaton))
    threshold = CONTRACTION_EQUALITY_TOLERANCE * _compute_rms_norm(unprojected)
    for compute_norm, description in (
        (_compute_rms_norm, "term"),
        (_compute_off_diagonal_norm, "off-diagonal term"),
    ):
        if compute_norm(unprojected) > threshold and compute_norm(projected) <= threshold * projector_norm:
            raise InputError(
                f"the constraint removes every {description} of H. Its patterns name scarfinder's "
                "levels, in which level 0 is spin down: a blockade whose projectors are on spin up "
                'forbids "00"',
                place="forbid",
            )
