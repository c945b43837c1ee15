"""Data-generating processes with a known truth."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from catehal.runtime.arrays import Floats

Covariates = Callable[[np.random.Generator, int], Floats]
Function = Callable[[Floats], Any]
Noise = Callable[[np.random.Generator, Floats], Floats]
Draw = tuple[tuple[Floats, ...], dict[str, Floats]]  # the arguments and the keywords of `fit`

_FRAME = 20  # a survey samples from this many times its own number of rows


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

    def draw(self, n: int, random_state: Any = None) -> Draw:
        """Draw the arguments and the keywords of `fit`."""
        return self.sample(n, random_state), {}


@dataclass(frozen=True)
class Clusters:
    """How the rows of a `CATEDesign` fall into clusters of equal size.

    Parameters
    ----------
    number : int
    shared : tuple of int
        The positions of the covariates that are the same throughout a cluster.
    outcome_sd, effect_sd : float
        The standard deviations of a cluster's normal shocks to its outcomes and to its effects.
        The truth is the effect averaged over the shocks.
    treated_whole : bool
        Give a whole cluster one treatment, with the mean of its rows' propensity scores.
    """

    number: int
    _: KW_ONLY
    shared: tuple[int, ...] = ()
    outcome_sd: float = 0.0
    effect_sd: float = 0.0
    treated_whole: bool = False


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
    clusters : Clusters, optional
    inclusion : callable (W, Y) -> the probability that a survey takes the row, optional
        Rows are then weighted by its inverse.
    """

    name: str
    covariates: Covariates
    truth: Function
    propensity: Function
    baseline: Function
    _: KW_ONLY
    noise: Noise = _standard_normal
    binary: bool = False
    clusters: Clusters | None = None
    inclusion: Callable[[Floats, Floats], Floats] | None = None

    def sample(self, n: int, random_state: Any = None) -> tuple[Floats, Floats, Floats]:
        """Draw W, A and Y. `draw` gives their clusters and weights too."""
        W, A, Y = self.draw(n, random_state)[0]
        return W, A, Y

    def draw(self, n: int, random_state: Any = None) -> Draw:
        """Draw (W, A, Y), and the keywords `groups` and `sample_weight` if the design has them."""
        rng = np.random.default_rng(random_state)
        if self.inclusion is None:
            return self._population(rng, n)
        (W, A, Y), keywords = self._population(rng, _FRAME * n)
        chance = self.inclusion(W, Y)
        taken = np.flatnonzero(rng.random(len(Y)) < chance)[:n]
        if len(taken) < n:
            raise ValueError(
                f"The survey of {self.name!r} took {len(taken):,} of {len(Y):,} rows, and {n:,} "
                f"are needed. Scale `inclusion` up, to a mean well above 1 / {_FRAME}."
            )
        keywords["sample_weight"] = 1 / chance
        return (W[taken], A[taken], Y[taken]), {k: v[taken] for k, v in keywords.items()}

    def _population(self, rng: np.random.Generator, n: int) -> Draw:
        W, clusters = self.covariates(rng, n), self.clusters
        if clusters is None:
            A, shock, keywords = rng.binomial(1, self.propensity(W), size=n), 0.0, {}
        else:
            W, groups = np.array(W), np.arange(n) % clusters.number
            W[:, list(clusters.shared)] = W[groups][:, list(clusters.shared)]
            propensity = np.broadcast_to(self.propensity(W), n)
            if clusters.treated_whole:
                A = rng.binomial(1, np.bincount(groups, propensity) / np.bincount(groups))[groups]
            else:
                A = rng.binomial(1, propensity)
            to_outcome, to_effect = rng.standard_normal((2, clusters.number))[:, groups]
            shock = clusters.outcome_sd * to_outcome + (A - 0.5) * clusters.effect_sd * to_effect
            keywords = {"groups": groups}
        mean = self.baseline(W) + (A - 0.5) * self.truth(W) + shock
        Y = rng.binomial(1, mean).astype(float) if self.binary else mean + self.noise(rng, W)
        return (W, A, Y), keywords


Design = RegressionDesign | CATEDesign
