"""Level statistics: the ratios of consecutive level spacings within each symmetry sector.

An unresolved symmetry superposes independent spectra and hides level repulsion. So the blocks of the lattice
symmetries are split further by on-site symmetries, in any basis. These are detected with the probe operator:
a sum of squares of local terms, which commutes with them but not with H. A level here is a distinct
eigenvalue.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from scarfinder.model.basis import compute_fermion_parities
from scarfinder.spectra.evidence_format import StatisticsKind
from scarfinder.spectra.hamiltonian import HilbertSpace
from scarfinder.spectra.symmetry_sectors import KrylovSector, SymmetryBlock
from scarfinder.tensors.linalg import find_level_starts
from scarfinder.tensors.numeric import NumericBlock, compute_energy_scale, iter_chain_blocks
from scarfinder.tolerances import (
    CANCELLATION_TOLERANCE,
    DEGENERATE_ENERGY_TOLERANCE,
    DEGENERATE_SPACING_TOLERANCE,
)

POISSON_MEAN_RATIO = 0.386  # 2 ln 2 - 1, for independent levels.
GOE_MEAN_RATIO = 0.531
SIGNIFICANT_REPULSION = 3.2  # In standard errors.
SUGGESTIVE_REPULSION = 1.6
ONSITE_SYMMETRY_NAME = "on-site symmetries"

_MIN_SEQUENCE_LENGTH = 10
_MIN_CONCLUSIVE_COUNT = 200  # Of ratios or eigenstates, to call a spectrum Poissonian or degenerate.
_TARGET_RATIO_COUNT = 250
_RATIO_DECIMALS = 7  # Ratios that agree to this many decimals are one sample.
_LOG_RATIO_COVARIANCE = 0.387  # Of ln r for two ratios that share a spacing; Monte Carlo, independent levels.
_MAX_DENSE_DIMENSION = 1024
_PROBE_WEIGHTS = (1.0, 0.83, 0.61)  # Generic weights of terms centred 0, 1/2 and 1 site away.


def _iter_support_components(
    operator: np.ndarray, offsets: tuple[int, ...], level_count: int
) -> Iterator[tuple[tuple, np.ndarray]]:
    """Yield (offsets, matrix) for components of `operator` that are traceless on their first and last sites.

    `operator` is a dense matrix on the sites `offsets`, each of dimension `level_count`. Its multiple of the
    identity is dropped. The centre of a component does not depend on how the model file groups terms.
    """
    if not offsets:
        return
    inner_dimension, identity = len(operator) // level_count, np.eye(level_count)
    tensor = operator.reshape(level_count, inner_dimension, level_count, inner_dimension)
    without_first = np.einsum("axay->xy", tensor) / level_count
    operator = operator - np.kron(identity, without_first)
    tensor = operator.reshape(inner_dimension, level_count, inner_dimension, level_count)
    without_last = np.einsum("xaya->xy", tensor) / level_count
    operator = operator - np.kron(without_last, identity)
    for partial_trace, inner_offsets in ((without_first, offsets[1:]), (without_last, offsets[:-1])):
        if np.abs(partial_trace).max() > CANCELLATION_TOLERANCE:
            yield from _iter_support_components(partial_trace, inner_offsets, level_count)
    yield offsets, operator


@lru_cache(maxsize=256)
def _decompose_block(
    block: NumericBlock, level_count: int, unit: float
) -> list[tuple[tuple, sparse.csc_array]]:
    """Return `block` / `unit` as (site offsets, sparse matrix) components, for sites of `level_count`.

    A block of dimension up to `_MAX_DENSE_DIMENSION` is split by `_iter_support_components`, and a larger one
    is returned whole. A constant gives an empty list.
    """
    if not block.sites:
        return []
    shape, size = (level_count,) * len(block.sites), level_count ** len(block.sites)
    coordinates = tuple(np.ravel_multi_index(tuple(words.T), shape) for words in (block.bras, block.kets))
    operator = sparse.csc_array((block.values / unit, coordinates), shape=(size, size))
    if size > _MAX_DENSE_DIMENSION:
        return [(block.sites, operator)]
    return [
        (offsets, sparse.csc_array(part))
        for offsets, part in _iter_support_components(operator.toarray(), block.sites, level_count)
    ]


@lru_cache(maxsize=2)
def _build_probe_operator(space: HilbertSpace) -> sparse.csr_array:
    """Return O = Σ_j (weighted sum of the terms near site j)² on `space`.

    A symmetry that commutes with the local terms, or only translates them, commutes with O. The higher
    charges of an integrable chain do not.
    """
    parts_by_centre = defaultdict(list)  # Keyed by twice the centre, which is an integer.
    unit = compute_energy_scale(space.model)
    parity = int(compute_fermion_parities(space.model, space.configurations)[0])  # Constant in the sector.
    for sites, block in iter_chain_blocks(space.model, space.length, space.boundary, parity):
        for offsets, part in _decompose_block(block, space.levels, unit):
            if offsets:
                part_sites = [sites[block.sites.index(offset)] for offset in offsets]
                centre = 2 * part_sites[0] + offsets[-1] - offsets[0]
                parts_by_centre[centre % (2 * space.length)].append((part_sites, part))
    terms = {centre: space.build_operator(parts) for centre, parts in parts_by_centre.items()}
    local_sums = []
    for site in range(space.length):
        nearby_terms = []
        for step in range(-2, 3):
            centre = (2 * site + step) % (2 * space.length) if space.is_ring else 2 * site + step
            if centre in terms:
                nearby_terms.append(_PROBE_WEIGHTS[abs(step)] * terms[centre])
        local_sums.append(sum(nearby_terms, sparse.csr_array(space.matrix.shape)))
    stacked = sparse.vstack([local_sum + local_sum.conj().T for local_sum in local_sums], format="csr")
    return sparse.csr_array(stacked.conj().T) @ stacked


def split_by_hidden_symmetries(block: SymmetryBlock) -> list[np.ndarray]:
    """Return the distinct eigenvalues of `block`, as one ascending array per on-site symmetry sector.

    The sectors are the connected components of the probe operator in the eigenbasis of H.
    """
    eigenvalues, vectors = block.eigensystem
    starts = find_level_starts(eigenvalues, DEGENERATE_ENERGY_TOLERANCE)
    weights = np.abs(vectors.conj().T @ (block.project(_build_probe_operator(block.space)) @ vectors)) ** 2
    weights = np.add.reduceat(np.add.reduceat(weights, starts, axis=0), starts, axis=1)
    # The levels of one sector are all equally degenerate. Any other degenerate level, such as the zero
    # modes, may straddle sectors and must not join them.
    degeneracies = np.diff(starts, append=len(eigenvalues))
    is_coupled = (weights > CANCELLATION_TOLERANCE * weights.max()) & (degeneracies[:, None] == degeneracies)
    count, labels = sparse.csgraph.connected_components(sparse.csr_array(is_coupled), directed=False)
    return [eigenvalues[starts[labels == label]] for label in range(count)]


@dataclass(frozen=True)
class LevelStatistics:
    """The statistics of ratios of consecutive level spacings within symmetry sectors.

    Attributes:
        ratio: The mean ratio.
        error: Its standard error.
        repulsion: The standard score of `compute_repulsion_score`.
        is_regular: Whether differences of levels recur, as in a free model.
        count: The number of distinct ratios.
        state_count: The number of eigenstates examined.
        length: The number of sites.
        boundary: "open" or "ring".
        symmetries: The names of the symmetries that were resolved.
    """

    ratio: float
    error: float
    repulsion: float
    is_regular: bool
    count: int
    state_count: int
    length: int
    boundary: str
    symmetries: tuple[str, ...]

    @property
    def kind(self) -> StatisticsKind:
        """The class of the spectrum. It is "degenerate" if it is regular or has few distinct ratios."""
        has_few_ratios = self.state_count >= _MIN_CONCLUSIVE_COUNT and self.count < self.state_count / 40
        if self.is_regular or has_few_ratios:
            return "degenerate"
        if self.repulsion > SIGNIFICANT_REPULSION:
            return "chaotic"
        if self.count >= _MIN_CONCLUSIVE_COUNT and self.repulsion < SUGGESTIVE_REPULSION:
            return "poisson"
        return "undetermined"


def compute_spacing_ratios(sequences: list[np.ndarray]) -> np.ndarray:
    """Return the ratios min/max of consecutive level spacings in the central 80% of each of `sequences`.

    Each sequence is ascending, and is skipped if it has fewer than `_MIN_SEQUENCE_LENGTH` levels. The ratios
    are rounded, sorted and deduplicated, since one that recurs, as under E -> -E, is not an independent
    sample.
    """
    ratios = [np.zeros(0)]
    for levels in sequences:
        if len(levels) >= _MIN_SEQUENCE_LENGTH:
            margin = len(levels) // 10
            gaps = np.diff(levels[margin : len(levels) - margin])
            ratios.append(np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1]))
    return np.unique(np.concatenate(ratios).round(_RATIO_DECIMALS)).clip(10.0**-_RATIO_DECIMALS)


def compute_repulsion_score(ratios: np.ndarray) -> float:
    """Return by how many standard errors the mean of ln(`ratios`) exceeds its value for Poisson statistics.

    Short constrained chains have a mean ratio close to Poisson's but almost no very small spacings, to which
    the logarithm is sensitive.
    """
    if not len(ratios):
        return 0.0
    mean, variance = -2 * math.log(2), math.pi**2 / 3 - 4 * math.log(2) ** 2 + 2 * _LOG_RATIO_COVARIANCE
    return float((np.log(ratios).mean() - mean) * math.sqrt(len(ratios) / variance))


def has_recurring_differences(levels: np.ndarray) -> bool:
    """Return whether most pairwise differences of the first 200 `levels` recur, as in a free model.

    The symmetry E -> -E alone repeats each difference only twice, which does not suffice. The result is False
    for fewer than 20 levels.
    """
    if len(levels) < 2 * _MIN_SEQUENCE_LENGTH:
        return False
    levels = levels[:200]
    differences = np.sort((levels[:, None] - levels)[np.tril_indices(len(levels), -1)])
    return bool((np.diff(differences) > DEGENERATE_SPACING_TOLERANCE).mean() < 0.45)


def _has_evident_repulsion(levels: np.ndarray) -> bool:
    """Return whether the distinct `levels` repel so clearly that no symmetry can be unresolved among them."""
    ratios = compute_spacing_ratios([levels])
    return len(ratios) >= 50 and ratios.mean() > 0.48 and not has_recurring_differences(levels)


@lru_cache(maxsize=64)
def compute_level_statistics(
    sector: KrylovSector, max_cost: float, use_probe: bool, target_count: int = _TARGET_RATIO_COUNT
) -> LevelStatistics:
    """Accumulate spacing ratios over the symmetry blocks of `sector`.

    Args:
        sector: The Krylov sector.
        max_cost: The limit on the summed `SymmetryBlock.cost`. The first block is always used.
        use_probe: Whether to search the first two blocks for on-site symmetries, and all blocks if there are
            any.
        target_count: Stop once this many ratios show significant repulsion.
    """
    sequences: list[np.ndarray] = []
    total_cost, state_count = 0.0, 0
    has_hidden_symmetry = False
    remaining_probes = 2 if use_probe else 0
    for block in sector.iter_blocks():
        total_cost += block.cost * (4 if has_hidden_symmetry else 1)  # The probe needs eigenvectors.
        if state_count and total_cost > max_cost:
            break
        state_count += block.size
        levels = block.eigenvalues[find_level_starts(block.eigenvalues, DEGENERATE_ENERGY_TOLERANCE)]
        if _has_evident_repulsion(levels):
            remaining_probes = 0
        if has_hidden_symmetry or remaining_probes > 0:
            remaining_probes -= 1
            block_sequences = split_by_hidden_symmetries(block)
            has_hidden_symmetry |= sum(len(sequence) >= 3 for sequence in block_sequences) != 1
            sequences += block_sequences
        else:
            sequences.append(levels)
        ratios = compute_spacing_ratios(sequences)
        is_regular = has_recurring_differences(max(sequences, key=len))
        is_chaotic = len(ratios) >= target_count and compute_repulsion_score(ratios) > SIGNIFICANT_REPULSION
        if is_regular or is_chaotic:
            break
    names = [symmetry.name for symmetry in sector.group.generators]
    if has_hidden_symmetry:
        names.append(ONSITE_SYMMETRY_NAME)
    return LevelStatistics(
        ratio=float(ratios.mean()) if len(ratios) else 0.0,
        error=float(ratios.std() / math.sqrt(len(ratios))) if len(ratios) else 0.0,
        repulsion=compute_repulsion_score(ratios),
        is_regular=is_regular,
        count=len(ratios),
        state_count=state_count,
        length=sector.space.length,
        boundary=sector.space.boundary,
        symmetries=tuple(names),
    )
