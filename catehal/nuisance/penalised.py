"""Linear, logistic and multinomial regression with a ridge penalty for each group of terms."""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.base import BaseEstimator

from catehal.nuisance.features import Terms, make_design
from catehal.nuisance.ridge import Quadratic, learn_penalties, solve, updated_penalties
from catehal.runtime.arrays import Floats, Ints, chunks

MAX_ROWS = 100_000  # more rows would add next to nothing to a few hundred coefficients
_PENALTY_ROUNDS = 5  # part of the learner's definition, whatever is left to gain
_NEWTON_STEPS = 100
_SETTLED = 0.01  # the last Newton step's squared length, in standard errors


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
        if self.binary:
            self.is_one_event_ = y.ndim == 1
            classes = np.array([1 - y, y]) if self.is_one_event_ else y.T
            self.coef_ = _logistic(matrix, groups, classes, weights, self.penalty)
        else:
            self.offset_ = float(weights @ y / weights.sum())
            self.coef_ = _linear(matrix, groups, y - self.offset_, weights, self.penalty)
        return self

    def predict(self, X: Floats) -> Floats:
        parts = chunks(len(X), self.coef_.shape[-1] // 4)
        linear = np.hstack([self.coef_ @ self.design_.build(X[rows])[0] for rows in parts])
        if not self.binary:
            return linear + self.offset_
        return _softmax(linear)[1] if self.is_one_event_ else _softmax(linear).T


def _softmax(linear: Floats) -> Floats:
    odds = np.exp(linear - linear.max(axis=0))
    return odds / odds.sum(axis=0)


def _gram(matrix: Floats, weights: Floats) -> Floats:
    if np.ptp(weights) == 0:
        return weights[0] * (matrix @ matrix.T)
    scaled = matrix * np.sqrt(weights)
    return scaled @ scaled.T


def _first_penalties(groups: Ints, total: float, fixed: float | None, start: float) -> Floats:
    penalties = np.full(groups[-1] + 1, start if fixed is None else fixed * total)
    penalties[0] = 1e-8 * total
    return penalties


def _linear(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None
) -> Floats:
    coef, kept, total = np.zeros(len(matrix)), np.arange(len(matrix)), weights.sum()
    if np.ptp(y) == 0:
        return coef
    target = matrix @ (weights * y)
    loss = Quadratic(_gram(matrix, weights), target[None], np.ones(1), total, weights @ y**2)
    penalties = _first_penalties(groups, total, fixed, 20.0)
    if fixed is None:
        kept, penalties = learn_penalties(loss, groups, penalties, _PENALTY_ROUNDS)
        loss = loss.of_terms(kept)
    coef[kept] = solve(loss.roots(penalties[groups[kept]]), loss.target)[0]
    return coef


def _logistic(
    matrix: Floats, groups: Ints, y: Floats, weights: Floats, fixed: float | None
) -> Floats:
    """(classes, terms). The penalty treats all classes alike, so their order does not matter.

    Newton's method would need a Gram matrix for each pair of classes. Here one serves them all,
    as if each row's covariance of y were a multiple of the overall one. That is exact at the start,
    where the terms are chosen, and with two classes. With more, it gives the degrees of freedom and
    preconditions the conjugate gradients that find Newton's step. A step is halved until it gains
    at least a quarter of what its slope promised, so the method converges from any start.
    """
    total, result = weights.sum(), np.zeros((len(y), len(matrix)))
    shares = np.maximum(y @ weights / total, 1e-6)
    shares /= shares.sum()
    if np.ptp(y, axis=1).max() == 0:
        result[:, 0] = np.log(shares)
        return result
    axes = helmert(len(y)) / np.sqrt(2)  # with two classes, a coefficient is a log odds ratio
    scales, rotation = np.linalg.eigh(axes @ (np.diag(shares) - np.outer(shares, shares)) @ axes.T)
    axes, mean = rotation.T @ axes, shares[:, None]
    score = (axes @ (y - mean) * weights) @ matrix.T
    loss = Quadratic(_gram(matrix, weights), score, scales, total)
    kept, penalties = np.arange(len(matrix)), _first_penalties(groups, total, fixed, 5.0)
    if fixed is None:
        kept, penalties = learn_penalties(loss, groups, penalties, _PENALTY_ROUNDS - 1)
        loss, matrix, groups, score = (
            loss.of_terms(kept),
            matrix[kept],
            groups[kept],
            score[:, kept],
        )
    coef = np.zeros(score.shape)
    coef[:, 0] = 2 * axes @ np.log(shares)
    linear = np.broadcast_to(np.log(mean), y.shape)
    rounds_left = _PENALTY_ROUNDS if fixed is None else 0

    def objective(linear: Floats, coef: Floats) -> float:
        shifted = linear - linear.max(axis=0)
        losses = np.log(np.exp(shifted).sum(axis=0)) - (y * shifted).sum(axis=0)
        return float(weights @ losses + (ridge * coef**2).sum() / 2)

    for number in range(_NEWTON_STEPS):
        if number > 0:
            mean = _softmax(linear)
            score = (axes @ (y - mean) * weights) @ matrix.T
            spread = (mean * (1 - mean)).sum(axis=0) / (2 * scales.sum())
            loss = replace(loss, gram=_gram(matrix, weights * spread))
        ridge = penalties[groups]
        roots, gradient = loss.roots(ridge), score - ridge * coef
        if number == 0 or len(y) == 2:
            step = solve(roots, gradient)
        else:
            step = _newton_step(matrix, weights, axes, mean, ridge, gradient, roots)
        moves, decrement = axes.T @ (step @ matrix), float((step * gradient).sum())
        # A full step overshoots wherever a few rows' risk is far from the others'.
        length, before = 1.0, objective(linear, coef)
        while objective(linear + length * moves, coef + length * step) > (
            before - length * decrement / 4 + 1e-12 * total
        ):
            length /= 2
        coef, linear = coef + length * step, linear + length * moves
        if decrement < _SETTLED:
            result[:, kept] = axes.T @ coef
            return result
        if rounds_left and length == 1:
            penalties = updated_penalties(loss, groups, penalties, roots, coef)[0]
            rounds_left -= 1
    raise np.linalg.LinAlgError(f"Logistic regression did not converge in {_NEWTON_STEPS} steps.")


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
    return cg(hessian, gradient.ravel(), rtol=0.1, maxiter=5, M=inverse)[0].reshape(gradient.shape)
