"""Where an estimator's methods turn off to Dask frames and pooled fits."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

ROW_LEVEL = ("hal_", "pseudo_outcomes_", "propensity_", "outcome_predictions_")


def is_dask_frame(data: object) -> bool:
    """Whoever holds a Dask frame or series has imported Dask already."""
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def over_blocks(method: Method) -> Method:
    """Send a call to `routes` if its table is a Dask frame, or the model was fitted in blocks."""
    signature = inspect.signature(method)

    @wraps(method)
    def routed(model: Any, *args: Any, **kwargs: Any) -> Any:
        if model._pooled is None and not any(map(is_dask_frame, (*args, *kwargs.values()))):
            return method(model, *args, **kwargs)
        from catehal.blocks.routes import route

        bound = signature.bind(model, *args, **kwargs)
        bound.apply_defaults()
        return route(model, method, dict(list(bound.arguments.items())[1:]))

    return cast(Method, routed)


class NotKept:
    """Says why a pooled model lacks an attribute. An ordinary fit sets its own over this."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None or model._pooled is None:
            raise AttributeError(f"The model has no {self.name} until it is fitted.")
        raise AttributeError(
            f"A model that was fitted in blocks has no {self.name}: each block has its own, and "
            "the rows stay on the workers. To look at it, fit a sample that fits in memory."
        )
