import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import logistic, multivariate_normal

from catehal import HALRegressor
from catehal.hal.inference import shrinkage, smoother
from catehal.hal.inference.components import make_components
from catehal.hal.sample import Sample
from catehal.nuisance.folds import assign_folds, splits_of

SUBSETS = [(0,), (1,), (2,), (0, 1), (0, 2)]


def draw(seed, n=300, clustered=False):
    rng = np.random.default_rng(seed)
    x = np.array([rng.uniform(size=n), rng.uniform(size=n) ** 3, rng.integers(2, size=n)])
    x = (x - x.min(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    y = np.sin(4 * x[0]) + 0.8 * (x[1] > 0.2) + (0.5 + x[0]) * rng.normal(size=n)
    weights = rng.uniform(0.5, 2, n)
    return Sample(x, y, weights / weights.mean(), np.arange(n) // 5 if clustered else None)


def fit(sample):
    splits = splits_of(assign_folds(sample.n, 5, 0, None, sample.clusters))
    return smoother.fit_smoother(sample, SUBSETS, splits, noise=1.1), splits


def summed_posterior(gram, score, sizes, ratios, floor):
    """Two components, with every pair of prior variances tried."""
    logs = np.arange(-9, 12, 0.5)
    scales = np.log(floor * 2.0 ** np.arange(20))
    first, second = (logistic.pdf(logs[:, None], scales + np.log(ratio)) for ratio in ratios)
    prior = (first * np.exp(-scales / 2)) @ second.T
    least_squares, noise = np.linalg.solve(gram, score), np.linalg.inv(gram)
    chances, means, squares = [], [], []
    for i, j in np.ndindex(prior.shape):
        tau = np.repeat(np.exp(logs[[i, j]]), sizes)
        covariance = np.linalg.inv(gram + np.diag(1 / tau))
        fits = multivariate_normal.logpdf(least_squares, cov=noise + np.diag(tau))
        chances.append(np.log(prior[i, j]) + fits)
        means.append(covariance @ score)
        squares.append(np.diag(covariance) + means[-1] ** 2)
    mean = softmax(chances) @ means
    return mean, np.sqrt(softmax(chances) @ squares - mean**2)


@pytest.mark.parametrize("least_squares", [[0.3, -0.5, 1.0], [2.0, 0.2, -1.5], [9.0, 3.0, -0.4]])
def test_the_posterior_is_close_to_the_one_found_by_summing(least_squares):
    gram = np.array([[1, 0.3, 0.1], [0.3, 0.7, 0], [0.1, 0, 0.3]])
    problem = gram, gram @ least_squares, np.array([1, 2]), np.array([1, 0.25]), 0.5
    found, (mean, spread) = shrinkage.posterior(*problem), summed_posterior(*problem)
    np.testing.assert_allclose(found.mean, mean, atol=0.08)
    np.testing.assert_allclose(np.linalg.norm(found.whitener, axis=0), spread, rtol=0.08)


def test_the_fit_its_risk_and_its_covariance_follow_the_formulas(monkeypatch):
    seen = []

    def spy(*given):
        seen.append(shrinkage.posterior(*given))
        return seen[-1]

    monkeypatch.setattr(smoother, "posterior", spy)
    sample = draw(0)
    (found, splits), parts = fit(sample), make_components(sample, SUBSETS)
    n, w, y, phi = sample.n, sample.weights, sample.y, parts.terms.evaluate(sample.x).T
    z = phi @ parts.functions
    z = np.c_[np.ones(n), z - w @ z / n]
    ridge = n * np.diag([0, *seen[0].precision])
    pull = np.sqrt(1.1 * n) * np.r_[0, seen[0].pull]

    def solve(rows):
        own = z[rows].T * w[rows]
        return np.linalg.solve(own @ z[rows] + ridge, own @ y[rows] + pull)

    errors = [w[test] @ (y[test] - z[test] @ solve(train)) ** 2 for train, test in splits]
    assert found.risk == pytest.approx(sum(errors) / n)

    inverse = np.linalg.inv((z.T * w) @ z + ridge)
    hat, residuals = z @ inverse @ z.T * w, y - z @ solve(slice(None))
    variance = hat**2 @ (residuals**2 / (1 - np.diag(hat)))
    variance += 1.1 * np.diag(z @ inverse @ ridge @ inverse @ z.T)
    chances, means, squares = [1.0], [np.zeros(n)], [np.zeros(n)]
    for jump in phi.T[parts.jumps]:
        beyond = jump - hat @ jump
        information = w @ (beyond * jump)
        height, prior = w @ (jump * residuals) / information, 0.3**2 * 1.1
        own = max(((w * beyond * residuals) ** 2).sum() / information, 1.1) / information
        with_it, without = (multivariate_normal.pdf(height, cov=v) for v in (own + prior, own))
        chances.append(0.1 / len(parts.jumps) * with_it / without)
        means.append(height * prior / (prior + own) * beyond)
        squares.append(beyond**2 / (1 / prior + 1 / own) + means[-1] ** 2)
    shift, square = (np.average(own, axis=0, weights=chances) for own in (means, squares))
    assert np.abs(shift).max() > 1e-3
    np.testing.assert_allclose(phi @ found.coef, y - residuals + shift, atol=1e-8)
    reported = np.diag(phi @ found.covariance @ phi.T)
    np.testing.assert_allclose(reported, variance + square - shift**2, rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_a_covariates_line_and_bend_are_uncorrelated_and_of_variance_one(seed, clustered):
    sample = draw(seed, 120, clustered)
    parts = make_components(sample, SUBSETS)
    z = parts.functions.T @ parts.terms.evaluate(sample.x)
    covariance = np.cov(z, aweights=sample.weights, bias=True)
    assert list(parts.sizes) == [1, 7, 1, 7, 1, 9, 3]
    for own in covariance[:8, :8], covariance[8:16, 8:16]:
        np.testing.assert_allclose(own, np.diag(np.diag(own)), atol=1e-8)
        np.testing.assert_allclose([own[0, 0], np.trace(own)], [1, 2])
    assert np.linalg.eigvalsh(fit(sample)[0].covariance).min() > -1e-9


def test_rows_repeated_within_clusters_do_not_narrow_it():
    alone = draw(1, 200)
    rows = np.repeat(np.arange(200), 5)
    repeated = Sample(alone.x[:, rows], alone.y[rows], alone.weights[rows], rows)
    variances = []
    for found, _ in fit(alone), fit(repeated):
        phi = found.terms.evaluate(alone.x)
        variances.append(np.trace(phi.T @ found.covariance @ phi))
    assert variances[1] > 0.9 * variances[0]


def test_it_leads_on_many_small_slopes_and_gives_way_on_a_shape_that_it_lacks():
    rng = np.random.default_rng(0)
    X, noise = rng.uniform(-1, 1, (1000, 8)), rng.normal(size=1000)
    slopes = HALRegressor(random_state=0).fit(X, 0.1 * X.sum(axis=1) + noise)._fit
    triple = HALRegressor(random_state=0).fit(X, 4 * X[:, :3].prod(axis=1) + noise)._fit
    assert 0.5 < slopes.smoother_weight <= 0.75
    assert triple.smoother is None


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(shrinkage, "_MAX_ROUNDS", 2), (smoother, "MAX_ROWS", 299), (smoother, "MAX_TERMS", 50)],
)
def test_it_is_left_out_when_unsettled_or_too_large(monkeypatch, module, name, value):
    sample = draw(2)
    assert HALRegressor(random_state=0).fit(sample.x.T, sample.y)._fit.smoother is not None
    monkeypatch.setattr(module, name, value)
    hal = HALRegressor(random_state=0).fit(sample.x.T, sample.y)._fit
    assert (hal.smoother, hal.smoother_weight) == (None, 0)
