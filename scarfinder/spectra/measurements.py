"""The measurements on short chains from which a verdict is computed.

The main chain is the longest one that the default budget can diagonalise. "The state" is the claim's middle
member on that chain, and sampled eigenvalues are those of the first symmetry blocks of its Krylov sector.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.model import Model
from scarfinder.spectra import multiplets
from scarfinder.spectra.hamiltonian import build_hilbert_space
from scarfinder.spectra.level_statistics import (
    ONSITE_SYMMETRY_NAME,
    SUGGESTIVE_REPULSION,
    LevelStatistics,
    compute_level_statistics,
)
from scarfinder.spectra.short_chains import (
    DEFAULT_BUDGET,
    EXTENDED_BUDGET,
    ClaimOnChain,
    EvidenceBudget,
    compute_normalised_energy,
    evaluate_claim_on_chain,
    list_chain_dimensions,
    select_longest_affordable_length,
)
from scarfinder.spectra.symmetry_sectors import KrylovSector, build_krylov_sector
from scarfinder.tolerances import DEGENERATE_ENERGY_TOLERANCE, EIGENSTATE_RESIDUAL_TOLERANCE

_MAX_PLOT_POINTS = 100
_MIN_SYMMETRY_TEST_LENGTH = 4  # On a shorter ring all sites are neighbours, which adds symmetries.


@dataclass(frozen=True)
class NeighbourEntropies:
    """The `mean` and standard deviation (`spread`) of the entropies of `count` nearby eigenstates."""

    mean: float
    spread: float
    count: int


class Measurements:
    """Lazily computed measurements of `claim`, whose `model` has a value for every parameter.

    All are made on the normalised model of `frame`, so none depends on the zero or the unit of energy.

    Attributes:
        evaluate_at: Returns the claim's eigenstates at a length, or None. It is cached.
        dimensions: The Hilbert space dimension of each short length that the claim covers.
    """

    def __init__(self, claim: Claim, model: Model) -> None:
        self.claim, self.model = claim, model
        self.frame = frame = compute_energy_frame(model)
        self.evaluate_at = cache(lambda length: evaluate_claim_on_chain(claim, frame, length))
        # Lengths below `from_length` are candidates too, since the eigenvalue equation is checked at each.
        covers = replace(claim, from_length=1).covers
        dimensions = list_chain_dimensions(model, claim.boundary, DEFAULT_BUDGET)
        self.dimensions = {length: dimension for length, dimension in dimensions.items() if covers(length)}

    def _get_sector(self, length: int) -> KrylovSector | None:
        """Return the Krylov sector of the claim's state on `length` sites, or None if there is no state."""
        on_chain = self.evaluate_at(length)
        return on_chain.sector if on_chain else None

    @cached_property
    def longest_chain(self) -> ClaimOnChain | None:
        """The claim on the longest chain that the default budget allows, or None if there is none."""
        length = select_longest_affordable_length(
            self.dimensions, self._get_sector, DEFAULT_BUDGET.max_block_cost
        )
        return self.evaluate_at(length) if length else None

    @property
    def main_chain(self) -> ClaimOnChain:
        """The same as `longest_chain`, but raises LookupError instead of returning None."""
        if self.longest_chain is None:
            raise LookupError("the state has no chain short enough to diagonalise")
        return self.longest_chain

    @cached_property
    def shorter_chain(self) -> ClaimOnChain | None:
        """The claim at about 0.6 of the main chain's length, or None if it has no state near there."""
        length = self.main_chain.space.length
        lengths = sorted((n for n in self.dimensions if n < length), key=lambda n: abs(n - 0.6 * length))
        return next(filter(None, map(self.evaluate_at, lengths[:3])), None)

    @property
    def is_quasi_particle(self) -> bool:
        """Whether the claim is a single momentum eigenstate, and neither a tower nor a manifold."""
        return self.claim.momentum is not None and not self.claim.tower and not self.claim.has_choices

    def compute_gaps(self, side: int) -> list[tuple[int, float]]:
        """Return (length, gap) for the main chain and, if possible, a shorter one, in normalised units.

        The gap is from the state to the lowest level of its Krylov sector if `side` is 0, and to the highest
        if `side` is 1. A quasi-particle with no `shorter_chain` uses its energy formula and the levels of the
        whole chain.
        """
        if self.shorter_chain or not self.is_quasi_particle:
            return [
                (chain.space.length, chain.compute_gaps_to_extremes(chain.sector.space)[side])
                for chain in filter(None, (self.main_chain, self.shorter_chain))
            ]
        # A long quasi-particle vanishes on shorter chains, but the formula for its energy still applies.
        lengths = sorted((n for n in self.dimensions if n <= self.main_chain.space.length), reverse=True)
        gaps = []
        for length in lengths[:2]:
            space = build_hilbert_space(self.frame.normalised_model, length, self.claim.boundary)
            energy = compute_normalised_energy(self.claim, self.frame, length)
            gaps.append((length, abs(energy - space.to_energy(space.extreme_eigenvalues[side]))))
        return gaps

    @cached_property
    def _eigenvalue_offsets(self) -> np.ndarray:
        """Each sampled eigenvalue of the state's sector minus that of the state."""
        sector = self.main_chain.sector
        return sector.sampled_eigenvalues - sector.space.to_eigenvalue(self.main_chain.middle_member.energy)

    @cached_property
    def _is_degenerate(self) -> np.ndarray:
        """Whether each sampled eigenvalue equals that of the state."""
        return np.abs(self._eigenvalue_offsets) < 10 * DEGENERATE_ENERGY_TOLERANCE

    @property
    def degeneracy(self) -> int:
        """The number of sampled levels at the state's energy: a lower bound on its degeneracy."""
        return max(1, int(self._is_degenerate.sum()))

    @property
    def fraction_below(self) -> float:
        """The fraction of the sampled levels below the state, counting half of those at its energy."""
        signs = np.sign(self._eigenvalue_offsets) * ~self._is_degenerate
        return float((1 - signs.mean()) / 2)

    @cached_property
    def entropy(self) -> float:
        """The half-chain entropy of the middle member, in nats."""
        return self.main_chain.entropies[len(self.main_chain.members) // 2]

    @cached_property
    def neighbour_entropies(self) -> NeighbourEntropies | None:
        """The entropies of the 6 to 20 nondegenerate eigenstates nearest in energy, or None if too few."""
        sector = self.main_chain.sector
        others = sector.nondegenerate_indices[~self._is_degenerate[sector.nondegenerate_indices]]
        if len(others) < 8:
            return None
        # The distances are rounded, so that rounding error does not break ties.
        distances = np.round(np.abs(self._eigenvalue_offsets[others]) / EIGENSTATE_RESIDUAL_TOLERANCE)
        order = np.argsort(distances, kind="stable")
        nearest = others[order[: min(20, max(6, len(others) // 8))]]
        entropies = sector.compute_sample_entropies(nearest)
        return NeighbourEntropies(float(entropies.mean()), float(entropies.std(ddof=1)), len(nearest))

    def sample_entropy_plot(self) -> tuple[list[float], list[float]]:
        """Return the normalised energies and the entropies of eigenstates spread over the sector."""
        sector = self.main_chain.sector
        levels = sector.sampled_eigenvalues[sector.nondegenerate_indices]
        targets = np.linspace(levels.min(), levels.max(), _MAX_PLOT_POINTS)
        indices = sector.nondegenerate_indices[np.unique(np.abs(levels - targets[:, None]).argmin(axis=1))]
        indices = indices[np.argsort(sector.sampled_eigenvalues[indices])]
        energies = [sector.space.to_energy(eigenvalue) for eigenvalue in sector.sampled_eigenvalues[indices]]
        return energies, sector.compute_sample_entropies(indices).tolist()

    @cached_property
    def to_reported_energy(self) -> Callable[[float], float]:
        """The function that converts a normalised energy to the user's model, to six digits of its unit."""
        space, scale = self.main_chain.space, self.frame.scale
        zero = self.frame.to_model_energy(0, space.length, space.boundary)
        decimals = 5 - math.floor(math.log10(scale * space.unit))
        return lambda energy: round(float(zero + scale * energy), decimals) + 0.0

    @cached_property
    def is_fixed_by_symmetry(self) -> bool:
        """Whether the state lies in the extreme multiplet of on-site charges; False under a constraint."""
        period = math.lcm(count_sites(self.claim.cell), self.model.period, self.claim.momentum_order)
        lengths = [
            length
            for length, dimension in self.dimensions.items()
            if dimension <= multiplets.MAX_MULTIPLET_TEST_DIMENSION and length >= _MIN_SYMMETRY_TEST_LENGTH
        ]
        on_chain = self.evaluate_at(max(lengths)) if lengths else None
        if on_chain is None or self.model.forbid:
            return False
        return multiplets.is_in_extreme_multiplet(
            on_chain.space, on_chain.middle_member.vector, min(period, on_chain.space.length)
        )

    def _select_reference_sector(self, boundary: str, budget: EvidenceBudget) -> KrylovSector | None:
        """Return the largest Krylov sector of the longest chain that `budget` allows, or None."""

        def build_largest_sector(length: int) -> KrylovSector:
            space = build_hilbert_space(self.frame.normalised_model, length, boundary)
            return build_krylov_sector(space, int(space.krylov_sizes.argmax()))

        length = select_longest_affordable_length(
            list_chain_dimensions(self.model, boundary, budget), build_largest_sector, budget.max_block_cost
        )
        return build_largest_sector(length) if length else None

    @cached_property
    def level_statistics(self) -> LevelStatistics:
        """The level statistics of the state's Krylov sector or, failing repulsion, of a reference sector.

        Reference sectors are the largest ones of a ring, an open chain and a longer ring, and are tried only
        if the state's own sector is among the largest. The first chaotic or degenerate result is returned,
        else the one with the most ratios.
        """
        sector, largest = self.main_chain.sector, int(self.main_chain.space.krylov_sizes.max())
        size = sector.space.dimension
        statistics = compute_level_statistics(sector, DEFAULT_BUDGET.max_statistics_cost / 4, True)
        is_typical = size == largest or (size > largest**0.7 and statistics.kind == "undetermined")
        if statistics.kind == "chaotic" or not is_typical:
            return statistics
        attempts = [
            ("ring", DEFAULT_BUDGET),
            ("open", replace(DEFAULT_BUDGET, max_block_cost=5 * DEFAULT_BUDGET.max_block_cost)),
            ("ring", EXTENDED_BUDGET),
        ]
        results = [statistics]
        for boundary, budget in attempts:
            # A large site dimension allows only short chains, on which repulsion is weak. The cost of a
            # longer ring is spent only if the shorter chains suggest repulsion.
            is_extended = budget is EXTENDED_BUDGET
            if is_extended and max(result.repulsion for result in results) < SUGGESTIVE_REPULSION:
                break
            if reference_sector := self._select_reference_sector(boundary, budget):
                has_onsite_symmetry = any(ONSITE_SYMMETRY_NAME in result.symmetries for result in results)
                use_probe = has_onsite_symmetry or not is_extended
                statistics = compute_level_statistics(reference_sector, budget.max_statistics_cost, use_probe)
                if statistics.kind in ("chaotic", "degenerate"):
                    return statistics
                results.append(statistics)
        return max(results, key=lambda result: result.count)
