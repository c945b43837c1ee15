"""Two-sided p-values, which are below 1 - level just when the limits exclude no effect."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import stdtr

from catehal.runtime.arrays import Floats

_LEAST = 1e-15  # below this, 1 - p is one in floating point


def wald_p_value(estimate: Any, std_error: Any, dof: Any = np.inf) -> Floats:
    """The p-value that goes with the limits estimate ± t × std_error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        statistic = np.where(np.equal(estimate, 0), 0 * std_error, np.abs(estimate) / std_error)
    return 2 * stdtr(dof, -statistic)


def inverted_p_value(limits: Callable[[Any], tuple[Floats, Floats]]) -> Floats:
    """The least p at which `limits(1 - p)` exclude zero, by bisection on log p."""
    low, high = np.asarray(np.log(_LEAST)), np.asarray(0.0)
    for _ in range(45):
        middle = (low + high) / 2
        lower, upper = limits(1 - np.exp(middle))
        excludes = (lower > 0) | (upper < 0)
        low, high = np.where(excludes, low, middle), np.where(excludes, middle, high)
    return np.exp(high)


def adjusted_p_value(p_value: Floats, level: float, pointwise: float) -> Floats:
    """Return the p-values that match limits which hold together at `level` when each is formed at
    `pointwise`.

    It is Šidák's 1 - (1 - p)^k, for the k independent tests that would need the same limits.
    """
    if pointwise == level:
        return p_value
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log(level) / np.log(pointwise) * np.log1p(-p_value))
