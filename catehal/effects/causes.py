"""With competing risks, the same averages for every cause."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.effects.average import arm_means, average_effect
from catehal.effects.survival import life_counts
from catehal.inputs.columns import Label
from catehal.outcomes.competing_risks import CompetingRisks
from catehal.outcomes.kinds import outcome_of

_LIMITS = ["estimate", "std_error", "lower", "upper"]


def by_cause(analysis: Analysis) -> dict[Label, Analysis]:
    """The analysis of each cause in turn, that of interest first. Empty without competing risks."""
    outcome, design = outcome_of(analysis.study), as_arms(analysis.design)
    if not isinstance(outcome, CompetingRisks):
        return {}
    first, *others = outcome.follow_up.causes
    analyses = {first: analysis}
    for cause in others:
        study, scores = outcome.for_cause(cause, design.scores)
        analyses[cause] = analysis.with_design(replace(design, study=study, scores=scores))
    return analyses


def cause_table(
    analysis: Analysis, level: float = 0.95, target: str = "all"
) -> pd.DataFrame | None:
    """Return, by cause and arm, the adjusted mean, the events, and the difference from the
    control's mean.

    It is None without competing risks.
    """
    outcome, key = outcome_of(analysis.study), ("causes", analysis.arms, level, target)
    if not isinstance(outcome, CompetingRisks):
        return None
    if key not in analysis.cache:
        horizon, tables = np.array([outcome.follow_up.horizon]), {}
        for cause, of_cause in by_cause(analysis).items():
            means = arm_means(of_cause, level, target)[_LIMITS]
            n_events = life_counts(of_cause, horizon)[1][list(analysis.arms), 0]
            effects = average_effect(of_cause, target, level)[_LIMITS].set_axis(means.index[1:])
            tables[cause] = means.assign(n_events=n_events).join(effects.add_prefix("difference_"))
        analysis.cache[key] = pd.concat(tables, names=["cause"])
    return analysis.cache[key].copy()
