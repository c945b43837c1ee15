"""The words for each column: those that the data file holds, and those of --labels."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from catehal.cli.files.formats import read_file
from catehal.cli.files.table import FileTable, ReadOptions

_NONE = "none"


def column_labels(table: FileTable, entries: Sequence[str], used: Sequence[str]) -> dict[str, str]:
    """Return the labels of the `used` columns.

    An entry is COL=WORDS, a file of labels, or "none".
    """
    labels = {} if _NONE in entries else dict(table.variable_labels)
    for entry in (entry for entry in entries if entry != _NONE):
        name, _, words = entry.partition("=")
        if words.strip() and (table.matches(name) or not _is_file(entry)):
            labels[table.find(name, "--labels")] = words
        elif _is_file(entry):
            labels |= _from_file(table, Path(entry).expanduser())
        else:
            raise ValueError(
                f"--labels {entry!r} is neither COL=WORDS nor a file. Write, for example, "
                "--labels 'wt=Weight (kg)', or name a file with two columns: names and labels."
            )
    return {name: words for name, words in labels.items() if name in used}


def _is_file(entry: str) -> bool:
    return os.path.isfile(os.path.expanduser(entry))  # unlike Path's, it takes text of any length


def _from_file(table: FileTable, path: Path) -> dict[str, str]:
    """Read the columns' labels from a file.

    It may be the dictionary of a larger data set, so other columns' labels are no mistake.
    """
    cells = read_file(path, ReadOptions(header_row=1), []).cells
    if cells.shape[1] != 2:
        raise ValueError(
            f"--labels {path.name} has {cells.shape[1]} columns, but needs two: names and labels."
        )
    labels = {
        match: str(words)
        for name, words in [
            tuple(cells.columns),
            *cells.itertuples(index=False),
        ]  # it may lack a header
        for match in table.matches(str(name))
        if not pd.isna(words) and str(words).strip()
    }
    if not labels:
        raise ValueError(
            f"--labels {path.name} names no column of {table.source}. Its first column must hold "
            "their names, and its second their labels."
        )
    return labels
