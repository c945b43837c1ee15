"""A folder of Parquet files is read as one file would be, and a large one is fitted in blocks."""

import io

import dask
import numpy as np
import pandas as pd
import pytest
from cli.console import contents, refusal, run, success
from distributed import LocalCluster

import catehal
from catehal import CatehalWarning
from catehal.cli import large
from catehal.cli.files import partitions
from catehal.cli.files.table import ReadOptions
from catehal.cli.roles import read_columns, roles_of

N = 1_200
FIT = ["--treatment", "dose", "--control", "none", "--outcome", "y", "--id", "id"]
FIT += ["--propensity", "none=1/3,low=1/3,high=1/3", "--missing", "age=999"]
FIT += ["--folds", 2, "--max-degree", 1, "--knots", 3, "--hal-folds", 3]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    dose, age = rng.choice(["none", "low", "high"], N), rng.integers(20, 70, N)
    columns = {
        "id": [f"=P{i}" for i in range(N)],
        "age": np.where(np.arange(N) == 700, 999, age),
        "region": np.sort(rng.choice(["@east", "north", "west"], N)),
        "dose": dose,
        "y": (dose == "low") + 2 * (dose == "high") + age / 20 + rng.normal(size=N),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def files(data, tmp_path_factory):
    """Twelve files, most of which lack some region."""
    folder = tmp_path_factory.mktemp("parquet")
    for k in range(12):
        data.iloc[100 * k : 100 * (k + 1)].to_parquet(folder / f"part.{k}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


@pytest.fixture(scope="module")
def small(files, tmp_path_factory):
    out = tmp_path_factory.mktemp("small")
    success("fit", files, *FIT, "--jobs", 1, "--out", out)
    return out


def test_a_small_folder_gets_the_ordinary_fit_of_its_rows_in_order(data, small, tmp_path):
    effects = pd.read_csv(small / "effects.csv")
    assert list(effects["id"]) == [f"'{name}" for name in data["id"]] * 2
    data.to_csv(path := tmp_path / "data.csv", index=False)
    from_file = success("predict", small, path, "--id", "id")[0]
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(from_file)), effects)


def test_predict_on_a_folder_gives_the_rows_of_a_file(files, small):
    found = pd.read_csv(io.StringIO(success("predict", small, files, "--id", "id")[0]))
    expected = pd.read_csv(small / "effects.csv")
    assert found["id"][:4].tolist() == ["'=P0", "'=P0", "'=P1", "'=P1"]
    found, expected = (t.sort_values(["id", "arm"], ignore_index=True) for t in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_a_large_folder_is_fitted_in_blocks_on_the_user_s_scheduler(files, tmp_path):
    (tmp_path / "model.catehal").write_text("of an earlier fit")
    flags = ["--block-rows", 600, "--out", tmp_path, "--overwrite", "--rule"]
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, host="127.0.0.1", protocol="tcp", **settings) as cluster:
        out, err = success("fit", files, *FIT, *flags, "--scheduler", cluster.scheduler_address)
    assert "Connected to 1 worker" in err
    assert "2 blocks" in " ".join(out.split())
    written = contents(tmp_path)
    for name in ("report.html", "rule/summary.txt"):
        assert b"random sample" in written[name]
    assert b"--missing marked 1 cell" in written["report.html"]
    average = pd.read_csv(tmp_path / "all-rows" / "average-effect.csv").set_index("arm")
    np.testing.assert_allclose(average.estimate[["low", "high"]], [1, 2], atol=0.2)
    np.testing.assert_allclose(average.std_error, np.sqrt(6 / N), rtol=0.15)  # of all the rows
    saved = catehal.load(tmp_path / "model.catehal").ate().estimate
    np.testing.assert_allclose(saved, average.estimate, rtol=1e-5)
    effects = pd.read_csv(tmp_path / "effects.csv")
    assert len(effects) == 2 * N
    assert effects.estimate[effects.arm == "high"].mean() == pytest.approx(2, abs=0.2)


def test_every_table_of_all_the_rows_is_for_the_target(tmp_path):
    rng = np.random.default_rng(0)
    W = pd.DataFrame({"x": rng.uniform(-1, 1, N), "sex": rng.integers(0, 2, N)})
    a = rng.binomial(1, 0.5 + 0.35 * W["x"])
    (tmp_path / "data").mkdir()
    W.assign(a=a, y=3 * a * W["x"] + rng.normal(0, 0.3, N)).to_parquet(tmp_path / "data/0.parquet")
    flags = ["--treatment", "a", "--outcome", "y", "--modifiers", "sex", "--target", "treated"]
    flags += ["--folds", 2, "--block-rows", 600, "--jobs", 1]
    success("fit", tmp_path / "data", *flags, "--out", tmp_path / "out")
    average, means, subgroups = (
        pd.read_csv(tmp_path / "out" / "all-rows" / f"{name}.csv")["estimate"]
        for name in ("average-effect", "arm-means", "subgroups")
    )
    assert means[1] - means[0] == pytest.approx(average[0])
    np.testing.assert_allclose(subgroups, 0.7, atol=0.25)  # in everyone, the effect is 0


def columns_of(folder, **roles):
    files = partitions.ParquetFolder(folder, ReadOptions())
    with dask.config.set(scheduler="synchronous"):
        return large.collected(
            read_columns(files, roles_of({"treatment": "a", "outcome": "y"} | roles))
        )


def test_files_that_differ_in_types_and_spelling_are_read_as_one(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 1)
    parts = {
        "site=2": {"a": ["Yes", "no"], "y": ["Dead", "Alive"], "x": [1, 2], "z": [True, False]},
        "site=10": {"a": ["Yes", "NO"], "y": ["NA", "Dead"], "x": [2.5, None], "z": [None, True]},
    }
    for name, part in parts.items():
        (tmp_path / name).mkdir()
        pd.DataFrame(part).to_parquet(tmp_path / name / "0.parquet", row_group_size=1)
    with pytest.warns(CatehalWarning):
        columns = columns_of(tmp_path, event_label="dead", categorical=("site",))
    assert list(columns.A) == ["Yes", "no", "Yes", "no"]
    np.testing.assert_array_equal(columns.Y, [1, 0, np.nan, 1])
    np.testing.assert_array_equal(columns.W.x, [1, 2, 2.5, np.nan])
    np.testing.assert_array_equal(columns.W.z.astype(float), [1, 0, np.nan, 1])
    assert list(columns.W.site) == [2, 2, 10, 10]
    assert columns.W.site.dtype == "category"


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (
            lambda path: pd.DataFrame({"a": [1], "y": [2.0]}).to_parquet(path),
            "'x' is not in 1.parq",
        ),
        (
            lambda path: pd.DataFrame({"a": [1], "y": [2.0], "x": ["one"]}).to_parquet(path),
            "should hold numbers, but has 'one' in row 2",
        ),
        (lambda path: path.with_name("_delta_log").mkdir(), "is a Delta table"),
        (lambda path: path.write_text("a,y,x\n"), "only whole Parquet files"),
    ],
)
def test_a_folder_that_is_not_one_table_is_refused(tmp_path, second, words):
    pd.DataFrame({"a": [0], "y": [1.0], "x": [1]}).to_parquet(tmp_path / "0.parquet")
    second(tmp_path / "1.parquet")
    with pytest.raises(ValueError, match=words):
        columns_of(tmp_path)


def test_flags_that_cannot_apply_are_refused(files, tmp_path, no_fit):
    flags = [*FIT, "--out", tmp_path / "out"]
    assert "--sheet does not apply" in refusal("fit", files, *flags, "--sheet", "one")
    assert "among the data's files" in refusal("fit", files, *FIT, "--out", files / "out")
    assert "no Parquet files" in refusal("fit", tmp_path, *FIT, "--out", files.with_name("never"))
    one_file = files / "part.0.parquet"
    assert "only to a folder" in refusal("fit", one_file, *flags, "--block-rows", 500)
    status, _, err = run("fit", files, *flags, "--scheduler", "nonsense://")
    assert status == 1
    assert "--scheduler 'nonsense://' could not be reached" in err
