"""What a simulation measures, with Monte Carlo errors from resampling the runs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from catehal.hal.inference.confidence import critical_value
from catehal.runtime.arrays import Floats

_RESAMPLES = 100


class Answers(NamedTuple):
    """What one estimator said. Each field is (runs, points); a band not asked for is NaN."""

    estimate: Floats
    relaxed: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    conservative_lower: Floats
    conservative_upper: Floats
    band_lower: Floats
    band_upper: Floats
    warned: Floats


def interval_score(lower: Floats, upper: Floats, truth: Floats, level: float) -> Floats:
    """The width, plus 2 / (1 - level) times the distance by which the truth is missed."""
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + 2 / (1 - level) * miss


def at_points(a: Answers, truth: Floats, level: float) -> dict[str, Floats]:
    error, spread = a.estimate - truth, a.estimate.std(axis=0, ddof=1)
    bias, spread = error.mean(axis=0), np.where(spread > 0, spread, np.nan)
    by_run = {
        "regularisation_bias": a.estimate - a.relaxed,
        "projection_bias": a.relaxed - truth,
        "coverage": (a.lower <= truth) & (truth <= a.upper),
        "conservative_coverage": (a.conservative_lower <= truth) & (truth <= a.conservative_upper),
        "oracle_coverage": np.abs(error) <= critical_value(level) * spread,
        "width": a.upper - a.lower,
        "interval_score": interval_score(a.lower, a.upper, truth, level),
    }
    return {
        "bias": bias,
        "absolute_bias": np.abs(bias),
        "bias_over_sd": np.abs(bias) / spread,
        "rmse": np.sqrt(np.mean(error**2, axis=0)),
        "width_over_oracle": a.std_error.mean(axis=0) / spread,
    } | {name: values.mean(axis=0) for name, values in by_run.items()}


def over_points(a: Answers, truth: Floats, level: float) -> dict[str, Floats]:
    """Means over the points, except that the RMSE pools them; and measures of the whole curve."""
    each = at_points(a, truth, level)
    measures = {name: values.mean() for name, values in each.items()}
    measures["rmse"] = np.sqrt(np.mean(each["rmse"] ** 2))
    measures["worst_coverage"], measures["warned"] = each["coverage"].min(), a.warned.mean()
    # The ends are the tenths of the points with the lowest and the highest truth, ties included.
    low, high = np.quantile(truth, [0.1, 0.9])
    measures["low_end_coverage"] = each["coverage"][truth <= low].mean()
    measures["high_end_coverage"] = each["coverage"][truth >= high].mean()
    if not np.isnan(a.band_lower).all():
        measures["band_coverage"] = np.mean(
            ((a.band_lower <= truth) & (truth <= a.band_upper)).all(axis=1)
        )
        bonferroni = 2 * critical_value(1 - (1 - level) / len(truth)) * a.std_error
        measures["band_over_bonferroni"] = np.mean(a.band_upper - a.band_lower) / bonferroni.mean()
    return {name: np.atleast_1d(value) for name, value in measures.items()}


def measure(answers: Answers, truth: Floats, level: float, by_point: bool) -> pd.DataFrame:
    """The columns `measure`, `value` and `mc_error`; and `point` if `by_point`."""
    function, n_runs = at_points if by_point else over_points, len(answers.estimate)
    values = function(answers, truth, level)
    resampled = [
        function(Answers(*(field[runs] for field in answers)), truth, level)
        for runs in np.random.default_rng(0).integers(n_runs, size=(_RESAMPLES, n_runs))
    ]
    n_points = len(truth) if by_point else 1
    table = pd.DataFrame(
        {
            "point": np.tile(np.arange(n_points), len(values)),
            "measure": np.repeat(list(values), n_points),
            "value": np.concatenate(list(values.values())),
            "mc_error": np.concatenate(
                [np.std([r[name] for r in resampled], 0, ddof=1) for name in values]
            ),
        }
    )
    return table if by_point else table.drop(columns="point")
