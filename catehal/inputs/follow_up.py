"""Reading a time to an event, which may be censored or may end in a competing event."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from catehal.inputs.censoring_flags import (
    censoring_flag_notice,
    is_named_for_censoring,
    may_mean_censored,
    says_censored,
)
from catehal.inputs.columns import Label, label_key, labels_of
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
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, count, listed

Measure = Literal["rmst", "probability", "risk", "time_lost"]
MEASURES: tuple[str, ...] = get_args(Measure)
MOST_CAUSES = 10
_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative; Stata keeps times in single precision
_CENSOR = "give each row the last time at which it was known to be free of the event, with event 0."


@dataclass(frozen=True)
class FollowUp:
    """Each row's time, how that time ended, and what is asked of them."""

    time: Floats
    status: Ints  # 0 if censored, 1 for the event of interest, and 2, 3, ... for competing events
    horizon: float
    measure: Measure
    event_name: str
    causes: tuple[Label, ...] = ()  # the labels of status 1, 2, ..., if the user named a cause
    notices: tuple[Notice, ...] = ()  # from reading them

    @property
    def event(self) -> Bools:
        """The rows that had the event of interest, at any time."""
        return self.status == 1

    @property
    def n_causes(self) -> int:
        return max(len(self.causes), 1)

    @property
    def censored(self) -> Bools:
        """The rows that were lost before the horizon."""
        return (self.status == 0) & (self.time < self.horizon)

    @property
    def is_time(self) -> bool:
        """Whether the measure is a mean time, and not a probability."""
        return self.measure in ("rmst", "time_lost")

    @property
    def is_of_event(self) -> bool:
        """Whether the measure is of having the event, and not of staying free of it."""
        return self.measure in ("risk", "time_lost")

    @property
    def span(self) -> float:
        """The greatest value that the measure can take."""
        return self.horizon if self.is_time else 1.0

    def by_horizon(self) -> Bools:
        """The rows that had the event of interest by the horizon."""
        return self.event & (self.time <= self.horizon)

    def outcome(self) -> Floats:
        """Each row's value of the measure, or NaN where censoring hides it."""
        lost = self.by_horizon() * (self.horizon - self.time if self.is_time else 1.0)
        return np.where(self.censored, np.nan, lost if self.is_of_event else self.span - lost)


def read_follow_up(
    time: pd.Series, event: pd.Series, horizon: float, measure: Measure, cause: Any
) -> FollowUp:
    title = title_of("The time", time)
    refuse_missing(time, title, _CENSOR)
    times = read_numbers(time, title)
    if (times < 0).any():
        raise ValueError(
            f"{title} has {count((times < 0).sum(), 'negative value')}, such as {times.min():g} in "
            f"row {time.index[times.argmin()]}. Times run from the start of follow-up; correct it."
        )
    title = title_of("The event indicator", event)
    refuse_missing(event, title, _CENSOR)
    notices = [censoring_flag_notice(event)] if is_named_for_censoring(event) else []
    causes: tuple[Label, ...] = ()
    if cause is None:
        status = _read_event(event, title)
    else:
        status, causes = _read_causes(event, title, cause)
        doubtful = causes if status.all() else tuple(filter(may_mean_censored, causes[1:]))
        if doubtful:
            notices.append(_censoring_as_cause(title, doubtful))
    return FollowUp(
        time=_with_ties_restored(times, float(horizon)),
        status=status,
        horizon=float(horizon),
        measure=measure,
        event_name=name_of(event, "event"),
        causes=causes,
        notices=tuple(notices),
    )


def _with_ties_restored(times: Floats, horizon: float) -> Floats:
    """Make equal the times that differ from the horizon, or from each other, by rounding alone.

    Which side of the horizon an event is on, and whether it comes before a censoring at the same
    visit, must not turn on the last digit. A longer run of close times is continuous, and stays.
    """
    times = np.where(np.abs(times - horizon) <= _ROUNDING * horizon, horizon, times)
    distinct, position = np.unique(times, return_inverse=True)
    starts_run = np.diff(distinct, prepend=-np.inf) > _ROUNDING * distinct
    run = np.cumsum(starts_run) - 1
    first, last = distinct[starts_run], distinct[np.append(starts_run[1:], True)]
    is_tie = last - first <= _ROUNDING * last
    return np.where(is_tie[run], first[run], distinct)[position]


def _read_event(event: pd.Series, title: str) -> Ints:
    labels = labels_of(event)
    if len(labels) > 2 and is_named_for_censoring(event):
        raise ValueError(censoring_flag_notice(event))
    if len(labels) > 2:
        raise ValueError(
            Notice(
                "several_codes",
                "{title} has {n:,} different values ({labels}). For competing risks, code "
                "censoring as 0, and name the event of interest with {cause}, along with {risk} or "
                "{time_lost}. Otherwise recode it as 1 for any event and 0 for censoring.",
                title=title,
                n=len(labels),
                labels=listed(labels, MOST_CAUSES + 1),
                cause=Option("cause"),
                risk=Option("survival", "risk"),
                time_lost=Option("survival", "time_lost"),
            )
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
    return read_outcome(event, "The event indicator").astype(np.int64)


def _read_causes(event: pd.Series, title: str, cause: Any) -> tuple[Ints, tuple[Label, ...]]:
    """Each row's status, and the causes' labels with the one of interest first."""
    causes = [label for label in labels_of(event) if not says_censored(label)]
    if len(causes) > MOST_CAUSES:
        raise ValueError(
            f"{title} names {len(causes):,} causes ({listed(causes)}), and at most {MOST_CAUSES} "
            "can be modelled. Check that it is the right column, or merge the rarer causes."
        )
    if negative := [label for label in causes if str(label).startswith("-")]:
        raise ValueError(
            f"{title} has the code {listed(negative)}, which would be taken for a cause. If it "
            "means 'unknown', settle how those times ended; otherwise give it a positive code."
        )
    if not pd.api.types.is_scalar(cause):
        raise bad_option(
            "cause", cause, "must be one label. To combine causes, give them one code."
        )
    if says_censored(cause):
        raise bad_option(
            "cause", cause, f"marks censoring. Use one of {listed(causes, MOST_CAUSES)}."
        )
    chosen = [label for label in causes if label == cause or label_key(label) == label_key(cause)]
    if not chosen:
        remedy = (
            f"Use one of {listed(causes, MOST_CAUSES)}." if causes else "Every row is censored."
        )
        raise bad_option("cause", cause, f"never occurs in {name_of(event, 'event')!r}. {remedy}")
    ordered = (chosen[0], *(label for label in causes if label is not chosen[0]))
    status_of = {label_key(label): status for status, label in enumerate(ordered, start=1)}
    codes, distinct = pd.factorize(event)
    return np.array([status_of.get(label_key(label), 0) for label in distinct])[codes], ordered


def _censoring_as_cause(title: str, causes: tuple[Label, ...]) -> Notice:
    return Notice(
        "censoring_as_cause",
        "{title} has {labels}, and each was taken as a cause, not as censoring. If one of them "
        "marks censoring, the risks are too low: recode it as 0.",
        title=title,
        labels=listed(causes, MOST_CAUSES),
    )
