"""Average effects and the arms' means: in a population, or in each of some groups."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.design import Design
from catehal.effects.arms import arm_index, stacked
from catehal.effects.fieller import fieller
from catehal.effects.grouping import Grouping, everyone
from catehal.effects.means import (
    Grouped,
    Means,
    equality_p_value,
    overlapping_means,
    supported_means,
)
from catehal.effects.p_values import adjusted_p_value, inverted_p_value, wald_p_value
from catehal.effects.ratios import arm_moments, log_ratios
from catehal.hal.inference.confidence import interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.support import Support
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, warn

LIMITS = ["estimate", "lower", "upper"]


class OtherLimits(Protocol):
    """Limits that replace estimate ± z × standard error, for some of the estimates."""

    @property
    def applies(self) -> Bools: ...

    def limits(self, level: Any) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Effects:
    """The first pair's effect in each group, then the second's, ... For ratios, their logs."""

    means: Means
    supports: list[Support]  # by pair
    sizes: Ints  # the groups' numbers of rows
    index: pd.Index
    seed: int
    limit: float = np.inf  # no difference can be larger
    is_ratio: bool = False
    other: OtherLimits | None = None

    def table(self, level: float, simultaneous: bool = False, **more: Any) -> pd.DataFrame:
        """The estimates and their limits, the columns in `more`, and last the p-values."""
        means = self.means
        pointwise = joint_level(means, level, self.seed) if simultaneous else level
        with np.errstate(invalid="ignore"):
            table = interval_table(
                means.estimate, means.std_error, pointwise, means.dof, self.index, self.limit
            )
        p_value = wald_p_value(table["estimate"].to_numpy(), means.std_error, means.dof)
        if self.other is not None and (applies := self.other.applies).any():
            limits = np.array(self.other.limits(pointwise))
            lower, upper = np.where(np.isinf(limits), limits, limits.clip(-self.limit, self.limit))
            table["lower"] = np.where(applies, lower, table["lower"])
            table["upper"] = np.where(applies, upper, table["upper"])
            p_value = np.where(applies, inverted_p_value(self.other.limits), p_value)
        table = table.assign(**more, p_value=adjusted_p_value(p_value, level, pointwise))
        return exponentiated(table) if self.is_ratio else table


def averages(
    analysis: Analysis,
    target: str = "all",
    grouping: Grouping | None = None,
    scale: str = "difference",
) -> Effects:
    """Every pair's average effect in every group; by default, in the whole population."""
    if grouping is None:
        grouping = replace(everyone(analysis.design.populations[target]), key=())
    find = partial(_averages, analysis, target, grouping, scale)
    if grouping.key is None or analysis.design.parts:
        return find()
    return analysis.remembered(("averages", analysis.arms, target, grouping.key, scale), find)


def _averages(analysis: Analysis, target: str, grouping: Grouping, scale: str) -> Effects:
    pairs = [pair.arms for pair in analysis.pairs()]
    other: OtherLimits | None = None
    if analysis.design.has_overlapping_groups:
        of_groups = analysis.design.group_moments(grouping.codes(analysis.rows), len(grouping))
        means, support = overlapping_means(of_groups, analysis.rows.sampling)
        supports = [support]
    elif scale == "difference":
        moments = analysis.blocks.map(partial(_effect_moments, pairs, target, grouping))
        means, supports = supported_means(moments)
    else:
        means, supports, other = log_ratios(analysis, scale, target, grouping)
    # With one side absent, the variance would leave out that side's noise altogether.
    has_each_side = np.concatenate([support.rows.min(axis=1) > 0 for support in supports])
    is_usable = has_each_side & (means.std_error > 0)
    allowance = means.allowance + analysis.design.tail_variance(grouping.codes, len(grouping))
    means = replace(means, allowance=np.where(is_usable, allowance, np.nan))
    if analysis.design.parts:
        other = fieller(analysis, grouping, has_each_side)
    return Effects(
        means=means,
        supports=supports,
        sizes=analysis.blocks.total(partial(_group_sizes, grouping)),
        index=stacked(analysis, [grouping.labels.to_series()] * len(pairs)).index,
        seed=analysis.seed,
        limit=analysis.design.effect_limit if scale == "difference" else np.inf,
        is_ratio=scale != "difference",
        other=other,
    )


def precision_limits(analysis: Analysis) -> tuple[float, float]:
    """The least standard error of a regression's estimate, and its most degrees of freedom.

    Where few treated rows share their controls, a regression would count all the rows alike. So
    it is taken to know no more at any point than the average does.
    """
    if not analysis.design.has_overlapping_groups:
        return 0.0, np.inf
    means = averages(analysis).means
    return float(means.std_error[0]), float(means.dof[0])


def _effect_moments(
    pairs: list[tuple[int, ...]], target: str, grouping: Grouping, design: Design
) -> Grouped[Moment]:
    moments = [design.moment(pair, target) for pair in pairs]
    return Grouped(moments, design.rows.sampling, grouping.codes(design.rows), len(grouping))


def _group_sizes(grouping: Grouping, design: Design) -> Ints:
    return design.rows.group_sizes(grouping.codes(design.rows), len(grouping))


def joint_level(means: Means, level: float, seed: int) -> float:
    """The pointwise level at which all these estimates' intervals hold together."""
    finite, n_unbounded = np.isfinite(means.std_error), np.isinf(means.std_error).sum()
    if n_unbounded:
        return level ** (1 / (finite.sum() + n_unbounded))
    if finite.sum() < 2:
        return level
    return simultaneous_level([root_of(means.take(np.flatnonzero(finite)).covariance)], level, seed)


def average_effect(
    analysis: Analysis,
    target: str = "all",
    level: float = 0.95,
    scale: str = "difference",
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Return the table of average effects.

    With several arms, `p_equal` tests that no arm's mean differs, in the whole population.
    """
    more = {}
    if len(analysis.arms) > 2:
        more["p_equal"] = equality_p_value(means_of_arms(analysis))
    table = averages(analysis, target, scale=scale).table(level, simultaneous, **more)
    warn_of_unbounded(table, scale)
    return table


def check_one_population(analysis: Analysis, target: str) -> None:
    """Refuse a target that would not be the same for all the arms."""
    if target in ("treated", "overlap") and len(analysis.arms) > 2:
        raise ValueError(
            Notice(
                "target_needs_pair",
                "With several arms, {target} is another population for each pair of arms. Choose "
                "one pair first, with compare(treated, control).",
                target=Option("target", target),
            )
        )


def means_of_arms(analysis: Analysis, target: str = "all") -> Means:
    check_one_population(analysis, target)
    wanted = [(arm, analysis.arms) for arm in analysis.arms]
    moments = partial(arm_moments, wanted, target, everyone())
    return analysis.remembered(
        ("means", analysis.arms, target), lambda: supported_means(analysis.blocks.map(moments))[0]
    )


def arm_means(analysis: Analysis, level: float = 0.95, target: str = "all") -> pd.DataFrame:
    means = means_of_arms(analysis, target)
    index = arm_index(analysis.labels)
    table = interval_table(means.estimate, means.std_error, level, means.dof, index)
    table = within_range(table, *analysis.study.outcome_range)
    return table.assign(p_value=wald_p_value(table["estimate"], means.std_error, means.dof))


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A table of log ratios as one of ratios. The standard error stays that of the log."""
    with np.errstate(over="ignore"):
        ratios = table.assign(**{name: np.exp(table[name]) for name in LIMITS})
    ratios.attrs["is_ratio"] = True
    return ratios


def within_range(table: pd.DataFrame, low: Floats | float, high: Floats | float) -> pd.DataFrame:
    """A table of means that cannot pass `low` or `high`. An interval moves with its estimate."""
    move = table["estimate"].clip(low, high).to_numpy() - table["estimate"].to_numpy()
    return table.assign(**{name: (table[name] + move).clip(low, high) for name in LIMITS})


def warn_of_unbounded(table: pd.DataFrame, scale: str) -> None:
    if scale != "difference" and np.isinf(table["std_error"]).any():
        warn(
            Notice(
                "no_events",
                "An arm has no events (or, for odds, nothing but events), in the data or by the "
                "fit at some profile, so the ratio has a limit of 0 or infinity. The difference "
                "still has finite limits: use {difference}.",
                difference=Option("scale", "difference"),
            )
        )
    elif np.isinf(table["upper"] - table["lower"]).any() and scale == "difference":
        warn(
            Notice(
                "unbounded",
                "Some limits are infinite: the data cannot rule out that the instrument moves no "
                "one's treatment there, and then any effect would fit them. Report the "
                "intention-to-treat effect, or merge small groups.",
            )
        )
