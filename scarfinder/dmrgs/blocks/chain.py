"""A block-sparse MPS in mid-sweep: two stacks of environments, and the two-site tensor between them.

A label is the state of the constraint's automaton that a bond index carries. Cut c is the bond after c sites,
and a side is `LEFT` or `RIGHT` of it. The terms are the operators 1, H, H² and any further ones of
`BlockOperators`.
"""

from collections.abc import Sequence

import numpy as np

from scarfinder.dmrgs.blocks.contraction import (
    BlockLayout,
    Contraction,
    build_contraction_plan,
    compute_operator_diagonal,
)
from scarfinder.dmrgs.blocks.environment import (
    Environment,
    create_empty_environment,
    enlarge_environment,
    restrict_environment,
    select_retained_vectors,
)
from scarfinder.dmrgs.blocks.labels import LabelPair, Transitions
from scarfinder.dmrgs.blocks.operators import BlockOperators
from scarfinder.dmrgs.sweeps import LEFT, RIGHT, SteppedChain, Truncation
from scarfinder.tensors.mps import reflect_tensors
from scarfinder.tolerances import CANCELLATION_TOLERANCE

type Blocks = dict[LabelPair, np.ndarray]


class BlockChain(SteppedChain):
    """The state Σ theta[l, r] |l>|r>, with l and r in the two environments that meet at the cut.

    Each environment is the top of a stack, enlarged by one site, so `theta` is DMRG's two-site tensor. Only
    allowed blocks exist, so the state cannot leave the constraint. `correction` is an optional second
    two-site tensor, which is transformed along with `theta` when the cut moves.
    """

    def __init__(
        self, operators: BlockOperators, tensors: Sequence[np.ndarray], reference: np.ndarray, chi: int
    ) -> None:
        """Load the projection of a state on the constraint, with the cut after site 0.

        Args:
            operators: The terms that the chain can apply.
            tensors: The left-orthonormal (left, level, right) tensors of the state.
            reference: A product state (site, level), whose overlap with the state is tracked.
            chi: The bond dimension to truncate to.
        """
        self.operators, self.length = operators, len(tensors)
        self.dtype = np.result_type(operators.dtype, reference, *{tensor.dtype for tensor in tensors})
        self.correction: np.ndarray | None = None
        self._bases = (operators.left, operators.right)
        self._references = (reference, reference[::-1])
        self._stacks = ([create_empty_environment()], [create_empty_environment()])
        overlaps = [np.ones((1, 1))]  # for each label: (right basis, bond of the given MPS)
        for tensor in tensors[:0:-1]:
            right = self._build_enlarged_environment(RIGHT)
            transitions = self._get_transitions(RIGHT, right)
            overlaps = [
                isometry.conj().T @ np.vstack([overlaps[p] @ tensor[:, level].T for p, level in incoming])
                for isometry, incoming in zip(right.isometries, transitions, strict=True)
            ]
            if right.position < self.length - 1:
                # So small a perturbation displaces none of the state: it only fills the unused indices.
                truncation = Truncation(chi, perturbation=CANCELLATION_TOLERANCE)
                retained = select_retained_vectors(right, overlaps, truncation)
                self._stacks[RIGHT].append(restrict_environment(right, retained))
                if retained is not None:
                    overlaps = [
                        basis.conj().T @ block for basis, block in zip(retained, overlaps, strict=True)
                    ]
        left = self._build_enlarged_environment(LEFT)
        first_site = [
            tensors[0][0, [level for _, level in incoming]] for incoming in self._get_transitions(LEFT, left)
        ]
        self._environments = [left, right]
        self._set_theta(
            {
                (a, b): left.isometries[a].conj().T @ first_site[a] @ overlaps[b].T
                for a, b in self._allowed_blocks
            }
        )

    @property
    def cut(self) -> int:
        """The number of sites to the left of the cut."""
        return self._environments[LEFT].position

    @property
    def _allowed_blocks(self) -> tuple[LabelPair, ...]:
        return self.operators.labels.allowed[self.cut]

    def is_side_complete(self, side: int) -> bool:
        """Return whether the top of the stack on `side` spans all allowed configurations of its sites.

        Moving the cut further to that side would then add no variational freedom.
        """
        top = self._stacks[side][-1]
        return top.dimension == self._bases[side].automaton.count_configurations(top.position)

    def is_complete(self) -> bool:
        """Return whether `theta` ranges over every allowed state of the chain."""
        return self.is_side_complete(LEFT) and self.is_side_complete(RIGHT)

    def build_operator(self, coefficients: Sequence[float], dtype: np.dtype | None = None) -> Contraction:
        """Return the effective operator on `theta` of the terms 1, H, H², ... combined with `coefficients`.

        It computes in `dtype`, by default the chain's.
        """
        plan = build_contraction_plan(self.operators, self.cut, len(coefficients))
        left, right = self._environments
        return Contraction(plan, left, right, coefficients, dtype or self.dtype)

    def compute_diagonal(self, coefficients: Sequence[float]) -> np.ndarray:
        """Return the diagonal of `build_operator(coefficients)`."""
        plan = build_contraction_plan(self.operators, self.cut, len(coefficients))
        left, right = self._environments
        return compute_operator_diagonal(plan, left, right, coefficients)

    def project_reference(self) -> np.ndarray:
        """Return the reference product state, projected on the space of `theta`."""
        left, right = self._environments
        return self.layout.pack(
            {(a, b): np.outer(left.reference[a], right.reference[b]) for a, b in self._allowed_blocks}
        )

    def move_cut(self, direction: int, truncation: Truncation) -> bool:
        """Truncate `theta` by `truncation`, and move the cut one site in `direction`.

        Returns False, and changes nothing, if `is_side_complete(direction)`.
        """
        if self.is_side_complete(direction):
            return False
        passed_side, old_front = 1 - direction, self._environments[direction]
        retained = self._select_retained(passed_side, truncation)
        vectors = [self.theta] if self.correction is None else [self.theta, self.correction]
        restricted = [self._restrict_vector(retained, passed_side, vector) for vector in vectors]
        self._stacks[passed_side].append(restrict_environment(self._environments[passed_side], retained))
        columns = {
            transition: (label, span)
            for label, incoming in enumerate(self._get_transitions(direction, old_front))
            for transition, span in zip(incoming, old_front.spans[label], strict=True)
        }
        popped = self._stacks[direction].pop()
        back = self._environments[passed_side] = self._build_enlarged_environment(passed_side)
        front = self._environments[direction] = self._build_enlarged_environment(direction)
        basis_changes = [u.T @ v.conj() for u, v in zip(popped.isometries, front.isometries, strict=True)]

        def transform_blocks(blocks: Blocks) -> Blocks:
            """Move one site from the front index of `blocks` to the back index, in the new bases."""
            expanded = {(a, b): block @ old_front.isometries[b].T for (a, b), block in blocks.items()}
            result = {}
            for block in self._allowed_blocks:
                a, b = block if passed_side == LEFT else block[::-1]
                rows = []
                for source, level in self._get_transitions(passed_side, back)[a]:
                    label, span = columns[b, level]
                    rows.append(expanded[source, label][:, span])
                result[a, b] = back.isometries[a].conj().T @ (np.vstack(rows) @ basis_changes[b])
            return _transpose_to_side(passed_side, result)

        self._set_theta(*map(transform_blocks, restricted))
        return True

    def truncate_theta(self, chi: int) -> np.ndarray:
        """Return `theta` truncated to bond dimension `chi` and normalised, as `to_tensors(chi)` truncates it.

        The chain is not modified.
        """
        side = self._get_smaller_side()
        retained = self._select_retained(side, Truncation(chi))
        if retained is None:
            return self.theta
        blocks = self._restrict_vector(retained, side, self.theta)
        projected = {(a, b): retained[a] @ block for (a, b), block in blocks.items()}
        vector = self.layout.pack(_transpose_to_side(side, projected))
        return vector / np.linalg.norm(vector)

    def to_tensors(self, chi: int) -> list[np.ndarray]:
        """Return the state as dense (left, level, right) tensors, with no bond dimension above `chi`."""
        side = self._get_smaller_side()
        retained = self._select_retained(side, Truncation(chi))
        blocks = self._restrict_vector(retained, side, self.theta)
        near, far = restrict_environment(self._environments[side], retained), self._environments[1 - side]
        centre = np.block(
            [
                [blocks.get((a, b), np.zeros((m, n))) for b, n in enumerate(far.sizes)]
                for a, m in enumerate(near.sizes)
            ]
        )
        far_tensors = reflect_tensors(self._build_site_tensors(1 - side, far))
        far_tensors[0] = np.tensordot(centre / np.linalg.norm(centre), far_tensors[0], 1)
        tensors = self._build_site_tensors(side, near) + far_tensors
        return tensors if side == LEFT else reflect_tensors(tensors)

    def _get_smaller_side(self) -> int:
        """Return the side whose environment has fewer basis states, or `LEFT` if they are equal."""
        left, right = self._environments
        return LEFT if left.dimension <= right.dimension else RIGHT

    def _build_site_tensors(self, side: int, last: Environment) -> list[np.ndarray]:
        """Return the (outer bond, level, inner bond) tensors from the end on `side` up to `last`."""
        tensors, level_count = [], self._references[side].shape[1]
        for outer, inner in zip(self._stacks[side], [*self._stacks[side][1:], last], strict=True):
            rows, columns = np.cumsum([0, *outer.sizes]), np.cumsum([0, *inner.sizes])
            tensor = np.zeros((rows[-1], level_count, columns[-1]), self.dtype)
            for a, incoming in enumerate(self._get_transitions(side, inner)):
                for (p, level), span in zip(incoming, inner.spans[a], strict=True):
                    block = inner.isometries[a][span]
                    tensor[rows[p] : rows[p + 1], level, columns[a] : columns[a + 1]] = block
            tensors.append(tensor)
        return tensors

    def _select_retained(self, side: int, truncation: Truncation) -> list[np.ndarray] | None:
        """Return the basis vectors that `side` retains under `truncation`, by label, or None for all."""
        blocks = _transpose_to_side(side, self.layout.unpack(self.theta))
        labels = range(len(self._environments[side].sizes))
        rows = [np.hstack([block for (a, _), block in blocks.items() if a == label]) for label in labels]
        return select_retained_vectors(self._environments[side], rows, truncation)

    def _restrict_vector(self, retained: list[np.ndarray] | None, side: int, vector: np.ndarray) -> Blocks:
        """Return the two-site tensor `vector` in the `retained` basis of `side`, with that side first."""
        blocks = _transpose_to_side(side, self.layout.unpack(vector))
        if retained is None:
            return blocks
        return {(a, b): retained[a].conj().T @ block for (a, b), block in blocks.items()}

    def _set_theta(self, blocks: Blocks, correction: Blocks | None = None) -> None:
        """Set `layout` for the cut, and `theta` to the normalised `blocks`.

        The argument `correction` is stored in the attribute `correction`.
        """
        left, right = self._environments
        self.layout = BlockLayout(self._allowed_blocks, left.sizes, right.sizes)
        theta = self.layout.pack(blocks).astype(self.dtype, copy=False)
        self.theta = theta / np.linalg.norm(theta)
        self.correction = None if correction is None else self.layout.pack(correction)

    def _build_enlarged_environment(self, side: int) -> Environment:
        """Return the top environment of the stack on `side`, with the next site added.

        The stack is not modified.
        """
        top = self._stacks[side][-1]
        return enlarge_environment(top, self._bases[side], self._references[side][top.position], self.dtype)

    def _get_transitions(self, side: int, environment: Environment) -> Transitions:
        """Return the transitions into each label of `environment`, which lies on `side`."""
        return self._bases[side].automaton.transitions[environment.position - 1]


def _transpose_to_side(side: int, blocks: Blocks) -> Blocks:
    """Return `blocks` with the label and the index of `side` first. This is its own inverse."""
    return blocks if side == LEFT else {(b, a): block.T for (a, b), block in blocks.items()}
