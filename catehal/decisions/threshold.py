"""The best rule for given predictions: treat where the net benefit passes a cut-off."""

from dataclasses import dataclass

import numpy as np

from catehal.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Threshold:
    """A row gets its best arm if that arm's net benefit over the control passes `cut_off`.

    A row at the cut-off gets it with probability `chance`, which spends a budget in full even where
    many rows are alike (Luedtke and van der Laan, 2016).
    """

    cut_off: float = 0.0
    chance: float = 0.0
    tolerance: float = 0.0  # predictions for equal profiles can differ in their last digits

    def chances(self, benefits: Floats) -> Floats:
        """Each row's probability of each arm, (n, K), from `benefits`, (n, K - 1)."""
        margin = benefits.max(axis=1) - self.cut_off
        treated = np.where(np.abs(margin) <= self.tolerance, self.chance, margin > 0)
        chances = np.zeros((len(benefits), benefits.shape[1] + 1))
        chances[np.arange(len(benefits)), 1 + benefits.argmax(axis=1)] = treated
        chances[:, 0] = 1 - treated
        return chances

    def assign(self, benefits: Floats, seed: int) -> Ints:
        """The lottery draws a fixed number of the tied rows, rounded down to keep to the budget."""
        treated = 1 - self.chances(benefits)[:, 0]
        tied = np.flatnonzero((treated > 0) & (treated < 1))
        winners = np.random.default_rng(seed).permutation(tied)[
            : int(self.chance * len(tied) + 1e-7)
        ]
        treated[winners] = 1
        return np.where(treated == 1, 1 + benefits.argmax(axis=1), 0)


def find_threshold(benefits: Floats, weights: Floats, budget: float) -> Threshold:
    """The lowest cut-off, not below zero, at which the weighted share treated is within `budget`."""
    best, allowance = benefits.max(axis=1), budget * weights.sum()
    tolerance = 1e-10 * float(np.abs(best).max())
    if weights @ (best > tolerance) <= allowance * (1 + 1e-12):
        return Threshold(tolerance=tolerance)
    order = np.argsort(-best)
    cut_off = best[order[np.searchsorted(weights[order].cumsum(), allowance, side="right")]]
    margin = best - cut_off
    above, tied = weights @ (margin > tolerance), weights @ (np.abs(margin) <= tolerance)
    return Threshold(float(cut_off), float(np.clip((allowance - above) / tied, 0, 1)), tolerance)
