"""The best rule for given predictions: treat where the net benefit passes a cut-off.

A budget is spent in full even where many rows tie at the cut-off, by a lottery among them (Luedtke
and van der Laan, 2016). A row's tickets are seeded hashes of the row itself, so the other rows that
are assigned with it make no difference. The first ticket comes from its modifiers. The second comes
from its index label, and matters only for the one profile that the budget has to divide.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.runtime.arrays import Bools, Floats, Ints

TIE = 1e-10  # relative: predictions for equal profiles can differ in their last digits
_SLACK = 1 + 1e-9  # for rounding in a sum of weights


@dataclass(frozen=True)
class Candidates:
    """Rows that a rule may treat."""

    benefits: Floats  # (n, arms but the control), net of cost
    prices: Floats  # what treating each takes from a budget
    values: Floats  # (modifiers, n)
    index: pd.Index

    def tickets(self, rows: Ints, seed: int) -> tuple[Floats, Floats]:
        """Two numbers from 0 to 1 for each of these rows: its profile's, and its label's."""
        # Single precision keeps a ticket through a text file, which can change the last digits.
        profiles = pd.DataFrame(self.values[:, rows].T.astype(np.float32) + 0).fillna(np.inf)
        labels = pd.DataFrame({"label": [str(label) for label in self.index[rows]]}, dtype=object)
        return _uniform(profiles, seed), _uniform(labels, seed)


def _uniform(table: pd.DataFrame, seed: int) -> Floats:
    hashes = pd.util.hash_pandas_object(table.assign(seed=seed), index=False).to_numpy()
    return pd.util.hash_array(hashes) / 2.0**64


@dataclass(frozen=True)
class Threshold:
    """A row gets its best arm if that arm's net benefit passes `cut_off` times the row's price.

    A row at the cut-off gets it if its tickets come before `first_loser`.
    """

    cut_off: float = 0.0
    tolerance: float = 0.0
    seed: int = 0
    first_loser: tuple[float, float] = (0.0, 0.0)

    def margins(self, rows: Candidates) -> Floats:
        return rows.benefits.max(axis=1) - self.cut_off * rows.prices

    def is_tied(self, rows: Candidates) -> Bools:
        is_helped = rows.benefits.max(axis=1) > self.tolerance
        return is_helped & (np.abs(self.margins(rows)) <= self.tolerance)

    def assign(self, rows: Candidates) -> Ints:
        """Return the arm that the rule gives each row."""
        treated, tied = self.margins(rows) > self.tolerance, np.flatnonzero(self.is_tied(rows))
        (of_profile, of_label), (profile, label) = rows.tickets(tied, self.seed), self.first_loser
        treated[tied] = (of_profile < profile) | ((of_profile == profile) & (of_label < label))
        return np.where(treated, 1 + rows.benefits.argmax(axis=1), 0)

    def n_drawn_by_label(self, rows: Candidates) -> int:
        """How many rows have the profile that the budget divides."""
        profile, label = self.first_loser
        of_profile = rows.tickets(np.flatnonzero(self.is_tied(rows)), self.seed)[0]
        return int(np.sum(of_profile == profile)) if label > 0 else 0


def find_threshold(rows: Candidates, weights: Floats, budget: float, seed: int) -> Threshold:
    """The lowest cut-off, from zero up, at which Σ w price over the treated is within the budget.

    `budget` is a share of that sum over all the rows.
    """
    best, spend = rows.benefits.max(axis=1), weights * rows.prices
    threshold = Threshold(tolerance=TIE * float(np.abs(best).max()), seed=seed)
    allowance, is_helped = budget * spend.sum() * _SLACK, best > threshold.tolerance
    if budget == 1 or spend @ is_helped <= allowance:
        return threshold
    paying = np.flatnonzero(is_helped & (spend > 0))
    yields = best[paying] / rows.prices[paying]
    order = np.argsort(-yields)
    cut_off = yields[order[_n_affordable(spend[paying[order]], allowance)]]
    threshold = replace(threshold, cut_off=float(cut_off))
    allowance -= spend @ (threshold.margins(rows) > threshold.tolerance)
    tied = np.flatnonzero(threshold.is_tied(rows) & (spend > 0))
    of_profile, of_label = rows.tickets(tied, seed)
    order = np.lexsort([of_label, of_profile])
    loser = order[_n_affordable(spend[tied[order]], allowance)]
    is_divided = np.any((of_profile == of_profile[loser]) & (of_label < of_label[loser]))
    first_loser = float(of_profile[loser]), float(of_label[loser]) if is_divided else 0.0
    return replace(threshold, first_loser=first_loser)


def _n_affordable(spend: Floats, allowance: float) -> int:
    """How many of these rows, taken in order, fit in an allowance that is too small for all."""
    return min(int(np.searchsorted(spend.cumsum(), allowance, side="right")), len(spend) - 1)
