"""The claims of an exact bulk: on the ring, and on the open chain with each pair of edges.

A ring of fermions is not always closed by its trace. With the Jordan-Wigner signs inside the terms, a ring of
odd parity equals the ring of spins. On a ring of even parity, every term that moves a fermion across the
boundary bond changes sign. Let P be the parity of a site.

- If P A = ± G⁻¹ A G for some matrix G, each ring has a definite parity. The odd rings are the trace, and the
  even rings are the trace twisted by G, which supplies that sign.
- Otherwise the bulk breaks parity, and the odd part of its trace, ψ - Pψ, is the eigenstate.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from scarfinder.exact.field import Field
from scarfinder.exact.linear import ZERO, compute_null_space, sum_by_key
from scarfinder.fit.exact_arrays import build_word_tensor, expand_entries, to_claim_tensor
from scarfinder.fit.exact_bulk import ExactBulk, ExactEdge
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.model import Model
from scarfinder.tensors.numeric import get_parity_signs
from scarfinder.tensors.uniform_mps import (
    build_site_transfer_matrix,
    build_transfer_matrix,
    compute_spectral_radius,
)
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE, SEARCH_NOISE_TOLERANCE
from scarfinder.uniform.edges import EdgeSolution
from scarfinder.uniform.equation import EquationPoint
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.subspaces import build_gauge_matrix

type _Tensors = list[np.ndarray]  # an array of shape (left, level, right) for each site

MAX_OPEN_CLAIMS = 64  # after which pairs of edges that need a head or a tail are skipped
_CHECKED_CELL_COUNT = 24  # chains of up to this many cells are tested for a zero norm


@dataclass(frozen=True, eq=False)
class RingClosure:
    """The ring state tr(head·cellⁿ).

    Attributes:
        head: The exact tensors that occur once. They equal the first ones of `cell`, up to a twist.
        cell: The exact tensors that repeat.
        float_cell: `cell` in floating point, in any gauge.
        float_twist: The bond matrix that the head inserts, in the gauge of `float_cell`. None for the
            identity.
    """

    head: _Tensors
    cell: _Tensors
    float_cell: _Tensors
    float_twist: np.ndarray | None = None

    def compute_squared_norms(self, max_cell_count: int) -> dict[int, float]:
        """Return {length: squared norm} for the rings with fewer than `max_cell_count` cells.

        The transfer matrix is divided by its spectral radius, so that the norms of long rings are of order
        one.
        """
        transfer = build_transfer_matrix(self.float_cell)
        radius = compute_spectral_radius(transfer)
        twist = self.float_twist
        prefix = np.eye(len(transfer)) if twist is None else np.kron(twist, twist.conj())
        if self.head:
            head_transfer = build_transfer_matrix(self.float_cell[: len(self.head)])
            prefix = prefix @ head_transfer / radius ** (len(self.head) / len(self.cell))
        norms = {}
        for cell_count in range(0 if self.head else 1, max_cell_count):
            length = len(self.head) + cell_count * len(self.cell)
            norms[length] = abs(np.trace(prefix @ np.linalg.matrix_power(transfer / radius, cell_count)))
        return norms


def _build_direct_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the tensor that is block diagonal in its bonds, from two of equal shape (left, level, right)."""
    return np.concatenate([np.concatenate([first, 0 * first], 2), np.concatenate([0 * second, second], 2)])


def solve_parity_twist(
    cell: _Tensors, signs: np.ndarray, parity: int, bulk_bonds: Sequence[int] = ()
) -> np.ndarray:
    """Return the exact matrix G[0] that solves G[k]·P A[k] = A[k]·G[k + 1] around the cell.

    Args:
        cell: The tensors A, as SymPy numbers.
        signs: The parity ±1 of each level, shaped to broadcast against a tensor.
        parity: The parity ±1 of one cell, which multiplies its last tensor.
        bulk_bonds: If given, the bulk's dimension on each bond. G then does not mix the bulk's bond states,
            which come first, with the others.

    Raises:
        FitError: If there is no solution.
    """
    signed = [tensor * signs for tensor in cell]
    signed[-1] = signed[-1] * parity
    matrix = sp.Matrix(build_gauge_matrix(cell, signed))
    field = Field(matrix.values())
    bonds = bulk_bonds or [len(tensor) for tensor in cell]
    is_bulk_state = [np.arange(len(tensor)) < bond for tensor, bond in zip(cell, bonds, strict=True)]
    is_unknown = np.concatenate([(mask[:, None] == mask).ravel() for mask in is_bulk_state])
    columns = {
        index: sum_by_key((row, field.convert(value)) for (row, _), value in matrix[:, index].todok().items())
        for index in np.flatnonzero(is_unknown).tolist()
    }
    solution = next((vector for vector in compute_null_space(columns) if min(vector) < bonds[0]), None)
    if solution is None:
        raise FitError("the exact tensors have no definite fermion parity")
    first_entry = solution[min(solution)]  # a leftover power of a tower's symbol would shift its rungs
    entries = [field.to_sympy(solution.get(index, ZERO) / first_entry) for index in range(len(cell[0]) ** 2)]
    return np.array(entries).reshape(len(cell[0]), -1)


def build_fermion_rings(model: Model, cell: _Tensors, float_cell: _Tensors) -> list[RingClosure]:
    """Return the ring eigenstates of the fermionic `model` from the irreducible exact `cell`.

    `float_cell` is the same bulk in floating point, in any gauge. If the cell has odd parity, there is one
    closure for an even and one for an odd number of cells.
    """
    signs = get_parity_signs(model)[:, None]
    bond = len(cell[0])
    transfer = build_transfer_matrix(float_cell)
    eigenvalues, eigenvectors = np.linalg.eig(
        build_transfer_matrix([signs * tensor for tensor in float_cell], float_cell)
    )
    leading = int(np.abs(eigenvalues).argmax())
    if abs(eigenvalues[leading]) < (1 - SEARCH_NOISE_TOLERANCE) * compute_spectral_radius(transfer):
        doubled = [_build_direct_sum(tensor, signs * tensor) for tensor in cell]
        float_doubled = [_build_direct_sum(tensor, signs * tensor) for tensor in float_cell]
        head = [_build_direct_sum(cell[0], -signs * cell[0]), *doubled[1:]]
        return [RingClosure(head, doubled, float_doubled, np.diag(np.repeat([1, -1], bond)))]

    parity = 1 if eigenvalues[leading].real > 0 else -1
    odd_rings = [RingClosure(cell, cell * 2, float_cell * 2)] if parity < 0 else []
    repeat_count = 2 if parity < 0 else 1
    even_cell, float_even_cell = cell * repeat_count, float_cell * repeat_count
    if bond == 1:
        return [RingClosure([], even_cell, float_even_cell), *odd_rings]
    # The leading eigenvector is G⁻¹ times the fixed point of the bulk's own transfer matrix, and G² is a
    # scalar.
    bulk_eigenvalues, bulk_eigenvectors = np.linalg.eig(transfer)
    fixed_point = bulk_eigenvectors[:, np.abs(bulk_eigenvalues).argmax()].reshape(bond, -1)
    float_twist = eigenvectors[:, leading].reshape(bond, -1) @ np.linalg.inv(fixed_point)
    twisted = expand_entries(np.tensordot(solve_parity_twist(cell, signs, parity), cell[0], 1))
    head = [twisted, *even_cell[1:]]
    return [
        RingClosure(head, even_cell, float_even_cell, float_twist / compute_spectral_radius(float_twist)),
        *odd_rings,
    ]


class _EdgePair(NamedTuple):
    """Both edges of an open chain, its energy less density·L, and the length from which it is nonzero.

    `energy` is in the units of `ExactBulk.model`.
    """

    left: ExactEdge
    right: ExactEdge
    energy: sp.Expr
    from_length: int


def _compute_site_transfers(point: EquationPoint) -> list[np.ndarray]:
    """Return the transfer matrix of each site of `point`, scaled so that long products are of order one."""
    cell = [point.get_tensor(site) for site in range(len(point.bond_dimensions))]
    radius = compute_spectral_radius(build_transfer_matrix(cell)) ** (1 / len(cell))
    return [build_site_transfer_matrix(tensor, tensor) / radius for tensor in cell]


def _find_first_nonzero_length(norms: dict[int, float], min_length: int) -> int | None:
    """Return the smallest length that is at least `min_length` and exceeds every length with a zero norm.

    `norms` maps lengths to squared norms. Returns None if the norm at the largest length is zero.
    """
    cutoff = ACCUMULATED_ROUNDING_TOLERANCE * max(1, *norms.values())
    zero_lengths = [length for length, norm in norms.items() if norm < cutoff]
    if max(norms) in zero_lengths:
        return None
    return max([min_length] + [length + 1 for length in zero_lengths])


def build_ring_claims(exact: ExactBulk) -> list[Claim]:
    """Return a claim for each nonzero ring state of `exact`, in each translation by the model's period."""
    equation, model = exact.point.equation, exact.model
    min_length = max(2 * model.width, equation.window_size)
    float_tensors = exact.point.to_bulk().tensors
    claims = []
    for shift in range(0, equation.period, model.period):
        sites = [site % equation.site_count for site in range(shift, shift + equation.period)]
        cell = [exact.cell[site] for site in sites]
        float_cell = [float_tensors[site] for site in sites]
        if model.has_fermions:
            rings = build_fermion_rings(model, cell, float_cell)
        else:
            rings = [RingClosure([], cell, float_cell)]
        for ring in rings:
            from_length = _find_first_nonzero_length(
                ring.compute_squared_norms(_CHECKED_CELL_COUNT), min_length
            )
            if from_length is not None:
                head = tuple(map(to_claim_tensor, ring.head))
                repeated = tuple(map(to_claim_tensor, ring.cell))
                energy = exact.density * LENGTH
                claims.append(Claim(model, "ring", energy, repeated, head=head, from_length=from_length))
    return claims


def _compute_edge_environment(edge: EdgeSolution) -> np.ndarray:
    """Return the flattened reduced density matrix of `edge` on its bond, with unit trace."""
    return (edge.vectors.T @ edge.vectors.conj()).ravel() / np.linalg.norm(edge.vectors) ** 2


def _compute_open_norms(
    transfers: Sequence[np.ndarray], left: EdgeSolution, right: EdgeSolution, period: int
) -> dict[int, float]:
    """Return {length: squared norm} of the open chains between the edges `left` and `right`.

    `transfers` has the transfer matrix of each site of the cell. The lengths increase in steps of `period`.
    """
    start = left.edge_equation.bond_index + left.edge_equation.depth
    end = right.edge_equation.bond_index - right.edge_equation.depth
    left_environment, right_environment = _compute_edge_environment(left), _compute_edge_environment(right)
    norms = {}
    for bulk_length in range(_CHECKED_CELL_COUNT * period):
        if (start + bulk_length - end) % period == 0:
            length = left.edge_equation.depth + bulk_length + right.edge_equation.depth
            norms[length] = float(abs(left_environment @ right_environment))
        left_environment = left_environment @ transfers[(start + bulk_length) % len(transfers)]
    return norms


def list_edge_pairs(
    lefts: Sequence[EdgeSolution], rights: Sequence[EdgeSolution]
) -> list[tuple[EdgeSolution, EdgeSolution]]:
    """Return every pair from `lefts` and `rights`, by ascending number of sites in the head and tail."""
    return sorted(
        product(lefts, rights), key=lambda pair: pair[0].edge_equation.depth + pair[1].edge_equation.depth
    )


def attach_edges(
    template: Claim, period: int, left: EdgeSolution, right: EdgeSolution, head: Tensor, tail: Tensor
) -> Claim:
    """Return the open-chain claim with the cell, energy and tower of `template` between two edges.

    Args:
        template: Its `cell` is the bulk, starting at site 0.
        period: The step of the result's lengths, a multiple of the size of that cell.
        left: Gives the position of the left end within the cell.
        right: Gives the position of the right end.
        head: The tensor of `left`. If it spans no site, it is the boundary vector.
        tail: The tensor of `right`, likewise.
    """
    start = left.edge_equation.bond_index + left.edge_equation.depth
    partial_cell_size = (right.edge_equation.bond_index - right.edge_equation.depth - start) % period
    cell = tuple(template.cell[site % len(template.cell)] for site in range(start, start + period))
    return replace(
        template,
        boundary="open",
        left=(sp.S.One,) if head.span else tuple(head.matrices[()]),
        head=(head,) if head.span else (),
        cell=cell,
        tail=cell[:partial_cell_size] + ((tail,) if tail.span else ()),
        right=(sp.S.One,) if tail.span else tuple(tail.matrices[()]),
    )


def _build_open_claim(exact: ExactBulk, pair: _EdgePair, period: int) -> Claim:
    """Return the claim for `exact` between the edges of `pair`, at lengths that step by `period`."""
    left, right = pair.left, pair.right
    head = build_word_tensor(left.edge.edge_equation.word_indices, left.vectors[:, None])
    tail = build_word_tensor(right.edge.edge_equation.word_indices, right.vectors[:, :, None])
    energy = exact.density * LENGTH + pair.energy
    cell = tuple(map(to_claim_tensor, exact.cell))
    template = Claim(exact.model, "ring", energy, cell, from_length=pair.from_length)
    return attach_edges(template, period, left.edge, right.edge, head, tail)


def build_open_claims(
    exact: ExactBulk, lefts: Sequence[EdgeSolution], rights: Sequence[EdgeSolution]
) -> tuple[list[Claim], int]:
    """Recognise the floating-point edges `lefts` and `rights` of `exact`, and build a claim for each pair.

    Pairs whose state is zero are skipped. After `MAX_OPEN_CLAIMS` distinct pairs, so are those with a head or
    a tail.

    Returns:
        The claims, by ascending size of the head and tail, and the number of pairs that were not recognised.
    """
    equation = exact.point.equation
    transfers = _compute_site_transfers(exact.point)
    exact_edges: dict[EdgeSolution, ExactEdge | None] = {}
    # If the cell is shorter than the model's period, equal edges may serve every residue of the length.
    groups: dict[tuple, list[_EdgePair]] = defaultdict(list)
    unrecognised_count = 0
    for float_left, float_right in list_edge_pairs(lefts, rights):
        left_end, right_end = float_left.edge_equation, float_right.edge_equation
        if len(groups) >= MAX_OPEN_CLAIMS and (left_end.depth or right_end.depth):
            break
        edge_site_count = left_end.uncounted_site_count + right_end.uncounted_site_count
        min_length = max(2 * exact.model.width, edge_site_count)
        norms = _compute_open_norms(transfers, float_left, float_right, equation.period)
        from_length = _find_first_nonzero_length(norms, min_length)
        if from_length is None:
            continue
        for edge in (float_left, float_right):
            if edge not in exact_edges:
                exact_edges[edge] = exact.recognise_edge(edge)
        left, right = exact_edges[float_left], exact_edges[float_right]
        if left is None or right is None or (energy := exact.recognise_edge_energy(left, right)) is None:
            unrecognised_count += 1
            continue
        key = (left, right_end.inner_bond_index, right_end.depth, tuple(right.vectors.ravel()), energy)
        groups[key].append(_EdgePair(left, right, energy, from_length))

    claims = []
    for pairs in groups.values():
        if len(pairs) * equation.site_count == equation.period:
            merged = pairs[0]._replace(from_length=max(pair.from_length for pair in pairs))
            claims.append(_build_open_claim(exact, merged, equation.site_count))
        else:
            claims += [_build_open_claim(exact, pair, equation.period) for pair in pairs]
    return claims, unrecognised_count
