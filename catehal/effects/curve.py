"""The mean effect given one covariate: HAL of the pseudo-outcomes on that covariate alone."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import level_for_each, stack
from catehal.effects.average import averages, warn_of_unbounded
from catehal.effects.conditional import intervals_on
from catehal.effects.groups import group_table, groups_by
from catehal.hal.inference.intervals import Request
from catehal.inputs.columns import Column
from catehal.pseudo_outcome.strata import has_levels
from catehal.runtime.arrays import Floats

N_POINTS = 50


def is_grouped(analysis: Analysis, position: int) -> bool:
    """Whether the covariate's curve is one mean for each of its values."""
    covariates, counted = analysis.pilot.covariates, analysis.pilot.counted
    return has_levels(covariates.encoder.columns[position], covariates.values[position, counted])


def effect_curve(
    analysis: Analysis,
    position: int,
    at: Any,
    level: float,
    simultaneous: bool,
    scale: str = "difference",
) -> pd.DataFrame:
    rows = analysis.pilot
    column, observed = rows.covariates.encoder.columns[position], rows.covariates.values[position]
    points = None if at is None else column.read(pd.Series(at if np.ndim(at) else [at]))
    request = Request(level_for_each(analysis, level, simultaneous), simultaneous=simultaneous)

    def by_level(pair: Analysis) -> pd.DataFrame:
        groups = groups_by(analysis, position)
        table = group_table(pair, groups, request.level, simultaneous, scale)
        thin = averages(pair, grouping=groups).supports[0].floor > 0
        table = table.drop(columns=["n", "p_equal", "p_value"]).assign(
            extrapolated=False, thin_data=thin | np.isinf(table["upper"])
        )
        return table if points is None else _rows_at(table, column, points)

    if is_grouped(analysis, position):
        return stack(analysis, by_level)
    grid = _grid(column, observed[rows.counted]) if points is None else points
    index = column.show(grid)
    table = stack(
        analysis, lambda p: intervals_on(p, grid[None], request, index, scale, [position])
    )
    warn_of_unbounded(table, scale)
    return table


def _grid(column: Column, values: Floats) -> Floats:
    """Even steps over the central 95% of the values; beyond, a curve rests on a handful of rows."""
    known = np.clip(values[~np.isnan(values)], column.low, column.high)
    low, high = np.quantile(known, [0.025, 0.975], method="nearest")
    if low == high:
        low, high = column.low, column.high
    inside = np.unique(known[(known >= low) & (known <= high)])
    return inside if len(inside) <= N_POINTS else np.linspace(low, high, N_POINTS)


def _rows_at(table: pd.DataFrame, column: Column, points: Floats) -> pd.DataFrame:
    where = table.index.get_indexer(column.show(points))
    if (where < 0).any():
        raise ValueError(
            f"Column {column.name!r} takes only a few values, and "
            f"{column.text(points[where.argmin()])} is not one of them. Leave `at` out."
        )
    return table.iloc[where]
