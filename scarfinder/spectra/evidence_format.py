"""The numerical evidence for a verdict, as it is stored in a catalogue. The field names are the JSON keys.

Energies are in the units of the user's model, entropies in nats, and lengths in sites.
"""

from typing import Any, Literal

import msgspec

type Verdict = Literal["scar", "ground state", "frozen", "unclear"]
type StatisticsKind = Literal["chaotic", "poisson", "degenerate", "undetermined"]


class PositionEvidence(msgspec.Struct, frozen=True):
    """The position of the state in the spectrum.

    Attributes:
        energy: The state's energy.
        lowest: The lowest energy of the whole chain.
        highest: Its highest energy.
        fraction_below: The fraction of the sampled levels of the state's sector that lie below it.
        degeneracy: The number of sampled levels at its energy.
    """

    energy: float
    lowest: float
    highest: float
    fraction_below: float
    degeneracy: int


class EntropyEvidence(msgspec.Struct, frozen=True):
    """Half-chain entanglement entropies.

    Attributes:
        state: That of the state.
        neighbours: The mean over the eigenstates nearest in energy, or None if there are too few.
        spread: Their standard deviation.
        count: Their number.
        random: That of a random state of the sector.
        cut: The number of sites to the left of the cut.
        bound: The limit that the bond dimensions set at any length, or None for a tower.
    """

    state: float
    neighbours: float | None
    spread: float | None
    count: int
    random: float
    cut: int
    bound: float | None


class KrylovEvidence(msgspec.Struct, frozen=True):
    """The `dimension` of the state's Krylov sector, the number of `sectors`, and the `largest` dimension."""

    dimension: int
    sectors: int
    largest: int


class LevelEvidence(msgspec.Struct, frozen=True):
    """The fields of `LevelStatistics`, with the mean ratios of Poisson and GOE statistics for comparison."""

    ratio: float
    error: float
    repulsion: float
    count: int
    length: int
    boundary: str
    symmetries: list[str]
    poisson: float
    goe: float
    kind: StatisticsKind = msgspec.field(name="class")


class PlotEvidence(msgspec.Struct, frozen=True):
    """The `energy` and `entropy` of sampled eigenstates, and both for each `marked` member of the claim."""

    energy: list[float]
    entropy: list[float]
    marked: list[list[float]]


class Evidence(msgspec.Struct, frozen=True, kw_only=True):
    """A verdict, its reasons and the measurements behind it. None marks a measurement that was not made.

    Attributes:
        length: The number of sites of the diagonalised chain.
        dimension: Its Hilbert space dimension.
        tower_member: The rung that was judged.
        entanglement_length: The number of sites for `entanglement_spectrum`, the squared Schmidt values.
        transfer_spectrum: The leading moduli of the eigenvalues of the cell's transfer matrix.
        correlation_length: Also None if correlations do not decay.
        values: The value that each symbol of the claim was given.
    """

    version: int = 1
    verdict: Verdict
    kind: Literal["numerical"] = "numerical"
    reasons: list[str]
    boundary: str
    length: int | None = None
    dimension: int | None = None
    tower_member: int | None = None
    position: PositionEvidence | None = None
    entropy: EntropyEvidence | None = None
    krylov: KrylovEvidence | None = None
    levels: LevelEvidence | None = None
    plot: PlotEvidence | None = None
    entanglement_length: int | None = None
    entanglement_spectrum: list[float] | None = None
    transfer_spectrum: list[float] | None = None
    correlation_length: float | None = None
    values: dict[str, str]

    @property
    def data(self) -> dict[str, Any]:
        """The JSON object that a catalogue stores."""
        return msgspec.to_builtins(self)
