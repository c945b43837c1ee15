"""Getting the weights and the clusters to every estimator inside a learner that takes them.

Weights go to the estimators that predict, and clusters to whatever takes `groups`. They go by plain
keywords where those reach, and otherwise by scikit-learn's metadata routing, in which the user's
requests stand. Its automatic requests are off, so a learner means the same in every version.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from inspect import Parameter, signature
from typing import Any

from sklearn import config_context, get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from catehal.nuisance.composite import (
    is_frozen,
    is_search,
    library,
    members,
    offers,
    parts,
    settings,
)

WEIGHTS, GROUPS = "sample_weight", "groups"


def fit_with(model: Any, X: Any, y: Any, metadata: dict[str, Any]) -> None:
    """Fit `model`, our own copy, with as much of `metadata` as it takes."""
    with _routing(False):
        metadata = {name: value for name, value in metadata.items() if _takes(model, name)}
        keywords, routed = _keywords(model, list(metadata))
    if not metadata:
        model.fit(X, y)
        return
    with _routing(routed):
        model.fit(X, y, **{keyword: metadata[name] for name, keyword in keywords.items()})


def unweighted(model: Any) -> list[Any]:
    """The estimators in `model`, our own copy, that `fit_with` would fit without weights."""
    if is_frozen(model):
        return []
    with _routing(False):
        is_reached = _takes(model, WEIGHTS) and _keywords(model, [WEIGHTS])[0]
    return _left_out(model) if is_reached else [model]


def _routing(enabled: bool) -> AbstractContextManager[Any]:
    wanted = {"enable_metadata_routing": enabled, "enable_metadata_auto_requests": False}
    return config_context(**{name: wanted[name] for name in wanted.keys() & get_config().keys()})


def _left_out(model: Any) -> list[Any]:
    if is_frozen(model):
        return []
    if not _takes(model, WEIGHTS):
        return [model]
    if has_fit_parameter(model, WEIGHTS) and "estimators" not in settings(model):
        return []
    return [part for member in members(model) for part in _left_out(member)]


def _takes(model: Any, name: str) -> bool:
    """Whether `model` can be fitted with `name`, for itself or for some of its members."""
    if is_frozen(model) or not hasattr(model, "fit"):
        return False
    given, inner = settings(model), members(model)
    if name == GROUPS and any(_splits_by_group(part) for part in parts(model)):
        return True
    if is_search(model):  # every candidate is handed the same arguments
        return all(_takes(member, name) for member in inner)
    if given.get("final_estimator") is not None and not _takes(model.final_estimator, name):
        return False  # a stack hands it all that it gets
    if has_fit_parameter(model, name) and "estimators" not in given:
        return True
    kinds = [parameter.kind for parameter in signature(model.fit).parameters.values()]
    return Parameter.VAR_KEYWORD in kinds and any(_takes(member, name) for member in inner)


def _splits_by_group(model: Any) -> bool:
    splitter = settings(model).get("cv")
    if isinstance(splitter, str) or not hasattr(splitter, "split"):
        return False
    asks = get_routing_for_object(splitter).consumes("split", [GROUPS])
    return bool(asks) or (library(splitter) != "sklearn" and is_search(model))


def _keywords(model: Any, names: list[str]) -> tuple[dict[str, str], bool]:
    """The keyword for each of `names` that can be delivered, and whether routing must be on."""
    plain = {name: keyword for name in names if (keyword := _plain_keyword(model, name))}
    is_bare = not members(model)
    if len(plain) == len(names) and (is_bare or not any(map(_has_requests, parts(model)))):
        return plain, False
    with _routing(True):
        try:
            _request(model, names)
            reached = get_routing_for_object(model).consumes("fit", names)
        except NotImplementedError:  # AdaBoost, for one, has no routing
            return plain, False
    return {name: name for name in names if name in reached}, True


def _plain_keyword(model: Any, name: str) -> str | None:
    """The keyword that, without routing, carries `name` to all that take it; if there is one."""
    if not _takes(model, name):
        return None
    inner = members(model)
    if isinstance(model, Pipeline):
        steps = model.steps if name == GROUPS else model.steps[-1:]
        takers = [(label, step) for label, step in steps if _takes(step, name)]
        keyword = _plain_keyword(takers[0][1], name) if len(takers) == 1 else None
        return keyword and f"{takers[0][0]}__{keyword}"
    wanted = {_plain_keyword(member, name) for member in inner if _takes(member, name)}
    if name == GROUPS and (is_search(model) or isinstance(model, RFECV)):  # for its splitter
        return None if wanted else name
    if "estimators" in settings(model):
        everyone = [*inner, settings(model).get("final_estimator")]
        keywords = {_plain_keyword(part, name) for part in everyone if part is not None}
        return name if keywords == {name} == {WEIGHTS} else None
    if has_fit_parameter(model, name):
        return name if wanted <= {name} else None
    passes_on = is_search(model) or isinstance(model, TransformedTargetRegressor)
    return wanted.pop() if len(wanted) == 1 and (passes_on or library(model) != "sklearn") else None


def _requests(part: Any, method: str) -> dict[str, Any]:
    """What the part asks for on its own account: True, False, an alias, or None if unset."""
    if is_frozen(part) or not hasattr(part, f"set_{method}_request"):
        return {}
    try:
        routing = get_routing_for_object(part)
    except NotImplementedError:
        return {}
    if isinstance(routing, MetadataRouter):
        itself = dict(routing).get("$self_request")
        return getattr(itself.router, method).requests if itself else {}
    return getattr(routing, method).requests


def _has_requests(part: Any) -> bool:
    return _requests(part, "fit").get(WEIGHTS) is not None


def _request(model: Any, names: list[str]) -> None:
    """Fill in the requests that the user left unset."""
    predictors = {id(part) for part in _predictors(model)}
    for part in parts(model):
        for method in ("fit", "score"):
            for name, request in list(_requests(part, method).items()):
                if name in names and request is not False:
                    wanted = request is not None or name == GROUPS or id(part) in predictors
                    getattr(part, f"set_{method}_request")(**{name: wanted})
        scoring = settings(part).get("scoring")
        if isinstance(part, LogisticRegressionCV) and scoring in (None, "warn"):
            scoring = "accuracy"  # what those stand for; left unnamed, it could not be weighted
        if (
            scoring
            and WEIGHTS in names
            and isinstance(get_routing_for_object(part), MetadataRouter)
        ):
            part.set_params(scoring=_weighted(scoring))


def _predictors(model: Any) -> list[Any]:
    """Return the model and all that predict on its behalf, which leaves out a pipeline's earlier
    steps.
    """
    inner = [*members(model), settings(model).get("final_estimator")]
    if is_search(model):  # its members are copies
        grids = [value for name, value in settings(model).items() if name.startswith("param_")]
        inner = [model.estimator, *(part for part in parts(grids) if offers(part, "predict"))]
    return [model, *(each for part in inner if part is not None for each in _predictors(part))]


def _weighted(scoring: Any) -> Any:
    if isinstance(scoring, Mapping):
        return {name: _weighted(scorer) for name, scorer in scoring.items()}
    if isinstance(scoring, list | tuple | set):
        return {name: _weighted(name) for name in scoring}
    scorer = get_scorer(scoring)
    if _requests(scorer, "score").get(WEIGHTS, False) not in (True, False):
        return scorer.set_score_request(sample_weight=True)
    return scorer
