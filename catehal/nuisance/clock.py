"""Follow-up on a discrete clock, whose last step is the horizon.

With few distinct times, each is a step and nothing is rounded. Otherwise an event goes to the
nearest step, and a censoring to the step before it. As events come first within a step, each
censoring then stands half a step later, and rounding favours neither.
"""

from dataclasses import dataclass

import numpy as np

from catehal.inputs.follow_up import FollowUp
from catehal.runtime.arrays import Bools, Floats, Ints

MAX_STEPS = 120


@dataclass(frozen=True)
class Process:
    """The events of one cause, or the censorings."""

    occurred: Bools
    last: Ints  # the last step at which a row is at risk; if it occurred, it did so then


@dataclass(frozen=True)
class Clock:
    times: Floats
    ends: Floats  # the latest time of an event that goes to each step
    step: Ints  # at which each row's follow-up ends
    status: Ints  # how it ends, as in `FollowUp`; 0 for any row that outlasts the horizon
    is_censored: Bools  # before the horizon

    def ending_in(self, status: int) -> Process:
        return Process(self.status == status, self.step)

    @property
    def censoring(self) -> Process:
        """A row that has an event is not at risk of censoring in that step."""
        return Process(self.is_censored, self.step - (self.status > 0))


def make_clock(follow_up: FollowUp, counted: Bools) -> Clock:
    time, horizon = follow_up.time, follow_up.horizon
    times = _steps(time[counted & (time < horizon)], time[counted & follow_up.censored], horizon)
    status = np.where(time <= horizon, follow_up.status, 0)
    middles = (times[1:] + times[:-1]) / 2
    nearest = np.searchsorted(middles, time)
    is_exact = np.isin(time[(status > 0) & counted], times).all()
    ends = times if is_exact else np.append(middles, horizon)
    before = np.maximum(np.searchsorted(times, time, side="right") - 1, 0)
    return Clock(times, ends, np.where(status > 0, nearest, before), status, follow_up.censored)


def _steps(times: Floats, censorings: Floats, horizon: float) -> Floats:
    """The clock's times: all the distinct ones, or else quantiles and an even grid."""
    distinct = np.union1d(times, horizon)
    if len(distinct) <= MAX_STEPS:
        return distinct
    quantiles = np.quantile(times, np.linspace(0, 1, MAX_STEPS // 2), method="lower")
    even = np.linspace(distinct[0], horizon, MAX_STEPS // 4)
    # Events just after a heap of censorings must not be rounded to before it.
    values, counts = np.unique(censorings, return_counts=True)
    heaps = values[counts > max(len(times) / MAX_STEPS, 2)]
    return np.unique(np.concatenate([quantiles, even, heaps, np.nextafter(heaps, np.inf)]))
