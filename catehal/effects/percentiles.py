"""The fitted conditional effects of the study's own rows, in order."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.effects.conditional import differences_at, intervals_on
from catehal.hal.inference.intervals import Request
from catehal.runtime.arrays import weighted_ranks

PERCENTILES = np.arange(1, 200) / 2


def is_unbounded(analysis: Analysis, scale: str) -> bool:
    """Whether an arm has no events, so that nothing can be said of how a ratio varies."""
    errors = (averages(pair, scale=scale).means.std_error[0] for pair in analysis.pairs())
    return scale != "difference" and any(map(np.isinf, errors))


def effect_percentiles(pair: Analysis, request: Request, scale: str) -> pd.DataFrame:
    """Return, at each weighted percentile of the estimates, the interval of the row that stands
    there.
    """
    study = pair.rows
    values = pair.modifiers.values[:, study.counted]
    if scale == "difference":
        fitted = differences_at(pair, values, request)
    else:
        pointwise = replace(request, simultaneous=False)
        fitted = intervals_on(pair, values, pointwise, None, scale)["estimate"].to_numpy()
    rows = weighted_ranks(fitted, study.weights[study.counted], PERCENTILES / 100)
    if request.selector == "global":  # its choice of fit depends on all the rows that are asked for
        table = intervals_on(pair, values, request, None, scale).iloc[rows]
    else:
        table = intervals_on(pair, values[:, rows], request, None, scale)
    return table.set_axis(pd.Index(PERCENTILES, name="percentile"))
