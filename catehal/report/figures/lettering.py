"""Users' names on a plot: never read as mathematics, never too long, in a font that has them."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.report.tables import label_text
from catehal.report.wording import is_risk_difference, shortened, told_apart
from catehal.runtime.arrays import Floats

LONGEST_TITLE = 36
LONGEST_TICK = 24


@cache
def _has(font_file: str, letter: str) -> bool:
    try:
        return font_manager.get_font(font_file).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # matplotlib's list of fonts can be out of date
        return False


def _fallbacks(text: Text) -> list[str]:
    """Installed families for the letters that the text's own font lacks."""
    own = font_manager.findfont(text.get_fontproperties())
    lacking = sorted(c for c in set(text.get_text()) if not (c.isascii() or _has(own, c)))
    regular = (
        f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400
    )
    # Matplotlib's Last Resort font has a box for every letter, so it must come last.
    fonts = sorted(regular, key=lambda f: (f.name.startswith("Last Resort"), f.name))
    found = {next((f.name for f in fonts if _has(f.fname, c)), None) for c in lacking}
    return list(dict.fromkeys(f.name for f in fonts if f.name in found))


def literal(*texts: Text) -> None:
    for text in texts:
        text.set(parse_math=False, usetex=False)
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *_fallbacks(text)])


def name_axis(axis: Axis, name: str) -> None:
    literal(axis.set_label_text(shortened(name, LONGEST_TITLE)))


def name_ticks(axis: Axis, labels: Any, longest: int = LONGEST_TICK) -> None:
    names = told_apart(map(label_text, labels), longest)
    axis.set_ticks(range(len(names)))
    axis.set_ticklabels(names)
    for tick in axis.get_major_ticks():
        literal(tick.label1, tick.label2)  # a user may move the labels to the other side


def effect_label(study: Study) -> str:
    """What is measured, and in which direction."""
    measure = "Risk difference in" if is_risk_difference(study) else "Effect on"
    arms = " minus ".join(told_apart(study.arms.labels[::-1], 15))
    named = f"{shortened(study.arms.name, 16)}: {arms}"
    outcome = shortened(study.outcome_name, LONGEST_TITLE - len(measure))
    return f"{measure} {outcome}\n({named if len(named) <= LONGEST_TITLE else arms})"


def effect_axis(axis: Axis, study: Study) -> None:
    literal(axis.set_label_text(effect_label(study)))
    number_ticks(axis)


def number_ticks(axis: Axis) -> None:
    """Few ticks, with thousands marked, and no offset that a reader could overlook."""
    n_bins = 5 if axis is axis.axes.xaxis else 7
    axis.set_major_locator(MaxNLocator(n_bins, steps=[1, 2, 5, 10], min_n_ticks=3))
    low, high = sorted(axis.get_view_interval())
    size = max(-low, high)
    if not 1e-4 < size < 1e9:
        axis.set_major_formatter("{x:z.8g}")
    elif size >= 1e4 and high - low >= 10:
        axis.set_major_formatter("{x:z,.0f}")
    else:
        plain = ScalarFormatter(useOffset=False)
        plain.set_scientific(False)
        axis.set_major_formatter(plain)


def positions(column: Column, values: Floats) -> Any:
    """Where a column's values go on an axis. Durations stay in days."""
    return column.show(values).to_numpy() if column.kind == "date" else values


def column_axis(axis: Axis, column: Column) -> None:
    name_axis(axis, column.name + " (days)" * (column.kind == "duration"))
    if column.kind == "date":
        locator = AutoDateLocator(minticks=2, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        number_ticks(axis)
