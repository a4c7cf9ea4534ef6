"""Gauge-invariant keys that recognise a bulk, or the continuous family that it belongs to, without a fit.

A fingerprint is a digest of the expectation values of a few probe operators, which are fixed products of
pseudo-random one-site unitaries. A cell is isometric if each tensor has Σ A A† = 1, and normal or irreducible
as `reduction` defines them.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from scarfinder.model.model import Model
from scarfinder.tensors.uniform_mps import Bulk, Cell, canonicalise_cell, compute_fixed_points
from scarfinder.tolerances import (
    ACCUMULATED_ROUNDING_TOLERANCE,
    BASIS_VECTOR_THRESHOLD,
    DOUBLE_ROOT_TOLERANCE,
    RANK_TOLERANCE,
    ROUNDING_GRID_FACTOR,
    SIGNIFICANCE_THRESHOLD,
    TRIPLE_ROOT_TOLERANCE,
)
from scarfinder.uniform.equation import EquationPoint, get_local_equation
from scarfinder.uniform.solver import (
    POLISH_CRITERION,
    add_gauge_penalty,
    find_null_directions,
    fit_point,
    make_isometric,
    sample_gaussian,
    solve_isometric,
)

PROBE_SITES = 6  # that each probe operator acts on
_PROBE_COUNT = 3
_MAX_FAMILY_UNKNOWNS = 700  # above it the test for a family takes seconds, and a state counts as isolated

type BulkKind = Literal["frozen", "product", "entangled"]


@dataclass(frozen=True)
class FamilyKey:
    """Identifies a bulk up to translations, and up to the choice of member in a continuous family.

    `str(key)` is its form in checkpoints.

    Attributes:
        kind: "frozen" for a single configuration, "product" for another state of χ = 1, else "entangled".
        is_family: Whether the bulk lies in a continuous family of solutions.
        label: Distinguishes the keys that agree in the other fields.
    """

    kind: BulkKind
    is_family: bool
    label: str

    def __str__(self) -> str:
        return f"{self.kind}-family-{self.label}" if self.is_family else f"{self.kind}-{self.label}"

    @classmethod
    def parse(cls, text: str) -> FamilyKey:
        """Return the key for which `str(key)` is `text`."""
        kind, _, suffix = text.partition("-")
        label = suffix.removeprefix("family-")
        return cls(cast(BulkKind, kind), label != suffix, label)


def compute_digest(value: object) -> str:
    """Return 12 hexadecimal digits of the SHA-256 of `repr(value)`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def round_for_key(values: ArrayLike) -> list:
    """Return real `values` as indices on a coarse grid, which rounding errors seldom change.

    An array gives nested lists of integers, and a scalar gives one integer.
    """
    return np.rint(np.asarray(values) / (ROUNDING_GRID_FACTOR * BASIS_VECTOR_THRESHOLD)).astype(int).tolist()


def _compute_left_environments(cell: Cell) -> list[np.ndarray]:
    """Return the left fixed point at each bond of an isometric `cell`, shape (ket, bra), with trace 1."""
    environments = compute_fixed_points(cell)
    assert environments is not None  # products of isometries do not vanish
    return [left.T / np.trace(left) for left in environments[0]]


@lru_cache(maxsize=8)
def _get_probe_unitaries(level_count: int) -> np.ndarray:
    """Return fixed pseudo-random unitaries, shape (site, probe, out, in).

    They are near the identity, so that the expectation values of their products are not small.
    """
    shape = (PROBE_SITES, _PROBE_COUNT, level_count, level_count)
    noise = sample_gaussian(np.random.default_rng(level_count), shape, True)
    return np.linalg.qr(np.eye(level_count) + 0.45 * noise / level_count**0.5)[0]


def compute_probe_means(model: Model, cell: Cell) -> np.ndarray:
    """Return the probes' expectation values in an isometric `cell`: real parts, then imaginary parts.

    They are averaged over translations by the period of `model`. So they are the same in any gauge, for any
    repetition of the cell and for any such translation.
    """
    environments = _compute_left_environments(cell)
    expectation_values = []
    for start in range(0, math.lcm(len(cell), model.period), model.period):
        environment = environments[start % len(cell)]
        for k, probes in enumerate(_get_probe_unitaries(model.levels)):
            tensor = cell[(start + k) % len(cell)]
            ket = np.einsum("pts,asb->pbat", probes, tensor).reshape(_PROBE_COUNT, tensor.shape[2], -1)
            bra = environment @ tensor.conj().reshape(len(tensor), -1)  # p a [c], [c] (t d)
            environment = ket @ bra.reshape(-1, ket.shape[2], tensor.shape[2])  # p b [a t], p [a t] d
        expectation_values.append(np.trace(environment, axis1=1, axis2=2))
    mean = np.mean(expectation_values, axis=0)
    return np.concatenate([mean.real, mean.imag])


def compute_fingerprint(model: Model, cell: Cell) -> str:
    """Return a digest of the state of a normal, isometric `cell`, which does not depend on its gauge."""
    return compute_digest(round_for_key(compute_probe_means(model, cell)))


def is_frozen(bulk: Bulk) -> bool:
    """Return whether an irreducible `bulk` is a single configuration."""
    if max(bulk.bond_dimensions) != 1:
        return False
    magnitudes = [np.abs(tensor).ravel() for tensor in bulk.tensors]
    return all((site > SIGNIFICANCE_THRESHOLD * site.max()).sum() == 1 for site in magnitudes)


def _find_tangent_directions(point: EquationPoint) -> np.ndarray:
    """Return the changes of the solution `point` that solve its equation to first order.

    Changes of the gauge, of the scale or of B alone are excluded. The result has shape (direction, variable,
    χ, χ), and is empty if there is none.
    """
    unknowns = point.get_unknowns()
    gram = point.equation.system.compute_gram_matrix(point.values, unknowns)
    add_gauge_penalty(point, gram)
    entry_count = sum(point.get_tensor(k).size for k in range(len(point.bond_dimensions)))
    directions = find_null_directions(gram, entry_count, RANK_TOLERANCE)
    return np.array([unknowns.expand(direction) for direction in directions.T])


def _find_nearby_solutions(point: EquationPoint, step_lengths: Sequence[float]) -> list[EquationPoint]:
    """Return the solutions reached from `point` by one random tangent step of each of `step_lengths`.

    Steps that do not converge are omitted. The random numbers have a fixed seed.
    """
    directions = _find_tangent_directions(point)
    if not len(directions):
        return []
    rng, solutions = np.random.default_rng(0), []
    for step_length in step_lengths:
        weights = sample_gaussian(rng, (len(directions),), True)
        change = np.tensordot(step_length * weights / np.linalg.norm(weights), directions, 1)
        start = point.with_values(point.values + change)
        make_isometric(start)
        if solution := solve_isometric(start, stopping_criterion=POLISH_CRITERION):
            solutions.append(solution)
    return solutions


def _compute_density_matrix_moduli(cell: Cell) -> np.ndarray:
    """Return the moduli of the entries of each site's density matrix, shape (site, level, level)."""
    pairs = zip(_compute_left_environments(cell), cell, strict=True)
    return np.abs([np.einsum("ac,asb,ctb->st", left, tensor, tensor.conj()) for left, tensor in pairs])


def _compute_matrix_ranks(cell: Cell) -> list[np.ndarray]:
    """Return, for each site, the rank of the matrix of each level."""
    spectra = (np.linalg.svd(tensor.swapaxes(0, 1), compute_uv=False) for tensor in cell)
    return [(singular_values > TRIPLE_ROOT_TOLERANCE).sum(axis=1) for singular_values in spectra]


def _compute_family_invariants(model: Model, members: Sequence[Cell]) -> list:
    """Return the invariants that the cells `members` of one family share, as one tuple per site.

    A tuple has the left bond dimension, the largest rank of each level's matrix, and the rounded moduli of
    the one-site density matrix, with -1 for those that vary. Of the translations by the period of `model`,
    the lexicographically least is returned.
    """
    densities = np.array([_compute_density_matrix_moduli(member) for member in members])
    constant_densities = np.where(np.ptp(densities, axis=0) > 2 * TRIPLE_ROOT_TOLERANCE, -1, densities[0])
    ranks = np.max([_compute_matrix_ranks(member) for member in members], axis=0).tolist()
    sites = list(zip(map(len, members[0]), ranks, round_for_key(constant_densities), strict=True))
    return min(sites[k:] + sites[:k] for k in range(0, len(sites), model.period))


def _round_energy_density(point: EquationPoint) -> list:
    """Return `round_for_key` of the energy density of `point`, in energy units."""
    return round_for_key(point.values[point.equation.density_index, 0, 0].real)


def compute_family_key(model: Model, bulk: Bulk) -> FamilyKey:
    """Return the key of `bulk`, an irreducible solution of the local equation of `model`.

    Frozen states of one energy density share a key, except those with the model's own period, each of which
    can be the vacuum of different excitations.
    """
    cell = canonicalise_cell(bulk.tensors, DOUBLE_ROOT_TOLERANCE) or list(bulk.tensors)
    point = fit_point(get_local_equation(model, len(cell)), Bulk(tuple(cell)))
    density = _round_energy_density(point)
    if is_frozen(bulk):
        levels = [np.abs(tensor).argmax() for tensor in cell] if len(cell) == model.period else []
        return FamilyKey("frozen", False, "-".join(map(str, [density, *levels])))

    kind: BulkKind = "product" if max(point.bond_dimensions) == 1 else "entangled"
    fingerprint = compute_fingerprint(model, cell)
    neighbours = []
    if len(point.get_unknowns().indices) <= _MAX_FAMILY_UNKNOWNS:
        # An isolated, singular solution has tangent directions too, but each step returns to it.
        neighbours = [
            solution
            for solution in _find_nearby_solutions(point, (0.15, 0.15))
            if compute_fingerprint(model, solution.to_bulk().tensors) != fingerprint
        ]
    if not neighbours:
        return FamilyKey(kind, False, fingerprint)

    # Near the boundary of a family some entries are too small to resolve, so sample further away too.
    neighbours += _find_nearby_solutions(neighbours[0], (0.4,))
    members = [cell, *(solution.to_bulk().tensors for solution in neighbours)]
    largest = np.max([_compute_density_matrix_moduli(member) for member in members], axis=0)
    is_unresolved = (largest > ACCUMULATED_ROUNDING_TOLERANCE) & (largest < SIGNIFICANCE_THRESHOLD)
    if kind == "product" and is_unresolved.any():  # every sampled member is near a basis state
        return FamilyKey(kind, True, compute_digest(density))
    return FamilyKey(kind, True, compute_digest((density, _compute_family_invariants(model, members))))


def compute_coarse_family_key(model: Model, bulk: Bulk) -> tuple | None:
    """Return the sorted bond dimensions and the rounded energy density of `bulk`, a solution for `model`.

    This is cheaper than a `FamilyKey`, but different families may share it. Returns None if the solution has
    no tangent direction, and so is isolated.

    The density is in multiples of the local equation's `energy_unit`.
    """
    point = fit_point(get_local_equation(model, bulk.site_count), bulk)
    if not len(_find_tangent_directions(point)):
        return None
    return (*sorted(point.bond_dimensions), _round_energy_density(point))
