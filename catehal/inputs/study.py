"""A study's data, checked as a whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.arrays import Bools, Floats, Ints
from catehal.inputs.covariates import Covariates, covariate_notices, learn_covariates
from catehal.inputs.frames import as_table, as_vector
from catehal.inputs.vectors import (
    Arms,
    cluster_notices,
    name_of,
    read_clusters,
    read_outcome,
    read_propensity,
    read_treatment,
    read_weights,
)
from catehal.notices import count

SMALL_SAMPLE = 100
SMALL_ARM = 30
FEW_EVENTS = 10


@dataclass(frozen=True)
class Study:
    covariates: Covariates
    index: pd.Index
    indexed: bool  # the index is the user's own
    A: Ints
    Y: Floats
    weights: Floats  # mean one
    clusters: Ints | None
    known_propensity: Floats | None
    arms: Arms
    outcome_name: str

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def counted(self) -> Bools:
        return self.weights > 0

    @property
    def is_binary(self) -> bool:
        """Whether the outcome takes two values, whatever they are."""
        low, high = self.Y.min(), self.Y.max()
        return bool(low < high and ((self.Y == low) | (self.Y == high)).all())

    @property
    def effect_limit(self) -> float:
        """No effect can be larger than this, either way."""
        return float(np.ptp(self.Y)) if self.is_binary else np.inf


def read_study(
    W: Any, A: Any, Y: Any, *, treated: Any, propensity: Any, sample_weight: Any, groups: Any
) -> Study:
    table = as_table(W, "W", allow_vector=True)
    if len(table.frame) == 0:
        raise ValueError("W has no rows. Check how the data was filtered.")
    treatment, outcome = as_vector(A, "A", table, "W"), as_vector(Y, "Y", table, "W")
    is_treated, arms = read_treatment(treatment, treated)
    weights = read_weights(sample_weight, table, "W")
    study = Study(
        Y=read_outcome(outcome),
        clusters=read_clusters(groups, table, "W"),
        known_propensity=read_propensity(propensity, table),
        covariates=learn_covariates(table, weights > 0),
        index=table.frame.index,
        indexed=table.indexed,
        A=is_treated,
        weights=weights,
        arms=arms,
        outcome_name=name_of(outcome, "Y"),
    )
    if np.ptp(study.Y[study.counted]) == 0:
        raise ValueError(
            f"The outcome {study.outcome_name!r} is constant: {study.Y[study.counted][0]:g} in "
            "every row. There is no effect to estimate; check that it is the right column."
        )
    _refuse_among_covariates(study.covariates, study.A, "treatment", name_of(treatment, ""))
    _refuse_among_covariates(study.covariates, study.Y, "outcome", name_of(outcome, ""))
    return study


def _refuse_among_covariates(covariates: Covariates, target: Floats, role: str, name: str) -> None:
    """A copy counts under any name or unit, and so do labels that settle the target."""
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        known = ~np.isnan(values)
        own, other = values[known], target[known]
        if len(own) < max(len(values) / 2, 4) or np.ptp(own) == 0 or np.ptp(other) == 0:
            continue
        if column.kind == "category" and len(column.levels) <= 5 and len(own) >= 50:
            codes = own.astype(np.int64)
            own = (np.bincount(codes, other) / np.maximum(np.bincount(codes), 1))[codes]
        # A shared name alone proves nothing: `2 * W.age + noise` is named 'age' too.
        is_recoded = column.name == name and _is_monotone(own, other)
        if is_recoded or (np.ptp(own) > 0 and abs(np.corrcoef(own, other)[0, 1]) > 1 - 1e-10):
            raise ValueError(
                f"The covariate {column.name!r} is the {role} itself, or a recoding of it. "
                "Remove it: covariates must be measured before treatment."
            )


def _is_monotone(x: Floats, y: Floats) -> bool:
    """Whether y never falls, or never rises, as x grows."""
    return any((np.diff(own[np.lexsort((own, x))]) >= 0).all() for own in (y, -y))


def check_enough(study: Study, n_folds: int) -> None:
    """Every fold must hold both arms."""
    for arm, label, role in (
        (0, study.arms.control, "control"),
        (1, study.arms.treated, "treated"),
    ):
        rows = (arm == study.A) & study.counted
        unit, found = "row", int(rows.sum())
        if study.clusters is not None:
            unit, found = "cluster", len(np.unique(study.clusters[rows]))
        needed = max(n_folds, 4)
        if found < needed:
            remedy = f"Use cv={found}, or" if found >= 4 else "You need to"
            raise ValueError(
                f"The {role} arm ({study.arms.name} = {label!r}) has only {count(found, unit)}"
                f"{'' if study.counted.all() else ' of positive weight'}, and cross-fitting with "
                f"cv={n_folds} folds needs at least {needed}. {remedy} gather more {unit}s."
            )


def study_notices(study: Study) -> list[str]:
    notices = covariate_notices(study.covariates) + cluster_notices(study.clusters, study.weights)
    arms = np.bincount(study.A[study.counted])
    if arms.sum() < SMALL_SAMPLE or arms.min() < SMALL_ARM:
        notices.append(
            f"The sample is very small: {arms[1]} treated and {arms[0]} control rows. Intervals "
            "rest on large-sample approximations, so treat them as rough, and prefer the average "
            "effect to effects by person."
        )
    elif study.is_binary:
        is_event = study.Y == study.Y.max()
        rarest = np.bincount((2 * study.A + is_event)[study.counted], minlength=4).min()
        if rarest < FEW_EVENTS:
            notices.append(
                f"The outcome {study.outcome_name!r} is rare: one of its two values occurs in only "
                f"{count(rarest, 'row')} of one arm. Intervals may be too narrow."
            )
    return notices
