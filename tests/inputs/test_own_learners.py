"""What a user's own learners are given."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from catehal import CatehalWarning, SuperLearnerRegressor

ROW = np.arange(240)


def pipeline(labels=("sex", "site"), numbers=("age",)):
    steps = (OneHotEncoder(), list(labels)), (StandardScaler(), list(numbers))
    return make_pipeline(make_column_transformer(*steps), Ridge())


@pytest.fixture(params=["alone", "in a Super Learner"])
def using(request):
    def settings(learner):
        if request.param != "alone":
            learner = SuperLearnerRegressor([("own", learner), ("mean", DummyRegressor())], cv=2)
        return {"outcome_learner": learner}

    return settings


def test_a_pipeline_gets_the_users_names_dtypes_and_gaps(trial, using):
    W = trial.W.assign(
        site=trial.W.site.astype("category"),
        visits=pd.Series(ROW % 7, dtype="Int64").mask(ROW % 9 == 0).mask(ROW == 1, 99999),
        seen=pd.date_range("2020", periods=trial.n, tz="Europe/Paris"),
    )
    given = []
    spy = FunctionTransformer(lambda X: given.append(X) or X)
    with pytest.warns(CatehalWarning, match="'visits'"):
        trial.fit(W, settings=using(make_pipeline(spy, pipeline())), propensity=0.5)
    W.loc[1, "visits"] = 6
    assert len(given) >= 12
    for frame in given:
        assert_frame_equal(frame, W.loc[frame.index])


def test_a_pipeline_gets_polars_columns_as_their_pandas_kin(trial):
    W = pl.from_pandas(trial.W).with_columns(pl.col("site").cast(pl.Enum(["c", "b", "a"])))
    given = []
    spy = FunctionTransformer(lambda X: given.append(X) or X)
    trial.fit(W, settings={"outcome_learner": make_pipeline(spy, pipeline())})
    assert list(given[0].site.cat.categories) == ["c", "b", "a"]


@pytest.mark.filterwarnings("ignore:(Missing|Extreme) values")
@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [("site", 1, "rare"), ("age", 1, np.nan), ("age", 6, np.nan), ("age", 1, 99999)],
    ids=["rare level", "one gap", "gaps", "wild value"],
)
def test_a_plain_pipeline_survives_a_few_odd_cells(trial, using, column, rows, value):
    W = trial.W.assign(**{column: trial.W[column].mask(rows > ROW, value)})
    effect = trial.fit(W, settings=using(pipeline())).ate()
    assert_allclose(effect.iloc[0, :2], trial.model.ate().iloc[0, :2], atol=0.06)


@pytest.mark.filterwarnings("ignore:Missing values")
def test_columns_picked_by_position_are_the_users_own(trial, using):
    W = trial.W[["site", "sex", "age"]].assign(age=trial.W.age.mask(ROW % 9 == 0))
    by_name = trial.fit(W, settings=using(pipeline(["site", "sex"], ["age"])))
    by_position = trial.fit(W, settings=using(pipeline([0, 1], [2])))
    assert_array_equal(by_position.outcome_predictions_, by_name.outcome_predictions_)


def test_a_learner_that_writes_to_its_input_spoils_nothing(trial):
    def spoil(X):
        X["age"] -= 1
        return X[["age"]]

    W, learner = trial.W.copy(), make_pipeline(FunctionTransformer(spoil), LinearRegression())
    mix = SuperLearnerRegressor([("own", learner)], cv=2, random_state=0).fit(W, trial.Y)
    assert_allclose(mix.predict(W), np.polyval(np.polyfit(W.age, trial.Y, 1), W.age))
    assert_frame_equal(W, trial.W)


def test_a_pipelines_own_mistake_reaches_the_user(trial):
    with pytest.raises(ValueError, match=r"column.* of the dataframe"):
        trial.fit(settings={"outcome_learner": pipeline(numbers=["agee"])})
