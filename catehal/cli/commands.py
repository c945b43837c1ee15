"""The commands."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from catehal.cli import decisions, fitting, flags, predicting, reporting, transporting
from catehal.cli.arms import choose_pair
from catehal.cli.demo import demo_text, holds_demo, nhefs_columns
from catehal.cli.designs import DESIGNS
from catehal.cli.files.table import ReadOptions
from catehal.cli.folder import EFFECTS, MODEL, Folder, check_file, digest_of, write_file
from catehal.cli.messages import held_warnings, say, show
from catehal.cli.results import write_csv
from catehal.cli.settings import Question
from catehal.estimator import CATEEstimator, load
from catehal.estimators.dose import DoseEstimator
from catehal.runtime.notices import count
from catehal.version import __version__

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_FILE_OR_FOLDER = click.Path(exists=True, path_type=Path)
_model_file = click.argument(
    "model_file",
    metavar="MODEL",
    type=_FILE_OR_FOLDER,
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
    """Average and conditional treatment effects, with confidence intervals."""


def _command(summary: str, sections: dict[str, list[click.Option]]) -> Callable:
    return catehal.command(cls=flags.Command, short_help=summary, sections=sections)


_READING = "Reading the file (seldom needed)"


@_command(
    "Estimate the effects in a data file.",
    {
        "A plain trial or observational study": [
            *flags.study,
            *flags.out("DIR", "The results' folder.", required=True),
        ],
        "What to report": [flags.scale, flags.target, flags.level, flags.subgroups],
        **{design.heading: design.all_options for design in DESIGNS},
        "Whom to treat, and hidden confounding": flags.decisions,
        _READING: flags.reading,
        "A folder of Parquet files": [flags.scheduler, flags.block_rows],
        "The method's settings": [*flags.estimator, *flags.intervals],
    },
)
@click.argument("data", type=_FILE_OR_FOLDER)
def fit(data: Path, out: Path, overwrite: bool, **given: Any) -> None:
    """Estimate the effects in DATA: a CSV or other text, Excel, Parquet, Stata, SAS or SPSS file,
    or a folder of Parquet files.

    Writes effects.csv, model.catehal, and report.html with its tables and figures, and prints a
    summary.
    """
    fitting.run_fit(data, Folder(out, overwrite, [data]), given)


@_command(
    "Apply a saved model to the rows of a data file.",
    {
        "Options": [
            *flags.out("FILE", "A CSV file.  [default: standard output]"),
            flags.identifier,
            *flags.pair,
            flags.option(
                "--arm-means", is_flag=True, help="Give each arm's mean outcome, not the effects."
            ),
            flags.level,
            flags.scale,
            *flags.intervals,
            flags.scheduler,
            flags.jobs,
        ],
        _READING: flags.reading,
    },
)
@_model_file
@click.argument("data", type=_FILE_OR_FOLDER)
def predict(model_file: Path, data: Path, out: Path | None, overwrite: bool, **given: Any) -> None:
    """Give the effect, with its interval, for each row of DATA, which holds the effect modifiers.

    MODEL is a model.catehal file, or the folder that holds it. DATA is a file, or a folder of
    Parquet files. Where it leaves a doubt, it is read as the training file was.
    """
    question, reading = flags.take(given, Question), flags.take(given, ReadOptions)
    if out is not None:
        check_file(out, overwrite, [model_file, data])
    with ExitStack() as cluster:
        with held_warnings():
            model = _open(model_file, given)
            if data.is_dir():
                large = fitting.import_large()
                n_rows, write = large.predictions(model, data, reading, question, given, cluster)
            else:
                flags.refuse_cluster_flags(given)
                rows = predicting.read_rows(model, data, reading, given["identifier"])
                table = predicting.table_of(model, rows, question, given["arm_means"])
                n_rows, write = len(table), partial(write_csv, table)
        if out is None:
            write(None)
        else:
            write_file(out, write)
            say(f"Wrote {count(n_rows, 'row')} to {out}")


@_command(
    "Write a saved model's report again, with other choices.",
    {
        "Options": [
            *flags.out("DIR", "The report's folder.", required=True),
            *flags.pair,
            flags.level,
            flags.scale,
            flags.target,
            flags.subgroups,
            *flags.fits,
            *flags.decisions,
            flags.jobs,
        ]
    },
)
@_model_file
def report(model_file: Path, out: Path, overwrite: bool, **given: Any) -> None:
    """Write MODEL's report with its tables and figures, and print a summary."""
    question, asked = flags.take(given, Question), flags.take(given, decisions.Asked)
    folder = Folder(out, overwrite, [model_file], digest_of(model_file))
    folder.check([*reporting.PARTS, *asked.parts])
    with held_warnings():
        model = _open(model_file, given)
        question = question.among(model._analysis.rows.covariates.encoder.names)
        summary = str(model.summary(**question.of_summary))
        decided = decisions.decide_now(model, asked, question, None)
    writers = reporting.report_files(model, question, asked.higher_is_better, **decided.results)
    folder.write(writers | decisions.decision_files(decided, None, None))
    show("\n\n".join([summary, *decided.texts.values()]))


_later_file = click.argument("data", type=_INPUT, required=False)
_tables_out = flags.out("DIR", "A folder for the tables.  [default: only print]")


@_command(
    "Whom to treat, and what that gains.",
    {
        "Options": [
            *_tables_out,
            *flags.rule,
            flags.direction,
            *flags.pair,
            flags.level,
            flags.identifier,
        ],
        _READING: flags.reading,
    },
)
@_model_file
@_later_file
def rule(**given: Any) -> None:
    """Learn a treatment rule from MODEL, and estimate what it gains.

    With DATA, which holds the effect modifiers, also write the arm that it gives each row. With
    --evaluate, DATA is the training file, and is needed only if that column is not a covariate.
    """
    if given["data"] and not given["out"] and given["assignment"] is None:
        raise click.UsageError("The arms for the rows of DATA go in a file. Add --out DIR.")
    _decide("rule", **given)


@_command(
    "Whether a priority order finds those who benefit most.",
    {
        "Options": [*_tables_out, flags.ranking, flags.direction, *flags.pair, flags.level],
        _READING: flags.reading,
    },
)
@_model_file
@_later_file
def ranking(**given: Any) -> None:
    """Give the targeting curve of a priority order, and its AUTOC and Qini areas.

    DATA, the training file, is needed only if --priority is not one of MODEL's covariates.
    """
    _decide("ranking", **given)


@_command(
    "How strong a hidden confounder would erase the finding.",
    {
        "Options": [
            *_tables_out,
            *flags.sensitivity,
            flags.target,
            *flags.pair,
            flags.level,
            flags.jobs,
        ]
    },
)
@_model_file
def sensitivity(**given: Any) -> None:
    """Bound MODEL's average effect under an unmeasured confounder of stated strength."""
    _decide("sensitivity", data=None, **given)


def _decide(
    part: str, model_file: Path, data: Path | None, out: Path | None, overwrite: bool, **given: Any
) -> None:
    question, asked = flags.take(given, Question), flags.take(given | {part: True}, decisions.Asked)
    sources = [model_file, *filter(None, [data])]
    folder = out and Folder(out, overwrite, sources, digest_of(model_file))
    if folder:
        folder.check([part])
    with held_warnings():
        model, rows = _open(model_file, given), None
        if data is not None:
            reading = flags.take(given, ReadOptions)
            costs = decisions.cost_columns(model, asked)
            rows = predicting.read_rows(model, data, reading, given.get("identifier"), costs)
            if part == "ranking" or asked.assignment is not None:
                decisions.check_training_rows(model, rows)
        decided = decisions.decide_now(model, asked, question, rows.table if rows else None)
    if folder:
        modifiers, identifier = (rows.modifiers, rows.identifier) if rows else (None, None)
        folder.write(decisions.decision_files(decided, modifiers, identifier))
    show(decided.texts[part])


@_command(
    "Carry a saved model's effect over to another population.",
    {
        "Options": [
            *flags.out("DIR", "A folder for the tables."),
            flags.option("--weights", metavar="COL", help="The survey weights in DATA."),
            flags.names("--by", "Covariates by which to give the effect in subgroups."),
            *flags.pair,
            flags.level,
            flags.scale,
        ],
        _READING: flags.reading,
    },
)
@_model_file
@click.argument("data", type=_INPUT)
def transport(
    model_file: Path, data: Path, out: Path | None, overwrite: bool, **given: Any
) -> None:
    """Give the average effect in the population that DATA is a sample of.

    DATA holds some or all of the model's covariates, under the same names.
    """
    question, reading = flags.take(given, Question), flags.take(given, ReadOptions)
    folder = out and Folder(out, overwrite, [model_file, data], digest_of(model_file))
    if folder:
        folder.check([transporting.PART])
    with held_warnings():
        model = _open(model_file, given)
        text, writers = transporting.transport_files(
            model, data, reading, question, given["weights"], given["by"]
        )
    if folder:
        folder.write(writers)
    show(text)


@_command(
    "Run a real study: quitting smoking and weight gain.",
    {
        "Options": flags.out(
            "DIR", "The results' folder.", default="catehal-demo", show_default=True
        )
    },
)
def demo(out: Path, overwrite: bool) -> None:
    """Estimate the effect of quitting smoking on weight in the NHEFS study."""
    folder = Folder(out, overwrite or holds_demo(out))
    folder.check(fitting.PARTS)
    columns, model = nhefs_columns(), CATEEstimator(n_jobs=flags.ALL_CORES, random_state=0)
    fitting.announce(fitting.check_study(model, columns, Question()), columns)
    model.fit(columns.W, columns.A, columns.Y, **columns.keywords)
    table = predicting.effects_of(model, columns.W, columns.identifier, Question())
    writers = reporting.report_files(model, Question())
    folder.write(writers | {EFFECTS: partial(write_csv, table), MODEL: model.save})
    show(demo_text(model, table))


def _open(model_file: Path, given: dict[str, Any]) -> CATEEstimator:
    model = load(model_file).set_params(n_jobs=given.get("n_jobs"))
    if isinstance(model, DoseEstimator):
        model = model._effect()
    return choose_pair(model, given["treated"], given["control"])
