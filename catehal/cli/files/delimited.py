"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from catehal.cli.files.decoding import decode
from catehal.cli.files.layout import SEARCHED_ROWS, Row, find_header, n_wanted, table_of
from catehal.cli.files.table import FileTable, ReadOptions, check_size
from catehal.cli.files.text import tidy
from catehal.runtime.notices import warn

MAX_BYTES = 500_000_000
MAX_CELLS = 30_000_000
_TOO_LARGE = "Save it as Parquet, or keep only the columns that you need."
_SEPARATORS = (",", ";", "\t", "|", " ")  # the first wins a tie
_DECLARED = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)  # a first line meant for Excel
_SAMPLE = 2_000_000  # characters


def read_delimited(path: Path, options: ReadOptions, wanted: Sequence[str]) -> FileTable:
    source = path.name
    check_size(source, path.stat().st_size, MAX_BYTES, "bytes", _TOO_LARGE)
    text = decode(source, path.read_bytes(), options)
    if not text.strip():
        raise ValueError(f"{source} is empty. Export it again.")
    text = text.replace("\r\r\n", "\n")  # a line end that was converted for Windows twice
    declared = _DECLARED.match(text)
    if declared:
        text = text[declared.end() - 1 :]  # the line end stays, and so do the row numbers
    separator = options.separator or (declared[1] if declared else None)
    if separator is None:
        habit = options.habits.separator
        candidates = _SEPARATORS if habit in (None, *_SEPARATORS) else (*_SEPARATORS, habit)
        separator = max(candidates, key=lambda one: _merit(text, one, wanted, options))
    top = _top_rows(text, separator, options)
    n_lines = max(text.count("\n"), text.count("\r"))
    check_size(source, n_lines * max(map(len, top), default=1), MAX_CELLS, "cells", _TOO_LARGE)
    rows = _all_rows(source, text, separator)
    start = find_header(rows, wanted, options)
    if _has_row_names(text, rows, start):
        warn("Every row has one cell more than the header. The first was taken as R's row name.")
        rows[start] = ["", *rows[start]]
    return table_of(source, rows, start, options, separator)


def _records(text: str, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":  # a run of white space is one separator, and none at a line's ends
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    csv.field_size_limit(MAX_BYTES)  # by default, a long free-text answer would stop the reading
    # The last record is empty, unless a quote is still open there.
    return csv.reader(chain(lines, ["\n", "\n"]), delimiter=separator, skipinitialspace=True)


def _top_rows(text: str, separator: str, options: ReadOptions) -> list[Row]:
    n_rows = SEARCHED_ROWS + (options.header_row or options.habits.header_row or 0)
    rows: list[Row] = []
    try:
        rows.extend(islice(_records(text[:_SAMPLE], separator), n_rows))
    except csv.Error:
        return rows  # the full reading says where the fault is
    return rows


def _merit(text: str, separator: str, wanted: Sequence[str], options: ReadOptions) -> tuple:
    """The right separator shows the wanted names, and rows as long as the header."""
    rows = _top_rows(text, separator, options)
    if not rows:
        return (-1,)
    start = find_header(rows, wanted, options)
    header, body = rows[start], [row for row in rows[start + 1 :] if row]
    regular = sum(len(row) == len(header) for row in body) / max(len(body), 1)
    # Words and spaces are everywhere, so a space must do better than the others to be chosen.
    splits = len(header) > 1 and (separator != " " or regular > 0.9)
    return n_wanted(header, wanted), splits, regular


def _all_rows(source: str, text: str, separator: str) -> list[Row]:
    """A stray quote would swallow the rows below it without a sign, so look for them."""
    rows: list[Row] = []
    may_swallow = '"' in text
    for row in _records(text, separator):
        rows.append(row)
        if may_swallow and "\n" in "".join(row):
            width = max(len(row), len(rows[-2]) if len(rows) > 1 else 0)
            if any(_holds_rows(cell, j, separator, width) for j, cell in enumerate(row)):
                break
    if rows[-1]:
        raise ValueError(
            f'Row {len(rows)} of {source} opens a quote (") that runs on over the rows below it. '
            "Close the quote, or remove it."
        )
    return rows


def _holds_rows(cell: str, position: int, separator: str, width: int) -> bool:
    """Unlike prose, swallowed lines have just as many separators as the table's rows need."""
    lines = [line for line in cell.split("\n") if line.strip()]
    if len(lines) < 2:
        return False
    first, *middle, last = (
        len(line.split()) - 1 if separator == " " else line.count(separator) for line in lines
    )
    if first != width - 1 - position:
        return False
    if middle:
        return 2 * middle.count(width - 1) > len(middle)
    return last in (position, width - 1)


def _has_row_names(text: str, rows: list[Row], start: int) -> bool:
    """R's write.table quotes its header, and gives it no cell for the row names."""
    header, body = rows[start], [row for row in rows[start + 1 :] if row]
    return (
        bool(header and body)
        and all(len(row) == len(header) + 1 for row in body)
        and any(tidy(row[-1]) for row in body)
        and text.startswith(f'"{header[0]}"')
        and len({row[0] for row in body}) == len(body)
    )
