"""Unadjusted estimates from censored times: Aalen and Johansen's, and so Kaplan and Meier's."""

import numpy as np

from catehal.inputs.follow_up import FollowUp
from catehal.runtime.arrays import Floats, Ints


def aalen_johansen(follow_up: FollowUp, rows: Ints, weights: Floats) -> tuple[float, Floats]:
    """The event's risk or time lost by the horizon, and its derivative in each row's weight.

    With h_j and h the observed hazards of the cause and of any cause, S = Π (1 - h), and v(t) what
    an event at t counts for (one, or the time from t to the horizon),

        estimate   = Σ_t v(t) S(t-) h_j(t)
        derivative = Σ_t [v(t) S(t-) d_j(t) - later(t) d(t) / (1 - h(t))] / at risk(t)

    where later(t) is the estimate's part after t, and d = 1[event at t] - 1[at risk at t] h(t).
    """
    time, horizon = follow_up.time[rows], follow_up.horizon
    ending = np.where(time <= horizon, follow_up.status[rows], 0)
    times, step = np.unique(np.minimum(time, horizon), return_inverse=True)
    at_risk = np.maximum(_from_here_on(np.bincount(step, weights)), 1e-300)
    h_j, h = (np.bincount(step, weights * e) / at_risk for e in (ending == 1, ending > 0))
    at_stake = np.append(1, np.cumprod(1 - h)[:-1]) * (horizon - times if follow_up.is_time else 1)
    later = _from_here_on(at_stake * h_j) - at_stake * h_j
    gain, loss = at_stake / at_risk, later / np.maximum(1 - h, 1e-12) / at_risk
    observed = (ending == 1) * gain[step] - (ending > 0) * loss[step]
    return float(at_stake @ h_j), observed - np.cumsum(gain * h_j - loss * h)[step]


def median_follow_up(follow_up: FollowUp, rows: Ints) -> float:
    """The median of the reverse Kaplan-Meier curve, or NaN if that never falls to a half.

    It is the time for which half of these rows would have been followed, had none had an event.
    """
    times, step = np.unique(follow_up.time[rows], return_inverse=True)
    n_censored = np.bincount(step, follow_up.status[rows] == 0)
    followed = np.cumprod(1 - n_censored / _from_here_on(np.bincount(step)))
    past_half = times[followed <= 0.5 + 1e-12]
    return float(past_half[0]) if len(past_half) else np.nan


def _from_here_on(values: np.ndarray) -> Floats:
    return np.cumsum(values[::-1])[::-1]
