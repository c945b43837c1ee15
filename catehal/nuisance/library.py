"""The default learners."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from catehal.nuisance.boosting import BoostedTrees
from catehal.nuisance.learner import keyword_for
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Floats, Ints

FLEXIBLE_FROM = 60  # rows; on fewer, penalties and stopping points cannot be learned


class Mean(BaseEstimator):
    """The weighted mean; in each arm, if the last column is the treatment."""

    takes_view = "matrix"

    def __init__(self, has_treatment: bool = False) -> None:
        self.has_treatment = has_treatment

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> "Mean":
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        by_arm = [weights * (self._arm(X) == arm) for arm in (0, 1)]
        self.means_ = np.array([np.average(y, weights=w if w.any() else weights) for w in by_arm])
        return self

    def predict(self, X: Floats) -> Floats:
        return self.means_[self._arm(X)]

    def _arm(self, X: Floats) -> Ints:
        return (X[:, -1] * self.has_treatment).astype(np.int64)


class OneAgainstRest(BaseEstimator):
    """Class probabilities from a learner of one event's probability."""

    takes_view = "matrix"

    def __init__(self, learner: Any) -> None:
        self.learner = learner

    def fit(
        self, X: Floats, y: Ints, sample_weight: Floats | None = None, groups: Ints | None = None
    ) -> "OneAgainstRest":
        self.classes_ = np.unique(y)
        extra = {"groups": groups} if keyword_for(self.learner, "groups") else {}
        self.models_ = [
            clone(self.learner).fit(X, (y == event).astype(float), sample_weight, **extra)
            for event in self.classes_[len(self.classes_) == 2 :]
        ]
        return self

    def predict_proba(self, X: Floats) -> Floats:
        events = np.column_stack([model.predict(X) for model in self.models_])
        if len(self.classes_) == 2:
            return np.column_stack([1 - events, events])
        events = np.maximum(events, 1e-300)
        return events / events.sum(axis=1, keepdims=True)


def default_learners(n: int, classify: bool, has_treatment: bool = False) -> list[tuple[str, Any]]:
    """The library for `n` rows. With `has_treatment`, the last column is the treatment."""

    def glm(terms: Any, penalty: float | None) -> PenalisedGLM:
        return PenalisedGLM(terms, penalty, has_treatment, classify)

    learners: list[tuple[str, Any]] = [("mean", Mean(has_treatment)), ("glm", glm("main", 1e-4))]
    if n < FLEXIBLE_FROM:
        learners.append(("ridge", glm("interactions", 0.1 if classify else 0.4)))
    else:
        learners += [
            ("ridge", glm("interactions", None)),
            ("splines", glm("splines", None)),
            ("xgboost", BoostedTrees(classify)),
        ]
    return [(name, OneAgainstRest(own) if classify else own) for name, own in learners]
