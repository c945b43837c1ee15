"""Penalised least squares on a fixed list of functions, from one pass over the rows.

Coefficients are in units of σ / √n. With G the Gram matrix, a prior precision Λ, and D each
function's design effect, a fit solves

    (G + D Λ) β = score + D pull

With A the inverse of that matrix, its covariance is

    A (sandwich of the scores) A  +  A D Λ D A

The first part is the noise, robust to unequal variances and clusters. The second is the bias from
shrinkage that the prior expects.

With S the score's covariance, Mallows' Cp estimates a fit's squared error, but for a constant:

    β' G β - 2 β' score + 2 tr(A S)

With few clusters the sandwich is erratic, as each estimate rests on only k = clusters / tr(A G) of
them. So it is pooled with the covariance that a random intercept implies, as k against POOLING.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from catehal.hal.basis.functions import Basis
from catehal.hal.inference.working_model import (
    WorkingModel,
    moments,
    whitener_of,
    whole_clusters,
)
from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints

POOLING = 10


@dataclass(frozen=True)
class Prior:
    """exp(pull β - precision β² / 2), on some of the functions. The others are left out."""

    columns: Ints
    precision: Floats
    pull: Floats


@dataclass(frozen=True)
class RidgeFit:
    model: WorkingModel
    bias: Floats  # a root of the covariance's second part
    pooled: Floats | float  # the random intercept's share of the first
    robust_share: float
    risk: float  # Cp, in units of the variance of the mean of y


def variance_components(residuals: Sample) -> tuple[float, float]:
    """σ² and τ², by moments: a row's weighted residual has variance w σ² + w² τ².

    The rows of a cluster share the part τ². Weights that are not precisions inflate σ².
    """
    n, sums = residuals.n, residuals.blocks.total(_squares)
    (scores, weights), (cluster_scores, cluster_weights) = sums
    total, inflation = float(scores) / n, weights / n
    if residuals.n_units == n:
        return total, 0.0
    shared = (cluster_scores - scores) / max(cluster_weights - weights, 1e-300)
    shared = float(np.clip(shared, 0, 0.99 * total / inflation))  # σ is the unit, so it stays > 0
    return total - shared * inflation, shared


def _squares(block: Sample) -> Floats:
    """Return, by row and then by cluster, the sums of the squares of w y and of w."""
    by_row = by_cluster = [block.weights * block.y, block.weights]
    if block.clusters is not None:
        by_cluster = [np.bincount(block.clusters, values) for values in by_row]
    return np.array([[values @ values for values in level] for level in (by_row, by_cluster)])


def _between_clusters(terms: Basis, origin: Floats, n: int, block: Sample) -> Floats:
    total = np.zeros((len(terms),) * 2)
    for rows, starts in whole_clusters(block, len(terms)):
        values = terms.evaluate(block.x[:, rows]) - origin[:, None]
        assert starts is not None
        sums = np.add.reduceat(values * block.weights[rows] / n, starts, axis=1)
        total += sums @ sums.T
    return total


class Ridge:
    """`functions` is (terms, functions). They are centred here, and the first is the constant.

    Those in `rescaled` are multiplied by the root of their design effect, so that a prior of one
    size is worth the same number of standard errors for each.
    """

    def __init__(
        self,
        sample: Sample,
        terms: Basis,
        functions: Floats,
        residuals: Sample,
        rescaled: Ints,
    ) -> None:
        self._sample = sample
        self._mean = sample.mean * np.eye(1, len(terms))
        within, shared = variance_components(residuals)
        self.unit = np.sqrt(within / sample.n)
        self._origin, gram, score = moments(sample, terms, self._mean)
        self._functions = functions = functions.copy()
        functions[0, 1:] = -gram[0] @ functions[:, 1:]
        self.design_effects = np.ones(functions.shape[1])
        if shared:
            between = sample.blocks.total(partial(_between_clusters, terms, self._origin, sample.n))
            between = between * shared / self.unit**2
            alone, added = ((functions * (m @ functions)).sum(axis=0) for m in (gram, between))
            self.design_effects += added / np.maximum(alone, 1e-300)
            functions[:, rescaled] *= np.sqrt(self.design_effects[rescaled])
        self.gram = functions.T @ gram @ functions
        self.score = score[0] @ functions / (self.unit or 1)
        self._score_covariance = functions.T @ (gram + between) @ functions if shared else self.gram

    def likelihood(self, columns: Ints) -> tuple[Floats, Floats]:
        """G S⁻¹ G and G S⁻¹ score, where S is the score's covariance: G, but for clusters."""
        block = np.ix_(columns, columns)
        if self._score_covariance is self.gram:
            return self.gram[block], self.score[columns]
        whitener = whitener_of(self._score_covariance[block])
        whitened = whitener @ self.gram[block]
        return whitened.T @ whitened, whitened.T @ (whitener @ self.score[columns])

    def fit(self, prior: Prior) -> RidgeFit:
        columns, effects = prior.columns, self.design_effects[prior.columns]
        gram, score = self.gram[np.ix_(columns, columns)], self.score[columns]
        whitener = whitener_of(gram + np.diag(effects * prior.precision))
        functions = self._functions[:, columns]
        functions[0] -= self._origin @ functions
        used = np.flatnonzero(functions.any(axis=1))
        on_terms = whitener @ functions[used].T
        whitened = whitener @ (score + effects * prior.pull)
        left_over = whitener @ (score - gram @ (whitened @ whitener))
        coef, shift = self.unit * np.stack([whitened, left_over]) @ on_terms
        bias = (self.unit * effects * np.sqrt(prior.precision) * whitener).T @ on_terms
        model = WorkingModel(used, coef + self._mean[0, used], shift, on_terms)
        beta, covariance = whitened @ whitener, self._score_covariance[np.ix_(columns, columns)]
        optimism = 2 * np.sum(whitener @ covariance * whitener)
        risk = float(beta @ (gram @ beta - 2 * score) + optimism) / self.design_effects[0]
        if self._sample.clusters is None:
            return RidgeFit(model, bias, 0.0, 1.0, risk)
        clusters = self._sample.n_units / np.sum(whitener @ gram * whitener)
        share = clusters / (clusters + POOLING)
        meat = (1 - share) * self.unit**2 * whitener @ covariance @ whitener.T
        pooled = on_terms.T @ meat @ on_terms
        return RidgeFit(model, bias, pooled, share, risk)
