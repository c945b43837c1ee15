"""The same study with no adjustment, for the crude estimates beside the adjusted ones."""

from dataclasses import replace

import numpy as np

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.inputs.outcomes import FollowUp
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Floats, Ints


def unadjusted(analysis: Analysis) -> Analysis:
    """Its scores come from models that know the arm alone.

    Each arm's mean is then that of its observed outcomes, or Kaplan and Meier's estimate, and its
    errors allow for weights and clusters as the adjusted ones do.
    """
    study = analysis.study
    means, stand_in = np.empty(study.n_arms), np.empty(study.n)
    for arm in range(study.n_arms):
        rows = np.flatnonzero(arm == study.A)
        weights = study.weights[rows]
        if study.follow_up is None:
            means[arm], influence = _complete_cases(study.Y[rows], weights)
        else:
            means[arm], influence = _kaplan_meier(study.follow_up, rows, weights)
        stand_in[rows] = means[arm] + weights.sum() * influence
    shape = 1, study.n, study.n_arms
    shares = np.broadcast_to(np.bincount(study.A, study.weights) / study.n, shape)
    truncation = replace(
        analysis.scores.truncation, propensity=shares, untruncated=shares[0], n_truncated=0
    )
    scores = Scores(study.A, np.broadcast_to(means, shape), truncation, stand_in[None])
    return analysis.with_design(replace(as_arms(analysis.design), scores=scores))


def _complete_cases(y: Floats, weights: Floats) -> tuple[float, Floats]:
    """The mean, and its derivative in each row's weight."""
    seen = ~np.isnan(y)
    mean = np.average(y[seen], weights=weights[seen])
    return mean, np.where(seen, y - mean, 0) / weights[seen].sum()


def _kaplan_meier(follow_up: FollowUp, rows: Ints, weights: Floats) -> tuple[float, Floats]:
    """The restricted mean or the survival at the horizon, and its derivative in each row's weight:

        -Σ_t c(t) (1[event at t] - 1[at risk at t] hazard(t)) / (at risk - events)

    c(t) is the part of the estimate that surviving t multiplies: the area after t, or all of it.
    """
    time, horizon = follow_up.time[rows], follow_up.horizon
    event = follow_up.event[rows] & (time <= horizon)
    times, step = np.unique(np.minimum(time, horizon), return_inverse=True)
    at_risk = np.cumsum(np.bincount(step, weights)[::-1])[::-1]
    n_events = np.bincount(step, weights * event)
    hazard = np.divide(n_events, at_risk, out=np.zeros(len(times)), where=at_risk > 0)
    survival = np.cumprod(1 - hazard)
    if follow_up.measure == "rmst":
        at_stake = np.cumsum((survival * np.diff(times, append=horizon))[::-1])[::-1]
        estimate = times[0] + at_stake[0]
    else:
        estimate, at_stake = survival[-1], np.full(len(times), survival[-1])
    left = at_risk - n_events
    slope = np.divide(at_stake, left, out=np.zeros(len(times)), where=left > 1e-12)
    return estimate, np.cumsum(slope * hazard)[step] - event * slope[step]
