"""The learners of a study of doses, on one fold: the outcome, and what locates the dose."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates, distinct_names
from catehal.inputs.dose import DoseStudy
from catehal.inputs.encoder import Encoder, Feature
from catehal.nuisance.composite import classifies
from catehal.nuisance.cross_fit import Fold
from catehal.nuisance.dose_knots import at_doses
from catehal.nuisance.learner import Training
from catehal.nuisance.models import check_role, default_learner, expected, with_columns
from catehal.runtime.arrays import Bools, Floats


def check_dose_learners(study: DoseStudy, learners: dict[str, Any]) -> None:
    """`learners` are by role, with None for the default."""
    for role, learner in learners.items():
        if learner is None:
            continue
        check_role(study, role, learner)
        if role == "propensity" and (classifies(learner) or isinstance(learner, FrozenEstimator)):
            raise TypeError(
                "For a dose, propensity_learner must be an unfitted regressor, as it learns where "
                f"a row's dose lies among the others. It is {learner!r:.60}."
            )


def outcome_at_knots(learner: Any, knots: Floats, fold: Fold[DoseStudy]) -> dict[str, Floats]:
    """Q(a, W), (rows, knots), from one model with the dose as its last column."""
    study, is_default = fold.study, learner is None
    is_binary, (low, high) = study.outcome_facts.is_binary, study.outcome_facts.ends
    origin, unit = (low, high - low) if is_binary else (0.0, 1.0)
    y = (study.Y - origin) / unit
    X = study.covariates.without_raw() if is_default else study.covariates
    learner = default_learner(len(fold.train), is_binary) if is_default else learner

    def with_dose(rows: Covariates, doses: Floats) -> Covariates:
        if is_default:
            rows = with_columns(rows, [doses == jump for jump in study.jumps])
        return with_number(rows, study.dose_name, doses, *study.dose_range)

    labels = y.astype(np.int64) if classifies(learner) else y
    everyone = Training(with_dose(X, study.A), labels, study.weights, study.clusters)
    fitted, new = fold.fit("outcome", learner, everyone.take(fold.train)), X.take(fold.test)
    predicted = np.column_stack(
        [expected(fitted, with_dose(new, np.full(len(new), knot))) for knot in knots]
    )
    errors = y[fold.test] - at_doses(knots, predicted, study.A[fold.test])
    losses = -np.log(np.maximum(1 - np.abs(errors), 1e-6)) if classifies(learner) else errors**2
    fold.record_alone("outcome", learner, losses)
    return {"outcome": origin + unit * predicted}


def with_number(X: Covariates, name: str, values: Floats, low: float, high: float) -> Covariates:
    """X and a last column, which a user's learner sees too."""
    encoder = X.encoder
    name = distinct_names([*encoder.names, name])[-1]
    columns = *encoder.columns, Column(name, "number", low=low, high=high)
    features = *encoder.features, Feature(len(X.values), "value")
    raw = None if X.raw is None else X.raw.copy()
    if raw is not None:
        raw[name if encoder.named else len(X.values)] = values
    return Covariates(Encoder(columns, features, encoder.named), np.vstack([X.values, values]), raw)


def mean_model(
    role: str, learner: Any, y: Floats | Bools, rows: Bools, fold: Fold[DoseStudy]
) -> dict[str, Floats]:
    """E[y | W] among `rows`. The default learner classifies a boolean y."""
    study, X = fold.study, fold.study.covariates
    train = fold.train[rows[fold.train]]
    if learner is None:
        learner, X = default_learner(len(train), classify=y.dtype == bool), X.without_raw()
    everyone = Training(X, y.astype(float), study.weights, study.clusters)
    if classifies(learner):
        everyone = replace(everyone, y=y.astype(np.int64))
    predicted = expected(fold.fit(role, learner, everyone.take(train)), X.take(fold.test))
    losses = np.where(rows[fold.test], (y[fold.test] - predicted) ** 2, np.nan)
    fold.record_alone(role, learner, losses)
    return {role: predicted}
