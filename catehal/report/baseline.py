"""Table 1 as a reader sees it."""

from itertools import groupby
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
    lines[0] += [""] * (n_groups > 1)
    indented = set()
    for name, of_column in groupby(by_level, lambda by_group: by_group[0].covariate):
        column, levels, label = columns[name], list(of_column), printable(rows.label(name))
        if column.kind == "category":
            lines.append([label, *[""] * (len(lines[0]) - 1)])
        else:
            lines.append(_number_line(column, label, levels.pop(0)))
        indented |= set(range(len(lines), len(lines) + len(levels)))
        lines += [[label_text(each[0].level), *_shares(each)] for each in levels]
    header = ["Covariate", *headings, *["Std. difference"] * (n_groups > 1)]
    table = Table(header, lines, f"Baseline characteristics by {by}", indented=frozenset(indented))
    note = _note(rows, frame, headings)
    return Numbers("baseline", table.with_note(note), frame.rename(columns={"arm": by}))


def _difference(by_group: list[Any]) -> list[str]:
    """The cell of the largest standardised difference; none if there is one group."""
    differences = [record.std_difference for record in by_group[1:]]
    return [decimals(2)(max(differences, key=abs))] if differences else []


def _shares(by_group: list[Any]) -> list[str]:
    return [*(f"{each.n:,} ({each.share:.1%})" for each in by_group), *_difference(by_group)]


def _number_line(column: Column, label: str, by_group: list[Any]) -> list[str]:
    first = by_group[0]
    if not np.isnan(first.share):
        is_yes = column.low == 0 and first.level in ("1", "True")
        return [label if is_yes else f"{label}: {label_text(first.level)}", *_shares(by_group)]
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
        return [f"{label}, median (quartiles)", *cells, *_difference(by_group)]
    cells = [f"{show(r.mean)} ({rounded(r.sd, precision)})" if r.n else NONE for r in by_group]
    return [f"{label}, mean (SD)", *cells, *_difference(by_group)]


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
