"""Measure which fraction of the states that DMRG-S converges to lies in the span of the catalogue's.

For each model, `search` makes 100 starts on an open chain at E = 0. A converged start is explained if its
state lies in the span of the catalogue's states on that chain. The searches are checkpointed in the results
directory, so a second run repeats only the comparison.

    python benchmarks/span_share.py [MODEL[:LENGTH]...] [--starts 100] [--catalogue DIRECTORY]
"""

import argparse
import random
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

import scarfinder
from scarfinder.model.basis import enumerate_basis
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy

DEFAULT_LENGTH = 11
LENGTHS = {
    **dict.fromkeys(("pxp-spin3half", "pxp-spin1", "pxp-spin2", "pxp-spin5half"), DEFAULT_LENGTH),
    **dict.fromkeys(("clock3", "clock4", "clock5", "clock6"), DEFAULT_LENGTH),
    "pxp": 14,
}
MAX_WEIGHT_OUTSIDE_SPAN = 1e-6
MAX_ENERGY_DIFFERENCE = 1e-4


def iter_members(claim: scarfinder.Claim, length: int, energies: np.ndarray) -> Iterator[scarfinder.MPS]:
    """Yield the states of `claim` on `length` sites at any of `energies`. A family is oversampled."""
    generator = random.Random(0)
    symbols = sorted(set(claim.symbols) - set(claim.model.parameters))
    for _ in range((2 * length) ** min(len(symbols), 2)):
        values = {name: f"{generator.gauss(0, 1):.3f} + {generator.gauss(0, 1):.3f}*I" for name in symbols}
        for choices in claim.sequences(length):
            for rung in range(4 * length) if claim.tower else [None]:
                energy = compute_claim_energy(claim, length, values, rung, choices)
                if np.abs(energies - energy).min() < MAX_ENERGY_DIFFERENCE:
                    yield build_claim_mps(claim, length, values, rung, choices)


def compute_span(states: Iterable[scarfinder.MPS], basis: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (configuration, rank) that span `states` on the configurations `basis`."""
    vectors = [state.amplitudes(basis) for state in states]
    normalised = [vector / linalg.norm(vector) for vector in vectors if vector.any()]
    return linalg.orth(np.column_stack(normalised), 1e-10) if normalised else np.zeros((len(basis), 0))


def print_model_row(
    name: str, length: int, catalogue: scarfinder.Catalogue, options: argparse.Namespace
) -> None:
    """Search the model `name` on `length` sites, and print its row of the table."""
    converged = scarfinder.search_states(
        name, energy=0, length=length, starts=options.starts, workers=options.workers, out=options.out
    ).converged
    if not converged:
        print(f"| {name} | {length} | 0 | | | |")
        return
    basis = enumerate_basis(scarfinder.load_model(name), length, "open")
    energies = np.array([start.energy for start in converged])
    claims = [entry.load_claim() for entry in catalogue.entries(model=name, boundary="open")]
    members = (
        state for claim in claims if claim.covers(length) for state in iter_members(claim, length, energies)
    )
    span = compute_span(members, basis)
    residuals, unexplained_kinds = [], Counter[tuple[float, ...]]()
    for start in converged:
        vector = start.state.normalised().amplitudes(basis)
        coefficients = span.conj().T @ vector
        outside_weight = 1 - linalg.norm(coefficients) ** 2
        if outside_weight > MAX_WEIGHT_OUTSIDE_SPAN:
            residuals.append(vector - span @ coefficients)
            bonds = start.state.compress(cutoff=1e-4).bond_dimensions
            unexplained_kinds[round(start.energy, 4) + 0.0, round(outside_weight, 2), *bonds] += 1
    residual_rank = np.linalg.matrix_rank(residuals, MAX_WEIGHT_OUTSIDE_SPAN**0.5) if residuals else 0
    cells = (name, length, len(converged), len(converged) - len(residuals), span.shape[1], residual_rank)
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    for (energy, weight, *bond_dimensions), count in unexplained_kinds.most_common(options.show):
        print(f"    {count} at E = {energy}, with weight {weight} outside and the bonds {bond_dimensions}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(LENGTHS))
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", default="scarfinder-results/span-share", help="the searches' directory")
    parser.add_argument("--catalogue", help="a results directory to read beside the shipped entries")
    parser.add_argument(
        "--show", type=int, default=0, help="the number of unexplained kinds of state to list"
    )
    options = parser.parse_args()
    catalogue = scarfinder.Catalogue(options.catalogue)
    print("| Model | L | Converged | In the span | Its dimension | Unexplained dimensions |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, _, length in (model.partition(":") for model in options.models):
        print_model_row(name, int(length or LENGTHS.get(name, DEFAULT_LENGTH)), catalogue, options)


if __name__ == "__main__":
    main()
