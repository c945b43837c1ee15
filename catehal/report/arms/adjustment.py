"""What an analysis adjusted for, and what it must assume."""

import pandas as pd

from catehal.analysis import Analysis
from catehal.inputs.site_arms import varies_within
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


def follow_up_assumption(analysis: Analysis) -> tuple[str, str] | None:
    """Its name in the field, and what it says; None if every outcome is known."""
    study, auxiliary = analysis.study, analysis.record["auxiliary"]
    if study.is_complete:
        return None
    if study.follow_up is not None:
        return "independent censoring", (
            "among people with the same arm and covariates, those who were censored were no more "
            "or less likely to have the event later than those who stayed"
        )
    alike = f"arm, covariates and auxiliary variables ({joined(map(study.label, auxiliary), 8)})"
    return "missing at random", (
        f"among people with the same {alike if auxiliary else 'arm and covariates'}, those who "
        "were lost had outcomes like those who were observed"
    )
