"""Tensors that conserve a model's charges, and cells that repeat under an on-site rotation.

Give each state of a bond a charge Q. A tensor conserves the charges if A[a, s, b] vanishes unless
Q(a) + q(s) = Q(b), with q measured from the state's own filling. B obeys the same rule. Few unknowns
remain, and the residual has far fewer local minima. The bonds' charges are unknown, so each start draws them.

If U is a symmetry, then A, UA, U²A, ... solves the local equation whenever A alone solves that of the model
in the rotating frame. A helix of any pitch then costs as much as a cell of one site.
"""

from functools import lru_cache

import numpy as np

from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.spectra.onsite_symmetry import OnSiteSymmetry, find_onsite_symmetry, to_floating_point_model
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import RANK_TOLERANCE
from scarfinder.uniform.equation import EquationPoint, LocalEquation, get_local_equation
from scarfinder.uniform.solver import sample_point

_WALK_COUNT = 240  # random walks of charges per start, few of which close
_DUPLICATE_RATE = 0.15  # scales the probability that a bond repeats a charge while new ones are available


@lru_cache(maxsize=256)
def build_symmetric_model(
    model: Model, site_count: int = 1, order: int = 1, rotation_index: int = 0
) -> Model:
    """Return `model` in floating point, in its energy unit and in the basis of its on-site symmetry.

    If `order` exceeds 1, the frame also rotates once every `site_count` sites, by the rotation of that order
    with the index `rotation_index`.
    """
    symmetry = find_onsite_symmetry(model)
    if order > 1:
        rotation = symmetry.list_rotations(order)[rotation_index]
    else:
        rotation = np.zeros(symmetry.charges.shape[1:], dtype=int)

    def compute_weights(sites: np.ndarray, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        """Return the factor on each matrix element: the frame's phase, or 0 if it changes a charge."""
        residues = sites % model.period
        site_changes = symmetry.charges[:, residues, bras] - symmetry.charges[:, residues, kets]
        charge_changes = site_changes.sum(axis=2).T
        rotation_steps = (rotation[residues, kets] - rotation[residues, bras]) @ (sites // site_count)
        angles = rotation_steps * 2 * np.pi / order
        # Elements that change a charge cancel between the terms, so they can be dropped from each.
        return np.exp(1j * angles) * ~symmetry.reduce_charges(charge_changes).any(axis=1)

    return to_floating_point_model(model, symmetry.bases, compute_weights, site_count if order > 1 else 1)


@lru_cache(maxsize=256)
def get_symmetric_equation(
    model: Model, site_count: int, sites_per_tensor: int, order: int = 1, rotation_index: int = 0
) -> LocalEquation:
    """Return the cached local equation of `model` in the basis and frame of `build_symmetric_model`.

    Its energy density is in the energy unit of `model`.

    Args:
        model: The Hamiltonian, in its own basis.
        site_count: The number of sites in the cell, before any rotated copies.
        sites_per_tensor: The number of sites that are blocked into one tensor.
        order: The order of the rotation from one cell to the next, or 1 for none.
        rotation_index: The index of that rotation in `OnSiteSymmetry.list_rotations(order)`.
    """
    if order > 1:
        rotated = build_symmetric_model(model, site_count, order, rotation_index)
    elif find_onsite_symmetry(model).bases is not None:
        rotated = build_symmetric_model(model)
    else:
        return get_local_equation(model, site_count, sites_per_tensor)
    return LocalEquation(rotated, site_count, sites_per_tensor, unit=1)


def to_model_basis(model: Model, bulk: Bulk, order: int = 1, rotation_index: int = 0) -> Bulk:
    """Convert `bulk`, a solution of `get_symmetric_equation`, to the basis of `model`.

    The result has `order` copies of the cell, each rotated once more by the rotation `rotation_index`.
    """
    symmetry, tensors = find_onsite_symmetry(model), list(bulk.tensors)
    if order > 1:
        phases = np.exp(2j * np.pi * symmetry.list_rotations(order)[rotation_index] / order)
        tensors = [
            np.real_if_close(tensor * phases[site % model.period, :, None] ** power)
            for power in range(order)
            for site, tensor in enumerate(tensors)
        ]
    if symmetry.bases is not None:
        tensors = [symmetry.bases[site % model.period] @ tensor for site, tensor in enumerate(tensors)]
    return Bulk(tuple(tensors))


def _sample_closed_walks(
    symmetry: OnSiteSymmetry, increments: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return closed random walks of charges over one to three cells, each of shape (tensor, charge).

    `increments[k]` has the charges that each word of the k-th tensor adds, shape (word, charge).
    """
    walks = []
    for cell_count in (1, 2, 3):
        steps = [table[rng.integers(len(table), size=_WALK_COUNT // 3)] for table in increments * cell_count]
        paths = np.cumsum(steps, axis=0).swapaxes(0, 1)
        walks += list(paths[~symmetry.reduce_charges(paths[:, -1]).any(axis=1)])
    return walks


def _sample_bond_charges(
    symmetry: OnSiteSymmetry, increments: list[np.ndarray], chi: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return up to `chi` charges for each bond, shape (state, charge), all of them on closed walks.

    `increments` is as in `_sample_closed_walks`. Some word of each tensor adds nothing, so the walk that
    stays at zero is always included.
    """
    bond_charges: list[list[tuple]] = [[(0,) * len(symmetry.moduli)] for _ in increments]
    walks = _sample_closed_walks(symmetry, increments, rng)
    for walk_index in rng.permutation(len(walks)):
        if min(map(len, bond_charges)) == chi:
            break
        initial_charge = bond_charges[0][rng.integers(len(bond_charges[0]))]
        extended = [list(bond) for bond in bond_charges]
        for k, charge in enumerate(symmetry.reduce_charges(walks[walk_index] + initial_charge), 1):
            if tuple(charge) not in extended[k % len(bond_charges)]:
                extended[k % len(bond_charges)].append(tuple(charge))
        if max(map(len, extended)) <= chi:
            bond_charges = extended
        if rng.random() < _DUPLICATE_RATE * len(walks) ** -0.5:
            for bond in bond_charges:
                duplicate = bond[rng.integers(len(bond))]
                if len(bond) < chi:
                    bond.append(duplicate)
    while max(map(len, bond_charges)) < chi:
        for bond in bond_charges:
            bond.append(bond[rng.integers(len(bond))])
    return [np.array(bond, dtype=int) for bond in bond_charges]


def sample_charged_point(
    equation: LocalEquation,
    symmetry: OnSiteSymmetry,
    chi: int,
    complex_tensors: bool,
    start_index: int,
    rng: np.random.Generator,
) -> EquationPoint | None:
    """Return a random point that conserves the charges of `symmetry`, with random charges on its bonds.

    Returns None if no isometries have the charges that were drawn.

    Args:
        equation: The local equation, in the basis of `symmetry`.
        symmetry: The conserved charges.
        chi: The largest bond dimension.
        complex_tensors: Whether the tensors are complex even if `equation` is real.
        start_index: Selects the first tensor's word in an otherwise random word of the cell, whose charges
            are the state's filling.
        rng: The source of random numbers.
    """
    span, tensor_count = equation.sites_per_tensor, len(equation.tensor_indices)
    words = list(equation.tensor_indices[0])
    fillings = []
    for k in range(tensor_count):
        word = words[rng.integers(len(words)) if k else start_index % len(words)]
        fillings.append(symmetry.sum_word_charges(word, k * span))

    def compute_increments(table: dict[Word, int], start: int, length: int) -> np.ndarray:
        """Return the charge, less the filling, of each word of `table` on `length` tensors from `start`."""
        filling = sum(fillings[(start + k) % tensor_count] for k in range(length))
        return np.array([symmetry.sum_word_charges(word, start * span) - filling for word in table])

    increments = [compute_increments(table, k, 1) for k, table in enumerate(equation.tensor_indices)]
    bond_charges = _sample_bond_charges(symmetry, increments, chi, rng)
    pattern = np.zeros((equation.variable_count, chi, chi), dtype=bool)
    for tables, length in (
        (equation.tensor_indices, 1),
        (equation.current_indices, equation.window_size - 1),
    ):
        for k, table in enumerate(tables):
            left, right = bond_charges[k % tensor_count], bond_charges[(k + length) % tensor_count]
            mismatch = left[:, None] + compute_increments(table, k, length)[:, None, None] - right
            is_conserving = ~symmetry.reduce_charges(mismatch).any(axis=3)
            pattern[list(table.values()), : len(left), : len(right)] = is_conserving
    if any(
        len(bond) > len(words) * len(bond_charges[(k + 1) % tensor_count])
        for k, bond in enumerate(bond_charges)
    ):
        return None
    point = sample_point(equation, list(map(len, bond_charges)), complex_tensors, rng, pattern)
    tensor_variables = slice(equation.tensor_variable_count)
    violations = point.values[tensor_variables][~pattern[tensor_variables]]
    return point if np.abs(violations).max(initial=0) < RANK_TOLERANCE else None
