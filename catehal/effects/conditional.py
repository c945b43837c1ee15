"""Effects by profile on every scale, and the arms' means, all from one set of fitted differences.

With τ_a the fitted difference between arm a and the control, the arms' means are

    μ_a = c + τ_a

and every ratio is theirs. The level c is the mean, by precision, of what each arm's own regression
says of it; it gives way where a mean would otherwise near an end of the outcome's range. An arm's
variance is that of its own regression, plus the square of its distance from that.

With ℓ the log or the logit, a log ratio is k τ, where k = (ℓ(μ_1) - ℓ(μ_0)) / (μ_1 - μ_0). Its
variance is k² var(τ), and what more the delta method gives for not knowing the level. The level
cannot change the sign, so that further part fades as a limit of τ nears zero. The scales thus agree
on whether an interval excludes no effect.

The paper's selectors are not derived so: each scale is then a regression of its own.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.designs.design import Design
from catehal.effects.arms import level_for_each, stack, under_arms
from catehal.effects.average import (
    LIMITS,
    averages,
    exponentiated,
    means_of_arms,
    warn_of_unbounded,
    within_range,
)
from catehal.effects.profiles import regression_contrast, regression_intervals
from catehal.hal.inference.intervals import Request, estimates
from catehal.pseudo_outcome.responses import REACH
from catehal.pseudo_outcome.scales import Link, link_of, scale_of_mean
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import count, warn

MARGIN = 0.5  # a mean keeps this share of its own regression's distance from an end of the range


def effects(analysis: Analysis, new: Any, request: Request, scale: str = "difference") -> Floats:
    """The estimates alone: (rows,), or with several arms (rows, arms but the control)."""
    if scale != "difference":
        table = effect_intervals(analysis, new, request, scale)
        columns = table["estimate"].to_numpy().reshape(len(analysis.arms) - 1, -1)
    else:
        values = analysis.read(new)[0]
        analysis.modifiers.encoder.extrapolated(values)
        columns = np.array([differences_at(pair, values, request) for pair in analysis.pairs()])
        _warn_at_limit(analysis, columns, request)
    return columns[0] if len(columns) == 1 else columns.T


def effect_intervals(
    analysis: Analysis, new: Any, request: Request, scale: str = "difference"
) -> pd.DataFrame:
    values, index = analysis.read(new)
    request = replace(request, level=level_for_each(analysis, request.level, request.simultaneous))
    table = stack(analysis, lambda pair: intervals_on(pair, values, request, index, scale))
    if scale == "difference":
        columns = table["estimate"].to_numpy().reshape(len(analysis.arms) - 1, -1)
        _warn_at_limit(analysis, columns, request)
    warn_of_unbounded(table, scale)
    return table


def mean_intervals(analysis: Analysis, new: Any, level: float) -> pd.DataFrame:
    """E[Y(a) | modifiers], by arm and then by row."""
    values, index = analysis.read(new)
    tables = _means(analysis, values, Request(level), index, None)
    return under_arms(analysis.labels, [tables[arm] for arm in analysis.arms])


def intervals_on(
    pair: Analysis,
    values: Floats,
    request: Request,
    index: Any = None,
    scale: str = "difference",
    positions: list[int] | None = None,
) -> pd.DataFrame:
    """A pair's effect, given the modifiers or the covariates at `positions`."""
    if scale != "difference" and np.isinf(averages(pair, scale=scale).means.std_error[0]):
        return _unbounded(pair, values, index, positions)
    if request.selector != "auto":
        table = regression_intervals(pair, values, request, index, scale, positions)
        return table if scale == "difference" else exponentiated(table)
    table = regression_intervals(pair, values, request, index, "difference", positions)
    if _can_overreach(pair):
        moved = differences_at(pair, values, request, positions)
        table[LIMITS] = _limits_about(moved, table, pair.design.effect_limit)
    if scale == "difference":
        return table
    means = _means(pair, values, Request(method=request.method), index, positions)
    return _ratios(table, means[pair.control], means[pair.treated], link_of(pair.study, scale))


def contrast(analysis: Analysis, new_a: Any, new_b: Any, level: float) -> pd.DataFrame:
    """The effect at `new_a` less that at `new_b`, each kept to what the outcome's range allows."""
    if not analysis.positions:
        raise ValueError("The model has no covariates in which rows could differ. Refit with W.")
    return stack(analysis, lambda pair: _contrast(pair, new_a, new_b, level))


def _contrast(pair: Analysis, new_a: Any, new_b: Any, level: float) -> pd.DataFrame:
    table, first, second = regression_contrast(pair, new_a, new_b, level)
    if np.isfinite(limit := pair.design.effect_limit):
        moved = differences_at(pair, first, Request()) - differences_at(pair, second, Request())
        limits = table[LIMITS].to_numpy()  # a weak instrument's are infinite, and stay so
        table[LIMITS] = np.where(np.isinf(limits), limits, _limits_about(moved, table, 2 * limit))
    return table


def _limits_about(moved: Floats, table: pd.DataFrame, limit: float) -> Floats:
    """The table's estimates and limits, moved to new estimates with the margins that they had."""
    estimate, lower, upper = table[LIMITS].to_numpy().T
    margin = np.maximum(upper - estimate, estimate - lower)  # the other may have been cut short
    return np.column_stack([moved, moved - margin, moved + margin]).clip(-limit, limit)


def differences_at(
    pair: Analysis, values: Floats, request: Request, positions: list[int] | None = None
) -> Floats:
    """The pair's fitted difference, kept to what the outcome's range allows."""
    if request.selector == "auto" and _can_overreach(pair):
        by_arm = _against_control(pair, values, request, positions)
        return by_arm[pair.treated]
    limit = pair.design.effect_limit
    return np.clip(estimates(pair.fit(positions=positions), values, request), -limit, limit)


def _can_overreach(analysis: Analysis) -> bool:
    """Whether differences that are each possible could be impossible together.

    A model that was saved in format version 3 keeps its differences as they are.
    """
    if analysis.record.get("keeps_differences"):
        return False
    return len(analysis.design.labels) > 2 and bool(np.isfinite(analysis.design.effect_limit))


def _against_control(
    analysis: Analysis, values: Floats, request: Request, positions: list[int] | None
) -> Floats:
    """τ for all the study's arms, (arms, points), shrunk where they span more than the range."""
    control, limit = analysis.control, analysis.design.effect_limit
    fitted = np.zeros((len(analysis.design.labels), values.shape[1]))
    for arm in np.flatnonzero(np.arange(len(fitted)) != control):
        fit = analysis.of_arms(control, int(arm)).fit(positions=positions)
        fitted[arm] = estimates(fit, values, request)
    return fitted / np.maximum(np.ptp(fitted, axis=0) / limit, 1)


def _means(
    analysis: Analysis, values: Floats, request: Request, index: Any, positions: list[int] | None
) -> list[pd.DataFrame]:
    """A table for each of the study's arms."""
    fits = [
        _ArmFit(analysis.of_arms(arm), values, request, index, positions)
        for arm in range(analysis.study.n_arms)
    ]
    tables = [fit.table_about(None) for fit in fits]
    means, errors = (
        np.array([table[name] for table in tables]) for name in ("estimate", "std_error")
    )
    differences = _against_control(analysis, values, request, positions)
    low, high = analysis.study.outcome_range
    if analysis.study.outcome_facts.least >= 0:
        low = max(low, 0.0)
    level = _level(means, errors, differences, low, high)
    return [
        fit.table_about(np.clip(level + difference, low, high))
        for fit, difference in zip(fits, differences, strict=True)
    ]


def _level(means: Floats, errors: Floats, differences: Floats, low: float, high: float) -> Floats:
    """c, from the arms' own `means` and their standard `errors`. All are (arms, points)."""
    precision = (errors.min(axis=0) + 1e-300) ** 2 / (errors + 1e-300) ** 2
    level = np.average(means - differences, axis=0, weights=np.nan_to_num(precision, nan=1))
    least, most = (low - differences).max(axis=0), (high - differences).min(axis=0)
    if np.isfinite(low):
        level = np.maximum(
            level, (low + MARGIN * np.maximum(means - low, errors) - differences).max(axis=0)
        )
    if np.isfinite(high):
        level = np.minimum(
            level, (high - MARGIN * np.maximum(high - means, errors) - differences).min(axis=0)
        )
        # Where the margins leave no room, the arms lie midway in what room there is.
        return np.where((least < level) & (level < most), level, (least + most) / 2)
    return level


class _ArmFit:
    """One arm's own regression at some profiles. A risk's is on the scale of the log odds."""

    def __init__(
        self,
        arm: Analysis,
        values: Floats,
        request: Request,
        index: Any,
        positions: list[int] | None,
    ) -> None:
        study = arm.study
        self._overall = float(means_of_arms(arm).estimate[0])
        n_plain = arm.remembered(
            ("plain blocks", arm.arms), lambda: arm.blocks.total(partial(_is_plain, arm.control))
        )
        scale = "difference" if n_plain else "odds_ratio"
        self._link = None if scale == "difference" else link_of(study, scale)
        self._ends = study.outcome_range
        self._table = regression_intervals(arm, values, request, index, scale, positions)

    def table_about(self, mean: Floats | None) -> pd.DataFrame:
        """Return the table on the outcome's scale, moved to `mean` if that is given."""
        table, link = self._table, self._link
        if mean is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                centre = mean if link is None else np.clip(link(mean), -30, 30)
                critical = ((table["upper"] - table["estimate"]) / table["std_error"]).fillna(0)
            error = np.hypot(table["std_error"], centre - table["estimate"])
            limits = {"lower": centre - critical * error, "upper": centre + critical * error}
            table = table.assign(estimate=centre, std_error=error, **limits)
        if link is None:
            return within_range(table, *self._ends)
        # The linearisation cannot follow a risk far past its reach, so a limit beyond is opened.
        estimate, middle = link.inverse(table["estimate"]), link(self._overall)
        return table.assign(
            estimate=estimate if mean is None else mean,
            std_error=table["std_error"] / link.slope(estimate),
            lower=link.inverse(table["lower"].mask(table["lower"] < middle - REACH, -np.inf)),
            upper=link.inverse(table["upper"].mask(table["upper"] > middle + REACH, np.inf)),
        )


def _is_plain(arm: int, design: Design) -> int:
    """One if this block of rows cannot fit the arm's mean as log odds, and otherwise zero."""
    study, scores = as_arms(design).study, as_arms(design).scores
    mean = np.average(scores.by_arm[:, arm], weights=study.weights)
    return int(scale_of_mean(study, arm, mean) == "difference")


def _ratios(
    difference: pd.DataFrame, control: pd.DataFrame, treated: pd.DataFrame, link: Link
) -> pd.DataFrame:
    """The table of ratios, from those of the difference and of the two arms' means."""
    tau, error, lower, upper = difference[["estimate", "std_error", "lower", "upper"]].to_numpy().T
    (mean_0, error_0), (mean_1, error_1) = (
        table[["estimate", "std_error"]].to_numpy().T for table in (control, treated)
    )
    with np.errstate(all="ignore"):
        estimate, slope_0, slope_1 = (
            link(mean_1) - link(mean_0),
            link.slope(mean_0),
            link.slope(mean_1),
        )
        k = np.where(np.abs(estimate) > 1e-8, estimate / tau, slope_0)
        # The arms' covariance is the one that gives their difference its own variance.
        most = error_0 * error_1
        covariance = np.clip((error_0**2 + error_1**2 - error**2) / 2, -most, most)
        delta = (
            (slope_0 * error_0) ** 2 + (slope_1 * error_1) ** 2 - 2 * slope_0 * slope_1 * covariance
        )
        further = np.sqrt(np.maximum(delta - (k * error) ** 2, 0))
        critical = np.maximum(upper - tau, tau - lower) / error
        near = np.abs(np.where(tau > 0, lower, upper) / tau)  # the limit on the side of zero
        faded = np.minimum(critical * further, np.abs(estimate)) * np.fmin(near, 1)
        towards = np.hypot(critical * k * error, faded)
        away = critical * np.hypot(k * error, further)
        below, above = np.where(tau > 0, [towards, away], [away, towards])
        is_known = np.isfinite(estimate + below + above)
        logs = difference.assign(
            estimate=estimate,
            std_error=np.where(is_known, np.hypot(k * error, further), np.inf),
            lower=np.where(is_known, estimate - below, -np.inf),
            upper=np.where(is_known, estimate + above, np.inf),
        )
    return exponentiated(logs)


def _unbounded(
    pair: Analysis, values: Floats, index: Any, positions: list[int] | None
) -> pd.DataFrame:
    """Return a table with limits of 0 and infinity: with no events in an arm, nothing can be said
    of how a ratio varies.
    """
    columns = {"estimate": np.nan, "std_error": np.inf, "lower": 0.0, "upper": np.inf}
    flags = {"extrapolated": pair.encoder_of(positions).extrapolated(values), "thin_data": True}
    return pd.DataFrame(columns | flags, index=index)


def _warn_at_limit(analysis: Analysis, differences: Floats, request: Request) -> None:
    """Warn where the range binds these differences from the control, (arms, points)."""
    limit, largest = analysis.design.effect_limit, np.abs(differences).max(axis=0)
    is_joint = request.selector == "auto" and _can_overreach(analysis)
    if is_joint:
        largest = np.maximum(largest, np.ptp(differences, axis=0))
    if n_cut := int(np.sum(largest >= limit * (1 - 1e-12))):
        warn(
            f"In {count(n_cut, 'row')} the estimate passed ±{limit:g}, the largest possible effect "
            "on this outcome, and was set to that bound."
            + (" That can be between any two arms, and moves them all." if is_joint else "")
        )
