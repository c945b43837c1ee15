"""The stand-in for having had an event by each time, where times may be right-censored.

On a discrete clock, let e_j be the modelled hazard of cause j given (A, W), and K(t-) the chance of
being uncensored before t. A row's weighted surprise at t is

    d_j(t) = (1[event j at t] - 1[at risk at t] e_j(t)) / K(t-)

With e and d their sums over the causes, the stand-ins for being free of every cause, S*, and for
having had cause j, F*, start at one and zero and move by

    F*(t) = F*(t-) + e_j(t) S*(t-) + d_j(t)          S*(t) = (1 - e(t)) S*(t-) - d(t)

Their means are right if either the hazards or K are, with any ties. Without censoring they are the
indicators themselves, and with one cause S* = 1 - F*. The stand-in for the time lost is the
integral of F*. Leaving out the surprises gives the hazards' own prediction, Q.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from catehal.inputs.study import Study
from catehal.nuisance.clock import Clock
from catehal.nuisance.hazards import Hazards, first_and_any
from catehal.runtime.arrays import Floats


class _Incidence:
    """S and F, as the steps pass."""

    def __init__(self, *shape: int) -> None:
        self.free, self.risk = np.ones(shape), np.zeros(shape)

    def advance(self, e_j: Floats, e: Floats, d_j: Any = 0.0, d: Any = 0.0) -> Floats:
        self.risk = self.risk + e_j * self.free + d_j
        self.free = (1 - e) * self.free - d
        return self.risk


@dataclass(frozen=True)
class Step:
    """Where every row stands at the end of one step of the clock."""

    stand_in: Floats  # F*, (n,)
    predicted: Floats  # Q, (arms, n)
    completed: Floats  # the indicator, or after censoring its expected value: F* with K = 1
    weight: Floats  # 1 / K(t-), truncated
    uncensored: Floats  # K(t), (arms, n)


def follow(
    study: Study, clock: Clock, hazards: Hazards, propensity: Floats, floor: Floats
) -> Iterator[Step]:
    """Pass over the clock for the event of interest, with no table of rows by times.

    `propensity` is g, (n, arms). K is truncated so that g K stays above each arm's `floor`.
    """
    in_arm = study.A * study.n + np.arange(study.n)  # each row's place in an array of (arms, n)
    least = np.minimum(floor[study.A] / propensity.T.take(in_arm), 1)
    stand_in, completed = _Incidence(study.n), _Incidence(study.n)
    predicted, uncensored = _Incidence(study.n_arms, study.n), np.ones((study.n_arms, study.n))
    of_cause, of_any = clock.status == 1, clock.status > 0
    for step in range(len(clock.times)):
        of_arms = in_sites = first_and_any(hazards.causes, step)
        if hazards.causes_in_sites:
            in_sites = first_and_any(hazards.causes_in_sites, step)
        e_j, e = (hazard.take(in_arm) for hazard in in_sites)
        at_risk, ends = clock.step >= step, clock.step == step
        d_j, d = (ends & of_cause) - at_risk * e_j, (ends & of_any) - at_risk * e
        weight = 1 / np.maximum(uncensored.take(in_arm), least)
        uncensored = uncensored * (1 - hazards.censoring.at(step))
        yield Step(
            stand_in=stand_in.advance(e_j, e, weight * d_j, weight * d),
            predicted=predicted.advance(*of_arms),
            completed=completed.advance(e_j, e, d_j, d),
            weight=weight,
            uncensored=uncensored,
        )
