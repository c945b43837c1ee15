"""What may be in a Dask frame, and what is refused."""

import copy
import pickle
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression

from catehal import CatehalWarning, HALRegressor, IVEstimator


def test_what_only_one_file_holds_is_known_to_every_block(rows, fit, tmp_path):
    data = rows.copy()
    data.loc[2398:, "region"], data.loc[5, "x"] = "z", np.nan
    data.loc[6, "x"] = -999
    for k in range(6):
        part = data.iloc[400 * k : 400 * (k + 1)]
        part.astype({"region": "category"}).to_parquet(tmp_path / f"{k}.parquet", index=False)
    with pytest.warns(CatehalWarning, match="In 1 of 3 blocks") as caught:
        model = fit(dd.read_parquet(tmp_path))
    assert "has -999 (1 such row)" in " ".join(str(warning.message) for warning in caught)
    table = model.predict_interval({"x": [data.x.max(), np.nan, 0], "region": ["e", "e", "z"]})
    assert not table.extrapolated.any() and list(table.thin_data) == [False, True, True]
    with pytest.warns(CatehalWarning, match="the group 'z'"):
        assert model.group_effects("region").n.to_dict() == data.region.value_counts().to_dict()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", np.nan, "'y' has 1 missing value.*row 1777"),
        ("x", np.inf, "'x' has 1 infinite value.*row 1777"),
        ("a", 9, "3 different values"),
        ("weight", -1, "negative value, such as -1 in row 1777"),
        ("village", np.nan, "'village' has 1 missing value"),
    ],
)
def test_one_bad_cell_gets_the_usual_error(rows, fit, column, value, message):
    data = rows.astype({"village": float})
    data.loc[1777, column] = value
    with pytest.raises(ValueError, match=message):
        fit(data, block_rows=100, sample_weight="weight", groups="village")


def test_arguments_must_hold_the_same_rows(rows, estimator):
    data = dd.from_pandas(rows, 4)
    for outcome, error, message in [
        (rows.y, TypeError, "W is a Dask frame, but Y is of the type Series"),
        (data.y.repartition(npartitions=2), ValueError, "Y has 2 partitions"),
        (data.y[data.x > 0], ValueError, "A partition of Y has"),
        (data.y.map_partitions(lambda y: y[::-1]), ValueError, "The index of Y differs"),
        ("y", TypeError, "is a name, but the values are needed"),
    ]:
        with pytest.raises(error, match=message):
            estimator().fit(data[["x"]], data.a, outcome)


def test_too_few_clusters_are_refused(rows, fit):
    with pytest.raises(ValueError, match="cluster"):
        fit(rows, groups="band")


def test_a_frame_that_fits_in_one_block_gets_the_ordinary_fit(plain, rows, fit, estimator):
    refitted = fit(rows[::6], model=copy.copy(plain))
    whole = estimator().fit(rows[["x", "region"]][::6], rows.a[::6], rows.y[::6])
    assert refitted.ate().equals(whole.ate()) and len(refitted.pseudo_outcomes_) == 400


def test_what_cannot_be_pooled_says_so(plain, rows):
    with pytest.warns(CatehalWarning, match="random sample of ... of the 2,400 rows"):
        assert plain.heterogeneity_test().p_value < 0.01
    with pytest.raises(AttributeError, match="fitted in blocks has no pseudo_outcomes_"):
        _ = plain.pseudo_outcomes_
    with pytest.raises(ValueError, match="needs all the rows in one fit"):
        plain.predict(rows, selector="cv")
    with pytest.raises(TypeError, match="or be a Dask series"):
        plain.group_effects(rows.band)
    with pytest.raises(TypeError, match="only predict and predict_interval"):
        plain.contrast(dd.from_pandas(rows, 2), rows[:1])
    with pytest.raises(ValueError, match="must lie between 0 and 1"):
        plain.ate(level=95)


@pytest.fixture(scope="module")
def in_memory(rows, estimator):
    model = estimator(outcome_learner=None, effect_modifiers=["x"])
    return model.fit(rows[["region", "x"]], rows.a, rows.ill)


@pytest.mark.parametrize("options", [{}, {"scale": "ratio"}, {"conservative": True, "level": 0.8}])
def test_lazy_intervals_are_the_eager_ones(in_memory, rows, options):
    lazy = in_memory.predict_interval(dd.from_pandas(rows, 3), **options)
    assert isinstance(lazy, dd.DataFrame)
    assert_frame_equal(lazy.compute(), in_memory.predict_interval(rows, **options))


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_lazy_intervals_are_the_eager_ones_where_an_arm_is_scarce(rows, estimator):
    data = rows[::4].assign(a=lambda own: own.a * (own.x > -0.8))
    model = estimator().fit(data[["x"]], data.a, data.y)
    eager = model.predict_interval(data)
    assert eager.thin_data.any()
    assert_frame_equal(model.predict_interval(dd.from_pandas(data, 2)).compute(), eager)


def test_a_pooled_model_predicts_lazily_even_at_empty_partitions(plain, rows):
    data = dd.from_pandas(rows, 3)
    lazy = plain.predict(data[data.region == "w"]).compute()
    np.testing.assert_allclose(lazy, plain.predict(rows[rows.region == "w"]))


def test_no_training_row_is_sent_with_a_prediction(in_memory, rows):
    new = dd.from_pandas(pd.DataFrame({"x": [0.0]}), 1)
    sent = pickle.dumps(in_memory.predict_interval(new))
    unit = (rows.x - rows.x.min()) / np.ptp(rows.x)
    for values in rows.x, unit, in_memory.pseudo_outcomes_:
        assert np.mean([value.tobytes() in sent for value in np.asarray(values)[::10]]) < 0.1


def test_a_lazy_request_is_checked_at_once(in_memory, rows):
    data = dd.from_pandas(rows, 3)
    with pytest.raises(ValueError, match="lacks the column 'x'"):
        in_memory.predict_interval(data[["region", "y"]])
    with pytest.raises(ValueError, match="all the new rows at once"):
        in_memory.predict_interval(data, simultaneous=True)


def test_an_instrument_refuses_to_fit_a_dask_frame_but_predicts_for_one(rows):
    data = rows[::4].assign(took=lambda some: some.a * (some.village % 5 > 0))
    lazy = dd.from_pandas(data, 2)
    model = IVEstimator(outcome_learner=LinearRegression(), cv=2, random_state=0)
    with pytest.raises(TypeError, match="does not take Dask frames"):
        model.fit(lazy[["x"]], lazy.took, lazy.y, instrument=lazy.a)
    model.fit(data[["x"]], data.took, data.y, instrument=data.a)
    assert_frame_equal(model.predict_interval(lazy).compute(), model.predict_interval(data))


def test_the_estimator_does_not_import_dask():
    code = "import sys, catehal.estimator; sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_dask_frame_that_is_read_into_memory_keeps_its_names():
    X = pd.DataFrame(np.random.default_rng(0).uniform(size=(100, 2)), columns=["u", "v"])
    model = HALRegressor(random_state=0).fit(X, 5 * X["u"])
    swapped = dd.from_pandas(X[["v", "u"]], 2)
    np.testing.assert_array_equal(model.predict(swapped), model.predict(X))
