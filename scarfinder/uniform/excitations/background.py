"""An exact bulk as the environment of a block, and the action of H on a block in that environment.

The bulk solves the local equation on each window: h·A A ... A - Ȧ A ... A = B A - A B (Garre Rubio et al.,
arXiv:2603.28349). For one eigenstate Ȧ = e A, where e is the energy density. If A is a sum of components with
different energies, as in a tower or a manifold, Ȧ is the sum of each component times its energy. The windows
that do not overlap a block therefore telescope to one current B on each side of it. So H acts on the block
alone, and widens it by less than a window.

A `Vacuum` is such a bulk in mixed canonical form: left isometries left of a block, and right isometries right
of it. The norm of the state then equals the norm of the block's entries.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from scarfinder.model.model import Model
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.uniform_mps import compute_fixed_points
from scarfinder.tolerances import EXCITATION_RESIDUAL_TOLERANCE
from scarfinder.uniform.excitations.blocks import (
    BlockValues,
    SiteBlock,
    fill_blocks,
    stack_rows,
    to_site_tensors,
)
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, ChainEnds, get_block_hamiltonian
from scarfinder.uniform.excitations.linear_algebra import build_least_squares_solver
from scarfinder.uniform.newton import FitError

_LEFT, _RIGHT = 0, 1  # indices into the result of `compute_fixed_points`


class EigenEquation(NamedTuple):
    """The equations image = ε·state and forbidden = 0. Each field is linear in the same unknowns.

    Attributes:
        image: H applied to the block.
        state: The block itself, on the same sites as `image`.
        forbidden: The block's amplitudes on words that the constraint forbids.
    """

    image: BlockValues
    state: BlockValues
    forbidden: BlockValues

    @classmethod
    def combine_equations(cls, equations: Iterable[EigenEquation]) -> EigenEquation:
        """Combine `equations` into one system with a common ε."""
        return cls(*map(stack_rows, zip(*equations, strict=True)))


@dataclass(frozen=True, eq=False)
class Background:
    """The solution of the local equation on one cell. All arrays have shape (word, left, right).

    Attributes:
        tensors: The tensor A of each site.
        energy_tensors: The tensor Ȧ of each site.
        currents: The current B, on `window - 1` sites, that starts on each site. Empty until solved for.
    """

    hamiltonian: BlockHamiltonian
    tensors: Sequence[np.ndarray]
    energy_tensors: Sequence[np.ndarray]
    currents: Sequence[np.ndarray] = ()

    @property
    def model(self) -> Model:
        return self.hamiltonian.model

    @property
    def window(self) -> int:
        return self.hamiltonian.window

    @property
    def cell_size(self) -> int:
        return len(self.tensors)

    def get_tensor(self, site: int) -> np.ndarray:
        """Return the tensor A of any `site` of the infinite chain."""
        return self.tensors[site % self.cell_size]

    def get_bond_dimension(self, site: int) -> int:
        """Return the dimension of the bond left of `site`."""
        return int(self.get_tensor(site).shape[1])

    def translate(self, shift: int) -> Background:
        """Return the background whose site k has the tensors of site k + `shift` of this one."""
        shift %= self.cell_size
        sequences = (self.tensors, self.energy_tensors, self.currents)
        return Background(self.hamiltonian, *([*arrays[shift:], *arrays[:shift]] for arrays in sequences))

    def apply_gauge(self, gauges: Sequence[np.ndarray]) -> Background:
        """Return the background with A[k] replaced by gauges[k]·A[k]·gauges[k + 1]⁻¹. Ȧ and B follow."""
        inverses = [np.linalg.inv(gauge) for gauge in gauges]

        def transform_arrays(arrays: Sequence[np.ndarray], width: int) -> list[np.ndarray]:
            return [
                gauges[k] @ array @ inverses[(k + width) % self.cell_size] for k, array in enumerate(arrays)
            ]

        return Background(
            self.hamiltonian,
            transform_arrays(self.tensors, 1),
            transform_arrays(self.energy_tensors, 1),
            transform_arrays(self.currents, self.window - 1),
        )

    def create_block(self, start: int, width: int, after: Background | None = None) -> SiteBlock:
        """Return a block without values on `width` sites from `start`.

        Its left bond is that of this background. Its right bond is that of `after`, by default this
        background too.
        """
        end = start + width
        right_bond = (after or self).get_bond_dimension(end)
        return SiteBlock(self.model, start, end, self.get_bond_dimension(start), right_bond)

    def contract_sites(self, start: int, width: int) -> SiteBlock:
        """Return the product of the tensors A on `width` sites from `start`, as one block."""
        identity = np.eye(self.get_bond_dimension(start), dtype=self.tensors[0].dtype).ravel()
        return self.extend_right(self.create_block(start, 0).with_values(identity), start + width)

    def extend_right(self, block: SiteBlock, end: int) -> SiteBlock:
        """Multiply `block` on the right by the tensors A, until it ends at `end`."""
        while block.end < end:
            block = block.multiply_right(self.get_tensor(block.end))
        return block

    def extend_left(self, block: SiteBlock, start: int) -> SiteBlock:
        """Multiply `block` on the left by the tensors A, until it starts at `start`."""
        while block.start > start:
            block = block.multiply_left(self.get_tensor(block.start - 1))
        return block

    def compute_source_terms(self) -> BlockValues:
        """Return h·A A ... A - Ȧ A ... A, the left side of the local equation, flattened over all windows."""
        sources = []
        for site, energy_tensor in enumerate(self.energy_tensors):
            following = self.contract_sites(site + 1, self.window - 1)
            window_block = following.multiply_left(self.get_tensor(site))
            image = self.hamiltonian.apply_windows(window_block, range(site, site + 1))
            sources.append((image - following.multiply_left(energy_tensor)).values)
        return stack_rows(sources)

    def _create_current_blocks(self, values: BlockValues = None) -> list[SiteBlock]:
        """Return the current B of each site as a block, from their concatenated `values` or as unknowns."""
        return fill_blocks(
            [self.create_block(site, self.window - 1) for site in range(self.cell_size)], values
        )

    def compute_telescoping_terms(self, current_values: BlockValues = None) -> BlockValues:
        """Return B A - A B, the right side of the local equation, for the flat entries `current_values` of B.

        If `current_values` is None, return the sparse matrix of that linear map instead.
        """
        return compute_commutators(self._create_current_blocks(current_values), self, self)

    def with_currents(self, values: np.ndarray) -> Background:
        """Return this background with the currents B whose concatenated flat entries are `values`."""
        blocks = self._create_current_blocks(values)
        return replace(self, currents=[block.values.reshape(block.shape) for block in blocks])

    def solve_currents(self) -> tuple[Background, float]:
        """Return this background with least-squares currents B, and the local equation's residual norm."""
        matrix, sources = self.compute_telescoping_terms(), self.compute_source_terms()
        values = build_least_squares_solver(matrix)(sources)
        return self.with_currents(values), float(np.linalg.norm(matrix @ values - sources))


def solve_eigenstate_background(
    hamiltonian: BlockHamiltonian, tensors: Sequence[np.ndarray]
) -> tuple[Background, float, float]:
    """Solve the local equation for the currents B and the energy density e, given the site `tensors`.

    Returns:
        The background with Ȧ = e A, the density e in the Hamiltonian's unit, and the residual norm.
    """
    background = Background(hamiltonian, tensors, [0 * tensor for tensor in tensors])
    windows = [background.contract_sites(site, hamiltonian.window) for site in range(len(tensors))]
    density_column = np.concatenate([window.values for window in windows])[:, None]
    matrix = scipy.sparse.hstack([background.compute_telescoping_terms(), density_column], format="csr")
    sources = background.compute_source_terms()
    values = build_least_squares_solver(matrix)(sources)
    density = float(values[-1].real)
    residual = float(np.linalg.norm(matrix @ values - sources))
    background = replace(background, energy_tensors=[density * tensor for tensor in tensors])
    return background.with_currents(values[:-1]), density, residual


def compute_commutators(
    blocks: Sequence[SiteBlock], before: Background, after: Background, phase: Any = 1
) -> BlockValues:
    """Return the concatenated entries of C[k]·A'[k + width] - A[k]·C[k + 1] for each site k of the cell.

    Args:
        blocks: The block C[k] that starts on each site of the cell.
        before: Supplies the tensors A.
        after: Supplies the tensors A'.
        phase: The factor of C[0] in the next cell.
    """
    wrapped = blocks[0].translate(len(blocks)).with_values(blocks[0].values * phase)
    commutators = [
        after.extend_right(block, block.end + 1) - before.extend_left(following, block.start)
        for block, following in zip(blocks, [*blocks[1:], wrapped], strict=True)
    ]
    return stack_rows([commutator.values for commutator in commutators])


def apply_hamiltonian(
    block: SiteBlock, before: Background | None, after: Background | None
) -> list[SiteBlock]:
    """Apply H, less the energy of all other sites, to `block` between the backgrounds `before` and `after`.

    A background of None means that the chain ends on that side.

    Returns:
        The summands of the result, by ascending first site. There is one for each window that starts left of
        `block` and overlaps it. The last starts where `block` does, and sums all windows that start within
        it.
    """
    background = before or after
    assert background is not None
    hamiltonian = background.hamiltonian
    ends = ChainEnds(None if before else block.start, None if after else block.end)
    overlap = hamiltonian.window - 1

    def pad_right(summand: SiteBlock, end: int) -> SiteBlock:
        return after.extend_right(summand, end) if after else summand

    summands: list[SiteBlock] = []
    if before:
        extended = block
        for site in range(block.start - 1, block.start - hamiltonian.window, -1):
            subtracted = extended.multiply_left(before.energy_tensors[site % before.cell_size])
            if site == block.start - overlap:
                subtracted += block.multiply_left(before.currents[site % before.cell_size], overlap)
            extended = extended.multiply_left(before.get_tensor(site))
            end = site + hamiltonian.window
            image = hamiltonian.apply_windows(pad_right(extended, end), range(site, site + 1), ends)
            summands.insert(0, image - pad_right(subtracted, end))
    last = hamiltonian.apply_windows(
        pad_right(block, block.end + overlap), range(block.start, block.end), ends
    )
    if after:
        last += block.multiply_right(after.currents[block.end % after.cell_size], overlap)
    return [*summands, last]


def compute_forbidden_amplitudes(
    block: SiteBlock, before: Background | None, after: Background | None
) -> BlockValues:
    """Return the amplitudes on forbidden words of `block` times its neighbours from `before` and `after`."""
    amplitudes = [block.values[:0]]
    longest_pattern = max(map(len, block.model.forbid), default=1)
    for _ in range(longest_pattern - 1):
        if before:
            amplitudes.append(block.multiply_left(before.get_tensor(block.start - 1), forbidden=True).values)
            block = before.extend_left(block, block.start - 1)
        if after:
            amplitudes.append(block.multiply_right(after.get_tensor(block.end), forbidden=True).values)
            block = after.extend_right(block, block.end + 1)
    return stack_rows(amplitudes)


def _compute_environment_roots(cell: Sequence[np.ndarray], side: int) -> list[np.ndarray]:
    """Return, for each bond of `cell`, the Hermitian square root of its unit-trace fixed point on `side`.

    Raises:
        FitError: If the transfer matrix is nilpotent, or a fixed point is singular.
    """
    environments = compute_fixed_points(cell)
    if environments is None:
        raise FitError("the bulk's transfer matrix is nilpotent")
    roots = []
    for environment in environments[side]:
        weights, vectors = np.linalg.eigh(environment / np.trace(environment))
        if weights[0] < EXCITATION_RESIDUAL_TOLERANCE**2:
            raise FitError("the bulk is not irreducible")
        roots.append((vectors * weights**0.5) @ vectors.conj().T)
    return roots


@dataclass(frozen=True, eq=False)
class Vacuum:
    """An irreducible exact bulk in its left and right canonical forms.

    Attributes:
        left: The left isometries, left[k] = centres[k]·right[k]·centres[k + 1]⁻¹.
        right: The right isometries.
        density: The energy per site, in the model's energy unit.
        centres: The bond matrix of the mixed canonical form, left of each site.
        input_gauges: With `input_scales`, these recover the tensors that were given:
            input_scales[k]·input_gauges[k]·right[k]·input_gauges[k + 1]⁻¹.
    """

    left: Background
    right: Background
    density: float
    centres: list[np.ndarray]
    input_gauges: list[np.ndarray]
    input_scales: list[float]

    @classmethod
    def from_cell(cls, model: Model, cell: Sequence[np.ndarray]) -> Vacuum:
        """Canonicalise `cell`, arrays of shape (left, level, right) in any gauge, repeated to fit the period.

        Raises:
            FitError: If `cell` is not an irreducible solution of the local equation of `model`.
        """
        cell = list(map(cast_to_real_if_exact, cell)) * (math.lcm(len(cell), model.period) // len(cell))
        gauges = _compute_environment_roots([tensor / np.linalg.norm(tensor) for tensor in cell], _RIGHT)
        tensors = [
            np.tensordot(np.linalg.inv(gauges[k]), tensor, 1) @ gauges[(k + 1) % len(cell)]
            for k, tensor in enumerate(cell)
        ]
        scales = [float(np.linalg.norm(tensor)) / len(tensor) ** 0.5 for tensor in tensors]
        tensors = [tensor / scale for tensor, scale in zip(tensors, scales, strict=True)]
        hamiltonian = get_block_hamiltonian(model)
        right, density, residual = solve_eigenstate_background(hamiltonian, to_site_tensors(model, tensors))
        if residual > EXCITATION_RESIDUAL_TOLERANCE:
            raise FitError("the bulk does not solve the local equation")
        centres = _compute_environment_roots(tensors, _LEFT)
        return cls(right.apply_gauge(centres), right, density, centres, gauges, scales)

    @property
    def model(self) -> Model:
        return self.right.model

    @property
    def hamiltonian(self) -> BlockHamiltonian:
        return self.right.hamiltonian

    @property
    def cell_size(self) -> int:
        return self.right.cell_size

    @property
    def is_real(self) -> bool:
        return not any(map(np.iscomplexobj, (*self.right.tensors, *self.right.currents)))

    def with_hamiltonian(self, hamiltonian: BlockHamiltonian) -> Vacuum:
        """Return the same state with the currents and density that it has under `hamiltonian`.

        The state must solve the local equation of `hamiltonian`, which is not checked.
        """
        right, density, _ = solve_eigenstate_background(hamiltonian, self.right.tensors)
        return replace(self, left=right.apply_gauge(self.centres), right=right, density=density)

    def translate(self, shift: int) -> Vacuum:
        """Return the vacuum whose site k has the tensors of site k + `shift` of this one."""

        def rotate_list[T](items: list[T]) -> list[T]:
            return items[shift:] + items[:shift]

        return Vacuum(
            self.left.translate(shift),
            self.right.translate(shift),
            self.density,
            rotate_list(self.centres),
            rotate_list(self.input_gauges),
            rotate_list(self.input_scales),
        )

    def _compute_input_gauge(self, site: int) -> np.ndarray:
        """Return the input gauge left of `site` ≥ 0, divided by the scales of the sites 0 to `site - 1`."""
        scale = math.prod(self.input_scales[k % self.cell_size] for k in range(site))
        return self.input_gauges[site % self.cell_size] / scale

    def to_right_canonical_gauge(self, block: SiteBlock) -> np.ndarray:
        """Return the (word, left, right) entries of a mixed-gauge `block` between right isometries."""
        return np.linalg.inv(self.centres[block.start % self.cell_size]) @ block.values.reshape(block.shape)

    def to_input_gauge(self, block: SiteBlock, after: Vacuum) -> np.ndarray:
        """Transform a mixed-gauge `block` to the gauge of the tensors that `from_cell` was given.

        This vacuum is left of `block`, and `after` is right of it. The result has shape (entry, column of
        `block.values`).
        """
        centre = self.centres[block.start % self.cell_size]
        left = self._compute_input_gauge(block.start) @ np.linalg.inv(centre)
        right = np.linalg.inv(after._compute_input_gauge(block.end))
        columns = block.values.reshape(*block.shape, -1)
        return np.einsum("ab,wbcn,cd->wadn", left, columns, right, optimize=True).reshape(block.size, -1)
