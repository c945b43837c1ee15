"""What `fit` does: read, check, fit, and only then write."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from catehal.analysis import check_modifiers
from catehal.cli import decisions, designs, flags, imputations, reporting
from catehal.cli.files.formats import read_file
from catehal.cli.files.habits import habits_of
from catehal.cli.files.rows import FileRows
from catehal.cli.files.table import FileTable, ReadOptions
from catehal.cli.folder import EFFECTS, MODEL, Folder, Writer
from catehal.cli.messages import held_warnings, say, show
from catehal.cli.predicting import effects_of
from catehal.cli.results import write_csv
from catehal.cli.roles import StudyColumns, read_columns, roles_of
from catehal.cli.settings import Question, make_estimator
from catehal.designs.arms import check_arms
from catehal.estimator import CATEEstimator
from catehal.inputs.columns import Column
from catehal.inputs.frames import is_dask_frame
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.panel import Panel
from catehal.inputs.study import Study, read_study
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.scales import check_scale
from catehal.runtime.notices import Notice, count

PARTS = (EFFECTS, *reporting.PARTS, MODEL)


def run_fit(data: Path, folder: Folder, given: dict[str, Any]) -> None:
    question, asked = flags.take(given, Question), flags.take(given, decisions.Asked)
    design = designs.chosen_design(given)
    estimator = design.estimator
    keywords = designs.fit_keywords(estimator, given)
    if given["imputation"] is not None:
        return _fit_imputations(data, folder, given, estimator, keywords)
    folder.check([*PARTS, *asked.parts, *([import_large().ALL_ROWS] if data.is_dir() else [])])
    with ExitStack() as cluster:
        with held_warnings() as notices:
            read = _read_folder(data, given, cluster) if data.is_dir() else _read_file(data, given)
            columns = replace(read.columns, keywords=read.columns.keywords | keywords)
            question = question.among(list(columns.W.columns))
            if question.subgroups and is_dask_frame(columns.W):
                raise ValueError("--subgroups does not apply to a fit in blocks. Leave it out.")
            habits, study, arguments = read.habits, None, {}
            model = make_estimator(estimator, given | {"effect_modifiers": columns.modifiers})
            if estimator is CATEEstimator:
                study = check_study(model, columns, question)
                treated, labels = columns.keywords["treated"], list(study.arms.labels)
                labels = labels if treated is None else [labels[0], treated]
                arguments = decisions.check_asked(asked, question, study, labels, read.table)
            elif asked.parts:
                raise ValueError(f"--{asked.parts[0]} does not apply to this design. Leave it out.")
        del read  # a file's cells take many times the columns' memory
        if study is not None:
            announce(study, columns)
        model.fit(columns.W, columns.A, columns.Y, **columns.keywords)
        if design.effect is not None:
            model = design.effect(model, given)
        _remember_reading(model, habits, notices)
        decided = decisions.decide(model, arguments)
        modifiers = columns.W[model.effect_modifiers_]
        costs = decisions.cost_columns(model, asked) if "rule" in decided.results else []
        assigned = None if is_dask_frame(modifiers) else columns.W[[*modifiers.columns, *costs]]
        writers = reporting.report_files(model, question, asked.higher_is_better, **decided.results)
        writers |= decisions.decision_files(decided, assigned, columns.identifier)
        writers |= _model_files(model, *_profiles(model, modifiers, columns), question)
        summary = str(model.summary(**question.of_summary))
        folder.write(writers)
    show("\n\n".join([summary, *decided.texts.values()]))
    if decided.refusal:
        raise decided.refusal


def _fit_imputations(
    data: Path, folder: Folder, given: dict[str, Any], estimator: type, keywords: dict[str, Any]
) -> None:
    if parts := flags.take(given, decisions.Asked).parts:
        raise ValueError(f"--{parts[0]} cannot be pooled over imputations. Leave one of them out.")
    if data.is_dir():
        raise ValueError("--imputation needs one stacked file, not a folder.")
    folder.check(imputations.PARTS)
    with held_warnings():
        read = _read_file(data, given)
        columns = replace(read.columns, keywords=read.columns.keywords | keywords)
        question = flags.take(given, Question).among(list(columns.W.columns))
        model = make_estimator(estimator, given | {"effect_modifiers": columns.modifiers})
        text, writers = imputations.pooled_files(model, columns, question, read.habits)
    folder.write(writers)
    show(text)


@dataclass(frozen=True)
class _Read:
    columns: StudyColumns  # of a Dask frame, if the rows are too many for one fit
    habits: dict[str, Any]
    table: FileTable | None = None


def import_large() -> ModuleType:
    """Import the module that reads a folder.

    Only it needs Dask, which is slow to load and may not be installed.
    """
    try:
        from catehal.cli import large
    except ImportError as error:
        raise ValueError(
            "Reading a folder of Parquet files needs Dask. In catehal's source folder, run: "
            'pip install ".[dask]"'
        ) from error
    return large


def _read_file(data: Path, given: dict[str, Any]) -> _Read:
    flags.refuse_cluster_flags(given)
    roles = roles_of(given)
    table = read_file(data, flags.take(given, ReadOptions), roles.wanted)
    columns = read_columns(FileRows(table), roles)
    return _Read(columns, habits_of(table, columns.W.select_dtypes("datetime").columns), table)


def _read_folder(data: Path, given: dict[str, Any], cluster: ExitStack) -> _Read:
    large, options = import_large(), flags.take(given, ReadOptions)
    files = large.ParquetFolder(data, options)
    cluster.enter_context(large.workers_for(files, given))
    columns = read_columns(files, roles_of(given))
    if large.is_small(files, columns):
        columns = large.collected(columns)
    else:
        say(f"{data} has {count(files.n_rows, 'row')}, which will be fitted in random blocks.")
    habits = {"decimal": options.decimal, "date_order": options.date_order}
    return _Read(columns, habits | {"missing": list(options.missing)})


def check_study(model: CATEEstimator, columns: StudyColumns, question: Question) -> Study:
    """Make the fit's own checks, so that a mistake is told before the long work."""
    outcome = OutcomeOptions(model.missing_outcome, model.horizon, model.survival)
    if is_dask_frame(columns.W):
        study = import_large().pilot_study(columns, outcome, question)
        model._plan(study, columns.keywords["treated"])
    else:
        study = read_study(columns.W, columns.A, columns.Y, outcome, **columns.keywords)
        plan = model._plan(study, columns.keywords["treated"])
        check_arms(study, plan)
        check_modifiers(study, plan)
    check_scale(study, question.scale)
    return study


def announce(study: Study, columns: StudyColumns) -> None:
    """Say how the file was understood while there is still time to stop."""

    def described(column: Column) -> str:
        kind = count(len(column.levels), "level") if column.kind == "category" else column.kind
        return column.name if kind == "number" else f"{column.name} ({kind})"

    def counted(rows: Any, noun: str, form: str = " ({})") -> str:
        is_sample = is_dask_frame(columns.W)
        return "" if is_sample else form.format(count(int(rows.sum()), noun))

    control, *others = (
        f"{label}{counted(arm == study.A, 'row')}" for arm, label in enumerate(study.arms.labels)
    )
    kind = outcome_of(study)
    outcome = kind.words.title
    if not kind.words.is_column:
        outcome += counted(kind.events, "event", " ({} by then)")
    elif not study.is_complete:
        outcome += counted(~study.observed, "row", " (missing in {})")
    say(
        f"Estimating the effect of {study.arms.name} = {' and of '.join(others)} against {control} "
        f"on {outcome}."
    )
    covariates = ", ".join(map(described, study.covariates.encoder.columns))
    say(f"Covariates, which must all precede treatment: {covariates}")
    say(f"Effect modifiers: {', '.join(columns.modifiers or ['all the covariates'])}")


def _remember_reading(
    model: CATEEstimator, habits: dict[str, Any], notices: Sequence[Notice]
) -> None:
    """Keep how the file was read with the model: for its report, and for later files."""
    analysis = model._analysis
    analysis.record.update(reading=habits)
    for notice in notices:
        if notice not in analysis.notices:
            is_plain = notice.kind == "text"
            analysis.notices.append(
                Notice("reading", "{text}", "data", text=str(notice)) if is_plain else notice
            )


def _profiles(model: Any, modifiers: Any, columns: StudyColumns) -> tuple[Any, Any]:
    """The modifiers and the identifier of each row; in a panel, of each unit's earliest row."""
    if not isinstance(panel := model._analysis.rows, Panel):
        return modifiers, columns.identifier
    identifier = columns.keywords["unit"] if columns.identifier is None else columns.identifier
    return modifiers.iloc[panel.earliest_rows], identifier.iloc[panel.earliest_rows]


def _model_files(
    model: CATEEstimator, modifiers: Any, identifier: Any, question: Question
) -> dict[str, Writer]:
    if not is_dask_frame(modifiers):
        table = effects_of(model, modifiers, identifier, question)
        return {EFFECTS: partial(write_csv, table), MODEL: model.save}
    large = import_large()
    kept: dict[str, Writer] = {MODEL: model.save}
    if model._analysis.elsewhere is not None:
        kept |= large.all_rows_files(model, question)
    write = large.effects_writer(model, modifiers, identifier, question, model.verbose)
    return kept | {EFFECTS: write}
