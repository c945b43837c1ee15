"""Users' names on a plot: never read as mathematics, wrapped if long, in a font that has them."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, get_data_path
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator

from catehal.inputs.columns import Column
from catehal.report.figures.sizes import LONGEST_TICK, tick_names
from catehal.runtime.arrays import Floats
from catehal.runtime.wording import wrapped

LONGEST_TITLE = 40  # letters in a line


@cache
def _measuring_font() -> FT2Font:
    font = FT2Font(str(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")))
    font.set_size(100, 72)
    return font


@cache
def _advance(letter: str) -> float:
    font = _measuring_font()
    if font.get_char_index(ord(letter)) == 0:
        return 1.0
    return font.load_char(ord(letter)).linearHoriAdvance / 2**16 / 100


def text_width(text: str) -> float:
    """One line's width, in units of the font's size.

    It is measured in DejaVu Sans, the widest font that a viewer is likely to fall back on.
    """
    return sum(map(_advance, text))


@cache
def _has(font_file: str, letter: str) -> bool:
    try:
        return font_manager.get_font(font_file).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # matplotlib's list of fonts can be out of date
        return False


def _fallbacks(text: Text) -> list[str]:
    """Installed families for the letters that the text's own font lacks."""
    usual = font_manager.findfont(text.get_fontproperties())
    lacking = sorted(c for c in set(text.get_text()) if not (c.isascii() or _has(usual, c)))
    regular = (
        f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400
    )
    # Matplotlib's Last Resort font has a box for every letter, so it must come last.
    fonts = sorted(regular, key=lambda f: (f.name.startswith("Last Resort"), f.name))
    needed = {next((f.name for f in fonts if _has(f.fname, c)), None) for c in lacking}
    return list(dict.fromkeys(f.name for f in fonts if f.name in needed))


def literal(*texts: Text) -> None:
    for text in texts:
        text.set(parse_math=False, usetex=False)
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *_fallbacks(text)])


def name_axis(axis: Axis, name: str, below: str = "") -> None:
    lines = [wrapped(text, LONGEST_TITLE) for text in (name, below) if text]
    literal(axis.set_label_text("\n".join(lines)))


def name_ticks(axis: Axis, labels: Any, width: int = LONGEST_TICK) -> None:
    names = tick_names(labels, width)
    axis.set_ticks(range(len(names)))
    axis.set_ticklabels(names)
    for tick in axis.get_major_ticks():
        literal(tick.label1, tick.label2)  # a user may move the labels to the other side


class _PlainNumbers(Formatter):
    """Thousands marked, the same decimals in all, and no offset that a reader could overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:z.8g}"

    def format_ticks(self, values: Any) -> list[str]:
        size = np.abs(values).max(initial=0)
        if len(values) < 2 or not 1e-4 < size < 1e9:
            return [self(value) for value in values]
        places = max(-int(np.floor(np.log10(abs(values[1] - values[0])) + 1e-6)), 0)
        spec = f"z{',' if size >= 1e4 else ''}.{places}f"
        return [format(value, spec).replace("-", "\N{MINUS SIGN}") for value in values]


def number_ticks(axis: Axis) -> None:
    n_bins = 5 if axis is axis.axes.xaxis else 7
    axis.set_major_locator(MaxNLocator(n_bins, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.set_major_formatter(_PlainNumbers())


def positions(column: Column, values: Floats) -> Any:
    """Return where a column's values go on an axis. Durations stay in days."""
    return column.show(values).to_numpy() if column.kind == "date" else values


def column_axis(axis: Axis, column: Column, label: str) -> None:
    name_axis(axis, f"{label} (days)" if column.kind == "duration" else label)
    if column.kind == "date":
        locator = AutoDateLocator(minticks=2, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, usetex=False))
    else:
        number_ticks(axis)
