"""A claim's state on a chain of one length, as a floating-point open-boundary MPS.

Intermediate arrays have the shape (power, left, level, right): they are polynomials in a tower's symbol.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import sympy as sp

from scarfinder.errors import InputError, quote_value
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.scalars import parse_scalar
from scarfinder.tensors.linalg import cast_to_real_if_exact, select_independent_columns
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import to_complex

type SymbolValues = Mapping[str, object]
type ChoiceSelection = Sequence[int] | int | None  # A manifold's choices, or the index of their sequence.


def resolve_symbol_values(claim: Claim, values: SymbolValues | None = None) -> dict[sp.Symbol, sp.Expr]:
    """Return an exact number for each symbol of `claim`.

    It is taken from `values`, else from the model file, else it is a fixed generic fraction. A key of
    `values` that is not a symbol of the claim raises InputError.
    """
    for name in values or {}:
        if name not in claim.symbols:
            raise InputError(f"the state has no symbol {quote_value(name)}")
    resolved = {name: parse_scalar(value) for name, value in (values or {}).items()}
    if claim.model.symbols:
        parameters = {name: value for name, value in resolved.items() if name in claim.model.symbols}
        resolved = {**claim.model.with_parameters(parameters).with_symbols(()).parameters, **resolved}
    return {
        sp.Symbol(name): resolved.get(name, sp.Rational(5 + 2 * k, 7 + 6 * k))
        for k, name in enumerate(claim.symbols)
    }


def compute_claim_energy(
    claim: Claim,
    length: int,
    values: SymbolValues | None = None,
    rung: int | None = None,
    choices: ChoiceSelection = None,
) -> float:
    """Return the energy that `claim` states on `length` sites. See `build_claim_mps` for the arguments."""
    energy = claim.energy + (claim.tower.spacing * (rung or 0) if claim.tower else 0)
    if claim.has_choices or choices is not None:
        energy += claim.member(length, choices)[1]
    return to_complex(energy.subs({**resolve_symbol_values(claim, values), LENGTH: length})).real


def _list_coefficients(entry: sp.Expr, symbol: sp.Symbol | None) -> list[complex]:
    """Return the coefficients of `entry` as a polynomial in the tower's `symbol`, lowest power first."""
    if symbol is None or not entry.has(symbol):
        return [to_complex(entry)]
    if not entry.is_polynomial(symbol):
        raise InputError(f"a tower's entries must be polynomials in {symbol}")
    return list(map(to_complex, reversed(sp.Poly(entry, symbol).all_coeffs())))


def _evaluate_tensor(
    tensor: Tensor, level_count: int, substitutions: dict, symbol: sp.Symbol | None
) -> np.ndarray:
    """Return `tensor` in floating point, with `substitutions` for its symbols, on sites of `level_count`.

    The shape is (power, left, level, ..., level, right). The first axis has the coefficients in the tower's
    `symbol`, and has length 1 if that is None.
    """
    entries = {
        (row, *word, column): _list_coefficients(matrix[row, column].subs(substitutions), symbol)
        for word, matrix in tensor.matrices.items()
        for row, column in matrix.todok()
    }
    power_count = max(map(len, entries.values()), default=1)
    array = np.zeros((power_count, tensor.rows, *[level_count] * tensor.span, tensor.columns), dtype=complex)
    for index, coefficients in entries.items():
        array[(slice(len(coefficients)), *index)] = coefficients
    if not np.isfinite(array).all():
        raise InputError("an entry of the state is not finite at these values")
    return cast_to_real_if_exact(array)


def _add_power_counter(array: np.ndarray, power_count: int) -> np.ndarray:
    """Turn a polynomial `array`, shape (power, left, ..., right), into a tensor whose bonds count the power.

    Each bond index becomes (accumulated power below `power_count`, original index).
    """
    result = np.zeros(
        (power_count, array.shape[1], *array.shape[2:-1], power_count, array.shape[-1]), array.dtype
    )
    for left_power in range(power_count):
        for power, coefficient in enumerate(array[: power_count - left_power]):
            result[left_power, ..., left_power + power, :] = coefficient
    return result.reshape(power_count * array.shape[1], *array.shape[2:-1], -1)


def split_sites(array: np.ndarray) -> list[np.ndarray]:
    """Factorise a (left, level, ..., level, right) `array` into one (left, level, right) tensor per site."""
    tensors = []
    while array.ndim > 3:
        flat = array.reshape(array.shape[0] * array.shape[1], -1)
        selected, mixing = select_independent_columns(flat) if flat.any() else (np.zeros(1, int), flat[:1])
        tensors.append(flat[:, selected].reshape(*array.shape[:2], -1))
        array = mixing.reshape(len(selected), *array.shape[2:])
    return [*tensors, array]


def _split_polynomial_sites(array: np.ndarray) -> list[np.ndarray]:
    """Factorise a polynomial `array` into one array per site, of which only the first has powers above 0."""
    first, *others = split_sites(array.reshape(-1, *array.shape[2:]))
    return [first.reshape(*array.shape[:2], *first.shape[1:]), *(tensor[None] for tensor in others)]


def build_claim_mps(
    claim: Claim,
    length: int,
    values: SymbolValues | None = None,
    rung: int | None = None,
    choices: ChoiceSelection = None,
) -> MPS:
    """Return the state of `claim` on `length` sites in floating point, neither normalised nor compressed.

    Args:
        claim: The exact state.
        length: The number of sites.
        values: Values of the claim's symbols; see `resolve_symbol_values`.
        rung: For a tower, the power of its symbol whose coefficient is returned.
        choices: For a manifold, the option at each position that has several, or the index of that sequence.
    """
    if rung is not None and (claim.tower is None or rung < 0):
        raise InputError(f"rung must be an integer from 0 on, and needs a tower; got {rung}")
    substitutions = resolve_symbol_values(claim, values)
    symbol = sp.Symbol(claim.tower.symbol) if claim.tower else None
    power_count = (rung or 0) + 1

    def evaluate(tensor: Tensor) -> np.ndarray:
        return _evaluate_tensor(tensor, claim.model.levels, substitutions, symbol)[:power_count]

    chain, _ = claim.member(length, choices)
    distinct_tensors = {id(tensor): tensor for tensor in chain}
    site_arrays = {key: _split_polynomial_sites(evaluate(tensor)) for key, tensor in distinct_tensors.items()}
    sites = [site for tensor in chain for site in site_arrays[id(tensor)]]
    if claim.boundary == "ring":
        phases = np.array([to_complex(phase) for phase in claim.compute_momentum_phases(length)])
        sites = close_ring(sites, cast_to_real_if_exact(phases), claim.model.parities)
    tensors = [_add_power_counter(site, power_count) for site in sites]
    left_vector = Tensor.from_matrices({(): sp.Matrix([claim.left or (1,)])})
    right_vector = Tensor.from_matrices({(): sp.Matrix(claim.right or (1,))})
    # The power counter starts at 0 on the left, and ends at `rung` on the right.
    tensors[0] = np.tensordot(_add_power_counter(evaluate(left_vector), power_count)[:1], tensors[0], 1)
    tensors[-1] = tensors[-1] @ _add_power_counter(evaluate(right_vector), power_count)[:, -1:]
    return MPS(tuple(tensors))


def _assign_bond_blocks(tensor_ids: list[int], shift_count: int) -> list[list[int]]:
    """Return, for each translation of a ring and each bond, the id of the block of bond indices that it uses.

    On a bond before the translated first site, two translations share a block if their tensors agree on all
    sites to the left. On a bond after it, they share one if they agree to the right. So for a repeating cell
    the number of blocks does not grow with the length.

    Args:
        tensor_ids: For each site, a number that is equal for equal tensors.
        shift_count: The number of translations, by 0, 1, ... sites.
    """
    length, paths = len(tensor_ids), []
    block_ids: dict[tuple[int, int, bool], int] = {}
    for shift in range(shift_count):
        path = [0] * (length + 1)
        for site in range(shift):
            path[site + 1] = block_ids.setdefault(
                (path[site], tensor_ids[site - shift], True), len(block_ids) + 1
            )
        for site in range(length - 1, shift, -1):
            path[site] = block_ids.setdefault(
                (path[site + 1], tensor_ids[site - shift], False), len(block_ids) + 1
            )
        paths.append(path)
    return paths


def _add_translation_signs(array: np.ndarray, is_wrapped: bool, parities: np.ndarray) -> np.ndarray:
    """Return the (power, left, level, right) `array` with its bonds doubled by a fermion parity index.

    That index is the total parity of the sites that a translation wraps to the front. If `is_wrapped`, this
    site adds its own parity to it. Otherwise this site gets the sign of exchanging with those fermions.
    `parities` has the parity of each level.
    """
    signs = np.zeros((2, len(parities), 2))
    for left_parity in range(2):
        if is_wrapped:
            signs[left_parity, np.arange(len(parities)), left_parity ^ parities] = 1
        else:
            signs[left_parity, :, left_parity] = (-1) ** (left_parity * parities)
    joined = np.einsum("xsy,pasb->pxasyb", signs, array)
    return joined.reshape(len(array), 2 * array.shape[1], len(parities), -1)


def close_ring(sites: Sequence[np.ndarray], phases: np.ndarray, parities: Sequence[int]) -> list[np.ndarray]:
    """Write Σ_t `phases[t]` T^t Tr(`sites`) as an open chain, where T translates by one site to the right.

    Args:
        sites: One (power, left, level, right) array per site. Equal tensors should be the same object.
        phases: The coefficient of each translation; `[1]` gives the trace alone.
        parities: The fermion parity of each level.

    Returns:
        One (power, left, level, right) array per site, with end bonds of dimension 1.
    """
    length, has_signs = len(sites), any(parities) and len(phases) > 1
    paths = _assign_bond_blocks([id(site) for site in sites], len(phases))

    def build_block(shift: int, site: int) -> np.ndarray:
        """Return the tensor on `site` of the translation by `shift`, with the traced index on its bonds."""
        array, identity = sites[site - shift], np.eye(sites[-shift].shape[1])
        array = np.einsum("xy,pasb->pxasyb", identity, array)
        array = array.reshape(len(array), len(identity) * array.shape[2], len(parities), -1)
        left_vector: np.ndarray = identity.ravel()
        right_vector = left_vector
        if has_signs:
            array = _add_translation_signs(array, site < shift, np.array(parities))
            left_vector, right_vector = np.kron([1, 0], left_vector), np.kron([1, 1], right_vector)
        if site == 0:
            array = np.einsum("a,pasb->psb", left_vector, array)[:, None]
        if site == length - 1:
            array = (array @ right_vector)[..., None]
        return array * phases[shift] if site == shift else array

    tensors = []
    row_offsets, row_count = {0: 0}, 1  # Where each block of the left bond starts, and its total dimension.
    for site in range(length):
        # Translations that join the same two blocks have the same tensor, so one represents them all.
        transitions = {(path[site], path[site + 1], shift == site): shift for shift, path in enumerate(paths)}
        blocks = {transition: build_block(shift, site) for transition, shift in transitions.items()}
        widths = {right: array.shape[-1] for (_, right, _), array in blocks.items()}
        column_offsets = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
        shape = (max(map(len, blocks.values())), row_count, len(parities), sum(widths.values()))
        tensor = np.zeros(shape, np.result_type(*blocks.values()))
        for (left, right, _), array in blocks.items():
            rows = slice(row_offsets[left], row_offsets[left] + array.shape[1])
            columns = slice(column_offsets[right], column_offsets[right] + widths[right])
            tensor[: len(array), rows, :, columns] += array
        tensors.append(tensor)
        row_offsets, row_count = column_offsets, shape[-1]
    return tensors
