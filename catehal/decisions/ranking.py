"""Does a priority order find those who benefit most? The targeting curve, and its areas."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.toc import Statistics, Targeting
from catehal.effects.arms import level_for_each, stacked
from catehal.effects.average import joint_level
from catehal.effects.held_out import held_out_percentiles
from catehal.effects.means import Means, overall_means
from catehal.effects.own_predictions import equals_predictions, follows_predictions
from catehal.effects.p_values import wald_p_value
from catehal.hal.inference.confidence import interval_table
from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.options import bad_option
from catehal.inputs.sampling import Sampling
from catehal.inputs.vectors import name_of, read_numbers, title_of
from catehal.pseudo_outcome.moment import Moment, Ratio
from catehal.pseudo_outcome.support import support_of
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice, Option, count, listed, warn

SHARES = np.arange(1, 21) / 20


def read_priority(analysis: Analysis, priority: Any) -> tuple[Floats, str]:
    """A user's priority for each training row, and its name if it has one."""
    rows = analysis.rows
    if not np.isscalar(priority):
        table = UserTable(pd.DataFrame(index=rows.index), True, rows.indexed)
        vector = as_vector(priority, "priority", table, "W")
        values = read_numbers(vector, title_of("priority", vector))
        _warn_if_own(analysis, values)
        return values, name_of(vector, "")
    position = rows.covariates.encoder.position(priority, "priority")
    column, values = rows.covariates.encoder.columns[position], rows.covariates.values[position]
    if column.kind == "category":
        raise bad_option(
            "priority",
            column.name,
            f"is a category ({listed(column.levels)}), which gives no "
            "order. Pass a number for each row, higher for those to be treated first.",
        )
    if (missing := np.isnan(values) & rows.counted).any():
        raise bad_option(
            "priority",
            column.name,
            f"has {count(missing.sum(), 'missing value')}, first in row "
            f"{rows.index[missing.argmax()]}. Decide where those rows rank, and pass a number "
            "for each row.",
        )
    return values, column.name


def _warn_if_own(analysis: Analysis, priority: Floats) -> None:
    ranks = np.unique(priority, return_inverse=True)[1]
    if equals_predictions(analysis, priority) or follows_predictions(analysis, ranks[None], True):
        warn(
            Notice(
                "own_predictions",
                "{priority} follows this model's predictions for its own training rows, so each "
                "row is judged by a score that it helped to learn, and the areas are too large. "
                "Leave {priority} out to rank by held-out predictions.",
                about="variation",
                priority=Option("priority"),
            )
        )


def ranking_tables(
    analysis: Analysis, priority: Floats | None, sign: int, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The areas and the curve. `sign` makes effects benefits."""
    sampling, counted, areas, curves = analysis.rows.sampling, analysis.rows.counted, [], []
    for pair in analysis.pairs():
        moment = pair.moment()
        order = sign * held_out_percentiles(pair) if priority is None else priority
        benefits = sign * moment.numerator[counted]
        targeting = Targeting(benefits, order[counted], sampling.weights[counted])
        area = _means(moment, sampling, targeting.areas())
        table = _table(area, level, pd.Index(["autoc", "qini"], name="area"))
        areas.append(table.assign(p_value=wald_p_value(area.estimate, area.std_error, area.dof)))
        curve = _means(moment, sampling, targeting.curve(SHARES))
        varying = curve.take(np.flatnonzero(curve.std_error > 0))
        band = joint_level(varying, level_for_each(analysis, level, True), analysis.seed)
        curves.append(_table(curve, band, pd.Index(SHARES, name="share")))
    return stacked(analysis, areas), stacked(analysis, curves)


def _means(moment: Moment, sampling: Sampling, statistics: Statistics) -> Means:
    """The statistics with their covariance, allowing for truncation and thin groups."""
    inverse_weights = sum(side.rows / side.chance for side in moment.sides)
    parts, hidden, floors = [], [], []
    for of_counted in zip(statistics.influence, statistics.multiplier, strict=True):
        influence, multiplier = by_row = np.zeros((2, sampling.n))
        by_row[:, sampling.counted] = of_counted
        parts.append(Ratio(influence, moment.denominator, np.abs(multiplier) * inverse_weights))
        hidden.append(_hidden_variance(moment, sampling, multiplier))
        floors.append(_floor(moment, sampling, multiplier))
    means = overall_means(parts, sampling)
    # The top of a ranking rests on few rows, however many the study has.
    loads = np.array([(sampling.weights * part.multiplier) ** 2 for part in parts])
    with np.errstate(invalid="ignore"):
        dof = np.fmin(means.dof, loads.sum(axis=1) ** 2 / (loads**2).sum(axis=1))
    allowance = means.allowance + np.array(hidden)
    means = replace(means, estimate=statistics.estimate, allowance=allowance, dof=dof)
    return means.at_least(np.array(floors))


def _floor(moment: Moment, sampling: Sampling, multiplier: Floats) -> float:
    """The least standard error of a contrast between the top rows and the others.

    It is zero unless one of the two is thin, as the top 5% is if it holds hardly any events.
    """
    if not multiplier.any():
        return 0.0
    is_top = (multiplier > 0).astype(np.int64)
    loads = np.bincount(is_top, sampling.weights * multiplier, 2) / sampling.weights.sum()
    return float(np.linalg.norm(loads * support_of(moment, sampling, is_top, 2).floor))


def _hidden_variance(moment: Moment, sampling: Sampling, multiplier: Floats) -> float:
    """What truncation hides in the mean of multiplier × N: see `pseudo_outcome.support`."""
    sides = tuple(
        replace(side, unreached=replace(part, share=np.abs(multiplier) * part.share))
        for side in moment.sides
        if (part := side.unreached) is not None and part.share.any()
    )
    if not sides:
        return 0.0
    everyone = np.zeros(sampling.n, dtype=np.int64)
    return float(support_of(replace(moment, sides=sides), sampling, everyone, 1).hidden_variance[0])


def _table(means: Means, level: float, index: pd.Index) -> pd.DataFrame:
    return interval_table(means.estimate, means.std_error, level, means.dof, index)
