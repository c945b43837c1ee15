"""A methods paragraph for one fit, and the settings that would repeat it."""

from catehal.analysis import Analysis
from catehal.hal.inference.intervals import Request
from catehal.report.tables import Table
from catehal.report.wording import arm_name, percent, probability
from catehal.runtime.notices import count, listed

_MOST_NAMES = 150
_SELECTORS = {
    "auto": "an average of fits around the cross-validated penalty",
    "cv": "the fit with the least cross-validated risk",
    "global": "one fit, undersmoothed for all the rows together",
    "local": "a fit undersmoothed for each row",
}
_METHODS = {
    "regular": "",
    "targeted": ", with the lasso's shrinkage removed by targeting",
    "relaxed": ", refitted by least squares",
}


def methods_paragraph(analysis: Analysis, request: Request) -> str:
    study, record = analysis.study, analysis.record
    names = listed(study.covariates.encoder.names, _MOST_NAMES, quote=False)
    modifiers = listed(analysis.modifiers.encoder.names, _MOST_NAMES, quote=False)
    if len(analysis.positions) == len(study.covariates.values) > 1:
        modifiers = "all these covariates"
    repeats = f", repeated {record['n_repeats']} times" * (record["n_repeats"] > 1)
    if study.known_propensity is None:
        propensity = f"The propensity was estimated by {_learner(analysis, 'propensity')}"
    else:
        propensity = "The propensity was known"
    if tuple(analysis.scores.truncation.bounds[1]) != (0, 1):
        propensity += f", and bounded to [{', '.join(map(probability, analysis.scores.truncation.bounds[1]))}]"
    precision = ", weighted by their precision," * (record["weighting"] == "auto")
    sentences = [
        f"We estimated the effect on {study.outcome_name} of {arm_name(study, 1)} against "
        f"{arm_name(study, 0)} in {count(study.counted.sum(), 'row')}, adjusting for {names}.",
        f"The outcome was modelled by {_learner(analysis, 'outcome')}.",
        f"{propensity}.",
        f"Predictions were cross-fitted in {record['cv']} folds{repeats}, and combined into doubly "
        "robust (augmented inverse probability weighted) pseudo-outcomes.",
        "Average and group effects come from their efficient influence functions.",
        f"For conditional effects, the pseudo-outcomes{precision} were regressed on {modifiers} by "
        "the Highly Adaptive Lasso (HAL), with delta-method intervals (Zhang, Shi, Hubbard and "
        "van der Laan, arXiv 2507.10511).",
        f"Effects by person are from {_SELECTORS[request.selector]}{_METHODS[request.method]}"
        f"{_smoother(analysis, request)}.",
        "Variation was tested by whether held-out predictions of the effect rise with the "
        "pseudo-outcomes.",
        "Sampling weights were used." * bool((study.weights != 1).any()),
        "Folds kept each cluster whole, and standard errors are robust to clustering."
        * (study.clusters is not None),
        f"Intervals are at the {percent(request.level)} level.",
        f"The analysis used catehal {record['versions']['catehal']} with seed {analysis.seed}.",
    ]
    return " ".join(filter(None, sentences))


def _smoother(analysis: Analysis, request: Request) -> str:
    if not analysis.hal.average.smoother_weight or (request.selector, request.method) != ("auto", "regular"):
        return ""
    return (
        ", combined with a Bayesian spline smoother to which cross-validation gave "
        f"{analysis.hal.average.smoother_weight:.0%} of the weight"
    )


def _learner(analysis: Analysis, role: str) -> str:
    name = analysis.record[f"{role}_learner"]
    apart = " in each arm" * (role == "outcome" and name != "default")
    if name != "default" and not name.startswith("SuperLearner"):
        return name + apart
    members = listed(analysis.learners.loc[role].index, _MOST_NAMES, quote=False)
    return f"a Super Learner ({members}){apart}"


def settings_table(analysis: Analysis, request: Request) -> Table:
    record = analysis.record

    def pairs(settings: dict[str, object]) -> str:  # a saved model has lists for tuples
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in settings.items()}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())

    own = {name: value for name, value in record.items() if name not in ("hal", "date", "versions")}
    rows = [
        ["Estimator", pairs(own | {"random_state": analysis.seed})],
        ["HAL", pairs(record["hal"])],
        ["Effects by person", pairs({"selector": request.selector, "method": request.method})],
        ["Versions", ", ".join(f"{name} {own}" for name, own in record["versions"].items())],
        ["Fitted on", record["date"]],
    ]
    return Table(["Setting", "Value"], rows)
