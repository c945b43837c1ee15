"""The outcome: complete, missing in some rows, or a time that may be censored."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs import options
from catehal.inputs.follow_up import MEASURES, FollowUp, Measure
from catehal.inputs.options import bad_option
from catehal.inputs.vectors import (
    read_outcome,
    refuse_missing,
    title_of,
)
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, Option

_ADJUST = Notice(
    "adjust_for_drop_out",
    "correct the values, or pass {adjust}. That assumes that outcomes are missing at random: "
    "given the arm, the covariates and any auxiliary columns, those who were lost are like "
    "those who were observed.",
    adjust=Option("missing_outcome", "adjust"),
)


@dataclass(frozen=True)
class OutcomeOptions:
    missing_outcome: str = "refuse"
    horizon: float | None = None
    survival: Measure = "rmst"

    def __post_init__(self) -> None:
        options.check_choice("missing_outcome", self.missing_outcome, ("refuse", "adjust"))
        options.check_choice("survival", self.survival, MEASURES)
        horizon: Any = self.horizon
        is_time = isinstance(horizon, Real) and not isinstance(horizon, bool)
        if horizon is not None and not (is_time and 0 < horizon < np.inf):
            raise bad_option("horizon", horizon, "must be a number above 0, in the units of Y.")

    def check(self, has_event: bool, has_auxiliary: bool, cause: Any = None) -> None:
        """Refuse options that contradict each other, or the columns that were given."""
        if cause is not None and not has_event:
            raise ValueError(
                Notice(
                    "cause_without_event",
                    "{cause} is for a time to an event. Pass {event} too, a column with 0 where "
                    "the time was censored and otherwise the cause that ended it.",
                    cause=Option("cause", cause),
                    event=Option("event"),
                )
            )
        if cause is not None and self.survival not in ("risk", "time_lost"):
            raise ValueError(
                Notice(
                    "cause_needs_risk",
                    "{cause} needs {risk} or {time_lost}. {given} is about staying free of every "
                    "cause: for that, code any event as 1 and name no cause.",
                    cause=Option("cause", cause),
                    risk=Option("survival", "risk"),
                    time_lost=Option("survival", "time_lost"),
                    given=Option("survival", self.survival),
                )
            )
        if has_event and self.horizon is None:
            raise ValueError(
                Notice(
                    "no_horizon",
                    "{event} was given without a horizon. Set {horizon} to the time, in the "
                    "outcome's units, up to which survival is compared.",
                    event=Option("event"),
                    horizon=Option("horizon"),
                )
            )
        if not has_event and (self.horizon is not None or self.survival != "rmst"):
            raise ValueError(
                Notice(
                    "no_event",
                    "{given} is for a time to an event, but no event was given. Pass {event}, a "
                    "column with 1 where the time ended in the event and 0 where it was censored.",
                    given=Option("survival", self.survival)
                    if self.horizon is None
                    else Option("horizon", self.horizon),
                    event=Option("event"),
                )
            )
        if has_auxiliary and has_event:
            raise ValueError(
                Notice(
                    "auxiliary_with_event",
                    "{auxiliary} cannot be used with {event}: censoring may depend on the arm and "
                    "the covariates alone. Leave {auxiliary} out.",
                    auxiliary=Option("auxiliary"),
                    event=Option("event"),
                )
            )
        if has_auxiliary and self.missing_outcome != "adjust":
            raise ValueError(
                Notice(
                    "idle_auxiliary",
                    "{auxiliary} serves only to predict missing outcomes. Pass {adjust} as well, "
                    "or leave it out.",
                    auxiliary=Option("auxiliary"),
                    adjust=Option("missing_outcome", "adjust"),
                )
            )


@dataclass(frozen=True)
class OutcomeFacts:
    """What is known of a study's outcome without its rows."""

    is_binary: bool  # it takes two values, whatever they are
    ends: tuple[float, float]  # no arm's mean can lie outside these
    least: float  # of the values that count
    is_complete: bool  # every outcome that counts is known


def facts_of(Y: Floats, counted: Bools, follow_up: FollowUp | None = None) -> OutcomeFacts:
    """`Y` is NaN where it is unknown."""
    known = Y[counted & ~np.isnan(Y)]
    low, high = float(known.min(initial=np.inf)), float(known.max(initial=-np.inf))
    is_complete = bool(len(known) == counted.sum())
    if follow_up is not None:
        return OutcomeFacts(not follow_up.is_time, (0.0, follow_up.span), low, is_complete)
    is_binary = bool(low < high and np.isin(known, (low, high)).all())
    ends = (low, high) if is_binary else (-np.inf, np.inf)
    return OutcomeFacts(is_binary, ends, low, is_complete)


def read_study_outcome(vector: pd.Series, allow_missing: bool, counted: Bools) -> Floats:
    """The outcome as numbers, with NaN where it is missing."""
    title, observed = title_of("The outcome", vector), vector.notna().to_numpy()
    if not allow_missing:
        refuse_missing(vector, title, _ADJUST)
    if not (observed & counted).any():
        raise ValueError(f"{title} is missing in every row. Check that it is the right column.")
    Y = np.full(len(vector), np.nan)
    Y[observed] = read_outcome(vector[observed])
    # A placeholder in a row of zero weight must not hide that the outcome has two values.
    ends = np.nanmin(Y[counted]), np.nanmax(Y[counted])
    is_other = observed & ~np.isin(Y, ends)
    return Y if is_other[counted].any() else np.where(is_other, ends[0], Y)
