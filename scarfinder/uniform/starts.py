"""Batches of random starts of the local solver.

Besides random isometries at a free or a given energy density, a start can use two shortcuts.

- A solution is an eigenstate of every ring, with the energy e·L, and is invariant under translation by its
  cell. Few densities e pass that test on two short rings. A start that fixes e at one of them cannot
  converge to the easy solutions at other energies, such as a ferromagnet's.
- Π times a product state has one bond state for each state of the constraint's automaton, so under a long
  blockade the full equation is costly and seldom converges. The projected equation has one unknown per level.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from scarfinder.model.automaton import build_constraint_automaton, count_configurations
from scarfinder.model.basis import list_allowed_words
from scarfinder.model.connections import IndexedBasis
from scarfinder.model.model import Model
from scarfinder.model.operators import Word
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.linalg import find_shared_levels
from scarfinder.tensors.numeric import compute_energy_unit
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE, SOLUTION_RESIDUAL_TOLERANCE
from scarfinder.uniform.equation import EquationPoint, get_local_equation
from scarfinder.uniform.solver import SEARCH_CRITERION, minimise_residual, sample_point, solve_isometric
from scarfinder.uniform.subspaces import build_orbit_basis
from scarfinder.uniform.supports import find_bulks_from_supports
from scarfinder.uniform.symmetric_ansatz import (
    build_symmetric_model,
    get_symmetric_equation,
    sample_charged_point,
    to_model_basis,
)

_PREFERRED_RING_DIMENSION = 1_100
_MAX_RING_DIMENSION = 7_000
_MAX_BLOCK_DIMENSION = 900  # of a block that is diagonalised
_STARTS_PER_ROTATION = 3  # consecutive, since each rotation has an equation to build


def _compute_ring_spectrum(model: Model, length: int, site_count: int) -> np.ndarray | None:
    """Return E / L, ascending, of the eigenstates that are invariant under translation by `site_count` sites.

    The ring has L = `length` sites. Returns None if a connected block of H is too large to diagonalise.
    """
    configurations, matrix = build_sparse_hamiltonian(model, length, "ring")
    basis = IndexedBasis(configurations, model.levels)
    translates = (np.roll(configurations, shift, axis=1) for shift in range(0, length, site_count))
    orbits = build_orbit_basis(np.min([basis.find_indices(translate) for translate in translates], axis=0))
    matrix = (orbits.T @ matrix @ orbits).tocsr()
    _, labels = connected_components(abs(matrix) > ACCUMULATED_ROUNDING_TOLERANCE, directed=False)
    block_sizes = np.bincount(labels)
    if block_sizes.max() > _MAX_BLOCK_DIMENSION:
        return None
    is_isolated = block_sizes[labels] == 1
    blocks = (np.flatnonzero(labels == label) for label in np.unique(labels[~is_isolated]))
    spectra = [np.linalg.eigvalsh(matrix[rows][:, rows].toarray()) for rows in blocks]
    return np.sort(np.concatenate([matrix.diagonal()[is_isolated].real, *spectra])) / length


def _select_ring_lengths(model: Model, site_count: int) -> list[int]:
    """Return up to two ring lengths to diagonalise, which are multiples of `site_count`.

    They are the two longest within `_PREFERRED_RING_DIMENSION`, or else the shortest within
    `_MAX_RING_DIMENSION`.
    """
    shortest = math.ceil(max(2, model.width) / site_count) * site_count
    lengths = range(shortest, 4 * model.width + 3 * site_count, site_count)
    dimensions = {length: count_configurations(model, length, "ring") for length in lengths}
    cheap_lengths = [length for length in lengths if 0 < dimensions[length] <= _PREFERRED_RING_DIMENSION]
    if len(cheap_lengths) > 1:
        return cheap_lengths[-2:]
    return [length for length in lengths[:2] if 0 < dimensions[length] <= _MAX_RING_DIMENSION]


@lru_cache(maxsize=64)
def find_ring_densities(model: Model, site_count: int) -> tuple[float, ...]:
    """Return the energies per site that two short rings share, for a cell of `site_count` sites.

    `model` must have no disorder and no fermion signs, and must already be divided by its energy unit: the
    energies are not rescaled, and are compared with an absolute tolerance.

    The order is lowest, highest, and then all but the highest, so that starts that cycle through them try the
    lowest twice. If only one ring can be diagonalised, the result is its two extremes, where a
    frustration-free state would be. If none can, it is empty.
    """
    site_count = math.lcm(site_count, model.period)
    results = (_compute_ring_spectrum(model, n, site_count) for n in _select_ring_lengths(model, site_count))
    spectra = [spectrum for spectrum in results if spectrum is not None]
    if len(spectra) < 2:
        return tuple(float(spectrum[end]) for spectrum in spectra for end in (0, -1))
    shared = find_shared_levels(spectra[0], spectra[1], SOLUTION_RESIDUAL_TOLERANCE)
    return (*shared[:1], *shared[-1:], *shared[:-1])


@lru_cache(maxsize=64)
def list_periodic_words(model: Model, site_count: int) -> tuple[Word, ...]:
    """Return the words of `site_count` sites whose infinite repetition satisfies the constraint."""
    table = build_constraint_automaton(model)

    def can_repeat(word: Word) -> bool:
        state = 0
        for level in word * (model.width + 1):
            state = table[state][level]
            if state < 0:
                return False
        return True

    return tuple(filter(can_repeat, list_allowed_words(model, site_count)))


def solve_projected(point: EquationPoint, fixed_scalars: list[int], rng: np.random.Generator) -> Bulk | None:
    """Solve the projected equation from `point`, which has χ = 1 and one tensor per site.

    The variable indices in `fixed_scalars` keep their values, and `rng` selects a configuration whose
    amplitude is fixed at 1. Returns the bulk of Π times the product state, or None if the solver does not
    converge.
    """
    equation, model = point.equation, point.equation.model
    words = list_periodic_words(model, equation.site_count)
    if not words:
        return None
    # One configuration keeps the amplitude 1, or the solver would converge to a state that Π removes.
    # The other amplitudes start large, since there is a local minimum near that configuration alone.
    reference_variables = list(equation.get_product(0, words[rng.integers(len(words))]))
    values = point.values.copy()
    values[: equation.tensor_variable_count] *= rng.uniform(1, 4) * model.levels**0.5
    values[reference_variables] = 1
    is_free = np.ones((equation.tensor_variable_count, 1, 1), dtype=bool)
    is_free[reference_variables] = False
    unknowns = point.get_unknowns(fixed_scalars, is_free)
    values, residual_norm = minimise_residual(equation.system, values, unknowns, SEARCH_CRITERION)
    if residual_norm > SOLUTION_RESIDUAL_TOLERANCE:
        return None
    table = np.array(build_constraint_automaton(model))
    projector = table[:, :, None] == np.arange(len(table))  # the automaton as a tensor (state, level, state)
    return Bulk(tuple(projector * tensor for tensor in point.with_values(values).to_bulk().tensors))


@dataclass(frozen=True)
class Batch:
    """Consecutive random starts with one ansatz.

    At most one of `projected`, `charged` and a `rotation_order` above 1 applies.

    Attributes:
        site_count: The number of sites in the cell.
        sites_per_tensor: The number of sites in one tensor. `chi` limits only the bonds between tensors.
        chi: The bond dimension.
        complex_tensors: Whether the tensors are complex even if the equation is real.
        density: The energy per site, in the units of the model file. With None it is an unknown.
        first_index: The index of the first start, which seeds its random numbers.
        start_count: The number of starts.
        projected: The state is Π times a product state.
        charged: The tensors conserve the model's charges.
        rotation_order: The cell is this many copies of a shorter one, each rotated further by a symmetry.
        from_rings: If `density` is None, the starts cycle through the densities that short rings allow.
        from_supports: There are no random tensors: `first_index` selects an attempt of the search from
            supports, for any bond dimension up to `chi`.
    """

    site_count: int
    sites_per_tensor: int
    chi: int
    complex_tensors: bool
    density: float | None
    first_index: int = 0
    start_count: int = 1
    projected: bool = False
    charged: bool = False
    rotation_order: int = 1
    from_rings: bool = False
    from_supports: bool = False

    @property
    def key(self) -> str:
        """The name of this batch in checkpoints, so its spelling must not change."""
        bond = "projected" if self.projected else self.chi
        ansatz = "complex" if self.complex_tensors else "real"
        if self.from_supports:
            ansatz = "supports"
        if self.charged:
            ansatz += "-charged"
        if self.rotation_order > 1:
            ansatz += f"-turned{self.rotation_order}"
        density = "any" if self.density is None else f"{self.density:g}"
        if self.from_rings:
            density = "rings"
        cell = f"{self.site_count}-{self.sites_per_tensor}"
        return f"local-{cell}-{bond}-{ansatz}-{density}-{self.first_index}+{self.start_count}"


def _run_start(model: Model, batch: Batch, seed: int, index: int, density: float | None) -> Bulk | None:
    """Return the solution that the start number `index` of `batch` reaches under `seed`, or None.

    `density` is the fixed energy per site, in the energy unit of `model`. With None it is an unknown.
    """
    span = batch.sites_per_tensor
    entropy = [seed, index, batch.site_count, span, batch.chi, batch.complex_tensors, batch.density is None]
    if batch.from_rings:
        entropy.append(1)
    rng = np.random.default_rng(entropy)
    order, rotation_index = batch.rotation_order, 0
    if order > 1:
        rotation_count = len(find_onsite_symmetry(model).list_rotations(order))
        rotation_index = index // _STARTS_PER_ROTATION % rotation_count
    if batch.projected:
        equation = get_local_equation(model, batch.site_count, span, is_projected=True)
    else:
        equation = get_symmetric_equation(model, batch.site_count // order, span, order, rotation_index)
    if batch.charged:
        symmetry = find_onsite_symmetry(model)
        point = sample_charged_point(equation, symmetry, batch.chi, batch.complex_tensors, index, rng)
    else:
        point = sample_point(equation, [batch.chi] * len(equation.tensor_indices), batch.complex_tensors, rng)
    if point is None:
        return None
    fixed_scalars = []
    if density is not None:
        np.fill_diagonal(point.values[equation.density_index], density)
        fixed_scalars.append(equation.density_index)
    if batch.projected:
        return solve_projected(point, fixed_scalars, rng)
    solution = solve_isometric(point, fixed_scalars)
    return to_model_basis(model, solution.to_bulk(), order, rotation_index) if solution else None


def run_batch(model: Model, batch: Batch, seed: int) -> list[Bulk]:
    """Run the starts of `batch` on `model` with `seed`, and return the bulks of those that converge.

    The bulks need not be irreducible or distinct, and those from supports are not yet polished.
    """
    if batch.from_supports:
        rng = np.random.default_rng([seed, batch.first_index])
        return find_bulks_from_supports(model, batch.chi, batch.first_index, rng)
    densities: tuple[float | None, ...] = (None,)
    if batch.density is not None:
        densities = (float(batch.density / compute_energy_unit(model)),)
    elif batch.from_rings:
        densities = find_ring_densities(build_symmetric_model(model).drop_disorder(), batch.site_count)
    if not densities:
        return []
    indices = range(batch.first_index, batch.first_index + batch.start_count)
    results = (_run_start(model, batch, seed, index, densities[index % len(densities)]) for index in indices)
    return [bulk for bulk in results if bulk]
