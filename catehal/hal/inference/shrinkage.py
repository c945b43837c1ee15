"""The posterior of a linear model whose components each learn their own prior variance.

Coefficients are in units of σ / √n, so the log likelihood is score' β - β' gram β / 2. Within
component c they are independent N(0, τ_c), and

    log τ_c ~ logistic, centred on log(s ratio_c)        log s ~ exponential(1/2), above log floor

Expectation propagation (Minka 2001) stands a normal factor exp(pull β - precision β² / 2) in for
each coefficient's prior, and adjusts it until that coefficient has the mean and variance that it
would have under its real prior. The integrals over τ and s are sums on grids.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import softmax

from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

_TAU = 2.0 ** np.arange(-11, 30)
_SCALES = 2.0 ** np.arange(20)
_TOLERANCE, _MAX_ROUNDS, _DAMPING = 2e-3, 60, 0.6


@dataclass(frozen=True)
class Posterior:
    precision: Floats
    pull: Floats
    mean: Floats
    whitener: Floats  # whitener' whitener is the covariance


def posterior(
    gram: Floats, score: Floats, sizes: Ints, ratios: Floats, floor: float
) -> Posterior | None:
    """None if the rounds do not settle."""
    odds = _TAU / (floor * _SCALES[:, None] * ratios[:, None, None])
    prior = odds / (1 + odds) ** 2  # (components, s, τ)
    prior /= prior.sum(axis=2, keepdims=True)
    precision, pull, before = np.ones(len(score)), np.zeros(len(score)), np.inf
    for _ in range(_MAX_ROUNDS):
        checkpoint()
        whitener = lapack.dtrtri(np.linalg.cholesky(gram + np.diag(precision)), lower=True)[0]
        mean, variance = (whitener @ (score + pull)) @ whitener, (whitener**2).sum(axis=0)
        if np.abs(mean - before).max() < _TOLERANCE:
            return Posterior(precision, pull, mean, whitener)
        # What the data, and the other coefficients' priors, say of each coefficient.
        information, evidence = np.maximum(1 / variance - precision, 1e-9), mean / variance - pull
        wanted_mean, wanted_variance = _moments(information, evidence, sizes, prior)
        # A heavy tail can ask for a negative precision, which could leave no proper posterior.
        wanted = np.maximum(1 / wanted_variance - information, 0.01 * information + 1e-6)
        precision += _DAMPING * (wanted - precision)
        pull += _DAMPING * (wanted_mean * (wanted + information) - evidence - pull)
        before = mean
    return None


def _moments(
    information: Floats, evidence: Floats, sizes: Ints, prior: Floats
) -> tuple[Floats, Floats]:
    """Exact means and variances, given likelihoods exp(evidence β - information β² / 2)."""
    variance = _TAU / (1 + information[:, None] * _TAU)  # (coefficients, τ)
    mean = evidence[:, None] * variance
    logs = (evidence[:, None] * mean + np.log(variance / _TAU)) / 2
    likelihood = softmax(np.add.reduceat(logs, np.cumsum(sizes) - sizes), axis=1)
    given_scale = np.einsum("ct,cst->cs", likelihood, prior)
    scale = softmax(np.log(given_scale).sum(axis=0) - np.log(_SCALES) / 2)
    tau = np.repeat(likelihood * np.einsum("cs,cst->ct", scale / given_scale, prior), sizes, axis=0)
    overall = (tau * mean).sum(axis=1)
    return overall, (tau * (variance + (mean - overall[:, None]) ** 2)).sum(axis=1)
