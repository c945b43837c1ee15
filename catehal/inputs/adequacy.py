"""Whether a study has enough data, and whether the data looks as its design says."""

import numpy as np
import pandas as pd

from catehal.inputs.columns import describe
from catehal.inputs.covariates import covariate_notices
from catehal.inputs.site_arms import holds_comparisons
from catehal.inputs.study import Study
from catehal.inputs.vectors import cluster_notices
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import MAKE_MISSING, Notice, Option, count, listed

SMALL_SAMPLE = 100
SMALL_ARM = 30
FEW_EVENTS = 10
FEW_EFFECTIVE = 20  # rows in an arm, allowing for unequal weights
FEW_ARM_CLUSTERS = 8


def _units_by_arm(study: Study, rows: Bools) -> list[int]:
    """The number of these rows in each arm, or else of their clusters."""
    return [len(np.unique(study.units[rows & (arm == study.A)])) for arm in range(study.n_arms)]


def _site_remedy(study: Study) -> Notice | None:
    """What to do with few clusters, if they are the centres of a multicentre study."""
    if study.clusters is None or study.strata is not None:
        return None
    are_small_sites = study.sites is not None and study.sites.assigned_units is not None
    if are_small_sites or not holds_comparisons(study, study.clusters):
        return None
    name = repr(study.cluster_name) if study.cluster_name else "the site"
    return Notice(
        "clusters_are_sites",
        "Treatment varies within them, as in a multicentre trial, so pass {name} as {sites} and "
        "leave {groups} out. The results then hold for these sites. If instead they "
        "are a survey's units, numbered within each stratum, pass {strata} too.",
        name=name,
        groups=Option("groups"),
        sites=Option("sites"),
        strata=Option("strata"),
    )


def check_enough(study: Study, n_folds: int) -> None:
    """Every fold must hold every arm."""
    units, needed = _units_by_arm(study, study.counted & study.observed), max(n_folds, 4)
    fewest, unit = min(units), "row" if study.clusters is None else "cluster"
    if fewest >= needed:
        return
    remedy = Notice(
        "gather_more",
        "Use {cv}, or gather more {unit}s.{stray}"
        if fewest >= 4
        else "You need to gather more {unit}s.{stray}",
        cv=Option("cv", fewest),
        unit=unit,
        stray=" If that label is a stray code, correct it." if study.n_arms > 2 else "",
    )
    if np.bincount(study.A[study.counted], minlength=study.n_arms).min() >= 2 * needed:
        remedy = _site_remedy(study) or remedy
    kind = "" if study.counted.all() else " of positive weight"
    if not study.is_complete:
        kind += " with an observed outcome"
    raise ValueError(
        Notice(
            "small_arm",
            "The {arm} has only {units}, and cross-fitting with {cv} needs at least {needed}. "
            "{remedy}",
            arm=study.arms.title(units.index(fewest)),
            units=count(fewest, unit) + kind,
            cv=Option("cv", n_folds),
            needed=needed,
            remedy=remedy,
        )
    )


def study_notices(study: Study) -> list[Notice | str]:
    return [
        *(study.follow_up.notices if study.follow_up else ()),
        *covariate_notices(study.covariates),
        *_outlier_notices(study),
        *_cluster_notices(study),
        *_size_notices(study),
    ]


def _outlier_notices(study: Study) -> list[Notice | str]:
    return outlier_notices(study.outcome_name, study.given_outcome[study.counted])


def outlier_notices(name: str, outcomes: Floats, role: str = "outcome") -> list[Notice | str]:
    """The outcome is checked as the covariates are, but never changed."""
    column, values = describe(name, pd.Series(outcomes), np.ones(len(outcomes), dtype=bool))
    outliers = values[column.is_wild(values)]
    if len(outliers) == 0:
        return []
    worst = outliers[np.abs(outliers - column.fill).argmax()]
    return [
        Notice(
            "extreme_outcomes",
            "Extreme values in the {role}: {name!r} has {worst:.12g} ({rows}) but otherwise runs "
            "from {low} to {high}. These outliers were used as they are, and can decide every "
            "result. If they are codes for 'unknown', {remedy}.",
            role=role,
            name=column.name,
            worst=worst,
            rows=count(len(outliers), "such row"),
            low=column.text(column.low),
            high=column.text(column.high),
            remedy=MAKE_MISSING,
        )
    ]


def _cluster_notices(study: Study) -> list[Notice | str]:
    if study.clusters is None:
        return []
    if notices := cluster_notices(study.clusters, study.weights):
        if (remedy := _site_remedy(study)) is None:
            return [*notices]
        return [Notice("few_sites", "{few} {remedy}", few=notices[0], remedy=remedy)]
    units = _units_by_arm(study, study.counted)
    if min(units) >= FEW_ARM_CLUSTERS:
        return []
    return [
        f"The {study.arms.title(units.index(min(units)))} has only {min(units)} clusters. "
        "Cluster-robust intervals can then be too narrow despite their small-sample correction. "
        "Treat them as rough."
    ]


def _size_notices(study: Study) -> list[str]:
    rows = study.counted & study.observed
    A, weights = study.A[rows], study.weights[rows]
    sizes = np.bincount(A)
    effective = np.bincount(A, weights) ** 2 / np.bincount(A, weights**2)
    if sizes.sum() < SMALL_SAMPLE or sizes.min() < SMALL_ARM:
        counts = f"{sizes[1]} treated and {sizes[0]} control rows"
        if study.n_arms > 2:
            counts = f"arms of {listed(sizes, most=20)} rows"
        if not study.is_complete:
            counts += " with an observed outcome"
        return [
            f"The sample is very small: {counts}. Intervals rest on large-sample approximations, "
            "so treat them as rough, and prefer the average effect to conditional effects."
        ]
    if effective.min() < FEW_EFFECTIVE:
        return [
            f"A few rows carry most of the weight: the {study.arms.title(int(effective.argmin()))} "
            f"is worth only {count(round(effective.min()), 'row')} of equal weight. Treat the "
            "intervals as rough, or trim the largest weights."
        ]
    if study.is_binary:
        is_event = study.Y[rows] == study.outcome_range[1]
        rarest = np.bincount(2 * A + is_event, minlength=2 * study.n_arms).min()
        if rarest < FEW_EVENTS:
            return [
                f"The outcome {study.outcome_name!r} is rare: one of its two values occurs in only "
                f"{count(rarest, 'row')} of one arm. Intervals may be too narrow."
            ]
    return []
