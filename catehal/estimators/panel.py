"""DiDEstimator: a treatment that reached some units of a panel before others."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from catehal.analysis import Analysis
from catehal.designs.panel_scoring import panel_models, score_panel
from catehal.effects import event_study
from catehal.effects.event_study import PretrendTest
from catehal.estimators.fitting import make_plan, refuse_dask, run_layers
from catehal.estimators.questions import Questions
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options
from catehal.inputs.columns import Label
from catehal.inputs.frames import Table
from catehal.inputs.long_table import read_panel
from catehal.inputs.panel import ComparisonGroup

if TYPE_CHECKING:
    from catehal.report.account import Account


class DiDEstimator(Questions):
    """The effect on the treated by difference in differences, with two periods or staggered starts.

    Each cohort's change since the period before its start is compared with that of units which are
    still untreated. It assumes that, without treatment, units with the same covariates would have
    changed alike, whenever their treatment started. Effects may differ between cohorts and grow
    over time.

    `ate` is the mean effect over the treated unit-periods, and `predict`, `group_effects` and the
    other questions about a difference give that mean among units with given covariates. The
    parameters that are not listed here are those of `CATEEstimator`.

    Parameters
    ----------
    comparison : "not_yet" or "never"
        Compare with all the units that are not yet treated, or with the never treated alone.
    anticipation : int, default 0
        The number of periods before its start in which a unit may already respond. Changes are
        measured from the period before those.
    outcome_learner : scikit-learn regressor, optional
        It learns how the untreated units' outcomes change. By default, a Super Learner.
    propensity_learner : scikit-learn classifier, optional
        It learns when units start, with small cohorts joined. By default, a Super Learner.
    propensity_bounds : "auto" or (low, high)
        Bounds on the chance of being in a cohort rather than among its comparison units.

    Attributes
    ----------
    hal_ : HALRegressor
        The fitted regression on the effect modifiers.
    effect_modifiers_ : list of str
        Their names.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> county, year = np.repeat(np.arange(600), 4), np.tile([2001, 2002, 2003, 2004], 600)
    >>> start = rng.choice([2003, 2004, np.inf], 600)[county]
    >>> Y = year / 10 + 2 * (year >= start) + rng.normal(size=2400)
    >>> model = DiDEstimator(random_state=0).fit(None, year >= start, Y, unit=county, time=year)
    >>> model.event_study()["estimate"].loc[0:].round().to_dict()
    {0: 2.0, 1: 2.0}
    """

    def __init__(
        self,
        *,
        comparison: ComparisonGroup = "not_yet",
        anticipation: int = 0,
        outcome_learner: BaseEstimator | None = None,
        propensity_learner: BaseEstimator | None = None,
        effect_modifiers: ArrayLike | None = None,
        hal: HALRegressor | None = None,
        cv: int = 5,
        n_repeats: int = 1,
        propensity_bounds: Literal["auto"] | tuple[float, float] = "auto",
        weighting: Literal["auto", "none"] = "auto",
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: Literal["auto"] | bool = "auto",
    ) -> None:
        self.comparison = comparison
        self.anticipation = anticipation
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
        W: Table | None,
        A: ArrayLike,
        Y: ArrayLike,
        *,
        unit: ArrayLike,
        time: ArrayLike,
        treated: Label | None = None,
        control: Label | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Self:
        """Fit to a long table, with one row for each unit in each period in which it was seen.

        Parameters
        ----------
        W : table or None
            The covariates. Each unit's are read from its earliest row, and any that are missing
            there from a later one, before any unit's treatment starts.
        A : one label for each row
            0 before the unit's treatment starts, and 1 from that period on.
        Y : one for each row
            The outcome. A row in which it is missing counts as not seen, with a warning.
        unit : one label for each row
            Who or what was followed. Standard errors allow for a unit's repeated rows.
        time : one for each row
            Numbers, dates or an ordered categorical. Each distinct value is a period.
        treated, control : label, optional
            The value of A that means treated, or untreated, where that is not obvious.
        sample_weight : one for each row, optional
            The units' weights, the same in all of a unit's rows.
        groups : one label for each row, optional
            Clusters of units, such as the states whose laws apply to counties.
        labels : dict, optional
            Words to show in place of the columns' names.
        """
        refuse_dask(self, W, A, Y, unit, time, sample_weight, groups)
        panel, notices = read_panel(
            W,
            A,
            Y,
            unit,
            time,
            comparison=self.comparison,
            anticipation=self.anticipation,
            treated=treated,
            control=control,
            sample_weight=sample_weight,
            groups=groups,
            labels=labels,
        )
        learners = {"outcome": self.outcome_learner, "propensity": self.propensity_learner}
        plan = make_plan(self, panel.covariates.encoder, learners)
        models = panel_models(panel, plan)
        score = partial(score_panel, panel, models, notices, plan)
        analysis = run_layers(self, panel, plan, len(models), score)
        analysis.notices.extend(event_study.pretrend_notices(analysis))
        return self._finish_fit(analysis)

    @staticmethod
    def _account_type() -> "type[Account]":
        from catehal.report.panel import PanelAccount

        return PanelAccount

    @classmethod
    def _restored(cls, analysis: Analysis, settings: dict[str, Any]) -> Self:
        panel = event_study.as_panel(analysis).panel
        of_panel = {"comparison": panel.comparison, "anticipation": panel.anticipation}
        return super()._restored(analysis, settings | of_panel)

    def cohort_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """The effect on each `cohort`, named by its start, at each `time`; `n` counts its units.

        Times before the start are placebos, which should be near zero. The cohort's base period,
        from which its changes are measured, has no row.
        """
        return event_study.cohort_effects(self._fitted(level), level)

    def event_study(self, *, level: float = 0.95, simultaneous: bool = True) -> pd.DataFrame:
        """The mean effect by the number of periods since the start, which is period 0.

        Each is measured against period -1, or the one before any anticipation, whose row is zero.
        `n` counts the treated units that are seen so long before or after their start: where it
        changes, so does the mix of cohorts. The band holds in all the periods together, unless
        `simultaneous` is False.
        """
        options.check_flag("simultaneous", simultaneous)
        return event_study.event_study(self._fitted(level), level, simultaneous)

    def pretrend_test(self) -> PretrendTest:
        """Test that trends were parallel before treatment: `.p_value` and `.estimates`."""
        return event_study.pretrend_test(self._fitted())
