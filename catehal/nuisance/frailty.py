"""Differences in the hazards between sites, which their learners never saw.

Censoring by site biases an estimate only if the site bears on the event too. As a rule, then, the
censoring hazard alone gets a shrunken effect for each site and arm. Where the data show that sites
bear on both, shrinkage would leave much of the bias in, and every hazard is fitted without it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catehal.inputs.site_arms import arm_counts, arm_sums
from catehal.inputs.study import Study
from catehal.nuisance.clock import Clock, Process
from catehal.nuisance.hazards import Hazard, Hazards
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice

_BEYOND_CHANCE = 3  # standard errors
_UNSHRUNK = 1e3  # a frailty's variance, at which its factor is O / E wherever there is exposure
_SMALL_CELL = 10  # rows of one arm in one site


def within_sites(
    study: Study, hazards: Hazards, clock: Clock, levels: Sequence[Ints]
) -> tuple[Hazards, list[Notice]]:
    """The hazards with their sites' effects. Each of `levels` gives every row's site."""
    notices = []
    processes = [clock.ending_in(k + 1) for k in range(len(hazards.causes))]
    for level in levels:
        causes = list(zip(hazards.causes_in_sites or hazards.causes, processes, strict=True))
        censoring = hazards.censoring, clock.censoring
        variance = None
        if any(_vary_together(study, cause, censoring, level) for cause in causes):
            variance = _UNSHRUNK
            in_sites = tuple(with_frailty(study, *cause, level, variance) for cause in causes)
            hazards = replace(hazards, causes_in_sites=in_sites)
            notices += _small_site_notices(study, level)
        hazards = replace(hazards, censoring=with_frailty(study, *censoring, level, variance))
    return hazards, notices


def with_frailty(
    study: Study, hazard: Hazard, process: Process, level: Ints, variance: float | None = None
) -> Hazard:
    """Multiply the hazard in each site and arm by (1 + v O) / (1 + v E).

    O and E are its observed and expected failures. This is the posterior mean of a gamma frailty
    of variance v. By default v is how far Σ (O - E)² exceeds its rows' own noise, over Σ E².
    """
    exposure, failed = _exposure(study, hazard, process), process.occurred
    observed, expected = (arm_sums(study, level, study.weights * v) for v in (failed, exposure))
    if variance is None:
        noise = np.sum((study.weights * (failed - exposure)) ** 2)
        excess = max(np.sum((observed - expected) ** 2) - noise, 0)
        variance = excess / max(np.sum(expected**2), 1e-12)
    factor = (1 + variance * observed) / (1 + variance * expected)
    return replace(hazard, relative=hazard.relative * factor[level].T)


def _vary_together(
    study: Study, event: tuple[Hazard, Process], censoring: tuple[Hazard, Process], level: Ints
) -> bool:
    """Whether, in some arm, one row's events foretell the censoring of another in its site.

    With a and b the two martingale residuals, the statistic is the sum of a_i b_k over such pairs
    of rows. If sites bore on neither, its variance would be about the sum of a_i² b_k².
    """
    a, b = (
        study.weights * (process.occurred - _exposure(study, hazard, process))
        for hazard, process in (event, censoring)
    )

    def over_pairs(a: Floats, b: Floats) -> Floats:
        sum_a, sum_b, same_row = (arm_sums(study, level, v) for v in (a, b, a * b))
        return np.sum(sum_a * sum_b - same_row, axis=0)

    return bool(np.any(over_pairs(a, b) ** 2 > _BEYOND_CHANCE**2 * over_pairs(a**2, b**2) + 1e-9))


def _exposure(study: Study, hazard: Hazard, process: Process) -> Floats:
    """Each row's expected failures: its hazard, summed over the steps at which it was at risk."""
    in_arm, exposure = (study.A, np.arange(study.n)), np.zeros(study.n)
    for step in range(len(hazard.period)):
        exposure += hazard.at(step)[in_arm] * (process.last >= step)
    return exposure


def _small_site_notices(study: Study, level: Ints) -> list[Notice]:
    typical = np.median(arm_counts(study, level, study.counted)[level, study.A][study.counted])
    if typical >= _SMALL_CELL:
        return []
    return [
        Notice(
            "censoring_by_small_sites",
            "Sites differ together in their events and in their censoring, and a site typically "
            "has only {typical:g} rows in an arm to adjust for that by. Some bias may remain, "
            "which the intervals do not allow for. Add covariates that say why sites differ, or "
            "use an earlier horizon, by which fewer are censored.",
            typical=float(typical),
        )
    ]
