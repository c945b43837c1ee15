from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from catehal.hal.basis.factors import quantile_nodes
from catehal.hal.inference.components import BEND, make_components
from catehal.hal.inference.ridge import Prior, Ridge, variance_components
from catehal.hal.sample import Sample


def draw(seed, n=300, clustered=False):
    rng = np.random.default_rng(seed)
    x = np.array([rng.uniform(size=n), rng.uniform(size=n) ** 3, rng.integers(2, size=n)])
    x = (x - x.min(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    clusters, weights = np.arange(n) // 10, rng.uniform(0.5, 2, n)
    y = np.sin(4 * x[0]) + rng.normal(size=n) + rng.normal(size=n)[clusters]
    return Sample(x, y, weights / weights.mean(), clusters if clustered else None)


def components(sample):
    return make_components(dict(enumerate(sample.margins)), [(0, 1), (0, 2)])


@pytest.mark.parametrize("clustered", [False, True])
def test_the_fit_its_bias_and_its_risk_are_those_of_the_formed_matrices(clustered):
    sample = draw(0, clustered=clustered)
    n, w, y, parts = sample.n, sample.weights, sample.y, components(sample)
    terms, functions = parts.terms.with_constant(), block_diag(1.0, parts.functions)
    residuals, p = replace(sample, y=y - np.sin(4 * sample.x[0])), functions.shape[1]
    ridge = Ridge(sample, terms, functions, residuals, np.zeros(0, dtype=int))
    rng = np.random.default_rng(1)
    prior = Prior(np.arange(p), *(np.r_[0, rng.uniform(0.5, 2, p - 1)] for _ in range(2)))

    phi = terms.evaluate(sample.x).T
    z = phi @ functions
    z[:, 1:] -= w @ z[:, 1:] / n
    within, shared = variance_components(residuals)
    same = np.equal.outer(*[np.arange(n) // 10] * 2)
    gram = (z.T * w) @ z / n
    covariance = gram + shared / within * (z.T * w) @ same @ (z.T * w).T / n
    effects = np.diag(covariance) / np.diag(gram)
    assert (effects[0] > 3) == clustered
    information = ridge.likelihood(prior.columns)[0]
    np.testing.assert_allclose(information, gram @ np.linalg.solve(covariance, gram), atol=1e-7)

    penalty, unit = np.diag(effects * prior.precision), np.sqrt(within / n)

    def solve(rows):
        weighted = z[rows].T * w[rows] / n
        target = weighted @ y[rows] + unit * effects * prior.pull
        return np.linalg.solve(weighted @ z[rows] + penalty, target)

    fit, fitted = ridge.fit(prior), z @ solve(slice(None))
    at_rows, solver = phi[:, fit.model.columns], z @ np.linalg.inv(gram + penalty)
    np.testing.assert_allclose(at_rows @ fit.model.coef, fitted, atol=1e-9)
    shift = solver @ z.T @ (w * (y - fitted)) / n
    np.testing.assert_allclose(at_rows @ fit.model.shift, shift, atol=1e-9)
    bias = (solver @ penalty)[:, 1:] ** 2 @ (unit**2 / prior.precision[1:])
    np.testing.assert_allclose(((at_rows @ fit.bias.T) ** 2).sum(axis=1), bias)
    noise = within * np.diag(1 / w) + shared * same
    gain = w @ (y - fitted) ** 2 - w @ (y - sample.mean) ** 2
    optimism = 2 * np.trace(w[:, None] * (solver @ z.T * w / n) @ noise)
    assert fit.risk == pytest.approx((gain + optimism) / (w @ noise @ w / n))


def test_the_variance_components_are_recovered():
    rng, clusters = np.random.default_rng(0), np.arange(40_000) // 8
    weights = rng.uniform(0.5, 1.5, 40_000)
    noise = rng.normal(scale=2 / np.sqrt(weights)) + rng.normal(size=5000)[clusters]
    sample = Sample(np.zeros((0, 40_000)), noise, weights, clusters)
    np.testing.assert_allclose(variance_components(sample), [4, 1], rtol=0.07)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_curves_line_and_bends_are_uncorrelated_and_of_the_stated_variance(seed):
    sample = draw(seed, 120)
    parts = components(sample)
    z = parts.functions.T @ parts.terms.evaluate(sample.x)
    covariance = np.cov(z, aweights=sample.weights, bias=True)
    first, second = parts.sizes[:2]
    cells = [len(quantile_nodes(margin, 16, fine_tails=True)) - 1 for margin in sample.margins]
    assert [first, second] == cells[:2]  # a curve can take any shape on its grid
    assert list(parts.sizes[2:]) == [1, 5 * 5, 5]  # a line, and two surfaces
    for curve in covariance[:first, :first], covariance[first:, first:][:second, :second]:
        np.testing.assert_allclose(curve, np.diag(np.diag(curve)), atol=1e-8)
        np.testing.assert_allclose([curve[0, 0], np.trace(curve)], [1, 1 + BEND])
