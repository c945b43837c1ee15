"""The propensity score's distribution: back to back for two arms, and in rows for more."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from catehal.analysis import Analysis
from catehal.report.figures.lettering import number_ticks
from catehal.report.figures.look import BLUE, GREY, ORANGE, ZERO, finish, name_rows
from catehal.results.naming import arm_names, short_arm_names
from catehal.runtime.arrays import weighted_ranks
from catehal.runtime.wording import told_apart

# Centred on round numbers, where known propensity scores lie.
_EDGES = np.clip(np.linspace(-0.0125, 1.0125, 42), 0, 1)


def draw_overlap(ax: Axes, analysis: Analysis) -> Axes:
    study = analysis.study
    source = "Estimated" if study.known_propensity is None else "Known"
    of_what = "treatment" if study.n_arms == 2 else "the arm"
    ax.set(xlim=(0, 1), xlabel=f"{source} probability of {of_what} (propensity score)")
    number_ticks(ax.xaxis)
    (_histograms if study.n_arms == 2 else _ranges)(ax, analysis)
    return finish(ax, n_columns=1)


def _histograms(ax: Axes, pair: Analysis) -> None:
    study, truncation = pair.study, pair.scores.truncation
    propensity = truncation.propensity[..., pair.treated].mean(axis=0)
    control, treated = told_apart(arm_names(pair), 40)
    for arm, name, colour, sign in (
        (pair.treated, f"Treated ({treated})", BLUE, 1),
        (pair.control, f"Control ({control})", ORANGE, -1),
    ):
        weights = study.weights * (arm == study.A)
        shares = np.histogram(propensity, _EDGES, weights=weights / weights.sum())[0]
        ax.stairs(sign * 100 * shares, _EDGES, fill=True, color=colour, alpha=0.8, label=name)
    ax.axhline(0, **ZERO)
    if truncation.n_truncated:
        limits, across = truncation.bounds[pair.treated], ax.get_xaxis_transform()
        ax.vlines(limits, 0, 1, transform=across, color=GREY, ls=":", lw=1, label="Truncation")
    ax.set_ylabel("Per cent of the arm")
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{abs(y):g}" if abs(y) <= 100 else ""))


def _ranges(ax: Axes, analysis: Analysis) -> None:
    """The range, quartiles and median of each arm's probability, in its own rows and the others."""
    study, propensity = analysis.study, analysis.scores.propensity.mean(axis=0)
    for is_own, name, colour, shift in (
        (True, "Given that arm", BLUE, -0.17),
        (False, "Given another", ORANGE, 0.17),
    ):
        quartiles = []
        for arm in analysis.arms:
            rows = study.counted & ((arm == study.A) == is_own)
            g = propensity[rows, arm]
            quartiles.append(g[weighted_ranks(g, study.weights[rows], np.linspace(0, 1, 5))])
        y, (low, first, median, third, high) = np.arange(len(quartiles)), np.transpose(quartiles)
        ax.hlines(y + shift, low, high, color=colour, lw=1)
        ax.hlines(y + shift, first, third, color=colour, lw=5, label=f"{name}: range, quartiles")
        ax.plot(median, y + shift, "o", color=colour, mfc="white", ms=4)
    name_rows(ax, short_arm_names(analysis))
