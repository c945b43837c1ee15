"""The steps from a study to its scores that every kind of outcome shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.nuisance.calibration import calibrated, calibration_notices, recalibrate
from catehal.nuisance.cross_fit import CrossFitting, Model, Nuisances
from catehal.nuisance.drop_out import (
    undersmoothed_observation,
)
from catehal.nuisance.models import propensity_model
from catehal.nuisance.site_effects import add_site_effects
from catehal.nuisance.super_learner import unweighted_notices
from catehal.nuisance.undersmoothing import undersmoothed
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.truncation import Truncation, truncate
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice


@dataclass(frozen=True)
class Scoring:
    scores: Scores
    learners: pd.DataFrame
    adjustments: dict[str, bool]  # what was done to the propensity scores
    notices: list[Notice | str]


def make_scores(
    study: Study,
    learners: dict[str, Any],
    bounds: Floats,
    fitting: CrossFitting,
    score: Callable[["Steps"], Scores],
) -> Scoring:
    """`score` is the outcome's own part of the work, `Outcome.scores`.

    `learners` holds None for the default, and no propensity if that is known.
    """
    covariates, sites = study.covariates, study.sites or Sites()
    if all(learner is None for learner in learners.values()):
        covariates = covariates.without_raw()
    study = replace(study, covariates=sites.hide_in(covariates))
    steps = Steps(study, learners, bounds, fitting)
    scores = score(steps)
    outcome = steps.with_site_effects(scores.outcome, scores.stand_in)
    scores = replace(scores, outcome=outcome)
    notices: list[Notice | str] = [*steps.nuisances.notices, *steps.notices]
    for role, learner in learners.items():
        notices += unweighted_notices(learner, np.ptp(study.weights[study.counted]) > 0, f"{role} ")
    return Scoring(scores, steps.nuisances.learners, steps.adjustments, notices)


class Steps:
    """Cross-fits models and adjusts their predictions, and keeps what is to be reported."""

    def __init__(
        self,
        study: Study,
        learners: dict[str, Any],
        bounds: Floats,
        fitting: CrossFitting,
    ) -> None:
        self.study, self.learners, self.bounds, self.fitting = study, learners, bounds, fitting
        self.factors = list(study.sites.levels) if study.sites else []
        self.nuisances = Nuisances({}, [], [])
        self.adjustments = {"recalibrated": False, "undersmoothed": False}
        self.notices: list[Notice | str] = []

    def fit(self, first: Model, *others: Model) -> dict[str, Floats]:
        """Cross-fit these and the propensity, second so that its seed is the same for all."""
        models = [first, *others]
        if "propensity" in self.learners:
            models.insert(1, partial(propensity_model, self.learners["propensity"]))
        self.nuisances = self.fitting.run(self.study, models)
        return self.nuisances.predictions

    def fit_later(self, model: Model) -> dict[str, Floats]:
        """Cross-fit a model that needed the others' predictions, on the same folds."""
        self.nuisances |= self.fitting.run(self.study, [model])
        return self.nuisances.predictions

    def propensity(self) -> Truncation:
        """The propensity scores, known or else fitted and recalibrated, within their bounds."""
        study = self.study
        if study.known_propensity is not None:
            known = np.tile(study.known_propensity, (self.fitting.n_repeats, 1, 1))
            return truncate(study, known, self.bounds)
        predicted, learner = self.nuisances.predictions["propensity"], self.learners["propensity"]
        used = np.array([calibrated(study, g, study.A) for g in predicted])
        self.adjustments["recalibrated"] = not np.array_equal(used, predicted)
        if learner is not None:
            self.notices += calibration_notices(
                study, predicted[0], used[0], type(learner).__name__
            )
        if self.factors:
            used = np.array(
                [recalibrate(g, study.A, study.weights, self.factors) for g in predicted]
            )
        elif learner is None:
            shrunk, used = used, np.array([undersmoothed(study, g) for g in used])
            self.adjustments["undersmoothed"] = not np.array_equal(used, shrunk)
        return truncate(study, used, self.bounds)

    def refitted_observation(self, chance: Floats) -> Floats:
        """Undersmoothed chances; or with sites, ones that match the share in each site and arm."""
        study, in_arm = self.study, (np.arange(self.study.n), self.study.A)
        if not self.factors:
            return undersmoothed_observation(study, chance)
        cells = [level * study.n_arms + study.A for level in self.factors]
        both, chance = np.column_stack([1 - chance[in_arm], chance[in_arm]]), chance.copy()
        chance[in_arm] = recalibrate(both, study.observed.astype(int), study.weights, cells)[:, 1]
        return chance

    def with_site_effects(self, predicted: Floats, y: Floats) -> Floats:
        for level in self.factors:
            pairs = zip(predicted, y, strict=True)
            predicted = np.array([add_site_effects(self.study, *pair, level) for pair in pairs])
        return predicted
