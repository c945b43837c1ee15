"""Difference in differences, for units that start treatment in one period or in several.

Each cohort's change since its base is compared with that of units which are still untreated. The
nuisances are in `nuisance.trends`, and the score in `pseudo_outcome.changes`. The effect is the
mean over the treated unit-periods.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd

from catehal.designs.design import Design
from catehal.designs.words import Words
from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.panel import Comparison, Panel
from catehal.nuisance.penalised import PenalisedGLM
from catehal.nuisance.trends import is_enough
from catehal.pseudo_outcome.changes import (
    CONTROL_NAME,
    LEAST_PROPENSITY,
    Terms,
    sides_present,
    summed,
)
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.truncation import MATERIAL_SHARE, least_chance
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, count, listed
from catehal.runtime.wording import capital

# For a comparison, the group of each unit and period, in any shape that broadcasts; -1 for none.
Labelling = Callable[[Comparison], Ints]

_LEAST_SHARE = 0.02  # of the mean of M: the least that δ is taken to be


@dataclass(frozen=True)
class DifferenceInDifferences(Design):
    kind: ClassVar[str] = "panel"
    estimator: ClassVar[str] = "DiDEstimator"
    stored: ClassVar[tuple[str, ...]] = ("panel", "trend", "propensity", "bounds")
    populations: ClassVar[Mapping[str, str]] = {"all": "treated", "treated": "treated"}
    has_overlapping_groups: ClassVar[bool] = True

    panel: Panel
    trend: Floats  # (units, periods): m(W) is the difference of two columns
    propensity: Floats  # (units, starts): the chance of each of the panel's distinct starts
    bounds: tuple[float, ...] | None  # on the chance of being in the cohort; None for automatic

    @property
    def rows(self) -> Panel:
        return self.panel

    @property
    def labels(self) -> tuple[Label, ...]:
        return "comparison", "treated"

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        panel = self.panel
        untreated = "not yet treated" if panel.comparison == "not_yet" else "never treated"
        base = "the period before its start"
        if panel.anticipation:
            base = f"{panel.anticipation + 1} periods before its start"
        return Words(
            treatment=panel.label(panel.treatment_name),
            outcome=panel.label(panel.outcome_name),
            population="the treated units, over their treated periods",
            arms=("comparison units", "treated units"),
            methods=(
                "We used difference in differences, as Callaway and Sant'Anna do: each cohort's "
                f"change since {base} was compared with that of the units {untreated}, and these "
                "effects were averaged over the treated unit-periods."
            ),
            assumptions={name: f"{capital(text)}." for name, text in self.assumed.items()},
            models={
                "outcome": "the untreated units' changes",
                "propensity": "the time of the start",
            },
        )

    @property
    def assumed(self) -> dict[str, str]:
        """What makes the estimate causal, by name, each as a clause."""
        panel = self.panel
        has_covariates = bool(panel.covariates.encoder.features)
        early = f"more than {count(panel.anticipation, 'period')} " if panel.anticipation else ""
        alike = " with the same covariates" if has_covariates else ""
        assumed = {
            "Parallel trends": "without treatment, the treated units' mean outcome would have "
            f"changed as that of comparison units{alike} did",
            "No anticipation": f"treatment has no effect {early}before it starts",
            "No spillover": "no unit's outcome depends on another's treatment",
        }
        if has_covariates:
            assumed["Overlap"] = "each kind of treated unit has comparison units like it"
        if not panel.seen.all():
            assumed["Missing rows"] = "whether a unit is seen is unrelated to its outcome's change"
        return assumed

    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        """The mean effect over the treated unit-periods."""
        return self._overall

    def response(
        self, pair: tuple[int, ...], scale: str, modifiers: Covariates, seed: int
    ) -> Moment:
        """With δ(V) a fit of E[M | V], and t(V) a first fit of the effect to the treated alone, the
        response is t + (N - t M) / δ.

        About a constant t, it would be drawn to the average wherever δ is too high, which is where
        few units are treated.
        """
        moment, panel = self._overall, self.panel
        N, M, is_treated = moment.numerator, moment.denominator, moment.denominator > 0
        if not modifiers.encoder.features or not is_enough(panel.units[is_treated]):
            return moment
        X, weights = modifiers.view("matrix"), panel.weights
        first = PenalisedGLM("splines", random_state=seed)
        first.fit(X[is_treated], N[is_treated] / M[is_treated], (weights * M)[is_treated])
        share = PenalisedGLM("splines", binary=True, random_state=seed).fit(X, M / M.max(), weights)
        least = _LEAST_SHARE * np.average(M, weights=weights)
        expected = np.maximum(share.predict(X) * M.max(), least)
        # The variance must not fall below what that least share implies.
        raised = np.maximum(least / moment.sides[0].weight, 1)
        treated, control = (replace(side, weight=side.weight * raised) for side in moment.sides)
        return replace(
            moment,
            numerator=N - first.predict(X) * (M - expected),
            denominator=expected,
            expected_denominator=expected,
            sides=(replace(treated, chance=treated.chance * raised), control),
        )

    def group_moments(self, codes: Ints, n_groups: int) -> list[Moment]:
        """Each group's treated unit-periods, against the comparison units of the same group."""
        if n_groups == 1 and codes.min() == 0:
            return [self.average]
        return self.moments(partial(after_start, self.panel.by_period(codes)), n_groups)

    def group_notices(self, codes: Ints, labels: pd.Index) -> list[str]:
        """Warnings of groups that split a cohort and lack comparison units, or change over time."""
        by_period, lacking = self.panel.by_period(codes), np.zeros(len(labels), dtype=bool)
        is_split = False
        for comparison in self.panel.comparisons():
            terms = self.terms(comparison, after_start(by_period, comparison))
            treated, control = sides_present(terms, len(labels), self.panel.n_periods)
            lacking |= (treated & ~control & (treated.sum(axis=0) > 1)).any(axis=1)
            is_split |= bool(np.any(treated.sum(axis=0) > 1))
        changes = (by_period >= 0) & (by_period != by_period.max(axis=1, keepdims=True))
        moving = (
            "Units move between these groups over time. If treatment can move them, the groups' "
            "estimates are not causal effects. Group by what was known before treatment."
        )
        borrowing = (
            f"The group {listed(labels[lacking])} has no comparison units of its own in some "
            "periods, so those of all the groups were used. That is biased if the groups' outcomes "
            "would have changed differently without treatment."
        )
        told = (borrowing, lacking.any()), (moving, is_split and changes.any())
        return [message for message, applies in told if applies]

    @cached_property
    def average(self) -> Moment:
        """Each side's weights in it are the units' own multipliers."""
        return self.moments(partial(after_start, np.zeros(1, dtype=np.int64)), 1)[0]

    @cached_property
    def _overall(self) -> Moment:
        """A regression needs each side's weight and chance as functions of W, not as they fell."""
        panel, (treated, control) = self.panel, self.average.sides
        observed = self.average.observed
        periods, by_odds, is_treated, predicted = np.zeros((4, panel.n))
        for each in panel.comparisons():
            after = each.start + np.flatnonzero(each.treated[:, each.start :].any(axis=0))
            in_cohort = self.propensity[:, np.searchsorted(self._starts, each.start)]
            periods += in_cohort * len(after)
            by_odds += in_cohort * (1 / self._chances(each)[1][:, after]).sum(axis=1)
            is_treated += in_cohort * (len(after) > 0)
            predicted += (self.trend[:, after] - self.trend[:, [each.base]]).sum(axis=1)
        return replace(
            self.average,
            sides=(
                replace(treated, weight=periods, chance=is_treated),
                replace(control, weight=periods, chance=periods / by_odds),
            ),
            observed=replace(observed, values=observed.stand_in),
            prognosis=predicted,
            is_trusted=self.untruncated_share > 0.9,
        )

    @cached_property
    def untruncated_share(self) -> Floats:
        """Return, for each unit, the least of its chances of being a comparison unit over its
        bound.
        """
        share = np.ones(self.panel.n)
        for each in self.panel.comparisons():
            chance, bounded = self._chances(each)
            is_used = each.treated.any(axis=0) & (np.arange(self.panel.n_periods) >= each.start)
            share = np.minimum(share, (chance / bounded)[:, is_used].min(axis=1, initial=1))
        return share

    @cached_property
    def _starts(self) -> Ints:
        return np.unique(self.panel.start)

    def _chances(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """(units, periods): the chance of being a comparison unit, before and after truncation."""
        panel, starts = self.panel, self._starts
        later = np.maximum(np.arange(panel.n_periods), comparison.base)
        is_comparable = panel.comparable_until(starts, starts - 1)[:, None] >= later
        comparable = self.propensity @ (is_comparable & (starts != comparison.start)[:, None])
        chance = comparable / (comparable + self.propensity[:, starts == comparison.start])
        if self.bounds is not None:
            low, high = 1 - self.bounds[1], 1 - self.bounds[0]
            return chance, np.clip(chance, max(low, LEAST_PROPENSITY), high)
        both = comparison.treated | comparison.control
        share = panel.weights @ comparison.control / np.maximum(panel.weights @ both, 1e-300)
        # Where some units were not seen, the share that the model expects can be the smaller.
        share = np.minimum(share, np.average(chance, axis=0, weights=panel.weights))
        floor = least_chance(np.maximum(both.sum(axis=0), 2), share)
        return chance, np.maximum(chance, np.maximum(floor, LEAST_PROPENSITY))

    def terms(self, comparison: Comparison, groups: Ints) -> Terms:
        """Return the score's terms for the unit-periods that are in some group."""
        groups = np.broadcast_to(groups, comparison.treated.shape)
        unit, period = np.nonzero((comparison.treated | comparison.control) & (groups >= 0))
        unexplained, (chance, bounded) = self.panel.Y - self.trend, self._chances(comparison)
        return Terms(
            unit=unit,
            period=period,
            group=groups[unit, period],
            is_treated=comparison.treated[unit, period],
            has_changed=self.panel.Y[unit, period] != self.panel.Y[unit, comparison.base],
            residual=unexplained[unit, period] - unexplained[unit, comparison.base],
            chance=chance[unit, period],
            bounded=bounded[unit, period],
        )

    def moments(
        self, labelling: Labelling, n_groups: int, comparisons: list[Comparison] | None = None
    ) -> list[Moment]:
        """Return, by group, each unit's N and M summed over the comparisons; by default all."""
        chosen = comparisons or self.panel.comparisons()
        return summed(self.panel, (self.terms(each, labelling(each)) for each in chosen), n_groups)

    def overlap_notices(self, lacking: list[str]) -> list[Notice | str]:
        panel, n_truncated = self.panel, 0
        for each in panel.comparisons():
            chance, bounded = self._chances(each)
            n_truncated += int(np.sum((each.treated & (chance < bounded))[:, each.start :]))
        findings = [finding for finding in lacking if CONTROL_NAME in finding]
        if n_truncated >= MATERIAL_SHARE * (n_treated := panel.averaged.sum()):
            findings.insert(
                0,
                f"{n_truncated:,} of {n_treated:,} treated rows have few untreated ones like them",
            )
        notice = Notice(
            "poor_overlap",
            "Poor overlap: {findings}. The effects on such units lean on the outcome model and may "
            "be biased. Look at the balance in the diagnostics, and restrict the study to the "
            "kinds of unit, and the periods, that have untreated units too.",
            findings=listed(findings, most=4, quote=False),
        )
        # The average needs no treated units like every comparison unit, but a profile does.
        untreated = [finding for finding in lacking if CONTROL_NAME not in finding]
        of_profiles = Notice(
            "no_treated_units",
            "Some kinds of unit were not treated: {findings}. An effect on the treated has no "
            "meaning for them, so do not rely on their conditional effects, which are flagged "
            "`thin_data`.",
            about="variation",
            findings=listed(untreated, most=3, quote=False),
        )
        return [each for each, some in ((notice, findings), (of_profiles, untreated)) if some]


def after_start(groups: Ints, comparison: Comparison) -> Ints:
    """The labelling that keeps the `groups` of the periods from the cohort's start on."""
    return np.where(np.arange(comparison.treated.shape[1]) >= comparison.start, groups, -1)
