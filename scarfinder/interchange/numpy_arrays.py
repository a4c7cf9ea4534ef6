"""States as NumPy arrays, and as .npz and .npy files."""

import io
import json
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import IO, Any, NamedTuple

import numpy as np

from scarfinder.errors import InputError, check_version, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.interchange.basis_order import LEVEL_ORDER, UP_DOWN_ORDER, convert_level_order
from scarfinder.interchange.validation import (
    EntryBudget,
    ZeroStateError,
    build_validated_state,
    check_length,
    check_shapes,
    to_finite_array,
)
from scarfinder.model.automaton import build_bond_automaton
from scarfinder.model.model import Model, parse_model
from scarfinder.tensors.mpo import compute_leakage
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import (
    CONSTRAINT_LEAKAGE_TOLERANCE,
    CONSTRAINT_VIOLATION_THRESHOLD,
    CONTRACTION_EQUALITY_TOLERANCE,
)

_SITE_KEY_PATTERN = re.compile(r"([^0-9]*)([0-9]{1,6})")
_LEG_ORDERS = tuple(map("".join, permutations("lpr")))
_SECTOR_HINT = (
    "a vector of one sector, or in a constrained basis, must be expanded first, as from_quspin does"
)


def _validate_legs(legs: str) -> str:
    """Return `legs`, or raise InputError unless it is a permutation of "lpr"."""
    if sorted(legs) != ["l", "p", "r"]:
        raise InputError(f'the legs are l, p and r in some order, as in "lpr", not {quote_value(legs)}')
    return legs


class ArrayLayout(NamedTuple):
    """The options of `from_numpy`. None means that the option is not specified."""

    order: str | None = None
    legs: str | None = None
    levels: int | None = None
    length: int | None = None


class SiteArrays(list[np.ndarray]):
    """A list of one array per site that records its `order` and `legs`, for `from_numpy` to read back."""

    order: str
    legs: str


def to_numpy(state: MPS, *, order: str = LEVEL_ORDER, legs: str = "lpr") -> list[np.ndarray]:
    """Return a list of one array per site of `state`, which records its layout for `from_numpy`.

    Args:
        state: The state to convert.
        order: "levels" to give level 0 (m = -s) the index 0, or "up-down" to give it to the highest level.
        legs: The order of the left, physical and right legs, such as "lpr".
    """
    tensors = convert_level_order(state, order).tensors
    arrays = SiteArrays(np.einsum(f"lpr->{_validate_legs(legs)}", tensor).copy() for tensor in tensors)
    arrays.order, arrays.legs = order, legs
    return arrays


def from_numpy(
    arrays: Sequence[np.ndarray] | np.ndarray,
    *,
    order: str | None = None,
    legs: str | None = None,
    levels: int | None = None,
    length: int | None = None,
) -> MPS:
    """Build an MPS from one array per site, or from a vector of all `levels**length` amplitudes.

    Args:
        arrays: The site tensors, of which the first and last may lack their outer legs; outer bond dimensions
            above 1 mean a trace. Or a vector, in whose index site 0 is the most significant digit.
        order: "levels" if level 0 (m = -s) has index 0, "up-down" if the highest level has.
        legs: The order of the left, physical and right legs, such as "lpr".
        levels: The physical dimension. A vector requires it.
        length: The number of sites. A vector requires it.

    Raises:
        InputError: If the arrays describe different states for different values of an omitted option.
    """
    if isinstance(arrays, SiteArrays):
        order, legs = order or arrays.order, legs or arrays.legs
    return _resolve_unique_state(arrays, ArrayLayout(order, legs, levels, length), None)


def _resolve_unique_state(
    arrays: Sequence[np.ndarray] | np.ndarray, layout: ArrayLayout, model: Model | None
) -> MPS:
    """Return the MPS of `arrays`, trying every leg order and level order for which `layout` has None.

    If `model` has a constraint, the layouts in which the state violates it are excluded first.

    Raises:
        InputError: If the remaining layouts give different states, or `arrays` are not a state.
    """
    if isinstance(arrays, np.ndarray) and arrays.ndim < 3:
        states = {"": _convert_vector(arrays, layout, model)}
    else:
        states = _build_states_by_leg_order(arrays, layout)
    orders = [layout.order] if layout.order else [LEVEL_ORDER, UP_DOWN_ORDER]
    candidates = {
        (legs, order): convert_level_order(state, order) for legs, state in states.items() for order in orders
    }
    if model and model.forbid and len(candidates) > 1:
        candidates = _filter_by_constraint(candidates, model)
    first, *others = candidates.values()
    if not all(_is_same_state(first, other) for other in others):
        raise InputError(_describe_ambiguity(list(candidates)))
    return first


def _build_states_by_leg_order(
    arrays: Sequence[np.ndarray] | np.ndarray, layout: ArrayLayout
) -> dict[str, MPS]:
    """Return the distinct nonzero states of the site tensors `arrays`, keyed by the order of their legs.

    If `layout.legs` is None, every order that matches the shapes is tried. With none, InputError is raised.
    """
    if isinstance(arrays, np.ndarray) and len(set(arrays.shape)) == 1 and not layout.legs:
        raise InputError(
            f"an array of shape {arrays.shape} may be stacked site tensors, or all amplitudes with one axis "
            "per site; give --legs for tensors, or flatten the amplitudes to a vector"
        )
    tensors = [to_finite_array(array) for array in arrays]
    if layout.length not in (None, len(tensors)):
        raise InputError(f"the length is {layout.length}, but there are {len(tensors)} tensors")
    matching = [legs for legs in _LEG_ORDERS if _has_consistent_shapes(tensors, legs, layout.levels)]
    # If no leg order matches, the default one supplies the error message.
    leg_orders = [layout.legs] if layout.legs else matching or ["lpr"]
    states: dict[str, MPS] = {}
    for legs in leg_orders:
        try:
            state = build_validated_state(_transpose_to_standard_legs(tensors, legs))
        except ZeroStateError:
            continue
        if not any(_is_same_state(state, other) for other in states.values()):
            states[legs] = state
    if not states:
        raise ZeroStateError("the state is zero")
    return states


def _is_same_state(first: MPS, second: MPS) -> bool:
    """Return whether two states of equal length are equal up to a factor."""
    return first.levels == second.levels and abs(first.fidelity(second) - 1) <= CONTRACTION_EQUALITY_TOLERANCE


def _filter_by_constraint(candidates: dict[tuple[str, str], MPS], model: Model) -> dict[tuple[str, str], MPS]:
    """Return the `candidates` that satisfy the open-chain constraint of `model`, or all if none does."""
    leakages = {
        key: compute_leakage(build_bond_automaton(model, state.length, "open"), state)
        for key, state in candidates.items()
        if state.levels == model.levels
    }
    if min(leakages.values(), default=1) > CONSTRAINT_LEAKAGE_TOLERANCE:
        return candidates
    return {
        key: candidates[key] for key, weight in leakages.items() if weight < CONSTRAINT_VIOLATION_THRESHOLD
    }


def _describe_ambiguity(candidates: Sequence[tuple[str, str]]) -> str:
    """Return an error message that names the options in which the (legs, order) `candidates` differ."""
    leg_orders, orders = (list(dict.fromkeys(values)) for values in zip(*candidates, strict=True))
    options = []
    if len(leg_orders) > 1:
        options.append(f"--legs {' or '.join(leg_orders)} (l left, p physical, r right)")
    if len(orders) > 1:
        options.append(
            f"--order {LEVEL_ORDER} (level 0 first, which is spin down) "
            f"or {UP_DOWN_ORDER} (as in quimb and QuSpin)"
        )
    return f"the arrays describe different states in different layouts; give {', and '.join(options)}"


def _transpose_to_standard_legs(arrays: Sequence[np.ndarray], legs: str) -> list[np.ndarray]:
    """Transpose `arrays` from the order `legs` to (left, level, right), adding missing outer legs."""
    tensors = []
    for site, array in enumerate(arrays):
        if array.ndim == 2 and site in (0, len(arrays) - 1):
            array = np.expand_dims(array, _validate_legs(legs).index("l" if site == 0 else "r"))
        tensors.append(np.einsum(f"{_validate_legs(legs)}->lpr", array) if array.ndim == 3 else array)
    return tensors


def _has_consistent_shapes(arrays: Sequence[np.ndarray], legs: str, levels: int | None) -> bool:
    """Return whether `arrays`, read with `legs`, form an MPS whose sites have `levels`, if given."""
    tensors = _transpose_to_standard_legs(arrays, legs)
    try:
        check_shapes(tensors)
    except InputError:
        return False
    return bool(tensors) and levels in (None, tensors[0].shape[1])


def _convert_vector(array: np.ndarray, layout: ArrayLayout, model: Model | None) -> MPS:
    """Return the MPS of the full state vector `array`, without reordering its levels.

    Raises:
        InputError: If `layout` lacks `levels` or `length`, the vector is zero or has another size, or the
            order is "up-down" and `model` has fermions or several parts.
    """
    vector, levels, length = to_finite_array(array).ravel(), layout.levels, layout.length
    if levels is None:
        raise InputError("a state vector does not say how many levels a site has; give the model")
    site_count = check_length(length or max(1, round(math.log(max(len(vector), 1), levels))))
    if len(vector) not in array.shape or levels**site_count != len(vector):
        raise InputError(
            f"expected a vector of {levels}**{length or 'L'} amplitudes, "
            f"not an array of shape {array.shape}; {_SECTOR_HINT}"
        )
    if not vector.any():
        raise InputError("the state is zero")
    if length is None:
        raise InputError(
            f"the {len(vector)} amplitudes may be all of {site_count} sites, or one sector of a longer "
            f"chain; give --length {site_count} if they are all, and --order; {_SECTOR_HINT}"
        )
    if layout.order == UP_DOWN_ORDER and model and (model.has_fermions or len(model.site.parts) > 1):
        raise InputError(
            f"--order {UP_DOWN_ORDER} does not determine the order and signs of fermions or of a site's "
            "parts in a vector; pass a QuSpin vector through from_quspin to write_state"
        )
    (nonzero_indices,) = np.nonzero(vector)
    configurations = np.column_stack(
        [(nonzero_indices // levels**k % levels).astype(np.int8) for k in range(site_count)]
    )
    return MPS.from_amplitudes(configurations[:, ::-1], vector[nonzero_indices], levels)


def encode_npz(arrays: Sequence[np.ndarray], metadata: Mapping[str, Any]) -> bytes:
    """Return the bytes of an .npz file with `arrays` as site_0, site_1, ..., and the scalars `metadata`."""
    buffer = io.BytesIO()
    sites: dict[str, Any] = {f"site_{site}": array for site, array in enumerate(arrays)}
    np.savez_compressed(buffer, version=1, length=len(arrays), **metadata, **sites)
    return buffer.getvalue()


def _read_array(stream: IO[bytes], budget: EntryBudget) -> np.ndarray:
    """Read one .npy array from `stream`, after checking its size against `budget`. Pickles are rejected."""
    is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            "the file contains pickled objects, which can run code; use numpy.savez(path, *tensors)"
        )
    budget.reserve_entries(math.prod(shape) * max(1, dtype.itemsize // 16))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npy(path: PathLike, layout: ArrayLayout, model: Model | None) -> MPS:
    """Read the state in the .npy file `path`. `layout` and `model` are as in `_resolve_unique_state`."""
    with open(path, "rb") as stream:
        return _resolve_unique_state(_read_array(stream, EntryBudget()), layout, model)


def _select_site_arrays(arrays: Mapping[str, np.ndarray]) -> list[np.ndarray] | np.ndarray:
    """Return the site tensors among the named `arrays` of an .npz file, in order.

    They share a prefix, preferably "site_", and are numbered consecutively from 0 or 1. If the file has a
    single nonscalar array that is not site_0, that array itself is returned.
    """
    nonscalar = {key: array for key, array in arrays.items() if array.ndim}
    if len(nonscalar) == 1 and "site_0" not in nonscalar:
        return next(iter(nonscalar.values()))
    keys = [
        match
        for key, array in nonscalar.items()
        if array.ndim > 1 and (match := _SITE_KEY_PATTERN.fullmatch(key))
    ]
    keys = [match for match in keys if match[1] == "site_"] or keys
    keys.sort(key=lambda match: int(match[2]))
    numbers = [int(match[2]) for match in keys]
    if len({match[1] for match in keys}) != 1 or numbers[0] > 1 or (np.diff(numbers) != 1).any():
        raise InputError("expected one array per site, named site_0, site_1, ... with no gap")
    return [arrays[match[0]] for match in keys]


def read_npz_model(path: PathLike) -> Model | None:
    """Return the model that `convert` stored in the .npz file `path` beside a claim's state, or None."""
    with zipfile.ZipFile(path) as archive:
        if not {"model.npy", "version.npy", "site_0.npy"} <= set(archive.namelist()):
            return None
        with archive.open("model.npy") as stream:
            text = str(_read_array(stream, EntryBudget()))
    # The `notes` of `write_state` may use this key for any other text, such as a name.
    return parse_model(json.loads(text)) if text.startswith("{") else None


def read_npz(path: PathLike, layout: ArrayLayout, model: Model | None) -> MPS:
    """Read the state in the .npz file `path`.

    The options in `layout` take precedence over the file's metadata. The constraint of `model`, if given,
    excludes some of the layouts that both leave unspecified.
    """
    budget, arrays = EntryBudget(), {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                arrays[name.removesuffix(".npy")] = _read_array(stream, budget)
    metadata = {key: array.item() for key, array in arrays.items() if not array.ndim}
    check_version(metadata)
    if "version" in metadata and "site_0" in arrays:  # scarfinder's own format, whose defaults these are.
        metadata = {"order": LEVEL_ORDER, "legs": "lpr"} | metadata
    stored_length = int(metadata["length"]) if "length" in metadata and "site_0" in arrays else None
    layout = layout._replace(
        order=layout.order or str(metadata.get("order", "")) or None,
        legs=layout.legs or str(metadata.get("legs", "")) or None,
        length=stored_length if layout.length is None else layout.length,
    )
    return _resolve_unique_state(_select_site_arrays(arrays), layout, model)
