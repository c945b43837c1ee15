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
from catehal.runtime.arrays import Ints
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

    @property
    def counts(self) -> Ints:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))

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


def distinct_cells(table: FileTable, name: str) -> tuple[Ints, list[Cell]]:
    try:
        codes, found = pd.factorize(table.cells[name])
    except TypeError:
        raise ValueError(
            f"Column {name!r} holds lists or records, where single values are needed. Leave it out."
        ) from None
    return codes, [plain_cell(value) for value in found.tolist()]


def cells_of(table: FileTable, name: str, not_missing: Collection[object] = ()) -> Cells:
    """A column's tidied cells. `not_missing` are labels, such as 'NA', known to mean something."""
    codes, found = distinct_cells(table, name)
    values = [tidy(value) if isinstance(value, str) else value for value in found]
    marks = _MISSING - set(not_missing)
    is_missing = np.array([value in marks for value in values], dtype=bool)
    declared = _declared_missing(table, name, values) & ~is_missing
    if declared.any():
        n_rows = int(np.append(declared, False)[codes].sum())
        warn(f"--missing marked {count(n_rows, 'cell')} in column {name!r} as missing.")
    kept = ~(is_missing | declared)
    position = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    values = [value for value, keep in zip(values, kept, strict=True) if keep]
    cells = Cells(name, values, position[codes], table.cells.index)
    _refuse_errors(cells)
    return cells


def missing_marks(table: FileTable, name: str) -> set[Cell]:
    """What --missing names for this column: numbers, and the spelling keys of text."""
    keys = set()
    for entry in table.options.missing:
        column, sign, value = entry.rpartition("=")
        if not sign or table.find(column, "--missing") == name:
            keys.add(_missing_key(value))
    for entry in table.options.remembered_missing:
        column, sign, value = entry.rpartition("=")
        if not sign or name in table.matches(column):
            keys.add(_missing_key(value))
    return keys


def is_marked(value: Any, marks: set[Cell]) -> bool:
    return _missing_key(plain_cell(value)) in marks


def _declared_missing(table: FileTable, name: str, values: list[Cell]) -> np.ndarray:
    keys = missing_marks(table, name)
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
