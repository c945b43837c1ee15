import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.model_selection import PredefinedSplit

from catehal import CatehalWarning, HALRegressor
from catehal.hal import fit
from catehal.hal.basis.candidates import make_candidates
from catehal.hal.basis.guides import Guides
from catehal.hal.inference import average, working_model
from catehal.hal.inference.intervals import Request, differences, estimates, intervals
from catehal.hal.settings import Settings, make_layout
from catehal.inputs.regression import read_regression

rng = np.random.default_rng(0)
X = np.column_stack(
    [rng.uniform(size=(400, 2)), rng.lognormal(size=400), rng.integers(2, size=400)]
)
Y = np.sin(4 * X[:, 0]) + rng.normal(size=400)
NEW = X[:15]


def fitted(x=X, y=Y, **options):
    return HALRegressor(random_state=0, **options).fit(x, y)


@pytest.fixture(scope="module")
def model():
    return fitted()


def with_weight(weight, monkeypatch, doubt=0.0, **options):
    monkeypatch.setattr(average, "LEAST_SHARE", doubt)
    monkeypatch.setattr(average, "_smoother_weight", lambda *_: weight)
    return fitted(**options)


def test_with_no_smoother_it_is_the_undersmoothed_lasso_with_hc2_errors(monkeypatch):
    model = with_weight(0.0, monkeypatch, n_knots=(8, 3))
    step = model.cv_index_ + 3
    assert model.lambdas_[step] / model.lambdas_[model.cv_index_] == pytest.approx(0.75, abs=0.01)
    coef = np.r_[model.intercept_path_[step], model.coef_path_[step]]
    phi = sm.add_constant(model.basis_.transform(X))[:, coef != 0]
    lasso, hat = phi @ coef[coef != 0], phi @ np.linalg.pinv(phi)
    table = model.predict_interval(X)
    np.testing.assert_allclose(table.estimate, lasso, atol=1e-8)
    variance = hat**2 @ ((Y - lasso) ** 2 / (1 - np.minimum(np.diag(hat), 0.9)))
    np.testing.assert_allclose(table.std_error**2, variance, rtol=1e-6)


@pytest.mark.parametrize(("p", "q"), [(0.3, 0.3), (0.02, 0.15), (1.0, 0.85)])
def test_the_variance_is_that_within_the_two_fits_plus_that_between_them(monkeypatch, p, q):
    mixed = with_weight(p, monkeypatch, average.LEAST_SHARE).predict_interval(NEW)
    lasso, smoother = (with_weight(end, monkeypatch).predict_interval(NEW) for end in (0, 1))
    estimate = (1 - p) * lasso.estimate + p * smoother.estimate
    squares = [t.std_error**2 + (t.estimate - estimate) ** 2 for t in (lasso, smoother)]
    np.testing.assert_allclose(mixed.estimate, estimate)
    np.testing.assert_allclose(mixed.std_error**2, (1 - q) * squares[0] + q * squares[1], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("mild", [1e4, 5])
def test_single_precision_changes_no_standard_error(monkeypatch, scale, mild):
    double = fitted().predict_interval(X).std_error
    monkeypatch.setattr(working_model, "_MILD", mild)
    monkeypatch.setattr(working_model, "_MANY_ROWS", 0)
    single = fitted(y=Y * scale).predict_interval(X).std_error / scale
    np.testing.assert_allclose(single, double, rtol=1e-4)
    assert not np.allclose(single, double, rtol=1e-10, atol=0)


def test_auto_relaxed_on_one_binary_covariate_is_least_squares_with_hc2():
    x = X[:, 3:]
    y = Y + 5 * x[:, 0]
    model = fitted(x, y)
    table = model.predict_interval([[0], [1]], method="relaxed")
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2").get_prediction([[1, 0], [1, 1]])
    np.testing.assert_allclose(table.estimate, expected.predicted_mean)
    distance = expected.predicted_mean - model.predict([[0], [1]])  # for the choice of terms
    np.testing.assert_allclose(table.std_error, np.hypot(expected.se_mean, distance))


def test_every_contrast_among_many_features_is_about_as_wide_as_least_squares():
    x = np.random.default_rng(1).normal(size=(400, 130))
    hal, steps = fitted(x, Y - np.sin(4 * X[:, 0]))._fit, np.eye(130) / 2
    table = differences(hal, steps, -steps, 0.95, None, np.inf, np.zeros(130))
    least_squares = sm.OLS(Y - np.sin(4 * X[:, 0]), sm.add_constant(x)).fit()
    assert (table.std_error > 0.7 * least_squares.bse[1:]).all()
    assert np.mean(table.std_error / least_squares.bse[1:]) < 1.6


def test_an_answer_does_not_depend_on_the_other_points(model):
    many = model.predict_interval(np.tile(X, (20, 1)))
    alone = model.predict_interval(X[7:8])
    np.testing.assert_allclose(many.iloc[[7, 7607], :4], alone.iloc[[0, 0], :4], rtol=1e-10)


@pytest.mark.parametrize("shape", ["rising", "outward"])
def test_scanning_a_shape_equals_forming_it(model, shape):
    sample = model._fit.sample
    candidates = make_candidates(sample, make_layout(sample, Settings(max_degree=3)), shape)
    values = np.random.default_rng(1).normal(size=(20, sample.n))
    expected = candidates.basis.evaluate(sample.x) @ values.T
    np.testing.assert_allclose(candidates.correlate([(sample.x, values)], 20), expected, atol=1e-8)


def test_a_jump_is_followed():
    x = np.tile(np.arange(12.0), 100)[:, None]
    y = 3.0 * (x[:, 0] > 5) + np.random.default_rng(0).normal(size=1200)
    np.testing.assert_allclose(fitted(x, y).predict([[5], [6]]), [0, 3], atol=0.25)


def test_the_smoother_leads_on_many_small_slopes_and_gives_way_on_a_shape_that_it_lacks():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (1000, 8)), rng.normal(size=1000)
    assert fitted(x, 0.1 * x.sum(axis=1) + noise)._fit.average.smoother_weight > 0.5
    corner = 6.0 * (x[:, :2] > 0).all(axis=1)
    assert fitted(x, corner + noise)._fit.average.smoother_weight < 0.01


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
@pytest.mark.parametrize("n", [20, 39, 59, 99, 119, 250, 1000])
def test_no_answer_jumps_as_a_study_grows_by_one_row(n):
    """The sizes are those at which a setting changes. Each row keeps its fold."""
    moves, ratios = [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=(n + 1, 3))
        y, folds = x[:, 0] + rng.normal(size=n + 1), np.arange(n + 1) % 5
        before, after = (
            fitted(x[:k], y[:k], cv=PredefinedSplit(folds[:k])).predict_interval(x[:20])
            for k in (n, n + 1)
        )
        moves.append(np.mean(np.abs(after.estimate - before.estimate) / before.std_error))
        ratios.append(after.std_error.mean() / before.std_error.mean())
    assert np.median(moves) < 0.25
    assert np.median(ratios) == pytest.approx(1, abs=0.08)


def test_the_smoother_forms_a_product_of_three_features(monkeypatch):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (1000, 8)), rng.normal(size=1000)
    truth = 4 * x[:, :3].prod(axis=1)  # its spread is 0.77
    estimate = with_weight(1.0, monkeypatch, x=x, y=truth + noise).predict(x)
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 0.2


def test_rows_repeated_within_clusters_give_about_the_same_errors():
    rows = np.repeat(np.arange(400), 4)
    repeated = HALRegressor(random_state=0).fit(X[rows], Y[rows], groups=rows)
    errors = [model.predict_interval(X).std_error.mean() for model in (repeated, fitted())]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


def test_predictions_need_no_variance_and_no_path_on_the_papers_basis(monkeypatch):
    monkeypatch.setattr(average, "sandwiches", None)
    monkeypatch.setattr(fit, "_path", np.log)
    assert np.isfinite(fitted().predict(NEW)).all()


def test_work_that_was_put_off_survives_a_pickle(model):
    copy = pickle.loads(pickle.dumps(fitted()))
    for selector in "auto", "cv":
        tables = (each.predict_interval(NEW, selector=selector) for each in (copy, model))
        np.testing.assert_allclose(*(table.iloc[:, :4] for table in tables))


def test_the_components_add_up_to_the_fit():
    x = X[:, :1]
    model = fitted(x)
    (_, mean), (_, curve) = model.components_.iterrows()
    predicted = model.predict(x)
    assert (mean.component, curve.component) == ("(mean)", model._fit.encoder.names[0])
    assert mean.lowest == pytest.approx(predicted.mean())
    assert curve.spread == pytest.approx(predicted.std())
    assert mean.lowest + curve.highest == pytest.approx(predicted.max())


def guided(x, y, weights, prognosis, log_variance, **settings):
    covariates, y, weights, _ = read_regression(x, y, weights, None)
    guides = prognosis, log_variance[None]
    hal = fit.fit_hal(covariates, y, weights, None, Settings(**settings), guides)
    return lambda new: estimates(hal, new.T, Request())


def test_targeting_solves_the_score_of_the_rows_that_the_weights_outvote():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(1000, 2))
        log_variance = 3 * np.maximum(x[:, 0], 0)
        y = 2 * np.maximum(x[:, 0] - 1, 0) + rng.normal(size=1000)
        far, weights, flat = x[:, 0] > 1.5, np.exp(-log_variance), np.zeros(1000)
        fits = (guided(x, y, weights, flat, v) for v in (flat, log_variance))
        errors.append([abs(np.mean(predict(x[far]) - y[far])) for predict in fits])
    plain, targeted = np.mean(errors, axis=0)
    assert targeted < 0.9 * plain


def test_a_bend_along_a_sum_of_features_is_found_more_precisely_with_guides():
    rng = np.random.default_rng(0)
    x, ones = rng.normal(size=(4000, 5)), np.ones(4000)
    truth = np.maximum(x.sum(axis=1), 0)
    y = truth + rng.normal(size=4000)
    helped = guided(x, y, ones, ones, ones)
    assert np.std(helped(x) - truth) < 0.7 * np.std(fitted(x, y).predict(x) - truth)
    np.testing.assert_allclose(guided(x, -y, ones, ones, ones)(x), -helped(x), atol=1e-6)


def test_a_constant_difference_widens_the_limits_of_a_risk_but_leaves_its_estimate(monkeypatch):
    rng = np.random.default_rng(0)
    x, ones = rng.normal(size=(1000, 2)), np.ones(1000)
    risks = 1 / (1 + np.exp(2.5 - 1.5 * x[:, 0]))
    covariates, y, _, _ = read_regression(x, 0.05 + rng.normal(0, np.sqrt(risks)), None, None)

    def at_low_risks():
        hal = fit.fit_hal(
            covariates, y, 1 / risks, None, Settings(), (ones, ones[None]), None, risks
        )
        return intervals(hal, x[x[:, 0] < -1].T, Request(), None)

    allowed = at_low_risks()
    monkeypatch.setattr(fit, "reciprocal", lambda _: Guides.none(2))
    ignored = at_low_risks()
    np.testing.assert_allclose(allowed.estimate, ignored.estimate, atol=1e-9)
    assert (allowed.std_error > ignored.std_error).all()


def test_an_effect_that_follows_the_prognosis_is_found_more_precisely():
    rng = np.random.default_rng(4)
    x, ones = rng.normal(size=(600, 15)), np.ones(600)
    risk = np.exp(x.sum(axis=1) / 6)
    y = risk + rng.normal(size=600)
    plain, helped = (np.std(guided(x, y, ones, p, ones)(x) - risk) for p in (ones, risk))
    assert helped < 0.6 * plain
    additive = guided(x, y, ones, risk, np.log(risk), max_degree=1)
    corners = additive(np.array([np.repeat([a, b], [7, 8]) for a in (0.0, 1) for b in (0, 1)]))
    assert corners @ [1, -1, -1, 1] == pytest.approx(0, abs=1e-9)


@pytest.mark.filterwarnings("ignore:There are only 12 clusters")
def test_a_band_along_a_covariate_of_twelve_clusters_holds():
    held, groups = 0, np.arange(120) % 12
    for seed in range(80):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=(12, 1))
        y = (0.8 * x[:, 0] + rng.normal(scale=0.25, size=12))[groups] + rng.normal(0, 0.7, 120)
        model = HALRegressor(random_state=0).fit(x[groups], y, groups=groups)
        band = model.predict_interval(x, simultaneous=True)
        held += ((band.lower <= 0.8 * x[:, 0]) & (0.8 * x[:, 0] <= band.upper)).all()
    assert held / 80 >= 0.88


def test_a_curve_keeps_its_detail_among_many_features():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(size=(2, 1500, 130))
    y = np.sin(2 * np.pi * X[:, 70]) + rng.normal(size=1500)
    table = HALRegressor(cv=3, random_state=0).fit(X, y).predict_interval(new)
    truth = np.sin(2 * np.pi * new[:, 70])
    assert np.sqrt(np.mean((table.estimate - truth) ** 2)) < 0.11
    assert np.mean((table.lower <= truth) & (truth <= table.upper)) > 0.93


def _coverage(draw, runs):
    """`draw` gives X and its mean. The share of the marked rows' intervals that hold it."""
    held = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        X, truth, marked = draw(rng)
        model = HALRegressor(cv=3, random_state=0).fit(X, truth + rng.normal(0, 2, len(X)))
        table = model.predict_interval(X)
        held.append(((table.lower <= truth) & (truth <= table.upper)).to_numpy()[marked].mean())
    return np.mean(held)


def test_the_dense_end_of_a_skewed_covariate_is_followed():
    def draw(rng):
        logs = rng.normal(0, 1.5, 4000)
        return np.exp(logs)[:, None], -0.4 * logs, logs < np.quantile(logs, 0.02)

    assert _coverage(draw, 12) > 0.65  # 0.40 on an even grid


def test_a_category_s_large_levels_are_not_shrunk_more_than_its_small_ones():
    def draw(rng):
        sizes = 1 / np.arange(2, 42)
        level = rng.choice(40, 1000, p=sizes / sizes.sum())
        return pd.DataFrame({"dx": pd.Categorical(level)}), rng.normal(0, 0.5, 40)[level], level < 6

    with warnings.catch_warnings(action="ignore", category=CatehalWarning):
        assert _coverage(draw, 20) > 0.88


def test_a_subgroup_cut_by_two_thresholds_is_found():
    def draw(rng):
        X = rng.uniform(size=(2000, 4))
        inside = (X[:, 0] > 0.5) & (X[:, 1] > 0.5)
        return X, 2.0 * inside, inside

    assert _coverage(draw, 6) > 0.72  # 0.61 with no jumps in pairs


def test_the_edges_of_a_subgroup_are_placed_closely_in_a_large_sample():
    def draw(rng):
        X = rng.uniform(size=(6000, 3))
        first, second = rng.uniform(0.3, 0.7, 2)
        inside = np.minimum(X[:, 0] - first, X[:, 1] - second)
        return X, 2.0 * (inside > 0), (np.abs(inside) > 0.03) & (np.abs(inside) < 0.1)

    assert _coverage(draw, 6) > 0.8


def test_a_triple_with_a_bend_is_offered_to_the_lasso():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 5))
    y = 4 * (x[:, 3] ** 2 - 1 / 3) * x[:, 0] * x[:, 2] + rng.normal(size=3000)
    sample = fit.make_sample(*read_regression(x, y, None, None))[0]
    assert [s for s in make_layout(sample, Settings()).subsets if len(s) == 3] == [(0, 2, 3)]


@pytest.mark.parametrize("rank", [0, 3, 40])
def test_a_scaled_root_keeps_small_variances_beside_large_ones(rank):
    rng = np.random.default_rng(rank)
    loadings = rng.normal(size=(rank, 30)) * np.logspace(-12, 12, 30)
    covariance = loadings.T @ loadings
    root = working_model.scaled_root_of(covariance)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-8)
