"""HAL for binary and count outcomes: a fit on the scale of a link, and intervals through it.

The cross-validated lasso with the outcome's own loss gives a linear predictor η, with mean μ and
variance v. About that fit, the loss is a weighted squared error in the *working response*

    z = η + (y - μ) / v        with weights  w v

So the least-squares estimators and their robust intervals are computed for z, and mapped back.
A robust standard error is far too small where the rows hold no event, since their residuals are
all alike. So none is allowed below the one that the model's own variance implies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.hal.basis.candidates import make_candidates
from catehal.hal.basis.functions import Basis
from catehal.hal.fit import (
    FEWEST_FOLDS,
    FOLDS_TIMES_ROWS,
    HALFit,
    fit_hal,
    make_sample,
    path_notices,
)
from catehal.hal.inference.average import Average
from catehal.hal.inference.intervals import Request, estimates, intervals
from catehal.hal.inference.working_model import working_models
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, make_layout
from catehal.hal.solver.losses import Logistic, Loss
from catehal.hal.solver.path import fit_path
from catehal.inputs import options
from catehal.inputs.covariates import Covariates
from catehal.inputs.folds import assign_folds, splits_of
from catehal.inputs.regression import weighted_splits
from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.notices import Notice, count, warn
from catehal.runtime.parallel import one_thread

SELECTORS = ("auto", "cv")
FEW_EVENTS = 10
_ROUNDS = 2  # of the default rule


@dataclass(frozen=True)
class Link:
    """What turns a fit of the working response into a fit of the mean of y."""

    loss: Loss
    sample: Sample  # with y itself, and the user's weights
    predictor: Floats  # the cross-validated lasso's η, at those rows
    _roots: dict[str, Floats] = field(default_factory=dict)  # `_model_root`, for each selector

    def estimates(self, fit: HALFit, values: Floats, request: Request) -> Floats:
        """Return the fitted mean of y at new rows."""
        options.check_choice("selector", request.selector, SELECTORS)
        return self.loss.mean(estimates(fit, values, request))

    def intervals(self, fit: HALFit, values: Floats, request: Request, index: Any) -> pd.DataFrame:
        """Map the limits for η to the mean. The standard error is that of η, times dμ/dη."""
        options.check_choice("selector", request.selector, SELECTORS)
        for notice in self._interval_notices():
            warn(notice)
        table = intervals(fit, values, request, index)
        robust, least = table["std_error"], self._model_errors(fit, values, request.selector)
        widening = (least / robust).where(robust > 0, 1).clip(lower=1)
        for limit in "lower", "upper":
            table[limit] = table["estimate"] + widening * (table[limit] - table["estimate"])
        table["std_error"] *= widening * self.loss.variance(table["estimate"].to_numpy())
        for column in "estimate", "lower", "upper":
            table[column] = self.loss.mean(table[column].to_numpy())
        return table

    def _interval_notices(self) -> Iterator[Notice]:
        y, is_binary = self.sample.y, isinstance(self.loss, Logistic)
        n_events = int(min(y.sum(), len(y) - y.sum()) if is_binary else np.count_nonzero(y))
        if n_events < FEW_EVENTS:
            yield Notice(
                "few_events",
                "y {what} in only {rows}, so its intervals may be much too narrow. They need "
                "{least} or more.",
                what="has its rarer class" if is_binary else "is above zero",
                rows=count(n_events, "row"),
                least=FEW_EVENTS,
            )
        if is_binary and np.array_equal(self.predictor > 0, y > 0):
            yield Notice(
                "separated",
                "The covariates separate the two classes perfectly, so probabilities near 0 and 1 "
                "are set by the penalty, and their intervals do not hold. Check that no column of "
                "X follows from y.",
            )

    def _model_errors(self, fit: HALFit, values: Floats, selector: str) -> Floats:
        """Return the standard errors of η at new rows, if y has the model's variance."""
        x, errors = fit.encoder.to_unit_cube(values), np.empty(values.shape[1])
        terms = fit.path.terms.take(np.union1d(0, np.flatnonzero(fit.path.coef[fit.path.cv_index])))
        with one_thread():
            if selector not in self._roots:
                fitted = self.predictor if selector == "cv" else fit.average.estimate(self.sample.x)
                self._roots[selector] = self._model_root(terms, fitted)
            for rows in chunks(len(errors), len(terms)):
                loadings = self._roots[selector] @ terms.evaluate(x[:, rows])
                errors[rows] = np.linalg.norm(loadings, axis=0)
        return errors

    def _model_root(self, terms: Basis, fitted: Floats) -> Floats:
        """Return R such that, with φ the lasso's terms and v the variance at η = `fitted`,

            |R φ(x)|² = dispersion φ(x)' (Σ w v φφ')⁻¹ φ(x)

        The dispersion, Σ w² (y - μ)² / Σ w v at the lasso's fit, allows for the units of y and w.
        """
        sample, loss = self.sample, self.loss
        scores = sample.weights * (sample.y - loss.mean(self.predictor))
        dispersion = scores @ scores / (sample.weights @ loss.variance(self.predictor))
        working = _working_sample(sample, fitted, loss)
        (model,) = working_models(working, terms, np.ones((1, len(terms))))
        return np.sqrt(dispersion / (sample.weights @ loss.variance(fitted))) * model.whitener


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

    predictor = path.terms.combine(path.coef[path.cv_index], sample.x)
    same_folds = replace(settings, cv=[(rows[train], rows[test]) for train, test in splits])
    later = partial(_default_fit, covariates, clusters, same_folds, sample, rows, loss, predictor)
    default = later() if settings.n_knots == "auto" else later  # as for squared error
    working = _working_sample(sample, predictor, loss)
    fit = HALFit(covariates.encoder, working, default, path, settings.seed, path_notices(path))
    return fit, Link(loss, sample, predictor)


def _working_sample(sample: Sample, predictor: Floats, loss: Loss) -> Sample:
    """Return the same rows with z in place of y, and its weights.

    So that no weight vanishes, each variance is at least 1 / n of that at the mean of y. This
    leaves the gradient as it is, and adds no more information in all than one ordinary row holds.
    """
    least = loss.variance(loss.link(np.array(sample.mean))) / sample.size
    variance = np.maximum(loss.variance(predictor), least)
    weights = sample.weights * variance
    response = predictor + (sample.y - loss.mean(predictor)) / variance
    return replace(sample, y=response, weights=weights / weights.mean())


def _default_fit(
    covariates: Covariates,
    clusters: Ints | None,
    settings: Settings,
    sample: Sample,
    rows: Ints,
    loss: Loss,
    predictor: Floats,
) -> Average:
    """Fit the default rule to the working response about the lasso, and then about that fit.

    Each round is one Newton step, and one alone cannot undo the lasso's shrinkage of a rare risk.
    """
    response, weights = np.zeros((2, len(covariates)))
    for _ in range(_ROUNDS):
        working = _working_sample(sample, predictor, loss)
        response[rows], weights[rows] = working.y, working.weights
        fit = fit_hal(covariates, response, weights, clusters, settings)
        predictor = fit.average.estimate(sample.x)
    for notice in fit.notices:
        warn(notice)
    return fit.average
