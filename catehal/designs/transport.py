"""A study's effect in another population, of which we have a sample of some covariates X.

With m_a(X) a fit of E[Γ_a | X] in the study, and r(X) the odds of being in the target sample, arm
a's mean in the target is

    the mean of m_a(X) over the target  +  the mean of Γ_a - m_a(X) over the study, weighted by r

It is right if either m or r is. Both are cross-fitted. The two samples are stacked as one set of
rows, with N = Γ_a - m_a and M = 0 in the study, and N = m_a and M = 1 in the target, so that both
add variance. It assumes that X holds every effect modifier in which the two populations differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from catehal.designs.arms import TreatmentArms
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import make_encoder
from catehal.inputs.folds import assign_folds
from catehal.inputs.rows import Rows
from catehal.inputs.target import TargetSample
from catehal.nuisance.learner import Training, fit_learner
from catehal.nuisance.models import default_learner, expected
from catehal.pseudo_outcome.moment import Moment, Side, Unreached
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import collected_notices

N_FOLDS = 5
_CERTAIN = 1e-6  # how near to 0 or 1 the chance of being in the target may come


@dataclass(frozen=True)
class Transported(TreatmentArms):
    """`study` and `scores` stay the study's own. All other arrays are for the stacked rows."""

    populations: ClassVar[Mapping[str, str]] = {"all": "target"}

    stacked: Rows  # the study's rows, weighted by their odds, and then the target's
    fitted: Mapping[int, Floats]  # m_a, by arm
    is_outside: Bools  # the target's rows for which no row of the study can stand

    @property
    def rows(self) -> Any:
        return self.stacked

    def restricted(self, kept: Bools) -> "Transported":
        """The same, with no weight on the stacked rows that are not `kept`."""
        return replace(self, stacked=replace(self.stacked, weights=self.stacked.weights * kept))

    def combination(
        self, slopes: Mapping[int, Any], pair: tuple[int, ...], target: str = "all"
    ) -> Moment:
        n, n_stacked = self.study.n, self.stacked.n
        slopes = {arm: np.broadcast_to(slope, n_stacked) for arm, slope in slopes.items()}
        in_study = super().combination({arm: slope[:n] for arm, slope in slopes.items()}, pair)
        in_target, observed = np.arange(n_stacked) >= n, in_study.observed
        fitted = sum(slope * self.fitted[arm] for arm, slope in slopes.items())

        def padded(values: Any, fill: Any = 0) -> Any:
            return np.append(values, np.full(n_stacked - n, fill))

        def stacked_side(side: Side, slope: Floats) -> Side:
            assert side.unreached is not None
            share = padded(side.unreached.share) + np.abs(slope) * self.is_outside
            unreached = Unreached(share, padded(side.unreached.chance), 1.0 * in_target)
            rows, chance = padded(side.rows, False), padded(side.chance, 1)
            return Side(side.name, rows, padded(side.weight), chance, unreached=unreached)

        return Moment(
            numerator=np.where(in_target, fitted, padded(in_study.numerator) - fitted),
            denominator=1.0 * in_target,
            multiplier=padded(in_study.multiplier),
            sides=tuple(map(stacked_side, in_study.sides, slopes.values())),
            observed=replace(
                observed,
                values=padded(observed.values, np.nan),
                predicted=padded(observed.predicted),
                stand_in=padded(observed.stand_in),
            ),
            prognosis=padded(in_study.prognosis),
            is_trusted=padded(in_study.is_trusted, True),
        )


def transported(
    design: TreatmentArms, arms: tuple[int, ...], target: TargetSample, seed: int
) -> Transported:
    study, stacked = design.study, _stack(design.study, target)
    in_target = np.arange(stacked.n) >= study.n
    folds = np.append(_deal(study.units, seed), _deal(np.arange(len(target.weights)), seed))
    cross_fitted = partial(_cross_fitted, stacked, folds, seed)
    scores = np.vstack([design.scores.by_arm, np.zeros((len(target.weights), study.n_arms))])
    # The control's mean and each effect are fitted apart: an effect is the smoother of the two.
    fitted = {arms[0]: cross_fitted(scores[:, arms[0]], ~in_target)}
    for arm in arms[1:]:
        effect = cross_fitted(scores[:, arm] - scores[:, arms[0]], ~in_target)
        fitted[arm] = fitted[arms[0]] + effect
    chance = cross_fitted(in_target.astype(np.int64), np.ones_like(in_target))
    odds = _undersmoothed_odds(stacked, chance, in_target)
    is_outside = in_target & (odds > odds[~in_target & stacked.counted].max())
    with collected_notices():  # the share of such rows is reported instead
        is_outside[in_target] |= stacked.covariates.encoder.extrapolated(target.values)
    weighted = study.weights * odds[~in_target]
    weights = np.append(weighted * target.weights.sum() / weighted.sum(), target.weights)
    return Transported(
        study=study,
        scores=design.scores,
        has_automatic_bounds=design.has_automatic_bounds,
        stacked=replace(stacked, weights=weights / weights.mean()),
        fitted=fitted,
        is_outside=is_outside,
    )


def _undersmoothed_odds(stacked: Rows, chance: Floats, in_target: Bools) -> Floats:
    """A learner's shrinkage leaves the samples unbalanced, so the covariates' linear terms are
    fitted again beside its log odds. No outcome is used."""
    learned = logit(np.clip(chance, _CERTAIN, 1 - _CERTAIN))
    X = np.column_stack([learned, scale(stacked.covariates.view("matrix"))])
    model = LogisticRegression(solver="newton-cholesky").fit(X, in_target, stacked.weights)
    if model.coef_[0, 0] < 0:  # it would be reading each row's sample from the folds
        X = X[:, 1:]
        model.fit(X, in_target, stacked.weights)
    return np.exp(model.decision_function(X))


def _stack(study: Rows, target: TargetSample) -> Rows:
    """Each row of the target is a unit of its own; in a survey, the target is a further stratum."""
    n_target, encoder = len(target.weights), study.covariates.encoder
    values = np.hstack([study.covariates.values[target.positions], target.values])
    weights = np.append(study.weights, target.weights)
    columns = [encoder.columns[j] for j in target.positions]
    strata = study.strata
    return Rows(
        covariates=Covariates(make_encoder(columns, values, weights > 0, encoder.named), values),
        index=pd.RangeIndex(len(weights)),
        indexed=False,
        weights=weights,
        clusters=np.append(study.units, study.sampling.n_units + np.arange(n_target)),
        strata=None if strata is None else np.append(strata, np.full(n_target, strata.max() + 1)),
    )


def _deal(units: Ints, seed: int) -> Ints:
    return assign_folds(len(units), N_FOLDS, seed, None, units)


def _cross_fitted(rows: Rows, folds: Ints, seed: int, y: Any, is_known: Bools) -> Floats:
    """E[y | X] for every row, from the other folds' known rows. Whole numbers are two classes."""
    everyone = Training(rows.covariates, y, rows.weights, rows.units)
    is_class, predicted = np.issubdtype(y.dtype, np.integer), np.empty(rows.n)
    for fold in np.unique(folds):
        train, test = np.flatnonzero((folds != fold) & is_known & rows.counted), folds == fold
        fitted = fit_learner(default_learner(len(train), is_class), everyone.take(train), seed)
        predicted[test] = expected(fitted, rows.covariates.take(np.flatnonzero(test)))
    return predicted
