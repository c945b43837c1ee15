"""The axis that effects are drawn on: linear for differences, and logarithmic for ratios."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.report.figures.lettering import name_axis, number_ticks
from catehal.report.figures.look import AVERAGE, ZERO, Look
from catehal.results import naming
from catehal.runtime.arrays import Floats
from catehal.runtime.wording import capital

_FURTHEST = 20  # a ratio's limit that is this far past every estimate runs off the frame
_LADDERS = (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)


def name_effect(axis: Axis, analysis: Analysis, scale: str) -> None:
    """What is measured, and in which direction."""
    words = analysis.words(scale)
    default = f"{capital(words.effect)} on {words.outcome}", f"({naming.comparison(analysis)})"
    name_axis(axis, *(words.axis or default))


def ratio_frame(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of a log axis that holds 1, the estimates, and all but the wildest limits."""
    with np.errstate(divide="ignore"):
        logs = np.log(table.dropna(subset="lower")[["estimate", "lower", "upper"]].to_numpy())
    estimates, limits = (np.append(part[np.isfinite(part)], 0) for part in (logs[:, 0], logs))
    low = max(limits.min(), estimates.min() - np.log(_FURTHEST))
    high = min(limits.max(), estimates.max() + np.log(_FURTHEST))
    margin = 0.06 * (high - low) or 1
    return tuple(np.exp(np.clip([low - margin, high + margin], -20, 20)))


def difference_frame(table: pd.DataFrame) -> tuple[float, float]:
    """The ends of an axis that holds 0, the estimates, and all but unusually wide intervals."""
    known = table[np.isfinite(table["upper"] - table["lower"])]
    if known.empty:  # the limits are unbounded, and only the estimates can set the scale
        known = table.assign(lower=table["estimate"], upper=table["estimate"]).dropna(
            subset="lower"
        )
    overhang = 1.5 * (known["upper"] - known["lower"]).median()
    lower = known["lower"].clip(lower=known["estimate"].min() - overhang)
    upper = known["upper"].clip(upper=known["estimate"].max() + overhang)
    ends = np.concatenate([lower, upper, [0]])
    margin = 0.04 * np.ptp(ends) or 1
    return ends.min() - margin, ends.max() + margin


def ratio_ticks(low: float, high: float, most: int) -> Floats:
    if high < 3 * low:
        ticks = np.asarray(MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
    for ladder in _LADDERS:
        ticks = np.outer(10.0 ** np.arange(-9, 10), ladder).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) <= most:
            return ticks
    return ticks[np.round(np.log10(ticks)) % (len(ticks) // most + 1) == 0]


def effect_axis(axis: Axis, analysis: Analysis, scale: str, table: pd.DataFrame) -> None:
    """Set it up for these effects. Call it before they are drawn."""
    ax, is_x = axis.axes, axis is axis.axes.xaxis
    name_effect(axis, analysis, scale)
    if scale == "difference":
        number_ticks(axis)
    else:
        ends = ratio_frame(table)
        ax.set(**({"xscale": "log", "xlim": ends} if is_x else {"yscale": "log", "ylim": ends}))
        axis.set_major_locator(FixedLocator(list(ratio_ticks(*ends, 6 if is_x else 8))))
        axis.set_major_formatter(lambda value, _: f"{value:.6g}")
        axis.set_minor_locator(NullLocator())


def reference_lines(axis: Axis, analysis: Analysis, scale: str, target: str = "all") -> None:
    """Draw a line at no effect and, for two arms, at the average effect."""
    ax = axis.axes
    rule = ax.axvline if axis is ax.xaxis else ax.axhline
    rule(naming.no_effect(scale), **ZERO)
    if len(analysis.arms) == 2:
        (average,) = averages(analysis, target, scale=scale).means.estimate
        if np.isfinite(average):
            at = average if scale == "difference" else np.exp(average)
            rule(at, **AVERAGE, label="Average effect")


def drawable(values: Any, scale: str) -> Floats:
    """A ratio's limit of 0 or infinity goes far off the frame, so that it cannot look finite."""
    values = np.asarray(values, dtype=float)
    return values if scale == "difference" else np.clip(values, 1e-12, 1e12)


def draw_intervals(ax: Axes, y: Floats, table: pd.DataFrame, look: Look, label: str | None) -> None:
    """Draw an interval in each row. An arrow marks a limit that is unbounded, or off the frame."""
    usable = table["lower"].notna().to_numpy()
    y, (estimate, lower, upper) = y[usable], table[["estimate", "lower", "upper"]][usable].T.values
    if not ax.get_autoscalex_on():
        low, high = ax.get_xlim()
        for end, beyond, arrow in (low, lower < low, "<"), (high, upper > high, ">"):
            tips = np.full(beyond.sum(), end), y[beyond]
            ax.plot(*tips, arrow, color=look.colour, ms=4, clip_on=False, scalex=False)
        estimate = np.where((low <= estimate) & (estimate <= high), estimate, np.nan)
        lower, upper = np.clip([lower, upper], low, high)
    ax.hlines(y, lower, upper, color=look.colour, linewidth=1.5, label=label or "")
    ax.plot(estimate, y, **look.marker, zorder=3, label=look.label or None)
