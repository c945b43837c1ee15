"""Fitting any scikit-learn estimator to checked covariates."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import has_fit_parameter

from catehal.inputs.covariates import Covariates
from catehal.inputs.options import child_seed
from catehal.nuisance.composite import is_frozen, library, offers, parts, settings, unfitted_copy
from catehal.nuisance.reading import Reading, fit_and_read
from catehal.nuisance.routing import fit_with
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

_THREAD_SETTINGS = ("n_jobs", "nthread", "nthreads", "num_thread", "num_threads", "thread_count")


@dataclass(frozen=True)
class Training:
    """What a learner learns from."""

    X: Covariates
    y: Floats
    weights: Floats
    clusters: Ints | None
    labels: tuple[Any, ...] = ()  # if y holds class numbers: the user's own label for each

    def take(self, rows: Ints) -> "Training":
        clusters = None if self.clusters is None else self.clusters[rows]
        weights = self.weights[rows] / self.weights[rows].mean()
        return Training(self.X.take(rows), self.y[rows], weights, clusters, self.labels)

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights) > 0)


@dataclass(frozen=True)
class Fitted:
    model: Any
    reading: Reading | None = None  # None for our own learners
    labels: tuple[Any, ...] = ()  # the user's labels, if the model's classes are those

    def _call(self, method: str, X: Covariates) -> Floats:
        def predict(table: Any) -> Floats:
            result = np.asarray(getattr(self.model, method)(table), dtype=float)
            if not np.isfinite(result).all():
                name = type(self.model).__name__
                raise ValueError(f"{name} predicted missing or infinite values.")
            return result

        if self.reading is None:
            return predict(_our_form(self.model, X))
        return self.reading.apply(predict, X)

    def mean(self, X: Covariates) -> Floats:
        return self._call("predict", X).reshape(len(X))

    def by_class(self, X: Covariates) -> Floats:
        """Probabilities, with a column for each of the model's own `classes_`."""
        return self._call("predict_proba", X)

    def probabilities(self, X: Covariates, n_classes: int) -> Floats:
        """(n, n_classes), with zero for a class that was not in the training rows."""
        classes = getattr(self.model, "classes_", self.labels or range(n_classes))
        numbers = [self.labels.index(label) for label in classes] if self.labels else classes
        result = np.zeros((len(X), n_classes))
        result[:, np.asarray(numbers, dtype=int)] = self.by_class(X)
        return result


def check_learner(learner: Any, what: str, needs: str = "predict") -> None:
    if isinstance(learner, type):
        raise TypeError(f"{what} is a class. Pass an instance: {learner.__name__}().")
    for method in ("fit", needs):
        if not offers(learner, method):
            raise TypeError(
                f"{what} must be a scikit-learn estimator with a `{method}` method, but is "
                f"{learner!r:.60}."
            )


def seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy in which every random state that was left open is set, with one thread.

    Folds are already parallel, and threads would reorder sums. A frozen model is left as it is.
    """
    learner = unfitted_copy(learner)
    for number, part in enumerate(parts(learner)):
        given, changes = settings(part), dict[str, Any]()
        if given.get("random_state", 0) is None:
            changes["random_state"] = child_seed(seed, number)
        if getattr(given.get("cv"), "random_state", 0) is None:
            given["cv"].random_state = child_seed(seed, number, 1)  # a copy of a shuffling splitter
        if isinstance(part, TargetEncoder) and _shuffles_unseeded(given):
            changes["cv"] = KFold(part.cv, shuffle=True, random_state=child_seed(seed, number))
        # None is one thread in scikit-learn, but every core in LightGBM.
        one = None if library(part) == "sklearn" else 1
        changes |= {name: one for name in _THREAD_SETTINGS if given.get(name, one) != one}
        if changes:
            part.set_params(**changes)
    return learner


def _shuffles_unseeded(given: dict[str, Any]) -> bool:
    """Whether a `TargetEncoder` shuffles folds that only a splitter can seed, as from 1.9 on."""
    has_no_seed = given.get("random_state", "deprecated") == "deprecated"
    return has_no_seed and bool(given.get("shuffle", True)) and isinstance(given["cv"], Integral)


def fit_learner(learner: Any, training: Training, seed: int) -> Fitted:
    """Fit a copy of `learner`, to the form of the covariates that it reads."""
    checkpoint()
    X, y, labels = training.X, training.y, _labels_for(learner, training.labels)
    if labels:
        y = pd.Index(labels).to_numpy()[y.astype(np.int64)]
    metadata = {"sample_weight": training.weights} if training.is_weighted else {}
    if training.clusters is not None:
        metadata["groups"] = training.clusters
    if hasattr(type(learner), "takes_view"):
        if not np.isscalar(getattr(learner, "cv", 0)):  # the user's splitter may need a seed
            learner = seeded_copy(learner, seed)
        model = fit_builtin(learner, _our_form(learner, X), y, metadata, seed)
        return Fitted(model, labels=labels)

    def fit(table: Any) -> Any:
        model = seeded_copy(learner, seed)
        fit_with(model, table, y, metadata)
        return model

    return Fitted(*fit_and_read(learner, fit, X), labels)


def fit_builtin(learner: Any, X: Any, y: Any, metadata: dict[str, Any], seed: int | None) -> Any:
    """Fit a copy of one of our own learners. Cloning it would take as long as most fits."""
    model = copy(learner)
    if getattr(model, "random_state", 0) is None:
        model.random_state = seed
    taken = {name: value for name, value in metadata.items() if _fit_takes(type(model), name)}
    return model.fit(X, y, **taken)


_fit_takes: Callable[[type, str], bool] = cache(has_fit_parameter)


def _labels_for(learner: Any, labels: tuple[Any, ...]) -> tuple[Any, ...]:
    """The user's labels if the learner names its classes by them. Others get class numbers."""
    named: set[Any] = set()
    for part in parts(learner) if labels else ():
        if is_frozen(part):
            named.update(getattr(part, "classes_", ()))
        elif isinstance(settings(part).get("class_weight"), dict):
            named.update(part.class_weight)
    return labels if named and named <= set(labels) else ()


def _our_form(model: Any, X: Covariates) -> Any:
    return X if model.takes_view is None else X.view(model.takes_view)
