"""The search for manifolds: exponentially many eigenstates from the flat bands of one bulk.

The localised excitations are added one at a time, narrowest first, each with the least padding at which all
sequences of choices stay exact. The fit then adds the edges, and the *defects*: blocks between two
translations of the bulk, which close rings of other lengths. Both must be exact in all members.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse

from scarfinder.model.basis import count_words
from scarfinder.model.limits import MAX_CHOICES
from scarfinder.tolerances import EXCITATION_RESIDUAL_TOLERANCE, MULTIPLET_ENERGY_TOLERANCE
from scarfinder.uniform.excitations.background import Background
from scarfinder.uniform.excitations.blocks import SiteBlock
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, ChainEnds, get_penalised_hamiltonians
from scarfinder.uniform.excitations.linear_algebra import (
    compute_kernel,
    compute_sparse_basis,
    find_new_directions,
    orthonormalise_columns,
)
from scarfinder.uniform.excitations.localised import (
    BlockEnvironment,
    ChoiceTable,
    CompactLocalisedState,
    LocalisedSolutions,
    build_choice_table,
    find_localised_solutions,
    is_exact_manifold,
)
from scarfinder.uniform.subspaces import project_out

MAX_LOCALISED_WIDTH = 4  # sites, before padding
MAX_LOCALISED_STATES = 24
MAX_EXTRA_BOND = 8
# The size of one block's eigenproblem. Within these limits it takes under a second.
_MAX_UNKNOWNS = 320
_MAX_ROWS = 60_000
# The number of matrix entries that the fit multiplies at high precision: the minimum for one solution,
# and the maximum for all solutions.
_MIN_REFINEMENT_COST = 1_000
_MAX_REFINEMENT_COST = 400_000
_EXTRA_WIDTHS = 3  # tried beyond the smallest width of an edge or a defect


def _count_equation_rows(block: SiteBlock, window: int, side_count: int) -> int:
    """Return the number of entries of H·`block`, wider by `window - 1` sites on `side_count` sides."""
    image_width = block.width + side_count * (window - 1)
    return count_words(block.model, image_width) * block.left_bond * block.right_bond


def _compute_nonzeros_per_row(hamiltonian: BlockHamiltonian) -> float:
    """Return the mean number of nonzero entries in a row of the Hamiltonian of one window."""
    block = SiteBlock(hamiltonian.model, 0, hamiltonian.window, 1, 1).with_unknown_values()
    return float(hamiltonian.apply_windows(block, range(1)).values.nnz / block.size)


def is_within_size_limits(block: SiteBlock, window: int, side_count: int = 2) -> bool:
    """Return whether the eigenproblem of `block`, with a bulk on `side_count` sides, is small enough."""
    return block.size <= _MAX_UNKNOWNS and _count_equation_rows(block, window, side_count) <= _MAX_ROWS


def _with_sparse_columns(block: SiteBlock, columns: np.ndarray) -> SiteBlock:
    """Return a copy of `block` whose values are the dense `columns`, converted to a sparse matrix."""
    return block.with_values(scipy.sparse.csr_array(columns))


class FlatBandSearch:
    """Collects the mutually compatible localised excitations of one bulk.

    Attributes:
        background: The bulk, with its currents.
        density: Its energy per site, in the Hamiltonian's unit.
        states: The localised states of the manifold so far.
        candidate_count: The number of localised solutions found, including those too large to add.
    """

    def __init__(self, background: Background, density: float) -> None:
        self.background = background
        self.density = density
        self.states: list[CompactLocalisedState] = []
        self.candidate_count = 0
        self._environment = BlockEnvironment(background, background)
        self._solutions: dict[tuple[int, int], LocalisedSolutions] = {}

    @property
    def choice_table(self) -> ChoiceTable:
        """The tensors of the manifold of `states`."""
        return build_choice_table(self.background, self.density, self.states)

    def _get_solutions(self, start: int, width: int) -> LocalisedSolutions:
        """Return the cached eigenstates on `width` sites from `start`, translated into the first cell."""
        start %= self.background.cell_size
        if (start, width) not in self._solutions:
            self._solutions[start, width] = find_localised_solutions(
                [self._environment], start, start + width
            )
        return self._solutions[start, width]

    def _iter_products(self, block: SiteBlock, energy: float) -> Iterator[np.ndarray]:
        """Yield columns for the products of two narrower solutions on `block` with the total `energy`.

        The bulk's own tensors count as solutions.
        """
        for left_width in range(1, block.width):
            left = self._get_solutions(block.start, left_width)
            right = self._get_solutions(block.start + left_width, block.width - left_width)
            pairs = product(left.eigenspaces, right.eigenspaces)
            for (left_energy, left_columns), (right_energy, right_columns) in pairs:
                if abs(left_energy + right_energy - energy) < MULTIPLET_ENERGY_TOLERANCE:
                    left_block = _with_sparse_columns(left.block, left_columns)
                    for column in right_columns.T:
                        factor = column.reshape(right.block.shape)
                        yield left_block.multiply_right(factor, right.block.width).values.toarray()

    def _find_duplicates(self, block: SiteBlock, energy: float, eigenspace: np.ndarray) -> np.ndarray:
        """Return the part of `eigenspace` that is the bulk or a known state, written on the sites of `block`.

        `energy` is that of `eigenspace` above the bulk's. States are compared with one more site on each
        side.
        """
        start, end = block.start - 1, block.end + 1
        cell_size = self.background.cell_size
        known = []
        if abs(energy) < MULTIPLET_ENERGY_TOLERANCE:
            known.append(self.background.contract_sites(start, end - start).values)
        for state, offset in product(self.states, (-cell_size, 0, cell_size)):
            translated = state.block.translate(offset)
            is_degenerate = abs(state.energy - energy) < MULTIPLET_ENERGY_TOLERANCE
            if is_degenerate and start <= translated.start and translated.end <= end:
                known.append(self._environment.pad_block(translated, start, end).values)
        if not known:
            return eigenspace[:, :0]
        solutions = _with_sparse_columns(block, eigenspace)
        padded = self._environment.pad_block(solutions, start, end).values.toarray()
        outside = project_out(orthonormalise_columns(np.transpose(known)), padded)
        return eigenspace @ compute_kernel(outside / np.linalg.norm(padded))

    def _iter_candidates(self, start: int, width: int) -> Iterator[CompactLocalisedState]:
        """Yield a sparse basis of the localised states on `width` sites from `start`.

        The basis is modulo products of narrower solutions, the bulk itself, and the states found so far.
        """
        solutions = self._get_solutions(start, width)
        for block_energy, eigenspace in solutions.eigenspaces:
            energy = block_energy - width * self.density
            products = self._iter_products(solutions.block, block_energy)
            outside = project_out(
                orthonormalise_columns(np.hstack([solutions.null_blocks, *products])), eigenspace
            )
            if np.linalg.norm(outside) <= EXCITATION_RESIDUAL_TOLERANCE**0.5:
                continue
            # A product of two solutions need not be a solution, so intersect the products with the
            # eigenspace.
            composite = eigenspace @ compute_kernel(outside)
            duplicates = self._find_duplicates(solutions.block, energy, eigenspace)
            trivial = np.hstack([solutions.null_blocks, composite, duplicates])
            for vector in compute_sparse_basis(eigenspace, trivial):
                yield CompactLocalisedState(solutions.block.with_values(vector), energy)

    def _try_add_state(self, state: CompactLocalisedState) -> None:
        """Add `state` to `states`, with the least padding that keeps the manifold exact.

        Nothing changes if no padding does, or if a bond would need more than `MAX_EXTRA_BOND` additional
        states.
        """
        paddings = {(left, right) for right in range(self.background.window) for left in (0, right)}
        hamiltonians = get_penalised_hamiltonians(self.background.model)
        for left, right in sorted(paddings, key=lambda padding: (sum(padding), padding)):
            states = [*self.states, replace(state, left_padding=left, right_padding=right)]
            table = build_choice_table(self.background, self.density, states)
            for site, choices in enumerate(table):
                if choices[0].tensor.shape[1] > self.background.get_bond_dimension(site) + MAX_EXTRA_BOND:
                    return
            if all(is_exact_manifold(hamiltonian, table) for hamiltonian in hamiltonians):
                self.states = states
                return

    def search_widths(self, max_width: int) -> int:
        """Add the localised states of up to `max_width` sites, and return the largest width completed.

        The search stops early if a block exceeds the size limits, or after `MAX_LOCALISED_STATES` candidates.
        """
        starts = range(self.background.cell_size)
        for width in range(1, max_width + 1):
            blocks = (self.background.create_block(start, width) for start in starts)
            if not all(is_within_size_limits(block, self.background.window) for block in blocks):
                return width - 1
            for start in starts:
                for state in self._iter_candidates(start, width):
                    self.candidate_count += 1
                    if self.candidate_count > MAX_LOCALISED_STATES:
                        return width - 1
                    self._try_add_state(state)
        return max_width


def _has_new_solutions(
    wider: LocalisedSolutions, narrower: LocalisedSolutions, table: ChoiceTable, shift: int
) -> bool:
    """Return whether `wider` has a solution outside the span of `narrower` times choices on the other sites.

    The choices in `table` are translated by `shift` sites on the right of the block.
    """
    columns = np.hstack([narrower.null_blocks[:, :0], *(space for _, space in narrower.eigenspaces)])
    blocks = [_with_sparse_columns(narrower.block, columns)]
    while blocks[0].start > wider.block.start:
        choices = table[(blocks[0].start - 1) % len(table)]
        blocks = [block.multiply_left(choice.tensor) for block in blocks for choice in choices]
    while blocks[0].end < wider.block.end:
        choices = table[(blocks[0].end + shift) % len(table)]
        blocks = [block.multiply_right(choice.tensor) for block in blocks for choice in choices]
    known = orthonormalise_columns(
        np.hstack([wider.null_blocks, *(block.values.toarray() for block in blocks)])
    )
    return any(find_new_directions(known, space).size for _, space in wider.eigenspaces)


def find_widest_new_solutions(
    environments: Sequence[BlockEnvironment],
    intervals: Sequence[tuple[int, int]],
    table: ChoiceTable,
    shift: int = 0,
) -> LocalisedSolutions | None:
    """Solve for an edge or a defect on growing intervals, and return the last result that added a solution.

    Args:
        environments: The members of the manifold in which a solution must be exact.
        intervals: Nested (start, end) pairs, by ascending width. Those beyond the cost limits are skipped.
        table: The choices of the manifold.
        shift: The translation, in sites, of the manifold right of the block.

    Returns:
        None if no interval has a solution.
    """
    backgrounds = [background for background in environments[0] if background]
    hamiltonian = backgrounds[0].hamiltonian
    best = None
    for start, end in intervals:
        block = environments[0].create_block(start, end)
        if not is_within_size_limits(block, hamiltonian.window, len(backgrounds)):
            break
        solutions = find_localised_solutions(environments, start, end)
        solution_count = sum(space.shape[1] for _, space in solutions.eigenspaces)
        row_count = _count_equation_rows(solutions.block, hamiltonian.window, len(backgrounds))
        cost_per_solution = max(row_count * _compute_nonzeros_per_row(hamiltonian), _MIN_REFINEMENT_COST)
        cost = solution_count * len(environments) * cost_per_solution
        if solution_count > MAX_CHOICES or (best and cost > _MAX_REFINEMENT_COST):
            break
        if solutions.eigenspaces and (best is None or _has_new_solutions(solutions, best, table, shift)):
            best = solutions
    return best


def list_edge_intervals(hamiltonian: BlockHamiltonian, site: int, is_left: bool) -> list[tuple[int, int]]:
    """Return nested (start, end) intervals, by ascending width, for a block at one end of a chain.

    If `is_left`, the chain starts on `site`. Otherwise its last site is `site - 1`.
    """
    min_width = hamiltonian.compute_min_edge_width(ChainEnds(left=site) if is_left else ChainEnds(right=site))
    widths = range(min_width, min_width + _EXTRA_WIDTHS + 1)
    return [(site, site + width) if is_left else (site - width, site) for width in widths]


def list_defect_intervals(cell_size: int) -> list[tuple[int, int]]:
    """Return nested (start, end) intervals around site 0, by ascending width, for a defect in a ring.

    The widest exceeds `cell_size` by `_EXTRA_WIDTHS` sites, so it covers a narrow defect anywhere in the
    cell.
    """
    return [(-(width // 2), width - width // 2) for width in range(1, cell_size + _EXTRA_WIDTHS + 1)]
