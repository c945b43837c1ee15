"""What the plots have in common. The colours are Okabe and Ito's, safe for colour-blind readers."""

from typing import Any

from matplotlib.axes import Axes

from catehal.report.figures.lettering import literal
from catehal.report.wording import percent

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#767676"
ZERO: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
AVERAGE: dict[str, Any] = {
    "color": ORANGE,
    "linewidth": 1.1,
    "linestyle": "--",
    "label": "Average effect",
}


def finish(ax: Axes, n_columns: int = 2) -> Axes:
    """Open the frame, and put the key above it, where it can hide no data."""
    ax.spines[["top", "right"]].set_visible(False)
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        borderpad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
        handletextpad=0.5,
    )
    literal(*legend.get_texts())
    return ax


def interval_name(level: float, simultaneous: bool, noun: str) -> str:
    return f"{percent(level)} {'simultaneous' if simultaneous else 'pointwise'} {noun}"
