"""From the flags to an estimator, and to what it is asked."""

from dataclasses import dataclass
from typing import Any

from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor
from catehal.pseudo_outcome.populations import Target
from catehal.pseudo_outcome.scales import Scale

_OF_HAL = {  # each parameter's flag
    "smoothness": "smoothness",
    "max_degree": "max_degree",
    "n_knots": "n_knots",
    "min_support": "min_support",
    "cv": "hal_folds",
}


def make_estimator(kind: type, flags: dict[str, Any]) -> Any:
    """Flags are stored under the names of the parameters. Those not given keep their defaults."""
    given = {name: value for name, value in flags.items() if value is not None}
    if hal := {name: given[flag] for name, flag in _OF_HAL.items() if flag in given}:
        given["hal"] = HALRegressor(**hal)
    return kind(**{name: given[name] for name in kind().get_params() if name in given})


@dataclass(frozen=True)
class Question:
    """What is asked of a fitted model. It is checked now, and not after the fit."""

    level: float = 0.95
    scale: Scale = "difference"
    target: Target = "all"
    selector: str = "auto"
    method: str = "regular"
    conservative: bool = False
    simultaneous: bool = False

    def __post_init__(self) -> None:
        Request(self.level, self.selector, self.method, self.conservative, self.simultaneous)

    @property
    def of_summary(self) -> dict[str, Any]:
        return {"level": self.level, "scale": self.scale, "target": self.target}

    @property
    def of_rows(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "target"}
