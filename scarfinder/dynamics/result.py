"""A computed tower and its states, and the warnings about them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from scarfinder.dmrgs.problem import format_energy
from scarfinder.dynamics.budget import TowerBudget
from scarfinder.dynamics.checkpoint import load_state
from scarfinder.dynamics.convergence import SweepRecord, find_overlap_drift
from scarfinder.dynamics.levels import SpectralWeight
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.symmetries import MirrorSymmetry
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import TOWER_ENERGY_RESOLUTION

type StateStatus = Literal["converged", "stalled", "unfinished", "unresolved"]

_JSON_FIELDS = (
    *("n", "energy", "variance", "overlap", "entropy", "leakage", "chi", "status"),
    *("shift", "fsa_variance", "mirrored", "repeats", "seconds"),
)
_MAX_MISSING_WEIGHT = 0.5  # of a whole tower, without a warning


@dataclass(frozen=True, eq=False)
class TowerState:
    """One state of a tower. Energies and variances are in the model's units.

    Attributes:
        n: The index of its level, counted from the lowest.
        history: The measurements of the starting state and after each sweep.
        entropy: The half-chain entropy, in nats.
        leakage: The weight outside the constraint.
        status: "converged"; "stalled" at the largest bond dimension; "unfinished" at the time limit; or
            "unresolved" if the variance has reached its target and the overlap has not converged.
        shift: The initial shift.
        fsa_variance: The variance of its forward scattering state, or None unless shifts="fsa".
        path: The checkpoint of the state, or of its mirror image.
        mirror: The symmetry E ↔ -E that maps the checkpoint to this state, or None if it is this state's own.
        repeats: The `n` of an earlier state that this one duplicates, or None.
        reduced_energy: (energy - centre) / unit, which stays accurate if H includes a large constant.
        is_added: Whether the level was added for its weight, beside those of forward scattering.
    """

    n: int
    history: tuple[SweepRecord, ...] = field(repr=False)
    entropy: float
    leakage: float
    status: StateStatus
    shift: float
    fsa_variance: float | None
    path: Path = field(repr=False)
    mirror: MirrorSymmetry | None = field(default=None, repr=False)
    repeats: int | None = None
    reduced_energy: float = field(default=0.0, repr=False)
    is_added: bool = field(default=False, repr=False)

    @property
    def energy(self) -> float:
        return self.history[-1].energy

    @property
    def variance(self) -> float:
        return self.history[-1].variance

    @property
    def overlap(self) -> float:
        """The squared overlap with the initial state."""
        return self.history[-1].overlap

    @property
    def chi(self) -> int:
        return self.history[-1].chi

    @property
    def mirrored(self) -> bool:
        """Whether the state was obtained from that of opposite energy, by symmetry."""
        return self.mirror is not None

    @property
    def seconds(self) -> float:
        """The CPU time spent on its sweeps, earlier runs included."""
        return 0.0 if self.mirrored else self.history[-1].seconds

    def mps(self) -> MPS:
        """Return the normalised state, read from its checkpoint."""
        state = load_state(self.path)
        return state if self.mirror is None else self.mirror.transform_state(state)

    def to_data(self) -> dict[str, object]:
        """Return the state as `tower --json` prints it."""
        return {name: getattr(self, name) for name in _JSON_FIELDS}


@dataclass(frozen=True, eq=False)
class Tower:
    """The eigenstates that overlap an initial product state.

    Attributes:
        problem: The chain and the initial state.
        states: The computed states, in order of `n`.
        levels: The number of levels in the whole tower, of which `states` may be a part.
        warnings: What is missing or has not converged.
        seconds: The wall time of the run.
        other_levels: The exact levels outside the tower that overlap the initial state, where known.
        is_complete: False if a requested state is missing, because it failed or the time ran out.
    """

    problem: TowerProblem = field(repr=False)
    states: tuple[TowerState, ...]
    levels: int
    warnings: tuple[str, ...]
    seconds: float
    other_levels: tuple[SpectralWeight, ...] = field(default=(), repr=False)
    is_complete: bool = True

    @property
    def converged(self) -> bool:
        """Whether every requested state is present and has converged, as the totals require."""
        return self.is_complete and all(state.status == "converged" for state in self.states)

    @property
    def length(self) -> int:
        return self.problem.length

    @property
    def is_whole(self) -> bool:
        """Whether `states` is nonempty and has every level of the tower."""
        return 0 < len(self.states) == self.levels

    @property
    def distinct(self) -> list[TowerState]:
        """The states without duplicates, in order of energy."""
        return sorted(
            (state for state in self.states if state.repeats is None), key=lambda state: state.energy
        )

    @property
    def total_overlap(self) -> float:
        """The sum of the squared overlaps of the distinct states with the initial state."""
        return sum(state.overlap for state in self.distinct)

    @property
    def missing_weight(self) -> float:
        """The weight of the initial state that lies in none of `states`."""
        return max(0.0, 1 - self.total_overlap)

    @property
    def mean_variance(self) -> float:
        """The mean of the variances of `states`, or NaN if there are none."""
        return sum(state.variance for state in self.states) / len(self.states) if self.states else math.nan

    def to_data(self) -> dict[str, object]:
        """Return the tower as `tower --json` prints it."""
        return {
            "model": self.problem.model.name,
            "length": self.length,
            "boundary": self.problem.boundary,
            "states": [state.to_data() for state in self.states],
            "total_overlap": self.total_overlap,
            "missing_weight": self.missing_weight,
            "mean_variance": self.mean_variance if self.states else None,
            "converged": self.converged,
            "other_levels": [level._asdict() for level in self.other_levels],
            "warnings": list(self.warnings),
            "seconds": self.seconds,
        }


def mark_duplicates(states: Sequence[TowerState], unit: float, budget: TowerBudget) -> Iterator[TowerState]:
    """Yield a copy of each of `states`, with `repeats` set on the duplicates.

    A state is a duplicate if its squared overlap with an earlier one exceeds 1/2. Only states whose energies
    agree within their widths are loaded and compared. `unit` is `TowerProblem.unit`.

    Raises:
        TimeLimitError: The deadline of `budget` passed before a comparison.
    """
    distinct: list[TowerState] = []
    for state in states:
        repeats = None
        for other in distinct:
            width = 2 * (state.variance**0.5 + other.variance**0.5) / unit + TOWER_ENERGY_RESOLUTION
            if abs(state.reduced_energy - other.reduced_energy) <= width:
                budget.check_time("the comparison of the states")
                if abs(other.mps().overlap(state.mps())) ** 2 > 0.5:
                    repeats = other.n
                    break
        if repeats is None:
            distinct.append(state)
        yield replace(state, repeats=repeats)


def iter_tower_warnings(tower: Tower) -> Iterator[str]:
    """Yield a warning for unconverged or duplicate states, and for a large missing weight."""
    states, unit = tower.states, tower.problem.unit
    for status, advice in (
        ("stalled", "stalled above the variance target; a larger chi continues from there"),
        ("unfinished", "ran out of time; the same command continues from there"),
    ):
        if numbers := [str(state.n) for state in states if state.status == status]:
            yield f"{'states' if len(numbers) > 1 else 'state'} {', '.join(numbers)} {advice}"
    for state in states:
        if state.repeats is not None:
            energy = format_energy(state.energy, unit, 5)
            yield f"state {state.n} is state {state.repeats} found twice, at E = {energy}"
        elif earlier := find_overlap_drift(state.history, unit):
            yield (
                f"the overlap of state {state.n} is drifting: from {earlier.overlap:.3g} to "
                f"{state.overlap:.3g}, "
                f"while the variance went from {earlier.variance:.1e} to {state.variance:.1e}"
            )
        elif state.status == "unresolved":
            yield (
                f"state {state.n} lies in a level that symmetry makes degenerate, where truncated sweeps "
                "lose overlap: its overlap is only a lower bound on the level's weight"
            )
    # Only forward scattering, which sets `fsa_variance`, is expected to give every level.
    has_all_levels = tower.is_whole and states[0].fsa_variance is not None
    if has_all_levels and tower.missing_weight > _MAX_MISSING_WEIGHT:
        yield f"{tower.missing_weight:.0%} of the initial state's weight lies in levels that were not found"
