"""What a study's arms, outcome, effect and populations are called."""

from catehal.designs.words import Words
from catehal.inputs.study import Study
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
    name, follow_up = printable(study.label(study.outcome_name)), study.follow_up
    if follow_up is None:
        return f"risk of {name}" if is_risk(study) else f"mean of {name}"
    horizon = f"{name} = {follow_up.horizon:,.10g}"
    if follow_up.measure == "rmst":
        return f"restricted mean survival time (RMST) up to {horizon}"
    return f"probability of surviving past {horizon}"


def outcome_text(study: Study) -> str:
    """The outcome's own name, unless that is of a time which may be censored."""
    return printable(study.label(study.outcome_name)) if study.follow_up is None else measure(study)


def mean_name(study: Study) -> str:
    """`measure` in one word."""
    if study.follow_up is not None:
        return "RMST" if study.follow_up.measure == "rmst" else "survival"
    return "risk" if is_risk(study) else "mean"


def effect_name(study: Study, scale: str) -> str:
    """Such as "risk ratio"."""
    mean = mean_name(study)
    if scale == "odds_ratio":
        return "odds ratio" if study.follow_up is None else "odds ratio of survival"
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
    if study.follow_up is not None:
        kind = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}
        return f"{kind[scale]} {measure(study)}"
    outcome = study.label(study.outcome_name)
    if scale != "difference":
        return f"{effect_name(study, scale).capitalize()} for {outcome}"
    return f"{'Risk difference in' if is_risk_difference(study) else 'Effect on'} {outcome}"
