"""A folder of Parquet files as one Dask frame, whose rows are never all in one process.

The files' own types are trusted. Text is read as in a single file, but from its distinct values,
which one pass over the files collects.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow
from dask.delayed import delayed
from pyarrow import dataset, types

from catehal.cli.files.cells import is_marked, missing_marks
from catehal.cli.files.table import FileTable, ReadOptions, is_placeholder
from catehal.cli.files.text import tidy
from catehal.runtime.notices import listed, warn

PARTITION_ROWS = 500_000  # unless one row group has more
MOST_DISTINCT = 1_000  # values in a column that is read from them


@dataclass(frozen=True)
class _Piece:
    fragment: Any  # some row groups of one file
    start: int  # the number of its first row in the whole table, from 0


@dataclass(frozen=True)
class _Recipe:
    schema: Any
    stored: dict[str, str]  # the columns to read, each with its name in the files
    marks: dict[str, set[Any]]  # of missing values
    readings: dict[str, pd.Series]  # what each distinct cell stands for
    identifier: str | None

    def read(self, piece: _Piece) -> pd.DataFrame:
        try:
            data = piece.fragment.to_table(self.schema, columns=list(self.stored.values()))
        except (pyarrow.ArrowException, OSError) as error:
            raise _unreadable(piece.fragment.path, error) from error
        return self.convert(data, piece.start)

    def convert(self, data: Any, start: int) -> pd.DataFrame:
        columns = {name: self._column(name, data[own]) for name, own in self.stored.items()}
        return pd.DataFrame(columns).set_axis(pd.RangeIndex(start, start + len(data)))

    def _column(self, name: str, stored: Any) -> pd.Series:
        if name == self.identifier:  # as a float, a long one would lose digits
            return stored.to_pandas(integer_object_nulls=True)
        if types.is_decimal(stored.type):
            stored = stored.cast(pyarrow.float64())
        column = stored.to_pandas(date_as_object=False)
        if marks := self.marks[name]:
            if column.dtype.kind in "fiu":
                column = column.mask(column.isin([m for m in marks if not isinstance(m, str)]))
            else:
                marked = [cell for cell in column.dropna().unique() if is_marked(cell, marks)]
                column = column.mask(column.isin(marked))
        if (reading := self.readings.get(name)) is not None:
            positions = reading.index.get_indexer(column.astype(object))
            column = pd.Series(reading.array.take(positions, allow_fill=True))
        return column


class ParquetFolder:
    """Subfolders named like site=3 give a column. Names that start with _ or . are skipped."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        _refuse_idle_options(options)
        self._fragments, self.schema = _open(path)
        self.n_rows = sum(fragment.metadata.num_rows for fragment in self._fragments)
        if self.n_rows == 0:
            raise ValueError(f"The Parquet files in {path} have no rows. Export them again.")
        self._stored = {tidy(name): name for name in self.schema.names}
        unnamed = tuple(name for name in self._stored if is_placeholder(name))
        names = pd.DataFrame(columns=list(self._stored))
        self.header = FileTable(path.resolve().name, names, options, unnamed, self._faults())

    def _faults(self) -> dict[str, str]:
        """A column that one file lacks would otherwise be read as missing values there."""
        faults = {}
        in_files = {name for own in self._fragments for name in own.physical_schema.names}
        for fragment in self._fragments:
            for name in in_files - set(fragment.physical_schema.names):
                faults[tidy(name)] = (
                    f"Column {name!r} is not in {Path(fragment.path).name}, though it is in other "
                    "files of the folder. Add it there, or leave it out."
                )
        return faults

    def is_text(self, name: str) -> bool:
        kind = self.schema.field(self._stored[name]).type
        return any(is_a(kind) for is_a in (types.is_string, types.is_large_string))

    def is_category(self, name: str) -> bool:
        return types.is_dictionary(self.schema.field(self._stored[name]).type)

    def distinct(self, names: Sequence[str]) -> dict[str, FileTable]:
        """Each column's distinct cells, by their first rows. One that has too many is left out."""
        if not names:
            return {}
        recipe = delayed(self._recipe(names, {}, None), traverse=False)
        pieces = [delayed(piece, traverse=False) for piece in self._pieces()]
        found = dask.compute(*(delayed(_first_cells)(recipe, piece) for piece in pieces))
        options = replace(self.header.options, missing=(), remembered_missing=())
        tables = {}
        for name in names:
            parts = [own[name] for own in found]
            cells = pd.concat([part.astype(object) for part in parts]).drop_duplicates()
            declared = (name,) if self.is_category(name) else ()
            if declared:  # keep their order
                levels = dict.fromkeys(level for part in parts for level in part.cat.categories)
                cells = cells.astype(pd.CategoricalDtype(list(levels)))
            if len(cells) <= MOST_DISTINCT:
                frame = cells.to_frame(name)
                tables[name] = FileTable(self.header.source, frame, options, categorical=declared)
        return tables

    def frame(
        self,
        names: Sequence[str],
        distinct: dict[str, FileTable],
        read: dict[str, pd.Series],
        identifier: str | None,
    ) -> Any:
        """The Dask frame. `read` has what the cells of each table in `distinct` stand for."""
        readings = {
            name: own.set_axis(pd.Index(distinct[name].cells[name], dtype=object))
            for name, own in read.items()
        }
        exact = None if identifier in names else identifier
        recipe = self._recipe([*names, *filter(None, [exact])], readings, exact)
        if marked := [name for name in names if recipe.marks[name]]:
            warn(f"The marks of --missing were taken for missing values in {listed(marked)}.")
        with dask.config.set({"dataframe.convert-string": False}):
            meta = recipe.convert(self.schema.empty_table(), 0)
            return dd.from_map(recipe.read, self._pieces(), meta=meta, enforce_metadata=False)

    def _recipe(
        self, names: Sequence[str], readings: dict[str, pd.Series], identifier: str | None
    ) -> _Recipe:
        stored = {name: self._stored[name] for name in names}
        marks = {name: missing_marks(self.header, name) for name in names}
        return _Recipe(self.schema, stored, marks, readings, identifier)

    def _pieces(self) -> list[_Piece]:
        pieces, start = [], 0
        for fragment in self._fragments:
            for numbers, n_rows in _runs([group.num_rows for group in fragment.row_groups]):
                pieces.append(_Piece(fragment.subset(row_group_ids=numbers), start))
                start += n_rows
        return pieces


def _runs(sizes: list[int]) -> Iterator[tuple[list[int], int]]:
    """Consecutive row groups that make a partition, and their rows."""
    numbers: list[int] = []
    n_rows = 0
    for number, size in enumerate(sizes):
        if n_rows and n_rows + size > PARTITION_ROWS:
            yield numbers, n_rows
            numbers, n_rows = [], 0
        numbers.append(number)
        n_rows += size
    if n_rows:
        yield numbers, n_rows


def _first_cells(recipe: _Recipe, piece: _Piece) -> dict[str, pd.Series]:
    rows = recipe.read(piece)
    return {name: rows[name].dropna().drop_duplicates().head(MOST_DISTINCT + 1) for name in rows}


def _open(path: Path) -> tuple[list[Any], Any]:
    """The files in the order of their names, and a type for each column that suits them all."""
    reading = dataset.ParquetReadOptions(coerce_int96_timestamp_unit="us")
    settings = {"format": dataset.ParquetFileFormat(read_options=reading), "partitioning": "hive"}
    try:
        files = dataset.dataset(path.resolve(), **settings)
        fragments = sorted(files.get_fragments(), key=lambda fragment: _natural(fragment.path))
        schemas = [fragment.physical_schema for fragment in fragments]
    except (pyarrow.ArrowException, OSError) as error:
        raise _unreadable(path, error) from error
    if not fragments:
        raise ValueError(f"{path} is a folder with no Parquet files in it. Name a data file.")
    try:
        schema = pyarrow.unify_schemas([files.schema, *schemas], promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise ValueError(
            f"The files in {path} disagree on a column's type ({error!s:.200}). Write them again "
            "with one type for it."
        ) from error
    return fragments, schema.remove_metadata()


def _natural(name: str) -> list[Any]:
    """So that part.10 comes after part.9."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _unreadable(path: object, error: Exception) -> ValueError:
    return ValueError(
        f"{path} could not be read as Parquet ({error!s:.300}). A folder must hold only whole "
        "Parquet files, and a cluster's workers must see it under the same path."
    )


def _refuse_idle_options(options: ReadOptions) -> None:
    for name in ("encoding", "separator", "sheet", "header_row"):
        if getattr(options, name) is not None:
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"{flag} does not apply to a folder of Parquet files. Leave it out.")
