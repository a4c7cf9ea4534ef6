"""Which cells and bond dimensions the local solver tries, in what order, and for how long.

An ansatz is a `Batch` whose starts are not yet assigned. Each has a weight, its share of the time. Costs are
estimated from sizes alone, so that the schedule is the same on every machine.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from scarfinder.model.automaton import build_constraint_automaton, count_configurations
from scarfinder.model.basis import MAX_WORDS, ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.spectra.onsite_symmetry import find_onsite_symmetry
from scarfinder.tensors.numeric import is_real
from scarfinder.uniform.elimination import MIN_LARGE_CHI, estimate_elimination_cost
from scarfinder.uniform.equation import MAX_TERMS
from scarfinder.uniform.finite_states import MAX_CELL_SITES
from scarfinder.uniform.starts import Batch
from scarfinder.uniform.supports import MAIN_SUPPORT_ATTEMPT_COUNT, SUPPORT_ATTEMPT_COUNT, can_search_supports
from scarfinder.uniform.symmetric_ansatz import build_symmetric_model, get_symmetric_equation

MAX_UNKNOWNS = 2_500
BATCH_SECONDS = 0.25
_ELIMINATION_OPERATION_SECONDS = 6e-11
_BUILD_TERM_SECONDS = 3e-5
_STEP_OVERHEAD_SECONDS = 3e-4
_STEP_OPERATION_SECONDS = (1.5e-11, 8e-9, 2e-9)  # per operation of Cholesky, of J†J and of the products
# The search from supports follows the batches of small χ, unless dense terms make even those costly.
_SUPPORT_DELAY = 1_200  # in batches, times the window's dimension: larger windows have slower batches
_DENSE_ELEMENT_THRESHOLD = 600

# (site count, sites per tensor) -> weight. The model's own cell gets a larger one, whichever it is.
_CELL_WEIGHTS = {
    (1, 1): 0.3,
    (2, 2): 1.0,
    (2, 1): 0.5,
    (3, 3): 0.2,
    (3, 1): 0.15,
    (4, 4): 0.4,
    (4, 2): 0.4,
    (4, 1): 0.4,
}
_CHI_WEIGHTS = {1: 0.3, 2: 1.0, 3: 0.6, 4: 1.0}


class _EquationSize(NamedTuple):
    """The size of a `LocalEquation`. Rows and variables are matrices, and `window_size` counts tensors."""

    row_count: int
    terms_per_row: float
    window_size: int
    variable_count: int


def _get_cell_weights(model: Model) -> dict[tuple[int, int], float]:
    """Return {(site count, sites per tensor): weight} for the short cells to try on `model`.

    They are the `_CELL_WEIGHTS` that are commensurate with its period, one period, and two periods if the
    period is below 4.
    """
    period = model.period
    weights = {
        (site_count, span): weight
        for (site_count, span), weight in _CELL_WEIGHTS.items()
        if site_count % period == 0 or period % site_count == 0
    }
    for site_count, span in product((period, 2 * period) if period < 4 else (period,), (1, 2)):
        if site_count % span == 0:
            weights.setdefault((site_count, span), 0.5 if site_count == period else 0.2)
    return weights


def _get_chi_weight(chi: int) -> float:
    return _CHI_WEIGHTS.get(chi, 2.0 / chi if chi <= 6 else 0.1)


@lru_cache(maxsize=256)
def _estimate_equation_size(model: Model, site_count: int, sites_per_tensor: int) -> _EquationSize | None:
    """Return the size of the local equation without building its rows, or None if it has too many words.

    The cell has `site_count` sites of `model`, in tensors of `sites_per_tensor` sites.
    """
    try:
        equation = get_symmetric_equation(model, site_count, sites_per_tensor)
    except ProblemTooLargeError:
        return None
    word_count = count_configurations(model, sites_per_tensor * equation.window_size, "open")
    if word_count > MAX_WORDS:
        return None
    elements_per_word = sum(
        sum(map(len, move.elements.values())) / model.levels ** len(move.sites)
        for moves in equation.moves
        for move in moves
    )
    return _EquationSize(
        row_count=word_count * len(equation.current_indices),
        terms_per_row=3 + elements_per_word / len(equation.moves),
        window_size=equation.window_size,
        variable_count=equation.variable_count,
    )


def _estimate_eliminated_step_cost(model: Model, ansatz: Batch) -> float | None:
    """Return the operations of one step with B eliminated, or None if `ansatz` does not eliminate it."""
    if ansatz.site_count > 1 or ansatz.charged:
        return None
    equation = get_symmetric_equation(model, 1, 1)
    if not equation.is_single_window:
        return None
    return estimate_elimination_cost(model.levels, equation.window_size, ansatz.chi)


def _estimate_seconds(model: Model, ansatz: Batch) -> tuple[float, float] | None:
    """Return the estimated (seconds to build the equation, seconds per start) of `ansatz` on `model`.

    Returns None if the equation is too large to try.
    """
    site_count, chi = ansatz.site_count // ansatz.rotation_order, ansatz.chi
    size = _estimate_equation_size(model, site_count, ansatz.sites_per_tensor)
    if size is None:
        return None
    complex_factor = 2.5 if ansatz.complex_tensors else 1
    if operation_count := _estimate_eliminated_step_cost(model, ansatz):
        step_seconds = _STEP_OVERHEAD_SECONDS * 5 + _ELIMINATION_OPERATION_SECONDS * operation_count
        return 0, 25 * step_seconds * complex_factor

    row_count, terms_per_row, window_size, variable_count = size
    entry_count = variable_count * chi**2
    unknown_count = entry_count / (min(1 + chi / 2, 4) if ansatz.charged else 1)
    slot_pair_count = min(row_count * (terms_per_row * window_size) ** 2, (row_count * window_size) ** 2)
    # The model's own cell is tried up to the limit, and other cells only while they are cheap.
    max_terms = MAX_TERMS if site_count == model.period and ansatz.sites_per_tensor == 1 else MAX_TERMS / 10
    if entry_count > MAX_UNKNOWNS or row_count * terms_per_row > max_terms:
        return None
    if slot_pair_count > 50 * max_terms and chi > 1:
        return None
    operation_counts = (1, unknown_count**3, entry_count**2, min(slot_pair_count, 50 * max_terms) * chi**2)
    unit_seconds = (_STEP_OVERHEAD_SECONDS, *_STEP_OPERATION_SECONDS)
    step_seconds = sum(count * seconds for count, seconds in zip(operation_counts, unit_seconds, strict=True))
    step_count = (14 + 4 * chi) * (0.6 if ansatz.charged else 1)
    build_seconds = _BUILD_TERM_SECONDS * row_count * terms_per_row
    start_seconds = step_count * step_seconds * complex_factor
    if ansatz.rotation_order > 1:  # every third start builds the equation of another rotation
        start_seconds += build_seconds / 3
    return build_seconds, start_seconds


def _iter_short_cell_ansatzes(
    model: Model, max_chi: int, density: float | None
) -> Iterator[tuple[Batch, float]]:
    """Yield (ansatz, weight) for the cells of `_get_cell_weights`, at bond dimensions up to `max_chi`.

    `density` is the energy per site to search at, or None for any.
    """
    complex_weights = {False: 1.0, True: 0.4} if is_real(build_symmetric_model(model)) else {True: 1.0}
    density_weights: dict[float | None, float] = {None: 1.0, 0.0: 0.4} if density is None else {density: 1.0}
    can_project = 1 < len(build_constraint_automaton(model)) <= max_chi
    has_charges = len(find_onsite_symmetry(model).moduli) > 0
    for (site_count, span), cell_weight in _get_cell_weights(model).items():
        is_model_cell = (site_count, span) == (model.period, 1)
        can_be_charged = has_charges and site_count % model.period == 0
        if span == 1:  # product states are very cheap, and the helices among them are complex
            yield Batch(site_count, span, 1, True, density), 0.5
            if can_be_charged:
                yield Batch(site_count, span, 1, False, density, charged=True), 0.5 if is_model_cell else 0.2
        bond_dimensions = range(2 if span == 1 else 1, max_chi + 1)
        for (is_complex, complex_weight), chi in product(complex_weights.items(), bond_dimensions):
            ansatz = Batch(site_count, span, chi, is_complex, density)
            weight = complex_weight * _get_chi_weight(chi) * (1.5 if is_model_cell else cell_weight)
            for value, density_weight in density_weights.items():
                yield replace(ansatz, density=value), weight * density_weight
            if density is None and site_count <= 2 * model.period:
                # These cost nothing where the rings allow no density. A state of large χ is likely only
                # if its support, of dimension χ², is a proper subspace of the window's space.
                is_likely = (
                    _estimate_eliminated_step_cost(model, ansatz) and chi**2 < model.levels**model.width
                )
                ring_weight = complex_weight * (3.0 if chi in (6, 8) else 0.6) if is_likely else weight
                yield replace(ansatz, from_rings=True), ring_weight * (1.0 if is_model_cell else 0.5)
            if can_be_charged:
                yield replace(ansatz, charged=True), weight
        if can_project and span == 1:
            for is_complex, value in product(complex_weights, density_weights):
                weight = complex_weights[is_complex] * density_weights[value]
                weight *= 1.5 if is_model_cell else 0.1
                yield Batch(site_count, span, 1, is_complex, value, projected=True), weight


def _iter_long_cell_ansatzes(
    model: Model, max_chi: int, density: float | None
) -> Iterator[tuple[Batch, float]]:
    """Yield (ansatz, weight) for long cells with few unknowns: rotated cells, helices and blockaded clusters.

    Bond dimensions are at most `max_chi`. `density` is the energy per site to search at, or None for any.
    """
    period, is_complex = model.period, not is_real(build_symmetric_model(model))
    for site_count in range(period, MAX_CELL_SITES + 1, period):
        order = site_count // period
        if rotation_count := len(find_onsite_symmetry(model).list_rotations(order)):
            for chi in range(1, min(max_chi, 4 if order <= 4 else 2) + 1):
                if chi > 1:
                    weight = _get_chi_weight(chi) * (0.6 if order == 2 else 0.1)
                else:
                    weight = 0.3 + rotation_count / 20
                yield Batch(site_count, 1, chi, chi == 1 or is_complex, density, rotation_order=order), weight
        if site_count > max(4, period):
            yield Batch(site_count, 1, 1, True, density), 0.15
            for span in {site_count, site_count // 2 if site_count % 2 == 0 else site_count}:
                if count_configurations(model, span, "open") <= 2 * span:
                    for chi in range(1, min(max_chi, 2) + 1):
                        yield Batch(site_count, span, chi, is_complex, density), 0.3 / chi**2


def _count_matrix_elements(model: Model) -> int:
    """Return the number of matrix elements of the bulk terms of `model` at j = 0."""
    return sum(len(block.entries) for term in model.bulk for block in term.phases[0])


def schedule_batches(
    model: Model, max_chi: int, density: float | None = None, by_starts: bool = False
) -> Iterator[Batch]:
    """Yield the local solver's batches, by stride scheduling on each ansatz's estimated time and weight.

    The sequence is infinite, unless every ansatz is too large.

    Args:
        model: The Hamiltonian.
        max_chi: The largest bond dimension to try.
        density: The energy per site to search at, in the units of the model file, or None for any. The search
            from supports ignores it.
        by_starts: Whether the budget counts starts rather than seconds.
    """
    attempt_count = SUPPORT_ATTEMPT_COUNT if max_chi >= MIN_LARGE_CHI and can_search_supports(model) else 0
    support_batches = (
        Batch(1, 1, max_chi, False, None, attempt, from_supports=True) for attempt in range(attempt_count)
    )
    if attempt_count and _count_matrix_elements(model) > _DENSE_ELEMENT_THRESHOLD:
        yield from islice(support_batches, MAIN_SUPPORT_ATTEMPT_COUNT)
    ansatzes = [
        *_iter_short_cell_ansatzes(model, max_chi, density),
        *_iter_long_cell_ansatzes(model, max_chi, density),
    ]
    batches = interleave_batches(model, ansatzes, by_starts)
    delay = _SUPPORT_DELAY // model.levels**model.width
    yield from islice(batches, delay)
    for support_batch in support_batches:
        yield support_batch
        yield from islice(batches, delay // 2)
    yield from batches


def interleave_batches(
    model: Model, ansatzes: Iterable[tuple[Batch, float]], by_starts: bool = False
) -> Iterator[Batch]:
    """Yield batches of `ansatzes`, pairs (ansatz, weight), by stride scheduling on their estimated costs.

    Ansatzes that are too large for `model` are dropped, and the sequence is infinite if any remains. An
    ansatz is due again after a delay that grows with the cost of its batch and falls with its weight. An
    ansatz with few unknowns gets its first batch early, unless `by_starts` says that the budget counts starts
    rather than seconds.
    """
    initial_delay, min_start_count = (8, 12) if by_starts else (3, 8)
    queue = []
    for index, (ansatz, weight) in enumerate(ansatzes):
        costs = _estimate_seconds(model, ansatz)
        if costs is None:
            continue
        build_seconds, start_seconds = costs
        # A cheap ansatz is soon exhausted, so the exponent gives costly ones somewhat more time.
        stride = start_seconds**0.7 / weight
        has_few_unknowns = ansatz.chi <= 3 and (ansatz.charged or ansatz.from_rings)
        if by_starts:
            discount = 1.0
        elif ansatz.chi == 1:
            discount = 0.05
        else:
            discount = 0.2 if has_few_unknowns else 1.0
        due = (initial_delay + build_seconds / start_seconds / 2) * stride * discount
        queue.append((due, index, replace(ansatz, start_count=0), start_seconds, stride))
    heapq.heapify(queue)
    while queue:
        due, index, previous, start_seconds, stride = heapq.heappop(queue)
        max_start_count = math.ceil(BATCH_SECONDS / start_seconds)
        start_count = min(max(min_start_count, 2 * previous.start_count), max_start_count)
        first_index = previous.first_index + previous.start_count
        batch = replace(previous, first_index=first_index, start_count=start_count)
        yield batch
        stride_count = start_count if batch.first_index else start_count + 6
        heapq.heappush(queue, (due + stride_count * stride, index, batch, start_seconds, stride))
