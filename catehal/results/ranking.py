"""A priority order as its user sees it: how well it finds those who benefit most."""

import textwrap
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.decisions.ranking import ranking_tables, read_priority
from catehal.inputs import options
from catehal.results.naming import arm_names, by_pair
from catehal.results.tables import Table, effect_table
from catehal.results.treatment_rule import WIDTH, direction
from catehal.runtime.wording import joined, printable

_NAMES = {"autoc": "AUTOC", "qini": "Qini"}


@dataclass(frozen=True, repr=False, eq=False)
class Ranking:
    """How well a priority order finds those who benefit most.

    A benefit is the effect or, if lower is better, its negative. So in either case a good order has
    positive areas. With several arms, both tables have an outer index level `arm`.

    Attributes
    ----------
    areas : pandas.DataFrame
        The rows "autoc", the mean of the curve, and "qini", the mean of the share times the curve.
        `p_value` tests that the order is no different from a random one.
    curve : pandas.DataFrame
        The targeting operator characteristic (TOC), by the share treated: the mean benefit in that
        top share, less the mean benefit of all. Its limits are a simultaneous band.
    higher_is_better : bool
    level : float
    """

    areas: pd.DataFrame
    curve: pd.DataFrame
    higher_is_better: bool
    level: float
    _analysis: Analysis
    _priority: str
    _is_held_out: bool

    def __repr__(self) -> str:
        about, findings = (textwrap.fill(text, WIDTH) for text in ranking_sentences(self))
        return "\n\n".join([about, areas_table(self).as_text(), findings])


def ranking(analysis: Analysis, priority: Any, higher_is_better: bool, level: float) -> Ranking:
    options.check_flag("higher_is_better", higher_is_better)
    values, name = None, "the predicted benefit"
    if priority is not None:
        values, name = read_priority(analysis, priority)
        name = printable(analysis.rows.label(name)) or "the given priority"
    areas, curve = ranking_tables(analysis, values, 1 if higher_is_better else -1, level)
    for table in (areas, curve):
        table.attrs["higher_is_better"] = bool(higher_is_better)
    return Ranking(areas, curve, bool(higher_is_better), level, analysis, name, priority is None)


def ranking_sentences(result: Ranking) -> list[str]:
    """Two paragraphs: what was ranked, and what was found."""
    analysis, study = result._analysis, result._analysis.study
    about = f"Ranking by {result._priority}, highest first. "
    about += direction(study, result.higher_is_better)
    if result._is_held_out:
        about += f" Each row is ranked by a model learned from other {study.sampling.unit_noun}s."
    findings: dict[str, list[str]] = {}
    for name, areas in by_pair(analysis, result.areas):
        autoc = areas.loc["autoc"]
        if autoc["std_error"] == 0:
            finding = "all rows tie, so the order is no different from a random one"
        elif autoc["lower"] > 0:
            finding = "those ranked first benefit more than the average"
        elif autoc["upper"] < 0:
            finding = "those ranked first benefit less than the average"
        else:
            finding = "there is no clear evidence that this order does better than a random one"
        findings.setdefault(finding, []).append(name)
    control = arm_names(analysis)[0]
    sentences = [
        f"By the AUTOC for {joined(names)} against {control}, {finding}."
        for finding, names in findings.items()
    ]
    return [about, " ".join(sentences)]


def areas_table(result: Ranking) -> Table:
    parts = by_pair(result._analysis, result.areas)
    labels = [
        _NAMES[area] if len(parts) == 1 else f"{name}: {_NAMES[area]}"
        for name, areas in parts
        for area in areas.index
    ]
    table = effect_table(result.areas.set_axis(labels), "", result.level)
    return replace(
        table,
        header=["", "Area", *table.header[2:]],
        title="Areas under the targeting curve",
        note="Both are 0 for a random order and positive for a good one. The AUTOC gives more "
        "weight to the top of the ranking than the Qini coefficient does.",
    )
