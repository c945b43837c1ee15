"""The fitted effects of the study's rows, from the lowest to the highest."""

import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.report.figures.lettering import effect_axis
from catehal.report.figures.look import AVERAGE, BLUE, ZERO, finish, interval_name


def draw_ranking(ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float) -> Axes:
    """`table` is by percentile. Neighbours are different people, so no band joins their limits."""
    x, name = table.index.to_numpy(), interval_name(level, False, "interval")
    ax.plot(x, table["estimate"], color=BLUE, linewidth=1.8, label="Estimate")
    ax.axhline(averages(analysis).means.estimate[0], **AVERAGE)
    ax.vlines(x, table["lower"], table["upper"], color=BLUE, alpha=0.25, lw=1.1, label=name)
    ax.axhline(0, **ZERO)
    ax.set(xlim=(0, 100), xlabel="Percentile of the estimated effect")
    # A few very wide intervals run off the frame, so that they do not flatten all the rest.
    low = min(table["lower"].quantile(0.03), table["estimate"].min(), 0)
    high = max(table["upper"].quantile(0.97), table["estimate"].max(), 0)
    margin = 0.08 * (high - low) or 1
    ax.set_ylim(low - margin, high + margin)
    effect_axis(ax.yaxis, analysis.study)
    return finish(ax)
