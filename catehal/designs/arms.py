"""A treatment with two or more arms, randomised or as good as random given the covariates.

Each arm has a doubly robust score Γ_a (see `pseudo_outcome.scores`). A pair's effect has
N = Γ_treated - Γ_control and M = 1, and other populations tilt both (`pseudo_outcome.populations`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from catehal.designs.arm_words import words_of_arms
from catehal.designs.design import Design, Scored
from catehal.designs.plan import Plan
from catehal.designs.words import Words
from catehal.inputs import options
from catehal.inputs.adequacy import check_enough, study_notices
from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.duplicates import duplicate_notices
from catehal.inputs.site_covariates import confounding_notices
from catehal.inputs.site_guess import labellings
from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.inputs.within_sites import settle_sites
from catehal.nuisance.cross_fit import CrossFitting
from catehal.nuisance.models import check_learners
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.misfit import known_propensity_notices
from catehal.pseudo_outcome.moment import Moment, Observed, Side, Unreached
from catehal.pseudo_outcome.populations import TARGETS, freed_propensity, tilt
from catehal.pseudo_outcome.responses import first_estimates
from catehal.pseudo_outcome.scales import check_scale, link_of
from catehal.pseudo_outcome.scores import Scores, aipw
from catehal.pseudo_outcome.scoring import make_scores
from catehal.pseudo_outcome.strata import lacks_side, stratify
from catehal.pseudo_outcome.truncation import overlap_notices, resolve_bounds
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice

_TRUSTED = 0.9  # the least ratio of a propensity score to its truncated value


@dataclass(frozen=True)
class TreatmentArms(Design):
    """The scores are those of all the study's arms, whichever are asked about."""

    kind: ClassVar[str] = "arms"
    estimator: ClassVar[str] = "CATEEstimator"
    stored: ClassVar[tuple[str, ...]] = ("study", "scores", "has_automatic_bounds")
    populations: ClassVar[Mapping[str, str]] = {target: target for target in TARGETS}

    study: Study
    scores: Scores
    has_automatic_bounds: bool

    @property
    def rows(self) -> Study:
        return self.study

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.study.arms.labels

    @property
    def effect_limit(self) -> float:
        return self.study.effect_limit

    def outline(self) -> "TreatmentArms":
        return replace(self, study=self.study.outline(), scores=self.scores.outline())

    def check_question(self, scale: str, target: str) -> None:
        options.check_choice("target", target, TARGETS)
        check_scale(self.study, scale)

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        return words_of_arms(self.study, pair, scale, target)

    def overlap_notices(self, lacking: list[str]) -> list[Notice | str]:
        absent = set()
        for arm in range(1, self.study.n_arms) if lacking else []:
            strata = stratify(self.study, self.moment((0, arm)))
            absent |= {each for side, each in enumerate((0, arm)) if lacks_side(strata, side)}
        return [*overlap_notices(self.study, self.scores.truncation, lacking, absent)]

    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        """The pair's effect; or, given one arm alone, that arm's mean."""
        return self.combination(_signs(pair), pair, target)

    def response(
        self, pair: tuple[int, ...], scale: str, modifiers: Covariates, seed: int
    ) -> Moment:
        """A ratio is linearised about first estimates of the arms' means: see `responses`."""
        if scale == "difference":
            return self.moment(pair)
        link = link_of(self.study, scale)
        first = first_estimates(self.study, self.scores, pair, link, modifiers, seed)
        signs = _signs(pair)
        slopes = {arm: sign * link.slope(first[arm]) for arm, sign in signs.items()}
        offset = sum(signs[arm] * link(first[arm]) - slopes[arm] * first[arm] for arm in pair)
        linear = self.combination(slopes, pair)
        sides = linear.sides
        if (
            self.study.is_binary
        ):  # the first estimates know the risks better than a wrong model does
            low, high = self.study.outcome_range
            variances = (np.abs((first[arm] - low) * (high - first[arm])) for arm in pair)
            sides = tuple(
                replace(side, variance=v) for side, v in zip(sides, variances, strict=True)
            )
        return replace(linear, numerator=linear.numerator + offset, sides=sides, risk=None)

    def propensity_for(self, pair: tuple[int, ...], target: str) -> Floats:
        """The propensity scores, (repeats, n, arms), by which the target population is weighted."""
        if not self.has_automatic_bounds:
            return self.scores.propensity
        return freed_propensity(self.scores.truncation, pair, target)

    def combination(
        self, slopes: Mapping[int, Any], pair: tuple[int, ...], target: str = "all"
    ) -> Moment:
        """Σ_a slope_a × arm a's mean, in the pair's `target` population.

        A slope is one number, or one for each row.
        """
        study, scores = self.study, self.scores
        g = self.propensity_for(pair, target)
        h, u = tilt(study.A, pair, target, g)
        numerator, multiplier = np.zeros((2, study.n))
        for arm, slope in slopes.items():
            outcome, inverse = scores.outcome[..., arm], (arm == study.A) / g[..., arm]
            score = aipw(outcome, inverse, scores.stand_in)
            numerator += slope * np.mean(h * score + u * outcome, axis=0)
            multiplier += np.abs(slope) * np.mean(h * inverse, axis=0)
        arms, outcome = list(slopes), scores.outcome.mean(axis=0)
        truncation, mean_g = scores.truncation, g.mean(axis=0)
        kept = truncation.untruncated[:, arms] / scores.propensity.mean(axis=0)[:, arms]
        return Moment(
            numerator=numerator,
            denominator=np.mean(h + u, axis=0),
            multiplier=multiplier,
            sides=tuple(self._side(arm, slopes[arm], pair, target, mean_g) for arm in arms),
            observed=Observed(
                values=study.Y,
                predicted=outcome[np.arange(study.n), study.A],
                stand_in=scores.stand_in.mean(axis=0),
                ends=study.outcome_range,
                is_binary=study.is_binary,
            ),
            prognosis=self._prognosis(arms, outcome),
            risk=self._mean_risk(outcome) if len(arms) == 2 else None,
            is_trusted=kept.min(axis=1) > _TRUSTED,
        )

    def _mean_risk(self, outcome: Floats) -> Floats | None:
        """The mean of all the arms' predicted risks, weighted by their sizes."""
        if not self.study.is_binary:
            return None
        low, high = self.study.outcome_range
        mean = self._prognosis(list(range(self.study.n_arms)), outcome)
        return (mean - low) / (high - low)

    def _prognosis(self, arms: list[int], outcome: Floats) -> Floats:
        """Weighted by the arms' sizes, the error in this mean is unrelated to their difference's.

        One arm's mean has none: it would be a fit to the response itself, taken for known.
        """
        if len(arms) == 1:
            return np.zeros(self.study.n)
        sizes = np.bincount(self.study.A, self.study.weights, self.study.n_arms)[arms]
        return outcome[:, arms] @ sizes / sizes.sum()

    def _side(self, arm: int, slope: Any, pair: tuple[int, ...], target: str, g: Floats) -> Side:
        study, scores = self.study, self.scores
        raw = scores.truncation.untruncated
        chance = scores.chance[:, arm] * g[:, arm] / scores.propensity[..., arm].mean(axis=0)
        raw_chance = raw[:, arm]
        if scores.observation is not None:
            raw_chance = raw_chance * scores.observation.by_arm[:, arm]
        h, population = tilt(study.A, pair, target, g)[0], tilt(study.A, pair, target, raw)[0]
        unreached = np.abs(slope) * np.maximum(population - h * raw_chance / chance, 0)
        variance = None
        if study.is_binary:  # a few events would say less of the variance than the risk does
            low, high = study.outcome_range
            risk = np.clip((scores.outcome[..., arm].mean(axis=0) - low) / (high - low), 0, 1)
            variance = risk * (1 - risk) * (high - low) ** 2
        return Side(
            name=self._side_name(arm, pair),
            rows=study.observed & (arm == study.A),
            weight=np.abs(slope) * h,
            chance=chance,
            variance=variance,
            unreached=Unreached(unreached, raw_chance, population),
        )

    def _side_name(self, arm: int, pair: tuple[int, ...]) -> str:
        row = "row" if self.study.is_complete else "row with an observed outcome"
        if self.study.n_arms == 2:
            return f"{'control' if arm == pair[0] else 'treated'} {row}"
        return f"{row} in the {self.study.arms.title(arm)}"


def as_arms(design: Design) -> TreatmentArms:
    """Return the design if it is a comparison of arms, and refuse any other."""
    if not isinstance(design, TreatmentArms):
        raise TypeError("This needs a study that compares arms: a fitted CATEEstimator.")
    return design


def _signs(pair: tuple[int, ...]) -> dict[int, float]:
    if len(pair) == 1:
        return {pair[0]: 1.0}
    control, treated = pair
    return {control: -1.0, treated: 1.0}


def check_arms(study: Study, plan: Plan) -> None:
    """Refuse, before any fitting, what would fail later."""
    check_enough(study, plan.n_folds)
    check_learners(study, plan.learners)
    resolve_bounds(plan.bounds, study)


def _has_splitter(plan: Plan) -> bool:
    """Whether the user has chosen some folds, which would not keep small sites whole."""
    given = [plan.hal.cv, *(getattr(learner, "cv", None) for learner in plan.learners.values())]
    return any(not isinstance(cv, Real | None) for cv in given)


def score_arms(study: Study, plan: Plan, fitting: CrossFitting) -> Scored:
    """Layers 1 and 2: cross-fit the nuisance models, and form each arm's score."""
    study, site_notices = settle_sites(study, 2 * plan.n_folds, not _has_splitter(plan))
    sites = study.sites or Sites()
    bounds, outcome = resolve_bounds(plan.bounds, study), outcome_of(study)
    scoring = make_scores(study, plan.learners, bounds, fitting, outcome.scores)
    scores = scoring.scores
    record: dict[str, Any] = {
        **scoring.adjustments,
        "fixed_effects": list(sites.names),
        "site_columns": list(sites.hidden),
        "auxiliary": [] if study.auxiliary is None else study.auxiliary.encoder.names,
    }
    predicted = scores.outcome[0, np.arange(study.n), study.A]
    surplus = (study.A == 0) - scores.truncation.untruncated[:, 0]
    # Labels that no learner could adjust for have been proposed as sites, but codes have not.
    may_confound = study.clusters is None and study.known_propensity is None
    columns = labellings(study) if may_confound else ()
    codes = (each for each in columns if not (each.is_label or each.positions[0] in sites.hidden))
    notices = [
        *study_notices(study),
        *known_propensity_notices(study),
        *duplicate_notices(study, predicted),
        *site_notices,
        *confounding_notices(study, codes, surplus, scores.residuals(study), takes_sites=True),
        *scoring.notices,
    ]
    kept = replace(study, covariates=study.covariates.without_raw(), auxiliary=None)
    design = TreatmentArms(kept, scores, has_automatic_bounds=isinstance(plan.bounds, str))
    return Scored(design, scoring.learners, notices, record)
