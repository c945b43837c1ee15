"""Ratios of two arms' means, and odds ratios, with limits formed on the log scale.

With ℓ the log or the logit, the estimate is ℓ(p_1) - ℓ(p_0), and its influence function is
ℓ'(p_1) (Γ_1 - p_1) - ℓ'(p_0) (Γ_0 - p_0). An arm with no events has no finite ℓ. Its mean is then
given the exact binomial limit for none in so many rows, and the ratio's limits are the arms' own,
set against each other: one of them is 0 or infinite.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.designs.design import Design
from catehal.effects.grouping import Grouping
from catehal.effects.means import Grouped, Means, supported_means
from catehal.hal.inference.confidence import critical_value
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.scales import Link, link_of
from catehal.pseudo_outcome.support import Support
from catehal.runtime.arrays import Bools, Floats

Pair = tuple[int, ...]


@dataclass(frozen=True)
class ArmMean:
    """One arm's mean by pair and group. At an end of the link's range, it is exactly there."""

    link: Link
    mean: Floats
    std_error: Floats
    size: Floats  # in independent rows
    event: float  # the typical size of an outcome that is not at the low end

    @property
    def is_inside(self) -> Bools:
        return (self.link.low < self.mean) & (self.mean < self.link.high)

    def limits(self, level: Any) -> tuple[Floats, Floats]:
        """The mean's limits, on the link's scale."""
        link, margin = self.link, critical_value(level) * self.std_error
        exact = self.event * (1 - ((1 - level) / 2) ** (1 / self.size))
        distance = np.minimum(np.fmax(exact, margin), link.high - link.low)
        centre, half = link(self.mean), margin * link.slope(self.mean)
        at_ends = [self.mean == link.low, self.mean == link.high]
        lower = np.select(at_ends, [-np.inf, link(link.high - distance)], centre - half)
        upper = np.select(at_ends, [link(link.low + distance), np.inf], centre + half)
        return lower, upper


@dataclass(frozen=True)
class UnboundedRatios:
    """The limits of the log ratios in which an arm's mean is at an end of its range."""

    applies: Bools
    control: ArmMean
    treated: ArmMean

    def limits(self, level: Any) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            (low, high), (low_0, high_0) = self.treated.limits(level), self.control.limits(level)
            return low - high_0, high - low_0


def log_ratios(
    analysis: Analysis, scale: str, target: str, grouping: Grouping
) -> tuple[Means, list[Support], UnboundedRatios]:
    """Return the log ratio of each pair and group, with its support and the unbounded cases.

    The standard error is infinite where an arm's mean is at an end.
    """
    link, pairs = link_of(analysis.study, scale), [pair.arms for pair in analysis.pairs()]
    control, treated = (
        _arm(analysis, [(pair[side], pair) for pair in pairs], link, target, grouping)
        for side in (0, 1)
    )
    inside = control.is_inside & treated.is_inside
    with np.errstate(all="ignore"):
        estimate = link(treated.mean) - link(control.mean)
        slopes = np.where(inside, [-link.slope(control.mean), link.slope(treated.mean)], 0)
    by_pair = slopes.reshape(2, len(pairs), len(grouping)).swapaxes(0, 1)
    linearised = analysis.blocks.map(partial(_linearised, pairs, by_pair, target, grouping))
    linear, supports = supported_means(linearised)
    allowance = linear.allowance + np.where(inside, 0, np.inf)
    has_each_arm = np.concatenate([support.rows.min(axis=1) > 0 for support in supports])
    unbounded = UnboundedRatios(np.isinf(allowance) & has_each_arm, control, treated)
    return replace(linear, estimate=estimate, allowance=allowance), supports, unbounded


def arm_moments(
    wanted: list[tuple[int, Pair]], target: str, grouping: Grouping, design: Design
) -> Grouped[Moment]:
    """Each wanted arm's mean, in the target population of the pair that is given with it."""
    moments = [as_arms(design).combination({arm: 1.0}, pair, target) for arm, pair in wanted]
    return Grouped(moments, design.rows.sampling, grouping.codes(design.rows), len(grouping))


def _linearised(
    pairs: list[Pair], slopes: Floats, target: str, grouping: Grouping, design: Design
) -> Grouped[Moment]:
    """`slopes` are (pairs, the two arms, groups)."""
    group = grouping.codes(design.rows)
    moments = [
        as_arms(design).combination(dict(zip(pair, by_arm[:, group], strict=True)), pair, target)
        for pair, by_arm in zip(pairs, slopes, strict=True)
    ]
    return Grouped(moments, design.rows.sampling, group, len(grouping))


def _arm(
    analysis: Analysis, wanted: list[tuple[int, Pair]], link: Link, target: str, grouping: Grouping
) -> ArmMean:
    blocks = analysis.blocks.map(partial(arm_moments, wanted, target, grouping))
    means, supports = supported_means(blocks)
    off_low, off_high, events = blocks.total(partial(_events, link))
    mean = np.clip(means.estimate, link.low, link.high)
    # What the outcome model says of an arm with no events is no evidence.
    mean[off_low == 0], mean[off_high == 0] = link.low, link.high
    size = np.concatenate([support.size[:, 0] for support in supports])
    return ArmMean(link, mean, means.std_error, size, events[0] / events[1])


def _events(link: Link, block: Grouped[Moment]) -> tuple[Floats, Floats, Floats]:
    """By moment and group, the outcomes that are off the low end and off the high end; and the
    total size and the number of all the outcomes above the low end."""
    outcomes, counted = block.ratios[0].observed.values, block.sampling.counted
    arms = [moment.sides[0].rows & counted for moment in block.ratios]
    off_low, off_high = (
        np.ravel(
            [np.bincount(block.group, arm & (outcomes != end), block.n_groups) for arm in arms]
        )
        for end in (link.low, link.high)
    )
    above = outcomes[counted & (outcomes > link.low)] - link.low
    return off_low, off_high, np.array([above.sum(), len(above)])
