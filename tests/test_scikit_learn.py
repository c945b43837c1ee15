import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from catehal import (
    CATEEstimator,
    HALClassifier,
    HALRegressor,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
)
from catehal.simulation import CATE_DESIGNS


# The checks' data has tiny samples and new points far outside it, of which we rightly warn.
@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
@parametrize_with_checks(
    [
        HALRegressor(),
        HALRegressor(loss="poisson"),
        HALClassifier(),
        SuperLearnerRegressor(),
        SuperLearnerClassifier(),
    ]
)
def test_estimator_follows_scikit_learns_conventions(estimator, check):
    check(estimator)


def test_clones_and_pickles_give_the_same_table():
    W, A, Y = CATE_DESIGNS["weak"].sample(300, 0)
    model = CATEEstimator(outcome_learner=LinearRegression(), hal=HALRegressor(), random_state=1)
    model.set_params(hal__cv=4)
    assert model.get_params()["hal__cv"] == 4
    with pytest.raises(NotFittedError):
        model.predict(W)
    expected = model.fit(W, A, Y).predict_interval(W)
    assert clone(model).fit(W, A, Y).predict_interval(W).equals(expected)
    assert pickle.loads(pickle.dumps(model)).predict_interval(W).equals(expected)
    np.testing.assert_allclose(model.hal_.predict(W), expected.estimate)
    assert not hasattr(model.hal, "lambdas_")
    assert not hasattr(model.outcome_learner, "coef_")
