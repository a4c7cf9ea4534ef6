"""A numerical solution together with its exactly known entries, and the pinning that makes it isolated."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from flint import ctx

from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.recognition import match_simple_complex
from scarfinder.fit.coefficients import collect_coefficients
from scarfinder.fit.symbolic.ansatz import ENERGY_UNKNOWN_COUNT, Ansatz, MatrixTable, list_tensors
from scarfinder.fit.symbolic.continuation import FLOAT_EVALUATION_DIGITS, BranchPoint, select_pivots
from scarfinder.fit.symbolic.equations import SampledEquations, sample_equation_rows
from scarfinder.fit.symbolic.variables import Variable, VariableSet
from scarfinder.model.claim import Claim
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_null_space
from scarfinder.tensors.numeric import compute_energy_scale, to_complex
from scarfinder.tolerances import (
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.newton import FitError

_SIMPLE_PIN_VALUES = tuple(map(sp.Rational, ("1", "2", "-1", "1/2")))


def _compute_scaling_exponents(ansatz: Ansatz) -> np.ndarray:
    """Return the power of each scale factor that multiplies each entry, with shape (entry, scale factor).

    There is a scale factor for each basis vector of each bond, for each tensor, and for a tower's w.
    """
    labels = ansatz.bond_labels
    bond = max(tensor.rows for tensor in list_tensors(ansatz.claim))
    exponents = np.zeros((len(ansatz.entries), len(labels) * (bond + 1)))
    for row, entry in zip(exponents, ansatz.entries, strict=True):
        row[labels[entry.position] * bond + entry.row] += 1
        row[labels[entry.position + 1] * bond + entry.column] -= 1
        row[len(labels) * bond + entry.position] = 1
        row[-1] = entry.power
    return exponents


def _fix_scaling_gauge(ansatz: Ansatz, x: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the unknowns `x` rescaled so that as many entries as possible are 1, and those indices.

    The unit entries are chosen, if possible, so that the others change by integer powers and gain no roots.
    """
    exponents = _compute_scaling_exponents(ansatz)
    nonzero = np.flatnonzero(x[: len(exponents)])
    unit_indices = select_pivots(exponents, ansatz.sort_cell_first(nonzero))
    while True:
        powers = exponents[nonzero] @ np.linalg.pinv(exponents[unit_indices])
        moduli = np.abs(powers)
        is_fractional = (moduli > SEARCH_NOISE_TOLERANCE) & (moduli < 1 - SEARCH_NOISE_TOLERANCE)
        if not is_fractional.any():
            break
        # Exchanging a unit entry for one with a fractional power makes the determinant smaller.
        row, column = np.argwhere(is_fractional)[0]
        unit_indices[column] = int(nonzero[row])
    x = x.copy()
    x[nonzero] *= np.exp(-powers @ np.log(x[unit_indices]))
    x[unit_indices] = 1
    return x, unit_indices


def _evaluate_generators(variables: Sequence[Variable], coordinates: Sequence[complex]) -> np.ndarray:
    """Return the generator of each of `variables` at its entry of `coordinates`, in double precision."""
    with ctx.workdps(FLOAT_EVALUATION_DIGITS):
        pairs = zip(variables, coordinates, strict=True)
        return np.array([complex(variable.evaluate_generator(coordinate)) for variable, coordinate in pairs])


def _iter_pin_values(value: complex) -> Iterator[sp.Expr]:
    """Yield exact values to try for a free entry that currently equals `value`.

    The first is the match of `match_simple_complex`, if there is one. If `value` is nonzero, the rest are
    `_SIMPLE_PIN_VALUES`, negated if its real part is negative, and `value` rounded to four significant bits.
    """
    if (simple := match_simple_complex(value, DOUBLE_ROOT_TOLERANCE)) is not None:
        yield simple
    if value:
        sign = -1 if value.real < 0 else 1
        yield from (number * sign for number in _SIMPLE_PIN_VALUES)
        grid = sp.Integer(2) ** int(np.floor(np.log2(abs(value))) - 3)
        yield (round(value.real / grid) + sp.I * round(value.imag / grid)) * grid


@dataclass(frozen=True)
class SymbolicProblem:
    """A solution of the sampled equations of `model`, some of whose unknowns are known exactly.

    Attributes:
        coordinates: The coordinate of each of `variables` at which `branch` is a solution.
        known: The pinned unknowns by index, as expressions in the generators.
        unit: The unit of the energy unknowns.
    """

    ansatz: Ansatz
    model: Model
    variables: tuple[Variable, ...]
    coordinates: tuple[complex, ...]
    branch: BranchPoint
    known: Mapping[int, sp.Expr]
    unit: sp.Expr

    @classmethod
    def from_ansatz(
        cls, ansatz: Ansatz, model: Model, variable_set: VariableSet, coordinates: Sequence[complex]
    ) -> SymbolicProblem:
        """Return the problem for `model` at `coordinates`, solved from the values of `ansatz`.

        `variable_set` has the variables of the coefficients of `model`. The scaling gauge is fixed by pinning
        entries to 1.

        Raises:
            FitError: If those values are not close to a solution.
        """
        unit = sp.Integer(1000) ** round(np.log10(compute_energy_scale(ansatz.claim.model)) / 3)
        entries, energies = ansatz.values[:-ENERGY_UNKNOWN_COUNT], ansatz.values[-ENERGY_UNKNOWN_COUNT:]
        values = [*entries, *(energy / unit for energy in energies)]
        x, unit_indices = _fix_scaling_gauge(ansatz, np.array(list(map(to_complex, values))))
        known = dict.fromkeys(unit_indices, sp.S.One)
        if not ansatz.claim.tower:
            known[len(x) - 1] = sp.S.Zero  # the spacing
        table = MatrixTable(ansatz)
        elements, rows = sample_equation_rows(table, model, x)
        elements = [variable_set.rewrite_expression(element) / unit for element in elements]
        variables = variable_set.variables
        generators = tuple(variable.generator for variable in variables)
        point = _evaluate_generators(variables, coordinates)
        branch = BranchPoint(SampledEquations(table, elements, rows), generators, point, x)
        start = cls(ansatz, model, variables, tuple(coordinates), branch, known, unit)
        is_near_solution = branch.compute_max_residual() <= SIGNIFICANCE_THRESHOLD
        polished = start.continue_solution(coordinates) if is_near_solution else None
        if polished is None:
            raise FitError("the state is no eigenstate of short chains")
        return polished._converge_to_multiple_root()

    @classmethod
    def from_claim_parameters(cls, ansatz: Ansatz, model: Model, *, split_constants: bool) -> SymbolicProblem:
        """Return `from_ansatz` at the parameter values of `ansatz.claim.model`.

        `model` is that model, perhaps with some parameters symbolic. `split_constants` is as for
        `VariableSet.from_expressions`.
        """
        variable_set = VariableSet.from_expressions(
            collect_coefficients(model), split_constants=split_constants
        )
        parameters = {sp.Symbol(name): value for name, value in ansatz.claim.model.parameters.items()}
        return cls.from_ansatz(ansatz, model, variable_set, variable_set.evaluate_coordinates(parameters))

    def _converge_to_multiple_root(self) -> SymbolicProblem:
        """Return this problem with entries rounded by `match_simple_complex`, if it is at a multiple root.

        Newton's method gives only half of the digits there. Returns `self` at any other root, or if the
        rounded entries solve nothing.
        """
        near_null = self.branch.compute_tangent_space(self.known, TRIPLE_ROOT_TOLERANCE)
        if not near_null.size or near_null.shape == self.compute_tangent_space().shape:
            return self
        entries = self.branch.x[:-ENERGY_UNKNOWN_COUNT]
        simple_values = [match_simple_complex(entry, TRIPLE_ROOT_TOLERANCE) for entry in entries]
        pivots = select_pivots(
            near_null, (index for index, value in enumerate(simple_values) if value is not None)
        )
        snapped = self.with_known_values({index: simple_values[index] for index in pivots}).continue_solution(
            self.coordinates
        )
        return replace(self, branch=snapped.branch) if snapped else self

    def build_claim(self, values: Sequence[sp.Expr], symbols: Sequence[str] = ()) -> Claim:
        """Return the claim, with free `symbols`, in which the unknowns have `values`.

        The last three of `values` are energies in units of `self.unit`.
        """
        energies = (energy * self.unit for energy in values[-ENERGY_UNKNOWN_COUNT:])
        return self.ansatz.build_claim([*values[:-ENERGY_UNKNOWN_COUNT], *energies], self.model, symbols)

    def continue_solution(self, coordinates: Sequence[complex]) -> SymbolicProblem | None:
        """Return this problem with its solution continued to `coordinates`, or None if that fails.

        The unknowns in `known` take the values of their expressions at `coordinates`.
        """
        point = _evaluate_generators(self.variables, coordinates)
        with ctx.workdps(FLOAT_EVALUATION_DIGITS):
            generator_values = self.branch.bind_generators(point)
            pinned = {
                index: complex(evaluate_ball(value, generator_values)) for index, value in self.known.items()
            }
        branch = self.branch.continue_solution(point, pinned)
        return replace(self, coordinates=tuple(coordinates), branch=branch) if branch else None

    def with_known_values(self, values: Mapping[int, sp.Expr]) -> SymbolicProblem:
        """Return a copy in which the unknowns that index `values` are also pinned, to those exact values.

        The numerical solution is not updated until `continue_solution` is called.
        """
        return replace(self, known={**self.known, **values})

    def compute_tangent_space(self, fixed_indices: Sequence[int] = ()) -> np.ndarray:
        """Return the first-order changes of the solution, with shape (unknown, direction).

        The unknowns in `known` and at `fixed_indices` stay constant.
        """
        return self.branch.compute_tangent_space({*self.known, *fixed_indices})

    def compute_gauge_directions(self) -> np.ndarray:
        """Return columns for the changes that leave both the state and the known unknowns constant."""
        directions = self.branch.compute_gauge_directions()
        if not directions.size:
            return directions
        return directions @ compute_null_space(directions[sorted(self.known)], RANK_TOLERANCE)

    def _pin_entry(self, index: int) -> SymbolicProblem:
        """Return a copy with unknown `index` pinned to the first of `_iter_pin_values` that zeroes no entry.

        Raises:
            FitError: If the solution cannot be continued to any such value.
        """
        nonzero_count = np.count_nonzero(self.branch.x[:-ENERGY_UNKNOWN_COUNT])
        for value in _iter_pin_values(self.branch.x[index]):
            trial = self.with_known_values({index: value}).continue_solution(self.coordinates)
            # A member at which entries vanish may be a degenerate one.
            if trial and np.count_nonzero(trial.branch.x[:-ENERGY_UNKNOWN_COUNT]) >= nonzero_count:
                return trial
        raise FitError("the solution is singular: an entry is neither determined nor free")

    def pin_directions(self, directions: np.ndarray) -> SymbolicProblem:
        """Return a copy with one entry pinned to one of `_iter_pin_values` per column of `directions`.

        `directions` has shape (unknown, direction). Entries that are zero or already simple are preferred.

        Raises:
            FitError: If the solution cannot be continued to a simple value of such an entry.
        """
        if not directions.size:
            return self
        x = self.branch.x
        candidates = self.ansatz.sort_cell_first(range(len(x) - ENERGY_UNKNOWN_COUNT))
        candidates.sort(
            key=lambda index: (x[index] != 0, match_simple_complex(x[index], DOUBLE_ROOT_TOLERANCE) is None)
        )
        pivots = select_pivots(directions, candidates)
        problem = self.with_known_values({index: sp.S.Zero for index in pivots if not x[index]})
        for index in pivots:
            if x[index]:
                problem = problem._pin_entry(index)
        return problem

    def choose_generic_coordinates(self) -> list[complex]:
        """Return coordinates a few per cent from the present ones, to avoid accidental relations."""
        return [
            coordinate + variable.get_coordinate_scale(coordinate) * (0.05 + 0.03 * np.sin(index + 1))
            for index, (variable, coordinate) in enumerate(zip(self.variables, self.coordinates, strict=True))
        ]

    def isolate_solution(self, coordinates: Sequence[complex] | None = None) -> SymbolicProblem:
        """Return a copy continued to `coordinates` (default: generic), with all free directions pinned.

        Raises:
            FitError: If the solution cannot be continued to those coordinates.
        """
        if coordinates is None:
            coordinates = self.choose_generic_coordinates()
        # A direction that is tangent only by accident must stay free, so the second try pins just the gauge.
        for compute_directions in (self.compute_tangent_space, self.compute_gauge_directions):
            with suppress(FitError):
                if moved := self.pin_directions(compute_directions()).continue_solution(coordinates):
                    return moved.pin_directions(moved.compute_tangent_space())
        raise FitError("the state does not survive a small change of the coefficients")
