"""The search for towers, each solved for from its first rung.

The lowest state of a tower is an exact bulk, and the next is one of its exact excitations. So each excitation
is tried as a first rung: with the bond dimension that it needs itself, and then with extra bond states.
Towers on one bulk are also tried together, as the *ladders* (raising operators) of one family. Two towers
with the same first rung differ, at their n-th rung, by an excitation with n times its energy and momentum.
Each such *harmonic* gives a start.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, product
from typing import NamedTuple

import msgspec
import numpy as np

from scarfinder.model.basis import count_words
from scarfinder.model.model import Model
from scarfinder.tensors.numeric import get_parity_signs
from scarfinder.tensors.uniform_mps import build_transfer_matrix, compute_spectral_radius
from scarfinder.tolerances import (
    EXCITATION_RESIDUAL_TOLERANCE,
    MULTIPLET_ENERGY_TOLERANCE,
    SOLUTION_RESIDUAL_TOLERANCE,
)
from scarfinder.uniform.excitations.background import Vacuum
from scarfinder.uniform.excitations.blocks import to_bulk_tensors
from scarfinder.uniform.excitations.generating_state import (
    MAX_SITE_DEGREE,
    GeneratingState,
    compute_tower_key,
    to_standard_form,
)
from scarfinder.uniform.excitations.quasi_particles import iter_isolated_multiplets, list_reduced_momenta
from scarfinder.uniform.excitations.solver import ExcitationProblem, Multiplet, compute_phase
from scarfinder.uniform.excitations.tower_equation import TowerEquation, list_monomial_exponents
from scarfinder.uniform.excitations.tower_start import Rung, TowerAnsatz, build_rungs, create_tower_start
from scarfinder.uniform.fingerprints import compute_digest

MAX_TOWER_CELL_SIZE = 24
MAX_LADDERS = 3
_MAX_MULTIPLETS = 100
_MAX_RUNGS_PER_MULTIPLET = 6
_MAX_DERIVED_TOWERS = 4  # from harmonics and geometric gaps, in one search
# The cost model, in estimated seconds.
_FAMILY_SEARCH_SECONDS = 1.5
_NEGLIGIBLE_SECONDS = 0.05
_SECONDS_PER_JACOBIAN_ENTRY = 3e-8
_SECONDS_PER_CUBED_UNKNOWN = 1e-10
_TYPICAL_STEP_COUNT = 8  # of Newton's method, which most often fails


class _Ladder(NamedTuple):
    """The first rung of a tower that was found, and that tower's key."""

    rung: Rung
    key: str

    @property
    def changes_energy(self) -> bool:
        return abs(self.rung.energy) > EXCITATION_RESIDUAL_TOLERANCE


def _compute_bond_dimension(vacuum: Vacuum, rungs: Sequence[Rung], ansatz: TowerAnsatz) -> int:
    """Return the largest bond dimension of a start: that of `vacuum`, of all `rungs` and the extra states."""
    return ansatz.extra_bond + max(
        vacuum.right.get_bond_dimension(site) + sum(rung.added_bonds[site] for rung in rungs)
        for site in range(vacuum.cell_size)
    )


def _estimate_solve_seconds(vacuum: Vacuum, rungs: Sequence[Rung], ansatz: TowerAnsatz) -> float:
    """Return the estimated seconds of `solve_tower` for `vacuum`, `rungs` and `ansatz`.

    The estimate depends on the problem size alone, so it is equal on every machine.
    """
    model, window, cell_size = vacuum.model, vacuum.hamiltonian.window, vacuum.cell_size
    bond = _compute_bond_dimension(vacuum, rungs, ansatz)
    ladder_count = len(ansatz.select_ladder_rungs(rungs))
    tensor_monomials = len(list_monomial_exponents(ladder_count, ansatz.degree))
    current_monomials = len(list_monomial_exponents(ladder_count, ansatz.degree * (window - 1)))
    tensor_entries = cell_size * bond**2 * tensor_monomials * count_words(model, 1)
    current_entries = cell_size * bond**2 * current_monomials * count_words(model, window - 1)
    grid_point_count = (window * ansatz.degree + 1) ** ladder_count
    row_count = cell_size * bond**2 * count_words(model, window) * grid_point_count
    entries_per_row = window * tensor_entries + (current_monomials * bond) ** 2
    jacobian_seconds = _SECONDS_PER_JACOBIAN_ENTRY * row_count * entries_per_row
    factorisation_seconds = _SECONDS_PER_CUBED_UNKNOWN * (tensor_entries + current_entries) ** 3
    step_count = _TYPICAL_STEP_COUNT * (3 if ansatz.extra_bond else 1)
    return step_count * (0.0015 * cell_size + jacobian_seconds + factorisation_seconds)


def _list_ansatzes(vacuum: Vacuum, rung: Rung, extra_bond: int, attempt: int) -> list[TowerAnsatz]:
    """Return the ansatzes to try in turn for `rung`, with `extra_bond` further bond states.

    With extra states, every third `attempt` has degree 2. For a product state the degree goes up to the
    number of levels minus one, since a site may pass through all of them, as a large spin does.
    """
    if extra_bond:
        degree = 2 if attempt % 3 == 0 else 1
        return [TowerAnsatz(degree, extra_bond, is_mirrored) for is_mirrored in (False, True)]
    all_levels = TowerAnsatz(max(1, count_words(vacuum.model, 1) - 1))
    if _compute_bond_dimension(vacuum, [rung], all_levels) > 1:
        return [TowerAnsatz(1), TowerAnsatz(2)]
    if _estimate_solve_seconds(vacuum, [rung], all_levels) < _NEGLIGIBLE_SECONDS:
        return [all_levels]
    return [TowerAnsatz(1), TowerAnsatz(2), all_levels]


def _find_common_spacing(rungs: Sequence[Rung]) -> tuple[np.ndarray, float] | None:
    """Return integers n and a spacing Δ with rungs[k].energy = n[k]·Δ, or None if incommensurate."""
    energies = np.array([rung.energy for rung in rungs])
    if len(rungs) == 1 or np.abs(energies).max() < EXCITATION_RESIDUAL_TOLERANCE:
        return np.ones(len(rungs), dtype=int), float(energies[0])
    for max_multiple in range(1, MAX_SITE_DEGREE + 1):
        spacing = np.abs(energies).max() / max_multiple
        multiples = energies / spacing
        if np.abs(multiples - np.rint(multiples)).max() < MULTIPLET_ENERGY_TOLERANCE:
            return np.rint(multiples).astype(int), float(spacing)
    return None


def _compute_phase_period(rungs: Sequence[Rung]) -> int:
    """Return the number of cells after which the phases of all `rungs` repeat."""
    return math.lcm(*(rung.reduced_momentum.denominator for rung in rungs))


def _build_generating_state(
    vacuum: Vacuum, rungs: Sequence[Rung], tensors: np.ndarray, degree: int
) -> GeneratingState | None:
    """Convert a solution of `TowerEquation` to a state in one w, with a cell that includes the phases.

    `tensors` has shape (site, monomial, allowed level, bond, bond), and total `degree` in one variable per
    rung. Returns None if the energies of `rungs` have no common spacing.
    """
    common = _find_common_spacing(rungs)
    if common is None:
        return None
    multiples, spacing = common
    is_present = np.abs(tensors).max(axis=(0, 2, 3, 4)) > SOLUTION_RESIDUAL_TOLERANCE
    tensors = tensors[:, is_present]
    exponents = list_monomial_exponents(len(rungs), degree)[is_present]
    powers = exponents @ multiples
    phases = (np.array([compute_phase(rung.reduced_momentum) for rung in rungs]) ** exponents).prod(axis=1)
    has_power = powers == np.arange(powers.min(), powers.max() + 1)[:, None]
    cell = tuple(
        np.array(to_bulk_tensors(vacuum.model, np.tensordot(has_power * phases**cell_index, tensor, 1)))
        for cell_index in range(_compute_phase_period(rungs))
        for tensor in tensors
    )
    unit = float(vacuum.hamiltonian.unit)
    density = vacuum.density + spacing * powers.min()
    return GeneratingState(cell, density * unit, spacing * unit, vacuum.cell_size, len(rungs))


def solve_tower(
    vacuum: Vacuum, rungs: Sequence[Rung], ansatz: TowerAnsatz, rng: np.random.Generator
) -> GeneratingState | None:
    """Solve for a tower on `vacuum` with the first `rungs`, from one initial guess for `ansatz`.

    `rng` supplies the random entries of that guess.

    Returns:
        The tower in standard form. None if the solver does not converge, the rungs have no common spacing, or
        the state is zero or independent of w.
    """
    start = create_tower_start(vacuum, rungs, ansatz, rng)
    ladder_rungs = ansatz.select_ladder_rungs(rungs)
    ladders = [(rung.energy, compute_phase(rung.reduced_momentum)) for rung in ladder_rungs]
    equation = TowerEquation(vacuum.hamiltonian, vacuum.density, ladders, ansatz.degree, start)
    tensors, residual = equation.solve_tensors()
    if not residual < SOLUTION_RESIDUAL_TOLERANCE:
        return None
    tower = _build_generating_state(vacuum, ladder_rungs, tensors, ansatz.degree)
    if tower is None:
        return None
    if ansatz.harmonic:
        tower = msgspec.structs.replace(tower, ladder_count=2)
    return to_standard_form(vacuum.model, tower)


def find_first_rungs(widest_problem: ExcitationProblem, max_period: int) -> list[list[Rung]]:
    """Return candidates for the first rung of a tower: one list for each multiplet, at its smallest width.

    Narrow multiplets, and those in no band, come first. The widths go up to that of `widest_problem`. The
    period of the momenta is at most `max_period` cells, and at most `MAX_TOWER_CELL_SIZE` sites.
    """
    momenta = list_reduced_momenta(min(max_period, MAX_TOWER_CELL_SIZE // widest_problem.cell_size))
    ranked: list[tuple[float, ExcitationProblem, Multiplet]] = []
    problem: ExcitationProblem | None = widest_problem
    while problem and (momenta := [momentum for momentum in momenta if problem.find_multiplets(momentum)]):
        for momentum in momenta:
            isolated = [multiplet for multiplet, _ in iter_isolated_multiplets(problem, momentum)]
            for multiplet in problem.find_multiplets(momentum):
                # A solution with zero energy and momentum is only a tangent to the bulk's own family.
                if momentum or abs(multiplet.energy) > EXCITATION_RESIDUAL_TOLERANCE:
                    band_penalty = 1 if multiplet in isolated else 1 + momentum.denominator / 2
                    ranked.append((problem.width**3 * band_penalty, problem, multiplet))
        problem = problem.narrower
    rungs: list[list[Rung]] = []
    for _, source, multiplet in sorted(ranked, key=lambda item: item[0]):
        remainder = source.remove_narrower_solutions(multiplet)
        if remainder.count:
            rungs.append(build_rungs(source, remainder, _MAX_RUNGS_PER_MULTIPLET))
        if len(rungs) == _MAX_MULTIPLETS:
            break
    return rungs


def _has_definite_parity(model: Model, tower: GeneratingState) -> bool:
    """Return whether ψ(1) of `tower` has a definite fermion parity. Without fermions this is True.

    If it has not, the ladder operator creates single free fermions.
    """
    cell = tower.evaluate(1.0)
    signs = get_parity_signs(model)[:, None]
    overlap = compute_spectral_radius(build_transfer_matrix([signs * tensor for tensor in cell], cell))
    norm = compute_spectral_radius(build_transfer_matrix(cell))
    return overlap > (1 - EXCITATION_RESIDUAL_TOLERANCE) * norm


def _find_harmonic(first: Rung, second: Rung) -> int | None:
    """Return the n in (2, 3) for which `second` has n times the energy and momentum of `first`, or None."""
    for harmonic in (2, 3):
        has_energy = abs(harmonic * first.energy - second.energy) < MULTIPLET_ENERGY_TOLERANCE
        if has_energy and (harmonic * first.reduced_momentum - second.reduced_momentum) % 1 == 0:
            return harmonic
    return None


class TowerSearch:
    """Runs starts on one vacuum within a budget of estimated time.

    Attributes:
        remaining_seconds: The estimated time that is left. A start that would exceed it is skipped.
        max_bond_tried: The largest bond dimension of any start so far.
    """

    def __init__(self, vacuum: Vacuum, budget_seconds: float, rng: np.random.Generator) -> None:
        self.vacuum = vacuum
        self.remaining_seconds = budget_seconds
        self.rng = rng
        self.max_bond_tried = 0
        self._rungs_by_key: dict[str, Rung] = {}

    def _try_ansatzes(self, rungs: Sequence[Rung], ansatzes: Sequence[TowerAnsatz]) -> GeneratingState | None:
        """Return the tower on `rungs` from the first of `ansatzes` that converges within budget, or None.

        Each attempt reduces `remaining_seconds` and updates `max_bond_tried`.
        """
        for ansatz in ansatzes:
            seconds = _estimate_solve_seconds(self.vacuum, rungs, ansatz)
            if seconds > self.remaining_seconds:
                continue
            self.remaining_seconds -= seconds
            self.max_bond_tried = max(
                self.max_bond_tried, _compute_bond_dimension(self.vacuum, rungs, ansatz)
            )
            if tower := solve_tower(self.vacuum, rungs, ansatz, self.rng):
                return tower
        return None

    def _solve_multiplet(
        self, multiplet: Sequence[Rung], extra_bond: int, attempt: int
    ) -> list[tuple[Rung, GeneratingState]]:
        """Return (rung, tower) for each rung of `multiplet` from which a tower is found.

        If there is none and the multiplet is degenerate, the rung may rotate within it, which gives at most
        one pair. `extra_bond` and `attempt` are as for `find_towers`.
        """
        if extra_bond and not attempt:
            # Extra states are most often needed because blocks must not be adjacent.
            for _ in range(extra_bond):
                multiplet = [rung.with_excluded_site(self.vacuum.right) for rung in multiplet]
            ansatzes = [TowerAnsatz(1)]
        else:
            ansatzes = _list_ansatzes(self.vacuum, multiplet[0], extra_bond, attempt)
        towers = [(rung, tower) for rung in multiplet if (tower := self._try_ansatzes([rung], ansatzes))]
        if towers or not multiplet[0].is_degenerate:
            return towers
        rotating = [replace(ansatz, allows_rotation=True) for ansatz in ansatzes]
        for rung in multiplet[:2]:
            if tower := self._try_ansatzes([rung], rotating):
                return [(rung, tower)]
        return []

    def _combine_ladders(
        self, ladders: Sequence[_Ladder], extra_bond: int
    ) -> tuple[str, GeneratingState] | None:
        """Greedily join `ladders` into one family of towers, with `extra_bond` further bond states.

        Returns:
            The family's key and generating state, or None if no combination that was tried converges.
        """
        family, joined = None, list(ladders[:1])
        for ladder in ladders[1:]:
            rungs = [member.rung for member in (*joined, ladder)]
            cell_size = _compute_phase_period(rungs) * self.vacuum.cell_size
            if len(rungs) > MAX_LADDERS or cell_size > MAX_TOWER_CELL_SIZE or not _find_common_spacing(rungs):
                continue
            if larger := self._try_ansatzes(rungs, [TowerAnsatz(1, extra_bond), TowerAnsatz(2, extra_bond)]):
                family = larger
                joined.append(ladder)
        if family:
            return f"family-{compute_digest(sorted(ladder.key for ladder in joined))}", family
        if len(ladders) > 2 and ladders[1].changes_energy:
            return self._combine_ladders(ladders[1:], extra_bond)
        return None

    def _iter_harmonic_families(
        self, ladders: Sequence[_Ladder], rungs: list[Rung], extra_bond: int
    ) -> Iterator[tuple[str, GeneratingState]]:
        """Yield (key, state) for each new family from one of `ladders` and a harmonic among `rungs`.

        The start has `extra_bond` further bond states. After each family, the tower whose blocks are never
        adjacent is yielded too, if it exists.
        """
        model = self.vacuum.model
        known_keys = {ladder.key for ladder in ladders}
        for ladder, second in product(ladders, rungs):
            harmonic = _find_harmonic(ladder.rung, second)
            if harmonic is None:
                continue
            family = self._try_ansatzes(
                [ladder.rung, second], [TowerAnsatz(harmonic, extra_bond, harmonic=harmonic)]
            )
            if family and compute_tower_key(model, family) not in known_keys:
                yield f"family-{compute_digest((ladder.key, harmonic))}", family
                # One limit of such a family is most often the tower in which no two blocks are adjacent.
                separated = ladder.rung.with_excluded_site(self.vacuum.right)
                if limit := self._try_ansatzes([separated], [TowerAnsatz(1)]):
                    yield compute_tower_key(model, limit), limit

    def _iter_geometric_families(
        self, ladders: Sequence[_Ladder], rungs: list[Rung]
    ) -> Iterator[tuple[str, GeneratingState]]:
        """Yield (key, state) for the families of pairs at every distance, with a free geometric weight.

        This is tried on a product state, for each ladder that is degenerate with a wider one among `rungs`.
        """
        background = self.vacuum.right
        if any(tensor[0].size != 1 for tensor in background.tensors):
            return
        for rung, key in ladders:
            has_wider_partner = any(
                other.reduced_momentum == rung.reduced_momentum
                and abs(other.energy - rung.energy) < MULTIPLET_ENERGY_TOLERANCE
                and sum(other.added_bonds) > sum(rung.added_bonds)
                for other in rungs
            )
            if not (max(rung.added_bonds) and has_wider_partner):
                continue
            if family := self._try_ansatzes([rung.with_geometric_gaps(background)], [TowerAnsatz(1)]):
                yield f"family-{compute_digest((key, 1))}", msgspec.structs.replace(family, ladder_count=2)

    def find_towers(
        self, multiplets: list[list[Rung]], extra_bond: int, attempt: int, include_minimal: bool = False
    ) -> dict[str, GeneratingState]:
        """Return, by key, the towers on the rungs in `multiplets` that need `extra_bond` further bond states.

        With extra states, `attempt` 0 forbids adjacent blocks, and later attempts start from random entries.
        With `include_minimal`, the towers that need no extra states are returned too. The first rung of each
        tower of definite parity is recorded for `find_towers_and_families`.
        """
        include_minimal = include_minimal or not extra_bond
        towers: dict[str, GeneratingState] = {}
        for multiplet in multiplets:
            # A start with extra states on a rung that needs none would only find the same tower again.
            is_likely = multiplet[0].reduced_momentum.denominator <= 2
            minimal = self._solve_multiplet(multiplet, 0, attempt) if is_likely or include_minimal else []
            needs_extra_bond = extra_bond > 0 and not minimal
            enlarged = self._solve_multiplet(multiplet, extra_bond, attempt) if needs_extra_bond else []
            for rung, tower in minimal or enlarged:
                key = compute_tower_key(self.vacuum.model, tower)
                if _has_definite_parity(self.vacuum.model, tower):
                    self._rungs_by_key.setdefault(key, rung)
                if enlarged or include_minimal:
                    towers.setdefault(key, tower)
        return towers

    def find_towers_and_families(
        self, multiplets: list[list[Rung]], extra_bond: int, attempt: int
    ) -> dict[str, GeneratingState]:
        """Return, by key, families of towers and then the result of `find_towers` for `multiplets`.

        Families are searched only if that result is nonempty, or if `extra_bond` and `attempt` are both 1.
        That search resets `remaining_seconds` to `_FAMILY_SEARCH_SECONDS`.
        """
        towers = self.find_towers(multiplets, extra_bond, attempt)
        if not towers and (extra_bond, attempt) != (1, 1):
            return {}
        # A tower with zero spacing is a continuous family of bulks. It is used only with another tower.
        ladders = [_Ladder(rung, key) for key, rung in self._rungs_by_key.items()]
        ladders.sort(key=lambda ladder: not ladder.changes_energy)
        raising_ladders = [ladder for ladder in ladders if ladder.changes_energy]
        rungs = list(chain(*multiplets))
        family_extra_bond = extra_bond if attempt else 0
        self.remaining_seconds = _FAMILY_SEARCH_SECONDS
        derived = chain(
            self._iter_geometric_families(raising_ladders, rungs),
            self._iter_harmonic_families(raising_ladders, rungs, family_extra_bond),
        )
        families = list(islice(derived, _MAX_DERIVED_TOWERS))
        if raising_ladders and (combined := self._combine_ladders(ladders, family_extra_bond)):
            families.append(combined)
        return dict(families) | towers
