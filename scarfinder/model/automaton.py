"""The constraint as a deterministic finite automaton that reads a configuration from left to right.

A transition table is indexed [state][level]. It gives the next state, or -1 if the level completes a
forbidden pattern. On a finite chain each bond has its own set of states, which are called its labels.
"""

import random
from collections import defaultdict
from functools import cache, lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from scarfinder.errors import InputError
from scarfinder.model import limits
from scarfinder.model.model import Model
from scarfinder.model.syntax import Pattern

if TYPE_CHECKING:
    import numpy as np

type PartialMatches = frozenset[tuple[int, int]]  # (index of a pattern, number of its sites matched so far)
type Table = tuple[tuple[int, ...], ...]
type Transitions = tuple[tuple[int, tuple[int, int]], ...]  # (site, (bra level, ket level)), sorted by site


class NoConfigurationError(InputError):
    """The constraint allows no configuration on this chain, though it may on others."""


def _advance_matches(
    patterns: tuple[Pattern, ...], matches: PartialMatches, level: int
) -> PartialMatches | None:
    """Return the partial matches after reading `level`, or None if that completes one of `patterns`."""
    candidates = matches | {(index, 0) for index in range(len(patterns))}
    extended = frozenset((index, count + 1) for index, count in candidates if level in patterns[index][count])
    return None if any(count == len(patterns[index]) for index, count in extended) else extended


def _check_state_count(state_count: int) -> None:
    """Raise InputError if `state_count` exceeds MAX_AUTOMATON_STATES."""
    if state_count > limits.MAX_AUTOMATON_STATES:
        raise InputError(
            f"the constraint needs more than the limit of {limits.MAX_AUTOMATON_STATES:,} automaton states",
            place="forbid",
        )


def _minimise_table(rows: list[list[int]]) -> Table:
    """Return the transition table `rows` with equivalent states merged, by Moore's partition refinement."""
    classes = [0] * len(rows)
    while True:
        signatures = [tuple(-1 if target < 0 else classes[target] for target in row) for row in rows]
        class_by_signature = {signature: index for index, signature in enumerate(dict.fromkeys(signatures))}
        refined_classes = [class_by_signature[signature] for signature in signatures]
        if refined_classes == classes:
            return tuple(class_by_signature)
        classes = refined_classes


@lru_cache(maxsize=64)
def build_constraint_automaton(model: Model) -> Table:
    """Return the transition table of the minimal automaton of `model.forbid` on open chains.

    The initial state is 0, and every state is accepting.
    """
    states: list[PartialMatches] = [frozenset()]
    index_by_state = {states[0]: 0}
    rows = []
    for state in states:  # a breadth-first search, which appends to the list
        targets = [_advance_matches(model.forbid, state, level) for level in range(model.levels)]
        for target in targets:
            if target is not None and target not in index_by_state:
                index_by_state[target] = len(states)
                states.append(target)
        _check_state_count(len(states))
        rows.append([-1 if target is None else index_by_state[target] for target in targets])
    return _minimise_table(rows)


def has_long_configurations(model: Model) -> bool:
    """Return whether the constraint of `model` allows a configuration on open chains of every length."""
    forbids_vacuum = any(all(0 in levels for levels in pattern) for pattern in model.forbid)
    if not forbids_vacuum:
        return True
    try:
        TopologicalSorter(dict(enumerate(build_constraint_automaton(model)))).prepare()
    except CycleError:
        return True
    return False


def build_bond_automaton(model: Model, length: int, boundary: str) -> tuple[np.ndarray, ...]:
    """Return the minimal automaton of the constraint on `length` sites with `boundary` "open" or "ring".

    Each bond has its own set of states, the labels. The two end bonds have only the label 0. On a ring, a
    label also encodes as much of the first sites as is needed to check the patterns across the seam.

    Returns:
        For each site, a read-only integer array of shape (labels of the left bond, levels). An entry is the
        label of the right bond, or -1 where no allowed configuration continues.

    Raises:
        NoConfigurationError: If the chain has no allowed configuration.
    """
    model.check_chain(length, boundary)
    return _build_bond_tables(model.forbid, model.levels, length, boundary == "ring")


@lru_cache(maxsize=64)
def _build_bond_tables(
    patterns: tuple[Pattern, ...], level_count: int, length: int, is_ring: bool
) -> tuple[np.ndarray, ...]:
    """Return the tables of `build_bond_automaton`, cached.

    The states of each bond are enumerated from the left, and equivalent states are merged from the right.

    Args:
        patterns: The forbidden patterns.
        level_count: The dimension of a site.
        length: The number of sites.
        is_ring: Whether patterns wrap around the ends.
    """
    import numpy as np

    # A state is (matches, seam matches). A seam match (index, count) survives while the first sites of the
    # ring would complete that pattern after `count` sites; the chain must then not end with that match.
    type State = tuple[PartialMatches, PartialMatches]

    @cache
    def advance_state(state: State, site: int, level: int) -> State | None:
        matches = _advance_matches(patterns, state[0], level)
        if matches is None:
            return None
        return matches, frozenset(
            (index, count)
            for index, count in state[1]
            if count + site >= len(patterns[index]) or level in patterns[index][count + site]
        )

    all_seam_matches = frozenset(
        (index, count) for index, pattern in enumerate(patterns) for count in range(1, len(pattern))
    )
    states: list[State] = [(frozenset(), all_seam_matches if is_ring else frozenset())]
    tables = []
    for site in range(length):
        cached_site = min(site, limits.MAX_RANGE)  # later sites are equivalent
        rows = [
            [advance_state(state, cached_site, level) for level in range(level_count)] for state in states
        ]
        states = list(dict.fromkeys(target for row in rows for target in row if target is not None))
        _check_state_count(len(states))
        index_by_state = {state: index for index, state in enumerate(states)}
        tables.append([[-1 if target is None else index_by_state[target] for target in row] for row in rows])

    labels = [-1 if matches & seam_matches else 0 for matches, seam_matches in states]
    minimal_tables = []
    for table in reversed(tables):
        signatures = [tuple(-1 if target < 0 else labels[target] for target in row) for row in table]
        live_signatures = list(dict.fromkeys(signature for signature in signatures if max(signature) >= 0))
        if not live_signatures:
            chain = "a ring" if is_ring else "an open chain"
            raise NoConfigurationError(f"the constraint leaves no configuration on {chain} of {length} sites")
        label_by_signature = {signature: label for label, signature in enumerate(live_signatures)}
        labels = [label_by_signature.get(signature, -1) for signature in signatures]
        minimal_table = np.array(live_signatures, dtype=np.int64)
        minimal_table.flags.writeable = False
        minimal_tables.append(minimal_table)
    return tuple(reversed(minimal_tables))


def count_configurations(model: Model, length: int, boundary: str) -> int:
    """Return the number of allowed configurations of `length` sites, without enumerating them."""
    try:
        tables = build_bond_automaton(model, length, boundary)
    except NoConfigurationError:
        return 0
    counts = [1]
    for table in reversed(tables):
        counts = [sum(counts[target] for target in row if target >= 0) for row in table.tolist()]
    return counts[0]


class RandomProductStates:
    """Two seeded random product states u and v with integer amplitudes, to test operators O for Π O Π = 0.

    If <u| Π O Π |v> is zero, so is Π O Π, except with a probability of the order of length / 2**40
    (Schwartz-Zippel).
    """

    def __init__(self, model: Model, length: int, boundary: str) -> None:
        self._tables = [table.tolist() for table in build_bond_automaton(model, length, boundary)]
        generator = random.Random(length)

        def draw_amplitudes() -> list[list[int]]:
            return [[generator.randrange(2**40, 2**41) for _ in range(model.levels)] for _ in range(length)]

        self._bra_amplitudes = draw_amplitudes()
        self._ket_amplitudes = draw_amplitudes()
        self._identity = [(level, level) for level in range(model.levels)]

    def compute_matrix_element(self, transitions: Transitions) -> int:
        """Return <u| Π O Π |v> for O = |bra><ket| on the sites of `transitions` and identity elsewhere."""
        transition_by_site = dict(transitions)
        weights = {(0, 0): 1}  # by the automaton's labels in the bra and in the ket
        for site, table in enumerate(self._tables):
            level_pairs = [transition_by_site[site]] if site in transition_by_site else self._identity
            limits.add_steps(1 + len(weights) * len(level_pairs) // 3)
            next_weights: dict[tuple[int, int], int] = defaultdict(int)
            for bra, ket in level_pairs:
                amplitude = self._bra_amplitudes[site][bra] * self._ket_amplitudes[site][ket]
                for (bra_label, ket_label), weight in weights.items():
                    next_bra_label, next_ket_label = table[bra_label][bra], table[ket_label][ket]
                    if next_bra_label >= 0 and next_ket_label >= 0:
                        next_weights[next_bra_label, next_ket_label] += weight * amplitude
            weights = next_weights
        return sum(weights.values())
