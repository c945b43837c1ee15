"""What `fit` and `predict` need of their data, whether it is one file or a folder of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from catehal.cli.files.table import FileTable

Reader = Callable[[FileTable, str], pd.Series]  # as those of `typed` are


@dataclass(frozen=True)
class Reading:
    """A column as a reader took it: a file's rows, or the distinct cells of a folder's."""

    name: str
    reader: Reader
    table: FileTable
    values: pd.Series
    is_complete: bool = True  # the table holds every cell that occurs


class Rows(Protocol):
    @property
    def header(self) -> FileTable:
        """A table in which to find the columns by name."""

    def read(self, name: str, reader: Reader) -> Reading:
        """Apply the reader, with its warnings and refusals."""

    def frame(self, readings: Sequence[Reading]) -> Any:
        """Return the columns of `readings` in every row, as a pandas or a Dask frame."""


@dataclass(frozen=True)
class FileRows:
    header: FileTable  # with all its cells

    def read(self, name: str, reader: Reader) -> Reading:
        return Reading(name, reader, self.header, reader(self.header, name))

    def frame(self, readings: Sequence[Reading]) -> pd.DataFrame:
        return pd.DataFrame({reading.name: reading.values for reading in readings})


def column_of(rows: Rows, reading: Reading) -> Any:
    """One column in every row, under the name that its reader gave it."""
    return rows.frame([reading])[reading.name].rename(reading.values.name)
