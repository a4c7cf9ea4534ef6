"""States that cannot leave the constraint: each bond index is labelled by a state of its automaton.

An entry A[a, s, b] is nonzero only if level s takes the label of a to the label of b. The indices of a bond
are sorted by label, so the number of indices of each label describes them completely.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scarfinder.tensors.mps import MPS


@dataclass(frozen=True, eq=False)
class LabelledMPS:
    """An MPS with labelled bonds.

    Attributes:
        tensors: One (left, level, right) array for each site.
        sizes: The number of indices of each label, with shape (bond, label).
    """

    tensors: tuple[np.ndarray, ...]
    sizes: np.ndarray

    @property
    def max_bond_dimension(self) -> int:
        """The largest number of indices on any bond, summed over the labels."""
        return int(self.sizes.sum(axis=1).max())

    def to_mps(self) -> MPS:
        return MPS(self.tensors)


def project_on_constraint(tensors: Sequence[np.ndarray], automaton: Sequence[np.ndarray]) -> LabelledMPS:
    """Return the exact, unnormalised projection of a state ψ on the constraint.

    Every label gets a copy of each bond, so the bond dimension is multiplied by the number of labels.

    Args:
        tensors: The (left, level, right) tensors of ψ.
        automaton: For each site, the next label by (label, level), or -1 where that is forbidden.
    """
    label_counts = [len(table) for table in automaton] + [1]
    sizes = np.zeros((len(label_counts), max(label_counts)), dtype=np.int64)
    sizes[-1, 0] = 1
    projected = []
    for site, (tensor, table) in enumerate(zip(tensors, automaton, strict=True)):
        is_allowed = table[:, None, :, None, None] == np.arange(label_counts[site + 1])[:, None]
        product = is_allowed * tensor[:, :, None, :]  # (left label, left, level, right label, right)
        projected.append(product.reshape(len(table) * len(tensor), table.shape[1], -1))
        sizes[site, : len(table)] = len(tensor)
    return LabelledMPS(tuple(projected), sizes)
