"""Whether a state belongs to a known tower or manifold, tested on windows of a few sites.

On any window, the members of a family span a small subspace, whatever their boundary vectors are. A state
counts as a member if it lies in that subspace on every window of its bulk. The test only prioritises work in
`discover`, and enters no proof.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from scarfinder.model.basis import count_words, enumerate_words
from scarfinder.model.model import Model
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.span import is_in_span
from scarfinder.tensors.uniform_mps import Bulk, Cell
from scarfinder.tolerances import (
    EXCITATION_RESIDUAL_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
)
from scarfinder.uniform.excitations.generating_state import GeneratingState
from scarfinder.uniform.excitations.results import FoundExcitation, FoundManifold, FoundTower
from scarfinder.uniform.fingerprints import compute_digest, round_for_key
from scarfinder.uniform.solver import sample_gaussian
from scarfinder.uniform.subspaces import compute_column_space, project_out

_MAX_WINDOW_WORDS = 600
_MAX_WINDOW_WIDTH = 12

_window_span_cache: dict[tuple[Model, str], np.ndarray] = {}


def _choose_window_width(model: Model) -> int:
    """Return the largest width of a test window with at most `_MAX_WINDOW_WORDS` words, and at least 1."""
    widths = range(1, _MAX_WINDOW_WIDTH + 1)
    return max((width for width in widths if count_words(model, width) <= _MAX_WINDOW_WORDS), default=1)


def _contract_window(model: Model, tensors: Cell) -> np.ndarray:
    """Return the product of `tensors` with unit norm, as a matrix (allowed word, pair of outer bonds)."""
    levels_by_site = enumerate_words(model, len(tensors)).T
    factors = (tensor.swapaxes(0, 1)[levels] for tensor, levels in zip(tensors, levels_by_site, strict=True))
    amplitudes = reduce(np.matmul, factors).reshape(count_words(model, len(tensors)), -1)
    return amplitudes / (np.linalg.norm(amplitudes) or 1)


def _contract_cell_windows(model: Model, cell: Cell) -> list[np.ndarray]:
    """Return `_contract_window` for each translation of the periodic `cell` by the model's period."""
    width = _choose_window_width(model)
    return [
        _contract_window(model, [cell[(start + offset) % len(cell)] for offset in range(width)])
        for start in range(0, len(cell), model.period)
    ]


def _sample_tower_member(tower: GeneratingState, rng: np.random.Generator) -> Cell:
    """Return the cell of `tower` at a random complex w of modulus near 1."""
    return tower.evaluate(np.exp(rng.normal(scale=0.5) + 2j * np.pi * rng.random()))


def _sample_manifold_member(model: Model, choices: Sequence[np.ndarray], rng: np.random.Generator) -> Cell:
    """Return a cell that covers a test window, with a random combination of `choices` on each site."""
    repeated = list(choices) * math.ceil(_choose_window_width(model) / len(choices))
    return [np.tensordot(sample_gaussian(rng, (len(tensors),), False), tensors, 1) for tensors in repeated]


def _compute_window_span(model: Model, sample_member: Callable[[np.random.Generator], Cell]) -> np.ndarray:
    """Return orthonormal columns for a family's windows, calling `sample_member` until the span is stable."""
    rng = np.random.default_rng(0)
    basis = np.zeros((count_words(model, _choose_window_width(model)), 0))
    batch_size = 4
    while basis.shape[1] < len(basis):
        members = [sample_member(rng) for _ in range(batch_size)]
        columns = np.hstack(
            [window for member in members for window in _contract_cell_windows(model, member)]
        )
        # Projecting twice removes the rounding error of the first projection.
        new_directions = compute_column_space(
            project_out(basis, project_out(basis, columns)), EXCITATION_RESIDUAL_TOLERANCE
        )
        if not new_directions.size:
            break
        basis = np.linalg.qr(np.hstack([basis, new_directions]))[0]
        batch_size += batch_size // 2
    return basis


def compute_manifold_key(model: Model, choices: Sequence[np.ndarray]) -> str:
    """Return a hash of the manifold with these `choices` that depends only on the span of its windows."""
    basis = _compute_window_span(model, partial(_sample_manifold_member, model, choices))
    test_vectors = sample_gaussian(np.random.default_rng(0), (len(basis), 2), True)
    projections = np.linalg.norm(basis.conj().T @ test_vectors, axis=0) ** 2 / len(basis) ** 0.5
    return f"manifold-{compute_digest(round_for_key(projections))}"


def _contains_windows(
    model: Model, family: FoundTower | FoundManifold, windows: Sequence[np.ndarray]
) -> bool:
    """Return whether `windows` is nonempty and each of them lies in the window span of `family`.

    A span that is the whole space distinguishes nothing, so the result is then False. The span is cached by
    `family.key`.
    """
    if (model, family.key) not in _window_span_cache:
        if isinstance(family, FoundTower):
            sample_member = partial(_sample_tower_member, family.tower)
        else:
            sample_member = partial(_sample_manifold_member, model, family.choices)
        _window_span_cache[model, family.key] = _compute_window_span(model, sample_member)
    basis = _window_span_cache[model, family.key]
    if not windows or basis.shape[1] == len(basis):
        return False
    return all(is_in_span(window, basis, SIGNIFICANCE_THRESHOLD) for window in windows)


def contains_bulk(model: Model, excitation: FoundExcitation, bulk: Bulk) -> bool:
    """Return whether `excitation` is a tower or manifold whose window span contains the windows of `bulk`."""
    if not isinstance(excitation, FoundTower | FoundManifold):
        return False
    return _contains_windows(model, excitation, _contract_cell_windows(model, bulk.tensors))


def contains_state(model: Model, excitation: FoundExcitation, state: MPS) -> bool:
    """Return whether `excitation` is a tower or manifold whose window span contains the windows of `state`.

    `state` is a finite MPS. If it is long enough, the sites within the model's width of an end are not
    tested.
    """
    if not isinstance(excitation, FoundTower | FoundManifold):
        return False
    tensors = state.compress(cutoff=SEARCH_NOISE_TOLERANCE).tensors
    width = _choose_window_width(model)
    margin = min(model.width, max(0, len(tensors) - width) // 2)
    starts = [
        start for start in range(margin, len(tensors) - width - margin + 1) if start % model.period == 0
    ]
    windows = [_contract_window(model, tensors[start : start + width]) for start in starts]
    return _contains_windows(model, excitation, windows)


def create_generic_member(family: FoundTower | FoundManifold) -> list[np.ndarray]:
    """Return the cell, as (left, level, right) arrays, of a superposition of the states of `family`.

    For a tower it is ψ(1). For a manifold it sums the choices on each site with seeded random weights.
    """
    if isinstance(family, FoundTower):
        return family.tower.evaluate(1.0)
    rng = np.random.default_rng(0)
    return [np.tensordot(rng.normal(size=len(tensors)), tensors, 1) for tensors in family.choices]
