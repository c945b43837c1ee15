"""What is told of one fit: the hook through which a design adds to its summary and report."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.words import Words
from catehal.effects.grouping import Grouping
from catehal.hal.inference.intervals import Request
from catehal.report import phrases
from catehal.report.blocks import Section
from catehal.report.cautions import HEADINGS
from catehal.report.finding import Finding
from catehal.results.naming import comparison
from catehal.results.tables import whole
from catehal.runtime.notices import Notice, count
from catehal.runtime.wording import joined


@dataclass(frozen=True)
class Account:
    """A fit, and what was asked of it. As it stands, it serves any design, in the design's `Words`.

    A design's subclass adds `findings`, `checks` and `sections`, and seldom needs more. Its
    estimator names it in `_account_type`. Only drawing a figure may load matplotlib.
    """

    analysis: Analysis
    request: Request = field(default_factory=Request)
    scale: str = "difference"
    target: str = "all"
    subgroups: tuple[Grouping, ...] = ()  # those that the protocol named
    higher_is_better: bool | None = None
    decided: Mapping[str, Any] = field(default_factory=dict)  # results to show for the default ones

    check_notices: ClassVar[tuple[str, ...]] = ()  # the kinds of warning that diagnostics repeat

    @property
    def level(self) -> float:
        return self.request.level

    @cached_property
    def words(self) -> Words:
        return self.analysis.words(self.scale, self.target)

    def findings(self) -> Iterable[Finding]:
        """Further results. Each follows the average effect, in the summary and in the page."""
        return ()

    def checks(self) -> Iterable[Finding]:
        """Further diagnostics. They follow the account of the data in the summary."""
        return ()

    def sections(self) -> Iterable[Section]:
        """Sections of the page alone. One that is named like a shared section replaces it."""
        return ()

    def lead(self) -> dict[str, str]:
        """The sentences before the average effect, by heading."""
        return {"Contrast": f"The {self.estimand()}."}

    def estimand(self) -> str:
        words = self.words
        return (
            f"{words.effect} of {comparison(self.analysis)} on {words.outcome}, in "
            f"{words.population}"
        )

    def variation(self) -> str:
        """Whether the effect varies, if that is not to be told by the heterogeneity test."""
        return ""

    def data(self) -> str:
        """How many rows there are, and what was adjusted for."""
        rows = self.analysis.rows
        adjusted = count(len(phrases.known_covariates(rows)), "covariate")
        return f"{phrases.size(rows)}. Adjusted for {adjusted}."

    def assumes(self) -> str:
        """The summary's short form of `assumptions`."""
        return "\n".join(f"{name}: {text}" for name, text in self.assumptions().items())

    def assumptions(self) -> Mapping[str, str]:
        return self.words.assumptions

    def methods(self) -> list[str]:
        """The sentences of the methods paragraph that come before those on the intervals."""
        rows = self.analysis.rows
        adjusted = phrases.known_covariates(rows)
        adjusting = f", adjusting for {joined(map(rows.label, adjusted))}" if adjusted else ""
        using = f"Using {count(rows.counted.sum(), 'observation')}"
        return [
            f"{using}, we estimated the {self.estimand()}{adjusting}.",
            self.words.methods,
            *phrases.covariate_sentences(rows, adjusted),
            *phrases.learner_sentences(self.analysis, self.words.models),
        ]

    def settings(self) -> dict[str, Any]:
        """The estimator's options that are particular to the design."""
        return {}

    def lacks_overlap(self, target: str) -> bool:
        """Whether positivity fails for much of this population."""
        return False

    def heading_of(self, notice: Notice) -> str:
        """The summary's heading, under which the warning stands."""
        return HEADINGS[notice.about]

    def group_counts(
        self, pair: Analysis, grouping: Grouping
    ) -> tuple[pd.DataFrame, dict[str, list[str]]]:
        """The sizes of subgroups: as columns of numbers, and as a forest plot's, by heading."""
        rows = pair.rows
        sizes = np.bincount(grouping.codes(rows)[rows.counted], minlength=len(grouping))
        return pd.DataFrame({"n": sizes}), {"Rows": list(map(whole, sizes))}

    def row_details(self, pair: Analysis) -> dict[str, Any]:
        """The columns that describe an influential row, each with a value for every row."""
        return {"outcome": pair.moment().observed.values}
