"""The two symmetries that save work on a tower: the mirror E ↔ -E, and the translation of a ring.

A ring is stored as an open MPS, so at a small bond dimension the best state is not translation invariant. It
contains some of the tower's neighbours of other momenta. Those differ from it in energy by about 0.01, which
(H - ξ)² hardly resolves, so sweeps at a larger bond remove them very slowly. But if T ψ = ±ψ, the penalty
2 ∓ (T + T†) vanishes on ψ, and is about q² on a neighbour whose momentum differs by q.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from scarfinder.dmrgs.blocks.operators import BlockOperators, build_block_operators
from scarfinder.dynamics.forward_scattering import compute_site_gradings
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.tensors.mpo import (
    MPO,
    add_mpos,
    compress_mpo,
    compute_expectation,
    project_onto_constraint,
    scale_mpo,
    shift_mpo,
)
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import DYNAMICS_ZERO_TOLERANCE, TRANSLATION_EIGENSTATE_THRESHOLD

_MAX_CARRIED_DIMENSION = 4  # of the sites that a translation carries past a bond; its MPO has the square


@dataclass(frozen=True, eq=False)
class MirrorSymmetry:
    """An operation that negates H.

    It applies complex conjugation if `is_antiunitary`, and then `unitaries[j]` on each site j.
    """

    unitaries: Sequence[np.ndarray]
    is_antiunitary: bool

    def transform_state(self, state: MPS) -> MPS:
        """Return M|`state`>, where M is this operation."""
        pairs = zip(self.unitaries, state.tensors, strict=True)
        return MPS(tuple(unitary @ self._conjugate_if_antiunitary(tensor) for unitary, tensor in pairs))

    def transform_operator(self, operator: MPO) -> MPO:
        """Return M `operator` M⁻¹, where M is this operation."""
        tensors = tuple(
            unitary @ self._conjugate_if_antiunitary(tensor) @ unitary.conj().T
            for unitary, tensor in zip(self.unitaries, operator.tensors, strict=True)
        )
        return replace(operator, tensors=tensors)

    def _conjugate_if_antiunitary(self, tensor: np.ndarray) -> np.ndarray:
        return tensor.conj() if self.is_antiunitary else tensor


def find_mirror(problem: TowerProblem) -> MirrorSymmetry | None:
    """Return an on-site operation that negates the reduced Hamiltonian, or None if no candidate does.

    It also leaves the initial state and the constraint invariant. Each is checked on the whole chain.
    """
    initial = MPS.product(problem.initial)
    for unitaries in _iter_candidate_unitaries(problem):
        for mirror in (MirrorSymmetry(unitaries, False), MirrorSymmetry(unitaries, True)):
            if (
                mirror.transform_state(initial).fidelity(initial) > 1 - DYNAMICS_ZERO_TOLERANCE
                and _has_parity(problem.reduced_hamiltonian, mirror, -1)
                and _has_parity(problem.projector, mirror, 1)
            ):
                return mirror
    return None


def _iter_candidate_unitaries(problem: TowerProblem) -> Iterator[list[np.ndarray]]:
    """Yield four lists of on-site unitaries.

    They are (-1)**level, the identity, (-1)**level on odd sites, and (-1)**grade. The grade is that of
    `compute_site_gradings`.
    """
    identity = np.eye(problem.model.levels)
    parity = np.diag((-1.0) ** np.arange(len(identity)))
    yield [parity] * problem.length
    yield [identity] * problem.length
    yield [parity if site % 2 else identity for site in range(problem.length)]
    odd_bases = [basis[:, grades % 2 == 1] for basis, grades in compute_site_gradings(problem)]
    yield [identity - 2 * basis @ basis.conj().T for basis in odd_bases]


def _has_parity(operator: MPO, mirror: MirrorSymmetry, sign: int) -> bool:
    """Return whether `mirror` takes `operator` to `sign` times itself."""
    difference = add_mpos(mirror.transform_operator(operator), scale_mpo(operator, -sign))
    return _compute_frobenius_norm(difference) <= DYNAMICS_ZERO_TOLERANCE * _compute_frobenius_norm(operator)


def _compute_frobenius_norm(operator: MPO) -> float:
    """Return the Frobenius norm of `operator`, divided by that of the identity."""
    fused = (
        np.moveaxis(tensor, 1, -1).reshape(len(tensor), -1, tensor.shape[1]) for tensor in operator.tensors
    )
    return MPS(tuple(tensor / operator.levels**0.5 for tensor in fused)).norm()


class Momentum(NamedTuple):
    """Translation by `step` sites multiplies the state by `sign`."""

    step: int
    sign: int


def find_momentum(problem: TowerProblem, state: MPS) -> Momentum | None:
    """Return the shortest translation of which `state` is nearly an eigenstate, with its eigenvalue ±1.

    The result is None if there is no such translation.

    Only symmetries of a ring without disorder or fermions are tried, up to `_MAX_CARRIED_DIMENSION` states a
    step.
    """
    model = problem.normalised_model
    if problem.boundary != "ring" or model.disorder or model.has_fermions:
        return None
    for step in range(model.ring_period, problem.length // 2, model.ring_period):
        if model.levels**step > _MAX_CARRIED_DIMENSION:
            break
        expectation = compute_expectation(build_translation_mpo(problem, step), state)
        if abs(expectation) > TRANSLATION_EIGENSTATE_THRESHOLD:
            return Momentum(step, round(expectation))
    return None


@lru_cache(maxsize=2)
def build_translation_mpo(problem: TowerProblem, step: int) -> MPO:
    """Return the MPO that translates the ring of `problem` by `step` sites, projected on the constraint.

    Before compression a bond index is a pair: the levels of the previous `step` sites, and those of the
    ring's last.
    """
    level_count = problem.model.levels
    dimension = level_count**step
    # A shift register: (carried levels, incoming level) is (outgoing level, next carried levels).
    register = np.eye(dimension * level_count).reshape(dimension, level_count, level_count, dimension)
    tensor = np.einsum("aiob,st->asbtoi", register, np.eye(dimension))
    tensor = tensor.reshape(dimension**2, dimension**2, level_count, level_count)
    trace_vector, tensors = np.eye(dimension).ravel(), [tensor] * problem.length
    tensors[0] = np.tensordot(trace_vector, tensor, (0, 0))[None]
    tensors[-1] = np.tensordot(trace_vector, tensor, (0, 1))[:, None]
    return compress_mpo(project_onto_constraint(tensors, problem.automaton))


@lru_cache(maxsize=4)
def build_penalised_operators(problem: TowerProblem, momentum: Momentum | None) -> BlockOperators:
    """Return the terms 1, H and H² of `problem`, and a fourth term unless `momentum` is None.

    That term is the penalty 2 - sign (T + T†), for the translation T and the sign of `momentum`.
    """
    if momentum is None:
        return problem.block_operators
    forward = build_translation_mpo(problem, momentum.step)
    transposed = [tensor.swapaxes(2, 3) for tensor in forward.tensors]
    backward = project_onto_constraint(transposed, problem.automaton)
    penalty = shift_mpo(scale_mpo(add_mpos(forward, backward), -momentum.sign), -2)
    terms = [problem.reduced_hamiltonian.tensors, problem.squared_hamiltonian.tensors, penalty.tensors]
    return build_block_operators(terms, problem.labels)
