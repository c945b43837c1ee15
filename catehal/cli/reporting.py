"""The report, with each of its tables as CSV and each of its figures as SVG."""

from functools import partial
from typing import Any

from catehal.cli.folder import REPORT, Writer
from catehal.cli.results import write_csv, write_text
from catehal.cli.settings import Question
from catehal.estimators.questions import Questions
from catehal.hal.inference.intervals import Request

PARTS = _, TABLES, FIGURES = REPORT, "report-tables", "report-figures"


def report_files(
    model: Questions,
    question: Question,
    higher_is_better: bool | None = None,
    **decisions: Any,
) -> dict[str, Writer]:
    """`decisions` are the user's own rule, ranking and sensitivity analysis, if any."""
    from catehal.report.page import make_report  # it loads matplotlib, which only this needs

    request = Request(question.level, question.selector, question.method)
    account = model._account(
        request, question.scale, question.target, question.subgroups, higher_is_better, **decisions
    )
    report = make_report(account)
    tables, figures = report.tables.items(), report.figures.items()
    return {
        REPORT: partial(write_text, report.html),
        **{f"{TABLES}/{name}.csv": partial(write_csv, table) for name, table in tables},
        **{f"{FIGURES}/{name}.svg": partial(write_text, svg) for name, svg in figures},
    }
