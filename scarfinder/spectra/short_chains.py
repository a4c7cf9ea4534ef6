"""A claim's eigenstates on a short chain, and the choice of the longest chain within a cost limit."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice

import numpy as np
import sympy as sp

from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.energy_frame import EnergyFrame
from scarfinder.model.model import Model
from scarfinder.spectra.hamiltonian import HilbertSpace, build_hilbert_space, compute_hilbert_dimension
from scarfinder.spectra.symmetry_sectors import KrylovSector, build_krylov_sector
from scarfinder.tensors.claim_state import build_claim_mps, resolve_symbol_values
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import CANCELLATION_TOLERANCE, EIGENSTATE_RESIDUAL_TOLERANCE

_MAX_LENGTH = 48
_MAX_MANIFOLD_MEMBERS = 9
_MAX_CHOICE_SEQUENCES = 64  # More sequences are tried than members are needed, since some give zero.
_MIN_INFORMATIVE_DIMENSION = 150  # A smaller sector justifies the fallback cost of a longer chain.
_MAX_REFERENCE_DIMENSION = 1500


@dataclass(frozen=True)
class EvidenceBudget:
    """Limits on exact diagonalisation. A real block of dimension n has the cost n**3.

    Attributes:
        max_dimension: Of a chain's Hilbert space.
        max_block_cost: Of a block whose eigenvectors are needed.
        max_statistics_cost: Of all the blocks behind one level statistic.
    """

    max_dimension: int
    max_block_cost: float
    max_statistics_cost: float


DEFAULT_BUDGET = EvidenceBudget(20_000, 800.0**3, 6e9)
EXTENDED_BUDGET = EvidenceBudget(45_000, 2600.0**3, 2e10)
_FALLBACK_BLOCK_COST = 2600.0**3  # Applies if no cheaper chain has the state in a large enough sector.


@dataclass(frozen=True, eq=False)
class ChainEigenstate:
    """One eigenstate of a claim on a short chain.

    Attributes:
        rung: Its power of the tower's symbol, or None if the claim is not a tower.
        energy: Its energy in the normalised model, which has no constant and the unit 1.
        state: The state as an MPS.
        vector: Its normalised amplitudes in the chain's basis.
    """

    rung: int | None
    energy: float
    state: MPS
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class ClaimOnChain:
    """The eigenstates `members` that a claim gives in the Hilbert space `space` of one chain."""

    space: HilbertSpace
    members: tuple[ChainEigenstate, ...]

    @property
    def middle_member(self) -> ChainEigenstate:
        """The middle one of `members`, which decides the verdict. The outer ones are often frozen."""
        return self.members[len(self.members) // 2]

    @cached_property
    def sector(self) -> KrylovSector:
        """The largest Krylov sector in which `middle_member` has weight."""
        weights = np.bincount(self.space.krylov_labels, np.abs(self.middle_member.vector) ** 2)
        has_weight = weights > EIGENSTATE_RESIDUAL_TOLERANCE**3
        return build_krylov_sector(self.space, int(np.argmax(self.space.krylov_sizes * has_weight)))

    @cached_property
    def entropies(self) -> list[float]:
        """The half-chain entropy of each member, in nats."""
        vectors = np.column_stack([member.vector for member in self.members])
        return self.space.compute_entropies(vectors).tolist()

    def compute_gaps_to_extremes(self, space: HilbertSpace) -> tuple[float, float]:
        """Return the gaps from `middle_member` to the lowest and to the highest level of `space`."""
        lowest, highest = map(space.to_energy, space.extreme_eigenvalues)
        return self.middle_member.energy - lowest, highest - self.middle_member.energy


def _list_rungs(claim: Claim, length: int, choices: Sequence[int]) -> Sequence[int | None]:
    """Return the powers of the tower's symbol on `length` sites, up to 4 * `length`; `[None]` if no tower.

    `choices` selects the tensors of a manifold.
    """
    if claim.tower is None:
        return [None]
    symbol = sp.Symbol(claim.tower.symbol)

    @cache
    def compute_degree(entries: tuple) -> int:
        degrees = (int(sp.degree(entry, symbol)) for entry in sp.flatten(entries) if entry.has(symbol))
        return max(degrees, default=0)

    tensors, _ = claim.member(length, choices)
    total_degree = sum(compute_degree(tuple(tensor.matrices.values())) for tensor in tensors)
    total_degree += compute_degree(claim.left or ()) + compute_degree(claim.right or ())
    return range(min(total_degree, 4 * length) + 1)


def compute_normalised_energy(
    claim: Claim, frame: EnergyFrame, length: int, rung: int | None = None, choices: Sequence[int] = ()
) -> float:
    """Return the energy, in the normalised model of `frame`, of `claim` at `rung` and `choices`.

    The constant of H is subtracted exactly, before rounding.
    """
    exact = claim.energy + (claim.tower.spacing * rung if claim.tower else 0)
    exact += claim.member(length, choices)[1] if claim.has_choices else 0
    values = {**resolve_symbol_values(claim), LENGTH: sp.Integer(length)}
    return frame.to_normalised_energy(exact.xreplace(values), length, claim.boundary)


def _iter_eigenstates(
    claim: Claim, frame: EnergyFrame, space: HilbertSpace, choices: Sequence[int]
) -> Iterator[ChainEigenstate]:
    """Yield the states of `claim` with `choices`, one per rung, that are nonzero eigenstates in `space`.

    `frame` converts their energies to those of the normalised model.
    """
    for rung in _list_rungs(claim, space.length, choices):
        state = build_claim_mps(claim, space.length, rung=rung, choices=choices)
        vector = space.compute_amplitudes(state)
        # The same contraction without signs shows which amplitudes are only rounding error.
        amplitude_bounds = space.compute_amplitudes(MPS(tuple(map(np.abs, state.tensors))))
        largest = np.abs(vector).max()
        if largest <= CANCELLATION_TOLERANCE * amplitude_bounds.max():
            continue
        vector = vector / largest / np.linalg.norm(vector / largest)
        energy = compute_normalised_energy(claim, frame, space.length, rung, choices)
        residual = np.linalg.norm(space.matrix @ vector - space.to_eigenvalue(energy) * vector)
        if residual < EIGENSTATE_RESIDUAL_TOLERANCE:
            yield ChainEigenstate(rung, energy, state, vector)


def evaluate_claim_on_chain(claim: Claim, frame: EnergyFrame, length: int) -> ClaimOnChain | None:
    """Return the eigenstates of `claim` on `length` sites, or None if it has none.

    A tower's are ordered by rung. A manifold's are a seeded sample, ordered by energy.
    """
    space = build_hilbert_space(frame.normalised_model, length, claim.boundary)
    sequences = list(claim.sequences(length, _MAX_CHOICE_SEQUENCES))
    random.Random(0).shuffle(sequences)
    members = (member for choices in sequences for member in _iter_eigenstates(claim, frame, space, choices))
    if claim.has_choices:
        eigenstates = sorted(islice(members, _MAX_MANIFOLD_MEMBERS), key=lambda member: member.energy)
    else:
        eigenstates = list(members)
    return ClaimOnChain(space, tuple(eigenstates)) if eigenstates else None


def list_chain_dimensions(model: Model, boundary: str, budget: EvidenceBudget) -> dict[int, int]:
    """Return the Hilbert space dimension of `model` with `boundary`, keyed by each valid length.

    The lengths end at `_MAX_LENGTH`, or where the dimension exceeds `budget.max_dimension`.
    """
    dimensions = {}
    for length in range(2, _MAX_LENGTH + 1):
        dimension = compute_hilbert_dimension(model, length, boundary)
        if dimension > budget.max_dimension:
            break
        if dimension:
            dimensions[length] = dimension
    return dimensions


def select_longest_affordable_length(
    dimensions: dict[int, int], get_sector: Callable[[int], KrylovSector | None], max_cost: float
) -> int | None:
    """Return the longest length whose first symmetry block costs at most `max_cost`.

    Lengths that are predicted, from a short chain, to exceed that cost are not built. If no length qualifies,
    or its sector has fewer than `_MIN_INFORMATIVE_DIMENSION` states, the shortest longer one within
    `_FALLBACK_BLOCK_COST` is preferred. The result is None if there is neither.

    Args:
        dimensions: The Hilbert space dimension of each candidate length.
        get_sector: Returns the Krylov sector to diagonalise at a length, or None to skip that length.
        max_cost: The limit on `SymmetryBlock.cost`.
    """
    lengths = sorted(dimensions, reverse=True)
    for reference_length in [n for n in lengths if dimensions[n] <= _MAX_REFERENCE_DIMENSION][:2]:
        if sector := get_sector(reference_length):
            # The factor 1.3 allows for the larger number of momentum sectors of a longer chain.
            growth = 1.3 * (max_cost / sector.first_block.cost) ** (1 / 3)
            lengths = [
                n
                for n in lengths
                if n <= reference_length or dimensions[n] <= growth * dimensions[reference_length]
            ]
            break
    fallback = None
    for length in lengths:
        if sector := get_sector(length):
            if sector.first_block.cost <= max_cost:
                return (
                    fallback if fallback and sector.space.dimension < _MIN_INFORMATIVE_DIMENSION else length
                )
            if sector.first_block.cost <= _FALLBACK_BLOCK_COST:
                fallback = length
    return fallback
