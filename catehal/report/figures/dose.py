"""The dose-response curve with its band, above a histogram of where the doses lie."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.designs.dose import as_doses
from catehal.report.figures.look import GREY, ORANGE
from catehal.report.finding import Band

_BARS, _TALLEST = 41, 0.16  # the latter of the axes' height


def draw_dose_response(
    ax: Axes,
    analysis: Analysis,
    table: pd.DataFrame,
    reference: float | None,
    level: float,
    simultaneous: bool,
) -> Axes:
    """Draw the table of the estimator's `dose_response`."""
    study, words, table = as_doses(analysis.design).rows, analysis.words(), table.sort_index()
    low, high = table.index[[0, -1]]
    half = (high - low) / (_BARS - 1) / 2 or 0.5
    heights, edges = np.histogram(study.A, _BARS, (low - half, high + half), weights=study.weights)
    ax.stairs(
        _TALLEST * heights / (heights.max() or 1),
        edges,
        fill=True,
        color=GREY,
        alpha=0.4,
        linewidth=0,
        transform=ax.get_xaxis_transform(),
        label="Doses received",
    )
    if len(flagged := table[table["thin_data"] | table["extrapolated"]]):
        ax.plot(flagged["estimate"], "x", color=ORANGE, markersize=5, zorder=3, label="Thin data")
    title = f"Mean of {words.outcome}"
    if reference is not None:
        title += f", less that at {reference:g}"
    bottom, top = table["lower"].min(), table["upper"].max()
    span = top - bottom or 1.0
    ax.set_ylim(bottom - 1.6 * _TALLEST * span, top + 0.05 * span)
    null = None if reference is None else 0.0
    return Band(table, words.treatment, title, level, simultaneous, null=null)(ax)
