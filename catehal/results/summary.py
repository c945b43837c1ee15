"""A fit's findings in plain sentences, on one screen."""

import textwrap
from dataclasses import dataclass, field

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
    """

    findings: dict[str, str]
    notices: tuple[str, ...]
    _beside: dict[str, list[str]] = field(default_factory=dict)  # the notices, by heading

    def _entries(self) -> list[tuple[str, str]]:
        entries = []
        for heading, text in self.findings.items():
            entries += [(heading, text), *((WARNING, n) for n in self._beside.get(heading, []))]
        return entries

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(
                line,
                _WIDTH,
                initial_indent=("" if number else heading).ljust(_MARGIN),
                subsequent_indent=" " * _MARGIN,
                break_on_hyphens=False,
            )
            for heading, text in self._entries()
            for number, line in enumerate(text.split("\n"))
        )

    def _repr_html_(self) -> str:
        return render("summary.html", summary=self)
