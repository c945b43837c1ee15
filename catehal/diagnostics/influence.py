"""The rows and clusters that move a pair's average effect most."""

from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.runtime.arrays import Ints

N_SHOWN = 10


def _leave_out(pair: Analysis, target: str, unit: Ints) -> pd.DataFrame:
    """Return, by unit, the average effect, as a difference, from all the others.

    No learner is refitted.
    """
    study, moment, average = pair.rows, pair.moment(target), averages(pair, target).means
    top = np.bincount(unit, study.weights * moment.numerator)
    bottom = np.bincount(unit, study.weights * moment.denominator)
    with np.errstate(invalid="ignore", divide="ignore"):
        without = (top.sum() - top) / (bottom.sum() - bottom)
        shift = without - average.estimate
        table = pd.DataFrame({"ate_without": without, "shift_in_se": shift / average.std_error})
    order = np.argsort(-np.abs(shift), kind="stable")
    return table.iloc[order[np.bincount(unit, study.counted)[order] > 0][:N_SHOWN]]


def influential_rows(pair: Analysis, target: str, details: dict[str, Any]) -> pd.DataFrame:
    """`details` are further columns, with a value for each row of the study."""
    moves = _leave_out(pair, target, np.arange(pair.rows.n))
    rows = moves.index.to_numpy()
    described = pd.DataFrame({name: values[rows] for name, values in details.items()}, moves.index)
    return described.join(moves).set_axis(pair.rows.index[rows])


def influential_clusters(pair: Analysis, target: str = "all") -> pd.DataFrame:
    """Under the index of each cluster's first row. The oldest saved models kept no `cluster`."""
    study, clusters = pair.rows, pair.rows.units
    moves = _leave_out(pair, target, clusters)
    first = np.unique(clusters, return_index=True)[1]
    moves.insert(0, "n", np.bincount(clusters[study.counted])[moves.index])
    labels = [study.cluster_labels[k] if study.cluster_labels else None for k in moves.index]
    return moves.assign(cluster=labels).set_axis(study.index[first[moves.index]])
