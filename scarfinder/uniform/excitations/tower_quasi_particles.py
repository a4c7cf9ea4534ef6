"""Quasi-particles on top of a tower, such as a single electron among η pairs.

The block is a polynomial D(w), like the tensors around it, and its powers of w count rungs as theirs do:
H D - Δ w dD/dw - ε D must telescope at every w. This is linear in the coefficients of D. It is imposed at as
many sample points as there are powers of w in the equation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from scarfinder.tolerances import EXCITATION_RESIDUAL_TOLERANCE
from scarfinder.uniform.excitations.background import Background, EigenEquation
from scarfinder.uniform.excitations.blocks import BlockValues, stack_rows
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian
from scarfinder.uniform.excitations.linear_algebra import compute_sparse_basis, orthonormalise_columns
from scarfinder.uniform.excitations.localised import TensorChoice, combine_choices, solve_eigen_equation
from scarfinder.uniform.excitations.quasi_particles import QuasiParticleAnsatz, list_reduced_momenta
from scarfinder.uniform.excitations.solver import compute_phase
from scarfinder.uniform.subspaces import compute_column_space, project_out

_MAX_WIDTH = 3
_MAX_BLOCK_UNKNOWNS = 220  # the entries of all coefficients of D
_MAX_AUXILIARY_UNKNOWNS = 400  # the entries of C at one sample point
_GENERIC_W = 0.7 + 0.6j


@dataclass(frozen=True, eq=False)
class TowerBackground:
    """The generating state of a tower as the environment of a block. Energies are in the Hamiltonian's unit.

    Attributes:
        coefficients: For each site, an array of shape (power of w, allowed level, left, right).
        density: The energy per site of the lowest state.
        spacing: The energy Δ of one power of w.
    """

    hamiltonian: BlockHamiltonian
    coefficients: Sequence[np.ndarray]
    density: Any
    spacing: Any

    @property
    def degree(self) -> int:
        return max(map(len, self.coefficients)) - 1

    def choose_sample_points(self, width: int) -> np.ndarray:
        """Return enough values of w to determine the equation of a block of `width` sites.

        They are near roots of unity, which separate the powers best, and dyadic, so exact at every precision.
        """
        point_count = self.degree * (width + self.hamiltonian.window - 1) + 1
        return np.round(64 * np.exp(2j * np.pi * (np.arange(point_count) + 0.3) / point_count)) / 64

    def evaluate(self, w: Any) -> Background:
        """Return the background at `w`, without currents. `w` may be a float, a ball or a SymPy symbol."""
        table = [
            [
                TensorChoice(tensor, self.density + power * self.spacing)
                for power, tensor in enumerate(tensors)
            ]
            for tensors in self.coefficients
        ]
        weights = [[w**power for power in range(len(tensors))] for tensors in self.coefficients]
        return combine_choices(self.hamiltonian, table, weights)

    def list_momenta(self) -> list[Fraction]:
        """Return the reduced momenta to search: those with a period of at most four sites, or else only 0."""
        return list_reduced_momenta(4 // len(self.coefficients) or 1)


@dataclass(frozen=True, eq=False)
class TowerQuasiParticleProblem:
    """The linear problem for D(w). Its unknowns are each coefficient of D, and then C at each sample point.

    Attributes:
        points: The sample values of w.
        ansatzes: The quasi-particle ansatz on the tower's background at each point.
        power_count: The number of coefficients of D.
        spacing: The tower's spacing Δ, in the Hamiltonian's unit.
    """

    points: Sequence[Any]
    ansatzes: Sequence[QuasiParticleAnsatz]
    power_count: int
    spacing: Any

    @property
    def width(self) -> int:
        return self.ansatzes[0].width

    @property
    def _block_unknown_count(self) -> int:
        return self.power_count * self.ansatzes[0].block_entry_count

    def _get_auxiliary_slice(self, point_index: int) -> slice:
        """Return the slice of the unknowns that are the entries of C at the sample point `point_index`."""
        entry_count = self.ansatzes[0].auxiliary_entry_count
        start = self._block_unknown_count + point_index * entry_count
        return slice(start, start + entry_count)

    def evaluate_block(self, values: BlockValues, w: Any, differentiate: bool = False) -> BlockValues:
        """Return the entries of D(`w`) for the unknowns `values` or, with `differentiate`, of w dD/dw."""
        entry_count = self.ansatzes[0].block_entry_count
        terms = []
        for power in range(self.power_count):
            coefficient = values[power * entry_count : (power + 1) * entry_count]
            terms.append(coefficient * (w**power * (power if differentiate else 1)))
        return sum(terms[1:], terms[0])

    def _iter_point_equations(self, values: BlockValues = None) -> Iterator[EigenEquation]:
        """Yield the equation at each sample point, evaluated at `values` or by default as matrices."""
        if values is None:
            unknown_count = self._get_auxiliary_slice(len(self.points) - 1).stop
            values = scipy.sparse.eye_array(unknown_count, format="csr")
        for index, (w, ansatz) in enumerate(zip(self.points, self.ansatzes, strict=True)):
            auxiliary = values[self._get_auxiliary_slice(index)]
            equation = ansatz.build_equation(stack_rows([self.evaluate_block(values, w), auxiliary]))
            derivative = ansatz.pad_blocks(self.evaluate_block(values, w, differentiate=True))
            yield equation._replace(image=equation.image - derivative * self.spacing)

    def build_equation(self, values: BlockValues = None) -> EigenEquation:
        """Return the equations of all sample points, evaluated at `values` or by default as matrices."""
        return EigenEquation.combine_equations(self._iter_point_equations(values))

    def iter_solutions(self) -> Iterator[np.ndarray]:
        """Yield the solutions as flat coefficients of D, in a sparse basis for each energy. C is eliminated.

        The energies are ordered so that a solution D precedes its multiple w·D.
        """
        equations = []
        for index, equation in enumerate(self._iter_point_equations()):
            telescoping = orthonormalise_columns(
                equation.image[:, self._get_auxiliary_slice(index)].toarray()
            )
            image, state, forbidden = (
                matrix[:, : self._block_unknown_count].toarray() for matrix in equation
            )
            equations.append(
                EigenEquation(project_out(telescoping, image), project_out(telescoping, state), forbidden)
            )
        eigenspaces, null_blocks = solve_eigen_equation(EigenEquation.combine_equations(equations))
        for _, eigenspace in sorted(eigenspaces, key=lambda pair: -pair[0] * self.spacing):
            yield from compute_sparse_basis(eigenspace, null_blocks)


class TowerQuasiParticle(NamedTuple):
    """A solution of `problem` at `reduced_momentum`. `vector` has the flat coefficients of D."""

    reduced_momentum: Fraction
    problem: TowerQuasiParticleProblem
    vector: np.ndarray


def _iter_problems(tower: TowerBackground) -> Iterator[TowerQuasiParticleProblem]:
    """Yield the problem at zero momentum for each width within the size limits, narrowest first."""
    for width in range(1, _MAX_WIDTH + 1):
        power_count = tower.degree * width + 1
        background = tower.evaluate(1.0)
        ansatz = QuasiParticleAnsatz(background, background, width, 1)
        if power_count * ansatz.block_entry_count > _MAX_BLOCK_UNKNOWNS:
            return
        if ansatz.auxiliary_entry_count > _MAX_AUXILIARY_UNKNOWNS:
            return
        points = list(tower.choose_sample_points(width))
        backgrounds = [tower.evaluate(w).solve_currents()[0] for w in points]
        ansatzes = [QuasiParticleAnsatz(background, background, width, 1) for background in backgrounds]
        yield TowerQuasiParticleProblem(points, ansatzes, power_count, tower.spacing)


def iter_tower_quasi_particles(tower: TowerBackground) -> Iterator[TowerQuasiParticle]:
    """Yield, narrowest first, each solution on `tower` that is independent of earlier ones at a generic w."""
    background = tower.evaluate(_GENERIC_W)
    one_site = QuasiParticleAnsatz(background, background, 1, 1)
    # The generating state and its derivative in w are solutions at zero momentum, but no new states.
    known_blocks = {
        Fraction(0): [
            (one_site, one_site.compute_bulk_block()),
            (one_site, np.concatenate(background.energy_tensors, axis=None)),
        ]
    }
    for base_problem in _iter_problems(tower):
        for momentum in tower.list_momenta():
            ansatzes = [replace(ansatz, phase=compute_phase(momentum)) for ansatz in base_problem.ansatzes]
            problem = replace(base_problem, ansatzes=ansatzes)
            generic = replace(ansatzes[0], before=background, after=background)
            earlier = known_blocks.setdefault(momentum, [])
            padded = [ansatz.pad_blocks(block, generic.width) for ansatz, block in earlier]
            known = orthonormalise_columns(np.column_stack([generic.compute_null_blocks(), *padded]))
            for vector in problem.iter_solutions():
                block = problem.evaluate_block(vector, _GENERIC_W)
                outside = project_out(known, block[:, None]) / np.linalg.norm(block)
                new_direction = compute_column_space(outside, EXCITATION_RESIDUAL_TOLERANCE**0.5)
                if new_direction.size:
                    known = np.hstack([known, new_direction])
                    earlier.append((generic, block))
                    yield TowerQuasiParticle(momentum, problem, vector)
