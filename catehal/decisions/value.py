"""A rule's value, and its gain over giving everyone one arm.

With Γ the arms' scores net of cost, and p the shares in which the rule gives the arms,

    value = the mean of Σ_a p_a Γ_a  +  the mean over the judged folds of Γ_π(W) - Σ_a p_a Γ_a

The first part is what a lottery with those shares is worth, and the second what targeting adds.
Each fold's π was learned from the earlier folds alone. The folds are random and p does not depend
on them, so the terms in p cancel in expectation; they make the arms' values those of `arm_means`.

The rule that is handed over was learned from more rows than those that are judged, and is usually
better. Two allowances make the intervals hold for it too. The limit on one side moves out by the
difference in value that HAL predicts; and the standard error is at least what its own would be.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.decisions.rule import Rule
from catehal.decisions.sequence import NOT_JUDGED
from catehal.designs.arms import as_arms
from catehal.effects.arms import arm_index
from catehal.effects.average import arm_means, within_range
from catehal.effects.means import Grouped, influences, means
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.pseudo_outcome.moment import Ratio
from catehal.pseudo_outcome.support import support_of
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import OneBlock


def value_and_gain(rule: Rule, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    analysis, n_arms = rule.analysis, len(rule.analysis.arms)
    (low, high), charges = analysis.study.outcome_range, _charges(rule)
    rows = []
    for less in np.eye(n_arms + 1, n_arms, k=-1):  # no arm, and then each
        (estimate, *judged), (_, *own) = (
            _mean(rule, a, less) for a in (rule.held_out_arms, rule.arms)
        )
        rows.append([estimate, *max(judged, own)])
    estimates, std_errors, dof = np.array(rows).T
    table = interval_table(estimates, std_errors, critical_value(level, dof), None)
    gap = _predicted_gap(rule)
    table["upper" if gap > 0 else "lower"] += gap
    everyone = arm_means(analysis, level).drop(columns="p_value")
    everyone[["estimate", "lower", "upper"]] += charges[:, None]
    value = within_range(table.iloc[:1], low + charges.min(), high + charges.max())
    index = pd.Index(["rule", *analysis.labels], dtype=object, name="arm")
    gain = table.iloc[1:].set_axis(arm_index(analysis.labels))
    return pd.concat([value, everyone]).set_axis(index), gain


def _charges(rule: Rule) -> Floats:
    """What each arm's cost adds to the outcome."""
    return -rule.goal.sign * rule.goal.costs


def _predicted_gap(rule: Rule) -> float:
    """By HAL, the value of the rule from all the rows less that of the rules that were judged."""
    rows = np.flatnonzero(rule.held_out_arms != NOT_JUDGED)
    benefits = np.pad(rule.benefits, ((0, 0), (1, 0)))
    gaps = benefits[rows, rule.arms[rows]] - benefits[rows, rule.held_out_arms[rows]]
    return rule.goal.sign * float(np.average(gaps, weights=rule.analysis.study.weights[rows]))


def _mean(rule: Rule, given: Ints, less: Floats) -> tuple[float, float, float]:
    """The value of the `given` arms less Σ less_a Γ_a: its estimate, standard error and dof.

    In the group that is given one arm it is an ordinary combination of the arms' means, with all
    that such a standard error allows for. The groups' shares vary too.
    """
    analysis, study = rule.analysis, rule.analysis.study
    judged = rule.held_out_arms != NOT_JUDGED
    present, group = np.unique(np.where(judged, given, NOT_JUDGED), return_inverse=True)
    targeting = (present[:, None] == np.arange(len(less))) - rule.shares
    targeting[present == NOT_JUDGED] = 0
    slopes = rule.shares - less + targeting / np.average(judged, weights=study.weights)
    if not slopes.any():  # the rule is to give everyone that arm
        return 0.0, 0.0, np.inf
    used = {arm: by[group] for arm, by in zip(analysis.arms, slopes.T, strict=True) if by.any()}
    moment, sampling = as_arms(analysis.design).combination(used, analysis.arms), study.sampling
    by_group = Grouped([moment], sampling, group, len(present))
    within = means(OneBlock(by_group))
    hidden = support_of(moment, sampling, group, len(present)).hidden_variance
    within = replace(within, allowance=within.allowance + hidden)
    net = (within.estimate + slopes @ _charges(rule))[group]
    of_shares = Ratio(net, np.ones(study.n), np.abs(slopes).sum(axis=1)[group])
    whole = Grouped([of_shares], sampling, np.zeros_like(group), 1)
    between = means(OneBlock(whole))
    sizes = np.bincount(group, study.weights) / study.weights.sum()
    influence = influences(by_group).T @ sizes + influences(whole).toarray()
    # A group of one unit has no variance of its own, and all its noise is in `between`.
    variance = sampling.covariance(influence)[0, 0] + sizes**2 @ np.nan_to_num(within.allowance)
    parts = np.nansum((sizes * within.std_error / (np.sqrt(variance) or 1)) ** 4 / within.dof)
    dof = min(1 / parts if parts else np.inf, between.dof[0])  # Satterthwaite
    return float(between.estimate[0]), float(np.sqrt(variance)), max(dof, 1.0)
