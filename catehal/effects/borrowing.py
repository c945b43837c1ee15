"""Profiles whose effect is borrowed, from the outcome model or from other profiles.

Where arms are compared, this shows as an arm with few rows. Another design says for each row how
far it is so. That share is smoothed over the modifiers, and a profile's standard error is at least
its share of the error that a single row would have.
"""

import numpy as np

from catehal.analysis import Analysis
from catehal.inputs.covariates import Covariates
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.dose import MUCH_UNREACHED
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.parallel import one_thread


def borrowing(analysis: Analysis, values: Floats, columns: list[int]) -> tuple[Bools, Floats]:
    """Whether much is borrowed at each profile of these `columns`, and the least standard error."""
    borrowed, rows = analysis.design.borrowed, analysis.rows
    if borrowed is None:
        return np.zeros(values.shape[1], dtype=bool), np.zeros(values.shape[1])
    shares, error = borrowed
    key, counted = ("borrowing", tuple(columns)), rows.counted
    with one_thread():
        if key not in analysis.cache:
            on = rows.covariates.select(columns, counted)
            smoother = PenalisedGLM("splines", random_state=analysis.seed)
            smoother.fit(on.view("matrix")[counted], shares[counted], rows.weights[counted])
            analysis.cache[key] = on.encoder, smoother
        encoder, smoother = analysis.cache[key]
        share = smoother.predict(Covariates(encoder, values).view("matrix")).clip(0, 1)
    return share > MUCH_UNREACHED, share * error
