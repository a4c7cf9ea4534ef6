"""The plan of the search for a bulk's excitations: small jobs, called probes, and their estimated costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scarfinder.model.basis import count_words
from scarfinder.model.model import Model
from scarfinder.tensors.numeric import is_real
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.blocks import SiteBlock
from scarfinder.uniform.excitations.hamiltonian import get_block_hamiltonian
from scarfinder.uniform.excitations.manifolds import MAX_LOCALISED_WIDTH, is_within_size_limits
from scarfinder.uniform.excitations.results import ProbeKind
from scarfinder.uniform.excitations.solver import count_unknowns

TOWER_SEARCH_SECONDS = 2.0  # the estimated time for the starts of a tower probe with momenta of period 8

_MAX_QUASI_PARTICLE_WIDTH = 8  # or one more than the window, if that is larger
_MAX_PERIOD_BY_UNKNOWNS = ((120, 12), (700, 8), (1_000, 4), (2_000, 2))  # (most unknowns, period in cells)
_MAX_RUNG_WIDTH = 4  # or the window, if that is larger
_MAX_SMALL_RUNG_UNKNOWNS = 50
_MAX_LARGE_RUNG_UNKNOWNS = 230
_MAX_MATRIX_ENTRIES = 6e6  # of the sparse matrix of H on a block
_MAX_CONSTRAINED_BLOCK_ENTRIES = 1_500  # under a constraint, the basis of a block is dense
# (extra_bond, attempt). Attempt 0 forbids adjacent blocks, and the others start from random entries.
_TOWER_STARTS = ((0, 0), (1, 0), (1, 1), (2, 0), (1, 2), (2, 1), (3, 0), (1, 3), (2, 2))
# The cost model, in estimated seconds.
_SECONDS_PER_MATRIX_ENTRY = 1e-7
_CHOLESKY_SECONDS_PER_CUBED_UNKNOWN = 4e-10
_PENCIL_SECONDS_PER_CUBED_UNKNOWN = 1e-8


@dataclass(frozen=True)
class Probe:
    """One search for excitations of a bulk.

    Attributes:
        width: The number of sites of the block.
        estimated_seconds: The cost, from the problem size alone, so equal on every machine.
        max_period: Momenta 2πp/q per cell are searched for q up to this.
        shift: The translation, in sites, of the bulk right of the block.
        extra_bond: The number of bond states that a tower gets beyond those of its first rung.
        attempt: Distinguishes the starts that have the same `extra_bond`.
    """

    kind: ProbeKind
    width: int
    estimated_seconds: float
    max_period: int = 1
    shift: int = 0
    extra_bond: int = 0
    attempt: int = 0

    @property
    def key(self) -> str:
        """The name of this probe in a checkpoint."""
        return f"{self.kind}-{self.width}-{self.max_period}-{self.shift}-{self.extra_bond}-{self.attempt}"


def estimate_solver_seconds(
    model: Model, bonds: list[int], width: int, shift: int, max_period: int
) -> float | None:
    """Estimate the time to solve an `ExcitationProblem` at all momenta of period up to `max_period` cells.

    `bonds`, `width` and `shift` are as for `count_unknowns`. Returns None if the problem is too large to
    build.
    """
    window = get_block_hamiltonian(model).window
    unknown_count = count_unknowns(bonds, model, width, shift)
    matrix_size = max(bonds) ** 2
    row_count = count_words(model, width + window - 1) * matrix_size
    entry_count = row_count * min(unknown_count, matrix_size * count_words(model, window))
    if entry_count > _MAX_MATRIX_ENTRIES:
        return None
    if model.forbid and count_words(model, width) * matrix_size > _MAX_CONSTRAINED_BLOCK_ENTRIES:
        return None
    setup_seconds = len(bonds) * (
        0.005 * (width + 2 * window) + _SECONDS_PER_MATRIX_ENTRY * window * entry_count
    )
    momentum_count = (2 + 0.3 * max_period**2) * (1 if is_real(model) else 2)
    return setup_seconds + momentum_count * (0.002 + _CHOLESKY_SECONDS_PER_CUBED_UNKNOWN * unknown_count**3)


def _iter_quasi_particle_probes(model: Model, bonds: list[int], shifts: range) -> Iterator[Probe]:
    """Yield a probe for each of `shifts` and each width within the size limits, for a cell with `bonds`."""
    max_width = max(_MAX_QUASI_PARTICLE_WIDTH, get_block_hamiltonian(model).window + 1)
    for shift in shifts:
        cost = 0.0  # never decreases, so that a narrower block runs first even if it has more momenta
        for width in range(1, max_width + 1):
            unknown_count = count_unknowns(bonds, model, width, shift)
            max_period = next(
                (period for limit, period in _MAX_PERIOD_BY_UNKNOWNS if unknown_count <= limit), None
            )
            if max_period is None:
                break
            seconds = estimate_solver_seconds(model, bonds, width, shift, max_period)
            if seconds is None:
                break
            cost = max(cost, seconds * (2 if shift else 1))
            yield Probe(ProbeKind.QUASI_PARTICLES, width, cost, max_period, shift)


def _iter_tower_probes(model: Model, bonds: list[int]) -> Iterator[Probe]:
    """Yield the probes for towers, and for quasi-particles on them, for a cell with `bonds`.

    Each probe solves for its first rungs again, so most of them use only narrow rungs.
    """
    widths = range(1, max(_MAX_RUNG_WIDTH, get_block_hamiltonian(model).window) + 1)
    seconds_by_width = {
        width: seconds
        for width in widths
        if (seconds := estimate_solver_seconds(model, bonds, width, 0, 12)) is not None
    }
    if not seconds_by_width:
        return

    def find_max_width(max_unknowns: int) -> int:
        return max(
            width
            for width, seconds in seconds_by_width.items()
            if width == 1
            or (count_unknowns(bonds, model, width) <= max_unknowns and seconds < seconds_by_width[1] + 1)
        )

    small_width, large_width = (
        find_max_width(_MAX_SMALL_RUNG_UNKNOWNS),
        find_max_width(_MAX_LARGE_RUNG_UNKNOWNS),
    )
    # Most towers have momentum 0 or π, so a cheap probe tries those first.
    yield Probe(ProbeKind.TOWERS, small_width, seconds_by_width[small_width] / 8, 2)
    starts = [(small_width, *start) for start in _TOWER_STARTS]
    if large_width > small_width:
        starts[2:2] = [(large_width, *start) for start in _TOWER_STARTS[:2]]
    for index, (width, extra_bond, attempt) in enumerate(starts):
        seconds = seconds_by_width[width] / 2 + TOWER_SEARCH_SECONDS * index / len(_TOWER_STARTS)
        yield Probe(
            ProbeKind.TOWERS, width, seconds, 8 if extra_bond else 12, extra_bond=extra_bond, attempt=attempt
        )
    if model.ring_period == 1 and not model.disorder:
        yield Probe(
            ProbeKind.QUASI_PARTICLES_ON_TOWERS,
            small_width,
            seconds_by_width[small_width] + TOWER_SEARCH_SECONDS / 2,
            4,
        )


def _iter_manifold_probes(model: Model, bonds: list[int]) -> Iterator[Probe]:
    """Yield the probes for manifolds on a cell with `bonds`: one of width 1, and the widest allowed.

    The narrow probe is cheap, and a manifold that it finds saves the fits of all its members.
    """
    window = get_block_hamiltonian(model).window
    blocks = [
        SiteBlock(model, 0, width, max(bonds), max(bonds)) for width in range(1, MAX_LOCALISED_WIDTH + 1)
    ]
    blocks = [block for block in blocks if is_within_size_limits(block, window)]
    for block in dict.fromkeys(blocks[:1] + blocks[-1:]):
        setup_seconds = 0.003 * window**2 * block.width / MAX_LOCALISED_WIDTH
        seconds = setup_seconds + _PENCIL_SECONDS_PER_CUBED_UNKNOWN * block.size**3
        yield Probe(ProbeKind.MANIFOLDS, block.width, len(bonds) * seconds)


def plan_probes(model: Model, bulk: Bulk, other_bulk: Bulk | None = None) -> list[Probe]:
    """Return the searches for excitations to run on `bulk`, by ascending estimated time.

    With `other_bulk`, return only the searches for domain walls between the two bulks.
    """
    cell_size = math.lcm(bulk.site_count, model.period, other_bulk.site_count if other_bulk else 1)
    if other_bulk:
        bonds = [max(*bulk.bond_dimensions, *other_bulk.bond_dimensions)] * cell_size
        probes = list(
            _iter_quasi_particle_probes(model, bonds, range(0, other_bulk.site_count, model.period))
        )
    else:
        bonds = bulk.bond_dimensions * (cell_size // bulk.site_count)
        probes = [
            *_iter_quasi_particle_probes(model, bonds, range(0, cell_size, model.period)),
            *_iter_tower_probes(model, bonds),
            *_iter_manifold_probes(model, bonds),
        ]
    return sorted(probes, key=lambda probe: probe.estimated_seconds)
