"""Differences in a hazard between sites that its learner never saw."""

from dataclasses import replace

import numpy as np

from catehal.inputs.study import Study
from catehal.nuisance.clock import Process
from catehal.nuisance.hazards import Hazard
from catehal.runtime.arrays import Ints


def with_frailty(study: Study, hazard: Hazard, process: Process, level: Ints) -> Hazard:
    """Multiply the hazard in each site and arm by (1 + v O) / (1 + v E).

    O and E are its observed and expected failures. This is the posterior mean of a gamma frailty,
    whose variance v is found by moments, from how far Σ (O - E)² exceeds its rows' own noise.
    """
    own, exposure = (study.A, np.arange(study.n)), np.zeros(study.n)
    for step in range(len(hazard.period)):
        exposure += hazard.at(step)[own] * (process.last >= step)
    cell = level * study.n_arms + study.A
    size, failed = (level.max() + 1) * study.n_arms, process.occurred
    observed, expected = (np.bincount(cell, study.weights * v, size) for v in (failed, exposure))
    noise = np.sum((study.weights * (failed - exposure)) ** 2)
    excess = np.maximum(np.sum((observed - expected) ** 2) - noise, 0)
    variance = excess / np.maximum(expected @ expected, 1e-12)
    factor = ((1 + variance * observed) / (1 + variance * expected)).reshape(-1, study.n_arms)
    return replace(hazard, relative=hazard.relative * factor[level].T)
