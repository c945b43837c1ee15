"""The report: one HTML page that needs no other file, with its tables and figures beside it."""

import os
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.hal.inference.intervals import Request
from catehal.inputs import options
from catehal.report.arms import average, checks, decisions
from catehal.report.arms.methods import methods_paragraph, settings_table
from catehal.report.arms.summary import Summary, summarise
from catehal.report.blocks import Abreast, Block, Findings, Numbers, Picture, Text
from catehal.report.sections import conditional, subgroups
from catehal.results import ranking as targeting
from catehal.results.markup import render
from catehal.results.sensitivity import Sensitivity, robustness_sentence
from catehal.results.sensitivity import sensitivity as bound_confounding
from catehal.results.treatment_rule import TreatmentRule, treatment_rule
from catehal.runtime.atomic import atomic_path
from catehal.runtime.notices import collected_notices
from catehal.runtime.wording import percent, printable

# Libraries that we call set and restore the warning filters and the number of BLAS threads. In two
# threads at once, each would restore the other's.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Report:
    """The keys are names for files, and hold nothing of the user's."""

    html: str
    tables: dict[str, pd.DataFrame]  # unrounded, with all their labels in columns
    figures: dict[str, str]  # SVG
    summary: Summary


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    blocks: list[Block]


def write_report(
    analysis: Analysis,
    path: str | os.PathLike[str],
    request: Request,
    scale: str,
    target: str,
    **choices: Any,
) -> None:
    with atomic_path(path) as temporary:
        page = make_report(analysis, request, scale, target, **choices).html
        temporary.write_text(page, encoding="utf-8", newline="\n")


def make_report(
    analysis: Analysis,
    request: Request,
    scale: str = "difference",
    target: str = "all",
    *,
    higher_is_better: bool | None = None,
    rule: TreatmentRule | None = None,
    ranking: targeting.Ranking | None = None,
    sensitivity: Sensitivity | None = None,
) -> Report:
    """`rule`, `ranking` and `sensitivity` are shown in place of those with the default options."""
    if higher_is_better is not None:
        options.check_flag("higher_is_better", higher_is_better)
    level = request.level
    with _ONE_AT_A_TIME:
        summary = summarise(analysis, level, scale, target)
        test = HeterogeneityTest(analysis, level)
        ranked = subgroups.ranked_modifiers(analysis, test)
        findings, confounding = _confounding(analysis, summary, sensitivity, level, scale, target)
        whom = _whom_to_treat(analysis, level, higher_is_better, rule, ranking)
        further = [decisions.OF_DECISIONS, *([decisions.OF_SENSITIVITY] if confounding else [])]
        contents: dict[tuple[str, str], Iterable[Block]] = {
            ("summary", "Summary"): [Findings(findings)],
            ("participants", "Participants"): average.participants(analysis),
            ("average", "Average effect"): average.average(analysis, level, scale, target),
            ("confounding", "Unmeasured confounding"): confounding,
            ("subgroups", "Subgroups"): subgroups.subgroups(analysis, test, level, scale, target),
            ("conditional", "Conditional effects"): conditional.conditional(
                analysis, ranked, request, scale
            ),
            ("decisions", "Whom to treat"): whom,
            ("diagnostics", "Diagnostics"): checks.checks(analysis, target),
            ("assumptions", "Assumptions"): checks.assumptions(analysis),
            ("methods", "Methods"): _methods(analysis, request, scale, target, further),
        }
        sections = list(_sections(contents, set(summary.notices)))
    return _report(analysis, level, summary, sections)


def _confounding(
    analysis: Analysis,
    summary: Summary,
    result: Sensitivity | None,
    level: float,
    scale: str,
    target: str,
) -> tuple[Summary, Iterable[Block]]:
    """The summary with its one sentence on sensitivity, and the section. A trial has neither."""
    if analysis.study.known_propensity is not None:
        return summary, []
    try:
        result = result or bound_confounding(analysis, target=target, level=level)
    except ValueError as refusal:
        sentence, blocks = printable(refusal), []
    else:
        sentence, blocks = robustness_sentence(result), [*decisions.confounding(result, scale)]
    return replace(summary, findings=summary.findings | {"Sensitivity": sentence}), blocks


def _whom_to_treat(
    analysis: Analysis,
    level: float,
    higher_is_better: bool | None,
    rule: TreatmentRule | None,
    ranking: targeting.Ranking | None,
) -> Iterator[Block]:
    """A rule in the wrong direction is worse than none, so without a direction both are given."""
    if higher_is_better is None and (given := rule or ranking) is not None:
        higher_is_better = given.higher_is_better
    directions = [True, False] if higher_is_better is None else [higher_is_better]
    rules = [rule or treatment_rule(analysis, higher_is_better=d, level=level) for d in directions]
    ranking = ranking or targeting.ranking(analysis, None, directions[0], level)
    yield from decisions.whom_to_treat(analysis, rules, ranking)


def _methods(
    analysis: Analysis, request: Request, scale: str, target: str, further: list[str]
) -> Iterator[Block]:
    yield Text(methods_paragraph(analysis, request, scale, target, further))
    table = settings_table(analysis, request, scale, target)
    yield Numbers("settings", table, pd.DataFrame(table.rows, columns=["setting", "value"]))


def _sections(
    contents: dict[tuple[str, str], Iterable[Block]], told: set[str]
) -> Iterator[Section]:
    """A warning that arises on the way follows the block that raised it, unless already `told`."""
    for (name, title), pending in contents.items():
        blocks: list[Block] = []
        with collected_notices() as notices:
            for block in pending:
                new = [text for text in map(printable, map(str, notices)) if text not in told]
                told.update(new)
                blocks += [block, *(Text(notice, "warning") for notice in new)]
        if blocks:
            yield Section(name, title, blocks)


def _report(analysis: Analysis, level: float, summary: Summary, sections: list[Section]) -> Report:
    study, tables, figures = analysis.study, {}, {}
    for block in (block for section in sections for block in section.blocks):
        for own in block.blocks if isinstance(block, Abreast) else [block]:
            if isinstance(own, Numbers | Picture) and own.frame is not None:
                tables[own.name] = _flat(own.frame)
            if isinstance(own, Picture):
                figures[own.name] = own.svg
    html = render(
        "page.html",
        title=f"Effect of {study.arms.name} on {arm_words.outcome_text(study)}",
        record=analysis.record,
        level=percent(level),
        sections=sections,
    )
    return Report(html, tables, figures, summary)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as columns. One that is named like another column gains an underscore."""
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    names: list[str] = []
    for name in frame.index.names:
        name = "row" if name is None else str(name)
        while name in names or name in frame.columns:
            name += "_"
        names.append(name)
    return frame.rename_axis(names).reset_index()
