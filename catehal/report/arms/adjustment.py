"""What an analysis adjusted for, and what it must assume."""

import pandas as pd

from catehal.analysis import Analysis
from catehal.inputs.site_arms import varies_within
from catehal.outcomes.kinds import outcome_of
from catehal.outcomes.outcome import Loss
from catehal.runtime.wording import joined


def adjusted_for(analysis: Analysis) -> tuple[list[str], list[str]]:
    """The covariates that were adjusted for, and those that could not be.

    Those are the empty ones, and any that names sites which were treated as wholes.
    """
    study, adjusted, left_out = analysis.study, [], []
    for j, column in enumerate(study.covariates.encoder.columns):
        is_used = column.kind != "empty"
        if j in analysis.record["site_columns"]:
            site = pd.factorize(study.covariates.values[j], use_na_sentinel=False)[0]
            is_used = varies_within(study, site) and bool(analysis.record["fixed_effects"])
        if is_used:
            adjusted.append(column.name)
        else:
            left_out.append(column.name)
    return adjusted, left_out


def assumed_loss(analysis: Analysis) -> Loss | None:
    """What is assumed of the unknown outcomes, or None if every outcome is known."""
    study = analysis.study
    auxiliary = [study.label(name) for name in analysis.record["auxiliary"]]
    if study.is_complete:
        return None
    return outcome_of(study).loss(joined(auxiliary, 8) if auxiliary else "")
