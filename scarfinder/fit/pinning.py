"""From a fixed gauge to an isolated, regular solution, which Newton's method can refine to any precision.

With the gauge fixed, a null direction of the Jacobian has one of two causes. If the state belongs to a
continuous family, an entry is moved to a simple value. If the solution is singular, an entry is fixed at the
simple value that it has, or else the system is deflated. A *simple* value has real and imaginary parts
that are each a small fraction or its square root.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import sympy as sp

from scarfinder.exact.recognition import match_simple_complex
from scarfinder.model.model import Model
from scarfinder.tensors.numeric import to_complex
from scarfinder.tensors.uniform_mps import Bulk, canonicalise_cell, compute_transfer_moduli
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_PRECISION_TOLERANCE,
    PIVOT_THRESHOLD,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.elimination import CurrentElimination
from scarfinder.uniform.equation import EquationPoint, get_local_equation
from scarfinder.uniform.gauge import FixedGauge, score_gauge_complexity
from scarfinder.uniform.newton import FitError, StoppingCriterion
from scarfinder.uniform.polynomials import PolynomialSystem, Unknowns
from scarfinder.uniform.refinement import EntryIndex, Refinement
from scarfinder.uniform.solver import find_null_directions, fit_point, minimise_residual
from scarfinder.uniform.subspaces import compute_echelon_basis

_CONVERGE_CRITERION = StoppingCriterion(
    target_residual=2 * DOUBLE_PRECISION_TOLERANCE,
    max_steps=60,
    max_stalled_steps=4,
    stall_ratio=0.6,
    initial_damping=10 * RANK_TOLERANCE,
)
_CONTINUATION_CRITERION = StoppingCriterion(
    target_residual=10 * RANK_TOLERANCE,
    max_steps=12,
    max_stalled_steps=2,
    stall_ratio=0.3,
    initial_damping=10 * RANK_TOLERANCE,
)
_SIMPLE_VALUES = tuple(map(sp.Rational, ("1", "-1", "2", "-2", "1/2", "3")))
_MAX_CONTINUATION_STEPS = 3_000  # for one gauge
_MIN_CONTINUATION_STEP = 1 / 500  # as a fraction of the path
_MAX_DEFLATION_UNKNOWNS = 750  # deflation doubles them


@dataclass(frozen=True, eq=False)
class PinnedSolution:
    """A solution in a fixed gauge, scaled by powers of two so that its entries are of order one.

    Attributes:
        gauge: The fixed gauge.
        point: The scaled solution.
        factors: The scale of each entry of A, shape (variable of A, χ, χ).
        free: The mask, of that shape, of the entries that are still unknown.
        exact: The scaled exact value of each entry that was pinned beyond those of the gauge.
    """

    gauge: FixedGauge
    point: EquationPoint
    factors: np.ndarray
    free: np.ndarray
    exact: dict[EntryIndex, sp.Expr] = field(default_factory=dict)

    @property
    def unknowns(self) -> Unknowns:
        return self.point.get_unknowns(tensor_mask=self.free)

    @property
    def entries(self) -> np.ndarray:
        """The entries of A in the gauge itself, without the scaling."""
        return self.point.values[: len(self.free)] / self.factors

    def solve_unknowns(
        self, values: np.ndarray, stopping_criterion: StoppingCriterion = _CONVERGE_CRITERION
    ) -> PinnedSolution | None:
        """Return the solution reached from the scaled initial `values` by changing only the unknowns.

        Returns None if the residual does not converge under `stopping_criterion`.
        """
        system = self.point.equation.system
        values, residual_norm = minimise_residual(system, values, self.unknowns, stopping_criterion)
        rounding_error = ACCUMULATED_ROUNDING_TOLERANCE / 5 * max(1, np.abs(values).max()) ** 2
        if residual_norm < max(stopping_criterion.target_residual, rounding_error):
            return replace(self, point=self.point.with_values(values))
        return None

    def with_fixed_entry(self, entry: EntryIndex, value: sp.Expr) -> PinnedSolution:
        """Return a copy in which `entry` is pinned to the unscaled `value`. Its `point` is not updated."""
        free = self.free.copy()
        free[entry] = False
        return replace(self, free=free, exact={**self.exact, entry: value * sp.Rational(self.factors[entry])})


def solve_in_gauge(model: Model, gauge: FixedGauge) -> PinnedSolution | None:
    """Converge the tensors of `gauge` to a solution for `model`, with only the gauge's own entries pinned.

    Returns None if they do not converge.
    """
    equation = get_local_equation(model, len(gauge.tensors))
    balancing = gauge.compute_balancing_factors()
    balanced = Bulk(tuple(tensor * scale for tensor, scale in zip(gauge.tensors, balancing, strict=True)))
    point = fit_point(equation, balanced)
    shape = (equation.tensor_variable_count, *point.values.shape[1:])
    factors, free = np.ones(shape), np.zeros(shape, dtype=bool)
    for site, variables in enumerate(equation.tensor_indices):
        for (level,), variable in variables.items():
            index = (
                variable,
                slice(point.get_bond_dimension(site)),
                slice(point.get_bond_dimension(site + 1)),
            )
            factors[index] = balancing[site][:, level]
            free[index] = ~gauge.pinned[site][:, level]
    return PinnedSolution(gauge, point, factors, free).solve_unknowns(point.values)


def _find_undetermined_entries(pinned: PinnedSolution) -> tuple[int, list[EntryIndex]]:
    """Return the number of null directions of the Jacobian at `pinned`, and the entries that they change."""
    system, values, unknowns = pinned.point.equation.system, pinned.point.values, pinned.unknowns
    elimination = CurrentElimination.try_create(system, values, unknowns)
    gram = (
        elimination.build_normal_equations()[0]
        if elimination
        else system.compute_gram_matrix(values, unknowns)
    )
    entries = [(variable, row, column) for variable, row, column in np.argwhere(pinned.free).tolist()]
    directions = find_null_directions(gram, len(entries), SOLUTION_RESIDUAL_TOLERANCE / 10)
    weights = np.linalg.norm(directions[: len(entries)], axis=1)
    indices = np.flatnonzero(weights > 2 * PIVOT_THRESHOLD * weights.max(initial=0))
    return directions.shape[1], [entries[index] for index in indices]


def _move_entry(
    pinned: PinnedSolution, entry: EntryIndex, value: sp.Expr, step_budget: Iterator[int]
) -> PinnedSolution | None:
    """Return the member of the family of `pinned` in which `entry` is pinned to the unscaled `value`.

    The continuation path leaves the real axis, to avoid singular points. Each step consumes one item of
    `step_budget`. Returns None if the continuation fails or `step_budget` is exhausted.
    """
    pinned = pinned.with_fixed_entry(entry, value)
    start, end = complex(pinned.point.values[entry]), to_complex(pinned.exact[entry])
    values = pinned.point.values.astype(complex)
    progress, step, slope = 0.0, 0.125, np.zeros_like(values)
    while progress < 1:
        if step < _MIN_CONTINUATION_STEP or next(step_budget, None) is None:
            return None
        if np.abs(values).max() > 1 / SIGNIFICANCE_THRESHOLD:
            return None
        step = min(step, 1 - progress)
        prediction = values + step * slope
        prediction[entry] = start + (end - start) * (progress + step) * (1 + 0.6j * (1 - progress - step))
        if corrected := pinned.solve_unknowns(prediction, _CONTINUATION_CRITERION):
            slope, values = (corrected.point.values - values) / step, corrected.point.values
            progress, step = progress + step, 2 * step
        else:
            step /= 4
    values[entry] = end
    return pinned.solve_unknowns(values)


def _is_generic_member(member: PinnedSolution) -> bool:
    """Return whether `member` has minimal bonds, a gapped transfer matrix and no zero free entry."""
    tensors = member.point.to_bulk().tensors
    cell = canonicalise_cell(tensors, 2 * BASIS_VECTOR_THRESHOLD)
    if cell is None or [tensor.shape for tensor in cell] != [tensor.shape for tensor in tensors]:
        return False
    moduli = compute_transfer_moduli(cell)
    is_gapped = len(moduli) == 1 or moduli[1] < 0.995
    free_values = member.point.values[: len(member.free)][member.free]
    return is_gapped and bool((np.abs(free_values) > SEARCH_NOISE_TOLERANCE).all())


def _can_vary_entry(pinned: PinnedSolution, entry: EntryIndex) -> bool:
    """Return whether `pinned` still converges after a small complex change of `entry`, as in a family."""
    values = pinned.point.values.astype(complex)
    values[entry] += (0.012 + 0.016j) * max(0.1, abs(values[entry]))
    return pinned.with_fixed_entry(entry, sp.S.Zero).solve_unknowns(values) is not None


def _iter_simple_members(
    pinned: PinnedSolution, entries: list[EntryIndex], nullity: int, step_budget: Iterator[int]
) -> Iterator[PinnedSolution]:
    """Yield generic members of the family of `pinned` in which one more entry is pinned to a small rational.

    If there is none, yield at most one nearby member, in which `entries[0]` is rounded to three bits.

    Args:
        pinned: A solution in a continuous family.
        entries: The entries that vary along the family, in order of preference.
        nullity: The number of null directions of the Jacobian at `pinned`. A generic member must have fewer.
        step_budget: Has one item for each remaining continuation step, and is consumed.
    """
    candidates = [
        (entry_rank + value_rank, entry, value)
        for entry_rank, entry in enumerate(entries[:6])
        for value_rank, value in enumerate(_SIMPLE_VALUES)
    ]
    has_member = False
    for _, entry, value in sorted(candidates, key=lambda candidate: candidate[0])[:20]:
        member = _move_entry(pinned, entry, value, step_budget)
        if member and _is_generic_member(member) and _find_undetermined_entries(member)[0] < nullity:
            has_member = True
            yield member
    if not has_member:
        entry_value = complex(pinned.entries[entries[0]])
        spacing = sp.Integer(2) ** int(np.floor(np.log2(abs(entry_value))) - 2)
        rounded = (round(entry_value.real / spacing) + sp.I * round(entry_value.imag / spacing)) * spacing
        if member := _move_entry(pinned, entries[0], rounded, iter(range(50))):
            yield member


def _select_simplest_member(
    pinned: PinnedSolution, entries: list[EntryIndex], nullity: int, step_budget: Iterator[int]
) -> PinnedSolution | None:
    """Return the first result of `_iter_simple_members(pinned, entries, nullity, step_budget)`, or None.

    At a `nullity` of 1 the pinned entry determines all others, so the simplest of up to 8 results is
    returned.
    """
    best: tuple[int, PinnedSolution] | None = None
    members = _iter_simple_members(pinned, entries, nullity, step_budget)
    for member in islice(members, 8 if nullity == 1 else 1):
        score = score_gauge_complexity(member.entries.ravel())
        if best is None or score < best[0]:
            best = score, member
        if score == np.count_nonzero(member.entries):  # every entry is a small fraction
            break
    return best[1] if best else None


def _pin_at_current_value(pinned: PinnedSolution, entries: list[EntryIndex]) -> PinnedSolution | None:
    """Return `pinned` with the first possible one of `entries` pinned to a simple number near its value.

    Returns None if there is no such entry.
    """
    for entry in entries:
        value = match_simple_complex(complex(pinned.entries[entry]), 3 * TRIPLE_ROOT_TOLERANCE)
        if value is not None and (value != 0 or abs(pinned.point.values[entry]) < BASIS_VECTOR_THRESHOLD):
            candidate = pinned.with_fixed_entry(entry, value)
            number = to_complex(candidate.exact[entry])
            values = pinned.point.values.astype(complex) if number.imag else pinned.point.values.copy()
            values[entry] = number if number.imag else number.real
            if solution := candidate.solve_unknowns(values):
                return solution
    return None


def _make_real_if_possible(pinned: PinnedSolution) -> PinnedSolution:
    """Return `pinned` with real values if its equation is real and its tensors are real up to noise.

    Otherwise return it unchanged.
    """
    values, tensors = pinned.point.values, pinned.point.values[: len(pinned.free)]
    if (
        np.iscomplexobj(values)
        and pinned.point.equation.system.is_real
        and np.abs(tensors.imag).max() < SEARCH_NOISE_TOLERANCE
    ):
        return pinned.solve_unknowns(values.real.copy()) or pinned
    return pinned


def pin_solution(model: Model, gauge: FixedGauge, may_move: bool = True) -> PinnedSolution:
    """Solve for the tensors of `gauge`, and pin one entry at a time until no null direction can be removed.

    With `may_move`, the result may be another member of the state's continuous family. It may still be
    singular.

    Raises:
        FitError: If the tensors of `gauge` do not converge to a solution for `model`.
    """
    pinned = solve_in_gauge(model, gauge)
    step_budget = iter(range(_MAX_CONTINUATION_STEPS))
    if pinned is None:
        raise FitError("the tensors do not solve the local equation once their gauge is fixed")
    while True:
        nullity, entries = _find_undetermined_entries(pinned)
        # Entries that are all simple already need not move: their freedom is a gauge that no zero fixes.
        are_simple = all(
            match_simple_complex(complex(pinned.entries[entry]), SEARCH_NOISE_TOLERANCE) is not None
            for entry in entries
        )
        improved = None
        if may_move and not are_simple:
            variable_entries = [entry for entry in entries[:8] if _can_vary_entry(pinned, entry)]
            if variable_entries:
                improved = _select_simplest_member(pinned, variable_entries, nullity, step_budget)
        improved = improved or _pin_at_current_value(pinned, entries)
        if improved is None:
            return _make_real_if_possible(pinned)
        pinned = improved


def _deflate_system(
    system: PolynomialSystem, values: np.ndarray, unknowns: Unknowns, null_directions: np.ndarray
) -> tuple[PolynomialSystem, np.ndarray, Unknowns]:
    """Return `system`, `values` and `unknowns` extended by J·y = 0, which makes the solution less singular.

    y starts as a combination of the columns of `null_directions`, and its pivot entries stay fixed.
    """
    offset = system.variable_count
    derivative_terms = [
        (row + system.row_count, (*product[:k], product[k] + offset, *product[k + 1 :]), value)
        for row, product, value in system.terms
        for k in range(len(product))
    ]
    basis, pivots = compute_echelon_basis(np.linalg.qr(null_directions)[0], 0.3)
    direction = unknowns.expand((1 + np.arange(len(basis)) * 3 / 8) @ basis)
    direction_mask = unknowns.mask.copy()
    direction_mask.ravel()[unknowns.indices[pivots]] = False
    scalars = unknowns.scalars + tuple(scalar + offset for scalar in unknowns.scalars)
    return (
        PolynomialSystem(2 * offset, 2 * system.row_count, [*system.terms, *derivative_terms]),
        np.concatenate([values, direction]),
        Unknowns(np.concatenate([unknowns.mask, direction_mask]), scalars),
    )


def build_refinement(pinned: PinnedSolution) -> Refinement:
    """Return the `Refinement` of `pinned`. A solution that is still singular is deflated, at most twice."""
    system, values, unknowns = pinned.point.equation.system, pinned.point.values, pinned.unknowns
    for _ in range(2):
        if len(unknowns.indices) > _MAX_DEFLATION_UNKNOWNS:
            break
        gram = system.compute_gram_matrix(values, unknowns)
        null_directions = find_null_directions(gram, int(pinned.free.sum()), SOLUTION_RESIDUAL_TOLERANCE / 10)
        if not null_directions.shape[1]:
            break
        deflated, start, deflated_unknowns = _deflate_system(system, values, unknowns, null_directions)
        solution, residual_norm = minimise_residual(deflated, start, deflated_unknowns, _CONVERGE_CRITERION)
        if residual_norm > SOLUTION_RESIDUAL_TOLERANCE / 10:  # badly conditioned, but not singular
            break
        system, values, unknowns = deflated, solution, deflated_unknowns
    return Refinement(system, values, unknowns, pinned.exact)
