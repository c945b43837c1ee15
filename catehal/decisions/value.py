"""A rule's value, and its gain over giving everyone one arm, or the same arms at random.

With Γ the arms' scores net of cost, and p the shares in which the rule gives the arms,

    value = the mean of Σ_a p_a Γ_a  +  the mean over the judged rows of Γ_π(W) - Σ_a p_a Γ_a

The first part is what a lottery with those shares is worth, and the second is the gain over it.
A learned rule's π comes, for each fold, from the earlier folds alone. The folds are random and p
does not depend on them, so the terms in p cancel in expectation; they make the arms' values those
of `arm_means`. The user's own rule is judged on every row, and they cancel exactly.

The rule that is handed over was learned from more rows than those that are judged, and is usually
better. Two allowances make the intervals hold for it too. The limit on one side moves out by the
difference in value that HAL predicts; and the standard error is at least what its own would be.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from catehal.decisions.rule import NOT_JUDGED, Assignment
from catehal.designs.arms import as_arms
from catehal.effects.average import within_range
from catehal.effects.means import Grouped, influences, means, supported_means
from catehal.effects.p_values import wald_p_value
from catehal.hal.inference.confidence import interval_table
from catehal.pseudo_outcome.moment import Moment, Ratio
from catehal.pseudo_outcome.support import support_of
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import OneBlock


class _Mean(NamedTuple):
    estimate: float
    std_error: float
    dof: float


def value_and_gain(rule: Assignment, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values of the rule and of each arm; and its gains over each arm and over a lottery."""
    analysis, labels, gap = rule.analysis, rule.analysis.labels, rule.predicted_gap
    each_arm, sampling = np.eye(len(labels)), analysis.rows.sampling
    moments = [_net_moment(rule, slopes) for slopes in each_arm]
    everyone = Grouped(moments, sampling, np.zeros(sampling.n, dtype=np.int64), 1)
    arms = supported_means(OneBlock(everyone))[0]

    values = [_difference(rule, np.zeros(len(labels)))]
    values += map(_Mean, arms.estimate, arms.std_error, arms.dof)
    charges = _charges(rule)
    lows, highs = (
        end + np.average(np.column_stack([extreme(charges, axis=1), charges]), 0, sampling.weights)
        for end, extreme in zip(analysis.study.outcome_range, (np.min, np.max), strict=True)
    )
    value = _table(values, np.append(gap, np.zeros(len(labels))), level, lows, highs)

    gains = [_difference(rule, less) for less in each_arm]
    gains.append(_difference(rule, rule.shares, arms.estimate))
    gain = _table(gains, np.full(len(gains), gap), level)
    lottery = "(random)" if "random" in labels else "random"
    return (
        value.set_axis(pd.Index(["rule", *labels], dtype=object, name="arm")),
        gain.set_axis(pd.Index([*labels, lottery], dtype=object, name="arm")),
    )


def _table(
    rows: list[_Mean],
    gaps: Floats,
    level: float,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
) -> pd.DataFrame:
    """One limit of each row moves out by its gap, and the p-value allows for that too."""
    estimate, std_error, dof = np.array(rows).T
    table = interval_table(estimate, std_error, level, dof, None)
    table["lower"] += np.minimum(gaps, 0)
    table["upper"] += np.maximum(gaps, 0)
    table = within_range(table, low, high)
    ends = np.sort([table["estimate"], table["estimate"] + gaps], axis=0)
    return table.assign(p_value=wald_p_value(np.clip(0, *ends), std_error, dof))


def _charges(rule: Assignment) -> Floats:
    """(n, arms): what each arm's cost adds to each row's outcome."""
    return -rule.goal.sign * np.outer(rule.goal.prices, rule.goal.costs)


def _net_moment(rule: Assignment, slopes: Floats) -> Moment:
    """Σ_a slope_a Γ_a, net of cost. `slopes` is (arms,) or (n, arms)."""
    analysis = rule.analysis
    used = {arm: slope for arm, slope in zip(analysis.arms, slopes.T, strict=True) if slope.any()}
    moment = as_arms(analysis.design).combination(used, analysis.arms)
    return replace(moment, numerator=moment.numerator + (slopes * _charges(rule)).sum(axis=1))


def _difference(rule: Assignment, less: Floats, arm_values: Floats | None = None) -> _Mean:
    """The rule's value less Σ less_a Γ_a, with the greater of its two standard errors."""
    judged = _mean(rule, rule.held_out_arms, less, arm_values)
    final = _mean(rule, rule.arms, less, arm_values)
    return final._replace(estimate=judged.estimate) if final[1:] > judged[1:] else judged


def _mean(rule: Assignment, given: Ints, less: Floats, arm_values: Floats | None) -> _Mean:
    """The value of the `given` arms less Σ less_a Γ_a.

    In the group that is given one arm it is an ordinary combination of the arms' means, with all
    that such a standard error allows for. The groups' shares vary too. A lottery's shares vary
    with them, which takes Σ_a (1[π = a] - p_a) `arm_values`_a from each row's influence.
    """
    sampling, is_judged = rule.analysis.rows.sampling, rule.held_out_arms != NOT_JUDGED
    present, group = np.unique(np.where(is_judged, given, NOT_JUDGED), return_inverse=True)
    targeting = (present[:, None] == np.arange(len(less))) - rule.shares
    targeting[present == NOT_JUDGED] = 0
    slopes = rule.shares - less + targeting / np.average(is_judged, weights=sampling.weights)
    sizes = np.bincount(group, sampling.weights) / sampling.weights.sum()
    if not slopes[sizes > 0].any():  # the rule is the very thing that it is compared with
        return _Mean(0.0, 0.0, np.inf)
    moment = _net_moment(rule, slopes[group])
    by_group = Grouped([moment], sampling, group, len(present))
    within, support = means(OneBlock(by_group)), support_of(moment, sampling, group, len(present))
    within = replace(within, allowance=np.nan_to_num(within.allowance) + support.hidden_variance)
    within = within.at_least(support.floor)
    net = np.nan_to_num(within.estimate)  # the rows of zero weight may be a group of their own
    centred = net if arm_values is None else net - slopes @ arm_values
    of_shares = Ratio(centred[group], np.ones(sampling.n), np.abs(slopes).sum(axis=1)[group])
    whole = Grouped([of_shares], sampling, np.zeros_like(group), 1)
    influence = influences(by_group).T @ sizes + influences(whole).toarray()
    variance = sampling.covariance(influence)[0, 0] + sizes**2 @ np.nan_to_num(within.allowance)
    parts = np.nansum((sizes * within.std_error / (np.sqrt(variance) or 1)) ** 4 / within.dof)
    dof = min(1 / parts if parts else np.inf, means(OneBlock(whole)).dof[0])  # Satterthwaite
    return _Mean(float(sizes @ net), float(np.sqrt(variance)), max(dof, 1.0))
