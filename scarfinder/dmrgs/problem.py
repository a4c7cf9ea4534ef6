"""A Hamiltonian on one chain, in the form that DMRG-S sweeps over.

The sweeps see the scaled Hamiltonian K = (H - mean) / unit, where `mean` and `unit` are the mean of the
spectrum and its standard deviation divided by √L. So no threshold depends on the scale or the zero of H.
One joint MPO contains K², K and Π, selected by its left boundary index. A new shift ξ in (K - ξ)² is then
only a new boundary vector, and each sweep ends with the energy and the variance at no extra cost.

Π is the projector on the constraint. A label is the state of the constraint's automaton that a bond index
carries.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from scarfinder.dmrgs.blocks.labels import build_labels
from scarfinder.errors import InputError, quote_value
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.model import BOUNDARIES, Model
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.mpo import (
    MPO,
    add_mpos,
    build_hamiltonian_mpo,
    compress_mpo,
    multiply_mpos,
    project_onto_constraint,
    scale_mpo,
)
from scarfinder.tolerances import CANCELLATION_TOLERANCE, STRICT_RANK_TOLERANCE

MAX_CHI = 256
_MAX_SQUARED_MPO_BYTES = 2_000_000_000
_LARGE_CONSTANT_RATIO = 100  # of a constant in H to the width of the spectrum


@dataclass(frozen=True, eq=False)
class SparseMPOTensor:
    """An MPO tensor in coordinate format: values[k] is at (left[k], right[k], bra[k], ket[k])."""

    left: np.ndarray
    right: np.ndarray
    bra: np.ndarray
    ket: np.ndarray
    values: np.ndarray

    @classmethod
    def from_dense(cls, tensor: np.ndarray) -> Self:
        """Return the nonzero entries of `tensor`, whose axes are (left, right, bra, ket)."""
        left, right, bra, ket = np.nonzero(tensor)
        return cls(left, right, bra, ket, tensor[left, right, bra, ket])


@dataclass(frozen=True, eq=False)
class SweepProblem:
    """The operators that dense and compiled chains sweep over.

    Attributes:
        scaled_hamiltonian: K = (H - mean) / unit.
        mean: The mean of the spectrum of H.
        unit: The standard deviation of the spectrum, divided by the square root of the length.
        power_tensors: For each site, the tensor of the joint MPO of K², K and Π.
        power_labels: For each bond of that MPO, the (bra, ket) labels of its indices, with shape (index, 2).
        is_ring: Whether the boundary is periodic.
        period: The period of the Hamiltonian's coefficients, in sites.
    """

    scaled_hamiltonian: MPO
    mean: float
    unit: float
    power_tensors: tuple[SparseMPOTensor, ...]
    power_labels: tuple[np.ndarray, ...]
    is_ring: bool
    period: int

    @property
    def length(self) -> int:
        return self.scaled_hamiltonian.length

    @property
    def level_count(self) -> int:
        """The number of basis states of one site."""
        return self.scaled_hamiltonian.levels

    @property
    def automaton(self) -> tuple[np.ndarray, ...]:
        """For each site, the next label by (label, level), or -1 where the constraint forbids the level."""
        return self.scaled_hamiltonian.automaton

    @cached_property
    def label_count(self) -> int:
        """The largest number of labels on any bond."""
        return max(len(table) for table in self.automaton)

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(float, *(tensor.values.dtype for tensor in self.power_tensors))

    @cached_property
    def max_schmidt_rank(self) -> int:
        """An upper bound on the Schmidt rank of any state that satisfies the constraint."""
        return build_labels(self.automaton).max_schmidt_rank

    def to_shift(self, energy: float) -> float:
        """Convert an eigenvalue of H to one of K."""
        return (energy - self.mean) / self.unit

    def to_energy(self, shift: float) -> float:
        """Convert an eigenvalue of K to one of H."""
        return self.mean + self.unit * shift


def format_energy(energy: float, unit: float, decimal_count: int) -> str:
    """Format `energy`, rounded to about `unit` * 10**-`decimal_count`, with at most 15 significant digits."""
    decimal_count -= round(math.log10(unit))
    return f"{round(energy, decimal_count) + 0.0:.15g}"


@lru_cache(maxsize=8)
def build_sweep_problem(hamiltonian: Model | MPO, length: int, boundary: str) -> SweepProblem:
    """Return the scaled operators of `hamiltonian` on `length` sites, with `boundary` "open" or "ring".

    The result is cached, and is independent of the target energy.

    Raises:
        InputError: The chain is too short or too large, or a given MPO is malformed or not Hermitian.
    """
    if length < 2:
        raise InputError(f"a two-site sweep needs a length of at least 2, not {length}")
    offset, scale, period = 0.0, 1.0, 1
    if isinstance(hamiltonian, MPO):
        _validate_mpo(hamiltonian, length, boundary)
        mpo = hamiltonian
    else:
        hamiltonian.check_chain(length, boundary)
        if length >= hamiltonian.width:  # the constant is then removed exactly, before any rounding
            frame = compute_energy_frame(hamiltonian)
            hamiltonian = frame.normalised_model
            offset = frame.to_model_energy(0.0, length, boundary)
            scale = frame.scale
        mpo, period = build_hamiltonian_mpo(hamiltonian, length, boundary), hamiltonian.period
    _check_squared_size(mpo)
    # A first estimate of the scale avoids overflow in what follows, and makes its rank decisions scale-free.
    term_size = _estimate_largest_term(mpo) or 1.0
    mean, centred = _subtract_mean(scale_mpo(mpo, 1 / term_size))
    width = math.sqrt(_compute_mean_square(centred) / length)
    unit = width if width > CANCELLATION_TOLERANCE * abs(mean) else abs(mean) or 1.0
    scaled = scale_mpo(centred, 1 / unit)
    if isinstance(hamiltonian, MPO):
        _check_hermitian(scaled)
    scale *= term_size
    tensors, labels = _build_joint_mpo(scaled)
    return SweepProblem(
        scaled_hamiltonian=scaled,
        mean=offset + scale * mean,
        unit=scale * unit,
        power_tensors=tensors,
        power_labels=labels,
        is_ring=boundary == "ring",
        period=period,
    )


def _validate_mpo(mpo: MPO, length: int, boundary: str) -> None:
    """Raise InputError if `mpo` or `boundary` is invalid.

    `mpo` must have `length` sites and finite entries, and `boundary` must be "open" or "ring".
    """
    if boundary not in BOUNDARIES:
        raise InputError(f'the boundary is "open" or "ring", not {quote_value(boundary)}')
    if mpo.length != length:
        raise InputError(f"the MPO has {mpo.length} sites, not {length}")
    if not all(np.isfinite(tensor).all() for tensor in mpo.tensors):
        raise InputError("the MPO has entries that are not finite")


def _check_hermitian(mpo: MPO) -> None:
    """Raise InputError unless `mpo`, whose terms are of order 1, equals its adjoint."""
    adjoint = replace(mpo, tensors=tuple(tensor.conj().swapaxes(2, 3) for tensor in mpo.tensors))
    difference = add_mpos(mpo, scale_mpo(adjoint, -1))
    if _compute_mean_square(difference) > STRICT_RANK_TOLERANCE * mpo.length:
        raise InputError("the MPO is not Hermitian; it may lack the Hermitian conjugates of its terms")


def _check_squared_size(mpo: MPO) -> None:
    """Raise InputError if the square of `mpo` would take more than `_MAX_SQUARED_MPO_BYTES`."""
    # An index of the square is a pair of indices that agree on the label between them.
    bonds = [int(np.sum(np.bincount(labels[:, 0]) ** 2)) for labels in mpo.labels]
    byte_count = mpo.tensors[0].itemsize * mpo.levels**2 * int(np.dot(bonds[:-1], bonds[1:]))
    if byte_count > _MAX_SQUARED_MPO_BYTES:
        raise InputError(
            f"(H - E)² on this chain would take {byte_count / 1e9:.1f} GB, over the limit of "
            f"{_MAX_SQUARED_MPO_BYTES / 1e9:.0f} GB; try a shorter or an open chain"
        )


def _subtract_mean(mpo: MPO) -> tuple[float, MPO]:
    """Return the mean eigenvalue of `mpo`, and the compressed MPO of `mpo` minus that mean.

    The largest term of `mpo` must be of order 1.
    """
    mean = _compute_mean_eigenvalue(mpo)
    centred = add_mpos(mpo, _build_constant_mpo(mpo, -mean))
    magnitude = max(1.0, abs(mean))
    if _LARGE_CONSTANT_RATIO**2 * _compute_mean_square(centred) < magnitude**2:
        centred = _orthonormalise_mpo(centred, CANCELLATION_TOLERANCE * magnitude / 10)
    return mean, compress_mpo(centred)


def _orthonormalise_mpo(mpo: MPO, noise: float) -> MPO:
    """Return `mpo` with orthonormal bond indices, dropping those whose singular value is at most `noise`.

    This removes large entries that cancel, as a constant and its negative do, before the square is taken.
    """
    norms = np.sqrt(_compute_growth_rates(mpo))
    tensors = [tensor / norm for tensor, norm in zip(mpo.tensors, norms, strict=True)]
    labels = list(mpo.labels)
    for cutoff in (0.0, noise):
        for site in range(mpo.length - 1):
            left_bond, right_bond, *level_shape = tensors[site].shape
            columns = np.moveaxis(tensors[site], 1, -1).reshape(-1, right_bond)
            bases, remainders = [], []
            new_labels: list[np.ndarray] = []
            for label in np.unique(labels[site + 1], axis=0):
                has_label = (labels[site + 1] == label).all(axis=1)
                rows = columns[:, has_label].any(axis=1) | (not columns[:, has_label].any())
                u, values, vh = compute_svd(columns[np.ix_(rows, has_label)])
                rank = max(int(np.sum(values > cutoff)), 0 if new_labels else 1)
                bases.append(np.zeros((len(columns), rank), u.dtype))
                bases[-1][rows] = u[:, :rank] * (values[:rank] > 0)
                weighted_vh = values[:rank, None] * vh[:rank]
                remainders.append(np.tensordot(weighted_vh, tensors[site + 1][has_label], 1))
                new_labels += [label] * rank
            tensors[site] = np.moveaxis(np.hstack(bases).reshape(left_bond, *level_shape, -1), -1, 1)
            tensors[site + 1], labels[site + 1] = np.concatenate(remainders), np.array(new_labels)
        tensors, labels = [tensor.swapaxes(0, 1) for tensor in reversed(tensors)], labels[::-1]
    rescaled = tuple(tensor * norm for tensor, norm in zip(tensors, norms, strict=True))
    return MPO(rescaled, tuple(labels), mpo.automaton)


def _build_projector(mpo: MPO) -> MPO:
    """Return the projector Π on the constraint of `mpo`."""
    return project_onto_constraint([np.eye(mpo.levels)[None, None]] * mpo.length, mpo.automaton)


def _build_constant_mpo(mpo: MPO, value: float) -> MPO:
    """Return `value` times the projector Π of `mpo`, as a sum of the term `value` / L on each site."""
    tensor = np.multiply.outer(np.array([[1, value / mpo.length], [0, 1]]), np.eye(mpo.levels))
    tensors = [tensor] * mpo.length
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][:, 1:]
    return project_onto_constraint(tensors, mpo.automaton)


def _compute_growth_rates(mpo: MPO) -> list[float]:
    """Return the factor by which each site multiplies the number of allowed configurations."""
    counts, rates = np.ones(1), []
    for tensor in _build_projector(mpo).tensors:
        counts = counts @ np.einsum("wvss->wv", tensor)
        rates.append(float(counts.sum()))
        counts = counts / rates[-1]
    return rates


def _compute_mean_eigenvalue(mpo: MPO) -> float:
    """Return Tr O / Tr Π for the operator O of `mpo`."""
    trace = np.ones(1)
    for tensor, rate in zip(mpo.tensors, _compute_growth_rates(mpo), strict=True):
        trace = trace @ np.einsum("wvss->wv", tensor) / rate
    return float(trace[0].real)


def _estimate_largest_term(mpo: MPO) -> float:
    """Estimate the magnitude of the largest term of `mpo`.

    The estimate is the largest product of entries along a path of bond indices.
    """
    sizes = np.ones(1)
    for tensor in mpo.tensors:
        sizes = (sizes[:, None] * np.abs(tensor).max(axis=(2, 3))).max(axis=0)
    return float(sizes[0])


def _compute_mean_square(mpo: MPO) -> float:
    """Return Tr O†O / Tr Π for the operator O of `mpo`."""
    trace = np.ones((1, 1))
    for tensor, rate in zip(mpo.tensors, _compute_growth_rates(mpo), strict=True):
        partial_trace = np.tensordot(trace, tensor, 1)  # w' [w], [w] v bra ket
        trace = np.tensordot(tensor.conj(), partial_trace, ([0, 2, 3], [0, 2, 3])) / rate  # v' v
    return max(0.0, float(trace[0, 0].real))


def _build_joint_mpo(scaled: MPO) -> tuple[tuple[SparseMPOTensor, ...], tuple[np.ndarray, ...]]:
    """Build one MPO whose left boundary index 0, 1 or 2 selects K², K or Π, where K is `scaled`.

    It is the product of (K, K, Π) and (K, Π, Π), each with an auxiliary first site that selects the operator.

    Returns:
        The tensor of each site, and the (bra, ket) labels of the indices of each bond.
    """

    def prepend_selector(mpo: MPO, selection: list[float]) -> MPO:
        """Return `mpo` with an auxiliary first site, whose operator is diag(`selection`)."""
        tensors = np.diag(selection)[None, None], *mpo.tensors
        return replace(mpo, tensors=tensors, labels=(scaled.labels[0], *mpo.labels))

    projector = _build_projector(scaled)
    first = add_mpos(prepend_selector(scaled, [1.0, 1, 0]), prepend_selector(projector, [0.0, 0, 1]))
    second = add_mpos(prepend_selector(scaled, [1.0, 0, 0]), prepend_selector(projector, [0.0, 1, 1]))
    product = multiply_mpos(compress_mpo(first), compress_mpo(second))
    selector, first_site, *other_sites = product.tensors
    first_site = np.tensordot(np.einsum("wkk->kw", selector[0]), first_site, 1)
    tensors = tuple(map(SparseMPOTensor.from_dense, (first_site, *other_sites)))
    return tensors, (np.zeros((3, 2), dtype=int), *product.labels[2:])
