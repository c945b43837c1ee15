"""Each arm's adjusted survival curve, with its band."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.report.figures.lettering import name_axis, number_ticks
from catehal.report.figures.look import arm_looks, finish, interval_name


def draw_survival(
    ax: Axes, analysis: Analysis, table: pd.DataFrame, level: float, simultaneous: bool
) -> Axes:
    """`table` is the estimator's `survival_curves`."""
    study, looks = analysis.study, arm_looks(analysis)
    assert study.follow_up is not None
    by_arm = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(looks), -1, 3)
    times = np.append(0, table.index.get_level_values("time")[: by_arm.shape[1]])
    for look, own in zip(looks, by_arm, strict=True):
        estimate, lower, upper = np.vstack([np.ones(3), own]).T
        ax.plot(times, estimate, drawstyle="steps-post", **look.line)
        shade = {"color": look.colour, "alpha": 0.25 / len(looks) ** 0.5, "linewidth": 0}
        band = ax.fill_between(times, lower, upper, step="post", **shade)
    band.set_label(interval_name(level, simultaneous, "band"))
    ax.set(xlim=(0, study.follow_up.horizon), ylim=(0, 1.01))
    name_axis(ax.xaxis, study.label(study.outcome_name))
    name_axis(ax.yaxis, "Adjusted probability of survival")
    number_ticks(ax.xaxis)
    number_ticks(ax.yaxis)
    ax.set_yticks(np.linspace(0, 1, 6))
    return finish(ax)
