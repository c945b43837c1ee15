from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from catehal import HALRegressor
from catehal.hal import fit
from catehal.hal.basis.candidates import make_candidates
from catehal.hal.basis.shapes import SHAPES
from catehal.hal.settings import Settings, make_layout

rng = np.random.default_rng(0)
X = np.column_stack(
    [rng.uniform(size=(400, 2)), rng.lognormal(size=400), rng.integers(2, size=400)]
)
Y = np.sin(4 * X[:, 0]) + rng.normal(size=400)
NEW = X[:15]


@pytest.fixture(scope="module")
def model():
    return HALRegressor(random_state=0).fit(X, Y)


def hc2_variance(phi, at, residuals):
    solver = np.linalg.pinv(phi, rcond=1e-9)
    leverage = np.minimum(np.einsum("ij,ji->i", phi, solver), 0.9)
    return (at @ solver) ** 2 @ (residuals**2 / (1 - leverage))


@pytest.mark.parametrize("smoother_weight", [0.2, 0.7])
def test_auto_is_the_stated_mixture_of_its_fits(model, smoother_weight, monkeypatch):
    monkeypatch.setattr(model, "_fit", replace(model._fit, smoother_weight=smoother_weight))
    hal, rows = model._fit, []
    assert len(hal.members) > 1
    share = max(0.5 - hal.smoother_weight, 0)
    for member in hal.members:
        phi, at = (member.terms.evaluate(hal.encoder.to_unit_cube(x.T)).T for x in (X, NEW))
        for coef in member.coefs:
            own, residuals = coef != 0, Y - phi @ coef
            narrow = hc2_variance(phi[:, own], at[:, own], residuals)
            wide = hc2_variance(np.c_[phi[:, own], X], np.c_[at[:, own], NEW], residuals)
            weight = (1 - hal.smoother_weight) * member.weight / len(member.coefs)
            rows.append((weight, at @ coef, (1 - share) * narrow + share * wide))
    at = hal.smoother.terms.evaluate(hal.encoder.to_unit_cube(NEW.T)).T
    variance = np.diag(at @ hal.smoother.covariance @ at.T)
    rows.append((hal.smoother_weight, at @ hal.smoother.coef, variance))
    weights, fits, variances = map(np.array, zip(*rows, strict=True))
    estimate = weights @ fits
    table = model.predict_interval(NEW)
    np.testing.assert_allclose(table.estimate, estimate, atol=1e-9)
    expected = np.sqrt(weights @ (variances + (fits - estimate) ** 2))
    np.testing.assert_allclose(table.std_error, expected, rtol=1e-6)


def test_auto_relaxed_on_one_binary_covariate_is_least_squares_with_hc2():
    x = X[:, 3:]
    y = Y + 5 * x[:, 0]
    table = HALRegressor(random_state=0).fit(x, y).predict_interval([[0], [1]], method="relaxed")
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2").get_prediction([[1, 0], [1, 1]])
    np.testing.assert_allclose(table.estimate, expected.predicted_mean)
    np.testing.assert_allclose(table.std_error, expected.se_mean)


def test_an_answer_does_not_depend_on_the_other_points(model):
    many = model.predict_interval(np.tile(X, (20, 1)))
    alone = model.predict_interval(X[7:8])
    np.testing.assert_allclose(many.iloc[[7, 7607], :4], alone.iloc[[0, 0], :4], rtol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_scanning_a_shape_equals_forming_it(model, shape):
    sample = model._fit.sample
    candidates = make_candidates(sample, make_layout(sample, Settings(max_degree=3)), shape)
    values = np.random.default_rng(1).normal(size=(20, sample.n))
    expected = candidates.basis.evaluate(sample.x) @ values.T
    np.testing.assert_allclose(candidates.correlate([(sample.x, values)], 20), expected, atol=1e-8)


def test_a_pilot_picks_the_basis_that_suits_a_jump(monkeypatch):
    monkeypatch.setattr(fit, "PILOT_ROWS", 500)
    x = np.tile(np.arange(12.0), 100)[:, None]
    y = 3.0 * (x[:, 0] > 5) + np.random.default_rng(0).normal(size=1200)
    model = HALRegressor(random_state=0).fit(x, y)
    assert {member.shape for member in model._fit.members} <= {"rising", "steps"}
    np.testing.assert_allclose(model.predict([[5], [6]]), [0, 3], atol=0.25)
