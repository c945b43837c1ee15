"""The best linear summary of the effect: least squares of the pseudo-outcomes on some columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import stack
from catehal.effects.sandwich import clustered
from catehal.effects.strata import Strata, one_armed
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder, Feature
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed, warn


def linear_projection(
    analysis: Analysis, positions: list[int] | None, level: float
) -> pd.DataFrame:
    """On the covariates at `positions`; by default on the modifiers, but for any sites."""
    study, rows = analysis.study, analysis.study.counted
    positions = _default_positions(analysis) if positions is None else positions
    chosen = study.covariates.select(positions, rows)
    encoder = _terms(study, chosen)
    # Fit on the unit cube, where dates and incomes are as well conditioned as anything else.
    X = np.vstack([np.ones(study.n), encoder.to_unit_cube(chosen.values)]).T[rows]
    return stack(analysis, lambda pair: _project(pair, positions, encoder, X, level))


def _default_positions(analysis: Analysis) -> list[int]:
    sites = [j for j in analysis.positions if j in analysis.record["site_columns"]]
    if not sites or sites == analysis.positions:
        return analysis.positions
    names = [analysis.study.covariates.encoder.names[j] for j in sites]
    warn(f"The column {listed(names)} names sites, and was left out of the projection.")
    return [j for j in analysis.positions if j not in sites]


def _terms(study: Study, chosen: Covariates) -> Encoder:
    """The features that get a coefficient. Only an indicator that we added may be left out."""
    # A category's first level is its reference.
    features = [f for f in chosen.encoder.features if f.role != "level" or f.level > 0]
    name = chosen.encoder.feature_name
    used = {feature.column for feature in features}
    if idle := [own for j, own in enumerate(chosen.encoder.names) if j not in used]:
        warn(f"The column {listed(idle)} is constant or repeats another, and has no coefficient.")
    ordered = sorted(features, key=lambda feature: feature.role == "gap")
    x = replace(chosen.encoder, features=tuple(ordered)).to_unit_cube(chosen.values)[
        :, study.counted
    ]
    kept: list[Feature] = []
    axes = np.full((1, x.shape[1]), x.shape[1] ** -0.5)
    for feature, values in zip(ordered, x, strict=True):
        left_over = values - (axes @ values) @ axes
        left_over -= (axes @ left_over) @ axes
        length = np.linalg.norm(left_over)
        is_spanned = length < 1e-9 * np.sqrt(len(values)) or len(axes) + 1 >= len(values)
        if feature.role == "gap" and (is_spanned or _is_lone(study, values)):
            continue
        if is_spanned:
            raise ValueError(
                f"The term {name(feature)!r} is a linear combination of the terms before "
                "it, so their coefficients cannot be told apart. Leave one of the columns out."
            )
        kept.append(feature)
        axes = np.vstack([axes, left_over / length])
    if dropped := [name(feature) for feature in features if feature not in kept]:
        warn(
            f"The indicator {listed(dropped)} rests on too few rows of its own, and has no "
            "coefficient. Those rows count with the imputed value, or the reference level."
        )
    _refuse_lone_terms(study, chosen)
    return replace(chosen.encoder, features=tuple(f for f in features if f in kept))


def _project(
    pair: Analysis, positions: list[int], encoder: Encoder, X: Floats, level: float
) -> pd.DataFrame:
    study, rows, features = pair.study, pair.study.counted, encoder.features
    names = ["intercept", *map(encoder.feature_name, features)]
    y, weights = pair.pseudo_outcome[rows], study.weights[rows]
    Z, R = np.linalg.qr(X * np.sqrt(weights)[:, None])
    solver = np.linalg.solve(R, Z.T) * np.sqrt(weights)
    coef = solver @ y
    residuals = y - X @ coef
    low, width = np.array([(0.0, 1.0), *map(encoder.span, features)]).T
    to_own_units = np.diag(1 / width)
    to_own_units[0, 1:] = -(low / width)[1:]
    dof: Floats | float = np.inf
    if study.clusters is None:
        left_out = residuals / (1 - (Z**2).sum(axis=1))  # HC3
        variance = (to_own_units @ solver) ** 2 @ left_out**2
    else:
        variance, dof = clustered(X, residuals, weights, study.clusters[rows], to_own_units)
    strata = [pair.strata[j] for j in positions]
    if absent := one_armed(study, pair.arms, strata):
        warn(f"The coefficients lean on the outcome model: {listed(absent, most=4, quote=False)}.")
    floor = [0.0, *(_floor(feature, strata[feature.column]) for feature in features)] / width
    std_error, index = np.maximum(np.sqrt(variance), floor), pd.Index(names, name="term")
    return interval_table(to_own_units @ coef, std_error, critical_value(level, dof), index)


def _floor(feature: Feature, strata: Strata) -> float:
    """An indicator's coefficient is a difference from the reference; either may be thin."""
    if feature.role == "gap":
        return float(strata.floor[-1])
    if feature.role == "value" and len(strata.starts) != 2:
        return 0.0
    return float(np.hypot(strata.floor[0], strata.floor[max(feature.level, 1)]))


def _is_lone(study: Study, values: Floats) -> bool:
    """A unit with a term to itself has no residual, so its noise would go uncounted."""
    unit = study.units[study.counted]
    return any(np.ptp(unit[values != end]) == 0 for end in (values.min(), values.max()))


def _refuse_lone_terms(study: Study, chosen: Covariates) -> None:
    encoder, values = chosen.encoder, chosen.values[:, study.counted]
    lone = [
        encoder.feature_name(feature)
        for feature, x in zip(encoder.features, encoder.encode(values), strict=True)
        if feature.role != "gap" and _is_lone(study, x)
    ]
    if lone:
        noun = "row" if study.clusters is None else "cluster"
        raise ValueError(
            f"The term {listed(lone)} rests on a single {noun}, so it has no standard error. "
            "Merge rare levels and refit, or leave the column out."
        )
