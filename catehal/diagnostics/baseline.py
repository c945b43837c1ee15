"""Table 1: the covariates in each of some groups of rows, such as the arms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.columns import Column
from catehal.inputs.rows import Rows
from catehal.runtime.arrays import Bools, Floats

MOST_LEVELS = 10  # of one category; the rarer ones are pooled
SKEWED = 1  # a number whose skewness is beyond this also gets its quartiles
_QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}
_COLUMNS = ["covariate", "label", "level", "arm", "n", "share", "mean", "sd", *_QUARTILES]


def baseline_table(rows: Rows, groups: dict[Any, Bools]) -> pd.DataFrame:
    """A row for each covariate, level and group: `n`, and the weighted `share` or `mean` and `sd`.

    Missing values are a level. With m and v the mean and variance of the number, or of the level's
    indicator, and 0 for the first group,

        std_difference = (m - m_0) / √((v + v_0) / 2)
    """
    members = {label: np.flatnonzero(rows.counted & mask) for label, mask in groups.items()}
    records = []
    for column, values in zip(rows.covariates.encoder.columns, rows.covariates.values, strict=True):
        names = {"covariate": column.name, "label": rows.label(column.name)}
        for level, has_level in _levels(column, values, rows.counted):
            is_skewed = has_level is None and _is_skewed(values, rows.weights)
            for label, chosen in members.items():
                if has_level is None:
                    numbers = _describe(values[chosen], rows.weights[chosen], is_skewed)
                else:
                    share = np.average(has_level[chosen], weights=rows.weights[chosen])
                    numbers = {"n": has_level[chosen].sum(), "share": share}
                records.append(names | {"level": level, "arm": label} | numbers)
    table = pd.DataFrame(records, columns=_COLUMNS)
    return table.assign(std_difference=_standardised_differences(table, len(groups)))


def _levels(column: Column, values: Floats, counted: Bools) -> Iterator[tuple[str, Bools | None]]:
    """The levels that get a row, with their members; None for a mean of all the values."""
    missing = np.isnan(values)
    distinct, sizes = np.unique(values[counted & ~missing], return_counts=True)
    if column.kind != "category" and len(distinct) > 2:
        yield "", None
    else:
        if len(distinct) > MOST_LEVELS:
            kept = np.sort(distinct[np.argsort(-sizes, kind="stable")[: MOST_LEVELS // 2]])
        elif column.kind != "category":  # of two numbers, the higher one tells of both
            kept = distinct[-1:]
        else:
            kept = distinct
        for value, label in zip(kept, column.show(kept), strict=True):
            yield str(label), values == value
        if len(distinct) > MOST_LEVELS:
            yield f"({len(distinct) - len(kept):,} others)", ~missing & ~np.isin(values, kept)
    if missing[counted].any():
        yield "(missing)", missing


def _is_skewed(values: Floats, weights: Floats) -> bool:
    known = ~np.isnan(values) & (weights > 0)
    centred = values[known] - np.average(values[known], weights=weights[known])
    second, third = (np.average(centred**power, weights=weights[known]) for power in (2, 3))
    return bool(abs(third) > SKEWED * second**1.5)


def _describe(values: Floats, weights: Floats, with_quartiles: bool) -> dict[str, Any]:
    from statsmodels.stats.weightstats import DescrStatsW

    known = ~np.isnan(values)
    values, weights = values[known], weights[known]
    if len(values) < 2:
        return {"n": len(values), "mean": values[0] if len(values) else np.nan}
    weighted = DescrStatsW(values, weights / weights.mean(), ddof=1)
    numbers = {"n": len(values), "mean": weighted.mean, "sd": weighted.std}
    if with_quartiles:
        quartiles = weighted.quantile(list(_QUARTILES.values()), return_pandas=False)
        numbers |= dict(zip(_QUARTILES, quartiles, strict=True))
    return numbers


def _standardised_differences(table: pd.DataFrame, n_groups: int) -> Floats:
    share, mean, sd = table[["share", "mean", "sd"]].to_numpy(dtype=float).T
    means = np.where(np.isnan(share), mean, share).reshape(-1, n_groups)
    variances = np.where(np.isnan(share), sd**2, share * (1 - share)).reshape(-1, n_groups)
    gaps = means - means[:, :1]
    with np.errstate(divide="ignore", invalid="ignore"):
        differences = np.where(gaps == 0, 0, gaps / np.sqrt((variances + variances[:, :1]) / 2))
    differences[:, 0] = np.nan
    return differences.ravel()
