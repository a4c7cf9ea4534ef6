"""A chain and an initial state, with the operators that every state of their tower needs.

A reduced energy is (E - centre) / unit, where `centre` is the energy of the initial state and `unit` is the
largest off-diagonal element of H.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scarfinder.dmrgs.blocks.chain import BlockChain
from scarfinder.dmrgs.blocks.labels import Labels, build_labels
from scarfinder.dmrgs.blocks.operators import BlockOperators, build_block_operators
from scarfinder.model.automaton import build_bond_automaton
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.model import Model
from scarfinder.spectra.hamiltonian import build_hilbert_space, compute_hilbert_dimension
from scarfinder.spectra.product_state_spectrum import ProductStateSpectrum
from scarfinder.tensors.mpo import (
    MPO,
    apply_mpo,
    build_constraint_mpo,
    build_hamiltonian_mpo,
    compute_expectation,
    multiply_mpos,
    scale_mpo,
    shift_mpo,
)
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import build_numeric_blocks, compute_energy_scale
from scarfinder.tolerances import CANCELLATION_TOLERANCE


class DiagonalisationLimit(NamedTuple):
    """The largest number of configurations, and the largest symmetry block, to diagonalise."""

    dimension: int
    block_size: int


class _Normalisation(NamedTuple):
    """H = offset + scale H', where H' is the Hamiltonian of `model`."""

    model: Model
    offset: float
    scale: float


@dataclass(frozen=True, eq=False)
class TowerProblem:
    """The reduced Hamiltonian (H - centre) / unit of a chain, so that no result depends on scale or offset.

    It is built from `normalised_model`, whose constant and unit are removed exactly, before any rounding.

    Attributes:
        model: The Hamiltonian.
        length: The number of sites.
        boundary: "open" or "ring".
        initial: The initial product state, with shape (site, level) and each site normalised.
        is_normalised: Whether `model` is normalised already.
        known_centre: The value of `normalised_centre`, if a worker has computed it.
    """

    model: Model
    length: int
    boundary: str
    initial: np.ndarray
    is_normalised: bool = False
    known_centre: float | None = None

    @cached_property
    def _normalisation(self) -> _Normalisation:
        """The normalised model, with the offset and scale that convert its energies to those of `model`."""
        if self.is_normalised or self.length < self.model.width:  # no term fits on the chain
            return _Normalisation(self.model, 0.0, 1.0)
        frame = compute_energy_frame(self.model)
        offset = frame.to_model_energy(0.0, self.length, self.boundary)
        return _Normalisation(frame.normalised_model, offset, frame.scale)

    @property
    def normalised_model(self) -> Model:
        """`model` without its constant, in its own unit of energy."""
        return self._normalisation.model

    @cached_property
    def normalised_unit(self) -> float:
        """The largest off-diagonal element of the normalised model, or else its largest diagonal one."""
        terms = build_numeric_blocks(self.normalised_model).values()
        blocks = [block for phases in terms for phase in phases for block in phase]
        hoppings = [block.values[(block.bras != block.kets).any(axis=1)] for block in blocks]
        largest = max((np.abs(values).max(initial=0) for values in hoppings), default=0)
        return float(largest) or compute_energy_scale(self.normalised_model)

    @cached_property
    def normalised_centre(self) -> float:
        """The energy of the initial state in the normalised model.

        A computed energy of magnitude at most CANCELLATION_TOLERANCE·`normalised_unit`·`length` is 0.0.
        """
        if self.known_centre is not None:
            return self.known_centre
        hamiltonian = build_hamiltonian_mpo(self.normalised_model, self.length, self.boundary)
        energy = compute_expectation(hamiltonian, self.initial_mps)
        return energy if abs(energy) > CANCELLATION_TOLERANCE * self.normalised_unit * self.length else 0.0

    @property
    def unit(self) -> float:
        """The unit of reduced energies, in the model's units."""
        return self._normalisation.scale * self.normalised_unit

    @property
    def centre(self) -> float:
        """The energy of the initial state, in the model's units."""
        return self._normalisation.offset + self._normalisation.scale * self.normalised_centre

    @property
    def hilbert_dimension(self) -> int:
        """The number of allowed configurations, or 0 if they cannot be enumerated."""
        return compute_hilbert_dimension(self.normalised_model, self.length, self.boundary)

    @cached_property
    def automaton(self) -> tuple[np.ndarray, ...]:
        """For each site, the constraint's next label by (label, level), or -1 if that is forbidden."""
        return build_bond_automaton(self.model, self.length, self.boundary)

    @cached_property
    def labels(self) -> Labels:
        return build_labels(self.automaton)

    @cached_property
    def projector(self) -> MPO:
        """The projector on the configurations that satisfy the constraint."""
        return build_constraint_mpo(self.model, self.length, self.boundary)

    @cached_property
    def initial_mps(self) -> MPS:
        """The initial state, projected on the constraint and normalised."""
        return apply_mpo(self.projector, MPS.product(self.initial)).compress()

    @cached_property
    def reduced_hamiltonian(self) -> MPO:
        """(H - centre) / unit."""
        hamiltonian = build_hamiltonian_mpo(self.normalised_model, self.length, self.boundary)
        scaled = scale_mpo(hamiltonian, 1 / self.normalised_unit)
        return shift_mpo(scaled, self.normalised_centre / self.normalised_unit)

    @cached_property
    def squared_hamiltonian(self) -> MPO:
        """The square of `reduced_hamiltonian`."""
        return multiply_mpos(self.reduced_hamiltonian, self.reduced_hamiltonian)

    @cached_property
    def block_operators(self) -> BlockOperators:
        """1, the reduced Hamiltonian and its square, for a `BlockChain`."""
        terms = [self.reduced_hamiltonian.tensors, self.squared_hamiltonian.tensors]
        return build_block_operators(terms, self.labels)

    def compute_variance(self, state: MPS) -> float:
        """Return <H²> - <H>² of the reduced Hamiltonian in `state`."""
        mean_square = compute_expectation(self.squared_hamiltonian, state)
        return max(0.0, mean_square - compute_expectation(self.reduced_hamiltonian, state) ** 2)

    def to_model_energy(self, reduced_energy: float) -> float:
        return self.centre + self.unit * reduced_energy

    def to_reduced_energy(self, energy: float) -> float:
        return (energy - self.centre) / self.unit

    def create_chain(
        self, tensors: Sequence[np.ndarray], chi: int, operators: BlockOperators | None = None
    ) -> BlockChain:
        """Return a `BlockChain` with the MPS `tensors` loaded.

        The MPS is projected on the constraint and truncated to `chi`. The chain's reference is the initial
        state. If `operators` is None, the chain uses `block_operators`.
        """
        normalised = MPS(tuple(tensors)).normalised()
        return BlockChain(operators or self.block_operators, normalised.tensors, self.initial, chi)

    def build_spectrum(self) -> ProductStateSpectrum:
        """Return the initial state's spectral decomposition, in reduced energies."""
        space = build_hilbert_space(self.normalised_model, self.length, self.boundary)
        return ProductStateSpectrum(space, self.initial, self.normalised_centre, self.normalised_unit)

    def build_spectrum_within(self, limit: DiagonalisationLimit) -> ProductStateSpectrum | None:
        """Return `build_spectrum()`, or None if the Hilbert space or a symmetry block exceeds `limit`."""
        if not 0 < self.hilbert_dimension <= limit.dimension:
            return None
        spectrum = self.build_spectrum()
        return spectrum if max(block.shape[1] for block in spectrum.blocks) <= limit.block_size else None
