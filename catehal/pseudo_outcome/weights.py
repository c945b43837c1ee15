"""How noisy a moment's numerator is in each row, and so how much the row counts in its regression.

With σ² the outcome's variance, each side adds  σ² weight² / chance  to the numerator's. A row's
weight is its survey weight over the sum of those, as far as the modifiers predict it: weights that
depended on more than the modifiers would change what is estimated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit, logit

from catehal.inputs.covariates import Covariates
from catehal.inputs.sampling import Sampling
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Bools, Floats

LEAST_NOISE = 0.5  # of the mean variance, added to each row's: quiet rows must not dictate the fit


@dataclass(frozen=True)
class Precision:
    weights: Floats  # (n,): functions of the modifiers, to multiply the survey weights
    log_variances: Floats  # (sides, n): what each side adds, up to a constant


@dataclass(frozen=True)
class Smoother:
    """Turns a value for each row into a function of the modifiers, by penalised splines."""

    modifiers: Covariates
    sampling: Sampling
    seed: int

    def __call__(self, values: Floats, rows: Bools | None = None) -> Floats:
        return self.learn(values, rows)(self.modifiers)

    def learn(self, values: Floats, rows: Bools | None = None) -> Callable[[Covariates], Floats]:
        """Return a function that predicts `values` from the modifiers.

        It learns from `rows`, by default all that count, and stays within their range.
        """
        rows = self.sampling.counted if rows is None else rows
        low, high, weights = values[rows].min(), values[rows].max(), self.sampling.weights[rows]
        if low == high or not self.modifiers.encoder.features:
            mean = low if low == high else np.average(values[rows], weights=weights)
            return partial(_constant, float(mean))
        X, splines = self.modifiers.view("matrix"), PenalisedGLM("splines", random_state=self.seed)
        return partial(_smooth, splines.fit(X[rows], values[rows], weights), low, high)


def _constant(value: float, modifiers: Covariates) -> Floats:
    return np.full(len(modifiers), value)


def _smooth(splines: PenalisedGLM, low: float, high: float, modifiers: Covariates) -> Floats:
    return np.clip(splines.predict(modifiers.view("matrix")), low, high)


def precision_of(moment: Moment, smoothed: Smoother) -> Precision:
    # Even where the modifiers are all the covariates, a chance can depend on a row's site or fold.
    factors = np.column_stack(
        [
            np.exp(2 * smoothed(np.log(np.maximum(side.weight, 1e-100))))
            / expit(smoothed(logit(np.minimum(side.chance, 1 - 1e-9))))
            for side in moment.sides
        ]
    )
    sampling = smoothed.sampling
    squares, rows = _squared_errors(moment, factors, sampling.counted)
    least = LEAST_NOISE * np.average(squares[rows], weights=sampling.weights[rows]) or 1.0
    # A survey weight inflates a row's share of the variance as noise would.
    log_noise = smoothed(np.log(np.where(rows, (squares + least) * sampling.weights, 1)), rows)
    log_variance = np.log(factors.sum(axis=1)) + log_noise
    return Precision(np.exp(log_variance.min() - log_variance), np.log(factors.T) + log_noise)


def _squared_errors(moment: Moment, factors: Floats, counted: Bools) -> tuple[Floats, Bools]:
    """An estimate of each row's σ², and the rows that have one."""
    modelled = [side.variance for side in moment.sides if side.variance is not None]
    if modelled:
        return np.average(np.column_stack(modelled), axis=1, weights=factors), counted
    on_a_side = np.any([side.rows for side in moment.sides], axis=0)
    return moment.observed.residuals**2, counted & on_a_side
