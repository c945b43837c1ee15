"""The bound nearer to zero, over the strengths that an unmeasured confounder might have."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from catehal.effects.sensitivity import strength_of
from catehal.report.figures.lettering import literal
from catehal.report.figures.look import BLUE, GREY, ORANGE, finish, small
from catehal.report.figures.sizes import LONGEST_TICK
from catehal.results.sensitivity import Sensitivity, benchmark_name
from catehal.runtime.wording import percent, shortened, significant

_WIDEST = 0.95  # at 1, the bound is infinite


def draw_contour(ax: Axes, result: Sensitivity) -> Axes:
    """`result` is that of two arms."""
    (bounds,), marks = result._bounds, [("As stated", result.treatment_r2, result.outcome_r2)]
    if result.benchmarks is not None:
        strengths = result.benchmarks[["treatment_r2", "outcome_r2"]].itertuples()
        marks += [(benchmark_name(result, name), x, y) for name, x, y in strengths]
    furthest = max(max(x, y) for _, x, y in marks)
    axis_end = min(max(2 * bounds.robustness_value, 1.25 * furthest, 0.02), _WIDEST)
    grid = axis_end * np.linspace(0, 1, 120) ** 2  # the contours bend most near the axes
    strength, side = strength_of(grid[:, None], grid), bounds.towards_zero
    surface = np.clip(bounds.bound(strength, side), -bounds.limit, bounds.limit)
    levels = np.asarray(
        MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(surface.min(), surface.max())
    )
    levels = levels[np.abs(levels) > 1e-9 * np.ptp(levels)]
    lines = ax.contour(grid, grid, surface, levels, colors=GREY, linewidths=0.7, linestyles="solid")
    ax.clabel(lines, fmt=significant, fontsize=small(ax))
    name = f"{'Lower' if side < 0 else 'Upper'} bound"
    ax.plot([], [], color=GREY, linewidth=0.7, label=f"{name} on the effect")
    for r2, dashes, label in (
        (bounds.robustness_value, "-", f"{name} is 0"),
        (bounds.robustness_value_of_interval, "--", f"Its {percent(result.level)} limit is 0"),
    ):
        if 0 < r2 < 1:
            outcome_r2 = strength_of(r2, r2) ** 2 * (1 - grid[1:]) / grid[1:]
            shown = np.where(outcome_r2 <= axis_end, outcome_r2, np.nan)
            ax.plot(grid[1:], shown, dashes, color=ORANGE, linewidth=1.6, label=label)
    for number, (label, x, y) in enumerate(marks):
        at = min(x, axis_end), min(y, axis_end)
        ax.plot(*at, "D" if number else "s", color=BLUE, markersize=5, clip_on=False, zorder=4)
        text = shortened(label, LONGEST_TICK) + (" (off the scale)" if max(x, y) > axis_end else "")
        inwards = 1 if at[0] < 0.7 * axis_end else -1
        note = ax.annotate(text, at, (5 * inwards, 4), textcoords="offset points", size=small(ax))
        note.set(color=BLUE, horizontalalignment="left" if inwards > 0 else "right")
        literal(note)
    ax.set(xlim=(0, axis_end), ylim=(0, axis_end))
    ax.set(
        xlabel="Confounder's partial R² with the treatment (per cent)",
        ylabel="Partial R² with the outcome (per cent)",
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}")
    return finish(ax)
