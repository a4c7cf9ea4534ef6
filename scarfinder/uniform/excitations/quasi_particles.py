"""The classification of a bulk's exact excitations, and their eigenvalue equation in explicit form.

Solutions that are exact at every momentum form bands. A flat band gives a manifold, and a dispersive band is
an ordinary particle, such as the magnon of a ferromagnet. A quasi-particle is exact at an isolated momentum,
where the leakage from neighbouring positions cancels.

The explicit equation is H D - ε D = C A' - A C, with a further unknown block C. `ExcitationProblem`
eliminates C, which is faster but needs isometries and floating point. The explicit form applies in any gauge,
at any precision, and on the generating state of a tower.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from scarfinder.model.basis import MAX_WORDS, ProblemTooLargeError, count_words
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tolerances import MULTIPLET_ENERGY_TOLERANCE
from scarfinder.uniform.excitations.background import (
    Background,
    EigenEquation,
    apply_hamiltonian,
    compute_commutators,
    compute_forbidden_amplitudes,
)
from scarfinder.uniform.excitations.blocks import BlockValues, SiteBlock, fill_blocks, stack_rows
from scarfinder.uniform.excitations.linear_algebra import compute_kernel, orthonormalise_columns
from scarfinder.uniform.excitations.solver import ExcitationProblem, Multiplet

# Far from every fraction with a small denominator.
_GENERIC_MOMENTA = (Fraction(133, 1009), Fraction(339, 1009))
_MOMENTUM_OFFSET = Fraction(3, 1009)  # breaks a cancellation, but barely rotates the eigenvectors of a band


def list_reduced_momenta(max_period: int) -> list[Fraction]:
    """Return the fractions p/q in [0, 1) with q ≤ `max_period`, by ascending q."""
    momenta = {Fraction(p, q) for q in range(1, max_period + 1) for p in range(q)}
    return sorted(momenta, key=lambda momentum: (momentum.denominator, momentum))


def _find_flat_band_energies(problem: ExcitationProblem) -> list[float]:
    """Return the energies at which `problem` has solutions at two different generic momenta."""
    first_momentum, second_momentum = _GENERIC_MOMENTA
    return [
        multiplet.energy
        for multiplet in problem.find_multiplets(first_momentum)
        if any(
            abs(other.energy - multiplet.energy) < MULTIPLET_ENERGY_TOLERANCE
            for other in problem.find_multiplets(second_momentum)
        )
    ]


def find_dispersive_multiplets(
    problem: ExcitationProblem, reduced_momentum: Fraction = _GENERIC_MOMENTA[0]
) -> list[Multiplet]:
    """Return the solutions at `reduced_momentum`, by default a generic one, that are in no flat band."""
    flat_energies = _find_flat_band_energies(problem)
    return [
        multiplet
        for multiplet in problem.find_multiplets(reduced_momentum)
        if all(abs(multiplet.energy - energy) > MULTIPLET_ENERGY_TOLERANCE for energy in flat_energies)
    ]


def iter_isolated_multiplets(
    problem: ExcitationProblem, reduced_momentum: Fraction
) -> Iterator[tuple[Multiplet, int]]:
    """Yield each multiplet at `reduced_momentum` that has solutions outside all bands, with their number."""
    multiplets = problem.find_multiplets(reduced_momentum)
    if not multiplets:
        return
    band_count = sum(multiplet.count for multiplet in problem.find_multiplets(_GENERIC_MOMENTA[0]))
    if not band_count:
        yield from ((multiplet, multiplet.count) for multiplet in multiplets)
        return
    # At z = 1 a band may end in the bulk itself, so counting does not exclude an isolated solution there.
    if reduced_momentum != 0 and sum(multiplet.count for multiplet in multiplets) <= band_count:
        return
    nearby = problem.find_multiplets(reduced_momentum + _MOMENTUM_OFFSET)
    band_amplitudes = np.hstack([multiplets[0].amplitudes[:, :0], *(band.amplitudes for band in nearby)])
    for multiplet in multiplets:
        isolated_count = multiplet.count
        if band_amplitudes.size:
            cosines = compute_svd(orthonormalise_columns(band_amplitudes).conj().T @ multiplet.amplitudes)[1]
            isolated_count -= int((cosines**2 > 0.5).sum())
        if isolated_count:
            yield multiplet, isolated_count


@dataclass(frozen=True, eq=False)
class QuasiParticleAnsatz:
    """A block D of `width` sites on each site of the cell, summed over all cells with `phase` per cell.

    Attributes:
        before: The background left of the block.
        after: The background right of the block.
        phase: The factor z per cell, in the number type of the backgrounds.
    """

    before: Background
    after: Background
    width: int
    phase: Any

    def create_blocks(self, width: int) -> list[SiteBlock]:
        """Return a block of `width` sites without values for each site of the cell."""
        return [self.before.create_block(site, width, self.after) for site in range(self.before.cell_size)]

    @property
    def _image_width(self) -> int:
        """The number of sites of H·D."""
        return self.width + self.before.window - 1

    @property
    def block_entry_count(self) -> int:
        """The number of entries of all blocks D."""
        return sum(block.size for block in self.create_blocks(self.width))

    @property
    def auxiliary_entry_count(self) -> int:
        """The number of entries of all auxiliary blocks C."""
        return sum(block.size for block in self.create_blocks(self._image_width - 1))

    def pad_blocks(self, values: BlockValues, width: int | None = None) -> BlockValues:
        """Return the flat entries of the blocks D with entries `values`, extended on the right by the bulk.

        They are extended to `width` sites, by default the width of H·D.
        """
        width = width or self._image_width
        blocks = fill_blocks(self.create_blocks(self.width), values)
        return stack_rows([self.after.extend_right(block, block.start + width).values for block in blocks])

    def build_equation(self, values: BlockValues = None) -> EigenEquation:
        """Return the eigenvalue equation evaluated at `values`, the flat entries of D and then of C.

        If `values` is None, its fields are the sparse matrices that act on those entries.
        """
        cell_size = self.before.cell_size
        unknowns = fill_blocks(
            self.create_blocks(self.width) + self.create_blocks(self._image_width - 1), values
        )
        blocks, auxiliary_blocks = unknowns[:cell_size], unknowns[cell_size:]
        summands_by_site: list[list[BlockValues]] = [[] for _ in range(cell_size)]
        for block in blocks:
            for summand in apply_hamiltonian(block, self.before, self.after):
                cell_index, site = divmod(summand.start, cell_size)
                padded = self.after.extend_right(summand, summand.start + self._image_width)
                summands_by_site[site].append(padded.values * self.phase**-cell_index)
        image = stack_rows([sum(summands[1:], summands[0]) for summands in summands_by_site])
        return EigenEquation(
            image + compute_commutators(auxiliary_blocks, self.before, self.after, self.phase),
            self.pad_blocks(stack_rows([block.values for block in blocks])),
            stack_rows([compute_forbidden_amplitudes(block, self.before, self.after) for block in blocks]),
        )

    def compute_null_blocks(self) -> np.ndarray:
        """Return columns that span the allowed blocks D = C A' - A C, whose sum over positions is zero."""
        narrower = fill_blocks(self.create_blocks(self.width - 1))
        forbidden = stack_rows(
            [compute_forbidden_amplitudes(block, self.before, self.after) for block in narrower]
        )
        commutators = compute_commutators(narrower, self.before, self.after, self.phase)
        return commutators @ compute_kernel(forbidden.toarray())

    def compute_bulk_block(self) -> np.ndarray:
        """Return the entries of the D whose sum over positions, at z = 1, is the unexcited bulk."""
        sites = range(self.before.cell_size)
        return np.concatenate(
            [self.before.contract_sites(site, self.width).values * (site == 0) for site in sites]
        )

    def find_start_sites(self, vector: np.ndarray) -> range:
        """Return the shortest range with, modulo the cell, every site whose D in `vector` is nonzero."""
        blocks = fill_blocks(self.create_blocks(self.width), vector)
        starts = [block.start for block in blocks if (block.values != 0).any()]
        ranges = []
        for first in starts:
            last_offset = max((start - first) % self.before.cell_size for start in starts)
            ranges.append(range(first, first + last_offset + 1))
        return min(ranges, key=len)

    def merge_blocks(self, vector: np.ndarray) -> SiteBlock:
        """Return the sum over one cell of the blocks D with entries `vector`, as a single wider block.

        Raises:
            ProblemTooLargeError: If that block would have more than `MAX_WORDS` words.
        """
        starts = self.find_start_sites(vector)
        merged_width = len(starts) + self.width - 1
        if count_words(self.before.model, merged_width) > MAX_WORDS:
            raise ProblemTooLargeError(f"a head of {merged_width} sites")
        blocks = fill_blocks(self.create_blocks(self.width), vector)
        summands = []
        for start in starts:
            cell_index, site = divmod(start, len(blocks))
            values = blocks[site].values * self.phase**cell_index
            block = blocks[site].translate(start - site).with_values(values)
            block = self.before.extend_left(block, starts.start)
            summands.append(self.after.extend_right(block, starts.start + merged_width))
        return sum(summands[1:], summands[0])
