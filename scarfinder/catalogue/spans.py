"""The linear span of a claim's states: whether it contains another claim's, and its dimension.

Both are computed in floating point on short chains. They decide how entries are grouped and described, and
are not part of any proof. Costs are estimated operation counts, about 3e8 a second, so that the results do
not depend on the machine.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import count, islice

import numpy as np
import sympy as sp

from scarfinder import tolerances
from scarfinder.catalogue.identity import find_common_values, select_parameter_values
from scarfinder.catalogue.samples import (
    ParameterValues,
    compute_row_space,
    draw_phases,
    draw_samples,
    list_state_symbols,
)
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.lengths import Lengths
from scarfinder.tensors.span import is_in_span

_LARGE_LENGTH_THRESHOLD = 10  # Containment is tested up to the second length with at least this many sites.

# The cost allowed for each successive length.
THOROUGH_COST_LIMITS = (8e8, 2e8, *[5e7] * _LARGE_LENGTH_THRESHOLD)
QUICK_COST_LIMITS = (1e8,)
_DIMENSION_COST_LIMITS = (1.5e8, 1.5e8, *[4e7] * 8)

_MIN_SAMPLE_COUNT = 24
_EXTRA_SAMPLE_COUNT = 8
_TESTED_SAMPLE_COUNT = 4
_MAX_RECURRENCE_ORDER = 3
_LENGTH_INDEX = sp.Symbol("n", integer=True)  # in L = offset + n * step


def spans_multiple_states(claim: Claim) -> bool:
    """Return whether `claim` describes more than one state of a Hamiltonian, by choices or by symbols."""
    return claim.has_choices or bool(list_state_symbols(claim))


def is_contained_in(
    claim: Claim, container: Claim, default: bool = False, cost_limits: Sequence[float] = THOROUGH_COST_LIMITS
) -> bool:
    """Return whether the states of `claim` are linear combinations of those of `container`.

    Args:
        claim: The claim to test, on the short lengths that both cover.
        container: A claim for the same Hamiltonian; for another, the result is False.
        default: The result if no length could be tested, because of the cost or because the states vanish.
        cost_limits: The operation count allowed for each successive length. Testing stops at the first length
            that exceeds its limit or has none.
    """
    values = find_common_values(container, claim)
    lengths = _list_common_lengths(claim, container)
    if values is None or not lengths:
        return False
    container_parameters = select_parameter_values(container, values[0])
    claim_parameters = select_parameter_values(claim, values[1])
    is_tested = False
    try:
        for length, cost_limit in zip(lengths, cost_limits, strict=False):
            basis = _compute_span_basis(container, container_parameters, length, cost_limit)
            if basis is None:
                break
            samples = draw_samples(claim, claim_parameters, _TESTED_SAMPLE_COUNT)
            states = samples.compute_overlaps(_draw_probes(claim, length, len(basis))).T
            if not is_in_span(states, basis, tolerances.EXACT_STATE_SPAN_TOLERANCE):
                return False
            is_tested |= bool(states.any())
    except ZeroDivisionError:  # a tensor has a pole at these values
        return False
    return is_tested or default


def compute_containment(claim: Claim, other: Claim) -> tuple[bool, bool]:
    """Return whether `claim` lies in the span of `other`, and whether `other` lies in that of `claim`.

    Only a claim that `spans_multiple_states` counts as a container, so two single states give (False, False).
    """
    is_member = spans_multiple_states(other) and is_contained_in(claim, other)
    is_container = spans_multiple_states(claim) and is_contained_in(other, claim)
    return is_member, is_container


def _list_common_lengths(first_claim: Claim, second_claim: Claim) -> list[int]:
    """Return the lengths that `first_claim` and `second_claim` both cover, in ascending order.

    The list ends at the second length of at least _LARGE_LENGTH_THRESHOLD sites.
    """
    first = Lengths.from_claim(first_claim)
    second = Lengths.from_claim(second_claim)
    if (first.first - second.first) % math.gcd(first.step, second.step):
        return []
    common = (length for length in count(first.first, first.step) if length in second)
    lengths = list(islice(common, _LARGE_LENGTH_THRESHOLD + 2))
    return lengths[: sum(length < _LARGE_LENGTH_THRESHOLD for length in lengths) + 2]


def _draw_probes(claim: Claim, length: int, probe_count: int) -> list[np.ndarray]:
    """Return seeded random product states, as `length` arrays of shape (1, `probe_count`, level)."""
    return list(draw_phases(np.random.default_rng(1), length, 1, probe_count, claim.model.levels))


def _compute_span_basis(
    claim: Claim, parameters: ParameterValues, length: int, cost_limit: float
) -> np.ndarray | None:
    """Return an orthonormal basis, of shape (probe, rank), of the span of `claim` on `length` sites.

    A state is represented by its overlaps with the probes. The number of samples is doubled until it clearly
    exceeds the rank. The result is None if that takes more than `cost_limit` operations.
    """
    # Samples of a polynomial in a symbol are nearly dependent, so they must exceed the rank by more.
    has_symbols = bool(list_state_symbols(claim))
    max_rank_fraction = 0.4 if has_symbols else 0.8
    sufficient_count = math.inf
    if not has_symbols:
        sufficient_count = math.prod(claim.count_choices(length)) * 9 // 8 + _EXTRA_SAMPLE_COUNT
    overlap_cost = sum(
        tensor.rows * tensor.columns * (tensor.columns + len(tensor.options) + 4)
        for tensor in claim.list_chain_tensors(length)
    )
    if claim.momentum is not None:
        overlap_cost *= length

    def is_affordable(sample_count: float) -> bool:
        """Return whether a square matrix of overlaps and its QR decomposition are within the limit."""
        return sample_count**2 * (overlap_cost + sample_count / 3) <= cost_limit

    sample_count = int(sufficient_count) if is_affordable(sufficient_count) else _MIN_SAMPLE_COUNT
    while is_affordable(sample_count):
        basis = _compute_sampled_basis(claim, parameters, length, sample_count)
        if sample_count >= sufficient_count or basis.shape[1] <= sample_count * max_rank_fraction:
            return basis
        sample_count *= 2
    return None


@lru_cache(maxsize=256)
def _compute_sampled_basis(
    claim: Claim, parameters: ParameterValues, length: int, sample_count: int
) -> np.ndarray:
    """Return an orthonormal basis (probe, rank) of the span of `sample_count` samples of `claim`."""
    probes = _draw_probes(claim, length, sample_count + sample_count // 8 + _EXTRA_SAMPLE_COUNT)
    return compute_row_space(draw_samples(claim, parameters, sample_count).compute_overlaps(probes)).copy()


def fit_dimension_formula(claim: Claim) -> str | None:
    """Return a manifold's dimension as a formula in L, such as "9*2**((L - 3)/2)".

    If the sequences of choices are independent on the longest affordable chains, the formula counts them.
    Otherwise it solves a linear recurrence that is fitted to the ranks on successive lengths. The result is
    None for a claim without choices, or if no formula reproduces the ranks.
    """
    if not claim.has_choices:
        return None
    # Chains shorter than from_length belong to the same sequence, and cost least.
    lengths = Lengths.from_claim(replace(claim, from_length=claim.model.width))
    chain_lengths = [lengths.first + n * lengths.step for n in range(len(_DIMENSION_COST_LIMITS))]
    sequence_counts = [math.prod(claim.count_choices(length)) for length in chain_lengths]
    parameters = select_parameter_values(claim)
    ranks: list[int] = []
    for length, cost_limit in zip(chain_lengths, _DIMENSION_COST_LIMITS, strict=True):
        basis = _compute_span_basis(claim, parameters, length, cost_limit)
        if basis is None:
            break
        ranks.append(basis.shape[1])
    if ranks and ranks[-2:] == sequence_counts[: len(ranks)][-2:]:
        ratio = sequence_counts[1] // sequence_counts[0]
        # Shifting n absorbs powers of the ratio: 36*2**n becomes 9*2**n.
        first_index = sp.multiplicity(ratio, sequence_counts[0]) if ratio > 1 else 0
        formula = sequence_counts[0] // ratio**first_index * sp.Integer(ratio) ** _LENGTH_INDEX
    else:
        first_index = lengths.first // lengths.step
        formula = _fit_recurrence(ranks, first_index)
        if formula is None:
            return None
    for index, (length, rank) in enumerate(zip(chain_lengths, ranks, strict=False), int(first_index)):
        if claim.covers(length) and sp.expand(formula.subs(_LENGTH_INDEX, index)) != rank:
            return None
    return _format_in_length(formula, lengths.first - first_index * lengths.step, lengths.step)


def _fit_recurrence(terms: Sequence[int], first_index: int) -> sp.Expr | None:
    """Return the closed form in n of the shortest linear recurrence that the last `terms` obey, or None.

    `terms` start at n = `first_index`. A recurrence must also predict a term that did not determine it.
    """
    n = _LENGTH_INDEX
    for order in range(1, min(_MAX_RECURRENCE_ORDER, (len(terms) - 1) // 2) + 1):
        start = max(0, len(terms) - 2 * order - 2)
        hankel = sp.Matrix([terms[k : k + order + 1] for k in range(start, len(terms) - order)])
        for coefficients in hankel.nullspace():
            roots = sp.roots(list(coefficients)[::-1], cubics=False)
            if sum(roots.values()) != order or 0 in roots:
                continue
            basis_sequences = [
                n**power * root**n for root, multiplicity in roots.items() for power in range(multiplicity)
            ]
            solutions = sp.Matrix([basis_sequences])
            system = sp.Matrix([solutions.subs(n, first_index + start + k).expand() for k in range(order)])
            weights = system.solve(sp.Matrix(terms[start : start + order]))
            return solutions.dot(weights.applyfunc(lambda weight: sp.expand(sp.radsimp(weight))))
    return None


def _format_in_length(formula: sp.Expr, offset: int, step: int) -> str:
    """Return `formula` with (L - offset)/step for n. An exponent stays one fraction, as in (L - 1)/2."""
    exponent = (sp.Symbol(f"({LENGTH - offset})") if offset else LENGTH) / step
    powers = {power: power.base**exponent for power in formula.atoms(sp.Pow) if power.exp == _LENGTH_INDEX}
    return str(formula.xreplace(powers).subs(_LENGTH_INDEX, (LENGTH - offset) / step))
