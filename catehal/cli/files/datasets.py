"""Formats that store names and types themselves: Stata, SPSS and SAS."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from catehal.cli.files.clocks import clock_of, read_clock
from catehal.cli.files.table import FileTable, ReadOptions, check_size, make_table
from catehal.cli.files.text import tidy

MAX_CELLS = 200_000_000
TOO_LARGE = "Keep only the columns that you need."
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
        check_size(path.name, n_cells, MAX_CELLS, "cells", TOO_LARGE)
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
                remarks[tidy(name)] = as_days(name)
        elif kind in ("sas7bdat", "xport") and not _SAS_OWN_FORMAT.fullmatch(shown or ""):
            remarks[tidy(name)] = (
                f"Column {name!r} has the SAS format {shown}, whose labels are not in the "
                "file, so its codes were read. If they are categories, pass --categorical."
            )
    of_values = {tidy(name): codes for name, codes in about.variable_value_labels.items()}
    words = {tidy(name): tidy(text or "") for name, text in about.column_names_to_labels.items()}
    words = {name: text for name, text in words.items() if text}
    return numbered_table(
        path, frame, options, value_labels=of_values, variable_labels=words, remarks=remarks
    )


def as_days(name: str) -> str:
    return f"Column {name!r} holds times or durations, which were read as days."


def numbered_table(
    path: Path, frame: pd.DataFrame, options: ReadOptions, **known: Any
) -> FileTable:
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # as these programs number their rows
    return make_table(path.name, list(frame.columns), frame, options, **known)
