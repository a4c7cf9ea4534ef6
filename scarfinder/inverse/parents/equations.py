"""The linear equations for a parent term, and a sparse basis of their solutions.

Each equation is one amplitude of (H - E)ψ, which is linear in the term's matrix elements and in the energies.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, count
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from scarfinder.exact.field import Field
from scarfinder.exact.linear import Echelon, Vector, compute_null_space, sum_by_key
from scarfinder.exact.predicates import conjugate
from scarfinder.inverse.parents.chain_states import (
    ChainState,
    SparseMatrix,
    compute_product_trace,
    multiply_sparse,
    sample_chain_states,
)
from scarfinder.inverse.parents.unknowns import (
    EnergyKey,
    TermElement,
    TermSection,
    TermSpace,
    Unknown,
    Variable,
    Window,
    convert_to_unknowns,
    get_conjugation_sign,
    reduce_unknowns,
    transpose_rows,
)
from scarfinder.model.basis import violates_constraint
from scarfinder.model.claim import Claim
from scarfinder.model.operators import Word, compute_parity
from scarfinder.tensors.numeric import to_complex
from scarfinder.tolerances import RANK_TOLERANCE

_EXTRA_WORD_COUNT = 8  # Added to the word count, since neighbours and members vary even if words are few.
_MAX_SAMPLE_ATTEMPTS = 30  # To draw a configuration that the constraint allows.

type Row = dict[Any, Any]  # The coefficient of each TermElement and EnergyKey.
# Takes a state, a configuration, and the first site of the window on which that configuration may differ from
# one in the state's support.
type Equation = Callable[[ChainState, Word, int], Row]


class _StateForms(NamedTuple):
    """One sampled state in floating point (`rounded`), in exact numbers (`exact`), and exactly conjugated.

    If every sampled state is real, `conjugate` is the same object as `exact`.
    """

    rounded: ChainState
    exact: ChainState
    conjugate: ChainState


class _Solution(NamedTuple):
    """A null `vector` whose last nonzero variable, `pivot`, is 1. If `termwise`, h_j ψ = 0 for every j."""

    pivot: Unknown
    vector: Vector
    termwise: bool


def _create_environment_function(
    state: ChainState, configuration: Word
) -> Callable[[Sequence[int]], SparseMatrix]:
    """Return a function that gives the environment of consecutive sites in the trace of `state`.

    The environment is the cyclic product of the other sites' matrices, at their levels in `configuration`.
    """
    matrices = [site.get(level, {}) for site, level in zip(state.sites, configuration, strict=True)]
    prefixes = list(accumulate(matrices, multiply_sparse))
    suffixes = list(accumulate(reversed(matrices), lambda suffix, matrix: multiply_sparse(matrix, suffix)))
    suffixes.reverse()

    def compute_environment(sites: Sequence[int]) -> SparseMatrix:
        first, last = sites[0], sites[-1]
        if first > last:  # The sites wrap around the ring.
            return reduce(multiply_sparse, matrices[last + 1 : first])
        suffix = suffixes[last + 1 : last + 2]  # Each of these lists is empty at an end of the chain.
        prefix = prefixes[:first][-1:]
        return reduce(multiply_sparse, suffix + prefix)

    return compute_environment


def _iter_translations(
    space: TermSpace, state: ChainState, configuration: Word
) -> Iterator[tuple[int, Word, Any]]:
    """Yield (shift, translated `configuration`, signed phase) for each translation in `state`."""
    parities = space.model.parities
    for shift, phase in enumerate(state.phases):
        front, back = configuration[:shift], configuration[shift:]
        is_odd_exchange = compute_parity(front, parities) and compute_parity(back, parities)
        yield shift, back + front, -phase if is_odd_exchange else phase


def _iter_element_amplitudes(
    space: TermSpace, state: ChainState, configuration: Word, window: Window, environment: SparseMatrix
) -> Iterator[tuple[TermElement, Any]]:
    """Yield each element e on `window` with <configuration|e|state>, given the `environment` of `window`."""
    if not environment:
        return
    bra = tuple(configuration[site] for site in window.sites)
    for ket, matrix in state.compute_word_products(window.sites).items():
        if amplitude := compute_product_trace(matrix, environment):
            sign = space.compute_wrap_sign(configuration, window, ket)
            yield TermElement(window.section, bra, ket), sign * amplitude


def create_eigenvalue_equation(space: TermSpace, shapes: set[tuple[TermSection, int]]) -> Equation:
    """Return a function that builds the `Row` of one amplitude of (H - E)ψ.

    H is the sum of the terms of `space` whose (section, width) is in `shapes`.
    """

    def build_row(state: ChainState, configuration: Word, _: int) -> Row:
        parts: list[tuple[Any, Any]] = []
        for _, translated, factor in _iter_translations(space, state, configuration):
            compute_environment = _create_environment_function(state, translated)
            contributions: list[tuple[Any, Any]] = []
            for window in space.iter_windows(len(translated)):
                if (window.section, len(window.sites)) in shapes:
                    contributions += _iter_element_amplitudes(
                        space, state, translated, window, compute_environment(window.sites)
                    )
            amplitude = compute_product_trace(state.sites[0].get(translated[0], {}), compute_environment([0]))
            contributions += [(key, -weight * amplitude) for key, weight in state.energy_counts.items()]
            for site, derivative in enumerate(state.derivatives):  # w dψ/dw weights each rung by its power.
                matrix = derivative.get(translated[site], {})
                contributions.append(("spacing", -compute_product_trace(matrix, compute_environment([site]))))
            parts += [(key, factor * value) for key, value in sum_by_key(contributions).items()]
        return sum_by_key(parts)

    return build_row


def create_annihilation_equation(space: TermSpace, width: int) -> Equation:
    """Return a function that builds the `Row` of one amplitude of h ψ.

    h is a single bulk term of `space` on `width` sites. Its first site is the function's last argument.
    """

    def build_row(state: ChainState, configuration: Word, start: int) -> Row:
        length = len(configuration)
        parts: list[tuple[Any, Any]] = []
        for shift, translated, factor in _iter_translations(space, state, configuration):
            window = Window("bulk", tuple((start - shift + k) % length for k in range(width)))
            environment = _create_environment_function(state, translated)(window.sites)
            amplitudes = _iter_element_amplitudes(space, state, translated, window, environment)
            parts += [(key, factor * value) for key, value in amplitudes]
        return sum_by_key(parts)

    return build_row


def _sample_connected_configuration(
    space: TermSpace, state: ChainState, width: int, generator: random.Random
) -> tuple[Word, int] | None:
    """Draw a configuration in the support of `state`, and redraw `width` consecutive sites of it.

    On other configurations every equation is 0 = 0. `space` supplies the constraint, and `generator` the
    random numbers.

    Returns:
        The configuration and the first of those sites; or None if the draw has no nonzero continuation or
        violates the constraint.
    """
    length = len(state.sites)
    level_weights = [generator.expovariate(1) + 0.1 for _ in range(space.model.levels)]
    word, matrix = Word(), None
    for site in state.sites:
        extensions = {
            level: multiply_sparse(matrix, site[level]) if matrix else site[level]
            for level in space.list_next_levels(word)
            if level in site
        }
        if not (candidates := [level for level, extension in extensions.items() if extension]):
            return None
        (level,) = generator.choices(candidates, [level_weights[level] for level in candidates])
        word, matrix = (*word, level), extensions[level]
    shift = generator.randrange(len(state.phases))
    configuration = list(word[shift:] + word[:shift])
    start = generator.randrange(length if space.is_ring else length - width + 1)
    for k, level in enumerate(generator.choice(space.words[width])):
        configuration[(start + k) % length] = level
    if violates_constraint(space.model, configuration, range(length), space.is_ring):
        return None
    return tuple(configuration), start


class EquationSampler:
    """Draws linearly independent equations on random configurations.

    Args:
        space: The terms that are solved for.
        forms: Each sampled state in floating point, in exact numbers, and exactly conjugated.
        stall_factor: Sampling stops after this many draws per word without a new equation. It is also the
            seed.
    """

    def __init__(self, space: TermSpace, forms: Sequence[_StateForms], stall_factor: int) -> None:
        self._space = space
        self._forms = forms
        self._stall_factor = stall_factor

    def sample_rows(
        self, equation: Equation, variables: Sequence[Variable], widths: Sequence[int]
    ) -> list[Vector]:
        """Return independent exact rows of `equation` in the unknowns `variables`.

        Independence is decided in floating point, and only new rows are computed exactly. Each row's
        configuration differs from one of the state's on a number of sites drawn from `widths`.
        """
        generator = random.Random(self._stall_factor)
        columns = {variable: column for column, variable in enumerate(variables)}
        unit_phases = np.array([1j if get_conjugation_sign(variable) < 0 else 1 for variable in variables])
        orthonormal_rows = np.zeros((len(variables), len(variables)))
        rows: list[Vector] = []
        last_new_draw = 0
        max_stalled_draws = self._stall_factor * (len(self._space.words[max(widths)]) + _EXTRA_WORD_COUNT)
        for draw in count():
            if draw - last_new_draw > max_stalled_draws or len(rows) == len(variables):
                break
            forms = self._forms[draw % len(self._forms)]
            attempts = (
                _sample_connected_configuration(
                    self._space, forms.rounded, generator.choice(widths), generator
                )
                for _ in range(_MAX_SAMPLE_ATTEMPTS)
            )
            if (sample := next(filter(None, attempts), None)) is None:
                continue
            vector = np.zeros(len(variables), dtype=complex)
            for variable, value in convert_to_unknowns(equation(forms.rounded, *sample)).items():
                if variable in columns:
                    vector[columns[variable]] = value
            vector *= unit_phases / (np.linalg.norm(vector) or 1)
            for sign, residual in ((1, vector.real), (-1, vector.imag)):
                known = orthonormal_rows[: len(rows)]
                for _ in range(2):  # Gram-Schmidt with reorthogonalisation.
                    residual = residual - (known @ residual) @ known
                norm = np.linalg.norm(residual)
                if norm > RANK_TOLERANCE and (row := _build_exact_row(equation, forms, sample, sign)):
                    orthonormal_rows[len(rows)] = residual / norm
                    rows.append(row)
                    last_new_draw = draw
        return rows


def _build_exact_row(equation: Equation, forms: _StateForms, sample: tuple[Word, int], sign: int) -> Vector:
    """Return the row of `equation` on `sample`, plus `sign` times its complex conjugate, in exact numbers.

    `sign` = 1 selects the real part and -1 the imaginary part, up to a factor. `sample` is a result of
    `_sample_connected_configuration`.
    """
    row = conjugate_row = convert_to_unknowns(equation(forms.exact, *sample))
    if forms.conjugate is not forms.exact:
        conjugate_row = convert_to_unknowns(equation(forms.conjugate, *sample))
    conjugate_terms = [
        (key, sign * get_conjugation_sign(key) * value) for key, value in conjugate_row.items()
    ]
    return sum_by_key([*row.items(), *conjugate_terms])


@dataclass(frozen=True)
class ParentTerm:
    """A Hermitian term whose sum keeps the state an eigenstate.

    Attributes:
        elements: Its matrix elements with bra >= ket. The others follow from Hermiticity.
        energies: The parts of the state's energy under the sum of the term. Zero parts are omitted.
        termwise: Whether the term annihilates the state at each position j separately.
    """

    elements: dict[TermElement, sp.Expr]
    energies: dict[EnergyKey, sp.Expr]
    termwise: bool


def _convert_states(states: list[ChainState]) -> tuple[Field, list[_StateForms]]:
    """Return the number field that contains the entries of `states`, and the forms of each state."""
    conjugates = {value: conjugate(value) for state in states for value in state.iter_values()}
    field = Field([*conjugates, *conjugates.values()])
    is_real = all(field.convert(value) == field.convert(other) for value, other in conjugates.items())
    forms = []
    for state in states:
        exact = state.map_values(field.convert)
        conjugated = exact if is_real else state.map_values(lambda value: field.convert(conjugates[value]))
        forms.append(_StateForms(state.map_values(to_complex), exact, conjugated))
    return field, forms


def _solve_rows(rows: list[Vector], variables: Sequence[Variable], termwise: bool) -> list[_Solution]:
    """Return a basis of the null space of `rows` in `variables`, without the vectors that have only energies.

    The energies must precede the unknowns in `variables`. `termwise` is copied into each solution.
    """
    order = {variable: index for index, variable in enumerate(variables)}
    solutions = []
    for vector in compute_null_space(transpose_rows(rows, variables)):
        pivot = max(vector, key=order.__getitem__)
        if isinstance(pivot, Unknown):
            solutions.append(_Solution(pivot, vector, termwise))
    return solutions


def _build_parent_term(field: Field, solution: _Solution) -> ParentTerm:
    """Return `solution`, whose numbers are in `field`, as a Hermitian term with SymPy numbers.

    The solution is multiplied by i if its pivot is an imaginary unknown.
    """
    phase = sp.I if solution.pivot.sign < 0 else sp.S.One
    values = {key: sp.expand_mul(phase * field.to_sympy(value)) for key, value in solution.vector.items()}
    elements = sum_by_key((key.element, value) for key, value in values.items() if isinstance(key, Unknown))
    energies = {key: value for key, value in values.items() if not isinstance(key, Unknown)}
    return ParentTerm(elements, energies, solution.termwise)


def solve_parent_terms(
    claim: Claim, space: TermSpace, lengths: list[int], stall_factor: int
) -> list[ParentTerm]:
    """Return a basis of the terms in `space` that satisfy the sampled equations, modulo constants.

    Terms that annihilate the state at each j come first, then those on fewer sites, then sparser ones.

    Args:
        claim: The state, or the tower, family or manifold.
        space: The terms that are solved for.
        lengths: The lengths of the chains on which equations are sampled.
        stall_factor: See `EquationSampler`.
    """
    reduced = reduce_unknowns(space)
    states = sample_chain_states(claim, lengths, seed=stall_factor)
    field, forms = _convert_states(states)
    sampler = EquationSampler(space, forms, stall_factor)
    energies = dict.fromkeys(key for state in states for key in state.energy_counts)
    independent = [unknown for unknown, expansion in reduced.items() if unknown in expansion]
    shapes = {(unknown.element.section, len(unknown.element.bra)) for unknown in independent}
    variables: list[Variable] = ["spacing", *energies, *independent]
    rows = sampler.sample_rows(create_eigenvalue_equation(space, shapes), variables, range(space.width + 1))
    solutions = _solve_rows(rows, variables, termwise=False)
    if not solutions:
        return []

    # The termwise solutions lie in the span of the others, and are preferred in the basis.
    for section, width in space.term_shapes:
        if section == "bulk":
            unknowns = space.list_unknowns(section, width)
            rows = sampler.sample_rows(create_annihilation_equation(space, width), unknowns, [width])
            solutions += _solve_rows(rows, unknowns, termwise=True)
    solutions.sort(
        key=lambda solution: (not solution.termwise, len(solution.pivot.element.bra), len(solution.vector))
    )
    echelon = Echelon()
    basis = []
    for solution in solutions:
        operator = sum_by_key(
            (key, value * coefficient)
            for variable, value in solution.vector.items()
            for key, coefficient in reduced.get(variable, {}).items()
        )
        new_row, _ = echelon.add(operator)
        if new_row:
            basis.append(_build_parent_term(field, solution))
    return basis
