"""From the flags to an estimator, and to what it is asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from catehal.cli import lists
from catehal.cli.files.text import spelling_key
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor
from catehal.inputs.options import suggestion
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
    subgroups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        Request(self.level, self.selector, self.method, self.conservative, self.simultaneous)

    def among(self, covariates: Sequence[str]) -> "Question":
        """Return the question with the entries of --subgroups split, and spelt as these covariates
        are.
        """
        by_key = {spelling_key(name): name for name in covariates}
        names = [
            name
            for entry in self.subgroups
            for name in ([entry] if spelling_key(entry) in by_key else lists.split(entry))
        ]
        for name in (name for name in names if spelling_key(name) not in by_key):
            raise ValueError(
                f"--subgroups {name!r} is not a covariate.{suggestion(name, covariates)} Add it to "
                "--covariates if it was measured before treatment; if not, its subgroups cannot "
                "be compared."
            )
        spelt = (name if name in covariates else by_key[spelling_key(name)] for name in names)
        return replace(self, subgroups=tuple(dict.fromkeys(spelt)))

    @property
    def of_summary(self) -> dict[str, Any]:
        subgroups = list(self.subgroups) or None
        return {
            "level": self.level,
            "scale": self.scale,
            "target": self.target,
            "subgroups": subgroups,
        }

    @property
    def of_rows(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("target", "subgroups")
        }
