"""From estimates and standard errors to intervals, pointwise or simultaneous."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from catehal.runtime.arrays import Floats

N_DRAWS = 4_000


def critical_value(level: float, dof: Any = np.inf) -> Any:
    """The two-sided quantile of Student's t, or of the normal where `dof` is infinite."""
    return np.where(np.isinf(dof), ndtri((1 + level) / 2), stdtrit(dof, (1 + level) / 2))


def simultaneous_level(loadings: Iterable[Floats], level: float, seed: int) -> float:
    """The pointwise level at which all the intervals hold together with probability `level`.

    `loadings` are chunks of points, (rank, points), of an L with L' L the joint covariance. The
    sup-t critical value is the `level` quantile of max_x |L(x)' Z| / |L(x)| for normal Z. It is
    returned as a level, which carries over to Student's t, and it never passes Šidák's bound.
    """
    largest, n_points, draws = np.zeros(N_DRAWS), 0, None
    for chunk in loadings:
        if draws is None:
            rng = np.random.default_rng(seed)
            draws = rng.standard_normal((N_DRAWS, len(chunk)), dtype=np.float32)
        unit = (chunk / np.maximum(np.linalg.norm(chunk, axis=0), 1e-300)).astype(np.float32)
        for start in range(0, unit.shape[1], 256):
            largest = np.maximum(largest, np.abs(draws @ unit[:, start : start + 256]).max(axis=1))
        n_points += unit.shape[1]
    pointwise = 2 * ndtr(np.quantile(largest, level)) - 1
    return float(np.clip(pointwise, level, level ** (1 / max(n_points, 1))))


def interval_table(
    estimate: Any,
    std_error: Any,
    level: float,
    dof: Any,
    index: Any,
    limit: float = np.inf,
    **more: Any,
) -> pd.DataFrame:
    """The four columns of every table. No value goes past ±`limit`, the largest possible one.

    It is marked with its pointwise level and its scale, which `pool` needs.
    """
    centre, critical = np.clip(estimate, -limit, limit), critical_value(level, dof)
    columns = {
        "estimate": centre,
        "std_error": std_error,
        "lower": np.maximum(centre - critical * std_error, -limit),
        "upper": np.minimum(centre + critical * std_error, limit),
    }
    table = pd.DataFrame(columns | more, index=index)
    table.attrs.update(level=float(level), is_ratio=False)
    return table
