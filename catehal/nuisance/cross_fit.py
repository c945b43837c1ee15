"""Cross-fitting: every row is predicted by models that never saw its fold.

That holds for the Super Learner's weights too, which are learned anew inside each training set,
and for the folds, which depend on the treatment and the clusters but never on the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from catehal.inputs.folds import assign_folds
from catehal.inputs.options import child_seed
from catehal.inputs.rows import Rows
from catehal.nuisance.learner import Fitted, Training, fit_learner
from catehal.nuisance.library import Mean
from catehal.nuisance.super_learner import SuperLearner, failure_notices
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import run_tasks

Record = tuple[str, str, float, float]  # model, learner, weight, risk
AnyRows = TypeVar("AnyRows", bound=Rows)


@dataclass
class Fold(Generic[AnyRows]):
    """One model's work on one fold. It keeps what is to be reported of the learners."""

    study: AnyRows
    train: Ints  # rows of positive weight
    test: Ints
    seed: int
    records: list[Record] = field(default_factory=list)
    failures: dict[tuple[str, str], str] = field(default_factory=dict)  # by model and learner

    def fit(self, role: str, learner: Any, training: Training) -> Fitted:
        if np.ptp(training.y) == 0:  # no events here, which most classifiers refuse
            learner = Mean()
        try:
            fitted = fit_learner(learner, training, self.seed)
        except Exception as error:
            error.add_note(f"This happened while fitting the {role} learner.")
            raise
        if isinstance(mix := fitted.model, SuperLearner):
            for name, weight in mix.weights_.items():
                self.records.append((role, str(name), weight, mix.cv_risk_[name]))
            self.failures |= {(role, name): reason for name, reason in mix.failures_.items()}
        return fitted

    def record_alone(self, role: str, learner: Any, losses: Floats) -> None:
        """Keep the risk of a learner that is no Super Learner, from its held-out losses."""
        weights = self.study.weights[self.test] * ~np.isnan(losses)
        if not isinstance(learner, SuperLearner) and weights.any():
            risk = np.average(np.nan_to_num(losses), weights=weights)
            self.records.append((role, type(learner).__name__, 1.0, float(risk)))


Model = Callable[[Fold], dict[str, Floats]]  # gives named predictions for the fold's test rows


@dataclass(frozen=True)
class Nuisances:
    predictions: dict[str, Floats]  # by name: (repeats, n, ...)
    records: list[Record]
    notices: list[str]

    def __or__(self, other: "Nuisances") -> "Nuisances":
        return Nuisances(
            self.predictions | other.predictions,
            self.records + other.records,
            self.notices + other.notices,
        )

    @property
    def learners(self) -> pd.DataFrame:
        """Return, by model and learner, the mean weight and risk over the folds."""
        table = pd.DataFrame(self.records, columns=["model", "learner", "weight", "cv_risk"])
        return table.groupby(["model", "learner"], sort=False).mean()


@dataclass(frozen=True)
class CrossFitting:
    n_folds: int
    n_repeats: int
    seed: int
    n_jobs: int | None
    on_step: Callable[[], Any]

    def run(self, study: Rows, models: list[Model]) -> Nuisances:
        """Fit each of the `models` on every fold of every repeat, and gather the predictions."""
        study.covariates.encoder.refuse_unencoded(study.covariates.values)
        folds = np.array(
            [_folds(study, self.n_folds, child_seed(self.seed, r)) for r in range(self.n_repeats)]
        )
        tasks = [
            (number, repeat, fold, child_seed(self.seed, repeat, fold, number))
            for number in range(len(models))
            for repeat in range(self.n_repeats)
            for fold in range(self.n_folds)
        ]
        shared = study, folds, models
        results = run_tasks(_fit_fold, shared, tasks, self.n_jobs, lambda *_: self.on_step())
        predictions: dict[str, Floats] = {}
        records: list[Record] = []
        failures: dict[tuple[str, str], str] = {}
        for (_, repeat, fold, _), (predicted, fold_records, fold_failures) in zip(
            tasks, results, strict=True
        ):
            for name, values in predicted.items():
                if name not in predictions:
                    predictions[name] = np.empty(folds.shape + values.shape[1:])
                predictions[name][repeat, folds[repeat] == fold] = values
            records += fold_records
            failures |= fold_failures
        notices = [
            notice
            for (role, name), reason in failures.items()
            for notice in failure_notices({name: reason}, f"{role} ")
        ]
        return Nuisances(predictions, records, notices)


def _folds(study: Rows, n_folds: int, seed: int) -> Ints:
    """Rows with weight are dealt as if alone. The others follow their cluster."""
    counted, unit = study.counted, study.units
    of_unit = np.arange(unit.max() + 1) % n_folds
    clusters = None if study.clusters is None else unit[counted]
    strata = None if study.fold_strata is None else study.fold_strata[counted]
    of_unit[unit[counted]] = assign_folds(counted.sum(), n_folds, seed, strata, clusters)
    return of_unit[unit]


def _fit_fold(
    shared: tuple[Rows, Ints, list[Model]], task: tuple[int, int, int, int]
) -> tuple[dict[str, Floats], list[Record], dict[tuple[str, str], str]]:
    (study, folds, models), (model, repeat, number, seed) = shared, task
    held_out = folds[repeat] == number
    fold = Fold(study, np.flatnonzero(~held_out & study.counted), np.flatnonzero(held_out), seed)
    return models[model](fold), fold.records, fold.failures
