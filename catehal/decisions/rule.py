"""Learning a treatment rule: from all the rows, and for each fold from the earlier folds alone.

The second is what the rule is judged by. An arm is a position in `analysis.arms`: the control is 0.
"""

from dataclasses import dataclass

import numpy as np

from catehal.analysis import Analysis
from catehal.decisions.goal import Goal
from catehal.decisions.sequence import NOT_JUDGED, earlier_effects, sequence_of
from catehal.decisions.threshold import Threshold, find_threshold
from catehal.decisions.tree import Tree, grow_tree
from catehal.hal.inference.intervals import Request, estimates
from catehal.inputs.options import child_seed
from catehal.runtime.arrays import Floats, Ints

_MOST_TRAINING = 30_000  # rows for a tree that is only judged


@dataclass(frozen=True)
class Rule:
    analysis: Analysis
    goal: Goal
    form: Tree | Threshold
    benefits: Floats  # HAL's, net of cost, for the training rows: (n, arms but the control)
    arms: Ints  # for the training rows
    held_out_arms: Ints  # by the rules from earlier folds; NOT_JUDGED in the first

    @property
    def shares(self) -> Floats:
        """The weighted share of the training rows that gets each arm."""
        totals = np.bincount(self.arms, self.analysis.study.weights, len(self.analysis.arms))
        return totals / totals.sum()

    def assign(self, values: Floats) -> Ints:
        """The arms for the modifiers' `values`."""
        if isinstance(self.form, Tree):
            return self.form.assign(values)
        benefits = _benefits(self.analysis, self.goal, values)
        return self.form.assign(benefits, np.ones(len(benefits)), _seed(self.analysis))


def learn_rule(analysis: Analysis, goal: Goal) -> Rule:
    """A tree maximises the mean score Γ of the arms that it picks; any other rule follows HAL."""
    study, values, seed = analysis.study, analysis.modifiers.values, _seed(analysis)
    benefits, folds = _benefits(analysis, goal, values), sequence_of(analysis)
    held_out = np.full(study.n, NOT_JUDGED)
    judged = [folds == fold for fold in range(1, folds.max() + 1)]
    if goal.max_depth is None:
        effects = np.column_stack([earlier_effects(pair) for pair in analysis.pairs()])
        for rows in judged:  # a fold's own covariates set its cut-off, but none of its outcomes
            own, weights = goal.benefits(effects[rows]), study.weights[rows]
            held_out[rows] = find_threshold(own, weights, goal.budget).assign(own, weights, seed)
        threshold = find_threshold(benefits, study.weights, goal.budget)
        arms = threshold.assign(benefits, study.weights, seed)
        return Rule(analysis, goal, threshold, benefits, arms, held_out)
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(study.counted))
    for fold, rows in enumerate(judged, start=1):
        earlier = shuffled[folds[shuffled] < fold][:_MOST_TRAINING]
        tree = _tree(analysis, goal, goal.max_depth, earlier, rough=True)
        held_out[rows] = tree.assign(values[:, rows])
    tree = _tree(analysis, goal, goal.max_depth, np.flatnonzero(study.counted), rough=False)
    return Rule(analysis, goal, tree, benefits, tree.assign(values), held_out)


def _seed(analysis: Analysis) -> int:
    return child_seed(analysis.seed, 15)


def _benefits(analysis: Analysis, goal: Goal, values: Floats) -> Floats:
    effects = [estimates(pair.hal, values, Request()) for pair in analysis.pairs()]
    return goal.benefits(np.column_stack(effects))


def _tree(analysis: Analysis, goal: Goal, depth: int, rows: Ints, rough: bool) -> Tree:
    weights, modifiers = analysis.study.weights[rows], analysis.modifiers
    weights = weights / weights.mean()
    scores = np.column_stack([pair.pseudo_outcome[rows] for pair in analysis.pairs()])
    rewards = weights[:, None] * np.pad(goal.benefits(scores), ((0, 0), (1, 0)))
    allowance = goal.budget * len(rows) if goal.budget < 1 else np.inf
    columns, values = modifiers.encoder.columns, modifiers.values[:, rows]
    return grow_tree(columns, values, rewards, weights, depth, allowance, rough)
