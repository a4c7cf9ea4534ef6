"""Initial product states, parsed from the forms that users write."""

import re
from collections.abc import Sequence

import numpy as np

from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.model.automaton import build_bond_automaton, build_constraint_automaton
from scarfinder.model.limits import MAX_EXPRESSION_CHARACTERS, MAX_RANGE
from scarfinder.model.model import Model
from scarfinder.model.scalars import parse_scalar
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.numeric import to_complex

type InitialLike = str | Sequence[int] | Sequence[Sequence[complex]] | np.ndarray | None

_ACCEPTED_FORMS = 'neel, nematic, levels such as "100", or amplitudes such as "1,0,-1; 1,0,1"'


def build_initial_state(model: Model, length: int, boundary: str, initial: InitialLike = None) -> np.ndarray:
    """Return the product state that repeats a unit cell, with shape (site, level) and each site normalised.

    Args:
        model: The Hamiltonian, whose levels and constraint apply.
        length: The number of sites.
        boundary: "open" or "ring".
        initial: The cell: "neel", "nematic", levels as text or integers, or the amplitudes of each site. None
            is the Néel state, or else the densest density wave that the constraint allows.

    Raises:
        InputError: The cell is malformed, does not fit the chain, or is forbidden by the constraint.
    """
    model.check_chain(length, boundary)
    with locate_errors(place="initial state"):
        cell = _build_cell(model, initial)
        if len(cell) > length:
            raise InputError(f"it has {len(cell)} sites, and the chain only {length}")
        if boundary == "ring" and length % len(cell):
            raise InputError(f"it repeats every {len(cell)} sites, which does not divide a ring of {length}")
        magnitudes = np.abs(cell).max(axis=1, keepdims=True)
        if not (np.isfinite(magnitudes).all() and magnitudes.all()):
            raise InputError("each site needs finite amplitudes that are not all zero")
        is_odd = np.array(model.parities, dtype=bool)
        if (cell[:, is_odd].any(axis=1) & cell[:, ~is_odd].any(axis=1)).any():
            raise InputError("a site cannot be a sum of an even and an odd number of fermions")
        cell = cell / magnitudes
        cell = cast_to_real_if_exact(cell / np.linalg.norm(cell, axis=1, keepdims=True))
        state = cell[np.arange(length) % len(cell)]
        automaton = build_bond_automaton(model, length, boundary)
        if compute_allowed_weight(automaton, state) == 0:
            raise InputError("the constraint forbids it; choose another with --initial")
    return state


def compute_allowed_weight(automaton: Sequence[np.ndarray], state: np.ndarray) -> float:
    """Return the weight of the product `state` (site, level) on the configurations `automaton` accepts."""
    weights = np.ones(1)
    for table, site in zip(reversed(automaton), state[::-1], strict=True):
        weights = np.append(weights, 0)[table] @ np.abs(site) ** 2  # a forbidden step, -1, indexes the 0
    return float(weights[0])


def compute_period(state: np.ndarray) -> int:
    """Return the smallest number of sites after which the product `state` (site, level) repeats."""
    return next(
        period for period in range(1, len(state) + 1) if np.array_equal(state[period:], state[:-period])
    )


def parse_levels(text: str, names: Sequence[str]) -> list[int] | None:
    """Parse `text` as a sequence of site levels, by their `names` or else as numbers.

    The range of the numbers is not checked. Levels are separated by spaces, or are one character each. "up",
    "dn" and "down" are read as arrows. Returns None if `text` is neither, and raises InputError if it is too
    long.
    """
    if len(text) > MAX_EXPRESSION_CHARACTERS:
        raise InputError(f"longer than the limit of {MAX_EXPRESSION_CHARACTERS:,} characters")
    text = text.strip().replace("−", "-")
    with_arrows = re.sub(r"down|dn", "↓", text.replace("up", "↑")).replace("↑+↓", "↑↓")
    for tokens in (text.split(), with_arrows.split(), list(with_arrows)):
        if tokens and all(token in names for token in tokens):
            return [names.index(token) for token in tokens]
    tokens = text.split() if " " in text else list(text)
    if tokens and all(token.isdecimal() and len(token) <= 2 for token in tokens):
        return [int(token) for token in tokens]
    return None


def _build_cell(model: Model, initial: InitialLike) -> np.ndarray:
    """Return the unnormalised amplitudes (site of the cell, level) that `initial` describes.

    Raises:
        InputError: `initial` is invalid.
    """
    top_level = model.levels - 1
    if initial is None:
        initial = _find_densest_allowed_cell(model)
    elif isinstance(initial, str):
        name = initial.strip().lower().replace("é", "e")
        if name == "nematic":
            return np.array([[sign, *[0] * (top_level - 1), 1.0] for sign in (-1, 1)])
        initial = _build_neel_cell(model) if name == "neel" else _parse_cell(initial, model)
    try:
        cell = np.asarray(initial)
    except ValueError:
        raise InputError(f"each site needs {model.levels} amplitudes") from None
    if cell.size == 0 or cell.dtype.kind not in "iufc":
        raise InputError(f"expected {_ACCEPTED_FORMS}")
    if cell.ndim == 1 and cell.dtype.kind in "iu":
        if cell.min() < 0 or cell.max() > top_level:
            raise InputError(f"the levels of this model are 0 to {top_level}")
        return np.eye(model.levels)[cell]
    if cell.ndim != 2 or cell.shape[1] != model.levels:
        raise InputError(f"each site needs {model.levels} amplitudes")
    return cell.astype(complex)


def _parse_cell(text: str, model: Model) -> list[int] | list[list[complex]]:
    """Parse `text` as a list of levels of `model`, or else as a list of amplitudes for each site.

    Amplitudes are separated by commas within a site, and by semicolons between sites. Raises InputError
    otherwise.
    """
    if levels := parse_levels(text, model.level_names):
        return levels
    if "," not in text or re.search("[↑↓]", text):
        raise InputError(
            f"expected {_ACCEPTED_FORMS}, not {quote_value(text)}; "
            f"the levels are {' '.join(model.level_names)}"
        )
    sites = [site.split(",") for site in text.strip("; ").split(";")]
    return [[to_complex(parse_scalar(entry, model.parameters)) for entry in site] for site in sites]


def _build_neel_cell(model: Model) -> list[int]:
    """Return the levels of the two-site Néel cell of `model`.

    Each part of a site is in its top or bottom level, alternating between parts and sites. For electrons it
    is ↑ ↓.
    """
    parts = list(enumerate(model.site.parts))
    return [
        model.site.get_level(tuple((part.levels - 1) * ((site + index + 1) % 2) for index, part in parts))
        for site in (0, 1)
    ]


def _find_densest_allowed_cell(model: Model) -> list[int]:
    """Return the levels of the Néel cell if `model` allows it.

    Otherwise the result is the levels of the shortest allowed cell (top, 0, ..., 0).

    Raises:
        InputError: The constraint forbids all of these cells.
    """
    table = build_constraint_automaton(model)
    waves = [[model.levels - 1] + [0] * gap for gap in range(1, MAX_RANGE + 1)]
    for cell in [_build_neel_cell(model), *waves]:
        state = 0
        for level in cell * (MAX_RANGE + 1):
            state = table[state][level] if state >= 0 else -1
        if state >= 0:
            return cell
    raise InputError("the constraint forbids the Néel state; choose another with --initial")
