"""The outcome: complete, missing in some rows, or a time that may be censored."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from catehal.inputs import options
from catehal.inputs.censoring_flags import censoring_flag_notice, is_named_for_censoring
from catehal.inputs.columns import labels_of
from catehal.inputs.options import bad_option
from catehal.inputs.vectors import (
    NO_YES,
    name_of,
    read_numbers,
    read_outcome,
    refuse_missing,
    second_of_pair,
    title_of,
)
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, Option, count, listed

Measure = Literal["rmst", "probability"]

_ADJUST = Notice(
    "adjust_for_drop_out",
    "correct the values, or pass {adjust}. That assumes that outcomes are missing at random: "
    "given the arm, the covariates and any auxiliary columns, those who were lost are like "
    "those who were observed.",
    adjust=Option("missing_outcome", "adjust"),
)
_CENSOR = "give each row the last time at which it was known to be free of the event, with event 0."


@dataclass(frozen=True)
class OutcomeOptions:
    missing_outcome: str = "refuse"
    horizon: float | None = None
    survival: Measure = "rmst"

    def __post_init__(self) -> None:
        options.check_choice("missing_outcome", self.missing_outcome, ("refuse", "adjust"))
        options.check_choice("survival", self.survival, ("rmst", "probability"))
        horizon: Any = self.horizon
        is_time = isinstance(horizon, Real) and not isinstance(horizon, bool)
        if horizon is not None and not (is_time and 0 < horizon < np.inf):
            raise bad_option("horizon", horizon, "must be a number above 0, in the units of Y.")

    def check(self, has_event: bool, has_auxiliary: bool) -> None:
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
class FollowUp:
    """Right-censored times, as they were given."""

    time: Floats
    event: Bools
    horizon: float
    measure: Measure
    event_name: str
    notices: tuple[Notice, ...] = ()  # from reading them

    @property
    def censored(self) -> Bools:
        """The rows that were lost before the horizon."""
        return ~self.event & (self.time < self.horizon)

    def outcome(self) -> Floats:
        """min(T, horizon) or 1[T > horizon]; NaN where censoring hides it."""
        if self.measure == "rmst":
            known = np.minimum(self.time, self.horizon)
        else:
            known = ~(self.event & (self.time <= self.horizon))
        return np.where(self.censored, np.nan, known)


def read_study_outcome(vector: pd.Series, allow_missing: bool, counted: Bools) -> Floats:
    """NaN where the outcome is missing."""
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


def read_follow_up(time: pd.Series, event: pd.Series, horizon: float, measure: Measure) -> FollowUp:
    title = title_of("The time", time)
    refuse_missing(time, title, _CENSOR)
    times = read_numbers(time, title)
    if (times < 0).any():
        raise ValueError(
            f"{title} has {count((times < 0).sum(), 'negative value')}, such as {times.min():g} in "
            f"row {time.index[times.argmin()]}. Times run from the start of follow-up; correct it."
        )
    notices = (censoring_flag_notice(event),) if is_named_for_censoring(event) else ()
    ended = _read_event(event)
    return FollowUp(times, ended, float(horizon), measure, name_of(event, "event"), notices)


def _read_event(vector: pd.Series) -> Bools:
    title = title_of("The event indicator", vector)
    refuse_missing(vector, title, _CENSOR)
    labels = labels_of(vector)
    if len(labels) > 2 and is_named_for_censoring(vector):
        raise ValueError(censoring_flag_notice(vector))
    if len(labels) > 2:
        raise ValueError(
            f"{title} has {len(labels):,} different values ({listed(labels)}), and competing risks "
            "are not handled. Code the event as 1 and censoring as 0. Treating a competing event "
            "as censoring estimates survival in a world without it; or combine the events in one."
        )
    if not ({*labels} <= {0, 1, "0", "1"} or second_of_pair(labels, NO_YES) is not None):
        raise ValueError(
            Notice(
                "event_codes",
                "{title} is coded {labels}. Recode it as 1 where the time ended in the event and 0 "
                "where it was censored, for example by comparing it with {last}.",
                title=title,
                labels=listed(labels),
                last=repr(labels[-1]),
            )
        )
    return read_outcome(vector, "The event indicator") == 1
