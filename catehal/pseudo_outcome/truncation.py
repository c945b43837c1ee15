"""Keeping inverse probability weights finite, and saying where positivity is in doubt."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from catehal.inputs.options import bad_option
from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import Notice, Option, count, listed

MATERIAL_SHARE = 0.01  # of the rows, from which truncation is warned of
POOR_OVERLAP = "poor_overlap"  # the kind of the notice
_EXTREME_ODDS = 50


@dataclass(frozen=True)
class Truncation:
    propensity: Floats  # (repeats, n, arms), within the bounds
    untruncated: Floats  # (n, arms), the mean over the repeats
    bounds: Floats  # (arms, 2): each arm's lowest and highest
    n_truncated: int  # rows with a propensity score that was moved to a bound, in any repeat


def least_chance(n: Any, share: Floats) -> Floats:
    """5 / (√n log n); but at most half the `share` of the n rows that are on that side."""
    return np.minimum(5 / (np.sqrt(n) * np.log(n)), share / 2)


def automatic_floor(study: Study, seen: Bools) -> Floats:
    """Return, by arm, the least chance of being `seen` in that arm."""
    shares = np.bincount(study.A, study.weights * seen, study.n_arms) / study.n
    return least_chance(int(study.counted.sum()), shares)


def resolve_bounds(bounds: Any, study: Study) -> Floats:
    """(arms, 2). A known propensity has none by default. With two arms, a pair is the treated's."""
    if isinstance(bounds, str) and bounds == "auto":
        floor = automatic_floor(study, study.counted)
        if study.known_propensity is not None:
            floor = np.zeros(study.n_arms)
        return np.column_stack([floor, 1 - (floor.sum() - floor)])
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise ValueError(
            Notice(
                "bad_bounds",
                "{given} must be 'auto' or a pair (low, high) with 0 <= low < high <= 1, such as "
                "{example}.",
                given=Option("propensity_bounds", bounds),
                example=Option("propensity_bounds", (0.02, 0.98)),
            )
        )
    if study.n_arms == 2:
        return np.array([[1 - high, 1 - low], [low, high]])
    if not low < 1 / study.n_arms < high:
        raise bad_option(
            "propensity_bounds",
            bounds,
            f"leaves no room for {study.n_arms} arms, whose "
            f"probabilities sum to 1. Use 'auto', or bounds on either side of 1/{study.n_arms}.",
        )
    return np.tile([low, high], (study.n_arms, 1))


def truncate(study: Study, propensity: Floats, bounds: Floats) -> Truncation:
    truncated = np.clip(propensity, *bounds.T)
    if (impossible := (truncated <= 0).any(axis=(0, 2))).any():
        raise ValueError(
            Notice(
                "certain_propensity",
                "The estimated propensity is 0 or 1 in {rows}, and {given} allows it. Use 'auto', "
                "or bounds inside (0, 1).",
                rows=count(impossible.sum(), "row"),
                given=Option("propensity_bounds", tuple(bounds[-1].tolist())),
            )
        )
    n_truncated = int((truncated != propensity).any(axis=(0, 2))[study.counted].sum())
    return Truncation(truncated, np.clip(propensity, 0, 1).mean(axis=0), bounds, n_truncated)


def lacks_arm(study: Study, truncation: Truncation, arm: int, among: int) -> bool:
    """Whether a material share of those given the arm `among` had almost no chance of `arm`."""
    g, share = truncation.untruncated, np.average(arm == study.A, weights=study.weights)
    is_unlikely = g[:, arm] < max(truncation.bounds[arm, 0], share / _EXTREME_ODDS)
    return bool(np.average(is_unlikely, weights=study.weights * g[:, among]) >= MATERIAL_SHARE)


def overlap_notices(
    study: Study, truncation: Truncation, one_armed: list[str], absent: Collection[int] = ()
) -> list[Notice]:
    """`one_armed` describes the subgroups that lack an arm, and `absent` lists those arms."""
    propensity = truncation.propensity.mean(axis=0)[study.counted]
    n, shares = len(propensity), np.bincount(study.A, study.weights) / study.n
    odds_ratio = propensity / np.maximum(1 - propensity, 1e-300) * (1 - shares) / shares
    n_extreme = int((odds_ratio < 1 / _EXTREME_ODDS).any(axis=1).sum())
    findings = list(one_armed)
    if max(truncation.n_truncated, n_extreme) >= MATERIAL_SHARE * n:
        finding = f"{count(n_extreme, 'row')} of {n:,} had almost no chance of one arm"
        if truncation.n_truncated:
            low, high = truncation.bounds[1] if study.n_arms == 2 else truncation.bounds.max(axis=0)
            finding = (
                f"the propensity score of {count(truncation.n_truncated, 'row')} of {n:,} "
                f"({truncation.n_truncated / n:.1%}) was truncated to [{low:.3g}, {high:.3g}]"
            )
        findings.insert(0, finding)
    if not findings:
        return []
    return [
        Notice(
            POOR_OVERLAP,
            "Poor overlap: {findings}. Positivity is in doubt, so effects for such people lean on "
            "the outcome model and may be biased. Look at the overlap in the diagnostics; restrict "
            "the study to people who could get either arm, or report the average effect in "
            "{population}.",
            population=_better_supported(study, truncation, absent),
            findings=listed(findings, most=4, quote=False),
        )
    ]


def _better_supported(study: Study, truncation: Truncation, absent: Collection[int]) -> Notice:
    """The populations to recommend. The treated need only controls like them, and conversely."""
    others, overlap = range(1, study.n_arms), Option("target", "overlap")
    if 0 not in absent and not any(lacks_arm(study, truncation, 0, arm) for arm in others):
        return _either("the treated, who have controls like them", "treated")
    if not any(arm in absent or lacks_arm(study, truncation, arm, 0) for arm in others):
        return _either("the controls, who have treated rows like them", "control")
    return Notice("overlap_population", "the overlap population ({target})", target=overlap)


def _either(population: str, target: str) -> Notice:
    return Notice(
        "supported_population",
        "{population} ({target}), or in the overlap population",
        population=population,
        target=Option("target", target),
    )


def is_tiny(chance: Floats, propensity: Floats, floor: Floats) -> Bools:
    """Return where the `chance` of being observed, in an arm of this propensity, is too small to
    use.
    """
    return (chance * propensity < floor) & (chance < 0.5) | (chance < 0.05)


def tiny_chance_notices(
    study: Study,
    truncation: Truncation,
    chance: Floats,
    floor: Floats,
    what: Notice | str,
    remedy: Notice | str,
) -> list[Notice]:
    """`chance` is each row's of being observed, and `what` says that in the outcome's words."""
    propensity = truncation.propensity[:, np.arange(study.n), study.A].mean(axis=0)
    tiny = is_tiny(chance, propensity, floor[study.A])[study.counted]
    if tiny.mean() < MATERIAL_SHARE:
        return []
    return [
        Notice(
            "tiny_chances",
            "Tiny chances of {what}: as low as {least:.2g}, and too small to weight by in {rows} "
            "of {n:,}. Results for such people lean on the outcome model and may be biased. "
            "{remedy}.",
            what=what,
            least=chance[study.counted].min(),
            rows=count(tiny.sum(), "row"),
            n=len(tiny),
            remedy=remedy,
        )
    ]
