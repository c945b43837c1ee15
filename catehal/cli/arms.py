"""The arms that the flags name, and their known probabilities."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import pandas as pd

from catehal.cli import lists
from catehal.cli.files.cells import cells_of
from catehal.cli.files.labels import as_label, key_of, value_labels
from catehal.cli.files.table import FileTable
from catehal.estimator import CATEEstimator
from catehal.inputs.arms import MAX_ARMS, read_treatment
from catehal.inputs.columns import Label
from catehal.inputs.options import suggestion
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import count, listed

_RARE = 0.02  # a third arm with less than this share of the rows is taken for a slip


@dataclass(frozen=True)
class Labels:
    """A column's labels, which a flag may give in any spelling, or by their codes."""

    title: str  # the column, for messages
    labels: list[Label]
    by_code: dict[str, Label]

    def find(self, asked: str, flag: str) -> Label:
        known = self.by_code | {key_of(label): label for label in self.labels}
        exact = [label for label in self.labels if str(label) == asked]
        if not exact and key_of(asked) not in known:
            raise ValueError(
                f"{flag} {as_label(asked)!r} is not a label of {self.title}."
                f"{suggestion(asked, map(str, self.labels))} Use one of "
                f"{listed(self.labels, MAX_ARMS)}."
            )
        return exact[0] if exact else known[key_of(asked)]

    def by_arm(self, entries: Sequence[str], flag: str) -> dict[Label, str]:
        values: dict[Label, str] = {}
        for arm, value in lists.pairs(entries, flag):
            if (label := self.find(arm, flag)) in values:
                raise ValueError(f"{flag} names the arm {label!r} twice. Keep one.")
            values[label] = value
        return values


def labels_in_file(table: FileTable, column: pd.Series, role: str) -> Labels:
    labels, name = list(column.cat.categories), str(column.name)
    by_key, named = {key_of(label): label for label in labels}, value_labels(table, name)
    codes = cells_of(table, name).values if named else []
    by_code = {key_of(code): by_key[key_of(named.get(code, code))] for code in codes}
    return Labels(f"the {role} {name!r}", labels, by_code)


def labels_in_model(model: CATEEstimator) -> Labels:
    arms = model._analysis.study.arms
    return Labels(f"the treatment {arms.name!r}", list(arms.labels), {})


def refuse_strays(A: pd.Series, repeats: Ints | None) -> None:
    """A slip is shown by its row. The library refuses a third label that is not rare."""
    sizes = pd.Series(1 if repeats is None else repeats, A.index).groupby(A, observed=True).sum()
    sizes = sizes.sort_values(ascending=False, kind="stable")
    if len(sizes) > 2 and sizes.iloc[2:].sum() <= max(_RARE * sizes.sum(), 1):
        strays = A[A.isin(sizes.index[2:])]
        arms = [f"{label!r} in {count(n, 'row')}" for label, n in sizes.items()]
        raise ValueError(
            f"The treatment {A.name!r} has {len(sizes)} different values "
            f"({listed(arms, quote=False)}). Correct or remove the stray ones, such as "
            f"{listed(strays[:1])} in row {strays.index[0]}. If each is an arm, name the reference "
            "arm with --control."
        )


def choose_arms(
    A: pd.Series, arms: Labels, treated: str | None, control: str | None
) -> dict[str, Label | None]:
    """`treated` and `control` for a fit. Unasked, a labelled code 1 is treated."""
    chosen = {
        "treated": None if treated is None else arms.find(treated, "--treated"),
        "control": None if control is None else arms.find(control, "--control"),
    }
    if treated is None and control is None and set(arms.by_code) == {"0", "1"}:
        try:  # 0 = 'treated' means what it says
            chosen["treated"] = read_treatment(A, None)[1].labels[1]
        except ValueError:
            chosen["treated"] = arms.by_code["1"]
    return chosen


def choose_pair(model: CATEEstimator, treated: str | None, control: str | None) -> CATEEstimator:
    """A saved model as it is, or else for one pair of its arms."""
    if treated is None and control is None:
        return model
    if not isinstance(model, CATEEstimator):
        raise ValueError("--treated and --control do not apply to this design. Leave them out.")
    arms = labels_in_model(model)
    reference = model.arms_[0] if control is None else arms.find(control, "--control")
    others = [label for label in model.arms_ if label != reference]
    if treated is not None:
        arm = arms.find(treated, "--treated")
        swapped = control is None and arm == reference and len(others) == 1
        return model.compare(arm, others[0] if swapped else reference)
    if reference == model.arms_[0]:
        return model
    if len(others) > 1:
        raise ValueError(
            f"--control {reference!r} is not the fit's reference arm, so name the arm to compare "
            f"with it: --treated with one of {listed(others, MAX_ARMS)}."
        )
    return model.compare(others[0], reference)


Known = float | str  # a probability, or the name of a column of them
Propensity = Known | dict[Label, Known] | None


def find_propensity(table: FileTable, entries: Sequence[str], arms: Labels) -> Propensity:
    if not entries:
        return None
    if any("=" in entry and not table.matches(entry) for entry in entries):
        by_arm = arms.by_arm(entries, "--propensity")
        if absent := [label for label in arms.labels if label not in by_arm]:
            raise ValueError(f"--propensity gives none for {listed(absent)}. {_for_each(arms)}")
        return {label: _known(table, text) for label, text in by_arm.items()}
    if len(entries) > 1 or 2 < len(arms.labels) <= MAX_ARMS:
        raise ValueError(f"--propensity {entries[0]} names no arm. {_for_each(arms)}")
    return _known(table, entries[0])


def _for_each(arms: Labels) -> str:
    example = ",".join(f"{label}=1/{len(arms.labels)}" for label in arms.labels)
    return f"Give each arm its probability or its column, such as --propensity {example!r}."


def _known(table: FileTable, text: str) -> Known:
    if table.matches(text) or not re.fullmatch(r"[-+.,\d%/]*\d%?", text):
        return table.find(text, "--propensity")
    with suppress(ValueError, ZeroDivisionError):
        if 0 < (value := float(Fraction(text.replace(",", ".")))) < 1:
            return value
    raise ValueError(
        f"--propensity {text} must be a column, or a number strictly between 0 and 1, such as 0.5."
    )


def propensity_columns(propensity: Propensity) -> list[str]:
    entries = propensity.values() if isinstance(propensity, dict) else [propensity]
    return [entry for entry in entries if isinstance(entry, str)]


def read_propensity(propensity: Propensity, read_column: Callable[[str], Any]) -> Any:
    if isinstance(propensity, dict):
        return {label: read_propensity(known, read_column) for label, known in propensity.items()}
    return read_column(propensity) if isinstance(propensity, str) else propensity
