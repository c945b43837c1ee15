"""Formats that store names and types themselves: Stata, SPSS, SAS and Parquet."""

import datetime
import re
from pathlib import Path
from typing import Any

import pandas as pd

from catehal.cli.files.clocks import clock_of, read_clock
from catehal.cli.files.table import FileTable, ReadOptions, check_size, make_table
from catehal.cli.files.text import tidy

MAX_CELLS = 200_000_000
_TOO_LARGE = "Keep only the columns that you need."
_SAS_OWN_FORMAT = re.compile(
    r"(|NULL|\$.*|BEST|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|NUMX|NEGPAREN|NL[A-Z]+|[DEFZ])[\d.]*", re.I
)


def read_statistical(path: Path, options: ReadOptions, kind: str) -> FileTable:
    """`kind` is pyreadstat's name for the format. It makes special missing values gaps."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    try:
        _, about = read(str(path), metadataonly=True, **settings)
        # Transport files do not record their length, but spend about eight bytes on a cell.
        n_cells = (about.number_rows or 0) * about.number_columns or path.stat().st_size // 8
        check_size(path.name, n_cells, MAX_CELLS, "cells", _TOO_LARGE)
        frame, about = read(str(path), disable_datetime_conversion=True, **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and not re.search("encoding|charac", str(error)):
            raise
        raise ValueError(
            f"The text in {path.name} could not be decoded. Name its encoding, such as "
            "--encoding cp1252."
        ) from error
    remarks = {}
    for name, shown in about.original_variable_types.items():
        if about.readstat_variable_types[name] == "string":
            continue
        if clock := clock_of(kind, shown or ""):
            frame[name] = read_clock(frame[name], clock)
            if clock.epoch is None:
                remarks[tidy(name)] = _as_days(name)
        elif kind in ("sas7bdat", "xport") and not _SAS_OWN_FORMAT.fullmatch(shown or ""):
            remarks[tidy(name)] = (
                f"Column {name!r} has the SAS format {shown}, whose labels are not in the "
                "file, so its codes were read. If they are categories, pass --categorical."
            )
    labels = {tidy(name): own for name, own in about.variable_value_labels.items()}
    return _table(path, frame, options, value_labels=labels, remarks=remarks)


def read_parquet(path: Path, options: ReadOptions) -> FileTable:
    from pyarrow import parquet

    # In nanoseconds, the timestamps of Spark and Hive would wrap round outside 1677 to 2262.
    with parquet.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(path.name, n_cells, MAX_CELLS, "cells", _TOO_LARGE)
        data = file.read()
    faults = {}
    for name, column in zip(data.column_names, data.columns, strict=True):
        if fault := _conversion_fault(column):
            faults[tidy(name)] = (
                f"Column {name!r} has a value that cannot be read ({fault:.100}). Correct it, or "
                "leave the column out."
            )
    frame = _as_frame(data.drop_columns([n for n in data.column_names if tidy(n) in faults]))
    frame = frame.reset_index(drop=None in frame.index.names, allow_duplicates=True)
    frame = frame.assign(**dict.fromkeys(faults, float("nan")))
    declared = tuple(tidy(n) for n, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype))
    spans = (datetime.timedelta, datetime.time)
    remarks = {
        tidy(name): _as_days(name)
        for name, column in frame.items()
        if column.dtype.kind in "mO" and any(isinstance(c, spans) for c in column.dropna().head(1))
    }
    return _table(path, frame, options, categorical=declared, remarks=remarks, faults=faults)


def _as_frame(data: Any) -> Any:
    """Long identifiers with missing values would lose digits as floats."""
    return data.to_pandas(integer_object_nulls=True, date_as_object=False)


def _conversion_fault(column: Any) -> str | None:
    """An impossible time or an unknown zone, which would stop the other columns' conversion too."""
    import pyarrow

    if pyarrow.types.is_temporal(column.type) or pyarrow.types.is_nested(column.type):
        try:
            _as_frame(column)
        except (pyarrow.ArrowException, ValueError, OverflowError, LookupError) as error:
            return str(error)
    return None


def _as_days(name: str) -> str:
    return f"Column {name!r} holds times or durations, which were read as days."


def _table(path: Path, frame: pd.DataFrame, options: ReadOptions, **known: Any) -> FileTable:
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # as these programs number their rows
    return make_table(path.name, list(frame.columns), frame, options, **known)
