"""Where layers 2 and 3 meet: a moment becomes a weighted regression on some covariates.

The effect given V is θ(V) = E[N | V] / E[M | V]. With θ₀ the overall ratio and δ(V) a fit of
E[M | V], the response

    θ₀ + (N - θ₀ M) / δ(V)

has the mean θ(V), but for the product of δ's error and θ(V) - θ₀. Its precision is δ² times N's.
Where M is one, the response is N itself.

Where M is a square, as for the slope of a dose, δ's error can be kept out of the mean: the response
is N / M, and its weight is δ M in place of δ² (the R-learner).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from catehal.hal.fit import Aids, HALFit, fit_hal, fit_sample, learn_aids, make_sample
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.regression import weighted_splits
from catehal.inputs.sampling import Sampling
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.weights import Smoother, precision_of
from catehal.runtime.arrays import Floats, Split
from catehal.runtime.tally import Blocks

LEAST_SHARE = 0.05  # of the mean of M: the least that δ is taken to be
_TINY = 1e-6  # of its expected value: a smaller square would only cost the response its digits

Problem = tuple[Moment, Sampling, Covariates]  # one block's, with the covariates to regress on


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


def regress_blocks(blocks: Blocks[Problem], settings: Settings, by_precision: bool) -> HALFit:
    """The same for rows in several blocks, where M is one. The fit holds no row.

    The precision weights and the guides are learned from the first block, as functions of the
    modifiers that every block then applies. All else is the fit of all the rows together.
    """
    encoder, log_weight, aids = blocks.first(partial(_learn, settings, by_precision))
    sample = Sample.of_blocks(blocks.map(partial(_sample, log_weight)).kept())
    splits = None if isinstance(settings.cv, int) else partial(_users_splits, settings.cv)
    return fit_sample(encoder, sample, settings, aids, splits).without_rows()


def _learn(
    settings: Settings, by_precision: bool, block: Problem
) -> tuple[Encoder, Callable[[Covariates], Floats], Aids]:
    moment, sampling, modifiers = block
    smoothed = Smoother(modifiers, sampling, settings.seed)
    precision = precision_of(moment, smoothed)
    weights = precision.weights if by_precision else np.ones(sampling.n)
    sample, rows = make_sample(modifiers, moment.numerator, sampling.weights * weights, None)
    guides = moment.prognosis, precision.log_variances
    aids = learn_aids(sample, rows, settings, guides, moment.risk)
    return modifiers.encoder, smoothed.learn(np.log(weights)), aids


def _sample(log_weight: Callable[[Covariates], Floats], block: Problem) -> Sample:
    moment, sampling, modifiers = block
    weights = sampling.weights * np.exp(log_weight(modifiers))
    sample, rows = make_sample(modifiers, moment.numerator, weights, sampling.clusters)
    return replace(sample, weights=weights[rows])  # on the scale that all the blocks share


def _users_splits(cv: Any, block: Sample) -> list[Split]:
    return weighted_splits(cv, block.y, block.clusters, np.arange(block.n))
