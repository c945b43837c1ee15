import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import logistic, multivariate_normal

from catehal.hal.inference.shrinkage import normal_factors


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
    score, sizes, ratios = gram @ least_squares, np.array([1, 2]), np.array([1, 0.25])
    precision, pull = normal_factors(gram, score, np.zeros(0), sizes, 0.5 * ratios)
    covariance = np.linalg.inv(gram + np.diag(precision))
    mean, spread = summed_posterior(gram, score, sizes, ratios, 0.5)
    np.testing.assert_allclose(covariance @ (score + pull), mean, atol=0.08)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), spread, rtol=0.08)
