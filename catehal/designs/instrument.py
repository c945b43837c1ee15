"""A two-valued instrument Z, such as an offer, which moves some people to take a treatment A.

The effect among those people, the compliers, is the instrument's effect on the outcome (the
intention-to-treat effect) over its effect on uptake (the first stage):

    N = Γ_1(Y) - Γ_0(Y)          M = Γ_1(A) - Γ_0(A)

where Γ_z is the doubly robust score of the arm Z = z. Both use the same folds and the same
propensity score. In an arm where everyone's uptake is the same, it is known and needs no model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from catehal.designs.arms import TreatmentArms, as_arms, score_arms
from catehal.designs.design import Design, Scored
from catehal.designs.plan import Plan
from catehal.designs.words import Words
from catehal.inputs.arms import Arms
from catehal.inputs.columns import Label
from catehal.inputs.instrument import InstrumentedStudy
from catehal.inputs.study import Study
from catehal.nuisance.cross_fit import CrossFitting, Fold
from catehal.nuisance.learner import Training
from catehal.nuisance.models import default_learner, expected
from catehal.pseudo_outcome.moment import Moment, Side
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice


@dataclass(frozen=True)
class Uptake(TreatmentArms):
    """The instrument's effect on taking the treatment."""

    kind: ClassVar[str] = "uptake"

    def combination(
        self, slopes: Mapping[int, Any], pair: tuple[int, ...], target: str = "all"
    ) -> Moment:
        """An arm whose uptake is known adds no noise, and its lack of events is no lack of data."""
        moment, study = super().combination(slopes, pair, target), self.study
        noisy = [side for side in moment.sides if np.ptp(study.Y[side.rows & study.counted]) > 0]
        return replace(moment, sides=tuple(noisy)) if noisy else moment


@dataclass(frozen=True)
class Instrument(Design):
    kind: ClassVar[str] = "instrument"
    estimator: ClassVar[str] = "IVEstimator"
    stored: ClassVar[tuple[str, ...]] = ("intention_to_treat", "first_stage", "treatment")
    populations: ClassVar[Mapping[str, str]] = {"all": "compliers"}

    intention_to_treat: TreatmentArms
    first_stage: Uptake
    treatment: Arms

    @property
    def rows(self) -> Study:
        return self.intention_to_treat.study

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.treatment.labels

    @property
    def effect_limit(self) -> float:
        return self.intention_to_treat.effect_limit

    @property
    def parts(self) -> tuple[Design, ...]:
        return self.intention_to_treat, self.first_stage

    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        on_outcome = self.intention_to_treat.moment(pair)
        uptake = self.first_stage.moment(pair).numerator
        sides = (
            self._side(arm, side, uptake) for arm, side in zip(pair, on_outcome.sides, strict=True)
        )
        return replace(on_outcome, denominator=uptake, sides=tuple(sides))

    def _side(self, arm: int, side: Side, uptake: Floats) -> Side:
        instrument = self.rows.arms
        unreached = side.unreached and replace(side.unreached, population=uptake)
        name = f"row with {instrument.name} = {instrument.labels[arm]!r}"
        return replace(side, name=name, unreached=unreached)

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        study, of_assignment = self.rows, self.intention_to_treat.words(pair, scale, target)
        instrument, treatment = study.label(study.arms.name), study.label(self.treatment.name)
        control, treated = self.treatment.labels
        return Words(
            treatment=treatment,
            outcome=of_assignment.outcome,
            effect="effect",
            population=f"the compliers, whose {treatment} is decided by {instrument}",
            comparison=f"{treatment} = {treated} against {control}",
            is_risk_difference=of_assignment.is_risk_difference,
            methods=(
                f"With {instrument} as the instrument, the effect among compliers (the local "
                "average treatment effect) is the ratio of two cross-fitted, doubly robust "
                "estimates: the instrument's effect on the outcome, and its effect on taking the "
                "treatment. The limits of averages invert the Anderson-Rubin test, and so hold "
                "however weak the instrument is."
            ),
            assumptions={
                "Independence": f"Given the covariates, {instrument} is as good as random, and "
                "everyone could have had either of its values.",
                "Exclusion": f"{instrument} affects the outcome only through {treatment}. The data "
                "cannot check this.",
                "Monotonicity": f"{instrument} moves no one's {treatment} the other way.",
                "No interference": "No one's outcome depends on another's instrument or treatment.",
            },
            models={
                "outcome": "the outcome",
                "propensity": "the instrument",
                "uptake": "the taking of the treatment",
            },
        )

    def overlap_notices(self, lacking: list[str]) -> list[Notice | str]:
        if not self.intention_to_treat.overlap_notices(lacking):
            return []
        truncation = self.intention_to_treat.scores.truncation
        chance = truncation.untruncated[self.rows.counted, 1]
        return [
            Notice(
                "instrument_overlap",
                "Poor overlap: the chance of the instrument {name!r} runs from {low:.2g} to "
                "{high:.2g}{lacking}. Effects for people who could hardly have had one of its "
                "values lean on the outcome model and may be biased. Restrict the study to people "
                "who could have had either.",
                name=self.rows.arms.name,
                low=float(chance.min()),
                high=float(chance.max()),
                lacking="".join(f", and {finding}" for finding in lacking[:3]),
            )
        ]


def score_instrument(
    given: InstrumentedStudy, plan: Plan, uptake_learner: Any, fitting: CrossFitting
) -> Scored:
    """`uptake_learner` is None for the default."""
    scored = score_arms(given.study, plan, fitting)
    on_outcome = as_arms(scored.design)
    study = on_outcome.study
    if isinstance(uptake_learner, FrozenEstimator):  # it has learned the instrument already
        uptake_learner = None
    nuisances = fitting.run(
        replace(study, covariates=given.study.covariates),
        [partial(_uptake_model, uptake_learner, given.taken)],
    )
    scores = Scores(
        A=study.A,
        outcome=nuisances.predictions["uptake"],
        truncation=on_outcome.scores.truncation,
        stand_in=np.tile(given.taken, (plan.n_repeats, 1)),
    )
    uptake_study = study.with_outcome(given.taken, given.treatment.name)
    first_stage = Uptake(uptake_study, scores, on_outcome.has_automatic_bounds)
    learners = [scored.learners, nuisances.learners] if nuisances.records else [scored.learners]
    return Scored(
        design=Instrument(on_outcome, first_stage, given.treatment),
        learners=pd.concat(learners),
        notices=scored.notices + nuisances.notices,
        record=scored.record,
    )


def _uptake_model(learner: Any, taken: Floats, fold: Fold) -> dict[str, Floats]:
    """P(A = 1 | Z, W), (rows, 2), from a model for each value of the instrument."""
    study = fold.study
    X = study.covariates.without_raw() if learner is None else study.covariates
    everyone = Training(X, taken.astype(np.int64), study.weights, study.clusters)
    predicted = np.empty((len(fold.test), 2))
    for arm in range(2):
        train = fold.train[study.A[fold.train] == arm]
        if np.ptp(taken[train]) == 0:
            predicted[:, arm] = taken[train[0]]
            continue
        model = default_learner(len(train), classify=True) if learner is None else learner
        fitted = fold.fit("uptake", model, everyone.take(train))
        predicted[:, arm] = expected(fitted, X.take(fold.test))
    return {"uptake": predicted}
