"""The minimum residual of the local equation at fixed couplings, and its plot, the *landscape*.

A local minimum of the residual indicates an approximate eigenstate. States that are exact at every coupling
would make it zero everywhere, so tensors that converge to an exact state, or that reduce to smaller ones,
are discarded. The result is the best remaining local minimum: an upper bound, relative to the norm of the
off-diagonal part of H.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.results import Landscape, Locus
from scarfinder.inverse.tuning.states import TunedState
from scarfinder.tensors.uniform_mps import Cell
from scarfinder.tolerances import GENERIC_COUPLING_OFFSET, SIGNIFICANCE_THRESHOLD, TRIPLE_ROOT_TOLERANCE
from scarfinder.uniform.newton import StoppingCriterion
from scarfinder.uniform.starts import Batch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LANDSCAPE_CRITERION = StoppingCriterion(
    target_residual=TRIPLE_ROOT_TOLERANCE,
    max_steps=30,
    max_stalled_steps=3,
    stall_ratio=0.97,
    initial_damping=0.03,
)
_FIRST_POINT_START_COUNT = 6
_RESTART_INTERVAL = 4  # points between new starts; the others start only from a neighbour's tensors
_RESIDUAL_LABEL = "least residual of the local equation"
_EXACT_COLOUR = "crimson"
_CURVE_GRID_POINTS = 60  # along each axis, of the grid on which a curve's equation is evaluated


def build_axes(
    family: ModelFamily, marked_points: Sequence[Sequence[float]], point_count: int
) -> list[list[float]]:
    """Return `point_count` evenly spaced values for each coupling.

    They cover its range if that is finite, and otherwise its typical values and all `marked_points`.
    """
    axes = []
    for index, coupling in enumerate(family.couplings):
        low, high = family.bounds[:, index]
        if math.isinf(coupling.high - coupling.low):
            scale, centre = family.scales[index], family.centre[index]
            values = [centre - 1.5 * scale, centre + 1.5 * scale, *(point[index] for point in marked_points)]
            low, high = max(low, min(values) - scale / 2), min(high, max(values) + scale / 2)
        positions = np.arange(point_count) + 0.5 + GENERIC_COUPLING_OFFSET * (index + 1)
        axes.append((low + (high - low) * positions / point_count).tolist())
    return axes


def _sweep_line(
    family: ModelFamily, points: np.ndarray, cell: Cell | None, rng: np.random.Generator
) -> list[float]:
    """Return the minimum residual at each of `points`, or infinity where no state was accepted.

    `points` has shape (point, coupling). They are swept forwards and then backwards, and each starts from its
    neighbour's best state. New starts use the tensors `cell`, or if that is None, random tensors with χ = 2.
    """
    residuals = [math.inf] * len(points)
    states: list[TunedState | None] = [None] * len(points)

    def create_start(index: int) -> TunedState | None:
        if cell:
            return TunedState.from_cell(family, points[index], cell)
        return TunedState.draw_start(family, Batch(family.model.period, 1, 2, False, None), index, rng)

    def update_point(index: int, starts: Sequence[TunedState | None]) -> None:
        for start in filter(None, starts):
            moved_start = replace(start, couplings=points[index])
            state, residual = moved_start.minimise_residual(_LANDSCAPE_CRITERION, mobility=0.0)
            if SIGNIFICANCE_THRESHOLD < residual < residuals[index] and state.is_irreducible():
                residuals[index], states[index] = residual, state

    for index in range(len(points)):
        starts = [states[index - 1] if index else None]
        if index % _RESTART_INTERVAL == 0 or starts[0] is None:
            start_count = 1 if cell or index else _FIRST_POINT_START_COUNT
            starts += [create_start(index) for _ in range(start_count)]
        update_point(index, starts)
    for index in reversed(range(len(points) - 1)):
        update_point(index, [states[index + 1]])
    return residuals


def compute_minimum_residuals(
    family: ModelFamily, line: Sequence[Sequence[float]], cells: Sequence[Cell], seed: int
) -> list[float | None]:
    """Return the minimum residual, to three digits, at each point of `line`, or None where none was found.

    `line` has the couplings of consecutive points. The minimum is over random starts with χ = 2, fixed by
    `seed`, and over starts from each of `cells`, which are exact elsewhere.
    """
    rng, points = np.random.default_rng(seed), np.array(line)
    residuals = np.min([_sweep_line(family, points, cell, rng) for cell in (None, *cells)], axis=0)
    return [float(f"{residual:.3g}") if math.isfinite(residual) else None for residual in residuals]


def _draw_curves(plot: Axes, family: ModelFamily, landscape: Landscape, loci: Sequence[Locus]) -> None:
    """Draw on `plot` the zero contour of each equation of the one-dimensional `loci`."""
    grid = np.meshgrid(*(np.linspace(axis[0], axis[-1], _CURVE_GRID_POINTS) for axis in landscape.axes))
    grid_points = np.stack(grid, axis=-1).reshape(-1, 2)
    for text in sorted({text for locus in loci if locus.dimension == 1 for text in locus.equations or ()}):
        equation = family.parse_expression(text)
        values = [family.evaluate_expressions([equation], point)[0].real for point in grid_points]
        plot.contour(*grid, np.reshape(values, grid[0].shape), [0], colors=_EXACT_COLOUR)


def render_landscape_svg(family: ModelFamily, landscape: Landscape, loci: Sequence[Locus]) -> str:
    """Return `landscape` in SVG, as a line or, for two couplings, a heat map, with `loci` marked."""
    import matplotlib
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    axes, residuals = landscape.axes, np.array(landscape.residuals, dtype=float)
    exact_points = [locus.approximate_couplings for locus in loci if locus.dimension < len(axes)]
    with matplotlib.rc_context(
        {"svg.hashsalt": "scarfinder", "text.parse_math": False, "text.usetex": False}
    ):
        figure = Figure(figsize=(5.6, 4.2), layout="constrained")
        plot = figure.subplots()
        plot.set(title=family.model.name, xlabel=family.names[0])
        if len(axes) == 1:
            plot.set_ylabel(_RESIDUAL_LABEL)
            plot.plot(axes[0], residuals.ravel(), ".-")
            plot.set_ylim(bottom=0)
            exact_points = [[*point, 0] for point in exact_points]
        else:
            plot.set_ylabel(family.names[1])
            if np.isfinite(residuals).any():
                mesh = plot.pcolormesh(
                    *axes, residuals.reshape(len(axes[1]), -1), norm=LogNorm(), shading="nearest"
                )
                figure.colorbar(mesh, label=_RESIDUAL_LABEL, format="%g")
            _draw_curves(plot, family, landscape, loci)
        if exact_points:
            x, y = np.transpose(exact_points)
            plot.plot(x, y, "*", label="exact", color=_EXACT_COLOUR, markersize=11, clip_on=False, zorder=5)
            plot.legend(loc="upper right")
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return svg.getvalue()
