"""One side of a cut: an orthonormal basis of states sorted by label, and the operators in that basis.

Left and right are treated alike. A new basis state is the sum over r of isometry[r, new] |r>, where r runs
over the label's transitions and, within each, over the basis states of the previous position.

A label is the state of the constraint's automaton that a bond index carries. A transition is a pair (previous
label, level) that leads to a label.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from scarfinder.dmrgs.blocks.labels import LabelPair
from scarfinder.dmrgs.blocks.operators import OperatorBases
from scarfinder.dmrgs.sweeps import Truncation
from scarfinder.tensors.linalg import diagonalise_hermitian


@dataclass(frozen=True)
class Environment:
    """The renormalised basis of the first `position` sites from one end.

    Attributes:
        position: The number of sites.
        operators: For each pair of labels, the basis operators, with shape (operator, bra, ket).
        isometries: For each label, the map (state of the enlarged previous basis, basis state).
        spans: For each label and transition into it, its rows of the isometry.
        reference: For each label, this side's factor of the reference product state, in the basis.
    """

    position: int
    operators: dict[LabelPair, np.ndarray]
    isometries: tuple[np.ndarray, ...]
    spans: tuple[tuple[slice, ...], ...]
    reference: tuple[np.ndarray, ...]

    @property
    def sizes(self) -> list[int]:
        """The number of basis states of each label."""
        return [len(vector) for vector in self.reference]

    @property
    def dimension(self) -> int:
        return sum(self.sizes)


def create_empty_environment() -> Environment:
    """Return the environment of no sites."""
    return Environment(0, {(0, 0): np.ones((1, 1, 1))}, (np.ones((1, 1)),), ((slice(0, 1),),), (np.ones(1),))


def combine_operators(weights: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Contract `weights` (..., operator) with `operators` (operator, bra, ket) to (..., bra, ket)."""
    flat = weights @ operators.reshape(len(operators), -1)
    return flat.reshape(weights.shape[:-1] + operators.shape[1:])


def enlarge_environment(
    environment: Environment, bases: OperatorBases, site_reference: np.ndarray, dtype: np.dtype
) -> Environment:
    """Return `environment` with the next site added, untruncated.

    The new basis diagonalises the part of H within this side, which makes the diagonal a good preconditioner.

    Args:
        environment: The environment to enlarge.
        bases: The operator bases of its side.
        site_reference: The reference state's amplitudes on the new site, with shape (level,).
        dtype: The type of the new operators.
    """
    position, sizes = environment.position, environment.sizes
    transitions = bases.automaton.transitions[position]
    spans = tuple(_build_spans([sizes[source] for source, _ in incoming]) for incoming in transitions)
    operators = {}
    for (a, b), updates in bases.updates[position].items():
        stack = np.zeros((len(updates[0].weights), spans[a][-1].stop, spans[b][-1].stop), dtype)
        for update in updates:
            block = combine_operators(update.weights, environment.operators[update.source])
            stack[:, spans[a][update.bra], spans[b][update.ket]] = block
        operators[a, b] = stack
    rotations, reference = [], []
    for label, incoming in enumerate(transitions):
        hamiltonian = combine_operators(bases.side_hamiltonian[position + 1][label], operators[label, label])
        rotations.append(diagonalise_hermitian(hamiltonian + hamiltonian.conj().T)[1])
        vector = np.concatenate(
            [environment.reference[source] * site_reference[level] for source, level in incoming]
        )
        reference.append(rotations[-1].conj().T @ vector)
    rotated = _transform_operators(operators, rotations)
    return Environment(position + 1, rotated, tuple(rotations), spans, tuple(reference))


def restrict_environment(environment: Environment, retained: Sequence[np.ndarray] | None) -> Environment:
    """Return `environment` projected on the orthonormal columns `retained` of each label.

    If `retained` is None, `environment` is returned unchanged.
    """
    if retained is None:
        return environment
    return Environment(
        environment.position,
        _transform_operators(environment.operators, retained),
        tuple(isometry @ basis for isometry, basis in zip(environment.isometries, retained, strict=True)),
        environment.spans,
        tuple(basis.conj().T @ vector for basis, vector in zip(retained, environment.reference, strict=True)),
    )


def select_retained_vectors(
    environment: Environment, state_blocks: Sequence[np.ndarray], truncation: Truncation
) -> list[np.ndarray] | None:
    """Return the leading eigenvectors of a state's reduced density matrix, by label, or None to retain all.

    White's perturbation adds the images of the state under the basis operators. They fill the indices that
    the state does not use, which lets the term that closes a ring take effect.

    Args:
        environment: The side to truncate.
        state_blocks: For each label, the state as a matrix (basis of `environment`, rest of the chain).
        truncation: The bond dimension, the cutoff and the weight of the perturbation.
    """
    if environment.dimension <= truncation.max_chi:
        return None
    densities = [block @ block.conj().T for block in state_blocks]
    if truncation.perturbation:
        # Single precision is enough for a perturbation.
        single_precision = np.complex64 if np.iscomplexobj(densities[0]) else np.float32
        sources = [density.astype(single_precision) for density in densities]
        for (a, b), stack in environment.operators.items():
            for operator in (stack[1:] if a == b else stack).astype(single_precision):
                image = operator @ sources[b] @ operator.conj().T
                densities[a] += np.float64(truncation.perturbation) * image
    spectra = [diagonalise_hermitian(density) for density in densities]
    counts = truncation.count_retained([np.maximum(values[::-1], 0) for values, _ in spectra])
    return [vectors[:, -count:].copy() for (_, vectors), count in zip(spectra, counts, strict=True)]


def _build_spans(sizes: Sequence[int]) -> tuple[slice, ...]:
    """Return consecutive slices with these `sizes`, starting at index 0."""
    return tuple(slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0)))


def _transform_operators(
    operators: dict[LabelPair, np.ndarray], bases: Sequence[np.ndarray]
) -> dict[LabelPair, np.ndarray]:
    """Return U† O V for each operator O of `operators`, where U and V are the `bases` of its two labels.

    The first operator between equal labels is set to the exact identity.
    """
    transformed = {}
    for (a, b), stack in operators.items():
        bra, ket = bases[a], bases[b]
        result = np.empty((len(stack), bra.shape[1], ket.shape[1]), np.result_type(stack, bra))
        first = int(a == b)
        if first:
            result[0] = np.eye(bra.shape[1])
        np.matmul(bra.conj().T, stack[first:] @ ket, out=result[first:])  # bra* [r], w [r] [c], [c] ket
        transformed[a, b] = result
    return transformed
