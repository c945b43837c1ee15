"""Which finding each of a fit's warnings undermines, so that it can stand beside it."""

import numpy as np

from catehal.analysis import Analysis
from catehal.pseudo_outcome.populations import tilt
from catehal.pseudo_outcome.truncation import MATERIAL_SHARE
from catehal.runtime.notices import Notice

AVERAGE, VARIATION, DATA, OVERLAP = "Average effect", "Does it vary?", "Data", "Overlap"
HEADINGS = {"average": AVERAGE, "variation": VARIATION, "data": DATA}  # by a notice's topic
POOR_OVERLAP, TINY_CHANCES = "poor_overlap", "tiny_chances"  # kinds of notice
SITES_LEFT_OUT = "sites_left_out"  # the sites that remain may overlap well
_UNLIKELY = 0.02  # of the arm's share of the rows


def place_of(notice: Notice, analysis: Analysis, target: str) -> str:
    """The summary's heading. A warning that is not known to be milder undermines the headline."""
    if notice.kind == POOR_OVERLAP and not lacks_overlap(analysis, target):
        return OVERLAP
    if notice.kind == SITES_LEFT_OUT and analysis.study.counted.mean() > 1 - MATERIAL_SHARE:
        return DATA
    return HEADINGS[notice.about]


def lacks_overlap(analysis: Analysis, target: str) -> bool:
    """Whether the poor overlap that the fit warned of reaches into this population.

    The treated need only controls like them, and the controls only treated rows like them.
    """
    if target == "overlap" or all(notice.kind != POOR_OVERLAP for notice in analysis.notices):
        return False
    needed = 0 if target == "treated" else 1
    return target == "all" or any(_lacks_arm(pair, target, needed) for pair in analysis.pairs())


def _lacks_arm(pair: Analysis, target: str, needed: int) -> bool:
    """Whether many of the target had almost no chance of `pair.arms[needed]`."""
    study, truncation, arm = pair.study, pair.scores.truncation, pair.arms[needed]
    g, share = truncation.untruncated, np.average(arm == study.A, weights=study.weights)
    is_unlikely = g[:, arm] < max(truncation.bounds[arm, 0], _UNLIKELY * share)
    if (
        np.average(is_unlikely, weights=study.weights * tilt(study.A, pair.arms, target, g)[0])
        >= MATERIAL_SHARE
    ):
        return True
    return any((own.is_one_armed & (own.support.rows[:, needed] == 0)).any() for own in pair.strata)
