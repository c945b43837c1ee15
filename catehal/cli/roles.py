"""From the columns that the flags name to the arguments of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from catehal.cli import arms, lists
from catehal.cli.events import read_events
from catehal.cli.files import typed
from catehal.cli.files.table import FileTable
from catehal.runtime.notices import listed, warn

_FEWEST_IDENTIFIERS = 50  # fewer whole numbers can all differ by chance
_EXCLUSIVE = ("--treatment", "--outcome", "--event", "--auxiliary")  # no other flag may name these


@dataclass(frozen=True)
class Roles:
    """The flags as they were typed. A list is one entry for each time its flag was given."""

    treatment: str
    outcome: str
    covariates: tuple[str, ...] = ()
    modifiers: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()
    treated: str | None = None
    control: str | None = None
    cluster: str | None = None
    weights: str | None = None
    propensity: tuple[str, ...] = ()
    event: str | None = None
    event_label: str | None = None
    identifier: str | None = None

    @property
    def wanted(self) -> list[str]:
        """Names by which to know the header."""
        names = [name for entry in self.covariates + self.modifiers for name in lists.split(entry)]
        return [self.treatment, self.outcome, *names]


@dataclass(frozen=True)
class StudyColumns:
    W: pd.DataFrame
    A: pd.Series
    Y: pd.Series
    keywords: dict[str, Any]  # the other arguments of `CATEEstimator.fit`
    modifiers: list[str] | None
    identifier: pd.Series | None


def read_columns(table: FileTable, roles: Roles) -> StudyColumns:
    named = {
        "--treatment": roles.treatment,
        "--outcome": roles.outcome,
        "--event": roles.event,
        "--weights": roles.weights,
        "--cluster": roles.cluster,
        "--id": roles.identifier,
    }
    found = {flag: table.find(name, flag) for flag, name in named.items() if name is not None}
    modifiers = lists.find_columns(table, roles.modifiers, "--modifiers")
    covariates = lists.find_columns(table, roles.covariates, "--covariates")
    auxiliary = lists.find_columns(table, roles.auxiliary, "--auxiliary")
    categorical = lists.find_columns(table, roles.categorical, "--categorical")
    A = typed.read_labels(table, found["--treatment"])
    if roles.control is None:
        arms.refuse_strays(A)
    labels = arms.labels_in_file(table, A, "treatment")
    propensity = arms.find_propensity(table, roles.propensity, labels)
    uses = [*found.items(), *(("--auxiliary", name) for name in auxiliary)]
    uses += [("--propensity", name) for name in arms.propensity_columns(propensity)]
    taken = {name for _, name in uses}
    uses += [("--covariates", name) for name in covariates]
    _refuse_two_roles(uses + [("--modifiers", name) for name in modifiers])
    Y, event = _outcome(table, found["--outcome"], found.get("--event"), roles.event_label)
    W = _covariates(table, covariates, modifiers, categorical, taken)

    def optional(flag: str, read: Callable[[FileTable, str], pd.Series]) -> pd.Series | None:
        return read(table, found[flag]) if flag in found else None

    later = {name: typed.read_covariate(table, name, name in categorical) for name in auxiliary}
    keywords = arms.choose_arms(A, labels, roles.treated, roles.control) | {
        "propensity": arms.read_propensity(table, propensity),
        "sample_weight": optional("--weights", typed.read_numbers),
        "groups": optional("--cluster", typed.read_labels),
        "event": event,
        "auxiliary": pd.DataFrame(later) if later else None,
    }
    identifier = optional("--id", typed.read_identifier)
    return StudyColumns(W, A, Y, keywords, modifiers or None, identifier)


def _refuse_two_roles(uses: list[tuple[str, str]]) -> None:
    exclusive = {name for flag, name in uses if flag in _EXCLUSIVE}
    for (flag, name), (other, same) in combinations([u for u in uses if u[1] in exclusive], 2):
        if name == same:
            raise ValueError(f"Column {name!r} is named in both {flag} and {other}. Keep one.")


def _outcome(
    table: FileTable, outcome: str, event: str | None, event_label: str | None
) -> tuple[pd.Series, pd.Series | None]:
    if event is None:
        return read_events(table, outcome, "outcome", event_label), None
    ended = read_events(table, event, "event indicator", event_label)
    return typed.read_numbers(table, outcome), ended


def _covariates(
    table: FileTable,
    named: list[str],
    modifiers: list[str],
    categorical: list[str],
    taken: set[str],
) -> pd.DataFrame:
    """Modifiers are adjusted for too, whether or not they are among the `named` covariates."""
    others = [] if named else [name for name in table.names if name not in taken]
    if unnamed := [name for name in others if name in table.unnamed and name not in modifiers]:
        warn(f"Left out for want of a name in the header: {listed(unnamed)}.")
    others = [table.find(name, "a covariate") for name in others if name not in unnamed]
    names = list(dict.fromkeys(named + others + modifiers))
    if idle := [name for name in categorical if name not in names and name not in taken]:
        raise ValueError(f"--categorical names {listed(idle)}: add it to --covariates, too.")
    columns = {}
    for name in names:
        column = typed.read_covariate(table, name, name in categorical)
        if column.notna().any():
            columns[name] = column
        elif name in named + modifiers:
            raise ValueError(f"Column {name!r} has no values. Check the file, or leave it out.")
        else:
            warn(f"Column {name!r} has no values, and was left out.")
    if not columns:
        raise ValueError(f"{table.source} has no column left to be a covariate. One is needed.")
    for name in others:
        if name in columns and name not in modifiers and _looks_like_identifier(columns[name]):
            warn(
                f"Column {name!r} is used as a covariate, but has a different whole number in "
                "every row. If it is an identifier, name it with --id."
            )
    return pd.DataFrame(columns)


def _looks_like_identifier(column: pd.Series) -> bool:
    numeric = column.dtype == float and len(column) >= _FEWEST_IDENTIFIERS
    return bool(numeric and column.is_unique and (column % 1 == 0).all())
