"""The mean effect given one covariate: HAL of the pseudo-outcomes on that covariate alone."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.groups import group_table, read_groups
from catehal.effects.profiles import intervals_on
from catehal.effects.support import has_levels, support_of
from catehal.hal.fit import HALFit, fit_hal
from catehal.hal.inference.intervals import Request
from catehal.hal.settings import Settings
from catehal.inputs.columns import Column
from catehal.inputs.options import child_seed
from catehal.pseudo_outcome.scores import precision_weights
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread

N_POINTS = 50


def is_grouped(analysis: Analysis, position: int) -> bool:
    """Whether the covariate's curve is one mean for each of its values."""
    covariates = analysis.study.covariates
    return has_levels(covariates.encoder.columns[position], covariates.values[position])


def fit_on(analysis: Analysis, positions: list[int]) -> HALFit:
    """The default HAL of the pseudo-outcomes on these covariates alone."""
    if ("fit", *positions) not in analysis.cache:
        study, seed = analysis.study, child_seed(analysis.seed, 3, *positions)
        alone, weights = study.covariates.select(positions, study.counted), study.weights
        with one_thread():
            if analysis.record["weighting"] == "auto":
                weights = weights * precision_weights(study, analysis.scores, alone, seed)
            y, settings = analysis.scores.pseudo_outcome, Settings(seed=seed)
            fit = fit_hal(alone, y, weights, study.clusters, settings, None)
        analysis.cache["fit", *positions] = fit
    return analysis.cache["fit", *positions]


def effect_curve(
    analysis: Analysis, position: int, at: Any, level: float, simultaneous: bool
) -> pd.DataFrame:
    study, seed = analysis.study, child_seed(analysis.seed, 3, position)
    column, observed = study.covariates.encoder.columns[position], study.covariates.values[position]
    points = None if at is None else column.read(pd.Series(at if np.ndim(at) else [at]))
    if is_grouped(analysis, position):
        groups = read_groups(study, column.name)
        table = group_table(study, analysis.scores, groups, level, seed if simultaneous else None)
        thin = support_of(study, analysis.scores, groups[0], len(table)).floor > 0
        table = table.drop(columns=["n", "p_equal"]).assign(extrapolated=False, thin_data=thin)
        return table if points is None else _rows_at(table, column, points)

    fit, request = fit_on(analysis, [position]), Request(level, simultaneous=simultaneous)
    for notice in fit.notices:
        warn(notice)
    points = _grid(column, observed[study.counted]) if points is None else points
    return intervals_on(analysis, fit, [position], points[None], request, column.show(points))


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
