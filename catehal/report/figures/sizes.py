"""How much room the labels of a plot need. Nothing here loads matplotlib."""

from typing import Any

import pandas as pd

from catehal.diagnostics.weighting import least_balanced
from catehal.results.tables import row_labels
from catehal.runtime.wording import label_text, told_apart, wrapped

LONGEST_TICK = 34  # letters in a line
MOST_IN_BALANCE = 20


def tick_names(labels: Any, width: int = LONGEST_TICK) -> list[str]:
    return [wrapped(name, width) for name in told_apart(map(label_text, labels), 2 * width)]


def rows_height(labels: Any, n_series: int = 1) -> float:
    """The points that a plot needs to have a row for each label, and its key."""
    names = tick_names(labels)
    n_lines = max((name.count("\n") + 1 for name in names), default=1)
    return 28 + max(len(names), 2) * max(3 + 11 * n_lines, 6 * n_series + 4)


def balance_labels(balance: pd.DataFrame) -> list[str]:
    return row_labels(least_balanced(balance, MOST_IN_BALANCE).index)
