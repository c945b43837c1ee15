"""What the plots have in common. The colours are Okabe and Ito's, safe for colour-blind readers."""

import math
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
    """Open the frame, and make room at the top for the key, so that it hides no data."""
    ax.spines[["top", "right"]].set_visible(False)
    legend = ax.legend(
        loc="upper right",
        ncols=n_columns,
        fontsize="small",
        edgecolor="none",
        framealpha=1,
        fancybox=False,
        borderaxespad=0,
        borderpad=0.2,
        labelspacing=0.3,
        columnspacing=1.2,
        handlelength=1.6,
        handletextpad=0.5,
    )
    texts = legend.get_texts()
    literal(*texts)
    # The layout is not settled yet, so the key's height is reckoned in lines of text.
    points = (1.5 * math.ceil(len(texts) / n_columns) + 0.5) * float(texts[0].get_fontsize())
    share = min(points / (ax.bbox.height * 72 / ax.figure.dpi), 0.4)
    bottom, top = ax.get_ylim()
    # Autoscaling stays as it was, or a later plot on a shared axis would be cut off.
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share), auto=None)
    return ax


def remark(ax: Axes, row: int, text: str) -> None:
    """Say why a row of the plot has no mark."""
    box = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
    across = ax.get_yaxis_transform()
    ax.text(0.5, row, text, transform=across, ha="center", va="center", size="small", bbox=box)


def interval_name(level: float, simultaneous: bool, noun: str) -> str:
    return f"{percent(level)} {'simultaneous' if simultaneous else 'pointwise'} {noun}"
