"""What the things that a fit compares are called."""

import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import arm_name


def arm_names(analysis: Analysis) -> list[str]:
    return [arm_name(analysis.study, arm) for arm in analysis.arms]


def by_pair(analysis: Analysis, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each arm's name and its rows of a table."""
    names = arm_names(analysis)[1:]
    size = len(table) // len(names)
    table = table if len(names) == 1 else table.droplevel(0)
    return [(name, table.iloc[k * size : (k + 1) * size]) for k, name in enumerate(names)]


def comparison(pair: Analysis) -> str:
    return f"{arm_name(pair.study, pair.treated)} against {arm_name(pair.study, pair.control)}"


def no_effect(scale: str) -> int:
    return 0 if scale == "difference" else 1
