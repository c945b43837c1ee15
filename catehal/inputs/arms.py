"""The treatment: its arms, and any known probabilities of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.columns import Label, label_key, labels_of, plain_label
from catehal.inputs.frames import UserTable, as_table, as_vector
from catehal.inputs.options import bad_option
from catehal.inputs.vectors import (
    NO_YES,
    codes_of,
    name_of,
    read_numbers,
    refuse_missing,
    second_of_pair,
    title_of,
)
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, Option, count, listed

MAX_ARMS = 20
_ROUNDING = 0.0051  # for each arm: probabilities typed to two decimals need not sum to one
_CONTROL_TREATED = [
    *NO_YES,
    ("control", "treated"),
    ("control", "treatment"),
    ("control", "intervention"),
    ("untreated", "treated"),
    ("unexposed", "exposed"),
]


@dataclass(frozen=True)
class Arms:
    """The treatment's name and labels. An arm's code is its position, and the control is first."""

    name: str
    labels: tuple[Label, ...]

    def code(self, label: Any, argument: str) -> int:
        return _position(self.labels, label, argument)

    def title(self, arm: int) -> str:
        """Return an arm's name for messages, such as "treated arm (drug = 'yes')"."""
        role = ("control ", "treated ")[arm] if len(self.labels) == 2 else ""
        return f"{role}arm ({self.name} = {self.labels[arm]!r})"


def _position(labels: tuple[Label, ...], label: Any, argument: str) -> int:
    label = plain_label(label)
    for position, arm_label in enumerate(labels):
        if arm_label == label or label_key(arm_label) == label_key(label):
            return position
    raise bad_option(
        argument, label, f"is not a label of the treatment. Use one of {listed(labels, MAX_ARMS)}."
    )


def refuse_same_arm(treated: Label, control: Label) -> None:
    if treated == control:
        raise ValueError(
            Notice(
                "same_arm",
                "{treated} and {control} are the same arm. Name two arms.",
                treated=Option("treated", treated),
                control=Option("control", control),
            )
        )


def obviously_treated(labels: tuple[Label, ...]) -> Label | None:
    """Return the one of two labels that plainly means treated, or None if neither does."""
    return second_of_pair(labels, _CONTROL_TREATED)


def read_treatment(vector: pd.Series, treated: Any, control: Any = None) -> tuple[Ints, Arms]:
    """Each row's arm. After the control, the arms keep the order of their labels."""
    title = title_of("The treatment", vector)
    refuse_missing(vector, title)
    labels = labels_of(vector)
    _check_count(vector, title, labels, has_control=control is not None)
    if treated is not None:
        treated = labels[_position(labels, treated, "treated")]
    if control is not None:
        control = labels[_position(labels, control, "control")]
        refuse_same_arm(treated, control)
    else:
        if treated is None:
            treated = obviously_treated(labels)
        if treated is None:
            raise ValueError(
                Notice(
                    "which_treated",
                    "{title} has the labels {labels}. Say which is the treated arm: {first} or "
                    "{second}.",
                    title=title,
                    labels=listed(labels),
                    first=Option("treated", labels[0]),
                    second=Option("treated", labels[1]),
                )
            )
        control = labels[1 - labels.index(treated)]
    labels = (control, *(label for label in labels if label != control))
    return codes_of(vector, labels), Arms(name_of(vector, "A"), labels)


def _check_count(
    vector: pd.Series, title: str, labels: tuple[Label, ...], has_control: bool
) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"{title} has only one arm: every row is {labels[0]!r}. An effect needs both treated "
            "and control rows; check how the data was filtered."
        )
    if len(labels) > MAX_ARMS:
        raise ValueError(
            Notice(
                "too_many_arms",
                "{title} has {n:,} different values ({labels}), and the limit is {most} arms. If "
                "it is a dose, use {remedy}, or cut it into a few arms.",
                title=title,
                n=len(labels),
                labels=listed(labels),
                most=MAX_ARMS,
                remedy=Notice("as_dose", "DoseEstimator"),
            )
        )
    if len(labels) > 2 and not has_control:
        sizes = np.bincount(codes_of(vector, labels))
        arms = [f"{label!r} in {count(n, 'row')}" for label, n in zip(labels, sizes, strict=True)]
        raise ValueError(
            Notice(
                "which_control",
                "{title} has {n} different values ({labels}): {sizes}. If each is an arm, name the "
                "reference arm, such as {control}. If one is a stray code, correct it to leave two "
                "arms.",
                title=title,
                n=len(labels),
                labels=listed(labels, MAX_ARMS),
                sizes=listed(arms, MAX_ARMS, quote=False),
                control=Option("control", labels[0]),
            )
        )


def read_propensity(propensity: Any, table: UserTable, arms: Arms) -> Floats | None:
    """(n, arms): each row's known probability of each arm."""
    if propensity is None:
        return None
    by_arm = _by_arm(propensity, arms)
    if by_arm is None:
        treated = _probabilities(propensity, table, "The known propensity")
        return np.column_stack([1 - treated, treated])
    columns = [
        _probabilities(chances, table, f"The known propensity of the arm {label!r}")
        for chances, label in zip(by_arm, arms.labels, strict=True)
    ]
    total = np.sum(columns, axis=0)
    if (wrong := np.abs(total - 1) > _ROUNDING * len(columns)).any():
        raise ValueError(
            f"The known propensities of the arms sum to {total[wrong.argmax()]:g} in row "
            f"{table.frame.index[wrong.argmax()]} ({count(wrong.sum(), 'such row')}). Give "
            "probabilities that sum to 1."
        )
    return np.column_stack(columns) / total[:, None]


def _by_arm(propensity: Any, arms: Arms) -> list[Any] | None:
    """The entries of a mapping or a table in the arms' order; None for one arm's probability."""
    example = (
        "{" + ", ".join(f"{label!r}: {1 / len(arms.labels):.3g}" for label in arms.labels) + "}"
    )
    is_short_series = isinstance(propensity, pd.Series) and len(propensity) == len(arms.labels)
    if isinstance(propensity, Mapping) or is_short_series:
        given = dict(propensity.items())
    elif np.ndim(propensity) == 2 and np.shape(propensity)[1] > 1:
        table = as_table(propensity, "propensity")
        given = {
            name: chances if table.indexed else chances.to_numpy()
            for name, chances in table.frame.items()
        }
        if not table.named and len(given) == len(arms.labels):
            # Without names, only an order on which every convention agrees is safe.
            if labels_of(pd.Series(arms.labels, dtype=object)) != arms.labels:
                raise ValueError(
                    "The columns of propensity have no names, so their order is unclear. Pass a "
                    f"data frame with the columns {listed(arms.labels, MAX_ARMS)}."
                )
            return list(given.values())
    elif len(arms.labels) == 2:
        return None
    else:
        raise ValueError(
            f"With {len(arms.labels)} arms, propensity needs a probability for each, such as "
            f"{example}, or a table with a column for each arm."
        )
    by_key = {label_key(label): chances for label, chances in given.items()}
    if set(by_key) != set(map(label_key, arms.labels)):
        raise ValueError(
            f"propensity names {listed(given, MAX_ARMS)}, but the arms are "
            f"{listed(arms.labels, MAX_ARMS)}. Give a probability for each, such as {example}."
        )
    return [by_key[label_key(label)] for label in arms.labels]


def _probabilities(given: Any, table: UserTable, role: str) -> Floats:
    if np.ndim(given) == 0 and not isinstance(given, str):
        given = np.full(len(table.frame), given)
    vector = as_vector(given, "propensity", table, "W")
    title = title_of(role, vector)
    values = read_numbers(vector, title)
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise ValueError(
            f"{title} must lie strictly between 0 and 1, but is {values[outside.argmax()]:g} in "
            f"row {vector.index[outside.argmax()]} ({count(outside.sum(), 'such row')}). Give each "
            "row's probability of treatment, and leave out rows that could get only one arm."
        )
    return values
