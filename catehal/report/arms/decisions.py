"""Whom to treat, and how far an unmeasured confounder could move the answer."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from catehal.designs import arm_words
from catehal.report.account import Account
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Section, Text
from catehal.report.figures.contour import draw_contour
from catehal.report.figures.rule import draw_rule
from catehal.report.figures.sizes import rows_height
from catehal.report.figures.toc import draw_toc
from catehal.report.sections.subgroups import MOST_DRAWN
from catehal.results import naming
from catehal.results.ranking import areas_table, ranking_sentences
from catehal.results.ranking import ranking as rank
from catehal.results.sensitivity import (
    Sensitivity,
    bounds_table,
    e_value_sentence,
    robustness_sentence,
    sensitivity,
)
from catehal.results.treatment_rule import (
    RuleValue,
    rule_sentences,
    rule_tables,
    treatment_rule,
    tree_lines,
)
from catehal.runtime.wording import printable

_OF_DECISIONS = (
    "Learned treatment rules were evaluated on five random folds taken in sequence, each with what "
    "was learned from the earlier folds alone. Held-out predictions, which give the sorted groups "
    "and the default targeting curve, came for each of five folds from the two before it in a "
    "circle."
)
_OF_SENSITIVITY = (
    "Sensitivity to unmeasured confounding was assessed by the omitted-variable bounds of "
    "Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (Long Story Short)."
)


def decisions_section(account: Account) -> Section:
    return Section("decisions", "Whom to treat", _whom_to_treat(account), methods=_OF_DECISIONS)


def confounding_section(account: Account) -> Section:
    """Return the section on unmeasured confounding, with one sentence for the summary.

    In a trial it is empty.
    """
    section = Section("confounding", "Unmeasured confounding", [])
    if account.analysis.study.known_propensity is not None:
        return section
    try:
        result = account.decided.get("sensitivity") or sensitivity(
            account.analysis, target=account.target, level=account.level
        )
    except ValueError as refusal:
        return replace(section, sentences={"Sensitivity": printable(refusal)})
    return replace(
        section,
        blocks=_confounding(result, account.scale),
        sentences={"Sensitivity": robustness_sentence(result)},
        methods=_OF_SENSITIVITY,
    )


def _whom_to_treat(account: Account) -> Iterator[Block]:
    """A rule in the wrong direction is worse than none, so without a direction both are given."""
    analysis, level, higher_is_better = account.analysis, account.level, account.higher_is_better
    given, ranking = account.decided.get("rule"), account.decided.get("ranking")
    if higher_is_better is None and (either := given or ranking) is not None:
        higher_is_better = either.higher_is_better
    directions = [True, False] if higher_is_better is None else [higher_is_better]
    rules = [given or treatment_rule(analysis, higher_is_better=d, level=level) for d in directions]
    ranking = ranking or rank(analysis, None, directions[0], level)
    outcome = arm_words.outcome_text(analysis.study)
    if len(rules) > 1:
        yield Text(
            f"The analysis was not told whether a higher or a lower {outcome} is better, so there "
            "is a rule for each direction. Read only the one that applies."
        )
    for rule in rules:
        better = "higher" if rule.higher_is_better else "lower"
        if len(rules) > 1:
            yield Text(f"If a {better} {outcome} is better", "heading")
        yield from _rule(rule, f"rule_{better}" if len(rules) > 1 else "rule", len(rules) == 1)
    yield Text("Does the ranking find those who benefit most?", "heading")
    yield Text(" ".join(ranking_sentences(ranking)))
    direction = {"higher_is_better": ranking.higher_is_better}
    draw, curve = partial(draw_toc, result=ranking), ranking.curve.assign(**direction)
    areas = Numbers("ranking_areas", areas_table(ranking), ranking.areas.assign(**direction))
    yield Abreast([Picture("targeting_curve", draw, "Targeting curve (TOC)", "", curve), areas])


def _rule(rule: RuleValue, name: str, is_drawn: bool) -> Iterator[Block]:
    yield Text(" ".join(rule_sentences(rule)))
    if lines := tree_lines(rule):
        yield Text("\n".join(lines), "lines")
    (value, gain), better = rule_tables(rule), {"higher_is_better": rule.higher_is_better}
    yield Abreast(
        [
            Numbers(f"{name}_value", value, rule.value.assign(**better)),
            Numbers(f"{name}_gain", gain, rule.gain.assign(**better)),
        ]
    )
    if is_drawn:
        draw, height = partial(draw_rule, result=rule), 30 + rows_height(rule.gain.index)
        title = "The rule's gain over assigning without it"
        yield Picture(f"{name}_gain", draw, title, height=height)


def _confounding(result: Sensitivity, scale: str) -> Iterator[Block]:
    """The robustness value itself stands in the summary."""
    analysis, frame = result._analysis, _bounds(result)
    on_scale = "" if scale == "difference" else ", as a difference,"
    yield Text(
        f"The bounds show how far the effect{on_scale} in {arm_words.POPULATIONS[result._target]} "
        f"could move if a confounder had been left out. {e_value_sentence(result)}"
    )
    yield Numbers("sensitivity", bounds_table(result), frame)
    pairs, pictures = analysis.pairs(), []
    for k, pair in enumerate(pairs if len(pairs) <= MOST_DRAWN else []):
        benchmarks = result.benchmarks
        if benchmarks is not None:
            benchmarks = naming.by_pair(analysis, benchmarks)[k][1]
        of_pair = replace(result, benchmarks=benchmarks, _bounds=[result._bounds[k]])
        name = "sensitivity" if len(pairs) == 1 else f"sensitivity_{k + 1}"
        title = f"Bound on the effect of {naming.comparison(pair)}, by a confounder's strength"
        pictures.append(Picture(name, partial(draw_contour, result=of_pair), title, height=220))
    if pictures:
        yield Abreast(pictures)


def _bounds(result: Sensitivity) -> pd.DataFrame:
    """Return the bounds at the stated strength, with the robustness values and E-values, and then
    those at each benchmark's.
    """
    names = ["outcome_r2", "treatment_r2", "robustness_value", "robustness_value_of_interval"]
    if result.e_value is not None:
        names += ["e_value", "e_value_of_interval"]
    frame = result.bounds.reset_index()
    for name in names:
        value = getattr(result, name)
        frame[name] = value.to_numpy() if isinstance(value, pd.Series) else value
    if result.benchmarks is None:
        return frame
    benchmarks = result.benchmarks.reset_index().assign(
        benchmark_multiple=result.benchmark_multiple
    )
    return pd.concat([frame, benchmarks], ignore_index=True)
