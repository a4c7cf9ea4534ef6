"""The generating state ψ(w) of a tower in floating point, and its standard form.

Newton's method returns A(w) in a gauge that depends on w. In most towers a sum Q of one-site operators,
conserved or not, counts the rungs: ψ(w) = w^Q ψ(1). Then only ψ(1) needs a gauge, and Q gives the powers of
w.
"""

from collections.abc import Sequence
from itertools import product

import msgspec
import numpy as np
from msgspec.structs import replace

from scarfinder.model.model import Model
from scarfinder.spectra.onsite_symmetry import group_equivalent_levels
from scarfinder.tensors.uniform_mps import build_transfer_matrix, canonicalise_cell, compute_spectral_radius
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_ROOT_TOLERANCE,
    EXCITATION_RESIDUAL_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.fingerprints import PROBE_SITES, compute_digest, compute_probe_means, round_for_key
from scarfinder.uniform.subspaces import build_gauge_matrix, compute_column_space, project_out

MAX_SITE_DEGREE = 24  # the highest power of w in one tensor
_PASSIVE_WEIGHT = 2.0**-30  # a tensor with this weight follows a gauge transformation without affecting it


class GeneratingState(msgspec.Struct, frozen=True, eq=False):
    """A periodic MPS ψ(w) whose coefficient of wⁿ has the energy `density`·L + n·`spacing`, in model units.

    Attributes:
        tensors: For each site, the polynomial coefficients, of shape (power, left, level, right).
        bulk_cell_size: The number of sites in the cell of the bulk that the tower is built on.
        ladder_count: The number of ladder operators. If it exceeds 1, ψ(w) is one curve in a larger family.
    """

    tensors: tuple[np.ndarray, ...]
    density: float
    spacing: float
    bulk_cell_size: int = msgspec.field(default=1, name="period")
    ladder_count: int = msgspec.field(default=1, name="ladders")

    @property
    def bond_dimensions(self) -> list[int]:
        return [int(tensor.shape[1]) for tensor in self.tensors]

    @property
    def degree(self) -> int:
        """The highest power of w in any tensor."""
        return max(map(len, self.tensors)) - 1

    def evaluate(self, w: complex) -> list[np.ndarray]:
        """Return the cell of ψ(`w`), as arrays of shape (left, level, right)."""
        return [np.tensordot(w ** np.arange(len(tensor)), tensor, 1) for tensor in self.tensors]


def _canonicalise_jointly(stacks: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return `stacks`, for each site an array (component, left, level, right), in a minimal canonical gauge.

    All components share that gauge. Returns None if the state vanishes.
    """
    cell = canonicalise_cell([np.concatenate(stack, axis=1) for stack in stacks], SIGNIFICANCE_THRESHOLD)
    if cell is None:
        return None
    return [
        np.array(np.split(tensor, len(stack), axis=1)) for tensor, stack in zip(cell, stacks, strict=True)
    ]


def _build_hermitian_basis(model: Model) -> np.ndarray:
    """Return an orthonormal basis (operator, out, in) of Hermitian one-site operators that commute with Π.

    They mix only levels that the constraint treats alike.
    """
    pairs = [pair for levels in group_equivalent_levels(model) for pair in product(levels, levels)]
    basis = np.zeros((len(pairs), model.levels, model.levels), dtype=complex)
    for operator, (row, column) in zip(basis, pairs, strict=True):
        operator[row, column] = 1 if row <= column else 1j
        operator[column, row] = operator[row, column].conjugate()
        operator /= np.linalg.norm(operator)
    return basis


def _find_counting_charge(model: Model, tower: GeneratingState) -> np.ndarray | None:
    """Return the minimum-norm Q with w dψ/dw = Q ψ, of shape (site of the bulk's cell, out, in), or None."""
    basis = _build_hermitian_basis(model)
    period = tower.bulk_cell_size
    derivative_tensors = tuple(
        tensor * np.arange(len(tensor))[:, None, None, None] for tensor in tower.tensors
    )
    derivative = replace(tower, tensors=derivative_tensors)
    equations = []
    for w in np.exp(0.9j * np.arange(1, tower.degree + 3)):
        pairs = zip(tower.evaluate(w), derivative.evaluate(w), strict=True)
        stacks = _canonicalise_jointly(
            [np.array([tensor, _PASSIVE_WEIGHT * slope]) for tensor, slope in pairs]
        )
        if stacks is None:
            return None
        cell = [stack[0] for stack in stacks]
        columns = [
            np.concatenate(
                [(operator @ tensor) * (k % period == site) for k, tensor in enumerate(cell)], axis=None
            )
            for site, operator in product(range(period), basis)
        ]
        columns.append(np.concatenate([stack[1] for stack in stacks], axis=None) / _PASSIVE_WEIGHT)
        gauge_basis = compute_column_space(build_gauge_matrix(cell, cell), EXCITATION_RESIDUAL_TOLERANCE)
        modulo_gauge = project_out(gauge_basis, np.transpose(columns))
        equations += [modulo_gauge.real, modulo_gauge.imag]
    augmented = np.vstack(equations)
    matrix, target = augmented[:, :-1], augmented[:, -1]
    weights = np.linalg.lstsq(matrix, target, rcond=SIGNIFICANCE_THRESHOLD)[0]
    if np.linalg.norm(matrix @ weights - target) > SIGNIFICANCE_THRESHOLD:
        return None
    weights = np.where(np.abs(weights) > EXCITATION_RESIDUAL_TOLERANCE, weights, 0)
    return np.tensordot(weights.reshape(period, -1), basis, 1)


def _rewrite_with_charge(tower: GeneratingState, charge: np.ndarray) -> GeneratingState | None:
    """Return `tower` as w^N ψ(1), where N is `charge` rescaled to integers from 0, with a spacing ≥ 0.

    Returns None if ψ(1) vanishes, or if the charge's eigenvalues are equal or not commensurate.
    """
    cell = canonicalise_cell(tower.evaluate(1.0), SIGNIFICANCE_THRESHOLD)
    if cell is None:
        return None
    sign = -1 if tower.spacing < -EXCITATION_RESIDUAL_TOLERANCE else 1
    eigenvalues, bases = np.linalg.eigh(sign * charge[np.arange(len(cell)) % len(charge)])
    rotated = [basis.conj().T @ tensor for tensor, basis in zip(cell, bases, strict=True)]
    is_occupied = np.array(
        [np.linalg.norm(tensor, axis=(0, 2)) > TRIPLE_ROOT_TOLERANCE for tensor in rotated]
    )
    minima = np.min(eigenvalues, axis=1, where=is_occupied, initial=np.inf, keepdims=True)
    charges = (eigenvalues - minima) * is_occupied
    if charges.max() <= SIGNIFICANCE_THRESHOLD:
        return None
    for degree in range(1, MAX_SITE_DEGREE + 1):
        powers = charges * degree / charges.max()
        if np.abs(powers - np.rint(powers)).max() >= BASIS_VECTOR_THRESHOLD:
            continue
        has_power = (np.rint(powers)[:, None] == np.arange(degree + 1)[:, None]) * is_occupied[:, None]
        operands = zip(bases, has_power, rotated, strict=True)
        return replace(
            tower,
            tensors=tuple(np.einsum("st,nt,atb->nasb", *site_operands) for site_operands in operands),
            density=tower.density + sign * tower.spacing * minima.mean(),
            spacing=sign * tower.spacing * charges.max() / degree,
        )
    return None


def _rescale_to_half_filling(tower: GeneratingState) -> GeneratingState | None:
    """Return `tower` with w rescaled so that ψ(1) is centred on the middle rung.

    The tensors are best conditioned there. Returns None if the state vanishes or does not depend on w.
    """
    import scipy.optimize  # slow to import, and a run without towers does not need it

    def compute_log_norm(log_w: float) -> float:
        cell = tower.evaluate(np.exp(log_w))
        norms = list(map(np.linalg.norm, cell))
        normalised = [tensor / norm for tensor, norm in zip(cell, norms, strict=True)]
        return float(
            np.log(compute_spectral_radius(build_transfer_matrix(normalised))) + 2 * np.log(norms).sum()
        )

    # The slope of the log norm is the mean power of w. At both ends it is a fraction with a small
    # denominator.
    bound = 8 / tower.degree**0.5
    slopes = [
        np.rint(6 * (compute_log_norm(end + 0.5) - compute_log_norm(end - 0.5))) / 6
        for end in (-bound, bound)
    ]
    centre = scipy.optimize.minimize_scalar(
        lambda log_w: compute_log_norm(log_w) - np.mean(slopes) * log_w,
        bounds=(-bound, bound),
        method="bounded",
        options={"xatol": EXCITATION_RESIDUAL_TOLERANCE},
    )
    scale = np.exp(centre.x)
    scaled = [tensor * scale ** np.arange(len(tensor))[:, None, None, None] for tensor in tower.tensors]
    tensors = _canonicalise_jointly(scaled)
    return replace(tower, tensors=tuple(tensors)) if tensors and slopes[1] > slopes[0] else None


def to_standard_form(model: Model, tower: GeneratingState) -> GeneratingState | None:
    """Return `tower` with minimal bond dimensions, and with ψ(1) centred on the middle rung.

    If a one-site charge counts the rungs, the powers of w are minimal too. Returns None if the state vanishes
    or does not depend on w.
    """
    tensors = _canonicalise_jointly(tower.tensors)
    if tensors is None:
        return None
    tower = replace(tower, tensors=tuple(tensors))
    if (charge := _find_counting_charge(model, tower)) is not None:
        tower = _rewrite_with_charge(tower, charge) or tower
    return _rescale_to_half_filling(tower)


def compute_tower_key(model: Model, tower: GeneratingState) -> str:
    """Return a hash of `tower`, in standard form, that is independent of gauge, translation and direction."""
    phase_count = PROBE_SITES * tower.degree + 1
    phases = np.exp(2j * np.pi * np.arange(phase_count) / phase_count)
    cells = (canonicalise_cell(tower.evaluate(w), DOUBLE_ROOT_TOLERANCE) for w in phases)
    means = np.mean([compute_probe_means(model, cell) for cell in cells if cell], axis=0)
    return f"tower-{compute_digest((tower.ladder_count, round_for_key([*means, abs(tower.spacing)])))}"
