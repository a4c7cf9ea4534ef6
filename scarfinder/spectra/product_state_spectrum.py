"""The spectral decomposition of a product state on a short chain, by diagonalising its symmetry sector.

No symmetry is assumed: each translation and reflection, with its fermion signs, is tested on the matrix of H.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scarfinder.model.basis import permute_configurations
from scarfinder.spectra.hamiltonian import HilbertSpace
from scarfinder.tensors.linalg import diagonalise_hermitian
from scarfinder.tensors.mps import MPS, reflect_tensors
from scarfinder.tolerances import DYNAMICS_ZERO_TOLERANCE


class _LevelDecomposition(NamedTuple):
    """The energy levels on which the product state has weight.

    Attributes:
        energies: Their distinct eigenvalues, ascending.
        overlaps: The squared norm of the product state's projection on each.
        projections: The normalised projections in the eigenbasis, shape (energy level, eigenvector).
    """

    energies: np.ndarray
    overlaps: np.ndarray
    projections: sparse.csr_array


class ProductStateSpectrum:
    """The projections of a product state on the levels of (H - centre) / unit.

    Construction is cheap, and the blocks are diagonalised at first use. A vector has one amplitude for each
    configuration of `space`.

    Attributes:
        space: The allowed configurations.
        matrix: (H - centre) / unit in that basis.
        initial: The product state's amplitudes in that basis.
        blocks: Isometries (configuration, state of the block) onto the subspaces that are diagonalised.
    """

    def __init__(self, space: HilbertSpace, product_state: np.ndarray, centre: float, unit: float) -> None:
        """`product_state` has shape (site, level). `centre` and `unit` are in the units of the model."""
        self.space = space
        constant = (space.offset - centre) * sparse.eye_array(space.dimension)
        self.matrix = sparse.csr_array((space.unit * space.matrix + constant) / unit)
        self.initial = product_state[np.arange(space.length), space.configurations].prod(axis=1)
        self.blocks = self._build_blocks()

    def _iter_symmetries(self, is_reflection: bool) -> Iterator[sparse.csr_array]:
        """Yield the reflections, or else the translations, that commute with H, as signed permutations."""
        space, indices = self.space, np.arange(self.space.dimension)
        trial = np.random.default_rng(0).standard_normal(space.dimension)
        sites = np.arange(space.length)[::-1] if is_reflection else np.arange(space.length)
        for step in range(0 if is_reflection else 1, space.length if space.is_ring else 1):
            permuted, signs = permute_configurations(space.model, space.configurations, np.roll(sites, step))
            images = space.find_indices(permuted)
            if images.min() >= 0:
                symmetry = sparse.csr_array((signs, (images, indices)))
                commutator = self.matrix @ (symmetry @ trial) - symmetry @ (self.matrix @ trial)
                if np.abs(commutator).max() < DYNAMICS_ZERO_TOLERANCE:
                    yield symmetry

    def _build_blocks(self) -> list[sparse.csr_array]:
        """Return isometries onto the states in the product state's Krylov sectors that share its symmetries.

        If another symmetry of H squares to 1 on that subspace, as translation does for the Néel state, the
        subspace is split into its two eigenspaces. Otherwise there is one isometry.
        """
        krylov_labels, initial = self.space.krylov_labels, self.initial / np.linalg.norm(self.initial)
        is_reachable = np.isin(krylov_labels, krylov_labels[initial != 0])
        sector = sparse.eye_array(self.space.dimension, format="csr")[:, is_reachable]
        broken_symmetries = []
        for is_reflection in (False, True):
            for symmetry in self._iter_symmetries(is_reflection):
                expectation = np.vdot(initial, symmetry @ initial).real
                if abs(expectation) > 1 - DYNAMICS_ZERO_TOLERANCE:
                    sector = sector @ _build_invariant_basis(
                        np.sign(expectation) * sector.T @ symmetry @ sector
                    )
                    break  # one translation and one reflection generate the rest
                broken_symmetries.append(symmetry)
        identity = sparse.eye_array(sector.shape[1])
        for symmetry in broken_symmetries:
            restricted = sector.T @ symmetry @ sector
            if abs(restricted @ restricted - identity).max() < DYNAMICS_ZERO_TOLERANCE:
                blocks = [sector @ _build_invariant_basis(sign * restricted) for sign in (1, -1)]
                return [block for block in blocks if block.shape[1]]
        return [sector]

    @cached_property
    def _eigensystems(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The eigenvalues, and the eigenvectors as columns, of each of `blocks`."""
        return [diagonalise_hermitian((block.T @ self.matrix @ block).toarray()) for block in self.blocks]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """All eigenvalues of the sector, block by block."""
        return np.concatenate([values for values, _ in self._eigensystems])

    def to_eigenbasis(self, vectors: np.ndarray) -> np.ndarray:
        """Return a vector, or the columns of a matrix, in the basis of the sector's eigenvectors."""
        pairs = zip(self.blocks, self._eigensystems, strict=True)
        return np.concatenate([basis.conj().T @ (block.T @ vectors) for block, (_, basis) in pairs])

    def transform_operator(self, operator: sparse.csr_array) -> np.ndarray:
        """Return the dense matrix of `operator` in the basis of the sector's eigenvectors."""
        pairs = [(block, basis) for block, (_, basis) in zip(self.blocks, self._eigensystems, strict=True)]
        return np.block([[u.conj().T @ (bra.T @ operator @ ket @ v) for ket, v in pairs] for bra, u in pairs])

    @cached_property
    def _decomposition(self) -> _LevelDecomposition:
        """The projections of the product state on the degenerate eigenspaces, without the negligible ones."""
        order = np.argsort(self.eigenvalues)
        values, amplitudes = self.eigenvalues[order], self.to_eigenbasis(self.initial)[order]
        level_indices = np.cumsum(np.diff(values, prepend=values[0]) > DYNAMICS_ZERO_TOLERANCE)
        overlaps = np.bincount(level_indices, np.abs(amplitudes) ** 2)
        has_weight = overlaps > DYNAMICS_ZERO_TOLERANCE**2  # the rest is rounding error
        normalised = amplitudes / np.sqrt(np.where(has_weight, overlaps, 1))[level_indices]
        projections = sparse.csr_array((normalised, (level_indices, order)))
        energies = np.bincount(level_indices, values) / np.bincount(level_indices)
        return _LevelDecomposition(
            energies[has_weight], overlaps[has_weight], projections[np.flatnonzero(has_weight)]
        )

    @property
    def energies(self) -> np.ndarray:
        """The distinct eigenvalues that the product state overlaps, ascending. They index the levels."""
        return self._decomposition.energies

    @property
    def overlaps(self) -> np.ndarray:
        """The weight of the product state in each level."""
        return self._decomposition.overlaps

    def compute_fidelities(self, vectors: np.ndarray) -> np.ndarray:
        """Return |<p|v>| for the normalised projection p on each level and each column v of `vectors`."""
        return np.abs(self._decomposition.projections.conj() @ self.to_eigenbasis(vectors))

    def compute_projection(self, level_index: int) -> np.ndarray:
        """Return the normalised projection of the product state on the level `level_index`."""
        ends = np.cumsum([block.shape[1] for block in self.blocks])[:-1]
        components = np.split(self._decomposition.projections[[level_index]].toarray()[0], ends)
        triples = zip(self.blocks, self._eigensystems, components, strict=True)
        return np.sum([block @ (basis @ component) for block, (_, basis), component in triples], axis=0)

    @cached_property
    def _half_chains(self) -> list[tuple[list[np.ndarray], np.ndarray]]:
        """For the left half and the mirrored right half of the chain, a pair (tensors, indices).

        The (left, level, right) tensors run from the end of the chain to the middle, and their last bond
        enumerates the half's configurations. `indices` has the index on that bond of each basis state.
        """
        configurations, levels, middle = self.space.configurations, self.space.levels, self.space.length // 2
        halves = []
        for half in (configurations[:, :middle], configurations[:, middle:][:, ::-1]):
            indices, tensors = np.zeros(len(half), dtype=int), []
            for site_levels in half.T:
                extended = indices * levels + site_levels
                occurs = np.bincount(extended, minlength=(indices.max() + 1) * levels) > 0
                tensors.append(np.eye(len(occurs))[:, occurs].reshape(-1, levels, occurs.sum()))
                indices = np.cumsum(occurs)[extended] - 1
            halves.append((tensors, indices))
        return halves

    def to_mps(self, vector: np.ndarray) -> MPS:
        """Return `vector` as an exact MPS, with its amplitudes as the matrix on the middle bond."""
        (left, rows), (right, columns) = self._half_chains
        centre = sparse.coo_array((vector, (rows, columns))).toarray()
        return MPS((*left[:-1], left[-1] @ centre, *reflect_tensors(right)))

    def compute_entropy(self, vector: np.ndarray) -> float:
        """Return the half-chain entropy, in nats, of the normalised `vector`."""
        return float(self.space.compute_entropies(vector[:, None])[0])


def _build_invariant_basis(permutation: sparse.csr_array) -> sparse.csr_array:
    """Return orthonormal columns that span the vectors that the signed `permutation` leaves unchanged.

    There is one column for each cycle whose signs multiply to +1.
    """
    permutation = sparse.csr_array(permutation).rint()
    cycles = connected_components(permutation, directed=False)[1]
    representatives = np.unique(cycles, return_index=True)[1]
    term = orbit_sums = sparse.eye_array(len(cycles), format="csr")[:, representatives]
    # Summed over two periods, a cycle whose signs multiply to -1 cancels.
    for _ in range(2 * np.lcm.reduce(np.bincount(cycles)) - 1):
        term = permutation @ term
        orbit_sums = orbit_sums + term
    norms = np.sqrt((orbit_sums**2).sum(axis=0))
    if not norms.any():
        return orbit_sums[:, :0]
    return orbit_sums[:, norms > 0] @ sparse.diags_array(1 / norms[norms > 0])
