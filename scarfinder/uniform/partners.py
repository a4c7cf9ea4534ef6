"""The images of a bulk under the usual symmetries of a chain, where those are eigenstates too.

The operations need not be symmetries of the model: an image is accepted if it solves the local equation.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from scarfinder.model.model import Model
from scarfinder.tensors.uniform_mps import Bulk, Cell, canonicalise_cell
from scarfinder.tolerances import DOUBLE_ROOT_TOLERANCE
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.fingerprints import FamilyKey, compute_family_key, compute_fingerprint
from scarfinder.uniform.reduction import is_same_state
from scarfinder.uniform.solver import fit_point


def _reflect_cell(cell: Cell) -> list[np.ndarray]:
    return [tensor.T for tensor in reversed(cell)]


def _conjugate_cell(cell: Cell) -> list[np.ndarray]:
    return [tensor.conj() for tensor in cell]


def _reverse_levels(cell: Cell) -> list[np.ndarray]:
    return [tensor[:, ::-1] for tensor in cell]


def _negate_odd_levels(cell: Cell) -> list[np.ndarray]:
    """Apply (-1)**level on every site, which takes E to -E if each term changes one level by one."""
    return [tensor * (-1.0) ** np.arange(tensor.shape[1])[:, None] for tensor in cell]


_OPERATIONS: dict[str, Callable[[Cell], list[np.ndarray]]] = {
    "inversion": _reflect_cell,
    "particle-hole": _negate_odd_levels,
    "time reversal": _conjugate_cell,
    "spin flip": _reverse_levels,
}


def iter_symmetry_images(model: Model, bulk: Bulk) -> Iterator[tuple[list[str], list[np.ndarray]]]:
    """Yield (operation names, image) for each combination of `_OPERATIONS` on `bulk`, identity first.

    Each image is followed by its translations by less than the period of `model`. The images need not be
    eigenstates.
    """
    selections = product((False, True), repeat=len(_OPERATIONS))
    for selection in sorted(selections, key=lambda flags: (sum(flags), flags[::-1])):
        names = [name for name, is_selected in zip(_OPERATIONS, selection, strict=True) if is_selected]
        cell = list(bulk.tensors)
        for name in names:
            cell = _OPERATIONS[name](cell)
        yield list(names), list(cell)
        for shift in range(1, model.period):
            yield [*names, "translation"], cell[shift:] + cell[:shift]


def _is_solution(model: Model, bulk: Bulk) -> bool:
    """Return whether the tensors of `bulk` solve the local equation of `model`, for some B and e."""
    return fit_point(get_local_equation(model, bulk.site_count), bulk).residual_norm < DOUBLE_ROOT_TOLERANCE


def find_symmetry_partners(model: Model, bulk: Bulk) -> dict[FamilyKey, tuple[str, Bulk]]:
    """Return the images of the irreducible solution `bulk` that are different solutions for `model`.

    The result maps each `FamilyKey` to (names of the operations joined by " and ", first image with that
    key).
    """
    partners: dict[FamilyKey, tuple[str, Bulk]] = {}
    seen_fingerprints = set()
    for names, cell in iter_symmetry_images(model, bulk):
        image = Bulk(tuple(canonicalise_cell(cell, DOUBLE_ROOT_TOLERANCE) or cell))
        fingerprint = compute_fingerprint(model, image.tensors)
        is_new = bool(names) and fingerprint not in seen_fingerprints
        if is_new and not is_same_state(image, bulk) and _is_solution(model, image):
            partners.setdefault(compute_family_key(model, image), (" and ".join(names), image))
        seen_fingerprints.add(fingerprint)
    return partners
