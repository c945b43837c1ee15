"""The posterior of a linear model whose components each learn their own prior variance.

Coefficients are in units of σ / √n, so the log likelihood is score' β - β' gram β / 2. Within
component c they are independent N(0, τ_c), and

    log τ_c ~ logistic, centred on log(s ratio_c)        log s ~ exponential, of rate SCALE_RATE

So the data set one overall scale s >= 1, and any component can escape it.

Expectation propagation (Minka 2001) stands a normal factor exp(pull β - precision β² / 2) in for
each coefficient's prior, and adjusts it until that coefficient has the mean and variance that it
would have under its real prior. The integrals over τ and s are sums on grids.
"""

import numpy as np
from scipy.special import softmax

from catehal.runtime.arrays import Floats, Ints, inverse_root
from catehal.runtime.parallel import checkpoint

SCALE_RATE = 1 / 2
_TAU = 2.0 ** np.arange(-15, 30)
_SCALES = 2.0 ** np.arange(20)
# The rounds are part of the definition: the covariance allows for whatever shrinkage they leave.
_ROUNDS, _DAMPING = 10, 0.7


def normal_factors(
    gram: Floats, score: Floats, fixed: Floats, sizes: Ints, ratios: Floats
) -> tuple[Floats, Floats]:
    """The components' precisions and pulls. The first coefficients have the precisions `fixed`."""
    odds = _TAU / (_SCALES[:, None] * ratios[:, None, None])
    prior = odds / (1 + odds) ** 2  # (components, s, τ)
    prior /= prior.sum(axis=2, keepdims=True)
    precision, pull = np.ones(sizes.sum()), np.zeros(sizes.sum())
    for _ in range(_ROUNDS if len(sizes) else 0):
        checkpoint()
        whitener = inverse_root(gram, np.append(fixed, precision))
        whitened = whitener @ (score + np.pad(pull, (len(fixed), 0)))
        whitener = whitener[:, len(fixed) :]
        mean, variance = whitened @ whitener, np.einsum("ij,ij->j", whitener, whitener)
        # What the data, and the other coefficients' priors, say of each coefficient.
        information, evidence = np.maximum(1 / variance - precision, 1e-9), mean / variance - pull
        wanted_mean, wanted_variance = _moments(information, evidence, sizes, prior)
        # A heavy tail can ask for a negative precision, which could leave no proper posterior.
        wanted = np.maximum(1 / wanted_variance - information, 0.01 * information + 1e-6)
        precision += _DAMPING * (wanted - precision)
        pull += _DAMPING * (wanted_mean * (wanted + information) - evidence - pull)
    return precision, pull


def _moments(
    information: Floats, evidence: Floats, sizes: Ints, prior: Floats
) -> tuple[Floats, Floats]:
    """Exact means and variances, given likelihoods exp(evidence β - information β² / 2)."""
    variance = _TAU / (1 + information[:, None] * _TAU)  # (coefficients, τ)
    mean = evidence[:, None] * variance
    logs = (evidence[:, None] * mean + np.log(variance / _TAU)) / 2
    likelihood = softmax(np.add.reduceat(logs, np.cumsum(sizes) - sizes), axis=1)
    given_scale = np.einsum("ct,cst->cs", likelihood, prior)
    scale = softmax(np.log(given_scale).sum(axis=0) - SCALE_RATE * np.log(_SCALES))
    tau = np.repeat(likelihood * np.einsum("cs,cst->ct", scale / given_scale, prior), sizes, axis=0)
    overall = (tau * mean).sum(axis=1)
    return overall, (tau * (variance + (mean - overall[:, None]) ** 2)).sum(axis=1)
