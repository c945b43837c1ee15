"""A folder of Parquet files reads exactly as the same rows in one file do."""

import warnings
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from pyarrow import parquet

from catehal import CatehalWarning
from catehal.cli import large
from catehal.cli.files import partitions
from catehal.cli.files.formats import read_file
from catehal.cli.files.rows import FileRows
from catehal.cli.files.table import ReadOptions
from catehal.cli.roles import read_columns, roles_of

N = 60
ROLES = {"treatment": "a", "outcome": "y", "cluster": "school", "weights": "w", "identifier": "id"}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    first = np.arange(N) < N / 3
    return pd.DataFrame(
        {
            "id": pd.array([None, 5, 5, *range(2**60, 2**60 + N - 3)], dtype="Int64"),
            "a": ["YES", *rng.choice(["yes", "no"], N - 1)],
            "y": [f"{y:.4f}" for y in rng.normal(size=N)],
            "w": [f"{w:.2f}".replace(".", ",") for w in rng.uniform(1, 2, N)],
            "school": np.char.add(np.where(first, "S", " s"), rng.integers(15, size=N).astype(str)),
            "age": np.where(np.arange(N) % 25 == 24, 999, rng.integers(20, 70, N)),
            "late": np.where(first, np.nan, rng.normal(size=N)),
            "grade": pd.Categorical(rng.integers(3, size=N)),
            "size": pd.Categorical(rng.choice(["s", "m", "l"], N), ["s", "m", "l"]),
            "smoker": np.where(first, None, rng.uniform(size=N) < 0.5),
            "seen": pd.Series(pd.date_range("2020-01-01", periods=N, tz="UTC")).mask(first),
            "born": [f"{1 + k % 28}/0{1 + k % 9}/1980" for k in range(N)],
            "wait": pd.to_timedelta(rng.integers(99, size=N), unit="h"),
            "price": [Decimal(int(k)) / 100 for k in rng.integers(999, size=N)],
            "empty": None,
            "site": np.repeat([2, 10, 11], N // 3),
        }
    )


def by_pandas(data, folder):
    for k in range(3):
        data.iloc[20 * k : 20 * (k + 1)].to_parquet(folder / f"{k}.parquet", row_group_size=7)


def with_a_named_index(data, folder):
    data.rename_axis("number", inplace=True)
    by_pandas(data, folder)


def by_dask(data, folder):
    with dask.config.set({"dataframe.convert-string": False}):
        dd.from_pandas(data, 3).to_parquet(folder, schema=pyarrow.Schema.from_pandas(data))


def by_polars(data, folder):
    data.drop(columns=["size", "grade"], inplace=True)  # it would make them its own categories
    pl.from_arrow(pyarrow.table(data)).write_parquet(folder, partition_by="site")


def in_subfolders(data, folder):
    parquet.write_to_dataset(pyarrow.table(data), folder, partition_cols=["site"])


def as_string_views(data, folder):
    table = pyarrow.table(data)
    views = [f.with_type(pyarrow.string_view()) if f.type == "string" else f for f in table.schema]
    parquet.write_table(table.cast(pyarrow.schema(views)), folder / "0.parquet")


def read(rows):
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always")
        columns = read_columns(rows, roles_of(ROLES))
        if not isinstance(rows, FileRows):
            columns = large.collected(columns)
    others = [columns.keywords[name] for name in ("groups", "sample_weight")]
    table = pd.concat([columns.W, columns.A, columns.Y, columns.identifier, *others], axis=1)
    return table, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("write", "few"),
    [
        (by_pandas, 1000),
        (with_a_named_index, 55),
        (by_dask, 1000),
        (by_polars, 5),
        (in_subfolders, 5),
        (as_string_views, 1000),
    ],
)
def test_a_folder_gives_the_columns_and_warnings_of_one_file(
    data, tmp_path, monkeypatch, write, few
):
    monkeypatch.setattr(partitions, "FEW_CELLS", few)
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 15)
    (folder := tmp_path / "folder").mkdir()
    write(data, folder)
    data.to_parquet(file := tmp_path / "file.parquet")
    options = ReadOptions(missing=("age=999",))
    expected, of_file = read(FileRows(read_file(file, options)))
    table, of_folder = read(partitions.ParquetFolder(folder, options))
    assert (expected.age.isna().sum(), expected.school.nunique()) == (2, 15)
    expected["school"], table["school"] = (t.school.astype(object) for t in (expected, table))
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert of_folder == of_file


def test_many_codes_stay_categories_and_many_texts_numbers(data, tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "FEW_CELLS", 2)
    monkeypatch.setattr(partitions, "MOST_TEXTS", 50)
    by_pandas(data, tmp_path)
    given = {"covariates": ("site",), "categorical": ("site",), "identifier": "id"}
    roles = roles_of({"treatment": "a", "outcome": "y"} | given)
    with pytest.warns(CatehalWarning) as caught, dask.config.set(scheduler="synchronous"):
        folder = partitions.ParquetFolder(tmp_path, ReadOptions())
        columns = large.collected(read_columns(folder, roles))
    assert list(columns.W.site.cat.categories) == [2, 10, 11]
    assert list(columns.Y) == list(data.y.astype(float))
    told = " ".join(str(warning.message) for warning in caught)
    assert "'y' has over 50 different texts" in told
    assert "'id' has 1 value in more than one row, such as 5." in told
