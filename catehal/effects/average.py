"""Average effects and the arms' means: in a population, or in each of some groups."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import arm_index, stacked
from catehal.effects.means import Means, equality_p_value, joined
from catehal.effects.populations import combination
from catehal.effects.ratios import LogRatios, log_ratios
from catehal.effects.support import support_of
from catehal.hal.inference.confidence import critical_value, interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import warn

_LIMITS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Effects:
    """A pair's effects by group; for ratios, their logs."""

    means: Means
    limit: float  # of a difference
    ratios: LogRatios | None = None

    def table(self, index: pd.Index, level: float) -> pd.DataFrame:
        found, critical = self.means, critical_value(level, self.means.dof)
        if self.ratios is None:
            return interval_table(found.estimate, found.std_error, critical, index, self.limit)
        with np.errstate(invalid="ignore"):
            table = interval_table(found.estimate, found.std_error, critical, index)
        unbounded = np.isinf(found.std_error)
        for name, own in zip(("lower", "upper"), self.ratios.unbounded_limits(level), strict=True):
            table[name] = np.where(unbounded, own, table[name])
        return exponentiated(table)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A table of log ratios as one of ratios. The standard error stays that of the log."""
    with np.errstate(over="ignore"):
        return table.assign(**{name: np.exp(table[name]) for name in _LIMITS})


def within_range(table: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """A table of means that cannot pass `low` or `high`. An interval moves with its estimate."""
    move = table["estimate"].clip(low, high).to_numpy() - table["estimate"].to_numpy()
    return table.assign(**{name: (table[name] + move).clip(low, high) for name in _LIMITS})


def averages(
    pair: Analysis, target: str = "all", group: Ints | None = None, scale: str = "difference"
) -> Effects:
    group = np.zeros(pair.study.n, dtype=np.int64) if group is None else group
    if scale == "difference":
        slopes = {pair.control: -1.0, pair.treated: 1.0}
        return Effects(combination(pair, slopes, target, group), pair.study.effect_limit)
    ratios = log_ratios(pair, scale, target, group)
    return Effects(ratios.means, np.inf, ratios)


def joint_level(parts: list[Means], level: float, seed: int) -> float:
    """The pointwise level at which all these estimates' intervals hold together."""
    whole = joined(parts)
    finite, n_unbounded = np.isfinite(whole.std_error), np.isinf(whole.std_error).sum()
    if n_unbounded:
        return level ** (1 / (finite.sum() + n_unbounded))
    if finite.sum() < 2:
        return level
    return simultaneous_level([root_of(whole.take(np.flatnonzero(finite)).covariance)], level, seed)


def average_effect(
    analysis: Analysis,
    target: str = "all",
    level: float = 0.95,
    scale: str = "difference",
    simultaneous: bool = False,
) -> pd.DataFrame:
    """With several arms, `p_equal` tests that no arm's mean differs, in the whole population."""
    parts = [averages(pair, target, scale=scale) for pair in analysis.pairs()]
    if simultaneous:
        level = joint_level([part.means for part in parts], level, analysis.seed)
    index = pd.Index([target], name="population")
    table = stacked(analysis, [part.table(index, level) for part in parts])
    warn_of_unbounded(table)
    if len(analysis.arms) == 2:
        return table
    return table.assign(p_equal=equality_p_value(_arm_means(analysis, "all")))


def warn_of_unbounded(table: pd.DataFrame) -> None:
    if np.isinf(table["std_error"]).any():
        warn(
            "An arm has no events (or, for odds, nothing but events), so the ratio has a limit of "
            "0 or infinity. The difference still has finite limits: use scale='difference'."
        )


def _arm_means(analysis: Analysis, target: str) -> Means:
    study, everyone = analysis.study, np.zeros(analysis.study.n, dtype=np.int64)
    parts = []
    for arm in analysis.arms:
        floor = support_of(study, analysis.scores, (arm,), everyone, 1).floor
        parts.append(combination(analysis, {arm: 1.0}, target).at_least(floor))
    return joined(parts)


def arm_means(analysis: Analysis, level: float = 0.95, target: str = "all") -> pd.DataFrame:
    """Any target but "all" is that of a pair."""
    found = _arm_means(analysis, target)
    critical = critical_value(level, found.dof)
    table = interval_table(found.estimate, found.std_error, critical, arm_index(analysis.labels))
    return within_range(table, *analysis.study.outcome_range)


def with_floor(effects: Effects, floor: Floats, usable: Floats) -> Effects:
    """A difference's standard error is at least `floor`. Groups that are not usable get none."""
    found = effects.means if effects.ratios is not None else effects.means.at_least(floor)
    allowance = np.where(usable & (found.std_error > 0), found.allowance, np.nan)
    return replace(effects, means=replace(found, allowance=allowance))
