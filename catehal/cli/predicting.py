"""A saved model, and the rows of a later file as that model needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from catehal.cli import results
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.habits import with_habits
from catehal.cli.files.rows import FileRows, Rows, column_of
from catehal.cli.files.table import FileTable, ReadOptions
from catehal.cli.settings import Question
from catehal.estimator import CATEEstimator

_RESULTS = ("estimate", "std_error", "lower", "upper", "extrapolated", "thin_data")


@dataclass(frozen=True)
class NewRows:
    table: FileTable
    modifiers: pd.DataFrame
    identifier: pd.Series | None


def read_rows(
    model: CATEEstimator,
    data: Path,
    reading: ReadOptions,
    identifier: str | None,
    also: Sequence[str] = (),
) -> NewRows:
    wanted = [*model.effect_modifiers_, *also] + ([] if identifier is None else [identifier])
    table = read_file(data, remembering(model, reading), wanted)
    return new_rows(model, FileRows(table), identifier, also)


def remembering(model: CATEEstimator, reading: ReadOptions) -> ReadOptions:
    return with_habits(reading, model._analysis.record.get("reading", {}))


def new_rows(
    model: CATEEstimator, rows: Rows, identifier: str | None, also: Sequence[str] = ()
) -> NewRows:
    """The modifiers, the costs in `also`, and the identifier. A folder's are Dask's."""
    if not model.effect_modifiers_:
        raise ValueError(
            "The model has no covariates, so every row has the average effect. See its report."
        )
    columns = {_find(rows.header, c.name): c for c in model._analysis.modifiers.encoder.columns}
    covariates = {c.name: c for c in model._analysis.rows.covariates.encoder.columns}
    columns |= {_find(rows.header, name, "--cost"): covariates[name] for name in also}
    readings = [rows.read(n, partial(typed.read_like, column=c)) for n, c in columns.items()]
    modifiers = rows.frame(readings).rename(columns={n: c.name for n, c in columns.items()})
    if identifier is None:
        return NewRows(rows.header, modifiers, None)
    reading = rows.read(_find(rows.header, identifier, "--id"), typed.read_identifier)
    return NewRows(rows.header, modifiers, column_of(rows, reading))


def _find(table: FileTable, name: str, wanted_by: str = "an effect modifier of the model") -> str:
    """Return the table's name for a column.

    In a table that catehal wrote, 'lower' is a result, and the user's column of that name has been
    renamed.
    """
    is_ours = set(_RESULTS) <= set(table.names)
    is_taken = name.casefold() in (*_RESULTS, "arm", "scale")
    if is_ours and is_taken and table.matches(name + results.RENAMED):
        name += results.RENAMED
    return table.find(name, wanted_by)


def effects_of(
    model: CATEEstimator, modifiers: pd.DataFrame, identifier: pd.Series | None, question: Question
) -> pd.DataFrame:
    effects = model.predict_interval(modifiers, **question.of_rows)
    return results.effects_table(identifier, modifiers, effects, question.scale)


def table_of(
    model: CATEEstimator, rows: NewRows, question: Question, arm_means: bool
) -> pd.DataFrame:
    if not arm_means:
        return effects_of(model, rows.modifiers, rows.identifier, question)
    if not isinstance(model, CATEEstimator):
        raise ValueError("--arm-means does not apply to this design. Leave it out.")
    if question != Question(question.level):
        raise ValueError(
            "--arm-means takes --level, but not --scale, --selector, --method, --conservative or "
            "--simultaneous, which are for effects. Leave those out."
        )
    means = model.arm_means(rows.modifiers, level=question.level)
    return results.effects_table(rows.identifier, rows.modifiers, means)
