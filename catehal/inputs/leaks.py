"""Covariates that give the treatment or the outcome away."""

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.runtime.arrays import Bools, Floats

_FEW_VALUES, _MANY_UNITS = 5, 50  # so few values do not settle so many units by chance
_FIRST_ROWS = 200


def refuse_among_covariates(
    covariates: Covariates, target: Floats, role: str, name: str, n_units: int
) -> None:
    """A copy counts under any name or scale, and so does a pattern that settles the target."""
    known = ~np.isnan(target)
    target, many = target[known], min(n_units, known.sum()) >= _MANY_UNITS
    suspects = _may_give_away(covariates.values, target, known)
    for column, values, is_suspect in zip(
        covariates.encoder.columns, covariates.values, suspects, strict=True
    ):
        if not is_suspect and column.name != name:
            continue
        values, fault = values[known], ""
        if is_copy(values, target) or (many and _settles(values, target)):
            fault = f"is the {role} itself, or a recoding of it"
        elif many and column.has_gaps and _settles(np.isnan(values).astype(float), target):
            fault = f"is missing for just one value of the {role}, and so gives it away"
        # A name alone proves nothing: pandas calls `data.age + noise` 'age' too.
        elif column.name == name and _is_source(values, target, column.kind == "category"):
            fault = f"is the {role} itself, or what it was computed from"
        if fault:
            raise ValueError(
                f"The covariate {column.name!r} {fault}. Remove it: covariates must be measured "
                "before treatment."
            )


def _may_give_away(values: Floats, target: Floats, known: Bools) -> Bools:
    """Which columns need a closer look, judged for all at once from the first `known` rows.

    In the order of a copy, the target only rises or only falls. In the order of a column that
    settles it, it takes a step only between that column's few values. A step too small to spoil a
    correlation of 1 - 1e-10 is not counted.
    """
    first = values[:, np.flatnonzero(known)[:_FIRST_ROWS]]
    order = np.argsort(first, axis=1)
    steps = np.diff(target[order], axis=1)
    steps[np.isnan(np.take_along_axis(first, order[:, 1:], axis=1))] = 0
    least = 1e-4 * np.linalg.norm(target - target[:1])
    return np.minimum((steps > least).sum(axis=1), (steps < -least).sum(axis=1)) <= _FEW_VALUES // 2


def _correlation(values: Floats, target: Floats, as_labels: bool = False) -> float:
    """Return the absolute correlation among the rows with a value.

    Labels stand for their mean target.
    """
    known = ~np.isnan(values)
    given, other = values[known], target[known]
    if len(given) < max(len(values) / 2, 4):
        return 0.0
    if as_labels:
        codes = pd.factorize(given)[0]
        given = (np.bincount(codes, other) / np.bincount(codes))[codes]
    return abs(np.corrcoef(given, other)[0, 1]) if np.ptp(given) > 0 and np.ptp(other) > 0 else 0.0


def is_copy(values: Floats, target: Floats) -> bool:
    """Return whether the values are the target in other units, or on another scale such as the
    logarithm.
    """
    if _correlation(values, target) > 1 - 1e-10:
        return True
    first = slice(_FIRST_ROWS)  # which are cheap to look at
    return _same_order(values[first], target[first]) and _same_order(values, target)


def _same_order(values: Floats, target: Floats) -> bool:
    known = ~np.isnan(values)
    given, other = (np.unique(v[known], return_inverse=True)[1] for v in (values, target))
    return given.max(initial=0) >= 20 and any(
        (given == v).all() for v in (other, other.max() - other)
    )


def _is_source(values: Floats, target: Floats, as_labels: bool) -> bool:
    """Whether the target is these values cut, rounded or relabelled."""
    if as_labels or _correlation(values, target) == 0:
        return _correlation(values, target, as_labels) > 1 - 1e-10
    known = ~np.isnan(values)
    steps = np.diff(target[known][np.argsort(values[known], kind="stable")])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _settles(values: Floats, target: Floats) -> bool:
    few = all(len(pd.unique(v[~np.isnan(v)])) <= _FEW_VALUES for v in (values[:100], values))
    return few and _correlation(values, target, as_labels=True) > 1 - 1e-10
