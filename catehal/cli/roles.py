"""From the columns that the flags name to the arguments of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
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


@dataclass(frozen=True)
class Named:
    """The columns in each role, by the file's own names."""

    single: dict[str, str]  # by flag, for those that name one column
    covariates: list[str]  # with the modifiers, which are adjusted for too
    unasked: list[str]  # the covariates that no flag names
    modifiers: list[str]
    categorical: list[str]
    auxiliary: list[str]
    propensity: arms.Propensity


def find_roles(table: FileTable, roles: Roles, labels: arms.Labels) -> Named:
    """Only the table's header is needed."""
    given = {
        "--treatment": roles.treatment,
        "--outcome": roles.outcome,
        "--event": roles.event,
        "--weights": roles.weights,
        "--cluster": roles.cluster,
        "--id": roles.identifier,
    }
    single = {flag: table.find(name, flag) for flag, name in given.items() if name is not None}
    modifiers = lists.find_columns(table, roles.modifiers, "--modifiers")
    covariates = lists.find_columns(table, roles.covariates, "--covariates")
    auxiliary = lists.find_columns(table, roles.auxiliary, "--auxiliary")
    categorical = lists.find_columns(table, roles.categorical, "--categorical")
    propensity = arms.find_propensity(table, roles.propensity, labels)
    uses = [*single.items(), *(("--auxiliary", name) for name in auxiliary)]
    uses += [("--propensity", name) for name in arms.propensity_columns(propensity)]
    taken = {name for _, name in uses}
    uses += [("--covariates", name) for name in covariates]
    _refuse_two_roles(uses + [("--modifiers", name) for name in modifiers])
    others = [] if covariates else _other_columns(table, taken, modifiers)
    covariates = list(dict.fromkeys(covariates + others + modifiers))
    if idle := [name for name in categorical if name not in covariates and name not in taken]:
        raise ValueError(f"--categorical names {listed(idle)}: add it to --covariates, too.")
    if not covariates:
        raise _no_covariate(table)
    return Named(
        single=single,
        covariates=covariates,
        unasked=[name for name in others if name not in modifiers],
        modifiers=modifiers,
        categorical=categorical,
        auxiliary=auxiliary,
        propensity=propensity,
    )


def read_columns(table: FileTable, roles: Roles) -> StudyColumns:
    A = typed.read_labels(table, table.find(roles.treatment, "--treatment"))
    if roles.control is None:
        arms.refuse_strays(A)
    labels = arms.labels_in_file(table, A, "treatment")
    named = find_roles(table, roles, labels)
    single = named.single
    Y, event = _outcome(table, single["--outcome"], single.get("--event"), roles.event_label)
    W = _covariates(table, named)

    def optional(flag: str, read: Callable[[FileTable, str], pd.Series]) -> pd.Series | None:
        return read(table, single[flag]) if flag in single else None

    later = {n: typed.read_covariate(table, n, n in named.categorical) for n in named.auxiliary}
    keywords = arms.choose_arms(A, labels, roles.treated, roles.control) | {
        "propensity": arms.read_propensity(named.propensity, partial(typed.read_numbers, table)),
        "sample_weight": optional("--weights", typed.read_numbers),
        "groups": optional("--cluster", typed.read_labels),
        "event": event,
        "auxiliary": pd.DataFrame(later) if later else None,
    }
    identifier = optional("--id", typed.read_identifier)
    return StudyColumns(W, A, Y, keywords, named.modifiers or None, identifier)


def _other_columns(table: FileTable, taken: set[str], modifiers: list[str]) -> list[str]:
    others = [name for name in table.names if name not in taken]
    if unnamed := [name for name in others if name in table.unnamed and name not in modifiers]:
        warn(f"Left out for want of a name in the header: {listed(unnamed)}.")
    return [table.find(name, "a covariate") for name in others if name not in unnamed]


def _no_covariate(table: FileTable) -> ValueError:
    return ValueError(f"{table.source} has no column left to be a covariate. One is needed.")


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


def _covariates(table: FileTable, named: Named) -> pd.DataFrame:
    columns = {}
    for name in named.covariates:
        column = typed.read_covariate(table, name, name in named.categorical)
        if column.notna().any():
            columns[name] = column
        elif name not in named.unasked:
            raise ValueError(f"Column {name!r} has no values. Check the file, or leave it out.")
        else:
            warn(f"Column {name!r} has no values, and was left out.")
    if not columns:
        raise _no_covariate(table)
    for name in named.unasked:
        if name in columns and _looks_like_identifier(columns[name]):
            warn(
                f"Column {name!r} is used as a covariate, but has a different whole number in "
                "every row. If it is an identifier, name it with --id."
            )
    return pd.DataFrame(columns)


def _looks_like_identifier(column: pd.Series) -> bool:
    numeric = column.dtype == float and len(column) >= _FEWEST_IDENTIFIERS
    return bool(numeric and column.is_unique and (column % 1 == 0).all())
