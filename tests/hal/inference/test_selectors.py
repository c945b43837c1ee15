from functools import cache
from itertools import product

import numpy as np
import plain
import pytest
import statsmodels.api as sm
from scipy import stats

from catehal import HALRegressor

NINE = list(product(["cv", "global", "local"], ["regular", "targeted", "relaxed"]))
rng = np.random.default_rng(3)
X, NEW = rng.uniform(size=(300, 2)), rng.uniform(0.05, 0.95, size=(12, 2))
Y = np.sin(6 * X[:, 0]) + X[:, 0] * X[:, 1] + rng.normal(scale=0.3 + X[:, 1] / 2)
EXTRAS = {
    "plain": (None, None),
    "weights": (rng.uniform(0.2, 3, 300), None),
    "clusters": (rng.uniform(0.2, 3, 300), rng.integers(60, size=300)),
}


@cache
def fitted(case):
    model = HALRegressor(n_knots=(12, 5), random_state=0).fit(X, Y, *EXTRAS[case])
    return model, plain.nine(model, X, Y, NEW, *EXTRAS[case])


@pytest.mark.parametrize("case", EXTRAS)
@pytest.mark.parametrize(("selector", "method"), NINE)
def test_estimator_equals_its_plain_implementation(case, selector, method):
    model, expected = fitted(case)
    steps, estimate, std_error, shift, _ = expected[selector, method]
    choice = {"selector": selector, "method": method}
    table = model.predict_interval(NEW, **choice)
    np.testing.assert_array_equal(table.path_index, steps)
    np.testing.assert_allclose(table.estimate, estimate, atol=1e-7)
    np.testing.assert_allclose(table.std_error, std_error, rtol=1e-6)
    np.testing.assert_array_equal(model.predict(NEW, **choice), table.estimate)
    gamma = np.maximum(np.abs(shift) / std_error, 1 / np.log(300))
    wide = model.predict_interval(NEW, conservative=True, **choice)
    np.testing.assert_allclose(wide.std_error, std_error * np.sqrt(1 + gamma**2), rtol=1e-6)


def test_the_example_tells_the_selectors_apart():
    steps = {s: tuple(fitted("plain")[1][s, "regular"][0]) for s in ("cv", "global", "local")}
    assert len(set(steps.values())) == 3


def test_relaxed_is_least_squares_with_hc0():
    model = fitted("plain")[0]
    keep = model.coef_path_[model.cv_index_] != 0
    design, at = (sm.add_constant(model.basis_.transform(rows)[:, keep]) for rows in (X, NEW))
    expected = sm.OLS(Y, design).fit(cov_type="HC0").get_prediction(at)
    table = model.predict_interval(NEW, selector="cv", method="relaxed", level=0.9)
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(alpha=0.1), atol=1e-7)


@pytest.mark.parametrize("selector", ["cv", "local"])
def test_band_is_the_sup_t_of_the_joint_influence(selector):
    model, expected = fitted("plain")
    _, _, std_error, _, D = expected[selector, "regular"]
    draws = np.random.default_rng(0).normal(size=(20_000, 300)) @ (D.T / std_error)
    table = model.predict_interval(NEW, selector=selector, simultaneous=True)
    critical = (table.upper - table.estimate) / table.std_error
    np.testing.assert_allclose(critical, np.quantile(np.abs(draws).max(axis=1), 0.95), atol=0.06)
    assert critical.max() < stats.norm.ppf(1 - 0.025 / len(NEW))


def test_a_band_over_copies_of_one_point_is_that_points_interval():
    model = fitted("plain")[0]
    band = model.predict_interval(NEW[[0] * 30], simultaneous=True)
    np.testing.assert_allclose((band.upper - band.estimate) / band.std_error, 1.96, atol=0.05)
    assert band.equals(model.predict_interval(NEW[[0] * 30], simultaneous=True))
