"""Checks on options."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from catehal.runtime.arrays import Split
from catehal.runtime.notices import Notice, Option, listed


def suggestion(name: object, choices: Iterable[str]) -> str:
    """' Did you mean ...?' if one of the choices is a near miss, or else nothing."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).strip().lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def bad_option(name: str, value: object, fault: str) -> ValueError:
    """The error whose message is an option with its value, and then what is wrong with that."""
    return ValueError(
        Notice("bad_option", "{given} {fault}", given=Option(name, value), fault=fault)
    )


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        remedy = f"{suggestion(value, choices)} Use one of {listed(choices, most=40)}."
        raise bad_option(name, value, f"is not an option.{remedy}")


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, least: int, otherwise: str = "") -> int:
    if not is_whole(value) or value < least:
        raise bad_option(name, value, f"must be a whole number of at least {least}{otherwise}.")
    return int(value)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise bad_option(name, value, "must be True or False.")


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise bad_option("level", level, "must lie between 0 and 1, such as 0.95 for 95%.")


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
        raise bad_option("n_jobs", n_jobs, "must be None, a number of jobs, or -1 for all cores.")


def make_seed(random_state: Any) -> int:
    """The one seed that a fit hands down. An integer is its own seed."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return check_whole("random_state", random_state, 0, ", a NumPy generator or None")


def child_seed(seed: int, *key: int) -> int:
    """An independent seed for the part of the work that `key` names."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0] >> 1)


def user_splits(cv: Any, y: Any, clusters: Any) -> list[Split]:
    """The splits of a scikit-learn splitter, or of a list of (train, test) pairs."""
    n = len(y)
    if isinstance(cv, Iterator):
        raise TypeError("cv is a generator, which can be read only once. Pass list(cv) instead.")
    if hasattr(cv, "split") and not isinstance(cv, str):
        takes_groups = clusters is not None and "Group" in type(cv).__name__
        custom = clusters is not None and not type(cv).__module__.startswith("sklearn")
        cv = cv.split(np.zeros((n, 1)), y, clusters if takes_groups or custom else None)
    try:
        splits = [(np.arange(n)[train], np.arange(n)[test]) for train, test in cv]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"cv must be a number of folds, a scikit-learn splitter, or (train, test) pairs of "
            f"row numbers below {n:,}; got {cv!r:.60}."
        ) from error
    if not splits or min(len(rows) for split in splits for rows in split) == 0:
        raise ValueError("cv gave a split with no rows on one side. Use fewer folds.")
    if clusters is not None and any(np.isin(clusters[b], clusters[a]).any() for a, b in splits):
        raise ValueError(
            "cv puts rows of one cluster on both sides of a split. Pass a number of folds, or a "
            "splitter that keeps groups whole, such as GroupKFold."
        )
    return splits
