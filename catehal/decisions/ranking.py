"""Does a priority order find those who benefit most? The targeting curve, and its areas."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.sequence import earlier_effects, sequence_of
from catehal.decisions.threshold import TIE
from catehal.decisions.toc import Statistics, Targeting
from catehal.effects.arms import level_for_each, stacked
from catehal.effects.average import joint_level
from catehal.effects.means import Means, overall_means
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.hal.inference.intervals import Request, estimates
from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.options import bad_option
from catehal.inputs.vectors import name_of, read_numbers, title_of
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import count, listed, warn

SHARES = np.arange(1, 21) / 20
_COMPARED = 50  # rows, to recognise the model's own predictions


def read_priority(analysis: Analysis, priority: Any) -> tuple[Floats, str]:
    """A user's priority for each training row, and its name if it has one."""
    study = analysis.study
    if not np.isscalar(priority):
        table = UserTable(pd.DataFrame(index=study.index), True, study.indexed)
        vector = as_vector(priority, "priority", table, "W")
        values = read_numbers(vector, title_of("priority", vector))
        _warn_if_own(analysis, values)
        return values, name_of(vector, "")
    position = study.covariates.encoder.position(priority, "priority")
    column, values = study.covariates.encoder.columns[position], study.covariates.values[position]
    if column.kind == "category":
        raise bad_option(
            "priority",
            column.name,
            f"is a category ({listed(column.levels)}), which gives no "
            "order. Pass a number for each row, higher for those to be treated first.",
        )
    if (missing := np.isnan(values) & study.counted).any():
        raise bad_option(
            "priority",
            column.name,
            f"has {count(missing.sum(), 'missing value')}, first in row "
            f"{study.index[missing.argmax()]}. Decide where those rows rank, and pass a number "
            "for each row.",
        )
    return values, column.name


def _warn_if_own(analysis: Analysis, priority: Floats) -> None:
    for pair in analysis.pairs():
        own = estimates(pair.hal, analysis.modifiers.values[:, :_COMPARED], Request())
        if np.ptp(own) > 0 and np.allclose(np.abs(own), np.abs(priority[:_COMPARED]), 1e-6, 0):
            warn(
                "priority is this model's prediction for its own training rows, so each row is "
                "judged by a score that it helped to learn, and the areas are too large. Leave "
                "priority out to rank by held-out predictions."
            )


def ranking_tables(
    analysis: Analysis, priority: Floats | None, sign: int, level: float
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The areas, the curve and the number of rows behind them. `sign` makes effects benefits."""
    study, areas, curves = analysis.study, [], []
    rows = sequence_of(analysis) > 0 if priority is None else study.counted
    for pair in analysis.pairs():
        order = _held_out_priority(pair, sign) if priority is None else priority
        targeting = Targeting(sign * pair.pseudo_outcome[rows], order[rows], study.weights[rows])
        found = _means(pair, rows, targeting.areas())
        areas.append(_table(found, level, pd.Index(["autoc", "qini"], name="area")))
        found = _means(pair, rows, targeting.curve(SHARES))
        varying = found.take(np.flatnonzero(found.std_error > 0))
        band = joint_level(varying, level_for_each(analysis, level, True), analysis.seed)
        curves.append(_table(found, band, pd.Index(SHARES, name="share")))
    return stacked(analysis, areas), stacked(analysis, curves), int(rows.sum())


def _held_out_priority(pair: Analysis, sign: int) -> Floats:
    """Percentiles within each fold: different folds' predictions are not on one scale."""
    study, folds, predicted = pair.study, sequence_of(pair), sign * earlier_effects(pair)
    priority, unit = np.full(study.n, np.nan), TIE * np.abs(pair.pseudo_outcome).max() or 1.0
    for fold in range(1, folds.max() + 1):
        tie = np.unique(np.round(predicted[folds == fold] / unit), return_inverse=True)[1]
        sizes = np.bincount(tie, study.weights[folds == fold])
        priority[folds == fold] = np.round((sizes.cumsum() - sizes / 2) / sizes.sum(), 12)[tie]
    return priority


def _means(pair: Analysis, rows: Bools, statistics: Statistics) -> Means:
    study = pair.study
    chance = pair.scores.chance[np.arange(study.n), study.A]
    inverse_weights, parts = (np.isin(study.A, pair.arms) / chance)[rows], []
    for influence, multiplier in zip(statistics.influence, statistics.multiplier, strict=True):
        numerator, reach = np.zeros((2, study.n))
        numerator[rows], reach[rows] = influence, np.abs(multiplier) * inverse_weights
        parts.append(Ratio(numerator, rows.astype(float), reach))
    means = overall_means(parts, study.sampling)
    # The top of a ranking rests on few rows, however many the study has.
    loads = np.array([(study.weights * part.multiplier) ** 2 for part in parts])
    with np.errstate(invalid="ignore"):
        dof = np.fmin(means.dof, loads.sum(axis=1) ** 2 / (loads**2).sum(axis=1))
    return replace(means, estimate=statistics.estimate, dof=dof)


def _table(found: Means, level: float, index: pd.Index) -> pd.DataFrame:
    return interval_table(found.estimate, found.std_error, critical_value(level, found.dof), index)
