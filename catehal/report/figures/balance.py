"""Standardised differences between the arms, before and after weighting."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.report.figures.lettering import name_ticks, number_ticks
from catehal.report.figures.look import BLUE, GREY, ORANGE, ZERO, finish
from catehal.report.weighting import BALANCED, least_balanced

MOST = 20


def draw_balance(ax: Axes, balance: pd.DataFrame) -> Axes:
    shown = least_balanced(balance, MOST)
    y = np.arange(len(shown))
    finite = np.isfinite(shown["before"].to_numpy())
    before, after = (shown[name].where(finite) for name in ("before", "after"))
    ax.axvspan(-BALANCED, BALANCED, color=GREY, alpha=0.13, linewidth=0)
    ax.axvline(0, **ZERO)
    ax.hlines(y, before, after, color=GREY, alpha=0.5, linewidth=0.8)
    ax.plot(before, y, "o", color=ORANGE, mfc="white", markersize=5, label="Before weighting")
    ax.plot(after, y, "o", color=BLUE, markersize=5, label="After weighting")
    for row in y[~finite]:
        across = ax.get_yaxis_transform()
        ax.text(0.5, row, "separates the arms", transform=across, ha="center", va="center")
    ax.use_sticky_edges = False
    name_ticks(ax.yaxis, shown.index)
    ax.set_ylim(len(shown) - 0.4, -0.8)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel("Standardised difference\n(treated minus control)")
    if len(shown) < len(balance):
        ax.set_ylabel(f"The {len(shown)} least balanced of {len(balance):,}")
    number_ticks(ax.xaxis)
    return finish(ax)
