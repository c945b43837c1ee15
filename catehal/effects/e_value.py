"""The E-value of a risk ratio (VanderWeele and Ding, 2017).

It is the least risk ratio that a confounder would need with both the treatment and the outcome to
explain the finding away: RR + √(RR (RR - 1)), with RR inverted if it is below one.
"""

import numpy as np

from catehal.analysis import Analysis
from catehal.effects.average import averages, means_of_arms
from catehal.hal.inference.confidence import critical_value
from catehal.outcomes.kinds import outcome_of


def e_values(pair: Analysis, target: str, level: float) -> tuple[float, float]:
    """Return the E-values of the estimate and of its confidence limit nearer to one.

    They are NaN if an arm has no events.

    The event is the outcome's higher value; for survival, it is not surviving to the horizon.
    """
    study = pair.study
    no_event = outcome_of(study).no_event
    event = study.counted & study.observed & (no_event != study.Y)
    means = means_of_arms(pair, target)
    risks = means.estimate - no_event  # in a unit, and with a sign, that their ratio does not have
    if risks.prod() <= 0 or not np.isin(pair.arms, study.A[event]).all():
        return np.nan, np.nan
    slopes = np.array([-1, 1]) / risks
    std_error, dof = (
        np.sqrt(slopes @ means.covariance @ slopes),
        averages(pair, target).means.dof[0],
    )
    size = abs(np.log(risks[1] / risks[0]))
    nearest = np.maximum(size - critical_value(level, dof) * std_error, 0)
    ratios = np.exp([size, nearest])
    of_estimate, of_limit = ratios + np.sqrt(ratios * (ratios - 1))
    return float(of_estimate), float(of_limit)
