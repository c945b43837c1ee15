"""A folder of Parquet files as Dask frames, whose rows are never all in one process.

A column goes through the same reader as in a single file. The reader is given the column's
distinct cells with their counts, and each partition then looks its cells up. Where a stored type
leaves nothing to decide, and the cells are many, each partition goes through the reader itself.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow
from dask.delayed import delayed
from pyarrow import types

from catehal.cli.files import parquet, typed
from catehal.cli.files.cells import factorized, marked_numbers, missing_entries
from catehal.cli.files.rows import Reader, Reading
from catehal.cli.files.table import FileTable, ReadOptions, is_placeholder
from catehal.cli.files.text import tidy
from catehal.runtime.notices import collected_notices, warn

PARTITION_ROWS = 500_000  # unless one row group has more
FEW_CELLS = 1_000  # distinct ones, which show how to read a column that is not text
MOST_TEXTS = 1_000_000  # distinct ones, which are read together
_AT_A_TIME = 8  # partitions whose distinct cells this process takes in
_LOGS = {"_delta_log": "a Delta table", ".hoodie": "a Hudi table"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    path: Path
    fields: dict[str, Any]  # Arrow's, by their tidy names
    ranges: dict[str, range]  # the columns that pandas described and did not store
    keys: dict[str, str | None]  # the columns that subfolders such as site=3 give
    group_sizes: list[int]

    @property
    def names(self) -> list[str]:
        return [*self.ranges, *self.fields, *self.keys]


@dataclass(frozen=True)
class _Partition:
    file: _File
    groups: list[int]  # some of its row groups
    rows: pd.RangeIndex  # numbered from 1 through all the files

    def cells(self, name: str) -> pd.Series:
        file = self.file
        if name in file.fields:
            try:
                with parquet.open_parquet(file.path) as opened:
                    data = opened.read_row_groups(self.groups, [file.fields[name].name])
            except (pyarrow.ArrowException, OSError) as error:
                raise _unreadable(file.path, error) from error
            return parquet.cells_from(data[file.fields[name].name], name).set_axis(self.rows)
        if name in file.ranges:
            start = sum(file.group_sizes[: self.groups[0]])
            return pd.Series(file.ranges[name][start : start + len(self.rows)], self.rows)
        return pd.Series(file.keys[name], self.rows, dtype=object)


class ParquetFolder:
    """The `Rows` of a folder. Names that start with _ or . are skipped."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        _refuse_idle_options(options)
        files = [_open(file, path.resolve()) for file in _paths(path.resolve())]
        self._partitions = list(_partitions(files))
        if not self._partitions:
            raise ValueError(f"The Parquet files in {path} have no rows. Export them again.")
        self.n_rows = int(self._partitions[-1].rows[-1])
        names = list(dict.fromkeys(name for file in files for name in file.names))
        fields = [field for file in files for field in file.fields.values()]
        self._texts = {tidy(field.name) for field in fields if _is_text(field.type)}
        self._texts |= {name for file in files for name in file.keys}
        faults = {
            name: f"Column {name!r} is not in {file.path.name}, though it is in other files of "
            "the folder. Add it there, or leave it out."
            for file in files
            for name in set(names) - set(file.names)
        }
        self.header = FileTable(
            path.resolve().name,
            pd.DataFrame(columns=names),
            options,
            unnamed=tuple(filter(is_placeholder, names)),
            faults=faults,
            **parquet.declared_by(fields),
        )

    def read(self, name: str, reader: Reader) -> Reading:
        marks = tuple(missing_entries(self.header, name))
        options = replace(self.header.options, missing=marks, remembered_missing=())
        blank = replace(self.header, options=options)
        is_text = name in self._texts and reader is not typed.read_identifier
        table, is_complete = self._distinct(blank, name, MOST_TEXTS if is_text else FEW_CELLS)
        reading = Reading(name, reader, table, reader(table, name), is_complete)
        if not is_complete and _dtype_of(reading) == "category":  # its levels must all be known
            table, is_complete = self._distinct(blank, name, MOST_TEXTS)
            if not is_complete:
                raise ValueError(
                    f"Column {name!r} has over {MOST_TEXTS:,} different labels. Merge them, or "
                    "leave it out."
                )
            return Reading(name, reader, table, reader(table, name))
        if is_text and not is_complete:
            warn(
                f"Column {name!r} has over {MOST_TEXTS:,} different texts, so each file's are read "
                "by themselves: a label or a number must be written in one way throughout."
            )
        return reading

    def _distinct(self, blank: FileTable, name: str, most: int) -> tuple[FileTable, bool]:
        """A table of the column's first distinct cells, and whether those are all of them."""
        tally = partial(_tally_partition, blank=blank, name=name, most=most)
        tasks = [delayed(tally)(delayed(part, traverse=False)) for part in self._partitions]
        tallies: list[pd.DataFrame] = []
        for start in range(0, len(tasks), _AT_A_TIME):
            tallies += dask.compute(*tasks[start : start + _AT_A_TIME])
            tallies = [_tally(_joined(tallies), blank, name, most)]
        cells, repeats = tallies[0]["cell"].to_frame(name), tallies[0]["repeats"].to_numpy()
        return replace(blank, cells=cells, repeats=repeats), len(cells) <= most

    def frame(self, readings: Sequence[Reading]) -> Any:
        read = partial(_read_partition, [_portable(reading) for reading in readings])
        meta = pd.DataFrame({r.name: pd.Series(dtype=_dtype_of(r)) for r in readings})
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_map(read, self._partitions, meta=meta, enforce_metadata=False)


def _tally_partition(partition: _Partition, blank: FileTable, name: str, most: int) -> pd.DataFrame:
    return _tally(partition.cells(name).to_frame("cell").assign(repeats=1), blank, name, most)


def _tally(rows: pd.DataFrame, blank: FileTable, name: str, most: int) -> pd.DataFrame:
    """The first row with each cell, and its count: `most` + 1 of them, and the marked numbers."""
    rows = rows.dropna()
    codes = factorized(rows["cell"], name)[0]
    first = np.unique(codes, return_index=True)[1]
    distinct = rows.iloc[first].assign(repeats=np.bincount(codes, rows["repeats"]).astype(int))
    is_marked = marked_numbers(blank, name, distinct["cell"])
    return distinct[(np.arange(len(distinct)) <= most) | is_marked]


def _joined(tallies: list[pd.DataFrame]) -> pd.DataFrame:
    """Declared categories keep their order, though each file may know only some of them."""
    tallies = [tally for tally in tallies if len(tally)] or tallies[:1]
    columns = [tally["cell"] for tally in tallies]
    joined = pd.concat(tallies)
    if all(column.dtype == "category" for column in columns):
        levels = dict.fromkeys(level for column in columns for level in column.cat.categories)
        joined["cell"] = pd.Categorical(joined["cell"].astype(object), list(levels))
    return joined


def _dtype_of(reading: Reading) -> Any:
    """Return a column's dtype.

    A long list of labels is kept as objects, since as categories it would be copied with every
    block of rows.
    """
    is_long = reading.reader is typed.read_labels and len(reading.values) > FEW_CELLS
    return object if is_long else reading.values.dtype


def _portable(reading: Reading) -> Reading:
    """What the workers need: the cells to look up, or else only the reader and its type."""
    values = reading.values.astype(_dtype_of(reading))
    if reading.is_complete:
        values = values.set_axis(pd.Index(reading.table.cells[reading.name], dtype=object))
    table = replace(reading.table, cells=pd.DataFrame(), repeats=None)
    return replace(reading, table=table, values=values if reading.is_complete else values[:0])


def _read_partition(readings: list[Reading], partition: _Partition) -> pd.DataFrame:
    return pd.DataFrame({r.name: _read_cells(r, partition.cells(r.name)) for r in readings})


def _read_cells(reading: Reading, cells: pd.Series) -> pd.Series:
    if reading.is_complete or cells.isna().all():
        codes, distinct = pd.factorize(cells)
        known = reading.values.index.astype(object).get_indexer(distinct.astype(object))
        values = reading.values.array.take(np.append(known, -1)[codes], allow_fill=True)
        return pd.Series(values, cells.index, dtype=reading.values.dtype)
    with collected_notices():  # the first cells have given these warnings
        table = replace(reading.table, cells=cells.to_frame(reading.name))
        return reading.reader(table, reading.name).astype(reading.values.dtype)


def _is_text(kind: Any) -> bool:
    return not (types.is_primitive(kind) or types.is_decimal(kind))


def _paths(folder: Path) -> list[Path]:
    """The files in the natural order of their names, so that part.10 comes after part.9."""

    def natural(path: Path) -> list[Any]:
        pieces = re.split(r"(\d+)", path.as_posix())
        return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]

    paths, folders = [], [*folder.parents]
    for root, subfolders, names in os.walk(folder, onerror=_raise, followlinks=True):
        subfolders[:] = [name for name in subfolders if name[0] not in "_."]
        folders.append(Path(root))
        paths += [Path(root, name) for name in names if name[0] not in "_."]
    for table in folders:
        for log, kind in _LOGS.items():
            if os.path.isdir(table / log):
                raise ValueError(
                    f"{table} is {kind}, whose files also hold rows that were deleted or "
                    "overwritten. Read it with its own library, and write plain Parquet files."
                )
    if not paths:
        raise ValueError(f"{folder} is a folder with no Parquet files in it. Name a data file.")
    return sorted(paths, key=natural)


def _raise(error: OSError) -> None:
    """A subfolder that cannot be listed must not pass for an empty one."""
    raise error


def _open(path: Path, folder: Path) -> _File:
    try:
        with parquet.open_parquet(path) as file:
            schema, about = file.schema_arrow, file.metadata
    except (pyarrow.ArrowException, OSError) as error:
        raise _unreadable(path, error) from error
    stored = [schema.field(position) for position in parquet.positions_of(schema)]
    fields = {tidy(field.name): field for field in stored}
    if len(fields) < len(stored):
        raise ValueError(f"{path} has two columns of the same name. Rename one of them.")
    subfolders = (name.partition("=") for name in path.relative_to(folder).parts[:-1])
    keys = {tidy(unquote(key)): unquote(value) for key, sign, value in subfolders if sign}
    return _File(
        path,
        fields,
        ranges={tidy(name): values for name, values in parquet.ranges_of(schema, about.num_rows)},
        keys={key: None if v == _NO_KEY else v for key, v in keys.items() if key not in fields},
        group_sizes=[about.row_group(k).num_rows for k in range(about.num_row_groups)],
    )


def _partitions(files: list[_File]) -> Iterator[_Partition]:
    """Runs of consecutive row groups, each within one file."""
    start = 1
    for file in files:
        groups: list[int] = []
        n_rows = 0
        for number, (size, following) in enumerate(pairwise([*file.group_sizes, PARTITION_ROWS])):
            groups.append(number)
            n_rows += size
            if n_rows + following > PARTITION_ROWS and n_rows:
                yield _Partition(file, groups, pd.RangeIndex(start, start + n_rows))
                groups, n_rows, start = [], 0, start + n_rows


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
