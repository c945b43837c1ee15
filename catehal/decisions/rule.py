"""Learning a treatment rule: from all the rows, and for each fold from the earlier folds alone.

The second is what the rule is judged by. An arm is a position in `analysis.arms`: the control is 0.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.goal import Goal
from catehal.decisions.search import Limits
from catehal.decisions.threshold import Candidates, Threshold, find_threshold
from catehal.decisions.tree import Tree, grow_tree
from catehal.effects.conditional import differences_at
from catehal.effects.held_out import folds_of, held_out_predictions, training_rows
from catehal.hal.inference.intervals import Request
from catehal.inputs.options import child_seed
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, Option, count, warn

NOT_JUDGED = -1
_MOST_TRAINING = 30_000  # rows for a tree that is only judged


@dataclass(frozen=True)
class Assignment:
    """An arm for each training row, and the arms by which that choice is judged."""

    analysis: Analysis
    goal: Goal
    arms: Ints
    held_out_arms: Ints  # chosen without the row's outcome; NOT_JUDGED where there is none

    @property
    def shares(self) -> Floats:
        """The weighted share of the training rows that gets each arm."""
        totals = np.bincount(self.arms, self.analysis.rows.weights, len(self.analysis.arms))
        return totals / totals.sum()

    @property
    def spent(self) -> float:
        """The share that it takes of what treating everyone would take from a budget."""
        spend = self.analysis.rows.weights * self.goal.prices
        return float(spend @ (self.arms > 0) / spend.sum())

    @property
    def predicted_gap(self) -> float:
        """How far the value of `arms` is expected to exceed that of `held_out_arms`."""
        return 0.0


@dataclass(frozen=True)
class Rule(Assignment):
    """A learned rule, which can assign new rows."""

    form: Tree | Threshold
    candidates: Candidates  # the training rows, with HAL's benefits

    @property
    def predicted_gap(self) -> float:
        rows = np.flatnonzero(self.held_out_arms != NOT_JUDGED)
        benefits = np.pad(self.candidates.benefits, ((0, 0), (1, 0)))
        gaps = benefits[rows, self.arms[rows]] - benefits[rows, self.held_out_arms[rows]]
        return self.goal.sign * float(np.average(gaps, weights=self.analysis.rows.weights[rows]))

    def assign(self, values: Floats, prices: Floats, index: pd.Index) -> Ints:
        """The arms for rows with these modifiers, prices and labels."""
        if isinstance(self.form, Tree):
            return self.form.assign(values)
        rows = _candidates(self.analysis, self.goal, values, prices, index)
        n_drawn = self.form.n_drawn_by_label(rows)
        # Python numbers rows from 0, and a file from 1, or from 2 below a header.
        if n_drawn and any(index.equals(pd.RangeIndex(k, k + len(index))) for k in range(3)):
            warn(
                Notice(
                    "lottery_by_number",
                    "The budget has room for only some of the people with one set of modifiers "
                    "({n_drawn} here), so a lottery on the rows' labels chooses among them. These "
                    "rows are merely numbered. For a person to get the same arm in any "
                    "table, {remedy}.",
                    n_drawn=count(n_drawn, "row"),
                    remedy=Notice("label_the_rows", "index the rows by a lasting identifier"),
                )
            )
        return self.form.assign(rows)


def learn_rule(analysis: Analysis, goal: Goal) -> Rule:
    """A tree maximises the mean score Γ of the arms that it picks; any other rule follows HAL."""
    rows = analysis.rows
    candidates = _candidates(analysis, goal, analysis.modifiers.values, goal.prices, rows.index)
    if goal.max_depth is None:
        threshold = find_threshold(candidates, rows.weights, goal.budget, _seed(analysis))
        held_out = _held_out_thresholds(analysis, goal)
        return Rule(analysis, goal, threshold.assign(candidates), held_out, threshold, candidates)
    tree = _tree(analysis, goal, np.flatnonzero(rows.counted), rough=False)
    arms, held_out = tree.assign(candidates.values), _held_out_trees(analysis, goal)
    rule = Rule(analysis, goal, arms, held_out, tree, candidates)
    _warn_of_idle_budget(rule)
    return rule


def _seed(analysis: Analysis) -> int:
    return child_seed(analysis.seed, 15)


def _candidates(
    analysis: Analysis, goal: Goal, values: Floats, prices: Floats, index: pd.Index
) -> Candidates:
    effects = [differences_at(pair, values, Request()) for pair in analysis.pairs()]
    return Candidates(goal.benefits(np.column_stack(effects), prices), prices, values, index)


def _held_out_thresholds(analysis: Analysis, goal: Goal) -> Ints:
    """A fold's own covariates set its cut-off, but none of its outcomes do."""
    rows, folds, values = analysis.rows, folds_of(analysis), analysis.modifiers.values
    effects = np.column_stack([held_out_predictions(pair, "sequence") for pair in analysis.pairs()])
    benefits, arms = goal.benefits(effects, goal.prices), np.full(rows.n, NOT_JUDGED)
    for judged in (folds == fold for fold in range(1, folds.max() + 1)):
        fold = Candidates(
            benefits[judged], goal.prices[judged], values[:, judged], rows.index[judged]
        )
        threshold = find_threshold(fold, rows.weights[judged], goal.budget, _seed(analysis))
        arms[judged] = threshold.assign(fold)
    return arms


def _held_out_trees(analysis: Analysis, goal: Goal) -> Ints:
    folds, arms = folds_of(analysis), np.full(analysis.rows.n, NOT_JUDGED)
    shuffled = np.random.default_rng(_seed(analysis)).permutation(np.flatnonzero(folds >= 0))
    for fold in range(1, folds.max() + 1):
        earlier = shuffled[training_rows(folds, fold, "sequence")[shuffled]][:_MOST_TRAINING]
        tree = _tree(analysis, goal, earlier, rough=True)
        arms[folds == fold] = tree.assign(analysis.modifiers.values[:, folds == fold])
    return arms


def _tree(analysis: Analysis, goal: Goal, rows: Ints, rough: bool) -> Tree:
    """The best tree for these rows. Its least leaf is the same share of them as of all the rows."""
    weights, modifiers, prices = analysis.rows.weights[rows], analysis.modifiers, goal.prices[rows]
    weights = weights / weights.mean()
    scores = np.column_stack([pair.pseudo_outcome[rows] for pair in analysis.pairs()])
    rewards = weights[:, None] * np.pad(goal.benefits(scores, prices), ((0, 0), (1, 0)))
    min_leaf = math.ceil(goal.min_leaf * len(rows) / analysis.rows.counted.sum())
    limits = Limits(weights, np.inf, min_leaf)
    if goal.budget < 1 and prices.any():
        spend = weights * prices
        limits = Limits(spend / spend.mean(), goal.budget * len(rows), min_leaf)
    columns, values = modifiers.encoder.columns, modifiers.values[:, rows]
    return grow_tree(columns, values, rewards, weights, goal.max_depth or 0, limits, rough)


def _warn_of_idle_budget(rule: Rule) -> None:
    """A tree treats whole leaves, so it can leave idle a budget that is too small for them."""
    analysis, goal = rule.analysis, rule.goal
    if goal.budget == 1 or rule.spent >= goal.budget / 2:
        return
    rows = np.flatnonzero(analysis.rows.counted)
    unlimited = _tree(analysis, replace(goal, budget=1.0), rows, rough=True)
    if replace(rule, arms=unlimited.assign(analysis.modifiers.values)).spent > goal.budget:
        warn(
            Notice(
                "idle_budget",
                "The tree {uses}, because it treats whole leaves, and those that are worth "
                "treating do not fit in {budget}. Raise the budget; or leave out {max_depth}, for "
                "a rule that can treat part of a group.",
                uses=f"uses only {rule.spent / goal.budget:.0%} of the budget"
                if rule.shares[1:].any()
                else "treats no one",
                budget=Option("budget", goal.budget),
                max_depth=Option("max_depth"),
            )
        )
