"""The best rule for given predictions: treat where the net benefit passes a cut-off."""

from dataclasses import dataclass

import numpy as np

from catehal.runtime.arrays import Bools, Floats, Ints

TIE = 1e-10  # relative: predictions for equal profiles can differ in their last digits


@dataclass(frozen=True)
class Threshold:
    """A row gets its best arm if that arm's net benefit over the control passes `cut_off`.

    A share `chance` of the rows at the cut-off get it by lottery, which spends a budget in full
    even where many rows are alike (Luedtke and van der Laan, 2016).
    """

    cut_off: float = 0.0
    chance: float = 0.0
    tolerance: float = 0.0

    def is_tied(self, benefits: Floats) -> Bools:
        return np.abs(benefits.max(axis=1) - self.cut_off) <= self.tolerance

    def assign(self, benefits: Floats, weights: Floats, seed: int) -> Ints:
        """Each row's arm, from `benefits`, (n, arms but the control)."""
        treated = benefits.max(axis=1) - self.cut_off > self.tolerance
        tied = np.random.default_rng(seed).permutation(np.flatnonzero(self.is_tied(benefits)))
        if self.chance > 0:
            room = self.chance * weights[tied].sum() * (1 + 1e-9)
            treated[tied[weights[tied].cumsum() <= room]] = True
        return np.where(treated, 1 + benefits.argmax(axis=1), 0)


def find_threshold(benefits: Floats, weights: Floats, budget: float) -> Threshold:
    """The lowest cut-off, from zero up, at which the weighted share treated is within `budget`."""
    best, allowance = benefits.max(axis=1), budget * weights.sum()
    tolerance = TIE * float(np.abs(best).max())
    if weights @ (best > tolerance) <= allowance * (1 + 1e-9):
        return Threshold(tolerance=tolerance)
    order = np.argsort(-best)
    cut_off = best[order[np.searchsorted(weights[order].cumsum(), allowance, side="right")]]
    margin = best - cut_off
    above, tied = weights @ (margin > tolerance), weights @ (np.abs(margin) <= tolerance)
    return Threshold(float(cut_off), float(np.clip((allowance - above) / tied, 0, 1)), tolerance)
