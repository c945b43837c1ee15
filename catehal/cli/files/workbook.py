"""Excel workbooks: the choice of a sheet, and its cells as text or numbers."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from io import BytesIO, StringIO
from itertools import islice
from pathlib import Path
from typing import Any

from catehal.cli.files import formulas
from catehal.cli.files.cells import plain_cell
from catehal.cli.files.layout import SEARCHED_ROWS, Row, find_header, n_wanted, table_of
from catehal.cli.files.table import FileTable, ReadOptions, check_size
from catehal.cli.files.text import spelling_key, unescaped
from catehal.inputs.options import suggestion
from catehal.runtime.notices import listed, warn

MAX_BYTES = 250_000_000  # unpacked, which is some 5 million cells
_TOO_LARGE = "Save the sheet as CSV."
_PADDED = re.compile("00+")  # the number format that shows 42 as 00042
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)  # in a format
_STRICT = re.compile(rb"""(=\s*["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_LAST_DAY = (2_958_465, 2_957_003)  # 9999-12-31, counted from 1900 and from 1904

Sheets = dict[str, Callable[[], Iterator[Row]]]


def read_xlsx(path: Path, options: ReadOptions, wanted: Sequence[str]) -> FileTable:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_size(path.name, size, MAX_BYTES, "bytes when unpacked", _TOO_LARGE)
        has_formulas = formulas.has_formulas(archive)
        doubt_zeros = formulas.awaits_calculation(archive)
        links = (name for name in archive.namelist() if name.endswith(".rels"))
        is_strict = any(_STRICT.search(archive.read(name)) for name in links)
        # As bytes: given a path, openpyxl would go by its extension.
        data = _as_transitional(archive) if is_strict else path.read_bytes()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        with closing(openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)) as book:
            sheets: Sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
            name = _choose_sheet(path.name, sheets, options, wanted)
            rows = list(sheets[name]())
        if has_formulas:
            with closing(openpyxl.load_workbook(BytesIO(data), read_only=True)) as book:
                formulas.mark_uncalculated(rows, book[name], doubt_zeros)
    rows = [["" if cell is None else cell for cell in row] for row in rows]
    return _sheet_table(path.name, rows, options, wanted)


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook under the usual names of its schemas, which openpyxl knows."""
    with zipfile.ZipFile(data := BytesIO(), "w") as copy:
        for name in archive.namelist():
            text = _STRICT.sub(rb"\1http://schemas.openxmlformats.org/\2/2006/", archive.read(name))
            copy.writestr(name, text)
    return data.getvalue()


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a size that would cut the table short
    return ([_xlsx_cell(cell) for cell in row] for row in sheet.iter_rows())


def _xlsx_cell(cell: Any) -> Any:
    """Return a cell's value, or None for a cell that the file lists but gives no value."""
    if cell.value is None:
        return None if hasattr(cell, "row") and cell.data_type == "n" else ""
    if isinstance(cell.value, str):
        return unescaped(cell.value)
    if isinstance(cell.value, datetime.datetime) and _is_duration(cell.number_format):
        from openpyxl.utils.datetime import to_excel

        return to_excel(cell.value, cell.parent.parent.epoch)
    if type(cell.value) is int and cell.value >= 0 and _PADDED.fullmatch(cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return plain_cell(cell.value)


def _is_duration(number_format: str | None) -> bool:
    """Whether a date format shows a time alone. Then 1.25 is 30 hours, and no day in 1900."""
    codes = _LITERALS.sub("", number_format or "").lower()
    return bool(re.search(r"[hs]|\[m+\]", codes)) and not re.search("[dy]", codes)


def read_xls(path: Path, options: ReadOptions, wanted: Sequence[str]) -> FileTable:
    import xlrd

    check_size(path.name, path.stat().st_size, MAX_BYTES, "bytes", _TOO_LARGE)
    book = xlrd.open_workbook(path, logfile=StringIO(), formatting_info=True)

    def number_format(cell: Any) -> str:
        return book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            last = _LAST_DAY[book.datemode]
            if _is_duration(number_format(cell)) or not 1 <= cell.value < last + 1:
                return cell.value
            return plain_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() and cell.value >= 0:
            shown = number_format(cell)
            if _PADDED.fullmatch(shown):
                return str(int(cell.value)).zfill(len(shown))
        return plain_cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def rows_of(sheet: Any) -> Iterator[Row]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets: Sheets = {sheet.name: partial(rows_of, sheet) for sheet in book.sheets()}
    rows = list(sheets[_choose_sheet(path.name, sheets, options, wanted)]())
    return _sheet_table(path.name, rows, options, wanted)


def _choose_sheet(source: str, sheets: Sheets, options: ReadOptions, wanted: Sequence[str]) -> str:
    if options.sheet is not None:
        for name in sheets:
            if spelling_key(name) == spelling_key(options.sheet):
                return name
        raise ValueError(
            f"{source} has no sheet {options.sheet!r} (--sheet)."
            f"{suggestion(options.sheet, sheets)} Its sheets are {listed(sheets)}."
        )
    tops = {name: list(islice(rows(), SEARCHED_ROWS)) for name, rows in sheets.items()}
    hits = {n: max((n_wanted(row, wanted) for row in top), default=0) for n, top in tops.items()}
    best = [name for name in sheets if hits[name] == max(hits.values())]
    if hits[best[0]] == 0:
        best = [max(sheets, key=lambda name: len(tops[name]))]
    habit = spelling_key(options.habits.sheet or "")
    best = [name for name in best if spelling_key(name) == habit] or best
    if len(best) > 1:
        raise ValueError(
            f"The sheets {listed(best)} of {source} could each be the data. Pick one with --sheet."
        )
    if sum(map(bool, tops.values())) > 1:
        warn(f"Read the sheet {best[0]!r} of {source}. To read another, pass --sheet.")
    return best[0]


def _sheet_table(
    source: str, rows: list[Row], options: ReadOptions, wanted: Sequence[str]
) -> FileTable:
    rows = [row[: max((j + 1 for j, c in enumerate(row) if c != ""), default=0)] for row in rows]
    width = max(map(len, rows), default=0)
    if width == 0:
        raise ValueError(f"The sheet of {source} is empty. Check the file, or pass --sheet.")
    rows = [row + [""] * (width - len(row)) if row else row for row in rows]
    return table_of(source, rows, find_header(rows, wanted, options), options)
