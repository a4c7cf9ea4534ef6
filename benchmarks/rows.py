"""One row of the comparison: one method on one problem, for a fixed number of CPU seconds."""

import contextlib
import itertools
import multiprocessing
import resource
import signal
import sys
import time
from typing import NamedTuple

import peers

from scarfinder.dmrgs.problem import build_sweep_problem
from scarfinder.dmrgs.recipes import RECIPES
from scarfinder.dmrgs.start import run_start
from scarfinder.model.io import load_model
from scarfinder.model.model import Model
from scarfinder.tensors import mpo as algebra
from scarfinder.tensors.mps import MPS

HIT_TOLERANCE = 1e-9  # on ‖Hψ‖² and on the weight outside the constraint
CHI = 10
_WARM_UP_LENGTH = 4


class Measurement(NamedTuple):
    """The starts that finished in `seconds` of CPU time, the hits among them, and the peak memory."""

    start_count: int
    hit_count: int
    seconds: float
    megabytes: float


class _CpuTimeout(BaseException):
    """Interrupts a start. It is not an Exception, so that no library catches it."""


def _get_peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def _prepare_method(
    method: str, model: Model, length: int, settings: peers.PeerSettings | None
) -> peers.Attempt:
    """Return the function that runs one numbered start of `method`. `settings` are for a peer library."""
    if method in RECIPES:
        return lambda index: (
            run_start(model, energy=0, length=length, chi=CHI, recipe=method, index=index).state
        )
    prepare_peer = peers.prepare_tenpy if method == "tenpy" else peers.prepare_quimb
    return prepare_peer(model, length, settings or peers.BEST_SETTINGS)


def _is_hit(model: Model, state: MPS) -> bool:
    """Return whether `state` is a zero mode of `model` on an open chain, inside the constraint."""
    hamiltonian = algebra.build_hamiltonian_mpo(model, state.length, "open")
    residual = algebra.compute_residual_norm(hamiltonian, state, 0.0) ** 2
    return max(residual, algebra.compute_leakage(hamiltonian.automaton, state)) < HIT_TOLERANCE


def _raise_timeout(*_: object) -> None:
    raise _CpuTimeout


def measure_method(
    method: str, model_name: str, length: int, seconds: float, settings: peers.PeerSettings | None = None
) -> Measurement:
    """Run starts of `method` on `length` sites for `seconds` of CPU time, and count the hits.

    `model_name` is a built-in model. `settings` are for a peer library, and None selects its best ones. The
    time excludes imports, compilation, building the MPO and checking the states.
    """
    model = load_model(model_name)
    _prepare_method(method, model, _WARM_UP_LENGTH, settings)(0)
    attempt = _prepare_method(method, model, length, settings)
    if method in RECIPES:
        build_sweep_problem(model, length, "open")
    signal.signal(signal.SIGPROF, _raise_timeout)
    start_count, hit_count, elapsed = 0, 0, 0.0
    with contextlib.suppress(_CpuTimeout):
        for index in itertools.count():
            start_time = time.thread_time()
            signal.setitimer(signal.ITIMER_PROF, max(seconds - elapsed, 1e-3))
            try:
                state = attempt(index)
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
                elapsed += time.thread_time() - start_time
            start_count += 1
            hit_count += state is not None and _is_hit(model, state)
            if elapsed >= seconds:
                break
    for child in multiprocessing.active_children():  # quimb's path optimiser leaves a pool running
        child.terminate()
    return Measurement(start_count, int(hit_count), elapsed, _get_peak_megabytes())
