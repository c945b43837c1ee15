import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, xlogy
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import ShuffleSplit, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier

from catehal import CATEEstimator, CatehalWarning, HALClassifier, HALRegressor
from catehal.hal.solver import newton

FAMILIES = ["logistic", "poisson"]
MEAN = {"logistic": expit, "poisson": np.exp}


def hal(family, **settings):
    settings = {"cv": 3, "random_state": 0} | settings
    if family == "logistic":
        return HALClassifier(**settings)
    return HALRegressor(loss="poisson", **settings)


def data(family, n=250, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 2))
    mean = MEAN[family](1.5 * np.sin(5 * X[:, 0]) + X[:, 1] - 0.5)
    return X, rng.binomial(1, mean) if family == "logistic" else rng.poisson(mean), mean


def plain_lasso(family, basis, y, weights, penalty):
    """The intercept and the coefficients, by L-BFGS-B on their positive and negative parts."""
    share = weights / weights.sum()

    def objective(parts):
        predictor = parts[0] + basis @ np.subtract(*parts[1:].reshape(2, -1))
        cumulant = np.logaddexp(0, predictor) if family == "logistic" else np.exp(predictor)
        errors = share * (MEAN[family](predictor) - y)
        slopes = np.r_[errors.sum(), penalty + errors @ basis, penalty - errors @ basis]
        return share @ (cumulant - y * predictor) + penalty * parts[1:].sum(), slopes

    bounds = [(None, None)] + [(0, None)] * 2 * basis.shape[1]
    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 30}
    parts = minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x
    return parts[0], np.subtract(*parts[1:].reshape(2, -1))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("smoothness", [0, 1])
def test_the_path_is_a_plain_lasso_on_the_formed_basis(family, smoothness):
    X, y, _ = data(family)
    weights = np.random.default_rng(1).exponential(size=len(y))
    model = hal(family, smoothness=smoothness, n_knots=(6, 2)).fit(X, y, weights)
    basis = model.basis_.transform(X)
    for k in 0, 8, model.cv_index_:
        intercept, coef = plain_lasso(family, basis, y, weights, model.lambdas_[k])
        ours = model.intercept_path_[k] + basis @ model.coef_path_[k]
        np.testing.assert_allclose(ours, intercept + basis @ coef, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "cv"),
    [("logistic", StratifiedKFold(3)), ("poisson", ShuffleSplit(2, test_size=0.3, random_state=0))],
)
def test_cv_risk_is_the_deviance_of_refitting_each_fold(family, cv):
    X, y, _ = data(family)
    model = hal(family, n_knots=(6, 2), cv=cv).fit(X, y)
    basis, deviances = model.basis_.transform(X), []
    for train, test in cv.split(X, y):
        penalty = model.lambdas_[model.cv_index_]
        intercept, coef = plain_lasso(family, basis[train], y[train], np.ones(len(train)), penalty)
        mean, seen = MEAN[family](intercept + basis[test] @ coef), y[test]
        rest = xlogy(1 - seen, (1 - seen) / (1 - mean)) if family == "logistic" else mean - seen
        deviances += list(2 * (xlogy(seen, seen / mean) + rest))
    assert model.cv_risk_.min() == pytest.approx(np.mean(deviances), rel=1e-4)
    assert model.predict_interval(X[:3]).notna().all(axis=None)


def test_recomputing_the_terms_values_changes_no_fit(monkeypatch):
    X, y, _ = data("poisson")
    expected = hal("poisson", n_knots=6).fit(X, y).cv_risk_
    monkeypatch.setattr(newton, "_MAX_KEPT", 20 * len(y))
    np.testing.assert_allclose(hal("poisson", n_knots=6).fit(X, y).cv_risk_, expected, rtol=1e-6)


def test_newton_steps_that_run_out_say_so(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(CatehalWarning, match="stopped short"):
        hal("poisson", n_knots=6).fit(*data("poisson")[:2])


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_for_two_clustered_groups_are_those_of_a_robust_glm(family):
    rng = np.random.default_rng(0)
    cluster = np.arange(3000) // 10
    X = (cluster % 2.0)[:, None]
    mean = MEAN[family](1.5 * X[:, 0] - 1 + rng.normal(scale=0.7, size=300)[cluster])
    y = rng.binomial(1, mean) if family == "logistic" else rng.poisson(mean)
    kind = sm.families.Binomial() if family == "logistic" else sm.families.Poisson()
    glm = sm.GLM(y, sm.add_constant(X), kind).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    expected = glm.get_prediction([[1, 0], [1, 1]]).summary_frame().to_numpy()
    table = hal(family).fit(X, y, groups=cluster).predict_interval([[0], [1]])
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]], expected[:, [0, 2, 3]], rtol=0.05
    )
    np.testing.assert_allclose(table.std_error, expected[:, 1], rtol=0.12)


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_a_curve(family):
    covered = []
    for seed in range(4):
        X, y, mean = data(family, 400, seed)
        table = hal(family).fit(X, y).predict_interval(X)
        covered.append(np.mean((table.lower < mean) & (mean < table.upper)))
        assert np.median((table.upper - table.lower) / mean) < 0.7
    assert np.mean(covered) > 0.9


def test_a_group_with_no_events_is_not_given_a_narrow_interval():
    X = np.repeat([[0.0], [1.0]], [600, 200], axis=0)
    y = (np.arange(800) % 3 == 0) & (X[:, 0] == 0)
    row = hal("logistic").fit(X, y).predict_interval([[1.0]]).iloc[0]
    exact = 1 - 0.025 ** (1 / 200)  # Clopper and Pearson's upper limit
    assert row.estimate < exact < row.upper


def test_rates_do_not_depend_on_the_unit_of_time():
    X, y, _ = data("poisson")
    years = np.random.default_rng(0).uniform(1, 3, len(y))
    yearly, daily = (
        hal("poisson").fit(X, y / time, time).predict_interval(X[:5]).iloc[:, :4]
        for time in (years, 365 * years)
    )
    np.testing.assert_allclose(yearly, 365 * daily, rtol=1e-4)


def test_separated_classes_converge_and_are_named():
    X = np.random.default_rng(0).uniform(size=(200, 2)).round(1)
    y = np.where(X[:, 0] > 0.45, "yes", "no")
    model = pickle.loads(pickle.dumps(hal("logistic").fit(X, y)))
    assert (model.predict(X) == y).all()
    with pytest.warns(CatehalWarning, match="separate the two classes"):
        table = model.predict_interval(X)
    np.testing.assert_allclose(table.estimate, model.predict_proba(X)[:, 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_single_event_converges_though_a_fold_lacks_it_and_is_warned_of(family):
    X, y = data(family)[0], np.arange(250) == 7
    model = hal(family).fit(X, y)
    with pytest.warns(CatehalWarning, match="only 1 row"):
        table = model.predict_interval(X)
    assert table.lower.median() < 1 / 250 < table.upper.median()


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (hal("poisson"), np.zeros(30), "zero in every row"),
        (hal("poisson"), np.arange(30) - 2, "negative values, such as -2"),
        (hal("logistic"), np.ones(30), "only one class"),
        (hal("logistic"), np.arange(30) % 3, "3 classes: 0, 1, 2. Use .*OneVsRestClassifier"),
        (HALRegressor(loss="gamma"), np.arange(30), "loss"),
    ],
)
def test_an_outcome_that_the_loss_cannot_fit_is_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data("poisson", 30)[0], y)


def test_undersmoothing_and_a_poisson_effect_regression_are_refused():
    X, y, _ = data("poisson")
    with pytest.raises(ValueError, match="selector"):
        hal("poisson", n_knots=3).fit(X, y).predict(X, selector="local")
    with pytest.raises(ValueError, match="Pass it as outcome_learner"):
        CATEEstimator(hal=hal("poisson")).fit(X, np.arange(len(y)) % 2, y)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_they_serve_as_nuisance_learners(n_arms):
    rng = np.random.default_rng(0)
    W = rng.uniform(size=(900, 1))
    chance = 0.25 + 0.5 * np.abs(2 * W[:, 0] - 1)
    A = rng.binomial(1, chance) * rng.integers(1, n_arms, 900)
    Y = rng.poisson(10 * chance + (A > 0))
    classifier = hal("logistic", n_knots=4)
    model = CATEEstimator(
        outcome_learner=hal("poisson", n_knots=4) if n_arms == 2 else LinearRegression(),
        propensity_learner=classifier if n_arms == 2 else OneVsRestClassifier(classifier),
        hal=HALRegressor(n_knots=2, cv=2),
        cv=2,
        random_state=0,
    )
    average = model.fit(W, A, Y, control=0).ate().iloc[0]
    assert average.lower < 1 < average.upper < Y[A > 0].mean() - Y[A == 0].mean()
