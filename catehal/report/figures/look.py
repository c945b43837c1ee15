"""What the plots have in common. The colours are Okabe and Ito's, safe for colour-blind readers."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.report.figures.lettering import literal, name_ticks
from catehal.report.figures.sizes import LONGEST_TICK
from catehal.results.naming import short_arm_names
from catehal.runtime.wording import percent, told_apart

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#767676"
ON_DARK = "#FFFFFE"  # not quite white, which a dark style gives to all its text
ZERO: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
AVERAGE: dict[str, Any] = {"color": ORANGE, "linewidth": 1.1, "linestyle": "--"}
STYLES = list(product(["-", "--", ":", "-."], [BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00"]))
_MARKERS = {"-": "s", "--": "o", ":": "^", "-.": "D"}
_MOST_INSIDE = 6  # entries in a key within the frame


@dataclass(frozen=True)
class Look:
    """How one arm is told from the others."""

    label: str
    dashes: str
    colour: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "lw": 1.8, "label": self.label}

    @property
    def marker(self) -> dict[str, Any]:
        return {"color": self.colour, "marker": _MARKERS[self.dashes], "ls": "none", "ms": 5}


def keyed(label: str) -> str:
    """Matplotlib leaves a label that starts with an underscore out of the key."""
    return f" {label}" if label.startswith("_") else label


def arm_looks(analysis: Analysis) -> list[Look]:
    """One for each arm, the control first."""
    names = told_apart(short_arm_names(analysis), LONGEST_TICK)
    styles = [("-", GREY), *STYLES]
    return [Look(keyed(name), *style) for name, style in zip(names, styles, strict=False)]


def pair_looks(analysis: Analysis, alone: str) -> list[Look]:
    """One for each arm but the control. If there is just one, it is labelled `alone`."""
    return [Look(alone, "-", BLUE)] if len(analysis.arms) == 2 else arm_looks(analysis)[1:]


def offsets(n_series: int) -> np.ndarray:
    """Return where each of several marks stands within its row."""
    return 0.7 * ((np.arange(n_series) + 0.5) / n_series - 0.5)


def small(ax: Axes) -> float:
    return 0.87 * float(ax.xaxis.label.get_fontsize())


def name_rows(ax: Axes, labels: Any) -> None:
    """Label a plot's rows, from the top down."""
    name_ticks(ax.yaxis, labels)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def finish(ax: Axes, n_columns: int = 2) -> Axes:
    """Open the frame, and make room for the key, so that it hides no data."""
    ax.spines[["top", "right"]].set_visible(False)
    labels = ax.get_legend_handles_labels()[1]
    place: dict[str, Any] = {"loc": "upper right", "ncols": n_columns}
    if is_beside := len(labels) > _MOST_INSIDE:
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
    legend = ax.legend(
        **place,
        fontsize=small(ax),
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
    literal(*legend.get_texts())
    if is_beside:
        return ax
    # The layout is not settled yet, so the key's height is reckoned in lines of text.
    points = (1.5 * math.ceil(len(labels) / n_columns) + 0.5) * small(ax)
    share = min(points / (ax.bbox.height * 72 / ax.figure.dpi), 0.4)
    to_axis = ax.yaxis.get_transform()
    bottom, top = to_axis.transform(np.array(ax.get_ylim()))
    ends = to_axis.inverted().transform(np.array([bottom, bottom + (top - bottom) / (1 - share)]))
    # Autoscaling stays as it was, or a later plot on a shared axis would be cut off.
    ax.set_ylim(*ends, auto=None)
    return ax


def remark(ax: Axes, row: float, text: str) -> None:
    """Say why a row of the plot has no mark."""
    across = ax.get_yaxis_transform()
    ax.text(0.02, row, text, transform=across, va="center", size=small(ax))


def interval_name(level: float, simultaneous: bool, noun: str) -> str:
    return f"{percent(level)} {'simultaneous' if simultaneous else 'pointwise'} {noun}"
