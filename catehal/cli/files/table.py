"""The table found in a file, before its cells are given a type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from catehal.cli.files.text import spelling_key, tidy
from catehal.inputs.options import suggestion
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import listed

# What pandas, readr, Arrow and Dask call a column that had no name.
_PLACEHOLDER = re.compile(
    r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__|__null_dask_index__"
)


@dataclass(frozen=True)
class Habits:
    """How a model's training file was written. They serve where a later file leaves a doubt."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
    header_row: int | None = None


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot say for itself. None leaves it to be detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
    header_row: int | None = None
    missing: tuple[str, ...] = ()  # each a value, or COLUMN=value
    remembered_missing: tuple[str, ...] = ()  # the same, but their columns need not be there
    habits: Habits = Habits()


@dataclass(frozen=True)
class FileTable:
    source: str  # the file's name, for messages
    cells: pd.DataFrame  # text or numbers, indexed by the row numbers that a person sees
    options: ReadOptions
    unnamed: tuple[str, ...] = ()  # columns without a header, called 'column 1' and so on
    faults: dict[str, str] = field(default_factory=dict)  # errors that are due if a column is used
    separator: str | None = None
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()  # columns that the file itself declares to be categories
    remarks: dict[str, str] = field(default_factory=dict)  # due if the column is used
    variable_labels: dict[str, str] = field(default_factory=dict)  # the file's words for a column
    repeats: Ints | None = None  # how many of the data's rows each stands for, if not one

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def matches(self, name: str) -> list[str]:
        """The column with this very name, or else those that differ from it only in spelling."""
        if tidy(name) in self.cells.columns:
            return [tidy(name)]
        return [other for other in self.names if spelling_key(other) == spelling_key(name)]

    def find(self, name: str, wanted_by: str) -> str:
        """The file's own name for a column."""
        matching = self.matches(name)
        if not matching:
            raise ValueError(
                f"{self.source} has no column {name!r} ({wanted_by})."
                f"{suggestion(name, self.names)} Its columns are {listed(self.names, most=15)}."
            )
        if len(matching) > 1:
            raise ValueError(
                f"{name!r} ({wanted_by}) could be any of the columns {listed(matching)} of "
                f"{self.source}. Spell it exactly as one of them."
            )
        if matching[0] in self.faults:
            raise ValueError(self.faults[matching[0]])
        return matching[0]


def is_placeholder(name: str) -> bool:
    return _PLACEHOLDER.fullmatch(name) is not None


def make_table(
    source: str, header: Sequence[object], body: pd.DataFrame, options: ReadOptions, **known: Any
) -> FileTable:
    """Give the columns of `body` distinct names."""
    if len(body) == 0:
        raise ValueError(f"{source} has column names but no rows of data. Export it again.")
    columns: dict[str, pd.Series] = {}
    unnamed, faults = [], known.pop("faults", {})
    for position, name in enumerate(map(tidy, header)):
        column = body.iloc[:, position]
        if is_placeholder(name):
            if not any(map(tidy, column)):
                continue
            name = name or f"column {position + 1}"
            unnamed.append(name)
        if not columns.setdefault(name, column).equals(column):
            faults[name] = f"{source} has two different columns named {name!r}. Rename one of them."
    cells = pd.DataFrame(columns, index=body.index)
    return FileTable(source, cells, options, tuple(unnamed), faults, **known)


def check_size(source: str, size: int, limit: int, unit: str, remedy: str) -> None:
    if size > limit:
        raise ValueError(
            f"{source} has {size:,} {unit}, past the limit of {limit:,} for its format. {remedy}"
        )
