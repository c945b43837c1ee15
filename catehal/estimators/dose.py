"""DoseEstimator: a treatment that is an amount."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from catehal import storage
from catehal.analysis import Analysis
from catehal.designs.dose import Shift, Slope, as_doses, score_doses
from catehal.effects.dose_response import dose_response
from catehal.estimators.fitting import make_plan, refuse_dask, run_layers
from catehal.estimators.questions import Questions
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options
from catehal.inputs.dose import check_enough_doses, read_dose_study
from catehal.inputs.frames import Table
from catehal.inputs.regression import record_features
from catehal.nuisance.dose_density import n_density_models
from catehal.nuisance.dose_models import check_dose_learners
from catehal.nuisance.dose_sites import settle_dose_sites
from catehal.runtime.notices import warn

if TYPE_CHECKING:  # the report's modules wait until they are needed
    from catehal.report.account import Account
    from catehal.results.diagnostics import Diagnostics
    from catehal.results.summary import Summary


class DoseEffect(Questions):
    """One effect of a dose, from `DoseEstimator.slope` or `DoseEstimator.shift`.

    It answers `ate`, `predict`, `predict_interval`, `group_effects` and the other questions about
    a difference, and it can be saved.
    """

    def __init__(self, *, hal: HALRegressor | None = None, n_jobs: int | None = None) -> None:
        self.hal = hal
        self.n_jobs = n_jobs

    def fit(self, *data: Any, **keywords: Any) -> NoReturn:
        """Refuse, since this model is already fitted."""
        raise TypeError("Fit a DoseEstimator, and then call its slope() or shift(by).")

    @staticmethod
    def _account_type() -> "type[Account]":
        from catehal.report.dose import DoseAccount

        return DoseAccount


class DoseEstimator(BaseEstimator):
    """The effects of a treatment that is an amount: its response curve, its slope, and shifts.

    It assumes that the dose is as good as random given W. The dose may be skewed, bounded, heaped
    on round numbers or often zero, and its spread may depend on W.

    Parameters
    ----------
    outcome_learner : scikit-learn estimator, optional
        By default, a Super Learner. It is given W with the dose as a last column.
    propensity_learner : scikit-learn regressor, optional
        By default, a Super Learner. It learns from W where a row's dose lies among the others,
        how widely it varies, and the chance of the commonest dose.
    effect_modifiers, hal, cv, n_repeats, weighting, n_jobs, random_state, verbose
        As for `CATEEstimator`. The modifiers are what a slope or a shift's effect may vary with.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 70, 1000)
    >>> hours = age / 10 + rng.uniform(0, 10, 1000)
    >>> Y = 2 * hours + age / 5 + rng.normal(size=1000)
    >>> model = DoseEstimator(random_state=0).fit({"age": age}, hours, Y)
    >>> model.dose_response([8, 11], reference=7)["estimate"].round().to_dict()
    {8.0: 2.0, 11.0: 8.0}
    >>> model.slope().ate()["estimate"].round(1).to_dict()
    {'all': 2.0}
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
        weighting: Literal["auto", "none"] = "auto",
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
        self.weighting = weighting
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        W: Table,
        A: ArrayLike,
        Y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        sites: ArrayLike | Literal[False] | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Self:
        """Fit to covariates W, a dose A with more than five values, and an outcome Y.

        Y is a number or has two values, and is known in every row. The keywords are those of
        `CATEEstimator.fit`, but `sites` are never proposed.
        """
        refuse_dask(self, W, A, Y, sample_weight, groups, strata, sites)
        study = read_dose_study(
            W, A, Y, labels, sites, sample_weight=sample_weight, groups=groups, strata=strata
        )
        study, notices = settle_dose_sites(study)
        learners = {"outcome": self.outcome_learner, "propensity": self.propensity_learner}
        plan = make_plan(self, study.covariates.encoder, learners)
        check_enough_doses(study, plan.n_folds)
        check_dose_learners(study, learners)
        score = partial(score_doses, study, notices, plan)
        self._adopt(run_layers(self, study, plan, 1 + n_density_models(study), score))
        for notice in self._analysis.notices:
            warn(notice)
        return self

    @classmethod
    def _restored(cls, analysis: Analysis, settings: dict[str, Any]) -> Self:
        taken = cls().get_params(deep=False)
        return cls(**{name: settings[name] for name in settings if name in taken})._adopt(analysis)

    def _adopt(self, analysis: Analysis) -> Self:
        self._analysis, self.effect_modifiers_ = analysis, analysis.modifiers.encoder.names
        record_features(self, analysis.rows.covariates.encoder)
        return self

    def _fitted(self, level: float = 0.95) -> Analysis:
        check_is_fitted(self)
        options.check_level(level)
        return self._analysis

    def dose_response(
        self,
        at: ArrayLike | None = None,
        *,
        reference: float | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
    ) -> pd.DataFrame:
        """The mean outcome had everyone received each dose.

        Parameters
        ----------
        at : doses, optional
            By default up to 50, over the central 95% of the doses.
        reference : float, optional
            Give each mean less that at this dose.
        simultaneous : bool
            The band holds at all the doses together, unless this is False.

        Returns
        -------
        pandas.DataFrame
            Indexed by dose: `estimate`, `std_error`, `lower`, `upper`; `extrapolated`, past the
            doses in the data; and `thin_data`, where few rows have a dose nearby, or some kinds of
            people hardly ever do. A flagged reference flags every row.
        """
        options.check_flag("simultaneous", simultaneous)
        return dose_response(self._fitted(level), at, reference, level, simultaneous)

    def slope(self) -> DoseEffect:
        """A fitted model of the effect of one more unit of the dose, on average and by profile.

        Where the curve bends, it is a mean of the curve's slopes, weighted most at the doses in
        the middle of those that such people receive. The average weights people by how much their
        dose varies.
        """
        analysis = self._fitted()
        return self._effect(replace(analysis, design=Slope(as_doses(analysis.design).scores)))

    def shift(self, by: float) -> DoseEffect:
        """A fitted model of the effect of adding `by` to each dose, on average and by profile.

        A dose that this would take outside the range of the data stays as it is.
        """
        analysis = self._fitted()
        if isinstance(by, bool) or not isinstance(by, Real) or not np.isfinite(by) or by == 0:
            raise options.bad_option("by", by, "must be a number of units of the dose, not zero.")
        design = Shift(as_doses(analysis.design).scores, float(by))
        if design.n_staying == design.rows.counted.sum():
            low, high = design.rows.dose_range
            fault = f"would take every dose outside the data, {low:g} to {high:g}. Use less."
            raise options.bad_option("by", by, fault)
        return self._effect(analysis.with_design(design))

    def _effect(self, analysis: Analysis | None = None) -> DoseEffect:
        """The model that answers for an analysis, with the warnings that the fit did not give.

        By default it is for the whole study and its slope, and only its summary warns.
        """
        asked = analysis or self._fitted()
        of_effect = [*as_doses(asked.design).effect_notices(), *asked.hal.notices]
        added = [notice for notice in of_effect if notice not in asked.notices]
        for notice in added if analysis else ():
            warn(notice)
        asked = replace(asked, notices=asked.notices + added)
        return DoseEffect(hal=self.hal, n_jobs=self.n_jobs)._adopt(asked)

    def diagnostics(self) -> "Diagnostics":
        """Whether to trust the analysis.

        `.overlap` is by dose: the rows `n` near it, their `effective_n` once weighted, the share
        of people who are `unreached`, and `thin_data`. `.balance` has each covariate's correlation
        with the dose, `before` and `after` weighting. `.tables["weights"]` has the weights'
        `effective_n` and the `largest`. The influential rows are those of the slope.
        """
        return self._effect().diagnostics()

    def summary(self, *, level: float = 0.95, subgroups: Any = None) -> "Summary":
        """The slope, the curve and the checks, on one screen. See `CATEEstimator.summary`."""
        return self._effect().summary(level=level, subgroups=subgroups)

    def report(
        self, path: str | os.PathLike[str], *, level: float = 0.95, subgroups: Any = None
    ) -> None:
        """Write one self-contained HTML page: the curve, the slope and whom it varies among."""
        self._effect().report(path, level=level, subgroups=subgroups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `catehal.load`. The file holds the study's row-level data."""
        storage.write(self._fitted(), path)
