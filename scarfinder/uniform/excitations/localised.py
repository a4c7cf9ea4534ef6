"""Localised excitations: blocks that are eigenstates at a fixed position, and their MPS tensors.

Within a bulk such blocks form a flat band. At the end of an open chain they are its edges, and between two
translations of a bulk they close it on a ring of another length.

A manifold has several *choices* of tensor on each site of the cell, each with an energy. A localised state of
one site is a further choice on that site. A wider one is started by a choice on its first site, and completed
by the default choice on the following sites, through additional bond states. Starting one inside another
gives zero, so the states cannot overlap. A state that interacts with its neighbours is padded
with bulk sites until it does not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tolerances import EXCITATION_RESIDUAL_TOLERANCE, PIVOT_THRESHOLD, ZERO_ENTRY_TOLERANCE
from scarfinder.uniform.excitations.background import (
    Background,
    EigenEquation,
    apply_hamiltonian,
    compute_forbidden_amplitudes,
)
from scarfinder.uniform.excitations.blocks import SiteBlock, split_first_site
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, get_penalised_hamiltonians
from scarfinder.uniform.excitations.linear_algebra import (
    build_sketch_matrix,
    compute_gram_kernel,
    orthonormalise_columns,
)
from scarfinder.uniform.subspaces import find_pencil_eigenspaces


class BlockEnvironment(NamedTuple):
    """The background on each side of a block. None means that the chain ends on that side."""

    before: Background | None
    after: Background | None

    @property
    def model(self) -> Model:
        return next(background.model for background in self if background)

    def create_block(self, start: int, end: int) -> SiteBlock:
        """Return a block without values on the sites `start` to `end - 1`. A chain end has a bond of 1."""
        left_bond = self.before.get_bond_dimension(start) if self.before else 1
        right_bond = self.after.get_bond_dimension(end) if self.after else 1
        return SiteBlock(self.model, start, end, left_bond, right_bond)

    def pad_block(self, block: SiteBlock, start: int, end: int) -> SiteBlock:
        """Extend `block` by the backgrounds to the sites `start` to `end - 1`, but not beyond a chain end."""
        block = self.before.extend_left(block, start) if self.before else block
        return self.after.extend_right(block, end) if self.after else block

    def build_equation(self, block: SiteBlock) -> EigenEquation:
        """Return the eigenvalue equation of `block` at its fixed position in this environment."""
        *summands, image = apply_hamiltonian(block, self.before, self.after)
        for summand in reversed(summands):
            start, end = summand.start, image.end
            image = self.pad_block(image, start, end) + self.pad_block(summand, start, end)
        state = self.pad_block(block, image.start, image.end)
        forbidden = compute_forbidden_amplitudes(block, self.before, self.after)
        return EigenEquation(image.values, state.values, forbidden)

    def with_hamiltonian(self, hamiltonian: BlockHamiltonian) -> BlockEnvironment:
        """Return this environment with `hamiltonian` in both backgrounds."""
        return BlockEnvironment(
            *(background and replace(background, hamiltonian=hamiltonian) for background in self)
        )


@dataclass(frozen=True, eq=False)
class LocalisedSolutions:
    """All eigenstates on the sites of `block`.

    Attributes:
        eigenspaces: Each energy of the block's own sites, with orthonormal columns of block entries.
        null_blocks: Columns of block entries for which the whole state is zero.
    """

    block: SiteBlock
    eigenspaces: list[tuple[float, np.ndarray]]
    null_blocks: np.ndarray


def solve_eigen_equation(equation: EigenEquation) -> tuple[list[tuple[float, np.ndarray]], np.ndarray]:
    """Solve image·x = ε state·x with forbidden·x = 0, for the tall matrices of `equation`.

    Returns:
        Each ε with orthonormal columns for its solutions x, and columns for the allowed x with state·x = 0.
    """
    forbidden = scipy.sparse.csr_array(equation.forbidden)
    allowed = compute_gram_kernel((forbidden.conj().T @ forbidden).toarray())
    if not allowed.size:
        return [], allowed
    sketch = build_sketch_matrix(equation.state.shape[0], 2 * allowed.shape[1])
    state = (sketch @ equation.state) @ allowed
    row_count, column_count = state.shape
    zero_rows = np.zeros((max(0, column_count - row_count), column_count))  # the thin SVD then has the kernel
    basis, norms, rotation = compute_svd(np.vstack([state, zero_rows]))
    rank = int((norms > EXCITATION_RESIDUAL_TOLERANCE * norms[0]).sum())
    coordinates, null_blocks = np.hsplit(allowed @ rotation.conj().T, [rank])
    if not rank:
        return [], null_blocks
    coordinates = coordinates / norms[:rank]
    image = (sketch @ equation.image) @ coordinates
    solutions = find_pencil_eigenspaces(image, basis[:row_count, :rank], EXCITATION_RESIDUAL_TOLERANCE / 10)
    eigenspaces = [(energy.real, orthonormalise_columns(coordinates @ space)) for energy, space in solutions]
    return eigenspaces, null_blocks


def find_localised_solutions(
    environments: Sequence[BlockEnvironment], start: int, end: int
) -> LocalisedSolutions:
    """Return the blocks on the sites `start` to `end - 1` that are eigenstates in all `environments`.

    The eigenvalue must be the same in all of them.
    """
    block = environments[0].create_block(start, end).with_unknown_values()
    equation = EigenEquation.combine_equations(
        environment.with_hamiltonian(hamiltonian).build_equation(block)
        for environment in environments
        for hamiltonian in get_penalised_hamiltonians(block.model)
    )
    return LocalisedSolutions(block, *solve_eigen_equation(equation))


@dataclass(frozen=True, eq=False)
class CompactLocalisedState:
    """An excitation that is exact at a fixed position.

    Attributes:
        block: Its tensor.
        energy: Its energy above the bulk's.
        left_padding: The number of sites on its left that no other excitation may occupy.
        right_padding: The same on its right.
    """

    block: SiteBlock
    energy: Any
    left_padding: int = 0
    right_padding: int = 0


class TensorChoice(NamedTuple):
    """A tensor of shape (allowed level, left, right) that a site may take, and the energy that it adds."""

    tensor: np.ndarray
    energy: Any


type ChoiceTable = list[list[TensorChoice]]  # for each site of the cell, the default choice first


def factorise_block(block: SiteBlock) -> list[np.ndarray]:
    """Split `block` into one tensor of shape (allowed level, left, right) per site, with minimal bonds.

    Gaussian elimination, unlike an SVD, keeps the entries in their number field.
    """
    remainder = block.values.reshape(block.shape)
    tensors = []
    for width in range(block.width, 1, -1):
        split = split_first_site(block.model, remainder, width)
        matrix = split.reshape(-1, split.shape[2])
        columns, rows = [], []
        cutoff = ZERO_ENTRY_TOLERANCE * np.abs(matrix.astype(complex)).max()
        while (moduli := np.abs(matrix.astype(complex))).max() > cutoff:
            row, column = np.argwhere(moduli > PIVOT_THRESHOLD * moduli.max())[0]
            columns.append(matrix[:, column])
            rows.append(matrix[row] / matrix[row, column])
            matrix = matrix - np.outer(columns[-1], rows[-1])
        tensors.append(np.transpose(columns).reshape(*split.shape[:2], -1))
        remainder = np.reshape(rows, (len(rows), -1, block.right_bond)).swapaxes(0, 1)
    return [*tensors, remainder]


def _register_bond_state(states: list[np.ndarray], row: np.ndarray) -> tuple[int, Any]:
    """Return (index, factor) with `row` = factor·states[index]. If there is none, `states` gains a new item.

    A bond state is identified by its row of the next tensor, an array of shape (level, next bond state).
    """
    floats = row.astype(complex)
    pivot = tuple(np.argwhere(np.abs(floats) > PIVOT_THRESHOLD * np.abs(floats).max())[0])
    for index, state in enumerate(states):
        padded = np.pad(state.astype(complex), ((0, 0), (0, row.shape[1] - state.shape[1])))
        if np.abs(padded - floats / floats[pivot]).max() < ZERO_ENTRY_TOLERANCE:
            return index, row[pivot]
    states.append(row / row[pivot])
    return len(states) - 1, row[pivot]


def _pad_bonds(tensor: np.ndarray, left_bond: int, right_bond: int) -> np.ndarray:
    """Return `tensor`, of shape (level, left, right), zero-padded to `left_bond` and `right_bond`."""
    padded = np.zeros((len(tensor), left_bond, right_bond), dtype=tensor.dtype)
    padded[:, : tensor.shape[1], : tensor.shape[2]] = tensor
    return padded


def build_choice_table(
    background: Background, density: Any, states: Sequence[CompactLocalisedState]
) -> ChoiceTable:
    """Return the tensors of the manifold in which any non-overlapping `states` are excited on `background`.

    The bulk's bond states come first on each bond. Localised states with proportional final tensors share the
    additional ones. The default choice has the energy `density`, and the choice that starts a state adds that
    state's energy.
    """
    cell_size = background.cell_size
    extra_rows: list[list[np.ndarray]] = [[] for _ in range(cell_size)]
    start_choices: list[list[TensorChoice]] = [[] for _ in range(cell_size)]

    def get_total_bond(site: int) -> int:
        return background.get_bond_dimension(site) + len(extra_rows[site % cell_size])

    for state in states:
        start, end = state.block.start - state.left_padding, state.block.end
        tensors = [background.get_tensor(site) for site in range(start, state.block.start)]
        tensors += factorise_block(state.block)
        tensors += [background.get_tensor(site) for site in range(end, end + state.right_padding)]
        # From right to left, move each tensor's rows into the default choice, as additional bond states.
        tensor = tensors.pop()
        while tensors:
            site = start + len(tensors)
            row_norms = np.abs(tensor.astype(complex)).max(axis=(0, 2))
            nonzero_rows = np.flatnonzero(row_norms > ZERO_ENTRY_TOLERANCE * row_norms.max())
            rows = _pad_bonds(tensor, len(row_norms), get_total_bond(site + 1)).swapaxes(0, 1)
            targets = {k: _register_bond_state(extra_rows[site % cell_size], rows[k]) for k in nonzero_rows}
            embedding = np.zeros((len(rows), get_total_bond(site)), dtype=tensor.dtype)
            for k, (index, factor) in targets.items():
                embedding[k, background.get_bond_dimension(site) + index] = factor
            tensor = tensors.pop() @ embedding
        start_choices[start % cell_size].append(TensorChoice(tensor, density + state.energy))

    table = []
    for site in range(cell_size):
        row_groups = [background.get_tensor(site), *(row[:, None] for row in extra_rows[site])]
        right_bond = get_total_bond(site + 1)
        default = np.concatenate(
            [_pad_bonds(group, group.shape[1], right_bond) for group in row_groups], axis=1
        )
        choices = [TensorChoice(default, density)]
        for tensor, energy in start_choices[site]:
            choices.append(TensorChoice(_pad_bonds(tensor, *default.shape[1:]), energy))
        table.append(choices)
    return table


def combine_choices(
    hamiltonian: BlockHamiltonian, table: ChoiceTable, weights: Sequence[Sequence[Any]]
) -> Background:
    """Return the background, without currents, whose tensor k is Σₙ weights[k][n]·table[k][n]."""
    tensors, energy_tensors = [], []
    for choices, site_weights in zip(table, weights, strict=True):
        terms = [
            (choice.tensor * weight, choice.energy)
            for choice, weight in zip(choices, site_weights, strict=True)
        ]
        tensors.append(np.sum([tensor for tensor, _ in terms], axis=0))
        energy_tensors.append(np.sum([tensor * energy for tensor, energy in terms], axis=0))
    return Background(hamiltonian, tensors, energy_tensors)


def create_generic_background(
    hamiltonian: BlockHamiltonian, table: ChoiceTable, min_cell_count: int = 1
) -> Background:
    """Return a background for `hamiltonian`, without currents, that sums the choices in `table` on each site.

    It has at least `min_cell_count` cells, and seeded random weights on every site. The local equation is
    linear in each site's tensor, so if this background solves it, every sequence of choices does. The weights
    are dyadic, and so equal at every precision.
    """
    rng = np.random.default_rng(0)
    table = table * max(min_cell_count, math.ceil((2 * hamiltonian.window - 1) / len(table)))
    weights = []
    for choices in table:
        random_weights = rng.integers(64, 192, len(choices)) * rng.choice([-1, 1], len(choices)) / 256
        weights.append([1.0, *random_weights[1:].tolist()])
    return combine_choices(hamiltonian, table, weights)


def is_exact_manifold(hamiltonian: BlockHamiltonian, table: ChoiceTable) -> bool:
    """Return whether every sequence of the choices in `table` obeys the constraint and the local equation."""
    member = create_generic_background(hamiltonian, table)
    sites = range(member.cell_size)
    scale = max(float(np.linalg.norm(member.contract_sites(site, member.window).values)) for site in sites)
    tolerance = EXCITATION_RESIDUAL_TOLERANCE * scale
    forbidden = (
        compute_forbidden_amplitudes(member.contract_sites(site, 1), member, member) for site in sites
    )
    if not all(np.linalg.norm(amplitudes) < tolerance for amplitudes in forbidden):
        return False
    _, residual = member.solve_currents()
    return residual < tolerance
