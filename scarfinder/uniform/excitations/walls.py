"""Quasi-particles and domain walls on open chains.

With A left of the block D, A' right of it, and a phase z per cell, the sum over the positions of D is the MPS
of the triangular tensor

    | z A   D  |
    | 0     A' |.

The corner D does not contribute to a trace, and belongs to no irreducible block. The fit decides whether an
open chain has boundary vectors for this tensor.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
import scipy.linalg

from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import MULTIPLET_ENERGY_TOLERANCE
from scarfinder.uniform.excitations.background import Background, Vacuum
from scarfinder.uniform.excitations.blocks import SiteBlock, to_bulk_tensors, to_site_tensors
from scarfinder.uniform.excitations.linear_algebra import compute_sparse_basis, normalise_first_entry
from scarfinder.uniform.excitations.localised import CompactLocalisedState, build_choice_table
from scarfinder.uniform.excitations.probes import estimate_solver_seconds
from scarfinder.uniform.excitations.quasi_particles import QuasiParticleAnsatz, iter_isolated_multiplets
from scarfinder.uniform.excitations.solver import ExcitationProblem, Multiplet, compute_phase, count_unknowns
from scarfinder.uniform.newton import FitError

_MAX_TRIANGULAR_BOND = 6
# The fit of every bulk searches for walls, so it tries only cheap ones. The probes go further.
_MAX_WIDTH = 4
_MAX_UNKNOWNS = 200
_MAX_SECONDS_PER_SITE = 0.15
_MAX_CELL_FOR_ALL_SHIFTS = 4  # a longer cell is paired only with its adjacent translations
_MAX_TENSOR_ENTRIES = 30  # of a bulk that is paired with itself


def compute_sparse_solutions(
    problem: ExcitationProblem, multiplet: Multiplet, ansatz: QuasiParticleAnsatz
) -> list[np.ndarray]:
    """Return a sparse basis of `multiplet`, modulo narrower and trivial solutions, in the gauge of `ansatz`.

    `multiplet` solves `problem`. Each vector has the flat entries of the blocks D of `ansatz`. Each cyclic
    order of the cell gives a basis, and the one whose blocks start on the fewest sites is returned.
    """

    def to_ansatz_gauge(blocks: Sequence[SiteBlock]) -> np.ndarray:
        return np.vstack([problem.before.to_input_gauge(block, problem.after) for block in blocks])

    trivial_parts = [ansatz.compute_null_blocks()]
    if narrower := problem.find_narrower_solutions(multiplet):
        trivial_parts.append(to_ansatz_gauge(narrower))
    is_degenerate_with_bulk = (
        multiplet.reduced_momentum == 0 and abs(multiplet.energy) < MULTIPLET_ENERGY_TOLERANCE
    )
    if is_degenerate_with_bulk and ansatz.before is ansatz.after:
        trivial_parts.append(ansatz.compute_bulk_block()[:, None])
    trivial = np.hstack(trivial_parts)
    solutions = to_ansatz_gauge(problem.build_blocks(multiplet.vectors))
    bases = []
    for offset in np.cumsum([block.size for block in ansatz.create_blocks(problem.width)]):
        basis = compute_sparse_basis(np.roll(solutions, -offset, axis=0), np.roll(trivial, -offset, axis=0))
        bases.append([normalise_first_entry(np.roll(vector, offset)) for vector in basis])

    def score_basis(basis: list[np.ndarray]) -> tuple[int, int]:
        return sum(len(ansatz.find_start_sites(vector)) for vector in basis), int(np.count_nonzero(basis))

    return min(bases, key=score_basis)


def _build_triangular_cell(ansatz: QuasiParticleAnsatz, vector: np.ndarray) -> Bulk:
    """Return the triangular cell of the solution `vector`. A block of several sites adds bond states."""
    block = ansatz.merge_blocks(vector)
    diagonal = [
        np.array(list(map(scipy.linalg.block_diag, before, after, strict=True)), dtype=complex)
        for before, after in zip(ansatz.before.tensors, ansatz.after.tensors, strict=True)
    ]
    diagonal[-1][:, : ansatz.before.get_bond_dimension(-1)] *= ansatz.phase
    background = Background(ansatz.before.hamiltonian, diagonal, diagonal)
    corner = background.create_block(block.start, block.width)
    entries = np.zeros(corner.shape, dtype=complex)
    normalised = block.values.reshape(block.shape) / np.linalg.norm(block.values)
    entries[:, : block.left_bond, -block.right_bond :] = normalised
    table = build_choice_table(background, 0, [CompactLocalisedState(corner.with_values(entries), 0)])
    cell = [np.sum([choice.tensor for choice in choices], axis=0) for choices in table]
    return Bulk(tuple(map(cast_to_real_if_exact, to_bulk_tensors(background.model, cell))))


def build_triangular_cells(ansatz: QuasiParticleAnsatz, vectors: Iterable[np.ndarray]) -> list[Bulk]:
    """Return the triangular cell of each of `vectors`, which are solutions of `ansatz`.

    Cells with a bond dimension above `_MAX_TRIANGULAR_BOND` are omitted.
    """
    cells = (_build_triangular_cell(ansatz, vector) for vector in vectors)
    return [cell for cell in cells if max(cell.bond_dimensions) <= _MAX_TRIANGULAR_BOND]


def _find_max_width(model: Model, bonds: list[int], shift: int) -> int:
    """Return the largest wall width, in sites, within the limits on unknowns and time, or 0 if none is.

    `bonds` has the bond dimension left of each site of the cell. `shift` is the translation, in sites, of the
    bulk right of the wall.
    """
    for width in range(_MAX_WIDTH, 0, -1):
        seconds = estimate_solver_seconds(model, bonds, width, shift, 1)
        is_small = count_unknowns(bonds, model, width, shift) <= _MAX_UNKNOWNS
        if is_small and seconds and seconds < _MAX_SECONDS_PER_SITE * len(bonds):
            return width
    return 0


def _find_walls(widest_problem: ExcitationProblem, before: Background, after: Background) -> list[Bulk]:
    """Return the triangular cells of the isolated solutions of `widest_problem` and all narrower problems.

    Only the reduced momenta k / N are searched, for integer k and N = 2 * max(1, `_MAX_WIDTH` // cell size).
    Solutions that exist at every momentum are skipped, since there are infinitely many. `before` and `after`
    are the two vacua in the gauge of the result. The cells are ordered by the denominator of their momentum,
    and those of one momentum by wall width, both ascending.
    """
    denominator = 2 * max(1, _MAX_WIDTH // before.cell_size)
    momenta = [Fraction(numerator, denominator) for numerator in range(denominator)]
    cells: list[Bulk] = []
    for reduced_momentum in sorted(momenta, key=lambda momentum: -momentum.denominator):
        problem: ExcitationProblem | None = widest_problem
        while problem and (isolated := list(iter_isolated_multiplets(problem, reduced_momentum))):
            ansatz = QuasiParticleAnsatz(before, after, problem.width, compute_phase(reduced_momentum))
            vectors = []
            for multiplet, _ in isolated:
                vectors += compute_sparse_solutions(problem, multiplet, ansatz)
            cells = build_triangular_cells(ansatz, vectors) + cells
            problem = problem.narrower
    return cells


def iter_wall_cells(model: Model, bulk: Bulk) -> Iterator[Bulk]:
    """Yield the triangular cells of the walls between the irreducible `bulk` and its translations.

    Problems beyond this module's size limits are skipped. Nothing is yielded if `bulk` is not an irreducible
    solution.

    A wall spans at most `_MAX_WIDTH` sites, or fewer if `_find_max_width` requires it.
    """
    if max(bulk.bond_dimensions) >= _MAX_TRIANGULAR_BOND:
        return
    with suppress(FitError, ProblemTooLargeError):
        vacuum = Vacuum.from_cell(model, bulk.tensors)
        cell_size = vacuum.cell_size
        repeat_count = cell_size // bulk.site_count
        bonds = bulk.bond_dimensions * repeat_count
        tensors = to_site_tensors(model, bulk.tensors) * repeat_count
        background = Background(vacuum.hamiltonian, tensors, tensors)
        for shift in range(0, cell_size, model.period):
            if cell_size > _MAX_CELL_FOR_ALL_SHIFTS and min(shift, cell_size - shift) > model.period:
                continue
            if not shift and model.levels * min(bonds) ** 2 > _MAX_TENSOR_ENTRIES:
                continue
            if width := _find_max_width(model, bonds, shift):
                problem = ExcitationProblem(vacuum, vacuum.translate(shift), width)
                yield from _find_walls(
                    problem, background, background.translate(shift) if shift else background
                )
