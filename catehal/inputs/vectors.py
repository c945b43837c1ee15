"""The arguments that hold one value for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.columns import Label, kind_of, label_key, labels_of, plain_label
from catehal.inputs.frames import UserTable, as_vector
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, count

FEW_CLUSTERS = 20
_CORRECT = "correct the values, or remove those rows from all the data."
NO_YES = [("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y")]


def name_of(vector: pd.Series, default: str) -> str:
    return vector.name if isinstance(vector.name, str) and vector.name else default


def title_of(role: str, vector: pd.Series) -> str:
    return f"{role} {vector.name!r}" if name_of(vector, "") else role


def refuse_missing(vector: pd.Series, title: str, remedy: Notice | str = _CORRECT) -> None:
    missing, infinite = vector.isna().to_numpy(), np.zeros(len(vector), dtype=bool)
    if vector.dtype.kind in "fO" and not isinstance(vector.dtype, pd.ArrowDtype):
        infinite = vector.isin([np.inf, -np.inf]).to_numpy(dtype=bool)  # Arrow takes inf for True
    kinds = [(missing, "missing value", "NaN"), (infinite, "infinite value", "inf")]
    gaps = [f"{count(rows.sum(), noun)} ({sign})" for rows, noun, sign in kinds if rows.any()]
    if gaps:
        raise ValueError(
            Notice(
                "missing_values",
                "{title} has {gaps}, first in row {row}. Rows are never dropped for you: {remedy}",
                title=title,
                gaps=" and ".join(gaps),
                row=str(vector.index[(missing | infinite).argmax()]),
                remedy=_CORRECT if infinite.any() else remedy,
            )
        )


def read_numbers(vector: pd.Series, title: str, hint: str = "") -> Floats:
    refuse_missing(vector, title)
    if kind_of(vector, name_of(vector, title)) in ("date", "duration"):
        raise ValueError(f"{title} holds dates or durations. Convert it to a number, such as days.")
    if isinstance(vector.dtype, pd.CategoricalDtype):
        vector = vector.astype(object)
    values = pd.to_numeric(vector, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(values).all():
        row = np.isfinite(values).argmin()
        raise ValueError(
            f"{title} must hold numbers, but has {vector.iloc[row]!r} in row {vector.index[row]}. "
            f"Correct it, or recode the labels as numbers{hint}."
        )
    return values.copy()


def second_of_pair(labels: tuple[Label, ...], pairs: list[tuple[str, str]]) -> Label | None:
    by_word = {label_key(label).strip().lower(): label for label in labels}
    return next((by_word[b] for a, b in pairs if len(labels) == 2 and {a, b} == set(by_word)), None)


def codes_of(vector: pd.Series, labels: tuple[Label, ...]) -> Ints:
    """Return each row's position among `labels`."""
    codes, values = pd.factorize(vector)
    keys = [label_key(label) for label in labels]
    return np.array([keys.index(label_key(value)) for value in values], dtype=np.int64)[codes]


def read_outcome(vector: pd.Series, role: str = "The outcome") -> Floats:
    title = title_of(role, vector)
    refuse_missing(vector, title)
    if kind_of(vector, name_of(vector, role)) == "category":
        labels = labels_of(vector)
        if (event := second_of_pair(labels, NO_YES)) is not None:
            return (codes_of(vector, labels) == labels.index(event)).astype(float)
    return read_numbers(vector, title, " (1 for an event and 0 for none)")


def read_labels(vector: pd.Series) -> Any:
    """Return each row's class for a classification, and refuse a missing one."""
    refuse_missing(vector, title_of("y", vector))
    return np.asarray(vector)


def read_weights(sample_weight: Any, table: UserTable, table_name: str) -> Floats:
    """Return the checked weights, scaled to a mean of one."""
    if sample_weight is None:
        return np.ones(len(table.frame))
    vector = as_vector(sample_weight, "sample_weight", table, table_name)
    title = title_of("The weight", vector) if name_of(vector, "") else "sample_weight"
    weights = read_numbers(vector, title)
    if (weights < 0).any():
        raise ValueError(
            f"{title} has {count((weights < 0).sum(), 'negative value')}, such as "
            f"{weights.min():g} in row {vector.index[weights.argmin()]}. Weights must be zero "
            "or more."
        )
    if not weights.any():
        raise ValueError(f"{title} is zero in every row. Some weights must be above zero.")
    weights /= weights.max()
    return weights / weights.mean()


@dataclass(frozen=True)
class Factor:
    """A label for each row, such as its cluster.

    Codes follow the order of first appearance, so that renaming the labels changes nothing.
    """

    codes: Ints
    labels: tuple[Label, ...]  # by code
    name: str  # the variable's, or empty


def read_factor(
    data: Any, argument: str, role: str, table: UserTable, table_name: str
) -> Factor | None:
    """A message names the `argument`; or, if the variable has a name, its `role` and that name."""
    if data is None:
        return None
    vector = as_vector(data, argument, table, table_name)
    refuse_missing(vector, title_of(role, vector) if name_of(vector, "") else argument)
    codes, labels = pd.factorize(vector)
    return Factor(codes.astype(np.int64), tuple(map(plain_label, labels)), name_of(vector, ""))


def read_clusters(groups: Any, table: UserTable, table_name: str) -> Ints | None:
    clusters = read_factor(groups, "groups", "The cluster", table, table_name)
    return None if clusters is None else clusters.codes


def cluster_notices(clusters: Ints | None, weights: Floats) -> list[str]:
    if clusters is None:
        return []
    n_clusters = np.count_nonzero(np.bincount(clusters, weights))
    if n_clusters >= FEW_CLUSTERS:
        return []
    return [
        f"There are only {n_clusters} clusters. With fewer than {FEW_CLUSTERS}, cluster-robust "
        "intervals can be too narrow despite their small-sample correction. Treat them as rough."
    ]
