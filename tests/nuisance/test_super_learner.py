import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

from catehal import CatehalWarning, SuperLearnerClassifier, SuperLearnerRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 2))
Y = X[:, 0] + np.sin(2 * X[:, 1]) + rng.normal(size=300)
REGRESSORS = [
    ("line", LinearRegression()),
    ("near", KNeighborsRegressor()),
    ("mean", DummyRegressor()),
]


def best_mix(loss, k):
    constraint = {"type": "eq", "fun": lambda mix: mix.sum() - 1}
    return minimize(loss, np.ones(k) / k, bounds=[(0, 1)] * k, constraints=constraint, tol=1e-14).x


def test_weights_minimise_cross_validated_squared_error():
    model = SuperLearnerRegressor(REGRESSORS, cv=KFold(5)).fit(X, Y)
    held_out = np.column_stack([cross_val_predict(m, X, Y, cv=KFold(5)) for _, m in REGRESSORS])
    np.testing.assert_allclose(model.cv_risk_, np.mean((held_out - Y[:, None]) ** 2, axis=0))
    expected = best_mix(lambda mix: np.mean((Y - held_out @ mix) ** 2), 3)
    np.testing.assert_allclose(model.weights_, expected, atol=1e-5)
    refits = np.column_stack([m.fit(X, Y).predict(X) for _, m in REGRESSORS])
    np.testing.assert_allclose(model.predict(X), refits @ model.weights_)


def test_weights_minimise_cross_validated_log_loss():
    y = (Y > 0).astype(int)
    tree = DecisionTreeClassifier(min_samples_leaf=30, random_state=0)
    learners = [LogisticRegression(), tree, GaussianNB(), DummyClassifier()]
    model = SuperLearnerClassifier(list(zip("abcd", learners, strict=True)), cv=KFold(5)).fit(X, y)
    held_out = [cross_val_predict(m, X, y, cv=KFold(5), method="predict_proba") for m in learners]
    likelihood = np.maximum(np.array(held_out)[:, np.arange(300), y].T, 1e-6)
    expected = best_mix(lambda mix: -np.log(likelihood @ mix).mean(), 4)
    np.testing.assert_allclose(model.weights_, expected, atol=1e-3)


def test_discrete_takes_the_single_best():
    model = SuperLearnerRegressor(REGRESSORS, discrete=True, random_state=0).fit(X, Y)
    assert model.weights_[model.cv_risk_.idxmin()] == 1


class Broken(LinearRegression):
    def fit(self, X, y):
        raise RuntimeError("out of order")


def test_failing_duplicate_and_useless_learners_do_no_harm():
    expected = SuperLearnerRegressor(REGRESSORS[:2], random_state=0).fit(X, Y).predict(X)
    useless = DummyRegressor(strategy="constant", constant=1e9)
    more = [*REGRESSORS[:2], ("again", LinearRegression()), ("far", useless), ("broken", Broken())]
    with pytest.warns(CatehalWarning, match="'broken' failed.*out of order"):
        model = SuperLearnerRegressor(more, random_state=0).fit(X, Y)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-6)
    assert model.weights_["broken"] == 0
    assert np.isnan(model.cv_risk_["broken"])


def test_no_working_learner_is_an_error():
    with pytest.raises(ValueError, match=r"Every learner failed.*out of order"):
        SuperLearnerRegressor([("broken", Broken())]).fit(X, Y)


def test_default_library_learns_an_interaction_that_no_product_of_lines_gives():
    train, new = np.random.default_rng(2).uniform(size=(2, 600, 5))

    def truth(x):
        return np.cos(2 * np.pi * x[:, 1]) * np.cos(np.pi * x[:, 3])

    y = truth(train) + np.random.default_rng(3).normal(scale=0.5, size=600)
    error = SuperLearnerRegressor(random_state=0).fit(train, y).predict(new) - truth(new)
    assert np.sqrt(np.mean(error**2)) < 0.2  # any additive fit is off by 0.5


def test_default_library_learns_a_curve():
    new = np.random.default_rng(1).normal(size=(500, 2))
    error = SuperLearnerRegressor(random_state=0).fit(X, Y).predict(new)
    error -= new[:, 0] + np.sin(2 * new[:, 1])
    assert np.sqrt(np.mean(error**2)) < 0.35  # a line is off by 0.65
