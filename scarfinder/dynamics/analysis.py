"""The observables and dynamics of one tower, as tables of named columns.

The observables are those of arXiv:2211.05140, for any site. Z is Sz / s, or 2 n / n_max - 1, averaged over
the site's parts. Energies and times in the tables are in the model's units.

A reduced energy is (E - centre) / unit, as `TowerProblem` defines it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
from scipy import sparse

from scarfinder.dynamics.checkpoint import load_state
from scarfinder.dynamics.problem import DiagonalisationLimit, TowerProblem
from scarfinder.dynamics.result import Tower, TowerState
from scarfinder.dynamics.subspace import TowerSubspace
from scarfinder.errors import InputError
from scarfinder.model.site import Site
from scarfinder.spectra.product_state_spectrum import ProductStateSpectrum
from scarfinder.tensors.mpo import MPO, compute_matrix_element, multiply_mpos
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import (
    ANALYSIS_SCHMIDT_CUTOFF,
    MATCHING_FIDELITY_THRESHOLD,
    TOWER_ENERGY_RESOLUTION,
)

type Table = dict[str, np.ndarray]

# A level is hybridised if its neighbours within this many tower spacings have this fraction of its weight.
_HYBRID_DISTANCE = 0.05
_HYBRID_WEIGHT_RATIO = 0.1
# The default time grid
_REVIVAL_COUNT = 8
_TIME_COUNT = 641
# The limits of exact diagonalisation, for exact=None and for exact=True
_DEFAULT_LIMIT = DiagonalisationLimit(50_000, 2_500)
_REQUESTED_LIMIT = DiagonalisationLimit(1_000_000, 12_000)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The tables of one tower, which docs/towers.md describes.

    Attributes:
        tower: The tower.
        tables: The columns of each table, by name.
        summary: The tower's row of the summary table.
        projected: The initial state projected on the tower's span. None if there is only one state.
        least_entangled: The superposition of least entropy near `projected`. None if that is None.
    """

    tower: Tower = field(repr=False)
    tables: dict[str, Table] = field(repr=False)
    summary: dict[str, float]
    projected: MPS | None = field(default=None, repr=False)
    least_entangled: MPS | None = field(default=None, repr=False)


@dataclass(frozen=True)
class _ExactComparison:
    """A row of the table `exact`: a state of the tower beside the exact level nearest to it."""

    n: int
    energy: float
    overlap: float
    entropy: float
    exact_energy: float
    exact_overlap: float
    exact_entropy: float
    fidelity: float
    hybridised: bool


def analyse(tower: Tower, times: Sequence[float] | None = None, exact: bool | None = None) -> Analysis:
    """Compute the observables of each state of `tower`, and the dynamics within its span.

    Args:
        tower: The result of `tower`.
        times: The times of the dynamics, by default eight revivals.
        exact: Whether to compare with exact diagonalisation. None does so if it takes only seconds.

    Raises:
        InputError: The tower has no state, or `exact` is true and the chain is too long.
    """
    problem, distinct = tower.problem, tower.distinct
    if not distinct:
        raise InputError(f"the tower of {tower.length} sites has no state to analyse")
    spectrum = _build_requested_spectrum(problem, exact)
    states = _load_compressed_states(distinct)
    subspace = TowerSubspace.from_states(states)
    tables = _tabulate_states(tower, states)
    summary = {
        "mean_variance": tower.mean_variance,
        "lost_weight": subspace.lost_weight,
        "converged": tower.converged,
    }
    fsa_states = [state for state in distinct if not state.is_added]
    fsa_energies = np.array([state.reduced_energy for state in fsa_states])
    spacing = float(np.median(np.diff(fsa_energies))) if len(fsa_states) > 1 else 1.0
    if spectrum is not None:
        energies = problem.centre + problem.unit * spectrum.energies
        tables["spectrum"] = {"energy": energies, "overlap": spectrum.overlaps}
        pairs = zip(distinct, states, strict=True)
        comparisons = [_compare_with_exact(problem, spectrum, state, mps, spacing) for state, mps in pairs]
        tables["exact"] = _to_columns([asdict(comparison) for comparison in comparisons])
    if len(states) == 1:
        return Analysis(tower, tables, summary)

    reduced_energies = np.array([state.reduced_energy for state in distinct])
    amplitudes = np.array([state.overlap(MPS.product(problem.initial)) for state in states])
    is_symmetric = tower.is_whole and sum(state.mirrored for state in distinct) == len(distinct) // 2
    min_entropy_amplitudes = subspace.minimise_entropy(amplitudes / np.linalg.norm(amplitudes), is_symmetric)
    projected = subspace.build_superposition(amplitudes)
    if times is None:
        duration = _REVIVAL_COUNT * 2 * np.pi / (max(spacing, TOWER_ENERGY_RESOLUTION) * problem.unit)
        time_grid = np.linspace(0, duration, _TIME_COUNT)
    else:
        time_grid = np.asarray(times, float)
    tables["dynamics"] = _tabulate_dynamics(
        problem, subspace, problem.unit * reduced_energies, amplitudes, min_entropy_amplitudes, time_grid
    )
    if spectrum is not None:
        evolved = {"delta_projected_exact": projected, "delta_initial_exact": problem.initial_mps}
        tables["dynamics"] |= _compute_exact_imbalances(problem, spectrum, evolved, time_grid)
    if tower.is_whole:
        half_width = np.abs(reduced_energies).max()
        tables["spacings"] = {
            "energy": np.array([state.energy for state in fsa_states[:-1]]),
            "scaled_energy": fsa_energies[:-1] / half_width,
            "spacing": problem.unit * np.diff(fsa_energies),
        }
        overlaps = np.array([state.overlap for state in distinct])
        is_central = np.abs(reduced_energies / half_width) < 0.5 - TOWER_ENERGY_RESOLUTION
        summary |= {
            "total_overlap": tower.total_overlap,
            "missing_weight": tower.missing_weight,
            "ratio": float(overlaps[is_central].sum() / overlaps[~is_central].sum()),
            "projected_entropy": subspace.compute_entropy(amplitudes),
            "least_entropy": subspace.compute_entropy(min_entropy_amplitudes),
        }
    return Analysis(tower, tables, summary, projected, subspace.build_superposition(min_entropy_amplitudes))


def _build_requested_spectrum(problem: TowerProblem, exact: bool | None) -> ProductStateSpectrum | None:
    """Return the initial state's exact spectral decomposition, or None if it is skipped.

    It is skipped if `exact` is False, or if `exact` is None and the chain exceeds `_DEFAULT_LIMIT`.

    Raises:
        InputError: `exact` is True and the chain exceeds `_REQUESTED_LIMIT`.
    """
    if exact is None:
        return problem.build_spectrum_within(_DEFAULT_LIMIT)
    if not exact:
        return None
    spectrum = problem.build_spectrum_within(_REQUESTED_LIMIT)
    if spectrum is None:
        raise InputError(
            f"{problem.length} sites exceed the limit for exact diagonalisation: "
            f"{_REQUESTED_LIMIT.dimension:,} configurations, and {_REQUESTED_LIMIT.block_size:,} states with "
            "the initial state's symmetries"
        )
    return spectrum


def _load_compressed_states(states: Sequence[TowerState]) -> list[MPS]:
    """Return `states` as compressed, right-orthonormal MPS, reading each checkpoint once."""
    paths = {state.path for state in states}
    sources = {path: load_state(path).compress(cutoff=ANALYSIS_SCHMIDT_CUTOFF) for path in paths}
    return [
        state.mirror.transform_state(sources[state.path]) if state.mirror else sources[state.path]
        for state in states
    ]


def _to_columns(rows: Sequence[Mapping[str, object]]) -> Table:
    """Transpose the nonempty `rows`, which all have the same keys, into one array for each key."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _tabulate_states(tower: Tower, states: Sequence[MPS]) -> dict[str, Table]:
    """Return the tables "states", "history", "correlations" and, if a site is one spin, "order".

    `states` are the right-orthonormal MPS of `tower.distinct`.
    """
    distinct, z_operator = tower.distinct, _build_z_operator(tower.problem.model.site)
    history = [
        {"n": state.n, "sweep": index, **asdict(sweep)}
        for state in tower.states
        for index, sweep in enumerate(state.history)
    ]
    correlations = [
        {"n": state.n, "energy": state.energy, "distance": distance, "zz_connected": value}
        for state, mps in zip(distinct, states, strict=True)
        for distance, value in enumerate(_compute_connected_correlations(mps, z_operator), 1)
    ]
    tables = {
        "states": _to_columns([state.to_data() for state in tower.states]),
        "history": _to_columns(history),
        "correlations": _to_columns(correlations),
    }
    if order_mpo := _build_magnon_order_mpo(tower.problem):
        tables["order"] = {
            "n": np.array([state.n for state in distinct]),
            "energy": np.array([state.energy for state in distinct]),
            "magnon_order": np.array([compute_matrix_element(mps, order_mpo, mps).real for mps in states]),
        }
    return tables


def _compare_with_exact(
    problem: TowerProblem, spectrum: ProductStateSpectrum, state: TowerState, mps: MPS, spacing: float
) -> _ExactComparison:
    """Compare a state of the tower with the exact energy level with which it has the highest fidelity.

    Args:
        problem: Converts reduced energies to the model's units.
        spectrum: The exact levels, in reduced energies.
        state: The state of the tower.
        mps: Its tensors.
        spacing: The tower's reduced level spacing, which sets the distance at which levels count as
            hybridised.
    """
    energies, overlaps = spectrum.energies, spectrum.overlaps
    fidelities = spectrum.compute_fidelities(spectrum.space.compute_amplitudes(mps))
    index = int(np.argmax(fidelities))
    is_near = np.abs(energies - energies[index]) <= _HYBRID_DISTANCE * spacing
    has_overlapping_neighbour = (
        overlaps[is_near].sum() - overlaps[index] > _HYBRID_WEIGHT_RATIO * overlaps[index]
    )
    return _ExactComparison(
        n=state.n,
        energy=state.energy,
        overlap=state.overlap,
        entropy=state.entropy,
        exact_energy=problem.to_model_energy(energies[index]),
        exact_overlap=overlaps[index],
        exact_entropy=spectrum.compute_entropy(spectrum.compute_projection(index)),
        fidelity=fidelities[index],
        hybridised=fidelities[index] < MATCHING_FIDELITY_THRESHOLD or has_overlapping_neighbour,
    )


def _tabulate_dynamics(
    problem: TowerProblem,
    subspace: TowerSubspace,
    energies: np.ndarray,
    amplitudes: np.ndarray,
    min_entropy_amplitudes: np.ndarray,
    times: np.ndarray,
) -> Table:
    """Return the imbalance, <Z₀Z₁> and the Loschmidt echo at `times`, within the span `subspace`.

    Args:
        problem: The chain and its initial state.
        subspace: The span of the states.
        energies: The energy of each state, in the model's unit and from the initial state's.
        amplitudes: The overlap of each state with the initial state.
        min_entropy_amplitudes: The coefficients of the least entangled superposition.
        times: The times.
    """
    imbalance = subspace.compute_matrix(_build_site_sum_mpo(_list_imbalance_terms(problem.initial)))
    correlation = subspace.compute_matrix(_build_first_bond_zz_mpo(problem))
    weights = np.abs(amplitudes) ** 2
    delta = _evolve_expectation(imbalance, energies, amplitudes, times)
    return {
        "time": times,
        "delta": delta,
        "zz": _evolve_expectation(correlation, energies, amplitudes, times),
        "echo": np.abs(np.exp(-1j * np.outer(times, energies)) @ weights / weights.sum()) ** 2,
        "delta_projected": delta / weights.sum(),
        "delta_least_entangled": _evolve_expectation(imbalance, energies, min_entropy_amplitudes, times),
    }


def _compute_exact_imbalances(
    problem: TowerProblem, spectrum: ProductStateSpectrum, states: dict[str, MPS], times: np.ndarray
) -> Table:
    """Return the imbalance Δ at `times`, evolved exactly in `spectrum`, as one column for each of `states`.

    Δ is measured against the initial state of `problem`; see `_list_imbalance_terms`.
    """
    terms = enumerate(_list_imbalance_terms(problem.initial))
    imbalance = spectrum.space.build_operator(([site], sparse.csc_array(term)) for site, term in terms)
    matrix, energies = spectrum.transform_operator(imbalance), problem.unit * spectrum.eigenvalues
    columns = {}
    for name, state in states.items():
        coefficients = spectrum.to_eigenbasis(spectrum.space.compute_amplitudes(state))
        columns[name] = _evolve_expectation(matrix, energies, coefficients, times)
    return columns


def _evolve_expectation(
    matrix: np.ndarray, energies: np.ndarray, coefficients: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return <ψ(t)|`matrix`|ψ(t)> at each of `times`.

    `matrix` and the `coefficients` of ψ(0) are in a basis of eigenstates with these `energies`.
    """
    states = coefficients * np.exp(-1j * np.outer(times, energies))
    return np.sum(states.conj() * (states @ matrix.T), axis=1).real


def _build_z_operator(site: Site) -> np.ndarray:
    """Return the diagonal matrix of Z on `site`, which runs from -1 to 1."""
    top_levels = np.array([part.levels - 1 for part in site.parts])
    part_levels = np.array([site.get_part_levels(level) for level in range(site.levels)])
    return np.diag(np.mean(2 * part_levels / top_levels - 1, axis=1))


def _list_imbalance_terms(initial: np.ndarray) -> list[np.ndarray]:
    """Return the on-site matrices whose sum is the imbalance Δ with respect to the product state `initial`.

    Each has eigenvalue +1/L on the site's state in `initial` (site, level), and -1/L on its complement. For
    the Néel state of two levels, Δ is the staggered magnetisation density.
    """
    return [(2 * np.outer(site, site.conj()) - np.eye(len(site))) / len(initial) for site in initial]


def _build_site_sum_mpo(terms: Sequence[np.ndarray]) -> MPO:
    """Return the MPO of the sum of the on-site matrices `terms`, one for each site."""
    identity = np.eye(len(terms[0]))
    tensors = [np.array([[identity, term], [0 * identity, identity]]) for term in terms]
    tensors[0], tensors[-1] = tensors[0][:1], tensors[-1][:, 1:]
    return MPO.from_unconstrained_tensors(tensors)


def _build_first_bond_zz_mpo(problem: TowerProblem) -> MPO:
    """Return the MPO of Z on site 0 times Z on site 1."""
    model = problem.model
    factors = [_build_z_operator(model.site)] * 2 + [np.eye(model.levels)] * (problem.length - 2)
    return MPO.from_unconstrained_tensors([factor[None, None] for factor in factors])


def _build_magnon_order_mpo(problem: TowerProblem) -> MPO | None:
    """Return the MPO of S⁺S⁻ / L² for the π-magnon S⁻ = Σ (-1)^j (Z + 2i Sy / s) / 2.

    Returns None unless each site of `problem` is a single spin.
    """
    site = problem.model.site
    if len(site.parts) > 1 or site.parts[0].kind in ("fermion", "boson"):
        return None
    top_level = problem.model.levels - 1
    raising = np.diag(np.sqrt([(k + 1) * (top_level - k) for k in range(top_level)]), -1)
    lowering = (_build_z_operator(site) / 2 + (raising - raising.T) / top_level) / problem.length
    plus, minus = (
        _build_site_sum_mpo([(-1) ** j * term for j in range(problem.length)])
        for term in (lowering.T, lowering)
    )
    # The states lie inside the constraint, so a projector is needed only between S⁺ and S⁻.
    projector = MPO.from_unconstrained_tensors(problem.projector.tensors)
    return multiply_mpos(plus, multiply_mpos(projector, minus))


def _compute_connected_correlations(state: MPS, z_operator: np.ndarray) -> np.ndarray:
    """Return <Z_0 Z_r> - <Z_0><Z_r> for r from 1 to L - 1, in the right-orthonormal `state`."""
    first = state.tensors[0][0]  # (level, bond)
    density, environment = first.conj().T @ first, first.conj().T @ z_operator @ first
    environment = environment - np.trace(environment) * density
    values = []
    for tensor in state.tensors[1:]:
        product = np.tensordot(environment, tensor, 1)
        values.append(np.vdot(tensor, z_operator @ product).real)
        environment = np.tensordot(tensor.conj(), product, ([0, 1], [0, 1]))
    return np.array(values)
