"""A fit's findings in plain sentences, on one screen."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from catehal.results.markup import render

WARNING = "Warning"
_WIDTH, _MARGIN = 88, 17


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's findings: text when printed, and HTML in a notebook.

    The wording is for people and may change. Take numbers from the estimator's tables.

    Attributes
    ----------
    findings : dict
        Sentences, by heading.
    notices : tuple of str
        The warnings. Each is shown below the finding that it undermines.
    tables : dict of pandas.DataFrame
        The numbers behind each table and figure of the report, unrounded, under the names of the
        command line's files. They are worked out when first asked for.
    """

    findings: dict[str, str]
    notices: tuple[str, ...]
    _beside: dict[str, list[str]] = field(default_factory=dict)  # the notices, by heading
    _tables: Callable[[], dict[str, pd.DataFrame]] = field(default=dict, compare=False)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return self._tables()

    def _entries(self) -> list[tuple[str, str]]:
        entries = []
        for heading, text in self.findings.items():
            entries += [(heading, text), *((WARNING, n) for n in self._beside.get(heading, []))]
        return entries

    def __repr__(self) -> str:
        lines, indent = [], " " * _MARGIN
        for heading, text in self._entries():
            start = heading.ljust(_MARGIN)
            if len(heading) >= _MARGIN:
                lines.append(heading)
                start = indent
            for line in text.split("\n"):
                lines += textwrap.wrap(
                    line,
                    _WIDTH,
                    initial_indent=start,
                    subsequent_indent=indent,
                    break_on_hyphens=False,
                )
                start = indent
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return render("summary.html", summary=self)
