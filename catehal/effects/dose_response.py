"""The mean outcome had everyone received each dose (Kennedy, Ma, McHugh and Small, 2017).

HAL regresses the score ξ on the dose, and on an indicator of each dose at which it may jump.
The regression takes Q̄ for known, so the covariance of that mean over the covariates is added:

    covariance = the regression's + that of the mean of Q(a, W) + σ² π(a)²

σ² is the outcome's residual variance, and π(a) the share of people who are unreached at the dose.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.dose import as_doses
from catehal.effects.average import within_range
from catehal.effects.curve import N_POINTS
from catehal.hal.fit import HALFit
from catehal.hal.inference.confidence import interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.inputs.covariates import learn_covariates
from catehal.inputs.dose import DoseStudy
from catehal.inputs.frames import UserTable
from catehal.inputs.options import child_seed
from catehal.inputs.vectors import read_numbers
from catehal.nuisance.dose_knots import hats
from catehal.pseudo_outcome.dose import MUCH_UNREACHED, DoseScores
from catehal.pseudo_outcome.support import FEW_ROWS
from catehal.regression import regress
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, listed, warn
from catehal.runtime.parallel import one_thread


@dataclass(frozen=True)
class _Curve:
    fit: HALFit
    root: Floats  # R, with R' R the covariance of Q̄ at the knots


def dose_response(
    analysis: Analysis, at: Any, reference: Any, level: float, simultaneous: bool
) -> pd.DataFrame:
    scores = as_doses(analysis.design).scores
    study = scores.study
    doses = usual_doses(study) if at is None else _read_doses(at, "at")
    index = pd.Index(doses, name=study.dose_name)
    if reference is not None:
        if np.ndim(reference):
            raise ValueError(f"reference must be one dose, but is {reference!r:.60}.")
        doses = np.append(doses, _read_doses(reference, "reference"))
    outside = (doses < study.dose_range[0]) | (doses > study.dose_range[1])
    with one_thread():
        curve = _fitted(analysis)
        average, hat = curve.fit.average, hats(scores.knots, doses).toarray().T
        terms = average.terms_at(curve.fit.encoder.to_unit_cube(_features(study, doses)))
        support = dose_support(scores, doses)
        thin, unknown = support["thin_data"].to_numpy(), _hidden_error(scores, support)
        _warn_of_extrapolation(study, doses, outside)
        estimator = average.estimators["regular"]
        if reference is not None:
            estimator = average.estimators["contrast"]
            terms, hat = (values[:, :-1] - values[:, -1:] for values in (terms, hat))
            differs = doses[:-1] != doses[-1]
            unknown = np.hypot(unknown[:-1], unknown[-1]) * differs
            thin, outside = thin[:-1] | thin[-1], outside[:-1] | outside[-1]
        loadings = np.vstack([estimator.covariance.root @ terms, curve.root @ hat, unknown])
        if reference is not None:  # shrinkage falls wholly on differences
            loadings = np.vstack([loadings, estimator.shift @ terms])
        if simultaneous and len(index) > 1:
            level = simultaneous_level([loadings], level, curve.fit.seed)
    low, high = study.outcome_facts.ends
    table = interval_table(
        estimator.coef @ terms,
        np.linalg.norm(loadings, axis=0),
        level,
        curve.fit.dof,
        index,
        np.inf if reference is None else high - low,
        extrapolated=outside,
        thin_data=thin,
    )
    return within_range(table, low, high) if reference is None else table


def usual_doses(study: DoseStudy) -> Floats:
    """Over the central 95% of the doses: those in use if they are few, or else even steps."""
    doses = study.A[study.counted]
    low, high = np.quantile(doses, [0.025, 0.975], method="nearest")
    if low == high or study.is_off_heap[study.counted].mean() < 0.5:
        ends = np.quantile(study.ordinary_doses, [0.025, 0.975], method="nearest")
        low, high = min(low, ends[0]), max(high, ends[1])
    ordinary = np.append(study.ordinary_doses[[0, -1]], [] if study.heap is None else study.heap)
    low, high = max(low, ordinary.min()), min(high, ordinary.max())
    in_use = np.unique(doses[(doses >= low) & (doses <= high)])
    return in_use if len(in_use) <= N_POINTS else np.linspace(low, high, N_POINTS)


def dose_support(scores: DoseScores, doses: Floats) -> pd.DataFrame:
    """Return, by dose, the rows near it, their worth once weighted, and the share unreached."""
    study = scores.study
    weights = study.weights * scores.stabilised_weights
    total, squares = (study.total_near(doses, values) for values in (weights, weights**2))
    n = study.total_near(doses, study.counted)
    effective = np.where(n > 0, total**2 / np.maximum(squares, 1e-300), 0)
    unreached = hats(scores.knots, doses) @ np.average(scores.unreached, 0, study.weights)
    thin = (effective < FEW_ROWS) | (unreached > MUCH_UNREACHED)
    columns = {"n": n, "effective_n": effective, "unreached": unreached, "thin_data": thin}
    return pd.DataFrame(columns, pd.Index(doses, name=study.dose_name))


def _hidden_error(scores: DoseScores, support: pd.DataFrame) -> Floats:
    """σ π(a). With no row near a dose, everyone is unreached there."""
    return scores.noise * np.where(support["n"] == 0, 1.0, support["unreached"])


def _read_doses(given: Any, argument: str) -> Floats:
    if np.ndim(given) > 1 or np.size(given) == 0:
        raise ValueError(f"{argument} must be a dose or a list of doses, but is {given!r:.60}.")
    return read_numbers(pd.Series(list(given) if np.ndim(given) else [given]), argument)


def _features(study: DoseStudy, doses: Floats) -> Floats:
    return np.array([doses, *(doses == jump for jump in study.jumps)], dtype=float)


def _fitted(analysis: Analysis) -> _Curve:
    if "dose_response" not in analysis.cache:
        scores = as_doses(analysis.design).scores
        study, sampling = scores.study, scores.study.sampling
        table = UserTable(pd.DataFrame(_features(study, study.A).T), False, False)
        on = learn_covariates(table, study.counted).without_raw()
        settings = replace(analysis.settings, seed=child_seed(analysis.settings.seed, 6))
        # A mean's noise tends to grow with it, so by precision its low doses would dictate it.
        fit = regress(scores.curve(), sampling, on, settings, by_precision=False)
        shares = sampling.weights / sampling.weights.sum()
        deviations = (scores.outcome - scores.mean_outcome).T * shares
        influence = np.array([np.bincount(sampling.units, row) for row in deviations])
        influence = sampling.inflated(influence, np.bincount(sampling.units, shares))
        analysis.cache["dose_response"] = _Curve(fit, root_of(sampling.covariance(influence)))
    for notice in analysis.cache["dose_response"].fit.notices:
        warn(notice)
    return analysis.cache["dose_response"]


def _warn_of_extrapolation(study: DoseStudy, doses: Floats, outside: Bools) -> None:
    if outside.any():
        warn(
            Notice(
                "dose_extrapolated",
                "Extrapolation: {name!r} ran from {low:g} to {high:g}, so the data say nothing of "
                "the dose {doses}. Do not rely on the rows that are flagged `extrapolated`.",
                name=study.dose_name,
                low=study.dose_range[0],
                high=study.dose_range[1],
                doses=listed((f"{dose:g}" for dose in doses[outside]), most=4, quote=False),
            )
        )
