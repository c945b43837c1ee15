"""What a report adds for a time to an event: the curves, their difference, and every cause."""

from collections.abc import Iterator
from functools import partial

from catehal.analysis import Analysis
from catehal.effects.causes import cause_table
from catehal.effects.survival import (
    has_curves,
    has_differences,
    survival_curves,
    survival_difference,
    survival_of,
)
from catehal.report.arms.causes import shown_causes
from catehal.report.blocks import Abreast, Block, Numbers, Picture
from catehal.report.figures.survival import draw_survival, draw_survival_difference


def survival_blocks(analysis: Analysis, level: float, target: str) -> Iterator[Block]:
    """`target` is a population that all the arms share."""
    if not has_curves(analysis.study):
        return
    if (causes := cause_table(analysis, level, target)) is not None:
        yield Numbers("causes", shown_causes(analysis, causes, level), causes)
    name, curves = survival_of(analysis.study).curve_name, survival_curves(analysis, level)
    draw = partial(draw_survival, analysis=analysis, table=curves, level=level, simultaneous=True)
    note = "In the whole study population. The bands hold at all times and arms together."
    pictures = [Picture("survival_curves", draw, f"Adjusted {name} curves", note, curves)]
    if has_differences(analysis):
        difference = survival_difference(analysis, level)
        draw = partial(draw_survival_difference, analysis=analysis, table=difference, level=level)
        title = "Difference from the control arm"
        pictures.append(Picture("survival_difference", draw, title, note, difference))
    yield Abreast(pictures)
