"""The span of claims on a short chain, computed amplitude by amplitude, for the benchmarks.

Only the parsing of claims and the list of allowed configurations come from the package.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from scarfinder.exact.balls import estimate
from scarfinder.model.automaton import count_configurations
from scarfinder.model.basis import enumerate_basis
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.connections import IndexedBasis

type SymbolValues = dict[sp.Symbol, sp.Expr]

_MAX_CONFIGURATIONS = 20_000
_MAX_LENGTH = 30
_SAMPLE_BATCH_SIZE = 64  # random members of a manifold
_ZERO_TOLERANCE = 1e-9  # a relative norm or an overlap
_SPAN_TOLERANCE = 1e-6  # the norm of a normalised state outside the span
_RNG = np.random.default_rng(0)


def choose_length(claim: Claim) -> int:
    """Return the longest length of `claim` within `_MAX_CONFIGURATIONS`, or else its shortest."""
    lengths = claim.lengths(max(_MAX_LENGTH, 2 * claim.from_length))
    small = [
        length
        for length in lengths
        if count_configurations(claim.model, length, claim.boundary) <= _MAX_CONFIGURATIONS
    ]
    return small[-1] if small else lengths[0]


def _evaluate_entry(entry: sp.Expr, values: SymbolValues) -> complex:
    """Return `entry` in double precision, with `values` for its symbols."""
    return complex(estimate(sp.S(entry).xreplace(values))) if entry != 0 else 0.0


def _evaluate_tensor(tensor: Tensor, level_count: int, values: SymbolValues) -> np.ndarray:
    """Return `tensor` at `values`, with shape (level of each site..., left, right)."""
    array = np.zeros((*[level_count] * tensor.span, tensor.rows, tensor.columns), complex)
    for word, matrix in tensor.matrices.items():
        array[word] = [[_evaluate_entry(entry, values) for entry in row] for row in matrix.tolist()]
    return array


def _compute_amplitudes(
    claim: Claim, configurations: np.ndarray, arrays: Sequence[np.ndarray], values: SymbolValues
) -> np.ndarray:
    """Return the amplitudes of `configurations` for the tensors `arrays` and the boundary of `claim`."""
    if claim.left is None:
        start = np.eye(arrays[0].shape[-2])
    else:
        start = np.array([[_evaluate_entry(entry, values) for entry in claim.left]])
    products = np.broadcast_to(start, (len(configurations), *start.shape))
    nonzero_rows = np.arange(len(configurations))
    site = 0
    for array in arrays:
        end = site + array.ndim - 2
        products = products @ array[tuple(configurations[nonzero_rows, site:end].T)]
        is_nonzero = products.any(axis=(1, 2))
        products, nonzero_rows = products[is_nonzero], nonzero_rows[is_nonzero]
        site = end
    if claim.right is not None:
        products = products @ np.array([[_evaluate_entry(entry, values)] for entry in claim.right])
    amplitudes = np.zeros(len(configurations), complex)
    amplitudes[nonzero_rows] = np.trace(products, axis1=1, axis2=2)
    return amplitudes


def _iter_choice_states(
    claim: Claim, configurations: np.ndarray, values: SymbolValues, sample_count: int
) -> Iterator[np.ndarray]:
    """Yield the amplitudes on `configurations` of each sequence of choices of `claim`, at symbol `values`.

    If `sample_count` is positive, yield that many random superpositions instead.
    """
    chain = claim.list_chain_tensors(configurations.shape[1])
    distinct = {id(choices): choices for choices in chain}
    arrays_by_id = {
        key: [_evaluate_tensor(option.tensor, claim.model.levels, values) for option in choices.options]
        for key, choices in distinct.items()
    }
    options = [arrays_by_id[id(choices)] for choices in chain]
    random_sums = (
        [np.tensordot(_RNG.normal(size=len(arrays)), arrays, 1) for arrays in options]
        for _ in range(sample_count)
    )
    for sequence in random_sums if sample_count else itertools.product(*options):
        yield _compute_amplitudes(claim, configurations, sequence, values)


def _project_on_momentum(claim: Claim, configurations: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Sum each row of `states` over all translations, with the momentum of `claim` and the fermion signs."""
    if claim.momentum is None:
        return states
    basis = IndexedBasis(configurations, claim.model.levels)
    translated_indices = basis.find_indices(np.roll(configurations, 1, axis=1))
    parities = np.array(claim.model.parities)[configurations]
    phases = np.exp(1j * float(claim.momentum)) * (-1.0) ** (parities[:, -1] * parities[:, :-1].sum(axis=1))
    total, term = np.zeros_like(states), states.copy()
    for _ in range(configurations.shape[1]):
        total += term
        term[:, translated_indices] = term * phases
    is_nonzero = np.linalg.norm(total, axis=1) > _ZERO_TOLERANCE * np.linalg.norm(states, axis=1)
    return total * is_nonzero[:, None]


def _compute_member_states(
    claim: Claim, configurations: np.ndarray, values: SymbolValues, sample_count: int
) -> np.ndarray:
    """Return the nonzero states of `claim` at the symbol `values`, as rows of amplitudes on `configurations`.

    A tower's rungs are the Fourier components of ψ(w) on the unit circle. `sample_count` is as for
    `_iter_choice_states`. A state that vanishes only in its momentum sum gives a zero row.
    """
    if claim.tower is None:
        states = np.array(list(_iter_choice_states(claim, configurations, values, sample_count)))
    else:
        w = sp.Symbol(claim.tower.symbol)
        factors = [
            [
                entry
                for option in choices.options
                for matrix in option.tensor.matrices.values()
                for entry in matrix
            ]
            for choices in claim.list_chain_tensors(configurations.shape[1])
        ]
        factors += [list(vector) for vector in (claim.left, claim.right) if vector]
        degrees = [
            max(int(sp.degree(entry, w)) if entry.has(w) else 0 for entry in entries) for entries in factors
        ]
        point_count = 1 + sum(degrees)
        points = [sp.exp(2 * sp.pi * sp.I * k / point_count, evaluate=False) for k in range(point_count)]
        samples = [
            list(_iter_choice_states(claim, configurations, values | {w: point}, sample_count))
            for point in points
        ]
        states = np.fft.fft(samples, axis=0).reshape(-1, len(configurations))
    norms = np.linalg.norm(states, axis=1)
    return _project_on_momentum(
        claim, configurations, states[norms > 1e-3 * _ZERO_TOLERANCE * norms.max(initial=0)]
    )


class BruteForceSpan:
    """The growing span of some claims on `length` sites, with the model and boundary of `reference`."""

    def __init__(self, reference: Claim, length: int) -> None:
        self._length = length
        self._boundary = reference.boundary
        self._parameters = reference.model.with_symbols(()).parameters
        self._configurations = enumerate_basis(reference.model, length, reference.boundary)
        self._basis = np.zeros((0, len(self._configurations)), complex)

    def compute_states(self, claim: Claim, sample_count: int = 0) -> np.ndarray:
        """Return the normalised states of `claim` as rows, with random values for its free symbols.

        If `sample_count` > 0, so many random combinations of a manifold's members replace the members.
        """
        symbol_count = len(claim.symbols)
        random_values = _RNG.uniform(0.7, 1.3, symbol_count) * np.exp(7j * _RNG.random(symbol_count))
        values = {
            sp.Symbol(name): self._parameters.get(
                name, sp.Rational(value.real) + sp.I * sp.Rational(value.imag)
            )
            for name, value in zip(claim.symbols, random_values, strict=True)
        }
        states = _compute_member_states(claim, self._configurations, values, sample_count)
        states = states[states.any(axis=1)]
        return states / np.linalg.norm(states, axis=1, keepdims=True)

    def add_claim(self, claim: Claim, targets: np.ndarray) -> None:
        """Extend the span by the states of `claim`, if it has this boundary and covers this length.

        A manifold is slow to enumerate, so it is skipped if it is orthogonal to all rows of `targets`.
        """
        if claim.boundary != self._boundary or not claim.covers(self._length):
            return
        if claim.has_choices:
            overlaps = self.compute_states(claim, sample_count=1) @ targets.conj().T
            if np.abs(overlaps).max(initial=0) < _ZERO_TOLERANCE:
                return
        # A family or a manifold is sampled until the span stops growing.
        sample_count = _SAMPLE_BATCH_SIZE if claim.has_choices and not claim.tower else 0
        is_sampled = sample_count > 0 or bool(set(claim.symbols) - set(self._parameters))
        has_grown = self._add_states(self.compute_states(claim, sample_count))
        while has_grown and is_sampled:
            has_grown = self._add_states(self.compute_states(claim, sample_count))

    def _add_states(self, states: np.ndarray) -> bool:
        """Extend the basis by the rows of `states`, and return whether it grew."""
        _, singular_values, rows = np.linalg.svd(
            self._project_out(self._project_out(states)), full_matrices=False
        )
        new_rows = rows[singular_values > _SPAN_TOLERANCE / 10]
        self._basis = np.concatenate([self._basis, new_rows])
        return len(new_rows) > 0

    def _project_out(self, states: np.ndarray) -> np.ndarray:
        """Return the component of each row of `states` that is orthogonal to the span."""
        return states - (states @ self._basis.conj().T) @ self._basis

    def contains_states(self, states: np.ndarray) -> bool:
        """Return whether `states` has rows, and all of them lie in the span."""
        return len(states) > 0 and np.linalg.norm(self._project_out(states), axis=1).max() < _SPAN_TOLERANCE
