"""Where the table lies among a sheet's rows: under any title, and over any footer."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catehal.cli.files.numbers import MARKS, parse_number
from catehal.cli.files.table import FileTable, ReadOptions, make_table
from catehal.cli.files.text import is_blank, spelling_key, tidy
from catehal.runtime.notices import count, listed, warn

Row = list[Any]  # text or numbers; an empty cell is ""

SEARCHED_ROWS = 100  # for the header
_FOOTNOTE = re.compile(r"```|(sources?|notes?)\s*:|[#*]+ |\(?\d+ rows?\b", re.IGNORECASE)
_IMPORT_CODE = re.compile(r"""\{ ?["']ImportId["'] ?:""")
_QUALTRICS_TITLES = {
    ("StartDate", "Start Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    ("V1", "ResponseID"),
}
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|mean|average):?"
)


def _is_empty(row: Row) -> bool:
    return all(map(is_blank, row))


def _width(row: Row) -> int:
    """The number of cells up to the last that holds something."""
    return next((j for j in range(len(row), 0, -1) if not is_blank(row[j - 1])), 0)


def n_wanted(row: Row, wanted: Sequence[str]) -> int:
    return len({spelling_key(cell) for cell in row} & {spelling_key(name) for name in wanted})


def find_header(rows: list[Row], wanted: Sequence[str], options: ReadOptions) -> int:
    """The position of the row that holds the most `wanted` names, or else of the first full row.

    The names make this a search and not a guess: a wrong row lacks them, and is refused for that.
    """
    if options.header_row is not None:
        return min(options.header_row, len(rows)) - 1
    habit = options.habits.header_row
    if habit and habit <= len(rows) and 0 < n_wanted(rows[habit - 1], wanted) == len(set(wanted)):
        return habit - 1
    top = rows[:SEARCHED_ROWS]
    n_names = [n_wanted(row, wanted) for row in top]
    filled = [sum(not is_blank(cell) for cell in row) for row in top]
    if max(n_names) == 0:
        return next(i for i, n in enumerate(filled) if n >= 0.6 * max(filled))
    # A title may hold a name, but is narrow. So may a row of data, but it comes later, and has at
    # most one cell more, under an unnamed index.
    tied = [i for i in range(len(top)) if n_names[i] == max(n_names)]
    return next(i for i in tied if filled[i] >= max(filled[j] for j in tied) - 1)


def table_of(
    source: str, rows: list[Row], start: int, options: ReadOptions, separator: str | None = None
) -> FileTable:
    """The table whose header is `rows[start]`. Rows are numbered from 1, as in a spreadsheet."""
    header = rows[start]
    if _is_empty(header):
        raise ValueError(f"Row {start + 1} of {source} is empty. Check --header-row.")
    if options.header_row is None and not all(map(_is_empty, rows[:start])):
        warn(
            f"The column names were found in row {start + 1}, and the rows above it were skipped. "
            "If that is wrong, pass --header-row."
        )
    kept = [i for i in range(start + 1, len(rows)) if not _is_empty(rows[i])]
    kept = _without_qualtrics_headers(header, rows, kept)
    kept = _without_footer(source, rows, kept, len(header))
    if kept and len(header) == 1:  # with one column, an empty row is a missing value
        kept = list(range(kept[0], kept[-1] + 1))
    elif kept and (n_empty := kept[-1] - kept[0] + 1 - len(kept)):
        warn(f"Skipped {count(n_empty, 'empty row')} among the data.")
    width = len(header)
    body = np.full((len(kept), width), "", dtype=object)
    for target, i in zip(body, kept, strict=True):
        row = rows[i]
        if len(row) != width and row and (len(row) < _width(header) or _width(row) > width):
            raise ValueError(
                f"Row {i + 1} of {source} has {count(len(row), 'cell')}, but the header in row "
                f"{start + 1} has {width}. Correct the row, and put quotes around any cell that "
                f"holds the separator {separator!r}; or pass --separator or --header-row."
            )
        target[: len(row)] = row[:width]
    frame = pd.DataFrame(body, index=np.array(kept, dtype=np.int64) + 1, dtype=object)
    return make_table(source, header, frame, options, separator=separator)


def _without_qualtrics_headers(header: Row, rows: list[Row], kept: list[int]) -> list[int]:
    """Under the names, Qualtrics writes the questions and, in a text file, their import codes."""
    n_extra = 0
    for n, i in enumerate(kept[:2], start=1):
        pairs = {(tidy(name), tidy(cell)) for name, cell in zip(header, rows[i], strict=False)}
        if pairs & _QUALTRICS_TITLES or any(_IMPORT_CODE.match(cell) for _, cell in pairs):
            n_extra = n
    if n_extra:
        numbers = listed([i + 1 for i in kept[:n_extra]])
        warn(f"Skipped the further headers of a Qualtrics export, in row {numbers}.")
    return kept[n_extra:]


def _without_footer(source: str, rows: list[Row], kept: list[int], width: int) -> list[int]:
    end = len(kept)
    while end > 1:
        last = rows[kept[end - 1]]
        filled = [tidy(cell) for cell in last if not is_blank(cell)]
        is_note = len(filled) == 1 and (width > 1 or filled == ["```"])
        if not (is_note and _FOOTNOTE.match(filled[0])):
            above = [rows[i] for i in kept[: end - 1]]
            if not _is_totals(source, last, kept[end - 1] + 1, above):
                break
        end -= 1
    if end < len(kept):
        numbers = listed([i + 1 for i in kept[end:]])
        warn(f"Skipped the totals or notes below the data, in row {numbers}.")
    return kept[:end]


def _is_totals(source: str, row: Row, number: int, above: list[Row]) -> bool:
    """'Total' is also a kind of surgery, so the word alone drops no row: it must add up too."""
    position = next((j for j, c in enumerate(row) if _SUMMARY.fullmatch(spelling_key(c))), None)
    if position is None or len(above) < 3:
        return False
    columns = [[other[j] for other in above if j < len(other)] for j in range(len(row))]
    if spelling_key(row[position]) in map(spelling_key, set(columns[position])):
        return False
    if any(_adds_up(*pair, mark) for pair in zip(row, columns, strict=True) for mark in MARKS):
        return True
    if any(map(is_blank, row)):
        raise ValueError(
            f"Row {number} of {source} says {tidy(row[position])!r}, and looks like a summary of "
            "the rows above it. Delete it or, if it is data, write NA in its empty cells."
        )
    return False


def _adds_up(cell: Any, column: list[Any], mark: str) -> bool:
    def number(cell: Any) -> float:
        return (parse_number(tidy(cell), mark) if isinstance(cell, str) else cell) or 0.0

    if not (total := number(cell)):
        return False
    terms = [term for term in map(number, column) if term]
    return len(terms) > 2 and total not in terms and math.isclose(sum(terms), total, rel_tol=1e-5)
