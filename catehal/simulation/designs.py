"""Data-generating processes with a known truth."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from catehal.runtime.arrays import Floats

Covariates = Callable[[np.random.Generator, int], Floats]
Function = Callable[[Floats], Any]
Noise = Callable[[np.random.Generator, Floats], Floats]


def _standard_normal(rng: np.random.Generator, X: Floats) -> Floats:
    return rng.standard_normal(len(X))


@dataclass(frozen=True)
class RegressionDesign:
    """y = truth(X) + noise.

    Parameters
    ----------
    name : str
    covariates : callable (rng, n) -> array (n, d)
    truth : callable (X) -> the mean of y
    noise : callable (rng, X) -> errors with mean zero; standard normal by default
    """

    name: str
    covariates: Covariates
    truth: Function
    _: KW_ONLY
    noise: Noise = _standard_normal

    def sample(self, n: int, random_state: Any = None) -> tuple[Floats, Floats]:
        """Draw X and y."""
        rng = np.random.default_rng(random_state)
        X = self.covariates(rng, n)
        return X, self.truth(X) + self.noise(rng, X)


@dataclass(frozen=True)
class CATEDesign:
    """Y = baseline(W) + (A - 1/2) truth(W) + noise, with A drawn from propensity(W).

    Parameters
    ----------
    name : str
    covariates : callable (rng, n) -> array (n, d)
    truth : callable (W) -> the effect
    propensity : callable (W) -> the probability of treatment
    baseline : callable (W) -> the mean of the two arms' expected outcomes
    noise : callable (rng, W) -> errors with mean zero; standard normal by default
    binary : bool
        Draw Y as 0 or 1 with that mean, in place of adding noise.
    """

    name: str
    covariates: Covariates
    truth: Function
    propensity: Function
    baseline: Function
    _: KW_ONLY
    noise: Noise = _standard_normal
    binary: bool = False

    def sample(self, n: int, random_state: Any = None) -> tuple[Floats, Floats, Floats]:
        """Draw W, A and Y."""
        rng = np.random.default_rng(random_state)
        W = self.covariates(rng, n)
        A = rng.binomial(1, self.propensity(W), size=n)
        mean = self.baseline(W) + (A - 0.5) * self.truth(W)
        return (
            W,
            A,
            rng.binomial(1, mean).astype(float) if self.binary else mean + self.noise(rng, W),
        )


Design = RegressionDesign | CATEDesign
