"""What a report adds for a time to an event: the curves, their difference, and every cause."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import effect_name, mean_name
from catehal.diagnostics.participants import rows_by_arm
from catehal.effects.average import arm_means, average_effect
from catehal.effects.survival import (
    by_cause,
    has_curves,
    has_differences,
    survival_curves,
    survival_difference,
    survival_of,
)
from catehal.inputs.columns import Label
from catehal.report.blocks import Abreast, Block, Numbers, Picture
from catehal.report.figures.survival import draw_survival, draw_survival_difference
from catehal.results import naming
from catehal.results.tables import Table, estimate_format, estimate_text, whole
from catehal.runtime.wording import NONE, capital, label_text, percent, printable


def survival_blocks(analysis: Analysis, level: float, target: str) -> Iterator[Block]:
    """`target` is a population that all the arms share."""
    if not has_curves(analysis.study):
        return
    if causes := by_cause(analysis):
        yield _causes(analysis, causes, level, target)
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


def _causes(
    analysis: Analysis, causes: dict[Label, Analysis], level: float, target: str
) -> Numbers:
    """Each cause's adjusted mean in each arm, and its difference from the control's."""
    rows, frames, names = [], {}, naming.arm_names(analysis)
    for cause, of_cause in causes.items():
        means = arm_means(of_cause, level, target).drop(columns="p_value")
        effects = average_effect(of_cause, target, level).drop(columns="p_equal", errors="ignore")
        n_events = rows_by_arm(of_cause, survival_of(of_cause.study).events)
        show = estimate_format(means)
        differences = [NONE, *(estimate_text(row, show) for row in effects.itertuples())]
        for name, n, mean, difference in zip(
            names, n_events, means.itertuples(), differences, strict=True
        ):
            label = f"{label_text(cause)}: {name}"
            rows.append([label, whole(n), estimate_text(mean, show), difference])
        effects = effects.set_axis(means.index[1:]).add_prefix("difference_")
        frames[cause] = means.assign(n_events=n_events).join(effects)
    study = analysis.study
    measures = mean_name(study), effect_name(study, "difference")
    header = ["Cause: arm", "Events", *(f"{capital(m)} ({percent(level)}\xa0CI)" for m in measures)]
    title = f"Adjusted {mean_name(study)} for every cause, by the horizon"
    table = Table(header, rows, title, printable(survival_of(study).words.caveat))
    return Numbers("causes", table, pd.concat(frames, names=["cause"]))
