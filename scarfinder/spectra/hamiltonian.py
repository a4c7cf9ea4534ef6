"""The sparse matrix of Π H Π on a short chain, and the Hilbert space of a chain or a Krylov sector."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Literal

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from scarfinder.errors import InputError
from scarfinder.model.automaton import count_configurations
from scarfinder.model.basis import compute_fermion_parities, enumerate_basis
from scarfinder.model.connections import IndexedBasis
from scarfinder.model.model import Model
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import compute_energy_scale, is_real, iter_blocks_with_strings
from scarfinder.tolerances import CANCELLATION_TOLERANCE, DEGENERATE_ENERGY_TOLERANCE

_MAX_DENSE_DIMENSION = 200
# Couplings of very different sizes give a dense cluster of extreme levels. ARPACK's default of 20 Lanczos
# vectors does not resolve one.
_LANCZOS_VECTOR_COUNT = 50
_MAX_LANCZOS_RESTARTS = 150


def build_sparse_hamiltonian(model: Model, length: int, boundary: str) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the allowed configurations, shape (configuration, site), and Π H Π of `model` in that basis.

    The chain has `length` sites, and `boundary` is "open" or "ring".
    """
    configurations = enumerate_basis(model, length, boundary)
    basis, dimension = IndexedBasis(configurations, model.levels), len(configurations)
    diagonal = np.zeros(dimension, dtype=float if is_real(model) else complex)
    rows, columns, values = [np.arange(dimension)], [np.arange(dimension)], [diagonal]
    for sites, block, has_string in iter_blocks_with_strings(model, length, boundary):
        sources, elements, targets = basis.get_connections(sites, block.kets, block.bras)
        amplitudes = block.values[elements]
        if has_string:
            other_sites = np.delete(configurations, sites, axis=1)
            amplitudes = amplitudes * (-1) ** compute_fermion_parities(model, other_sites)[sources]
        # Diagonal elements are summed at once, which saves storing one for each term.
        is_diagonal = sources == targets
        np.add.at(diagonal, sources[is_diagonal], amplitudes[is_diagonal])
        rows.append(targets[~is_diagonal])
        columns.append(sources[~is_diagonal])
        values.append(amplitudes[~is_diagonal])
    coordinates = (np.concatenate(rows), np.concatenate(columns))
    matrix = sparse.csr_array((np.concatenate(values), coordinates), shape=(dimension, dimension))
    matrix.eliminate_zeros()
    return configurations, matrix


@dataclass(frozen=True, eq=False)
class HilbertSpace:
    """The configurations of a chain or of a sector, with the Hamiltonian `offset + unit * matrix`.

    Attributes:
        model: The model.
        boundary: "open" or "ring".
        configurations: The basis in lexicographic order, shape (configuration, site).
        matrix: The traceless Hamiltonian, scaled so that its largest element has modulus 1.
        offset: The mean energy.
        unit: The energy that corresponds to 1 in `matrix`.
    """

    model: Model
    boundary: str
    configurations: np.ndarray
    matrix: sparse.csr_array
    offset: float
    unit: float

    @classmethod
    def from_hamiltonian(
        cls, model: Model, boundary: str, configurations: np.ndarray, hamiltonian: sparse.csr_array
    ) -> HilbertSpace:
        """Split `hamiltonian`, in the basis `configurations`, into an offset, a unit and a scaled matrix."""
        offset = float(hamiltonian.diagonal().real.mean())
        matrix = sparse.csr_array(hamiltonian - offset * sparse.eye_array(len(configurations)))
        # The rounding error of terms that cancel must not connect two Krylov sectors.
        matrix.data[np.abs(matrix.data) < CANCELLATION_TOLERANCE * compute_energy_scale(model)] = 0
        matrix.eliminate_zeros()
        unit = float(np.abs(matrix.data).max(initial=0)) or compute_energy_scale(model)
        return cls(model, boundary, configurations, matrix / unit, offset, unit)

    @property
    def levels(self) -> int:
        return self.model.levels

    @property
    def is_ring(self) -> bool:
        return self.boundary == "ring"

    def to_energy(self, eigenvalue: float) -> float:
        """Convert an `eigenvalue` of `matrix` to an energy of the model."""
        return self.offset + self.unit * eigenvalue

    def to_eigenvalue(self, energy: float) -> float:
        """Convert an `energy` of the model to the scale of `matrix`."""
        return (energy - self.offset) / self.unit

    @property
    def dimension(self) -> int:
        return len(self.configurations)

    @property
    def length(self) -> int:
        return self.configurations.shape[1]

    def restrict(self, indices: np.ndarray) -> HilbertSpace:
        """Return the subspace with the ascending basis `indices`, with a new offset and unit."""
        if len(indices) == self.dimension:
            return self
        block = self.unit * self.matrix[indices][:, indices]
        subspace = HilbertSpace.from_hamiltonian(
            self.model, self.boundary, self.configurations[indices], block
        )
        return replace(subspace, offset=self.offset + subspace.offset)

    @cached_property
    def _basis(self) -> IndexedBasis:
        return IndexedBasis(self.configurations, self.levels)

    def find_indices(self, configurations: np.ndarray) -> np.ndarray:
        """Return the basis index of each row of `configurations`, or -1 if it lies outside this space."""
        return self._basis.find_indices(configurations)

    def build_operator(self, parts: Iterable[tuple[Sequence[int], sparse.csc_array]]) -> sparse.csr_array:
        """Return the sum of local operators, projected on this space.

        Args:
            parts: For each operator, its distinct sites and its matrix, of dimension `levels**len(sites)`.
        """
        values, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
        for sites, part in parts:
            entries, shape = part.tocoo(), (self.levels,) * len(sites)
            bras, kets = (np.column_stack(np.unravel_index(indices, shape)) for indices in entries.coords)
            sources, elements, targets = self._basis.get_connections(sites, kets, bras)
            values.append(entries.data[elements])
            rows.append(targets)
            columns.append(sources)
        coordinates = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), coordinates), shape=self.matrix.shape)

    @cached_property
    def _half_chains(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each half of the chain: its distinct configurations, and each basis state's index in them."""
        cut, halves = self.length // 2, []
        half_codes = np.divmod(self._basis.codes, self._basis.site_weights[cut - 1])
        for half, codes in zip(np.hsplit(self.configurations, [cut]), half_codes, strict=True):
            _, first_rows, indices = np.unique(codes, return_index=True, return_inverse=True)
            halves.append((half[first_rows], indices))
        return halves

    def compute_amplitudes(self, state: MPS) -> np.ndarray:
        """Return the amplitudes of `state` in this basis. Each half of the chain is contracted separately."""
        (left_configurations, rows), (right_configurations, columns) = self._half_chains
        cut = left_configurations.shape[1]
        left = _contract_configurations(state.tensors[:cut], left_configurations)
        right = _contract_configurations(
            [tensor.T for tensor in state.tensors[: cut - 1 : -1]], right_configurations[:, ::-1]
        )
        return (left @ right.T)[rows, columns]

    @cached_property
    def _bipartition_blocks(self) -> list[tuple[np.ndarray, ...]]:
        """The blocks of the amplitude matrix across the middle cut, as (basis indices, rows, columns).

        Conserved charges make that matrix block diagonal.
        """
        rows, columns = (index for _, index in self._half_chains)
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        adjacency = sparse.block_array([[None, pattern], [pattern.T, None]])
        labels = sparse.csgraph.connected_components(adjacency, directed=False)[1][rows]
        blocks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return [
            (block, *(np.unique(side[block], return_inverse=True)[1] for side in (rows, columns)))
            for block in blocks
        ]

    def compute_entropies(self, vectors: np.ndarray) -> np.ndarray:
        """Return the half-chain entropy, in nats, of each normalised column of `vectors`."""
        total = np.zeros(vectors.shape[1])
        for indices, rows, columns in self._bipartition_blocks:
            if rows.max() > columns.max():
                rows, columns = columns, rows
            amplitude_matrices = np.zeros(
                (len(total), rows.max() + 1, columns.max() + 1), dtype=vectors.dtype
            )
            amplitude_matrices[:, rows, columns] = vectors[indices].T
            density_matrices = amplitude_matrices @ amplitude_matrices.conj().swapaxes(1, 2)
            total += special.entr(np.linalg.eigvalsh(density_matrices).clip(0)).sum(axis=1)
        return total.clip(0)

    @cached_property
    def krylov_labels(self) -> np.ndarray:
        """The index of each configuration's Krylov sector: its connected component in the graph of H."""
        return sparse.csgraph.connected_components(abs(self.matrix), directed=False)[1]

    @cached_property
    def krylov_sizes(self) -> np.ndarray:
        """The number of configurations in each Krylov sector."""
        return np.bincount(self.krylov_labels)

    @cached_property
    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The lowest and the highest eigenvalue of `matrix`."""
        if self.dimension <= _MAX_DENSE_DIMENSION:
            eigenvalues = np.linalg.eigvalsh(self.matrix.toarray())
            return float(eigenvalues[0]), float(eigenvalues[-1])
        if self.matrix.nnz == 0:  # ARPACK cannot start on the zero matrix.
            return 0.0, 0.0
        return _compute_extreme_eigenvalue(self.matrix, "SA"), _compute_extreme_eigenvalue(self.matrix, "LA")


def _compute_extreme_eigenvalue(matrix: sparse.csr_array, end: Literal["SA", "LA"]) -> float:
    """Return the smallest ("SA") or largest ("LA") eigenvalue of the Hermitian `matrix`, by Lanczos."""
    solve = partial(eigsh, matrix, 1, which=end, rng=0, return_eigenvectors=False)
    try:
        eigenvalues = solve(
            tol=DEGENERATE_ENERGY_TOLERANCE, ncv=_LANCZOS_VECTOR_COUNT, maxiter=_MAX_LANCZOS_RESTARTS
        )
    except ArpackNoConvergence:  # Three or more scales of couplings give clusters within the cluster.
        eigenvalues = solve(tol=10 * DEGENERATE_ENERGY_TOLERANCE, ncv=2 * _LANCZOS_VECTOR_COUNT)
    return float(eigenvalues[0])


def _contract_configurations(tensors: Sequence[np.ndarray], configurations: np.ndarray) -> np.ndarray:
    """Return the product of `tensors` on each row of `configurations`, shape (configuration, right bond)."""
    rows = np.ones((len(configurations), 1))
    for tensor, levels in zip(tensors, configurations.T, strict=True):
        rows = np.tensordot(rows, tensor, 1)[np.arange(len(configurations)), levels]
    return rows


@lru_cache(maxsize=24)
def build_hilbert_space(model: Model, length: int, boundary: str) -> HilbertSpace:
    """Return the space of all allowed configurations of a chain of `length` sites. The result is cached."""
    return HilbertSpace.from_hamiltonian(model, boundary, *build_sparse_hamiltonian(model, length, boundary))


@lru_cache(maxsize=4096)
def compute_hilbert_dimension(model: Model, length: int, boundary: str) -> int:
    """Return the number of allowed configurations of `model` on `length` sites with `boundary`.

    Returns 0 if the chain is shorter than a term or than two sites, if a ring's length is not a multiple of
    the couplings' period, or if `levels**length` overflows int64.
    """
    if length < max(2, model.width) or model.levels**length >= 2**63:
        return 0
    try:
        return count_configurations(model, length, boundary)
    except InputError:  # The length of a ring is not a multiple of the couplings' period.
        return 0
