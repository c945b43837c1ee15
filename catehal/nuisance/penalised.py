"""Linear and logistic regression with a ridge penalty for each group of terms.

The penalties are learned from the marginal likelihood, by MacKay's update

    penalty_g  <-  sparsity * dispersion * (degrees of freedom used by group g) / |coef_g|²

so there is no inner cross-validation, and useless groups are switched off.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, logit
from sklearn.base import BaseEstimator

from catehal.nuisance.features import Terms, make_design
from catehal.runtime.arrays import Floats, Ints, chunks

MAX_ROWS = 100_000  # more rows would add next to nothing to a few hundred coefficients
_SPARSITY = 2.5  # 1 would maximise the marginal likelihood; more had less risk in simulation
_ROUNDS = 10  # part of the learner's definition: its risk is measured, whatever is left to gain


class PenalisedGLM(BaseEstimator):
    """`penalty` is per unit of total weight, or None to learn one for each group."""

    takes_view = "matrix"

    def __init__(
        self,
        terms: Terms = "main",
        penalty: float | None = None,
        has_treatment: bool = False,
        binary: bool = False,
        random_state: int | None = None,
    ) -> None:
        self.terms = terms
        self.penalty = penalty
        self.has_treatment = has_treatment
        self.binary = binary
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> "PenalisedGLM":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        if len(y) > MAX_ROWS:
            rng = np.random.default_rng(self.random_state)
            rows = np.sort(rng.choice(len(y), MAX_ROWS, replace=False))
            X, y, weights = X[rows], y[rows], weights[rows]
        weights = weights * (weights.sum() / (weights @ weights))  # they sum to the effective n
        self.design_ = make_design(X, y, weights, self.terms, self.has_treatment)
        matrix, groups = self.design_.build(X)
        self.offset_ = 0.0 if self.binary else float(np.average(y, weights=weights))
        self.coef_ = _fit(matrix, groups, y - self.offset_, weights, self.penalty, self.binary)
        return self

    def predict(self, X: Floats) -> Floats:
        parts = chunks(len(X), len(self.coef_) // 4)
        linear = np.concatenate([self.coef_ @ self.design_.build(X[rows])[0] for rows in parts])
        return expit(linear) if self.binary else linear + self.offset_


def _fit(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None, binary: bool
) -> Floats:
    total = weights.sum()
    coef = np.zeros(len(matrix))
    if np.ptp(y) == 0 or binary:
        coef[0] = logit(np.clip(weights @ y / total, 1e-6, 1 - 1e-6)) if binary else y[0]
        if np.ptp(y) == 0:
            return coef
    penalties = np.full(
        groups.max() + 1, (5.0 if binary else 20.0) if fixed is None else fixed * total
    )
    penalties[0] = 1e-8 * total
    for round_ in range(_ROUNDS if binary or fixed is None else 1):
        if binary or round_ == 0:
            mean = expit(coef @ matrix) if binary else np.zeros(len(y))
            scaled = matrix * np.sqrt(weights * (mean * (1 - mean) if binary else 1))
            gram = scaled @ scaled.T
            target = gram @ coef + matrix @ (weights * (y - mean))
        factor = np.linalg.cholesky(gram + np.diag(penalties[groups]))
        root = lapack.dtrtri(factor, lower=True)[0]  # the inverse is root' root
        step = root.T @ (root @ target) - coef
        if binary:  # a Newton step that moves log odds far is not to be trusted
            step /= max(1.0, np.sqrt(weights @ (step @ matrix) ** 2 / total) / 1.5)
        coef = coef + step
        if fixed is None:
            used = np.bincount(
                groups, 1 - penalties[groups] * (root**2).sum(axis=0), len(penalties)
            )
            dispersion = 1.0
            if not binary:
                left = weights @ y**2 - coef @ (2 * target - gram @ coef)
                dispersion = max(left, 1e-10 * (weights @ y**2)) / max(total - used.sum(), 1.0)
            size = np.bincount(groups, coef**2, len(penalties)) / dispersion
            updated = _SPARSITY * np.maximum(used, 1e-12) / np.maximum(size, 1e-100)
            penalties[1:] = np.clip(updated, 0.05 if binary else 1e-7 * total, 1e4 * total)[1:]
        elif np.abs(step).max() < 1e-6:
            break
    return coef
