"""IVEstimator: a treatment that people chose, and an instrument that moved some of them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from catehal.analysis import Analysis
from catehal.designs.arms import check_arms
from catehal.designs.instrument import score_instrument
from catehal.effects.compliers import complier_means, first_stage_notices
from catehal.estimators.cate import CATEEstimator
from catehal.estimators.fitting import make_plan, run_layers
from catehal.estimators.questions import Questions
from catehal.hal.regressor import HALRegressor
from catehal.inputs.columns import Label
from catehal.inputs.follow_up import Measure
from catehal.inputs.frames import Table, is_dask_frame
from catehal.inputs.instrument import read_instrumented
from catehal.inputs.outcomes import OutcomeOptions
from catehal.outcomes.kinds import outcome_of

if TYPE_CHECKING:
    from catehal.report.account import Account


class IVEstimator(Questions):
    """The effect of a treatment among compliers: those whom an instrument moves to take it.

    Use it for a trial in which people did not take what they were assigned, or for a natural
    experiment. It assumes that the instrument is as good as random given W, that it affects the
    outcome only through the treatment, and that it moves no one the other way.

    It takes the options of `CATEEstimator`, and answers `ate`, `predict`, `predict_interval`,
    `group_effects` and the other questions about a difference. The limits of an average are
    Fieller's: they hold however weak the instrument is, and may be infinite. `propensity_learner`
    models both the instrument and the taking of the treatment.

    Attributes
    ----------
    intention_to_treat_ : CATEEstimator
        The fitted effect of the instrument on the outcome.
    first_stage_ : CATEEstimator
        The fitted effect of the instrument on taking the treatment: the share of compliers.
    hal_ : HALRegressor
        The fitted regression on the effect modifiers.
    effect_modifiers_ : list of str
        Their names.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> age, offered = rng.uniform(20, 70, 1000), rng.binomial(1, 0.5, 1000)
    >>> keenness = rng.normal(size=1000)
    >>> took = offered * (keenness > -0.3)
    >>> Y = 2 * took + keenness + rng.normal(size=1000)
    >>> model = IVEstimator(random_state=0).fit({"age": age}, took, Y, instrument=offered)
    >>> model.ate()["estimate"].round().to_dict()
    {'compliers': 2.0}
    """

    def __init__(
        self,
        *,
        outcome_learner: BaseEstimator | None = None,
        propensity_learner: BaseEstimator | None = None,
        effect_modifiers: ArrayLike | None = None,
        hal: HALRegressor | None = None,
        cv: int = 5,
        n_repeats: int = 1,
        propensity_bounds: Literal["auto"] | tuple[float, float] = "auto",
        weighting: Literal["auto", "none"] = "auto",
        missing_outcome: Literal["refuse", "adjust"] = "refuse",
        horizon: float | None = None,
        survival: Measure = "rmst",
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: Literal["auto"] | bool = "auto",
    ) -> None:
        self.outcome_learner = outcome_learner
        self.propensity_learner = propensity_learner
        self.effect_modifiers = effect_modifiers
        self.hal = hal
        self.cv = cv
        self.n_repeats = n_repeats
        self.propensity_bounds = propensity_bounds
        self.weighting = weighting
        self.missing_outcome = missing_outcome
        self.horizon = horizon
        self.survival = survival
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        W: Table,
        A: ArrayLike,
        Y: ArrayLike,
        *,
        instrument: ArrayLike,
        treated: Label | None = None,
        control: Label | None = None,
        propensity: Table | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        sites: ArrayLike | Literal[False] | None = None,
        event: ArrayLike | None = None,
        cause: Label | None = None,
        auxiliary: Table | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Self:
        """Fit to covariates W, the treatment A that was taken, and an outcome Y.

        The parameters that are not listed here are those of `CATEEstimator.fit`.

        Parameters
        ----------
        A : one label for each row
            The treatment as it was taken. It has two values.
        instrument : one label for each row
            What was assigned or offered. It has two values. The encouraging one is 1, True or
            "yes"; with other labels, the one under which more people took the treatment.
        treated, control : label, optional
            The value of A that means treated, or untreated, where that is not obvious.
        propensity : float, one for each row, dict or table, optional
            The known probability of the instrument's encouraging value, as in a trial.
        """
        if any(map(is_dask_frame, (W, A, Y, instrument, sample_weight, groups, strata))):
            raise TypeError(
                "IVEstimator does not take Dask frames. Call .compute() on the data, or on a "
                "sample of it that fits in memory."
            )
        given = read_instrumented(
            W,
            A,
            Y,
            instrument,
            OutcomeOptions(self.missing_outcome, self.horizon, self.survival),
            treated,
            control,
            propensity=propensity,
            sample_weight=sample_weight,
            groups=groups,
            strata=strata,
            sites=sites,
            event=event,
            cause=cause,
            auxiliary=auxiliary,
            labels=labels,
        )
        study, learners = given.study, {"outcome": self.outcome_learner}
        if study.known_propensity is None:
            learners["propensity"] = self.propensity_learner
        plan = make_plan(self, study.covariates.encoder, learners)
        check_arms(study, plan)
        score = partial(score_instrument, given, plan, self.propensity_learner)
        analysis = run_layers(self, study, plan, outcome_of(study).n_models(learners) + 1, score)
        analysis.notices.extend(first_stage_notices(analysis))
        return self._finish_fit(analysis)

    @staticmethod
    def _account_type() -> "type[Account]":
        from catehal.report.instrument import InstrumentAccount

        return InstrumentAccount

    @classmethod
    def _restored(cls, analysis: Analysis, settings: dict[str, Any]) -> Self:
        on_outcome = CATEEstimator._restored(analysis.parts[0], settings)
        return super()._restored(analysis, on_outcome.get_params(deep=False))

    def _adopt(self, analysis: Analysis) -> Self:
        on_outcome, on_uptake = (replace(part, notices=analysis.notices) for part in analysis.parts)
        settings = self.get_params(deep=False)
        self.intention_to_treat_ = CATEEstimator._restored(on_outcome, settings)
        of_outcome = ("outcome_learner", "missing_outcome", "horizon", "survival")
        settings = {name: settings[name] for name in settings if name not in of_outcome}
        self.first_stage_ = CATEEstimator._restored(on_uptake, settings)
        return super()._adopt(analysis)

    def compliers(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's mean among the compliers, and last its mean among `everyone`.

        A category has a row for the share of each level. Dates are left out.
        """
        return complier_means(self._fitted(level), level)
