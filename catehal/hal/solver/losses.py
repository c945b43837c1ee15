"""The losses besides squared error: negative log likelihoods with canonical links.

At the linear predictor η, a row's loss is  cumulant(η) - y η.  Its slope is mean(η) - y, and its
curvature is variance(η).
"""

from typing import Protocol

import numpy as np
from scipy.special import expit, logit, xlogy

from catehal.runtime.arrays import Floats

_LARGEST_LOG = 300.0  # keeps a wild trial step, or a point far outside the data, finite


class Loss(Protocol):
    def link(self, mean: Floats) -> Floats:
        """Return the linear predictor that gives this mean."""

    def mean(self, predictor: Floats) -> Floats:
        """Return the inverse of the link."""

    def variance(self, predictor: Floats) -> Floats:
        """Return the variance of y under the model, which is also the slope of the mean."""

    def mean_and_cumulant(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return both, since they share their costliest step."""

    def least(self, y: Floats) -> Floats:
        """Return the loss of a perfect fit. The deviance is twice the excess over it."""


class Logistic:
    """The loss for y in {0, 1}, with cumulant(η) = log(1 + exp η)."""

    def link(self, mean: Floats) -> Floats:
        return logit(mean)

    def mean(self, predictor: Floats) -> Floats:
        return expit(predictor)

    def variance(self, predictor: Floats) -> Floats:
        return expit(predictor) * expit(-predictor)

    def mean_and_cumulant(self, predictor: Floats) -> tuple[Floats, Floats]:
        capped = np.minimum(predictor, _LARGEST_LOG)
        odds = np.exp(capped)
        return odds / (1 + odds), np.log(1 + odds) + (predictor - capped)

    def least(self, y: Floats) -> Floats:
        return np.zeros(len(y))


class Poisson:
    """The loss for y >= 0, with cumulant(η) = exp η."""

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, predictor: Floats) -> Floats:
        return np.exp(np.minimum(predictor, _LARGEST_LOG))

    def variance(self, predictor: Floats) -> Floats:
        return self.mean(predictor)

    def mean_and_cumulant(self, predictor: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(predictor)
        return mean, mean

    def least(self, y: Floats) -> Floats:
        return y - xlogy(y, y)
