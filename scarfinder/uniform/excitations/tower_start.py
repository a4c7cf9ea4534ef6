"""From an exact excitation to an initial guess for the tower whose first rung it would be.

The rung is written as tensors A₀ + w A₁. A₁ starts its block, and A₀ completes it, through additional bond
states that record which part of the block is still to come:

         ( A  0  0 )           ( D  Y  * )        the bulk's bond states
    A₀ = ( X  N  * )      A₁ = ( *  *  * )        the rung's bond states
         ( 0  0  * )           ( *  *  * )        extra bond states

The first rung does not determine the starred entries. They describe how blocks interact, and Newton's method
finds them. No single block reaches the *extra* bond states. They are needed, for example, when two blocks
must not be adjacent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from scarfinder.model.basis import count_words, enumerate_words
from scarfinder.tolerances import EXCITATION_RESIDUAL_TOLERANCE
from scarfinder.uniform.excitations.background import Background, Vacuum
from scarfinder.uniform.excitations.blocks import SiteBlock, split_first_site
from scarfinder.uniform.excitations.linear_algebra import find_new_directions
from scarfinder.uniform.excitations.solver import ExcitationProblem, Multiplet, compute_phase
from scarfinder.uniform.excitations.tower_equation import TowerStart, list_monomial_exponents
from scarfinder.uniform.solver import sample_gaussian
from scarfinder.uniform.subspaces import compute_column_space, project_out

_RUNG_AMPLITUDE = 0.8  # the higher powers of w then have about the weight of the first
_NOISE_AMPLITUDE = 0.4  # of the random entries of a start with extra bond states


@dataclass(frozen=True, eq=False)
class Rung:
    """An exact excitation as MPS tensors, each of shape (allowed level, left, right).

    Attributes:
        energy: Its energy above the bulk's, in the model's energy unit.
        reduced_momentum: Its momentum per cell over 2π.
        completing_rows: The rows (X, N) of A₀ on each site.
        starting_rows: The rows (D, Y) of A₁ on each site.
        is_degenerate: Whether its multiplet has other members.
    """

    energy: float
    reduced_momentum: Fraction
    completing_rows: list[np.ndarray]
    starting_rows: list[np.ndarray]
    is_degenerate: bool

    @property
    def added_bonds(self) -> list[int]:
        """The number of bond states that the rung adds left of each site."""
        return [tensor.shape[1] for tensor in self.completing_rows]

    def with_geometric_gaps(self, background: Background) -> Rung:
        """Return this rung with any number of bulk sites inserted within its block, each with the weight 1/2.

        `background` must be a product state.
        """
        completing_rows = [tensor.copy() for tensor in self.completing_rows]
        for site, tensor in enumerate(completing_rows):
            tensor[..., 1:] += background.get_tensor(site) * np.eye(tensor.shape[1], tensor.shape[2] - 1) / 2
        return replace(self, completing_rows=completing_rows)

    def with_excluded_site(self, background: Background) -> Rung:
        """Return the same excitation, with bond states that force one more site of `background` after it."""

        def move_bulk_columns(tensor: np.ndarray, bulk_bond: int) -> np.ndarray:
            bulk_columns = tensor[..., :bulk_bond]
            return np.concatenate([0 * bulk_columns, tensor[..., bulk_bond:], bulk_columns], 2)

        completing_rows, starting_rows = [], []
        for site, completing in enumerate(self.completing_rows):
            starting = self.starting_rows[site]
            bulk_bond = background.get_bond_dimension(site + 1)
            excluded_rows = np.pad(background.get_tensor(site), ((0, 0), (0, 0), (0, starting.shape[2])))
            completing_rows.append(
                np.concatenate([move_bulk_columns(completing, bulk_bond), excluded_rows], axis=1)
            )
            starting_rows.append(move_bulk_columns(starting, bulk_bond))
        return replace(self, completing_rows=completing_rows, starting_rows=starting_rows)


def _build_rung(vacuum: Vacuum, multiplet: Multiplet, blocks: Sequence[SiteBlock]) -> Rung:
    """Factorise `blocks`, one solution of `multiplet`, into a `Rung` with the fewest added bond states.

    One state is added for each continuation that is linearly independent of the bulk's own.
    """
    model, background, cell_size = vacuum.model, vacuum.right, vacuum.cell_size
    width = blocks[0].width
    starts = [split_first_site(model, vacuum.to_right_canonical_gauge(block), width) for block in blocks]
    norm = np.linalg.norm([np.linalg.norm(start) / len(start[0]) ** 0.5 for start in starts])
    starts = [start * _RUNG_AMPLITUDE / norm for start in starts]
    # For each bond, one orthonormal column per bond state: its continuation on the next `width - 1` sites.
    continuations = []
    for site in range(cell_size):
        bulk_block = background.contract_sites(site, width - 1)
        entries = bulk_block.values.reshape(bulk_block.shape)
        continuations.append(entries.swapaxes(1, 2).reshape(-1, bulk_block.left_bond))

    def advance_added_states(site: int) -> np.ndarray:
        """Return the continuations of the added states at `site`, one site longer, split at the first."""
        added = continuations[site][:, background.get_bond_dimension(site) :]
        added_count = added.shape[1]
        if not added_count:
            return np.zeros((count_words(model, 1), 0, starts[site].shape[2]))
        right_bond = background.get_bond_dimension(site + width - 1)
        entries = added.reshape(count_words(model, width - 1), right_bond, added_count).swapaxes(1, 2)
        block = SiteBlock(model, site, site + width - 1, added_count, right_bond, entries.ravel())
        block = background.extend_right(block, site + width)
        return split_first_site(model, block.values.reshape(block.shape), width)

    for _ in range(width - 1):
        for site in range(cell_size):
            next_site = (site + 1) % cell_size
            known = continuations[next_site]
            required = np.concatenate([starts[site], advance_added_states(site)], axis=1).reshape(
                -1, len(known)
            )
            continuations[next_site] = np.hstack([known, find_new_directions(known, required.T)])
    projections = [continuations[(site + 1) % cell_size].conj() for site in range(cell_size)]
    return Rung(
        multiplet.energy,
        multiplet.reduced_momentum,
        completing_rows=[advance_added_states(site) @ projections[site] for site in range(cell_size)],
        starting_rows=[starts[site] @ projections[site] for site in range(cell_size)],
        is_degenerate=multiplet.count + multiplet.narrower_count > 1,
    )


def build_rungs(problem: ExcitationProblem, multiplet: Multiplet, max_count: int) -> list[Rung]:
    """Return up to `max_count` members of `multiplet` that diagonalise a generic function of the levels.

    Those with extreme eigenvalues come first, since only the extreme weights of a spin multiplet start a
    tower.
    """
    levels = enumerate_words(problem.model, problem.width).astype(float)
    word_weights = (levels + levels**2 / 64).sum(axis=1)
    blocks = problem.build_blocks(multiplet.vectors)
    columns = np.vstack([block.values for block in blocks])
    entry_weights = np.concatenate(
        [np.repeat(word_weights, block.left_bond * block.right_bond) for block in blocks]
    )
    vectors = multiplet.vectors @ np.linalg.eigh(columns.conj().T @ (entry_weights[:, None] * columns))[1]
    order = sorted(range(multiplet.count), key=lambda index: min(index, multiplet.count - 1 - index))
    return [
        _build_rung(problem.before, multiplet, problem.build_blocks(vectors[:, index]))
        for index in order[:max_count]
    ]


def _build_rung_constraints(
    constant_term: np.ndarray,
    rung_term: np.ndarray,
    bulk_bonds: Sequence[int],
    phase: complex,
    rung_mask: np.ndarray | None,
) -> np.ndarray:
    """Return linear functionals of A₁ that fix the rung, and are invariant under A₁ -> A₁ + g A₀ - A g.

    Args:
        constant_term: A₀, of shape (site, allowed level, bond, bond).
        rung_term: A₁, of the same shape.
        bulk_bonds: The bulk's bond dimension left of each site.
        phase: The factor z of the rung per cell.
        rung_mask: The entries of A₁ that define the rung, all of which are then fixed. With None, only the
            overlap with `rung_term` is fixed, which keeps the rung from vanishing.

    Returns:
        An array of shape (constraint, site, allowed level, bond, bond).
    """
    bond = constant_term.shape[-1]
    gauge_directions = []
    for site, bulk_bond in enumerate(bulk_bonds):
        previous_rows = (site - 1, slice(None), slice(bulk_bonds[site - 1]))
        for generator in np.eye(bulk_bond * bond, bond * bond).reshape(-1, bond, bond):
            direction = np.zeros_like(rung_term)
            direction[site] += generator @ constant_term[site]
            direction[previous_rows] -= constant_term[previous_rows] @ generator * phase ** (site == 0)
            gauge_directions.append(direction.ravel())
    gauge_columns = np.transpose(gauge_directions)
    if rung_mask is None:
        functionals = rung_term.reshape(-1, 1)
    else:
        functionals = np.eye(rung_term.size)[:, rung_mask.ravel()]
        gauge_columns = gauge_columns * rung_mask.reshape(-1, 1)
    gauge_basis = compute_column_space(gauge_columns, EXCITATION_RESIDUAL_TOLERANCE)
    invariant = compute_column_space(project_out(gauge_basis, functionals), EXCITATION_RESIDUAL_TOLERANCE)
    return invariant.conj().T.reshape(-1, *rung_term.shape)


@dataclass(frozen=True)
class TowerAnsatz:
    """The structure of the tensors A(w) of one start.

    Attributes:
        degree: The highest power of w in a tensor.
        extra_bond: The number of bond states beyond those of the bulk and the rungs.
        is_mirrored: If true, A₀ leads out of the extra bond states and no single block enters them. If false,
            a single block may enter them and A₀ does not lead out.
        allows_rotation: Whether the first rung may rotate within its multiplet.
        harmonic: If n > 0, there are two rungs but one ladder, and the second rung is the coefficient of wⁿ.
    """

    degree: int
    extra_bond: int = 0
    is_mirrored: bool = False
    allows_rotation: bool = False
    harmonic: int = 0

    def select_ladder_rungs(self, rungs: Sequence[Rung]) -> Sequence[Rung]:
        """Return those of `rungs` that have a variable w of their own."""
        return rungs[:1] if self.harmonic else rungs


def create_tower_start(
    vacuum: Vacuum, rungs: Sequence[Rung], ansatz: TowerAnsatz, rng: np.random.Generator
) -> TowerStart:
    """Return the initial tensors, unknowns and constraints for a tower on `vacuum` with first `rungs`.

    Only a start with extra bond states has random entries, drawn from `rng`. Any other has every symmetry of
    its rungs, and Newton's method preserves them.
    """
    cell_size = vacuum.cell_size
    bulk_bonds = [vacuum.right.get_bond_dimension(site) for site in range(cell_size)]
    # group_ends[site] has the end index of the bulk's bond states, of each rung's, and of the extra ones.
    group_sizes = [bulk_bonds, *(rung.added_bonds for rung in rungs), [ansatz.extra_bond] * cell_size]
    group_ends = np.cumsum(group_sizes, axis=0).T
    bond = int(group_ends.max())
    level_count = count_words(vacuum.model, 1)
    rung_monomials = [1, ansatz.harmonic] if ansatz.harmonic else list(range(1, 1 + len(rungs)))
    monomial_count = len(list_monomial_exponents(len(ansatz.select_ladder_rungs(rungs)), ansatz.degree))
    tensors = np.zeros((cell_size, monomial_count, level_count, bond, bond), dtype=complex)
    is_free = np.zeros(tensors.shape, dtype=bool)
    is_rung_entry = np.zeros(tensors.shape, dtype=bool)
    for site in range(cell_size):
        left, right = group_ends[site], group_ends[(site + 1) % cell_size]
        tensors[site, 0, :, : left[0], : right[0]] = vacuum.right.get_tensor(site)
        is_free[site, 1:, :, : left[-1], : right[-1]] = True
        for index, (rung, monomial) in enumerate(zip(rungs, rung_monomials, strict=True)):
            rows = slice(left[index], left[index + 1])
            columns = np.r_[: right[0], right[index] : right[index + 1]]
            tensors[site, 0, :, rows][..., columns] = rung.completing_rows[site]
            tensors[site, monomial, :, : left[0]][..., columns] = rung.starting_rows[site]
            is_rung_entry[site, monomial, :, : left[0], : right[-2]] = True
        extra_rows, extra_columns = slice(left[-2], left[-1]), slice(right[-2], right[-1])
        # A₀ must be nilpotent on the extra bond states, or they would contain a second bulk.
        upper_triangle = np.triu(np.ones((ansatz.extra_bond, ansatz.extra_bond)), site == 0)
        is_free[site, 0, :, extra_rows, extra_columns] = upper_triangle
        if ansatz.is_mirrored:
            is_free[site, 0, :, extra_rows, : right[-2]] = True
            is_free[site, rung_monomials, :, : left[0], extra_columns] = False
        else:
            is_free[site, 0, :, left[0] : left[-2], extra_columns] = True
        if ansatz.harmonic:  # lower powers of w must not compensate for the second rung
            is_free[site, 1 : ansatz.harmonic, :, : left[0], right[1] :] = False

    constraints = []
    first_constrained = 1 if ansatz.harmonic else 0
    for rung, monomial in zip(rungs[first_constrained:], rung_monomials[first_constrained:], strict=True):
        mask = None if ansatz.allows_rotation or ansatz.harmonic else is_rung_entry[:, monomial]
        phase = compute_phase(rung.reduced_momentum)
        functionals = _build_rung_constraints(tensors[:, 0], tensors[:, monomial], bulk_bonds, phase, mask)
        constraints.append(
            functionals[:, :, None] * (np.arange(monomial_count) == monomial)[:, None, None, None]
        )
    noise_amplitude = _NOISE_AMPLITUDE if ansatz.extra_bond else 0.0
    noise = sample_gaussian(rng, tensors.shape, True) * noise_amplitude / level_count**0.5
    noise[:, 0] /= 4
    return TowerStart(tensors + noise * (is_free & ~is_rung_entry), is_free, np.concatenate(constraints))
