"""One column's distinct cells, so that each spelling is read once however often it occurs."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from catehal.cli.files.table import FileTable
from catehal.cli.files.text import spelling_key, tidy
from catehal.runtime.arrays import Bools, Ints
from catehal.runtime.notices import count, warn

Cell = str | int | float

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula whose result the workbook does not hold
_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
_MISSING = {
    *["", ".", "NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "NaT"],
    *["#N/A", "#NULL!", "\\N"],
    *(f".{x}" for x in "_abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"),  # Stata's, SAS's
}
_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Cells:
    name: str
    values: list[Cell]  # in order of first appearance, without the missing values
    codes: Ints  # each row's position in `values`, or -1 if it is missing
    rows: pd.Index
    repeats: Ints | None = None  # as in `FileTable`

    @property
    def counts(self) -> Ints:
        return np.bincount(self.codes + 1, self.repeats, len(self.values) + 1)[1:].astype(int)

    def locate(self, position: int) -> str:
        """A value and its first row, for a message."""
        return (
            f"{self.values[position]!r:.60} in row {self.rows[(self.codes == position).argmax()]}"
        )

    def spread(self, readings: Sequence[Any], dtype: Any) -> pd.Series:
        """The whole column, given what each of `values` stands for."""
        distinct = pd.Series([*readings, None], dtype=dtype)
        return distinct.take(self.codes).set_axis(self.rows).rename(self.name)


def plain_cell(value: Any) -> Cell:
    """Whatever a library read, as a number or as the text that a CSV file would hold."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.time):
        return (
            value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
        ) / _DAY.total_seconds()
    if isinstance(value, datetime.timedelta):
        return value / _DAY
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def factorized(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Each row's position among the distinct cells, or -1 if it is missing, and those cells."""
    try:
        return pd.factorize(column)
    except TypeError:
        raise ValueError(
            f"Column {name!r} holds lists or records, where single values are needed. Leave it out."
        ) from None


def distinct_cells(table: FileTable, name: str) -> tuple[Ints, list[Cell]]:
    codes, distinct = factorized(table.cells[name], name)
    return codes, [plain_cell(value) for value in distinct.tolist()]


def cells_of(table: FileTable, name: str, not_missing: Collection[object] = ()) -> Cells:
    """A column's tidied cells. `not_missing` are labels, such as 'NA', known to mean something."""
    codes, distinct = distinct_cells(table, name)
    values = [tidy(value) if isinstance(value, str) else value for value in distinct]
    marks = _MISSING - set(not_missing)
    is_missing = np.array([value in marks for value in values], dtype=bool)
    declared = _declared_missing(table, name, values) & ~is_missing
    warn_of_marked(table, name, np.append(declared, False)[codes])
    kept = ~(is_missing | declared)
    position = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    values = [value for value, keep in zip(values, kept, strict=True) if keep]
    cells = Cells(name, values, position[codes], table.cells.index, table.repeats)
    _refuse_errors(cells)
    return cells


def missing_entries(table: FileTable, name: str) -> list[str]:
    """The values that --missing names for this column, or named in the model's fit."""
    given = (entry.rpartition("=") for entry in table.options.missing)
    remembered = (entry.rpartition("=") for entry in table.options.remembered_missing)
    return [
        *(v for column, sign, v in given if not sign or table.find(column, "--missing") == name),
        *(v for column, sign, v in remembered if not sign or name in table.matches(column)),
    ]


def marked_numbers(table: FileTable, name: str, column: pd.Series) -> Bools:
    """The rows of a column that is stored as numbers which --missing names."""
    keys = map(_missing_key, missing_entries(table, name))
    numbers = [key for key in keys if not isinstance(key, str)]
    if not numbers or column.dtype.kind not in "fiu":
        return np.zeros(len(column), dtype=bool)
    return np.isin(column.astype(float), numbers)


def warn_of_marked(table: FileTable, name: str, is_marked: Bools) -> None:
    n_rows = int(is_marked.sum() if table.repeats is None else table.repeats[is_marked].sum())
    if n_rows:
        warn(f"--missing marked {count(n_rows, 'cell')} in column {name!r} as missing.")


def _declared_missing(table: FileTable, name: str, values: list[Cell]) -> np.ndarray:
    keys = set(map(_missing_key, missing_entries(table, name)))
    if not keys:
        return np.zeros(len(values), dtype=bool)
    labels = table.value_labels.get(name, {})
    return np.array(
        [
            _missing_key(v) in keys or (v in labels and _missing_key(labels[v]) in keys)
            for v in values
        ],
        bool,
    )


def _missing_key(value: Cell) -> Cell:
    """The code -99 may be written -99.0 or -99,00."""
    if not isinstance(value, str):
        return value
    whole, _, fraction = value.partition(",")
    try:
        return float(whole if fraction in ("0", "00") else value)
    except ValueError:
        return spelling_key(value)


def _refuse_errors(cells: Cells) -> None:
    for position, value in enumerate(cells.values):
        if value == UNCALCULATED:
            row = cells.rows[(cells.codes == position).argmax()]
            raise ValueError(
                f"Column {cells.name!r} has a formula in row {row} whose result was never "
                "calculated. Open the workbook in a spreadsheet program, recalculate it, and save "
                "it again."
            )
        if value in _ERRORS:
            raise ValueError(
                f"Column {cells.name!r} has the spreadsheet error {cells.locate(position)}. "
                f"Correct it, or pass --missing {value!r} to treat it as missing."
            )
