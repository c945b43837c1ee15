"""The user's own rule: reading it, and checking that the study can judge it."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.goal import Goal
from catehal.decisions.rule import NOT_JUDGED, Assignment, Rule
from catehal.decisions.tree import Tree
from catehal.effects.means import overall_means
from catehal.effects.own_predictions import follows_predictions, follows_rule, remember_rule_groups
from catehal.inputs.columns import Label, label_key
from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.rows import Rows
from catehal.inputs.vectors import name_of, refuse_missing, title_of
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, listed, warn

_MOST_IMBALANCE = 0.1  # in the share of the population that a rule's followers stand for
_CLEAR = 4  # standard errors


def read_assignment(rows: Rows, labels: list[Label], assignment: Any) -> tuple[Ints, str]:
    """Each row's arm, as a position in `labels`; and the assignment's name, if it has one."""
    if np.isscalar(assignment):
        encoder = rows.covariates.encoder
        position = encoder.position(assignment, "assignment")
        column, values = encoder.columns[position], rows.covariates.values[position]
        refuse_missing(pd.Series(values, rows.index), f"assignment {column.name!r}")
        vector = pd.Series(column.show(values), rows.index, name=column.name)
    else:
        table = UserTable(pd.DataFrame(index=rows.index), True, rows.indexed)
        vector = as_vector(assignment, "assignment", table, "W")
    title = title_of("assignment", vector)
    refuse_missing(vector, title)
    codes, given = pd.factorize(vector)
    places = _places(labels)
    if unknown := [label for label in given if label_key(label) not in places]:
        either = ", or True for those to be treated" if len(labels) == 2 else ""
        raise ValueError(
            f"{title} has {listed(unknown)}, but the arms are {listed(labels, 20)}. Give the arm "
            f"for each row{either}."
        )
    return np.array([places[label_key(label)] for label in given])[codes], name_of(vector, "")


def _places(labels: list[Label]) -> dict[str, int]:
    """Each arm's position, by its key. Of two arms, True is the arm 1, or else the treated arm."""
    places = {label_key(label): place for place, label in enumerate(labels)}
    if set(places) == {"0", "1"}:
        return places | {"False": places["0"], "True": places["1"]}
    if set(places) == {"False", "True"}:
        return places | {"0": places["False"], "1": places["True"]}
    return {"False": 0, "True": 1} | places if len(labels) == 2 else places


def given_rule(analysis: Analysis, goal: Goal, arms: Ints) -> Assignment:
    """A rule that was fixed beforehand is judged on every row."""
    _warn_if_learned_here(analysis, arms)
    _warn_if_unbalanced(analysis, arms)
    return Assignment(analysis, goal, arms, np.where(analysis.rows.counted, arms, NOT_JUDGED))


def remember_rule(rule: Rule) -> None:
    """Note a rule that the predictions alone do not give, so that it can be recognised."""
    if np.ptp(rule.arms) > 0 and (isinstance(rule.form, Tree) or rule.goal.cost_column):
        remember_rule_groups(rule.analysis, rule.arms)


def _warn_if_learned_here(analysis: Analysis, arms: Ints) -> None:
    """Whatever the costs, a learned rule chooses between two arms by their predicted difference."""
    choices = [
        np.where(np.isin(arms, pair), arms, -1)
        for pair in combinations(range(len(analysis.arms)), 2)
    ]
    if follows_rule(analysis, arms) or follows_predictions(analysis, np.array(choices)):
        warn(
            Notice(
                "own_predictions",
                "The assignment follows this model's predictions, or a rule that it learned, for "
                "its own training rows. Each row helped to choose its own arm, so the gain is too "
                "large and its interval does not hold. Read the gain from treatment_rule(), which "
                "judges each row by a rule that was learned without it.",
                about="variation",
            )
        )


def _warn_if_unbalanced(analysis: Analysis, arms: Ints) -> None:
    """The rows that got the rule's arm π stand for everyone: the mean of 1[A = π] / g_π is one."""
    study, assigned = analysis.study, np.take(analysis.arms, arms)
    propensity = analysis.scores.propensity.mean(axis=0)[np.arange(study.n), assigned]
    weights = (assigned == study.A) / propensity
    total = overall_means([Ratio(weights, np.ones(study.n), weights)], study.sampling)
    if abs(total.estimate[0] - 1) > max(_MOST_IMBALANCE, _CLEAR * total.std_error[0]):
        warn(
            f"Once weighted, the rows that got the arm that the rule gives them stand for "
            f"{total.estimate[0]:.0%} of the population, not 100%. Either the rule uses something "
            "that is not among the covariates, such as the treatment that was given, or it gives "
            "arms that such people almost never had. Its value may be biased. Adjust for all that "
            "the rule uses, and check the overlap."
        )
