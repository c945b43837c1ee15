"""Does the effect vary, and with what? The test itself is in `sign_flips`."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from catehal.analysis import Analysis
from catehal.effects.arms import stack, stacked
from catehal.effects.average import averages
from catehal.effects.grouping import given_groups
from catehal.effects.held_out import held_out_effects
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
        effect that was found there.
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
        by_pair = [_evidence(pair) for pair in analysis.pairs()]
        overall = logsumexp([pair.overall for pair in by_pair], axis=0)
        tail = len(by_pair) * min(pair.tail for pair in by_pair)
        self.p_value = float(p_value(overall[0], overall[1:], tail))
        self.statistic = float(-ndtri(np.clip(self.p_value, 1e-300, 1 - 1 / N_FLIPS)))
        largest = np.max([pair.by_modifier[1:].max(axis=1) for pair in by_pair], axis=0)
        index = pd.Index(analysis.modifiers.encoder.names, name="modifier")
        tables = [_by_modifier(pair, largest, len(by_pair)).set_axis(index) for pair in by_pair]
        self.by_modifier = stacked(analysis, tables)

    def __repr__(self) -> str:
        return f"HeterogeneityTest(statistic={self.statistic:.3g}, p_value={self.p_value:.3g})"

    @cached_property
    def calibration(self) -> pd.DataFrame:
        return stack(self._analysis, lambda pair: _calibration(pair, self._level))

    @cached_property
    def importance(self) -> pd.Series:
        return stack(self._analysis, _importance)


def _evidence(pair: Analysis) -> Evidence:
    if ("heterogeneity", pair.arms) not in pair.cache:
        with one_thread():
            pair.cache["heterogeneity", pair.arms] = evidence(pair)
    return pair.cache["heterogeneity", pair.arms]


def _by_modifier(pair: Evidence, largest: np.ndarray, n_pairs: int) -> pd.DataFrame:
    """Each modifier's p-value, alone and adjusted for the others.

    The adjustment is Westfall and Young's: against each flip's `largest` statistic.
    """
    n_tests, rows = n_pairs * pair.by_modifier.shape[1], []
    for statistics, tail in zip(pair.by_modifier.T, pair.tail_by_modifier, strict=True):
        observed, flipped = statistics[0], statistics[1:]
        alone = p_value(observed, flipped, tail)
        rows.append((alone, max(alone, p_value(observed, largest, n_tests * tail))))
    return pd.DataFrame(rows, columns=["p_value", "adjusted_p_value"])


def _in_order(tests: pd.DataFrame) -> pd.DataFrame:
    """Each adjusted p-value, raised to the greatest among the tests with no greater raw one."""
    greatest = tests.groupby("p_value")["adjusted_p_value"].max().cummax()
    return tests.assign(adjusted_p_value=tests["p_value"].map(greatest))


def _calibration(pair: Analysis, level: float) -> pd.DataFrame:
    study, (predicted, folds) = pair.rows, held_out_effects(pair)
    rounded = pd.Series(np.round(predicted / pair.pseudo_outcome.std(), 9)).groupby(folds)
    quintile = (5 * (rounded.rank() - 0.5) // rounded.transform("size")).to_numpy()
    present = np.unique(quintile[study.counted]).astype(np.int64)
    codes = np.where(study.counted, np.searchsorted(present, quintile), 0)
    table = averages(pair, "all", given_groups(codes, pd.Index(present + 1, name="fifth"))).table(
        level
    )
    p_value = table.pop("p_value")
    totals = np.bincount(codes, study.weights * np.nan_to_num(predicted))
    sizes = np.bincount(codes[study.counted])
    return table.assign(
        predicted=totals / np.bincount(codes, study.weights), n=sizes, p_value=p_value
    )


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
