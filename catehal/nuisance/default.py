"""The default Super Learner, which as a rule fits each learner once, with no inner folds.

The regressions are fitted to all the rows, and mixed by their leave-one-cluster-out predictions,
which have a closed form. The trees have none. They are grown without a fifth of the rows, and are
then mixed with the regressions' mix on those.

The closed form holds a regression's choice of terms fixed, which flatters it where the features are
many. So with under four rows to a feature, the learners are compared on three inner folds. With
more features than they take, only the first of those folds is used, and the most promising features
are chosen without it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.inputs.folds import assign_folds, splits_of
from catehal.nuisance.boosting import MOST_HELD_OUT, stopping_split
from catehal.nuisance.ensemble import (
    Ensemble,
    Problem,
    best_mix,
    describe,
    errors_of,
    fit_ensemble,
    risk_of,
)
from catehal.nuisance.learner import Fitted, Training, fit_builtin, fit_learner
from catehal.nuisance.screening import is_too_wide, screened
from catehal.nuisance.super_learner import (
    SuperLearner,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
)
from catehal.runtime.arrays import Floats, Ints, Split
from catehal.runtime.parallel import checkpoint

_TREES = "xgboost"
_ROWS_PER_FEATURE, _INNER_FOLDS = 4, 3


class _DefaultSuperLearner(SuperLearner):
    """A Super Learner that takes only checked covariates, rows of positive weight, and the default
    library.
    """

    def _fit_ensemble(self, learners: dict[str, Any], training: Training) -> Ensemble:
        n, clusters, seed = len(training.y), training.clusters, self.random_state or 0
        strata = training.y if self._classifies else None
        n_classes = len(self.classes_) if self._classifies else 0
        self._reader = training.X.encoder
        is_wide = is_too_wide(self._reader)
        if not is_wide and n >= _ROWS_PER_FEATURE * len(self._reader.features):
            split = stopping_split(n, seed, strata, clusters)
            scored = np.arange(n) if n <= MOST_HELD_OUT else split[1]
            return self._fit_once(learners, training, split, scored)
        splits = splits_of(assign_folds(n, _INNER_FOLDS, seed, strata, clusters))
        problem = Problem(
            training, n_classes, splits, refit=True, averages=True, discrete=False, seed=seed
        )
        return (
            self._fit_screened(learners, problem)
            if is_wide
            else fit_ensemble(learners, problem, None)
        )

    def _fit_screened(self, learners: dict[str, Any], problem: Problem) -> Ensemble:
        """Learn the weights on the first split. Then choose features afresh, and refit on all."""

        def screened_on(seen: Training) -> Training:
            self._reader = screened(seen.X, seen.y, seen.weights, self._classifies)
            return replace(problem.training, X=self._read(problem.training.X))

        first = screened_on(problem.training.take(problem.splits[0][0]))
        trial = replace(problem, training=first, splits=problem.splits[:1], refit=False)
        ensemble, final = fit_ensemble(learners, trial, None), screened_on(problem.training)
        members = {
            name: [fit_learner(learners[name], final, problem.seed)] for name in ensemble.members
        }
        return replace(ensemble, members=members)

    def _fit_once(
        self, learners: dict[str, Any], training: Training, split: Split, scored: Ints
    ) -> Ensemble:
        """Judge the regressions on the `scored` rows, and the trees on `split`'s held-out ones."""
        X, y, weights = training.X.view("matrix"), training.y, training.weights
        clusters, judging, seed = training.clusters, split[1], self.random_state or 0
        metadata = {"sample_weight": weights, "groups": clusters, "split": split}
        models, errors, failures = {}, dict[str, Floats](), {}
        for name, learner in learners.items():
            checkpoint()
            try:
                models[name] = model = fit_builtin(learner, X, y, metadata, seed)
            except np.linalg.LinAlgError as error:
                failures[name] = describe(error)
                continue
            if name == _TREES:
                predict = model.predict_proba if self._classifies else model.predict
                errors[name] = errors_of(predict(X[judging]), y[judging])
            else:
                predicted = model.predict_left_out(X, y, weights, clusters, scored)
                errors[name] = errors_of(predicted, y[scored])

        judged = np.searchsorted(scored, judging)
        units = judging if clusters is None else clusters[judging]
        mix, risk = _mix(errors, weights[scored], judged, units, self._classifies)
        names = pd.Index(list(learners), name="learner")
        return Ensemble(
            {name: [Fitted(models[name])] for name in mix.index[mix > 0]},
            mix.reindex(names, fill_value=0.0).rename("weight"),
            risk.reindex(names).rename("cv_risk"),
            failures,
            len(self.classes_) if self._classifies else 0,
        )

    def _predict(self, X: Covariates) -> Floats:
        return self._ensemble.predict(self._read(X))

    def _read(self, X: Covariates) -> Covariates:
        return Covariates(self._reader, X.values)


class DefaultRegressor(_DefaultSuperLearner, SuperLearnerRegressor):
    """The default model of a mean."""


class DefaultClassifier(_DefaultSuperLearner, SuperLearnerClassifier):
    """The default model of the probabilities of classes."""


def _mix(
    errors: dict[str, Floats], weights: Floats, judged: Ints, units: Ints, classifies: bool
) -> tuple[pd.Series, pd.Series]:
    """Each learner's weight and risk. The trees' errors are for the `judged` rows alone.

    So that it can be read beside the others, the trees' risk is that of the regressions' mix on
    all the rows, times the ratio of the two on the judged rows.
    """
    regressions = {name: each for name, each in errors.items() if name != _TREES}
    mix = best_mix(regressions, weights, classifies)
    risk = {name: risk_of(each, weights, classifies) for name, each in regressions.items()}
    if _TREES not in errors:
        return mix, pd.Series(risk)
    mixed = mix.to_numpy() @ np.array(list(regressions.values()))
    rivals = {"regressions": mixed[judged], _TREES: errors[_TREES]}
    share = _credence(mixed[judged], errors[_TREES], weights[judged], units, classifies)
    if share > 0:
        share *= best_mix(rivals, weights[judged], classifies)[_TREES]
    theirs, trees = (risk_of(each, weights[judged], classifies) for each in rivals.values())
    risk[_TREES] = trees * risk_of(mixed, weights, classifies) / theirs if theirs > 0 else trees
    shares = dict(zip(regressions, (1 - share) * mix.to_numpy(), strict=True))
    return pd.Series(shares | {_TREES: share}), pd.Series(risk)


def _credence(
    regressions: Floats, trees: Floats, weights: Floats, units: Ints, classifies: bool
) -> float:
    """The part of their best weight that the trees keep: 1 - 2 / z², if that is positive.

    z is the cluster-robust score statistic for giving them any weight. Their best weight alone is
    too high, as it comes from few rows, which also chose when the trees stopped. Learned
    penalties shrink a regression's term by the same rule.
    """
    gains = trees / regressions - 1 if classifies else regressions * (regressions - trees)
    totals = np.bincount(np.unique(units, return_inverse=True)[1], weights * gains)
    noise = 2 * np.sum((totals - totals.mean()) ** 2)
    return float(max(1 - noise / totals.sum() ** 2, 0)) if totals.sum() > 0 else 0.0
