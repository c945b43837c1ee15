"""Average effects within groups, and a test that they are equal."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import stacked
from catehal.effects.average import averages, joint_level, warn_of_unbounded, with_floor
from catehal.effects.means import equality_p_value
from catehal.effects.support import support_of
from catehal.inputs.columns import Column
from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import listed, warn

Groups = tuple[Ints, pd.Index]  # each row's group, and the groups' labels

MAX_VALUES = 20  # a numeric column with more values is cut at its quartiles
MAX_GROUPS = 1_000
_FEW = 5  # rows in one arm of a group


def read_groups(study: Study, by: Any) -> Groups:
    """Missing values form a group of their own. Rows of zero weight shape no group."""
    names = study.covariates.encoder.names
    if isinstance(by, tuple) and str(by) in names:  # a column of a MultiIndex
        by = [by]
    if isinstance(by, list | tuple) and 1 < len(by) < study.n and {*map(str, by)} <= {*names}:
        raise ValueError(
            f"by names {len(by)} columns ({listed(by)}), but takes only one. To cross them, pass "
            "one label for each row that joins their values."
        )
    if np.isscalar(by) or (isinstance(by, list | tuple) and len(by) == 1):
        j = study.covariates.encoder.positions(by, "by")[0]
        column, values = study.covariates.encoder.columns[j], study.covariates.values[j]
        codes, labels = _of_column(column, values, study.counted)
    else:
        table = UserTable(pd.DataFrame(index=study.index), True, study.indexed)
        vector = as_vector(by, "by", table, "W")
        codes, found = _factorize(vector, study.counted)
        labels = pd.Index(list(found), name=vector.name or "group", tupleize_cols=False)
    if len(labels) > MAX_GROUPS:
        raise ValueError(
            f"by has {len(labels):,} different labels, and the limit is {MAX_GROUPS:,}. "
            "Cut it into fewer groups, for example with pandas.qcut."
        )
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = pd.Index([*labels, "(missing)"], name=labels.name, tupleize_cols=False)
    return codes, labels


def _factorize(values: Any, counted: Bools) -> tuple[Ints, Any]:
    """Sorted codes, -1 for a missing value. A row of zero weight joins some group that counts."""
    own, distinct = pd.factorize(values[counted], sort=True)
    codes = np.full(len(counted), own[0])
    codes[counted] = own
    return codes, distinct


def _of_column(column: Column, values: Floats, counted: Bools) -> Groups:
    codes, distinct = _factorize(values, counted)
    if column.kind == "category" or len(distinct) <= MAX_VALUES:
        return codes, column.show(distinct)
    values = np.where(np.isnan(values), np.nan, column.filled(values))
    cuts = np.unique(np.nanquantile(values[counted], [0.25, 0.5, 0.75], method="lower"))
    quartile = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
    codes, found = _factorize(quartile, counted)
    members = [values[counted & (codes == k)] for k in range(len(found))]
    labels = [" to ".join(dict.fromkeys(map(column.text, (v.min(), v.max())))) for v in members]
    return codes, pd.Index(labels, name=column.name)


def group_table(
    analysis: Analysis,
    groups: Groups,
    level: float = 0.95,
    simultaneous: bool = False,
    scale: str = "difference",
    quiet: bool = False,
) -> pd.DataFrame:
    """`simultaneous` limits hold for all the groups and arms together. `quiet` gives no warning."""
    (codes, labels), study = groups, analysis.study
    parts, fewest = [], np.full(len(labels), _FEW)
    for pair in analysis.pairs():
        support = support_of(study, pair.scores, pair.arms, codes, len(labels))
        # With one arm absent, the variance would leave out that arm's noise altogether.
        effects = averages(pair, "all", codes, scale)
        parts.append(with_floor(effects, support.floor, support.rows.min(axis=1) > 0))
        usable = ~np.isnan(parts[-1].means.std_error)
        fewest = np.minimum(fewest, np.where(usable, support.rows.min(axis=1), 0))
    if simultaneous:
        level = joint_level([part.means for part in parts], level, analysis.seed)
    sizes = np.bincount(codes[study.counted], minlength=len(labels))
    tables = [
        p.table(labels, level).assign(n=sizes, p_equal=equality_p_value(p.means)) for p in parts
    ]
    table = stacked(analysis, tables)
    if not quiet:
        _warn_of_small_groups(labels, fewest)
        warn_of_unbounded(table)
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
