"""The cross-validated risk along the lasso path, with the chosen fits marked."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from catehal.report.figures.lettering import number_ticks
from catehal.report.figures.look import BLUE, GREY, ORANGE, Look, finish
from catehal.runtime.notices import count
from catehal.runtime.wording import significant


def draw_paths(ax: Axes, paths: list[pd.DataFrame], looks: list[Look]) -> Axes:
    """Each arm's against the control, as a multiple of its own least, which is marked."""
    for path, look in zip(paths, looks, strict=True):
        known = path.dropna(subset="cv_risk")
        ax.plot(known["penalty"], known["cv_risk"] / known["cv_risk"].min(), **look.line)
        ax.plot(known["penalty"].iloc[known["cv_risk"].argmin()], 1, **look.marker)
    return _framed(ax, "Cross-validated error over its least")


def draw_path(ax: Axes, path: pd.DataFrame) -> Axes:
    """`path` is the diagnostics' table. The folds stop early, so `global` may lie beyond."""
    known = path.dropna(subset="cv_risk")
    ax.plot(known["penalty"], known["cv_risk"], ".-", color=BLUE, linewidth=1.2, markersize=3)
    for name, colour, style in (("cv", ORANGE, "--"), ("global", GREY, ":")):
        fit = path[path["chosen_by"].str.contains(name)].iloc[0]
        label = f"{name}: {count(fit['n_terms'], 'term')}"
        ax.axvline(fit["penalty"], color=colour, linestyle=style, linewidth=1.3, label=label)
    return _framed(ax, "Cross-validated squared error")


def _framed(ax: Axes, risk: str) -> Axes:
    ax.set(xscale="log", xlabel="Lasso penalty (larger models to the right)", ylabel=risk)
    ax.xaxis.set_inverted(True)
    high, low = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: significant(value, 3)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    number_ticks(ax.yaxis)
    return finish(ax)
