"""A forest plot of the effects within one set of groups."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.report.figures.effect_axis import (
    difference_frame,
    draw_intervals,
    effect_axis,
    reference_lines,
)
from catehal.report.figures.lettering import name_axis
from catehal.report.figures.look import (
    finish,
    interval_name,
    name_rows,
    offsets,
    pair_looks,
    remark,
)
from catehal.report.figures.sizes import LONGEST_TICK
from catehal.results.naming import by_pair
from catehal.runtime.wording import label_text, told_apart


def group_labels(analysis: Analysis, table: pd.DataFrame) -> list[str]:
    first = by_pair(analysis, table)[0][1]
    names = told_apart(map(label_text, first.index), 2 * LONGEST_TICK - 16)
    return [f"{name}  (n = {n:,})" for name, n in zip(names, first["n"], strict=True)]


def draw_forest(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float, simultaneous: bool, scale: str
) -> Axes:
    """`table` is the estimator's `group_effects`. An estimate with no interval is not drawn."""
    looks, tables = pair_looks(analysis, ""), [of_arm for _, of_arm in by_pair(analysis, table)]
    y, name = np.arange(len(tables[0])), interval_name(level, simultaneous, "interval")
    effect_axis(ax.xaxis, analysis, scale, table)
    if scale == "difference" and np.isinf(table[["lower", "upper"]]).any(axis=None):
        ax.set_xlim(difference_frame(table))
    for look, of_arm, offset in zip(looks, tables, offsets(len(looks)), strict=True):
        draw_intervals(ax, y + offset, of_arm, look, name if of_arm is tables[0] else None)
    reference_lines(ax.xaxis, analysis, scale)
    for row in y[np.all([of_arm["lower"].isna() for of_arm in tables], axis=0)]:
        remark(ax, row, "too few data")
    name_rows(ax, group_labels(analysis, table))
    name_axis(ax.yaxis, analysis.rows.label(tables[0].index.name))
    return finish(ax)


def draw_sorted(ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float) -> Axes:
    """Draw the table of the estimator's `sorted_effects`."""
    draw_forest(ax, analysis, table, level, False, "difference")
    name_axis(ax.yaxis, "Held-out prediction", "(1 is the lowest)")
    return ax
