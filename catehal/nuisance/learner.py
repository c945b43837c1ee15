"""Fitting any scikit-learn estimator to checked covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from catehal.inputs.covariates import Covariates, Levels, View
from catehal.inputs.options import child_seed
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

_LIBRARIES = ("sklearn", "xgboost", "lightgbm", "catboost", "catehal")


@dataclass(frozen=True)
class Training:
    """What a learner learns from."""

    X: Covariates
    y: Floats
    weights: Floats
    clusters: Ints | None

    def take(self, rows: Ints) -> "Training":
        clusters = None if self.clusters is None else self.clusters[rows]
        weights = self.weights[rows]
        return Training(self.X.take(rows), self.y[rows], weights / weights.mean(), clusters)

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights) > 0)


@dataclass(frozen=True)
class Fitted:
    model: Any
    view: View | None  # None: the model reads `Covariates` itself
    levels: Levels | None = None  # of its training rows, if it reads the user's own columns

    def _call(self, method: str, X: Covariates) -> Floats:
        function = getattr(self.model, method)
        if self.view is None:
            return function(X)
        try:
            result = function(X.view(self.view))
        except Exception:
            if self.levels is None:
                raise
            try:  # a rare level may be in none of its training rows
                result = function(X.view(self.view, self.levels))
            except Exception:  # and so may a gap
                result = function(X.view("filled", self.levels))
        result = np.asarray(result, dtype=float)
        if not np.isfinite(result).all():
            raise ValueError(f"{type(self.model).__name__} predicted missing or infinite values.")
        return result

    def mean(self, X: Covariates) -> Floats:
        return self._call("predict", X).reshape(len(X))

    def probabilities(self, X: Covariates, n_classes: int) -> Floats:
        """(n, n_classes), with zero for a class that was not in the training rows."""
        known = self._call("predict_proba", X)
        result = np.zeros((len(X), n_classes))
        result[:, np.asarray(getattr(self.model, "classes_", range(n_classes)), dtype=int)] = known
        return result


def check_learner(learner: Any, what: str, needs: str = "predict") -> None:
    if isinstance(learner, type):
        raise TypeError(f"{what} is a class. Pass an instance: {learner.__name__}().")
    for method in ("fit", needs):
        if not hasattr(learner, method):
            raise TypeError(
                f"{what} must be a scikit-learn estimator with a `{method}` method, but is "
                f"{learner!r:.60}."
            )


def _parameters(learner: Any) -> dict[str, Any]:
    return learner.get_params(deep=True) if hasattr(learner, "get_params") else {}


def seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy in which every random state that was left open is set, with one job."""
    learner = clone(learner, safe=False)
    changes: dict[str, Any] = {}
    for number, (name, value) in enumerate(sorted(_parameters(learner).items())):
        last = name.rpartition("__")[2]
        if last == "random_state" and value is None:
            changes[name] = child_seed(seed, number)
        elif last == "n_jobs" and value is not None:
            changes[name] = None  # folds are already parallel, and threads would reorder sums
        elif last == "cv" and getattr(value, "random_state", 0) is None:
            value.random_state = child_seed(seed, number)  # a copy of a shuffling splitter
    return learner.set_params(**changes) if changes else learner


def keyword_for(learner: Any, argument: str) -> str | None:
    """The keyword that carries `argument` to a learner's fit, if it takes one."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = keyword_for(last, argument)
        return inner and f"{name}__{inner}"
    if has_fit_parameter(learner, argument):
        return argument
    inner_learner = getattr(learner, "estimator", None) or getattr(learner, "regressor", None)
    passes_on = argument == "sample_weight" and (
        has_fit_parameter(learner, "params") or has_fit_parameter(learner, "fit_params")
    )
    return keyword_for(inner_learner, argument) if passes_on and inner_learner else None


def _views(learner: Any) -> tuple[View | None, ...]:
    """The forms of the data to offer, best first."""
    if hasattr(learner, "takes_view"):
        return (learner.takes_view,)
    parts = [learner, *_parameters(learner).values()]
    if any(isinstance(part, ColumnTransformer) for part in parts):
        return ("raw", "filled", "encoded")  # encoding moves the columns that it picks
    prepares_its_own = any(isinstance(part, Pipeline) for part in parts)
    if prepares_its_own or not type(learner).__module__.startswith(_LIBRARIES):
        return ("raw", "encoded", "filled")
    return ("encoded", "raw")


def fit_learner(learner: Any, training: Training, seed: int) -> Fitted:
    """Fit a copy of `learner` to the first form of the covariates that it accepts."""
    checkpoint()
    arguments = {}
    if training.is_weighted and (keyword := keyword_for(learner, "sample_weight")):
        arguments[keyword] = training.weights
    if training.clusters is not None and (keyword := keyword_for(learner, "groups")):
        arguments[keyword] = training.clusters
    errors = []
    for view in _views(learner):
        model = seeded_copy(learner, seed)
        try:
            model.fit(
                training.X if view is None else training.X.view(view), training.y, **arguments
            )
        except Exception as error:
            errors.append(error)
        else:
            levels = training.X.common_levels() if view in ("raw", "filled") else None
            return Fitted(model, view, levels)
    raise errors[0]
