"""From the columns that the flags name to the arguments of a fit."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import pandas as pd

from catehal.cli import arms, designs, flags, lists
from catehal.cli.column_labels import column_labels
from catehal.cli.designs import Role
from catehal.cli.events import read_outcome
from catehal.cli.files import typed
from catehal.cli.files.rows import Reader, Reading, Rows, column_of
from catehal.cli.files.table import FileTable
from catehal.inputs.frames import is_dask_frame
from catehal.runtime.notices import Notice, count, listed, warn

_FEWEST_IDENTIFIERS = 50  # fewer whole numbers can all differ by chance


@dataclass(frozen=True)
class Roles:
    """The flags as they were typed. A list is one entry for each time its flag was given."""

    treatment: str
    outcome: str
    covariates: tuple[str, ...] = ()
    modifiers: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    treated: str | None = None
    control: str | None = None
    propensity: tuple[str, ...] = ()
    event_label: str | None = None
    identifier: str | None = None
    labels: tuple[str, ...] = ()
    of_designs: dict[Role, Any] = field(default_factory=dict)  # each a name, or a list's entries
    has_arms: bool = True
    needs_covariates: bool = True
    no_covariates: bool = False

    @property
    def wanted(self) -> list[str]:
        """Names by which to know the header."""
        names = [name for entry in self.covariates + self.modifiers for name in lists.split(entry)]
        return [self.treatment, self.outcome, *names]


def roles_of(given: dict[str, Any]) -> Roles:
    """The roles that the flags give, with each design's reader bound to the flags it takes."""
    of_designs = {}
    for role in (role for design in designs.DESIGNS for role in design.roles):
        if given.get(role.name) not in (None, ()):
            keywords = {name: given.get(name) for name in role.read_with}
            read = partial(role.read, **keywords) if role.read and keywords else role.read
            of_designs[replace(role, read=read)] = given[role.name]
    for one, other in combinations(of_designs, 2):
        if one.keyword == other.keyword:
            raise ValueError(f"{one.flag} and {other.flag} cannot be used together. Keep one.")
    if given.get("no_covariates") and (given.get("covariates") or given.get("modifiers")):
        raise ValueError("--no-covariates cannot be used with --covariates or --modifiers.")
    design = designs.chosen_design(given)
    of_design = {"has_arms": design.has_arms, "needs_covariates": design.needs_covariates}
    return flags.take(given | of_design | {"of_designs": of_designs}, Roles)


@dataclass(frozen=True)
class StudyColumns:
    """The columns of a study, by role. They are Dask objects while the rows are in a folder."""

    W: pd.DataFrame
    A: pd.Series
    Y: pd.Series
    keywords: dict[str, Any]  # the other arguments of the estimator's `fit`
    modifiers: list[str] | None
    identifier: pd.Series | None


@dataclass(frozen=True)
class _Named:
    """The columns in each role, by the file's own names."""

    outcome: str
    identifier: str | None
    of_designs: dict[Role, list[str]]
    covariates: list[str]  # with the modifiers, which are adjusted for too
    unasked: list[str]  # the covariates that no flag names
    modifiers: list[str]
    categorical: list[str]


def read_columns(rows: Rows, roles: Roles) -> StudyColumns:
    header, used = rows.header, []

    def column(name: str, reader: Reader) -> Any:
        used.append(name)
        return column_of(rows, rows.read(name, reader))

    read_treatment = typed.read_labels if roles.has_arms else typed.read_numbers
    treatment = rows.read(header.find(roles.treatment, "--treatment"), read_treatment)
    keywords, propensity = _arms(treatment, header, roles)
    named = _find_columns(header, roles, arms.propensity_columns(propensity))
    if propensity is not None:
        read = partial(column, reader=typed.read_numbers)
        keywords["propensity"] = arms.read_propensity(propensity, read)
    for role, names in named.of_designs.items():
        if role.read is None:
            keywords[role.keyword] = rows.frame([_covariate(rows, n, named) for n in names])
            used += names
        else:
            keywords[role.keyword] = column(names[0], role.read)
    read_Y: Reader = partial(read_outcome, event_label=roles.event_label)
    Y = column(named.outcome, typed.read_numbers if "event" in keywords else read_Y)
    if readings := _covariates(rows, named):
        W = rows.frame(readings)
    elif roles.needs_covariates:
        raise ValueError(f"{header.source} has no column left to be a covariate. One is needed.")
    else:
        W = rows.frame([treatment])[[]]
    identifier = None
    if named.identifier is not None:
        identifier = column(named.identifier, typed.read_identifier)
        if not any(role.joins_rows for role in named.of_designs):
            _warn_of_repeats(identifier)
    used += [treatment.name, *W.columns]
    if labels := column_labels(header, roles.labels, used):
        keywords["labels"] = labels
    A = column_of(rows, treatment)
    return StudyColumns(W, A, Y, keywords, named.modifiers or None, identifier)


def _arms(
    treatment: Reading, header: FileTable, roles: Roles
) -> tuple[dict[str, Any], arms.Propensity]:
    """`treated` and `control` for the fit, and what --propensity names."""
    if not roles.has_arms:
        if roles.treated or roles.control or roles.propensity:
            raise ValueError("--treated, --control and --propensity need arms. Leave them out.")
        return {}, None
    if roles.control is None:
        arms.refuse_strays(treatment.values, treatment.table.repeats)
    labels = arms.labels_in_file(treatment.table, treatment.values, "treatment")
    chosen = arms.choose_arms(treatment.values, labels, roles.treated, roles.control)
    return chosen, arms.find_propensity(header, roles.propensity, labels)


def _find_columns(header: FileTable, roles: Roles, propensities: list[str]) -> _Named:
    treatment = header.find(roles.treatment, "--treatment")
    outcome = header.find(roles.outcome, "--outcome")
    identifier = None if roles.identifier is None else header.find(roles.identifier, "--id")
    of_designs = {
        role: [header.find(entry, role.flag)]
        if role.read
        else lists.find_columns(header, entry, role.flag)
        for role, entry in roles.of_designs.items()
    }
    modifiers = lists.find_columns(header, roles.modifiers, "--modifiers")
    covariates = lists.find_columns(header, roles.covariates, "--covariates")
    categorical = lists.find_columns(header, roles.categorical, "--categorical")
    uses = {"--treatment": [treatment], "--outcome": [outcome]}
    exclusive = [*uses, *(role.flag for role in of_designs if role.is_exclusive)]
    uses |= {role.flag: names for role, names in of_designs.items()}
    uses |= {"--id": [identifier] if identifier else [], "--propensity": propensities}
    taken = {name for names in uses.values() for name in names}
    _refuse_two_roles(uses | {"--covariates": covariates, "--modifiers": modifiers}, exclusive)
    others = [] if covariates or roles.no_covariates else _other_columns(header, taken, modifiers)
    covariates = list(dict.fromkeys(covariates + others + modifiers))
    if idle := [name for name in categorical if name not in covariates and name not in taken]:
        raise ValueError(f"--categorical names {listed(idle)}: add it to --covariates, too.")
    unasked = [name for name in others if name not in modifiers]
    return _Named(outcome, identifier, of_designs, covariates, unasked, modifiers, categorical)


def _other_columns(table: FileTable, taken: set[str], modifiers: list[str]) -> list[str]:
    others = [name for name in table.names if name not in taken]
    if unnamed := [name for name in others if name in table.unnamed and name not in modifiers]:
        warn(f"Left out for want of a name in the header: {listed(unnamed)}.")
    return [table.find(name, "a covariate") for name in others if name not in unnamed]


def _refuse_two_roles(uses: dict[str, list[str]], exclusive: list[str]) -> None:
    for flag, other in combinations(uses, 2):
        shared = [name for name in uses[flag] if name in uses[other]]
        if shared and (flag in exclusive or other in exclusive):
            raise ValueError(f"Column {shared[0]!r} is named in both {flag} and {other}. Keep one.")


def _covariate(rows: Rows, name: str, named: _Named) -> Reading:
    return rows.read(name, partial(typed.read_covariate, categorical=name in named.categorical))


def _covariates(rows: Rows, named: _Named) -> list[Reading]:
    readings = []
    for name in named.covariates:
        reading = _covariate(rows, name, named)
        if reading.values.notna().any():
            readings.append(reading)
        elif name not in named.unasked:
            raise ValueError(f"Column {name!r} has no values. Check the file, or leave it out.")
        else:
            warn(f"Column {name!r} has no values, and was left out.")
    for reading in readings:
        if reading.name in named.unasked and _looks_like_identifier(reading):
            warn(
                f"Column {reading.name!r} is used as a covariate, but has a different whole number "
                "in every row. If it is an identifier, name it with --id."
            )
    return readings


def _looks_like_identifier(reading: Reading) -> bool:
    values, repeats = reading.values, reading.table.repeats
    if values.dtype != float or len(values) < _FEWEST_IDENTIFIERS:
        return False
    is_unique = values.is_unique and (repeats is None or repeats.max() == 1)
    return bool(is_unique and (values % 1 == 0).all())


def _warn_of_repeats(identifier: Any) -> None:
    sizes = identifier[identifier != ""].value_counts()
    repeated = sizes[sizes > 1]
    if is_dask_frame(repeated):
        repeated = repeated.compute()
    if len(repeated):
        warn(
            Notice(
                "repeated_id",
                "The --id column {name!r} has {values} in more than one row, such as {example}. "
                "If those rows are one person's, intervals and p-values are too confident: pass "
                "--cluster {name!r} as well.",
                name=identifier.name,
                values=count(len(repeated), "value"),
                example=listed([min(repeated.index, key=str)]),
            )
        )
