"""An outcome that is missing at random in some rows.

With R = observed, q the outcome's expected value and s the chance of R (see `nuisance.drop_out`),

    Y* = q + R (Y - q) / s

has the mean of Y given the arm and the covariates if either q or s is right. A row's weight in its
score is 1 / (g s), so it is that product which is truncated.
"""

from functools import partial
from typing import Any

import numpy as np

from catehal.inputs.study import Study
from catehal.nuisance.drop_out import imputing_outcome_model, observation_model
from catehal.nuisance.penalised import PenalisedGLM
from catehal.outcomes.outcome import Loss, among_alike
from catehal.outcomes.plain import Plain
from catehal.pseudo_outcome.scores import Observation, Scores, aipw
from catehal.pseudo_outcome.scoring import Steps
from catehal.pseudo_outcome.truncation import automatic_floor, tiny_chance_notices
from catehal.runtime.arrays import Bools, Floats

_REMEDY = "Restrict the study to people who could have been followed up"


class DropOut(Plain):
    def n_models(self, learners: dict[str, Any]) -> int:
        return len(learners) + 1

    def scores(self, steps: Steps) -> Scores:
        study = steps.study
        if study.observed[study.counted].all():  # those who were lost are in other rows than these
            return super().scores(steps)
        imputing = partial(imputing_outcome_model, steps.learners["outcome"])
        predicted, truncation = steps.fit(imputing, observation_model), steps.propensity()
        in_arm = slice(None), np.arange(study.n), study.A
        imputed = np.repeat(predicted["imputed"][..., None], study.n_arms, axis=2)
        outcomes = np.broadcast_to(study.Y, imputed.shape[:2])
        imputed = steps.with_site_effects(imputed, outcomes)[in_arm]
        chance = np.array([steps.refitted_observation(s) for s in predicted["observation"]])
        floor = automatic_floor(study, study.observed)
        truncated = np.maximum(chance, np.minimum(floor / truncation.propensity, 1))[in_arm]
        stand_in = aipw(imputed, study.observed / truncated, np.nan_to_num(study.Y))
        by_arm = chance.mean(axis=0)
        if study.auxiliary is not None or steps.factors:
            by_arm = chance_given_covariates(
                study, np.mean(1 / truncated, axis=0), steps.fitting.seed
            )
        observation = Observation(chance[in_arm].mean(axis=0), by_arm, floor)
        steps.notices += tiny_chance_notices(
            study, truncation, observation.own, floor, "being observed", _REMEDY
        )
        return Scores(study.A, predicted["outcome"], truncation, stand_in, observation)

    def loss(self, auxiliary: str = "") -> Loss:
        return Loss(
            name="drop-out",
            staying="being observed",
            note="The chance is the estimated probability of having an observed outcome.",
            assumption="missing at random",
            meaning=f"{among_alike(auxiliary)}, those who were lost had outcomes like those who "
            "were observed",
            method="Outcomes were assumed to be missing at random",
        )

    def tallies(self, rows: Bools) -> dict[str, float]:
        return super().tallies(rows) | {"n_lost": int((rows & ~self.study.observed).sum())}

    def told(self, tallies: Any) -> str:
        return f"{super().told(tallies)} and {tallies['n_lost']:,.0f} lost"


def chance_given_covariates(study: Study, inverse: Floats, seed: int) -> Floats:
    """1 / E[1 / s | a, W], (n, arms). Later weights must not depend on what followed treatment."""
    X, columns = study.covariates.view("matrix"), []
    for arm in range(study.n_arms):
        rows = study.counted & (arm == study.A)
        smoother = PenalisedGLM("splines", random_state=seed)
        smoother.fit(X[rows], inverse[rows], study.weights[rows])
        columns.append(1 / np.clip(smoother.predict(X), inverse[rows].min(), inverse[rows].max()))
    return np.column_stack(columns)
