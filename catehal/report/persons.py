"""The fitted effects of the study's own rows, in order."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.profiles import intervals_on
from catehal.hal.inference.intervals import Request, estimates
from catehal.report.weighting import weighted_ranks

PERCENTILES = np.arange(1, 200) / 2


def effect_percentiles(analysis: Analysis, request: Request) -> pd.DataFrame:
    """At each weighted percentile of the estimates, the interval of the row that stands there."""
    study, fit = analysis.study, analysis.hal
    values = analysis.modifiers.values[:, study.counted]
    fitted = estimates(fit, values, request)
    rows = weighted_ranks(fitted, study.weights[study.counted], PERCENTILES / 100)
    if request.selector == "global":  # its choice of fit depends on all the rows that are asked for
        table = intervals_on(analysis, values, request).iloc[rows]
    else:
        table = intervals_on(analysis, values[:, rows], request)
    return table.set_axis(pd.Index(PERCENTILES, name="percentile"))
