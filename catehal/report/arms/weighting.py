"""Table 1, overlap, balance and follow-up, for any analysis whose design is a `TreatmentArms`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import POPULATIONS
from catehal.diagnostics.participants import observation_table
from catehal.diagnostics.weighting import (
    BALANCED,
    balance_table,
    is_flat,
    least_balanced,
    overlap_table,
)
from catehal.effects.causes import cause_table
from catehal.inputs.rows import Rows
from catehal.outcomes.kinds import outcome_of
from catehal.report.arms.adjustment import assumed_loss
from catehal.report.arms.causes import causes_text, shown_causes
from catehal.report.arms.summary import follow_up_text, means_target, overlap_text
from catehal.report.baseline import baseline
from catehal.report.blocks import Numbers, Picture
from catehal.report.figures.sizes import balance_labels, rows_height
from catehal.report.finding import Finding
from catehal.results.naming import LONGEST_NAME, labelled, short_arm_names
from catehal.results.tables import Columns, Table, decimals, table_of, whole
from catehal.runtime.wording import probability_decimals, significant

_BALANCE_ROWS = 10


def baseline_by_arm(analysis: Analysis) -> Numbers:
    study = analysis.study
    groups = {
        label: np.equal(study.A, arm)
        for label, arm in zip(analysis.labels, analysis.arms, strict=True)
    }
    return baseline(study, groups, short_arm_names(analysis))


def arm_checks(analysis: Analysis, target: str = "all") -> Iterator[Finding]:
    """Follow-up, if some outcomes are unknown; then overlap and balance."""
    if (observation := observation_table(analysis)) is not None:
        yield Finding(
            name="observation",
            title="Follow-up",
            sentence=follow_up_text(analysis),
            table=observation,
            shown=shown_observation(analysis, observation),
            is_on_page=False,  # `participants` puts it beside Table 1
        )
    if (causes := cause_table(analysis, 0.95, means_target(analysis, target))) is not None:
        yield Finding(
            name="causes",
            title="Other causes",
            sentence=causes_text(analysis, causes),
            table=causes,
            shown=shown_causes(analysis, causes, 0.95),
            is_on_page=False,  # it stands beside the average effect, at the page's own level
        )
    overlap, balance = overlap_table(analysis, target), balance_table(analysis, target)
    matters = not is_flat(analysis)  # or weighting changes nothing, and Table 1 says it all
    yield Finding(
        name="overlap",
        title="Overlap",
        sentence=overlap_text(analysis, target),
        table=overlap,
        shown=shown_overlap(analysis, overlap, target),
        figure=Picture(
            "overlap",
            partial(_draw_overlap, analysis),
            "The propensity score in each arm",
            height=max(150, rows_height(analysis.labels, 3)),
        ),
        is_on_page=matters,
    )
    yield balance_check(analysis.rows, balance, target, matters)


def balance_check(rows: Rows, balance: pd.DataFrame, target: str, matters: bool = True) -> Finding:
    """A table of standardised differences, with its figure."""
    by_label = labelled(rows, balance, LONGEST_NAME)
    return Finding(
        name="balance",
        title="Balance",
        table=balance,
        shown=shown_balance(labelled(rows, balance), target),
        figure=Picture(
            "balance",
            partial(_draw_balance, by_label),
            "Balance before and after weighting",
            height=rows_height(balance_labels(by_label)),
            width=210,
        ),
        is_on_page=matters and len(balance) > 0,
    )


def participants(analysis: Analysis) -> Iterator[Numbers]:
    """Table 1, and the follow-up in each arm."""
    yield baseline_by_arm(analysis)
    if (observation := observation_table(analysis)) is not None:
        shown = shown_observation(analysis, observation)
        if loss := assumed_loss(analysis):
            shown = shown.with_note(f"We assume that, {loss.meaning} ({loss.assumption}).")
        yield Numbers("follow_up", shown, observation)


def _draw_overlap(analysis: Analysis, ax: Any) -> None:
    from catehal.report.figures.overlap import draw_overlap  # it loads matplotlib

    draw_overlap(ax, analysis)


def _draw_balance(balance: pd.DataFrame, ax: Any) -> None:
    from catehal.report.figures.balance import draw_balance  # it loads matplotlib

    draw_balance(ax, balance)


def shown_observation(analysis: Analysis, frame: pd.DataFrame) -> Table:
    show = decimals(probability_decimals(frame["lowest"]))
    headings = {
        "n": "Rows",
        "n_observed": "Observed",
        "n_events": "Events",
        "n_competing": "Competing",
        "n_lost": "Lost",
        "n_censored": "Censored",
    }
    columns: Columns = {
        **{name: (heading, whole) for name, heading in headings.items() if name in frame},
    }
    if "median_follow_up" in frame:
        columns = {
            **columns,
            "median_follow_up": ("Median follow-up", partial(significant, digits=3)),
        }
    columns, loss = (
        {**columns, "lowest": ("Lowest chance", show)},
        outcome_of(analysis.study).loss(),
    )
    return table_of(frame, "Arm", columns, "Follow-up", loss.note if loss else "")


def shown_overlap(analysis: Analysis, frame: pd.DataFrame, target: str) -> Table:
    spread = ["lowest", "median", "highest"]
    show = decimals(probability_decimals(frame[spread].to_numpy().ravel()))
    columns: Columns = {
        "n": ("Rows", whole),
        "effective_n": ("Effective", whole),
        **{name: (name.capitalize(), show) for name in spread},
        "n_bounded": ("Truncated", whole),
    }
    chance = "treatment" if analysis.study.n_arms == 2 else "that arm, in all the rows"
    note = (
        f"Lowest, median and highest are of the propensity score: the probability of {chance}. The "
        f"effective sample size is what is left after weighting to {POPULATIONS[target]}; it does "
        "not allow for clusters."
    )
    return table_of(frame, "Arm", columns, "Overlap (positivity)", note)


def shown_balance(frame: pd.DataFrame, target: str) -> Table:
    columns = {name: (name.capitalize(), decimals(2)) for name in ("before", "after")}
    n_beyond = (frame["after"].abs() > BALANCED).sum()
    note = (
        "Standardised mean differences, treated minus control, before and after weighting to "
        f"{POPULATIONS[target]}. Beyond the customary limit of {BALANCED} after it: {n_beyond:,} "
        f"of {len(frame):,}."
    )
    if n_beyond:
        note += " A small excess can be chance; a large one leaves the work to the outcome model."
    if len(frame) > _BALANCE_ROWS:
        note += f" The {_BALANCE_ROWS} least balanced are listed."
    return table_of(least_balanced(frame, _BALANCE_ROWS), "Covariate", columns, "Balance", note)
