"""Standardised differences between the arms, before and after weighting."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.diagnostics.weighting import BALANCED, least_balanced
from catehal.report.figures.lettering import number_ticks
from catehal.report.figures.look import BLUE, GREY, ORANGE, ZERO, finish, name_rows, remark
from catehal.report.figures.sizes import MOST_IN_BALANCE
from catehal.results.tables import row_labels


def draw_balance(ax: Axes, balance: pd.DataFrame) -> Axes:
    """Draw the least balanced covariates. With several arms, a row is one covariate in one arm."""
    shown = least_balanced(balance, MOST_IN_BALANCE)
    y = np.arange(len(shown))
    finite = np.isfinite(shown["before"].to_numpy())
    before, after = (shown[name].where(finite).to_numpy() for name in ("before", "after"))
    ends = -0.6, len(shown) - 0.4
    ax.fill_betweenx(ends, -BALANCED, BALANCED, color=GREY, alpha=0.13, linewidth=0)
    ax.vlines(0, *ends, **ZERO)
    ax.hlines(y, before, after, color=GREY, alpha=0.5, linewidth=0.8)
    ax.plot(before, y, "o", color=ORANGE, mfc="white", markersize=7, label="Before weighting")
    ax.plot(after, y, "o", color=BLUE, markersize=4, label="After weighting")
    for row in y[~finite]:
        remark(ax, row, "separates the arms")
    name_rows(ax, row_labels(shown.index))
    ax.set_xlabel("Standardised mean difference\n(treated minus control)")
    if len(shown) < len(balance):
        ax.set_ylabel(f"The {len(shown)} least balanced of {len(balance):,}")
    number_ticks(ax.xaxis)
    return finish(ax)
