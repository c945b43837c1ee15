"""Sentences on the rows, the covariates and the learners, which any design's account can use."""

from collections.abc import Mapping

import numpy as np

from catehal.analysis import Analysis
from catehal.inputs.rows import Rows
from catehal.runtime.notices import count
from catehal.runtime.wording import joined

_LEARNERS = {
    "mean": "a sample mean",
    "glm": "a generalised linear model",
    "ridge": "ridge regression with interactions",
    "splines": "penalised splines",
    "xgboost": "gradient-boosted trees",
}
_MODELS = {
    "outcome": "the outcome",
    "propensity": "the propensity score",
    "imputation": "the missing outcomes",
    "drop-out": "the probability of being observed",
    "event hazard": "the discrete-time hazard of the event",
    "competing hazard 1": "the discrete-time hazard of each competing event",
    "censoring hazard": "the discrete-time hazard of censoring",
}


def size(rows: Rows) -> str:
    """Such as "810 weighted rows in 90 clusters"."""
    text = count(rows.counted.sum(), "weighted row" if rows.sampling.is_weighted else "row")
    if rows.clusters is not None:
        text += f" in {cluster_count(rows)}"
    if rows.strata is not None:
        text += f" within {len(rows.stratum_labels):,} strata"
    return text


def cluster_count(rows: Rows) -> str:
    return count(len(np.unique(rows.units[rows.counted])), "cluster")


def known_covariates(rows: Rows) -> list[str]:
    """The names of all but those that are missing in every row."""
    return [column.name for column in rows.covariates.encoder.columns if column.kind != "empty"]


def covariate_sentences(rows: Rows, adjusted: list[str]) -> list[str]:
    """What was done with missing and extreme values of the covariates with these names."""
    columns = [column for column in rows.covariates.encoder.columns if column.name in adjusted]
    gaps, sentences = [column for column in columns if column.has_gaps], []
    if categories := [rows.label(column.name) for column in gaps if column.kind == "category"]:
        sentences.append(
            f"Missing values of {joined(categories)} were not imputed, but kept as a category of "
            "their own."
        )
    if numbers := [rows.label(column.name) for column in gaps if column.kind != "category"]:
        sentences.append(
            f"Missing values of {joined(numbers)} were handled by the missing-indicator method, "
            "with median imputation."
        )
    if outlying := [rows.label(column.name) for column in columns if column.has_wild]:
        sentences.append(f"Outliers in {joined(outlying)} were winsorised.")
    return sentences


def learner_sentences(analysis: Analysis, models: Mapping[str, str]) -> list[str]:
    """`models` says what a role's model predicts, where the usual words for it would not do."""
    record, fitted = analysis.record, list(analysis.learners.index.get_level_values(0))
    by_learner: dict[str, list[str]] = {}
    for role, model in (dict(zip(fitted, fitted, strict=True)) | _MODELS | dict(models)).items():
        if role in fitted or record.get(f"{role}_learner") not in (None, "default", "known"):
            by_learner.setdefault(_learner(analysis, role), []).append(model)
    repeats = f", repeated {record['n_repeats']} times" if record["n_repeats"] > 1 else ""
    sentences = [f"We modelled {joined(what)} by {how}." for how, what in by_learner.items()]
    return [*sentences, f"Predictions were cross-fitted in {record['cv']} folds{repeats}."]


def _learner(analysis: Analysis, role: str) -> str:
    name = analysis.record.get(f"{role}_learner", "default")
    if role == "imputation":
        name = analysis.record["outcome_learner"]
    is_by_arm = role in ("outcome", "imputation") and analysis.record.get("is_fitted_by_arm", True)
    apart = " in each arm" if is_by_arm and name != "default" else ""
    if name != "default" and not name.startswith("SuperLearner"):
        return name + apart
    names = analysis.learners.loc[role].index
    members = joined(_LEARNERS.get(member, member) for member in names)
    return f"a Super Learner of {members}{apart}"
