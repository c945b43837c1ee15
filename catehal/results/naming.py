"""What the things that a fit compares are called."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.inputs.columns import Label
from catehal.inputs.rows import Rows
from catehal.runtime.notices import Notice
from catehal.runtime.wording import joined, printable, shortened, told_apart

# The command line sets its own, so that its summaries and reports name flags, not Python's options.
NOTICE_WORDING: ContextVar[Callable[[Notice], str]] = ContextVar("notice_wording", default=str)
LONGEST_NAME = 48  # letters of a label that leave room in a figure for the level that follows it


def notice_text(notice: Notice) -> str:
    return printable(NOTICE_WORDING.get()(notice))


def arm_names(analysis: Analysis) -> list[str]:
    words = analysis.words()
    return list(words.arms) or [f"{words.treatment} = {label}" for label in analysis.labels]


def short_arm_names(analysis: Analysis) -> list[str]:
    """Each label alone, unless it is a code that says nothing without the treatment's name."""

    def is_word(label: Label) -> bool:
        return isinstance(label, str) and label.lower() not in ("yes", "no") and len(label) > 1

    def with_treatment(label: Label, name: str) -> str:
        if len(name) <= LONGEST_NAME:
            return name
        return f"{shortened(analysis.words().treatment, LONGEST_NAME // 2)} = {label}"

    both = zip(analysis.labels, arm_names(analysis), strict=True)
    return [printable(label if is_word(label) else with_treatment(label, n)) for label, n in both]


def by_pair(analysis: Analysis, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each arm's name and its rows of a table."""
    names = arm_names(analysis)[1:]
    size = len(table) // len(names)
    table = table if len(names) == 1 else table.droplevel(0)
    return [(name, table.iloc[k * size : (k + 1) * size]) for k, name in enumerate(names)]


def comparison(analysis: Analysis) -> str:
    """Return the words that follow "the effect of"."""
    words = analysis.words()
    return words.comparison or words.treatment


def modifier_names(analysis: Analysis, most: int = 150) -> str:
    if len(analysis.positions) == len(analysis.rows.covariates.values) > 1:
        return "all the covariates"
    return joined(map(analysis.rows.label, analysis.modifiers.encoder.names), most)


def labelled(rows: Rows, table: Any, longest: int | None = None) -> Any:
    """A table or series by covariate or by term, with the user's labels in place of the names.

    A label of over `longest` letters is cut short before its level is added.
    """
    encoder = rows.covariates.encoder
    labels = {name: rows.label(name) for name in encoder.names}
    if longest is not None:
        labels = dict(zip(labels, told_apart(labels.values(), longest), strict=True))
    for column in encoder.columns:
        for ending in (" missing", *(f" = {level}" for level in column.levels)):
            labels.setdefault(column.name + ending, labels[column.name] + ending)
    return table.rename(index=labels, level=-1 if table.index.nlevels > 1 else None)


def no_effect(scale: str) -> int:
    return 0 if scale == "difference" else 1
