"""How the training file was written, which the model remembers for later files.

A later file may be written in another way, so a habit settles only what that file leaves open.
"""

from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from typing import Any

from catehal.cli.files.cells import cells_of
from catehal.cli.files.dates import shown_order
from catehal.cli.files.numbers import proven_marks
from catehal.cli.files.table import FileTable, Habits, ReadOptions
from catehal.runtime.notices import listed, warn

_SAMPLE = 2_000  # rows, to learn the decimal mark from


def habits_of(table: FileTable, date_columns: Iterable[str]) -> dict[str, Any]:
    """What the flags said or else the file showed, as plain values."""
    options = table.options
    orders = {shown_order(cells_of(table, name)) for name in date_columns} - {None}
    top = replace(table, cells=table.cells.head(_SAMPLE))
    habits = Habits(
        encoding=options.encoding,
        separator=table.separator,
        decimal=options.decimal or _only(proven_marks(top)),
        date_order=options.date_order or _only(orders),
        sheet=options.sheet,
        header_row=options.header_row,
    )
    return asdict(habits) | {"missing": list(options.missing)}


def _only(values: set[Any]) -> Any:
    return next(iter(values)) if len(values) == 1 else None


def with_habits(options: ReadOptions, remembered: dict[str, Any]) -> ReadOptions:
    """The options for a later file. What a flag says overrides what is remembered."""
    habits = {field.name: remembered.get(field.name) for field in fields(Habits)}
    missing = tuple(remembered.get("missing", ()))
    if options.missing:
        if dropped := [entry for entry in missing if entry not in options.missing]:
            warn(f"--missing replaces the marks of the fit. Repeat {listed(dropped)} if need be.")
        missing = ()
    return replace(options, habits=Habits(**habits), remembered_missing=missing)
