"""CATEEstimator: a treatment with two or more arms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from catehal.analysis import Analysis
from catehal.designs.arms import check_arms, score_arms
from catehal.designs.plan import Plan
from catehal.effects import average, conditional, survival
from catehal.estimators.decisions import DecisionQuestions
from catehal.estimators.fitting import ArmOptions, make_plan, run_layers
from catehal.inputs import options
from catehal.inputs.arms import refuse_same_arm
from catehal.inputs.columns import Label
from catehal.inputs.frames import Table, is_dask_frame
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.populations import Target
from catehal.runtime.progress import check_verbose

if TYPE_CHECKING:  # the report's modules load matplotlib, so they wait until they are needed
    from catehal.report.account import Account
    from catehal.results.sensitivity import Sensitivity
    from catehal.results.transport import Transport

_ROW_LEVEL = ("hal_", "pseudo_outcomes_", "propensity_", "outcome_predictions_")


class CATEEstimator(ArmOptions, DecisionQuestions):
    """Average and conditional average treatment effects, with confidence intervals.

    The outcome and the propensity score are cross-fitted, they give a doubly robust (AIPW) score
    for each arm, and the Highly Adaptive Lasso regresses contrasts of those on the effect
    modifiers: a DR-learner.

    Every table is a data frame that starts with `estimate`, `std_error`, `lower` and `upper`.
    With several arms it gains an outer index level `arm`, each arm against the control. For a
    ratio, the limits are formed on the log scale, and `std_error` is that of the log.

    Parameters
    ----------
    outcome_learner, propensity_learner : scikit-learn estimator, optional
        By default, a Super Learner. Your own outcome learner is fitted once in each arm.
    effect_modifiers : names or positions in W, optional
        What the effect may vary with; by default all of W. All of W is always adjusted for.
    hal : HALRegressor, optional
        Unfitted, for its settings.
    cv : int, default 5
        The number of folds in cross-fitting. From 427,000 independent rows the default learners
        use fewer, as long as each still learns from as many rows as it would take.
    n_repeats : int, default 1
        Cross-fit this many times, and average the pseudo-outcomes.
    propensity_bounds : "auto" or (low, high)
        "auto" truncates each arm's estimated propensity score at 5 / (√n log n).
    weighting : "auto" or "none"
        Whether each pseudo-outcome is weighted by its precision given the modifiers, which follows
        from the propensity score and the outcome's variance.
    missing_outcome : "refuse" or "adjust"
        "adjust" models who was observed, and assumes that outcomes are missing at random.
    horizon : float, optional
        The time up to which survival is compared, in the units of Y. It is needed with `event`.
    survival : "rmst", "probability", "risk" or "time_lost"
        Restricted mean survival time; the probability of surviving past the horizon; the risk of
        the event by then; or the mean time lost to it. Competing risks need one of the last two.
    n_jobs : int, optional
        Threads, or -1 for all cores. It never changes the result.
    random_state : int, optional
        Seeds everything, including learners whose own seed is None.
    verbose : "auto" or bool
        Show a progress bar; "auto" does on long fits in a terminal or a notebook.

    Attributes
    ----------
    arms_ : list
        The arms' labels, the control first.
    hal_ : HALRegressor
        The fitted regression on the effect modifiers. With several arms, a dict of them by arm.
        It knows no bounds: where an effect would be impossible, it differs from `predict`.
    effect_modifiers_ : list of str
        Their names. An array's columns are x0, x1 and so on.
    pseudo_outcomes_ : array of shape (n,)
        Each row's AIPW score for the effect. With several arms, a column for each but the control.
    propensity_ : array of shape (n,)
        Of the treated arm, after truncation. With several arms, a column for each of `arms_`.
    outcome_predictions_ : array
        The cross-fitted outcome model's, with a column for each of `arms_`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> W = pd.DataFrame({"age": rng.uniform(20, 70, 800), "sex": rng.choice(["f", "m"], 800)})
    >>> A = rng.binomial(1, 0.5, 800)
    >>> Y = A * W.age / 25 + rng.normal(size=800)
    >>> model = CATEEstimator(random_state=0).fit(W, A, Y)
    >>> model.predict({"age": [25, 50], "sex": ["f", "m"]}).round()
    array([1., 2.])
    """

    pseudo_outcomes_: Any
    propensity_: Any
    outcome_predictions_: Any

    def fit(
        self,
        W: Table,
        A: ArrayLike,
        Y: ArrayLike,
        *,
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
        labels: Mapping[str, str] | None = None,
    ) -> Self:
        """Fit to covariates W, a treatment A with 2 to 20 arms, and an outcome Y.

        They may be a Dask frame and its columns. One that is too large for a single fit is dealt
        into random blocks. Each has its own nuisance models, and all else is added up over them.

        Parameters
        ----------
        W : table
            The covariates, all measured before treatment.
        A : one label for each row
            The treatment.
        Y : one for each row
            Numbers, booleans or no/yes; with `event`, the follow-up time.
        treated : label, optional
            The treated arm's value of A, where that is not obvious. With several arms, all are
            fitted, and the model answers for this one against the control.
        control : label, optional
            The reference arm. More than two arms need it.
        propensity : float, one for each row, dict or table, optional
            The known probability of treatment, as in a trial. With several arms, pass
            `{arm: probability}`, or a table with a column for each arm.
        sample_weight : one for each row, optional
            Sampling weights. Only their ratios matter.
        groups : one label for each row, optional
            Clusters. They stay whole in every fold, and standard errors are robust to them.
        strata : one label for each row, optional
            A survey's sampling strata. `groups` are then its primary units, whose labels may
            restart in each stratum.
        sites : one label for each row, or False, optional
            Centres, blocks or matched pairs, within which the arms are compared. By default they
            are proposed from the covariates, and the summary names them; False means none.
        event : one for each row, optional
            1 where the time Y ended in the event, and 0 where it was censored.
        cause : label, optional
            With competing risks, the event of interest. `event` is then 0 where the time was
            censored, and otherwise names the cause that ended it.
        auxiliary : table, optional
            Columns measured after treatment. They serve only to predict drop-out and the missing
            outcomes, and are never adjusted for.
        labels : {column: words}, optional
            What summaries, plots and the report call the columns of W, and A and Y if they are
            named series. Questions and their data frames keep the columns' names.
        """
        outcome = OutcomeOptions(self.missing_outcome, self.horizon, self.survival)
        arguments: dict[str, Any] = {
            **{"W": W, "A": A, "Y": Y, "treated": treated, "control": control},
            **{"propensity": propensity, "sample_weight": sample_weight, "groups": groups},
            **{"strata": strata, "sites": sites, "event": event, "cause": cause},
            **{"auxiliary": auxiliary, "labels": labels},
        }
        if is_dask_frame(W):
            from catehal.blocks.fitting import fit_frame

            options.check_jobs(self.n_jobs)
            check_verbose(self.verbose)
            plan_for = partial(self._plan, treated=treated)
            fitted = fit_frame(arguments, outcome, plan_for, self.n_jobs, self.verbose)
            if isinstance(fitted, Analysis):
                return self._finish_fit(fitted)
            arguments = fitted
        study = read_study(**arguments, outcome_options=outcome)
        plan = self._plan(study, treated)
        check_arms(study, plan)
        score = partial(score_arms, study, plan)
        return self._finish_fit(
            run_layers(self, study, plan, outcome_of(study).n_models(plan.learners), score)
        )

    def _plan(self, study: Study, treated: Label | None) -> Plan:
        learners: dict[str, Any] = {"outcome": self.outcome_learner}
        if study.known_propensity is None:
            learners["propensity"] = self.propensity_learner
        others = (
            range(1, study.n_arms) if treated is None else [study.arms.code(treated, "treated")]
        )
        return make_plan(self, study.covariates.encoder, learners, (0, *others))

    @classmethod
    def _restored(cls, analysis: Analysis, settings: dict[str, Any]) -> Self:
        return super()._restored(analysis, settings | outcome_of(analysis.study).settings)

    @staticmethod
    def _account_type() -> "type[Account]":
        from catehal.report.arms.account import ArmsAccount

        return ArmsAccount

    def _adopt(self, analysis: Analysis) -> Self:
        self.arms_ = analysis.labels
        if analysis.elsewhere is not None:
            for name in _ROW_LEVEL:
                self.__dict__.pop(name, None)
            return super()._adopt(analysis)
        scores, pairs = analysis.scores, analysis.pairs()
        self.outcome_predictions_ = scores.outcome.mean(axis=0)[:, analysis.arms]
        self.propensity_ = scores.propensity.mean(axis=0)[:, analysis.arms]
        self.pseudo_outcomes_ = np.column_stack([pair.pseudo_outcome for pair in pairs])
        if len(pairs) == 1:
            self.propensity_ = self.propensity_[:, 1]
            self.pseudo_outcomes_ = self.pseudo_outcomes_[:, 0]
        return super()._adopt(analysis)

    if not TYPE_CHECKING:  # or any name would pass for an attribute

        def __getattr__(self, name: str) -> Any:
            if name in _ROW_LEVEL and "_analysis" in vars(self):
                raise AttributeError(
                    f"A model that was fitted in blocks has no {name}, since it holds no rows. To "
                    "look at it, fit a sample that fits in memory."
                )
            return object.__getattribute__(self, name)

    def compare(self, treated: Label, control: Label) -> "CATEEstimator":
        """A fitted two-arm model for any pair of arms, from all the rows.

        No nuisance model is fitted anew. The population is still the whole study's.
        """
        analysis = self._whole()
        arms = analysis.study.arms
        pair = arms.code(control, "control"), arms.code(treated, "treated")
        refuse_same_arm(arms.labels[pair[1]], arms.labels[pair[0]])
        unfitted = type(self)(**self.get_params(deep=False))  # not every learner can be cloned
        return unfitted._adopt(replace(analysis, arms=pair, notices=list(analysis.notices)))

    def arm_means(
        self, new: Table | None = None, *, level: float = 0.95, target: Target = "all"
    ) -> pd.DataFrame:
        """The mean outcome had everyone been given each arm, the control first: for a binary
        outcome, the risk. `target` is the population, as in `ate`.

        With `new`, it is the mean among people like each of its rows, by arm and then by its
        index. Their difference is exactly `predict`, and so is their ratio. To compare arms, use
        the limits of `predict_interval`.
        """
        if new is None:
            return average.arm_means(self._whole(level, target=target), level, target)
        if target != "all":
            raise ValueError(
                f"target={target!r} is for an average. The rows of `new` already say whom each "
                "mean is for: leave one of the two out."
            )
        return conditional.mean_intervals(self._whole(level), new, level)

    def survival_curves(
        self, *, level: float = 0.95, simultaneous: bool = True, target: Target = "all"
    ) -> pd.DataFrame:
        """Each arm's adjusted survival curve, by arm and then by up to 50 times to the horizon.

        With `survival="risk"` or `"time_lost"`, it is the cumulative incidence. `at_risk` counts
        the rows followed at least to each time, and `events` their events since the time before.
        By default the band holds at all the times, and for all the arms, together. `target` is
        the population, as in `ate`.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level, target=target)
        return survival.survival_curves(analysis, level, simultaneous, target)

    def survival_difference(
        self, *, level: float = 0.95, simultaneous: bool = True, target: Target = "all"
    ) -> pd.DataFrame:
        """The treated arm's curve less the control's, at the times of `survival_curves`.

        By default the band and the p-values hold at all the times together, so the curves differ
        if the band leaves out zero anywhere.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level, target=target)
        return survival.survival_difference(analysis, level, simultaneous, target)

    def transport(self, new: Table, *, sample_weight: ArrayLike | None = None) -> "Transport":
        """What this study's effect would be in the population that `new` is a sample of.

        Parameters
        ----------
        new : table
            Some or all of the columns of W, by name. It needs no treatment and no outcome.
        sample_weight : one for each row of `new`, optional
            Its survey weights.

        Returns
        -------
        Transport
            `.ate()`, `.arm_means()`, `.group_effects(by)`, `.effective_size` and `.balance`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> age, A = rng.uniform(20, 80, 600), rng.binomial(1, 0.5, 600)
        >>> Y = A * age / 10 + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"age": age}, A, Y, propensity=0.5)
        >>> older = {"age": rng.uniform(61, 79, 300)}
        >>> model.transport(older).ate()["estimate"].round().to_dict()
        {'target': 7.0}
        """
        from catehal.results.transport import Transport

        return Transport(self._fitted(), new, sample_weight)

    def sensitivity(
        self,
        *,
        outcome_r2: float = 0.03,
        treatment_r2: float = 0.03,
        target: Target = "all",
        benchmark: Any = None,
        benchmark_multiple: float = 1,
        level: float = 0.95,
    ) -> "Sensitivity":
        """How far an unmeasured confounder could move the average effect.

        It is refused where the propensity score was given as known, as in a trial.

        Parameters
        ----------
        outcome_r2, treatment_r2 : float, default 0.03
            The confounder's strength: the share that it would explain of the outcome's residual
            variance, and its share of the variance of the inverse probability weights.
        target : "all", "treated", "control" or "overlap"
            The population, as in `ate`.
        benchmark : a column of W, or a list of them, optional
            Also bound the effect under a confounder as strong as each of these. A list within the
            list counts as one. Each takes a new fit of the default nuisance learners.
        benchmark_multiple : float, default 1
            Take the confounder to be this many times as strong as each benchmark, in both R².

        Returns
        -------
        Sensitivity
            `.bounds`, `.robustness_value`, `.robustness_value_of_interval`, `.benchmarks` and, for
            a binary outcome, `.e_value`.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> income = rng.uniform(size=600)
        >>> A = rng.binomial(1, 0.3 + 0.4 * income)
        >>> Y = A + income + rng.normal(size=600)
        >>> bounds = CATEEstimator(random_state=0).fit({"income": income}, A, Y).sensitivity()
        >>> 0.25 < bounds.robustness_value < 0.45
        True
        """
        from catehal.results.sensitivity import sensitivity

        return sensitivity(
            self._fitted(level),
            outcome_r2=outcome_r2,
            treatment_r2=treatment_r2,
            target=target,
            benchmark=benchmark,
            benchmark_multiple=benchmark_multiple,
            level=level,
            n_jobs=self.n_jobs,
        )
