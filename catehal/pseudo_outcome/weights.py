"""How much each row counts in the regression of a response on the effect modifiers."""

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.responses import Response
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Floats


def precision_weights(
    study: Study, scores: Scores, response: Response, modifiers: Covariates, seed: int
) -> Floats:
    """1 / E[Σ_a |slope_a| / g_a | modifiers], the response's precision up to a constant.

    For a ratio, the outcome's variance is taken to follow its mean, and so cancels one slope.
    Weights that depended on more than the modifiers would change what is estimated. So unless g
    is a function of the modifiers, the log precision is smoothed on them.
    """
    precision = 1 / (np.abs(response.slopes) / scores.chance[:, response.arms]).sum(axis=1)
    all_columns = len(modifiers.values) == len(study.covariates.values)
    if np.ptp(precision) == 0 or (all_columns and study.known_propensity is None):
        return precision
    X, rows = modifiers.view("matrix"), study.counted
    smoother = PenalisedGLM("splines", random_state=seed)
    smoother.fit(X[rows], np.log(precision[rows]), study.weights[rows])
    return np.clip(np.exp(smoother.predict(X)), precision.min(), precision.max())
