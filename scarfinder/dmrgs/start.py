"""One start of DMRG-S, which is one run from a random or a given state to a measured result.

The method is that of Zhang, Yuan, Iadecola, Xu and Deng (arXiv:2211.05140): two-site sweeps that apply
(H - ξ)⁻² to an MPS of small bond dimension, which filters out all but weakly entangled eigenstates.

K is the scaled Hamiltonian of `SweepProblem`. A `shift` is an eigenvalue of K, and a `SweepResult` is in the
units of K.
"""

import math
from dataclasses import dataclass, replace
from typing import override

import numpy as np

from scarfinder.dmrgs.backends import create_dense_chain, load_chain
from scarfinder.dmrgs.initial_states import add_noise, draw_independent_sites
from scarfinder.dmrgs.labelled_mps import LabelledMPS, project_on_constraint
from scarfinder.dmrgs.problem import MAX_CHI, SweepProblem, build_sweep_problem
from scarfinder.dmrgs.recipes import (
    RECIPES,
    SweepResult,
    converge_chain,
    find_nearest_level,
    list_bond_dimensions,
    run_tuned_recipe,
)
from scarfinder.dmrgs.solvers import InverseIteration
from scarfinder.dmrgs.sweeps import Moments, SweepCriterion, Truncation, has_stalled, sweep_until_stalled
from scarfinder.errors import InputError, quote_value
from scarfinder.model.model import Model
from scarfinder.tensors.mpo import MPO, compute_residual_norm
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import (
    CONVERGED_VARIANCE_TOLERANCE,
    DMRGS_TARGET_ENERGY_TOLERANCE,
    POLISHED_VARIANCE_TOLERANCE,
    SHIFT_UPDATE_VARIANCE_THRESHOLD,
    STRICT_RANK_TOLERANCE,
    TRUNCATION_WEIGHT_TOLERANCE,
)

_MAX_POLISH_ROUNDS = 12
_POLISH_STALL_RATIO = 0.5
_REFINE_STALL_RATIO = 0.95
_MAX_SHIFT_PER_SITE = 1e4  # in the units of the scaled Hamiltonian


@dataclass(frozen=True, eq=False)
class StartResult:
    """The outcome of one start, in the Hamiltonian's own units.

    Attributes:
        converged: Whether the state is an eigenstate.
        energy: The state's energy.
        variance: ‖(H - energy) ψ‖².
        on_target: Whether `energy` is near the target. A start can converge at another energy.
        state: The normalised state, or None if a random start ended far from any eigenstate.
        capped: Whether the bond dimension reached `chi`. If not, a larger `chi` gives the same result.
    """

    converged: bool
    energy: float
    variance: float
    on_target: bool
    state: MPS | None
    capped: bool = True

    def to_data(self) -> dict[str, object]:
        """Return the fields as a checkpoint stores them, with the state as a list of arrays."""
        return vars(self) | {"state": None if self.state is None else list(self.state.tensors)}


def run_start(
    model: Model | MPO,
    *,
    energy: float,
    length: int,
    boundary: str = "open",
    chi: int = 10,
    recipe: str = "tuned",
    seed: int = 0,
    index: int = 0,
    initial: MPS | None = None,
    generic: bool = False,
) -> StartResult:
    """Run one start of DMRG-S. The same arguments give the same result.

    Args:
        model: The Hamiltonian.
        energy: The target energy, in the Hamiltonian's units.
        length: The number of sites.
        boundary: "open" or "ring".
        chi: The largest Schmidt rank of the result.
        recipe: A key of `RECIPES`.
        seed: The seed of a sequence of starts.
        index: The index of this start in that sequence.
        initial: The initial state at `index` 0; other indices add noise to it. None draws a random state.
        generic: Whether to run `find_nearest_level` instead of `recipe`.

    Raises:
        InputError: An argument is invalid, or the squared MPO would be too large.
    """
    problem = build_sweep_problem(model, length, boundary)
    validate_start_settings(problem, energy, chi, recipe, initial)
    shift = problem.to_shift(energy)
    rng = np.random.default_rng([seed, index])
    initial_state = None
    if initial is not None:
        initial_state = _project_and_compress(problem, add_noise(initial, rng) if index else initial)
    if generic:
        result = find_nearest_level(problem, shift, chi, rng)
    elif recipe == "tuned" and initial_state is None:
        result = run_tuned_recipe(problem, shift, chi, rng)
    else:
        result = _run_dense_recipe(problem, shift, chi, recipe, initial_state, rng)
    if initial_state is None and result.variance > SHIFT_UPDATE_VARIANCE_THRESHOLD:
        return _build_start_result(problem, shift, chi, result, None)
    result = _polish_result(problem, result) if recipe == "tuned" else _recompute_variance(problem, result)
    return _finalise_result(problem, shift, chi, result)


def validate_start_settings(
    problem: SweepProblem, energy: float, chi: int, recipe: str, initial: MPS | None
) -> None:
    """Raise InputError unless the arguments of `run_start` are valid for `problem`.

    `recipe` must be a key of `RECIPES`, `chi` from 1 to `MAX_CHI`, and `energy` not extremely far from the
    spectrum. `initial`, unless None, must match the chain, be finite and have weight inside the constraint.
    """
    if recipe not in RECIPES:
        raise InputError(f"the recipe is one of {', '.join(RECIPES)}, not {quote_value(recipe)}")
    if not 1 <= chi <= MAX_CHI:
        raise InputError(f"χ must be from 1 to the limit of {MAX_CHI}, not {chi}")
    if not abs(problem.to_shift(energy)) <= _MAX_SHIFT_PER_SITE * problem.length:
        raise InputError(
            f"the energy {energy:g} is far outside the spectrum, which has mean {problem.mean:.3g} "
            f"and standard deviation {problem.unit * problem.length**0.5:.3g}"
        )
    if initial is None:
        return
    if (initial.length, initial.levels) != (problem.length, problem.level_count):
        raise InputError(
            f"the initial state has {initial.length} sites of {initial.levels} levels, "
            f"and the chain has {problem.length} sites of {problem.level_count}"
        )
    if not all(np.isfinite(tensor).all() for tensor in initial.tensors):
        raise InputError("the initial state has entries that are not finite")
    _project_initial_state(problem, initial)


def refine_state(
    model: Model | MPO, state: MPS, *, energy: float, boundary: str = "open", chi: int = 10
) -> StartResult:
    """Sweep `state` towards an eigenstate of `model`. The result's `converged` says whether it reached one.

    Args:
        model: The Hamiltonian.
        state: The approximate eigenstate, which also sets the length.
        energy: The target energy, in the Hamiltonian's units.
        boundary: "open" or "ring".
        chi: The largest Schmidt rank of the result.

    Raises:
        InputError: `state` has no weight inside the constraint.
    """
    problem = build_sweep_problem(model, state.length, boundary)
    shift = problem.to_shift(energy)
    initial_state = _project_and_compress(problem, state.compress(chi))
    # The state's labels may need more indices than chi. If it then grows back to a higher Schmidt rank,
    # the sweeps are repeated at smaller bond dimensions.
    min_bond_dimension = max(chi, problem.label_count)
    bond_dimension = max(initial_state.max_bond_dimension, min_bond_dimension)
    while True:
        result = converge_chain(
            load_chain(problem, initial_state, bond_dimension), shift, bond_dimension, _REFINE_STALL_RATIO
        )
        if bond_dimension == min_bond_dimension or result.variance <= CONVERGED_VARIANCE_TOLERANCE:
            start = _finalise_result(problem, shift, chi, _polish_result(problem, result))
            if bond_dimension == min_bond_dimension or start.converged:
                return start
        bond_dimension = max(min_bond_dimension, min(bond_dimension - 1, round(0.9 * bond_dimension)))


def _finalise_result(problem: SweepProblem, shift: float, chi: int, result: SweepResult) -> StartResult:
    """Compress the state of `result` to a Schmidt rank of at most `chi`, and return it as a `StartResult`.

    If that truncates the state, its energy and variance under `problem` are measured again. `shift` is the
    target.
    """
    state = result.state.to_mps().compress(None, STRICT_RANK_TOLERANCE)
    if max(state.bond_dimensions) > chi:
        # Truncating the labelled bond, unlike the unlabelled one, cannot leak out of the constraint.
        chain = load_chain(problem, result.state, chi)
        result = replace(result, state=chain.get_state(), mean=chain.compute_moments().mean)
        result = _recompute_variance(problem, result)
        state = result.state.to_mps().compress(None, STRICT_RANK_TOLERANCE)
    return _build_start_result(problem, shift, chi, result, state)


def _build_start_result(
    problem: SweepProblem, shift: float, chi: int, result: SweepResult, state: MPS | None
) -> StartResult:
    """Return a `StartResult` with `state`, and the moments of `result` in the Hamiltonian's own units.

    `on_target` compares the mean with `shift`, and `capped` compares the bond dimension with `chi`.
    """
    return StartResult(
        converged=result.variance <= CONVERGED_VARIANCE_TOLERANCE,
        energy=problem.to_energy(result.mean),
        variance=result.variance * problem.unit * problem.unit,
        on_target=abs(result.mean - shift) <= DMRGS_TARGET_ENERGY_TOLERANCE,
        state=state,
        capped=result.bond_dimension >= chi,
    )


def _run_dense_recipe(
    problem: SweepProblem,
    shift: float,
    chi: int,
    recipe: str,
    initial_state: LabelledMPS | None,
    rng: np.random.Generator,
) -> SweepResult:
    """Run `RECIPES[recipe]` on a new dense chain of `problem`, towards `shift`.

    If `initial_state` is None, a state of bond dimension `chi` is drawn from `rng`. The sweeps exceed `chi`
    only if the labels or `initial_state` need more indices.
    """
    if initial_state is None:
        state = project_on_constraint(draw_independent_sites(problem, chi, rng), problem.automaton)
        initial_chi = 0
    else:
        state = initial_state
        initial_chi = min(state.max_bond_dimension, list_bond_dimensions(problem, chi)[-1])
    truncation = Truncation(max(chi, problem.label_count, initial_chi))
    dtype = np.result_type(problem.dtype, *{tensor.dtype for tensor in state.tensors})
    chain = create_dense_chain(problem, dtype)
    chain.load(state, truncation)
    RECIPES[recipe](chain, shift, truncation, rng)
    return SweepResult(chain.get_state(), truncation.max_chi, *chain.compute_moments())


def _project_initial_state(problem: SweepProblem, state: MPS) -> LabelledMPS:
    """Return `state` projected on the constraint of `problem`. Raise InputError if the projection is zero."""
    try:
        projected = project_on_constraint(state.normalised().tensors, problem.automaton)
        projected.to_mps().normalised()
    except ZeroDivisionError:
        raise InputError("the initial state is zero, or lies wholly outside the constraint") from None
    return projected


def _project_and_compress(problem: SweepProblem, state: MPS) -> LabelledMPS:
    """Return `state` projected on the constraint, without the bond indices that carry no weight."""
    projected = _project_initial_state(problem, state)
    return load_chain(
        problem, projected, projected.max_bond_dimension, POLISHED_VARIANCE_TOLERANCE
    ).get_state()


def _recompute_variance(problem: SweepProblem, result: SweepResult) -> SweepResult:
    """Return `result` with its variance computed as ‖(K - mean) ψ‖², since <K²> - <K>² loses digits."""
    norm = compute_residual_norm(problem.scaled_hamiltonian, result.state.to_mps(), result.mean)
    return replace(result, variance=norm**2)


class _PolishCriterion(SweepCriterion):
    """Tracks the energy, and stops once the variance is at the level of rounding errors or stalls."""

    @override
    def should_stop(self, moments: Moments) -> bool:
        """Set `shift` to the mean of `moments`, record the variance, and return whether to stop."""
        self.shift = moments.mean
        self.costs.append(moments.variance)
        return moments.variance < POLISHED_VARIANCE_TOLERANCE or has_stalled(self.costs, _POLISH_STALL_RATIO)


def _polish_result(problem: SweepProblem, result: SweepResult) -> SweepResult:
    """Sweep a converged `result` until its variance is at the level of rounding errors, or stalls.

    Bond indices of negligible weight are dropped, unless that limits the variance. If `result` has not
    converged, only its variance is recomputed.
    """
    if result.variance > CONVERGED_VARIANCE_TOLERANCE:
        return _recompute_variance(problem, result)
    best = replace(result, variance=math.inf)
    for cutoff in (TRUNCATION_WEIGHT_TOLERANCE, 0.0):
        best = _polish_at_cutoff(problem, result, cutoff, best)
        if best.variance < 1e4 * POLISHED_VARIANCE_TOLERANCE:
            break
    return best


def _polish_at_cutoff(
    problem: SweepProblem, result: SweepResult, cutoff: float, best: SweepResult
) -> SweepResult:
    """Sweep the state of `result`, dropping squared Schmidt values below `cutoff`.

    Returns:
        The state of least variance among `best` and those measured during the sweeps.
    """
    chain = load_chain(problem, result.state, result.bond_dimension, cutoff)

    def run_round(shift: float) -> Moments:
        nonlocal best
        for _ in range(chain.SWEEPS_PER_MEASUREMENT):
            chain.sweep(InverseIteration(shift, repeat_count=2), Truncation(result.bond_dimension, cutoff))
            shift = chain.compute_moments().mean
        polished = _recompute_variance(problem, replace(result, state=chain.get_state(), mean=shift))
        if polished.variance < best.variance:
            best = polished
        return Moments(polished.mean, polished.variance)

    sweep_until_stalled(run_round, _PolishCriterion(result.mean), _MAX_POLISH_ROUNDS)
    return best
