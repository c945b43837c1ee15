"""What `fit` and `predict` do, once their flags are parsed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from catehal.cli import results
from catehal.cli.files import typed
from catehal.cli.files.formats import read_file
from catehal.cli.files.table import FileTable, ReadOptions
from catehal.cli.messages import say
from catehal.cli.roles import StudyColumns
from catehal.estimator import CATEEstimator
from catehal.inputs.adequacy import check_enough
from catehal.inputs.columns import Column
from catehal.inputs.study import Study, read_study
from catehal.runtime.notices import count

_RESULTS = ("estimate", "std_error", "lower", "upper", "extrapolated", "thin_data")


@dataclass(frozen=True)
class FitOptions:
    out: Path
    overwrite: bool
    request: dict[str, Any]  # level, selector and method
    seed: int
    jobs: int


def check_study(columns: StudyColumns) -> Study:
    study = read_study(columns.W, columns.A, columns.Y, **columns.keywords)
    check_enough(study, CATEEstimator().cv)
    return study


def fit_and_write(
    columns: StudyColumns, study: Study, options: FitOptions
) -> tuple[CATEEstimator, pd.DataFrame]:
    _announce(study, columns.modifiers)
    model = CATEEstimator(
        effect_modifiers=columns.modifiers, n_jobs=options.jobs, random_state=options.seed
    )
    model.fit(columns.W, columns.A, columns.Y, **columns.keywords)
    modifiers = columns.W[model.effect_modifiers_]
    effects = model.predict_interval(modifiers, **options.request)
    table = results.effects_table(columns.identifier, modifiers, effects)
    results.check_folder(options.out, options.overwrite, [])  # another run may have ended first
    results.write_folder(options.out, model, table, options.request)
    say(f"Wrote {', '.join(results.FILES)} in {options.out}")
    return model, table


def _announce(study: Study, modifiers: list[str] | None) -> None:
    """Say how the file was understood while there is still time to stop."""

    def described(column: Column) -> str:
        kind = count(len(column.levels), "level") if column.kind == "category" else column.kind
        return column.name if kind == "number" else f"{column.name} ({kind})"

    arms, n_treated = study.arms, int(study.A.sum())
    say(
        f"Estimating the effect of {arms.name} = {arms.labels[1]} ({count(n_treated, 'row')}) "
        f"against {arms.labels[0]} ({count(study.n - n_treated, 'row')}) on {study.outcome_name}."
    )
    covariates = ", ".join(map(described, study.covariates.encoder.columns))
    say(f"Covariates, which must all precede treatment: {covariates}")
    say(f"Effect modifiers: {', '.join(modifiers or ['all the covariates'])}")


def predict_table(
    model: CATEEstimator,
    data: Path,
    reading: ReadOptions,
    identifier: str | None,
    request: dict[str, Any],
) -> pd.DataFrame:
    wanted = model.effect_modifiers_ + ([] if identifier is None else [identifier])
    table = read_file(data, reading, wanted)
    columns = model._analysis.modifiers.encoder.columns
    new = pd.DataFrame({c.name: typed.read_like(table, _find(table, c.name), c) for c in columns})
    names = (
        None
        if identifier is None
        else typed.read_identifier(table, _find(table, identifier, "--id"))
    )
    return results.effects_table(names, new, model.predict_interval(new, **request))


def _find(table: FileTable, name: str, wanted_by: str = "an effect modifier of the model") -> str:
    """In a table that catehal wrote, 'lower' is a result, and the user's column has moved."""
    is_ours = set(_RESULTS) <= set(table.names)
    if is_ours and table.matches(name + results.RENAMED) and name.casefold() in _RESULTS:
        name += results.RENAMED
    return table.find(name, wanted_by)
