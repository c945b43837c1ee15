"""The targeting curve of a priority order, with its band."""

from matplotlib.axes import Axes

from catehal.outcomes.kinds import outcome_of
from catehal.report.figures.lettering import name_axis, number_ticks
from catehal.report.figures.look import STYLES, ZERO, finish, interval_name, keyed
from catehal.report.figures.sizes import LONGEST_TICK
from catehal.results.naming import by_pair
from catehal.results.ranking import Ranking
from catehal.runtime.wording import told_apart


def draw_toc(ax: Axes, result: Ranking) -> Axes:
    """Draw the TOC curve. With several arms, each has its own against the control."""
    names, curves = zip(*by_pair(result._analysis, result.curve), strict=True)
    labels = told_apart(names, LONGEST_TICK) if len(curves) > 1 else ["TOC"]
    for label, curve, (dashes, colour) in zip(labels, curves, STYLES, strict=False):
        x = 100 * curve.index.to_numpy()
        ax.plot(x, curve["estimate"], dashes, color=colour, linewidth=1.8, label=keyed(label))
        band = ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0)
    band.set_label(interval_name(result.level, True, "band"))
    ax.axhline(0, **ZERO)
    ax.set_xlim(0, 100)
    number_ticks(ax.xaxis)
    name_axis(ax.xaxis, "Per cent treated, highest first by", result._priority)
    study, better = result._analysis.study, "higher" if result.higher_is_better else "lower"
    outcome = outcome_of(study).words.short_title
    name_axis(ax.yaxis, "Benefit above the average", f"({better} {outcome} is better)")
    number_ticks(ax.yaxis)
    return finish(ax)
