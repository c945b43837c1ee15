"""The same study with no adjustment, for the crude estimates beside the adjusted ones."""

from dataclasses import replace

import numpy as np

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.scores import Scores


def unadjusted(analysis: Analysis) -> Analysis:
    """Return the analysis with scores from models that know the arm alone.

    Each arm's mean is then that of its observed outcomes, or Kaplan and Meier's estimate, and its
    errors allow for weights and clusters as the adjusted ones do.
    """
    study = analysis.study
    means, stand_in = np.empty(study.n_arms), np.empty(study.n)
    for arm in range(study.n_arms):
        rows = np.flatnonzero(arm == study.A)
        weights = study.weights[rows]
        means[arm], influence = outcome_of(study).crude(rows)
        stand_in[rows] = means[arm] + weights.sum() * influence
    shape = 1, study.n, study.n_arms
    shares = np.broadcast_to(np.bincount(study.A, study.weights) / study.n, shape)
    truncation = replace(
        analysis.scores.truncation, propensity=shares, untruncated=shares[0], n_truncated=0
    )
    scores = Scores(study.A, np.broadcast_to(means, shape), truncation, stand_in[None])
    return analysis.with_design(replace(as_arms(analysis.design), scores=scores))
