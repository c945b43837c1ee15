"""The effect curve of one covariate, with its band and a rug."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.effects.curve import effect_curve
from catehal.report.figures.lettering import column_axis, effect_axis, positions
from catehal.report.figures.look import AVERAGE, BLUE, ZERO, finish, interval_name
from catehal.report.weighting import weighted_ranks

_RUG_MARKS = 200


def draw_curve(
    ax: Axes, analysis: Analysis, position: int, level: float, simultaneous: bool
) -> Axes:
    study = analysis.study
    column, values = study.covariates.encoder.columns[position], study.covariates.values[position]
    table = effect_curve(analysis, position, None, level, simultaneous)
    grid = column.read(pd.Series(table.index))
    x, band = positions(column, grid), interval_name(level, simultaneous, "band")
    ax.plot(x, table["estimate"], color=BLUE, linewidth=1.8, label="Mean effect")
    ax.axhline(averages(analysis).means.estimate[0], **AVERAGE)
    ax.fill_between(x, table["lower"], table["upper"], color=BLUE, alpha=0.18, lw=0, label=band)
    ax.axhline(0, **ZERO)

    # Quantiles stand in for the rows: as dense where they are, however many there are.
    rows = study.counted & (values >= grid[0]) & (values <= grid[-1])
    shares = (np.arange(_RUG_MARKS) + 0.5) / _RUG_MARKS
    rug = positions(column, values[rows][weighted_ranks(values[rows], study.weights[rows], shares)])
    ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color="black", alpha=0.3, lw=0.6)
    ax.margins(x=0.01, y=0.1)
    column_axis(ax.xaxis, column)
    effect_axis(ax.yaxis, study)
    return finish(ax)
