"""A treatment that is an amount, as good as random given the covariates.

One set of scores (`pseudo_outcome.dose`) serves two designs: the slope, and a shift.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catehal.designs.design import Design, Scored
from catehal.designs.plan import Plan
from catehal.designs.words import Words
from catehal.inputs.columns import Label
from catehal.inputs.dose import DoseStudy, dose_study_notices
from catehal.inputs.rows import Rows
from catehal.inputs.site_covariates import comparing, confounding_notices, fold_clusters
from catehal.inputs.sites import Sites
from catehal.nuisance.cross_fit import CrossFitting
from catehal.nuisance.dose_density import fit_density
from catehal.nuisance.dose_knots import choose_knots
from catehal.nuisance.dose_models import outcome_at_knots
from catehal.nuisance.dose_sites import with_site_means
from catehal.nuisance.super_learner import unweighted_notices
from catehal.pseudo_outcome.dose import MUCH_UNREACHED, DoseScores
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.support import FEW_ROWS
from catehal.runtime.arrays import Floats, Ints, effective_n
from catehal.runtime.notices import Notice, Option, count, listed

_DETERMINED = 0.75  # the share of the dose's variance that the covariates may explain
_LEAST_VARIANCE = 0.05  # of the median one, for a dose given the covariates
_FEW_STAY = 0.01  # a share of rows; the one with the highest dose can never be raised
_FEW_CARRY = 20  # rows of equal weight, for a shift
_SLOPE_ROWS, _SLOPE_SHARE = 200, 1 / 15  # a normal dose's slope has a third of the rows behind it
_MODELS = {
    "outcome": "the outcome given the dose",
    "propensity": "the dose's normal score",
    "spread": "the dose's spread",
    "heap": "the chance of the commonest dose",
}
_CURVE_METHODS = (
    "The dose's conditional density was an exponential tilt of its empirical distribution. The "
    "dose-response curve was a Highly Adaptive Lasso regression of a doubly robust score on the "
    "dose (Kennedy, Ma, McHugh and Small, 2017)."
)
_ASSUMPTIONS = {
    "No unmeasured confounding": (
        "Among people with the same covariates, the dose is as good as random. The data cannot "
        "show this."
    ),
    "Overlap": (
        "The curve needs every kind of person to have some chance of each dose. A slope or a shift "
        "needs only doses near their own."
    ),
}


@dataclass(frozen=True)
class DoseDesign(Design):
    """What the slope and a shift share."""

    estimator: ClassVar[str] = "DoseEstimator"
    stored: ClassVar[tuple[str, ...]] = ("scores",)

    scores: DoseScores

    @property
    def rows(self) -> DoseStudy:
        return self.scores.study

    @property
    @abstractmethod
    def meaning(self) -> str:
        """A sentence or two on how to read the effect."""

    @property
    @abstractmethod
    def borrowed(self) -> tuple[Floats, float]:
        """Return the share of each row's effect that the data of people like it do not give, and
        the standard error of an effect that rests on one row.
        """

    @property
    @abstractmethod
    def modelled_effect(self) -> Floats:
        """Return the effect on people like each row, by the nuisance models alone."""

    @abstractmethod
    def effect_notices(self) -> list[Notice]:
        """The warnings that bear on this effect, and not on the whole study."""

    def _words(self, effect: str, comparison: str, score: str) -> Words:
        """`comparison` has a place for the dose's name."""
        study = self.rows
        dose, outcome = study.label(study.dose_name), study.label(study.outcome_name)
        return Words(
            treatment=dose,
            outcome=outcome,
            effect=effect,
            comparison=comparison.format(dose),
            is_risk_difference=study.outcome_facts.ends == (0, 1),
            methods=f"We used {score}. {self.meaning} {_CURVE_METHODS}",
            assumptions=_ASSUMPTIONS,
            models=_MODELS,
        )

    @property
    def explained(self) -> float:
        """The share of the dose's variance that the covariates explain, or of its rank's if more.

        A long tail can hide that they determine all the other doses.
        """
        study = self.rows
        ranks = np.searchsorted(np.sort(study.A[study.counted]), study.A)
        return max(self.scores.explained(study.A), self.scores.explained(1.0 * ranks))


@dataclass(frozen=True)
class Slope(DoseDesign):
    """The effect of one more unit."""

    kind: ClassVar[str] = "dose_slope"

    @property
    def labels(self) -> tuple[Label, ...]:
        return "as given", "one more unit"

    @property
    def meaning(self) -> str:
        return (
            "The effect is a mean of the curve's slopes, which weights people by how much their "
            "dose varies, and the middle doses most."
        )

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        score = "a regression of the outcome's residuals on the dose's (Robinson, 1988)"
        return self._words("effect", "one more unit of {}", score)

    @cached_property
    def _moment(self) -> Moment:
        return self.scores.slope()

    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        return self._moment

    @property
    def modelled_effect(self) -> Floats:
        scores, variance = self.scores, self._moment.expected_denominator
        assert variance is not None
        mean = np.average(self.rows.A, weights=self.rows.weights)
        product = scores.expected_product(self.rows.A, self.rows.A - mean)
        return (product - (scores.expected_dose - mean) * scores.expected_outcome) / variance

    def tail_variance(self, codes: Callable[[Rows], Ints], n_groups: int) -> Floats:
        """Return (Σ influence)² - Σ influence², if positive, over the units with the largest w M.

        Where the curve bends, extreme doses all pull the slope one way, and most samples hold less
        than their share of them. So the most extreme units of a group count as a single one. That
        adds next to nothing if the curve is straight, or if the dose has no long tail.
        """
        study, moment, variance = self.rows, self._moment, np.zeros(n_groups)
        terms = pd.DataFrame({"N": moment.numerator, "M": moment.denominator})
        by_unit = terms.mul(study.weights, axis=0).groupby([codes(study), study.units]).sum()
        for group, units in by_unit[by_unit["M"] > 0].groupby(level=0):
            N, M = units.to_numpy().T / units["M"].sum()
            largest = np.argsort(M)[max(len(M) - FEW_ROWS, len(M) // 2) :]
            influence = (N - N.sum() * M)[largest] / np.sqrt(np.maximum(1 - M[largest], 1e-12))
            variance[group] = max(influence.sum() ** 2 - influence @ influence, 0)
        return variance

    @property
    def borrowed(self) -> tuple[Floats, float]:
        """People whose dose all but never varies say nothing of their own slope."""
        variance = self._moment.expected_denominator
        assert variance is not None
        study = self.rows
        usual = np.median(variance[study.counted & study.is_off_heap])
        return np.maximum(
            1 - variance / (_LEAST_VARIANCE * usual), 0
        ), self.scores.noise / usual**0.5

    def effect_notices(self) -> list[Notice]:
        study = self.rows
        sizes = study.weights * self._moment.denominator
        effective, n = effective_n(sizes), effective_n(study.weights)
        if effective >= min(_SLOPE_ROWS, _SLOPE_SHARE * n):
            return []
        return [
            Notice(
                "slope_of_few",
                "A few extreme doses carry the slope: the rows behind it are worth {effective:.0f} "
                "of equal weight. If the curve bends, the slope is mostly theirs, and says little "
                "of the usual doses. Prefer the curve or a shift, or use the dose's logarithm.",
                effective=float(effective),
            )
        ]

    def overlap_notices(self, lacking: list[str]) -> list[Notice | str]:
        if not lacking:
            return []
        return [
            Notice(
                "dose_overlap",
                "Poor overlap: {findings}. The dose hardly varies among such people, so the data "
                "say little of its effect on them. Restrict the study to people whose dose could "
                "have been another.",
                findings=listed(lacking, most=3, quote=False),
            )
        ]


@dataclass(frozen=True)
class Dose(Slope):
    """A whole study of doses, which is asked for its curve. Its one effect is the slope."""

    kind: ClassVar[str] = "dose"


@dataclass(frozen=True)
class Shift(DoseDesign):
    """The effect of adding `by` to each dose that then stays within the data."""

    kind: ClassVar[str] = "dose_shift"
    stored: ClassVar[tuple[str, ...]] = ("scores", "by")

    by: float

    @property
    def labels(self) -> tuple[Label, ...]:
        return "as given", f"shifted by {self.by:+g}"

    @property
    def meaning(self) -> str:
        return (
            "A dose that this would take outside the range of the data stays as it is "
            f"({count(self.n_staying, 'row')})."
        )

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        verb = "raising" if self.by > 0 else "lowering"
        score = "the doubly robust score of a shift (Díaz and van der Laan, 2012)"
        return self._words("effect", f"{verb} {{}} by {abs(self.by):g}", score)

    @property
    def effect_limit(self) -> float:
        low, high = self.rows.outcome_facts.ends
        return high - low

    @cached_property
    def _scored(self) -> tuple[Moment, Floats]:
        return self.scores.shift(self.by)

    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        return self._scored[0]

    @property
    def modelled_effect(self) -> Floats:
        scores = self.scores
        return scores.expected_product(scores.shifted(self.by)) - scores.expected_outcome

    @property
    def density_ratio(self) -> Floats:
        """Weighted by this, the observed rows stand for the shifted ones."""
        return self._scored[1]

    @property
    def n_staying(self) -> int:
        return int(np.sum(self.rows.counted & ~self.scores.is_moved(self.by)))

    @property
    def borrowed(self) -> tuple[Floats, float]:
        """A shifted dose may be all but unknown among people like a row."""
        unreached = self._scored[0].sides[0].unreached
        assert unreached is not None
        return unreached.share, self.scores.noise

    def effect_notices(self) -> list[Notice]:
        study, by, notices = self.rows, Option("by", self.by), []
        n, (low, high) = int(study.counted.sum()), study.dose_range
        if self.n_staying > max(_FEW_STAY * n, 1):
            notices.append(
                Notice(
                    "doses_stay",
                    "{by} would take {rows} of {n:,} outside the doses in the data, {low:g} to "
                    "{high:g}. Those doses stay as they are, and count with an effect of zero.",
                    by=by,
                    rows=count(self.n_staying, "row"),
                    n=n,
                    low=low,
                    high=high,
                )
            )
        effective = effective_n(study.weights * self.density_ratio)
        unreached = float(np.average(self.borrowed[0], weights=study.weights))
        if unreached > MUCH_UNREACHED or effective < min(_FEW_CARRY, n / 10):
            notices.append(
                Notice(
                    "shift_overlap",
                    "Poor overlap: {by} takes {share:.0%} of people to a dose that hardly anyone "
                    "like them received, and the weighted rows are worth {effective:,.0f}. The "
                    "effect leans on the outcome model and may be biased. Choose a smaller shift, "
                    "or one that leads to doses in use.",
                    by=by,
                    share=unreached,
                    effective=float(effective),
                )
            )
        return notices


def as_doses(design: Design) -> DoseDesign:
    """Return the design if it is a study of doses, and refuse any other."""
    if not isinstance(design, DoseDesign):
        raise TypeError("This needs a study of doses: a fitted DoseEstimator.")
    return design


def score_doses(
    study: DoseStudy, notices: list[Notice], plan: Plan, fitting: CrossFitting
) -> Scored:
    """Layers 1 and 2. With repeats, each row's held-out predictions are averaged."""
    knots, seen = choose_knots(study), replace(study, covariates=with_site_means(study))
    folded = replace(seen, clusters=fold_clusters(seen, study.A))
    nuisances = fitting.run(folded, [partial(outcome_at_knots, plan.learners["outcome"], knots)])
    outcome = nuisances.predictions["outcome"].mean(axis=0)
    chances, of_dose = fit_density(folded, knots, outcome, plan.learners["propensity"], fitting)
    nuisances |= of_dose
    kept = replace(study, covariates=study.covariates.without_raw(), sites=Sites())
    design = Dose(DoseScores(kept, knots, outcome, chances))
    surplus, residuals = study.A - design.scores.expected_dose, design.scores.observed.residuals
    told = [
        *dose_study_notices(study),
        *notices,
        *nuisances.notices,
        *_determined_notices(design),
        *confounding_notices(seen, comparing(seen, study.A), surplus, residuals, takes_sites=True),
    ]
    for role, learner in plan.learners.items():
        told += unweighted_notices(learner, study.sampling.is_weighted, f"{role} ")
    record: dict[str, Any] = {
        "is_fitted_by_arm": False,
        "sites": list(study.sites.names),
        "site_columns": list(study.sites.hidden),
    }
    if (learner := plan.learners["propensity"]) is not None:
        roles = {"spread", "heap"} & {role for role, *_ in nuisances.records}
        record |= {f"{role}_learner": type(learner).__name__ for role in sorted(roles)}
    return Scored(design, nuisances.learners, told, record)


def _determined_notices(design: Dose) -> list[Notice]:
    if design.explained < _DETERMINED:
        return []
    return [
        Notice(
            "dose_determined",
            "The covariates almost determine the dose: they explain {share:.0%} of the variance of "
            "{name!r}. People who are alike got much the same dose, so every result leans on the "
            "models, and the curve most of all. Leave out any covariate that only sets the dose, "
            "or was computed from it; otherwise trust only a small shift.",
            share=design.explained,
            name=design.rows.dose_name,
        )
    ]
