"""Whether poor overlap reaches into the population that an average is for."""

from catehal.analysis import Analysis
from catehal.pseudo_outcome.strata import lacks_side
from catehal.pseudo_outcome.truncation import POOR_OVERLAP, lacks_arm


def lacks_overlap(analysis: Analysis, target: str) -> bool:
    """Whether the poor overlap that the fit warned of reaches into this population.

    The treated need only controls like them, and the controls only treated rows like them.
    """
    if target == "overlap" or all(notice.kind != POOR_OVERLAP for notice in analysis.notices):
        return False
    needed = 0 if target == "treated" else 1
    return target == "all" or any(_lacks_arm(pair, needed) for pair in analysis.pairs())


def _lacks_arm(pair: Analysis, needed: int) -> bool:
    """Whether many of the target, or some whole stratum, had no chance of `pair.arms[needed]`."""
    if lacks_arm(pair.study, pair.scores.truncation, pair.arms[needed], pair.arms[1 - needed]):
        return True
    return lacks_side(pair.strata, needed)
