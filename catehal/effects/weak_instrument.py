"""Limits by profile, and for a linear summary, that allow for a weak instrument.

They start from a regression's estimate ± t × standard error, which takes the share of compliers δ
for known. Two things are added.

All standard errors are multiplied by the factor by which Fieller's limits for the average effect
reach further than Wald's. It is one for a strong instrument, and infinite where those limits are.

At a profile v, let g = (t × se(δ(v)) / δ(v))², or one if that is less. Where g is one the data
cannot tell the compliers' share from zero, and the fit there is borrowed from other profiles. The
standard error is at least g times that of the profile's own ratio, se(ITT(v)) / δ(v).
"""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.effects.groups import groups_by
from catehal.hal.inference.confidence import critical_value
from catehal.hal.inference.intervals import Request, intervals
from catehal.pseudo_outcome.strata import has_levels
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, listed, warn

_LEVEL = 0.95  # at which a first stage is judged, so that a standard error depends on no level


def inflation(analysis: Analysis) -> float:
    """The factor for standard errors. It is one for a design with no first stage."""
    if not analysis.parts:
        return 1.0
    effects = averages(analysis)
    row, wald = effects.table(_LEVEL).iloc[0], critical_value(_LEVEL, effects.means.dof[0])
    farthest = max(row["upper"] - row["estimate"], row["estimate"] - row["lower"])
    return float(np.fmax(farthest / (wald * row["std_error"]), 1))


def inflated(table: pd.DataFrame, analysis: Analysis, limit: float = np.inf) -> pd.DataFrame:
    """The table, with its standard errors and limits widened by `inflation`."""
    if (factor := inflation(analysis)) == 1:
        return table
    if np.isinf(factor):
        return table.assign(std_error=np.inf, lower=-np.inf, upper=np.inf)
    estimate = table["estimate"]
    return table.assign(
        std_error=factor * table["std_error"],
        lower=np.maximum(estimate - factor * (estimate - table["lower"]), -limit),
        upper=np.minimum(estimate + factor * (table["upper"] - estimate), limit),
    )


def few_compliers(
    analysis: Analysis, values: Floats, positions: list[int] | None = None
) -> tuple[Bools, Floats]:
    """Whether each profile may have no compliers, and the least standard error there."""
    if not analysis.parts:
        return np.zeros(values.shape[1], dtype=bool), np.zeros(values.shape[1])
    on_outcome, on_uptake = (
        intervals(part.fit(positions=positions), values, Request(_LEVEL), None)
        for part in analysis.parts
    )
    margin = np.maximum((on_uptake["upper"] - on_uptake["estimate"]).to_numpy(), 1e-12)
    direction = np.sign(np.average(analysis.moment().denominator, weights=analysis.rows.weights))
    share = np.maximum(direction * on_uptake["estimate"].to_numpy(), margin)
    return share == margin, (margin / share) ** 2 * on_outcome["std_error"].to_numpy() / share


def warn_of_few_compliers(is_few: Bools) -> None:
    if is_few.any():
        warn(
            Notice(
                "few_compliers",
                "Hardly any compliers: for {n:,} of the {total:,} rows asked about, the instrument "
                "may move no one's treatment, so the data say little of the effect there. They "
                "are flagged `thin_data`.",
                about="variation",
                n=int(is_few.sum()),
                total=len(is_few),
            )
        )


def warn_of_unmoved_levels(analysis: Analysis, positions: list[int]) -> None:
    """A level with no compliers leaves the equations of a linear summary nearly singular."""
    unmoved = []
    for j in positions if analysis.parts else []:
        covariates = analysis.rows.covariates
        column = covariates.encoder.columns[j]
        if has_levels(column, covariates.values[j, analysis.rows.counted]):
            upper = averages(analysis, grouping=groups_by(analysis, j)).table(_LEVEL)["upper"]
            unmoved += [f"{column.name} = {level}" for level in upper.index[np.isinf(upper)]]
    if unmoved:
        warn(
            Notice(
                "unmoved_levels",
                "The instrument may move no one's treatment where {levels}. The coefficients are "
                "then unreliable, and so are their limits. Leave that column out of the "
                "projection, or use the effects by group.",
                levels=listed(unmoved, most=3, quote=False),
            )
        )
