"""The propensity's distribution in each arm, back to back."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from catehal.analysis import Analysis
from catehal.report.figures.look import BLUE, GREY, ORANGE, ZERO, finish
from catehal.report.wording import shortened, told_apart

# Centred on round numbers, where known propensities lie.
_EDGES = np.clip(np.linspace(-0.0125, 1.0125, 42), 0, 1)


def draw_overlap(ax: Axes, analysis: Analysis) -> Axes:
    study, scores = analysis.study, analysis.scores
    propensity, arms = scores.propensity[..., 1].mean(axis=0), study.arms
    treated, control = told_apart(arms.labels[::-1], 14)
    for arm, role, label, colour, sign in (
        (1, "Treated", treated, BLUE, 1),
        (0, "Control", control, ORANGE, -1),
    ):
        weights = study.weights * (arm == study.A)
        shares = np.histogram(propensity, _EDGES, weights=weights / weights.sum())[0]
        name = f"{role} ({shortened(arms.name, 12)} = {label})"
        ax.stairs(sign * 100 * shares, _EDGES, fill=True, color=colour, alpha=0.8, label=name)
    ax.axhline(0, **ZERO)
    if scores.truncation.n_truncated:
        across = ax.get_xaxis_transform()
        ax.vlines(
            scores.truncation.bounds[1],
            0,
            1,
            transform=across,
            color=GREY,
            ls=":",
            lw=1,
            label="Bounds",
        )
    source = "Estimated" if study.known_propensity is None else "Known"
    ax.set(xlim=(0, 1), xlabel=f"{source} probability of treatment", ylabel="Percent of the arm")
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{abs(y):g}" if abs(y) <= 100 else ""))
    return finish(ax, n_columns=1)
