"""Numbers as they are typed: decimal commas, thousands marks, currency and accountants' signs."""

import re

import numpy as np
import pandas as pd

from catehal.cli.files.cells import (
    Cell,
    Cells,
    distinct_cells,
    marked_numbers,
    missing_entries,
    warn_of_marked,
)
from catehal.cli.files.table import FileTable
from catehal.cli.files.text import tidy
from catehal.runtime.notices import warn

MARKS = (".", ",")
_CURRENCIES = "$€£¥₹"
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?|[+-]?(?i:inf|infinity)")
_CURRENCY = re.compile(rf"^([+(-]?)[{_CURRENCIES}] ?| ?[{_CURRENCIES}](?=\)?$)")
_NEGATIVE = re.compile(r"\(([^+-].*)\)|([^+-].*)-")
# Full-width forms and typographic signs. Unicode's own folding would turn 10² into 102.
_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans("−–’", "--'")
_WRITTEN = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d?\d?(?P<group>[{other} '])\d{{3}}((?P=group)\d{{3}})*"
        rf"|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})"  # India's lakhs and crores
        rf"([{mark}](?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d+)?"
    )
    for mark, other in (MARKS, MARKS[::-1])
}
_PLAIN_LINES = re.compile(r"(?:(?:-?(?:0|[1-9]\d*+)(?:\.\d++)?(?:[eE][+-]?\d++)?|NA|)\n)*+")
_SURE_POINT = re.compile(r"\.(\d\d?|\d{4,})\n")  # 1.234 could be a thousand and more


def plain_numbers(table: FileTable, name: str) -> pd.Series | None:
    """The column if it is plain numbers beyond all doubt. This is many times the faster way."""
    column, options = table.cells[name], table.options
    if name in table.value_labels or name in table.remarks:
        return None
    if column.dtype.kind in "fiu":
        is_marked = marked_numbers(table, name, column)
        warn_of_marked(table, name, is_marked)
        return column.astype(float).mask(is_marked)
    if missing_entries(table, name):
        return None
    cells = column.tolist()
    if options.decimal == "," or set(map(type, cells)) != {str}:
        return None
    lines = "\n".join(cells) + "\n"
    is_sure = "." not in lines or _SURE_POINT.search(lines)
    if not (is_sure and lines.count("\n") == len(cells) and _PLAIN_LINES.fullmatch(lines)):
        return None
    numbers = [np.nan if cell in ("", "NA") else float(cell) for cell in cells]
    return pd.Series(numbers, column.index, name=name)


def parse_number(cell: Cell, mark: str) -> float | None:
    """The number in a tidy cell, if `mark` is the decimal mark, or None if there is none."""
    if not isinstance(cell, str) or (mark == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    text = _CURRENCY.sub(r"\1", cell.translate(_ASCII))
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    if (parts := _WRITTEN[mark].fullmatch(text)) is None:
        return None
    whole = re.sub(r"\D", "", parts["whole"])
    return float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}")


def is_number(cell: Cell) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def parse_numbers(table: FileTable, cells: Cells) -> list[float | None]:
    """The number in each distinct cell. One decimal mark holds for the whole column."""
    signs = set("".join(v for v in cells.values if isinstance(v, str))) & set(_CURRENCIES)
    if len(signs) > 1:
        raise ValueError(
            f"Column {cells.name!r} mixes the currencies {' and '.join(sorted(signs))}. Convert "
            "them to one."
        )
    mark = table.options.decimal or _decimal_mark(table, cells)
    return [parse_number(value, mark) for value in cells.values]


def _marked(values: list[Cell]) -> dict[int, str]:
    return {i: v for i, v in enumerate(values) if isinstance(v, str) and ("." in v or "," in v)}


def _proofs(texts: dict[int, str]) -> dict[str, int]:
    """Return, for each mark, the first cell that is a number only with it, such as 12,5."""
    proofs = {}
    for mark, other in (MARKS, MARKS[::-1]):
        for position, text in texts.items():
            if parse_number(text, other) is None and parse_number(text, mark) is not None:
                proofs[mark] = position
                break
    return proofs


def _decimal_mark(table: FileTable, cells: Cells) -> str:
    texts = _marked(cells.values)
    proofs = _proofs(texts)
    if len(proofs) == 2:
        raise ValueError(
            f"Column {cells.name!r} mixes decimal points and commas: {cells.locate(proofs['.'])} "
            f"and {cells.locate(proofs[','])}. Write them one way."
        )
    if "." in proofs and not any("," in text for text in texts.values()):
        return "."
    unsure = [i for i, t in texts.items() if all(parse_number(t, m) is not None for m in MARKS)]
    if not unsure:
        return next(iter(proofs), ".")
    # A reading other than the one that programs write is the one to show.
    position = next((i for i in unsure if "," in texts[i]), unsure[0])
    text = texts[position]
    marks, witness = set(proofs) or proven_marks(table), "the file's other numbers"
    habits = table.options.habits
    if not marks and habits.decimal and habits.separator == table.separator:
        marks, witness = {habits.decimal}, "the model's training file"
    if "," not in text and table.separator in (",", " ") and not proofs and marks != {","}:
        return "."
    if len(marks) != 1:
        as_point, as_comma = (f"{parse_number(text, mark):.15g}" for mark in MARKS)
        raise ValueError(
            f"Column {cells.name!r} has {cells.locate(position)}, which could be {as_point} or "
            f"{as_comma}. Pass --decimal point for the first, or --decimal comma for the second."
        )
    mark = marks.pop()
    thousands = next((i for i in unsure if mark not in texts[i]), None)
    if thousands is not None or (mark == "," and not proofs):
        position = position if thousands is None else thousands
        warn(
            f"In column {cells.name!r}, {cells.locate(position)} was read as "
            f"{parse_number(texts[position], mark):.15g}, going by {witness}. If "
            "that is wrong, pass --decimal."
        )
    return mark


def proven_marks(table: FileTable) -> set[str]:
    """The decimal marks that the file's wholly numeric columns prove."""
    marks: set[str] = set()
    for name in table.names:
        if isinstance(table.cells[name].iloc[0], str):
            texts = _marked([tidy(v) for v in distinct_cells(table, name)[1][:1000] if v != "."])
            if all(map(is_number, texts.values())):
                marks |= set(_proofs(texts))
    return marks
