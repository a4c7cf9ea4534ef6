"""Detection of an effective blockade: a constraint that a strong interaction, such as V n n, enforces.

The forward scattering approximation (FSA) ignores detuning, so transitions that are detuned by far more than
the hopping must be excluded from it. They are found on a short chain. The patterns that only such transitions
produce are forbidden, if that improves the FSA states there.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scarfinder.dynamics.forward_scattering import compute_forward_scattering
from scarfinder.dynamics.initial_state import compute_allowed_weight, compute_period
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.model.syntax import Pattern
from scarfinder.model.terms import Term
from scarfinder.spectra.hamiltonian import HilbertSpace, build_hilbert_space, compute_hilbert_dimension
from scarfinder.spectra.product_state_spectrum import ProductStateSpectrum

_MAX_RESONANT_DETUNING = 2.5  # in units of the largest hopping
_MAX_PATTERN_LENGTH = 4
# The short chain: the range of its terms in sites, and its Hilbert space dimension
_MAX_TERM_WIDTH = 8
_PREFERRED_DIMENSION = 1100
_MAX_DIMENSION = 5000


def find_blockaded_problem(problem: TowerProblem) -> TowerProblem | None:
    """Return `problem` with the patterns of its effective blockade forbidden, or None if none is found.

    The result is also None if the initial state is not a single configuration, if no chain is short enough to
    diagonalise, or if the blockade forbids the initial state or does not improve the FSA.
    """
    short_problem = _build_short_problem(problem)
    is_configuration = np.all(np.count_nonzero(problem.initial, axis=1) == 1)
    if short_problem is None or not is_configuration:
        return None
    space = build_hilbert_space(short_problem.normalised_model, short_problem.length, short_problem.boundary)
    patterns = _find_blocked_patterns(
        space, np.abs(short_problem.initial).argmax(axis=1), short_problem.normalised_unit
    )
    if not patterns:
        return None
    blockaded = _add_forbidden_patterns(problem, patterns)
    if not compute_allowed_weight(blockaded.automaton, problem.initial):
        return None
    spectrum = short_problem.build_spectrum()
    blockaded_score = _score_forward_scattering(_add_forbidden_patterns(short_problem, patterns), spectrum)
    return blockaded if blockaded_score > _score_forward_scattering(short_problem, spectrum) else None


def _add_forbidden_patterns(problem: TowerProblem, patterns: tuple[Pattern, ...]) -> TowerProblem:
    """Return a copy of `problem` on its normalised model, with `patterns` added to the constraint."""
    model = problem.normalised_model
    model = replace(model, forbid=model.forbid + patterns, data=model.data | {"blockade": repr(patterns)})
    return replace(problem, model=model, is_normalised=True)


def _build_short_problem(problem: TowerProblem) -> TowerProblem | None:
    """Return `problem` on a chain that is short enough to diagonalise.

    Terms over `_MAX_TERM_WIDTH` sites are dropped. The length differs by whole unit cells. The result is None
    if no length is small enough, if no bulk term remains, or if the constraint forbids the shortened initial
    state.
    """

    def drop_long_terms(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(term for term in terms if term.width <= _MAX_TERM_WIDTH)

    model = problem.normalised_model
    if not drop_long_terms(model.bulk):
        return None
    model = replace(
        model,
        data=model.data | {"widest": _MAX_TERM_WIDTH},
        bulk=drop_long_terms(model.bulk),
        left=drop_long_terms(model.left),
        right=drop_long_terms(model.right),
        disorder=drop_long_terms(model.disorder),
    )
    step = math.lcm(compute_period(problem.initial), model.period)
    max_length = min(problem.length, int(math.log2(_MAX_DIMENSION)) * 2)
    dimensions = {
        length: compute_hilbert_dimension(model, length, problem.boundary)
        for length in range(problem.length % step + step, max_length + 1, step)
        if length > _MAX_PATTERN_LENGTH
    }
    preferred = [length for length, dimension in dimensions.items() if 0 < dimension <= _PREFERRED_DIMENSION]
    feasible = [length for length, dimension in dimensions.items() if 0 < dimension <= _MAX_DIMENSION]
    if not feasible:
        return None
    length = max(preferred) if preferred else min(feasible)
    short_problem = TowerProblem(
        model, length, problem.boundary, problem.initial[:length], is_normalised=True
    )
    return short_problem if compute_allowed_weight(short_problem.automaton, short_problem.initial) else None


def _find_blocked_patterns(space: HilbertSpace, initial: np.ndarray, hopping: float) -> tuple[Pattern, ...]:
    """Return the shortest patterns that occur just outside the resonant component.

    They occur one off-resonant transition away from the component, and not in it.

    The resonant component is the set of configurations that transitions of small detuning connect to
    `initial`.

    Args:
        space: The short chain.
        initial: The initial configuration, with one level for each site.
        hopping: The largest off-diagonal element of H.
    """
    matrix, energies = sparse.coo_array(space.matrix), space.unit * space.matrix.diagonal().real
    is_resonant = np.abs(energies[matrix.row] - energies[matrix.col]) <= _MAX_RESONANT_DETUNING * hopping
    edges = matrix.row[is_resonant], matrix.col[is_resonant]
    graph = sparse.coo_array((is_resonant[is_resonant], edges), shape=matrix.shape)
    components = connected_components(graph, directed=False)[1]
    is_reachable = components == components[space.find_indices(initial[None])[0]]
    frontier = np.unique(matrix.row[is_reachable[matrix.col] & ~is_reachable[matrix.row]])

    def collect_windows(rows: np.ndarray, size: int) -> set[tuple[int, ...]]:
        """Return the distinct runs of `size` adjacent levels in the configurations `rows`."""
        wrapped = np.hstack([rows, rows[:, : size - 1]]) if space.is_ring else rows
        windows = np.lib.stride_tricks.sliding_window_view(wrapped, size, axis=1).reshape(-1, size)
        return set(map(tuple, windows.tolist()))

    blocked: list[tuple[int, ...]] = []
    for size in range(1, _MAX_PATTERN_LENGTH + 1):
        reachable_windows = collect_windows(space.configurations[is_reachable], size)
        for window in sorted(collect_windows(space.configurations[frontier], size) - reachable_windows):
            if not any(window[k : k + len(shorter)] == shorter for shorter in blocked for k in range(size)):
                blocked.append(window)
    return tuple(tuple(frozenset({level}) for level in window) for window in blocked)


def _score_forward_scattering(problem: TowerProblem, spectrum: ProductStateSpectrum) -> float:
    """Return a score from 0 to 1 for how close the FSA states of `problem` are to exact levels of `spectrum`.

    It is the mean of each state's largest weight in one level, weighted by its overlap with the initial
    state.
    """
    fsa = compute_forward_scattering(problem)
    vectors = np.array([spectrum.space.compute_amplitudes(vector) for vector in fsa.vectors])
    states = vectors.T @ fsa.coefficients
    weights = np.array([spectrum.compute_fidelities(state).max() ** 2 for state in states.T])
    return float(fsa.coefficients[0] ** 2 @ weights)
