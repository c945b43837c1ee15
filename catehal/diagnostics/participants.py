"""Who was in each arm: their baseline covariates, their events, and how many were followed up."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import short_arm_name
from catehal.effects.arms import arm_index
from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.results.tables import Columns, Table, decimals, table_of, whole
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.wording import NONE, label_text, printable, probability_decimals, rounded

MOST_LEVELS = 10  # of one category; the rarer ones are pooled
MOST_COVARIATES = 40  # in the page


def is_weighted(study: Study) -> bool:
    return bool(np.ptp(study.weights[study.counted]))


def events(study: Study) -> Bools | None:
    """The rows that had the event (by any horizon), if the outcome is one."""
    if study.follow_up is not None:
        return study.follow_up.event & (study.follow_up.time <= study.follow_up.horizon)
    return np.equal(study.Y, study.outcome_range[1]) if study.is_binary else None


def rows_by_arm(analysis: Analysis, rows: Bools | bool = True) -> Ints:
    study = analysis.study
    return np.bincount(study.A[study.counted & rows], minlength=study.n_arms)[list(analysis.arms)]


def observation_table(analysis: Analysis) -> pd.DataFrame | None:
    """By arm, if outcomes are missing or are times to an event."""
    study, observation = analysis.study, analysis.scores.observation
    if study.follow_up is None and study.is_complete:
        return None
    counts = {"n": rows_by_arm(analysis), "n_observed": rows_by_arm(analysis, study.observed)}
    if study.follow_up is None:
        counts["n_lost"] = counts["n"] - counts["n_observed"]
    else:
        counts["n_censored"] = counts["n"] - counts["n_observed"]
        counts["n_events"] = rows_by_arm(analysis, np.asarray(events(study)))
    chance = np.ones(study.n) if observation is None else observation.own
    own = [chance[study.counted & (arm == study.A)] for arm in analysis.arms]
    chances = {"lowest": list(map(np.min, own)), "median": list(map(np.median, own))}
    return pd.DataFrame(counts | chances, arm_index(analysis.labels))


def shown_observation(frame: pd.DataFrame) -> Table:
    show = decimals(probability_decimals(frame["lowest"]))
    headings = {
        "n": "Rows",
        "n_observed": "Observed",
        "n_events": "Events",
        "n_lost": "Lost",
        "n_censored": "Censored",
    }
    columns: Columns = {
        **{name: (heading, whole) for name, heading in headings.items() if name in frame},
        "lowest": ("Lowest chance", show),
    }
    note = "The chance is the estimated probability of having an observed outcome."
    if "n_censored" in frame:
        note = (
            "Observed rows had the event by the horizon or were followed that long; the others "
            "were censored before it. The chance is the estimated probability of staying "
            "uncensored up to the horizon."
        )
    return table_of(frame, "Arm", columns, "Follow-up", note)


def baseline_table(analysis: Analysis) -> pd.DataFrame:
    """A row for each covariate, level and arm: `n`, and the weighted `share` or `mean` and `sd`."""
    study, records = analysis.study, []
    in_arm = [np.flatnonzero(study.counted & (arm == study.A)) for arm in analysis.arms]
    for column, values in zip(
        study.covariates.encoder.columns, study.covariates.values, strict=True
    ):
        for level, members in _levels(column, values, study.counted):
            for label, rows in zip(analysis.labels, in_arm, strict=True):
                weights = study.weights[rows]
                if members is None:
                    found = _moments(values[rows], weights)
                else:
                    share = np.average(members[rows], weights=weights)
                    found = {"n": members[rows].sum(), "share": share}
                records.append({"covariate": column.name, "level": level, "arm": label} | found)
    return pd.DataFrame(records, columns=["covariate", "level", "arm", "n", "share", "mean", "sd"])


def _levels(column: Column, values: Floats, counted: Bools) -> Iterator[tuple[str, Bools | None]]:
    """The levels that get a row, with their members; None for a mean of all the values."""
    missing = np.isnan(values)
    distinct, sizes = np.unique(values[counted & ~missing], return_counts=True)
    if column.kind != "category" and len(distinct) > 2:
        yield "", None
    else:
        if len(distinct) > MOST_LEVELS:
            kept = np.sort(distinct[np.argsort(-sizes, kind="stable")[: MOST_LEVELS // 2]])
        elif column.kind != "category":  # of two numbers, the higher one tells of both
            kept = distinct[-1:]
        else:
            kept = distinct
        for value, label in zip(kept, column.show(kept), strict=True):
            yield str(label), values == value
        if len(distinct) > MOST_LEVELS:
            yield f"({len(distinct) - len(kept):,} others)", ~missing & ~np.isin(values, kept)
    if missing[counted].any():
        yield "(missing)", missing


def _moments(values: Floats, weights: Floats) -> dict[str, Any]:
    known = ~np.isnan(values)
    values, weights, n = values[known], weights[known], known.sum()
    if n < 2:
        return {"n": n, "mean": values[0] if n else np.nan}
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights) * n / (n - 1)
    return {"n": n, "mean": mean, "sd": np.sqrt(variance)}


def shown_baseline(analysis: Analysis, frame: pd.DataFrame) -> Table:
    study, n_arms = analysis.study, len(analysis.arms)
    shown = {column.name: column for column in study.covariates.encoder.columns[:MOST_COVARIATES]}
    records, rows = list(frame.itertuples()), [["Rows", *map(whole, rows_by_arm(analysis))]]
    for start in range(0, len(records), n_arms):
        by_arm, first = records[start : start + n_arms], records[start]
        if first.covariate not in shown:
            break
        name = printable(first.covariate)
        if np.isnan(first.share):
            rows.append([f"{name}, mean (SD)", *_mean_cells(shown[first.covariate], by_arm)])
        else:
            cells = [f"{own.n:,} ({own.share:.1%})" for own in by_arm]
            rows.append([f"{name}: {label_text(first.level)}", *cells])
    notes = ["Values are n (%) unless stated."]
    if is_weighted(study):
        notes.append("Means and percentages use the sampling weights; counts do not.")
    if any(column.kind in ("date", "duration") for column in shown.values()):
        notes.append("Durations, and the SD of a date, are in days.")
    if len(study.covariates.values) > len(shown):
        notes.append(f"These are the first {len(shown)} of {len(study.covariates.values):,}.")
    header = ["Covariate", *(short_arm_name(study, arm) for arm in analysis.arms)]
    return Table(header, rows, "Baseline characteristics by arm", " ".join(notes))


def _mean_cells(column: Column, by_arm: list[Any]) -> list[str]:
    precision = max((own.sd for own in by_arm if own.sd > 0), default=0) / 3

    def mean(value: float) -> str:
        return column.text(np.floor(value)) if column.kind == "date" else rounded(value, precision)

    return [f"{mean(own.mean)} ({rounded(own.sd, precision)})" if own.n else NONE for own in by_arm]
