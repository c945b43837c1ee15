"""The data of a plain regression or classification, by scikit-learn's conventions."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets

from catehal.inputs.covariates import Covariates, learn_covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.frames import as_table, as_vector, check_indexes
from catehal.inputs.options import user_splits
from catehal.inputs.vectors import name_of, read_clusters, read_labels, read_outcome, read_weights
from catehal.runtime.arrays import Floats, Ints, Split
from catehal.runtime.notices import count, listed

_BY_CHANCE = 20  # rows; on fewer, a column under another name may just happen to equal y


def read_regression(
    X: Any, y: Any, sample_weight: Any, groups: Any, classify: bool = False
) -> tuple[Covariates, Floats, Floats, Ints | None]:
    """Return the checked covariates, y, weights and clusters."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = as_table(X, "X")
    if len(table.frame) < 2:
        raise ValueError(f"X has {count(len(table.frame), 'sample')}, and at least 2 are needed.")
    check_indexes({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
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
    if table.named:  # scikit-learn's own checks regress a bare array's column on that array
        _refuse_copy(covariates, vector.to_numpy(), name_of(vector, "y"))
    return covariates, target, weights, clusters


def check_counts(y: Floats) -> None:
    """Refuse an outcome whose mean has no logarithm. `y` is that of the rows with weight."""
    if (y < 0).any():
        raise ValueError(
            "loss='poisson' needs counts or rates, but y has negative values, such as "
            f"{y.min():g}. Correct them, or use loss='squared_error'."
        )
    if not y.any():
        raise ValueError(
            "y is zero in every row that has weight, so loss='poisson' has no rate to fit. Use "
            "rows that include some events."
        )


def two_classes(labels: Any, weights: Floats) -> tuple[Any, Floats]:
    """Return the two classes in sorted order, and 1 for each row of the second, or else 0."""
    check_classification_targets(labels)
    classes = np.unique(labels[weights > 0])
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes):,} classes: "
            f"{listed(classes)}. Use sklearn.multiclass.OneVsRestClassifier(HALClassifier())."
        )
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {listed(classes)}, in the rows that have weight. Use rows that "
            "include both classes."
        )
    return classes, (labels == classes[1]).astype(float)


def _refuse_copy(covariates: Covariates, target: Any, name: str) -> None:
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        rows = np.flatnonzero(~np.isnan(values))
        if column.name != name and (len(rows) < _BY_CHANCE or np.ptp(values[rows]) == 0):
            continue
        observed = values[rows]
        if column.kind == "category":
            observed = np.array(column.levels, dtype=object)[observed.astype(np.int64)]
        if len(rows) and np.array_equal(observed, target[rows]):
            raise ValueError(
                f"The outcome {name!r} is also a column of X, {column.name!r}. Remove it from X."
            )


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
