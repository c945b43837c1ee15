"""A sensitivity analysis as its user sees it: how strong a confounder would erase the finding."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import outcome_text
from catehal.effects.arms import arm_index, stacked
from catehal.effects.confounder_benchmarks import benchmark_table, check_multiple, read_benchmarks
from catehal.effects.e_value import e_values
from catehal.effects.sensitivity import Bounds, check_r2, estimate_bounds, why_not
from catehal.inputs import options
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.populations import TARGETS
from catehal.pseudo_outcome.truncation import MATERIAL_SHARE
from catehal.results.naming import arm_names, by_pair
from catehal.results.tables import Table
from catehal.results.treatment_rule import WIDTH
from catehal.runtime.wording import joined, percent, printable, rounded

_EFFECTS = {
    "all": "the average effect (ATE)",
    "treated": "the average effect in the treated (ATT)",
    "control": "the average effect in the controls (ATC)",
    "overlap": "the average effect in the overlap population",
}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """How far an unmeasured confounder could move the average effect.

    With several arms, the tables have an outer index level `arm`, and each number is a series.

    Attributes
    ----------
    bounds : pandas.DataFrame
        The `estimate`; `lower_bound` and `upper_bound` under a confounder of the stated strength;
        and `lower` and `upper`, each bound's one-sided confidence limit.
    robustness_value : float
        The value of both `outcome_r2` and `treatment_r2` at which a bound reaches zero.
    robustness_value_of_interval : float
        That at which a confidence limit reaches zero.
    e_value, e_value_of_interval : float or None
        For a binary outcome: the E-value of the risk ratio, and of its two-sided confidence limit.
    benchmarks : pandas.DataFrame or None
        By benchmark: its `outcome_r2` and `treatment_r2`, and the bounds under a confounder as
        strong. Both R² are already multiplied by `benchmark_multiple`.
    outcome_r2, treatment_r2, benchmark_multiple, level : float
    """

    bounds: pd.DataFrame
    robustness_value: Any
    robustness_value_of_interval: Any
    e_value: Any
    e_value_of_interval: Any
    benchmarks: pd.DataFrame | None
    outcome_r2: float
    treatment_r2: float
    level: float
    _analysis: Analysis
    _target: str
    _bounds: list[Bounds]
    benchmark_multiple: float = 1.0

    def __repr__(self) -> str:
        about = (
            f"Sensitivity of {_EFFECTS[self._target]} on {outcome_text(self._analysis.study)} to "
            "unmeasured confounding. It is the same whether higher or lower is taken as better."
        )
        texts = about, robustness_sentence(self), e_value_sentence(self)
        first, *others = (textwrap.fill(text, WIDTH) for text in texts if text)
        return "\n\n".join([first, bounds_table(self).as_text(), *others])


def sensitivity(
    analysis: Analysis,
    *,
    outcome_r2: float = 0.03,
    treatment_r2: float = 0.03,
    target: str = "all",
    benchmark: Any = None,
    benchmark_multiple: float = 1,
    level: float = 0.95,
    n_jobs: int | None = None,
) -> Sensitivity:
    r2 = check_r2("outcome_r2", outcome_r2), check_r2("treatment_r2", treatment_r2)
    options.check_choice("target", target, TARGETS)
    named = None if benchmark is None else read_benchmarks(analysis, benchmark)
    multiple = check_multiple(benchmark_multiple, named is not None)
    if reason := why_not(analysis.study):
        raise ValueError(reason)
    pairs, index = analysis.pairs(), pd.Index([target], name="population")
    by_arms = [estimate_bounds(pair, target, level) for pair in pairs]

    def by_arm(values: Any) -> Any:
        return values[0] if len(pairs) == 1 else pd.Series(values, arm_index(analysis.labels[1:]))

    e_value = of_interval = benchmarks = None
    if analysis.study.is_binary:
        both = zip(*(e_values(pair, target, level) for pair in pairs), strict=True)
        e_value, of_interval = map(by_arm, both)
    if named:
        parts = zip(pairs, by_arms, strict=True)
        tables = [
            benchmark_table(pair, each, named, multiple, target, n_jobs) for pair, each in parts
        ]
        benchmarks = stacked(analysis, tables)
    return Sensitivity(
        bounds=stacked(
            analysis, [each.table(np.array(r2[:1]), np.array(r2[1:]), index) for each in by_arms]
        ),
        robustness_value=by_arm([each.robustness_value for each in by_arms]),
        robustness_value_of_interval=by_arm(
            [each.robustness_value_of_interval for each in by_arms]
        ),
        e_value=e_value,
        e_value_of_interval=of_interval,
        benchmarks=benchmarks,
        outcome_r2=r2[0],
        treatment_r2=r2[1],
        level=level,
        _analysis=analysis,
        _target=target,
        _bounds=by_arms,
        benchmark_multiple=multiple,
    )


def benchmark_name(result: Sensitivity, benchmark: str) -> str:
    """The benchmark's label, with its multiple if that is not one."""
    times = "" if result.benchmark_multiple == 1 else f"{result.benchmark_multiple:g} × "
    return times + result._analysis.rows.label(benchmark)


def _r2(share: float) -> str:
    return f"{share:.{1 if share >= 0.001 or share == 0 else 3}%}"


def robustness_sentence(result: Sensitivity) -> str:
    """How strong a confounder would erase the finding."""
    control, *names = arm_names(result._analysis)
    limit = f"one-sided {percent(result.level)} confidence limit"
    of = "of the residual variation in both the treatment and the outcome"
    if len(names) > 1:
        values = zip(
            names, result.robustness_value, result.robustness_value_of_interval, strict=True
        )
        parts = [f"{_r2(value)} for {name} ({_r2(of_limit)})" for name, value, of_limit in values]
        return (
            f"To bring an arm's effect against {control} to zero (or, in brackets, its {limit}), "
            f"an unmeasured confounder would have to explain at least this share {of}: "
            f"{joined(parts)}."
        )
    of_limit = f"{_r2(result.robustness_value_of_interval)} could take its {limit} there"
    if result.robustness_value_of_interval == 0:
        of_limit = f"its {limit} reaches zero with no confounder at all"
    return (
        f"An unmeasured confounder would have to explain at least {_r2(result.robustness_value)} "
        f"{of} to bring the estimate to zero (the robustness value); {of_limit}."
    )


def e_value_sentence(result: Sensitivity) -> str:
    """Empty unless the outcome is binary."""
    if result.e_value is None:
        return ""
    names, parts = arm_names(result._analysis)[1:], []
    both = np.atleast_1d(result.e_value), np.atleast_1d(result.e_value_of_interval)
    for name, e_value, of_limit in zip(names, *both, strict=True):
        whose = "" if len(names) == 1 else f" for {name}"
        if np.isnan(e_value):
            parts.append(f"not defined{whose}, because an arm's estimated risk is zero")
        else:
            parts.append(f"{e_value:.2f}{whose} ({of_limit:.2f} for the confidence limit)")
    return (
        "The E-value, the least risk ratio that a confounder would need with both the treatment "
        f"and the event to explain the finding away, is {joined(parts)}."
    )


def bounds_table(result: Sensitivity) -> Table:
    """The bounds at the stated strength, and then at each benchmark's."""
    analysis, rows = result._analysis, []
    stated = result.bounds.assign(outcome_r2=result.outcome_r2, treatment_r2=result.treatment_r2)
    for k, (name, table) in enumerate(by_pair(analysis, stated)):
        labels = ["As stated"]
        if result.benchmarks is not None:
            others = by_pair(analysis, result.benchmarks)[k][1]
            labels += [f"As {printable(benchmark_name(result, label))}" for label in others.index]
            table = pd.concat([table, others])
        std_error = np.sqrt(result._bounds[k].covariance[0, 0])
        for label, row in zip(labels, table.itertuples(), strict=True):
            limits = row.estimate, row.lower_bound, row.upper_bound, row.lower, row.upper
            estimate, low, high, lower, upper = (rounded(value, std_error) for value in limits)
            rows.append(
                [
                    label if len(analysis.arms) == 2 else f"{name}: {label.replace('A', 'a', 1)}",
                    f"{_r2(row.outcome_r2)}, {_r2(row.treatment_r2)}",
                    estimate,
                    f"{low} to {high}" if np.isfinite(row.lower) else "unbounded",
                    f"{lower} to {upper}" if np.isfinite(row.lower) else "unbounded",
                ]
            )
    header = ["Strength", "Partial R²", "Estimate", "Bounds", f"{percent(result.level)} limits"]
    return Table(header, rows, "Bounds under an unmeasured confounder", _note(analysis))


def _note(analysis: Analysis) -> str:
    study = analysis.study
    notes = ["The partial R² are with the outcome and the treatment. Each limit is one-sided."]
    if not study.is_complete and (loss := outcome_of(study).loss()):
        cause = loss.name
        notes.append(
            f"The confounder is one of treatment, not of {cause}. The weighting for {cause} adds "
            "to the outcome's residual variance, which makes the bounds conservative."
        )
    if analysis.scores.truncation.n_truncated >= MATERIAL_SHARE * study.counted.sum():
        notes.append(
            "Some propensity scores were truncated. If the target population includes such rows, "
            "the bounds are too narrow."
        )
    return " ".join(notes)
