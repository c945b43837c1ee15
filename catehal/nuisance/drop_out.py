"""The models behind missing outcomes, on one fold. With R = observed and L the auxiliary columns:

q = E[Y | A, W, L, R = 1]          s = P(R = 1 | A, W, L)
"""

from dataclasses import replace
from typing import Any

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.study import Study
from catehal.nuisance.cross_fit import Fold
from catehal.nuisance.learner import Training
from catehal.nuisance.models import ArmModel, outcome_model, unit_scale
from catehal.nuisance.undersmoothing import undersmoothed
from catehal.runtime.arrays import Floats


def _predictors(study: Study) -> Covariates:
    """The covariates W, followed by any auxiliary columns L."""
    W, L = study.covariates.without_raw(), study.auxiliary
    if L is None:
        return W
    moved = [replace(f, column=f.column + len(W.values)) for f in L.encoder.features]
    encoder = Encoder(W.encoder.columns + L.encoder.columns, (*W.encoder.features, *moved), False)
    return Covariates(encoder, np.vstack([W.values, L.values]))


def observation_model(fold: Fold) -> dict[str, Floats]:
    """s under each arm, (rows, arms)."""
    study, X = fold.study, _predictors(fold.study)
    training = Training(X, study.observed, study.weights, study.clusters).take(fold.train)
    model = ArmModel(fold, "drop-out", training, study.A[fold.train], binary=True)
    return {"observation": model.by_arm(X.take(fold.test))}


def undersmoothed_observation(study: Study, chance: Floats) -> Floats:
    """s, refitted in each arm as a propensity score is: its shrinkage would bias effects too."""
    chance, two = chance.copy(), replace(study.arms, labels=(False, True))
    seen = replace(study, covariates=_predictors(study), A=study.observed.astype(int), arms=two)
    for arm, s in enumerate(chance.T):
        in_arm = replace(seen, weights=study.weights * np.equal(study.A, arm))
        s[:] = undersmoothed(in_arm, np.column_stack([1 - s, s]))[:, 1]
    return chance


def imputing_outcome_model(learner: Any, fold: Fold) -> dict[str, Floats]:
    """q in the row's own arm, and Q(a, W), which must average over L and not condition on it."""
    study = fold.study
    if study.auxiliary is None:
        outcome = outcome_model(learner, study.Y, fold)["outcome"]
        return {"outcome": outcome, "imputed": outcome[np.arange(len(outcome)), study.A[fold.test]]}
    X, (low, width) = _predictors(study), unit_scale(study)
    train = fold.train[study.observed[fold.train]]
    training = Training(X, (study.Y - low) / width, study.weights, study.clusters).take(train)
    model = ArmModel(fold, "imputation", training, study.A[train], study.is_binary)
    imputed = low + width * model.predict(X, study.A)
    completed = np.where(study.observed, study.Y, imputed)
    return outcome_model(learner, completed, fold) | {"imputed": imputed[fold.test]}
