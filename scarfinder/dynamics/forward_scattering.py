"""The forward scattering approximation (FSA), as matrix product states, for any model and product state.

Each site's levels are graded by how many applications of H they lie from the site's initial state. H+ is the
part of H that raises the total grade by the smallest possible amount, and the approximation is H within the
span of the vectors (H+)**n |initial>. For the Néel state of PXP the grade is the Hamming distance.

Energies are reduced: (E - centre) / unit, as `TowerProblem` defines them. A hopping is the matrix element of
H between two successive vectors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scarfinder.dmrgs.blocks.operators import compute_column_space
from scarfinder.dynamics.initial_state import compute_allowed_weight
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.tensors.mpo import MPO, apply_mpo, build_term_tensors, compress_mpo, compute_matrix_element
from scarfinder.tensors.mps import MPS, reflect_tensors
from scarfinder.tolerances import CANCELLATION_TOLERANCE, DYNAMICS_ZERO_TOLERANCE, TOWER_ENERGY_RESOLUTION

_MIN_CHI = 40
_MAX_CHI = 80
_MAX_GRADE_ERROR = 0.3  # between a vector's mean grade and its expected grade
_FIT_PASS_COUNT = 2  # even, so that the result has the orientation of the input


class SiteGrading(NamedTuple):
    """The grades of one site.

    Attributes:
        basis: Orthonormal columns that span the states which H reaches from the site's initial state.
        grades: For each column, the number of on-site operators of H that are needed to reach it.
    """

    basis: np.ndarray
    grades: np.ndarray


@dataclass(frozen=True, eq=False)
class ForwardScattering:
    """The eigensystem of H within the span of the forward scattering vectors.

    Attributes:
        vectors: The orthonormal vectors, starting with the initial state.
        energies: The reduced energies of the approximate levels, ascending.
        coefficients: The eigenvectors, with shape (vector, level).
    """

    vectors: tuple[MPS, ...]
    energies: np.ndarray
    coefficients: np.ndarray

    def build_state(self, level_index: int) -> MPS:
        """Return the approximate eigenstate `level_index` as a normalised MPS of limited bond dimension."""
        chi = _choose_chi(self.vectors[0].length)
        state, _ = _fit_sum(self.vectors, self.coefficients[:, level_index], chi)
        return state


def compute_forward_scattering(problem: TowerProblem) -> ForwardScattering:
    """Return the forward scattering vectors of `problem`, and the eigensystem of H in their span.

    If the constraint forbids part of the initial state, Lanczos vectors are used instead.
    """
    hamiltonian, initial = problem.reduced_hamiltonian, problem.initial_mps
    if compute_allowed_weight(problem.automaton, problem.initial) < 1 - DYNAMICS_ZERO_TOLERANCE:
        raised_vectors = list(_iter_lanczos_vectors(hamiltonian, initial))
    else:
        gradings = compute_site_gradings(problem)
        max_step = problem.normalised_model.width * max(int(grades.max()) for _, grades in gradings)
        raised_vectors = []
        for step in range(1, max_step + 1):
            if raised_vectors := list(_iter_raised_vectors(hamiltonian, gradings, initial, step, max_step)):
                break
    vectors = [initial, *(vector for vector, _ in raised_vectors)]
    hoppings = [hopping for _, hopping in raised_vectors]
    diagonal = [compute_matrix_element(vector, hamiltonian, vector).real for vector in vectors]
    energies, coefficients = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(hoppings))
    return ForwardScattering(tuple(vectors), energies, coefficients)


def compute_site_gradings(problem: TowerProblem) -> list[SiteGrading]:
    """Return the grading of each site of `problem`.

    It uses the terms without the projector on the constraint, which would split one step into several.
    """
    tensors = build_term_tensors(
        problem.normalised_model, problem.length, problem.boundary, problem.normalised_unit
    )
    return [_compute_grading(tensor, vector) for tensor, vector in zip(tensors, problem.initial, strict=True)]


def _choose_chi(length: int) -> int:
    """Return the bond dimension of the FSA vectors on `length` sites. It suffices for PXP up to L = 80."""
    return min(max(_MIN_CHI, length - 16), _MAX_CHI)


def _compute_grading(tensor: np.ndarray, initial: np.ndarray) -> SiteGrading:
    """Return a site's grading, by breadth-first search from its state `initial` (level,).

    The steps are the on-site operators in its MPO `tensor` (left, right, bra, ket).
    """
    operators = tensor.reshape(-1, *tensor.shape[2:])
    magnitudes = np.abs(operators).max(axis=(1, 2))
    operators = operators[magnitudes > 0] / magnitudes[magnitudes > 0, None, None]
    basis, frontier, grades = initial[:, None], initial[:, None], [0]
    while frontier.size and len(operators):
        images = np.hstack(list(operators @ frontier))
        frontier = compute_column_space(images - basis @ (basis.conj().T @ images), DYNAMICS_ZERO_TOLERANCE)
        basis = np.hstack([basis, frontier])
        grades += [grades[-1] + 1] * frontier.shape[1]
    return SiteGrading(basis, np.array(grades))


def _iter_raised_vectors(
    hamiltonian: MPO, gradings: Sequence[SiteGrading], vector: MPS, step: int, max_step: int
) -> Iterator[tuple[MPS, float]]:
    """Yield the normalised (H+)**n `vector` for n ≥ 1, each with its hopping from the previous vector.

    H+ is the part of `hamiltonian` that raises the total grade of `gradings` by `step`. No term changes the
    grade by more than `max_step`. The iteration ends when the image vanishes, and is empty if H+ is zero.
    """
    raising = _extract_raising_part(hamiltonian, gradings, step, max_step)
    if raising is None:
        return
    previous_hopping = None
    max_grade = sum(int(grades.max()) for _, grades in gradings)
    for grade in range(step, max_grade + 1, step):
        vector, hopping = _fit_sum([vector], [1.0], _choose_chi(vector.length), raising)
        if hopping < TOWER_ENERGY_RESOLUTION:
            return
        # Past the last vector only truncation error is left, and that has no definite grade.
        if abs(_compute_mean_grade(vector, gradings) - grade) > _MAX_GRADE_ERROR:
            return
        if previous_hopping:
            factor = float(np.clip(previous_hopping / hopping, 0.5, 2)) ** (1 / step)
            vector = _scale_by_grade(vector, gradings, factor)
        previous_hopping = hopping
        yield vector, hopping


def _scale_by_grade(vector: MPS, gradings: Sequence[SiteGrading], factor: float) -> MPS:
    """Apply `factor`**grade to `vector` and normalise, which leaves a state of definite grade unchanged.

    Truncation leaves small components of other grades, and those with larger hoppings would grow with each
    application of H+. Scaling by the ratio of successive hoppings cancels that growth.
    """
    operators = [(basis * factor**grades) @ basis.conj().T for basis, grades in gradings]
    pairs = zip(operators, vector.tensors, strict=True)
    return MPS(tuple(operator @ tensor for operator, tensor in pairs)).normalised()


def _iter_lanczos_vectors(hamiltonian: MPO, vector: MPS) -> Iterator[tuple[MPS, float]]:
    """Yield up to L Lanczos vectors of `hamiltonian` after `vector`.

    Each vector is paired with its hopping from the previous one.
    """
    previous, hopping = vector, 0.0
    for _ in range(vector.length):
        image = apply_mpo(hamiltonian, vector)
        coefficients = [1, -vector.overlap(image).real, -hopping]
        next_vector, hopping = _fit_sum([image, vector, previous], coefficients, _choose_chi(vector.length))
        if hopping < TOWER_ENERGY_RESOLUTION:
            return
        previous, vector = vector, next_vector
        yield vector, hopping


def _extract_raising_part(
    hamiltonian: MPO, gradings: Sequence[SiteGrading], step: int, max_step: int
) -> MPO | None:
    """Return the part of `hamiltonian` that raises the grade by `step`, or None if there is none.

    A bond index is a pair (index of `hamiltonian`, change of grade so far), the latter within `max_step`.
    """
    indices, tensors = np.zeros((1, 2), dtype=int), []
    for site, (tensor, (basis, grades)) in enumerate(zip(hamiltonian.tensors, gradings, strict=True)):
        rotated = (basis.conj().T @ tensor @ basis)[indices[:, 0]]
        change = np.broadcast_to(indices[:, 1, None, None, None] + grades[:, None] - grades, rotated.shape)
        is_in_range = change == step if site == len(gradings) - 1 else np.abs(change) <= max_step
        magnitudes = np.abs(rotated)
        is_nonzero = magnitudes > CANCELLATION_TOLERANCE * magnitudes.max(axis=(2, 3), keepdims=True)
        entries = np.nonzero(is_nonzero & is_in_range)
        left, right, bra, ket = entries
        if not len(left):
            return None
        right_indices = np.column_stack([right, change[entries]])
        next_indices, columns = np.unique(right_indices, axis=0, return_inverse=True)
        graded = np.zeros((len(indices), len(next_indices), *rotated.shape[2:]), rotated.dtype)
        graded[left, columns.ravel(), bra, ket] = rotated[entries]
        tensors.append(basis @ graded @ basis.conj().T)
        indices = next_indices
    return compress_mpo(MPO.from_unconstrained_tensors(tensors))


def _compute_mean_grade(state: MPS, gradings: Sequence[SiteGrading]) -> float:
    """Return the expectation of the total grade in the left-orthonormal `state`."""
    environment = np.zeros((1, 1))
    for tensor, (basis, grades) in zip(state.tensors, gradings, strict=True):
        image = np.tensordot(environment, tensor, 1) + (basis * grades) @ basis.conj().T @ tensor
        environment = np.tensordot(tensor.conj(), image, ([0, 1], [0, 1]))
    return float(environment[0, 0].real)


def _fit_sum(
    states: Sequence[MPS], coefficients: Sequence[complex] | np.ndarray, chi: int, operator: MPO | None = None
) -> tuple[MPS, float]:
    """Fit an MPS of bond dimension `chi` to `operator` Σ_k coefficients[k] states[k].

    The fit starts from a fixed random state and sweeps one site at a time, at a cost linear in the number of
    states. `operator` defaults to the identity.

    Returns:
        The normalised, left-orthonormal fit, and its norm.
    """
    length, level_count = states[0].length, states[0].levels
    mpo_tensors = list(operator.tensors) if operator else [np.eye(level_count)[None, None]] * length
    untruncated_chi = max(map(len, mpo_tensors)) * sum(
        max(state.bond_dimensions, default=1) for state in states
    )
    bond_dimensions = [
        min(chi, untruncated_chi, level_count ** min(cut, length - cut, 32)) for cut in range(length + 1)
    ]
    rng = np.random.default_rng(0)
    terms = [list(state.tensors) for state in states]
    # For each cut and term, the overlap (fit's bond, operator's and term's bonds) of the sites passed.
    overlaps = [[np.ones((1, 1))] * len(terms)]

    def extend_overlaps(site: int) -> list[np.ndarray]:
        pairs = zip(overlaps[-1], terms, strict=True)
        return [_extend_overlap(overlap, mpo_tensors[site], term[site]) for overlap, term in pairs]

    for site in range(length - 1):
        isometry = np.linalg.qr(
            rng.standard_normal((bond_dimensions[site] * level_count, bond_dimensions[site + 1]))
        )[0]
        overlaps.append([isometry.T @ overlap for overlap in extend_overlaps(site)])
    for _ in range(_FIT_PASS_COUNT):
        terms = [reflect_tensors(term) for term in terms]
        mpo_tensors = [tensor.swapaxes(0, 1) for tensor in reversed(mpo_tensors)]
        opposite_overlaps = overlaps[::-1]
        overlaps = [[np.ones((1, 1))] * len(terms)]
        tensors = []
        for site in range(length):
            extended = extend_overlaps(site)
            summands = zip(coefficients, extended, opposite_overlaps[site], strict=True)
            centre = sum(coefficient * (left @ right.T) for coefficient, left, right in summands)
            isometry, remainder = np.linalg.qr(centre)
            tensors.append(isometry.reshape(-1, level_count, isometry.shape[1]))
            overlaps.append([isometry.conj().T @ overlap for overlap in extended])
        overlaps.pop()
    amplitude = remainder[0, 0]
    tensors[-1] = tensors[-1] * (amplitude / abs(amplitude) if amplitude else 1)
    return MPS(tuple(tensors)), float(abs(amplitude))


def _extend_overlap(overlap: np.ndarray, operator: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Extend the environment `overlap` of `_fit_sum` by one site's MPO tensor `operator` and MPS `tensor`.

    `overlap` has shape (fit's bond, MPO bond × state's bond). The result has shape (fit's bond × level, right
    MPO bond × state's right bond).
    """
    left, right, level_count, _ = operator.shape
    product = overlap.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)  # (f w) [a], [a] (t b)
    matrix = operator.transpose(2, 1, 0, 3).reshape(level_count * right, left * level_count)
    product = matrix @ product.reshape(len(overlap), left * level_count, -1)  # (s v) [w t], f [w t] b
    return product.reshape(len(overlap) * level_count, -1)
