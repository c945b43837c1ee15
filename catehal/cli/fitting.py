"""What `fit` does, once its file is read."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from catehal.analysis import check_plan
from catehal.cli.folder import EFFECTS, MODEL, REPORT, Writer
from catehal.cli.messages import say
from catehal.cli.predicting import effects_of
from catehal.cli.results import write_csv
from catehal.cli.roles import StudyColumns
from catehal.cli.settings import Question
from catehal.estimator import CATEEstimator
from catehal.inputs.columns import Column
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.pseudo_outcome.scales import check_scale
from catehal.runtime.notices import count

PARTS = (EFFECTS, REPORT, MODEL)


def check_study(model: CATEEstimator, columns: StudyColumns, question: Question) -> Study:
    """Make the fit's own checks, so that a mistake is told before anything else is said."""
    outcome = OutcomeOptions(model.missing_outcome, model.horizon, model.survival)
    study = read_study(columns.W, columns.A, columns.Y, outcome, **columns.keywords)
    check_plan(study, model._plan(study, columns.keywords["treated"]))
    check_scale(study, question.scale)
    return study


def announce(study: Study, modifiers: list[str] | None) -> None:
    """Say how the file was understood while there is still time to stop."""

    def described(column: Column) -> str:
        kind = count(len(column.levels), "level") if column.kind == "category" else column.kind
        return column.name if kind == "number" else f"{column.name} ({kind})"

    control, *others = (
        f"{label} ({count(int((arm == study.A).sum()), 'row')})"
        for arm, label in enumerate(study.arms.labels)
    )
    outcome = study.outcome_name
    if (follow_up := study.follow_up) is not None:
        measure = "restricted mean survival" if follow_up.measure == "rmst" else "survival"
        outcome = f"{measure} up to {outcome} = {follow_up.horizon:g}"
        outcome += f" ({count(int(follow_up.event.sum()), 'event')} in all)"
    elif not study.is_complete:
        outcome += f" (missing in {count(int((~study.observed).sum()), 'row')})"
    say(
        f"Estimating the effect of {study.arms.name} = {' and of '.join(others)} against {control} "
        f"on {outcome}."
    )
    covariates = ", ".join(map(described, study.covariates.encoder.columns))
    say(f"Covariates, which must all precede treatment: {covariates}")
    say(f"Effect modifiers: {', '.join(modifiers or ['all the covariates'])}")


def remember_reading(model: CATEEstimator, habits: dict[str, Any], notices: Sequence[str]) -> None:
    """Keep how the file was read with the model: for its report, and for later files."""
    analysis = model._analysis
    analysis.record["reading"] = habits
    analysis.notices.extend(notice for notice in notices if notice not in analysis.notices)


def fit_files(
    model: CATEEstimator, columns: StudyColumns, question: Question
) -> tuple[pd.DataFrame, dict[str, Writer]]:
    """The table of effects, and what writes each of the fit's files."""
    table = effects_of(model, columns.W[model.effect_modifiers_], columns.identifier, question)
    return table, {
        EFFECTS: partial(write_csv, table),
        REPORT: partial(model.report, **question.of_report),
        MODEL: model.save,
    }
