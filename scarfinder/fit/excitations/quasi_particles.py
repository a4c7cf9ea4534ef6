"""Quasi-particles as claims: a block on a bulk or a tower, summed over a ring with its momentum."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import islice

import numpy as np
import sympy as sp
from flint import acb

from scarfinder.exact.recognition import GUARD_BITS, evaluate_midpoint
from scarfinder.fit.algebraic import fit_triangular_cells
from scarfinder.fit.claims import solve_parity_twist
from scarfinder.fit.exact_arrays import (
    evaluate_at_generic_point,
    expand_entries,
    to_ball_array,
    to_claim_tensor,
    to_float_array,
)
from scarfinder.fit.excitations.refinement import (
    BlockRefiner,
    ExactVacuum,
    build_block_tensor,
    build_site_tensor,
    fit_vacuum,
    run_with_refiner,
)
from scarfinder.fit.excitations.towers import extract_tower_coefficients, fit_tower
from scarfinder.model import limits
from scarfinder.model.basis import count_words, enumerate_words
from scarfinder.model.claim import LENGTH, Claim
from scarfinder.model.model import Model
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import get_parity_signs
from scarfinder.tensors.uniform_mps import build_site_transfer_matrix, build_transfer_matrix
from scarfinder.tolerances import SEARCH_NOISE_TOLERANCE, TRIPLE_ROOT_TOLERANCE
from scarfinder.uniform.excitations.background import Background, Vacuum
from scarfinder.uniform.excitations.blocks import SiteBlock, to_site_tensors
from scarfinder.uniform.excitations.hamiltonian import BlockHamiltonian, get_block_hamiltonian
from scarfinder.uniform.excitations.localised import CompactLocalisedState, build_choice_table
from scarfinder.uniform.excitations.quasi_particles import (
    QuasiParticleAnsatz,
    find_dispersive_multiplets,
    iter_isolated_multiplets,
)
from scarfinder.uniform.excitations.results import ExcitationKind, FoundQuasiParticle, FoundTowerQuasiParticle
from scarfinder.uniform.excitations.solver import ExcitationProblem, Multiplet, compute_phase
from scarfinder.uniform.excitations.tower_quasi_particles import (
    TowerBackground,
    TowerQuasiParticle,
    iter_tower_quasi_particles,
)
from scarfinder.uniform.excitations.walls import build_triangular_cells, compute_sparse_solutions
from scarfinder.uniform.newton import FitError

_MAX_HEAD_WORDS = 2_000
_BAND_SAMPLE_MOMENTA = (Fraction(0), Fraction(1, 2), Fraction(1, 4))
_MAX_RING_MEMBERS = 12  # of one multiplet
_MAX_OPEN_MEMBERS = 3
_MAX_QUASI_PARTICLES_PER_TOWER = 6  # they are most often members of one band


def compute_exact_phase(reduced_momentum: Fraction) -> sp.Expr:
    """Return exp(2πi·`reduced_momentum`) as a SymPy number."""
    return sp.exp(2 * sp.pi * sp.I * sp.Rational(reduced_momentum))


def _skip_vanishing_lengths(claim: Claim, max_length: int) -> Claim:
    """Return `claim` with `from_length` above all lengths up to `max_length` where its state is zero.

    A claim with a tower is returned unchanged.
    """
    if claim.tower:
        return claim
    for length in reversed(claim.lengths(max_length)):
        summand_norm = build_claim_mps(claim.drop_momentum(), length).norm()
        if build_claim_mps(claim, length).norm() < TRIPLE_ROOT_TOLERANCE * summand_norm:
            return replace(claim, from_length=length + 1)
    return claim


@dataclass(frozen=True, eq=False)
class MomentumRing:
    """The exact ring tr(head·cellⁿ·tail), which is to be summed over its translations.

    Attributes:
        head: A block of SymPy numbers.
        cell: The bulk's tensors after the head, of shape (left, level, right).
        reduced_momentum: The momentum per cell over 2π.
        defect_width: The number of leading sites of the head that differ from the bulk.
        tail_size: The number of leading sites of `cell` with which the ring ends.
    """

    head: SiteBlock
    cell: Sequence[np.ndarray]
    reduced_momentum: Fraction
    defect_width: int
    tail_size: int = 0

    @classmethod
    def from_block(
        cls, block: SiteBlock, cell: Sequence[np.ndarray], shift: int, reduced_momentum: Fraction
    ) -> MomentumRing:
        """Return the ring of the exact `block` on the bulk `cell`, with `reduced_momentum` per cell.

        `shift` is the translation, in sites, of the bulk right of the block.
        """
        following = [cell[(block.end + shift + site) % len(cell)] for site in range(len(cell))]
        ring = cls(block, following, reduced_momentum, block.width)
        remaining_sites = -(block.width + shift) % len(cell)
        # A single head with no tail has the shortest proof.
        head_word_count = count_words(block.model, block.width + remaining_sites)
        if head_word_count <= _MAX_HEAD_WORDS or block.model.has_fermions:
            return ring.extend_head(remaining_sites)
        return replace(ring, tail_size=remaining_sites)

    def extend_head(self, site_count: int) -> MomentumRing:
        """Return the ring with the next `site_count` tensors of the cell multiplied into the head."""
        head, cell = self.head, list(self.cell)
        for _ in range(site_count):
            head = head.multiply_right(to_site_tensors(head.model, cell[:1])[0])
            cell = [*cell[1:], cell[0]]
        return replace(self, head=head, cell=cell)

    def _compute_parity(self, cell_count: int) -> int | None:
        """Return the fermion parity ±1 of the ring with `cell_count` cells, or None if indefinite."""
        model = self.head.model
        level_parities = np.array(model.parities)
        word_parities = level_parities[enumerate_words(model, self.head.width)].sum(axis=1)
        head_tensor = self.head.values.reshape(self.head.shape).swapaxes(0, 1)
        head, *cell = evaluate_at_generic_point([head_tensor, *self.cell])
        cell = [tensor / np.linalg.norm(tensor) for tensor in cell]

        def compute_expectation(sign: int) -> complex:
            head_transfer = build_site_transfer_matrix(sign ** word_parities[:, None] * head, head)
            cell_transfer = build_transfer_matrix(
                [sign ** level_parities[:, None] * tensor for tensor in cell], cell
            )
            return np.trace(head_transfer @ np.linalg.matrix_power(cell_transfer, cell_count))

        squared_norm, expectation = compute_expectation(1), compute_expectation(-1)
        tolerance = SEARCH_NOISE_TOLERANCE * abs(squared_norm)
        return next(
            (parity for parity in (1, -1) if abs(expectation - parity * squared_norm) < tolerance), None
        )

    def _iter_fermion_closures(self) -> Iterator[tuple[MomentumRing, int]]:
        """Yield each form of this ring that is valid for fermions, with the step of its lengths in cells.

        A ring of odd parity equals the ring of spins. One of even parity is twisted as in fit/claims.py, and
        a cell of odd parity that crosses the twist then changes sign. A ring of indefinite parity yields
        nothing.
        """
        parities = [self._compute_parity(cell_count) for cell_count in (4, 5)]
        if None in parities:
            return
        is_odd_cell = parities[0] != parities[1]
        step = 2 if is_odd_cell else 1
        for extra_cells, parity in enumerate(parities[:step]):
            ring = self.extend_head(extra_cells * len(self.cell))
            if parity == 1:
                entries = ring.head.values.reshape(ring.head.shape)
                if ring.head.left_bond > 1:
                    signs = get_parity_signs(ring.head.model)[:, None]
                    entries = solve_parity_twist(list(self.cell), signs, -1 if is_odd_cell else 1) @ entries
                momentum = self.reduced_momentum + (Fraction(1, 2) if is_odd_cell else 0)
                ring = replace(ring, head=ring.head.with_values(entries.ravel()), reduced_momentum=momentum)
            yield ring, step

    def iter_claims(self, template: Claim, window: int) -> Iterator[Claim]:
        """Yield one claim for each momentum per site that gives this ring's momentum per cell.

        Claims whose head or momentum exceeds the limits of a claim file are skipped.

        Args:
            template: Supplies the model, the energy and any tower.
            window: The width of the Hamiltonian's windows, which sets the shortest length.
        """
        model, cell_size = template.model, len(self.cell)
        closures = self._iter_fermion_closures() if model.has_fermions else [(self, 1)]
        for ring, step in closures:
            head = build_block_tensor(ring.head.with_values(expand_entries(ring.head.values)))
            if head.span > limits.MAX_RANGE:
                continue
            cell = tuple(map(to_claim_tensor, ring.cell)) * step
            from_length = max(2 * model.width, head.span + window - 1, 2 * self.defect_width - 1)
            summand = replace(
                template, head=(head,), cell=cell, tail=cell[: ring.tail_size], from_length=from_length
            )
            for branch_index in range(cell_size):
                momentum = 2 * sp.pi * sp.Rational((ring.reduced_momentum + branch_index) / cell_size % 1)
                claim = replace(summand, momentum=momentum - 2 * sp.pi if momentum > sp.pi else momentum)
                if claim.lengths(2 * limits.MAX_MOMENTUM_ORDER):
                    yield _skip_vanishing_lengths(claim, 2 * self.defect_width + window)


def _has_even_parity(claim: Claim) -> bool:
    """Return whether the state of `claim` has even fermion parity at its two shortest lengths."""
    signs = get_parity_signs(claim.model)[:, None]
    for length in claim.lengths(limits.MAX_LENGTH)[:2]:
        state = build_claim_mps(claim, length)
        if not state.overlap(MPS(tuple(signs * tensor for tensor in state.tensors))).real > 0:
            return False
    return True


def build_cell_sum_claim(
    vacuum: ExactVacuum,
    background: Background,
    block: SiteBlock,
    reduced_momentum: Fraction,
    energy: sp.Expr,
    refiner: BlockRefiner,
) -> Claim:
    """Return the ring claim for `block` summed over all cells, with the sum built into triangular tensors.

    This is for periodic couplings, where a translation by one site is no symmetry and a claim cannot have a
    momentum. The tensors of cell n are [[A₀, zⁿ A₁], [0, A₀]], where A₁ starts the block, and the trace is
    closed on their corner.

    Args:
        vacuum: The exact bulk.
        background: The same at high precision.
        block: The excitation at high precision.
        reduced_momentum: Its momentum per cell over 2π.
        energy: The exact energy of the claim.
        refiner: Recognises the entries.
    """
    model = vacuum.model
    table = build_choice_table(background, 0, [CompactLocalisedState(block, 0)])
    cell = []
    for cell_index in range(reduced_momentum.denominator):
        for choices, scale in zip(table, vacuum.scales, strict=True):
            diagonal = refiner.recognise_array(choices[0].tensor) * scale
            corner = 0 * diagonal
            if len(choices) > 1:
                phase = compute_exact_phase(reduced_momentum * cell_index)
                corner = refiner.recognise_array(choices[1].tensor) * scale * phase
            cell.append(np.block([[diagonal, corner], [0 * diagonal, diagonal]]))
    upper_rows, _ = np.split(cell[0], 2, axis=1)
    tensors = tuple(build_site_tensor(model, tensor) for tensor in cell)
    from_length = max(2 * model.width, block.width + background.window, 2 * block.width - 1)

    def close_ring(rows: np.ndarray) -> Claim:
        first = build_site_tensor(model, np.concatenate([0 * rows, rows], axis=1))
        return Claim(model, "ring", energy, tensors, head=(first, *tensors[1:]), from_length=from_length)

    claim = close_ring(upper_rows)
    if not model.has_fermions or not _has_even_parity(claim):
        return claim
    # Where the block lies across the boundary bond, the fermions on its two sides must pass each other.
    diagonal_cell = [
        tensor[:, : tensor.shape[1] // 2, : tensor.shape[2] // 2].swapaxes(0, 1)
        for tensor in cell[: len(table)]
    ]
    signs = get_parity_signs(model)[enumerate_words(model, 1)]
    return close_ring(solve_parity_twist(diagonal_cell, signs, 1, list(map(len, vacuum.cell))) @ upper_rows)


def _sample_band(problem: ExcitationProblem) -> list[Multiplet]:
    """Return, at each of `_BAND_SAMPLE_MOMENTA`, the lowest multiplet of `problem` in a dispersive band.

    Multiplets that a narrower block also gives are skipped, so a momentum may have none.
    """
    members: list[Multiplet] = []
    for momentum in _BAND_SAMPLE_MOMENTA:
        isolated = [
            multiplet
            for multiplet, count in iter_isolated_multiplets(problem, momentum)
            if count == multiplet.count
        ]
        for multiplet in find_dispersive_multiplets(problem, momentum):
            if multiplet not in isolated and problem.remove_narrower_solutions(multiplet).count:
                members.append(multiplet)
                break
    return members


def _select_multiplets(problem: ExcitationProblem, excitation: FoundQuasiParticle) -> list[Multiplet]:
    """Return the solutions of `problem`, on the exact bulk, that correspond to `excitation`.

    For a band, these are samples at a few momenta. Otherwise it is the one multiplet of nearest energy, since
    the exact bulk may be another member of the bulk's family.

    Raises:
        FitError: If `excitation` is not a band, and there is no solution at its momentum and width.
    """
    if excitation.reduced_momentum is None:
        return _sample_band(problem)
    multiplets = problem.find_multiplets(excitation.reduced_momentum)
    multiplets = [multiplet for multiplet in multiplets if problem.remove_narrower_solutions(multiplet).count]
    if not multiplets:
        raise FitError("the exact bulk has no excitation of this momentum and width")
    energy = excitation.energy / float(problem.before.hamiltonian.unit)
    return [min(multiplets, key=lambda multiplet: abs(multiplet.energy - energy))]


def _build_ring_claims(
    vacuum: ExactVacuum,
    float_ansatz: QuasiParticleAnsatz,
    shift: int,
    reduced_momentum: Fraction,
    vectors: list[np.ndarray],
    refiner: BlockRefiner,
) -> list[Claim]:
    """Refine and recognise each of `vectors`, and return its ring claims.

    With periodic couplings there are none if `shift` is nonzero, or if the claim would have too many tensors.

    Args:
        vacuum: The exact bulk.
        float_ansatz: The ansatz on `vacuum` in double precision.
        shift: The translation, in sites, of the bulk right of the block.
        reduced_momentum: The momentum per cell over 2π.
        vectors: Solutions of `float_ansatz`, from a sparse basis.
        refiner: Refines and recognises the entries and energies.
    """
    background = refiner.refine_vacuum(vacuum, float_ansatz.before)
    matrices = float_ansatz.build_equation()
    phase = evaluate_midpoint(compute_exact_phase(reduced_momentum))
    ansatz = QuasiParticleAnsatz(background, background.translate(shift), float_ansatz.width, phase)
    claims: list[Claim] = []
    for vector in vectors:
        values, block_energy = refiner.refine_eigenvector(matrices, ansatz.build_equation, vector)
        block = ansatz.merge_blocks(values)
        exact_block = refiner.recognise_block(block)
        constant = sp.expand_mul(refiner.recognise_energy(block_energy) - vacuum.density * ansatz.width)
        energy = vacuum.density * LENGTH + constant
        if vacuum.model.ring_period == 1:
            ring = MomentumRing.from_block(exact_block, vacuum.cell, shift, reduced_momentum)
            claims += ring.iter_claims(Claim(vacuum.model, "ring", energy, ()), background.window)
        elif not shift and reduced_momentum.denominator * background.cell_size <= limits.MAX_TENSORS:
            claims.append(build_cell_sum_claim(vacuum, background, block, reduced_momentum, energy, refiner))
    return claims


def fit_quasi_particles(
    model: Model, excitation: FoundQuasiParticle, boundaries: Sequence[str]
) -> list[Claim]:
    """Return the claims on `boundaries` for the degenerate solutions of `excitation`, rings first.

    Of each multiplet, at most `_MAX_RING_MEMBERS` solutions are fitted on rings and `_MAX_OPEN_MEMBERS` on
    open chains. A band is fitted at a few momenta, with one solution at each.

    Raises:
        FitError: If the bulk or the block is not recognised.
    """
    shift = excitation.shift
    is_band = excitation.kind is ExcitationKind.BAND
    has_two_bulks = excitation.other_bulk is not None
    vacuum = fit_vacuum(model, excitation.bulk)
    right_vacuum = fit_vacuum(model, excitation.other_bulk) if excitation.other_bulk else vacuum
    left_canonical = Vacuum.from_cell(model, list(map(to_float_array, vacuum.scaled_cell)))
    right_canonical = Vacuum.from_cell(model, list(map(to_float_array, right_vacuum.scaled_cell)))
    problem = ExcitationProblem(left_canonical, right_canonical.translate(shift), excitation.width)
    before = vacuum.build_float_background()
    after = right_vacuum.build_float_background().translate(shift) if shift or has_two_bulks else before
    claims: list[Claim] = []
    for multiplet in _select_multiplets(problem, excitation):
        momentum = multiplet.reduced_momentum
        ansatz = QuasiParticleAnsatz(before, after, problem.width, compute_phase(momentum))
        vectors = compute_sparse_solutions(problem, multiplet, ansatz)[: 1 if is_band else _MAX_RING_MEMBERS]
        if "ring" in boundaries and not has_two_bulks:
            hints = [] if momentum.denominator in (1, 2, 4) else [compute_exact_phase(momentum)]
            build_claims = partial(_build_ring_claims, vacuum, ansatz, shift, momentum, vectors)
            claims += run_with_refiner(model, build_claims, hints)
        # On an open chain, a band within one bulk forms standing waves, which are no such MPS.
        if "open" in boundaries and (has_two_bulks or not is_band):
            claims += fit_triangular_cells(model, build_triangular_cells(ansatz, vectors[:_MAX_OPEN_MEMBERS]))
    return sorted(claims, key=lambda claim: claim.boundary == "open")


def _build_tower_background(
    ring: Claim, hamiltonian: BlockHamiltonian, convert: Callable[[np.ndarray], np.ndarray]
) -> TowerBackground:
    """Return the exact tower `ring` as a background, with each SymPy array passed through `convert`."""
    assert ring.tower is not None
    coefficients = [
        convert(np.array(to_site_tensors(ring.model, tensors)))
        for tensors in extract_tower_coefficients(ring)
    ]
    density, spacing = convert(np.array([ring.energy.diff(LENGTH), ring.tower.spacing]) / hamiltonian.unit)
    return TowerBackground(hamiltonian, coefficients, density, spacing)


def _build_tower_ring_claims(ring: Claim, solution: TowerQuasiParticle, refiner: BlockRefiner) -> list[Claim]:
    """Refine and recognise the floating-point `solution` on the exact tower `ring`, and return its claims."""
    assert ring.tower is not None
    momentum, float_problem, vector = solution
    width = float_problem.width
    exact_phase = compute_exact_phase(momentum)
    tower = _build_tower_background(ring, refiner.hamiltonian, to_ball_array)
    # Recognising the tower's entries adds them to the refiner's number field.
    refiner.recognise_array(np.concatenate(tower.coefficients, axis=None))
    points = [acb(complex(w)) for w in float_problem.points]
    ansatzes = []
    for w, float_ansatz in zip(points, float_problem.ansatzes, strict=True):
        background = refiner.refine_currents(tower.evaluate(w), float_ansatz.before, extra_bits=GUARD_BITS)
        ansatzes.append(QuasiParticleAnsatz(background, background, width, evaluate_midpoint(exact_phase)))
    problem = replace(float_problem, points=points, ansatzes=ansatzes, spacing=tower.spacing)
    values, block_energy = refiner.refine_eigenvector(
        float_problem.build_equation(), problem.build_equation, vector
    )

    symbol = sp.Symbol(ring.tower.symbol)
    exact_background = _build_tower_background(ring, refiner.hamiltonian, np.asarray).evaluate(symbol)
    exact_ansatz = QuasiParticleAnsatz(exact_background, exact_background, width, exact_phase)
    block = exact_ansatz.merge_blocks(problem.evaluate_block(refiner.recognise_array(values), symbol))
    cell = [
        np.sum([tensor * symbol**power for power, tensor in enumerate(tensors)], axis=0)
        for tensors in extract_tower_coefficients(ring)
    ]
    constant = sp.expand_mul(refiner.recognise_energy(block_energy) - ring.energy.diff(LENGTH) * width)
    template = replace(ring, energy=ring.energy + constant)
    momentum_ring = MomentumRing.from_block(block, cell, 0, momentum)
    return list(momentum_ring.iter_claims(template, refiner.hamiltonian.window))


def fit_tower_quasi_particles(
    model: Model, excitation: FoundTowerQuasiParticle, boundaries: Sequence[str]
) -> list[Claim]:
    """Return ring claims with a momentum and a tower, for the first few quasi-particles of `excitation`.

    The list is empty unless `boundaries` contains "ring".

    Raises:
        FitError: If the tower or a block is not recognised.
    """
    if "ring" not in boundaries:
        return []
    tower_fit = fit_tower(model.drop_seam_sign(), excitation.tower, ["ring"])
    if not tower_fit.claims:
        raise FitError(str(tower_fit.reason))
    ring = replace(tower_fit.claims[0], model=model)
    tower = _build_tower_background(ring, get_block_hamiltonian(model), to_float_array)
    solutions = iter_tower_quasi_particles(replace(tower, spacing=tower.spacing.real))
    claims: list[Claim] = []
    for solution in islice(solutions, _MAX_QUASI_PARTICLES_PER_TOWER):
        claims += run_with_refiner(model, partial(_build_tower_ring_claims, ring, solution))
    return claims
