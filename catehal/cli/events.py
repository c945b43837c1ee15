"""An outcome, or an event indicator, that a file gives as labels or as a censoring flag."""

import pandas as pd

from catehal.cli.arms import labels_in_file
from catehal.cli.files import typed
from catehal.cli.files.labels import key_of
from catehal.cli.files.table import FileTable
from catehal.inputs.censoring_flags import is_named_for_censoring
from catehal.inputs.columns import Label
from catehal.inputs.vectors import NO_YES, second_of_pair
from catehal.runtime.notices import listed, warn

_CHECK_BOX = [("unchecked", "checked")]  # as REDCap exports it
_SEVERAL_CODES = " For competing risks, use --cause; for reasons for censoring, --censored."


def read_outcome(table: FileTable, name: str, event_label: str | None) -> pd.Series:
    return _read_two_labels(table, name, "outcome", event_label)


def read_event(
    table: FileTable, name: str, event_label: str | None, cause: str | None
) -> pd.Series:
    """The event indicator; or with a `cause`, the column of causes."""
    if cause is not None and event_label is not None:
        raise ValueError("--cause and --event-label both name the event. Keep one.")
    if cause is not None:
        return _read_causes(table, name, cause)
    event = _read_two_labels(table, name, "event indicator", event_label)
    if event_label is not None and is_named_for_censoring(event):
        return event.rename(f"{name} = {event_label}")  # it is no longer the flag
    return event


def _read_causes(table: FileTable, name: str, cause: str) -> pd.Series:
    """The code 0 stays 0 whatever the file calls it, and the cause is spelt as in the flag."""
    column = typed.read_labels(table, name)
    known = labels_in_file(table, column, "event indicator")
    spelling: dict[Label, Label] = {known.find(cause, "--cause"): cause}
    if key_of(0) in known.by_code:
        spelling[known.by_code[key_of(0)]] = 0
    return column.cat.rename_categories(lambda label: spelling.get(label, label))


def read_censoring(
    table: FileTable, name: str, event_label: str | None, cause: str | None
) -> pd.Series:
    """The event indicator, from a flag that is 0 for the event and else a reason for censoring."""
    if event_label is not None or cause is not None:
        given = "--event-label" if cause is None else "--cause"
        raise ValueError(f"{given} goes with --event, and not with --censored. Keep one.")
    flag = typed.read_outcome(table, name)
    if flag.dtype == "category" and {*map(key_of, flag.cat.categories)} <= {"no", "yes"}:
        flag = flag.map(lambda label: key_of(label) == "yes", na_action="ignore").astype(float)
    if flag.dtype == "category":
        strays = flag.dropna()
    else:
        flag = flag.astype(float)
        strays = flag[(flag < 0) | (flag % 1 > 0)]
    if len(strays):
        raise ValueError(
            f"The --censored column {name!r} has {listed(strays[:1])} in row {strays.index[0]}, "
            "but must be 0 for the event and 1, 2, ... if censored. For other codes, use --event "
            "with --event-label."
        )
    return (flag == 0).astype(float).where(flag.notna()).rename(f"{name} = 0")


def _read_two_labels(table: FileTable, name: str, role: str, event_label: str | None) -> pd.Series:
    """Two labels become 1 for the event and 0 for the other. Anything else stays as it is."""
    if event_label is None:
        column = typed.read_outcome(table, name)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return column
        labels = tuple(column.cat.categories)
        if len(labels) != 2 or second_of_pair(labels, NO_YES) is not None:
            return column
        if (event := second_of_pair(labels, _CHECK_BOX)) is None:
            raise ValueError(
                f"The {role} {name!r} has the labels {listed(labels)}. Say which is the event: "
                f"--event-label {labels[0]!r} or --event-label {labels[1]!r}."
            )
    else:
        column = typed.read_labels(table, name)
        known = labels_in_file(table, column, role)
        event, labels = known.find(event_label, "--event-label"), tuple(known.labels)
        if len(labels) > 2:
            competing = "" if role == "outcome" else _SEVERAL_CODES
            raise ValueError(
                f"--event-label picks one of two labels, but the {role} {name!r} has "
                f"{len(labels):,} ({listed(labels)}).{competing} Recode it as two, or name any "
                "mark of a missing value with --missing."
            )
    others = [label for label in labels if key_of(label) != key_of(event)]
    rest = f" and 0 for {others[0]!r}" if others else ""
    warn(f"The {role} {name!r} was read as 1 for {event!r}{rest}.")
    return (column == event).astype(float).where(column.notna())
