"""The mean effect over two covariates, marked where its interval excludes no effect."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from matplotlib.transforms import offset_copy

from catehal.analysis import Analysis
from catehal.effects.surface import Side, Surface
from catehal.report.figures.effect_axis import drawable, name_effect, ratio_ticks
from catehal.report.figures.lettering import (
    column_axis,
    literal,
    name_axis,
    name_ticks,
    number_ticks,
    positions,
)
from catehal.report.figures.look import ON_DARK, arm_looks, interval_name, small
from catehal.results.naming import no_effect
from catehal.results.tables import Format, estimate_format
from catehal.runtime.wording import label_text

_MOST_ACROSS, _MOST_UP = 6, 8  # cells that have room for their numbers


def panel_grid(n_panels: int) -> tuple[int, int]:
    n_columns = math.ceil(math.sqrt(n_panels))
    return math.ceil(n_panels / n_columns), n_columns


def draw_heat_map(
    ax: Axes,
    analysis: Analysis,
    surfaces: list[Surface],
    level: float,
    simultaneous: bool,
    scale: str,
) -> Axes:
    """One surface for each pair. Several are panels within `ax`, on one scale of colours."""
    cells = pd.concat([surface.cells for surface in surfaces])
    # Centred on no effect and as wide as the intervals, so noise is not stretched into a pattern.
    colour_limit = np.abs(_linear(cells[["lower", "upper"]], scale)).max(axis=1)
    colour_limit = (
        max(np.median(colour_limit), np.abs(_linear(cells["estimate"], scale)).max()) or 1.0
    )
    panels = [ax] if len(surfaces) == 1 else _panels(ax, analysis)
    for panel, surface in zip(panels, surfaces, strict=True):
        mesh = _draw_cells(panel, surface, colour_limit, scale, estimate_format(cells, scale))
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.outline.set_visible(False)
    name_effect(bar.ax.yaxis, analysis, scale)
    if scale == "difference":
        number_ticks(bar.ax.yaxis)
    else:
        ticks = ratio_ticks(np.exp(-colour_limit), np.exp(colour_limit), 7)
        bar.set_ticks(list(np.log(ticks)), labels=[f"{tick:.6g}" for tick in ticks])
    n_cells = len(surfaces) * len(surfaces[0].x.points) * len(surfaces[0].y.points)
    key = [
        f"Dots: the {interval_name(level, simultaneous, 'interval')} excludes {no_effect(scale)}."
    ]
    if len(cells) < n_cells:
        key.append("Hatched cells have too few data.")
    if len(analysis.rows.covariates.values) > 2:
        key.append("Other covariates are averaged over, not held fixed.")
    panels[-1].annotate(
        "\n".join(key),
        xy=(0.5, 0),
        xycoords=panels[-1].xaxis.label,
        xytext=(0, -5),
        textcoords="offset points",
        ha="center",
        va="top",
        size=small(ax),
        usetex=False,
    )
    return ax


def _linear(values: Any, scale: str) -> np.ndarray:
    return drawable(values, scale) if scale == "difference" else np.log(drawable(values, scale))


def _panels(ax: Axes, analysis: Analysis) -> list[Axes]:
    looks, panels = arm_looks(analysis)[1:], []
    n_rows, n_columns = panel_grid(len(looks))
    ax.set_axis_off()
    for number, look in enumerate(looks):
        row, column = divmod(number, n_columns)
        corner = (column + 0.22) / n_columns, 1 - (row + 0.78) / n_rows
        panels.append(ax.inset_axes((*corner, 0.76 / n_columns, 0.7 / n_rows)))
        panels[-1].xaxis.label.set_fontsize(ax.xaxis.label.get_fontsize())
        literal(panels[-1].set_title(look.label, size=ax.xaxis.label.get_fontsize()))
    return panels


def _draw_cells(ax: Axes, surface: Surface, colour_limit: float, scale: str, show: Format) -> Any:
    cells, null = surface.cells, no_effect(scale)
    effect = np.full((len(surface.y.points), len(surface.x.points)), np.nan)
    effect[cells["y"], cells["x"]] = _linear(cells["estimate"], scale)
    (x_edges, x), (y_edges, y) = _place(surface.x), _place(surface.y)
    colours, norm = colormaps["PuOr"].resampled(41), Normalize(-colour_limit, colour_limit)
    mesh = ax.pcolormesh(
        x_edges, y_edges, effect, cmap=colours, norm=norm, edgecolors="face", lw=0.2
    )
    # Hatching shows through the empty cells: a plain colour could be read as an effect.
    blank = Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0)
    blank.set(facecolor="white", edgecolor="#bbbbbb", hatch="////", linewidth=0)
    ax.add_artist(blank)
    marked = cells[(cells["lower"] > null) | (cells["upper"] < null)]
    dot: dict[str, Any] = {"color": "black", "mec": "white", "mew": 0.7, "ms": 4.5}
    (dots,) = ax.plot(x[marked["x"]], y[marked["y"]], "o", **dot)
    if len(x) <= _MOST_ACROSS and len(y) <= _MOST_UP:
        dots.set_transform(offset_copy(ax.transData, ax.figure.figure, y=-8, units="points"))
        for cell in cells.itertuples():
            is_dark = abs(effect[cell.y, cell.x]) > 0.6 * colour_limit
            text = ax.text(x[cell.x], y[cell.y], show(cell.estimate), ha="center", va="center")
            text.set(size=small(ax), color=ON_DARK if is_dark else "black")
    _name(ax.xaxis, surface.x)
    _name(ax.yaxis, surface.y)
    return mesh


def _place(side: Side) -> tuple[Any, Any]:
    """The cells' edges and centres on the axis."""
    if side.edges is None:
        n = len(side.points)
        return np.arange(n + 1) - 0.5, np.arange(n)
    return positions(side.column, side.edges), positions(side.column, side.points)


def _name(axis: Axis, side: Side) -> None:
    column = side.column
    if side.edges is not None:
        column_axis(axis, column, side.label)
        return
    labels = [label_text(label) for label in column.show(side.points)]
    if column.kind == "number":
        labels = [column.text(point) for point in side.points]
    name_ticks(axis, labels, width=24)
    if axis is axis.axes.xaxis and len(labels) * max(map(len, labels), default=0) > 36:
        axis.set_tick_params(labelrotation=90)
    name_axis(axis, side.label, f"({len(labels)} commonest)" if side.n_left_out else "")
