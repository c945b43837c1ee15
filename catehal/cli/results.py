"""What the commands write: tables that are safe in a spreadsheet, and files that are whole."""

import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from catehal.estimator import CATEEstimator
from catehal.runtime.atomic import atomic_path
from catehal.runtime.notices import listed, warn

EFFECTS, REPORT, MODEL = FILES = ("effects.csv", "report.html", "model.catehal")
RENAMED = "_input"  # added to a user's column that is named like a result

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def check_folder(folder: Path, overwrite: bool, sources: list[Path]) -> None:
    """Refuse now what would fail, or do harm, after a long fit. Nothing is created."""
    for name in FILES:
        _check_target(folder / name, sources)
    if not overwrite and (earlier := [name for name in FILES if (folder / name).exists()]):
        raise ValueError(
            f"{folder} already holds results ({listed(earlier, quote=False)}). Choose another "
            "--out, or pass --overwrite to replace them."
        )


def check_file(path: Path, overwrite: bool, sources: list[Path]) -> None:
    _check_target(path, sources)
    if path.suffix.lower() in (".xlsx", ".xls", ".dta", ".sav", ".parquet", ".tsv", ".catehal"):
        raise ValueError(f"--out {path} would be a CSV file under another format's name. Use .csv.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} already exists. Choose another --out, or pass --overwrite.")


def _check_target(path: Path, sources: list[Path]) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device, not a file. Choose another --out.")
    if path.exists() and any(path.samefile(source) for source in sources):
        raise ValueError(f"{path} is an input, and would be replaced. Choose another --out.")
    nearest = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(
            f"Nothing can be written in {nearest} ({error.strerror}). Choose another --out."
        ) from error


def effects_table(
    identifier: pd.Series | None, modifiers: pd.DataFrame, effects: pd.DataFrame
) -> pd.DataFrame:
    """The identifier, the modifiers and the results, whose names never change."""
    own = {} if identifier is None else {str(identifier.name): identifier}
    own |= {name: column for name, column in modifiers.items() if name not in own}
    taken = {name.casefold() for name in [*own, *effects.columns]}
    columns = {}
    for name, column in own.items():
        written = name
        if name.casefold() in effects.columns:
            while written.casefold() in taken:
                written += RENAMED
            warn(f"Column {name!r} is named like a result, so the table calls it {written!r}.")
        columns[written] = column
    return pd.concat([pd.DataFrame(columns), effects], axis=1)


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
    if column.dtype.kind == "O":
        return pd.Series([_as_text(cell) for cell in column], column.index, dtype=object)
    return column


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """UTF-8 whatever the locale, to `path` or else to standard output."""
    safe = pd.concat([_for_csv(column) for _, column in table.items()], axis=1)
    header = [_as_text(name) for name in table.columns]
    target = sys.stdout.buffer if path is None else path
    safe.to_csv(target, header=header, index=False, encoding="utf-8", lineterminator="\n")


def write_file(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        write_csv(table, temporary)


def write_folder(
    folder: Path, model: CATEEstimator, table: pd.DataFrame, request: dict[str, Any]
) -> None:
    """No file is replaced until all three are written, so they always tell of one fit."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        temporary = {name: stack.enter_context(atomic_path(folder / name)) for name in FILES}
        write_csv(table, temporary[EFFECTS])
        model.save(temporary[MODEL])
        model.report(temporary[REPORT], **request)
