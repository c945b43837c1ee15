"""The flags, in the groups that commands share. A released flag keeps its name and its meaning."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from catehal.effects.populations import TARGETS
from catehal.hal.inference.intervals import METHODS, SELECTORS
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


def _together(*options: Callable) -> Callable:
    def add_all(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return add_all


def _names(flag: str, help: str) -> Callable:
    return click.option(flag, metavar="A,B", multiple=True, help=help)


def out(metavar: str, help: str, **settings: Any) -> Callable:
    callback = _parsed(_path, "it is empty.")
    return _together(
        click.option("--out", metavar=metavar, callback=callback, help=help, **settings),
        click.option("--overwrite", is_flag=True, help="Replace earlier results."),
    )


identifier = click.option(
    "--id", "identifier", metavar="COL", help="A column to copy to the table."
)
level = click.option("--level", default=0.95, show_default=True, help="The intervals' level.")
scale = click.option(
    "--scale", type=click.Choice(SCALES), help="How arms are compared.  [default: difference]"
)
target = click.option(
    "--target",
    type=click.Choice(TARGETS),
    help="The average effect's population; 'treated' gives the ATT.  [default: all]",
)
jobs = click.option(
    "--jobs",
    "n_jobs",
    metavar="N",
    default=ALL_CORES,
    callback=_parsed(_jobs, "use 1 or more, or -1 for all cores."),
    help="Threads, or a local cluster's workers.  [default: all cores]",
)
pair = _together(
    click.option("--treated", metavar="LABEL", help="Answer for this arm alone."),
    click.option("--control", metavar="LABEL", help="Compare it with this arm."),
)

roles = _together(
    click.option("--treatment", metavar="COL", required=True, help="The column with the arms."),
    click.option(
        "--outcome",
        metavar="COL",
        required=True,
        help="Numbers, two labels such as yes and no, or with --event the follow-up time.",
    ),
    _names("--covariates", "What to adjust for.  [default: every other column]"),
    _names("--modifiers", "What the effect may vary with.  [default: the covariates]"),
    _names("--categorical", "Covariates whose numbers are codes."),
    click.option("--treated", metavar="LABEL", help="The treated arm, where that is not obvious."),
    click.option("--control", metavar="LABEL", help="The reference arm. Three or more need it."),
    click.option(
        "--cluster",
        metavar="COL",
        help="Clusters, such as schools. To adjust for them too, name it in --covariates.",
    ),
    click.option("--weights", metavar="COL", help="Sampling weights."),
    click.option(
        "--propensity",
        metavar="[ARM=]P|COL",
        multiple=True,
        help="The known probability of treatment. With several arms, repeat it for each.",
    ),
    click.option("--event", metavar="COL", help="1 if the time ended in the event, 0 if censored."),
    click.option(
        "--event-label",
        metavar="LABEL",
        help="Which of the two labels of --event, or else of --outcome, is the event.",
    ),
    _names("--auxiliary", "Columns measured after treatment that predict drop-out."),
    identifier,
)

estimator = _together(
    click.option(
        "--missing-outcome",
        type=click.Choice(["refuse", "adjust"]),
        help="'adjust' assumes that outcomes are missing at random.  [default: refuse]",
    ),
    click.option(
        "--horizon", metavar="TIME", type=float, help="Survival is compared up to this time."
    ),
    click.option(
        "--survival",
        type=click.Choice(["rmst", "probability"]),
        help="Restricted mean survival time, or survival past the horizon.  [default: rmst]",
    ),
    click.option(
        "--folds",
        "cv",
        metavar="N",
        type=click.IntRange(min=2),
        help="Folds in cross-fitting.  [default: 5]",
    ),
    click.option(
        "--repeats",
        "n_repeats",
        metavar="N",
        type=click.IntRange(min=1),
        help="Cross-fit this many times, and average.  [default: 1]",
    ),
    click.option(
        "--propensity-bounds",
        metavar="LOW,HIGH",
        callback=_parsed(_bounds, "use auto, or two numbers such as 0.02,0.98."),
        help="Where the propensity score is truncated.  [default: auto]",
    ),
    click.option(
        "--weighting",
        type=click.Choice(["auto", "none"]),
        help="Whether HAL weights rows by their precision.  [default: auto]",
    ),
    click.option(
        "--smoothness",
        metavar="N",
        type=int,
        help="HAL's splines: 0 for steps, 1 for broken lines, 2 for quadratics.  [default: 1]",
    ),
    click.option(
        "--max-degree",
        metavar="N",
        callback=_parsed(_whole_or_auto, "use auto, or a whole number."),
        help="The most modifiers in one of HAL's terms.  [default: auto]",
    ),
    click.option(
        "--knots",
        "n_knots",
        metavar="N[,N]",
        callback=_parsed(_knots, "use auto, all, a whole number, or one for each degree: 20,5."),
        help="HAL's knots for a modifier, or by degree, or 'all'.  [default: auto]",
    ),
    click.option(
        "--min-support",
        metavar="N",
        callback=_parsed(_whole_or_auto, "use auto, or a whole number."),
        help="The fewest rows under one of HAL's terms.  [default: auto]",
    ),
    click.option(
        "--hal-folds",
        metavar="N",
        type=click.IntRange(min=2),
        help="Folds in HAL's cross-validation; with many rows, the most.  [default: 10]",
    ),
    click.option(
        "--seed",
        "random_state",
        metavar="N",
        type=click.IntRange(min=0),
        default=0,
        help="The same seed gives the same results.  [default: 0]",
    ),
    jobs,
    click.option(
        "--progress/--no-progress",
        "verbose",
        default=None,
        help="Show a progress bar.  [default: on long fits in a terminal]",
    ),
)

fits = _together(
    click.option(
        "--selector", type=click.Choice(SELECTORS), help="Which HAL fits to use.  [default: auto]"
    ),
    click.option(
        "--method",
        type=click.Choice(METHODS),
        help="How to treat the lasso's shrinkage.  [default: regular]",
    ),
)
intervals = _together(
    level,
    scale,
    fits,
    click.option("--conservative", is_flag=True, help="Widen the table's intervals for bias."),
    click.option(
        "--simultaneous", is_flag=True, help="Make the table's intervals hold for all rows at once."
    ),
)

reading = _together(
    click.option(
        "--missing",
        metavar="[COL=]VALUE",
        multiple=True,
        help="A further mark of a missing value, in one column or in all. Repeat it for more.",
    ),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251."),
    click.option(
        "--separator",
        metavar="MARK",
        callback=_parsed(
            _separator, "use comma, semicolon, tab, space, or one character such as '|'."
        ),
        help="comma, semicolon, tab, space, or any one character.",
    ),
    click.option(
        "--decimal",
        metavar="[point|comma]",
        callback=_parsed(_decimal, "use point or comma."),
        help="The decimal mark.",
    ),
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

direction = click.option(
    "--higher-is-better/--lower-is-better",
    default=None,
    help="The outcome's direction, for rules and rankings.  [default: higher; a report gives both "
    "rules]",
)
rule = _together(
    click.option(
        "--cost",
        metavar="[ARM=]COST",
        multiple=True,
        help="What treating one row costs, in the outcome's units. Repeat it for each arm.",
    ),
    click.option(
        "--budget", metavar="SHARE", type=float, help="The largest share that may be treated."
    ),
    click.option("--max-depth", metavar="N", type=int, help="Make the rule a tree this deep."),
)
ranking = click.option(
    "--priority",
    metavar="COL",
    help="Rank by this column, highest first.  [default: the predicted benefit]",
)
sensitivity = _together(
    click.option(
        "--outcome-r2",
        metavar="SHARE",
        type=float,
        help="A hidden confounder's partial R-squared with the outcome.  [default: 0.03]",
    ),
    click.option(
        "--treatment-r2",
        metavar="SHARE",
        type=float,
        help="Its partial R-squared with the treatment.  [default: 0.03]",
    ),
    click.option(
        "--benchmark",
        metavar="A,B+C",
        multiple=True,
        help="Also try a confounder as strong as each covariate, or as several joined by +.",
    ),
)
decisions = _together(
    click.option("--rule", is_flag=True, help="Learn whom to treat. The next three imply it."),
    rule,
    click.option("--ranking", is_flag=True, help="Judge a priority order. --priority implies it."),
    ranking,
    direction,
    click.option(
        "--sensitivity", is_flag=True, help="Bound hidden confounding. The next three imply it."
    ),
    sensitivity,
)

scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="For a folder: a Dask scheduler.  [default: start a local cluster]",
)
block_rows = click.option(
    "--block-rows",
    metavar="N",
    type=click.IntRange(min=100),
    help="For a folder: the rows that a worker fits at a time.  [default: up to 500,000]",
)


def refuse_cluster_flags(given: dict[str, Any]) -> None:
    for flag, name in (("--scheduler", "scheduler"), ("--block-rows", "block_rows")):
        if given.get(name) is not None:
            raise click.UsageError(
                f"{flag} applies only to a folder of Parquet files. Leave it out or, to fit one "
                "large Parquet file in blocks, put it in a folder of its own."
            )
