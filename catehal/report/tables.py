"""Tables of rounded numbers, ready to be shown as text or as HTML."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from catehal.report.wording import NONE, percent, rounded, shortened

Format = Callable[[Any], str]
_WIDEST_LABEL = 40  # in text; a page can wrap


@dataclass(frozen=True)
class Table:
    """The first column holds the rows' labels."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""
    note: str = ""

    def with_column(self, name: str, cells: list[str]) -> "Table":
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, header=[*self.header, name], rows=rows)

    def as_text(self) -> str:
        lines = [[shortened(c, _WIDEST_LABEL) for c in row] for row in (self.header, *self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        body = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in lines]
        indented = [f"  {line}" for line in (*body, *textwrap.wrap(self.note, 86))]
        return "\n".join([self.title, *indented])


def whole(value: float) -> str:
    return f"{value:,.0f}"


def label_text(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def table_of(
    frame: pd.DataFrame,
    first: str,
    columns: Mapping[str, tuple[str, Format]],
    title: str = "",
    note: str = "",
) -> Table:
    """`columns` gives the heading and the format of each column that is shown."""
    table = Table([first], [[label_text(label)] for label in frame.index], title, note)
    for name, (heading, show) in columns.items():
        table = table.with_column(heading, [show(value) for value in frame[name]])
    return table


def effect_table(frame: pd.DataFrame, first: str, level: float, one_unit: bool = True) -> Table:
    """Estimates with their intervals. Rows in `one_unit` get the same number of decimals."""
    rows = []
    for label, row in zip(frame.index, frame.itertuples(), strict=True):
        scale = frame["std_error"].median() if one_unit and row.std_error > 0 else row.std_error
        estimate, std_error, lower, upper = (
            rounded(value, scale) for value in (row.estimate, row.std_error, row.lower, row.upper)
        )
        interval = NONE if lower == NONE else f"{lower} to {upper}"
        rows.append([label_text(label), estimate, interval, std_error])
    return Table([first, "Effect", f"{percent(level)} interval", "Std. error"], rows)
