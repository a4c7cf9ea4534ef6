"""The unit cell of a uniform matrix product state: its transfer matrix, fixed points and canonical form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate

import numpy as np

from scarfinder.tensors.linalg import compute_svd
from scarfinder.tolerances import NILPOTENCY_TOLERANCE, TRANSFER_EIGENVALUE_TOLERANCE

type Cell = Sequence[np.ndarray]  # One (left, level, right) tensor per site.

_MAX_DENSE_BOND_DIMENSION = 16  # Up to this bond dimension, the transfer matrix is built and diagonalised.


@dataclass(frozen=True, eq=False)
class Bulk:
    """The unit cell of a uniform matrix product state, with no length and no edges.

    Attributes:
        tensors: The n (left, level, right) tensors. `tensors[k]` is on the sites k, k + n, k + 2n, ..., and n
            is a multiple of the model's period.
    """

    tensors: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "tensors", tuple(self.tensors))

    @property
    def site_count(self) -> int:
        return len(self.tensors)

    @property
    def bond_dimensions(self) -> list[int]:
        """The dimension of the bond to the left of each site."""
        return [int(tensor.shape[0]) for tensor in self.tensors]


def build_site_transfer_matrix(ket: np.ndarray, bra: np.ndarray) -> np.ndarray:
    """Return the matrix of X -> Σ_s ket[s] X bra[s]† for two (left, level, right) tensors."""
    joined = np.tensordot(ket, bra.conj(), (1, 1))  # a [s] b, c [s] d -> a b c d
    return joined.transpose(0, 2, 1, 3).reshape(len(ket) * len(bra), -1)


def build_transfer_matrix(ket: Cell, bra: Cell | None = None) -> np.ndarray:
    """Return the transfer matrix of the equally long cells `ket` and `bra`, which defaults to `ket`."""
    return reduce(np.matmul, map(build_site_transfer_matrix, ket, ket if bra is None else bra, strict=True))


def compute_spectral_radius(matrix: np.ndarray) -> float:
    """Return the largest modulus of an eigenvalue of `matrix`."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def compute_transfer_moduli(cell: Cell) -> np.ndarray:
    """Return the moduli of the eigenvalues of the transfer matrix of `cell`, in descending order.

    For a bond dimension above `_MAX_DENSE_BOND`, only the four largest are computed.
    """
    bond_dimension = len(cell[0])
    if bond_dimension <= _MAX_DENSE_BOND_DIMENSION:
        return np.sort(np.abs(np.linalg.eigvals(build_transfer_matrix(cell))))[::-1]
    from scipy.sparse.linalg import LinearOperator, eigs

    def apply_transfer_matrix(vector: np.ndarray) -> np.ndarray:
        return reduce(_advance_left_environment, cell, vector.reshape(bond_dimension, bond_dimension)).ravel()

    operator = LinearOperator((bond_dimension**2, bond_dimension**2), apply_transfer_matrix, dtype=complex)
    values = eigs(
        operator, 4, v0=np.random.default_rng(0).random(bond_dimension**2), return_eigenvectors=False
    )
    return np.sort(np.abs(values))[::-1]


def _advance_left_environment(left: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return the left environment `left`, shape (bra, ket), extended by one (left, level, right) `tensor`."""
    return np.tensordot(tensor.conj(), np.tensordot(left, tensor, 1), ((0, 1), (0, 1)))


def _compute_dominant_eigenvectors(transfer: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the left and right fixed points of `transfer` / `radius` as square matrices.

    They are the projections of the identity, so they are positive even if the eigenvalue is degenerate.
    """
    size = round(len(transfer) ** 0.5)
    # Powers of a resolvent remove other eigenvalues, but treat ones that differ by rounding as equal.
    resolvent = TRANSFER_EIGENVALUE_TOLERANCE * np.linalg.inv(
        (1 + TRANSFER_EIGENVALUE_TOLERANCE) * np.eye(size**2) - transfer / radius
    )
    left = right = np.eye(size).ravel()
    for _ in range(16):
        left, right = left @ resolvent, resolvent @ right
    return left.reshape(size, size).T, right.reshape(size, size)


def _compute_square_root(matrix: np.ndarray) -> np.ndarray:
    """Return X such that X X† is proportional to the positive semidefinite `matrix`."""
    weights, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(weights.clip(min=0) / weights[-1])


def compute_fixed_points(cell: Cell) -> tuple[list[np.ndarray], list[np.ndarray]] | None:
    """Return the left and right fixed points of the transfer matrix of `cell`.

    The result is None if the transfer matrix is nilpotent.

    Each list has one unnormalised matrix for the bond to the left of each site. The left ones have the axes
    (bra, ket), and the right ones (ket, bra).
    """
    transfer = build_transfer_matrix(cell)
    radius = compute_spectral_radius(transfer)
    if radius <= NILPOTENCY_TOLERANCE * np.linalg.norm(transfer):
        return None
    left, right = _compute_dominant_eigenvectors(transfer, radius)
    lefts = list(accumulate(cell[:-1], _advance_left_environment, initial=left))
    rights = [right]
    for tensor in cell[:0:-1]:  # a [s] [b], [b d], c [s] [d] -> a c
        rights.append(np.tensordot(tensor @ rights[-1], tensor.conj(), ((1, 2), (1, 2))))
    return lefts, rights[:1] + rights[:0:-1]


def canonicalise_cell(cell: Cell, cutoff: float) -> list[np.ndarray] | None:
    """Return the dominant block of `cell` in right-canonical form, Σ A A† = 1, in the Schmidt bases.

    Schmidt values below `cutoff` times the largest are discarded. The result is None for a nilpotent cell.
    """
    if not all(tensor.any() for tensor in cell):
        return None
    cell = [tensor / np.linalg.norm(tensor) for tensor in cell]
    if (environments := compute_fixed_points(cell)) is None:
        return None
    right_gauges, left_gauges = [], []
    for left, right in zip(*environments, strict=True):
        left_root, right_root = _compute_square_root(left).conj().T, _compute_square_root(right)
        u, schmidt, vh = compute_svd(left_root @ right_root)
        is_retained = schmidt > cutoff * schmidt[0]
        if not is_retained.any():
            return None
        right_gauges.append(right_root @ vh[is_retained].conj().T)
        left_gauges.append((u[:, is_retained] / schmidt[is_retained]).conj().T @ left_root)
    tensors = [
        np.tensordot(left_gauges[k], tensor, 1) @ right_gauges[(k + 1) % len(cell)]
        for k, tensor in enumerate(cell)
    ]
    return [tensor * len(tensor) ** 0.5 / np.linalg.norm(tensor) for tensor in tensors]
