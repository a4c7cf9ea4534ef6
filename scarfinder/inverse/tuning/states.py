"""Uniform states whose local equation has the couplings among its unknowns.

The *weights* w and the norm N are defined in family.py. The weights enter the local equation as its
*multipliers*: one scalar factor for each component of H.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import override

import numpy as np
import sympy as sp
from flint import acb, ctx

from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.recognition import GUARD_BITS, evaluate_midpoint
from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.solver import NormalEquationsBuilder, TunedSolution
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.linalg import factor_pseudo_inverse
from scarfinder.tensors.uniform_mps import (
    Bulk,
    Cell,
    build_transfer_matrix,
    canonicalise_cell,
    compute_spectral_radius,
)
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_PRECISION_TOLERANCE,
    DOUBLE_ROOT_TOLERANCE,
    PIVOT_THRESHOLD,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
)
from scarfinder.uniform.equation import EquationPoint
from scarfinder.uniform.newton import StoppingCriterion, refine_root
from scarfinder.uniform.polynomials import Unknowns
from scarfinder.uniform.reduction import find_shortest_cell, split_into_normal_cells
from scarfinder.uniform.refinement import build_precise_residual
from scarfinder.uniform.solver import (
    SEARCH_CRITERION,
    add_gauge_penalty,
    embed_bulk,
    make_isometric,
    minimise_residual,
    sample_point,
)
from scarfinder.uniform.starts import Batch
from scarfinder.uniform.symmetric_ansatz import sample_charged_point

_TOWER_DIRECTION_PENALTY = 100.0
_FIXED_DENSITY_CRITERION = replace(SEARCH_CRITERION, max_steps=8)
_LINEAR_CRITERION = StoppingCriterion(
    target_residual=DOUBLE_PRECISION_TOLERANCE,
    max_steps=2,
    max_stalled_steps=1,
    stall_ratio=0.5,
    initial_damping=SOLUTION_RESIDUAL_TOLERANCE,
)


@dataclass(frozen=True, eq=False)
class TunedState(TunedSolution):
    """The tensors, currents and energy density (in units of the norm N) in `point`, at `couplings`."""

    point: EquationPoint
    has_fixed_density: bool = False

    @classmethod
    def from_cell(cls, family: ModelFamily, couplings: np.ndarray, cell: Cell) -> TunedState:
        """Return `cell` in canonical form, with the least-squares currents and density at `couplings`."""
        point = embed_bulk(family.get_equation(len(cell)), Bulk(tuple(cell)))
        return cls(family, couplings, point)._fit_currents()

    @classmethod
    def draw_start(
        cls, family: ModelFamily, shape: Batch, start_index: int, rng: np.random.Generator
    ) -> TunedState | None:
        """Return a state with random couplings of `family`, and random tensors of `shape`.

        For a charged shape, `start_index` selects the symmetric ansatz, and the result is None if there is
        none.
        """
        equation = family.get_equation(shape.site_count, shape.sites_per_tensor)
        couplings = family.draw_couplings(rng)
        if shape.charged:
            symmetry = find_onsite_symmetry(family.generic_model)
            point = sample_charged_point(
                equation, symmetry, shape.chi, shape.complex_tensors, start_index, rng
            )
        else:
            bond_dimensions = [shape.chi] * len(equation.tensor_indices)
            point = sample_point(equation, bond_dimensions, shape.complex_tensors, rng)
        return cls(family, couplings, point) if point else None

    def iterate_at_density(self, density: float) -> TunedState:
        """Return the state after a few steps at the fixed energy `density`, in units of the norm N.

        This moves a start away from a dominant solution at another density, such as a ferromagnet.
        """
        values = self.point.values.copy()
        np.fill_diagonal(values[self.point.equation.density_index], density)
        start = replace(self, point=self.point.with_values(values), has_fixed_density=True)
        state, _ = start.minimise_residual(_FIXED_DENSITY_CRITERION, penalty_radius=2.0)
        return replace(state, has_fixed_density=False)

    def _insert_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return a copy of the point's values in which the multipliers are `weights` times the identity."""
        values = self.point.values.astype(np.result_type(self.point.values, weights))
        values[-len(weights) :] = np.multiply.outer(weights, np.eye(values.shape[1]))
        return values

    def _get_unknowns(self, include_weights: bool = False, include_tensors: bool = True) -> Unknowns:
        """Return the entries of `point.values` that an iteration may change.

        They are the currents, the energy density unless it is fixed, the tensors if `include_tensors`, and
        the weights if `include_weights`.
        """
        equation = self.point.equation
        fixed_scalars: tuple[int, ...] = (equation.density_index,) if self.has_fixed_density else ()
        if not include_weights:
            fixed_scalars += equation.multiplier_indices
        return self.point.get_unknowns(fixed_scalars, include_tensors)

    def _fit_currents(self) -> TunedState:
        """Return the state with the currents and density that minimise the residual for its tensors."""
        if (weights := self.family.compute_weights(self.couplings)) is None:
            return self
        unknowns = self._get_unknowns(include_tensors=False)
        system = self.point.equation.system
        values = minimise_residual(system, self._insert_weights(weights), unknowns, _LINEAR_CRITERION)[0]
        return replace(self, point=self.point.with_values(values))

    @override
    def evaluate_residual(self, weights: np.ndarray) -> tuple[float, NormalEquationsBuilder]:
        """Return the squared residual of the local equation at `weights`, and its normal-equation builder.

        Those include penalties on gauge transformations and on the steps of `_iter_tower_directions`.
        """
        point = self.point.with_values(self._insert_weights(weights))
        system = self.point.equation.system
        products = system.evaluate_products(point.values)
        residual = system.compute_residual(products)

        def build_normal_equations() -> tuple[np.ndarray, np.ndarray]:
            unknowns = self._get_unknowns(include_weights=True)
            gram, gradient = system.build_normal_equations(products, residual, unknowns)
            add_gauge_penalty(point, gram)
            for direction in self._iter_tower_directions():
                gram += _TOWER_DIRECTION_PENALTY * np.outer(direction, direction.conj())
            return gram, gradient

        return float(np.vdot(residual, residual).real), build_normal_equations

    def _iter_tower_directions(self) -> Iterator[np.ndarray]:
        """Yield, for each charge Q, the normalised change of the tensors under exp(εQ), over the unknowns.

        A tower remains a solution along it. It is penalised, since other starts would follow it to a product
        state.
        """
        equation = self.point.equation
        for charge in self.family.charges:
            direction = np.zeros_like(self.point.values)
            for index, words in enumerate(equation.tensor_indices):
                first_site = index * equation.sites_per_tensor
                sites = (first_site + np.arange(equation.sites_per_tensor)) % len(charge)
                tensor = self.point.values[equation.get_tensor_slice(index)]
                charged = tensor * charge[sites, np.array(list(words))].sum(axis=1)[:, None, None]
                parallel = tensor * np.vdot(tensor, charged) / np.vdot(tensor, tensor)
                direction[equation.get_tensor_slice(index)] = charged - parallel
            indices = self._get_unknowns(include_weights=True).indices
            yield direction.ravel()[indices] / (np.linalg.norm(direction) + PIVOT_THRESHOLD)

    @override
    def apply_step(self, step: np.ndarray) -> TunedState:
        """Return a copy with `step` added to the state unknowns, and with isometric tensors."""
        point = self.point.with_values(self.point.values + self._get_unknowns().expand(step))
        make_isometric(point)
        return replace(self, point=point)

    @property
    def cell(self) -> tuple[np.ndarray, ...]:
        """The (left, level, right) tensors, repeated to fill a whole number of the model's periods."""
        tensors = self.point.to_bulk().tensors
        return tensors * (math.lcm(len(tensors), self.family.model.period) // len(tensors))

    def iter_irreducible_states(self) -> Iterator[TunedState]:
        """Yield each irreducible block of the tensors as a state, with its shortest unit cell.

        Each is refined to double precision with its couplings, and is skipped if that fails.
        """
        tolerance = 3 * SIGNIFICANCE_THRESHOLD
        for cell in split_into_normal_cells(self.point.to_bulk().tensors, tolerance):
            start = TunedState.from_cell(self.family, self.couplings, find_shortest_cell(cell, tolerance))
            if state := start.polish_solution():
                yield state

    def is_irreducible(self) -> bool:
        """Return whether the tensors form a single normal cell that uses all of their bond dimensions."""
        tensors = self.point.to_bulk().tensors
        cells = list(split_into_normal_cells(tensors, BASIS_VECTOR_THRESHOLD))
        return len(cells) == 1 and list(map(len, cells[0])) == list(map(len, tensors))

    @override
    def is_generic(self) -> bool:
        """Return whether the state is irreducible, and is not a single configuration."""
        is_product = max(self.point.bond_dimensions) == 1 and self.point.equation.sites_per_tensor == 1
        if is_product and all(np.abs(tensor).max() > 1 - BASIS_VECTOR_THRESHOLD for tensor in self.cell):
            return False  # a single configuration
        return self.is_irreducible()

    def is_independent_of_couplings(self) -> bool:
        """Return whether the same tensors also solve the local equation at generic couplings."""
        couplings = self.family.draw_couplings(np.random.default_rng(0))
        if (weights := self.family.compute_weights(couplings)) is None:
            return False
        squared_residual, _ = replace(self, couplings=couplings)._fit_currents().evaluate_residual(weights)
        return squared_residual < SEARCH_NOISE_TOLERANCE**2

    def find_tower_vacua(self) -> list[list[np.ndarray]]:
        """Return approximate cells of the rungs of greatest and least charge, or [] if not a tower."""
        chemical_potentials = self.couplings[len(self.family.couplings) :]
        charge = np.tensordot(chemical_potentials, self.family.charges, 1)
        if np.ptp(charge) < SIGNIFICANCE_THRESHOLD * self.family.compute_norm(self.couplings):
            return []

        def apply_charge_exponential(cell: Cell, exponent: complex) -> list[np.ndarray]:
            factors = np.exp(exponent * (charge - charge.mean()) / np.ptp(charge))
            return [tensor * factors[site % len(factors), :, None] for site, tensor in enumerate(cell)]

        # A state of definite charge is invariant under the rotation exp(iQ), and a tower is not.
        rotated_cell = apply_charge_exponential(self.cell, 1j)
        norm = compute_spectral_radius(build_transfer_matrix(self.cell, self.cell))
        rotated_overlap = compute_spectral_radius(build_transfer_matrix(rotated_cell, self.cell))
        if not rotated_overlap < (1 - SIGNIFICANCE_THRESHOLD) * norm:
            return []
        vacua = []
        for sign in (1, -1):
            cell: Cell | None = self.cell
            for _ in range(4 * self.family.model.levels):
                if cell:
                    cell = canonicalise_cell(
                        apply_charge_exponential(cell, 3.0 * sign), DOUBLE_ROOT_TOLERANCE
                    )
            if cell:
                vacua.append(list(cell))
        return vacua

    @override
    def refine_couplings(self, bits: int, exact_couplings: Mapping[int, sp.Expr]) -> list[acb]:
        """Return all the couplings to `bits` binary digits, by Newton's method on the local equation.

        The couplings in `exact_couplings`, by index, are fixed at those values.

        Raises:
            FitError: If the iteration does not converge.
        """
        family, system, unknowns = self.family, self.point.equation.system, self._get_unknowns()
        norm = family.compute_norm(self.couplings)
        weight_count, coupling_count = len(family.components), len(self.couplings)
        values = self._insert_weights(family.evaluate_functions(self.couplings) / norm)
        products = system.evaluate_products(values)
        jacobian = system.compute_jacobian(products, self._get_unknowns(include_weights=True))
        # The pseudo-inverse over the state unknowns is state_solver @ state_projector.
        state_solver, state_projector = factor_pseudo_inverse(jacobian[:, :-weight_count], RANK_TOLERANCE)
        is_free = np.array([index not in exact_couplings for index in range(coupling_count)])
        step_units = is_free * family.scales
        function_jacobian = family.compute_function_jacobian(self.couplings)
        coupling_jacobian = jacobian[:, -weight_count:] @ function_jacobian * step_units / norm
        # The couplings, which are real, must cancel the part of the residual that the tensors cannot.
        remainder = coupling_jacobian - state_projector.conj().T @ (state_projector @ coupling_jacobian)
        coupling_solver, coupling_projector = factor_pseudo_inverse(
            np.vstack([remainder.real, remainder.imag]), DOUBLE_ROOT_TOLERANCE
        )

        def apply_inverse(residual: np.ndarray) -> np.ndarray:
            real_residual = np.concatenate([residual.real, residual.imag])
            coupling_step = coupling_solver @ (coupling_projector @ real_residual)
            state_residual = residual - coupling_jacobian @ coupling_step
            state_step = unknowns.expand(state_solver @ (state_projector @ state_residual))
            return np.concatenate([state_step[:-weight_count].ravel(), coupling_step * step_units])

        with ctx.workprec(bits + 2 * GUARD_BITS):
            compute_entry_residual = build_precise_residual(system, values.shape[1])
            identity = np.eye(values.shape[1]).ravel().tolist()

            def compute_residual(vector: list[acb]) -> list[acb]:
                couplings = dict(zip(family.symbols, vector[-coupling_count:], strict=True))
                weights = [evaluate_ball(function, couplings).mid() / norm for function in family.components]
                multipliers = [weight * entry for weight in weights for entry in identity]
                return compute_entry_residual(vector[:-coupling_count] + multipliers)

            initial_couplings = [
                evaluate_midpoint(exact_couplings[index]) if index in exact_couplings else acb(value)
                for index, value in enumerate(self.couplings.tolist())
            ]
            start = [*map(acb, values[:-weight_count].ravel().tolist()), *initial_couplings]
            return refine_root(compute_residual, apply_inverse, start, bits + GUARD_BITS)[-coupling_count:]
