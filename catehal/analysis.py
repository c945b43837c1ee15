"""Everything that one fit knows, and the run through the three layers that produces it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from catehal.effects.support import Strata, one_armed, stratify
from catehal.hal.fit import HALFit, check_request, fit_hal, shapes_for
from catehal.hal.settings import Settings
from catehal.inputs.covariates import Covariates
from catehal.inputs.frames import UserTable, as_table
from catehal.inputs.options import child_seed
from catehal.inputs.study import Study, check_enough, study_notices
from catehal.nuisance.cross_fit import Role, check_learners, cross_fit
from catehal.pseudo_outcome.scores import (
    Scores,
    make_scores,
    overlap_notices,
    precision_weights,
    resolve_bounds,
)
from catehal.runtime.arrays import Floats
from catehal.version import __version__


@dataclass(frozen=True)
class Plan:
    """An estimator's checked options."""

    learners: dict[Role, Any]  # None for the default
    modifiers: list[int]  # positions among the covariates
    hal: Settings
    n_folds: int
    n_repeats: int
    bounds: Any
    weighting: str
    seed: int

    @property
    def n_steps(self) -> int:
        return len(self.learners) * self.n_folds * self.n_repeats + len(shapes_for(self.hal))


@dataclass(frozen=True)
class Analysis:
    study: Study
    scores: Scores
    positions: list[int]  # of the effect modifiers among the covariates
    modifiers: Covariates
    weights: Floats  # of the HAL regression: the study's, times any precision weights
    hal: HALFit
    learners: pd.DataFrame  # by model and learner: mean weight and cv_risk over the folds
    notices: list[str]
    record: dict[str, Any]  # settings, versions and date, as plain values for a methods section
    seed: int
    cache: dict[Any, Any] = field(default_factory=dict)  # answers that take a fit of their own

    @cached_property
    def strata(self) -> list[Strata]:
        """Of each covariate."""
        return stratify(self.study, self.scores, self.study.covariates)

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
            either = f", or the {n_own} effect modifiers alone" * (n_own < n_all)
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
    nuisances = cross_fit(
        study,
        plan.learners,
        n_folds=plan.n_folds,
        n_repeats=plan.n_repeats,
        seed=child_seed(plan.seed, 0),
        n_jobs=n_jobs,
        on_step=on_step,
    )
    study = replace(study, covariates=study.covariates.without_raw())
    bounds = resolve_bounds(plan.bounds, study)
    scores = make_scores(study, nuisances.outcome, nuisances.propensity, bounds)
    weights = study.weights
    if plan.weighting == "auto":
        weights = weights * precision_weights(study, scores, modifiers, child_seed(plan.seed, 2))
    weights = weights / np.mean(weights)
    hal = fit_hal(
        modifiers, scores.pseudo_outcome, weights, study.clusters, plan.hal, n_jobs, on_step
    )
    hal.reduce("regular", n_jobs)
    parts = (study, scores, plan.modifiers, modifiers, weights, hal, nuisances.learners)
    analysis = Analysis(*parts, study_notices(study) + nuisances.notices, _record(plan), plan.seed)
    analysis.notices.extend(overlap_notices(study, scores, one_armed(analysis.strata)))
    analysis.notices.extend(hal.notices)
    return analysis


def _record(plan: Plan) -> dict[str, Any]:
    def named(role: Role) -> str:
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
