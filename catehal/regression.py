"""Where layers 2 and 3 meet: a response is weighted, and regressed on some covariates."""

import numpy as np

from catehal.hal.fit import HALFit, fit_hal
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.pseudo_outcome.responses import Response
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.weights import precision_of


def regress(
    study: Study,
    scores: Scores,
    response: Response,
    modifiers: Covariates,
    settings: Settings,
    weighting: str = "auto",
) -> HALFit:
    precision = precision_of(study, scores, response, modifiers, settings.seed)
    # A mean's noise tends to grow with it, so on its own scale the low rows would dictate the fit.
    is_plain_mean = len(response.arms) == 1 and np.all(response.slopes == 1)
    weights = study.weights
    if weighting == "auto" and not is_plain_mean:
        weights = weights * precision.weights
    # Weighted by the arms' sizes, the error in this mean is unrelated to that in their difference.
    sizes = np.bincount(study.A, study.weights, study.n_arms)[list(response.arms)]
    prognosis = scores.outcome.mean(axis=0)[:, response.arms] @ sizes / sizes.sum()
    if len(response.arms) == 1:  # it would be a fit to the response itself, taken for known
        prognosis = np.zeros(study.n)
    guides = prognosis, precision.log_variances
    return fit_hal(modifiers, response.values, weights, study.clusters, settings, guides)
