"""Labels that make a two-site tensor block-sparse in the constraint.

The sites left of a cut are labelled by the state of the automaton that reads them from the left, and the
sites right of it by the state of the automaton that reads them from the right. States with different labels
share no configuration, so each side has an orthonormal basis sorted by label, and the constraint only says
which pairs of labels may meet. A single set of labels would be orthogonal on one side only.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

type LabelPair = tuple[int, int]
type Transitions = tuple[tuple[tuple[int, int], ...], ...]  # [label]: each (previous label, level) into it


@dataclass(frozen=True)
class DirectedAutomaton:
    """The constraint's automaton, read inwards from one end. Position p is the bond after p sites.

    Attributes:
        transitions: For each position p, the transitions into each label at position p + 1.
        counts: For each position and label, the number of configurations that carry the label.
    """

    transitions: tuple[Transitions, ...]
    counts: tuple[tuple[int, ...], ...]

    def count_configurations(self, position: int) -> int:
        """Return the number of allowed configurations of the first `position` sites."""
        return sum(self.counts[position])


@dataclass(frozen=True)
class Labels:
    """The labels of a chain. At cut c, `left` is at position c and `right` at position length - c.

    `allowed[c]` lists the (left, right) labels that may meet at cut c.
    """

    left: DirectedAutomaton
    right: DirectedAutomaton
    allowed: tuple[tuple[LabelPair, ...], ...]

    @property
    def length(self) -> int:
        return len(self.left.transitions)

    @property
    def max_label_count(self) -> int:
        """The largest number of labels on either side of any cut."""
        return max(len(counts) for side in (self.left, self.right) for counts in side.counts)

    @property
    def untruncated_chi(self) -> int:
        """A bond dimension at which a `BlockChain` represents every allowed state exactly."""
        middle = self.length // 2
        return max(
            self.left.count_configurations(middle), self.right.count_configurations(self.length - middle)
        )

    @property
    def max_schmidt_rank(self) -> int:
        """An upper bound on the Schmidt rank of any state that satisfies the constraint."""
        return max(
            min(self.left.count_configurations(cut), self.right.count_configurations(self.length - cut))
            for cut in range(self.length)
        )


def build_labels(tables: Sequence[np.ndarray]) -> Labels:
    """Return the left and right automata of a chain, and the pairs of labels allowed at each cut.

    `tables` is the left automaton: for each site, the next label by (label, level), or -1 if that is
    forbidden. The right automaton comes from the subset construction: a right label is the set of left labels
    that its configurations can follow.
    """
    layers: list[list[frozenset[int]]] = [[frozenset({0})]]
    reversed_tables = []
    for table in reversed(tables):
        rows = [
            [frozenset(np.flatnonzero(np.isin(column, list(subset))).tolist()) for column in table.T]
            for subset in layers[-1]
        ]
        layer = list(dict.fromkeys(subset for row in rows for subset in row if subset))
        reversed_tables.append(
            np.array([[layer.index(subset) if subset else -1 for subset in row] for row in rows])
        )
        layers.append(layer)
    allowed = tuple(
        tuple(sorted((left, right) for right, subset in enumerate(layer) for left in subset))
        for layer in layers[::-1]
    )
    return Labels(_build_directed_automaton(tables), _build_directed_automaton(reversed_tables), allowed)


def _build_directed_automaton(tables: Sequence[np.ndarray]) -> DirectedAutomaton:
    """Return the automaton of the transition `tables`.

    It includes each label's incoming transitions and configuration count.
    """
    transitions: list[Transitions] = []
    counts: list[tuple[int, ...]] = [(1,)]
    for table in tables:
        sources = [np.argwhere(table == label).tolist() for label in range(table.max() + 1)]
        transitions.append(tuple(tuple((previous, level) for previous, level in pairs) for pairs in sources))
        counts.append(tuple(sum(counts[-1][previous] for previous, _ in pairs) for pairs in sources))
    return DirectedAutomaton(tuple(transitions), tuple(counts))
