"""The tables that the commands write, which are safe to open in a spreadsheet."""

import io
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pandas as pd

from catehal.runtime.notices import warn

RENAMED = "_input"  # added to a user's column that is named like a result

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def effects_table(
    identifier: pd.Series | None,
    modifiers: pd.DataFrame,
    effects: pd.DataFrame,
    scale: str = "difference",
) -> pd.DataFrame:
    """The identifier, the modifiers and the results, whose names never change.

    With several arms, each row comes once for each arm, which the column `arm` names.
    """
    if scale != "difference":  # the table may travel without the command that made it
        effects = effects.assign(scale=scale)
    if effects.index.nlevels > 1:
        effects = effects.reset_index(level="arm")
    inputs = {} if identifier is None else {str(identifier.name): identifier}
    inputs |= {name: column for name, column in modifiers.items() if name not in inputs}
    taken = {name.casefold() for name in [*inputs, *effects.columns]}
    columns = {}
    for name, column in inputs.items():
        written = name
        if name.casefold() in effects.columns:
            while written.casefold() in taken:
                written += RENAMED
            warn(f"Column {name!r} is named like a result, so the table calls it {written!r}.")
        columns[written] = column
    repeated = pd.DataFrame(columns).loc[effects.index]
    return pd.concat([part.reset_index(drop=True) for part in (repeated, effects)], axis=1)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell):
        return "'" + cell
    return cell


def _for_csv(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        known = column.dropna()
        whole = ((known % 1 == 0) & (known.abs() < 2**53)).all()
        if whole:
            return column.astype("Int64")
        # Stata stores 5.1 in four bytes, and it should not come back as 5.099999904632568.
        is_short = known.abs().max() < 1e7 and (known.astype("float32") == known).all()
        return column.astype("float32") if is_short else column
    if column.dtype.kind in "OU":
        return pd.Series([_as_text(cell) for cell in column], column.index, dtype=object)
    return column


def write_csv(table: pd.DataFrame, target: Path | IO[bytes] | None, header: bool = True) -> None:
    """UTF-8 whatever the locale, to `target` or else to standard output."""
    safe = pd.concat([_for_csv(column) for _, column in table.items()], axis=1)
    names = header and [_as_text(name) for name in table.columns]
    with ExitStack() as stack:
        file = stack.enter_context(target.open("wb")) if isinstance(target, Path) else target
        rows = _Rows(file or sys.stdout.buffer)
        safe.to_csv(rows, header=names, index=False, lineterminator="\r\n")


class _Rows(io.TextIOBase):
    """Takes one row at a time, and ends it with a line feed alone.

    Python quotes a cell that holds a carriage return only if it ends the rows with one.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, row: str) -> int:
        return self._file.write(row.removesuffix("\r\n").encode() + b"\n")


def write_text(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", newline="\n")
