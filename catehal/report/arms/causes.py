"""With competing risks: every cause in each arm, without which one cause's effect can mislead."""

import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import effect_name, mean_name
from catehal.effects.survival import survival_of
from catehal.results import naming
from catehal.results.tables import Table, estimate_format, estimate_text, whole
from catehal.runtime.wording import NONE, capital, joined, label_text, percent, printable


def shown_causes(analysis: Analysis, frame: pd.DataFrame, level: float) -> Table:
    """Return the result of `cause_table` as a table to show."""
    study, names, rows = analysis.study, naming.arm_names(analysis), []
    differences = frame.filter(like="difference_").rename(columns=lambda c: c.split("_", 1)[1])
    show = estimate_format(frame)
    for k, (mean, difference) in enumerate(
        zip(frame.itertuples(), differences.itertuples(), strict=True)
    ):
        arm = k % len(names)
        label = f"{label_text(mean.Index[0])}: {names[arm]}"
        compared = estimate_text(difference, show) if arm else NONE
        rows.append([label, whole(mean.n_events), estimate_text(mean, show), compared])
    measures = mean_name(study), effect_name(study, "difference")
    header = ["Cause: arm", "Events", *(f"{capital(m)} ({percent(level)}\xa0CI)" for m in measures)]
    title = f"Adjusted {mean_name(study)} for every cause, by the horizon"
    return Table(header, rows, title, printable(survival_of(study).words.caveat))


def causes_text(analysis: Analysis, frame: pd.DataFrame) -> str:
    """The competing causes' estimates, for the summary."""
    names, show = naming.arm_names(analysis), estimate_format(frame)
    causes = survival_of(analysis.study).follow_up.causes
    estimates = frame["estimate"].to_numpy().reshape(len(causes), len(names))
    lines = [f"The adjusted {mean_name(analysis.study)} for each competing cause:"]
    for cause, by_arm in zip(causes[1:], estimates[1:], strict=True):
        parts = [f"{show(value)} for {name}" for value, name in zip(by_arm, names, strict=True)]
        lines.append(f"{label_text(cause)}: {joined(parts)}.")
    return "\n".join(lines)
