"""Who was in each arm: their events, and how many were followed up."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import arm_index
from catehal.effects.grouping import Grouping
from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Ints


def events(study: Study) -> Bools | None:
    """The rows that had the event (by any horizon), if the outcome is one."""
    if study.follow_up is not None:
        return study.follow_up.event & (study.follow_up.time <= study.follow_up.horizon)
    return np.equal(study.Y, study.outcome_range[1]) if study.is_binary else None


def rows_by_arm(analysis: Analysis, rows: Bools | bool = True) -> Ints:
    study = analysis.study
    return np.bincount(study.A[study.counted & rows], minlength=study.n_arms)[list(analysis.arms)]


def observation_table(analysis: Analysis) -> pd.DataFrame | None:
    """By arm, if outcomes are missing or are times to an event."""
    study, observation = analysis.study, analysis.scores.observation
    if study.follow_up is None and study.is_complete:
        return None
    counts = {"n": rows_by_arm(analysis), "n_observed": rows_by_arm(analysis, study.observed)}
    if study.follow_up is None:
        counts["n_lost"] = counts["n"] - counts["n_observed"]
    else:
        counts["n_censored"] = counts["n"] - counts["n_observed"]
        counts["n_events"] = rows_by_arm(analysis, np.asarray(events(study)))
    chance = np.ones(study.n) if observation is None else observation.own
    by_arm = [chance[study.counted & (arm == study.A)] for arm in analysis.arms]
    chances = {"lowest": list(map(np.min, by_arm)), "median": list(map(np.median, by_arm))}
    return pd.DataFrame(counts | chances, arm_index(analysis.labels))


def group_counts(pair: Analysis, grouping: Grouping) -> pd.DataFrame:
    """For each group, each arm's rows; and its events and observed outcomes, where those tell."""
    study, codes = pair.study, grouping.codes(pair.rows)
    kinds = {"n": study.counted}
    if (had_event := events(study)) is not None:
        kinds["events"] = study.counted & had_event
    if not study.is_complete and study.follow_up is None:
        kinds["observed"] = study.counted & study.observed
    return pd.DataFrame(
        {
            f"{kind}_{role}": np.bincount(codes[rows & (arm == study.A)], minlength=len(grouping))
            for kind, rows in kinds.items()
            for role, arm in zip(("control", "treated"), pair.arms, strict=True)
        }
    )
