"""Cross-fitting: every row is predicted by models that never saw its fold.

That holds for the Super Learner's weights too, which are learned anew inside each training set,
and for the folds, which depend on the treatment and the clusters but never on the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.options import child_seed
from catehal.inputs.study import Study
from catehal.nuisance.folds import assign_folds
from catehal.nuisance.learner import Fitted, Training, check_learner, fit_learner
from catehal.nuisance.library import Mean, default_learners
from catehal.nuisance.super_learner import (
    SuperLearner,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    failure_notices,
    unweighted_notices,
)
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import run_tasks

Role = Literal["outcome", "propensity"]
HOLD_OUT_FROM = 8_000  # training rows from which one hold-out replaces the inner folds


@dataclass(frozen=True)
class Nuisances:
    outcome: Floats  # (repeats, n, 2): control, treated
    propensity: Floats  # (repeats, n)
    learners: pd.DataFrame  # by model and learner: mean weight and risk over the folds
    notices: list[str]


@dataclass(frozen=True)
class _Shared:
    study: Study
    folds: Ints  # (repeats, n)


@dataclass(frozen=True)
class _Task:
    role: Role
    learner: Any
    repeat: int
    fold: int
    seed: int


@dataclass(frozen=True)
class _Result:
    predictions: Floats
    records: list[tuple[Role, str, float, float]]  # model, learner, weight, risk
    failures: dict[str, str]


def check_learners(study: Study, learners: dict[Role, Any]) -> None:
    for role, learner in learners.items():
        if learner is None:
            continue
        check_learner(learner, f"{role}_learner", "fit")
        classifies = _classifies(learner)
        check_learner(learner, f"{role}_learner", "predict_proba" if classifies else "predict")
        if isinstance(learner, SuperLearner):
            learner.named_learners(study.n)
        if role == "outcome" and classifies and not study.is_binary:
            raise TypeError(
                f"outcome_learner is a classifier, but the outcome {study.outcome_name!r} takes "
                "more than two values. Pass a regressor."
            )


def _classifies(learner: Any) -> bool:
    has_tags = hasattr(learner, "__sklearn_tags__")
    return hasattr(learner, "predict_proba") or (has_tags and is_classifier(learner))


def cross_fit(
    study: Study,
    learners: dict[Role, Any],
    *,
    n_folds: int,
    n_repeats: int,
    seed: int,
    n_jobs: int | None,
    on_step: Callable[[], Any],
) -> Nuisances:
    """`learners` holds None for the default, and no propensity if that is known."""
    folds = np.array(
        [_folds(study, n_folds, child_seed(seed, repeat)) for repeat in range(n_repeats)]
    )
    tasks = [
        _Task(role, learner, repeat, fold, child_seed(seed, repeat, fold, number))
        for number, (role, learner) in enumerate(learners.items())
        for repeat in range(n_repeats)
        for fold in range(n_folds)
    ]
    if all(learner is None for learner in learners.values()):
        study = replace(study, covariates=study.covariates.without_raw())
    results = run_tasks(_fit_fold, _Shared(study, folds), tasks, n_jobs, lambda *_: on_step())

    predictions = {"outcome": np.empty((*folds.shape, 2)), "propensity": np.empty(folds.shape)}
    if study.known_propensity is not None:
        predictions["propensity"][:] = study.known_propensity
    failures: dict[Role, dict[str, str]] = {role: {} for role in learners}
    for task, result in zip(tasks, results, strict=True):
        predictions[task.role][task.repeat, folds[task.repeat] == task.fold] = result.predictions
        failures[task.role] |= result.failures
    notices = []
    for role, learner in learners.items():
        notices += failure_notices(failures[role], f"{role} ")
        notices += unweighted_notices(learner, np.ptp(study.weights[study.counted]) > 0, f"{role} ")
    records = pd.DataFrame(
        [record for result in results for record in result.records],
        columns=["model", "learner", "weight", "cv_risk"],
    )
    table = records.groupby(["model", "learner"], sort=False).mean()
    return Nuisances(predictions["outcome"], predictions["propensity"], table, notices)


def _folds(study: Study, n_folds: int, seed: int) -> Ints:
    """Rows with weight are dealt as if alone. The others follow their cluster."""
    counted = study.counted
    unit = np.arange(study.n) if study.clusters is None else study.clusters
    of_unit = np.arange(unit.max() + 1) % n_folds
    clusters = None if study.clusters is None else unit[counted]
    of_unit[unit[counted]] = assign_folds(counted.sum(), n_folds, seed, study.A[counted], clusters)
    return of_unit[unit]


def _fit_fold(shared: _Shared, task: _Task) -> _Result:
    study, folds = shared.study, shared.folds[task.repeat]
    train = np.flatnonzero((folds != task.fold) & study.counted)
    test = np.flatnonzero(folds == task.fold)
    new = study.covariates.take(test)
    binary = task.role == "propensity" or study.is_binary
    y, low, width = study.A, 0.0, 1.0
    if task.role == "outcome":
        y = study.Y
        if binary:
            y, low, width = (y == y.max()).astype(np.int64), y.min(), np.ptp(y)
    everyone = Training(study.covariates, y, study.weights, study.clusters)
    learner = task.learner
    if task.learner is None:
        learner = _default(len(train), binary, has_treatment=task.role == "outcome")

    if task.role == "propensity":
        fits = [_fit(learner, everyone.take(train), task)]
        predictions = _mean(fits[0], new)
    elif task.learner is None:
        training = everyone.take(train)
        fits = [_fit(learner, replace(training, X=_with_arm(training.X, study.A[train])), task)]
        predictions = np.column_stack([_mean(fits[0], _with_arm(new, arm)) for arm in (0, 1)])
    else:  # one copy for each arm, so that the user's learner sees just the user's columns
        fits = [_fit(learner, everyone.take(train[study.A[train] == arm]), task) for arm in (0, 1)]
        predictions = np.column_stack([_mean(fit, new) for fit in fits])

    mixes = [fit.model for fit in fits if isinstance(fit.model, SuperLearner)]
    records = [
        (task.role, name, mix.weights_[name], mix.cv_risk_[name])
        for mix in mixes
        for name in mix.weights_.index
    ]
    if not isinstance(learner, SuperLearner):
        own = (
            predictions
            if task.role == "propensity"
            else predictions[np.arange(len(test)), study.A[test]]
        )
        losses = (y[test] - own) ** 2
        if _classifies(learner):
            losses = -np.log(np.maximum(np.where(y[test], own, 1 - own), 1e-6))
        risk = np.average(losses, weights=study.weights[test])
        records = [(task.role, type(learner).__name__, 1.0, risk)]
    failures = {name: reason for mix in mixes for name, reason in mix.failures_.items()}
    return _Result(low + width * predictions, records, failures)


def _default(n: int, binary: bool, has_treatment: bool) -> SuperLearner:
    cv = 4 if n < HOLD_OUT_FROM else min(0.2, max(50_000 / n, 0.01))
    kind = SuperLearnerClassifier if binary else SuperLearnerRegressor
    return kind(default_learners(n, binary, has_treatment), cv=cv)


def _with_arm(X: Covariates, arm: Ints | int) -> Covariates:
    encoder = X.encoder
    columns = (*encoder.columns, Column("treatment", "number", high=1.0))
    features = (*encoder.features, Feature(len(encoder.columns), "value"))
    values = np.vstack([X.values, np.broadcast_to(arm, len(X))])
    return Covariates(Encoder(columns, features, named=False), values)


def _fit(learner: Any, training: Training, task: _Task) -> Fitted:
    if np.ptp(training.y) == 0:  # no events here, which most classifiers refuse
        learner = Mean()
    try:
        return fit_learner(learner, training, task.seed)
    except Exception as error:
        error.add_note(f"This happened while fitting the {task.role} learner.")
        raise


def _mean(fitted: Fitted, X: Covariates) -> Floats:
    return fitted.probabilities(X, 2)[:, 1] if _classifies(fitted.model) else fitted.mean(X)
