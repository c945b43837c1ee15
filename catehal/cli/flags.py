"""The flags, in the groups that commands share. A released flag keeps its name and its meaning."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from catehal.hal.inference.intervals import METHODS, SELECTORS
from catehal.pseudo_outcome.populations import TARGETS
from catehal.pseudo_outcome.scales import SCALES

ALL_CORES = -1
_MARKS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}

Options = TypeVar("Options")


def take(flags: dict[str, Any], kind: type[Options]) -> Options:
    """The dataclass whose fields are named like the flags. Those not given keep its defaults."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: flags[name] for name in names if flags.get(name) is not None})


def _parsed(parse: Callable[[Any], Any], advice: str) -> Callable:
    """A callback that gives `advice` if `parse` raises a ValueError."""

    def callback(context: click.Context, flag: click.Parameter, given: Any) -> Any:
        try:
            return None if given is None else parse(given)
        except ValueError:
            raise click.BadParameter(advice) from None

    return callback


def _separator(text: str) -> str:
    mark = _MARKS.get(text.lower(), text)
    if len(mark) != 1 or mark in '"\r\n':
        raise ValueError
    return mark


def _decimal(text: str) -> str:
    if (mark := _MARKS.get(text.lower(), text)) not in (".", ","):
        raise ValueError
    return mark


def _jobs(jobs: int) -> int:
    if jobs < 1 and jobs != ALL_CORES:
        raise ValueError
    return jobs


def _path(text: str) -> Path:
    if not text:  # an unset shell variable would otherwise mean the current folder
        raise ValueError
    return Path(text).expanduser()


def _bounds(text: str) -> str | tuple[float, float]:
    if text == "auto":
        return text
    low, high = map(float, text.split(","))
    return low, high


def _whole_or_auto(text: str) -> str | int:
    return text if text == "auto" else int(text)


def _knots(text: str) -> str | int | tuple[int, ...]:
    if text in ("auto", "all"):
        return text
    return tuple(map(int, text.split(","))) if "," in text else int(text)


def option(*names: str, **settings: Any) -> click.Option:
    return click.Option(names, **settings)


def names(flag: str, help: str) -> click.Option:
    return option(flag, metavar="A,B", multiple=True, help=help)


def among(options: Sequence[click.Option], given: dict[str, Any]) -> list[str]:
    """The flags of these options that have a value."""
    values = ((flag, given.get(flag.name or "")) for flag in options)
    return [flag.opts[0] for flag, v in values if v is not False and v not in (None, ())]


def out(metavar: str, help: str, **settings: Any) -> list[click.Option]:
    callback = _parsed(_path, "it is empty.")
    return [
        option("--out", metavar=metavar, callback=callback, help=help, **settings),
        option("--overwrite", is_flag=True, help="Replace earlier results."),
    ]


identifier = option("--id", "identifier", metavar="COL", help="A column to copy to the table.")
level = option("--level", default=0.95, show_default=True, help="The intervals' level.")
scale = option(
    "--scale", type=click.Choice(SCALES), help="How arms are compared.  [default: difference]"
)
subgroups = names("--subgroups", "Covariates whose subgroups the protocol named.")
target = option(
    "--target",
    type=click.Choice(TARGETS),
    help="The average effect's population; 'treated' gives the ATT.  [default: all]",
)
jobs = option(
    "--jobs",
    "n_jobs",
    metavar="N",
    default=ALL_CORES,
    callback=_parsed(_jobs, "use 1 or more, or -1 for all cores."),
    help="Threads, or a local cluster's workers.  [default: all cores]",
)
pair = [
    option("--treated", metavar="LABEL", help="Answer for this arm alone."),
    option("--control", metavar="LABEL", help="Compare it with this arm."),
]

study = [
    option("--treatment", metavar="COL", required=True, help="The column with the arms."),
    option(
        "--outcome", metavar="COL", required=True, help="Numbers, or two labels such as yes and no."
    ),
    names("--covariates", "What to adjust for.  [default: every other column]"),
    names("--modifiers", "What the effect may vary with.  [default: the covariates]"),
    names("--categorical", "Covariates whose numbers are codes."),
    option(
        "--propensity",
        metavar="[ARM=]P|COL",
        multiple=True,
        help="In a trial, the probability of treatment. With several arms, repeat it for each.",
    ),
    option("--treated", metavar="LABEL", help="The treated arm, where that is not obvious."),
    option("--control", metavar="LABEL", help="The reference arm. Three or more need it."),
    option(
        "--event-label",
        metavar="LABEL",
        help="Which of the two labels of --event, or else of --outcome, is the event.",
    ),
    identifier,
    option(
        "--labels",
        metavar="COL=WORDS|FILE",
        multiple=True,
        help="What the report calls a column; or a file of names and labels. They add to those in "
        "a Stata, SPSS or SAS file, which 'none' leaves out.",
    ),
]

estimator = [
    option(
        "--folds",
        "cv",
        metavar="N",
        type=click.IntRange(min=2),
        help="Folds in cross-fitting.  [default: 5]",
    ),
    option(
        "--repeats",
        "n_repeats",
        metavar="N",
        type=click.IntRange(min=1),
        help="Cross-fit this many times, and average.  [default: 1]",
    ),
    option(
        "--propensity-bounds",
        metavar="LOW,HIGH",
        callback=_parsed(_bounds, "use auto, or two numbers such as 0.02,0.98."),
        help="Where the propensity score is truncated.  [default: auto]",
    ),
    option(
        "--weighting",
        type=click.Choice(["auto", "none"]),
        help="Whether HAL weights rows by their precision.  [default: auto]",
    ),
    option(
        "--smoothness",
        metavar="N",
        type=int,
        help="HAL's splines: 0 for steps, 1 for broken lines, 2 for quadratics.  [default: 1]",
    ),
    option(
        "--max-degree",
        metavar="N",
        callback=_parsed(_whole_or_auto, "use auto, or a whole number."),
        help="The most modifiers in one of HAL's terms.  [default: auto]",
    ),
    option(
        "--knots",
        "n_knots",
        metavar="N[,N]",
        callback=_parsed(_knots, "use auto, all, a whole number, or one for each degree: 20,5."),
        help="HAL's knots for a modifier, or by degree, or 'all'.  [default: auto]",
    ),
    option(
        "--min-support",
        metavar="N",
        callback=_parsed(_whole_or_auto, "use auto, or a whole number."),
        help="The fewest rows under one of HAL's terms.  [default: auto]",
    ),
    option(
        "--hal-folds",
        metavar="N",
        type=click.IntRange(min=2),
        help="Folds in HAL's cross-validation; with many rows, the most.  [default: 10]",
    ),
    option(
        "--seed",
        "random_state",
        metavar="N",
        type=click.IntRange(min=0),
        default=0,
        help="The same seed gives the same results.  [default: 0]",
    ),
    jobs,
    option(
        "--progress/--no-progress",
        "verbose",
        default=None,
        help="Show a progress bar.  [default: on long fits in a terminal]",
    ),
]

fits = [
    option(
        "--selector", type=click.Choice(SELECTORS), help="Which HAL fits to use.  [default: auto]"
    ),
    option(
        "--method",
        type=click.Choice(METHODS),
        help="How to treat the lasso's shrinkage.  [default: regular]",
    ),
]
intervals = [
    *fits,
    option("--conservative", is_flag=True, help="Widen the table's intervals for bias."),
    option(
        "--simultaneous", is_flag=True, help="Make the table's intervals hold for all rows at once."
    ),
]

reading = [
    option(
        "--missing",
        metavar="[COL=]VALUE",
        multiple=True,
        help="A further mark of a missing value, in one column or in all. Repeat it for more.",
    ),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251."),
    option(
        "--separator",
        metavar="MARK",
        callback=_parsed(
            _separator, "use comma, semicolon, tab, space, or one character such as '|'."
        ),
        help="comma, semicolon, tab, space, or any one character.",
    ),
    option(
        "--decimal",
        metavar="[point|comma]",
        callback=_parsed(_decimal, "use point or comma."),
        help="The decimal mark.",
    ),
    option("--date-order", type=click.Choice(["dmy", "mdy"]), help="The order in 01/02/2024."),
    option("--sheet", metavar="NAME", help="The sheet of an Excel workbook."),
    option(
        "--header-row",
        metavar="N",
        type=click.IntRange(1, 1_000_000),
        help="The row that holds the column names.",
    ),
]

direction = option(
    "--higher-is-better/--lower-is-better",
    default=None,
    help="The outcome's direction, for rules and rankings.  [default: higher; a report gives both "
    "rules]",
)
rule = [
    option(
        "--cost",
        metavar="[ARM=]COST|COL",
        multiple=True,
        help="What treating one row costs, in the outcome's units: a number, which can be repeated "
        "for each arm, or a covariate.",
    ),
    option(
        "--budget",
        metavar="SHARE",
        type=float,
        help="The largest share that may be treated; with --cost COL, of the cost of "
        "treating everyone.",
    ),
    option("--max-depth", metavar="N", type=int, help="Make the rule a tree this deep."),
    option("--min-leaf", metavar="N", type=int, help="The fewest rows in a leaf of the tree."),
    option(
        "--evaluate",
        "assignment",
        metavar="COL",
        help="Learn no rule, but value the one whose arms are in this column.",
    ),
]
ranking = option(
    "--priority",
    metavar="COL",
    help="Rank by this column, highest first.  [default: the predicted benefit]",
)
sensitivity = [
    option(
        "--outcome-r2",
        metavar="SHARE",
        type=float,
        help="A hidden confounder's partial R-squared with the outcome.  [default: 0.03]",
    ),
    option(
        "--treatment-r2",
        metavar="SHARE",
        type=float,
        help="Its partial R-squared with the treatment.  [default: 0.03]",
    ),
    option(
        "--benchmark",
        metavar="A,B+C",
        multiple=True,
        help="Also try a confounder as strong as each covariate, or as several joined by +.",
    ),
    option(
        "--benchmark-multiple",
        metavar="K",
        type=float,
        help="Take it to be K times as strong as each benchmark.  [default: 1]",
    ),
]
decisions = [
    option("--rule", is_flag=True, help="Learn whom to treat. The next five imply it."),
    *rule,
    option("--ranking", is_flag=True, help="Judge a priority order. --priority implies it."),
    ranking,
    direction,
    option("--sensitivity", is_flag=True, help="Bound hidden confounding. The next four imply it."),
    *sensitivity,
]

scheduler = option(
    "--scheduler",
    metavar="ADDRESS",
    help="For a folder: a Dask scheduler.  [default: start a local cluster]",
)
block_rows = option(
    "--block-rows",
    metavar="N",
    type=click.IntRange(min=100),
    help="For a folder: the rows that a worker fits at a time.  [default: up to 500,000]",
)


def refuse_cluster_flags(given: dict[str, Any]) -> None:
    for flag in among([scheduler, block_rows], given):
        raise click.UsageError(
            f"{flag} applies only to a folder of Parquet files. Leave it out or, to fit one "
            "large Parquet file in blocks, put it in a folder of its own."
        )


class Command(click.Command):
    """A command whose help lists its flags in sections, by their headings."""

    def __init__(self, *args: Any, sections: dict[str, list[click.Option]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections
        self.params += [flag for options in sections.values() for flag in options]

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, options in self.sections.items():
            with formatter.section(heading):
                records = (flag.get_help_record(context) for flag in options)
                formatter.write_dl([record for record in records if record])
        formatter.write_paragraph()
        formatter.write_text("-h or --help shows this message.")
