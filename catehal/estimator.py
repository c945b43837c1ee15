"""CATEEstimator: it joins the three layers, and does no arithmetic itself."""

import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from catehal import storage
from catehal.analysis import Analysis, Plan, analyse, check_plan
from catehal.effects import average, curve, groups, heterogeneity, profiles, projection
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor, adopt
from catehal.hal.settings import check_settings
from catehal.inputs import options
from catehal.inputs.regression import record_features
from catehal.inputs.study import Study, read_study
from catehal.nuisance.cross_fit import Role
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread
from catehal.runtime.progress import check_verbose, progress_bar

if TYPE_CHECKING:  # the report's modules load matplotlib, so they wait until they are needed
    from catehal.report.diagnostics import Diagnostics
    from catehal.report.summary import Summary


class CATEEstimator(BaseEstimator):
    """How a treatment's effect varies from person to person, with confidence intervals.

    The outcome and the propensity are cross-fitted, they give doubly robust pseudo-outcomes, and
    the Highly Adaptive Lasso regresses those on the effect modifiers.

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
        "auto" bounds an estimated propensity at 5 / (√n log n) from 0 and 1.
    weighting : "auto" or "none"
        Whether HAL weights each pseudo-outcome by its precision given the modifiers.
    n_jobs : int, optional
        Threads, or -1 for all cores. It never changes the result.
    random_state : int, optional
    verbose : "auto" or bool
        Show a progress bar; "auto" does on long fits in a terminal or a notebook.

    Attributes
    ----------
    hal_ : HALRegressor
    effect_modifiers_ : list of str
    pseudo_outcomes_, propensity_ : arrays of shape (n,)
    outcome_predictions_ : array of shape (n, 2)
        Under control and under treatment.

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

    def __init__(
        self,
        *,
        outcome_learner: Any = None,
        propensity_learner: Any = None,
        effect_modifiers: Any = None,
        hal: HALRegressor | None = None,
        cv: int = 5,
        n_repeats: int = 1,
        propensity_bounds: Any = "auto",
        weighting: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: Any = "auto",
    ) -> None:
        self.outcome_learner = outcome_learner
        self.propensity_learner = propensity_learner
        self.effect_modifiers = effect_modifiers
        self.hal = hal
        self.cv = cv
        self.n_repeats = n_repeats
        self.propensity_bounds = propensity_bounds
        self.weighting = weighting
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        W: Any,
        A: Any,
        Y: Any,
        *,
        treated: Any = None,
        propensity: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit to covariates W, a treatment A with two arms, and an outcome Y.

        Parameters
        ----------
        treated : label, optional
            The treated arm's value of A, where that is not obvious.
        propensity : float or one for each row, optional
            The known probability of treatment, as in a trial.
        sample_weight : one for each row, optional
            Sampling weights. Only their ratios matter.
        groups : one label for each row, optional
            Clusters. They stay whole in every fold, and standard errors are robust to them.
        """
        options.check_jobs(self.n_jobs)
        check_verbose(self.verbose)
        study = read_study(
            W,
            A,
            Y,
            treated=treated,
            propensity=propensity,
            sample_weight=sample_weight,
            groups=groups,
        )
        plan = self._plan(study)
        modifiers = check_plan(study, plan)
        with progress_bar(self.verbose, plan.n_steps, "Fitting") as bar, one_thread():
            self._adopt(analyse(study, modifiers, plan, self.n_jobs, bar.update))
        for notice in self._analysis.notices:
            warn(notice)
        return self

    def _plan(self, study: Study) -> Plan:
        options.check_choice("weighting", self.weighting, ("auto", "none"))
        if self.hal is not None and not isinstance(self.hal, HALRegressor):
            raise TypeError(f"hal must be a HALRegressor(...) or None, but is {self.hal!r:.60}.")
        seed, hal = options.make_seed(self.random_state), self.hal or HALRegressor()
        hal_seed = options.child_seed(seed, 1) if hal.random_state is None else hal.random_state
        learners: dict[Role, Any] = {"outcome": self.outcome_learner}
        if study.known_propensity is None:
            learners["propensity"] = self.propensity_learner
        encoder = study.covariates.encoder
        wanted = encoder.names if self.effect_modifiers is None else self.effect_modifiers
        return Plan(
            learners,
            encoder.positions(wanted, "effect_modifiers"),
            check_settings(hal.get_params(deep=False), options.make_seed(hal_seed)),
            options.check_whole("cv", self.cv, 2),
            options.check_whole("n_repeats", self.n_repeats, 1),
            self.propensity_bounds,
            self.weighting,
            seed,
        )

    def _adopt(self, analysis: Analysis) -> Self:
        self._analysis, scores = analysis, analysis.scores
        self.hal_ = adopt(clone(self.hal or HALRegressor()), analysis.hal)
        self.effect_modifiers_ = analysis.modifiers.encoder.names
        self.pseudo_outcomes_ = scores.pseudo_outcome.copy()
        self.propensity_ = np.mean(scores.propensity, axis=0)
        self.outcome_predictions_ = np.mean(scores.outcome, axis=0)
        record_features(self, analysis.study.covariates.encoder)
        return self

    def _fitted(self, level: float = 0.95) -> Analysis:
        check_is_fitted(self)
        options.check_level(level)
        return self._analysis

    def predict(self, new: Any, *, selector: str = "auto", method: str = "regular") -> Floats:
        """The `estimate` column of `predict_interval`, as an array."""
        return profiles.effects(self._fitted(), new, Request(selector=selector, method=method))

    def predict_interval(
        self,
        new: Any,
        *,
        level: float = 0.95,
        selector: str = "auto",
        method: str = "regular",
        conservative: bool = False,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The average effect among people like each row of `new`, with its confidence interval.

        Parameters
        ----------
        new : table
            All of W's columns, or the effect modifiers alone.
        selector : "auto", "cv", "global" or "local"
            Which fits to use: our average of several and a smoother, the cross-validated one, or
            one that is undersmoothed for all the rows together or for each row.
        method : "regular", "targeted" or "relaxed"
            The lasso as it is; with its shrinkage removed; or refitted by least squares.
        conservative : bool
            Widen the interval for the bias that may remain.
        simultaneous : bool
            Give a band that holds at all the rows together.

        Returns
        -------
        pandas.DataFrame
            With the index of `new`: `estimate`, `std_error`, `lower`, `upper`; `extrapolated`,
            past the training range; and `thin_data`, in a subgroup with little data of its own.
            Selectors other than "auto" add `path_index` and `criterion_met`: the fit that was
            used, and whether it passes the undersmoothing test at that row.
        """
        request = Request(level, selector, method, conservative, simultaneous)
        return profiles.effect_intervals(self._fitted(), new, request)

    def ate(self, target: str = "all", *, level: float = 0.95) -> pd.DataFrame:
        """The average effect in "all", the "treated", the "control" or the "overlap" population."""
        options.check_choice("target", target, average.TILTS)
        analysis = self._fitted(level)
        return average.average_effect(analysis.study, analysis.scores, target, level)

    def group_effects(
        self, by: Any, *, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The average effect in each group, with its size `n` and `p_equal`, a test that all agree.

        `by` is a column of W, or one label for each training row. A numeric column with more
        than 20 values is cut at its quartiles.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level)
        found, seed = (
            groups.read_groups(analysis.study, by),
            analysis.seed if simultaneous else None,
        )
        return groups.group_table(analysis.study, analysis.scores, found, level, seed)

    def linear_projection(self, columns: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The best linear summary of the effect on some columns of W; by default the modifiers."""
        analysis = self._fitted(level)
        encoder = analysis.study.covariates.encoder
        positions = analysis.positions if columns is None else encoder.positions(columns, "columns")
        return projection.linear_projection(analysis, positions, level)

    def effect_curve(
        self, column: Any, *, at: Any = None, level: float = 0.95, simultaneous: bool = True
    ) -> pd.DataFrame:
        """The mean effect given one column of W, by default over the central 95% of its values.

        It averages over the other covariates as they are found at each value; it does not hold
        them fixed. For that, use `contrast`.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._fitted(level)
        position = analysis.study.covariates.encoder.position(column, "column")
        return curve.effect_curve(analysis, position, at, level, simultaneous)

    def contrast(self, new_a: Any, new_b: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The effect at each row of `new_a`, less that at the same (or only) row of `new_b`."""
        return profiles.contrast(self._fitted(level), new_a, new_b, level)

    def heterogeneity_test(self, *, level: float = 0.95) -> heterogeneity.HeterogeneityTest:
        """Test for a constant effect: `.statistic`, `.p_value`, `.calibration`, `.importance`."""
        return heterogeneity.heterogeneity_test(self._fitted(level), level, self.n_jobs)

    def diagnostics(self) -> "Diagnostics":
        """Whether to trust the analysis: overlap, balance, learners, the path, influential rows."""
        from catehal.report.diagnostics import diagnose

        return diagnose(self._fitted())

    def summary(self, *, level: float = 0.95) -> "Summary":
        """The findings on one screen: text when printed, and HTML in a notebook."""
        from catehal.report.summary import summarise

        return summarise(self._fitted(level), level, self.n_jobs)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        selector: str = "auto",
        method: str = "regular",
    ) -> None:
        """Write one self-contained HTML page: findings, tables, plots, diagnostics and methods."""
        from catehal.report.page import write_report

        write_report(self._fitted(), path, Request(level, selector, method), self.n_jobs)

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
    if analysis.hal.seed != options.child_seed(analysis.seed, 1):
        hal["random_state"] = analysis.hal.seed
    every_column = analysis.positions == list(range(len(encoder.columns)))
    modifiers = analysis.modifiers.encoder.names if encoder.named else analysis.positions
    return CATEEstimator(
        effect_modifiers=None if every_column else modifiers,
        hal=HALRegressor(**hal),
        random_state=analysis.seed,
        **{name: record[name] for name in ("cv", "n_repeats", "propensity_bounds", "weighting")},
    )._adopt(analysis)
