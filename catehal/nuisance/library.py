"""The default learners."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from catehal.nuisance.boosting import BoostedTrees
from catehal.nuisance.learner import fit_builtin
from catehal.nuisance.leave_out import cluster_influence
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Floats, Ints, Split

FLEXIBLE_FROM = 60  # rows; on fewer, penalties and stopping points cannot be learned


class Mean(BaseEstimator):
    """The weighted mean; with `n_arms`, in each arm, whose code is the last column."""

    takes_view = "matrix"

    def __init__(self, n_arms: int = 0) -> None:
        self.n_arms = n_arms

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> "Mean":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        by_arm = [weights * (self._arm(X) == arm) for arm in range(max(self.n_arms, 1))]
        self.means_ = np.array([np.average(y, 0, w if w.any() else weights) for w in by_arm])
        return self

    def predict(self, X: Floats) -> Floats:
        return self.means_[self._arm(X)]

    def predict_left_out(
        self, X: Floats, y: Floats, weights: Floats, clusters: Ints | None, rows: Ints
    ) -> Floats:
        """Predictions for whole clusters of the training data, each as if fitted without it."""
        arm = self._arm(X)
        totals = np.bincount(arm, weights)[arm[rows]]
        whitened = (arm[rows] == np.arange(len(self.means_))[:, None]) / np.sqrt(totals)
        fitted, labels = self.means_[arm[rows]], None if clusters is None else clusters[rows]
        scores = np.atleast_2d((y[rows] - fitted).T * weights[rows])
        influence = [cluster_influence(whitened, s, weights[rows], labels) for s in scores]
        return fitted - np.array(influence).T.reshape(fitted.shape)

    def _arm(self, X: Floats) -> Ints:
        return (X[:, -1] if self.n_arms else np.zeros(len(X))).astype(np.int64)


class ClassProbabilities(BaseEstimator):
    """A classifier made of a learner that predicts the means of the classes' indicators.

    With two classes it learns the second's indicator, and with more an (n, classes) table.
    """

    takes_view = "matrix"

    def __init__(self, learner: Any, random_state: int | None = None) -> None:
        self.learner = learner
        self.random_state = random_state

    @property
    def is_averaged(self) -> bool:
        return getattr(self.learner, "is_averaged", False)

    def fit(
        self,
        X: Floats,
        y: Ints,
        sample_weight: Floats | None = None,
        groups: Ints | None = None,
        split: Split | None = None,
    ) -> "ClassProbabilities":
        self.classes_ = np.unique(y)
        metadata = {"sample_weight": sample_weight, "groups": groups, "split": split}
        self.model_ = fit_builtin(self.learner, X, self._indicators(y), metadata, self.random_state)
        return self

    def predict_proba(self, X: Floats) -> Floats:
        return self._by_class(self.model_.predict(X))

    def predict_left_out(
        self, X: Floats, y: Ints, weights: Floats, clusters: Ints | None, rows: Ints
    ) -> Floats:
        """The probabilities that the learner's method of this name gives."""
        indicators = self._indicators(y)
        return self._by_class(self.model_.predict_left_out(X, indicators, weights, clusters, rows))

    def _indicators(self, y: Ints) -> Floats:
        wanted = y[:, None] == self.classes_ if len(self.classes_) > 2 else y == self.classes_[-1]
        return wanted.astype(float)

    def _by_class(self, means: Floats) -> Floats:
        if len(self.classes_) == 1:
            return np.ones((len(means), 1))
        return means if means.ndim == 2 else np.column_stack([1 - means, means])


def default_learners(n: int, classify: bool, n_arms: int = 0) -> list[tuple[str, Any]]:
    """The library for `n` rows. With `n_arms`, the last column is the arm's code, 0 for control."""

    def glm(terms: Any, penalty: float | None) -> PenalisedGLM:
        # A confounder's bend that both models miss in its tails would bias every effect.
        return PenalisedGLM(terms, penalty, n_arms, classify, has_squares=True)

    learners: list[tuple[str, Any]] = [("mean", Mean(n_arms)), ("glm", glm("main", 1e-4))]
    if n < FLEXIBLE_FROM:
        learners.append(("ridge", glm("interactions", 0.1 if classify else 0.4)))
    else:
        learners += [
            ("ridge", glm("interactions", None)),
            ("splines", glm("splines", None)),
            ("xgboost", BoostedTrees(classify, n_arms)),
        ]
    return [(name, ClassProbabilities(each) if classify else each) for name, each in learners]
