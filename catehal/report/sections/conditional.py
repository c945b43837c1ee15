"""Conditional effects: along a modifier, over two, by covariate profile, and as a line."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import stack
from catehal.effects.curve import effect_curve, is_grouped
from catehal.effects.percentiles import effect_percentiles, is_unbounded
from catehal.effects.projection import linear_projection
from catehal.effects.surface import FEWEST, Side, effect_surface
from catehal.hal.inference.intervals import Request
from catehal.report.account import Account
from catehal.report.blocks import Abreast, Block, Numbers, Picture, Text
from catehal.report.figures.curve import draw_curve
from catehal.report.figures.heat_map import draw_heat_map
from catehal.report.figures.percentiles import draw_percentiles
from catehal.report.sections.subgroups import MOST_DRAWN
from catehal.results import naming
from catehal.results.tables import effect_table, row_labels

MOST_CURVES = 3
MOST_TERMS = 30  # in the linear projection
_PERCENTILES = [5, 25, 50, 75, 95]


def conditional(account: Account, ranked: list[int]) -> Iterator[Block]:
    """`ranked` are the modifiers' positions, from the strongest evidence to the weakest."""
    analysis, request, scale = account.analysis, account.request, account.scale
    varying = {
        analysis.positions[feature.column] for feature in analysis.modifiers.encoder.features
    }
    ranked = [
        j for j in ranked if j in varying and j not in analysis.record.get("site_columns", ())
    ]
    if not varying:
        return
    if len(analysis.pairs()) > MOST_DRAWN:
        yield Text("With this many arms, they are left to a report on one pair: use compare.")
        return
    if is_unbounded(analysis, scale):
        yield Text("An arm has no events or nothing else, so the ratio cannot be modelled.")
        return
    yield Text(
        "Each estimate is the mean effect among people who share some covariate values (a CATE). "
        "It is not an individual's own effect, which no study can observe and which may lie far "
        "outside the interval. Curves and maps average over the other covariates and do not hold "
        "them fixed, so they show for whom the effect differs, not why."
    )
    pictures = [*_curves(analysis, ranked, request.level, scale)]
    if len(ranked) > 1:
        pictures += _maps(analysis, ranked, request.level, scale)
    for start in range(0, len(pictures), 2):
        yield Abreast(pictures[start : start + 2])
    yield _profiles(analysis, request, scale)
    yield _projection(analysis, request.level)


def _curves(analysis: Analysis, ranked: list[int], level: float, scale: str) -> Iterator[Picture]:
    numbers = [position for position in ranked if not is_grouped(analysis, position)]
    note = "The band holds along the whole curve, which spans the central 95% of the values."
    if len(numbers) > MOST_CURVES:
        note += (
            f" Of {len(numbers)} such modifiers, the {MOST_CURVES} that stood out most are drawn, "
            "which flatters their patterns."
        )
    for number, position in enumerate(numbers[:MOST_CURVES], 1):
        name = analysis.rows.label(analysis.rows.covariates.encoder.names[position])
        table = effect_curve(analysis, position, None, level, True, scale)
        draw = partial(draw_curve, analysis=analysis, position=position, table=table, level=level)
        draw = partial(draw, simultaneous=True, scale=scale)
        yield Picture(
            f"curve_{number}", draw, f"Effect by {name}", note if number == 1 else "", table
        )


def _maps(analysis: Analysis, ranked: list[int], level: float, scale: str) -> Iterator[Picture]:
    x, y = (analysis.rows.label(analysis.rows.covariates.encoder.names[j]) for j in ranked[:2])
    note = (
        f"A cell with fewer than {FEWEST} rows, or none on one side of the comparison, gets no "
        "estimate. A dot does not say that a cell differs from the others."
    )
    if len(ranked) > 2:
        note += " These two modifiers stood out most, which flatters their pattern."
    for number, pair in enumerate(analysis.pairs(), 1):
        surface = effect_surface(analysis, pair, ranked[:2], level, True, scale)
        if surface.cells.empty:
            continue
        draw = partial(draw_heat_map, analysis=pair, surfaces=[surface], level=level)
        draw = partial(draw, simultaneous=True, scale=scale)
        index = [_values(surface.x, surface.cells["x"]), _values(surface.y, surface.cells["y"])]
        frame = surface.cells.drop(columns=["x", "y"]).set_axis(pd.MultiIndex.from_arrays(index))
        name, title = "map", f"Effect by {x} and {y}"
        if len(analysis.arms) > 2:
            name, title = f"map_{number}", f"Effect of {naming.comparison(pair)} by {x} and {y}"
        yield Picture(name, draw, title, note if number == 1 else "", frame)


def _values(side: Side, cells: pd.Series) -> pd.Index:
    return side.column.show(side.points[cells])


def _profiles(analysis: Analysis, request: Request, scale: str) -> Abreast:
    frame = stack(analysis, lambda pair: effect_percentiles(pair, request, scale))
    draw = partial(
        draw_percentiles, analysis=analysis, table=frame, level=request.level, scale=scale
    )
    spread = (
        "Estimates spread by chance and are also shrunk together, so their spread is neither proof "
        "nor a measure of variation."
    )
    chosen = frame[frame.index.get_level_values("percentile").isin(_PERCENTILES)]
    labels = [f"{label.removesuffix('.0')}th" for label in row_labels(chosen.index)]
    table = replace(
        effect_table(chosen.set_axis(labels), "Percentile", request.level, scale=scale),
        title="Conditional effects at five percentiles",
        note="Each interval is for the covariate profile of the row that stands at that percentile "
        "of the estimates, not for the percentile.",
    )
    title = "Conditional effects of the study's covariate profiles, in order"
    picture = Picture("sorted_effects", draw, title, spread, frame)
    return Abreast([picture, Numbers("percentiles", table, chosen)])


def _projection(analysis: Analysis, level: float) -> Block:
    """Return the linear projection on all the modifiers, since terms picked for their size would
    have too narrow intervals.
    """
    absent, encoder = "The best linear projection is not shown.", analysis.modifiers.encoder
    sites = analysis.record.get("site_columns", ())
    features = [f for f in encoder.features if analysis.positions[f.column] not in sites]
    if len(features or encoder.features) > MOST_TERMS:
        return Text(
            f"{absent} The modifiers have more than {MOST_TERMS} terms. Choose a few in advance, "
            "and use linear_projection."
        )
    positions = [j for j in analysis.positions if j not in sites] or analysis.positions
    try:
        frame = linear_projection(analysis, positions, level)
    except ValueError as error:
        return Text(f"{absent} {error}")
    # Per power of ten below a third of its range, every term needs about the same decimals.
    steps = {
        encoder.feature_name(f): 10.0 ** np.floor(np.log10(encoder.span(f)[1] / 3))
        for f in features
        if f.role == "value" and encoder.span(f)[1] != 1
    }
    step = np.array([steps.get(term, 1.0) for term in frame.index.get_level_values("term")])
    labels = [
        label if size == 1 else f"{label}, per {size:,.10g}"
        for label, size in zip(
            row_labels(naming.labelled(analysis.rows, frame).index), step, strict=True
        )
    ]
    per_step = {name: frame[name] * step for name in ("estimate", "std_error", "lower", "upper")}
    table = effect_table(frame.assign(**per_step).set_axis(labels), "Term", level)
    note = (
        "The best straight-line account of the effect, as a difference, on all the modifiers "
        f"together{' but the sites' if positions != analysis.positions else ''}. A coefficient is "
        "the change for one unit (a day, for dates) or for the step shown, or against a category's "
        "first level, with the others held fixed. The intercept is the effect where every term is "
        "zero. The intervals do not allow for the number of terms."
    )
    header = [table.header[0], "Coefficient", *table.header[2:]]
    table = replace(table, header=header, title="Best linear projection", note=note)
    return Numbers("linear_projection", table, frame.assign(shown_per=step))
