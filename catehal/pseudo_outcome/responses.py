"""What layer 3 regresses on the effect modifiers V: a function of the arms' scores, row by row.

A difference is Γ_1 - Γ_0. The ratio of the arms' means given V is no mean of anything, so with
ℓ the log or the logit, and m_a a first estimate of E[Y(a) | V], it is linearised:

    ℓ(m_1) + ℓ'(m_1) (Γ_1 - m_1)  -  ℓ(m_0) - ℓ'(m_0) (Γ_0 - m_0)

Its mean given V is the log ratio, but for terms in the square of the first estimates' error.
"""

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.scales import Link
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Floats

_ROUNDS = 4  # of reweighted least squares, for a first estimate
REACH = 4.0  # how far on the link's scale a first estimate may lie from the arm's mean


def first_estimates(
    study: Study, scores: Scores, arms: tuple[int, ...], link: Link, on: Covariates, seed: int
) -> dict[int, Floats]:
    """Return, by arm, the first estimate m_a in each row."""
    return {arm: _first_estimate(study, scores, arm, on.view("matrix"), link, seed) for arm in arms}


def _first_estimate(
    study: Study, scores: Scores, arm: int, X: Floats, link: Link, seed: int
) -> Floats:
    """A spline fit on V, through the link.

    It starts from the outcome model's predictions, which have little noise. Steps of Fisher scoring
    on the doubly robust scores then correct it, so that a wrong outcome model does no harm.
    """
    rows, predicted = study.counted, scores.outcome[..., arm].mean(axis=0)
    mean = np.average(scores.by_arm[:, arm], weights=study.weights)
    centre = link(mean)
    linear = np.full(study.n, centre)
    for _ in range(_ROUNDS):
        fitted = link.inverse(linear)
        slope = link.slope(fitted)
        working = linear + np.clip(slope * (predicted - fitted), -1, 1 + REACH)
        smoother = PenalisedGLM("splines", has_squares=True, random_state=seed)
        smoother.fit(X[rows], working[rows], (study.weights / slope)[rows])
        linear = np.clip(smoother.predict(X), centre - REACH, centre + REACH)
    for _ in range(_ROUNDS):
        fitted = link.inverse(linear)
        slope = link.slope(fitted)
        residuals = slope * (scores.by_arm[:, arm] - fitted)
        smoother = PenalisedGLM("splines", has_squares=True, random_state=seed)
        smoother.fit(X[rows], residuals[rows], (study.weights / slope)[rows])
        linear = np.clip(
            linear + np.clip(smoother.predict(X), -1, 1), centre - REACH, centre + REACH
        )
    fitted_mean = np.average(link.inverse(linear), weights=study.weights)
    return link.inverse(linear + centre - link(fitted_mean))
