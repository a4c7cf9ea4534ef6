"""The figures of a report: their panels, layout and style.

A panel is a function that draws its `analyses` on its `axes`. A line with a `gid` represents one tower,
and appears under that label in the figure's shared legend.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from string import ascii_lowercase
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from scarfinder.dmrgs.problem import format_energy
from scarfinder.dynamics.analysis import Analysis
from scarfinder.dynamics.convergence import SweepRecord
from scarfinder.dynamics.result import TowerState
from scarfinder.tolerances import CANCELLATION_TOLERANCE

type Panel = Callable[[Axes, Sequence[Analysis]], None]

_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.labelspacing": 0.3,
    "legend.columnspacing": 1.0,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
    "text.usetex": False,
}
_PAGE_WIDTH_INCHES = 7.0  # two columns of a journal page
_ROW_HEIGHT_INCHES = 2.35
_BLUE, _RED, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "0.65"
_MARKERS = "os^Dv<>ph"
_ENERGY_LABEL = "$E$"
_OVERLAP_LABEL = r"$|\langle\psi_0|\Psi_n\rangle|^2$"
_ENTROPY_LABEL = "Half-chain entropy $S$"
_VARIANCE_LABEL = r"Variance $\sigma_H^2$"
_MAGNON_LABEL = r"$\langle S_\pi^+ S_\pi^-\rangle/L^2$"


class _TowerStyle(NamedTuple):
    """The colour, marker and legend label of one tower."""

    colour: ColorType
    marker: str
    label: str


def _format_model_name(analysis: Analysis) -> str:
    """Return the model's name, shortened and escaped so that Matplotlib never reads it as mathematics."""
    name = analysis.tower.problem.model.name[:30]
    return "".join(character for character in name if character.isprintable()).replace("$", r"\$")


def _iter_tower_styles(analyses: Sequence[Analysis]) -> Iterator[_TowerStyle]:
    """Yield a distinct style for each of `analyses`."""
    shows_name = len(analyses) == 1 or len(set(map(_format_model_name, analyses))) > 1
    shades = matplotlib.colormaps["viridis"](np.linspace(0.85, 0.05, len(analyses)))
    for index, analysis in enumerate(analyses):
        prefix = f"{_format_model_name(analysis)}, " if shows_name else ""
        colour = shades[index] if len(analyses) > 1 else _BLUE
        yield _TowerStyle(colour, _MARKERS[index % len(_MARKERS)], f"{prefix}$L = {analysis.tower.length}$")


def _plot_columns(
    table_name: str,
    x_column: str,
    y_column: str,
    axis_labels: tuple[str, str],
    axes: Axes,
    analyses: Sequence[Analysis],
    is_continuous: bool = False,
) -> None:
    """Plot `y_column` against `x_column` of the table `table_name` on `axes`.

    Each of `analyses` has one line. `axis_labels` are the labels of x and y. The lines have markers unless
    `is_continuous`.
    """
    for analysis, style in zip(analyses, _iter_tower_styles(analyses), strict=True):
        columns = analysis.tables[table_name]
        order = np.argsort(columns[x_column])
        marker = "" if is_continuous else style.marker
        axes.plot(
            columns[x_column][order],
            columns[y_column][order],
            color=style.colour,
            marker=marker,
            gid=style.label,
        )
    axes.set(xlabel=axis_labels[0], ylabel=axis_labels[1])
    axes.margins(x=0 if is_continuous else 0.04)


def _set_length_title(axes: Axes, analysis: Analysis) -> None:
    axes.set_title(f"$L = {analysis.tower.length}$", loc="right", fontsize=9, pad=3)


def _compute_variance_floor(analysis: Analysis) -> float:
    """Return the smallest variance to draw on a logarithmic axis, in the model's units."""
    return CANCELLATION_TOLERANCE * analysis.tower.problem.unit**2


def _plot_overlaps(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot each state's overlap with the initial state, and cross out those that have not converged."""
    _plot_columns("states", "energy", "overlap", (_ENERGY_LABEL, _OVERLAP_LABEL), axes, analyses)
    axes.set_yscale("log")
    states = [state for analysis in analyses for state in analysis.tower.states]
    if points := [(state.energy, state.overlap) for state in states if state.status != "converged"]:
        axes.plot(*zip(*points, strict=True), "x", color=_RED, markersize=8, label="not converged")
        axes.legend(loc="lower center")


_plot_entropies = partial(_plot_columns, "states", "energy", "entropy", (_ENERGY_LABEL, _ENTROPY_LABEL))
_plot_spacings = partial(
    _plot_columns, "spacings", "scaled_energy", "spacing", ("$E_n/|E_g|$", "$E_{n+1} - E_n$")
)
_plot_magnon_order = partial(_plot_columns, "order", "energy", "magnon_order", (_ENERGY_LABEL, _MAGNON_LABEL))
_DYNAMICS_PANELS: list[Panel] = [
    partial(_plot_columns, "dynamics", "time", column, ("$t$", label), is_continuous=True)
    for column, label in (
        ("delta", r"$\Delta(t)$ of $\mathbb{P}|\psi_0\rangle$"),
        ("zz", r"$\langle Z_0 Z_1\rangle(t)$ of $\mathbb{P}|\psi_0\rangle$"),
        ("delta_projected", r"$\Delta(t)$ of $|\tilde\psi_0\rangle$"),
        ("delta_least_entangled", r"$\Delta(t)$ of $|\Psi_{\rm LE}\rangle$"),
        ("echo", r"$|\langle\tilde\psi_0|e^{-iHt}|\tilde\psi_0\rangle|^2$"),
    )
]


def _plot_variances(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot on `axes` the final and the forward scattering variances of `analyses[0]`, against energy."""
    states, floor = analyses[0].tower.states, _compute_variance_floor(analyses[0])
    energies = [state.energy for state in states]
    if states[0].fsa_variance is not None:
        fsa_variances = [max(state.fsa_variance or 0, floor) for state in states]
        axes.plot(energies, fsa_variances, "s", color=_RED, label="forward scattering")
    axes.plot(energies, [max(state.variance, floor) for state in states], "o", color=_BLUE, label="DMRG-S")
    axes.set(xlabel=_ENERGY_LABEL, ylabel=_VARIANCE_LABEL, yscale="log")
    axes.legend(loc="center")
    _set_length_title(axes, analyses[0])


def _plot_correlations(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot on `axes` the connected <Z₀Zᵣ> against r, for two states of `analyses[0]`.

    They are the lowest state and the one just below the middle of the tower.
    """
    table, states = analyses[0].tables["correlations"], analyses[0].tower.distinct
    styles = {0: (_RED, "s"), max(0, len(states) // 2 - 1): (_BLUE, "o")}
    for index, (colour, marker) in styles.items():
        rows = table["n"] == states[index].n
        label = f"$E = {format_energy(states[index].energy, analyses[0].tower.problem.unit, 3)}$"
        axes.plot(
            table["distance"][rows], table["zz_connected"][rows], marker=marker, color=colour, label=label
        )
    low, high = axes.get_ylim()
    axes.set(xlabel="$r$", ylabel=r"$\langle Z_0 Z_r\rangle_c$", ylim=(low, high + 0.2 * (high - low)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper center", ncols=2)
    _set_length_title(axes, analyses[0])


def _plot_histories(
    axes: Axes, analysis: Analysis, get_value: Callable[[SweepRecord, TowerState], float]
) -> ScalarMappable:
    """Plot `get_value(sweep, state)` against the sweep index on `axes`.

    Each state of `analysis` has one line. Mirrored states are omitted, unless there are no others. Returns
    the map from energy to line colour.
    """
    states = [state for state in analysis.tower.states if not state.mirrored] or analysis.tower.states
    energies = [state.energy for state in states]
    colours = ScalarMappable(Normalize(min(energies), max(energies)), "viridis")
    for state in states:
        values = [get_value(sweep, state) for sweep in state.history]
        axes.plot(values, marker="o", markersize=2, color=colours.to_rgba(np.array(state.energy)))
    axes.set_xlabel("Sweep")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _set_length_title(axes, analysis)
    return colours


def _plot_variance_history(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot the variance after each sweep, for the first analysis."""
    floor = _compute_variance_floor(analyses[0])
    _plot_histories(axes, analyses[0], lambda sweep, _: max(sweep.variance, floor))
    axes.set(ylabel=_VARIANCE_LABEL, yscale="log")


def _plot_overlap_history(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot the overlap after each sweep, divided by the final overlap, for `analyses[0]`."""
    colours = _plot_histories(axes, analyses[0], lambda sweep, state: sweep.overlap / (state.overlap or 1))
    axes.set(ylabel="Overlap / final overlap", ylim=np.clip(axes.get_ylim(), 0, 3))
    axes.figure.colorbar(colours, ax=axes, label=_ENERGY_LABEL, pad=0.02)


def _plot_shifts(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot on `axes` each state's final energy against its initial shift, for `analyses[0]`."""
    table = analyses[0].tables["states"]
    limits = [table["shift"].min(), table["shift"].max()]
    axes.plot(limits, limits, "--", color=_GREY, label=r"$E = \xi_0$")
    axes.plot(table["shift"], table["energy"], "o", color=_BLUE, label="DMRG-S")
    axes.set(xlabel=r"Initial shift $\xi_0$", ylabel="Converged energy $E$")
    axes.legend(loc="upper left")
    _set_length_title(axes, analyses[0])


def _plot_exact_comparison(axes: Axes, analysis: Analysis, column: str, label: str) -> None:
    """Plot on `axes` the `column` of the states of `analysis` and of their exact levels, against energy.

    `label` is that of the y axis. Hybridised levels are marked with a cross.
    """
    table = analysis.tables["exact"]
    energies, values, is_hybridised = table["exact_energy"], table[f"exact_{column}"], table["hybridised"]
    axes.plot(energies, values, "o", color="k", fillstyle="none", markersize=6, mew=0.7, label="exact")
    axes.plot(table["energy"], table[column], "o", color=_BLUE, markersize=3, label="DMRG-S")
    if is_hybridised.any():
        axes.plot(
            energies[is_hybridised], values[is_hybridised], "x", color=_RED, markersize=8, label="hybridised"
        )
    axes.set(xlabel=_ENERGY_LABEL, ylabel=label)
    axes.legend(loc="lower center", frameon=True, framealpha=0.9, edgecolor="none")
    _set_length_title(axes, analysis)


def _plot_exact_overlaps(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot the initial state's overlap with every exact level and with the tower states of `analyses[0]`."""
    tables = analyses[0].tables
    axes.plot(tables["spectrum"]["energy"], tables["spectrum"]["overlap"], ".", color=_GREY, markersize=2)
    _plot_exact_comparison(axes, analyses[0], "overlap", _OVERLAP_LABEL)
    axes.set(yscale="log", ylim=(tables["exact"]["exact_overlap"].min() / 1e3, 1))


def _plot_exact_entropies(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot the first analysis's entropies beside those of its exact levels."""
    _plot_exact_comparison(axes, analyses[0], "entropy", _ENTROPY_LABEL)


def _plot_infidelities(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot one minus each state's fidelity with its exact level, for the first analysis."""
    table = analyses[0].tables["exact"]
    values, is_hybridised = np.maximum(1 - table["fidelity"], CANCELLATION_TOLERANCE), table["hybridised"]
    axes.plot(table["energy"], values, "o", color=_BLUE)
    axes.plot(table["energy"][is_hybridised], values[is_hybridised], "x", color=_RED, markersize=8)
    axes.set(xlabel=_ENERGY_LABEL, ylabel=r"$1 - |\langle\Psi_n|\Psi_n^{\rm exact}\rangle|$", yscale="log")
    _set_length_title(axes, analyses[0])


def _plot_exact_dynamics(axes: Axes, analyses: Sequence[Analysis]) -> None:
    """Plot the imbalance against time for `analyses[0]` on `axes`.

    The plot shows both the evolution within the tower and the exact evolution.
    """
    table = analyses[0].tables["dynamics"]
    times = table["time"]
    axes.plot(times, table["delta_initial_exact"], color=_GREY, label=r"$\psi_0$, exact")
    axes.plot(times, table["delta_projected"], color=_BLUE, label=r"$\tilde\psi_0$, tower")
    axes.plot(times, table["delta_projected_exact"], ":", color=_RED, lw=1.6, label=r"$\tilde\psi_0$, exact")
    axes.set(xlabel="$t$", ylabel=r"$\Delta(t)$", ylim=(-1.1, 1.45))
    axes.margins(x=0)
    axes.legend(loc="upper center", ncols=3, borderaxespad=0.2)
    _set_length_title(axes, analyses[0])


def _plot_against_length(
    quantities: dict[str, Callable[[Analysis], float]],
    label: str,
    scale: str,
    axes: Axes,
    analyses: Sequence[Analysis],
) -> None:
    """Plot quantities against the chain length L, one line for each quantity and model.

    Args:
        quantities: One or two functions of an analysis, by legend label.
        label: The label of the y axis.
        scale: The scale of the y axis, "linear" or "log".
        axes: The axes to draw on.
        analyses: One for each point of a line, in order of length.
    """
    for index, model in enumerate(dict.fromkeys(map(_format_model_name, analyses))):
        selected = [analysis for analysis in analyses if _format_model_name(analysis) == model]
        styles = zip(quantities.items(), ("-", "--"), ("full", "none"), strict=False)
        for (name, get_value), line_style, fill_style in styles:
            axes.plot(
                [analysis.tower.length for analysis in selected],
                [get_value(analysis) for analysis in selected],
                _MARKERS[index % len(_MARKERS)] + line_style,
                color=(_BLUE, _RED, _GREEN)[index % 3],
                fillstyle=fill_style,
                label=", ".join(filter(None, (model, name))),
            )
    axes.set(xlabel="$L$", ylabel=label, yscale=scale)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _create_summary_getter(name: str) -> Callable[[Analysis], float]:
    """Return a function that reads the entry `name` of an analysis's summary."""
    return lambda analysis: analysis.summary[name]


def _get_central_magnon_order(analysis: Analysis) -> float:
    """Return the magnon order of the state just below the centre of the tower."""
    order = analysis.tables["order"]["magnon_order"]
    return float(order[max(0, len(order) // 2 - 1)])


_ENTROPY_QUANTITIES = {
    r"$\tilde\psi_0$": _create_summary_getter("projected_entropy"),
    r"$\Psi_{\rm LE}$": _create_summary_getter("least_entropy"),
}
_SCALING_PANELS: list[Panel] = [
    partial(
        _plot_against_length,
        {"": _create_summary_getter("total_overlap")},
        rf"$\sum_n {_OVERLAP_LABEL[1:]}",
        "linear",
    ),
    partial(_plot_against_length, {"": _create_summary_getter("ratio")}, "$R$", "log"),
    partial(_plot_against_length, _ENTROPY_QUANTITIES, _ENTROPY_LABEL, "linear"),
]
_plot_order_against_length = partial(
    _plot_against_length, {"": _get_central_magnon_order}, _MAGNON_LABEL + ", below the centre", "linear"
)


def iter_figures(analyses: Sequence[Analysis]) -> Iterator[tuple[str, Figure]]:
    """Yield (name, figure) for "tower", "dynamics", "convergence", "exact" and "scaling".

    A panel for which `analyses` have no data is omitted, and so is a figure with no panel.
    """
    ordered = sorted(analyses, key=lambda analysis: analysis.tower.length)

    def select_with_table(name: str) -> list[Analysis]:
        return [analysis for analysis in ordered if name in analysis.tables]

    longest = ordered[-1:]
    with_spacings, with_dynamics, with_order = map(select_with_table, ("spacings", "dynamics", "order"))
    exact = select_with_table("exact")[-1:]
    scaling = with_spacings if len({analysis.tower.length for analysis in with_spacings}) > 1 else []
    layouts: dict[str, list[tuple[Panel, Sequence[Analysis]]]] = {
        "tower": [
            (_plot_overlaps, ordered),
            (_plot_entropies, ordered),
            (_plot_spacings, with_spacings),
            (_plot_variances, longest),
            (_plot_magnon_order, with_order),
            (_plot_correlations, longest),
        ],
        "dynamics": [(panel, with_dynamics) for panel in _DYNAMICS_PANELS],
        "convergence": [
            (_plot_variance_history, longest),
            (_plot_overlap_history, longest),
            (_plot_shifts, longest),
        ],
        "exact": [
            (_plot_exact_overlaps, exact),
            (_plot_infidelities, exact),
            (_plot_exact_entropies, exact),
            (_plot_exact_dynamics, [analysis for analysis in exact if analysis in with_dynamics]),
        ],
        "scaling": [
            *((panel, scaling) for panel in _SCALING_PANELS),
            (_plot_order_against_length, [analysis for analysis in scaling if analysis in with_order]),
        ],
    }
    for name, layout in layouts.items():
        if available := [(panel, selected) for panel, selected in layout if selected]:
            yield name, _compose_figure(available)


def _compose_figure(layout: Sequence[tuple[Panel, Sequence[Analysis]]]) -> Figure:
    """Return a figure with each panel of `layout` drawn for its analyses.

    The panels are arranged in two columns, under a shared legend.
    """
    row_count = (len(layout) + 1) // 2
    with matplotlib.rc_context(_STYLE):
        figure = Figure(
            figsize=(_PAGE_WIDTH_INCHES, _ROW_HEIGHT_INCHES * row_count + 0.25), layout="constrained"
        )
        grid = figure.add_gridspec(row_count, 2)
        for index, (panel, analyses) in enumerate(layout):
            row, column = divmod(index, 2)
            spans_row = index == len(layout) - 1 and column == 0
            axes = figure.add_subplot(grid[row, :] if spans_row else grid[row, column])
            panel(axes, analyses)
            axes.set_title(f"({ascii_lowercase[index]})", loc="left", fontsize=10, pad=3)
        lines = _collect_tower_lines(figure.axes[:1]) or _collect_tower_lines(figure.axes[::-1])
        if lines:
            figure.legend(lines.values(), list(lines), loc="outside upper center", ncols=min(len(lines), 7))
    return figure


def _collect_tower_lines(all_axes: Sequence[Axes]) -> dict[str, Line2D]:
    """Return the lines of `all_axes` that represent a tower, by their legend label."""
    return {str(line.get_gid()): line for axes in all_axes for line in axes.lines if line.get_gid()}


def render_figure(figure: Figure, file_format: str) -> bytes:
    """Return `figure` encoded in `file_format`, such as "png". This freezes the figure's layout."""
    content = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure.savefig(content, format=file_format, dpi=170)
    figure.set_layout_engine("none")  # the next format reuses this layout
    return content.getvalue()
