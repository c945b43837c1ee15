"""CATEEstimator: it joins the three layers, and does no arithmetic itself."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from catehal import storage
from catehal.analysis import Analysis, Plan, analyse, check_plan
from catehal.blocks.dispatch import NotKept, over_blocks
from catehal.effects import average, curve, groups, profiles, projection, survival
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.effects.populations import TARGETS, Target
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor, adopt
from catehal.hal.settings import check_settings
from catehal.inputs import options
from catehal.inputs.arms import refuse_same_arm
from catehal.inputs.columns import Label
from catehal.inputs.frames import Table
from catehal.inputs.outcomes import Measure, OutcomeOptions
from catehal.inputs.regression import record_features
from catehal.inputs.study import Study, read_study
from catehal.pseudo_outcome.scales import Scale, check_scale
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread
from catehal.runtime.progress import check_verbose, progress_bar

if TYPE_CHECKING:  # the report's modules load matplotlib, so they wait until they are needed
    from catehal.report.diagnostics import Diagnostics
    from catehal.report.sensitivity import Sensitivity
    from catehal.report.summary import Summary
    from catehal.report.targeting import Ranking
    from catehal.report.treatment_rule import TreatmentRule


class CATEEstimator(BaseEstimator):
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
        The number of folds in cross-fitting.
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
    survival : "rmst" or "probability"
        Restricted mean survival time, or the probability of surviving past the horizon.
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

    _analysis: Analysis
    _pooled: Any = None  # set by a fit in blocks
    hal_: Any = NotKept()
    pseudo_outcomes_: Any = NotKept()
    propensity_: Any = NotKept()
    outcome_predictions_: Any = NotKept()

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

    @over_blocks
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
        event: ArrayLike | None = None,
        auxiliary: Table | None = None,
    ) -> Self:
        """Fit to covariates W, a treatment A with 2 to 20 arms, and an outcome Y.

        They may be a Dask frame and its columns. One that is too large for a single fit is dealt
        into random blocks, which are fitted apart and pooled.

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
        event : one for each row, optional
            1 where the time Y ended in the event, and 0 where it was censored.
        auxiliary : table, optional
            Columns measured after treatment. They serve only to predict drop-out and the missing
            outcomes, and are never adjusted for.
        """
        options.check_jobs(self.n_jobs)
        check_verbose(self.verbose)
        study = read_study(
            W,
            A,
            Y,
            OutcomeOptions(self.missing_outcome, self.horizon, self.survival),
            treated=treated,
            control=control,
            propensity=propensity,
            sample_weight=sample_weight,
            groups=groups,
            event=event,
            auxiliary=auxiliary,
        )
        plan = self._plan(study, treated)
        modifiers = check_plan(study, plan)
        with progress_bar(self.verbose, plan.n_steps(study), "Fitting") as bar, one_thread():
            self._adopt(analyse(study, modifiers, plan, self.n_jobs, bar.update))
        for notice in self._analysis.notices:
            warn(notice)
        return self

    def _plan(self, study: Study, treated: Label | None) -> Plan:
        options.check_choice("weighting", self.weighting, ("auto", "none"))
        if self.hal is not None and not isinstance(self.hal, HALRegressor):
            raise TypeError(f"hal must be a HALRegressor(...) or None, but is {self.hal!r:.60}.")
        seed, hal = options.make_seed(self.random_state), self.hal or HALRegressor()
        if hal.loss != "squared_error":
            raise ValueError(
                f"hal has loss={hal.loss!r}, but it regresses pseudo-outcomes, which can be "
                "negative. Pass it as outcome_learner instead."
            )
        hal_seed = options.child_seed(seed, 1) if hal.random_state is None else hal.random_state
        learners: dict[str, Any] = {"outcome": self.outcome_learner}
        if study.known_propensity is None:
            learners["propensity"] = self.propensity_learner
        encoder = study.covariates.encoder
        wanted = encoder.names if self.effect_modifiers is None else self.effect_modifiers
        others = (
            range(1, study.n_arms) if treated is None else [study.arms.code(treated, "treated")]
        )
        return Plan(
            learners=learners,
            arms=(0, *others),
            modifiers=encoder.positions(wanted, "effect_modifiers"),
            hal=check_settings(hal.get_params(deep=False), options.make_seed(hal_seed)),
            n_folds=options.check_whole("cv", self.cv, 2),
            n_repeats=options.check_whole("n_repeats", self.n_repeats, 1),
            bounds=self.propensity_bounds,
            weighting=self.weighting,
            missing_outcome=self.missing_outcome,
            seed=seed,
        )

    def _adopt(self, analysis: Analysis) -> Self:
        self.__dict__.pop("_pooled", None)
        self._analysis, scores, pairs = analysis, analysis.scores, analysis.pairs()
        fits = [adopt(clone(self.hal or HALRegressor()), pair.hal) for pair in pairs]
        self.arms_, self.effect_modifiers_ = analysis.labels, analysis.modifiers.encoder.names
        self.outcome_predictions_ = scores.outcome.mean(axis=0)[:, analysis.arms]
        self.propensity_ = scores.propensity.mean(axis=0)[:, analysis.arms]
        self.pseudo_outcomes_ = np.column_stack([pair.pseudo_outcome for pair in pairs])
        self.hal_ = dict(zip(self.arms_[1:], fits, strict=True))
        if len(pairs) == 1:
            self.hal_, self.propensity_ = fits[0], self.propensity_[:, 1]
            self.pseudo_outcomes_ = self.pseudo_outcomes_[:, 0]
        record_features(self, analysis.study.covariates.encoder)
        return self

    def _fitted(
        self, level: float = 0.95, scale: str = "difference", target: str = "all"
    ) -> Analysis:
        check_is_fitted(self)
        options.check_level(level)
        options.check_choice("target", target, TARGETS)
        check_scale(self._analysis.study, scale)
        return self._analysis if self._pooled is None else self._pooled.sample()

    @over_blocks
    def compare(self, treated: Label, control: Label) -> "CATEEstimator":
        """A fitted two-arm model for any pair of arms, from all the rows.

        No nuisance model is fitted anew. The population is still the whole study's.
        """
        analysis = self._fitted()
        arms = analysis.study.arms
        pair = arms.code(control, "control"), arms.code(treated, "treated")
        refuse_same_arm(arms.labels[pair[1]], arms.labels[pair[0]])
        return clone(self)._adopt(replace(analysis, arms=pair, notices=list(analysis.notices)))

    @over_blocks
    def predict(
        self,
        new: Table,
        *,
        selector: str = "auto",
        method: str = "regular",
        scale: Scale = "difference",
    ) -> Floats:
        """The `estimate` column of `predict_interval`, as an array; with several arms, a column
        for each but the control."""
        request = Request(selector=selector, method=method)
        return profiles.effects(self._fitted(scale=scale), new, request, scale)

    @over_blocks
    def predict_interval(
        self,
        new: Table,
        *,
        level: float = 0.95,
        selector: str = "auto",
        method: str = "regular",
        conservative: bool = False,
        simultaneous: bool = False,
        scale: Scale = "difference",
    ) -> pd.DataFrame:
        """The average effect among people like each row of `new`, with its confidence interval.

        Parameters
        ----------
        new : table
            All of W's columns, or the effect modifiers alone. A Dask frame gives a lazy one back.
        selector : "auto", "cv", "global" or "local"
            Which fit to use: an undersmoothed lasso averaged with a smoother; the cross-validated
            lasso; or one that is undersmoothed for all the rows together, or for each row.
        method : "regular", "targeted" or "relaxed"
            The lasso as it is; with its shrinkage removed; or refitted by least squares.
        conservative : bool
            Widen the interval for the bias that may remain.
        simultaneous : bool
            Give a band that holds at all the rows, and for all the arms, together.
        scale : "difference", "ratio" or "odds_ratio"
            A ratio is that of the arms' mean outcomes among such people.

        Returns
        -------
        pandas.DataFrame
            With the index of `new`: `estimate`, `std_error`, `lower`, `upper`; `extrapolated`,
            past the training range; and `thin_data`, in a subgroup with little data of its own.
            Selectors other than "auto" add `path_index` and `criterion_met`: the fit that was
            used, and whether it passes the undersmoothing test at that row.
        """
        request = Request(level, selector, method, conservative, simultaneous)
        return profiles.effect_intervals(self._fitted(scale=scale), new, request, scale)

    @over_blocks
    def arm_means(self, new: Table | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome had everyone been given each arm, the control first: for a binary
        outcome, the risk.

        With `new`, it is the mean among people like each of its rows, by arm and then by its
        index. Each arm's is then a regression of its own, so their difference is near `predict`
        but not equal to it. Compare arms with `predict_interval`.
        """
        if new is None:
            return average.arm_means(self._fitted(level), level)
        return profiles.mean_intervals(self._fitted(level), new, level)

    @over_blocks
    def ate(
        self,
        target: Target = "all",
        *,
        level: float = 0.95,
        scale: Scale = "difference",
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The average treatment effect, in one population.

        Parameters
        ----------
        target : "all", "treated", "control" or "overlap"
            Everyone (ATE); those given the arm in question (ATT); the controls; or those who
            could well have had either arm.
        scale : "difference", "ratio" or "odds_ratio"
            Ratios are marginal: they compare the arms' means. "ratio" needs an outcome that is
            not negative, and "odds_ratio" a binary one.
        simultaneous : bool
            With several arms, give intervals that hold for all of them together.

        Returns
        -------
        pandas.DataFrame
            With several arms it has `p_equal`, a joint test that no arm differs in the whole
            population.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level, scale, target)
        return average.average_effect(analysis, target, level, scale, simultaneous)

    @over_blocks
    def group_effects(
        self,
        by: ArrayLike,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        scale: Scale = "difference",
    ) -> pd.DataFrame:
        """The average effect in each subgroup, with its size `n` and `p_equal`, the test of
        interaction on that scale.

        `by` is a column of W, or one label for each training row. A numeric column with more
        than 20 values is cut at its quartiles, and missing values form a group.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level, scale)
        found = groups.read_groups(analysis.study, by)
        return groups.group_table(analysis, found, level, simultaneous, scale)

    @over_blocks
    def linear_projection(
        self, columns: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The best linear projection of the effect on columns of W; by default the modifiers."""
        analysis = self._fitted(level)
        encoder = analysis.study.covariates.encoder
        positions = None if columns is None else encoder.positions(columns, "columns")
        return projection.linear_projection(analysis, positions, level)

    @over_blocks
    def effect_curve(
        self,
        column: str | int,
        *,
        at: ArrayLike | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
        scale: Scale = "difference",
    ) -> pd.DataFrame:
        """The mean effect given one column of W, by default over the central 95% of its values.

        It averages over the other covariates as they are found at each value; it does not hold
        them fixed. For that, use `contrast`. `at` gives other values than the default 50. The band
        holds along the whole curve, unless `simultaneous` is False.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level, scale)
        position = analysis.study.covariates.encoder.position(column, "column")
        return curve.effect_curve(analysis, position, at, level, simultaneous, scale)

    @over_blocks
    def contrast(self, new_a: Table, new_b: Table, *, level: float = 0.95) -> pd.DataFrame:
        """The effect at each row of `new_a`, less that at the same (or only) row of `new_b`."""
        return profiles.contrast(self._fitted(level), new_a, new_b, level)

    def survival_curves(self, *, level: float = 0.95, simultaneous: bool = True) -> pd.DataFrame:
        """Each arm's adjusted survival curve, by arm and then by up to 50 times to the horizon.

        By default the band holds at all the times, and for all the arms, together.
        """
        options.check_flag("simultaneous", simultaneous)
        return survival.survival_curves(self._fitted(level), level, simultaneous)

    def heterogeneity_test(self, *, level: float = 0.95) -> HeterogeneityTest:
        """Test for a constant effect: `.p_value`, `.by_modifier`, `.calibration`, `.importance`."""
        return HeterogeneityTest(self._fitted(level), level)

    def treatment_rule(
        self,
        *,
        cost: float | Mapping[Any, float] | ArrayLike = 0.0,
        budget: float | None = None,
        max_depth: int | None = None,
        higher_is_better: bool = True,
        level: float = 0.95,
    ) -> "TreatmentRule":
        """Whom to treat: the best arm for each covariate profile, and what that gains.

        Parameters
        ----------
        cost : float, or {arm: float}
            What treating one row costs, in the outcome's units. It always counts against the arm,
            whichever way the outcome runs. One number is the cost of every arm but the control.
        budget : float, optional
            The largest share of the population that may get an arm other than the control.
        max_depth : int, optional
            Make the rule a tree on the effect modifiers. Up to depth 2 the search is exhaustive.
        higher_is_better : bool, default True
            Set it to False for an outcome such as death, pain or spending.

        Returns
        -------
        TreatmentRule
            `.assign(new)` gives the arms, and `.value` and `.gain` what they are worth. No row is
            judged by a rule that it helped to learn. Print it to see the rule.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> age, A = rng.integers(20, 80, 600), rng.binomial(1, 0.5, 600)
        >>> Y = A * np.where(age > 50, 2, -2) + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"age": age}, A, Y, propensity=0.5)
        >>> rule = model.treatment_rule(cost=0.5, max_depth=1)
        >>> rule.assign({"age": [30, 70]})
        array([0, 1])
        >>> bool((rule.gain["lower"] > 0).all())
        True
        """
        from catehal.report.treatment_rule import treatment_rule

        return treatment_rule(
            self._fitted(level),
            cost=cost,
            budget=budget,
            max_depth=max_depth,
            higher_is_better=higher_is_better,
            level=level,
        )

    def ranking(
        self,
        priority: str | int | ArrayLike | None = None,
        *,
        higher_is_better: bool = True,
        level: float = 0.95,
    ) -> "Ranking":
        """Whether a priority order finds those who benefit most.

        Parameters
        ----------
        priority : a column of W, or a number for each training row, optional
            The highest is treated first. It must not have been learned from these rows' outcomes.
            By default, each row's benefit as predicted from other rows.
        higher_is_better : bool, default True
            The outcome's direction. If False, a benefit is a fall in the outcome.

        Returns
        -------
        Ranking
            `.areas` has the rows "autoc" and "qini", which are positive for a good order. `.curve`
            is the targeting curve by the share treated, with a simultaneous band.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> risk, A = rng.uniform(size=600), rng.binomial(1, 0.5, 600)
        >>> Y = 4 * A * risk + rng.normal(size=600)
        >>> model = CATEEstimator(random_state=0).fit({"risk": risk}, A, Y, propensity=0.5)
        >>> bool(model.ranking("risk").areas.loc["autoc", "lower"] > 0)
        True
        """
        from catehal.report.targeting import ranking

        return ranking(self._fitted(level), priority, higher_is_better, level)

    def sensitivity(
        self,
        *,
        outcome_r2: float = 0.03,
        treatment_r2: float = 0.03,
        target: Target = "all",
        benchmark: Any = None,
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
        >>> found = CATEEstimator(random_state=0).fit({"income": income}, A, Y).sensitivity()
        >>> 0.25 < found.robustness_value < 0.45
        True
        """
        from catehal.report.sensitivity import sensitivity

        return sensitivity(
            self._fitted(level),
            outcome_r2=outcome_r2,
            treatment_r2=treatment_r2,
            target=target,
            benchmark=benchmark,
            level=level,
            n_jobs=self.n_jobs,
        )

    def diagnostics(self, *, target: Target = "all") -> "Diagnostics":
        """Whether to trust the analysis: overlap, balance, learners, the path, influential rows.

        The weights behind the balance and the effective sizes are those of the `target` population.
        """
        from catehal.report.diagnostics import diagnose

        return diagnose(self._fitted(target=target), target)

    @over_blocks
    def summary(
        self, *, level: float = 0.95, scale: Scale = "difference", target: Target = "all"
    ) -> "Summary":
        """The findings on one screen: text when printed, and HTML in a notebook.

        `scale` and `target` choose the headline effect, as in `ate`.
        """
        from catehal.report.summary import summarise

        return summarise(self._fitted(level, scale, target), level, scale, target)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        selector: str = "auto",
        method: str = "regular",
        scale: Scale = "difference",
        target: Target = "all",
        higher_is_better: bool | None = None,
    ) -> None:
        """Write one self-contained HTML page: findings, tables, plots, diagnostics and methods.

        `scale` and `target` choose the headline effect, as in `ate`. `higher_is_better` is the
        outcome's direction, for the treatment rule and the ranking; without it, the page shows
        the rule for each direction. `selector` and `method` apply to the conditional effects. An
        existing file is replaced only once the new page is complete.
        """
        from catehal.report.page import write_report

        request = Request(level, selector, method)
        write_report(
            self._fitted(level, scale, target),
            path,
            request,
            scale,
            target,
            higher_is_better=higher_is_better,
        )

    @over_blocks
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `catehal.load`. The file holds the study's row-level data."""
        storage.write(self._fitted(), path)


def load(path: str | os.PathLike[str]) -> CATEEstimator:
    """Open a model that `CATEEstimator.save` wrote. No code in the file is run.

    It answers as the saved model did. Your own nuisance learners are not kept.
    """
    analysis = storage.read(path)
    record, encoder = analysis.record, analysis.study.covariates.encoder
    hal = {name: value for name, value in record["hal"].items() if value != "custom"}
    if isinstance(hal["n_knots"], list | tuple) and len(hal["n_knots"]) == 1:
        hal["n_knots"] = hal["n_knots"][0]  # as a list, it would also set max_degree
    if analysis.settings.seed != options.child_seed(analysis.seed, 1):
        hal["random_state"] = analysis.settings.seed
    every_column = analysis.positions == list(range(len(encoder.columns)))
    modifiers = analysis.modifiers.encoder.names if encoder.named else analysis.positions
    kept = ("cv", "n_repeats", "propensity_bounds", "weighting", "missing_outcome")
    settings = {name: record[name] for name in kept}
    if (follow_up := analysis.study.follow_up) is not None:
        settings |= {"horizon": follow_up.horizon, "survival": follow_up.measure}
    return CATEEstimator(
        effect_modifiers=None if every_column else modifiers,
        hal=HALRegressor(**hal),
        random_state=analysis.seed,
        **settings,
    )._adopt(analysis)
