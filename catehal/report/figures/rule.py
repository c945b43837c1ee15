"""What a treatment rule gains over giving everyone each arm, and over a lottery."""

import numpy as np
from matplotlib.axes import Axes

from catehal.designs.arm_words import outcome_text
from catehal.report.figures.lettering import (
    LONGEST_TITLE,
    literal,
    name_axis,
    number_ticks,
)
from catehal.report.figures.look import BLUE, ZERO, finish, interval_name, name_rows
from catehal.results.naming import arm_names
from catehal.results.treatment_rule import AT_RANDOM, RuleValue
from catehal.runtime.wording import wrapped


def draw_rule(ax: Axes, result: RuleValue) -> Axes:
    gain, analysis = result.gain, result._rule.analysis
    y, name = np.arange(len(gain)), interval_name(result.level, False, "interval")
    ax.hlines(y, gain["lower"], gain["upper"], color=BLUE, linewidth=1.6, label=name)
    ax.plot(gain["estimate"], y, "s", color=BLUE, markersize=5, zorder=3)
    ax.axvline(0, **ZERO)
    name_rows(ax, [*(f"All given {name}" for name in arm_names(analysis)), AT_RANDOM])
    name_axis(ax.yaxis, "Against")
    net = ", net of cost" if result._rule.goal.costs.any() else ""
    title = wrapped(f"The rule's gain in {outcome_text(analysis.study)}", LONGEST_TITLE)
    better = "higher" if result.higher_is_better else "lower"
    literal(ax.xaxis.set_label_text(f"{title}\n({better} is better{net})"))
    number_ticks(ax.xaxis)
    return finish(ax)
