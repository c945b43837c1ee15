"""The questions that a fitted model of any design answers."""

import inspect
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from catehal import storage
from catehal.analysis import Analysis
from catehal.effects import average, conditional, curve, groups, held_out, projection
from catehal.effects.grouping import names_column, read_groups
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.effects.own_predictions import remember_request, warn_of_own_groups
from catehal.effects.subgroups import read_subgroups
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor, adopt
from catehal.inputs import options
from catehal.inputs.frames import Table, is_dask_frame
from catehal.inputs.regression import record_features
from catehal.pseudo_outcome.populations import Target
from catehal.pseudo_outcome.scales import Scale
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import BLOCK_SIZE, Notice, Option, warn
from catehal.runtime.parallel import threads

if TYPE_CHECKING:  # the report's modules load matplotlib, so they wait until they are needed
    from catehal.report.account import Account
    from catehal.results.diagnostics import Diagnostics
    from catehal.results.summary import Summary


class Questions(BaseEstimator):
    """The part that every estimator shares. Each method asks one question of its `Analysis`."""

    _analysis: Analysis
    hal: HALRegressor | None
    n_jobs: int | None
    hal_: Any

    @classmethod
    def _restored(cls, analysis: Analysis, settings: dict[str, Any]) -> Self:
        """The model that was saved. `settings` are those that most estimators take."""
        taken = inspect.signature(cls).parameters
        return cls(**{name: settings[name] for name in settings if name in taken})._adopt(analysis)

    def _adopt(self, analysis: Analysis) -> Self:
        """Become the fitted model that answers from this analysis."""
        self._analysis, self.effect_modifiers_ = analysis, analysis.modifiers.encoder.names
        if analysis.elsewhere is None:
            fits = [adopt(clone(self.hal or HALRegressor()), pair.hal) for pair in analysis.pairs()]
            by_arm = dict(zip(analysis.labels[1:], fits, strict=True))
            self.hal_ = fits[0] if len(fits) == 1 else by_arm
        record_features(self, analysis.rows.covariates.encoder)
        return self

    def _finish_fit(self, analysis: Analysis) -> Self:
        self._adopt(analysis)
        for notice in analysis.notices:
            warn(notice)
        return self

    def _whole(
        self, level: float = 0.95, scale: str = "difference", target: str = "all"
    ) -> Analysis:
        """The analysis, once a question's options are checked. Its rows may be elsewhere."""
        check_is_fitted(self)
        options.check_level(level)
        self._analysis.design.check_question(scale, target)
        return self._analysis

    def _fitted(
        self, level: float = 0.95, scale: str = "difference", target: str = "all"
    ) -> Analysis:
        """The same for a question that needs rows in memory: of a fit in blocks, one block's."""
        whole = self._whole(level, scale, target)
        if whole.elsewhere is None:
            return whole
        block = whole.first_block()
        notice = Notice(
            "one_block",
            "This rests on a random sample of {n_sample:,} of the {n:,} rows: one of the "
            "{n_blocks:,} blocks that were fitted. {pooled} use all the rows.",
            n_sample=block.rows.n,
            n=whole.record["blocks"]["rows"],
            n_blocks=whole.record["blocks"]["number"],
            pooled=Notice(
                "pooled_answers",
                "ate, arm_means, predict_interval, contrast, group_effects, "
                "linear_projection, effect_curve and summary",
            ),
        )
        warn(notice)
        block.notices.insert(0, notice)
        return block

    def _predict(self, new: Any, request: Request, scale: str, only_estimates: bool) -> Any:
        analysis = self._whole(scale=scale)
        if analysis.elsewhere is not None and request.selector != "auto":
            raise ValueError(
                Notice(
                    "selector_in_blocks",
                    "{selector} needs all the rows in one fit, and this model was fitted in "
                    "blocks. Leave it out, or raise {size}.",
                    selector=Option("selector", request.selector),
                    size=BLOCK_SIZE,
                )
            )
        if is_dask_frame(new):
            from catehal.blocks.lazy import predict_lazily

            return predict_lazily(analysis, new, request, scale, only_estimates)
        find = conditional.effects if only_estimates else conditional.effect_intervals
        with threads(self.n_jobs):
            answer = find(analysis, new, request, scale)
        remember_request(analysis, request, scale, has_limits=not only_estimates)
        return answer

    @staticmethod
    def _account_type() -> "type[Account]":
        """The class that tells of this design in summaries, diagnostics and reports."""
        from catehal.report.account import Account

        return Account

    def _account(
        self,
        request: Request,
        scale: str = "difference",
        target: str = "all",
        subgroups: Any = None,
        higher_is_better: bool | None = None,
        **decided: Any,
    ) -> "Account":
        analysis = self._fitted(request.level, scale, target)
        if higher_is_better is not None:
            options.check_flag("higher_is_better", higher_is_better)
        named = read_subgroups(analysis.rows, subgroups)
        for grouping in named:
            warn_of_own_groups(analysis, grouping)
        return self._account_type()(
            analysis, request, scale, target, named, higher_is_better, decided
        )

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
        return self._predict(new, request, scale, only_estimates=True)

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
        return self._predict(new, request, scale, only_estimates=False)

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
        analysis = self._whole(level, scale, target)
        return average.average_effect(analysis, target, level, scale, simultaneous)

    def group_effects(
        self,
        by: ArrayLike,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        scale: Scale = "difference",
        target: Target = "all",
    ) -> pd.DataFrame:
        """The average effect in each subgroup, with its size `n` and `p_equal`, the test of
        interaction on that scale.

        `by` is a column of W, or one label for each training row. A numeric column with more
        than 20 values is cut at its quartiles, and missing values form a group. `target` is
        the population within each group, as in `ate`.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._whole(level, scale, target)
        if analysis.elsewhere is None:
            grouping = read_groups(analysis.rows, by)
            warn_of_own_groups(analysis, grouping)
        elif names_column(by):
            (position,) = analysis.rows.covariates.encoder.positions(by, "by")
            grouping = groups.groups_by(analysis, position)
        elif is_dask_frame(by) and np.ndim(by) == 1:
            from catehal.blocks.labels import grouped_by

            analysis, grouping = grouped_by(analysis, by)
        else:
            raise TypeError(
                "For a model that was fitted in blocks, by must name one column of W, or be a Dask "
                f"series from the frame that was fitted; but it is a {type(by).__name__}."
            )
        return groups.group_table(analysis, grouping, level, simultaneous, scale, target)

    def linear_projection(
        self, columns: ArrayLike | None = None, *, level: float = 0.95, target: Target = "all"
    ) -> pd.DataFrame:
        """The best linear projection of the effect on columns of W; by default the modifiers.

        It is the best in the `target` population, as in `ate`.
        """
        analysis = self._whole(level, target=target)
        encoder = analysis.rows.covariates.encoder
        positions = None if columns is None else encoder.positions(columns, "columns")
        return projection.linear_projection(analysis, positions, level, target)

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
        analysis = self._whole(level, scale)
        position = analysis.rows.covariates.encoder.position(column, "column")
        return curve.effect_curve(analysis, position, at, level, simultaneous, scale)

    def contrast(self, new_a: Table, new_b: Table, *, level: float = 0.95) -> pd.DataFrame:
        """The effect at each row of `new_a`, less that at the same (or only) row of `new_b`."""
        return conditional.contrast(self._whole(level), new_a, new_b, level)

    def held_out_effects(self) -> pd.DataFrame:
        """Each training row's effect, as predicted by a fit that never saw it or its cluster.

        The fits are penalised splines on two fifths of the rows, so they are rougher than
        `predict`. They are for sorting the training rows, which `predict` must not be used for.

        Returns
        -------
        pandas.DataFrame
            With the index of W: the `estimate`, as a difference; its `percentile` within its fold,
            from 0 to 100, which is what to sort by; and the `fold`, from 1 to 5. A row of zero
            weight has NaN and the fold 0. With several arms there is an outer index level `arm`.
        """
        return held_out.held_out_table(self._fitted())

    def sorted_effects(self, n_groups: int = 4, *, level: float = 0.95) -> pd.DataFrame:
        """The average effect in groups of equal weight, ranked by `held_out_effects`, lowest first.

        Rows with equal predictions are divided at random.

        Returns
        -------
        pandas.DataFrame
            Indexed 1, 2, ..., with the columns of `group_effects` and `predicted`, the group's mean
            held-out effect. With several arms, each is ranked on its own against the control.
        """
        return held_out.sorted_table(self._fitted(level), n_groups, level)

    def heterogeneity_test(self, *, level: float = 0.95) -> HeterogeneityTest:
        """Test for a constant effect: `.p_value`, `.by_modifier`, `.calibration`, `.importance`."""
        return HeterogeneityTest(self._fitted(level), level)

    def diagnostics(self, *, target: Target = "all") -> "Diagnostics":
        """Whether to trust the analysis: overlap, balance, learners, the path, influential rows.

        The weights behind the balance and the effective sizes are those of the `target` population.
        """
        from catehal.report.findings import diagnose

        account = self._account(Request(), target=target)
        return diagnose(account, account.checks())

    def summary(
        self,
        *,
        level: float = 0.95,
        scale: Scale = "difference",
        target: Target = "all",
        subgroups: Any = None,
    ) -> "Summary":
        """The findings on one screen: text when printed, and HTML in a notebook.

        `scale` and `target` choose the headline effect, as in `ate`. `subgroups` are those that the
        protocol named, in a list: each is a column of W, or a named series with a label for each
        training row. The result's `.tables` holds the numbers of the report.
        """
        from catehal.report.summary import summary_with_tables

        if (analysis := self._whole(level, scale, target)).elsewhere is not None:
            from catehal.report.arms.in_blocks import BlocksAccount

            if subgroups is not None:
                raise ValueError(
                    "After a fit in blocks, ask group_effects for each named subgroup."
                )
            return summary_with_tables(BlocksAccount(analysis, Request(level), scale, target))
        return summary_with_tables(self._account(Request(level), scale, target, subgroups))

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
        subgroups: Any = None,
    ) -> None:
        """Write one self-contained HTML page: findings, tables, plots, diagnostics and methods.

        `scale` and `target` choose the headline effect, as in `ate`. `higher_is_better` is the
        outcome's direction, for the treatment rule and the ranking; without it, the page shows
        the rule for each direction. `selector` and `method` apply to the conditional effects.
        `subgroups` are as in `summary`: they come first, and all others are called exploratory. An
        existing file is replaced only once the new page is complete.
        """
        from catehal.report.page import write_report

        request = Request(level, selector, method)
        write_report(self._account(request, scale, target, subgroups, higher_is_better), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `catehal.load`. The file holds the study's row-level data, unless
        it was fitted in blocks."""
        storage.write(self._whole(), path)
