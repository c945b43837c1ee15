"""Parquet columns as cells. One file and a folder of them are converted by the same functions."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow
from pyarrow import parquet, types

from catehal.cli.files import datasets
from catehal.cli.files.table import FileTable, ReadOptions, check_size, is_placeholder
from catehal.cli.files.text import tidy


def read_parquet(path: Path, options: ReadOptions) -> FileTable:
    with open_parquet(path) as file:
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(path.name, n_cells, datasets.MAX_CELLS, "cells", datasets.TOO_LARGE)
        data = file.read()
    columns = [pd.Series(values, name=name) for name, values in ranges_of(data.schema, len(data))]
    faults = {}
    for position in positions_of(data.schema):
        name = data.column_names[position]
        try:
            columns.append(cells_from(data.column(position), name))
        except ValueError as fault:  # it must not stop the use of the other columns
            faults[tidy(name)] = str(fault)
            columns.append(pd.Series(index=range(len(data)), dtype=float, name=name))
    frame = pd.concat(columns, axis=1)
    return datasets.numbered_table(path, frame, options, faults=faults, **declared_by(data.schema))


def open_parquet(path: Path) -> Any:
    # In nanoseconds, the timestamps of Spark and Hive would wrap round outside 1677 to 2262.
    return parquet.ParquetFile(path, coerce_int96_timestamp_unit="us")


def positions_of(schema: Any) -> list[int]:
    """The columns that hold data. An index from pandas comes first, if it has a name."""
    index = [entry for entry in _index_of(schema) if isinstance(entry, str)]
    positions = [j for j, n in enumerate(schema.names) if not (n in index and is_placeholder(n))]
    return sorted(positions, key=lambda j: schema.names[j] not in index)


def ranges_of(schema: Any, n_rows: int) -> list[tuple[str, range]]:
    """A named index that counts evenly is described by pandas, and not stored."""
    described = [e for e in _index_of(schema) if isinstance(e, dict) and e["name"] is not None]
    ranges = [(str(e["name"]), range(e["start"], e["stop"], e["step"])) for e in described]
    return [(name, values) for name, values in ranges if len(values) == n_rows]


def _index_of(schema: Any) -> list[Any]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def declared_by(fields: Iterable[Any]) -> dict[str, Any]:
    """What the columns' types say beyond their cells, as fields of a `FileTable`."""
    kinds = [(tidy(field.name), field.type) for field in fields]
    spans = [name for name, kind in kinds if types.is_duration(kind) or types.is_time(kind)]
    return {
        "categorical": tuple(name for name, kind in kinds if types.is_dictionary(kind)),
        "remarks": {name: datasets.as_days(name) for name in spans},
    }


def cells_from(column: Any, name: str) -> pd.Series:
    """An Arrow column in pandas. As floats, long whole numbers would lose digits."""
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    try:
        if types.is_decimal(column.type) and column.type.scale > 0:
            column = column.cast(pyarrow.string()).cast(pyarrow.float64())  # correctly rounded
        mapper = nullable.get if column.null_count else None
        return column.to_pandas(types_mapper=mapper, date_as_object=False).rename(name)
    except MemoryError:
        raise
    except (pyarrow.ArrowException, ValueError, OverflowError, LookupError) as error:
        raise ValueError(
            f"Column {name!r} has a value that cannot be read ({error!s:.100}). Correct it, or "
            "leave the column out."
        ) from error
