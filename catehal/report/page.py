"""The report: one HTML page that needs no other file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import average_effect
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.hal.inference.intervals import Request
from catehal.report.diagnostics import diagnose, shown_tables
from catehal.report.figures import balance
from catehal.report.figures.image import as_image, height_for
from catehal.report.figures.overlap import draw_overlap
from catehal.report.figures.path import draw_path
from catehal.report.figures.ranking import draw_ranking
from catehal.report.markup import render
from catehal.report.methods import methods_paragraph, settings_table
from catehal.report.persons import effect_percentiles
from catehal.report.summary import EVIDENCE, summarise
from catehal.report.tables import Table, effect_table
from catehal.report.variation import calibration_table, describe_variation, projection_table
from catehal.report.wording import p_clause, percent
from catehal.runtime.atomic import atomic_path
from catehal.runtime.notices import CatehalWarning

_POPULATIONS = {
    "all": "Everyone",
    "treated": "Treated",
    "control": "Controls",
    "overlap": "Overlap",
}
_PERCENTILES = [5, 25, 50, 75, 95]


def write_report(
    analysis: Analysis, path: str | os.PathLike[str], request: Request, scale: str, target: str
) -> None:
    with atomic_path(path) as temporary:
        with _collected_notices() as remarks:
            contents = _effects(analysis, request, scale, target) | _checks(analysis)
        page = render(
            "page.html",
            study=analysis.study,
            record=analysis.record,
            level=percent(request.level),
            remarks=remarks,
            methods=methods_paragraph(analysis, request),
            settings=settings_table(analysis, request),
            **contents,
        )
        temporary.write_text(page, encoding="utf-8", newline="\n")


@contextmanager
def _collected_notices() -> Iterator[list[str]]:
    """Our own warnings belong in the page, where its reader sees them. Others pass through."""
    notices: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CatehalWarning)
        yield notices
    for own in caught:
        if not issubclass(own.category, CatehalWarning):
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
        elif str(own.message) not in notices:
            notices.append(str(own.message))


def _effects(analysis: Analysis, request: Request, scale: str, target: str) -> dict[str, Any]:
    level = request.level
    test, persons = (
        HeterogeneityTest(analysis, level),
        effect_percentiles(analysis, request),
    )
    chosen = persons.loc[_PERCENTILES].set_axis([f"{p}th" for p in _PERCENTILES])
    return {
        "summary": summarise(analysis, level, scale, target),
        "averages": _averages(analysis, level),
        "has_evidence": test.p_value < EVIDENCE,
        "test_result": p_clause(test.p_value),
        "n_modifiers": len(analysis.positions),
        "calibration": calibration_table(test, level),
        "variation": describe_variation(analysis, test, level),
        "projection": projection_table(analysis, level),
        "persons": effect_table(chosen, "Percentile", level),
        "ranking": as_image(lambda ax: draw_ranking(ax, analysis, persons, level)),
    }


def _averages(analysis: Analysis, level: float) -> Table:
    rows = [average_effect(analysis, name, level) for name in _POPULATIONS]
    return effect_table(pd.concat(rows).rename(_POPULATIONS), "Population", level)


def _checks(analysis: Analysis) -> dict[str, Any]:
    found = diagnose(analysis)
    height = height_for(min(len(found.balance), balance.MOST))
    images = {
        "overlap": as_image(lambda ax: draw_overlap(ax, analysis), 2.7),
        "balance": as_image(lambda ax: balance.draw_balance(ax, found.balance), height),
        "path": as_image(lambda ax: draw_path(ax, found.path), 2.7),
    }
    return {"checks": shown_tables(found), "images": images}
