"""Any table or vector that a user may hold, as a pandas object."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass(frozen=True)
class UserTable:
    frame: pd.DataFrame
    named: bool  # the columns' names are the user's own
    indexed: bool  # and so is the index

    @property
    def names(self) -> list[str]:
        return [str(name) if self.named else f"x{name}" for name in self.frame.columns]


def _is_polars(data: object) -> bool:
    return type(data).__module__.startswith("polars")


def as_table(data: Any, what: str, allow_vector: bool = False) -> UserTable:
    """`what` is the argument's name, for messages."""
    if sparse.issparse(data):
        raise TypeError(f"{what} is a sparse matrix, which is not supported. Use .toarray().")
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        data = data.to_frame() if hasattr(data, "to_frame") else data
        table = UserTable(pd.DataFrame({s.name: s.to_numpy() for s in data}), True, False)
    elif isinstance(data, pd.DataFrame):
        table = UserTable(_without_repeats(data, what), True, True)
    elif isinstance(data, pd.Series) and allow_vector:
        table = UserTable(data.to_frame(), data.name is not None, True)
    elif isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        table = UserTable(pd.DataFrame([data] if one_row else data), True, False)
    elif isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        table = UserTable(pd.DataFrame(list(data)), True, False)
    else:
        table = UserTable(_from_array(data, what, allow_vector), False, False)
    if table.frame.shape[1] == 0:
        raise ValueError(
            f"{what} has 0 feature(s) (shape={table.frame.shape}) while a minimum of 1 is "
            "required. Pass at least one covariate."
        )
    return table


def _from_array(data: Any, what: str, allow_vector: bool) -> pd.DataFrame:
    is_list = isinstance(data, list | tuple)
    array = np.asarray(data, dtype=object if is_list else None)  # numbers must not become text
    if array.ndim == 1 and is_list and any(np.ndim(row) for row in data):
        raise ValueError(f"The rows of {what} differ in length. Give every row the same columns.")
    if array.ndim == 1 and allow_vector:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"{what} must be a table of rows and columns, but has the shape {array.shape}. "
            "Reshape your data: .reshape(-1, 1) for one covariate, .reshape(1, -1) for one row."
        )
    frame = pd.DataFrame(array, copy=False)
    return frame.infer_objects() if array.dtype == object else frame


def _without_repeats(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    names = [str(name) for name in frame.columns]
    repeated = pd.Index(names).duplicated()
    for position in np.flatnonzero(repeated):
        if not frame.iloc[:, position].equals(frame.iloc[:, names.index(names[position])]):
            raise ValueError(
                f"{what} has two different columns named {names[position]!r}. Rename one of them."
            )
    return frame.loc[:, ~repeated] if repeated.any() else frame


def as_vector(data: Any, what: str, table: UserTable, table_name: str) -> pd.Series:
    """One value for each row of `table`, in the same order."""
    if isinstance(data, str):
        raise TypeError(
            f"{what}={data!r} is a name, but the values are needed. Pass data[{data!r}] instead."
        )
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if isinstance(data, pd.Series):
        vector = data
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        vector = pd.Series(data)
    else:
        array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim != 1:
            raise ValueError(
                f"{what} should be a 1d array with one value for each row, but has the shape "
                f"{array.shape}."
            )
        name = getattr(data, "name", None) if _is_polars(data) else None
        vector = pd.Series(array, name=name or None).infer_objects()
    index = table.frame.index
    if len(vector) != len(index):
        raise ValueError(
            f"{what} has {len(vector):,} rows but {table_name} has {len(index):,}. The lengths "
            "must agree: take them from the same rows of one table."
        )
    if isinstance(data, pd.Series) and table.indexed and not data.index.equals(index):
        row = next((i for i in range(len(index)) if index[i] != data.index[i]), 0)
        raise ValueError(
            f"The index of {what} differs from that of {table_name}, first at position {row} "
            f"({data.index[row]} against {index[row]}), so rows may be mismatched. Align them "
            f"with .loc[{table_name}.index], or pass .to_numpy() if the order is right."
        )
    return vector
