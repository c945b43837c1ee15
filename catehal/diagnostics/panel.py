"""Who is compared with whom in a panel: its cohorts, each side's size, and their balance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.designs.panel import DifferenceInDifferences
from catehal.diagnostics.weighting import standardised_differences
from catehal.runtime.arrays import Floats, effective_n


def cohort_table(design: DifferenceInDifferences) -> pd.DataFrame:
    """Return, by cohort, the units, their treated rows in the average, and the comparison units."""
    records, starts = [], []
    for each in design.panel.comparisons():
        treated, control = each.treated[:, each.start :], each.control[:, each.start :]
        if treated.any():
            starts.append(each.start)
            records.append((treated.any(axis=1).sum(), treated.sum(), control.any(axis=1).sum()))
    index = design.panel.periods[starts].rename("cohort")
    return pd.DataFrame(records, index, ["n_units", "n_treated_rows", "n_comparison_units"])


def _side_weights(design: DifferenceInDifferences) -> Floats:
    """(2, units): each unit's weight in the average effect, as a comparison unit and as treated."""
    treated, control = design.average.sides
    return design.panel.weights * np.array([control.weight, treated.weight])


def overlap_table(design: DifferenceInDifferences) -> pd.DataFrame:
    """Each side's units, and with v their weights in the average, effective_n = (Σ v)² / Σ v²."""
    records = [(np.count_nonzero(v), effective_n(v)) for v in _side_weights(design)]
    return pd.DataFrame(records, pd.Index(design.labels, name="side"), ["n", "effective_n"])


def balance_table(design: DifferenceInDifferences) -> pd.DataFrame:
    """Standardised differences, with each cohort's comparison units weighted alike and by odds."""
    covariates = design.panel.covariates
    encoder = covariates.encoder
    alike = replace(design, propensity=np.ones_like(design.propensity), bounds=None)
    features = encoder.to_unit_cube(covariates.values)
    differences = standardised_differences(features, _side_weights(alike), _side_weights(design))
    index = pd.Index([encoder.feature_name(f) for f in encoder.features], name="covariate")
    return pd.DataFrame(differences, index, ["before", "after"])
