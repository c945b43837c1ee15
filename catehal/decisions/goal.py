"""What a treatment rule is to achieve: the outcome's direction, the arms' costs and a budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs import options
from catehal.inputs.arms import MAX_ARMS
from catehal.inputs.columns import Label, label_key
from catehal.inputs.options import bad_option, suggestion
from catehal.inputs.rows import Rows
from catehal.inputs.vectors import read_numbers
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice, Option, listed

MAX_DEPTH = 10


@dataclass(frozen=True)
class Goal:
    """Giving a row an arm costs the arm's entry in `costs` times the row's price."""

    higher_is_better: bool
    costs: Floats  # by arm, the control first
    prices: Floats  # by training row: its value in `cost_column`, or else one
    cost_column: str | None
    budget: float  # the largest share of Σ w price that may get an arm other than the control
    max_depth: int | None  # None for a rule that is no tree
    min_leaf: int

    @property
    def sign(self) -> int:
        return 1 if self.higher_is_better else -1

    def benefits(self, effects: Floats, prices: Floats) -> Floats:
        """Effects against the control, (n, arms - 1), net of cost and with more always better."""
        return self.sign * effects - np.outer(prices, self.costs[1:] - self.costs[0])


def read_goal(
    rows: Rows,
    labels: list[Label],
    *,
    cost: Any = 0.0,
    budget: Any = None,
    max_depth: Any = None,
    min_leaf: Any = None,
    higher_is_better: Any = True,
) -> Goal:
    """The user's options, checked. `labels` are those of the arms, the control first."""
    options.check_flag("higher_is_better", higher_is_better)
    if budget is not None and not (_is_number(budget) and 0 < budget <= 1):
        share = (
            "of the cost of treating everyone" if isinstance(cost, str) else "that may be treated"
        )
        raise bad_option(
            "budget",
            budget,
            f"must be the largest share {share}: above 0 and at most 1, such as 0.2 for 20%. "
            "Leave it out for no limit.",
        )
    if max_depth is not None and not (options.is_whole(max_depth) and 1 <= max_depth <= MAX_DEPTH):
        raise bad_option(
            "max_depth",
            max_depth,
            f"must be a whole number from 1 to {MAX_DEPTH}, or left out "
            "for a rule that is not a tree.",
        )
    if min_leaf is not None:
        _check_min_leaf(min_leaf, max_depth, int(rows.counted.sum()))
    column, prices = None, np.ones(rows.n)
    if isinstance(cost, str):
        (column, prices), cost = _read_cost_column(rows, cost, budget), 1.0
    return Goal(
        higher_is_better=bool(higher_is_better),
        costs=_read_costs(cost, labels),
        prices=prices,
        cost_column=column,
        budget=1.0 if budget is None else float(budget),
        max_depth=None if max_depth is None else int(max_depth),
        min_leaf=1 if min_leaf is None else int(min_leaf),
    )


def _check_min_leaf(min_leaf: Any, max_depth: Any, n_rows: int) -> None:
    if max_depth is None:
        raise ValueError(
            Notice(
                "leaf_without_tree",
                "{min_leaf} is for a tree. Add {max_depth}, or leave it out.",
                min_leaf=Option("min_leaf"),
                max_depth=Option("max_depth", 2),
            )
        )
    if not (options.is_whole(min_leaf) and 1 <= min_leaf <= n_rows / 2):
        raise bad_option(
            "min_leaf",
            min_leaf,
            f"must be a whole number of rows from 1 to {n_rows // 2:,}, which is half the study.",
        )


def _read_cost_column(rows: Rows, name: str, budget: float | None) -> tuple[str, Floats]:
    encoder = rows.covariates.encoder
    if name not in encoder.names:
        raise bad_option(
            "cost",
            ...,
            f"must be a finite number or a covariate's name, but is {name!r:.60}."
            f"{suggestion(name, encoder.names)} The covariates are {listed(encoder.names, 12)}.",
        )
    position = encoder.names.index(name)
    if encoder.columns[position].kind not in ("number", "boolean"):
        raise bad_option("cost", name, "must hold numbers, in the outcome's units.")
    values = np.where(rows.counted, rows.covariates.values[position], 0)
    prices = read_prices(pd.Series(values, rows.index, name=name), budget or 1.0)
    if not prices.any():
        raise bad_option("cost", name, "is zero in every row. Leave it out.")
    return name, prices


def read_prices(column: pd.Series, budget: float) -> Floats:
    """What treating each row costs, in the training rows or in new ones."""
    title = f"The cost {column.name!r}"
    prices = read_numbers(column, title)
    if budget < 1 and (prices < 0).any():
        row = (prices < 0).argmax()
        raise ValueError(
            f"{title} is {prices[row]:g} in row {column.index[row]}. Under a budget no cost can be "
            "negative. Correct it, or leave the budget out."
        )
    return prices


def _read_costs(cost: Any, labels: list[Label]) -> Floats:
    example = "{" + ", ".join(f"{label!r}: {k}" for k, label in enumerate(labels)) + "}"
    is_by_row = isinstance(cost, pd.Series) and len(cost) > MAX_ARMS
    if isinstance(cost, Mapping | pd.Series) and not is_by_row:
        given = {label_key(label): amount for label, amount in cost.items()}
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
                f"({listed(labels, 20)}). Give one number, or one for each arm, such as {example}. "
                "For a cost that differs by person, name a covariate that holds it."
            )
    else:
        costs = [0.0] + [cost] * (len(labels) - 1)
    for amount in costs:
        if not (_is_number(amount) and np.isfinite(amount)):
            raise bad_option(
                "cost",
                ...,
                f"must be a finite number in the outcome's units, or one for each arm such as "
                f"{example}, but has {amount!r:.60}.",
            )
    return np.array(costs, dtype=float)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
