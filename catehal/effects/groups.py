"""Average effects within groups, and a test that they are equal."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages, warn_of_unbounded
from catehal.effects.grouping import Grouping
from catehal.effects.means import equality_p_value
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import listed, warn

_FEW = 5  # rows on one side of the comparison, in a group


def group_table(
    analysis: Analysis,
    grouping: Grouping,
    level: float = 0.95,
    simultaneous: bool = False,
    scale: str = "difference",
    target: str = "all",
    quiet: bool = False,
) -> pd.DataFrame:
    """`simultaneous` limits hold for all the groups and arms together. `quiet` gives no warning."""
    effects = averages(analysis, target, grouping, scale)
    n_pairs = len(effects.supports)
    by_pair = np.arange(n_pairs * len(grouping)).reshape(n_pairs, -1)
    p_equal = [equality_p_value(effects.means.take(chosen)) for chosen in by_pair]
    table = effects.table(
        level,
        simultaneous,
        n=np.tile(effects.sizes, n_pairs),
        p_equal=np.repeat(p_equal, len(grouping)),
    )
    if not quiet:
        rows = np.array([support.rows.min(axis=1) for support in effects.supports])
        is_usable = ~np.isnan(effects.means.std_error[by_pair])
        _warn_of_small_groups(grouping.labels, (rows * is_usable).min(axis=0))
        warn_of_unbounded(table, scale)
        for notice in analysis.design.group_notices(grouping.codes(analysis.rows), grouping.labels):
            warn(notice)
    return table


def _warn_of_small_groups(labels: pd.Index, fewest: Ints) -> None:
    if (fewest == 0).any():
        warn(
            f"No interval can be given for the group {listed(labels[fewest == 0])}, which lacks an "
            "arm or lies within one cluster. Merge it with another group."
        )
    if (small := (fewest > 0) & (fewest < _FEW)).any():
        warn(
            f"The group {listed(labels[small])} has fewer than {_FEW} rows in one arm, "
            "so its interval is unreliable. Merge it with another group."
        )
