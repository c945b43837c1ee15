"""A treatment rule as its user sees it: whom it treats, and what it gains."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.goal import read_goal
from catehal.decisions.rule import Rule, learn_rule
from catehal.decisions.sequence import NOT_JUDGED
from catehal.decisions.threshold import Threshold
from catehal.decisions.tree import N_QUANTILES, Node, Split, Tree
from catehal.decisions.value import value_and_gain
from catehal.designs.arm_words import measure, outcome_text
from catehal.effects.arms import arm_index
from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.results.naming import arm_names
from catehal.results.tables import Table, effect_table
from catehal.runtime.arrays import Bools
from catehal.runtime.wording import joined, percent, printable, significant

WIDTH = 88


@dataclass(frozen=True, repr=False, eq=False)
class TreatmentRule:
    """The best arm for each covariate profile. Printed, it gives the rule and what it gains.

    Attributes
    ----------
    value : pandas.DataFrame
        The mean outcome, net of cost, under the rule (the row "rule") and if everyone were given
        each arm. If lower is better, cost is added to the outcome.
    gain : pandas.DataFrame
        By arm: the rule's value less that of giving everyone that arm. It is in the outcome's own
        direction, so if lower is better, a good rule has a negative gain.
    shares : pandas.Series
        By arm: the weighted share of the training rows that the rule gives it.
    higher_is_better : bool
    level : float
    """

    value: pd.DataFrame
    gain: pd.DataFrame
    shares: pd.Series
    higher_is_better: bool
    level: float
    _rule: Rule

    def assign(self, new: Any) -> np.ndarray:
        """The arm's label for each row of `new`: all of W's columns, or the effect modifiers.

        Where a budget has room for only some of the rows that tie at its cut-off, a seeded lottery
        picks that share of the tied rows in `new`, rounded down.
        """
        analysis = self._rule.analysis
        values = analysis.read(new)[0]
        analysis.modifiers.encoder.extrapolated(values)
        return pd.Index(analysis.labels).to_numpy()[self._rule.assign(values)]

    def __repr__(self) -> str:
        about, *others = (textwrap.fill(text, WIDTH) for text in rule_sentences(self))
        tables = (table.as_text() for table in rule_tables(self))
        return "\n\n".join(filter(None, [about, "\n".join(tree_lines(self)), *others, *tables]))


def treatment_rule(
    analysis: Analysis,
    *,
    cost: Any = 0.0,
    budget: float | None = None,
    max_depth: int | None = None,
    higher_is_better: bool = True,
    level: float = 0.95,
) -> TreatmentRule:
    goal = read_goal(analysis.labels, cost, budget, max_depth, higher_is_better)
    rule = learn_rule(analysis, goal)
    value, gain = value_and_gain(rule, level)
    shares = pd.Series(rule.shares, arm_index(analysis.labels), name="share")
    for table in (value, gain):
        table.attrs["higher_is_better"] = goal.higher_is_better
    return TreatmentRule(value, gain, shares, goal.higher_is_better, level, rule)


def direction(study: Study, higher_is_better: bool) -> str:
    return f"{'Higher' if higher_is_better else 'Lower'} {outcome_text(study)} is taken as better."


def units(study: Study) -> str:
    return "rows" if study.clusters is None else "clusters"


def _share(share: float) -> str:
    return f"{share:.0%}" if 0.01 <= share <= 0.99 or share in (0, 1) else f"{share:.2%}"


def rule_sentences(result: TreatmentRule) -> list[str]:
    """Two paragraphs: what was asked for, and what the rule does."""
    rule, goal, names = result._rule, result._rule.goal, arm_names(result._rule.analysis)
    kind = "" if goal.max_depth is None else f": a tree of depth at most {goal.max_depth}"
    asked = [f"Treatment rule{kind}.", direction(rule.analysis.study, goal.higher_is_better)]
    if goal.costs.any():
        costs = [f"{c:,.10g} for {name}" for c, name in zip(goal.costs, names, strict=True) if c]
        asked.append(f"Cost, in the outcome's units: {', '.join(costs)}.")
    if goal.budget < 1:
        asked.append(f"Budget: at most {percent(goal.budget)} may be treated.")
    given = [f"{name} to {_share(s)}" for name, s in zip(names, result.shares, strict=True) if s]
    does = [f"The rule gives {joined(given)} of the study's population."]
    if isinstance(rule.form, Threshold):
        does += _threshold_sentences(rule, rule.form)
    elif not rule.form.every_cut:
        does.append(f"To save time, columns were compared at {N_QUANTILES} quantiles each.")
    return [" ".join(asked), " ".join(does)]


def _threshold_sentences(rule: Rule, threshold: Threshold) -> list[str]:
    arm = "treats" if len(rule.analysis.arms) == 2 else "gives the best arm"
    net = ", net of cost," if rule.goal.costs.any() else ""
    cut_off = significant(threshold.cut_off, 3)
    sentences = [f"It {arm} where the predicted benefit{net} is above {cut_off}."]
    tied = threshold.is_tied(rule.benefits)
    if threshold.chance * tied.sum() >= 1:
        share = np.average(tied, weights=rule.analysis.study.weights)
        sentences.append(
            f"{_share(share)} of the population tie at that cut-off, and the budget has room for "
            f"{_share(threshold.chance)} of them, who are drawn by lottery."
        )
    return sentences


def rule_tables(result: TreatmentRule) -> list[Table]:
    """The values, and the gains."""
    rule, study = result._rule, result._rule.analysis.study
    everyone = [f"All given {name}" for name in arm_names(rule.analysis)]
    net = ", net of cost" if rule.goal.costs.any() else ""
    value = effect_table(result.value.set_axis(["Rule", *everyone]), "", result.level)
    gain = effect_table(result.gain.set_axis(everyone), "Against", result.level)
    n_judged = np.count_nonzero(rule.held_out_arms != NOT_JUDGED)
    note = (
        f"A {'positive' if result.higher_is_better else 'negative'} gain favours the rule. "
        f"{n_judged:,} of {study.counted.sum():,} rows were each judged by a rule learned from "
        f"other {units(study)}. The rule itself was learned from all the rows, and its intervals "
        "are widened on one side to allow for that."
    )
    return [
        replace(
            value,
            header=["", "Value", *value.header[2:]],
            title=f"Value: the {measure(study)}{net}",
        ),
        replace(
            gain,
            header=["Against", "Gain", *gain.header[2:]],
            title="Gain: the rule's value less that of giving everyone one arm",
            note=note,
        ),
    ]


def tree_lines(result: TreatmentRule) -> list[str]:
    """The tree, with each leaf's share of the population; nothing if the rule is no tree."""
    rule = result._rule
    if not isinstance(rule.form, Tree):
        return []
    return list(_lines(rule.analysis, rule.form.root, rule.analysis.study.counted, "everyone", ""))


def _lines(
    analysis: Analysis, node: Node, rows: Bools, condition: str, indent: str
) -> Iterator[str]:
    if isinstance(node, int):
        share = _share(np.average(rows, weights=analysis.study.weights))
        yield f"{indent}{condition}: {arm_names(analysis)[node]}  ({share})"
        return
    if condition != "everyone":
        yield f"{indent}{condition}:"
        indent += "    "
    column = analysis.modifiers.encoder.columns[node.position]
    label = analysis.rows.label(column.name)
    left = node.goes_left(analysis.modifiers.values)
    yield from _lines(
        analysis, node.left, rows & left, _condition(column, label, node, True), indent
    )
    yield from _lines(
        analysis, node.right, rows & ~left, _condition(column, label, node, False), indent
    )


def _condition(column: Column, label: str, split: Split, left: bool) -> str:
    with_missing = column.has_gaps and split.missing_left == left
    if split.levels is not None:
        every = np.arange(float(len(column.levels) or 2))
        levels = list(map(str, column.show(every[np.isin(every, split.levels) == left])))
        levels += ["missing"] if with_missing else []
        test = f"is {joined(levels, word='or')}"
    elif np.isinf(split.cut):
        test = "is missing" if with_missing else "is not missing"
    else:
        cut = column.text(split.cut)
        if column.kind == "number":  # in full, since a rounded cut would be another rule
            cut = np.format_float_positional(split.cut, trim="-")
        test = f"{'<=' if left else '>'} {cut}{' or missing' if with_missing else ''}"
    return printable(f"if {label} {test}")
