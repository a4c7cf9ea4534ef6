"""The span of a tower, stored as one MPS with a different matrix on the middle bond for each state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from scarfinder.tensors.linalg import compute_svd, diagonalise_hermitian
from scarfinder.tensors.mpo import MPO
from scarfinder.tensors.mps import MPS, compute_entropy, reflect_tensors
from scarfinder.tolerances import ANALYSIS_SCHMIDT_CUTOFF, SUBSPACE_LOST_WEIGHT_TOLERANCE

_INITIAL_SHARED_CHI = 400
_ENTROPY_SCHEDULE = ((3.0, 10), (2.0, 20), (1.5, 20))  # (power of the Schmidt values, maximum steps)


@dataclass(frozen=True, eq=False)
class TowerSubspace:
    """Several states in a shared basis for each half of the chain.

    Attributes:
        left: The isometries (outer bond, level, inner bond) from the left end to the middle.
        right: The same from the right end.
        centres: Each state's matrix on the middle bond, with shape (state, left, right).
    """

    left: list[np.ndarray]
    right: list[np.ndarray]
    centres: np.ndarray

    @classmethod
    def from_states(cls, states: Sequence[MPS]) -> Self:
        """Return the right-orthonormal `states`, compressed into a shared basis.

        The size limit of the basis doubles while it is reached and some state loses more weight than
        `SUBSPACE_LOST_WEIGHT_TOLERANCE`.
        """
        length, middle = states[0].length, states[0].length // 2
        halves = [(state.tensors[:middle], reflect_tensors(state.tensors[middle:])) for state in states]
        reflected = [MPS(tuple(reflect_tensors(state.tensors))).canonical(0) for state in states]
        chi = _INITIAL_SHARED_CHI
        while True:
            left = _build_shared_basis([half for half, _ in halves], chi)
            right = _build_shared_basis([state.tensors[: length - middle] for state in reflected], chi)
            centres = np.array([_project_half(left, x) @ _project_half(right, y).T for x, y in halves])
            subspace = cls(left, right, centres)
            is_truncated = any(isometry.shape[2] == chi for isometry in (*left, *right))
            if subspace.lost_weight <= SUBSPACE_LOST_WEIGHT_TOLERANCE or not is_truncated:
                return subspace
            chi *= 2

    @property
    def lost_weight(self) -> float:
        """The largest weight of any state outside the shared basis."""
        return max(0.0, 1 - float(np.linalg.norm(self.centres, axis=(1, 2)).min()) ** 2)

    def compute_matrix(self, operator: MPO) -> np.ndarray:
        """Return the matrix <n|`operator`|m> between the states, with shape (state, state)."""
        middle = len(self.left)
        right_tensors = [tensor.swapaxes(0, 1) for tensor in reversed(operator.tensors[middle:])]
        left = _contract_environment(self.left, operator.tensors[:middle])
        right = _contract_environment(self.right, right_tensors)
        images = sum(x @ self.centres @ y.T for x, y in zip(left, right, strict=True))
        return np.tensordot(self.centres.conj(), images, ([1, 2], [1, 2]))

    def build_superposition(self, coefficients: np.ndarray) -> MPS:
        """Return the normalised sum of the states with these `coefficients`."""
        centre = np.tensordot(coefficients, self.centres, 1)
        return MPS((*self.left[:-1], self.left[-1] @ centre, *reflect_tensors(self.right))).normalised()

    def compute_entropy(self, coefficients: np.ndarray) -> float:
        """Return the half-chain entropy of the superposition with these `coefficients`."""
        return compute_entropy(compute_svd(np.tensordot(coefficients, self.centres, 1))[1])

    def minimise_entropy(self, coefficients: np.ndarray, is_symmetric: bool) -> np.ndarray:
        """Return the coefficients of least half-chain entropy that a local search from `coefficients` finds.

        Each step raises the Schmidt values to a power and projects back on the span. If `is_symmetric`, each
        step also makes the moduli invariant under a reversal of the states' order.
        """
        best, min_entropy = coefficients, np.inf
        for power, max_steps in _ENTROPY_SCHEDULE:
            previous_entropy = np.inf
            for _ in range(max_steps):
                centre = np.tensordot(coefficients, self.centres, 1)
                weights, vectors = diagonalise_hermitian(centre @ centre.conj().T)  # faster than an SVD
                schmidt_values = np.sqrt(weights.clip(0))
                entropy = compute_entropy(schmidt_values)
                if entropy < min_entropy:
                    best, min_entropy = coefficients, entropy
                if abs(entropy - previous_entropy) < ANALYSIS_SCHMIDT_CUTOFF / 10:
                    break
                previous_entropy = entropy
                raised = (vectors * schmidt_values ** (power - 1)) @ (vectors.conj().T @ centre)
                coefficients = np.tensordot(self.centres, raised.conj(), 2).conj()
                if is_symmetric:
                    moduli = np.abs(coefficients)
                    coefficients = np.sign(coefficients) * np.hypot(moduli, moduli[::-1])
                coefficients = coefficients / np.linalg.norm(coefficients)
        return best


def _extend_overlap(overlap: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return `overlap` (shared bond, state's bond) times `tensor`, with the level fused into its rows."""
    return np.tensordot(overlap, tensor, 1).reshape(-1, tensor.shape[2])


def _build_shared_basis(halves: Sequence[Sequence[np.ndarray]], max_chi: int) -> list[np.ndarray]:
    """Return one isometry (outer bond, level, inner bond) for each site, spanning all of `halves`.

    Each of `halves` is the tensors of one state, from an end to the middle. Each isometry keeps up to
    `max_chi` leading eigenvectors of their summed reduced density matrices.
    """
    overlaps, isometries = [np.ones((1, 1))] * len(halves), []
    for tensors in zip(*halves, strict=True):
        extended = [
            _extend_overlap(overlap, tensor) for overlap, tensor in zip(overlaps, tensors, strict=True)
        ]
        density = np.sum([block @ block.conj().T for block in extended], axis=0)
        weights, vectors = diagonalise_hermitian(density)
        retained = vectors[:, weights > ANALYSIS_SCHMIDT_CUTOFF**2][:, -max_chi:]
        isometries.append(retained.reshape(len(overlaps[0]), -1, retained.shape[1]))
        overlaps = [retained.conj().T @ block for block in extended]
    return isometries


def _project_half(isometries: Sequence[np.ndarray], tensors: Sequence[np.ndarray]) -> np.ndarray:
    """Return half of a state, `tensors`, in the basis `isometries`, as (shared bond, state's bond)."""
    overlap = np.ones((1, 1))
    for isometry, tensor in zip(isometries, tensors, strict=True):
        overlap = isometry.reshape(-1, isometry.shape[2]).conj().T @ _extend_overlap(overlap, tensor)
    return overlap


def _contract_environment(isometries: Sequence[np.ndarray], operator: Sequence[np.ndarray]) -> np.ndarray:
    """Return the MPO tensors `operator` in the basis `isometries`, as (MPO index, bra, ket)."""
    environment = np.ones((1, 1, 1))
    for isometry, tensor in zip(isometries, operator, strict=True):
        product = np.tensordot(environment, isometry, 1)  # w a [b], [b] t b'
        product = np.tensordot(tensor, product, ([0, 3], [0, 2]))  # [w] v s [t], [w] a [t] b'
        bra = isometry.transpose(2, 1, 0).conj().reshape(isometry.shape[2], -1)
        environment = bra @ product.reshape(len(product), -1, product.shape[3])  # a' [s a], v [s a] b'
    return environment
