"""The commands."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from catehal.cli import decisions, fitting, flags, predicting
from catehal.cli.arms import choose_pair
from catehal.cli.demo import demo_text, holds_demo, nhefs_columns
from catehal.cli.files.formats import read_file
from catehal.cli.files.habits import habits_of
from catehal.cli.files.table import ReadOptions
from catehal.cli.folder import MODEL, Folder, Writer, check_file, write_file
from catehal.cli.messages import held_warnings, say, show
from catehal.cli.results import write_csv
from catehal.cli.roles import Roles, read_columns
from catehal.cli.settings import Question, make_estimator
from catehal.estimator import CATEEstimator, load
from catehal.runtime.notices import count
from catehal.version import __version__

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_model_file = click.argument(
    "model_file",
    metavar="MODEL",
    type=click.Path(exists=True, path_type=Path),
    callback=lambda context, argument, path: path / MODEL if path.is_dir() else path,
)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except EOFError as error:  # click would take it for Ctrl-D at a prompt
            raise OSError(f"A file or a connection ended too soon ({error}).") from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="catehal")
def catehal() -> None:
    """How a treatment's effect varies from person to person, with confidence intervals."""


@catehal.command(short_help="Estimate the effects in a data file.")
@click.argument("data", type=_INPUT)
@flags.out("DIR", "The results' folder.", required=True)
@flags.roles
@flags.target
@flags.intervals
@flags.decisions
@flags.estimator
@flags.reading
def fit(data: Path, out: Path, overwrite: bool, **given: Any) -> None:
    """Estimate the effects in DATA: a CSV or other text, Excel, Parquet, Stata, SAS or SPSS file.

    Writes effects.csv, report.html and model.catehal, and prints a summary.
    """
    roles, question = flags.take(given, Roles), flags.take(given, Question)
    folder = Folder(out, overwrite, [data])
    asked = flags.take(given, decisions.Asked)
    folder.check([*fitting.PARTS, *asked.parts])
    with held_warnings() as notices:
        table = read_file(data, flags.take(given, ReadOptions), roles.wanted)
        columns = read_columns(table, roles)
        habits = habits_of(table, columns.W.select_dtypes("datetime").columns)
        model = make_estimator(given | {"effect_modifiers": columns.modifiers})
        study = fitting.check_study(model, columns, question)
        treated = columns.keywords["treated"]
        labels = list(study.arms.labels) if treated is None else [study.arms.labels[0], treated]
        arguments = decisions.check_asked(asked, question, study, labels, table)
    del table  # its cells take many times the columns' memory
    fitting.announce(study, columns.modifiers)
    model.fit(columns.W, columns.A, columns.Y, **columns.keywords)
    fitting.remember_reading(model, habits, notices)
    decided = decisions.decide(model, arguments)
    writers = fitting.fit_files(model, columns, question)[1]
    modifiers = columns.W[model.effect_modifiers_]
    _write(
        folder, writers | decisions.decision_files(decided.results, modifiers, columns.identifier)
    )
    show("\n\n".join(map(str, [model.summary(**question.of_summary), *decided.results.values()])))
    if decided.refusal:
        raise decided.refusal


@catehal.command(short_help="Apply a saved model to the rows of a data file.")
@_model_file
@click.argument("data", type=_INPUT)
@flags.out("FILE", "A CSV file.  [default: standard output]")
@flags.identifier
@flags.pair
@click.option("--arm-means", is_flag=True, help="Give each arm's mean outcome, not the effects.")
@flags.intervals
@flags.reading
def predict(model_file: Path, data: Path, out: Path | None, overwrite: bool, **given: Any) -> None:
    """Give the effect, with its interval, for each row of DATA, which holds the effect modifiers.

    MODEL is a model.catehal file, or the folder that holds it. Where DATA leaves a doubt, it is
    read as the training file was.
    """
    question = flags.take(given, Question)
    if out is not None:
        check_file(out, overwrite, [model_file, data])
    with held_warnings():
        model = _open(model_file, given)
        reading = flags.take(given, ReadOptions)
        rows = predicting.read_rows(model, data, reading, given["identifier"])
        if given["arm_means"]:
            table = predicting.arm_means_of(model, rows, question)
        else:
            table = predicting.effects_of(model, rows.modifiers, rows.identifier, question)
    if out is None:
        write_csv(table, None)
    else:
        write_file(out, partial(write_csv, table))
        say(f"Wrote {count(len(table), 'row')} to {out}")


_later_file = click.argument("data", type=_INPUT, required=False)
_tables_out = flags.out("DIR", "A folder for the tables.  [default: only print]")


@catehal.command(short_help="Whom to treat, and what that gains.")
@_model_file
@_later_file
@_tables_out
@flags.rule
@flags.direction
@flags.pair
@flags.level
@flags.identifier
@flags.reading
def rule(**given: Any) -> None:
    """Learn a treatment rule from MODEL, and estimate what it gains.

    With DATA, which holds the effect modifiers, also write the arm that it gives each row.
    """
    if given["data"] and not given["out"]:
        raise click.UsageError("The arms for the rows of DATA go in a file. Add --out DIR.")
    _decide("rule", **given)


@catehal.command(short_help="Whether a priority order finds those who benefit most.")
@_model_file
@_later_file
@_tables_out
@flags.ranking
@flags.direction
@flags.pair
@flags.level
@flags.reading
def ranking(**given: Any) -> None:
    """Give the targeting curve of a priority order, and its AUTOC and Qini areas.

    DATA, the training file, is needed only if --priority is not one of MODEL's covariates.
    """
    _decide("ranking", **given)


@catehal.command(short_help="How strong a hidden confounder would erase the finding.")
@_model_file
@_tables_out
@flags.sensitivity
@flags.target
@flags.pair
@flags.level
@flags.jobs
def sensitivity(**given: Any) -> None:
    """Bound MODEL's average effect under an unmeasured confounder of stated strength."""
    _decide("sensitivity", data=None, **given)


def _decide(
    part: str, model_file: Path, data: Path | None, out: Path | None, overwrite: bool, **given: Any
) -> None:
    question, asked = flags.take(given, Question), flags.take(given | {part: True}, decisions.Asked)
    folder = out and Folder(out, overwrite, [model_file, *filter(None, [data])])
    if folder:
        folder.check([part])
    with held_warnings():
        model, rows = _open(model_file, given), None
        if data is not None:
            reading = flags.take(given, ReadOptions)
            rows = predicting.read_rows(model, data, reading, given.get("identifier"))
            if part == "ranking":
                decisions.check_training_rows(model, rows)
        study, table = model._analysis.study, rows.table if rows else None
        arguments = decisions.check_asked(asked, question, study, model.arms_, table)
        decided = decisions.decide(model, arguments)
        if decided.refusal:
            raise decided.refusal
    if folder:
        own = (rows.modifiers, rows.identifier) if rows else (None, None)
        _write(folder, decisions.decision_files(decided.results, *own))
    show(str(decided.results[part]))


@catehal.command(short_help="Run a real study: quitting smoking and weight gain.")
@flags.out("DIR", "The results' folder.", default="catehal-demo", show_default=True)
def demo(out: Path, overwrite: bool) -> None:
    """Estimate the effect of quitting smoking on weight in the NHEFS study."""
    folder = Folder(out, overwrite or holds_demo(out))
    folder.check(fitting.PARTS)
    columns, model = nhefs_columns(), CATEEstimator(n_jobs=flags.ALL_CORES, random_state=0)
    fitting.announce(fitting.check_study(model, columns, Question()), None)
    model.fit(columns.W, columns.A, columns.Y, **columns.keywords)
    table, writers = fitting.fit_files(model, columns, Question())
    _write(folder, writers)
    show(demo_text(model, table))


def _open(model_file: Path, given: dict[str, Any]) -> CATEEstimator:
    model = load(model_file).set_params(n_jobs=given.get("n_jobs"))
    return choose_pair(model, given["treated"], given["control"])


def _write(folder: Folder, writers: dict[str, Writer]) -> None:
    say(f"Wrote {', '.join(folder.write(writers))} in {folder.path}")
