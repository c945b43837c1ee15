"""A saved model, and the rows of a later file as that model needs them."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from catehal.cli import results
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.habits import with_habits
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
    model: CATEEstimator, data: Path, reading: ReadOptions, identifier: str | None
) -> NewRows:
    analysis = model._analysis
    wanted = model.effect_modifiers_ + ([] if identifier is None else [identifier])
    table = read_file(data, with_habits(reading, analysis.record.get("reading", {})), wanted)
    columns = analysis.modifiers.encoder.columns
    new = pd.DataFrame({c.name: typed.read_like(table, _find(table, c.name), c) for c in columns})
    if identifier is None:
        return NewRows(table, new, None)
    return NewRows(table, new, typed.read_identifier(table, _find(table, identifier, "--id")))


def _find(table: FileTable, name: str, wanted_by: str = "an effect modifier of the model") -> str:
    """In a table that catehal wrote, 'lower' is a result, and the user's column has moved."""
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
    if question != Question(question.level):
        raise ValueError(
            "--arm-means takes --level, but not --scale, --selector, --method, --conservative or "
            "--simultaneous, which are for effects. Leave those out."
        )
    means = model.arm_means(rows.modifiers, level=question.level)
    return results.effects_table(rows.identifier, rows.modifiers, means)
