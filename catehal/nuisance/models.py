"""The models of the outcome and of the propensity score, on one fold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from catehal.inputs.columns import Column, label_key
from catehal.inputs.covariates import Covariates
from catehal.inputs.dose import DoseStudy
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.study import Study
from catehal.nuisance.composite import classifies
from catehal.nuisance.cross_fit import Fold
from catehal.nuisance.default import DefaultClassifier, DefaultRegressor
from catehal.nuisance.ensemble import LEAST_LIKELIHOOD
from catehal.nuisance.learner import Fitted, Training, check_learner
from catehal.nuisance.library import default_learners
from catehal.nuisance.super_learner import SuperLearner
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import listed


def check_learners(study: Study, learners: dict[str, Any]) -> None:
    """`learners` are by role, with None for the default."""
    for role, learner in learners.items():
        if learner is None:
            continue
        check_role(study, role, learner)
        if role == "propensity" and not classifies(learner) and study.n_arms > 2:
            raise TypeError(
                f"With {study.n_arms} arms, propensity_learner must be a classifier with "
                f"`predict_proba`, but is {learner!r:.60}."
            )
        if role == "propensity" and isinstance(learner, FrozenEstimator):
            _frozen_order(study, learner)


def check_role(study: Study | DoseStudy, role: str, learner: Any) -> None:
    """Refuse a learner that could not serve in its role in any design."""
    check_learner(learner, f"{role}_learner", "fit")
    check_learner(learner, f"{role}_learner", "predict_proba" if classifies(learner) else "predict")
    if isinstance(learner, SuperLearner):
        learner.named_learners(study.n)
    if role == "outcome" and classifies(learner) and not study.outcome_facts.is_binary:
        raise TypeError(
            f"outcome_learner is a classifier, but the outcome {study.outcome_name!r} takes more "
            "than two values. Pass a regressor."
        )


def default_learner(n: int, classify: bool, n_arms: int = 0) -> SuperLearner:
    """Return the default Super Learner for `n` rows. With `n_arms`, the last column is the arm."""
    kind = DefaultClassifier if classify else DefaultRegressor
    return kind(default_learners(n, classify, n_arms))


def with_columns(X: Covariates, added: Sequence[Any], high: float = 1.0) -> Covariates:
    """X and further numeric columns from 0 to `high`, for the default learners."""
    start = len(X.values)
    columns = [Column(f"added {start + j}", "number", high=high) for j in range(len(added))]
    features = [Feature(start + j, "value") for j in range(len(added))]
    encoder = Encoder((*X.encoder.columns, *columns), (*X.encoder.features, *features), False)
    return Covariates(encoder, np.vstack([X.values, *(np.broadcast_to(a, len(X)) for a in added)]))


def expected(fitted: Fitted, X: Covariates) -> Floats:
    """The mean of y, which for a classifier is 0 or 1."""
    return fitted.probabilities(X, 2)[:, 1] if classifies(fitted.model) else fitted.mean(X)


class ArmModel:
    """E[y | A, X] by the default Super Learner: one model for all the arms."""

    def __init__(self, fold: Fold, role: str, training: Training, A: Ints, binary: bool) -> None:
        self._n_arms = fold.study.n_arms
        learner = default_learner(len(A), binary, self._n_arms)
        y = training.y.astype(np.int64) if binary else training.y
        self._fitted = fold.fit(role, learner, replace(training, X=self._with(training.X, A), y=y))

    def _with(self, X: Covariates, A: Ints | int) -> Covariates:
        return with_columns(X, [A], self._n_arms - 1.0)

    def predict(self, X: Covariates, A: Ints | int) -> Floats:
        return expected(self._fitted, self._with(X, A))

    def by_arm(self, X: Covariates) -> Floats:
        return np.column_stack([self.predict(X, arm) for arm in range(self._n_arms)])


def unit_scale(study: Study) -> tuple[float, float]:
    """The origin and the unit that take a two-valued outcome to 0 and 1."""
    return (study.outcome_range[0], study.effect_limit) if study.is_binary else (0.0, 1.0)


def outcome_model(learner: Any, Y: Floats, fold: Fold) -> dict[str, Floats]:
    """Q(a, W), (rows, arms). `Y` may hold expected values in place of unknown ones, or NaN."""
    study, test = fold.study, fold.test
    low, width = unit_scale(study)
    y, train = (Y - low) / width, fold.train[~np.isnan(Y[fold.train])]
    if study.is_binary and (learner is None or classifies(learner)):
        # A classifier needs classes, so an expected value becomes a draw with that mean.
        y = (np.random.default_rng(fold.seed).random(study.n) < y).astype(np.int64)
    X = study.covariates.without_raw() if learner is None else study.covariates
    everyone, new = Training(X, y, study.weights, study.clusters), X.take(test)
    if learner is None:
        model = ArmModel(fold, "outcome", everyone.take(train), study.A[train], study.is_binary)
        return {"outcome": low + width * model.by_arm(new)}
    # One copy for each arm, so that the user's learner sees just the user's columns.
    arms = [everyone.take(train[study.A[train] == arm]) for arm in range(study.n_arms)]
    predicted = np.column_stack([expected(fold.fit("outcome", learner, arm), new) for arm in arms])
    mean, actual = predicted[np.arange(len(test)), study.A[test]], (study.Y[test] - low) / width
    losses = (actual - mean) ** 2
    if classifies(learner):
        losses = _log_loss(actual * mean + (1 - actual) * (1 - mean))
    fold.record_alone("outcome", learner, losses)
    return {"outcome": low + width * predicted}


def propensity_model(learner: Any, fold: Fold) -> dict[str, Floats]:
    """Return the propensity score g(a | W) of the fold's held-out rows, (rows, arms)."""
    study, test = fold.study, fold.test
    X = study.covariates
    if learner is None:
        learner, X = default_learner(len(fold.train), classify=True), X.without_raw()
    everyone = Training(X, study.A, study.weights, study.clusters, tuple(study.arms.labels))
    fitted = fold.fit("propensity", learner, everyone.take(fold.train))
    new = X.take(test)
    if not classifies(fitted.model):
        second = fitted.mean(new)
        predicted = np.column_stack([1 - second, second])
    elif isinstance(learner, FrozenEstimator):
        predicted = fitted.by_class(new)
    else:
        predicted = fitted.probabilities(new, study.n_arms)
    if isinstance(learner, FrozenEstimator):
        predicted = predicted[:, _frozen_order(study, learner)]
    likelihood = predicted[np.arange(len(test)), study.A[test]]
    losses = _log_loss(likelihood) if classifies(learner) else (1 - likelihood) ** 2
    fold.record_alone("propensity", learner, losses)
    return {"propensity": predicted}


def _log_loss(likelihood: Floats) -> Floats:
    return -np.log(np.maximum(likelihood, LEAST_LIKELIHOOD))


def _frozen_order(study: Study, learner: FrozenEstimator) -> list[int]:
    """Return, for each arm, its column of a fitted model's probabilities.

    Such a model learned the user's own labels, or else an indicator of the treated arm.
    """

    def key(label: Any) -> str:
        return {"False": "0", "True": "1"}.get(label_key(label), label_key(label))

    classes = [key(label) for label in getattr(learner, "classes_", (0, 1))]
    arms = [key(label) for label in study.arms.labels]
    if sorted(classes) == sorted(arms):
        return [classes.index(arm) for arm in arms]
    if classes == ["0", "1"] and len(arms) == 2:
        return [0, 1]
    raise ValueError(
        f"The frozen propensity_learner has the classes {listed(classes)}, but the arms are "
        f"{listed(study.arms.labels)}. Fit it to the treatment's own labels."
    )
