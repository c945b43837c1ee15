"""Estimates along one number, such as a dose or the time since treatment began."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from catehal.report.figures.lettering import name_axis, number_ticks
from catehal.report.figures.look import BLUE, GREY, ZERO, finish, interval_name


def draw_band(
    ax: Axes,
    *,
    table: pd.DataFrame,
    x_label: str,
    y_label: str,
    level: float,
    simultaneous: bool,
    is_joined: bool,
    null: float | None,
    divide: float | None,
) -> Axes:
    """The arguments are the fields of a `report.finding.Band`."""
    x = table.index.to_numpy(dtype=float)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
    name = interval_name(level, simultaneous, "band" if is_joined else "interval")
    if is_joined:
        ax.plot(x, estimate, color=BLUE, linewidth=1.8)
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=name)
    else:
        ax.vlines(x, lower, upper, color=BLUE, linewidth=1.5, label=name)
        ax.plot(x, estimate, "s", color=BLUE, markersize=4, zorder=3)
    if null is not None:
        ax.axhline(null, **ZERO)
    if divide is not None:
        ax.axvline(divide, color=GREY, linestyle=":", linewidth=1)
    for axis, label in (ax.xaxis, x_label), (ax.yaxis, y_label):
        name_axis(axis, label)
        number_ticks(axis)
    if not is_joined and np.all(x % 1 == 0):
        ax.xaxis.set_major_locator(MaxNLocator(9, integer=True, steps=[1, 2, 5, 10]))
    return finish(ax)
