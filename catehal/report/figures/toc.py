"""The targeting curve of a priority order, with its band."""

from itertools import cycle, product

from matplotlib.axes import Axes

from catehal.report.figures.lettering import LONGEST_TICK, LONGEST_TITLE, literal, number_ticks
from catehal.report.figures.look import BLUE, ORANGE, ZERO, finish, interval_name
from catehal.report.targeting import Ranking, by_pair
from catehal.report.wording import shortened, told_apart

_STYLES = list(product(["-", "--", ":", "-."], [BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00"]))


def draw_toc(ax: Axes, result: Ranking) -> Axes:
    """With several arms, each has its own curve against the control."""
    names, curves = zip(*by_pair(result._analysis, result.curve), strict=True)
    labels = told_apart(names, LONGEST_TICK) if len(curves) > 1 else ["TOC"]
    for label, curve, (dashes, colour) in zip(labels, curves, cycle(_STYLES), strict=False):
        x = 100 * curve.index.to_numpy()
        # Matplotlib leaves a label that starts with an underscore out of the key.
        ax.plot(x, curve["estimate"], dashes, color=colour, linewidth=1.8, label=f" {label}")
        band = ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0)
    band.set_label(interval_name(result.level, True, "band"))
    ax.axhline(0, **ZERO)
    ax.set_xlim(0, 100)
    priority = shortened(result._priority, LONGEST_TITLE)
    literal(ax.xaxis.set_label_text(f"Per cent treated, highest first by\n{priority}"))
    study, better = result._analysis.study, "higher" if result.higher_is_better else "lower"
    outcome = shortened(study.outcome_name, LONGEST_TICK) if study.follow_up is None else "survival"
    literal(ax.yaxis.set_label_text(f"Benefit above the average\n({better} {outcome} is better)"))
    number_ticks(ax.yaxis)
    return finish(ax)
