"""A treatment rule as its user sees it: whom it treats, and what it gains."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.given import given_rule, read_assignment, remember_rule
from catehal.decisions.goal import read_goal, read_prices
from catehal.decisions.rule import NOT_JUDGED, Assignment, Rule, learn_rule
from catehal.decisions.threshold import Threshold
from catehal.decisions.tree import N_QUANTILES, Node, Split, Tree
from catehal.decisions.value import value_and_gain
from catehal.designs.arm_words import measure, outcome_text
from catehal.effects.arms import arm_index
from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.results.naming import arm_names
from catehal.results.tables import Table, effect_table
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.wording import joined, percent, printable, significant

WIDTH = 88
AT_RANDOM = "Same shares at random"


@dataclass(frozen=True, repr=False, eq=False)
class RuleValue:
    """What a rule for assigning the arms is worth. Printed, it gives its value and its gains.

    Attributes
    ----------
    value : pandas.DataFrame
        The mean outcome, net of cost, under the rule (the row "rule") and if everyone were given
        each arm. If lower is better, cost is added to the outcome.
    gain : pandas.DataFrame
        By arm: the rule's value less that of giving everyone that arm. The last row, "random", is
        its gain over giving the arms in the same shares at random. Gains are in the outcome's own
        direction, so if lower is better, a good rule has negative ones.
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
    _rule: Assignment
    _name: str = ""

    def __repr__(self) -> str:
        about, *others = (textwrap.fill(text, WIDTH) for text in rule_sentences(self))
        tables = (table.as_text() for table in rule_tables(self))
        return "\n\n".join(filter(None, [about, "\n".join(tree_lines(self)), *others, *tables]))


@dataclass(frozen=True, repr=False, eq=False)
class TreatmentRule(RuleValue):
    """The best arm for each covariate profile. Printed, it gives the rule and what it gains.

    Attributes
    ----------
    value, gain, shares, higher_is_better, level
        As in `RuleValue`.
    """

    _rule: Rule

    def assign(self, new: Any) -> np.ndarray:
        """The arm's label for each row of `new`: all of W's columns, or the effect modifiers.

        Unless the rule is a tree, `new` must also hold the column that `cost` named. Where a budget
        has room for only some of the rows that tie at its cut-off, a seeded lottery decides by each
        row's modifiers and, among rows that are alike in them all, by its index label.
        """
        analysis = self._rule.analysis
        values, index = analysis.read(new)
        analysis.modifiers.encoder.extrapolated(values)
        arms = self._rule.assign(values, _prices(self._rule, new, values, index), index)
        return pd.Index(analysis.labels).to_numpy()[arms]


def _prices(rule: Rule, new: Any, values: Floats, index: pd.Index) -> Floats:
    """What treating each new row costs, if the rule needs to know."""
    analysis, name = rule.analysis, rule.goal.cost_column
    if name is None or isinstance(rule.form, Tree):
        return np.ones(len(index))
    modifiers, covariates = analysis.modifiers.encoder, analysis.rows.covariates.encoder
    table = analysis.table_of(new, "new")
    if name in modifiers.names:
        column = pd.Series(values[modifiers.names.index(name)], index)
    elif table.named and name in table.names:
        column = table.frame.iloc[:, table.names.index(name)]
    elif not (table.named and covariates.named) and len(table.names) == len(covariates.names):
        column = table.frame.iloc[:, covariates.names.index(name)]
    else:
        raise ValueError(
            f"The rule weighs each row's benefit against its cost, so new needs {name!r} too."
        )
    return read_prices(column.rename(name), rule.goal.budget)


def treatment_rule(analysis: Analysis, *, level: float = 0.95, **goal: Any) -> TreatmentRule:
    """The best rule for the options in `goal`, which are those of `read_goal`."""
    rule = learn_rule(analysis, read_goal(analysis.rows, analysis.labels, **goal))
    remember_rule(rule)
    return TreatmentRule(*_tables(rule, level), rule.goal.higher_is_better, level, rule)


def evaluate_rule(analysis: Analysis, assignment: Any, *, level: float, **goal: Any) -> RuleValue:
    """The worth of the user's own rule."""
    arms, name = read_assignment(analysis.rows, analysis.labels, assignment)
    rule = given_rule(analysis, read_goal(analysis.rows, analysis.labels, **goal), arms)
    return RuleValue(*_tables(rule, level), rule.goal.higher_is_better, level, rule, name)


def _tables(rule: Assignment, level: float) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    value, gain = value_and_gain(rule, level)
    for table in (value, gain):
        table.attrs["higher_is_better"] = rule.goal.higher_is_better
    return value, gain, pd.Series(rule.shares, arm_index(rule.analysis.labels), name="share")


def direction(study: Study, higher_is_better: bool) -> str:
    return f"{'Higher' if higher_is_better else 'Lower'} {outcome_text(study)} is taken as better."


def _share(share: float) -> str:
    return f"{share:.0%}" if 0.01 <= share <= 0.99 or share in (0, 1) else f"{share:.2%}"


def rule_sentences(result: RuleValue) -> list[str]:
    """Two paragraphs: what was asked for, and what the rule does."""
    rule, names = result._rule, arm_names(result._rule.analysis)
    asked = [_heading(result), direction(rule.analysis.study, result.higher_is_better)]
    given = [f"{name} to {_share(s)}" for name, s in zip(names, result.shares, strict=True) if s]
    does = [f"The rule gives {joined(given)} of the study's population."]
    if rule.goal.cost_column and rule.goal.budget < 1:
        does.append(f"That takes {_share(rule.spent)} of the cost of treating everyone.")
    if isinstance(rule, Rule) and isinstance(rule.form, Threshold):
        does += _threshold_sentences(rule, rule.form)
    elif isinstance(rule, Rule) and isinstance(rule.form, Tree) and not rule.form.every_cut:
        does.append(f"To save time, columns were compared at {N_QUANTILES} quantiles each.")
    return [" ".join([*asked, *_cost_sentences(rule)]), " ".join(does)]


def _heading(result: RuleValue) -> str:
    rule, goal = result._rule, result._rule.goal
    if not isinstance(rule, Rule):
        name = printable(rule.analysis.rows.label(result._name))
        return f"The rule in {name}." if name else "The given rule."
    if goal.max_depth is None:
        return "Treatment rule."
    leaves = f", with at least {goal.min_leaf:,} rows in a leaf" if goal.min_leaf > 1 else ""
    return f"Treatment rule: a tree of depth at most {goal.max_depth}{leaves}."


def _cost_sentences(rule: Assignment) -> Iterator[str]:
    goal, names = rule.goal, arm_names(rule.analysis)
    if goal.cost_column:
        column = printable(rule.analysis.rows.label(goal.cost_column))
        yield f"Cost of treatment, in the outcome's units: each row's {column}."
    elif goal.costs.any():
        costs = [f"{c:,.10g} for {name}" for c, name in zip(goal.costs, names, strict=True) if c]
        yield f"Cost, in the outcome's units: {', '.join(costs)}."
    if goal.budget < 1:
        limit = "of the cost of treating everyone" if goal.cost_column else "may be treated"
        yield f"Budget: at most {percent(goal.budget)} {limit}."


def _threshold_sentences(rule: Rule, threshold: Threshold) -> list[str]:
    arm = "treats" if len(rule.analysis.arms) == 2 else "gives the best arm"
    net = ", net of cost," if rule.goal.costs.any() else ""
    cut_off = significant(threshold.cut_off, 3)
    if rule.goal.cost_column and threshold.cut_off:
        cut_off += " times the cost"
    sentences = [f"It {arm} where the predicted benefit{net} is above {cut_off}."]
    tied = rule.analysis.rows.weights * threshold.is_tied(rule.candidates)
    if drawn := tied @ (rule.arms > 0):
        sentences.append(
            f"{_share(tied.sum() / rule.analysis.rows.weights.sum())} of the population tie at "
            f"that cut-off, and the budget has room for {_share(drawn / tied.sum())} of them, who "
            "are drawn by lottery."
        )
    return sentences


def rule_tables(result: RuleValue) -> list[Table]:
    """Return the table of a rule's values, and that of its gains."""
    rule, study = result._rule, result._rule.analysis.study
    everyone = [f"All given {name}" for name in arm_names(rule.analysis)]
    net = ", net of cost" if rule.goal.costs.any() else ""
    values = result.value.drop(columns="p_value").set_axis(["Rule", *everyone])
    value = effect_table(values, "", result.level)
    gain = effect_table(result.gain.set_axis([*everyone, AT_RANDOM]), "Against", result.level)
    note = f"A {'positive' if result.higher_is_better else 'negative'} gain favours the rule. "
    if isinstance(rule, Rule):
        note += (
            f"{np.count_nonzero(rule.held_out_arms != NOT_JUDGED):,} of {study.counted.sum():,} "
            f"rows were each judged by a rule learned from other {study.sampling.unit_noun}s. The "
            "rule itself was learned from all the rows, and its intervals are widened on one side "
            "to allow for that."
        )
    else:
        note += "The intervals hold only if the rule was chosen without these rows' outcomes."
    return [
        replace(
            value,
            header=["", "Value", *value.header[2:]],
            title=f"Value: the {measure(study)}{net}",
        ),
        replace(
            gain,
            header=["Against", "Gain", *gain.header[2:]],
            title="Gain: the rule's value less that of assigning without it",
            note=note,
        ),
    ]


def tree_lines(result: RuleValue) -> list[str]:
    """The tree, with each leaf's share of the population; nothing if the rule is no tree."""
    rule = result._rule
    if not (isinstance(rule, Rule) and isinstance(rule.form, Tree)):
        return []
    return list(_lines(rule.analysis, rule.form.root, rule.analysis.rows.counted, "everyone", ""))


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
