"""Who was in each arm: their events, and how many were followed up."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import arm_index
from catehal.effects.grouping import Grouping
from catehal.outcomes.drop_out import DropOut
from catehal.outcomes.kinds import outcome_of
from catehal.runtime.arrays import Bools, Ints


def rows_by_arm(analysis: Analysis, rows: Bools | bool = True) -> Ints:
    study = analysis.study
    return np.bincount(study.A[study.counted & rows], minlength=study.n_arms)[list(analysis.arms)]


def observation_table(analysis: Analysis) -> pd.DataFrame | None:
    """Return, by arm, how far the outcomes were observed, if they can be missing or are times to an
    event.
    """
    study, observation = analysis.study, analysis.scores.observation
    outcome = outcome_of(study)
    if outcome.loss() is None:
        return None
    tallies = [outcome.tallies(study.counted & (arm == study.A)) for arm in analysis.arms]
    chance = np.ones(study.n) if observation is None else observation.own
    by_arm = [chance[study.counted & (arm == study.A)] for arm in analysis.arms]
    chances = {"lowest": list(map(np.min, by_arm)), "median": list(map(np.median, by_arm))}
    return pd.DataFrame(tallies, arm_index(analysis.labels)).assign(**chances)


def group_counts(pair: Analysis, grouping: Grouping) -> pd.DataFrame:
    """Return, for each group, each arm's rows; and its events and observed outcomes, where those
    tell.
    """
    study, codes = pair.study, grouping.codes(pair.rows)
    kinds = {"n": study.counted}
    if (had_event := outcome_of(study).events) is not None:
        kinds["events"] = study.counted & had_event
    if isinstance(outcome_of(study), DropOut):
        kinds["observed"] = study.counted & study.observed
    return pd.DataFrame(
        {
            f"{kind}_{role}": np.bincount(codes[rows & (arm == study.A)], minlength=len(grouping))
            for kind, rows in kinds.items()
            for role, arm in zip(("control", "treated"), pair.arms, strict=True)
        }
    )
