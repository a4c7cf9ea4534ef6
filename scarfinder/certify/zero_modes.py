"""States that are a product of local zero modes, projected on the allowed configurations.

This is the mechanism of Zhang et al., arXiv:2211.05140. Under a blockade of neighbours, such a state has the
matrix B on level 0 and φ(σ) D on each other level σ, where φ is the zero mode. The module recognises such
states, and builds the paper's two families as claims.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import sympy as sp

from scarfinder.certify.prover.chain import ExactChain, compute_trace, multiply_word
from scarfinder.certify.prover.windows import PositionedTerm, Windows, WindowTooLargeError
from scarfinder.errors import InputError, quote_value
from scarfinder.exact.extension import FieldError, Scalar
from scarfinder.exact.linear import (
    ONE,
    ZERO,
    Echelon,
    Vector,
    find_proportionality_factor,
    scale_vector,
    sum_by_key,
)
from scarfinder.model.automaton import build_constraint_automaton
from scarfinder.model.builtin import load_built_in_data, resolve_family_member
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.io import load_model
from scarfinder.model.model import Model
from scarfinder.model.operators import Word

B = sp.ImmutableMatrix([[1, 0], [0, 0]])
D = sp.ImmutableMatrix([[1, 1], [-1, -1]])
_MAX_WORDS = 40_000


@dataclass(frozen=True)
class ZeroModes:
    """The form ψ = factor * ratio**cell_count * Π (product of `modes`).

    Attributes:
        modes: {level: amplitude} for each site of the cell.
        operators: (site in the cell, {(bra, ket): value}) pairs. Between allowed configurations, each term of
            H is one of these one-site operators h, times a diagonal operator on the other sites.
        between_projectors: Whether each term is P h P, or h P or P h at an edge, with P the projector on 0.
    """

    modes: list[Vector]
    factor: Scalar
    ratio: Scalar
    operators: list[tuple[int, Vector]]
    between_projectors: bool


@dataclass(frozen=True)
class _ProductState:
    """The candidate factor * ratio**cell_count * Π (product of `modes`), as in `ZeroModes`."""

    modes: list[Vector]
    factor: Scalar
    ratio: Scalar


@dataclass(frozen=True)
class _OneSiteTerm:
    """A one-site operator {(bra, ket): value} on `site`, and whether it acts only between 0 levels."""

    site: int
    operator: Vector
    between_projectors: bool


def is_blockade(model: Model) -> bool:
    """Return whether the constraint of `model` is exactly that one of any two neighbours is in level 0."""
    excited_count = model.levels - 1
    return build_constraint_automaton(model) == ((0, *[1] * excited_count), (0, *[-1] * excited_count))


def _build_blockade_claim(claim: Claim, modes: Sequence[Mapping[int, sp.Expr]]) -> Claim:
    """Return `claim` with the cell of matrices B and φ(σ) D, for each site's {level σ: φ(σ)} in `modes`.

    On an open chain both boundary vectors become (1, 0).
    """
    cell = []
    for mode in modes:
        matrices: dict[Word, sp.ImmutableMatrix] = {(0,): B}
        matrices.update({(level,): amplitude * D for level, amplitude in mode.items() if level})
        cell.append(Tensor.from_matrices(matrices))
    boundary_vector = (sp.S.One, sp.S.Zero) if claim.boundary == "open" else None
    return replace(claim, cell=tuple(cell), left=boundary_vector, right=boundary_vector)


def _compute_amplitude(chain: ExactChain, word: Word) -> Scalar:
    """Return the amplitude of the configuration `word` in the state of `chain`."""
    tensors = chain.get_tensors(chain.get_cell_count(len(word)))
    return compute_trace(multiply_word(chain.create_initial_matrix(), tensors, word))


def _guess_product_state(chain: ExactChain) -> _ProductState | None:
    """Return the product state that agrees with ψ on 00...0 and on one excited site, without checking it.

    Returns None if the amplitude of 00...0 is zero.
    """
    cell_count = chain.first_cell_count + 2
    cell_sites = chain.cell_site_count
    length = chain.get_length(cell_count)
    vacuum = _compute_amplitude(chain, (0,) * length)
    longer_vacuum = _compute_amplitude(chain, (0,) * (length + cell_sites))
    if not vacuum or not longer_vacuum:
        return None
    modes = []
    for site in range(cell_sites, 2 * cell_sites):
        amplitudes = []
        for level in range(chain.model.levels):
            word = (0,) * site + (level,) + (0,) * (length - site - 1)
            amplitudes.append((level, _compute_amplitude(chain, word) / vacuum))
        modes.append(sum_by_key(amplitudes))
    ratio = longer_vacuum / vacuum
    return _ProductState(modes, vacuum / ratio**cell_count, ratio)


def _list_allowed_words(windows: Windows, site_count: int) -> list[Word]:
    """Return the words on `site_count` sites without a forbidden pattern. Raises WindowTooLargeError."""
    words: list[Word] = [()]
    for _ in range(site_count):
        extended_words = ((*word, level) for word in words for level in range(windows.chain.model.levels))
        words = list(filter(windows.is_allowed, extended_words))
        if len(words) > _MAX_WORDS:
            raise WindowTooLargeError
    return words


def _match_one_site_term(
    windows: Windows, terms: list[PositionedTerm], phase: int, site_count: int
) -> _OneSiteTerm | None:
    """Return the sum of `terms` as a one-site operator times a diagonal one, or None if it is not that.

    Args:
        terms: Terms whose support is the same `site_count` sites, positioned from the first of those.
        phase: That first site modulo the period of H.
    """
    identity = {(word, word, 0): ONE for word in _list_allowed_words(windows, site_count)}
    elements = windows.apply_terms(terms, phase, identity)
    if not elements:
        return _OneSiteTerm(0, {}, between_projectors=True)
    changed_sites = {site for ket, bra, _ in elements for site in range(site_count) if ket[site] != bra[site]}
    if len(changed_sites) != 1:
        return None
    site = changed_sites.pop()
    operators: dict[tuple[Word, Word], Vector] = defaultdict(dict)  # by the words before and after `site`
    for (ket, bra, _), value in elements.items():
        operators[ket[:site], ket[site + 1 :]][bra[site], ket[site]] = value
    operator = next(iter(operators.values()))
    levels = range(windows.chain.model.levels)
    for (before, after), other in operators.items():
        is_unconstrained = all(windows.is_allowed((*before, level, *after)) for level in levels)
        if not is_unconstrained or find_proportionality_factor(other, operator) is None:
            return None
    between_projectors = list(operators) in ([((0,), (0,))], [((), (0,))], [((0,), ())])
    return _OneSiteTerm(site, operator, between_projectors)


def _iter_one_site_terms(chain: ExactChain) -> Iterator[_OneSiteTerm | None]:
    """Yield each distinct group of terms of H as a `_OneSiteTerm` in the cell, or None if it is not one."""
    windows = Windows(chain)
    cell_sites = chain.cell_site_count
    offsets = {
        tensor.name: sum(earlier.site_count for earlier in chain.cell[:index])
        for index, tensor in enumerate(chain.cell)
    }
    seen = set()
    for window in windows.all:
        first_name, first_phase = window[0]
        terms_by_support: dict[range, list[PositionedTerm]] = defaultdict(list)
        for term, j in windows.iter_terms(window):
            support = windows.get_term_support(window, term, j)
            terms_by_support[support].append((term, j - support.start))
        for support, terms in terms_by_support.items():
            phase = (first_phase + support.start) % chain.period
            start = (offsets.get(first_name, 0) + support.start) % cell_sites
            key = tuple((term.location, j) for term, j in terms), phase, len(support), start
            if key not in seen:
                seen.add(key)
                matched = _match_one_site_term(windows, terms, phase, len(support))
                yield matched and replace(matched, site=(start + matched.site) % cell_sites)


def _is_projected_product(chain: ExactChain, candidate: _ProductState) -> bool:
    """Return whether ψ equals `candidate` at every length.

    Their difference is an MPS on the direct sum of ψ's bond and the states of the constraint's automaton,
    where state s has the index ~s. The span that its cells reach is grown until it closes.
    """
    automaton = build_constraint_automaton(chain.model)

    def advance_candidate(matrix: Vector, modes: list[Vector], word: Word) -> Vector:
        block = {(row, column): value for (row, column), value in matrix.items() if column < 0}
        for mode, level in zip(modes, word, strict=True):
            products = []
            for (row, column), value in block.items():
                next_state = automaton[~column][level]
                if next_state >= 0:
                    products.append(((row, ~next_state), value * mode.get(level, ZERO)))
            block = sum_by_key(products)
        return block

    def advance_one_cell(matrix: Vector) -> list[Vector]:
        basis = [matrix]
        site = 0
        for tensor in chain.cell:
            modes = candidate.modes[site : site + tensor.site_count]
            if math.prod(map(len, modes)) > _MAX_WORDS:
                raise WindowTooLargeError
            span = Echelon()
            for word, vector in product({*tensor.matrices, *product(*modes)}, basis):
                block = scale_vector(advance_candidate(vector, modes, word), ONE if site else candidate.ratio)
                span.add(tensor.multiply_word(vector, word) | block)
            basis = [row for row, _ in span.rows.values()]
            site += tensor.site_count
        return basis

    def compute_difference(matrix: Vector) -> Scalar:
        if chain.is_ring:
            return compute_trace(matrix)
        candidate_part = sum(value for (_, column), value in matrix.items() if column < 0)
        return compute_trace(chain.tail[0].multiply_word(matrix, ())) + candidate_part

    start = chain.create_initial_matrix()
    if not chain.is_ring:
        start = chain.head[0].multiply_word(start, ())
    initial_states = range(len(automaton)) if chain.is_ring else [0]
    queue = [start | {(~state, ~state): -candidate.factor for state in initial_states}]
    for _ in range(chain.first_cell_count):
        span = Echelon()
        for matrix in queue:
            for image in advance_one_cell(matrix):
                span.add(image)
        queue = [row for row, _ in span.rows.values()]
    span = Echelon()
    for matrix in queue:  # `queue` grows during the loop
        row, _ = span.add(matrix)
        if row:
            if compute_difference(row):
                return False
            queue += advance_one_cell(row)
    return True


def find_zero_modes(chain: ExactChain) -> ZeroModes | None:
    """Return the state of `chain` as a projected product of zero modes of the terms of H, or None.

    Only a single MPS of energy zero is recognised, with no head, tail, tower or disorder, and not on a ring
    of fermions. The result is None too if a window exceeds the size limit.
    """
    claim = chain.claim
    if claim.head or claim.tail or claim.tower or chain.energy_constant or chain.energy_density:
        return None
    if not claim.is_single_mps or chain.disorder or len(chain.twists) > 1:
        return None
    candidate = _guess_product_state(chain)
    if candidate is None:
        return None
    operators: list[tuple[int, Vector]] = []
    between_projectors = is_blockade(claim.model)
    try:
        for term in _iter_one_site_terms(chain):
            if term is None:
                return None
            mode = candidate.modes[term.site]
            if sum_by_key((bra, value * mode.get(ket, ZERO)) for (bra, ket), value in term.operator.items()):
                return None
            between_projectors &= term.between_projectors
            if term.operator and (term.site, term.operator) not in operators:
                operators.append((term.site, term.operator))
        if not operators or not _is_projected_product(chain, candidate):
            return None
    except WindowTooLargeError:
        return None
    return ZeroModes(candidate.modes, candidate.factor, candidate.ratio, operators, between_projectors)


def to_zero_mode_gauge(claim: Claim) -> Claim | None:
    """Return the same state, up to a factor, in the matrices B and D, which obey D² = 0 and BDB = BBB.

    Returns None unless it is a product of local zero modes under a blockade of neighbours.
    """
    if not is_blockade(claim.model) or not claim.is_single_mps:
        return None
    try:
        chain = ExactChain(claim)
        zero_modes = find_zero_modes(chain)
    except FieldError:
        return None
    if zero_modes is None:
        return None
    modes = [
        {level: chain.field.to_sympy(value) for level, value in mode.items()} for mode in zero_modes.modes
    ]
    return _build_blockade_claim(claim, modes)


def compute_spin_amplitude(spin: int, k: int) -> sp.Expr:
    """Return a_k, the amplitude of m = -spin + 2k in the zero mode of Sx, where that of m = -spin is 1."""
    numerator = sp.binomial(spin, k) * sp.factorial2(2 * k - 1) * sp.factorial2(2 * (spin - k) - 1)
    return (-1) ** k * sp.sqrt(numerator / sp.factorial2(2 * spin - 1))


def family_claim(name: str, boundary: str = "open", overrides: Mapping[str, object] | None = None) -> Claim:
    """Return the claim that a model of the paper's two families has its zero mode.

    `prove` decides it, and `explain` gives its closed form and its symmetries.

    Args:
        name: "clockN" for any N, or "pxp-spinS" for an integer spin S.
        boundary: "open" or "ring".
        overrides: Values for the model's parameters.

    Raises:
        InputError: `name` is in neither family.
    """
    name, remaining_overrides = resolve_family_member(name, overrides or {})
    data = load_built_in_data(name) if re.fullmatch(r"(clock|pxp-spin)[0-9]+", name) else None
    if data is None:
        raise InputError(
            f"{quote_value(name)} is in no family: give clockN, or pxp-spinS with a whole spin S"
        )
    model = load_model(data, remaining_overrides)
    model.check_chain(2 * model.width, boundary)
    if model.spin is None:
        mode = dict.fromkeys(range(model.levels), sp.S.One)
    else:
        mode = {2 * k: compute_spin_amplitude(int(model.spin), k) for k in range(model.spin + 1)}
    return _build_blockade_claim(Claim(model, boundary, sp.S.Zero, ()), [mode])
