"""The order of a basis in other libraries: of a spin's levels, of an electron's levels, and of the sites."""

from collections.abc import Sequence
from enum import Enum, auto
from itertools import product
from math import isqrt

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd, compute_truncation_rank
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import ROUNDING_TOLERANCE

LEVEL_ORDER = "levels"  # Level 0 comes first, which for a spin is m = -s.
UP_DOWN_ORDER = "up-down"  # The highest level comes first.
ELECTRON_LABELS = ("empty", "up", "down", "full")  # The order of TeNPy and ITensor. A t-J site lacks "full".


def convert_level_order(state: MPS, order: str) -> MPS:
    """Return `state` with its levels reversed if `order` is "up-down", and unchanged if it is "levels".

    The same call converts from the model's level order to `order`, and back.
    """
    if order not in (LEVEL_ORDER, UP_DOWN_ORDER):
        raise InputError(f'the order is "{LEVEL_ORDER}" or "{UP_DOWN_ORDER}", not {quote_value(order)}')
    step = -1 if order == UP_DOWN_ORDER else 1
    return MPS(tuple(np.ascontiguousarray(tensor[:, ::step]) for tensor in state.tensors))


class SiteKind(Enum):
    """The kind of site that a state's file declares."""

    SPIN = auto()
    BOSON = auto()  # Also any other site with numbered levels that is written as a boson or a Qudit.
    OTHER = auto()  # Fermions, several parts, clock sites, unknown sites, or a mixture of kinds.


class ElectronBasis(Enum):
    """The meaning of the levels of an electron site."""

    UP_FIRST = auto()  # Parts up, dn: empty, down, up, both.
    DOWN_FIRST = auto()  # Parts dn, up: empty, up, down, both, in which dn is created last.
    LIBRARY = auto()  # Levels, numbered as in the library.


def resolve_electron_basis(electrons: str | None, model: Model | None = None) -> ElectronBasis | None:
    """Return the electron basis that the option `electrons` and `model` select, or None if both are None.

    "tenpy" selects LIBRARY, as does a `model` without fermions if `electrons` is None. Otherwise the result
    is DOWN_FIRST if `model` lists dn before up, and else UP_FIRST.
    """
    if electrons not in (None, "parts", "tenpy"):
        raise InputError(f'electrons is "parts" or "tenpy", not {quote_value(electrons)}')
    if electrons == "tenpy" or (electrons is None and model and not model.has_fermions):
        return ElectronBasis.LIBRARY
    if model and model.site.electron and model.site.electron[0] > model.site.electron[1]:
        return ElectronBasis.DOWN_FIRST
    return ElectronBasis.UP_FIRST if electrons or model else None


def build_electron_map(basis: ElectronBasis | None, dimension: int) -> np.ndarray:
    """Return the (levels, dimension) matrix from the order of `ELECTRON_LABELS` to `basis`.

    With `basis` None, a site of `dimension` 4 gets the parts up, dn, and a t-J site keeps its three levels.
    """
    if basis is ElectronBasis.LIBRARY or (basis is None and dimension == 3):
        return np.eye(dimension)
    if basis is ElectronBasis.DOWN_FIRST:
        return np.diag([1.0, 1, 1, -1])[:, :dimension]
    return np.eye(4)[[0, 2, 1, 3], :dimension]


def permute_state_sites(
    tensors: Sequence[np.ndarray], positions: Sequence[int], parities: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return the (left, level, right) `tensors` of the same state with site i moved to `positions[i]`.

    Exchanging two sites of odd fermion parity gives a factor -1. `parities[i]` has the parity of each level
    of site i: shape (level,) for a state, or (level, 2) for the bra and ket of a vectorised operator.
    """
    parities_by_position = {
        position: np.reshape(site_parities, (len(site_parities), -1))
        for position, site_parities in zip(positions, parities, strict=True)
    }
    order = list(positions)
    if order == sorted(order):
        return list(tensors)
    state = MPS(tuple(tensors))
    result = list(state.normalised().tensors)
    # Bubble sort. Each pass carries the orthogonality centre, so that only rounding error is truncated.
    while order != sorted(order):
        result = list(MPS(tuple(result)).canonical(0).tensors)
        for site in range(len(result) - 1):
            pair = np.tensordot(result[site], result[site + 1], 1)  # left, level, next level, right
            if order[site] > order[site + 1]:
                signs = (-1.0) ** (
                    parities_by_position[order[site]] @ parities_by_position[order[site + 1]].T
                )
                order[site], order[site + 1] = order[site + 1], order[site]
                pair = (pair * signs[:, :, None]).swapaxes(1, 2)
            u, values, vh = compute_svd(pair.reshape(pair.shape[0] * pair.shape[1], -1))
            rank = compute_truncation_rank(values, None, ROUNDING_TOLERANCE)
            result[site] = u[:, :rank].reshape(*pair.shape[:2], rank)
            result[site + 1] = (values[:rank, None] * vh[:rank]).reshape(rank, *pair.shape[2:])
    return [*result[:-1], result[-1] * state.norm()]


def permute_operator_sites(
    tensors: Sequence[np.ndarray], positions: Sequence[int], parities: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return the (left, right, out, in) `tensors` of the same operator with site i moved to `positions[i]`.

    `parities[i]` is the fermion parity of each level of site i, and gives the signs of the exchanges.
    """
    flat = [tensor.transpose(0, 2, 3, 1).reshape(len(tensor), -1, tensor.shape[1]) for tensor in tensors]
    parity_pairs = [np.array(list(product(site_parities, repeat=2))) for site_parities in parities]
    return [
        tensor.reshape(len(tensor), isqrt(tensor.shape[1]), -1, tensor.shape[2]).transpose(0, 3, 1, 2)
        for tensor in permute_state_sites(flat, positions, parity_pairs)
    ]
