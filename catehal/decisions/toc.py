"""The targeting operator characteristic (TOC) of a priority, its areas, and their influence.

Rows are sorted by falling priority, and tied rows share their mean score and their mean weight.
With weights w that sum to one, q their running sum, and D the scores less their mean,

    TOC(q) = the mean of D in the top share q
    AUTOC  = Σ w TOC(q)
    Qini   = Σ w q TOC(q)

(Yadlowsky, Fleming, Shah, Brunskill and Wager, 2025). A row's influence is the derivative with
respect to its weight, so it allows for the ranks being estimated too.
"""

from dataclasses import dataclass

import numpy as np

from catehal.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Statistics:
    estimate: Floats
    influence: Floats  # (statistics, n), in the rows' own order
    multiplier: Floats  # (statistics, n): the estimate is Σ w multiplier score


class Targeting:
    """Scores sorted by a priority. All weights are positive."""

    def __init__(self, scores: Floats, priority: Floats, weights: Floats) -> None:
        self._tie: Ints = np.unique(-priority, return_inverse=True)[1]
        self._sizes = np.bincount(self._tie)
        weights = weights / weights.sum()
        self._centred = scores - weights @ scores
        self._tie_weights = np.bincount(self._tie, weights)
        self._tie_means = np.bincount(self._tie, weights * self._centred) / self._tie_weights
        if len(self._sizes) == 1:  # or rounding would be taken for a finding
            self._centred, self._tie_means = np.zeros(len(scores)), np.zeros(1)

    def areas(self) -> Statistics:
        """AUTOC and Qini. With sums over the rows j that come no earlier than the row itself,

        influence on AUTOC = TOC(q) + D (Σ w_j / q_j - 1) - Σ w_j TOC(q_j) / q_j - AUTOC
        influence on Qini  = q TOC(q) + D (Σ w_j - the mean of q) - 2 Qini
        """
        w = np.repeat(self._tie_weights / self._sizes, self._sizes)
        q = w.cumsum()
        toc = (w * np.repeat(self._tie_means, self._sizes)).cumsum() / q
        autoc, qini = w @ toc, w @ (q * toc)

        def onwards(values: Floats) -> Floats:
            return values[::-1].cumsum()[::-1]

        def by_row(values: Floats) -> Floats:
            starts = self._sizes.cumsum() - self._sizes
            return (np.add.reduceat(values, starts) / self._sizes)[self._tie]

        multiplier = np.array([by_row(onwards(w / q) - 1), by_row(onwards(w) - w @ q)])
        of_rank = [by_row(toc - onwards(w * toc / q) - autoc), by_row(q * toc - 2 * qini)]
        return Statistics(np.array([autoc, qini]), multiplier * self._centred + of_rank, multiplier)

    def curve(self, shares: Floats) -> Statistics:
        """TOC at each share q; a tie that straddles q counts in part.

            influence = (top / q - 1) (D - the mean of D at the cut-off) - TOC(q)

        where `top` is the part of the row that lies in the top share.
        """
        ends = np.append(0, self._tie_weights.cumsum())
        totals = np.append(0, (self._tie_weights * self._tie_means).cumsum())
        toc = np.where(shares < 1, np.interp(shares, ends, totals) / shares, 0)
        width = len(self._tie) ** (-1 / 3) / 2  # the rate that suits a local mean of a rough curve
        low, high = np.maximum(shares - width, 0), np.minimum(shares + width, 1)
        at_cut_off = (np.interp(high, ends, totals) - np.interp(low, ends, totals)) / (high - low)
        top = np.clip((shares[:, None] - ends[:-1]) / self._tie_weights, 0, 1)
        multiplier = np.where(shares[:, None] < 1, top / shares[:, None] - 1, 0)[:, self._tie]
        if len(self._sizes) == 1:
            multiplier[:] = 0
        influence = multiplier * (self._centred - at_cut_off[:, None]) - toc[:, None]
        return Statistics(toc, influence, multiplier)
