"""Running one probe on a bulk, and describing each excitation that it finds."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import islice

import numpy as np
from msgspec.structs import replace

from scarfinder.model.model import Model
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.background import Vacuum
from scarfinder.uniform.excitations.blocks import to_bulk_tensors, to_site_tensors
from scarfinder.uniform.excitations.generating_state import GeneratingState
from scarfinder.uniform.excitations.manifolds import FlatBandSearch
from scarfinder.uniform.excitations.membership import compute_manifold_key, contains_bulk
from scarfinder.uniform.excitations.probes import TOWER_SEARCH_SECONDS, Probe
from scarfinder.uniform.excitations.quasi_particles import (
    find_dispersive_multiplets,
    iter_isolated_multiplets,
    list_reduced_momenta,
)
from scarfinder.uniform.excitations.results import (
    ExcitationKind,
    FoundExcitation,
    FoundManifold,
    FoundQuasiParticle,
    FoundTower,
    FoundTowerQuasiParticle,
    ProbeCoverage,
    ProbeKind,
    ProbeResult,
)
from scarfinder.uniform.excitations.solver import ExcitationProblem
from scarfinder.uniform.excitations.tower_quasi_particles import TowerBackground, iter_tower_quasi_particles
from scarfinder.uniform.excitations.tower_search import MAX_TOWER_CELL_SIZE, TowerSearch, find_first_rungs
from scarfinder.uniform.fingerprints import compute_digest, compute_fingerprint, round_for_key
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.reduction import find_irreducible_blocks

_MAX_CARRIER_TOWERS = 2  # of one bulk, on which quasi-particles are searched
_MAX_EXCITATIONS = 16  # of one probe. A fragmented or integrable chain has unboundedly many


def _compute_vacuum_fingerprint(vacuum: Vacuum) -> str:
    """Return the gauge-invariant hash of `vacuum`."""
    return compute_fingerprint(vacuum.model, to_bulk_tensors(vacuum.model, vacuum.right.tensors))


def _count_isolated_solutions(
    problem: ExcitationProblem | None, reduced_momentum: Fraction, energy: float
) -> int:
    """Return the number of solutions of `problem` at `reduced_momentum` and `energy` that are in no band.

    Returns 0 if `problem` is None.
    """
    if problem is None:
        return 0
    isolated = iter_isolated_multiplets(problem, reduced_momentum)
    return sum(
        count for multiplet, count in isolated if round_for_key(multiplet.energy) == round_for_key(energy)
    )


def _count_dispersive_bands(problem: ExcitationProblem | None) -> int:
    """Return the number of dispersive bands of `problem`, or 0 if `problem` is None."""
    return sum(multiplet.count for multiplet in find_dispersive_multiplets(problem)) if problem else 0


def _iter_quasi_particles(
    problem: ExcitationProblem, probe: Probe, cell: list[np.ndarray], other_cell: list[np.ndarray] | None
) -> Iterator[FoundQuasiParticle]:
    """Yield a result for each isolated multiplet of `problem`, and then one for all its dispersive bands.

    Solutions that a narrower block also gives are not counted. `probe` supplies the momenta and the shift.
    `cell` and `other_cell` are the two vacua in their input gauge, which each result stores for the fit.
    """
    unit, width = float(problem.before.hamiltonian.unit), problem.width
    fingerprints = map(_compute_vacuum_fingerprint, (problem.before, problem.after))
    identity = (*fingerprints, probe.shift, width)
    noun = "wall" if probe.shift or other_cell else "quasi-particle"
    create_result = partial(
        FoundQuasiParticle, width=width, bulk=cell, other_bulk=other_cell, shift=probe.shift
    )
    for momentum in list_reduced_momenta(probe.max_period):
        for multiplet, count in iter_isolated_multiplets(problem, momentum):
            new_count = count - _count_isolated_solutions(problem.narrower, momentum, multiplet.energy)
            if new_count > 0:
                rounded_energy = round_for_key(multiplet.energy)
                yield create_result(
                    kind=ExcitationKind.QUASI_PARTICLE,
                    key=f"quasi-particle-{compute_digest((identity, momentum, rounded_energy))}",
                    summary=f"a {noun} of width {width}, with momentum 2π × {momentum} per cell",
                    energy=float(multiplet.energy * unit),
                    count=new_count,
                    reduced_momentum=momentum,
                )
    new_count = _count_dispersive_bands(problem) - _count_dispersive_bands(problem.narrower)
    if new_count > 0:
        yield create_result(
            kind=ExcitationKind.BAND,
            key=f"band-{compute_digest(identity)}",
            summary=f"a band of {noun}s of width {width}, exact at every momentum",
            energy=float(find_dispersive_multiplets(problem)[0].energy * unit),
            count=new_count,
        )


def _build_tower_result(key: str, tower: GeneratingState, width: int) -> FoundTower:
    """Return the result for `tower`, whose first rung was searched up to `width` sites."""
    noun = "family of towers" if tower.ladder_count > 1 else "tower"
    return FoundTower(
        kind=ExcitationKind.TOWER,
        key=key,
        summary=f"a {noun} of bond {max(tower.bond_dimensions)}, with a cell of {len(tower.tensors)}",
        width=width,
        energy=float(tower.spacing),
        count=tower.ladder_count,
        tower=tower,
    )


def _iter_quasi_particles_on_towers(vacuum: Vacuum, probe: Probe) -> Iterator[FoundTowerQuasiParticle]:
    """Yield one result for each tower of `vacuum` that has quasi-particles on top of it.

    The towers are solved for again, without random starts, within the width and momenta of `probe`. Only the
    first `_MAX_CARRIER_TOWERS` with a nonzero spacing are searched.
    """
    search = TowerSearch(vacuum, TOWER_SEARCH_SECONDS / 2, np.random.default_rng(0))
    rungs = find_first_rungs(ExcitationProblem(vacuum, vacuum, probe.width), probe.max_period)
    towers = search.find_towers(rungs, extra_bond=1, attempt=0, include_minimal=True)
    carriers = [(key, tower) for key, tower in towers.items() if round_for_key(tower.spacing)]
    unit = float(vacuum.hamiltonian.unit)
    for key, tower in carriers[:_MAX_CARRIER_TOWERS]:
        coefficients = [np.array(to_site_tensors(vacuum.model, tensors)) for tensors in tower.tensors]
        background = TowerBackground(
            vacuum.hamiltonian, coefficients, tower.density / unit, tower.spacing / unit
        )
        solutions = list(islice(iter_tower_quasi_particles(background), _MAX_EXCITATIONS))
        if not solutions:
            continue
        is_band = {solution.reduced_momentum for solution in solutions} >= set(background.list_momenta())
        kind = ExcitationKind.BAND if is_band else ExcitationKind.QUASI_PARTICLE
        width = solutions[0].problem.width
        yield FoundTowerQuasiParticle(
            kind=kind,
            key=f"on-{key}",
            summary=f"a {kind} of width {width}, on top of a tower",
            width=width,
            energy=float(tower.spacing),
            count=len(solutions),
            tower=tower,
        )


def _search_from_lowest_member(model: Model, search: FlatBandSearch, max_width: int) -> FlatBandSearch | None:
    """Return a new search, up to `max_width` sites, on the lowest-energy member of the manifold of `search`.

    All members of a manifold then give the same claim. Returns None unless that member is irreducible, has a
    shorter cell, and has at least as many localised states per site.
    """
    cell_size = search.background.cell_size
    if cell_size <= model.period:
        return None
    lowest = [min(choices, key=lambda choice: choice.energy).tensor for choices in search.choice_table]
    blocks = find_irreducible_blocks(model, Bulk(tuple(to_bulk_tensors(model, lowest))))
    if len(blocks) != 1 or blocks[0].site_count >= cell_size:
        return None
    vacuum = Vacuum.from_cell(model, blocks[0].tensors)
    shorter = FlatBandSearch(vacuum.right, vacuum.density)
    shorter.search_widths(max_width)
    return shorter if len(shorter.states) * cell_size >= len(search.states) * vacuum.cell_size else None


def _build_manifold_result(model: Model, search: FlatBandSearch) -> FoundManifold:
    """Return the result for the manifold of the localised states that `search` has collected."""
    choices = [
        np.array(to_bulk_tensors(model, [choice.tensor for choice in site_choices]))
        for site_choices in search.choice_table
    ]
    widest = max(search.states, key=lambda state: state.block.width)
    return FoundManifold(
        kind=ExcitationKind.MANIFOLD,
        key=compute_manifold_key(model, choices),
        summary=f"a manifold with {' × '.join(str(len(tensors)) for tensors in choices)} choices a cell",
        width=widest.block.width,
        energy=float(widest.energy * float(search.background.hamiltonian.unit)),
        count=len(search.states),
        bulk=to_bulk_tensors(model, search.background.tensors),
        choices=choices,
    )


def _collect_manifolds(
    model: Model, bulk: Bulk, search: FlatBandSearch, max_width: int
) -> list[FoundManifold]:
    """Return up to two results for the manifold that `search` found on `bulk`, or none if it has no states.

    If `_search_from_lowest_member` succeeds within `max_width` sites, its manifold is returned. The manifold
    of `search` itself is returned unless that one contains `bulk`.
    """
    if not search.states:
        return []
    from_lowest = _search_from_lowest_member(model, search, max_width)
    if from_lowest is None:
        return [_build_manifold_result(model, search)]
    manifold = _build_manifold_result(model, from_lowest)
    # On a more dilute member the localised states may need padding, which can exclude `bulk`.
    if contains_bulk(model, manifold, bulk):
        return [manifold]
    return [_build_manifold_result(model, search), manifold]


def _repeat_with_fixed_phase(bulk: Bulk, cell_size: int) -> list[np.ndarray]:
    """Repeat `bulk` to `cell_size` sites and, for a product state, fix the phase of its first site.

    A wall's momentum is relative to the phase of each bulk, so that phase must be reproducible.
    """
    cell = list(bulk.tensors) * (cell_size // bulk.site_count)
    amplitudes = np.trace(cell[0], axis1=0, axis2=2) if max(bulk.bond_dimensions) == 1 else np.ones(1)
    largest = amplitudes[np.argmax(round_for_key(np.abs(amplitudes)))]
    return [cell[0] * abs(largest) / largest, *cell[1:]]


def run_probe(
    model: Model, bulk: Bulk, probe: Probe, seed: int = 0, other_bulk: Bulk | None = None
) -> ProbeResult:
    """Search for the excitations of `bulk` that `probe` describes.

    Args:
        model: The Hamiltonian and the constraint.
        bulk: An irreducible solution of the local equation. If it is not, the coverage gives the reason.
        probe: The kind and size of the search.
        seed: Seeds the random starts of towers.
        other_bulk: The bulk right of the block, to search for domain walls.

    Returns:
        At most `_MAX_EXCITATIONS` excitations, and what was searched.
    """
    cell, other_cell = list(bulk.tensors), None
    if other_bulk:
        cell_size = math.lcm(bulk.site_count, model.period, other_bulk.site_count)
        cell = _repeat_with_fixed_phase(bulk, cell_size)
        other_cell = _repeat_with_fixed_phase(other_bulk, cell_size)
    coverage = ProbeCoverage(
        probe.kind, probe.width, probe.max_period, max(bulk.bond_dimensions), exhaustive=False
    )
    try:
        before = Vacuum.from_cell(model, cell)
        unshifted = Vacuum.from_cell(model, other_cell) if other_cell else before
        after = unshifted.translate(probe.shift)
    except FitError as error:
        return ProbeResult([], replace(coverage, reason=str(error)))

    excitations: list[FoundExcitation] = []
    match probe.kind:
        case ProbeKind.QUASI_PARTICLES:
            if round_for_key(before.density - after.density) == 0:
                problem = ExcitationProblem(before, after, probe.width)
                excitations += _iter_quasi_particles(problem, probe, cell, other_cell)
            coverage = replace(coverage, exhaustive=len(excitations) <= _MAX_EXCITATIONS)
        case ProbeKind.TOWERS:
            rng = np.random.default_rng([seed, probe.extra_bond, probe.attempt])
            tower_search = TowerSearch(before, TOWER_SEARCH_SECONDS * probe.max_period / 8, rng)
            max_period = min(probe.max_period, MAX_TOWER_CELL_SIZE // before.cell_size)
            rungs = find_first_rungs(ExcitationProblem(before, before, probe.width), max_period)
            towers = tower_search.find_towers_and_families(rungs, probe.extra_bond, probe.attempt)
            excitations += [_build_tower_result(key, tower, probe.width) for key, tower in towers.items()]
            bond = max(tower_search.max_bond_tried, coverage.bond)
            coverage = replace(
                coverage, max_period=max_period, bond=bond, exhaustive=max_period > 0 and not rungs
            )
        case ProbeKind.QUASI_PARTICLES_ON_TOWERS:
            excitations += _iter_quasi_particles_on_towers(before, probe)
        case ProbeKind.MANIFOLDS:
            band_search = FlatBandSearch(before.right, before.density)
            searched_width = band_search.search_widths(probe.width)
            excitations += _collect_manifolds(model, bulk, band_search, probe.width)
            coverage = replace(coverage, width=searched_width, exhaustive=not band_search.candidate_count)
    return ProbeResult(excitations[:_MAX_EXCITATIONS], coverage)
