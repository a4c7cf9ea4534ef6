"""The main contraction: a polynomial in H applied to a two-site tensor, as a fixed list of BLAS calls.

A block x[a, b] of the two-site tensor has left label a and right label b. Terms with the identity on one
side take one matrix product. The others share their work: for each (a, b') the left operators are applied to
every x[a', b'], the results are mixed, and the right operators carry them to every y[a, b]. The plan of these
products is made once for each cut, and is reused for all bond dimensions.

A label is the state of the constraint's automaton that a bond index carries. A block is allowed if the
constraint lets its two labels meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np

from scarfinder.dmrgs.blocks.environment import Environment, combine_operators
from scarfinder.dmrgs.blocks.labels import LabelPair
from scarfinder.dmrgs.blocks.operators import BlockOperators, compute_column_space
from scarfinder.dmrgs.sweeps import LEFT, RIGHT
from scarfinder.tolerances import CANCELLATION_TOLERANCE, STRICT_RANK_TOLERANCE

_MIN_DIAGONAL_TEST_SIZE = 48  # a smaller matrix is multiplied faster than it is tested for being diagonal


@dataclass(frozen=True)
class OneSidedTerm:
    """Adds to block `target` the operators of one side, with `weights` (term, operator), times `source`."""

    target: LabelPair
    source: LabelPair
    weights: np.ndarray


@dataclass(frozen=True)
class TwoSidedTerm:
    """All products that pass through the intermediate block (`left`, `right`), which need not be allowed.

    Attributes:
        left: The left label a of the intermediate block.
        right: Its right label b'.
        inputs: Each source label a', with the (rank, operator) weights of the left operators (a, a').
        outputs: Each target label b, with the (rank, operator) weights of the right operators (b, b').
        mixing: The coefficients, with shape (term, total output rank, total input rank).
    """

    left: int
    right: int
    inputs: tuple[tuple[int, np.ndarray], ...]
    outputs: tuple[tuple[int, np.ndarray], ...]
    mixing: np.ndarray


@dataclass(frozen=True)
class ContractionPlan:
    """The matrix products that apply an operator at one cut.

    Attributes:
        blocks: The allowed (left, right) labels.
        left_only: The terms that are the identity on the right side.
        right_only: The terms that are the identity on the left side.
        two_sided: The terms that act on both sides.
        diagonal: For each block, the coupling (term, left operator, right operator) from that block to
            itself.
    """

    blocks: tuple[LabelPair, ...]
    left_only: tuple[OneSidedTerm, ...]
    right_only: tuple[OneSidedTerm, ...]
    two_sided: tuple[TwoSidedTerm, ...]
    diagonal: dict[LabelPair, np.ndarray]


@lru_cache(maxsize=4096)
def build_contraction_plan(operators: BlockOperators, cut: int, term_count: int) -> ContractionPlan:
    """Return the plan at `cut` for linear combinations of the first `term_count` terms of `operators`."""
    blocks = operators.labels.allowed[cut]
    left_pairs = operators.left.channels[cut]
    right_pairs = operators.right.channels[operators.labels.length - cut]
    left_only, right_only, diagonal = [], [], {}
    two_sided: dict[LabelPair, dict[LabelPair, np.ndarray]] = {}
    for a, b in blocks:
        for p, q in blocks:
            if (a, p) not in left_pairs or (b, q) not in right_pairs:
                continue
            coupling = operators.compute_coupling(cut, (a, p), (b, q))[:term_count]
            if (a, b) == (p, q):
                diagonal[a, b] = coupling.copy()
            if b == q:
                left_only.append(OneSidedTerm((a, b), (p, q), coupling[:, :, 0].copy()))
                coupling[:, :, 0] = 0
            if a == p:
                right_only.append(OneSidedTerm((a, b), (p, q), coupling[:, 0, :].copy()))
                coupling[:, 0, :] = 0
            if _is_nonzero(coupling):
                two_sided.setdefault((a, q), {})[p, b] = coupling
    return ContractionPlan(
        blocks,
        tuple(term for term in left_only if _is_nonzero(term.weights)),
        tuple(term for term in right_only if _is_nonzero(term.weights)),
        tuple(_factorise_couplings(a, q, couplings) for (a, q), couplings in two_sided.items()),
        diagonal,
    )


def _is_nonzero(coupling: np.ndarray) -> bool:
    """Return whether any entry of `coupling` exceeds `STRICT_RANK_TOLERANCE` in modulus."""
    return bool(np.abs(coupling).max() > STRICT_RANK_TOLERANCE)


def _factorise_couplings(left: int, right: int, couplings: dict[LabelPair, np.ndarray]) -> TwoSidedTerm:
    """Return the term for the intermediate block (`left`, `right`), with the fewest operators on each side.

    `couplings` maps (source left label, target right label) to an array (term, left operator, right
    operator).
    """
    inputs, outputs = {}, {}
    for label in sorted({p for p, _ in couplings}):
        columns = [matrix for (p, _), coupling in couplings.items() if p == label for matrix in coupling]
        inputs[label] = compute_column_space(np.hstack(columns), STRICT_RANK_TOLERANCE)
    for label in sorted({b for _, b in couplings}):
        columns = [matrix.T for (_, b), coupling in couplings.items() if b == label for matrix in coupling]
        outputs[label] = compute_column_space(np.hstack(columns), STRICT_RANK_TOLERANCE)
    term_count = len(next(iter(couplings.values())))

    def project_coupling(p: int, b: int) -> np.ndarray:
        if (p, b) not in couplings:
            return np.zeros((term_count, outputs[b].shape[1], inputs[p].shape[1]))
        return outputs[b].conj().T @ couplings[p, b].swapaxes(1, 2) @ inputs[p].conj()

    return TwoSidedTerm(
        left,
        right,
        tuple((p, basis.T.copy()) for p, basis in inputs.items()),
        tuple((b, basis.T.copy()) for b, basis in outputs.items()),
        np.block([[project_coupling(p, b) for p in inputs] for b in outputs]),
    )


class BlockLayout:
    """The position of each allowed block of a two-site tensor in one flat vector."""

    def __init__(
        self, blocks: Sequence[LabelPair], left_sizes: Sequence[int], right_sizes: Sequence[int]
    ) -> None:
        self.shapes = {(a, b): (left_sizes[a], right_sizes[b]) for a, b in blocks}
        self.starts = list(accumulate((m * n for m, n in self.shapes.values()), initial=0))
        self.size = self.starts[-1]

    def unpack(self, vector: np.ndarray) -> dict[LabelPair, np.ndarray]:
        """Return each block of `vector` as a matrix that shares its memory."""
        return {
            block: vector[start : start + m * n].reshape(m, n)
            for (block, (m, n)), start in zip(self.shapes.items(), self.starts[:-1], strict=True)
        }

    def pack(self, blocks: dict[LabelPair, np.ndarray]) -> np.ndarray:
        """Return the matrices `blocks` as one flat vector."""
        return np.concatenate([blocks[block].ravel() for block in self.shapes])


class Contraction:
    """Applies Σ_k coefficients[k] H**k, projected on the bases of two environments, to a flat vector.

    Every operand is contiguous and preallocated, so a call is only products and sums. They are all NumPy's:
    SciPy has a BLAS of its own, and the idle threads of the two would compete for cores. `flops` counts
    the floating-point operations of the matrix products in one call.
    """

    def __init__(
        self,
        plan: ContractionPlan,
        left: Environment,
        right: Environment,
        coefficients: Sequence[float],
        dtype: np.dtype,
    ) -> None:
        """Precompute the steps of `plan` between the environments `left` and `right`, in `dtype`.

        `coefficients` multiply the terms 1, H, H² and any further ones.
        """
        self.layout = BlockLayout(plan.blocks, left.sizes, right.sizes)
        self.dtype = np.dtype(dtype)
        self.flops = 0
        self._steps: list[tuple[Callable[..., object], np.ndarray, np.ndarray, np.ndarray]] = []
        self._input, self._output, self._summand = np.empty((3, self.layout.size), self.dtype)
        x, y = self.layout.unpack(self._input), self.layout.unpack(self._output)
        polynomial = np.asarray(coefficients)
        for side, environment, terms in ((LEFT, left, plan.left_only), (RIGHT, right, plan.right_only)):
            for term in terms:
                stack = environment.operators[term.target[side], term.source[side]]
                operator = combine_operators(polynomial @ term.weights, stack)
                self._schedule_accumulation(operator, x[term.source], y[term.target], side)
        rows, columns = left.sizes, right.sizes
        sizes = [
            sum(term.mixing.shape[1:]) * rows[term.left] * columns[term.right] for term in plan.two_sided
        ]
        workspace = np.empty(max(sizes, default=0), self.dtype)
        for two_sided, size in zip(plan.two_sided, sizes, strict=True):
            a, b = two_sided.left, two_sided.right
            mixing = combine_operators(polynomial, two_sided.mixing)
            buffers = workspace[:size].reshape(-1, rows[a], columns[b])
            unmixed, mixed = buffers[: mixing.shape[1]], buffers[mixing.shape[1] :]
            unmixed_blocks, mixed_blocks = iter(unmixed), iter(mixed)
            for source, weights in two_sided.inputs:  # a [a'], [a'] b'
                for operator in combine_operators(weights, left.operators[a, source]):
                    self._schedule_product(operator, x[source, b], next(unmixed_blocks), LEFT)
            self._schedule_product(
                mixing, unmixed.reshape(len(unmixed), -1), mixed.reshape(len(mixed), -1), LEFT
            )
            for target, weights in two_sided.outputs:  # a [b'], b [b']
                for operator in combine_operators(weights, right.operators[target, b]):
                    self._schedule_accumulation(operator, next(mixed_blocks), y[a, target], RIGHT)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Return the operator times `vector`, in a buffer that the next call overwrites."""
        self._input[:] = vector
        self._output[:] = 0
        for operation, first, second, result in self._steps:
            operation(first, second, result)
        return self._output

    def _schedule_product(
        self, operator: np.ndarray, block: np.ndarray, result: np.ndarray, side: int
    ) -> None:
        """Append the step that sets `result` to `operator` applied to the index on `side` of `block`."""
        if _is_diagonal(operator):  # as a side's own Hamiltonian is, in that side's basis
            factors = np.diagonal(operator).astype(self.dtype)
            self._steps.append((np.multiply, factors[:, None] if side == LEFT else factors, block, result))
            return
        operator = np.ascontiguousarray(operator, self.dtype)
        first, second = (operator, block) if side == LEFT else (block, operator.T)
        self._steps.append((np.matmul, first, second, result))
        self.flops += (8 if self.dtype.kind == "c" else 2) * first.size * second.shape[1]

    def _schedule_accumulation(
        self, operator: np.ndarray, block: np.ndarray, result: np.ndarray, side: int
    ) -> None:
        """Append the steps that add to `result` the `operator` applied to the index on `side` of `block`."""
        summand = self._summand[: result.size].reshape(result.shape)
        self._schedule_product(operator, block, summand, side)
        self._steps.append((np.add, result, summand, result))


def _is_diagonal(matrix: np.ndarray) -> bool:
    """Return whether `matrix` is diagonal up to rounding. It is False for a nonsquare or a small matrix."""
    if matrix.shape[0] != matrix.shape[1] or len(matrix) < _MIN_DIAGONAL_TEST_SIZE:
        return False
    off_diagonal = matrix.ravel()[1:].reshape(len(matrix) - 1, -1)[:, :-1]
    return bool(np.abs(off_diagonal).max() <= CANCELLATION_TOLERANCE * np.abs(np.diagonal(matrix)).max())


def compute_operator_diagonal(
    plan: ContractionPlan, left: Environment, right: Environment, coefficients: Sequence[float]
) -> np.ndarray:
    """Return the diagonal of `Contraction(plan, left, right, coefficients, dtype)`, as a flat real vector."""
    blocks = []
    for a, b in plan.blocks:
        rows = np.diagonal(left.operators[a, a], axis1=1, axis2=2)
        columns = np.diagonal(right.operators[b, b], axis1=1, axis2=2)
        coupling = combine_operators(np.asarray(coefficients), plan.diagonal[a, b])
        blocks.append((rows.T @ coupling @ columns).real.ravel())
    return np.concatenate(blocks)
