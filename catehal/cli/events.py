"""An outcome, or an event indicator, that a file gives as two labels."""

import pandas as pd

from catehal.cli.arms import labels_in_file
from catehal.cli.files import typed
from catehal.cli.files.labels import key_of
from catehal.cli.files.table import FileTable
from catehal.inputs.vectors import NO_YES, second_of_pair
from catehal.runtime.notices import listed, warn

_CHECK_BOX = [("unchecked", "checked")]  # as REDCap exports it


def read_events(table: FileTable, name: str, role: str, event_label: str | None) -> pd.Series:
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
            competing = "" if role == "outcome" else " Competing risks are not handled."
            raise ValueError(
                f"--event-label picks one of two labels, but the {role} {name!r} has "
                f"{len(labels):,} ({listed(labels)}).{competing} Recode it as two, or name any "
                "mark of a missing value with --missing."
            )
    others = [label for label in labels if key_of(label) != key_of(event)]
    rest = f" and 0 for {others[0]!r}" if others else ""
    warn(f"The {role} {name!r} was read as 1 for {event!r}{rest}.")
    return (column == event).astype(float).where(column.notna())
