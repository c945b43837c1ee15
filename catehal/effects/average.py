"""Average effects, each from its own efficient influence function.

With g the propensity, Q0 and Q1 the outcome predictions and η the pseudo-outcome:

    target    numerator                               denominator
    all       η                                       1
    treated   g η + (A - g)(Q1 - Q0)                  A
    control   (1 - g) η - (A - g)(Q1 - Q0)            1 - A
    overlap   g(1 - g) η + (1 - 2g)(A - g)(Q1 - Q0)   (A - g)²

Each is h(g) η + h'(g)(A - g)(Q1 - Q0) over h(g) + h'(g)(A - g), for the population's tilt h.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from catehal.effects.means import Ratios, ratios
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores, aipw
from catehal.runtime.arrays import Floats, Ints

TILTS: dict[str, Callable[[Floats], tuple[Any, Any]]] = {  # h(g) and h'(g)
    "all": lambda g: (np.ones_like(g), 0.0),
    "treated": lambda g: (g, 1.0),
    "control": lambda g: (1 - g, -1.0),
    "overlap": lambda g: (g * (1 - g), 1 - 2 * g),
}


def averages(study: Study, scores: Scores, target: str, group: Ints | None = None) -> Ratios:
    g = scores.propensity
    tilt, slope = TILTS[target](g)
    correction = slope * (study.A - g)
    plug_in = scores.outcome[..., 1] - scores.outcome[..., 0]
    numerator = tilt * aipw(study.A, study.Y, scores.outcome, g) + correction * plug_in
    parts = numerator, tilt + correction, tilt / np.where(study.A, g, 1 - g)
    numerator, denominator, reach = (part.mean(axis=0) for part in parts)
    return ratios(study, numerator, denominator, reach, group)


def average_effect(study: Study, scores: Scores, target: str, level: float) -> pd.DataFrame:
    result = averages(study, scores, target)
    critical, index = critical_value(level, result.dof), pd.Index([target], name="population")
    return interval_table(result.estimate, result.std_error, critical, index, study.effect_limit)
