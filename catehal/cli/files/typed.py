"""A file's columns with their types, each indexed by the file's own row numbers."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from catehal.cli.files.cells import Cell, Cells, cells_of, distinct_cells, missing_entries
from catehal.cli.files.dates import is_date, parse_dates
from catehal.cli.files.labels import as_label, key_of, learn_labels, match_labels, value_labels
from catehal.cli.files.numbers import is_number, parse_numbers, plain_numbers
from catehal.cli.files.table import FileTable
from catehal.cli.files.text import tidy
from catehal.inputs.columns import Column, plain_label
from catehal.runtime.notices import count, listed, warn

_MANY = 12  # more different amounts than this are measurements, and not named levels
_AMOUNT = re.compile(r"[<>~≤≥]? ?[+-]?\d[\d.,]* ?[^\d\s]{0,8}|\d+(:\d\d)+")
_PADDED = re.compile(r"0\d+")
_NO_ANSWER = re.compile(
    r"refus|(n.?t |un)know|missing|not (applic|ascert|asked|stated|avail)|no (answer|response)"
    r"|inapplic|declined|skip|^(n/?a|dk|iap|niu)$",
    re.IGNORECASE,
)
_OR_CATEGORIES = " If the column holds categories, pass --categorical."


def read_covariate(table: FileTable, name: str, categorical: bool = False) -> pd.Series:
    """Numbers, dates, true and false, or categories: whichever most of the cells are."""
    if not categorical and (plain := plain_numbers(table, name)) is not None:
        return plain
    cells = cells_of(table, name)
    named = value_labels(table, name)
    all_named = bool(named) and all(value in named for value in cells.values)
    if categorical or all_named or name in table.categorical:
        return learn_labels(table, cells)
    if _mostly(cells, is_number):
        padded = (i for i, v in enumerate(cells.values) if _PADDED.fullmatch(str(v)))
        if (position := next(padded, None)) is not None:
            warn(
                f"Column {name!r} was read as numbers, but has leading zeros "
                f"({cells.locate(position)}).{_OR_CATEGORIES}"
            )
        return _numbers(table, cells, _OR_CATEGORIES)
    if _mostly(cells, is_date):
        return _dates(table, cells, _OR_CATEGORIES)
    if _mostly(cells, lambda cell: isinstance(as_label(cell), bool)):
        return _truths(cells, _OR_CATEGORIES)
    if len(cells.values) > _MANY and all(_AMOUNT.fullmatch(str(v)) for v in cells.values):
        raise ValueError(
            f"Column {name!r} holds amounts with a unit, such as {cells.locate(0)}. Write them as "
            f"plain numbers.{_OR_CATEGORIES}"
        )
    return learn_labels(table, cells)


def read_numbers(table: FileTable, name: str) -> pd.Series:
    plain = plain_numbers(table, name)
    return _numbers(table, cells_of(table, name)) if plain is None else plain


def read_labels(table: FileTable, name: str) -> pd.Series:
    column = table.cells[name]
    is_plain = name not in table.value_labels and not missing_entries(table, name)
    if is_plain and column.dtype in (np.int32, np.int64):  # clusters may number millions
        return column.astype(
            pd.CategoricalDtype(pd.Index(np.unique(column).tolist(), dtype=object))
        )
    return learn_labels(table, cells_of(table, name))


def read_outcome(table: FileTable, name: str) -> pd.Series:
    """Numbers, or two words such as no and yes. The words outrank codes: 1 = yes, 2 = no."""
    if (plain := plain_numbers(table, name)) is not None:
        return plain
    cells = cells_of(table, name)
    named = value_labels(table, name)
    if named and {key_of(named.get(v, v)) for v in cells.values} == {"no", "yes"}:
        warn(f"The outcome {name!r} was read by its labels: 1 for yes and 0 for no.")
        return learn_labels(table, cells)
    if _mostly(cells, is_number):
        return _numbers(table, cells)
    if _mostly(cells, lambda cell: isinstance(as_label(cell), bool)):
        return _truths(cells)
    return learn_labels(table, cells)


def read_time(table: FileTable, name: str) -> pd.Series:
    """Numbers or dates. Labelled codes, such as 1 for 'baseline', are in the codes' order."""
    times = read_covariate(table, name)
    is_coded = isinstance(times.dtype, pd.CategoricalDtype) and value_labels(table, name)
    return times.cat.as_ordered() if is_coded else times


def read_identifier(table: FileTable, name: str) -> pd.Series:
    """The cells as they are written, with nothing taken for a missing value or a number."""
    codes, distinct = distinct_cells(table, name)
    written = [cell.strip() if isinstance(cell, str) else plain_label(cell) for cell in distinct]
    return Cells(name, distinct, codes, table.cells.index).spread(written, object)


def read_like(table: FileTable, name: str, column: Column) -> pd.Series:
    """A new file's column as the kind that a model was fitted with, whatever it looks like."""
    if column.kind == "number":
        return read_numbers(table, name)
    cells = cells_of(table, name, not_missing=column.levels)
    if column.kind == "category":
        return match_labels(table, cells, column.levels)
    if column.kind == "date":
        return _dates(table, cells)
    if column.kind == "boolean":
        return _truths(cells)
    return pd.to_timedelta(_numbers(table, cells), unit="D")


def _mostly(cells: Cells, fits: Callable[[Cell], bool]) -> bool:
    """Return whether most rows or most distinct cells fit, since 'unknown' may be frequent."""
    fitting = np.array([fits(value) for value in cells.values], dtype=bool)
    counts = cells.counts
    return bool(2 * counts[fitting].sum() >= counts.sum() or 2 * fitting.sum() > len(fitting))


def _refuse_strays(cells: Cells, readings: Sequence[Any], kind: str, otherwise: str) -> None:
    strays = [position for position, reading in enumerate(readings) if reading is None]
    if strays:
        n_cells = int(cells.counts[strays].sum())
        others = f" ({count(n_cells, 'such cell')})" if n_cells > 1 else ""
        raise ValueError(
            f"Column {cells.name!r} should hold {kind}, but has {cells.locate(strays[0])}{others}. "
            f"Correct it, or pass --missing {cells.values[strays[0]]!r:.60} if it marks a "
            f"missing value.{otherwise}"
        )


def _numbers(table: FileTable, cells: Cells, otherwise: str = "") -> pd.Series:
    numbers = parse_numbers(table, cells)
    if cells.values and numbers[0] is None and cells.codes[0] == 0:
        _refuse_units_row(table, cells)
    _refuse_strays(cells, numbers, "numbers", otherwise)
    _check_labelled_codes(table, cells, otherwise)
    if cells.name in table.remarks:
        warn(table.remarks[cells.name])
    return cells.spread(numbers, float)


def _refuse_units_row(table: FileTable, cells: Cells) -> None:
    def n_numbers(row: pd.Series) -> int:
        return sum(is_number(tidy(cell)) for cell in row.dropna())

    if n_numbers(table.cells.iloc[0]) == 0 and n_numbers(table.cells.iloc[-1]) > 1:
        raise ValueError(
            f"Column {cells.name!r} should hold numbers, but has {cells.locate(0)}, a row with no "
            "numbers at all. If it holds units or a second header, delete it."
        )


def _check_labelled_codes(table: FileTable, cells: Cells, otherwise: str) -> None:
    """A label on a number is the only sign that 99 means 'refused' and not an age."""
    named = value_labels(table, cells.name)
    used = {position: named[v] for position, v in enumerate(cells.values) if v in named}
    for position, label in used.items():
        if _NO_ANSWER.search(label):
            entry = f"{cells.name}={plain_label(cells.values[position])}"
            raise ValueError(
                f"Column {cells.name!r} has {cells.locate(position)}, a code that the file labels "
                f"{label!r}. Pass --missing {entry!r} to treat it as missing, or remove the label "
                f"if it is a true number.{otherwise}"
            )
    if used:
        order = sorted(used, key=lambda position: str(cells.values[position]))
        codes = [f"{plain_label(cells.values[i])} = {used[i]!r}" for i in order]
        warn(
            f"Column {cells.name!r} was read as numbers, with its labelled codes at face value "
            f"({listed(codes, most=6, quote=False)}). Pass --missing for any that marks a "
            f"missing value.{otherwise}"
        )


def _dates(table: FileTable, cells: Cells, otherwise: str = "") -> pd.Series:
    dates = parse_dates(cells, table.options)
    _refuse_strays(cells, dates, "dates such as 2024-01-31", otherwise)
    return cells.spread(dates, "datetime64[us]")


def _truths(cells: Cells, otherwise: str = "") -> pd.Series:
    meaning = {"true": True, "false": False, "1": True, "0": False}
    truths = [meaning.get(key_of(value)) for value in cells.values]
    _refuse_strays(cells, truths, "true or false", otherwise)
    return cells.spread(truths, "boolean")
