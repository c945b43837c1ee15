"""Each arm's adjusted survival curve: the mean of its score for surviving past each time."""

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from catehal.analysis import Analysis
from catehal.effects.arms import under_arms
from catehal.effects.average import means_of_arms, within_range
from catehal.hal.inference.confidence import critical_value, interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.pseudo_outcome.support import FEW_EVENTS, support_of


def survival_curves(
    analysis: Analysis, level: float = 0.95, simultaneous: bool = True
) -> pd.DataFrame:
    study, curves = analysis.study, analysis.scores.curves
    if curves is None:
        raise ValueError(
            f"The outcome {study.outcome_name!r} was not fitted as a time to an event, so it has "
            "no survival curves. Set horizon=, and pass event= to fit."
        )
    index, everyone = pd.Index(curves.times, name="time"), np.zeros(study.n, dtype=np.int64)
    tables = []
    for arm in analysis.arms:
        estimate = np.clip(isotonic_regression(curves.estimate[arm], increasing=False).x, 0, 1)
        covariance, own_level = curves.covariance[arm], level
        # While an arm has had few events, its variance is at least that with two more of each kind.
        size = support_of(analysis.design.moment((arm,)), study.sampling, everyone, 1).size[0, 0]
        share = (size * estimate + 2) / (size + 4)
        is_thin = size * np.minimum(estimate, 1 - estimate) < 4 * FEW_EVENTS
        variance = np.maximum(np.diag(covariance), is_thin * share * (1 - share) / (size + 4))
        if simultaneous:
            each = level ** (1 / len(analysis.arms))
            own_level = simultaneous_level([root_of(covariance)], each, analysis.seed)
        critical = critical_value(own_level, means_of_arms(analysis.of_arms(arm)).dof)
        tables.append(within_range(interval_table(estimate, variance**0.5, critical, index), 0, 1))
    return under_arms(analysis.labels, tables)
