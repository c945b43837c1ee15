"""Does the effect vary? Forest plots of the subgroups, and their tests of interaction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.grouping import Grouping, everyone
from catehal.effects.groups import FEWEST, group_table
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.effects.subgroups import modifier_groups, named_tables, wald_tests
from catehal.report.account import Account
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Text
from catehal.report.figures.forest import draw_sorted
from catehal.report.figures.subgroups import WIDTH, draw_subgroups, forest_height
from catehal.report.findings import EVIDENCE, differing_modifiers
from catehal.results import naming
from catehal.results.tables import (
    Format,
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
_EFFECT = ["estimate", "std_error", "lower", "upper", "p_value"]
_SCORE_NOTE = (
    "Score tests that the effect, as a difference, has no trend or curve in each modifier. They "
    "use its whole range, not its groups."
)


@dataclass(frozen=True)
class _Forest:
    """The subgroups of one plot for each pair, in the `target` population."""

    name: str
    kind: str  # as in "in exploratory subgroups"
    groupings: list[Grouping]
    tables: dict[str, list[pd.DataFrame]]  # by variable, and then by pair
    tests: pd.DataFrame  # by arm, if there are several, and variable
    target: str


def ranked_modifiers(analysis: Analysis, test: HeterogeneityTest) -> list[int]:
    """Return the modifiers' positions among the covariates, from the strongest evidence to the
    weakest.
    """
    p_values = test.by_modifier["p_value"].to_numpy().reshape(-1, len(analysis.positions))
    return [analysis.positions[k] for k in np.argsort(p_values.min(axis=0), kind="stable")]


def named(account: Account) -> Iterator[Block]:
    if not account.subgroups:
        return
    analysis, rows, groupings = account.analysis, account.analysis.rows, list(account.subgroups)
    tables = named_tables(analysis, groupings, account.level, account.scale, account.target)
    tests = wald_tests(analysis, tables)
    if outside := [
        rows.label(name) for name in tables if name not in rows.covariates.encoder.names
    ]:
        yield Text(
            f"The subgroups by {joined(outside)} are not those of a covariate. Their effects are "
            "causal only if treatment could not have changed who is in them."
        )
    forest = _Forest("named_subgroups", "the protocol's", groupings, tables, tests, account.target)
    yield from _forests(account, forest, "")
    if len(tests) > 1:
        yield _tests(account, "named_subgroup_tests", tests, _wald_note(account), len(tests))


def exploratory(account: Account, test: HeterogeneityTest, ranked: list[int]) -> Iterator[Block]:
    analysis = account.analysis
    if account.lacks_overlap("all"):
        yield Text(
            "From here on, effects are among everyone with given covariates, some of whom had "
            "almost no chance of one arm. Read them with the summary's warning on overlap.",
            "warning",
        )
    elif account.target != "all":
        population = account.words.population
        yield Text(f"From here on, effects are among everyone, and not only {population}.")
    yield Text(_verdict(account, test))
    in_protocol = [grouping.labels.name for grouping in account.subgroups]
    ranked = [j for j in ranked if analysis.rows.covariates.encoder.names[j] not in in_protocol]
    groupings, tables, is_cut = _those_with_room(account, ranked)
    tests, note = test.by_modifier, _SCORE_NOTE
    n_tests, tests = len(tests), tests[~tests.index.get_level_values(-1).isin(in_protocol)]
    if account.scale != "difference" and tables:
        tests, note = wald_tests(analysis, tables), _wald_note(account)
        n_tests = len(tests)
    elif (tests["p_value"].nsmallest(MOST_TESTS) == 1).any():
        note += " A p of 1 usually means that the data were too few or too skewed to test it."
    if tables:
        more = " Numbers with over five values are cut at their quartiles, and rare levels pooled."
        if is_cut:
            more += (
                f" These {len(tables)} of the {len(ranked)} modifiers are shown because they stood "
                "out most in the same data, which flatters their differences."
            )
        forest = _Forest("subgroups", "exploratory", groupings, tables, tests, "all")
        yield from _forests(account, forest, more)
    beside: list[Block] = []
    beside += [_tests(account, "modifier_tests", tests, note, n_tests)] if len(tests) else []
    if len(analysis.pairs()) <= MOST_DRAWN:
        beside += _calibration(analysis, test, account.level)
    yield Abreast(beside)


def _verdict(account: Account, test: HeterogeneityTest) -> str:
    subject = "the effect" if account.scale == "difference" else "the effect, as a difference,"
    evidence = "evidence" if test.p_value < EVIDENCE else "no clear evidence"
    text = f"The overall test finds {evidence} that {subject} varies ({p_clause(test.p_value)}). "
    if len(differing := differing_modifiers(account, test)):
        text += f"Allowing for the number of tests, it varies with {joined(differing.index, 6)}."
    elif test.p_value < EVIDENCE:
        text += "No modifier below stands out once the number of tests is allowed for."
    else:
        text += (
            "It can miss real variation; but read any pattern below as a question for another "
            "study, not as a finding."
        )
    return text


def _those_with_room(
    account: Account, ranked: list[int]
) -> tuple[list[Grouping], dict[str, list[pd.DataFrame]], bool]:
    """The leading modifiers that fit in a plot, in the user's order; and whether any did not."""
    analysis, chosen, is_cut = account.analysis, {}, False
    room = min(MOST_LINES, max(MOST_LINES_IN_ALL // len(analysis.pairs()), 14))
    for position in ranked:
        grouping = modifier_groups(analysis, position)
        tables = named_tables(analysis, [grouping], account.level, account.scale, "all")
        n_estimated = max(table["lower"].count() for each in tables.values() for table in each)
        is_site = position in analysis.record.get("site_columns", ())
        if len(grouping) < 2 or (is_site and n_estimated < 2):
            continue
        room -= len(grouping) + 1
        if is_cut := room < 0:
            break
        chosen[position] = grouping, tables
    kept = [chosen[position] for position in analysis.positions if position in chosen]
    by_name = {name: each for _, tables in kept for name, each in tables.items()}
    return [grouping for grouping, _ in kept], by_name, is_cut


def _forests(account: Account, forest: _Forest, more: str) -> Iterator[Block]:
    """One for each arm against the control, all on one scale. `more` adds to their note."""
    pairs = account.analysis.pairs()
    parts = [_parts(account, forest, number) for number in range(len(pairs))]
    frames = [pd.concat(frame for frame, _ in each) for each in parts]
    everything = pd.concat(frames)
    for number, (pair, each, frame) in enumerate(zip(pairs, parts, frames, strict=True), 1):
        table, effects = _lines(account, each, estimate_format(everything, account.scale))
        draw = partial(
            draw_subgroups,
            analysis=pair,
            table=table,
            effects=effects,
            everything=everything,
            scale=account.scale,
            target=forest.target,
        )
        name = forest.name if len(pairs) == 1 else f"{forest.name}_{number}"
        title = f"Effect of {naming.comparison(pair)} in {forest.kind} subgroups"
        note = _note(account, forest.target) + more if number == 1 else ""
        yield Picture(name, draw, title, note, None, forest_height(table), WIDTH, is_wide=True)
        with_arm = frame if len(pairs) == 1 else frame.assign(arm=pair.labels[1])
        yield Numbers(name, replace(table, title="The same as a table"), with_arm, is_folded=True)


_Part = tuple[
    pd.DataFrame, dict[str, list[str]]
]  # one variable's groups, and their counts in words


def _parts(account: Account, forest: _Forest, number: int) -> list[_Part]:
    """Return, for the pair with this number, the whole study, and then each variable."""
    pair = account.analysis.pairs()[number]
    p_values = naming.by_pair(account.analysis, forest.tests)[number][1]["p_value"]

    def part(name: str, grouping: Grouping, effects: pd.DataFrame) -> _Part:
        counts, cells = account.group_counts(pair, grouping)
        index = pd.MultiIndex.from_product(
            [[name], list(map(str, grouping.labels))], names=["modifier", "group"]
        )
        frame = effects[_EFFECT].set_axis(index).join(counts.set_axis(index))
        return frame.assign(
            p_interaction=p_values.get(name, np.nan), label=pair.rows.label(name)
        ), cells

    whole = everyone("All")
    average = group_table(pair, whole, account.level, False, account.scale, forest.target, True)
    each = zip(forest.tables.items(), forest.groupings, strict=True)
    parts = [part(name, grouping, tables[number]) for (name, tables), grouping in each]
    return [part("", whole, average), *parts]


def _lines(account: Account, parts: list[_Part], show: Format) -> tuple[Table, pd.DataFrame]:
    """The plot's words, and for each line of them its effect. A variable has a line of its own."""
    lines: list[list[str]] = []
    effects, headings = [], list(parts[0][1])
    for frame, cells in parts:
        if lines:
            p_value = p_text(frame["p_interaction"].iloc[0])
            lines.append([printable(frame["label"].iloc[0]), *[""] * len(headings), "", p_value])
            effects.append((np.nan, np.nan, np.nan, True))
        for row, *counts in zip(frame.itertuples(), *cells.values(), strict=True):
            lines.append([label_text(row.Index[1]), *counts, estimate_text(row, show), ""])
            effects.append((row.estimate, row.lower, row.upper, False))
    effect = f"{capital(account.words.effect)} ({percent(account.level)}\xa0CI)"
    table = Table(["Subgroup", *headings, effect, "p for interaction"], lines)
    return table, pd.DataFrame(effects, columns=["estimate", "lower", "upper", "is_heading"])


def _note(account: Account, target: str) -> str:
    analysis = account.analysis
    sites = ", or within one cluster," if analysis.rows.is_clustered else ""
    population = analysis.words(account.scale, target).population.split(" (")[0]
    return (
        f"Adjusted effects in each subgroup of {population}; the dashed line is the average. Each "
        "interval and each p holds for its own row, with no allowance for the number of rows. A "
        f"group with fewer than {FEWEST} observed {analysis.rows.noun}s on one side of the "
        f"comparison{sites} gets no estimate. An arrow marks a limit that is off the scale."
    )


def _wald_note(account: Account) -> str:
    return f"Wald tests that each variable's groups have the same {account.words.effect}."


def _tests(account: Account, name: str, frame: pd.DataFrame, note: str, n_tests: int) -> Numbers:
    """The forest plot's p-values, in order, with their adjusted values."""
    if n_tests > 1:
        note += f" The adjusted p allows for all {n_tests:,} tests."
    if len(frame) > MOST_TESTS:
        note += f" The {MOST_TESTS} smallest are listed."
    columns = {"p_value": ("p for interaction", p_text), "adjusted_p_value": ("Adjusted", p_text)}
    shown = frame.sort_values("p_value", kind="stable").head(MOST_TESTS)
    shown = shown.rename(
        index=account.analysis.rows.label, level=-1 if shown.index.nlevels > 1 else None
    )
    title = "Tests of interaction, adjusted for their number"
    return Numbers(name, table_of(shown, "Variable", columns, title, note), frame)


def _calibration(analysis: Analysis, test: HeterogeneityTest, level: float) -> list[Block]:
    frame = test.calibration.rename_axis(index={"fifth": "quintile"})
    table = effect_table(frame.drop(columns="p_value"), "Quintile", level)
    table = table.with_column("Predicted", list(map(estimate_format(frame), frame["predicted"])))
    note = (
        "Rows are sorted by the difference that a model fitted without them predicts. If it has "
        "found real variation, the effect rises from the first quintile to the last."
    )
    title = "Calibration: effects in groups sorted by held-out predictions"
    draw = partial(draw_sorted, analysis=analysis, table=frame, level=level)
    return [
        Numbers("calibration", replace(table, title=title, note=note), frame),
        Picture("held_out_effects", draw, "Effect by quintile of the held-out prediction"),
    ]
