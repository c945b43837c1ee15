"""The rows that a HAL regression is fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catehal.inputs.sampling import SurveyStrata
from catehal.runtime.arrays import Floats, Ints

TINY = 100  # below this many rows, settings count repeated rows once, as weights would


@dataclass(frozen=True)
class Sample:
    """Rows of positive weight, with each cluster's rows next to each other."""

    x: Floats  # (d, n), on the unit cube; one covariate is contiguous
    y: Floats
    weights: Floats  # mean one
    clusters: Ints | None = None  # non-decreasing codes 0, 1, ...
    categories: tuple[tuple[int, ...], ...] = ()  # for each, the covariates that mark its levels
    survey: SurveyStrata | None = None  # the strata of its units

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters if there are any, or else rows."""
        return self.n if self.clusters is None else int(self.clusters[-1]) + 1

    @cached_property
    def size(self) -> int:
        """The n that automatic settings go by."""
        if self.n >= TINY:
            return self.n
        return np.unique(np.vstack([self.x, self.y]), axis=1).shape[1]

    @cached_property
    def mean(self) -> float:
        """The weighted mean of y, exact where y is constant."""
        return float(self.y[0] + np.average(self.y - self.y[0], weights=self.weights))

    @cached_property
    def variance(self) -> float:
        """The weighted variance of y."""
        return float(np.average((self.y - self.mean) ** 2, weights=self.weights))

    @cached_property
    def margins(self) -> list[tuple[Floats, Floats]]:
        """For each covariate, its sorted distinct values and the share of weight on each."""
        return [margin_of(values, self.weights) for values in self.x]

    @cached_property
    def design_effects(self) -> Floats:
        """For each covariate, how many times clustering inflates the variance of its slope."""
        effects = np.ones(len(self.x))
        if self.clusters is None:
            return effects
        for j, values in enumerate(self.x):
            centred = values - np.average(values, weights=self.weights)
            products = centred * (self.y - self.mean)
            scores = self.weights * (products - np.average(products, weights=self.weights))
            sums = np.bincount(self.clusters, scores)
            effects[j] = max(float(sums @ sums) / max(float(scores @ scores), 1e-300), 1)
        return effects


def margin_of(feature: Floats, weights: Floats, most: int = 20_000) -> tuple[Floats, Floats]:
    """Past `most` values, neighbours are merged, so that a margin takes little memory."""
    values, position = np.unique(feature, return_inverse=True)
    shares = np.bincount(position, weights) / len(weights)
    if len(values) <= most:
        return values, shares
    before = np.cumsum(shares) - shares
    starts = np.unique((before * most).astype(np.int64), return_index=True)[1]
    return values[starts], np.add.reduceat(shares, starts)
