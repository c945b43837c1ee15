"""Where layers 2 and 3 meet: a moment becomes a weighted regression on some covariates.

The effect given V is θ(V) = E[N | V] / E[M | V]. With θ₀ the overall ratio and δ(V) a fit of
E[M | V], the response

    θ₀ + (N - θ₀ M) / δ(V)

has the mean θ(V), but for the product of δ's error and θ(V) - θ₀. Its precision is δ² times N's.
Where M is one, the response is N itself.

Where M is a square, as for the slope of a dose, δ's error can be kept out of the mean: the response
is N / M, and its weight is δ M in place of δ² (the R-learner).
"""

import numpy as np

from catehal.hal.fit import HALFit, fit_hal
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.inputs.sampling import Sampling
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.weights import Smoother, precision_of
from catehal.runtime.arrays import Floats

LEAST_SHARE = 0.05  # of the mean of M: the least that δ is taken to be
_TINY = 1e-6  # of its expected value: a smaller square would only cost the response its digits


def as_response(moment: Moment, smoothed: Smoother) -> tuple[Floats, Floats, Floats]:
    """The response; the factor in its weight, δ² or δ M; and δ. Both take M's mean as one."""
    if moment.is_mean:
        return moment.numerator, moment.denominator, moment.denominator
    weights = smoothed.sampling.weights
    mean = np.average(moment.denominator, weights=weights)
    overall = np.average(moment.numerator, weights=weights) / mean
    excess = moment.numerator - overall * moment.denominator
    if moment.expected_denominator is not None:
        share = np.exp(smoothed(np.log(moment.expected_denominator / mean)))
        square = np.maximum(moment.denominator, _TINY * moment.expected_denominator)
        return overall + excess / square, share * square / mean, share
    share = np.maximum(smoothed(moment.denominator / mean), LEAST_SHARE)
    return overall + excess / (share * mean), share**2, share


def regress(
    moment: Moment,
    sampling: Sampling,
    modifiers: Covariates,
    settings: Settings,
    by_precision: bool = True,
) -> HALFit:
    smoothed = Smoother(modifiers, sampling, settings.seed)
    response, factor, share = as_response(moment, smoothed)
    precision = precision_of(moment, smoothed)
    weights = sampling.weights * factor * (precision.weights if by_precision else 1)
    guides = moment.prognosis, precision.log_variances - 2 * np.log(share)
    return fit_hal(
        modifiers,
        response,
        weights,
        sampling.clusters,
        settings,
        guides,
        sampling.survey,
        moment.risk,
    )
