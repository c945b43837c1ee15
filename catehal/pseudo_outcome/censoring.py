"""The stand-in for a time to an event that may be right-censored.

On a discrete clock, with e the event's hazard given (A, W) and K(t-) the chance of being
uncensored before t, the stand-in for 1[T > t] starts at one and moves by

    Y*(t) = (1 - e(t)) Y*(t-) - (1[event at t] - 1[at risk at t] e(t)) / K(t-)

Its mean is right if either hazard is, with any ties, and without censoring it is 1[T > t] itself.
The stand-in for min(T, horizon) is its integral. One pass over the clock gives both, and the
survival curves, with no table of rows by times.
"""

from dataclasses import dataclass

import numpy as np

from catehal.inputs.outcomes import FollowUp
from catehal.inputs.study import Study
from catehal.nuisance.clock import Clock
from catehal.nuisance.hazards import Hazard
from catehal.pseudo_outcome.scores import Observation, SurvivalCurves
from catehal.pseudo_outcome.truncation import automatic_floor
from catehal.runtime.arrays import Floats, Ints, chunks

CURVE_POINTS = 50


@dataclass(frozen=True)
class Censored:
    """Each array has a first axis of repeats."""

    stand_in: Floats
    outcome: Floats  # Q by arm, from the event's hazard
    completed: Floats  # the outcome, or where it was censored its expected value
    observation: Observation
    curves: SurvivalCurves


def censored_stand_in(
    study: Study,
    follow_up: FollowUp,
    clock: Clock,
    hazards: list[tuple[Hazard, Hazard]],
    propensity: Floats,
) -> Censored:
    """`hazards` are those of the event and of censoring, for each repeat."""
    floor = automatic_floor(study, study.observed)
    shown = np.unique(np.linspace(0, len(clock.times) - 1, CURVE_POINTS).round().astype(np.int64))
    curve_scores = np.zeros((study.n_arms, len(shown), study.n), dtype=np.float32)
    passes = [
        _follow(study, follow_up, clock, *pair, g.T, floor, shown, curve_scores)
        for pair, g in zip(hazards, propensity, strict=True)
    ]
    stand_in, outcome, completed, to_horizon, effective = map(np.array, zip(*passes, strict=True))
    curve_scores /= len(hazards)
    observation = Observation(to_horizon.mean(axis=0), effective.mean(axis=0), floor)
    curves = _curves(study, clock.ends[shown], curve_scores)
    return Censored(stand_in, outcome, completed, observation, curves)


def _follow(
    study: Study,
    follow_up: FollowUp,
    clock: Clock,
    event: Hazard,
    censoring: Hazard,
    propensity: Floats,
    floor: Floats,
    shown: Ints,
    curve_scores: Floats,
) -> tuple[Floats, ...]:
    """One repeat's pass. It adds each arm's score for 1[T > t] at the `shown` steps."""
    own, last = (study.A, np.arange(study.n)), clock.event.last
    least = np.minimum(floor[study.A] / propensity[own], 1)  # it is g K that must stay from zero
    survival, uncensored = np.ones((2, study.n_arms, study.n))
    stand_in, completed, rounding = np.ones(study.n), np.ones(study.n), np.zeros(study.n)
    curves = stand_in, survival, completed, uncensored  # each is changed in place
    areas = [clock.times[0] * curve for curve in curves]
    for step, width in enumerate(np.diff(clock.times, append=clock.times[-1])):
        hazard, at_risk = event.at(step), last >= step
        own_hazard, failed = hazard[own], clock.event.occurred & (last == step)
        weight = 1 / np.maximum(uncensored[own], least)
        stand_in *= 1 - own_hazard
        stand_in -= (failed - at_risk * own_hazard) * weight
        survival *= 1 - hazard
        completed *= np.where(at_risk, ~failed, 1 - own_hazard)
        rounding[failed] = (follow_up.time[failed] - clock.times[step]) * weight[failed]
        uncensored *= 1 - censoring.at(step)
        for area, curve in zip(areas, curves, strict=True):
            area += width * curve
        if step in shown:
            scores = survival.copy()
            scores[own] += (stand_in - survival[own]) / propensity[own]
            curve_scores[:, np.searchsorted(shown, step)] += scores
    to_horizon = uncensored[own]
    if follow_up.measure == "rmst":
        stand_in, survival, completed = areas[0] + rounding, areas[1], areas[2]
        uncensored = areas[3] / follow_up.horizon  # a row that is lost late has told most of it
    completed = np.where(study.observed, study.Y, completed)
    return stand_in, survival.T, completed, to_horizon, uncensored.T


def _curves(study: Study, times: Floats, scores: Floats) -> SurvivalCurves:
    """The weighted means of the scores, (arms, times, n), and their cluster-robust covariance."""
    shares = study.weights / study.n
    correction = np.sqrt(1 - np.bincount(study.units, shares))
    estimate = np.array([[row @ shares for row in own] for own in scores])
    covariance = np.zeros((len(scores), len(times), len(times)))
    for own, means, total in zip(scores, estimate, covariance, strict=True):
        for row, mean in zip(own, means, strict=True):
            row[: len(correction)] = np.bincount(study.units, (row - mean) * shares) / correction
        for units in chunks(len(correction), len(times)):
            influence = own[:, units].astype(float)
            total += influence @ influence.T
    return SurvivalCurves(times, estimate, covariance)
