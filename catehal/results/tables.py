"""Tables of rounded numbers, ready to be shown as text or as HTML."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.runtime.wording import NONE, capital, label_text, p_text, percent, rounded, significant

Format = Callable[[Any], str]
Columns = Mapping[str, tuple[str, Format]]  # by a frame's column: its heading and its format
_WIDTH = 86  # of text; a page wraps by itself


@dataclass(frozen=True)
class Table:
    """The first column holds the rows' labels."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    note: str = ""
    indented: frozenset[int] = frozenset()  # the rows that belong under the one above, on a page

    def with_column(self, name: str, cells: list[str]) -> "Table":
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, header=[*self.header, name], rows=rows)

    def with_note(self, note: str) -> "Table":
        """The table, with this added to its note."""
        return replace(self, note=f"{self.note} {note}".strip())

    def in_parts(self, most: int) -> list["Table"]:
        """Tables of at most `most` columns beside the labels, for paper, which cannot scroll."""
        return [
            Table(
                [self.header[0], *self.header[start : start + most]],
                [[row[0], *row[start : start + most]] for row in self.rows],
                indented=self.indented,
            )
            for start in range(1, len(self.header), most)
        ]

    def as_text(self) -> str:
        lines, (_, *columns) = [], zip(self.header, *self.rows, strict=True)
        room = _WIDTH - 2 - sum(2 + max(map(len, column)) for column in columns)
        for label, *cells in (self.header, *self.rows):
            start, *rest = textwrap.wrap(label, max(room, 20)) or [""]
            lines += [[start, *cells], *([f"  {more}"] + [""] * len(cells) for more in rest)]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        body = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in lines]
        indented = [f"  {line}".rstrip() for line in (*body, *textwrap.wrap(self.note, _WIDTH))]
        return "\n".join([self.title, *indented])


def whole(value: float) -> str:
    return f"{value:,.0f}"


def decimals(places: int) -> Format:
    return lambda value: NONE if np.isnan(value) else f"{value:z,.{places}f}"


def row_labels(index: pd.Index) -> list[str]:
    """An outer level, such as the arm, goes before each label."""
    if isinstance(index, pd.MultiIndex):
        return [": ".join(map(label_text, labels)) for labels in index]
    return [label_text(label) for label in index]


def _heading(first: str, frame: pd.DataFrame) -> str:
    by_arm = frame.index.nlevels > 1 and frame.index.names[0] == "arm"
    return f"Arm: {first}" if by_arm else first


def table_of(
    frame: pd.DataFrame, first: str, columns: Columns, title: str = "", note: str = ""
) -> Table:
    table = Table(
        [_heading(first, frame)], [[label] for label in row_labels(frame.index)], title, note
    )
    for name, (heading, show) in columns.items():
        table = table.with_column(heading, [show(value) for value in frame[name]])
    return table


def estimate_format(frame: pd.DataFrame, scale: str = "difference") -> Format:
    """One number of decimals for all these estimates and limits, from their typical error."""
    errors = frame["std_error"].to_numpy(dtype=float)
    if scale != "difference":  # the error is that of the log, and a ratio gets 2 to 4 decimals
        with np.errstate(invalid="ignore"):
            errors = np.clip(errors * frame["estimate"].to_numpy(), 0.001, 0.5)
    errors = errors[np.isfinite(errors) & (errors > 0)]
    return partial(rounded, std_error=float(np.median(errors)) if len(errors) else 0.5)


def interval_text(row: Any, show: Format) -> str:
    return NONE if np.isnan(row.lower) else f"{show(row.lower)} to {show(row.upper)}"


def estimate_text(row: Any, show: Format) -> str:
    """Such as "0.54 (0.35 to 0.84)"."""
    return NONE if np.isnan(row.lower) else f"{show(row.estimate)} ({interval_text(row, show)})"


def effect_table(frame: pd.DataFrame, first: str, level: float, scale: str = "difference") -> Table:
    """Estimates with their intervals, all to the same number of decimals.

    Last comes the p-value, if the frame has one, or else the standard error.
    """
    rows, show = [], estimate_format(frame, scale)
    for label, row in zip(row_labels(frame.index), frame.itertuples(), strict=True):
        rows.append([label, show(row.estimate), interval_text(row, show)])
    table = Table([_heading(first, frame), "Effect", f"{percent(level)} interval"], rows)
    if "p_value" in frame:
        return table.with_column("p", list(map(p_text, frame["p_value"])))
    error = "Std. error" if scale == "difference" else "Std. error of log"
    return table.with_column(error, list(map(show, frame["std_error"])))


def plain_table(frame: pd.DataFrame, level: float) -> Table:
    """Any frame, under its own names. Estimates and their limits come first, if it has them."""
    first = capital(": ".join(str(name or "") for name in frame.index.names).replace("_", " "))
    table, others = table_of(frame, first, {}), frame
    if "estimate" in frame:
        table = effect_table(frame, first, level)
        table = replace(table, header=[first, "Estimate", *table.header[2:]])
        shown = ["estimate", "std_error", "lower", "upper", "p_value"]
        others = frame.drop(columns=shown, errors="ignore")
    for name, values in others.items():
        show: Format = {"i": whole, "u": whole, "f": significant}.get(values.dtype.kind, label_text)
        show = p_text if str(name).startswith("p_") else show
        table = table.with_column(capital(str(name).replace("_", " ")), list(map(show, values)))
    return table
