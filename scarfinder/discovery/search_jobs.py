"""The search jobs of one model: the local solver, DMRG-S, and the refinement of a given state.

They run on workers, on the normalised model of their argument `frame`. A *family key* is the text of a
bulk's `FamilyKey`. DMRG-S is imported late, so that the local solver does not wait for it.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import msgspec
import numpy as np

from scarfinder.dmrgs.fingerprints import compute_fingerprint
from scarfinder.model.energy_frame import EnergyFrame
from scarfinder.spectra.fragmentation import is_confined, may_be_fragmented
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import IMPORTED_SCHMIDT_CUTOFF, MATCHING_FIDELITY_THRESHOLD
from scarfinder.uniform.finite_states import extract_simple_eigenstates, find_repeating_cells
from scarfinder.uniform.reduction import find_distinct_blocks
from scarfinder.uniform.starts import Batch, run_batch

SCHEDULE_VERSION = 3  # must increase when the starts of a seed are divided into different batches
_MAX_CACHED_ANALYSES = 256
_GIVEN_STATE_BONDS = (2, 4, 6, 10, 16, 36)  # the bond dimensions tried, in order

type BulksByKey = dict[str, list[np.ndarray]]  # the (left, level, right) tensors of each cell, by family key
type _Analysis = tuple[BulksByKey, list[FiniteState]]  # the result of `_analyse_state`

_analysis_cache: dict[tuple[EnergyFrame, str, str], _Analysis] = {}  # least recently used first


@dataclass(frozen=True)
class ChainStart:
    """One start of DMRG-S.

    Attributes:
        length: The number of sites.
        boundary: "open" or "ring".
        chi: The largest bond dimension.
        index: The number of the start, which with the seed fixes its random state.
        energy: The target in the user's units, or None if `offset` gives the target.
        normalised_energy: The same target in the normalised model.
        offset: The target in standard deviations from the mean of the spectrum.
    """

    length: int
    boundary: str
    chi: int
    index: int
    energy: float | None = None
    normalised_energy: float | None = None
    offset: float = 0.0
    start_count: ClassVar[int] = 1

    @property
    def key(self) -> str:
        """The text that identifies this start in a checkpoint."""
        target = f"offset{self.offset!r}" if self.energy is None else f"energy{self.energy!r}"
        return f"dmrgs-{self.length}-{self.boundary}-{self.chi}-{target}-{self.index}"


class FiniteState(msgspec.Struct, frozen=True):
    """A converged eigenstate of one finite chain.

    Attributes:
        fingerprint: A gauge-invariant hash of the state.
        energy: Its energy in the user's units.
        normalised_energy: Its energy in the normalised model.
        boundary: "open" or "ring".
        bulk_keys: The family keys of the exact bulks in its repeating cell.
        is_reducible: Whether that cell contains a defect between those bulks, as a W state's does.
        tensors: One (left, level, right) array per site.
        cell: The tensors that repeat in it, or None.
    """

    fingerprint: str
    energy: float
    normalised_energy: float = msgspec.field(name="plain_energy")
    boundary: str
    bulk_keys: list[str] = msgspec.field(name="keys")
    is_reducible: bool = msgspec.field(name="reducible")
    tensors: list[np.ndarray]
    cell: list[np.ndarray] | None


class SearchJobResult(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one search job found.

    Attributes:
        seconds: Its CPU time.
        start_count: The number of random starts.
        converged_count: How many of them converged.
        bulks: The irreducible cells, by family key.
        states: The finite states, for DMRG-S.
        target_energy: The target of DMRG-S, in the user's units.
        confined_count: The solutions of the local solver that were dropped for lying in small sectors.
        schedule_version: The local solver's `SCHEDULE_VERSION`.
    """

    seconds: float
    start_count: int = msgspec.field(name="starts")
    converged_count: int = msgspec.field(name="converged")
    bulks: BulksByKey
    states: list[FiniteState]
    target_energy: float | None = msgspec.field(default=None, name="energy")
    confined_count: int | None = msgspec.field(default=None, name="confined")
    schedule_version: int | None = msgspec.field(default=None, name="schedule")


def _extract_tensors[K](bulks: Mapping[K, Bulk]) -> BulksByKey:
    """Return the list of tensors of each of `bulks`, with the keys converted to text."""
    return {str(key): list(bulk.tensors) for key, bulk in bulks.items()}


def run_local_solver(frame: EnergyFrame, batch: Batch, seed: int) -> SearchJobResult:
    """Solve the local equation of `frame` from the starts of `batch`, and return the distinct bulks.

    `seed` fixes the starts. Solutions in small Krylov sectors are only counted, except for one example from
    the first batch of each shape with χ ≤ 2.
    """
    start_time = time.process_time()
    model = frame.normalised_model
    solutions = run_batch(model, batch, seed)
    # Reducing a solution costs ten times as much as finding it, so only one confined solution is reduced,
    # from the first batch of each small shape.
    needs_confined_example = batch.first_index == 0 and batch.chi <= 2
    selected = []
    for bulk in solutions:
        if not (may_be_fragmented(model) and is_confined(model, bulk.tensors)):
            selected.append(bulk)
        elif needs_confined_example:
            selected.append(bulk)
            needs_confined_example = False
    bulks = _extract_tensors(find_distinct_blocks(model, selected))
    return SearchJobResult(
        seconds=time.process_time() - start_time,
        start_count=batch.start_count,
        converged_count=len(solutions),
        bulks=bulks,
        states=[],
        confined_count=len(solutions) - len(selected),
        schedule_version=SCHEDULE_VERSION,
    )


def _build_chain_result(
    start_time: float, target_energy: float, analysis: _Analysis | None
) -> SearchJobResult:
    """Return the result of one start of DMRG-S, whose `analysis` is None if it did not converge.

    `start_time` is the `time.process_time` value at which it began. `target_energy` is in the user's units.
    """
    bulks, states = analysis or ({}, [])
    converged_count = 0 if analysis is None else 1
    return SearchJobResult(time.process_time() - start_time, 1, converged_count, bulks, states, target_energy)


def run_dmrgs(frame: EnergyFrame, start: ChainStart, seed: int) -> SearchJobResult:
    """Run DMRG-S on the model of `frame` from the random state that `start` and `seed` determine.

    If it converges, the result has the bulks and finite states from `_analyse_state`.
    """
    from scarfinder.dmrgs.problem import build_sweep_problem
    from scarfinder.dmrgs.start import run_start

    start_time = time.process_time()
    model = frame.normalised_model
    target = start.normalised_energy
    if target is None:
        problem = build_sweep_problem(model, start.length, start.boundary)
        target = problem.to_energy(start.offset * start.length**0.5)
    result = run_start(
        model,
        energy=target,
        length=start.length,
        boundary=start.boundary,
        chi=start.chi,
        seed=seed,
        index=start.index,
    )
    analysis = None
    if result.converged and result.state is not None:
        analysis = _analyse_state_cached(frame, result.state, result.energy, start.boundary)
    return _build_chain_result(
        start_time, frame.to_model_energy(target, start.length, start.boundary), analysis
    )


def refine_given_state(frame: EnergyFrame, state: MPS, boundary: str) -> SearchJobResult:
    """Converge the approximate `state` to an eigenstate of the model of `frame`, and analyse that.

    DMRG-S targets the mean energy of `state` on a chain with `boundary`. It tries increasing bond dimensions,
    up to 36, until it converges to a state that matches `state`, or converges at the bond dimension of
    `state`. If it never does, the result has no bulks and no states.
    """
    from scarfinder.dmrgs.start import refine_state
    from scarfinder.tensors.mpo import build_hamiltonian_mpo, compute_expectation

    start_time = time.process_time()
    model = frame.normalised_model
    target = compute_expectation(build_hamiltonian_mpo(model, state.length, boundary), state.normalised())
    full_chi = max(state.compress(cutoff=IMPORTED_SCHMIDT_CUTOFF).bond_dimensions)
    analysis = None
    for chi in sorted({min(full_chi, chi) for chi in _GIVEN_STATE_BONDS}):
        result = refine_state(model, state, energy=target, boundary=boundary, chi=chi)
        if not result.converged or result.state is None:
            continue
        if chi == full_chi or result.state.fidelity(state) > MATCHING_FIDELITY_THRESHOLD:
            analysis = _analyse_state(frame, result.state, result.energy, boundary)
            break
    return _build_chain_result(start_time, frame.to_model_energy(target, state.length, boundary), analysis)


def _analyse_state_cached(
    frame: EnergyFrame, state: MPS, normalised_energy: float, boundary: str
) -> _Analysis:
    """Return `_analyse_state` of the arguments, cached by `frame`, `boundary` and the state's fingerprint.

    The analysis costs more than a start, and most starts converge to a state that was seen before.
    """
    key = frame, boundary, compute_fingerprint(state)
    analysis = _analysis_cache.pop(key, None) or _analyse_state(frame, state, normalised_energy, boundary)
    _analysis_cache[key] = analysis
    if len(_analysis_cache) > _MAX_CACHED_ANALYSES:
        del _analysis_cache[next(iter(_analysis_cache))]
    return analysis


def _analyse_state(frame: EnergyFrame, state: MPS, normalised_energy: float, boundary: str) -> _Analysis:
    """Decompose the converged `state` into eigenstates of low bond dimension, and find their bulks.

    `state` is an eigenstate of the normalised model of `frame`, at `normalised_energy`, with `boundary`.

    Returns:
        The distinct bulks in the repeating cells of those eigenstates, and the eigenstates.
    """
    from scarfinder.dmrgs.start import refine_state

    model = frame.normalised_model

    def converge_state(initial: MPS, chi: int) -> MPS | None:
        result = refine_state(model, initial, energy=normalised_energy, boundary=boundary, chi=chi)
        return result.state if result.converged and result.on_target else None

    bulks: BulksByKey = {}
    states = []
    for eigenstate in extract_simple_eigenstates(state, converge_state):
        cell, blocks = None, {}
        for cell in find_repeating_cells(eigenstate, model.period):
            if blocks := find_distinct_blocks(model, [cell]):
                break
        bulks = _extract_tensors(blocks) | bulks
        is_reducible = False
        if cell and blocks and boundary == "open":
            largest_block_bond = max(max(block.bond_dimensions) for block in blocks.values())
            is_reducible = max(cell.bond_dimensions) > largest_block_bond
        states.append(
            FiniteState(
                fingerprint=compute_fingerprint(eigenstate),
                energy=frame.to_model_energy(normalised_energy, eigenstate.length, boundary),
                normalised_energy=normalised_energy,
                boundary=boundary,
                bulk_keys=[str(key) for key in blocks],
                is_reducible=is_reducible,
                tensors=list(eigenstate.tensors),
                cell=list(cell.tensors) if cell else None,
            )
        )
    return bulks, states
