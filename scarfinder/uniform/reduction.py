"""From padded, summed or periodic solutions to irreducible bulks, and whether two of those are one state.

A cell is normal if its transfer matrix has a single eigenvalue of the largest modulus. A bulk is irreducible
if it is normal, with the least bond dimensions and the least period that the model allows. A cell is
canonical if Σ A A† = 1 and its bonds are in the Schmidt bases. It is padded if some bond states do not
contribute to the state.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.uniform_mps import (
    Bulk,
    Cell,
    build_transfer_matrix,
    canonicalise_cell,
    compute_spectral_radius,
)
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    BASIS_VECTOR_THRESHOLD,
    BLOCK_REDUCTION_TOLERANCES,
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
)
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.fingerprints import (
    FamilyKey,
    compute_coarse_family_key,
    compute_family_key,
    compute_fingerprint,
)
from scarfinder.uniform.solver import solve_near_bulk

MAX_SITES = 24  # of a cell that is repeated to split a periodic transfer matrix
_MAX_DUPLICATES_PER_COARSE_KEY = 2  # after this many, further solutions with that coarse key are skipped


def _list_shapes(cell: Cell) -> list[tuple[int, ...]]:
    return [tensor.shape for tensor in cell]


def _split_direct_sum(cell: Cell, fixed_points: np.ndarray) -> list[list[np.ndarray]]:
    """Return two cells whose direct sum is the canonical `cell`.

    They are its restrictions to the eigenspaces of a matrix that commutes with all its words. The rows of
    `fixed_points`, at least two, are the flattened fixed points of its transfer matrix.
    """
    size = len(cell[0])
    mixture = np.random.default_rng(0).standard_normal(len(fixed_points)) @ fixed_points
    commuting = mixture.reshape(size, size)
    eigenvalues, vectors = np.linalg.eigh(commuting + commuting.conj().T)
    if np.ptp(eigenvalues) < BASIS_VECTOR_THRESHOLD * np.linalg.norm(commuting):
        # Real tensors that are the sum of a complex state and its conjugate.
        eigenvalues, vectors = np.linalg.eigh(1j * (commuting - commuting.conj().T))
    summands = []
    for basis in np.split(vectors, [int(np.diff(eigenvalues).argmax()) + 1], axis=1):
        tensors = [np.tensordot(basis.conj().T, cell[0], 1), *cell[1:]]
        summands.append([*tensors[:-1], tensors[-1] @ basis])
    return summands


def split_into_normal_cells(tensors: Cell, tolerance: float) -> Iterator[list[np.ndarray]]:
    """Yield the normal, canonical cells whose sum is the dominant part of `tensors`.

    `tolerance` is relative, for both Schmidt values and eigenvalues of the transfer matrix. Nothing is
    yielded for a nilpotent cell, nor for a periodic part whose period exceeds `MAX_SITES` sites.
    """
    cell = canonicalise_cell(tensors, tolerance)
    if cell is None:
        return
    transfer = build_transfer_matrix(cell)
    eigenvalues = np.linalg.eigvals(transfer)
    radius = np.abs(eigenvalues).max()
    peripheral_count = int((np.abs(eigenvalues) > radius * (1 - tolerance)).sum())
    fixed_point_count = int((np.abs(eigenvalues - radius) < radius * tolerance).sum())
    if peripheral_count == 1:
        yield cell
    elif fixed_point_count > 1:
        _, _, vh = compute_svd(transfer - radius * np.eye(len(transfer)))
        for summand in _split_direct_sum(cell, vh[-fixed_point_count:].conj()):
            yield from split_into_normal_cells(summand, tolerance)
    elif peripheral_count * len(cell) <= MAX_SITES:
        yield from split_into_normal_cells(cell * peripheral_count, tolerance)


def find_shortest_cell(cell: Cell, tolerance: float) -> list[np.ndarray]:
    """Return the shortest cell with the same state as the normal, canonical `cell`.

    A translation counts as a symmetry if its overlap per cell is within `tolerance`² of 1.
    """
    for site_count in (n for n in range(1, len(cell)) if len(cell) % n == 0):
        translated = [*cell[site_count:], *cell[:site_count]]
        if _list_shapes(cell) != _list_shapes(translated):
            continue
        eigenvalues, vectors = np.linalg.eig(build_transfer_matrix(translated, cell))
        leading = np.abs(eigenvalues).argmax()
        min_overlap = 1 - tolerance**2 - ACCUMULATED_ROUNDING_TOLERANCE / 10
        if abs(eigenvalues[leading]) > min_overlap * compute_spectral_radius(build_transfer_matrix(cell)):
            # The leading eigenvector is the unitary from the bond `site_count` to the bond 0.
            gauge = vectors[:, leading].reshape(len(cell[0]), -1) * len(cell[0]) ** 0.5
            if not any(map(np.iscomplexobj, cell)):
                gauge = gauge.real
            return [*cell[: site_count - 1], cell[site_count - 1] @ gauge]
    return list(cell)


def find_primitive_cell(bulk: Bulk) -> list[np.ndarray]:
    """Return the shortest canonical cell of an irreducible `bulk`, whatever the model's period."""
    cell = canonicalise_cell(bulk.tensors, DOUBLE_ROOT_TOLERANCE) or bulk.tensors
    return find_shortest_cell(cell, SEARCH_NOISE_TOLERANCE)


def _polish_normal_cell(model: Model, cell: Cell, tolerance: float, recursion_depth: int = 0) -> list[Bulk]:
    """Return the irreducible solutions for `model` near the normal `cell`, or [] if polishing fails.

    It also returns [] if the equation is too large. If the polished cell splits at the relative `tolerance`,
    each part is polished in turn, until `recursion_depth` exceeds 2.
    """
    cell = find_shortest_cell(cell, tolerance)
    try:
        point = solve_near_bulk(get_local_equation(model, len(cell)), Bulk(tuple(cell)))
    except ProblemTooLargeError:
        return []
    if point is None:
        return []
    bulk = point.to_bulk()
    parts = list(split_into_normal_cells(bulk.tensors[: len(cell)], tolerance))
    if recursion_depth > 2 or [_list_shapes(part) for part in parts] == [_list_shapes(cell)]:
        return [bulk]
    return [
        block for part in parts for block in _polish_normal_cell(model, part, tolerance, recursion_depth + 1)
    ]


def _reduce_bulk(model: Model, bulk: Bulk, seen_fingerprints: set[str] | None) -> list[Bulk]:
    """Return the irreducible solutions for `model` in `bulk`, possibly with duplicates.

    A singular solution is known to half its digits or fewer. So a coarse tolerance is tried first, and a
    finer one only if no part then solves the equation. Unless `seen_fingerprints` is None, parts with a
    fingerprint in it are skipped, and it is mutated to include those of the new solutions.
    """
    for tolerance in BLOCK_REDUCTION_TOLERANCES:
        blocks, has_failure = [], False
        for cell in split_into_normal_cells(bulk.tensors, tolerance):
            fingerprint = "" if seen_fingerprints is None else compute_fingerprint(model, cell)
            if seen_fingerprints is not None and fingerprint in seen_fingerprints:
                continue
            solutions = _polish_normal_cell(model, cell, tolerance)
            if not solutions:
                has_failure = True
            elif seen_fingerprints is not None:
                seen_fingerprints.add(fingerprint)
            blocks += solutions
        if blocks or not has_failure:
            return blocks
    return []


def find_irreducible_blocks(model: Model, bulk: Bulk) -> list[Bulk]:
    """Return the distinct irreducible states in `bulk`, each polished on the local equation of `model`."""
    distinct: list[Bulk] = []
    for block in _reduce_bulk(model, bulk, None):
        if not any(is_same_state(block, other) for other in distinct):
            distinct.append(block)
    return distinct


def find_distinct_blocks(model: Model, bulks: Iterable[Bulk]) -> dict[FamilyKey, Bulk]:
    """Reduce the solutions `bulks` for `model`, and return the first irreducible state for each `FamilyKey`.

    A continuous family gives a different member every time, and its key is costly. So once several states
    with one `compute_coarse_family_key` have been duplicates, the other states with that coarse key are
    skipped.
    """
    seen_fingerprints: set[str] = set()
    blocks: dict[FamilyKey, Bulk] = {}
    duplicate_counts: Counter[tuple | None] = Counter()
    for bulk in bulks:
        for block in _reduce_bulk(model, bulk, seen_fingerprints):
            has_family = any(key.is_family for key in blocks)
            coarse_key = compute_coarse_family_key(model, block) if has_family else None
            if coarse_key is not None and duplicate_counts[coarse_key] >= _MAX_DUPLICATES_PER_COARSE_KEY:
                continue
            key = compute_family_key(model, block)
            if key in blocks:
                duplicate_counts[coarse_key] += 1
            else:
                blocks[key] = block
    return blocks


def is_same_state(first: Bulk, second: Bulk) -> bool:
    """Return whether the irreducible bulks `first` and `second` are one state, up to gauge and scale.

    The test is that their normalised overlap per cell has modulus 1. Translations are not tried.
    """
    site_count = math.lcm(first.site_count, second.site_count)
    ket, bra = (
        [tensor / np.linalg.norm(tensor) for tensor in bulk.tensors] * (site_count // bulk.site_count)
        for bulk in (first, second)
    )
    ket_radius = compute_spectral_radius(build_transfer_matrix(ket))
    bra_radius = compute_spectral_radius(build_transfer_matrix(bra))
    mixed_radius = compute_spectral_radius(build_transfer_matrix(ket, bra))
    return mixed_radius > (1 - 10 * RANK_TOLERANCE) * (ket_radius * bra_radius) ** 0.5
