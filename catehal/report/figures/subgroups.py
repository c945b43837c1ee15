"""The report's forest plot: every subgroup on one scale, between columns of its numbers.

The columns stand outside the axes, so it needs a picture that grows to hold them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from catehal.analysis import Analysis
from catehal.report.figures.effect_axis import (
    difference_frame,
    draw_intervals,
    effect_axis,
    reference_lines,
)
from catehal.report.figures.lettering import literal, text_width
from catehal.report.figures.look import BLUE, Look, remark, small
from catehal.results.tables import Table
from catehal.runtime.wording import wrapped

LINE = 11.5  # points
WIDTH = 175.0
_GAP, _LABEL_WIDTH, _HEADING_WIDTH = 10, 28, 14
_BOLD = 1.14  # the width of bold type against regular


def _lines(table: Table) -> list[list[str]]:
    return [wrapped(row[0], _LABEL_WIDTH, 4).split("\n") for row in table.rows]


def forest_height(table: Table) -> float:
    return LINE * (sum(map(len, _lines(table))) + 0.4)


def draw_subgroups(
    ax: Axes,
    analysis: Analysis,
    table: Table,
    effects: pd.DataFrame,
    everything: pd.DataFrame,
    scale: str,
    target: str,
) -> Axes:
    """`table` has the words: columns of counts for the left, and its last two for the right.

    `effects` has a row for each of its rows, and `is_heading` for those that name a modifier. The
    axis is made to hold `everything`, so that the plots of several arms share one scale.
    """
    lines, size = _lines(table), small(ax)
    y = np.cumsum([0, *map(len, lines)]).astype(float)
    effect_axis(ax.xaxis, analysis, scale, everything)
    if scale == "difference":
        ax.set_xlim(difference_frame(everything))
    draw_intervals(ax, y[:-1], effects, Look("", "-", BLUE), None)
    reference_lines(ax.xaxis, analysis, scale, target)
    is_heading = effects["is_heading"].to_numpy()
    for row in y[:-1][effects["lower"].isna().to_numpy() & ~is_heading]:
        remark(ax, row, "too few data")
    ax.set(ylim=(y[-1] - 0.3, -0.7), yticks=[])
    ax.spines[["top", "right", "left"]].set_visible(False)

    def write(side: int, at: float, row: float, texts: Sequence[str], **style: Any) -> None:
        place = offset_copy(ax.get_yaxis_transform(), ax.figure.figure, x=at, units="points")
        for number, text in enumerate(texts):
            if text:
                written = ax.text(side, row + number, text, transform=place, size=size, **style)
                written.set_verticalalignment("center_baseline")
                literal(written)

    def column(k: int, side: int, at: float) -> float:
        """Write column k outwards from `at`, and return its far edge."""
        heading = wrapped(table.header[k], _HEADING_WIDTH, 5).split("\n")
        cells = [row[k] for row in table.rows]
        width = size * max(_BOLD * max(map(text_width, heading)), *map(text_width, cells)) + _GAP
        right = at + width if side else at - _GAP
        write(side, right, -0.3 - len(heading), heading, ha="right", weight="bold")
        for row, cell in zip(y, cells, strict=False):
            write(side, right, row, [cell], ha="right")
        return at + width if side else at - width

    column(-1, 1, column(-2, 1, 0))
    left = 0.0
    for k in reversed(range(1, len(table.header) - 2)):
        left = column(k, 0, left)
    left -= 2 * _GAP
    left -= (
        _BOLD
        * size
        * max(text_width(line) for label in [*lines, table.header[:1]] for line in label)
    )
    write(0, left, -1.3, table.header[:1], weight="bold")
    for number, (row, label) in enumerate(zip(y, lines, strict=False)):
        if is_heading[number] or number == 0:
            write(0, left, row, label, weight="bold")
        else:
            write(0, left + 8, row, label)
    return ax
