"""Noticing a grouping, a priority or a rule that was made from the model's own predictions.

Those predictions were fitted to the same outcomes that would then judge them, so even pure noise
gives a tiny p-value. A grouping is taken to come from a prediction if

1. each group holds one unbroken range of the prediction's values,
2. that could hardly be a coincidence, as it could where the predictions have only a few values, or
   lie in clumps far apart, and
3. the groups are not simply ranges of one covariate, or sets of a few levels of one.

A rule that the predictions alone do not give, such as a tree, is known by the groups that it makes.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from catehal.analysis import Analysis
from catehal.effects.conditional import differences_at, intervals_on
from catehal.effects.grouping import Grouping
from catehal.hal.inference.intervals import Request
from catehal.inputs.columns import Column
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, collected_notices, warn

_MOST_ROWS = 5_000  # that are compared
_LEAST_ODDS = 1_000  # against a coincidence
_WIDE_GAP = 0.1  # between clumps, as a share of the predictions' range
_TIE = 1e-9  # relative: predictions for equal profiles can differ in their last digits


def remember_request(analysis: Analysis, request: Request, scale: str, has_limits: bool) -> None:
    """Note a kind of prediction that the user has been given, so that it can be recognised."""
    if has_limits or (request, scale) != (Request(), "difference"):
        analysis.cache.setdefault("requests", set()).add((request, scale))


def remember_rule_groups(analysis: Analysis, arms: Ints) -> None:
    """Note how a learned rule divides the training rows, so that it can be recognised."""
    analysis.cache.setdefault("rules", set()).add(_digest(analysis, arms))


def follows_rule(analysis: Analysis, codes: Ints) -> bool:
    """Whether these are the groups of a rule that this model learned, under any labels."""
    return _digest(analysis, codes) in analysis.cache.get("rules", ())


def _digest(analysis: Analysis, codes: Ints) -> int:
    rows = analysis.rows
    return hash(pd.factorize(rows.of_given(codes)[rows.counted])[0].tobytes())


def warn_of_own_groups(analysis: Analysis, grouping: Grouping) -> None:
    """Warn if the user's groups were cut from this model's predictions, or made by its rule."""
    codes, name = grouping.codes(analysis.rows), str(grouping.labels.name)
    # A covariate that the user names is no less their own choice if a tree splits on it too.
    is_covariate = name in analysis.rows.covariates.encoder.names
    is_rule = not is_covariate and follows_rule(analysis, codes)
    if is_rule or follows_predictions(analysis, codes[None]):
        warn(
            Notice(
                "own_predictions",
                "The groups by {name!r} follow this model's predictions, or a rule that it "
                "learned, for its own training rows. Each row helped to choose its own group, so "
                "the groups will seem to differ even if the effect is constant, and their "
                "intervals and p-values do not hold. Use sorted_effects(), which groups the rows "
                "by held-out predictions.",
                about="variation",
                name=name,
            )
        )


def follows_predictions(analysis: Analysis, groupings: Ints, is_ordered: bool = False) -> bool:
    """Whether any of these groupings, (groupings, rows), was made from the model's predictions.

    A code of -1 leaves a row out. If `is_ordered`, the codes must rise, or fall, with them.
    """
    rows, chosen = analysis.rows, _compared_rows(analysis)
    groupings = np.array([rows.of_given(codes) for codes in groupings])
    covariates = list(zip(rows.covariates.encoder.columns, rows.covariates.values, strict=True))
    suspects = [
        codes
        for codes in groupings[:, chosen]
        if len(np.unique(codes[codes >= 0])) > 1
        and not any(
            _is_made_from(column, values[chosen], codes, is_ordered)
            for column, values in covariates
        )
    ]
    if not suspects or not analysis.positions:
        return False
    return any(
        _is_cut_from(predicted, codes, is_ordered)
        for predicted in _predictions(analysis, chosen)
        for codes in suspects
    )


def equals_predictions(analysis: Analysis, priority: Floats) -> bool:
    """Whether these are the predictions themselves, which is plain even with one modifier."""
    chosen = _compared_rows(analysis)
    return any(
        np.ptp(predicted) > 0 and np.allclose(np.abs(predicted), np.abs(priority[chosen]), 1e-6, 0)
        for predicted in _predictions(analysis, chosen)
    )


def _compared_rows(analysis: Analysis) -> Ints:
    counted = np.flatnonzero(analysis.rows.counted)
    return np.sort(np.random.default_rng(0).permutation(counted)[:_MOST_ROWS])


def _predictions(analysis: Analysis, chosen: Ints) -> Iterator[Floats]:
    """Each arm against each other; the best and the worst; the rows' own scores; and whatever else
    the user has asked for."""
    values = analysis.modifiers.values[:, chosen]
    effects = [differences_at(pair, values, Request()) for pair in analysis.pairs()]
    yield from effects
    if len(effects) > 1:
        yield from (second - first for first, second in combinations(effects, 2))
        yield from (np.max(effects, axis=0), np.min(effects, axis=0))
    yield from (pair.pseudo_outcome[chosen] for pair in analysis.pairs())
    for request, scale in list(analysis.cache.get("requests", ())):
        for pair in analysis.pairs():
            with collected_notices():  # the user has had these warnings already
                table = intervals_on(pair, values, request, scale=scale)
            columns = table[["estimate", "lower", "upper"]].to_numpy().T
            yield from (column for column in columns if np.isfinite(column).all())


def _least_gap(values: Floats, codes: Ints, is_ordered: bool) -> float:
    """The least distance from one group's range to the next: negative if any overlap.

    The groups are taken from the lowest up or, if `is_ordered`, by rising or by falling code.
    """
    is_known = (codes >= 0) & ~np.isnan(values)
    ranges = pd.Series(values[is_known]).groupby(codes[is_known]).agg(["min", "max"])
    orders = [ranges, ranges[::-1]] if is_ordered else [ranges.sort_values(["min", "max"])]
    return max((each["min"] - each["max"].shift()).min() for each in orders)


def _is_made_from(column: Column, values: Floats, codes: Ints, is_ordered: bool) -> bool:
    """Whether the groups are separate ranges of a covariate, or sets of a few of its levels."""
    if column.kind == "category":
        levels = np.nan_to_num(values[codes >= 0], nan=-1)
        cells = pd.Series(codes[codes >= 0]).groupby(levels).agg(["min", "max"])
        return cells["min"].equals(cells["max"]) and _could_be_chance(cells["min"], False)
    return _least_gap(values, codes, is_ordered) > 0


def _is_cut_from(predicted: Floats, codes: Ints, is_ordered: bool) -> bool:
    """Whether the groups are ranges of these predictions, and not by coincidence."""
    predicted, codes = predicted[codes >= 0], codes[codes >= 0]
    predicted = np.round(predicted / (_TIE * np.abs(predicted).max() or 1.0))
    least_gap = _least_gap(predicted, codes, is_ordered)
    if not -1 <= least_gap <= _WIDE_GAP * np.ptp(predicted):  # rounding can part equal values
        return False
    return not _could_be_chance(codes[np.unique(predicted, return_index=True)[1]], is_ordered)


def _could_be_chance(group_of_value: Any, is_ordered: bool) -> bool:
    """Whether groups with these numbers of distinct values could well get a range each by chance.

    With k values, of which group g has k_g, there are k! / Π k_g! ways to deal them. Of those, G!
    give the G groups a range each, and two give the ranges in the order of the groups' codes.
    """
    sizes = np.unique(group_of_value, return_counts=True)[1]
    log_ways = gammaln(sizes.sum() + 1) - gammaln(sizes + 1).sum()
    return bool(log_ways - gammaln(3 if is_ordered else len(sizes) + 1) <= np.log(_LEAST_ODDS))
