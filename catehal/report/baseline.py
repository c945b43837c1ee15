"""Table 1 as a reader sees it."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.diagnostics.baseline import baseline_table
from catehal.inputs.columns import Column
from catehal.inputs.rows import Rows
from catehal.report.blocks import Numbers
from catehal.results.tables import Table, decimals, whole
from catehal.runtime.arrays import Bools
from catehal.runtime.wording import NONE, label_text, printable, rounded


def baseline(
    rows: Rows, groups: dict[Any, Bools], headings: list[str] | None = None, by: str = "arm"
) -> Numbers:
    """The covariates in each group. Differences are from the first, which is the reference."""
    frame, headings = baseline_table(rows, groups), headings or list(map(printable, groups))
    columns = {column.name: column for column in rows.covariates.encoder.columns}
    records, n_groups = list(frame.itertuples()), len(groups)
    by_level = [records[start : start + n_groups] for start in range(0, len(records), n_groups)]
    lines = [
        [
            f"{rows.noun.capitalize()}s",
            *(whole((mask & rows.counted).sum()) for mask in groups.values()),
        ]
    ]
    lines += [_line(columns[by_group[0].covariate], by_group) for by_group in by_level]
    table = Table(["Covariate", *headings], lines, f"Baseline characteristics by {by}")
    if n_groups > 1:
        largest = [max((r.std_difference for r in each[1:]), key=abs) for each in by_level]
        table = table.with_column("Std. difference", ["", *map(decimals(2), largest)])
    note = _note(rows, frame, headings)
    return Numbers("baseline", table.with_note(note), frame.rename(columns={"arm": by}))


def _line(column: Column, by_group: list[Any]) -> list[str]:
    first = by_group[0]
    label = printable(first.label)
    if not np.isnan(first.share):
        cells = [f"{record.n:,} ({record.share:.1%})" for record in by_group]
        is_yes = column.kind != "category" and column.low == 0 and first.level in ("1", "True")
        return [label if is_yes else f"{label}: {label_text(first.level)}", *cells]
    precision = max((record.sd for record in by_group if record.sd > 0), default=0) / 3
    if is_skewed := not any(np.isnan(record.median) for record in by_group):
        precision = max(r.upper_quartile - r.lower_quartile for r in by_group) / 3 or precision

    def show(value: float) -> str:
        return column.text(np.floor(value)) if column.kind == "date" else rounded(value, precision)

    if is_skewed:
        cells = [
            f"{show(r.median)} ({show(r.lower_quartile)} to {show(r.upper_quartile)})"
            for r in by_group
        ]
        return [f"{label}, median (quartiles)", *cells]
    cells = [f"{show(r.mean)} ({rounded(r.sd, precision)})" if r.n else NONE for r in by_group]
    return [f"{label}, mean (SD)", *cells]


def _note(rows: Rows, frame: pd.DataFrame, headings: list[str]) -> str:
    notes = ["Values are n (%) unless stated."]
    if frame["median"].notna().any():
        notes.append("Skewed numbers are given by their quartiles.")
    if len(headings) > 1:
        which = "the largest one " if len(headings) > 2 else ""
        notes.append(
            f"The standardised difference is {which}of means or shares, from {headings[0]}."
        )
    if (frame["level"] != "(missing)").all():
        notes.append("No value is missing.")
    if rows.sampling.is_weighted:
        notes.append("All but the counts use the sampling weights.")
    if any(column.kind in ("date", "duration") for column in rows.covariates.encoder.columns):
        notes.append("Durations, and the SD of a date, are in days.")
    return " ".join(notes)
