"""From a tower in floating point to exact tower claims, fitted as formulas in w.

Of a continuous family of towers, a member with few nonzero entries is chosen. If a charge Q counts the rungs,
the open chains come from the edges that make ψ(1) an eigenstate of H - spacing·Q, multiplied by w^Q.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from itertools import count, islice

import numpy as np
import sympy as sp

from scarfinder.fit.claims import attach_edges, build_fermion_rings, list_edge_pairs
from scarfinder.fit.coefficients import collect_coefficients, with_term
from scarfinder.fit.exact_arrays import (
    evaluate_at_generic_point,
    to_claim_tensor,
    to_exact_array,
    to_float_array,
)
from scarfinder.fit.outcome import Fit
from scarfinder.fit.symbolic.ansatz import ENERGY_UNKNOWN_COUNT, Ansatz
from scarfinder.fit.symbolic.continuation import BranchPoint
from scarfinder.fit.symbolic.formulas import FormulaCache, fit_formula_claim
from scarfinder.fit.symbolic.problem import SymbolicProblem
from scarfinder.fit.symbolic.variables import list_split_options
from scarfinder.fit.symbolic.widening import widen_to_family
from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.claim import LENGTH, Claim, TowerLabel
from scarfinder.model.claim_tensors import Tensor, count_sites
from scarfinder.model.model import Model
from scarfinder.model.operators import Word, build_one_site_operator
from scarfinder.model.terms import Term
from scarfinder.tensors.numeric import to_complex
from scarfinder.tensors.uniform_mps import (
    Bulk,
    build_transfer_matrix,
    canonicalise_cell,
    compute_spectral_radius,
    compute_transfer_moduli,
)
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    BASIS_VECTOR_THRESHOLD,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
)
from scarfinder.uniform.edges import EdgeSolution, find_all_edges
from scarfinder.uniform.equation import get_local_equation
from scarfinder.uniform.excitations.generating_state import GeneratingState
from scarfinder.uniform.gauge import find_fixed_gauges
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.solver import fit_point

_MAX_GAUGES = 2
_MAX_OPEN_GUESSES = 24
_MAX_OPEN_CLAIMS = 6  # of one member
_MAX_OPEN_FAMILIES = 2
_MAX_SPARSIFIED_ENTRIES = 32  # each entry costs one run of Newton's method


def build_polynomial_tensor(coefficients: np.ndarray, symbol: str) -> Tensor:
    """Return the `Tensor` in `symbol` with float `coefficients` of shape (power, left, *levels, right)."""
    matrices: dict[Word, sp.Matrix] = {}
    is_nonzero = np.abs(coefficients) > RANK_TOLERANCE * np.abs(coefficients).max()
    for index in np.argwhere(is_nonzero).tolist():
        power, row, *word, column = index
        matrix = matrices.setdefault(tuple(word), sp.zeros(coefficients.shape[1], coefficients.shape[-1]))
        matrix[row, column] += sp.S(complex(coefficients[tuple(index)])) * sp.Symbol(symbol) ** power
    return Tensor.from_matrices(matrices)


def to_coefficient_arrays(ansatz: Ansatz, values: np.ndarray) -> list[np.ndarray]:
    """Arrange `values`, the unknowns of a ring's `ansatz`, as (power, left, level, right) arrays by site."""
    degree = max(entry.power for entry in ansatz.entries)
    level_count = ansatz.claim.model.levels
    arrays = [
        np.full((degree + 1, tensor.rows, level_count, tensor.columns), 0 * values[0])
        for tensor in ansatz.claim.cell
    ]
    for entry, value in zip(ansatz.entries, values, strict=False):
        arrays[entry.position][entry.power, entry.row, entry.word[0], entry.column] = value
    return [arrays[source] for source in ansatz.sources]


def extract_tower_coefficients(ring: Claim) -> list[np.ndarray]:
    """Return the SymPy coefficients (power, left, level, right) of each site of the tower `ring`."""
    ansatz = Ansatz.from_claim(ring, keep_copies=False)
    return to_coefficient_arrays(ansatz, np.array(ansatz.values))


def compute_charge_projectors(coefficients: np.ndarray) -> np.ndarray:
    """Return the one-site operators, of shape (power, out, in), that map A(1) to each coefficient of A(w).

    `coefficients` has shape (power, left, level, right). Unoccupied levels are assigned to the power 0.
    """
    power_count, _, level_count, _ = coefficients.shape
    columns = coefficients.transpose(0, 2, 1, 3).reshape(power_count, level_count, -1)
    separated = np.einsum("nm,nsc->nsmc", np.eye(power_count), columns).reshape(power_count, level_count, -1)
    projectors = separated @ np.linalg.pinv(separated.sum(axis=0), rcond=RANK_TOLERANCE)
    projectors[0] += np.eye(level_count) - projectors.sum(axis=0)
    return projectors


def _multiply_min_plus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the tropical matrix product, which uses min for the sum and + for the product."""
    return (first[:, :, None] + second).min(axis=1)


def _compute_min_power_per_cell(ansatz: Ansatz) -> Fraction:
    """Return the smallest mean power of w per cell over all cycles through the cell's nonzero entries."""
    bond = max(ansatz.claim.bond_dimensions)
    powers = np.full((len(ansatz.sources), bond, bond), np.inf)
    for entry in ansatz.entries:
        if entry.position in ansatz.cell_positions:
            index = (entry.position, entry.row, entry.column)
            powers[index] = min(powers[index], entry.power)
    cell_powers = reduce(_multiply_min_plus, powers[ansatz.cell_positions])
    means = []
    for cell_count in range(1, bond + 1):
        cycle_power = reduce(_multiply_min_plus, [cell_powers] * cell_count).diagonal().min()
        if cycle_power < np.inf:
            means.append(Fraction(int(cycle_power), cell_count))
    return min(means)


def minimise_tower_powers(claim: Claim) -> Claim:
    """Return the tower `claim` with its lowest state at w⁰, and no common divisor in its powers of w.

    The energy and the spacing change accordingly. The bond basis vectors are the nodes of a graph, and each
    entry is an edge weighted by its power of w. Each vector is rescaled by w to the power of its distance
    from the first, and unreachable vectors are dropped.
    """
    import networkx as nx  # slow to import, and the fits of other excitations do not need it

    ansatz = Ansatz.from_claim(claim, keep_copies=False)
    power_per_cell = _compute_min_power_per_cell(ansatz)
    labels = ansatz.bond_labels
    edges = []
    for entry in ansatz.entries:
        weight = entry.power - (power_per_cell if entry.position == ansatz.cell_positions[-1] else 0)
        source = (labels[entry.position], entry.row)
        target = (labels[entry.position + 1], entry.column)
        edges.append((source, target, weight))
    graph = nx.MultiDiGraph()
    first_node = (labels[0], 0)
    graph.add_node(first_node)
    graph.add_weighted_edges_from(edges)
    distances = nx.single_source_bellman_ford_path_length(graph, first_node)

    reachable = [
        (entry, weight + distances[source] - distances[target], value)
        for entry, (source, target, weight), value in zip(ansatz.entries, edges, ansatz.values, strict=False)
        if source in distances
    ]
    denominator = power_per_cell.denominator
    step = Fraction(math.gcd(*(int(power * denominator) for _, power, _ in reachable)) or 1, denominator)
    constant, density, spacing = ansatz.values[-ENERGY_UNKNOWN_COUNT:]
    cell_count = (LENGTH - count_sites(claim.head + claim.tail)) / count_sites(claim.cell)
    offset = spacing * (sp.Rational(power_per_cell) * cell_count + sp.Rational(distances[labels[-1], 0]))
    energies = (constant + offset.subs(LENGTH, 0), density + offset.diff(LENGTH), spacing * sp.Rational(step))
    entries = tuple(entry._replace(power=int(power / step)) for entry, power, _ in reachable)
    values = [*(value for _, _, value in reachable), *map(sp.expand_mul, energies)]
    return replace(ansatz, entries=entries).build_claim(values, claim.model, claim.symbols)


def _build_one_site_term(operator: np.ndarray) -> Term:
    """Convert `operator`, of shape (site of the cell, out, in), to a bulk term with float elements."""
    blocks = []
    for matrix in operator:
        elements = np.ndenumerate(matrix)
        entries = {
            index: sp.S(value) for index, value in elements if abs(value) > ACCUMULATED_ROUNDING_TOLERANCE
        }
        blocks.append(build_one_site_operator(entries))  # type: ignore[arg-type]
    return Term("charge", "charge", 0, 0, tuple(blocks))


def _build_edge_tensor(edge: EdgeSolution, projectors: Sequence[np.ndarray], symbol: str) -> Tensor:
    """Return the vectors of `edge` times w^Q, where w is `symbol` and Q has these `projectors` by site."""
    end = edge.edge_equation
    level_count = projectors[0].shape[1]
    # The axes are (power of w, the level of each site..., bond).
    coefficients = np.zeros((1, *[level_count] * end.depth, edge.vectors.shape[1]), dtype=complex)
    for word, vector in zip(end.word_indices, edge.vectors, strict=True):
        coefficients[(0, *word)] = vector
    first_site = end.bond_index if end.is_left else end.bond_index - end.depth
    for offset in range(end.depth):
        site_projectors = projectors[(first_site + offset) % len(projectors)]
        product = np.zeros(
            (len(coefficients) + len(site_projectors) - 1, *coefficients.shape[1:]), dtype=complex
        )
        for power, projector in enumerate(site_projectors):
            projected = np.moveaxis(np.tensordot(projector, coefficients, (1, offset + 1)), 0, offset + 1)
            product[power : power + len(coefficients)] += projected
        coefficients = product
    coefficients = coefficients[:, None] if end.is_left else np.moveaxis(coefficients, -1, 1)[..., None]
    return build_polynomial_tensor(coefficients, symbol)


def _iter_open_guesses(ring: Claim) -> Iterator[Claim]:
    """Yield floating-point open-chain claims with the cell of the tower `ring`, simplest edges first.

    They are eigenstates at w = 1, and are not tested at any other w.
    """
    assert ring.tower is not None
    coefficients = list(map(to_float_array, extract_tower_coefficients(ring)))
    cell_size = len(ring.cell)
    projectors = list(map(compute_charge_projectors, coefficients))
    charge = np.array([np.tensordot(np.arange(len(stack)), stack, 1) for stack in projectors])
    shifted_model = with_term(ring.model, _build_one_site_term(-to_complex(ring.tower.spacing) * charge))
    cell = tuple(stack.sum(axis=0) / np.linalg.norm(stack) * len(stack[0]) ** 0.5 for stack in coefficients)
    point = fit_point(get_local_equation(shifted_model, cell_size), Bulk(cell))
    unit = point.equation.energy_unit
    lefts, rights = find_all_edges(point)
    # A translation of a tower is most often the same tower with w times a phase.
    lefts = [left for left in lefts if left.edge_equation.bond_index == lefts[0].edge_equation.bond_index]
    for left, right in list_edge_pairs(lefts, rights)[:_MAX_OPEN_GUESSES]:
        head = _build_edge_tensor(left, projectors, ring.tower.symbol)
        tail = _build_edge_tensor(right, projectors, ring.tower.symbol)
        edge_site_count = left.edge_equation.uncounted_site_count + right.edge_equation.uncounted_site_count
        constant = (left.energy + right.energy).real - edge_site_count * point.density / float(unit)
        template = replace(ring, energy=ring.energy + round(constant, 11) * unit)
        yield attach_edges(template, cell_size, left, right, head, tail)


def _is_nondegenerate_tower(problem: SymbolicProblem, x: np.ndarray) -> bool:
    """Return whether the unknowns `x` give an injective tower with a one-site charge that depends on w."""
    coefficients = to_coefficient_arrays(problem.ansatz, x)
    tensors = [stack.sum(axis=0) for stack in coefficients]
    for stack, tensor in zip(coefficients, tensors, strict=True):
        if not np.allclose(np.einsum("nst,atb->nasb", compute_charge_projectors(stack), tensor), stack):
            return False
    cell = canonicalise_cell(tensors, BASIS_VECTOR_THRESHOLD)
    if cell is None or list(map(len, cell)) != list(map(len, tensors)):
        return False
    at_other_phase = [np.tensordot(np.exp(1j * np.arange(len(stack))), stack, 1) for stack in coefficients]
    overlap = compute_spectral_radius(build_transfer_matrix(at_other_phase, tensors))
    leading, *subleading = compute_transfer_moduli(tensors)
    return max([*subleading, overlap]) < (1 - SEARCH_NOISE_TOLERANCE) * leading


def _zero_entries_greedily(problem: SymbolicProblem, order: Sequence[int]) -> BranchPoint:
    """Return the solution of `problem` after trying to set each unknown in `order` to zero, in turn.

    A zero is kept if the other entries can compensate at the same energies, and the tower stays
    nondegenerate.
    """
    branch = problem.branch
    entry_count = len(problem.ansatz.entries)
    for index in order:
        if not branch.x[index]:
            continue
        start = branch.x.copy()
        start[index] = 0
        fixed = {*np.flatnonzero(start == 0), *range(entry_count, entry_count + ENERGY_UNKNOWN_COUNT)}
        trial = branch.solve_at_point(branch.point, start, fixed)
        if trial and _is_nondegenerate_tower(problem, trial.x):
            branch = trial
    return branch


def _has_diagonal_charge(problem: SymbolicProblem) -> bool:
    """Return whether the charge that counts the rungs is diagonal, so that each level has one power of w.

    If not, no member of the tower's family is sparse.
    """
    coefficients = to_coefficient_arrays(problem.ansatz, to_float_array(np.array(problem.ansatz.values)))
    projectors = np.concatenate(list(map(compute_charge_projectors, coefficients)))
    off_diagonal = projectors * (1 - np.eye(projectors.shape[1]))
    return bool(np.abs(off_diagonal).max() < SEARCH_NOISE_TOLERANCE)


def _find_sparsest_members(problem: SymbolicProblem, try_both_orders: bool) -> list[Claim]:
    """Return one or two floating-point members, with many zero entries, of the family of the tower `problem`.

    Small entries are zeroed first. With `try_both_orders`, a second attempt starts from the large ones, which
    may lead to the opposite limit of the family. A tower that is isolated, has too many entries or has no
    diagonal charge is returned as it is.
    """
    indices = range(len(problem.ansatz.entries))
    order = []
    if (
        len(indices) <= _MAX_SPARSIFIED_ENTRIES
        and _has_diagonal_charge(problem)
        and problem.compute_tangent_space().size
    ):
        order = sorted(indices, key=lambda index: abs(problem.branch.x[index]))
    orders = [order, order[::-1]] if try_both_orders else [order]
    solutions = (_zero_entries_greedily(problem, candidate).x for candidate in orders)
    by_zero_pattern = {tuple(x == 0): x for x in solutions}
    return [problem.build_claim(list(map(sp.S, x))) for x in by_zero_pattern.values()]


def _iter_ring_guesses(model: Model, tower: GeneratingState) -> Iterator[Claim]:
    """Yield `tower` as a floating-point ring claim, in each of its simplest gauges."""
    names = (f"w{suffix or ''}" for suffix in count())
    symbol = next(name for name in names if name not in model.parameters)
    label = TowerLabel(symbol, sp.Float(tower.spacing))
    energy = sp.Float(tower.density) * LENGTH
    # Each pair of a power of w and a level counts as one level, so that the gauge does not depend on w.
    merged = [np.concatenate(coefficients, axis=1) for coefficients in tower.tensors]
    for gauge in find_fixed_gauges(merged, model.period)[:_MAX_GAUGES]:
        stacks = (np.split(tensor, tensor.shape[1] // model.levels, axis=1) for tensor in gauge.tensors)
        cell = tuple(build_polynomial_tensor(np.array(stack), symbol) for stack in stacks)
        yield Claim(model, "ring", energy, cell, tower=label)


def _recognise_tower(guess: Claim, split_constants: bool, cache: FormulaCache) -> Claim:
    """Return the exact claim, with minimal powers of w, for the floating-point `guess`.

    `split_constants` is as for `VariableSet.from_expressions`. New formulas are appended to `cache`.

    Raises:
        FitError: If `guess` is not a solution, or an entry has no formula.
    """
    ansatz = Ansatz.from_claim(guess)
    problem = SymbolicProblem.from_claim_parameters(ansatz, guess.model, split_constants=split_constants)
    return minimise_tower_powers(fit_formula_claim(problem.isolate_solution(), cache=cache))


def _iter_open_claims(ring_guess: Claim, split_constants: bool, cache: FormulaCache) -> Iterator[Claim]:
    """Yield the exact open-chain claims of the floating-point tower `ring_guess` that are valid at every w.

    `split_constants` and `cache` are as for `_recognise_tower`.
    """
    with suppress(ProblemTooLargeError):
        for guess in _iter_open_guesses(ring_guess):
            with suppress(FitError):  # most often these edges are exact at w = 1 only
                yield _recognise_tower(guess, split_constants, cache)


def _fit_families(ring_guess: Claim, boundaries: Sequence[str]) -> list[Claim]:
    """Return the claims on `boundaries` for the continuous family that contains the tower `ring_guess`.

    Each further ladder operator gives a free symbol. The list is empty if no family is found.
    """
    guesses = [ring_guess] if "ring" in boundaries else []
    if "open" in boundaries:
        with suppress(ProblemTooLargeError):
            guesses += islice(_iter_open_guesses(ring_guess), _MAX_OPEN_FAMILIES)
    return [minimise_tower_powers(family) for guess in guesses if (family := widen_to_family(guess))]


def _fit_ring_guess(
    guess: Claim, is_family: bool, split_constants: bool, boundaries: Sequence[str]
) -> list[Claim]:
    """Return the exact claims on `boundaries` for the floating-point ring `guess`, rings first.

    If `is_family`, the tower has several ladders, and both the family and its sparsest members are returned.

    Raises:
        FitError: If nothing is recognised.
    """
    ansatz = Ansatz.from_claim(guess)
    problem = SymbolicProblem.from_claim_parameters(ansatz, guess.model, split_constants=split_constants)
    # In a rotated basis no member of a family is distinguished, and an arbitrary one is only a special case.
    prefers_family = not _has_diagonal_charge(problem) and problem.compute_tangent_space().size > 0
    claims = _fit_families(guess, boundaries) if is_family or prefers_family else []
    members = [] if prefers_family and claims else _find_sparsest_members(problem, try_both_orders=is_family)
    cache: FormulaCache = []
    for member in members:
        try:
            claims.append(_recognise_tower(member, split_constants, cache))
        except FitError:
            if not claims:
                raise
        if "open" in boundaries:
            claims += islice(_iter_open_claims(member, split_constants, cache), _MAX_OPEN_CLAIMS)
    requested = [claim for claim in claims if claim.boundary in boundaries]
    return sorted(requested, key=lambda claim: claim.boundary == "open")


def _iter_closed_rings(ring: Claim, bulk_cell_size: int) -> Iterator[Claim]:
    """Yield the tower `ring` in each translation by the model's period below `bulk_cell_size` sites.

    `ring` was fitted as a ring of spins with the same matrix elements. For fermions, each translation is
    closed as in `build_fermion_rings`. That closure is the same at every w.
    """
    model = ring.model
    for shift in range(0, bulk_cell_size, model.period):
        translated = replace(ring, cell=ring.cell[shift:] + ring.cell[:shift])
        if not model.has_fermions:
            yield translated
            continue
        cell = [to_exact_array(tensor, model.levels) for tensor in translated.cell]
        for closure in build_fermion_rings(model, cell, evaluate_at_generic_point(cell)):
            head = tuple(map(to_claim_tensor, closure.head))
            yield replace(translated, head=head, cell=tuple(map(to_claim_tensor, closure.cell)))


def fit_tower(model: Model, tower: GeneratingState, boundaries: Sequence[str] = ("open", "ring")) -> Fit:
    """Return the claims for `tower` on the ring, and on open chains with edges that all rungs share.

    Of a continuous family of towers, a member with few entries is taken. A family of several ladders is also
    returned as a whole, with free symbols.
    """
    reason = "no product of the tensors has a distinguished vector that fixes the gauge"
    for guess in _iter_ring_guesses(model.drop_seam_sign(), tower):
        for split_constants in list_split_options(collect_coefficients(model)):
            try:
                fitted = _fit_ring_guess(guess, tower.ladder_count > 1, split_constants, boundaries)
            except FitError as error:
                reason = str(error)
                continue
            claims: list[Claim] = []
            for claim in fitted:
                claim = replace(claim, model=model)
                if claim.boundary == "open":
                    claims.append(claim)
                else:
                    claims += _iter_closed_rings(claim, tower.bulk_cell_size)
            return Fit(claims, None if claims else "no edge makes this tower an eigenstate of the open chain")
    return Fit([], f"the tower was not recognised: {reason}")
