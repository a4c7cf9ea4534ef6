"""A chain for very small bond dimensions: it lays out the problem and the state for `kernels.py`.

A chain is a sweep backend: an MPS with its environments. A label is the state of the constraint's automaton
that a bond index carries. A transition is an allowed pair (label, level) of a site. K is the scaled
Hamiltonian of `SweepProblem`.
"""

from functools import lru_cache

import numpy as np

from scarfinder.dmrgs import kernels
from scarfinder.dmrgs.labelled_mps import LabelledMPS
from scarfinder.dmrgs.problem import SweepProblem
from scarfinder.dmrgs.solvers import InverseIteration, expand_shifted_square
from scarfinder.dmrgs.sweeps import LEFT, RIGHT, LocalSolver, Moments, SweepableChain, Truncation

_MAX_UNKNOWN_COUNT = 640  # the size of the largest effective matrix
_IDENTITY_SOLVER = InverseIteration(0.0, repeat_count=0)


@lru_cache(maxsize=8)
def _build_operator_arrays(
    problem: SweepProblem, dtype: np.dtype
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Pack the joint MPO of `problem` into the padded arrays that `kernels.py` describes.

    Returns:
        The tuple (transitions, entries, values, labels, counts), with `values` in `dtype`; and the level of
        each transition, with shape (site, transition).
    """
    length = problem.length
    allowed = [np.nonzero(table >= 0) for table in problem.automaton]
    counts = np.zeros((length, 3), dtype=np.int64)
    counts[:, 0] = [len(label) for label, _ in allowed]
    counts[:, 1] = [len(tensor.values) for tensor in problem.power_tensors]
    counts[:, 2] = [len(labels) for labels in problem.power_labels[:-1]]
    max_transitions, max_entries, max_mpo_bond = counts.max(axis=0)
    transitions = np.zeros((length, max_transitions, 2), dtype=np.int64)
    transition_levels = np.zeros((length, max_transitions), dtype=np.int64)
    entries = np.zeros((length, max_entries, 4), dtype=np.int32)
    values = np.zeros((length, max_entries), dtype=dtype)
    labels = np.zeros((length, max_mpo_bond, 2), dtype=np.int64)
    for site, (table, (label, level)) in enumerate(zip(problem.automaton, allowed, strict=True)):
        tensor, bond_labels = problem.power_tensors[site], problem.power_labels[site]
        transition_index = np.cumsum(table >= 0).reshape(table.shape) - 1
        bra = transition_index[bond_labels[tensor.left, 0], tensor.bra]
        ket = transition_index[bond_labels[tensor.left, 1], tensor.ket]
        transitions[site, : len(label)] = np.column_stack([label, table[label, level]])
        transition_levels[site, : len(label)] = level
        entries[site, : len(bra)] = np.column_stack([tensor.left, tensor.right, bra, ket])
        values[site, : len(bra)] = tensor.values
        labels[site, : len(bond_labels)] = bond_labels
    return (transitions, entries, values, labels, counts), transition_levels


@lru_cache(maxsize=8)
def _compute_max_in_degree(problem: SweepProblem) -> int:
    """Return the largest number of transitions that lead to one label of an inner bond."""
    return max(int(np.bincount(table[table >= 0]).max()) for table in problem.automaton[:-1])


class CompiledChain(SweepableChain):
    """A labelled MPS with its environments in preallocated arrays, centred on site 0 between sweeps.

    Attributes:
        bond_capacity: The largest bond dimension that fits in the arrays.
        max_unknown_count: The size of the largest two-site tensor of the last half sweep.
    """

    SWEEPS_PER_MEASUREMENT = 8  # these cost about as much as one residual norm

    def __init__(self, problem: SweepProblem, dtype: np.dtype, bond_capacity: int) -> None:
        """Allocate zeroed arrays of `dtype` for `problem`, up to bond dimension `bond_capacity`."""
        self.problem = problem
        self.dtype = dtype
        self.bond_capacity = bond_capacity
        self.max_unknown_count = 0
        self._operator, self._transition_levels = _build_operator_arrays(problem, dtype)
        self._transitions, _, _, labels, self._counts = self._operator
        length, label_count = problem.length, problem.label_count
        transition_count, mpo_bond = self._transitions.shape[1], labels.shape[1]
        self._blocks = np.zeros((length, transition_count, bond_capacity, bond_capacity), dtype)
        self._sizes = np.zeros((length + 1, label_count), dtype=np.int64)
        self._environments = np.zeros((length + 1, mpo_bond, bond_capacity, bond_capacity), dtype)
        self._environments[-1, 0, 0, 0] = 1
        # While a state is loading, every label may fill the capacity; after that the whole bond fits in it.
        fused_size = bond_capacity * problem.level_count
        row_count = max(fused_size, bond_capacity * _compute_max_in_degree(problem))
        self._workspace = (
            np.zeros((2, label_count), dtype=np.int64),  # rows
            np.zeros((2, transition_count), dtype=np.int64),  # offsets
            np.zeros(label_count + 1, dtype=np.int64),  # starts
            np.zeros((2, label_count, bond_capacity, row_count), dtype),  # factors
            np.zeros((2, mpo_bond, fused_size**2), dtype),  # fused
            np.zeros((min(fused_size**2, _MAX_UNKNOWN_COUNT),) * 2, dtype),  # matrix
            np.zeros(label_count * row_count * fused_size, dtype),  # vector
            np.zeros((label_count, row_count, 2 * row_count), dtype),  # augmented
            np.zeros((label_count, row_count)),  # weights
            np.zeros(fused_size**2 + 1, dtype),  # buffer
        )

    def load(self, state: LabelledMPS, truncation: Truncation) -> None:
        """Replace the stored state by `state`, right-orthonormalised under `truncation`.

        Raises:
            ValueError: A label of `state`, or `truncation.max_chi`, exceeds `bond_capacity`.
        """
        self._check_capacity(state.sizes.max())
        self._sizes[:] = state.sizes
        flat = np.concatenate([tensor.ravel() for tensor in state.tensors])
        self._blocks[self._compute_used_mask()] = flat[self._compute_flat_indices()]
        self._canonicalise(truncation)

    def load_projected(self, tensors: list[np.ndarray], truncation: Truncation) -> None:
        """Replace the stored state by the projection on the constraint of an MPS, under `truncation`.

        `tensors` are the unlabelled (left, level, right) tensors of that MPS.
        """
        for site, tensor in enumerate(tensors):
            left, _, right = tensor.shape
            self._blocks[site, :, :left, :right] = tensor.swapaxes(0, 1)[self._transition_levels[site]]
            self._sizes[site] = 0
            self._sizes[site, : len(self.problem.automaton[site])] = left
        self._sizes[-1, 0] = 1
        self._canonicalise(truncation)

    def get_state(self) -> LabelledMPS:
        """Return a copy of the state, with its blocks assembled into dense tensors."""
        bonds, level_count = self._sizes.sum(axis=1), self.problem.level_count
        ends = np.cumsum(bonds[:-1] * level_count * bonds[1:])
        flat = np.zeros(ends[-1], self._blocks.dtype)
        flat[self._compute_flat_indices()] = self._blocks[self._compute_used_mask()]
        sites = zip(np.split(flat, ends[:-1]), bonds[:-1], strict=True)
        return LabelledMPS(
            tuple(site.reshape(bond, level_count, -1) for site, bond in sites), self._sizes.copy()
        )

    def compute_moments(self) -> Moments:
        """Return the mean and the variance of K between sweeps. A zero state has an infinite variance."""
        square, mean, norm = self._environments[0, :3, 0, 0].real.tolist()
        # Truncation may annihilate a state. Its bonds are then empty, and its environments stale.
        if norm > 0 and self._sizes.any(axis=1).all():
            return Moments(mean / norm, square / norm - (mean / norm) ** 2)
        return Moments(0.0, np.inf)

    def run_half_sweep(self, direction: int, solver: LocalSolver, truncation: Truncation) -> None:
        """Sweep the stored state in place to the end in `direction`, with one call of the kernel.

        `solver` must be an `InverseIteration`. `truncation` applies at each cut. Updates `max_unknown_count`.
        """
        assert isinstance(solver, InverseIteration)
        if solver.repeat_count or direction == LEFT:  # rightward loading never enlarges a label
            self._check_capacity(truncation.max_chi)
        self._environments[0, :3, 0, 0] = expand_shifted_square(solver.shift)[::-1]
        state = self._blocks, self._sizes, self._environments
        max_chi, cutoff = int(truncation.max_chi), float(truncation.cutoff)
        settings = 1 - direction, max_chi, cutoff, solver.ridge, solver.repeat_count
        self.max_unknown_count = kernels.run_half_sweep(self._operator, state, self._workspace, settings)

    def _canonicalise(self, truncation: Truncation) -> None:
        """Bring the state to right-orthonormal form under `truncation`, and build its environments."""
        no_truncation = Truncation(self.bond_capacity * self.problem.label_count)
        self.run_half_sweep(RIGHT, _IDENTITY_SOLVER, no_truncation)
        self.run_half_sweep(LEFT, _IDENTITY_SOLVER, truncation)

    def _check_capacity(self, bond_dimension: int) -> None:
        """Raise ValueError if `bond_dimension` exceeds `bond_capacity`."""
        if bond_dimension > self.bond_capacity:  # the kernel does not check its indices
            raise ValueError(
                f"bond dimension {bond_dimension} does not fit in bond_capacity {self.bond_capacity}"
            )

    def _gather_by_transition(self, table: np.ndarray, side: int) -> np.ndarray:
        """Look up `table` (bond, label) at the bond and label on `side` of each transition.

        The result has shape (site, transition, 1, 1).
        """
        bonds = np.arange(self.problem.length)[:, None] + side
        return table[bonds, self._transitions[:, :, side]][:, :, None, None]

    def _compute_used_mask(self) -> np.ndarray:
        """Return a Boolean mask of `_blocks` that is False on the padding."""
        index = np.arange(self.bond_capacity)
        is_transition = np.arange(self._blocks.shape[1])[:, None, None] < self._counts[:, :1, None, None]
        is_row = index[:, None] < self._gather_by_transition(self._sizes, LEFT)
        is_column = index < self._gather_by_transition(self._sizes, RIGHT)
        return is_transition & is_row & is_column

    def _compute_flat_indices(self) -> np.ndarray:
        """Return the index of each used block entry in the concatenation of the flattened dense tensors."""
        bonds, index, level_count = (
            self._sizes.sum(axis=1),
            np.arange(self.bond_capacity),
            self.problem.level_count,
        )
        label_offsets = np.cumsum(self._sizes, axis=1) - self._sizes
        left = self._gather_by_transition(label_offsets, LEFT) + index[:, None]
        right = self._gather_by_transition(label_offsets, RIGHT) + index
        within_site = (left * level_count + self._transition_levels[:, :, None, None]) * bonds[
            1:, None, None, None
        ] + right
        tensor_sizes = bonds[:-1] * level_count * bonds[1:]
        site_offsets = np.cumsum(tensor_sizes) - tensor_sizes
        return (site_offsets[:, None, None, None] + within_site)[self._compute_used_mask()]
