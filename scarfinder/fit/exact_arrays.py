"""Arrays of exact numbers: conversion to claim tensors, floats and balls, and rational rescaling."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp
from flint import fmpz

from scarfinder.exact.recognition import evaluate_midpoint
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.operators import Word
from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.numeric import to_complex

_MAX_RATIONAL_FACTOR = 10**9  # beyond this, clearing denominators only makes long products overflow
_MAX_PRIME_COUNT = 24
_MAX_SCALES_FOR_PAIR_STEPS = 40
_DENOMINATOR_COST = 3  # of one prime factor in a denominator, relative to one in a numerator


def build_word_tensor(words: Iterable[Word], matrices: np.ndarray) -> Tensor:
    """Return the `Tensor` with the exact `matrices`, of shape (word, left, right), on `words`.

    Words whose matrix is zero are omitted.
    """
    pairs = zip(words, matrices, strict=True)
    return Tensor.from_matrices({word: matrix.tolist() for word, matrix in pairs if (matrix != 0).any()})


def to_claim_tensor(array: np.ndarray) -> Tensor:
    """Convert an array of SymPy numbers of shape (left, level, right) to a one-site `Tensor`."""
    return build_word_tensor(np.ndindex(array.shape[1]), array.swapaxes(0, 1))


def to_exact_array(tensor: Tensor, level_count: int) -> np.ndarray:
    """Convert a one-site `tensor` to an array of SymPy numbers of shape (left, `level_count`, right)."""
    array = np.full((tensor.rows, level_count, tensor.columns), sp.S.Zero)
    for (level,), matrix in tensor.matrices.items():
        array[:, level] = matrix.tolist()
    return array


def expand_entries(array: np.ndarray) -> np.ndarray:
    """Apply `sympy.expand` to each entry of `array`."""
    return np.frompyfunc(sp.expand, 1, 1)(array)


def to_float_array(array: np.ndarray) -> np.ndarray:
    """Convert an array of SymPy numbers to double precision. The result is real if every entry is."""
    return cast_to_real_if_exact(np.vectorize(to_complex, otypes=[complex])(array))


def to_ball_array(array: np.ndarray) -> np.ndarray:
    """Convert an array of SymPy numbers to FLINT balls at the working precision."""
    return np.vectorize(evaluate_midpoint, otypes=[object])(array)


def evaluate_at_generic_point(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Convert `arrays` of SymPy expressions to floats, with a fixed generic value for each free symbol."""
    symbols = sorted(sp.Tuple(*np.concatenate(arrays, axis=None)).free_symbols, key=str)
    values = {symbol: sp.Rational(2 * index + 6, 7) ** 2 for index, symbol in enumerate(symbols)}
    substitute = np.frompyfunc(lambda entry: sp.S(entry).xreplace(values), 1, 1)
    return [to_float_array(substitute(array)) for array in arrays]


def _get_rational_factor(value: sp.Expr) -> sp.Rational:
    """Return the rational content of `value`, negative if `value` is written with a leading minus sign."""
    factor = value.as_content_primitive()[0]
    return -factor if value.could_extract_minus_sign() else factor


def _minimise_exponents(effects: np.ndarray, exponents: np.ndarray, modulo_two: bool) -> np.ndarray:
    """Greedily choose the power of one prime in each scale factor, so that the entries have few such factors.

    Args:
        effects: Shape (scale factor, entry): the power with which each scale factor multiplies each entry.
        exponents: The exponent of the prime in each entry.
        modulo_two: Whether the "prime" is -1, so that only the parity of an exponent counts.

    Returns:
        The exponent of the prime in each scale factor.
    """

    def compute_cost(trial: np.ndarray) -> np.ndarray:
        costs = trial % 2 if modulo_two else np.where(trial < 0, -_DENOMINATOR_COST * trial, trial)
        return costs.sum(axis=-1)

    scale_count = len(effects)
    steps = np.vstack([np.eye(scale_count, dtype=int), -np.eye(scale_count, dtype=int)])
    if scale_count <= _MAX_SCALES_FOR_PAIR_STEPS:
        steps = np.vstack([steps, (steps[:, None] + steps).reshape(-1, scale_count)])
    changes = steps @ effects
    total = np.zeros(scale_count, dtype=int)
    while (costs := compute_cost(exponents + changes)).min() < compute_cost(exponents):
        total = total + steps[costs.argmin()]
        exponents = exponents + changes[costs.argmin()]
    return total


def simplify_by_rescaling(cell: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Rescale each tensor and each bond basis vector of `cell` by a rational number, to simplify the entries.

    Args:
        cell: Arrays of SymPy numbers, of shape (left, level, right).

    Returns:
        The rescaled tensors, which give the same state, and for each bond the factor of each basis vector.
        If an entry would exceed `_MAX_RATIONAL_FACTOR`, `cell` is not rescaled and all factors are 1.
    """
    cell_size = len(cell)
    # The scale factors are those of each bond's basis vectors, and then one for each tensor.
    offsets = np.cumsum([0] + [len(tensor) for tensor in cell])
    entries = [
        (site, *index) for site, tensor in enumerate(cell) for index in np.argwhere(tensor != 0).tolist()
    ]
    factors = [_get_rational_factor(cell[site][row, level, column]) for site, row, level, column in entries]
    effects = np.zeros((offsets[-1] + cell_size, len(entries)), dtype=int)
    for entry_index, (site, row, _, column) in enumerate(entries):
        effects[offsets[site] + row, entry_index] += 1
        effects[offsets[(site + 1) % cell_size] + column, entry_index] -= 1
        effects[offsets[-1] + site, entry_index] = 1

    scales = np.full(len(effects), sp.S.One)
    primes = {
        int(prime) for factor in factors for prime, _ in fmpz(abs(factor.p) * factor.q).factor_smooth(12)
    }
    for prime in [*sorted(primes)[:_MAX_PRIME_COUNT], -1]:
        is_sign = prime == -1
        exponents = [
            int(factor.p < 0) if is_sign else sp.multiplicity(prime, abs(factor)) for factor in factors
        ]
        powers = _minimise_exponents(effects, np.array(exponents, dtype=int), modulo_two=is_sign)
        scales *= [sp.Integer(prime) ** int(power) for power in powers]

    bond_scales = [scales[offsets[site] : offsets[site + 1]] for site in range(cell_size)]
    tensors = []
    for site, tensor in enumerate(cell):
        tensor_scale = scales[offsets[-1] + site]
        left_scales, right_scales = bond_scales[site], bond_scales[(site + 1) % cell_size]
        tensors.append(tensor * (tensor_scale * left_scales[:, None, None] / right_scales))
    largest = max(abs(_get_rational_factor(value)) for tensor in tensors for value in tensor.ravel())
    if largest > _MAX_RATIONAL_FACTOR:
        return list(cell), [np.full(len(tensor), sp.S.One) for tensor in cell]
    return tensors, bond_scales


def remove_common_factor(array: np.ndarray) -> np.ndarray:
    """Return the nonzero `array` of SymPy numbers divided by the common rational factor of its entries.

    The sign is chosen so that the first nonzero entry is written without a leading minus sign.
    """
    factors = [_get_rational_factor(value) for value in array.ravel() if value != 0]
    return array / (sp.gcd([abs(factor) for factor in factors]) * sp.sign(factors[0]))
