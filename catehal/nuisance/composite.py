"""What a scikit-learn estimator is made of, read from its parameters."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline


def unfitted_copy(learner: Any) -> Any:
    """A clone, or a plain copy of a learner that cannot be cloned, as CatBoost's often cannot."""
    try:
        return clone(learner, safe=False)
    except RuntimeError:  # its constructor copies a list, and `clone` demands the very same one
        return deepcopy(learner)


def settings(learner: Any) -> dict[str, Any]:
    return learner.get_params(deep=False) if hasattr(learner, "get_params") else {}


def library(learner: Any) -> str:
    """Return the name of the package that defines the learner."""
    return type(learner).__module__.partition(".")[0]


def is_in_library(learner: Any) -> bool:
    """Whether it is one of the default learners, which read only the encoded matrix."""
    return getattr(type(learner), "takes_view", None) == "matrix"


def is_frozen(learner: Any) -> bool:
    return type(learner).__name__ == "FrozenEstimator"


def is_search(learner: Any) -> bool:
    return any(name in settings(learner) for name in ("param_grid", "param_distributions"))


def parts(value: Any) -> Iterator[Any]:
    """A user's learner and every estimator in it or in its grid, but none inside a frozen one."""
    if isinstance(value, type) or is_in_library(value):
        return
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from parts(item)
    elif hasattr(value, "fit") or hasattr(value, "get_params"):
        yield value
        if not is_frozen(value):
            yield from parts(settings(value))


def members(learner: Any) -> list[Any]:
    """The estimators that predict on its behalf: a pipeline's last step, or those that it wraps."""
    if isinstance(learner, Pipeline):
        return [learner.steps[-1][1]]
    if is_search(learner):
        return _candidates(learner)
    given = settings(learner)
    inner = [given.get("estimator"), given.get("regressor")]
    inner += [pair[-1] for pair in given.get("estimators") or () if isinstance(pair, tuple | list)]
    return [member for member in inner if hasattr(member, "fit")]


def _candidates(search: Any) -> list[Any]:
    """The searched estimator, with each step or list that the search may put into it."""
    grids = settings(search).get("param_grid") or settings(search).get("param_distributions") or {}
    candidates = []
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        steps = {
            name: values
            for name, values in grid.items()
            if isinstance(values, list | tuple)
            and any(hasattr(value, "fit") or np.iterable(value) for value in values)
        }
        first = {name: values[0] for name, values in steps.items()}
        choices = [first | {name: value} for name, values in steps.items() for value in values]
        candidates += [
            unfitted_copy(search.estimator).set_params(**unfitted_copy(choice))
            for choice in choices
        ]
        if not steps:
            candidates.append(search.estimator)
    return candidates or [search.estimator]


def offers(learner: Any, method: str) -> bool:
    """Whether it will have the method once it is fitted."""
    if hasattr(learner, method):
        return True
    if not hasattr(type(learner), method):
        return False
    if "final_estimator" in settings(learner):  # a stack makes its default one as it is fitted
        return learner.final_estimator is None
    inner = members(learner)
    return bool(inner) and all(offers(member, method) for member in inner)


def classifies(learner: Any) -> bool:
    has_tags = hasattr(learner, "__sklearn_tags__")
    return offers(learner, "predict_proba") or (has_tags and is_classifier(learner))
