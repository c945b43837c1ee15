"""Does the effect vary, and with what? The test itself is in `sign_flips`."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

from catehal.analysis import Analysis
from catehal.effects.arms import stack, stacked
from catehal.effects.held_out import sorted_table
from catehal.effects.sign_flips import N_FLIPS, Evidence, evidence, p_value
from catehal.hal.inference.intervals import Request, estimates
from catehal.inputs.options import child_seed
from catehal.runtime.notices import warn
from catehal.runtime.parallel import one_thread

_IMPORTANCE_ROWS = 2_000


class HeterogeneityTest:
    """A test that the effect, as a difference, is the same for all values of the effect modifiers.

    With several arms it is one test for them all, and each table has an outer index level `arm`.

    Attributes
    ----------
    p_value : float
        Of the hypothesis that the effect is constant.
    statistic : float
        The p-value as a one-sided z score.
    by_modifier : pandas.DataFrame
        A test of interaction for each modifier, taken alone and not holding the others fixed: its
        `p_value`, and an `adjusted_p_value` that allows for all the modifiers and arms.
    calibration : pandas.DataFrame
        By quintile of the held-out predicted effect: its mean (`predicted`), and the average
        effect that was found there. It is `sorted_effects` with five groups.
    importance : pandas.Series
        By modifier, largest first: its share of the variation in the fitted effects.
    """

    def __init__(self, analysis: Analysis, level: float = 0.95) -> None:
        self._analysis, self._level = analysis, level
        if not analysis.positions:
            warn("The model has no covariates, so there is nothing for the effect to vary with.")
            self.p_value = self.statistic = np.nan
            columns, index = ["p_value", "adjusted_p_value"], pd.Index([], name="modifier")
            self.by_modifier = pd.DataFrame(index=index, columns=columns, dtype=float)
            return
        with one_thread():
            by_pair = [
                pair.cached(("heterogeneity", pair.arms), partial(evidence, pair))
                for pair in analysis.pairs()
            ]
        overall = logsumexp([pair.overall for pair in by_pair], axis=0)
        tail = len(by_pair) * min(pair.tail for pair in by_pair)
        self.p_value = float(p_value(overall[0], overall[1:], tail))
        self.statistic = float(-ndtri(np.clip(self.p_value, 1e-300, 1 - 1 / N_FLIPS)))
        index = pd.Index(analysis.modifiers.encoder.names, name="modifier")
        self.by_modifier = stacked(analysis, [t.set_axis(index) for t in modifier_tests(by_pair)])

    def __repr__(self) -> str:
        return f"HeterogeneityTest(statistic={self.statistic:.3g}, p_value={self.p_value:.3g})"

    @cached_property
    def calibration(self) -> pd.DataFrame:
        table = sorted_table(self._analysis, 5, self._level, screen=True)
        return table.drop(columns="p_equal").rename_axis(index={"group": "fifth"})

    @cached_property
    def importance(self) -> pd.Series:
        return stack(self._analysis, _importance)


def modifier_tests(by_pair: list[Evidence]) -> list[pd.DataFrame]:
    """Return, for each pair, each modifier's p-value: alone, and adjusted for all the modifiers and
    pairs.

    The adjustment is Westfall and Young's. Every flip of the signs gets a p-value for each test, as
    the data do, and an adjusted p-value is the share of flips whose least one is as small. So the
    adjusted values keep the order of the raw ones. Beyond every flip, it is Bonferroni's.
    """
    statistics = np.hstack([pair.by_modifier for pair in by_pair])
    tails = np.concatenate([pair.tail_by_modifier for pair in by_pair])
    n_draws, n_tests = statistics.shape
    alone = np.array([p_value(s[0], s[1:], t) for s, t in zip(statistics.T, tails, strict=True)])
    least = rankdata(-statistics.round(9), method="max", axis=0).min(axis=1) / n_draws
    as_small = np.mean(least[:, None] <= np.maximum(alone, 1 / n_draws), axis=0)
    adjusted = np.clip(as_small, alone, n_tests * alone)
    table = pd.DataFrame({"p_value": alone, "adjusted_p_value": adjusted})
    return [table.iloc[rows] for rows in np.split(np.arange(n_tests), len(by_pair))]


def _importance(pair: Analysis) -> pd.Series:
    """Total-effect indices: how far the fit moves when one modifier is another row's, as shares."""
    weights, values, encoder = pair.rows.weights, pair.modifiers.values, pair.modifiers.encoder
    rng = np.random.default_rng(child_seed(pair.seed, 4))
    rows, others = rng.choice(len(weights), (2, _IMPORTANCE_ROWS), p=weights / weights.sum())
    fitted, moves = estimates(pair.hal, values[:, rows], Request()), np.zeros(len(values))
    for j in {feature.column for feature in encoder.features}:
        mixed = values[:, rows]
        mixed[j] = values[j, others]
        moves[j] = np.mean((estimates(pair.hal, mixed, Request()) - fitted) ** 2)
    shares = moves / moves.sum() if moves.any() else moves
    index = pd.Index(encoder.names, name="modifier")
    return pd.Series(shares, index, name="share").sort_values(ascending=False, kind="stable")
