"""Linear, logistic and multinomial regression with a ridge penalty for each group of terms."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.base import BaseEstimator

from catehal.nuisance.features import Terms, make_design
from catehal.nuisance.leave_out import cluster_influence
from catehal.nuisance.ridge import (
    PENALTY_ROUNDS,
    Quadratic,
    learn_penalties,
    penalty_optimism,
    solve,
    updated_penalties,
)
from catehal.runtime.arrays import Floats, Ints, chunks, effective_n, gram_chunks

MAX_ROWS = 50_000  # with k terms, more rows could cut the risk by at most k / 50,000 of the noise
_NEWTON_STEPS = 100
_SETTLED = 0.01  # the last Newton step's squared length, in standard errors


@dataclass(frozen=True)
class _Solution:
    """Coefficients along `axes`, which span the responses, and the curvature of their loss."""

    kept: Ints  # the terms that were not dropped
    coef: Floats  # (axes, kept)
    axes: Floats  # (axes, responses)
    roots: Floats  # (axes, kept, kept): see `Quadratic.roots`
    scales: Floats  # each axis's share of the curvature
    optimism: float = 1.0  # see `penalty_optimism`

    @classmethod
    def constant(cls, linear: Floats) -> "_Solution":
        """The solution for a y that does not vary, on which no row has any influence."""
        size = len(linear)
        roots = np.zeros((size, 1, 1))
        return cls(np.array([0]), linear[:, None], np.eye(size), roots, np.ones(size))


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
        has_squares: bool = False,
    ) -> None:
        self.has_squares = has_squares
        self.terms = terms
        self.penalty = penalty
        self.n_arms = n_arms
        self.binary = binary
        self.random_state = random_state

    def fit(
        self, X: Floats, y: Floats, sample_weight: Floats | None = None, groups: Ints | None = None
    ) -> "PenalisedGLM":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        if not isinstance(rows := self._sampled_rows(len(y)), slice):
            X, y, weights = X[rows], y[rows], weights[rows]
        clusters = None if groups is None else groups[rows]
        self.weight_unit_ = effective_size(y, weights, clusters) / weights.sum()
        weights = weights * self.weight_unit_
        design = make_design(X, np.atleast_2d(y.T), weights, self.terms, self.n_arms)
        self.design_ = replace(design, has_squares=self.has_squares)
        matrix, blocks = self.design_.build(X)
        self.is_one_event_ = y.ndim == 1
        self.offset_ = 0.0 if self.binary else float(weights @ y / weights.sum())
        solver = _logistic if self.binary else _linear
        self.solution_ = solver(matrix, blocks, self._responses(y), weights, self.penalty)
        self.coef_ = np.zeros((self.solution_.axes.shape[1], len(matrix)))
        self.coef_[:, self.solution_.kept] = self.solution_.axes.T @ self.solution_.coef
        self.sampled_rows_ = rows
        return self

    def predict(self, X: Floats) -> Floats:
        parts = chunks(len(X), self.coef_.shape[-1] // 4)
        linear = [self.coef_ @ self.design_.build(X[k])[0] for k in parts]
        return self._mean(np.hstack([self.coef_[..., :0], *linear]))  # there may be no rows

    def predict_left_out(
        self, X: Floats, y: Floats, weights: Floats, clusters: Ints | None, rows: Ints
    ) -> Floats:
        """Predictions for some whole clusters of the training data, each as if fitted without it.

        They are exact for least squares with a fixed penalty, and otherwise one Newton step.
        """
        counted = np.zeros(len(y))
        counted[self.sampled_rows_] = weights[self.sampled_rows_] * self.weight_unit_
        solution, weights = self.solution_, counted[rows]
        matrix = self.design_.build(X[rows])[0][solution.kept]
        linear = solution.axes.T @ (solution.coef @ matrix)
        mean = _softmax(linear) if self.binary else linear
        scores = solution.axes @ (self._responses(y[rows]) - mean) * weights
        curvature = weights * _spread(mean, solution.scales) if self.binary else weights
        labels = None if clusters is None else clusters[rows]
        influence = [
            cluster_influence(root @ matrix, score, scale * curvature, labels)
            for root, score, scale in zip(solution.roots, scores, solution.scales, strict=True)
        ]
        return self._mean(linear - solution.optimism * solution.axes.T @ np.array(influence))

    def _sampled_rows(self, n: int) -> Ints | slice:
        if n <= MAX_ROWS:
            return slice(None)
        return np.sort(np.random.default_rng(self.random_state).choice(n, MAX_ROWS, replace=False))

    def _responses(self, y: Floats) -> Floats:
        """(responses, n): each class's indicator, or the centred outcome."""
        if not self.binary:
            return y[None] - self.offset_
        return np.array([1 - y, y]) if self.is_one_event_ else y.T

    def _mean(self, linear: Floats) -> Floats:
        if not self.binary:
            return linear[0] + self.offset_
        return _softmax(linear)[1] if self.is_one_event_ else _softmax(linear).T


def effective_size(y: Floats, weights: Floats, clusters: Ints | None) -> float:
    """Kish's effective number of rows; or of clusters, if y never varies within one.

    A treatment given to whole clusters would otherwise seem to be measured once for every row.
    """
    if clusters is not None:
        _, first, cluster = np.unique(clusters, return_index=True, return_inverse=True)
        if np.array_equal(y, y[first[cluster]]):
            weights = np.bincount(cluster, weights)
    return effective_n(weights)


def _softmax(linear: Floats) -> Floats:
    odds = np.exp(linear - linear.max(axis=0))
    return odds / odds.sum(axis=0)


def _spread(mean: Floats, scales: Floats) -> Floats:
    """Each row's variance of the class indicators, as a multiple of the overall one."""
    return (mean * (1 - mean)).sum(axis=0) / (2 * scales.sum())


def _gram(matrix: Floats, weights: Floats) -> Floats:
    if np.ptp(weights) == 0:
        return weights[0] * (matrix @ matrix.T)
    roots, gram = np.sqrt(weights), np.zeros((len(matrix),) * 2)
    for rows in gram_chunks(len(roots), len(matrix)):
        scaled = matrix[:, rows] * roots[rows]
        gram += scaled @ scaled.T
    return gram


def _first_penalties(groups: Ints, total: float, fixed: float | None, start: float) -> Floats:
    penalties = np.full(groups[-1] + 1, start if fixed is None else fixed * total)
    penalties[0] = 1e-8 * total
    return penalties


def _linear(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None
) -> _Solution:
    """Penalised least squares of the centred outcome y, (1, n), on the terms, (terms, n)."""
    if np.ptp(y) == 0:
        return _Solution.constant(np.zeros(1))
    kept, total = np.arange(len(matrix)), weights.sum()
    target, squares = (weights * y) @ matrix.T, float(weights @ y[0] ** 2)
    loss = Quadratic(_gram(matrix, weights), target, np.ones(1), total, squares)
    penalties = _first_penalties(groups, total, fixed, 20.0)
    if fixed is None:
        kept, penalties = learn_penalties(loss, groups, penalties, PENALTY_ROUNDS)
        loss, groups = loss.of_terms(kept), groups[kept]
    roots = loss.roots(penalties[groups])
    optimism = penalty_optimism(groups, penalties, roots) if fixed is None else 1.0
    return _Solution(kept, solve(roots, loss.target), np.eye(1), roots, loss.scales, optimism)


def _logistic(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None
) -> _Solution:
    """Penalised logistic regression of y, (classes, n), in which the classes' order is immaterial.

    Newton's method would need a Gram matrix for each pair of classes. Here one serves them all,
    as if each row's covariance of y were a multiple of the overall one. That is exact at the start,
    where the terms are chosen, and with two classes. With more, it gives the degrees of freedom and
    preconditions the conjugate gradients that find Newton's step. A step is halved until it gains
    at least a quarter of what its slope promised, so the method converges from any start.
    """
    total = weights.sum()
    shares = np.maximum(y @ weights / total, 1e-6)
    shares /= shares.sum()
    if np.ptp(y, axis=1).max() == 0:
        return _Solution.constant(np.log(shares))
    axes = helmert(len(y)) / np.sqrt(2)  # with two classes, a coefficient is a log odds ratio
    scales, rotation = np.linalg.eigh(axes @ (np.diag(shares) - np.outer(shares, shares)) @ axes.T)
    axes, mean = rotation.T @ axes, shares[:, None]
    score = (axes @ (y - mean) * weights) @ matrix.T
    loss = Quadratic(_gram(matrix, weights), score, scales, total)
    kept, penalties = np.arange(len(matrix)), _first_penalties(groups, total, fixed, 5.0)
    if fixed is None:
        kept, penalties = learn_penalties(loss, groups, penalties, PENALTY_ROUNDS - 1)
        loss, matrix, groups = loss.of_terms(kept), matrix[kept], groups[kept]
    score, coef = loss.target, np.zeros(loss.target.shape)
    coef[:, 0] = 2 * axes @ np.log(shares)
    linear, misfit = np.log(mean), -float(np.log(shares) @ y @ weights)
    rounds_left = PENALTY_ROUNDS if fixed is None else 0
    for number in range(_NEWTON_STEPS):
        if number > 0:
            score = (axes @ (y - mean) * weights) @ matrix.T
            loss = replace(loss, gram=_gram(matrix, weights * _spread(mean, scales)))
        ridge = penalties[groups]
        roots, gradient = loss.roots(ridge), score - ridge * coef
        if number == 0 or len(y) == 2:
            step = solve(roots, gradient)
        else:
            step = _newton_step(matrix, weights, axes, mean, ridge, gradient, roots)
        moves, decrement = axes.T @ (step @ matrix), float((step * gradient).sum())
        if decrement < _SETTLED:
            optimism = penalty_optimism(groups, penalties, roots) if fixed is None else 1.0
            return _Solution(kept, coef + step, axes, roots, scales, optimism)
        # A full step overshoots wherever a few rows' risk is far from the others'.
        length, before = 1.0, misfit + (ridge * coef**2).sum() / 2
        while True:
            mean, misfit = _fit_of(linear + length * moves, y, weights)
            after = misfit + (ridge * (coef + length * step) ** 2).sum() / 2
            if not after > before - length * decrement / 4 + 1e-12 * abs(before):
                break
            length /= 2
        coef, linear = coef + length * step, linear + length * moves
        if rounds_left and length == 1:
            penalties = updated_penalties(loss, groups, penalties, roots, coef)[0]
            rounds_left -= 1
    raise np.linalg.LinAlgError(f"Logistic regression did not converge in {_NEWTON_STEPS} steps.")


def _fit_of(linear: Floats, y: Floats, weights: Floats) -> tuple[Floats, float]:
    """The classes' probabilities, and the negative log likelihood."""
    shifted = linear - linear.max(axis=0)
    odds = np.exp(shifted)
    totals = odds.sum(axis=0)
    return odds / totals, float(weights @ (np.log(totals) - (y * shifted).sum(axis=0)))


def _newton_step(
    matrix: Floats,
    weights: Floats,
    axes: Floats,
    mean: Floats,
    ridge: Floats,
    gradient: Floats,
    roots: Floats,
) -> Floats:
    def hessian_times(flat: Floats) -> Floats:
        step = flat.reshape(gradient.shape)
        moves = mean * (axes.T @ (step @ matrix))
        moves -= mean * moves.sum(axis=0)
        return ((axes @ moves * weights) @ matrix.T + ridge * step).ravel()

    def roughly_solve(flat: Floats) -> Floats:
        return solve(roots, flat.reshape(gradient.shape)).ravel()

    hessian, inverse = (
        LinearOperator((gradient.size, gradient.size), product, dtype=float)
        for product in (hessian_times, roughly_solve)
    )
    return cg(hessian, gradient.ravel(), rtol=0.01, maxiter=100, M=inverse)[0].reshape(
        gradient.shape
    )
