"""The kinds of study that `fit` takes. To add one, add an entry to `DESIGNS`.

An entry gives a section of `fit --help`. Its columns are read from a file or a folder and passed to
the estimator's `fit`. Each other flag goes to the estimator's option, or the keyword of `fit`,
that has its name. Messages word that keyword or option by its flag.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click
import pandas as pd

from catehal.cli import flags
from catehal.cli.events import read_censoring, read_event
from catehal.cli.files import typed
from catehal.estimator import CATEEstimator
from catehal.estimators.dose import DoseEstimator
from catehal.estimators.instrument import IVEstimator
from catehal.estimators.panel import DiDEstimator
from catehal.inputs.follow_up import MEASURES


@dataclass(frozen=True)
class Role:
    """A flag that names the columns for one keyword of the estimator's `fit`."""

    flag: str
    keyword: str
    help: str
    read: Callable[..., pd.Series] | None  # None for a list of columns, read as covariates are
    read_with: tuple[str, ...] = ()  # the flags that the reader takes as keywords
    is_exclusive: bool = False  # no other flag may name its column
    joins_rows: bool = False  # it can say which rows are one person's

    @property
    def name(self) -> str:
        return self.flag.removeprefix("--").replace("-", "_")

    @property
    def option(self) -> click.Option:
        if self.read is None:
            return flags.names(self.flag, self.help)
        return flags.option(self.flag, metavar="COL", help=self.help)


@dataclass(frozen=True)
class Design:
    heading: str
    roles: tuple[Role, ...] = ()
    options: tuple[click.Option, ...] = ()
    estimator: type = CATEEstimator  # any of the design's flags chooses it
    has_arms: bool = True  # or else the treatment is read as numbers
    needs_covariates: bool = True
    effect: Callable[[Any, dict[str, Any]], Any] | None = None  # of a model that has several

    @property
    def all_options(self) -> list[click.Option]:
        return [*(role.option for role in self.roles), *self.options]


_SURVIVAL = Design(
    "A time to an event (--outcome is the follow-up time)",
    roles=(
        Role(
            "--event",
            "event",
            "1 if the time ended in the event, 0 if censored.",
            read_event,
            read_with=("event_label", "cause"),
            is_exclusive=True,
        ),
        Role(
            "--censored",
            "event",
            "In place of --event, a flag such as CNSR: 0 for the event, 1 or more if censored.",
            read_censoring,
            read_with=("event_label", "cause"),
            is_exclusive=True,
        ),
    ),
    options=(
        flags.option(
            "--horizon", metavar="TIME", type=float, help="Survival is compared up to this time."
        ),
        flags.option(
            "--survival",
            type=click.Choice(MEASURES),
            help="Restricted mean survival time, survival past the horizon, the risk of the event "
            "by then, or the time lost to it.  [default: rmst]",
        ),
        flags.option(
            "--cause",
            metavar="LABEL",
            help="With competing risks, the event of interest. --event is then 0 if censored, and "
            "else names a cause.",
        ),
    ),
)
_DROP_OUT = Design(
    "Missing outcomes",
    roles=(
        Role(
            "--auxiliary",
            "auxiliary",
            "Columns measured after treatment that predict drop-out.",
            read=None,
            is_exclusive=True,
        ),
    ),
    options=(
        flags.option(
            "--missing-outcome",
            type=click.Choice(["refuse", "adjust"]),
            help="'adjust' assumes that outcomes are missing at random.  [default: refuse]",
        ),
    ),
)
_SAMPLING = Design(
    "Clusters, sites and surveys",
    roles=(
        Role(
            "--cluster",
            "groups",
            "Clusters, such as schools. To adjust for them too, name it in --sites.",
            typed.read_labels,
            joins_rows=True,
        ),
        Role(
            "--sites",
            "sites",
            "Centres, blocks or matched pairs, within which the arms are compared.",
            typed.read_labels,
        ),
        Role("--weights", "sample_weight", "Sampling weights.", typed.read_numbers),
        Role(
            "--strata",
            "strata",
            "A survey's strata. --cluster is then its primary units, which may restart in each.",
            typed.read_labels,
        ),
    ),
    options=(
        flags.option("--no-sites", is_flag=True, help="Do not guess sites from the covariates."),
    ),
)
_INSTRUMENT = Design(
    "An instrument (--treatment is what was taken)",
    roles=(
        Role(
            "--instrument",
            "instrument",
            "What was assigned or offered. The effect is that among compliers.",
            typed.read_labels,
            is_exclusive=True,
        ),
    ),
    estimator=IVEstimator,
)
_PANEL = Design(
    "Difference in differences (--treatment is 1 from a unit's start on)",
    roles=(
        Role(
            "--unit",
            "unit",
            "Who or what was followed. The file has a row for each unit in each period.",
            typed.read_labels,
            joins_rows=True,
        ),
        Role("--time", "time", "The period: numbers or dates.", typed.read_time, is_exclusive=True),
    ),
    options=(
        flags.option(
            "--comparison",
            type=click.Choice(["not_yet", "never"]),
            help="Compare with the units not yet treated, or never treated.  [default: not_yet]",
        ),
        flags.option(
            "--anticipation",
            metavar="N",
            type=int,
            help="Periods before the start in which units may already respond.  [default: 0]",
        ),
        flags.option("--no-covariates", is_flag=True, help="Adjust for none of the other columns."),
    ),
    estimator=DiDEstimator,
    needs_covariates=False,
)
_IMPUTED = Design(
    "Multiple imputation",
    roles=(
        Role(
            "--imputation",
            "imputation",
            "It numbers the imputed data sets of a stacked file. Their results are pooled.",
            typed.read_labels,
            is_exclusive=True,
            joins_rows=True,
        ),
    ),
)


def dose_effect(model: DoseEstimator, given: dict[str, Any]) -> Any:
    """The shift that was asked for, or else the slope of a model that is saved whole."""
    return model._effect() if given.get("by") is None else model.shift(given["by"])


_DOSE = Design(
    "A dose (--treatment is an amount)",
    options=(
        flags.option("--dose", is_flag=True, help="Give its response curve, and its slope."),
        flags.option(
            "--shift",
            "by",
            metavar="BY",
            type=float,
            help="In place of the slope, give the effect of adding this to each dose.",
        ),
    ),
    estimator=DoseEstimator,
    has_arms=False,
    effect=dose_effect,
)

DESIGNS = [_SAMPLING, _DROP_OUT, _IMPUTED, _SURVIVAL, _INSTRUMENT, _PANEL, _DOSE]


def flag_of(name: str) -> tuple[str, bool]:
    """The flag for an option or a keyword of Python's, and whether it stands without a value."""
    for role in (role for design in DESIGNS for role in design.roles if role.keyword == name):
        return role.flag, False
    of_designs = (option for design in DESIGNS for option in design.options)
    for option in (*of_designs, *flags.estimator, *flags.intervals, *flags.decisions):
        if option.name == name:
            return option.opts[0], option.is_flag
    return "--" + name.removeprefix("effect_").replace("_", "-"), False  # as effect_modifiers


def chosen_design(given: dict[str, Any]) -> Design:
    """The design whose flags ask for another estimator, or else the ordinary one."""
    chosen = {
        typed_flags[0]: design
        for design in DESIGNS
        if design.estimator is not CATEEstimator
        and (typed_flags := flags.among(design.all_options, given))
    }
    if len(chosen) > 1:
        raise click.UsageError(f"{' and '.join(chosen)} are for different designs. Keep one.")
    return next(iter(chosen.values()), Design("An ordinary study"))


def fit_keywords(estimator: type, given: dict[str, Any]) -> dict[str, Any]:
    """The designs' flags that are keywords of `fit`. One that has no use there is refused."""
    of_fit = set(inspect.signature(estimator.fit).parameters)  # type: ignore[attr-defined]
    roles = [role for design in DESIGNS if design is not _IMPUTED for role in design.roles]
    options = [option for design in DESIGNS for option in design.options]
    if "sites" in of_fit and given.get("no_sites"):
        if given.get("sites") is not None:
            raise click.UsageError("--sites and --no-sites cannot be used together. Keep one.")
        return fit_keywords(estimator, given | {"no_sites": False}) | {"sites": False}
    usable = of_fit | set(estimator().get_params()) | {n for r in roles for n in r.read_with}
    usable |= {o.name for d in DESIGNS if d.effect and d.estimator is estimator for o in d.options}
    usable.add("no_covariates")  # it chooses the one design that takes it
    parameters = inspect.signature(estimator.fit).parameters.values()  # type: ignore[attr-defined]
    needed = {each.name for each in parameters if each.default is each.empty}
    for role in (role for role in roles if role.keyword in needed and not given.get(role.name)):
        design = chosen_design(given)
        raise click.UsageError(
            f"{flags.among(design.all_options, given)[0]} belongs to a design that needs "
            f"{role.flag} too: {design.heading}."
        )
    if given.get("propensity") and "propensity" not in of_fit:
        raise click.UsageError("--propensity does not apply to this design. Leave it out.")
    idle = [role.option for role in roles if role.keyword not in of_fit]
    options += [option for option in flags.estimator if option.name in CATEEstimator().get_params()]
    for flag in flags.among(idle + [o for o in options if o.name not in usable], given):
        raise click.UsageError(f"{flag} does not apply to this design. Leave it out.")
    names = [option.name for option in options if option.name in of_fit]
    return {name: given[name] for name in names if name and given.get(name) is not None}
