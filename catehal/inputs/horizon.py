"""Whether the follow-up can answer for the horizon that was asked."""

import numpy as np

from catehal.inputs.arms import Arms
from catehal.inputs.follow_up import FollowUp
from catehal.runtime.arrays import Bools, Ints
from catehal.runtime.notices import Notice, Option


def rounded_down(time: float) -> float:
    """Return the time rounded down to two significant digits, as a horizon to suggest."""
    if time <= 0:
        return 0.0
    unit = 10 ** (np.floor(np.log10(time)) - 1)
    return float(f"{np.floor(time / unit + 1e-6) * unit:.2g}")


def check_horizon(follow_up: FollowUp, A: Ints, arms: Arms, counted: Bools) -> None:
    """Past its last time, an arm's survival is known only if none of it was censored."""
    horizon = Option("horizon", follow_up.horizon)
    times = {
        int(arm): follow_up.time[counted & (arm == A)]
        for arm in np.unique(A[counted & follow_up.censored])
    }
    shortest = min(times, key=lambda arm: times[arm].max(), default=None)
    if shortest is not None and times[shortest].max() < follow_up.horizon:
        tenth_left = min(np.quantile(time, 0.9, method="lower") for time in times.values())
        raise ValueError(
            Notice(
                "horizon_past_follow_up",
                "{horizon} is past the follow-up of the {arm}, whose longest time is "
                "{longest:.12g}. The data supports a horizon up to that; at {safer}, a tenth of "
                "the rows are still at risk.",
                horizon=horizon,
                arm=arms.title(shortest),
                longest=float(times[shortest].max()),
                safer=Option("horizon", rounded_down(tenth_left)),
            )
        )
    if (follow_up.by_horizon() & counted).any():
        return
    remedy, later = "Check", follow_up.time[follow_up.event & counted]
    if len(later):
        remedy = f"The first is at {later.min():g}: use a later horizon, or check"
    raise ValueError(
        Notice(
            "no_event_by_horizon",
            "{name!r} shows no event up to {horizon}. {remedy} that events are coded {code!r}.",
            name=follow_up.event_name,
            horizon=horizon,
            remedy=remedy,
            code=follow_up.causes[0] if follow_up.causes else 1,
        )
    )
