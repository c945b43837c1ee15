"""Sites: the centres, blocks or matched sets within which the arms are compared.

They get fixed effects, and are hidden from the learners. A learner cannot predict a level that it
has not seen, as happens when folds keep clusters whole, and it shrinks many small levels away.
Either way the confounding by site would stay.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.frames import UserTable
from catehal.inputs.vectors import read_factor
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, Option

SMALL_SITE = 10  # a site of fewer units is itself one unit


@dataclass(frozen=True)
class Sites:
    """There may be several ways to divide the rows, such as by school and by year, or none."""

    names: tuple[str, ...] = ()
    levels: tuple[Ints, ...] = ()  # for each name, every row's site
    hidden: tuple[int, ...] = ()  # the covariates that the learners do not see
    is_proposed: bool = False  # guessed from the covariates, and not declared by the user
    assigned_units: Ints | None = None  # the units as they were, if small sites have replaced them

    def hide_in(self, covariates: Covariates) -> Covariates:
        """The hidden columns keep their place, for a user's learner, but hold a single value."""
        if not self.hidden:
            return covariates
        values = covariates.values.copy()
        raw = None if covariates.raw is None else covariates.raw.copy()
        for j in self.hidden:
            row = int(np.argmax(values[j] == covariates.encoder.columns[j].fill))
            values[j] = values[j, row]
            if raw is not None:
                raw.isetitem(j, raw.iloc[:, j].array.take(np.full(len(raw), row)))
        features = tuple(f for f in covariates.encoder.features if f.column not in self.hidden)
        return Covariates(replace(covariates.encoder, features=features), values, raw)


def read_sites(sites: Any, table: UserTable) -> Sites | None:
    """The user's `sites`. None leaves them to be proposed, and False means that there are none."""
    if isinstance(sites, bool | np.bool_):
        if not sites:
            return Sites()
        raise ValueError(
            Notice(
                "sites_is_true",
                "{given} does not say what the sites are. Pass a label for each row, or {none}.",
                given=Option("sites", True),
                none=Option("sites", False),
            )
        )
    factor = read_factor(sites, "sites", "The site", table, "W")
    return None if factor is None else Sites((factor.name or "sites",), (factor.codes,))


def refuse_one_site(name: str, level: Ints) -> None:
    if np.ptp(level) == 0:
        template = "{sites} has one label in every row of {name!r}. Leave it out."
        raise ValueError(Notice("one_site", template, name=name, sites=Option("sites")))
