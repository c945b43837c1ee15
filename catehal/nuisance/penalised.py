"""Linear, logistic and multinomial regression with a ridge penalty for each group of terms.

The penalties are learned from the marginal likelihood, by MacKay's update

    penalty_g  <-  sparsity * dispersion * (degrees of freedom used by group g) / |coef_g|²

so there is no inner cross-validation, and useless groups are switched off.
"""

import numpy as np
from scipy.linalg import helmert, lapack
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, logit, softmax
from sklearn.base import BaseEstimator

from catehal.nuisance.features import Terms, make_design
from catehal.runtime.arrays import Floats, Ints, chunks

MAX_ROWS = 100_000  # more rows would add next to nothing to a few hundred coefficients
_SPARSITY = 2.5  # 1 would maximise the marginal likelihood; more had less risk in simulation
_ROUNDS = 10  # part of the learner's definition: its risk is measured, whatever is left to gain


class PenalisedGLM(BaseEstimator):
    """`penalty` is per unit of total weight, or None to learn one for each group.

    With `n_arms`, the last column of X is the arm's code. With `binary`, y lies between 0 and 1:
    it is one event's indicator or probability, or an (n, classes) table of indicators.
    """

    takes_view = "matrix"

    def __init__(
        self,
        terms: Terms = "main",
        penalty: float | None = None,
        n_arms: int = 0,
        binary: bool = False,
        random_state: int | None = None,
    ) -> None:
        self.terms = terms
        self.penalty = penalty
        self.n_arms = n_arms
        self.binary = binary
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> "PenalisedGLM":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        if len(y) > MAX_ROWS:
            rng = np.random.default_rng(self.random_state)
            rows = np.sort(rng.choice(len(y), MAX_ROWS, replace=False))
            X, y, weights = X[rows], y[rows], weights[rows]
        weights = weights * (weights.sum() / (weights @ weights))  # they sum to the effective n
        self.design_ = make_design(X, np.atleast_2d(y.T), weights, self.terms, self.n_arms)
        matrix, groups = self.design_.build(X)
        self.offset_ = 0.0 if self.binary else float(np.average(y, weights=weights))
        if y.ndim == 2:
            self.coef_ = _multinomial(matrix, groups, y.T, weights, self.penalty)
        else:
            self.coef_ = _fit(matrix, groups, y - self.offset_, weights, self.penalty, self.binary)
        return self

    def predict(self, X: Floats) -> Floats:
        parts = chunks(len(X), self.coef_.shape[-1] // 4)
        linear = np.hstack([self.coef_ @ self.design_.build(X[rows])[0] for rows in parts])
        if linear.ndim == 2:
            return softmax(linear, axis=0).T
        return expit(linear) if self.binary else linear + self.offset_


def _multinomial(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None
) -> Floats:
    """(classes, terms). The penalty treats all classes alike, so their order does not matter.

    Newton's method would need a Gram matrix for each pair of classes. Here one serves them all,
    as if each row's covariance of y were a multiple of the overall one. That gives the degrees of
    freedom, and preconditions the conjugate gradients that find Newton's step.
    """
    total = weights.sum()
    shares = np.maximum(y @ weights / total, 1e-6)
    axes = helmert(len(y)) / np.sqrt(2)  # with two classes, a coefficient is a log odds ratio
    variances, rotation = np.linalg.eigh(
        axes @ (np.diag(shares) - np.outer(shares, shares)) @ axes.T
    )
    axes = rotation.T @ axes
    coef = np.zeros((len(axes), len(matrix)))
    coef[:, 0] = 2 * axes @ np.log(shares)
    penalties = np.full(groups.max() + 1, 5.0 if fixed is None else fixed * total)
    penalties[0] = 1e-8 * total
    for _ in range(_ROUNDS):
        mean = softmax(axes.T @ (coef @ matrix), axis=0)
        spread = (1 - (mean**2).sum(axis=0)) / (2 * variances.sum())
        scaled = matrix * np.sqrt(weights * spread)
        gram, ridge = scaled @ scaled.T, penalties[groups]
        score = (axes @ (y - mean) * weights) @ matrix.T - ridge * coef
        roots = np.array([_inverse_root(variance * gram, ridge) for variance in variances])
        step = _newton_step(matrix, weights, axes, mean, ridge, score, roots)
        distance = np.sqrt(np.ptp(axes.T @ step @ matrix, axis=0) ** 2 @ weights / total)
        coef += step / max(1.0, distance / 1.5)
        if fixed is None:
            used = np.bincount(groups, (1 - ridge * (roots**2).sum(axis=1)).sum(axis=0))
            size = np.bincount(groups, (coef**2).sum(axis=0))
            updated = _SPARSITY * np.maximum(used, 1e-12) / np.maximum(size, 1e-100)
            penalties[1:] = np.clip(updated, 0.05, 1e4 * total)[1:]
    return axes.T @ coef


def _newton_step(
    matrix: Floats,
    weights: Floats,
    axes: Floats,
    mean: Floats,
    ridge: Floats,
    score: Floats,
    roots: Floats,
) -> Floats:
    def hessian_times(flat: Floats) -> Floats:
        step = flat.reshape(score.shape)
        moves = mean * (axes.T @ (step @ matrix))
        moves -= mean * moves.sum(axis=0)
        return ((axes @ moves * weights) @ matrix.T + ridge * step).ravel()

    def roughly_solve(flat: Floats) -> Floats:
        return (roots.transpose(0, 2, 1) @ (roots @ flat.reshape(*score.shape, 1))).ravel()

    hessian, inverse = (
        LinearOperator((score.size, score.size), product, dtype=float)
        for product in (hessian_times, roughly_solve)
    )
    return cg(hessian, score.ravel(), rtol=0.2, maxiter=5, M=inverse)[0].reshape(score.shape)


def _inverse_root(gram: Floats, ridge: Floats) -> Floats:
    """R such that R'R is the inverse of gram + diag(ridge)."""
    return lapack.dtrtri(np.linalg.cholesky(gram + np.diag(ridge)), lower=True)[0]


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
        root = _inverse_root(gram, penalties[groups])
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
