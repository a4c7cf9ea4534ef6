"""The geometry of the site's plot of entanglement entropy against energy. A template draws it as SVG."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec

from scarfinder.catalogue.entry import EntropyPoints
from scarfinder.catalogue.records import Document

# The size of the drawing and the edges of its plot area, in SVG units.
_WIDTH, _HEIGHT = 480, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 470, 10, 270
_MAX_TICK_INTERVALS = 7
_MAX_MAGNITUDE = 1e300  # so that a range of values cannot overflow

type Point = tuple[float, float]


@dataclass(frozen=True)
class Axis:
    """A linear map from the values `low` to `high` onto the SVG coordinates `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def from_values(cls, values: Sequence[float], start: float, end: float) -> Axis:
        """Return an axis that covers `values` with a margin, even if they are all equal."""
        margin = 0.05 * (max(values) - min(values)) or 0.5 * abs(values[0]) or 0.5
        return cls(min(values) - margin, max(values) + margin, start, end)

    def to_coordinate(self, value: float) -> float:
        """Return the SVG coordinate of `value`, to one decimal."""
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)

    def list_ticks(self) -> list[tuple[float, str]]:
        """Return the coordinate and the label of a few evenly spaced round values."""
        extent = self.high - self.low
        decade = 10.0 ** math.floor(math.log10(extent / _MAX_TICK_INTERVALS))
        steps = (decade * factor for factor in (1, 2, 5, 10, 20))
        step = next(step for step in steps if extent / step <= _MAX_TICK_INTERVALS)
        values = (n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1))
        return [
            (self.to_coordinate(value), f"{value:.6g}".replace("-", "\N{MINUS SIGN}")) for value in values
        ]


@dataclass(frozen=True)
class Plot:
    """Two axes, with the SVG coordinates of the certified `marked` states and of the `others`."""

    energy: Axis
    entropy: Axis
    others: list[Point]
    marked: list[Point]
    width: int = _WIDTH
    height: int = _HEIGHT


def build_entropy_plot(evidence: Document) -> Plot | None:
    """Return the plot of `evidence`, the result of `Entry.load_evidence`.

    The result is None unless it has both a finite marked point and a finite other point.
    """
    if not evidence.get("plot"):
        return None
    points = msgspec.convert(evidence["plot"], EntropyPoints)
    others = _select_finite_points(zip(points.energy, points.entropy, strict=False))
    marked = _select_finite_points(points.marked)
    if not others or not marked:
        return None
    energies, entropies = zip(*others, *marked, strict=True)
    energy_axis = Axis.from_values(energies, _LEFT, _RIGHT)
    entropy_axis = Axis.from_values([0, *entropies], _BOTTOM, _TOP)

    def to_distinct_coordinates(values: list[Point]) -> list[Point]:
        """Return the SVG coordinates of the (energy, entropy) `values`, without duplicates."""
        coordinates = ((energy_axis.to_coordinate(x), entropy_axis.to_coordinate(y)) for x, y in values)
        return list(dict.fromkeys(coordinates))

    return Plot(energy_axis, entropy_axis, to_distinct_coordinates(others), to_distinct_coordinates(marked))


def _select_finite_points(points: Iterable[Sequence[float]]) -> list[Point]:
    """Return the `points` that are pairs of numbers below _MAX_MAGNITUDE in modulus, which excludes NaN."""
    pairs = ((point[0], point[1]) for point in points if len(point) == 2)
    return [(x, y) for x, y in pairs if abs(x) < _MAX_MAGNITUDE and abs(y) < _MAX_MAGNITUDE]
