"""Eigenstates that need no search: those of a classical model, and those of frozen or small Krylov sectors.

A Krylov sector is a set of configurations that H connects. A fragmented chain has exponentially many, and
the states of the small ones are exact for that reason alone. They are detected here, so that a search does
not fit them one by one.
"""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, islice, product

import msgspec
import numpy as np

from scarfinder.model.basis import violates_constraint
from scarfinder.model.connections import ConnectionTable
from scarfinder.model.model import Model
from scarfinder.model.operators import Block, Word
from scarfinder.tensors.numeric import to_complex
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE, TRIPLE_ROOT_TOLERANCE

type Transition = tuple[tuple[int, int], ...]  # (offset from the first site that changes, its new level)

_MAX_FROZEN_PERIOD = 4
_MAX_ENUMERATED_CELLS = 1_500  # of one period
_MIN_FRAGMENTED_FROZEN_CELLS = 5  # A few on-site charges give fewer frozen cells than this.
_MIN_LARGE_CLUSTER_SITES = 14
_SAMPLE_COUNT = 3  # configurations of a state from which a random walk starts
_MAX_STALLED_STEPS = 600  # of a walk, in which it changes no new site
_MAX_COUNTED_DIMENSION = 20_000
_MAX_COUNTED_LENGTH = 40


def explain_triviality(model: Model) -> str | None:
    """Return a sentence on why all eigenstates of `model` are product states, or None if not detected.

    Two cases are detected: H is diagonal, or, with no constraint and no fermions, its one-site factors
    commute.
    """
    blocks = [
        (block, j)
        for term in model.terms
        for j in range(model.period)
        for block in term.phases[j % len(term.phases)]
    ]
    if all(bra == ket for block, _ in blocks for bra, ket in block.entries):
        return "H is diagonal: every configuration is an eigenstate, so there is nothing to search for."
    if model.forbid or model.has_fermions:
        return None
    factors_by_site: dict[int, list[np.ndarray]] = defaultdict(list)
    for block, j in blocks:
        for index, site in enumerate(block.sites):
            factors_by_site[(j + site) % model.period] += _sample_site_factors(block, index, model.levels)
    pairs = (pair for factors in factors_by_site.values() for pair in combinations(factors, 2))
    if all(np.abs(a @ b - b @ a).max() < ACCUMULATED_ROUNDING_TOLERANCE for a, b in pairs):
        return (
            "H is diagonal in another basis of each site: its eigenstates are product states, "
            "so there is nothing to search for."
        )
    return None


def _sample_site_factors(block: Block, site_index: int, level_count: int) -> list[np.ndarray]:
    """Return two random combinations of the (level, level) factors of `block` on its site `site_index`.

    Each is scaled to a largest entry of 1, and omitted if it is zero.
    """
    rng, factors = np.random.default_rng(0), np.zeros((2, level_count, level_count), complex)
    weights: dict[Word, np.ndarray] = defaultdict(lambda: rng.standard_normal(2))
    for (bra, ket), value in block.entries.items():
        other_levels = bra[:site_index] + bra[site_index + 1 :] + ket[:site_index] + ket[site_index + 1 :]
        factors[:, bra[site_index], ket[site_index]] += to_complex(value) * weights[other_levels]
    return [factor / np.abs(factor).max() for factor in factors if factor.any()]


class _BulkTransitions:
    """The off-diagonal elements of the bulk terms of `model`, indexed by the first site that they change.

    `reach` is the largest distance between two sites of one term.
    """

    def __init__(self, model: Model) -> None:
        self.reach = model.width - 1
        self._model = model
        # For each site of the period, the elements (ket, bra, (transition, amplitude)) by their sites.
        elements: list[dict[Word, list[tuple[Word, Word, tuple[Transition, complex]]]]] = [
            defaultdict(list) for _ in range(model.period)
        ]
        for term, j in product(model.bulk, range(model.period)):
            for block in term.phases[j % len(term.phases)]:
                for (bra, ket), value in block.entries.items():
                    changes = [
                        (s, new) for s, new, old in zip(block.sites, bra, ket, strict=True) if new != old
                    ]
                    if not changes:
                        continue
                    first_site = changes[0][0]
                    offsets = tuple(site - first_site for site in block.sites)
                    transition = tuple((site - first_site, level) for site, level in changes)
                    element = ket, bra, (transition, to_complex(value))
                    elements[(j + first_site) % model.period][offsets].append(element)
        self._tables = [
            [ConnectionTable.from_elements(offsets, items) for offsets, items in site_elements.items()]
            for site_elements in elements
        ]

    def list_transitions(self, configuration: Sequence[int], site: int) -> list[Transition]:
        """Return the allowed, nonzero transitions of `configuration` whose first change is at `site`.

        `site` must be at least 2 * `reach` sites from either end of `configuration`.
        """
        amplitudes: dict[Transition, complex] = defaultdict(complex)
        for table in self._tables[site % len(self._tables)]:
            for _, (transition, amplitude) in table.get_elements(configuration, site):
                amplitudes[transition] += amplitude
        return [
            transition
            for transition, amplitude in amplitudes.items()
            if abs(amplitude) > ACCUMULATED_ROUNDING_TOLERANCE
            and self._is_allowed(configuration, site, transition)
        ]

    def _is_allowed(self, configuration: Sequence[int], site: int, transition: Transition) -> bool:
        """Return whether `configuration` satisfies the constraint after `transition` at `site`."""
        if not self._model.forbid:
            return True
        changed = list(configuration)
        for offset, level in transition:
            changed[site + offset] = level
        changed_sites = [site + offset for offset, _ in transition]
        return not violates_constraint(
            self._model, changed, range(min(changed_sites), max(changed_sites) + 1), False
        )


_get_bulk_transitions = lru_cache(maxsize=4)(_BulkTransitions)


def list_enumerated_periods(model: Model) -> list[int]:
    """Return the cell sizes, in sites, for which `iter_frozen_cells` tests every configuration."""
    periods = range(1, max(_MAX_FROZEN_PERIOD, model.period) + 1)
    return [period for period in periods if model.levels**period <= _MAX_ENUMERATED_CELLS]


def iter_frozen_cells(model: Model) -> Iterator[Word]:
    """Yield the cells whose periodic repetition is an allowed configuration that H does not change.

    The periods are those of `list_enumerated_periods`, shortest first, with one cell per translation orbit.
    Each cell is repeated to a multiple of `model.period`.
    """
    transitions = _get_bulk_transitions(model)
    for period in list_enumerated_periods(model):
        cell_size = math.lcm(period, model.period)
        margin = cell_size * math.ceil(2 * transitions.reach / cell_size)
        central_sites = range(margin, margin + cell_size)
        for word in product(range(model.levels), repeat=period):
            cell = word * (cell_size // period)
            if any(word == word[shift:] + word[:shift] for shift in range(1, period)):
                continue  # it has a shorter period
            if any(cell[shift:] + cell[:shift] < cell for shift in range(0, cell_size, model.period)):
                continue  # it is not the representative of its orbit
            configuration = cell * (2 * margin // cell_size + 1)
            if violates_constraint(model, configuration, central_sites, False):
                continue
            if not any(transitions.list_transitions(configuration, site) for site in central_sites):
                yield cell


@lru_cache(maxsize=4)
def may_be_fragmented(model: Model) -> bool:
    """Return whether `model` has more short frozen cells than a few conserved charges explain."""
    cells = list(islice(iter_frozen_cells(model), _MIN_FRAGMENTED_FROZEN_CELLS))
    return len(cells) == _MIN_FRAGMENTED_FROZEN_CELLS


def _sample_configuration(tensors: Sequence[np.ndarray], length: int, rng: random.Random) -> list[int]:
    """Return a random configuration of `length` sites in the support of the bulk `tensors`.

    Rare levels are oversampled, since they may be the mobile ones. The result is empty if the sample reaches
    a zero amplitude, as it can in a padded solution.
    """
    vector = np.array([rng.gauss(0, 1) for _ in tensors[0]])
    configuration: list[int] = []
    for site in range(length):
        next_vectors = np.tensordot(vector, tensors[site % len(tensors)], 1)
        norms = np.linalg.norm(next_vectors, axis=1)
        if not norms.any():
            return []
        weights = np.where(norms > TRIPLE_ROOT_TOLERANCE * norms.max(), norms**0.25, 0)
        (level,) = rng.choices(range(len(norms)), weights.tolist())
        configuration.append(level)
        vector = next_vectors[level] / norms[level]
    return configuration


def _has_large_cluster(
    transitions: _BulkTransitions, configuration: list[int], cluster_size: int, rng: random.Random
) -> bool:
    """Return whether a random walk of `transitions` changes a connected run of `cluster_size` sites.

    The walk modifies `configuration` in place. It ends after `_MAX_STALLED_STEPS` steps that change no new
    site.
    """
    reach = transitions.reach
    interior = range(2 * reach, len(configuration) - 2 * reach)
    available = {
        site: found for site in interior if (found := transitions.list_transitions(configuration, site))
    }
    has_changed, stalled_step_count = bytearray(len(configuration)), 0
    while available and stalled_step_count < _MAX_STALLED_STEPS:
        site = rng.choice(sorted(available))
        transition = rng.choice(available[site])
        end = site + transition[-1][0] + 1
        if all(has_changed[site:end]):
            stalled_step_count += 1
        else:
            stalled_step_count = 0
            has_changed[site:end] = b"\1" * (end - site)
            if _measure_longest_cluster(has_changed, reach) >= cluster_size:
                return True
        for offset, level in transition:
            configuration[site + offset] = level
        for neighbour in range(max(interior.start, site - 2 * reach), min(interior.stop, end + reach)):
            available.pop(neighbour, None)
            if found := transitions.list_transitions(configuration, neighbour):
                available[neighbour] = found
    return False


def _measure_longest_cluster(has_changed: bytearray, reach: int) -> int:
    """Return the length of the longest run of changed sites, across gaps that a term of `reach` spans."""
    separator = bytes(max(1, reach - 1))
    return max(len(cluster.strip(b"\0")) for cluster in has_changed.split(separator))


def is_confined(model: Model, tensors: Sequence[np.ndarray]) -> bool:
    """Return whether the state with the cell `tensors` appears to lie in small Krylov sectors of `model`.

    It does if, from each of a few sampled configurations, a random walk under H changes only short clusters
    of sites. The result is False if a sample cannot be drawn.
    """
    transitions, rng = _get_bulk_transitions(model), random.Random(0)
    cluster_size = max(_MIN_LARGE_CLUSTER_SITES, 4 * model.width)
    for _ in range(_SAMPLE_COUNT):
        configuration = _sample_configuration(tensors, 2 * cluster_size + 4 * transitions.reach, rng)
        if not configuration or _has_large_cluster(transitions, configuration, cluster_size, rng):
            return False
    return True


class SectorCounts(msgspec.Struct, frozen=True):
    """The Krylov sectors of an open chain of `length` sites. A frozen sector has one configuration."""

    length: int
    configuration_count: int = msgspec.field(name="configurations")
    sector_count: int = msgspec.field(name="sectors")
    frozen_count: int = msgspec.field(name="frozen")
    largest_size: int = msgspec.field(name="largest")


def count_krylov_sectors(model: Model) -> SectorCounts | None:
    """Return the Krylov sector counts of the longest open chain of `model` within the size limits.

    Returns None if the model is not fragmented: it has few frozen cells, or at most length**2 sectors.

    The limits are `_MAX_COUNTED_LENGTH` sites and `_MAX_COUNTED_DIMENSION` configurations.
    """
    from scipy.sparse.csgraph import connected_components

    from scarfinder.model.automaton import count_configurations
    from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian

    if not may_be_fragmented(model):
        return None
    length = model.width
    while (
        length < _MAX_COUNTED_LENGTH
        and count_configurations(model, length + 1, "open") <= _MAX_COUNTED_DIMENSION
    ):
        length += 1
    adjacency = abs(build_sparse_hamiltonian(model, length, "open")[1]) > ACCUMULATED_ROUNDING_TOLERANCE
    sizes = np.bincount(connected_components(adjacency, directed=False)[1])
    if len(sizes) <= length**2:  # a few conserved charges give that many
        return None
    return SectorCounts(length, int(sizes.sum()), len(sizes), int((sizes == 1).sum()), int(sizes.max()))
