"""Comparing doses within sites, by adjusting for each site's means (Mundlak).

The learners see these in place of the site: the means of the dose, of its normal score, of being
off any heap, and of the covariates. That works for sites of any size, and with straight lines gives
the slope of fixed effects. It assumes that, given those means, a row's dose and covariates say
nothing more of its site (Arkhangelsky and Imbens). Leaving out the covariates' means biases it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.inputs.dose import DoseStudy
from catehal.inputs.site_guess import repeating
from catehal.inputs.sites import SMALL_SITE, refuse_one_site
from catehal.inputs.vectors import FEW_CLUSTERS
from catehal.nuisance.dose_density import normal_score
from catehal.nuisance.dose_models import with_number
from catehal.nuisance.screening import screened
from catehal.runtime.notices import Notice, Option, count


def settle_dose_sites(study: DoseStudy) -> tuple[DoseStudy, list[Notice]]:
    """Sites with a single dose get zero weight, and many small ones become the clusters."""
    if not study.sites.levels:
        return study, []
    (name,), (level,), n = study.sites.names, study.sites.levels, int(study.counted.sum())
    refuse_one_site(name, level[study.counted])
    doses = pd.Series(study.A).where(study.counted).groupby(level)
    kept = study.counted & (doses.transform("nunique").to_numpy() > 1)
    if not kept.any() or np.ptp(study.Y[kept]) == 0:
        template = (
            "Too few levels of {name!r} hold two doses for doses to be compared within {sites}. If "
            "its levels were dosed as wholes, pass it as {groups} instead."
        )
        options = {"sites": Option("sites"), "groups": Option("groups")}
        raise ValueError(Notice("sites_hold_one_dose", template, "average", name=name, **options))
    weights, sizes = study.weights * kept, np.bincount(level[kept])
    sites = replace(study.sites, hidden=repeating(study, level))
    study = replace(study, weights=weights / weights.mean(), sites=sites)
    is_small = 2 * sizes[sizes < SMALL_SITE].sum() > kept.sum()
    has_units = study.clusters is not None or study.strata is not None
    if is_small and not has_units and np.count_nonzero(sizes) >= FEW_CLUSTERS:
        study = replace(study, clusters=level, cluster_name=name)
    left_out = Notice(
        "sites_left_out",
        "Poor overlap within sites: {rows} of {n:,} lie in levels of {name!r} that have a single "
        "dose. They hold no comparison, so they were given zero weight, and the results are for "
        "the other levels. To keep them, merge levels.",
        rows=count(n - kept.sum(), "row"),
        n=n,
        name=name,
    )
    return study, [left_out] if kept.sum() < n else []


def with_site_means(study: DoseStudy) -> Covariates:
    """The covariates that the learners see: the sites are hidden, and their means are added."""
    X = study.sites.hide_in(study.covariates)
    if not study.sites.levels:
        return X
    (level,), score = study.sites.levels, normal_score(study)
    encoder = screened(X, score, study.weights, classifies=False)
    names = map(encoder.feature_name, encoder.features)
    terms = [*zip(names, encoder.encode(X.values), strict=True)]
    terms += [(study.dose_name, study.A), ("normal score", score)]
    if study.heap is not None:
        terms.append(("off the heap", study.is_off_heap))
    sizes = np.maximum(np.bincount(level, study.weights), 1e-300)
    for name, values in terms:
        means = (np.bincount(level, study.weights * values) / sizes)[level]
        ends = means[study.counted].min(), means[study.counted].max()
        if not np.allclose(means[study.counted], values[study.counted], rtol=1e-12, atol=0):
            X = with_number(X, f"site mean of {name}", means, *ends)
    return X
