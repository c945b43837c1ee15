"""The subgroups of a report: those that the protocol named, and the modifiers' exploratory ones.

Each variable has one test of interaction. For a modifier's exploratory groups, on the scale of
differences, it is the score test of `heterogeneity`, which uses the modifier's whole range. For all
others it is Wald's test that the groups' effects are equal, with Holm's adjustment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import stacked
from catehal.effects.grouping import Grouping, column_groups, read_groups
from catehal.effects.groups import FEWEST, group_table, largest_groups
from catehal.inputs.rows import Rows
from catehal.pseudo_outcome.strata import MAX_LEVELS
from catehal.runtime.notices import Notice, Option

MOST_GROUPS = 12  # of one modifier
_MOST_NAMED = 50


def read_subgroups(rows: Rows, subgroups: Any) -> tuple[Grouping, ...]:
    """Each is a column of W, or a named series of labels. A data frame or a dict holds several."""
    if subgroups is None:
        return ()
    if isinstance(subgroups, pd.DataFrame | Mapping):
        named = [(read_groups(rows, labels), name) for name, labels in subgroups.items()]
        groupings = [replace(each, labels=each.labels.rename(name)) for each, name in named]
    else:
        is_one = np.isscalar(subgroups) or isinstance(subgroups, pd.Series)
        groupings = [_one(rows, by) for by in ([subgroups] if is_one else subgroups)]
    names = [str(grouping.labels.name) for grouping in groupings]
    for name, grouping in zip(names, groupings, strict=True):
        if len(grouping) > _MOST_NAMED:
            raise ValueError(
                f"The subgroups by {name!r} have {len(grouping):,} different labels, and a report "
                f"has room for {_MOST_NAMED}. Merge them, or cut a number into ranges."
            )
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(
            Notice(
                "repeated_subgroup",
                "{subgroups} has {name!r} twice. Keep one, or give each a name of its own.",
                subgroups=Option("subgroups"),
                name=name,
            )
        )
    return tuple(groupings)


def _one(rows: Rows, by: Any) -> Grouping:
    if np.isscalar(by):
        position = rows.covariates.encoder.position(by, "subgroups")
        return column_groups(rows, position)
    return read_groups(rows, by)


def modifier_groups(analysis: Analysis, position: int) -> Grouping:
    """Few enough to be read: a category's common levels, or a number's quartiles."""
    grouping = column_groups(analysis.rows, position, MAX_LEVELS)
    if analysis.rows.covariates.encoder.columns[position].kind == "category":
        return largest_groups(analysis, grouping, MOST_GROUPS, FEWEST)
    return grouping


def named_tables(
    analysis: Analysis, subgroups: Sequence[Grouping], level: float, scale: str, target: str
) -> dict[str, list[pd.DataFrame]]:
    """Return, by the name of each of these groupings, its effects for each pair."""
    return {
        str(grouping.labels.name): [
            group_table(pair, grouping, level, scale=scale, target=target, screen=True)
            for pair in analysis.pairs()
        ]
        for grouping in subgroups
    }


def wald_tests(analysis: Analysis, tables: Mapping[str, Sequence[pd.DataFrame]]) -> pd.DataFrame:
    """Return each variable's `p_value` and `adjusted_p_value`, from its `group_table` for each
    pair.
    """
    from statsmodels.stats.multitest import multipletests

    raw = np.array([[table["p_equal"].iloc[0] for table in each] for each in tables.values()]).T
    adjusted, is_known = raw.copy(), ~np.isnan(raw)
    if is_known.any():
        adjusted[is_known] = multipletests(raw[is_known], method="holm")[1]
    index = pd.Index(list(tables), name="modifier")
    by_pair = [
        pd.DataFrame({"p_value": alone, "adjusted_p_value": together}, index)
        for alone, together in zip(raw, adjusted, strict=True)
    ]
    return stacked(analysis, by_pair)
