"""Effects within groups, kept to a number of groups that can be read."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.groups import MAX_GROUPS, group_table, read_groups
from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Ints
from catehal.runtime.notices import CatehalWarning

Groups = tuple[Ints, pd.Index]
FEWEST = 5  # rows in each arm of a group that the report estimates
MOST = 12  # groups of one modifier in the report


def column_groups(study: Study, position: int) -> Groups:
    """As `group_effects` has them, but with no limit on a category's levels."""
    column = study.covariates.encoder.columns[position]
    if len(column.levels) <= MAX_GROUPS:
        return read_groups(study, column.name)
    codes = np.nan_to_num(study.covariates.values[position], nan=len(column.levels))
    return codes.astype(np.int64), pd.Index([*column.levels, "(missing)"], name=column.name)


def _by_arm(study: Study, groups: Groups) -> Ints:
    codes, labels = groups
    cells = (2 * codes + study.A)[study.counted]
    return np.bincount(cells, minlength=2 * len(labels)).reshape(-1, 2)


def pooled(study: Study, groups: Groups, most: int, fewest: int = 0) -> Groups:
    """At most `most` groups: the largest with `fewest` rows in each arm, and one for the rest."""
    (codes, labels), sizes = groups, _by_arm(study, groups)
    kept: Bools = sizes.min(axis=1) >= fewest
    if kept.sum() + (~kept).any() > most:
        order = np.argsort(-sizes.sum(axis=1) * kept, kind="stable")
        kept[order[most - 1 :]] = False
    if (~kept).sum() < 2:
        return groups
    renumbered = np.where(kept, np.cumsum(kept) - 1, kept.sum())
    names = [*labels[kept], f"({(~kept).sum():,} others)"]
    return renumbered[codes], pd.Index(names, name=labels.name, tupleize_cols=False)


def modifier_effects(analysis: Analysis, position: int, level: float) -> pd.DataFrame:
    """`group_effects` of one covariate, fit to be shown unasked.

    A handful of rows can agree by chance, and give a narrow interval and a tiny p-value. So rare
    groups are pooled, and a group that is still too small gets no estimate.
    """
    if ("modifier", position, level) in analysis.cache:
        return analysis.cache["modifier", position, level]
    study = analysis.study
    groups = pooled(study, column_groups(study, position), MOST, FEWEST)
    sizes = _by_arm(study, groups)
    enough = sizes.min(axis=1) >= FEWEST
    study = replace(study, weights=study.weights * enough[groups[0]])
    with warnings.catch_warnings():  # the table itself shows which groups have no interval
        warnings.simplefilter("ignore", CatehalWarning)
        table = group_table(replace(analysis, study=study), groups, level)
    table = table.assign(n=sizes.sum(axis=1))[sizes.any(axis=1)]
    return analysis.cache.setdefault(("modifier", position, level), table)


def modifier_tests(analysis: Analysis, level: float) -> pd.DataFrame:
    """By modifier, the test that its groups are equal, with Holm's adjustment over all of them."""
    from statsmodels.stats.multitest import multipletests

    positions = analysis.positions
    p_values = np.array(
        [modifier_effects(analysis, p, level)["p_equal"].iloc[0] for p in positions]
    )
    adjusted, known = p_values.copy(), ~np.isnan(p_values)
    if known.any():
        adjusted[known] = multipletests(p_values[known], method="holm")[1]
    columns = {"position": positions, "p_value": p_values, "adjusted": adjusted}
    return pd.DataFrame(columns, analysis.modifiers.encoder.names)
