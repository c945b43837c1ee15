"""The mean effect over two covariates, marked where its interval excludes zero."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import Rectangle

from catehal.analysis import Analysis
from catehal.report.figures.lettering import (
    column_axis,
    effect_axis,
    name_axis,
    name_ticks,
    positions,
)
from catehal.report.figures.look import interval_name
from catehal.report.surface import Side, Surface
from catehal.report.tables import label_text
from catehal.report.wording import shortened


def draw_heat_map(
    ax: Axes, analysis: Analysis, surface: Surface, level: float, simultaneous: bool
) -> Axes:
    cells, study = surface.cells, analysis.study
    effect = np.full((len(surface.y.points), len(surface.x.points)), np.nan)
    effect[cells["y"], cells["x"]] = cells["estimate"]
    # Centred on zero and as wide as the intervals, so that noise is not stretched into a pattern.
    reach = np.abs(cells[["lower", "upper"]].to_numpy()).max(axis=1)
    reach = max(np.median(reach), cells["estimate"].abs().max()) if len(cells) else 1.0
    (x_edges, x), (y_edges, y) = _place(surface.x), _place(surface.y)
    mesh = ax.pcolormesh(
        x_edges, y_edges, effect, cmap="PuOr", vmin=-reach, vmax=reach, edgecolors="face", lw=0.2
    )
    # Hatching shows through the empty cells: a plain colour could be read as an effect.
    blank = Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0)
    blank.set(facecolor="white", edgecolor="#bbbbbb", hatch="////", linewidth=0)
    ax.add_artist(blank)
    marked = cells[(cells["lower"] > 0) | (cells["upper"] < 0)]
    ax.plot(x[marked["x"]], y[marked["y"]], "o", color="black", mec="white", mew=0.7, ms=4.5)
    _name(ax.xaxis, surface.x)
    _name(ax.yaxis, surface.y)
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.outline.set_visible(False)
    effect_axis(bar.ax.yaxis, study)
    key = [
        f"Dots: the {interval_name(level, simultaneous, 'interval')} excludes 0.",
        "Hatched cells have too few data." * bool(np.isnan(effect).any()),
        "Other covariates are averaged over, not held fixed." * (len(study.covariates.values) > 2),
    ]
    ax.annotate(
        "\n".join(filter(None, key)),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -5),
        textcoords="offset points",
        ha="center",
        va="top",
        size="small",
        usetex=False,
    )
    return ax


def _place(side: Side) -> tuple[Any, Any]:
    """The cells' edges and centres on the axis."""
    if side.edges is None:
        n = len(side.points)
        return np.arange(n + 1) - 0.5, np.arange(n)
    return positions(side.column, side.edges), positions(side.column, side.points)


def _name(axis: Axis, side: Side) -> None:
    column = side.column
    if side.edges is not None:
        column_axis(axis, column)
        return
    labels = [label_text(label) for label in column.show(side.points)]
    if column.kind == "number":
        labels = [column.text(point) for point in side.points]
    name_ticks(axis, labels, longest=14)
    if axis is axis.axes.xaxis and len(labels) * max(map(len, labels), default=0) > 24:
        axis.set_tick_params(labelrotation=90)
    left_out = f" ({len(labels)} commonest)" if side.n_left_out else ""
    name_axis(axis, shortened(column.name, 36 - len(left_out)) + left_out)
