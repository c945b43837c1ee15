"""Preparing a study for a comparison of its arms within sites, whether declared or proposed.

Unless the propensity score is known, sites that lack an arm hold no comparison, and get zero
weight. Small sites, such as matched pairs, become the units of the folds and of every variance.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catehal.inputs.site_arms import (
    arm_counts,
    crossed,
    deciding_covariate,
    fewest_in_an_arm,
    in_complete_sites,
)
from catehal.inputs.site_guess import is_nested, labellings, propose_sites, refines, repeating
from catehal.inputs.sites import SMALL_SITE, Sites, refuse_one_site
from catehal.inputs.study import Study
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, Option, count, listed


def settle_sites(study: Study, fewest: int, may_join: bool = True) -> tuple[Study, list[Notice]]:
    """The study with its final sites, weights and units; and the warnings about them.

    Every arm keeps at least `fewest` units. Without `may_join`, the units stay as they are.
    """
    notices: list[Notice] = []
    if study.sites is None:
        sites = propose_sites(study)
    else:
        sites, notices = _checked(study, study.sites)
    study, left_out = _without_incomplete_sites(replace(study, sites=sites), sites, fewest)
    notices += left_out + _unadjusted_notices(study)
    return _with_small_sites_as_units(study, fewest) if may_join else study, notices


def _checked(study: Study, sites: Sites) -> tuple[Sites, list[Notice]]:
    """The user's sites, which hide any covariate that repeats them."""
    if not sites.levels:
        return sites, []
    (name,), (level,), rows = sites.names, sites.levels, study.counted
    arms_by_site = np.count_nonzero(arm_counts(study, level, rows), axis=1)
    facts: dict[str, Any] = {"name": name, "sites": Option("sites"), "groups": Option("groups")}
    refuse_one_site(name, level[rows])
    if arms_by_site.max() == 1:
        template = (
            "No level of {name!r} holds two arms, so the arms cannot be compared within {sites}. "
            "If its levels were treated as wholes, pass it as {groups} instead."
        )
        raise ValueError(Notice("sites_hold_one_arm", template, **facts))
    notices = []
    is_declared_in_full = study.known_propensity is not None and is_nested(study, level)
    if not is_declared_in_full and (covariate := deciding_covariate(study, level)):
        template = (
            "Within each level of {name!r}, the arm follows {covariate!r}. So rows were assigned "
            "together, as in a stepped wedge, and estimates and intervals may both be wrong. Pass "
            "what was assigned as {groups}, and give {propensity}."
        )
        facts |= {"covariate": covariate, "propensity": Option("propensity")}
        notices.append(Notice("arm_follows_covariate", template, **facts))
    return replace(sites, hidden=repeating(study, level)), notices


def _without_incomplete_sites(
    study: Study, sites: Sites, fewest: int
) -> tuple[Study, list[Notice]]:
    """Give zero weight to sites that lack an arm: they hold no comparison, as with fixed effects.

    The outcome model's guess for them would pass for data with no noise. If that would leave too
    few units, proposed sites are left to the learners after all, and declared ones are refused.
    """
    if not sites.levels or study.known_propensity is not None:
        return study, []
    kept, n = in_complete_sites(study, sites.levels), int(study.counted.sum())
    if kept.sum() == n:
        return study, []
    names, seen = listed(sites.names), kept & study.observed
    if fewest_in_an_arm(study, study.units, seen) < fewest or np.ptp(study.Y[seen]) == 0:
        too_few = Notice(
            "too_few_complete_sites",
            "Too few levels of {names} hold every arm for the arms to be compared within them"
            "{so}. Merge its levels, or compare fewer arms at a time.",
            names=names,
            so=", so confounding by it may remain" if sites.is_proposed else "",
        )
        if not sites.is_proposed:
            raise ValueError(too_few)
        return replace(study, sites=Sites(is_proposed=True)), [too_few]
    left_out = Notice(
        "sites_left_out",
        "Poor overlap within sites: {rows} of {n:,} ({share:.1%}) lie in levels of {names} "
        "that lack an arm. As in a fixed-effects regression they hold no comparison, so they "
        "were given zero weight, and the results are for the other levels. To keep them, merge "
        "levels or give the propensity.",
        rows=count(n - kept.sum(), "row"),
        n=n,
        share=1 - kept.sum() / n,
        names=names,
    )
    weights = study.weights * kept
    return replace(study, weights=weights / weights.mean()), [left_out]


def unadjusted_columns(study: Study) -> dict[str, list[int]]:
    """The labels within clusters that no site holds, by name, with their positions in W.

    Folds keep clusters whole, so the learners never predict a level of one that they have seen.
    """
    levels, rows = study.sites.levels if study.sites else (), study.counted
    return {
        column.name: column.positions
        for column in labellings(study)
        if column.is_label
        and is_nested(study, column.level)
        and not any(refines(level[rows], column.level[rows] + 1) for level in levels)
    }


def _unadjusted_notices(study: Study) -> list[Notice]:
    if not (names := unadjusted_columns(study)):
        return []
    reason = Notice(
        "not_among_sites",
        "each of its levels lies within one cluster, where the learners cannot use it. If the arms "
        "are to be compared within its levels, pass it as {sites}. Otherwise leave",
        sites=Option("sites"),
    )
    if study.sites and study.sites.is_proposed:
        reason = Notice(
            "treated_as_wholes",
            "whole clusters were treated, or whole periods of them, so its levels hardly ever hold "
            "two arms to compare. Leave",
        )
    notice = Notice(
        "not_adjusted_for",
        "The covariate {names} was not adjusted for: {reason} it out of the covariates, and adjust "
        "for what describes the clusters, such as their size or their baseline outcome.",
        names=listed(names),
        reason=reason,
    )
    return [notice]


def _with_small_sites_as_units(study: Study, fewest: int) -> Study:
    """Join the units of each small site into one cluster, if most rows lie in small sites.

    A small site's level cannot be taken out of one row's score without putting the other rows'
    effects into it. But it cancels in the site's total, as it does in a paired t-test. A survey's
    units stay as they were drawn.
    """
    sites, rows = study.sites, study.counted
    if sites is None or study.strata is not None:
        return study
    joined = study.units
    names: list[str] = []
    for name, level in zip(sites.names, sites.levels, strict=True):
        first = np.unique(crossed(level[rows], study.units[rows]), return_index=True)[1]
        n_units = np.bincount(level[rows][first], minlength=level.max() + 1)[level]
        is_small = rows & (n_units > 1) & (n_units < SMALL_SITE)
        if 2 * is_small.sum() > rows.sum():
            larger = _joined(joined, level, np.flatnonzero(is_small))
            if fewest_in_an_arm(study, larger, rows & study.observed) >= fewest:
                joined, names = larger, [*names, name]
    if not names:
        return study
    return replace(
        study,
        clusters=joined,
        cluster_labels=(),
        cluster_name=" and ".join(names),
        sites=replace(sites, assigned_units=study.units),
    )


def _joined(units: Ints, level: Ints, rows: Ints) -> Ints:
    """Each row's cluster, once the units of `rows` that share a site are one."""
    n_units = units.max() + 1
    size = n_units + level.max() + 1
    links = sparse.csr_array(
        (np.ones(len(rows)), (units[rows], n_units + level[rows])), (size, size)
    )
    return pd.factorize(connected_components(links, directed=False)[1][units])[0].astype(np.int64)
