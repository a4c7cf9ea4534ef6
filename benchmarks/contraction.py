"""The tower's main contraction, (H - ξ)² on a two-site tensor, beside dgemm and the dense contraction.

The tensor lies at the middle of a PXP ring. Run it on an idle machine. Prints a Markdown table.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from scarfinder import load_model
from scarfinder.dmrgs.blocks.chain import BlockChain
from scarfinder.dmrgs.sweeps import RIGHT, Truncation
from scarfinder.dynamics.initial_state import build_initial_state
from scarfinder.dynamics.problem import TowerProblem
from scarfinder.dynamics.setup import estimate_state_bytes
from scarfinder.tensors import mpo as algebra

SHIFT = -1.33
RNG = np.random.default_rng(0)


def measure_best_seconds(call: Callable[[], object], total_seconds: float = 3.0) -> float:
    """Repeat `call` for `total_seconds`, and return its shortest duration."""
    times: list[float] = []
    while sum(times) < total_seconds:
        start_time = time.perf_counter()
        call()
        times.append(time.perf_counter() - start_time)
    return min(times)


def measure_dgemm_flops(size: int = 2048) -> float:
    """Return the floating-point operations per second of a product of square matrices of `size`."""
    first, second, result = RNG.standard_normal((3, size, size))
    return 2 * size**3 / measure_best_seconds(lambda: np.matmul(first, second, out=result))


def build_pxp_ring(length: int) -> TowerProblem:
    model = load_model("pxp")
    return TowerProblem(model, length, "ring", build_initial_state(model, length, "ring"))


def create_random_chain(problem: TowerProblem, chi: int) -> BlockChain:
    """Return a random state that fills the bond dimension `chi`, with its cut in mid-chain."""
    length = problem.length
    bonds = [min(chi, 2**site, 2 ** (length - site)) for site in range(length + 1)]
    shapes = itertools.pairwise(bonds)
    chain = problem.create_chain([RNG.standard_normal((a, 2, b)) / a**0.5 for a, b in shapes], chi)
    while chain.cut < length // 2:
        chain.move_cut(RIGHT, Truncation(chi, perturbation=1e-6))
    return chain


def measure_dense_seconds(problem: TowerProblem, chi: int) -> float:
    """Time the textbook contraction at bond `chi`, with the compressed MPO of the same operator."""
    shifted = algebra.shift_mpo(problem.reduced_hamiltonian, problem.to_reduced_energy(SHIFT))
    squared = algebra.compress_mpo(algebra.multiply_mpos(shifted, shifted))
    first, second = squared.tensors[problem.length // 2 - 1 : problem.length // 2 + 1]
    left = RNG.standard_normal((chi, first.shape[0], chi))
    right = RNG.standard_normal((chi, second.shape[1], chi))
    theta = RNG.standard_normal((chi, 2, 2, chi))

    def contract() -> np.ndarray:
        x = np.tensordot(left, theta, 1)  # a w [a'], [a'] s t b'
        x = np.tensordot(x, first, ([1, 2], [0, 3]))  # a [w] [s] t b', [w] v s [s]
        x = np.tensordot(x, second, ([3, 1], [0, 3]))  # a [t] b' [v] s, [v] u t [t]
        return np.tensordot(x, right, ([1, 3], [0, 1]))  # a [b'] s [u] t, [b'] [u] b

    return measure_best_seconds(contract)


def main() -> None:
    """Print the timings for each requested bond dimension, and the memory estimate for L = 80."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chi", nargs="+", type=int, default=[256, 400, 800, 1200])
    parser.add_argument("--length", type=int, default=40)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    threadpool_limits(options.threads)
    problem, rate = build_pxp_ring(options.length), measure_dgemm_flops()
    print(f"dgemm: {rate / 1e9:.1f} GFLOP/s\n")
    print("| χ | ms | GFLOP/s | Of dgemm | ms in single precision | ms dense |\n|--:|--:|--:|--:|--:|--:|")
    shift = problem.to_reduced_energy(SHIFT)
    for chi in options.chi:
        chain = create_random_chain(problem, chi)
        seconds = {}
        for dtype in (np.float32, np.float64):
            operator = chain.build_operator((shift**2, -2 * shift, 1.0), dtype)
            seconds[dtype] = measure_best_seconds(partial(operator, chain.theta.astype(dtype)))
        achieved_rate = operator.flops / seconds[np.float64]
        cells = [
            f"{1e3 * seconds[np.float64]:.1f}",
            f"{achieved_rate / 1e9:.1f}",
            f"{achieved_rate / rate:.0%}",
        ]
        cells += [f"{1e3 * seconds[np.float32]:.1f}", f"{1e3 * measure_dense_seconds(problem, chi):.0f}"]
        print(f"| {chi} | {' | '.join(cells)} |", flush=True)
    state_bytes = estimate_state_bytes(build_pxp_ring(80), 1200)
    print(f"\nEstimated memory at L = 80, χ = 1200: {state_bytes / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
