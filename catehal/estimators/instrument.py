"""IVEstimator: a treatment that people chose, and an instrument that moved some of them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
from numpy.typing import ArrayLike

from catehal.analysis import Analysis
from catehal.designs.arms import check_arms
from catehal.designs.instrument import score_instrument
from catehal.effects.compliers import complier_means, first_stage_notices
from catehal.estimators.cate import CATEEstimator
from catehal.estimators.fitting import ArmOptions, make_plan, refuse_dask, run_layers
from catehal.estimators.questions import Questions
from catehal.inputs.columns import Label
from catehal.inputs.frames import Table
from catehal.inputs.instrument import read_instrumented
from catehal.inputs.outcomes import OutcomeOptions
from catehal.outcomes.kinds import outcome_of

if TYPE_CHECKING:
    from catehal.report.account import Account


class IVEstimator(ArmOptions, Questions):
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
        refuse_dask(self, W, A, Y, instrument, sample_weight, groups, strata)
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
