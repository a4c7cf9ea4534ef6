"""TeNPy and quimb on the benchmark problems, each tuned for them.

Both get a compressed MPO, random starts inside the blockade, and an early end to a start that stalls.
`python benchmarks/compare.py --settings` runs the scan that chose `BEST_SETTINGS`.
"""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from scarfinder.dmrgs.initial_states import draw_tensor
from scarfinder.dmrgs.labelled_mps import project_on_constraint
from scarfinder.model.io import load_model
from scarfinder.model.model import Model
from scarfinder.tensors import mpo as algebra
from scarfinder.tensors.mpo import MPO
from scarfinder.tensors.mps import MPS

type Attempt = Callable[[int], MPS | None]  # the index of a start -> its final state, or None if it failed
_CONVERGED_COST = 1e-11
_STALL_RATIO, _MAX_STALLED_SWEEPS, _MAX_SWEEPS = 0.9, 3, 100


@dataclass(frozen=True)
class PeerSettings:
    """The bond dimension `chi` of a peer library, its kind of initial state, and its penalty."""

    chi: int
    is_periodic: bool  # whether a start repeats one random cell of one or two sites
    penalty: float = 30.0  # on each violation of the blockade


BEST_SETTINGS = PeerSettings(3, True, 1.0)


def _build_operators(model: Model, length: int, penalty: float) -> tuple[MPO, MPO]:
    """Return the terms of `model` without Π, which they commute with here, and the blockade's `penalty`."""
    terms = load_model({key: value for key, value in model.data.items() if key != "forbid"})
    violations = load_model({"levels": model.levels, "bulk": [f"{penalty} * n[j] * n[j+1]"]})
    terms_mpo = algebra.build_hamiltonian_mpo(terms, length, "open")
    penalty_mpo = algebra.build_hamiltonian_mpo(violations, length, "open")
    return terms_mpo, penalty_mpo


def _draw_initial_state(hamiltonian: MPO, settings: PeerSettings, index: int) -> MPS:
    """Return random state number `index`, inside the constraint of `hamiltonian`."""
    rng, length = np.random.default_rng(index), hamiltonian.length
    period = int(rng.integers(1, 3)) if settings.is_periodic else length
    chi = int(rng.integers(1, 3))
    dtype = np.result_type(*hamiltonian.tensors)
    cell = draw_tensor(rng, (period, chi, hamiltonian.levels, chi), dtype)
    tensors = [cell[site % period] for site in range(length)]
    tensors[0], tensors[-1] = tensors[0][:1], tensors[-1][:, :, :1]
    return project_on_constraint(tensors, hamiltonian.automaton).to_mps().compress(settings.chi)


def _sweep_until_stalled(costs: Iterator[float]) -> bool:
    """Consume `costs`, one a sweep, until they converge or stall. Return whether the last is near zero."""
    previous, stalled_count = math.inf, 0
    for _, cost in zip(range(_MAX_SWEEPS), costs, strict=False):
        stalled_count = stalled_count + 1 if cost > _STALL_RATIO * previous else 0
        if cost < _CONVERGED_COST or stalled_count >= _MAX_STALLED_SWEEPS:
            break
        previous = cost
    return cost < 1e-6


def prepare_tenpy(model: Model, length: int, settings: PeerSettings) -> Attempt:
    """Return a function that runs one start of TeNPy's DMRG on `length` sites of `model`, with `settings`.

    It minimises H² plus a penalty on violations of the blockade.
    """
    from tenpy.algorithms import dmrg
    from tenpy.linalg.np_conserved import Array
    from tenpy.models.lattice import Chain
    from tenpy.models.model import MPOModel
    from tenpy.networks import mpo, mps, site
    from tenpy.tools import optimization

    optimization.set_level("skip_arg_checks")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    projected = algebra.build_hamiltonian_mpo(model, length, "open")
    terms, violations = _build_operators(model, length, settings.penalty)
    cost = algebra.compress_mpo(algebra.add_mpos(algebra.multiply_mpos(terms, terms), violations))
    sites = [site.SpinSite((model.levels - 1) / 2, conserve=None)] * length
    tensors = [Array.from_ndarray_trivial(t, labels=["wL", "wR", "p", "p*"]) for t in cost.tensors]
    ends = [0] + [None] * length, [None] * length + [0]
    operator = mpo.MPO(sites, tensors, "finite", *ends, mps_unit_cell_width=length)
    problem = MPOModel(Chain(length, sites[0]), operator)

    def run_attempt(index: int) -> MPS | None:
        start = [
            tensor.transpose(1, 0, 2) for tensor in _draw_initial_state(projected, settings, index).tensors
        ]
        psi = mps.MPS.from_Bflat(sites, start, permute=False, unit_cell_width=length)
        options = {"trunc_params": {"chi_max": settings.chi, "svd_min": 1e-10}, "combine": True}
        engine = dmrg.TwoSiteDMRGEngine(psi, problem, options | {"max_trunc_err": None})

        def iter_sweep_costs() -> Iterator[float]:
            while True:
                engine.sweep()
                yield abs(engine.update_stats["E_total"][-1])

        if not _sweep_until_stalled(iter_sweep_costs()):
            return None
        psi.canonical_form()
        return MPS(tuple(psi.get_B(j).transpose(["vL", "p", "vR"]).to_ndarray() for j in range(length)))

    return run_attempt


def prepare_quimb(model: Model, length: int, settings: PeerSettings) -> Attempt:
    """Return a function that runs one start of quimb's DMRG-X on `length` sites of `model`, with `settings`.

    DMRG-X follows the local eigenvector of largest overlap, and has no target energy.
    """
    import quimb.tensor as qtn

    warnings.simplefilter("ignore")
    projected = algebra.build_hamiltonian_mpo(model, length, "open")
    # The penalty keeps the blockade's violations from being degenerate with the states inside it.
    first, *middle, last = algebra.compress_mpo(
        algebra.add_mpos(*_build_operators(model, length, settings.penalty))
    ).tensors
    operator = qtn.MatrixProductOperator([first[0], *middle, last[:, 0]], shape="lrud")

    def run_attempt(index: int) -> MPS | None:
        first, *middle, last = _draw_initial_state(projected, settings, index).tensors
        start = qtn.MatrixProductState([first[0], *middle, last[:, :, 0]], shape="lpr")
        engine = qtn.DMRGX(operator, start, settings.chi, cutoffs=1e-14)

        def iter_sweep_costs() -> Iterator[float]:
            while True:
                engine.solve(tol=_CONVERGED_COST, max_sweeps=2, sweep_sequence="RL")
                yield abs(engine.variances[-1])

        if not _sweep_until_stalled(iter_sweep_costs()):
            return None
        state = engine.state
        state.permute_arrays("lpr")
        first, *middle, last = state.arrays
        return MPS((first[None], *middle, last[:, :, None]))

    return run_attempt
