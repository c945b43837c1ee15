"""A forest plot of the effects within groups."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.report.figures.lettering import effect_axis, name_axis, name_ticks
from catehal.report.figures.look import AVERAGE, BLUE, ZERO, finish, interval_name, remark
from catehal.report.tables import label_text
from catehal.report.wording import told_apart


def draw_forest(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float, simultaneous: bool
) -> Axes:
    """`table` is one of group effects. An estimate with no interval is not drawn."""
    y, usable = np.arange(len(table)), table["std_error"].notna().to_numpy()
    shown, name = table[usable], interval_name(level, simultaneous, "interval")
    ax.hlines(y[usable], shown["lower"], shown["upper"], color=BLUE, linewidth=1.6, label=name)
    ax.plot(shown["estimate"], y[usable], "s", color=BLUE, markersize=5, zorder=3)
    ax.axvline(averages(analysis).means.estimate[0], **AVERAGE)
    ax.axvline(0, **ZERO)
    for row in y[~usable]:
        remark(ax, row, "too few data")
    names = told_apart(map(label_text, table.index), 20)
    labels = [f"{name}  (n = {n:,})" for name, n in zip(names, table["n"], strict=True)]
    name_ticks(ax.yaxis, labels, longest=40)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.autoscale(axis="x")
    name_axis(ax.yaxis, str(table.index.name))
    effect_axis(ax.xaxis, analysis.study)
    if max(map(len, names)) > 10:  # the frame is then narrow, and a centred label could overrun
        ax.xaxis.label.set(x=1, horizontalalignment="right")
    return finish(ax)
