"""Fitting any scikit-learn estimator to checked covariates."""

import re
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from catehal.inputs.covariates import Covariates, Levels, distinct_names
from catehal.inputs.options import child_seed
from catehal.nuisance.composite import is_frozen, library, offers, parts, settings
from catehal.nuisance.reading import Reading, readings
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
    levels: Levels = field(default_factory=dict)  # what its training rows held
    labels: tuple[Any, ...] = ()  # the user's labels, if the model's classes are those

    def _call(self, method: str, X: Covariates) -> Floats:
        function, reading = getattr(self.model, method), self.reading
        if reading is None:
            result = function(_our_form(self.model, X))
        else:
            strict = {j: self.levels[j] for j in reading.strict if j in self.levels}
            try:
                result = function(_form(X, reading, strict))
            except Exception:
                if not reading.undeclared:
                    raise
                # Code that declares nothing may refuse what its training rows did not hold.
                result = function(_form(X, reading, self.levels))
        result = np.asarray(result, dtype=float)
        if not np.isfinite(result).all():
            raise ValueError(f"{type(self.model).__name__} predicted missing or infinite values.")
        return result

    def mean(self, X: Covariates) -> Floats:
        return self._call("predict", X).reshape(len(X))

    def by_class(self, X: Covariates) -> Floats:
        """Probabilities, with a column for each of the model's own `classes_`."""
        return self._call("predict_proba", X)

    def probabilities(self, X: Covariates, n_classes: int) -> Floats:
        """(n, n_classes), with zero for a class that was not in the training rows."""
        classes = getattr(self.model, "classes_", self.labels or range(n_classes))
        numbers = [self.labels.index(own) for own in classes] if self.labels else classes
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
    learner = clone(learner, safe=False)
    for number, part in enumerate(parts(learner)):
        own, changes = settings(part), dict[str, Any]()
        if own.get("random_state", 0) is None:
            changes["random_state"] = child_seed(seed, number)
        if getattr(own.get("cv"), "random_state", 0) is None:
            own["cv"].random_state = child_seed(seed, number, 1)  # a copy of a shuffling splitter
        # None is one thread in scikit-learn, but every core in LightGBM.
        one = None if library(part) == "sklearn" else 1
        changes |= {name: one for name in _THREAD_SETTINGS if own.get(name, one) != one}
        if changes:
            part.set_params(**changes)
    return learner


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
    errors, options = [], readings(learner, X)
    for reading in options:
        model = seeded_copy(learner, seed)
        try:
            fit_with(model, _form(X, reading, {}), y, metadata)
        except Exception as error:
            errors.append(error)
        else:
            return Fitted(model, reading, _levels(X, reading), labels)
    if options[0].encoded:
        errors[0].add_note("The learner was given the covariates encoded as numbers.")
    raise errors[0]


def fit_builtin(learner: Any, X: Any, y: Any, metadata: dict[str, Any], seed: int | None) -> Any:
    """Fit a copy of one of our own learners. Cloning it would take as long as most fits."""
    model = copy(learner)
    if getattr(model, "random_state", 0) is None:
        model.random_state = seed
    taken = {name: own for name, own in metadata.items() if _fit_takes(type(model), name)}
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


def _levels(X: Covariates, reading: Reading) -> Levels:
    if reading.undeclared:
        return X.levels(range(len(X.values)), reading.strict)
    return X.levels(reading.strict, reading.strict)


def _our_form(model: Any, X: Covariates) -> Any:
    return X if model.takes_view is None else X.view(model.takes_view)


def _form(X: Covariates, reading: Reading, levels: Levels) -> Any:
    table = X.view("encoded") if reading.encoded else X.own_columns(reading.fill, levels)
    if reading.plain_names and isinstance(table, pd.DataFrame):
        names = [re.sub(r'[][<{}:,"]|[^\S ]', "_", str(name)) for name in table.columns]
        return table.set_axis(distinct_names(names), axis=1)
    return table
