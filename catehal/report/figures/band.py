"""Estimates along one number, such as a dose or the time since treatment began."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from catehal.report.figures.lettering import name_axis, number_ticks
from catehal.report.figures.look import BLUE, GREY, ZERO, finish, interval_name
from catehal.report.finding import Band


def draw_band(ax: Axes, band: Band) -> Axes:
    x = band.table.index.to_numpy(dtype=float)
    estimate, lower, upper = band.table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
    name = interval_name(band.level, band.simultaneous, "band" if band.is_joined else "interval")
    if band.is_joined:
        ax.plot(x, estimate, color=BLUE, linewidth=1.8)
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=name)
    else:
        ax.vlines(x, lower, upper, color=BLUE, linewidth=1.5, label=name)
        ax.plot(x, estimate, "s", color=BLUE, markersize=4, zorder=3)
    if band.null is not None:
        ax.axhline(band.null, **ZERO)
    if band.divide is not None:
        ax.axvline(band.divide, color=GREY, linestyle=":", linewidth=1)
    for axis, label in (ax.xaxis, band.x_label), (ax.yaxis, band.y_label):
        name_axis(axis, label)
        number_ticks(axis)
    if not band.is_joined and np.all(x % 1 == 0):
        ax.xaxis.set_major_locator(MaxNLocator(9, integer=True, steps=[1, 2, 5, 10]))
    return finish(ax)
