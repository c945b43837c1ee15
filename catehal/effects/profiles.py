"""Effects at given values of the modifiers, and differences between them."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.support import floor_at, floor_between
from catehal.hal.fit import HALFit
from catehal.hal.inference.intervals import Request, differences, estimates, intervals
from catehal.inputs.encoder import Encoder
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import count, listed, warn


def effects(analysis: Analysis, new: Any, request: Request) -> Floats:
    values, limit = analysis.read(new)[0], analysis.study.effect_limit
    analysis.hal.encoder.extrapolated(values)
    estimate = np.clip(estimates(analysis.hal, values, request), -limit, limit)
    _warn_at_limit(estimate, limit)
    return estimate


def effect_intervals(analysis: Analysis, new: Any, request: Request) -> pd.DataFrame:
    values, index = analysis.read(new)
    table = intervals_on(analysis, analysis.hal, analysis.positions, values, request, index)
    _warn_at_limit(table["estimate"].to_numpy(), analysis.study.effect_limit)
    return table


def intervals_on(
    analysis: Analysis,
    fit: HALFit,
    positions: list[int],
    values: Floats,
    request: Request,
    index: Any = None,
) -> pd.DataFrame:
    """The intervals of a HAL fit on the covariates at `positions`, allowing for thin subgroups."""
    floor = floor_at([analysis.strata[j] for j in positions], values)
    table = intervals(fit, values, request, index, analysis.study.effect_limit, floor)
    table.insert(5, "thin_data", floor > 0)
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
    floor = floor_between([analysis.strata[j] for j in analysis.positions], first, second)
    limit = 2 * analysis.study.effect_limit
    table = differences(analysis.hal, first, second, level, index, limit, floor)
    if (blind := table["std_error"].to_numpy() == 0).any():
        _warn_of_ignored_change(analysis, new_a, new_b, blind)
    return table.assign(thin_data=floor > 0)


def _warn_of_ignored_change(analysis: Analysis, new_a: Any, new_b: Any, blind: Bools) -> None:
    """In the `blind` rows the contrast is 0 ± 0, which is right only if the profiles are equal."""
    tables = analysis.table_of(new_a, "new_a"), analysis.table_of(new_b, "new_b")
    a, b = (table.frame.set_axis(table.names, axis=1) for table in tables)

    def differs(name: str) -> bool:
        codes = pd.factorize(np.concatenate([a[name].astype(object), b[name].astype(object)]))[0]
        return bool(np.any((codes[: len(a)] != codes[len(a) :]) & blind))

    names = analysis.study.covariates.encoder.names
    if ignored := [name for name in names if name in a and name in b and differs(name)]:
        warn(
            f"new_a and new_b differ in {listed(ignored)}, which the fitted effect does not depend "
            "on, so their contrast is zero by construction. Refit with it among the "
            f"effect_modifiers, now {listed(analysis.hal.encoder.names)}, or use group_effects."
        )
