"""The lattice symmetries of a Krylov sector, and its decomposition into symmetry blocks.

A lattice symmetry permutes the configurations, with the sign of any fermions that it reorders. The symmetries
are not declared: each candidate is tested on the Hamiltonian's matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import batched, product

import numpy as np
from scipy import linalg, sparse

from scarfinder.model.basis import permute_configurations
from scarfinder.spectra.hamiltonian import HilbertSpace
from scarfinder.tensors.linalg import group_degenerate_indices
from scarfinder.tolerances import DEGENERATE_ENERGY_TOLERANCE

_MIN_SAMPLED_LEVELS = 250
_ENTROPY_BATCH_SIZE = 16


@dataclass(frozen=True, eq=False)
class LatticeSymmetry:
    """A symmetry that permutes the configurations, up to signs.

    Attributes:
        name: Its name in stored evidence.
        image: The basis index that each basis index is mapped to.
        signs: The fermion sign of each configuration.
        order: The smallest power that is the identity.
    """

    name: str
    image: np.ndarray
    signs: np.ndarray
    order: int


# Pairs (g, k), which say that the generator g acts as exp(2 pi i k / g.order).
type Character = tuple[tuple[LatticeSymmetry, int], ...]


@dataclass(frozen=True, eq=False)
class LatticeGroup:
    """The generators of the lattice symmetries. None marks one that H lacks."""

    translation: LatticeSymmetry | None
    reflection: LatticeSymmetry | None
    flip: LatticeSymmetry | None

    @property
    def generators(self) -> list[LatticeSymmetry]:
        """The symmetries that H has, in the order `translation`, `reflection`, `flip`."""
        return list(filter(None, (self.translation, self.reflection, self.flip)))

    def list_characters(self) -> list[Character]:
        """Return the character of each sector, real ones first. With a reflection, momentum -k is omitted."""
        cell_count = self.translation.order if self.translation else 1
        momenta = range(cell_count // 2 + 1 if self.reflection else cell_count)
        characters: list[Character] = []
        for k in sorted(momenta, key=lambda k: 2 * k % cell_count != 0):
            momentum = ((self.translation, k),) if self.translation else ()
            reflection = self.reflection if 2 * k % cell_count == 0 else None  # It maps k to -k.
            parities = list(filter(None, (reflection, self.flip)))
            for signs in product((0, 1), repeat=len(parities)):
                characters.append(momentum + tuple(zip(parities, signs, strict=True)))
        return characters


def find_lattice_group(space: HilbertSpace) -> LatticeGroup:
    """Find the shortest translation, a reflection and the spin flip that commute with H in `space`."""
    length, sites = space.length, np.arange(space.length)
    trial = np.random.default_rng(0).standard_normal(space.dimension)
    trial_image = space.matrix @ trial

    def try_symmetry(name: str, sources: np.ndarray, flip: bool, order: int) -> LatticeSymmetry | None:
        """Return the candidate symmetry if it commutes with H on a random vector, else None.

        It gives site k the level of site `sources[k]`, and reverses the order of the levels if `flip` is set.
        """
        # A particle-hole flip need not commute with the other generators. The level statistics detect it.
        if flip and space.model.has_fermions:
            return None
        images, signs = permute_configurations(space.model, space.configurations, sources)
        image = space.find_indices(space.levels - 1 - images if flip else images)
        difference = space.matrix @ (signs * trial[image]) - signs * trial_image[image]
        is_symmetry = image.min() >= 0 and np.abs(difference).max() < DEGENERATE_ENERGY_TOLERANCE
        return LatticeSymmetry(name, image, signs, order) if is_symmetry else None

    steps = [step for step in range(1, length) if space.is_ring and length % step == 0]
    translations = (try_symmetry(f"translation by {n}", np.roll(sites, n), False, length // n) for n in steps)
    translation = next(filter(None, translations), None)
    centres = range(length // (translation.order if translation else 1) if space.is_ring else 1)
    reflections = (
        try_symmetry(
            "inversion with spin flip" if flip else "inversion", np.roll(sites[::-1], centre), flip, 2
        )
        for flip in (False, True)
        for centre in centres
    )
    reflection = next(filter(None, reflections), None)
    return LatticeGroup(translation, reflection, try_symmetry("spin flip", sites, True, 2))


def build_sector_basis(dimension: int, character: Character) -> sparse.csr_array:
    """Return the isometry, shape (`dimension`, sector dimension), onto the sector with `character`."""
    representatives = np.arange(dimension)  # Becomes the smallest index in each orbit.
    for generator, _ in character:
        for _ in range(generator.order - 1):
            representatives = np.minimum(representatives, representatives[generator.image])
    images = [np.unique(representatives)]
    weights = [np.ones(len(images[0]))]
    for generator, k in character:
        subgroup_order = len(images)
        is_real = 2 * k % generator.order == 0
        phase = (-1.0) ** bool(k) if is_real else np.exp(2j * np.pi * k / generator.order)
        for _ in range(generator.order - 1):
            previous = list(zip(images[-subgroup_order:], weights[-subgroup_order:], strict=True))
            images += [generator.image[image] for image, _ in previous]
            weights += [phase * generator.signs[image] * weight for image, weight in previous]
    orbit_count = len(images[0])
    coordinates = (np.concatenate(images), np.tile(np.arange(orbit_count), len(images)))
    basis = sparse.csc_array((np.concatenate(weights), coordinates), shape=(dimension, orbit_count))
    norms = np.sqrt(abs(basis).power(2).sum(axis=0))
    nonzero_orbits = np.flatnonzero(norms > 0.5)  # An orbit without this character sums to zero.
    return sparse.csr_array(basis[:, nonzero_orbits].multiply(1 / norms[nonzero_orbits]))


class SymmetryBlock:
    """The Hamiltonian in one sector of the lattice symmetries.

    Attributes:
        space: The Krylov sector that contains it.
        basis: The isometry onto the block, shape (space.dimension, size).
        size: The dimension of the block.
        cost: The cost of diagonalising it: `size**3`, times 4 if it is complex.
    """

    def __init__(self, space: HilbertSpace, basis: sparse.csr_array) -> None:
        self.space = space
        self.basis = basis
        self.size: int = basis.shape[1]
        is_complex = np.iscomplexobj(basis) or np.iscomplexobj(space.matrix)
        self.cost = float(self.size) ** 3 * (4 if is_complex else 1)

    def project(self, operator: sparse.csr_array) -> sparse.csr_array:
        """Return the restriction to this block of `operator`, which acts on `space`."""
        return self.basis.conj().T @ operator @ self.basis

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues in ascending order. Eigenvectors are not computed for this."""
        if "eigensystem" in vars(self):
            return self.eigensystem[0]
        return np.linalg.eigvalsh(self.project(self.space.matrix).toarray())

    @cached_property
    def eigensystem(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending eigenvalues, and the eigenvectors as columns in the block's basis."""
        return linalg.eigh(self.project(self.space.matrix).toarray(), driver="evd", check_finite=False)

    def compute_eigenvector(self, index: int) -> np.ndarray:
        """Return the eigenvector with `index`, in the block's basis.

        In a degenerate level it is a seeded random state, because LAPACK's basis there depends on rounding.
        """
        eigenvalues, vectors = self.eigensystem
        eigenspace = vectors[:, np.abs(eigenvalues - eigenvalues[index]) < DEGENERATE_ENERGY_TOLERANCE]
        weights = eigenspace.conj().T @ np.random.default_rng(index).standard_normal(self.size)
        return eigenspace @ (weights / np.linalg.norm(weights))


class KrylovSector:
    """A Krylov sector, split by its lattice symmetries into blocks that are diagonalised on demand."""

    def __init__(self, space: HilbertSpace) -> None:
        self.space = space
        self.group = find_lattice_group(space)
        self._characters = self.group.list_characters()
        self._blocks: list[SymmetryBlock] = []
        self._entropies: dict[int, float] = {}

    def iter_blocks(self) -> Iterator[SymmetryBlock]:
        """Yield the nonempty symmetry blocks, the fully symmetric one first."""
        for index, character in enumerate(self._characters):
            if index == len(self._blocks):
                self._blocks.append(
                    SymmetryBlock(self.space, build_sector_basis(self.space.dimension, character))
                )
            if self._blocks[index].size:
                yield self._blocks[index]

    @cached_property
    def first_block(self) -> SymmetryBlock:
        """The first nonempty block, normally the fully symmetric one."""
        return next(self.iter_blocks())

    @cached_property
    def _sampled_blocks(self) -> list[SymmetryBlock]:
        """The first blocks that together have at least `_MIN_SAMPLED_LEVELS` eigenvalues, or all blocks."""
        blocks: list[SymmetryBlock] = []
        for block in self.iter_blocks():
            blocks.append(block)
            if sum(sampled.size for sampled in blocks) >= _MIN_SAMPLED_LEVELS:
                break
        return blocks

    @cached_property
    def sampled_eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the sampled blocks, concatenated."""
        return np.concatenate([block.eigensystem[0] for block in self._sampled_blocks])

    @cached_property
    def nondegenerate_indices(self) -> np.ndarray:
        """The indices of the `sampled_eigenvalues` that are nondegenerate within their block.

        If at most a third of them are, all indices are returned.
        """
        degeneracies: list[int] = []
        for block in self._sampled_blocks:
            degeneracies += map(
                len, group_degenerate_indices(block.eigensystem[0], DEGENERATE_ENERGY_TOLERANCE)
            )
        is_nondegenerate = np.repeat(np.equal(degeneracies, 1), degeneracies)
        if 3 * is_nondegenerate.sum() > len(is_nondegenerate):
            return np.flatnonzero(is_nondegenerate)
        return np.arange(len(is_nondegenerate))

    def compute_sample_entropies(self, indices: np.ndarray) -> np.ndarray:
        """Return the half-chain entropies of the eigenstates with `indices` in `sampled_eigenvalues`."""
        uncached = [index for index in indices.tolist() if index not in self._entropies]
        start = 0
        for block in self._sampled_blocks:
            in_block = [index for index in uncached if start <= index < start + block.size]
            for batch in batched(in_block, _ENTROPY_BATCH_SIZE, strict=False):
                vectors = np.column_stack([block.compute_eigenvector(index - start) for index in batch])
                entropies = self.space.compute_entropies(block.basis @ vectors)
                self._entropies.update(zip(batch, entropies.tolist(), strict=True))
            start += block.size
        return np.array([self._entropies[index] for index in indices.tolist()])

    @cached_property
    def random_entropy(self) -> float:
        """The mean half-chain entropy of four random states of the first block: the thermal reference."""
        vectors = np.random.default_rng(0).standard_normal((self.first_block.size, 4))
        states = self.first_block.basis @ (vectors / np.linalg.norm(vectors, axis=0))
        return float(self.space.compute_entropies(states).mean())


@lru_cache(maxsize=16)
def build_krylov_sector(space: HilbertSpace, label: int) -> KrylovSector:
    """Return the Krylov sector of `space` that has the index `label`. The result is cached."""
    return KrylovSector(space.restrict(np.flatnonzero(space.krylov_labels == label)))
