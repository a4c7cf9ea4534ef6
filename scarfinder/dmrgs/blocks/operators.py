"""1, H, H² and any further terms in one compressed, labelled form, so that a new shift costs nothing.

For each pair of labels (bra, ket), each side of a cut has an orthonormal basis of operators, shared by all
terms. Between equal labels the first operator is the identity, which the contraction never multiplies by.
At a cut, term k is the sum over w and v of coupling[k, w, v] left[w] ⊗ right[v].

A label is the state of the constraint's automaton that a bond index carries. A position is a number of sites
from one end. A channel is an index of a term's MPO bond, expanded in the operator basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from scarfinder.dmrgs.blocks.labels import DirectedAutomaton, LabelPair, Labels, Transitions
from scarfinder.tolerances import CANCELLATION_TOLERANCE, STRICT_RANK_TOLERANCE

# For each pair of labels and each term, the coefficients (basis operator, index of the term's MPO bond).
type Channels = dict[LabelPair, tuple[np.ndarray, ...]]


@dataclass(frozen=True)
class OperatorUpdate:
    """One block of the operators at a position, as combinations of those at the previous position.

    Attributes:
        bra: The index of the bra's transition among those into its label.
        ket: The index of the ket's transition among those into its label.
        source: The (bra, ket) labels at the previous position.
        weights: The coefficients, with shape (new operator, previous operator).
    """

    bra: int
    ket: int
    source: LabelPair
    weights: np.ndarray


@dataclass(frozen=True)
class OperatorBases:
    """The operator bases on one side of the cuts, by position.

    Attributes:
        automaton: The labels of this side.
        updates: For each position p and pair of labels at p + 1, the blocks of its operators.
        channels: For each position, the terms' MPO bonds in the operator basis.
        side_hamiltonian: For each position and label, the coefficients of the part of H within this side.
    """

    automaton: DirectedAutomaton
    updates: tuple[dict[LabelPair, tuple[OperatorUpdate, ...]], ...]
    channels: tuple[Channels, ...]
    side_hamiltonian: tuple[list[np.ndarray], ...] = ()


@dataclass(frozen=True, eq=False)
class BlockOperators:
    """The terms 1, H, H² and any further ones of a chain, in the operator bases of both sides."""

    labels: Labels
    left: OperatorBases
    right: OperatorBases
    dtype: np.dtype

    @property
    def term_count(self) -> int:
        """The number of terms, including the identity."""
        return len(self.left.channels[0][0, 0])

    def compute_coupling(self, cut: int, left: LabelPair, right: LabelPair) -> np.ndarray:
        """Return the coefficients (term, left operator, right operator) at `cut`.

        `left` and `right` are the (bra, ket) labels of the two sides.
        """
        left_channels = self.left.channels[cut][left]
        right_channels = self.right.channels[self.labels.length - cut][right]
        return np.array([x @ y.T for x, y in zip(left_channels, right_channels, strict=True)])


def build_block_operators(terms: Sequence[Sequence[np.ndarray]], labels: Labels) -> BlockOperators:
    """Return the identity and `terms`, expanded in shared operator bases for the blocks of `labels`.

    Each of `terms` is the (left, right, bra, ket) tensors of an MPO: H, then H², then any others.
    """
    identity = [np.eye(tensor.shape[2])[None, None] for tensor in terms[0]]
    sites = list(zip(identity, *terms, strict=True))
    reflected_sites = [tuple(tensor.swapaxes(0, 1) for tensor in site) for site in reversed(sites)]
    left = _build_operator_bases(sites, labels.left)
    right = _build_operator_bases(reflected_sites, labels.right)
    reflected_allowed = [[(b, a) for a, b in blocks] for blocks in reversed(labels.allowed)]
    left = replace(left, side_hamiltonian=_compute_side_hamiltonian(left, right, labels.allowed))
    right = replace(right, side_hamiltonian=_compute_side_hamiltonian(right, left, reflected_allowed))
    dtype = np.result_type(*{tensor.dtype for term in terms for tensor in term})
    return BlockOperators(labels, left, right, dtype)


def _compute_side_hamiltonian(
    side: OperatorBases, opposite: OperatorBases, allowed: Sequence[Sequence[LabelPair]]
) -> tuple[list[np.ndarray], ...]:
    """Return the part of H that acts only on `side`, as coefficients of its basis operators.

    The coefficients are indexed by position and label.

    This part is the factor of the identity on `opposite`, summed over the labels of `opposite` that are
    allowed. `allowed` lists the pairs (label of `side`, label of `opposite`) at each position.
    """
    return tuple(
        [
            np.sum([near[a, a][1] @ far[b, b][1][0] for label, b in blocks if label == a], axis=0)
            for a in range(1 + max(label for label, _ in blocks))
        ]
        for near, far, blocks in zip(side.channels, reversed(opposite.channels), allowed, strict=True)
    )


def _build_operator_bases(
    sites: Sequence[tuple[np.ndarray, ...]], automaton: DirectedAutomaton
) -> OperatorBases:
    """Return the bases of one side, given each term's MPO tensor on each of `sites`, from that end."""
    channels: list[Channels] = [{(0, 0): (np.ones((1, 1)),) * len(sites[0])}]
    updates = []
    for site, transitions in zip(sites, automaton.transitions, strict=True):
        site_updates, next_channels = _extend_basis(channels[-1], site, transitions)
        updates.append(site_updates)
        channels.append(next_channels)
    return OperatorBases(automaton, tuple(updates), tuple(channels))


def _extend_basis(
    channels: Channels, site: tuple[np.ndarray, ...], transitions: Transitions
) -> tuple[dict[LabelPair, tuple[OperatorUpdate, ...]], Channels]:
    """Extend the operator bases by one site, and drop the linearly dependent operators.

    Args:
        channels: The channels before the site.
        site: The site's MPO tensor of each term.
        transitions: The pairs (previous label, level) that lead to each label after the site.

    Returns:
        The blocks of the new operators for each pair of labels, and the channels after the site.
    """
    by_levels = [np.ascontiguousarray(tensor.transpose(2, 3, 0, 1)) for tensor in site]
    uncompressed, origins, scales = {}, {}, {}
    for a, b in product(range(len(transitions)), repeat=2):
        origin, rows = [], []
        for bra, (bra_source, bra_level) in enumerate(transitions[a]):
            for ket, (ket_source, ket_level) in enumerate(transitions[b]):
                source = bra_source, ket_source
                if source in channels:
                    origin.append((bra, ket, source))
                    terms = zip(channels[source], by_levels, strict=True)
                    products = [channel @ tensor[bra_level, ket_level] for channel, tensor in terms]
                    rows.append(np.hstack(products))
        if rows:
            # The scale keeps the identity at norm 1, however long the chain.
            scales[a, b] = (len(transitions[a]) * len(transitions[b])) ** 0.25
            uncompressed[a, b], origins[a, b] = np.vstack(rows) / scales[a, b], origin
    # An MPO's channels may have any norms, so each is normalised before the rank is decided.
    norms = np.sqrt(sum((np.abs(matrix) ** 2).sum(axis=0) for matrix in uncompressed.values()))
    norms[norms == 0] = 1
    term_ends = np.cumsum([tensor.shape[1] for tensor in site])[:-1]
    updates, next_channels = {}, {}
    for (a, b), matrix in uncompressed.items():
        basis = _orthonormalise_columns(matrix / norms, has_identity=a == b)
        if basis.shape[1] == 0:
            continue
        next_channels[a, b] = tuple(np.split(basis.conj().T @ matrix, term_ends, axis=1))
        block_ends = np.cumsum([len(channels[source][0]) for _, _, source in origins[a, b]])[:-1]
        weights = np.split(basis.T * scales[a, b], block_ends, axis=1)
        updates[a, b] = tuple(
            OperatorUpdate(*origin, np.ascontiguousarray(weight))
            for origin, weight in zip(origins[a, b], weights, strict=True)
            if np.abs(weight).max() > CANCELLATION_TOLERANCE
        )
    return updates, next_channels


def _orthonormalise_columns(columns: np.ndarray, has_identity: bool) -> np.ndarray:
    """Return an orthonormal basis of `columns`. If `has_identity`, it starts with column 0, normalised."""
    first = columns[:, :1] / np.linalg.norm(columns[:, 0]) if has_identity else columns[:, :0]
    vectors = compute_column_space(columns - first @ (first.conj().T @ columns), STRICT_RANK_TOLERANCE)
    return np.hstack([first, vectors - first @ (first.conj().T @ vectors)])


def compute_column_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the left singular vectors of `matrix` whose singular values exceed the absolute `tolerance`."""
    if matrix.size == 0 or np.abs(matrix).max() <= tolerance / 100:
        return matrix[:, :0]
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > tolerance]
