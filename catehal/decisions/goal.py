"""What a treatment rule is to achieve: the outcome's direction, the arms' costs and a budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs import options
from catehal.inputs.columns import Label, label_key
from catehal.inputs.options import bad_option
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed

MAX_DEPTH = 10


@dataclass(frozen=True)
class Goal:
    higher_is_better: bool
    costs: Floats  # by arm, the control first, in the outcome's units
    budget: float  # the largest share that may get an arm other than the control
    max_depth: int | None  # None for a rule that is no tree

    @property
    def sign(self) -> int:
        return 1 if self.higher_is_better else -1

    def benefits(self, effects: Floats) -> Floats:
        """Effects against the control, (n, arms - 1), net of cost and with more always better."""
        return self.sign * effects - (self.costs[1:] - self.costs[0])


def read_goal(
    labels: list[Label], cost: Any, budget: Any, max_depth: Any, higher_is_better: Any
) -> Goal:
    options.check_flag("higher_is_better", higher_is_better)
    if budget is not None and not (_is_number(budget) and 0 < budget <= 1):
        raise bad_option(
            "budget",
            budget,
            "must be the largest share that may be treated: above 0 and at "
            "most 1, such as 0.2 for 20%. Leave it out for no limit.",
        )
    if max_depth is not None and not (options.is_whole(max_depth) and 1 <= max_depth <= MAX_DEPTH):
        raise bad_option(
            "max_depth",
            max_depth,
            f"must be a whole number from 1 to {MAX_DEPTH}, or left out "
            "for a rule that is not a tree.",
        )
    return Goal(
        higher_is_better=bool(higher_is_better),
        costs=_read_costs(cost, labels),
        budget=1.0 if budget is None else float(budget),
        max_depth=None if max_depth is None else int(max_depth),
    )


def _read_costs(cost: Any, labels: list[Label]) -> Floats:
    example = "{" + ", ".join(f"{label!r}: {k}" for k, label in enumerate(labels)) + "}"
    if isinstance(cost, Mapping | pd.Series):
        given = {label_key(label): own for label, own in cost.items()}
        keys = [label_key(label) for label in labels]
        if not set(keys[1:]) <= set(given) <= set(keys):
            raise ValueError(
                f"cost names {listed(cost.keys(), 20) or 'no arm'}, but the arms are "
                f"{listed(labels, 20)}. Give a cost for each, such as {example}; only the "
                "control's may be left out."
            )
        costs = [given.get(key, 0.0) for key in keys]
    elif isinstance(cost, list | tuple) or np.ndim(cost) == 1:
        costs = list(cost)
        if len(costs) != len(labels):
            raise ValueError(
                f"cost has length {len(costs):,}, but there are {len(labels)} arms "
                f"({listed(labels, 20)}). Give one number, or one for each arm, such as {example}."
            )
    else:
        costs = [0.0] + [cost] * (len(labels) - 1)
    for own in costs:
        if not (_is_number(own) and np.isfinite(own)):
            raise bad_option(
                "cost",
                ...,
                f"must be a finite number in the outcome's units, or one for each arm such as "
                f"{example}, but has {own!r:.60}.",
            )
    return np.array(costs, dtype=float)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
