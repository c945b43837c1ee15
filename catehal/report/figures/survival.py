"""Each arm's adjusted curve of survival or of cumulative incidence, over the numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.effects.survival import life_counts, survival_of
from catehal.report.figures.lettering import literal, name_axis, number_ticks
from catehal.report.figures.look import ZERO, arm_looks, finish, interval_name, pair_looks, small

_MOST_COUNTED = 6  # arms with a line of numbers at risk; the table has them all


def draw_survival(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float, simultaneous: bool
) -> Axes:
    """Draw the table of the estimator's `survival_curves`."""
    outcome = survival_of(analysis.study)
    start = 0.0 if outcome.follow_up.is_of_event else 1.0
    _draw_steps(ax, analysis, table, arm_looks(analysis), start, level, simultaneous)
    top = 1.01 * max(table["upper"].max(), start)
    ax.set_ylim(0, top)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    name_axis(ax.yaxis, f"Adjusted {outcome.curve_name}")
    if len(analysis.arms) <= _MOST_COUNTED:
        _write_numbers_at_risk(ax, analysis)
    return finish(ax)


def draw_survival_difference(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float
) -> Axes:
    """`table` is the estimator's `survival_difference`, with its simultaneous band."""
    _draw_steps(ax, analysis, table, pair_looks(analysis, "Estimate"), 0.0, level, True)
    ax.axhline(0, **ZERO)
    name_axis(ax.yaxis, f"Difference in {survival_of(analysis.study).curve_name}")
    return finish(ax)


def _draw_steps(
    ax: Axes,
    analysis: Analysis,
    table: pd.DataFrame,
    looks: list[Any],
    start: float,
    level: float,
    simultaneous: bool,
) -> None:
    """A curve and its band for each of `looks`, from the value `start` at time zero."""
    study = analysis.study
    curves = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(looks), -1, 3)
    times = np.append(0, table.index.get_level_values("time")[: curves.shape[1]])
    for look, curve in zip(looks, curves, strict=True):
        estimate, lower, upper = np.vstack([np.full(3, start), curve]).T
        ax.plot(times, estimate, drawstyle="steps-post", **look.line)
        shade = {"color": look.colour, "alpha": 0.25 / len(looks) ** 0.5, "linewidth": 0}
        band = ax.fill_between(times, lower, upper, step="post", **shade)
    band.set_label(interval_name(level, simultaneous, "band"))
    ax.set_xlim(0, survival_of(study).follow_up.horizon)
    name_axis(ax.xaxis, study.label(study.outcome_name))
    number_ticks(ax.xaxis)
    number_ticks(ax.yaxis)


def _write_numbers_at_risk(ax: Axes, analysis: Analysis) -> None:
    """Under the time axis: each arm's name, and below that its number at each tick."""
    horizon = ax.get_xlim()[1]
    # A tick is a product, such as 3 × 0.1, and must tie with the time 0.3 that it is shown as.
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= horizon * (1 + 1e-9)])
    at_risk = life_counts(analysis, ticks * (1 - 1e-6))[0]
    size, first_line = small(ax), 4.2 + 1.4 * ax.get_xlabel().count("\n")

    def write(text: str, time: float, line: float, align: str) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        style = {"ha": align, "va": "top", "size": size, "annotation_clip": False}
        literal(ax.annotate(text, (time, 0), (0, -line * size), **place, **style))  # type: ignore[arg-type]

    for k, (arm, look) in enumerate(zip(analysis.arms, arm_looks(analysis), strict=True)):
        write(f"Number at risk: {look.label}", 0, first_line + 2.7 * k, "left")
        for tick, number in zip(ticks, at_risk[arm], strict=True):
            write(f"{number:,}", tick, first_line + 2.7 * k + 1.2, "center" if tick else "left")
