"""HAL for binary and count outcomes: a fit on the scale of a link, and intervals through it.

The cross-validated lasso with the outcome's own loss gives a linear predictor η, with mean μ and
variance v. About that fit, the loss is a weighted squared error in the *working response*

    z = η + (y - μ) / v        with weights  w v

So the least-squares estimators and their robust intervals are computed for z, and mapped back.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.hal.basis.candidates import make_candidates
from catehal.hal.fit import FEWEST_FOLDS, FOLDS_TIMES_ROWS, HALFit, _notices, fit_hal, make_sample
from catehal.hal.inference.average import Average
from catehal.hal.inference.intervals import Request, estimates, intervals
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, make_layout
from catehal.hal.solver.losses import Loss
from catehal.hal.solver.path import fit_path
from catehal.inputs import options
from catehal.inputs.covariates import Covariates
from catehal.inputs.regression import weighted_splits
from catehal.nuisance.folds import assign_folds, splits_of
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import warn

SELECTORS = ("auto", "cv")


@dataclass(frozen=True)
class Link:
    """What turns a fit of the working response into a fit of the mean of y."""

    loss: Loss
    sample: Sample  # with y itself, and the user's weights

    def estimates(self, fit: HALFit, values: Floats, request: Request) -> Floats:
        options.check_choice("selector", request.selector, SELECTORS)
        return self.loss.mean(estimates(fit, values, request))

    def intervals(self, fit: HALFit, values: Floats, request: Request, index: Any) -> pd.DataFrame:
        """Map the limits for η to the mean. The standard error is that of η, times dμ/dη."""
        options.check_choice("selector", request.selector, SELECTORS)
        table = intervals(fit, values, request, index)
        table["std_error"] *= self.loss.variance(table["estimate"].to_numpy())
        for column in "estimate", "lower", "upper":
            table[column] = self.loss.mean(table[column].to_numpy())
        return table


def fit_linked(
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    clusters: Ints | None,
    settings: Settings,
    loss: Loss,
) -> tuple[HALFit, Link]:
    """Return a fit of the working response, whose path is the lasso's with `loss`; and its link."""
    sample, rows = make_sample(covariates, y, weights, clusters)
    if isinstance(settings.cv, int):
        n_folds = min(settings.cv, max(FOLDS_TIMES_ROWS // sample.n, FEWEST_FOLDS))
        has_event = (sample.y > 0).astype(np.int64)
        splits = splits_of(
            assign_folds(sample.n, n_folds, settings.seed, has_event, sample.clusters)
        )
    else:
        splits = weighted_splits(settings.cv, y, clusters, rows)
    candidates = make_candidates(sample, make_layout(sample, settings), "rising")
    path = fit_path(candidates, sample, splits, to_cap=False, loss=loss)

    response, precision = np.zeros((2, len(y)))
    predictor = path.terms.combine(path.coef[path.cv_index], sample.x)
    response[rows], precision[rows] = _working_response(sample, predictor, loss)
    working = make_sample(covariates, response, precision, clusters)[0]
    same_folds = replace(settings, cv=[(rows[train], rows[test]) for train, test in splits])
    default = partial(_default_fit, covariates, response, precision, clusters, same_folds)
    if settings.n_knots == "auto":
        default = default()
    fit = HALFit(covariates.encoder, working, default, path, settings.seed, _notices(path))
    return fit, Link(loss, sample)


def _working_response(sample: Sample, predictor: Floats, loss: Loss) -> tuple[Floats, Floats]:
    """Return z and its weights.

    So that none vanishes, each variance is at least 1 / n of that at the mean of y. This leaves
    the gradient as it is, and adds no more information in all than one ordinary row holds.
    """
    least = loss.variance(loss.link(np.array(sample.mean))) / sample.size
    variance = np.maximum(loss.variance(predictor), least)
    return predictor + (sample.y - loss.mean(predictor)) / variance, sample.weights * variance


def _default_fit(
    covariates: Covariates, z: Floats, weights: Floats, clusters: Ints | None, settings: Settings
) -> Average:
    fit = fit_hal(covariates, z, weights, clusters, settings)
    for notice in fit.notices:
        warn(notice)
    return fit.average
