"""The search from supports: find a state's support on a few sites, and derive its tensor by linear algebra.

It reaches large bond dimensions, at which random starts seldom converge.

The support K(n) on n sites is spanned by the tr(X A…A), for all matrices X. There are two ways to find one,
and each is cheap where the other is not.

- The support of a frustration-free state is a degenerate eigenspace of the window's matrix h. The model
  fixes h only up to O ⊗ 1 - 1 ⊗ O, so O and the energy density are first chosen to minimise its rank. The
  more levels a site has, the smaller is that freedom compared with h, and the more reliable the choice.
- On a ring, a uniform eigenstate has zero momentum, and an energy density that shorter rings share. If its
  level is not degenerate, and half of the ring has χ² configurations, that half gives the support.

Given the support on one window, and the space V of one site,

    K(n + 1) = K(n) ⊗ V  ∩  V ⊗ K(n),

until the dimension stays at χ². Fixing the last site to a level s then maps K(n + 1) to K(n) by X → A[s] X,
and fixing the first site to a random vector maps it by X → X M. The quotient of the two is A[s] ⊗ M⁻¹: copies
of A, each with a factor of its own. An eigenvector of a random element of that algebra lies in one copy, and
its orbit is that copy's bond space.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from scarfinder.model.basis import list_allowed_words
from scarfinder.model.connections import apply_moves, build_moves
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import (
    cast_to_real_if_exact,
    compute_null_space,
    find_shared_levels,
    group_degenerate_indices,
)
from scarfinder.tensors.numeric import to_complex
from scarfinder.tensors.uniform_mps import Bulk, canonicalise_cell
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    SEARCH_NOISE_TOLERANCE,
    SIGNIFICANCE_THRESHOLD,
    SOLUTION_RESIDUAL_TOLERANCE,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.elimination import MIN_LARGE_CHI
from scarfinder.uniform.solver import sample_gaussian
from scarfinder.uniform.subspaces import build_orbit_basis, compute_column_space, project_out

# The main attempts take h as it is written, h at its least rank, and a ring. Each later attempt minimises
# the rank from another energy density.
_AS_WRITTEN_ATTEMPT, _MINIMAL_RANK_ATTEMPT, _RING_ATTEMPT = range(3)
MAIN_SUPPORT_ATTEMPT_COUNT = 3
SUPPORT_ATTEMPT_COUNT = 6
_MAX_SUPPORTS = 4  # from one attempt
_MAX_WINDOW_DIMENSION = 400
_MAX_RING_DIMENSION = 2_700  # at zero momentum
_MAX_REWEIGHTINGS = 40
_MAX_CG_STEPS = 25  # of conjugate gradient, in one reweighting
_MAX_COLUMNS = 2_000  # of one intersection
_MAX_GROWTH = 16  # the columns of one intersection, divided by the window's dimension
_MAX_ADDED_SITES = 16  # beyond the window. A ferromagnet's support grows without bound
_RANDOM_ELEMENT_DEGREE = 5  # high enough to be generic even among anticommuting matrices
_MAX_ORBITS = 6


def _compute_tensor_copies(
    support: np.ndarray, level_count: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Return A ⊗ M⁻¹ of the module docstring, shape (level, χ², χ²), for sites of `level_count` levels.

    `support` has orthonormal columns over the words of a window, and `rng` draws the vector that defines M.
    Returns None if the support vanishes on more sites, or if its dimension does not become constant within
    the size limits.
    """
    size = len(support) // level_count
    complement = compute_null_space(support.conj().T, SEARCH_NOISE_TOLERANCE)
    complement = complement.conj().T.reshape(-1, size, level_count)
    # `tensors` expand the basis of K(n) in that of K(n - w + 1) and the levels of the last w - 1 sites.
    tensors: list[np.ndarray] = []
    while size > 1:
        tensors.insert(0, np.eye(size).reshape(-1, level_count, size))
        size //= level_count
    # The map X → X M from K(n) to K(n - 1), which fixes the first site to a random vector.
    weights = sample_gaussian(rng, (level_count,), True)
    first_site_map = np.hstack([weight * np.eye(len(tensors[-1])) for weight in weights])
    for _ in range(_MAX_ADDED_SITES):
        block = tensors[0]
        for tensor in tensors[1:]:
            block = np.tensordot(block, tensor, 1).reshape(len(block), -1, tensor.shape[2])
        size = block.shape[2]
        if size * level_count > min(_MAX_COLUMNS, _MAX_GROWTH * len(support)):
            return None
        conditions = np.einsum("awb,rws->arbs", block, complement, optimize=True)
        conditions = conditions.reshape(-1, size * level_count)
        next_tensor = compute_null_space(conditions, SEARCH_NOISE_TOLERANCE).reshape(size, level_count, -1)
        if not next_tensor.size:
            return None
        mapped = np.tensordot(first_site_map, next_tensor, 1)
        first_site_map = np.tensordot(tensors[-1].conj(), mapped, ((0, 1), (0, 1)))
        if next_tensor.shape[2] == size == len(tensors[-1]):
            return next_tensor.swapaxes(0, 1) @ np.linalg.pinv(first_site_map, SEARCH_NOISE_TOLERANCE)
        tensors = [*tensors[1:], next_tensor]
    return None


def _compute_orbit(matrices: np.ndarray, vector: np.ndarray, max_chi: int) -> np.ndarray | None:
    """Return orthonormal columns for the smallest space that contains `vector` and that `matrices` preserve.

    Returns None if its dimension exceeds `max_chi`, or if `matrices` annihilate it.
    """
    space = vector[:, None]
    while space.shape[1] <= max_chi:
        images = np.hstack(list(matrices @ space))
        norm = np.linalg.norm(images)
        new_columns = compute_column_space(project_out(space, images), TRIPLE_ROOT_TOLERANCE * norm)
        if not new_columns.size:
            return space if norm > SIGNIFICANCE_THRESHOLD else None
        space = np.linalg.qr(np.hstack([space, new_columns]))[0]
    return None


def find_tensors_with_support(
    support: np.ndarray, level_count: int, max_chi: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield tensors, shape (left, level, right), whose states on a window lie in the columns of `support`.

    A site has `level_count` levels, and bond dimensions are at most `max_chi`. One state may be yielded
    several times.
    """
    copies = _compute_tensor_copies(support, level_count, rng)
    if copies is None:
        return
    element = np.eye(copies.shape[1])
    for _ in range(_RANDOM_ELEMENT_DEGREE):
        factor, summand = np.tensordot(sample_gaussian(rng, (2, level_count), True), copies, 1)
        element = element @ factor / max(np.linalg.norm(element, 2), SEARCH_NOISE_TOLERANCE) + summand
    eigenvalues, vectors = np.linalg.eig(element)
    for index in np.argsort(-np.abs(eigenvalues))[:_MAX_ORBITS]:
        if (space := _compute_orbit(copies, vectors[:, index], max_chi)) is not None:
            yield (space.conj().T @ copies @ space).swapaxes(0, 1)


def can_search_supports(model: Model) -> bool:
    """Return whether the search from supports applies to `model`.

    It needs period 1, no constraint and no disorder. The dimension of a window must exceed `MIN_LARGE_CHI`²,
    and be at most `_MAX_WINDOW_DIMENSION`.
    """
    if model.period != 1 or model.width <= 1 or model.forbid or model.disorder:
        return False
    return MIN_LARGE_CHI**2 < model.levels**model.width <= _MAX_WINDOW_DIMENSION


@lru_cache(maxsize=4)
def _get_window_matrix(model: Model) -> np.ndarray:
    """Return the cached Hermitian matrix h of the bulk terms on `model.width` sites, with norm 1.

    Each term starts on the first site.
    """
    moves = [move for term in model.bulk for move in build_moves(model, term, -term.first)]
    word_indices = {word: index for index, word in enumerate(list_allowed_words(model, model.width))}
    matrix = np.zeros((len(word_indices),) * 2, dtype=complex)
    for word, row in word_indices.items():
        for column, value in apply_moves(moves, word, word_indices):
            matrix[row, column] += to_complex(value)
    matrix = cast_to_real_if_exact(matrix + matrix.conj().T)
    return matrix / (np.linalg.norm(matrix, 2) or 1)


def _find_degenerate_eigenspaces(matrix: np.ndarray) -> list[np.ndarray]:
    """Return the eigenspaces of the Hermitian `matrix` of dimension `MIN_LARGE_CHI` or more, largest first.

    The whole space is excluded.
    """
    eigenvalues, vectors = np.linalg.eigh(matrix)
    multiplets = sorted(group_degenerate_indices(eigenvalues, RANK_TOLERANCE), key=len, reverse=True)
    return [vectors[:, indices] for indices in multiplets if MIN_LARGE_CHI <= len(indices) < len(matrix)]


def _minimise_rank(matrix: np.ndarray, level_count: int, density: float, smoothing: float) -> np.ndarray:
    """Return M = `matrix` - e + O ⊗ 1 - 1 ⊗ O, with e and O chosen to lower its rank.

    The method is iteratively reweighted least squares, from e = `density` and O = 0. Each round minimises |W
    M W|², where W⁻⁴ = M² + `smoothing`² comes from the round before, and lowers `smoothing`. The identity 1
    acts on one site of `level_count` levels.
    """
    size = len(matrix) // level_count
    site_identity, identity = np.eye(level_count), np.eye(len(matrix))

    def expand_change(x: np.ndarray) -> np.ndarray:
        """Return the change of M for the vector `x` of a scaled shift and the entries of O."""
        operator = x[1:].reshape(size, size)
        telescoping = np.kron(operator, site_identity) - np.kron(site_identity, operator)
        return telescoping + x[0] * identity / size**0.5

    def apply_adjoint(change: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `expand_change`."""
        without_last = np.einsum("asbs->ab", change.reshape(size, level_count, size, level_count))
        without_first = np.einsum("sasb->ab", change.reshape(level_count, size, level_count, size))
        return np.append(np.trace(change) / size**0.5, without_last - without_first)

    matrix = matrix - density * identity
    for _ in range(_MAX_REWEIGHTINGS):
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if (np.abs(eigenvalues) < ACCUMULATED_ROUNDING_TOLERANCE / 10).sum() >= MIN_LARGE_CHI:
            break
        lower_quartile = np.sort(np.abs(eigenvalues))[len(eigenvalues) // 4]
        smoothing = max(min(0.7 * smoothing, 3 * lower_quartile), ACCUMULATED_ROUNDING_TOLERANCE / 1000)
        weights = smoothing / np.hypot(eigenvalues, smoothing)
        weight_matrix = (vectors * weights) @ vectors.conj().T
        normal_operator = LinearOperator(
            (size**2 + 1,) * 2,
            lambda x, w=weight_matrix: apply_adjoint(w @ expand_change(x) @ w),
            dtype=matrix.dtype,
        )
        right_side = -apply_adjoint((vectors * (eigenvalues * weights**2)) @ vectors.conj().T)
        step, _ = cg(normal_operator, right_side, rtol=SIGNIFICANCE_THRESHOLD, maxiter=_MAX_CG_STEPS)
        change = expand_change(step)
        matrix = matrix + (change + change.conj().T) / 2
    return matrix


def _build_zero_momentum_block(
    matrix: np.ndarray, level_count: int, length: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Return (dense H / L at zero momentum, basis of that sector) for a ring of L = `length` sites.

    H is the sum over translations of the window's `matrix`, on sites of `level_count` levels. The basis has
    shape (configuration, orbit).
    """
    translated = representatives = np.arange(level_count**length)
    for _ in range(length):
        translated = translated // level_count + translated % level_count * level_count ** (length - 1)
        representatives = np.minimum(representatives, translated)
    basis = build_orbit_basis(representatives)
    identity = scipy.sparse.eye_array(len(representatives) // len(matrix))
    first_window = scipy.sparse.kron(matrix, identity, format="csr")
    return (basis.T @ first_window @ basis).toarray(), basis


def _iter_ring_supports(model: Model, max_chi: int) -> Iterator[np.ndarray]:
    """Yield the supports, on half of a ring, of eigenstates at energy densities that two shorter rings share.

    The ring is long enough for the bond dimension `max_chi`, if the size limit allows. Supports of full rank
    are skipped.
    """
    matrix, level_count = _get_window_matrix(model), model.levels
    half_length = next(n for n in count(1) if level_count**n > max_chi**2)
    candidates = range(model.width, 2 * max(half_length, model.width) + 1)
    lengths = [n for n in candidates if level_count**n / n <= _MAX_RING_DIMENSION]
    if len(lengths) < 3:
        return
    # Two shorter rings show at little cost whether the longest needs to be built.
    shorter, longer = (
        np.linalg.eigvalsh(_build_zero_momentum_block(matrix, level_count, n)[0]) for n in lengths[-3:-1]
    )
    densities = find_shared_levels(longer, shorter, SOLUTION_RESIDUAL_TOLERANCE)
    if not densities:
        return
    if len(densities) > _MAX_SUPPORTS:
        densities = [densities[0], densities[-1]]
    block, basis = _build_zero_momentum_block(matrix, level_count, lengths[-1])
    for density in densities:
        shift = density + ACCUMULATED_ROUNDING_TOLERANCE
        factors = scipy.linalg.lu_factor(block - shift * np.eye(len(block)))
        state = np.cos(np.arange(len(block)))
        for _ in range(3):  # inverse iteration
            state = scipy.linalg.lu_solve(factors, state)
            state /= np.linalg.norm(state)
        amplitudes = (basis @ state).reshape(-1, level_count ** (lengths[-1] // 2))
        support = compute_column_space(amplitudes, SOLUTION_RESIDUAL_TOLERANCE / 10)
        if support.shape[1] < len(support):
            yield support


def _find_supports(model: Model, max_chi: int, attempt: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the candidate supports of the method with the index `attempt`, each as orthonormal columns."""
    matrix = _get_window_matrix(model)
    if attempt == _AS_WRITTEN_ATTEMPT:
        return _find_degenerate_eigenspaces(matrix)
    if attempt == _RING_ATTEMPT:
        return list(_iter_ring_supports(model, max_chi))
    if attempt == _MINIMAL_RANK_ATTEMPT:
        quantile, smoothing = 0.5, 1.0
    else:  # a random density in each third of the spectrum
        quantile, smoothing = (attempt - MAIN_SUPPORT_ATTEMPT_COUNT + rng.random()) / 3, 0.1
    density = np.quantile(np.linalg.eigvalsh(matrix), quantile)
    return _find_degenerate_eigenspaces(_minimise_rank(matrix, model.levels, density, smoothing))


def find_bulks_from_supports(
    model: Model, max_chi: int, attempt: int, rng: np.random.Generator
) -> list[Bulk]:
    """Return the unpolished bulks of `model`, of bond dimension up to `max_chi`, that one `attempt` gives.

    `attempt` is an index below `SUPPORT_ATTEMPT_COUNT`, which selects the method of finding supports.
    """
    bulks = []
    for support in _find_supports(model, max_chi, attempt, rng)[:_MAX_SUPPORTS]:
        for tensor in find_tensors_with_support(support, model.levels, max_chi, rng):
            if cell := canonicalise_cell([tensor], DOUBLE_ROOT_TOLERANCE):
                bulks.append(Bulk(tuple(cell)))
    return bulks
