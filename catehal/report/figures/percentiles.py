"""The fitted effects of the study's rows, from the lowest to the highest."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.report.figures.effect_axis import drawable, effect_axis, reference_lines
from catehal.report.figures.lettering import number_ticks
from catehal.report.figures.look import finish, interval_name, offsets, pair_looks
from catehal.results.naming import by_pair


def draw_percentiles(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float, scale: str
) -> Axes:
    """Neighbours are different covariate profiles, so no band joins their limits."""
    # A few very wide intervals run off the frame, so that they do not flatten all the rest.
    finite = table.replace([-np.inf, np.inf], np.nan) if scale == "difference" else table
    low = np.fmin(finite["lower"].quantile(0.03), table["estimate"].min())
    high = np.fmax(finite["upper"].quantile(0.97, "lower"), table["estimate"].max())
    effect_axis(ax.yaxis, analysis, scale, table.assign(lower=low, upper=high))
    if scale == "difference":
        low, high = min(low, 0), max(high, 0)
        margin = 0.08 * (high - low) or 1
        ax.set_ylim(low - margin, high + margin)
        table = table.replace({-np.inf: low - 2 * margin, np.inf: high + 2 * margin})
    looks = pair_looks(analysis, "Estimate")
    for look, (_, of_arm), shift in zip(
        looks, by_pair(analysis, table), offsets(len(looks)), strict=True
    ):
        x, limits = of_arm.index.to_numpy(), drawable(of_arm[["lower", "upper"]].T, scale)
        ax.plot(x, of_arm["estimate"], **look.line)
        bars = ax.vlines(x + shift / 2, *limits, color=look.colour, alpha=0.25, lw=1 / len(looks))
    bars.set_label(interval_name(level, False, "interval"))
    reference_lines(ax.yaxis, analysis, scale)
    ax.set(xlim=(0, 100), xlabel="Percentile of the estimated effect")
    number_ticks(ax.xaxis)
    return finish(ax)
