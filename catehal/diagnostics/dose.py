"""What weighting does in a study of doses: effective sizes, and balance."""

import numpy as np
import pandas as pd

from catehal.designs.dose import DoseDesign, Shift
from catehal.pseudo_outcome.dose import DoseScores
from catehal.runtime.arrays import Floats, effective_n


def weights_table(design: DoseDesign) -> pd.DataFrame:
    """Return the rows, (Σ v)² / Σ v² and the largest v, for the curve's weights v and a shift's."""
    study, by_use = design.rows, {"curve": design.scores.stabilised_weights}
    if isinstance(design, Shift):
        by_use["shift"] = design.density_ratio
    records = []
    for factor in by_use.values():
        effective = effective_n(study.weights * factor)
        records.append((study.counted.sum(), effective, factor[study.counted].max()))
    index = pd.Index(list(by_use), name="weights")
    return pd.DataFrame(records, index, ["n", "effective_n", "largest"])


def correlation_table(scores: DoseScores) -> pd.DataFrame:
    """Each covariate's correlation with the dose, `before` and `after` the curve's weighting."""
    study, encoder = scores.study, scores.study.covariates.encoder
    features = encoder.to_unit_cube(study.covariates.values)
    weights = {"before": study.weights, "after": study.weights * scores.stabilised_weights}
    index = pd.Index([encoder.feature_name(f) for f in encoder.features], name="covariate")
    columns = {name: [_correlation(x, study.A, w) for x in features] for name, w in weights.items()}
    return pd.DataFrame(columns, index, dtype=float)


def _correlation(x: Floats, y: Floats, weights: Floats) -> float:
    covariance = np.cov(x, y, aweights=weights)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
