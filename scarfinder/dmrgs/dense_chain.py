"""A chain of dense NumPy tensors: for the paper's recipes, for given states, and for bonds in the tens.

Each site of a step is fused with its outer bond. For each label p of the middle bond `theta` is then a full
matrix X, and an operator takes block q to block p as the sum over w of left[w] X right[w]ᵀ.

A label is the state of the constraint's automaton that a bond index carries. Cut c is the bond after c sites,
and a side is `LEFT` or `RIGHT` of it. K is the scaled Hamiltonian of `SweepProblem`.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse

from scarfinder.dmrgs.labelled_mps import LabelledMPS, project_on_constraint
from scarfinder.dmrgs.problem import SweepProblem
from scarfinder.dmrgs.sweeps import LEFT, RIGHT, Moments, SteppedChain, Truncation
from scarfinder.tensors.linalg import compute_svd


class TwoSiteOperator:
    """An effective operator on the flat two-site tensor of a dense chain."""

    def __init__(
        self,
        left: np.ndarray,
        right: np.ndarray,
        labels: np.ndarray,
        rows: list[np.ndarray],
        columns: list[np.ndarray],
    ) -> None:
        """Split the operator into one term for each pair of labels.

        Args:
            left: The left environment fused with its site, as (MPO index, bra, ket).
            right: The same for the right.
            labels: The (bra, ket) labels of each MPO index, sorted.
            rows: For each label of the middle bond, the left fused indices that lead to it.
            columns: For each label, the right fused indices that follow from it.
        """
        ends = np.cumsum([len(row) * len(column) for row, column in zip(rows, columns, strict=True)])
        self.size = int(ends[-1])
        self.dtype = np.result_type(left, right)
        spans = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
        label_changes = np.flatnonzero(np.diff(labels, axis=0).any(axis=1)) + 1
        self._terms = []
        for first, last in itertools.pairwise([0, *label_changes, len(labels)]):
            bra, ket = labels[first]
            # The legs are (bra, MPO, ket) on the left, and (MPO, ket, bra) on the right.
            left_block = left[first:last].take(rows[bra], 1).take(rows[ket], 2).swapaxes(0, 1)
            right_block = right[first:last].take(columns[bra], 1).take(columns[ket], 2).swapaxes(1, 2)
            if left_block.size and right_block.size:
                left_matrix = left_block.reshape(-1, left_block.shape[2])
                right_matrix = right_block.reshape(-1, right_block.shape[2])
                self._terms.append((spans[bra], spans[ket], left_matrix, right_matrix, len(left_block)))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Return the operator times `vector`, which has the layout of `DenseChain.theta`."""
        result = np.zeros(self.size, self.dtype)
        for target, source, left, right, height in self._terms:
            product = left @ vector[source].reshape(left.shape[1], -1)  # (x' w) [x], [x] y
            result[target] += (product.reshape(height, -1) @ right).ravel()  # x' [w y], [w y] y'
        return result

    def to_matrix(self) -> np.ndarray:
        """Return the operator as a dense (size, size) matrix."""
        matrix = np.zeros((self.size, self.size), self.dtype)
        for target, source, left, right, height in self._terms:
            left_block = left.reshape(height, -1, left.shape[1])
            right_block = right.reshape(left_block.shape[1], -1, right.shape[1])
            block = np.tensordot(left_block, right_block, (1, 0))  # x' x y y'
            matrix[target, source] += block.transpose(0, 3, 1, 2).reshape(height * right.shape[1], -1)
        return matrix


@lru_cache(maxsize=8)
def _build_mpo_matrices(problem: SweepProblem) -> list[list[scipy.sparse.csr_array]]:
    """Return the joint MPO of `problem` as sparse matrices, indexed by [site][side].

    A matrix maps the MPO index on `side` of the site to the fused (other MPO index, bra level, ket level).
    """
    level_count, matrices = problem.level_count, []
    for site, tensor in enumerate(problem.power_tensors):
        indices = tensor.left, tensor.right
        bonds = len(problem.power_labels[site]), len(problem.power_labels[site + 1])
        site_matrices = []
        for side in (LEFT, RIGHT):
            rows = (indices[1 - side] * level_count + tensor.bra) * level_count + tensor.ket
            shape = bonds[1 - side] * level_count * level_count, bonds[side]
            site_matrices.append(scipy.sparse.csr_array((tensor.values, (rows, indices[side])), shape=shape))
        matrices.append(site_matrices)
    return matrices


class DenseChain(SteppedChain):
    """A labelled MPS with environments of shape (MPO index, bra, ket). Between sweeps `cut` is 1."""

    SWEEPS_PER_MEASUREMENT = 2  # these cost about as much as one residual norm

    def __init__(self, problem: SweepProblem, dtype: np.dtype) -> None:
        self.problem, self.dtype = problem, dtype
        self._mpo_matrices = _build_mpo_matrices(problem)
        self._environments = [np.ones((1, 1, 1), dtype)] * (problem.length + 1)

    def load(self, state: LabelledMPS, truncation: Truncation) -> None:
        """Replace the stored state by `state`, and build the environments.

        The state is right-orthonormalised under `truncation`.
        """
        self._tensors = [tensor.astype(self.dtype) for tensor in state.tensors]
        self._sizes = state.sizes.copy()
        self._set_cut(1)
        self.run_half_sweep(RIGHT, lambda chain: chain.theta, Truncation(state.max_bond_dimension))
        self.run_half_sweep(LEFT, lambda chain: chain.theta, truncation)

    def load_projected(self, tensors: Sequence[np.ndarray], truncation: Truncation) -> None:
        """Call `load` on the projection on the constraint of the MPS with the unlabelled `tensors`."""
        self.load(project_on_constraint(tensors, self.problem.automaton), truncation)

    def get_state(self) -> LabelledMPS:
        """Return the state. Its tensors are shared with the chain, which never modifies them in place."""
        return LabelledMPS(tuple(self._tensors), self._sizes.copy())

    def compute_moments(self) -> Moments:
        """Return the mean and the variance of K between sweeps. A zero state has an infinite variance."""
        centre = self._tensors[0].reshape(-1, 1)
        expectations = centre.conj().T @ self._fuse_environment(0, RIGHT) @ centre
        square, mean, norm = expectations.ravel().real.tolist()
        return Moments(mean / norm, square / norm - (mean / norm) ** 2) if norm > 0 else Moments(0.0, np.inf)

    def build_operator(self, coefficients: Sequence[float]) -> TwoSiteOperator:
        """Return the effective operator on `theta` of a quadratic in K, with `coefficients` of 1, K and K².

        `coefficients` are stored in the left boundary environment, and so are read only when `cut` is 1. At
        other cuts the stored values apply. The fused environments are cached for `move_cut`.
        """
        if self.cut == 1:
            self._environments[0] = np.array(coefficients[::-1], self.dtype).reshape(3, 1, 1)
        self._fused = {side: self._fuse_environment(self.cut, side) for side in (LEFT, RIGHT)}
        labels = self.problem.power_labels[self.cut]
        return TwoSiteOperator(self._fused[LEFT], self._fused[RIGHT], labels, self._rows, self._columns)

    def move_cut(self, direction: int, truncation: Truncation) -> bool:
        """Split `theta` into two site tensors under `truncation`, and move the cut one site in `direction`.

        Returns False if the cut was already at that end. The tensors are updated in either case.
        """
        cut, passed_side, level_count = self.cut, 1 - direction, self.problem.level_count
        u, values, vh = self._split_theta(truncation)
        if passed_side == LEFT:
            vh = values[:, None] * vh
        else:
            u = u * values
        self._tensors[cut - 1] = u.reshape(-1, level_count, len(values))
        self._tensors[cut] = vh.reshape(len(values), level_count, -1)
        if self._fused or passed_side == RIGHT:  # rightward loading needs no environments
            fused = self._fused[passed_side] if self._fused else self._fuse_environment(cut, passed_side)
            isometry = self.get_site_matrix(cut, passed_side)
            self._environments[cut] = isometry.conj().T @ fused @ isometry
        next_cut = cut + 1 if direction == RIGHT else cut - 1
        self._set_cut(min(max(next_cut, 1), self.problem.length - 1))
        return self.cut != cut

    def get_site_matrix(self, cut: int, side: int) -> np.ndarray:
        """Return the tensor on `side` of `cut`, as a matrix (fused index, bond index at the cut)."""
        tensor = self._tensors[cut - 1 + side]
        return tensor.reshape(-1, tensor.shape[2]) if side == LEFT else tensor.reshape(len(tensor), -1).T

    def gather_allowed_entries(self, matrix: np.ndarray) -> np.ndarray:
        """Return the allowed entries of `matrix` (left fused, right fused), in the layout of `theta`."""
        blocks = zip(self._rows, self._columns, strict=True)
        return np.concatenate([matrix.take(rows, 0).take(columns, 1).ravel() for rows, columns in blocks])

    def _set_cut(self, cut: int) -> None:
        """Move to `cut`: compute the row and column indices of each label's block, and set `theta`."""
        left_table, right_table = self.problem.automaton[cut - 1 : cut + 1]
        labels = np.arange(self._sizes.shape[1])
        middle_labels = left_table[np.repeat(labels, self._sizes[cut - 1])].ravel()
        right_labels = np.repeat(labels, self._sizes[cut + 1])
        self._rows = [np.flatnonzero(middle_labels == label) for label in range(len(right_table))]
        self._columns = [np.flatnonzero(targets[:, None] == right_labels) for targets in right_table]
        self.cut, self._fused = cut, {}
        two_sites = self.get_site_matrix(cut, LEFT) @ self.get_site_matrix(cut, RIGHT).T
        self.theta = self.gather_allowed_entries(two_sites)

    def _split_theta(self, truncation: Truncation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the SVD (u, values, vh) of the normalised `theta`, truncated by `truncation`.

        Each label's block is decomposed separately. The retained count of each label is written to `_sizes`.
        """
        theta = self.theta / (np.linalg.norm(self.theta) or 1.0)
        start, decompositions = 0, {}
        for label, (rows, columns) in enumerate(zip(self._rows, self._columns, strict=True)):
            if size := len(rows) * len(columns):
                block = theta[start : start + size].reshape(len(rows), len(columns))
                decompositions[label] = compute_svd(block)
                start += size
        counts = truncation.count_retained([values**2 for _, values, _ in decompositions.values()])
        self._sizes[self.cut] = 0
        self._sizes[self.cut, list(decompositions)] = counts
        height, width = (len(self.get_site_matrix(self.cut, side)) for side in (LEFT, RIGHT))
        chi, start = int(counts.sum()), 0
        u, vh = np.zeros((height, chi), self.dtype), np.zeros((chi, width), self.dtype)
        values = np.zeros(chi)
        for label, count in zip(decompositions, counts, strict=True):
            block_u, block_values, block_vh = decompositions[label]
            span = slice(start, start + count)
            u[self._rows[label], span] = block_u[:, :count]
            values[span] = block_values[:count]
            vh[span, self._columns[label]] = block_vh[:count]
            start += count
        return u, values, vh

    def _fuse_environment(self, cut: int, side: int) -> np.ndarray:
        """Return the environment times the MPO tensor on `side` of `cut`, as (MPO index, bra, ket)."""
        environment, level_count = self._environments[cut - 1 + 2 * side], self.problem.level_count
        chi = environment.shape[1]
        product = self._mpo_matrices[cut - 1 + side][side] @ environment.reshape(len(environment), -1)
        legs = product.reshape(-1, level_count, level_count, chi, chi)  # MPO, bra level, ket level, bra, ket
        ordered = legs.transpose(0, 3, 1, 4, 2) if side == LEFT else legs.transpose(0, 1, 3, 2, 4)
        return ordered.reshape(-1, chi * level_count, chi * level_count)
