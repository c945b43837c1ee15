"""A regression's intervals at given profiles, and contrasts, allowing for thin data there."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import (
    means_of_arms,
    precision_limits,
)
from catehal.effects.borrowing import borrowing
from catehal.effects.weak_instrument import few_compliers, inflated, warn_of_few_compliers
from catehal.hal.basis.guides import Guides
from catehal.hal.inference.intervals import Request, differences, intervals
from catehal.inputs.encoder import Encoder
from catehal.inputs.rows import Rows
from catehal.pseudo_outcome.scales import link_of
from catehal.pseudo_outcome.strata import (
    LITTLE_INFORMATION,
    floor_at,
    floor_between,
    information_at,
    scarcity_floor_at,
    stretches_of,
)
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import count, listed, warn


def regression_intervals(
    analysis: Analysis,
    values: Floats,
    request: Request,
    index: Any = None,
    scale: str = "difference",
    positions: list[int] | None = None,
) -> pd.DataFrame:
    """One regression's table, on its own scale: for a ratio or a risk, that of the link.

    It is of a pair's effect or an arm's mean, on the modifiers or the covariates at `positions`.
    """
    floor = floor_at([analysis.strata[j] for j in positions or analysis.positions], values)
    scarce, least = _scarcity(analysis, values, scale, positions)
    is_few, borrowed = few_compliers(analysis, values, positions)
    warn_of_few_compliers(is_few)
    thin, floor = scarce | is_few | (floor > 0), np.max([floor, least, borrowed], axis=0)
    if scale != "difference":
        overall = means_of_arms(analysis).estimate
        floor = floor * link_of(analysis.study, scale).slope(overall).max()
    is_effect = scale == "difference" and len(analysis.arms) == 2
    fit, limit = (
        analysis.fit(scale, positions),
        analysis.design.effect_limit if is_effect else np.inf,
    )
    if positions is not None or not is_effect:  # the main fit's were given when it was made
        for notice in fit.notices:
            warn(notice)
    of_average, dof = precision_limits(analysis)
    table = intervals(fit, values, request, index, limit, np.maximum(floor, of_average), dof)
    table = inflated(table, analysis, limit)
    table.insert(5, "thin_data", thin)
    return table


def _scarcity(
    analysis: Analysis,
    values: Floats,
    scale: str = "difference",
    positions: list[int] | None = None,
) -> tuple[Bools, Floats]:
    """Whether an arm has little information near each row, and the least standard error there."""
    fit, columns = analysis.fit(scale, positions), positions or analysis.positions
    if not columns or not len(fit.average.guides.slopes):  # an earlier release's fit has none
        return np.zeros(values.shape[1], dtype=bool), np.zeros(values.shape[1])
    guides, encoder = fit.average.guides, fit.encoder
    of_rows = partial(_imprecise_indices, guides, encoder, columns)
    stretches = analysis.remembered(
        ("stretches", analysis.fit_key(scale, positions)),
        lambda: stretches_of(analysis.pilot, analysis.moments, of_rows),
    )
    indices = guides.imprecise_indices(encoder.to_unit_cube(values))
    nearby = [analysis.strata[j] for j in columns], values, stretches, indices
    least = scarcity_floor_at(*nearby)
    if len(columns) < len(analysis.strata):
        # A point averages over the covariates that are no modifiers, so it can rest on the outcome
        # model although both arms have rows near it.
        strata = zip(nearby[0], values, strict=True)
        hidden = [each.support.hidden_variance[each.locate(column)] for each, column in strata]
        least = np.maximum(least, np.sqrt(np.min(hidden, axis=0)))
    is_borrowed, borrowed = borrowing(analysis, fit, values, columns)
    return is_borrowed | (information_at(*nearby) < LITTLE_INFORMATION), np.maximum(least, borrowed)


def _imprecise_indices(guides: Guides, encoder: Encoder, columns: list[int], rows: Rows) -> Floats:
    return guides.imprecise_indices(encoder.to_unit_cube(rows.covariates.values[columns]))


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


def regression_contrast(
    analysis: Analysis, new_a: Any, new_b: Any, level: float
) -> tuple[pd.DataFrame, Floats, Floats]:
    """The table of a pair's regression at `new_a` less that at `new_b`; and the two as read."""
    (first, index), (second, other) = analysis.read(new_a, "new_a"), analysis.read(new_b, "new_b")
    if len(index) != len(other) and 1 not in (len(index), len(other)):
        raise ValueError(
            f"new_a has {count(len(index), 'row')} and new_b has {len(other):,}. Give them the "
            "same number of rows, or one of them a single row to compare with all the others."
        )
    first, second = np.broadcast_arrays(first, second)
    _refuse_unseen_change(analysis.modifiers.encoder, first, second)
    index = index if len(index) == first.shape[1] else other
    floor = floor_between([analysis.strata[j] for j in analysis.positions], first, second)
    (scarce_a, least_a), (scarce_b, least_b) = (_scarcity(analysis, v) for v in (first, second))
    thin, floor = scarce_a | scarce_b | (floor > 0), np.maximum(floor, np.abs(least_a - least_b))
    limit = 2 * analysis.design.effect_limit
    dof = precision_limits(analysis)[1]
    table = differences(analysis.hal, first, second, level, index, limit, floor, dof)
    if (blind := table["std_error"].to_numpy() == 0).any():
        _warn_of_ignored_change(analysis, new_a, new_b, blind)
    is_few = few_compliers(analysis, first)[0] | few_compliers(analysis, second)[0]
    warn_of_few_compliers(is_few)
    return inflated(table, analysis, limit).assign(thin_data=thin | is_few), first, second


def _warn_of_ignored_change(analysis: Analysis, new_a: Any, new_b: Any, blind: Bools) -> None:
    """Warn if the two profiles differ in the `blind` rows, where the contrast is 0 ± 0 by
    construction.
    """
    tables = analysis.table_of(new_a, "new_a"), analysis.table_of(new_b, "new_b")
    a, b = (table.frame.set_axis(table.names, axis=1) for table in tables)

    def differs(name: str) -> bool:
        codes = pd.factorize(np.concatenate([a[name].astype(object), b[name].astype(object)]))[0]
        return bool(np.any((codes[: len(a)] != codes[len(a) :]) & blind))

    names = analysis.rows.covariates.encoder.names
    if ignored := [name for name in names if name in a and name in b and differs(name)]:
        warn(
            f"new_a and new_b differ in {listed(ignored)}, which the fitted effect does not depend "
            "on, so their contrast is zero by construction. Refit with it among the "
            f"effect_modifiers, now {listed(analysis.modifiers.encoder.names)}, or use "
            "group_effects."
        )
