"""One table for several arms, from a table for each."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.inputs.columns import Label


def arm_index(labels: Sequence[Label]) -> pd.Index:
    return pd.Index(labels, name="arm")


def under_arms(labels: Sequence[Label], tables: Sequence[Any]) -> Any:
    """The tables, or series, under an outer index level `arm`."""
    names = ["arm", *tables[0].index.names]
    joined = pd.concat(tables, keys=arm_index(labels), names=names)
    joined.attrs = dict(tables[0].attrs)  # pandas drops them all if the bands' levels differ at all
    return joined


def stacked(analysis: Analysis, tables: Sequence[Any]) -> Any:
    """`tables` are those of `analysis.pairs()`. With two arms, the only one is left as it is."""
    return tables[0] if len(tables) == 1 else under_arms(analysis.labels[1:], tables)


def stack(analysis: Analysis, answer: Callable[[Analysis], Any]) -> Any:
    return stacked(analysis, [answer(pair) for pair in analysis.pairs()])


def level_for_each(analysis: Analysis, level: float, simultaneous: bool) -> float:
    """The level of each pair's band at which they all hold together (Šidák)."""
    return level ** (1 / (len(analysis.arms) - 1)) if simultaneous else level
