"""A depth-first search over words that skips linearly dependent branches, and the limits on a search."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from scarfinder.exact.linear import Echelon, Vector
from scarfinder.model.operators import Word

# From a vertex's (depth, node, vector) to each child's (word to append, node, vector).
type ExpandFunction = Callable[[int, Any, Vector], Iterable[tuple[Word, Hashable, Vector]]]


class DeadlineError(Exception):
    """The time limit has passed."""


class SearchLimitError(Exception):
    """The search of one length reached its limit on steps before it was complete."""


class Deadline:
    """The moment `seconds` after construction, or never if `seconds` is None."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end_time = None if seconds is None else time.monotonic() + seconds

    def check(self) -> None:
        """Raise DeadlineError if the deadline has passed."""
        if self._end_time is not None and time.monotonic() > self._end_time:
            raise DeadlineError


def iter_leaves(
    root_node: Hashable,
    root_vector: Vector,
    leaf_depth: int,
    expand: ExpandFunction,
    deadline: Deadline,
    prune: bool = True,
) -> Iterator[tuple[Word, Any, Vector]]:
    """Yield (word, node, vector) for each leaf of a tree whose vector is not zero, depth first.

    Args:
        root_node, root_vector: The root vertex. A node is a hashable label of the space that its vector is
            in.
        leaf_depth: The number of edges from the root to a leaf.
        expand: Gives the children of a vertex. Their vectors must be linear in the vertex's.
        deadline: Checked at each step; raises DeadlineError.
        prune: Whether to skip a vector that depends on earlier ones at the same depth and node. The remaining
            leaves span all the others, so a linear function that is zero on them is zero on every word.
    """
    spans: dict[tuple[int, Hashable], Echelon] = defaultdict(Echelon)
    stack: list[tuple[Word, Iterator[tuple[Word, Hashable, Vector]]]] = []
    stack.append(((), iter([((), root_node, root_vector)])))
    while stack:
        deadline.check()
        prefix, children = stack[-1]
        depth = len(stack) - 1
        child = next(children, None)
        if child is None:
            stack.pop()
            continue
        suffix, node, vector = child
        if not vector:
            continue
        if prune:
            new_row, _ = spans[depth, node].add(vector)
            if not new_row:
                continue
        if depth == leaf_depth:
            yield prefix + suffix, node, vector
        else:
            stack.append((prefix + suffix, iter(expand(depth, node, vector))))
