"""The scales on which two arms' means are compared."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from scipy.special import expit, logit

from catehal.inputs.options import check_choice
from catehal.inputs.study import Study
from catehal.runtime.notices import Notice, Option

Scale = Literal["difference", "ratio", "odds_ratio"]
SCALES: tuple[str, ...] = get_args(Scale)
_FEW_EVENTS = 10


@dataclass(frozen=True)
class Link:
    """The log of a mean or, if `high` is finite, the logit of its place from `low` to `high`."""

    low: float = 0.0
    high: float = np.inf

    def __call__(self, mean: Any) -> Any:
        if np.isinf(self.high):
            return np.log(mean)
        return logit((mean - self.low) / (self.high - self.low))

    def inverse(self, linear: Any) -> Any:
        if np.isinf(self.high):
            return np.exp(linear)
        return self.low + (self.high - self.low) * expit(linear)

    def slope(self, mean: Any) -> Any:
        return 1 / (mean - self.low) + 1 / (self.high - mean)


def link_of(study: Study, scale: str) -> Link:
    return Link(*study.outcome_range) if scale == "odds_ratio" else Link()


def scale_of_mean(study: Study, arm: int, mean: float) -> str:
    """The scale on which an arm's conditional mean is fitted. `mean` is its overall estimate.

    Risks multiply, and shrinking them on their own scale would understate the highest. So they are
    fitted as log odds, if the arm has enough events.
    """
    low, high = study.outcome_range
    if not (study.is_binary and low < mean < high):
        return "difference"
    known = study.Y[study.counted & study.observed & np.equal(study.A, arm)]
    fewest = min(np.count_nonzero(known == low), np.count_nonzero(known == high))
    return "odds_ratio" if fewest >= _FEW_EVENTS else "difference"


def check_scale(study: Study, scale: str) -> None:
    """Refuse a ratio where it has no meaning."""
    check_choice("scale", scale, SCALES)
    name, least = study.outcome_name, study.outcome_facts.least
    if scale == "odds_ratio" and not study.is_binary:
        raise ValueError(
            Notice(
                "not_binary",
                "{asked} needs a binary outcome, but {name!r} takes more than two values. Use "
                "{other}.",
                asked=Option("scale", scale),
                name=name,
                other=Option("scale", "ratio" if least >= 0 else "difference"),
            )
        )
    if scale == "ratio" and least < 0:
        raise ValueError(
            Notice(
                "negative_outcome",
                "{asked} needs an outcome that is not negative, but {name!r} has negative values, "
                "such as {least:g}. Use {difference}, or an outcome with a true zero.",
                asked=Option("scale", scale),
                name=name,
                least=least,
                difference=Option("scale", "difference"),
            )
        )
    if scale == "ratio" and study.is_binary and study.outcome_range == (1, 2):
        raise ValueError(
            Notice(
                "coded_one_two",
                "The outcome {name!r} is coded 1 and 2, so a ratio of its means is no risk ratio. "
                "{remedy}, or use {odds}.",
                name=name,
                remedy=Notice("recode_outcome", "Recode it as 0 and 1 and refit"),
                odds=Option("scale", "odds_ratio"),
            )
        )
