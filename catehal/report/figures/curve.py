"""The effect curve of one covariate, with its band and a rug."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.report.figures.effect_axis import (
    difference_frame,
    drawable,
    effect_axis,
    reference_lines,
)
from catehal.report.figures.lettering import column_axis, positions
from catehal.report.figures.look import finish, interval_name, pair_looks
from catehal.results.naming import by_pair
from catehal.runtime.arrays import weighted_ranks

_RUG_MARKS = 100


def draw_curve(
    ax: Axes,
    analysis: Analysis,
    position: int,
    table: pd.DataFrame,
    level: float,
    simultaneous: bool,
    scale: str,
) -> Axes:
    """Draw the table of the estimator's `effect_curve`."""
    study, looks = analysis.rows, pair_looks(analysis, "Mean effect")
    column, values = study.covariates.encoder.columns[position], study.covariates.values[position]
    effect_axis(ax.yaxis, analysis, scale, table)
    if scale == "difference" and np.isinf(table["upper"]).any():  # the band fills the frame
        low, high = ax.set_ylim(difference_frame(table))
        table = table.replace({-np.inf: 2 * low - high, np.inf: 2 * high - low})
    for look, (_, curve) in zip(looks, by_pair(analysis, table), strict=True):
        grid = column.read(pd.Series(curve.index))
        x, limits = positions(column, grid), drawable(curve[["lower", "upper"]].T, scale)
        ax.plot(x, curve["estimate"], **look.line)
        band = ax.fill_between(x, *limits, color=look.colour, alpha=0.18 / len(looks) ** 0.5, lw=0)
    band.set_label(interval_name(level, simultaneous, "band"))
    reference_lines(ax.yaxis, analysis, scale)

    # Quantiles stand in for the rows: as dense where they are, however many there are.
    rows = study.counted & (values >= grid[0] - 1e-5) & (values <= grid[-1] + 1e-5)
    shares = (np.arange(_RUG_MARKS) + 0.5) / _RUG_MARKS
    rug = positions(column, values[rows][weighted_ranks(values[rows], study.weights[rows], shares)])
    ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color="black", alpha=0.3, lw=0.6)
    ax.margins(x=0.01, y=0.1)
    column_axis(ax.xaxis, column, study.label(column.name))
    return finish(ax)
