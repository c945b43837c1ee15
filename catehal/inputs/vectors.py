"""The arguments that hold one value for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.columns import Label, kind_of, label_key, labels_of, plain_label
from catehal.inputs.frames import UserTable, as_vector
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import count, listed

FEW_CLUSTERS = 20
_NO_YES = [("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y")]
_CONTROL_TREATED = [
    *_NO_YES,
    ("control", "treated"),
    ("control", "treatment"),
    ("control", "intervention"),
    ("untreated", "treated"),
    ("unexposed", "exposed"),
]


@dataclass(frozen=True)
class Arms:
    """The treatment's name and labels. Effects are treated less control."""

    name: str
    control: Label
    treated: Label


def name_of(vector: pd.Series, default: str) -> str:
    return vector.name if isinstance(vector.name, str) and vector.name else default


def _title(role: str, vector: pd.Series) -> str:
    return f"{role} {vector.name!r}" if name_of(vector, "") else role


def _refuse_gaps(vector: pd.Series, title: str) -> None:
    missing, infinite = vector.isna().to_numpy(), np.zeros(len(vector), dtype=bool)
    if vector.dtype.kind in "fO" and not isinstance(vector.dtype, pd.ArrowDtype):
        infinite = vector.isin([np.inf, -np.inf]).to_numpy(dtype=bool)  # Arrow takes inf for True
    kinds = [(missing, "missing value", "NaN"), (infinite, "infinite value", "inf")]
    found = [f"{count(rows.sum(), noun)} ({sign})" for rows, noun, sign in kinds if rows.any()]
    if found:
        raise ValueError(
            f"{title} has {' and '.join(found)}, first in row "
            f"{vector.index[(missing | infinite).argmax()]}. Rows are never dropped for you: "
            "correct the values, or remove those rows from all the data."
        )


def _numbers(vector: pd.Series, title: str) -> Floats:
    _refuse_gaps(vector, title)
    if kind_of(vector, name_of(vector, title)) in ("date", "duration"):
        raise ValueError(f"{title} holds dates or durations. Convert it to a number, such as days.")
    if isinstance(vector.dtype, pd.CategoricalDtype):
        vector = vector.astype(object)
    values = pd.to_numeric(vector, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(values).all():
        row = np.isfinite(values).argmin()
        raise ValueError(
            f"{title} must hold numbers, but has {vector.iloc[row]!r} in row {vector.index[row]}. "
            "Correct it, or recode the labels as numbers (1 for an event and 0 for none)."
        )
    return values.copy()


def _second_of_pair(labels: tuple[Label, ...], pairs: list[tuple[str, str]]) -> Label | None:
    by_word = {label_key(label).strip().lower(): label for label in labels}
    return next((by_word[b] for a, b in pairs if len(labels) == 2 and {a, b} == set(by_word)), None)


def _is_label(vector: pd.Series, label: Label) -> Ints:
    codes, found = pd.factorize(vector)
    return np.array([label_key(v) == label_key(label) for v in found], dtype=np.int64)[codes]


def read_outcome(vector: pd.Series, role: str = "The outcome") -> Floats:
    title = _title(role, vector)
    _refuse_gaps(vector, title)
    if kind_of(vector, name_of(vector, role)) == "category":
        event = _second_of_pair(labels_of(vector), _NO_YES)
        if event is not None:
            return _is_label(vector, event).astype(float)
    return _numbers(vector, title)


def read_labels(vector: pd.Series) -> Any:
    """The classes of a classification."""
    _refuse_gaps(vector, _title("y", vector))
    return np.asarray(vector)


def read_treatment(vector: pd.Series, treated: Any) -> tuple[Ints, Arms]:
    title = _title("The treatment", vector)
    _refuse_gaps(vector, title)
    labels = labels_of(vector)
    if len(labels) == 1:
        raise ValueError(
            f"{title} has only one arm: every row is {labels[0]!r}. An effect needs both treated "
            "and control rows; check how the data was filtered."
        )
    if len(labels) > 2:
        raise ValueError(
            f"{title} has {len(labels):,} different values ({listed(labels)}), but only two arms "
            "can be compared. Keep the rows of two arms, or recode the values as two."
        )
    if treated is None:
        label = _second_of_pair(labels, _CONTROL_TREATED)
        if label is None:
            raise ValueError(
                f"{title} has the labels {listed(labels)}. Say which is the treated arm: "
                f"treated={labels[0]!r} or treated={labels[1]!r}."
            )
    else:
        treated = plain_label(treated)
        same = [v for v in labels if v == treated or label_key(v) == label_key(treated)]
        if not same:
            raise ValueError(
                f"treated={treated!r:.60} is not a label of the treatment. "
                f"Use one of {listed(labels)}."
            )
        label = same[0]
    control = labels[1 - labels.index(label)]
    return _is_label(vector, label), Arms(name_of(vector, "A"), control, label)


def read_weights(sample_weight: Any, table: UserTable, table_name: str) -> Floats:
    """Weights with mean one."""
    if sample_weight is None:
        return np.ones(len(table.frame))
    vector = as_vector(sample_weight, "sample_weight", table, table_name)
    title = _title("sample_weight", vector)
    weights = _numbers(vector, title)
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


def read_clusters(groups: Any, table: UserTable, table_name: str) -> Ints | None:
    """Codes in order of first appearance, so that renaming the clusters changes nothing."""
    if groups is None:
        return None
    vector = as_vector(groups, "groups", table, table_name)
    _refuse_gaps(vector, _title("groups", vector))
    return pd.factorize(vector)[0].astype(np.int64)


def read_propensity(propensity: Any, table: UserTable) -> Floats | None:
    if propensity is None:
        return None
    if np.ndim(propensity) == 0 and not isinstance(propensity, str):
        propensity = np.full(len(table.frame), propensity)
    vector = as_vector(propensity, "propensity", table, "W")
    title = _title("The known propensity", vector)
    values = _numbers(vector, title)
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise ValueError(
            f"{title} must lie strictly between 0 and 1, but is {values[outside.argmax()]:g} in "
            f"row {vector.index[outside.argmax()]} ({count(outside.sum(), 'such row')}). Give each "
            "row's probability of treatment, and leave out rows that could get only one arm."
        )
    return values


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
