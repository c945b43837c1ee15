"""The sentences of a methods paragraph that are particular to a comparison of arms."""

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.report.arms.adjustment import adjusted_for, assumed_loss
from catehal.report.cautions import SITES_LEFT_OUT
from catehal.report.phrases import covariate_sentences, learner_sentences
from catehal.runtime.notices import count
from catehal.runtime.wording import joined, probability


def estimand_sentences(analysis: Analysis, scale: str, target: str) -> list[str]:
    study, (adjusted, left_out) = analysis.study, adjusted_for(analysis)
    control, *others = (arm_words.arm_name(study, arm) for arm in analysis.arms)
    adjusting = f", adjusting for {joined(map(study.label, adjusted))}" if adjusted else ""
    sentences = [
        f"Using {count(study.counted.sum(), 'observation')}, we estimated the effect of "
        f"{joined(others)} against {control} on the {arm_words.measure(study)}, as the "
        f"{arm_words.effect_name(study, scale)} in {arm_words.POPULATIONS[target]}, by augmented "
        f"inverse probability weighting (AIPW){adjusting}."
    ]
    if any(notice.kind == SITES_LEFT_OUT for notice in analysis.notices):
        sites = joined(map(study.label, analysis.record["fixed_effects"]), word="or")
        sentences.append(f"Levels of {sites} that lacked an arm were excluded.")
    if left_out:
        sentences.append(f"We could not adjust for {joined(map(study.label, left_out))}.")
    return sentences + covariate_sentences(study, adjusted) + loss_sentences(analysis)


def loss_sentences(analysis: Analysis) -> list[str]:
    """What was assumed of any unknown outcomes."""
    if (loss := assumed_loss(analysis)) is None:
        return []
    auxiliary = map(analysis.rows.label, analysis.record["auxiliary"])
    given = joined(["the arm", "the covariates", *auxiliary])
    return [f"{loss.method} given {given}, and this too was adjusted for {loss.adjustment}."]


def nuisance_sentences(analysis: Analysis) -> list[str]:
    study, record, truncation = analysis.study, analysis.record, analysis.scores.truncation
    sentences = learner_sentences(analysis, {})
    if sites := record["fixed_effects"]:
        sentences.append(f"Fixed effects were added for {joined(map(study.label, sites))}.")
    if study.known_propensity is not None:
        sentences.append("The propensity score was known by design.")
    if record["recalibrated"]:
        sentences.append("The propensity score was recalibrated by logistic regression.")
    if record.get("undersmoothed"):
        sentences.append("The propensity score was undersmoothed, to balance the covariates.")
    if truncation.n_truncated:
        limits = (
            truncation.bounds[list(analysis.arms[1:])] if study.n_arms == 2 else truncation.bounds
        )
        sentences.append(
            f"Propensity scores were truncated to [{probability(limits[:, 0].min())}, "
            f"{probability(limits[:, 1].max())}], which affected "
            f"{count(truncation.n_truncated, 'observation')}."
        )
    return sentences
