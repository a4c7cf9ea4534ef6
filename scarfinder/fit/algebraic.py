"""The fit of a bulk with algebraic entries: fix the gauge, pin, refine, recognise, and solve for the edges.

An irreducible cell takes its gauge from its own tensors. A triangular cell, such as that of a domain wall,
has only open-chain states, and takes its gauge from their left boundary vectors.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from flint import acb_mat

from scarfinder.exact.recognition import PRECISIONS, Precision
from scarfinder.fit.claims import build_open_claims, build_ring_claims
from scarfinder.fit.exact_bulk import ExactBulk
from scarfinder.fit.integer_gauge import find_integer_gauge
from scarfinder.fit.outcome import Fit
from scarfinder.fit.pinning import PinnedSolution, build_refinement, pin_solution, solve_in_gauge
from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.claim import Claim
from scarfinder.model.model import Model
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import (
    BASIS_VECTOR_THRESHOLD,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.edges import EdgeSolution, find_all_edges
from scarfinder.uniform.equation import EquationPoint, get_local_equation
from scarfinder.uniform.excitations.walls import iter_wall_cells
from scarfinder.uniform.fingerprints import is_frozen
from scarfinder.uniform.gauge import FixedGauge, find_fixed_gauges, has_only_fractions
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.reduction import find_primitive_cell
from scarfinder.uniform.refinement import Refinement
from scarfinder.uniform.solver import POLISH_CRITERION, fit_point, minimise_residual, solve_near_bulk
from scarfinder.uniform.subspaces import compute_column_space

MAX_TRIANGULAR_CELLS = 12
_MAX_GAUGES = 3  # tried for each cutoff of small entries
_LARGE_BOND_THRESHOLD = 6
# At a large bond dimension, precision is expensive. The lattices need less, having many redundant generators.
_LARGE_BOND_PRECISION = Precision(256, 9)
# The sparse gauge is kept unless its text is this many times as long as that of the integer gauge.
_SPARSE_GAUGE_PREFERENCE = 1.3


def _iter_pinned_gauges(model: Model, bulk: Bulk) -> Iterator[PinnedSolution]:
    """Yield `bulk` pinned in its simplest gauges, first with small entries zeroed and then with them kept.

    Raises:
        FitError: Always, once the gauges are exhausted, with the reason of the last failure.
    """
    cell = find_primitive_cell(bulk)
    failure = FitError("no product of the tensors has a distinguished vector that fixes the gauge")
    for zero_cutoff in (TRIPLE_ROOT_TOLERANCE, SOLUTION_RESIDUAL_TOLERANCE):
        for gauge in find_fixed_gauges(cell, model.period, zero_cutoff)[:_MAX_GAUGES]:
            try:
                yield pin_solution(model, gauge)
            except FitError as error:
                failure = error
    raise failure


def _recognise_in_integer_gauge(
    point: EquationPoint, refiner: Refinement, precisions: Sequence[Precision]
) -> ExactBulk | None:
    """Return the exact tensors of the solution `point` in a gauge of integers, or None if none is found.

    `refiner` gives `point` to any precision.

    Raises:
        FitError: If refinement stalls, or a number is not recognised at any of `precisions`.
    """
    precision = (
        PRECISIONS[1] if max(point.bond_dimensions) <= _LARGE_BOND_THRESHOLD else _LARGE_BOND_PRECISION
    )
    matrices = refiner.compute_matrices(precision.bits)
    model = point.equation.model
    cell = []
    for site, variables in enumerate(point.equation.tensor_indices):
        left_bond, right_bond = point.get_bond_dimension(site), point.get_bond_dimension(site + 1)
        site_matrices = [acb_mat(left_bond, right_bond)] * model.levels
        for (level,), variable in variables.items():
            site_matrices[level] = acb_mat(
                [row[:right_bond] for row in matrices[variable].tolist()[:left_bond]]
            )
        cell.append(site_matrices)
    with precision.set_working_precision():
        gauge = find_integer_gauge(cell)
    pinned = solve_in_gauge(model, gauge) if gauge else None
    return ExactBulk(pinned, build_refinement(pinned), precisions) if pinned else None


def _recognise_pinned_solution(pinned: PinnedSolution, precisions: Sequence[Precision]) -> ExactBulk:
    """Return the exact tensors of `pinned`, in its own sparse gauge or in a gauge of integers.

    The gauge of integers is used if its entries are much shorter as text, or if only they are recognised.

    Raises:
        FitError: If the entries are not recognised at any of `precisions`.
    """
    refiner = build_refinement(pinned)
    integer_bulk = None
    if not has_only_fractions(pinned.entries) and max(pinned.point.bond_dimensions) <= _LARGE_BOND_THRESHOLD:
        integer_bulk = _recognise_in_integer_gauge(pinned.point, refiner, precisions)
    if integer_bulk is None:
        return ExactBulk(pinned, refiner, precisions)
    try:
        sparse_bulk = ExactBulk(pinned, refiner, precisions[:1])
    except FitError:
        return integer_bulk
    is_short_enough = sparse_bulk.character_count < _SPARSE_GAUGE_PREFERENCE * integer_bulk.character_count
    return sparse_bulk if is_short_enough else integer_bulk


def _recognise_large_bond_bulk(model: Model, bulk: Bulk, precisions: Sequence[Precision]) -> ExactBulk | None:
    """Return `bulk` in a gauge of integers, found from its canonical form without pinning.

    At a large bond a fixed gauge can be so ill-conditioned that pinning mistakes the state for a family.
    Returns None if the simplest fixed gauge is already rational, or if no integer gauge is found.
    """
    cell = find_primitive_cell(bulk)
    gauges = find_fixed_gauges(cell, model.period)
    if gauges and has_only_fractions(gauges[0].entries):
        return None
    point = solve_near_bulk(get_local_equation(model, len(cell)), Bulk(tuple(cell)))
    if point is None:
        return None
    refiner = Refinement(point.equation.system, point.values, point.get_unknowns())
    try:
        return _recognise_in_integer_gauge(point, refiner, precisions)
    except FitError:
        return None


def recognise_bulk(model: Model, bulk: Bulk, precisions: Sequence[Precision]) -> ExactBulk:
    """Return the exact tensors of the irreducible solution `bulk`, with any free entries pinned.

    If the first gauge fails at all `precisions`, a second is tried at the lowest two, since its number field
    may be smaller or its solution regular.

    Raises:
        FitError: If the entries are not recognised.
    """
    is_large = max(bulk.bond_dimensions) > _LARGE_BOND_THRESHOLD
    if is_large and (exact := _recognise_large_bond_bulk(model, bulk, precisions)):
        return exact
    gauges = _iter_pinned_gauges(model, bulk)
    first = next(gauges)
    try:
        return _recognise_pinned_solution(first, precisions)
    except FitError as first_failure:
        try:
            return _recognise_pinned_solution(next(gauges), precisions[:2])
        except FitError:
            raise first_failure from None


def _is_cyclic_edge(edge: EdgeSolution) -> bool:
    """Return whether products of the bulk's tensors, applied to the vectors of `edge`, span every bond space.

    If not, the states with this edge lie in a block of smaller bond dimension.
    """
    point = edge.problem.point
    bond_index = edge.edge_equation.inner_bond_index
    is_left = edge.edge_equation.is_left
    cell_size = len(point.bond_dimensions)
    spaces = [np.zeros((dimension, 0)) for dimension in point.bond_dimensions]
    vectors = edge.vectors.T / np.linalg.norm(edge.vectors)
    for _ in range(cell_size * (max(point.bond_dimensions) + 1)):
        spaces[bond_index] = compute_column_space(
            np.hstack([spaces[bond_index], vectors]), TRIPLE_ROOT_TOLERANCE
        )
        tensor = point.get_tensor(bond_index).T if is_left else point.get_tensor((bond_index - 1) % cell_size)
        vectors = (tensor @ spaces[bond_index]).reshape(len(tensor), -1)
        bond_index = (bond_index + (1 if is_left else -1)) % cell_size
    return all(space.shape[1] == len(space) for space in spaces)


def _find_cyclic_edges(
    point: EquationPoint, tolerance: float
) -> tuple[list[EdgeSolution], list[EdgeSolution]]:
    """Return the left and right edges of `point`, solved to `tolerance`, that generate every bond space."""
    lefts, rights = find_all_edges(point, tolerance)
    return list(filter(_is_cyclic_edge, lefts)), list(filter(_is_cyclic_edge, rights))


def _fix_triangular_gauge(model: Model, bulk: Bulk) -> FixedGauge | None:
    """Polish the triangular `bulk`, and return the simplest gauge that the vectors of a left edge generate.

    Returns None if `bulk` does not converge to a solution, or if either end has no edge that spans every bond
    space.
    """
    normalised = tuple(tensor * len(tensor) ** 0.5 / np.linalg.norm(tensor) for tensor in bulk.tensors)
    point = fit_point(get_local_equation(model, bulk.site_count), Bulk(normalised))
    values, residual = minimise_residual(
        point.equation.system, point.values, point.get_unknowns(), POLISH_CRITERION
    )
    if residual > SOLUTION_RESIDUAL_TOLERANCE:
        return None
    point = point.with_values(values)
    lefts, rights = _find_cyclic_edges(point, SEARCH_NOISE_TOLERANCE)
    if not rights:
        return None
    seeds = [
        (edge.edge_equation.inner_bond_index, vector)
        for edge in lefts
        for vector in edge.vectors[:4]
        if np.linalg.norm(vector) > BASIS_VECTOR_THRESHOLD
    ]
    gauges = find_fixed_gauges(point.to_bulk().tensors, model.period, vectors=seeds)
    return gauges[0] if gauges else None


def fit_triangular_cells(model: Model, bulks: Iterable[Bulk]) -> list[Claim]:
    """Return the open-chain claims of the reducible cells `bulks` that use the full bond dimension.

    Only the first `MAX_TRIANGULAR_CELLS` are tried. A cell is skipped if it is a duplicate, too large or not
    recognised.
    """
    claims: list[Claim] = []
    fitted_entries: list[np.ndarray] = []
    for bulk in islice(bulks, MAX_TRIANGULAR_CELLS):
        with suppress(FitError, ProblemTooLargeError):
            gauge = _fix_triangular_gauge(model, bulk)
            if gauge is None:
                continue
            same_shape = (entries for entries in fitted_entries if entries.shape == gauge.entries.shape)
            if any(
                np.allclose(entries, gauge.entries, atol=SIGNIFICANCE_THRESHOLD) for entries in same_shape
            ):
                continue
            fitted_entries.append(gauge.entries)
            pinned = pin_solution(model, gauge, may_move=False)
            exact = ExactBulk(pinned, build_refinement(pinned), PRECISIONS[:2])
            lefts, rights = _find_cyclic_edges(exact.point, RANK_TOLERANCE)
            open_claims, _ = build_open_claims(exact, lefts, rights)
            claims += open_claims
    return claims


def _sort_round_robin(claims: list[Claim]) -> list[Claim]:
    """Return `claims` ordered so that every (boundary, energy) occurs once before any occurs twice.

    A caller that keeps only the first few claims then keeps the most distinct energies.
    """
    counts: Counter[tuple] = Counter()

    def count_occurrence(claim: Claim) -> int:
        counts[claim.boundary, claim.energy] += 1
        return counts[claim.boundary, claim.energy]

    return sorted(claims, key=count_occurrence)


def fit_algebraic(
    model: Model,
    bulk: Bulk,
    boundaries: Sequence[str] = ("open", "ring"),
    precisions: Sequence[Precision] = PRECISIONS,
) -> Fit:
    """Return the claims on `boundaries` for the irreducible `bulk`, whose entries must be algebraic.

    Each of `precisions` is tried in turn. The coefficients of `model`, and so the energies, may be
    transcendental. A failure is returned as a `Fit` with a reason, not raised.
    """
    claims: list[Claim] = []
    unrecognised_count = 0
    try:
        exact = recognise_bulk(model, bulk, precisions)
        if "open" in boundaries:
            claims, unrecognised_count = build_open_claims(exact, *find_all_edges(exact.point))
        if "ring" in boundaries:
            claims += build_ring_claims(exact)
        if "open" in boundaries and not is_frozen(bulk):
            claims += fit_triangular_cells(model, iter_wall_cells(model, bulk))
    except FitError as error:
        return Fit([], str(error))
    except ProblemTooLargeError as error:
        return Fit.from_size_error(error)
    claims = _sort_round_robin(claims)
    if unrecognised_count:
        return Fit(
            claims,
            f"{unrecognised_count} open-chain solutions have edges or energies that were not recognised",
        )
    return Fit(claims, None if claims else "no edge makes this bulk an eigenstate of the open chain")
