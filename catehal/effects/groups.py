"""Average effects within groups, and a test that they are equal."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from catehal.effects.average import averages
from catehal.effects.means import Ratios
from catehal.effects.support import support_of
from catehal.hal.inference.confidence import critical_value, interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.inputs.columns import Column
from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import listed, warn

MAX_VALUES = 20  # a numeric column with more values is cut at its quartiles
MAX_GROUPS = 1_000
_FEW = 5  # rows in one arm of a group


def read_groups(study: Study, by: Any) -> tuple[Ints, pd.Index]:
    """Each row's group, and the groups' labels. Gaps form a group of their own."""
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
        codes, found = pd.factorize(vector, sort=True)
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


def _of_column(column: Column, values: Floats, counted: Bools) -> tuple[Ints, pd.Index]:
    codes, distinct = pd.factorize(values, sort=True)
    if column.kind == "category" or len(distinct) <= MAX_VALUES:
        return codes, column.show(distinct)
    values = np.where(np.isnan(values), np.nan, column.filled(values))
    cuts = np.unique(np.nanquantile(values[counted], [0.25, 0.5, 0.75], method="lower"))
    quarter = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
    codes, found = pd.factorize(quarter, sort=True)
    ends = [(values[codes == k].min(), values[codes == k].max()) for k in range(len(found))]
    labels = [" to ".join(dict.fromkeys(map(column.text, pair))) for pair in ends]
    return codes, pd.Index(labels, name=column.name)


def group_table(
    study: Study,
    scores: Scores,
    groups: tuple[Ints, pd.Index],
    level: float,
    simultaneous_seed: int | None = None,
) -> pd.DataFrame:
    """With a seed, the limits hold for all the groups together."""
    codes, labels = groups
    result = averages(study, scores, "all", codes)
    support = support_of(study, scores, codes, len(labels))
    # With one arm absent, the variance would leave out that arm's noise altogether.
    usable = support.rows.all(axis=1) & (np.maximum(result.std_error, support.floor) > 0)
    if not usable.all():
        warn(
            f"No interval can be given for the group {listed(labels[~usable])}, which lacks an "
            "arm or lies within one cluster. Merge it with another group."
        )
    fewest = np.where(usable, support.rows.min(axis=1), _FEW)
    if (fewest < _FEW).any():
        warn(
            f"The group {listed(labels[fewest < _FEW])} has fewer than {_FEW} rows in one arm, "
            "so its interval is unreliable. Merge it with another group."
        )
    shortfall = np.nan_to_num(np.maximum(support.floor**2 - result.std_error**2, 0))
    result = replace(result, covariance=result.covariance + np.diag(shortfall))
    if simultaneous_seed is not None and usable.any():
        root = root_of(result.covariance[np.ix_(usable, usable)])
        level = simultaneous_level([root], level, simultaneous_seed)
    std_error = np.where(usable, result.std_error, np.nan)
    critical = critical_value(level, result.dof)
    table = interval_table(result.estimate, std_error, critical, labels, study.effect_limit)
    return table.assign(n=support.rows.sum(axis=1), p_equal=_equality_p_value(result, usable))


def _equality_p_value(result: Ratios, usable: Bools) -> float:
    """Wald's test on the differences from one group, by Hotelling's T² in small samples."""
    q = int(usable.sum()) - 1
    if q < 1:
        return np.nan
    contrasts = np.column_stack([-np.ones(q), np.eye(q)])
    differences = contrasts @ result.estimate[usable]
    covariance = contrasts @ result.covariance[np.ix_(usable, usable)] @ contrasts.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < q:
        return np.nan  # more groups than the clusters can tell apart
    wald = differences @ np.linalg.solve(covariance, differences)
    if np.isinf(result.dof[usable]).all():
        return float(chdtrc(q, wald))
    dof = 1 / np.mean(1 / result.dof[usable])
    # Groups that share no unit pool their degrees of freedom, as in Welch's analysis of variance.
    if np.count_nonzero(result.covariance[np.ix_(usable, usable)]) == q + 1:
        welch = (q + 2) * (q + 1) * dof / (3 * q)
        return float(fdtrc(q, welch, wald / q / (1 + 2 * (q - 1) / (3 * welch))))
    left = max(dof - q + 1, 1.0)
    return float(fdtrc(q, left, wald / q * left / (left + q - 1)))
