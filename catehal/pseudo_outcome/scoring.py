"""From a study to its scores: which nuisance models it needs, and how they are put together."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.outcomes import FollowUp
from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.nuisance.calibration import calibrated, calibration_notices, recalibrate
from catehal.nuisance.clock import make_clock
from catehal.nuisance.cross_fit import CrossFitting, Model, Nuisances
from catehal.nuisance.drop_out import (
    imputing_outcome_model,
    observation_model,
    undersmoothed_observation,
)
from catehal.nuisance.frailty import with_frailty
from catehal.nuisance.hazards import HazardModel
from catehal.nuisance.models import outcome_model, propensity_model
from catehal.nuisance.site_effects import add_site_effects
from catehal.nuisance.super_learner import unweighted_notices
from catehal.nuisance.undersmoothing import undersmoothed
from catehal.pseudo_outcome.censoring import censored_stand_in
from catehal.pseudo_outcome.drop_out import drop_out_stand_in
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.truncation import Truncation, observation_notices, truncate
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice


@dataclass(frozen=True)
class Scoring:
    scores: Scores
    learners: pd.DataFrame
    adjustments: dict[str, bool]  # what was done to the propensity scores
    notices: list[Notice | str]


def n_models(study: Study, learners: dict[str, Any]) -> int:
    """How many models are cross-fitted, for a progress bar."""
    if study.follow_up is not None:
        return len(learners) + 2 - _is_from_hazards(study, learners)
    return len(learners) + (not study.is_complete)


def _is_from_hazards(study: Study, learners: dict[str, Any]) -> bool:
    """Whether Q follows from the event's hazard, and needs no model of its own."""
    return learners["outcome"] is None and not study.is_complete


def make_scores(
    study: Study, sites: Sites, learners: dict[str, Any], bounds: Floats, fitting: CrossFitting
) -> Scoring:
    """`learners` holds None for the default, and no propensity if that is known."""
    covariates = study.covariates
    if all(learner is None for learner in learners.values()):
        covariates = covariates.without_raw()
    study = replace(study, covariates=sites.hide_in(covariates))
    steps = _Steps(study, sites, learners, bounds, fitting)
    if study.follow_up is not None:
        scores = steps.censored(study.follow_up)
    elif study.is_complete:
        scores = steps.complete()
    else:
        scores = steps.with_drop_out()
    outcome = steps.with_site_effects(scores.outcome, scores.stand_in)
    scores = replace(scores, outcome=outcome)
    notices: list[Notice | str] = [*steps.nuisances.notices, *steps.notices]
    for role, learner in learners.items():
        notices += unweighted_notices(learner, np.ptp(study.weights[study.counted]) > 0, f"{role} ")
    if (seen := scores.observation) is not None:
        own = scores.propensity[:, np.arange(study.n), study.A].mean(axis=0)
        notices += observation_notices(study, seen.own, own, seen.floor)
    return Scoring(scores, steps.nuisances.learners, steps.adjustments, notices)


class _Steps:
    def __init__(
        self,
        study: Study,
        sites: Sites,
        learners: dict[str, Any],
        bounds: Floats,
        fitting: CrossFitting,
    ) -> None:
        self.study, self.learners, self.bounds, self.fitting = study, learners, bounds, fitting
        self.factors = list(sites.factors.values())
        self.nuisances = Nuisances({}, [], [])
        self.adjustments = {"recalibrated": False, "undersmoothed": False}
        self.notices: list[str] = []

    def complete(self) -> Scores:
        study = self.study
        predicted = self._fit(partial(outcome_model, self.learners["outcome"], study.Y))
        stand_in = np.tile(study.Y, (self.fitting.n_repeats, 1))
        outcome = predicted["outcome"]
        # Only a row of zero weight can lack its outcome here.
        stand_in[:, ~study.observed] = outcome[:, ~study.observed, study.A[~study.observed]]
        return Scores(study.A, outcome, self._propensity(), stand_in)

    def with_drop_out(self) -> Scores:
        study = self.study
        imputing = partial(imputing_outcome_model, self.learners["outcome"])
        predicted, truncation = self._fit(imputing, observation_model), self._propensity()
        imputed = np.repeat(predicted["imputed"][..., None], study.n_arms, axis=2)
        imputed = self.with_site_effects(imputed, np.broadcast_to(study.Y, imputed.shape[:2]))
        stand_in, observation = drop_out_stand_in(
            study,
            imputed[:, np.arange(study.n), study.A],
            np.array([self._refitted_observation(own) for own in predicted["observation"]]),
            truncation.propensity,
            bool(self.factors),
            self.fitting.seed,
        )
        return Scores(study.A, predicted["outcome"], truncation, stand_in, observation)

    def censored(self, follow_up: FollowUp) -> Scores:
        study, clock = self.study, make_clock(follow_up, self.study.counted)
        event = HazardModel.of("event hazard", clock.event, len(clock.times), study)
        censoring = HazardModel.of("censoring hazard", clock.censoring, len(clock.times), study)
        predicted, truncation = self._fit(event, censoring), self._propensity()
        hazards = [
            (event.hazard(study, first), censoring.hazard(study, second))
            for first, second in zip(predicted[event.role], predicted[censoring.role], strict=True)
        ]
        for level in self.factors:
            hazards = [(e, with_frailty(study, c, clock.censoring, level)) for e, c in hazards]
        found = censored_stand_in(study, follow_up, clock, hazards, truncation.propensity)
        outcome = found.outcome
        if not _is_from_hazards(study, self.learners):
            model = partial(outcome_model, self.learners["outcome"], found.completed.mean(axis=0))
            self.nuisances |= self.fitting.run(study, [model])
            outcome = self.nuisances.predictions["outcome"]
        observation = None if study.is_complete else found.observation
        return Scores(study.A, outcome, truncation, found.stand_in, observation, found.curves)

    def _fit(self, first: Model, *others: Model) -> dict[str, Floats]:
        """The propensity always comes second, so that its seed is the same for any outcome."""
        models = [first, *others]
        if "propensity" in self.learners:
            models.insert(1, partial(propensity_model, self.learners["propensity"]))
        self.nuisances = self.fitting.run(self.study, models)
        return self.nuisances.predictions

    def _propensity(self) -> Truncation:
        study = self.study
        if study.known_propensity is not None:
            known = np.tile(study.known_propensity, (self.fitting.n_repeats, 1, 1))
            return truncate(study, known, self.bounds)
        predicted, learner = self.nuisances.predictions["propensity"], self.learners["propensity"]
        used = np.array([calibrated(study, own, study.A) for own in predicted])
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
            shrunk, used = used, np.array([undersmoothed(study, own) for own in used])
            self.adjustments["undersmoothed"] = not np.array_equal(used, shrunk)
        return truncate(study, used, self.bounds)

    def _refitted_observation(self, chance: Floats) -> Floats:
        """Undersmoothed chances; or with sites, ones that match the share in each site and arm."""
        study, own = self.study, (np.arange(self.study.n), self.study.A)
        if not self.factors:
            return undersmoothed_observation(study, chance)
        cells = [level * study.n_arms + study.A for level in self.factors]
        both, chance = np.column_stack([1 - chance[own], chance[own]]), chance.copy()
        chance[own] = recalibrate(both, study.observed.astype(int), study.weights, cells)[:, 1]
        return chance

    def with_site_effects(self, predicted: Floats, y: Floats) -> Floats:
        for level in self.factors:
            pairs = zip(predicted, y, strict=True)
            predicted = np.array([add_site_effects(self.study, *pair, level) for pair in pairs])
        return predicted
