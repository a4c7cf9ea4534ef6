"""The exact tensors, edges and energies of a pinned solution, each at the lowest precision that suffices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import acb, acb_mat

from scarfinder.exact.recognition import NumberField, Precision
from scarfinder.fit.exact_arrays import remove_common_factor, simplify_by_rescaling
from scarfinder.fit.pinning import PinnedSolution
from scarfinder.fit.precision import (
    RecognitionError,
    create_number_field,
    recognise_energy,
    recognise_entries,
    refine_and_recognise,
)
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE
from scarfinder.uniform.edges import EdgeSolution
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.refinement import Refinement

_MAX_EDGE_PRECISIONS = 3  # tried for an edge, from that of the bulk up
_ENERGY_KEY_DECIMALS = 10


@dataclass(frozen=True, eq=False)
class ExactEdge:
    """A recognised solution at one end of an open chain.

    Attributes:
        edge: The floating-point solution.
        vectors: Its vectors as SymPy numbers, of shape (word, bond), in the gauge of the exact cell.
        field: The number field that contains them.
        refinement: Gives the solution and its energy to any precision.
    """

    edge: EdgeSolution
    vectors: np.ndarray
    field: NumberField
    refinement: Refinement


class ExactBulk:
    """A bulk whose entries and energy density have been recognised as exact numbers.

    Attributes:
        point: The floating-point solution of the local equation.
        cell: Arrays of SymPy numbers, of shape (left, level, right).
        density: The exact energy per site, in the model's units.
    """

    def __init__(
        self, pinned: PinnedSolution, refinement: Refinement, precisions: Sequence[Precision]
    ) -> None:
        """Recognise the solution `pinned`, which `refinement` gives to each of the ascending `precisions`.

        Raises:
            FitError: If Newton's method stalls, or a number is not recognised at the highest precision.
        """
        self.point = pinned.point
        self.model = pinned.point.equation.model
        self._pinned = pinned
        self._refinement = refinement
        self._precisions = precisions
        self._edge_energies: dict[complex, sp.Expr | None] = {}
        entries, self._field = refine_and_recognise(precisions, self._recognise_variables)
        cell = []
        for site, variables in enumerate(self.point.equation.tensor_indices):
            left_bond = self.point.get_bond_dimension(site)
            right_bond = self.point.get_bond_dimension(site + 1)
            tensor = np.full((left_bond, self.model.levels, right_bond), sp.S.Zero)
            for (level,), variable in variables.items():
                tensor[:, level] = entries[variable, :left_bond, :right_bond]
            cell.append(tensor)
        self.cell, self._bond_scales = simplify_by_rescaling(cell)
        self.density = self._recognise_energy(())

    @property
    def character_count(self) -> int:
        """The total length of the cell's entries as text, a measure of their complexity."""
        return sum(len(str(entry)) for tensor in self.cell for entry in tensor.ravel())

    def _recognise_variables(self, precision: Precision) -> tuple[np.ndarray, NumberField]:
        """Return the exact entries of the tensors, of shape (variable, row, column), and their field."""
        pinned = self._pinned
        indices = np.argwhere(pinned.entries).tolist()
        matrices = self._refinement.compute_matrices(precision.bits)
        values = [
            matrices[variable][row, column] / pinned.factors[variable, row, column]
            for variable, row, column in indices
        ]
        field = create_number_field(self.model, precision)
        entries = np.full(pinned.free.shape, sp.S.Zero)
        entries[tuple(np.transpose(indices))] = recognise_entries(field, values)
        return entries, field

    def _refine_bulk_variables(self, bits: int) -> list[acb_mat]:
        """Return the variables of the local equation to `bits` bits, without those that deflation added."""
        return self._refinement.compute_matrices(bits)[: self.point.equation.variable_count]

    def _select_precisions(self, fields: Sequence[NumberField]) -> list[Precision]:
        """Return the precisions that are at least as high as those at which all `fields` were found."""
        min_bits = max(field.precision.bits for field in fields)
        return [precision for precision in self._precisions if precision.bits >= min_bits]

    def recognise_edge(self, edge: EdgeSolution) -> ExactEdge | None:
        """Return the exact form of the floating-point `edge` of this bulk, or None if unrecognised."""
        problem, end = edge.problem, edge.edge_equation
        vectors = np.where(np.abs(edge.vectors) > ACCUMULATED_ROUNDING_TOLERANCE, edge.vectors, 0)
        values = problem.build_values(vectors, edge.energy)
        refinement = Refinement(
            end.system, values, problem.get_unknowns(edge.free), base=self._refine_bulk_variables
        )
        # From the balanced gauge to that of the exact cell. Row and column vectors scale inversely.
        norms = np.array([sp.Rational(norm) for norm in self._pinned.gauge.norms[end.inner_bond_index]])
        scales = (norms * self._bond_scales[end.inner_bond_index]) ** (-1 if end.is_left else 1)
        indices = [(0, index) if end.is_left else (index, 0) for index in range(len(scales))]

        def recognise_vectors(precision: Precision) -> ExactEdge:
            matrices = refinement.compute_matrices(precision.bits)
            field = self._field.with_precision(precision)
            entries = [
                matrices[variable][index] for variable in end.word_indices.values() for index in indices
            ]
            exact = np.reshape(recognise_entries(field, entries), vectors.shape)
            return ExactEdge(edge, remove_common_factor(exact * scales), field, refinement)

        try:
            return refine_and_recognise(
                self._select_precisions([self._field])[:_MAX_EDGE_PRECISIONS], recognise_vectors
            )
        except FitError:
            return None

    def _recognise_energy(self, edges: Sequence[ExactEdge]) -> sp.Expr:
        """Return the energy density or, given both `edges`, the length-independent part of the energy.

        Both are in the units of `self.model`.

        Raises:
            RecognitionError: If the energy is not recognised.
        """
        equation = self.point.equation
        fields = [edge.field for edge in edges] or [self._field]

        def recognise_at(precision: Precision) -> sp.Expr:
            value = self._refinement.compute_matrices(precision.bits)[equation.density_index][0, 0]
            if edges:
                edge_energies = [edge.refinement.compute_matrices(precision.bits)[-1][0, 0] for edge in edges]
                edge_site_count = sum(exact.edge.edge_equation.uncounted_site_count for exact in edges)
                value = sum(edge_energies, acb(0)) - edge_site_count * value
            copies = [field.with_precision(precision) for field in fields]
            return recognise_energy(self.model, value, equation.energy_unit, copies)

        return refine_and_recognise(self._select_precisions(fields), recognise_at)

    def recognise_edge_energy(self, left: ExactEdge, right: ExactEdge) -> sp.Expr | None:
        """Return E - density·L, in the units of `self.model`, for the open chain with edges `left`, `right`.

        Returns None if it is not recognised. Results are cached by their floating-point value.
        """
        density = self.point.values[self.point.equation.density_index, 0, 0]
        estimate = sum(
            edge.energy - edge.edge_equation.uncounted_site_count * density
            for edge in (left.edge, right.edge)
        )
        key = complex(np.round(estimate, _ENERGY_KEY_DECIMALS))
        if key not in self._edge_energies:
            try:
                self._edge_energies[key] = self._recognise_energy((left, right))
            except RecognitionError:
                self._edge_energies[key] = None
        return self._edge_energies[key]
