"""Ratios of two arms' means, and odds ratios, with limits formed on the log scale.

With ℓ the log or the logit, the estimate is ℓ(p_1) - ℓ(p_0), and its influence function is
ℓ'(p_1) (Γ_1 - p_1) - ℓ'(p_0) (Γ_0 - p_0). An arm with no events has no finite ℓ. Its mean is then
given the exact binomial limit for none in so many rows, and the ratio's limits are the arms' own,
set against each other: one of them is 0 or infinite.
"""

from dataclasses import dataclass, replace

import numpy as np

from catehal.analysis import Analysis
from catehal.effects.means import Means
from catehal.effects.populations import combination
from catehal.effects.support import support_of
from catehal.hal.inference.confidence import critical_value
from catehal.pseudo_outcome.scales import Link, link_of
from catehal.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class _Arm:
    """One arm's mean in each group. At an end of the link's range, it is exactly there."""

    link: Link
    mean: Floats
    std_error: Floats
    size: Floats  # in independent rows
    event: float  # the typical size of an outcome that is not at the low end

    @property
    def is_inside(self) -> Bools:
        return (self.link.low < self.mean) & (self.mean < self.link.high)

    def limits(self, level: float) -> tuple[Floats, Floats]:
        """On the link's scale."""
        link, margin = self.link, critical_value(level) * self.std_error
        exact = self.event * (1 - ((1 - level) / 2) ** (1 / self.size))
        reach = np.minimum(np.fmax(exact, margin), link.high - link.low)
        centre, half = link(self.mean), margin * link.slope(self.mean)
        at_ends = [self.mean == link.low, self.mean == link.high]
        lower = np.select(at_ends, [-np.inf, link(link.high - reach)], centre - half)
        upper = np.select(at_ends, [link(link.low + reach), np.inf], centre + half)
        return lower, upper


@dataclass(frozen=True)
class LogRatios:
    means: Means  # the standard error is infinite where an arm's mean is at an end
    control: _Arm
    treated: _Arm

    def unbounded_limits(self, level: float) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            (low, high), (low_0, high_0) = self.treated.limits(level), self.control.limits(level)
            return low - high_0, high - low_0


def log_ratios(analysis: Analysis, scale: str, target: str, group: Ints) -> LogRatios:
    link = link_of(analysis.study, scale)
    control, treated = (_arm(analysis, arm, link, target, group) for arm in analysis.arms)
    inside = control.is_inside & treated.is_inside
    with np.errstate(all="ignore"):
        estimate = link(treated.mean) - link(control.mean)
        slopes = [np.where(inside, link.slope(arm.mean), 0) for arm in (control, treated)]
    by_arm = {analysis.control: -slopes[0], analysis.treated: slopes[1]}
    linear = combination(analysis, by_arm, target, group)
    allowance = linear.allowance + np.where(inside, 0, np.inf)
    return LogRatios(replace(linear, estimate=estimate, allowance=allowance), control, treated)


def _arm(analysis: Analysis, arm: int, link: Link, target: str, group: Ints) -> _Arm:
    study, found = analysis.study, combination(analysis, {arm: 1.0}, target, group)
    n_groups, known = len(found.estimate), study.counted & study.observed
    mean, own = np.clip(found.estimate, link.low, link.high), known & (arm == study.A)
    for end in link.low, link.high:  # what the outcome model says of such an arm is no evidence
        mean[np.bincount(group, own & (end != study.Y), n_groups) == 0] = end
    size = support_of(study, analysis.scores, (arm,), group, n_groups).size[:, 0]
    event = np.mean(study.Y[known & (link.low < study.Y)] - link.low)
    return _Arm(link, mean, found.std_error, size, float(event))
