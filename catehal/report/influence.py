"""The rows and clusters that move the average effect most."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.runtime.arrays import Ints

N_SHOWN = 10


def _leave_out(analysis: Analysis, unit: Ints) -> pd.DataFrame:
    """By unit: the weighted mean of the other units' pseudo-outcomes. No learner is refitted."""
    study = analysis.study
    average = averages(analysis).means
    weights = np.bincount(unit, study.weights)
    pull = np.bincount(unit, study.weights * (analysis.pseudo_outcome - average.estimate))
    shift = -pull / (weights.sum() - weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        table = pd.DataFrame(
            {"ate_without": average.estimate + shift, "shift_in_se": shift / average.std_error}
        )
    order = np.argsort(-np.abs(shift), kind="stable")
    return table.iloc[order[weights[order] > 0][:N_SHOWN]]


def influential_rows(analysis: Analysis) -> pd.DataFrame:
    study = analysis.study
    moves = _leave_out(analysis, np.arange(study.n))
    rows = moves.index.to_numpy()
    own = {
        "arm": np.where(study.A[rows], "treated", "control"),
        "outcome": study.Y[rows],
        "propensity": analysis.scores.propensity[:, rows, 1].mean(axis=0),
    }
    return pd.DataFrame(own, moves.index).join(moves).set_axis(study.index[rows])


def influential_clusters(analysis: Analysis) -> pd.DataFrame | None:
    """A fit keeps no cluster's own label, so each goes by that of its first row."""
    study = analysis.study
    if study.clusters is None:
        return None
    moves = _leave_out(analysis, study.clusters)
    first = np.unique(study.clusters, return_index=True)[1]
    moves.insert(0, "n", np.bincount(study.clusters[study.counted])[moves.index])
    return moves.set_axis(study.index[first[moves.index]])
