"""The paper's figures from computed towers, and the values that docs/benchmarks.md compares with the paper's.

Finished states are checkpointed, so the same command resumes.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np

from scarfinder import analyse, tower, write_report

LENGTHS = (12, 16, 20, 24)
EXACT_LENGTH = 20
DOCUMENTED_FIGURES = [("pxp", "tower"), ("pxp", "dynamics"), ("pxp", "exact"), ("shifts", "convergence")]


def run_finite_size_study(model: str, lengths: list[int], output_directory: Path) -> None:
    """Write the report of `model` on rings of these `lengths`, and print each tower's summary."""
    towers = [tower(model, length, out=output_directory) for length in lengths]
    analyses = [analyse(result, exact=result.length == EXACT_LENGTH) for result in towers]
    write_report(analyses, output_directory / model)
    for result, analysis in zip(towers, analyses, strict=True):
        middle = result.states[len(result.states) // 2]
        spacing = middle.energy - result.states[middle.n - 1].energy
        print(
            f"{model}, L = {result.length}: total overlap {result.total_overlap:.4f}, "
            f"R {analysis.summary['ratio']:.3g}, central spacing {spacing:.5f}, "
            f"mean variance {result.mean_variance:.1e}, "
            f"that of the FSA {np.mean([state.fsa_variance for state in result.states]):.2g}",
            flush=True,
        )
        dynamics = analysis.tables["dynamics"]
        if "delta_projected_exact" in dynamics:
            error = np.abs(dynamics["delta_projected"] - dynamics["delta_projected_exact"]).max()
            print(f"  Δ(t) differs from exact evolution by at most {error:.1e}")


def print_xy_tower_error(output_directory: Path) -> None:
    """Print the error of the spin-1 XY tower's energies against their formula."""
    result = tower("xy-spin1", 12, boundary="open", initial="nematic", out=output_directory)
    h, anisotropy = (float(result.problem.model.parameters[name]) for name in ("h", "D"))
    error = max(abs(state.energy - h * (2 * state.n - 12) - 12 * anisotropy) for state in result.states)
    print(f"xy-spin1, L = 12: {len(result.states)} states, within {error:.1e} of h(2n - L) + LD")


def scan_shifts(output_directory: Path) -> None:
    """Write the report of a scan of initial shifts, and print how many distinct states they reach."""
    result = tower("pxp", 16, shifts=np.linspace(-10, 0, 41).round(6).tolist(), out=output_directory)
    write_report([analyse(result, exact=False)], output_directory / "shifts")
    print(f"pxp, L = 16: {len(result.states)} initial shifts end in {len(result.distinct)} states")


def main() -> None:
    """Compute all towers and reports, and copy the manual's figures if --docs is given."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", nargs="+", type=int, default=LENGTHS)
    parser.add_argument("--out", type=Path, default=Path("scarfinder-results/figures"))
    parser.add_argument("--docs", type=Path, help="copy the figures that the manual shows to this directory")
    options = parser.parse_args()
    for model in ("pxp", "pxp-deformed"):
        run_finite_size_study(model, options.lengths, options.out)
    print_xy_tower_error(options.out)
    scan_shifts(options.out)
    if options.docs:
        options.docs.mkdir(parents=True, exist_ok=True)
        for directory, name in DOCUMENTED_FIGURES:
            shutil.copy(options.out / directory / f"{name}.png", options.docs / f"{directory}-{name}.png")


if __name__ == "__main__":
    main()
