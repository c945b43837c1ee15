"""The report's account of how the effect varies: tests, and a closer look at a few modifiers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.curve import is_grouped
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.effects.projection import linear_projection
from catehal.report.figures.curve import draw_curve
from catehal.report.figures.forest import draw_forest
from catehal.report.figures.heat_map import draw_heat_map
from catehal.report.figures.image import as_image, height_for
from catehal.report.subgroups import modifier_effects, modifier_tests
from catehal.report.summary import EVIDENCE
from catehal.report.surface import effect_surface
from catehal.report.tables import Format, Table, effect_table, table_of, whole
from catehal.report.wording import p_clause, p_text, rounded

FEWEST_SHOWN, MOST_SHOWN = 4, 6
MOST_LISTED = 15
MOST_TERMS = 30  # in the linear summary


@dataclass(frozen=True)
class Panel:
    """One modifier's plot and table."""

    name: str
    is_curve: bool
    image: str
    table: Table


@dataclass(frozen=True)
class Variation:
    tests: Table
    differing: list[str]  # modifiers whose groups differ, allowing for how many were tested
    panels: list[Panel]
    selected: bool  # whether the panels are of the modifiers that stood out, and not of all
    heat_map: str | None  # of the first two panels' modifiers


def describe_variation(analysis: Analysis, test: HeterogeneityTest, level: float) -> Variation:
    groups = {p: modifier_effects(analysis, p, level) for p in analysis.positions}
    ranked = _ranked(modifier_tests(analysis, level), test)
    differing = list(ranked.index[ranked["adjusted"] < EVIDENCE])
    varying = ranked[[len(groups[p]) > 1 for p in ranked["position"]]]
    if selected := len(varying) > MOST_SHOWN:
        varying = varying.head(min(max(len(differing), FEWEST_SHOWN), MOST_SHOWN))
    panels = [
        _panel(analysis, row.position, groups[row.position], row.adjusted, level)
        for row in varying.itertuples()
    ]
    heat_map = None
    if len(panels) > 1:
        surface = effect_surface(analysis, varying["position"].tolist()[:2], level, True)
        if len(surface.cells):
            heat_map = as_image(lambda ax: draw_heat_map(ax, analysis, surface, level, True), 3.7)
    columns: dict[str, tuple[str, Format]] = {
        "p_value": ("p", p_text),
        "adjusted": ("Adjusted p", p_text),
    }
    if test.p_value < EVIDENCE:  # without evidence, the shares are shares of noise
        columns["share"] = ("Share of fitted variation", "{:.0%}".format)
    tests = table_of(ranked.head(MOST_LISTED), "Modifier", columns)
    return Variation(tests, differing, panels, selected, heat_map)


def _ranked(tests: pd.DataFrame, test: HeterogeneityTest) -> pd.DataFrame:
    """Modifiers whose groups clearly differ come first; then by share, if that means anything."""
    table = tests.assign(share=test.importance)
    share = table["share"].round(2) * (test.p_value < EVIDENCE)
    return table.iloc[np.lexsort((table["p_value"], -share, ~(table["adjusted"] < EVIDENCE)))]


def _panel(
    analysis: Analysis, position: int, groups: pd.DataFrame, adjusted: float, level: float
) -> Panel:
    is_curve = not is_grouped(analysis, position)
    if is_curve:
        image = as_image(lambda ax: draw_curve(ax, analysis, position, level, True))
    else:
        height = height_for(len(groups))
        image = as_image(lambda ax: draw_forest(ax, analysis, groups, level, False), height)
    table = effect_table(groups, "Group", level).with_column("Rows", [*map(whole, groups["n"])])
    note = "" if np.isnan(adjusted) else f"Test of equal effects: adjusted {p_clause(adjusted)}."
    if groups["std_error"].isna().any():
        note += " n/a: too few rows in one arm, or all in one cluster."
    return Panel(str(groups.index.name), is_curve, image, replace(table, note=note))


def calibration_table(test: HeterogeneityTest, level: float) -> Table:
    frame = test.calibration
    scale = frame["std_error"].median()
    table = effect_table(frame, "Fifth", level)
    return table.with_column("Predicted", [rounded(value, scale) for value in frame["predicted"]])


def projection_table(analysis: Analysis, level: float) -> Table | str:
    """The linear summary on all the modifiers, or why there is none."""
    if len(analysis.modifiers.encoder.features) > MOST_TERMS:
        # Terms picked for their size would have intervals that are too narrow.
        return (
            f"The modifiers have more than {MOST_TERMS} terms. Choose a few in advance, and use "
            "linear_projection(columns)."
        )
    try:
        frame = linear_projection(analysis, analysis.positions, level)
    except ValueError as error:
        return str(error)
    table = effect_table(frame, "Term", level, one_unit=False)
    return replace(table, header=["Term", "Coefficient", *table.header[2:]])
