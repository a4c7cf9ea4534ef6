"""The couplings at which a bulk that is exact at every coupling acquires an exact quasi-particle.

On such a bulk the excitation problem is Σ w_k M_k x = δ x, with a matrix M_k for each component of H. It has
more rows than columns, so it has solutions only at special weights. Excitations that are exact at every
coupling, such as a ferromagnet's magnons, are projected out first, since they would attract every start.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import override

import numpy as np

from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.solver import NormalEquationsBuilder, TunedSolution
from scarfinder.tensors.linalg import compute_null_space, compute_svd
from scarfinder.tensors.uniform_mps import Cell
from scarfinder.tolerances import (
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.excitations.background import Vacuum
from scarfinder.uniform.excitations.solver import ExcitationProblem, count_unknowns
from scarfinder.uniform.subspaces import find_invariant_space

REDUCED_MOMENTA = tuple(map(Fraction, ("1/2", "0", "1/3", "1/4")))  # per cell, in units of 2π
_MAX_UNKNOWNS = 120
_MAX_WIDTH = 4  # sites
_START_COUNT = 24
_INITIAL_VECTOR_CHOICES = 4  # each start takes one of this many Ritz vectors of least residual


@dataclass(frozen=True, eq=False)
class TunedQuasiParticle(TunedSolution):
    """A unit `vector` x and an `energy` δ for the equation Σ w_k M_k x = δ M_0 x.

    `matrices` has shape (1 + component, row, column): M_0, the matrix of the identity, then each M_k.
    """

    matrices: np.ndarray
    vector: np.ndarray
    energy: complex

    @override
    def evaluate_residual(self, weights: np.ndarray) -> tuple[float, NormalEquationsBuilder]:
        """Return ‖Σ w_k M_k x - δ M_0 x‖² at `weights`, and a function that builds the normal equations."""
        images = self.matrices @ self.vector
        residual = weights @ images[1:] - self.energy * images[0]

        def build_normal_equations() -> tuple[np.ndarray, np.ndarray]:
            operator = np.tensordot(np.append(-self.energy, weights), self.matrices, 1)
            jacobian = np.column_stack([operator, -images[0], *images[1:]])
            gram, size = jacobian.conj().T @ jacobian, len(self.vector)
            gram[:size, :size] += np.outer(self.vector, self.vector.conj())  # fixes the norm and the phase
            return gram, jacobian.conj().T @ residual

        return float(np.vdot(residual, residual).real), build_normal_equations

    @override
    def apply_step(self, step: np.ndarray) -> TunedQuasiParticle:
        """Return a copy with `step` added to `vector` and `energy`, and the vector normalised."""
        vector = self.vector + step[:-1]
        return replace(self, vector=vector / np.linalg.norm(vector), energy=self.energy + step[-1])


def _choose_width(family: ModelFamily, cell: Cell) -> int:
    """Return the largest width from 2 to 4 sites at which an excitation on `cell` has at most 120 unknowns.

    Return 1 if there is none.
    """
    bond_dimensions = [len(tensor) for tensor in cell]
    affordable_widths = (
        width
        for width in range(2, _MAX_WIDTH + 1)
        if count_unknowns(bond_dimensions, family.generic_model, width) <= _MAX_UNKNOWNS
    )
    return max(affordable_widths, default=1)


def _build_matrices(
    family: ModelFamily, problem: ExcitationProblem, reduced_momentum: Fraction
) -> np.ndarray:
    """Return the `matrices` of `TunedQuasiParticle` for `problem` at momentum 2π `reduced_momentum`.

    They are in a basis in which M_0 has orthonormal columns. The components of `family` need not be
    Hermitian, so their matrices are solved for from those of models at generic couplings.
    """
    samples = [family.sample_model(seed) for seed in range(len(family.components) + 1)]
    pencils = [problem.build_pencil(reduced_momentum, model) for _, model in samples]
    hamiltonians, identities = zip(*pencils, strict=True)
    function_values = np.array([family.evaluate_functions(couplings) for couplings, _ in samples])
    components = np.tensordot(np.linalg.pinv(function_values, RANK_TOLERANCE), hamiltonians, 1)
    _, singular_values, right_vectors = compute_svd(identities[0])
    is_nonzero = singular_values > TRIPLE_ROOT_TOLERANCE
    basis = right_vectors[is_nonzero].conj().T / singular_values[is_nonzero]
    return np.array([identities[0], *components]) @ basis


def _project_out_generic_solutions(matrices: np.ndarray) -> np.ndarray:
    """Return `matrices` restricted to the complement of the solutions that exist at every coupling.

    The shape is (1 + component, row, column). A QR factorisation removes redundant rows. The result is empty
    if no column remains.
    """
    components = matrices[1:] / np.maximum(np.linalg.norm(matrices[1:], axis=(1, 2), keepdims=True), 1)
    invariant_space = find_invariant_space(list(components), matrices[0], DOUBLE_ROOT_TOLERANCE)
    restricted = matrices @ compute_null_space(invariant_space.conj().T, SEARCH_NOISE_TOLERANCE)
    if not restricted.size:
        return restricted
    triangular_factor = np.linalg.qr(np.hstack(list(restricted)), mode="r")
    return np.array(np.hsplit(triangular_factor, len(restricted)))


def iter_quasi_particle_solutions(
    family: ModelFamily, cell: Cell, reduced_momentum: Fraction, seed: int
) -> Iterator[TunedQuasiParticle]:
    """Yield quasi-particles on the bulk `cell`, each with the couplings of `family` at which it is exact.

    The momentum per cell is 2π `reduced_momentum`. Each of 24 random starts, fixed by `seed`, yields at most
    one solution, so there may be duplicates.
    """
    vacuum = Vacuum.from_cell(family.generic_model, cell)
    problem = ExcitationProblem(vacuum, vacuum, _choose_width(family, cell))
    if not problem.size:
        return
    matrices = _project_out_generic_solutions(_build_matrices(family, problem, reduced_momentum))
    if not matrices.size:
        return
    rng = np.random.default_rng([seed, reduced_momentum.denominator])
    for _ in range(_START_COUNT):
        couplings = family.draw_couplings(rng)
        if (weights := family.compute_weights(couplings)) is None:
            continue
        hamiltonian = np.tensordot(weights, matrices[1:], 1)
        energies, vectors = np.linalg.eigh(matrices[0].conj().T @ hamiltonian)
        residuals = np.linalg.norm(hamiltonian @ vectors - matrices[0] @ vectors * energies, axis=0)
        index = rng.choice(np.argsort(residuals)[:_INITIAL_VECTOR_CHOICES])
        start = TunedQuasiParticle(family, couplings, matrices, vectors[:, index], energies[index])
        if solution := start.solve_in_range():
            yield solution
