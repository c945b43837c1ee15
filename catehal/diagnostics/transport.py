"""How well a reweighted study resembles the population to which it is transported."""

import numpy as np
import pandas as pd

from catehal.designs.transport import Transported
from catehal.diagnostics.weighting import BALANCED
from catehal.runtime.arrays import effective_n
from catehal.runtime.notices import Notice, listed

_OUTSIDE = 0.05  # of the target: with more, the user is warned
_FEW = 30  # the study's effective size, likewise


def effective_size(design: Transported) -> float:
    return effective_n(design.stacked.weights[: design.study.n])


def transport_balance(design: Transported) -> pd.DataFrame:
    """The study's mean less the target's, over the root of their mean variance before weighting."""
    n, covariates, weights = design.study.n, design.stacked.covariates, design.stacked.weights
    records = []
    for x in covariates.encoder.encode(covariates.values):
        samples = (x[:n], design.study.weights), (x[n:], weights[n:])
        study, target = (np.average(values, weights=w) for values, w in samples)
        spread = np.sqrt(np.mean([np.cov(values, aweights=w, ddof=0) for values, w in samples]))
        weighted = np.average(x[:n], weights=weights[:n])
        with np.errstate(divide="ignore"):
            before, after = (np.array([study, weighted]) - target) / spread
        records.append((study, weighted, target, before, after))
    names = map(covariates.encoder.feature_name, covariates.encoder.features)
    columns = ["study", "weighted", "target", "before", "after"]
    return pd.DataFrame(records, pd.Index([*names], name="covariate"), columns)


def transport_notices(design: Transported, balance: pd.DataFrame) -> list[Notice]:
    n, size = design.study.n, effective_size(design)
    outside = float(np.average(design.is_outside[n:], weights=design.stacked.weights[n:]))
    if outside <= _OUTSIDE and size >= min(_FEW, design.study.counted.sum() / 2):
        return []
    distance = balance["before"].abs().sort_values(ascending=False)
    text = (
        "The target lies outside the study: {outside:.0%} of it is like no row of the study, and "
        "the study's {n:,} rows are worth {size:.1f} once weighted. The two differ most in "
        "{columns}. The effect there is extrapolated and may be biased: restrict the target to "
        "people who could have been in the study."
    )
    columns = listed(distance.index[: max((distance > BALANCED).sum(), 1)], most=3)
    return [Notice("outside_study", text, outside=outside, n=n, size=size, columns=columns)]
