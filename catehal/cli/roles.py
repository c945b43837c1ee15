"""From the columns that the flags name to the arguments of a fit."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from catehal.cli.files import typed
from catehal.cli.files.cells import cells_of
from catehal.cli.files.labels import as_label, key_of, value_labels
from catehal.cli.files.table import FileTable
from catehal.inputs.arms import read_treatment
from catehal.inputs.columns import Label
from catehal.inputs.options import suggestion
from catehal.runtime.notices import count, listed, warn

_RARE = 0.02  # a third arm with less than this share of the rows is taken for a slip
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
    cluster: str | None = None
    weights: str | None = None
    propensity: str | None = None
    identifier: str | None = None

    @property
    def wanted(self) -> list[str]:
        """Names by which to know the header."""
        lists = [name for entry in self.covariates + self.modifiers for name in _split(entry)]
        return [self.treatment, self.outcome, *lists]


@dataclass(frozen=True)
class StudyColumns:
    W: pd.DataFrame
    A: pd.Series
    Y: pd.Series
    keywords: dict[str, Any]  # the other arguments of `CATEEstimator.fit`
    modifiers: list[str] | None
    identifier: pd.Series | None


def read_columns(table: FileTable, roles: Roles) -> StudyColumns:
    propensity = _as_probability(table, roles.propensity)
    named = {
        "--treatment": roles.treatment,
        "--outcome": roles.outcome,
        "--weights": roles.weights,
        "--propensity": roles.propensity if propensity is None else None,
        "--cluster": roles.cluster,
        "--id": roles.identifier,
    }
    found = {flag: table.find(name, flag) for flag, name in named.items() if name is not None}
    modifiers = _find_all(table, roles.modifiers, "--modifiers")
    covariates = _find_all(table, roles.covariates, "--covariates")
    _refuse_two_roles(found, {"--covariates": covariates, "--modifiers": modifiers})
    categorical = _find_all(table, roles.categorical, "--categorical")
    A = _treatment(table, found["--treatment"])
    Y = typed.read_outcome(table, found["--outcome"])
    W = _covariates(table, covariates, modifiers, categorical, set(found.values()))

    def optional(flag: str, read: Any) -> pd.Series | None:
        return read(table, found[flag]) if flag in found else None

    known = optional("--propensity", typed.read_numbers) if propensity is None else propensity
    keywords = {
        "treated": _treated(table, A, roles.treated),
        "propensity": known,
        "sample_weight": optional("--weights", typed.read_numbers),
        "groups": optional("--cluster", typed.read_labels),
    }
    identifier = optional("--id", typed.read_identifier)
    return StudyColumns(W, A, Y, keywords, modifiers or None, identifier)


def _split(entry: str) -> list[str]:
    cells = next(csv.reader([" ".join(entry.splitlines())], skipinitialspace=True))
    return [name for name in cells if name.strip()]


def _find_all(table: FileTable, entries: tuple[str, ...], flag: str) -> list[str]:
    """A name that holds a comma can be given alone, or in double quotes."""
    names = [n for entry in entries for n in ([entry] if table.matches(entry) else _split(entry))]
    if entries and not names:
        raise ValueError(f"{flag} is empty. Name columns, such as {flag} age,sex, or leave it out.")
    return list(dict.fromkeys(table.find(name, flag) for name in names))


def _as_probability(table: FileTable, text: str | None) -> float | None:
    if text is None or table.matches(text) or not re.fullmatch(r"[-+.,\d%/]*\d%?", text):
        return None
    with suppress(ValueError):
        if 0 < (value := float(text.replace(",", "."))) < 1:
            return value
    raise ValueError(
        f"--propensity {text} must be a column, or a number strictly between 0 and 1, such as 0.5."
    )


def _refuse_two_roles(single: dict[str, str], lists: dict[str, list[str]]) -> None:
    uses = [*single.items(), *((flag, name) for flag, names in lists.items() for name in names)]
    exclusive = {single["--treatment"], single["--outcome"]}
    for (flag, name), (other, same) in combinations([u for u in uses if u[1] in exclusive], 2):
        if name == same:
            raise ValueError(f"Column {name!r} is named in both {flag} and {other}. Keep one.")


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


def _treatment(table: FileTable, name: str) -> pd.Series:
    A = typed.read_labels(table, name)
    sizes = A.value_counts()
    if len(sizes) > 2 and sizes.iloc[2:].sum() <= max(_RARE * len(A), 1):
        strays = A[A.isin(sizes.index[2:])]
        raise ValueError(
            f"The treatment {name!r} has {listed(strays[:1])} in row {strays.index[0]} "
            f"({count(len(strays), 'such cell')}), besides its two arms {listed(sizes.index[:2])}. "
            "Correct it, or remove the row."
        )
    return A


def _treated(table: FileTable, A: pd.Series, asked: str | None) -> Label | None:
    """The treated arm by its label or else its code. Unasked, a labelled code 1 is treated."""
    arms, name = list(A.cat.categories), str(A.name)
    if len(arms) != 2:
        return None  # the library says what is wrong
    by_label = {key_of(arm): arm for arm in arms}
    labels = value_labels(table, name)
    codes = cells_of(table, name).values if labels else []
    by_code = {key_of(code): by_label[key_of(labels.get(code, code))] for code in codes}
    if asked is not None:
        if key_of(asked) not in by_code | by_label:
            raise ValueError(
                f"--treated {as_label(asked)!r} is not a label of the treatment {name!r}."
                f"{suggestion(asked, map(str, arms))} Use one of {listed(arms)}."
            )
        return (by_code | by_label)[key_of(asked)]
    if set(by_code) != {"0", "1"}:
        return None
    try:
        return read_treatment(A, None)[1].labels[1]  # 0 = 'treated' means what it says
    except ValueError:
        return by_code["1"]
