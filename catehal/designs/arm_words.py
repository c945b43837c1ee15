"""What a study's arms, outcome, effect and populations are called."""

from catehal.designs.words import Words
from catehal.inputs.study import Study
from catehal.outcomes.kinds import outcome_of
from catehal.runtime.wording import printable

POPULATIONS = {
    "all": "the whole study population (ATE)",
    "treated": "the treated (ATT)",
    "control": "the controls (ATC)",
    "overlap": "the overlap population (ATO)",
}


def arm_name(study: Study, arm: int) -> str:
    return printable(f"{study.label(study.arms.name)} = {study.arms.labels[arm]}")


def is_risk(study: Study) -> bool:
    """Whether the outcome's mean is a probability."""
    return study.is_binary and study.outcome_range == (0, 1)


def is_risk_difference(study: Study) -> bool:
    """Two values one apart. Any further, and the effect is a multiple of a risk difference."""
    return study.is_binary and study.effect_limit == 1


def measure(study: Study) -> str:
    """What each arm's mean is. For a time to an event, that is not the mean time."""
    return printable(outcome_of(study).words.measure)


def outcome_text(study: Study) -> str:
    """The outcome's own name, unless that is of a time which may be censored."""
    return printable(outcome_of(study).words.title)


def mean_name(study: Study) -> str:
    """Return the one word for an arm's mean outcome, such as "risk"."""
    return outcome_of(study).words.mean


def effect_name(study: Study, scale: str) -> str:
    """Return the name of the effect on this scale, such as "risk ratio"."""
    mean = mean_name(study)
    if scale == "odds_ratio":
        return outcome_of(study).words.odds_ratio
    if scale == "ratio":
        return "ratio of means" if mean == "mean" else f"{mean} ratio"
    return f"{'risk' if mean == 'mean' and is_risk_difference(study) else mean} difference"


def words_of_arms(study: Study, arms: tuple[int, ...], scale: str, target: str) -> Words:
    """`arms` are the control, and one or more others."""
    treatment, names = study.label(study.arms.name), tuple(arm_name(study, arm) for arm in arms)
    control, treated = (study.arms.labels[arm] for arm in arms[:2])
    first = names[1]
    if len(arms) > 2:
        first = treated = "each arm"
    sign = "minus" if scale == "difference" else "over"
    return Words(
        treatment=treatment,
        outcome=outcome_text(study),
        effect=effect_name(study, scale),
        population=POPULATIONS[target],
        comparison=f"{first} against {names[0]}",
        arms=names,
        axis=(_axis_title(study, scale), f"({treatment}: {treated} {sign} {control})"),
        is_risk_difference=scale == "difference" and is_risk_difference(study),
    )


def _axis_title(study: Study, scale: str) -> str:
    if not outcome_of(study).words.is_column:
        kind = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}
        return f"{kind[scale]} {measure(study)}"
    outcome = study.label(study.outcome_name)
    if scale != "difference":
        return f"{effect_name(study, scale).capitalize()} for {outcome}"
    return f"{'Risk difference in' if is_risk_difference(study) else 'Effect on'} {outcome}"
