"""Any table or vector that a user may hold, as a pandas object."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from catehal.runtime.notices import listed

Table = ArrayLike | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]  # any data frame is array-like


@dataclass(frozen=True)
class UserTable:
    frame: pd.DataFrame
    named: bool  # the columns' names are the user's own
    indexed: bool  # and so is the index

    @property
    def names(self) -> list[str]:
        return [str(name) if self.named else f"x{name}" for name in self.frame.columns]


def _is_from(library: str, data: object) -> bool:
    return type(data).__module__.startswith(library)


def _from_polars(column: Any) -> pd.Series:
    """Polars' own `to_pandas` would need PyArrow."""
    kind, name = type(column.dtype).__name__, column.name or None
    if kind in ("Enum", "Categorical"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), order, ordered=kind == "Enum"), name=name)
    series = pd.Series(column.to_list() if column.dtype.is_nested() else column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        series = series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series.rename(name)


def _as_array(data: Any) -> np.ndarray:
    if np.ma.is_masked(data):  # what lies under a mask is no data
        return data.astype(float if data.dtype.kind in "biuf" else object).filled(np.nan)
    is_list = isinstance(data, list | tuple)
    return np.asarray(data, dtype=object if is_list else None)  # numbers must not become text


def with_plain_numbers(series: pd.Series) -> pd.Series:
    """Nullable floats and Arrow's decimals as NumPy floats, so that NaN and null are both gaps."""
    dtype = series.dtype
    is_decimal = isinstance(dtype, pd.ArrowDtype) and dtype.type is Decimal
    if isinstance(dtype, np.dtype) or not (dtype.kind == "f" or is_decimal):
        return series
    values = (series.astype(object) if is_decimal else series).to_numpy(float, na_value=np.nan)
    return pd.Series(values, series.index, name=series.name)


def as_table(data: Any, what: str, allow_vector: bool = False) -> UserTable:
    """`what` is the argument's name, for messages."""
    if data is None:
        raise ValueError(
            f"{what} is None, but must be a table of rows and columns. To adjust for nothing, "
            "pass one constant column."
        )
    if sparse.issparse(data):
        raise TypeError(f"{what} is a sparse matrix, which is not supported. Use .toarray().")
    if is_dask_frame(data):  # as an array it would lose its names, and be read by position
        data = data.compute()
    if _is_from("polars", data):
        data = data.collect() if hasattr(data, "collect") else data
        data = data.to_frame() if hasattr(data, "to_frame") else data
        table = UserTable(pd.DataFrame({s.name: _from_polars(s) for s in data}), True, False)
    elif _is_from("pyarrow", data) and hasattr(data, "column_names"):
        table = UserTable(_without_repeats(data.to_pandas(), what), True, False)
    elif isinstance(data, pd.DataFrame):
        table = UserTable(_without_repeats(data, what), True, True)
    elif isinstance(data, pd.Series):
        if not allow_vector:
            raise ValueError(
                f"{what} must be a table of rows and columns, but is a Series. Reshape your data: "
                ".to_frame() for one covariate, .to_frame().T for one row."
            )
        table = UserTable(data.to_frame(), data.name is not None, True)
    elif isinstance(data, Mapping):
        table = _from_mapping(data, what)
    elif isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        table = UserTable(pd.DataFrame(list(data)), True, False)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        table = UserTable(pd.DataFrame(data), True, False)
    else:
        table = UserTable(_from_array(data, what, allow_vector), False, False)
    if table.frame.shape[1] == 0:
        raise ValueError(
            f"{what} has 0 feature(s) (shape={table.frame.shape}) while a minimum of 1 is "
            "required. Pass at least one covariate."
        )
    return table


def _from_mapping(data: Mapping[Any, Any], what: str) -> UserTable:
    lengths = {name: len(column) for name, column in data.items() if np.ndim(column)}
    if len(set(lengths.values())) > 1:
        sizes = listed((f"{name!r} has {n:,}" for name, n in lengths.items()), quote=False)
        raise ValueError(f"The columns of {what} differ in length: {sizes}. They must agree.")
    check_indexes({f"{what}[{name!r}]": column for name, column in data.items()})
    indexed = any(isinstance(column, pd.Series) for column in data.values())
    return UserTable(pd.DataFrame(data if lengths else [data]), True, indexed)


def _from_array(data: Any, what: str, allow_vector: bool) -> pd.DataFrame:
    array = _as_array(data)
    if array.ndim == 1 and isinstance(data, list | tuple) and any(np.ndim(row) for row in data):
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
    elif _is_from("polars", data) and getattr(data, "width", 0) == 1:
        data = data.to_series()
    if isinstance(data, pd.Series):
        vector = data
    elif isinstance(data, pd.MultiIndex):
        vector = pd.Series(data.to_flat_index())
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        vector = pd.Series(data)
    elif _is_from("polars", data) and hasattr(data, "dtype"):
        vector = _from_polars(data)
    else:
        array = _as_array(data)
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim != 1:
            problem = f"has the shape {array.shape}" if array.ndim else f"is {data!r:.40}"
            raise ValueError(
                f"{what} should be a 1d array with one value for each row, but {problem}."
            )
        vector = pd.Series(array).infer_objects()
    index = table.frame.index
    if len(vector) != len(index):
        raise ValueError(
            f"{what} has {len(vector):,} rows but {table_name} has {len(index):,}. The lengths "
            "must agree: take them from the same rows of one table."
        )
    if isinstance(data, pd.Series) and table.indexed:
        _refuse_other_index(data.index, what, index, table_name)
    return with_plain_numbers(vector)


def check_indexes(arguments: dict[str, Any]) -> None:
    """Pandas objects must agree with each other, even beside a table that has no index."""
    pandas = (pd.Series, pd.DataFrame)
    indexes = [(data.index, what) for what, data in arguments.items() if isinstance(data, pandas)]
    for index, what in indexes[1:]:
        if len(index) == len(indexes[0][0]):  # lengths have a message of their own
            _refuse_other_index(index, what, *indexes[0])


def _refuse_other_index(index: pd.Index, what: str, wanted: pd.Index, owner: str) -> None:
    if index.equals(wanted):
        return
    # `equals` also tells dtypes apart, such as Int64 from int64, but only the labels matter.
    labels = [either.to_flat_index().to_numpy(dtype=object) for either in (index, wanted)]
    codes = pd.factorize(np.concatenate(labels))[0].reshape(2, -1)
    if (differs := codes[0] != codes[1]).any():
        row = differs.argmax()
        raise ValueError(
            f"The index of {what} differs from that of {owner}, first at position {row} "
            f"({labels[0][row]!r} against {labels[1][row]!r}), so rows may be mismatched. Align "
            f"them with .loc[{owner}.index], or pass .to_numpy() if the order is right."
        )


def is_dask_frame(data: object) -> bool:
    """Whoever holds a Dask frame or series has imported Dask already."""
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)
