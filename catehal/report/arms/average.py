"""Each arm's outcome, and the average effect: crude and adjusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.diagnostics.participants import rows_by_arm
from catehal.diagnostics.positivity import lacks_overlap
from catehal.diagnostics.weighting import is_flat
from catehal.effects.average import arm_means, average_effect
from catehal.effects.crude import unadjusted
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.populations import TARGETS
from catehal.report.arms.summary import means_target
from catehal.report.arms.survival import survival_blocks
from catehal.report.blocks import Block, Numbers
from catehal.results import naming
from catehal.results.tables import Table, effect_table, estimate_format, estimate_text, whole
from catehal.runtime.wording import capital, p_clause, p_text, percent

_POPULATIONS = {
    "all": "Everyone (ATE)",
    "treated": "Treated (ATT)",
    "control": "Controls (ATC)",
    "overlap": "Overlap (ATO)",
}


def average(analysis: Analysis, level: float, scale: str, target: str) -> Iterator[Block]:
    crude = unadjusted(analysis)
    yield _arms(analysis, crude, level, means_target(analysis, target))
    yield _effects(analysis, crude, level, scale, target)
    yield from survival_blocks(analysis, level, means_target(analysis, target))
    if not is_flat(analysis):  # or the four populations are one
        yield _populations(analysis, level, scale)


def _beside(adjusted: pd.DataFrame, crude: pd.DataFrame) -> pd.DataFrame:
    crude = crude[["estimate", "std_error", "lower", "upper"]].add_prefix("crude_")
    return adjusted.assign(**{name: values.to_numpy() for name, values in crude.items()})


def _headings(level: float) -> list[str]:
    return [f"{name} ({percent(level)}\xa0CI)" for name in ("Crude", "Adjusted")]


def _arms(analysis: Analysis, crude: Analysis, level: float, target: str) -> Numbers:
    study, both = analysis.study, (arm_means(crude, level), arm_means(analysis, level, target))
    counts = {"n": rows_by_arm(analysis)}
    if (had_event := outcome_of(study).events) is not None:
        counts["n_events"] = rows_by_arm(analysis, had_event)
    table = Table(["Arm"], [[name] for name in naming.arm_names(analysis)])
    for heading, sizes in zip(("Rows", "Events"), counts.values(), strict=False):
        table = table.with_column(heading, list(map(whole, sizes)))
    show = estimate_format(both[1])
    for heading, means in zip(_headings(level), both, strict=True):
        table = table.with_column(heading, [estimate_text(row, show) for row in means.itertuples()])
    source = outcome_of(study).words.crude
    weighted = ", with sampling weights" if study.sampling.is_weighted else ""
    population = arm_words.POPULATIONS[target].split(" (")[0]
    note = (
        f"Crude values are {source}{weighted}. Adjusted values are what {population} would have "
        "had if given that arm."
    )
    table = replace(table, title=f"{capital(arm_words.measure(study))}, by arm", note=note)
    return Numbers("arm_means", table, _beside(both[1], both[0]).assign(**counts))


def _effects(analysis: Analysis, crude: Analysis, level: float, scale: str, target: str) -> Numbers:
    """A risk is given both as a difference and as a ratio, as reports of trials should."""
    study, scales = analysis.study, [scale]
    if scale != "difference":
        scales.append("difference")
    elif arm_words.is_risk(study):
        scales.append("ratio")
    rows, frames = [], []
    for each_scale in scales:
        adjusted = average_effect(analysis, target, level, each_scale)
        plain, show = (
            average_effect(crude, "all", level, each_scale),
            estimate_format(adjusted, each_scale),
        )
        name = capital(arm_words.effect_name(study, each_scale))
        for arm, *both in zip(
            analysis.arms[1:], plain.itertuples(), adjusted.itertuples(), strict=True
        ):
            label = name if len(adjusted) == 1 else f"{name}, {arm_words.arm_name(study, arm)}"
            rows.append(
                [label, *(estimate_text(row, show) for row in both), p_text(both[1].p_value)]
            )
        frames.append(_beside(adjusted, plain).assign(scale=each_scale))
    arms = naming.arm_names(analysis)
    title = f"Effect of {arms[1] if len(arms) == 2 else 'each arm'} against {arms[0]}"
    note = f"Adjusted effects, and their p, are by AIPW in {arm_words.POPULATIONS[target]}."
    if len(arms) > 2:
        note += f" Joint test that no arm differs: {p_clause(frames[0]['p_equal'].iloc[0])}."
    if lacks_overlap(analysis, target):
        note += " The arms overlap too little to rely on them: see the warning in the summary."
    table = Table(["Measure", *_headings(level), "p"], rows, title, note)
    return Numbers("average_effect", table, pd.concat(frames))


def _populations(analysis: Analysis, level: float, scale: str) -> Numbers:
    frame = pd.concat([average_effect(analysis, target, level, scale) for target in TARGETS])
    frame = frame.iloc[np.arange(len(frame)).reshape(len(TARGETS), -1).T.ravel()]
    doubtful = [target for target in TARGETS if lacks_overlap(analysis, target)]
    names = {target: name + " †" * (target in doubtful) for target, name in _POPULATIONS.items()}
    labels = frame.rename(names, level="population" if len(analysis.arms) > 2 else None)
    table = effect_table(labels, "Population", level, scale=scale)
    note = (
        "The overlap population gives most weight to those who could well have had either arm, and "
        "suffers least when overlap is poor."
    )
    if doubtful:
        note += " †\xa0Positivity fails for much of this population."
    title = f"Adjusted {arm_words.effect_name(analysis.study, scale)} in each population"
    frame = frame.drop(columns="p_equal", errors="ignore")
    return Numbers("populations", replace(table, title=title, note=note), frame)
