"""Does the effect vary? The tests, and one forest plot of all the subgroups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.effects.arms import stacked
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.report.arms.summary import EVIDENCE, differing_modifiers
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Text
from catehal.report.cautions import lacks_overlap
from catehal.report.figures.subgroups import WIDTH, draw_subgroups, forest_height
from catehal.report.figures.svg import as_svg
from catehal.report.subgroups import FEWEST, modifier_groups, whole_study
from catehal.results import naming
from catehal.results.tables import (
    Table,
    effect_table,
    estimate_format,
    estimate_text,
    table_of,
)
from catehal.runtime.wording import (
    capital,
    joined,
    label_text,
    p_clause,
    p_text,
    percent,
    printable,
)

MOST_LINES = 64  # of a forest plot, which should fit on a printed page
MOST_LINES_IN_ALL = 200
MOST_TESTS = 15
MOST_DRAWN = 3  # comparisons that get more than their forest plot


def ranked_modifiers(analysis: Analysis, test: HeterogeneityTest) -> list[int]:
    """Their positions among the covariates, from the strongest evidence to the weakest."""
    p_values = test.by_modifier["p_value"].to_numpy().reshape(-1, len(analysis.positions))
    return [analysis.positions[k] for k in np.argsort(p_values.min(axis=0), kind="stable")]


def subgroups(
    analysis: Analysis, test: HeterogeneityTest, level: float, scale: str, target: str
) -> Iterator[Block]:
    if lacks_overlap(analysis, "all"):
        yield Text(
            "From here on, effects are among everyone with given covariates, some of whom had "
            "almost no chance of one arm. Read them with the summary's warning on overlap.",
            "warning",
        )
    elif target != "all":
        population = arm_words.POPULATIONS[target]
        yield Text(f"From here on, effects are among everyone, and not only {population}.")
    yield Text(_verdict(test, scale))
    yield from _forests(analysis, ranked_modifiers(analysis, test), level, scale)
    tables = [_tests(test)]
    if len(analysis.pairs()) <= MOST_DRAWN:
        tables.append(_calibration(test, level))
    yield Abreast(tables)


def _verdict(test: HeterogeneityTest, scale: str) -> str:
    subject = "the effect" if scale == "difference" else "the effect, as a difference,"
    found = "evidence" if test.p_value < EVIDENCE else "no clear evidence"
    text = f"The overall test finds {found} that {subject} varies ({p_clause(test.p_value)}). "
    if len(differing := differing_modifiers(test)):
        text += f"Allowing for the number of tests, it varies with {joined(differing.index, 6)}."
    elif test.p_value < EVIDENCE:
        text += "No one modifier stands out once the number of tests is allowed for."
    else:
        text += (
            "It can miss real variation; but read any pattern below as a question for another "
            "study, not as a finding."
        )
    return text


def _forests(analysis: Analysis, ranked: list[int], level: float, scale: str) -> Iterator[Block]:
    """One for each arm against the control, with the same modifiers on the same scale."""
    pairs, chosen = analysis.pairs(), {}
    room, is_cut = min(MOST_LINES, max(MOST_LINES_IN_ALL // len(pairs), 14)), False
    for position in ranked:
        tables = [modifier_groups(pair, position, level, scale) for pair in pairs]
        longest, n_estimated = max(map(len, tables)), max(own["lower"].count() for own in tables)
        if longest < 2 or (position in analysis.record["site_columns"] and n_estimated < 2):
            continue
        if is_cut := (room := room - longest - 1) < 0:
            break
        chosen[position] = tables
    if not chosen:
        return
    parts = [
        [
            whole_study(pair, level, scale),
            *(chosen[j][k] for j in analysis.positions if j in chosen),
        ]
        for k, pair in enumerate(pairs)
    ]
    frames = [pd.concat(map(_labelled, own)) for own in parts]
    everything, note = stacked(analysis, frames), _note(analysis, scale)
    if is_cut:
        note += (
            f" These {len(chosen)} of the {len(ranked)} modifiers are shown because they stood out "
            "most in the same data, which flatters their differences."
        )
    for number, (pair, own, frame) in enumerate(zip(pairs, parts, frames, strict=True), 1):
        table, effects = _rows(pair, own, level, scale, estimate_format(everything, scale))
        draw = partial(
            draw_subgroups, analysis=pair, table=table, effects=effects, everything=everything
        )
        name = "subgroups" if len(pairs) == 1 else f"subgroups_{number}"
        svg = as_svg(partial(draw, scale=scale), forest_height(table), WIDTH)
        title = f"Effect of {naming.comparison(pair)} in subgroups"
        yield Picture(name, svg, title, note if number == 1 else "", is_wide=True)
        with_arm = frame if len(pairs) == 1 else frame.assign(arm=pair.labels[1])
        yield Numbers(name, replace(table, title="The same as a table"), with_arm, is_folded=True)


def _labelled(groups: pd.DataFrame) -> pd.DataFrame:
    labels = [[groups.index.name] * len(groups), list(map(str, groups.index))]
    return groups.set_axis(pd.MultiIndex.from_arrays(labels, names=["modifier", "group"]))


def _note(analysis: Analysis, scale: str) -> str:
    sites = ", or within one cluster," if analysis.study.clusters is not None else ""
    return (
        "Adjusted effects among everyone in each subgroup; the dashed line is the average. Each "
        "interval holds for its own row, and each p for interaction tests that one modifier's "
        f"groups have the same {arm_words.effect_name(analysis.study, scale)}, with no allowance for "
        "the number of tests. Numbers with over five values are cut at their quartiles, and rare "
        f"levels are pooled. A group with fewer than {FEWEST} observed rows in an arm{sites} "
        f"gets no estimate. An arrow marks a limit that is off the scale."
    )


def _counts(row: Any, role: str) -> str:
    rows = getattr(row, f"observed_{role}", getattr(row, f"n_{role}"))
    n_events = getattr(row, f"events_{role}", None)
    return f"{rows:,}" if n_events is None else f"{n_events:,}/{rows:,}"


def _rows(
    pair: Analysis, parts: list[pd.DataFrame], level: float, scale: str, show: Any
) -> tuple[Table, pd.DataFrame]:
    """The plot's words, and for each row of them its effect. A modifier has a row of its own."""
    rows, effects = [], []
    for groups in parts:
        if groups is not parts[0]:
            p_value = p_text(groups["p_interaction"].iloc[0])
            rows.append([printable(groups.index.name), "", "", "", p_value])
            effects.append((np.nan, np.nan, np.nan, True))
        for label, row in zip(groups.index, groups.itertuples(), strict=True):
            counts = _counts(row, "treated"), _counts(row, "control")
            rows.append([label_text(label), *counts, estimate_text(row, show), ""])
            effects.append((row.estimate, row.lower, row.upper, False))
    unit = "observed" if "observed_control" in parts[0] else "rows"
    unit = f"events/{unit}" if "events_control" in parts[0] else unit
    arms = [f"{arm_words.short_arm_name(pair.study, arm)}, {unit}" for arm in pair.arms[::-1]]
    effect = f"{capital(arm_words.effect_name(pair.study, scale))} ({percent(level)}\xa0CI)"
    frame = pd.DataFrame(effects, columns=["estimate", "lower", "upper", "is_heading"])
    return Table(["Subgroup", *arms, effect, "p for interaction"], rows), frame


def _tests(test: HeterogeneityTest) -> Numbers:
    frame = test.by_modifier
    note = (
        "Score tests that the effect, as a difference, has no trend or curve in each modifier. "
        "They use its whole range, not its groups."
    )
    if len(frame) > 1:
        note += f" The adjusted p allows for all {len(frame):,} tests."
    if len(frame) > MOST_TESTS:
        note += f" The {MOST_TESTS} smallest are listed."
    columns = {"p_value": ("p", p_text), "adjusted_p_value": ("Adjusted p", p_text)}
    shown = frame.sort_values("p_value", kind="stable").head(MOST_TESTS)
    if (shown["p_value"] == 1).any():
        note += (
            " An unadjusted p of 1 usually means that the data were too few or too skewed to test "
            "that modifier."
        )
    table = table_of(shown, "Modifier", columns, "Tests of effect modification", note)
    return Numbers("modifier_tests", table, frame)


def _calibration(test: HeterogeneityTest, level: float) -> Numbers:
    frame = test.calibration.rename_axis(index={"fifth": "quintile"})
    table = effect_table(frame, "Quintile", level)
    table = table.with_column("Predicted", list(map(estimate_format(frame), frame["predicted"])))
    note = (
        "Rows are sorted by the difference that a model fitted without them predicts. If it has "
        "found real variation, the effect rises from the first quintile to the last."
    )
    if len(frame) % 5:
        note += " Rows with equal predictions stay together, which can leave a quintile empty."
    return Numbers("calibration", replace(table, title="Calibration", note=note), frame)
