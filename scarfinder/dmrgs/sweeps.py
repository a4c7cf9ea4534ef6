"""The two-site sweep driver, the truncation rule, and the loop that sweeps until the cost stalls.

A chain stores an MPS and its environments. Its `theta` is the two-site tensor at the active cut, as a flat
vector of the entries that the constraint allows. A local solver maps a chain to an improved `theta`.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

LEFT, RIGHT = 0, 1

type LocalSolver = Callable[[Any], np.ndarray]  # a chain -> its improved `theta`


class Moments(NamedTuple):
    """The `mean` and the `variance` of the Hamiltonian in a state."""

    mean: float
    variance: float


class Truncation(NamedTuple):
    """The rule by which a bond is truncated.

    Attributes:
        max_chi: The largest bond dimension to keep.
        cutoff: The smallest weight (squared Schmidt value) to keep.
        perturbation: The weight of White's density-matrix perturbation. Only `BlockChain` uses it.
    """

    max_chi: int
    cutoff: float = 0.0
    perturbation: float = 0.0

    def count_retained(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return the number of indices to retain for each label (state of the constraint's automaton).

        `weights` has one array of squared Schmidt values for each label, in descending order. The first index
        of each label has priority over all others and ignores `cutoff`, because sweeps can seldom restore a
        label that has no index, and on a ring never.
        """
        # Weights are at most 1, so adding 2 ranks a label's first index above every other index.
        priorities = np.concatenate([np.where(np.arange(len(block)), block, 2 + block) for block in weights])
        labels = np.repeat(np.arange(len(weights)), [len(block) for block in weights])
        largest = np.argsort(-priorities, kind="stable")[: self.max_chi]
        retained = largest[priorities[largest] >= self.cutoff]
        return np.bincount(labels[retained], minlength=len(weights))


class SweepableChain(ABC):
    """An MPS with its environments, which can be swept."""

    @abstractmethod
    def run_half_sweep(self, direction: int, solver: LocalSolver, truncation: Truncation) -> None:
        """Apply `solver` and `truncation` at each cut up to the end of the chain in `direction`."""

    def sweep(self, solver: LocalSolver, truncation: Truncation) -> None:
        """Sweep from the left end to the right end and back."""
        for direction in (RIGHT, LEFT):
            self.run_half_sweep(direction, solver, truncation)


class SteppedChain(SweepableChain):
    """A chain whose steps are driven from Python, one cut at a time."""

    theta: np.ndarray

    @abstractmethod
    def build_operator(self, coefficients: Sequence[float]) -> Callable[[np.ndarray], np.ndarray]:
        """Return the effective operator of Σ_k coefficients[k] H**k, which acts on `theta`."""

    @abstractmethod
    def move_cut(self, direction: int, truncation: Truncation) -> bool:
        """Truncate `theta` and move the cut one site in `direction`. Return False if it cannot move."""

    def run_half_sweep(
        self, direction: int, solver: LocalSolver, truncation: Truncation, deadline: float = math.inf
    ) -> None:
        """Apply `solver` and `truncation` at each cut up to the end of the chain in `direction`.

        The sweep stops early, at any cut, once `time.monotonic()` reaches `deadline`.
        """
        while True:
            self.theta = solver(self)
            if time.monotonic() >= deadline or not self.move_cut(direction, truncation):
                return


def has_stalled(costs: Sequence[float], ratio: float, lag: int = 1) -> bool:
    """Return whether the last of `costs` exceeds `ratio` times the cost `lag` sweeps before it."""
    return len(costs) > lag and costs[-1] > ratio * costs[-1 - lag]


class SweepCriterion(ABC):
    """Decides after each sweep whether to stop, and sets the shift of the next one.

    Attributes:
        shift: The shift ξ of the next sweep: the energy that it converges towards.
        is_tracking: Whether `shift` is set to the state's energy after each sweep, instead of staying fixed.
        costs: The minimised quantity after each sweep, for `has_stalled`.
    """

    def __init__(self, shift: float) -> None:
        self.shift = shift
        self.is_tracking = False
        self.costs: list[float] = []

    @abstractmethod
    def should_stop(self, moments: Moments) -> bool:
        """Record the `moments` after a sweep, update `shift`, and return whether to stop."""


def sweep_until_stalled(
    run_sweep: Callable[[float], Moments], criterion: SweepCriterion, max_sweeps: int
) -> Moments:
    """Call `run_sweep(criterion.shift)` until `criterion.should_stop`, at most `max_sweeps` (≥ 1) times.

    Returns:
        The moments after the last sweep.
    """
    for _ in range(max_sweeps):
        moments = run_sweep(criterion.shift)
        if criterion.should_stop(moments):
            break
    return moments
