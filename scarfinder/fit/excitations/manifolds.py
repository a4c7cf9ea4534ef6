"""Manifolds as claims with choices, on rings and open chains.

A *defect* is a block between two translations of the manifold. It closes a ring whose length is not a
multiple of the cell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import acb

from scarfinder.exact.recognition import GUARD_BITS, evaluate_midpoint
from scarfinder.fit.excitations.refinement import (
    BlockRefiner,
    ExactVacuum,
    build_block_tensor,
    build_site_tensor,
    fit_vacuum,
    run_with_refiner,
)
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.claim_tensors import Choices, Option, Tensor
from scarfinder.model.model import Model
from scarfinder.tensors.numeric import to_complex
from scarfinder.uniform.excitations.background import Background, EigenEquation
from scarfinder.uniform.excitations.blocks import SiteBlock
from scarfinder.uniform.excitations.linear_algebra import compute_sparse_basis
from scarfinder.uniform.excitations.localised import (
    BlockEnvironment,
    LocalisedSolutions,
    build_choice_table,
    create_generic_background,
)
from scarfinder.uniform.excitations.manifolds import (
    FlatBandSearch,
    find_widest_new_solutions,
    list_defect_intervals,
    list_edge_intervals,
)
from scarfinder.uniform.excitations.results import FoundManifold
from scarfinder.uniform.newton import FitError

# An edge must be exact in up to this many members. A solution for one member alone may depend on its weights.
_MAX_TESTED_MEMBERS = 8


class _BlockPosition(NamedTuple):
    """Which sides of an edge or defect have the manifold, and the `shift` in sites of the right one."""

    has_left_bulk: bool
    has_right_bulk: bool
    shift: int = 0

    def list_environments(self, member: Background, cell_size: int) -> list[BlockEnvironment]:
        """Return the environment of this position in each of the first cells of the generic `member`.

        A cell has `cell_size` sites. Each cell of `member` has other random weights, so each gives an
        independent equation.
        """
        environments = []
        for start in range(0, min(member.cell_size, _MAX_TESTED_MEMBERS * cell_size), cell_size):
            translated = member.translate(start)
            before = translated if self.has_left_bulk else None
            after = translated.translate(self.shift) if self.has_right_bulk else None
            environments.append(BlockEnvironment(before, after))
        return environments


class _ExactBlockChoices(NamedTuple):
    """The exact solutions of one edge or defect.

    Attributes:
        block: Gives its sites.
        choices: Its tensors, with energies relative to that of the first.
        energy: The energy of the first on the block's sites, in the Hamiltonian's unit.
    """

    position: _BlockPosition
    block: SiteBlock
    choices: Choices
    energy: acb


def _refine_localised_blocks(
    refiner: BlockRefiner,
    float_environments: list[BlockEnvironment],
    environments: list[BlockEnvironment],
    block: SiteBlock,
    vectors: Sequence[np.ndarray],
    extra_bits: int = GUARD_BITS // 2,
) -> list[tuple[SiteBlock, acb]]:
    """Refine each of `vectors`, the entries of an eigenstate on the sites of `block`.

    `environments` are the high-precision forms of `float_environments`. `extra_bits` is as for
    `BlockRefiner`.

    Returns:
        For each vector, a block of balls and its energy in the Hamiltonian's unit.
    """

    def evaluate_equation(values: np.ndarray) -> EigenEquation:
        return EigenEquation.combine_equations(
            environment.build_equation(block.with_values(values)) for environment in environments
        )

    unknown = block.with_unknown_values()
    matrices = EigenEquation.combine_equations(
        environment.build_equation(unknown) for environment in float_environments
    )
    solutions = (
        refiner.refine_eigenvector(matrices, evaluate_equation, vector, extra_bits) for vector in vectors
    )
    return [(block.with_values(values), energy) for values, energy in solutions]


def _get_cyclic_slice(cell: Sequence[Choices], start: int, count: int) -> tuple[Choices, ...]:
    """Return the `count` entries of the periodic `cell` from site `start` on."""
    return tuple(cell[site % len(cell)] for site in range(start, start + count))


def _build_claim_with_choices(template: Claim, head: tuple, cell: tuple, tail: tuple = ()) -> Claim:
    """Return `template` with these tuples of `Choices`. An open chain gets boundary vectors of one entry."""
    boundary_vector = (sp.S.One,) if template.boundary == "open" else None
    return replace(template, left=boundary_vector, head=head, cell=cell, tail=tail, right=boundary_vector)


class _ManifoldFit:
    """The localised states, edges and defects of a manifold in floating point, ready to be made exact."""

    def __init__(self, vacuum: ExactVacuum, max_width: int, boundaries: Sequence[str]) -> None:
        """Find the localised states of `vacuum` up to `max_width` sites, and the blocks for `boundaries`.

        These blocks are edges for "open", and defects for "ring".

        Raises:
            FitError: If the exact bulk has no localised state.
        """
        self._vacuum = vacuum
        self._model = vacuum.model
        self._boundaries = boundaries
        self._background = vacuum.build_float_background()
        hamiltonian, cell_size = self._background.hamiltonian, self._background.cell_size
        search = FlatBandSearch(self._background, to_complex(vacuum.density / hamiltonian.unit).real)
        search.search_widths(max_width)
        if not search.states:
            raise FitError("the exact bulk has no localised state")
        self._states = search.states
        table = search.choice_table
        self._member_cell_count = min(_MAX_TESTED_MEMBERS, 1 + max(map(len, table)))
        member = create_generic_background(hamiltonian, table, self._member_cell_count)
        self._member, _ = member.solve_currents()
        self._shifts = range(0, cell_size, self._model.period)
        searches = []
        if "open" in boundaries:
            for site in self._shifts:
                searches.append(
                    (_BlockPosition(False, True), list_edge_intervals(hamiltonian, site, is_left=True))
                )
            for site in range(cell_size):
                searches.append(
                    (_BlockPosition(True, False), list_edge_intervals(hamiltonian, site, is_left=False))
                )
        if "ring" in boundaries:
            for shift in self._shifts[1:]:
                searches.append((_BlockPosition(True, True, shift), list_defect_intervals(cell_size)))
        self._block_solutions: list[tuple[_BlockPosition, LocalisedSolutions]] = []
        for position, intervals in searches:
            environments = position.list_environments(self._member, cell_size)
            if solutions := find_widest_new_solutions(environments, intervals, table, position.shift):
                self._block_solutions.append((position, solutions))

    def _recognise_cell(self, refiner: BlockRefiner) -> tuple[list[Choices], Background]:
        """Return the exact choices on each site of the cell, and the generic member at high precision."""
        background = refiner.refine_vacuum(self._vacuum, self._background)
        density = evaluate_midpoint(self._vacuum.density / refiner.hamiltonian.unit)
        float_environments = [BlockEnvironment(self._background, self._background)]
        environments = [BlockEnvironment(background, background)]
        states = []
        for state in self._states:
            [(block, energy)] = _refine_localised_blocks(
                refiner, float_environments, environments, state.block, [state.block.values], GUARD_BITS
            )
            states.append(replace(state, block=block, energy=energy - density * block.width))
        table = build_choice_table(background, density, states)
        cell = []
        for choices, scale in zip(table, self._vacuum.scales, strict=True):
            options = []
            for choice in choices:
                tensor = build_site_tensor(self._model, refiner.recognise_array(choice.tensor) * scale)
                options.append(Option(tensor, refiner.recognise_energy(choice.energy - density)))
            cell.append(Choices(tuple(options)))
        member = create_generic_background(refiner.hamiltonian, table, self._member_cell_count)
        return cell, refiner.refine_currents(member, self._member, extra_bits=3 * GUARD_BITS // 4)

    def _recognise_block_choices(
        self,
        refiner: BlockRefiner,
        position: _BlockPosition,
        solutions: LocalisedSolutions,
        member: Background,
    ) -> _ExactBlockChoices:
        """Return a sparse exact basis of `solutions`, the edge or defect at `position` in `member`."""
        vectors = []
        for _, eigenspace in solutions.eigenspaces:
            vectors += compute_sparse_basis(eigenspace, solutions.null_blocks)
        cell_size = self._background.cell_size
        float_environments = position.list_environments(self._member, cell_size)
        environments = position.list_environments(member, cell_size)
        refined = _refine_localised_blocks(
            refiner, float_environments, environments, solutions.block, vectors
        )
        _, first_energy = refined[0]
        options = tuple(
            Option(
                build_block_tensor(refiner.recognise_block(block)),
                refiner.recognise_energy(energy - first_energy),
            )
            for block, energy in refined
        )
        return _ExactBlockChoices(position, solutions.block, Choices(options), first_energy)

    def _build_template(
        self,
        refiner: BlockRefiner,
        boundary: str,
        min_bulk_length: int,
        blocks: Sequence[_ExactBlockChoices] = (),
    ) -> Claim:
        """Return a claim on `boundary` that has its energy and `from_length`, but no tensors.

        The chain consists of the edges or defects `blocks` and at least `min_bulk_length` other sites.
        `refiner` recognises the energy.
        """
        density = self._vacuum.density
        block_sites = sum(exact.block.width for exact in blocks)
        block_energy = refiner.recognise_energy(sum((exact.energy for exact in blocks), acb(0)))
        constant = block_energy - density * block_sites
        from_length = max(2 * self._model.width, block_sites + min_bulk_length)
        return Claim(
            self._model, boundary, density * LENGTH + sp.expand_mul(constant), (), from_length=from_length
        )

    def _build_fermion_head(self, cell: tuple[Choices, ...], shift: int) -> tuple[Choices, ...]:
        """Return `cell` with no localised state across its first bond, or () if the ring needs no head.

        The sign of a fermionic state across the ring's boundary bond would depend on all other choices.
        `shift` is the site of the bulk on which `cell` starts.
        """
        bulk_bond = self._background.get_bond_dimension(shift)
        if not self._model.has_fermions or cell[0].rows == bulk_bond:
            return ()
        projector = sp.diag(*(int(row < bulk_bond) for row in range(cell[0].rows)))
        options = []
        for option in cell[0].options:
            matrices = {word: projector * matrix for word, matrix in option.tensor.matrices.items()}
            options.append(option._replace(tensor=Tensor.from_matrices(matrices)))
        return (Choices(tuple(options)), *cell[1:])

    def _iter_claims(
        self, refiner: BlockRefiner, cell: list[Choices], blocks: list[_ExactBlockChoices]
    ) -> Iterator[Claim]:
        """Yield the rings of `cell`, the open chain for each pair of edges, and the ring for each defect.

        `blocks` are the edges and defects. `refiner` recognises the energies.
        """
        cell_size = len(cell)
        overlap = refiner.hamiltonian.window - 1
        if "ring" in self._boundaries:
            max_width = max(
                state.left_padding + state.block.width + state.right_padding for state in self._states
            )
            template = self._build_template(refiner, "ring", max_width + overlap)
            for shift in self._shifts:
                rotated = _get_cyclic_slice(cell, shift, cell_size)
                yield _build_claim_with_choices(
                    template, head=self._build_fermion_head(rotated, shift), cell=rotated
                )
        left_edges = [exact for exact in blocks if not exact.position.has_left_bulk]
        right_edges = [exact for exact in blocks if not exact.position.has_right_bulk]
        for left, right in product(left_edges, right_edges):
            start = left.block.end
            partial_cell = _get_cyclic_slice(cell, start, (right.block.start - start) % cell_size)
            yield _build_claim_with_choices(
                self._build_template(refiner, "open", overlap, [left, right]),
                head=(left.choices,),
                cell=_get_cyclic_slice(cell, start, cell_size),
                tail=(*partial_cell, right.choices),
            )
        for defect in (exact for exact in blocks if exact.position.shift):
            start = defect.block.end + defect.position.shift
            # The ring must begin on a multiple of the model's period.
            leading_sites = defect.block.start % self._model.period
            ring_start = defect.block.start - leading_sites
            yield _build_claim_with_choices(
                self._build_template(refiner, "ring", overlap, [defect]),
                head=(*_get_cyclic_slice(cell, ring_start, leading_sites), defect.choices),
                cell=_get_cyclic_slice(cell, start, cell_size),
                tail=_get_cyclic_slice(cell, start, (ring_start - start) % cell_size),
            )

    def build_claims(self, refiner: BlockRefiner) -> list[Claim]:
        """Return all claims of the manifold, with every number recognised at the precision of `refiner`."""
        cell, member = self._recognise_cell(refiner)
        blocks = [
            self._recognise_block_choices(refiner, position, solutions, member)
            for position, solutions in self._block_solutions
        ]
        return list(self._iter_claims(refiner, cell, blocks))


def fit_manifold(model: Model, manifold: FoundManifold, boundaries: Sequence[str]) -> list[Claim]:
    """Return the claims with choices for `manifold` on `boundaries`.

    Raises:
        FitError: If the bulk, a block or an energy is not recognised.
    """
    fit = _ManifoldFit(fit_vacuum(model, manifold.bulk), manifold.width, boundaries)
    return run_with_refiner(model, fit.build_claims)
