"""Matrix product operators in the constrained space: their construction, algebra and action on states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from scarfinder.model.automaton import build_bond_automaton
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import cast_to_real_if_exact, select_independent_columns
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import (
    NumericBlock,
    compute_energy_scale,
    get_parity_signs,
    is_real,
    iter_blocks_with_strings,
)
from scarfinder.tolerances import CANCELLATION_TOLERANCE

# The two indices that every bond of an uncompressed sum of terms has.
_TERM_NOT_STARTED = 0
_TERM_FINISHED = 1


@dataclass(frozen=True, eq=False)
class MPO:
    """An operator O = Π O Π, where Π projects on the allowed configurations.

    Attributes:
        tensors: One (left, right, out, in) tensor per site.
        labels: For each bond from 0 to `length`, shape (bond index, 2): the states of the constraint's
            automaton on the bra and on the ket that the index connects.
        automaton: The transition table of the constraint on each site, shape (automaton state, level).
    """

    tensors: tuple[np.ndarray, ...]
    labels: tuple[np.ndarray, ...]
    automaton: tuple[np.ndarray, ...]

    @classmethod
    def from_unconstrained_tensors(cls, tensors: Sequence[np.ndarray]) -> MPO:
        """Return the operator of `tensors`, whose end bonds have dimension 1, with no constraint."""
        bonds = [len(tensor) for tensor in tensors] + [1]
        automaton = tuple(np.zeros((1, tensor.shape[2]), dtype=int) for tensor in tensors)
        return cls(tuple(tensors), tuple(np.zeros((bond, 2), dtype=int) for bond in bonds), automaton)

    @property
    def length(self) -> int:
        """The number of sites."""
        return len(self.tensors)

    @property
    def levels(self) -> int:
        """The physical dimension of a site."""
        return int(self.tensors[0].shape[2])

    @property
    def bond_dimensions(self) -> list[int]:
        """The dimensions of the `length - 1` inner bonds."""
        return [len(tensor) for tensor in self.tensors[1:]]

    def to_matrix(self) -> np.ndarray:
        """Return the dense matrix on all `levels**length` configurations."""
        matrix = np.ones((1, 1, 1))
        for tensor in self.tensors:
            size = len(matrix) * self.levels
            matrix = np.einsum("abw,wvst->asbtv", matrix, tensor).reshape(size, size, -1)
        return matrix[:, :, 0]


def project_onto_constraint(tensors: Sequence[np.ndarray], automaton: Sequence[np.ndarray]) -> MPO:
    """Return Π O Π for the (left, right, out, in) `tensors` of O and the constraint's `automaton`.

    Each bond index of the result is a reachable triple (index of O, automaton state of the bra, that of the
    ket).
    """
    indices = np.zeros((1, 3), dtype=int)
    result, labels = [], [indices[:, 1:]]
    for tensor, table in zip(tensors, automaton, strict=True):
        bra, ket = table[indices[:, 1]], table[indices[:, 2]]  # index, level
        allowed = (bra >= 0)[:, None, :, None] & (ket >= 0)[:, None, None, :]
        left, right, out_level, in_level = np.nonzero((tensor[indices[:, 0]] != 0) & allowed)
        targets = np.column_stack([right, bra[left, out_level], ket[left, in_level]])
        values = tensor[indices[left, 0], right, out_level, in_level]
        next_indices, column = np.unique(targets, axis=0, return_inverse=True)
        if not len(next_indices):  # the operator is zero
            next_indices = np.zeros((1, 3), dtype=int)
        result.append(np.zeros((len(indices), len(next_indices), *tensor.shape[2:]), dtype=tensor.dtype))
        result[-1][left, column.ravel(), out_level, in_level] = values
        indices = next_indices
        labels.append(indices[:, 1:])
    return MPO(tuple(result), tuple(labels), tuple(automaton))


def _build_projector(automaton: Sequence[np.ndarray]) -> MPO:
    """Return the projector Π on the configurations that `automaton` accepts."""
    return project_onto_constraint([np.eye(table.shape[1])[None, None] for table in automaton], automaton)


def build_constraint_mpo(model: Model, length: int, boundary: str) -> MPO:
    """Return the projector Π on the allowed configurations of a chain of `length` sites."""
    return _build_projector(build_bond_automaton(model, length, boundary))


@lru_cache(maxsize=16)
def build_hamiltonian_mpo(model: Model, length: int, boundary: str) -> MPO:
    """Return the compressed MPO of Π H Π on `length` sites. It is cached, so it must not be modified."""
    unit = compute_energy_scale(model)
    tensors = build_term_tensors(model, length, boundary, unit)
    unprojected = compress_mpo(MPO.from_unconstrained_tensors(tensors))
    projected = project_onto_constraint(unprojected.tensors, build_bond_automaton(model, length, boundary))
    return scale_mpo(compress_mpo(projected), unit)


def scale_mpo(mpo: MPO, factor: complex) -> MPO:
    """Return `factor` times `mpo`."""
    return replace(mpo, tensors=(mpo.tensors[0] * factor, *mpo.tensors[1:]))


def add_mpos(first: MPO, second: MPO) -> MPO:
    """Return `first + second`, uncompressed: the bond dimensions add."""
    tensors = []
    for first_tensor, second_tensor in zip(first.tensors, second.tensors, strict=True):
        left, right, *physical = first_tensor.shape
        shape = (left + second_tensor.shape[0], right + second_tensor.shape[1], *physical)
        direct_sum = np.zeros(shape, np.result_type(first_tensor, second_tensor))
        direct_sum[:left, :right] = first_tensor
        direct_sum[left:, right:] = second_tensor
        tensors.append(direct_sum)
    tensors[0] = tensors[0].sum(axis=0, keepdims=True)
    tensors[-1] = tensors[-1].sum(axis=1, keepdims=True)
    inner_labels = [np.vstack(pair) for pair in zip(first.labels[1:-1], second.labels[1:-1], strict=True)]
    return MPO(tuple(tensors), (first.labels[0], *inner_labels, first.labels[-1]), first.automaton)


def shift_mpo(mpo: MPO, energy: float) -> MPO:
    """Return the compressed operator `mpo - energy * Π`, or `mpo` itself if `energy` is 0."""
    return compress_mpo(add_mpos(mpo, scale_mpo(_build_projector(mpo.automaton), -energy))) if energy else mpo


def multiply_mpos(first: MPO, second: MPO) -> MPO:
    """Return the compressed product `first @ second`."""
    # A bond index of the product is a pair of indices: the ket label of one is the bra label of the other.
    index_pairs, labels = [], []
    for first_labels, second_labels in zip(first.labels, second.labels, strict=True):
        first_indices, second_indices = np.nonzero(first_labels[:, 1, None] == second_labels[None, :, 0])
        index_pairs.append((first_indices, second_indices))
        labels.append(np.column_stack([first_labels[first_indices, 0], second_labels[second_indices, 1]]))
    tensors = [
        first.tensors[site][np.ix_(left[0], right[0])] @ second.tensors[site][np.ix_(left[1], right[1])]
        for site, (left, right) in enumerate(pairwise(index_pairs))
    ]
    return compress_mpo(MPO(tuple(tensors), tuple(labels), first.automaton))


def _remove_dependent_indices(tensors: list[np.ndarray], labels: list[np.ndarray]) -> None:
    """Remove the linearly dependent indices of each bond in one sweep from left to right.

    An index is removed if it is a combination of others with the same label. The lists `tensors` and
    `labels`, which are those of an MPO, are modified in place.
    """
    for site in range(len(tensors) - 1):
        tensor = tensors[site]
        columns = np.moveaxis(tensor, 1, -1).reshape(-1, tensor.shape[1])
        keys = labels[site + 1] @ [1 << 20, 1]  # One integer for each (bra, ket) pair of labels.
        selected, mixing = [], []
        for key in np.unique(keys):
            group = np.flatnonzero(keys == key)
            independent, weights = select_independent_columns(columns[:, group])
            selected.append(group[independent])
            mixing.append(np.zeros((len(independent), len(keys)), dtype=tensor.dtype))
            mixing[-1][:, group] = weights
        selected_indices, mixing_matrix = np.concatenate(selected), np.vstack(mixing)
        if not len(selected_indices):  # the operator is zero
            selected_indices, mixing_matrix = np.zeros(1, dtype=int), np.zeros((1, len(keys)))
        next_tensor = np.tensordot(mixing_matrix, tensors[site + 1], 1)
        # Entries that cancel must become exactly zero, or their rounding error would count as a new index.
        magnitudes = np.tensordot(np.abs(mixing_matrix), np.abs(tensors[site + 1]), 1)
        next_tensor[np.abs(next_tensor) < CANCELLATION_TOLERANCE * magnitudes] = 0
        tensors[site] = tensor[:, selected_indices]
        tensors[site + 1] = next_tensor
        labels[site + 1] = labels[site + 1][selected_indices]


def compress_mpo(mpo: MPO) -> MPO:
    """Return the same operator with no linearly dependent bond indices, each bond sorted by label."""
    tensors, labels = list(mpo.tensors), list(mpo.labels)
    for _ in range(2):
        _remove_dependent_indices(tensors, labels)
        tensors, labels = [tensor.swapaxes(0, 1) for tensor in reversed(tensors)], labels[::-1]
    return MPO(
        tuple(np.ascontiguousarray(cast_to_real_if_exact(tensor)) for tensor in tensors),
        tuple(labels),
        mpo.automaton,
    )


def apply_mpo(mpo: MPO, state: MPS) -> MPS:
    """Return `mpo` applied to `state`, without truncation: the bond dimensions multiply."""
    tensors = []
    for operator, tensor in zip(mpo.tensors, state.tensors, strict=True):
        joined = np.tensordot(operator, tensor, ([3], [1]))  # w v out [in], a [level] b
        left = len(operator) * len(tensor)
        tensors.append(joined.transpose(0, 3, 2, 1, 4).reshape(left, mpo.levels, -1))  # (w a) out (v b)
    return MPS(tuple(tensors))


def compute_matrix_element(bra: MPS, mpo: MPO, ket: MPS) -> complex:
    """Return <bra|mpo|ket>, without normalising."""
    environment = np.ones((1, 1, 1))  # bra, operator, ket
    for bra_tensor, operator, ket_tensor in zip(bra.tensors, mpo.tensors, ket.tensors, strict=True):
        partial = np.tensordot(environment, ket_tensor, 1)  # a w [b], [b] t b'
        partial = np.tensordot(partial, operator, ([1, 2], [0, 3]))  # a [w] [t] b', [w] v s [t]
        environment = np.tensordot(bra_tensor.conj(), partial, ([0, 1], [0, 3])).transpose(0, 2, 1)  # a' v b'
    return complex(environment[0, 0, 0])


def compute_expectation(mpo: MPO, state: MPS) -> float:
    """Return <ψ|O|ψ> / <ψ|ψ> for the Hermitian operator O = `mpo` and ψ = `state`."""
    state = state.normalised()
    return compute_matrix_element(state, mpo, state).real


def compute_residual_norm(mpo: MPO, state: MPS, energy: float | None = None) -> float:
    """Return ‖(O - E) ψ‖ / ‖ψ‖ for O = `mpo`, ψ = `state` and E = `energy`, by default <O>.

    With the default `energy`, its square is the variance of O, computed without cancellation.
    """
    energy = compute_expectation(mpo, state) if energy is None else energy
    identity = MPO.from_unconstrained_tensors([np.eye(mpo.levels)[None, None]] * mpo.length)
    return apply_mpo(add_mpos(mpo, scale_mpo(identity, -energy)), state.normalised()).norm()


def compute_leakage(automaton: Sequence[np.ndarray], state: MPS) -> float:
    """Return the weight of `state` outside the constraint that `automaton` describes: ‖(Π - 1) ψ‖² / ‖ψ‖²."""
    return compute_residual_norm(_build_projector(automaton), state, 1.0) ** 2


@lru_cache(maxsize=1024)
def _factorise_block(block: NumericBlock, order: tuple[int, ...], level_count: int) -> list[np.ndarray]:
    """Return `block` as one (left, right, out, in) tensor per site, with its sites permuted by `order`."""
    suffixes = (block.bras * level_count + block.kets)[:, order]
    remainder = block.values[None, :]  # bond, suffix
    factors = []
    for _ in order:
        site_elements = suffixes[:, 0]
        suffixes, column = np.unique(suffixes[:, 1:], axis=0, return_inverse=True)
        matrix = np.zeros((len(remainder), level_count**2, len(suffixes)), dtype=remainder.dtype)
        matrix[:, site_elements, column.ravel()] = remainder
        selected, mixing = select_independent_columns(matrix.reshape(-1, len(suffixes)))
        factors.append(
            matrix[:, :, selected].reshape(len(remainder), level_count, level_count, -1).transpose(0, 3, 1, 2)
        )
        remainder = mixing
    return factors


def build_term_tensors(model: Model, length: int, boundary: str, unit: float = 1.0) -> list[np.ndarray]:
    """Return the (left, right, out, in) tensors of H / `unit`, neither projected nor compressed.

    H is that of `model` on `length` sites, with `boundary` "open" or "ring". Each block of each term gets
    separate indices on the bonds that it spans.
    """
    identity = np.eye(model.levels)
    bond_dimensions = [2] * (length + 1)
    site_blocks: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in range(length)]
    for sites, block, has_string in iter_blocks_with_strings(model, length, boundary):
        if not block.values.any():
            continue
        if not sites:
            site_blocks[0].append(
                (_TERM_NOT_STARTED, _TERM_FINISHED, block.values[0] / unit * identity[None, None])
            )
            continue
        factors = dict(
            zip(sorted(sites), _factorise_block(block, tuple(np.argsort(sites)), model.levels), strict=True)
        )
        filler = np.diag(1.0 * get_parity_signs(model)) if has_string else identity
        row, rank = _TERM_NOT_STARTED, 1
        for site in range(min(sites), max(sites) + 1):
            subtensor = factors[site] if site in factors else np.multiply.outer(np.eye(rank), filler)
            rank, column = subtensor.shape[1], _TERM_FINISHED
            if site < max(sites):
                column = bond_dimensions[site + 1]
                bond_dimensions[site + 1] += rank
            site_blocks[site].append((row, column, subtensor / unit if site == min(sites) else subtensor))
            row = column
    tensors = []
    for site, subtensors in enumerate(site_blocks):
        tensor = np.zeros(
            (*bond_dimensions[site : site + 2], *identity.shape), float if is_real(model) else complex
        )
        tensor[_TERM_NOT_STARTED, _TERM_NOT_STARTED] = tensor[_TERM_FINISHED, _TERM_FINISHED] = identity
        for row, column, subtensor in subtensors:
            tensor[row : row + len(subtensor), column : column + subtensor.shape[1]] += subtensor
        tensors.append(tensor)
    tensors[0] = tensors[0][[_TERM_NOT_STARTED]]
    tensors[-1] = tensors[-1][:, [_TERM_FINISHED]]
    return tensors
