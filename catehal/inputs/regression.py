"""The data of a plain regression or classification, by scikit-learn's conventions."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from catehal.arrays import Floats, Ints
from catehal.folds import Split
from catehal.inputs.covariates import Covariates, learn_covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.frames import as_table, as_vector
from catehal.inputs.options import user_splits
from catehal.inputs.vectors import read_clusters, read_labels, read_outcome, read_weights
from catehal.notices import count


def read_regression(
    X: Any, y: Any, sample_weight: Any, groups: Any, classify: bool = False
) -> tuple[Covariates, Floats, Floats, Ints | None]:
    """Covariates, y, weights and clusters."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = as_table(X, "X")
    if len(table.frame) < 2:
        raise ValueError(f"X has {count(len(table.frame), 'sample')}, and at least 2 are needed.")
    vector = as_vector(y, "y", table, "X")
    if np.asarray(y).ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    target = read_labels(vector) if classify else read_outcome(vector, "y")
    weights = read_weights(sample_weight, table, "X")
    clusters = read_clusters(groups, table, "X")
    unit = np.arange(len(target)) if clusters is None else clusters
    if np.ptp(unit[weights > 0]) == 0:
        raise ValueError(
            f"Only 1 {'sample' if clusters is None else 'cluster'} has any weight, and "
            "cross-validation needs at least 2."
        )
    covariates = learn_covariates(table, weights > 0)
    if isinstance(vector.name, str) and vector.name in table.names:
        same = table.frame.iloc[:, table.names.index(vector.name)].to_numpy() == vector.to_numpy()
        if same.all():
            raise ValueError(
                f"The outcome {vector.name!r} is also a column of X. Remove it from X."
            )
    return covariates, target, weights, clusters


def record_features(estimator: Any, encoder: Encoder) -> None:
    """Set the attributes in which scikit-learn expects to find the training columns."""
    estimator.n_features_in_ = len(encoder.columns)
    vars(estimator).pop("feature_names_in_", None)
    if encoder.named:
        estimator.feature_names_in_ = np.array(encoder.names, dtype=object)


def weighted_splits(cv: Any, y: Floats, clusters: Ints | None, rows: Ints) -> list[Split]:
    """A user's splits of all rows, renumbered as positions in `rows`, the ones with weight."""
    position = np.full(len(y), -1)
    position[rows] = np.arange(len(rows))
    splits = []
    for split in user_splits(cv, y, clusters):
        train, test = (position[side][position[side] >= 0] for side in split)
        splits += [(train, test)] * bool(len(train) and len(test))
    if not splits:
        raise ValueError("Every split of cv has only rows of zero weight on one side.")
    return splits
