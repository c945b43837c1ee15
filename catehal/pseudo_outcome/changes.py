"""The score of a difference in differences.

For a cohort and a period, let ΔY be the change since the cohort's base, D mark the cohort, m(W) be
the mean of ΔY among its comparison units, and r(W) the odds of being in the cohort rather than
among those. The effect on the cohort in that period is the ratio of the means of

    N = [D - (1 - D) r(W)] (ΔY - m(W))          M = D

(Sant'Anna and Zhao; Callaway and Sant'Anna). r is scaled so that the two sides have equal weight.
Without covariates the ratio is then the difference of the two sides' mean changes.

An average over cohorts and periods adds up each unit's N and its M. So a unit's influence,
N - θ M, holds all its periods, and also the term for the cohorts' estimated shares.

Residuals are taken about their own side's mean, which makes them too small. With h a cluster's
share of the side's weight, each is divided by √(1 - 2h + Σh²). A side that lies within one cluster
has no residual, so its noise is taken from the other units: see `pseudo_outcome.support`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.panel import Panel
from catehal.pseudo_outcome.moment import Moment, Observed, Side, Unreached
from catehal.runtime.arrays import Bools, Floats, Ints

LEAST_PROPENSITY = 1e-6
_SUMS = ("numerator", "treated", "control", "noise", "noise_weight", "unreached", "changes")
CONTROL_NAME = "comparison unit"


@dataclass(frozen=True)
class Terms:
    """The terms of one cohort's comparisons: one for each unit and period, on either side."""

    unit: Ints
    period: Ints
    group: Ints
    is_treated: Bools
    has_changed: Bools  # ΔY is not zero; a rare outcome is often the same in both periods
    residual: Floats  # ΔY - m(W)
    chance: Floats  # of being a comparison unit rather than in the cohort, given W
    bounded: Floats  # that chance, truncated

    def take(self, chosen: Any) -> "Terms":
        return Terms(*(getattr(self, field.name)[chosen] for field in fields(self)))


def summed(panel: Panel, by_cohort: Iterable[Terms], n_groups: int) -> list[Moment]:
    """Return, for each group, every unit's N and M summed over these terms."""
    sums = np.zeros((len(_SUMS), n_groups * panel.n))
    for unmatched in by_cohort:
        terms = _matched(unmatched, n_groups, panel.n_periods)
        for total, values in zip(sums, _contributions(panel, terms), strict=True):
            np.add.at(total, terms.group * panel.n + terms.unit, values)
    by_group = sums.reshape(len(_SUMS), n_groups, panel.n).swapaxes(0, 1)
    return [_as_moment(**dict(zip(_SUMS, each, strict=True))) for each in by_group]


def sides_present(terms: Terms, n_groups: int, n_periods: int) -> tuple[Bools, Bools]:
    """(groups, periods): where there are treated units, and where comparison units."""
    present = np.zeros((2, n_groups, n_periods), dtype=bool)
    present[terms.is_treated.astype(int), terms.group, terms.period] = True
    return present[1], present[0]


def _matched(terms: Terms, n_groups: int, n_periods: int) -> Terms:
    """Each group's treated units with its own comparison units or, lacking any, with them all."""
    treated, control = sides_present(terms, n_groups, n_periods)
    chosen = [np.flatnonzero(treated[terms.group, terms.period])]
    groups = [terms.group[chosen[0]]]
    for group in np.flatnonzero((lacking := treated & ~control).any(axis=1)):
        chosen.append(np.flatnonzero(~terms.is_treated & lacking[group, terms.period]))
        groups.append(np.full(len(chosen[-1]), group))
    return replace(terms.take(np.concatenate(chosen)), group=np.concatenate(groups))


def _odds_weights(panel: Panel, terms: Terms) -> Floats:
    """One for a treated unit. For the others r(W), scaled to the treated units' weight."""
    cell, weights = terms.group * panel.n_periods + terms.period, panel.weights[terms.unit]
    odds = np.maximum(1 / terms.bounded - 1, LEAST_PROPENSITY) * ~terms.is_treated
    treated, control = (np.bincount(cell, weights * each) for each in (terms.is_treated, odds))
    return np.where(terms.is_treated, 1, odds * treated[cell] / control[cell])


def _contributions(panel: Panel, terms: Terms) -> tuple[Floats, ...]:
    """What each term adds to its unit's `_SUMS`."""
    is_treated, multiplier = terms.is_treated, _odds_weights(panel, terms)
    side = 2 * (terms.group * panel.n_periods + terms.period) + is_treated
    weights = panel.weights[terms.unit] * multiplier
    share = weights / np.bincount(side, weights)[side]
    mean = np.bincount(side, share * terms.residual)

    n_clusters = panel.sampling.n_units
    cell, cells = pd.factorize(side * n_clusters + panel.units[terms.unit])
    leverage, side_of_cell = np.bincount(cell, share), cells // n_clusters
    is_alone = np.bincount(side_of_cell)[side] == 1
    left = 1 - 2 * leverage[cell] + np.bincount(side_of_cell, leverage**2)[side]
    noise = ~is_alone * (terms.residual - mean[side]) / np.sqrt(np.maximum(left, 1e-12))

    # The comparison units' corrected residuals need not sum to zero. The treated make up for it.
    centre = (mean - np.bincount(side, share * noise))[side - is_treated]
    truncated = np.maximum(1 - terms.chance / terms.bounded, 0)
    return (
        np.where(is_treated, terms.residual - centre, -multiplier * noise),
        multiplier * is_treated,
        multiplier * ~is_treated,
        multiplier * noise,
        multiplier * ~is_alone,
        np.where(is_treated, truncated, multiplier * is_alone),
        terms.has_changed.astype(float),
    )


def _as_moment(
    numerator: Floats,
    treated: Floats,
    control: Floats,
    noise: Floats,
    noise_weight: Floats,
    unreached: Floats,
    changes: Floats,
) -> Moment:
    """`treated` and `control` are each unit's multipliers, summed on either side."""
    zeros, ones = (np.broadcast_to(value, len(numerator)) for value in (0.0, 1.0))
    mean_noise = noise / np.where(noise_weight > 0, noise_weight, np.inf)
    return Moment(
        numerator=numerator,
        denominator=treated,
        multiplier=treated + control,
        sides=(
            Side("treated unit", treated > 0, treated, ones),
            Side(
                CONTROL_NAME,
                control > 0,
                control,
                ones,
                None,
                Unreached(unreached, zeros, treated),
            ),
        ),
        observed=Observed(
            np.where(noise_weight > 0, mean_noise, np.nan), zeros, mean_noise, is_stuck=changes == 0
        ),
        prognosis=zeros,
        is_trusted=np.ones(len(numerator), dtype=bool),
    )
