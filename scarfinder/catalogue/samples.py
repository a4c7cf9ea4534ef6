"""Random states from the span of a claim, represented by their overlaps with product states.

A manifold has exponentially many members, but a generic sum of them is one MPS: each tensor is a random
combination of its choices. Free symbols, including a tower's, get random values. A few such *samples* then
represent the whole span, and a few product states, the *probes*, the whole Hilbert space.

Arrays have the leading axes (sample, probe), and either may have length 1 for broadcasting. The ids of
manifolds depend on the seeds and on the order of the random draws.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import groupby

import numpy as np
import sympy as sp
from scipy import linalg

from scarfinder import tolerances
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import Choices, Tensor
from scarfinder.model.lengths import Lengths
from scarfinder.tensors.numeric import get_parity_signs, to_complex

# Standard deviations of log|symbol|, in alternation. The larger one reaches the ends of a tower.
_LOG_MODULUS_SPREADS = (0.3, 2.0)
_LOG_MODULUS_GRID = np.linspace(-30, 30, 61)
_SCALE_PROBE_COUNT = 16
_MAX_FACTOR_ELEMENTS = 1 << 18  # Probes are processed in chunks, which bounds the memory.

type ParameterValues = tuple[tuple[sp.Symbol, sp.Expr], ...]
"""A value for each model parameter that is symbolic in a claim, in a hashable form."""


def draw_phases(generator: np.random.Generator, *shape: int) -> np.ndarray:
    """Return an array of this `shape` with uniformly random complex numbers of modulus 1."""
    return np.exp(2j * np.pi * generator.random(shape))


def list_state_symbols(claim: Claim) -> list[sp.Symbol]:
    """Return the symbols that vary the state at a fixed Hamiltonian: all but the model's parameters."""
    names = [*claim.symbols, *([claim.tower.symbol] if claim.tower else [])]
    return [sp.Symbol(name) for name in names if name not in claim.model.parameters]


def draw_samples(claim: Claim, parameters: ParameterValues, sample_count: int) -> SpanSamples:
    """Return `sample_count` seeded random states from the span of `claim` at these model `parameters`."""
    generator = np.random.default_rng(0)
    values = {}
    for symbol in list_state_symbols(claim):
        offsets = np.resize(_LOG_MODULUS_SPREADS, sample_count) * generator.standard_normal(sample_count)
        moduli = np.exp(_estimate_log_scale(claim, parameters, symbol) + offsets)
        values[symbol] = moduli * draw_phases(generator, sample_count)
    return SpanSamples(claim, parameters, values, sample_count)


@lru_cache(maxsize=1024)
def _estimate_log_scale(claim: Claim, parameters: ParameterValues, symbol: sp.Symbol) -> float:
    """Return the log|`symbol`| around which the state of `claim` changes fastest; 0 if it is constant."""
    generator = np.random.default_rng(0)
    values = {other: draw_phases(generator, 1) for other in list_state_symbols(claim)}
    values[symbol] = values[symbol] * np.exp(_LOG_MODULUS_GRID)
    length = Lengths.from_claim(claim).first
    probes = draw_phases(generator, length, 1, _SCALE_PROBE_COUNT, claim.model.levels)
    states = SpanSamples(claim, parameters, values, 1).compute_overlaps(list(probes))
    fidelities = np.abs((states[1:] * states[:-1].conj()).sum(axis=1))
    changes = np.where(fidelities > 0, 1 - fidelities, 0)
    if changes.sum() < tolerances.EXACT_STATE_SPAN_TOLERANCE:
        return 0.0
    return float(changes @ (_LOG_MODULUS_GRID[1:] + _LOG_MODULUS_GRID[:-1]) / 2 / changes.sum())


class SpanSamples:
    """States from the span of a claim, in floating point."""

    def __init__(
        self,
        claim: Claim,
        parameters: ParameterValues,
        values: Mapping[sp.Symbol, np.ndarray],
        mixture_count: int,
    ) -> None:
        """Evaluate the tensors of `claim`. Raises ZeroDivisionError if one has a pole at `parameters`.

        Args:
            claim: The claim whose span is sampled.
            parameters: The values of the model's symbolic parameters.
            values: For each other symbol, its values as an array of shape (sample,).
            mixture_count: The number of random combinations of the choices.
        """
        self._claim = claim
        self._mixture_count = mixture_count
        self._parameters = dict(parameters)
        self._values = values
        self._generator = np.random.default_rng(3)
        self._options = {
            id(tensor): [self._evaluate_tensor(option.tensor) for option in tensor.options]
            for tensor in (*claim.head, *claim.cell, *claim.tail)
        }
        self._left_factors: list[np.ndarray] = []  # empty on a ring
        self._right_factors: list[np.ndarray] = []
        if claim.left and claim.right:
            self._left_factors.append(self._evaluate_array(claim.left, 1, 1, -1))
            self._right_factors.append(self._evaluate_array(claim.right, 1, -1, 1))

    @np.errstate(all="ignore")
    def compute_overlaps(self, probes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the overlaps of shape (sample, probe), with each row normalised.

        `probes` has an array of shape (sample, probe, level) for each site of the chain. The row of a sample
        that vanishes or overflows is zero. Each call draws new random combinations of the choices.
        """
        tensors = self._claim.list_chain_tensors(len(probes))
        choice_weights = []
        for tensor in tensors:
            mixture_count = self._mixture_count if len(tensor.options) > 1 else 1
            choice_weights.append(draw_phases(self._generator, len(tensor.options), mixture_count, 1, 1))
        sample_count = max(self._mixture_count, *map(len, self._values.values()), 1)
        elements_per_probe = sample_count * max(tensor.rows for tensor in tensors) ** 2
        chunk_size = _MAX_FACTOR_ELEMENTS // elements_per_probe + 1
        results = []
        for start in range(0, max(probe.shape[1] for probe in probes), chunk_size):
            chunk = [
                probe[:, start : start + chunk_size] if probe.shape[1] > 1 else probe for probe in probes
            ]
            results.append(self._contract_chain(chunk, tensors, choice_weights))
        overlaps = np.hstack([chunk_overlaps for chunk_overlaps, _ in results])
        _, magnitude = results[0]
        norms = np.linalg.norm(overlaps, axis=1, keepdims=True)
        is_resolved = np.isfinite(norms) & (norms > tolerances.CANCELLATION_TOLERANCE * magnitude)
        return np.where(is_resolved, overlaps / norms, 0)

    def _evaluate_expression(self, expression: sp.Expr) -> np.ndarray | complex:
        """Return the value of `expression` for each sample, or one number if it is constant."""
        if not expression.free_symbols:
            return to_complex(expression)
        if expression.is_Symbol:
            return self._values[expression]
        operands = [self._evaluate_expression(operand) for operand in expression.args]
        if expression.is_Add:
            return reduce(np.add, operands)
        if expression.is_Mul:
            return reduce(np.multiply, operands)
        if expression.is_Pow:
            return reduce(np.power, operands)
        return np.array([complex(expression.func(*arguments)) for arguments in np.broadcast(*operands)])

    @np.errstate(all="ignore")
    def _evaluate_array(self, elements: Sequence[sp.Expr], *shape: int) -> np.ndarray:
        """Return the values of `elements`, of shape (sample, *shape). Raises ZeroDivisionError at a pole."""
        expressions = [element.xreplace(self._parameters) for element in elements]
        if any(expression.has(sp.zoo, sp.nan) for expression in expressions):
            raise ZeroDivisionError
        columns = np.broadcast_arrays(np.zeros(1), *map(self._evaluate_expression, expressions))[1:]
        array = np.stack(columns, axis=1)
        return array.reshape(len(array), *shape)

    @np.errstate(all="ignore")
    def _evaluate_tensor(self, tensor: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the words (word, site) and the matrices (sample, word, left * right) of `tensor`.

        Each sample is scaled so that its largest element has modulus 1.
        """
        elements = [element for matrix in tensor.matrices.values() for element in matrix]
        matrices = self._evaluate_array(elements, len(tensor.matrices), -1)
        largest = np.abs(matrices).max((1, 2), keepdims=True) + np.finfo(float).tiny
        return np.array(list(tensor.matrices)), matrices / largest

    def _contract_chain(
        self,
        probes: Sequence[np.ndarray],
        tensors: Sequence[Tensor | Choices],
        choice_weights: Sequence[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Contract the chain of `tensors` with `probes`, summing over translations for a momentum.

        Args:
            probes: An array of shape (sample, probe, level) for each site.
            tensors: The tensors of the whole chain.
            choice_weights: An array of shape (choice, sample, 1, 1) for each of `tensors`.

        Returns:
            The unnormalised overlaps, of shape (sample, probe); and the first probe's overlap with every
            factor replaced by its absolute value, of shape (sample, 1), which is the scale of the rounding
            errors.
        """
        length = len(probes)
        parity_signs = get_parity_signs(self._claim.model)
        overlaps = magnitude = np.zeros((self._mixture_count, 1))
        for shift, translation_weight, twists in self._claim.iter_translations(length):
            sites = (
                probes[(site + shift) % length] * parity_signs**twist for site, twist in enumerate(twists)
            )
            factors = list(self._left_factors)
            for tensor, weights in zip(tensors, choice_weights, strict=True):
                vectors = [next(sites) for _ in range(tensor.span)]
                options = zip(weights, self._options[id(tensor)], strict=True)
                terms = (weight * _contract_tensor(vectors, *option) for weight, option in options)
                factor = reduce(np.add, terms)
                factors.append(factor.reshape(*factor.shape[:2], tensor.rows, tensor.columns))
            factors += self._right_factors
            overlaps = overlaps + to_complex(translation_weight) * _compute_product_trace(factors)
            magnitude = magnitude + _compute_product_trace([np.abs(factor[:, :1]) for factor in factors])
        return overlaps, magnitude


def _contract_tensor(vectors: Sequence[np.ndarray], words: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return the tensor contracted with the probes' `vectors`, with the shape (sample, probe, left * right).

    `words` and `matrices` are as `SpanSamples._evaluate_tensor` returns them.
    """
    amplitudes = math.prod(vector[..., levels] for vector, levels in zip(vectors, words.T, strict=True))
    return amplitudes @ matrices


def _compute_product_trace(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the trace (sample, probe) of the product of the (sample, probe, left, right) `factors`."""
    # Neighbours with equal leading axes are multiplied first, which keeps most products small.
    runs = (reduce(np.matmul, run) for _, run in groupby(factors, key=lambda factor: factor.shape[:2]))
    return np.trace(reduce(np.matmul, runs), axis1=2, axis2=3)


def compute_row_space(overlaps: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (probe, rank) that span the rows of `overlaps` (sample, probe)."""
    basis, triangle, _ = linalg.qr(overlaps.T, mode="economic", pivoting=True, check_finite=False)
    pivots = np.abs(triangle.diagonal())
    return basis[:, : (pivots > tolerances.STRICT_RANK_TOLERANCE * pivots[0]).sum()]
