"""A matrix product state on a finite chain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from scarfinder.tensors.linalg import compute_svd, compute_truncation_rank
from scarfinder.tolerances import CANCELLATION_TOLERANCE, ROUNDING_TOLERANCE


def compute_entropy(schmidt_values: np.ndarray) -> float:
    """Return the von Neumann entropy, in nats, of `schmidt_values`, which need not be normalised."""
    weights = schmidt_values**2 / np.sum(schmidt_values**2)
    weights = weights[weights > 0]
    return max(0.0, float(-np.sum(weights * np.log(weights))))


@dataclass(frozen=True, eq=False)
class MPS:
    """A matrix product state with one (left, level, right) tensor per site. No method modifies it."""

    tensors: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "tensors", tuple(self.tensors))

    @classmethod
    def product(cls, vectors: Iterable[Sequence[complex] | np.ndarray]) -> MPS:
        """Return the product state that has `vectors[k]`, the amplitudes of the levels, on site k."""
        return cls(tuple(1.0 * np.asarray(vector).reshape(1, -1, 1) for vector in vectors))

    @classmethod
    def from_amplitudes(cls, configurations: np.ndarray, amplitudes: np.ndarray, levels: int) -> MPS:
        """Build a state from its nonzero amplitudes, by successive singular value decompositions.

        Args:
            configurations: Distinct configurations, shape (configuration, site).
            amplitudes: The amplitude of each configuration. All others have amplitude zero.
            levels: The physical dimension of a site.
        """
        remainder, suffixes = amplitudes[None, :], configurations
        tensors = []
        for _ in range(configurations.shape[1]):
            site_levels = suffixes[:, 0]
            suffixes, column = np.unique(suffixes[:, 1:], axis=0, return_inverse=True)
            matrix = np.zeros((len(remainder), levels, len(suffixes)), dtype=np.result_type(remainder, float))
            matrix[:, site_levels, column.ravel()] = remainder
            u, values, vh = compute_svd(matrix.reshape(-1, len(suffixes)))
            rank = compute_truncation_rank(values, None, ROUNDING_TOLERANCE)
            tensors.append(u[:, :rank].reshape(len(remainder), levels, rank))
            remainder = values[:rank, None] * vh[:rank]
        return cls((*tensors[:-1], tensors[-1] * remainder[0, 0]))

    @property
    def length(self) -> int:
        """The number of sites."""
        return len(self.tensors)

    @property
    def levels(self) -> int:
        """The physical dimension of a site."""
        return int(self.tensors[0].shape[1])

    @property
    def bond_dimensions(self) -> list[int]:
        """The dimensions of the `length - 1` inner bonds."""
        return [int(tensor.shape[0]) for tensor in self.tensors[1:]]

    def overlap(self, other: MPS) -> complex:
        """Return <self|other>, without normalising."""
        environment = np.ones((1, 1))
        for bra, ket in zip(self.tensors, other.tensors, strict=True):
            with_ket = np.tensordot(environment, ket, 1)  # bra [ket], [left] level right
            environment = np.tensordot(bra.conj(), with_ket, ([0, 1], [0, 1]))  # bra's right, ket's right
        return complex(environment[0, 0])

    def norm(self) -> float:
        """Return the 2-norm. QR decompositions keep it accurate for a difference of nearly equal states."""
        return float(np.exp(self._left_orthonormalise()[1]))

    def fidelity(self, other: MPS) -> float:
        """Return |<self|other>| of the normalised states."""
        return abs(self.normalised().overlap(other.normalised()))

    def _left_orthonormalise(self) -> tuple[list[np.ndarray], float]:
        """Return the left-orthonormal tensors of the normalised state, and ln(norm), or -inf for zero."""
        tensors, remainder, log_norm = [], np.ones((1, 1)), 0.0
        for tensor in self.tensors:
            merged = np.tensordot(remainder, tensor, 1)
            q, remainder = np.linalg.qr(merged.reshape(-1, merged.shape[2]))
            tensors.append(q.reshape(*merged.shape[:2], -1))
            remainder_norm = float(np.linalg.norm(remainder))
            log_norm += np.log(remainder_norm) if remainder_norm else -np.inf
            remainder = remainder / (remainder_norm or 1)
        tensors[-1] = tensors[-1] * remainder[0, 0]
        return tensors, log_norm

    def normalised(self) -> MPS:
        """Return the state with norm 1, left-orthonormal on every site.

        Raises:
            ZeroDivisionError: If the state is zero.
        """
        tensors, log_norm = self._left_orthonormalise()
        if log_norm == -np.inf:
            raise ZeroDivisionError("the state is zero")
        return MPS(tuple(tensors))

    def canonical(self, centre: int = 0) -> MPS:
        """Return the normalised state in mixed canonical form, with the orthogonality centre on `centre`."""
        tensors = list(self.normalised().tensors)
        for site in range(self.length - 1, centre, -1):
            q, r = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = q.T.reshape(-1, *tensors[site].shape[1:])
            tensors[site - 1] = tensors[site - 1] @ r.T
        return MPS(tuple(tensors))

    def _truncate_bonds(self, chi: int | None, cutoff: float) -> tuple[MPS, list[np.ndarray]]:
        """Return the result of `compress(chi, cutoff)`, and the normalised Schmidt values of each inner bond.

        `chi` is the maximum bond dimension or None, and `cutoff` is relative to the largest Schmidt value.
        """
        tensors = list(self.normalised().tensors)
        spectra = []
        for site in range(self.length - 1, 0, -1):
            u, values, vh = compute_svd(tensors[site].reshape(len(tensors[site]), -1))
            rank = compute_truncation_rank(values, chi, cutoff)
            spectra.append(values[:rank] / np.linalg.norm(values[:rank]))
            tensors[site] = vh[:rank].reshape(rank, *tensors[site].shape[1:])
            tensors[site - 1] = tensors[site - 1] @ (u[:, :rank] * spectra[-1])
        return MPS(tuple(tensors)), spectra[::-1]

    def compress(self, chi: int | None = None, cutoff: float = CANCELLATION_TOLERANCE) -> MPS:
        """Return the normalised, right-orthonormal state with each bond truncated in its Schmidt basis.

        Args:
            chi: The maximum bond dimension, or None for no limit.
            cutoff: Schmidt values below this fraction of the largest are discarded.
        """
        return self._truncate_bonds(chi, cutoff)[0]

    def schmidt_spectra(self, cutoff: float = ROUNDING_TOLERANCE) -> list[np.ndarray]:
        """Return the Schmidt values of each inner bond that exceed `cutoff` times the largest."""
        return self._truncate_bonds(None, cutoff)[1]

    def schmidt_values(self, cut: int | None = None) -> np.ndarray:
        """Return the Schmidt values of the cut after `cut` sites, by default in the middle."""
        cut = self.length // 2 if cut is None else cut
        centre = self.canonical(cut).tensors[cut]
        return compute_svd(centre.reshape(len(centre), -1))[1]

    def entropy(self, cut: int | None = None) -> float:
        """Return the entanglement entropy, in nats, of the first `cut` sites, by default half of them."""
        return compute_entropy(self.schmidt_values(cut))

    def amplitudes(self, configurations: np.ndarray) -> np.ndarray:
        """Return the amplitude of each row of `configurations`, shape (configuration, site)."""
        configurations = np.asarray(configurations)
        rows = np.ones((len(configurations), 1))
        for site, tensor in enumerate(self.tensors):
            extended = np.empty((len(rows), tensor.shape[2]), dtype=np.result_type(rows, tensor))
            for level in range(self.levels):
                has_level = configurations[:, site] == level
                extended[has_level] = rows[has_level] @ tensor[:, level]
            rows = extended
        return rows[:, 0]

    def to_vector(self) -> np.ndarray:
        """Return all `levels**length` amplitudes, with site 0 as the most significant digit of the index."""
        vector = np.ones((1, 1))
        for tensor in self.tensors:
            vector = np.tensordot(vector, tensor, 1).reshape(-1, tensor.shape[2])
        return vector[:, 0]


def reflect_tensors(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the (left, level, right) tensors of the mirrored chain, without fermion signs."""
    return [tensor.transpose(2, 1, 0) for tensor in reversed(tensors)]
