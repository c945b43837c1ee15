"""The commands and their flags. A released flag keeps its name and its meaning."""

import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from catehal.cli import results
from catehal.cli.demo import demo_text, holds_demo, nhefs_columns
from catehal.cli.files.formats import read_file
from catehal.cli.files.table import ReadOptions
from catehal.cli.messages import held_warnings, say
from catehal.cli.roles import Roles, read_columns
from catehal.cli.runs import FitOptions, check_study, fit_and_write, predict_table
from catehal.estimator import load
from catehal.hal.inference.intervals import METHODS, SELECTORS, Request
from catehal.runtime.notices import count
from catehal.version import __version__

_MARKS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_ALL_CORES = -1


def _separator(context: click.Context, flag: click.Parameter, text: str | None) -> str | None:
    mark = None if text is None else _MARKS.get(text.lower(), text)
    if mark is not None and (len(mark) != 1 or mark in '"\r\n'):
        raise click.BadParameter("use comma, semicolon, tab, space, or one character such as '|'.")
    return mark


def _decimal(context: click.Context, flag: click.Parameter, text: str | None) -> str | None:
    mark = None if text is None else _MARKS.get(text.lower(), text)
    if mark not in (None, ".", ","):
        raise click.BadParameter("use point or comma.")
    return mark


def _jobs(context: click.Context, flag: click.Parameter, jobs: int) -> int:
    if jobs < 1 and jobs != _ALL_CORES:
        raise click.BadParameter("use 1 or more, or -1 for all cores.")
    return jobs


def _destination(context: click.Context, flag: click.Parameter, text: str | None) -> Path | None:
    if text == "":  # an unset shell variable would otherwise mean the current folder
        raise click.BadParameter("it is empty.")
    return None if text is None else Path(text).expanduser()


def _together(*options: Callable) -> Callable:
    def add_all(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return add_all


_identifier = click.option(
    "--id", "identifier", metavar="COL", help="A column to copy to the table."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
_interval_flags = _together(
    click.option("--level", default=0.95, show_default=True, help="The intervals' level."),
    click.option(
        "--selector",
        type=click.Choice(SELECTORS),
        default="auto",
        help="Which HAL fits to use.  [default: auto]",
    ),
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default="regular",
        help="How to treat the lasso's shrinkage.  [default: regular]",
    ),
)
_reading_flags = _together(
    click.option(
        "--missing",
        metavar="[COL=]VALUE",
        multiple=True,
        help="A further mark of a gap, in one column or in all. Repeat it for more.",
    ),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
    click.option(
        "--separator",
        metavar="MARK",
        callback=_separator,
        help="comma, semicolon, tab, space, or any one character.",
    ),
    click.option("--decimal", metavar="[point|comma]", callback=_decimal, help="The decimal mark."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="The order in 01/02/2024."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of an Excel workbook."),
    click.option(
        "--header-row",
        metavar="N",
        type=click.IntRange(1, 1_000_000),
        help="The row that holds the column names.",
    ),
)


def _take(flags: dict[str, Any], kind: type) -> Any:
    """The dataclass whose fields are named like the flags."""
    return kind(**{field.name: flags[field.name] for field in fields(kind) if field.name in flags})


def _request(flags: dict[str, Any]) -> dict[str, Any]:
    request = {name: flags[name] for name in ("level", "selector", "method")}
    Request(**request)  # checked now, and not after the fit
    return request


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
@click.option("--treatment", metavar="COL", required=True, help="The column with the two arms.")
@click.option("--outcome", metavar="COL", required=True, help="A column of numbers, or yes and no.")
@click.option(
    "--out", metavar="DIR", required=True, callback=_destination, help="The results' folder."
)
@click.option(
    "--covariates",
    metavar="A,B",
    multiple=True,
    help="What to adjust for.  [default: every other column]",
)
@click.option(
    "--modifiers",
    metavar="A,B",
    multiple=True,
    help="What the effect may vary with.  [default: the covariates]",
)
@click.option(
    "--categorical", metavar="A,B", multiple=True, help="Covariates whose numbers are codes."
)
@click.option("--treated", metavar="LABEL", help="The treated arm, where that is not obvious.")
@click.option("--cluster", metavar="COL", help="Clusters, such as schools or clinics.")
@click.option("--weights", metavar="COL", help="Sampling weights.")
@click.option("--propensity", metavar="P|COL", help="The known probability of treatment.")
@_identifier
@_interval_flags
@click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="The same seed gives the same results.",
)
@click.option(
    "--jobs", metavar="N", default=_ALL_CORES, callback=_jobs, help="Threads.  [default: all cores]"
)
@_overwrite
@_reading_flags
def fit(data: Path, out: Path, overwrite: bool, seed: int, jobs: int, **flags: Any) -> None:
    """Estimate the effects in DATA: a CSV or other text, Excel, Parquet, Stata, SAS or SPSS file.

    Writes effects.csv, report.html and model.catehal, and prints a summary.
    """
    options, roles = FitOptions(out, overwrite, _request(flags), seed, jobs), _take(flags, Roles)
    results.check_folder(out, overwrite, [data])
    with held_warnings():
        columns = read_columns(read_file(data, _take(flags, ReadOptions), roles.wanted), roles)
        study = check_study(columns)
    model, _ = fit_and_write(columns, study, options)
    _print(str(model.summary(level=flags["level"])))


@catehal.command(short_help="Apply a saved model to the rows of a data file.")
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.argument("data", type=_INPUT)
@click.option(
    "--out", metavar="FILE", callback=_destination, help="A CSV file.  [default: standard output]"
)
@_identifier
@_interval_flags
@_overwrite
@_reading_flags
def predict(model: Path, data: Path, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Give the effect, with its interval, for each row of DATA, which holds the effect modifiers.

    MODEL is a model.catehal file, or the folder that holds it.
    """
    request, model = _request(flags), model / results.MODEL if model.is_dir() else model
    if out is not None:
        results.check_file(out, overwrite, [model, data])
    with held_warnings():
        reading = _take(flags, ReadOptions)
        table = predict_table(load(model), data, reading, flags["identifier"], request)
    if out is None:
        results.write_csv(table, None)
    else:
        results.write_file(table, out)
        say(f"Wrote {count(len(table), 'row')} to {out}")


@catehal.command(short_help="Run a real study: quitting smoking and weight gain.")
@click.option(
    "--out",
    metavar="DIR",
    default="catehal-demo",
    show_default=True,
    callback=_destination,
    help="The results' folder.",
)
@_overwrite
def demo(out: Path, overwrite: bool) -> None:
    """Estimate the effect of quitting smoking on weight in the NHEFS study."""
    options = FitOptions(out, overwrite or holds_demo(out), {}, seed=0, jobs=_ALL_CORES)
    results.check_folder(out, options.overwrite, [])
    columns = nhefs_columns()
    _print(demo_text(*fit_and_write(columns, check_study(columns), options)))


def _print(text: str) -> None:
    """A console that lacks one of the user's letters must not fail a finished run."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))
