"""The time from a call of `discover`, on all cores, until it has certified the known states of a model.

The search is given nothing: the states here only decide when to stop the clock. A state counts once it has
its verdict. Prints a Markdown table.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from typing import Any

from scarfinder import Catalogue, Entry, Progress, discover
from scarfinder.catalogue.spans import is_contained_in, spans_multiple_states


@dataclass(frozen=True)
class ExpectedProperties:
    """A known state, identified by those properties of its entry that are not None.

    `subleading_modulus` is that of the second eigenvalue of the transfer matrix, to three decimals.
    """

    boundary: str | None = None
    energy: str | None = None
    mechanism: str | None = None
    subleading_modulus: float | None = None
    symbols: tuple[str, ...] | None = None
    is_tower: bool | None = None

    def is_matched_by(self, entry: Entry) -> bool:
        """Return whether `entry` has all the given properties."""
        spectrum = entry.load_evidence().get("transfer_spectrum") or []
        modulus = round(spectrum[1], 3) if len(spectrum) > 1 else None
        actual = ExpectedProperties(
            entry.boundary, entry.energy, entry.mechanism, modulus, tuple(entry.symbols), bool(entry.tower)
        )
        return all(value is None or value == getattr(actual, name) for name, value in vars(self).items())


class ExpectedMember:
    """A state of the catalogue that lies in a manifold, so that a run may certify the manifold instead."""

    def __init__(self, entry_id: str) -> None:
        self.entry_id = entry_id
        self.claim = Catalogue().get(entry_id).load_claim()

    def is_matched_by(self, entry: Entry) -> bool:
        """Return whether `entry` is this state or contains it."""
        if entry.id == self.entry_id:
            return True
        claim = entry.load_claim()
        return (
            entry.boundary == self.claim.boundary
            and spans_multiple_states(claim)
            and is_contained_in(self.claim, claim)
        )


type ExpectedState = ExpectedProperties | ExpectedMember


def list_zero_energy_rings(*subleading_moduli: float) -> list[ExpectedProperties]:
    """Return one expected ring state of energy 0 for each of `subleading_moduli`."""
    return [ExpectedProperties("ring", "0", subleading_modulus=modulus) for modulus in subleading_moduli]


ZERO_MODE = [ExpectedProperties("open", mechanism="local zero mode")]
GAMMA_STATES = [ExpectedProperties("open", energy) for energy in ("0", "0", "sqrt(2)", "-sqrt(2)")]
SPIN2_RINGS = [ExpectedMember(f"pxp-spin2-{digest}") for digest in ("2bcfe5d1a9ca", "2f8b68d4c5f6")]
SPIN3HALF_RINGS = [
    ExpectedMember(f"pxp-spin3half-{digest}") for digest in ("9db176325004", "d9efd67cd31b", "0948d18e43df")
]
DMRGS_OPTIONS = {"method": "dmrgs", "time": 45}
DEFAULT_OPTIONS = {"time": 120}

PROBLEMS: list[tuple[str, dict[str, Any], list[ExpectedState]]] = [
    ("pxp", DMRGS_OPTIONS | {"energy": 0}, GAMMA_STATES),
    ("pxp", DMRGS_OPTIONS | {"energy": 1.4}, GAMMA_STATES),
    *(
        (name, DMRGS_OPTIONS | {"energy": 0}, ZERO_MODE)
        for name in ("clock3", "clock4", "clock5", "pxp-spin1", "pxp-spin2")
    ),
    ("pxp", DEFAULT_OPTIONS, GAMMA_STATES + list_zero_energy_rings(0.333, 0.751)),
    ("pxp-spin1", DEFAULT_OPTIONS, ZERO_MODE + list_zero_energy_rings(0.333)),
    ("pxp-spin2", DEFAULT_OPTIONS, ZERO_MODE + SPIN2_RINGS),
    ("pxp-spin3half", DEFAULT_OPTIONS, SPIN3HALF_RINGS),
    ("ppxpp", DEFAULT_OPTIONS, [ExpectedProperties(energy="sqrt(3)"), ExpectedProperties(energy="-sqrt(3)")]),
    ("cluster", DEFAULT_OPTIONS | {"symbolic": "beta"}, [ExpectedProperties(symbols=("beta",))]),
    ("xy-spin1", DEFAULT_OPTIONS, [ExpectedProperties(is_tower=True)]),
    ("aklt", DEFAULT_OPTIONS, [ExpectedProperties(is_tower=True)]),
]


class _AllFound(BaseException):
    """Stops the search. It is not an `Exception`, so that the search does not treat it as a failed job."""


def measure_discovery_time(
    model: str, options: dict[str, Any], expected: list[ExpectedState], seed: int
) -> str:
    """Run `discover` on `model` with `options` and `seed`, until it has certified all `expected` states.

    Returns:
        The text of a table cell: the wall seconds, or the number of states that were missed.
    """
    missing = list(expected)
    start_time = time.monotonic()

    def handle_progress(progress: Progress) -> None:
        matches = [state for state in missing if progress.entry and state.is_matched_by(progress.entry)]
        # One entry may contain several members, but it counts as only one state with given properties.
        if matches and not isinstance(matches[0], ExpectedMember):
            matches = matches[:1]
        for state in matches:
            missing.remove(state)
        if not missing:
            raise _AllFound(f"{time.monotonic() - start_time:.1f}")

    with tempfile.TemporaryDirectory() as output_directory:
        try:
            discover(model, **options, seed=seed, out=output_directory, progress=handle_progress)
        except _AllFound as elapsed:
            return str(elapsed)
    return f"{len(missing)} missed"


def main() -> None:
    """Parse the command line, run each problem on each seed, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--models", nargs="+", default=[model for model, _, _ in PROBLEMS])
    arguments = parser.parse_args()
    print("| Model | Options | Seconds, by seed |\n|---|---|---|")
    for model, options, expected in PROBLEMS:
        if model in arguments.models:
            flags = " ".join(f"--{name} {value}" for name, value in options.items())
            times = ", ".join(
                measure_discovery_time(model, options, expected, seed) for seed in arguments.seeds
            )
            print(f"| {model} | `{flags}` | {times} |", flush=True)


if __name__ == "__main__":
    main()
