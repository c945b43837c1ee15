"""Everything that one fit knows, and the run through the three layers that produces it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, partial
from importlib import metadata
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from catehal.designs.arms import as_arms
from catehal.designs.design import Design, Scored
from catehal.designs.plan import Plan
from catehal.designs.words import Words
from catehal.hal.differences import as_difference, negated
from catehal.hal.fit import HALFit, check_request
from catehal.hal.settings import Settings
from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.frames import UserTable, as_table, is_dask_frame
from catehal.inputs.options import child_seed
from catehal.inputs.rows import Rows, survey_notices
from catehal.inputs.study import Study
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.strata import Strata, one_armed, strata_of
from catehal.regression import Problem, regress, regress_blocks
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice, as_notice
from catehal.runtime.parallel import one_thread
from catehal.runtime.tally import Blocks, LeftBehind, OneBlock, RowsNeededError
from catehal.version import __version__

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Elsewhere:
    """The rows of an analysis that holds none itself. A pickle leaves them behind."""

    blocks: Blocks[Design] = field(default_factory=LeftBehind)
    pilot: Rows | None = None  # a sample with every level and extreme of the covariates
    origin: Any = None  # by which `blocks.labels` matches further columns with the rows
    cache: dict[Any, Any] = field(default_factory=dict)  # of what holds a block's rows

    def __reduce__(self) -> Any:
        return Elsewhere, ()


@dataclass(frozen=True)
class Analysis:
    """A fitted model of any design.

    If its rows are `elsewhere`, then `design` and `modifiers` are outlines, with no row. A question
    must then go through `blocks`, `pilot` and `remembered`; or else be asked of `first_block`.
    """

    design: Design
    arms: tuple[int, ...]  # those that it answers for, the control first
    positions: list[int]  # of the effect modifiers among the covariates
    modifiers: Covariates
    settings: Settings  # of regressions on the modifiers
    learners: pd.DataFrame  # by model and learner: mean weight and cv_risk over the folds
    notices: list[Notice]
    record: dict[str, Any]  # settings, versions and date, as plain values for a methods section
    seed: int
    cache: dict[Any, Any] = field(default_factory=dict)  # shared by its pairs: key it by `arms`
    elsewhere: Elsewhere | None = None

    @property
    def blocks(self) -> Blocks[Design]:
        """All the scored rows, for tables to tally."""
        return OneBlock(self.design) if self.elsewhere is None else self.elsewhere.blocks

    @property
    def pilot(self) -> Rows:
        """Rows in memory that stand for all, by which covariates are cut into groups and grids."""
        if self.elsewhere is None:
            return self.rows
        if self.elsewhere.pilot is None:
            raise RowsNeededError
        return self.elsewhere.pilot

    @property
    def moments(self) -> Blocks[tuple[Rows, Moment]]:
        """Each block's rows, with the N and M of these arms."""
        return self.blocks.map(partial(_with_moment, self.arms))

    def cached(self, key: tuple[Any, ...], find: Callable[[], Answer]) -> Answer:
        """Return what `find` gives, which is computed only once for each key."""
        if key not in self.cache:
            self.cache[key] = find()
        return self.cache[key]

    def remembered(self, key: tuple[Any, ...], find: Callable[[], Answer]) -> Answer:
        """The same for an answer that holds no row, and so outlives them. The key is of plain
        values."""
        return self.cached(("answer", *key), find)

    def without_rows(self) -> "Analysis":
        """Return the analysis with no rows, but with its answers and regressions so far.

        If the design has no outline, the analysis is returned whole.
        """
        if (outline := self.design.outline()) is self.design:
            return self
        answers = {key: value for key, value in self.cache.items() if key[0] == "answer"}
        fits = {key: fit.without_rows() for key, fit in self.cache.items() if key[0] == "fit"}
        return replace(
            self,
            design=outline,
            modifiers=Covariates(self.modifiers.encoder, np.zeros((len(self.positions), 0))),
            cache=answers | fits,
            elsewhere=Elsewhere(),
        )

    def first_block(self) -> "Analysis":
        """An ordinary analysis of one random block, with regressions of its own."""
        if self.elsewhere is None:
            return self
        if "first" not in self.elsewhere.cache:
            design = self.blocks.first(_alone)
            modifiers = design.rows.covariates.select(self.positions, design.rows.counted)
            alone = replace(self, design=design, modifiers=modifiers, cache={}, elsewhere=None)
            self.elsewhere.cache["first"] = alone
        notices: list[Any] = [
            dict(notice.facts)["first"] if notice.kind == "of_one_block" else notice
            for notice in self.notices
        ]
        return replace(self.elsewhere.cache["first"], arms=self.arms, notices=notices)

    def encoder_of(self, positions: Sequence[int] | None) -> Encoder:
        """Return the encoder of the covariates at `positions`, or else of the modifiers."""
        if positions is None:
            return self.modifiers.encoder
        return self.pilot.covariates.select(list(positions), self.pilot.counted).encoder

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def study(self) -> Study:
        """The arms and outcomes, which only a comparison of arms has."""
        return as_arms(self.design).study

    @property
    def scores(self) -> Scores:
        """Each arm's doubly robust score, which only a comparison of arms has."""
        return as_arms(self.design).scores

    def with_design(self, design: Design) -> "Analysis":
        """The same questions, asked of other scores."""
        return replace(self, design=design, cache={})

    @property
    def parts(self) -> list["Analysis"]:
        """The analyses of the design's `parts`, each with its own regressions."""
        return self.cached(("parts",), lambda: list(map(self.with_design, self.design.parts)))

    def of_arms(self, *arms: int) -> "Analysis":
        return replace(self, arms=arms)

    def pairs(self) -> list["Analysis"]:
        """Each arm against the control, from the same rows."""
        return [self.of_arms(self.control, arm) for arm in self.arms[1:]]

    @property
    def labels(self) -> list[Label]:
        return [self.design.labels[arm] for arm in self.arms]

    @property
    def control(self) -> int:
        return self.arms[0]

    @property
    def treated(self) -> int:
        """The arm that is set against the control, where there is just one."""
        (arm,) = self.arms[1:]
        return arm

    def moment(self, target: str = "all") -> Moment:
        """The N and M of a pair's effect, or of one arm's mean."""
        return self.design.moment(self.arms, target)

    def words(self, scale: str = "difference", target: str = "all") -> Words:
        return self.design.words(self.arms, scale, target)

    @property
    def pseudo_outcome(self) -> Floats:
        """A pair's N. Where M is one, its mean given the covariates is the effect."""
        return self.moment().numerator

    @property
    def hal(self) -> HALFit:
        """Return the regression that gives a pair's conditional effect."""
        return self.fit()

    def fit(
        self,
        scale: str = "difference",
        positions: Sequence[int] | None = None,
        settings: Settings | None = None,
    ) -> HALFit:
        """The regression of a pair's effect, or of one arm's mean. Each is fitted only once.

        It is on the modifiers, or else by the default HAL on the covariates at `positions`.
        """
        key = self.fit_key(scale, positions)
        if key in self.cache:
            return self.cache[key]
        is_difference = len(self.arms) == 2 and scale == "difference"
        if is_difference and self.control > self.treated:
            fit = negated(self.of_arms(self.treated, self.control).fit(scale, positions))
        else:
            fit = self._regression(scale, positions, settings or self.settings)
            if is_difference and self.control != 0:  # so that the arms' differences add up
                treated, control = (
                    self.of_arms(0, arm).fit(scale, positions) for arm in self.arms[::-1]
                )
                fit = as_difference(fit, treated, control)
        self.cache[key] = fit
        return fit

    def _regression(
        self, scale: str, positions: Sequence[int] | None, settings: Settings
    ) -> HALFit:
        if positions is not None:
            settings = Settings(seed=child_seed(self.seed, 3, *positions))
        on = list(self.positions if positions is None else positions), self.encoder_of(positions)
        # A mean's noise tends to grow with it, so by precision its low rows would dictate it.
        is_plain_mean = len(self.arms) == 1 and scale == "difference"
        by_precision = self.record["weighting"] == "auto" and not is_plain_mean
        with one_thread():
            problems = self.blocks.map(partial(_problem, self.arms, scale, *on, settings.seed))
            if isinstance(problems, OneBlock):
                moment, sampling, modifiers = problems.block
                return regress(moment, sampling, modifiers, settings, by_precision)
            return regress_blocks(problems, settings, by_precision)

    def fit_key(self, scale: str = "difference", positions: Sequence[int] | None = None) -> Any:
        if len(self.arms) > 2:
            raise ValueError("A regression is of one arm or of a pair.")
        return "fit", self.arms, scale, None if positions is None else tuple(positions)

    @property
    def strata(self) -> list[Strata]:
        """Each covariate's strata, with the data that these arms have in them."""
        return self.remembered(("strata", self.arms), lambda: strata_of(self.pilot, self.moments))

    def table_of(self, new: Any, what: str) -> UserTable:
        if is_dask_frame(new):
            raise TypeError(
                f"{what} is a Dask frame, which only predict and predict_interval take. Pass a "
                "pandas frame."
            )
        names = self.modifiers.encoder.names
        if isinstance(new, pd.Series) and set(names) <= set(map(str, new.index)):
            new = pd.DataFrame([new.to_dict()], index=[0 if new.name is None else new.name])
        return as_table(new, what, allow_vector=len(names) == 1)

    def read(self, new: Any, what: str = "new") -> tuple[Floats, pd.Index]:
        """The modifiers' values in new rows, which hold all of W or the modifiers alone."""
        encoder, everything = self.modifiers.encoder, self.rows.covariates.encoder
        if not encoder.columns:  # a panel without covariates has one effect, for any row
            is_table = isinstance(new, pd.DataFrame)
            index = (
                new.index
                if is_table
                else self.table_of([[0]] if new is None else new, what).frame.index
            )
            return np.empty((0, len(index))), index
        table = self.table_of(new, what)
        by_name = table.named and (encoder.named or set(encoder.names) <= set(table.names))
        width, n_all, n_own = table.frame.shape[1], len(everything.columns), len(encoder.columns)
        if not by_name and width == n_all:
            table = replace(table, frame=table.frame.iloc[:, self.positions], named=False)
        elif not by_name and width != n_own:
            either = f", or the {n_own} effect modifiers alone" if n_own < n_all else ""
            raise ValueError(
                f"{what} has {width} columns, but needs all {n_all} columns of W{either}, in the "
                "order in which they were fitted."
            )
        return encoder.read(table, self.design.estimator), table.frame.index


def _with_moment(arms: tuple[int, ...], design: Design) -> tuple[Rows, Moment]:
    return design.rows, design.moment(arms)


def _problem(
    arms: tuple[int, ...],
    scale: str,
    positions: list[int],
    encoder: Encoder,
    seed: int,
    design: Design,
) -> Problem:
    values = design.rows.covariates.values
    on = Covariates(encoder, values if positions == list(range(len(values))) else values[positions])
    return design.response(arms, scale, on, seed), design.rows.sampling, on


def _alone(design: Design) -> Design:
    """A block's weights are on the scale of all the blocks', and a study's have the mean one."""
    arms = as_arms(design)
    weights = arms.study.weights / arms.study.weights.mean()
    return replace(arms, study=replace(arms.study, weights=weights))


def check_modifiers(rows: Rows, plan: Plan) -> Covariates:
    """The effect modifiers. A regression on them that would fail is refused before any fitting."""
    modifiers = rows.covariates.select(plan.modifiers, rows.counted)
    check_request(modifiers, rows.counted, rows.clusters, plan.hal)
    return modifiers


def analyse(
    scored: Scored,
    modifiers: Covariates,
    plan: Plan,
    on_step: Callable[..., Any],
    elsewhere: Elsewhere | None = None,
) -> Analysis:
    """Layer 3: regress each pair's effect on the modifiers."""
    analysis = Analysis(
        design=scored.design,
        arms=plan.arms,
        positions=plan.modifiers,
        modifiers=modifiers,
        # A user's splitter is not saved, and later regressions must not differ once loaded.
        settings=plan.hal if isinstance(plan.hal.cv, int) else replace(plan.hal, cv=Settings.cv),
        learners=scored.learners,
        notices=[],
        record=_record(plan) | scored.record,
        seed=plan.seed,
        elsewhere=elsewhere,
    )
    lacking, of_fits = [], []
    for pair in analysis.pairs():
        of_fits += pair.fit(settings=plan.hal).notices
        lacking += one_armed(pair.strata)
        on_step()
    overlap = analysis.blocks.first(methodcaller("overlap_notices", list(dict.fromkeys(lacking))))
    if elsewhere is not None:
        overlap = [_of_one_block(as_notice(notice)) for notice in overlap]
    notices = [*survey_notices(analysis.rows), *scored.notices, *overlap, *of_fits]
    analysis.notices.extend(dict.fromkeys(map(as_notice, notices)))
    return analysis


def _of_one_block(notice: Notice) -> Notice:
    template = "{first} (Any figures for the propensity score are those of one random block.)"
    return Notice("of_one_block", template, notice.about, first=notice)


def _record(plan: Plan) -> dict[str, Any]:
    def named(role: str) -> str:
        if role not in plan.learners:
            return "known"
        return "default" if plan.learners[role] is None else type(plan.learners[role]).__name__

    hal = vars(plan.hal) | {"cv": plan.hal.cv if isinstance(plan.hal.cv, int) else "custom"}
    bounds = plan.bounds if isinstance(plan.bounds, str) else [float(b) for b in plan.bounds]
    return {
        "outcome_learner": named("outcome"),
        "propensity_learner": named("propensity"),
        "cv": plan.n_folds,
        "n_repeats": plan.n_repeats,
        "propensity_bounds": bounds,
        "weighting": plan.weighting,
        "missing_outcome": plan.missing_outcome,
        "hal": {name: value for name, value in hal.items() if name != "seed"},
        "date": datetime.now(UTC).date().isoformat(),
        "versions": {"catehal": __version__} | _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for name in ("numpy", "pandas", "scikit-learn", "xgboost", "xgboost-cpu"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
