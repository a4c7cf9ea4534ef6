"""The jobs of a tuned search, which run on workers.

`search_batch` returns hits. Most of them repeat a known locus, so only new ones go to `compute_locus`. A
*member* is an exact point of a locus, as the text of each coupling's value by name.
"""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice, product

import numpy as np
import sympy as sp

from scarfinder.errors import InputError
from scarfinder.exact.predicates import is_real
from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.loci import (
    choose_free_couplings,
    find_locus_directions,
    find_locus_equations,
    is_on_locus,
    iter_exact_members,
)
from scarfinder.inverse.tuning.quasi_particles import iter_quasi_particle_solutions
from scarfinder.inverse.tuning.results import LocusKind, LocusResult, StateKind, TunedBatchResult, TunedHit
from scarfinder.inverse.tuning.solver import TunedSolution
from scarfinder.inverse.tuning.states import TunedState
from scarfinder.model.automaton import count_configurations
from scarfinder.model.energy_frame import compute_energy_frame
from scarfinder.model.scalars import format_scalar, parse_scalar
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.numeric import is_real as has_real_elements
from scarfinder.tensors.uniform_mps import Bulk, Cell
from scarfinder.tolerances import COUPLING_TOLERANCE
from scarfinder.uniform.fingerprints import compute_fingerprint, is_frozen
from scarfinder.uniform.reduction import find_distinct_blocks
from scarfinder.uniform.schedule import interleave_batches
from scarfinder.uniform.starts import Batch

# Shares of the search time. A key is (periods per cell, periods per tensor), where 0 means one site.
_CELL_WEIGHTS = {
    (1, 0): 7.0,
    (2, 2): 1.0,
    (2, 0): 0.8,
    (3, 0): 0.15,
    (3, 3): 0.1,
    (4, 2): 0.2,
    (4, 4): 0.15,
    (4, 0): 0.1,
}
_BOND_WEIGHTS = {1: 0.25, 2: 1.0, 3: 1.0, 4: 0.4, 5: 0.1, 6: 0.1}
_MAX_CELL_SITES = 8
_MAX_TENSOR_CONFIGURATIONS = 100
_MAX_TOWER_BOND = 2
_MAX_REPEATS = 3  # hits with one signature and locus that a batch returns
_MAX_LOCI_BEFORE_EQUATIONS_REQUIRED = 3  # of quasi-particles at one momentum
_MAX_MEMBER_ATTEMPTS = 4


def schedule_tuned_batches(family: ModelFamily, max_chi: int) -> Iterator[Batch]:
    """Return an infinite sequence of batches with bonds up to `max_chi`.

    It is empty for a family `with_charges` that conserves no charge.
    """
    model = family.generic_model
    symmetry = find_onsite_symmetry(model)
    if family.with_charges:
        if not len(family.charges):
            return iter(())
        max_chi = min(max_chi, _MAX_TOWER_BOND)
    has_charged_ansatz = len(symmetry.moduli) > 0 and symmetry.bases is None and not family.with_charges
    weight_by_complex = {False: 1.0, True: 0.3} if has_real_elements(model) else {True: 1.0}
    bonds = [chi for chi in _BOND_WEIGHTS if chi <= max_chi]
    weighted_shapes = []
    for (cell_periods, tensor_periods), chi, is_complex in product(_CELL_WEIGHTS, bonds, weight_by_complex):
        shape = Batch(
            cell_periods * model.period, max(1, tensor_periods * model.period), chi, is_complex, None
        )
        if shape.site_count > max(_MAX_CELL_SITES, model.period):
            continue
        if count_configurations(model, shape.sites_per_tensor, "open") > _MAX_TENSOR_CONFIGURATIONS:
            continue
        weight = (
            _CELL_WEIGHTS[cell_periods, tensor_periods] * _BOND_WEIGHTS[chi] * weight_by_complex[is_complex]
        )
        weighted_shapes.append((shape, weight))
        if has_charged_ansatz:
            weighted_shapes.append((replace(shape, charged=True), weight / 2))
    # Product states are cheap, so they get longer cells too.
    for site_count in range(5 * model.period, _MAX_CELL_SITES + 1, model.period):
        weighted_shapes.append((Batch(site_count, 1, 1, True, None), 0.1))
    return interleave_batches(model, weighted_shapes)


def _classify_cell(cell: Cell) -> tuple[StateKind, str]:
    """Return the `kind` and the `signature` of a `TunedHit` with the tensors `cell`."""
    if is_frozen(Bulk(tuple(cell))):
        kind, numbers = StateKind.FROZEN, [int(np.abs(tensor).argmax()) for tensor in cell]
    else:
        numbers = [len(tensor) for tensor in cell]
        kind = StateKind.PRODUCT if max(numbers) == 1 else StateKind.ENTANGLED
    return kind, " ".join([kind, *map(str, sorted(numbers))])


def _solve_from_random_start(family: ModelFamily, batch: Batch, seed: int, index: int) -> TunedState | None:
    """Run start number `index` of `batch` in `family`, and return its solution, or None if it finds none.

    `seed` fixes the start. An odd `index` first iterates at a random fixed energy density.
    """
    shape = (batch.site_count, batch.sites_per_tensor, batch.chi, batch.complex_tensors, batch.charged)
    rng = np.random.default_rng([seed, index, *shape, family.with_charges])
    if (start := TunedState.draw_start(family, batch, index, rng)) is None:
        return None
    if index % 2:
        start = start.iterate_at_density(rng.normal(scale=1.5))
    return start.solve_in_range()


def search_batch(family: ModelFamily, batch: Batch, seed: int) -> TunedBatchResult:
    """Run the starts of `batch`, fixed by `seed`, and return the irreducible states of `family` found.

    At most three hits share a signature and a locus, and one if the tensors are exact at all couplings. For a
    family `with_charges`, only towers are returned.
    """
    start_time = time.process_time()
    converged_count = 0
    hits: list[TunedHit] = []
    constant_signatures: set[str] = set()
    repeat_counts: Counter[tuple[str, int, str]] = Counter()
    for index in range(batch.first_index, batch.first_index + batch.start_count):
        if (solution := _solve_from_random_start(family, batch, seed, index)) is None:
            continue
        converged_count += 1
        for state in solution.iter_irreducible_states():
            kind, signature = _classify_cell(state.cell)
            is_constant = state.is_independent_of_couplings()
            if is_constant and signature in constant_signatures:
                continue
            if family.with_charges and not state.find_tower_vacua():
                continue
            if is_constant:
                constant_signatures.add(signature)
            dimension = len(family.couplings) if is_constant else find_locus_directions(state).shape[1]
            locus_key = signature, dimension, "" if dimension else str(state.couplings.round(3))
            repeat_counts[locus_key] += 1
            if repeat_counts[locus_key] > _MAX_REPEATS:
                continue
            if dimension or family.is_in_range(state.couplings, COUPLING_TOLERANCE):
                fingerprint = compute_fingerprint(family.generic_model, state.cell)
                couplings, tensors = state.couplings.tolist(), list(state.cell)
                hits.append(
                    TunedHit(dimension, signature, is_constant, couplings, tensors, fingerprint, kind)
                )
    return TunedBatchResult(time.process_time() - start_time, batch.start_count, converged_count, hits)


def _reduce_cells(
    family: ModelFamily, member: Mapping[str, str], cells: Sequence[Cell]
) -> dict[str, list[np.ndarray]]:
    """Return the irreducible bulks in `cells` at the couplings `member`, by the text of their `FamilyKey`.

    There are none if the model is invalid there, as when H is not Hermitian.
    """
    try:
        model = compute_energy_frame(family.build_model(member)).normalised_model
    except InputError:
        return {}
    bulks = find_distinct_blocks(model, [Bulk(tuple(cell)) for cell in cells])
    return {str(key): list(bulk.tensors) for key, bulk in bulks.items()}


def _find_member_cells(
    solution: TunedSolution, member: Mapping[str, str], vacuum: Cell | None
) -> tuple[dict[str, list[np.ndarray]], dict[str, list[np.ndarray]]]:
    """Return the `bulks` and the `vacua` of `LocusResult`, for `solution` at the exact couplings `member`.

    `vacuum` is the bulk on which `solution` is a quasi-particle, if it is one.

    `bulks` is empty unless `solution` is a `TunedState`. `vacua` is empty for a `TunedState` of a family
    without charges, and for any other solution without `vacuum`.
    """
    family = solution.family
    if not isinstance(solution, TunedState):
        return {}, _reduce_cells(family, member, [vacuum] if vacuum else [])
    if not family.with_charges:
        return _reduce_cells(family, member, [solution.cell]), {}
    bulks, vacua = {}, {}
    for key, cell in _reduce_cells(family, member, solution.find_tower_vacua()).items():
        if TunedState.from_cell(family, solution.couplings, cell).is_independent_of_couplings():
            vacua[key] = cell
        else:
            bulks[key] = cell
    return bulks, vacua


def _build_locus(
    solution: TunedSolution,
    directions: np.ndarray,
    preferred_values: Sequence[sp.Expr],
    vacuum: Cell | None = None,
) -> LocusResult:
    """Return the locus through `solution`, with its equations and an exact member if they are found.

    Args:
        solution: A state or quasi-particle on the locus.
        directions: The tangents of the locus, of shape (user's coupling, dimension).
        preferred_values: A value for each coupling, tried first for the member. It may be empty.
        vacuum: The bulk on which `solution` is a quasi-particle, or None for a state.
    """
    family = solution.family
    coupling_count, dimension = directions.shape
    equations = find_locus_equations(solution, dimension) if 0 < dimension < coupling_count else []
    free_indices, formulas = choose_free_couplings(solution, directions, equations) if dimension else ((), {})
    state_kind = LocusKind.TOWER if family.with_charges else LocusKind.STATE
    locus = LocusResult(
        kind=LocusKind.QUASI_PARTICLE if vacuum else state_kind,
        dimension=dimension,
        equations=None if equations is None else [format_scalar(equation) for equation in equations],
        approximate_couplings=solution.couplings[:coupling_count].tolist(),
        formulas={symbol.name: format_scalar(sp.factor(formula)) for symbol, formula in formulas.items()},
        member=None,
        bulks={},
        vacua={},
    )
    members = iter_exact_members(solution, free_indices, formulas, preferred_values)
    for member_solution, values in islice(members, _MAX_MEMBER_ATTEMPTS):
        member = dict(zip(family.names, map(format_scalar, values), strict=True))
        locus.bulks, locus.vacua = _find_member_cells(member_solution, member, vacuum)
        if locus.bulks or locus.vacua:
            locus.member = member
            locus.approximate_couplings = member_solution.couplings[:coupling_count].tolist()
            break
    return locus


def compute_locus(
    family: ModelFamily, hit: TunedHit, preferred_member: Mapping[str, str] | None
) -> LocusResult | None:
    """Return the locus of `hit` in `family`, or None if `hit` does not converge to full precision.

    The exact point of the locus is `preferred_member` if possible. If that is None, a state that exists at
    every coupling takes the values in the model file.
    """
    state = TunedState.from_cell(family, np.array(hit.couplings), hit.tensors).polish_solution()
    if state is None:
        return None
    coupling_count = len(family.couplings)
    directions = np.eye(coupling_count) if hit.is_constant else find_locus_directions(state)
    preferred_values = []
    if preferred_member:
        preferred_values = [parse_scalar(preferred_member[name]) for name in family.names]
    elif directions.shape[1] == coupling_count:
        preferred_values = [family.model.parameters[name] for name in family.names]
    return _build_locus(state, directions, preferred_values if all(map(is_real, preferred_values)) else ())


def find_quasi_particle_loci(
    family: ModelFamily, vacuum: Cell, reduced_momentum: Fraction, seed: int
) -> list[LocusResult]:
    """Return the loci on which the bulk `vacuum`, exact in all of `family`, gains a quasi-particle.

    Its momentum per cell is 2π `reduced_momentum`. The starts are random, from `seed`, so loci may be missed.
    """
    loci: list[LocusResult] = []
    for approximate_solution in iter_quasi_particle_solutions(family, vacuum, reduced_momentum, seed):
        if any(is_on_locus(family, locus, approximate_solution.couplings) for locus in loci):
            continue
        solution = approximate_solution.polish_solution() or approximate_solution
        directions = find_locus_directions(solution)
        is_special = directions.shape[1] < len(family.couplings)
        if is_special and family.is_in_range(solution.couplings, COUPLING_TOLERANCE):
            locus = _build_locus(solution, directions, (), vacuum)
            if locus.equations is not None or len(loci) < _MAX_LOCI_BEFORE_EQUATIONS_REQUIRED:
                loci.append(locus)
    return loci
