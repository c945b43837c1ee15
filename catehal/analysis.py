"""Everything that one fit knows, and the run through the three layers that produces it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from catehal.effects.strata import Strata, one_armed, stratify
from catehal.hal.fit import HALFit, check_request
from catehal.hal.settings import Settings
from catehal.inputs.adequacy import check_enough, study_notices
from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.duplicates import duplicate_notices
from catehal.inputs.frames import UserTable, as_table
from catehal.inputs.options import child_seed
from catehal.inputs.sites import code_notices, find_sites, within_sites
from catehal.inputs.study import Study
from catehal.nuisance.cross_fit import CrossFitting
from catehal.nuisance.models import check_learners
from catehal.pseudo_outcome.responses import make_response
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.scoring import make_scores, n_models
from catehal.pseudo_outcome.truncation import overlap_notices, resolve_bounds
from catehal.regression import regress
from catehal.runtime.arrays import Floats
from catehal.runtime.parallel import one_thread
from catehal.version import __version__


@dataclass(frozen=True)
class Plan:
    """An estimator's checked options."""

    learners: dict[str, Any]  # by role; None for the default
    arms: tuple[int, ...]  # those to answer for, the control first
    modifiers: list[int]  # positions among the covariates
    hal: Settings
    n_folds: int
    n_repeats: int
    bounds: Any
    weighting: str
    missing_outcome: str
    seed: int

    def n_steps(self, study: Study) -> int:
        return n_models(study, self.learners) * self.n_folds * self.n_repeats + len(self.arms) - 1


@dataclass(frozen=True)
class Analysis:
    """The scores are those of all the study's arms, whichever `arms` are asked about."""

    study: Study
    scores: Scores
    arms: tuple[int, ...]  # those that it answers for, the control first
    positions: list[int]  # of the effect modifiers among the covariates
    modifiers: Covariates
    settings: Settings  # of regressions on the modifiers
    learners: pd.DataFrame  # by model and learner: mean weight and cv_risk over the folds
    notices: list[str]
    record: dict[str, Any]  # settings, versions and date, as plain values for a methods section
    seed: int
    cache: dict[Any, Any] = field(default_factory=dict)  # shared by its pairs: key it by `arms`

    def of_arms(self, *arms: int) -> "Analysis":
        return replace(self, arms=arms)

    def pairs(self) -> list["Analysis"]:
        """Each arm against the control, from the same rows."""
        return [self.of_arms(self.control, arm) for arm in self.arms[1:]]

    @property
    def labels(self) -> list[Label]:
        return [self.study.arms.labels[arm] for arm in self.arms]

    @property
    def control(self) -> int:
        return self.arms[0]

    @property
    def treated(self) -> int:
        """Only a pair has one."""
        (arm,) = self.arms[1:]
        return arm

    @property
    def pseudo_outcome(self) -> Floats:
        """A pair's difference in scores, whose mean given the covariates is the effect."""
        return self.scores.by_arm[:, self.treated] - self.scores.by_arm[:, self.control]

    @property
    def hal(self) -> HALFit:
        """A pair's conditional effect."""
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
        if key not in self.cache:
            study, on, settings = self.study, self.modifiers, settings or self.settings
            if positions is not None:
                on = study.covariates.select(list(positions), study.counted)
                settings = Settings(seed=child_seed(self.seed, 3, *positions))
            with one_thread():
                response = make_response(study, self.scores, self.arms, scale, on, settings.seed)
                weighting = self.record["weighting"]
                self.cache[key] = regress(study, self.scores, response, on, settings, weighting)
        return self.cache[key]

    def fit_key(self, scale: str = "difference", positions: Sequence[int] | None = None) -> Any:
        if len(self.arms) > 2:
            raise ValueError("A regression is of one arm or of a pair.")
        return "fit", self.arms, scale, None if positions is None else tuple(positions)

    @property
    def strata(self) -> list[Strata]:
        """Each covariate's strata, with the data that these arms have in them."""
        if ("strata", self.arms) not in self.cache:
            self.cache["strata", self.arms] = stratify(self.study, self.scores, self.arms)
        return self.cache["strata", self.arms]

    def table_of(self, new: Any, what: str) -> UserTable:
        names = self.modifiers.encoder.names
        if isinstance(new, pd.Series) and set(names) <= set(map(str, new.index)):
            new = pd.DataFrame([new.to_dict()], index=[0 if new.name is None else new.name])
        return as_table(new, what, allow_vector=len(names) == 1)

    def read(self, new: Any, what: str = "new") -> tuple[Floats, pd.Index]:
        """The modifiers' values in new rows, which hold all of W or the modifiers alone."""
        encoder, everything = self.modifiers.encoder, self.study.covariates.encoder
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
        return encoder.read(table, "CATEEstimator"), table.frame.index


def check_plan(study: Study, plan: Plan) -> Covariates:
    """Refuse what would fail later. Return the effect modifiers."""
    check_enough(study, plan.n_folds)
    check_learners(study, plan.learners)
    resolve_bounds(plan.bounds, study)
    modifiers = study.covariates.select(plan.modifiers, study.counted)
    check_request(modifiers, study.counted, study.clusters, plan.hal)
    return modifiers


def analyse(
    study: Study, modifiers: Covariates, plan: Plan, n_jobs: int | None, on_step: Callable[..., Any]
) -> Analysis:
    study, sites = within_sites(study, find_sites(study), fewest=2 * plan.n_folds)
    bounds = resolve_bounds(plan.bounds, study)
    fitting = CrossFitting(plan.n_folds, plan.n_repeats, child_seed(plan.seed, 0), n_jobs, on_step)
    scoring = make_scores(study, sites, plan.learners, bounds, fitting)
    scores = scoring.scores
    adjustments: dict[str, Any] = {
        **scoring.adjustments,
        "fixed_effects": list(sites.factors),
        "site_columns": sites.hidden,
        "auxiliary": [] if study.auxiliary is None else study.auxiliary.encoder.names,
    }
    predicted = scores.outcome[0, np.arange(study.n), study.A]
    surplus = (study.A == 0) - scores.truncation.untruncated[:, 0]
    notices = study_notices(study) + duplicate_notices(study, predicted) + sites.notices
    notices += code_notices(study, surplus, scores.residuals(study))
    analysis = Analysis(
        study=replace(study, covariates=study.covariates.without_raw(), auxiliary=None),
        scores=scores,
        arms=plan.arms,
        positions=plan.modifiers,
        modifiers=modifiers,
        # A user's splitter is not saved, and later regressions must not differ once loaded.
        settings=plan.hal if isinstance(plan.hal.cv, int) else replace(plan.hal, cv=Settings.cv),
        learners=scoring.learners,
        notices=list(map(str, notices)),
        record=_record(plan) | adjustments,
        seed=plan.seed,
    )
    absent, of_fits = [], []
    for pair in analysis.pairs():
        of_fits += pair.fit(settings=plan.hal).notices
        absent += one_armed(study, pair.arms, pair.strata)
        on_step()
    overlap = overlap_notices(study, scores.truncation, list(dict.fromkeys(absent)))
    analysis.notices.extend(dict.fromkeys(map(str, scoring.notices + overlap + of_fits)))
    return analysis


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
