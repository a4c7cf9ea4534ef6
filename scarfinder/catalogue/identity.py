"""Decide whether two claims describe the same state, and derive a state's stable id.

A *fingerprint* hashes the Hamiltonian, the boundary, and the state's ray at the *probe lengths*: the first
few lengths of the claim's sequence from 32 sites on. For a manifold, the supports on a few windows replace
the ray. Changing any constant or any text that enters a fingerprint changes the ids that have been published.
"""

import decimal
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import batched, product

import numpy as np
import sympy as sp
from flint import acb, arb, ctx

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.layout import compute_digest, make_id
from scarfinder.catalogue.probes import (
    SIGNIFICANT_DIGITS,
    WORKING_DIGITS,
    SymbolValues,
    collect_matrix_elements,
    compute_probe_overlaps,
    evaluate_ball,
    expand_in_powers,
    hash_to_integer,
)
from scarfinder.catalogue.samples import ParameterValues, compute_row_space, draw_phases, draw_samples
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.lengths import Lengths
from scarfinder.model.model import Model
from scarfinder.model.terms import Term

_MIN_PROBE_LENGTH = 32  # sites: beyond the head, tail and `from_length` of ordinary claims

# The number of lengths that are compared. A tower has many members at each, and a momentum many terms.
_PROBE_LENGTH_COUNT = 24
_TOWER_PROBE_LENGTH_COUNT = 4
_MOMENTUM_PROBE_LENGTH_COUNT = 2

_WINDOW_WIDTHS = (2, 3, 4, 6, 8)  # sites
_WINDOW_PROBE_COUNT = 96
_MAX_WINDOW_RANK = 80
_MAX_CENTRAL_WINDOWS = 4


def compute_state_id(claim: Claim) -> str:
    """Return the model's name and twelve hexadecimal digits that identify the state and its Hamiltonian.

    The digits do not depend on the gauge, the normalisation, the grouping of sites into tensors, the split
    into head, cell and tail, `from_length`, or the names of free symbols. They do depend on the model's
    parameters, the boundary, and which large lengths the claim covers.
    """
    return make_id(claim.model.name, compute_fingerprint(claim))


def compute_fingerprint(claim: Claim) -> str:
    """Return the full hash that `compute_state_id` abbreviates."""
    lengths = _list_probe_lengths(_count_probe_lengths(claim), claim)
    values = _make_generic_values(claim)
    if not claim.has_choices:
        return compute_digest(_encode_state(claim, lengths, values))
    supports = _encode_supports(claim, lengths[0], lengths[1] - lengths[0])
    hamiltonian = _encode_hamiltonian(claim.model, claim.boundary, values)
    return compute_digest(claim.boundary, hamiltonian, str(lengths[:2]), supports)


def matches_stored_fingerprint(entry: Entry, claim: Claim, fingerprint: str) -> bool:
    """Return whether `entry.fingerprint` is that of `claim`. `fingerprint` is `compute_fingerprint(claim)`.

    Symbols enter a fingerprint by position, so for an entry with unused symbols it is recomputed with them.
    """
    if entry.fingerprint != fingerprint and set(entry.stored_symbols) > set(claim.symbols):
        fingerprint = compute_fingerprint(replace(claim, symbols=entry.stored_symbols))
    return entry.fingerprint == fingerprint


def is_fingerprint_conclusive(claim: Claim, other_bond_dimension: int) -> bool:
    """Return whether equal fingerprints imply that `claim` equals a state of `other_bond_dimension`.

    That requires a single MPS. States of bond dimension D may differ only at every D-th length, so the
    fingerprint must also cover at least D lengths.
    """
    bond_dimension = max(min(claim.bond_dimensions), other_bond_dimension)
    return claim.is_single_mps and bond_dimension <= _count_probe_lengths(claim)


def includes_claim(general: Claim, special: Claim) -> bool:
    """Return whether `general` gives the state of `special` at all sufficiently large lengths of `special`.

    `general` may cover more lengths, and may have symbolic model parameters that `special` fixes. Neither
    claim may have choices.
    """
    values = find_common_values(general, special)
    if values is None or not Lengths.from_claim(general).contains_large_lengths(Lengths.from_claim(special)):
        return False
    general_values, special_values = values
    length_count = min(general.bond_dimensions) + min(special.bond_dimensions)
    lengths = _list_probe_lengths(length_count, special, general)
    try:
        # One length distinguishes most states, and its hash is cached for all pairs that a claim is in.
        general_hash = _compute_state_digest(general, lengths[0], tuple(general_values.items()))
        if general_hash != _compute_state_digest(special, lengths[0], tuple(special_values.items())):
            return False
        general_text = _encode_state(general, lengths, general_values)
        return general_text == _encode_state(special, lengths, special_values)
    except ZeroDivisionError:  # a tensor has a pole at these values
        return False


def find_common_values(general: Claim, special: Claim) -> tuple[SymbolValues, SymbolValues] | None:
    """Return values for the symbols of `general` and of `special` at which their Hamiltonians are equal.

    The symbols of `special` get generic values. A model parameter that is symbolic only in `general` gets the
    value that it has in `special`. The result is None if the boundaries differ, or if at these values the
    Hamiltonians differ or have a pole.
    """
    general_values = _make_generic_values(general)
    special_values = _make_generic_values(special)
    for symbol in general_values:
        if symbol not in special_values and symbol.name in general.model.parameters:
            value = special.model.parameters.get(symbol.name, general_values[symbol])
            general_values[symbol] = value.xreplace(special_values)
    if general.boundary != special.boundary:
        return None
    try:
        general_text = _encode_hamiltonian(general.model, general.boundary, general_values)
        special_text = _encode_hamiltonian(special.model, special.boundary, special_values)
    except ZeroDivisionError:  # a coefficient has a pole at these values
        return None
    return (general_values, special_values) if general_text == special_text else None


def select_parameter_values(claim: Claim, values: SymbolValues | None = None) -> ParameterValues:
    """Return the items of `values` that are model parameters of `claim`. None gives generic values."""
    if values is None:
        values = _make_generic_values(claim)
    return tuple((symbol, value) for symbol, value in values.items() if symbol.name in claim.model.parameters)


def _count_probe_lengths(claim: Claim) -> int:
    """Return the number of chain lengths that the fingerprint of `claim` covers."""
    if claim.momentum is not None:
        return _MOMENTUM_PROBE_LENGTH_COUNT
    return _TOWER_PROBE_LENGTH_COUNT if claim.tower else _PROBE_LENGTH_COUNT


def _list_probe_lengths(length_count: int, claim: Claim, *other_claims: Claim) -> list[int]:
    """Return `length_count` successive lengths in the sequence of `claim`, whatever its `from_length`.

    They start at _MIN_PROBE_LENGTH, or later if the head and tail of `claim` or of `other_claims` need it.
    """
    lengths = Lengths.from_claim(claim)
    minimum = max(_MIN_PROBE_LENGTH, *(count_sites(each.head + each.tail) for each in (claim, *other_claims)))
    first = minimum + (lengths.first - minimum) % lengths.step
    return [first + n * lengths.step for n in range(length_count)]


def _make_generic_values(claim: Claim) -> dict[sp.Symbol, sp.Expr]:
    """Return a pseudo-random rational for each symbol: by name for parameters, by position for the others.

    A tower's symbol gets one only if the tower is a power series, which is compared as one function.
    """
    names = list(claim.symbols)
    if claim.tower and not _has_finite_tower(claim, sp.Symbol(claim.tower.symbol)):
        names.append(claim.tower.symbol)
    free_names = [name for name in names if name not in claim.model.parameters]
    labels = {name: free_names.index(name) if name in free_names else name for name in names}
    return {
        sp.Symbol(name): sp.Rational(hash_to_integer("symbol", label), hash_to_integer("over", label))
        for name, label in labels.items()
    }


@lru_cache(maxsize=256)
def _has_finite_tower(claim: Claim, symbol: sp.Symbol) -> bool:
    """Return whether every matrix element is a Laurent polynomial in the tower's `symbol`."""
    elements = (element for element in collect_matrix_elements(claim) if element.has(symbol))
    return all(expand_in_powers(symbol, element) is not None for element in elements)


@lru_cache(maxsize=2048)
def _compute_state_digest(claim: Claim, length: int, values: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> str:
    """Return a hash of the state on `length` sites at the (symbol, value) pairs `values`."""
    return compute_digest(_encode_state(claim, [length], dict(values)))


def _encode_state(claim: Claim, lengths: list[int], values: SymbolValues) -> str:
    """Return a gauge-invariant text for the Hamiltonian and for the state's ray on each of `lengths`."""
    lines = [claim.boundary, _encode_hamiltonian(claim.model, claim.boundary, values)]
    for length, overlaps in zip(lengths, compute_probe_overlaps(claim, lengths, values), strict=True):
        # Sorted, because a tower is the same set of states whichever end its generating function starts from.
        ratios = sorted(_encode_ratio(second, first) for first, second in overlaps.values())
        lines.append(" ".join([str(length), *ratios]))
    return "\n".join(lines)


def _encode_supports(claim: Claim, length: int, length_step: int) -> str:
    """Return a text for the supports of a manifold on a few windows of a chain of `length` sites.

    Contracting samples of the manifold with random product states outside a window spans the window's
    *support*. That depends only on the manifold's span, and not on the gauge or the basis of the choices.
    Each support contributes its rank and one element of its projector, rounded to four decimals. The windows
    lie at each end, across both ends, and at up to `length_step` offsets in the middle.
    """
    levels = claim.model.levels
    samples = draw_samples(claim, select_parameter_values(claim), _WINDOW_PROBE_COUNT)
    outside_probes = draw_phases(np.random.default_rng(2), length, _WINDOW_PROBE_COUNT, 1, levels)
    shape = (max(_WINDOW_WIDTHS), 1, _WINDOW_PROBE_COUNT, levels)
    reduced_phases = np.reshape(
        [hash_to_integer("window", *index) / 2**47 for index in np.ndindex(shape)], shape
    )
    inside_probes = np.exp(2j * np.pi * reduced_phases)
    anchors: list[tuple[int, float]] = [(0, 0)]  # (a site, the fraction of the window that precedes it)
    if claim.momentum is None:
        anchors += [(0, 1), (0, 0.5)]
        anchors += [(length // 2 + offset, 0) for offset in range(min(length_step, _MAX_CENTRAL_WINDOWS))]
    ranks = []
    checksum = 0j
    for anchor_number, (site, preceding_fraction) in enumerate(anchors, 1):
        projector_element = 0j
        for width in _WINDOW_WIDTHS:
            probes = list(outside_probes)
            first_site = site - int(preceding_fraction * width)
            for offset in range(width):
                probes[(first_site + offset) % length] = inside_probes[offset]
            basis = compute_row_space(samples.compute_overlaps(probes))
            if basis.shape[1] > _MAX_WINDOW_RANK:
                break
            ranks.append(basis.shape[1])
            projector_element = np.vdot(basis[0], basis[1])
        checksum += anchor_number * projector_element
    # Adding 0.0 turns -0.0 into 0.0.
    return f"{ranks} {round(checksum.real, 4) + 0.0:.4f} {round(checksum.imag, 4) + 0.0:.4f}"


def _encode_hamiltonian(model: Model, boundary: str, values: SymbolValues) -> str:
    """Return a text that identifies the Hamiltonian of `model` with this `boundary`, at the symbol `values`.

    The text does not depend on how the terms are written. It has the constraint, one generic matrix element
    of H, the parities of any fermions, and each disorder term up to its scale.
    """
    patterns = sorted({tuple(tuple(sorted(site)) for site in pattern) for pattern in model.forbid})
    elements = [_evaluate_element(weights, values) for weights in _list_generic_elements(model, boundary)]
    clean_element, *disorder_elements = elements
    text = f"{model.levels} {patterns} {_encode_ratio(clean_element)}"
    if model.has_fermions:
        text += f" fermions {list(model.parities)}"
    if disorder_elements:
        pairs = batched(disorder_elements, 2, strict=True)
        ratios = {_encode_ratio(second, first) for first, second in pairs if 0 not in first}
        text += f" disorder {sorted(ratios)}"
    return text


def _evaluate_element(weights: Counter[sp.Expr], values: SymbolValues) -> acb:
    """Return the sum of coefficient * weight over `weights`, at the symbol `values`."""
    with ctx.workdps(WORKING_DIGITS):
        total = acb(0)
        for coefficient, weight in weights.items():
            total += weight * evaluate_ball(coefficient.xreplace(values), WORKING_DIGITS)
        return total


@lru_cache(maxsize=32)
def _list_generic_elements(model: Model, boundary: str) -> list[Counter[sp.Expr]]:
    """Return generic matrix elements of `model`, each in the form of `_compute_generic_element`.

    The first is that of H with this `boundary` and without disorder. Two follow for each disorder term,
    summed over a ring.
    """
    length = model.period * math.ceil(_MIN_PROBE_LENGTH / model.period)
    odd_parity = 1  # for which a term that wraps round the ring has no fermionic sign
    placements = model.drop_disorder().iter_placements(length, boundary, odd_parity)
    elements = [_compute_generic_element(placements, length, model.levels, "bra")]
    for term, bra_label in product(model.disorder, ("bra", "second bra")):
        ring_placements = [(term, j) for j in range(length)]
        elements.append(_compute_generic_element(ring_placements, length, model.levels, bra_label))
    return elements


def _compute_generic_element(
    placements: Iterable[tuple[Term, int]], length: int, level_count: int, bra_label: str
) -> Counter[sp.Expr]:
    """Return <u|H|v> as {coefficient: integer weight}, for H the sum of the (term, site) `placements`.

    u and v are pseudo-random integer product states on `length` sites of `level_count` levels, with <u|v> = 1
    on each site. `bra_label` seeds u.
    """
    bras, kets = [], []
    for site in range(length):
        bra = [hash_to_integer(bra_label, site, level) for level in range(1, level_count)]
        ket = [hash_to_integer("ket", site, level) for level in range(1, level_count)]
        bras.append([1, *bra])
        kets.append([1 - sum(u * v for u, v in zip(bra, ket, strict=True)), *ket])
    weights: Counter[sp.Expr] = Counter()
    for term, j in placements:
        for block in term.phases[j % len(term.phases)]:
            sites = [(j + offset) % length for offset in block.sites]
            for (rows, columns), coefficient in block.entries.items():
                indices = zip(sites, rows, columns, strict=True)
                weights[coefficient] += math.prod(
                    bras[site][row] * kets[site][column] for site, row, column in indices
                )
    return weights


def _encode_ratio(numerator: acb, denominator: acb | int = 1) -> str:
    """Return the complex `numerator` / `denominator` as one real decimal with SIGNIFICANT_DIGITS digits.

    The decimal is a generic combination of the real and imaginary parts, or "0" if that may be zero. An
    imaginary part that is rounding noise has no effect on it. An irrational factor keeps simple numbers away
    from ties between two roundings.
    """
    with ctx.workdps(WORKING_DIGITS):
        ratio = numerator / denominator
        combination = (ratio.real + ratio.imag * hash_to_integer("imaginary") / 2**47) * arb(7).sqrt()
    if 0 in combination:
        return "0"
    mantissa, exponent = map(int, combination.mid().man_exp())
    context = decimal.Context(WORKING_DIGITS, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX)
    with decimal.localcontext(context):
        return f"{mantissa * decimal.Decimal(2) ** exponent:.{SIGNIFICANT_DIGITS - 1}e}"
