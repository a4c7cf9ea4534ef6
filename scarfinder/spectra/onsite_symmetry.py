"""The on-site symmetries of a model, found from its matrix on a short ring, and the model in their basis.

The first step finds a basis. A random conserved charge, plus the partial traces of H and H² over all sites
but one, is an operator in whose eigenbasis a maximal commuting set of symmetries is diagonal. In that basis,
each matrix element of H changes the number of sites in each level by some integers. The charges are the
linear forms that vanish on all those changes, exactly or modulo n.

A symmetry only guides the search: each state that is found with it is polished on the model's own equation.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
import scipy.sparse

from scarfinder.model.automaton import count_configurations
from scarfinder.model.charges import compute_charge_lattice
from scarfinder.model.connections import IndexedBasis
from scarfinder.model.model import Model
from scarfinder.model.operators import Block, Word
from scarfinder.model.terms import Term
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.tensors.linalg import cast_to_real_if_exact, compute_null_space
from scarfinder.tensors.numeric import NumericBlock, compute_energy_unit
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
)

# (sites, bras, kets) -> a factor for each matrix element. The bras and kets have shape (element, site).
type ElementWeights = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_MAX_DENSE_ENTRIES = 1_000_000  # of a block that is rotated
_PREFERRED_RING_DIMENSION = 750
_MAX_RING_DIMENSION = 7_000
_MAX_ROTATIONS = 24  # of one order


def can_rotate(model: Model) -> bool:
    """Return whether every bulk and disorder block of `model` is small enough to store as a dense matrix."""
    blocks = (block for term in model.bulk + model.disorder for phase in term.phases for block in phase)
    return all(model.levels ** (2 * len(block.sites)) <= _MAX_DENSE_ENTRIES for block in blocks)


def _rotate_blocks(blocks: Sequence[NumericBlock], bases: np.ndarray) -> NumericBlock:
    """Return the sum of `blocks` on the same sites, in `bases` of shape (site, old level, new level)."""
    site_count = len(bases)
    dense = np.zeros((bases.shape[1],) * 2 * site_count, dtype=complex)
    for block in blocks:
        dense[(*block.bras.T, *block.kets.T)] += block.values
    for basis in (*bases.conj(), *bases):  # each contraction takes the first leg, and puts it last
        dense = np.tensordot(dense, basis, (0, 0))
    indices = np.argwhere(np.abs(dense) > ACCUMULATED_ROUNDING_TOLERANCE * np.abs(dense).max())
    return NumericBlock(
        blocks[0].sites, indices[:, :site_count], indices[:, site_count:], dense[tuple(indices.T)]
    )


def _convert_terms(
    terms: Sequence[Term], j: int, bases: np.ndarray | None, weights: ElementWeights | None, unit: float
) -> tuple[Block, ...]:
    """Return the floating-point blocks of the sum of `terms` at the site `j`, divided by `unit`.

    The blocks are rotated to `bases` and then multiplied by `weights`, as in `to_floating_point_model`. None
    skips that step. Negligible elements are dropped.
    """
    blocks_by_offsets: dict[Word, list[NumericBlock]] = defaultdict(list)
    for term in terms:
        for block in term.phases[j % len(term.phases)]:
            blocks_by_offsets[block.sites].append(NumericBlock.from_block(block))
    converted = []
    for offsets, blocks in blocks_by_offsets.items():
        sites = j + np.array(offsets, dtype=int)
        if bases is not None and offsets:
            blocks = [_rotate_blocks(blocks, bases[sites % len(bases)])]
        sums: dict[tuple[Word, Word], complex] = defaultdict(complex)
        for summand in blocks:
            values = summand.values / unit * (weights(sites, summand.bras, summand.kets) if weights else 1)
            values = np.where(np.abs(values.imag) > ACCUMULATED_ROUNDING_TOLERANCE, values, values.real)
            for bra, ket, value in zip(
                summand.bras.tolist(), summand.kets.tolist(), values.tolist(), strict=True
            ):
                sums[tuple(bra), tuple(ket)] += value
        entries = {
            words: value for words, value in sums.items() if abs(value) > ACCUMULATED_ROUNDING_TOLERANCE
        }
        if entries:
            converted.append(Block(offsets, entries))
    return tuple(converted)


def to_floating_point_model(
    model: Model, bases: np.ndarray | None = None, weights: ElementWeights | None = None, period: int = 1
) -> Model:
    """Return `model` over its energy unit, with Python numbers as matrix elements.

    The result has no edge terms, and no fermion sign at the seam of a ring.

    Args:
        model: The exact model.
        bases: Unitaries, shape (period, old level, new level). The site j gets bases[j % len(bases)].
        weights: Gives a factor for each matrix element, after the change of basis.
        period: The number of sites after which `weights` repeats.
    """
    period, unit = math.lcm(period, model.period), float(compute_energy_unit(model))

    def merge_terms(terms: Sequence[Term]) -> Term:
        phases = tuple(_convert_terms(terms, j, bases, weights, unit) for j in range(period))
        first, last = min(term.first for term in terms), max(term.last for term in terms)
        return Term(terms[0].location, "", first, last, phases)

    # Terms of one extent are added before they are rotated: their sum has the symmetry, and so is sparse.
    terms_by_extent = defaultdict(list)
    for term in model.bulk:
        terms_by_extent[term.first, term.last].append(term)
    bulk = tuple(merge_terms(terms) for terms in terms_by_extent.values())
    disorder = tuple(merge_terms([term]) for term in model.disorder)
    digest = hashlib.sha256(repr((model.key, bulk, disorder)).encode()).hexdigest()
    return replace(
        model.drop_seam_sign(), data={"floating": digest}, bulk=bulk, disorder=disorder, left=(), right=()
    )


@dataclass(frozen=True, eq=False)
class OnSiteSymmetry:
    """Commuting conserved sums of one-site operators, and the basis in which they are diagonal.

    Attributes:
        bases: Unitaries, shape (period, level of the model, new level), or None for the model's own basis.
        charges: Integers, shape (charge, j % period, new level). Each one's sum over the chain is conserved.
        moduli: For each charge, 0 if it is conserved exactly, or n if it is conserved modulo n.
    """

    bases: np.ndarray | None
    charges: np.ndarray
    moduli: np.ndarray

    def reduce_charges(self, totals: np.ndarray) -> np.ndarray:
        """Return `totals`, shape (..., charge), with each Z_n charge taken modulo n."""
        return np.where(self.moduli, totals % np.maximum(self.moduli, 1), totals)

    def sum_word_charges(self, word: Word, first_site: int) -> np.ndarray:
        """Return the total of each charge on `word`, whose first level is on the site `first_site`."""
        sites = (first_site + np.arange(len(word))) % self.charges.shape[1]
        return self.charges[:, sites, list(word)].sum(axis=1)

    @lru_cache(maxsize=256)  # noqa: B019 (`find_onsite_symmetry` caches the instances anyway)
    def list_rotations(self, order: int) -> list[np.ndarray]:
        """Return up to `_MAX_ROTATIONS` diagonal symmetries of exactly this `order`, shortest products first.

        Each has shape (j % period, level), and gives the phase of that level in units of 2π / `order`.
        """
        generators = [
            charge * (order // math.gcd(order, int(modulus)))
            for charge, modulus in zip(self.charges, self.moduli, strict=True)
        ]
        queue = [np.zeros(self.charges.shape[1:], dtype=int)]
        seen, rotations = {queue[0].tobytes()}, []
        for element in queue:
            for generator, sign in product(generators, (1, -1)):
                rotation = (element + sign * generator) % order
                if rotation.tobytes() not in seen and len(queue) < 8 * _MAX_ROTATIONS:
                    seen.add(rotation.tobytes())
                    queue.append(rotation)
                    if math.gcd(order, *rotation.ravel().tolist()) == 1:
                        rotations.append(rotation)
        return rotations[:_MAX_ROTATIONS]


def group_equivalent_levels(model: Model) -> list[list[int]]:
    """Return the groups of levels that the constraint treats alike. Symmetries act within each."""
    groups = defaultdict(list)
    for level in range(model.levels):
        groups[tuple(level in site for pattern in model.forbid for site in pattern)].append(level)
    return list(groups.values())


def _select_ring_length(model: Model) -> int | None:
    """Return the length of the ring on which the charges of `model` are found, or None if none can be built.

    It exceeds the width of every term. It is the longest, up to three widths, within
    `_PREFERRED_RING_DIMENSION`, or else the shortest if that is within `_MAX_RING_DIMENSION`.
    """
    shortest = math.ceil((model.width + 1) / model.period) * model.period
    if not 0 < count_configurations(model, shortest, "ring") <= _MAX_RING_DIMENSION:
        return None
    lengths = range(shortest, 3 * model.width + 1, model.period)
    cheap_lengths = (
        n for n in lengths if 0 < count_configurations(model, n, "ring") <= _PREFERRED_RING_DIMENSION
    )
    return max(cheap_lengths, default=shortest)


def _build_sublattice_sum(basis: IndexedBasis, sites: range, bra: int, ket: int) -> scipy.sparse.csr_array:
    """Return the sum of |`bra`><`ket`| over `sites`, as a matrix in `basis`."""
    by_site = [basis.get_connections([site], np.array([[ket]]), np.array([[bra]])) for site in sites]
    rows = np.concatenate([connections.targets for connections in by_site])
    columns = np.concatenate([connections.sources for connections in by_site])
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(basis.configurations),) * 2)


def _build_invariant_operator(
    model: Model, configurations: np.ndarray, matrix: scipy.sparse.csr_array
) -> np.ndarray:
    """Return a one-site operator, shape (j % period, out, in), whose eigenbasis diagonalises the charges.

    It is Hermitian, as nondegenerate as possible, and diagonal if it can be. `matrix` is H on the ring whose
    basis is `configurations`.
    """
    rng = np.random.default_rng(0)
    dimension, length = configurations.shape
    basis = IndexedBasis(configurations, model.levels)
    level_pairs = [pair for group in group_equivalent_levels(model) for pair in product(group, group)]
    elements = [(site, bra, ket) for site in range(model.period) for bra, ket in level_pairs]
    sums = [
        _build_sublattice_sum(basis, range(site, length, model.period), bra, ket)
        for site, bra, ket in elements
    ]
    matrix_units = np.zeros((len(elements), model.period, model.levels, model.levels))
    matrix_units[(np.arange(len(elements)), *np.transpose(elements))] = 1

    def sample_solution(conditions: np.ndarray) -> np.ndarray:
        """Return a random Hermitian sum of matrix units whose rows of `conditions` cancel."""
        space = compute_null_space(conditions.T, DOUBLE_ROOT_TOLERANCE)
        weights = rng.standard_normal((2, len(elements))).T @ [1, 1j]
        solution = np.tensordot(space @ (space.conj().T @ weights), matrix_units, 1)
        return solution + solution.conj().swapaxes(1, 2)

    trial_vectors = rng.standard_normal((dimension, 1 + 2 * len(elements) // dimension)) / dimension**0.5
    images = matrix @ trial_vectors
    with_hamiltonian = np.array(
        [(matrix @ (total @ trial_vectors) - total @ images).ravel() for total in sums]
    )
    off_diagonal = (matrix_units * (1 - np.eye(model.levels))).reshape(len(elements), -1)
    diagonal_charge = sample_solution(np.hstack([with_hamiltonian, off_diagonal]))
    with_charge = (matrix_units @ diagonal_charge - diagonal_charge @ matrix_units).reshape(len(elements), -1)
    operator = diagonal_charge + sample_solution(np.hstack([with_hamiltonian, with_charge]))
    powers = [matrix]
    if dimension <= _PREFERRED_RING_DIMENSION:
        powers.append(matrix @ matrix.toarray())
    for power in powers:
        traces = np.array([total.multiply(power).sum() for total in sums])
        partial_trace = np.tensordot(traces, matrix_units, 1)
        operator = operator + rng.uniform(1, 2) * partial_trace / max(dimension, *np.abs(traces))
    return operator


def _compute_eigenbases(model: Model, operator: np.ndarray) -> np.ndarray | None:
    """Return the eigenvectors of the one-site `operator` as columns, or None if it is diagonal.

    Both have the shape (j % period, level, level). Each eigenvector lies within one group of
    `group_equivalent_levels(model)`, and its largest entry is positive.
    """
    if np.abs(operator * (1 - np.eye(model.levels))).max() < SEARCH_NOISE_TOLERANCE:
        return None
    bases = np.zeros_like(operator)
    for group in map(np.array, group_equivalent_levels(model)):
        bases[:, group[:, None], group] = np.linalg.eigh(operator[:, group[:, None], group])[1]
    largest = np.take_along_axis(bases, np.abs(bases).argmax(axis=1)[:, None], axis=1)
    bases = bases * np.abs(largest) / largest
    is_complex = np.abs(bases.imag).max() > RANK_TOLERANCE
    return cast_to_real_if_exact(bases.real + 1j * bases.imag * is_complex)


def _find_diagonal_charges(
    model: Model, configurations: np.ndarray, matrix: scipy.sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `charges` and `moduli` of `OnSiteSymmetry` that `matrix` conserves on `configurations`.

    The level 0 has charge 0, which excludes the constants.
    """
    by_site = configurations.reshape(len(configurations), -1, model.period, 1)
    occupations = (by_site == np.arange(1, model.levels)).sum(axis=1).reshape(len(configurations), -1)
    sectors, sector_indices = np.unique(occupations, axis=0, return_inverse=True)
    bras, kets = (sector_indices.ravel()[side] for side in (abs(matrix) > DOUBLE_ROOT_TOLERANCE).nonzero())
    bras, kets = np.divmod(np.unique(np.append(bras * len(sectors) + kets, 0)), len(sectors))
    changes = np.unique(sectors[bras] - sectors[kets], axis=0)
    lattice = compute_charge_lattice(changes.tolist(), occupations.shape[1])
    charges = np.array([weights for weights, _ in lattice], dtype=int).reshape(
        -1, model.period, model.levels - 1
    )
    moduli = np.array([modulus for _, modulus in lattice], dtype=int)
    return np.pad(charges, ((0, 0), (0, 0), (1, 0))), moduli


def _score_basis(symmetry: OnSiteSymmetry, matrix: scipy.sparse.csr_array) -> tuple[int, int, int]:
    """Return a sort key for the basis of `symmetry`, in which H is `matrix`. A larger key is better.

    The key is (number of U(1) charges, order of the discrete group, minus the number of matrix elements). The
    elements count double in a basis other than the model's own.
    """
    element_count = (abs(matrix) > DOUBLE_ROOT_TOLERANCE).nnz * (1 if symmetry.bases is None else 2)
    return (symmetry.moduli == 0).sum(), symmetry.moduli[symmetry.moduli > 0].prod(), -element_count


@lru_cache(maxsize=32)
def find_onsite_symmetry(model: Model) -> OnSiteSymmetry:
    """Return the on-site charges of `model`, and the basis in which they are diagonal. The result is cached.

    The model's own basis is kept unless another has more charges, or halves the number of matrix elements.
    The result has no charges if every ring is too large to build.
    """
    length = _select_ring_length(model)
    if length is None:
        no_charges = np.zeros((0, model.period, model.levels), dtype=int)
        return OnSiteSymmetry(None, no_charges, np.zeros(0, dtype=int))
    configurations, matrix = build_sparse_hamiltonian(to_floating_point_model(model), length, "ring")
    symmetry = OnSiteSymmetry(None, *_find_diagonal_charges(model, configurations, matrix))
    if not can_rotate(model):
        return symmetry
    bases = _compute_eigenbases(model, _build_invariant_operator(model, configurations, matrix))
    if bases is None:
        return symmetry
    _, rotated_matrix = build_sparse_hamiltonian(to_floating_point_model(model, bases), length, "ring")
    rotated = OnSiteSymmetry(bases, *_find_diagonal_charges(model, configurations, rotated_matrix))
    return rotated if _score_basis(rotated, rotated_matrix) > _score_basis(symmetry, matrix) else symmetry
