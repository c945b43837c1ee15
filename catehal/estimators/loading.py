"""Opening a saved model of any design."""

import os
from typing import Any

from catehal import storage
from catehal.estimators.cate import CATEEstimator
from catehal.estimators.dose import DoseEffect, DoseEstimator
from catehal.estimators.instrument import IVEstimator
from catehal.estimators.panel import DiDEstimator
from catehal.estimators.questions import Questions
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options

_ESTIMATORS: dict[str, type[Questions | DoseEstimator]] = {  # by `Design.kind`
    "arms": CATEEstimator,
    "dose": DoseEstimator,
    "dose_shift": DoseEffect,
    "dose_slope": DoseEffect,
    "instrument": IVEstimator,
    "panel": DiDEstimator,
    "uptake": CATEEstimator,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that an estimator's `save` wrote. No code in the file is run.

    It answers as the saved model did. Your own nuisance learners are not kept.
    """
    analysis = storage.read(path)
    record, encoder = analysis.record, analysis.rows.covariates.encoder
    hal = {name: value for name, value in record["hal"].items() if value != "custom"}
    if isinstance(hal["n_knots"], list | tuple) and len(hal["n_knots"]) == 1:
        hal["n_knots"] = hal["n_knots"][0]  # as a list, it would also set max_degree
    if analysis.settings.seed != options.child_seed(analysis.seed, 1):
        hal["random_state"] = analysis.settings.seed
    every_column = analysis.positions == list(range(len(encoder.columns)))
    modifiers = analysis.modifiers.encoder.names if encoder.named else analysis.positions
    kept = ("cv", "n_repeats", "propensity_bounds", "weighting", "missing_outcome")
    settings = {name: record[name] for name in kept} | {
        "effect_modifiers": None if every_column else modifiers,
        "hal": HALRegressor(**hal),
        "random_state": analysis.seed,
    }
    return _ESTIMATORS[analysis.design.kind]._restored(analysis, settings)
