"""The least standard error of a dose's effect at a profile. It is the greater of two things.

The effect may be borrowed, from the outcome model or from other profiles. Where arms are compared,
this shows as an arm with few rows. A dose's design says for each row how far it is so. That share
is smoothed over the modifiers, and multiplied by the error that a single row would have.

Where the curve bends, an effect also varies with the doses that people like the profile receive.
That is a function of all the confounders, which the regression shrinks away. The nuisance models
know its shape: with q their own effect, smoothed likewise, the fit τ misses

    q - mean q - b (τ - mean τ)

where b is the slope of q on τ, within 0 and 1. Models that see no variation thus widen nothing.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from catehal.analysis import Analysis
from catehal.designs.dose import DoseDesign
from catehal.hal.fit import HALFit
from catehal.hal.inference.intervals import Request, estimates
from catehal.inputs.covariates import Covariates
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.dose import MUCH_UNREACHED
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.parallel import one_thread


@dataclass(frozen=True)
class _Smoothed:
    share: PenalisedGLM
    modelled: PenalisedGLM  # q
    slope: float  # b
    intercept: float  # mean q - b mean τ


def borrowing(
    analysis: Analysis, fit: HALFit, values: Floats, columns: list[int]
) -> tuple[Bools, Floats]:
    """Whether much is borrowed at each profile, and the least standard error of the `fit` there.

    The fit is on the covariates at `columns`.
    """
    design, key = analysis.design, ("borrowing", tuple(columns))
    if not isinstance(design, DoseDesign):
        return np.zeros(values.shape[1], dtype=bool), np.zeros(values.shape[1])
    with one_thread():
        smoothed = analysis.cached(key, partial(_smoothed, design, fit, columns, analysis.seed))
        X = Covariates(fit.encoder, values).view("matrix")
        share = smoothed.share.predict(X).clip(0, 1)
        found = smoothed.intercept + smoothed.slope * estimates(fit, values, Request())
        missed = np.abs(smoothed.modelled.predict(X) - found)
    return share > MUCH_UNREACHED, np.maximum(share * design.borrowed[1], missed)


def _smoothed(design: DoseDesign, fit: HALFit, columns: list[int], seed: int) -> _Smoothed:
    counted = design.rows.counted
    values, weights = (
        design.rows.covariates.values[columns][:, counted],
        design.rows.weights[counted],
    )
    X = Covariates(fit.encoder, values).view("matrix")
    share, modelled = (
        PenalisedGLM("splines", random_state=seed).fit(X, by_row[counted], weights)
        for by_row in (design.borrowed[0], design.modelled_effect)
    )
    both = modelled.predict(X), estimates(fit, values, Request())
    covariance, variance = np.cov(both, aweights=weights, ddof=0)[1]
    slope = float(np.clip(covariance, 0, variance) / (variance or 1))
    return _Smoothed(share, modelled, slope, np.average(both[0] - slope * both[1], weights=weights))
