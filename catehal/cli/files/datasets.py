"""Formats that store names and types themselves: Stata, SPSS, SAS and Parquet."""

import datetime
import re
from pathlib import Path
from typing import Any

import pandas as pd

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
        frame, about = read(str(path), **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and not re.search("encoding|charac", str(error)):
            raise
        raise ValueError(
            f"The text in {path.name} could not be decoded. Name its encoding, such as "
            "--encoding cp1252."
        ) from error
    remarks = _duration_remarks(frame)
    if kind in ("sas7bdat", "xport"):
        for name, shown in about.original_variable_types.items():
            if frame[name].dtype.kind == "f" and not _SAS_OWN_FORMAT.fullmatch(shown or ""):
                remarks[name] = (
                    f"Column {name!r} has the SAS format {shown}, whose labels are not in the "
                    "file, so its codes were read. If they are categories, pass --categorical."
                )
    labels = {tidy(name): own for name, own in about.variable_value_labels.items()}
    return _table(path, frame, options, value_labels=labels, remarks=remarks)


def read_parquet(path: Path, options: ReadOptions) -> FileTable:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(path.name, n_cells, MAX_CELLS, "cells", _TOO_LARGE)
        # Long identifiers with gaps would lose digits as floats.
        frame = file.read().to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=None in frame.index.names, allow_duplicates=True)
    declared = tuple(tidy(n) for n, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype))
    return _table(path, frame, options, categorical=declared, remarks=_duration_remarks(frame))


def _duration_remarks(frame: pd.DataFrame) -> dict[str, str]:
    spans = (datetime.timedelta, datetime.time)
    return {
        tidy(name): f"Column {name!r} holds times or durations, which were read as days."
        for name, column in frame.items()
        if any(isinstance(cell, spans) for cell in column.dropna().head(1))
    }


def _table(path: Path, frame: pd.DataFrame, options: ReadOptions, **known: Any) -> FileTable:
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # as these programs number their rows
    return make_table(path.name, list(frame.columns), frame, options, **known)
