"""An event indicator whose name says that it marks the opposite, as ADaM's CNSR does."""

import re

import pandas as pd

from catehal.runtime.notices import Notice, Option

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")  # of os_cnsr, CNSR2 or isCensored
_CENSORED = re.compile(r"(\w*cnsr|(is)?cens(or|ore?d|oring)?)(fl)?")
_NO_EVENT = re.compile(r"0(\.0*)?|no|none|no event|false|alive")
_LOST = re.compile(r"lost(\W|_|$)|loss.to|ltfu?$|withdr[ae]w|drop.?out|dropped|(?<!un)censor")
_NEGATIONS = {"not", "non", "no", "un"}


def is_named_for_censoring(event: pd.Series) -> bool:
    """A name such as 'CNSR = 0' is not, nor is `data["CNSR"] == 0`, which keeps its name."""
    words = {word.lower() for word in _WORD.findall(str(event.name))}
    if "=" in str(event.name) or words & _NEGATIONS:
        return False
    if event.dtype.kind == "b" and any("cnsr" in word for word in words):  # ADaM's are numbers
        return False
    return any(map(_CENSORED.fullmatch, words))


def says_censored(label: object) -> bool:
    """Whether a value among the causes marks censoring: 0, or a word that no cause is called."""
    word = str(label).strip().lower()
    return label == 0 or bool(_NO_EVENT.fullmatch(word) or _CENSORED.fullmatch(word))


def may_mean_censored(label: object) -> bool:
    """Whether a cause is named for a loss to follow-up, which some studies do count as an event."""
    return bool(_LOST.search(str(label).strip().lower()))


def censoring_flag_notice(event: pd.Series) -> Notice:
    return Notice(
        "censoring_flag",
        "The event indicator {name!r} is named like a censoring flag, but {event} takes 1 for the "
        "event and 0 for censoring. If 0 marks the event, pass "
        "event=(data[{name!r}] == 0).rename('event'); if not, rename the column.",
        name=str(event.name),
        event=Option("event"),
    )
