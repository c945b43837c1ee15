"""How noisy a response is in each row, and so how much the row counts in its regression.

With σ² the outcome's variance, arm a's score adds  slope_a² σ² / g_a  to the response's. A row's
weight is its survey weight over the sum of those, as far as the modifiers predict it: weights that
depended on more than the modifiers would change what is estimated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.responses import Response
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Bools, Floats

LEAST_NOISE = 0.1  # of the mean variance, added to each row's: no row may look exact


@dataclass(frozen=True)
class Precision:
    weights: Floats  # (n,): functions of the modifiers, to multiply the survey weights
    log_variances: Floats  # (arms, n): what each arm's score adds, up to a constant


def precision_of(
    study: Study, scores: Scores, response: Response, modifiers: Covariates, seed: int
) -> Precision:
    def smoothed(values: Floats, rows: Bools) -> Floats:
        low, high = values[rows].min(), values[rows].max()
        if low == high or not modifiers.encoder.features:
            return np.full(study.n, low)
        X, smoother = modifiers.view("matrix"), PenalisedGLM("splines", random_state=seed)
        smoother.fit(X[rows], values[rows], study.weights[rows])
        return np.clip(smoother.predict(X), low, high)

    # Even where the modifiers are all the covariates, a chance can depend on a row's site or fold.
    log_odds = logit(np.minimum(scores.chance[:, response.arms], 1 - 1e-9))
    chances = expit(np.column_stack([smoothed(each, study.counted) for each in log_odds.T]))
    factors = response.slopes**2 / chances
    log_factor = np.log(factors.sum(axis=1))
    squares, rows = _squared_errors(study, scores, response.arms, factors)
    least = LEAST_NOISE * np.average(squares[rows], weights=study.weights[rows]) or 1.0
    # A survey weight inflates a row's share of the variance as noise would.
    inflated = np.where(rows, (squares + least) * study.weights, 1)
    log_noise = smoothed(np.log(inflated), rows)
    log_variance = log_factor + log_noise
    return Precision(np.exp(log_variance.min() - log_variance), np.log(factors.T) + log_noise)


def _squared_errors(
    study: Study, scores: Scores, arms: tuple[int, ...], factors: Floats
) -> tuple[Floats, Bools]:
    """An estimate of each row's σ², and the rows that have one."""
    outcome = scores.outcome.mean(axis=0)
    if study.is_binary:  # a few events would say less of the variance than the risk does
        low, high = study.outcome_range
        risks = np.clip((outcome[:, arms] - low) / (high - low), 0, 1)
        return np.average(risks * (1 - risks), axis=1, weights=factors), study.counted
    residuals = study.Y - outcome[np.arange(study.n), study.A]
    return residuals**2, study.counted & study.observed & np.isin(study.A, arms)
