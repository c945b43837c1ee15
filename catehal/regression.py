"""Where layers 2 and 3 meet: a response is weighted, and regressed on some covariates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from catehal.hal.fit import HALFit, fit_hal
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.pseudo_outcome.responses import Response
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.weights import precision_weights


def regress(
    study: Study,
    scores: Scores,
    response: Response,
    modifiers: Covariates,
    settings: Settings,
    weighting: str = "auto",
    n_jobs: int | None = None,
    on_step: Callable[..., Any] = lambda steps: None,
) -> HALFit:
    weights = study.weights
    if weighting == "auto":
        weights = weights * precision_weights(study, scores, response, modifiers, settings.seed)
    weights = weights / np.mean(weights)
    return fit_hal(modifiers, response.values, weights, study.clusters, settings, n_jobs, on_step)
