"""Layers 1 and 2 for a panel: its nuisance models are cross-fitted, and become its design."""

from dataclasses import replace
from functools import partial

import numpy as np

from catehal.designs.design import Scored
from catehal.designs.panel import DifferenceInDifferences
from catehal.designs.plan import Plan
from catehal.inputs.adequacy import FEW_ARM_CLUSTERS, outlier_notices
from catehal.inputs.arms import Arms
from catehal.inputs.covariates import covariate_notices
from catehal.inputs.outcomes import facts_of
from catehal.inputs.panel import Panel
from catehal.inputs.site_covariates import comparing, confounding_notices, fold_clusters
from catehal.inputs.study import Study
from catehal.nuisance.calibration import calibrated
from catehal.nuisance.cross_fit import CrossFitting, Model, Nuisances
from catehal.nuisance.models import check_learners, propensity_model
from catehal.nuisance.super_learner import unweighted_notices
from catehal.nuisance.trends import cohort_classes, trend_models
from catehal.nuisance.undersmoothing import undersmoothed
from catehal.pseudo_outcome.changes import LEAST_PROPENSITY
from catehal.pseudo_outcome.truncation import resolve_bounds
from catehal.runtime.arrays import Bools, Floats, Ints, effective_n
from catehal.runtime.notices import Notice, Option, count, listed


def _as_study(panel: Panel, classes: Ints) -> Study:
    """The units as a study whose arms are classes of cohorts, for cross-fitting."""
    unread = np.arange(panel.n, dtype=float)  # each span's model holds its own outcome
    rows = panel.as_keywords()
    rows["clusters"] = fold_clusters(panel, panel.start) if panel.has_groups else None
    return Study(
        **rows,
        A=classes,
        Y=unread,
        outcome_facts=facts_of(unread, panel.counted),
        known_propensity=None,
        arms=Arms("cohort", tuple(range(max(classes.max(), 1) + 1))),
        outcome_name=f"the change in {panel.outcome_name}",
    )


def panel_models(panel: Panel, plan: Plan) -> list[Model]:
    """The nuisance models, once their learners are checked. Without covariates there are none."""
    classes = cohort_classes(panel)
    check_learners(_as_study(panel, classes), plan.learners)
    _given_bounds(panel, plan)
    if not panel.covariates.encoder.features:
        return []
    models = trend_models(panel, plan.learners["outcome"])
    if classes.any():
        models.append(partial(propensity_model, plan.learners["propensity"]))
    return models


def _given_bounds(panel: Panel, plan: Plan) -> tuple[float, ...] | None:
    bounds = resolve_bounds(plan.bounds, _as_study(panel, np.arange(panel.n) % 2))
    return None if isinstance(plan.bounds, str) else tuple(bounds[1].tolist())


def score_panel(
    panel: Panel,
    models: list[Model],
    notices: list[Notice | str],
    plan: Plan,
    fitting: CrossFitting,
) -> Scored:
    """Layers 1 and 2. Repeats of the cross-fitting are averaged in the nuisances."""
    study, nuisances = _as_study(panel, cohort_classes(panel)), Nuisances({}, [], [])
    fitting = replace(fitting, n_folds=min(fitting.n_folds, panel.sampling.n_units))
    if models:
        nuisances = fitting.run(study, models)
    predictions = dict(nuisances.predictions)
    of_class = np.ones((panel.n, 1))
    if "propensity" in predictions:
        repeats = [calibrated(study, each, study.A) for each in predictions.pop("propensity")]
        if plan.learners["propensity"] is None:
            repeats = [undersmoothed(study, each) for each in repeats]
        of_class = np.maximum(np.mean(repeats, axis=0), LEAST_PROPENSITY)
    steps = np.zeros(panel.Y.shape)
    if predictions:
        learned = np.concatenate(list(predictions.values()), axis=2).mean(axis=0)
        steps[:, 1 : 1 + learned.shape[1]] = learned
    is_unlearned = np.isnan(steps.sum(axis=0))
    design = DifferenceInDifferences(
        panel=replace(panel, covariates=panel.covariates.without_raw()),
        trend=np.cumsum(np.where(is_unlearned, 0, steps), axis=1),
        propensity=_chance_of_each_start(panel, study.A, of_class, bool(models)),
        bounds=_given_bounds(panel, plan),
    )
    notices = [
        *notices,
        *covariate_notices(panel.covariates, panel.noun),
        *outlier_notices(panel.outcome_name, panel.Y[panel.seen]),
        *_size_notices(design),
        *_site_notices(design),
        *_unlearned_notices(panel, is_unlearned),
        *nuisances.notices,
    ]
    for role, learner in plan.learners.items() if models else ():
        notices += unweighted_notices(learner, np.ptp(panel.weights) > 0, f"{role} ")
    record = {
        "cv": fitting.n_folds,
        "n_spans": len(predictions),
        "n_classes": of_class.shape[1],
        "is_fitted_by_arm": False,
    }
    return Scored(design, nuisances.learners, notices, record)


def _chance_of_each_start(
    panel: Panel, classes: Ints, of_class: Floats, is_modelled: bool
) -> Floats:
    """The chance of a cohort's class, times the cohort's share of that class."""
    _, first, cohort = np.unique(panel.start, return_index=True, return_inverse=True)
    classes = classes if is_modelled else np.zeros_like(classes)
    share = np.bincount(cohort, panel.weights) / np.bincount(classes, panel.weights)[classes[first]]
    return of_class[:, classes[first]] * share


def _size_notices(design: DifferenceInDifferences) -> list[Notice]:
    """A side with few clusters, counted by how much weight each has."""
    panel, notices = design.panel, []
    noun = "cluster" if panel.has_groups else "unit"
    for name, side in zip(("treated", "comparison"), design.average.sides, strict=True):
        sizes = np.bincount(panel.units, panel.weights * side.weight)
        n_clusters, effective = int(np.count_nonzero(sizes)), effective_n(sizes)
        if effective > FEW_ARM_CLUSTERS - 0.5:
            continue
        counted = count(n_clusters, f"{name} {noun}")
        finding = f"The effect rests on only {counted}"
        if n_clusters >= FEW_ARM_CLUSTERS:
            finding = f"The {counted} are worth only {effective:.2g} of equal weight"
        notices.append(
            Notice(
                "few_panel_clusters",
                "{finding}. The limits are widened for that, in part by assuming that outcomes are "
                "no noisier in those than in the other {noun}s. If they are noisier, as in a "
                "smaller place, the limits are too narrow. Treat them as rough.",
                finding=finding,
                noun=noun,
            )
        )
    return notices


def _site_notices(design: DifferenceInDifferences) -> list[Notice]:
    """A unit's surplus is its weight as a treated unit, less that as a comparison unit."""
    panel, (treated, control) = design.panel, design.average.sides
    units = panel if panel.has_groups else replace(panel, clusters=None)
    surplus, residuals = treated.weight - control.weight, design.average.observed.stand_in
    columns = comparing(units, panel.start)
    return confounding_notices(units, columns, surplus, residuals, takes_sites=False)


def _unlearned_notices(panel: Panel, is_unlearned: Bools) -> list[Notice]:
    notice = Notice(
        "trend_not_learned",
        "Too few untreated units are seen in {periods} to learn how the trend depends on the "
        "covariates, so the changes in those periods may not be adjusted for them.{remedy}",
        periods=listed(map(panel.period_name, np.flatnonzero(is_unlearned)), most=4, quote=False),
        remedy=Notice("use_not_yet", " {option} has more.", option=Option("comparison", "not_yet"))
        if panel.comparison == "never"
        else "",
    )
    return [notice] if is_unlearned.any() else []
