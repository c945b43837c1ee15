"""The best linear summary of the effect: least squares of the pseudo-outcomes on some columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.sandwich import clustered
from catehal.effects.support import Strata, one_armed
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Feature
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed, warn


def linear_projection(analysis: Analysis, positions: list[int], level: float) -> pd.DataFrame:
    from statsmodels.regression.linear_model import WLS

    study, rows = analysis.study, analysis.study.counted
    chosen = study.covariates.select(positions, rows)
    # A category's first level is its reference.
    features = tuple(f for f in chosen.encoder.features if f.role != "level" or f.level > 0)
    encoder = replace(chosen.encoder, features=features)
    names = ["intercept", *map(encoder.feature_name, features)]
    idle = [name for j, name in enumerate(encoder.names) if all(f.column != j for f in features)]
    if idle:
        warn(f"The column {listed(idle)} is constant or repeats another, and has no coefficient.")

    # Fit on the unit cube, where dates and incomes are as well conditioned as anything else.
    X = np.vstack([np.ones(study.n), encoder.to_unit_cube(chosen.values)]).T[rows]
    left_over = np.abs(np.diag(np.linalg.qr(X, mode="r")))
    if len(X) <= len(names) or left_over.min() < 1e-9 * np.sqrt(len(X)):
        raise ValueError(
            f"The term {names[left_over.argmin()]!r} is a linear combination of the terms before "
            "it, so their coefficients cannot be told apart. Leave one of the columns out."
        )
    _refuse_lone_terms(study, chosen)
    fit = WLS(analysis.scores.pseudo_outcome[rows], X, weights=study.weights[rows]).fit()
    low, width = np.array([(0.0, 1.0), *map(encoder.span, features)]).T
    to_own_units = np.diag(1 / width)
    to_own_units[0, 1:] = -(low / width)[1:]
    dof: Floats | float = np.inf
    if study.clusters is None:
        variance = np.diag(to_own_units @ fit.cov_HC3 @ to_own_units.T)
    else:
        weights, clusters = study.weights[rows], study.clusters[rows]
        variance, dof = clustered(X, fit.resid, weights, clusters, to_own_units)
    strata = [analysis.strata[j] for j in positions]
    if absent := one_armed(strata):
        warn(f"The coefficients lean on the outcome model: {listed(absent, most=4, quote=False)}.")
    floor = [0.0, *(_floor(feature, strata[feature.column]) for feature in features)] / width
    std_error, index = np.maximum(np.sqrt(variance), floor), pd.Index(names, name="term")
    return interval_table(to_own_units @ fit.params, std_error, critical_value(level, dof), index)


def _floor(feature: Feature, strata: Strata) -> float:
    """An indicator's coefficient is a difference from the reference; either may be thin."""
    if feature.role == "gap":
        return float(strata.floor[-1])
    if feature.role == "value" and len(strata.starts) != 2:
        return 0.0
    return float(np.hypot(strata.floor[0], strata.floor[max(feature.level, 1)]))


def _refuse_lone_terms(study: Study, chosen: Covariates) -> None:
    """A unit with a term to itself has no residual, so its noise would go uncounted."""
    rows, encoder = study.counted, chosen.encoder
    unit = (np.arange(study.n) if study.clusters is None else study.clusters)[rows]
    lone = [
        encoder.feature_name(feature)
        for feature, x in zip(encoder.features, encoder.encode(chosen.values[:, rows]), strict=True)
        if any(np.ptp(unit[x != end]) == 0 for end in (x.min(), x.max()))
    ]
    if lone:
        noun = "row" if study.clusters is None else "cluster"
        raise ValueError(
            f"The term {listed(lone)} rests on a single {noun}, so it has no standard error. "
            "Merge rare levels or fill the gap, and refit; or leave the column out."
        )
