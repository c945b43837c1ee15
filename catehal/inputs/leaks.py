"""Covariates that give the treatment or the outcome away."""

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.runtime.arrays import Floats

_FEW_VALUES, _MANY_UNITS = 5, 50  # so few values do not settle so many units by chance


def refuse_among_covariates(
    covariates: Covariates, target: Floats, role: str, name: str, n_units: int
) -> None:
    """A copy counts under any name or scale, and so does a pattern that settles the target."""
    known = ~np.isnan(target)
    target, many = target[known], min(n_units, known.sum()) >= _MANY_UNITS
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        values, found = values[known], ""
        if is_copy(values, target) or (many and _settles(values, target)):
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
    """Its size, among the rows with a value; labels stand for their mean target."""
    known = ~np.isnan(values)
    own, other = values[known], target[known]
    if len(own) < max(len(values) / 2, 4):
        return 0.0
    if as_labels:
        codes = pd.factorize(own)[0]
        own = (np.bincount(codes, other) / np.bincount(codes))[codes]
    return abs(np.corrcoef(own, other)[0, 1]) if np.ptp(own) > 0 and np.ptp(other) > 0 else 0.0


def is_copy(values: Floats, target: Floats) -> bool:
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
    few = all(len(pd.unique(v[~np.isnan(v)])) <= _FEW_VALUES for v in (values[:100], values))
    return few and _correlation(values, target, as_labels=True) > 1 - 1e-10
