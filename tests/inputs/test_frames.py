"""Tables and vectors in any container, at fit and at prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from catehal import CatehalWarning, load

CONTAINERS = {
    "polars": pl.from_pandas,
    "lazy": lambda W: pl.from_pandas(W).lazy(),
    "arrow table": pa.Table.from_pandas,
    "arrow dtypes": lambda W: W.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda W: W.convert_dtypes(),
    "dict": lambda W: W.to_dict("list"),
    "dicts": lambda W: W.to_dict("records"),
    "records": lambda W: W.to_records(index=False),
    "lists": lambda W: W.to_numpy().tolist(),
    "array": lambda W: W.to_numpy(),
    "numbered": lambda W: W.set_axis([2, 0, 1], axis=1),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_table(trial, name):
    W = CONTAINERS[name](trial.W)
    model = trial.fit(W, list(trial.A), pl.Series(trial.Y.to_numpy()))
    assert_frame_equal(model.predict_interval(W), trial.table)
    if name not in ("lists", "array", "numbered"):
        assert model.effect_modifiers_ == ["age", "sex", "site"]


def test_masked_cells_are_gaps(trial):
    hidden = np.arange(trial.n) < 3
    with pytest.warns(CatehalWarning, match=r"'x0' \(3 rows\)"):
        trial.hal().fit(np.ma.masked_array(trial.W.age, hidden)[:, None], trial.Y)
    with pytest.raises(ValueError, match="3 missing values"):
        trial.fit(Y=np.ma.masked_array(trial.Y, hidden))


def test_a_number_is_a_name_where_columns_are_numbered(trial):
    W = trial.W.set_axis([1, 2, 3], axis=1)
    assert list(trial.fit(W).group_effects(2).index) == ["f", "m"]
    with pytest.raises(ValueError, match=r"0 is not among the 3 covariates \('1', '2', '3'\)"):
        trial.fit(W, settings={"effect_modifiers": [0, 1]})


def test_a_set_of_modifiers_takes_the_order_of_the_table(trial):
    model = trial.fit(settings={"effect_modifiers": {"site", "age", "sex"}})
    assert model.effect_modifiers_ == ["age", "sex", "site"]


def test_columns_may_have_two_levels_of_names(trial):
    names = [("base", "age"), ("base", "sex"), ("place", "site")]
    model = trial.fit(trial.W.set_axis(pd.MultiIndex.from_tuples(names), axis=1))
    assert_allclose(model.group_effects(("base", "sex")), trial.model.group_effects("sex"))


INDEXES = {
    "repeated": pd.Index(np.arange(240) % 7),
    "two levels": pd.MultiIndex.from_product([list("abcd"), range(60)]),
    "zoned": pd.date_range("2020", periods=240, tz="Asia/Tokyo"),
}


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_comes_back_on_the_table(trial, tmp_path, name):
    W, A, Y = (data.set_axis(INDEXES[name]) for data in (trial.W, trial.A, trial.Y))
    trial.fit(W, A, Y).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert_frame_equal(model.predict_interval(W), trial.table.set_axis(W.index))
    assert_allclose(model.group_effects(W.sex), trial.model.group_effects("sex"))


@pytest.mark.parametrize("dtype", ["Int64", "int64[pyarrow]", float])
def test_indexes_agree_if_their_labels_do(trial, dtype):
    model = trial.fit(Y=trial.Y.set_axis(trial.Y.index.astype(dtype)))
    assert_array_equal(model.pseudo_outcomes_, trial.model.pseudo_outcomes_)


@pytest.mark.parametrize("container", [pd.DataFrame, dict, np.asarray, pl.from_pandas])
def test_a_shuffled_outcome_is_refused_whatever_holds_the_covariates(trial, container):
    W, Y = container(trial.W), trial.Y[::-1]
    with pytest.raises(ValueError, match=r"index of Y differs.*\(239 against 0\).*\.loc"):
        trial.fit(W, Y=Y)
    with pytest.raises(ValueError, match="index of sample_weight differs"):
        trial.hal().fit(W, trial.Y, sample_weight=Y.abs())


def test_indexes_that_only_print_alike_are_told_apart(trial):
    with pytest.raises(ValueError, match=r"\('0' against 0\)"):
        trial.fit(Y=trial.Y.rename(index=str))
    with pytest.raises(ValueError, match="<NA> against 0"):
        trial.fit(Y=trial.Y.set_axis(pd.Index([None, *range(1, trial.n)], dtype="Int64")))


@pytest.mark.parametrize("argument", ["A", "Y", "sample_weight", "groups", "propensity"])
def test_lengths_must_agree(trial, argument):
    with pytest.raises(ValueError, match=f"{argument} has 239 rows but W has 240"):
        trial.fit(**{argument: trial.A[1:]})


def test_columns_of_a_dict_must_agree(trial):
    with pytest.raises(ValueError, match="'age' has 2, 'sex' has 1"):
        trial.model.predict({"age": [30, 40], "sex": ["f"], "site": "a"})


def test_new_rows_may_have_other_columns_in_any_order(trial):
    new = trial.W[["site", "age", "sex"]].assign(note=[[1]] * trial.n, score=np.nan)
    assert_frame_equal(trial.model.predict_interval(new), trial.table)
    nested = pl.from_pandas(trial.W).with_columns(both=pl.struct("age", "sex"))
    assert_frame_equal(trial.model.predict_interval(nested), trial.table)


def test_one_new_row_in_any_form_gets_its_own_answer(trial):
    row = trial.W.iloc[7]
    for new in (trial.W[7:8], row, row.to_dict(), [list(row)], row.to_frame().T):
        assert_allclose(trial.model.predict(new), [trial.table.estimate[7]])


@pytest.mark.parametrize("selector", ["auto", "cv", "global", "local"])
def test_no_new_rows_give_an_empty_table(trial, selector):
    table = trial.model.predict_interval(trial.W[:0], selector=selector, simultaneous=True)
    assert table.empty
    assert list(table.columns[:6]) == list(trial.table.columns)


@pytest.fixture(scope="module", params=["CATEEstimator", "HALRegressor"])
def model(request, trial):
    return trial.model if request.param == "CATEEstimator" else trial.hal().fit(trial.W, trial.Y)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"Age": 30, "sex": "f", "site": "a"}, "lacks the column 'age'.*Did you mean 'Age'"),
        ([[30, "f"]], "has 2 (columns|features), but .* 3 (columns|features)"),
        ({"age": 30, "sex": "x", "site": "a"}, r"'sex' has the level 'x'.*\('f', 'm'\). Recode"),
        ({"age": "old", "sex": "f", "site": "a"}, "'age' should hold numbers, but has 'old'"),
    ],
)
def test_new_rows_that_cannot_be_read_are_refused(model, new, message):
    with pytest.raises(ValueError, match=message):
        model.predict(new)


def test_extrapolation_is_flagged_and_far_extrapolation_is_said_once(model):
    near = model.predict_interval({"age": [45, 71], "sex": "f", "site": "a"})
    assert list(near.extrapolated) == [False, True]
    for method in (model.predict, model.predict_interval):
        with pytest.warns(CatehalWarning, match="in 2 rows.*'age' reaches 120") as caught:
            method({"age": [45, 100, 120], "sex": "f", "site": "a"})
        assert len(caught) == 1


def test_a_first_gap_at_prediction_is_filled_flagged_and_said(trial, model):
    with pytest.warns(CatehalWarning, match=r"missing values in 'age' \(1 row\)"):
        table = model.predict_interval(
            {"age": [None, trial.W.age.quantile(0.5, "lower")], "sex": "f", "site": "a"}
        )
    assert table.estimate[0] == pytest.approx(table.estimate[1])
    assert list(table.extrapolated) == [True, False]


def test_the_fit_and_its_inputs_leave_each_other_alone(trial):
    rng = np.random.default_rng(0)
    data = {
        "W": np.asfortranarray(rng.uniform(size=(trial.n, 2))),
        "A": trial.A.to_numpy(copy=True),
        "Y": trial.Y.to_numpy(copy=True),
        "sample_weight": rng.uniform(1, 2, trial.n),
        "propensity": rng.uniform(0.4, 0.6, trial.n),
        "groups": np.arange(trial.n) // 4,
    }
    copies = {name: array.copy() for name, array in data.items()}
    model, twin = trial.fit(**data), trial.fit(**copies)
    for name, array in data.items():
        assert_array_equal(array, copies[name])
        array[:] = 0
    model.pseudo_outcomes_[:] = model.propensity_[:] = model.outcome_predictions_[:] = 0
    for ask in (
        lambda own: own.ate("treated"),
        lambda own: own.linear_projection(),
        lambda own: own.predict_interval(copies["W"], selector="local", method="targeted"),
    ):
        assert_frame_equal(ask(model), ask(twin))
