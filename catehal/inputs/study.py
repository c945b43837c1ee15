"""A study's data, checked as a whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates, covariate_notices, learn_covariates
from catehal.inputs.frames import as_table, as_vector, check_indexes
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
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import count

SMALL_SAMPLE = 100
SMALL_ARM = 30
FEW_EVENTS = 10
FEW_EFFECTIVE = 20  # rows in an arm, allowing for unequal weights
FEW_ARM_CLUSTERS = 8
_FEW_VALUES, _MANY_UNITS = 5, 50  # so few values do not settle so many units by chance
_MISFIT = 5  # standard errors between the share treated and the known propensity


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
        return bool(low < high and np.isin(self.Y, (low, high)).all())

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
    design = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups}
    check_indexes({"W": W, "A": A, "Y": Y} | design)
    treatment, outcome = as_vector(A, "A", table, "W"), as_vector(Y, "Y", table, "W")
    is_treated, arms = read_treatment(treatment, treated)
    weights = read_weights(sample_weight, table, "W")
    study = Study(
        Y=_keep_binary(read_outcome(outcome), weights > 0),
        clusters=read_clusters(groups, table, "W"),
        known_propensity=read_propensity(propensity, table),
        covariates=learn_covariates(table, weights > 0),
        index=table.frame.index.copy(),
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
    _refuse_among_covariates(study, study.A, "treatment", name_of(treatment, ""))
    _refuse_among_covariates(study, study.Y, "outcome", name_of(outcome, ""))
    return study


def _keep_binary(Y: Floats, counted: Bools) -> Floats:
    """A placeholder in a row of zero weight must not hide that the outcome has two values."""
    ends = Y[counted].min(), Y[counted].max()
    at_end = np.isin(Y, ends)
    return np.where(at_end, Y, ends[0]) if at_end[counted].all() else Y


def _refuse_among_covariates(study: Study, target: Floats, role: str, name: str) -> None:
    """A copy counts under any name or scale, and so do labels or gaps that settle the target."""
    many = (study.n if study.clusters is None else study.clusters.max() + 1) >= _MANY_UNITS
    for column, values in zip(
        study.covariates.encoder.columns, study.covariates.values, strict=True
    ):
        found = ""
        if _is_copy(values, target) or (many and _settles(values, target)):
            found = f"is the {role} itself, or a recoding of it"
        elif many and column.has_gaps and _settles(np.isnan(values).astype(float), target):
            found = f"is missing for just one value of the {role}, and so gives it away"
        # A name alone proves nothing: pandas calls `data.age + noise` 'age' too.
        elif column.name == name and _is_source(values, target, column.kind == "category"):
            found = f"is the {role} itself, or what it was computed from"
        if found:
            raise ValueError(
                f"The covariate {column.name!r} {found}. Remove it: covariates must be measured "
                "before treatment."
            )


def _correlation(values: Floats, target: Floats, as_labels: bool = False) -> float:
    """Its size, among the rows without a gap; labels stand for their mean target."""
    known = ~np.isnan(values)
    own, other = values[known], target[known]
    if len(own) < max(len(values) / 2, 4):
        return 0.0
    if as_labels:
        codes = pd.factorize(own)[0]
        own = (np.bincount(codes, other) / np.bincount(codes))[codes]
    return abs(np.corrcoef(own, other)[0, 1]) if np.ptp(own) > 0 and np.ptp(other) > 0 else 0.0


def _is_copy(values: Floats, target: Floats) -> bool:
    """In other units, or on another scale such as the logarithm."""
    if _correlation(values, target) > 1 - 1e-10:
        return True
    return _same_order(values[:200], target[:200]) and _same_order(values, target)  # cheap first


def _same_order(values: Floats, target: Floats) -> bool:
    known = ~np.isnan(values)
    own, other = (np.unique(v[known], return_inverse=True)[1] for v in (values, target))
    return own.max(initial=0) >= 20 and any((own == v).all() for v in (other, other.max() - other))


def _is_source(values: Floats, target: Floats, as_labels: bool) -> bool:
    """Whether the target is these values cut, rounded or relabelled."""
    if as_labels or _correlation(values, target) == 0:
        return _correlation(values, target, as_labels) > 1 - 1e-10
    known = ~np.isnan(values)
    steps = np.diff(target[known][np.argsort(values[known], kind="stable")])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _settles(values: Floats, target: Floats) -> bool:
    few = all(pd.Series(own).nunique() <= _FEW_VALUES for own in (values[:100], values))
    return few and _correlation(values, target, as_labels=True) > 1 - 1e-10


def _units_by_arm(study: Study) -> list[int]:
    """The rows with weight in the control and the treated arm, or else the clusters."""
    arms = [(arm == study.A) & study.counted for arm in (0, 1)]
    if study.clusters is None:
        return [int(rows.sum()) for rows in arms]
    return [len(np.unique(study.clusters[rows])) for rows in arms]


def _arm_title(study: Study, arm: int) -> str:
    role, label = ("treated", study.arms.treated) if arm else ("control", study.arms.control)
    return f"{role} arm ({study.arms.name} = {label!r})"


def check_enough(study: Study, n_folds: int) -> None:
    """Every fold must hold both arms."""
    units, needed = _units_by_arm(study), max(n_folds, 4)
    found, unit = min(units), "row" if study.clusters is None else "cluster"
    if found < needed:
        remedy = f"Use cv={found}, or" if found >= 4 else "You need to"
        raise ValueError(
            f"The {_arm_title(study, units.index(found))} has only {count(found, unit)}"
            f"{'' if study.counted.all() else ' of positive weight'}, and cross-fitting with "
            f"cv={n_folds} folds needs at least {needed}. {remedy} gather more {unit}s."
        )


def study_notices(study: Study) -> list[str]:
    notices = covariate_notices(study.covariates) + _cluster_notices(study)
    return notices + _size_notices(study) + _propensity_notices(study)


def _cluster_notices(study: Study) -> list[str]:
    notices, units = cluster_notices(study.clusters, study.weights), _units_by_arm(study)
    if notices or study.clusters is None or min(units) >= FEW_ARM_CLUSTERS:
        return notices
    return [
        f"The {_arm_title(study, units.index(min(units)))} has only {min(units)} clusters. "
        "Cluster-robust intervals can then be too narrow despite their small-sample correction. "
        "Treat them as rough."
    ]


def _propensity_notices(study: Study) -> list[str]:
    if study.known_propensity is None:
        return []
    surplus = study.weights * (study.A - study.known_propensity)
    variance = study.weights**2 * study.known_propensity * (1 - study.known_propensity)
    if study.clusters is not None:  # the most that it can be: clusters treated as wholes
        variance = np.bincount(study.clusters, np.sqrt(variance)) ** 2
    # A skewed sum strays further than a normal one, so the observed spread is a floor.
    if surplus.sum() ** 2 <= _MISFIT**2 * max(variance.sum(), surplus @ surplus):
        return []
    expected, share = (np.mean(study.weights * v) for v in (study.known_propensity, study.A))
    return [
        f"The known propensity averages {expected:.3g}, but {share:.1%} of the rows are in the "
        f"{_arm_title(study, 1)}, which chance cannot explain. Check that it is the probability "
        "of that arm, or leave it out to have it estimated."
    ]


def _size_notices(study: Study) -> list[str]:
    notices = []
    arms = np.bincount(study.A[study.counted])
    effective = np.bincount(study.A, study.weights) ** 2 / np.bincount(study.A, study.weights**2)
    if arms.sum() < SMALL_SAMPLE or arms.min() < SMALL_ARM:
        notices.append(
            f"The sample is very small: {arms[1]} treated and {arms[0]} control rows. Intervals "
            "rest on large-sample approximations, so treat them as rough, and prefer the average "
            "effect to effects by person."
        )
    elif effective.min() < FEW_EFFECTIVE:
        title = _arm_title(study, int(effective.argmin()))
        notices.append(
            f"A few rows carry most of the weight: the {title} is worth only "
            f"{count(round(effective.min()), 'row')} of equal weight. Treat the "
            "intervals as rough, or trim the largest weights."
        )
    elif study.is_binary:
        is_event = np.equal(study.Y, study.Y.max())
        rarest = np.bincount((2 * study.A + is_event)[study.counted], minlength=4).min()
        if rarest < FEW_EVENTS:
            notices.append(
                f"The outcome {study.outcome_name!r} is rare: one of its two values occurs in only "
                f"{count(rarest, 'row')} of one arm. Intervals may be too narrow."
            )
    return notices
