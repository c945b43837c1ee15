"""Effects at given values of the modifiers, and differences between them."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.arrays import Floats
from catehal.effects.analysis import Analysis
from catehal.hal.intervals import Request, differences, estimates, intervals
from catehal.inputs.encoder import Encoder
from catehal.notices import count, listed, warn


def effects(analysis: Analysis, new: Any, request: Request) -> Floats:
    values, limit = analysis.read(new)[0], analysis.study.effect_limit
    analysis.hal.encoder.extrapolated(values)
    estimate = np.clip(estimates(analysis.hal, values, request), -limit, limit)
    _warn_at_limit(estimate, limit)
    return estimate


def effect_intervals(analysis: Analysis, new: Any, request: Request) -> pd.DataFrame:
    values, index = analysis.read(new)
    table = intervals(analysis.hal, values, request, index, analysis.study.effect_limit)
    _warn_at_limit(table["estimate"].to_numpy(), analysis.study.effect_limit)
    return table


def _warn_at_limit(estimate: Floats, limit: float) -> None:
    if n_cut := int(np.sum(np.abs(estimate) >= limit)):
        warn(
            f"In {count(n_cut, 'row')} the estimate passed ±{limit:g}, the largest possible effect "
            "on this two-valued outcome, and was set to that bound."
        )


def _refuse_unseen_change(encoder: Encoder, first: Floats, second: Floats) -> None:
    """Rows that differ only in columns that were left out would differ by 0 ± 0."""
    used = {feature.column for feature in encoder.features}
    left_out = np.array([j not in used for j in range(len(first))])
    differs = ~((first == second) | (np.isnan(first) & np.isnan(second)))
    unseen = differs[:, ~differs[~left_out].any(axis=0)].any(axis=1)
    if unseen.any():
        raise ValueError(
            f"new_a and new_b differ only in {listed(np.array(encoder.names)[unseen])}, which in "
            "training was constant or repeated another column, so the data cannot compare them. "
            "Change the column that it repeats as well."
        )


def contrast(analysis: Analysis, new_a: Any, new_b: Any, level: float) -> pd.DataFrame:
    (first, index), (second, other) = analysis.read(new_a, "new_a"), analysis.read(new_b, "new_b")
    if len(index) != len(other) and 1 not in (len(index), len(other)):
        raise ValueError(
            f"new_a has {count(len(index), 'row')} and new_b has {len(other):,}. Give them the "
            "same number of rows, or one of them a single row to compare with all the others."
        )
    first, second = np.broadcast_arrays(first, second)
    _refuse_unseen_change(analysis.hal.encoder, first, second)
    index = index if len(index) == first.shape[1] else other
    return differences(analysis.hal, first, second, level, index, 2 * analysis.study.effect_limit)
