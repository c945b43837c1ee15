"""Formulas that a script saved without calculating them. They must not pass for data."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

from catehal.cli.files.cells import UNCALCULATED
from catehal.cli.files.layout import Row

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")


def has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if "sheet" in name.lower())
    return any(_FORMULA.search(archive.read(name)) for name in sheets)


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """A script asks for its workbook to be calculated on opening, and Excel does not."""
    books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(_TO_BE_CALCULATED.search(archive.read(name)) for name in books)


def mark_uncalculated(rows: list[Row], sheet: Any, doubt_zeros: bool) -> None:
    """Mark each formula that has no result (None), or whose result only holds a place.

    XlsxWriter stores 0 unless the script gives it the result. So with `doubt_zeros`, the formulas
    of a column are uncalculated if they all give 0. `sheet` is opened to show its formulas.
    """
    by_column = defaultdict(list)
    for i, j in _formula_cells(sheet):
        if i < len(rows) and j < len(rows[i]):
            by_column[j].append(rows[i])
    for j, own_rows in by_column.items():
        all_zero = doubt_zeros and all(_is_zero(row[j]) for row in own_rows if row[j] is not None)
        for row in own_rows:
            if row[j] is None or all_zero:
                row[j] = UNCALCULATED


def _is_zero(cell: Any) -> bool:
    return set(cell) == {"0"} if isinstance(cell, str) else cell == 0  # a format may pad it


def _formula_cells(sheet: Any) -> Iterator[tuple[int, int]]:
    from openpyxl.utils import range_boundaries

    sheet.reset_dimensions()
    for i, row in enumerate(sheet.iter_rows()):
        for j, cell in enumerate(row):
            if cell.data_type != "f":
                continue
            if span := getattr(cell.value, "ref", None):  # an array formula stands in one corner
                left, top, right, bottom = range_boundaries(span)
                yield from product(range(top - 1, bottom), range(left - 1, right))
            else:
                yield i, j
